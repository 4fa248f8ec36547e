"""Reading what a user reports of one trial: p-values, estimates, precisions and events.

`read_reported` is the entry point. It has p_value_input.py validate the design and the p-values,
refuses other values that are impossible, and warns if agreement.py finds that two reported values
disagree. `read_estimates_alone` does the same for a trial reported without p-values.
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
    validate_trials,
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

    A table reader returns only what an analysis uses. The other columns cannot be checked for
    agreement until the analysis, because a margin or the observed counts may be given later.
    `beside` holds those columns under the keys that `analyze` takes. It includes "p" if the
    p-values were computed from Z statistics although the table had p-values too. `cautions` holds
    the reader's warning messages, which are issued together with any disagreements.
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
    """Effect estimates and standard errors (hypothesis, analysis), with NaN where there are none.

    Larger means better, so a hazard ratio h is stored as -log h, and so is its null value.
    """

    estimate: Floats
    standard_error: Floats
    null: Floats  # by hypothesis
    is_hazard_ratio: Bools  # by hypothesis


class Reported(NamedTuple):
    """One trial's validated results, with p-values coded as by `validate_trials`.

    `has_effects` is True if any effect was reported, including an effect in a table that served
    only to check the p-values and so is absent from `estimates`.
    """

    p: Floats
    estimates: Estimates | None
    has_effects: bool = False


def each_hypothesis(design: Design, value: Any, key: str) -> Sequence[Any]:
    """Expand a single value, a list or a mapping into a list with a value for each hypothesis."""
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
    """Validate a design and one trial's results, and warn of reported values that disagree.

    `null` holds non-inferiority margins that the caller received as a separate argument. If
    `standardized` is True, those margins are not in the units of the estimates, so an estimate with
    a nonzero margin is not compared with its p-value.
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
    for i, entry in by_hypothesis(observed, design.hypotheses, "the observed values").items():
        tables[i] = entry if isinstance(entry, Mapping) else {"p": entry}
    return _reconciled(design, tables, as_observed(design, p), margins)._replace(p=p)


def read_estimates_alone(design: Design, by_name: Mapping[str, Mapping[str, Any]]) -> Reported:
    """Read every hypothesis's estimates, and compute Wald p-values from the estimates."""
    tables = by_hypothesis(by_name, design.hypotheses, "the estimates")
    lists = [_read_lists(design, i, table) for i, table in tables.items()]
    longest = max((len(values) for by_key in lists for values in by_key.values()), default=0)
    no_p = np.full((len(design.hypotheses), min(longest, len(design.analyses))), math.nan)
    estimates = _reconciled(design, tables, no_p, [None] * len(no_p)).estimates
    assert estimates is not None  # `_read_lists` has refused a hypothesis without an estimate
    z = (estimates.estimate - estimates.null[:, None]) / estimates.standard_error
    p = validate_trials(design, special.ndtr(-z)[None], noun="estimate")[0]
    return Reported(p, estimates, True)


def _reconciled(
    design: Design,
    tables: Mapping[int, Mapping[str, Any]],
    p: Floats,
    margins: Sequence[float | None],
) -> Reported:
    """Read the values reported beside the p-values, warn of conflicts, and collect estimates.

    `tables` maps the position of a hypothesis to its reported values, and `margins` holds each
    hypothesis's separately stated null value, or None.
    """
    estimate, error = np.full((2, *p.shape), math.nan)
    null, is_hazard_ratio = np.zeros(len(p)), np.zeros(len(p), bool)
    messages: list[str] = []
    estimated = has_effects = False
    for i, table in tables.items():
        lists, beside = _read_lists(design, i, table), {}
        if isinstance(table.get("p"), TablePValues):
            beside = _unused_columns(lists, table["p"])
            messages += table["p"].cautions
        if not lists and not beside:
            continue
        longest = max(map(len, lists.values()), default=0)
        if longest > p.shape[1]:
            raise InputError(
                f"The estimates cover {longest} analyses, where there are {p.shape[1]}."
            )
        by_analysis = _facts_by_analysis(
            design, i, beside | lists, table, p[i], margins[i], messages
        )
        has_effects |= any(not math.isnan(facts.effect) for facts in by_analysis)
        if not lists.keys().isdisjoint(_EFFECTS):
            estimated = True
            estimate[i], error[i] = np.transpose(
                [_estimate(design, i, k, facts) for k, facts in enumerate(by_analysis)]
            )
            null[i], is_hazard_ratio[i] = (
                by_analysis[0].benefit(by_analysis[0].null),
                by_analysis[0].is_hazard_ratio,
            )
        messages += disagreements(design, i, by_analysis)
    for text in dict.fromkeys(messages):
        caution(AssumptionWarning(text))
    # Adding 0 turns -0 into 0.
    estimates = Estimates(estimate + 0.0, error, null + 0.0, is_hazard_ratio)
    return Reported(p, estimates if estimated else None, has_effects)


