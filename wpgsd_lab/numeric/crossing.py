"""Crossing probabilities of correlated normal statistics, and the choice of an integrator.

A "rule" integrates the null probability that no earlier statistic crosses its upper bound and a
current statistic does. That covers every case, because a lower bound on Z is an upper bound on -Z,
and means can be subtracted from the bounds.

The first half of the module chooses a rule (`Integrator`). The second half uses the rules for the
probabilities of first crossing (`first_exits`) and of any crossing (`any_above`).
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
from wpgsd_lab.numeric.one_analysis import BoundEquation

SMALLEST = 1e-290  # a smaller spend or bound counts as 0
# The two default relative tolerances: the first where an integrator can afford it.
SEVEN_DIGITS, _FOUR_DIGITS = 1e-7, 1e-4
# Up to this many statistics, Plackett's identity is fast and accurate for any correlation.
FEW = 6
# With three or more hypotheses, seven digits are promised for at most this many analyses, because
# the cost of the factor integrator grows exponentially with their number.
_MOST_STEPS = 4
# Costs are in nanoseconds of a typical processor. Plackett's are by the number of statistics.
_PLACKETT_COST = {7: 8e5, 8: 5e6}
# Seven digits are promised only if one integral costs at most this, which is ten seconds.
_MOST_COST = 1e10
# A finite Z bound that is never crossed, for a statistic that has no bound.
_NO_BOUND = 1e3
# A bound this far from the mean is treated as infinite: its tail is below 1e-299.
_FARTHEST = 37.0
# The relative error reported for the Jennison-Turnbull recursion.
_RECURSION_ERROR = 1e-9


class _Tail:
    """The rule for a single statistic with no earlier bounds: a normal tail probability."""

    checks_itself = True

    def spend(self, z: list[float], rtol: float | None, expected: float, with_slope: bool) -> Spend:
        return tail(z[0]), 1e-13 * tail(z[0]), 0.0


class _WalkRule(Protocol):
    """An integrator for a random walk. It returns None if it would need too much memory."""

    def integrate(
        self, z: Floats, rtol: float, expected: float, with_slope: bool
    ) -> Spend | None: ...


class _OnWalk:
    """A rule that applies integrators for a whole random walk to the statistics with bounds.

    The integrators are tried in order, and the first that fits in memory at the given bounds is
    used. If none fits, a general rule is used.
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
        """Return a Z bound for every statistic of the walk, with _NO_BOUND where `z` has none.

        A statistic that repeats an earlier statistic's data gets the lower of their two bounds.
        """
        bounds = np.full(self._size, _NO_BOUND)
        bounds[self._statistics[: len(z)]] = z
        for first, second in self._repeats:
            bounds[second] = min(bounds[first], bounds[second])
        return bounds

    def _with_gaps(
        self, rule: _WalkRule, z: list[float], rtol: float, expected: float, with_slope: bool
    ) -> Spend | None:
        """Integrate when some statistics of the walk have no bound, or repeat earlier data."""
        earlier = self._spread(z[: self._first])
        carried = sum(map(tail, earlier[self._last].tolist()))
        if not carried:
            return rule.integrate(self._spread(z), rtol, expected, with_slope)
        # A statistic with no new data carries its earlier bound to the last step. Subtract the
        # probability of crossing that bound, with extra accuracy to allow for the cancellation.
        accuracy = max(rtol * expected / (expected + carried), 1e-14), expected + carried, False
        both = rule.integrate(self._spread(z), *accuracy)
        before = rule.integrate(earlier, *accuracy)
        return both and before and (both[0] - before[0], both[1], 0.0)

    def spend(self, z: list[float], rtol: float | None, expected: float, with_slope: bool) -> Spend:
        for rule in self._rules:
            if self._plain:
                answer = rule.integrate(np.array(z), rtol or ROUGH, expected, with_slope)
            else:
                answer = self._with_gaps(rule, z, rtol or ROUGH, expected, with_slope)
            if answer:
                return answer
        return self._general.spend(z, rtol, expected, with_slope)


@functools.cache
def _general_rules() -> tuple[Callable[[Floats, int], Rule], ...]:
    """Return the classes Plackett and Sobol, imported late because numba is slow to import."""
    from wpgsd_lab.numeric.integrators.plackett import Plackett
    from wpgsd_lab.numeric.integrators.sobol import Sobol

    return Plackett, Sobol


def _sobol_cost(size: int, current: int, tolerance: float) -> float:
    """Estimate the nanoseconds that a quasi-Monte Carlo integral takes.

    The work is proportional to the numbers of all and of current statistics, and is modelled as
    growing with the power 1.5 of the accuracy beyond four digits.
    """
    return float(1e4 * size * current * (_FOUR_DIGITS / min(tolerance, _FOUR_DIGITS)) ** 1.5)


