"""The counts, events and allocation that an adaptation gives a trial's later analyses.

Each is checked against the design that is adapted, and merged with what does not change.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from wpgsd_lab.design.adapted_from import (
    later_allocation,
)
from wpgsd_lab.design.counts import CountLists, exact_counts, pair_label
from wpgsd_lab.design.design import Design, Lists
from wpgsd_lab.design.effects import modelled_hazard_ratio
from wpgsd_lab.design.schema import as_plain_data
from wpgsd_lab.design.trial import Events, Trial, read_events
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.numeric.arrays import Bools

# New events that change the ratio of two sides by more than this factor imply a new allocation.
_SAME_RATIO = 1.1


def read_new_counts(
    design: Design, given: Lists, ended: Bools, after: int
) -> tuple[CountLists, CountLists]:
    """Check new counts. Return those that the design types, and those that its trial gives."""
    names, trial, old = design.hypotheses, design.trial, design.state.counts
    table = as_plain_data(given)
    if not isinstance(table, dict) or not all(isinstance(row, list) for row in table.values()):
        raise InputError('counts must be a table of lists, like {"H1": [100, 300]}.')
    filled = {  # None stands for a count that is past
        label: [0 if n is None and k < after else n for k, n in enumerate(row)]
        for label, row in table.items()
    }
    new: CountLists = {}
    for label, stated in table.items():
        ((pair, row),) = exact_counts({label: filled[label]}, names, "counts", ()).items()
        for i in (i for i in pair if ended[i]):
            raise InputError(
                f"counts has {label}, but {names[i]} does not go on, and an adaptation cannot "
                "revive it. Leave it out."
            )
        if pair in new:
            raise InputError(f"counts has {pair_label(pair, names)} twice. Keep one.")
        if pair not in old:
            raise InputError(f"counts has {label}, for which the design has no earlier counts.")
        _require_length(row, len(old[pair]), f"The counts of {label}", design, pair)
        row = [old[pair][k] if stated[k] is None else n for k, n in enumerate(row)]
        new[pair] = [*row, *[row[-1]] * (len(old[pair]) - len(row))]
    _require_same_past(old, new, after, names)
    typed = design.plan.information.typed if trial else old
    return (
        {pair: row for pair, row in new.items() if pair in typed},
        {pair: row for pair, row in new.items() if pair not in typed},
    )


def scaled_events(design: Design, counts: CountLists, after: int) -> Events:
    """Return the trial's events, with each endpoint's later ones scaled to give these counts.

    The arms and populations keep their planned shares. A cell that only stopped hypotheses use is
    scaled too, which changes no bound.
    """
    trial, names = _trial_of(design, "counts"), design.hypotheses
    positions, planned = design.state.planned_positions, design.plan.information.counts
    first = sum(k < after for k in positions)
    events, factors = dict(trial.events), dict[Any, list[sympy.Expr]]()
    for (i, j), row in counts.items():
        if i != j or not trial.has_events(i):
            raise InputError(
                f"The design's trial gives the counts of {pair_label((i, j), names)}. Leave them "
                "out, or give events."
            )
        endpoint = next(e for e, members in trial.endpoints.items() if names[i] in members)
        old, new = planned[i, i], [row[k] for k in positions]
        # Observed counts displace the planned past, which must only not overtake the new counts.
        start = min(old[first - 1], new[first]) if first else sympy.S.Zero
        past = [start / old[first - 1] if first and old[first - 1] else sympy.S.One] * first
        added = np.diff([start, *new[first:]])
        was = np.diff([sympy.S.Zero, *old])[first:]
        if any(a < 0 or (a and not w) for a, w in zip(added, was, strict=True)):
            raise InputError(
                f"The counts of {names[i]} fall, or grow where the trial has no events. Correct "
                "them, or give events."
            )
        growth = past + [a / w if w else sympy.S.One for a, w in zip(added, was, strict=True)]
        last = design.plan.information.tested_at[i][-1]
        growth[last + 1 :] = [sympy.S.One] * (len(growth) - last - 1)
        agreed = factors.setdefault(endpoint, growth)
        if not np.allclose(np.array(agreed, float), np.array(growth, float), rtol=1e-9):
            raise InputError(
                f"counts resizes {names[i]} and another hypothesis on its endpoint by different "
                "factors. Name one, and the others follow in proportion; or give events."
            )
        sharing = [trial.comparisons[name] for name in trial.endpoints[endpoint]]
        for path, cell in trial.events.items():
            if any(trial.uses(comparison, path) for comparison in sharing):
                steps = np.diff([sympy.S.Zero, *cell]) * growth[: len(cell)]
                events[path] = [numbers.exact(n, "A count") for n in np.cumsum(steps)]
    return events


def merged_counts(design: Design, new: CountLists, ended: Bools, after: int) -> CountLists:
    """Return the counts that the design types, with the `new` ones in their place."""
    names = design.hypotheses
    typed = design.plan.information.typed if design.trial else design.state.counts
    old = {pair: design.state.counts[pair] for pair in typed}
    changed = {i for (i, j), row in new.items() if i == j and row != old[i, j]}
    merged = old | new
    for pair in sorted(old.keys() - new.keys()):
        if pair[0] == pair[1] or not changed:
            continue
        row = old[pair]
        if ended[list(pair)].any():  # what a stopped hypothesis would have shared is never read
            merged[pair] = [*row[:after], *[row[after - 1]] * (len(row) - after)]
        elif any(row) and not changed.isdisjoint(pair):
            raise InputError(
                f"counts changes {names[min(changed & set(pair))]}, so it needs the shared count "
                f"{pair_label(pair, names)!r} too."
            )
    positions = design.state.planned_positions  # the plan has no counts for unplanned analyses
    return {pair: [row[k] for k in positions] for pair, row in merged.items()}


def _require_length(
    row: Sequence[Any], analyses: int, what: str, design: Design, members: Sequence[int]
) -> None:
    """Raise an InputError unless new counts reach the last test, and no further than the plan."""
    needed = min(design.state.planned.tested_at[i][-1] for i in members) + 1
    if not needed <= len(row) <= analyses:
        raise InputError(
            f"{what} cover {len(row)} analyses, and the design has {analyses}. Give them "
            "cumulatively from the first. An adaptation keeps the number of analyses."
        )


def _require_same_past(old: CountLists, new: CountLists, after: int, names: Sequence[str]) -> None:
    """Raise an InputError if new counts restate the past wrongly. Observed ones would hide it."""
    for pair, row in new.items():
        for k in range(after):
            if abs(row[k] - old[pair][k]) > 1e-9 * abs(old[pair][k]):
                raise InputError(
                    f"An adaptation cannot change the past: {pair_label(pair, names)} had the "
                    f"count {float(old[pair][k]):.10g} at analysis {k + 1}, and counts gives "
                    f"{float(row[k]):.10g}. If it was not as planned, give the design its "
                    "observed_counts first."
                )


def _trial_of(design: Design, option: str) -> Trial:
    if design.trial is None:
        raise InputError(f"{option} needs a design with a trial. This one takes counts.")
    return design.trial


def without_survival(design: Design) -> dict[str, Any]:
    """Return the keys that replace a survival model by its events and hazard ratios."""
    if design.survival is None or design.trial is None:
        return {}
    plan, effects = design.plan.information, design.to_dict().get("effects", {})
    for i, name in enumerate(design.hypotheses):
        if plan.survival and plan.survival.covers(i) and name not in effects:
            at = [design.state.planned_positions[k] for k in plan.tested_at[i]]
            ratios = [float(f"{ratio:.12g}") for ratio in modelled_hazard_ratio(design, i)[at]]
            effects[name] = {"hazard_ratio": ratios if len(set(ratios)) > 1 else ratios[0]}
    keys = {"survival": None, "trial": design.trial.keys(), "effects": effects}
    by_date = {"spending_time": None, "observed_dates": None}
    return keys | by_date if design.state.dates.planned else keys


def read_new_allocation(design: Design, given: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Return the later allocation. An arm that it leaves out keeps the size that it had."""
    if given is None:
        return None
    trial, table = _trial_of(design, "allocation"), as_plain_data(given)
    if not isinstance(table, dict) or not table:
        raise InputError('allocation must give the arms\' sizes, like {"A": 2, "C": 1}.')
    if any(isinstance(sizes, dict) for sizes in table.values()):
        return table
    for arm in table.keys() - set(trial.arms):
        raise unknown("arm", arm, trial.arms, "allocation")
    now = (design.adapted_from and later_allocation(design.adapted_from)) or trial.allocation
    return dict.fromkeys(trial.arms, 1) | dict(now or {}) | table


