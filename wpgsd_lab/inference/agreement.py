"""Checks that the values reported of a hypothesis agree with each other and with the design.

Each reported value is widened to a `Range`, which allows for rounding and for the ordinary
differences between test statistics. Two values disagree if their ranges lie apart. The allowances
are calibrated on simulated logrank tests and Cox models; see docs/results.md.

Each function named `..._against_...` makes one comparison and yields warning messages.
`disagreements`, at the end, runs all of the comparisons.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from scipy import special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.scales import standard_error

# Gaps on the Z scale. A gap up to the first is ignored, and a gap above the second is reported.
# Between them, a gap is reported only if reading the p-value as two-sided would close it.
_SMALL_GAP, _LARGE_GAP = 0.08, 0.3
_CLEAR_DIRECTION = 1.0  # the Z beyond which an estimate without a precision must share its sign
# The logrank Z exceeds Wald's, and the true standard error exceeds Schoenfeld's, by fractions
# that grow with the square of the log hazard ratio.
_LOGRANK_EXCESS, _SCHOENFELD_SHORTFALL = 0.06, 0.08
# The relative allowance for sampling variation about Schoenfeld's standard error.
_SCHOENFELD_NOISE = 0.01
# The excess of the logrank Z as a multiple of Z squared (at 50 events), and its upper limit.
_Z_EXCESS, _MOST_Z_EXCESS = 0.0036, 0.05
# Two standard errors disagree if their ratio exceeds this.
_ERRORS_APART = 1.1
_ERROR_APART_FROM_TYPED_COUNTS = 1.2  # an allocation of 3:1 that is not stated gives 1.15
# How far an estimate may lie from the middle of its interval, as a fraction of the half-width.
# Profile-likelihood intervals are less asymmetric than this.
_LOPSIDED = 0.25
# The relative difference allowed between reported events and the design's count.
_COUNTS_APART = 0.02
_LARGEST_RELATIVE_COUNT = 10  # counts that end at or below this are fractions or shares
_CHANCE_IMBALANCE = 3.3  # standard deviations of an arm's size; 1 in 1,000 by simple randomization
_P_FLOOR = 0.0001  # journals print every smaller p-value as "<0.0001"
_LARGEST_LOG = 5.0  # beyond this log hazard ratio, the allowances stop growing


class Range(NamedTuple):
    """A reported value, with the lowest and highest true values that are compatible with it."""

    value: float
    low: float
    high: float

    def gap(self, other: "Range") -> float:
        """Return the distance between two ranges, which is 0 if they overlap."""
        return max(self.low - other.high, other.low - self.high, 0.0)

    def widened(self, fraction: float) -> "Range":
        """Return the range with each end moved outwards by a fraction of its size."""
        low, high = self.low - fraction * abs(self.low), self.high + fraction * abs(self.high)
        return Range(self.value, low, high)


def _as_printed(value: float, places: int = 1) -> Range:
    """Return the range of values that round to a number as it was printed.

    A float does not keep trailing zeros, so the number is assumed to have had at least `places`
    decimals, and at least two if it is below 1 in size.
    """
    least = max(places, 2) if abs(value) < 1 else places
    half = 10.0 ** min(int(Decimal(repr(value)).as_tuple().exponent), -least) / 2
    return Range(value, value - half, value + half)


@dataclass(frozen=True)
class Facts:
    """The values reported of one hypothesis at one analysis, with NaN for values not reported.

    `effect`, `null`, `lower` and `upper` are on the scale in which they were given. `ratio` is the
    number of treated patients for each control. `p` is the p-value that the analysis uses. If `p`
    was computed from a table's Z statistic, `other_p` is the p-value printed in that table.
    `z_by_arm`, `patients` and `treated` come from results by arm.
    """

    where: str
    p: float
    other_p: float = math.nan
    z: float = math.nan
    effect: float = math.nan
    standard_error: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    level: float = math.nan
    events: float = math.nan
    z_by_arm: float = math.nan
    patients: float = math.nan
    treated: float = math.nan
    null: float = 0.0
    ratio: float = 1.0
    information_per_event: float = 1.0  # below 1 if the allocation differs between strata
    is_hazard_ratio: bool = False

    def benefit(self, value: float) -> float:
        """Return an effect on the scale where larger is better and estimates are normal."""
        return -math.log(value) if self.is_hazard_ratio else value

    def benefits(self, value: float) -> Range:
        """Return the benefit of an effect, with the range that its rounding allows."""
        printed = _as_printed(value, 2 if self.is_hazard_ratio else 1)
        return Range(self.benefit(value), *sorted(map(self.benefit, printed[1:])))

    @property
    def effect_in_words(self) -> str:
        return f"the {'hazard ratio' if self.is_hazard_ratio else 'estimate'} {self.effect:.4g}"

    def errors(self) -> dict[str, Range]:
        """Return each available standard error of the effect, keyed by a description of its source.

        The most reliable comes first: the stated standard error, then the interval, then the
        events.
        """
        by_source: dict[str, Range] = {}
        if math.isnan(self.effect):
            return by_source
        if not math.isnan(self.standard_error):
            words = f"the standard error {self.standard_error:.4g}"
            by_source[words] = _as_printed(self.standard_error)
        if self.lower < self.upper:
            start, end = sorted(map(self.benefits, (self.lower, self.upper)))
            widths = end.value - start.value, end.low - start.high, end.high - start.low
            quantile = float(special.ndtri((1 + self.level) / 2))
            words = f"the {100 * self.level:g}% interval {self.lower:.4g} to {self.upper:.4g}"
            by_source[words] = Range(*(max(width / (2 * quantile), 1e-300) for width in widths))
        if self.is_hazard_ratio and self.events > 0:
            words = f"{self.events:g} events at an allocation of {self.ratio:.3g} to 1"
            by_source[words] = self.error_at(self.events * self.information_per_event)
        return by_source

    def error_at(self, events: float) -> Range:
        """Return Schoenfeld's standard error at these events, with a range for the true value.

        The range covers two extremes. If nearly all patients have an event, the events divide
        between the arms as the patients do. If few do, they divide as the patients times their
        hazards do.
        """
        log = min(max(-self.benefit(self.effect), -_LARGEST_LOG), _LARGEST_LOG)
        common, rare = standard_error(events, [self.ratio, self.ratio * math.exp(log)]).tolist()
        high = max(common * (1 + _SCHOENFELD_SHORTFALL * log**2), rare)
        return Range(common, min(common, rare), high).widened(_SCHOENFELD_NOISE)


def _z_of_p(p: float, sides: int = 1) -> Range:
    """Return the range of Z for a rounded one-sided p-value, or of |Z| for a two-sided p-value."""
    _, low, high = _as_printed(p)
    if p == 0:
        high = _P_FLOOR
    if p in (0, _P_FLOOR):
        low = 0.0
    return Range(*(-float(special.ndtri(min(end, 1.0) / sides)) for end in (p, high, low)))


def _diagnosis(p: float, z: Range) -> str | None:
    """Return a sentence on how a p-value disagrees with a Z statistic, or None if they agree."""
    stated = _z_of_p(p)
    gap = stated.gap(z)
    if gap <= _SMALL_GAP:
        return None
    size = z if z.value > 0 else Range(-z.value, -z.high, -z.low)
    two_sided = _z_of_p(p, sides=2).gap(size) < _SMALL_GAP / 2
    if gap > _LARGE_GAP and stated.value * z.value < 0:
        opposite = "They point in opposite directions"
        return f"{opposite}, and the p-value looks two-sided." if two_sided else f"{opposite}."
    if two_sided:
        return "The p-value looks two-sided."
    return "They differ by more than tests ordinarily do." if gap > _LARGE_GAP else None


def _p_in_words(p: float) -> str:
    return f"the p-value {p:.3g} (Z = {-special.ndtri(p):z.2f})"


def p_against_z(where: str, p: float, z: float) -> Iterator[str]:
    """Yield a warning if a p-value disagrees with the Z statistic reported beside it."""
    if not (0 <= p <= 1 and math.isfinite(z)):
        return
    diagnosis = _diagnosis(p, _as_printed(z).widened(min(_Z_EXCESS * z * z, _MOST_Z_EXCESS)))
    if diagnosis:
        yield (
            f"For {where}, the p-value {p:.3g} disagrees with Z = {z:.4g}, whose one-sided p-value "
            f"is {special.ndtr(-z):.3g}. {diagnosis} Give one-sided p-values, and Z statistics "
            "that are large for benefit."
        )


def _p_against_arms(facts: Facts) -> Iterator[str]:
    """Yield a warning if a p-value disagrees with the test of the results by arm."""
    z = facts.z_by_arm
    if math.isfinite(facts.p + z) and (diagnosis := _diagnosis(facts.p, Range(z, z, z))):
        yield (
            f"For {facts.where}, {_p_in_words(facts.p)} disagrees with the results by arm. Against "
            f"the null value {facts.null:g}, they give Z = {z:z.2f} and a one-sided p-value of "
            f"{special.ndtr(-z):.3g}. {diagnosis} Give one-sided p-values against that null value, "
            "or leave them out to have them computed."
        )


def _arms_against_allocation(design: Design, i: int, facts: Facts) -> Iterator[str]:
    """Yield a warning if the arms' sizes contradict an allocation that a correlation rests on."""
    blocks = design.plan.method.tested_jointly(design.plan.information.blocks)
    if design.plan.information.matrix or not any(i in b and len(b) > 1 for b in blocks):
        return
    ratio = float(design.state.ratios[i] or 1)
    expected = facts.patients * ratio / (1 + ratio)
    if abs(facts.treated - expected) > _CHANCE_IMBALANCE * math.sqrt(expected / (1 + ratio)):
        yield (
            f"For {facts.where}, the results have {facts.treated:g} treated patients of "
            f"{facts.patients:g}, but the design's correlation takes an allocation of {ratio:.3g} "
            "to 1. State the allocation in trial."
        )


