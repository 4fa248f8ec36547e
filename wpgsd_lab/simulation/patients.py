"""Draw patients, cut their data at each analysis, and compute the logrank statistics.

`simulate` also adds the responses and measurements of `measurements.py`.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wpgsd_lab.design.survival.expected_events import Forecast, Group
from wpgsd_lab.design.survival.survival_keys import AnalysisRule, Calendar, date_by
from wpgsd_lab.design.survival.timeline import Timeline
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.simulation.measurements import MeasuredEndpoint

_PATIENTS_AT_ONCE = 2**15  # so that a batch's arrays stay in the processor's cache
_MOST_PATIENTS = 10**7  # one trial's arrays then take about a gigabyte
_LARGEST_RATIO = 1000  # the denominator to which an allocation is rounded, for whole blocks
_LONGEST_HALF_BLOCK = 10**4


class Cohort(NamedTuple):
    """Patients (trial, patient) in order of entry, with outcomes (endpoint, trial, patient)."""

    entry: Floats
    stratum: Ints
    arm: Ints
    time: Floats  # from entry to the event or to dropout
    observed: Bools  # whether the event came first

    def on(self, endpoint: int) -> tuple[Floats, Ints, Ints, Floats, Bools]:
        """Return the five arrays, with the outcomes of one endpoint."""
        return self.entry, self.stratum, self.arm, self.time[endpoint], self.observed[endpoint]


class SimulatedTrials(NamedTuple):
    """The statistics, dates and events of simulated trials. Every first axis is the trial."""

    z: Floats  # (trial, hypothesis, analysis); above 0 where the treatment is better
    events: Floats  # (trial, hypothesis, analysis); patients, for a response or a measurement
    dates: Floats  # (trial, analysis); NaN without a survival model
    enrolled: Floats  # (trial, analysis); likewise
    unmet: Bools  # (trial, analysis): the events ran out before the rule was met
    cells: Floats  # the model's events (trial, analysis, endpoint, arm, stratum)
    patients: Sequence[Ints]  # (trial, analysis, arm, stratum), for each measured endpoint
    observed: Floats  # rates or deviations (trial, hypothesis, analysis, side), or else NaN


def _block(allocation: Floats) -> Ints:
    """Return the arm of each place in a permuted block of the randomisation.

    The block is twice the smallest that has the allocation ratio, so 1:1 gives a block of 4.
    """
    least = allocation[allocation > 0].min()
    ratios = [Fraction(x).limit_denominator(_LARGEST_RATIO) for x in allocation / least]
    half = math.lcm(*(ratio.denominator for ratio in ratios)) * sum(ratios)
    # A longer block is shortened, which moves an arm's share by less than 1e-4.
    places = 2 * float(min(half, _LONGEST_HALF_BLOCK) / sum(ratios)) * np.array(ratios, float)
    return np.repeat(np.arange(len(ratios)), np.rint(places).astype(int))


@functools.lru_cache(maxsize=1)
def _blocks(forecast: Forecast) -> tuple[list[Ints], Ints]:
    """Return the block of each distinct allocation, and the position of each stratum's block."""
    allocations, which = np.unique(forecast.allocation.T, axis=0, return_inverse=True)
    return list(map(_block, allocations)), which


@functools.lru_cache(maxsize=1)
def trial_size(forecast: Forecast) -> int:
    """Return the whole number of patients that each simulated trial has."""
    patients = round(forecast.enrolment.patients)
    if not 2 <= patients <= _MOST_PATIENTS:
        raise InputError(
            f"survival.enrolment gives {forecast.enrolment.patients:g} patients. A simulated trial "
            f"needs from 2 to {_MOST_PATIENTS:,}."
        )
    return patients


def _enrol(forecast: Forecast, trials: int, rng: np.random.Generator) -> tuple[Floats, Ints, Ints]:
    """Draw each patient's date of entry, stratum and arm, as (trial, patient)."""
    from wpgsd_lab.simulation import kernels as kernels

    patients, enrolment = trial_size(forecast), forecast.enrolment
    rates = np.ascontiguousarray(enrolment.rates.T)
    gaps = rng.standard_exponential((trials, patients + 1))
    draws = gaps, rng.random((min(len(enrolment.rates), 2), trials, patients))
    # Strata are randomised apart. So the same draws serve each distinct allocation, and a stratum
    # keeps the arms that its own allocation gave.
    blocks, which = _blocks(forecast)
    entry = np.empty((trials, patients))
    stratum, arm, other = np.empty((3, trials, patients), np.int64)
    kernels.enrol(*draws, enrolment.edges, rates, blocks[0], entry, stratum, arm)
    for n, block in enumerate(blocks[1:], 1):
        kernels.enrol(*draws, enrolment.edges, rates, block, entry, stratum, other)
        np.copyto(arm, other, where=which.take(stratum) == n)
    return entry, stratum, arm


