"""The bounds of the members that an intersection has in one block.

This is the one algorithm behind all four methods. At each analysis the bounds are x * v,
and x is solved so that the probability of first crossing there brings the alpha spent to A_k.
Methods differ only in A_k and v (methods.py).
"""

import functools
import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from wpgsd_lab.numeric.crossing import FEW, SMALLEST, Integrator, default_tolerance
from wpgsd_lab.numeric.integrators import factor, fourier
from wpgsd_lab.numeric.integrators.quadrature import Rule, z_bound
from wpgsd_lab.numeric.integrators.recursion import is_markov
from wpgsd_lab.numeric.integrators.structure import Tested, Walk, irregular, regular, regular_starts
from wpgsd_lab.numeric.methods import BONFERRONI, Directions, Method
from wpgsd_lab.numeric.one_analysis import EPSILON, Stage
from wpgsd_lab.numeric.one_analysis import Analysis as Analysis
from wpgsd_lab.numeric.roots import Root, correct
from wpgsd_lab.numeric.spending_formulas import Schedule


class StatisticLayout:
    """What depends only on who is tested when, and on the correlation.

    What is said of an analysis depends on no later one.

    Attributes
    ----------
    markov
        How many of the first statistics are those of one hypothesis and form a Markov chain.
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
        while self.markov > 3 and not is_markov(self.corr[: self.markov, : self.markov]):
            self.markov -= 1
        self._alone, self._walks = alone, dict[int, Walk | None]()
        self._promises: dict[int, float] = {}

    def statistics(self, k: int, members: Collection[int]) -> tuple[int, ...]:
        """Return the numbers of some members' statistics at analysis k."""
        numbers, tested = self._numbers[k], self._tested[k]
        if len(members) == len(tested):
            return numbers
        return tuple(numbers[tested.index(j)] for j in members)

    def of_member(self, j: int) -> tuple[Tested, bytes]:
        """Return when one member is tested, and the correlation of its statistics."""
        own = [
            numbers[members.index(j)]
            for numbers, members in zip(self._numbers, self._tested, strict=True)
            if j in members
        ]
        tested = tuple((0,) if j in members else () for members in self._tested)
        return tested, self.corr.take(own, 0).take(own, 1).tobytes()

    def walk(self, k: int) -> Walk | None:
        """Return the structure of the statistics through analysis k, if a rule could use it."""
        size = self._sizes[k]
        if size not in self._walks:
            self._walks[size] = self._recognise(self._sizes.index(size))
        return self._walks[size]

    @functools.cached_property
    def _starts(self) -> list[Walk] | None:
        return regular_starts(self.corr, self._tested)

    def _recognise(self, k: int) -> Walk | None:
        size, tested = self._sizes[k], self._tested[: k + 1]
        if self._alone or size <= FEW:
            return None
        if self._starts:
            return self._starts[k]
        corr = self.corr[:size, :size]
        return regular(corr, tested) or irregular(corr, tested)

    def promise(self, k: int) -> float:
        """Return the default tolerance at analysis k."""
        if k not in self._promises:
            size = self._sizes[k]
            self._promises[k] = default_tolerance(size, size <= self.markov, self.walk(k))
        return self._promises[k]


layout_of = functools.lru_cache(maxsize=256)(StatisticLayout)


_SINGLES = 0.01  # the accuracy of members' own bounds, beside that of the bounds built on them
_NEAR = 2e-4  # the accuracy of rough bounds


