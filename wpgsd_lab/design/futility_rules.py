"""Non-binding futility rules as a design states them, for each hypothesis or for all.

This module reads and checks the rules. `inference/futility_bounds.py` computes their bounds.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy

from wpgsd_lab.design.information import PlannedInformation
from wpgsd_lab.design.scales import DIFFERENCE, HAZARD_RATIO, SCALES, RateScale, Scale
from wpgsd_lab.design.schema import Key, checked_keys
from wpgsd_lab.design.spending import (
    Spending,
    check_at_level,
    is_classical,
    read_spending,
    spending_keys,
)
from wpgsd_lab.design.stated_effects import null_rates
from wpgsd_lab.design.timing import read_rising
from wpgsd_lab.errors import AssumptionWarning, InfeasibleError, InputError, unknown
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.warning_log import caution

EFFECTS = tuple(SCALES)
_ESTIMATED = {key: scale for key, scale in SCALES.items() if scale.counts}  # may be thresholds
_BY_ANALYSIS = Key(Any, "a number, or a list by analysis")
_NUMBER = Key(Any, "a number")
_RULE_KEYS = {
    "z": _BY_ANALYSIS,
    "conditional_power": _BY_ANALYSIS,
    "spending": Key(Any, 'a table like { family = "hsd", gamma = -2 }'),
    "beta": _NUMBER,
    **dict.fromkeys(EFFECTS, _BY_ANALYSIS),
    "at": Key(list[int], "a list of analyses, counted from 1"),
    "spending_time": Key(list[Any], "a list with an entry for each analysis"),
    "level": _NUMBER,
    "under": Key(str, '"design" or "trend"'),
    "null": _NUMBER,
    "allocation": _NUMBER,
    "stops": Key(str | list[str], '"all", "arm" or a list of hypotheses'),
}
# Each kind of rule, with the keys that it may have beside `at` and `stops`. Where there are two,
# the first decides: beside `spending`, a hazard ratio is the effect and not a threshold.
_SCALE_KEYS = ("null", "allocation")
_KINDS = {
    "spending": ("beta", "spending_time", "level", *EFFECTS, *_SCALE_KEYS),
    "conditional_power": ("level", "under", *EFFECTS, *_SCALE_KEYS),
    "z": (),
    **dict.fromkeys(_ESTIMATED, _SCALE_KEYS),
}
_NO_BOUND = {  # the thresholds that no trial can fall to
    "z": -math.inf,
    "conditional_power": 0.0,
    **{key: float(scale.effect(-math.inf, scale.no_effect)) for key, scale in _ESTIMATED.items()},
}
_RANGES = {
    **dict.fromkeys(("conditional_power", "beta", "level"), (0.0, 1.0)),
    "allocation": (0.0, math.inf),
    **{key: scale.limits for key, scale in SCALES.items()},
}
Values: TypeAlias = sympy.Expr | tuple[sympy.Expr, ...]


def own_scale(information: PlannedInformation, i: int) -> Scale | None:
    """Return the scale of the effect that the key `effects` or the survival model gives, if any."""
    stated, survival = information.stated.effects.get(i), information.survival
    is_modelled = survival is not None and survival.covers(i)
    if stated and not (is_modelled and stated.scale == "drift"):
        return SCALES[stated.scale]
    return HAZARD_RATIO if is_modelled else None


@dataclass(frozen=True)
class FutilityRule:
    """When one hypothesis may stop for futility. Analyses are those of the plan, from 0.

    Attributes
    ----------
    kind
        The key that gives the bounds: "z", "conditional_power", "spending", or the key of a scale
        such as "hazard_ratio".
    threshold
        A single threshold for all looks, or a threshold for each analysis in `at`.
        None for beta-spending.
    at
        The analyses that look at futility. None means each interim that tests the hypothesis,
        and for beta-spending its last test too.
    spending, beta, spending_time
        For beta-spending.
    effect_key, effect
        The effect that beta-spending or conditional power assumes, overall or by analysis.
    under
        Without an effect, whether conditional power assumes the "design"'s effect or the "trend".
        None means the design's if the key `effects` gives one.
    level
        The level of the efficacy bounds that beta-spending or conditional power refers to. None
        means the hypothesis's initial level.
    null, allocation
        The null value and the allocation ratio that convert an effect or a threshold to Z.
    stops
        The hypotheses that stop together with this hypothesis: "all", "arm", or their names.
    """

    kind: str
    threshold: Values | None
    at: tuple[int, ...] | None
    spending: Spending | None
    beta: sympy.Expr | None
    spending_time: tuple[sympy.Expr, ...] | None
    effect_key: str | None
    effect: Values | None
    under: str | None
    level: sympy.Expr | None
    null: sympy.Expr | None
    allocation: sympy.Expr | None
    stops: str | tuple[str, ...]

    def takes_the_designs_effect(self, information: PlannedInformation, i: int) -> bool:
        """Return True if the rule assumes the effect in `effects` or in the survival model."""
        if self.effect_key or not own_scale(information, i):
            return False
        if self.kind == "conditional_power":
            return self.under == "design" if self.under else i in information.stated.effects
        return self.kind == "spending"

    def scale(self, information: PlannedInformation, i: int) -> Scale | None:
        """Return the scale of the rule's effect or threshold for hypothesis i, if it has either."""
        if not self.takes_the_designs_effect(information, i):
            return SCALES.get(self.effect_key or self.kind)
        stated = information.stated.effects.get(i)
        return SCALES[stated.scale] if stated else HAZARD_RATIO

    def keys(self) -> dict[str, Any]:
        """Return this rule as a table of a design file, with exact values."""
        implied = isinstance(self.threshold, tuple) and self.at == tuple(range(len(self.threshold)))
        keys = {
            self.kind: spending_keys(self.spending) if self.spending else self.threshold,
            "beta": self.beta,
            **({self.effect_key: self.effect} if self.effect_key else {}),
            "at": None if self.at is None or implied else [k + 1 for k in self.at],
            "spending_time": self.spending_time,
            "under": self.under,
            "level": self.level,
            "null": self.null,
            "allocation": self.allocation,
            "stops": self.stops or None,
        }
        return {key: value for key, value in keys.items() if value is not None}


