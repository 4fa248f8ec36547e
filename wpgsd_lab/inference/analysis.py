"""The entry points `boundaries`, `analyze`, `adjusted_p` and `reject`.

The public functions come first. Each calls a function named `..._of`, further down, which validates
the input once and computes on plain arrays.

`analyze` takes three steps, in `analysis_of`. `read_reported` validates the design and the trial's
results (reported_results.py, and p_value_input.py for the p-values). `closed_test` computes the
bounds, p-values and decisions (closed_test.py). If there are estimates, `confidence_variables` adds
confidence bounds (confidence.py).
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.design.design import Design, require_design
from wpgsd_lab.errors import AssumptionWarning, InfeasibleError
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.weights import Weighting
from wpgsd_lab.inference import closed_test, results
from wpgsd_lab.inference.confidence import confidence_variables
from wpgsd_lab.inference.futility_bounds import futility_variables
from wpgsd_lab.inference.intersections import closure_of
from wpgsd_lab.inference.p_value_input import Observed, read_trials, require_tolerance
from wpgsd_lab.inference.planned_variances import warn_of_planned_variances
from wpgsd_lab.inference.reported_results import read_reported
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result
from wpgsd_lab.inference.shortcuts import (
    adjusted_by_pruning,
    adjusted_by_shortcut,
    reject_by_shortcut,
    shortcut_holds,
)
from wpgsd_lab.inference.stagewise_results import require_no_pooled_results
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import crossable, decide
from wpgsd_lab.warning_log import caution, warns_once

if TYPE_CHECKING:
    import xarray as xr

_SHORTCUT_FROM = 13  # hypotheses; below this, comparing with every bound is the faster way


@warns_once
def boundaries(design: Design, *, tolerance: float | None = None) -> xr.Dataset:
    """Compute the bounds of every intersection at every analysis.

    Parameters
    ----------
    design : Design
        A design without free symbols.
    tolerance : float, optional
        The relative error allowed. By default it is 1e-7 for small or structured designs, and
        1e-4 for others; the manual's page on numerics says which is which.

    Returns
    -------
    xarray.Dataset
        `member`, `weight`, `p_bound`, `z_bound`, `alpha_spent` and `error`; `xi` for the method
        "separate"; and `futility_z` if the design has futility. An adapted design has
        `conditional_error` and no `xi`.

    Raises
    ------
    InputError
        If the design holds symbols, or has too many intersections to list.

    Warns
    -----
    AccuracyWarning
        If a bound misses its tolerance.

    See Also
    --------
    analyze : The bounds, with a trial's p-values and decisions.
    plot_bounds : Draws them.

    References
    ----------
    Anderson, Guo, Zhao and Sun (2022); Maurer and Bretz (2013).

    Examples
    --------
    >>> bounds = wl.boundaries(wl.example_design())
    >>> bounds.p_bound.sel(intersection="H1 & H2", hypothesis="H1").values.round(6)
    array([0.001693, 0.014426])
    """
    return boundaries_of(design, tolerance).dataset()


@warns_once
def analyze(design: Design, p: Observed, *, tolerance: float | None = None) -> xr.Dataset:
    """Analyse one trial: its bounds, p-values and decisions.

    Parameters
    ----------
    design : Design
        A design without free symbols.
    p : mapping or pandas.DataFrame
        One-sided nominal p-values: a list for each hypothesis, with None or NaN where it is not
        tested or was stopped, or a DataFrame with a column `analysis` and one for each hypothesis.
        A trial at an interim gives only the analyses held. In place of its list, a hypothesis may
        have a mapping of "p" and arguments of `confidence_bounds`, as `read_observed` gives it. The
        mapping may also hold "z", or "events" without an estimate, which are only compared.
        It may hold results by arm, with or without "p": "responders" and "patients", or "means",
        "sd" and "patients", each like ``{"treatment": [30], "control": [14]}``. Or it may hold
        "stage_p" or "stage_z" alone: the result of the data that each analysis added.
    tolerance : float, optional
        As for `boundaries`.

    Returns
    -------
    xarray.Dataset
        The variables of `boundaries` except `futility_z`, the variables of `adjusted_p`, and each
        intersection's `repeated_p` and `sequential_p`, over the analyses held. If estimates are
        given, the variables of `confidence_bounds` are included too. Results by arm add
        `unadjusted_z`, `unadjusted_p`, `unadjusted_lower` and `unadjusted_upper`, and their rates
        or deviations enter the `observed_effects` of the result's design. A risk ratio r appears
        as log r, and as a ratio in variables like `risk_ratio` and `risk_ratio_lower`.

    Raises
    ------
    InputError
        If a p-value is missing, misplaced or beyond the observed counts, or an effect is not on the
        scale of the design's effect.

    Warns
    -----
    AccuracyWarning
        If a decision is within its numerical error of alpha.
    AssumptionWarning
        If bounds fall as the level rises. P-values that rest on them are then NaN, and the
        decisions still hold. Also if any two of the p-value, Z, estimate, standard error, interval,
        events, margin and the design's counts disagree, or if a parametric bound rests on a planned
        variance where the observed one should be given.

    See Also
    --------
    adjusted_p : The same decisions, for less work.
    explain : The reason for each decision.

    Notes
    -----
    The statistics must be jointly normal, with the design's correlation within each block. Which
    hypotheses are tested when, and the spending times, must not depend on the effects seen.

    Results by arm are tested against the design's margin without stratification: rates by Miettinen
    and Nurminen's score test, and means by Welch's test. Their confidence bounds invert that test.

    References
    ----------
    Zhao, Liu, Sun and Anderson, "Adjusted inference for multiple testing procedure in group
    sequential designs".

    Examples
    --------
    >>> p = {"H1": [0.015, 0.015], "H2": [0.01, 0.012], "H3": [0.01, 0.01]}
    >>> wl.analyze(wl.example_design(), p).adjusted_p.sel(analysis=2).values.round(4)
    array([0.021 , 0.021 , 0.0206])
    """
    return analysis_of(design, p, tolerance).dataset()


@warns_once
def adjusted_p(design: Design, p: Observed, *, tolerance: float | None = None) -> xr.Dataset:
    """Compute one trial's adjusted p-values and decisions, without solving every intersection.

    Parameters
    ----------
    design : Design
        A design without free symbols.
    p : mapping or pandas.DataFrame
        As for `analyze`.
    tolerance : float, optional
        As for `boundaries`.

    Returns
    -------
    xarray.Dataset
        `nominal_p`, `adjusted_p`, `rejected`, `adjusted_p_error` and `borderline`, with the values
        of `analyze`.

    See Also
    --------
    analyze : Gives every intersection too. It raises the same errors and warnings.

    Notes
    -----
    The method "bonferroni" takes the graph shortcut, for up to 100 hypotheses. The other methods
    skip the intersections that cannot determine an adjusted p-value.

    Examples
    --------
    >>> interim = {"H1": [0.0001], "H2": [0.01], "H3": [0.01]}
    >>> wl.adjusted_p(wl.example_design(), interim).rejected.values.ravel()
    array([ True, False, False])
    """
    return adjusted_p_of(design, p, tolerance).dataset()


@warns_once
def reject(design: Design, p: ArrayLike, *, tolerance: float | None = None) -> Bools:
    """Decide many trials at once, by comparing their p-values with the bounds.

    Parameters
    ----------
    design : Design
        A design without free symbols.
    p : array_like
        Nominal p-values (trial, hypothesis, analysis), NaN where there is no test. It may stop at
        an interim analysis.
    tolerance : float, optional
        As for `boundaries`.

    Returns
    -------
    numpy.ndarray
        Booleans in the shape of `p`: rejected at or before that analysis.

    Raises
    ------
    InputError
        For whatever `analyze` refuses.

    See Also
    --------
    Procedure : Any other function with this signature.

    Examples
    --------
    >>> wl.reject(wl.example_design(), [[[0.0001, 0.5], [0.5, 0.01], [0.5, 0.5]]])[0]
    array([[ True,  True],
           [False,  True],
           [False, False]])
    """
    return rejections_of(design, p, tolerance)


def boundaries_of(
    design: Design, tolerance: float | None, weighting: Weighting | None = None
) -> Result:
    """Compute `boundaries` as plain arrays. A `weighting` replaces the design's graph."""
    require_design(design)
    require_tolerance(tolerance)
    analyses = len(design.analyses)
    closure = closed_test.weights(design, analyses, weighting)
    variables = closed_test.local_bounds(closure, analyses, tolerance)
    return Result(design, analyses, variables | futility_variables(design), closure.labels)


