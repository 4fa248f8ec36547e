"""Adjusted p-values and decisions that need only some of the intersections.

An adjusted p-value is a maximum over intersections of a minimum over parts. Each part
starts with an upper limit (for `separate`, its Bonferroni p-value, as xi >= 1), and only
the intersection with the highest limit is worked on, until that limit is its value.
"""

import functools
import itertools

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.inference.intersections import (
    TIE,
    BlockTests,
    Closure,
    LocalTests,
    on_side,
    ordered_analyses,
)
from wpgsd_lab.numeric import closure
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import counted_analyses, intersection_p
from wpgsd_lab.progress import track


def adjusted_by_shortcut(
    design: Design, p: Floats, tolerance: float | None
) -> tuple[Floats, Floats] | None:
    """Return adjusted p-values and their relative errors; None if one is not defined."""
    parts, tests = BlockTests(design), LocalTests(design, p, tolerance)
    own = np.array(
        [
            [tests.repeated(parts.single(i), k) for k in range(p.shape[1])]
            for i in track(range(len(p)), "Solving p-values")
        ]
    )
    if np.isnan(own).any():
        return None

    def weights(removed: tuple[int, ...]) -> list[float]:
        return [to_float(w) for w in design.graph.weights_without(removed)]

    adjusted = closure.graph_shortcut(own[..., 0], weights, design.look_back)
    worst = float(own[..., 1].max())
    error = np.full(p.shape, worst + 1e-14)
    near = np.abs(adjusted / design.alpha - 1) <= max(worst, TIE)
    if near.any():
        rejected = reject_by_shortcut(design, p[None], tolerance)[0]
        for i, k in np.argwhere(near):
            adjusted[i, k] = on_side(adjusted[i, k], design.alpha, rejected[i, k])
        error[near] = 2 * max(worst, TIE)
    return adjusted, error


def shortcut_holds(design: Design, analyses: int) -> bool:
    """Tell whether following the graph is sure to give the closure (Maurer and Bretz 2013)."""
    return not design.plan.method.parametric and min(ordered_analyses(design, analyses)) == analyses


def reject_by_shortcut(design: Design, p: Floats, tolerance: float | None) -> Bools:
    """Decide many trials, taking together those that have rejected the same hypotheses."""
    parts, (trials, hypotheses, analyses) = BlockTests(design), p.shape

    @functools.lru_cache(maxsize=2**14)
    def bounds(gone: tuple[int, ...]) -> Floats:
        table = np.zeros((hypotheses, analyses))
        for i, w in enumerate(design.graph.weights_without(gone)):
            if w:
                path = parts.single(i, w).bounds(analyses, tolerance)
                table[i] = [at.p_bound.get(0, 0.0) for at in path]
        return table

    rejected = np.zeros(p.shape, bool)
    steps = itertools.product(closure.batches(trials, 8 * hypotheses * analyses), range(analyses))
    for batch, k in track(steps, "Deciding trials"):
        now, looks = rejected[batch, :, k], closure.counted_analyses(k, design.look_back)
        now[:] = rejected[batch, :, max(k - 1, 0)]
        moving = np.arange(len(now))
        while moving.size:
            sets, which = np.unique(now[moving], axis=0, return_inverse=True)
            tables = np.array([bounds(tuple(np.flatnonzero(s).tolist()))[:, looks] for s in sets])
            crossed = np.any(closure.crosses(p[batch][moving, :, looks], tables[which.ravel()]), 2)
            now[moving] |= crossed
            moving = moving[crossed.any(axis=1)]
    return rejected


_MARGIN = 1.05  # a part is passed over only if it is clearly above the least so far


def _limits(closure: Closure, tests: LocalTests, analyses: int) -> Floats:
    upper = np.ones((len(closure.parts) + 1, analyses))
    if closure.design.plan.method.dominates_bonferroni:
        singles = map(closure.maker.single, range(len(closure.design.hypotheses)))
        own = np.array(
            [[tests.repeated(single, k).p for k in range(analyses)] for single in singles]
        )
        for row, part in enumerate(closure.parts):
            weights = np.array(part.problem.weights)[:, None] * part.weight
            upper[row] = (own[list(part.members)] / weights).min(axis=0) * (1 + 1e-3)
    return np.minimum(upper, 1.0)


def adjusted_by_pruning(
    closure: Closure, p: Floats, tolerance: float | None
) -> tuple[Floats, Floats] | None:
    """Return adjusted p-values and their relative errors; None if one is not defined."""
    design, (hypotheses, analyses) = closure.design, p.shape
    tests = LocalTests(design, p, tolerance)
    upper = _limits(closure, tests, analyses)
    lower, errors = np.zeros_like(upper), np.zeros_like(upper)
    lower[-1] = 1.0
    adjusted, error = np.ones(p.shape), np.zeros(p.shape)
    for k, i in track(itertools.product(range(analyses), range(hypotheses)), "Solving p-values"):
        looks = counted_analyses(k, design.look_back)
        member = closure.member[closure.member[:, i]]
        index = closure.index[closure.member[:, i]]
        while True:
            if np.isnan(upper).any():
                return None
            local = intersection_p(upper[index].min(axis=1), adjusted, member, k, design.look_back)
            parts, highest = index[local.argmax()], local.max()
            unsettled = lower[parts, looks] < highest
            if not unsettled.any():
                break
            # Later analyses first: they tend to be lower, and so rule out the earlier ones.
            candidates = np.where(unsettled, upper[parts, looks], np.inf)[:, ::-1]
            b, back = np.unravel_index(candidates.argmin(), candidates.shape)
            at = parts[b], k - int(back)
            below = min(highest * _MARGIN, 1.0)
            value, errors[at] = tests.repeated(closure.parts[at[0]], at[1], below)
            if value != 1 or below == 1:
                lower[at] = upper[at] = value
            else:
                lower[at] = highest
        adjusted[i, k] = highest
        near = np.abs(upper[:, : k + 1] - highest) <= errors[:, : k + 1] * highest
        error[i, k] = errors[:, : k + 1][near].max(initial=0.0)
    return adjusted, error
