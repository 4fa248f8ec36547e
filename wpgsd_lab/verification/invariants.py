"""Checks of properties that hold or fail on a single trial, so that no estimation is needed.

The file starts with the designs that the checks derive from a given design. `Probe` then holds
what a check works on, and the checks follow. Each check yields the violations in a batch of
trials. Any second input, such as raised p-values, is derived from the trial itself, so a single
trial is enough to replay a failure.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.schema import Relabelling, keys_of, relabelled_keys
from wpgsd_lab.design.spending import ordered_to
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.inference.intersections import member_table
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import (
    LookBack,
    counted,
    crossable,
    decide,
    is_mixed,
    looked_back,
    p_among,
    rejected_by_closure,
)
from wpgsd_lab.verification.guarded_procedure import GuardedProcedure

T = TypeVar("T")

# A violation counts only if it survives this relative change in the p-values, which is larger than
# the numerical error of any bound.
_SLACK = 3e-4
# `monotone_in_p` varies this many p-values for each call of the procedure, to limit memory.
_PLACES_PER_CALL = 16

# A function from p-values to decisions (trial, hypothesis or intersection, analysis).
Decisions: TypeAlias = Callable[[Floats], Bools]


def known_to_be_well_ordered(design: Design) -> bool:
    """Return True if the design's bounds are known never to fall as the level rises to alpha."""
    # Under `separate`, a stated nominal level stays put while the inflation on it can fall.
    stated = any(function.family in ("haybittle_peto", "nominal") for function in design.spending)
    if stated and design.method == "separate":
        return False
    return all(ordered_to(function) >= design.alpha for function in design.spending)


def _at_level(design: Design, factor: float) -> Design:
    """Return the design with alpha, and any fixed spends, scaled."""
    return design.replace(alpha=design.plan.alpha * numbers.exact(factor, "factor"))


def relabelled(design: Design, order: Sequence[int]) -> Design:
    """Return the design with its hypotheses permuted into `order`, and the names left in place."""
    change = Relabelling(design.hypotheses, design.hypotheses, order)
    return Design.from_dict(relabelled_keys(design.to_dict(), change))


def _tripled_after(table: Any, k: int) -> Any:
    """Return nested tables of cumulative counts, with the increments after analysis k tripled."""
    if isinstance(table, Mapping):
        return {key: _tripled_after(item, k) for key, item in table.items()}
    row = [numbers.exact(count, "A count") for count in table]
    return [*row[: k + 1], *(3 * count - 2 * row[k] for count in row[k + 1 :])]


def _with_later_counts_tripled(design: Design) -> list[Design]:
    """Return a reference design, then for each interim a design with the later increments tripled.

    All have the spending times of the given design, so only their later counts differ.
    """
    keys = design.to_dict()
    counts = {
        # A shared count that is derived may be a square root, which a design cannot state.
        labels.label(sorted(set(pair)), design.hypotheses): [
            n if n.is_rational else float(n) for n in row
        ]
        for pair, row in design.counts.items()
    }
    times = dict(zip(design.hypotheses, design.spending_time.tolist(), strict=True))
    tested_at = {
        name: (np.flatnonzero(row) + 1).tolist()
        for name, row in zip(design.hypotheses, design.tested, strict=True)
    }
    # The analyses as they now stand, unplanned ones included, become the plan.
    common: dict[str, Any] = dict.fromkeys(keys_of("observations"))
    common |= {"stopped_after": keys.get("stopped_after"), "futility": None}
    common |= {"analyses": design.analyses, "tested_at": tested_at}
    common |= {"spending_time": times, "blocks": design.blocks}
    as_planned = len(design.analyses) == design.plan.information.analyses

    def tripled(k: int) -> Design:
        # With an allocation, only the trial gives the counts.
        if as_planned and keys.get("trial", {}).get("events"):
            trial = keys["trial"] | {"events": _tripled_after(keys["trial"]["events"], k)}
            beside = _tripled_after(keys.get("counts", {}), k) or None
            return design.replace(trial=trial, counts=beside, **common)
        return design.replace(counts=_tripled_after(counts, k), trial=None, survival=None, **common)

    last = len(design.analyses) - 1
    try:
        return [tripled(k) for k in (last, *range(last))]
    except InputError:  # the planned variances need not fit other counts, or counts without arms
        common |= {"effects": None, "null": None}
        return [tripled(k) for k in (last, *range(last))]


class Violation(NamedTuple):
    """A failure of a check: the trial's index, what was observed, and what is required."""

    trial: int | None  # None if it does not depend on p-values
    observed: str
    required: str


