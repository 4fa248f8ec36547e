"""How the effects by endpoint, arm and stratum give each hypothesis's drift.

Each arm has an effect of its own in each stratum, which does not change with time. A comparison
estimates the contrast of its arms, averaged over its strata by the information that each has at the
comparison's last test. The drift is that average beyond the margin, over its standard error.

Whatever the design leaves open becomes one more free effect, which can only allow more drifts.
"""

import functools
from collections.abc import Hashable, Iterator
from typing import TypeAlias

import numpy as np

from wpgsd_lab.design import cells
from wpgsd_lab.design.covariance import final_variances
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.effects import Effects
from wpgsd_lab.design.scales import DRIFT, RISK_RATIO, standard_error
from wpgsd_lab.design.trial import Comparison, Period, Trial, by_period
from wpgsd_lab.numeric.arrays import Floats

_Row: TypeAlias = dict[Hashable, float]  # the weight of each free effect in one comparison
_Patients: TypeAlias = frozenset[tuple[str, int]]  # a `Sum` of the table of events, as a key
_NEGLIGIBLE = 1e-9  # a smaller share of a count, or a smaller eigenvalue, is rounding


def described(design: Design) -> set[int]:
    """Return the hypotheses whose patients are known, from the trial or from counted data."""
    in_trial = design.trial.by_position if design.trial else {}
    return {*in_trial, *_only_counted(design)}


def drift_map(design: Design) -> tuple[Floats, Floats]:
    """Return a matrix and a vector, such that the drifts are `matrix @ effects + vector`.

    The vector holds the drifts when no arms differ, which are 0 unless there are margins.
    """
    size, state = len(design.hypotheses), design.state
    rows = dict(_counted_rows(design))
    if design.trial:
        rows |= {i: _Strata(design, design.trial, i).row() for i in design.trial.by_position}
    if not rows:
        return np.eye(size), np.zeros(size)
    effects = Effects.unstated(design)
    variances = final_variances(state.planned, design.observed, state.counts, state.ratios)
    errors, margins = _standard_errors(design), np.zeros(size)
    for i, (scale, null) in enumerate(zip(effects.scales, effects.null, strict=True)):
        kind, variance = variances.get(i, (None, 1))
        errors[i] *= np.sqrt(float(variance))
        if not rows.get(i) or not errors[i] > 0 or _may_hide_a_margin(design, effects, i):
            rows[i], errors[i] = {("alone", i): 1.0}, 1.0
            continue
        # Rates, means and effects without a unit cannot be converted into each other.
        rows[i] = {(kind, key): weight for key, weight in rows[i].items()}
        if scale and (kind or i not in design.observed.effects):
            margins[i] = scale.benefit(scale.no_effect, null)
        elif not np.isnan(null) and null != 0:
            rows[i]["margin", null] = 1.0  # its scale is unknown, but equal margins are alike
    columns = list(dict.fromkeys(key for i in range(size) for key in rows[i]))
    matrix = np.array([[rows[i].get(key, 0.0) for key in columns] for i in range(size)])
    ratios = [i for i, scale in enumerate(effects.scales) if scale is RISK_RATIO]
    if ratios:
        # A margin for a ratio is a share of the control's rate. A protocol rounds those rates, so
        # take the nearest ones by which a union has the mean rate of its parts.
        controls = np.minimum(matrix[ratios], 0) if design.trial else matrix[ratios]
        rates = np.array([effects.nuisance[i].control_rate for i in ratios])
        fitted = controls @ np.linalg.lstsq(controls, rates, _NEGLIGIBLE)[0]
        margins[ratios] *= np.where(controls.any(axis=1), fitted, rates)
    return matrix / errors[:, None], margins / errors


def _standard_errors(design: Design) -> Floats:
    """Return each estimate's standard error at its last test, for patients of variance 1."""
    last = [design.information[i, at[-1]] for i, at in enumerate(design.state.planned.tested_at)]
    return standard_error(last, Effects.unstated(design).ratio)


