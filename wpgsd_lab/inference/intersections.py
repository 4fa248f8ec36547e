"""The intersection hypotheses of a design, with their bounds and repeated p-values.

A block is a set of hypotheses whose correlations are known. An intersection is tested by one
`BlockTest` in each block, and is rejected if any of these tests rejects. `BlockTests` builds the
tests. `Closure` lists the tests of every intersection and solves their bounds. `LocalTests`
computes their repeated p-values for one trial.
"""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeVar

import numpy as np
import sympy

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.schedules import schedule_of
from wpgsd_lab.design.spending import is_named, ordered_to
from wpgsd_lab.design.trial_state import TrialState
from wpgsd_lab.errors import AccuracyWarning, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.exact.weights import Weighting
from wpgsd_lab.numeric.arrays import MOST_STATISTICS, Bools, Floats, Ints
from wpgsd_lab.numeric.bounds import Analysis, Problem, solve_bounds
from wpgsd_lab.numeric.methods import BONFERRONI, Members
from wpgsd_lab.numeric.parallel import for_each
from wpgsd_lab.numeric.repeated_p import repeated_level
from wpgsd_lab.numeric.spending_formulas import Schedule
from wpgsd_lab.progress import track
from wpgsd_lab.warning_log import caution, collecting, pass_on

T = TypeVar("T")
# A block of m hypotheses needs up to 2**m - 1 multivariate tests, which limits its size.
MOST_IN_BLOCK = 12
# The most entries in a table of bounds; an array of this many floats takes 32 MiB.
_MOST_BOUNDS = 2**22
# The relative rounding error of a bound that needs no numerical integration.
_ROUNDING = 1e-13
# Within this relative distance of alpha, the bounds decide on which side a p-value falls.
TIE = 1e-9
# A p-value within its error of alpha is solved again, this many times more accurately.
_REFINEMENT = 100
# The smallest tolerance that a user may ask for, and so the limit of refinement.
_FINEST = 1e-11
# The multiples of alpha at which bounds are compared, to find any that fall as the level rises.
_LEVELS = np.concatenate([np.geomspace(1e-4, 0.04, 8), np.linspace(0.05, 1, 20)])


# The members tested at each analysis, and the bytes of their statistics' correlation matrix.
_Statistics = tuple[tuple[Members, ...], bytes]
# Cached by TrialState, which is shared by designs that differ only in weights or spending.
_statistics: weakref.WeakKeyDictionary[TrialState, dict[Members, _Statistics]] = (
    weakref.WeakKeyDictionary()
)


@dataclass(frozen=True, eq=False)
class BlockTest:
    """The test of an intersection's members within one block.

    `problem` is the numerical problem, which does not identify the hypotheses, so that equal
    problems can share a solution. `members` holds the positions of the hypotheses in the design,
    and `weight` is the sum of their weights in the intersection.
    """

    problem: Problem
    members: tuple[int, ...]
    weight: float
    level: float  # weight * alpha, rounded once so that a p-value equal to it crosses

    def bounds(self, analyses: int, tolerance: float | None) -> list[Analysis]:
        """Return the bounds of the first `analyses` analyses, at this test's share of alpha."""
        return solve_bounds(self.problem, self.level, analyses, tolerance)


def _statistics_of(design: Design, members: Members) -> _Statistics:
    """Return which members are tested at each analysis, and the correlation of their statistics.

    A test with no new data is left out. The matrix is returned as bytes so that it can be hashed.
    """
    cache = _statistics.setdefault(design.state, {})
    if members not in cache:
        chosen = list(members)
        tested, void = design.tested[chosen].T, design.state.void[chosen].T
        corr = design.correlation.to_numpy([design.hypotheses[i] for i in members])
        if void.any():
            corr, tested = corr[np.ix_(~void[tested], ~void[tested])], tested & ~void
        by_analysis = (
            tuple(j for j, is_tested in enumerate(at) if is_tested) for at in tested.tolist()
        )
        cache[members] = tuple(by_analysis), corr.tobytes()
    return cache[members]


