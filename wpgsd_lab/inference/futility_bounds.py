"""A design's futility bounds on the Z scale, at the observed counts or else the planned counts.

The bounds are non-binding: no efficacy bound and no p-value depends on this module.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy
from scipy import special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import Effects, own_effect
from wpgsd_lab.design.futility_rules import FutilityRule, Values, own_scale
from wpgsd_lab.design.scales import SCALES, Nuisance, Scale
from wpgsd_lab.design.schedules import read_only_floats
from wpgsd_lab.design.schema import keys_of
from wpgsd_lab.design.trial_state import planned_fractions
from wpgsd_lab.errors import AssumptionWarning, InfeasibleError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.inference.intersections import BlockTests
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Variables
from wpgsd_lab.numeric import beta_spending
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.warning_log import caution, collecting


class FutilityBounds(NamedTuple):
    """The futility bounds of all hypotheses, and which hypotheses each bound stops.

    A hypothesis that is not yet rejected is futile if its Z statistic is at most `z`.
    """

    z: Floats  # (hypothesis, analysis), minus infinity where there is no bound
    stops: Bools  # (hypothesis, analysis, hypothesis): [i, k, j] if futility of i at k stops j


def futility_bounds(design: Design, effects: Effects | None = None) -> FutilityBounds | None:
    """Return the bounds of a design without symbols, or None if it has no futility.

    `effects` gives the allocation and the null to any rule that does not state them. By default
    they are the design's.
    """
    if design.plan.futility is None:
        return None
    effects = effects or Effects.unstated(design)
    z = np.full(design.tested.shape, -math.inf)
    stops = np.zeros((*z.shape, len(z)), bool)
    for name, rule in design.plan.futility.rules.items():
        i = design.hypotheses.index(name)
        futility = _HypothesisFutility(design, i, rule, effects)
        z[i, futility.analyses] = futility.bounds()
        stops[i, :, _stopped_together(design, i, rule)] = True
        if rule.kind == "spending":  # missing the final efficacy bound stops no other hypothesis
            stops[i, futility.analyses[-1]] = False
        stops[i, :, i] = True
    z[_after_stopping(design)] = -math.inf
    return FutilityBounds(z, stops)


def futility_variables(design: Design) -> Variables:
    """Return `futility_z`, if the design has futility."""
    bounds = futility_bounds(design)
    return {} if bounds is None else {"futility_z": (BY_HYPOTHESIS, bounds.z)}


def assumed_mean(design: Design, i: int) -> Floats | None:
    """Return E[Z] by analysis under the effect that a hypothesis's futility assumes, if any."""
    rule = design.plan.futility.rules.get(design.hypotheses[i]) if design.plan.futility else None
    return _HypothesisFutility(design, i, rule, Effects.unstated(design)).mean() if rule else None


def _after_stopping(design: Design) -> Bools:
    """Return booleans (hypothesis, analysis) that are True after a hypothesis was stopped."""
    ended = np.zeros(design.tested.shape, bool)
    for i, held in design.observed.stopped_after.items():
        ended[i, held:] = True
    return ended


def _stopped_together(design: Design, i: int, rule: FutilityRule) -> Sequence[int]:
    """Return the hypotheses that stop when hypothesis i is futile.

    A rule may list them or say "all". Otherwise they are the hypotheses whose treatment arms are
    all among the treatment arms of i, or every hypothesis if the design does not describe its arms.
    """
    if isinstance(rule.stops, tuple):
        return list(labels.positions(rule.stops, design.hypotheses))
    if rule.stops == "all" or design.trial is None:
        return list(range(len(design.hypotheses)))
    arms = [comparison.arms for comparison in design.trial.comparisons.values()]
    treated = [set(contrast.treatment if contrast else ()) for contrast in arms]
    return [j for j, treatments in enumerate(treated) if treatments <= treated[i]]


