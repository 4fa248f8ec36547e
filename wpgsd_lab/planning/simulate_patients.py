"""Power from simulated patients, which checks the normal model instead of assuming it.

The trials are divided into independent replicates, which may run in separate processes.
`Replicates` simulates one replicate, and `simulated_patients` combines them into estimates.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.design.effects import ByHypothesis, Effects, modelled_hazard_ratio, read_effects
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.design.survival.timeline import Timeline
from wpgsd_lab.errors import AssumptionWarning, InputError, unknown
from wpgsd_lab.inference.futility_bounds import futility_bounds
from wpgsd_lab.inference.procedure_calls import Reject
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Variables
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.threads import one_thread
from wpgsd_lab.planning.power import drift_variables
from wpgsd_lab.progress import progress
from wpgsd_lab.simulation.expected_sizes import sizes_by_analysis
from wpgsd_lab.simulation.measurements import (
    MeasuredEndpoint,
    measured_endpoints,
    measured_hypotheses,
)
from wpgsd_lab.simulation.monte_carlo import Estimated, Simulation
from wpgsd_lab.simulation.observed_bounds import ObservedBounds, is_eventless
from wpgsd_lab.simulation.outcomes import (
    ByReplicate,
    Decider,
    OutcomeCounts,
    Outcomes,
    Success,
    estimates,
    last_tests,
    unpack,
)
from wpgsd_lab.simulation.patients import SimulatedTrials, simulate
from wpgsd_lab.simulation.workers import Processes, Workers
from wpgsd_lab.warning_log import caution, collecting, pass_on, warns_once

if TYPE_CHECKING:
    import xarray as xr

# Trials are simulated in batches of this size, so that memory does not grow with their number.
_TRIALS_AT_ONCE = 1024
_COUNTS_AT_ONCE = 2**23  # a batch is smaller if its trials have very many analyses and cells
# With this many independent replicates, a standard error is itself accurate to about 7%.
REPLICATES = 100
_BOUNDS = ("planned", "observed")
_BY_PAIR = (*BY_HYPOTHESIS, "other_hypothesis", "other_analysis")
# A problem in a smaller fraction of trials could hardly move a power, and gets no warning.
_RARE = 1e-3


class Means(NamedTuple):
    """The means over one replicate's trials. Each array has a last axis of length 1."""

    replicate: int
    decided: list[ByReplicate]  # the variables of `power`, for each decider
    seen: ByReplicate  # dates, events and statistics, and their squares and products
    cautions: list[Warning]


def _sizes_at_the_end(design: Design, outcomes: Outcomes, trials: SimulatedTrials) -> ByReplicate:
    """Sum over trials each hypothesis's events at its rejection, futility stop or last test.

    With a survival model, also sum the date and the enrolment at the last of those ends.
    """
    over = outcomes.rejected if outcomes.stopped is None else outcomes.rejected | outcomes.stopped
    ends = np.minimum((~unpack(over, outcomes.trials)).sum(axis=1).T, last_tests(design))
    sizes = {"expected_events": np.take_along_axis(trials.events, ends[..., None], axis=2)}
    if design.survival:
        end = ends.max(axis=1, keepdims=True)
        sizes["expected_duration"] = np.take_along_axis(trials.dates, end, axis=1)
        sizes["expected_patients"] = np.take_along_axis(trials.enrolled, end, axis=1)
    return {name: values.sum(axis=0) for name, values in sizes.items()}


