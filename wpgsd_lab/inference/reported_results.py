"""Reading what a user reports of one trial: p-values, estimates, precisions and counts.

`read_reported` is the entry point. It has p_value_input.py validate the design and the p-values,
refuses other values that are impossible, and warns if agreement.py finds that two reported values
disagree. `read_estimates_alone` does the same for a trial reported without p-values. Results by arm
are read in arm_results.py.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from wpgsd_lab.design.design import Design, require_design
from wpgsd_lab.design.effects import Effects
from wpgsd_lab.design.scales import SCALES
from wpgsd_lab.design.schema import as_plain_data
from wpgsd_lab.errors import AssumptionWarning, InputError, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.graph import by_position
from wpgsd_lab.exact.labels import by_hypothesis
from wpgsd_lab.inference.agreement import Facts, disagreements
from wpgsd_lab.inference.arm_results import ARM_KEYS, ByArm, read_by_arm, with_observed_variances
from wpgsd_lab.inference.p_value_input import (
    Observed,
    as_lists,
    as_observed,
    checked_p_values,
    is_recorded,
    read_list,
    validate_trials,
)
from wpgsd_lab.inference.stagewise_results import with_stages_combined
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.warning_log import caution

_EFFECTS = ("estimate", "hazard_ratio")
_PRECISIONS = ("standard_error", "lower", "upper", "level")
_LISTS = (*_EFFECTS, *_PRECISIONS, "events", "z")
_KEYS = ("p", *_LISTS, *ARM_KEYS, "null", "allocation", "stage_p", "stage_z")
_USUAL_LEVEL = 0.95
# For each way to report an effect, the design's scales that it fits, beside None for no scale.
_FITS = {
    "hazard_ratio": ("hazard_ratio", "drift"),
    "responders": ("rate_difference", "risk_ratio"),
    "means": ("difference",),
    "estimate": ("rate_difference", "difference", "standardized_difference", "drift"),
}


class TablePValues(list[float | None]):
    """A hypothesis's p-values from a table, which keep the rest of that table for comparison.

    A table reader returns only what an analysis uses. The other columns cannot be checked for
    agreement until the analysis, because a margin or the observed counts may be given later.
    `beside` holds those columns under the keys that `analyze` takes. It includes "p" if the
    p-values were computed from Z statistics although the table had p-values too. `cautions` holds
    the reader's warning messages, which are issued together with any disagreements. `by_arm` holds
    the table's results by arm, and `computed` is a copy of the p-values if they came from those.
    `stages` holds the table's stage-wise results, if the p-values came from them. `left_out`
    names the columns that were incomplete or contradictory. `was_two_sided` is True if the p-values
    were converted from two-sided ones, which rules out a margin.
    """

    def __init__(
        self,
        values: Iterable[float | None] = (),
        beside: Mapping[str, Sequence[float | None]] | None = None,
    ) -> None:
        super().__init__(values)
        self.beside = dict(beside or {})
        self.cautions: list[str] = []
        self.by_arm: Mapping[str, Any] = {}
        self.computed: list[float | None] | None = None
        self.stages: Mapping[str, Any] = {}
        self.left_out: list[str] = []
        self.was_two_sided = False


class Estimates(NamedTuple):
    """Effect estimates and standard errors (hypothesis, analysis), with NaN where there are none.

    Larger means better, so a hazard ratio h is stored as -log h, and a risk ratio r as log r, and
    so are their null values. `z` is each estimate's own statistic against its null value.
    """

    estimate: Floats
    standard_error: Floats
    z: Floats
    null: Floats  # by hypothesis
    is_hazard_ratio: Bools  # by hypothesis
    by_arm: Mapping[int, ByArm]  # the hypotheses whose estimates come from results by arm

    @property
    def is_risk_ratio(self) -> Bools:
        """Booleans by hypothesis."""
        ratios = [i for i, arms in self.by_arm.items() if arms.is_ratio]
        return np.isin(np.arange(len(self.null)), ratios)

    def limits(self, z: Floats) -> Floats:
        """Return the effects against which the data would give these Z (..., hypothesis, analysis).

        A Z bound thus gives a lower confidence limit, and its negative an upper limit.
        """
        with np.errstate(invalid="ignore"):  # results by arm may have a standard error of 0
            limits = self.estimate - z * self.standard_error
        for i, arms in self.by_arm.items():
            limits[..., i, :] = arms.limits(z[..., i, :])
        return limits


class Reported(NamedTuple):
    """One trial's validated results, with p-values coded as by `validate_trials`.

    `design` is the one to analyse by: it holds any rates or deviations that the results gave.
    `has_effects` is True if any effect was reported, including an effect in a table that served
    only to check the p-values and so is absent from `estimates`.
    """

    design: Design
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

    `null` holds margins that the caller received as a separate argument, which replace the
    design's. If `standardized` is True, those margins are not in the units of the estimates, so an
    estimate with a nonzero margin is not compared with its p-value.
    """
    require_design(design)
    if design.state.reallocated:  # so that a DataFrame is checked hypothesis by hypothesis
        observed = as_lists(design, observed, "the p-values")
    if isinstance(observed, Mapping):
        observed = with_stages_combined(design, {h: _as_read(v) for h, v in observed.items()})
    if not isinstance(observed, Mapping):
        return Reported(design, checked_p_values(design, observed), None)
    names = design.hypotheses
    margins: list[float | None] = []
    for name, value in zip(names, each_hypothesis(design, null, "null"), strict=True):
        margin = _number(value, f"The null value of {name}", 0.0)
        if value is None or (standardized and margin == 0):
            margins.append(None)
        else:
            margins.append(math.nan if standardized else margin)
    tables, lists = {}, {}
    for i, entry in by_hypothesis(observed, names, "the p-values").items():
        table = tables[i] = entry if isinstance(entry, Mapping) else {"p": entry}
        lists[names[i]] = entry
        # A reader's computed p-values are computed again, since the margin may have changed.
        stated = table.get("p")
        is_computed = isinstance(stated, TablePValues) and stated.computed == stated
        if is_computed or (stated is None and not table.keys().isdisjoint(ARM_KEYS)):
            lists[names[i]] = p_values_by_arm(design, i, table, margins[i])
    p = checked_p_values(design, lists)
    return _reconciled(design, tables, as_observed(design, p), margins)._replace(p=p)