class Probe(NamedTuple):
    """What a check works on: a procedure, a design and p-values (trial, hypothesis, analysis)."""

    guarded: GuardedProcedure
    design: Design
    p: Floats
    other: GuardedProcedure | None  # the procedure to dominate
    analysed: int  # the trials whose adjusted p-values are checked too, which is far slower
    derived: int | None  # the most designs that a check may derive, since each must be solved

    def reject(self, p: Floats) -> Bools:
        return self.guarded.reject(self.design, p)

    def name(self, i: int, k: int) -> str:
        return f"{self.design.hypotheses[i]} at analysis {k + 1}"

    def implication_failures(
        self, premise: Decisions, conclusion: Decisions
    ) -> Iterator[tuple[int, int, int]]:
        """Yield the first (trial, row, analysis) where `premise` holds and `conclusion` does not.

        A failure that a tiny change in the p-values removes is numerical error, and is ignored.
        """
        broken = premise(self.p) & ~conclusion(self.p)
        if broken.any():
            broken &= premise(np.minimum(self.p * (1 + _SLACK), 1.0)) & ~conclusion(
                self.p * (1 - _SLACK)
            )
        yield from ((int(t), int(i), int(k)) for t, i, k in np.argwhere(broken)[:1])

    def differences(self, other: Decisions, how: str, required: str) -> Iterator[Violation]:
        """Yield violations where the procedure and `other` decide differently, either way round."""
        for t, i, k in self.implication_failures(self.reject, other):
            yield Violation(t, f"{self.name(i, k)} is rejected, but not {how}", required)
        for t, i, k in self.implication_failures(other, self.reject):
            yield Violation(t, f"{self.name(i, k)} is not rejected, but it is {how}", required)

    def by_look_back(
        self,
        decisions: Callable[[Floats, LookBack], Bools],
        compare: Callable[[Decisions], Iterator[T]],
    ) -> Iterator[T]:
        """Yield the failures that `compare` finds in `decisions`, under the procedure's look-back.

        If only some hypotheses look back, `design.look_back` is False, and a procedure that reads
        only that is valid. So a trial that it decides as it would without look-back is judged so.
        """
        design = self.design
        failures = list(compare(lambda p: decisions(p, design.looks_back)))
        if not failures or not is_mixed(design.looks_back):
            return iter(failures)
        plain = design.replace(look_back=False)

        def either(p: Floats) -> Bools:
            same = (self.reject(p) == self.guarded.reject(plain, p)).all(axis=(1, 2))
            return np.where(
                same[:, None, None], decisions(p, False), decisions(p, design.looks_back)
            )

        return compare(either) if self.guarded.takes(plain) else iter(failures)

    def adjusted(self) -> Iterator[tuple[int, Floats]]:
        """Yield the adjusted p-values of the first trials, where they are sure to be defined."""
        design = self.design
        if self.guarded.procedure.analyze and known_to_be_well_ordered(design):
            for t, p in enumerate(self.p[: self.analysed]):
                yield t, self.guarded.adjusted(design, p)

    def at_levels(self, factors: Sequence[float]) -> Iterator[Design]:
        """Yield the design at lower levels, where it exists and is in the domain."""
        for factor in factors[: self.derived]:
            try:
                lower = _at_level(self.design, factor)
            except InputError:  # stated nominal levels may overspend a lower alpha
                continue
            if self.guarded.takes(lower):
                yield lower

    def rejections_of(self, variations: Sequence[Floats]) -> Bools:
        """Decide several variations on the trials in one call."""
        return self.reject(np.concatenate(variations)).reshape(len(variations), *self.p.shape)


def consonance(probe: Probe) -> Iterator[Violation]:
    """Check that every rejected intersection contains a rejected hypothesis."""
    design, member = probe.design, member_table(len(probe.design.hypotheses))

    def fallen(p: Floats, look_back: LookBack) -> Bools:
        def standing(chosen: Bools) -> Bools:
            return ~probe.guarded.crossings(design, p_among(p, chosen))

        local = ~looked_back(~probe.guarded.crossings(design, p), look_back, standing)
        if not np.all(look_back):
            local[:, 1:] |= (member @ probe.reject(p)).transpose(1, 2, 0)[:, :-1]
        return rejected_by_closure(local, member).transpose(2, 0, 1)

    compare = partial(probe.implication_failures, conclusion=lambda p: member @ probe.reject(p))
    for t, row, k in probe.by_look_back(fallen, compare):
        name = labels.label(np.flatnonzero(member[row]), design.hypotheses)
        yield Violation(
            t,
            f"{name} is rejected at analysis {k + 1}, but none of its members is",
            "a rejected intersection holds a rejected hypothesis",
        )


