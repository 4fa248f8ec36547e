"""One hypothesis's futility bounds, from beta-spending or from conditional power.

Every array has an entry for each analysis with data. `upper` holds the efficacy bounds on the Z
scale, infinite where there is none, and `mean` holds E[Z].
"""

import math

import numpy as np
from scipy import optimize, special

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.integrators.recursion import exit_probabilities

# The absolute tolerance of each root search, on the Z scale.
_PRECISION = 1e-10
# A normal tail beyond this many standard deviations is negligible (about 1e-19).
_NO_MASS = 9.0
# The search for a conditional power bound gives up beyond this Z, and returns infinity.
_WIDEST = 1e3
# The smallest relative gain in information used. It avoids a division by zero when two analyses
# have the same data.
_LEAST_GAIN = 1e-14


def beta_spending_bounds(
    information: Floats, upper: Floats, mean: Floats, spends: Floats
) -> Floats:
    """Return the futility bounds that spend the probability `spends[k]` at each analysis k.

    With efficacy bounds b, the futility bound a_k solves P(a_j < Z_j < b_j for all j < k, and Z_k
    <= a_k) = spends[k]. It is capped at b_k, and is -inf where nothing is spent.
    """
    lower = np.full(len(upper), -math.inf)

    def excess(bound: float, k: int) -> float:
        so_far = slice(k + 1)
        tried = np.append(lower[:k], bound)
        below = exit_probabilities(information[so_far], upper[so_far], tried, mean[so_far])[1]
        return float(below[k] - spends[k])

    for k in np.flatnonzero(spends > 0).tolist():
        # This would be the bound if no trial had stopped earlier. Earlier stops can only raise it.
        # The bracket starts 0.01 lower, so that integration error cannot hide the root.
        least = mean[k] + special.ndtri(spends[k])
        most = min(upper[k], mean[k] + _NO_MASS)
        if excess(most, k) <= 0:
            lower[k] = most
        else:
            lower[k] = optimize.brentq(excess, least - 0.01, most, (k,), xtol=_PRECISION)
    return lower


def drift_with_power(information: Floats, upper: Floats, spends: Floats, power: float) -> float:
    """Return the drift (the final E[Z]) that gives this power, with beta spent under that drift."""
    shape = np.sqrt(information / information[-1])

    def excess(drift: float) -> float:
        lower = beta_spending_bounds(information, upper, drift * shape, np.append(spends[:-1], 0))
        return float(exit_probabilities(information, upper, lower, drift * shape)[0].sum() - power)

    # The bracket reaches much further up than down, as the drift must exceed the bounds.
    return float(optimize.brentq(excess, -_NO_MASS, 3 * _NO_MASS, xtol=_PRECISION))


def chance_of_crossing_later(
    information: Floats, upper: Floats, mean: Floats, k: int, z: float
) -> float:
    """Return the probability of crossing an efficacy bound after analysis k, given Z_k = z."""
    root = np.sqrt(information)
    added = np.maximum(information[k + 1 :] - information[k], _LEAST_GAIN * information[k])
    # Later increments are independent of Z_k, so they form a new trial. Subtract the centred score
    # at k from the centred bounds on the score scale, then standardise.
    left = ((upper - mean) * root)[k + 1 :] - (z - mean[k]) * root[k]
    return float(exit_probabilities(added, left / np.sqrt(added))[0].sum())


def conditional_power_bound(
    information: Floats, upper: Floats, mean: Floats | None, k: int, chance: float
) -> float:
    """Return the value of Z_k at which the conditional power equals `chance`.

    Later data follow `mean`, or the trend observed at analysis k if `mean` is None.
    """
    if np.isinf(upper[k + 1 :]).all():
        return math.inf  # nothing is left to cross

    def excess(z: float) -> float:
        assumed = z * np.sqrt(information / information[k]) if mean is None else mean
        return chance_of_crossing_later(information, upper, assumed, k, z) - chance

    # Widen the bracket fourfold until it holds the root.
    reach = 4.0
    while excess(-reach) * excess(reach) > 0:
        if reach > _WIDEST:
            return math.copysign(math.inf, -excess(0.0))
        reach *= 4
    return float(optimize.brentq(excess, -reach, reach, xtol=_PRECISION))
