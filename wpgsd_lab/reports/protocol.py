"""The table for a protocol: each hypothesis's bounds at each level that the graph can give it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from wpgsd_lab.design.design import Design, require_design
from wpgsd_lab.design.effects import (
    ByHypothesis,
    Effect,
    Effects,
    read_effects,
    read_margins,
    stated_keywords,
    states_an_effect,
)
from wpgsd_lab.design.normal_law import NormalLaw
from wpgsd_lab.design.scales import HAZARD_RATIO
from wpgsd_lab.design.summary import SMALL_COUNT
from wpgsd_lab.inference.analysis import boundaries_of
from wpgsd_lab.inference.futility_bounds import futility_bounds
from wpgsd_lab.inference.intersections import BlockTests
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.crossing import first_exits
from wpgsd_lab.warning_log import warns_once

_CROSSING_ERROR = 1e-5  # relative; the chances are shown to four places
_PARAMETRIC = (
    "Under a parametric method, a bound depends on the intersection and not only on the level. "
    "Each row has the strictest bound among the intersections that give the hypothesis that level, "
    "so crossing it rejects them all. The hypothesis is rejected only once every intersection that "
    "holds it is. The chance under the null can exceed the level: that is the method's gain."
)


def protocol_effects(design: Design, keywords: Mapping[str, Any]) -> Effects:
    """Read the keyword arguments for effects as `power` does, but allow there to be no effect.

    An allocation or a null hazard ratio may be given alone, for the hazard ratios at the bounds.
    """
    if design.survival or states_an_effect(keywords):
        return read_effects(design, keywords)
    effects = read_margins(design, keywords, HAZARD_RATIO)
    # Without a margin, nothing says that the counts are events, so only the allocation is kept.
    if (effects.null == HAZARD_RATIO.no_effect).all():
        return dataclasses.replace(Effects.unstated(design), ratio=effects.ratio)
    return effects


def planned_bounds(design: Design, effects: Effects, tolerance: float | None) -> Result:
    """Return the design's bounds, with any futility bounds computed as `power` computes them.

    A futility rule can depend on the allocation and the null value, which come from `effects`.
    """
    bounds = boundaries_of(design, tolerance)
    if futility := futility_bounds(design, effects):
        variables = bounds.variables | {"futility_z": (BY_HYPOTHESIS, futility.z)}
        return dataclasses.replace(bounds, variables=variables)
    return bounds


def _can_be_events(design: Design, effects: Effects) -> Bools:
    """Return, for each hypothesis, whether its counts may be taken as numbers of events.

    The scale of the stated effect decides, if it implies a kind of count. Otherwise the counts
    qualify if they reach `SMALL_COUNT`, unless the design has ADaM data that do not cover the
    hypothesis, which suggests another kind of endpoint.
    """
    events = np.zeros(len(design.hypotheses), bool)
    if not design.counts:
        return events
    counted = design.observed.counted
    for i, (name, scale) in enumerate(zip(design.hypotheses, effects.scales, strict=True)):
        if scale and scale.counts:
            events[i] = scale.counts == "events"
        elif counted is None or name in counted.events:  # not typed in beside time-to-event data
            events[i] = design.information[i, design.tested[i]].max() >= SMALL_COUNT
    return events


def _uses_correlation(design: Design) -> bool:
    """Return True if the method tests any two hypotheses jointly, using their correlation."""
    groups = design.plan.method.tested_jointly(design.plan.information.blocks)
    return any(len(group) > 1 for group in groups)


def _levels(design: Design, bounds: Result, i: int) -> Iterator[tuple[Any, Floats]]:
    """Yield each positive weight that hypothesis i can have, with its p-value bounds by analysis.

    If several intersections give the same weight, the smallest bound at each analysis is taken.
    """
    weights = design.graph.intersection_weights().by_index()
    rows: dict[Any, list[int]] = {}
    for row, (members, exact) in enumerate(weights):
        if i in members:
            rows.setdefault(exact[members.index(i)], []).append(row)
    for weight in sorted(weight for weight in rows if weight > 0):
        yield weight, bounds["p_bound"][rows[weight], i].min(axis=0)


def _crossing(design: Design, i: int, upper: Floats, lower: Floats, mean: Floats) -> Floats:
    """Return the chance that hypothesis i has crossed its efficacy bound by each analysis.

    `upper` and `lower` are the efficacy and futility bounds on Z, and `mean` is the mean of Z. A
    path that crosses a futility bound stops there. The other hypotheses are ignored.
    """
    tested, chance = design.tested[i], np.zeros(len(upper))
    # A futility bound stops some paths even at an analysis that has no efficacy test.
    looks = tested | np.isfinite(lower)
    seen = np.zeros_like(design.tested)
    seen[i] = looks
    corr = NormalLaw.of(design, seen).covariance
    exits, _ = first_exits(corr, (upper - mean)[looks], (lower - mean)[looks], _CROSSING_ERROR)
    chance[looks] = exits[0]
    return np.cumsum(chance)


def _rows(
    design: Design, bounds: Result, effects: Effects, tolerance: float | None
) -> Iterator[dict[str, Any]]:
    """Yield a row of the table for each hypothesis, level and analysis at which it is tested."""
    events, analyses = _can_be_events(design, effects), len(design.analyses)
    null = effects.null_on(HAZARD_RATIO)
    count = "events" if events.all() else "count"
    futility = bounds["futility_z"] if design.plan.futility else None
    no_bound, no_effect = np.full(analyses, -math.inf), np.zeros(analyses)
    for i, name in enumerate(design.hypotheses):
        information, ratio = design.information[i], effects.ratio[i]
        for weight, p_bound in _levels(design, bounds, i):
            z = -special.ndtri(p_bound)
            columns = {count if design.counts else "information_fraction": information}
            columns |= {"z_bound": z, "p_bound": p_bound}
            if _uses_correlation(design):
                alone = BlockTests(design).single(i, weight).bounds(analyses, tolerance)
                columns["bonferroni_p_bound"] = np.array([at.p_bound.get(0, 0.0) for at in alone])
            if events.any():
                shown = np.where(events[i] & (p_bound > 0), z, np.nan)
                columns["hazard_ratio_at_bound"] = HAZARD_RATIO.effect_at(
                    shown, information, ratio, null[i]
                )
            if futility is not None:
                columns["futility_z"] = np.where(np.isfinite(futility[i]), futility[i], np.nan)
            columns["crossing_null"] = _crossing(design, i, z, no_bound, no_effect)
            if effects.has_alternative:
                mean = effects.mean[i]
                columns["crossing_alternative"] = _crossing(design, i, z, no_bound, mean)
                if futility is not None:
                    columns["crossing_with_futility"] = _crossing(design, i, z, futility[i], mean)
            level = float(weight * design.plan.alpha)
            for k in np.flatnonzero(design.tested[i] & ~design.stopped[i]):
                labels = {"hypothesis": name, "level": level, "analysis": design.analyses[k]}
                yield labels | {key: values[k] for key, values in columns.items()}


def _text_by_hypothesis(design: Design, values: Floats, form: str) -> str:
    """Format a value once if all hypotheses share it, and otherwise as "2 for H1, 1 for H2"."""
    texts = [form.format(value) for value in values]
    if len(set(texts)) == 1:
        return texts[0]
    return ", ".join(f"{text} for {h}" for h, text in zip(design.hypotheses, texts, strict=True))


def _notes(design: Design, effects: Effects, shown: set[str]) -> Iterator[str]:
    """Yield the notes under the table. `shown` names the hypotheses that have rows."""
    yield (
        "The level is the alpha that the graph can give a hypothesis. The chances of crossing are "
        "cumulative, for that hypothesis alone if it had that level throughout."
    )
    if _uses_correlation(design):
        yield _PARAMETRIC
    if _can_be_events(design, effects).any():
        margin, null = "", effects.null_on(HAZARD_RATIO)
        if (null != 1).any():
            margin = f", and the null hazard ratio {_text_by_hypothesis(design, null, '{:g}')}"
        yield (
            "The hazard ratio at the bound is approximate (Schoenfeld 1981), and only for an "
            "endpoint whose counts are events. It takes treatment to control as "
            f"{_text_by_hypothesis(design, effects.ratio, '{:.4g}:1')}{margin}."
        )
    if effects.has_alternative:
        last = [effects.mean[i, np.flatnonzero(at)[-1]] for i, at in enumerate(design.tested)]
        means = _text_by_hypothesis(design, np.array(last), "{:.3f}")
        yield f"Under the alternative, the mean of Z at the last test is {means}."
    if design.plan.futility:
        yield (
            "Futility is not binding, and the chances ignore it unless they say otherwise. Where "
            "it is obeyed, only the hypothesis's own bounds are."
        )
    if never := [name for name in design.hypotheses if name not in shown]:
        yield f"The graph never gives any alpha to {', '.join(never)}."


def protocol_frame(bounds: Result, effects: Effects, tolerance: float | None) -> pd.DataFrame:
    """Return the protocol's table of these bounds, with its title and notes as attributes."""
    design = bounds.design
    rows = list(_rows(design, bounds, effects, tolerance))
    frame = pd.DataFrame(rows, columns=None if rows else ["hypothesis", "level", "analysis"])
    frame.attrs = {
        "title": "Bounds of each hypothesis at each level that it can hold",
        "labels": 3,
        "notes": tuple(_notes(design, effects, {row["hypothesis"] for row in rows})),
    }
    return frame


