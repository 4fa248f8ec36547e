"""One hypothesis's estimates or hazard ratios, and their precision, from the cells of a table.

`read_estimates` chooses one measure of precision for the confidence bounds, and refuses cells that
contradict each other. `read_facts` keeps every readable number, so that `analyze` can check the
numbers against each other. All comparisons allow for the rounding of the printed digits.
"""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple, TypeAlias

from scipy import special

from wpgsd_lab.errors import InputError
from wpgsd_lab.files.tables.footnotes import numerals
from wpgsd_lab.files.tables.headings import ERRORS, PRECISIONS, RATIOS
from wpgsd_lab.files.tables.layouts import Entries, Entry
from wpgsd_lab.files.tables.sheets import SheetCell

Columns: TypeAlias = dict[str, list[float | None]]
_Values: TypeAlias = dict[str, float]
_USUAL_LEVEL = 0.95
# The kinds of cell that hold several numbers, with the meaning of each number in order.
_SEVERAL = {
    "interval": ("lower", "upper"),
    "hazard ratio and interval": ("hazard ratio", "lower", "upper"),
}
_EFFECTS = ("estimate", *RATIOS)
_BETWEEN_NUMBERS = re.compile(r"([\s,;:()\[\]\u2013\u2014-]|to)*")
# A profile-likelihood interval is slightly asymmetric on the log scale, and slightly wider than
# Wald's. These fractions of the half-width are large enough to accept such an interval, and small
# enough to refuse one of another scale or quantity.
_LOPSIDED = 0.25
_WIDER = 0.1
_LARGEST_LOG = 700  # exp overflows beyond


class _Number(NamedTuple):
    """A number read from a cell, with the largest error that its rounding can have caused."""

    value: float
    rounding: float  # half a unit of its last digit
    entry: Entry

    @property
    def cell(self) -> SheetCell:
        return self.entry.cell


def _split(entry: Entry) -> list[Entry]:
    """Split a cell like "0.70 (0.55, 0.89)" into an entry for each number. Keep any other cell."""
    kinds, cell = _SEVERAL.get(entry.meaning.kind), entry.cell
    if kinds is None:
        return [entry]
    if cell.is_empty:
        return []
    text = numerals(cell.text)
    # A comma can be a decimal comma only if the cell has no decimal point.
    number = r"[0-9]*\.?[0-9]+" if "." in text else r"[0-9]+(?:,[0-9]+)?"
    parts = re.findall(number, text)
    if len(parts) == 2:  # a heading like "HR 95% CI" may be over the interval alone
        kinds = _SEVERAL["interval"]
    rest = re.sub(number, " ", text)
    signed = re.match(r"[\s(\[]*-", text)
    if len(parts) != len(kinds) or signed or not _BETWEEN_NUMBERS.fullmatch(rest):
        example = "0.55 to 0.89" if len(kinds) == 2 else "0.70 (0.55, 0.89)"
        raise cell.error(f"{cell.text!r} is not like {example}. Give each number its own column.")
    return [
        Entry(cell._replace(text=part), entry.meaning._replace(kind=kind), entry.heading)
        for part, kind in zip(parts, kinds, strict=True)
    ]


def _number(entries: Entries, *kinds: str, positive: bool = True) -> _Number | None:
    """Return the number in the entry of one of these kinds, or None if no such cell is filled."""
    entry = Entries(e for e in entries if not e.cell.is_empty).one(*kinds)
    value = entry.cell.number(may_be_thousands="events" in kinds) if entry else None
    if entry is None or value is None:
        return None
    if not math.isfinite(value) or (positive and value <= 0):
        rule = "above 0" if positive else "finite"
        raise entry.cell.error(f"the {entry.meaning.kind} is {value:g}. It must be {rule}.")
    # Every number is taken to be precise to at least one decimal place, even if written as "1".
    last_digit = Decimal(entry.cell.digits).as_tuple().exponent
    return _Number(value, 10.0 ** min(int(last_digit), -1) / 2, entry)


