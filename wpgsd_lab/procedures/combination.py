"""The closed inverse normal combination test.

combination_plan.py has the stage weights and the bounds, and numeric/stage_tests.py has the tests
of one stage. This file cuts a trial into stages, combines their p-values, and closes the test.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from wpgsd_lab.design.adapted_from import score_covariance
from wpgsd_lab.design.design import Design, first_plan
from wpgsd_lab.errors import AssumptionWarning, InputError, unknown
from wpgsd_lab.exact import labels
from wpgsd_lab.inference import results
from wpgsd_lab.inference.adapted_closure import rows_of_kept
from wpgsd_lab.inference.closed_test import sequential_p_values
from wpgsd_lab.inference.intersections import MOST_IN_BLOCK, member_table, on_side, ordered_analyses
from wpgsd_lab.inference.p_value_input import Observed
from wpgsd_lab.inference.procedure_calls import relays_inputs
from wpgsd_lab.inference.procedure_inputs import STAGE_INPUTS, Trials, require_increments
from wpgsd_lab.inference.reported_results import read_reported
from wpgsd_lab.numeric.arrays import LARGEST_Z, Bools, Floats, Ints
from wpgsd_lab.numeric.closure import batches, close, is_mixed
from wpgsd_lab.numeric.repeated_p import repeated_level
from wpgsd_lab.numeric.stage_tests import Block, parametric_p, simes_p
from wpgsd_lab.procedures.combination_plan import (
    planned_tests,
    up_to_date,
    weight_table,
)
from wpgsd_lab.procedures.domain import Domain
from wpgsd_lab.procedures.procedure import Procedure
from wpgsd_lab.warning_log import caution

StageTest = Literal["bonferroni", "parametric", "simes"]
_TESTS = ("bonferroni", "parametric", "simes")
# From this many trials, a table of parametric p-values costs less than an integral for each.
_TABULATE_FROM = 64
_ROUNDING = 1e-12
# A bound is raised by this factor, so that a p-value equal to it crosses after its trip through Z.
_ROUND_TRIP = 1 + 1e-12


class _Stage(NamedTuple):
    """The data between two analyses. Arrays are by hypothesis."""

    present: Bools  # whether it has a statistic of these data alone
    loadings: Floats  # (hypothesis, analysis): that statistic, in terms of `stage_z`
    corr: Floats
    follows: Ints  # the analysis of the statistic from which it runs, or -1

    def p_value(self, trials: Trials, i: int) -> Floats:
        """Return hypothesis i's p-value of this stage in each trial."""
        z, loadings = trials["stage_z"][:, i], self.loadings[i]
        p = special.ndtr(-sum(loadings[k] * z[:, k] for k in np.flatnonzero(loadings)))
        if self.follows[i] >= 0 and trials.supplied.keys().isdisjoint(STAGE_INPUTS):
            # After a p-value of 1, `stage_z` reaches back into the stage before.
            p[z[:, self.follows[i]] == -math.inf] = 1.0
        return np.asarray(p)


def _stage(design: Design, seen: Bools, start: int, end: int) -> _Stage:
    """Return the stage after `start` analyses and up to `end`, given which statistics are seen."""
    information, position = design.information, np.arange(seen.shape[1])
    reached = np.maximum.accumulate(information * seen, axis=1)
    gains = np.diff(reached, prepend=0.0)
    gains[gains <= _ROUNDING * information] = 0.0
    follows = np.where((gains > 0) & (position < start), position, -1).max(axis=1)
    gains *= (position >= start) & (position < end)
    if start:  # a statistic that reaches back before the stage is not independent of the past
        gains[~up_to_date(design.state, seen)[:, start - 1]] = 0.0
    present = gains.sum(axis=1) > 0
    total = np.where(present, gains.sum(axis=1), 1.0)
    last = np.where(gains > 0, position, 0).max(axis=1)
    shared = _covariance(design, last)
    if start:
        shared = shared - _covariance(design, np.full_like(last, start - 1))
    corr = np.clip(shared / np.sqrt(np.outer(total, total)), -1.0, 1.0)
    np.fill_diagonal(corr, 1.0)
    return _Stage(present, np.sqrt(gains / total[:, None]), corr, follows)


def _covariance(design: Design, at: Ints) -> Floats:
    """Return the covariance of the scores, with each hypothesis's taken at its analysis in `at`."""
    each = np.arange(len(at))
    if design.state.counts:
        return np.asarray(
            score_covariance(design.state)[np.minimum.outer(at, at), *np.ix_(each, each)]
        )
    row = (np.cumsum(design.tested.T) - 1).reshape(-1, len(at))[at, each]
    root = np.sqrt(design.information[each, at])
    return np.asarray(design.correlation.to_numpy()[np.ix_(row, row)] * np.outer(root, root))