def draw(forecast: Forecast, trials: int, rng: np.random.Generator) -> Cohort:
    """Draw the patients of some trials, each followed until an event or dropout."""
    from wpgsd_lab.simulation import kernels as kernels

    entry, stratum, arm = _enrol(forecast, trials, rng)
    shape = entry.shape
    cell = arm * len(forecast.enrolment.rates) + stratum
    starts, from_entry = forecast.hazards[0].starts, np.zeros(shape)

    def wait(hazard: Floats, draws: Floats, times: Floats, since: Floats = from_entry) -> None:
        by_cell = np.ascontiguousarray(hazard.reshape(-1, len(starts)))
        kernels.waiting_times(draws, since, cell, starts, by_cell, times)

    draws = rng.standard_exponential((len(forecast.hazards), *shape))
    leaving = rng.standard_exponential(shape)  # one draw: equal hazards end all follow-up at once
    event, dropout = np.empty(draws.shape), np.empty(draws.shape)
    for e, hazards in enumerate(forecast.hazards):
        wait(hazards.event, draws[e], event[e])
        wait(hazards.dropout, leaving, dropout[e])
    if forecast.illness_death:
        # A PFS event is a death with probability (death hazard) / (PFS hazard). Otherwise it is a
        # progression, and the time to death then runs on the hazard after progression.
        pfs, os = forecast.illness_death
        now = arm, stratum, np.searchsorted(starts, event[pfs], side="right") - 1
        death = forecast.hazards[os]
        dies_first = rng.random(shape) * forecast.hazards[pfs].event[now] < death.event[now]
        wait(death.event_after_progression, draws[os], event[os], since=event[pfs])
        np.copyto(event[os], event[pfs], where=dies_first)
    return Cohort(entry, stratum, arm, np.minimum(event, dropout), event < dropout)


def analysis_dates(timeline: Timeline, cohort: Cohort) -> tuple[Floats, Bools]:
    """Return the dates (trial, analysis), and flags for analyses whose rule was never met.

    If the events run out before a rule is met, the analysis is held at the trial's last event or
    last entry, whichever is later. No analysis is held earlier than the preceding analysis.
    """
    from wpgsd_lab.simulation import kernels as kernels

    last_entry, patients = cohort.entry[:, -1], cohort.entry.shape[1]
    arms, strata = len(timeline.model.arms), len(timeline.model.strata)
    in_order: dict[Group, Floats] = {}

    def date_of(rule: AnalysisRule) -> Floats:
        # The small factor keeps rounding error from adding an event to a whole-number target.
        counted, needed = timeline.counted(rule), math.ceil(to_float(rule["events"]) * (1 - 1e-12))
        if needed > patients:
            return np.full_like(last_entry, np.inf)
        if counted not in in_order:
            skip, found = np.full((arms, strata), np.inf), np.empty(cohort.entry.shape)
            skip[np.ix_(counted.arms, counted.strata)] = 0
            kernels.event_dates(*cohort.on(counted.endpoint), skip, found)
            found.sort()
            in_order[counted] = found
        return in_order[counted][:, needed - 1]

    dates, unmet = [np.zeros_like(last_entry)], []
    for rule in timeline.rules:
        date = date_by(rule, Calendar(last_entry, dates[-1], date_of))
        unmet.append(np.isinf(date))
        if unmet[-1].any():
            ends = cohort.entry + cohort.time
            last_event = ends.max(axis=(0, 2), where=cohort.observed, initial=0)
            date = np.where(unmet[-1], np.maximum(last_event, last_entry), date)
        dates.append(np.maximum(date, dates[-1]))
    return np.stack(dates[1:], axis=1), np.stack(unmet, axis=1)


