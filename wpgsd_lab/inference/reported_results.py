"""The one reader of what a user reports of a trial: its tests, estimates, precisions and events.

Every entry point that takes one trial's results calls `read_reported`, which refuses what is
impossible and warns of any two facts that disagree.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.schema import as_plain_data
from wpgsd_lab.errors import AssumptionWarning, InputError, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.graph import by_position
from wpgsd_lab.exact.labels import by_hypothesis
from wpgsd_lab.inference.agreement import Facts, disagreements
from wpgsd_lab.inference.p_value_input import (
    Observed,
    as_observed,
    checked_p_values,
    read_list,
    read_trials,
)
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.warning_log import caution

_EFFECTS = ("estimate", "hazard_ratio")
_PRECISIONS = ("standard_error", "lower", "upper", "level")
_LISTS = (*_EFFECTS, *_PRECISIONS, "events", "z")
_KEYS = ("p", *_LISTS, "null", "allocation")
_USUAL_LEVEL = 0.95


class TablePValues(list[float | None]):
    """A hypothesis's p-values from a table, which keep the rest of that table for comparison.

    The readers of tables return only what an analysis uses, and cannot yet compare the rest,
    because a margin or the observed counts may be given later. `beside` holds it by the keys of
    `analyze`, and has "p" if Z statistics were used in place of a column of p-values. `cautions`
    are raised with any disagreements.
    """

    def __init__(
        self,
        values: Iterable[float | None] = (),
        beside: Mapping[str, Sequence[float | None]] | None = None,
    ) -> None:
        super().__init__(values)
        self.beside = dict(beside or {})
        self.cautions: list[str] = []


class Estimates(NamedTuple):
    """Arrays (hypothesis, analysis), NaN where there is none. A hazard ratio h stands as -log h."""

    estimate: Floats
    standard_error: Floats
    null: Floats  # by hypothesis, like the next
    is_hazard_ratio: Bools


class Reported(NamedTuple):
    """One trial's results, with the p-values as `read_trials` gives them.

    `has_effects` tells whether any effect was compared, even if it gives no confidence bounds.
    """

    p: Floats
    estimates: Estimates | None
    has_effects: bool = False


def each_hypothesis(design: Design, value: Any, key: str) -> Sequence[Any]:
    """Return a value for each hypothesis, from one for all, a list or a mapping."""
    names, value = design.hypotheses, as_plain_data(value)
    if not isinstance(value, list | dict):
        return [value] * len(names)
    each = by_position(value, names, key, None)
    if len(each) != len(names):
        raise InputError(f"{key} needs a value for each of {', '.join(names)}, or one for all.")
    return each


def read_reported(
    design: Design, observed: Observed, null: Any = None, standardized: bool = False
) -> Reported:
    """Read a trial's p-values and whatever stands beside them, and warn of what disagrees.

    `null` gives margins, for a caller that was told them separately. If they are `standardized`,
    they say nothing in the units of an estimate, which is then not compared with its p-value.
    """
    p = checked_p_values(design, observed)
    if not isinstance(observed, Mapping):
        return Reported(p, None)
    margins: list[float | None] = []
    for name, value in zip(design.hypotheses, each_hypothesis(design, null, "null"), strict=True):
        margin = _number(value, f"The null value of {name}", 0.0)
        if value is None or (standardized and margin == 0):
            margins.append(None)
        else:
            margins.append(math.nan if standardized else margin)
    tables = {}
    for i, given in by_hypothesis(observed, design.hypotheses, "the observed values").items():
        tables[i] = given if isinstance(given, Mapping) else {"p": given}
    return _reconciled(design, tables, as_observed(design, p), margins)._replace(p=p)


def read_estimates_alone(design: Design, by_name: Mapping[str, Mapping[str, Any]]) -> Reported:
    """Read an estimate of each hypothesis, and take the p-values from the estimates."""
    tables = by_hypothesis(by_name, design.hypotheses, "the estimates")
    lists = [_lists(design, i, table) for i, table in tables.items()]
    longest = max((len(values) for own in lists for values in own.values()), default=0)
    no_p = np.full((len(design.hypotheses), min(longest, len(design.analyses))), math.nan)
    estimates = _reconciled(design, tables, no_p, [None] * len(no_p)).estimates
    assert estimates is not None  # `_lists` has refused a hypothesis without an estimate
    z = (estimates.estimate - estimates.null[:, None]) / estimates.standard_error
    try:
        return Reported(read_trials(design, special.ndtr(-z)[None])[0], estimates, True)
    except InputError as error:
        raise InputError(str(error).replace("p-value", "estimate")) from None


def _reconciled(
    design: Design,
    tables: Mapping[int, Mapping[str, Any]],
    p: Floats,
    margins: Sequence[float | None],
) -> Reported:
    """Compare each hypothesis's facts, and gather any estimates that were given."""
    estimate, error = np.full((2, *p.shape), math.nan)
    null, is_hazard_ratio = np.zeros(len(p)), np.zeros(len(p), bool)
    found: list[str] = []
    estimated = has_effects = False
    for i, table in tables.items():
        given, beside = _lists(design, i, table), {}
        if isinstance(table.get("p"), TablePValues):
            beside = _still_beside(given, table["p"])
            found += table["p"].cautions
        if not given and not beside:
            continue
        longest = max(map(len, given.values()), default=0)
        if longest > p.shape[1]:
            raise InputError(
                f"The estimates cover {longest} analyses, where there are {p.shape[1]}."
            )
        held = _facts(design, i, beside | given, table, p[i], margins[i], found)
        has_effects |= any(not math.isnan(facts.effect) for facts in held)
        if not given.keys().isdisjoint(_EFFECTS):
            estimated = True
            estimate[i], error[i] = np.transpose(
                [_estimate(design, i, k, facts) for k, facts in enumerate(held)]
            )
            null[i], is_hazard_ratio[i] = held[0].benefit(held[0].null), held[0].is_hazard_ratio
        found += disagreements(design, i, held)
    for text in dict.fromkeys(found):
        caution(AssumptionWarning(text))
    # Adding 0 turns -0 into 0.
    estimates = Estimates(estimate + 0.0, error, null + 0.0, is_hazard_ratio)
    return Reported(p, estimates if estimated else None, has_effects)


