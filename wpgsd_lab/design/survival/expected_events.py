"""A survival model as arrays, and the events that it leads one to expect.

A patient enters by a piecewise constant rate, and then has hazards that are piecewise constant
in the time since entry. With cumulative enrolment A and the density f of an observed event,

    d(T) = integral from 0 to T of A(T - u) f(u) du.

Within a period f is a sum of exponentials, so everything follows from `_exposure`.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from wpgsd_lab.design.survival.survival_keys import (
    EVERYONE,
    STATES,
    enrols_by_stratum,
    strata_of,
    value_for,
)
from wpgsd_lab.errors import InfeasibleError
from wpgsd_lab.numeric.arrays import Floats

FOREVER = 1e100  # stands for an infinite time, without the NaN of 0 * inf
_NEAREST_RATES = 1e-5  # relative; balances the rounding and the truncation of a difference quotient
_SHORT_PERIODS = 400  # for a hazard ratio that changes smoothly; its average is then good to 1e-5


@dataclass(frozen=True, eq=False)
class Enrolment:
    """The `rates` (stratum, period) at which patients enter between the dates `edges`."""

    edges: Floats
    rates: Floats

    @property
    def end(self) -> float:
        """The date on which the last patient enters."""
        return float(self.edges[-1])

    @property
    def patients(self) -> float:
        """The size of the trial."""
        return float(self.by(np.array(self.end)).sum())

    def by(self, dates: Floats) -> Floats:
        """Count the patients who have entered by each date.

        Parameters
        ----------
        dates : numpy.ndarray
            From the start of enrolment.

        Returns
        -------
        numpy.ndarray
            Patients (..., stratum).
        """
        elapsed = np.clip(dates[..., None] - self.edges[:-1], 0, np.diff(self.edges))
        return np.asarray(elapsed @ self.rates.T)


@dataclass(frozen=True, eq=False)
class Hazards:
    """One endpoint's hazards (arm, stratum, period), in periods that begin at `starts`.

    This is an illness-death model whose clock runs from entry. An endpoint with a hazard of
    its own has no `progression`, so that `event` is that hazard.
    """

    starts: Floats
    event: Floats
    progression: Floats
    event_after_progression: Floats
    dropout: Floats

    def cut_at(self, times: Floats) -> "Hazards":
        """Cut the periods more finely.

        Parameters
        ----------
        times : numpy.ndarray
            The times since entry at which further periods begin.

        Returns
        -------
        Hazards
            The same hazards, in more periods.
        """
        starts = np.union1d(self.starts, times)
        old = np.searchsorted(self.starts, starts, side="right") - 1
        rates = self.event, self.progression, self.event_after_progression, self.dropout
        return Hazards(starts, *(rate[..., old] for rate in rates))

    @functools.cached_property
    def leaving(self) -> tuple[Floats, Floats]:
        """The rates at which a patient leaves the first state, and the progressed one."""
        return (
            self.event + self.progression + self.dropout,
            self.event_after_progression + self.dropout,
        )

    @functools.cached_property
    def at_risk(self) -> tuple[Floats, Floats]:
        """The chances of being followed in each of the two states, as each period begins."""
        first, progressed = np.ones(self.event.shape), np.zeros(self.event.shape)
        for m, length in enumerate(np.diff(self.starts)):
            a, b = (rate[..., m] * length for rate in self.leaving)
            passing = length * np.exp(-np.minimum(a, b)) * special.exprel(-np.abs(a - b))
            first[..., m + 1] = first[..., m] * np.exp(-a)
            progressed[..., m + 1] = (
                progressed[..., m] * np.exp(-b) + first[..., m] * self.progression[..., m] * passing
            )
        return first, progressed


def _decayed(rate: Floats, length: Floats) -> Floats:
    """Return the integral of exp(-rate * s) from 0 to `length`."""
    return np.asarray(length * special.exprel(-rate * length))


def _ramp(x: Floats) -> Floats:
    """Return the integral of (1 - s) exp(-x s) from 0 to 1, by its series where that cancels."""
    small, large = np.minimum(x, 0.01), np.maximum(x, 0.01)
    series = np.polyval([-1 / 5040, 1 / 720, -1 / 120, 1 / 24, -1 / 6, 1 / 2], small)
    return np.where(x < 0.01, series, (1 - special.exprel(-large)) / large)


def _exposure(enrolment: Enrolment, starts: Floats, rate: Floats, dates: Floats) -> Floats:
    """Return the integral of A(T - start - s) exp(-rate * s) over each period of the hazards.

    The result is (date, arm, stratum, period). Inside, a last axis is the period of enrolment.
    """
    lengths = np.diff(starts, append=2 * FOREVER)[:, None]
    rate, opens, closes = rate[..., None], enrolment.edges[:-1], enrolment.edges[1:]
    latest = dates[:, None, None, None, None] - starts[:, None]  # entry that reaches the period
    through, into = np.clip(latest - lengths, opens, closes), np.clip(latest, opens, closes)
    width, least = into - through, np.maximum(latest - into, 0)
    completed = (through - opens) * _decayed(rate, lengths)
    under_way = width * (
        _decayed(rate, least) + np.exp(-rate * least) * width * _ramp(rate * width)
    )
    return np.asarray(((completed + under_way) * enrolment.rates[:, None]).sum(axis=-1))


def expected_events(enrolment: Enrolment, hazards: Hazards, dates: Floats) -> Floats:
    """Return the events (date, arm, stratum, period), were every patient in each arm in turn."""
    exposure = functools.partial(
        _exposure, enrolment, hazards.starts, dates=np.minimum(dates, FOREVER)
    )
    (a, b), (first, progressed) = hazards.leaving, hazards.at_risk
    events = hazards.event * first * exposure(a)
    if not hazards.progression.any():
        return np.asarray(events)
    # Those who progress within the period: a difference quotient, whose rates may coincide.
    middle = (a + b) / 2
    half = np.maximum(np.abs(a - b) / 2, _NEAREST_RATES * middle)
    low, high = np.minimum(a, b), np.maximum(a, b)
    near = half > (high - low) / 2
    low, high = np.where(near, middle - half, low), np.where(near, middle + half, high)
    quotient = (exposure(low) - exposure(high)) / np.where(half > 0, 2 * half, 1.0)
    later = progressed * exposure(b) + first * hazards.progression * quotient
    return np.asarray(events + hazards.event_after_progression * later)


def short_periods(hazards: Hazards, until: float) -> tuple[Hazards, Floats]:
    """Return periods in which the endpoint's overall hazard is as good as constant, and that."""
    if not hazards.progression.any():
        return hazards, hazards.event
    grid = until * np.linspace(0, 1, _SHORT_PERIODS + 1) ** 2  # the hazard moves most at first
    short = hazards.cut_at(grid)
    middles = short.starts + np.diff(short.starts, append=short.starts[-1]) / 2
    finer = short.cut_at(middles)
    first, progressed = finer.at_risk
    events = finer.event * first + finer.event_after_progression * progressed
    overall = events / np.maximum(first + progressed, np.finfo(float).tiny)
    return short, overall[..., np.searchsorted(finer.starts, middles)]


