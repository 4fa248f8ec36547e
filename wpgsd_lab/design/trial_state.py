"""The state of a trial: the plan and the observations, joined and checked against each other.

The first part finds the counts in force, which are observed where possible and otherwise projected
from the plan. `TrialState` comes next, followed by `trial_state_of`, which builds it step by step.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy

from wpgsd_lab.design.cells import Allocation, Contrast, equal_allocation
from wpgsd_lab.design.correlation_matrix import information_fractions
from wpgsd_lab.design.counts import (
    CountLists,
    are_numbers,
    count_fault,
    known_groups,
    padded,
    pair_label,
)
from wpgsd_lab.design.covariance import allocation_ratio, covariance_of
from wpgsd_lab.design.information import PlannedInformation, shares_plain_events
from wpgsd_lab.design.observations import Observations
from wpgsd_lab.design.observed_cells import (
    Derived,
    correlation_at,
    counts_of_events,
    counts_of_totals,
    is_attainable,
)
from wpgsd_lab.design.timing import Times, TimesOf
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.correlation import CCS, CountedCCS, GivenCCS, count_array
from wpgsd_lab.numeric.arrays import Bools, Floats

_Counts = dict[tuple[int, int], sympy.Expr]  # at one analysis


def _counts_in_force(
    plan: PlannedInformation, observed: CountLists, observed_through: Sequence[int], overlaps: bool
) -> CountLists:
    """Return the counts at every analysis: observed where possible, and otherwise projected.

    `observed_through` gives the number of analyses observed for each hypothesis, and `overlaps` is
    True if shared counts are numbers of common events. A future analysis keeps its planned totals,
    as far as the observed counts still allow them. At an analysis that was held, a stopped
    hypothesis adds its planned increment. Its real data after the stop depend on the reason for
    stopping, and so must not move any bound.
    """
    names, held = plan.hypotheses, max(observed_through)
    before = planned_before = dict.fromkeys(plan.counts, sympy.S.Zero)
    table = []
    for k in range(plan.analyses):
        planned = {pair: row[k] for pair, row in plan.counts.items()}
        unobserved = [i for i in range(len(names)) if k >= observed_through[i]]
        now = {}
        for pair in planned:
            if set(pair).isdisjoint(unobserved):
                now[pair] = observed[pair][k]
            elif k < held:
                now[pair] = before[pair] + planned[pair] - planned_before[pair]
            elif k > min(plan.tested_at[i][-1] for i in pair):
                now[pair] = before[pair]  # past the last test, counts do not matter
            else:
                now[pair] = planned[pair]
        if unobserved and _fault(plan, before, now, k, overlaps):
            now |= _reachable(plan, before, now, planned, unobserved)
        fault = _fault(plan, before, now, k, overlaps and not unobserved)
        if fault:
            raise InfeasibleError(fault)
        table.append(now)
        before, planned_before = now, planned
    return {pair: [at[pair] for at in table] for pair in plan.counts}


def _matrix(counts: _Counts, hypotheses: int) -> Floats:
    """Return the counts at one analysis as a symmetric matrix, with NaN for unknown pairs."""
    return np.asarray(count_array({pair: [n] for pair, n in counts.items()}, hypotheses)[0])


def _fault(
    plan: PlannedInformation, before: _Counts, now: _Counts, k: int, overlaps: bool
) -> str | None:
    """Return why the counts `now` at analysis k cannot follow `before`, or None if they can."""
    matrices = (_matrix(counts, len(plan.hypotheses)) for counts in (before, now))
    return count_fault(
        next(matrices), next(matrices), k, plan.hypotheses, plan.tested_at, plan.blocks, overlaps
    )


def _correlation(counts: Floats) -> Floats:
    """Scale a covariance to a correlation, with 0 for unknown pairs and for zero variances."""
    size = np.sqrt(np.abs(np.diagonal(counts)))
    size = np.where(size > 0, size, np.inf)
    corr = np.nan_to_num(counts / np.outer(size, size))
    np.fill_diagonal(corr, 1.0)
    return np.asarray(corr)


def _reachable(
    plan: PlannedInformation,
    before: _Counts,
    wanted: _Counts,
    planned: _Counts,
    unobserved: list[int],
) -> _Counts:
    """Return projected counts for the unobserved hypotheses that can follow the counts `before`.

    Each hypothesis keeps its `wanted` count, unless it has already passed that count. The
    increments of the unobserved hypotheses have the planned correlation. If other hypotheses were
    observed, the increments keep their planned regression on the observed increments instead.
    Either way the matrix of increments is positive semidefinite.
    """
    size = len(plan.hypotheses)
    totals = {(i, i): max(wanted[i, i], before[i, i]) for i in unobserved}
    added = _matrix(wanted | totals, size) - _matrix(before, size)
    corr, planned_counts = _correlation(added), _matrix(planned, size)
    planned_corr = _correlation(planned_counts)
    # Start from the planned correlation for every pair with an unobserved hypothesis.
    corr[unobserved], corr[:, unobserved] = planned_corr[unobserved], planned_corr[:, unobserved]
    for group in known_groups(planned_counts, plan.blocks):
        observed, rest = (
            [i for i in group if i not in unobserved],
            [i for i in group if i in unobserved],
        )
        if observed and rest:
            within, across = np.ix_(observed, observed), np.ix_(rest, observed)
            # Regress the unobserved on the observed, as planned. The pseudo-inverse treats relative
            # singular values below 1e-10 as rounding, since a correlation may be singular.
            slopes = planned_corr[across] @ np.linalg.pinv(planned_corr[within], 1e-10)
            # Keep the slopes and the residual covariance, and put in the observed correlation.
            change = slopes @ (corr[within] - planned_corr[within]) @ slopes.T
            covariance = planned_corr[np.ix_(rest, rest)] + change
            # Scale back to a correlation. The floor only prevents division by zero.
            deviation = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))[:, None]
            corr[np.ix_(rest, rest)] = _correlation(covariance)
            corr[across] = slopes @ corr[within] / deviation
            corr[np.ix_(observed, rest)] = corr[across].T
    # Turn the correlations of the increments into cumulative shared counts.
    shared = {
        (i, j): before[i, j]
        + numbers.exact(corr[i, j] * math.sqrt(abs(added[i, i] * added[j, j])), "A count")
        for i, j in wanted
        if i != j and (i in unobserved or j in unobserved)
    }
    return totals | shared


class Dates(NamedTuple):
    """The date of each analysis: as it was planned, and as it was held or is now expected."""

    planned: Sequence[sympy.Expr]
    actual: Sequence[sympy.Expr]


@dataclass(frozen=True, eq=False)
class TrialState:
    """A trial's analyses as they now stand. Arrays are (hypothesis, analysis).

    Attributes
    ----------
    planned
        The planned information, with any unplanned analyses put in.
    held
        The number of analyses whose counts are observed.
    planned_positions
        Where each analysis of the plan now stands, among the planned and the unplanned ones.
    counts
        The counts in force: observed where there are any, and otherwise projected from the plan.
    covariance
        The same counts, adjusted for unequal variances and for an allocation by stratum.
    planned_variances
        The pairs (hypothesis, analysis) at which a correlation rests on a planned variance.
    information, fractions
        Each hypothesis's own entries in `covariance`; and its counts over its planned final count.
    spending_time
        The spending times under each hypothesis's rule, not yet capped at 1.
    dates
        The dates of the analyses, if any hypothesis spends by calendar time.
    tested, stopped, void
        Where a test is planned; where its hypothesis has been stopped; and where an earlier
        analysis has overtaken it, so that it has no new data and spends nothing.
    contrasts
        The arms that each hypothesis compares, by its position, where the design names them.
    ratios
        Each hypothesis's treated patients for one control, or None where no arms are named.
    reallocated
        The hypotheses whose allocation an adaptation changed. `ratios` are those before it.
    """

    planned: PlannedInformation
    held: int
    planned_positions: tuple[int, ...]
    counts: CountLists
    covariance: CountLists
    planned_variances: frozenset[tuple[int, int]]
    correlation: CCS
    information: Times
    fractions: Times
    spending_time: Times
    dates: Dates
    tested: Bools
    stopped: Bools
    void: Bools
    cautions: tuple[str, ...]
    contrasts: Mapping[int, Contrast]
    ratios: tuple[sympy.Expr | None, ...]
    reallocated: frozenset[int] = frozenset()


def trial_state_of(
    plan: PlannedInformation, observed: Observations, adapted: bool = False
) -> TrialState:
    """Return the state of a trial, after checking that the observations fit the plan.

    An `adapted` trial has no spending times, and so no cautions about them.
    """
    held = max(map(len, [*observed.counts.values(), *observed.events.values()]), default=0)
    if held and not plan.counts:
        raise InputError("Observed counts need planned ones. Give counts or trial.")
    unplanned, cautions = _unplanned(plan, observed, held)
    for k in unplanned:
        plan = _with_analysis(plan, k)
    names = plan.hypotheses
    tested = np.array([[k in at for k in range(plan.analyses)] for at in plan.tested_at])
    stopped = _stopped(plan, observed) & tested
    counts, void = plan.counts, np.zeros_like(tested)
    observed_counts, disagreements = _observed_counts(plan, observed)
    cautions += disagreements
    if observed_counts:
        through = [min(held, observed.stopped_after.get(i, held)) for i in range(len(names))]
        if are_numbers(plan.counts):
            overlaps = shares_plain_events(plan.trial, observed.counted)
            counts = _counts_in_force(
                plan, _completed(plan, observed_counts, through), through, overlaps
            )
            void = _void(plan, counts) & tested
            cautions += () if adapted else _overruns(plan, counts, through)
            cautions += _set_aside(names, observed_counts, counts, through)

    contrasts, ratios = _arms(plan, observed)
    planned_positions = tuple(k for k in range(plan.analyses) if k not in unplanned)
    covariance = covariance_of(plan, observed, counts, ratios, planned_positions)
    cautions += covariance.cautions
    statistics = [(i, k) for k, i in np.argwhere(tested.T).tolist()]
    correlation: CCS
    if plan.matrix:
        correlation = GivenCCS(names, statistics, plan.matrix, plan.blocks)
    else:
        unit = {(i, i): [sympy.S.One] for i in range(len(names))}  # one analysis needs no counts
        correlation = CountedCCS(names, statistics, covariance.counts or unit)
    fractions = planned_fractions(plan, counts)
    information = [covariance.counts[i, i] for i in range(len(names))] if counts else fractions
    dates, undated = _dates(plan, observed, held, unplanned)
    times = spending_times(plan, fractions, dates)
    if not adapted:
        cautions += undated + _borrowed_overruns(plan, times, max(held, len(observed.dates)))
    for flags in (tested, stopped, void):
        flags.flags.writeable = False
    state = TrialState(
        plan,
        held,
        planned_positions,
        counts,
        covariance.counts,
        covariance.planned_variances,
        correlation,
        information,
        fractions,
        times,
        dates,
        tested,
        stopped,
        void,
        cautions,
        contrasts,
        ratios,
    )
    if observed.counted is None:
        return state
    described = plan.trial.by_position if plan.trial else {}
    only_counted = {i: arms for i, arms in contrasts.items() if i not in described}
    remedy = "Count the ADaM data again, and describe the plan with trial."
    contradictions = contradictions_of_arms(state, only_counted, observed.counted.allocation)
    return dataclasses.replace(
        state, cautions=(*cautions, *(f"{s} {remedy}" for s in contradictions))
    )


def _arms(
    plan: PlannedInformation, observed: Observations
) -> tuple[dict[int, Contrast], tuple[sympy.Expr | None, ...]]:
    """Return each hypothesis's contrast and allocation ratio, from the plan or the counted data.

    A hypothesis that the trial does not describe has the ratio that all of its comparisons share.
    """
    names = plan.hypotheses
    contrasts: dict[int, Contrast] = {}
    ratios: list[sympy.Expr | None] = [None] * len(names)
    sources = [source for source in (plan.trial, observed.counted) if source]
    # A stated allocation comes last, so that it replaces one that is only taken to be equal.
    for source in sorted(sources, key=lambda source: source.allocation is not None):
        for i, name in enumerate(names):
            comparison = source.comparisons.get(name)
            if comparison and comparison.arms:
                sizes = source.allocation or equal_allocation(comparison.arms.signs)
                contrasts[i], ratios[i] = comparison.arms, comparison.arms.ratio(sizes)
    if plan.trial:
        described = plan.trial.by_position
        if plan.trial.allocation_by_stratum:
            for i in described:
                ratios[i] = allocation_ratio(plan.trial, i)
        shared = {ratios[i] for i in described}
        if len(shared) == 1:
            ratios = [ratio or next(iter(shared)) for ratio in ratios]
    return contrasts, tuple(ratios)


def planned_fractions(plan: PlannedInformation, counts: CountLists) -> Times:
    """Return information fractions: each count over its hypothesis's planned final count.

    Dividing by the planned count means that a later observation never moves an earlier fraction.
    """
    if plan.matrix:
        return information_fractions(plan.matrix, plan.tested_at)
    if not counts:
        return [[sympy.S.One] for _ in plan.hypotheses]
    return [
        [n / plan.counts[i, i][at[-1]] for n in counts[i, i]] for i, at in enumerate(plan.tested_at)
    ]


def _dates(
    plan: PlannedInformation, observed: Observations, held: int, unplanned: Sequence[int]
) -> tuple[Dates, tuple[str, ...]]:
    """Return the dates for spending by calendar time, and a caution if one was not observed."""
    if "calendar" not in plan.time_rules:
        if observed.dates:
            raise InputError('observed_dates is used only with spending_time = "calendar".')
        return Dates((), ()), ()
    assert plan.survival is not None
    planned = list(plan.survival.exact_dates())
    for k in unplanned:
        planned.insert(k, planned[k])
    if len(observed.dates) > plan.analyses:
        raise InputError(f"observed_dates has more dates than the {plan.analyses} analyses.")
    dates = Dates(planned, [*observed.dates, *planned[len(observed.dates) :]])
    undated = range(len(observed.dates), min(held, plan.analyses - 1))
    if not undated:
        return dates, ()
    fault = f"Spending is by calendar time, and analysis {undated[0] + 1} has no observed date."
    if set(undated) & set(unplanned):
        raise InputError(f"{fault} An unplanned analysis needs one: give observed_dates.")
    return dates, (f"{fault} Its planned date is used. Give observed_dates.",)


def spending_times(plan: PlannedInformation, fractions: Times, dates: Dates) -> Times:
    """Return the spending times (hypothesis, analysis) under each hypothesis's rule."""

    def times(i: int) -> list[sympy.Expr]:
        rule, last = plan.time_rules[i], plan.tested_at[i][-1]
        if isinstance(rule, tuple):
            return list(rule)
        interims = fractions[i][:last]
        if isinstance(rule, TimesOf):
            _check_can_follow(plan, i, rule.hypothesis)
            interims = times(rule.hypothesis)[:last]
        elif rule == "calendar":
            interims = [date / dates.planned[last] for date in dates.actual[:last]]
        elif rule == "minimum":
            as_planned = planned_fractions(plan, plan.counts)[i]
            interims = [sympy.Min(a, b) for a, b in zip(interims, as_planned, strict=False)]
        # The last analysis spends what is left, whether events over-run or under-run.
        return interims + [sympy.S.One] * (plan.analyses - last)

    return [times(i) for i in range(len(plan.hypotheses))]


