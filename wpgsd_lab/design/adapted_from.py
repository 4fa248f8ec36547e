"""The key `adapted_from`: the plan and the interim results from which a design was adapted.

The other keys of an adapted design describe the trial as it now goes on. They are checked here
against the earlier design, so that neither `replace` nor an edited file can change the past.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import sympy

from wpgsd_lab.design import cells
from wpgsd_lab.design.counts import CountLists, are_numbers, pair_label
from wpgsd_lab.design.plan import Plan
from wpgsd_lab.design.schema import Key, checked_keys, for_a_file
from wpgsd_lab.design.trial_state import TrialState
from wpgsd_lab.errors import InputError, prefixed
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.correlation import CountedCCS, count_array
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.conditional_error import interim_z
from wpgsd_lab.warning_log import collecting


class Earlier(Protocol):
    """The parts of a `Design` that the checks read. That class is built on this module."""

    @property
    def plan(self) -> Plan: ...
    @property
    def state(self) -> TrialState: ...
    @property
    def adapted_from(self) -> AdaptedFrom | None: ...


_KEYS = {
    "design": Key(dict[str, Any], "the keys of the design before the adaptation", True),
    "p": Key(list[dict[str, float]], "a table of p-values for each analysis held", True),
    "drop": Key(list[str], "a list of hypotheses"),
    "allocation": Key(dict[str, Any], "the arms' sizes after the adaptation"),
    "reject_at_once": Key(bool, "true or false"),
}
# The conditional error rests on these keys, so an adapted design has them as they were planned.
_FIXED = (
    *("alpha", "method", "spending", "cumulative_alpha", "spending_time"),
    *("tested_at", "look_back", "null"),
)
SAME_P = 1e-6  # p-values that differ by less, relatively, are one result
_SAME_COUNT = 1e-9


@dataclass(frozen=True, eq=False)
class AdaptedFrom:
    """The record of an adaptation, which a design from `adapt` has as `adapted_from`.

    Attributes
    ----------
    design : Design
        The design before the adaptation, which may itself be an adapted one.
    p : numpy.ndarray
        The p-values (hypothesis, analysis) that had been seen, with NaN where there was none.
    drop : tuple of str
        The hypotheses that this adaptation dropped.
    allocation : mapping or None
        The allocation of the later patients, if this adaptation gave one.
    reject_at_once : bool
        Whether an intersection whose conditional error is 1 or more was rejected at the interim.
    """

    design: Any
    p: Floats
    drop: tuple[str, ...]
    allocation: Mapping[str, Any] | None
    reject_at_once: bool

    @property
    def after(self) -> int:
        """The number of analyses that had been held."""
        return int(self.p.shape[1])

    @property
    def history(self) -> tuple[AdaptedFrom, ...]:
        """Every adaptation so far, with this one last."""
        before = self.design.adapted_from
        return (*(before.history if before else ()), self)

    @property
    def z(self) -> Floats:
        """Each hypothesis's statistic on all its data at the interim, or NaN if none was seen."""
        return interim_z(self.p, np.array(self.design.state.information, float))

    def keys(self) -> dict[str, Any]:
        """Return the table `adapted_from` of a design."""
        names = self.design.hypotheses
        p = [
            {name: value for name, value in zip(names, at, strict=True) if not math.isnan(value)}
            for at in self.p.T.tolist()
        ]
        options = {
            "drop": list(self.drop),
            "allocation": self.allocation,
            "reject_at_once": self.reject_at_once,
        }
        stated = {key: value for key, value in options.items() if value}
        return {"p": p, **stated, "design": self.design.to_dict()}


def seen_at_interim(state: TrialState, after: int) -> Bools:
    """Return booleans (hypothesis, analysis): the statistics that an adaptation starts from.

    They are those of every hypothesis that has data at the interim and a test after it. A
    hypothesis need not be tested at the interim.
    """
    seen = np.zeros_like(state.tested)
    ahead = (state.tested & ~state.stopped)[:, after:].any(axis=1)
    seen[:, after - 1] = ahead & np.array([bool(row[after - 1] > 0) for row in state.information])
    return seen


def require_adaptable(state: TrialState, after: int) -> None:
    """Raise an InputError unless a trial can be adapted after this many analyses."""
    analyses = state.planned.analyses
    if analyses == 1:
        raise InputError("An adaptation needs an interim analysis, and the design has none.")
    if not 1 <= after < analyses:
        raise InputError(
            f"An adaptation follows an interim analysis, from 1 to {analyses - 1}, and this one "
            f"would follow analysis {after}."
        )
    if not state.counts:
        raise InputError(
            "An adaptation needs counts or a trial. A correlation matrix does not say which data "
            "come later."
        )
    if state.held > after:
        raise InputError(
            f"The design has the observed counts of analysis {state.held}, so an adaptation after "
            f"analysis {after} would change the past."
        )


