"""The closed test of many adapted trials, with no more integration than each decision needs.

The test is the one that `adapted_bounds` defines. An intersection crosses if its conditional
p-value, the chance of crossing the bounds that the data just reach, is at most its conditional
error. Most trials are far from that line, so each comparison is tried with limits that need no
integral, then with rough integrals, and only then with the bounds themselves. A comparison is not
made at all once it can change no decision.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.numeric.closure import close, crosses, crossings, is_mixed
from wpgsd_lab.numeric.conditional_error import (
    Future,
    adapted_bounds,
    conditional_error,
    least_scale,
)
from wpgsd_lab.numeric.crossing import SMALLEST

_ROUGH, _FINER = 2e-3, 1e-4  # the relative accuracies of the two rounds of rough integrals
_SAFETY = 10  # a comparison is settled only by a gap of this many times the accuracy
_NUDGE = 1 + 1e-7  # despite rounding, a statistic without new data crosses the bound it reaches


@dataclass(frozen=True)
class Comparison:
    """Whether one intersection crosses at analysis k, in each of some trials.

    `p_bound` (hypothesis, analysis) holds its planned bounds. `direction` and `p` are (trial,
    hypothesis, analysis), and p is NaN for a member whose crossing is not to count. Each way of
    comparing returns booleans (2, trial): where it surely crosses, and where it may.
    """

    planned: Future
    future: Future
    p_bound: Floats
    direction: Floats
    p: Floats
    k: int

    def _reached(self) -> Floats:
        """Return the bounds (trial, statistic) at analysis k that the data just reach."""
        future = self.future
        v = future.by_statistic(self.direction) * (future.analysis == self.k)
        p = self.p[:, future.owner, future.analysis]
        x = least_scale(np.where(np.isnan(p), np.inf, p), v) * _NUDGE
        return np.asarray(np.minimum(np.clip(x, SMALLEST, 1 / SMALLEST)[:, None] * v, 1.0))

    def by_limits(self) -> Bools:
        """Compare without an integral."""
        planned, bounds = self.planned, self.planned.by_statistic(self.p_bound)
        least, most = self.future.limits(self._reached())
        most += planned.limits(bounds * (planned.analysis < self.k))[1]
        return _compared(least, most, planned.limits(bounds), _FINER)

    def roughly(self, rtol: float) -> Bools:
        """Compare by rough integrals. Earlier bounds are solved only where they could matter."""
        planned, future, k = (
            replace(self.planned, rough=rtol),
            replace(self.future, rough=rtol),
            self.k,
        )
        error, reached = conditional_error(planned, self.p_bound)[:, : k + 1], self._reached()
        alone = future.chance(reached)
        answer = _compared(alone, alone + error[:, k - 1], error[None, :, k], rtol)
        if (near := (answer[0] != answer[1]) & (error[:, k - 1] > 0)).any():
            future, error = future.of_trials(near), error[near]
            earlier = adapted_bounds(future, self.direction[near], error[:, :k])
            chance = future.chance(future.by_statistic(earlier) + reached[near])
            answer[:, near] = _compared(chance, chance, error[None, :, k], rtol)
        return answer

    def exactly(self) -> Bools:
        """Compare the p-values with the bounds, as for one trial."""
        error = conditional_error(self.planned, self.p_bound)[:, : self.k + 1]
        bounds = adapted_bounds(self.future, self.direction, error)
        return np.array([crosses(self.p, bounds)[..., self.k].any(axis=1)] * 2)


_WAYS: tuple[Callable[[Comparison], Bools], ...] = (
    Comparison.by_limits,
    functools.partial(Comparison.roughly, rtol=_ROUGH),
    functools.partial(Comparison.roughly, rtol=_FINER),
    Comparison.exactly,
)


def _compared(least: Floats, most: Floats, error: Floats, rtol: float) -> Bools:
    """Return where a chance, from `least` to `most`, surely is and may be at most the error.

    The first row of `error` is a lower limit on it, and the last an upper one.
    """
    allowed = 1 + _SAFETY * rtol
    return np.array([most * allowed + SMALLEST < error[0], least <= error[-1] * allowed + SMALLEST])


def reaches_one(planned: Future, p_bound: Floats) -> Bools:
    """Return where an intersection's conditional error at the last analysis is at least 1."""
    bounds = planned.by_statistic(p_bound)
    reached = planned.limits(bounds)[1] > 1 - _SAFETY * _FINER
    error = replace(planned, rough=_FINER).of_trials(reached).chance(bounds)
    near = np.flatnonzero(reached)[np.abs(error - 1) <= _SAFETY * _FINER]
    reached[reached] = error >= 1
    reached[near] = conditional_error(planned.of_trials(near), p_bound)[:, -1] >= 1
    return np.asarray(reached)