@dataclass(frozen=True)
class Problem:
    """The test of some members, without their names, so that equal ones are solved once.

    Attributes
    ----------
    method
        Gives A_k and v. One member alone is the same under every method, and has Bonferroni.
    weights
        The members' weights, scaled to sum to 1.
    tested
        For each analysis, the members that it tests. Statistics are numbered in this order.
    correlation
        The bytes of the statistics' correlation matrix.
    schedules
        One for the whole problem, or one for each member (the method `separate`).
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
        """Each member on its own, where members have their own schedules."""
        schedules = self.schedules if len(self.schedules) > 1 else []
        return [
            Problem(BONFERRONI, (1.0,), *self.layout.of_member(j), (schedule,))
            for j, schedule in enumerate(schedules)
        ]

    def tolerance(self, k: int, asked: float | None) -> float:
        """Return the relative accuracy promised at analysis k, whatever later analyses hold."""
        return asked or self.layout.promise(k)

    def cumulative(self, level: float, k: int) -> float:
        """Return the alpha that may be spent through analysis k."""
        return self.method.cumulative_alpha(self.schedules, self.weights, level, k)


class Solver:
    """Solves one problem at one level after another, each from the solutions before.

    Its methods take an `accuracy` for the integrals, which is None for rough ones. Only if
    `checked` are the errors measured. The accuracy is then that of the spends, because near level
    1 the bounds hardly affect anything; if it is None, the bounds get their tolerance.

    Attributes
    ----------
    smooth
        If set, the accuracy of rough solutions, for a caller that differences them.
    """

    def __init__(self, problem: Problem, tolerance: float | None) -> None:
        self.problem, self._tolerance, self._layout = problem, tolerance, problem.layout
        self.smooth: float | None = None
        self._integrator = Integrator(self._layout.corr, self._layout.markov)
        self._rules: dict[tuple[tuple[int, ...], tuple[int, ...]], Rule] = {}
        self._singles: list[tuple[Solver, Directions]] = []
        # By analysis: the last log level, log x less its guess there, the rate at which that
        # changes with the log level, and the equation's slope.
        self._starts: dict[int, tuple[float, float, float, float]] = {}

    def directions(self, level: float, analyses: int, accuracy: float | None) -> Directions:
        """Return v at each analysis, for the members whose bound can be above 0."""
        problem = self.problem

        def bonferroni_bounds() -> Directions:
            rtol = accuracy and min(accuracy, 1e-8) * _SINGLES
            if not self._singles:
                solvers = [Solver(single, None) for single in problem.singles]
                self._singles = [
                    (own, own.directions(1.0, len(problem.tested), None)) for own in solvers
                ]
            paths = []
            for (single, v), w in zip(self._singles, problem.weights, strict=True):
                single.smooth = self.smooth
                paths.append(single.solve(level * w, v[:analyses], rtol))
            return _as_directions(paths)

        tested = problem.tested[:analyses]
        return problem.method.directions(problem.weights, tested, bonferroni_bounds)

    def rule(self, k: int, earlier: tuple[int, ...], current: tuple[int, ...]) -> Rule:
        """Return the rule for analysis k, where these statistics have bounds."""
        rule = self._rules.get((earlier, current))
        if rule is None:
            tolerance = self.problem.tolerance(k, self._tolerance)
            rule = self._integrator.rule(earlier, current, tolerance, self._layout.walk(k))
            self._rules[earlier, current] = rule
        return rule

    def solve(
        self, level: float, directions: Directions, accuracy: float | None, checked: bool = False
    ) -> list[Analysis]:
        """Return the bounds at as many analyses as there are directions."""
        return self.advance(level, [*directions, {}], accuracy, checked)[0]

    def advance(
        self, level: float, directions: Directions, accuracy: float | None, checked: bool
    ) -> tuple[list[Analysis], Stage | None]:
        """Solve all analyses but the last, and set that up. It is None if it spends nothing."""
        problem, last = self.problem, len(directions) - 1
        solved: list[Analysis] = []
        z: list[float] = []
        earlier: tuple[int, ...] = ()
        stage, before = None, 0.0
        for k, v in enumerate(directions):
            spent = problem.cumulative(level, k) if v else before
            increment = spent - before
            if increment < SMALLEST or increment < 4 * EPSILON * spent:
                problem.schedules[0].require_rising(before, spent, level, k)
                if k == last:
                    return solved, None
                solved.append(Analysis({}, math.nan, before, 0.0))
                continue
            current, error = self._layout.statistics(k, v), 0.0
            if k < last and not z and len(v) == 1:
                bounds, x = dict.fromkeys(v, increment), increment / sum(v.values())
            else:
                stage = Stage(
                    self.rule(k, earlier, current), solved, z, [*v.values()], increment, spent
                )
                if k == last:
                    break
                x, error = self._scale(stage, k, math.log(level), accuracy, checked)
                bounds = {j: x * vj for j, vj in v.items()}
            solved.append(Analysis(bounds, x, spent, error))
            z, earlier, before = [*z, *map(z_bound, bounds.values())], earlier + current, spent
        return solved, stage

    def _scale(
        self, stage: Stage, k: int, log_level: float, accuracy: float | None, checked: bool
    ) -> tuple[float, float]:
        """Return x and its relative error."""
        # Xi is near 1. Otherwise the bounds add up to a little more than the increment and some
        # of the alpha spent before.
        guess, before = 0.0, stage.spent - stage.increment
        if len(self.problem.schedules) == 1:
            guess = math.log(stage.low * (1 + 0.7 * before / (stage.increment + 0.4 * before)))
        warm, measured = k in self._starts, stage.rule.checks_itself
        if warm:
            then, offset, rate, slope = self._starts[k]
        else:
            _, offset, _, slope = self._starts.get(k - 1) or (0, 0.02 * len(stage.v), 0, 1.0)
            then, rate = log_level, 0.0
        moved = log_level - then
        root = Root(guess + offset + rate * min(max(moved, -1.0), 1.0), slope)

        if not (checked or measured):
            rtol = accuracy or self.smooth
            root = root if warm else stage.rough_root(root.x, slope)
            if warm or rtol:
                root = correct(lambda u: stage.excess(u, rtol), root, stage.bracket, rtol or _NEAR)
            u, error = root.x, root.error / root.slope
        else:
            root = stage.rough_root(root.x, slope)
            u, error = root.x, 0.0
            if checked or accuracy:
                tolerance = self.problem.tolerance(k, self._tolerance)
                if checked and accuracy:
                    tolerance = min(accuracy * max(1.0, 1 / root.slope), 1e-3)
                u, error = stage.finish(root, tolerance)
        if abs(moved) > 0.01:
            rate = (u - guess - offset) / moved
        self._starts[k] = log_level, u - guess, rate, root.slope
        return min(max(math.exp(u), stage.low), stage.high), error


def _as_directions(paths: list[list[Analysis]]) -> Directions:
    """Return the members' own bounds by analysis."""
    return [
        {j: own.p_bound[0] for j, own in enumerate(at) if own.p_bound}
        for at in zip(*paths, strict=True)
    ]


@functools.lru_cache(maxsize=4096)
def _cached_bounds(
    problem: Problem, level: float, analyses: int, tolerance: float | None
) -> list[Analysis]:
    def bonferroni_bounds() -> Directions:  # which many intersections have in common
        finer = min(tolerance or 1.0, 1e-7) * _SINGLES
        pairs = zip(problem.singles, problem.weights, strict=True)
        return _as_directions([solve_bounds(own, level * w, analyses, finer) for own, w in pairs])

    v = problem.method.directions(problem.weights, problem.tested[:analyses], bonferroni_bounds)
    return Solver(problem, tolerance).solve(level, v, None, checked=True)


def solve_bounds(
    problem: Problem, level: float, analyses: int, tolerance: float | None
) -> list[Analysis]:
    """Return the bounds at the first analyses, when the problem is tested at `level`."""
    if all(schedule.pure for schedule in problem.schedules):
        return _cached_bounds(problem, level, analyses, tolerance)
    return _cached_bounds.__wrapped__(problem, level, analyses, tolerance)


def clear_cache() -> None:
    """Forget solved bounds, so that a benchmark times a design not seen before."""
    for cache in (_cached_bounds, layout_of, factor.plan_factor, fourier.plan_fourier):
        cache.cache_clear()
