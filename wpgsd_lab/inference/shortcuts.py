"""Adjusted p-values and decisions that do not need every intersection.

Weighted Bonferroni designs use the graph shortcut, which rejects one hypothesis at a time and
passes its alpha on. Parametric designs use pruning. An adjusted p-value is a maximum over
intersections of a minimum over block tests. Every block test starts with an upper limit on its
p-value, and only the intersection with the highest limit is solved, until that limit is exact.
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
from wpgsd_lab.numeric.closure import intersection_p, is_mixed, p_among
from wpgsd_lab.progress import track

# Pruning leaves a block test unsolved only if its p-value exceeds the current limit by this factor,
# which keeps numerical error from deciding a near tie.
_MARGIN = 1.05


def adjusted_by_shortcut(
    design: Design, p: Floats, tolerance: float | None
) -> tuple[Floats, Floats] | None:
    """Return adjusted p-values and their relative errors by the graph shortcut.

    Return None if any hypothesis's repeated p-value is undefined.
    """
    block_tests, tests = BlockTests(design), LocalTests(design, p, tolerance)
    marginal = np.array(
        [
            [tests.repeated(block_tests.single(i), k) for k in range(p.shape[1])]
            for i in track(range(len(p)), "Solving p-values")
        ]
    )
    if np.isnan(marginal).any():
        return None

    def weights(removed: tuple[int, ...]) -> list[float]:
        return [to_float(w) for w in design.graph.weights_without(removed)]

    adjusted = closure.graph_shortcut(marginal[..., 0], weights, design.looks_back)
    worst = float(marginal[..., 1].max())
    error = np.full(p.shape, worst + 1e-14)
    # Where a p-value is too close to alpha to call, the bounds at alpha decide.
    near = np.abs(adjusted / design.alpha - 1) <= max(worst, TIE)
    if near.any():
        rejected = reject_by_shortcut(design, p[None], tolerance)[0]
        for i, k in np.argwhere(near):
            adjusted[i, k] = on_side(adjusted[i, k], design.alpha, rejected[i, k])
        error[near] = 2 * max(worst, TIE)
    return adjusted, error


def shortcut_holds(design: Design, analyses: int) -> bool:
    """Return True if the graph shortcut must equal the closed test (Maurer and Bretz 2013)."""
    return not design.plan.method.parametric and min(ordered_analyses(design, analyses)) == analyses


def reject_by_shortcut(design: Design, p: Floats, tolerance: float | None) -> Bools:
    """Return the rejections of many trials by the graph shortcut.

    Trials that have rejected the same hypotheses so far share one table of bounds.
    """
    block_tests, (trials, hypotheses, analyses) = BlockTests(design), p.shape

    @functools.lru_cache(maxsize=2**14)
    def bounds(removed: tuple[int, ...]) -> Floats:
        table = np.zeros((hypotheses, analyses))
        for i, w in enumerate(design.graph.weights_without(removed)):
            if w:
                path = block_tests.single(i, w).bounds(analyses, tolerance)
                table[i] = [at.p_bound.get(0, 0.0) for at in path]
        return table

    rejected = np.zeros(p.shape, bool)
    steps = itertools.product(closure.batches(trials, 8 * hypotheses * analyses), range(analyses))
    for batch, k in track(steps, "Deciding trials"):
        current, counts = rejected[batch, :, k], closure.counted(k, design.looks_back)
        current[:] = rejected[batch, :, max(k - 1, 0)]
        # Pass alpha on and test again, in the trials that have just rejected, until no trial does.
        active = np.arange(len(current))
        while active.size:
            sets, which = np.unique(current[active], axis=0, return_inverse=True)
            tables = np.array([bounds(tuple(np.flatnonzero(s).tolist())) for s in sets])
            limits = (tables[..., : k + 1] * counts)[which.ravel()]
            crossed = np.any(closure.crosses(p[batch][active, :, : k + 1], limits), axis=2)
            current[active] |= crossed
            active = active[crossed.any(axis=1)]
    return rejected


def _upper_limits(closure: Closure, tests: LocalTests, analyses: int) -> Floats:
    """Return upper limits on the repeated p-values, as (block test, analysis).

    The limit is the weighted Bonferroni p-value if the method dominates Bonferroni, and 1
    otherwise.
    """
    upper = np.ones((len(closure.block_tests) + 1, analyses))
    if closure.design.plan.method.dominates_bonferroni:
        singles = map(closure.maker.single, range(len(closure.design.hypotheses)))
        marginal = np.array(
            [[tests.repeated(single, k).p for k in range(analyses)] for single in singles]
        )
        for row, block_test in enumerate(closure.block_tests):
            weights = np.array(block_test.problem.weights)[:, None] * block_test.weight
            # The extra 0.1% keeps the limit above the p-value despite numerical error.
            upper[row] = (marginal[list(block_test.members)] / weights).min(axis=0) * (1 + 1e-3)
    return np.minimum(upper, 1.0)


def adjusted_by_pruning(
    closure: Closure, p: Floats, tolerance: float | None
) -> tuple[Floats, Floats] | None:
    """Return adjusted p-values and their relative errors, solving only the block tests needed.

    Return None if a repeated p-value that is needed is undefined.
    """
    design, (hypotheses, analyses) = closure.design, p.shape
    versions = [p, p_among(p, design.looks_back)] if is_mixed(design.looks_back) else [p]
    tests = [LocalTests(design, version, tolerance) for version in versions]
    # `lower` and `upper` bracket the repeated p-value of each block test at each analysis. If only
    # some hypotheses look back, a second set of columns is for the crossings of those alone.
    upper = np.hstack([_upper_limits(closure, each, analyses) for each in tests])
    columns = np.arange(upper.shape[1]).reshape(-1, analyses)
    lower, errors = np.zeros_like(upper), np.zeros_like(upper)
    lower[-1] = 1.0
    adjusted, error = np.ones(p.shape), np.zeros(p.shape)
    for k, i in track(itertools.product(range(analyses), range(hypotheses)), "Solving p-values"):
        looks = [*columns[-1, :k], k] if design.looks_back.any() else [k]
        member = closure.member[closure.member[:, i]]
        index = closure.index[closure.member[:, i]]
        while True:
            if np.isnan(upper).any():
                return None
            # Find the intersection with the highest upper limit. The limit is the adjusted p-value
            # once none of that intersection's block tests can lie below it.
            least = upper[:, looks].min(axis=1)[index].min(axis=1)
            at_k = np.broadcast_to(least[:, None], (len(least), k + 1))
            local = intersection_p(at_k, adjusted, member, k)
            positions, highest = index[local.argmax()], local.max()
            unsettled = lower[positions][:, looks] < highest
            if not unsettled.any():
                break
            # Later analyses first: they tend to be lower, and so rule out the earlier ones.
            candidates = np.where(unsettled, upper[positions][:, looks], np.inf)[:, ::-1]
            b, back = np.unravel_index(candidates.argmin(), candidates.shape)
            at = positions[b], int(looks[-1 - back])
            version, analysis = divmod(at[1], analyses)
            below = min(highest * _MARGIN, 1.0)
            value, errors[at] = tests[version].repeated(closure.block_tests[at[0]], analysis, below)
            if value != 1 or below == 1:
                lower[at] = upper[at] = value
            else:
                lower[at] = highest
        adjusted[i, k] = highest
        # Take the largest error among the block tests that could have determined the value.
        so_far = columns[:, : k + 1]
        near = np.abs(upper[:, so_far] - highest) <= errors[:, so_far] * highest
        error[i, k] = errors[:, so_far][near].max(initial=0.0)
    return adjusted, error
