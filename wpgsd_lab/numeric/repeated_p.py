"""The repeated p-value of one problem: the smallest level at which a member crosses.

At that level, some member's observed p-value lies exactly on its bound, which fixes the bounds at
the current analysis. Each candidate level therefore needs only the earlier bounds and one more
integral. The search is in u = log(level): a rough walk upwards, then an accurate correction.
"""

import functools
import math
from collections.abc import Callable, Sequence

from wpgsd_lab.numeric.bounds import Problem, Solver
from wpgsd_lab.numeric.crossing import SMALLEST
from wpgsd_lab.numeric.one_analysis import BoundEquation
from wpgsd_lab.numeric.roots import Bracket, Evaluation, Root, polish, refine, secant

# The highest log level searched. The level 1 itself is degenerate for some spending families.
_HIGHEST = -4e-8
# Up to this log level (a level of about 0.135), the search may take steps of any length.
_LOW_LEVEL = -2.0
# The accuracy of earlier bounds when a slope must be found by differences of rough values.
_SMOOTH = 2e-7
# An upper limit on the relative error of any rough integral.
_ROUGH_ERROR = 0.05


def _reach(u: float) -> float:
    """Return the highest log level to which the search may step from u.

    At high levels a bound can fall as the level rises, so a long step could jump over the first
    crossing. Above _LOW_LEVEL, a step at most doubles the level (0.7 is about log 2) and covers at
    most two thirds of the distance to u = 0. Very near 0, the distance may be squared.
    """
    return max(_LOW_LEVEL, min(u + 0.7, u / 3), -u * u if u > -0.05 else -math.inf)


def _rough_root(
    f: Callable[[float], float], start: Root, u: float, top: float, smooth: bool
) -> Root | None:
    """Walk upwards from `u` to the first change of sign of f, and return a rough root there.

    Return None if the walk passes `top` without finding one. `top` affects no step, so a root below
    `top` does not depend on it. `start` supplies the first slope and a lower limit, and `smooth`
    asks for the tighter search that a self-checking rule needs.
    """
    before, slope = start.x - 1, start.slope
    while f(u) < 0 and u < top:
        # Overshoot the secant step by 5% plus 0.01, so that the root is soon bracketed.
        new = min(u + 0.01 - 1.05 * f(u) / slope, _reach(u), _HIGHEST)
        rise = (f(new) - f(u)) / (new - u)
        slope = rise if 0 < rise < math.inf else slope / 2
        before, u = u, new
    if f(u) >= 0:
        step, within = (2e-5, 0.02) if smooth else (5e-3, 0.3)
        # Near level 1 the function bends within a distance of |u|, so the tolerances shrink too.
        room = min(-before, 1.0)
        return secant(f, u, slope, (before, u), max(step * room, 1e-9), max(within * room, 0.02))
    if top < _HIGHEST or f(top) < -_ROUGH_ERROR:
        return None
    # At the highest level, f is too near 0 for a rough integral to decide its sign. Return that
    # level as a candidate, and let the accurate integral decide.
    slope = (f(top) - f(top - 0.01)) / 0.01
    return Root(top, slope) if 0 < slope < math.inf else None


