"""The solver for the bounds of the members that an intersection has in one block.

This is the one algorithm behind all four methods. At analysis k the members' nominal p bounds are x
* v. The scale x is solved so that the probability of first crossing at that analysis brings the
cumulative alpha to A_k. The methods differ only in A_k and the direction v (methods.py).

`Problem` describes a test, `StatisticLayout` holds the structure of its statistics, and `Solver`
works through the analyses. `solve_bounds` is the cached entry point.
"""

import functools
import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wpgsd_lab.numeric.crossing import FEW, SMALLEST, Integrator, default_tolerance
from wpgsd_lab.numeric.integrators import factor, fourier
from wpgsd_lab.numeric.integrators.quadrature import Rule, z_bound
from wpgsd_lab.numeric.integrators.recursion import is_markov
from wpgsd_lab.numeric.integrators.structure import (
    Tested,
    Walk,
    irregular_walk,
    regular_starts,
    regular_walk,
)
from wpgsd_lab.numeric.methods import BONFERRONI, Directions, Method
from wpgsd_lab.numeric.one_analysis import EPSILON, BoundEquation
from wpgsd_lab.numeric.one_analysis import Analysis as Analysis
from wpgsd_lab.numeric.roots import Root, correct
from wpgsd_lab.numeric.spending_formulas import Schedule

# The method `separate` builds on the members' Bonferroni bounds. These are solved with this
# fraction of the error allowed, so that they add almost nothing to the error of the result.
_BONFERRONI_ERROR_RATIO = 0.01
# The relative accuracy of rough bounds, which serve while a search over levels is far from done.
_ROUGH_ACCURACY = 2e-4
# The loosest relative tolerance of checked bounds, however little the spend depends on them.
_LOOSEST_TOLERANCE = 1e-3

# The remaining constants choose where the search for x starts. They are tuning choices: a poor
# start costs more integrals, but the tolerance of the result is the same.
#
# Some trials that cross now have crossed before, so the bounds add up to more than the increment.
# While little alpha has been spent, they are guessed to exceed it by this fraction of that alpha.
_OVERLAP = 0.7
# This damps the guess when much has been spent, to at most 1 + 0.7 / 0.4 times the increment.
_OVERLAP_DAMPING = 0.4
# Correlation between members raises x. The first guess allows this much in log x for each member.
_GAIN_PER_MEMBER = 0.02
# The spend is about proportional to x, so the slope on logarithmic scales is first guessed as 1.
_FIRST_SLOPE = 1.0
# A previous solution is extrapolated over at most this change in the log level.
_LONGEST_EXTRAPOLATION = 1.0
# Over a smaller change in the log level, the errors of two solutions would swamp their trend.
_SHORTEST_TREND = 0.01