class BlockTests:
    """A factory for the block tests of one design, which builds each distinct test only once."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._alpha = Fraction(design.plan.alpha.p, design.plan.alpha.q)
        self._cache: dict[tuple[object, ...], BlockTest] = {}
        self._schedules: dict[Members, Schedule] = {}

    def _schedule(self, members: Members) -> Schedule:
        """Return the spending schedule that these hypotheses share."""
        if members not in self._schedules:
            design = self.design
            function = design.spending[members[0]]
            schedule = schedule_of(function, design.state, design.spending_time, members)
            self._schedules[members] = schedule
        return self._schedules[members]

    def part(self, members: Members, weights: Sequence[sympy.Expr]) -> BlockTest:
        """Return the test of these members of one block, given their exact, positive weights."""
        key = (members, *((w.p, w.q) for w in weights))
        if key not in self._cache:
            # Add the weights as exact integers, so that each float below is rounded only once.
            denominator = math.lcm(*(w.q for w in weights))
            numerators = [w.p * (denominator // w.q) for w in weights]
            total = sum(numerators)
            method = self.design.plan.method if len(members) > 1 else BONFERRONI
            problem = Problem(
                method,
                tuple(w / total for w in numerators),
                *_statistics_of(self.design, members),
                tuple(map(self._schedule, method.sharing_a_schedule([members]))),
            )
            level = total * self._alpha.numerator / (denominator * self._alpha.denominator)
            self._cache[key] = BlockTest(problem, members, total / denominator, level)
        return self._cache[key]

    def single(self, i: int, weight: sympy.Expr = sympy.S.One) -> BlockTest:
        """Return the group sequential test of hypothesis i alone, at level weight * alpha."""
        return self.part((i,), [weight])


class Bounds(NamedTuple):
    """Every intersection's bounds, inflation factors xi, alpha spent and relative errors."""

    p_bound: Floats  # (intersection, hypothesis, analysis), NaN outside the intersection
    xi: Floats
    spent: Floats  # (intersection, analysis)
    error: Floats


@functools.lru_cache(maxsize=labels.MOST_IN_CLOSURE)
def member_table(hypotheses: int) -> Bools:
    """Return booleans (intersection, hypothesis) for membership, ordered as in every result."""
    listed = labels.intersections(hypotheses)
    masks = np.array([sum(1 << i for i in members) for members in listed])
    member = np.asarray((masks[:, None] >> np.arange(hypotheses)) & 1, bool)
    member.flags.writeable = False
    return member


def require_table_fits(design: Design, analyses: int) -> None:
    """Raise an error if the table of every intersection's bounds would be too large."""
    hypotheses = len(design.hypotheses)
    if (
        hypotheses <= labels.MOST_IN_CLOSURE
        and 2**hypotheses * hypotheses * analyses > _MOST_BOUNDS
    ):
        raise InputError(
            f"{hypotheses} hypotheses at {analyses} analyses need a table of more than "
            f"{_MOST_BOUNDS:,} bounds. adjusted_p (or 'analyze --adjusted-only') needs none."
        )


def warn_if_missed(error: float, tolerance: float, what: str) -> None:
    """Warn if the error of the quantity named by `what` is above the tolerance or is NaN."""
    if not error <= tolerance:
        caution(
            AccuracyWarning(
                f"{what} has a relative error of about {error:.1g}, above the tolerance "
                f"{tolerance:.1g}."
            )
        )


