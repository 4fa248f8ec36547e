"""`adapt`, which turns a design and its interim results into the design that goes on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wpgsd_lab.design.adapted_from import (
    AdaptedFrom,
    later_allocation,
    require_adaptable,
    seen_at_interim,
)
from wpgsd_lab.design.counts import CountLists, by_label, exact_counts, pair_label
from wpgsd_lab.design.design import Design, Lists, require_design
from wpgsd_lab.design.effects import Effects
from wpgsd_lab.design.plan import AnyGraph, graph_keys
from wpgsd_lab.design.schema import as_plain_data
from wpgsd_lab.design.trial import Events, Trial, nested_events, read_events
from wpgsd_lab.errors import AdaptedError, AssumptionWarning, InputError, unknown
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.inference.futility_bounds import futility_bounds
from wpgsd_lab.inference.p_value_input import Observed, as_observed, without_untested
from wpgsd_lab.inference.reported_results import read_reported
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.warning_log import caution, collecting, warns_once

# New events that change the ratio of two sides by more than this factor imply a new allocation.
_SAME_RATIO = 1.1


@warns_once
def adapt(
    design: Design,
    p: Observed,
    *,
    drop: Sequence[str] | str = (),
    counts: Lists | None = None,
    events: Mapping[str, Any] | None = None,
    allocation: Mapping[str, Any] | None = None,
    graph: AnyGraph | None = None,
    reject_at_once: bool = False,
) -> Design:
    """Change a trial at an interim analysis, and keep each intersection's conditional error.

    The change may depend in any way on the interim results. Without a change, the adapted design
    has the planned bounds.

    Parameters
    ----------
    design : Design
        The design in force, with any observed counts. It may itself be an adapted design.
    p : mapping or pandas.DataFrame
        The results of the analyses held, as for `analyze`. At the last of those, give a p-value for
        every hypothesis that has data and a later test, even if it is not tested there.
    drop : list of str, optional
        The hypotheses that do not go on. The graph passes their weight to the others.
    counts : mapping, optional
        New counts, cumulative from the start, for the hypotheses and pairs that change.
    events : mapping, optional
        In place of `counts` if the design has a `trial`: new events for the arms and populations
        that change, nested like those of the trial. They replace a survival model.
    allocation : mapping, optional
        The sizes of the arms among the later patients, for a design with a `trial`.
    graph : Graph or EntangledGraph, optional
        The graph for the later analyses. A `Graph` may leave out the hypotheses that have stopped.
    reject_at_once : bool
        Whether to reject at the interim any intersection whose conditional error is 1 or more, as
        a sum over several blocks can be. That is valid, but can reject more than the plan would.

    Returns
    -------
    Design
        For `boundaries`, which adds the `conditional_error`, and for `analyze`. It saves and loads
        like any design, and its `adapted_from` holds the earlier design and the interim results.

    Raises
    ------
    InputError
        If the change alters the past or revives a stopped hypothesis, or a result is missing.
    InfeasibleError
        If no trial could have the new counts.

    Warns
    -----
    AssumptionWarning
        For a time to an event, where later data need not be independent of all that was seen.
        Also if a futility rule is left out because it was derived from the planned bounds.

    See Also
    --------
    conditional_error_test : The same test, for many simulated trials.
    combination_test : Another test of an adapted design.

    Notes
    -----
    The later data must be independent of everything that the decision rested on. The number of
    analyses stays as planned. If the allocation of a comparison changes, the statistic of its
    pooled data is the wrong one, and `analyze` needs its `stage_p` or `stage_z`.

    References
    ----------
    Müller and Schäfer (2001); Klinglmueller, Posch and Koenig (2014).

    Examples
    --------
    >>> design = wl.Design(
    ...     wl.Graph.holm(2),
    ...     alpha=0.025,
    ...     method="overall",
    ...     spending=wl.Spending("ldof"),
    ...     counts={"H1": [100, 200], "H2": [100, 200], "H1 & H2": [50, 100]},
    ... )
    >>> interim = {"H1": [0.07], "H2": [0.4]}
    >>> adapted = wl.adapt(design, interim, drop=["H2"], counts={"H1": [100, 300]})
    >>> result = wl.analyze(adapted, {"H1": [0.07, 0.004], "H2": [0.4, None]})
    >>> result.rejected.sel(analysis=2).values
    array([ True, False])
    """
    require_design(design)
    if not isinstance(reject_at_once, bool | np.bool_):
        raise InputError(f"reject_at_once is {reject_at_once!r}. Give True or False.")
    design, interim = _read_interim(design, p)
    names, after = design.hypotheses, interim.shape[1]
    listed = [drop] if isinstance(drop, str) else as_plain_data(drop)
    if not isinstance(listed, list):
        raise InputError(f'drop is {drop!r}. Give a list of hypotheses, like ["H2"].')
    dropped = np.isin(range(len(names)), [labels.position(h, names, "drop") for h in listed])
    stops = {names[i]: after for i in np.flatnonzero(dropped)}
    stops |= {names[i]: k for i, k in design.observed.stopped_after.items() if k <= after}
    ended = np.isin(names, list(stops))

    later = _new_allocation(design, allocation)
    origin = AdaptedFrom(
        design, interim, tuple(np.array(names)[dropped].tolist()), later, bool(reject_at_once)
    )
    keys: dict[str, Any] = design.to_dict()
    keys.update(adapted_from=origin.keys(), projected=None)
    keys["stopped_after"] = keys.get("stopped_after", {}) | stops
    if design.trial:  # `to_dict` lists the counts that follow from it too
        keys["counts"] = by_label(design.plan.information.typed, names)
    if counts is not None:
        keys["counts"] = by_label(_new_counts(design, counts, ended, after), names)
    if events is not None or later:
        keys |= _without_survival(design)
    if events is not None:
        merged = _new_events(design, events, ended, after, later is not None)
        keys["trial"] = keys["trial"] | {"events": nested_events(merged)}
    if graph is not None:
        keys |= graph_keys(_whole_graph(design, graph, ended))
    adapted = _with_usable_futility(keys)
    warn_of_survival(design)
    return adapted


def _read_interim(design: Design, observed: Observed) -> tuple[Design, Floats]:
    """Return the design with any observed variances, and the p-values seen, with NaN for none."""
    state = design.state
    if state.planned.analyses == 1 or not state.counts:
        require_adaptable(state, 1)
    tested, untested = without_untested(design, observed)
    design, p, _, _ = read_reported(design, tested)
    after = p.shape[1]
    require_adaptable(state, after)
    p = as_observed(design, p)
    known = design.adapted_from.p if design.adapted_from else p[:, :0]
    p[:, : known.shape[1]] = np.where(np.isnan(known), p[:, : known.shape[1]], known)
    needed = seen_at_interim(state, after)
    for (i, k), value in untested.items():
        if not (needed[i, k] or (k < known.shape[1] and not np.isnan(known[i, k]))):
            raise InputError(
                f"There is a p-value for {design.hypotheses[i]} at analysis {k + 1}, where it has "
                "no test and the adaptation needs none. Leave it out."
            )
        p[i, k] = value
    return design, p


def warn_of_survival(design: Design) -> None:
    """Warn that patients in follow-up can make the later data depend on what was seen."""
    scales = [scale.key for scale in Effects.unstated(design).scales if scale]
    if design.survival or design.observed.counted or "hazard_ratio" in scales:
        caution(
            AssumptionWarning(
                "Patients who are still in follow-up add events after the adaptation. The error "
                "rate is kept only if the decision rested on the tested statistics alone, and "
                "those do not foretell each other's later events. Choosing on progression-free "
                "survival while testing overall survival can lift the level from 0.025 to 0.045."
            )
        )


def _new_counts(design: Design, given: Lists, ended: Bools, after: int) -> CountLists:
    """Return the counts that the design types, with the `given` ones in their place."""
    names, trial = design.hypotheses, design.trial
    table = as_plain_data(given)
    if not isinstance(table, dict) or not all(isinstance(row, list) for row in table.values()):
        raise InputError('counts must be a table of lists, like {"H1": [100, 300]}.')
    new = exact_counts(table, names, "counts", ())
    typed = design.plan.information.typed if trial else design.state.counts
    old = {pair: design.state.counts[pair] for pair in typed}
    for pair, row in new.items():
        label = pair_label(pair, names)
        for i in (i for i in pair if ended[i]):
            raise InputError(
                f"counts has {label}, but {names[i]} does not go on, and an adaptation cannot "
                "revive it. Leave it out."
            )
        if pair not in old:
            if trial:
                raise InputError(f"The design's trial gives the counts of {label}. Give events.")
            raise InputError(f"counts has {label}, for which the design has no earlier counts.")
        _require_length(row, len(old[pair]), f"The counts of {label}", design, pair)
        new[pair] = [*row, *[row[-1]] * (len(old[pair]) - len(row))]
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
    _require_same_past(old, new, after, names)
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


def _without_survival(design: Design) -> dict[str, Any]:
    """Return the keys that put a survival model's expected events in its place."""
    if design.survival is None or design.trial is None:
        return {}
    keys = {"survival": None, "trial": design.trial.keys()}
    by_date = {"spending_time": None, "observed_dates": None}
    return keys | by_date if design.state.dates.planned else keys


