"""Roots of increasing functions that are nearly linear and costly to evaluate.

SciPy's bracketing solvers evaluate both ends of the bracket first, and return no slope. Here a good
starting point needs one to three evaluations of a cheap, rough version of the function. The root
and slope found then let each more accurate version be evaluated about once.

`find_root` is the search itself. `polish` and `refine` take a rough root to full accuracy.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from wpgsd_lab.numeric.integrators.quadrature import accuracies

# A function's value, its slope (0 if that is not known), and the error known to be in the value.
Evaluation: TypeAlias = tuple[float, float, float]
Bracket: TypeAlias = tuple[float, float]

# The relative error assumed in a secant slope. The last step of a search is not checked by another
# evaluation, so this fraction of that step counts as error.
_SLOPE_ERROR = 0.02
# The smallest first step, so that the slope is measured over a useful distance and not guessed.
_PROBE = 1e-3
# When an integral is refined, the error that remains is taken to be at most this fraction of the
# change in the root. About 1/30 is usual, so the estimate is cautious.
_REMAINING_ERROR = 0.5
# Bisection at every other step exhausts the precision of floats well within this many steps.
_MOST_STEPS = 200
# After this many steps the function is clearly not near linear, and every other step bisects.
_STEPS_BEFORE_BISECTING = 10
_RESOLUTION = 1e-13  # a step or a bracket this small is lost in rounding
_SHORTEST_SECANT = 1e-7  # over a shorter distance, noise in the function would spoil the slope


class Root(NamedTuple):
    """An approximate root, with the function's slope there and what is known of the error."""

    x: float
    slope: float
    step: float = 0.0  # the last correction, which was not checked by another evaluation
    error: float = 0.0  # known to be in the last value of the function


def find_root(
    f: Callable[[float], Evaluation],
    x: float,
    slope: float,
    bracket: Bracket,
    secant_step: float,
    newton_step: float = 0.0,
    trust_slope: bool = False,
    measured_within: float = 0.02,
) -> Root:
    """Solve f = 0 by Newton or secant steps, and bisect when a step fails.

    The search starts at `x`, with `slope` as a guess. `f` may return infinite values. If `f`
    supplies its slope, the search ends with a Newton step of at most `newton_step`. Otherwise it
    ends with a secant step of at most `secant_step`, provided that the slope was measured over a
    distance of at most `measured_within`, or is the initial slope and `trust_slope` is set. The
    last step is taken without evaluating `f` again.
    """
    low, high = bracket
    x = min(max(x, low), high)
    (fx, derivative, error), moved = f(x), 0.0 if trust_slope else math.inf
    for count in range(_MOST_STEPS):
        # The function increases, so its sign shows which end of the bracket can move to x.
        if fx < 0:
            low = x
        elif fx > 0:
            high = x
        # Take a Newton step if the function gave its slope, and a secant step otherwise.
        if derivative > 0:
            slope, step = derivative, -fx / derivative
            if abs(step) * max(slope, 1.0) <= newton_step or abs(step) <= _RESOLUTION:
                return Root(x + step, slope, abs(step), error)
        else:
            step = -fx / slope
            if abs(step) <= secant_step and moved <= measured_within:
                return Root(x + step, slope, abs(step), error)
            if count == 0 and not trust_slope and abs(step) < _PROBE:
                step = math.copysign(_PROBE, step if step else low + high - 2 * x)
        new = x + step
        # Bisect if the step leaves the bracket, or if convergence is slow.
        if not low <= new <= high or (count > _STEPS_BEFORE_BISECTING and count % 2):
            new = (low + high) / 2
        if high - low <= _RESOLUTION * (1 + abs(x)):
            break
        # Evaluate at the new point, and update the secant slope if the new slope is usable.
        (f_new, derivative, error), moved = f(new), abs(new - x)
        if moved > _SHORTEST_SECANT and 0 < (f_new - fx) / (new - x) < math.inf:
            slope = (f_new - fx) / (new - x)
        x, fx = new, f_new
    return Root((low + high) / 2, slope, 0.0, error)


def secant(
    f: Callable[[float], float],
    x: float,
    slope: float,
    bracket: Bracket,
    xtol: float,
    measured_within: float = 0.02,
) -> Root:
    """Find the root of a function that returns only its value, with no slope or error."""
    return find_root(
        lambda x: (f(x), 0.0, 0.0), x, slope, bracket, xtol, 0.0, False, measured_within
    )


def correct(f: Callable[[float], Evaluation], root: Root, bracket: Bracket, rtol: float) -> Root:
    """Move a root of a rougher function to within about `rtol` of the root of `f`."""
    # A secant step leaves an error of _SLOPE_ERROR times its size. A Newton step leaves an error
    # proportional to its square, here taken as a fifth of the square.
    return find_root(f, root.x, root.slope, bracket, rtol / _SLOPE_ERROR, math.sqrt(5 * rtol), True)


def polish(
    f: Callable[[float], Evaluation],
    root: Root,
    bracket: Bracket,
    tolerance: float,
    linear_within: float = math.inf,
) -> tuple[float, float]:
    """Correct a rough root using a function that reports its error, and return (root, error).

    `linear_within` is the distance over which the function's slope can be taken as constant.
    """
    # Limit the unchecked last step so that the error in the slope costs at most 40% of the
    # tolerance. Where the function bends quickly, the step must be shorter still.
    xtol = min(0.4 * tolerance / _SLOPE_ERROR, _SLOPE_ERROR * linear_within + 0.1 * tolerance)
    x, slope, step, error = find_root(f, root.x, root.slope, bracket, xtol, trust_slope=True)
    # Combine the function's error with the error of the last step, from the slope and the bend.
    return x, math.hypot(error / slope, step * min(_SLOPE_ERROR + step / linear_within, 1.0))


def refine(
    f: Callable[[float, float, bool], Evaluation], root: Root, bracket: Bracket, tolerance: float
) -> tuple[float, float]:
    """Correct a rough root with ever more accurate integrals, and return (root, error).

    This is for integration rules that cannot measure their error, which is therefore estimated from
    the movement of the root. The function is called as `f(x, rtol, deciding)`. If `deciding` is
    True it must report its known error, and otherwise it may supply its slope.
    """
    first, *finer = accuracies(tolerance)
    # The root's error is the function's error over the slope, so a flat function needs more
    # accuracy. The floors here and below keep the request within reach of floating point.
    scale = min(max(root.slope, 1e-5), 1.0)
    root = correct(lambda x: f(x, max(first * scale, 1e-13), False), root, bracket, first)
    known = error = math.inf
    for rtol in finer:
        before, known_before, asked = root.x, known, max(rtol * scale, 1e-15)
        root = correct(lambda x: f(x, asked, True), root, bracket, rtol)  # noqa: B023
        change, known = _REMAINING_ERROR * abs(root.x - before), root.error / root.slope
        error = change + known
        # Stop on success, or when the known error dominates and refining cut it by under 30%.
        if error <= tolerance or (change < known and known > 0.7 * known_before):
            break
    return root.x, error