def _check_can_follow(plan: PlannedInformation, i: int, leader: int) -> None:
    """Check that the `leader` has a spending time below 1 for each interim of hypothesis i."""
    name, other, theirs = plan.hypotheses[i], plan.hypotheses[leader], plan.tested_at[leader]
    for k in plan.tested_at[i][:-1]:
        if k >= theirs[-1]:
            raise InputError(
                f"spending_time for {name} follows {other}, whose last test is at analysis "
                f"{theirs[-1] + 1}. So {name} would spend all its alpha by analysis {k + 1}, an "
                "interim. Name a hypothesis that lasts as long, or give a list of times."
            )
        if plan.matrix and k not in theirs and not isinstance(plan.time_rules[leader], tuple):
            raise InputError(
                f"spending_time for {name} follows {other}, which skips analysis {k + 1}, and a "
                "correlation matrix gives it no time there. Give a list of times."
            )


def _borrowed_overruns(plan: PlannedInformation, times: Times, held: int) -> tuple[str, ...]:
    """Return a warning wherever a date or another hypothesis ends the spending at an interim."""
    cautions = []
    for i, (name, rule) in enumerate(zip(plan.hypotheses, plan.time_rules, strict=True)):
        if isinstance(rule, TimesOf):
            source = f"follows {plan.hypotheses[rule.hypothesis]}"
        elif rule == "calendar":
            source = "goes by date"
        else:
            continue
        interims = [k for k in plan.tested_at[i][:-1] if k < held and times[i][k].is_number]
        if reached := [k for k in interims if times[i][k] >= 1]:
            cautions.append(
                f"At analysis {reached[0] + 1}, an interim, the spending time of {name}, which "
                f"{source}, has reached 1. So a function of the spending time spends all the alpha "
                "that is left there."
            )
    return tuple(cautions)


