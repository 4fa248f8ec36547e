"""When each hypothesis is tested, and the spending times that a plan states."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import sympy

from wpgsd_lab.design.counts import TestedAt, padded
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.labels import by_hypothesis, position

MOST_ANALYSES = 200
Times: TypeAlias = list[list[sympy.Expr]]  # by hypothesis, then analysis


@dataclass(frozen=True)
class TimesOf:
    """The rule that a hypothesis spends at the spending times of the one at this position."""

    hypothesis: int


# A rule for spending times may also be a list of stated times, "minimum" for the lesser of the
# planned and the observed information fraction, "calendar" for the fraction of the planned
# duration, or None for the observed information fraction.
TimeRule: TypeAlias = tuple[sympy.Expr, ...] | Literal["minimum", "calendar"] | TimesOf | None


def analysis_number(label: object, names: Sequence[str]) -> int | None:
    """Return the analysis, counted from 1, that a number or one of `names` stands for."""
    text = str(label).strip().casefold()
    for k, name in enumerate(names, 1):
        if text == name.strip().casefold():
            return k
    try:
        number = float(text)
    except ValueError:
        return None
    return int(number) if number.is_integer() and number >= 1 else None


def read_tested_at(
    given: Mapping[str, list[int]], names: Sequence[str], analyses: int
) -> tuple[tuple[int, ...], ...]:
    """Return the analyses, from 0, that test each hypothesis. The default is all of them."""
    if not 1 <= analyses <= MOST_ANALYSES:
        raise InputError(f"The design has {analyses} analyses. Give between 1 and {MOST_ANALYSES}.")
    tested_at = [tuple(range(analyses))] * len(names)
    for i, listed in by_hypothesis(given, names, "tested_at").items():
        if (
            not listed
            or len(set(listed)) < len(listed)
            or not all(1 <= k <= analyses for k in listed)
        ):
            raise InputError(
                f"tested_at for {names[i]} is {listed}. List at least one analysis, each once, "
                f"from 1 to {analyses}."
            )
        tested_at[i] = tuple(sorted(k - 1 for k in listed))
    return tuple(tested_at)


def read_analysis_names(given: Sequence[str], analyses: int) -> tuple[str, ...]:
    """Return the analyses' names, if they are distinct and none is another analysis's number."""
    keys = [name.strip().casefold() for name in given]
    numbered = any(key.isdigit() and key != str(k) for k, key in enumerate(keys, 1))
    if len(keys) != analyses or len(set(keys)) != analyses or numbered or not all(keys):
        raise InputError(
            f"analyses is {list(given)}. Give {analyses} different names, like 'IA1' and 'FA'."
        )
    return tuple(given)


def read_rising(values: Sequence[Any], what: str, symbols: Sequence[str]) -> list[sympy.Expr]:
    """Read cumulative values as exact numbers, and check that none is negative or falls."""
    exact = [numbers.exact(v, f"{what} at analysis {k}", symbols) for k, v in enumerate(values, 1)]
    numbers.refuse_epsilon(exact, what)
    for k, (before, now) in enumerate(itertools.pairwise([sympy.S.Zero, *exact]), 1):
        if numbers.is_negative(now - before):
            raise InfeasibleError(
                f"{what} falls at analysis {k}, from {numbers.plain(before)} to "
                f"{numbers.plain(now)}. It is cumulative: give the total so far."
            )
    return exact


def _read_rule(
    given: Any, what: str, names: Sequence[str], needed: int, analyses: int, symbols: Sequence[str]
) -> TimeRule:
    """Read a named rule, or a list of at least `needed` spending times, padded to all analyses."""
    if isinstance(given, str):
        word = given.strip().lower()
        if word in ("minimum", "calendar"):
            return "minimum" if word == "minimum" else "calendar"
        if given.strip() not in map(str.strip, names):
            known = ["minimum", "calendar", *names]
            raise unknown("rule", given, known, f"{what}, which may also be a list of times")
        return TimesOf(position(given, names))
    times = read_rising(given, what, symbols)
    padded(times, needed, analyses, what)
    if numbers.is_negative(2 - times[-1]):
        raise InfeasibleError(
            f"{what} reaches {numbers.plain(times[-1])}. Give fractions, ending near 1."
        )
    # A shared schedule uses the least of its members' times, so the padding must be at least 1.
    done = times[-1] if numbers.is_negative(1 - times[-1]) else sympy.S.One
    return (*times, *[done] * (analyses - len(times)))


def read_spending_time(
    given: Any, names: Sequence[str], tested_at: TestedAt, analyses: int, symbols: Sequence[str]
) -> tuple[TimeRule, ...]:
    """Return each hypothesis's rule for its spending times."""
    if given is None:
        return (None,) * len(names)
    rules: list[TimeRule] = [None] * len(names)
    if isinstance(given, Mapping):
        for i, rule in by_hypothesis(given, names, "spending_time").items():
            what = f"spending_time for {names[i]}"
            rules[i] = _read_rule(rule, what, names, tested_at[i][-1] + 1, analyses, symbols)
    else:
        needed = max(at[-1] for at in tested_at) + 1
        rules = [_read_rule(given, "spending_time", names, needed, analyses, symbols)] * len(names)
    rules = [None if rule == TimesOf(i) else rule for i, rule in enumerate(rules)]
    for name, rule in zip(names, rules, strict=True):
        if isinstance(rule, TimesOf) and isinstance(rules[rule.hypothesis], TimesOf):
            raise InputError(
                f"spending_time for {name} follows {names[rule.hypothesis]}, which itself follows "
                "another hypothesis. Name one that has times of its own."
            )
    return tuple(rules)


def rule_as_key(rule: TimeRule, names: Sequence[str]) -> Any:
    """Return a rule for spending times as a design file has it."""
    return names[rule.hypothesis] if isinstance(rule, TimesOf) else rule
