"""Counts and correlation matrices: reading them, and refusing the impossible."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.exact.ccs import count_array
from wpgsd_lab.numeric.arrays import Floats

CountLists = dict[tuple[int, int], list[sympy.Expr]]  # by (i, j) with i <= j
TestedAt = Sequence[Sequence[int]]  # for each hypothesis, its analyses counted from 0
_ROUNDING = 1e-13


def pair_label(pair: tuple[int, int], names: Sequence[str]) -> str:
    return labels.label(sorted(set(pair)), names)


def read_counts(
    given: Mapping[str, Sequence[Any]], names: Sequence[str], key: str, symbols: Sequence[str]
) -> CountLists:
    counts = {}
    for entry in sorted(given):
        members = labels.positions(entry, names, key)
        if len(members) > 2:
            raise InputError(f"{key} has an entry for {entry!r}. Give only hypotheses and pairs.")
        pair = members[0], members[-1]
        name = pair_label(pair, names)
        if pair in counts:
            raise InputError(f"{key} gives {name!r} twice. Keep one of the entries.")
        counts[pair] = [
            numbers.exact(n, f"The count of {name} at analysis {k}", symbols)
            for k, n in enumerate(given[entry], 1)
        ]
    return dict(sorted(counts.items(), key=lambda item: (item[0][0] != item[0][1], item[0])))


def padded(values: Sequence[sympy.Expr], needed: int, analyses: int, what: str) -> list[sympy.Expr]:
    """Return a list with an entry for every analysis, holding the last one given."""
    if len(values) < needed:
        raise InputError(
            f"{what} has no entry for analysis {len(values) + 1}. Add one, or say with "
            "tested_at that it is not tested there."
        )
    if len(values) > analyses:
        raise InputError(
            f"{what} has {len(values)} entries, but the design has {analyses} analyses. "
            "Give one for each analysis."
        )
    return [*values, *[values[-1] if values else sympy.S.Zero] * (analyses - len(values))]


def complete_counts(
    counts: CountLists,
    names: Sequence[str],
    tested_at: TestedAt,
    analyses: int,
    parametric_blocks: Sequence[Sequence[int]],
) -> CountLists:
    """Return counts with an entry for every analysis, if nothing needed is missing."""
    for i, name in enumerate(names):
        if (i, i) not in counts:
            raise InputError(f"counts has no entry for {name}. Give its count at each analysis.")
    for block in parametric_blocks:
        for pair in itertools.combinations(block, 2):
            if pair not in counts:
                raise InputError(
                    f"counts has no entry for {pair_label(pair, names)!r}. Give the shared count "
                    "(zeros if they share nothing), or put the two in different blocks."
                )
    return {
        pair: padded(
            row,
            min(tested_at[i][-1] for i in pair) + 1,
            analyses,
            f"The list of counts for {pair_label(pair, names)}",
        )
        for pair, row in counts.items()
    }


def _impossible_subset(matrix: Floats, tolerance: float) -> list[int]:
    """Return a smallest set of rows that is not positive semidefinite; empty if all are."""

    def fails(rows: list[int]) -> bool:
        return bool(rows) and bool(np.linalg.eigvalsh(matrix[rows][:, rows])[0] < -tolerance)

    rows = list(range(len(matrix)))
    if not fails(rows):
        return []
    for row in rows[::-1]:
        if fails(fewer := [r for r in rows if r != row]):
            rows = fewer
    return rows


def check_counts(
    counts: CountLists, names: Sequence[str], tested_at: TestedAt, blocks: Sequence[Sequence[int]]
) -> None:
    """Refuse counts that no trial could have. Symbolic counts wait for their values."""
    if not all(n.is_Rational for row in counts.values() for n in row):
        if any(n.has(numbers.epsilon) for row in counts.values() for n in row):
            raise InputError("counts holds epsilon, which only a graph may. Use another symbol.")
        return
    total = count_array(counts, len(names))
    added = np.diff(total, axis=0, prepend=0.0)
    for i, j in counts:
        name = pair_label((i, j), names)
        last = len(total) if i == j else min(tested_at[i][-1], tested_at[j][-1]) + 1
        for k in range(last):
            now, gain = total[k, i, j], added[k, i, j]
            slack = _ROUNDING * max(total[k, i, i], total[k, j, j])
            if i == j and (now < 0 or (now == 0 and k in tested_at[i])):
                raise InfeasibleError(
                    f"The count of {name} at analysis {k + 1} is {now:g}. It must be above 0 "
                    "wherever the hypothesis is tested."
                )
            if gain * np.sign(now - gain) < -slack:
                raise InfeasibleError(
                    f"The count of {name} falls at analysis {k + 1}, from {now - gain:g} to "
                    f"{now:g}. Counts are cumulative: give the total so far."
                )
            fewer = min((i, j), key=lambda h: added[k, h, h])
            if abs(gain) > added[k, fewer, fewer] + slack:
                raise InfeasibleError(
                    f"The overlap {name} is impossible: analysis {k + 1} adds {abs(gain):g} shared "
                    f"events, but only {added[k, fewer, fewer]:g} to {names[fewer]}. Correct the "
                    "counts; for a correlation that is not from an overlap, give correlation."
                )
    for group in [range(len(names))] if not np.isnan(total).any() else blocks:
        for k in range(len(total)):
            live = [i for i in group if tested_at[i][-1] >= k]
            increment = added[k][live][:, live]
            if len(live) < 3 or np.isnan(increment).any():
                continue
            if rows := _impossible_subset(increment, _ROUNDING * total[k][live, live].sum()):
                raise InfeasibleError(
                    f"The overlaps of {', '.join(names[live[r]] for r in rows)} at analysis "
                    f"{k + 1} "
                    "are impossible together: the counts added there are not positive "
                    "semidefinite. Check their shared counts."
                )


def read_matrix(given: Sequence[Sequence[Any]], hypotheses: int) -> list[list[sympy.Expr]]:
    size = len(given)
    if not size or size % hypotheses or any(len(row) != size for row in given):
        raise InputError(
            f"correlation must be square, with a row for each of the {hypotheses} hypotheses at "
            "each analysis: all at the first analysis, then all at the second, and so on."
        )

    def entry(value: Any, where: str) -> sympy.Expr:
        radical = isinstance(value, sympy.Expr) and value.is_number and not value.is_Rational
        number = numbers.exact(float(value) if radical else value, where)
        if not number.is_Rational:
            raise InputError(f"{where} is {number}. For a symbolic correlation, use counts.")
        return number

    return [
        [entry(r, f"Row {a}, column {b} of correlation") for b, r in enumerate(row, 1)]
        for a, row in enumerate(given, 1)
    ]


def check_correlation(matrix: Floats, statistics: Sequence[str], key: str = "correlation") -> None:
    """Refuse a matrix that is not a correlation; `statistics` names its rows."""
    faults = {
        "The diagonal must be 1": np.diag(~(np.abs(np.diagonal(matrix) - 1) <= 1e-12)),
        "A correlation lies between -1 and 1": ~(np.abs(matrix) <= 1 + 1e-12),
        "The matrix must be symmetric": np.abs(matrix - matrix.T) > 1e-12,
    }
    for rule, wrong in faults.items():
        for a, b in np.argwhere(wrong):
            raise InfeasibleError(
                f"{key} has {matrix[a, b]:g} for {statistics[a]} with {statistics[b]}. {rule}."
            )
    if rows := _impossible_subset(matrix, 1e-11):
        raise InfeasibleError(
            f"{key} is not a correlation matrix: it is not positive semidefinite for "
            f"{', '.join(statistics[r] for r in rows)}. If it was rounded, give more digits or "
            "counts."
        )
