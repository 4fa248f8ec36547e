"""The covariance of the statistics, where counts alone do not give it.

Counts give the covariance if every patient has the same variance and every stratum the same
allocation. This file adjusts them for rates and means, whose variances differ between arms and
populations, and for an allocation that differs between strata. It works on the counts in force,
one period at a time, and so serves every way of telling a trial. A later observation never changes
an earlier period.

`_Variances` gives each hypothesis's variances under the null. `_Adjustment` applies them.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy

from wpgsd_lab.design import cells
from wpgsd_lab.design.cells import TWO_ARMS, Allocation, Contrast, equal_allocation
from wpgsd_lab.design.counts import (
    CountLists,
    are_numbers,
    impossible_subset,
    known_groups,
    pair_label,
)
from wpgsd_lab.design.information import PlannedInformation
from wpgsd_lab.design.observations import Observations
from wpgsd_lab.design.stated_effects import BySide, null_rates
from wpgsd_lab.design.trial import Comparison, Period, Trial, by_period
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.correlation import count_array
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.rates import restricted_rates

Pair: TypeAlias = tuple[int, int]
_Sides: TypeAlias = BySide[sympy.Expr]
_Counts: TypeAlias = dict[Pair, sympy.Expr]  # at one analysis, or added by one period
_ONE = sympy.S.One
_ROUNDING = 1e-12  # how far below 0 an eigenvalue of a correlation matrix may be computed
_ROUNDED_RATE = 0.005  # a protocol rounds a rate to a whole percentage


class Covariance(NamedTuple):
    """The covariance of a trial's statistics.

    Attributes
    ----------
    counts
        The covariance, as own and shared counts by analysis.
    planned_variances
        The pairs (hypothesis, analysis) at which a correlation rests on a planned variance, though
        an observed one could change it.
    """

    counts: CountLists
    planned_variances: frozenset[Pair] = frozenset()
    cautions: tuple[str, ...] = ()


def covariance_of(
    plan: PlannedInformation,
    observed: Observations,
    counts: CountLists,
    ratios: Sequence[sympy.Expr | None],
    planned_positions: Sequence[int],
) -> Covariance:
    """Return the covariance that follows from the `counts` in force.

    `ratios` are the treated patients per control, and `planned_positions` say where the planned
    analyses stand among any unplanned ones.
    """
    _check_observed_effects(plan, observed)
    by_stratum = plan.trial and plan.trial.allocation_by_stratum
    varies = observed.effects or any(e.rates or e.sd for e in plan.stated.effects.values())
    if not counts or not (by_stratum or varies):
        return Covariance(counts)
    variances = _Variances(plan, observed, counts, [ratio or _ONE for ratio in ratios])
    return _Adjustment(variances, planned_positions).covariance()


def final_variances(
    plan: PlannedInformation,
    observed: Observations,
    counts: CountLists,
    ratios: Sequence[sympy.Expr | None],
) -> dict[int, tuple[str | None, sympy.Expr]]:
    """Return "rates" or "sd", and one patient's variance, for each hypothesis that has them.

    The variance is that in the contrast under the null, at the last test for which it is known.
    """
    variances = _Variances(plan, observed, counts, [ratio or _ONE for ratio in ratios])
    return {
        i: (variances.kind(i), variances.of_contrast(i, k))
        for i, tested in enumerate(plan.tested_at)
        for k in range(tested[-1] + 1)
        if variances.of(i, k)
    }


def allocation_ratio(trial: Trial, i: int) -> sympy.Expr:
    """Return hypothesis i's treated patients per control, in a trial allocated by stratum.

    If its strata differ, the treated fraction is their mean, weighted by the information that each
    is planned to have in the end.
    """
    comparison = trial.by_position[i]
    contrast, treated, control = comparison.contrast, [], []
    ratios = _ratios_by_stratum(trial, comparison)
    if len(ratios) == 1:
        return ratios.pop()
    if not trial.has_events(i):
        raise InputError(
            f"The allocation of {trial.hypotheses[i]} differs between its strata, so its total "
            "count does not give its information. Give its counts by arm and stratum, in the "
            "trial's events."
        )
    for stratum, _ in trial.strata_in_period(comparison, comparison, _totals(trial)):
        ratio = contrast.ratio(cells.sizes_of(stratum, stratum))
        information = cells.mean_events(stratum, stratum) * cells.balance(ratio)
        treated.append(information * ratio / (1 + ratio))
        control.append(information / (1 + ratio))
    return sympy.Add(*treated) / sympy.Add(*control)


def _ratios_by_stratum(trial: Trial, comparison: Comparison) -> set[sympy.Expr]:
    """Return the distinct ratios of treated patients to controls in a comparison's strata."""
    sizes = (
        trial.sizes(comparison.endpoint, {s: 1}) for s in trial.overlap(comparison, comparison)
    )
    return {comparison.contrast.ratio(each) for each in sizes if each}