@dataclass(frozen=True)
class AdaptedTrials:
    """Trials of one plan, each adapted in its own way after the same analysis.

    Attributes
    ----------
    planned, future
        The law of the later statistics as they were planned, and as they now are.
    p_bound, member
        The planned bounds (intersection, hypothesis, analysis), with 0 for none, and the members.
    kept_row, as_planned
        As (intersection, trial): the row of the members that go on, or -1 if none does; and whether
        nothing changed for the intersection.
    """

    planned: Future
    future: Future
    p_bound: Floats
    member: Bools
    kept_row: Ints
    as_planned: Bools
    after: int

    def decide(self, p: Floats, look_back: Bools, at_once: Bools | None = None) -> Bools:
        """Return the rejections (trial, hypothesis, analysis), given p with NaN for no test.

        If `at_once` is True, as (intersection, trial), every bound is 1 from the interim on.
        """
        # The crossings of the hypotheses that look back are needed apart, if only some do.
        counted = [p, np.where(look_back[:, None], p, np.nan)][: 1 + is_mixed(look_back)]
        # As (sure or possible, whose crossings, intersection, analysis, trial).
        crossed = np.stack([self._without_comparing(each, at_once) for each in counted], axis=1)
        sizes = self.member.sum(axis=1)
        rejected = self._closed(crossed, look_back)
        # A small intersection that stands, or an early crossing, makes the most others needless.
        for way, size, k in itertools.product(
            _WAYS, np.unique(sizes), range(self.after, p.shape[2])
        ):
            trials = np.flatnonzero((rejected[0] != rejected[1])[:, k:].any(axis=(0, 1)))
            if not trials.size:
                continue
            part, so_far = crossed.take(trials, axis=-1), rejected.take(trials, axis=-1)
            for row in np.flatnonzero(sizes == size).tolist():
                needed = _needed(part[:, :, row], so_far[:, self.member[row]], k, look_back)
                for whose in np.flatnonzero(needed.any(axis=1)):
                    some = trials[needed[whose]]
                    answer = way(self._comparison(row, k, some, counted[whose]))
                    crossed[:, whose, row, k, some] = part[:, whose, row, k, needed[whose]] = answer
            rejected[..., trials] = self._closed(part, look_back)
        return np.asarray(rejected[0].transpose(2, 0, 1))

    def _without_comparing(self, p: Floats, at_once: Bools | None) -> Bools:
        """Return where each intersection surely crosses, and where it may, before comparing."""
        sure, after = crossings(p, self.p_bound), self.after
        sure[:, after:] &= self.as_planned[:, None]
        tested = ~np.isnan(p).transpose(1, 2, 0)
        possible = sure.copy()
        for row, members in enumerate(self.member):
            if at_once is not None:
                sure[row, after - 1 :] |= tested[members, after - 1 :].any(axis=0) & at_once[row]
            bounded = (self.p_bound > 0).transpose(1, 2, 0)[members, after:]
            can = (bounded.take(self.kept_row[row], axis=2) & tested[members, after:]).any(axis=0)
            possible[row, after:] |= can & (self.kept_row[row] >= 0) & ~self.as_planned[row]
        return np.array([sure, sure | possible])

    def _closed(self, crossed: Bools, look_back: Bools) -> Bools:
        """Return the sure and the possible rejections, as (2, hypothesis, analysis, trial)."""
        standing = ~np.packbits(crossed, axis=-1).transpose(1, 2, 3, 0, 4)
        retained = close(standing[0], self.member, look_back, lambda _: standing[-1])
        rejected = np.unpackbits(~retained, axis=-1, count=crossed.shape[-1]).view(bool)
        return np.ascontiguousarray(rejected.transpose(2, 0, 1, 3))

    def _comparison(self, row: int, k: int, trials: Ints, p: Floats) -> Comparison:
        """Return one intersection's comparison at analysis k, with only the statistics it needs."""
        planned, future = (
            law.of_trials(trials).of_statistics(self.member[row, law.owner] & (law.analysis <= k))
            for law in (self.planned, self.future)
        )
        direction = self.p_bound[self.kept_row[row, trials], :, : k + 1]
        p_bound = self.p_bound[row, :, : k + 1]
        return Comparison(planned, future, p_bound, direction, p[trials, :, : k + 1], k)


def _needed(crossed: Bools, rejected: Bools, k: int, look_back: Bools) -> Bools:
    """Return which of an intersection's open comparisons at analysis k could change a decision.

    `crossed` is (2, whose crossings, analysis, trial), and `rejected` is (2, member, analysis,
    trial). Each has what is sure, and then what is possible.
    """
    counts_at = slice(k, None if look_back.any() else k + 1)
    doubt = (rejected[0, :, counts_at] != rejected[1, :, counts_at]).any(axis=(0, 1))
    fallen = rejected[0, :, k - 1].any(axis=0) | (crossed[0, -1, :k].any(axis=0) & look_back.any())
    needed = (crossed[0, :, k] != crossed[1, :, k]) & doubt & ~fallen
    return np.asarray(needed)
