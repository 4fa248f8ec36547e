"""The ways in which a survival trial can be made larger, each by one factor."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from wpgsd_lab.design.survival.arrays import enrolment_periods
from wpgsd_lab.design.survival.model import SurvivalModel
from wpgsd_lab.design.survival.reading import enrols_by_stratum
from wpgsd_lab.design.survival.rules import AnalysisRule, rewritten
from wpgsd_lab.design.survival.timeline import Timeline

_Table: TypeAlias = Mapping[str, Any]


def _with_enrolment(model: SurvivalModel, change: Callable[[_Table], _Table]) -> SurvivalModel:
    """Change each enrolment, and move the targets of events with the number of patients."""
    given = model.to_dict(exact=True)["enrolment"]
    if enrols_by_stratum(given):
        changed = model.replace(enrolment={name: change(table) for name, table in given.items()})
    else:
        changed = model.replace(enrolment=change(given))
    growth = changed.patients / model.patients
    return changed.replace(analyses=_with_targets(model.analyses, lambda rule: growth))


def _with_targets(
    rules: tuple[AnalysisRule, ...], growth: Callable[[AnalysisRule], float]
) -> list[AnalysisRule]:
    def scaled(rule: AnalysisRule) -> AnalysisRule:
        return (
            {**rule, "events": float(rule["events"]) * growth(rule)} if "events" in rule else rule
        )

    return [rewritten(rule, scaled) for rule in rules]


def more_patients(timeline: Timeline, factor: float) -> SurvivalModel:
    """Multiply the rates of enrolment. The dates of the analyses stay."""

    def faster(table: _Table) -> _Table:
        limit = {"patients": float(table["patients"]) * factor} if "patients" in table else {}
        return {**table, "rates": [float(rate) * factor for rate in table["rates"]], **limit}

    return _with_enrolment(timeline.model, faster)


def longer_enrolment(timeline: Timeline, factor: float) -> SurvivalModel:
    """Multiply the duration of enrolment, which is cut short or goes on at its last rate."""

    def longer(table: _Table) -> _Table:
        edges, rates = enrolment_periods(table)
        end = edges[-1] * factor
        starts = edges[:-1][edges[:-1] < end]
        return {"durations": np.diff(starts, append=end), "rates": rates[: len(starts)]}

    return _with_enrolment(timeline.model, longer)


def longer_study(timeline: Timeline, factor: float) -> SurvivalModel:
    """Multiply the date of the last analysis. Targets of events keep their fractions of it."""
    model, before = timeline.model, timeline.dates[-1]

    def growth(rule: AnalysisRule) -> float:
        group = timeline.counted(rule)
        return model.forecast.count(group, before * factor) / model.forecast.count(group, before)

    *interims, last = _with_targets(model.analyses, growth)
    follow_up = before * factor - model.forecast.enrolment.end
    if "events" not in last:
        last = {"follow_up": follow_up} if "follow_up" in last else {"date": before * factor}
    return model.replace(analyses=[*interims, last])


RESIZINGS: Mapping[str, Callable[[Timeline, float], SurvivalModel]] = {
    "patients": more_patients,
    "enrolment_duration": longer_enrolment,
    "study_duration": longer_study,
}
