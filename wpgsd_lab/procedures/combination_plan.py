"""What the combination test fixes in advance: each intersection's stage weights and bounds.

Everything here comes from the first plan. No observed count and no adaptation enters it.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wpgsd_lab.design.design import Design, first_plan
from wpgsd_lab.design.observations import Observations
from wpgsd_lab.design.schedules import read_only_floats, schedule_of
from wpgsd_lab.design.spending import is_named
from wpgsd_lab.design.trial_state import TrialState, trial_state_of
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.inference.intersections import member_table
from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.numeric.bounds import Problem, solve_bounds
from wpgsd_lab.numeric.crossing import one_hypothesis_correlation
from wpgsd_lab.numeric.methods import BONFERRONI
from wpgsd_lab.numeric.spending_formulas import Schedule


@functools.lru_cache(maxsize=8)
def weight_table(design: Design) -> Floats:
    """Return the weights (intersection, hypothesis) under the design's graph."""
    member = member_table(len(design.hypotheses))
    weight = np.zeros(member.shape)
    rows = design.graph.intersection_weights().by_index()
    weight[member] = [to_float(w) for _, weights in rows for w in weights]
    return weight


def up_to_date(state: TrialState, seen: Bools) -> Bools:
    """Return booleans (hypothesis, analysis): where the statistics `seen` cover all data so far."""
    if state.planned.matrix:  # it says nothing of the data at an analysis without a test
        return seen
    information = read_only_floats(state.information)
    return np.asarray(information <= np.maximum.accumulate(information * seen, axis=1))


@dataclass(frozen=True)
class _MeanSpending:
    """The weighted mean of some schedules, as a function of an analysis's position."""

    parts: tuple[tuple[Schedule, float], ...]

    def __call__(self, position: float, level: float) -> float:
        spent = [schedule.cumulative(level, int(position)) for schedule, _ in self.parts]
        mean = math.fsum(a * share for a, (_, share) in zip(spent, self.parts, strict=True))
        return min(max(mean, min(spent)), max(spent))  # so that equal spends are not rounded


class PlannedTest(NamedTuple):
    """One intersection's planned test, which is that of a single hypothesis at all of alpha."""

    fractions: Floats  # of the information, by analysis
    looks: list[int]  # the analyses at which it is tested
    waits: list[int]  # those at which it is not, since a member with data has no statistic
    problem: Problem  # over the looks alone
    p_bound: Floats  # by analysis


def _mean_by_value(values: Sequence[Schedule], shares: Floats) -> _MeanSpending:
    parts = dict.fromkeys(values, 0.0)
    for value, share in zip(values, shares.tolist(), strict=True):
        parts[value] += share
    return _MeanSpending(tuple(parts.items()) if len(parts) > 1 else ((values[0], 1.0),))


def _planned_tests(plan: Design) -> list[PlannedTest]:
    nothing = Observations(plan.hypotheses, {}, {}, {}, (), {}, (), False, None)
    state = trial_state_of(plan.plan.information, nothing)
    tested, information = state.tested, read_only_floats(state.information)
    final = np.where(tested, information, 0.0).max(axis=1, keepdims=True)
    fractions = np.maximum.accumulate(np.minimum(information / final, 1.0), axis=1)
    times = np.maximum.accumulate(np.minimum(read_only_floats(state.spending_time), 1.0), axis=1)
    schedules = [schedule_of(f, state, times, [i]) for i, f in enumerate(plan.spending)]
    to_come = np.logical_or.accumulate(tested[:, ::-1], axis=1)[:, ::-1]
    lacking = to_come & ~up_to_date(state, tested)

    def planned(members: Ints, shares: Floats) -> PlannedTest:
        mean = np.clip(shares @ fractions[members], *np.sort(fractions[members], axis=0)[[0, -1]])
        due, held_up = tested[members].any(axis=0), lacking[members].any(axis=0)
        looks = np.flatnonzero(due & ~held_up).tolist()
        spending = _mean_by_value([schedules[i] for i in members], shares)
        schedule = Schedule(spending, tuple(looks), all(schedules[i].pure for i in members))
        corr = one_hypothesis_correlation(mean[looks]).tobytes()
        problem = Problem(BONFERRONI, (1.0,), ((0,),) * len(looks), corr, (schedule,))
        p_bound = np.zeros(len(mean))
        solved = solve_bounds(problem, plan.alpha, len(looks), None)
        p_bound[looks] = [at.p_bound.get(0, 0.0) for at in solved]
        return PlannedTest(mean, looks, np.flatnonzero(due & held_up).tolist(), problem, p_bound)

    tests = []
    for member, weight in zip(member_table(len(tested)), weight_table(plan), strict=True):
        shares = weight if weight.any() else member  # a later graph may give it weight
        tests.append(planned(np.flatnonzero(shares), shares[shares > 0] / shares.sum()))
    return tests


_recent_tests = functools.lru_cache(maxsize=8)(_planned_tests)


def planned_tests(design: Design) -> list[PlannedTest]:
    """Return every intersection's planned test.

    Where its members differ in their planned fractions or their spending, it has the means of
    those, under its planned weights.
    """
    plan = first_plan(design)
    # A user's function may answer differently next time, so its results are not cached.
    return (_recent_tests if all(map(is_named, plan.spending)) else _planned_tests)(plan)