def _batch_size(design: Design) -> int:
    """Return the most trials to simulate at once."""
    model = design.survival
    cells = len(model.endpoints) * len(model.arms) * len(model.strata) if model else 1
    return max(1, min(_TRIALS_AT_ONCE, _COUNTS_AT_ONCE // (cells * len(design.analyses))))


@dataclass(frozen=True, eq=False)
class Replicates:
    """A callable that simulates the replicate with a given number, and returns its `Means`.

    Each replicate has a separate random stream, so results do not depend on the number of workers.
    """

    timeline: Timeline | None
    measured: list[MeasuredEndpoint]
    null: Floats
    deciders: list[Decider]
    own_bounds: list[ObservedBounds]  # one for each decider; none, for the planned bounds
    outcome_counts: OutcomeCounts
    trials: int  # in each replicate
    seed: int

    def __call__(self, replicate: int) -> Means:
        rng = np.random.default_rng([self.seed, 1, replicate])
        decided: list[ByReplicate] = [{} for _ in self.deciders]
        seen: ByReplicate = {}
        at_once = _batch_size(self.outcome_counts.design)
        with collecting() as cautions:
            for start in range(0, self.trials, at_once):
                size = min(at_once, self.trials - start)
                totals = self._totals(simulate(self.timeline, self.null, size, rng, self.measured))
                for means, new in zip([*decided, seen], totals, strict=True):
                    for name, total in new.items():
                        means[name] = means.get(name, 0.0) + total / self.trials
        return Means(replicate, decided, seen, cautions)

    def _outcomes(self, n: int, trials: SimulatedTrials, solved: Bools) -> Outcomes:
        """Decide trials with decider n, and mark in `solved` those whose bounds were solved."""
        if not self.own_bounds:
            return self.deciders[n].of_z(trials.z)

        def on_own_bounds(_design: Design, p: Floats) -> Bools:
            rejected, now_solved = self.own_bounds[n].decide(p, trials)
            solved[now_solved] = True
            return rejected

        return dataclasses.replace(self.deciders[n], procedure=on_own_bounds).of_z(trials.z)

    def _totals(self, trials: SimulatedTrials) -> list[ByReplicate]:
        """Return sums over trials: each decider's outcomes, and last the dates, events and Z."""
        events, solved = trials.events, np.zeros(len(trials.z), bool)
        totals = []
        for n in range(len(self.deciders)):
            outcomes = self._outcomes(n, trials, solved)
            actual = _sizes_at_the_end(self.outcome_counts.design, outcomes, trials)
            totals.append(self.outcome_counts.totals(outcomes) | actual)
        each = {
            "date": trials.dates,
            "date_squared": trials.dates**2,
            "events": events,
            "events_squared": events**2,
            "mean_z": trials.z,
            "unmet": trials.unmet,
            "solved": solved,
            "eventless": is_eventless(self.outcome_counts.design, events),
        }
        seen = {name: values.sum(axis=0)[..., None] for name, values in each.items()}
        seen["z_products"] = np.einsum("tik,tjl->ikjl", trials.z, trials.z)[..., None]
        return [*totals, seen]


@dataclass(frozen=True)
class Simulated(Estimated):
    """A power estimate that also holds variables over pairs of statistics, such as correlations."""

    @property
    def coords(self) -> dict[str, Any]:
        """The labels, with a second copy of each for the other statistic of a pair."""
        labels = super().coords
        return labels | {f"other_{name}": labels[name] for name in BY_HYPOTHESIS}


def _joined(means: Sequence[ByReplicate]) -> ByReplicate:
    """Join the means of single replicates along their last axis."""
    return {
        name: np.concatenate([replicate[name] for replicate in means], axis=-1) for name in means[0]
    }


def _run(work: Replicates, workers: int) -> list[Means]:
    """Run all replicates, in this process or on several, and return their means in order."""
    pool = Workers(work) if workers == 1 else Processes(work, workers, join_in=True)
    done = []
    with contextlib.closing(pool), progress("Simulating patients", REPLICATES) as advance:
        for means in pool.run(range(REPLICATES), REPLICATES):
            done.append(means)
            advance()
    return sorted(done, key=lambda means: means.replicate)


def _correlation(mean: Floats, products: Floats) -> Floats:
    """Return the correlation of each pair of statistics, from their means and mean products."""
    covariance = products - mean[:, :, None, None] * mean
    deviation = np.sqrt(np.maximum(np.einsum("ikik...->ik...", covariance), 0))
    scale = deviation[:, :, None, None] * deviation
    return np.asarray(covariance / np.where(scale > 0, scale, np.nan))


def _summary_variables(design: Design, seen: ByReplicate) -> Variables:
    """Return the simulated dates, events and correlations, with their standard errors."""
    mean = {name: values.mean(axis=-1) for name, values in seen.items()}
    variables: Variables = {}
    for name, dims in (("date", ("analysis",)), ("events", BY_HYPOTHESIS)):
        if name == "date" and design.survival is None:
            continue
        variance = mean[f"{name}_squared"] - mean[name] ** 2
        # A variance at the level of rounding error means that the quantity is fixed by design.
        deviation = np.sqrt(np.where(variance > 1e-12 * mean[name] ** 2, variance, 0))
        variables[name], variables[f"{name}_sd"] = (dims, mean[name]), (dims, deviation)
        variables[f"{name}_se"] = dims, seen[name].std(axis=-1, ddof=1) / math.sqrt(REPLICATES)
    error = seen["mean_z"].std(axis=-1, ddof=1) / math.sqrt(REPLICATES)
    variables["mean_z_se"] = BY_HYPOTHESIS, np.where(design.tested, error, np.nan)

    # A correlation is not a mean over trials, so its standard error comes from the jackknife.
    without_each = [
        (REPLICATES * mean[name][..., None] - seen[name]) / (REPLICATES - 1)
        for name in ("mean_z", "z_products")
    ]
    error = _correlation(*without_each).std(axis=-1) * math.sqrt(REPLICATES - 1)
    assumed = np.full(design.tested.shape * 2, np.nan)
    law = NormalLaw.of(design).within_blocks()
    i, k = law.owner, law.analysis
    assumed[i[:, None], k[:, None], i, k] = law.covariance
    return variables | {
        "correlation": (_BY_PAIR, _correlation(mean["mean_z"], mean["z_products"])),
        "correlation_se": (_BY_PAIR, error),
        "correlation_assumed": (_BY_PAIR, assumed),
        "unmet": (("analysis",), mean["unmet"]),
        "solved": ((), mean["solved"]),
    }


def _warn_of_unlinked_endpoints(timeline: Timeline) -> None:
    """Warn if an endpoint is simulated independently of a patient's other endpoints."""
    linked = set(timeline.model.forecast.illness_death or ())
    endpoints = {comparison.endpoint for comparison in timeline.covered.values()}
    if len(endpoints) > 1 and not endpoints <= linked:
        names = " and ".join(timeline.model.endpoints[e] for e in sorted(endpoints - linked))
        caution(
            AssumptionWarning(
                f"A patient's {names} is drawn independently of every other endpoint. Link PFS "
                "and OS with survival.illness_death."
            )
        )


def _warn_of_independent_outcomes(design: Design, measured: Sequence[MeasuredEndpoint]) -> None:
    """Warn if a response or measurement is simulated independently of other endpoints."""
    if len(measured) + bool(design.survival) > 1 and measured:
        names = " and ".join(endpoint.patients.name for endpoint in measured)
        caution(
            AssumptionWarning(
                f"A patient's {names} is drawn independently of every other endpoint. To see what "
                "a correlation between endpoints does to the power, use power with between."
            )
        )


def _drawn_effects(design: Design, effects: Effects, null: ByHypothesis | None) -> Effects:
    """Return the effects that patients have, which are the survival model's where it has any."""
    plan = design.plan.information
    modelled = {
        design.hypotheses[i]: modelled_hazard_ratio(design, i).tolist()
        for i in plan.stated.effects
        if plan.survival and plan.survival.covers(i)
    }
    if not modelled:
        return effects
    drawn = read_effects(design, {"null": null, "hazard_ratio": modelled})
    differs = ~np.isclose(drawn.mean, effects.mean) & design.tested
    if differs.any():
        names = ", ".join(design.hypotheses[i] for i in np.flatnonzero(differs.any(axis=1)))
        caution(
            AssumptionWarning(
                f"Patients are drawn with the hazards in survival, which give {names} another "
                "effect than effects does. Change the model to simulate that one."
            )
        )
    return drawn


def _warn_of_too_few_events(design: Design, seen: ByReplicate) -> None:
    """Warn if many trials ran out of events before an analysis, or had a test without events."""
    for name, fraction in zip(design.analyses, seen["unmet"].mean(axis=-1), strict=True):
        if fraction > _RARE:
            caution(
                AssumptionWarning(
                    f"In {fraction:.1%} of trials the events ran out before analysis {name}, which "
                    "was then held at the last event. Cap it with earliest and a date."
                )
            )
    fraction = seen["eventless"].mean()
    if fraction > _RARE:
        caution(
            AssumptionWarning(
                f"In {fraction:.1%} of trials a hypothesis was tested without any events. Its Z "
                "was taken as 0, and the trial kept the planned bounds."
            )
        )


def simulated_patients(
    design: Design,
    *,
    trials: int = 10_000,
    bounds: Literal["planned", "observed"] = "planned",
    screen: bool = True,
    null: ByHypothesis | None = None,
    workers: int = 1,
    **options: Any,
) -> Simulated:
    """Return `simulate_patients` as plain arrays."""
    require_planned(design, "A simulation of patients")
    survival, outside = design.plan.information.survival, measured_hypotheses(design)
    simulation = Simulation(trials=trials or 0, **options)
    if bounds not in _BOUNDS:
        raise unknown("kind of bounds", bounds, _BOUNDS)
    if not (isinstance(workers, Integral) and (workers >= 1 or workers == -1)):
        raise InputError(f"workers is {workers!r}. Give a number from 1, or -1 for all cores.")
    if design.analyses_held:
        raise InputError(
            "Patients are simulated from the start of the trial, so remove the observed counts. "
            "For a trial under way, see conditional_power."
        )
    effects, seed = read_effects(design, {"null": null}), int(simulation.seed)
    futility = futility_bounds(design, effects)
    effects = _drawn_effects(design, effects, null)
    timeline = survival.timeline if survival else None
    measured = measured_endpoints(design, effects, outside)
    if timeline:
        _warn_of_unlinked_endpoints(timeline)
    _warn_of_independent_outcomes(design, measured)
    deciders = simulation.deciders(design, futility)
    per_replicate = math.ceil(trials / REPLICATES)
    with one_thread():
        own_bounds = []
        if bounds == "observed":
            own_bounds = [ObservedBounds(d.design, d.procedure, measured) for d in deciders]
        if screen:
            for observed_bounds in own_bounds:
                observed_bounds.prepare(
                    per_replicate * REPLICATES, np.random.default_rng([seed, 0])
                )
        outcome_counts = OutcomeCounts(
            design,
            effects.true_nulls(design),
            simulation.success,
            sizes=sizes_by_analysis(design, effects),
        )
        work = Replicates(
            timeline,
            measured,
            effects.null,
            deciders,
            own_bounds,
            outcome_counts,
            per_replicate,
            seed,
        )
        done = _run(work, workers)

    pass_on(warning for means in done for warning in means.cautions)
    seen = _joined([means.seen for means in done])
    _warn_of_too_few_events(design, seen)
    power_estimates = estimates(*map(_joined, zip(*(means.decided for means in done), strict=True)))
    variables = drift_variables(design, seen["mean_z"].mean(axis=-1), power_estimates)
    # An expected size is one number for the whole trial.
    variables |= {name: ((), x) for name, (_, x) in power_estimates.items() if np.ndim(x) == 0}
    variables["mean_z_assumed"] = BY_HYPOTHESIS, np.where(design.tested, effects.mean, np.nan)
    variables |= _summary_variables(design, seen)
    about = {"trials": per_replicate * REPLICATES, "bounds": bounds, "simulated": "patients"}
    result = simulation.result(design, deciders, futility, variables, about)
    return Simulated(
        result.design, result.analyses, result.variables, (), result.procedure, result.about
    )


@warns_once
def simulate_patients(
    design: Design,
    *,
    trials: int = 10_000,
    bounds: Literal["planned", "observed"] = "planned",
    screen: bool = True,
    null: ByHypothesis | None = None,
    procedure: Reject | str | None = None,
    against: Reject | str | None = None,
    success: Success | None = None,
    obey_futility: bool = True,
    seed: int = 0,
    workers: int = 1,
) -> xr.Dataset:
    """Estimate power by drawing patients, and testing their survival, responses and measurements.

    Parameters
    ----------
    design : Design
        A design without free symbols or observed counts. Each hypothesis needs the `survival`
        model, or else rates, a difference of means or a standardized difference in `effects`.
    trials : int
        How many to simulate, rounded up to a multiple of 100.
    bounds : {"planned", "observed"}
        Whether every trial has the plan's bounds, or those that its own counts, dates and
        variances give.
    screen : bool
        With observed bounds, solve them only for trials near a bound. False solves every trial.
    null : number, list or mapping, optional
        Margins in place of the design's, each on its hypothesis's own scale.
    procedure : callable or str, optional
        A function like `reject`, or a method's name, in place of the design's method.
    against : callable or str, optional
        Another procedure to run on the same trials, for paired differences.
    success : callable, optional
        Your own rule, as for `power`.
    obey_futility : bool
        Whether a hypothesis stops at the design's futility bounds, which stay as planned.
    seed : int
        The same seed gives the same numbers, on any number of workers.
    workers : int
        Local processes; -1 for all cores.

    Returns
    -------
    xarray.Dataset
        The variables of `power`, each with its `_se`. Then the mean `date` and `events` of the
        analyses, with `_sd` and `_se`; `mean_z` beside `mean_z_assumed`; and `correlation` beside
        `correlation_assumed`, over (hypothesis, analysis, other_hypothesis, other_analysis).
        `unmet` is the fraction of trials whose events ran out before an analysis, and `solved`
        the fraction whose own bounds were solved. For rates and means, `events` are patients.
        Without a survival model there is no `date`.

    Raises
    ------
    InputError
        If a hypothesis has nothing to draw from, if no patients could have the design's counts and
        effects, or if an option has a bad value.

    Warns
    -----
    AssumptionWarning
        If endpoints are not linked, or if in over 0.1% of trials the events run out or a test
        has none.

    See Also
    --------
    power : The same under the normal model, and much faster.
    SurvivalModel, timeline

    Notes
    -----
    Patients enter independently along the enrolment curve, and are randomised in permuted blocks
    within strata. Every analysis is held, whatever was decided before it. A hypothesis counts as
    true, for `fwer`, if its average hazard ratio shows no benefit at any of its tests.

    Survival is tested by the stratified logrank statistic, rates by the Miettinen-Nurminen score
    statistic, and means by a two-sample Z with each side's sample variance. Measurements are
    normal. Given a patient's arm and stratum, a response or measurement is independent of survival
    and of every other endpoint.

    The screen cannot see the bounds of a `procedure` that is a function. It takes that function to
    be monotone, with bounds that move by at most 0.1 in Z plus three times as much as the design's
    own. Where a solved trial contradicts that, the whole batch is solved.

    References
    ----------
    Anderson et al. (2022), who tested the weighted parametric design in this way.

    Examples
    --------
    >>> survival = {
    ...     "enrolment": {"durations": [12], "rates": [25]},
    ...     "allocation": {"C": 1, "E": 1},
    ...     "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": 0.63}}},
    ...     "analyses": [{"events": 200}],
    ... }
    >>> design = wl.Design(wl.Graph.holm(1), alpha=0.025, method="bonferroni", survival=survival)
    >>> result = wl.simulate_patients(design, trials=2000)
    >>> result.power.values.round(1), result.date.values.round()
    (array([[0.9]]), array([30.]))
    """
    return simulated_patients(
        design,
        trials=trials,
        bounds=bounds,
        screen=screen,
        null=null,
        procedure=procedure,
        against=against,
        success=success,
        obey_futility=obey_futility,
        seed=seed,
        workers=workers,
    ).dataset()