def statistics(
    timeline: Timeline, cohort: Cohort, dates: Floats, null: Floats
) -> tuple[Floats, Floats]:
    """Return the stratified logrank statistics, and the events in each cell.

    `null` is each hypothesis's hazard ratio under the null. With no information, Z is 0.
    """
    from wpgsd_lab.simulation import kernels as kernels

    model, (trials, analyses) = timeline.model, dates.shape
    z = np.zeros((trials, len(timeline.comparisons), analyses))
    shape = len(model.arms), len(model.strata)
    cells = np.zeros((len(model.endpoints), trials, analyses, *shape))
    records = np.empty((trials, analyses, cohort.entry.shape[1]), np.int64)
    for e in range(len(model.endpoints)):
        tests = {
            i: (c.treatment, c.control, null[i])
            for i, c in enumerate(timeline.comparisons)
            if c.endpoint == e
        }
        distinct = list(dict.fromkeys(tests.values()))  # populations differ only in their strata
        sides = np.zeros((len(distinct), 2, len(model.arms)))
        for side, (treatment, control, ratio) in zip(sides, distinct, strict=True):
            side[0, treatment], side[1, control] = ratio, 1
        kernels.cut_data(*cohort.on(e), dates, *shape, records)
        records.sort()
        score, variance = np.empty((2, trials, analyses, len(sides), len(model.strata)))
        kernels.logrank(records, sides, cells[e], score, variance)
        for i, test in tests.items():
            row, strata = distinct.index(test), timeline.comparisons[i].strata
            u, v = (by_stratum[:, :, row, strata].sum(axis=-1) for by_stratum in (score, variance))
            np.divide(u, np.sqrt(v), out=z[:, i], where=v > 0)
    return z, np.moveaxis(cells, 0, 2)


def simulate(
    timeline: Timeline | None,
    null: Floats,
    trials: int,
    rng: np.random.Generator,
    measured: Sequence[MeasuredEndpoint] = (),
) -> SimulatedTrials:
    """Simulate trials and their analyses: the survival model's, and those of `measured` endpoints.

    Given their arm and stratum, patients' measured outcomes are independent of their times.
    """
    if timeline:
        z, dates, enrolled, unmet, cells, *patients = _followed(
            timeline, null, trials, rng, measured
        )
        events = np.zeros(z.shape)
        for i, comparison in timeline.covered.items():
            events[:, i] = comparison.of(cells[:, :, comparison.endpoint])
    else:
        patients = [endpoint.patients.fixed(trials) for endpoint in measured]
        dates = enrolled = np.full(patients[0].shape[:2], np.nan)
        unmet, cells = np.zeros(dates.shape, bool), np.zeros((*dates.shape, 0, 0, 0))
        z, events = np.zeros((2, trials, len(null), len(dates.T)))
    observed = np.full((*z.shape, 2), np.nan)
    for endpoint, counts in zip(measured, patients, strict=True):
        sums = endpoint.draw(counts, rng)
        for test in endpoint.tests:
            i = test.hypothesis
            z[:, i], observed[:, i] = endpoint.statistic(test, sums), endpoint.observed(test, sums)
            events[:, i] = endpoint.patients.groups[i].of(counts)
    return SimulatedTrials(z, events, dates, enrolled, unmet, cells, patients, observed)


def _followed(
    timeline: Timeline,
    null: Floats,
    trials: int,
    rng: np.random.Generator,
    measured: Sequence[MeasuredEndpoint],
) -> list[NDArray[Any]]:
    """Return Z, dates, enrolment, unmet rules, events, and each measured endpoint's patients.

    The trials are simulated in batches that limit the patients held in memory.
    """
    forecast = timeline.model.forecast
    at_once = max(1, _PATIENTS_AT_ONCE // trial_size(forecast))
    batches = []
    for start in range(0, trials, at_once):
        cohort = draw(forecast, min(at_once, trials - start), rng)
        dates, unmet = analysis_dates(timeline, cohort)
        z, cells = statistics(timeline, cohort, dates, null)
        entered = np.packbits(cohort.entry[:, None] <= dates[..., None], axis=2)
        enrolled = np.bitwise_count(entered).sum(axis=2, dtype=float)
        patients = [
            endpoint.patients.among(cohort.entry, cohort.arm, cohort.stratum, dates)
            for endpoint in measured
        ]
        batches.append((z, dates, enrolled, unmet, cells, *patients))
    return list(map(np.concatenate, zip(*batches, strict=True)))