_REACHABLE = 1 - 1e-12  # of the events in unending follow-up; nearer than this is rounding


def _snapped(ratio: float) -> float:
    """Undo rounding, so that a hazard ratio on its null, such as 1, shows no benefit at all."""
    simple = float(Fraction(ratio).limit_denominator(10**5))
    return simple if math.isclose(simple, ratio, rel_tol=1e-13) else ratio


class Group(NamedTuple):
    """Whose events count, as positions among the model's endpoints, arms and strata.

    In a comparison, several arms on one side are pooled.
    """

    endpoint: int
    treatment: tuple[int, ...]
    control: tuple[int, ...]
    strata: tuple[int, ...]

    @property
    def arms(self) -> tuple[int, ...]:
        """The arms on both sides."""
        return self.treatment + self.control

    def of(self, cells: Floats) -> Floats:
        """Sum an array (..., arm, stratum) over these arms and strata."""
        return np.asarray(cells[..., self.arms, :][..., self.strata].sum(axis=(-2, -1)))


@dataclass(frozen=True, eq=False)
class Forecast:
    """What a model without symbols leads one to expect.

    Attributes
    ----------
    enrolment
        Of all arms together.
    allocation
        The fraction of patients in each arm.
    hazards
        By endpoint. All have the same periods.
    illness_death
        The positions of PFS and OS, if one model gives both.
    """

    enrolment: Enrolment
    allocation: Floats
    hazards: tuple[Hazards, ...]
    illness_death: tuple[int, int] | None

    def _by_period(self, hazards: Hazards, dates: Floats) -> Floats:
        return expected_events(self.enrolment, hazards, dates) * self.allocation[:, None, None]

    def events(self, dates: Floats) -> Floats:
        """Compute the events expected by each date.

        Parameters
        ----------
        dates : numpy.ndarray
            From the start of enrolment.

        Returns
        -------
        numpy.ndarray
            Events (date, endpoint, arm, stratum).
        """
        return np.stack([self._by_period(h, dates).sum(axis=-1) for h in self.hazards], axis=1)

    def count(self, group: Group, date: float) -> float:
        """Compute the events expected in one group.

        Parameters
        ----------
        group : Group
            The positions of an endpoint, and of the arms and strata that count.
        date : float
            It may be infinite.

        Returns
        -------
        float
            The events by that date.
        """
        cells = self._by_period(self.hazards[group.endpoint], np.array([date]))
        return float(group.of(cells[0].sum(axis=-1)))

    def date_of(self, group: Group, events: float) -> float:
        """Find the date by which a number of events is expected.

        Parameters
        ----------
        group : Group
            The positions of an endpoint, and of the arms and strata that count.
        events : float
            The number.

        Returns
        -------
        float
            The date, or infinity if there is none.
        """
        if events >= _REACHABLE * self.count(group, math.inf):
            return math.inf
        from scipy import optimize  # slow to import, and most designs have no model

        early, late = 0.0, self.enrolment.end
        while self.count(group, late) < events:
            early, late = late, 2 * late
        return float(
            optimize.brentq(
                lambda date: self.count(group, date) - events, early, late, xtol=1e-14 * late
            )
        )

    def average_hazard_ratio(self, comparison: Group, dates: Floats) -> Floats:
        """Compute exp(sum of d log HR / sum of d), over strata and periods.

        Parameters
        ----------
        comparison : Group
            The positions of an endpoint, the arms on each side, and the strata.
        dates : numpy.ndarray
            From the start of enrolment.

        Returns
        -------
        numpy.ndarray
            The average by each date; NaN before any event.
        """
        given, strata = self.hazards[comparison.endpoint], list(comparison.strata)
        averages = np.full(len(dates), np.nan)
        for k, date in enumerate(dates):
            hazards, overall = short_periods(given, min(date, self._horizon(given)))
            events = self._by_period(hazards, dates[k : k + 1])[0][:, strata]
            counted = (events[list(comparison.arms)] > 0).all(axis=0)
            if not counted.any():
                continue
            events, overall = events[:, counted], overall[:, strata][:, counted]
            # The hazard of pooled arms is their events over their time at risk.
            treated, control = (
                events[side].sum(axis=0) / (events[side] / overall[side]).sum(axis=0)
                for side in map(list, (comparison.treatment, comparison.control))
            )
            weights = events[list(comparison.arms)].sum(axis=0)
            averages[k] = _snapped(math.exp(np.average(np.log(treated / control), weights=weights)))
        return averages

    @staticmethod
    def _horizon(hazards: Hazards) -> float:
        """Return a time since entry beyond which, to rounding, no event is left."""
        last = np.array(hazards.leaving)[..., -1]
        return float(hazards.starts[-1] + 40 / last[last > 0].min(initial=math.inf))