def _p_against_effect(facts: Facts) -> Iterator[str]:
    """Yield a warning if a p-value disagrees with the estimate and its standard error.

    If no standard error is available, only their directions are compared.
    """
    if math.isnan(facts.p + facts.effect + facts.null):
        return
    null, stated = facts.benefit(facts.null), _z_of_p(facts.p)
    benefit = facts.benefits(facts.effect)
    over_null = Range(*(end - null for end in benefit))
    opening = f"For {facts.where}, {_p_in_words(facts.p)} disagrees with {facts.effect_in_words}"
    advice = (
        "Give one-sided p-values. A small p-value, a large Z, a large estimate and a small hazard "
        "ratio must each mean benefit. If the test has a margin, give it as null"
    )
    errors = facts.errors()
    if not errors:
        harm_as_benefit = over_null.high < 0 and stated.low > _CLEAR_DIRECTION
        if harm_as_benefit or (over_null.low > 0 and stated.high < -_CLEAR_DIRECTION):
            yield (
                f"{opening}. Against the null value {facts.null:g}, they point in opposite "
                f"directions. {advice}."
            )
        return
    source, error = next(iter(errors.items()))
    # Find the range of the Wald Z, and stretch it for a hazard ratio to cover the logrank Z.
    ends = [end / size for end in over_null[1:] for size in error[1:]]
    z = Range(over_null.value / error.value, min(ends), max(ends))
    if facts.is_hazard_ratio:
        stretch = 1 + _LOGRANK_EXCESS * min(abs(over_null.value), _LARGEST_LOG) ** 2
        z = Range(z.value, min(z.low, z.low * stretch), max(z.high, z.high * stretch))
    diagnosis = _diagnosis(facts.p, z)
    if diagnosis:
        # An unstated margin is a likely cause, so name the null value that would explain the gap.
        implied_null = benefit.value - stated.value * error.value
        if abs(implied_null) < _LARGEST_LOG or (
            math.isfinite(implied_null) and not facts.is_hazard_ratio
        ):
            implied_null = math.exp(-implied_null) if facts.is_hazard_ratio else implied_null
            advice += f": these two would agree at a null value of {implied_null:.3g}"
        yield (
            f"{opening}. With {source} and the null value {facts.null:g}, that gives Z = "
            f"{z.value:z.2f} and a one-sided p-value of {special.ndtr(-z.value):.3g}. {diagnosis} "
            f"{advice}."
        )