def default_tolerance(statistics: int, markov: bool, walk: Walk | None = None) -> float:
    """Return the relative accuracy promised for a problem of this size and structure."""
    if markov or statistics <= FEW:
        return SEVEN_DIGITS
    if walk is None:
        return _FOUR_DIGITS
    steps, hypotheses = walk.where.shape
    if hypotheses > 2 and (steps > _MOST_STEPS or walk.loading is None):
        return _FOUR_DIGITS
    # Plackett's identity works at these sizes even if increments are perfectly correlated.
    if statistics in _PLACKETT_COST:
        return SEVEN_DIGITS
    finest = accuracies(SEVEN_DIGITS)[1]
    for make in (factor.plan_factor, fourier.plan_fourier):
        plan = make(walk)
        if plan and plan.cost(finest) <= _MOST_COST:
            return SEVEN_DIGITS
    return _FOUR_DIGITS


class Integrator:
    """Chooses integration rules for subsets of some statistics, and holds their shared caches.

    `markov` is the number of leading statistics that form a Markov chain.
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
        """Return the cheapest rule for a first crossing among the `current` statistics.

        `earlier` are the statistics that must not cross. `walk` is the structure of all statistics
        up to the current analysis, if they have one.
        """
        statistics, first = [*earlier, *current], len(earlier)
        size = len(statistics)
        # Small problems and Markov chains each have a clear best rule.
        if size == 1:
            return _Tail()
        if size > 3 and statistics[-1] < self._markov:
            self._paths = self._paths or Paths()
            return Recursion(self._corr[statistics[:-1], statistics[1:]].tolist(), self._paths)
        if size <= FEW:
            return self._general(statistics, first, True)

        # Otherwise compare estimated costs, starting with the two rules for any correlation.
        sobol = _sobol_cost(size, size - first, tolerance)
        plackett = _PLACKETT_COST.get(size, math.inf)
        general = functools.partial(self._general, statistics, first, plackett < sobol)
        if walk is None:
            return general()
        # An integrator for a walk is offered only if it is cheaper than both general rules.
        finest, least = accuracies(tolerance)[1], min(sobol, plackett, 10 * _MOST_COST)
        offers: list[tuple[float, _WalkRule]] = []
        paths = factor.plan_factor(walk)
        cost = paths.cost(finest) if paths else math.inf
        if paths and cost < least:
            self._workspace = self._workspace or factor.Workspace()
            offers.append((cost, factor.Factor(paths, self._workspace)))
        if not offers or offers[0][0] > fourier.LEAST_COST:
            waves = fourier.plan_fourier(walk)
            cost = waves.cost(finest) if waves else math.inf
            if waves and cost < least:
                offers.append((cost, fourier.Fourier(waves, self._series)))
        rules = [rule for _, rule in sorted(offers, key=lambda offer: offer[0])]
        return _OnWalk(rules, walk, statistics, first, general) if rules else general()

    def _general(self, statistics: list[int], first: int, few: bool) -> Rule:
        """Return a rule for any correlation: Plackett's if `few` is True, and otherwise Sobol's."""
        corr = self._corr.take(statistics, 0).take(statistics, 1)
        plackett, sobol = _general_rules()
        return plackett(corr, first) if few else sobol(corr, first)


def integrate(rule: Rule, z: list[float], first: int, rtol: float) -> tuple[float, float]:
    """Return a rule's probability, to the relative accuracy `rtol` if possible, and its error.

    `z` holds the Z bounds, and the current statistics start at index `first`. The error is
    absolute.
    """
    # The sum of the current tails bounds the answer, and is the first guess at its size.
    tails = max(min(sum(map(tail, z[first:])), 1.0), 1e-305)
    if rule.checks_itself:
        return rule.spend(z, rtol, tails, False)[:2]
    # The rule cannot measure its error, so refine it until two successive values agree.
    value, error = math.inf, math.inf
    for accuracy in accuracies(rtol):
        previous, expected = value, min(max(value, 1e-12 * tails), tails)
        value, known, _ = rule.spend(z, accuracy, expected, False)
        error = abs(value - previous) + known
        if error <= rtol * value:
            break
    return value, error


def one_hypothesis_correlation(information: Floats) -> Floats:
    """Return the correlation sqrt(I_j / I_k), for I_j <= I_k, of one hypothesis's statistics."""
    return np.sqrt(
        np.minimum.outer(information, information) / np.maximum.outer(information, information)
    )


def relative_tolerance(corr: Floats, asked: float | None, bounds: int) -> float:
    """Return the relative tolerance: `asked`, or the default for this many finite bounds."""
    return asked or default_tolerance(bounds, is_markov(corr))