def _level(entries: Entries, lower: _Number, upper: _Number) -> float:
    """Return an interval's two-sided level, from its headings or a column, or else 95%."""
    below, above = lower.entry.meaning.level, upper.entry.meaning.level
    if below and above and below < above and math.isclose(below + above, 1):  # 2.5% and 97.5%
        below = above = round(above - below, 12)
    stated, cell = {below, above}, lower.cell
    if (entry := entries.one("level")) is not None:
        cell = entry.cell._replace(text=numerals(entry.cell.text).removesuffix("%"))
        if (value := cell.number()) is None:
            raise cell.error("the interval's level is missing. Give it, like 0.95.")
        stated.add(round(value / 100, 12) if value > 1 else value)
    levels = sorted(level for level in stated if level is not None) or [_USUAL_LEVEL]
    if len(levels) > 1 or not 0.5 < levels[0] < 1:
        raise cell.error(
            f"the interval's level is given as {' and '.join(f'{100 * v:g}%' for v in levels)}. "
            "State one two-sided level, like 95%."
        )
    return levels[0]


def _log_rounding(*numbers: _Number) -> float:
    """Return the sum of the errors that rounding can cause in the logs of these numbers."""
    return sum(number.rounding / number.value for number in numbers)


def _interval(entries: Entries, ratio: _Number) -> _Values | None:
    """Return a hazard ratio's confidence limits and their level, or None if a limit is missing.

    Raise InputError unless the interval is roughly symmetric about the ratio on the log scale, and
    agrees with any standard error beside it.
    """
    lower, upper = _number(entries, "lower"), _number(entries, "upper")
    if lower is None or upper is None:
        return None
    below, above = math.log(ratio.value / lower.value), math.log(upper.value / ratio.value)
    half_width, rounding = (below + above) / 2, _log_rounding(lower, ratio, upper)
    lopsided = abs(above - below) / 2 > _LOPSIDED * half_width + rounding
    if min(below, above) < 0 or half_width == 0 or lopsided:
        raise lower.cell.error(
            f"{lower.value:g} to {upper.value:g} is not the usual confidence interval of the "
            f"hazard ratio {ratio.value:g}. Correct it, or rename columns that hold something else."
        )
    level = _level(entries, lower, upper)
    if error := _number(entries, "standard error"):
        z = special.ndtri((1 + level) / 2)
        slack = rounding + z * error.rounding
        of_log = abs(z * error.value - half_width) <= slack + _WIDER * half_width
        of_ratio = abs(z * error.value / ratio.value - half_width) <= slack  # as Stata prints it
        if not (of_log or of_ratio):
            raise error.cell.error(
                f"the standard error {error.value:g} does not fit the {100 * level:g}% interval "
                f"{lower.value:g} to {upper.value:g}. State the interval's level in its headings, "
                "or keep only one of the two."
            )
    return {"lower": lower.value, "upper": upper.value, "level": level}


def _error_of_log(entries: Entries, _: _Number) -> _Values | None:
    """Return the standard error if it is known to be that of the log hazard ratio, or else None."""
    error = _number(entries, "standard error of the log")
    if error is None and _number(entries, "estimate", "log hazard ratio", positive=False):
        error = _number(entries, "standard error")  # it stands beside a Cox coefficient
    return {"standard_error": error.value} if error else None


def _plain_error(entries: Entries, _: _Number) -> _Values | None:
    """Return a standard error whose heading does not state its scale, or None if there is none."""
    error = _number(entries, "standard error")
    return {"standard_error": error.value} if error else None


def _events(entries: Entries, _: _Number) -> _Values | None:
    """Return the number of events, which must be whole, or None if there is none."""
    events = _number(entries, "events")
    if events and not events.value.is_integer():
        raise events.cell.error(f"{events.value:g} is not a number of events. Give a whole number.")
    return {"events": events.value} if events else None


# The ways to read a hazard ratio's precision, from the most reliable to the roughest.
_PRECISIONS: tuple[Callable[[Entries, _Number], _Values | None], ...] = (
    _error_of_log,
    _interval,
    _plain_error,
    _events,
)


def _hazard_ratio(entries: Entries) -> _Number | None:
    """Return the hazard ratio, given directly or as its log, or None if there is neither.

    Raise InputError if a log hazard ratio or an estimate beside the ratio contradicts it.
    """
    ratio = _number(entries, "hazard ratio")
    log = _number(entries, "log hazard ratio", positive=False)
    if ratio is None and log is not None:
        if abs(log.value) > _LARGEST_LOG:
            raise log.cell.error(f"{log.value:g} is not the log of a hazard ratio. Correct it.")
        ratio = _Number(math.exp(log.value), log.rounding * math.exp(log.value), log.entry)
    if ratio is None:
        return None
    for other in filter(None, (log, _number(entries, "estimate", positive=False))):
        # An estimate may be signed so that larger is better.
        signs = (1,) if other is log else (1, -1)
        gap = min(abs(sign * other.value - math.log(ratio.value)) for sign in signs)
        if gap > other.rounding + _log_rounding(ratio) + 1e-9:
            raise other.cell.error(
                f"{other.value:g} is not the log of the hazard ratio in {ratio.cell.place}. Keep "
                "one effect for each hypothesis."
            )
    return ratio


