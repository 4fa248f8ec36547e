"""The repeated p-value of one share: the least level at which a member crosses.

The observed p-values fix the analysis's own bounds, so each trial level needs only the
earlier bounds and one more integral. Levels are searched as their logarithms.
"""

import functools
import math
from collections.abc import Callable, Sequence

from wpgsd_lab.numeric.crossing import SMALLEST
from wpgsd_lab.numeric.roots import Root, polish, secant
from wpgsd_lab.numeric.shares import Share, Solver, Stage

_HIGHEST = -4e-8  # the level 1 itself is degenerate for some families
_ROUGH_ERROR = 0.05  # more than any rough rule is off by


def _reach(u: float) -> float:
    """Return how far one step may go: at high levels bounds can fall, so it must not leap."""
    return max(-2.0, min(u + 0.7, u / 3), -u * u if u > -0.05 else -math.inf)


def _rough_root(f: Callable[[float], float], u: float, slope: float, top: float) -> Root | None:
    """Walk up from `u` to the first sign change, and solve there."""
    before = u - 1
    while f(u) < 0 and u < top:
        new = min(u + 0.01 - 1.05 * f(u) / slope, _reach(u), top)
        rise = (f(new) - f(u)) / (new - u)
        slope = rise if 0 < rise < math.inf else slope / 2
        before, u = u, new
    if f(u) >= 0:
        return secant(f, u, slope, (before, u), max(2e-5 * min(-before, 1.0), 1e-9))
    if top < _HIGHEST or f(top) < -_ROUGH_ERROR:
        return None
    slope = (f(top) - f(top - 0.01)) / 0.01  # so near that the accurate rule must decide
    return Root(top, slope, 0.0) if 0 < slope < math.inf else None


def repeated_level(
    share: Share, k: int, p: Sequence[float], tolerance: float | None, top: float = 1.0
) -> tuple[float, float]:
    """Return the least level at which a member crosses at analysis k, and its relative error.

    `p` holds the members' nominal p-values there. The level is 1 if none up to `top` does.
    """
    observed = {j: max(p[j], SMALLEST) for j in share.tested[k]}
    least = min(observed.values(), default=1.0)
    if sum(map(len, share.tested[: k + 1])) == 1 and share.cumulative(least, k) == least:
        return least, 0.0

    def spent_over_p(u: float) -> float:
        spent = share.cumulative(math.exp(u), k)
        return math.log(spent) - math.log(least) if spent > 0 else -math.inf

    # No bound exceeds the alpha spent so far, so the search starts where that reaches p.
    floor, highest = math.log(least) - 1, min(math.log(top), _HIGHEST)
    if spent_over_p(highest) < 0:
        return 1.0, 0.0
    start = secant(spent_over_p, (floor + highest) / 2, 1.0, (floor, highest), 1e-3)
    solver = Solver(share, tolerance)

    def equation(u: float, spend_rtol: float | None) -> tuple[Stage | None, float]:
        level, fine = math.exp(u), spend_rtol is not None
        v = solver.directions(level, k + 1, fine)
        stage = solver.stage(level, solver.solve(level, k, fine, v, spend_rtol), v[k])
        return stage, min((observed[j] / vj for j, vj in v[k].items()), default=math.inf)

    @functools.cache
    def rough(u: float) -> float:
        stage, x = equation(u, None)
        return -stage.rough(x) if stage else -math.inf

    root = _rough_root(rough, min(start.x, highest) - 0.005, start.slope, highest)
    if root is None:
        return 1.0, 0.0
    tol = share.tolerance(k, tolerance)
    budget = min(0.9 * tol * root.slope, 0.01)

    def fine(u: float, strictness: float) -> tuple[float, float]:
        stage, x = equation(u, min(tol, budget) * strictness)
        if stage is None:
            return -math.inf, 0.0
        excess, error = stage.fine(x, 1.0 + root.slope, budget)
        return -excess, error

    for strictness in (1.0, 0.2, 0.04):  # earlier analyses may need more than their own accuracy
        accurate = functools.partial(fine, strictness=strictness)
        u, error = polish(accurate, root, (floor, _HIGHEST), tol, abs(root.x) + 1e-9)
        if error <= tol:
            break
    return (1.0, error - _HIGHEST) if u >= _HIGHEST else (math.exp(u), error + 1e-13)
