"""Roots of increasing functions that are nearly linear and costly to evaluate.

SciPy's bracketing solvers evaluate both ends first and return no slope. Here a good start
costs two or three evaluations, and the slope from a rough function lets a single
evaluation of the accurate one finish the job.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

_SLOPE_ERROR = 0.02  # allowed for in the last, unchecked step
_PROBE = 1e-3  # the least first step, so that the slope is measured and not guessed


class Root(NamedTuple):
    x: float
    slope: float
    step: float  # the last correction, which was not checked by another evaluation


def secant(
    f: Callable[[float], float],
    x: float,
    slope: float,
    bracket: tuple[float, float],
    xtol: float,
    *,
    trust_slope: bool = False,
) -> Root:
    """Solve f = 0 by secant steps, bisecting where they fail. `f` may be infinite."""
    low, high = bracket
    x = min(max(x, low), high)
    fx, moved = f(x), 0.0 if trust_slope else math.inf
    for count in range(200):
        if fx < 0:
            low = x
        elif fx > 0:
            high = x
        step = -fx / slope
        if abs(step) <= xtol and moved <= 0.02:
            return Root(x + step, slope, abs(step))
        if count == 0 and not trust_slope and abs(step) < _PROBE:
            step = math.copysign(_PROBE, step if step else low + high - 2 * x)
        new = x + step
        if not low <= new <= high or (count > 10 and count % 2):
            new = (low + high) / 2
        if high - low <= 1e-13 * (1 + abs(x)):
            break
        f_new, moved = f(new), abs(new - x)
        if moved > 1e-7 and 0 < (f_new - fx) / (new - x) < math.inf:
            slope = (f_new - fx) / (new - x)
        x, fx = new, f_new
    return Root((low + high) / 2, slope, 0.0)


def polish(
    fine: Callable[[float], tuple[float, float]],
    root: Root,
    bracket: tuple[float, float],
    tolerance: float,
    linear_within: float = math.inf,
) -> tuple[float, float]:
    """Correct a rough root, and return it with its error. `fine` gives a value and its error."""
    errors = []

    def f(x: float) -> float:
        value, error = fine(x)
        errors.append(error)
        return value

    xtol = min(0.4 * tolerance / _SLOPE_ERROR, _SLOPE_ERROR * linear_within + 0.1 * tolerance)
    x, slope, step = secant(f, root.x, root.slope, bracket, xtol, trust_slope=True)
    return x, math.hypot(errors[-1] / slope, step * min(_SLOPE_ERROR + step / linear_within, 1.0))
