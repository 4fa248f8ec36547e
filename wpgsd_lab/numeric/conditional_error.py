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

from wpgsd_lab.numeric.arrays import LARGEST_Z, Bools, Floats, Ints
from wpgsd_lab.numeric.crossing import SMALLEST, z_of
from wpgsd_lab.numeric.many_crossings import Statistics, any_above_limits, statistics_of
from wpgsd_lab.numeric.methods import Members

_NO_GAIN = 1e-12  # a smaller relative gain in information is rounding
_SAME = 1e-12  # chances that differ by less, relatively, are equal
_ROOT = 1e-9  # the relative accuracy of a scale


def interim_z(p: Floats, information: Floats) -> Floats:
    """Return each hypothesis's statistic on all its data, or NaN if none was seen.

    `p` is ([trial,] hypothesis, analysis) up to the interim, and `information` is (hypothesis,
    analysis).
    """
    z, after = np.full(p.shape[:-1], np.nan), p.shape[-1]
    for k in range(after):  # an analysis without new data repeats the one before
        known = ~np.isnan(p[..., k]) & (information[:, k] == information[:, after - 1])
        z[known] = -special.ndtri(p[..., k][known])
    return np.asarray(np.clip(z, -LARGEST_Z, LARGEST_Z))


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
    rough
        If given, integrals and roots are taken only to about this accuracy, without a check.
    """

    owner: Ints
    analysis: Ints
    mean: Floats
    deviation: Floats
    correlation: Floats
    blocks: Sequence[Members]
    rtol: float | None = None
    rough: float | None = None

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

    def of_statistics(self, chosen: Bools) -> "Future":
        """Return the law of some of the statistics."""
        return replace(
            self,
            owner=self.owner[chosen],
            analysis=self.analysis[chosen],
            mean=self.mean[:, chosen],
            deviation=self.deviation[:, chosen],
            correlation=self.correlation[np.ix_(chosen, chosen)],
        )

    def by_statistic(self, table: Floats) -> Floats:
        """Return a table ([trial,] hypothesis, analysis) as ([trial,] statistic); NaN becomes 0."""
        return np.asarray(np.nan_to_num(table[..., self.owner, self.analysis]))

    def chance(self, p_bound: Floats) -> Floats:
        """Return the sum over blocks of the chance of crossing p bounds ([trial,] statistic)."""
        total = np.zeros(len(self.mean))
        for block, upper in self._standardised(p_bound):
            rtol = self.rough or self.rtol or block.tolerance
            total += block.any_above(upper, rtol, bool(self.rough))
        return total

    def limits(self, p_bound: Floats) -> Floats:
        """Return a lower and an upper limit on `chance`, as (2, trial), without any integral."""
        total = np.zeros((2, len(self.mean)))
        for block, upper in self._standardised(p_bound):
            total += any_above_limits(block.corr, upper)
        return total

    def bound_with(self, chance: Floats) -> Floats:
        """Return the p bounds (trial, statistic) that each statistic crosses with this chance."""
        z = np.clip(z_of(np.maximum(chance, 0.0)), -LARGEST_Z, LARGEST_Z)[:, None]
        return np.asarray(special.ndtr(-self.mean - self.deviation * z))

    def accuracy(self, k: int) -> float:
        """Return the relative accuracy of a chance of crossing by analysis k."""
        blocks = self._by_block(self.analysis <= k)
        return max((self.rtol or block.tolerance for _, block in blocks), default=0.0)

    def _standardised(self, p_bound: Floats) -> Iterator[tuple[Statistics, Floats]]:
        """Yield each block's statistics that have a bound, with those bounds in standard units."""
        for inside, block in self._by_block(np.asarray(np.atleast_2d(p_bound > 0).any(axis=0))):
            bound = p_bound[..., inside]
            with np.errstate(divide="ignore", invalid="ignore"):
                upper = (z_of(bound) - self.mean[:, inside]) / self.deviation[:, inside]
            # Without new data, a statistic that lies exactly on its bound crosses it.
            yield block, np.where(np.isnan(upper), -np.inf, upper)

    def _by_block(self, chosen: Bools) -> Iterator[tuple[Ints, Statistics]]:
        """Yield the positions of each block's chosen statistics, with their joint law."""
        owners = self.owner.tolist()
        for block in self.blocks:
            if (
                inside := np.flatnonzero(chosen & np.array([i in block for i in owners], bool))
            ).size:
                corr = self.correlation[inside[:, None], inside]
                yield inside, statistics_of(corr, self.owner[inside], self.analysis[inside])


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
    chance of a crossing so far is at most `error` (trial, analysis). `direction` is ([trial,]
    hypothesis, analysis). If the bounds at x = 1 have just that chance, they are returned as they
    are.
    """
    bounds, spent = np.zeros(future.mean.shape), np.zeros(len(error))
    v = np.broadcast_to(future.by_statistic(direction), bounds.shape)
    for k in range(error.shape[1]):
        now = v * (future.analysis == k)
        if (some := np.flatnonzero(now.any(axis=1))).size:
            x = _scale(future.of_trials(some), bounds[some], now[some], error[some, k], spent[some])
            bounds[some] += np.minimum(x[:, None] * now[some], 1.0)
            spent[some] = error[some, k]
    table = np.zeros((len(bounds), *direction.shape[-2:]))
    table[:, future.owner, future.analysis] = bounds
    return table


def least_scale(p: Floats, v: Floats) -> Floats:
    """Return each trial's least x at which some p is at most x * v, as (trial, statistic)."""
    ratios = np.divide(p, v, out=np.full(v.shape, np.inf), where=v > 0)
    return np.asarray(ratios.min(axis=1, initial=np.inf))


