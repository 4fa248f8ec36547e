"""Reading and validating nominal p-values.

`checked_p_values` reads one trial from a mapping or a DataFrame, and `read_trials` reads many
trials from an array. Both end in `validate_trials`, so that every entry point accepts and refuses
the same p-values.
"""

from __future__ import annotations

import dataclasses
import math
import numbers
import sys
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.design.adapted_from import require_same_interim
from wpgsd_lab.design.design import Design, Reading, require_design
from wpgsd_lab.design.timing import analysis_number
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.labels import as_series, by_hypothesis
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.closure import batches

if TYPE_CHECKING:
    import pandas as pd
Observed: TypeAlias = "Mapping[str, Sequence[float | None] | Mapping[str, Any]] | pd.DataFrame"


class UntestedError(InputError):
    """A p-value is given at an analysis where the plan has no test of its hypothesis."""


def is_frame(value: object) -> bool:
    """Return True if the value is a DataFrame, without the slow import of pandas."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def require_tolerance(tolerance: float | None) -> None:
    """Raise an error unless the tolerance is None or a relative error in the supported range."""
    if tolerance is not None and not (isinstance(tolerance, float) and 1e-11 <= tolerance <= 0.01):
        raise InputError(f"tolerance is {tolerance!r}. Give a relative error from 1e-11 to 0.01.")


def _require_analyses(design: Design, held: int, noun: str = "p-value") -> None:
    """Raise an error if results cover no analysis, or go beyond the design or its counts."""
    if not 1 <= held <= len(design.analyses):
        raise InputError(
            f"The {noun}s cover {held} analyses, and the design has {len(design.analyses)}. "
            "Give them for each analysis held so far. For an extra analysis, give its observed "
            "counts and list it in unplanned."
        )
    if 0 < design.analyses_held < held and not design.observed.projected:
        raise InputError(
            f"The {noun}s reach analysis {held}, but the observed counts stop at analysis "
            f"{design.analyses_held}. Add the later counts; or, to simulate on the projected ones, "
            "use design.replace(projected=True)."
        )


def _columns(design: Design, frame: pd.DataFrame) -> dict[str, list[Any]]:
    """Return each column of a DataFrame as a list by analysis, with None for a missing row.

    The analysis of a row comes from a column named "analysis", or else from the index.
    """
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The p-values have two columns {name!r}. Keep one.")
    rows: Iterable[Any] = frame.index
    other_columns = {
        str(name).strip().casefold(): name
        for name in frame.columns
        if name not in design.hypotheses
    }
    if "hypothesis" in other_columns:
        raise InputError(
            "The p-values must have a column for each hypothesis. For other layouts, use "
            "read_p_values."
        )
    if "analysis" in other_columns:
        rows, frame = (
            frame[other_columns["analysis"]],
            frame.drop(columns=other_columns["analysis"]),
        )
    elif str(frame.index.name).casefold() != "analysis":
        if set(frame.index) == set(range(len(frame))):  # pandas counts rows from 0
            rows = frame.index + 1
        elif frame.index.dtype.kind in "iuf":  # ambiguous: from 1, or from 0 with a row dropped
            raise InputError("The p-values need a column 'analysis', or an index of that name.")
    row_of: dict[int, int] = {}
    for row, label in enumerate(rows):
        k = analysis_number(label, design.analyses)
        if k is None:
            raise InputError(
                f"Unknown analysis {label!r}. Use one of: {', '.join(design.analyses)}."
            )
        if k in row_of:
            raise InputError(f"The p-values have two rows for analysis {k}. Keep one.")
        row_of[k] = row
    held = max(row_of, default=0)
    _require_analyses(design, held)
    return {
        name: [frame[name].iloc[row_of[k]] if k in row_of else None for k in range(1, held + 1)]
        for name in frame.columns
    }


def as_lists(design: Design, observed: Observed, what: str) -> Mapping[str, Any]:
    """Return a mapping or DataFrame as a mapping by hypothesis. `what` names it in errors."""
    table = _columns(design, observed) if is_frame(observed) else observed
    if not isinstance(table, Mapping):
        raise InputError(
            f'Give {what} by hypothesis, like {{"H1": [0.02, 0.01]}}, or as a DataFrame.'
        )
    return table


def read_list(design: Design, values: Any, what: str, name: str) -> Floats:
    """Return one hypothesis's values as an array by analysis, with NaN for missing values."""
    series = as_series(values)
    if series is not None:  # the index of a Series says which analysis each value belongs to
        values = _columns(design, series.to_frame("values"))["values"]
    elif isinstance(values, str | bytes) or not (
        isinstance(values, Sequence) or np.ndim(values) == 1
    ):
        raise InputError(f"The {what} of {name} must be a list, with one for each analysis.")
    array = np.full(len(values), math.nan)
    for k, value in enumerate(values):
        if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
            # A huge integer would overflow on conversion to a float.
            array[k] = math.inf if isinstance(value, int) and abs(value) > 1e300 else value
        elif type(value).__name__ not in ("NoneType", "NAType", "MaskedConstant"):
            raise InputError(
                f"The {what} of {name} at analysis {k + 1} is {value!r}. Give a number, or None "
                "where it is not tested."
            )
    return array