class StatisticLayout:
    """The numbering and correlation structure of a problem's statistics.

    A layout depends only on the correlation and on which members are tested at each analysis, so
    many problems share a layout. Its answers for an analysis do not depend on later analyses.

    Attributes
    ----------
    markov
        The number of leading statistics that form a Markov chain, or 0 with several hypotheses.
    """

    def __init__(self, tested: Tested, correlation: bytes) -> None:
        self._tested, self._sizes = tested, list(itertools.accumulate(map(len, tested)))
        size = self._sizes[-1]
        self.corr = np.frombuffer(correlation).reshape(size, size)
        self._numbers = [
            tuple(range(stop - len(members), stop))
            for members, stop in zip(tested, self._sizes, strict=True)
        ]
        alone = len({j for members in tested for j in members}) == 1
        self.markov = size if alone else 0
        # The recursion is used only for more than three statistics, so fewer need no check.
        while self.markov > 3 and not is_markov(self.corr[: self.markov, : self.markov]):
            self.markov -= 1
        self._alone, self._walks = alone, dict[int, Walk | None]()
        self._promises: dict[int, float] = {}

    def statistics(self, k: int, members: Collection[int]) -> tuple[int, ...]:
        """Return the indices, in the correlation matrix, of these members' statistics at k."""
        numbers, tested = self._numbers[k], self._tested[k]
        if len(members) == len(tested):
            return numbers
        return tuple(numbers[tested.index(j)] for j in members)

    def of_member(self, j: int) -> tuple[Tested, bytes]:
        """Return the arguments `tested` and `correlation` of a problem with member j alone."""
        rows = [
            numbers[members.index(j)]
            for numbers, members in zip(self._numbers, self._tested, strict=True)
            if j in members
        ]
        tested = tuple((0,) if j in members else () for members in self._tested)
        return tested, self.corr.take(rows, 0).take(rows, 1).tobytes()

    def walk(self, k: int) -> Walk | None:
        """Return the statistics through analysis k as a random walk, for the fast integrators.

        Return None if they have no such structure, or if simpler integrators suffice.
        """
        size = self._sizes[k]
        if size not in self._walks:
            self._walks[size] = self._recognise(self._sizes.index(size))
        return self._walks[size]

    @functools.cached_property
    def _starts(self) -> list[Walk] | None:
        """The walk through each analysis, if one pass can recognise all of them."""
        return regular_starts(self.corr, self._tested)

    def _recognise(self, k: int) -> Walk | None:
        """Look for the structure of a random walk in the statistics through analysis k."""
        size, tested = self._sizes[k], self._tested[: k + 1]
        if self._alone or size <= FEW:
            return None
        if self._starts:
            return self._starts[k]
        corr = self.corr[:size, :size]
        return regular_walk(corr, tested) or irregular_walk(corr, tested)

    def promise(self, k: int) -> float:
        """Return the default tolerance at analysis k."""
        if k not in self._promises:
            size = self._sizes[k]
            self._promises[k] = default_tolerance(size, size <= self.markov, self.walk(k))
        return self._promises[k]


layout_of = functools.lru_cache(maxsize=256)(StatisticLayout)


@dataclass(frozen=True)
class Problem:
    """The joint test of some hypotheses, called its members.

    A problem holds no names, so that equal problems in different intersections are solved once.

    Attributes
    ----------
    method
        Gives A_k and v. All methods agree for a single member, which is given Bonferroni.
    weights
        The members' weights, scaled to sum to 1.
    tested
        For each analysis, the members that it tests. Statistics are numbered in this order.
    correlation
        The bytes of the statistics' correlation matrix.
    schedules
        One spending schedule for all members, or one for each member (the method `separate`).
    """

    method: Method
    weights: tuple[float, ...]
    tested: tuple[tuple[int, ...], ...]
    correlation: bytes
    schedules: tuple[Schedule, ...]

    def __hash__(self) -> int:
        return hash((self.weights, self.correlation, self.schedules[0].times))

    @functools.cached_property
    def layout(self) -> StatisticLayout:
        return layout_of(self.tested, self.correlation)

    @functools.cached_property
    def singles(self) -> list["Problem"]:
        """A one-member problem for each member, or an empty list if they share a schedule."""
        schedules = self.schedules if len(self.schedules) > 1 else []
        return [
            Problem(BONFERRONI, (1.0,), *self.layout.of_member(j), (schedule,))
            for j, schedule in enumerate(schedules)
        ]

    def tolerance(self, k: int, asked: float | None) -> float:
        """Return the relative accuracy for analysis k: `asked`, or else the default."""
        return asked or self.layout.promise(k)

    def cumulative(self, level: float, k: int) -> float:
        """Return the alpha that may be spent through analysis k."""
        return self.method.cumulative_alpha(self.schedules, self.weights, level, k)


class _Start(NamedTuple):
    """What the solution at one analysis says about where to start the search at another level."""

    log_level: float
    offset: float  # log x minus the first guess at log x
    trend: float  # the change in the offset per unit of log level
    slope: float  # the derivative of the log spend in log x


