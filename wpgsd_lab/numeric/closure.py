"""Closed testing: from the tests of intersections to decisions and confidence bounds.

`close` applies the closure principle, `decide` does so for many trials at once, and
`graph_shortcut` does without a list of intersections. Throughout, `member` is a boolean table
(intersection, hypothesis) of which hypotheses belong to each intersection.

docs/method.md proves the simultaneous confidence bounds. For weighted Bonferroni at one analysis
they are the bounds of Strassburger and Bretz (2008) and Guilbaud (2008).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wpgsd_lab.numeric.arrays import Bools, Floats

T = TypeVar("T", bound=np.generic)
LookBack: TypeAlias = bool | Bools  # one flag for all hypotheses, or a flag for each

# A batch of this many trials keeps a column of floats (256 kB) in the processor's cache.
_MOST_TRIALS_IN_BATCH = 32768
_MOST_BYTES_IN_BATCH = 2**26  # 64 MB of working memory
# With more intersections than this, it pays to look for equal bounds and compare each only once.
_FEW_INTERSECTIONS = 16


def counted(k: int, look_back: LookBack) -> Bools:
    """Return booleans (hypothesis, analysis through k): whose crossings count at analysis k.

    A crossing counts at its own analysis, and at later ones if its hypothesis looks back. This is
    the definition of look-back. A single flag gives a single row, which holds for every hypothesis.
    """
    return np.asarray(np.reshape(look_back, (-1, 1)) | (np.arange(k + 1) == k))


def is_mixed(look_back: LookBack) -> bool:
    """Return True if some hypotheses look back and others do not."""
    return bool(np.any(look_back) and not np.all(look_back))


def p_among(p: Floats, chosen: Bools) -> Floats:
    """Return p-values (..., hypothesis, analysis) in which only the chosen hypotheses can cross."""
    return np.where(chosen[:, None] | np.isnan(p), p, 1.0)


def _least_and_most(values: NDArray[Any]) -> tuple[Any, Any]:
    """Return the minimum and maximum functions for p-values, booleans or packed bits.

    For booleans and bits, 1 means "not rejected". It then acts like a large p-value, so AND is the
    minimum and OR is the maximum.
    """
    return (np.minimum, np.maximum) if values.dtype.kind == "f" else (np.bitwise_and, np.bitwise_or)


def looked_back(
    repeated: NDArray[T], look_back: LookBack, among: Callable[[Bools], NDArray[T]] | None = None
) -> NDArray[T]:
    """Return each intersection's least value among the crossings that count at each analysis.

    `repeated` is (intersection, analysis, ...), and does not say which member crosses. So if only
    some hypotheses look back, `among` is needed: given booleans by hypothesis, it returns what
    `repeated` would be if only those hypotheses could cross, on the same bounds.
    """
    if not np.any(look_back):
        return repeated
    least, most = _least_and_most(repeated)
    lasting = repeated
    if is_mixed(look_back):
        if among is None:
            raise TypeError("Look-back for some hypotheses only needs the argument `among`.")
        # A user's test need not be monotone, and only a real crossing may last.
        lasting = most(repeated, among(np.asarray(look_back)))
    values, earlier = repeated.copy(), lasting[:, 0]
    for k in range(1, repeated.shape[1]):
        values[:, k] = least(values[:, k], earlier)
        earlier = least(earlier, lasting[:, k])
    return values


def intersection_p(
    repeated: NDArray[T], adjusted: NDArray[T], member: Bools, k: int, look_back: LookBack = False
) -> NDArray[T]:
    """Return the smallest level at which each intersection is rejected at analysis k.

    An intersection is rejected by a crossing that counts, or if it contains a hypothesis that was
    rejected earlier. If all hypotheses look back the second condition adds nothing, and the result
    is the sequential p-value. `repeated` is (intersection, analysis, ...), and needs no `look_back`
    if it comes from `looked_back`. `adjusted` is (hypothesis, analysis, ...), and only its entries
    before analysis k are read.
    """
    least, _ = _least_and_most(repeated)
    local: NDArray[T] = looked_back(repeated, look_back)[:, k].copy()
    # A hypothesis that was rejected earlier rejects every intersection that contains it.
    if k > 0:
        for j, contains in enumerate(member.T):
            local[contains] = least(local[contains], adjusted[j, k - 1])
    return local


def close(
    repeated: NDArray[T],
    member: Bools,
    look_back: LookBack = False,
    among: Callable[[Bools], NDArray[T]] | None = None,
) -> NDArray[T]:
    """Return adjusted p-values (hypothesis, analysis, ...) from the intersections' repeated ones.

    Given booleans or bits that mean "does not cross", it returns "is not rejected". `among` is as
    for `looked_back`.
    """
    _, most = _least_and_most(repeated)
    repeated = looked_back(repeated, look_back, among)
    adjusted = np.empty((member.shape[1], *repeated.shape[1:]), repeated.dtype)
    for k in range(repeated.shape[1]):
        local = intersection_p(repeated, adjusted, member, k)
        # The closure principle: a hypothesis is rejected once all intersections that contain it
        # are, so its adjusted p-value is the largest of their p-values.
        for i, contains in enumerate(member.T):
            adjusted[i, k] = most.reduce(local[contains], axis=0)
    return adjusted


def rejected_by_closure(local: Bools, member: Bools) -> Bools:
    """Return True for each intersection that is rejected locally, as are all its supersets.

    The first axis of `local` runs over the intersections.
    """
    # Write each intersection as a bit mask. The intersection with mask m is in row_of[m - 1].
    masks = member @ (1 << np.arange(member.shape[1]))
    row_of = np.argsort(masks)  # of the mask 1, 2, ...
    rejected = local.copy()
    # Require the rejection of the intersection with hypothesis i added. After a pass for every
    # hypothesis, this has reached every superset.
    for i in range(member.shape[1]):
        rejected &= rejected[row_of[(masks | 1 << i) - 1]]
    return rejected


def batches(trials: int, bytes_per_trial: int) -> Iterator[slice]:
    """Yield slices that split the trials into batches of limited size and memory."""
    size = max(1, min(_MOST_TRIALS_IN_BATCH, _MOST_BYTES_IN_BATCH // bytes_per_trial))
    return (slice(start, start + size) for start in range(0, trials, size))


def crossable(p_bound: Floats) -> Floats:
    """Return the bounds with NaN for 0: a bound of 0 is never crossed, even by a p of 0."""
    return np.where(p_bound > 0, p_bound, np.nan)


def crosses(p: ArrayLike, p_bound: ArrayLike) -> Bools:
    """Return True where a p-value is at most its bound. NaN, or a bound of 0, gives False."""
    return np.asarray(np.less_equal(p, crossable(np.asarray(p_bound))))


def _packed_crossings(
    columns: Floats, limits: Floats, chosen: Bools | None = None
) -> NDArray[np.uint8]:
    """Return whether any member crosses, as (intersection, analysis, byte) with 8 trials a byte.

    `columns` is (hypothesis, analysis, trial), and `limits` is (intersection, hypothesis, analysis)
    with NaN where there is no bound. If `chosen` is given, only those hypotheses can cross.
    """
    crossed = np.zeros((len(limits), columns.shape[1], -(-columns.shape[2] // 8)), np.uint8)
    for j, k in np.ndindex(columns.shape[:2]):
        if chosen is not None and not chosen[j]:
            continue
        # Compare one statistic of all trials with its bound in each intersection that has one.
        rows = np.flatnonzero(~np.isnan(limits[:, j, k]))
        values = limits[rows, j, k]
        which: Any = slice(None)
        if len(rows) > _FEW_INTERSECTIONS:
            values, which = np.unique(values, return_inverse=True)
        below = np.ascontiguousarray(columns[j, k]) <= values[:, None]
        crossed[rows, k] |= np.packbits(below, axis=1)[which]
    return crossed


def crossings(p: Floats, p_bound: Floats) -> Bools:
    """Return True where any member of an intersection crosses: (intersection, analysis, trial)."""
    packed = _packed_crossings(p.transpose(1, 2, 0), crossable(p_bound))
    return np.unpackbits(packed, axis=2, count=len(p)).view(bool)


def decide(values: Floats, limits: Floats, member: Bools, look_back: LookBack) -> Bools:
    """Return the rejections of many trials, in the shape and memory order of `values`.

    `values` is (trial, hypothesis, analysis): p-values, or any increasing function of them.
    A value crosses if it is at most its entry in `limits` (intersection, hypothesis, analysis),
    and never if either is NaN. For speed, the closure works on eight trials packed in each byte.
    """
    rejected = np.empty_like(values, bool)
    for batch in batches(len(values), len(member) * (values.shape[2] // 4 + 2)):
        columns = values[batch].transpose(1, 2, 0)

        def standing(chosen: Bools | None = None, columns: Floats = columns) -> NDArray[np.uint8]:
            return ~_packed_crossings(columns, limits, chosen)

        retained = close(standing(), member, look_back, standing)
        unpacked = np.unpackbits(~retained, axis=2, count=columns.shape[2])
        rejected[batch] = unpacked.view(bool).transpose(2, 0, 1)
    return rejected


def graph_shortcut(
    repeated: Floats,
    weights_without: Callable[[tuple[int, ...]], Sequence[float]],
    look_back: LookBack,
) -> Floats:
    """Return weighted Bonferroni's adjusted p-values, without listing the intersections.

    This is the graph shortcut of Maurer and Bretz (2013). `repeated` holds the repeated p-values
    (hypothesis, analysis) of each hypothesis tested alone. `weights_without` returns the graph's
    weights after the given hypotheses are removed.
    """
    previous, table = dict.fromkeys(range(len(repeated)), 1.0), np.empty(repeated.shape)
    for k in range(repeated.shape[1]):
        p = repeated[:, : k + 1].min(axis=1, where=counted(k, look_back), initial=np.inf).tolist()
        adjusted: dict[int, float] = {}
        running = 0.0
        while len(adjusted) < len(repeated):
            # Remove next the hypothesis that is rejected at the smallest level: its p-value over
            # its current weight, or its adjusted p-value at the previous analysis if smaller.
            weights = weights_without(tuple(adjusted))
            least, j = min(
                (min(p[j] / w if w > 0 else 1.0, previous[j]), j)
                for j, w in enumerate(weights)
                if j not in adjusted
            )
            # That rejection also needs all the earlier removals, hence the running maximum.
            adjusted[j] = running = max(running, least)
        previous = adjusted
        table[list(adjusted), k] = list(adjusted.values())
    return table


def simultaneous_lower(
    local_lower: Floats, standing: Bools, member: Bools, null: Floats, look_back: LookBack
) -> Floats:
    """Return simultaneous lower confidence bounds, as (hypothesis, analysis).

    `local_lower` (intersection, hypothesis, analysis) is each estimate minus its standard error
    times its Z bound, or NaN where there is no bound. `standing` (intersection, analysis) is True
    for the intersections that are not rejected. `null` holds the effects under the null.
    """
    local_lower = np.where(np.isnan(local_lower), -np.inf, local_lower)
    lower = np.empty_like(local_lower[0])
    for k in range(standing.shape[1]):
        # Within an intersection, take the highest bound among the analyses that count.
        best = local_lower[:, :, : k + 1].max(axis=2, where=counted(k, look_back), initial=-np.inf)
        # If everything is rejected, the intersection of all hypotheses can lift a bound above the
        # null value.
        if not standing[:, k].any():
            lower[:, k] = np.maximum(null, best[member.all(axis=1)][0])
            continue
        # Otherwise a rejected hypothesis gets its null value, and any other hypothesis gets its
        # lowest bound among the standing intersections that contain it.
        held = member & standing[:, k, None]
        least = np.where(held, best, np.inf).min(axis=0)
        # The estimate and the p-value may come from different statistics and so disagree. The bound
        # of a hypothesis that is not rejected must still be below its null value.
        short = np.minimum(least, np.nextafter(null, -np.inf))
        lower[:, k] = np.where(held.any(axis=0), short, null)
    return np.asarray(lower)
