"""The checks on the plain arrays that the building blocks take."""

import math

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.numeric import exits
from wpgsd_lab.numeric.arrays import MOST_STATISTICS, Floats
from wpgsd_lab.numeric.integrators.recursion import is_markov

_ROUNDING = 1e-10  # by which a matrix of floats may miss being a correlation


def read_numbers(values: ArrayLike, name: str, nan: str = "Give a number there.") -> Floats:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of equal length.") from None
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN. {nan}")
    return array


def read_correlation(correlation: ArrayLike | None, information: ArrayLike | None) -> Floats:
    if correlation is None and information is not None:
        counts = read_numbers(information, "information", "Leave out analyses that have no test.")
        if counts.ndim != 1 or not counts.size or not np.all((counts > 0) & (counts < math.inf)):
            raise InputError("information must be a list of numbers above 0, one for each test.")
        if np.any(np.diff(counts) < 0):
            raise InfeasibleError("information falls. Give it cumulatively, in order of time.")
        return exits.one_hypothesis(counts)
    if correlation is None or information is not None:
        raise InputError("Give either correlation or, for one hypothesis, information.")
    corr = read_numbers(
        correlation, "correlation", "Between blocks it is unknown: take each alone."
    )
    if corr.ndim != 2 or corr.shape[0] != corr.shape[1] or not corr.size:
        raise InputError(
            f"correlation must be a square matrix, and has shape {corr.shape}. For one "
            "hypothesis's counts, write information=."
        )
    if not (
        np.abs(corr).max() <= 1 + _ROUNDING
        and max(np.abs(corr - corr.T).max(), np.abs(np.diag(corr) - 1).max()) <= _ROUNDING
        and np.linalg.eigvalsh(corr)[0] >= -_ROUNDING
    ):
        raise InfeasibleError(
            "correlation must be symmetric and positive semidefinite, with 1 on its diagonal."
        )
    return corr


def require_size(corr: Floats, bounds: int) -> None:
    if bounds > MOST_STATISTICS and not is_markov(corr):
        raise InputError(
            f"There are {bounds} finite bounds, and the limit for several hypotheses is "
            f"{MOST_STATISTICS}. Use fewer statistics."
        )


def centred_bounds(
    corr: Floats, upper: ArrayLike, lower: ArrayLike | None, mean: ArrayLike
) -> tuple[Floats, Floats]:
    """Return the bounds less the means, as (..., statistic)."""
    high = read_numbers(upper, "upper", "For no bound, write inf.")
    low = read_numbers(-math.inf if lower is None else lower, "lower", "For no bound, write -inf.")
    centre = read_numbers(mean, "mean")
    if np.isinf(centre).any():
        raise InputError("mean must be finite. For an overwhelming effect, write 40.")
    for name, array in (("upper", high), ("lower", low), ("mean", centre)):
        if array.ndim and array.shape[-1] != len(corr):
            raise InputError(
                f"{name} has shape {array.shape}. Give one number, or a last axis with an entry "
                f"for each of the {len(corr)} statistics."
            )
    try:
        high, low, centre, _ = np.broadcast_arrays(high, low, centre, corr[0])
    except ValueError:
        raise InputError(
            f"upper, lower and mean have shapes {high.shape}, {low.shape} and {centre.shape}, "
            "which do not broadcast."
        ) from None
    if np.any(low > high):
        raise InfeasibleError("A lower bound is above its upper bound. Both are on the Z scale.")
    return high - centre, low - centre