class _Stages:
    """The stages of every intersection, in trials that were adapted at the same analyses."""

    def __init__(self, trials: Trials, test: StageTest | None) -> None:
        design = self.design = trials.design
        self.test = test or ("parametric" if design.plan.method.parametric else "bonferroni")
        self.member, self.planned = member_table(len(design.hypotheses)), planned_tests(design)
        self.history = design.adapted_from.history if design.adapted_from else ()
        self.interims = {each.after for each in (*self.history, trials.adaptation) if each}
        self.held = trials.p.shape[2]
        self.stage = functools.cache(functools.partial(_stage, design, trials.seen))

    def spans(self, row: int) -> list[tuple[int, int]]:
        """Return the numbers of analyses held at the start and the end of each stage so far."""
        looks = self.planned[row].looks
        ends = sorted({*self.interims, *(k + 1 for k in looks)})
        ends = [end for end in ends if end <= min(self.held, looks[-1] + 1)]
        return list(zip([0, *ends], ends, strict=False))

    def _weights(self, trials: Trials, row: int, start: int) -> Iterator[tuple[Any, Floats]]:
        """Yield groups of trials, each with the weights that are in force for a stage."""
        design = next((each.design for each in self.history if each.after > start), self.design)
        dropped = [name for each in self.history if each.after <= start for name in each.drop]
        kept, table = ~np.isin(design.hypotheses, dropped), weight_table(design)
        groups: list[tuple[Any, Bools]] = [(slice(None), kept)]
        if (made := trials.adaptation) and made.after <= start:
            codes = made.keep @ (self.member[row] << np.arange(len(kept)))
            firsts = np.unique(codes, return_index=True)[1]
            groups = [(np.flatnonzero(codes == codes[n]), made.keep[n]) for n in firsts]
        for chosen, going_on in groups:
            if (left := rows_of_kept(self.member, going_on)[row]) >= 0:
                yield chosen, table[left]

    def _test(self, p: Floats, weights: Floats, stage: _Stage, tabulated: bool) -> Floats:
        """Return each trial's p-value of a stage, from the members' (trial, hypothesis)."""
        used = np.flatnonzero((weights > 0) & stage.present)
        if not used.size:
            return np.full(len(p), math.nan)
        # A member without data in this stage is not dropped, so its weight opens no gate of the
        # graph. The others share it in proportion.
        p, weights = p[:, used], weights[used] * (weights.sum() / weights[used].sum())
        if self.test == "simes":
            return simes_p(p, weights)
        jointly = self.test == "parametric"
        groups = self.design.plan.information.blocks if jointly else used[:, None]
        columns = (np.flatnonzero(np.isin(used, group)) for group in groups)
        blocks = [
            Block(c.tolist(), stage.corr[np.ix_(used[c], used[c])]) for c in columns if c.size
        ]
        return parametric_p(p, weights, blocks, tabulated)

    def combine(self, trials: Trials, row: int, tabulated: bool = False) -> tuple[Floats, Floats]:
        """Return an intersection's stage p-values and combined Z, each (end, analysis, trial).

        The ends are those of a range if the p-values are `tabulated`, and otherwise there is one.
        Both results are NaN where no stage ends, and from when no member with weight is left.
        """
        shape = 1 + tabulated, self.held, len(trials.p)
        stage_p, combined, score = np.full(shape, math.nan), np.full(shape, math.nan), 0.0
        fractions = [0.0, *self.planned[row].fractions]
        for start, end in self.spans(row):
            stage, p = self.stage(start, end), np.ones(trials.p.shape[:2])
            for i in np.flatnonzero(self.member[row] & stage.present).tolist():
                p[:, i] = stage.p_value(trials, i)
            for chosen, weights in self._weights(trials, row, start):
                stage_p[:, end - 1, chosen] = self._test(p[chosen], weights, stage, tabulated)
            if (gain := fractions[end] - fractions[start]) > 0:
                # The cap keeps a p-value of 0 from cancelling a p-value of 1.
                z = np.minimum(-special.ndtri(stage_p[:, end - 1]), LARGEST_Z)
                score = score + math.sqrt(gain) * z
            if fractions[end] > 0:
                combined[:, end - 1] = score / math.sqrt(fractions[end])
        return stage_p, combined

    def crossings(self, trials: Trials, tabulated: bool) -> Bools:
        """Return where each intersection crosses, as (intersection, analysis, trial)."""
        crossed = np.empty((len(self.member), self.held, len(trials.p)), bool)
        for row, planned in enumerate(self.planned):
            bound = planned.p_bound[: self.held, None] * _ROUND_TRIP
            limit = np.where(bound > 0, -special.ndtri(np.minimum(bound, 1.0)), math.nan)
            ends = self.combine(trials, row, tabulated)[1] >= limit
            crossed[row] = ends[-1]
            # Where the table's error could change a decision, an integral makes it.
            if (doubtful := np.flatnonzero((ends[0] != ends[-1]).any(axis=0))).size:
                crossed[row][:, doubtful] = self.combine(trials.part(doubtful), row)[1][0] >= limit
        return crossed

    def rejections(self, trials: Trials, tabulated: bool) -> Bools:
        """Return the decisions of the closed test, in the shape of the p-values."""

        def standing(chosen: Bools) -> Bools:
            return ~self.crossings(trials.among(chosen), tabulated)

        local = ~self.crossings(trials, tabulated)
        return ~close(local, self.member, self.design.looks_back, standing).transpose(2, 0, 1)

    def tabulates(self, trials: Trials) -> bool:
        return self.test == "parametric" and len(trials.p) >= _TABULATE_FROM

    def repeated_p(self, trial: Trials) -> Floats:
        """Return the least level at which each intersection of one trial crosses each bound."""
        table, alpha = np.ones((len(self.member), self.held)), self.design.alpha
        ordered = np.array(ordered_analyses(first_plan(self.design), self.held))
        crossed = self.crossings(trial, False)[..., 0]
        for row, planned in enumerate(self.planned):
            p = special.ndtr(-self.combine(trial, row)[1][0, :, 0])
            for look, k in enumerate(k for k in planned.looks if k < self.held):
                if k >= ordered[self.member[row]].min():
                    table[row, k] = math.nan
                elif p[k] < 1:
                    level = repeated_level(planned.problem, look, [p[k]], None)[0]
                    table[row, k] = on_side(level, alpha, crossed[row, k])
        return table