@dataclass(frozen=True)
class Futility:
    """A plan's futility rules.

    Attributes
    ----------
    rules
        By the name of each hypothesis that has one.
    for_all
        Whether one rule was stated for all.
    """

    rules: Mapping[str, FutilityRule]
    for_all: bool

    def keys(self) -> dict[str, Any]:
        """Return the table `futility` of a design, with exact values."""
        tables = {name: rule.keys() for name, rule in self.rules.items()}
        return next(iter(tables.values())) if self.for_all else tables


def read_futility(
    given: Mapping[str, Any] | None,
    information: PlannedInformation,
    weights: Sequence[sympy.Expr],
    symbols: Sequence[str] = (),
) -> Futility | None:
    """Read and check the key `futility`. `weights` are the initial weights of the hypotheses."""
    if not given:
        return None
    names = information.hypotheses
    for_all = _is_one_rule(given, names)
    if for_all:
        rules = dict.fromkeys(range(len(names)), _read_rule(given, "futility", symbols))
    else:
        rules = {
            i: _read_rule(table, f"the futility of {names[i]}", symbols)
            for i, table in labels.by_hypothesis(given, names, "futility").items()
            if table is not None
        }
    for i, rule in rules.items():
        where = f"The futility of {names[i]}"
        _check_analyses(rule, information, i, for_all, where)
        _check_scale(rule, information, i, where)
        _check_needs(rule, information, weights[i], where)
    idle = [names[i] for i, rule in rules.items() if _has_no_look(rule, information.tested_at[i])]
    if idle and (not for_all or len(idle) == len(names)):
        caution(
            AssumptionWarning(
                f"The futility of {idle[0]} has no bound, since it is tested only once. Name the "
                "analyses that look at futility with at."
            )
        )
    return Futility({names[i]: rule for i, rule in rules.items()}, for_all) if rules else None


def _has_no_look(rule: FutilityRule, tested_at: Sequence[int]) -> bool:
    """Return True if a rule has no `at`, and its hypothesis is tested once, after analysis 1.

    Such a rule gives no bound, since by default futility is assessed only at interim tests.
    """
    return rule.at is None and len(tested_at) == 1 and tested_at[0] > 0


def _is_one_rule(given: Mapping[str, Any], names: Sequence[str]) -> bool:
    """Return True if `futility` is a single rule for all hypotheses, not a table of rules.

    The answer must also be right if a key is misspelt, or if a hypothesis is named like a key, such
    as "z".
    """
    if all(isinstance(value, Mapping | None) for value in given.values()):
        return all(key in _RULE_KEYS and key not in names for key in given)
    return not any(key in names and key not in _RULE_KEYS for key in given)


