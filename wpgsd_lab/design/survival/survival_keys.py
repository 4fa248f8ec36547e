"""Reading and checking the table `survival` of a design, with exact numbers.

The tables of keys come first. Then come the reader of values that vary by arm, stratum and period,
the rules that time the analyses, and `read_survival` with its steps.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy

from wpgsd_lab.design.schema import Key, checked_keys
from wpgsd_lab.design.trial import EVERYONE
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.numeric.arrays import Floats

AnalysisRule: TypeAlias = Mapping[str, Any]
_KINDS = {
    "date": Key(Any, "the time since enrolment began"),
    "events": Key(Any, "a number of events"),
    "fraction": Key(Any, "a fraction of the events at the last analysis"),
    "follow_up": Key(Any, "the time since the last patient entered"),
    "after_previous": Key(Any, "the time since the analysis before"),
    "latest": Key(list[Any], "a list of rules, all of which must be met"),
    "earliest": Key(list[Any], "a list of rules, one of which must be met"),
}
_WHOSE = {
    "hypothesis": Key(str, "the name of the hypothesis whose events count"),
    "endpoint": Key(str, "the name of an endpoint whose events count, in all patients"),
}
_COMBINED = {"latest": np.maximum, "earliest": np.minimum}
_DEEPEST = 8  # the deepest nesting of rules that is accepted; protocols need two levels
# The most strata, and the most entries in one list of knots or of periods of enrolment.
_MOST_STRATA, _MOST_PERIODS = 1_000, 10_000
STATES = ("before_progression", "after_progression")
_Table = dict[str, Any]
_KEYS = {
    "symbols": Key(list[str], "a list of names"),
    "enrolment": Key(_Table, "a table like { durations = [6, 12], rates = [20, 40] }", True),
    "allocation": Key(_Table, "a table by arm, like { C = 1, E = 2 }, or one by stratum", True),
    "strata": Key(_Table, "a table of prevalences, like { positive = 0.4, negative = 0.6 }"),
    "illness_death": Key(list[str], 'the names of two endpoints, like ["PFS", "OS"]'),
    "analyses": Key(list[Any], "a list of rules, like [{ events = 200 }, { date = 36 }]"),
    "endpoints": Key(dict[str, _Table], "a table for each endpoint, with its hazards", True),
}
_ENROLMENT_KEYS = {
    "durations": Key(list[Any], "a list with the length of each period"),
    "rates": Key(list[Any], "a list with the patients per unit of time in each period", True),
    "patients": Key(Any, "the number at which enrolment stops"),
}
_VALUE = "a number, a list by period, or a table of these by arm or stratum"
_HAZARD_KEYS = {
    "hazard": Key(Any, _VALUE),
    "median": Key(Any, _VALUE),
    "hazard_ratio": Key(_Table, "a table by arm, like { E = 0.7 }"),
}
_ENDPOINT_KEYS = {
    "knots": Key(
        list[Any] | dict[str, list[Any]], "a list of times since entry, or one by stratum"
    ),
    **_HAZARD_KEYS,
    **dict.fromkeys(STATES, Key(_Table, "a table with hazard and hazard_ratio")),
    "dropout": Key(Any, _VALUE),
}


def _read_amount(given: Any, where: str, symbols: Sequence[str], *, positive: bool) -> sympy.Expr:
    """Return a number that cannot be negative, or that must be above 0 if `positive` is set."""
    value = numbers.read_number(
        given, where, symbols, limits=(0 if positive else -math.inf, math.inf)
    )
    if numbers.is_negative(value) and value.is_number:
        raise InfeasibleError(f"{where} is {float(value):g}. It must be 0 or more.")
    return value


def require_at_most(count: int, most: int, what: str, where: str) -> None:
    """Raise an InputError if a part of the model is too large."""
    if count > most:
        raise InputError(
            f"{where} has {count:,} {what}; the limit is {most:,}. Merge those that are alike."
        )


def _require_all(table: Mapping[str, Any], names: Sequence[str], kind: str, where: str) -> None:
    """Raise an InputError unless the keys of the table are exactly `names`."""
    for name in table:
        if name not in names:
            raise unknown(kind, name, names, where)
    missing = [name for name in names if name not in table]
    if missing:
        raise InputError(f"{where} has no entry for the {kind} {missing[0]!r}. Give one for each.")


def value_for(value: Any, arm: str | None, stratum: str) -> Any:
    """Look up one arm and stratum in a checked value, giving a number or a list by period."""
    while isinstance(value, Mapping):
        value = value[stratum] if stratum in value else value[arm]
    return value


@dataclass(frozen=True)
class ValueReader:
    """A reader of an endpoint's values: numbers, lists by period, or tables by arm or stratum."""

    arms: Sequence[str]
    knots: Mapping[str, Sequence[sympy.Expr]]  # by stratum
    symbols: Sequence[str]

    def read(self, given: Any, where: str, *, positive: bool = False) -> Any:
        """Return the value with exact numbers, and with its tables in the model's order."""
        if isinstance(given, Mapping):
            return self._table(given, where, positive)
        if not isinstance(given, list):
            return _read_amount(given, where, self.symbols, positive=positive)
        for knots in self.knots.values():
            if len(given) != len(knots) + 1:
                raise InputError(
                    f"{where} has {len(given)} entries, but {len(knots)} knots make "
                    f"{len(knots) + 1} periods. Give an entry for each period, or one number."
                )
        return [
            _read_amount(value, f"{where} in period {m}", self.symbols, positive=positive)
            for m, value in enumerate(given, 1)
        ]

    def _table(self, given: Mapping[str, Any], where: str, positive: bool) -> dict[str, Any]:
        """Read a table by arm or by stratum, which must have an entry for each of them."""
        strata = list(self.knots)
        if any(name in self.arms for name in given):
            _require_all(given, self.arms, "arm", where)
            inner = dict.fromkeys(self.arms, ValueReader((), self.knots, self.symbols))
        elif given and not any(name in strata for name in given):
            kind = "arm or stratum" if self.arms else "stratum"
            raise unknown(kind, next(iter(given)), [*self.arms, *strata], where)
        else:
            _require_all(given, strata, "stratum", where)
            inner = {s: ValueReader(self.arms, {s: self.knots[s]}, self.symbols) for s in strata}
        return {
            name: cells.read(given[name], f"{where}.{name}", positive=positive)
            for name, cells in inner.items()
        }


