"""Recognise the structure of a trial in the correlation matrix of its statistics.

When the Z statistics of a hypothesis are scaled to scores, they usually form a random walk: the
increments of different analyses are independent. Often the increments of one analysis also share
one factor, such as a common control arm. The fast integrators need this structure, and any
structure that is found here is checked against the whole matrix.

`regular_walk` is for hypotheses that are tested at every analysis, and `irregular_walk` for others.
"""

import itertools
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from wpgsd_lab.numeric.arrays import Bools, Floats, Ints

Tested: TypeAlias = tuple[tuple[int, ...], ...]  # for each analysis, the members that it tests

_MISFIT = 1e-11  # the most by which a correlation may differ from the structure's
_SAME = 1 - 1e-14  # a correlation above this means that no data were added
_ROUNDED_ZERO = 1e-12  # a correlation of increments below this is a rounded 0
# Multipliers that give starting values for loadings that the correlations do not determine. More
# starts take longer, but may find a factor that is cheaper to integrate.
_START_RATIOS = (1.0, 0.95, 0.87, 0.78, 0.68, 0.57, 0.45, 0.3)
# When several steps divide a residual variance, each gets at least this fraction of the largest
# share, because a small residual needs many nodes.
_LEAST_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Walk:
    """Scores with independent increments, as arrays over (step, hypothesis).

    Attributes
    ----------
    where
        The index of the statistic that tests the score, or -1 if it is not tested at this step.
    repeats
        Pairs of statistics that are equal, because no data came between them. `where` holds
        only the second.
    covariance
        The covariance matrix of each step's increments. It is 0 after a hypothesis's last test.
    sd
        The standard deviations of the scores.
    loading, residual
        An increment is loading * U + residual * E, for independent standard normals U and E, where
        U is common to the step. Both are None if there is no such factor.
    """

    where: Ints
    repeats: tuple[tuple[int, int], ...]
    covariance: Floats
    sd: Floats
    loading: Floats | None
    residual: Floats | None


def _loadings(covariance: Floats) -> Floats:
    """Return the loadings of each step's increments, assuming that they share one factor.

    The caller must check that the loadings reproduce the covariances.
    """
    scale = np.sqrt(np.maximum(covariance.diagonal(0, 1, 2), 1e-300))
    others = 1 - np.eye(scale.shape[1])
    r = covariance * others / (scale[:, :, None] * scale[:, None])
    r[np.abs(r) < _ROUNDED_ZERO] = 0.0
    squares = r * r
    # l_i^2 = r_ij r_ik / r_jk for any j and k. A lone pair splits its correlation evenly.
    numerator, denominator = (r @ r * r).sum(axis=2), (others @ squares * others).sum(axis=2)
    size = np.sqrt(
        np.abs(
            np.divide(numerator, denominator, out=np.sqrt(squares.sum(2)), where=denominator > 0)
        )
    )
    # Give each loading the sign of its correlation with the increment that loads most.
    if r.min() < 0:
        size = np.copysign(size, r[np.arange(len(r)), size.argmax(axis=1)] + 0.0)
    return np.asarray(size * scale)


def _residual_sd(variance: Floats, loading: Floats) -> Floats | None:
    """Return the standard deviation left after the factor, or None if a loading is too large."""
    rest = variance - loading * loading
    if (rest < -_MISFIT * variance).any():
        return None
    return np.sqrt(np.where(rest > _MISFIT * variance, rest, 0.0))


def regular_walk(corr: Floats, tested: Tested) -> Walk | None:
    """Return the walk of hypotheses that are all tested at every analysis, each time on more data.

    Return None if the statistics do not have that form.
    """
    analyses, m = len(tested), len(tested[0])
    if len(set(tested)) > 1:
        return None
    # Scale each score to variance 1 at the first analysis. Its standard deviation at a later
    # analysis is then the inverse of its correlation with the first.
    first = corr.reshape(analyses, m, analyses, m)[0].diagonal(0, 0, 2)
    if first.min() <= 0 or (first[1:] >= _SAME * first[:-1]).any():
        return None
    sd, k = 1 / first, np.arange(analyses)
    scale = (sd.reshape(-1, 1) * sd.ravel()).reshape(analyses, m, analyses, m)
    scores = corr.reshape(scale.shape) * scale
    # With independent increments, two scores have the covariance of the earlier analysis.
    cumulative = scores[k, :, k]
    if (np.abs(cumulative[np.minimum.outer(k, k)].swapaxes(1, 2) - scores) > _MISFIT * scale).any():
        return None
    covariance = cumulative.copy()
    covariance[1:] -= cumulative[:-1]
    # Keep the factor only if it reproduces every covariance between two hypotheses.
    loading = _loadings(covariance)
    misfit = np.abs((loading[:, :, None] * loading[:, None]).cumsum(axis=0) - cumulative)
    fits = (misfit * (1 - np.eye(m)) <= _MISFIT * scale[k, :, k]).all()
    residual = _residual_sd(covariance.diagonal(0, 1, 2), loading) if fits else None
    where = np.arange(len(corr)).reshape(analyses, m)
    return Walk(where, (), covariance, sd, None if residual is None else loading, residual)