def _are_apart(first: Range, second: Range, ratio: float = _ERRORS_APART) -> bool:
    """Return True if one of two positive ranges lies above the other by more than `ratio`."""
    return first.low > ratio * second.high or second.low > ratio * first.high


def _precisions_against_each_other(facts: Facts) -> Iterator[str]:
    """Yield a warning for each pair of sources that imply different standard errors."""
    for (first, one), (second, other) in itertools.combinations(facts.errors().items(), 2):
        if _are_apart(one, other):
            yield (
                f"For {facts.where}, {first} disagrees with {second}. They put the standard error "
                f"at {one.value:.3g} and at {other.value:.3g}, and the first is used. Check both, "
                "and that a hazard ratio's standard error is that of its logarithm."
            )


def _effect_against_interval(facts: Facts) -> Iterator[str]:
    """Yield a warning if an estimate is far from the middle of its confidence interval."""
    if math.isnan(facts.effect + facts.lower + facts.upper):
        return
    start, end = sorted(map(facts.benefits, (facts.lower, facts.upper)))
    middle = Range(*((a + b) / 2 for a, b in zip(start, end, strict=True)))
    if middle.gap(facts.benefits(facts.effect)) > _LOPSIDED * (end.value - middle.value):
        yield (
            f"For {facts.where}, {facts.effect_in_words} is far from the middle of the interval "
            f"{facts.lower:.4g} to {facts.upper:.4g}. Check that both are of the same effect, on "
            "the same scale."
        )


