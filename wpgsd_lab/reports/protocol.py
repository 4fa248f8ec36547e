"""The table for a protocol: each hypothesis's bounds at each level that the graph can give it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.design.effects import (
    ByHypothesis,
    Effect,
    Effects,
    read_effects,
    read_margins,
    stated_keywords,
    states_an_effect,
)
from wpgsd_lab.design.normal_law import NormalLaw, tests_and_futility_looks
from wpgsd_lab.design.scales import HAZARD_RATIO, RateScale, Scale
from wpgsd_lab.design.summary import SMALL_COUNT
from wpgsd_lab.design.wording import listed
from wpgsd_lab.errors import AssumptionWarning
from wpgsd_lab.inference.analysis import boundaries_of
from wpgsd_lab.inference.futility_bounds import futility_bounds
from wpgsd_lab.inference.intersections import BlockTests
from wpgsd_lab.inference.results import BY_HYPOTHESIS, Result
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.crossing import first_exits
from wpgsd_lab.warning_log import caution, warns_once

_CROSSING_ERROR = 1e-5  # relative; the chances are shown to four places
_PARAMETRIC = (
    "Under a parametric method, a bound depends on the intersection and not only on the level. "
    "Each row has the strictest bound among the intersections that give the hypothesis that level, "
    "so crossing it rejects them all. The hypothesis is rejected only once every intersection that "
    "holds it is. The chance under the null can exceed the level: that is the method's gain."
)
_FUTILITY = (
    "A hypothesis may stop when its Z is at most the futility bound, so that its one-sided p-value "
    "is at least the futility p. The chances of stopping for futility are cumulative, for that "
    "hypothesis alone with both of its bounds obeyed."
)
# A table has those of these columns that apply. Programs may read them by position.
_COLUMNS = (
    *("hypothesis", "level", "analysis", "events", "count", "information_fraction"),
    *("z_bound", "p_bound", "bonferroni_p_bound", "hazard_ratio_at_bound", "futility_z"),
    *("crossing_null", "crossing_alternative", "crossing_with_futility"),
    *("scale", "effect_at_bound", "futility_p", "effect_at_futility"),
    *("stopping_null", "stopping_alternative"),
)


def protocol_effects(design: Design, keywords: Mapping[str, Any]) -> Effects:
    """Read the keyword arguments for effects as `power` does, but allow there to be no effect.

    An allocation or a null hazard ratio may be given alone, for the effects at the bounds.
    """
    effects = read_effects(design, keywords, partial=not states_an_effect(keywords))
    # A margin that has no scale is taken as a hazard ratio, as the futility rules take it.
    unscaled = np.array([scale is None for scale in effects.scales])
    if keywords.get("null") is not None and unscaled.any():
        read_margins(design, keywords, HAZARD_RATIO)  # refuses a null that no hazard ratio can be
    return effects.with_null(
        HAZARD_RATIO, np.where(unscaled & (effects.null > 0), effects.null, np.nan)
    )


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
    qualify if they reach `SMALL_COUNT`, unless they are typed beside ADaM data, a trial or a
    survival model, which suggests another kind of endpoint.
    """
    events = np.zeros(len(design.hypotheses), bool)
    if not design.counts:
        return events
    counted = design.observed.counted
    for i, (name, scale) in enumerate(zip(design.hypotheses, effects.scales, strict=True)):
        if scale and scale.counts:
            events[i] = scale.counts == "events"
        elif (counted is None or name in counted.events) and not _is_beside_events(design, i):
            is_large = design.own_counts[i, design.tested[i]].max() >= SMALL_COUNT
            events[i] = is_large and effects.null_on(HAZARD_RATIO)[i] > 0
    return events


def _is_beside_events(design: Design, i: int) -> bool:
    """Return True if hypothesis i has counts typed beside a trial's or a model's events."""
    planned = design.plan.information
    return not planned.survival.covers(i) if planned.survival else (i, i) in planned.typed


