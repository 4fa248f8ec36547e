"""The repeated p-value of one problem: the least level at which a member crosses.

The observed p-values fix the analysis's own bounds, so each trial level needs only the
earlier bounds and one more integral. Levels are searched as their logarithms.
"""

import functools
import math
from collections.abc import Callable, Sequence

from wpgsd_lab.numeric.bounds import Problem, Solver
from wpgsd_lab.numeric.crossing import SMALLEST
from wpgsd_lab.numeric.one_analysis import Stage
from wpgsd_lab.numeric.roots import Bracket, Evaluation, Root, polish, refine, secant

_HIGHEST = -4e-8  # the level 1 itself is degenerate for some families
_LOW_LEVEL = -2.0  # below this logarithm of the level, a search may leap
_SMOOTH = 2e-7  # the accuracy of earlier bounds, where differences must give a slope
_ROUGH_ERROR = 0.05  # more than any rough rule is off by


def _reach(u: float) -> float:
    """Return how far one step may go: at high levels bounds can fall, so it must not leap."""
    return max(_LOW_LEVEL, min(u + 0.7, u / 3), -u * u if u > -0.05 else -math.inf)


def _rough_root(
    f: Callable[[float], float], start: Root, u: float, top: float, smooth: bool
) -> Root | None:
    """Walk up from `u` to the first sign change, and solve there.

    `top` only ends the walk. It moves no step, so a root below it is the same without it.
    """
    before, slope = start.x - 1, start.slope
    while f(u) < 0 and u < top:
        new = min(u + 0.01 - 1.05 * f(u) / slope, _reach(u), _HIGHEST)
        rise = (f(new) - f(u)) / (new - u)
        slope = rise if 0 < rise < math.inf else slope / 2
        before, u = u, new
    if f(u) >= 0:
        step, within = (2e-5, 0.02) if smooth else (5e-3, 0.3)
        room = min(-before, 1.0)  # near level 1, the function bends within this distance
        return secant(f, u, slope, (before, u), max(step * room, 1e-9), max(within * room, 0.02))
    if top < _HIGHEST or f(top) < -_ROUGH_ERROR:
        return None
    slope = (f(top) - f(top - 0.01)) / 0.01  # so near that the accurate rule must decide
    return Root(top, slope) if 0 < slope < math.inf else None


class _Equation:
    """The log of the alpha to spend at a level over the spend that the observed p-values need."""

    def __init__(self, solver: Solver, k: int, observed: dict[int, float]) -> None:
        self._solver, self._k, self._observed = solver, k, observed
        self._checks_itself = True
        self._first_spends: dict[float | None, float] = {}
        self.rough = functools.cache(self._rough)

    def _scales(self, v: dict[int, float]) -> dict[int, float]:
        """Return the x at which each member would be on its bound."""
        return {j: p / v[j] for j, p in self._observed.items() if j in v}

    def _at(self, u: float, accuracy: float | None, checked: bool) -> tuple[Stage | None, float]:
        """Return the last analysis's equation at a level, and the log x that was observed."""
        solver, level = self._solver, math.exp(u)
        directions = solver.directions(level, self._k + 1, accuracy)
        if not (scales := self._scales(directions[-1])):
            return None, math.inf
        stage = solver.advance(level, directions, accuracy, checked)[1]
        return stage, math.log(min(scales.values()))

    def _shortfall(self, stage: Stage, log_x: float, rtol: float | None) -> float:
        if stage.z or self._solver.problem.singles:
            return -stage.excess(log_x, rtol, False)[0]
        if rtol not in self._first_spends:  # with no earlier bounds, it is the same at any level
            excess = stage.excess(log_x, rtol, False)[0]
            self._first_spends[rtol] = excess + math.log(stage.increment)
        return math.log(stage.increment) - self._first_spends[rtol]

    def _rough(self, u: float) -> float:
        stage, log_x = self._at(u, None, False)
        if stage is None:
            return -math.inf
        self._checks_itself = stage.rule.checks_itself
        return self._shortfall(stage, log_x, None)

    def near_ties(self, u: float) -> list["_Equation"]:
        """Return an equation for each distinct member that is nearly the first to cross."""
        scales = self._scales(self._solver.directions(math.exp(u), self._k + 1, None)[self._k])
        singles, least = self._solver.problem.singles, min(scales.values(), default=0.0)
        near = {(singles[j], x): j for j, x in scales.items() if x <= 1.05 * least}
        return [_Equation(self._solver, self._k, {j: self._observed[j]}) for j in near.values()]

    def finish(self, root: Root, bracket: Bracket, tol: float) -> tuple[float, float]:
        budget = min(0.9 * tol * root.slope, 0.01)

        def graded(u: float, rtol: float, deciding: bool) -> Evaluation:
            stage, log_x = self._at(u, rtol, False)
            if stage is None:
                return -math.inf, 0.0, 0.0
            if not deciding:
                return self._shortfall(stage, log_x, rtol), 0.0, 0.0
            excess, _, error = stage.with_error(log_x, 1.0 + root.slope, budget, rtol)
            return -excess, 0.0, error

        def fine(u: float, strictness: float) -> Evaluation:
            stage, log_x = self._at(u, min(tol, budget) * strictness, True)
            if stage is None:
                return -math.inf, 0.0, 0.0
            excess, _, error = stage.with_error(log_x, 1.0 + root.slope, budget)
            return -excess, 0.0, error

        if not self._checks_itself:
            return refine(graded, root, bracket, tol)
        for strictness in (1.0, 0.2, 0.04):  # earlier analyses may need extra accuracy
            u, error = polish(
                functools.partial(fine, strictness=strictness),
                root,
                bracket,
                tol,
                abs(root.x) + 1e-9,
            )
            if error <= tol:
                break
        return u, error