def _may_hide_a_margin(design: Design, effects: Effects, i: int) -> bool:
    """Return True if an effect is a drift, which includes any margin, and its test has a twin."""
    comparisons = design.trial.by_position if design.trial else {}
    is_repeated = sum(each == comparisons.get(i) for each in comparisons.values()) > 1
    return effects.scales[i] is DRIFT and is_repeated


def _only_counted(design: Design) -> list[int]:
    """Return the hypotheses that were counted in subject-level data, and are not in the trial."""
    counted, trial = design.observed.counted, design.trial
    names = set(counted.events if counted else ()) - set(trial.comparisons if trial else ())
    return [i for i, name in enumerate(design.hypotheses) if name in names]


def _counted_rows(design: Design) -> Iterator[tuple[int, _Row]]:
    """Yield the rows of hypotheses that are known only from subject-level data.

    The record names no strata, but its counts are those of real patients. So statistics that end at
    one analysis are tied just as far as their correlation is singular.
    """
    tested_at, counted = design.state.planned.tested_at, _only_counted(design)
    for k in sorted({tested_at[i][-1] for i in counted}):
        ending, errors = [i for i in counted if tested_at[i][-1] == k], _standard_errors(design)
        for group, correlation in known_correlations(design, ending, k):
            values, vectors = np.linalg.eigh(correlation)
            for i, weights in zip(group, vectors[:, values > _NEGLIGIBLE], strict=True):
                yield i, {(*group, n): errors[i] * weight for n, weight in enumerate(weights)}


def known_correlations(
    design: Design, members: list[int], k: int
) -> Iterator[tuple[list[int], Floats]]:
    """Yield groups of the members whose correlation at analysis k is known, each with it."""
    position = np.cumsum(design.tested.T).reshape(design.tested.T.shape)[k] - 1
    correlation = design.correlation.to_numpy()[np.ix_(position, position)]
    for block in design.state.planned.blocks:
        groups: list[list[int]] = []
        for i in (i for i in block if i in members and design.tested[i, k]):
            joined = next((g for g in groups if not np.isnan(correlation[i, g]).any()), None)
            if joined is None:
                groups.append([i])
            else:
                joined.append(i)
        for group in groups:
            yield group, correlation[np.ix_(group, group)]