class Solver:
    """Solves a problem at a series of levels, starting each search from the previous solution.

    Two arguments of the methods control the accuracy:

    - If `checked` is False, the errors need not be measured. `accuracy` is the relative accuracy
      asked of the integrals, and None asks for cheap, rough integrals.
    - If `checked` is True, the error of each bound is measured. With `accuracy` None, the bounds
      are solved to the problem's tolerance. Otherwise `accuracy` applies to the alpha that the
      bounds spend, which is easier to meet near level 1, where the spend barely depends on them.

    Attributes
    ----------
    smooth
        If set, rough solutions are solved to this accuracy, so that a caller can estimate a slope
        from their differences.
    """

    def __init__(self, problem: Problem, tolerance: float | None) -> None:
        self.problem, self._tolerance, self._layout = problem, tolerance, problem.layout
        self.smooth: float | None = None
        self._integrator = Integrator(self._layout.corr, self._layout.markov)
        self._rules: dict[tuple[tuple[int, ...], tuple[int, ...]], Rule] = {}
        self._singles: list[tuple[Solver, Directions]] = []
        self._starts: dict[int, _Start] = {}  # by analysis

    def directions(self, level: float, analyses: int, accuracy: float | None) -> Directions:
        """Return v at each analysis, for the members whose bound can be above 0."""
        problem = self.problem

        def bonferroni_bounds() -> Directions:
            rtol = accuracy and min(accuracy, 1e-8) * _BONFERRONI_ERROR_RATIO
            if not self._singles:
                solvers = [Solver(single, None) for single in problem.singles]
                self._singles = [
                    (solver, solver.directions(1.0, len(problem.tested), None))
                    for solver in solvers
                ]
            paths = []
            for (single, v), w in zip(self._singles, problem.weights, strict=True):
                single.smooth = self.smooth
                paths.append(single.solve(level * w, v[:analyses], rtol))
            return _as_directions(paths)

        tested = problem.tested[:analyses]
        return problem.method.directions(problem.weights, tested, bonferroni_bounds)

    def rule(self, k: int, earlier: tuple[int, ...], current: tuple[int, ...]) -> Rule:
        """Return the integration rule for analysis k, given the statistics that have bounds."""
        rule = self._rules.get((earlier, current))
        if rule is None:
            tolerance = self.problem.tolerance(k, self._tolerance)
            rule = self._integrator.rule(earlier, current, tolerance, self._layout.walk(k))
            self._rules[earlier, current] = rule
        return rule

    def solve(
        self, level: float, directions: Directions, accuracy: float | None, checked: bool = False
    ) -> list[Analysis]:
        """Return the solution at each of the first `len(directions)` analyses."""
        return self.advance(level, [*directions, {}], accuracy, checked)[0]

    def advance(
        self, level: float, directions: Directions, accuracy: float | None, checked: bool
    ) -> tuple[list[Analysis], BoundEquation | None]:
        """Solve every analysis but the last, and return the solutions and the last equation.

        The equation is None if the last analysis has no alpha to spend.
        """
        problem, last = self.problem, len(directions) - 1
        solved: list[Analysis] = []
        z: list[float] = []
        earlier: tuple[int, ...] = ()
        stage, before = None, 0.0
        for k, v in enumerate(directions):
            # Find the alpha to spend. An analysis at which no member can have a bound spends none.
            spent = problem.cumulative(level, k) if v else before
            increment = spent - before
            # An increment that underflows, or is within a few roundings of 0, gives no bounds.
            if increment < SMALLEST or increment < 4 * EPSILON * spent:
                problem.schedules[0].require_rising(before, spent, level, k)
                if k == last:
                    return solved, None
                solved.append(Analysis({}, math.nan, before, 0.0))
                continue
            current, error = self._layout.statistics(k, v), 0.0
            # The very first bound, if it is alone, equals the increment. Others need a search.
            if k < last and not z and len(v) == 1:
                bounds, x = dict.fromkeys(v, increment), increment / sum(v.values())
            else:
                stage = BoundEquation(
                    self.rule(k, earlier, current), solved, z, [*v.values()], increment, spent
                )
                if k == last:
                    break
                x, error = self._scale(stage, k, math.log(level), accuracy, checked)
                bounds = {j: x * vj for j, vj in v.items()}
            # These bounds become part of the equations of all later analyses.
            solved.append(Analysis(bounds, x, spent, error))
            z, earlier, before = [*z, *map(z_bound, bounds.values())], earlier + current, spent
        return solved, stage

    def _scale(
        self, stage: BoundEquation, k: int, log_level: float, accuracy: float | None, checked: bool
    ) -> tuple[float, float]:
        """Solve the equation of analysis k, and return the scale x and its relative error."""
        # Guess log x. Under the method `separate`, x is the inflation factor, which is near 1.
        # Otherwise the bounds add up to the increment plus some of the alpha spent before.
        guess, before = 0.0, stage.spent - stage.increment
        if len(self.problem.schedules) == 1:
            overlap = _OVERLAP * before / (stage.increment + _OVERLAP_DAMPING * before)
            guess = math.log(stage.low * (1 + overlap))

        # Correct the guess by how far it missed at the previous level (a warm start), or failing
        # that at the previous analysis.
        warm = k in self._starts
        if warm:
            start = self._starts[k]
        elif k - 1 in self._starts:
            previous = self._starts[k - 1]
            start = _Start(log_level, previous.offset, 0.0, previous.slope)
        else:
            start = _Start(log_level, _GAIN_PER_MEMBER * len(stage.v), 0.0, _FIRST_SLOPE)
        moved = log_level - start.log_level
        extrapolated = min(max(moved, -_LONGEST_EXTRAPOLATION), _LONGEST_EXTRAPOLATION)
        root = Root(guess + start.offset + start.trend * extrapolated, start.slope)

        if not (checked or stage.rule.checks_itself):
            # No error estimate is needed, so one accuracy of the rule is enough. A warm start is
            # already close, and skips the rough search.
            rtol = accuracy or self.smooth
            if not warm:
                root = stage.rough_root(root.x, root.slope)
            if warm or rtol:
                root = correct(
                    lambda u: stage.excess(u, rtol), root, stage.bracket, rtol or _ROUGH_ACCURACY
                )
            u, error = root.x, root.error / root.slope
        else:
            # Search on rough integrals. Unless a rough answer will do, finish on accurate ones.
            root = stage.rough_root(root.x, root.slope)
            u, error = root.x, 0.0
            if checked or accuracy:
                tolerance = self.problem.tolerance(k, self._tolerance)
                if checked and accuracy:
                    # The accuracy applies to the spend, so a flat equation allows a looser x.
                    tolerance = min(accuracy * max(1.0, 1 / root.slope), _LOOSEST_TOLERANCE)
                u, error = stage.finish(root, tolerance)

        # Remember this solution for the next level, and keep x within its theoretical limits.
        trend = start.trend
        if abs(moved) > _SHORTEST_TREND:
            trend = (u - guess - start.offset) / moved
        self._starts[k] = _Start(log_level, u - guess, trend, root.slope)
        return min(max(math.exp(u), stage.low), stage.high), error