def merged_events(
    design: Design, given: Mapping[str, Any], ended: Bools, after: int, reallocated: bool
) -> Events:
    """Return the trial's events, with the `given` ones in their place."""
    trial, table = _trial_of(design, "events"), as_plain_data(given)
    if not isinstance(table, dict):
        raise InputError("events must be a table, nested like the events of the design's trial.")
    new, old = read_events(table), trial.events
    planned = sum(k < after for k in design.state.planned_positions)
    going_on = [c for i, c in trial.by_position.items() if not ended[i]]
    for path, row in new.items():
        where = ", ".join(path)
        if path not in old:
            raise unknown("entry", where, (", ".join(known) for known in old), "events")
        if len(row) != len(old[path]):
            raise InputError(
                f"The events of {where} cover {len(row)} analyses, and the plan has "
                f"{len(old[path])}. Give them cumulatively from the first."
            )
        seen = design.observed.events.get(path, ())
        for k, position in enumerate(design.state.planned_positions[:planned]):
            if position < len(seen) and row[k] not in (seen[position], old[path][k]):
                raise InputError(
                    f"An adaptation cannot change the past: {where} had {seen[position]} events at "
                    f"analysis {position + 1}, and events gives {row[k]}."
                )
        grows = row[-1] > row[min(planned, len(row)) - 1] and row != old[path]
        if grows and not any(trial.uses(comparison, path) for comparison in going_on):
            raise InputError(
                f"events has later events for {where}, whose hypotheses do not go on, and an "
                "adaptation cannot revive them. Leave it out."
            )
    unused = [
        path
        for path in old
        if path not in new and not any(trial.uses(comparison, path) for comparison in going_on)
    ]
    merged = {**old, **new, **_following(trial, new, unused, planned)}
    if not reallocated and planned:
        _require_same_allocation(design, trial, merged, ended, planned)
    return merged


