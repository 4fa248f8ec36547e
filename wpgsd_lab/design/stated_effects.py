"""What each hypothesis measures: the design keys `effects`, `null` and `observed_effects`.

These are read as exact numbers, which may hold symbols. `effects.py` turns them into the floats
that a calculation assumes, and `covariance.py` takes the variances from them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import sympy

from wpgsd_lab.design.counts import TestedAt
from wpgsd_lab.design.scales import ANY, POSITIVE, SCALES
from wpgsd_lab.design.schema import Key, checked_keys
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exact import labels, numbers

T = TypeVar("T")
ByAnalysis: TypeAlias = tuple[sympy.Expr | None, ...]  # None where an analysis has no value


@dataclass(frozen=True)
class BySide(Generic[T]):
    """A value for each side of a comparison."""

    treatment: T
    control: T

    def keys(self) -> dict[str, T]:
        """Return the two values as a table of a design file."""
        return {"treatment": self.treatment, "control": self.control}


_RATE_SCALES = {"difference": "rate_difference", "ratio": "risk_ratio"}
_NUMBERS = ("hazard_ratio", "drift", "standardized_difference", "difference")
_SIDES = "a table like { treatment = 0.6, control = 0.4 }"
_EFFECT_KEYS = {
    **dict.fromkeys(_NUMBERS, Key(Any, "a number, or a list by analysis")),
    "sd": Key(Any, "a number, or a table like { treatment = 7.6, control = 8.2 }"),
    "rates": Key(dict[str, Any], _SIDES),
    "scale": Key(str, '"difference" or "ratio"'),
    "stratified": Key(bool, "true or false"),
}
_SIDE_KEYS = dict.fromkeys(("treatment", "control"), Key(Any, "a number", required=True))
_OBSERVED_KEYS = {
    "rates": Key(dict[str, Any], "lists by analysis, for treatment and control"),
    "sd": Key(Any, "a list by analysis, or such lists for treatment and control"),
}


@dataclass(frozen=True)
class StatedEffect:
    """The effect that a plan assumes for one hypothesis.

    Attributes
    ----------
    scale
        A key of `SCALES`.
    effect
        The effect on that scale, as one number or as stated by analysis. For rates it is their
        difference or ratio.
    rates, sd
        The response rates, or the standard deviations for a difference of means.
    stratified
        Whether a test of rates is stratified by the populations that lie within its own.
    """

    scale: str
    effect: sympy.Expr | ByAnalysis
    rates: BySide[sympy.Expr] | None = None
    sd: BySide[sympy.Expr] | None = None
    stratified: bool = False

    def by_analysis(self, tested: Sequence[int]) -> dict[int, sympy.Expr]:
        """Return the effect at each planned analysis that states it, given those that are `tested`.

        A single number is for the last test. A list has an entry for each test or each analysis.
        """
        if not isinstance(self.effect, tuple):
            return {tested[-1]: self.effect}
        at = tested if len(self.effect) == len(tested) else range(len(self.effect))
        return {k: value for k, value in zip(at, self.effect, strict=True) if value is not None}

    def keys(self) -> dict[str, Any]:
        """Return this effect as a table of a design file."""
        if self.rates:
            scale = {"scale": "ratio"} if self.scale == "risk_ratio" else {}
            stratified = {"stratified": True} if self.stratified else {}
            return {"rates": self.rates.keys(), **scale, **stratified}
        if self.sd:
            is_common = self.sd.treatment == self.sd.control
            return {self.scale: self.effect, "sd": self.sd.control if is_common else self.sd.keys()}
        return {self.scale: self.effect}


@dataclass(frozen=True)
class ObservedEffect:
    """A hypothesis's observed rates or standard deviations, on all data up to each analysis."""

    key: str  # "rates" or "sd"
    values: BySide[ByAnalysis]

    def at(self, k: int) -> BySide[sympy.Expr] | None:
        """Return the values at analysis k, counted from 0, or None if there are none."""
        if k >= len(self.values.control):
            return None
        treatment, control = self.values.treatment[k], self.values.control[k]
        return None if treatment is None or control is None else BySide(treatment, control)

    def keys(self) -> dict[str, Any]:
        """Return these values as a table of a design file."""
        return {self.key: {side: _written(row) for side, row in self.values.keys().items()}}


