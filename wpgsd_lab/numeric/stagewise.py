"""Inference on one hypothesis after a stop, in the stage-wise ordering.

The trial stops at analysis k with Z_k = z, and had the Z bounds b_l before. An outcome is at least
as extreme if it crosses earlier, or reaches k with a Z of at least z. Its probability is

    T(drift) = P(Z_l >= b_l for some l < k, or Z_k >= z),

where E[Z_l] = drift * sqrt(I_l / I_k). T rises with the drift, and T(0) is the p-value. Later
analyses and non-binding futility bounds play no part (Jennison and Turnbull 2000, chapter 8).

Both functions take the `information` I_1, ..., I_k and the `limits` b_1, ..., b_(k-1), z.
"""

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.integrators.recursion import exit_probabilities
from wpgsd_lab.numeric.roots import secant

_LAST_STEP = 1e-8  # of the search for a drift; the error left is far smaller


def stagewise_tail(information: Floats, limits: Floats, drift: float = 0.0) -> float:
    """Return T(drift), which by default is the stage-wise p-value."""
    mean = drift * np.sqrt(information / information[-1])
    return min(float(exit_probabilities(information, limits, mean=mean)[0].sum()), 1.0)


def stagewise_drift(information: Floats, limits: Floats, probability: float) -> float:
    """Return the drift at which T equals `probability`.

    One half gives the median-unbiased estimate, and alpha and 1 - alpha the confidence limits.
    """
    target, share = float(special.ndtri(probability)), np.sqrt(information / information[-1])
    # T is at least the chance of passing any one limit, and at most the sum of those chances.
    high = float(np.min((limits + target) / share))
    if np.isfinite(limits).sum() == 1:
        return high
    low = float(np.min((limits + special.ndtri(probability / len(limits))) / share))

    def excess(drift: float) -> float:  # on the normal scale, T is nearly linear
        return float(special.ndtri(stagewise_tail(information, limits, drift))) - target

    return secant(excess, high, 1.0, (low, high), _LAST_STEP).x
