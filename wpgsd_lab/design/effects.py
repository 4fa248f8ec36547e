"""The effects that a calculation assumes, and what ties each hypothesis's effect to its Z."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import sympy
from numpy.typing import ArrayLike

from wpgsd_lab.design.design import Design, first_plan, require_design
from wpgsd_lab.design.futility_rules import own_scale
from wpgsd_lab.design.scales import (
    DIFFERENCE,
    DRIFT,
    HAZARD_RATIO,
    KEYWORD_SCALES,
    POSITIVE,
    RATE_DIFFERENCE,
    SCALES,
    Nuisance,
    Scale,
)
from wpgsd_lab.design.schema import as_plain_data
from wpgsd_lab.design.stated_effects import StatedEffect, check_margin
from wpgsd_lab.design.trial_state import planned_fractions
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.graph import by_position
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.numeric.arrays import Bools, Floats

ByHypothesis: TypeAlias = Number | Sequence[Number] | Mapping[str, Number] | Floats
_OfOneHypothesis: TypeAlias = Number | Sequence[Number | None]  # overall, or by analysis
Effect: TypeAlias = Number | Sequence[_OfOneHypothesis] | Mapping[str, _OfOneHypothesis] | Floats

_NO_BENEFIT = 1e-12  # the rounding error in the mean of Z, for an effect that is at its margin
SCALE_KEYWORDS = ("allocation", "null")  # these tie an effect to Z, and are no effect themselves
EFFECT_KEYWORDS = (*KEYWORD_SCALES, *SCALE_KEYWORDS)


@dataclass(frozen=True, eq=False)
class Effects:
    """What is assumed about each hypothesis. Every field but the last goes by hypothesis.

    Attributes
    ----------
    scales
        The scale of the effect and the null, or None if nothing says which. A drift does not
        displace a scale that the design gives.
    null
        The null value on that scale. Without a scale, it is the design's margin or else NaN.
    ratio
        The treated patients per control.
    nuisance
        The planned control rate or standard deviations.
    effect
        The effect on its scale as (hypothesis, analysis); NaN if only `mean` is assumed.
    mean
        E[Z] as (hypothesis, analysis), also where there is no test; NaN if no effect is assumed.
    deviation
        The standard deviation of Z under the effect. It differs from 1 only for rates.
    growth
        A factor on all of the design's counts, which `mean` already allows for.
    """

    scales: tuple[Scale | None, ...]
    null: Floats
    ratio: Floats
    nuisance: tuple[Nuisance, ...]
    effect: Floats
    mean: Floats
    deviation: Floats
    growth: float = 1.0

    @classmethod
    def unstated(cls, design: Design) -> "Effects":
        """Return the design's scales, margins and allocation, with no effect assumed."""
        require_design(design)
        stated, each = design.plan.information.stated, range(len(design.hypotheses))
        scales = tuple(_own_scale(design, i) for i in each)
        null = [
            float(stated.null.get(i, scale.no_effect if scale else math.nan))
            for i, scale in enumerate(scales)
        ]
        ratio = np.array([1.0 if r is None else float(r) for r in design.state.ratios])
        nuisance = tuple(_nuisance(stated.effects.get(i)) for i in each)
        nothing = np.full(design.tested.shape, np.nan)
        return cls(scales, np.array(null), ratio, nuisance, nothing, nothing, np.ones(len(each)))

    @property
    def has_alternative(self) -> bool:
        """Whether every hypothesis has an effect."""
        return not np.isnan(self.mean).any()

    def null_on(self, scale: Scale) -> Floats:
        """Return the nulls on a scale, with no margin for a hypothesis that is on another.

        A margin that has no scale yet is taken to be on this one.
        """
        applies = [own in (scale, None) for own in self.scales] & ~np.isnan(self.null)
        return np.where(applies, self.null, scale.no_effect)

    def with_null(self, scale: Scale, null: Floats) -> "Effects":
        """Return the effects with these nulls on this scale. NaN leaves a hypothesis as it is."""
        kept = np.isnan(null)
        scales = tuple(own if keep else scale for own, keep in zip(self.scales, kept, strict=True))
        return dataclasses.replace(self, scales=scales, null=np.where(kept, self.null, null))

    def with_mean(self, mean: Floats) -> "Effects":
        """Return the effects with other means of Z. NaN leaves a hypothesis as it is."""
        kept = np.isnan(mean)
        return dataclasses.replace(
            self,
            effect=np.where(kept, self.effect, np.nan),
            mean=np.where(kept, self.mean, mean),
            deviation=np.where(kept.all(axis=1), self.deviation, 1.0),
        )

    def grown(self, factor: float) -> "Effects":
        """Return the same effects in a trial whose counts are all multiplied by `factor`."""
        mean = self.mean * np.sqrt(factor)
        return dataclasses.replace(self, mean=mean, growth=self.growth * factor)

    def true_nulls(self, design: Design) -> Bools:
        """Return True for each hypothesis that has no benefit at any analysis that tests it."""
        return np.asarray(((self.mean <= _NO_BENEFIT) | ~design.tested).all(axis=1))

    def effect_at(self, design: Design, z: ArrayLike) -> Floats:
        """Return the estimates (hypothesis, analysis) that give Z, each on its own scale.

        The estimate is NaN for a drift or an unknown scale. For rates, the control has its planned
        rate, and the estimate is NaN if no rate of the treatment gives that Z.
        """
        z = np.broadcast_to(z, design.tested.shape)
        estimates, counts = np.full(z.shape, np.nan), self.growth * design.information
        for i, scale in enumerate(self.scales):
            if scale and scale.counts and design.state.counts:
                with np.errstate(invalid="ignore"):  # an analysis may have no data
                    estimates[i] = scale.effect_at(
                        z[i], counts[i], self.ratio[i], self.null[i], self.nuisance[i]
                    )
        return estimates

    def standardized(self, i: int, z: Floats) -> Floats:
        """Return hypothesis i's bounds by analysis as bounds on standard normal statistics.

        Their chances of being crossed are those of `z` under the effect.
        """
        return np.asarray((z - self.mean[i]) / self.deviation[i])


