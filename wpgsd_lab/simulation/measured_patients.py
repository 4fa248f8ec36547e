"""Which patients have a response or a measurement at each analysis of a simulated trial.

A design's counts are sums over arms and strata. `measured_patients` splits them into cells again,
so that hypotheses on one endpoint can be simulated on the patients that they share.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy
from scipy import optimize

from wpgsd_lab.design.counts import pair_label
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.information import PlannedInformation
from wpgsd_lab.design.survival.expected_events import Group
from wpgsd_lab.design.survival.timeline import Timeline
from wpgsd_lab.design.trial import Comparison, Trial
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.numeric.arrays import Floats, Ints

# Weights in the fit of the cells. The counts must hold, the allocation should, and the
# expected mix of strata settles whatever those two leave open.
_COUNT_WEIGHT, _ALLOCATION_WEIGHT = 1e6, 1e3
_ROUNDED = 0.01  # a count may be off by this fraction and one patient, since protocols round


@dataclass(frozen=True, eq=False)
class MeasuredPatients:
    """The patients of one endpoint that is a response or a measurement.

    Attributes
    ----------
    name
        The endpoint's name in a message.
    groups
        The arms and strata of each of its hypotheses, by the hypothesis's position.
    shares
        The fraction (arm, stratum) of each stratum's patients that each arm gets.
    planned
        The cumulative patients (analysis, arm, stratum).
    ranks
        If the patients are those of a survival model: a patient counts at an analysis if fewer
        than this many (analysis, arm, stratum) entered the trial earlier. Otherwise None.
    """

    name: str
    groups: Mapping[int, Group]
    shares: Floats
    planned: Floats
    ranks: Floats | None = None

    def fixed(self, trials: int) -> Ints:
        """Return the planned patients (trial, analysis, arm, stratum) as whole numbers."""
        added = np.diff(self.planned, axis=0, prepend=0).transpose(0, 2, 1)
        # Rounding the running total keeps the size of each stratum, where that is whole.
        whole = np.diff(np.rint(np.cumsum(added)), prepend=0).reshape(added.shape)
        patients = whole.cumsum(axis=0).transpose(0, 2, 1).astype(int)
        return np.broadcast_to(patients, (trials, *patients.shape))

    def among(self, entry: Floats, arm: Ints, stratum: Ints, dates: Floats) -> Ints:
        """Count the patients (trial, analysis, arm, stratum) among those that trials enrolled."""
        if self.ranks is None:
            return self.fixed(len(entry))
        (trials, patients), size = entry.shape, self.shares.size
        cell = arm * self.shares.shape[1] + stratum
        place = cell + size * np.arange(trials)[:, None]
        counts = []
        for ranks, date in zip(self.ranks, dates.T, strict=True):
            counted = (np.arange(patients) < ranks.take(cell)) & (entry <= date[:, None])
            counts.append(np.bincount(place[counted], minlength=trials * size))
        return np.reshape(counts, (-1, trials, *self.shares.shape)).swapaxes(0, 1)


class _Sum(NamedTuple):
    """A set of cells whose cumulative count the design states, for the first few analyses."""

    arms: Sequence[int]
    strata: Sequence[int]
    counts: Sequence[sympy.Expr]


def measured_patients(design: Design, hypotheses: Sequence[int]) -> list[MeasuredPatients]:
    """Return the patients of these hypotheses, with one entry for each endpoint.

    A hypothesis that the trial does not describe has two arms of its own.
    """
    plan = design.plan.information
    for (i, j), shared in plan.counts.items():
        described = plan.trial is not None and (i, j) in plan.trial.pairs
        if i != j and not described and any(n != 0 for n in shared):
            raise InputError(
                f"The counts of {pair_label((i, j), plan.hypotheses)} do not say which patients "
                "the two share, so these cannot be drawn. Give both a comparison in trial, on one "
                "endpoint."
            )
    comparisons = plan.trial.by_position if plan.trial else {}
    by_endpoint: dict[str | None, dict[int, Comparison]] = {}
    apart = []
    for i in hypotheses:
        if i in comparisons:
            by_endpoint.setdefault(comparisons[i].endpoint, {})[i] = comparisons[i]
            continue
        ratio = float(design.state.ratios[i] or 1)
        shares = np.array([[ratio], [1.0]]) / (1 + ratio)
        planned = design.information[i, :, None, None] * shares
        groups = {i: Group(0, (0,), (1,), (0,))}
        apart.append(MeasuredPatients(plan.hypotheses[i], groups, shares, planned))
    return [*(_described(plan, members) for members in by_endpoint.values()), *apart]


def _described(plan: PlannedInformation, members: Mapping[int, Comparison]) -> MeasuredPatients:
    """Return the patients of the hypotheses that the trial describes on one endpoint."""
    trial, first = plan.trial, next(iter(members.values()))
    assert trial is not None
    name = first.endpoint or ", ".join(plan.hypotheses[i] for i in members)
    timeline = plan.survival.timeline if plan.survival else None
    arms = timeline.model.arms if timeline else trial.arms or ("treatment", "control")
    strata = [{s} for s in timeline.model.strata] if timeline else _strata(trial, members)

    def within(entry: str) -> tuple[int, ...]:
        """Return the strata in a population, or in an overlap such as "A & B"."""
        return tuple(s for s, names in enumerate(strata) if names >= set(entry.split(" & ")))

    groups = {}
    for i, c in members.items():
        sides = (c.arms.treatment, c.arms.control) if c.arms else (arms[:1], arms[1:])
        treatment, control = (tuple(map(arms.index, side)) for side in sides)
        own = sorted(s for entry in trial.overlap(c, c) for s in within(entry))
        groups[i] = Group(0, treatment, control, tuple(own))

    def sums() -> Iterator[_Sum]:
        for i, j in itertools.combinations_with_replacement(members, 2):
            one, other = members[i], members[j]
            common = sorted(set(groups[i].arms) & set(groups[j].arms))
            overlap = sorted(set(groups[i].strata) & set(groups[j].strata))
            through = min(plan.tested_at[n][-1] for n in (i, j)) + 1
            if i == j or (one.arms == other.arms and (i, j) in plan.counts):
                yield _Sum(common, overlap, plan.counts[i, j][:through])
            for entry, arm in itertools.product(
                trial.overlap(one, other), one.contrast.signs | other.contrast.signs
            ):
                path = tuple(level for level in (one.endpoint, arm, entry) if level)
                if path in trial.events:
                    cells = [arms.index(arm)] if arm else common
                    yield _Sum(cells, within(entry), trial.events[path][:through])

    if timeline is None:
        by_stratum = [trial.allocation_by_stratum.get(min(s), trial.allocation) for s in strata]
        sizes = np.array([[float(s.get(a, 0)) if s else 1.0 for s in by_stratum] for a in arms])
        shares = sizes / np.where(sizes.any(axis=0), sizes.sum(axis=0), 1)
        return MeasuredPatients(name, groups, shares, _fit(name, plan, list(sums()), shares, None))
    shares = timeline.model.forecast.allocation
    planned = _fit(name, plan, list(sums()), shares, _as_enrolled(plan, timeline, groups))
    return MeasuredPatients(name, groups, shares, planned, _ranks(plan, timeline, groups, planned))


def _strata(trial: Trial, members: Mapping[int, Comparison]) -> list[set[str]]:
    """Return disjoint strata, each as the names of the entries of the trial that contain it."""
    entries = sorted({entry for c in members.values() for entry in trial.overlap(c, c)})
    if trial.populations.strata or entries == [""]:
        return [{entry} for entry in entries]
    common = trial.populations.common
    strata: set[frozenset[str]] = {frozenset()}
    for name in entries:
        around = {other for other in entries if common(name, other) == [name]}
        strata |= {s | around for s in strata if all(common(name, other) for other in s)}
    return [set(stratum) for stratum in sorted(map(sorted, strata)) if stratum]


def _as_enrolled(
    plan: PlannedInformation, timeline: Timeline, groups: Mapping[int, Group]
) -> Floats:
    """Return the patients (analysis, arm, stratum) expected when the largest count is reached."""
    forecast = timeline.model.forecast
    edges, dates = forecast.enrolment.edges, []
    for k in range(plan.analyses):
        count, i = max((float(plan.counts[i, i][k]), i) for i in groups)
        dates.append(np.interp(count, groups[i].of(forecast.patients(edges)), edges))
    return forecast.patients(np.array(dates))


def _fit(
    name: str, plan: PlannedInformation, sums: Sequence[_Sum], shares: Floats, mix: Floats | None
) -> Floats:
    """Return cumulative patients (analysis, arm, stratum) that have the stated `sums`.

    As far as the sums allow, they follow the allocation, and then the cells `mix`, or without
    those the proportions of the patients so far.
    """
    cells = np.eye(shares.size).reshape(*shares.shape, -1)
    imbalance = (cells - shares[..., None] * cells.sum(axis=0)).reshape(shares.size, -1)
    is_open = shares.ravel() > 0
    planned, before = [], np.zeros(shares.size)
    for k in range(plan.analyses):
        known = [each for each in sums if k < len(each.counts)]
        if known:
            rows = np.array([cells[np.ix_(s.arms, s.strata)].sum(axis=(0, 1)) for s in known])
            counts = np.array([float(s.counts[k]) for s in known])
            terms = [
                (_COUNT_WEIGHT * rows, _COUNT_WEIGHT * (counts - rows @ before)),
                (_ALLOCATION_WEIGHT * imbalance, np.zeros(shares.size)),
            ]
            if mix is not None:  # these weights keep the proportions within a population
                weights = 1 / np.sqrt(np.maximum(mix[k].ravel(), 1))
                terms.append((np.diag(weights), weights * (mix[k].ravel() - before)))
            elif before.any():  # a subgroup still enrols after its last test
                shift = np.eye(shares.size) - before[:, None] / before.sum()
                terms.append((shift, np.zeros(shares.size)))
            matrix, target = map(np.concatenate, zip(*terms, strict=True))
            before = before.copy()
            before[is_open] += optimize.nnls(matrix[:, is_open], target)[0]
            if (np.abs(rows @ before - counts) > _ROUNDED * counts + 1).any():
                raise InfeasibleError(
                    f"No patients could have the counts of {name} at analysis {k + 1}. Check that "
                    "each population gains at least as many as the populations within it."
                )
        planned.append(before.reshape(shares.shape))
    return np.array(planned)


def _ranks(
    plan: PlannedInformation, timeline: Timeline, groups: Mapping[int, Group], planned: Floats
) -> Floats:
    """Return how many patients have entered the trial when each cell is expected to be full."""
    forecast = timeline.model.forecast
    available = np.minimum(planned, forecast.patients(timeline.dates))
    for i, group in groups.items():
        for k in plan.tested_at[i]:
            count, most = float(plan.counts[i, i][k]), float(group.of(available[k]))
            if count - most > _ROUNDED * count + 1:
                raise InfeasibleError(
                    f"{plan.hypotheses[i]} has {count:g} patients at analysis {k + 1}, but by then "
                    f"survival.enrolment is expected to supply only {most:.0f} of them. Lower the "
                    "count, or hold the analysis later."
                )
    entered = forecast.patients(forecast.enrolment.edges)
    ranks = np.zeros(planned.shape)
    for a, s in np.ndindex(planned.shape[1:]):
        # The factor keeps rounding from leaving out the last patients of a stratum.
        wanted = planned[:, a, s] * (1 + 1e-6)
        ranks[:, a, s] = np.interp(wanted, entered[:, a, s], entered.sum(axis=(1, 2)))
    return np.where(planned > 1e-6, np.rint(ranks), 0)
