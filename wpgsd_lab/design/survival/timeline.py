"""The dates of a survival trial's analyses, and the events and effects expected at each.

`Timeline` solves for the dates. A check that the logrank statistic is close to normal follows. The
last part, `SurvivalPlan`, joins a model to a design's `trial` and supplies the design's counts.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy import special

from wpgsd_lab.design.counts import TestedAt
from wpgsd_lab.design.scales import standard_error
from wpgsd_lab.design.survival.expected_events import UNCOVERED, Group
from wpgsd_lab.design.survival.model import SurvivalModel, model_positions, never_reached
from wpgsd_lab.design.survival.survival_keys import (
    AnalysisRule,
    Calendar,
    date_by,
    has_kind,
    rewritten,
    simple_rules,
)
from wpgsd_lab.design.trial import EVERYONE, Comparison, Events, Trial, nested_events, read_trial
from wpgsd_lab.errors import AssumptionWarning, InfeasibleError, InputError, unknown
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.warning_log import caution

_EXTRA_VARIANCE = 0.8  # fitted to trials of 15 to 60 events; studies/normal_model.py tests it
# A true level up to this multiple of alpha gives no warning. A simulation of 100,000 trials could
# hardly distinguish a smaller excess from chance.
_TOLERATED = 1.05
# Expected counts are rounded to this many parts of an event, to make them exact fractions. The
# dates are solved more precisely than that.
_PARTS_PER_EVENT = 10**10
# The keys that `trial` must not have in a survival design, each with the reason.
_SUPPLIED_BY_MODEL = {
    "allocation": "survival.allocation gives it",
    "nested": "with survival, populations lists each one's strata",
    "disjoint": "with survival, populations lists each one's strata",
}


def _read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class Timeline:
    """The dates, events and effects of the analyses, for a model and its comparisons.

    The arrays are computed on first use, and need a model without symbols. They have a row for
    each of the design's hypotheses, which is NaN if its comparison is `UNCOVERED`.
    """

    model: SurvivalModel
    hypotheses: tuple[str, ...]
    comparisons: tuple[Group, ...]

    @functools.cached_property
    def covered(self) -> dict[int, Group]:
        """The comparisons that the model covers, by the positions of their hypotheses."""
        return {i: c for i, c in enumerate(self.comparisons) if c != UNCOVERED}

    def _by_hypothesis(self, value_of: Callable[[Group], Floats]) -> Floats:
        """Return the values of the covered comparisons, with NaN for the other hypotheses."""
        values = [value_of(comparison) for comparison in self.covered.values()]
        table = np.full((len(self.hypotheses), *values[0].shape), np.nan)
        table[list(self.covered)] = values
        return _read_only(table)

    def counted(self, rule: AnalysisRule) -> Group:
        """Return the group whose events are counted by a rule of `events` or `fraction`."""
        model, where = self.model, "survival.analyses"
        if "endpoint" in rule:
            (endpoint,) = model_positions(rule["endpoint"], model.endpoints, "endpoint", where)
            arms, strata = (tuple(range(len(names))) for names in (model.arms, model.strata))
            return Group(endpoint, arms, (), strata)
        return self.covered[self._whose(rule)]

    def _whose(self, rule: AnalysisRule) -> int:
        """Return the hypothesis whose events are counted by a rule that names no endpoint."""
        where, names = "survival.analyses", ", ".join(self.hypotheses[i] for i in self.covered)
        if "hypothesis" not in rule:
            if len(self.covered) > 1:
                raise InputError(
                    f"A rule in {where} counts events, and does not say whose. Add a hypothesis, "
                    f"from {names}; or an endpoint, to count all of its events."
                )
            return next(iter(self.covered))
        i = labels.position(rule["hypothesis"], self.hypotheses, where)
        if i not in self.covered:
            raise InputError(
                f"A rule in {where} counts the events of {self.hypotheses[i]}, which the model "
                f"does not cover. Time that analysis by date or follow_up, or by: {names}."
            )
        return i

    def _date(self, rule: AnalysisRule, k: int, previous: float) -> float:
        """Return the expected date of analysis k, counted from 1, or raise if it never comes."""
        forecast = self.model.forecast

        def date_of(simple: AnalysisRule) -> Floats:
            return np.array(forecast.date_of(self.counted(simple), float(simple["events"])))

        calendar = Calendar(np.array(forecast.enrolment.end), np.array(previous), date_of)
        date = float(date_by(rule, calendar))
        if date == math.inf:
            unmet = next(r for r in simple_rules(rule) if "events" in r and np.isinf(date_of(r)))
            name = unmet.get("endpoint") or self.hypotheses[self._whose(unmet)]
            wanted = f"Analysis {k}'s {float(unmet['events']):g} events of {name}"
            raise never_reached(wanted, forecast, self.counted(unmet))
        return date

    def _dates(self, rules: Sequence[AnalysisRule]) -> list[float]:
        dates = [0.0]
        for k, rule in enumerate(rules, 1):
            dates.append(self._date(rule, k, dates[-1]))
        return dates[1:]

    def _rules_ending_at(self, last: float) -> tuple[AnalysisRule, ...]:
        """Return the rules, with every `fraction` turned into its part of the events by `last`."""

        def as_events(rule: AnalysisRule) -> AnalysisRule:
            if "fraction" not in rule:
                return rule
            final = self.model.forecast.count(self.counted(rule), last)
            whose = {key: name for key, name in rule.items() if key != "fraction"}
            return {"events": float(rule["fraction"]) * final, **whose}

        return tuple(rewritten(rule, as_events) for rule in self.model.analyses)

    @functools.cached_property
    def rules(self) -> tuple[AnalysisRule, ...]:
        """The rule of each analysis, with every `fraction` turned into its `events`."""
        *interims, final = self.model.analyses
        last = self._date(final, len(interims) + 1, 0.0)
        if has_kind(final, "after_previous") and any(has_kind(r, "fraction") for r in interims):
            # The last date then depends on an interim's, which depends on the last date.
            from scipy import optimize  # slow to import, and most designs have no model

            def delay(date: float) -> float:
                return self._dates(self._rules_ending_at(date))[-1] - date

            latest = self._dates(self._rules_ending_at(math.inf))[-1]
            if delay(last) > 0:
                last = optimize.brentq(delay, last, 2 * latest, xtol=1e-13 * latest)
        return self._rules_ending_at(last)

    @functools.cached_property
    def dates(self) -> Floats:
        """The date of each analysis."""
        dates = np.array(self._dates(self.rules))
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
        cells = self.model.forecast.patients(self.dates)
        return self._by_hypothesis(lambda comparison: comparison.of(cells))

    def events_by(self, dates: Floats) -> Floats:
        """Return each comparison's expected events (hypothesis, date)."""
        cells = self.model.forecast.events(dates)
        return self._by_hypothesis(lambda c: c.of(cells[:, c.endpoint]))

    @functools.cached_property
    def events(self) -> Floats:
        """The expected events (hypothesis, analysis)."""
        return self.events_by(self.dates)

    @functools.cached_property
    def average_hazard_ratio(self) -> Floats:
        """The average hazard ratios (hypothesis, analysis); NaN before any event."""
        average = self.model.forecast.average_hazard_ratio
        return self._by_hypothesis(lambda comparison: average(comparison, self.dates))

    def average_hazard_ratio_at(self, i: int, events: Floats) -> Floats:
        """Return a hypothesis's average hazard ratio on the date when each count is expected."""
        forecast, comparison = self.model.forecast, self.covered[i]
        dates = np.array([forecast.date_of(comparison, count) for count in events])
        return forecast.average_hazard_ratio(comparison, dates)

    def _information(self, comparison: Group) -> Floats:
        """Return d q (1 - q) as (analysis, stratum), for d events and the treated fraction q."""
        forecast = self.model.forecast
        cells = forecast.events(self.dates)[:, comparison.endpoint, comparison.arms]
        fraction = forecast.treated_fraction(comparison)
        return np.asarray(cells.sum(axis=1)[:, comparison.strata] * fraction * (1 - fraction))

    @functools.cached_property
    def ratio(self) -> Floats:
        """Each hypothesis's treated patients per control, with strata weighted by information."""

        def ratio(comparison: Group) -> Floats:
            fractions = self.model.forecast.treated_fraction(comparison)
            fraction = np.average(fractions, weights=self._information(comparison)[-1])
            return np.array(fraction / (1 - fraction))

        return self._by_hypothesis(ratio)

    @functools.cached_property
    def drift(self) -> Floats:
        """E[Z] (hypothesis, analysis), which is -log AHR sqrt(d q (1 - q)) (Schoenfeld)."""
        average = np.nan_to_num(self.average_hazard_ratio, nan=1.0)
        information = self._by_hypothesis(lambda c: self._information(c).sum(axis=1))
        return _read_only(np.log(1 / average) * np.sqrt(information))


