"""Power: the probability of each rejection, and of each way for a trial to stop."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy import special

from wpgsd_lab.design.between import Between
from wpgsd_lab.design.design import Design, require_design, require_planned
from wpgsd_lab.design.effects import EFFECT_KEYWORDS, ByHypothesis, Effect, read_effects
from wpgsd_lab.design.resizing import with_scaled_counts
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.exact import labels
from wpgsd_lab.inference.adapt import warn_of_survival
from wpgsd_lab.inference.adaptation import Rule
from wpgsd_lab.inference.futility_bounds import futility_bounds
from wpgsd_lab.inference.procedure_calls import Reject, name_of
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result, Variables
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.procedures.conditional import conditional_error_test
from wpgsd_lab.simulation.adapted_trials import read_after
from wpgsd_lab.simulation.expected_sizes import sizes_by_analysis, sizes_under_a_rule
from wpgsd_lab.simulation.monte_carlo import Estimated, GeneratedTrials, Generator, Simulation
from wpgsd_lab.simulation.outcomes import OutcomeCounts, Success
from wpgsd_lab.simulation.trials_under_a_rule import TrialsUnderARule
from wpgsd_lab.simulation.true_correlation import TrueCorrelation, recorded_p, true_law
from wpgsd_lab.warning_log import warns_once

if TYPE_CHECKING:
    import xarray as xr
Objective: TypeAlias = "str | Callable[[xr.Dataset], Any]"
_OVERALL = ("power_any", "power_all", "power_success", "expected_rejections")
_NORMAL_OPTIONS = (*EFFECT_KEYWORDS, "correlation", "between")
_RUN_OPTIONS = tuple(field.name for field in dataclasses.fields(Simulation))
_OPTIONS = (*_NORMAL_OPTIONS, *_RUN_OPTIONS, "generator", "true_nulls", "adapt", "after")
_EXTREME_P = (1e-300, 1 - 1e-16)  # a p-value rounded to 0 or 1 stands for a finite Z


def _at_last_analysis(result: Result | xr.Dataset, objective: str, suffix: str) -> float:
    """Return the named objective at the last analysis, or its error if `suffix` is "_se"."""
    hypotheses = np.asarray(result.coords["hypothesis"]).tolist()
    overall = [name for name in _OVERALL if name in result.variables]
    if objective in hypotheses and objective in overall:
        raise InputError(
            f"{objective!r} is both a hypothesis and a variable. Pass a function of the result."
        )
    if objective in hypotheses:
        return float(np.asarray(result["power" + suffix])[hypotheses.index(objective), -1])
    if objective in overall:
        return float(np.asarray(result[objective + suffix])[-1])
    raise unknown("objective", objective, [*overall, *hypotheses])


def value_of(result: Result | xr.Dataset, objective: Objective) -> float:
    """Return an objective's value: a named power at the last analysis, or a function's value."""
    if callable(objective):
        return float(objective(result.dataset() if isinstance(result, Result) else result))
    return _at_last_analysis(result, objective, "")


def error_of(result: Result | xr.Dataset, objective: Objective) -> float:
    """Return the standard error of `value_of`, or NaN if the objective is a function."""
    return np.nan if callable(objective) else _at_last_analysis(result, objective, "_se")


def power_of(
    design: Design, scale: float = 1.0, like: Design | None = None, /, **options: Any
) -> Estimated:
    """Return `power` as plain arrays, with all of the design's counts multiplied by `scale`.

    PFS and OS are linked as they are in the design `like`, if that is given.
    """
    require_design(design)
    for key in options:
        if key not in _OPTIONS:
            raise unknown("option", key, _OPTIONS)
    stated = {key: value for key, value in options.items() if value is not None}
    simulation = Simulation(**{key: options[key] for key in _RUN_OPTIONS if key in options})
    rule, after = _read_rule(design, stated)
    if "generator" in stated:
        require_planned(design, "Power from a generator, which draws the interim results afresh,")
        conflicting = [key for key in _NORMAL_OPTIONS if key in stated]
        if conflicting:
            raise InputError(f"A generator replaces the normal model. Leave {conflicting[0]} out.")
        return _generated(design, simulation, stated["generator"], stated.get("true_nulls"))
    if "true_nulls" in stated:
        raise InputError("true_nulls goes with a generator. Here the effects say which are true.")

    # Scaling all counts moves the means and the futility, but no correlation or efficacy bound.
    effects = read_effects(design, stated).grown(scale)
    law = true_law(design, effects, stated.get("correlation"), stated.get("between"), like, after)
    futility = futility_bounds(design, effects)
    about: dict[str, Any] = dict(law.filled_by)
    given: Variables = {}
    if origin := design.adapted_from:
        given = {"nominal_p": (BY_HYPOTHESIS, recorded_p(design))}
        law = law.given(finite_z(recorded_p(design)))
        about["given"] = f"the results up to analysis {origin.after}"
        if futility:
            futility.z[:, : origin.after] = -np.inf  # the trial has continued past these bounds
    if rule is not None and simulation.procedure is None:
        simulation = dataclasses.replace(simulation, procedure=conditional_error_test())
    deciders = simulation.deciders(design, futility)
    counts = OutcomeCounts(design, effects.true_nulls(design), simulation.success, scale)
    if rule is None or after is None:
        counts = dataclasses.replace(counts, sizes=sizes_by_analysis(design, effects))
        estimates, about["trials"] = simulation.under(law, deciders, counts)
    else:
        counts = dataclasses.replace(counts, sizes_among=sizes_under_a_rule(design, effects))
        shown = design if scale == 1 else with_scaled_counts(design, scale)
        source = TrialsUnderARule(law, deciders, int(simulation.seed), rule, after, shown)
        estimates, about["trials"] = simulation.run(source, counts)
        about |= {"adapt": name_of(rule), "after": after}
        warn_of_survival(design, effects)
        if design.survival:
            about["note"] = (
                "There is no expected duration or number of patients, since a rule does not say "
                "whether events come from more patients or from longer follow-up."
            )
    variables = drift_variables(design, effects.mean, estimates) | given
    return simulation.result(design, deciders, futility, variables, about)


def _read_rule(design: Design, stated: dict[str, Any]) -> tuple[Rule | None, int | None]:
    """Return the options `adapt` and `after`, which are both None without a rule."""
    rule, after = stated.get("adapt"), stated.get("after", 1)
    if rule is None:
        if after != 1:
            raise InputError("after says when a rule adapts the trial. Give the rule as adapt.")
        return None, None
    if not callable(rule):
        raise InputError(
            f"adapt is {rule!r}. Give a function of (design, p) that returns an Adaptation, like "
            "wl.keep_best()."
        )
    if "generator" in stated:
        raise InputError(
            "A generator draws whole trials as planned, so a rule cannot change their later data. "
            "Give the effects in its place."
        )
    return rule, read_after(design, after)


def finite_z(p: Floats) -> Floats:
    """Return the Z statistics of observed p-values, which are finite even at 0 and 1."""
    return np.asarray(-special.ndtri(np.clip(p, *_EXTREME_P)))


def drift_variables(design: Design, mean: Floats, estimates: Variables) -> Variables:
    """Return the estimates together with `drift` and `mean_z`, the means of Z behind them."""
    last = [at[-1] for at in design.state.planned.tested_at]
    return {
        "drift": (("hypothesis",), mean[range(len(mean)), last]),
        **estimates,
        "mean_z": (BY_HYPOTHESIS, np.where(design.tested, mean, np.nan)),
    }


def _generated(
    design: Design, simulation: Simulation, generator: Generator, true_nulls: Sequence[str] | None
) -> Estimated:
    """Estimate power from the p-values of a user's generator, in place of the normal model."""
    is_true_null = None
    if true_nulls is not None:
        if not np.iterable(true_nulls):
            raise InputError('true_nulls must list hypotheses by name, like ["H2"].')
        listed = labels.positions(true_nulls, design.hypotheses, "true_nulls")
        is_true_null = np.isin(range(len(design.hypotheses)), listed)
    futility = futility_bounds(design)
    deciders = simulation.deciders(design, futility)
    source = GeneratedTrials(design, generator, deciders, int(simulation.seed), simulation.trials)
    variables, trials = simulation.run(
        source, OutcomeCounts(design, is_true_null, simulation.success)
    )
    about = {"generator": name_of(generator), "trials": trials}
    return simulation.result(design, deciders, futility, variables, about)


