"""Conditional power: the chance of each rejection, given the results so far."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np

from wpgsd_lab.design.adapted_from import require_same_interim
from wpgsd_lab.design.between import Between
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import (
    ByHypothesis,
    Effect,
    Effects,
    has_own_effects,
    read_effects,
    read_margins,
    stated_keywords,
    states_an_effect,
)
from wpgsd_lab.design.normal_law import tests_and_futility_looks
from wpgsd_lab.design.scales import KEYWORD_SCALES, STANDARDIZED_DIFFERENCE, Scale
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.inference.futility_bounds import assumed_mean, futility_bounds
from wpgsd_lab.inference.p_value_input import Observed, UntestedError, as_observed
from wpgsd_lab.inference.procedure_calls import Reject
from wpgsd_lab.inference.reported_results import read_reported
from wpgsd_lab.inference.results import BY_HYPOTHESIS
from wpgsd_lab.inference.stagewise_results import with_stages_combined
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.planning.power import drift_variables, finite_z
from wpgsd_lab.simulation.monte_carlo import Simulation
from wpgsd_lab.simulation.outcomes import OutcomeCounts, Success, last_tests
from wpgsd_lab.simulation.true_correlation import TrueCorrelation, recorded_p, true_law
from wpgsd_lab.warning_log import collecting, warns_once

if TYPE_CHECKING:
    import xarray as xr

T = TypeVar("T")
_ASSUMPTIONS = ("design", "trend", "null")


def read_interim(design: Design, read: Callable[[Design], T]) -> T:
    """Call `read(design)` to read interim results, allowing p-values at futility-only looks.

    If `read` refuses a p-value because no test is planned, it is called again with a copy of the
    design in which every futility look counts as a test.
    """
    try:
        return read(design)
    except UntestedError:
        seen = tests_and_futility_looks(design)
        if np.array_equal(seen, design.tested):
            raise
    seen = seen | ~np.isnan(recorded_p(design))
    in_the_plan = zip(design.hypotheses, seen[:, list(design.state.planned_positions)], strict=True)
    with collecting():  # this copy only says where p-values may be, so any spending will do
        with_looks = design.replace(
            tested_at={name: (np.flatnonzero(row) + 1).tolist() for name, row in in_the_plan},
            method="bonferroni",
            spending={"family": "ldof"},
            spending_time=None,
            futility=None,
            adapted_from=None,
        )
    return read(with_looks)


def _trend(design: Design, z: Floats) -> Floats:
    """Return E[Z] at every analysis if each hypothesis's latest estimate is its true effect.

    A hypothesis without any result has NaN, or 0 if it was stopped.
    """
    mean = np.full(z.shape, np.nan)
    for i, z_by_analysis in enumerate(z):
        seen = np.flatnonzero(~np.isnan(z_by_analysis))
        if seen.size:
            information = design.information[i]
            mean[i] = z_by_analysis[seen[-1]] * np.sqrt(information / information[seen[-1]])
        elif design.stopped[i].any():
            mean[i] = 0.0  # it will never be tested
    return mean


def _design_effects(design: Design, stated: dict[str, Any]) -> Effects:
    """Return the stated effects, or else the design's own, or else those of its futility rules."""
    effects = read_effects(design, stated, partial=not stated)
    of_rules = np.full(effects.mean.shape, np.nan)
    for i in np.flatnonzero(np.isnan(effects.mean[:, 0])).tolist():
        mean = assumed_mean(design, i)
        if mean is None:
            raise InputError(
                f"The design assumes no effect for {design.hypotheses[i]}. State it in effects, or "
                "give the effects as drift, hazard_ratio or standardized_difference."
            )
        of_rules[i] = mean
    return effects.with_mean(of_rules)


def _futility_scales(design: Design) -> list[Scale]:
    """Return the scales of the futility rules that take an allocation and a null."""
    rules = design.plan.futility.rules if design.plan.futility else {}
    plan = design.plan.information
    of_rules = {rule.scale(plan, design.hypotheses.index(name)) for name, rule in rules.items()}
    return [scale for scale in of_rules if scale and scale.counts]


def _futility_settings(design: Design, stated: dict[str, Any]) -> Effects:
    """Read an allocation or null value given without an effect, which only futility rules use."""
    if not stated:
        return Effects.unstated(design)
    scales = _futility_scales(design)
    if not scales or (len(scales) > 1 and not has_own_effects(design)):
        raise InputError(
            f"{min(stated)} serves an effect, or futility rules on one scale. Leave it out."
        )
    return read_margins(design, stated, scales[0])


def _effects(design: Design, z: Floats, under: str, stated: dict[str, Any]) -> Effects:
    """Return the effects assumed for the rest of the trial, under "design", "trend" or "null".

    Under "trend", other effects are used only for the hypotheses that have no result yet.
    """
    if under == "design":
        return _design_effects(design, stated)
    mean = np.zeros(z.shape) if under == "null" else _trend(design, z)
    if not np.isnan(mean).any():
        if states_an_effect(stated):
            effect = min(stated.keys() & KEYWORD_SCALES.keys())
            raise InputError(f"under = {under!r} gives the effects. Leave {effect} out.")
        return _futility_settings(design, stated).with_mean(mean)
    effects = read_effects(design, stated, partial=True).with_mean(mean)
    if not effects.has_alternative:
        name = design.hypotheses[np.isnan(effects.mean[:, 0]).argmax()]
        raise InputError(
            f"{name} has no p-value yet, and so no "
            "trend. Give effects such as drift or hazard_ratio; beside under = 'trend', they serve "
            "only the hypotheses that have none."
        )
    return effects