def _first_among(
    integrator: Integrator, z: list[float], first: int, rtol: float
) -> tuple[float, float]:
    """Return the probability that a bound in z[first:] is crossed and none before, and its error.

    `z` holds the Z bounds of the integrator's leading statistics, clipped at -_FARTHEST.
    """
    if first == len(z) or -_FARTHEST in z[:first]:
        return 0.0, 0.0  # there is no bound to cross, or an earlier crossing is certain
    rule = integrator.rule(range(first), range(first, len(z)), rtol)
    value, error = integrate(rule, z, first, rtol)
    return min(max(value, 0.0), 1.0), error


def first_exits(corr: Floats, upper: Floats, lower: Floats, rtol: float) -> tuple[Floats, float]:
    """Return the null probabilities that each statistic is the first to leave its Z bounds.

    The array is (side, statistic), with the upper side first. The second value is the absolute
    error of the array's sum.
    """
    # A Markov chain is integrated by the recursion, unless more accuracy is asked than the
    # recursion promises and the bounds are few enough for Plackett's identity to give it.
    few = np.isfinite(upper).sum() + np.isfinite(lower).sum() <= FEW
    if is_markov(corr) and not (few and rtol < _RECURSION_ERROR):
        exits = np.array(exit_probabilities(corr[0] ** -2, upper, lower))
        return exits, _RECURSION_ERROR * exits.sum()

    # Write each finite bound as an upper bound on Z or on -Z, in the order of the statistics.
    both = np.column_stack([upper, -lower])
    statistic, side = np.nonzero(both < _FARTHEST)
    z = np.maximum(both[statistic, side], -_FARTHEST).tolist()
    sign = 1.0 - 2 * side
    integrator = Integrator(corr[np.ix_(statistic, statistic)] * np.outer(sign, sign))
    exits, total_error = np.zeros((2, len(corr))), 0.0
    for n in range(len(z)):
        exits[side[n], statistic[n]], error = _first_among(integrator, z[: n + 1], n, rtol)
        total_error += error
    return exits, total_error


def any_above(
    corr: Floats, upper: Floats, rtol: float, *, recursion: bool = True
) -> tuple[float, float]:
    """Return the null probability that any statistic crosses its upper Z bound, and its error.

    The error is absolute. With `recursion` False, a Markov chain is integrated like any other
    statistics, which suits a caller that has only a few.
    """
    if recursion and is_markov(corr):
        exits, error = first_exits(corr, upper, np.full(len(corr), -math.inf), rtol)
        return min(exits.sum(), 1.0), error
    # One integral is enough. With the likeliest crossing first, its later terms are small.
    bounds = upper.tolist()
    order = sorted((i for i, z in enumerate(bounds) if z < _FARTHEST), key=bounds.__getitem__)
    integrator = Integrator(corr.take(order, 0).take(order, 1))
    return _first_among(integrator, [max(bounds[i], -_FARTHEST) for i in order], 0, rtol)


def total_crossing(p_bound: Floats, corr: Floats, rtol: float) -> tuple[float, float]:
    """Return the probability and the error of `any_above`, for nominal p bounds."""
    if np.any(p_bound >= 1):
        return 1.0, 0.0
    live = np.flatnonzero(p_bound >= SMALLEST)
    upper = np.array([z_bound(p) for p in p_bound[live].tolist()])
    return any_above(corr.take(live, 0).take(live, 1), upper, rtol, recursion=len(live) > FEW)


def next_scale(
    corr: Floats, used: Floats, v: Floats, spent: float, alpha: float, rtol: float
) -> tuple[float, float]:
    """Return the scale x, and its relative error, at which the next p bounds x * v reach alpha.

    `used` holds the earlier Z bounds, which are crossed with probability `spent`. Every entry of v
    must be positive.
    """
    earlier, increment = np.flatnonzero(used < _FARTHEST), alpha - spent
    if not earlier.size and len(v) == 1:
        return increment / v[0], 0.0
    current = list(range(len(used), len(corr)))
    rule = Integrator(corr, len(corr) if is_markov(corr) else 0).rule(
        earlier.tolist(), current, rtol
    )
    stage = BoundEquation(rule, [], used[earlier].tolist(), v.tolist(), increment, alpha)
    # Start about 20% above Bonferroni's x, since correlation raises x. The slope is near 1.
    log_x, error = stage.finish(stage.rough_root(math.log(stage.low) + 0.2, 1.0), rtol)
    return min(max(math.exp(log_x), stage.low), stage.high), error


def z_of(p: Floats) -> Floats:
    """Return the Z bounds of nominal p bounds, infinite where those are 0 or 1."""
    return np.asarray(-special.ndtri(np.minimum(p, 1.0)))
