"""Turning the table `adam` of a design file into the design's counts.

Some hypotheses may be counted in ADaM data, while others have counts typed in the file, and the
file may also hold planned counts. `with_adam_counts`, at the end, merges these sources. Counts are
keyed by pairs of positions (i, j), where (i, i) is the count of hypothesis i.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import sympy

from wpgsd_lab.design.cells import Allocation, equal_allocation, is_equal, read_allocation
from wpgsd_lab.design.counts import CountLists, by_label, exact_counts, pair_label
from wpgsd_lab.design.observed_cells import counts_of_totals
from wpgsd_lab.design.schema import DESIGN_KEYS, Key, as_plain_data, checked_keys
from wpgsd_lab.design.survival.timeline import read_survival_plan
from wpgsd_lab.design.timing import MOST_ANALYSES, read_tested_at
from wpgsd_lab.design.trial import Trial, read_comparison, read_trial
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.files.adam.event_counts import ChosenAllocation, EventCounts
from wpgsd_lab.files.adam.subjects import Selection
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

    `planned` holds the planned counts, from the keys `counts`, `trial` or `survival`.
    `trial_is_plan` is True if the described trial gives planned counts for every hypothesis.
    """

    def __init__(self, stated_keys: Mapping[str, Any]) -> None:
        self.keys = keys = checked_keys(stated_keys, DESIGN_KEYS, "the design")
        if clash := [key for key in ("correlation", "counted") if key in keys]:
            raise InputError(f"The design has both adam and {clash[0]}. Keep one of them.")
        self.names = names = labels.hypothesis_names(keys["hypotheses"])
        self.symbols = keys.get("symbols", ())
        self.trial: dict[str, Any] = keys.get("trial", {})
        if "survival" in keys:
            self.trial = as_plain_data(read_survival_plan(keys, names, self.symbols).trial.keys())
        comparisons = self.trial.get("comparisons", {})
        if not isinstance(comparisons, Mapping):
            raise InputError("comparisons must be a table with an entry for each hypothesis.")
        self.comparisons = labels.by_hypothesis(comparisons, names, "comparisons")
        described = self._from_trial(self.trial.get("events"), sorted(self.comparisons))
        self.trial_is_plan = all((i, i) in described for i in range(len(names)))
        self.planned = described | exact_counts(
            keys.get("counts", {}), names, "counts", self.symbols
        )

    def _trial_of(self, members: Sequence[int], events: Any) -> Trial:
        """Return the described trial with these events, restricted to the hypotheses `members`."""
        comparisons = {self.names[i]: self.comparisons[i] for i in members}
        table = self.trial | {"comparisons": comparisons, "events": events}
        return read_trial(table, list(comparisons), self.symbols)

    def _from_trial(self, events: Any, members: Sequence[int]) -> CountLists:
        """Return the counts that these events by arm imply for the hypotheses `members`."""
        if not (events and members):
            return {}
        counts = self._trial_of(members, events).counts()
        return {(members[a], members[b]): row for (a, b), row in counts.items()}

    def _with_shared_derived(self, typed: CountLists, members: Sequence[int]) -> CountLists:
        """Return the typed counts, with the shared counts of `members` derived from the trial."""
        trial = self._trial_of(members, self.trial["events"])
        rows = {(a, b): typed.get((members[a], members[b])) for a, b in trial.pairs}
        stopped = labels.by_hypothesis(
            self.keys.get("stopped_after", {}), self.names, "stopped_after"
        )
        derived = counts_of_totals(
            trial,
            {pair: row for pair, row in rows.items() if row},
            trial.counts(),
            [stopped.get(i, MOST_ANALYSES) for i in members],
        )
        pass_on(map(AssumptionWarning, derived.cautions))
        return typed | {(members[a], members[b]): row for (a, b), row in derived.counts.items()}

    def observed(self, counted: Sequence[int]) -> CountLists:
        """Return the observed counts typed in the file. `counted` lists the ADaM hypotheses."""
        events = self.keys.get("observed_events")
        others = sorted(self.comparisons.keys() - set(counted))
        if events and not others:
            raise InputError(
                "The design has observed_events, but its trial describes no hypothesis that adam "
                "leaves out. Keep one of them."
            )
        typed = exact_counts(
            self.keys.get("observed_counts", {}), self.names, "observed_counts", ()
        )
        # A trial that describes only some hypotheses is replaced by its counts before the design is
        # built, so the shared counts must be derived here.
        if typed and others and self.trial.get("events") and not self.trial_is_plan:
            typed = self._with_shared_derived(typed, others)
        return self._from_trial(events, others) | typed

    def analyses(self, held: int) -> int:
        """Return the number of planned analyses, inferred from the keys and the number held."""
        lists = [*self.planned.values(), self.keys.get("analyses", ())]
        listed = [k for at in self.keys.get("tested_at", {}).values() for k in at]
        if self.planned and all((i, i) in self.planned for i in range(len(self.names))):
            return max(map(len, lists))
        return max(held - len(self.keys.get("unplanned", ())), *map(len, lists), *listed)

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
        in_plan = [
            min(k - sum(extra <= k for extra in unplanned), planned - 1)
            for k in range(max(held, planned + len(unplanned)))
        ]
        return [
            [k for k, a in enumerate(in_plan) if a in at and k < stopped.get(i, math.inf)]
            for i, at in enumerate(tested_at)
        ]