def _own_scale(design: Design, i: int) -> Scale | None:
    """Return what the design says that a hypothesis measures, if it says."""
    scale = own_scale(design.plan.information, i)
    if scale is None and i in design.observed.effects:
        return RATE_DIFFERENCE if design.observed.effects[i].key == "rates" else DIFFERENCE
    return scale


def _nuisance(stated: StatedEffect | None) -> Nuisance:
    if stated and stated.rates:
        return Nuisance(control_rate=float(stated.rates.control))
    if stated and stated.sd:
        return Nuisance(math.nan, float(stated.sd.treatment), float(stated.sd.control))
    return Nuisance()


def stated_keywords(**keywords: Any) -> dict[str, Any]:
    """Return the keywords that were given a value."""
    return {key: value for key, value in keywords.items() if value is not None}


def states_an_effect(keywords: Mapping[str, Any]) -> bool:
    """Return True if the keywords give an effect, and not only an allocation or a null."""
    return any(keywords.get(key) is not None for key in KEYWORD_SCALES)


def has_own_effects(design: Design) -> bool:
    """Return True if the key `effects` or the survival model gives every hypothesis an effect."""
    plan = design.plan.information
    return all(own_scale(plan, i) for i in range(len(design.hypotheses)))


def read_effects(design: Design, keywords: Mapping[str, Any], *, partial: bool = False) -> Effects:
    """Read the keywords in `EFFECT_KEYWORDS`, and take from the design what they leave open.

    A hypothesis's effect comes from the keywords, or else from the design's `effects`, or else
    from its survival model. One that has none is an error, unless `partial` is True.
    """
    own, given = Effects.unstated(design), _effects_in(design, keywords)
    assumed = [given.get(i) or own_effect(design, i) for i in range(len(design.hypotheses))]
    missing = [name for name, each in zip(design.hypotheses, assumed, strict=True) if not each]
    if missing and not partial:
        *others, last = KEYWORD_SCALES
        raise InputError(
            f"No effect is given for {', '.join(missing)}. State it in the design's effects, or "
            f"give it as exactly one of {', '.join(others)} and {last}."
        )
    scales = list(own.scales)
    for i, (scale, _) in given.items():
        if scale.counts or (scales[i] is None and np.isnan(own.null[i])):
            scales[i] = scale
    _refuse_settings_of_drifts(design, keywords, [bool(a and a[0] is DRIFT) for a in assumed])
    effects = _with_settings(design, keywords, scales)
    effect, mean, deviation = own.effect.copy(), own.mean.copy(), own.deviation.copy()
    for i, each in enumerate(assumed):
        if each is None:
            continue
        scale, values = each
        if scale is DRIFT:
            mean[i] = values
            continue
        if not design.state.counts:
            raise InputError(
                f"The {scale.key} of {design.hypotheses[i]} needs counts, and the design has "
                "none. Give the effects as drift."
            )
        settings = effects.ratio[i], effects.null[i], effects.nuisance[i]
        effect[i], mean[i] = values, scale.mean_z(values, design.information[i], *settings)
        deviation[i] = scale.deviation(values[-1], *settings)
        if i not in given and effects.null[i] == own.null[i]:
            _check_modelled_margin(design, i, values)
    return dataclasses.replace(effects, effect=effect, mean=mean, deviation=deviation)


