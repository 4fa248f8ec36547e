"""A design at another size, with whatever it states at its planned counts grown to match."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from wpgsd_lab.cautions import collecting
from wpgsd_lab.design.counts import by_label
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.futility import FutilityRule
from wpgsd_lab.design.scales import DRIFT
from wpgsd_lab.design.survival.model import SurvivalModel
from wpgsd_lab.numeric.arrays import Floats

_DIGITS = 12  # of a factor; more would only make the exact counts long
_SAME_GROWTH = 1e-8  # relative; a survival model's expected events are rounded


def with_scaled_counts(design: Design, factor: float) -> Design:
    """Return a design that has counts or a trial, with all its counts multiplied by `factor`."""
    exact = sympy.Rational(f"{factor:.{_DIGITS}g}")
    changes: dict[str, Any]
    if design.trial:
        trial = design.trial.keys()
        changes = {"trial": trial | {"events": _multiplied(trial["events"], exact)}}
    else:
        counts = by_label(design.plan.information.counts, design.hypotheses)
        changes = {"counts": _multiplied(counts, exact)}
        counted = design.observed.counted
        if counted and counted.comparisons:  # only this record gives the arms and their allocation
            changes["counted"] = counted.keys()
    with collecting():  # the design's cautions were given when it was made
        return _with_grown_drifts(design.replace(**changes), design)


def with_survival_model(design: Design, model: SurvivalModel) -> Design:
    """Return a survival design with a model of another size."""
    return _with_grown_drifts(design.replace(survival=model), design)


def _multiplied(counts: Any, factor: sympy.Expr) -> Any:
    if isinstance(counts, Mapping):
        return {key: _multiplied(value, factor) for key, value in counts.items()}
    return [count * factor for count in counts]


def _with_grown_drifts(resized: Design, before: Design) -> Design:
    """Give each futility rule the drift that its effect has at the new counts."""
    futility = resized.plan.futility
    if futility is None or all(rule.effect_key != DRIFT.key for rule in futility.rules.values()):
        return resized
    growth, has_data = np.ones(before.information.shape), before.information > 0
    np.divide(resized.information, before.information, out=growth, where=has_data)
    uniform = np.ptp(growth[has_data]) <= _SAME_GROWTH * growth[has_data].max()
    tables = {}
    for name, rule in futility.rules.items():
        i = resized.hypotheses.index(name)
        last = resized.plan.information.tested_at[i][-1]
        grown = _grown(rule, growth[i], last)
        if futility.for_all and uniform:
            tables = grown.keys()
            break
        tables[name] = _through(grown, last).keys()
    with collecting():  # the rules' cautions were given when the design was made
        return resized.replace(futility=tables)


def _grown(rule: FutilityRule, growth: Floats, last: int) -> FutilityRule:
    """Return a rule with any drift multiplied by the root of the growth of the counts."""
    if rule.effect_key != DRIFT.key or rule.effect is None:
        return rule

    def grown(drift: sympy.Expr, k: int) -> sympy.Expr:
        return sympy.Rational(f"{float(drift) * math.sqrt(growth[k]):.{_DIGITS}g}")

    if isinstance(rule.effect, tuple):
        drifts = tuple(grown(drift, k) for k, drift in enumerate(rule.effect))
        return dataclasses.replace(rule, effect=drifts)
    return dataclasses.replace(rule, effect=grown(rule.effect, last))


def _through(rule: FutilityRule, last: int) -> FutilityRule:
    """Drop the looks after a hypothesis's last test, which only a rule for all may name."""
    if rule.at is None:
        return rule
    end = last - 1 if rule.kind == "conditional_power" else last
    at = tuple(k for k in rule.at if k <= end)
    threshold = rule.threshold[: len(at)] if isinstance(rule.threshold, tuple) else rule.threshold
    return dataclasses.replace(rule, at=at, threshold=threshold)