@warns_once
def conditional_power(
    design: Design,
    p: Observed,
    drift: Effect | None = None,
    *,
    under: Literal["design", "trend", "null"] | None = None,
    hazard_ratio: Effect | None = None,
    standardized_difference: Effect | None = None,
    allocation: ByHypothesis | None = None,
    null: ByHypothesis | None = None,
    correlation: TrueCorrelation | None = None,
    between: Between | None = None,
    procedure: Reject | str | None = None,
    against: Reject | str | None = None,
    success: Success | None = None,
    obey_futility: bool = False,
    standard_error: float = 5e-4,
    trials: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Estimate the chance of each rejection by the whole procedure, given an interim's results.

    Parameters
    ----------
    design : Design
        A design without free symbols, with any counts observed so far. One from `adapt` adds the
        results that it records to `p`.
    p : mapping or pandas.DataFrame
        The p-values of the analyses held, as for `analyze`. They may include those of a futility
        look at which there is no test.
    drift : number, list or mapping, optional
        As for `power`: E[Z] at the last tested analysis, before any data were seen.
    under : {"design", "trend", "null"}, optional
        The effects from now on. "design" takes those given here, or else those of the design's
        `effects`, survival model or futility rules. "trend" takes each hypothesis's latest
        estimate. The default is "design" if effects are given, here or in the design's `effects`,
        and otherwise "trend".
    hazard_ratio, standardized_difference, allocation, null : number, list or mapping, optional
        As for `power`.
    correlation : Design or matrix, optional
        As for `power`, over all analyses.
    between : number or matrix, optional
        As for `power`.
    procedure, against : callable or str, optional
        As for `power`.
    success : callable, optional
        As for `power`.
    obey_futility : bool
        Whether a hypothesis stops at the futility bounds of later analyses.
    standard_error : float
        As for `power`.
    trials : int, optional
        As for `power`.
    seed : int
        As for `power`.

    Returns
    -------
    xarray.Dataset
        `conditional_power` by hypothesis, with its `_se`: the chance of rejection by the end. The
        variables of `power` are there too, all given the results so far, and `nominal_p`.

    Raises
    ------
    InputError
        If no test is left, or for whatever `analyze` or `power` refuses.

    Warns
    -----
    AssumptionWarning
        If the results disagree with each other or with the design, as for `analyze`.

    See Also
    --------
    power : Has the same warnings.

    Notes
    -----
    A rejection at any later analysis counts, with the alpha that other rejections pass on, and by
    default futility is ignored. Some programs count the final analysis alone. Under the null, it
    is the conditional error. A hypothesis that was dropped goes in the design's `stopped_after`.

    Examples
    --------
    >>> interim = {"H1": [0.02], "H2": [0.05], "H3": [0.1]}
    >>> result = wl.conditional_power(wl.example_design(), interim, hazard_ratio=0.7)
    >>> result.conditional_power.values.round(2)
    array([0.77, 0.71, 0.81])
    """
    simulation = Simulation(
        procedure, against, success, obey_futility, standard_error, trials, seed
    )
    scales = _futility_scales(design)
    standardized = standardized_difference is not None or scales == [STANDARDIZED_DIFFERENCE]

    def read(seen: Design) -> tuple[Floats, bool, Design]:
        # A copy with more looks has no adaptation, so the design itself combines any stages.
        results = p if seen is design else with_stages_combined(design, p)
        reported = read_reported(seen, results, null, standardized)
        return as_observed(seen, reported.p), reported.has_effects, reported.design

    so_far, has_effects, informed = read_interim(design, read)
    if informed.observed.effects != design.observed.effects:  # the results gave rates or deviations
        design = design.replace(observed_effects=informed.to_dict()["observed_effects"])
    held = so_far.shape[1]
    if design.adapted_from:
        require_same_interim(design.adapted_from, so_far[None])
        held = max(held, design.adapted_from.after)
    if held > last_tests(design).max():
        raise InputError(
            f"The p-values reach analysis {held}, and no test is left. Give only those of interim "
            "analyses, or use analyze."
        )
    observed = np.full(design.tested.shape, np.nan)
    observed[:, : so_far.shape[1]] = so_far
    observed = np.where(np.isnan(observed), recorded_p(design), observed)
    z = finite_z(observed)

    stated = stated_keywords(
        drift=drift,
        hazard_ratio=hazard_ratio,
        standardized_difference=standardized_difference,
        allocation=allocation,
        null=null,
    )
    in_the_design = bool(design.plan.information.stated.effects) and has_own_effects(design)
    under = under or ("design" if states_an_effect(stated) or in_the_design else "trend")
    if has_effects and not scales and not states_an_effect(stated) and under != "design":
        stated.pop("null", None)  # the margin was needed only to check estimates against p-values
    if under not in _ASSUMPTIONS:
        raise unknown("value", under, _ASSUMPTIONS, "under")
    effects = _effects(design, z, under, stated)

    law = true_law(design, effects, correlation, between).given(z)
    futility = futility_bounds(design, effects)
    if futility:
        futility.z[:, :held] = -np.inf  # the trial has continued past these bounds
    deciders = simulation.deciders(design, futility)
    outcome_counts = OutcomeCounts(design, effects.true_nulls(design), success)
    estimates, simulated = simulation.under(law, deciders, outcome_counts)
    variables = {
        "conditional_power": (("hypothesis",), estimates["power"][1][:, -1]),
        "conditional_power_se": (("hypothesis",), estimates["power_se"][1][:, -1]),
        **drift_variables(design, effects.mean, estimates),
        "nominal_p": (BY_HYPOTHESIS, observed),
    }
    about = {**law.filled_by, "trials": simulated, "under": under}
    return simulation.result(design, deciders, futility, variables, about).dataset()
