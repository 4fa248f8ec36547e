"""One hypothesis's futility bounds, from beta-spending or from conditional power.

Every array has an entry for each analysis with data. `upper` holds the efficacy bounds on the Z
scale, infinite where there is none, and `mean` holds E[Z].
"""

import math

import numpy as np
from scipy import optimize, special

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.integrators.recursion import exit_probabilities

_PRECISION = 1e-10  # of a bound, in Z
_NO_MASS = 9.0  # standard deviations beyond which nothing is left to spend
_WIDEST = 1e3  # no threshold or drift of any use lies beyond this
_LEAST_GAIN = 1e-14  # of information, so that an analysis of the same data divides by no zero


def beta_spending_bounds(
    information: Floats, upper: Floats, mean: Floats, spends: Floats
) -> Floats:
    """Return the a_k with P(a_j < Z_j < b_j for j < k, Z_k <= a_k) = spends[k], at most b_k."""
    lower = np.full(len(upper), -math.inf)

    def excess(bound: float, k: int) -> float:
        so_far = slice(k + 1)
        tried = np.append(lower[:k], bound)
        below = exit_probabilities(information[so_far], upper[so_far], tried, mean[so_far])[1]
        return float(below[k] - spends[k])

    for k in np.flatnonzero(spends > 0).tolist():
        least = mean[k] + special.ndtri(spends[k])  # right if no path has left before
        most = min(upper[k], mean[k] + _NO_MASS)
        if excess(most, k) <= 0:
            lower[k] = most
        else:
            lower[k] = optimize.brentq(excess, least - 0.01, most, (k,), xtol=_PRECISION)
    return lower


def drift_with_power(information: Floats, upper: Floats, spends: Floats, power: float) -> float:
    """Return the drift that has this power, when beta is spent under that same drift."""
    shape = np.sqrt(information / information[-1])

    def excess(drift: float) -> float:
        lower = beta_spending_bounds(information, upper, drift * shape, np.append(spends[:-1], 0))
        return float(exit_probabilities(information, upper, lower, drift * shape)[0].sum() - power)

    return float(optimize.brentq(excess, -_NO_MASS, 3 * _NO_MASS, xtol=_PRECISION))


def chance_of_crossing_later(
    information: Floats, upper: Floats, mean: Floats, k: int, z: float
) -> float:
    """Return the conditional power: of crossing any efficacy bound after k, given Z_k = z."""
    root = np.sqrt(information)
    added = np.maximum(information[k + 1 :] - information[k], _LEAST_GAIN * information[k])
    # What the later analyses add is a new trial, with bounds on its own Z scale.
    left = ((upper - mean) * root)[k + 1 :] - (z - mean[k]) * root[k]
    return float(exit_probabilities(added, left / np.sqrt(added))[0].sum())


def conditional_power_bound(
    information: Floats, upper: Floats, mean: Floats | None, k: int, chance: float
) -> float:
    """Return the Z_k whose conditional power is `chance`, under `mean` or else under its trend."""
    if np.isinf(upper[k + 1 :]).all():
        return math.inf  # nothing is left to cross

    def excess(z: float) -> float:
        assumed = z * np.sqrt(information / information[k]) if mean is None else mean
        return chance_of_crossing_later(information, upper, assumed, k, z) - chance

    reach = 4.0
    while excess(-reach) * excess(reach) > 0:
        if reach > _WIDEST:
            return math.copysign(math.inf, -excess(0.0))
        reach *= 4
    return float(optimize.brentq(excess, -reach, reach, xtol=_PRECISION))
