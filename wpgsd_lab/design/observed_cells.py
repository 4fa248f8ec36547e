"""The shared counts of a trial under way, from what was observed and the trial's description.

Observed events fill the trial's cells directly. Observed counts are sums over cells, such as a
comparison's total. They often fix all that the covariance needs, and then the shared counts are
derived from them, whatever was typed. Where they do not, a typed shared count is used only if it
can be read in one way.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import sympy

from wpgsd_lab.design import cells
from wpgsd_lab.design.cells import Allocation, Contrast, equal_allocation, is_equal
from wpgsd_lab.design.counts import CountLists, pair_label
from wpgsd_lab.design.trial import Comparison, Events, Sum, Trial, by_period
from wpgsd_lab.errors import InputError, prefixed

Pair: TypeAlias = tuple[int, int]
# A set of events, as the multiple of each (arm, population or stratum) that it holds.
_EventSet: TypeAlias = Mapping[tuple[str, str], Fraction]
_ROUNDING = 1  # counts that differ by no more than one event may only have been rounded


def counts_of_events(
    trial: Trial, events: Events, stopped_after: Mapping[int, int], typed: Collection[int] = ()
) -> CountLists:
    """Return the counts of observed events, each analysis from the comparisons that go on there.

    The hypotheses at the positions `typed` have observed counts of their own, and need no events.
    """
    required = {i for i in trial.by_position if trial.has_events(i) and i not in typed}
    trial.check_open_arms(events, "observed_events")
    counts: CountLists = {}
    for k, added in enumerate(by_period(events)):
        going_on = {
            i
            for i, comparison in trial.by_position.items()
            if k < stopped_after.get(i, math.inf)
            and (any(trial.uses(comparison, path) for path in added) or (k == 0 and i in required))
        }
        for pair, (one, other) in trial.pairs.items():
            if going_on.issuperset(pair):
                with prefixed(f"In observed_events, at analysis {k + 1}"):
                    _append(counts, pair, trial.shared_in_period(one, other, added))
    return counts


class Derived(NamedTuple):
    """Observed counts with their shared counts derived, and what disagreed among those typed."""

    counts: CountLists
    cautions: tuple[str, ...]


def counts_of_totals(
    trial: Trial,
    typed: CountLists,
    planned: CountLists,
    observed_through: Sequence[int],
    already_derived: Collection[int] = (),
) -> Derived:
    """Return observed counts in which every shared count follows from the trial's description.

    `observed_through` gives the number of analyses at which each hypothesis's count is a real
    one, and not a repeat after its last test. The counts among the hypotheses `already_derived`
    came from events or subject-level data, and are kept, as are those of hypotheses that the trial
    does not describe. If `planned` is empty, the typed counts are themselves the plan.
    """
    key = "observed_counts" if planned else "counts"
    names = trial.hypotheses
    through = [min(len(typed.get((i, i), ())), most) for i, most in enumerate(observed_through)]
    kept = {
        pair
        for pair in typed
        if pair[0] == pair[1] or set(pair) <= set(already_derived) or pair not in trial.pairs
    }
    counts = {pair: row for pair, row in typed.items() if pair in kept}
    wanted = [pair for pair in trial.pairs if pair[0] != pair[1] and pair not in kept]
    cautions: dict[Pair, str] = {}
    for members in trial.endpoints.values():
        on_endpoint = [names.index(name) for name in members]
        if not any(i in on_endpoint for i, _ in wanted):
            continue
        for k in range(max(through[i] for i in on_endpoint)):
            going_on = [i for i in on_endpoint if k < through[i]]
            period = _ObservedPeriod(trial, typed, planned, going_on, k)
            cautions = period.disagreements | cautions
            for pair in wanted:
                if set(pair) <= set(going_on):
                    with prefixed(f"In {key}, at analysis {k + 1}"):
                        _append(counts, pair, period.shared_count(pair))
    return Derived(counts, tuple(cautions.values()))


def _append(counts: CountLists, pair: Pair, added: sympy.Expr) -> None:
    row = counts.setdefault(pair, [])
    row.append(row[-1] + added if row else added)


def _event_set(trial: Trial, arms: Collection[str], patients: Sum) -> _EventSet:
    return {
        (arm, entry): Fraction(n)
        for arm in arms
        for entry, n in patients.items()
        if n and trial.is_open(arm, entry)
    }


class _KnownSums:
    """Sets of events whose sizes are known, and every size that follows by adding and subtracting.

    This is Gaussian elimination in exact numbers, with one row for each known set.
    """

    def __init__(self) -> None:
        self._rows: list[tuple[tuple[str, str], _EventSet, sympy.Expr]] = []

    def _reduced(self, events: _EventSet) -> tuple[_EventSet, sympy.Expr]:
        """Return what is left of a set without the known ones, and the size of what was taken."""
        rest, size = dict(events), sympy.S.Zero
        for pivot, row, row_size in self._rows:
            if pivot in rest:
                multiple = rest[pivot] / row[pivot]
                size += sympy.Rational(multiple) * row_size
                for key, n in row.items():
                    rest[key] = rest.get(key, Fraction(0)) - multiple * n
                rest = {key: n for key, n in rest.items() if n}
        return rest, size

    def size(self, events: _EventSet) -> sympy.Expr | None:
        """Return the number of events in a set, or None if the known sets leave it open."""
        rest, size = self._reduced(events)
        return None if rest else size

    def add(self, events: _EventSet, size: sympy.Expr) -> sympy.Expr:
        """Record a set's size and return it, unless it already follows; then return that."""
        rest, known = self._reduced(events)
        if not rest:
            return known
        self._rows.append((next(iter(rest)), rest, size - known))
        return size


