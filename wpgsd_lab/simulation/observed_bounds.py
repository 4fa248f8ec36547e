"""Deciding each simulated trial on the bounds that its observed counts give, as in a real trial.

Solving one trial's bounds costs as much as simulating a hundred trials. The bounds are smooth in
the counts, dates, variances and spending times, however, so a regression on some pilot trials
(`BoundLine`) predicts them closely. `ObservedBounds` uses the fit as a screen: it solves a trial's
bounds only if the decisions differ between the two ends of the prediction's margin of error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from wpgsd_lab.design.counts import by_label
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.survival.timeline import events_from_array
from wpgsd_lab.design.trial import nested_events
from wpgsd_lab.inference.analysis import bound_array, rejections_of
from wpgsd_lab.inference.procedure_calls import Reject, rejections
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import batches, close
from wpgsd_lab.numeric.methods import OVERALL, Members
from wpgsd_lab.simulation.measurements import MeasuredEndpoint
from wpgsd_lab.simulation.outcomes import last_tests
from wpgsd_lab.simulation.patients import SimulatedTrials, simulate
from wpgsd_lab.warning_log import collecting

# The margin is this multiple of the pilot's worst leave-one-out error. A larger margin is safer,
# and leaves more trials to solve.
_SAFETY = 6
_MOST_LEVERAGE = 0.99
_LEAST_MARGIN = 2e-4  # in Z; a few times the error of a bound that is solved to 1e-4
_FLAT = 1e-6  # events; counts that vary less in some direction are fixed by the rules
# The relative tolerance of a trial's p-value bounds, which is a few times 1e-5 on the Z scale.
_TOLERANCE = 1e-4
# Pilot trials for each coefficient of the fit. Fewer would estimate its worst error poorly.
_PILOT_PER_COUNT = 8
_EXAMPLES = 32  # trials that show which quantities vary, and so how many coefficients there are
_MOST_SCREENED = 10  # hypotheses; beyond, a table of bounds for each trial is too large
# A procedure's bounds cannot be seen. They are taken to move by at most this multiple of the
# most that the design's own do, and by this much more in Z.
_UNSEEN_MULTIPLE, _UNSEEN_MOVE = 3, 0.1


@dataclass(frozen=True, eq=False)
class BoundLine:
    """A linear regression of Z bounds on counts, with margins that widen away from the centre."""

    centre: Floats
    axes: Floats  # (direction, count): those in which the pilot's counts vary
    spread: Floats  # their standard deviation in each
    coefficients: Floats  # (1 + direction, bound)
    error: Floats  # (bound)

    @classmethod
    def through(cls, counts: Floats, bounds: Floats) -> "BoundLine":
        """Fit pilot trials' finite bounds (trial, bound) to their counts (trial, count)."""
        centre = counts.mean(axis=0)
        # Regress on principal components, since the analysis rules make the counts collinear.
        scores, lengths, axes = np.linalg.svd(counts - centre, full_matrices=False)
        varying, root_n = lengths > _FLAT, np.sqrt(len(counts))
        terms = np.column_stack([np.ones(len(counts)), scores[:, varying] * root_n])
        coefficients = terms.T @ bounds / len(counts)  # the terms are orthogonal
        leverage = (terms**2).sum(axis=1, keepdims=True) / len(counts)
        # The fit cannot be checked on a trial that is alone in some direction. Without that trial,
        # `predict` flags others like it.
        alone = leverage[:, 0] > _MOST_LEVERAGE
        if 0 < alone.sum() < len(counts) / 2:
            return cls.through(counts[~alone], bounds[~alone])
        # Leave-one-out residuals. The floor prevents division by zero.
        left_out = np.abs(bounds - terms @ coefficients) / np.maximum(1 - leverage, 1e-9)
        error = (left_out / _error_growth(terms)).max(axis=0)
        return cls(centre, axes[varying], lengths[varying] / root_n, coefficients, error)

    def predict(self, counts: Floats) -> tuple[Floats, Floats, Bools]:
        """Return predicted bounds and margins (trial, bound), and flags for unpredictable trials.

        A trial is flagged if its counts vary in a direction in which the pilot's counts did not.
        """
        along = (counts - self.centre) @ self.axes.T
        unlike = np.abs(counts - self.centre - along @ self.axes).max(axis=1) > _FLAT
        terms = np.column_stack([np.ones(len(counts)), along / self.spread])
        margin = _SAFETY * _error_growth(terms) * self.error + _LEAST_MARGIN
        return terms @ self.coefficients, margin, unlike