def _new_allocation(design: Design, given: Mapping[str, Any] | None) -> dict[str, Any] | None:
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


def _new_events(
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
        grows = row[-1] > row[min(planned, len(row)) - 1] and row != old[path]
        if grows and not any(trial.uses(comparison, path) for comparison in going_on):
            raise InputError(
                f"events has later events for {where}, whose hypotheses do not go on, and an "
                "adaptation cannot revive them. Leave it out."
            )
    merged = {**old, **new}
    if not reallocated and planned:
        _require_same_allocation(design, trial, merged, ended, planned)
    return merged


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


def _whole_graph(design: Design, graph: AnyGraph, ended: Bools) -> AnyGraph:
    """Return a new graph over all of the design's hypotheses, in their order."""
    names = design.hypotheses
    given = tuple(graph_keys(graph)["hypotheses"])
    for name in given:
        labels.position(name, names, "the new graph")
    for name in (h for h, gone in zip(names, ended, strict=True) if h not in given and not gone):
        raise InputError(f"The new graph leaves out {name}. Give it a place, or drop it.")
    if given != names:
        if not isinstance(graph, Graph):
            raise InputError("Entangled graphs must list all the design's hypotheses, in order.")
        rows = {
            name: dict(zip(given, row, strict=True))
            for name, row in zip(given, graph.transitions, strict=True)
        }
        graph = Graph(names, dict(zip(given, graph.weights, strict=True)), rows)
    if graph.symbols:
        raise InputError("The new graph holds symbols. Give them values with subs.")
    old, new = design.graph.weights_without(()), graph.weights_without(())
    for i in np.flatnonzero(design.stopped.any(axis=1) & ended):
        if new[i] > old[i]:
            raise InputError(
                f"The new graph gives {names[i]} more weight, but it was stopped, and an "
                "adaptation cannot revive it."
            )
    return graph


def _with_usable_futility(keys: Mapping[str, Any]) -> Design:
    """Build the adapted design, without futility if that is derived from the planned bounds."""
    adapted = Design.from_dict({key: value for key, value in keys.items() if value != {}})
    try:
        with collecting():
            futility_bounds(adapted)
    except AdaptedError:
        caution(
            AssumptionWarning(
                "The futility bounds were derived from the planned efficacy bounds, so the adapted "
                "design leaves them out. They are not binding. State thresholds in their place."
            )
        )
        return adapted.replace(futility=None)
    return adapted