class _ObservedPeriod:
    """What the typed counts say of the cells of one endpoint, in the period up to analysis k."""

    def __init__(
        self, trial: Trial, typed: CountLists, planned: CountLists, going_on: list[int], k: int
    ) -> None:
        self.trial, self.typed, self.planned, self.k = trial, typed, planned, k
        self.names, self.kind = trial.hypotheses, "observed " if planned else ""
        self.comparisons = [trial.pairs[i, i][0] for i in going_on]
        self.known = _KnownSums()
        self.entries: set[str] = set()  # the populations and overlaps that some count is about
        self.disagreements: dict[Pair, str] = {}
        # Own counts come first, so that a typed shared count can never overrule them.
        for pair in [*((i, i) for i in going_on), *itertools.combinations(going_on, 2)]:
            is_events = not trial.needs_sizes(*trial.pairs[pair])
            if is_events and k < len(typed.get(pair, ())):
                self._record(pair)

    def _added(self, pair: Pair) -> sympy.Expr:
        """Return what the period adds to a typed count. Common events may be given either sign."""
        row = [0, *self.typed[pair]]
        return abs(row[self.k + 1]) - abs(row[self.k])

    def _common_events(self, one: Comparison, other: Comparison) -> _EventSet:
        arms = [arm for arm in one.contrast.signs if arm in other.contrast.signs]
        return _event_set(self.trial, arms, self.trial.overlap(one, other))

    def _record(self, pair: Pair) -> None:
        one, other = self.trial.pairs[pair]
        self.entries.update(self.trial.overlap(one, other))
        added = self._added(pair)
        implied = self.known.add(self._common_events(one, other), added)
        if abs(implied - added) > _ROUNDING:
            self.disagreements[pair] = (
                f"Analysis {self.k + 1} adds {float(added):g} to the {self.kind}count of "
                f"{pair_label(pair, self.names)}, but the trial's description and the other counts "
                f"give {float(implied):g}. The shared counts are derived from the description. "
                "Check the counts, and the arms and populations in trial."
            )

    def shared_count(self, pair: Pair) -> sympy.Expr:
        """Return what the period adds to the count that a pair shares."""
        one, other = self.trial.pairs[pair]
        first, second = one.contrast, other.contrast
        if not self.trial.needs_sizes(one, other):
            common = self.known.size(self._common_events(one, other))
            if common is not None:
                common = min(common, *(self._added((i, i)) for i in pair))
                arms = [arm for arm in first.signs if arm in second.signs]
                both = _spread(common, arms, None)
                return cells.shared_count(first, second, [(both, both)])
        for strata in self._ways_to_cut(one, other):
            filled = [self._filled(pair, patients) for patients in strata]
            if first.overlaps_partly(second) and None not in filled:
                return cells.shared_count(first, second, filter(None, filled))
        return self._as_typed(pair)

    def _sizes(self, pair: Pair, patients: Sum) -> Allocation | None:
        """Return the arms' sizes in a set of patients, or None if they differ within the set."""
        one, other = self.trial.pairs[pair]
        sizes = self.trial.sizes(one.endpoint, patients)
        if sizes is None and not self.trial.allocation_by_stratum:
            # The count formula lacks the common arm's events, but the arms are known to be equal.
            return equal_allocation(one.contrast.signs | other.contrast.signs)
        return sizes

    def _ways_to_cut(self, one: Comparison, other: Comparison) -> list[list[Sum]]:
        """Return the ways to split the overlap of two comparisons' populations into parts.

        The first way uses the finest strata that the counts can tell apart. The second, where there
        is one, keeps the overlap whole.
        """
        overlap = self.trial.overlap(one, other)
        if not overlap:
            return [[]]
        if one.population is None or other.population is None:
            return [[overlap]]
        if not self.trial.populations.strata:
            entries = self.entries | overlap.keys()
            finest = self.trial.populations.cells(one.population, other.population, entries)
            return [finest, [overlap]]
        # Counts cannot tell apart the strata that lie in the same populations.
        alike: dict[tuple[bool, ...], Sum] = {}
        for name in overlap:
            within = tuple(name in self.trial.overlap(each, each) for each in self.comparisons)
            alike.setdefault(within, {})[name] = 1
        return [list(alike.values()), [overlap]]

    def _filled(self, pair: Pair, patients: Sum) -> tuple[cells.Stratum, cells.Stratum] | None:
        """Return both comparisons' cells in one stratum, or None if the counts leave them open."""
        sizes, filled = self._sizes(pair, patients), []
        for i, comparison in zip(pair, self.trial.pairs[pair], strict=True):
            arms = comparison.contrast.signs
            if patients == self.trial.overlap(comparison, comparison):
                events = self._added((i, i))
            else:
                events = self.known.size(_event_set(self.trial, arms, patients))
            if events is None or sizes is None:
                return None
            filled.append(_spread(events, arms, sizes))
        return filled[0], filled[1]

    def _as_typed(self, pair: Pair) -> sympy.Expr:
        """Return a typed shared count that the other counts leave open, if its meaning is clear."""
        one, other = self.trial.pairs[pair]
        first, second = one.contrast, other.contrast
        label, sizes = (
            pair_label(pair, self.names),
            self._sizes(pair, self.trial.overlap(one, other)),
        )
        if sizes and self.k < len(self.typed.get(pair, ())):
            if _count_formula_holds(first, second, sizes):
                return sympy.sign(cells.arm_correlation(first, second, sizes)) * self._added(pair)
            if self._allows_for_allocation(pair, sizes):
                row = [0, *self.typed[pair]]
                return row[self.k + 1] - row[self.k]
        if not self.trial.needs_sizes(one, other):
            raise InputError(
                f"The list of {self.kind}counts for {label} has no entry for analysis "
                f"{self.k + 1}, "
                "and the other counts do not give it. Give the events that the two have in common."
            )
        remedy = "Give them by arm and population, in the trial's events."
        if self.planned:
            remedy = (
                "Give observed_events, by arm and population like the trial's events, in place of "
                "observed_counts."
            )
        raise InputError(
            f"The correlation of {label} depends on the arms' sizes, and on each comparison's "
            f"events in the overlap of the two populations, which the counts do not show. {remedy}"
        )

    def _allows_for_allocation(self, pair: Pair, sizes: Allocation) -> bool:
        """Return True if a typed count is plainly a covariance, and not a number of events."""
        correlation = correlation_at(self.typed, pair, self.k)
        needed = (pair, pair[:1] * 2, pair[1:] * 2)
        if pair in self.planned and all(n.is_number for i in needed for n in self.planned[i]):
            analyses = range(len(self.planned[pair]))
            as_planned = [correlation_at(self.planned, pair, k) for k in analyses]
            if any(math.isclose(correlation, planned) for planned in as_planned):
                return True
        # Common events are whole wherever the own counts are, and a covariance seldom is.
        own_are_whole = all(n.is_Integer for i in pair for n in self.typed[i, i])
        if not own_are_whole or all(n.is_Integer for n in self.typed[pair]):
            return False
        first, second = (comparison.contrast for comparison in self.trial.pairs[pair])
        return is_attainable(correlation, first, second, sizes)


