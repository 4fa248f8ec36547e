"""Turning the table `adam` of a design file into the design's counts.

Some hypotheses may be counted in ADaM data, while others have counts typed in the file, and the
file may also hold planned counts. `with_adam_counts`, at the end, merges these sources. Counts are
keyed by pairs of positions (i, j), where (i, i) is the count of hypothesis i.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import sympy

from wpgsd_lab.design.adapted_from import read_adapted_from
from wpgsd_lab.design.cells import Allocation, equal_allocation, is_equal, read_allocation
from wpgsd_lab.design.counts import CountLists, by_label, exact_counts, pair_label
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.information import counts_of_trial
from wpgsd_lab.design.observations import read_counted
from wpgsd_lab.design.observed_cells import counts_of_events
from wpgsd_lab.design.schema import DESIGN_KEYS, Key, as_plain_data, checked_keys
from wpgsd_lab.design.survival.timeline import read_survival_plan
from wpgsd_lab.design.timing import MOST_ANALYSES, read_tested_at
from wpgsd_lab.design.trial import Trial, nested_events, read_comparison, read_events, read_trial
from wpgsd_lab.errors import AssumptionWarning, InfeasibleError, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.files.adam.event_counts import ChosenAllocation, EventCounts, refuse_strata
from wpgsd_lab.files.adam.subjects import Selection, without_example
from wpgsd_lab.warning_log import caution, collecting, pass_on

_FILES = Key(list[str], "a list of files, one for each analysis", True)
_ADAM_KEYS = {
    "adsl": _FILES,
    "adtte": _FILES,
    "hypotheses": Key(dict[str, dict[str, Any]], "a table of column values by hypothesis", True),
    "arm": Key(str, "the name of a column"),
    "allocation": Key(dict[str, Any], "a table of the arms' sizes, like { E = 1, C = 2 }"),
}
# A larger gap between a planned and an observed correlation draws a warning. Chance moves a
# correlation by a few hundredths, and a wrong allocation moves it by about 1/3.
_OTHER_CORRELATION = 0.15


class _TypedCounts:
    """The counts and the schedule that are typed in the design file, outside the table `adam`.

    `selected` names the hypotheses that are counted in the data. `stated` holds the key `counts`,
    and `planned` adds the counts from `trial` or `survival`. `trial` is that table as it is typed
    or as the model completes it, and `described` is its reading if it has events.
    """

    def __init__(self, stated_keys: Mapping[str, Any], selected: Mapping[str, Any]) -> None:
        self.keys = keys = checked_keys(stated_keys, DESIGN_KEYS, "the design")
        if clash := [key for key in ("correlation", "counted") if key in keys]:
            raise InputError(f"The design has both adam and {clash[0]}. Keep one of them.")
        self.names = names = labels.hypothesis_names(keys["hypotheses"])
        self.symbols = keys.get("symbols", ())
        self.selected = labels.by_hypothesis(selected, names, "adam.hypotheses")
        self.stated = exact_counts(keys.get("counts", {}), names, "counts", self.symbols)
        self.trial: dict[str, Any] = keys.get("trial", {})
        comparisons = self.trial.get("comparisons", {})
        if not isinstance(comparisons, Mapping):
            raise InputError("comparisons must be a table with an entry for each hypothesis.")
        self.comparisons = labels.by_hypothesis(comparisons, names, "comparisons")
        self.described = self._described()
        self.planned = self.stated
        if self.described:
            self.trial = as_plain_data(self.described.keys())
            self.comparisons = {i: c.keys() for i, c in self.described.by_position.items()}
            with collecting():  # the design gives these warnings when it is built
                self.planned = self.stated | counts_of_trial(self.described, self.stated)

    def _described(self) -> Trial | None:
        """Return the trial whose events are typed or modelled, or None if there is none."""
        names, typed = self.names, {i for i, j in self.stated if i == j}
        if "survival" in self.keys:
            # The data are the plan of a hypothesis that the model does not cover.
            left_out = self.selected.keys() - self.comparisons.keys() if self.comparisons else ()
            counted = [names[i] for i in typed.union(left_out)]
            return read_survival_plan(self.keys, names, self.symbols, counted).trial
        if not (self.comparisons and self.trial.get("events")):
            return None
        # `with_adam_counts` says what to do about a hypothesis that has no source of counts.
        counted = [
            name
            for i, name in enumerate(names)
            if i in typed or i in self.selected or i not in self.comparisons
        ]
        return read_trial(self.trial, names, self.symbols, counted)

    def has_events(self, i: int) -> bool:
        """Return True if the trial or the survival model gives the plan of hypothesis i."""
        return bool(self.described and self.described.has_events(i))

    def observed_counts(self) -> CountLists:
        """Return the key `observed_counts`."""
        typed = self.keys.get("observed_counts", {})
        return exact_counts(typed, self.names, "observed_counts", ())

    def observed_events(self) -> CountLists:
        """Return the counts of `observed_events`, for the hypotheses that adam leaves out."""
        if not (events := self.keys.get("observed_events")):
            return {}
        if not self.comparisons.keys() - self.selected.keys():
            raise InputError(
                "The design has observed_events, but its trial describes no hypothesis that adam "
                "leaves out. Keep one of them."
            )
        counted = {*self.selected, *(i for i, j in self.observed_counts() if i == j)}
        trial = self.described or read_trial(self.trial, self.names, self.symbols, self.names)
        others = {h: c for h, c in trial.comparisons.items() if self.names.index(h) not in counted}
        stopped = labels.by_hypothesis(
            self.keys.get("stopped_after", {}), self.names, "stopped_after"
        )
        trial = dataclasses.replace(trial, comparisons=others)
        return counts_of_events(trial, read_events(events), stopped)

    def analyses(self, held: int) -> int:
        """Return the number of planned analyses, inferred from the keys and the number held."""
        lists = [*self.planned.values(), self.keys.get("analyses", ())]
        listed = [k for at in self.keys.get("tested_at", {}).values() for k in at]
        if self.planned and all((i, i) in self.planned for i in range(len(self.names))):
            return max(map(len, lists))
        return max(held - len(self.keys.get("unplanned", ())), *map(len, lists), *listed)

    def planned_analyses(self, held: int) -> list[int]:
        """Return the planned analysis that each one held is, or precedes if it is unplanned."""
        unplanned = self.keys.get("unplanned", ())
        return [k - sum(extra <= k for extra in unplanned) for k in range(held)]

    def tested(self, held: int) -> list[list[int]]:
        """Return the analyses at which each hypothesis is tested, counted from 0.

        Unplanned analyses are included, and analyses after a hypothesis was stopped are left out.
        """
        planned, unplanned = self.analyses(held), self.keys.get("unplanned", [])
        if planned > MOST_ANALYSES:
            raise InputError(f"The design has {planned} analyses. Give at most {MOST_ANALYSES}.")
        tested_at = read_tested_at(self.keys.get("tested_at", {}), self.names, planned)
        stopped = labels.by_hypothesis(
            self.keys.get("stopped_after", {}), self.names, "stopped_after"
        )
        # An unplanned analysis tests what the next planned one does.
        analyses = max(held, planned + len(unplanned))
        in_plan = [min(k, planned - 1) for k in self.planned_analyses(analyses)]
        return [
            [k for k, a in enumerate(in_plan) if a in at and k < stopped.get(i, math.inf)]
            for i, at in enumerate(tested_at)
        ]


def _trial_allocation(
    typed: _TypedCounts, by_arm: Any, selections: Sequence[Selection]
) -> Allocation | None:
    """Return an allocation of the trial under the arms' names in the data, or None if that fails.

    Arms are matched by name, or else by being the only treatment or the only control of the same
    hypothesis. Every arm in the data must get exactly one numeric size.
    """
    if not isinstance(by_arm, Mapping):
        raise InputError("Give trial.allocation by arm, like { E1 = 1, E2 = 1, C = 2 }.")
    refuse_strata(by_arm)
    stated = read_allocation(by_arm, (), typed.symbols)
    arms = {arm for selection in selections for arm in selection.arms}
    sizes = {(arm, stated[arm]) for arm in arms & stated.keys()}
    for selection in selections:
        described = typed.comparisons.get(typed.names.index(selection.name), {})
        if contrast := read_comparison(selection.name, described).arms:
            sides = (selection.treatment, contrast.treatment), (selection.control, contrast.control)
            sizes |= {
                (ours[0], stated[theirs[0]])
                for ours, theirs in sides
                if len(ours) == len(theirs) == 1 and theirs[0] in stated and ours[0] not in stated
            }
    matched = len(sizes) == len(dict(sizes)) == len(arms)
    return dict(sizes) if matched and all(size.is_number for _, size in sizes) else None


def _reallocations(
    typed: _TypedCounts, selections: Sequence[Selection]
) -> list[tuple[int, Allocation]]:
    """Return each allocation that an adaptation gave, with the first data cut that follows it."""
    if "adapted_from" not in typed.keys:
        return []
    changes = []
    for each in read_adapted_from(typed.keys["adapted_from"], Design.from_dict).history:
        if each.allocation:
            sizes = _trial_allocation(typed, each.allocation, selections)
            if sizes is None:
                raise InputError(
                    "The adaptation's allocation does not give a number for each arm of the ADaM "
                    "data. Give observed_events in place of adam."
                )
            changes.append((each.after, sizes))
    return changes


def _allocation(
    typed: _TypedCounts, adam: Mapping[str, Any], event_counts: EventCounts
) -> ChosenAllocation:
    """Return the allocation from `adam`, from `trial` or from the data, refusing a conflict."""
    changes = _reallocations(typed, event_counts.selections)
    if "allocation" not in typed.trial:
        return event_counts.allocation(adam.get("allocation"), changes)
    of_trial = _trial_allocation(typed, typed.trial["allocation"], event_counts.selections)
    if of_trial is None and "allocation" not in adam:
        raise InputError(
            "trial.allocation does not give a number for each arm of the ADaM data. Add "
            "allocation to adam, with the arms' names as the data have them."
        )
    chosen = event_counts.allocation(adam.get("allocation", of_trial), changes)
    sizes = chosen.sizes
    if of_trial and sizes and not is_equal({arm: sizes[arm] / n for arm, n in of_trial.items()}):
        raise InputError("adam.allocation and trial.allocation differ. Correct or remove one.")
    return chosen


def _blocks(
    typed: _TypedCounts, event_counts: EventCounts, counted: Sequence[int]
) -> list[list[str]]:
    """Return the blocks of hypotheses with known correlation, for a design that states none.

    Two hypotheses are in one block if they have the same PARAMCD or a typed shared count, or are
    linked by a chain of such pairs.
    """
    names = typed.names
    links = [{selection.name for selection in group} for group in event_counts.endpoints()]
    links += [{names[i], names[j]} for i, j in typed.planned if not {i, j} <= set(counted)]
    blocks: list[set[str]] = []
    for link in links:
        joined = link.union(*(block for block in blocks if block & link))
        blocks = [block for block in blocks if not block & link] + [joined]
    listed = [[name for name in names if name in block] for block in blocks]
    apart = [b[0] for b in listed if not any(names.index(name) in counted for name in b)]
    described = all(names.index(name) in typed.comparisons for name in apart)
    if len(apart) > 1 and not described and typed.keys["method"].strip().lower() != "bonferroni":
        caution(
            AssumptionWarning(
                f"counts has no entry for '{apart[0]} & {apart[1]}', so the two are put in "
                "different blocks. Confirm that with blocks, or give their shared count."
            )
        )
    return listed


def _plan(
    typed: _TypedCounts, adam_counts: CountLists, tested: Sequence[Sequence[int]]
) -> CountLists:
    """Return the planned counts: as typed, or else as counted in the data.

    The data can stand in for a hypothesis's plan only if all of its analyses have been held.
    """
    names, unplanned = typed.names, typed.keys.get("unplanned", ())
    stopped = labels.by_hypothesis(typed.keys.get("stopped_after", {}), names, "stopped_after")
    without = {i for i in range(len(names)) if (i, i) not in typed.planned}
    for i in sorted(without):
        if (i, i) not in adam_counts:
            raise InputError(f"{names[i]} is in neither adam.hypotheses nor counts. Add it to one.")
        if i in stopped or tested[i][-1] >= len(adam_counts[i, i]):
            reason = "was stopped" if i in stopped else "has an analysis still to come"
            raise InputError(
                f"{names[i]} {reason}, so its data do not show its plan. Give its planned count "
                "at each analysis in counts, with those of its pairs."
            )
    from_data = {
        pair: [n for k, n in enumerate(row, 1) if k not in unplanned]
        for pair, row in adam_counts.items()
        if without & set(pair)
    }
    return from_data | typed.planned


def _observed(
    typed: _TypedCounts,
    plan: CountLists,
    adam_counts: CountLists,
    typed_observed: CountLists,
    held: int,
) -> CountLists:
    """Return the observed counts: from the ADaM data, or else as typed, or else as planned.

    Warn if a planned count stands in for an observed count that can affect a bound.
    """
    names, tested = typed.names, typed.tested(held)
    stopped = labels.by_hypothesis(typed.keys.get("stopped_after", {}), names, "stopped_after")
    observed = {
        pair: row[: min(stopped.get(i, held) for i in pair)]  # a dropped arm's control goes on
        for pair, row in adam_counts.items()
        if pair in plan
    } | typed_observed
    assumed = []
    for pair in sorted(plan.keys() - observed.keys()):
        if any((i, i) in adam_counts for i in pair):
            raise InputError(
                f"{pair_label(pair, names)!r} has planned counts, but adam does not count it. "
                "Give it in observed_counts, or remove it from counts."
            )
        is_described = typed.described and pair in typed.described.pairs
        if is_described and any((i, i) in typed_observed for i in pair):
            continue  # the design derives this shared count from the trial
        rows = typed.planned_analyses(held)
        observed[pair] = [plan[pair][k] for k in rows if k < len(plan[pair])]
        # The count of a hypothesis that is tested once, and shares none, affects nothing.
        matters = pair[0] != pair[1] or len(tested[pair[0]]) > 1
        if matters and any(k < held for i in pair for k in tested[i]):
            assumed.append(pair_label(pair, names))
    if assumed:
        caution(
            AssumptionWarning(
                f"The planned counts of {', '.join(assumed)} are taken as observed, since adam "
                "does not count them. Give the real ones in observed_counts."
            )
        )
    return observed


def _warn_of_plan(typed: _TypedCounts, adam_counts: CountLists) -> None:
    """Warn if a pair's planned correlation at a future analysis is far from the observed one.

    The usual cause is a typed shared count that ignores an unequal allocation.
    """

    def correlation(counts: CountLists, i: int, j: int, k: int) -> sympy.Expr:
        return counts[i, j][k] / sympy.sqrt(counts[i, i][k] * counts[j, j][k])

    plan = typed.planned
    for i, j in adam_counts:
        entries = list(itertools.combinations_with_replacement((i, j), 2))
        last = min(len(plan.get(pair, ())) for pair in entries) - 1
        if last < len(adam_counts[i, j]) or not adam_counts[i, j]:
            continue
        planned, observed = (
            correlation(plan, i, j, last),
            correlation(adam_counts, i, j, len(adam_counts[i, j]) - 1),
        )
        if (planned - observed).is_comparable and abs(planned - observed) > _OTHER_CORRELATION:
            caution(
                AssumptionWarning(
                    f"The plan gives {pair_label((i, j), typed.names)} the correlation "
                    f"{float(planned):.2f}, and the data with their allocation "
                    f"{float(observed):.2f}. "
                    "The bounds of analyses not yet held follow the plan: describe it with trial "
                    "and trial.allocation."
                )
            )


def _warn_of_typed_pairs(
    typed: _TypedCounts, allocation: Allocation, adam_counts: CountLists
) -> None:
    """Warn that a typed shared count may ignore the unequal allocation of three or more arms."""
    pairs = [(i, j) for i, j in typed.planned if i != j and (i, j) not in adam_counts]
    if typed.described and typed.described.allocation:
        pairs = [pair for pair in pairs if pair not in typed.described.pairs]
    if pairs and len(allocation) > 2:
        caution(
            AssumptionWarning(
                f"The arms are unequal, and the count of {pair_label(pairs[0], typed.names)} is "
                "used as typed. If the two share an arm, describe them with trial, its "
                "events and its allocation."
            )
        )


def _refuse_falling_counts(event_counts: EventCounts) -> None:
    """Raise an InputError with the likely cause if cuts that disagree make a count fall."""
    for name, events in event_counts.events.items():
        for k, (before, now) in enumerate(itertools.pairwise(map(len, events)), 2):
            if now < before and event_counts.disagreements:
                causes = " ".join(dict.fromkeys(map(without_example, event_counts.disagreements)))
                raise InfeasibleError(
                    f"The events of {name} fall from {before} to {now} at analysis {k}. {causes}"
                )


def _observed_keys(typed: _TypedCounts, observed: CountLists, held: int) -> dict[str, Any]:
    """Return the keys `observed_counts` and `observed_events` that tell these counts.

    Where the arms' sizes matter, totals may not give back what the events show. So an endpoint
    whose counts all came from events, observed or planned, is told by those events.
    """
    trial = typed.described
    events: dict[tuple[str, ...], Sequence[sympy.Expr]] = {}
    if trial and trial.uses_sizes:
        seen = read_events(typed.keys.get("observed_events", {}))
        rows = typed.planned_analyses(held)
        planned = {p: [row[k] for k in rows if k < len(row)] for p, row in trial.events.items()}
        by_counts = {*typed.selected, *(i for pair in typed.observed_counts() for i in pair)}
        for endpoint, names in trial.endpoints.items():
            members = {typed.names.index(name) for name in names}
            own_seen, own_planned = (
                {path: row for path, row in table.items() if endpoint in (None, path[0])}
                for table in (seen, planned)
            )
            if members.isdisjoint(by_counts) and (own_seen or own_planned):
                events |= own_seen or own_planned
                observed = {pair: n for pair, n in observed.items() if not members >= set(pair)}
    return {
        "observed_counts": by_label(observed, typed.names),
        "observed_events": as_plain_data(nested_events(events)) or None,
    }


def _record(
    event_counts: EventCounts, allocation: Allocation | None, cautions: list[Warning]
) -> dict[str, Any]:
    """Return the design's key `counted`, which records what was counted in the ADaM data."""
    record: dict[str, Any] = {"subjects": {}, "events": {}}
    for row in event_counts.table().itertuples():
        for key, by_hypothesis in record.items():
            listed = by_hypothesis.setdefault(row.hypothesis, {}).setdefault(row.arm, [])
            listed += [0] * (row.analysis - 1 - len(listed)) + [getattr(row, key)]
    comparisons = {
        s.name: {"endpoint": s.endpoint, "treatment": list(s.treatment), "control": list(s.control)}
        for s in event_counts.selections
    }
    texts = [without_example(str(warning)) for warning in cautions]
    return record | {"comparisons": comparisons, "allocation": allocation, "cautions": texts}


