"""The class `Design`: a trial's plan, joined with what has been observed so far.

`read_design` reads the keys of a design into a `Plan`, `Observations` and a `TrialState`. `Design`
holds those three and gives the public view of them. Functions that take or build a `Design` follow
the class.
"""

import dataclasses
import functools
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy

from wpgsd_lab.design import cells, correlation_matrix
from wpgsd_lab.design.adapted_from import (
    AdaptedFrom,
    check_adaptation,
    later_allocation,
    read_adapted_from,
    reallocated,
    with_earlier_overlaps,
    with_earlier_voids,
)
from wpgsd_lab.design.counts import CountLists, by_label
from wpgsd_lab.design.information import PlannedInformation, read_information
from wpgsd_lab.design.observations import Observations, read_observations
from wpgsd_lab.design.plan import AnyGraph, Plan, graph_keys, read_graph, read_plan
from wpgsd_lab.design.replace import changed_keys
from wpgsd_lab.design.schedules import check_schedules, read_only_floats
from wpgsd_lab.design.schema import (
    DESIGN_KEYS,
    FORMAT_VERSION,
    as_plain_data,
    check_version,
    checked_keys,
    for_a_file,
    keys_of,
    symbols_within,
)
from wpgsd_lab.design.spending import Spending, SpendingLike
from wpgsd_lab.design.summary import design_html
from wpgsd_lab.design.survival.model import SurvivalModel
from wpgsd_lab.design.trial import Trial
from wpgsd_lab.design.trial_state import TrialState, contradictions_of_arms, trial_state_of
from wpgsd_lab.errors import AdaptedError, AssumptionWarning, InputError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.exact.correlation import CCS
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.methods import MethodName
from wpgsd_lab.warning_log import caution, collecting, warns_once

_GRAPH_KEYS = frozenset(keys_of("graph"))
_DATA_KEYS = frozenset(["hypotheses", *keys_of("information", "observations", "adaptation")])
Lists: TypeAlias = Mapping[str, Sequence[Number]]
_DESCRIPTIVE_KEYS = ("trial", "counted")  # keys that only say where the counts came from


class Reading(NamedTuple):
    """The checked parts of a design that `read_design` builds from the design's keys."""

    plan: Plan
    observed: Observations
    state: TrialState
    adapted_from: AdaptedFrom | None = None


def read_design(
    mapping: Mapping[str, Any], earlier: Reading | None = None, changed: Collection[str] = ()
) -> Reading:
    """Read and check a design's keys.

    For a modified copy of a design, `earlier` is the reading of the original and `changed` names
    the keys that differ. The graph and the counts are reused if none of their keys changed, since
    exact arithmetic makes them slow to read.
    """
    if not isinstance(mapping, Mapping):
        raise InputError(f"A design is a table, with keys from: {', '.join(DESIGN_KEYS)}.")
    same_graph = earlier if _GRAPH_KEYS.isdisjoint(changed) else None
    same_data = earlier if _DATA_KEYS.isdisjoint(changed) else None
    reused = (_GRAPH_KEYS if same_graph else set()) | (_DATA_KEYS if same_data else set())
    keys = _checked({k: v for k, v in mapping.items() if k not in reused or k == "hypotheses"})
    symbols = tuple(keys.get("symbols", ()))
    graph = same_graph.plan.graph if same_graph else read_graph(keys, symbols)
    if same_data:
        information, observed = same_data.plan.information, same_data.observed
        state, origin = same_data.state, same_data.adapted_from
    else:
        information = read_information(keys, graph.hypotheses, symbols)
        observed = read_observations(keys, graph.hypotheses)
        state, origin = trial_state_of(information, observed, "adapted_from" in keys), None
        if "adapted_from" in keys:
            origin = read_adapted_from(keys["adapted_from"], Design.from_dict)
            state = _after_adaptation(origin, keys, state, observed)
            state = with_earlier_overlaps(origin, with_earlier_voids(origin, state))
    reading = Reading(read_plan(keys, graph, information, symbols), observed, state, origin)
    if origin:
        check_adaptation(origin, reading.plan, state)
    else:
        check_schedules(reading.plan, state)
    _give_new_cautions(reading, earlier)
    return reading


