"""Repeated confidence bounds, and simultaneous confidence bounds that agree with the decisions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy import special

from wpgsd_lab.design.design import Design, require_design
from wpgsd_lab.exact.labels import by_hypothesis
from wpgsd_lab.inference import closed_test
from wpgsd_lab.inference.intersections import BlockTests
from wpgsd_lab.inference.p_value_input import Observed, as_lists, require_tolerance
from wpgsd_lab.inference.reported_results import Estimates, each_hypothesis, read_estimates_alone
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result, Variables
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import close, crossings, intersection_p, simultaneous_lower
from wpgsd_lab.warning_log import warns_once

if TYPE_CHECKING:
    import xarray as xr
ByHypothesis: TypeAlias = float | Sequence[float] | Mapping[str, float]


def null_hazard_ratio(null: float) -> float:
    """Return the null hazard ratio from its negative logarithm.

    Rounding to 14 digits recovers the number that the user stated, such as exactly 1.3.
    """
    return float(f"{np.exp(-null):.14g}")


def confidence_variables(
    design: Design, estimates: Estimates, p: Floats, test: Variables, tolerance: float | None
) -> Variables:
    """Return the estimates and their confidence bounds as result variables.

    `test` holds the variables of the trial's closed test. It needs the members and bounds of every
    intersection, and its repeated p-values are used if it has them.
    """
    member, analyses = test["member"][1], p.shape[1]
    not_crossed = ~crossings(p[None], test["p_bound"][1])[..., 0]
    if "repeated_p" in test:  # near alpha, refined p-values are more accurate than the bounds
        all_defined = not np.isnan(test["adjusted_p"][1]).any()
        if all_defined:
            not_crossed = test["repeated_p"][1] > design.alpha
    # Find the hypotheses, and then the intersections, that are not rejected by each analysis.
    retained = close(not_crossed, member, design.look_back)
    standing: Bools = np.column_stack(
        [
            intersection_p(not_crossed, retained, member, k, design.look_back)
            for k in range(analyses)
        ]
    )
    estimate, error, null, is_hazard_ratio = estimates
    # Invert each intersection's test, and combine the results into simultaneous lower bounds.
    local_lower = estimate - test["z_bound"][1] * error
    lower = simultaneous_lower(local_lower, standing, member, null, design.look_back)
    lower[np.isnan(estimate).all(axis=1)] = np.nan
    half_width = _marginal_z_bounds(design, analyses, tolerance) * error
    arrays = {
        "estimate": estimate,
        "standard_error": error,
        "lower": lower,
        "repeated_lower": estimate - half_width,
        "repeated_upper": estimate + half_width,
    }
    if is_hazard_ratio.any():
        names = {
            "hazard_ratio": "estimate",
            "hazard_ratio_upper": "lower",
            "repeated_hazard_ratio_upper": "repeated_lower",
            "repeated_hazard_ratio_lower": "repeated_upper",
        }
        for name, source in names.items():
            arrays[name] = np.exp(-np.where(is_hazard_ratio[:, None], arrays[source], np.nan))
        # Rounding must not move a bound onto the null value, off it or across it.
        margin = np.array([[null_hazard_ratio(value)] for value in null * is_hazard_ratio])
        upper = arrays["hazard_ratio_upper"]
        reached = np.where(lower == null[:, None], margin, np.minimum(upper, margin))
        short = np.maximum(upper, np.nextafter(margin, np.inf))
        upper[is_hazard_ratio] = np.where(retained, short, reached)[is_hazard_ratio]
    return {
        **{name: (BY_HYPOTHESIS, values) for name, values in arrays.items()},
        "null": (("hypothesis",), null),
        "rejected": (BY_HYPOTHESIS, ~retained),
    }


def _marginal_z_bounds(design: Design, analyses: int, tolerance: float | None) -> Floats:
    """Return the Z bounds of each hypothesis when it is tested alone at the full alpha."""
    block_tests = map(BlockTests(design).single, range(len(design.hypotheses)))
    p_bound = [
        [at.p_bound.get(0, 0.0) for at in block_test.bounds(analyses, tolerance)]
        for block_test in block_tests
    ]
    return np.asarray(-special.ndtri(p_bound))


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
        non-inferiority. By default 0, or 1 for a hazard ratio.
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

    Raises
    ------
    InputError
        If an estimate is missing where a test is planned, or has no precision.

    Warns
    -----
    AssumptionWarning
        If two precisions disagree, or the events disagree with the design's counts.

    See Also
    --------
    analyze : Takes estimates beside the p-values, and gives these bounds too.
    plot_forest : Draws them.

    Notes
    -----
    With probability at least 1 - alpha, every `lower` lies below its true effect, at all analyses
    together. It reaches the null value exactly when the hypothesis is rejected, and goes beyond it
    only once all are. The repeated bounds allow for the analyses, and not for the other hypotheses.

    Estimates must be normal, with the design's correlation and one true effect at all analyses.
    The bounds for parametric methods are our own derivation, which the manual proves.

    References
    ----------
    Strassburger and Bretz (2008) and Guilbaud (2008), for weighted Bonferroni at one analysis.

    Examples
    --------
    >>> ratios = {"H1": [0.65], "H2": [0.7], "H3": [0.6]}
    >>> events = {"H1": [100], "H2": [110], "H3": [225]}
    >>> bounds = wl.confidence_bounds(wl.example_design(), hazard_ratio=ratios, events=events)
    >>> bounds.hazard_ratio_upper.values.ravel().round(2)
    array([1.17, 1.22, 1.  ])
    """
    require_design(design)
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
    p, estimates, _ = read_estimates_alone(design, tables)
    assert estimates is not None
    test = closed_test.local_bounds(closed_test.weights(design, p.shape[1]), p.shape[1], tolerance)
    variables = confidence_variables(design, estimates, p, test, tolerance)
    return Result(design, p.shape[1], variables).dataset()