@functools.lru_cache(maxsize=32)
def _timeline(model: SurvivalModel, comparisons: tuple[tuple[str, Group], ...]) -> Timeline:
    names, compared = zip(*comparisons, strict=True)
    return Timeline(model, names, compared)


def timeline_for(
    model: SurvivalModel, comparisons: Mapping[str, Group], hypotheses: Sequence[str] = ()
) -> Timeline:
    """Return a cached `Timeline`, so that a sweep over graphs solves for the dates only once.

    `hypotheses` lists all of the design's, if it has others than those in `comparisons`.
    """
    return _timeline(
        model, tuple((dict.fromkeys(hypotheses, UNCOVERED) | dict(comparisons)).items())
    )


def logrank_level(alpha: float, events: float, patients: float, ratio: float) -> float:
    """Estimate how often a one-sided logrank test at the nominal level `alpha` errs.

    This is an Edgeworth expansion. With the treated fraction q and I = d q (1 - q), Z has the
    skewness (2q - 1) / sqrt(I). Its estimated variance moves with the score, which gives Z a mean
    of half the skewness times H, the mean cumulative hazard at an event. H is taken from the
    fraction of patients with an event. Few events also widen Z, by a term in H^2 / I.
    """
    z, q = -special.ndtri(alpha), ratio / (1 + ratio)
    information = float(standard_error(events, ratio)) ** -2
    spared = max(1 - events / patients, 0)
    hazard = 1 + special.xlogy(spared, spared) * patients / events
    skewness = (2 * q - 1) / math.sqrt(information)
    widening = _EXTRA_VARIANCE * hazard**2 / information
    shift = skewness * ((z**2 - 1) / 6 + hazard / 2) + widening * z / 2
    return float(alpha + shift * math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))