def _observed_counts(plan: PlannedInformation, observed: Observations) -> Derived:
    """Return the observed counts, from the events by arm and from the counts that were typed."""
    typed = _typed_observed_counts(plan, observed)
    if not observed.events:
        return typed
    if plan.trial is None:
        raise InputError("observed_events needs the table trial. Or give observed_counts.")
    own = [i for i, j in observed.counts if i == j]
    of_events = counts_of_events(plan.trial, observed.events, observed.stopped_after, own)
    if twice := sorted(of_events.keys() & observed.counts.keys()):
        raise InputError(
            "The design has both observed_counts and observed_events for "
            f"{pair_label(twice[0], plan.hypotheses)}. Keep one."
        )
    return Derived(of_events | typed.counts, typed.cautions)


def _typed_observed_counts(plan: PlannedInformation, observed: Observations) -> Derived:
    """Return the typed observed counts, with the shared ones derived where a trial is described."""
    trial, counted = plan.trial, observed.counted
    extra = sorted(observed.counts.keys() - plan.counts.keys())
    if extra:
        raise InputError(
            f"{pair_label(extra[0], plan.hypotheses)!r} has observed counts but no planned ones. "
            "Add them to counts."
        )
    if trial is None or not observed.counts:
        return Derived(observed.counts, ())
    from_data = []
    # Data that were counted by the count formula need deriving again if the trial's cells differ.
    if counted and (counted.allocation or shares_plain_events(trial, None)):
        from_data = [i for i, name in enumerate(plan.hypotheses) if name in counted.events]
    through = [
        min(at[-1] + 1, observed.stopped_after.get(i, plan.analyses))
        for i, at in enumerate(plan.tested_at)
    ]
    return counts_of_totals(trial, observed.counts, plan.counts, through, from_data)