def monotone_in_p(probe: Probe) -> Iterator[Violation]:
    """Check that raising a p-value never adds a rejection or lowers an adjusted p-value."""
    design, p = probe.design, probe.p
    before = probe.reject(p)
    required = "a larger p-value brings no new rejection and no smaller adjusted p-value"
    places = np.argwhere(design.tested & ~design.stopped)
    for start in range(0, len(places), _PLACES_PER_CALL):
        # Raise each p-value in three ways: slightly, about threefold, and to 0.5 or more.
        changes = [
            (j, at, np.minimum(higher, 1.0))
            for j, at in places[start : start + _PLACES_PER_CALL]
            for higher in (p[:, j, at] * 1.05, p[:, j, at] * 3 + 1e-4, 0.5 + p[:, j, at] / 2)
        ]
        raised = [p.copy() for _ in changes]
        for trials, (j, at, higher) in zip(raised, changes, strict=True):
            trials[:, j, at] = higher
        for n, t, i, k in np.argwhere(probe.rejections_of(raised) & ~before)[:1]:
            j, at, higher = changes[n]
            yield Violation(
                t,
                f"{probe.name(i, k)} is rejected only once the p-value of {probe.name(j, at)} "
                f"rises to {higher[t]:.6g}",
                required,
            )
    for t, low in probe.adjusted():
        for j, at in np.argwhere(p[t] == np.nanmin(p[t]))[:1]:
            trial = p[t].copy()
            trial[j, at] = min(trial[j, at] * 1.5 + 1e-9, 1.0)
            high = probe.guarded.adjusted(design, trial)
            for i, k in np.argwhere(high < low * (1 - _SLACK)):
                yield Violation(
                    t,
                    f"the adjusted p-value of {probe.name(i, k)} falls from {low[i, k]:.6g} to "
                    f"{high[i, k]:.6g} as the p-value of {probe.name(j, at)} rises to "
                    f"{trial[j, at]:.6g}",
                    required,
                )


def monotone_over_analyses(probe: Probe) -> Iterator[Violation]:
    """Check that a rejection is never withdrawn, and that no adjusted p-value rises later."""
    rejected = probe.reject(probe.p)
    required = "a rejection stays, and an adjusted p-value never rises"
    for t, i, k in np.argwhere(rejected[..., :-1] & ~rejected[..., 1:])[:1]:
        yield Violation(
            t, f"{probe.name(i, k)} is rejected, but not at the next analysis", required
        )
    for t, adjusted in probe.adjusted():
        for i, k in np.argwhere(adjusted[:, 1:] > adjusted[:, :-1] * (1 + _SLACK)):
            yield Violation(
                t,
                f"the adjusted p-value of {probe.name(i, k)} rises at the next analysis",
                required,
            )


def monotone_in_alpha(probe: Probe) -> Iterator[Violation]:
    """Check that whatever is rejected at a lower alpha is also rejected at the design's alpha."""
    for lower in probe.at_levels((0.5, 0.9, 0.1)):
        for t, i, k in probe.implication_failures(
            partial(probe.guarded.reject, lower), probe.reject
        ):
            yield Violation(
                t,
                f"{probe.name(i, k)} is not rejected, but it is at alpha = {lower.alpha}",
                "what a lower alpha rejects, a higher one does",
            )


def well_ordered(probe: Probe) -> Iterator[Violation]:
    """Check that no declared bound falls as alpha rises."""
    design, names = probe.design, probe.design.hypotheses
    above, alpha = np.asarray(probe.guarded.bounds(design)), design.alpha
    for lower in probe.at_levels((0.9, 0.7, 0.5, 0.25, 0.1, 0.01)):
        below = np.asarray(probe.guarded.bounds(lower))
        for row, i, k in np.argwhere(above < below * (1 - _SLACK))[-1:]:
            name = labels.label(labels.intersections(len(names))[row], names)
            observed = (
                f"in {name}, the bound of {probe.name(i, k)} falls from {below[row, i, k]:.6g} at "
                f"alpha = {lower.alpha} to {above[row, i, k]:.6g} at {alpha}"
            )
            yield Violation(None, observed, "no bound falls as the level rises")
        above, alpha = below, lower.alpha


def _earlier_differences(probe: Probe, differs: Bools, k: int, change: str) -> Iterator[Violation]:
    """Yield a violation if `change` altered a decision at or before the analysis with index k."""
    for t, i, at in np.argwhere(differs[..., : k + 1])[:1]:
        yield Violation(
            t,
            f"the decision on {probe.name(i, at)} changes when {change}",
            "a decision uses nothing from a later analysis",
        )