def analysis_of(
    design: Design, observed: Observed, tolerance: float | None, weighting: Weighting | None = None
) -> Result:
    """Compute `analyze` as plain arrays. A `weighting` replaces the design's graph."""
    require_tolerance(tolerance)
    # The design and the results are validated here, and the steps below take them on trust.
    design, p, estimates, _ = read_reported(design, observed)
    result = closed_test.closed_test(design, p, tolerance, weighting)
    warn_of_planned_variances(design, p.shape[1], weighting)
    if estimates is None:
        return result
    if design.adapted_from:
        caution(
            AssumptionWarning(
                "The design was adapted, so the usual confidence bounds and estimates would be "
                "wrong, and the result has none. The estimates served to check the p-values."
            )
        )
        return result
    bounds = confidence_variables(design, estimates, p, result.variables, tolerance)
    return dataclasses.replace(result, variables=bounds | result.variables)


def adjusted_p_of(design: Design, observed: Observed, tolerance: float | None) -> Result:
    """Compute `adjusted_p` as plain arrays, by a shortcut where a shortcut applies."""
    require_tolerance(tolerance)
    design, p, _, _ = read_reported(design, observed)
    warn_of_planned_variances(design, p.shape[1])
    if design.adapted_from:  # no shortcut holds
        with_errors = None
    elif design.plan.method.parametric:
        with_errors = adjusted_by_pruning(closure_of(design), p, tolerance)
    else:
        with_errors = adjusted_by_shortcut(design, p, tolerance)
    if with_errors:
        adjusted, error = with_errors
        variables = results.decision_variables(design, p, adjusted, error, adjusted <= design.alpha)
    else:
        # Some p-value is undefined, so the decisions must come from the full closed test.
        _require_closure_can_be_listed(design)
        full_analysis = closed_test.closed_test(design, p, tolerance).variables
        variables = {
            name: entry for name, entry in full_analysis.items() if entry[0] == BY_HYPOTHESIS
        }
    return Result(design, p.shape[1], variables)