def _as_read(entry: Any) -> Any:
    """Return a table's stage-wise results in place of the p-values that its reader made of them.

    They are combined again, because the observed counts may have been given since.
    """
    p = entry.get("p") if isinstance(entry, Mapping) else entry
    return p.stages if isinstance(p, TablePValues) and p.stages and p.computed == p else entry


def read_estimates_alone(design: Design, by_name: Mapping[str, Mapping[str, Any]]) -> Reported:
    """Read every hypothesis's estimates, and compute Wald p-values from the estimates."""
    tables = by_hypothesis(by_name, design.hypotheses, "the estimates")
    lists = [_read_lists(design, i, table) for i, table in tables.items()]
    longest = max((len(values) for by_key in lists for values in by_key.values()), default=0)
    no_p = np.full((len(design.hypotheses), min(longest, len(design.analyses))), math.nan)
    estimates = _reconciled(design, tables, no_p, [None] * len(no_p)).estimates
    assert estimates is not None  # `_read_lists` has refused a hypothesis without an estimate
    p = validate_trials(design, special.ndtr(-estimates.z)[None], noun="estimate")[0]
    return Reported(design, p, estimates, True)


def p_values_by_arm(
    design: Design, i: int, table: Mapping[str, Any], margin: float | None = None
) -> list[float | None]:
    """Return hypothesis i's p-values from the results by arm in `table`, against its null value."""
    arms = _by_arm(design, i, table)
    if arms is None:
        return []
    p = special.ndtr(-arms.z(_null(design, i, arms.scale, table, margin)))
    return [float(value) if given else None for value, given in zip(p, arms.given, strict=True)]


def stated_scale_and_margin(design: Design, i: int) -> tuple[str | None, float | None]:
    """Return the key of hypothesis i's scale in the design, and its margin, or None for either."""
    own = Effects.unstated(design)
    scale, has_margin = own.scales[i], i in design.plan.information.stated.null
    return scale.key if scale else None, float(own.null[i]) if has_margin else None