@dataclass(frozen=True)
class StatedEffects:
    """The keys `effects` and `null`. Hypotheses go by position, from 0.

    Attributes
    ----------
    effects
        The effect of each hypothesis that has one.
    null
        The margin of each hypothesis that has one, on that hypothesis's own scale.
    one_null
        Whether one margin was stated for all hypotheses.
    """

    effects: Mapping[int, StatedEffect]
    null: Mapping[int, sympy.Expr]
    one_null: bool

    def keys(self, names: Sequence[str]) -> dict[str, Any]:
        """Return the two design keys, with exact values and None for defaults."""
        effects = {
            names[i]: {
                key: _written(value) if isinstance(value, tuple) else value
                for key, value in effect.keys().items()
            }
            for i, effect in self.effects.items()
        }
        null = {names[i]: margin for i, margin in self.null.items()}
        return {"effects": effects or None, "null": self.null[0] if self.one_null else null or None}

    def margin(self, i: int) -> sympy.Expr:
        """Return the null value of a hypothesis that has an effect."""
        return self.null.get(i, sympy.Rational(SCALES[self.effects[i].scale].no_effect))


def _written(values: ByAnalysis) -> list[sympy.Expr | str]:
    """Return a list as a file holds it. TOML has no null, so a gap is an empty text."""
    return ["" if value is None else value for value in values]


def _read(
    given: Any, where: str, symbols: Sequence[str], limits: tuple[float, float]
) -> sympy.Expr:
    """Read one exact number that must lie in an open interval, unless it holds a symbol."""
    value = numbers.expression(given, where, symbols)
    numbers.refuse_epsilon([value], where)
    if value.is_number:
        numbers.require_within(numbers.to_float(value), where, limits)
    return value


def _read_list(
    given: Sequence[Any], where: str, symbols: Sequence[str], limits: tuple[float, float]
) -> ByAnalysis:
    """Read a list by analysis, in which None, NaN and an empty text are gaps."""

    def is_gap(value: Any) -> bool:
        return value is None or value == "" or (isinstance(value, float) and math.isnan(value))

    return tuple(
        None if is_gap(value) else _read(value, f"{where} at analysis {k}", symbols, limits)
        for k, value in enumerate(given, 1)
    )


