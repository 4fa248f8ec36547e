"""Conditional error: what a test has left to spend after an interim, and bounds that spend it.

The principle is that of Müller and Schäfer (2001). An adapted trial is a trial whose spending is
its conditional error. Every function works on many trials at once, and one trial is the simplest
case. docs/adaptive.md states the method.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Bools, Floats, Ints
from wpgsd_lab.numeric.crossing import SMALLEST, any_above, relative_tolerance, z_of
from wpgsd_lab.numeric.methods import Members

_NO_GAIN = 1e-12  # a smaller relative gain in information is rounding
_SAME = 1e-12  # chances that differ by less, relatively, are equal
_ROOT = 1e-9  # the relative accuracy of a scale


def any_above_each(corr: Floats, upper: Floats, rtol: float) -> Floats:
    """Return the chance that some standard normal statistic is above its bound, for each row."""
    if len(corr) == 1:
        return np.asarray(special.ndtr(-upper[:, 0]))
    return np.array([any_above(corr, row, rtol, recursion=len(corr) > 3)[0] for row in upper])


@dataclass(frozen=True)
class Future:
    """The null law of the statistics still to come, given those of an interim analysis.

    Attributes
    ----------
    owner, analysis
        The hypothesis and the analysis of each later statistic.
    mean, deviation
        As (trial, statistic). They are sqrt(t) Z and sqrt(1 - t), where Z is the interim statistic
        and t is the interim's share of the information.
    correlation
        That of the data added since the interim. It is read only within a block.
    rtol
        The relative accuracy of an integral, or None for the default at its size.
    """

    owner: Ints
    analysis: Ints
    mean: Floats
    deviation: Floats
    correlation: Floats
    blocks: Sequence[Members]
    rtol: float | None = None

    @classmethod
    def given(
        cls,
        z: Floats,
        covariance: Floats,
        after: int,
        tested: Bools,
        blocks: Sequence[Members],
        growth: Floats | float = 1.0,
        rtol: float | None = None,
    ) -> "Future":
        """Return the law of the tests that follow the first `after` analyses.

        `z` holds the statistics (trial, hypothesis) at the last of those, and `covariance` is that
        of the scores, as (analysis, hypothesis, hypothesis). `tested` is (hypothesis, analysis).
        `growth` multiplies all the later data, by one factor for each trial.
        """
        analysis, owner = np.nonzero(tested.T[after:])
        analysis, before = analysis + after, covariance[after - 1]
        added = (covariance - before)[np.minimum.outer(analysis, analysis), owner[:, None], owner]
        seen = np.diagonal(before)[owner]
        gain = np.where(np.diagonal(added) > _NO_GAIN * seen, np.diagonal(added), 0.0)
        spread = np.sqrt(np.where(gain > 0, gain, np.inf))
        correlation = added / np.outer(spread, spread)
        np.fill_diagonal(correlation, 1.0)
        gain = np.broadcast_to(growth, len(z))[:, None] * gain
        mean = np.where(seen > 0, z[:, owner], 0.0) * np.sqrt(seen / (seen + gain))
        deviation = np.sqrt(gain / (seen + gain))
        return cls(owner, analysis, mean, deviation, correlation, blocks, rtol)

    def of_trials(self, chosen: Ints | Bools) -> "Future":
        """Return the law for some of the trials."""
        return replace(self, mean=self.mean[chosen], deviation=self.deviation[chosen])

    def by_statistic(self, table: Floats) -> Floats:
        """Return a table ([trial,] hypothesis, analysis) as (trial, statistic), with 0 for NaN."""
        values = np.nan_to_num(table[..., self.owner, self.analysis])
        return np.broadcast_to(values, self.mean.shape)

    def chance(self, p_bound: Floats) -> Floats:
        """Return the sum over the blocks of the chance of crossing p bounds (trial, statistic)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            upper = (z_of(p_bound) - self.mean) / self.deviation
        # Without new data, a statistic that lies exactly on its bound crosses it.
        upper = np.where(p_bound > 0, np.where(np.isnan(upper), -np.inf, upper), np.inf)
        total = np.zeros(len(upper))
        for inside, corr, rtol in self._by_block(np.asarray((p_bound > 0).any(axis=0))):
            total += any_above_each(corr, upper[:, inside], rtol)
        return total

    def accuracy(self, k: int) -> float:
        """Return the relative accuracy of a chance of crossing by analysis k."""
        return max((rtol for _, _, rtol in self._by_block(self.analysis <= k)), default=0.0)

    def _by_block(self, chosen: Bools) -> Iterator[tuple[Ints, Floats, float]]:
        """Yield each block's chosen statistics, with their correlation and a tolerance."""
        for block in self.blocks:
            if (inside := np.flatnonzero(np.isin(self.owner, block) & chosen)).size:
                corr = self.correlation[np.ix_(inside, inside)]
                yield inside, corr, relative_tolerance(corr, self.rtol, len(corr))


