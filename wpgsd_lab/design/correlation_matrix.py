"""Reading and checking a correlation matrix that a design gives in place of counts."""

import math
import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import sympy

from wpgsd_lab.design.counts import Blocks, TestedAt, impossible_subset
from wpgsd_lab.design.timing import analysis_number
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.numeric.arrays import Floats

# Rows and columns hold every hypothesis at the first analysis, then at the second, and so on.
Matrix: TypeAlias = Sequence[Sequence[sympy.Expr]]
_ROUNDING = 1e-12  # the error allowed in an entry that was computed in floats


def _statistic(label: Any, names: Sequence[str], analyses: Sequence[str]) -> tuple[int, int]:
    """Return the analysis and hypothesis, from 0, that a row's label names."""
    readings = [label, label[::-1]] if isinstance(label, tuple) else [(label, 1)]
    if isinstance(label, str):  # as we print it, "H1, 2", or as wpgsd does, "H1_A2"
        matches = (re.fullmatch(form, label) for form in (r"(.+),(.+)", r"(.+)_A(\d+)"))
        readings += [match.groups() for match in matches if match]
    known = [name.strip() for name in names]
    for reading in readings:
        named = len(reading) == 2 and isinstance(reading[0], str) and reading[0].strip() in known
        if named and (k := analysis_number(reading[1], analyses)):
            return k - 1, known.index(reading[0].strip())
    raise InputError(
        f"correlation has the label {label!r}. Label its rows and columns by (hypothesis, "
        f"analysis), with analyses from 1 and hypotheses from {', '.join(names)}; or, for one "
        "analysis, by hypothesis."
    )


def by_labels(labelled: Any, names: Sequence[str], analyses: Sequence[str] = ()) -> Any:
    """Return a labelled matrix in the order of a design's statistics, with NaN for gaps.

    A matrix without labels keeps its order.
    """
    if getattr(labelled, "ndim", None) == 4 and hasattr(labelled, "stack"):  # a DataArray
        labelled = labelled.stack(row=labelled.dims[:2], column=labelled.dims[2:])
    frame = labels.as_frame(labelled)
    if frame is None:
        return labelled
    sides = [side for side in (frame.index, frame.columns) if not labels.counts_from_zero(side)]
    if all(list(side) == list(range(1, len(side) + 1)) for side in sides):  # only numbered
        return frame.to_numpy()
    # Labels on one side only, as from a file with a header, serve for both.
    rows, columns = ([_statistic(x, names, analyses) for x in sides[n]] for n in (0, -1))
    if len(set(rows)) < len(rows) or sorted(rows) != sorted(columns) or len(set(frame.shape)) > 1:
        raise InputError("correlation must have each label once, among its rows and its columns.")
    size = len(names) * (max(rows)[0] + 1)
    matrix = np.full((size, size), math.nan, object)
    at = ([k * len(names) + i for k, i in side] for side in (rows, columns))
    matrix[np.ix_(*at)] = frame.to_numpy()
    return matrix


def read_matrix(given: Sequence[Sequence[Any]], hypotheses: int) -> Matrix:
    """Return a square matrix with exact entries, and with SymPy's `nan` for missing entries."""
    size = len(given)
    if not size or size % hypotheses or any(len(row) != size for row in given):
        raise InputError(
            f"correlation must be square, with a row for each of the {hypotheses} hypotheses at "
            "each analysis: all at the first analysis, then all at the second, and so on."
        )

    def entry(value: Any, where: str) -> sympy.Expr:
        if value is sympy.nan or (isinstance(value, float) and math.isnan(value)):
            return sympy.nan
        number = numbers.expression(value, where)
        if not number.is_number:
            raise InputError(f"{where} is {number}. For a symbolic correlation, use counts.")
        return number if number.is_Rational else numbers.exact(float(number), where)

    return [
        [entry(r, f"Row {a}, column {b} of correlation") for b, r in enumerate(row, 1)]
        for a, row in enumerate(given, 1)
    ]


def checked_matrix(
    matrix: Matrix, names: Sequence[str], tested_at: TestedAt, blocks: Blocks
) -> Matrix:
    """Check that each block's tested statistics have a correlation matrix, and fill gaps with 0."""
    floats = np.array([[numbers.to_float(r) for r in row] for row in matrix])
    for block in blocks:
        rows = {
            k * len(names) + i: f"{names[i]} at analysis {k + 1}"
            for k, i in sorted((k, i) for i in block for k in tested_at[i])
        }
        check_correlation(floats[list(rows)][:, list(rows)], list(rows.values()))
    return [[sympy.S.Zero if r is sympy.nan else r for r in row] for row in matrix]


def check_correlation(matrix: Floats, statistics: Sequence[str], key: str = "correlation") -> None:
    """Raise an InfeasibleError unless `matrix` is a correlation. `statistics` names its rows."""
    faults = {
        "Give the correlation of every pair in a block": np.isnan(matrix),
        "The diagonal must be 1": np.diag(np.abs(np.diagonal(matrix) - 1) > _ROUNDING),
        "A correlation lies between -1 and 1": np.abs(matrix) > 1 + _ROUNDING,
        "The matrix must be symmetric": ~np.isclose(matrix, matrix.T, rtol=0, atol=_ROUNDING),
    }
    for rule, wrong in faults.items():
        if wrong.any():
            a, b = np.argwhere(wrong)[0]
            raise InfeasibleError(
                f"{key} has {matrix[a, b]:g} for {statistics[a]} with {statistics[b]}. {rule}."
            )
    rows = impossible_subset(matrix, 10 * _ROUNDING)
    if rows:
        raise InfeasibleError(
            f"{key} is not a correlation matrix: it is not positive semidefinite for "
            f"{', '.join(statistics[r] for r in rows)}. If it was rounded, give more digits or "
            "counts."
        )


def information_fractions(matrix: Matrix, tested_at: TestedAt) -> list[list[sympy.Expr]]:
    """Return each statistic's squared correlation with the last statistic of its hypothesis.

    With independent increments, that is its information fraction. An analysis that skips a
    hypothesis keeps the fraction before it.
    """
    size, fractions = len(tested_at), []
    for i, at in enumerate(tested_at):
        row = [sympy.S.Zero]
        for k in range(len(matrix) // size):
            if k == at[-1]:
                row.append(sympy.S.One)
            elif k in at:
                row.append(matrix[at[-1] * size + i][k * size + i] ** 2)
            else:
                row.append(row[-1])
        fractions.append(row[1:])
    return fractions
