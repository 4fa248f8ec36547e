"""The dates of a survival trial's analyses, with the events and effects expected at each."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wpgsd_lab.design.scales import HAZARD_RATIO
from wpgsd_lab.design.survival.forecast import Group
from wpgsd_lab.design.survival.model import SurvivalModel, never_reached, positions
from wpgsd_lab.design.survival.rules import AnalysisRule, Calendar, date_by, rewritten, simple_rules
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.numeric.arrays import Floats


def _read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class Timeline:
    """A model, with the comparison that each hypothesis makes. Its arrays need numbers."""

    model: SurvivalModel
    hypotheses: tuple[str, ...]
    comparisons: tuple[Group, ...]

    def counted(self, rule: AnalysisRule) -> Group:
        """Return the patients whose events a simple rule counts."""
        model, where = self.model, "survival.analyses"
        if "endpoint" in rule:
            (endpoint,) = positions(rule["endpoint"], model.endpoints, "endpoint", where)
            arms, strata = (tuple(range(len(names))) for names in (model.arms, model.strata))
            return Group(endpoint, arms, (), strata)
        if "hypothesis" in rule:
            return self.comparisons[labels.position(rule["hypothesis"], self.hypotheses, where)]
        if len(self.hypotheses) > 1:
            raise InputError(
                f"A rule in {where} counts events, and does not say whose. Add a hypothesis, from "
                f"{', '.join(self.hypotheses)}; or an endpoint, to count all of its events."
            )
        return self.comparisons[0]

    def _date(self, rule: AnalysisRule, k: int) -> float:
        forecast = self.model.forecast

        def date_of(simple: AnalysisRule) -> Floats:
            return np.array(forecast.date_of(self.counted(simple), float(simple["events"])))

        date = float(date_by(rule, Calendar(np.array(forecast.enrolment.end), date_of)))
        if date == math.inf:
            unmet = next(r for r in simple_rules(rule) if "events" in r and np.isinf(date_of(r)))
            name = unmet.get("hypothesis", unmet.get("endpoint", self.hypotheses[0]))
            wanted = f"Analysis {k}'s {float(unmet['events']):g} events of {name}"
            raise never_reached(wanted, forecast, self.counted(unmet))
        return date

    @functools.cached_property
    def rules(self) -> tuple[AnalysisRule, ...]:
        """The rule of each analysis, with every `fraction` turned into its `events`."""
        given = self.model.analyses
        last = self._date(given[-1], len(given))

        def as_events(rule: AnalysisRule) -> AnalysisRule:
            if "fraction" not in rule:
                return rule
            final = self.model.forecast.count(self.counted(rule), last)
            whose = {key: name for key, name in rule.items() if key != "fraction"}
            return {"events": float(rule["fraction"]) * final, **whose}

        return tuple(rewritten(rule, as_events) for rule in given)

    @functools.cached_property
    def dates(self) -> Floats:
        """The date of each analysis."""
        dates = np.array([self._date(rule, k) for k, rule in enumerate(self.rules, 1)])
        for k in range(1, len(dates)):
            if dates[k] <= dates[k - 1]:
                raise InfeasibleError(
                    f"In survival.analyses, analysis {k + 1} is expected at {dates[k]:.4g}, and "
                    f"analysis {k} at {dates[k - 1]:.4g}. Each must come after the one before."
                )
        return _read_only(dates)

    @functools.cached_property
    def patients(self) -> Floats:
        """The patients (hypothesis, analysis) who have entered each comparison."""
        forecast = self.model.forecast
        cells = forecast.enrolment.by(self.dates)[:, None] * forecast.allocation[:, None]
        return _read_only(np.array([comparison.of(cells) for comparison in self.comparisons]))

    def events_by(self, dates: Floats) -> Floats:
        """Return each comparison's expected events (hypothesis, date)."""
        cells = self.model.forecast.events(dates)
        return np.array([c.of(cells[:, c.endpoint]) for c in self.comparisons])

    @functools.cached_property
    def events(self) -> Floats:
        """The expected events (hypothesis, analysis)."""
        return _read_only(self.events_by(self.dates))

    @functools.cached_property
    def average_hazard_ratio(self) -> Floats:
        """The average hazard ratios (hypothesis, analysis); NaN before any event."""
        average = self.model.forecast.average_hazard_ratio
        return _read_only(np.array([average(c, self.dates) for c in self.comparisons]))

    def average_hazard_ratio_at(self, i: int, events: Floats) -> Floats:
        """Return a hypothesis's average hazard ratio on the date when each count is expected."""
        forecast, comparison = self.model.forecast, self.comparisons[i]
        dates = np.array([forecast.date_of(comparison, count) for count in events])
        return forecast.average_hazard_ratio(comparison, dates)

    @functools.cached_property
    def ratio(self) -> Floats:
        """Each hypothesis's allocation, as treatment to control."""
        size = self.model.forecast.allocation.take
        ratios = [size(c.treatment).sum() / size(c.control).sum() for c in self.comparisons]
        return _read_only(np.array(ratios))

    @functools.cached_property
    def drift(self) -> Floats:
        """E[Z] (hypothesis, analysis), which is -log AHR sqrt(d q (1 - q)) (Schoenfeld)."""
        average = np.nan_to_num(self.average_hazard_ratio, nan=1.0)
        return _read_only(HAZARD_RATIO.mean_z(average, self.events, self.ratio[:, None], 1.0))


@functools.lru_cache(maxsize=32)
def _timeline(model: SurvivalModel, comparisons: tuple[tuple[str, Group], ...]) -> Timeline:
    names, compared = zip(*comparisons, strict=True)
    return Timeline(model, names, compared)


def timeline_for(model: SurvivalModel, comparisons: Mapping[str, Group]) -> Timeline:
    """Return one object for equal trials, so that a sweep over graphs solves the dates once."""
    return _timeline(model, tuple(comparisons.items()))