def _with_scales(design: Design, effects: Effects) -> Effects:
    """Return the effects, with the hazard ratio as the scale of any counts that can be events."""
    events = _can_be_events(design, effects)
    return effects.with_null(HAZARD_RATIO, np.where(events, effects.null_on(HAZARD_RATIO), np.nan))


def _scale_of(design: Design, effects: Effects, i: int) -> Scale | None:
    """Return the scale on which hypothesis i's bounds are shown as effects, if there is one."""
    scale = effects.scales[i]
    return scale if scale and scale.counts and design.counts else None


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


def _exits(design: Design, i: int, looks: Bools, upper: Floats, lower: Floats) -> Floats:
    """Return the chances (side, analysis) that hypothesis i has left its bounds, upper side first.

    The bounds are on standard normal statistics at the analyses `looks`. A path stops at the first
    bound that it crosses. The other hypotheses are ignored.
    """
    seen, chances = np.zeros_like(design.tested), np.zeros((2, len(upper)))
    seen[i] = looks
    corr = NormalLaw.of(design, seen).covariance
    # At a high level the efficacy bound can lie below the futility bound, and a rejection prevails.
    lower = np.minimum(lower, upper)
    chances[:, looks], _ = first_exits(corr, upper[looks], lower[looks], _CROSSING_ERROR)
    return np.cumsum(chances, axis=1)


def _chances(
    design: Design, effects: Effects, i: int, z: Floats, futility: Floats
) -> dict[str, Floats]:
    """Return hypothesis i's cumulative chances of crossing its efficacy and futility bounds."""
    tested, no_bound = design.tested[i], np.full(len(z), -math.inf)
    # A futility bound stops some paths even at an analysis that has no efficacy test.
    looks, has_futility = tested | np.isfinite(futility), np.isfinite(futility).any()
    chances = {"crossing_null": _exits(design, i, tested, z, no_bound)[0]}
    if has_futility:
        chances["stopping_null"] = _exits(design, i, looks, z, futility)[1]
    if not np.isnan(effects.mean[i]).any():
        upper, lower = effects.standardized(i, z), effects.standardized(i, futility)
        chances["crossing_alternative"] = _exits(design, i, tested, upper, no_bound)[0]
        if has_futility:
            obeyed = _exits(design, i, looks, upper, lower)
            chances["crossing_with_futility"], chances["stopping_alternative"] = obeyed
        elif design.plan.futility:
            chances["crossing_with_futility"] = chances["crossing_alternative"]
    return chances


def _rows(
    design: Design, bounds: Result, effects: Effects, tolerance: float | None
) -> Iterator[dict[str, Any]]:
    """Yield a row for each hypothesis, level, and analysis that has a test or a futility bound."""
    analyses = len(design.analyses)
    count = "events" if _can_be_events(design, effects).all() else "count"
    for i, name in enumerate(design.hypotheses):
        tested, scale = design.tested[i], _scale_of(design, effects, i)
        shared = {count if design.counts else "information_fraction": design.own_counts[i]}
        futility = np.full(analyses, -math.inf)
        if design.plan.futility:
            futility = bounds["futility_z"][i]
            stated = np.where(np.isfinite(futility), futility, np.nan)
            shared |= {"futility_z": stated, "futility_p": special.ndtr(-stated)}
            if scale:
                shared["effect_at_futility"] = effects.effect_at(design, stated)[i]
        for weight, p_bound in _levels(design, bounds, i):
            z = np.where(tested, -special.ndtri(p_bound), math.inf)
            efficacy = {"z_bound": z, "p_bound": p_bound}
            if _uses_correlation(design):
                alone = BlockTests(design).single(i, weight).bounds(analyses, tolerance)
                efficacy["bonferroni_p_bound"] = np.array([at.p_bound.get(0, 0.0) for at in alone])
            if scale:
                effect = effects.effect_at(design, np.where(p_bound > 0, z, np.nan))[i]
                efficacy["effect_at_bound"] = effect
                if scale is HAZARD_RATIO:
                    efficacy["hazard_ratio_at_bound"] = effect
            columns = {key: np.where(tested, values, np.nan) for key, values in efficacy.items()}
            columns |= shared | _chances(design, effects, i, z, futility)
            labels = {"hypothesis": name, "level": float(weight * design.plan.alpha)}
            for k in np.flatnonzero((tested | np.isfinite(futility)) & ~design.stopped[i]):
                row = labels | {"analysis": design.analyses[k]}
                row |= {key: values[k] for key, values in columns.items()}
                yield row | ({"scale": scale.words} if scale else {})