def _read_rule(given: Any, where: str, symbols: Sequence[str]) -> FutilityRule:
    """Read the table of one futility rule, and check that its keys go together."""
    keys = checked_keys(given, _RULE_KEYS, where)
    kind = next((kind for kind in _KINDS if kind in keys), None)
    if kind is None:
        raise InputError(f"No bound is given in {where}. Give one of: {', '.join(_KINDS)}.")
    extra = [key for key in keys if key not in (kind, "at", "stops", *_KINDS[kind])]
    if extra:
        raise InputError(f"In {where}, {extra[0]} does not go with {kind}. Keep one of them.")
    effects = [key for key in EFFECTS if key in keys and key != kind]
    if len(effects) > 1:
        raise InputError(f"In {where}, {' and '.join(effects)} both give the effect. Keep one.")
    if keys.get("under", "trend") not in ("design", "trend"):
        raise unknown("value", keys["under"], ("design", "trend"), f"under in {where}")
    if effects and "under" in keys:
        raise InputError(f"In {where}, {effects[0]} and under both give the effect. Keep one.")

    def number(key: str) -> sympy.Expr | None:
        return _number(keys[key], key, f"{key} in {where}", symbols) if key in keys else None

    at = _read_at(keys["at"], where) if "at" in keys else None
    threshold = spending = times = effect = None
    if kind == "spending":
        spending = _read_beta_spending(keys["spending"], number("beta"), where, symbols)
    else:
        threshold, at = _read_thresholds(keys[kind], kind, at, f"{kind} in {where}", symbols)
    if "spending_time" in keys:
        times = tuple(read_rising(keys["spending_time"], f"spending_time in {where}", symbols))
    for key in effects:
        effect = _values(keys[key], key, f"{key} in {where}", symbols)
    stops = keys.get("stops", [])
    return FutilityRule(
        kind=kind,
        threshold=threshold,
        at=at,
        spending=spending,
        beta=number("beta"),
        spending_time=times,
        effect_key=effects[0] if effects else None,
        effect=effect,
        under=keys.get("under"),
        level=number("level"),
        null=number("null"),
        allocation=number("allocation"),
        stops=stops if isinstance(stops, str) else tuple(stops),
    )


def _number(given: Any, key: str, what: str, symbols: Sequence[str]) -> sympy.Expr:
    """Read an exact number, and check it against the range for `key`."""
    return numbers.read_number(given, what, symbols, limits=_RANGES.get(key, (-math.inf, math.inf)))


def _values(given: Any, key: str, what: str, symbols: Sequence[str]) -> Values:
    """Read an exact number or a list of exact numbers, each within the range for `key`."""
    if isinstance(given, list):
        return tuple(_number(value, key, what, symbols) for value in given)
    return _number(given, key, what, symbols)


def _read_at(given: Sequence[int], where: str) -> tuple[int, ...]:
    """Read the analyses that assess futility, and return their positions from 0."""
    if list(given) != sorted(set(given)) or min(given, default=1) < 1:
        raise InputError(f"at in {where} is {given}. List analyses from 1, in order, each once.")
    return tuple(k - 1 for k in given)


def _read_thresholds(
    given: Any, kind: str, at: tuple[int, ...] | None, what: str, symbols: Sequence[str]
) -> tuple[Values, tuple[int, ...] | None]:
    """Return the thresholds and their analyses, without the entries that stand for no bound."""
    if not isinstance(given, list):
        return _number(given, kind, what, symbols), at
    looks = range(len(given)) if at is None else at
    if len(given) != len(looks):
        raise InputError(f"{what} has {len(given)} entries. Give one for each analysis in at.")

    def is_bound(value: Any) -> bool:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return not math.isnan(value) and value != _NO_BOUND[kind]
        return value is not None

    bounds = {k: value for k, value in zip(looks, given, strict=True) if is_bound(value)}
    return _values(list(bounds.values()), kind, what, symbols), tuple(bounds)


def _read_beta_spending(
    given: Any, beta: sympy.Expr | None, where: str, symbols: Sequence[str]
) -> Spending:
    """Read a beta-spending function, and check that it does not overspend `beta`."""
    if beta is None:
        raise InputError(f"The key 'beta' is missing from {where}. Give 1 - power, like 0.1.")
    spending = read_spending(given, f"spending in {where}", symbols)
    if is_classical(spending):
        raise InputError(
            f"spending in {where} is {spending!r}, which is a shape of efficacy bounds. Use a "
            "function of time, like 'ldof' or 'hsd'."
        )
    if beta.is_number:
        check_at_level(spending, float(beta), f"spending in {where}")
    return spending