def _differ(events: float, count: float) -> bool:
    """Return True if events differ from a count by more than the allowance, which is at least 1."""
    return abs(events - count) > max(_COUNTS_APART * count, 1.0)


def _events_are_information(facts: Facts) -> bool:
    """Return True if the reported events measure statistical information.

    Events in a survival analysis do. A count of responders beside a difference in rates does not.
    """
    if not facts.events > 0:
        return False
    if facts.is_hazard_ratio or math.isnan(facts.effect):
        return True
    # An estimate may be a log hazard ratio, and then has the standard error of one.
    schoenfeld = _as_printed(float(standard_error(facts.events, facts.ratio))).widened(0.1)
    return any(not _are_apart(error, schoenfeld) for error in facts.errors().values())


def _has_modelled_events(design: Design, i: int) -> bool:
    """Return True if a survival model gives hypothesis i its counts, which are then events."""
    survival = design.plan.information.survival
    return survival is not None and survival.covers(i)


def _sizes_against_counts(design: Design, i: int, by_analysis: Sequence[Facts]) -> Iterator[str]:
    """Yield a warning for each analysis whose events or patients disagree with the design's count.

    Without a survival model, the counts may be fractions or Fisher information. No warning is given
    if one such reading fits every analysis.
    """
    unit, sizes = "patients", {k: f.patients for k, f in enumerate(by_analysis) if f.patients > 0}
    if not sizes:
        unit = "events"
        sizes = {k: f.events for k, f in enumerate(by_analysis) if _events_are_information(f)}
    if not sizes:
        return
    counts, last = design.own_counts[i], max(sizes)
    per_count = [1.0]  # the events or patients that a count may stand for
    if not _has_modelled_events(design, i):
        is_final = not design.tested[i, last + 1 :].any()
        if counts.max() <= _LARGEST_RELATIVE_COUNT:
            per_count = [sizes[last] / counts[last]]
        elif is_final and len(sizes) > 1:  # counts in proportion give the same bounds
            per_count.append(sizes[last] / counts[last])
        if unit == "events":  # Fisher information
            per_count.append(float(standard_error(1, by_analysis[last].ratio)) ** 2)
    for factor in per_count:
        if not any(_differ(size, factor * counts[k]) for k, size in sizes.items()):
            return
    advice = (
        " If the counts are patients or information, check that they are in step with the events."
    )
    for k, size in sizes.items():
        if _differ(size, per_count[0] * counts[k]):
            yield (
                f"For {by_analysis[k].where}, the results have {size:g} {unit}, but "
                f"{_count_in_words(design, i, k)}.{advice if unit == 'events' else ''}"
            )


def _count_in_words(design: Design, i: int, k: int) -> str:
    kind = "observed" if k < design.analyses_held else "planned"
    return (
        f"the design's {kind} count is {design.own_counts[i, k]:g}. The bounds and decisions rest "
        "on the design's counts, so give those that were observed, as observed_counts or --counts"
    )


def _precision_against_counts(design: Design, i: int, k: int, facts: Facts) -> Iterator[str]:
    """Yield a warning if a hazard ratio's standard error does not fit the design's count.

    The check is skipped if events are reported, since they are compared with the count directly.
    """
    if not facts.is_hazard_ratio or facts.events > 0:
        return
    count, apart = design.information[i, k], _ERRORS_APART
    expected = [facts.error_at(count)] if facts.errors() else []
    if not _has_modelled_events(design, i):  # typed counts may be fractions, or Fisher information
        if design.information[i].max() <= _LARGEST_RELATIVE_COUNT:
            return
        expected.append(Range(*[count**-0.5] * 3))
        apart = _ERROR_APART_FROM_TYPED_COUNTS
    for source, error in list(facts.errors().items())[:1]:
        if all(_are_apart(error, each, apart) for each in expected):
            events = (float(standard_error(1, facts.ratio)) / error.value) ** 2
            events *= design.own_counts[i, k] / count
            yield (
                f"For {facts.where}, {source} suggests about {events:.0f} events, but "
                f"{_count_in_words(design, i, k)}."
            )


def disagreements(design: Design, i: int, by_analysis: Sequence[Facts]) -> Iterator[str]:
    """Yield a warning message for each disagreement among the values reported of hypothesis i."""
    for k, facts in enumerate(by_analysis):
        p = facts.p if math.isnan(facts.other_p) else facts.other_p
        yield from p_against_z(facts.where, p, facts.z)
        yield from _p_against_arms(facts)
        yield from _arms_against_allocation(design, i, facts)
        yield from _p_against_effect(facts)
        yield from _precisions_against_each_other(facts)
        yield from _effect_against_interval(facts)
        yield from _precision_against_counts(design, i, k, facts)
    yield from _sizes_against_counts(design, i, by_analysis)