def _is_turned(entries: Entries) -> bool:
    """Return True if a heading of the hazard ratio or its interval says "control vs treatment"."""
    kinds = (*RATIOS, *PRECISIONS)
    return any(
        e.meaning.turned and e.meaning.kind in kinds and not e.cell.is_empty for e in entries
    )


def _of_treatment(entries: Entries, values: _Values) -> _Values:
    """Return a hazard ratio and its limits for treatment against control, inverted if need be."""
    if "hazard_ratio" not in values or not _is_turned(entries):
        return values
    sources = {"hazard_ratio": "hazard_ratio", "lower": "upper", "upper": "lower"}
    return values | {key: 1 / values[source] for key, source in sources.items() if key in values}


def shows_benefit(entries: Entries, p: SheetCell, is_survival: bool) -> bool:
    """Return True if the effect beside the two-sided p-value `p` favours the treatment.

    Raise InputError if there is no effect, or if it does not show its direction. The
    estimate of a hypothesis that `is_survival` does not, as it may be a Cox coefficient.
    """
    entries = _with_intervals_split(entries)
    ratio = _hazard_ratio(entries)
    effect = ratio or _number(entries, "estimate", positive=False)
    if effect is None:
        raise p.error(
            "a two-sided p-value needs the direction of its effect. Give the hazard ratio or the "
            "estimate beside it, or give one-sided p-values."
        )
    heading = effect.entry.heading.text.lower()
    if not ratio:
        if is_survival or re.search("coef|beta|parameter|cox|regression", heading):
            raise effect.cell.error(
                "this may be a model's coefficient, which does not say which sign is benefit. "
                "Give the hazard ratio, or head a difference 'estimate' if larger is better."
            )
        _require_difference(entries, effect)
    if effect.value == (1 if ratio else 0):
        raise effect.cell.error(
            f"{effect.cell.text} shows no direction for the two-sided p-value. Give more digits, "
            "or give one-sided p-values."
        )
    return (effect.value < 1) != _is_turned(entries) if ratio else effect.value > 0


def _hazard_ratios(
    per_analysis: Sequence[Entries], ratios: dict[int, _Number]
) -> dict[int, _Values]:
    """Return the hazard ratios by analysis, with the best measure of precision that all have."""
    for precision in _PRECISIONS:
        measures = {k: precision(per_analysis[k], ratio) for k, ratio in ratios.items()}
        if all(measures.values()):
            read = {k: {"hazard_ratio": ratios[k].value, **(measures[k] or {})} for k in ratios}
            return {k: _of_treatment(per_analysis[k], values) for k, values in read.items()}
    lacking = [k for k in ratios if not any(way(per_analysis[k], ratios[k]) for way in _PRECISIONS)]
    raise ratios[min(lacking or ratios)].cell.error(
        "a hazard ratio needs the same one of these at each analysis: 'lower' and 'upper', "
        "'se of log HR', or 'events' (of both arms together)."
    )


def _estimate(entries: Entries, estimate: _Number) -> _Values:
    """Return an estimate with its standard error. Refuse it if its interval shows it is a ratio."""
    error = _number(entries, *ERRORS)
    if error is None or error.entry.meaning.kind != "standard error":
        raise estimate.cell.error(
            "an estimate needs its standard error, headed 'se'. If this is a hazard ratio, head "
            "it 'hazard ratio'."
        )
    _require_difference(entries, estimate)
    return {"estimate": estimate.value, "standard_error": error.value}


def _require_difference(entries: Entries, estimate: _Number) -> None:
    """Raise InputError if an estimate's interval shows that it is a ratio."""
    lower, upper = (_number(entries, kind, positive=False) for kind in ("lower", "upper"))
    if lower and upper and min(lower.value, upper.value, estimate.value) > 0:
        # A difference lies at the arithmetic mean of its limits, and a ratio at their geometric
        # mean. R's broom heads a ratio "estimate" too, and gives the standard error of its log.
        off_middle = abs((lower.value + upper.value) / 2 - estimate.value)
        off_log_middle = abs(math.sqrt(lower.value * upper.value) - estimate.value)
        rounding = estimate.rounding + max(lower.rounding, upper.rounding)
        if off_middle > rounding + 1e-9 and off_log_middle <= max(rounding, off_middle / 10):
            raise estimate.cell.error(
                "by its interval, this estimate is a ratio. Head it 'hazard ratio' if it is one, "
                "and otherwise give its log."
            )