@warns_once
def power(
    design: Design,
    drift: Effect | None = None,
    *,
    hazard_ratio: Effect | None = None,
    standardized_difference: Effect | None = None,
    allocation: ByHypothesis | None = None,
    null: ByHypothesis | None = None,
    correlation: TrueCorrelation | None = None,
    between: Between | None = None,
    generator: Generator | None = None,
    true_nulls: Sequence[str] | None = None,
    adapt: Rule | None = None,
    after: int = 1,
    procedure: Reject | str | None = None,
    against: Reject | str | None = None,
    success: Success | None = None,
    obey_futility: bool = True,
    standard_error: float = 5e-4,
    trials: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Estimate the chance of each rejection, and of each way to stop.

    Parameters
    ----------
    design : Design
        A design without free symbols. For one from `adapt`, the power is given the interim results
        that it records, as the attribute `given` says, and a `drift` is at its new counts.
    drift, hazard_ratio, standardized_difference : number, list or mapping, optional
        The true effects, in place of those in the design's `effects` or survival model: by
        hypothesis, or one value for all. Several of these may each name different hypotheses. A
        hypothesis's effect may be a list by analysis. One drift is E[Z] at the last tested
        analysis. A hazard ratio below its null is a benefit, and takes the counts as events; a
        difference takes them as patients.
    allocation : number, list or mapping, optional
        The ratio of treated to control patients, for a hazard ratio or a difference.
        By default the design's, or 1.
    null : number, list or mapping, optional
        The effect under the null, on each hypothesis's own scale: a non-inferiority margin.
        By default the design's `null`, or else no difference.
    correlation : Design or matrix, optional
        The true correlation, if it differs from the design's. A design or a labelled matrix is
        matched by name, and a plain matrix by position.
    between : number or matrix, optional
        The true correlation of the data that each analysis adds to hypotheses in different blocks:
        one number, or a matrix over the hypotheses, plain or labelled. Within a block, its entries
        are NaN or repeat the design's. The attribute `between` records it, a matrix as JSON text.
    generator : callable, optional
        In place of all the above: ``generator(design, trials, rng)`` returns one-sided p-values
        (trial, hypothesis, analysis), drawn with the NumPy generator `rng`.
    true_nulls : list of str, optional
        Beside a generator, the hypotheses that are true, so that the result has `fwer`.
    adapt : callable, optional
        A rule, such as `keep_best`. ``adapt(design, p)`` gets the p-values of the analyses held, as
        (trial, hypothesis, analysis), and returns an `Adaptation`. Effects are at the planned size.
    after : int
        The analysis after which the rule adapts.
    procedure : callable or str, optional
        A function like `reject`, or a method's name, in place of the design's method. Under a rule
        the default is `conditional_error_test`; `reject` or a method's name then holds the pooled
        data against the planned bounds, which need not keep the error rate.
    against : callable or str, optional
        Another procedure to run on the same trials, for paired differences.
    success : callable, optional
        A rule for the trial's success. It gets each hypothesis's rejections (trial, analysis) by
        name, and returns booleans of that shape.
    obey_futility : bool
        Whether a hypothesis stops at the design's futility bounds.
    standard_error : float
        Simulation goes on until every estimate is this precise, apart from the expected events,
        duration and patients, and the expected analysis of a hypothesis with power under a half.
        A target that the most trials allowed are far from reaching is refused.
    trials : int, optional
        A fixed number instead, rounded up to a power of 2 from 32,768; with a generator, to
        whole batches from 4,096.
    seed : int
        Designs with as many statistics and the same seed share their random numbers.

    Returns
    -------
    xarray.Dataset
        `power`, `power_any`, `power_all`, `expected_rejections`, `fwer` and any `power_success`,
        all cumulative over analyses; `expected_analysis` and `expected_events`; and with futility,
        `stop_futility` and `stop_trial` at each analysis. `expected_duration` and
        `expected_patients`, where the design gives dates or patients, are those of a trial that
        ends once every hypothesis is decided. With `against`, each variable has a `_difference`:
        this procedure's less the other's. Every estimate has its `_se`.

        A rule adds `stop_trial`; `kept`, the chance that neither the rule nor futility has stopped
        a hypothesis at the adaptation; and `expected_growth`, the mean of its factor in all trials.
        Where the design says how its hypotheses overlap, `expected_total_events` is the size of
        the whole trial, in the unit of its counts. It is NaN if that is not known for some choice.
        A survival model gives no expected duration or patients under a rule.

    Raises
    ------
    InputError
        If the effects are missing or malformed, or a function's answer has the wrong shape.
    InfeasibleError
        If no trial could have these effects or this correlation.

    Warns
    -----
    AssumptionWarning
        If an open correlation is taken as 0, or `allocation` is not what the design assumed. For
        a rule on a time to an event, as for `adapt`.
    AccuracyWarning
        If the most trials allowed do not reach `standard_error`.

    See Also
    --------
    sample_size : The counts that reach a power.
    conditional_power : The same at an interim, given its results.

    Notes
    -----
    Without a generator, the statistics are jointly normal. One hypothesis under a built-in method
    is integrated, with standard errors of 0, unless `trials` is given. `fwer` is the chance of
    rejecting a hypothesis whose E[Z] is at most 0 at all of its tests.

    The score statistic of two rates divides by its deviation under the null, so under an effect
    its standard deviation is not 1. Power allows for that, and for the correlation at those rates.

    Under a rule, later data have the effect that they would have had in the plan. A stop for
    futility moves no bound, unless the rule drops that hypothesis too.

    References
    ----------
    Schoenfeld (1981), for the mean of the logrank statistic. Farrington and Manning (1990), for
    rates.

    Examples
    --------
    >>> result = wl.power(wl.example_design(), hazard_ratio=[0.65, 0.7, 0.75], against="bonferroni")
    >>> result.power.sel(analysis=2).values.round(2)
    array([0.81, 0.71, 0.82])
    >>> result.power_any_difference.sel(analysis=2).values.round(2)
    np.float64(0.02)
    """
    return power_of(
        design,
        drift=drift,
        hazard_ratio=hazard_ratio,
        standardized_difference=standardized_difference,
        allocation=allocation,
        null=null,
        correlation=correlation,
        between=between,
        generator=generator,
        true_nulls=true_nulls,
        adapt=adapt,
        after=after,
        procedure=procedure,
        against=against,
        success=success,
        obey_futility=obey_futility,
        standard_error=standard_error,
        trials=trials,
        seed=seed,
    ).dataset()
