"""Crossing probabilities of correlated normal statistics, and the choice of an integrator.

A lower bound on Z is an upper bound on -Z, and means come off the bounds, so the integrators
for upper bounds under the null serve every case.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.integrators import factor, fourier
from wpgsd_lab.numeric.integrators.quadrature import ROUGH, Rule, Spend, accuracies, tail, z_bound
from wpgsd_lab.numeric.integrators.recursion import Paths, Recursion, exit_probabilities, is_markov
from wpgsd_lab.numeric.integrators.structure import Walk
from wpgsd_lab.numeric.one_analysis import Stage

SMALLEST = 1e-290  # a smaller spend or bound counts as 0
SEVEN_DIGITS, FOUR_DIGITS = 1e-7, 1e-4
FEW = 6  # statistics that Plackett's identity always serves
_MOST_STEPS = 4  # for which a factor brings seven digits: the cost is a power of their number
# All costs are in nanoseconds of a typical processor. These are by the number of statistics.
_PLACKETT_COST = {7: 8e5, 8: 5e6}
_MOST_COST = 1e10  # of one integral
_NO_BOUND = 1e3


class _Tail:
    """One statistic with nothing before it."""

    checks_itself = True

    def spend(self, z: list[float], rtol: float | None, expected: float, with_slope: bool) -> Spend:
        return tail(z[0]), 1e-13 * tail(z[0]), 0.0


class _WalkRule(Protocol):
    def integrate(
        self, z: Floats, rtol: float, expected: float, with_slope: bool
    ) -> Spend | None: ...


class _OnWalk:
    """Rules for all of a walk's statistics, used for those that have bounds.

    The first that fits in memory at the given bounds serves, and failing all, a general rule.
    """

    checks_itself = False

    def __init__(
        self,
        rules: list[_WalkRule],
        walk: Walk,
        statistics: list[int],
        first: int,
        general: Callable[[], Rule],
    ) -> None:
        self._rules, self._repeats, self._make_general = rules, walk.repeats, general
        self._last = [a for a in walk.where[-1].tolist() if a >= 0]
        self._statistics, self._first, self._size = statistics, first, max(self._last) + 1
        self._plain = len(statistics) == self._size and not walk.repeats

    @functools.cached_property
    def _general(self) -> Rule:
        return self._make_general()

    def _spread(self, z: list[float]) -> Floats:
        bounds = np.full(self._size, _NO_BOUND)
        bounds[self._statistics[: len(z)]] = z
        for first, second in self._repeats:
            bounds[second] = min(bounds[first], bounds[second])
        return bounds

    def _with_gaps(
        self, rule: _WalkRule, z: list[float], rtol: float, expected: float, with_slope: bool
    ) -> Spend | None:
        earlier = self._spread(z[: self._first])
        held = sum(map(tail, earlier[self._last].tolist()))
        if not held:
            return rule.integrate(self._spread(z), rtol, expected, with_slope)
        # A statistic with no new data brings its earlier bound to the last step. Take away the
        # paths that cross that.
        accuracy = max(rtol * expected / (expected + held), 1e-14), expected + held, False
        both = rule.integrate(self._spread(z), *accuracy)
        before = rule.integrate(earlier, *accuracy)
        return both and before and (both[0] - before[0], both[1], 0.0)

    def spend(self, z: list[float], rtol: float | None, expected: float, with_slope: bool) -> Spend:
        for rule in self._rules:
            if self._plain:
                found = rule.integrate(np.array(z), rtol or ROUGH, expected, with_slope)
            else:
                found = self._with_gaps(rule, z, rtol or ROUGH, expected, with_slope)
            if found:
                return found
        return self._general.spend(z, rtol, expected, with_slope)


@functools.cache
def _general_rules() -> tuple[Callable[[Floats, int], Rule], ...]:
    """Import them late, because numba is slow to import and exact work does without it."""
    from wpgsd_lab.numeric.integrators.plackett import Plackett
    from wpgsd_lab.numeric.integrators.sobol import Sobol

    return Plackett, Sobol


def _sobol_cost(size: int, current: int, tolerance: float) -> float:
    return float(1e4 * size * current * (FOUR_DIGITS / min(tolerance, FOUR_DIGITS)) ** 1.5)


def default_tolerance(statistics: int, markov: bool, walk: Walk | None = None) -> float:
    """Return the relative accuracy promised for a problem of this size and structure."""
    if markov or statistics <= FEW:
        return SEVEN_DIGITS
    if walk is None:
        return FOUR_DIGITS
    steps, hypotheses = walk.where.shape
    if hypotheses > 2 and (steps > _MOST_STEPS or walk.loading is None):
        return FOUR_DIGITS
    if statistics in _PLACKETT_COST:  # it serves even where increments are perfectly correlated
        return SEVEN_DIGITS
    finest = accuracies(SEVEN_DIGITS)[1]
    for make in (factor.plan_factor, fourier.plan_fourier):
        if (plan := make(walk)) and plan.cost(finest) <= _MOST_COST:
            return SEVEN_DIGITS
    return FOUR_DIGITS


class Integrator:
    """Chooses rules for subsets of some statistics, and holds what they share during one search.

    `markov` is how many of the first statistics form a Markov chain.
    """

    def __init__(self, corr: Floats, markov: int = 0) -> None:
        self._corr, self._markov = corr, markov
        self._paths: Paths | None = None
        self._series: dict[float, fourier.Series] = {}
        self._workspace: factor.Workspace | None = None

    def rule(
        self,
        earlier: Sequence[int],
        current: Sequence[int],
        tolerance: float,
        walk: Walk | None = None,
    ) -> Rule:
        """Return the cheapest rule. `walk` is that of all statistics up to the current ones."""
        statistics, first = [*earlier, *current], len(earlier)
        size = len(statistics)
        if size == 1:
            return _Tail()
        if size > 3 and statistics[-1] < self._markov:
            self._paths = self._paths or Paths()
            return Recursion(self._corr[statistics[:-1], statistics[1:]].tolist(), self._paths)
        if size <= FEW:
            return self._general(statistics, first, True)

        sobol = _sobol_cost(size, size - first, tolerance)
        plackett = _PLACKETT_COST.get(size, math.inf)
        general = functools.partial(self._general, statistics, first, plackett < sobol)
        if walk is None:
            return general()
        finest, least = accuracies(tolerance)[1], min(sobol, plackett, 10 * _MOST_COST)
        offers: list[tuple[float, _WalkRule]] = []
        if (paths := factor.plan_factor(walk)) and (cost := paths.cost(finest)) < least:
            self._workspace = self._workspace or factor.Workspace()
            offers.append((cost, factor.Factor(paths, self._workspace)))
        if not offers or offers[0][0] > fourier.LEAST_COST:
            waves = fourier.plan_fourier(walk)
            if waves and (cost := waves.cost(finest)) < least:
                offers.append((cost, fourier.Fourier(waves, self._series)))
        rules = [rule for _, rule in sorted(offers, key=lambda offer: offer[0])]
        return _OnWalk(rules, walk, statistics, first, general) if rules else general()

    def _general(self, statistics: list[int], first: int, few: bool) -> Rule:
        corr = self._corr.take(statistics, 0).take(statistics, 1)
        plackett, sobol = _general_rules()
        return plackett(corr, first) if few else sobol(corr, first)


def integrate(rule: Rule, z: list[float], first: int, rtol: float) -> tuple[float, float]:
    """Return a rule's probability to `rtol` if that can be done, and its absolute error."""
    tails = max(min(sum(map(tail, z[first:])), 1.0), 1e-305)
    if rule.checks_itself:
        return rule.spend(z, rtol, tails, False)[:2]
    value, error = math.inf, math.inf
    for accuracy in accuracies(rtol):
        previous, expected = value, min(max(value, 1e-12 * tails), tails)
        value, known, _ = rule.spend(z, accuracy, expected, False)
        error = abs(value - previous) + known
        if error <= rtol * value:
            break
    return value, error


