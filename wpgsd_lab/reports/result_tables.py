"""The tables of one trial's bounds, decisions and estimates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wpgsd_lab.design.effects import Effects
from wpgsd_lab.design.wording import analyses
from wpgsd_lab.inference.confidence import null_ratio
from wpgsd_lab.inference.results import Result, stagewise_note
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.reports.formatting import (
    View,
    adapted_after,
    analysis_names,
    beside_null,
    by_analysis,
    in_words,
    rounded,
    rounded_against,
    view_of,
)
from wpgsd_lab.text_table import MISSING, TextTable

if TYPE_CHECKING:
    import xarray as xr

NOT_DEFINED = "not defined"
WHY_NOT_DEFINED = (
    "Some p-values are not defined, because with this spending a bound can fall as the level "
    "rises. The decisions compare the nominal p-values with the bounds at alpha, and are valid."
)
_WHICH_BOUND = (
    "The simultaneous bounds hold for all hypotheses and analyses together, and reach the null "
    "value exactly when a hypothesis is rejected; they stay at it until all are. A repeated bound "
    "allows for the analyses but not for the other hypotheses, and decides nothing."
)
_BY_ARM = (
    "Rates are compared by Miettinen and Nurminen's score test, and means by Welch's test, without "
    "stratification. These intervals allow neither for the analyses nor for the other hypotheses."
)


def elementary_sequential_p(result: Result) -> Floats:
    """Return each hypothesis's sequential p-values when tested alone, or NaN if not computed.

    The intersections with a single member come last in a result, in the order of the hypotheses.
    """
    if "sequential_p" not in result.variables:
        return np.full(result["nominal_p"].shape, np.nan)
    return np.asarray(result["sequential_p"][-len(result.design.hypotheses) :])


def _p_value(p: float, view: View) -> str:
    return NOT_DEFINED if math.isnan(p) else rounded_against(p, view.attrs["alpha"])


def _undefined_note(*p_values: Floats) -> list[str]:
    """Return the note that explains undefined p-values, or no note if none is NaN."""
    return [WHY_NOT_DEFINED] if any(np.isnan(p).any() for p in p_values) else []


def _adapted_note(view: View, consequence: str) -> list[str]:
    """Return a note that says when the trial was adapted, or no note if it was not."""
    if design := view.design:
        history = design.adapted_from.history if design.adapted_from else ()
        names = list(dict.fromkeys(design.analyses[origin.after - 1] for origin in history))
    else:
        names = analysis_names(view.attrs, adapted_after(view.attrs))
    return [f"The trial was adapted after {analyses(names)}. {consequence}"] if names else []


def decision_table(result: Result | xr.Dataset, bonferroni: Result | None = None) -> TextTable:
    """Return each hypothesis's p-values and decision at each analysis.

    `bonferroni` adds a column with that result's adjusted p-values, for comparison.
    """
    view, shown = view_of(result), {}
    if "sequential_p" in view.arrays and set(view.hypotheses) <= set(view.intersections):
        alone = [view.intersections.index(name) for name in view.hypotheses]
        shown["sequential p"] = view["sequential_p"][alone]
    if "adjusted_p" in view.arrays:
        shown["adjusted p"] = view["adjusted_p"]
    if bonferroni:
        shown["Bonferroni adjusted p"] = bonferroni["adjusted_p"]

    def cells(i: int, k: int) -> list[str]:
        nominal = view["nominal_p"][i, k]
        verdict = "yes" if view["rejected"][i, k] else "no"
        if "borderline" in view.arrays and view["borderline"][i, k]:
            verdict += " (borderline)"
        return [
            view.without_test(i, k) if math.isnan(nominal) else _p_value(nominal, view),
            *(_p_value(p[i, k], view) for p in shown.values()),
            verdict,
        ]

    ran = "procedure" if "procedure" in view.attrs else "method"
    return TextTable(
        f"Decisions at alpha = {view.attrs['alpha']} ({ran} {view.attrs[ran]})",
        ["analysis", "hypothesis", "nominal p", *shown, "rejected"],
        by_analysis(view, view.hypotheses, cells),
        2,
        _undefined_note(*shown.values())
        + _adapted_note(view, "Later sequential and adjusted p-values allow for that."),
    )


def intersection_table(result: Result | xr.Dataset) -> TextTable:
    """Return the repeated and sequential p-values of each intersection at each analysis."""
    view = view_of(result)
    shown = [view["repeated_p"], view["sequential_p"]]
    return TextTable(
        "P-values of the intersections",
        ["analysis", "intersection", "repeated p", "sequential p"],
        by_analysis(
            view, view.intersections, lambda n, k: [_p_value(p[n, k], view) for p in shown]
        ),
        2,
        _undefined_note(*shown),
    )


def bound_table(
    result: Result | xr.Dataset, z: bool = False, observed: Floats | None = None
) -> TextTable:
    """Return the bounds of each intersection at each analysis, as p-values or else as Z.

    Given the `observed` p-values by hypothesis and analysis, each p-value bound gets enough digits
    to show whether it was crossed.
    """
    view, spent = view_of(result), {"alpha_spent": "alpha spent"}
    if "conditional_error" in view.arrays:
        spent = {"alpha_spent": "planned alpha spent", "conditional_error": "conditional error"}

    def cell(row: int, i: int, k: int) -> str:
        if z:
            return rounded(view["z_bound"][row, i, k], 5)
        seen = observed[i, k] if observed is not None and k < observed.shape[1] else np.nan
        return rounded_against(float(view["p_bound"][row, i, k]), float(seen))

    def cells(row: int, k: int) -> list[str]:
        bounds = [cell(row, i, k) for i in range(len(view.hypotheses))]
        return [*bounds, *(rounded(view[name][row, k]) for name in spent)]

    title = "Nominal p-value bounds (0: cannot be crossed)"
    return TextTable(
        "Z bounds (inf: cannot be crossed)" if z else title,
        ["analysis", "intersection", *view.hypotheses, *spent.values()],
        by_analysis(view, view.intersections, cells),
        2,
        _adapted_note(view, "The later bounds hold only for the interim results that were seen."),
    )


def futility_tables(result: Result | xr.Dataset) -> list[TextTable]:
    """Return the table of futility bounds, if there are any."""
    view = view_of(result)
    if "futility_z" not in view.arrays:
        return []
    rows = [
        [name, *(rounded(z, 5) if math.isfinite(z) else MISSING for z in bounds)]
        for name, bounds in zip(view.hypotheses, view["futility_z"], strict=True)
    ]
    note = (
        "A hypothesis may be stopped when its Z is at or below the bound. This is not binding: it "
        "moves no efficacy bound and no p-value, and a stopped hypothesis passes on no alpha."
    )
    title = "Futility bounds on Z, by analysis"
    return [TextTable(title, ["hypothesis", *view.analyses], rows, 1, [note])]


@dataclass(frozen=True)
class EstimateColumns:
    """The names of the result's variables for one scale: hazard ratios, risk ratios or others.

    `simultaneous` and `repeated` name the two confidence bounds, and `side` says whether these are
    "upper" or "lower" bounds.
    """

    title: str
    estimate: str
    simultaneous: str
    repeated: str
    side: str

    def null(self, view: View, i: int) -> float:
        """Return a hypothesis's null value on this scale."""
        null = float(view["null"][i]) if "null" in view.arrays else 0.0
        return null if self is ESTIMATES else null_ratio(null, self.estimate)

    def interval(self, kind: str) -> list[str]:
        """Return the names of the ends of the "stagewise" or the "unadjusted" interval."""
        middle = "" if self is ESTIMATES else f"{self.estimate}_"
        return [f"{kind}_{middle}{end}" for end in ("lower", "upper")]