class Closure:
    """Every intersection of a design, with its weights and its block tests.

    `block_tests` lists the distinct tests, and `index[J, b]` is the position in that list of
    intersection J's test in block b. The index is -1 if J has no weight in the block, so an array
    over block tests has an extra last row that stands for no test.
    """

    def __init__(self, design: Design, weighting: Weighting) -> None:
        self.design, self.maker = design, BlockTests(design)
        blocks = design.plan.method.tested_jointly(design.plan.information.blocks)
        _require_blocks_fit(design, blocks)
        weights = weighting.intersection_weights()
        self.labels = list(weights)
        self.member = member_table(len(design.hypotheses))
        self.weight = np.zeros(self.member.shape)
        self.index = np.full((len(self.labels), len(blocks)), -1)
        block_of = {i: b for b, block in enumerate(blocks) for i in block}
        positions: dict[BlockTest, int] = {}
        rows = track(weights.by_index(), "Weighting intersections")
        for row, (members, exact) in enumerate(rows):
            by_block: dict[int, dict[int, sympy.Expr]] = {}
            for i, w in zip(members, exact, strict=True):
                if w.p:
                    self.weight[row, i] = to_float(w)
                    by_block.setdefault(block_of[i], {})[i] = w
            for b, in_block in by_block.items():
                block_test = self.maker.part(tuple(in_block), list(in_block.values()))
                self.index[row, b] = positions.setdefault(block_test, len(positions))
        self.block_tests = list(positions)
        self._bounds: dict[tuple[int, float | None], tuple[Bounds, list[Warning]]] = {}

    def for_each_block_test(self, work: Callable[[BlockTest], T], description: str) -> list[T]:
        """Apply `work` to every block test, on all cores if the tests are many and large."""
        return for_each(
            work,
            self.block_tests,
            [block_test.problem for block_test in self.block_tests],
            description,
        )

    def bounds(self, analyses: int, tolerance: float | None) -> Bounds:
        """Return the bounds of the first `analyses` analyses. Do not modify the cached arrays."""
        if (analyses, tolerance) not in self._bounds:
            with collecting() as missed:
                self._bounds[analyses, tolerance] = self._solve(analyses, tolerance), missed
        bounds, missed = self._bounds[analyses, tolerance]
        pass_on(missed)
        return bounds

    def p_bounds(self, row: int, alpha: float, analyses: int, tolerance: float | None) -> Floats:
        """Return one intersection's p bounds (hypothesis, analysis), if the level were `alpha`."""
        table = np.zeros((len(self.design.hypotheses), analyses))
        for test in (self.block_tests[n] for n in self.index[row] if n >= 0):
            level = test.level if alpha == self.design.alpha else test.weight * alpha
            for k, solved in enumerate(solve_bounds(test.problem, level, analyses, tolerance)):
                for j, bound in solved.p_bound.items():
                    table[test.members[j], k] = bound
        return table

    def _solve(self, analyses: int, tolerance: float | None) -> Bounds:
        """Solve the bounds of each distinct block test, and arrange them by intersection."""
        names = self.design.hypotheses
        shape = len(self.block_tests) + 1, len(names), analyses
        p_bound, xi = np.zeros(shape), np.full(shape, math.nan)
        spent, error = np.zeros((2, shape[0], analyses))
        paths = self.for_each_block_test(
            lambda block_test: block_test.bounds(analyses, tolerance), "Solving bounds"
        )
        for row, (block_test, path) in enumerate(zip(self.block_tests, paths, strict=True)):
            for k, solved in enumerate(path):
                for j, bound in solved.p_bound.items():
                    p_bound[row, block_test.members[j], k] = bound
                    xi[row, block_test.members[j], k] = (
                        solved.scale if len(block_test.members) > 1 else 1.0
                    )
                spent[row, k], error[row, k] = solved.spent, solved.error
                promised = block_test.problem.tolerance(k, tolerance)
                if solved.error > promised:
                    name = labels.label(block_test.members, names)
                    what = f"The bound of {name} at analysis {k + 1}"
                    warn_if_missed(solved.error, promised, what)
        # Assemble each intersection's bounds from the bounds of its block tests.
        holder, each = self._block_test_of_members(), np.arange(len(names))
        table = p_bound[holder, each]
        table[~self.member] = math.nan
        worst = error[self.index].max(axis=1) + _ROUNDING
        return Bounds(table, xi[holder, each], spent[self.index].sum(axis=1), worst)

    def _block_test_of_members(self) -> Ints:
        """Return the position of the block test for each (intersection, hypothesis), or -1."""
        holds = np.zeros((len(self.block_tests) + 1, len(self.design.hypotheses)), bool)
        for row, block_test in enumerate(self.block_tests):
            holds[row, block_test.members] = True
        holder = np.full(self.member.shape, -1)
        for column in self.index.T:
            holder = np.where(holds[column], column[:, None], holder)
        return holder


def _require_blocks_fit(design: Design, blocks: Sequence[Members]) -> None:
    """Raise an error if a block has too many hypotheses or statistics to be tested jointly."""
    for block in blocks:
        statistics = design.tested[list(block)].sum()
        if len(block) > MOST_IN_BLOCK or (len(block) > 1 and statistics > MOST_STATISTICS):
            raise InputError(
                f"A block has {len(block)} hypotheses and {statistics} statistics; the limits are "
                f"{MOST_IN_BLOCK} and {MOST_STATISTICS}. Split it with blocks, or use method "
                "'bonferroni'."
            )


@functools.lru_cache(maxsize=3)
def _recent_closure(design: Design) -> Closure:
    return Closure(design, design.graph)


def closure_of(design: Design, weighting: Weighting | None = None) -> Closure:
    """Return the design's intersections under a weighting, by default the design's graph."""
    if weighting is None and all(map(is_named, design.spending)):
        return _recent_closure(design)
    # A user's function may answer differently next time, so its results are not cached.
    return Closure(design, design.graph if weighting is None else weighting)


def clear_cache() -> None:
    """Forget the closures of recent designs, so that a benchmark measures a first call."""
    _recent_closure.cache_clear()


class RepeatedPValue(NamedTuple):
    """A repeated p-value with its numerical error."""

    p: float  # NaN if it is not defined
    error: float  # relative


_UNDEFINED = RepeatedPValue(math.nan, 0.0)


def on_side(p: float, alpha: float, rejected: bool) -> float:
    """Move a p-value, if necessary, to the side of alpha that agrees with the decision."""
    return min(p, alpha) if rejected else max(p, math.nextafter(alpha, 1))


def is_known_to_be_ordered(design: Design, i: int) -> bool:
    """Return True if theory shows that hypothesis i's bounds rise with the level, up to alpha."""
    return ordered_to(design.spending[i]) >= design.alpha


