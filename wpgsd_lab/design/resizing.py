"""Copies of a design at another size, for sample size searches.

A survival model is resized by one of `RESIZINGS`, and any other design by multiplying its counts. A
drift in `effects` or in a futility rule refers to the planned counts, so it is rescaled too.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import sympy

from wpgsd_lab.design.counts import by_label
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.futility_rules import FutilityRule
from wpgsd_lab.design.scales import DRIFT
from wpgsd_lab.design.survival.expected_events import enrolment_periods
from wpgsd_lab.design.survival.model import SurvivalModel
from wpgsd_lab.design.survival.survival_keys import AnalysisRule, enrols_by_stratum, rewritten
from wpgsd_lab.design.survival.timeline import Timeline
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.warning_log import collecting

_Table: TypeAlias = Mapping[str, Any]
_DIGITS = 12  # significant digits of a factor; more would only lengthen the exact counts
_SAME_GROWTH = 1e-8  # relative tolerance, since a survival model's expected events are rounded


def _with_enrolment(model: SurvivalModel, change: Callable[[_Table], _Table]) -> SurvivalModel:
    """Apply `change` to each enrolment table, and scale event targets with the patients."""
    enrolment = model.to_dict(exact=True)["enrolment"]
    if enrols_by_stratum(enrolment):
        changed = model.replace(
            enrolment={name: change(table) for name, table in enrolment.items()}
        )
    else:
        changed = model.replace(enrolment=change(enrolment))
    growth = changed.patients / model.patients
    return changed.replace(analyses=_with_targets(model.analyses, lambda rule: growth))


def _with_targets(
    rules: tuple[AnalysisRule, ...], growth: Callable[[AnalysisRule], float]
) -> list[AnalysisRule]:
    """Return the analysis rules with each event target multiplied by `growth(rule)`."""

    def scaled(rule: AnalysisRule) -> AnalysisRule:
        return (
            {**rule, "events": float(rule["events"]) * growth(rule)} if "events" in rule else rule
        )

    return [rewritten(rule, scaled) for rule in rules]


def more_patients(timeline: Timeline, factor: float) -> SurvivalModel:
    """Return the model with its enrolment rates multiplied, and the analysis dates unchanged."""

    def faster(table: _Table) -> _Table:
        limit = {"patients": float(table["patients"]) * factor} if "patients" in table else {}
        return {**table, "rates": [float(rate) * factor for rate in table["rates"]], **limit}

    return _with_enrolment(timeline.model, faster)


def _longer_enrolment(timeline: Timeline, factor: float) -> SurvivalModel:
    """Return the model with enrolment cut short, or continued at its last rate, by `factor`."""

    def longer(table: _Table) -> _Table:
        edges, rates = enrolment_periods(table)
        end = edges[-1] * factor
        starts = edges[:-1][edges[:-1] < end]
        return {"durations": np.diff(starts, append=end), "rates": rates[: len(starts)]}

    return _with_enrolment(timeline.model, longer)


def _longer_study(timeline: Timeline, factor: float) -> SurvivalModel:
    """Return the model with the date of the last analysis multiplied by `factor`.

    Each event target stays the same fraction of the events expected at the last analysis. A least
    time after the previous analysis is kept, unless it is all that times the last one.
    """
    model, before = timeline.model, timeline.dates[-1]

    def growth(rule: AnalysisRule) -> float:
        group = timeline.counted(rule)
        return model.forecast.count(group, before * factor) / model.forecast.count(group, before)

    *interims, last = _with_targets(model.analyses, growth)
    follow_up = before * factor - model.forecast.enrolment.end
    gaps = [rule for rule in last.get("latest", ()) if "after_previous" in rule]
    if "after_previous" in last:
        previous = dataclasses.replace(
            timeline, model=model.replace(analyses=[*interims, {"date": before * factor}])
        )
        last = {"after_previous": before * factor - previous.dates[-2]}
    elif "events" not in last:
        last = {"follow_up": follow_up} if "follow_up" in last else {"date": before * factor}
        last = {"latest": [last, *gaps]} if gaps else last
    return model.replace(analyses=[*interims, last])


RESIZINGS: Mapping[str, Callable[[Timeline, float], SurvivalModel]] = {
    "patients": more_patients,
    "enrolment_duration": _longer_enrolment,
    "study_duration": _longer_study,
}


def with_scaled_counts(design: Design, factor: float) -> Design:
    """Return a design that has counts or a trial, with all its counts multiplied by `factor`."""
    exact = sympy.Rational(f"{factor:.{_DIGITS}g}")
    changes: dict[str, Any]
    if design.trial:
        trial = design.trial.keys()
        changes = {"trial": trial | {"events": _multiplied(trial["events"], exact)}}
        changes |= _typed_counts(design, exact)
    else:
        counts = by_label(design.plan.information.counts, design.hypotheses)
        changes = {"counts": _multiplied(counts, exact)}
        counted = design.observed.counted
        if counted and counted.comparisons:  # only this record gives the arms and their allocation
            changes["counted"] = counted.keys()
    with collecting():  # the design's cautions were given when it was made
        return _with_grown_drifts(design.replace(**changes), design)


def with_survival_model(design: Design, model: SurvivalModel) -> Design:
    """Return a survival design with a model of another size.

    Any counts that stand beside the model grow in proportion to its patients.
    """
    assert design.survival is not None
    growth = sympy.Rational(f"{model.patients / design.survival.patients:.{_DIGITS}g}")
    changes, trial = _typed_counts(design, growth), design.plan.information.keys()["trial"]
    if trial and trial.get("events"):
        changes["trial"] = {**trial, "events": _multiplied(trial["events"], growth)}
    resized = design.replace(survival=model, **changes)
    return _with_grown_drifts(resized, design)


def _typed_counts(design: Design, factor: sympy.Expr) -> dict[str, Any]:
    """Return the key `counts` multiplied by `factor`, if it stands beside a trial or a model."""
    typed = design.plan.information.typed
    return {"counts": _multiplied(by_label(typed, design.hypotheses), factor)} if typed else {}


def _multiplied(counts: Any, factor: sympy.Expr) -> Any:
    """Multiply every count in nested tables of lists by `factor`."""
    if isinstance(counts, Mapping):
        return {key: _multiplied(value, factor) for key, value in counts.items()}
    return [count * factor for count in counts]


def _with_grown_drifts(resized: Design, before: Design) -> Design:
    """Return the resized design with each drift that it states rescaled to the new counts."""
    growth, has_data = np.ones(before.information.shape), before.information > 0
    np.divide(resized.information, before.information, out=growth, where=has_data)
    uniform = np.ptp(growth[has_data]) <= _SAME_GROWTH * growth[has_data].max()
    changes = _grown_effects(resized, growth) | _grown_futility(resized, growth, uniform)
    with collecting():  # the cautions were given when the design was made
        return resized.replace(**changes) if changes else resized


def _grown_drift(drift: sympy.Expr, growth: float) -> sympy.Expr:
    return sympy.Rational(f"{float(drift) * math.sqrt(growth):.{_DIGITS}g}")


def _grown_effects(resized: Design, growth: Floats) -> dict[str, Any]:
    """Return the key `effects` with its drifts rescaled, if it has any."""
    plan, grown = resized.plan.information, {}
    for i, stated in plan.stated.effects.items():
        if stated.scale == DRIFT.key:
            drifts = stated.by_analysis(plan.tested_at[i])
            values = {k: _grown_drift(drift, growth[i, k]) for k, drift in drifts.items()}
            listed = tuple(map(values.get, range(max(values) + 1)))
            effect = listed if isinstance(stated.effect, tuple) else values[max(values)]
            grown[i] = dataclasses.replace(stated, effect=effect)
    changed = dataclasses.replace(plan.stated, effects={**plan.stated.effects, **grown})
    return {"effects": changed.keys(plan.hypotheses)["effects"]} if grown else {}


def _grown_futility(resized: Design, growth: Floats, uniform: bool) -> dict[str, Any]:
    """Return the key `futility` with its drifts rescaled, if it has any.

    A rule for all hypotheses becomes a rule for each unless their growth is `uniform`.
    """
    futility = resized.plan.futility
    if futility is None or all(rule.effect_key != DRIFT.key for rule in futility.rules.values()):
        return {}
    tables = {}
    for name, rule in futility.rules.items():
        i = resized.hypotheses.index(name)
        last = resized.plan.information.tested_at[i][-1]
        grown = _grown(rule, growth[i], last)
        if futility.for_all and uniform:
            tables = grown.keys()
            break
        tables[name] = _through(grown, last).keys()
    return {"futility": tables}


def _grown(rule: FutilityRule, growth: Floats, last: int) -> FutilityRule:
    """Return the rule with its drift, if any, multiplied by the square root of `growth`."""
    if rule.effect_key != DRIFT.key or rule.effect is None:
        return rule
    if isinstance(rule.effect, tuple):
        drifts = tuple(_grown_drift(drift, growth[k]) for k, drift in enumerate(rule.effect))
        return dataclasses.replace(rule, effect=drifts)
    return dataclasses.replace(rule, effect=_grown_drift(rule.effect, growth[last]))


def _through(rule: FutilityRule, last: int) -> FutilityRule:
    """Return the rule without the looks that come after the hypothesis's `last` test.

    Only a rule for all hypotheses may name such looks. Conditional power also has no look at the
    last test itself.
    """
    if rule.at is None:
        return rule
    end = last - 1 if rule.kind == "conditional_power" else last
    at = tuple(k for k in rule.at if k <= end)
    threshold = rule.threshold[: len(at)] if isinstance(rule.threshold, tuple) else rule.threshold
    return dataclasses.replace(rule, at=at, threshold=threshold)