def checked_p_values(design: Design, observed: Observed) -> Floats:
    """Validate a design and one trial's p-values, and return the array (hypothesis, analysis).

    Absent tests are coded as `validate_trials` describes.
    """
    require_design(design)
    names, lists = design.hypotheses, {}
    table = as_lists(design, observed, "the p-values")
    for i, values in by_hypothesis(table, names, "the p-values").items():
        with_estimates = isinstance(values, Mapping) and "p" in values
        lists[i] = read_list(design, values["p"] if with_estimates else values, "p-value", names[i])
    held = max(map(len, lists.values()), default=0)
    p = np.full((len(names), held), math.nan)
    for i, values in lists.items():
        p[i, : len(values)] = values
    return np.asarray(validate_trials(design, p[None])[0])


def with_optional_results(design: Design) -> Design:
    """Return a stand-in for reading results, which may also come from analyses without a test.

    Those analyses are marked as void, where a result is allowed and not needed. The stand-in serves
    the readers alone, and nothing may be computed from it.
    """
    state, stand_in = design.state, object.__new__(Design)
    optional = dataclasses.replace(
        state, tested=np.ones_like(state.tested), void=state.void | ~state.tested
    )
    return stand_in._hold(Reading(design.plan, design.observed, optional, design.adapted_from))


def is_recorded(design: Design, i: int, k: int) -> bool:
    """Return True if an adaptation recorded the p-value of hypothesis i at analysis k, from 0."""
    origin = design.adapted_from
    return origin is not None and k < origin.after and not math.isnan(origin.p[i, k])


def as_observed(design: Design, p: Floats) -> Floats:
    """Return p-values ([trial,] hypothesis, analysis) with NaN, not 1, for a test called off."""
    called_off = (design.stopped | design.state.void)[:, : p.shape[-1]]
    return np.where(called_off & (p == 1), math.nan, p)


def _require_order(design: Design, p: Any) -> None:
    """Raise an error if an xarray's dimensions or labels are not in the design's order."""
    dims = getattr(p, "dims", ())
    for place, dim, expected in (
        (1, "hypothesis", design.hypotheses),
        (2, "analysis", range(1, len(design.analyses) + 1)),
    ):
        if dim in dims:
            labels = p[dim].values.tolist() if dim in p.coords else []
            named = design.analyses if dim == "analysis" else expected
            if dims.index(dim) != place or labels not in (
                list(expected[: len(labels)]),
                list(named[: len(labels)]),
            ):
                raise InputError(
                    f"p must be (trial, hypothesis, analysis), with {dim} in the order "
                    f"{list(expected)}."
                )