def score_covariance(state: TrialState) -> Floats:
    """Return the covariance of the scores, as (analysis, hypothesis, hypothesis)."""
    return count_array(state.covariance, len(state.tested))


def read_adapted_from(table: Any, read: Callable[[Mapping[str, Any]], Any]) -> AdaptedFrom:
    """Read the table `adapted_from`. `read` makes a design of its keys."""
    keys = checked_keys(table, _KEYS, "adapted_from")
    with collecting(), prefixed("In adapted_from"):  # it gave its warnings when it was first read
        design = read(keys["design"])
    if design.symbols:
        raise InputError("A design with symbols cannot be adapted. Give them values first.")
    names, after = design.hypotheses, len(keys["p"])
    require_adaptable(design.state, after)
    p = np.full((len(names), after), math.nan)
    for k, at in enumerate(keys["p"]):
        for i, value in labels.by_hypothesis(at, names, "adapted_from.p").items():
            if not 0 <= value <= 1:
                raise InputError(f"adapted_from.p has {value} for {names[i]}, which is no p-value.")
            p[i, k] = value
    p.flags.writeable = False
    drop = sorted({labels.position(name, names, "drop") for name in keys.get("drop", ())})
    origin = AdaptedFrom(
        design,
        p,
        tuple(names[i] for i in drop),
        keys.get("allocation"),
        keys.get("reject_at_once", False),
    )
    _check_interim(origin, design)
    return origin


def _check_interim(origin: AdaptedFrom, earlier: Earlier) -> None:
    """Check that the interim results are complete, and agree with any earlier adaptation's."""
    state, after, names = earlier.state, origin.after, earlier.plan.graph.hypotheses
    missing = (state.tested & ~state.stopped & ~state.void)[:, :after] & np.isnan(origin.p)
    missing[:, -1] |= seen_at_interim(state, after)[:, after - 1] & np.isnan(origin.z)
    for i, k in np.argwhere(missing)[:1]:
        raise InputError(
            f"The p-value of {names[i]} at analysis {k + 1} is missing. The conditional error "
            "needs it, even if the hypothesis is dropped or is not tested there."
        )
    if before := earlier.adapted_from:
        if after < before.after:
            raise InputError(
                f"The design was adapted after analysis {before.after}, so an adaptation after "
                f"analysis {after} would change the past."
            )
        require_same_interim(before, origin.p[None])


def require_same_interim(origin: AdaptedFrom, p: Floats) -> None:
    """Raise an InputError if p-values (trial, hypothesis, analysis) contradict the record."""
    held = min(origin.after, p.shape[2])
    differs = np.abs(p[..., :held] - origin.p[:, :held]) > SAME_P * origin.p[:, :held] + 1e-300
    for trial, i, k in np.argwhere(differs)[:1]:
        raise InputError(
            f"The p-value of {origin.design.hypotheses[i]} at analysis {k + 1} is "
            f"{p[trial, i, k]:.9g}, but the design was adapted on {origin.p[i, k]:.9g}. Its bounds "
            "hold for that result alone."
        )


def check_adaptation(origin: AdaptedFrom, plan: Plan, state: TrialState) -> None:
    """Raise an InputError if an adapted design differs from the earlier one in more than it may."""
    earlier: Earlier = origin.design
    names, after = earlier.plan.graph.hypotheses, origin.after
    then, now = for_a_file(earlier.plan.keys()), for_a_file(plan.keys())
    if earlier.state.dates.planned:  # dates come from a survival model, which need not remain
        now["spending_time"] = then["spending_time"]
    changed = [key for key in _FIXED if then.get(key) != now.get(key)]
    if plan.graph.hypotheses != names:
        changed = ["hypotheses"]
    elif plan.information.blocks != earlier.plan.information.blocks:
        changed = ["blocks"]
    elif state.planned_positions != earlier.state.planned_positions:
        changed = ["analyses"]
    if changed:
        raise InputError(
            f"An adapted design keeps the {changed[0]} of its plan, since the conditional error "
            "was computed under that plan."
        )
    if plan.graph.symbols or not state.counts or not are_numbers(state.counts):
        raise InputError("An adapted design needs counts and a graph, without symbols.")
    stopped = earlier.state.stopped | dropped_tests(origin)
    for i in np.flatnonzero((stopped & ~state.stopped).any(axis=1))[:1]:
        raise InputError(f"{names[i]} was stopped, and an adapted design cannot revive it.")
    for i in np.flatnonzero((state.stopped & ~stopped)[:, :after].any(axis=1))[:1]:
        raise InputError(
            f"{names[i]} went on to analysis {after}, so to stop it earlier would change the past."
        )
    for was, got in (
        (earlier.state.counts, state.counts),
        (earlier.state.covariance, state.covariance),
    ):
        old, new = (count_array(counts, len(names))[:after] for counts in (was, got))
        same = np.isclose(old, new, rtol=_SAME_COUNT, atol=_SAME_COUNT, equal_nan=True)
        for k, i, j in np.argwhere(~same)[:1]:
            raise InputError(
                f"An adaptation cannot change the past: {pair_label((i, j), names)} had the count "
                f"{old[k, i, j]:.10g} at analysis {k + 1}, and would have {new[k, i, j]:.10g}. "
                "Counts are cumulative from the start. If they were not as planned, give the "
                "observed ones to the design before adapting it."
            )