def _error_growth(terms: Floats) -> Floats:
    """Return a factor for the error of the linear fit, which is quadratic in the distance.

    The factor is about 2 for a typical trial, and at least 1.
    """
    return np.asarray(1 + (terms**2).mean(axis=1, keepdims=True))


def is_eventless(design: Design, events: Floats) -> Bools:
    """Return True for each trial that has a test with no events, and so has no observed bounds."""
    return np.asarray(((events == 0) & design.tested).any(axis=(1, 2)))


class ObservedBounds:
    """Decides trials on the bounds from what each observed, solving bounds only where needed."""

    def __init__(
        self, design: Design, procedure: Reject | None, measured: Sequence[MeasuredEndpoint] = ()
    ) -> None:
        plan = design.plan.information
        self._procedure, self._planned, self._measured = procedure, design, measured
        self._timeline = plan.survival.timeline if plan.survival else None
        self._by_date = "calendar" in plan.time_rules
        # Rates and deviations matter only to the correlation of hypotheses on one endpoint.
        self._variances = {
            test.hypothesis: endpoint.kind
            for endpoint in measured
            for test in endpoint.tests
            if len(endpoint.tests) > 1 and endpoint.kind != "standardized"
        }
        unused = ["futility"] if self._by_date or not plan.survival else ["futility", "survival"]
        with collecting():  # without these keys, each trial's design is quicker to make
            self._fixed = design.replace(**dict.fromkeys(unused))
        self._lines: list[tuple[Sequence[Members], list[int], BoundLine]] = []

    def _observed_design(self, trials: SimulatedTrials, t: int) -> Design:
        """Return the design with what trial t observed. Counts that are not random stay planned."""
        plan, names = self._planned.plan.information, self._planned.hypotheses
        events = dict(plan.trial.events) if plan.trial else {}
        counts = plan.typed if plan.trial else plan.counts
        if self._timeline:
            model = self._timeline.model
            events = dict(events_from_array(model, trials.cells[t]))
            for endpoint, cells in zip(self._measured, trials.patients, strict=True):
                patients = endpoint.patients
                if patients.ranks is not None:
                    events |= events_from_array(model, cells[t, :, None], 1, [patients.name])
                    counts = {p: n for p, n in counts.items() if set(p) - patients.groups.keys()}
        effects = {
            names[i]: {
                kind: dict(zip(("treatment", "control"), trials.observed[t, i].T, strict=True))
            }
            for i, kind in self._variances.items()
        }
        observed: dict[str, Any] = {
            "observed_events": nested_events(events),
            "observed_counts": by_label(counts, names),
            "observed_effects": effects,
            "observed_dates": trials.dates[t].tolist() if self._by_date else None,
        }
        with collecting():  # a real trial would be told of its over-run; here it is routine
            return self._fixed.replace(**{key: value for key, value in observed.items() if value})

    def _table(self, design: Design) -> tuple[Floats, Bools]:
        """Return Z bounds (intersection, hypothesis, analysis), NaN for none, and the members."""
        with collecting():
            table = bound_array(design, len(design.analyses), _TOLERANCE)
        assert table is not None
        return -special.ndtri(table[0]), table[1]

    def _counts(self, trials: SimulatedTrials) -> Floats:
        """Return what the bounds depend on, as (trial, quantity).

        That is each comparison's count in each of its strata, and any dates and variances in use.
        """
        covered = self._timeline.covered.values() if self._timeline else ()
        distinct = {(c.endpoint, c.arms, s) for c in covered for s in c.strata}
        counts = [trials.cells[:, :, e, arms, s].sum(axis=-1) for e, arms, s in sorted(distinct)]
        for endpoint, cells in zip(self._measured, trials.patients, strict=True):
            parts = {(g.arms, s) for g in endpoint.patients.groups.values() for s in g.strata}
            counts += [cells[:, :, arms, s].sum(axis=-1) for arms, s in sorted(parts)]
        counts += [trials.observed[:, i].reshape(len(trials.z), -1) for i in self._variances]
        counts += [trials.dates] if self._by_date else []
        return np.nan_to_num(np.concatenate(counts, axis=1, dtype=float))

    def _regressors(self, counts: Floats, events: Floats, together: Sequence[Members]) -> Floats:
        """Return what to regress on, for bounds in which some groups spend `together`.

        Such a group spends at its members' least information fraction. That has a kink where two
        fractions cross, which no smooth function of the counts could follow. Each quantity x also
        enters as x log x, which takes up the curvature and is of a like size for any count.
        """
        final = np.take_along_axis(self._planned.own_counts, last_tests(self._planned)[:, None], 1)
        least = [
            (events[:, group, :-1] / final[group, :]).min(axis=1) * final.max()
            for group in together
        ]
        quantities = np.concatenate([counts, *least], axis=1)
        return np.concatenate([quantities, special.xlogy(quantities, quantities)], axis=1)

    def _by_spending(self) -> dict[tuple[Members, ...], list[int]]:
        """Sort the positions of the finite bounds by the groups that spend together in them."""
        plan = self._planned.plan
        blocks = plan.information.blocks if plan.method is OVERALL else ()
        weighted, rows = np.asarray(self._finite.any(axis=2)), np.nonzero(self._finite)[0]
        positions: dict[tuple[Members, ...], list[int]] = {}
        for n, row in enumerate(rows.tolist()):
            groups = (tuple(i for i in block if weighted[row, i]) for block in blocks)
            positions.setdefault(tuple(g for g in groups if len(g) > 1), []).append(n)
        return positions

    def _irregular(self, trials: SimulatedTrials) -> Bools:
        """Return True for each trial whose bounds are not smooth in what it observed.

        This happens if an analysis adds no events, or reaches the count or date planned for the
        next analysis, or has too few patients for a variance.
        """
        irregular = np.zeros(len(trials.z), bool)
        for i, tested in enumerate(self._planned.tested):
            observed = trials.events[:, i, tested]
            planned = np.array(self._planned.plan.information.counts[i, i], float)[tested]
            irregular |= (np.diff(observed, axis=1, prepend=0) == 0).any(axis=1)
            irregular |= (observed[:, :-1] >= planned[1:]).any(axis=1)
            if i in self._variances:
                irregular |= np.isnan(trials.observed[:, i]).any(axis=(1, 2))
        if self._timeline and self._by_date:
            irregular |= (trials.dates[:, :-1] >= self._timeline.dates[1:]).any(axis=1)
        return irregular

    def prepare(self, trials: int, rng: np.random.Generator) -> None:
        """Fit the screen to pilot trials, if that is less work than solving all `trials`."""
        null = np.ones(len(self._planned.hypotheses))  # no bound depends on the statistics
        if len(null) > _MOST_SCREENED:
            return
        planned, self._member = self._table(self._planned)
        self._finite = np.isfinite(planned)
        self._planned_bounds = planned[self._finite]
        by_spending = self._by_spending()
        example = simulate(self._timeline, null, _EXAMPLES, rng, self._measured)
        widest = self._regressors(
            self._counts(example), example.events, max(by_spending, key=len, default=())
        )
        size = _PILOT_PER_COUNT * (int(np.sum(np.ptp(widest, axis=0) > _FLAT)) + 1)
        if trials <= size:
            return
        pilot = simulate(self._timeline, null, size, rng, self._measured)
        regular = np.flatnonzero(~self._irregular(pilot)).tolist()
        tables = np.array([self._table(self._observed_design(pilot, t))[0] for t in regular])
        if len(regular) < size / 2 or (np.isfinite(tables) != self._finite).any():
            return
        counts, bounds = self._counts(pilot)[regular], tables[:, self._finite]
        for together, at in by_spending.items():
            regressors = self._regressors(counts, pilot.events[regular], together)
            self._lines.append((together, at, BoundLine.through(regressors, bounds[:, at])))

    def _predict(self, counts: Floats, events: Floats) -> tuple[Floats, Floats, Bools]:
        """Return what `BoundLine.predict` does, for all the finite bounds."""
        bounds, margin = np.empty((2, len(counts), len(self._planned_bounds)))
        unlike = np.zeros(len(counts), bool)
        for together, at, line in self._lines:
            regressors = self._regressors(counts, events, together)
            bounds[:, at], margin[:, at], flagged = line.predict(regressors)
            unlike |= flagged
        return bounds, margin, unlike

    def _decide(self, design: Design, p: Floats) -> Bools:
        if self._procedure:
            return rejections(self._procedure, design, p)
        return rejections_of(design, p, _TOLERANCE)

    def _on_bounds(self, z: Floats, bounds: Floats) -> Bools:
        """Return the closed test's rejections, given separate Z bounds (trial, bound) by trial."""
        table = np.full((len(z), *self._finite.shape), np.nan)
        table[:, self._finite] = bounds
        crosses = z[:, None] >= table

        def standing(chosen: Bools | slice = slice(None)) -> Bools:
            return ~np.asarray(crosses[:, :, chosen].any(axis=2)).transpose(1, 2, 0)

        retained = close(standing(), self._member, self._planned.looks_back, standing)
        return ~retained.transpose(2, 0, 1)

    def _extremes(self, z: Floats, counts: Floats, events: Floats) -> tuple[Bools, Bools, Bools]:
        """Return the fewest and the most rejections possible within the margins of the fit.

        The third array marks the trials for which the fit, and so these extremes, can be trusted.
        """
        bounds, margin, unlike = self._predict(counts, events)
        if self._procedure:
            moved = (np.abs(bounds - self._planned_bounds) + margin).max(axis=1, initial=0)
            shift = (_UNSEEN_MULTIPLE * moved + _UNSEEN_MOVE)[:, None, None]
            fewest, most = (
                self._decide(self._planned, special.ndtr(-z - s * shift)) for s in (-1, 1)
            )
        else:
            fewest, most = (self._on_bounds(z, bounds - s * margin) for s in (-1, 1))
        return fewest, most, ~unlike

    def decide(self, p: Floats, trials: SimulatedTrials) -> tuple[Bools, Bools]:
        """Return the rejections of trials, as `reject` does, and which trials were solved."""
        fewest, most = np.zeros(p.shape, bool), np.ones(p.shape, bool)
        screened = np.zeros(len(p), bool)
        if self._lines:
            counts = self._counts(trials)
            for batch in batches(len(p), 4 * self._finite.size * p.itemsize):
                z = -special.ndtri(p[batch])
                extremes = self._extremes(z, counts[batch], trials.events[batch])
                fewest[batch], most[batch], screened[batch] = extremes
            screened &= ~self._irregular(trials)
        rejected = fewest.copy()
        eventless = is_eventless(self._planned, trials.events)

        def solve(chosen: Bools) -> None:
            for t in np.flatnonzero(chosen).tolist():
                design = self._planned if eventless[t] else self._observed_design(trials, t)
                rejected[t] = self._decide(design, p[t : t + 1])[0]

        solved = ~screened | (fewest != most).any(axis=(1, 2))
        solve(solved)
        if ((rejected < fewest) | (rejected > most))[screened].any():  # the screen does not hold
            solve(~solved)
            solved[:] = True
        return rejected, solved