def _spans(tested: Bools) -> list[slice]:
    """Split the steps into runs that each end with a test of the hypothesis.

    `tested` marks the steps at which that hypothesis is tested.
    """
    return list(itertools.starmap(slice, itertools.pairwise([0, *(np.flatnonzero(tested) + 1)])))


def _complete_increments(cumulative: Floats, tested: Bools) -> Floats:
    """Return covariances of the increments that add up to the known covariances of the scores.

    The increment of a score that is not tested at a step is not fully determined. It is first taken
    to be its regression on the tested increments.
    """
    active = np.logical_or.accumulate(tested[::-1])[::-1]
    covariance = np.zeros_like(cumulative)
    for k, now in enumerate(tested):
        known = (cumulative[k] - covariance[:k].sum(axis=0))[now][:, active[k]]
        inverse = np.linalg.pinv(known[:, now[active[k]]], hermitian=True)
        covariance[k][np.ix_(active[k], active[k])] = known.T @ inverse @ known
    # That leaves the covariance singular. Spread the conditional variance of the next tested
    # increment evenly over the steps since the previous test.
    for k in range(len(tested) - 1, 0, -1):
        for i in np.flatnonzero(active[k] & ~tested[k - 1]):
            rest = np.arange(tested.shape[1]) != i
            inverse = np.linalg.pinv(covariance[k][rest][:, rest], hermitian=True)
            noise = covariance[k, i, i] - covariance[k, i, rest] @ inverse @ covariance[k, i, rest]
            waited = k - max(np.flatnonzero(tested[:k, i]), default=-1)
            covariance[k - 1, i, i] += noise * (1 - 1 / waited)
            covariance[k, i, i] -= noise * (1 - 1 / waited)
    return covariance


def _fit_loadings(loading: Floats, cumulative: Floats, sd: Floats) -> Floats | None:
    """Adjust loadings by Gauss-Newton steps until they reproduce the known covariances.

    Unknown entries of `cumulative` are NaN. Return None if the iteration does not converge.
    """
    k, i, j = np.nonzero(np.triu(~np.isnan(cumulative), 1))
    counted = (np.arange(len(sd)) <= k[:, None]) / (sd[k, i] * sd[k, j])[:, None]
    target, rows = cumulative[k, i, j] / (sd[k, i] * sd[k, j]), np.arange(len(k))
    for _ in range(30):  # a start that needs more iterations is abandoned
        misfit = target - (counted * (loading[:, i] * loading[:, j]).T).sum(axis=1)
        if np.abs(misfit).max(initial=0.0) <= _MISFIT / 10:
            return loading
        jacobian = np.zeros((len(k), *loading.shape))
        jacobian[rows, :, i] = counted * loading[:, j].T
        jacobian[rows, :, j] = counted * loading[:, i].T
        size = np.abs(loading)  # steps are relative, so that a loading of 0 stays
        step = np.linalg.lstsq((jacobian * size).reshape(len(k), -1), misfit, rcond=1e-9)[0]
        # Damp the step so that no loading changes by more than half.
        loading = loading + size * step.reshape(size.shape) / max(1.0, 2 * np.abs(step).max())
    return loading if np.abs(misfit).max() <= _MISFIT else None


def _divide_residual(variance: Floats, loading: Floats, tested: Bools) -> Floats | None:
    """Return the residual standard deviations, or None if the loadings are too large.

    Only the total residual variance between two tests of a hypothesis is known. It is divided among
    the steps between them, roughly in proportion to their squared loadings.
    """
    residual = np.zeros_like(loading)
    for i in range(tested.shape[1]):
        for span in _spans(tested[:, i]):
            squares = loading[span, i] ** 2
            whole = _residual_sd(
                variance[span, i].sum(keepdims=True), np.sqrt(squares.sum(keepdims=True))
            )
            if whole is None:
                return None
            shares = np.maximum(squares, _LEAST_SHARE * squares.max() or 1.0)
            residual[span, i] = whole * np.sqrt(shares / shares.sum())
    return residual