def _check_analyses(
    rule: FutilityRule, information: PlannedInformation, i: int, for_all: bool, where: str
) -> None:
    """Check that a rule's looks and lists fit the analyses of hypothesis i."""
    tested_at = information.tested_at[i]
    # A rule for all applies to each hypothesis up to the hypothesis's last test.
    last = max(at[-1] for at in information.tested_at) if for_all else tested_at[-1]
    for k in rule.at or ():
        if k > last or (k == last and rule.kind == "conditional_power"):
            raise InputError(
                f"{where} has a bound at analysis {k + 1}, and no test follows analysis "
                f"{last + 1}. Shorten its list, or change at."
            )
        untested = k < tested_at[-1] and k not in tested_at
        if untested and (not information.counts or information.counts[i, i][k] == 0):
            raise InputError(
                f"{where} has a bound at analysis {k + 1}, where the design gives it no "
                "information. Give counts above 0 there, or choose its analyses with at."
            )
    lists = {"spending_time": rule.spending_time, rule.effect_key: rule.effect}
    if rule.spending and rule.spending.family == "points":
        lists["shares"] = rule.spending.parameters["shares"]
    for key, values in lists.items():
        if isinstance(values, tuple) and not tested_at[-1] < len(values) <= information.analyses:
            raise InputError(
                f"{where} has {len(values)} entries in {key}. Give one for each of its "
                f"{tested_at[-1] + 1} analyses."
            )


def _check_scale(rule: FutilityRule, information: PlannedInformation, i: int, where: str) -> None:
    """Check that a rule's scale suits what hypothesis i measures, its margin and its counts."""
    scale, own = rule.scale(information, i), own_scale(information, i)
    stated = information.stated.effects.get(i)
    if rule.under == "design" and own is None:
        raise InputError(f'{where} has under = "design". State its effect in effects.')
    if scale is None or scale.counts is None:
        if rule.null is not None or rule.allocation is not None:
            raise InputError(
                f"{where} has a null or an allocation, which serves only a hazard_ratio or "
                "another effect on its own scale. Leave it out."
            )
        return
    if not information.counts:
        raise InputError(f"{where} has a {scale.key}, which needs counts. Use z, or a drift.")
    if rule.null is not None and scale.limits != (-math.inf, math.inf):
        _number(rule.null, scale.key, f"{where} has a null that", ())
    if own and own.counts and own is not scale:
        no_margin = sympy.Rational(own.no_effect)
        has_margin = information.stated.null.get(i, no_margin) != no_margin
        if (stated and own.counts != scale.counts) or (has_margin and rule.null is None):
            raise InputError(
                f"{where} has a {scale.key}, but its {'null' if has_margin else 'effect'} is a "
                f"{own.words}. Give it a rule on {own.key}, or on z."
            )
    if scale is DIFFERENCE and not (stated and stated.sd):
        raise InputError(f"{where} has a difference, which needs its sd. State that in effects.")
    if isinstance(scale, RateScale):
        if not (stated and stated.rates):
            raise InputError(f"{where} has a {scale.key}. State its rates in effects.")
        given = rule.threshold if rule.kind == scale.key else rule.effect
        for value in given if isinstance(given, tuple) else (given,) if given is not None else ():
            rate = null_rates(scale.key, stated.rates.control, value).treatment
            if rate.is_number and not 0 < rate < 1:
                raise InfeasibleError(
                    f"{where} has a {scale.key} of {float(value):g}, at which the treatment's rate "
                    f"would be {float(rate):g}. It must lie between 0 and 1."
                )


def _check_needs(
    rule: FutilityRule, information: PlannedInformation, weight: sympy.Expr, where: str
) -> None:
    """Check that the design has the level and the arms that a rule needs."""
    refers_to_efficacy = rule.kind in ("spending", "conditional_power")
    if refers_to_efficacy and rule.level is None and weight.subs(numbers.epsilon, 0) == 0:
        raise InfeasibleError(
            f"{where} refers to its efficacy bounds, and its initial weight is 0. Give the level "
            "at which it expects to be tested, like level = 0.025."
        )
    if isinstance(rule.stops, tuple):
        labels.positions(rule.stops, information.hypotheses, "stops, in futility")
    elif rule.stops not in ("all", "arm"):
        raise InputError(
            f'{where} has stops = {rule.stops!r}. Give "all", "arm" or a list of hypotheses.'
        )
    elif rule.stops == "arm" and not (information.trial and information.trial.arms):
        raise InputError(
            f'{where} has stops = "arm", and the design names no arms. Give trial, or list the '
            "hypotheses."
        )
