"""Closed testing: from the intersections' tests to the hypotheses' own."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from wpgsd_lab.numeric.arrays import Bools, Floats

T = TypeVar("T", bound=np.generic)


def close(repeated: NDArray[T], member: Bools, look_back: bool) -> NDArray[T]:
    """Return adjusted p-values (hypothesis, analysis, ...) from repeated ones (intersection, ...).

    Only minima and maxima are taken, so booleans work too, with True for "not rejected".
    """
    adjusted = np.empty((member.shape[1], *repeated.shape[1:]), repeated.dtype)
    local: NDArray[Any] = repeated[:, 0].copy()
    for k in range(repeated.shape[1]):
        if k and look_back:
            np.minimum(local, repeated[:, k], out=local)
        elif k:  # an intersection counts if it crosses now or holds a rejected hypothesis
            local = repeated[:, k].copy()
            for j, holds in enumerate(member.T):
                local[holds] = np.minimum(local[holds], adjusted[j, k - 1])
        for i, holds in enumerate(member.T):
            adjusted[i, k] = local[holds].max(axis=0)
    return adjusted


def batches(trials: int, bytes_per_trial: int) -> Iterator[slice]:
    """Cut trials into runs that fit the processor's cache, or at worst 64 MB."""
    size = max(1, min(16384, 2**26 // bytes_per_trial))
    return (slice(start, start + size) for start in range(0, trials, size))


def crossings(p: Floats, p_bound: Floats) -> Bools:
    """Tell where an intersection crosses, as (intersection, analysis, trial).

    `p` is (trial, hypothesis, analysis) and `p_bound` (intersection, hypothesis, analysis).
    A bound of 0 or NaN is never crossed, and neither is any bound by a p of NaN.
    """
    columns = np.ascontiguousarray(p.transpose(1, 2, 0))
    crossed = np.zeros((len(p_bound), *columns.shape[1:]), bool)
    for j, k in np.ndindex(columns.shape[:2]):
        rows = np.flatnonzero(p_bound[:, j, k] > 0)
        crossed[rows, k] |= columns[j, k] <= p_bound[rows, j, k, None]
    return crossed


def decide(p: Floats, p_bound: Floats, member: Bools, look_back: bool) -> Bools:
    """Return the rejections of many trials, in the shape of `p`."""
    rejected = np.empty(p.shape, bool)
    for batch in batches(len(p), len(member) * (p.shape[2] + 2)):
        retained = close(~crossings(p[batch], p_bound), member, look_back)
        rejected[batch] = ~retained.transpose(2, 0, 1)
    return rejected


def shortcut(
    repeated: Floats, weights_without: Callable[[tuple[int, ...]], Sequence[float]], look_back: bool
) -> Iterator[list[tuple[int, float]]]:
    """Yield, for each analysis, the hypotheses in order of rejection with their adjusted p.

    This is the graph shortcut of Maurer and Bretz (2013). `repeated` holds each
    hypothesis's own repeated p-values as (hypothesis, analysis).
    """
    own = np.minimum.accumulate(repeated, axis=1) if look_back else repeated
    previous = dict.fromkeys(range(len(own)), 1.0)
    for p in own.T.tolist():
        adjusted: dict[int, float] = {}
        running = 0.0
        while len(adjusted) < len(own):
            weights = weights_without(tuple(adjusted))
            least, j = min(
                (min(p[j] / w if w > 0 else 1.0, 1.0 if look_back else previous[j], 1.0), j)
                for j, w in enumerate(weights)
                if j not in adjusted
            )
            adjusted[j] = running = max(running, least)
        previous = adjusted
        yield list(adjusted.items())