def _by_side(given: Any, where: str) -> dict[str, tuple[Any, str]]:
    """Return each side's value with its name in a message. A single value stands for both."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(_SIDE_KEYS, (given, where))
    sides = checked_keys(given, _SIDE_KEYS, where)
    return {side: (value, f"{where}.{side}") for side, value in sides.items()}


def _read_sides(
    given: Any, where: str, symbols: Sequence[str], limits: tuple[float, float]
) -> BySide[sympy.Expr]:
    sides = _by_side(given, where).items()
    return BySide(**{side: _read(value, at, symbols, limits) for side, (value, at) in sides})


def _read_effect(
    given: Any, where: str, tested: Sequence[int], analyses: int, symbols: Sequence[str]
) -> StatedEffect:
    """Read the table of one hypothesis in `effects`."""
    keys = checked_keys(given, _EFFECT_KEYS, where)
    kinds = [key for key in (*_NUMBERS, "rates") if key in keys]
    if len(kinds) != 1:
        raise InputError(f"{where} needs exactly one of {', '.join(_NUMBERS)} and rates.")
    (kind,) = kinds
    for key, owner in (("sd", "difference"), ("scale", "rates"), ("stratified", "rates")):
        if key in keys and kind != owner:
            raise InputError(f"{where} has {key} beside {kind}. It belongs only with {owner}.")
    if kind == "rates":
        scale = keys.get("scale", "difference")
        if scale not in _RATE_SCALES:
            raise unknown("scale", scale, _RATE_SCALES, where)
        rates = _read_sides(keys["rates"], f"{where}.rates", symbols, (0.0, 1.0))
        effect = rates.treatment / rates.control
        if scale == "difference":
            effect = rates.treatment - rates.control
        return StatedEffect(_RATE_SCALES[scale], effect, rates, None, keys.get("stratified", False))
    if kind == "difference" and "sd" not in keys:
        raise InputError(
            f"{where} has a difference of means without sd. Give the standard deviation, or for "
            f"a difference of rates give rates, as {_SIDES}."
        )
    sd = _read_sides(keys["sd"], f"{where}.sd", symbols, POSITIVE) if "sd" in keys else None
    value, at, limits = keys[kind], f"{where}.{kind}", SCALES[kind].limits
    if not isinstance(value, list):
        return StatedEffect(kind, _read(value, at, symbols, limits), sd=sd)
    listed = _read_list(value, at, symbols, limits)
    stated = StatedEffect(kind, listed, sd=sd)
    if len(listed) > analyses or not stated.by_analysis(tested).keys() >= set(tested):
        raise InputError(
            f"{at} is {value}. Give one number, or a list with one for each analysis that tests "
            f"the hypothesis: {', '.join(str(k + 1) for k in tested)}."
        )
    return stated


def check_margin(name: str, scale: str, margin: sympy.Expr, effect: sympy.Expr | None) -> None:
    """Raise an error if a margin is outside its scale, or on the wrong side of the `effect`.

    A margin may demand more than superiority, but not more than the effect that the plan assumes.
    """
    where, measure = f"null of {name}", SCALES[scale]
    words = measure.words
    if scale == "drift":
        raise InputError(
            f"{name} has a null, and its effect is a drift, which already allows for any margin. "
            "Remove the null, or state the effect on its own scale."
        )
    if not margin.is_number:
        return
    numbers.require_within(numbers.to_float(margin), f"{where}, a {words},", measure.limits)
    demanding = measure.better * (margin - measure.no_effect) > 0
    if demanding and effect is not None and numbers.is_negative(measure.better * (effect - margin)):
        side = "below" if measure.better > 0 else "above"
        raise InfeasibleError(
            f"{where} is {float(margin):g}, which demands more than the assumed {words} of "
            f"{float(effect):.4g}, so the margin is on the wrong side. A margin for "
            f"non-inferiority lies {side} {measure.no_effect:g}."
        )


def null_rates(scale: str, control: sympy.Expr, margin: sympy.Expr) -> BySide[sympy.Expr]:
    """Return the rates under the null hypothesis, if the control has the rate `control`."""
    return BySide(control * margin if scale == "risk_ratio" else control + margin, control)


def _check_null(name: str, stated: StatedEffect, margin: sympy.Expr) -> None:
    by_analysis = stated.effect if isinstance(stated.effect, tuple) else (stated.effect,)
    last = [effect for effect in by_analysis if effect is not None][-1]
    check_margin(name, stated.scale, margin, last if last.is_number else None)
    if stated.rates:
        rate = null_rates(stated.scale, stated.rates.control, margin).treatment
        if rate.is_number and not 0 < rate < 1:
            raise InfeasibleError(
                f"null of {name} is {float(margin):g} beside a control rate of "
                f"{float(stated.rates.control):g}, so the treatment's rate under the null would be "
                f"{float(rate):g}. It must lie between 0 and 1."
            )


def read_stated_effects(
    keys: Mapping[str, Any],
    names: Sequence[str],
    tested_at: TestedAt,
    analyses: int,
    symbols: Sequence[str],
) -> StatedEffects:
    """Read and check the keys `effects` and `null`."""
    effects = {
        i: _read_effect(table, f"effects.{names[i]}", tested_at[i], analyses, symbols)
        for i, table in labels.by_hypothesis(keys.get("effects", {}), names, "effects").items()
    }
    given = keys.get("null", {})
    if isinstance(given, list):
        raise InputError("null must be one number, or a table by hypothesis like { PFS = 1.3 }.")
    one_null = not isinstance(given, Mapping)
    margins = dict.fromkeys(names, given) if one_null else given
    null = {
        i: _read(margin, f"null of {names[i]}", symbols, ANY)
        for i, margin in labels.by_hypothesis(margins, names, "null").items()
    }
    for i in sorted(null.keys() & effects.keys()):
        _check_null(names[i], effects[i], null[i])
    return StatedEffects(effects, null, one_null)


def read_observed_effects(
    given: Mapping[str, Any], names: Sequence[str]
) -> dict[int, ObservedEffect]:
    """Read the key `observed_effects`, by the position of each hypothesis."""
    observed = {}
    for i, table in labels.by_hypothesis(given, names, "observed_effects").items():
        where = f"observed_effects.{names[i]}"
        keys = checked_keys(table, _OBSERVED_KEYS, where)
        if len(keys) != 1:
            raise InputError(f"{where} needs either rates or sd.")
        ((key, value),) = keys.items()
        sides = {}
        for side, (row, at) in _by_side(value, f"{where}.{key}").items():
            if not isinstance(row, list):
                raise InputError(f"{at} must be a list, with a value for each analysis held.")
            sides[side] = _read_list(row, at, (), POSITIVE if key == "sd" else ANY)
            # An observed rate may be 0 or 1, unlike a planned one.
            if key == "rates" and any(p is not None and not 0 <= p <= 1 for p in sides[side]):
                raise InfeasibleError(f"{at} is {row}. Give fractions from 0 to 1.")
        if [n is None for n in sides["treatment"]] != [n is None for n in sides["control"]]:
            raise InputError(f"{where}.{key} needs treatment and control at the same analyses.")
        observed[i] = ObservedEffect(key, BySide(**sides))
    return observed
