"""What the integrators share: the interface of a rule, normal tails and Gauss-Legendre nodes."""

import functools
import math
from statistics import NormalDist
from typing import Protocol, TypeAlias

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Floats

# The largest Gauss-Legendre rule in the table. It is a whole number of the vectors of simd.py.
MOST_NODES = 96
ROUGH = 2e-4  # the accuracy that serves while a search is still far from its root
# Each accuracy asked of a rule is 30 times finer than the last, so that the difference between two
# results measures the error of the first. Rounding sets the finest accuracy.
_REFINEMENT, _FINEST = 30, 1e-14
_quantile = NormalDist().inv_cdf

# The result of a rule: a probability, the absolute error that the rule can account for, and the
# derivative of the probability in the logarithm of the current nominal p bounds. The derivative is
# 0 if the rule does not compute it.
Spend: TypeAlias = tuple[float, float, float]


class Rule(Protocol):
    """A method of integrating a first-crossing probability.

    This is the probability that no earlier statistic crosses its bound and some current statistic
    does. `checks_itself` is True if the rule measures its error. Otherwise the caller must compare
    the results at two accuracies.
    """

    checks_itself: bool

    def spend(self, z: list[float], rtol: float | None, expected: float, with_slope: bool) -> Spend:
        """Return the probability at the Z bounds `z`, to about `rtol` times `expected`.

        `expected` is a rough guess of the probability. If `rtol` is None, the result is a cheap
        value that is smooth enough in `z` for a root search. `with_slope` asks for the derivative.
        """


@functools.lru_cache(maxsize=64)
def accuracies(tolerance: float) -> tuple[float, ...]:
    """Return ever finer accuracies to ask of a rule. The first two usually meet `tolerance`."""
    sequence = [min(max(1.5 * tolerance, _FINEST * _REFINEMENT), ROUGH)]
    while sequence[-1] > 1.01 * _FINEST:
        sequence.append(sequence[-1] / _REFINEMENT)
    return tuple(sequence)


def deviations(rtol: float) -> float:
    """Return the z at which the standard normal density falls to `rtol` times its peak."""
    return math.sqrt(-2 * math.log(rtol))


def tail(z: float) -> float:
    """Return the probability that a standard normal exceeds z."""
    return 0.5 * math.erfc(z * 0.5**0.5)


def z_bound(p: float) -> float:
    """Return the Z bound of a nominal p bound, after moving p just inside (0, 1) if needed."""
    return -_quantile(p if 1e-305 < p < 1 else min(max(p, 1e-305), 1 - 1e-16))


@functools.cache
def gauss_legendre() -> Floats:
    """Return a table of Gauss-Legendre rules on (0, 1), as (n, nodes or weights, point).

    Row n holds the n-point rule, padded with zeros.
    """
    count, node = np.tril_indices(MOST_NODES + 1, -1)
    # The nodes are the roots of the Legendre polynomials. Start from their asymptotic positions.
    x = np.cos(np.pi * (node + 0.75) / (count + 0.5))
    for _ in range(5):  # Newton's method, on all nodes at once
        value = special.eval_legendre(count, x)
        slope = count * (special.eval_legendre(count - 1, x) - x * value) / (1 - x * x)
        x -= value / slope
    rules = np.zeros((MOST_NODES + 1, 2, MOST_NODES))
    rules[count, 0, node], rules[count, 1, node] = (1 - x) / 2, 1 / ((1 - x * x) * slope * slope)
    return rules


def panels(low: float, high: float, count: float) -> tuple[Floats, Floats]:
    """Return at least `count` nodes and their weights, from equal Gauss-Legendre panels."""
    number = math.ceil(count / MOST_NODES)
    each, width = math.ceil(count / number), (high - low) / number
    nodes, weights = gauss_legendre()[each, :, :each]
    return (low + width * (np.arange(number)[:, None] + nodes)).ravel(), np.tile(
        width * weights, number
    )
