"""A survival model as arrays, and the expected numbers of events under the model.

A patient enters by a piecewise constant rate, and then has hazards that are piecewise constant
in the time since entry. With cumulative enrolment A and the density f of an observed event,

    d(T) = integral from 0 to T of A(T - u) f(u) du.

Within a period f is a sum of exponentials, so everything follows from `_exposure`.

The file holds the arrays (`Enrolment`, `Hazards`), then the integrals, then `Forecast`, which is
what other modules use, and last `forecast_of`, which builds the arrays from a model's keys.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from wpgsd_lab.design.survival.survival_keys import (
    STATES,
    allocations_of,
    arms_of,
    enrols_by_stratum,
    require_at_most,
    strata_of,
    value_for,
)
from wpgsd_lab.design.trial import EVERYONE
from wpgsd_lab.errors import InfeasibleError
from wpgsd_lab.numeric.arrays import Floats

FOREVER = 1e100  # stands for an infinite time, without the NaN of 0 * inf
_NEAREST_RATES = 1e-5  # relative; balances the rounding and the truncation of a difference quotient
_SHORT_PERIODS = 400  # for a hazard ratio that changes smoothly; its average is then good to 1e-5
# A target above this fraction of the events in unending follow-up counts as never reached.
_REACHABLE = 1 - 1e-12
_AT_ONCE = 2**20  # entries of a working array; larger work is done in pieces
_MOST_HAZARDS = 10**6  # these are all held in memory
_MOST_TERMS = 10**7  # in the expected events of one endpoint at one date, which take a second or so


def _pieces(count: int, entries_each: int) -> list[slice]:
    """Split `count` items into runs whose working arrays stay small. There is always one run."""
    step = max(_AT_ONCE // max(entries_each, 1), 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def _by_dates(function: Callable[[Floats], Floats], dates: Floats, entries_each: int) -> Floats:
    """Return `function(dates)`, computed for a few dates at a time."""
    return np.concatenate([function(dates[some]) for some in _pieces(len(dates), entries_each)])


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
        """Return the patients (..., stratum) who have entered by each date."""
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
        """Return the same hazards, with further periods that begin at these times since entry."""
        starts = np.union1d(self.starts, times)
        old = np.searchsorted(self.starts, starts, side="right") - 1
        rates = self.event, self.progression, self.event_after_progression, self.dropout
        return Hazards(starts, *(rate[..., old] for rate in rates))

    @functools.cached_property
    def leaving(self) -> tuple[Floats, Floats]:
        """The total rates, with dropout, of leaving the initial state and the progressed state."""
        return (
            self.event + self.progression + self.dropout,
            self.event_after_progression + self.dropout,
        )

    @functools.cached_property
    def at_risk(self) -> tuple[Floats, Floats]:
        """The probabilities of being at risk in each of the two states as each period begins."""
        first, progressed = np.ones(self.event.shape), np.zeros(self.event.shape)
        for m, length in enumerate(np.diff(self.starts)):
            a, b = (rate[..., m] * length for rate in self.leaving)
            # The integral over the time of progression, of staying in the first state until then
            # and in the progressed state afterwards. exprel keeps it accurate when a is near b.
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
    """Return the integral of (1 - s) exp(-x s) from 0 to 1.

    The closed form loses digits for small x. Below 0.01 the Taylor series is used, whose first
    omitted term, x^6 / 8!, is then below rounding.
    """
    small, large = np.minimum(x, 0.01), np.maximum(x, 0.01)
    series = np.polyval([-1 / 5040, 1 / 720, -1 / 120, 1 / 24, -1 / 6, 1 / 2], small)
    return np.where(x < 0.01, series, (1 - special.exprel(-large)) / large)


def _exposure(enrolment: Enrolment, starts: Floats, rate: Floats, dates: Floats) -> Floats:
    """Return the integral of A(T - start - s) exp(-rate * s) over each period of the hazards.

    A is cumulative enrolment, T the date and s the time since the period's start. The result is the
    expected time at risk in the period, if everyone reached its start and then left at `rate`. Its
    shape is (date, arm, stratum, period). The working arrays have a further last axis for the
    period of enrolment.
    """
    lengths = np.diff(starts, append=2 * FOREVER)[:, None]
    rate, total = rate[..., None], np.zeros((len(dates), *rate.shape))
    latest = dates[:, None, None, None, None] - starts[:, None]  # entry that reaches the period
    for some in _pieces(len(enrolment.edges) - 1, total.size):
        opens, closes = enrolment.edges[:-1][some], enrolment.edges[1:][some]
        # Patients who entered before `through` have been followed through the whole period.
        # Patients who entered between `through` and `into` are still in it, and have spent from
        # `least` to `least + width` there.
        through, into = np.clip(latest - lengths, opens, closes), np.clip(latest, opens, closes)
        width, least = into - through, np.maximum(latest - into, 0)
        completed = (through - opens) * _decayed(rate, lengths)
        under_way = width * (
            _decayed(rate, least) + np.exp(-rate * least) * width * _ramp(rate * width)
        )
        total += ((completed + under_way) * enrolment.rates[:, None, some]).sum(axis=-1)
    return total


def expected_events(enrolment: Enrolment, hazards: Hazards, dates: Floats) -> Floats:
    """Return the events (date, arm, stratum, period) as if each arm had all of the patients."""
    exposure = functools.partial(
        _exposure, enrolment, hazards.starts, dates=np.minimum(dates, FOREVER)
    )
    (a, b), (first, progressed) = hazards.leaving, hazards.at_risk
    # Events straight from the initial state.
    events = hazards.event * first * exposure(a)
    if not hazards.progression.any():
        return np.asarray(events)
    # Patients who progress within the period are at risk for the difference quotient
    # (exposure(a) - exposure(b)) / (b - a). Rates that nearly coincide are first moved apart.
    middle = (a + b) / 2
    half = np.maximum(np.abs(a - b) / 2, _NEAREST_RATES * middle)
    low, high = np.minimum(a, b), np.maximum(a, b)
    near = half > (high - low) / 2
    low, high = np.where(near, middle - half, low), np.where(near, middle + half, high)
    quotient = (exposure(low) - exposure(high)) / np.where(half > 0, 2 * half, 1.0)
    # Add the time at risk of patients who had progressed before the period began.
    later = progressed * exposure(b) + first * hazards.progression * quotient
    return np.asarray(events + hazards.event_after_progression * later)


def _short_periods(hazards: Hazards, until: float) -> tuple[Hazards, Floats]:
    """Return the hazards on a fine grid of periods, and the overall event hazard in each.

    With progression, the overall hazard mixes two states and changes continuously. It is taken at
    the middle of each short period up to the time `until`. Without progression the hazard is
    already constant in each period, and the periods are kept.
    """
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


def _snapped(ratio: float) -> float:
    """Return a simple fraction in place of a ratio that differs from it only by rounding.

    A hazard ratio that equals its null, such as 1, then shows exactly no benefit.
    """
    simple = float(Fraction(ratio).limit_denominator(10**5))
    return simple if math.isclose(simple, ratio, rel_tol=1e-13) else ratio


class Group(NamedTuple):
    """The endpoint and the patients whose events are counted, by position in the model.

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


