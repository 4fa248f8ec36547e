"""A survival model's assumptions in a protocol's words.

A model does not name its unit of time, so neither do these sentences.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from wpgsd_lab.design.survival.model import SurvivalModel
from wpgsd_lab.design.survival.survival_keys import (
    STATES,
    AnalysisRule,
    enrols_by_stratum,
    simple_rules,
)
from wpgsd_lab.design.wording import in_turn, listed, number, percent, ratio, sentence

_HAZARD_WORDS = {"median": "median time to an event", "hazard": "hazard"}


def _enrolment(keys: Mapping[str, Any]) -> str:
    """Return a clause on one table of enrolment."""
    periods = [f"at {number(rate)}" for rate in keys["rates"]]
    periods[0] += " per unit of time"
    for m, duration in enumerate(keys["durations"]):
        periods[m] += f" for {number(duration)} {'unit' if duration == 1 else 'units'}"
    if "patients" in keys:
        periods[-1] += f" until {number(keys['patients'])} have entered"
    return f"patients enrol {in_turn(periods)}"


def allocation_in_words(allocation: Mapping[str, Any]) -> str:
    """Return sentences on the arms' sizes, which may be given by stratum."""
    if not any(isinstance(sizes, Mapping) for sizes in allocation.values()):
        return f"Patients are allocated to {ratio(allocation)}."
    parts = [
        f"In stratum {stratum}, patients are allocated to {ratio(sizes)}."
        for stratum, sizes in allocation.items()
    ]
    if len({frozenset(sizes) for sizes in allocation.values()}) > 1:
        parts.append("A comparison uses only the strata in which both of its sides are open.")
    return " ".join(parts)


def _by_period(value: Any, knots: Sequence[Any]) -> str:
    """Return a number, or a list by period, like "1 until time 3 after entry, and then 0.6"."""
    if not isinstance(value, list | tuple):
        return number(value)
    periods = [f"{number(v)} until time {number(t)}" for v, t in zip(value, knots, strict=False)]
    if periods:
        periods[0] += " after entry"
    return in_turn([*periods, number(value[-1])])


def _cases(
    value: Any, knots: Any, arms: Sequence[str], where: tuple[str, ...] = ()
) -> Iterator[tuple[str, str]]:
    """Yield each arm and stratum for which a value is stated, with the value in words."""
    if isinstance(value, list | tuple) and isinstance(knots, Mapping):
        value = dict.fromkeys(knots, value)  # the same values, over each stratum's own periods
    if not isinstance(value, Mapping):
        yield " of ".join(sorted(where)), _by_period(value, knots)
        return
    for name, inner in value.items():
        if name in arms:
            yield from _cases(inner, knots, arms, (*where, f"arm {name}"))
        else:
            own = knots[name] if isinstance(knots, Mapping) else knots
            yield from _cases(inner, own, arms, (*where, f"stratum {name}"))


def _stated(subject: str, value: Any, knots: Any, arms: Sequence[str]) -> str:
    """Return sentences that give the value of `subject` in each arm, stratum and period."""
    cases = list(_cases(value, knots, arms))
    if not cases[0][0]:
        return sentence(f"{subject} is {cases[0][1]}")
    if knots and any(" until " in text for _, text in cases):
        return " ".join(f"In {where}, {subject} is {text}." for where, text in cases)
    return sentence(f"{subject} is {listed(f'{text} in {where}' for where, text in cases)}")


def _hazards(keys: Mapping[str, Any], knots: Any, arms: Sequence[str], when: str) -> Iterator[str]:
    """Yield sentences on a hazard or median, and on the hazard ratios that go with it."""
    key = "median" if "median" in keys else "hazard"
    ratios = keys.get("hazard_ratio", {})
    whose = "the control's" if ratios else "the"
    yield _stated(f"{whose} {_HAZARD_WORDS[key]}{when}", keys[key], knots, arms)
    for arm, value in ratios.items():
        yield _stated(f"the hazard ratio of arm {arm}{when}", value, knots, arms)


def _endpoint(keys: Mapping[str, Any], arms: Sequence[str]) -> Iterator[str]:
    knots = keys.get("knots", ())
    for state in [state for state in STATES if state in keys] or [""]:
        when = f" {state.replace('_', ' ')}".rstrip()
        yield from _hazards(keys.get(state, keys), knots, arms, when)
    if "dropout" in keys:
        yield _stated("the hazard of dropout", keys["dropout"], knots, arms)
    else:
        yield "No patient drops out."


def _condition(rule: AnalysisRule) -> str:
    """Return the clause that is true once a rule is met."""
    for kind, word in (("latest", "and"), ("earliest", "or")):
        if kind in rule:
            parts = [
                f"({_condition(part)})" if len([*simple_rules(part)]) > 1 else _condition(part)
                for part in rule[kind]
            ]
            return listed(parts, word)
    whose = f" of {rule['hypothesis']}" if "hypothesis" in rule else ""
    if "endpoint" in rule:
        whose = f" of {rule['endpoint']} in all patients"
    if "events" in rule:
        return f"{number(rule['events'])} events{whose} have occurred"
    if "fraction" in rule:
        return f"{percent(rule['fraction'])} of the final events{whose} have occurred"
    if "follow_up" in rule:
        if rule["follow_up"] == 0:
            return "the last patient has entered"
        return f"the last patient has been followed for {_time(rule['follow_up'])}"
    if "after_previous" in rule:
        return f"the previous analysis is {_time(rule['after_previous'])} in the past"
    return f"the trial has run for {_time(rule['date'])}"


def _time(length: Any) -> str:
    return f"{number(length)} {'unit' if length == 1 else 'units'} of time"


def _timing(rule: AnalysisRule) -> str:
    which = {"latest": ", whichever is later", "earliest": ", whichever is sooner"}
    ending = next((text for kind, text in which.items() if len(rule.get(kind, ())) > 1), "")
    return f"It is held once {_condition(rule)}{ending}."


def model_in_words(model: SurvivalModel, analyses: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield the topic and the sentences of each of a model's assumptions."""
    keys = model.to_dict(exact=True)
    if enrols_by_stratum(keys["enrolment"]):
        parts = [f"In stratum {s}, {_enrolment(table)}." for s, table in keys["enrolment"].items()]
        yield "enrolment", " ".join(parts)
    else:
        yield "enrolment", sentence(_enrolment(keys["enrolment"]))
    yield "allocation", allocation_in_words(keys["allocation"])
    if "strata" in keys:
        shares = (f"{percent(share)} in {name}" for name, share in keys["strata"].items())
        yield "strata", f"The shares of patients are {listed(shares)}."
    for name, endpoint in keys["endpoints"].items():
        yield f"endpoint {name}", " ".join(_endpoint(endpoint, model.arms))
    if "illness_death" in keys:
        first, death = keys["illness_death"]
        linked = f"A patient progresses or dies first, so every event of {death} is one of {first}."
        yield f"{first} and {death}", linked
    for name, rule in zip(analyses, model.analyses, strict=True):
        yield f"analysis {name}", _timing(rule)
