"""Published procedures, built from the same public functions that users have.

In order, they are the step-up tests of Simes and Hochberg, group sequential Hochberg, the
parametric test with a common constant, delayed recycling, and Shaffer's step-down. Stored sweeps
identify these procedures by the `__name__` of their functions, so those names must not change.
"""

import functools
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import optimize, special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.possible_drifts import PossibleDrifts
from wpgsd_lab.design.spending import is_named
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.inference.p_value_input import Observed, as_observed
from wpgsd_lab.inference.reported_results import read_reported
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result, Variables
from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.numeric.closure import counted
from wpgsd_lab.numeric.stage_tests import simes_p
from wpgsd_lab.procedures.closed import Intersection, from_bounds, from_local_test
from wpgsd_lab.procedures.crossing_probabilities import crossing_probability, next_bound
from wpgsd_lab.procedures.domain import Domain
from wpgsd_lab.procedures.p_values import alpha_spent, is_well_ordered, repeated_p
from wpgsd_lab.procedures.procedure import Procedure, described, named
from wpgsd_lab.warning_log import caution

# The relative error allowed in a test's size that is combined from three integrals.
_SIZE_ERROR = 2e-4
# A block within an intersection: its members' positive weights, and the bytes of their correlation
# matrix. Bytes are hashable, so a block can be the key of a cache.
_Block = tuple[tuple[float, ...], bytes]
_NAME = "common_constant"
# Above this level, 2 * Phi(-1), Lan-DeMets O'Brien-Fleming spending can leave less alpha for later
# analyses as the level rises. Delayed recycling therefore searches no higher.
_HIGHEST_LEVEL = 0.3173
# Bounds are raised by this factor so that a p-value equal to its level still crosses, despite the
# rounding in converting to Z and back.
_ROUND_TRIP = 1 + 1e-13


@named("simes")
def _weighted_simes(intersection: Intersection, p: Floats) -> Floats:
    """Return each trial's weighted Simes p-value (Benjamini and Hochberg 1997).

    Each p-value is divided by the total weight of the members whose p-values are no larger, and the
    smallest ratio is returned.
    """
    positive = intersection.weights > 0
    return simes_p(p[:, positive, 0], intersection.weights[positive])


@named("hochberg")
def _hochberg(intersection: Intersection, p: Floats) -> Floats:
    """Return each trial's Hochberg (1988) p-value, divided by the intersection's total weight."""
    total, count = intersection.weights.sum(), len(intersection.members)
    if total == 0:
        return np.ones(len(p))
    return np.asarray((np.sort(p[:, :, -1], axis=1) * np.arange(count, 0, -1)).min(axis=1) / total)


simes = described(
    from_local_test(_weighted_simes, domain=Domain(analyses=1, negative_correlation=False)),
    """The closure of weighted Simes tests, which with equal weights is Hommel's procedure.

    Notes
    -----
    Its domain is one analysis, with no negative correlation within or between blocks. It takes
    its weights from the design's graph.

    References
    ----------
    - Benjamini and Hochberg (1997), Multiple hypotheses testing with weights.

    Examples
    --------
    >>> design = wl.Design(
    ...     wl.Graph.holm(2), alpha=0.025, method="bonferroni", spending={"family": "ldof"},
    ...     counts={"H1": [100], "H2": [100]},
    ... )
    >>> wl.simes.analyze(design, {"H1": [0.02], "H2": [0.024]}).adjusted_p.values.ravel()
    array([0.024, 0.024])
    """,
)

hochberg = described(
    from_local_test(
        _hochberg, domain=Domain(analyses=1, negative_correlation=False, equal_weights=True)
    ),
    """Hochberg's step-up procedure.

    See Also
    --------
    group_sequential_hochberg : For several analyses.

    Notes
    -----
    Its domain is one analysis and equal weights, with no negative correlation within or between
    blocks. Each intersection is tested at its total weight, so give it `Graph.holm`.

    References
    ----------
    - Hochberg (1988), A sharper Bonferroni procedure for multiple tests of significance.

    Examples
    --------
    >>> design = wl.Design(
    ...     wl.Graph.holm(2), alpha=0.025, method="bonferroni", spending={"family": "ldof"},
    ...     counts={"H1": [100], "H2": [100]},
    ... )
    >>> wl.hochberg(design, [[[0.02], [0.024]], [[0.02], [0.03]]])[:, :, 0].tolist()
    [[True, True], [False, False]]
    """,
)


