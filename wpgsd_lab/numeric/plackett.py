"""First-crossing probabilities of a few statistics, by Plackett's identity."""

import functools
import math

import numpy as np
from scipy import special

from wpgsd_lab.numeric import kernels
from wpgsd_lab.numeric.arrays import Floats

_MOST_NODES = 96
_ROUNDING = 2e-15  # of the sum of the marginal tails, from which the result is a difference


@functools.cache
def _gauss_legendre() -> Floats:
    """Return every rule up to the largest, by Newton's method on all their nodes at once."""
    count, node = np.tril_indices(_MOST_NODES + 1, -1)
    x = np.cos(np.pi * (node + 0.75) / (count + 0.5))
    for _ in range(5):
        value = special.eval_legendre(count, x)
        slope = count * (special.eval_legendre(count - 1, x) - x * value) / (1 - x * x)
        x -= value / slope
    rules = np.zeros((_MOST_NODES + 1, 2, _MOST_NODES))
    rules[count, 0, node], rules[count, 1, node] = (1 - x) / 2, 1 / ((1 - x * x) * slope * slope)
    return rules


class Plackett:
    """Nested Gauss-Legendre quadrature; its error is the change under a finer rule."""

    def __init__(self, corr: Floats, first: int, tolerance: float) -> None:
        size = len(corr)
        self._corr, self._first = corr, first
        self._working = min(tolerance, 1e-5) * 1e-2
        self._stack = np.empty((size * size // 4 * _MOST_NODES + 4 * size, size + 2, size + 1))

    def _tails(self, z: list[float]) -> float:
        return 0.5 * sum(math.erfc(bound * math.sqrt(0.5)) for bound in z[self._first :])

    def _integrate(self, z: list[float], atol: float) -> float:
        return kernels.plackett(
            np.array(z), self._corr, self._first, max(atol, 1e-306), _gauss_legendre(), self._stack
        )

    def rough(self, z: list[float]) -> float:
        tails = self._tails(z)
        value = self._integrate(z, self._working * tails)
        if value < 1e-3 * tails:  # nearly all of the tails cancelled, and their digits with them
            value = self._integrate(z, max(self._working * value, 1e-17 * tails))
        return value

    def fine(self, z: list[float], rtol: float) -> tuple[float, float]:
        tails = self._tails(z)
        atol = self._working * tails
        value = self._integrate(z, atol)
        while True:
            atol /= 50
            previous, value = value, self._integrate(z, atol)
            error = abs(value - previous) + 50 * atol
            if error <= 0.5 * rtol * value or atol <= 1e-17 * tails:
                return value, error + _ROUNDING * tails