def read_trials(design: Design, p: ArrayLike) -> Floats:
    """Validate a design and an array of p-values (trial, hypothesis, analysis), and return floats.

    Absent tests are coded as `validate_trials` describes.
    """
    require_design(design)
    _require_order(design, p)
    array = np.asarray(p)
    if (
        array.ndim != 3
        or array.shape[1] != len(design.hypotheses)
        or array.dtype.kind not in "fiuO"
    ):
        raise InputError(
            f"p must be an array of numbers (trial, hypothesis, analysis) with "
            f"{len(design.hypotheses)} hypotheses; it is {array.dtype} of shape {array.shape}."
        )
    try:
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError("p must hold only numbers, with NaN where there is no test.") from None
    if np.ma.isMaskedArray(p):  # what lies under a mask is not data
        array = np.where(np.ma.getmaskarray(p), math.nan, array)
    return validate_trials(design, array)


def validate_trials(design: Design, array: Floats, noun: str = "p-value") -> Floats:
    """Check p-values (trial, hypothesis, analysis) against the tests of a validated design.

    The array returned has NaN where no test is planned. It has 1, which crosses no bound, for a
    missing p-value whose test was called off because the hypothesis was stopped or the analysis had
    no new data. `noun` is what error messages call the values that the user gave.
    """
    _require_analyses(design, array.shape[2], noun)
    held = slice(array.shape[2])
    if origin := design.adapted_from:
        require_same_interim(origin, array)
        # An adaptation may have recorded a p-value at an analysis that has no test.
        recorded = ~np.isnan(origin.p) & ~design.tested[:, : origin.after]
        recorded = np.pad(recorded, [(0, 0), (0, len(design.analyses) - origin.after)])
        array = np.where(recorded[:, held], math.nan, array)
    tested, stopped = design.tested[:, held], design.stopped[:, held]
    called_off = stopped | design.state.void[:, held]
    if called_off.any():
        array = np.where(called_off & np.isnan(array), 1.0, array)
    all_tested = tested.all() and not stopped.any()
    for batch in batches(len(array), 8 * tested.size):
        values = array[batch]
        if all_tested and values.min() >= 0 and values.max() <= 1:
            continue
        # `values >= stopped` requires at least 0 of an ordinary test, and 1 of a stopped test.
        invalid = np.where(tested, ~((values >= stopped) & (values <= 1)), ~np.isnan(values))
        if invalid.any():
            trial, i, k = np.argwhere(invalid)[0]
            of_trial = f" of trial {batch.start + trial}" if len(array) > 1 else ""
            check_p_value(design, i, k, values[trial, i, k], of_trial, noun)
    return array


def check_p_value(
    design: Design, i: int, k: int, value: float | None, of_trial: str = "", noun: str = "p-value"
) -> None:
    """Raise an error if the p-value of hypothesis i at analysis k (from 0) cannot be used."""
    name = design.hypotheses[i]
    where = f"{name} at analysis {k + 1}{of_trial}"
    if value is None or math.isnan(value):
        if not design.tested[i, k] or design.stopped[i, k] or design.state.void[i, k]:
            return
        raise InputError(
            f"The {noun} of {where} is missing, but a test is planned. Give it, or leave out an "
            f"analysis not yet held. If {name} was dropped during the trial, say so with "
            "stopped_after, which moves no bound. tested_at is only for what the plan left out in "
            "advance: changed after seeing data, it raises the error rate above alpha."
        )
    article = "an" if noun[0] in "aeiou" else "a"
    if not design.tested[i, k] and not is_recorded(design, i, k):
        advice = "If the plan had a test there, correct tested_at."
        if design.plan.futility:
            advice = "A result from a look at futility alone is for conditional_power or adapt."
        raise UntestedError(
            f"There is {article} {noun} for {where}, where no test is planned. Leave it out. "
            f"{advice}"
        )
    if design.stopped[i, k] and value != 1:
        raise InputError(
            f"There is {article} {noun} for {where}, after it was stopped. Leave it out."
        )
    if not 0 <= value <= 1:
        raise InputError(
            f"The {noun} of {where} is {value:g}. Give a one-sided p-value between 0 and 1."
        )