def _excess(
    future: Future, earlier: Floats, v: Floats, error: Floats, log_x: Floats, trials: Ints
) -> Floats:
    """Return the logarithm of the chance of crossing over the error, for some of the trials."""
    bounds = earlier[trials] + np.minimum(np.exp(log_x)[:, None] * v[trials], 1.0)
    chance = future.of_trials(trials).chance(bounds)
    return np.asarray(np.log(np.maximum(chance, SMALLEST) / np.maximum(error[trials], SMALLEST)))


def _scale(future: Future, earlier: Floats, v: Floats, error: Floats, spent: Floats) -> Floats:
    """Return each trial's x for one analysis. The `earlier` bounds spend at most `spent`."""
    from scipy.optimize import elementwise  # slow to import

    excess, trials = functools.partial(_excess, future, earlier, v, error), np.arange(len(error))
    x, at_plan = np.ones(len(error)), excess(np.zeros(len(error)), trials)
    # One statistic alone spends the error at `most`. By Bonferroni's inequality, `least` is safe.
    count = np.count_nonzero(v, axis=1)
    least, most = (
        least_scale(future.bound_with(each), v) for each in ((error - spent) / count, error)
    )
    # So one statistic needs no search, unless it has no new data.
    alone = (count == 1) & ~earlier.any(axis=1) & (future.deviation * v).any(axis=1)
    changed = np.abs(at_plan) > _SAME
    top = 1 / np.where(v > 0, v, np.inf).min(axis=1)  # where every bound is 1
    x[changed & alone] = np.where(error >= 1, 2 * top, most)[changed & alone]
    if not (trials := trials[changed & ~alone]).size:
        return x
    # The root lies between the plan and one of those limits. Should rounding spoil the limit, the
    # search goes on to where every bound is 0, or where all are 1.
    falls = at_plan[trials] > 0
    last = np.where(falls, np.log(SMALLEST), np.log(top[trials]) + _ROOT)
    end = np.log(np.maximum(np.where(falls, least[trials] * 0.99, most[trials] * 1.01), SMALLEST))
    end = np.clip(end, np.minimum(last, 0.0), np.maximum(last, 0.0))
    at_end = excess(end, trials)
    if (beyond := (at_end > 0) == falls).any():
        end[beyond], at_end[beyond] = last[beyond], excess(last[beyond], trials[beyond])
        beyond = (at_end > 0) == falls
    x[trials[beyond]] = np.where(falls, 0.0, np.exp(end))[beyond]

    def searched(log_x: Floats, n: Ints) -> Floats:
        """Return the excess for the trials at positions n. It is already known at both ends."""
        values = np.where(log_x == 0, at_plan[trials[n]], at_end[n])
        if (new := (log_x != 0) & (log_x != end[n])).any():
            values[new] = excess(log_x[new], trials[n[new]])
        return values

    if (n := np.flatnonzero(~beyond)).size:
        bracket = np.minimum(end[n], 0.0), np.maximum(end[n], 0.0)
        tolerances = {"xatol": _ROOT, "fatol": future.rough or _SAME}
        root = elementwise.find_root(searched, bracket, args=(n,), tolerances=tolerances)
        # Without new data the chance jumps, and only the lower side of the jump is safe.
        safe = root.f_x <= (future.rough or _ROOT)
        x[trials[n]] = np.exp(np.where(safe, root.x, np.minimum(*root.bracket)))
    return x