@dataclass
class _HypothesisFutility:
    """The computation of hypothesis i's futility bounds from its futility rule.

    Analyses are numbered from 0, and include unplanned analyses.
    """

    design: Design
    i: int
    rule: FutilityRule
    effects: Effects

    @functools.cached_property
    def planned(self) -> list[int]:
        """The position of each planned analysis, once unplanned analyses are inserted."""
        return list(self.design.state.planned_positions)

    @functools.cached_property
    def tested(self) -> list[int]:
        """The analyses at which the hypothesis is tested for efficacy."""
        return [int(k) for k in np.flatnonzero(self.design.tested[self.i])]

    @functools.cached_property
    def looks(self) -> list[int]:
        """The analyses at which the hypothesis is assessed for futility."""
        rule, last = self.rule, self.tested[-1]
        if rule.at is not None:
            looks = [self.planned[k] for k in rule.at]
        elif rule.spending and rule.spending.family != "points" and not rule.spending_time:
            looks = self.tested  # a function of information serves an unplanned analysis too
        else:
            looks = [k for k in self.tested if k in self.planned and (k < last or rule.spending)]
        end = last - 1 if rule.kind == "conditional_power" else last
        with_data = ~self.design.state.void[self.i] & (self.design.information[self.i] > 0)
        return [k for k in looks if k <= end and with_data[k]]

    @functools.cached_property
    def analyses(self) -> list[int]:
        """The analyses at which the hypothesis has an efficacy bound or a futility bound."""
        return sorted({*self.tested, *self.looks})

    @functools.cached_property
    def fractions(self) -> Floats:
        """The information at every analysis, as a fraction of the planned final information."""
        return np.asarray(read_only_floats([self.design.state.fractions[self.i]])[0])

    def _by_analysis(self, values: Values) -> Floats:
        """Expand a single value, or a value for each planned analysis, to all analyses.

        An unplanned analysis takes the value of the next planned analysis.
        """
        listed = values if isinstance(values, tuple) else (values,)
        following = np.searchsorted(self.planned, range(len(self.design.analyses)))
        return np.asarray(
            read_only_floats([list(listed)])[0, np.minimum(following, len(listed) - 1)]
        )

    @functools.cached_property
    def scale(self) -> Scale | None:
        """The scale of the rule's effect or threshold."""
        return self.rule.scale(self.design.plan.information, self.i)

    def _null(self, scale: Scale) -> float:
        """Return the null on the rule's scale: the rule's, the calculation's, or the design's."""
        effects, i, name = self.effects, self.i, self.design.hypotheses[self.i]
        if self.rule.null is not None:
            return float(self.rule.null)
        other = effects.scales[i]
        if other and other is not scale:
            if own_scale(self.design.plan.information, i) is scale:
                effects = Effects.unstated(self.design)
            elif effects.null[i] != other.no_effect:
                caution(
                    AssumptionWarning(
                        f"The null of {name} is a {other.words}, so its futility rule on the "
                        f"{scale.words} has no margin. Give that rule a null of its own."
                    )
                )
        null = float(effects.null_on(scale)[i])
        numbers.require_within(null, f"null of {name}, a {scale.words},", scale.limits)
        return null

    def _settings(self, scale: Scale) -> tuple[float, float, Nuisance]:
        """Return the allocation, the null and the variances that tie an effect to Z."""
        stated = self.rule.allocation
        ratio = self.effects.ratio[self.i] if stated is None else float(stated)
        return ratio, self._null(scale), self.effects.nuisance[self.i]

    def _as_z(self, scale: Scale, values: Floats) -> Floats:
        """Convert an effect at every analysis, such as a hazard ratio, to the Z scale."""
        counts = self.effects.growth * self.design.information[self.i]
        return scale.mean_z(values, counts, *self._settings(scale))

    @functools.cached_property
    def effect(self) -> Floats | None:
        """The effect at every analysis that the rule assumes, on its scale, if it assumes any."""
        if self.rule.effect is not None:
            return self._by_analysis(self.rule.effect)
        takes_own = self.rule.takes_the_designs_effect(self.design.plan.information, self.i)
        own = own_effect(self.design, self.i) if takes_own else None
        return own[1] if own else None

    def deviation(self) -> float:
        """Return the standard deviation of Z under the rule's effect."""
        if self.scale is None or self.effect is None or not self.scale.counts:
            return 1.0
        return self.scale.deviation(self.effect[-1], *self._settings(self.scale))

    def mean(self) -> Floats | None:
        """Return E[Z] at every analysis under the rule's effect, or None if it assumes none."""
        scale, effect = self.scale, self.rule.effect
        if scale is None or self.effect is None:
            return self._drift_by_plan() * np.sqrt(self.fractions) if self.rule.spending else None
        if scale.counts:
            return self._as_z(scale, self.effect)
        if effect is None:  # the design's drift, which is already E[Z] at every analysis
            return np.asarray(self.effect * np.sqrt(self.effects.growth))
        growth = self.fractions * self.effects.growth  # a drift is stated at the planned counts
        if isinstance(effect, tuple):
            plan = self.design.plan.information
            stated = self._by_analysis(tuple(planned_fractions(plan, plan.counts)[self.i]))
            growth = np.divide(growth, stated, out=np.zeros_like(growth), where=stated > 0)
        return self.effect * np.sqrt(growth)

    def _drift_by_plan(self) -> float:
        """Return the drift at which the trial as planned has power 1 - beta."""
        if self.design.analyses_held:
            with collecting():  # the plan issued its warnings when it was first built
                plan = self.design.replace(**dict.fromkeys(keys_of("observations")))
            return _HypothesisFutility(plan, self.i, self.rule, self.effects)._drift_by_plan()
        information, power = self.fractions[self.analyses], 1 - float(self.rule.beta or 0)
        return beta_spending.drift_with_power(information, self.upper, self._beta_spends(), power)

    @functools.cached_property
    def upper(self) -> Floats:
        """The efficacy Z bounds at `analyses`, at the rule's level or else the initial level."""
        design, level = self.design, self.rule.level
        initial = design.graph.weights_without(())[self.i]
        upper = self._efficacy_bounds(initial if level is None else level / design.plan.alpha)
        if np.isinf(upper).all():
            raise InfeasibleError(
                f"The futility of {design.hypotheses[self.i]} refers to its efficacy bounds, and "
                "it spends no alpha. Give its bounds as z."
            )
        return upper

    def _efficacy_bounds(self, weight: sympy.Expr) -> Floats:
        """Return the Z bounds at `analyses` of the hypothesis alone, at level weight * alpha."""
        solved = (
            BlockTests(self.design).single(self.i, weight).bounds(len(self.design.analyses), None)
        )
        return np.asarray(-special.ndtri([solved[k].p_bound.get(0, 0.0) for k in self.analyses]))

    def _warn_if_bounds_overlap(self, z: Floats) -> None:
        """Warn if an interim futility bound is so high that the hypothesis can never continue.

        The usual cause is that an assumed effect was given alone, and so was read as a threshold.
        """
        if self.design.adapted_from:  # it has no such bounds, and its plan gave the warning
            return
        for k, lower, upper in zip(
            self.analyses[:-1], z, self._efficacy_bounds(sympy.S.One), strict=False
        ):
            if lower >= upper:
                caution(
                    AssumptionWarning(
                        f"The futility bound of {self.design.hypotheses[self.i]} at analysis "
                        f"{k + 1} is above its efficacy bound, so it never goes on. Alone, "
                        f"{self.rule.kind} is a threshold; it is the effect only beside spending "
                        "or conditional_power."
                    )
                )
                return

    def _beta_spends(self) -> Floats:
        """Return the beta that each of `analyses` spends."""
        rule = self.rule
        assert rule.spending is not None
        if rule.spending.family == "points":
            times = np.searchsorted(self.planned, range(len(self.fractions)), "right") * 1.0
        elif rule.spending_time:
            times = self._by_analysis(rule.spending_time)
        else:  # as with alpha, the last test spends all the beta that is left
            times = np.where(np.arange(len(self.fractions)) < self.tested[-1], self.fractions, 1.0)
        beta = float(rule.beta or 0)
        spent = [rule.spending(times[k], beta) if k in self.looks else 0.0 for k in self.analyses]
        return np.diff(np.maximum.accumulate(spent), prepend=0.0)

    def _thresholds(self) -> Floats:
        """Return the stated threshold at every analysis, NaN where there is none."""
        stated, values = self.rule.threshold, np.full(len(self.fractions), math.nan)
        if isinstance(stated, tuple):
            values[[self.planned[k] for k in self.rule.at or ()]] = [float(v) for v in stated]
        elif stated is not None:
            values[:] = float(stated)
        return values

    def bounds(self) -> Floats:
        """Return the futility Z bounds at `analyses`, with minus infinity where there is none."""
        at, kind = self.analyses, self.rule.kind
        is_look, stated = np.isin(at, self.looks), self._thresholds()
        if kind == "z":
            return np.where(is_look, stated[at], -math.inf)
        if kind in SCALES:
            z = np.where(is_look, self._as_z(SCALES[kind], stated)[at], -math.inf)
            if self.effects.growth == 1:  # no warning for the sizes that a search only tries
                self._warn_if_bounds_overlap(z)
            return z
        information, mean_by_analysis = self.fractions[at], self.mean()
        deviation = self.deviation()  # the bounds are solved for Z over its standard deviation
        mean = None if mean_by_analysis is None else mean_by_analysis[at] / deviation
        upper = self.upper / deviation
        if kind == "spending":
            assert mean is not None
            if mean[-1] <= 0:
                caution(
                    AssumptionWarning(
                        f"The futility of {self.design.hypotheses[self.i]} spends beta under an "
                        "effect that is no benefit. Give the alternative, and for a margin, null."
                    )
                )
            return deviation * beta_spending.beta_spending_bounds(
                information, upper, mean, self._beta_spends()
            )
        z = np.full(len(at), -math.inf)
        for n in np.flatnonzero(is_look).tolist():
            z[n] = deviation * beta_spending.conditional_power_bound(
                information, upper, mean, n, stated[at[n]]
            )
        return z
