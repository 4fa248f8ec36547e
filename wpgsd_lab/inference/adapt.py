"""`adapt`, which turns a design and its interim results into the design that goes on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wpgsd_lab.design.adaptation_in_words import versions
from wpgsd_lab.design.adapted_from import (
    AdaptedFrom,
    require_adaptable,
    seen_at_interim,
)
from wpgsd_lab.design.counts import by_label, pair_label
from wpgsd_lab.design.design import Design, Lists, require_design
from wpgsd_lab.design.effects import Effects
from wpgsd_lab.design.later_data import (
    merged_counts,
    merged_events,
    read_new_allocation,
    read_new_counts,
    scaled_events,
    without_survival,
)
from wpgsd_lab.design.plan import AnyGraph, graph_keys
from wpgsd_lab.design.schema import as_plain_data
from wpgsd_lab.design.trial import nested_events
from wpgsd_lab.errors import AdaptedError, AssumptionWarning, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.inference.futility_bounds import futility_bounds
from wpgsd_lab.inference.p_value_input import Observed, as_observed, with_optional_results
from wpgsd_lab.inference.reported_results import read_reported
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.warning_log import caution, collecting, warns_once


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
        New counts, cumulative from the start, for the hypotheses and pairs that change. None
        stands for a count that is past. With a `trial` or a survival model, name one hypothesis of
        an endpoint, and all of that endpoint's later events grow in proportion.
    events : mapping, optional
        For a design with a `trial`: new events for the arms and populations that change, nested
        like those of the trial. New counts or events replace a survival model, whose hazard ratios
        stay as the design's `effects`.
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

    later = read_new_allocation(design, allocation)
    origin = AdaptedFrom(
        design, interim, tuple(np.array(names)[dropped].tolist()), later, bool(reject_at_once)
    )
    keys: dict[str, Any] = design.to_dict()
    keys.update(adapted_from=origin.keys(), projected=None)
    keys["stopped_after"] = keys.get("stopped_after", {}) | stops
    if design.trial:  # `to_dict` lists the counts that follow from it too
        keys["counts"] = by_label(design.plan.information.typed, names)
    if counts is not None:
        typed, of_trial = read_new_counts(design, counts, ended, after)
        keys["counts"] = by_label(merged_counts(design, typed, ended, after), names)
        if of_trial and (events is not None or later):
            raise InputError(
                f"The design's trial gives the counts of {pair_label(min(of_trial), names)}. "
                "Beside new events or a new allocation, give only events."
            )
        if of_trial:
            keys |= without_survival(design)
            scaled = scaled_events(design, of_trial, after)
            keys["trial"] = keys["trial"] | {"events": nested_events(scaled)}
    if events is not None or later:
        keys |= without_survival(design)
    if events is not None:
        merged = merged_events(design, events, ended, after, later is not None)
        keys["trial"] = keys["trial"] | {"events": nested_events(merged)}
    if graph is not None:
        keys |= graph_keys(_whole_graph(design, graph, ended))
    adapted = _with_usable_futility(keys)
    for i in np.flatnonzero(_adds_data(design, after) & ~_adds_data(adapted, after) & ~ended):
        raise InputError(f"{names[i]} would get no more data. Drop it, or give it some.")
    warn_of_survival(design)
    return adapted


def _adds_data(design: Design, after: int) -> Bools:
    """Return booleans by hypothesis: whether a later test has more data than the interim."""
    grows = design.information > design.information[:, after - 1, None]
    return np.asarray((grows & design.tested).any(axis=1))


def _read_interim(design: Design, observed: Observed) -> tuple[Design, Floats]:
    """Return the design with any observed variances, and the p-values seen, with NaN for none."""
    state = design.state
    if state.planned.analyses == 1 or not state.counts:
        require_adaptable(state, 1)
    stand_in = with_optional_results(design)
    informed, p, _, _ = read_reported(stand_in, observed)
    after = p.shape[1]
    require_adaptable(state, after)
    p = as_observed(stand_in, p)
    known = design.adapted_from.p if design.adapted_from else p[:, :0]
    if after < known.shape[1]:
        raise InputError(
            f"The design was adapted after analysis {known.shape[1]}, so an adaptation after "
            f"analysis {after} would change the past."
        )
    unused = ~np.isnan(p) & ~(design.tested | seen_at_interim(state, after))[:, :after]
    unused[:, : known.shape[1]] &= np.isnan(known)
    for i, k in np.argwhere(unused)[:1]:
        raise InputError(
            f"There is a p-value for {design.hypotheses[i]} at analysis {k + 1}, where it has "
            "no test and the adaptation needs none. Leave it out."
        )
    p[:, : known.shape[1]] = np.where(np.isnan(known), p[:, : known.shape[1]], known)
    if informed is not stand_in:
        design = design.replace(observed_effects=informed.to_dict()["observed_effects"])
    return design, p


def warn_of_survival(design: Design, effects: Effects | None = None) -> None:
    """Warn that patients in follow-up can make the later data depend on what was seen."""
    scales = [scale.key for scale in (effects or Effects.unstated(design)).scales if scale]
    timed = any(each.survival or each.observed.counted for each in versions(design))
    if timed or "hazard_ratio" in scales:
        caution(
            AssumptionWarning(
                "Patients who are still in follow-up add events after the adaptation. The error "
                "rate is kept only if the decision rested on the tested statistics alone, and "
                "those do not foretell each other's later events. Choosing on progression-free "
                "survival while testing overall survival can lift the level from 0.025 to 0.045."
            )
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