def read_margins(design: Design, keywords: Mapping[str, Any], scale: Scale) -> Effects:
    """Read only the allocation and the null. A hypothesis without a scale is put on `scale`."""
    scales = [own if own and own.counts else scale for own in Effects.unstated(design).scales]
    return _with_settings(design, keywords, scales)


def _with_settings(
    design: Design, keywords: Mapping[str, Any], scales: Sequence[Scale | None]
) -> Effects:
    """Return the allocation and the nulls on these scales, from the keywords or the design."""
    own, margins = Effects.unstated(design), design.plan.information.stated.null
    ratio, null = own.ratio.copy(), own.null.copy()
    for i, value in _numbers(design, keywords, "allocation").items():
        numbers.require_within(value, f"allocation of {design.hypotheses[i]}", POSITIVE)
        ratio[i] = value
    given = _numbers(design, keywords, "null")
    kinds = sorted({scale.words for scale in scales if scale})
    if given and len(kinds) > 1 and _is_one_for_all(keywords["null"]):
        raise InputError(
            f"null is one number, and the effects are on different scales: {', '.join(kinds)}. "
            "Give the null of each hypothesis by name."
        )
    for i, (name, scale) in enumerate(zip(design.hypotheses, scales, strict=True)):
        before = own.scales[i]
        if i in given:
            null[i] = given[i]
        elif scale and before is not scale and i not in margins:
            null[i] = scale.no_effect
        elif scale and before and before is not scale:
            if null[i] != before.no_effect:
                raise InputError(
                    f"The design's null of {name} is a {before.words} of {null[i]:g}, and its "
                    f"effect is given as {scale.key}. Give null on that scale too, or a drift."
                )
            null[i] = scale.no_effect
        if scale:
            numbers.require_within(null[i], f"null of {name}", scale.limits)
    return dataclasses.replace(own, scales=tuple(scales), null=null, ratio=ratio)


def _refuse_settings_of_drifts(
    design: Design, keywords: Mapping[str, Any], is_drift: Sequence[bool]
) -> None:
    """Raise an error for an allocation or a null that a drift would leave without effect."""
    for key in SCALE_KEYWORDS:
        if keywords.get(key) is not None and all(is_drift):
            raise InputError(f"A drift already allows for the {key}. Leave {key} out.")
    for i in _numbers(design, keywords, "null"):
        if is_drift[i]:
            raise InputError(
                f"The drift of {design.hypotheses[i]} already allows for the null. Give null by "
                "name, for the other hypotheses only."
            )


def _check_modelled_margin(design: Design, i: int, hazard_ratio: Floats) -> None:
    """Check the design's margin against the survival model, as reading it did for `effects`."""
    stated = design.plan.information.stated
    if i in stated.null and i not in stated.effects and not design.analyses_held:
        # Rounding lets a model sit exactly at the margin, as it does in a check of the FWER.
        last = sympy.Rational(f"{hazard_ratio[design.state.planned.tested_at[i][-1]]:.9g}")
        check_margin(design.hypotheses[i], HAZARD_RATIO.key, stated.null[i], last)


def _effects_in(design: Design, keywords: Mapping[str, Any]) -> dict[int, tuple[Scale, Floats]]:
    """Return the scale, and the effect by analysis, of each hypothesis that the keywords cover."""
    given: dict[int, tuple[Scale, Floats]] = {}
    for key, scale in KEYWORD_SCALES.items():
        for i, entry in _entries(design, keywords, key).items():
            name, stated = design.hypotheses[i], design.plan.information.stated.effects.get(i)
            if i in given:
                raise InputError(
                    f"Give the effect of {name} as exactly one of {given[i][0].key} and {key}. "
                    "Each may name some of the hypotheses."
                )
            own = SCALES[stated.scale] if stated else DRIFT
            if scale.counts and own.counts and scale.counts != own.counts:
                raise InputError(
                    f"{key} is given for {name}, whose effect in the design is a {own.words}. "
                    f"Give {key} by name, for the hypotheses that count {scale.counts}."
                )
            values = _filled(design, i, _by_analysis(design, i, entry, key), scale)
            for value in values:
                numbers.require_within(value, f"{key} of {name}", scale.limits)
            given[i] = scale, values
    return given