def total_crossing(p_bound: Floats, corr: Floats, rtol: float) -> tuple[float, float]:
    """Return the null probability that any statistic crosses, and its absolute error."""
    if np.any(p_bound >= 1):
        return 1.0, 0.0
    live = np.flatnonzero(p_bound >= SMALLEST).tolist()
    if not live:
        return 0.0, 0.0
    if len(live) > FEW and is_markov(corr[np.ix_(live, live)]):
        z, integrator = [z_bound(p) for p in p_bound[live].tolist()], Integrator(corr, len(corr))
        rules = [integrator.rule(live[:k], [i], rtol) for k, i in enumerate(live)]
        values, errors = zip(
            *(integrate(rule, z[: k + 1], k, rtol) for k, rule in enumerate(rules)), strict=True
        )
        return math.fsum(values), sum(errors)
    live.sort(key=lambda i: -p_bound[i])  # the likeliest first leaves small later terms
    rule = Integrator(corr).rule([], live, rtol)
    return integrate(rule, [z_bound(p_bound[i]) for i in live], 0, rtol)


_FARTHEST = 37.0  # a bound this far from the mean is as good as infinite
_RECURSION_ERROR = 1e-9  # relative
_FEW_BOUNDS = 6


def one_hypothesis(information: Floats) -> Floats:
    """Return the correlation of one hypothesis's statistics."""
    return np.sqrt(
        np.minimum.outer(information, information) / np.maximum.outer(information, information)
    )