def _after_adaptation(
    origin: AdaptedFrom, keys: Mapping[str, Any], state: TrialState, observed: Observations
) -> TrialState:
    """Return the state of an adapted trial, allowing for any allocation that it was given."""
    allocation, names = later_allocation(origin), state.planned.hypotheses
    if allocation is None or state.tested.shape != origin.design.tested.shape:
        return state
    if state.planned.trial is None or "survival" in keys:
        raise InputError("A new allocation needs a trial with events.")
    changed = {**keys, "trial": {**keys["trial"], "allocation": allocation}, "counts": None}
    changed["counts"] = by_label(state.planned.typed, names) or None
    if counted := observed.counted:  # its allocation is the first, and would overrule the new one
        described = state.planned.trial.comparisons
        others = {name: c for name, c in counted.comparisons.items() if name not in described}
        observed = dataclasses.replace(
            observed, counted=dataclasses.replace(counted, comparisons=others)
        )
    with collecting():
        information = read_information({k: v for k, v in changed.items() if v}, names, ())
        return reallocated(origin, state, trial_state_of(information, observed))


def _checked(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """Check the format version and the shape of each key, and order a labelled correlation."""
    if "format_version" in mapping:  # a newer design may have keys that we do not know
        check_version(mapping["format_version"], FORMAT_VERSION, "The design")
    if getattr(mapping.get("correlation"), "ndim", None) and mapping.get("hypotheses") is not None:
        names = labels.hypothesis_names(as_plain_data(mapping["hypotheses"]))
        analyses = as_plain_data(mapping.get("analyses")) or ()
        ordered = correlation_matrix.by_labels(mapping["correlation"], names, analyses)
        mapping = {**mapping, "correlation": ordered}
    return checked_keys(mapping, DESIGN_KEYS, "the design")


def _give_new_cautions(reading: Reading, earlier: Reading | None) -> None:
    """Issue the warnings about a design, except any that the `earlier` design already had."""
    planned = reading.plan.information
    before = earlier.plan.information if earlier else None
    model_before = before.survival.model if before and before.survival else None
    if planned.survival and planned.survival.model != model_before:
        planned.survival.check_normality(float(reading.plan.alpha), planned.tested_at)
    for text in reading.state.cautions:
        if earlier is None or text not in earlier.state.cautions:
            caution(AssumptionWarning(text))
    if before and earlier and earlier.state.held and _loses_a_later_test(before, planned):
        caution(
            AssumptionWarning(
                "tested_at takes a test out of a trial that is under way. If the data had any part "
                "in that, the error rate can exceed alpha: use stopped_after."
            )
        )


def _loses_a_later_test(before: PlannedInformation, now: PlannedInformation) -> bool:
    """Return True if some hypothesis's last test is now earlier than it was planned to be."""
    same_trial = (before.hypotheses, before.analyses) == (now.hypotheses, now.analyses)
    pairs = zip(before.tested_at, now.tested_at, strict=False)
    return same_trial and any(at[-1] < planned[-1] for planned, at in pairs)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Design:
    """An immutable group sequential design with several hypotheses.

    The arguments are the keys of a design file. Numbers are exact, and may hold SymPy symbols.

    Parameters
    ----------
    graph : Graph or EntangledGraph, optional
        The hypotheses, their weights and the transitions between them.
    alpha : number
        The one-sided family-wise error rate.
    method : {"bonferroni", "fixed", "overall", "separate"}
        How each intersection is tested.
    counts : mapping, optional
        Cumulative events of each hypothesis, like "H1", and of each pair, like "H1 & H2".
        For rates and means they are patients. Beside `trial` or `survival`, they are for the
        hypotheses that have no events there. Weighted Bonferroni at a single analysis needs none.
    correlation : matrix, optional
        In place of `counts`: analysis by analysis, or labelled by (hypothesis, analysis).
    trial : mapping, optional
        In place of `counts`: comparisons, allocation, populations and events.
    spending : Spending, mapping or callable, optional
        One function, or one for each hypothesis. A single analysis needs none.
    spending_time : list, str or mapping, optional
        By default, each count over its hypothesis's planned final count. "minimum" takes the
        lesser of that and its planned value, "calendar" goes by date, and the name of a hypothesis
        takes that hypothesis's times. A mapping gives a rule by hypothesis.
    cumulative_alpha : list, optional
        For the method "fixed", in place of `spending`.
    blocks : list of lists, optional
        The groups of hypotheses whose correlation is known. By default, all or each endpoint's.
    tested_at : mapping, optional
        The analyses, from 1, at which the plan tests a hypothesis. By default, all.
    look_back : bool or mapping
        Whether a p-value from an earlier analysis still counts at a later one. A mapping says so
        by hypothesis, and it is True for those that are not named.
    analyses : list of str, optional
        The analyses' names.
    observed_counts : mapping, optional
        Like `counts`, for the analyses held.
    observed_events : mapping, optional
        In place of those, like the events of `trial`.
    stopped_after : mapping, optional
        For a hypothesis that was dropped, its last analysis. No bound moves.
    unplanned : list of int, optional
        The analyses held that the plan does not have.
    hypotheses : list of str, optional
        Their names, beside `weights` or `entangled`.
    entangled : list of mappings, optional
        In place of `graph`: each with a `share`, `weights` and `transitions`.
    survival : SurvivalModel or mapping, optional
        In place of `counts`: enrolment, hazards and the timing of the analyses. With several
        hypotheses, `trial` gives the comparisons and populations.
    futility : mapping, optional
        Non-binding: one rule, like ``{"z": [0, 0.5]}``, or rules by hypothesis.
    weights : list or mapping, optional
        In place of `graph`: the initial weights, in order or by hypothesis.
    transitions, edges : matrix or mapping, optional
        Beside `weights`, one of these: the transition matrix, or its entries by name.
    effects : mapping, optional
        By hypothesis, the effect that the plan assumes: a `hazard_ratio`, a `drift`, a
        `standardized_difference`, a `difference` of means with its `sd`, or two `rates`. Rates
        are compared by their difference, unless `scale` is "ratio".
    null : number or mapping, optional
        The margin of every hypothesis, or margins by hypothesis, each on its own scale.
    observed_effects : mapping, optional
        By hypothesis, the `rates` or the `sd` observed on each side, as lists by analysis. The
        correlation uses them in place of the planned ones.
    observed_dates : list, optional
        The dates of the analyses held, for spending by calendar time.
    projected : bool
        Whether analyses not yet held may be tested on their projected counts.
    counted : mapping, optional
        The record of what was counted in ADaM data, as `to_dict` gives it.
    adapted_from : mapping, optional
        The earlier design and its interim results, as `adapt` records them.
    symbols : list of str, optional
        The names that numbers given as text may use, as in ``"1 - 2*w"``.
    format_version : int, optional
        The version of the file format in which the keys were written.

    Raises
    ------
    InputError
        If a key is unknown or malformed, or one that is needed is missing.
    InfeasibleError
        If no trial could have these values.

    Warns
    -----
    AssumptionWarning
        If an interim has reached the planned final count, or counts contradict the trial, or
        a survival trial's logrank tests are too far from normal to keep their level.

    See Also
    --------
    load_design : Reads a design file.
    boundaries, analyze : Use a design.

    Notes
    -----
    Statistics are taken to be jointly normal with independent increments. Without an allocation,
    arms that comparisons share are taken to be allocated equally.

    References
    ----------
    Anderson, Guo, Zhao and Sun (2022), "A unified framework for weighted parametric group
    sequential design".

    Examples
    --------
    >>> design = wl.Design(
    ...     wl.Graph.holm(2),
    ...     alpha=0.025,
    ...     method="overall",
    ...     spending=wl.Spending("ldof"),
    ...     counts={"H1": [100, 200], "H2": [150, 300], "H1 & H2": [100, 200]},
    ... )
    >>> design.correlation[("H1", 1), ("H2", 2)]
    sqrt(3)/3
    """

    plan: Plan
    observed: Observations
    state: TrialState
    adapted_from: AdaptedFrom | None

    @warns_once
    def __init__(
        self,
        graph: AnyGraph | None = None,
        *,
        alpha: Number,
        method: MethodName,
        counts: Lists | None = None,
        correlation: Sequence[Sequence[Number]] | Floats | None = None,
        trial: Mapping[str, Any] | None = None,
        spending: SpendingLike | None = None,
        spending_time: Sequence[Number] | str | Mapping[str, Sequence[Number] | str] | None = None,
        cumulative_alpha: Sequence[Number] | None = None,
        blocks: Sequence[Sequence[str]] | None = None,
        tested_at: Mapping[str, Sequence[int]] | None = None,
        look_back: bool | Mapping[str, bool] = True,
        analyses: Sequence[str] | None = None,
        observed_counts: Lists | None = None,
        observed_events: Mapping[str, Any] | None = None,
        stopped_after: Mapping[str, int] | None = None,
        unplanned: Sequence[int] | None = None,
        hypotheses: Sequence[str] | None = None,
        entangled: Sequence[Mapping[str, Any]] | None = None,
        survival: SurvivalModel | Mapping[str, Any] | None = None,
        futility: Mapping[str, Any] | None = None,
        weights: Sequence[Number] | Mapping[str, Number] | None = None,
        transitions: Sequence[Sequence[Number]] | Mapping[str, Mapping[str, Number]] | None = None,
        edges: Mapping[str, Mapping[str, Number]] | None = None,
        effects: Mapping[str, Mapping[str, Any]] | None = None,
        null: Number | Mapping[str, Number] | None = None,
        observed_effects: Mapping[str, Mapping[str, Any]] | None = None,
        observed_dates: Sequence[Number] | None = None,
        projected: bool = False,
        counted: Mapping[str, Any] | None = None,
        adapted_from: Mapping[str, Any] | None = None,
        symbols: Sequence[str] | None = None,
        format_version: int | None = None,
    ) -> None:
        arguments = locals()
        keys = {name: arguments[name] for name in DESIGN_KEYS if arguments[name] is not None}
        self._hold(read_design(_with_graph(keys, graph)))

    def _hold(self, reading: Reading) -> "Design":
        """Set the fields of this frozen design from a reading, and return the design."""
        for name, part in reading._asdict().items():
            object.__setattr__(self, name, part)
        return self

    @classmethod
    @warns_once
    def from_dict(cls, mapping: Mapping[str, Any]) -> "Design":
        """Build a design from the keys of a design file.

        Parameters
        ----------
        mapping : mapping
            As `to_dict` gives it, or as a TOML or JSON file holds it.

        Returns
        -------
        Design
        """
        return object.__new__(cls)._hold(read_design(mapping))

    @functools.cached_property
    def _keys(self) -> dict[str, Any]:
        """The keys that were stated, in one order and with exact values."""
        keys = self.plan.keys() | self.observed.keys()
        keys["adapted_from"] = self.adapted_from and self.adapted_from.keys()
        return {key: keys[key] for key in DESIGN_KEYS if keys.get(key) is not None}

    def to_dict(self) -> dict[str, Any]:
        """Give the keys of a design file, exact and ready for TOML or JSON.

        Returns
        -------
        dict
            Beside a `trial` stand the `counts` that follow from it. If the two are edited apart,
            the counts stand. A spending function given as a Python callable stays one.
        """
        derived = by_label(self.plan.information.counts, self.hypotheses) or None
        if self.survival:  # an edited model must not be overruled by stale counts
            derived = None
        keys = {"symbols": self.symbols or None, "counts": derived} | self._keys
        ordered = {key: keys[key] for key in DESIGN_KEYS if keys.get(key) is not None}
        return dict(for_a_file(ordered))

    def to_json(self) -> str:
        """Give `to_dict` as text, as a result carries it.

        Returns
        -------
        str
            A Python spending function appears by its name only.
        """
        return _as_json(self.to_dict())

    @warns_once
    def replace(self, **changes: Any) -> "Design":
        """Copy the design with some keys changed, or removed by None.

        Parameters
        ----------
        **changes
            Keys of a design file, or `graph`.

        Returns
        -------
        Design

        Notes
        -----
        A key displaces its alternatives: `correlation` displaces `counts`, for example. New names
        in `hypotheses` rename the hypotheses at those positions, in every key. If the hypotheses
        change their order, whatever went by position follows its name. Rename and reorder in
        separate calls. The spends of the method "fixed" scale with `alpha`, and under another
        method become the family "points".

        Examples
        --------
        >>> wl.example_design().replace(method="separate", alpha=0.05).method
        'separate'
        >>> renamed = wl.example_design().replace(hypotheses=["A", "B", "all"])
        >>> renamed.to_dict()["counts"]["A & all"]
        [100, 200]
        """
        if self.trial and "counts" in changes and changes.get("trial", self.trial) is not None:
            unchanged = as_plain_data(changes["counts"]) == self.to_dict().get("counts")
            changes = {key: v for key, v in changes.items() if key != "counts" or not unchanged}
        keys = changed_keys(self.plan, {"symbols": self.symbols, **self._keys}, changes)
        design = self._with(keys)
        if "trial" not in changes:
            self._caution_if_arms_are_displaced(design)
        return design

    def _caution_if_arms_are_displaced(self, changed: "Design") -> None:
        """Warn if new counts or a new matrix drop or contradict the arms of this design."""
        faults = []
        unequal = self.allocation and not cells.is_equal(self.allocation)
        if (unequal and not changed.allocation) or (
            self.trial and self.trial.allocation_by_stratum and not changed.trial
        ):
            faults = ["The new counts or matrix displace the design's unequal allocation."]
        elif changed.hypotheses == self.hypotheses and not changed.state.contrasts:
            faults = contradictions_of_arms(changed.state, self.state.contrasts, self.allocation)
        for fault in faults:
            caution(
                AssumptionWarning(
                    f"{fault} Events in a shared arm would give the wrong correlation: change "
                    "trial instead."
                )
            )

    @warns_once
    def subs(self, values: Mapping[Any, Number]) -> "Design":
        """Give symbols their values.

        Parameters
        ----------
        values : mapping
            Numbers by symbol, or by the symbol's name.

        Returns
        -------
        Design

        Raises
        ------
        InfeasibleError
            If no trial could have these values.
        """
        chosen = numbers.substitutions(values, self.symbols)
        holding = [key for key, names in self._symbols_by_key.items() if chosen.keys() & names]
        if "epsilon" in chosen:  # only the keys of the graph may hold epsilon
            holding += [key for key in keys_of("graph") if key in self._keys]
        return self._with(
            self._keys | {key: numbers.substitute(self._keys[key], chosen) for key in holding}
        )

    def _with(self, keys: Mapping[str, Any]) -> "Design":
        """Return the design with these keys, reusing the unchanged parts of this design."""
        changed = [key for key in {*keys, *self._keys} if keys.get(key) is not self._keys.get(key)]
        if "hypotheses" in changed and as_plain_data(keys.get("hypotheses")) == list(
            self.hypotheses
        ):
            changed.remove("hypotheses")
        earlier = Reading(self.plan, self.observed, self.state, self.adapted_from)
        return object.__new__(Design)._hold(read_design(keys, earlier, changed))

    @property
    def course(self) -> TrialState:
        """Another name for `state`, which is no stable part of the interface."""
        return self.state

    @property
    def alpha(self) -> float:
        """The one-sided family-wise error rate."""
        return numbers.to_float(self.plan.alpha)

    @property
    def method(self) -> MethodName:
        """The name of the method."""
        return self.plan.method.name

    @property
    def graph(self) -> AnyGraph:
        """The graph, or the entangled graphs."""
        return self.plan.graph

    @property
    def hypotheses(self) -> tuple[str, ...]:
        """The names of the hypotheses."""
        return self.plan.graph.hypotheses

    @property
    def analyses(self) -> tuple[str, ...]:
        """The names of the analyses; "1", "2" and so on unless given."""
        planned = self.state.planned
        return planned.analysis_names or tuple(str(k + 1) for k in range(planned.analyses))

    @property
    def analyses_held(self) -> int:
        """The number of analyses whose counts are observed."""
        return self.state.held

    @property
    def blocks(self) -> tuple[tuple[str, ...], ...]:
        """The groups of hypotheses whose correlation is known."""
        blocks = self.plan.information.blocks
        return tuple(tuple(self.hypotheses[i] for i in block) for block in blocks)

    @property
    def tested(self) -> Bools:
        """Booleans (hypothesis, analysis): where a test is planned."""
        return self.state.tested

    @property
    def stopped(self) -> Bools:
        """Booleans (hypothesis, analysis): the planned tests that `stopped_after` calls off."""
        return self.state.stopped

    @property
    def look_back(self) -> bool:
        """Whether the earlier p-values of every hypothesis still count at later analyses."""
        return all(self.plan.look_back)

    @functools.cached_property
    def looks_back(self) -> Bools:
        """Booleans by hypothesis: whose earlier p-values still count at later analyses."""
        flags = np.array(self.plan.look_back)
        flags.flags.writeable = False
        return flags

    @property
    def spending(self) -> tuple[Spending, ...]:
        """Each hypothesis's spending function. For the method "fixed", it is "points"."""
        return self.plan.functions

    @property
    def trial(self) -> Trial | None:
        """The comparisons, allocation, populations and events, if the design describes them."""
        return self.plan.information.trial

    @property
    def survival(self) -> SurvivalModel | None:
        """The assumptions that give the counts and the effects, if the design has them."""
        planned = self.plan.information.survival
        return planned.model if planned else None

    @property
    def allocation(self) -> Mapping[str, sympy.Expr] | None:
        """The size of each arm that the correlation allows for.

        It is None if none is known, or if it differs by stratum: see `trial` for that.
        """
        counted = self.observed.counted
        return (counted and counted.allocation) or (self.trial and self.trial.allocation) or None

    @property
    def counts(self) -> CountLists:
        """The exact counts in force, by the positions (i, j) of a pair; empty if there are none."""
        return {pair: list(row) for pair, row in self.state.counts.items()}

    @property
    def correlation(self) -> CCS:
        """The exact correlation of the statistics."""
        return self.state.correlation

    @functools.cached_property
    def information(self) -> Floats:
        """The information (hypothesis, analysis), as counts, or as fractions if there are none.

        It differs from `own_counts` only if a comparison's allocation differs between its strata.
        Each stratum's count is then weighted by the information that it carries.
        """
        require_design(self)
        return read_only_floats(self.state.information)

    @functools.cached_property
    def own_counts(self) -> Floats:
        """The events or patients (hypothesis, analysis), or fractions if there are no counts."""
        counts = self.state.counts
        if not counts:
            return self.information
        require_design(self)
        return read_only_floats([counts[i, i] for i in range(len(self.hypotheses))])

    @functools.cached_property
    def spending_time(self) -> Floats:
        """The spending times (hypothesis, analysis), at most 1. An adapted design has none."""
        require_planned(self, "A test that spends alpha by a spending function")
        times = np.maximum.accumulate(
            np.minimum(read_only_floats(self.state.spending_time), 1.0), axis=1
        )
        times.flags.writeable = False
        return times

    @functools.cached_property
    def _symbols_by_key(self) -> dict[str, tuple[str, ...]]:
        return {key: symbols_within(value) for key, value in self._keys.items()}

    @functools.cached_property
    def symbols(self) -> tuple[str, ...]:
        """The names of the free symbols, apart from the infinitesimal `epsilon`."""
        return tuple(sorted(set().union(*self._symbols_by_key.values())))

    @functools.cached_property
    def _identity(self) -> dict[str, Any]:
        """The keys that decide the design's results, which `==` compares.

        Designs that describe the same counts in different ways are equal.
        """
        keys = {key: value for key, value in self.to_dict().items() if key not in _DESCRIPTIVE_KEYS}
        if self.survival:  # the comparisons then decide the counts
            keys["trial"] = self.trial
        elif self.trial and (
            self.trial.states_allocation
            or self.state.held
            or self.plan.futility
            or self.plan.information.stated.effects
            or self.plan.information.typed
        ):
            keys["trial"] = self.to_dict()["trial"]  # each of these depends on the arms
        counted = self.observed.counted
        keys["counted"] = counted.comparisons if counted and counted.allocation else None
        keys["ratios"] = [str(ratio or 1) for ratio in self.state.ratios]
        return keys | {"blocks": self.blocks, "allocation": str(self.allocation)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and (self is other or self._identity == other._identity)

    def __hash__(self) -> int:
        # A symbol loses its assumptions in a file, and so its hash.
        numeric = () if self.symbols else (self.graph, self.spending)
        return hash((self.plan.alpha, self.method, self.hypotheses, *numeric))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._keys,)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(repr(self))  # Hypothesis would otherwise print every field

    def _repr_html_(self) -> str:
        return design_html(self)

    def __repr__(self) -> str:
        lines = "".join(f"    {key!r}: {value!r},\n" for key, value in self.to_dict().items())
        return f"Design.from_dict({{\n{lines}}})"


def require_design(design: Design) -> None:
    """Raise an InputError unless the argument is a `Design` without free symbols."""
    if not isinstance(design, Design):
        raise InputError("The design must be a Design: see load_design and Design.from_dict.")
    if design.symbols:
        raise InputError(
            f"The design holds the symbols {', '.join(design.symbols)}. Give them values with "
            "design.subs (or --set NAME=VALUE), or sweep over them."
        )


def require_planned(design: Design, what: str) -> None:
    """Raise an InputError unless the argument is a `Design` without symbols or an adaptation."""
    require_design(design)
    if design.adapted_from:
        raise AdaptedError(
            f"{what} would be wrong for this design, which was adapted after analysis "
            f"{design.adapted_from.after}: its later bounds and counts depend on the interim "
            "results. The design before that is design.adapted_from.design."
        )


def first_plan(design: Design) -> Design:
    """Return the design before any adaptation."""
    return design.adapted_from.history[0].design if design.adapted_from else design


def for_simulation(design: Design) -> Design:
    """Return the design, allowing tests on projected counts if the trial is under way."""
    under_way = design.adapted_from or 0 < design.analyses_held < len(design.analyses)
    return design.replace(projected=True) if under_way and not design.observed.projected else design


def _restored(keys: Mapping[str, Any]) -> Design:
    """Rebuild a pickled design. Users' pickles name this function, so it must not move."""
    with collecting():  # the warnings were issued when the design was first made
        return Design.from_dict(keys)


def _with_graph(keys: dict[str, Any], graph: AnyGraph | None) -> dict[str, Any]:
    """Return the keys given to `Design`, with the keys that its argument `graph` stands for."""
    stated = [key for key in keys_of("graph") if key in keys]
    if graph is not None and not stated:
        return keys | graph_keys(graph)
    if graph is not None or stated in ([], ["hypotheses"]):
        raise InputError(
            "Give a graph, or else entangled or weights with the names of the hypotheses."
        )
    if "hypotheses" not in stated:
        raise InputError(f'{stated[0]} needs the names of the hypotheses, like ["H1", "H2"].')
    return keys


def _as_json(keys: Mapping[str, Any]) -> str:
    """Return a design's keys as JSON, with a Python spending function given by its name."""

    def by_name(function: Any) -> dict[str, str]:
        return {
            "family": "callable",
            "name": getattr(function, "__name__", type(function).__name__),
        }

    return json.dumps(keys, default=by_name, ensure_ascii=False)


def example_design() -> Design:
    """Give the design of Zhao, Liu, Sun and Anderson's example.

    Returns
    -------
    Design
        H1 and H2 are overlapping biomarker groups and H3 the overall population, at one interim
        and a final analysis, under the method "overall".

    References
    ----------
    Zhao, Liu, Sun and Anderson, "Adjusted inference for multiple testing procedure in group
    sequential designs".

    Examples
    --------
    >>> wl.example_design().graph.weights
    (3/10, 3/10, 2/5)
    """
    interim = {"H1": 100, "H2": 110, "H3": 225, "H1 & H2": 80, "H1 & H3": 100, "H2 & H3": 110}
    return Design(
        Graph.holm(3, [0.3, 0.3, 0.4]),
        alpha=0.025,
        method="overall",
        spending=Spending("hsd", gamma=-4),
        counts={name: [events, 2 * events] for name, events in interim.items()},
    )