def _caution_if_not_normal(timeline: Timeline, alpha: float, tested_at: TestedAt) -> None:
    """Warn if a hypothesis's last logrank test has a type I error notably above alpha."""
    levels = {}
    for i in timeline.covered:
        name, k = timeline.hypotheses[i], tested_at[i][-1]
        size = timeline.events[i, k], timeline.patients[i, k], timeline.ratio[i]
        levels[name] = logrank_level(alpha, *size), size
    worst = max(levels, key=lambda name: levels[name][0])
    level, (events, _, ratio) = levels[worst]
    if level > _TOLERATED * alpha:
        caution(
            AssumptionWarning(
                f"With {events:.0f} events and an allocation of {ratio:.3g}:1, the logrank "
                f"statistic of {worst} is not close to normal: tested at {alpha:g}, it errs at a "
                f"rate of about {level:.3g}. No bound allows for that. Check the FWER with "
                "simulate_patients, with hazard ratios of 1."
            )
        )


@dataclasses.dataclass(frozen=True, eq=False)
class SurvivalPlan:
    """A design's model, with the trial that follows from it.

    Attributes
    ----------
    stated
        The table `trial` as the design gives it, if it does.
    trial
        The stated trial, completed with the model's allocation and expected events.
    comparisons
        The patients of each hypothesis that the model covers, as positions in the model.
    """

    model: SurvivalModel
    stated: Mapping[str, Any] | None
    trial: Trial
    comparisons: Mapping[str, Group]

    @property
    def timeline(self) -> Timeline:
        """The dates, events and effects of the analyses."""
        return timeline_for(self.model, self.comparisons, self.trial.hypotheses)

    def covers(self, i: int) -> bool:
        """Return True if the model gives the events and the effect of hypothesis i."""
        return self.trial.hypotheses[i] in self.comparisons

    def exact_dates(self) -> list[sympy.Expr]:
        """Return the date of each analysis, or placeholders if the model still has symbols."""
        if self.model.symbols:
            analyses = range(1, len(self.model.analyses) + 1)
            return [sympy.Symbol(f"date[{k}]", positive=True) for k in analyses]
        return [numbers.exact(date, "A date") for date in self.timeline.dates.tolist()]

    def check_normality(self, alpha: float, tested_at: TestedAt) -> None:
        """Warn if the logrank tests are too far from normal to keep their level."""
        if not self.model.symbols:
            _caution_if_not_normal(self.timeline, alpha, tested_at)

    def keys(self) -> dict[str, Any]:
        """Return the design keys `trial` and `survival`, with exact values."""
        return {"trial": self.stated, "survival": self.model.to_dict(exact=True)}


