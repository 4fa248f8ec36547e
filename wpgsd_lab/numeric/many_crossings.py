"""The chance of any crossing for many sets of bounds, on statistics with one correlation.

The integrators are those of crossing.py. What depends on the correlation alone is prepared once.
"""

import functools

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Floats, Ints
from wpgsd_lab.numeric.bounds import StatisticLayout
from wpgsd_lab.numeric.crossing import FEW, Integrator, any_above, default_tolerance, integrate
from wpgsd_lab.numeric.integrators.quadrature import ROUGH, Rule
from wpgsd_lab.numeric.integrators.recursion import is_markov
from wpgsd_lab.numeric.integrators.structure import Tested

_FARTHEST = 37.0  # a bound this far from the mean is treated as infinite
_NEGLIGIBLE = 0.01  # tails that add up to this share of the tolerance are left out


def any_above_limits(corr: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return limits, for each row of Z bounds, on the chance that some statistic is above its own.

    They need no integral. The upper limit is Slepian's if no correlation is negative, and
    Bonferroni's otherwise.
    """
    tails = special.ndtr(-upper.T)
    overlap = float(corr.min() >= 0)
    most = functools.reduce(lambda so_far, tail: so_far + tail * (1 - overlap * so_far), tails)
    return functools.reduce(np.maximum, tails), np.minimum(most, 1.0)


class Statistics:
    """Standard normal statistics, in the order of their analyses and then of their hypotheses."""

    def __init__(self, corr: Floats, tested: Tested) -> None:
        self.corr, self._layout = corr, StatisticLayout(tested, corr.tobytes())
        self._stages = [self._layout.statistics(k, members) for k, members in enumerate(tested)]
        self._walk = self._layout.walk(len(tested) - 1)

    @functools.cached_property
    def tolerance(self) -> float:
        """The default relative accuracy."""
        return default_tolerance(len(self.corr), is_markov(self.corr), self._walk)

    def any_above(self, upper: Floats, rtol: float | None) -> Floats:
        """Return, for each row of Z bounds, the chance that some statistic is above its own.

        If `rtol` is None, each integral is taken once, to about `ROUGH`, and is not checked.
        """
        tails = special.ndtr(-upper)
        order = np.argsort(upper, axis=1)  # with the likeliest crossing first, the rest add little
        tails = np.take_along_axis(tails, order, axis=1)
        chance, rest = tails[:, 0].copy(), np.cumsum(tails[:, ::-1], axis=1)
        counts = (rest > _NEGLIGIBLE * (rtol or ROUGH) * tails[:, :1]).sum(axis=1)
        counts[(chance == 1) | (upper.min(axis=1) >= _FARTHEST)] = 1
        upper = np.clip(upper, -_FARTHEST, _FARTHEST)
        many = (counts > FEW) & (self._walk is not None)
        if many.any():
            chance[many] = self._by_analysis(upper[many], chance[many], rtol)
        groups: dict[tuple[int, ...], list[int]] = {}
        for row in np.flatnonzero((counts > 1) & ~many).tolist():
            groups.setdefault(tuple(order[row, : counts[row]].tolist()), []).append(row)
        for chosen, rows in groups.items():
            chance[rows] = self._at_once(np.array(chosen), upper[rows], chance[rows], rtol)
        return np.asarray(np.minimum(chance, 1.0))

    def _at_once(self, chosen: Ints, upper: Floats, least: Floats, rtol: float | None) -> Floats:
        """Return the chances from one integral each, over the chosen statistics in their order."""
        if len(chosen) > 3 and self._layout.markov == len(self.corr):
            return np.array([any_above(self.corr, z, rtol or ROUGH)[0] for z in upper])
        corr = self.corr[np.ix_(chosen, chosen)]
        rule = Integrator(corr).rule((), range(len(chosen)), rtol or ROUGH)
        return _integrals(rule, upper[:, chosen], 0, least, rtol)

    def _by_analysis(self, upper: Floats, least: Floats, rtol: float | None) -> Floats:
        """Return the chances as sums of the chances of first crossing at each analysis."""
        integrator, total = Integrator(self.corr), np.zeros(len(upper))
        for k, stage in enumerate(self._stages):
            rule = integrator.rule(range(stage[0]), stage, rtol or ROUGH, self._layout.walk(k))
            total += _integrals(rule, upper[:, : stage[-1] + 1], stage[0], least, rtol)
        return total


def _integrals(rule: Rule, upper: Floats, first: int, least: Floats, rtol: float | None) -> Floats:
    """Return a rule's probability for each row, as a term of a sum that is at least `least`."""
    values = [
        integrate(rule, z, first, rtol)[0] if rtol else rule.spend(z, ROUGH, size, False)[0]
        for z, size in zip(upper.tolist(), least.tolist(), strict=True)
    ]
    return np.asarray(np.maximum(values, 0.0))


def statistics_of(corr: Floats, owner: Ints, analysis: Ints) -> Statistics:
    """Return the `Statistics` of these hypotheses and analyses, which may be a cached one."""
    members = np.unique(owner, return_inverse=True)[1]
    tested = tuple(tuple(members[analysis == k].tolist()) for k in np.unique(analysis))
    return _recent(corr.tobytes(), tested)


@functools.lru_cache(maxsize=256)
def _recent(corr: bytes, tested: Tested) -> Statistics:
    size = sum(map(len, tested))
    return Statistics(np.frombuffer(corr).reshape(size, size).copy(), tested)
