"""The intersections of an adapted design, with their bounds and repeated p-values.

Each intersection J keeps the conditional error that the earlier design left it. Its continuing
members spend that error with bounds in proportion to their planned ones. The closed test itself is
the usual one (closed_test.py), and the arithmetic is in numeric/conditional_error.py.
"""

import functools
import math

import numpy as np

from wpgsd_lab.design.adapted_from import AdaptedFrom, dropped_tests, score_covariance
from wpgsd_lab.design.design import Design, first_plan
from wpgsd_lab.design.spending import is_named
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.weights import Weighting
from wpgsd_lab.inference.intersections import Bounds, Closure, closure_of, on_side, ordered_analyses
from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.numeric.closure import crossable, crosses, decide
from wpgsd_lab.numeric.conditional_error import Future, adapted_bounds, conditional_error
from wpgsd_lab.progress import track
from wpgsd_lab.warning_log import collecting

# A repeated p-value is sought between these levels. One below the range is given as its lower end.
_LOWEST, _HIGHEST = 1e-100, 1 - 1e-6
_FARTHEST = 50.0  # a limit on the logarithm of a bound over a p-value, which may be infinite


def rows_of_kept(member: Bools, kept: Bools) -> Ints:
    """Return the row of each intersection's kept members, or -1 if it has none.

    `kept` is ([trial,] hypothesis), and the result is (intersection[, trial]).
    """
    bits = 1 << np.arange(member.shape[1])
    row_of = np.full(2 ** member.shape[1], -1)
    row_of[member @ bits] = np.arange(len(member))
    return np.asarray(row_of[np.bitwise_and.outer(member @ bits, kept @ bits)])


def future_of(
    design: Design,
    z: Floats,
    after: int,
    going_on: Bools,
    growth: Floats | float = 1.0,
    tolerance: float | None = None,
) -> Future:
    """Return the law of a design's later tests that are `going_on`, given z (trial, hypothesis)."""
    blocks = design.plan.method.tested_jointly(design.plan.information.blocks)
    covariance, tests = score_covariance(design.state), going_on & ~design.state.void
    return Future.given(z, covariance, after, tests, blocks, growth, tolerance)