def read_survival_plan(
    keys: Mapping[str, Any],
    hypotheses: Sequence[str],
    symbols: Sequence[str],
    counted: Sequence[str] = (),
) -> SurvivalPlan:
    """Read the design keys `trial` and `survival`, which is a table or a `SurvivalModel`.

    The hypotheses in `counted` have counts of their own, which the model must not give too.
    """
    if "correlation" in keys:
        raise InputError("The design has both survival and correlation. Keep one of them.")
    given, stated = keys["survival"], keys.get("trial")
    model = given if isinstance(given, SurvivalModel) else SurvivalModel.from_dict(given, symbols)
    if len(model.arms) < 2:
        raise InputError("survival.allocation has one arm. A design needs two, to compare them.")
    table = _completed_trial(model, stated, hypotheses, counted)
    trial = read_trial(table, hypotheses, (*symbols, *model.symbols), counted)
    comparisons = _groups(model, trial)
    timeline = timeline_for(model, comparisons, hypotheses)
    _check_rules(timeline)
    if stated and trial.events:  # as exact numbers, so that their symbols can be given values
        stated = {**stated, "events": nested_events(trial.events)}
    modelled = _placeholder_events(model) if model.symbols else _exact_expected_events(timeline)
    events = {path: row for path, row in modelled.items() if trial.is_open(*path[1:])}
    trial = dataclasses.replace(trial, events={**events, **trial.events})
    return SurvivalPlan(model, stated, trial, comparisons)


def _check_rules(timeline: Timeline) -> None:
    """Check that the model times its analyses, and that each event target says whose events."""
    if not timeline.model.analyses:
        raise InputError(
            "The key 'analyses' is missing from survival. A design needs a rule for each, like "
            "analyses = [{ events = 200 }, { date = 36 }]."
        )
    for rule in timeline.model.analyses:
        for simple in simple_rules(rule):
            if "events" in simple or "fraction" in simple:
                timeline.counted(simple)


def _with_implied_keys(model: SurvivalModel, name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Complete a comparison with the endpoint and arms that the model leaves no choice about.

    The population is all patients unless the comparison names another.
    """
    implied: dict[str, Any] = {"population": EVERYONE}
    if len(model.endpoints) == 1:
        implied["endpoint"] = model.endpoints[0]
    untreated = [arm for arm in model.arms if arm != given.get("treatment")]
    control = given.get("control", untreated[0] if len(untreated) == 1 else model.control)
    others = [arm for arm in model.arms if arm != control]
    if control is not None:
        implied["control"] = control
    if len(others) == 1:
        implied["treatment"] = others[0]
    comparison = implied | dict(given)
    choices = {"endpoint": model.endpoints, "control": model.arms, "treatment": others}
    for key, names in choices.items():
        if key not in comparison:
            raise InputError(
                f"survival leaves the {key} of {name} open. Name it under trial.comparisons, "
                f"from: {', '.join(names)}."
            )
    for side in ("treatment", "control"):
        if isinstance(comparison[side], str | list):
            model_positions(comparison[side], model.arms, "arm", f"the comparison {name}")
    return comparison


def _completed_trial(
    model: SurvivalModel, table: Any, hypotheses: Sequence[str], counted: Collection[str]
) -> dict[str, Any]:
    """Return the table `trial` with the model's allocation and defaults, but not its events."""
    left = [name for name in hypotheses if name not in counted] or hypotheses[:1]
    if table is None and len(left) > 1:
        raise InputError(
            "A survival design with several hypotheses needs trial.comparisons, to say which "
            "endpoint, arms and population each is about."
        )
    keys = {"comparisons": {left[0]: {}}} if table is None else dict(table)
    for key, reason in _SUPPLIED_BY_MODEL.items():
        if key in keys:
            raise InputError(f"Remove {key} from trial: {reason}.")
    comparisons, populations = keys.get("comparisons"), keys.get("populations", {})
    if isinstance(comparisons, dict):  # any other shape is for `read_trial` to refuse
        keys["comparisons"] = {
            name: _with_implied_keys(model, name, given) if isinstance(given, dict) else given
            for name, given in comparisons.items()
        }
    if isinstance(populations, dict) and EVERYONE not in populations:
        keys["populations"] = populations | {EVERYONE: list(model.strata)}
    return {**keys, "allocation": model.to_dict(exact=True)["allocation"]}


def _groups(model: SurvivalModel, trial: Trial) -> dict[str, Group]:
    """Return the endpoint, arms and strata of each covered hypothesis, as model positions."""
    for name, strata in trial.populations.strata.items():
        model_positions(strata, model.strata, "stratum", f"trial.populations.{name}")
    beside = {path[0] for path in trial.events}  # the endpoints whose counts the trial states
    for endpoint in sorted(beside):
        if endpoint in model.endpoints or endpoint not in trial.endpoints:
            raise InputError(
                f"Remove {endpoint} from the events of trial. Beside survival, they are only for "
                "the endpoints that are compared and that the model lacks, and go by endpoint, "
                "then arm, then stratum."
            )
    groups = {}
    for name, comparison in trial.comparisons.items():
        patients = _patients_of(model, trial, comparison, f"the comparison {name}")
        if comparison.endpoint in model.endpoints:
            if name in trial.counted:
                raise InputError(
                    f"The design has both survival and counts for {name}. Remove its counts; or, "
                    "if it is about an endpoint that the model lacks, name that in its comparison."
                )
            groups[name] = Group(model.endpoints.index(comparison.endpoint), *patients)
        elif name not in trial.counted and comparison.endpoint not in beside:
            fault = unknown(
                "endpoint", comparison.endpoint, model.endpoints, f"the comparison {name}"
            )
            raise InputError(f"{fault} For an endpoint that survival lacks, give {name} counts.")
    if not groups:
        raise InputError(
            f"No comparison is about an endpoint of survival: {', '.join(model.endpoints)}. "
            "Correct the endpoints in trial.comparisons, or remove survival."
        )
    return groups


def _patients_of(
    model: SurvivalModel, trial: Trial, comparison: Comparison, where: str
) -> tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]]:
    """Return a comparison's treatment and control arms, and the strata where both are open."""
    assert comparison.arms is not None
    known = (*trial.populations.strata, *model.strata)
    if comparison.population not in known:
        raise unknown("population", comparison.population, known, where)
    return (
        model_positions(comparison.arms.treatment, model.arms, "arm", where),
        model_positions(comparison.arms.control, model.arms, "arm", where),
        model_positions(trial.overlap(comparison, comparison), model.strata, "stratum"),
    )