def _floats(values: Any) -> Floats:
    return np.array([float(value) for value in values])


def enrolment_periods(table: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """Return the edges and the rates of one enrolment, up to its last patient."""
    durations, rates = _floats(table["durations"]), _floats(table["rates"])
    if "patients" in table:
        left = float(table["patients"]) - np.cumsum([0, *(durations * rates[:-1])])
        last = np.flatnonzero(left > 0)[-1]
        durations = np.append(durations[:last], left[last] / rates[last])
    periods = np.flatnonzero(durations * rates[: len(durations)])[-1] + 1
    return np.cumsum([0, *durations[:periods]]), rates[:periods]


def _enrolment(keys: Mapping[str, Any]) -> Enrolment:
    if enrols_by_stratum(keys["enrolment"]):
        each = [enrolment_periods(table) for table in keys["enrolment"].values()]
    else:
        edges, rates = enrolment_periods(keys["enrolment"])
        each = [(edges, rates * p) for p in _floats(keys.get("strata", {EVERYONE: 1}).values())]
    common = np.unique(np.concatenate([edges for edges, _ in each]))
    rows = [
        np.append(rates, 0)[np.searchsorted(edges, common[:-1], side="right") - 1]
        for edges, rates in each
    ]
    return Enrolment(common, np.array(rows))


@dataclass(frozen=True)
class _Grid:
    """The arms, strata and periods over which every hazard is laid out."""

    arms: Sequence[str]
    strata: Sequence[str]
    starts: Floats

    def spread(self, value: Any, knots: Any) -> Floats:
        array = np.empty((len(self.arms), len(self.strata), len(self.starts)))
        for a, s in np.ndindex(array.shape[:2]):
            own = value_for(value, self.arms[a], self.strata[s])
            if isinstance(own, list):
                own_knots = _floats(value_for(knots, None, self.strata[s]))
                array[a, s] = _floats(own)[np.searchsorted(own_knots, self.starts, side="right")]
            else:
                array[a, s] = float(own)
        return array

    def hazard(self, table: Mapping[str, Any], knots: Any, name: str) -> Floats:
        if "median" in table:
            hazard = math.log(2) / self.spread(table["median"], knots)
        else:
            hazard = self.spread(table["hazard"], knots)
        if (hazard.any(axis=0) != hazard.all(axis=0)).any():
            raise InfeasibleError(
                f"The hazard of {name} is 0 in one arm where it is not in another, which leaves "
                "no hazard ratio. Give a small hazard in place of the 0."
            )
        ratios = dict.fromkeys(self.arms, 1) | table.get("hazard_ratio", {})
        return hazard * self.spread(ratios, knots)

    def progression(self, either: Floats, death: Floats, names: Sequence[str]) -> Floats:
        """Return the hazard of PFS less that of death before progression."""
        impossible = np.argwhere(death > either * (1 + 1e-12))
        if len(impossible):
            a, s, m = impossible[0]
            raise InfeasibleError(
                f"In arm {self.arms[a]} and stratum {self.strata[s]}, from time "
                f"{self.starts[m]:g}, the hazard of {names[1]} ({death[a, s, m]:.4g}) is above "
                f"that of {names[0]} ({either[a, s, m]:.4g}). In survival.illness_death every "
                f"{names[1]} event is also a {names[0]} event: correct the hazards, or the order."
            )
        return np.maximum(either - death, 0)


def forecast_of(keys: Mapping[str, Any]) -> Forecast:
    """Return the arrays of a model."""
    endpoints, strata = keys["endpoints"], strata_of(keys)
    knots = {name: table.get("knots", []) for name, table in endpoints.items()}
    times = [knot for own in knots.values() for s in strata for knot in value_for(own, None, s)]
    grid = _Grid(tuple(keys["allocation"]), strata, np.unique(_floats([0, *times])))
    none = grid.spread(0, [])
    first = {
        name: grid.hazard(table.get(STATES[0], table), knots[name], name)
        for name, table in endpoints.items()
    }
    linked = keys.get("illness_death")
    progression = grid.progression(first[linked[0]], first[linked[1]], linked) if linked else none

    def hazards(name: str) -> Hazards:
        table = endpoints[name]
        dropout = grid.spread(table.get("dropout", 0), knots[name])
        if STATES[1] not in table:  # progression, if there is any, leaves this hazard as it is
            return Hazards(grid.starts, first[name], none, first[name], dropout)
        after = grid.hazard(table[STATES[1]], knots[name], name)
        return Hazards(grid.starts, first[name], progression, after, dropout)

    ratios, names = _floats(keys["allocation"].values()), list(endpoints)
    pair = (names.index(linked[0]), names.index(linked[1])) if linked else None
    return Forecast(_enrolment(keys), ratios / ratios.sum(), tuple(map(hazards, names)), pair)