def repeated_level(
    problem: Problem, k: int, p: Sequence[float], tolerance: float | None, top: float = 1.0
) -> tuple[float, float]:
    """Return the least level at which a member crosses at analysis k, and its relative error.

    `p` holds the members' nominal p-values there. The level is 1 if none up to `top` does.
    """
    observed = {j: max(p[j], SMALLEST) for j in problem.tested[k]}
    least = min(observed.values(), default=1.0)
    if sum(map(len, problem.tested[: k + 1])) == 1 and problem.cumulative(least, k) == least:
        return least, 0.0

    def spent_over_p(u: float) -> float:
        spent = problem.cumulative(math.exp(u), k)
        return math.log(spent) - math.log(least) if spent > 0 else -math.inf

    # No bound exceeds the alpha spent so far, so the search starts where that reaches p.
    floor, highest = math.log(least) - 1, min(math.log(top), _HIGHEST)
    if spent_over_p(highest) < 0:
        return 1.0, 0.0
    start = secant(spent_over_p, floor / 2, 1.0, (floor, _HIGHEST), 1e-3)
    solver, size = Solver(problem, tolerance), sum(map(len, problem.tested[: k + 1]))
    first = size - len(observed)
    # A rule that measures its own error is run once, and the last step rests on the rough slope.
    smooth = solver.rule(k, tuple(range(first)), tuple(range(first, size))).checks_itself
    solver.smooth = _SMOOTH if smooth else None
    equation = _Equation(solver, k, observed)
    # The members' bounds will add up to about the alpha spent.
    total = min(p / problem.weights[j] for j, p in observed.items()) * 0.8
    guess = min(start.x + math.log(total / least) / start.slope, _LOW_LEVEL)
    root = _rough_root(
        equation.rough, start, max(min(start.x, _HIGHEST) - 0.005, guess), highest, smooth
    )
    if root is None or (top < 1 and root.x > highest):
        return 1.0, 0.0
    tol, bracket = problem.tolerance(k, tolerance), (floor, _HIGHEST)
    branches = [(equation, root)]
    # Where members have their own schedules, the one that crosses first can change with the
    # level. Such a kink misleads the slope, so near a tie each gets its own equation.
    if problem.singles and len(near_ties := equation.near_ties(root.x)) > 1:
        branches = [
            (own, secant(own.rough, root.x, root.slope, bracket, 1e-5)) for own in near_ties
        ]
    lowest = min(root.x for _, root in branches)
    u, error = min(
        own.finish(root, bracket, tol)
        for own, root in branches
        if root.x <= lowest + max(30 * tol, 2e-3)
    )
    return (1.0, error - _HIGHEST) if u >= _HIGHEST else (math.exp(u), error + 1e-13)