def no_later_data(probe: Probe) -> Iterator[Violation]:
    """Check that no decision depends on the p-values of later analyses."""
    p, analyses = probe.p, np.arange(probe.p.shape[2])
    changes = list(itertools.product(analyses[:-1].tolist(), (1.0, 1e-12)))
    changed = [np.where(probe.design.tested & (analyses > k), value, p) for k, value in changes]
    before, *after = probe.rejections_of([p, *changed])
    for (k, value), rejected in zip(changes, after, strict=True):
        change = f"all p-values after analysis {k + 1} are {value:g}"
        yield from _earlier_differences(probe, rejected != before, k, change)


def no_later_counts(probe: Probe) -> Iterator[Violation]:
    """Check that no decision depends on the counts of later analyses, at fixed spending times."""
    held, *larger = _with_later_counts_tripled(probe.design)
    if not probe.guarded.takes(held):
        return
    before = probe.guarded.reject(held, probe.p)
    for k, design in enumerate(larger[: probe.derived]):
        if probe.guarded.takes(design):
            change = f"the counts added after analysis {k + 1} triple, at the same spending times"
            differs = probe.guarded.reject(design, probe.p) != before
            yield from _earlier_differences(probe, differs, k, change)


def relabelling(probe: Probe) -> Iterator[Violation]:
    """Check that rotating or reversing the order of the hypotheses changes no decision."""
    names, count = probe.design.hypotheses, len(probe.design.hypotheses)
    orders = dict.fromkeys([(*range(1, count), 0), tuple(range(count))[::-1]])
    for order in list(orders)[: probe.derived]:
        moved = relabelled(probe.design, order)
        if not probe.guarded.takes(moved):
            continue

        def reject(p: Floats, order: tuple[int, ...] = order, moved: Design = moved) -> Bools:
            return probe.guarded.reject(moved, p[:, order])[:, np.argsort(order)]

        how = f"when {', '.join(names[i] for i in order)} are relabelled {', '.join(names)}"
        yield from probe.differences(reject, how, "decisions do not depend on names or order")


def bounds_agree(probe: Probe) -> Iterator[Violation]:
    """Check that decisions agree with the closure of the declared bounds, and adjusted p-values."""
    design, required = probe.design, "decisions, bounds and adjusted p-values agree"
    if (bounds := probe.guarded.bounds(design)) is not None:
        member = member_table(len(design.hypotheses))
        yield from probe.by_look_back(
            lambda p, look_back: decide(p, crossable(bounds), member, look_back),
            partial(
                probe.differences, how="by the closure of the declared bounds", required=required
            ),
        )
    for t, adjusted in probe.adjusted():
        clear = np.abs(adjusted / design.alpha - 1) > _SLACK
        for i, k in np.argwhere(
            clear & (probe.reject(probe.p[t : t + 1])[0] != (adjusted <= design.alpha))
        ):
            verdict = "not rejected" if adjusted[i, k] <= design.alpha else "rejected"
            yield Violation(
                t,
                f"{probe.name(i, k)} is {verdict}, with adjusted p-value {adjusted[i, k]:.6g}",
                required,
            )


def shortcut(probe: Probe) -> Iterator[Violation]:
    """Check that the stepwise shortcut on the declared bounds gives the procedure's decisions."""
    design, count = probe.design, len(probe.design.hypotheses)
    bits = 1 << np.arange(count)
    by_set = np.zeros((2**count, *design.tested.shape))  # the bounds, by the hypotheses left
    by_set[member_table(count) @ bits] = np.nan_to_num(np.asarray(probe.guarded.bounds(design)))

    def stepwise(p: Floats, look_back: LookBack) -> Bools:
        rejected, left = np.zeros(p.shape, bool), np.ones(p.shape[:2], bool)
        for k in range(p.shape[2]):
            counts = counted(k, look_back)
            for _ in range(count):
                bounds = by_set[left @ bits][..., : k + 1] * counts
                left &= ~((p[..., : k + 1] <= bounds) & (bounds > 0)).any(axis=2)
            rejected[..., k] = ~left
        return rejected

    required = "rejecting one hypothesis at a time gives the closure"
    yield from probe.by_look_back(
        stepwise, partial(probe.differences, how="by the shortcut", required=required)
    )


def dominates(probe: Probe) -> Iterator[Violation]:
    """Check that the procedure rejects whatever the other procedure rejects."""
    assert probe.other is not None
    name = probe.other.procedure.name
    for t, i, k in probe.implication_failures(
        partial(probe.other.reject, probe.design), probe.reject
    ):
        yield Violation(
            t,
            f"{probe.name(i, k)} is not rejected, but {name} rejects it",
            f"whatever {name} rejects is rejected",
        )