@named("group_sequential_hochberg")
def _sequential_hochberg(intersection: Intersection, p: Floats) -> Floats:
    """Apply Hochberg's test to the members' repeated p-values (sequential, with look-back)."""
    design, member_p = intersection.design, repeated_p(intersection, p)
    looks_back = design.looks_back[[design.hypotheses.index(h) for h in intersection.members]]
    counts = counted(p.shape[2] - 1, looks_back)
    return _hochberg(intersection, member_p.min(axis=2, where=counts, initial=1.0, keepdims=True))


@functools.lru_cache(maxsize=256)
def _step_up_holds_its_level(design: Design) -> bool:
    """The correlation must be given, the spending well ordered, and the step-up's size <= alpha."""
    # The docstring is quoted to users when a design is refused. The design has two hypotheses.
    corr = design.correlation.to_numpy()
    if np.isnan(corr).any() or not is_well_ordered(design):
        return False
    level = design.alpha * float(sum(design.graph.weights_without(())))
    full, half = (
        np.array(
            [_spending_bounds(design, h, alpha_spent(design, h, a)) for h in design.hypotheses]
        )
        for a in (level, level / 2)
    )
    # The intersection is not rejected if neither hypothesis crosses at half the level and at most
    # one crosses at the full level. That event is the union of two rectangles, so the size follows
    # from three crossing probabilities by inclusion and exclusion.
    cases = np.array([[full[0], half[1]], [half[0], full[1]], full]).transpose(0, 2, 1)
    first, second, both = crossing_probability(cases[:, design.tested.T], corr)
    return bool(first + second - both <= design.alpha * (1 + _SIZE_ERROR))


def _spends_alike(design: Design) -> bool:
    """All hypotheses must spend by one well-ordered function, at the same spending times."""
    alike = len(set(design.spending)) == 1 and np.ptp(design.spending_time, axis=0).max() == 0
    return bool(alike) and is_well_ordered(design)


def group_sequential_hochberg(hypotheses: int = 2) -> Procedure:
    """Return Hochberg's step-up procedure, applied at each analysis to group sequential bounds.

    Parameters
    ----------
    hypotheses : int
        The number of hypotheses, from 2.

    Returns
    -------
    Procedure
        It uses the design's spending and `look_back`, but not its method. Give it `Graph.holm`.

    Raises
    ------
    InputError
        If `hypotheses` is not a whole number from 2.

    Warns
    -----
    AssumptionWarning
        For more than two hypotheses, where control of the FWER rests on simulation.

    See Also
    --------
    hochberg : For one analysis.

    Notes
    -----
    At each analysis, Hochberg's rule is applied to the repeated p-values of the hypotheses not yet
    rejected. A hypothesis that looks back has its sequential p-value instead, which rejects no
    fewer.

    Positive correlation alone does not make this valid. So for two hypotheses the domain is the
    designs with equal weights and a known correlation, not negative, in which the exact size of
    the intersection's test is at most alpha. It is integrated for each design, to 0.02% of alpha.
    For more, the domain is equal weights, equal information fractions, one spending function,
    no skipped analysis and no negative correlation. Stopping a hypothesis can only lower the
    FWER.

    References
    ----------
    - Tamhane et al. (2021), Group sequential Holm and Hochberg procedures, Statistics in
      Medicine 40, 5333-5350.

    Examples
    --------
    >>> design = wl.Design(
    ...     wl.Graph.holm(2), alpha=0.025, method="bonferroni", spending={"family": "ldof"},
    ...     counts={"H1": [100, 200], "H2": [100, 200], "H1 & H2": [50, 100]},
    ... )
    >>> p = {"H1": [0.1, 0.02], "H2": [0.2, 0.022]}
    >>> wl.group_sequential_hochberg().analyze(design, p).rejected.values[:, -1].tolist()
    [True, True]
    """
    if not isinstance(hypotheses, int | np.integer) or hypotheses < 2:
        raise InputError(f"hypotheses is {hypotheses!r}. Give their number, from 2.")
    pair = hypotheses == 2
    if not pair:
        caution(
            AssumptionWarning(
                "For more than two hypotheses, group sequential Hochberg is not proved to control "
                "the FWER. Check it on your design with worst_fwer."
            )
        )
    domain = Domain(
        hypotheses=int(hypotheses),
        equal_weights=True,
        negative_correlation=False,
        blocks=not pair,
        equal_information=not pair,
        skipped_analyses=bool(pair),
        predicate=_step_up_holds_its_level if pair else _spends_alike,
    )
    return from_local_test(_sequential_hochberg, domain=domain)


