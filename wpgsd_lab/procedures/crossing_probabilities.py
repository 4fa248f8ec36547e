"""Crossing probabilities and the next bound, for users who build procedures from arrays.

The readers of input come first, then `first_crossing`, `crossing_probability` and `next_bound`. The
integration itself is in numeric/crossing.py.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.errors import AccuracyWarning, InfeasibleError, InputError
from wpgsd_lab.inference.p_value_input import require_tolerance
from wpgsd_lab.numeric import crossing
from wpgsd_lab.numeric.arrays import MOST_STATISTICS, Floats
from wpgsd_lab.numeric.integrators.recursion import is_markov
from wpgsd_lab.warning_log import caution, warns_once

# A matrix of floats may miss symmetry, a unit diagonal or semidefiniteness by this much. This is
# more lenient than `check_correlation`, which checks the matrix of a design.
_ROUNDING = 1e-10
# An absolute error this small can come from rounding alone, and draws no warning.
_NEGLIGIBLE = 1e-13


def _read_numbers(values: ArrayLike, name: str, nan_advice: str = "Give a number there.") -> Floats:
    """Return an argument as a float array. `nan_advice` ends the error message for a NaN."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of equal length.") from None
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN. {nan_advice}")
    return array


def _read_correlation(correlation: ArrayLike | None, information: ArrayLike | None) -> Floats:
    """Return a validated correlation matrix, given directly or by one hypothesis's information."""
    if correlation is None and information is not None:
        counts = _read_numbers(information, "information", "Leave out analyses that have no test.")
        if counts.ndim != 1 or not counts.size or not np.all((counts > 0) & (counts < math.inf)):
            raise InputError("information must be a list of numbers above 0, one for each test.")
        if np.any(np.diff(counts) < 0):
            raise InfeasibleError("information falls. Give it cumulatively, in order of time.")
        return crossing.one_hypothesis_correlation(counts)
    if correlation is None or information is not None:
        raise InputError("Give either correlation or, for one hypothesis, information.")
    corr = _read_numbers(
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


def _require_size(corr: Floats, bounds: int) -> None:
    """Raise an InputError if there are too many finite bounds for a multivariate integral.

    The recursion for the statistics of a single hypothesis has no such limit.
    """
    if bounds > MOST_STATISTICS and not is_markov(corr):
        raise InputError(
            f"There are {bounds} finite bounds, and the limit for several hypotheses is "
            f"{MOST_STATISTICS}. Use fewer statistics."
        )


def _centred_bounds(
    corr: Floats, upper: ArrayLike, lower: ArrayLike | None, mean: ArrayLike
) -> tuple[Floats, Floats]:
    """Validate the bounds, and return (upper - mean, lower - mean), each as (..., statistic)."""
    high = _read_numbers(upper, "upper", "For no bound, write inf.")
    low = _read_numbers(-math.inf if lower is None else lower, "lower", "For no bound, write -inf.")
    centre = _read_numbers(mean, "mean")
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


class Crossings(NamedTuple):
    """The probabilities that each statistic is the first to leave its bounds.

    Attributes
    ----------
    above : numpy.ndarray
        The probability of being the first to leave, by the upper bound, as (..., statistic).
    below : numpy.ndarray
        The same for the lower bound.
    error : numpy.ndarray
        The estimated absolute error of the sum of these probabilities, as (...).
    """

    above: Floats
    below: Floats
    error: Floats


def _rows(
    corr: Floats, upper: Floats, lower: Floats, tolerance: float | None
) -> Iterator[tuple[tuple[int, ...], float]]:
    """Yield the index of each set of bounds, and the relative tolerance for its integral."""
    require_tolerance(tolerance)
    for row in np.ndindex(upper.shape[:-1]):
        bounds = int(np.isfinite(upper[row]).sum() + np.isfinite(lower[row]).sum())
        _require_size(corr, bounds)
        yield row, crossing.relative_tolerance(corr, tolerance, bounds)


def _warn_if_missed(error: float, value: float, tolerance: float) -> None:
    """Warn if the absolute error of `value` exceeds the relative tolerance."""
    if error > tolerance * value + _NEGLIGIBLE:
        caution(AccuracyWarning(f"An integral missed its relative tolerance of {tolerance:.1g}."))


def _first_crossing(
    corr: Floats, upper: Floats, lower: Floats, tolerance: float | None
) -> Crossings:
    """Return the first-crossing probabilities for each set of validated, centred bounds."""
    crossings = Crossings(np.empty(upper.shape), np.empty(upper.shape), np.empty(upper.shape[:-1]))
    for row, rtol in _rows(corr, upper, lower, tolerance):
        exits, error = crossing.first_exits(corr, upper[row], lower[row], rtol)
        crossings.above[row], crossings.below[row], crossings.error[row] = exits[0], exits[1], error
        _warn_if_missed(error, exits.sum(), rtol)
    return crossings


@warns_once
def first_crossing(
    upper: ArrayLike,
    correlation: ArrayLike | None = None,
    *,
    information: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    mean: ArrayLike = 0.0,
    tolerance: float | None = None,
) -> Crossings:
    """Return the probabilities that each normal statistic is the first to leave its bounds.

    Parameters
    ----------
    upper : array_like
        Z bounds (..., statistic), or one for all. `inf` is no bound.
    correlation : array_like, optional
        The statistics' correlation matrix, which may be singular.
    information : array_like, optional
        In place of `correlation`, for one hypothesis: its cumulative information at each test.
    lower : array_like, optional
        Lower Z bounds, like `upper`. `-inf` is no bound.
    mean : array_like
        The statistics' means, like `upper`. The three broadcast over their leading axes.
    tolerance : float, optional
        The relative accuracy, from 1e-11 to 0.01. By default it is 1e-7 for one hypothesis or up
        to six finite bounds, and at worst 1e-4 otherwise.

    Returns
    -------
    Crossings
        `above` and `below`, each (..., statistic), and their `error`.

    Raises
    ------
    InputError
        If the shapes disagree, a value is NaN, the matrix is no correlation, or a lower bound is
        above its upper one.

    Warns
    -----
    AccuracyWarning
        If the tolerance is missed.

    See Also
    --------
    crossing_probability : The sum of `above`.

    Notes
    -----
    Statistics are looked at in the order given, and the first to cross either of its bounds ends
    the trial. So with several hypotheses a lower bound stops all of them. For futility that stops
    one hypothesis at a time, use `power`.

    References
    ----------
    - Jennison and Turnbull (2000), Group Sequential Methods with Applications to Clinical
      Trials, chapter 19.

    Examples
    --------
    Stopping for efficacy and for futility at each of two analyses, when E[Z] ends at 3:

    >>> t = np.array([0.5, 1])
    >>> stops = wl.first_crossing([2.8, 1.98], information=t, lower=[0, 1.98], mean=3 * t**0.5)
    >>> stops.above.round(4), stops.below.round(4)
    (array([0.2487, 0.5962]), array([0.0169, 0.1382]))
    """
    corr = _read_correlation(correlation, information)
    return _first_crossing(corr, *_centred_bounds(corr, upper, lower, mean), tolerance)


@warns_once
def crossing_probability(
    upper: ArrayLike,
    correlation: ArrayLike | None = None,
    *,
    information: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    mean: ArrayLike = 0.0,
    tolerance: float | None = None,
) -> Floats:
    """Return the probability that a normal statistic crosses its upper bound.

    Parameters
    ----------
    upper : array_like
        Z bounds (..., statistic), or one for all. `inf` is no bound.
    correlation : array_like, optional
        The statistics' correlation matrix, which may be singular.
    information : array_like, optional
        In place of `correlation`, for one hypothesis: its cumulative information at each test.
    lower : array_like, optional
        Lower Z bounds, like `upper`. A crossing then counts only if no earlier statistic, in the
        order given, fell below its lower bound.
    mean : array_like
        The statistics' means, like `upper`. The three broadcast over their leading axes.
    tolerance : float, optional
        The relative accuracy, as for `first_crossing`.

    Returns
    -------
    numpy.ndarray or float
        One probability for each set of bounds.

    Raises
    ------
    InputError
        As for `first_crossing`.

    Warns
    -----
    AccuracyWarning
        If the tolerance is missed.

    See Also
    --------
    first_crossing : The probabilities by statistic, of both bounds.
    repeated_p : P-values of millions of trials, without an integral for each.

    Notes
    -----
    The result is deterministic, and its error is relative, so a tiny probability keeps its
    digits. Each set of bounds costs one integral.

    Examples
    --------
    The error rate of two doses against one control, each tested at Z = 1.96:

    >>> print(wl.crossing_probability(1.96, [[1, 0.5], [0.5, 1]]).round(5))
    0.04537

    The power of two analyses, under three effects:

    >>> means = np.outer([0, 2, 3], np.sqrt([0.5, 1]))
    >>> wl.crossing_probability([2.797, 1.977], information=[100, 200], mean=means).round(3)
    array([0.025, 0.512, 0.848])
    """
    corr = _read_correlation(correlation, information)
    high, low = _centred_bounds(corr, upper, lower, mean)
    if np.any(low > -math.inf):
        above = _first_crossing(corr, high, low, tolerance).above
        return np.asarray(np.minimum(above.sum(axis=-1), 1.0))[()]
    probability = np.empty(high.shape[:-1])
    for row, rtol in _rows(corr, high, low, tolerance):
        probability[row], error = crossing.any_above(corr, high[row], rtol)
        _warn_if_missed(error, probability[row], rtol)
    return probability[()]


def _next_p_bounds(
    corr: Floats, used: Floats, weights: Floats, alpha: float, tolerance: float | None
) -> Floats:
    """Return the next nominal p bounds, proportional to `weights`, that bring the spend to alpha.

    `used` holds the Z bounds of the earlier statistics, for a single set of bounds.
    """
    # Drop the statistics that cannot cross: those with an infinite bound or a weight of 0.
    kept = np.flatnonzero(np.concatenate([used < math.inf, weights > 0]))
    corr, used = corr[np.ix_(kept, kept)], used[used < math.inf]
    _require_size(corr, len(corr))
    rtol, spent = crossing.relative_tolerance(corr, tolerance, len(corr)), 0.0
    if used.size:
        spent, _ = crossing.any_above(corr[: used.size, : used.size], used, rtol)
    # Earlier bounds that were solved to spend this same alpha do so only to within their tolerance.
    # A margin of three tolerances allows for that error and for this integral's.
    if spent > alpha * (1 + 3 * rtol):
        raise InfeasibleError(
            f"The bounds used have spent {spent:.8g}, which is more than alpha = {alpha:.8g}. "
            "Give Z bounds, and the cumulative alpha."
        )
    if spent >= alpha * (1 - 3 * rtol):
        return np.zeros_like(weights)
    x, error = crossing.next_scale(corr, used, weights[weights > 0], spent, alpha, rtol)
    _warn_if_missed(error, 1.0, rtol)
    return x * weights


@warns_once
def next_bound(
    used: ArrayLike,
    alpha: ArrayLike,
    correlation: ArrayLike | None = None,
    *,
    information: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tolerance: float | None = None,
) -> Floats:
    """Return the Z bound that, after those already used, brings the alpha spent to `alpha`.

    Parameters
    ----------
    used : array_like
        The Z bounds of the first statistics, as (..., statistic). It may be empty, and `inf` is
        no bound.
    alpha : array_like
        The null probability of any crossing, the new bound included. It broadcasts with the
        leading axes of `used`.
    correlation : array_like, optional
        The correlation of the used statistics and then the next. Any later rows are ignored.
    information : array_like, optional
        In place of `correlation`, for one hypothesis: its cumulative information at each test.
    weights : array_like, optional
        For several next statistics, one weight each. Their nominal p bounds are in proportion.
    tolerance : float, optional
        The relative accuracy of the alpha reached, as for `first_crossing`.

    Returns
    -------
    numpy.ndarray or float
        The bound, with a last axis over the next statistics if `weights` is given. It is `inf`
        where nothing is left to spend, to within the tolerance.

    Raises
    ------
    InfeasibleError
        If the bounds used have spent more than `alpha`.
    InputError
        If the shapes disagree, or the matrix is no correlation.

    Warns
    -----
    AccuracyWarning
        If the tolerance is missed.

    See Also
    --------
    alpha_spent : The alpha that a design's spending function allows.

    Examples
    --------
    The final bound after two interim analyses at Z = 3:

    >>> print(wl.next_bound([3, 3], 0.025, information=[1, 2, 3]).round(4))
    1.9751

    Dunnett's bound for two doses:

    >>> wl.next_bound([], 0.025, [[1, 0.5], [0.5, 1]], weights=[1, 1]).round(3)
    array([2.212, 2.212])
    """
    corr = _read_correlation(correlation, information)
    before, levels = (
        _read_numbers(used, "used", "For no bound, write inf."),
        _read_numbers(alpha, "alpha"),
    )
    v = _read_numbers([1.0] if weights is None else weights, "weights")
    require_tolerance(tolerance)
    if v.ndim != 1 or not (v.any() and np.all((v >= 0) & (v < math.inf))):
        raise InputError("weights must be a list of numbers, none negative and not all 0.")
    if not np.all((levels >= 0) & (levels < 1)):
        raise InputError("alpha must be at least 0 and below 1.")
    if not before.ndim or before.shape[-1] + len(v) > len(corr):
        raise InputError(
            f"used must be a list of bounds that leaves {len(v)} of the {len(corr)} statistics "
            "to come next. Give the correlation or information of those too."
        )
    try:
        shape = np.broadcast_shapes(before.shape[:-1], levels.shape)
    except ValueError:
        raise InputError(
            f"alpha has shape {levels.shape}, and there are {before.shape[:-1]} sets of bounds."
        ) from None
    before = np.broadcast_to(before, (*shape, before.shape[-1]))
    levels, p_bound = np.broadcast_to(levels, shape), np.empty((*shape, len(v)))
    for row in np.ndindex(shape):
        p_bound[row] = _next_p_bounds(corr, before[row], v, float(levels[row]), tolerance)
    return crossing.z_of(p_bound[..., 0] if weights is None else p_bound)[()]