def _differs_by_arm(value: Any, arms: Sequence[str]) -> bool:
    """Return True if a checked value holds a table by arm, at any depth."""
    return isinstance(value, Mapping) and any(
        name in arms or _differs_by_arm(item, arms) for name, item in value.items()
    )


class Calendar(NamedTuple):
    """The dates that an analysis rule depends on, for one trial or an array of trials."""

    last_entry: Floats
    previous: Floats  # the analysis before
    date_of: Callable[[AnalysisRule], Floats]  # for a rule of `events`


def _read_rule(given: Any, where: str, symbols: Sequence[str], depth: int = 0) -> dict[str, Any]:
    """Read the rule that times an analysis. `depth` counts the rules that enclose this rule."""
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
        return {kind: [_read_rule(part, where, symbols, depth + 1) for part in rule[kind]]}
    value = _read_amount(rule[kind], f"{kind} in {where}", symbols, positive=kind != "follow_up")
    if kind == "fraction" and value.is_number and value >= 1:
        raise InfeasibleError(f"fraction in {where} is {float(value):g}. Give one below 1.")
    return rule | {kind: value}


def simple_rules(rule: AnalysisRule) -> Iterator[AnalysisRule]:
    """Yield the rules inside any nesting of `latest` and `earliest`, or else the rule itself."""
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
    if "after_previous" in rule:
        return calendar.previous + float(rule["after_previous"])
    return calendar.date_of(rule)


def has_kind(rule: AnalysisRule, kind: str) -> bool:
    """Return True if a rule is of this kind, or holds one that is."""
    return any(kind in simple for simple in simple_rules(rule))


def enrols_by_stratum(enrolment: Mapping[str, Any]) -> bool:
    """Return True if the enrolment is given as a separate table for each stratum."""
    return bool(enrolment) and all(isinstance(item, Mapping) for item in enrolment.values())


