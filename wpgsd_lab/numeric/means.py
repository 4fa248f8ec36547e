"""Welch's comparison of two means, and the limits that invert it.

The first axis of `means`, `sd` and `patients` holds the treatment and then the control. The t
statistic is turned into the Z with the same p-value, so that bounds on Z hold in small samples too.
"""

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Floats

_LEAST_TAIL = 1e-100  # keeps Z finite, and within the reach of the inverse of t


def welch(sd: Floats, patients: Floats) -> tuple[Floats, Floats]:
    """Return the standard error of the difference of means, and its degrees of freedom."""
    variances = sd**2 / patients
    total = variances.sum(axis=0)
    return np.sqrt(total), total**2 / (variances**2 / (patients - 1)).sum(axis=0)


def welch_z(means: Floats, sd: Floats, patients: Floats, null: float) -> Floats:
    """Return the Z whose one-sided p-value is that of Welch's test against a null difference."""
    error, freedom = welch(sd, patients)
    t = (means[0] - means[1] - null) / error
    tail = np.maximum(special.stdtr(freedom, -np.abs(t)), _LEAST_TAIL)
    return np.asarray(np.copysign(special.ndtri(tail), t))


def welch_limit(means: Floats, sd: Floats, patients: Floats, z: Floats) -> Floats:
    """Return the null difference at which `welch_z` equals `z`."""
    error, freedom = welch(sd, patients)
    tail = special.ndtr(-np.abs(z))
    t = np.where(tail < _LEAST_TAIL, np.inf, special.stdtrit(freedom, tail))
    return np.asarray(means[0] - means[1] - np.copysign(t, z) * error)