# The group of a hypothesis that the model does not cover. It has no endpoint and no patients.
UNCOVERED = Group(-1, (), (), ())


@dataclass(frozen=True, eq=False)
class Forecast:
    """The expected events, dates and hazard ratios of a survival model without symbols.

    Attributes
    ----------
    enrolment
        The enrolment of all arms together.
    allocation
        The fraction (arm, stratum) of each stratum's patients that each arm gets.
    hazards
        The hazards of each endpoint, all over the same periods.
    illness_death
        The positions of PFS and OS, if one model gives both.
    """

    enrolment: Enrolment
    allocation: Floats
    hazards: tuple[Hazards, ...]
    illness_death: tuple[int, int] | None

    def _by_period(self, hazards: Hazards, dates: Floats) -> Floats:
        """Return the expected events (date, arm, stratum, period) under the allocation."""
        return expected_events(self.enrolment, hazards, dates) * self.allocation[..., None]

    def patients(self, dates: Floats) -> Floats:
        """Return the patients (date, arm, stratum) who have entered by each date."""
        entered = _by_dates(self.enrolment.by, dates, len(self.enrolment.edges))
        return entered[:, None] * self.allocation

    def treated_fraction(self, comparison: Group) -> Floats:
        """Return the fraction of a comparison's patients who are treated, in each of its strata."""
        sizes = self.allocation[:, comparison.strata]
        treated, both = (
            sizes[list(a)].sum(axis=0) for a in (comparison.treatment, comparison.arms)
        )
        return np.asarray(treated / both)

    def events(self, dates: Floats) -> Floats:
        """Return the events (date, endpoint, arm, stratum) expected by each date."""

        def by(some: Floats) -> Floats:
            return np.stack([self._by_period(h, some).sum(axis=-1) for h in self.hazards], axis=1)

        return _by_dates(by, dates, self.hazards[0].event.size)

    def count(self, group: Group, date: float) -> float:
        """Return the events expected in a group by a date, which may be infinite."""
        cells = self._by_period(self.hazards[group.endpoint], np.array([date]))
        return float(group.of(cells[0].sum(axis=-1)))

    def date_of(self, group: Group, events: float) -> float:
        """Return the date by which a group is expected to have `events`, or infinity if never."""
        if events >= _REACHABLE * self.count(group, math.inf):
            return math.inf
        from scipy import optimize  # slow to import, and most designs have no model

        # Double the date until the target is bracketed, and then solve.
        early, late = 0.0, self.enrolment.end
        while self.count(group, late) < events:
            early, late = late, 2 * late
        return float(
            optimize.brentq(
                lambda date: self.count(group, date) - events, early, late, xtol=1e-14 * late
            )
        )

    def average_hazard_ratio(self, comparison: Group, dates: Floats) -> Floats:
        """Return a comparison's average hazard ratio by each date, or NaN before any event.

        The average is exp(sum of w log HR / sum of w) over strata and periods. As in a stratified
        logrank test, w is d q (1 - q), for the compared arms' d events and treated fraction q.
        """
        endpoint_hazards, strata = self.hazards[comparison.endpoint], list(comparison.strata)
        sides = list(comparison.treatment), list(comparison.control)
        fraction = self.treated_fraction(comparison)[:, None]
        balance = fraction * (1 - fraction)
        averages = np.full(len(dates), np.nan)
        for k, date in enumerate(dates):
            hazards, overall = _short_periods(
                endpoint_hazards, min(date, self._horizon(endpoint_hazards))
            )
            events = self._by_period(hazards, dates[k : k + 1])[0][:, strata]
            counted = np.all([events[side].sum(axis=0) > 0 for side in sides], axis=0)
            if not counted.any():
                continue
            weights = (events[list(comparison.arms)].sum(axis=0) * (balance / balance.max()))[
                counted
            ]
            events, overall = events[:, counted], overall[:, strata][:, counted]
            # The hazard of pooled arms is their events over their time at risk.
            treated, control = (
                events[side].sum(axis=0) / (events[side] / overall[side]).sum(axis=0)
                for side in sides
            )
            averages[k] = _snapped(math.exp(np.average(np.log(treated / control), weights=weights)))
        return averages

    @staticmethod
    def _horizon(hazards: Hazards) -> float:
        """Return a time since entry after which a negligible number of events occur.

        That is 40 mean waiting times into the last period, since exp(-40) is below rounding.
        """
        last = np.array(hazards.leaving)[..., -1]
        return float(hazards.starts[-1] + 40 / last[last > 0].min(initial=math.inf))


