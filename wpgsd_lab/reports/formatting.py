"""Rounding numbers, wording headings, and `View`, through which tables and plots read a result."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.summary import status
from wpgsd_lab.errors import InputError
from wpgsd_lab.inference.results import BY_BOUND, BY_HYPOTHESIS, BY_INTERSECTION, Result
from wpgsd_lab.text_table import MISSING, Numeral
from wpgsd_lab.warning_log import collecting

if TYPE_CHECKING:
    import xarray as xr

_WORDS = {
    "crossing_alternative": "crossing, alternative",
    "crossing_null": "crossing, null",
    "crossing_with_futility": "crossing, alternative, futility obeyed",
    "bonferroni_p_bound": "Bonferroni p bound",
    "expected_analysis": "mean analysis of rejection",
    "futility_z": "futility Z",
    "fwer": "family-wise error rate",
    "hazard_ratio_at_bound": "hazard ratio at bound",
    "hazard_ratio_upper": "simultaneous upper bound",
    "look_back": "look-back",
    "look_back_p": "repeated p of those that look back",
    "lower": "simultaneous lower bound",
    "mean_z": "mean of Z",
    "power_all": "power to reject all",
    "power_any": "power to reject any",
    "power_success": "chance of success",
    "repeated_hazard_ratio_upper": "repeated upper bound",
    "repeated_lower": "repeated lower bound",
    "stop_futility": "chance of stopping for futility",
    "stop_trial": "chance that the trial ends",
    "xi": "inflation factor",
    "z_bound": "Z bound",
}

# The dimensions of a result's variables. Any other variable is by hypothesis and analysis.
_DIMENSIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("p_bound", "z_bound"), BY_BOUND),
    **dict.fromkeys(("alpha_spent", "repeated_p", "sequential_p", "look_back_p"), BY_INTERSECTION),
    "conditional_error": BY_INTERSECTION,
    "null": ("hypothesis",),
}


def rounded(value: float, digits: int = 4) -> Numeral:
    """Round to significant digits, keeping every digit before the point."""
    value = float(value) + 0.0  # no negative zero
    if math.isnan(value):
        return MISSING
    if value == 0 or math.isinf(value):
        return Numeral(f"{value:g}", value)
    text = f"{value:#.{digits}g}".rstrip(".").replace(".e", "e")
    return Numeral(f"{value:.0f}" if "e+0" in text else text, value)


def to_places(value: float, places: int) -> Numeral:
    """Round to decimal places."""
    if not math.isfinite(value):
        return rounded(value)
    return Numeral(f"{value:z.{places}f}", float(value))


def rounded_against(value: float, limit: float, least_digits: int = 4) -> Numeral:
    """Round `value`, adding digits until it compares with `limit` as the unrounded value does.

    For example, a p-value of 0.0250004 is never shown as 0.02500 when alpha is 0.025.
    """
    # Seventeen significant digits identify any float, so beyond sixteen the value is shown in full.
    for digits in range(least_digits, 17):
        text = rounded(value, digits)
        shown = math.nan if math.isnan(value) else float(text)
        if (shown > limit, shown < limit) == (value > limit, value < limit):
            return text
    return Numeral(repr(float(value)), float(value))


def beside_null(bound: float, null: float) -> Numeral:
    """Round a confidence bound, with enough digits to show whether it has reached the null value.

    If the estimate would exclude the null value but the p-value does not reject, the bound lies
    within rounding error of the null value. Such a bound is shown like "> 1.30" or "< 0".
    """
    # Fourteen digits remove the rounding error that a margin gains on the way to logs and back.
    stated = float(f"{null:.14g}")
    if bound != null and math.isclose(bound, null, rel_tol=1e-14, abs_tol=1e-300):
        return Numeral(
            f"{'>' if bound > null else '<'} {rounded_against(stated, stated, 3)}", float(bound)
        )
    return rounded_against(stated if bound == null else bound, stated, 3)


def rounded_distinct(values: Sequence[float]) -> list[str]:
    """Round values to the fewest digits, at least four, at which unequal values look different."""
    for digits in range(4, 17):
        texts: list[str] = [rounded(value, digits) for value in values]
        if len(set(texts)) == len(set(map(repr, values))):
            return texts
    return [repr(value) for value in values]


def in_words(name: object) -> str:
    """Return a heading for a variable or a dimension."""
    name = str(name)
    if name in _WORDS:
        return _WORDS[name]
    if name.endswith("_se"):
        return f"standard error of {in_words(name.removesuffix('_se'))}"
    if is_difference(name):
        return f"difference in {in_words(name.removesuffix('_difference'))}"
    return name.replace("_", " ").strip() or name


def is_difference(name: object) -> bool:
    """Return True if a variable's name marks it as a paired difference between two procedures."""
    return str(name).endswith("_difference") and name != "standardized_difference"


