"""Power from simulated patients, which tests the normal model instead of assuming it."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import ByHypothesis, read_effects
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
from wpgsd_lab.simulation.illness_death import planned_timeline
from wpgsd_lab.simulation.monte_carlo import Estimated, Simulation
from wpgsd_lab.simulation.observed_bounds import OwnBounds, is_eventless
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
from wpgsd_lab.simulation.patients import SimulatedTrials, events_of, simulate
from wpgsd_lab.simulation.workers import Processes, Workers
from wpgsd_lab.warning_log import caution, collecting, pass_on, warns_once

if TYPE_CHECKING:
    import xarray as xr

_TRIALS_AT_ONCE = 1024  # whose statistics are held, so that memory does not grow with the trials


class Means(NamedTuple):
    """A replicate's means over its trials. Each array ends in an axis of length 1."""

    replicate: int
    decided: list[ByReplicate]  # the variables of `power`, for each decider
    seen: ByReplicate  # dates, events and statistics, and their squares and products
    cautions: list[Warning]


def _events_at_the_end(design: Design, outcomes: Outcomes, events: Floats) -> Floats:
    """Return each hypothesis's events when it is rejected, stops or has its last test, summed."""
    over = outcomes.rejected if outcomes.stopped is None else outcomes.rejected | outcomes.stopped
    ends = np.minimum((~unpack(over, outcomes.trials)).sum(axis=1).T, last_tests(design))
    return np.asarray(np.take_along_axis(events, ends[..., None], axis=2).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Replicates:
    """The work of a simulation. A replicate's numbers do not depend on where or when it runs."""

    timeline: Timeline
    null: Floats
    deciders: list[Decider]
    own_bounds: list[OwnBounds]  # one for each decider; none, for the planned bounds
    tally: OutcomeCounts
    trials: int  # in each replicate
    seed: int

    def __call__(self, replicate: int) -> Means:
        rng = np.random.default_rng([self.seed, 1, replicate])
        decided: list[ByReplicate] = [{} for _ in self.deciders]
        seen: ByReplicate = {}
        with collecting() as cautions:
            for start in range(0, self.trials, _TRIALS_AT_ONCE):
                size = min(_TRIALS_AT_ONCE, self.trials - start)
                totals = self._totals(simulate(self.timeline, self.null, size, rng))
                for means, new in zip([*decided, seen], totals, strict=True):
                    for name, total in new.items():
                        means[name] = means.get(name, 0.0) + total / self.trials
        return Means(replicate, decided, seen, cautions)

    def _outcomes(self, n: int, trials: SimulatedTrials, solved: Bools) -> Outcomes:
        """Decide trials with the n-th decider, and mark those whose own bounds are solved."""
        if not self.own_bounds:
            return self.deciders[n].of_z(trials.z)

        def on_own_bounds(_design: Design, p: Floats) -> Bools:
            rejected, now_solved = self.own_bounds[n].decide(p, trials.cells)
            solved[now_solved] = True
            return rejected

        return dataclasses.replace(self.deciders[n], procedure=on_own_bounds).of_z(trials.z)

    def _totals(self, trials: SimulatedTrials) -> list[ByReplicate]:
        events, solved = events_of(self.timeline, trials.cells), np.zeros(len(trials.z), bool)
        totals = []
        for n in range(len(self.deciders)):
            outcomes = self._outcomes(n, trials, solved)
            actual = _events_at_the_end(self.tally.design, outcomes, events)
            totals.append(self.tally.totals(outcomes) | {"expected_events": actual})
        each = {
            "date": trials.dates,
            "date_squared": trials.dates**2,
            "events": events,
            "events_squared": events**2,
            "mean_z": trials.z,
            "unmet": trials.unmet,
            "solved": solved,
            "eventless": is_eventless(self.tally.design, events),
        }
        seen = {name: values.sum(axis=0)[..., None] for name, values in each.items()}
        seen["z_products"] = np.einsum("tik,tjl->ikjl", trials.z, trials.z)[..., None]
        return [*totals, seen]


REPLICATES = 100  # standard errors are then themselves good to 7%
_BOUNDS = ("planned", "observed")
_BY_PAIR = (*BY_HYPOTHESIS, "other_hypothesis", "other_analysis")
_RARE = 1e-3  # of trials; fewer could not move a power by more than its usual standard error


@dataclass(frozen=True)
class Simulated(Estimated):
    """An estimate that also has variables over pairs of statistics."""

    @property
    def coords(self) -> dict[str, Any]:
        """The labels, with a second copy of each for the other statistic of a pair."""
        own = super().coords
        return own | {f"other_{name}": own[name] for name in BY_HYPOTHESIS}


def _joined(means: Sequence[ByReplicate]) -> ByReplicate:
    return {name: np.concatenate([own[name] for own in means], axis=-1) for name in means[0]}


def _run(work: Replicates, workers: int) -> list[Means]:
    pool = Workers(work) if workers == 1 else Processes(work, workers, join_in=True)
    done = []
    with contextlib.closing(pool), progress("Simulating patients", REPLICATES) as advance:
        for means in pool.run(range(REPLICATES), REPLICATES):
            done.append(means)
            advance()
    return sorted(done, key=lambda means: means.replicate)


def _correlation(mean: Floats, products: Floats) -> Floats:
    covariance = products - mean[:, :, None, None] * mean
    deviation = np.sqrt(np.maximum(np.einsum("ikik...->ik...", covariance), 0))
    scale = deviation[:, :, None, None] * deviation
    return np.asarray(covariance / np.where(scale > 0, scale, np.nan))


def _seen_variables(design: Design, seen: ByReplicate) -> Variables:
    """Return the dates, events and correlation of the simulated analyses."""
    mean = {name: values.mean(axis=-1) for name, values in seen.items()}
    variables: Variables = {}
    for name, dims in (("date", ("analysis",)), ("events", BY_HYPOTHESIS)):
        variance = mean[f"{name}_squared"] - mean[name] ** 2
        deviation = np.sqrt(np.where(variance > 1e-12 * mean[name] ** 2, variance, 0))
        variables[name], variables[f"{name}_sd"] = (dims, mean[name]), (dims, deviation)
        variables[f"{name}_se"] = dims, seen[name].std(axis=-1, ddof=1) / math.sqrt(REPLICATES)
    error = seen["mean_z"].std(axis=-1, ddof=1) / math.sqrt(REPLICATES)
    variables["mean_z_se"] = BY_HYPOTHESIS, np.where(design.tested, error, np.nan)

    # The jackknife, since a correlation is no mean.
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


def _caution_of_the_model(timeline: Timeline) -> None:
    linked = set(timeline.model.forecast.illness_death or ())
    endpoints = {comparison.endpoint for comparison in timeline.comparisons}
    if len(endpoints) > 1 and not endpoints <= linked:
        names = " and ".join(timeline.model.endpoints[e] for e in sorted(endpoints - linked))
        caution(
            AssumptionWarning(
                f"A patient's {names} is drawn independently of every other endpoint. Link PFS "
                "and OS with survival.illness_death."
            )
        )


def _caution_of_the_trials(design: Design, seen: ByReplicate) -> None:
    for name, fraction in zip(design.analyses, seen["unmet"].mean(axis=-1), strict=True):
        if fraction > _RARE:
            caution(
                AssumptionWarning(
                    f"In {fraction:.1%} of trials the events ran out before analysis {name}, which "
                    "was then held at the last event. Cap it with earliest and a date."
                )
            )
    if (fraction := seen["eventless"].mean()) > _RARE:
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
    timeline = planned_timeline(design)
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
    _caution_of_the_model(timeline)
    effects, seed = read_effects(design, {"null": null}), int(simulation.seed)
    futility = futility_bounds(design, effects)
    deciders = simulation.deciders(design, futility)
    each = math.ceil(trials / REPLICATES)
    with one_thread():
        own_bounds = []
        if bounds == "observed":
            own_bounds = [OwnBounds(d.design, timeline, d.procedure) for d in deciders]
        if screen:
            for own in own_bounds:
                own.prepare(each * REPLICATES, np.random.default_rng([seed, 0]))
        tally = OutcomeCounts(design, effects.true_nulls(design), simulation.success)
        work = Replicates(timeline, effects.null, deciders, own_bounds, tally, each, seed)
        done = _run(work, workers)

    pass_on(warning for means in done for warning in means.cautions)
    seen = _joined([means.seen for means in done])
    _caution_of_the_trials(design, seen)
    found = estimates(*map(_joined, zip(*(means.decided for means in done), strict=True)))
    variables = drift_variables(design, seen["mean_z"].mean(axis=-1), found)
    variables["mean_z_assumed"] = BY_HYPOTHESIS, np.where(design.tested, effects.mean, np.nan)
    variables |= _seen_variables(design, seen)
    about = {"trials": each * REPLICATES, "bounds": bounds, "simulated": "patients"}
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
    """Estimate power by drawing patients, and testing them with stratified logrank statistics.

    Parameters
    ----------
    design : Design
        One with a `survival` model, and without free symbols or observed counts.
    trials : int
        How many to simulate, rounded up to a multiple of 100.
    bounds : {"planned", "observed"}
        Whether every trial has the plan's bounds, or those that its own counts give.
    screen : bool
        With observed bounds, solve them only for trials near a bound. False solves every trial.
    null : number, list or mapping, optional
        The hazard ratio under the null, if not 1: a non-inferiority margin.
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
        the fraction whose own bounds were solved.

    Raises
    ------
    InputError
        If the design has no survival model, or an option has a bad value.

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