def _text_by_hypothesis(values: Mapping[str, float], form: str) -> str:
    """Format a value once if all hypotheses share it, and otherwise as "2 for H1, 1 for H2"."""
    texts = {name: form.format(value) for name, value in values.items()}
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return ", ".join(f"{text} for {name}" for name, text in texts.items())


def _scale_notes(design: Design, effects: Effects) -> Iterator[str]:
    """Yield a note for each scale, on what the effects at the bounds are and what they assume."""
    by_scale: dict[Scale, dict[str, int]] = {}
    for i, name in enumerate(design.hypotheses):
        if scale := _scale_of(design, effects, i):
            by_scale.setdefault(scale, {})[name] = i
    for scale, members in by_scale.items():
        ratios = {name: effects.ratio[i] for name, i in members.items()}
        nulls = {name: effects.null[i] for name, i in members.items()}
        taken = [f"treatment to control as {_text_by_hypothesis(ratios, '{:.4g}:1')}"]
        if isinstance(scale, RateScale):
            rates = {name: 100 * effects.nuisance[i].control_rate for name, i in members.items()}
            taken.append(f"the control's rate as {_text_by_hypothesis(rates, '{:.4g}%')}")
        if any(null != scale.no_effect for null in nulls.values()):
            taken.append(f"the null {scale.words} {_text_by_hypothesis(nulls, '{:g}')}")
        what = (
            f"For {listed(members)}, the counts are {scale.counts}, and the effect at a bound is "
            f"the estimated {scale.words} that would just reach it."
        )
        if scale is HAZARD_RATIO:
            what += " This is approximate (Schoenfeld 1981), and means nothing for other counts."
        yield f"{what} It takes {listed(taken)}."


def _notes(design: Design, effects: Effects, shown: set[str]) -> Iterator[str]:
    """Yield the notes under the table. `shown` names the hypotheses that have rows."""
    yield (
        "The level is the alpha that the graph can give a hypothesis. The chances of crossing are "
        "cumulative, for that hypothesis alone if it had that level throughout."
    )
    if _uses_correlation(design):
        yield _PARAMETRIC
    yield from _scale_notes(design, effects)
    names = design.hypotheses
    last = {name: effects.mean[i, design.tested[i]][-1] for i, name in enumerate(names)}
    if means := {name: mean for name, mean in last.items() if not math.isnan(mean)}:
        text = _text_by_hypothesis(means, "{:.3f}")
        yield f"Under the alternative, the mean of Z at the last test is {text}."
        if without := [name for name in names if name not in means]:
            yield f"No effect is assumed for {listed(without)}."
    deviations = zip(names, effects.deviation, strict=True)
    if unequal := [f"{deviation:.3f} for {h}" for h, deviation in deviations if deviation != 1]:
        yield (
            "A test of rates uses their variance under the null, so under the alternative the "
            f"standard deviation of Z is {listed(unequal)}. The chances allow for that."
        )
    if design.plan.futility:
        yield (
            "Futility is not binding, and the chances ignore it unless they say otherwise. Where "
            "it is obeyed, only the hypothesis's own bounds are."
        )
    if (tests_and_futility_looks(design) & ~design.tested).any():
        yield "A row without a Z bound is a look for futility alone."
    if never := [name for name in names if name not in shown]:
        yield f"The graph never gives any alpha to {', '.join(never)}."


