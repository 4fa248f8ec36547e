"""Closed testing: from the tests of intersections to decisions and simultaneous confidence bounds.

docs/method.md has the proof. For weighted Bonferroni at one analysis these are the bounds of
Strassburger and Bretz (2008) and Guilbaud (2008).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wpgsd_lab.numeric.arrays import Bools, Floats

T = TypeVar("T", bound=np.generic)


def counted_analyses(k: int, look_back: bool) -> slice:
    """Return the analyses whose crossings count at analysis k. Look-back means only this."""
    return slice(0 if look_back else k, k + 1)


def _least_and_most(values: NDArray[Any]) -> tuple[Any, Any]:
    """Return minimum and maximum. They serve booleans and packed bits too, with 1 for "stands"."""
    return (np.minimum, np.maximum) if values.dtype.kind == "f" else (np.bitwise_and, np.bitwise_or)


def intersection_p(
    repeated: NDArray[T], adjusted: NDArray[T], member: Bools, k: int, look_back: bool
) -> NDArray[T]:
    """Return the least level at which each intersection is rejected at analysis k.

    This is the closure rule: an intersection is rejected if it crosses at an analysis that counts,
    or holds a hypothesis that was rejected before. `adjusted` is needed only before k. With
    look-back the second clause adds nothing, and this is the sequential p-value.
    """
    least, _ = _least_and_most(repeated)
    local: NDArray[T] = least.reduce(repeated[:, counted_analyses(k, look_back)], axis=1)
    if k > 0:
        for j, holds in enumerate(member.T):
            local[holds] = least(local[holds], adjusted[j, k - 1])
    return local


def close(repeated: NDArray[T], member: Bools, look_back: bool) -> NDArray[T]:
    """Return adjusted p-values (hypothesis, analysis, ...) from the repeated ones."""
    _, most = _least_and_most(repeated)
    adjusted = np.empty((member.shape[1], *repeated.shape[1:]), repeated.dtype)
    for k in range(repeated.shape[1]):
        local = intersection_p(repeated, adjusted, member, k, look_back)
        for i, holds in enumerate(member.T):
            adjusted[i, k] = most.reduce(local[holds], axis=0)
    return adjusted


def rejected_by_closure(local: Bools, member: Bools) -> Bools:
    """Tell which intersections (the first axis) are rejected along with all that hold them."""
    masks = member @ (1 << np.arange(member.shape[1]))
    row_of = np.argsort(masks)  # of the mask 1, 2, ...
    rejected = local.copy()
    for i in range(member.shape[1]):
        rejected &= rejected[row_of[(masks | 1 << i) - 1]]
    return rejected


def batches(trials: int, bytes_per_trial: int) -> Iterator[slice]:
    """Cut trials into runs that fit the processor's cache, or at worst 64 MB."""
    size = max(1, min(32768, 2**26 // bytes_per_trial))
    return (slice(start, start + size) for start in range(0, trials, size))


def crossable(p_bound: Floats) -> Floats:
    """Return the bounds with NaN for 0: a bound of 0 is never crossed, even by a p of 0."""
    return np.where(p_bound > 0, p_bound, np.nan)


def crosses(p: ArrayLike, p_bound: ArrayLike) -> Bools:
    """Tell where p-values cross their bounds. NaN on either side never does."""
    return np.asarray(np.less_equal(p, crossable(np.asarray(p_bound))))


def _packed_crossings(columns: Floats, limits: Floats) -> NDArray[np.uint8]:
    crossed = np.zeros((len(limits), columns.shape[1], -(-columns.shape[2] // 8)), np.uint8)
    for j, k in np.ndindex(columns.shape[:2]):
        rows = np.flatnonzero(~np.isnan(limits[:, j, k]))
        values = limits[rows, j, k]
        which: Any = slice(None)
        if len(rows) > 16:  # many intersections share a bound
            values, which = np.unique(values, return_inverse=True)
        below = np.ascontiguousarray(columns[j, k]) <= values[:, None]
        crossed[rows, k] |= np.packbits(below, axis=1)[which]
    return crossed


def crossings(p: Floats, p_bound: Floats) -> Bools:
    """Tell where an intersection crosses, as (intersection, analysis, trial)."""
    packed = _packed_crossings(p.transpose(1, 2, 0), crossable(p_bound))
    return np.unpackbits(packed, axis=2, count=len(p)).view(bool)


def decide(values: Floats, limits: Floats, member: Bools, look_back: bool) -> Bools:
    """Return the rejections of many trials, in the shape and memory order of `values`.

    `values` is (trial, hypothesis, analysis): p-values, or any increasing function of them.
    One crosses if it is at most its limit (intersection, hypothesis, analysis), and NaN
    on either side never does. Trials are packed eight to a byte.
    """
    rejected = np.empty_like(values, bool)
    for batch in batches(len(values), len(member) * (values.shape[2] // 4 + 2)):
        columns = values[batch].transpose(1, 2, 0)
        retained = close(~_packed_crossings(columns, limits), member, look_back)
        unpacked = np.unpackbits(~retained, axis=2, count=columns.shape[2])
        rejected[batch] = unpacked.view(bool).transpose(2, 0, 1)
    return rejected


def graph_shortcut(
    repeated: Floats, weights_without: Callable[[tuple[int, ...]], Sequence[float]], look_back: bool
) -> Floats:
    """Return weighted Bonferroni's adjusted p-values, without a list of intersections.

    This is the graph shortcut of Maurer and Bretz (2013). `repeated` holds each
    hypothesis's own repeated p-values as (hypothesis, analysis).
    """
    previous, table = dict.fromkeys(range(len(repeated)), 1.0), np.empty(repeated.shape)
    for k in range(repeated.shape[1]):
        p = repeated[:, counted_analyses(k, look_back)].min(axis=1).tolist()
        adjusted: dict[int, float] = {}
        running = 0.0
        while len(adjusted) < len(repeated):
            weights = weights_without(tuple(adjusted))
            least, j = min(
                (min(p[j] / w if w > 0 else 1.0, previous[j]), j)
                for j, w in enumerate(weights)
                if j not in adjusted
            )
            adjusted[j] = running = max(running, least)
        previous = adjusted
        table[list(adjusted), k] = list(adjusted.values())
    return table


def simultaneous_lower(
    local_lower: Floats, standing: Bools, member: Bools, null: Floats, look_back: bool
) -> Floats:
    """Return the bounds (hypothesis, analysis).

    `local_lower` (intersection, hypothesis, analysis) is each estimate less its standard error
    times its Z bound, or NaN if there is none. `standing` (intersection, analysis) tells which
    intersections are not rejected.
    """
    local_lower = np.where(np.isnan(local_lower), -np.inf, local_lower)
    lower = np.empty_like(local_lower[0])
    for k in range(standing.shape[1]):
        best = local_lower[:, :, counted_analyses(k, look_back)].max(axis=2)
        if not standing[:, k].any():
            lower[:, k] = np.maximum(null, best[member.all(axis=1)][0])
            continue
        held = member & standing[:, k, None]
        least = np.where(held, best, np.inf).min(axis=0)
        # An estimate may pass its bound where the p-value, from another statistic, did not.
        short = np.minimum(least, np.nextafter(null, -np.inf))
        lower[:, k] = np.where(held.any(axis=0), short, null)
    return np.asarray(lower)
