"""Repeated p-values of many trials, read from a table of the bounds against the level.

When both are written as normal quantiles, a bound is nearly linear in its level. A few intervals of
levels ("panels"), each with a Chebyshev interpolant, therefore describe it. A panel that fits badly
is halved. A repeated p-value is the inverse of the bound's running maximum.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.bounds import Problem, solve_bounds

# The table starts at this level, which is far below any level used for a decision.
LOWEST_LEVEL = 1e-12
# Higher levels decide nothing and have far less regular bounds, so they are tabulated coarsely.
_FINE_BELOW = 0.25
# The ends of the first three panels, as normal quantiles: tiny, usual and high levels.
_EDGES = special.ndtri([LOWEST_LEVEL, 5e-4, _FINE_BELOW, 0.999]).tolist()
# The relative error in the level that a panel may leave, below and above _FINE_BELOW.
_FINE, _COARSE = 3e-6, 3e-4
# The bounds are solved at these points of a panel. More nodes would mean fewer, costlier panels.
_NODES = chebyshev.chebpts2(11)
# Each interpolant is sampled at these points, densely enough to be inverted linearly.
_SAMPLES = np.linspace(-1, 1, 1025)
# These matrices take values at the nodes to Chebyshev coefficients, and to values at the samples.
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TO_SAMPLES = chebyshev.chebvander(_SAMPLES, len(_NODES) - 1) @ _TO_COEFFICIENTS
# A panel this narrow that still does not fit holds a jump, which is then located well enough.
_NARROWEST = 1e-6
# After this many panels have been tried, halving stops and the table is marked as not settled.
_MOST_PANELS = 300
# The cells in an inverse's look-up table. More cells take more memory, and need fewer searches.
_CELLS = 4096
# Bounds and p-values are raised to this, so that their logarithms and quantiles are finite.
_SMALLEST = 1e-300


class _Inverse:
    """A function from a p-value to the smallest level at which one statistic's bound reaches it.

    The log level is interpolated linearly on equal cells in sqrt(-log p), so that a p-value's cell
    is found by a multiplication. The few cells that hold a kink or a jump are marked by NaN, and
    p-values in those cells are looked up by binary search in the full table.
    """

    def __init__(self, log_level: Floats, log_bound: Floats) -> None:
        # If the bound equals the level, as at a single analysis, p-values pass through unchanged.
        self._is_identity = bool(np.abs(log_bound - log_level).max() < 1e-9)
        # A bound may fall as the level rises, so invert its running maximum. The margin of 1e-9
        # makes a p-value equal to a stated nominal level cross, despite rounding.
        reached = np.maximum.accumulate(log_bound) + 1e-9
        live = reached > math.log(2 * _SMALLEST)
        self._roots, self._levels = np.sqrt(-reached[live])[::-1], log_level[live][::-1]
        self._scale = (_CELLS - 1) / self._roots.max(initial=1.0)
        # Evaluate at the ends and the middle of each cell, and mark the cells where a straight line
        # misses the middle by more than a third of the error allowed.
        on_grid = self._search(np.arange(2 * _CELLS + 3) / (2 * self._scale))
        self._starts, self._rises = on_grid[:-1:2].copy(), np.diff(on_grid[::2])
        self._rises[np.abs(self._starts + self._rises / 2 - on_grid[1::2]) > _FINE / 3] = math.nan

    def _search(self, roots: Floats) -> Floats:
        """Return log levels for these values of sqrt(-log p), interpolated in the full table."""
        if not self._roots.size:
            return np.zeros_like(roots)
        return np.interp(roots, self._roots, self._levels, left=0.0)

    def __call__(self, p: Floats) -> Floats:
        if self._is_identity:
            return p
        roots = np.sqrt(-np.log(np.maximum(p, _SMALLEST)))
        place = np.minimum(roots * self._scale, _CELLS)
        cell = place.astype(np.intp)
        log_level = self._starts[cell] + (place - cell) * self._rises[cell]
        uneven = np.isnan(log_level)
        log_level[uneven] = self._search(roots[uneven])
        return np.asarray(np.exp(log_level))


class LevelTable(NamedTuple):
    """The functions that give one problem's repeated p-values, and how far they can be trusted."""

    inverses: dict[tuple[int, int], _Inverse]  # by member and analysis
    ordered_to: float  # the level up to which no bound falls
    settled: bool  # whether every panel met its tolerance


def _misfit(bounds: Floats, low: float, high: float, solved_to: float) -> Floats:
    """Return each statistic's interpolation error on a panel, divided by the error allowed.

    `bounds` is (node, statistic), `low` and `high` are the panel's ends as normal quantiles, and
    `solved_to` is the relative accuracy of the bounds.
    """
    y = special.ndtri(np.clip(bounds, _SMALLEST, 1 - 1e-16))
    # No fit can beat the solver's error. On the quantile scale, that is solved_to * Phi / phi.
    noise = solved_to * np.exp(special.log_ndtr(y) + y * y / 2).max(axis=0) * math.sqrt(2 * math.pi)
    # Convert the relative error allowed in the level to an error in the level's quantile (divide by
    # phi / Phi), and then to an error in the bound's quantile (multiply by the slope).
    hazard = math.exp(-low * low / 2) / math.sqrt(2 * math.pi) / special.ndtr(low)
    slope = np.ptp(y, axis=0) / (high - low)
    allowed = (_FINE if high <= _EDGES[2] else _COARSE) * slope / hazard + noise
    # The last two Chebyshev coefficients estimate the error. A bound of 0 never counts as fitted.
    error = np.abs(_TO_COEFFICIENTS[-2:] @ y).sum(axis=0)
    return np.where((bounds > 0).all(axis=0), error / allowed, math.inf)