def correlation_at(counts: CountLists, pair: Pair, k: int) -> float:
    """Return the correlation that counts give a pair at analysis k; 0 if either has no events."""
    own = float(counts[pair[0], pair[0]][k] * counts[pair[1], pair[1]][k])
    return float(counts[pair][k]) / math.sqrt(own) if own > 0 else 0.0


def is_attainable(
    correlation: float, one: Contrast, other: Contrast, stated: Allocation | None
) -> bool:
    """Return False if no pair of populations could give two comparisons this correlation.

    It must lie between 0 and their correlation in one population. With equal arms that are not
    pooled, only its sign is checked, because chance moves its size.
    """
    sizes = stated or equal_allocation(one.signs | other.signs)
    greatest = cells.arm_correlation(one, other, sizes)
    if not greatest.is_number:
        return True
    if _count_formula_holds(one, other, sizes):  # chance moves it, so only its sign is certain
        return bool(correlation * greatest >= 0)
    lower, upper = sorted([0.0, float(greatest)])
    return lower - 1e-9 <= correlation <= upper + 1e-9


def _count_formula_holds(one: Contrast, other: Contrast, sizes: Allocation) -> bool:
    arms = {arm: sizes[arm] for arm in one.signs | other.signs}
    return is_equal(arms) and not one.is_pooled and not other.is_pooled


def _spread(events: sympy.Expr, arms: Collection[str], sizes: Allocation | None) -> cells.Stratum:
    """Return cells that hold a total of events in equal parts. Only the total will matter."""
    return cells.stratum({arm: events / len(arms) for arm in arms}, sizes)