def _without_earlier_counting(keys: Mapping[str, Any], adam: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys beside `adam`, without what a saved adapted design counted before.

    The data are counted again from the first cut, and the design refuses any change of its past.
    """
    kept = {key: value for key, value in keys.items() if key != "adam"}
    if "adapted_from" not in kept or "counted" not in kept:
        return kept
    again = read_counted(kept.pop("counted")).events.keys() & adam["hypotheses"].keys()
    if isinstance(observed := kept.get("observed_counts"), Mapping):
        kept["observed_counts"] = {
            label: row
            for label, row in observed.items()
            if not {name.strip() for name in label.split("&")} <= again
        }
    return kept


def with_adam_counts(keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return a design's keys with the table `adam` replaced by the counts from its files.

    Counts that may differ from the plan go in `observed_counts`, and the data stand in `counts` for
    a plan that is not typed. A `trial` without events only gives the allocation, and is removed.
    `blocks` is added if it is absent, and `counted` records what was counted. The paths of the
    files are relative to `folder`.
    """
    adam = checked_keys(keys["adam"], _ADAM_KEYS, "adam")
    held = len(adam["adtte"])
    if len(adam["adsl"]) != held or not held:
        raise InputError("adam needs one adsl and one adtte for each analysis held.")
    typed = _TypedCounts(_without_earlier_counting(keys, adam), adam["hypotheses"])
    names, tested, joined = typed.names, typed.tested(held), dict(typed.keys)
    selected = typed.selected
    with collecting() as cautions:
        event_counts = EventCounts(
            [(folder / a, folder / b) for a, b in zip(adam["adsl"], adam["adtte"], strict=True)],
            {names[i]: selection for i, selection in selected.items()},
            adam.get("arm", "TRT01P"),
            [tested[i] for i in selected],
        )
        _refuse_falling_counts(event_counts)
        chosen = _allocation(typed, adam, event_counts)
        adam_counts = exact_counts(
            event_counts.counts(chosen, joined.get("blocks")), names, "adam", ()
        )
        allocation = chosen.sizes
        # Record that the counts allow for the sizes, even if those are equal.
        if allocation is None and (event_counts.pools_arms() or chosen.changes):
            allocation = equal_allocation(
                sorted({a for s in event_counts.selections for a in s.arms})
            )
        plan = _plan(typed, adam_counts, tested)
        typed_observed = typed.observed_events() | typed.observed_counts()
        if twice := sorted(adam_counts.keys() & typed_observed.keys()):
            raise InputError(
                f"{pair_label(twice[0], names)!r} is counted by adam and given in "
                "observed_counts. Keep one."
            )
        # Observed counts are stored only where they may differ from the plan.
        trial = typed.described
        has_plan = any(
            pair in typed.planned or (trial and pair in trial.pairs) for pair in adam_counts
        )
        if typed_observed or "unplanned" in joined or has_plan:
            observed = _observed(typed, plan, adam_counts, typed_observed, held)
            joined |= _observed_keys(typed, observed, held)
        unequal = allocation is not None and not is_equal(allocation)
        not_plain_events = event_counts.pools_arms() or any(
            n < 0 for row in adam_counts.values() for n in row
        )
        if unequal or (not_plain_events and not all(map(typed.has_events, selected))):
            _warn_of_plan(typed, adam_counts)
        if allocation and unequal:
            _warn_of_typed_pairs(typed, allocation, adam_counts)
        from_data = {pair: row for pair, row in plan.items() if pair not in typed.planned}
        if from_data:
            joined["counts"] = by_label(from_data | typed.stated, names)
        if trial is None:
            joined.pop("trial", None)
        if "blocks" not in joined and "adapted_from" not in joined:  # which keeps its plan's
            joined["blocks"] = _blocks(typed, event_counts, list(selected))
    pass_on(cautions)
    return joined | {"counted": _record(event_counts, allocation, cautions)}