def strata_of(keys: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the names of the strata."""
    if enrols_by_stratum(keys["enrolment"]):
        return tuple(keys["enrolment"])
    return tuple(keys.get("strata", [EVERYONE]))


def _allocates_by_stratum(allocation: Mapping[str, Any]) -> bool:
    tables = [isinstance(entry, Mapping) for entry in allocation.values()]
    if any(tables) and not all(tables):
        raise InputError(
            "survival.allocation mixes sizes and tables. Give it by arm, or by stratum and arm."
        )
    return any(tables)


def allocations_of(keys: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """Return each stratum's table of the arms' sizes. It may leave out an arm that is not open."""
    allocation = keys["allocation"]
    if _allocates_by_stratum(allocation):
        return dict(allocation)
    return dict.fromkeys(strata_of(keys), allocation)


def arms_of(keys: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the names of the arms, in the order in which the allocation first gives them."""
    allocation = keys["allocation"]
    tables = allocation.values() if _allocates_by_stratum(allocation) else [allocation]
    return tuple(dict.fromkeys(arm for sizes in tables for arm in sizes))


def read_survival(given: Any, symbols: Sequence[str] = ()) -> dict[str, Any]:
    """Check the table `survival`, and return its keys in a fixed order with exact numbers.

    Numbers given as text may use `symbols`, and any names under the table's key `symbols`.
    """
    keys = checked_keys(given, _KEYS, "survival")
    symbols = (*symbols, *keys.pop("symbols", ()))
    strata = strata_of(keys)
    require_at_most(len(strata), _MOST_STRATA, "strata", "survival")
    if _allocates_by_stratum(keys["allocation"]):
        _require_all(keys["allocation"], strata, "stratum", "survival.allocation")
        keys["allocation"] = {stratum: keys["allocation"][stratum] for stratum in strata}
    arms = arms_of(keys)
    _check_names(arms, strata, tuple(keys["endpoints"]))
    keys["allocation"] = _read_allocation(keys["allocation"], arms, symbols)
    if enrols_by_stratum(keys["enrolment"]):
        if "strata" in keys:
            raise InputError(
                "survival.enrolment is given by stratum, which sets the prevalences. Remove "
                "survival.strata, or give one enrolment for all strata together."
            )
        keys["enrolment"] = {
            name: _read_enrolment(table, f"survival.enrolment.{name}", symbols)
            for name, table in keys["enrolment"].items()
        }
    else:
        keys["enrolment"] = _read_enrolment(keys["enrolment"], "survival.enrolment", symbols)
    if "strata" in keys:
        keys["strata"] = _read_prevalences(keys["strata"], symbols)
    keys["endpoints"] = {
        name: _read_endpoint(table, f"survival.endpoints.{name}", arms, strata, symbols)
        for name, table in keys["endpoints"].items()
    }
    _check_illness_death(keys.get("illness_death"), keys["endpoints"])
    if "analyses" in keys:
        keys["analyses"] = _read_analyses(keys["analyses"], symbols)
    return keys


def _check_names(arms: Sequence[str], strata: Sequence[str], endpoints: Sequence[str]) -> None:
    """Check that the names of arms, strata and endpoints cannot be confused in a table."""
    for key, names in (("allocation", arms), ("strata", strata), ("endpoints", endpoints)):
        if not names:
            raise InputError(f"survival.{key} is empty. Give {_KEYS[key].described}.")
        for name in names:
            if not name or name != name.strip() or "&" in name:
                raise InputError(
                    f"The name {name!r} in survival.{key} cannot be used. Give text without '&', "
                    "and without a space at either end."
                )
    if EVERYONE in strata and len(strata) > 1:
        raise InputError(f"{EVERYONE!r} stands for all strata together. Rename that stratum.")
    for name in arms:
        if name in strata:
            raise InputError(f"{name!r} names both an arm and a stratum. Rename one of them.")


def _read_allocation(
    given: Mapping[str, Any], arms: Sequence[str], symbols: Sequence[str]
) -> dict[str, Any]:
    """Read the arms' sizes, overall or by stratum. Within a stratum, an arm may have the size 0."""

    def sizes(table: Mapping[str, Any], where: str, positive: bool) -> dict[str, sympy.Expr]:
        return {
            arm: _read_amount(size, f"{where}.{arm}", symbols, positive=positive)
            for arm, size in table.items()
        }

    where = "survival.allocation"
    if not _allocates_by_stratum(given):
        return sizes(given, where, True)
    read = {stratum: sizes(table, f"{where}.{stratum}", False) for stratum, table in given.items()}
    for stratum, table in read.items():
        if all(size == 0 for size in table.values()):
            raise InfeasibleError(f"{where}.{stratum} has no open arm. Give one a size above 0.")
    for arm in arms:
        if all(table.get(arm, 0) == 0 for table in read.values()):
            raise InfeasibleError(f"{where} gives the arm {arm!r} no patients in any stratum.")
    return read


def _read_enrolment(given: Any, where: str, symbols: Sequence[str]) -> dict[str, Any]:
    """Read the durations and rates of an enrolment, and any total number of patients."""
    keys = checked_keys(given, _ENROLMENT_KEYS, where)
    periods = max(len(keys["rates"]), len(keys.get("durations", [])))
    require_at_most(periods, _MOST_PERIODS, "periods", where)
    read: dict[str, Any] = {
        key: [
            _read_amount(value, f"{where}.{key} in period {m}", symbols, positive=False)
            for m, value in enumerate(keys.get(key, []), 1)
        ]
        for key in ("durations", "rates")
    }
    durations, rates = read["durations"], read["rates"]
    if not rates or len(durations) != len(rates) - ("patients" in keys):
        raise InputError(
            f"{where} has {len(durations)} durations and {len(rates)} rates. Give a duration for "
            "each rate; or give patients in place of the last duration, and the last rate goes on "
            "until they have entered."
        )
    if "patients" in keys:
        read["patients"] = _read_amount(
            keys["patients"], f"{where}.patients", symbols, positive=True
        )
        if rates[-1] == 0:
            raise InfeasibleError(f"The last rate in {where} is 0. With patients, it must be more.")
    elif all(rate * duration == 0 for rate, duration in zip(rates, durations, strict=True)):
        raise InfeasibleError(f"{where} enrols no patient. Give a rate and a duration above 0.")
    return read


def _read_prevalences(given: Mapping[str, Any], symbols: Sequence[str]) -> dict[str, sympy.Expr]:
    """Read the prevalence of each stratum, and check that the prevalences sum to 1."""
    prevalences = {
        name: _read_amount(value, f"survival.strata.{name}", symbols, positive=False)
        for name, value in given.items()
    }
    total = sum(prevalences.values(), sympy.S.Zero)
    if total.is_number and abs(float(total) - 1) > 1e-12:
        raise InfeasibleError(
            f"The prevalences in survival.strata sum to {float(total):.12g}. Strata share no "
            "patient and leave none out, so make them sum to 1."
        )
    return prevalences


def _read_knots(given: Sequence[Any], where: str, symbols: Sequence[str]) -> list[sympy.Expr]:
    """Read the times since entry at which hazards change, and check that they do not fall."""
    require_at_most(len(given), _MOST_PERIODS, "knots", where)
    knots = [_read_amount(knot, f"A knot in {where}", symbols, positive=False) for knot in given]
    for before, knot in itertools.pairwise(knots):
        if (knot - before).is_number and knot - before < 0:
            raise InfeasibleError(
                f"{where} falls from {before} to {knot}. Knots are the times since entry at which "
                "hazards change, and not durations: list them in rising order."
            )
    return knots


def _read_endpoint(
    given: Any, where: str, arms: Sequence[str], strata: Sequence[str], symbols: Sequence[str]
) -> dict[str, Any]:
    """Read an endpoint's knots, dropout, and either one hazard or a hazard for each state."""
    keys = checked_keys(given, _ENDPOINT_KEYS, where)
    knots = keys.get("knots", [])
    if isinstance(knots, Mapping):
        _require_all(knots, strata, "stratum", f"{where}.knots")
        knots = {s: _read_knots(knots[s], f"{where}.knots.{s}", symbols) for s in strata}
        cells = ValueReader(arms, knots, symbols)
    else:
        knots = _read_knots(knots, f"{where}.knots", symbols)
        cells = ValueReader(arms, dict.fromkeys(strata, knots), symbols)
    endpoint: dict[str, Any] = {"knots": knots} if knots else {}
    hazard_keys = {key: keys[key] for key in _HAZARD_KEYS if key in keys}
    if not any(state in keys for state in STATES):
        endpoint |= _read_hazard(hazard_keys, where, cells)
    elif hazard_keys or not all(state in keys for state in STATES):
        raise InputError(
            f"{where} needs either a hazard of its own, or both of {' and '.join(STATES)}."
        )
    else:
        endpoint |= {
            state: _read_hazard(keys[state], f"{where}.{state}", cells) for state in STATES
        }
    if "dropout" in keys:
        endpoint["dropout"] = cells.read(keys["dropout"], f"{where}.dropout")
    return endpoint


def _read_hazard(given: Any, where: str, cells: ValueReader) -> dict[str, Any]:
    """Read a hazard or median, either for each arm or for the control with hazard ratios."""
    keys = checked_keys(given, _HAZARD_KEYS, where)
    if ("hazard" in keys) == ("median" in keys):
        raise InputError(f"{where} needs exactly one of hazard and median, for the control arm.")
    key = "hazard" if "hazard" in keys else "median"
    read = {key: cells.read(keys[key], f"{where}.{key}", positive=key == "median")}
    ratios = keys.get("hazard_ratio", {})
    if _differs_by_arm(read[key], cells.arms):
        if ratios:
            raise InputError(f"{where} gives each arm's {key}, so remove its hazard_ratio.")
        return read
    for arm in ratios:
        if arm not in cells.arms:
            raise unknown("arm", arm, cells.arms, f"{where}.hazard_ratio")
    missing = [arm for arm in cells.arms if arm not in ratios]
    if len(missing) > 1:
        raise InputError(
            f"{where}.hazard_ratio has no entry for {' or '.join(missing)}. Give one for each arm "
            "but the control, with 1 for no effect."
        )
    within_arm = ValueReader((), cells.knots, cells.symbols)
    read["hazard_ratio"] = {
        arm: within_arm.read(ratios[arm], f"{where}.hazard_ratio.{arm}", positive=True)
        for arm in cells.arms
        if arm in ratios
    }
    return read


def _check_illness_death(names: Sequence[str] | None, endpoints: Mapping[str, Any]) -> None:
    """Check that `illness_death` names two endpoints, and only the second has hazards by state."""
    if names is not None and (len(names) != 2 or names[0] == names[1]):
        raise InputError(f"survival.illness_death must be {_KEYS['illness_death'].described}.")
    for name in names or ():
        if name not in endpoints:
            raise unknown("endpoint", name, endpoints, "survival.illness_death")
    for name, endpoint in endpoints.items():
        if STATES[0] in endpoint and (names is None or name != names[1]):
            raise InputError(
                f"survival.endpoints.{name} has hazards before and after progression. Say which "
                f'endpoint holds progression, like illness_death = ["PFS", "{name}"].'
            )


def _read_analyses(given: Sequence[Any], symbols: Sequence[str]) -> list[dict[str, Any]]:
    """Read the timing rule of each analysis. The last rule must not use `fraction`."""
    if not given:
        raise InputError(f"survival.analyses is empty. Give {_KEYS['analyses'].described}.")
    rules = [
        _read_rule(rule, f"analysis {k} of survival.analyses", symbols)
        for k, rule in enumerate(given, 1)
    ]
    if has_kind(rules[0], "after_previous"):
        raise InputError(
            "The first of survival.analyses has after_previous, but no analysis comes before it. "
            "Time it by date, events or follow_up."
        )
    if has_kind(rules[-1], "fraction"):
        raise InputError(
            "The last of survival.analyses has a fraction, but fractions are of its events. "
            "Time it by date, events or follow_up."
        )
    return rules