def _analysis(design: Design, observed: Observed, test: StageTest | None, name: str) -> xr.Dataset:
    design, p, _, _ = read_reported(design, observed)
    trial = Trials(design, p[None], {})
    stages, names = _Stages(trial, test), design.hypotheses
    rows = range(len(stages.member))
    listed = [labels.label(members, names) for members in labels.intersections(len(names))]
    stage_p, combined = np.array([stages.combine(trial, row) for row in rows])[
        :, :, 0, :, 0
    ].swapaxes(0, 1)
    for row, planned in enumerate(stages.planned):
        if waits := [k + 1 for k in planned.waits if k < stages.held]:
            caution(
                AssumptionWarning(
                    f"The combination test of {listed[row]} has no bound at analysis {waits[0]}, "
                    "since a member has data but no test there. Its alpha goes to its next test. "
                    "If the plan allowed an adaptation there, analyse the design from adapt, even "
                    "if nothing changed."
                )
            )
            break
    local = lasting = stages.repeated_p(trial)
    variables: results.Variables = {"member": (results.BY_MEMBER, stages.member.copy())}
    if is_mixed(design.looks_back):
        lasting = stages.repeated_p(trial.among(design.looks_back))
        variables["look_back_p"] = (results.BY_INTERSECTION, lasting)
    adjusted = close(local, stages.member, design.looks_back, lambda _: lasting)
    stage_weight = np.full_like(stage_p, math.nan)
    for row, planned in enumerate(stages.planned):
        ends = [end - 1 for _, end in stages.spans(row)]
        stage_weight[row, ends] = np.sqrt(np.diff(planned.fractions[ends], prepend=0.0))
    by_intersection = {
        "stage_p": stage_p,
        "stage_weight": stage_weight,
        "combined_z": combined,
        "combined_z_bound": -special.ndtri([t.p_bound[: stages.held] for t in stages.planned]),
        "repeated_p": local,
        "sequential_p": sequential_p_values(local),
    }
    variables |= {key: (results.BY_INTERSECTION, value) for key, value in by_intersection.items()}
    rejected = stages.rejections(trial, False)[0]
    decisions = results.decision_variables(design, p, adjusted, np.zeros_like(p), rejected)
    variables |= {key: decisions[key] for key in ("nominal_p", "adjusted_p", "rejected")}
    return results.Result(design, stages.held, variables, listed, name).dataset()


def _fault(design: Design, test: StageTest | None) -> str | None:
    """Return why a design has no valid combination test with this test of a stage, if so."""
    state, names = design.state, design.hypotheses
    if len(state.planned_positions) < len(design.analyses):
        return "it has an unplanned analysis, for which no stage weight was fixed in advance"
    for i, k in np.argwhere(state.void)[:1]:
        return f"{names[i]} has no new data at analysis {k + 1}, whose stage has a planned weight"
    try:
        require_increments(design)
    except InputError as error:
        return str(error).rstrip(".")
    if test == "parametric":
        for block in design.blocks:
            if np.isnan(design.correlation.to_numpy(block)).any():
                return f"it does not give the correlation of {', '.join(block)}"
            if len(block) > MOST_IN_BLOCK:
                return f"it has a block of more than {MOST_IN_BLOCK} hypotheses"
    if test == "simes":
        seen = design.tested | bool(state.counts)
        for end in range(1, len(design.analyses) + 1):
            for stage in (_stage(design, seen, start, end) for start in range(end)):
                negative = (stage.corr < -1e-9) & np.outer(stage.present, stage.present)
                for i, j in np.argwhere(negative)[:1]:
                    return (
                        f"the new data of {names[i]} and {names[j]} at analysis {end} have a "
                        "negative correlation, under which Simes's test can exceed its level"
                    )
    return None


