"""From the keys of a design to its three parts, reading again only what has changed."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from wpgsd_lab.cautions import caution
from wpgsd_lab.design import matrix
from wpgsd_lab.design.course import Course, join
from wpgsd_lab.design.information import PlannedInformation, read_information
from wpgsd_lab.design.observations import Observations, read_observations
from wpgsd_lab.design.plan import Plan, read_graph, read_plan
from wpgsd_lab.design.schedules import check_schedules
from wpgsd_lab.design.schema import (
    DESIGN_KEYS,
    FORMAT_VERSION,
    builtin,
    check_version,
    checked_keys,
    keys_of,
)
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.exact import labels

_GRAPH = frozenset(keys_of("graph"))
_DATA = frozenset(["hypotheses", *keys_of("information", "observations")])


class Reading(NamedTuple):
    plan: Plan
    observed: Observations
    course: Course


def read_design(
    mapping: Mapping[str, Any], earlier: Reading | None = None, changed: Collection[str] = ()
) -> Reading:
    """Read and check a design's keys. An `earlier` reading lends what is not `changed`."""
    if not isinstance(mapping, Mapping):
        raise InputError(f"A design is a table, with keys from: {', '.join(DESIGN_KEYS)}.")
    same_graph = earlier if _GRAPH.isdisjoint(changed) else None
    same_data = earlier if _DATA.isdisjoint(changed) else None
    lent = (_GRAPH if same_graph else set()) | (_DATA if same_data else set())
    keys = _checked({k: v for k, v in mapping.items() if k not in lent or k == "hypotheses"})
    symbols = tuple(keys.get("symbols", ()))
    graph = same_graph.plan.graph if same_graph else read_graph(keys, symbols)
    if same_data:
        information, observed = same_data.plan.information, same_data.observed
        course = same_data.course
    else:
        information = read_information(keys, graph.hypotheses, symbols)
        observed = read_observations(keys, graph.hypotheses)
        course = join(information, observed)
    reading = Reading(read_plan(keys, graph, information, symbols), observed, course)
    check_schedules(reading.plan, course)
    _give_new_cautions(reading, earlier)
    return reading


def _checked(mapping: Mapping[str, Any]) -> dict[str, Any]:
    if "format_version" in mapping:  # a newer design may have keys that we do not know
        check_version(mapping["format_version"], FORMAT_VERSION, "The design")
    if getattr(mapping.get("correlation"), "ndim", None) and mapping.get("hypotheses") is not None:
        names = labels.hypothesis_names(builtin(mapping["hypotheses"]))
        analyses = builtin(mapping.get("analyses")) or ()
        ordered = matrix.by_labels(mapping["correlation"], names, analyses)
        mapping = {**mapping, "correlation": ordered}
    return checked_keys(mapping, DESIGN_KEYS, "the design")


def _give_new_cautions(reading: Reading, earlier: Reading | None) -> None:
    """Warn of what is doubtful in a design, unless it was so in the one that it was made from."""
    planned = reading.plan.information
    before = earlier.plan.information if earlier else None
    model_before = before.survival.model if before and before.survival else None
    if planned.survival and planned.survival.model != model_before:
        planned.survival.check_normality(float(reading.plan.alpha), planned.tested_at)
    for text in reading.course.cautions:
        if earlier is None or text not in earlier.course.cautions:
            caution(AssumptionWarning(text))
    if before and earlier and earlier.course.held and _loses_a_later_test(before, planned):
        caution(
            AssumptionWarning(
                "tested_at takes a test out of a trial that is under way. If the data had any part "
                "in that, the error rate can exceed alpha: use stopped_after."
            )
        )


def _loses_a_later_test(before: PlannedInformation, now: PlannedInformation) -> bool:
    same_trial = (before.hypotheses, before.analyses) == (now.hypotheses, now.analyses)
    pairs = zip(before.tested_at, now.tested_at, strict=False)
    return same_trial and any(at[-1] < planned[-1] for planned, at in pairs)