def _floats(values: Any) -> Floats:
    return np.array([float(value) for value in values])


def enrolment_periods(table: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """Return the period edges and the rates of an enrolment table, up to the last patient."""
    durations, rates = _floats(table["durations"]), _floats(table["rates"])
    if "patients" in table:
        left = float(table["patients"]) - np.cumsum([0, *(durations * rates[:-1])])
        last = np.flatnonzero(left > 0)[-1]
        durations = np.append(durations[:last], left[last] / rates[last])
    periods = np.flatnonzero(durations * rates[: len(durations)])[-1] + 1
    return np.cumsum([0, *durations[:periods]]), rates[:periods]


def _enrolment(keys: Mapping[str, Any], hazards: int) -> Enrolment:
    """Return the enrolment of every stratum, over periods that are common to all strata.

    `hazards` is the number that one endpoint has, which limits the number of these periods.
    """
    if enrols_by_stratum(keys["enrolment"]):
        each = [enrolment_periods(table) for table in keys["enrolment"].values()]
    else:
        edges, rates = enrolment_periods(keys["enrolment"])
        each = [(edges, rates * p) for p in _floats(keys.get("strata", {EVERYONE: 1}).values())]
    common = np.unique(np.concatenate([edges for edges, _ in each]))
    terms = "combinations of arm, stratum, period between knots and period of enrolment"
    require_at_most(hazards * (len(common) - 1), _MOST_TERMS, terms, "survival")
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
        """Return a model's value, which changes at `knots`, as an array (arm, stratum, period)."""
        array = np.empty((len(self.arms), len(self.strata), len(self.starts)))
        for a, s in np.ndindex(array.shape[:2]):
            in_cell = value_for(value, self.arms[a], self.strata[s])
            if isinstance(in_cell, list):
                cell_knots = _floats(value_for(knots, None, self.strata[s]))
                array[a, s] = _floats(in_cell)[
                    np.searchsorted(cell_knots, self.starts, side="right")
                ]
            else:
                array[a, s] = float(in_cell)
        return array

    def hazard(self, table: Mapping[str, Any], knots: Any, name: str) -> Floats:
        """Return the hazards (arm, stratum, period) from a hazard or median, and hazard ratios."""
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
        """Return the hazard of progression: the PFS hazard minus the hazard of death before it."""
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
    """Build the `Forecast` from the checked keys of a survival model without symbols."""
    endpoints, strata = keys["endpoints"], strata_of(keys)
    knots = {name: table.get("knots", []) for name, table in endpoints.items()}
    times = [
        knot
        for given in knots.values()
        for listed in (given.values() if isinstance(given, Mapping) else [given])
        for knot in listed
    ]
    grid = _Grid(arms_of(keys), strata, np.unique(_floats([0, *times])))
    linked, cells = keys.get("illness_death"), len(grid.arms) * len(strata)
    periods = len(grid.starts) + (_SHORT_PERIODS if linked else 0)
    what = "combinations of endpoint, arm, stratum and period between knots"
    what += f" (illness_death adds {_SHORT_PERIODS} periods)" if linked else ""
    require_at_most(len(endpoints) * cells * periods, _MOST_HAZARDS, what, "survival")
    enrolment = _enrolment(keys, cells * len(grid.starts))
    zeros = grid.spread(0, [])
    first = {
        name: grid.hazard(table.get(STATES[0], table), knots[name], name)
        for name, table in endpoints.items()
    }
    progression = grid.progression(first[linked[0]], first[linked[1]], linked) if linked else zeros

    def hazards(name: str) -> Hazards:
        table = endpoints[name]
        dropout = grid.spread(table.get("dropout", 0), knots[name])
        if STATES[1] not in table:  # progression, if there is any, leaves this hazard as it is
            return Hazards(grid.starts, first[name], zeros, first[name], dropout)
        after = grid.hazard(table[STATES[1]], knots[name], name)
        return Hazards(grid.starts, first[name], progression, after, dropout)

    sizes = [_floats(t.get(arm, 0) for arm in grid.arms) for t in allocations_of(keys).values()]
    allocation, names = np.column_stack([each / each.sum() for each in sizes]), list(endpoints)
    pair = (names.index(linked[0]), names.index(linked[1])) if linked else None
    return Forecast(enrolment, allocation, tuple(map(hazards, names)), pair)