def contradictions_of_arms(
    state: TrialState, contrasts: Mapping[int, Contrast], allocation: Allocation | None
) -> list[str]:
    """Return a sentence for each shared count that is impossible for the arms compared.

    This checks counts that were not derived from the trial's cells, such as counts typed in beside
    ADaM data. Each pair is checked at the latest analysis that applies to it.
    """
    plan, counts, sentences = state.planned, state.counts, []
    if not are_numbers(counts):
        return []
    for i, j in itertools.combinations(sorted(contrasts), 2):
        if (i, j) not in counts or not contrasts[i].overlaps_partly(contrasts[j]):
            continue
        k = min((state.held or plan.analyses) - 1, plan.tested_at[i][-1], plan.tested_at[j][-1])
        correlation = correlation_at(counts, (i, j), k)
        if not is_attainable(correlation, contrasts[i], contrasts[j], allocation):
            sentences.append(
                f"The counts give {pair_label((i, j), plan.hypotheses)} the correlation "
                f"{correlation:.2f} at analysis {k + 1}, which their arms cannot have, so the "
                "bounds may be wrong."
            )
    return sentences


def _unplanned(
    plan: PlannedInformation, observed: Observations, held: int
) -> tuple[Sequence[int], tuple[str, ...]]:
    """Return the unplanned analyses, and a caution if they had to be inferred."""
    if observed.unplanned:
        analyses = plan.analyses + len(observed.unplanned)
        if held > analyses:
            raise InputError(
                f"The observed counts cover {held} analyses, and the plan has {plan.analyses} "
                f"beside {len(observed.unplanned)} unplanned. List every extra one in unplanned."
            )
        if observed.unplanned[-1] >= min(held, analyses - 1):
            raise InputError(
                f"unplanned lists analysis {observed.unplanned[-1] + 1}. An unplanned analysis "
                "comes before the final one, and needs its observed counts."
            )
        return observed.unplanned, ()
    if held <= plan.analyses:
        return (), ()
    extra = range(plan.analyses - 1, held - 1)
    return extra, (
        f"The observed counts cover {held} analyses, and the plan has {plan.analyses}. The last is "
        f"taken as the final one. That is valid only if analysis {plan.analyses} was held as an "
        f"interim. Confirm it with unplanned = {[k + 1 for k in extra]}.",
    )