HAZARD_RATIOS = EstimateColumns(
    "Hazard ratios", "hazard_ratio", "hazard_ratio_upper", "repeated_hazard_ratio_upper", "upper"
)
RISK_RATIOS = EstimateColumns(
    "Risk ratios", "risk_ratio", "risk_ratio_lower", "repeated_risk_ratio_lower", "lower"
)
ESTIMATES = EstimateColumns("Estimates", "estimate", "lower", "repeated_lower", "lower")


def scales_of(view: View) -> dict[int, EstimateColumns]:
    """Return the scale on which to show each hypothesis that has an estimate, by its position."""
    scales: dict[int, EstimateColumns] = {}
    # A ratio also has an estimate on the log scale, so the ratios come last to win.
    for scale in (ESTIMATES, HAZARD_RATIOS, RISK_RATIOS):
        if {scale.estimate, scale.simultaneous, scale.repeated} <= view.arrays.keys():
            known = ~np.isnan(view[scale.estimate]).all(axis=1)
            scales |= dict.fromkeys(np.flatnonzero(known).tolist(), scale)
    return dict(sorted(scales.items()))


def latest_estimate(view: View, scale: EstimateColumns, i: int) -> int:
    """Return the last analysis at which a hypothesis has an estimate."""
    return int(np.flatnonzero(~np.isnan(view[scale.estimate][i]))[-1])