def ordered_analyses(design: Design, analyses: int) -> list[int]:
    """Return, for each hypothesis, the number of leading analyses with well-ordered bounds.

    Bounds are well ordered if they never fall as the significance level rises; p-values are defined
    only then. Where theory does not guarantee this, the bounds are compared on a grid of levels.
    """
    block_tests, ordered = BlockTests(design), []
    for i in range(len(design.hypotheses)):
        falls = np.zeros(analyses, bool)
        if not is_known_to_be_ordered(design, i):
            problem = block_tests.single(i).problem
            paths = [solve_bounds(problem, a, analyses, None) for a in design.alpha * _LEVELS]
            bounds = np.array([[at.p_bound.get(0, 0.0) for at in path] for path in paths])
            # The two small allowances keep numerical error from counting as a fall.
            falls = (bounds[1:] < bounds[:-1] * (1 - 1e-6) - 1e-14).any(axis=0)
        ordered.append(int(falls.argmax()) if falls.any() else analyses)
    return ordered


class LocalTests:
    """The repeated p-values of one trial's block tests, with each distinct problem solved once."""

    def __init__(self, design: Design, p: Floats, tolerance: float | None) -> None:
        self._design, self._tolerance = design, tolerance
        self._p = np.nan_to_num(p, nan=1.0).tolist()
        self._ordered = ordered_analyses(design, p.shape[1])
        # Under "separate", the inflation factor can fall faster than the level rises.
        self._may_be_unordered = {
            i
            for i in range(len(p))
            if design.method == "separate" or not is_known_to_be_ordered(design, i)
        }
        self._levels: dict[
            tuple[Problem, int, tuple[float, ...], float | None], RepeatedPValue
        ] = {}

    def _solve(
        self, block_test: BlockTest, k: int, tolerance: float | None, top: float = 1.0
    ) -> RepeatedPValue:
        """Return the least level at which the test rejects at analysis k, divided by its weight.

        The result is capped at 1. It may also be 1 if the level is above `top`.
        """
        p = tuple(self._p[i][k] for i in block_test.members)
        key = block_test.problem, k, p, tolerance
        level, error = self._levels.get(key) or repeated_level(
            block_test.problem, k, p, tolerance, top
        )
        # A level of 1 from a search cut short at `top` is not the true level, so it is not cached.
        if level < 1 or top == 1:
            self._levels[key] = RepeatedPValue(level, error)
        if level < block_test.weight:
            return RepeatedPValue(level / block_test.weight, error)
        return RepeatedPValue(1.0, 0.0)

    def _crossing(self, block_test: BlockTest, k: int) -> list[float]:
        """Return the members' p-values that cross their bounds at analysis k, at level alpha."""
        bounds = block_test.bounds(len(self._p[0]), self._tolerance)[k].p_bound
        p = [self._p[i][k] for i in block_test.members]
        return [p[j] for j, bound in bounds.items() if p[j] <= bound]

    def repeated(self, block_test: BlockTest, k: int, below: float = 1.0) -> RepeatedPValue:
        """Return a block test's repeated p-value at analysis k, or NaN if it is not defined.

        A caller that needs only values under `below` saves work: a larger value may be returned as
        1.
        """
        alpha, promised = self._design.alpha, block_test.problem.tolerance(k, self._tolerance)
        if any(k >= self._ordered[i] for i in block_test.members):
            return _UNDEFINED
        if any(self._p[i][k] == 0 for i in block_test.members) and 0 in self._crossing(
            block_test, k
        ):
            return RepeatedPValue(0.0, 0.0)
        p, error = self._solve(
            block_test, k, self._tolerance, below * block_test.weight if below < 1 else 1.0
        )
        if not error <= promised:
            name = labels.label(block_test.members, self._design.hypotheses)
            warn_if_missed(error, promised, f"The repeated p-value of {name} at analysis {k + 1}")
        if abs(p / alpha - 1) <= error + 2 * max(promised, TIE):
            return self._refined(block_test, k, max(promised / _REFINEMENT, _FINEST))
        # Where the bounds may fall as the level rises, the p-value must agree with the test at
        # alpha.
        may_be_unordered = (
            self._may_be_unordered.intersection(block_test.members) and below >= alpha
        )
        if may_be_unordered and bool(self._crossing(block_test, k)) != (p <= alpha):
            return _UNDEFINED
        return RepeatedPValue(p, error)

    def _refined(self, block_test: BlockTest, k: int, tolerance: float) -> RepeatedPValue:
        """Solve a p-value near alpha more accurately, and reconcile it with the bounds at alpha."""
        alpha = self._design.alpha
        p, error = self._solve(block_test, k, tolerance)
        crosses, distance = bool(self._crossing(block_test, k)), abs(p / alpha - 1)
        if distance <= max(error, TIE):
            return RepeatedPValue(on_side(p, alpha, crosses), 2 * max(error, TIE))
        # Keep the refined p-value. If the bounds decide otherwise, report an error large enough
        # to mark the decision as borderline.
        return RepeatedPValue(p, error if crosses == (p <= alpha) else 2 * distance)