def _caution_if_rules_differ(design: Design, effects: Effects) -> None:
    """Warn if a futility rule turns effects into Z otherwise than the table turns them back."""
    for name, rule in design.plan.futility.rules.items() if design.plan.futility else ():
        i = design.hypotheses.index(name)
        pairs = (rule.allocation, effects.ratio[i]), (rule.null, effects.null[i])
        differs = any(own is not None and not math.isclose(own, used) for own, used in pairs)
        if differs and _scale_of(design, effects, i):
            caution(
                AssumptionWarning(
                    f"The futility rule of {name} has its own null or allocation, and the effects "
                    "at the bounds take another. Give the same to the design, or to this call."
                )
            )


def protocol_frame(bounds: Result, effects: Effects, tolerance: float | None) -> pd.DataFrame:
    """Return the protocol's table of these bounds, with its title and notes as attributes."""
    design = bounds.design
    effects = _with_scales(design, effects)
    _caution_if_rules_differ(design, effects)
    rows = list(_rows(design, bounds, effects, tolerance))
    names = {*_COLUMNS[:3], *(name for row in rows for name in row)}
    frame = pd.DataFrame(rows, columns=sorted(names, key=_COLUMNS.index))
    frame.attrs = {
        "title": "Bounds of each hypothesis at each level that it can hold",
        "labels": 3,
        "notes": tuple(_notes(design, effects, {row["hypothesis"] for row in rows})),
        "futility_notes": (_FUTILITY,) if design.plan.futility else (),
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
        The alternative, as for `power`. By default it is the design's, from `effects` or
        `survival`. A hypothesis without one has no chances under it.
    allocation : number, list or mapping, optional
        Treatment to control. By default the design's, or 1.
    null : number, list or mapping, optional
        The margins, each on its hypothesis's scale. By default the design's.
    tolerance : float, optional
        As for `boundaries`.

    Returns
    -------
    pandas.DataFrame
        A row for each `hypothesis`, `level` and `analysis` that has a test or a futility bound, at
        full precision. It has `events` (or `count`, or `information_fraction`), `z_bound`,
        `p_bound` and the cumulative chance `crossing_null`. Where they apply, it also has:

        - `bonferroni_p_bound`, under a parametric method;
        - `effect_at_bound`, on the hypothesis's own `scale`, and `hazard_ratio_at_bound`, which
          repeats it for hazard ratios only;
        - `crossing_alternative`, and `crossing_with_futility` with the futility bounds obeyed;
        - `futility_z`, `futility_p` and `effect_at_futility`, with the cumulative chances of
          stopping for futility, `stopping_null` and `stopping_alternative`.

    Warns
    -----
    AssumptionWarning
        If a futility rule states another null or allocation than the table uses.

    See Also
    --------
    format_table, save_table : Round it, and add its notes.
    power : The chance of rejection under the whole procedure.

    Notes
    -----
    Under a parametric method, intersections that give a hypothesis the same level may give it
    different bounds. The table has the strictest at each analysis.

    If nothing gives a hypothesis a scale, its counts are taken as events and its effects are hazard
    ratios. It has none if its last count is below 10, or if its counts are typed beside ADaM data,
    a trial or a survival model. At a look for futility alone, the efficacy bounds are NaN.

    References
    ----------
    Schoenfeld (1981), for the hazard ratios; Farrington and Manning (1990), for rates.

    Examples
    --------
    >>> design = wl.example_design().replace(method="bonferroni")
    >>> table = wl.protocol_table(design, hazard_ratio=0.7)
    >>> table.query("hypothesis == 'H3' and level == 0.025").z_bound.round(3).tolist()
    [2.75, 1.981]
    """
    require_planned(design, "A protocol's table")
    keywords = stated_keywords(
        drift=drift,
        hazard_ratio=hazard_ratio,
        standardized_difference=standardized_difference,
        allocation=allocation,
        null=null,
    )
    effects = protocol_effects(design, keywords)
    return protocol_frame(planned_bounds(design, effects, tolerance), effects, tolerance)