def _totals(trial: Trial) -> Period:
    return {path: row[-1] for path, row in trial.events.items()}


def _check_observed_effects(plan: PlannedInformation, observed: Observations) -> None:
    for i, effect in observed.effects.items():
        where, stated = f"observed_effects.{plan.hypotheses[i]}", plan.stated.effects.get(i)
        if len(effect.values.control) > plan.analyses:
            raise InputError(f"{where} covers more than the design's {plan.analyses} analyses.")
        if stated and getattr(stated, effect.key) is None:
            raise InputError(
                f"{where} gives {effect.key}, but the effect of {plan.hypotheses[i]} is a "
                f"{stated.scale.replace('_', ' ')}. Correct one of the two."
            )


class _Variances:
    """Each hypothesis's variances under its null: observed where possible, and otherwise planned.

    When planning, the control has its stated rate and the treatment has the rate at the margin. At
    an analysis the rates are the likeliest ones under the null, as in the score test.
    """

    def __init__(
        self,
        plan: PlannedInformation,
        observed: Observations,
        counts: CountLists,
        ratios: Sequence[sympy.Expr],
    ) -> None:
        self.plan, self.observed, self.counts, self.ratios = plan, observed, counts, ratios
        self.comparisons = plan.trial.by_position if plan.trial else {}
        self._known: dict[Pair, _Sides | None] = {}

    def kind(self, i: int) -> str | None:
        """Return "rates" or "sd", or None if the hypothesis has neither."""
        if i in self.observed.effects:
            return self.observed.effects[i].key
        stated = self.plan.stated.effects.get(i)
        return "rates" if stated and stated.rates else "sd" if stated and stated.sd else None

    def is_observed(self, i: int, k: int) -> bool:
        return i in self.observed.effects and self.observed.effects[i].at(k) is not None

    def is_stratified(self, i: int) -> bool:
        return i in self.plan.stated.effects and self.plan.stated.effects[i].stratified

    def boundary(self, i: int) -> tuple[sympy.Expr, sympy.Expr]:
        """Return the slope and shift of the null, which is treatment = slope * control + shift."""
        stated = self.plan.stated
        if i in stated.effects and stated.effects[i].scale == "risk_ratio":
            return stated.margin(i), sympy.S.Zero
        return _ONE, stated.null.get(i, sympy.S.Zero)

    def _values(self, i: int, k: int) -> _Sides | None:
        """Return the rates under the null, or the standard deviations, at analysis k."""
        if (i, k) not in self._known:
            self._known[i, k] = self._observed_values(i, k) or self._planned_values(i)
        return self._known[i, k]

    def _planned_values(self, i: int) -> _Sides | None:
        stated = self.plan.stated.effects.get(i)
        if stated and stated.rates:
            return null_rates(stated.scale, stated.rates.control, self.plan.stated.margin(i))
        return stated.sd if stated else None

    def _observed_values(self, i: int, k: int) -> _Sides | None:
        seen = self.observed.effects[i].at(k) if i in self.observed.effects else None
        if seen is None or self.kind(i) == "sd":
            return seen
        inputs = (seen.treatment, seen.control, self.ratios[i], *self.boundary(i))
        if not all(value.is_number for value in inputs):
            return seen  # the design is read again when its symbols get their values
        rates = restricted_rates(*map(float, inputs))
        return BySide(*(numbers.exact(float(rate), "A rate") for rate in rates))

    def of(self, i: int, k: int, stratified: bool = False) -> _Sides | None:
        """Return the variance of one patient's outcome on each side of hypothesis i.

        With `stratified`, that is the mean variance within the populations inside its own.
        """
        values = self._values(i, k)
        if values is None:
            return None
        if self.kind(i) == "sd":
            return BySide(values.treatment**2, values.control**2)
        inner = self._strata(i, k) if stratified else {}
        if inner is None:
            raise InputError(
                f"effects.{self.plan.hypotheses[i]} is stratified, but the populations within it "
                "overlap, so their rates do not give those of its strata. Remove stratified."
            )
        rest, variances = 1 - sum(inner.values()), {}
        for side in ("treatment", "control"):
            rate = self._rate_of_the_rest(i, k, inner, side) if rest != 0 else sympy.S.Zero
            rate = min(max(rate, sympy.S.Zero), _ONE) if rate.is_number else rate
            within = (share * getattr(self.of(n, k, True), side) for n, share in inner.items())
            variances[side] = sympy.Add(rest * rate * (1 - rate), *within)
        return BySide(**variances)

    def of_contrast(self, i: int, k: int) -> sympy.Expr:
        """Return the variance of hypothesis i's contrast, relative to patients of variance 1."""
        sides, ratio = self.of(i, k, self.is_stratified(i)), self.ratios[i]
        assert sides is not None
        slope, _ = self.boundary(i)
        return (sides.treatment + ratio * slope**2 * sides.control) / (1 + ratio)

    def between(self, sides: Mapping[int, str], k: int) -> sympy.Expr:
        """Return what an overlap adds to a covariance by having a rate unlike its two populations.

        `sides` gives an arm's side in the overlap's hypothesis, and then in those of the two
        populations. An unstratified statistic centres each outcome on its own population's rate.
        """
        if self.kind(next(iter(sides))) != "rates":
            return sympy.S.Zero
        overlap, one, other = (getattr(self._values(n, k), side) for n, side in sides.items())
        return (overlap - one) * (overlap - other)

    def _rate_of_the_rest(
        self, i: int, k: int, inner: Mapping[int, sympy.Expr], side: str
    ) -> sympy.Expr:
        """Return the rate of the patients of hypothesis i who are in none of the `inner` ones."""
        inside = sum(share * getattr(self._values(n, k), side) for n, share in inner.items())
        return (getattr(self._values(i, k), side) - inside) / (1 - sum(inner.values()))

    def lies_within(self, inner: int, outer: int) -> bool:
        """Return True if each patient of one hypothesis is on the same side in another."""
        pair = min(inner, outer), max(inner, outer)
        if inner == outer or pair not in self.plan.counts:
            return False
        described = inner in self.comparisons and outer in self.comparisons
        if described and self.comparisons[inner].arms != self.comparisons[outer].arms:
            return False
        k = min(self.plan.tested_at[n][-1] for n in pair)
        return bool(self.plan.counts[pair][k] == self.plan.counts[inner, inner][k])

    def _strata(self, i: int, k: int) -> dict[int, sympy.Expr] | None:
        """Return the largest populations with rates inside hypothesis i, each with its share.

        The result is None if they overlap.
        """

        def is_smaller(n: int, m: int) -> bool:
            return self.lies_within(n, m) and not self.lies_within(m, n)

        inside = [
            n
            for n in range(len(self.plan.hypotheses))
            if is_smaller(n, i) and self.kind(n) == "rates" and self._values(n, k)
        ]
        shares: dict[int, sympy.Expr] = {}
        for n in inside:
            if any(is_smaller(n, m) for m in inside) or any(self.lies_within(n, m) for m in shares):
                continue
            if any(any(self.plan.counts.get((m, n), [1])) for m in shares):
                return None
            at = min(k, self.plan.tested_at[n][-1], self.plan.tested_at[i][-1])
            total = self.counts[i, i][at]
            shares[n] = self.counts[n, n][at] / total if total != 0 else sympy.S.Zero
        return shares

    def check_planned(self) -> None:
        """Raise an InfeasibleError if the stated rates or deviations contradict each other."""
        names, effects = self.plan.hypotheses, self.plan.stated.effects
        for i, j in itertools.combinations(sorted(effects.keys() & self.comparisons.keys()), 2):
            one, other = self.comparisons[i], self.comparisons[j]
            assert self.plan.trial is not None
            same_patients = (
                one.endpoint == other.endpoint
                and one.contrast.control == other.contrast.control
                and self.plan.trial.overlap(one, one) == self.plan.trial.overlap(other, other)
            )
            for key in ("rates", "sd"):
                first, second = getattr(effects[i], key), getattr(effects[j], key)
                differ = first and second and (first.control - second.control).is_nonzero
                if same_patients and one.arms and differ:
                    raise InfeasibleError(
                        f"In effects, {names[i]} and {names[j]} have the same control patients, "
                        f"but give them different {key}: {float(first.control):g} and "
                        f"{float(second.control):g}. Correct one of them."
                    )
        if self.observed.effects or self.observed.counts or self.observed.events:
            return
        for i in (i for i, effect in effects.items() if effect.rates):
            k = self.plan.tested_at[i][-1]
            inner = self._strata(i, k)
            rest = _ONE - sum(inner.values()) if inner else sympy.S.Zero
            rate = self._rate_of_the_rest(i, k, inner, "control") if inner and rest != 0 else rest
            if inner and rate.is_number and rest * max(-rate, rate - 1) > _ROUNDED_RATE:
                raise InfeasibleError(
                    f"In effects, the control rates of {names[i]} and of "
                    f"{', '.join(names[n] for n in inner)} within it leave its other patients a "
                    f"rate of {float(rate):.3g}. No trial could have these rates."
                )