def _still_beside(given: Mapping[str, Floats], p: TablePValues) -> dict[str, Floats]:
    """Return a table's other facts, without those of an effect that the user has since replaced."""
    beside = {key: np.array(values, float) for key, values in p.beside.items()}
    for key in given.keys() & _EFFECTS:
        if not np.array_equal(given[key], beside.get(key, []), equal_nan=True):
            return {k: values for k, values in beside.items() if k not in _EFFECTS + _PRECISIONS}
    if "lower" in given:
        beside.pop("level", None)
    return beside


def _lists(design: Design, i: int, table: Mapping[str, Any]) -> dict[str, Floats]:
    """Return what is given of a hypothesis by analysis, apart from its p-values."""
    name = design.hypotheses[i]
    for key in table:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS, f"the observed values of {name}")
    given = {key: table[key] for key in _LISTS if table.get(key) is not None}
    effects = given.keys() & _EFFECTS
    needs_effect = "p" not in table or not given.keys().isdisjoint(_PRECISIONS)
    if table.get("null") is not None and not isinstance(table.get("p"), TablePValues):
        needs_effect = True
    if len(effects) > 1 or (needs_effect and not effects):
        raise InputError(f"Give one of estimate and hazard_ratio for {name}.")
    ways = {"standard_error", "lower", *(["events"] if "hazard_ratio" in given else [])}
    if effects and (ways.isdisjoint(given) or ("lower" in given) != ("upper" in given)):
        raise InputError(
            f"Give the precision of {name}: its standard_error, the lower and upper ends of its "
            "usual confidence interval, or for a hazard ratio its events."
        )
    if np.ndim(given.get("level", [])) == 0:  # one level for all analyses
        level = given.pop("level")
        if "lower" in given:
            given["level"] = [level] * len(read_list(design, given["lower"], "lower", name))
    lists = {key: read_list(design, values, key, name) for key, values in given.items()}
    _require_possible(lists, name)
    return lists


