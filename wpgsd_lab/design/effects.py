"""The effects that a calculation assumes, and what ties each hypothesis's effect to its Z."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.scales import HAZARD_RATIO, SCALES, Scale
from wpgsd_lab.design.schema import as_plain_data
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.graph import by_position
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.numeric.arrays import Bools, Floats

ByHypothesis: TypeAlias = Number | Sequence[Number] | Mapping[str, Number] | Floats
_OfOneHypothesis: TypeAlias = Number | Sequence[Number | None]  # overall, or by analysis
Effect: TypeAlias = Number | Sequence[_OfOneHypothesis] | Mapping[str, _OfOneHypothesis] | Floats

SCALE_KEYWORDS = ("allocation", "null")  # these tie an effect to Z, and are no effect themselves
EFFECT_KEYWORDS = (*SCALES, *SCALE_KEYWORDS)


@dataclass(frozen=True, eq=False)
class Effects:
    """What is assumed about each hypothesis. Every field but the last goes by hypothesis.

    Attributes
    ----------
    scales
        The scale of the effect and the null, or None if nothing says which.
    null
        The null value on that scale; NaN without a scale.
    ratio
        The treated patients per control.
    mean
        E[Z] as (hypothesis, analysis), also where there is no test; NaN if no effect is assumed.
    growth
        A factor on all of the design's counts, which `mean` already allows for.
    """

    scales: tuple[Scale | None, ...]
    null: Floats
    ratio: Floats
    mean: Floats
    growth: float = 1.0

    @classmethod
    def unstated(cls, design: Design) -> "Effects":
        """Return the design's allocation, with no effect and no margin."""
        count = len(design.hypotheses)
        ratio = np.array([1.0 if r is None else float(r) for r in design.state.ratios])
        mean = np.full(design.tested.shape, np.nan)
        return cls((None,) * count, np.full(count, np.nan), ratio, mean)

    @property
    def has_alternative(self) -> bool:
        """Whether every hypothesis has an effect."""
        return not np.isnan(self.mean).any()

    def null_on(self, scale: Scale) -> Floats:
        """Return the nulls on a scale. A hypothesis that is on another scale has no margin."""
        return np.where([stated is scale for stated in self.scales], self.null, scale.no_effect)

    def with_null(self, scale: Scale, null: Floats) -> "Effects":
        """Return the effects with every hypothesis on this scale, and with these nulls."""
        return dataclasses.replace(self, scales=(scale,) * len(null), null=null)

    def with_mean(self, mean: Floats) -> "Effects":
        """Return the effects with other means of Z."""
        return dataclasses.replace(self, mean=mean)

    def grown(self, factor: float) -> "Effects":
        """Return the same effects in a trial whose counts are all multiplied by `factor`."""
        mean = self.mean * np.sqrt(factor)
        return dataclasses.replace(self, mean=mean, growth=self.growth * factor)

    def true_nulls(self, design: Design) -> Bools:
        """Return True for each hypothesis that has no benefit at any analysis that tests it."""
        return np.asarray(((self.mean <= 0) | ~design.tested).all(axis=1))


def stated_keywords(**keywords: Any) -> dict[str, Any]:
    """Return the keywords that were given a value."""
    return {key: value for key, value in keywords.items() if value is not None}


def states_an_effect(keywords: Mapping[str, Any]) -> bool:
    """Return True if the keywords give an effect, and not only an allocation or a null."""
    return any(keywords.get(key) is not None for key in SCALES)


def read_effects(design: Design, keywords: Mapping[str, Any]) -> Effects:
    """Read the keywords in `EFFECT_KEYWORDS`. Without an effect, a survival model gives it."""
    stated_scales = [scale for key, scale in SCALES.items() if keywords.get(key) is not None]
    by_model = not stated_scales and design.survival is not None
    if len(stated_scales) != 1 and not by_model:
        *others, last = SCALES
        raise InputError(f"Give the effects as exactly one of {', '.join(others)} and {last}.")
    scale = HAZARD_RATIO if by_model else stated_scales[0]
    if scale.counts is None:
        for key in SCALE_KEYWORDS:
            if keywords.get(key) is not None:
                raise InputError(f"A {scale.words} already allows for the {key}. Leave {key} out.")
    elif not design.state.counts:
        raise InputError(
            f"{scale.key} needs counts, and the design has none. Give the effects as drift."
        )
    if by_model:
        table = np.array([modelled_hazard_ratio(design, i) for i in range(len(design.hypotheses))])
    else:
        table = _table(design, keywords[scale.key], scale)
        _require_within(design, table, scale.key, scale.limits)
    effects = read_margins(design, keywords, scale)
    mean = scale.mean_z(table, design.information, effects.ratio[:, None], effects.null[:, None])
    return effects.with_mean(mean)


def read_margins(design: Design, keywords: Mapping[str, Any], scale: Scale) -> Effects:
    """Read only the allocation and the null, taking the null to be on `scale`."""
    effects = Effects.unstated(design)
    if keywords.get("allocation") is not None:
        ratio = _each(design, keywords["allocation"], "allocation")
        _require_within(design, ratio, "allocation", (0, math.inf))
        effects = dataclasses.replace(effects, ratio=ratio)
    null = effects.null_on(scale)
    if keywords.get("null") is not None:
        null = _each(design, keywords["null"], "null", scale.no_effect)
        _require_within(design, null, "null", scale.limits)
    return effects.with_null(scale, null)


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


def _listed(design: Design, given: Any, key: str, absent: float | None = None) -> list[Any]:
    """Return a list by hypothesis, from a single value, a list, a mapping or a labelled array."""
    names = design.hypotheses
    if {"hypothesis", "analysis"} == set(getattr(given, "dims", ())):
        given = given.transpose("hypothesis", "analysis")
    elif set(map(str, getattr(given, "columns", ()))) & set(names):
        given = given.T  # a column for each hypothesis, as p-values have
    values = as_plain_data(given)
    if not isinstance(values, list | dict):
        return [values] * len(names)
    listed = by_position(values, names, key, absent)
    if len(names) == 1 < len(listed):
        return [listed]  # these can only be its analyses
    if len(listed) != len(names) or any(value is None for value in listed):
        raise InputError(f"{key} needs a value for each of {', '.join(names)}, or one for all.")
    return listed


def _require_within(design: Design, values: Floats, key: str, limits: tuple[float, float]) -> None:
    for name, row in zip(design.hypotheses, values.reshape(len(values), -1), strict=True):
        for value in row:
            numbers.require_within(value, f"{key} of {name}", limits)


def _each(design: Design, given: ByHypothesis, key: str, absent: float | None = None) -> Floats:
    """Return a float for each hypothesis. `absent` is the value for any that a mapping omits."""
    pairs = zip(design.hypotheses, _listed(design, given, key, absent), strict=True)
    return np.array([numbers.read_float(value, f"{key} of {name}") for name, value in pairs])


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


def _table(design: Design, given: Effect, scale: Scale) -> Floats:
    """Return the effects (hypothesis, analysis), filling a gap from the next stated analysis."""
    table = np.empty(design.tested.shape)
    for i, entry in enumerate(_listed(design, given, scale.key)):
        stated, information = _by_analysis(design, i, entry, scale.key), design.information[i]
        for k in range(len(information)):
            source = min((later for later in stated if later >= k), default=max(stated))
            table[i, k] = stated[source]
            if scale.counts is None and source != k:  # the same effect, with other information
                table[i, k] *= math.sqrt(information[k] / information[source])
    return table