def _exact_expected_events(timeline: Timeline) -> Events:
    """Return the expected events at each analysis as exact fractions.

    If an event target sets the date of an analysis, the rounding error is added to the largest
    cell, so that the count equals the target exactly.
    """
    for i in timeline.covered:
        if timeline.events[i, -1] * _PARTS_PER_EVENT < 1:
            raise InfeasibleError(
                f"survival leads one to expect no events of {timeline.hypotheses[i]} by the last "
                "analysis. Check its prevalence and hazards, and the dates."
            )
    parts = np.rint(timeline.model.forecast.events(timeline.dates) * _PARTS_PER_EVENT)
    for cells, rule in zip(parts, timeline.rules, strict=True):
        for simple in simple_rules(rule):
            if "events" not in simple:
                continue
            group = timeline.counted(simple)
            endpoint_cells = cells[group.endpoint]
            shortfall = round(float(simple["events"]) * _PARTS_PER_EVENT) - group.of(endpoint_cells)
            # This rule set the date if the target is missed only by the error of the solved date
            # and by the rounding of each cell.
            if abs(shortfall) <= 1e-11 * group.of(endpoint_cells) + endpoint_cells.size:
                counted = [(a, s) for a in group.arms for s in group.strata]
                endpoint_cells[max(counted, key=endpoint_cells.__getitem__)] += shortfall
    return events_from_array(timeline.model, np.maximum.accumulate(parts, axis=0), _PARTS_PER_EVENT)


def events_from_array(
    model: SurvivalModel, cells: NDArray[Any], parts: int = 1, endpoints: Sequence[str] = ()
) -> Events:
    """Convert an array (analysis, endpoint, arm, stratum) to a trial's table of exact events.

    The array holds whole numbers, in units of 1 / `parts` of an event. Its `endpoints` are the
    model's unless others are named.
    """
    return {
        ((endpoints or model.endpoints)[e], model.arms[a], model.strata[s]): tuple(
            sympy.Rational(int(n), parts) for n in cells[:, e, a, s]
        )
        for e, a, s in np.ndindex(cells.shape[1:])
    }


def _placeholder_events(model: SurvivalModel) -> Events:
    """Return a placeholder symbol for each count, for a model that still has free symbols."""
    analyses = range(1, len(model.analyses) + 1)
    return {
        (e, a, s): tuple(sympy.Symbol(f"d[{e}, {a}, {s}, {k}]", positive=True) for k in analyses)
        for e in model.endpoints
        for a in model.arms
        for s in model.strata
    }