def _blocks(intersection: Intersection) -> tuple[_Block, ...]:
    """Return the blocks that have a member of positive weight in the intersection."""
    design, blocks = intersection.design, []
    for block in design.blocks:
        listed = zip(intersection.members, intersection.weights.tolist(), strict=True)
        weights = {name: w for name, w in listed if w > 0 and name in block}
        if weights:
            corr = design.correlation.to_numpy(list(weights))
            blocks.append((tuple(weights.values()), corr.tobytes()))
    return tuple(blocks)


def _size(x: float, blocks: tuple[_Block, ...]) -> float:
    """Return the sum over blocks of the null probability that some p is at most x * weight."""
    total = 0.0
    for weights, correlation in blocks:
        p_bound = np.minimum(x * np.array(weights), 1.0)
        corr = np.frombuffer(correlation).reshape(len(weights), -1)
        alone = len(weights) == 1
        total += float(p_bound[0] if alone else crossing_probability(-special.ndtri(p_bound), corr))
    return total


@functools.lru_cache(maxsize=4096)
def _scale(blocks: tuple[_Block, ...], alpha: float) -> float:
    """Return the common constant x at which the test's size is alpha times the total weight."""
    weights = [w for block, _ in blocks for w in block]
    # If every block has a single member, the test is weighted Bonferroni.
    if len(weights) == len(blocks):
        return alpha
    level = alpha * sum(weights)
    # x lies between its value under Bonferroni and its value under perfect correlation. The bracket
    # is widened by 1% so that integration error cannot put the root outside.
    ends = 0.99 * alpha, 1.01 * level / max(weights)
    return float(optimize.brentq(lambda x: _size(x, blocks) - level, *ends, xtol=1e-9 * alpha))


@named(_NAME)
def _bounds(intersection: Intersection) -> Floats:
    """Return the members' nominal p bounds: the common constant times their weights."""
    return _scale(_blocks(intersection), intersection.design.alpha) * intersection.weights[:, None]


@named(_NAME)
def _p_value(intersection: Intersection, p: Floats) -> Floats:
    """Return each trial's p-value for the test with a common constant.

    The p-value is the size of the test whose bounds the trial just reaches, divided by the total
    weight.
    """
    weights, blocks = intersection.weights, _blocks(intersection)
    if not blocks:
        return np.ones(len(p))
    least = (p[:, weights > 0, 0] / weights[weights > 0]).min(axis=1)
    return np.array([_size(x, blocks) / weights.sum() for x in least])


def _knows_its_blocks(design: Design) -> bool:
    """The correlation within each block must be given."""
    return not any(np.isnan(design.correlation.to_numpy(block)).any() for block in design.blocks)