def _find_factor(
    covariance: Floats, cumulative: Floats, sd: Floats, tested: Bools
) -> tuple[Floats, Floats] | tuple[None, None]:
    """Return the loadings and residual standard deviations of one factor, or (None, None).

    If several factors fit, choose the one whose largest ratio of loading to residual is smallest,
    because it needs the fewest nodes.
    """
    start, variance = _loadings(covariance), covariance.diagonal(0, 1, 2)
    # If a step tests one hypothesis alone, multiplying its loading and dividing all the other
    # loadings by the same number leaves the known covariances unchanged.
    alone = (tested.sum(axis=1) == 1) & (np.count_nonzero(start, axis=1) > 2)
    rescaled = [start * np.where(tested, t, 1 / t) ** alone[:, None] for t in _START_RATIOS]
    # If those starts fail, try loadings that give all increments the same correlation.
    even = [np.copysign(t * np.sqrt(variance), start) for t in _START_RATIOS[1:]]
    for starts in (
        rescaled if alone.any() else [start],
        even if (tested.sum(axis=1) < 3).any() else [],
    ):
        candidates = []
        for guess in starts:
            loading = _fit_loadings(guess, cumulative, sd)
            if loading is None:
                continue
            residual = _divide_residual(variance, loading, tested)
            if residual is not None:
                candidates.append((loading, residual))
        if candidates:
            return min(
                candidates, key=lambda pair: (np.abs(pair[0]) / (pair[1] + _ROUNDED_ZERO)).max()
            )
    return None, None


def irregular_walk(corr: Floats, tested: Tested) -> Walk | None:
    """Return the walk of hypotheses that may skip analyses, end early, or gain no data at some.

    Return None if no scores with independent increments are found that have this correlation.
    """
    analysis = np.array([k for k, members in enumerate(tested) for _ in members])
    member = np.unique([j for members in tested for j in members], return_inverse=True)[1]
    # Scale each statistic to a score, and note the statistics that the next test repeats.
    scale, repeats = np.ones(len(corr)), {}
    for j in range(member.max() + 1):
        for a, b in itertools.pairwise(np.flatnonzero(member == j).tolist()):
            if corr[a, b] <= 0:
                return None
            scale[b] = scale[a] / corr[a, b]
            if corr[a, b] >= _SAME:
                repeats[a] = b
    kept = np.array([a for a in range(len(corr)) if a not in repeats])
    step, member = np.unique(analysis[kept], return_inverse=True)[1], member[kept]
    where = np.full((step.max() + 1, member.max() + 1), -1)
    where[step, member] = kept
    scale = scale[kept, None] * scale[kept]
    scores = corr[np.ix_(kept, kept)] * scale
    # Two scores have the covariance of the earlier step. All pairs that give a cell must agree.
    cumulative = np.full((*where.shape, where.shape[1]), np.nan)
    cell = np.minimum.outer(step, step), member[:, None], member
    cumulative[cell] = scores
    if (np.abs(cumulative[cell] - scores) > _MISFIT * scale).any():
        return None

    # Fill in what the correlations leave open, and check the result against them.
    covariance = _complete_increments(cumulative, where >= 0)
    variance = covariance.diagonal(0, 1, 2)
    if (np.abs(covariance.cumsum(axis=0)[cell] - scores) > _MISFIT * scale).any():
        return None
    if variance.min() < 0 or variance[0].min() <= 0:
        return None
    sd = np.sqrt(variance.cumsum(axis=0))
    factor = _find_factor(covariance, cumulative, sd, where >= 0)
    return Walk(where, tuple(repeats.items()), covariance, sd, *factor)


def regular_starts(corr: Floats, tested: Tested) -> list[Walk] | None:
    """Return the walks that end at each analysis, or None unless `regular_walk` finds a factor.

    Each walk equals the walk that the statistics up to that analysis would give alone.
    """
    walk = regular_walk(corr, tested)
    if walk is None or walk.loading is None or walk.residual is None:
        return None
    where, covariance, sd = walk.where, walk.covariance, walk.sd
    loading, residual = walk.loading, walk.residual
    return [
        Walk(where[:n], (), covariance[:n], sd[:n], loading[:n], residual[:n])
        for n in range(1, len(tested) + 1)
    ]