def conditional_error(future: Future, p_bound: Floats) -> Floats:
    """Return one intersection's chance of crossing its bounds after the interim, cumulatively.

    `p_bound` is ([trial,] hypothesis, analysis), and the result is (trial, analysis). It is a sum
    over blocks, and so can exceed 1.
    """
    bounds = future.by_statistic(p_bound)
    through = [future.chance(bounds * (future.analysis <= k)) for k in range(p_bound.shape[-1])]
    return np.maximum.accumulate(np.stack(through, axis=1), axis=1)


def adapted_bounds(future: Future, direction: Floats, error: Floats) -> Floats:
    """Return the later p bounds (trial, hypothesis, analysis) that spend a conditional error.

    At each analysis in turn they are x * `direction`, capped at 1, with the largest x at which the
    chance of a crossing so far is at most `error` (trial, analysis). `direction` is (hypothesis,
    analysis). If the bounds at x = 1 have just that chance, they are returned as they are.
    """
    v, bounds = future.by_statistic(direction), np.zeros(future.mean.shape)
    for k in range(error.shape[1]):
        if (now := v * (future.analysis == k)).any():
            bounds += np.minimum(_scale(future, bounds, now, error[:, k])[:, None] * now, 1.0)
    table = np.zeros((len(bounds), *direction.shape))
    table[:, future.owner, future.analysis] = bounds
    return table


def _excess(
    future: Future, earlier: Floats, v: Floats, error: Floats, log_x: Floats, trials: Ints
) -> Floats:
    """Return the logarithm of the chance of crossing over the error, for some of the trials."""
    bounds = earlier[trials] + np.minimum(np.exp(log_x)[:, None] * v[trials], 1.0)
    chance = future.of_trials(trials).chance(bounds)
    return np.asarray(np.log(np.maximum(chance, SMALLEST) / np.maximum(error[trials], SMALLEST)))


def _scale(future: Future, earlier: Floats, v: Floats, error: Floats) -> Floats:
    """Return each trial's x for one analysis, given the `earlier` bounds."""
    from scipy.optimize import elementwise  # slow to import

    excess, trials = functools.partial(_excess, future, earlier, v, error), np.arange(len(error))
    x, at_plan = np.ones(len(error)), excess(np.zeros(len(error)), trials)
    trials = trials[np.abs(at_plan) > _SAME]
    if np.count_nonzero(v[0]) == 1 and not earlier.any():
        # One statistic needs no search, unless it has no new data.
        s, new = v[0].argmax(), future.deviation[trials, v[0].argmax()] > 0
        direct, trials = trials[new], trials[~new]
        z = future.mean[direct, s] + future.deviation[direct, s] * z_of(error[direct])
        x[direct] = special.ndtr(-z) / v[direct, s]
        x[direct[error[direct] >= 1]] *= 2  # so that the cap makes the bound exactly 1
    if not trials.size:
        return x
    # The root lies between the plan and the point where every bound is 0, or where all are 1.
    falls, positive = at_plan[trials] > 0, v[0][v[0] > 0]
    end = np.where(falls, np.log(SMALLEST), -np.log(positive.min()) + _ROOT)
    beyond = (excess(end, trials) > 0) == falls
    x[trials[beyond]] = np.where(falls, 0.0, np.exp(end))[beyond]
    if not beyond.all():
        trials, end = trials[~beyond], end[~beyond]
        bracket = np.minimum(end, 0.0), np.maximum(end, 0.0)
        tolerances = {"xatol": _ROOT, "fatol": _SAME}
        root = elementwise.find_root(excess, bracket, args=(trials,), tolerances=tolerances)
        # Without new data the chance jumps, and only the lower side of the jump is safe.
        x[trials] = np.exp(np.where(root.f_x <= _ROOT, root.x, np.minimum(*root.bracket)))
    return x
