"""The variances in a comparison of two rates (Farrington and Manning 1990).

The contrast is p1 - slope * p0 - shift, which is 0 on the null hypothesis's boundary. A margin for
a difference of rates is a shift with the slope 1. A margin for a ratio is a slope with no shift.
"""

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.numeric.arrays import Floats

_BISECTIONS = 60  # enough to narrow an interval of length 1 below the spacing of floats


def restricted_rates(
    treatment: ArrayLike, control: ArrayLike, ratio: ArrayLike, slope: ArrayLike, shift: ArrayLike
) -> tuple[Floats, Floats]:
    """Return the treatment's and the control's rate that are likeliest on the null boundary.

    `ratio` is the treated patients per control. Without a margin both are the pooled rate. The
    arguments broadcast.
    """
    p1, p0, ratio, slope, shift = np.broadcast_arrays(treatment, control, ratio, slope, shift)
    if np.all(slope == 1) and not shift.any():
        pooled = np.asarray((ratio * p1 + p0) / (ratio + 1), float)
        return pooled, pooled
    lower, upper = np.maximum(-shift / slope, 0.0), np.minimum((1 - shift) / slope, 1.0)
    # The log likelihood is concave, so its score falls. Bisection also finds a maximum at either
    # end, where the closed form of the cubic loses its accuracy.
    for _ in range(_BISECTIONS):
        q0 = (lower + upper) / 2
        q1 = slope * q0 + shift
        rising = ratio * slope * (p1 - q1) * q0 * (1 - q0) + (p0 - q0) * q1 * (1 - q1) > 0
        lower, upper = np.where(rising, q0, lower), np.where(rising, upper, q0)
    q0 = np.asarray((lower + upper) / 2, float)
    return np.clip(slope * q0 + shift, 0.0, 1.0), q0