def carried_design(attrs: Mapping[Any, Any]) -> Design | None:
    """Rebuild the design stored in a result's attributes, or return None if that is impossible."""
    try:
        # The design's warnings were issued when it was first made, so they are dropped here.
        with collecting():
            return Design.from_dict(json.loads(attrs.get("design", "{}")))
    except InputError:  # as with a spending function written in Python
        return None


def analysis_names(attrs: Mapping[Any, Any], numbers: list[Any]) -> list[str]:
    """Return the names of the analyses with these numbers, from the design stored in `attrs`."""
    keys = json.loads(attrs.get("design", "{}"))
    names = keys.get("analyses", ())
    # Observed data may add unplanned analyses, whose names only the rebuilt design knows.
    if names and any(key.startswith("observed_") for key in keys):
        design = carried_design(attrs)
        names = design.analyses if design else ()
    known = dict(enumerate(names, 1))
    return [known.get(k, str(k)) for k in numbers]


def adapted_after(attrs: Mapping[Any, Any]) -> list[int]:
    """Return the analyses, from 1, after which the design stored in `attrs` was adapted."""
    keys, numbers = json.loads(attrs.get("design", "{}")), set()
    while origin := keys.get("adapted_from"):
        numbers.add(len(origin["p"]))
        keys = origin["design"]
    return sorted(numbers)


@dataclass(frozen=True)
class View:
    """The plain arrays and labels of one trial's result, for tables and plots to read.

    A `Result`, a Dataset and a selection from a Dataset all give arrays with the same axes.
    `design` is None if the design cannot be rebuilt from the Dataset.
    """

    arrays: Mapping[str, Any]
    hypotheses: Sequence[str]
    analyses: Sequence[str]
    intersections: Sequence[str]
    attrs: Mapping[Any, Any]
    design: Design | None

    def __getitem__(self, name: str) -> Any:
        return self.arrays[name]

    def without_test(self, i: int, k: int) -> str:
        """Return the reason why hypothesis i has no p-value at analysis k, or else a dash."""
        design = self.design
        if design is None or self.hypotheses[i] not in design.hypotheses:
            return MISSING
        place = design.hypotheses.index(self.hypotheses[i]), design.analyses.index(self.analyses[k])
        return status(design, *place) or MISSING


def view_of(result: Result | xr.Dataset) -> View:
    """Return the `View` of a `Result` or of a Dataset."""
    if isinstance(result, Result):
        design = result.design
        arrays = {name: result[name] for name in result.variables}
        held = design.analyses[: result.analyses]
        return View(arrays, design.hypotheses, held, result.intersections, result.attrs, design)
    return _view_of_dataset(result)


def _view_of_dataset(result: xr.Dataset) -> View:
    """Return a Dataset's `View`, restoring with length 1 any dimension that a selection dropped."""
    labels = {
        dim: np.atleast_1d(result[dim].values).tolist() for dim in BY_BOUND if dim in result.coords
    }
    arrays = {}
    for name, array in result.data_vars.items():
        dims = _DIMENSIONS.get(str(name), BY_HYPOTHESIS)
        shape = [len(labels.get(dim, ())) for dim in dims]  # with those that selection dropped
        if set(array.dims) <= set(dims) and array.size == math.prod(shape):
            ordered = array.transpose(*dims, missing_dims="ignore")
            arrays[str(name)] = ordered.values.reshape(shape)
    analyses = analysis_names(result.attrs, labels["analysis"])
    design = carried_design(result.attrs)
    if design and not set(analyses) <= set(design.analyses):
        design = None
    intersections = labels.get("intersection", ())
    return View(arrays, labels["hypothesis"], analyses, intersections, result.attrs, design)


def by_analysis(
    view: View, names: Sequence[str], cells: Callable[[int, int], list[str]]
) -> list[list[str]]:
    """Return a table's rows, ordered by analysis and then by name.

    `cells(n, k)` gives the cells of name n at analysis k. If it gives none, the row is left out.
    """
    return [
        [analysis, name, *row]
        for k, analysis in enumerate(view.analyses)
        for n, name in enumerate(names)
        if (row := cells(n, k))
    ]
