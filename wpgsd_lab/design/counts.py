"""Reading the counts of events for each hypothesis and pair, and checking that they can occur."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import sympy

from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.exact.correlation import count_array
from wpgsd_lab.numeric.arrays import Floats

CountLists: TypeAlias = dict[tuple[int, int], list[sympy.Expr]]  # by (i, j) with i <= j
TestedAt: TypeAlias = Sequence[Sequence[int]]  # for each hypothesis, its analyses counted from 0
Blocks: TypeAlias = Sequence[Sequence[int]]
_ROUNDING = 1e-13  # the relative error allowed in a count that was computed in floats


def pair_label(pair: tuple[int, int], names: Sequence[str]) -> str:
    """Return a label like "H1 & H2" for a pair of positions, or "H1" for the pair (0, 0)."""
    return labels.label(sorted(set(pair)), names)


def by_label(counts: CountLists, names: Sequence[str]) -> dict[str, list[sympy.Expr]]:
    """Return counts keyed by labels like "H1 & H2", as a design file has them."""
    return {pair_label(pair, names): row for pair, row in counts.items()}


def exact_counts(
    table: Mapping[str, Sequence[Any]], names: Sequence[str], key: str, symbols: Sequence[str]
) -> CountLists:
    """Read a table of counts as exact numbers by position, with hypotheses before pairs."""
    counts = {}
    for entry in sorted(table):
        members = labels.positions(entry, names, key)
        if len(members) > 2:
            raise InputError(f"{key} has an entry for {entry!r}. Give only hypotheses and pairs.")
        pair = members[0], members[-1]
        name = pair_label(pair, names)
        if pair in counts:
            raise InputError(f"{key} gives {name!r} twice. Keep one of the entries.")
        counts[pair] = [
            numbers.expression(n, f"The count of {name} at analysis {k}", symbols)
            for k, n in enumerate(table[entry], 1)
        ]
        numbers.refuse_epsilon(counts[pair], key)
    return dict(sorted(counts.items(), key=lambda item: (item[0][0] != item[0][1], item[0])))


def padded(values: Sequence[sympy.Expr], needed: int, analyses: int, what: str) -> list[sympy.Expr]:
    """Return a list with an entry for every analysis, by repeating the last value.

    Raise an InputError if there are fewer than `needed` values, or more values than analyses.
    """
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
) -> CountLists:
    """Pad the counts to all analyses, after checking that every test has its counts."""
    for i, name in enumerate(names):
        if (i, i) not in counts:
            raise InputError(f"counts has no entry for {name}. Give its count at each analysis.")
    return {
        pair: padded(
            row,
            min(tested_at[i][-1] for i in pair) + 1,
            analyses,
            f"The list of counts for {pair_label(pair, names)}",
        )
        for pair, row in counts.items()
    }


def are_numbers(counts: CountLists) -> bool:
    """Return True if no count holds a symbol."""
    return all(n.is_Rational or n.is_number for row in counts.values() for n in row)


def impossible_subset(matrix: Floats, tolerance: float) -> list[int]:
    """Return rows whose submatrix is not positive semidefinite, or [] if the matrix is.

    Rows are dropped one at a time while the rest still fail, so that an error message names only
    hypotheses that take part in the fault.
    """

    def fails(rows: list[int]) -> bool:
        return bool(rows) and bool(np.linalg.eigvalsh(matrix[rows][:, rows])[0] < -tolerance)

    rows = list(range(len(matrix)))
    if not fails(rows):
        return []
    for row in rows[::-1]:
        fewer = [r for r in rows if r != row]
        if fails(fewer):
            rows = fewer
    return rows


def known_groups(counts: Floats, blocks: Blocks) -> Blocks:
    """Return the groups of hypotheses within which every shared count should be known.

    That is a single group of all hypotheses if the matrix of counts has no NaN, and otherwise the
    blocks.
    """
    return blocks if np.isnan(counts).any() else [range(len(counts))]


def check_counts(
    counts: CountLists,
    names: Sequence[str],
    tested_at: TestedAt,
    blocks: Blocks,
    *,
    overlaps: bool = True,
) -> None:
    """Raise an InfeasibleError for counts that no trial could have.

    Counts with symbols are checked later, when the symbols get values. If `overlaps` is True, a
    shared count that is a whole number is taken to be a number of common events.
    """
    if not are_numbers(counts):
        return
    before: Floats = np.zeros((len(names), len(names)))
    for k, now in enumerate(count_array(counts, len(names))):
        fault = count_fault(before, now, k, names, tested_at, blocks, overlaps)
        if fault:
            raise InfeasibleError(fault)
        before = now


def count_fault(
    before: Floats,
    now: Floats,
    k: int,
    names: Sequence[str],
    tested_at: TestedAt,
    blocks: Blocks,
    overlaps: bool,
) -> str | None:
    """Return why the counts `now` at analysis k cannot follow `before`, or None if they can.

    Both are matrices (hypothesis, hypothesis). Shared counts are checked only among hypotheses that
    are tested at analysis k or later. For `overlaps`, see `check_counts`.
    """
    total, added = now.tolist(), (now - before).tolist()
    live = [i for i, at in enumerate(tested_at) if at[-1] >= k]
    for i, j in [*((i, i) for i in range(len(names))), *itertools.combinations(live, 2)]:
        count, gain = total[i][j], added[i][j]
        slack = _ROUNDING * max(total[i][i], total[j][j])
        if i == j and (count < 0 or (count == 0 and k in tested_at[i])):
            return (
                f"The count of {names[i]} at analysis {k + 1} is {count:g}. It must be above 0 "
                "wherever the hypothesis is tested."
            )
        # A count that allows for the allocation is no number of events, and is seldom whole.
        is_events = i == j or (overlaps and count.is_integer() and gain.is_integer())
        if is_events and gain * np.sign(count - gain) < -slack:
            return (
                f"The count of {pair_label((i, j), names)} falls at analysis {k + 1}, from "
                f"{count - gain:g} to {count:g}. Counts are cumulative: give the total so far."
            )
        # Common events cannot exceed either hypothesis's new events. Any other shared count is a
        # covariance, and is limited by the Cauchy-Schwarz inequality.
        fewer = min((i, j), key=lambda h: added[h][h])
        most = added[fewer][fewer] if is_events else abs(added[i][i] * added[j][j]) ** 0.5
        if abs(gain) > most + slack:
            return (
                f"The overlap {pair_label((i, j), names)} is impossible: analysis {k + 1} adds "
                f"{abs(gain):g} shared events, but only {added[fewer][fewer]:g} to {names[fewer]}. "
                "Correct the counts; for a correlation that is not from an overlap, give "
                "correlation."
            )
    # Counts that are possible in pairs may still be impossible for three or more hypotheses.
    for group in known_groups(now, blocks):
        rows = [i for i in group if i in live]
        increment = (now - before)[rows][:, rows]
        if len(rows) < 3 or np.isnan(increment).any():
            continue
        wrong = impossible_subset(increment, _ROUNDING * now[rows, rows].sum())
        if wrong:
            return (
                f"The overlaps of {', '.join(names[rows[r]] for r in wrong)} at analysis {k + 1} "
                "are impossible together: the counts added there are not positive semidefinite. "
                "Check their shared counts."
            )
    return None