def _require_possible(lists: Mapping[str, Floats], name: str) -> None:
    none = np.array([])
    effects = np.concatenate([lists.get(key, none) for key in (*_EFFECTS, "lower", "upper")])
    if "hazard_ratio" in lists:
        _require_ratios(effects, name)
    elif np.isinf(effects).any():
        raise InputError(f"An estimate of {name} is infinite. Give a finite one, or None.")
    events, level = lists.get("events", none), lists.get("level", none)
    if ((events <= 0) | np.isinf(events)).any():
        raise InputError(f"The events of {name} must be above 0 and finite.")
    if ((level <= 0.5) | (level >= 1)).any():
        raise InputError(f"The level of {name}'s interval must be two-sided, like 0.95.")
    middle = lists.get("hazard_ratio", lists.get("estimate", none))
    intervals = zip(lists.get("lower", none), middle, lists.get("upper", none), strict=False)
    if any(lower > value or value > upper for lower, value, upper in intervals):
        raise InputError(f"An estimate of {name} lies outside its interval. Check lower and upper.")


def _require_ratios(values: Floats, name: str) -> None:
    if ((values <= 0) | np.isinf(values)).any():
        raise InputError(
            f"A hazard ratio of {name} is not above 0 and finite. Give the ratio itself."
        )


def _number(value: Any, where: str, default: float) -> float:
    return default if value is None else numbers.read_float(value, where)


def _facts(
    design: Design,
    i: int,
    lists: Mapping[str, Floats],
    table: Mapping[str, Any],
    p: Floats,
    margin: float | None,
    found: list[str],
) -> list[Facts]:
    """Return a hypothesis's facts by analysis. If it has two margins, add a warning to `found`."""
    name, is_hazard_ratio = design.hypotheses[i], "hazard_ratio" in lists
    where = f"The null value of {name}"
    told = float(is_hazard_ratio) if margin is None else margin
    null = _number(table.get("null"), where, told)
    if margin is not None and abs(null - told) > 1e-9:
        found.append(f"{where} is {null:g} in its results, but null is {told:g}. Give one margin.")
    if is_hazard_ratio:
        _require_ratios(np.array([null]), f"the null of {name}")
    planned = design.state.ratios[i]
    stated = table.get("allocation")
    ratio = _number(planned if stated is None else stated, f"The allocation of {name}", 1.0)
    if ratio <= 0:
        raise InputError(f"The allocation of {name} must be above 0.")

    def at(key: str, k: int, default: float = math.nan) -> float:
        if key not in lists or k >= len(lists[key]) or math.isnan(lists[key][k]):
            return default
        return float(lists[key][k])

    held = []
    for k, value in enumerate(p.tolist()):
        facts = Facts(
            where=f"{name} at analysis {k + 1}",
            p=value,
            other_p=at("p", k),
            z=at("z", k),
            effect=at("hazard_ratio" if is_hazard_ratio else "estimate", k),
            standard_error=at("standard_error", k),
            lower=at("lower", k),
            upper=at("upper", k),
            level=at("level", k, _USUAL_LEVEL),
            events=at("events", k) if design.tested[i, k] else math.nan,
            null=null,
            ratio=ratio,
            is_hazard_ratio=is_hazard_ratio,
        )
        held.append(facts)
    return held


def _estimate(design: Design, i: int, k: int, facts: Facts) -> tuple[float, float]:
    """Return an estimate on the scale where larger is better, and its surest standard error."""
    if math.isnan(facts.effect):
        return math.nan, math.nan
    if not design.tested[i, k] or design.stopped[i, k]:
        raise InputError(
            f"There is an estimate for {facts.where}, where it has no test. Leave it out."
        )
    error = facts.standard_error
    if math.isnan(error):
        error = next((source.value for source in facts.errors().values()), math.nan)
    if not 0 < error < math.inf:
        raise InputError(
            f"The estimate of {facts.where} has the standard error {error:g}. Give its precision: "
            "a standard error above 0, events, or an interval of some width."
        )
    return facts.benefit(facts.effect), error
