"""Crossing probabilities of correlated normal statistics: which integrator serves when."""

import math
from statistics import NormalDist
from typing import Protocol

import numpy as np

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.recursion import Paths, Recursion

SMALLEST = 1e-290  # a smaller spend or bound counts as 0
_FEW = 6  # statistics for which Plackett's identity is the default
_FEW_IF_ASKED = 8  # and for which it serves a tolerance that Sobol points would miss
_quantile = NormalDist().inv_cdf


class Rule(Protocol):
    """The probability that no earlier statistic crosses its bound and a current one does."""

    def rough(self, z: list[float]) -> float:
        """Return a cheap value that is smooth enough in `z` to search on."""

    def fine(self, z: list[float], rtol: float) -> tuple[float, float]:
        """Return the value to `rtol` if that can be done, and its absolute error."""


class _Tail:
    """One statistic with nothing before it."""

    def rough(self, z: list[float]) -> float:
        return 0.5 * math.erfc(z[0] * math.sqrt(0.5))

    def fine(self, z: list[float], rtol: float) -> tuple[float, float]:
        return self.rough(z), 1e-13 * self.rough(z)


def z_bound(p: float) -> float:
    """Return the Z bound of a nominal p bound, kept finite."""
    return -_quantile(min(max(p, 1e-305), 1 - 1e-16))


def default_tolerance(statistics: int, markov: bool) -> float:
    """Return the relative accuracy promised for a problem of this size."""
    return 1e-7 if markov or statistics <= _FEW else 1e-4


class Integrator:
    """The rules for subsets of one set of statistics, kept for the length of one search."""

    def __init__(self, corr: Floats, markov: bool) -> None:
        self._corr = corr
        self._paths = Paths() if markov else None
        self._rules: dict[tuple[tuple[int, ...], int], Rule] = {}

    def rule(self, earlier: list[int], current: list[int], tolerance: float) -> Rule:
        key = (*earlier, *current), len(earlier)
        if key not in self._rules:
            self._rules[key] = self._choose(list(key[0]), key[1], tolerance)
        return self._rules[key]

    def _choose(self, statistics: list[int], first: int, tolerance: float) -> Rule:
        size = len(statistics)
        if size == 1:
            return _Tail()
        if self._paths is not None and size > 3:
            return Recursion(self._corr[statistics[:-1], statistics[1:]].tolist(), self._paths)

        # Imported here because numba is slow to import, and exact work does without it.
        from wpgsd_lab.numeric.plackett import Plackett
        from wpgsd_lab.numeric.sobol import Sobol

        corr = self._corr.take(statistics, 0).take(statistics, 1)
        if size <= _FEW or (size <= _FEW_IF_ASKED and tolerance < 1e-5):
            return Plackett(corr, first, tolerance)
        return Sobol(corr, first)


def crossing_probability(p_bound: Floats, corr: Floats, rtol: float) -> tuple[float, float]:
    """Return the null probability that any statistic crosses, and its absolute error."""
    if np.any(p_bound >= 1):
        return 1.0, 0.0
    live = [int(i) for i in np.argsort(-p_bound, kind="stable") if p_bound[i] >= SMALLEST]
    if not live:
        return 0.0, 0.0
    rule = Integrator(corr, markov=False).rule([], live, rtol)
    return rule.fine([z_bound(p_bound[i]) for i in live], rtol)