def _trial_allocation(typed: _TypedCounts, selections: Sequence[Selection]) -> Allocation | None:
    """Return `trial.allocation` under the arms' names in the ADaM data, or None if that fails.

    Arms are matched by name, or else by being the only treatment or the only control of the same
    hypothesis. Every arm in the data must get exactly one numeric size.
    """
    by_arm = typed.trial["allocation"]
    if not isinstance(by_arm, Mapping):
        raise InputError("Give trial.allocation by arm, like { E1 = 1, E2 = 1, C = 2 }.")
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


def _allocation(
    typed: _TypedCounts, adam: Mapping[str, Any], event_counts: EventCounts
) -> ChosenAllocation:
    """Return the allocation from `adam`, from `trial` or from the data, refusing a conflict."""
    if "allocation" not in typed.trial:
        return event_counts.allocation(adam.get("allocation"))
    of_trial = _trial_allocation(typed, event_counts.selections)
    if of_trial is None and "allocation" not in adam:
        raise InputError(
            "trial.allocation does not give a number for each arm of the ADaM data. Add "
            "allocation to adam, with the arms' names as the data have them."
        )
    chosen = event_counts.allocation(adam.get("allocation", of_trial))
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
        unplanned = typed.keys.get("unplanned", ())
        rows = [k - sum(extra <= k for extra in unplanned) for k in range(held)]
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
    if pairs and len(allocation) > 2 and "allocation" not in typed.trial:
        caution(
            AssumptionWarning(
                f"The arms are unequal, and the count of {pair_label(pairs[0], typed.names)} is "
                "used as typed. If the two share an arm, describe them with trial and "
                "trial.allocation."
            )
        )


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
    texts = [str(warning) for warning in cautions]
    return record | {"comparisons": comparisons, "allocation": allocation, "cautions": texts}


def with_adam_counts(keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return a design's keys with the table `adam` replaced by the counts from its files.

    Counts that may differ from the plan go in `observed_counts`, which replaces `observed_events`.
    Unless `trial` is the plan, `counts` replaces it. `blocks` is added if it is absent, and
    `counted` records what was counted. The paths of the files are relative to `folder`.
    """
    adam = checked_keys(keys["adam"], _ADAM_KEYS, "adam")
    held = len(adam["adtte"])
    if len(adam["adsl"]) != held or not held:
        raise InputError("adam needs one adsl and one adtte for each analysis held.")
    typed = _TypedCounts({key: value for key, value in keys.items() if key != "adam"})
    names, tested, joined = typed.names, typed.tested(held), dict(typed.keys)
    selected = labels.by_hypothesis(adam["hypotheses"], names, "adam.hypotheses")
    with collecting() as cautions:
        event_counts = EventCounts(
            [(folder / a, folder / b) for a, b in zip(adam["adsl"], adam["adtte"], strict=True)],
            {names[i]: selection for i, selection in selected.items()},
            adam.get("arm", "TRT01P"),
            [tested[i] for i in selected],
        )
        chosen = _allocation(typed, adam, event_counts)
        adam_counts = exact_counts(
            event_counts.counts(chosen, joined.get("blocks")), names, "adam", ()
        )
        allocation = chosen.sizes
        if (
            allocation is None and event_counts.pools_arms()
        ):  # record that the counts allow for the sizes
            allocation = equal_allocation(
                sorted({a for s in event_counts.selections for a in s.arms})
            )
        plan, typed_observed = _plan(typed, adam_counts, tested), typed.observed(list(selected))
        if twice := sorted(adam_counts.keys() & typed_observed.keys()):
            raise InputError(
                f"{pair_label(twice[0], names)!r} is counted by adam and given in "
                "observed_counts. Keep one."
            )
        # Observed counts are stored only where they may differ from the plan.
        if typed_observed or "unplanned" in joined or adam_counts.keys() & typed.planned.keys():
            joined["observed_counts"] = by_label(
                _observed(typed, plan, adam_counts, typed_observed, held), names
            )
            joined.pop("observed_events", None)
        unequal = allocation is not None and not is_equal(allocation)
        not_plain_events = event_counts.pools_arms() or any(
            n < 0 for row in adam_counts.values() for n in row
        )
        if unequal or (not_plain_events and not typed.trial_is_plan):
            _warn_of_plan(typed, adam_counts)
        if allocation and unequal:
            _warn_of_typed_pairs(typed, allocation, adam_counts)
        if not typed.trial_is_plan:
            joined["counts"] = by_label(plan, names)
            joined.pop("trial", None)
        if "blocks" not in joined:
            joined["blocks"] = _blocks(typed, event_counts, list(selected))
    pass_on(cautions)
    return joined | {"counted": _record(event_counts, allocation, cautions)}
