"""The rules that time an analysis. The same rules date the plan and each simulated trial."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wpgsd_lab.design.schema import Key, checked_keys
from wpgsd_lab.design.survival.values import read_number
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.numeric.arrays import Floats

AnalysisRule: TypeAlias = Mapping[str, Any]

_KINDS = {
    "date": Key(Any, "the time since enrolment began"),
    "events": Key(Any, "a number of events"),
    "fraction": Key(Any, "a fraction of the events at the last analysis"),
    "follow_up": Key(Any, "the time since the last patient entered"),
    "latest": Key(list[Any], "a list of rules, all of which must be met"),
    "earliest": Key(list[Any], "a list of rules, one of which must be met"),
}
_WHOSE = {
    "hypothesis": Key(str, "the name of the hypothesis whose events count"),
    "endpoint": Key(str, "the name of an endpoint whose events count, in all patients"),
}
_COMBINED = {"latest": np.maximum, "earliest": np.minimum}
_DEEPEST = 8  # of rules within rules; protocols need two


class Calendar(NamedTuple):
    """What a rule needs to know of a trial, or of many at once."""

    last_entry: Floats
    date_of: Callable[[AnalysisRule], Floats]  # for a rule of `events`


def read_rule(given: Any, where: str, symbols: Sequence[str], depth: int = 0) -> dict[str, Any]:
    """Return a checked rule with exact numbers."""
    rule = checked_keys(given, _KINDS | _WHOSE, where)
    kinds = [kind for kind in _KINDS if kind in rule]
    if len(kinds) != 1:
        raise InputError(
            f"{where} needs exactly one of {', '.join(_KINDS)}. Combine several like "
            "{ latest = [{ events = 300 }, { follow_up = 12 }] }."
        )
    (kind,) = kinds
    whose = [key for key in _WHOSE if key in rule]
    if whose and kind not in ("events", "fraction"):
        raise InputError(f"{where} has {whose[0]}, which only events or fraction takes. Drop it.")
    if len(whose) > 1:
        raise InputError(f"{where} has both hypothesis and endpoint. Keep one of them.")
    if kind in _COMBINED:
        if not rule[kind] or depth == _DEEPEST:
            raise InputError(f"{kind} in {where} must list some rules, at most {_DEEPEST} deep.")
        return {kind: [read_rule(part, where, symbols, depth + 1) for part in rule[kind]]}
    value = read_number(rule[kind], f"{kind} in {where}", symbols, positive=kind != "follow_up")
    if kind == "fraction" and value.is_number and value >= 1:
        raise InfeasibleError(f"fraction in {where} is {float(value):g}. Give one below 1.")
    return rule | {kind: value}


def simple_rules(rule: AnalysisRule) -> Iterator[AnalysisRule]:
    """Yield the rules inside any `latest` and `earliest`."""
    parts = rule.get("latest", rule.get("earliest"))
    if parts is None:
        yield rule
    for part in parts or ():
        yield from simple_rules(part)


def rewritten(rule: AnalysisRule, change: Callable[[AnalysisRule], AnalysisRule]) -> AnalysisRule:
    """Return the rule with `change` applied to each simple rule in it."""
    for kind in _COMBINED:
        if kind in rule:
            return {kind: [rewritten(part, change) for part in rule[kind]]}
    return change(rule)


def date_by(rule: AnalysisRule, calendar: Calendar) -> Floats:
    """Return when a rule without `fraction` is met; infinity if it never is."""
    for kind, combine in _COMBINED.items():
        if kind in rule:
            return functools.reduce(combine, [date_by(part, calendar) for part in rule[kind]])
    if "date" in rule:
        return np.full_like(calendar.last_entry, float(rule["date"]))
    if "follow_up" in rule:
        return calendar.last_entry + float(rule["follow_up"])
    return calendar.date_of(rule)