class _Strata:
    """The disjoint strata of one comparison, and the weight that its statistic gives to each."""

    def __init__(self, design: Design, trial: Trial, i: int) -> None:
        self.design, self.trial, self.i = design, trial, i
        self.comparison = trial.by_position[i]
        self.pairs = {
            pair: both
            for pair, both in trial.pairs.items()
            if both[0].endpoint == self.comparison.endpoint
        }
        self.strata = self._split(self.comparison, self.comparison)

    def row(self) -> _Row:
        """Return the weight of each arm's effect in each stratum."""
        strata, counts = self.strata, self._counts()
        if counts is None:  # then the population has effects of its own
            whole = self.trial.overlap(self.comparison, self.comparison)
            strata, counts = [frozenset(whole.items())], np.ones(1)
        contrast = self.comparison.arms or cells.TWO_ARMS
        row: _Row = {}
        total = 0.0
        for patients, count in zip(strata, counts, strict=True):
            sizes = self._sizes(patients, contrast)
            if sizes is None:
                return {}
            if count > _NEGLIGIBLE * counts.sum():
                information = count * float(cells.balance(contrast.ratio(sizes)))
                total += information
                for arm, coefficient in contrast.coefficients(sizes).items():
                    weight = information * float(coefficient * sizes[arm])
                    row[self.comparison.endpoint, arm, patients] = weight
        return {key: weight / total for key, weight in row.items()}

    def _sizes(self, patients: _Patients, contrast: cells.Contrast) -> cells.Allocation | None:
        """Return the arms' sizes in a set of patients, or None if they differ within it."""
        if self.trial.allocation_by_stratum:
            return self.trial.sizes(self.comparison.endpoint, dict(patients))
        stated = self.design.allocation or {}
        covered = stated.keys() >= contrast.signs.keys()
        return stated if covered else cells.equal_allocation(contrast.signs)

    @functools.cached_property
    def _entries(self) -> list[dict[str, int]]:
        """The overlap of each pair of populations on this endpoint."""
        return [self.trial.overlap(*both) for both in self.pairs.values()]

    def _split(self, one: Comparison, other: Comparison) -> list[_Patients]:
        """Return the overlap of two comparisons as strata, cut alike for the whole endpoint."""
        trial, overlap = self.trial, self.trial.overlap(one, other)
        if one.population is None or other.population is None:
            return [frozenset(overlap.items())]
        if not trial.populations.strata:
            entries = {entry for each in self._entries for entry in each}
            parts = trial.populations.cells(one.population, other.population, entries)
            return [frozenset((entry, n) for entry, n in part.items() if n) for part in parts]
        # Counts without events cannot tell apart the strata that lie in the same populations.
        apart = trial.has_events(self.i) or trial.allocation_by_stratum
        alike: dict[Hashable, set[tuple[str, int]]] = {}
        for name in overlap:
            key = name if apart else tuple(name in each for each in self._entries)
            alike.setdefault(key, set()).add((name, 1))
        return [frozenset(each) for each in alike.values()]

    def _counts(self) -> Floats | None:
        """Return the count in each stratum at the last test, or None if nothing gives them.

        Each period starts from its observed events, or else its planned ones, or else the mix so
        far. That mix is changed as little as the counts in force require.
        """
        total = np.zeros(len(self.strata))
        if len(total) == 1:
            return np.ones(1)
        for k in range(self.design.state.planned.tested_at[self.i][-1] + 1):
            sums, added = self._known_sums(k)
            if not added.any():
                continue
            mix = next((each for each in (*self._events(k), total) if each.sum() > 0), None)
            if mix is None and np.linalg.matrix_rank(sums) < len(total):
                return None
            mix = np.ones(len(total)) if mix is None else np.maximum(mix, 0)
            mix = mix * added.max() / mix.sum()
            freedom = np.sqrt(mix + 1e-6 * mix.sum())  # an empty stratum may still have to grow
            total = total + mix + freedom * np.linalg.lstsq(sums * freedom, added - sums @ mix)[0]
        return np.maximum(total, 0) if total.any() else None

    def _events(self, k: int) -> Iterator[Floats]:
        """Yield the events by stratum that may stand for period k, the best first."""
        observed, planned = self.design.observed.events, self.trial.events
        # An unplanned analysis takes the mix of the planned analysis that follows it.
        following = int(np.searchsorted(self.design.state.planned_positions, k))
        periods: list[Period] = by_period(observed)[k : k + 1] if observed else []
        for period in [*periods, *by_period(planned)[following : following + 1]]:
            found = [self.trial.events_in(self.comparison, dict(s), period) for s in self.strata]
            if None not in found:
                yield np.array(found, float)

    def _known_sums(self, k: int) -> tuple[Floats, Floats]:
        """Return which strata each count in force adds up, and what period k adds to that count."""
        state, stopped = self.design.state, self.design.observed.stopped_after
        sums, added = [], []
        for pair, (one, other) in self.pairs.items():
            same_arms = all(
                c.contrast.signs.keys() == self.comparison.contrast.signs.keys()
                for c in (one, other)
            )
            going_on = all(
                n == self.i or k < min(state.planned.tested_at[n][-1] + 1, stopped.get(n, k + 1))
                for n in pair
            )
            # A projection keeps correlations, so its shared counts are not numbers of events.
            are_events = pair[0] == pair[1] or not 0 < state.held <= k
            same_sides = same_arms and not one.contrast.overlaps_partly(other.contrast)
            if same_sides and going_on and are_events:
                within = self._split(one, other)
                if set(within) <= set(self.strata) and pair in state.counts:
                    counts = [0, *state.counts[pair]]
                    sums.append([patients in within for patients in self.strata])
                    added.append(abs(float(counts[k + 1] - counts[k])))
        return np.array(sums, float), np.array(added)
