"""A design's intersections, cut into one part for each block, and each part's repeated p-values."""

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
MOST_IN_BLOCK = 12
_MOST_BOUNDS = 2**22
_ROUNDING = 1e-13  # relative, of a bound that needed no integral

_Statistics = tuple[tuple[Members, ...], bytes]  # who is tested when, and their correlation
# Designs that differ only in weights or spending, as in a sweep, have one state.
_statistics: weakref.WeakKeyDictionary[TrialState, dict[Members, _Statistics]] = (
    weakref.WeakKeyDictionary()
)


@dataclass(frozen=True, eq=False)
class BlockTest:
    """A nameless problem, with the hypotheses that it stands for and their total weight."""

    problem: Problem
    members: tuple[int, ...]
    weight: float
    level: float  # weight * alpha, rounded once so that a p-value equal to it crosses

    def bounds(self, analyses: int, tolerance: float | None) -> list[Analysis]:
        return solve_bounds(self.problem, self.level, analyses, tolerance)


def _statistics_of(design: Design, members: Members) -> _Statistics:
    known = _statistics.setdefault(design.state, {})
    if members not in known:
        chosen = list(members)
        tested, void = design.tested[chosen].T, design.state.void[chosen].T
        corr = design.correlation.to_numpy([design.hypotheses[i] for i in members])
        if void.any():
            corr, tested = corr[np.ix_(~void[tested], ~void[tested])], tested & ~void
        by_analysis = (
            tuple(j for j, is_tested in enumerate(at) if is_tested) for at in tested.tolist()
        )
        known[members] = tuple(by_analysis), corr.tobytes()
    return known[members]