@warns_once
def protocol_table(
    design: Design,
    drift: Effect | None = None,
    *,
    hazard_ratio: Effect | None = None,
    standardized_difference: Effect | None = None,
    allocation: ByHypothesis | None = None,
    null: ByHypothesis | None = None,
    tolerance: float | None = None,
) -> pd.DataFrame:
    """Tabulate each hypothesis's bounds at each level that the graph can give it.

    Parameters
    ----------
    design : Design
        A design without free symbols.
    drift, hazard_ratio, standardized_difference : optional
        The alternative, as for `power`. A design with `survival` has its own. Without one, the
        table has no chances under it.
    allocation : number, list or mapping, optional
        Treatment to control. By default the design's, or 1.
    null : number, list or mapping, optional
        The null hazard ratio or difference, for non-inferiority.
    tolerance : float, optional
        As for `boundaries`.

    Returns
    -------
    pandas.DataFrame
        A row for each `hypothesis`, `level` and tested `analysis`, at full precision. It has
        `events` (or `count`, or `information_fraction`), `z_bound`, `p_bound` and the cumulative
        chance `crossing_null`; and where they apply, `bonferroni_p_bound`,
        `hazard_ratio_at_bound`, `futility_z`, `crossing_alternative` and `crossing_with_futility`.

    See Also
    --------
    format_table, save_table : Round it, and add its notes.
    power : The chance of rejection under the whole procedure.

    Notes
    -----
    Under a parametric method, intersections that give a hypothesis the same level may give it
    different bounds. The table has the strictest at each analysis.

    Hazard ratios take the counts as events. They are left out if the alternative is a difference,
    and for a hypothesis that ends with a count below 10 or has typed counts beside ADaM data.

    References
    ----------
    Schoenfeld (1981), for the hazard ratios.

    Examples
    --------
    >>> design = wl.example_design().replace(method="bonferroni")
    >>> table = wl.protocol_table(design, hazard_ratio=0.7)
    >>> table.query("hypothesis == 'H3' and level == 0.025").z_bound.round(3).tolist()
    [2.75, 1.981]
    """
    require_design(design)
    keywords = stated_keywords(
        drift=drift,
        hazard_ratio=hazard_ratio,
        standardized_difference=standardized_difference,
        allocation=allocation,
        null=null,
    )
    effects = protocol_effects(design, keywords)
    return protocol_frame(planned_bounds(design, effects, tolerance), effects, tolerance)