class _Equation:
    """The equation whose root is the logarithm of the repeated p-value at analysis k.

    Its value at u is log(allowed / needed). `allowed` is the alpha that the level exp(u) may spend
    at analysis k, and `needed` is the spend of bounds that the observed p-values just reach.
    `rough` evaluates it cheaply, with a cache.
    """

    def __init__(self, solver: Solver, k: int, observed: dict[int, float]) -> None:
        self._solver, self._k, self._observed = solver, k, observed
        self._checks_itself = True
        self._first_spends: dict[float | None, float] = {}
        self.rough = functools.cache(self._rough)

    def _scales(self, v: dict[int, float]) -> dict[int, float]:
        """Return, for each member, the scale x at which its p-value equals its bound."""
        return {j: p / v[j] for j, p in self._observed.items() if j in v}

    def _at(
        self, u: float, accuracy: float | None, checked: bool
    ) -> tuple[BoundEquation | None, float]:
        """Return analysis k's equation at log level u, and the smallest log x at which p crosses.

        The equation is None if the analysis spends nothing at this level, or no member has a bound.
        """
        solver, level = self._solver, math.exp(u)
        directions = solver.directions(level, self._k + 1, accuracy)
        scales = self._scales(directions[-1])
        if not scales:
            return None, math.inf
        stage = solver.advance(level, directions, accuracy, checked)[1]
        return stage, math.log(min(scales.values()))

    def _shortfall(self, stage: BoundEquation, log_x: float, rtol: float | None) -> float:
        """Return log(allowed / needed), for bounds with the scale exp(log_x)."""
        if stage.z or self._solver.problem.singles:
            return -stage.excess(log_x, rtol, False)[0]
        # With no earlier bounds and a fixed direction, the spend needed is the same at every level,
        # so it is integrated only once for each accuracy.
        if rtol not in self._first_spends:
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
        """Return an equation for each distinct member whose scale is within 5% of the smallest."""
        scales = self._scales(self._solver.directions(math.exp(u), self._k + 1, None)[self._k])
        singles, least = self._solver.problem.singles, min(scales.values(), default=0.0)
        near = {(singles[j], x): j for j, x in scales.items() if x <= 1.05 * least}
        return [_Equation(self._solver, self._k, {j: self._observed[j]}) for j in near.values()]

    def finish(self, root: Root, bracket: Bracket, tol: float) -> tuple[float, float]:
        """Take a rough root to the tolerance, and return the log level and its error."""
        # The spend's error may use 90% of the tolerance, but may never exceed 1%.
        budget = min(0.9 * tol * root.slope, 0.01)

        def graded(u: float, rtol: float, deciding: bool) -> Evaluation:
            """Evaluate the equation for `refine`, with every integral at the accuracy `rtol`."""
            stage, log_x = self._at(u, rtol, False)
            if stage is None:
                return -math.inf, 0.0, 0.0
            if not deciding:
                return self._shortfall(stage, log_x, rtol), 0.0, 0.0
            excess, _, error = stage.with_error(log_x, 1.0 + root.slope, budget, rtol)
            return -excess, 0.0, error

        def fine(u: float, strictness: float) -> Evaluation:
            """Evaluate the equation for `polish`, with measured errors in the earlier bounds."""
            stage, log_x = self._at(u, min(tol, budget) * strictness, True)
            if stage is None:
                return -math.inf, 0.0, 0.0
            excess, _, error = stage.with_error(log_x, 1.0 + root.slope, budget)
            return -excess, 0.0, error

        if not self._checks_itself:
            return refine(graded, root, bracket, tol)
        # If the tolerance is missed, solve the earlier analyses five times more accurately.
        for strictness in (1.0, 0.2, 0.04):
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
    """Return the smallest level at which a member crosses at analysis k, and its relative error.

    `p` holds the members' nominal p-values at that analysis. The level returned is 1 if no member
    crosses at any level up to `top`.
    """
    observed = {j: max(p[j], SMALLEST) for j in problem.tested[k]}
    least = min(observed.values(), default=1.0)
    # A single statistic that may spend the whole level has its nominal p-value as the answer.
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
    # A rule that measures its error is run at full accuracy about once, and the final step then
    # relies on the rough slope. The rough values must therefore be smooth in the level.
    smooth = solver.rule(k, tuple(range(first)), tuple(range(first, size))).checks_itself
    solver.smooth = _SMOOTH if smooth else None
    equation = _Equation(solver, k, observed)
    # Guess the level from the fact that the members' bounds add up to about the alpha spent. The
    # factor 0.8 aims low, because the walk goes upwards.
    total = min(p / problem.weights[j] for j, p in observed.items()) * 0.8
    guess = min(start.x + math.log(total / least) / start.slope, _LOW_LEVEL)
    root = _rough_root(
        equation.rough, start, max(min(start.x, _HIGHEST) - 0.005, guess), highest, smooth
    )
    if root is None or (top < 1 and root.x > highest):
        return 1.0, 0.0
    tol, bracket = problem.tolerance(k, tolerance), (floor, _HIGHEST)
    branches = [(equation, root)]
    # Under the method `separate`, the member that crosses first can change with the level. That
    # kink would spoil the slope, so each member near a tie gets a separate equation.
    near_ties = equation.near_ties(root.x) if problem.singles else []
    if len(near_ties) > 1:
        branches = [
            (branch, secant(branch.rough, root.x, root.slope, bracket, 1e-5))
            for branch in near_ties
        ]
    # Finish only the branches whose rough root could be the lowest, given a rough root's error.
    lowest = min(root.x for _, root in branches)
    u, error = min(
        branch.finish(root, bracket, tol)
        for branch, root in branches
        if root.x <= lowest + max(30 * tol, 2e-3)
    )
    return (1.0, error - _HIGHEST) if u >= _HIGHEST else (math.exp(u), error + 1e-13)
