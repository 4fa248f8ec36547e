"""Deciding each simulated trial on the bounds that its observed counts give, as in a real trial.

Solving one trial's bounds costs as much as simulating a hundred trials. The bounds are smooth in
the counts, however, so a linear fit to some pilot trials (`BoundLine`) predicts them closely.
`ObservedBounds` uses the fit as a screen: it solves a trial's bounds only if the decisions differ
between the two ends of the prediction's margin of error.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.survival.timeline import Timeline, events_from_array
from wpgsd_lab.design.trial import nested_events
from wpgsd_lab.inference.analysis import bound_array, rejections_of
from wpgsd_lab.inference.procedure_calls import Reject, rejections
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.closure import batches, close
from wpgsd_lab.simulation.patients import events_of, simulate
from wpgsd_lab.warning_log import collecting

# The margin is this multiple of the pilot's worst leave-one-out error. A larger margin is safer,
# and leaves more trials to solve.
_SAFETY = 4
_LEAST_MARGIN = 2e-4  # in Z; a few times the error of a bound that is solved to 1e-4
_FLAT = 1e-6  # events; counts that vary less in some direction are fixed by the rules
# The relative tolerance of a trial's p-value bounds, which is a few times 1e-5 on the Z scale.
_TOLERANCE = 1e-4
# Pilot trials for each coefficient of the fit. Fewer would estimate its worst error poorly.
_PILOT_PER_COUNT = 8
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
        # Leave-one-out residuals. The floor guards against a leverage of 1, which a trial has if
        # no other trial varies in the same direction.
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
    """Decides trials on the bounds from their observed counts, solving bounds only where needed.

    The argument `cells` of the methods holds events (trial, analysis, endpoint, arm, stratum).
    """

    def __init__(self, design: Design, timeline: Timeline, procedure: Reject | None) -> None:
        self._timeline, self._procedure, self._planned = timeline, procedure, design
        with collecting():  # without these two keys, each trial's design is quicker to make
            self._fixed = design.replace(survival=None, futility=None)
        self._line: BoundLine | None = None

    def _observed_design(self, cells: Floats) -> Design:
        """Return the design with one simulated trial's events as its observed counts."""
        with collecting():  # a real trial would be told of its over-run; here it is routine
            observed = nested_events(events_from_array(self._timeline.model, cells))
            return self._fixed.replace(observed_events=observed)

    def _table(self, design: Design) -> tuple[Floats, Bools]:
        """Return Z bounds (intersection, hypothesis, analysis), NaN for none, and the members."""
        with collecting():
            table = bound_array(design, len(design.analyses), _TOLERANCE)
        assert table is not None
        return -special.ndtri(table[0]), table[1]

    def _counts(self, cells: Floats) -> Floats:
        """Return what the bounds depend on: each comparison's events in each of its strata."""
        distinct = {(c.endpoint, c.arms, s) for c in self._timeline.comparisons for s in c.strata}
        counts = [cells[:, :, e, arms, s].sum(axis=-1) for e, arms, s in sorted(distinct)]
        return np.concatenate(counts, axis=1)

    def _irregular(self, cells: Floats) -> Bools:
        """Return True for each trial whose bounds are not smooth in its counts.

        This happens if an analysis adds no events, or reaches the count planned for the next
        analysis.
        """
        events, irregular = events_of(self._timeline, cells), np.zeros(len(cells), bool)
        for i, tested in enumerate(self._planned.tested):
            observed, planned = events[:, i, tested], self._planned.information[i, tested]
            irregular |= (np.diff(observed, axis=1, prepend=0) == 0).any(axis=1)
            irregular |= (observed[:, :-1] >= planned[1:]).any(axis=1)
        return irregular

    def prepare(self, trials: int, rng: np.random.Generator) -> None:
        """Fit the screen to pilot trials, if that is less work than solving all `trials`."""
        hypotheses = len(self._planned.hypotheses)
        expected = self._timeline.model.forecast.events(self._timeline.dates)
        size = _PILOT_PER_COUNT * (self._counts(expected[None]).shape[1] + 1)
        if trials <= size or hypotheses > _MOST_SCREENED:
            return
        cells = simulate(self._timeline, np.ones(hypotheses), size, rng).cells
        cells = cells[~self._irregular(cells)]
        planned, self._member = self._table(self._planned)
        self._finite = np.isfinite(planned)
        self._planned_bounds = planned[self._finite]
        bounds = np.array(
            [self._table(self._observed_design(trial_cells))[0] for trial_cells in cells]
        )
        if len(cells) >= size / 2 and (np.isfinite(bounds) == self._finite).all():
            self._line = BoundLine.through(self._counts(cells), bounds[:, self._finite])

    def _decide(self, design: Design, p: Floats) -> Bools:
        if self._procedure:
            return rejections(self._procedure, design, p)
        return rejections_of(design, p, _TOLERANCE)

    def _on_bounds(self, z: Floats, bounds: Floats) -> Bools:
        """Return the closed test's rejections, given separate Z bounds (trial, bound) by trial."""
        table = np.full((len(z), *self._finite.shape), np.nan)
        table[:, self._finite] = bounds
        standing = ~np.asarray((z[:, None] >= table).any(axis=2)).transpose(1, 2, 0)
        return ~close(standing, self._member, self._planned.looks_back).transpose(2, 0, 1)

    def _extremes(self, line: BoundLine, z: Floats, cells: Floats) -> tuple[Bools, Bools, Bools]:
        """Return the fewest and the most rejections possible within the margins of the fit.

        The third array marks the trials for which the fit, and so these extremes, can be trusted.
        """
        bounds, margin, unlike = line.predict(self._counts(cells))
        if self._procedure:
            moved = (np.abs(bounds - self._planned_bounds) + margin).max(axis=1, initial=0)
            shift = (_UNSEEN_MULTIPLE * moved + _UNSEEN_MOVE)[:, None, None]
            fewest, most = (
                self._decide(self._planned, special.ndtr(-z - s * shift)) for s in (-1, 1)
            )
        else:
            fewest, most = (self._on_bounds(z, bounds - s * margin) for s in (-1, 1))
        return fewest, most, ~(unlike | self._irregular(cells))

    def decide(self, p: Floats, cells: Floats) -> tuple[Bools, Bools]:
        """Return the rejections of trials, as `reject` does, and which trials were solved."""
        fewest, most = np.zeros(p.shape, bool), np.ones(p.shape, bool)
        screened = np.zeros(len(p), bool)
        if self._line:
            for batch in batches(len(p), 4 * self._finite.size * p.itemsize):
                extremes = self._extremes(self._line, -special.ndtri(p[batch]), cells[batch])
                fewest[batch], most[batch], screened[batch] = extremes
        rejected = fewest.copy()
        eventless = is_eventless(self._planned, events_of(self._timeline, cells))

        def solve(trials: Bools) -> None:
            for t in np.flatnonzero(trials):
                design = self._planned if eventless[t] else self._observed_design(cells[t])
                rejected[t] = self._decide(design, p[t : t + 1])[0]

        solved = ~screened | (fewest != most).any(axis=(1, 2))
        solve(solved)
        if ((rejected < fewest) | (rejected > most))[screened].any():  # the screen does not hold
            solve(~solved)
            solved[:] = True
        return rejected, solved