def _as_directions(paths: list[list[Analysis]]) -> Directions:
    """Regroup one-member solutions (member, analysis) as the members' p bounds by analysis."""
    return [
        {j: solution.p_bound[0] for j, solution in enumerate(at) if solution.p_bound}
        for at in zip(*paths, strict=True)
    ]


@functools.lru_cache(maxsize=4096)
def _cached_bounds(
    problem: Problem, level: float, analyses: int, tolerance: float | None
) -> list[Analysis]:
    """Solve a problem to its tolerance, with measured errors."""

    def bonferroni_bounds() -> Directions:
        # Many intersections have these bounds in common, so they go through the cache too.
        finer = min(tolerance or 1.0, 1e-7) * _BONFERRONI_ERROR_RATIO
        pairs = zip(problem.singles, problem.weights, strict=True)
        return _as_directions(
            [solve_bounds(single, level * w, analyses, finer) for single, w in pairs]
        )

    v = problem.method.directions(problem.weights, problem.tested[:analyses], bonferroni_bounds)
    return Solver(problem, tolerance).solve(level, v, None, checked=True)


def solve_bounds(
    problem: Problem, level: float, analyses: int, tolerance: float | None
) -> list[Analysis]:
    """Return the solutions at the first `analyses` analyses, for the problem tested at `level`.

    Results are cached unless a spending function is the user's, which may change between calls.
    """
    if all(schedule.pure for schedule in problem.schedules):
        return _cached_bounds(problem, level, analyses, tolerance)
    return _cached_bounds.__wrapped__(problem, level, analyses, tolerance)


def clear_cache() -> None:
    """Forget solved bounds, so that a benchmark times a design not seen before."""
    for cache in (_cached_bounds, layout_of, factor.plan_factor, fourier.plan_fourier):
        cache.cache_clear()