def _has(entries: Entries, kinds: Sequence[str]) -> bool:
    """Return True if a cell of any of these kinds is filled."""
    return any(entry.meaning.kind in kinds and not entry.cell.is_empty for entry in entries)


def lacks_effect(entries: Entries) -> bool:
    """Return True if the cells hold a standard error or an interval, but no estimate or ratio."""
    return _has(entries, PRECISIONS) and not _has(entries, _EFFECTS)


def _with_intervals_split(entries: Entries) -> Entries:
    """Return the cells, with any that hold a hazard ratio's interval split into its numbers."""
    if not _has(entries, RATIOS):
        return entries
    return Entries(part for entry in entries for part in _split(entry))


def _number_if_readable(entries: Entries, kind: str, positive: bool = True) -> _Number | None:
    """Return a number as `_number` does, but None in place of an error.

    This is for numbers that are only cross-checked, and so are no reason to refuse a table.
    """
    try:
        return _number(entries, kind, positive=positive)
    except InputError:
        return None


def _effect_facts(entries: Entries) -> _Values:
    """Return the effect at one analysis, with both its standard error and its interval if given."""
    ratio = _hazard_ratio(entries)
    lower, upper = (
        _number_if_readable(entries, end, positive=bool(ratio)) for end in ("lower", "upper")
    )
    facts: _Values = {}
    if ratio:
        facts["hazard_ratio"] = ratio.value
        facts |= _error_of_log(entries, ratio) or {}
        # Beside an interval, a plain standard error may be that of the ratio itself, as in Stata.
        if "standard_error" not in facts and not (lower and upper):
            facts |= _plain_error(entries, ratio) or {}
    elif estimate := _number(entries, "estimate", positive=False):
        facts |= _estimate(entries, estimate)
    if facts and lower and upper:
        with contextlib.suppress(InputError):
            level = _level(entries, lower, upper)
            facts |= {"lower": lower.value, "upper": upper.value, "level": level}
    return _of_treatment(entries, facts)


def read_facts(by_analysis: Sequence[Entries]) -> tuple[Columns, list[str]]:
    """Return every readable statistic in one hypothesis's cells, as lists by analysis.

    `analyze` checks these against each other. If some analyses have estimates and others hazard
    ratios, only the p-values, Z statistics and events are kept. The second value says why an
    effect was left out.
    """
    per_analysis, faults = [], []
    for entries in by_analysis:
        statistics = {
            kind: _number_if_readable(entries, kind, kind == "events")
            for kind in ("p", "z", "events")
        }
        facts = {kind: number.value for kind, number in statistics.items() if number}
        try:
            facts |= _effect_facts(_with_intervals_split(entries))
        except InputError as error:
            faults.append(str(error))
        per_analysis.append(facts)
    keys = {key for facts in per_analysis for key in facts}
    if {"estimate", "hazard_ratio"} <= keys:
        keys &= {"p", "z", "events"}
        faults.append("One hypothesis has both estimates and hazard ratios.")
    return {key: [facts.get(key) for facts in per_analysis] for key in sorted(keys)}, faults


def read_estimates(by_analysis: Sequence[Entries], has_arms: bool = False) -> Columns:
    """Return one hypothesis's effects and their precision, as lists by analysis for `analyze`.

    The dict is empty if the cells hold no estimate and no hazard ratio. If the hypothesis
    `has_arms`, which give an estimate themselves, one without a standard error is passed over.
    """
    per_analysis = [_with_intervals_split(entries) for entries in by_analysis]
    ratios = {k: ratio for k, ratio in enumerate(map(_hazard_ratio, per_analysis)) if ratio}
    estimates = {
        k: estimate
        for k, entries in enumerate(per_analysis)
        if k not in ratios
        and (_has(entries, ERRORS) or not has_arms)
        and (estimate := _number(entries, "estimate", positive=False))
    }
    if ratios and estimates:
        raise estimates[min(estimates)].cell.error(
            "this hypothesis has an estimate here, and a hazard ratio at another analysis. Give "
            "the same one at each."
        )
    if ratios:
        values = _hazard_ratios(per_analysis, ratios)
    else:
        values = {k: _estimate(per_analysis[k], estimate) for k, estimate in estimates.items()}
    keys = next(iter(values.values()), {})
    return {key: [values.get(k, {}).get(key) for k in range(len(per_analysis))] for key in keys}