class _Adjustment:
    """Adjusts the counts that each period adds, pair by pair."""

    def __init__(self, variances: _Variances, planned_positions: Sequence[int]) -> None:
        self.variances, self.plan, self.trial = variances, variances.plan, variances.plan.trial
        self.names = self.plan.hypotheses
        self.planned_variances: set[Pair] = set()
        self.cautions: dict[str, None] = {}
        events = variances.observed.events
        self.observed_periods = by_period(events) if events else []
        planned = by_period(self.trial.events) if self.trial else []
        # An unplanned analysis takes the mix of strata of the planned analysis that follows it.
        following = np.searchsorted(planned_positions, range(self.plan.analyses))
        self.planned_periods: list[Period] = [
            planned[k] if k < len(planned) else {} for k in following
        ]

    def covariance(self) -> Covariance:
        self.variances.check_planned()
        counts = self.variances.counts
        adjusted: CountLists = {pair: [] for pair in counts}
        total = unrepaired = dict.fromkeys(counts, sympy.S.Zero)
        for k in range(self.plan.analyses):
            plain = {pair: row[k] - (row[k - 1] if k else 0) for pair, row in counts.items()}
            added = {pair: self._adjusted(pair, k, n) for pair, n in plain.items()}
            unrepaired = {pair: n + added[pair] for pair, n in unrepaired.items()}
            if added != plain and are_numbers({pair: [n] for pair, n in unrepaired.items()}):
                self._check_possible(unrepaired, k)
                added = self._made_possible(added, k)
            total = {pair: n + added[pair] for pair, n in total.items()}
            for pair, n in total.items():
                adjusted[pair].append(n)
        return Covariance(adjusted, frozenset(self.planned_variances), tuple(self.cautions))

    def _adjusted(self, pair: Pair, k: int, plain: sympy.Expr) -> sympy.Expr:
        """Return what period k adds to a pair's covariance, given what it adds to the count."""
        counts = self.variances.counts
        if any(counts[n, n][k] == (counts[n, n][k - 1] if k else 0) for n in pair):
            return plain
        if self.trial and pair in self.trial.pairs:
            return self._of_described(pair, k, plain)
        if pair[0] == pair[1] or plain == 0 or not self._have_variances(pair, k):
            return plain
        return self._of_bare_counts(pair, k, plain)

    def _have_variances(self, pair: Pair, k: int) -> bool:
        i, j = pair
        same_kind = self.variances.kind(i) == self.variances.kind(j)
        return same_kind and all(self.variances.of(n, k) for n in pair)

    def _ratio(self, i: int) -> sympy.Expr:
        return self.variances.ratios[i]

    def _relative_variances(
        self, pair: Pair, k: int, contrasts: Mapping[int, Contrast], sources: Sequence[int]
    ) -> tuple[cells.Variances, bool]:
        """Return each common arm's variance in a pair's overlap, over the pair's own variances.

        `sources` are the hypotheses whose population is that overlap. An arm that none of them has
        gets the lesser variance of the pair, and the flag returned says whether the two differed.
        """
        stratified = any(map(self.variances.is_stratified, pair))

        def variance(n: int, arm: str) -> sympy.Expr:
            return getattr(self.variances.of(n, k, stratified), _side(contrasts[n], arm))

        own = self.variances.of_contrast(pair[0], k) * self.variances.of_contrast(pair[1], k)
        relative, guessed = {}, False
        for arm in contrasts[pair[0]].signs.keys() & contrasts[pair[1]].signs.keys():
            known = [n for n in sources if arm in contrasts[n].signs]
            known = [n for n in known if n in pair] or known[:1]
            if known and known[0] not in pair and not stratified:
                sides = {n: _side(contrasts[n], arm) for n in (known[0], *pair)}
                square = (variance(known[0], arm) + self.variances.between(sides, k)) ** 2
            elif known:
                square = variance(known[0], arm) * variance(known[-1], arm)
            else:
                first, second = (variance(n, arm) for n in pair)
                square, guessed = sympy.Min(first, second) ** 2, guessed or first != second
            for n in pair:  # a margin for a ratio multiplies the control's rate
                square *= self.variances.boundary(n)[0] ** 2 if contrasts[n].signs[arm] < 0 else 1
            # A statistic without variance, as when nobody responds, is correlated with nothing.
            relative[arm] = numbers.square_root(square / own) if own != 0 else sympy.S.Zero
        return relative, guessed

    def _note_planned(self, pair: Pair, k: int, same_population: bool) -> None:
        """Record that a pair's correlation at analysis k rests on any variance not observed."""
        margins = any(self.variances.boundary(n) != (1, 0) for n in pair)
        # Rates without margins have one variance under the null, if they share a population.
        if self.variances.kind(pair[0]) == "sd" or margins or not same_population:
            self.planned_variances |= {(n, k) for n in pair if not self.variances.is_observed(n, k)}

    def _caution_of_overlap(self, pair: Pair) -> None:
        self.cautions[
            f"The populations of {pair_label(pair, self.names)} overlap in part, and their "
            "variances differ. No hypothesis gives the variance in the overlap, so the lesser of "
            "the two is used. If it is lower still, the parametric bounds are too generous."
        ] = None

    def _of_described(self, pair: Pair, k: int, plain: sympy.Expr) -> sympy.Expr:
        """Return the adjusted increment of two hypotheses whose arms and populations are known."""
        trial = self.trial
        assert trial is not None
        one, other = trial.pairs[pair]
        overlap = trial.overlap(one, other)
        if not overlap or one.contrast.signs.keys().isdisjoint(other.contrast.signs):
            return plain
        if pair[0] == pair[1] and len(_ratios_by_stratum(trial, one)) <= 1:
            return plain
        contrasts = {n: c.arms or TWO_ARMS for n, c in trial.by_position.items()}
        first, second = contrasts[pair[0]], contrasts[pair[1]]
        relative = None
        if self._have_variances(pair, k):
            sources = [
                n
                for n, c in trial.by_position.items()
                if c.endpoint == one.endpoint
                and trial.overlap(c, c) == overlap
                and self._have_variances((n, pair[0]), k)
            ]
            relative, guessed = self._relative_variances(pair, k, contrasts, sources)
            if guessed:
                self._caution_of_overlap(pair)
            if pair[0] != pair[1]:
                self._note_planned(pair, k, set(pair) <= set(sources))
        if relative is None and not trial.allocation_by_stratum:
            return plain

        def correlation(sizes: Allocation) -> sympy.Expr:
            """Return what one count in a stratum with these sizes adds to the covariance."""
            balances = [
                cells.balance(contrasts[n].ratio(sizes)) / cells.balance(self._ratio(n))
                for n in pair
            ]
            own = [cells.arm_covariance(c, c, sizes) for c in (first, second)]
            scale = numbers.square_root(balances[0] * balances[1] / (own[0] * own[1]))
            return scale * cells.arm_covariance(first, second, sizes, relative)

        strata = list(self._strata(pair, k, first, second))
        adjusted = sympy.Add(*(count * correlation(sizes) for sizes, count in strata))
        as_counted = sympy.Add(
            *(count * cells.arm_correlation(first, second, sizes) for sizes, count in strata)
        )
        # Pooled sides can cancel at equal variances, and then only the cells give the covariance.
        return _tidy(adjusted if as_counted == 0 else plain * adjusted / as_counted)

    def _strata(
        self, pair: Pair, k: int, first: Contrast, second: Contrast
    ) -> Iterator[tuple[Allocation, sympy.Expr]]:
        """Yield the arms' sizes in each stratum of a pair's overlap, with its count in period k.

        Where a single allocation holds and the count cancels in the adjustment, it is given as 1.
        """
        trial = self.trial
        assert trial is not None
        one, other = trial.pairs[pair]
        overlap = trial.overlap(one, other)
        equal = equal_allocation(first.signs | second.signs)
        by_stratum = [trial.sizes(one.endpoint, {entry: 1}) or equal for entry in overlap]
        shares = {
            tuple(each[a] / sum(each[b] for b in equal) for a in equal) for each in by_stratum
        }
        if len(shares) == 1 and cells.arm_covariance(first, second, by_stratum[0]) != 0:
            yield by_stratum[0], _ONE
            return
        for events in self._events_for(pair, k):
            strata = trial.strata_in_period(one, other, events)
            counts = [cells.mean_events(*both) for both in strata]
            if any(count != 0 for count in counts):
                yield from zip((cells.sizes_of(*both) for both in strata), counts, strict=True)
                return

    def _events_for(self, pair: Pair, k: int) -> Iterator[Period]:
        """Yield the events by arm and stratum that may stand for period k, the best first."""
        trial, observed = self.trial, self.variances.observed
        assert trial is not None

        def covers(events: Period) -> bool:
            return all(any(trial.uses(c, path) for path in events) for c in trial.pairs[pair])

        going_on = all(k < observed.stopped_after.get(n, k + 1) for n in pair)
        if going_on and k < len(self.observed_periods) and covers(self.observed_periods[k]):
            yield self.observed_periods[k]
            return
        if going_on and k < len(observed.counts.get((pair[0], pair[0]), ())):
            self.cautions[
                f"The covariance of {pair_label(pair, self.names)} depends on the events in each "
                "stratum, which observed_counts does not show, so the planned mix of strata is "
                "used. Give observed_events in its place."
            ] = None
        if covers(self.planned_periods[k]):
            yield self.planned_periods[k]
        # A period that was planned to add nothing may have added something all the same.
        if (observed.counts or observed.events) and covers(_totals(trial)):
            yield _totals(trial)

    def _of_bare_counts(self, pair: Pair, k: int, plain: sympy.Expr) -> sympy.Expr:
        """Return the adjusted increment of two hypotheses that the design gives by counts alone.

        Their shared patients may be an overlap of populations or a common control arm. Where the
        counts do not show which, the lower covariance is taken, since that is the safe side.
        """
        i, j = pair
        within = self.variances.lies_within
        sources = [n for n, m in (pair, pair[::-1]) if within(n, m)]
        sizes = {"treatment": self._ratio(i), "control": _ONE}
        relative, guessed = self._relative_variances(
            pair, k, dict.fromkeys(pair, TWO_ARMS), sources
        )
        as_overlap = cells.arm_covariance(TWO_ARMS, TWO_ARMS, sizes, relative)
        as_overlap /= cells.arm_covariance(TWO_ARMS, TWO_ARMS, sizes)
        self._note_planned(pair, k, len(sources) == 2)
        if sources or any(within(i, n) and within(j, n) for n in range(len(self.names))):
            if guessed:
                self._caution_of_overlap(pair)
            return _tidy(plain * as_overlap)
        arms = {n: Contrast((str(n),), ("control",)) for n in pair}
        as_control = self._relative_variances(pair, k, arms, pair)[0]["control"]
        if guessed or sympy.expand(as_control - as_overlap) != 0:
            self.cautions[
                f"The correlation of {pair_label(pair, self.names)} depends on their variances, "
                "and the counts do not show whether they share a control arm or a part of a "
                "population. The lower correlation is used. Describe the comparisons in trial."
            ] = None
        return _tidy(sympy.Min(plain * as_overlap, plain * as_control))

    def _groups(self, counts: _Counts, k: int) -> Iterator[tuple[list[int], Floats]]:
        """Yield the groups tested at analysis k or later whose covariance is known, with it.

        The matrix is scaled to a correlation. Each pair comes first, as a group of its own.
        """
        matrix = count_array({pair: [n] for pair, n in counts.items()}, len(self.names))[0]
        live = {i for i, at in enumerate(self.plan.tested_at) if at[-1] >= k and matrix[i, i] > 0}
        pairs = [pair for pair in counts if pair[0] != pair[1]]
        for group in [*pairs, *known_groups(matrix, self.plan.blocks)]:
            rows = [i for i in group if i in live]
            part = matrix[np.ix_(rows, rows)]
            if len(rows) > 1 and not np.isnan(part).any():
                deviation = np.sqrt(np.diagonal(part))
                yield rows, part / np.outer(deviation, deviation)

    def _check_possible(self, counts: _Counts, k: int) -> None:
        """Raise an InfeasibleError if a plan's variances give a covariance that cannot occur."""
        observed = self.variances.observed
        if observed.effects or observed.counts or observed.events:
            return
        for rows, correlation in self._groups(counts, k):
            wrong = [self.names[rows[r]] for r in impossible_subset(correlation, _ROUNDING)]
            if wrong:
                raise InfeasibleError(
                    f"In effects, the variances of {', '.join(wrong)} are impossible together at "
                    f"analysis {k + 1}: a population would vary less than the part of it that the "
                    "others hold. Check their control rates or their sd."
                )

    def _made_possible(self, added: _Counts, k: int) -> _Counts:
        """Return one period's covariance, shrunk towards independence if that makes it possible.

        The variances are those of all patients so far, and may not quite fit one period's patients.
        """
        factors: dict[Pair, sympy.Expr] = {}
        for rows, correlation in self._groups(added, k):
            least = np.linalg.eigvalsh(correlation)[0]
            if least < -_ROUNDING:
                factor = numbers.exact(float(1 / (1 - least)), "A factor")
                for pair in itertools.combinations(rows, 2):
                    factors[pair] = min(factor, factors.get(pair, _ONE))
        return {pair: n * factors.get(pair, _ONE) for pair, n in added.items()}


def _side(contrast: Contrast, arm: str) -> str:
    return "treatment" if contrast.signs[arm] > 0 else "control"


def _tidy(count: sympy.Expr) -> sympy.Expr:
    """Return a count, as the nearest fraction if it is a number with a sum of roots in it."""
    if count.is_number and count.has(sympy.Add):
        return numbers.exact(float(count), "A count")
    return count
