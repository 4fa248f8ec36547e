"""Confidence bounds: repeated, simultaneous in agreement with the decisions, and after a stop.

Every bound is the effect against which the data would give some Z. The functions here find that Z,
and `Estimates.limits` turns it into the effect.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy import special

from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.exact.labels import by_hypothesis
from wpgsd_lab.inference import closed_test
from wpgsd_lab.inference.intersections import BlockTests
from wpgsd_lab.inference.p_value_input import Observed, as_lists, require_tolerance
from wpgsd_lab.inference.planned_variances import warn_of_planned_variances
from wpgsd_lab.inference.reported_results import Estimates, each_hypothesis, read_estimates_alone
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result, Variables
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import (
    close,
    crosses,
    crossings,
    intersection_p,
    looked_back,
    p_among,
    simultaneous_lower,
)
from wpgsd_lab.numeric.integrators.recursion import is_markov
from wpgsd_lab.numeric.stagewise import stagewise_drift, stagewise_tail
from wpgsd_lab.warning_log import warns_once

if TYPE_CHECKING:
    import xarray as xr
ByHypothesis: TypeAlias = float | Sequence[float] | Mapping[str, float]

# The variables on the scale of a ratio, each with the variable that is its logarithm. For a hazard
# ratio that logarithm is negated, so the lower and upper ends change places.
_RATIOS = {
    "hazard_ratio": {
        "hazard_ratio": "estimate",
        "hazard_ratio_upper": "lower",
        "repeated_hazard_ratio_upper": "repeated_lower",
        "repeated_hazard_ratio_lower": "repeated_upper",
        "median_unbiased_hazard_ratio": "median_unbiased_estimate",
        "stagewise_hazard_ratio_upper": "stagewise_lower",
        "stagewise_hazard_ratio_lower": "stagewise_upper",
    },
    "risk_ratio": {
        "risk_ratio": "estimate",
        "risk_ratio_lower": "lower",
        "repeated_risk_ratio_lower": "repeated_lower",
        "repeated_risk_ratio_upper": "repeated_upper",
        "median_unbiased_risk_ratio": "median_unbiased_estimate",
        "stagewise_risk_ratio_lower": "stagewise_lower",
        "stagewise_risk_ratio_upper": "stagewise_upper",
        "unadjusted_risk_ratio_lower": "unadjusted_lower",
        "unadjusted_risk_ratio_upper": "unadjusted_upper",
    },
}
_SIGNS = {"hazard_ratio": -1, "risk_ratio": 1}


def null_ratio(null: float, scale: str) -> float:
    """Return the null value of a hazard ratio or risk ratio, from the result's variable `null`.

    Rounding to 14 digits recovers the number that the user stated, such as exactly 1.3.
    """
    return float(f"{np.exp(_SIGNS[scale] * null):.14g}")


def confidence_variables(
    design: Design, estimates: Estimates, p: Floats, test: Variables, tolerance: float | None
) -> Variables:
    """Return the estimates and their confidence bounds as result variables.

    `test` holds the variables of the trial's closed test. It needs the members and bounds of every
    intersection, and its repeated p-values are used if it has them.
    """
    member, analyses = test["member"][1], p.shape[1]
    # Near alpha, refined p-values are more accurate than the bounds.
    by_p_values = "repeated_p" in test and not np.isnan(test["adjusted_p"][1]).any()

    def not_crossed(looking_back: Bools | None = None) -> Bools:
        """Return where each intersection is not crossed, by any member or by those looking back."""
        if by_p_values:
            name = "repeated_p" if looking_back is None else "look_back_p"
            return np.asarray(test[name][1] > design.alpha)
        among = p if looking_back is None else p_among(p, looking_back)
        return ~crossings(among[None], test["p_bound"][1])[..., 0]

    # Find the hypotheses, and then the intersections, that are not rejected by each analysis.
    counted = looked_back(not_crossed(), design.looks_back, not_crossed)
    retained = close(counted, member)
    standing: Bools = np.column_stack(
        [intersection_p(counted, retained, member, k) for k in range(analyses)]
    )
    alone = _marginal_p_bounds(design, analyses, tolerance)
    stagewise, z_of = _stagewise(design, estimates.z, p, alone)
    z_of |= {"repeated_lower": -special.ndtri(alone), "repeated_upper": special.ndtri(alone)}
    arrays = {"estimate": estimates.estimate, "standard_error": estimates.standard_error}
    if estimates.by_arm:
        by_arm = np.isin(np.arange(len(p)), list(estimates.by_arm))[:, None]
        z = np.where(by_arm, estimates.z, np.nan)
        arrays |= {"unadjusted_z": z, "unadjusted_p": special.ndtr(-z)}
        quantile = np.where(np.isnan(z), np.nan, -special.ndtri(design.alpha))
        z_of |= {"unadjusted_lower": quantile, "unadjusted_upper": -quantile}
    # Invert each intersection's test too, and combine the results into simultaneous lower bounds.
    limits = estimates.limits(np.concatenate([list(z_of.values()), test["z_bound"][1]]))
    null = estimates.null
    lower = simultaneous_lower(limits[len(z_of) :], standing, member, null, design.looks_back)
    lower[np.isnan(estimates.z).all(axis=1)] = np.nan
    arrays |= {"lower": lower, **dict(zip(z_of, limits[: len(z_of)].copy(), strict=True))}
    arrays |= stagewise
    on_scale = {"hazard_ratio": estimates.is_hazard_ratio, "risk_ratio": estimates.is_risk_ratio}
    for scale, chosen in on_scale.items():
        if chosen.any():
            arrays |= _as_ratios(scale, chosen, arrays, null, retained)
    return {
        **{name: (BY_HYPOTHESIS, values) for name, values in arrays.items()},
        "null": (("hypothesis",), null),
        "rejected": (BY_HYPOTHESIS, ~retained),
    }


def _as_ratios(
    scale: str, chosen: Bools, arrays: Mapping[str, Floats], null: Floats, retained: Bools
) -> dict[str, Floats]:
    """Return the variables of the `chosen` hypotheses on a scale of ratios, with NaN for others."""
    sign, ratios = _SIGNS[scale], {}
    for name, source in _RATIOS[scale].items():
        ratios[name] = np.exp(sign * np.where(chosen[:, None], arrays[source], np.nan))
        if source == "lower":
            # Rounding must not move a bound onto the null value, off it or across it. With the
            # sign, a larger ratio is better on either scale.
            margin = sign * np.array([[null_ratio(value, scale)] for value in null * chosen])
            bound = sign * ratios[name]
            reached = np.where(arrays[source] == null[:, None], margin, np.maximum(bound, margin))
            short = np.minimum(bound, np.nextafter(margin, -np.inf))
            ratios[name][chosen] = sign * np.where(retained, short, reached)[chosen]
    return ratios


def _marginal_p_bounds(design: Design, analyses: int, tolerance: float | None) -> Floats:
    """Return the p-value bounds of each hypothesis when it is tested alone at the full alpha."""
    block_tests = map(BlockTests(design).single, range(len(design.hypotheses)))
    p_bound = [
        [at.p_bound.get(0, 0.0) for at in block_test.bounds(analyses, tolerance)]
        for block_test in block_tests
    ]
    return np.array(p_bound)


def _stagewise(
    design: Design, z: Floats, p: Floats, p_bound: Floats
) -> tuple[dict[str, Any], dict[str, Floats]]:
    """Return the stage-wise p-values and stops, and the Z that give the estimates and intervals.

    Each has a value only at the analysis where its hypothesis stops. The level is the full alpha
    and not a share from the graph, which would depend on the other hypotheses' data. The p-values
    `p` decide the stop, and the estimates' own statistics `z` give the estimates.
    """
    alpha = design.alpha
    tails = {
        "median_unbiased_estimate": 0.5,
        "stagewise_lower": alpha,
        "stagewise_upper": 1 - alpha,
    }
    z_of = {name: np.full(p.shape, np.nan) for name in tails}
    stagewise_p, stopped = np.full(p.shape, np.nan), np.zeros(p.shape, bool)
    live = design.tested & ~design.stopped & ~design.state.void
    for i, name in enumerate(design.hypotheses):
        if np.isnan(z[i]).all():
            continue
        # The ordering needs independent increments, which a typed matrix may lack.
        if design.plan.information.matrix and not is_markov(design.correlation.to_numpy([name])):
            continue
        looks, crossed = np.flatnonzero(live[i, : p.shape[1]]), crosses(p[i], p_bound[i])
        if not looks.size:
            continue
        k = crossed.argmax() if crossed.any() else looks[-1]
        stopped[i, k] = crossed.any() or not live[i, k + 1 :].any()
        earlier = looks[looks < k]
        information, bounds = design.information[i, [*earlier, k]], p_bound[i, earlier]
        stagewise_p[i, k] = stagewise_tail(information, -special.ndtri([*bounds, p[i, k]]))
        if np.isfinite(z[i, k]):
            limits = np.append(-special.ndtri(bounds), z[i, k])
            for variable, tail in tails.items():
                z_of[variable][i, k] = z[i, k] - stagewise_drift(information, limits, tail)
    return {"stagewise_p": stagewise_p, "stagewise_stopped": stopped}, z_of


def _tables(
    design: Design, lists: Mapping[str, Observed | None], single: Mapping[str, ByHypothesis | None]
) -> dict[str, dict[str, Any]]:
    """Regroup the arguments of `confidence_bounds` by hypothesis, the form that `analyze` takes.

    `lists` holds the arguments that vary by analysis, and `single` holds the rest.
    """
    names = design.hypotheses
    tables: dict[str, dict[str, Any]] = {name: {} for name in names}
    for key, argument in lists.items():
        if argument is not None:
            for i, values in by_hypothesis(as_lists(design, argument, key), names, key).items():
                tables[names[i]][key] = values
    for key, value in single.items():
        for name, entry in zip(names, each_hypothesis(design, value, key), strict=True):
            tables[name][key] = entry
    return tables


@warns_once
def confidence_bounds(
    design: Design,
    estimate: Observed | None = None,
    standard_error: Observed | None = None,
    null: ByHypothesis | None = None,
    *,
    hazard_ratio: Observed | None = None,
    events: Observed | None = None,
    lower: Observed | None = None,
    upper: Observed | None = None,
    level: float = 0.95,
    allocation: ByHypothesis | None = None,
    tolerance: float | None = None,
) -> xr.Dataset:
    """Bound each effect from below, in agreement with the design's decisions.

    Give each hypothesis an `estimate` or a `hazard_ratio`, and its precision. Each is a list for
    each hypothesis, with an entry for each analysis held, as for `analyze`. Of several precisions,
    the standard error is used before the interval, and the interval before the events.

    Parameters
    ----------
    design : Design
        A design without free symbols.
    estimate : mapping or pandas.DataFrame, optional
        The effects, with larger meaning better.
    standard_error : mapping or pandas.DataFrame, optional
        The standard error of each estimate, or of the logarithm of a hazard ratio.
    null : number or mapping, optional
        The value that a hypothesis is tested against, on its own scale: a margin, for
        non-inferiority. By default the design's `null`, or else 0, or 1 for a hazard ratio.
    hazard_ratio : mapping or pandas.DataFrame, optional
        In place of `estimate`, with smaller meaning better.
    events : mapping or pandas.DataFrame, optional
        The events behind each hazard ratio, which give its standard error by Schoenfeld's formula.
    lower, upper : mapping or pandas.DataFrame, optional
        The usual, unadjusted confidence interval of each estimate or hazard ratio.
    level : float
        The two-sided level of those intervals.
    allocation : number or mapping, optional
        The ratio of treated to control patients, used with `events`. By default the design's, or 1.
    tolerance : float, optional
        As for `boundaries`.

    Returns
    -------
    xarray.Dataset
        Over hypothesis and analysis: `estimate`, `standard_error`, `rejected`, the simultaneous
        bound `lower`, and `repeated_lower` and `repeated_upper` for each hypothesis alone, each at
        alpha. A hazard ratio h appears in these as -log h, and as a ratio in `hazard_ratio`,
        `hazard_ratio_upper`, `repeated_hazard_ratio_upper` and `repeated_hazard_ratio_lower`.

        At the analysis where a hypothesis stops, and NaN elsewhere: `stagewise_p`,
        `median_unbiased_estimate`, and the ends `stagewise_lower` and `stagewise_upper` of its
        1 - 2 alpha interval; or as ratios `median_unbiased_hazard_ratio`,
        `stagewise_hazard_ratio_lower` and `stagewise_hazard_ratio_upper`. `stagewise_stopped` is
        False there if later tests remain and no bound was crossed. The attributes
        `stagewise_alpha` and `stagewise_note` give the level and the limits of these values.

    Raises
    ------
    InputError
        If an estimate is missing where a test is planned, has no precision, or is not on the
        scale of the design's effect.

    Warns
    -----
    AssumptionWarning
        If two precisions disagree, or the events disagree with the design's counts. Also if a
        parametric bound rests on a planned variance.

    See Also
    --------
    analyze : Takes estimates beside the p-values, and gives these bounds too.
    plot_forest : Draws them.

    Notes
    -----
    With probability at least 1 - alpha, every `lower` lies below its true effect, at all analyses
    together. It reaches the null value exactly when the hypothesis is rejected, and goes beyond it
    only once all are. The repeated bounds allow for the analyses, and not for the other hypotheses.

    The stage-wise values do not allow for multiplicity or selection. They take each hypothesis
    alone at the full alpha, stopping at its first crossing of those bounds, or else at its latest
    test. So a hypothesis may stop there although the graph has not rejected it.

    Estimates must be normal, with the design's correlation and one true effect at all analyses.
    The bounds for parametric methods are our own derivation, which the manual proves.

    References
    ----------
    Strassburger and Bretz (2008) and Guilbaud (2008), for weighted Bonferroni at one analysis.
    Jennison and Turnbull (2000), chapter 8, for the stage-wise ordering.

    Examples
    --------
    >>> ratios = {"H1": [0.65], "H2": [0.7], "H3": [0.6]}
    >>> events = {"H1": [100], "H2": [110], "H3": [225]}
    >>> bounds = wl.confidence_bounds(wl.example_design(), hazard_ratio=ratios, events=events)
    >>> bounds.hazard_ratio_upper.values.ravel().round(2)
    array([1.17, 1.22, 1.  ])
    """
    require_planned(design, "A confidence bound")
    require_tolerance(tolerance)
    lists = {
        "estimate": estimate,
        "standard_error": standard_error,
        "hazard_ratio": hazard_ratio,
        "events": events,
        "lower": lower,
        "upper": upper,
    }
    tables = _tables(design, lists, {"null": null, "allocation": allocation, "level": level})
    _, p, estimates, _ = read_estimates_alone(design, tables)
    assert estimates is not None
    warn_of_planned_variances(design, p.shape[1])
    test = closed_test.local_bounds(closed_test.weights(design, p.shape[1]), p.shape[1], tolerance)
    variables = confidence_variables(design, estimates, p, test, tolerance)
    return Result(design, p.shape[1], variables).dataset()