def promised(corr: Floats, asked: float | None, bounds: int) -> float:
    """Return the relative accuracy to work to, with this many finite bounds."""
    return asked or default_tolerance(bounds, is_markov(corr))


class _Limits:
    """The finite bounds of some standard normal statistics, each as an upper bound.

    They are in order, with each statistic's upper bound before its lower one.
    """

    def __init__(self, corr: Floats, upper: Floats, lower: Floats, rtol: float) -> None:
        both = np.column_stack([upper, -lower])
        self.statistic, self.side = np.nonzero(both < _FARTHEST)
        self._z = np.maximum(both[self.statistic, self.side], -_FARTHEST).tolist()
        sign = 1.0 - 2 * self.side
        signed = corr[np.ix_(self.statistic, self.statistic)] * np.outer(sign, sign)
        self._integrator = Integrator(signed)
        self._rtol = rtol

    def first_among(self, start: int, stop: int) -> tuple[float, float]:
        """Return the probability, and its error, that the first crossed is in start:stop."""
        if start == stop or -_FARTHEST in self._z[:start]:
            return 0.0, 0.0
        rule = self._integrator.rule(list(range(start)), list(range(start, stop)), self._rtol)
        value, error = integrate(rule, self._z[:stop], start, self._rtol)
        return min(max(value, 0.0), 1.0), error


def first_exits(corr: Floats, upper: Floats, lower: Floats, rtol: float) -> tuple[Floats, float]:
    """Return the probabilities (above or below, statistic), and the error of their sum."""
    # For a few bounds, the other integrators can promise more than the recursion.
    few = np.isfinite(upper).sum() + np.isfinite(lower).sum() <= _FEW_BOUNDS
    if is_markov(corr) and not (few and rtol < _RECURSION_ERROR):
        exits = np.array(exit_probabilities(corr[0] ** -2, upper, lower))
        return exits, _RECURSION_ERROR * exits.sum()
    limits, exits, total_error = _Limits(corr, upper, lower, rtol), np.zeros((2, len(corr))), 0.0
    for n, (i, side) in enumerate(zip(limits.statistic, limits.side, strict=True)):
        exits[side, i], error = limits.first_among(n, n + 1)
        total_error += error
    return exits, total_error


def any_above(corr: Floats, upper: Floats, rtol: float) -> tuple[float, float]:
    """Return the probability that any statistic crosses, and its error, in one integral."""
    none = np.full(len(corr), -math.inf)
    if is_markov(corr):
        exits, error = first_exits(corr, upper, none, rtol)
        return min(exits.sum(), 1.0), error
    order = np.argsort(upper, kind="stable")  # the likeliest first leaves small later terms
    limits = _Limits(corr[np.ix_(order, order)], upper[order], none, rtol)
    return limits.first_among(0, len(limits.statistic))


def next_scale(
    corr: Floats, used: Floats, v: Floats, spent: float, alpha: float, rtol: float
) -> tuple[float, float]:
    """Return the x, and its relative error, at which p bounds x * v after `used` reach alpha.

    The Z bounds `used` are crossed with probability `spent`, and every v is above 0.
    """
    earlier, increment = np.flatnonzero(used < _FARTHEST), alpha - spent
    if not earlier.size and len(v) == 1:
        return increment / v[0], 0.0
    current = list(range(len(used), len(corr)))
    rule = Integrator(corr, len(corr) if is_markov(corr) else 0).rule(
        earlier.tolist(), current, rtol
    )
    stage = Stage(rule, [], used[earlier].tolist(), v.tolist(), increment, alpha)
    log_x, error = stage.finish(stage.rough_root(math.log(stage.low) + 0.2, 1.0), rtol)
    return min(max(math.exp(log_x), stage.low), stage.high), error


def z_of(p: Floats) -> Floats:
    """Return the Z bounds of nominal p bounds, infinite where those are 0 or 1."""
    return np.asarray(-special.ndtri(np.minimum(p, 1.0)))