_DOMAIN = Domain(analyses=1, predicate=_knows_its_blocks)
common_constant = described(
    replace(
        from_bounds(_bounds, domain=_DOMAIN),
        analyze=from_local_test(_p_value, domain=_DOMAIN).analyze,
    ),
    """The weighted parametric test with one constant across all blocks.

    Notes
    -----
    In each intersection the bounds are x times the weights, with the one x at which the blocks'
    crossing probabilities add up to the intersection's level. The design's own methods solve for
    an x in each block. Neither way rejects all that the other does.

    Its domain is one analysis, with the correlation given within each block. It is valid for any
    correlation between blocks. It has `analyze` and `boundaries`.

    References
    ----------
    - Xi, Glimm, Maurer and Bretz (2017), A unified framework for weighted parametric multiple
      test procedures, Biometrical Journal.

    Examples
    --------
    H3, in a block of its own, gains from the correlation of H1 and H2:

    >>> design = wl.Design(
    ...     wl.Graph.holm(3), alpha=0.025, method="overall", spending={"family": "ldof"},
    ...     counts={"H1": [100], "H2": [100], "H3": [100], "H1 & H2": [90]},
    ...     blocks=[["H1", "H2"], ["H3"]],
    ... )
    >>> bounds = wl.common_constant.boundaries(design).p_bound
    >>> bounds.sel(intersection="H1 & H2 & H3").values.ravel().round(4)
    array([0.0102, 0.0102, 0.0102])
    """,
)


@functools.lru_cache(maxsize=4096)
def _recycling_bounds(correlation: bytes, spent: tuple[float, ...]) -> list[float]:
    """Return the Z bounds that spend these cumulative alphas. The arguments are hashable."""
    corr, bounds = np.frombuffer(correlation).reshape(len(spent), -1), list[float]()
    for alpha in spent:
        bounds.append(float(next_bound(bounds, alpha, corr)))
    return bounds


def _spending_bounds(design: Design, hypothesis: str, spent: Floats) -> Floats:
    """Return the Z bounds, by analysis, with which one hypothesis spends this cumulative alpha."""
    tested = design.tested[design.hypotheses.index(hypothesis)]
    bounds = np.full(len(tested), np.inf)
    corr = design.correlation.to_numpy([hypothesis])
    bounds[tested] = _recycling_bounds(corr.tobytes(), tuple(spent[tested].tolist()))
    return bounds


def _delayed(design: Design, hypothesis: str, initial: float, level: float, start: int) -> Floats:
    """Return a hypothesis's cumulative alpha by analysis, when recycled alpha is delayed.

    Before the analysis at position `start`, the hypothesis spends at the level `initial`. From that
    analysis on, it spends the remainder of the higher `level`.
    """
    if start == 0 or level == initial:
        return alpha_spent(design, hypothesis, level)
    spent = alpha_spent(design, hypothesis, initial)
    before = spent[start - 1]

    def shortfall(auxiliary: float) -> float:
        return float(
            level - before - (auxiliary - alpha_spent(design, hypothesis, auxiliary)[start - 1])
        )

    # Find the auxiliary level at which the spending function's increments from `start` on add up to
    # the remainder. If no level up to the highest does, the highest is used.
    auxiliary = max(level, _HIGHEST_LEVEL)
    if shortfall(level) <= 0:
        auxiliary = level
    elif shortfall(auxiliary) < 0:
        auxiliary = optimize.brentq(shortfall, level, auxiliary, xtol=1e-9 * level)
    # Divide the remainder among the later analyses in proportion to those increments. If the
    # increments are negligible, all of the remainder is available at `start`.
    later = alpha_spent(design, hypothesis, auxiliary)[start - 1 :]
    left = auxiliary - later[0]
    fractions = np.minimum((later[1:] - later[0]) / left, 1.0) if left > 1e-9 * auxiliary else 1.0
    spent[start:] = before + (level - before) * fractions
    return spent


def _position(design: Design, start: int) -> int:
    """Return the position among all analyses, from 0, of planned analysis number `start`."""
    if start == 1:  # recycling is not delayed at all
        return 0
    positions = design.state.planned_positions
    return positions[min(start, len(positions)) - 1]


@functools.lru_cache(maxsize=4096)
def _p_bounds(design: Design, i: int, weight: float, start: int | None) -> Floats:
    """Return the nominal p bounds of hypothesis i in any intersection that gives it `weight`."""
    last = int(np.flatnonzero(design.tested[i])[-1])
    first = last if start is None else min(_position(design, start), last)
    name, initial = design.hypotheses[i], to_float(design.graph.weights_without(())[i])
    spent = _delayed(design, name, design.alpha * initial, design.alpha * weight, first)
    return np.asarray(special.ndtr(-_spending_bounds(design, name, spent)) * _ROUND_TRIP)