def own_effect(design: Design, i: int) -> tuple[Scale, Floats] | None:
    """Return the scale and the effect by analysis that the design gives a hypothesis, if any."""
    plan = design.plan.information
    if i not in plan.stated.effects:
        return (HAZARD_RATIO, modelled_hazard_ratio(design, i)) if own_scale(plan, i) else None
    stated = plan.stated.effects[i]
    scale = SCALES[stated.scale]
    if scale is DRIFT and design.adapted_from:  # it is stated at the counts of the first plan
        first = first_plan(design)
        gain = design.information[i] / np.where(first.information[i] > 0, first.information[i], 1)
        return scale, _stated_values(first, i, stated) * np.sqrt(gain)
    return scale, _stated_values(design, i, stated)


def _stated_values(design: Design, i: int, stated: StatedEffect) -> Floats:
    """Return a stated effect of hypothesis i at every analysis."""
    plan, scale, values = design.plan.information, SCALES[stated.scale], {}
    for k, value in stated.by_analysis(plan.tested_at[i]).items():
        position = design.state.planned_positions[k]
        values[position] = float(value)
        if scale is DRIFT and design.analyses_held:  # it is stated at the planned counts
            planned = float(planned_fractions(plan, plan.counts)[i][k])
            values[position] *= math.sqrt(
                float(design.state.fractions[i][position]) / (planned or 1)
            )
    return _filled(design, i, values, scale)


def modelled_hazard_ratio(design: Design, i: int) -> Floats:
    """Return a hypothesis's average hazard ratio by analysis, under the design's survival model.

    In a trial under way, each is that of the date on which the count in force would be expected.
    Before any event it is 1.
    """
    survival = design.plan.information.survival
    assert survival is not None
    if design.analyses_held:
        average = survival.timeline.average_hazard_ratio_at(i, design.information[i])
    else:
        average = survival.timeline.average_hazard_ratio[i]
    return np.nan_to_num(average, nan=1.0)


def _is_one_for_all(given: Any) -> bool:
    return not isinstance(as_plain_data(given), list | dict)


def _entries(design: Design, keywords: Mapping[str, Any], key: str) -> dict[int, Any]:
    """Return a keyword's entry for each hypothesis that it covers.

    It may be a single value, a list, a mapping or a labelled array.
    """
    names, given = design.hypotheses, keywords.get(key)
    if given is None:
        return {}
    if {"hypothesis", "analysis"} == set(getattr(given, "dims", ())):
        given = given.transpose("hypothesis", "analysis")
    elif set(map(str, getattr(given, "columns", ()))) & set(names):
        given = given.T  # a column for each hypothesis, as p-values have
    values = as_plain_data(given)
    if not isinstance(values, list | dict):
        return dict.fromkeys(range(len(names)), values)
    listed = by_position(values, names, key, None)
    if len(names) == 1 < len(listed):
        return {0: listed}  # these can only be its analyses
    if len(listed) != len(names):
        raise InputError(f"{key} needs a value for each of {', '.join(names)}, or one for all.")
    return {i: value for i, value in enumerate(listed) if value is not None}


def _numbers(design: Design, keywords: Mapping[str, Any], key: str) -> dict[int, float]:
    """Return a keyword's number for each hypothesis that it covers."""
    return {
        i: numbers.read_float(value, f"{key} of {design.hypotheses[i]}")
        for i, value in _entries(design, keywords, key).items()
    }


def _by_analysis(design: Design, i: int, given: Any, key: str) -> dict[int, float]:
    """Return hypothesis i's stated effects by analysis. A single number is for its last test."""
    where = f"{key} of {design.hypotheses[i]}"
    tested = design.state.planned.tested_at[i]
    if not isinstance(given, list):
        return {tested[-1]: numbers.read_float(given, where)}
    at = tested if len(given) == len(tested) else range(len(given))
    stated = {
        k: numbers.read_float(value, f"{where} at analysis {k + 1}")
        for k, value in zip(at, given, strict=True)
        if not (value is None or (isinstance(value, float) and math.isnan(value)))
    }
    if len(given) > len(design.analyses) or not stated.keys() >= set(tested):
        raise InputError(
            f"{where} is {given}. Give one number, or a list with one for each analysis that "
            f"tests it: {', '.join(str(k + 1) for k in tested)}."
        )
    return stated


def _filled(design: Design, i: int, stated: Mapping[int, float], scale: Scale) -> Floats:
    """Return hypothesis i's effect at every analysis, filling a gap from the next stated one."""
    information = design.information[i]
    values = np.empty(len(information))
    for k in range(len(information)):
        source = min((later for later in stated if later >= k), default=max(stated))
        values[k] = stated[source]
        if scale.counts is None and source != k:  # the same effect, with other information
            values[k] *= math.sqrt(information[k] / information[source])
    return values
