"""Where any normal statistics, taken in order, first leave their bounds; and the next bound.

A lower bound on Z is an upper bound on -Z, and means come off the bounds, so the integrators
for upper bounds under the null serve every case.
"""

import math

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.continuation import exit_probabilities
from wpgsd_lab.numeric.crossing import Integrator, default_tolerance, integrate
from wpgsd_lab.numeric.integrators.recursion import is_markov
from wpgsd_lab.numeric.stage import Stage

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