def _effect_table(
    view: View, scale: EstimateColumns, members: Sequence[int], notes: list[str]
) -> TextTable:
    """Return the estimates and confidence bounds of the hypotheses `members`, on one scale."""
    plain = [scale.estimate]
    if scale is ESTIMATES and "standard_error" in view.arrays:
        plain.append("standard_error")
    bounds = [scale.simultaneous, scale.repeated]

    def cells(i: int, k: int) -> list[str]:
        if i not in members:
            return []
        # After a hypothesis's last test, alpha from the others can still move its bound.
        simultaneous = view[scale.simultaneous][i]
        moved = k > latest_estimate(view, scale, i) and simultaneous[k] != simultaneous[k - 1]
        if math.isnan(view[scale.estimate][i, k]) and not moved:
            return []
        null = scale.null(view, i)
        return [
            *(rounded(view[name][i, k], 3) for name in plain),
            *(beside_null(view[name][i, k], null) for name in bounds),
            beside_null(null, null),
        ]

    headings = [f"{kind} {scale.side} bound" for kind in ("simultaneous", "repeated")]
    confidence = f"{100 * (1 - view.attrs['alpha']):.10g}%"
    return TextTable(
        f"{scale.title}, with one-sided {confidence} confidence bounds",
        ["analysis", "hypothesis", *map(in_words, plain), *headings, "null value"],
        by_analysis(view, view.hypotheses, cells),
        2,
        notes,
    )


def _two_sided(view: View) -> str:
    return f"{100 * (1 - 2 * view.attrs['alpha']):.10g}%"


def _effect_in_words(view: View, scale: EstimateColumns, i: int) -> str:
    """Return what hypothesis i's estimate measures, as far as the result or its design says."""
    design, name = view.design, view.hypotheses[i]
    if scale is ESTIMATES and design and name in design.hypotheses:
        own = Effects.unstated(design).scales[design.hypotheses.index(name)]
        if own and own.counts == "patients":
            return own.words
    return in_words(scale.estimate)


def _interval_table(
    view: View, kind: str, tests: Mapping[str, str], title: str, note: str
) -> list[TextTable]:
    """Return the table of the "unadjusted" or "stagewise" results, if the result has any.

    `tests` maps the variables of the test to their headings. A row needs a value in the first.
    """
    scales = scales_of(view)

    def cell(name: str, i: int, k: int) -> str:
        value = view[name][i, k]
        if name == "stagewise_stopped":
            return "yes" if value else "not yet"
        return _p_value(value, view) if name.endswith("_p") else rounded(value)

    def cells(i: int, k: int) -> list[str]:
        if i not in scales or math.isnan(view[next(iter(tests))][i, k]):
            return []
        scale = scales[i]
        estimate = f"median_unbiased_{scale.estimate}" if kind == "stagewise" else scale.estimate
        if not {estimate, *scale.interval(kind)} <= view.arrays.keys():
            return []
        null = scale.null(view, i)
        return [
            _effect_in_words(view, scale, i),
            rounded(view[estimate][i, k], 3),
            *(beside_null(view[end][i, k], null) for end in scale.interval(kind)),
            beside_null(null, null),
            *(cell(name, i, k) for name in tests),
        ]

    rows = by_analysis(view, view.hypotheses, cells) if tests.keys() <= view.arrays.keys() else []
    headings = ["analysis", "hypothesis", "effect", "estimate", "lower", "upper", "null value"]
    return [TextTable(title, [*headings, *tests.values()], rows, 3, [note])] if rows else []


def effect_tables(result: Result | xr.Dataset) -> list[TextTable]:
    """Return the tables of any estimates: their bounds by scale, by arm, and after a stop."""
    view = view_of(result)
    scales = scales_of(view)
    used = [scale for scale in (HAZARD_RATIOS, RISK_RATIOS, ESTIMATES) if scale in scales.values()]
    bounds = [
        _effect_table(
            view,
            scale,
            [i for i in scales if scales[i] is scale],
            [_WHICH_BOUND] if scale is used[-1] else [],
        )
        for scale in used
    ]
    by_arm = _interval_table(
        view,
        "unadjusted",
        {"unadjusted_z": "Z", "unadjusted_p": "one-sided p"},
        f"Comparisons of the arms, with unadjusted {_two_sided(view)} intervals",
        _BY_ARM,
    )
    after_a_stop = _interval_table(
        view,
        "stagewise",
        {"stagewise_p": "stage-wise p", "stagewise_stopped": "stops if alone"},
        f"Median-unbiased estimates and {_two_sided(view)} intervals, each hypothesis alone",
        stagewise_note(view.attrs["alpha"]),
    )
    return bounds + by_arm + after_a_stop