def _with_analysis(plan: PlannedInformation, k: int) -> PlannedInformation:
    """Return the plan with an unplanned analysis inserted before analysis k.

    The new analysis tests the same hypotheses as analysis k, and copies its planned counts.
    """
    if any(isinstance(rule, tuple) for rule in plan.time_rules):
        raise InputError(
            f"The plan has {plan.analyses} analyses, and spending_time gives an unplanned one no "
            "time. Add that analysis to the plan."
        )
    names = plan.analysis_names
    return dataclasses.replace(
        plan,
        analyses=plan.analyses + 1,
        analysis_names=names and (*names[:k], f"unplanned {k + 1}", *names[k:]),
        tested_at=tuple(
            (*(a for a in at if a <= k), *(a + 1 for a in at if a >= k)) for at in plan.tested_at
        ),
        counts={pair: [*row[: k + 1], *row[k:]] for pair, row in plan.counts.items()},
    )


def _stopped(plan: PlannedInformation, observed: Observations) -> Bools:
    """Return booleans (hypothesis, analysis) that are True after a hypothesis was stopped."""
    stopped = np.zeros((len(plan.hypotheses), plan.analyses), bool)
    for i, analysis in observed.stopped_after.items():
        if not 0 <= analysis <= plan.analyses:
            raise InputError(
                f"stopped_after for {plan.hypotheses[i]} is {analysis}. Give the last analysis "
                f"that it had, up to {plan.analyses}, or 0 if it had none."
            )
        stopped[i, analysis:] = True
    return stopped


