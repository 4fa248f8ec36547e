"""The comparison of two rates: its variances, its score test and the limits that invert the test.

The variances are those of Farrington and Manning (1990), and the test is Miettinen and Nurminen's
(1985).

The contrast is p1 - slope * p0 - shift, which is 0 on the null hypothesis's boundary. A margin for
a difference of rates is a shift with the slope 1. A margin for a ratio is a slope with no shift.
"""

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.numeric.arrays import Floats

_BISECTIONS = 60  # enough to narrow an interval of length 1 below the spacing of floats
_LARGEST_LOG_RATIO = 30.0  # a limit of a ratio beyond this is 0 or infinite
_LIMIT_BISECTIONS = 48  # these leave an error below 1e-12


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


def score_z(rates: Floats, patients: Floats, null: ArrayLike, is_ratio: bool) -> Floats:
    """Return the Miettinen-Nurminen Z against a null difference or ratio of the rates.

    The first axis of `rates` and `patients` holds the treatment and then the control. The other
    axes broadcast with `null`. Z is 0 if the rates lie on the boundary, even without variance.
    """
    (p1, p0), (n1, n0) = rates, patients
    slope, shift = (np.asarray(null), 0.0) if is_ratio else (1.0, np.asarray(null))
    q1, q0 = restricted_rates(p1, p0, n1 / n0, slope, shift)
    variance = (q1 * (1 - q1) / n1 + slope**2 * q0 * (1 - q0) / n0) * (n1 + n0) / (n1 + n0 - 1)
    contrast = p1 - slope * p0 - shift
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(contrast == 0, 0.0, contrast / np.sqrt(variance))


def score_limit(rates: Floats, patients: Floats, z: Floats, is_ratio: bool) -> Floats:
    """Return the null value at which `score_z` equals `z`: a difference, or the log of a ratio.

    A positive `z` gives a lower confidence limit, and a negative one an upper limit. If no null
    value gives so extreme a Z, the result is the end of the scale.
    """
    end = _LARGEST_LOG_RATIO if is_ratio else 1.0
    lower, upper = np.full(z.shape, -end), np.full(z.shape, end)
    for _ in range(_LIMIT_BISECTIONS):  # Z falls as the null value rises
        middle = (lower + upper) / 2
        above = score_z(rates, patients, np.exp(middle) if is_ratio else middle, is_ratio) > z
        lower, upper = np.where(above, middle, lower), np.where(above, upper, middle)
    beyond = np.inf if is_ratio else 1.0
    return np.select([lower == -end, upper == end], [-beyond, beyond], (lower + upper) / 2)