def dropped_tests(origin: AdaptedFrom) -> Bools:
    """Return booleans (hypothesis, analysis): the later tests that an adaptation calls off."""
    tested = origin.design.tested
    later = np.arange(tested.shape[1]) >= origin.after
    return np.asarray(tested & np.outer(np.isin(origin.design.hypotheses, origin.drop), later))


def with_earlier_voids(origin: AdaptedFrom, state: TrialState) -> TrialState:
    """Return the state in which a void analysis stays void, unless it has been given new data."""
    before = origin.design.state.void
    if not before.any() or before.shape != state.void.shape or not are_numbers(state.counts):
        return state
    void = state.void | (before & (np.diff(np.array(state.information, float), prepend=0) == 0))
    void.flags.writeable = False
    return dataclasses.replace(state, void=void)


def later_allocation(origin: AdaptedFrom) -> Mapping[str, Any] | None:
    """Return the latest allocation that any adaptation gave."""
    return next((each.allocation for each in reversed(origin.history) if each.allocation), None)


def reallocated(origin: AdaptedFrom, state: TrialState, later: TrialState) -> TrialState:
    """Return the state of a trial whose later patients have another allocation.

    `later` is the state if the whole trial had that allocation. Its increments follow the earlier
    design's, scaled so that information keeps its unit: one count under the first allocation.
    """
    before, k = origin.design.state, origin.after
    gains = [
        cells.balance(new) / cells.balance(old) if new and old else sympy.S.One
        for old, new in zip(state.ratios, later.ratios, strict=True)
    ]
    covariance = {}
    for (i, j), row in later.covariance.items():
        past, scale = before.covariance[i, j][:k], sympy.sqrt(gains[i] * gains[j])
        covariance[i, j] = [*past, *(past[-1] + scale * (n - row[k - 1]) for n in row[k:])]
    changed = {i for i, ratio in enumerate(later.ratios) if ratio != state.ratios[i]}
    return dataclasses.replace(
        _with_covariance(state, covariance), reallocated=before.reallocated | changed
    )


def with_earlier_overlaps(origin: AdaptedFrom, state: TrialState) -> TrialState:
    """Return the state in which a stopped hypothesis keeps its earlier covariance with the others.

    Variances enter a covariance by how two populations overlap at all analyses. The later counts
    of a stopped hypothesis are only placeholders, and must not change that reading of the past.
    """
    before, k, names = origin.design.state, origin.after, state.planned.hypotheses
    if state.tested.shape != before.tested.shape or not are_numbers(state.counts):
        return state
    restored = {
        (i, j): [*past[:k], *(past[k - 1] + n - row[k - 1] for n in row[k:])]
        for (i, j), row in state.covariance.items()
        if i != j and state.stopped[[i, j], k:].any()
        if (past := before.covariance.get((i, j), row))[:k] != row[:k]
    }
    if not restored:
        return state
    about = tuple(f"The correlation of {pair_label(pair, names)} " for pair in restored)
    cautions = tuple(text for text in state.cautions if not text.startswith(about))
    state = dataclasses.replace(state, cautions=cautions)
    return _with_covariance(state, state.covariance | restored)


def _with_covariance(state: TrialState, covariance: CountLists) -> TrialState:
    """Return the state with another covariance, and the information and correlation of that."""
    statistics = [(i, k) for k, i in np.argwhere(state.tested.T).tolist()]
    return dataclasses.replace(
        state,
        covariance=covariance,
        correlation=CountedCCS(state.planned.hypotheses, statistics, covariance),
        information=[covariance[i, i] for i in range(len(state.tested))],
    )