class BlockTests:
    """Makes the parts of one design, each once."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._alpha = Fraction(design.plan.alpha.p, design.plan.alpha.q)
        self._parts: dict[tuple[object, ...], BlockTest] = {}
        self._schedules: dict[Members, Schedule] = {}

    def _schedule(self, members: Members) -> Schedule:
        if members not in self._schedules:
            design = self.design
            function = design.spending[members[0]]
            schedule = schedule_of(function, design.state, design.spending_time, members)
            self._schedules[members] = schedule
        return self._schedules[members]

    def part(self, members: Members, weights: Sequence[sympy.Expr]) -> BlockTest:
        """Return the part for members of one block with these exact weights, all above 0."""
        key = (members, *((w.p, w.q) for w in weights))
        if key not in self._parts:
            common = math.lcm(*(w.q for w in weights))
            whole = [w.p * (common // w.q) for w in weights]
            total = sum(whole)
            method = self.design.plan.method if len(members) > 1 else BONFERRONI
            problem = Problem(
                method,
                tuple(w / total for w in whole),
                *_statistics_of(self.design, members),
                tuple(map(self._schedule, method.sharing_a_schedule([members]))),
            )
            level = total * self._alpha.numerator / (common * self._alpha.denominator)
            self._parts[key] = BlockTest(problem, members, total / common, level)
        return self._parts[key]

    def single(self, i: int, weight: sympy.Expr = sympy.S.One) -> BlockTest:
        return self.part((i,), [weight])


class Bounds(NamedTuple):
    p_bound: Floats  # (intersection, hypothesis, analysis), NaN outside the intersection
    xi: Floats
    spent: Floats  # (intersection, analysis)
    error: Floats


@functools.lru_cache(maxsize=labels.MOST_IN_CLOSURE)
def member_table(hypotheses: int) -> Bools:
    """Return booleans (intersection, hypothesis), in the order of every result."""
    listed = labels.intersections(hypotheses)
    masks = np.array([sum(1 << i for i in members) for members in listed])
    member = np.asarray((masks[:, None] >> np.arange(hypotheses)) & 1, bool)
    member.flags.writeable = False
    return member


def require_table_fits(design: Design, analyses: int) -> None:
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
    if not error <= tolerance:
        caution(
            AccuracyWarning(
                f"{what} has a relative error of about {error:.1g}, above the tolerance "
                f"{tolerance:.1g}."
            )
        )


class Closure:
    """Every intersection of a design, as its weights and its parts.

    `index[J, b]` is the position in `parts` of intersection J's part in block b. It is -1 if
    that part has no weight, so arrays over parts end with a row that stands for none.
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
        found: dict[BlockTest, int] = {}
        rows = track(weights.by_index(), "Weighting intersections")
        for row, (members, exact) in enumerate(rows):
            by_block: dict[int, dict[int, sympy.Expr]] = {}
            for i, w in zip(members, exact, strict=True):
                if w.p:
                    self.weight[row, i] = to_float(w)
                    by_block.setdefault(block_of[i], {})[i] = w
            for b, in_block in by_block.items():
                part = self.maker.part(tuple(in_block), list(in_block.values()))
                self.index[row, b] = found.setdefault(part, len(found))
        self.parts = list(found)
        self._bounds: dict[tuple[int, float | None], tuple[Bounds, list[Warning]]] = {}

    def for_each_part(self, work: Callable[[BlockTest], T], description: str) -> list[T]:
        """Return `work` for each part, from all cores if the parts are many and large."""
        return for_each(work, self.parts, [part.problem for part in self.parts], description)

    def bounds(self, analyses: int, tolerance: float | None) -> Bounds:
        """Return the bounds of the first analyses. They are kept, so copy before changing them."""
        if (analyses, tolerance) not in self._bounds:
            with collecting() as missed:
                self._bounds[analyses, tolerance] = self._solve(analyses, tolerance), missed
        bounds, missed = self._bounds[analyses, tolerance]
        pass_on(missed)
        return bounds

    def _solve(self, analyses: int, tolerance: float | None) -> Bounds:
        names = self.design.hypotheses
        shape = len(self.parts) + 1, len(names), analyses
        p_bound, xi = np.zeros(shape), np.full(shape, math.nan)
        spent, error = np.zeros((2, shape[0], analyses))
        paths = self.for_each_part(lambda part: part.bounds(analyses, tolerance), "Solving bounds")
        for row, (part, path) in enumerate(zip(self.parts, paths, strict=True)):
            for k, solved in enumerate(path):
                for j, bound in solved.p_bound.items():
                    p_bound[row, part.members[j], k] = bound
                    xi[row, part.members[j], k] = solved.scale if len(part.members) > 1 else 1.0
                spent[row, k], error[row, k] = solved.spent, solved.error
                if solved.error > (promised := part.problem.tolerance(k, tolerance)):
                    what = f"The bound of {labels.label(part.members, names)} at analysis {k + 1}"
                    warn_if_missed(solved.error, promised, what)
        holder, each = self._holder(), np.arange(len(names))
        table = p_bound[holder, each]
        table[~self.member] = math.nan
        worst = error[self.index].max(axis=1) + _ROUNDING
        return Bounds(table, xi[holder, each], spent[self.index].sum(axis=1), worst)

    def _holder(self) -> Ints:
        """Return the part that holds each hypothesis in each intersection."""
        holds = np.zeros((len(self.parts) + 1, len(self.design.hypotheses)), bool)
        for row, part in enumerate(self.parts):
            holds[row, part.members] = True
        holder = np.full(self.member.shape, -1)
        for column in self.index.T:
            holder = np.where(holds[column], column[:, None], holder)
        return holder


def _require_blocks_fit(design: Design, blocks: Sequence[Members]) -> None:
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
    """Return the intersections under a weighting; by default the design's own graph."""
    if weighting is None and all(map(is_named, design.spending)):
        return _recent_closure(design)
    # A user's function may answer differently next time, so nothing that rests on it is kept.
    return Closure(design, design.graph if weighting is None else weighting)


def clear_cache() -> None:
    """Forget recent designs, so that a benchmark times one not seen before."""
    _recent_closure.cache_clear()


TIE = 1e-9  # a p-value this near to alpha, relatively, takes its side from the bounds
_REFINEMENT = 100  # times more accurate, for a p-value within its error of alpha
_FINEST = 1e-11
_LEVELS = np.concatenate([np.geomspace(1e-4, 0.04, 8), np.linspace(0.05, 1, 20)])  # times alpha


class RepeatedPValue(NamedTuple):
    p: float  # NaN if it is not defined
    error: float  # relative


_UNDEFINED = RepeatedPValue(math.nan, 0.0)


def on_side(p: float, alpha: float, rejected: bool) -> float:
    return min(p, alpha) if rejected else max(p, math.nextafter(alpha, 1))