def rejections_of(
    design: Design, p: ArrayLike, tolerance: float | None, weighting: Weighting | None = None
) -> Bools:
    """Compute `reject`. A `weighting` replaces the design's graph."""
    require_tolerance(tolerance)
    trials = read_trials(design, p)
    if not design.observed.projected:
        require_no_pooled_results(design, trials.shape[2])
    table = bound_array(design, trials.shape[2], tolerance, weighting)
    if table:
        return decide(trials, *table, design.looks_back)
    return reject_by_shortcut(design, trials, tolerance)


def bound_array(
    design: Design, analyses: int, tolerance: float | None, weighting: Weighting | None = None
) -> tuple[Floats, Bools] | None:
    """Return every intersection's p-value bounds and members, in the form that `decide` takes.

    A bound is NaN where it cannot be crossed. Return None if the design has so many hypotheses that
    the graph shortcut should decide instead.
    """
    if weighting is None and len(design.hypotheses) >= _SHORTCUT_FROM and not design.adapted_from:
        if shortcut_holds(design, analyses):
            return None
        _require_closure_can_be_listed(design)
    closure = closed_test.weights(design, analyses, weighting)
    p_bound = closure.bounds(analyses, tolerance).p_bound
    return crossable(np.where(design.stopped[:, :analyses], 0.0, p_bound)), closure.member


def _require_closure_can_be_listed(design: Design) -> None:
    """Raise an error if a Bonferroni design has too many hypotheses to do without the shortcut."""
    if len(design.hypotheses) > labels.MOST_IN_CLOSURE and not design.plan.method.parametric:
        raise InfeasibleError(
            "Some bounds fall as the level rises, so the graph shortcut does not hold, and "
            f"intersections can be listed for at most {labels.MOST_IN_CLOSURE} hypotheses. Use a "
            "well-ordered spending function."
        )