@dataclass(frozen=True)
class _HasStages:
    """The predicate of a combination test's domain."""

    test: StageTest | None

    def __call__(self, design: Design) -> bool:
        return self.fault(design) is None

    def fault(self, design: Design) -> str | None:
        return _fault(design, self.test)


def combination_test(test: StageTest | None = None) -> Procedure:
    """Return the closed inverse normal combination test, which stays valid under adaptation.

    Each intersection is tested on the data of each stage alone. The stages' p-values are combined
    with weights from the planned information, and compared with the bounds of one hypothesis at
    all of alpha.

    Parameters
    ----------
    test : {"bonferroni", "parametric", "simes"}, optional
        The weighted test of each stage. "parametric" uses that stage's correlation within each
        block, as Dunnett's test does. By default it is "bonferroni" if that is the design's method,
        and otherwise "parametric".

    Returns
    -------
    Procedure
        For a design as planned, a design from `adapt`, or trials under a rule. Beside `adjusted_p`
        and `rejected`, its `analyze` gives each intersection's `stage_p`, `stage_weight`,
        `combined_z`, `combined_z_bound`, `repeated_p` and `sequential_p`.

    Raises
    ------
    InputError
        If `test` is unknown. The procedure refuses a design with an unplanned analysis, or with a
        test that an earlier analysis overtook. "simes" refuses a negative correlation in any stage.

    See Also
    --------
    adapt : Keeps the conditional error instead, and so costs no power if nothing changes.

    Notes
    -----
    A stage has the graph that was in force when it began, without the hypotheses dropped by then.
    A hypothesis in `stopped_after` that no adaptation dropped keeps its weight, with a p-value of
    1. A stage p-value of 1 ends an intersection for good.

    Observed counts give the stages' statistics and correlations, but move no weight and no bound.
    If the members of an intersection differ in their planned fractions or spending, it has the
    means of those, under its planned weights.

    An intersection is not tested at an analysis where a member has data but no test. A stage ends
    there only if the trial is adapted there. So if the plan allows an adaptation at such an
    analysis, call `adapt` even when nothing changes: the data may not choose the stages.

    References
    ----------
    Lehmacher and Wassmer (1999); Bretz, Koenig, Brannath, Glimm and Posch (2009).

    Examples
    --------
    >>> design = wl.Design(
    ...     wl.Graph.holm(2), alpha=0.025, method="overall", spending={"family": "ldof"},
    ...     counts={"H1": [100, 200], "H2": [100, 200], "H1 & H2": [50, 100]},
    ... )
    >>> interim = {"H1": [0.07], "H2": [0.4]}
    >>> adapted = wl.adapt(design, interim, drop="H2", counts={"H1": [100, 300]})
    >>> stages = {"H1": {"stage_p": [0.07, 0.01]}, "H2": [0.4, None]}
    >>> result = wl.combination_test().analyze(adapted, stages)
    >>> result.stage_p.sel(intersection="H1 & H2").values.round(4)
    array([0.1204, 0.01  ])
    >>> result.rejected.sel(analysis=2).values
    array([ True, False])
    """
    if test is not None and test not in _TESTS:
        raise unknown("test", test, _TESTS, "combination_test")
    name = f"combination_test({test or ''})"

    def crossings(design: Design, p: Floats) -> Bools:
        trials = Trials(design, p, {})
        stages = _Stages(trials, test)
        return stages.crossings(trials, stages.tabulates(trials))

    @relays_inputs
    def reject(design: Design, p: Floats, **supplied: Any) -> Bools:
        trials, rejected = Trials(design, p, supplied), np.empty(p.shape, bool)
        stages = _Stages(trials, test)
        for batch in batches(len(p), 4 * len(stages.member) * p.shape[2]):
            rejected[batch] = stages.rejections(trials.part(batch), stages.tabulates(trials))
        return rejected

    def analyze(design: Design, observed: Observed) -> xr.Dataset:
        return _analysis(design, observed, test, name)

    reject.__name__ = name  # stored sweeps tell procedures apart by it
    domain = Domain(negative_correlation=test != "simes", predicate=_HasStages(test))
    return Procedure(reject, domain=domain, analyze=analyze, local_decisions=crossings)
