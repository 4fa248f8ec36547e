"""The closed test, step by step as Zhao, Liu, Sun and Anderson state it.

The source is their "Adjusted inference for multiple testing procedure in group sequential
designs", section 2. J is an intersection of hypotheses, j a member, k an analysis, mu a level.

An intersection has one test in each block of known correlation, and is rejected when any of these
block tests rejects. A block test that many intersections share is solved once. The design and the
p-values have been validated before they reach this module.
"""

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.exact.weights import Weighting
from wpgsd_lab.inference import results
from wpgsd_lab.inference.adapted_closure import AdaptedClosure, closure_for
from wpgsd_lab.inference.intersections import Closure, LocalTests, require_table_fits
from wpgsd_lab.inference.results import BY_BOUND, BY_INTERSECTION, BY_MEMBER, Result, Variables
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import close, crossable, decide, is_mixed, looked_back, p_among
from wpgsd_lab.progress import track


def closed_test(
    design: Design, p: Floats, tolerance: float | None, weighting: Weighting | None = None
) -> Result:
    """Return one trial's bounds, p-values and decisions, from p-values (hypothesis, analysis)."""
    analyses = p.shape[1]
    closure = weights(design, analyses, weighting)
    variables = local_bounds(closure, analyses, tolerance)
    repeated, error = repeated_p_values(closure, p, tolerance)
    sequential = sequential_p_values(repeated)
    lasting, lasting_error = repeated, error
    if is_mixed(design.looks_back):  # an earlier crossing lasts only if its hypothesis looks back
        lasting, lasting_error = repeated_p_values(
            closure, p_among(p, design.looks_back), tolerance
        )
        variables["look_back_p"] = (BY_INTERSECTION, lasting)
    counted = looked_back(
        _with_ends(repeated, error), design.looks_back, lambda _: _with_ends(lasting, lasting_error)
    )
    adjusted, adjusted_error = adjusted_p_values(counted, closure.member)

    rejected = adjusted <= design.alpha
    if np.isnan(adjusted).any():  # the bounds still decide where p-values are undefined
        limits = crossable(variables["p_bound"][1])
        rejected = decide(p[None], limits, closure.member, design.looks_back)[0]
    error = np.maximum(error, lasting_error)
    worst = np.maximum(variables["error"][1], np.maximum.accumulate(error, axis=1))
    variables |= {
        "error": (BY_INTERSECTION, worst),
        "repeated_p": (BY_INTERSECTION, repeated),
        "sequential_p": (BY_INTERSECTION, sequential),
        **results.decision_variables(design, p, adjusted, adjusted_error, rejected),
    }
    return Result(design, analyses, variables, closure.labels)


def weights(
    design: Design, analyses: int, weighting: Weighting | None = None
) -> Closure | AdaptedClosure:
    """Step 1. Give each intersection its weights w_j(J), which sum to at most 1.

    They come from the design's graph, by removing the hypotheses outside J (Bretz et al. 2009),
    or from any other weighting.
    """
    require_table_fits(design, analyses)
    return closure_for(design, weighting)


def local_bounds(
    closure: Closure | AdaptedClosure, analyses: int, tolerance: float | None
) -> Variables:
    """Step 2. Solve each intersection's bounds at mu = alpha.

    At each analysis in turn they are x * v_j, with the one x at which

        P(some p_jl is at most its bound, for j in J and l <= k) = A_k

    under the null. The method gives A_k and v (numeric/methods.py), and numeric/bounds.py finds x.
    After an adaptation, the chance is conditional and A_k is the conditional error.
    """
    bounds = closure.bounds(analyses, tolerance)
    variables: Variables = {
        "member": (BY_MEMBER, closure.member.copy()),
        "weight": (BY_MEMBER, closure.weight.copy()),
        **results.bound_variables(bounds.p_bound),
        "alpha_spent": (BY_INTERSECTION, bounds.spent.copy()),
        "error": (BY_INTERSECTION, bounds.error.copy()),
    }
    if isinstance(closure, AdaptedClosure):
        error = closure.conditional_error(analyses, tolerance)
        variables["conditional_error"] = (BY_INTERSECTION, error)
    elif closure.design.plan.method.dominates_bonferroni:  # xi is the gain over Bonferroni bounds
        variables["xi"] = (BY_BOUND, bounds.xi.copy())
    return variables


def repeated_p_values(
    closure: Closure | AdaptedClosure, p: Floats, tolerance: float | None
) -> tuple[Floats, Floats]:
    """Step 3. The repeated p-value of J at k is the least mu at which a member crosses at k.

    Returns them as (intersection, analysis), with their relative errors.
    """
    if isinstance(closure, AdaptedClosure):
        first = min(closure.first_changed(), p.shape[1])
        table = np.ones((2, len(closure.member), p.shape[1]))
        if first:
            table[..., :first] = repeated_p_values(closure.before, p[:, :first], tolerance)
        for row in track(range(len(closure.member)), "Solving p-values"):
            for k in range(first, p.shape[1]):
                table[:, row, k] = closure.repeated(row, p, k, tolerance)
        return table[0], table[1]
    tests, analyses = LocalTests(closure.design, p, tolerance), range(p.shape[1])
    by_block_test = closure.for_each_block_test(
        lambda block_test: [tests.repeated(block_test, k) for k in analyses], "Solving p-values"
    )
    without_weight = [(1.0, 0.0) for _ in analyses]
    values, errors = np.moveaxis(np.array([*by_block_test, without_weight]), -1, 0)
    repeated = values[closure.index].min(axis=1)
    lowest = (values * (1 - errors))[closure.index].min(axis=1)
    return repeated, _relative(repeated - lowest, repeated)


def sequential_p_values(repeated: Floats) -> Floats:
    """Step 4. The sequential p-value of J at k is its least repeated p-value through k."""
    return np.minimum.accumulate(repeated, axis=1)


def adjusted_p_values(counted: Floats, member: Bools) -> tuple[Floats, Floats]:
    """Step 5. The adjusted p-value of H_j is the largest sequential p-value of a J containing j.

    H_j is rejected when its adjusted p-value is at most alpha. The earlier crossing of a hypothesis
    that does not look back counts only if it led to a rejection (numeric/closure.py). `counted`
    holds the intersections' p-values after look-back, with the ends of their error intervals.
    Return the adjusted p-values as (hypothesis, analysis), with their relative errors.
    """
    adjusted, low, high = np.moveaxis(close(counted, member), -1, 0)
    return adjusted.copy(), _relative(np.maximum(high - adjusted, adjusted - low), adjusted)


def _with_ends(p: Floats, error: Floats) -> Floats:
    """Stack p-values with both ends of their error intervals, so that closure carries errors."""
    return np.asarray(p[..., None] * (1 + error[..., None] * [0.0, -1.0, 1.0]))


def _relative(error: Floats, value: Floats) -> Floats:
    return np.divide(error, value, out=np.zeros_like(value), where=value > 0)