def _completed(
    plan: PlannedInformation, observed: CountLists, through: Sequence[int]
) -> CountLists:
    """Pad the observed counts to all analyses, after checking that no needed count is missing."""
    completed = {}
    for pair in plan.counts:
        row = observed.get(pair, [])
        needed = min(min(through[i], plan.tested_at[i][-1] + 1) for i in pair)
        if len(row) < needed:
            raise InputError(
                f"The list of observed counts for {pair_label(pair, plan.hypotheses)} has no entry "
                f"for analysis {len(row) + 1}. Give one for each analysis held, tested there or "
                "not; for a hypothesis that was dropped, give stopped_after."
            )
        completed[pair] = padded(row, needed, plan.analyses, "")
    return completed


def _void(plan: PlannedInformation, counts: CountLists) -> Bools:
    """Return booleans (hypothesis, analysis) that mark the void interim analyses.

    An interim is void if the previous test overran to its planned count or beyond, and no events
    have been added since.
    """
    void = np.zeros((len(plan.hypotheses), plan.analyses), bool)
    for i, at in enumerate(plan.tested_at):
        planned, now = plan.counts[i, i], counts[i, i]
        for before, k in itertools.pairwise(at[:-1]):
            overtaken = now[before] >= planned[k] and now[before] > planned[before]
            void[i, k] = bool(overtaken and now[k] == now[before])
    return void


def _overruns(
    plan: PlannedInformation, counts: CountLists, through: Sequence[int]
) -> tuple[str, ...]:
    """Return a warning for each hypothesis that reached its planned final count at an interim."""
    cautions = []
    for i, (name, at) in enumerate(zip(plan.hypotheses, plan.tested_at, strict=True)):
        planned, now = plan.counts[i, i], counts[i, i]
        interims = [k for k in at[:-1] if k < through[i]]
        # Where the plan itself has nothing to add, to reach its final count is no surprise.
        reached = [k for k in interims if now[k] >= planned[at[-1]] > planned[at[0]]]
        if reached:
            effect = "So a function of the spending time spends all the alpha that is left there."
            if plan.time_rules[i]:
                effect = "Its spending time still follows spending_time."
            cautions.append(
                f"At analysis {reached[0] + 1}, an interim, {name} has reached its planned final "
                f"count of {float(planned[at[-1]]):g}. {effect}"
            )
    return tuple(cautions)


def _set_aside(
    names: Sequence[str], observed: CountLists, counts: CountLists, through: Sequence[int]
) -> tuple[str, ...]:
    """Return a warning for each stopped hypothesis whose later observed counts are not used."""
    return tuple(
        f"The counts of {name} after it was stopped are not used. Its planned increments stay in "
        "the correlation and the spending times, so that the stop moves no bound."
        for i, name in enumerate(names)
        if any(a != b for a, b in zip(observed.get((i, i), []), counts[i, i], strict=False))
        and through[i] < len(observed[i, i])
    )