def delayed_recycling(start: int | None = None) -> Procedure:
    """Return weighted Bonferroni in which recycled alpha is spent only from a fixed analysis on.

    Parameters
    ----------
    start : int, optional
        The first analysis of the plan, counted from 1, that may use recycled alpha. Unplanned
        analyses are not counted. A hypothesis whose last test comes earlier uses recycled alpha
        at that test, as every hypothesis does by default.

    Returns
    -------
    Procedure
        With `boundaries`. It uses the design's graph, spending and `look_back`, but not its
        method, and is valid for any design.

    Raises
    ------
    InputError
        If `start` is not a whole number from 1.

    Notes
    -----
    Before `start`, a hypothesis keeps the bounds of its initial weight in every intersection.
    From there it spends the rest of its level, with the increments that its spending function
    has at the level where they add up to that rest. If there is no such level up to 0.3173, the
    increments at that level are scaled. With ``start=1`` this is the method `bonferroni`.

    `start` must be fixed in advance. Moving it to the analysis at which a rejection happens does
    not control the FWER.

    References
    ----------
    - Xi and Tamhane (2015), Allocating recycled significance levels in group sequential
      procedures for multiple endpoints, Biometrical Journal.

    Examples
    --------
    Alone, H1 has all of alpha, but at the interim only the bound of its initial weight:

    >>> bounds = wl.delayed_recycling(2).boundaries(wl.example_design()).p_bound
    >>> bounds.sel(hypothesis="H1", intersection=["H1 & H2 & H3", "H1"]).values.round(4)
    array([[0.0009, 0.007 ],
           [0.0009, 0.0248]])
    """
    if start is not None and (not isinstance(start, int | np.integer) or start < 1):
        raise InputError(f"start is {start!r}. Give the number of an analysis, counted from 1.")

    @named(f"delayed_recycling({start or ''})")
    def rule(intersection: Intersection) -> Floats:
        design = intersection.design
        # A user's spending function may answer differently next time, so it is never cached.
        bounds = _p_bounds if all(map(is_named, design.spending)) else _p_bounds.__wrapped__
        listed = zip(intersection.members, intersection.weights.tolist(), strict=True)
        return np.array([bounds(design, design.hypotheses.index(h), w, start) for h, w in listed])

    return from_bounds(rule)


def _largest_without(sizes: Ints) -> Ints:
    """Return, for each set of hypotheses, the greatest of the `sizes` of the sets that avoid it.

    A set is the index whose bit i says whether it holds hypothesis i.
    """
    largest = sizes.reshape((2,) * (len(sizes).bit_length() - 1))
    for axis in range(largest.ndim):
        largest = np.maximum.accumulate(largest, axis)
    return largest.ravel()[::-1]


@functools.lru_cache(maxsize=64)
def _shaffer_divisors(design: Design, _trial: str, equalities: bool) -> Ints:
    """Return the divisor of alpha once each set of hypotheses is rejected.

    `_trial` keeps apart designs with equal counts, which compare equal whatever they describe.
    """
    possible, size = PossibleDrifts.of(design), len(design.hypotheses)
    sets = (np.arange(2**size)[:, None] >> np.arange(size)) % 2 == 1
    sizes = sets.sum(axis=1)
    can_be_true = np.array([possible.can_be_the_true_nulls(each) for each in sets])
    divisors = _largest_without(sizes * can_be_true)
    if equalities:
        can_be_false = _largest_without(can_be_true.astype(int)) > 0
        equal = _largest_without(sizes * [possible.can_be_the_boundary(each) for each in sets])
        by_number = [equal[can_be_false & (sizes == n)].max(initial=0) for n in range(size + 1)]
        divisors = np.array(by_number)[sizes]
    return np.maximum(divisors, 1)  # even a hypothesis that must be false needs its own evidence