def is_known_to_be_ordered(design: Design, i: int) -> bool:
    return ordered_to(design.spending[i]) >= design.alpha


def ordered_analyses(design: Design, analyses: int) -> list[int]:
    """Return for each hypothesis how many analyses pass before a bound falls as the level rises.

    Where theory does not vouch for a spending function, its bounds are tried on a grid of levels.
    """
    parts, ordered = BlockTests(design), []
    for i in range(len(design.hypotheses)):
        falls = np.zeros(analyses, bool)
        if not is_known_to_be_ordered(design, i):
            problem = parts.single(i).problem
            paths = [solve_bounds(problem, a, analyses, None) for a in design.alpha * _LEVELS]
            bounds = np.array([[at.p_bound.get(0, 0.0) for at in path] for path in paths])
            falls = (bounds[1:] < bounds[:-1] * (1 - 1e-6) - 1e-14).any(axis=0)
        ordered.append(int(falls.argmax()) if falls.any() else analyses)
    return ordered


class LocalTests:
    """The repeated p-values of one trial, each distinct problem solved once."""

    def __init__(self, design: Design, p: Floats, tolerance: float | None) -> None:
        self._design, self._tolerance = design, tolerance
        self._p = np.nan_to_num(p, nan=1.0).tolist()
        self._ordered = ordered_analyses(design, p.shape[1])
        self._unvouched = {  # under "separate", the inflation can fall faster than the level rises
            i
            for i in range(len(p))
            if design.method == "separate" or not is_known_to_be_ordered(design, i)
        }
        self._levels: dict[
            tuple[Problem, int, tuple[float, ...], float | None], RepeatedPValue
        ] = {}

    def _solve(
        self, part: BlockTest, k: int, tolerance: float | None, top: float = 1.0
    ) -> RepeatedPValue:
        p = tuple(self._p[i][k] for i in part.members)
        key = part.problem, k, p, tolerance
        level, error = self._levels.get(key) or repeated_level(part.problem, k, p, tolerance, top)
        if level < 1 or top == 1:
            self._levels[key] = RepeatedPValue(level, error)
        return (
            RepeatedPValue(level / part.weight, error)
            if level < part.weight
            else RepeatedPValue(1.0, 0.0)
        )

    def _crossing(self, part: BlockTest, k: int) -> list[float]:
        """Return the p-values that cross their bounds at level alpha."""
        bounds = part.bounds(len(self._p[0]), self._tolerance)[k].p_bound
        return [p for j, bound in bounds.items() if (p := self._p[part.members[j]][k]) <= bound]

    def repeated(self, part: BlockTest, k: int, below: float = 1.0) -> RepeatedPValue:
        """Return the part's repeated p-value, or perhaps 1 if it is above `below`."""
        alpha, promised = self._design.alpha, part.problem.tolerance(k, self._tolerance)
        if any(k >= self._ordered[i] for i in part.members):
            return _UNDEFINED
        if any(self._p[i][k] == 0 for i in part.members) and 0 in self._crossing(part, k):
            return RepeatedPValue(0.0, 0.0)
        p, error = self._solve(part, k, self._tolerance, below * part.weight if below < 1 else 1.0)
        if not error <= promised:
            name = labels.label(part.members, self._design.hypotheses)
            warn_if_missed(error, promised, f"The repeated p-value of {name} at analysis {k + 1}")
        if abs(p / alpha - 1) <= error + 2 * max(promised, TIE):
            return self._refined(part, k, max(promised / _REFINEMENT, _FINEST))
        unvouched = self._unvouched.intersection(part.members) and below >= alpha
        if unvouched and bool(self._crossing(part, k)) != (p <= alpha):
            return _UNDEFINED
        return RepeatedPValue(p, error)

    def _refined(self, part: BlockTest, k: int, tolerance: float) -> RepeatedPValue:
        alpha = self._design.alpha
        p, error = self._solve(part, k, tolerance)
        crosses, distance = bool(self._crossing(part, k)), abs(p / alpha - 1)
        if distance <= max(error, TIE):
            return RepeatedPValue(on_side(p, alpha, crosses), 2 * max(error, TIE))
        # The refined value is the better one, but the bounds' dissent must be flagged.
        return RepeatedPValue(p, error if crosses == (p <= alpha) else 2 * distance)