def require_no_margin(design: Design, i: int, null: float | None = None, none: float = 0) -> None:
    """Raise an error if hypothesis i, whose p-values were two-sided, is tested against a margin.

    `null` replaces the design's null value. `none` is no effect on the scale of the results.
    """
    if null is None:
        scale, null = stated_scale_and_margin(design, i)
        none = SCALES[scale].no_effect if scale else none
    if null is not None and null != none:
        raise InputError(
            f"{design.hypotheses[i]} is tested against a margin, so its two-sided p-values cannot "
            "be converted: they usually test for no effect. Give its one-sided p-values against "
            "the margin."
        )


def _require_fits(design: Design, i: int, reported: str) -> None:
    """Raise an error if results under the key `reported` cannot be on the design's scale."""
    scale, margin = stated_scale_and_margin(design, i)
    if scale is None or scale in _FITS[reported]:
        return
    # Without a margin, any estimate of benefit is tested against 0, such as -log of the ratio.
    if (reported, scale) == ("estimate", "hazard_ratio") and margin in (None, 1):
        return
    wanted = next(key for key, scales in _FITS.items() if scale in scales)
    raise InputError(
        f"The results of {design.hypotheses[i]} give its {reported}, but in the design its effect "
        f"is a {SCALES[scale].words}. Give its {wanted} or its p-values alone, or correct the "
        "design's effects."
    )


def _by_arm(design: Design, i: int, table: Mapping[str, Any]) -> ByArm | None:
    """Return hypothesis i's results by arm: its own, or else those that a table reader kept."""
    if table.keys().isdisjoint(ARM_KEYS) and isinstance(table.get("p"), TablePValues):
        table = table["p"].by_arm
    if table.keys().isdisjoint(ARM_KEYS):
        return None
    arms = read_by_arm(
        design, design.hypotheses[i], table, stated_scale_and_margin(design, i)[0] == "risk_ratio"
    )
    if arms:
        _require_fits(design, i, "responders" if arms.sd is None else "means")
    return arms


