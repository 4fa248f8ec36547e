"""Reading a true correlation: `between` for what a design leaves open, or the whole of it."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.design.correlation_matrix import by_labels, check_correlation
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.numbers import Number, read_float
from wpgsd_lab.numeric.arrays import Bools, Floats

Between: TypeAlias = Number | ArrayLike

_ROUNDING = 1e-9
_TWO_PLACES = 0.005 + _ROUNDING  # a known correlation may be repeated to two decimal places


def is_matrix(between: Between) -> bool:
    """Return True if `between` is given as more than one number."""
    return isinstance(between, list | tuple) or bool(getattr(between, "ndim", 0))


def read_between(law: NormalLaw, between: Between) -> float | Floats:
    """Return `between` as `law.completed` takes it, having checked that a trial can have it.

    It is one number, or a matrix over the hypotheses: nested lists, an array, or a DataFrame or
    DataArray labelled by their names. Where the law knows the correlation, an entry is NaN or
    repeats the value at one of the analyses. Such entries are returned as NaN.
    """
    if not is_matrix(between):
        item = getattr(between, "item", None)  # a NumPy or xarray scalar
        return _possible_number(law, read_float(item() if item else between, "between"))
    names = law.design.hypotheses
    matrix = _square(between, names)
    opened = np.full(matrix.shape, math.nan)
    for i, j in itertools.combinations_with_replacement(range(len(names)), 2):
        value, mirrored = matrix[i, j], matrix[j, i]
        has = f"between has {value:g} for {names[i]} with {names[j]}"
        if not np.isclose(value, mirrored, rtol=0, atol=_ROUNDING, equal_nan=True):
            raise InputError(
                f"{has}, but {mirrored:g} for {names[j]} with {names[i]}. It must be symmetric."
            )
        if abs(value) > 1 + _ROUNDING:
            raise InputError(f"{has}. A correlation lies between -1 and 1.")
        known = _known_values(law, i, j)
        if np.isnan(known).any():
            if math.isnan(value):
                raise InputError(f"{has}, which the design leaves open. Give a number.")
            opened[i, j] = opened[j, i] = value
        elif np.abs(known - value).min() > _TWO_PLACES:
            raise InputError(f"{has}, but the design gives {known[-1]:.4g}. Give that, or NaN.")
    if not law.is_possible(opened):
        raise InfeasibleError(
            "between is impossible: with the design's own correlations, the matrix is not positive "
            "semidefinite. Give entries nearer to 0, or more digits if they were rounded."
        )
    return opened


def _possible_number(law: NormalLaw, value: float) -> float:
    """Return one number for every open correlation, or raise an error that gives its range."""
    if law.is_possible(value):
        return value
    advice = "Give the"
    if law.extremes:
        advice = f"Give one from about {law.extremes[0]:g} to {law.extremes[-1]:g}, or the"
    raise InfeasibleError(
        f"between = {value:g} is impossible beside the design's own correlations. {advice} whole "
        "matrix as correlation."
    )


def _known_values(law: NormalLaw, i: int, j: int) -> Floats:
    """Return two hypotheses' correlation at each analysis they share, with NaN if it is open.

    If they share none, return that of their last statistics.
    """
    rows, columns = law.owner == i, law.owner == j
    values = law.covariance[np.ix_(rows, columns)]
    if np.isnan(values).any():
        return np.array([math.nan])
    together = law.analysis[rows][:, None] == law.analysis[columns]
    return np.asarray(values[together] if together.any() else values[-1, -1:])


def _square(given: Any, names: Sequence[str]) -> Floats:
    """Return a matrix as floats, in the order of the hypotheses."""

    def entry(value: Any) -> float:
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return math.nan
        return read_float(value, "An entry of between")

    return np.array([[entry(value) for value in row] for row in in_order(given, names)])


def in_order(given: Any, names: Sequence[str]) -> Any:
    """Return a matrix as an array in the order of the hypotheses, with its entries unread."""
    frame = labels.as_frame(given) if getattr(given, "ndim", None) == 2 else None
    cells = np.array(given if frame is None else frame.to_numpy(), object)
    if cells.shape != (len(names),) * 2:
        raise InputError(
            f"between must be one number, or a {len(names)} by {len(names)} matrix with a row and "
            f"a column for each of {', '.join(names)}."
        )
    sides = [] if frame is None else [frame.index, frame.columns]
    places = [
        [labels.position(name, names, "between") for name in side]
        for side in sides
        if not labels.counts_from_zero(side)
    ]
    if any(len(set(side)) < len(names) for side in places):
        raise InputError("between must name each hypothesis once, among its rows and its columns.")
    # Labels on one side only, as from a file with a header, serve for both.
    return cells[np.ix_(np.argsort(places[0]), np.argsort(places[-1]))] if places else cells


def statistic_names(design: Design, seen: Bools) -> list[str]:
    """Return the names of the statistics marked in `seen`, analysis by analysis."""
    return [f"{design.hypotheses[i]} at analysis {k + 1}" for k, i in np.argwhere(seen.T)]


def read_correlation(design: Design, seen: Bools, given: Any, accepted: str) -> Floats:
    """Validate a user's correlation matrix, and return it for the statistics marked in `seen`.

    `accepted` says what the caller takes, for the error if the value is not numbers.
    """
    statistics = statistic_names(design, seen)
    ordered = by_labels(given, design.hypotheses, design.analyses)
    try:
        matrix = np.array(ordered, float)
    except (TypeError, ValueError):
        raise InputError(f"correlation must be {accepted} of numbers.") from None
    if matrix.shape == (seen.size,) * 2:
        matrix = matrix[seen.T.ravel()][:, seen.T.ravel()]
    if matrix.shape != (len(statistics),) * 2:
        raise InputError(
            f"correlation must be {len(statistics)} by {len(statistics)}: labelled by (hypothesis, "
            "analysis), or with all hypotheses at the first analysis, then the second, and so on."
        )
    check_correlation(matrix, statistics)
    return matrix
