"""The chance of any crossing for many sets of bounds, on statistics with one correlation.

The integrators are those of crossing.py. What depends on the correlation alone is prepared once.
"""

import functools

import numpy as np
from scipy import special

from wpgsd_lab.numeric.arrays import Floats, Ints
from wpgsd_lab.numeric.bounds import StatisticLayout
from wpgsd_lab.numeric.crossing import FEW, Integrator, any_above, default_tolerance, integrate
from wpgsd_lab.numeric.integrators.quadrature import Rule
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

    def any_above(self, upper: Floats, rtol: float, rough: bool = False) -> Floats:
        """Return, for each row of Z bounds, the chance that some statistic is above its own.

        If `rough` is True, each integral is taken once, and its accuracy is not checked.
        """
        if self._layout.markov > FEW:  # one hypothesis at many analyses, which suits the recursion
            return np.array([any_above(self.corr, z, rtol)[0] for z in upper])
        tails = special.ndtr(-upper)
        order = np.argsort(upper, axis=1)  # with the likeliest crossing first, the rest add little
        tails = np.take_along_axis(tails, order, axis=1)
        chance, rest = tails[:, 0].copy(), np.cumsum(tails[:, ::-1], axis=1)
        counts = (rest > _NEGLIGIBLE * rtol * tails[:, :1]).sum(axis=1)
        counts[(chance == 1) | (upper.min(axis=1) >= _FARTHEST)] = 1
        upper = np.clip(upper, -_FARTHEST, _FARTHEST)
        many = counts > FEW
        if many.any() and (rules := self._rules_by_analysis(rtol)):
            terms = [
                _integrals(rule, upper[many, : at[-1] + 1], at[0], chance[many], rtol, rough)
                for rule, at in zip(rules, self._stages, strict=True)
            ]
            chance[many], counts[many] = np.sum(terms, axis=0), 0
        groups: dict[tuple[int, ...], list[int]] = {}
        rows = np.flatnonzero(counts > 1)
        for row, listed, n in zip(
            *(a.tolist() for a in (rows, order[rows], counts[rows])), strict=True
        ):
            groups.setdefault(tuple(listed[:n]), []).append(row)
        for chosen, same in groups.items():
            corr = self.corr.take(chosen, 0).take(chosen, 1)
            rule = Integrator(corr).rule((), range(len(chosen)), rtol)
            bounds = upper.take(same, 0).take(chosen, 1)
            chance[same] = _integrals(rule, bounds, 0, chance[same], rtol, rough)
        return np.asarray(np.minimum(chance, 1.0))

    def _rules_by_analysis(self, rtol: float) -> list[Rule] | None:
        """Return a rule for the first crossing at each analysis, if there is a structure to use."""
        integrator = Integrator(self.corr)
        rules = [
            integrator.rule(range(stage[0]), stage, rtol, self._layout.walk(k))
            for k, stage in enumerate(self._stages)
        ]
        return None if rules[-1].checks_itself else rules


def _integrals(
    rule: Rule, upper: Floats, first: int, least: Floats, rtol: float, rough: bool
) -> Floats:
    """Return a rule's probability for each row, as a term of a sum that is at least `least`."""
    values = [
        rule.spend(z, rtol, size, False)[0] if rough else integrate(rule, z, first, rtol)[0]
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