def _following(trial: Trial, new: Events, unused: Sequence[tuple[str, ...]], after: int) -> Events:
    """Return events for the populations that stop, in step with those that they overlap.

    No bound reads their later events, but a population cannot add fewer than one within it.
    """
    chains, old = trial.populations.nested, trial.events
    if not chains and not any("&" in path[-1] for path in old if path):
        return {}

    def steps(row: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        return list(np.diff([sympy.S.Zero, *row]))

    following = {}
    for path in unused:
        beside = [other for other in new if other[:-1] == path[:-1]]
        within = {name for c in chains if path[-1] in c for name in c[: c.index(path[-1])]}
        is_inner = "&" in path[-1] or any(path[-1] in chain[:-1] for chain in chains)
        pick = min if is_inner and within.isdisjoint(other[-1] for other in beside) else max
        added = steps(old[path])
        for k in range(after, len(added)):
            pairs = [(steps(new[other])[k], steps(old[other])[k]) for other in beside]
            added[k] *= pick((now / then for now, then in pairs if then), default=1)
        following[path] = list(np.cumsum(added))
    return following


def _require_same_allocation(
    design: Design, trial: Trial, events: Events, ended: Bools, after: int
) -> None:
    """Raise an InputError if new events imply another allocation, which was not stated."""
    for i, comparison in trial.by_position.items():
        if ended[i] or not comparison.arms or not trial.has_events(i):
            continue
        ratios = []
        for table in (trial.events, events):
            added = [
                sum(
                    float(row[-1] - row[min(after, len(row)) - 1])
                    for path, row in table.items()
                    if trial.uses(comparison, path) and not set(side).isdisjoint(path)
                )
                for side in (comparison.arms.treatment, comparison.arms.control)
            ]
            ratios.append(added[0] / added[1] if added[1] else np.nan)
        if max(ratios) > _SAME_RATIO * min(ratios):
            raise InputError(
                f"The later events of {design.hypotheses[i]} have {ratios[1]:.3g} treated for each "
                f"control, where the plan has {ratios[0]:.3g}. Give allocation, even if it is "
                "unchanged: under a new one, the statistic of the pooled data is the wrong one."
            )