class AdaptedClosure:
    """Every intersection of an adapted design. It answers as a `Closure` does.

    `before` is the closure of the design that was adapted, and `directions` is that of the first
    plan under the graph that is now in force.
    """

    def __init__(self, design: Design, origin: AdaptedFrom) -> None:
        self.design, self.origin = design, origin
        self.before = closure_for(origin.design)
        self.labels: list[str] = self.before.labels
        self.member: Bools = self.before.member
        with collecting():
            self.directions = closure_of(first_plan(design).replace(graph=design.graph))
        self.block_tests = self.directions.block_tests
        dropped = [name for each in origin.history for name in each.drop]
        self._kept_row = rows_of_kept(self.member, ~np.isin(design.hypotheses, dropped))
        self.weight = self.directions.weight[self._kept_row] * (self._kept_row >= 0)[:, None]
        touched = self.member[:, np.isin(design.hypotheses, origin.drop)].any(axis=1)
        self._unchanged = ~touched & (design.graph == origin.design.graph)
        # A hypothesis that is stopped after the adaptation stays in the equations, as in any
        # design, so that the stop moves no bound.
        self._going_on = design.tested & ~origin.design.stopped & ~dropped_tests(origin)
        self._bounds: dict[tuple[int, float | None], Bounds] = {}
        self._laws: dict[float | None, tuple[Future, Future]] = {}

    def _futures(self, tolerance: float | None) -> tuple[Future, Future]:
        """Return the law of the later statistics as they were planned, and as they now are."""
        if tolerance in self._laws:
            return self._laws[tolerance]
        earlier, design, z = self.origin.design, self.design, self.origin.z[None]
        after, as_planned = self.origin.after, earlier.tested & ~earlier.stopped
        planned = future_of(earlier, z, after, as_planned, tolerance=tolerance)
        future = future_of(design, z, after, self._going_on, tolerance=tolerance)
        return self._laws.setdefault(tolerance, (planned, future))

    def p_bounds(self, row: int, alpha: float, analyses: int, tolerance: float | None) -> Floats:
        """Return one intersection's p bounds (hypothesis, analysis), if the level were `alpha`."""
        after, whole = self.origin.after, len(self.design.analyses)
        if analyses < after + (not self.origin.reject_at_once):
            return self.before.p_bounds(row, alpha, analyses, tolerance)
        planned_future, future = self._futures(tolerance)
        planned = self.before.p_bounds(row, alpha, whole, tolerance)
        error = conditional_error(planned_future, planned)
        if self._unchanged[row]:
            direction = planned
        elif self._kept_row[row] >= 0:
            direction = self.directions.p_bounds(self._kept_row[row], alpha, whole, tolerance)
        else:
            direction = np.zeros_like(planned)
        adapted = adapted_bounds(future, direction, error[:, :analyses])[0]
        as_before = (np.arange(whole) < after) | self.origin.design.stopped
        bounds = np.where(as_before, planned, adapted)
        if self.origin.reject_at_once and error[0, -1] >= 1:
            from_now = np.outer(self.member[row], np.arange(whole) >= after - 1)
            bounds[self._going_on & from_now] = 1.0
        return bounds[:, :analyses]

    def bounds(self, analyses: int, tolerance: float | None) -> Bounds:
        """Return the bounds of the first `analyses` analyses. The alpha spent is as planned."""
        earlier = self.before.bounds(analyses, tolerance)
        if (analyses, tolerance) not in self._bounds:
            rows = track(range(len(self.member)), "Solving adapted bounds")
            table = np.array(
                [self.p_bounds(row, self.design.alpha, analyses, tolerance) for row in rows]
            )
            table[~self.member] = math.nan
            error = earlier.error + self._accuracy(analyses, tolerance)
            no_xi = np.full(table.shape, math.nan)
            self._bounds[analyses, tolerance] = Bounds(table, no_xi, earlier.spent, error)
        return self._bounds[analyses, tolerance]

    def _accuracy(self, analyses: int, tolerance: float | None) -> Floats:
        """Return the relative error that the adaptation adds at each analysis."""
        planned_future, future = self._futures(tolerance)
        return np.array([planned_future.accuracy(k) + future.accuracy(k) for k in range(analyses)])

    def conditional_error(self, analyses: int, tolerance: float | None) -> Floats:
        """Return the cumulative conditional error (intersection, analysis), NaN up to the interim.

        It is 1 for an intersection that the earlier design had rejected for good by then.
        """
        earlier, after = self.origin.design, self.origin.after
        planned = np.nan_to_num(self.before.bounds(len(earlier.analyses), tolerance).p_bound)
        future = self._futures(tolerance)[0]
        error = np.concatenate([conditional_error(future, bounds) for bounds in planned])
        past = np.where(earlier.stopped, 0.0, planned)[..., :after]
        lasting = np.where(earlier.looks_back[:, None], self.origin.p, math.nan)
        rejected = decide(self.origin.p[None], crossable(past), self.member, earlier.looks_back)
        error[crosses(lasting, past).any(axis=(1, 2)) | (self.member @ rejected[0, :, -1])] = 1.0
        error[:, :after] = math.nan
        return error[:, :analyses]

    def first_changed(self) -> int:
        """Return the first analysis, from 0, whose bounds may differ from the earlier design's."""
        return self.origin.after - self.origin.reject_at_once

    def repeated(self, row: int, p: Floats, k: int, tolerance: float | None) -> tuple[float, float]:
        """Return the least level at which an intersection crosses at analysis k, and its error.

        The adaptation is held fixed, and the conditional error follows the level. The search stays
        on the side of alpha that the bounds at alpha give, so that the two always agree.
        """
        from scipy import optimize  # slow to import

        design, alpha = self.design, self.design.alpha
        members = self.member[row] & design.tested[:, k] & ~design.stopped[:, k]
        if any(k >= self._ordered[i] for i in np.flatnonzero(self.member[row])):
            return math.nan, 0.0
        if not members.any():
            return 1.0, 0.0

        @functools.cache
        def margin(log_level: float) -> float:
            level = alpha if log_level == math.log(alpha) else math.exp(log_level)
            bounds = self.p_bounds(row, level, k + 1, tolerance)[members, k]
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.where(bounds > 0, np.log(bounds / p[members, k]), -math.inf)
            return float(np.clip(ratios.max(), -_FARTHEST, _FARTHEST))

        near = math.log(alpha)
        rejected = margin(near) >= 0
        end, step = math.log(_LOWEST if rejected else _HIGHEST), -1.5 * margin(near)
        step = math.copysign(max(abs(step), 0.01), end - near)
        while (margin(far := min(near + step, end, key=lambda u: abs(u - near))) >= 0) == rejected:
            if far == end:
                return (_LOWEST if rejected else 1.0), 0.0
            near, step = far, 3 * step
        accuracy = float(self._accuracy(k + 1, tolerance)[k]) + 1e-9
        level = math.exp(optimize.brentq(margin, near, far, xtol=accuracy / 10))
        error = accuracy + float(self.before.bounds(k + 1, tolerance).error[row, k])
        return on_side(level, alpha, rejected), error

    @functools.cached_property
    def _ordered(self) -> list[int]:
        """For each hypothesis, how many leading analyses have well-ordered bounds in the plan."""
        return ordered_analyses(first_plan(self.design), len(self.design.analyses))


@functools.lru_cache(maxsize=3)
def _recent_closure(design: Design) -> AdaptedClosure:
    assert design.adapted_from is not None
    return AdaptedClosure(design, design.adapted_from)


def closure_for(design: Design, weighting: Weighting | None = None) -> Closure | AdaptedClosure:
    """Return the intersections of any design, adapted or not."""
    if design.adapted_from is None:
        return closure_of(design, weighting)
    if weighting is not None:
        raise InputError("An adapted design keeps the weights of its plan, so it takes no others.")
    if all(map(is_named, design.spending)):
        return _recent_closure(design)
    return AdaptedClosure(design, design.adapted_from)