def _unused_columns(lists: Mapping[str, Floats], p: TablePValues) -> dict[str, Floats]:
    """Return the columns that a table reader kept for checking and that still apply.

    If the user has replaced the table's effect since reading it, the table's effect and precision
    are dropped. If the user gives an interval, the table's confidence level is dropped.
    """
    beside = {key: np.array(values, float) for key, values in p.beside.items()}
    for key in lists.keys() & _EFFECTS:
        if not np.array_equal(lists[key], beside.get(key, []), equal_nan=True):
            return {k: values for k, values in beside.items() if k not in _EFFECTS + _PRECISIONS}
    if "lower" in lists:
        beside.pop("level", None)
    return beside


def _read_lists(design: Design, i: int, table: Mapping[str, Any]) -> dict[str, Floats]:
    """Validate hypothesis i's reported values, except p-values, and return arrays by analysis."""
    name = design.hypotheses[i]
    for key in table:
        if key not in _KEYS:
            raise unknown("key", key, _KEYS, f"the observed values of {name}")
    entries = {key: table[key] for key in _LISTS if table.get(key) is not None}
    effects = entries.keys() & _EFFECTS
    needs_effect = "p" not in table or not entries.keys().isdisjoint(_PRECISIONS)
    if table.get("null") is not None and not isinstance(table.get("p"), TablePValues):
        needs_effect = True
    if len(effects) > 1 or (needs_effect and not effects):
        raise InputError(f"Give one of estimate and hazard_ratio for {name}.")
    precision_keys = {"standard_error", "lower", *(["events"] if "hazard_ratio" in entries else [])}
    if effects and (
        precision_keys.isdisjoint(entries) or ("lower" in entries) != ("upper" in entries)
    ):
        raise InputError(
            f"Give the precision of {name}: its standard_error, the lower and upper ends of its "
            "usual confidence interval, or for a hazard ratio its events."
        )
    if np.ndim(entries.get("level", [])) == 0:  # one level for all analyses
        level = entries.pop("level")
        if "lower" in entries:
            entries["level"] = [level] * len(read_list(design, entries["lower"], "lower", name))
    lists = {key: read_list(design, values, key, name) for key, values in entries.items()}
    _require_possible(lists, name)
    return lists


def _require_possible(lists: Mapping[str, Floats], name: str) -> None:
    """Raise an error if an effect, interval, confidence level or event count is impossible."""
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


def _facts_by_analysis(
    design: Design,
    i: int,
    lists: Mapping[str, Floats],
    table: Mapping[str, Any],
    p: Floats,
    margin: float | None,
    messages: list[str],
) -> list[Facts]:
    """Return the values reported of hypothesis i, as a `Facts` for each analysis.

    If the null value in `table` differs from `margin`, a warning is appended to `messages`.
    """
    name, is_hazard_ratio = design.hypotheses[i], "hazard_ratio" in lists
    where = f"The null value of {name}"
    default_null = float(is_hazard_ratio) if margin is None else margin
    null = _number(table.get("null"), where, default_null)
    if margin is not None and abs(null - default_null) > 1e-9:
        messages.append(
            f"{where} is {null:g} in its results, but null is {default_null:g}. Give one margin."
        )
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

    by_analysis = []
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
        by_analysis.append(facts)
    return by_analysis


def _estimate(design: Design, i: int, k: int, facts: Facts) -> tuple[float, float]:
    """Return an estimate on the scale where larger is better, and its standard error.

    A stated standard error is preferred to one from an interval, and that to one from events.
    """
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
