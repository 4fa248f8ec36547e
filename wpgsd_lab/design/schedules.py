"""Spending schedules: the alpha that hypotheses tested together may spend by each analysis."""

from collections.abc import Sequence

import numpy as np

from wpgsd_lab.design.counts import are_numbers
from wpgsd_lab.design.plan import Plan
from wpgsd_lab.design.spending import (
    Spending,
    float_parameters,
    follows_stated_levels,
    is_classical,
    is_named,
)
from wpgsd_lab.design.timing import Times
from wpgsd_lab.design.trial_state import Dates, TrialState, planned_fractions, spending_times
from wpgsd_lab.errors import AssumptionWarning, InfeasibleError, InputError
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.classical_bounds import NominalLevels, WangTsiatis
from wpgsd_lab.numeric.spending_formulas import Schedule
from wpgsd_lab.warning_log import caution

_DELTAS = {"obrien_fleming": 0.0, "pocock": 0.5}  # as members of Wang and Tsiatis's family
_HAYBITTLE_PETO = 0.001  # the usual nominal level of an interim
# A protocol prints rounded nominal levels, so they may overspend alpha by this factor without an
# error. The last bound is then lowered to keep alpha.
_ROUNDED_LEVELS = 1.005


def read_only_floats(rows: Times) -> Floats:
    """Return exact values (hypothesis, analysis) as a read-only array of floats."""
    array = np.array([[to_float(value) for value in row] for row in rows])
    array.flags.writeable = False
    return array


def schedule_of(
    function: Spending, state: TrialState, spending_time: Floats, members: Sequence[int]
) -> Schedule:
    """Return the schedule of hypotheses that share a spending function.

    `members` are the positions of the hypotheses. The spending time at each analysis is the
    smallest of the members' spending times.
    """
    rows = list(members)
    spends = (state.tested & ~state.void)[rows].any(axis=0)
    times = spending_time[rows].min(axis=0)
    if function.family == "points":
        times = np.arange(1.0, len(times) + 1)
    # An analysis that tests no member keeps the time of the one before.
    times = np.maximum.accumulate(np.where(spends, times, 0.0))
    if is_classical(function):
        looks = np.flatnonzero(spends).tolist()
        return _classical(function, state, rows, looks, times[looks].tolist())
    return Schedule(function, tuple(times.tolist()), is_named(function))


def _classical(
    function: Spending,
    state: TrialState,
    rows: list[int],
    looks: list[int],
    inner_times: Sequence[float] = (),
) -> Schedule:
    """Return the schedule of classical bounds for the hypotheses `rows` at the analyses `looks`.

    Classical bounds have no function of time. The schedule's "time" at an analysis is the number of
    looks taken so far, and its function gives the alpha spent by that look. `inner_times` are the
    spending times at the looks, for a function that follows stated levels.
    """
    plan, parameters = state.planned, float_parameters(function)
    shape: NominalLevels | WangTsiatis
    if function.family in ("haybittle_peto", "nominal"):
        # A stated level holds at whatever information an analysis turns out to have.
        fractions = _least_fractions(read_only_floats(state.fractions), state, rows, looks)
        levels = parameters.get("levels", [parameters.get("interim", _HAYBITTLE_PETO)] * looks[-1])
        inner = parameters.get("inner")
        # Before a function, the levels are for interims only, as Haybittle and Peto's are.
        stated = tuple(levels[k] for k in (looks[:-1] if inner else looks) if k < len(levels))
        shape = NominalLevels(fractions, stated, inner, tuple(inner_times) if inner else ())
    else:
        # The constant depends on every analysis, so only the plan can fix it in advance.
        dates = Dates(state.dates.planned, state.dates.planned)
        times = spending_times(plan, planned_fractions(plan, plan.counts), dates)
        looks = np.flatnonzero(state.tested[rows].any(axis=0)).tolist()
        delta = parameters["delta"] if parameters else _DELTAS[str(function.family)]
        shape = WangTsiatis(_least_fractions(read_only_floats(times), state, rows, looks), delta)
    if np.isinf(shape.fractions[-1]):
        raise InputError(f"{function!r} needs information above 0 at each analysis that it tests.")
    number = np.zeros(plan.analyses)
    number[looks] = range(1, len(looks) + 1)
    number[state.void[rows].all(axis=0)] = 0
    return Schedule(shape, tuple(np.maximum.accumulate(number).tolist()), True)


def _least_fractions(
    fractions: Floats, state: TrialState, rows: list[int], looks: list[int]
) -> tuple[float, ...]:
    """Return the smallest information fraction at each look, among the hypotheses `rows`.

    A hypothesis counts only if it has data and is tested at that look or later.
    """
    to_come = np.logical_or.accumulate(state.tested[rows, ::-1], axis=1)[:, ::-1]
    started = fractions[rows] > 0
    least = np.where(to_come & started, fractions[rows], np.inf).min(axis=0)[looks]
    return tuple(np.maximum.accumulate(least).tolist())


def check_schedules(plan: Plan, state: TrialState) -> None:
    """Check that spending fixed by analysis still fits the analyses as they were held.

    Such spending has no alpha for an unplanned analysis. Stated nominal levels that need more than
    alpha are an error in a plan, and a warning once counts have been observed.
    """
    extra = state.planned.analyses > plan.information.analyses
    for i, function in enumerate(plan.functions):
        by_analysis = function.family == "points" or is_classical(function)
        if follows_stated_levels(function):
            count = len(function.parameters["levels"])
            if state.planned_positions[count - 1] >= count:
                raise InputError(
                    f"The spending of {plan.graph.hypotheses[i]} states levels up to analysis "
                    f"{count} of the plan, and gives an unplanned one before that no level. Add "
                    "that analysis to the plan."
                )
        elif extra and by_analysis and function.family != "haybittle_peto":
            raise InputError(
                f"The spending of {plan.graph.hypotheses[i]} is fixed for the plan's "
                f"{plan.information.analyses} analyses, and gives an unplanned one no alpha. Add "
                "that analysis to the plan."
            )
        stated = function.family in ("haybittle_peto", "nominal") and not function.symbols
        if stated and are_numbers(state.counts):
            looks = np.flatnonzero(state.tested[i] & ~state.void[i]).tolist()
            shape = _classical(function, state, [i], looks).function
            needed = max(shape.spends, default=0.0) if isinstance(shape, NominalLevels) else 0.0
            if needed <= _ROUNDED_LEVELS * to_float(plan.alpha):
                continue
            fault = (
                f"{function!r} overspends for {plan.graph.hypotheses[i]}: its levels need alpha = "
                f"{needed:.4g}."
            )
            if not state.held:
                raise InfeasibleError(f"{fault} Lower them, or leave the last analysis's out.")
            remedy = "That is on the observed counts, so the last bounds are lowered to keep alpha."
            caution(AssumptionWarning(f"{fault} {remedy}"))