def _sampled(bounds: Floats) -> Floats:
    """Return the log bounds at a panel's sample points, interpolated from its nodes."""
    y = special.ndtri(np.clip(bounds, _SMALLEST, 1 - 1e-16))
    dense = _TO_SAMPLES @ y
    # A polynomial could overshoot a bound that reaches 0 or that is highest at the start of the
    # panel, so such bounds are interpolated linearly.
    for column in np.flatnonzero((bounds == 0).any(axis=0) | (y.argmax(axis=0) == 0)):
        dense[:, column] = np.interp(_SAMPLES, _NODES, y[:, column])
    return np.asarray(special.log_ndtr(dense))


def _panels(
    problem: Problem, columns: list[tuple[int, int]]
) -> Iterator[tuple[float, float, Floats, bool]]:
    """Yield the panels in order of level, halving each until its interpolants fit.

    Each item holds the panel's two ends as normal quantiles, the bounds (node, statistic), and
    whether the fit succeeded. `columns` lists the statistics as (member, analysis).
    """
    analyses = len(problem.tested)
    solved_to = problem.tolerance(analyses - 1, None)
    # `highest` is each bound's running maximum. It starts at a floor below which the fit does not
    # matter. The floor is higher for a user's spending function, because a formula such as 2 - 2 *
    # cdf(z) may have no correct digits in its smallest spends.
    pure = all(schedule.pure for schedule in problem.schedules)
    highest = np.full(len(columns), 1e-100 if pure else 1e-9)

    @functools.cache
    def bounds_at(u: float) -> list[float]:
        solved = solve_bounds(problem, float(special.ndtr(u)), analyses, None)
        return [solved[k].p_bound.get(j, 0.0) for j, k in columns]

    # `waiting` is a stack of panels, with the lowest levels on top.
    waiting, tried = list(zip(_EDGES[-2::-1], _EDGES[:0:-1], strict=True)), 0
    while waiting:
        low, high = waiting.pop()
        places = (low * (1 - _NODES) + high * (1 + _NODES)) / 2
        bounds, tried = np.array([bounds_at(u) for u in places.tolist()]), tried + 1
        # A bound that stays below its running maximum does not affect any p-value.
        matters = bounds.max(axis=0) >= highest
        misfit = _misfit(bounds, low, high, solved_to)[matters].max(initial=0.0)
        fits = bool(misfit <= 1 or high - low < _NARROWEST)
        if fits or tried > _MOST_PANELS:
            highest = np.maximum(highest, bounds.max(axis=0) * (1 + 1e-12))
            yield low, high, bounds, fits
        else:
            waiting += [((low + high) / 2, high), (low, (low + high) / 2)]


@functools.lru_cache(maxsize=128)
def _table(problem: Problem, _spends: tuple[float, ...]) -> LevelTable:
    """Build a problem's table. `_spends` is used only as part of the cache's key."""
    columns = [(j, k) for k, members in enumerate(problem.tested) for j in members]
    levels, logs, settled = [], [], True
    for low, high, bounds, fits in _panels(problem, columns):
        levels.append(special.log_ndtr((low * (1 - _SAMPLES) + high * (1 + _SAMPLES)) / 2))
        logs.append(_sampled(bounds))
        settled &= fits
    log_level, log_bound = np.concatenate(levels), np.concatenate(logs)
    inverses = {at: _Inverse(log_level, log_bound[:, n]) for n, at in enumerate(columns)}
    # Find the first level at which a bound has fallen below its running maximum. A fall within 30
    # tolerances is put down to the errors of solving and interpolating.
    bound = np.exp(log_bound)
    slack = 1 + 30 * problem.tolerance(len(problem.tested) - 1, None)
    fallen = (np.maximum.accumulate(bound) > slack * bound + LOWEST_LEVEL).any(axis=1)
    return LevelTable(inverses, math.exp(log_level[fallen].min(initial=0.0)), settled)


def level_table(problem: Problem) -> LevelTable:
    """Return the problem's table of repeated p-values, which is cached for later calls."""
    # A user's spending function may have changed since the table was cached, so its values at two
    # arbitrary levels are part of the key.
    analyses = range(len(problem.tested))
    return _table(problem, tuple(problem.cumulative(a, k) for a in (0.002, 0.05) for k in analyses))


def level_range(problem: Problem, j: int, k: int, p: Floats) -> Floats:
    """Return two rows of levels, between which lie the repeated p-values of member j at analysis k.

    The range is ten times the error that the table allows, and is open beyond the table's ends.
    """
    table = level_table(problem)
    level = table.inverses[j, k](p)
    error = 10 * (np.where(level < _FINE_BELOW, _FINE, _COARSE) + problem.tolerance(k, None))
    if not table.settled:
        return np.array([np.zeros_like(p), np.ones_like(p)])
    low = np.where(level > 2 * LOWEST_LEVEL, level * (1 - error), 0.0)
    return np.array([low, np.clip(level * (1 + error), 2 * LOWEST_LEVEL, 1.0)])