def _null(
    design: Design, i: int, scale: str, table: Mapping[str, Any], margin: float | None
) -> float:
    """Return the null value of results on a scale: their own, or else `margin`, or the design's.

    Warn if their own differs from the one that it replaces.
    """
    name, measure = design.hypotheses[i], SCALES[scale]
    where = f"The null value of {name}"
    margin = stated_scale_and_margin(design, i)[1] if margin is None else margin
    null = _number(table.get("null"), where, measure.no_effect if margin is None else margin)
    if margin is not None and abs(null - margin) > 1e-9:
        caution(
            AssumptionWarning(
                f"{where} is {null:g} in its results, but null is {margin:g}. Give one margin."
            )
        )
    if scale == "hazard_ratio":
        _require_ratios(np.array([null]), f"the null of {name}")
    elif not math.isnan(null):
        numbers.require_within(null, f"{where}, a {measure.words},", measure.limits)
    return float(null)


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
    estimate, error, z = np.full((3, *p.shape), math.nan)
    null, is_hazard_ratio = np.zeros(len(p)), np.zeros(len(p), bool)
    messages: list[str] = []
    by_arm, estimated_by_arm = {}, {}
    estimated = has_effects = False
    for i, table in tables.items():
        lists, beside, arms = _read_lists(design, i, table), {}, _by_arm(design, i, table)
        if isinstance(table.get("p"), TablePValues):
            beside = _unused_columns(lists, table["p"])
            messages += table["p"].cautions + table["p"].left_out
            if table["p"].was_two_sided and not (lists or beside or arms):
                require_no_margin(design, i, margins[i])
        if not lists and not beside and not arms:
            continue
        longest = max([len(arms.given) if arms else 0, *map(len, lists.values())])
        if longest > p.shape[1]:
            raise InputError(
                f"The estimates cover {longest} analyses, where there are {p.shape[1]}."
            )
        if arms:
            arms = by_arm[i] = arms.through(p.shape[1])
            for k in np.flatnonzero(arms.given).tolist():
                _require_test(design, i, k)
        by_analysis = _facts_by_analysis(design, i, beside | lists, arms, table, p[i], margins[i])
        has_effects |= bool(arms) or any(not math.isnan(facts.effect) for facts in by_analysis)
        first = by_analysis[0]
        if not lists.keys().isdisjoint(_EFFECTS):
            estimated = True
            estimate[i], error[i] = np.transpose(
                [_estimate(design, i, k, facts) for k, facts in enumerate(by_analysis)]
            )
            null[i], is_hazard_ratio[i] = first.benefit(first.null), first.is_hazard_ratio
            z[i] = (estimate[i] - null[i]) / error[i]
        elif arms and not table.keys().isdisjoint(ARM_KEYS):
            estimated, estimated_by_arm[i] = True, arms
            estimate[i], error[i] = arms.estimate()
            null[i] = math.log(first.null) if arms.is_ratio else first.null
            z[i] = [facts.z_by_arm for facts in by_analysis]
        messages += disagreements(design, i, by_analysis)
    for text in dict.fromkeys(messages):
        caution(AssumptionWarning(text))
    # Adding 0 turns -0 into 0.
    estimates = Estimates(estimate + 0.0, error, z, null + 0.0, is_hazard_ratio, estimated_by_arm)
    if by_arm:
        design = with_observed_variances(design, by_arm)
    return Reported(design, p, estimates if estimated else None, has_effects)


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
    needs_effect = "p" not in table
    if table.get("null") is not None and not isinstance(table.get("p"), TablePValues):
        needs_effect = True
    needs_effect &= table.keys().isdisjoint(ARM_KEYS)
    needs_effect |= not entries.keys().isdisjoint(_PRECISIONS)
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
    arms: ByArm | None,
    table: Mapping[str, Any],
    p: Floats,
    margin: float | None,
) -> list[Facts]:
    """Return the values reported of hypothesis i, as a `Facts` for each analysis."""
    name, is_hazard_ratio = design.hypotheses[i], "hazard_ratio" in lists
    for key in lists.keys() & _EFFECTS:
        _require_fits(design, i, key)
    if arms and is_hazard_ratio:
        raise InputError(f"The results of {name} have a hazard_ratio beside results by arm.")
    stated_scale, stated_margin = stated_scale_and_margin(design, i)
    scale = arms.scale if arms else "hazard_ratio" if is_hazard_ratio else "difference"
    if (stated_scale, stated_margin, margin) == ("hazard_ratio", 1, None) and not is_hazard_ratio:
        margin = 0.0  # a ratio of 1 is no margin
    null = _null(design, i, scale, table, margin)
    if isinstance(table.get("p"), TablePValues) and table["p"].was_two_sided:
        require_no_margin(design, i, null, SCALES[scale].no_effect)
    if arms:
        z_by_arm = np.where(arms.given, arms.z(null), math.nan)
        lists = {**lists, "z_by_arm": z_by_arm, "treated": arms.patients[0]}
        lists["patients"] = arms.patients.sum(axis=0)
    # Beside a rate or a mean, events are responders or the like, and say nothing of the counts.
    counts_events = not arms and stated_scale in (None, *_FITS["hazard_ratio"])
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
        count = design.own_counts[i, k]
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
            events=at("events", k) if design.tested[i, k] and counts_events else math.nan,
            z_by_arm=at("z_by_arm", k),
            patients=at("patients", k),
            treated=at("treated", k),
            null=null,
            ratio=ratio,
            information_per_event=design.information[i, k] / count if count else 1.0,
            is_hazard_ratio=is_hazard_ratio,
        )
        by_analysis.append(facts)
    return by_analysis


def _require_test(design: Design, i: int, k: int) -> None:
    if (not design.tested[i, k] or design.stopped[i, k]) and not is_recorded(design, i, k):
        raise InputError(
            f"There is an estimate for {design.hypotheses[i]} at analysis {k + 1}, where it has no "
            "test. Leave it out."
        )


def _estimate(design: Design, i: int, k: int, facts: Facts) -> tuple[float, float]:
    """Return an estimate on the scale where larger is better, and its standard error.

    A stated standard error is preferred to one from an interval, and that to one from events.
    """
    if math.isnan(facts.effect):
        return math.nan, math.nan
    _require_test(design, i, k)
    error = facts.standard_error
    if math.isnan(error):
        error = next((source.value for source in facts.errors().values()), math.nan)
    if not 0 < error < math.inf:
        raise InputError(
            f"The estimate of {facts.where} has the standard error {error:g}. Give its precision: "
            "a standard error above 0, events, or an interval of some width."
        )
    return facts.benefit(facts.effect), error