def shaffer(equalities: bool = False) -> Procedure:
    """Return Shaffer's step-down procedure, for pairwise comparisons and other tied hypotheses.

    It is Holm's procedure, but divides alpha by the most hypotheses that can still be true
    together. The design's `trial` says which can. Without one, this is Holm's procedure.

    Parameters
    ----------
    equalities : bool
        Whether to use the levels that Shaffer published for null hypotheses of equality. They
        are higher, but are not proved to allow for a rejection in the wrong direction.

    Returns
    -------
    Procedure
        With `analyze`. It uses neither the design's graph nor its method. Its domain is one
        analysis and up to 12 hypotheses, with any correlation.

    Raises
    ------
    InputError
        If `equalities` is not True or False.

    Warns
    -----
    AssumptionWarning
        With `equalities`, where control of the one-sided FWER rests on simulation.

    See Also
    --------
    worst_fwer : Searches the effects that can occur in a trial.

    Notes
    -----
    Hypotheses are one-sided, so to compare two arms in both directions, list both. By default, the
    divisor is the size of the largest set that can be true if those rejected so far are false.
    Until the first error, that is at least the number of true hypotheses, so Bonferroni's
    inequality bounds the FWER.

    With `equalities`, only hypotheses exactly on their boundary are counted, and only the number
    of rejections matters. The divisors are then 3, 1, 1 for all pairs of three arms and 6, 3, 3, 3,
    2, 1 for four, or twice those if both directions are listed. That bounds the chance of calling
    equal arms different.

    References
    ----------
    - Shaffer (1986), Modified sequentially rejective multiple test procedures, Journal of the
      American Statistical Association 81, 826-831.

    Examples
    --------
    If A is better than C, then A is better than B or B is better than C. So H2 is tested at alpha,
    where Holm's procedure has half of that:

    >>> pairs = {"H1": "AC", "H2": "AB", "H3": "BC"}
    >>> trial = {
    ...     "comparisons": {h: {"treatment": a, "control": b} for h, (a, b) in pairs.items()},
    ...     "events": {"A": [100], "B": [100], "C": [100]},
    ... }
    >>> design = wl.Design(wl.Graph.holm(3), alpha=0.025, method="bonferroni", trial=trial)
    >>> p = {"H1": [0.002], "H2": [0.015], "H3": [0.24]}
    >>> wl.shaffer().analyze(design, p).adjusted_p.values.ravel()
    array([0.006, 0.015, 0.24 ])
    """
    if not isinstance(equalities, bool | np.bool_):
        raise InputError(f"equalities is {equalities!r}. Give True or False.")
    if equalities:
        caution(
            AssumptionWarning(
                "Shaffer's levels for equalities are not proved to control rejections in the wrong "
                "direction. Check them on your design with worst_fwer."
            )
        )
    name = "shaffer(equalities=True)" if equalities else "shaffer"

    def adjusted(design: Design, p: Floats) -> Floats:
        order = np.argsort(p, axis=1)
        rejected_before = (1 << order).cumsum(axis=1) - (1 << order)
        divisors = _shaffer_divisors(design, design.to_json(), bool(equalities))[rejected_before]
        steps = np.maximum.accumulate(np.take_along_axis(p, order, 1) * divisors, axis=1)
        return np.take_along_axis(np.minimum(steps, 1.0), np.argsort(order, axis=1), 1)

    @named(name)
    def reject(design: Design, p: Floats) -> Bools:
        return adjusted(design, p) <= design.alpha

    def analyze(design: Design, observed: Observed) -> xr.Dataset:
        design, p, _, _ = read_reported(design, observed)
        adjusted_p = adjusted(design, p[None])[0]
        variables: Variables = {
            "nominal_p": (BY_HYPOTHESIS, as_observed(design, p)),
            "adjusted_p": (BY_HYPOTHESIS, adjusted_p),
            "rejected": (BY_HYPOTHESIS, adjusted_p <= design.alpha),
        }
        return Result(design, 1, variables, procedure=name).dataset()

    return Procedure(reject, domain=Domain(hypotheses=(1, 12), analyses=1), analyze=analyze)
