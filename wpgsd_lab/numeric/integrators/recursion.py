"""First-crossing probabilities of one hypothesis, by the Jennison-Turnbull recursion.

The Z statistics of one hypothesis form a Markov chain. The density of the paths that have crossed
no bound can therefore be carried from each analysis to the next on Gauss-Legendre nodes (Jennison
and Turnbull 2000, chapter 19).

`_Survivors` holds that density and takes the steps. It has two users. `exit_probabilities` allows
lower bounds and any means, for power and futility. `Recursion` has only upper bounds under the null
hypothesis and serves the search for efficacy bounds, so it reuses earlier steps through `Paths`.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.integrators.quadrature import Spend

# The range of a statistic is cut into panels, each with this 20-point Gauss-Legendre rule.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
# Widths of a panel, in standard deviations of the integrand. Wider panels are cheaper and less
# accurate. The difference between the results of the two widths estimates the error.
_ROUGH_PANEL, _FINE_PANEL = 8.0, 5.5
# Paths more than this many standard deviations beyond both 0 and the bounds are left out. The
# normal tail is 3e-14 at 7.5, and 6e-16 at 8.
_NULL_DEPTH, _EXIT_DEPTH = 7.5, 8.0
_FARTHEST = 38.5  # the normal density underflows beyond this
_BAND = 9.0  # a move of more standard deviations has a relative density below 3e-18
_ROWS = 128  # nodes that are handled together, so that close analyses need little memory
_SAME_CORRELATION = 1 - 1e-14  # a higher correlation is a rounded 1: no data were added
_CLOSEST = 1 - 5e-8  # analyses with a higher correlation would need too many nodes
_SAME_DATA = 1e-9  # a smaller relative gain in information would need millions of nodes
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class _Transition(NamedTuple):
    """The move from one analysis to the next: Z' = rho Z + sd E, with E standard normal."""

    rho: float
    sd: float


class _Survivors(NamedTuple):
    """The paths that have crossed no bound so far, and their transition to the next analysis.

    `mass` is the probability that each of the ascending `nodes` of the latest statistic stands for.
    """

    nodes: Floats
    mass: Floats
    transition: _Transition

    def above(self, bound: float) -> float:
        """Return the probability of surviving so far and then exceeding `bound`."""
        rho, sd = self.transition
        return float(self.mass @ special.ndtr((rho * self.nodes - bound) / sd))

    def between(self, low: float, high: float) -> float:
        """Return the probability of surviving so far and then falling in (low, high)."""
        if low >= high:
            return 0.0
        rho, sd = self.transition
        start, end = ((limit - rho * self.nodes) / sd for limit in (low, high))
        side = np.where(start > 0, -1.0, 1.0)  # a difference of small tails keeps its digits
        return float(self.mass @ np.abs(special.ndtr(side * end) - special.ndtr(side * start)))

    def integrand_sd(self, following: _Transition) -> float:
        """Return the scale on which the integrand varies with the next statistic.

        The integrand is a product of two normal densities, for the moves into and out of the next
        analysis, so their precisions add.
        """
        return 1 / math.hypot(1 / self.transition.sd, following.rho / following.sd)

    def advance(
        self, high: float, width: float, panels: int, following: _Transition
    ) -> "_Survivors":
        """Return the survivors of the next analysis, on panels of this width that end at `high`."""
        nodes = (high - width * (np.arange(panels, 0, -1)[:, None] - (_NODES + 1) / 2)).ravel()
        mass = self._density(nodes).reshape(panels, -1) * (_WEIGHTS * width / 2)
        return _Survivors(nodes, mass.ravel(), following)

    def _density(self, points: Floats) -> Floats:
        """Return the survivors' density of the next statistic, at ascending points."""
        if self is _START:
            return np.asarray(np.exp(-0.5 * points**2) / _ROOT_TWO_PI)
        if not self.nodes.size:
            return np.zeros_like(points)
        rho, sd = self.transition
        density, centres = np.empty_like(points), self.nodes * (rho / sd)
        lowest, highest = self.nodes.item(0), self.nodes.item(-1)
        for start in range(0, points.size, _ROWS):
            rows = points[start : start + _ROWS]
            # Given that the next statistic is y, the latest statistic is normal about rho * y. Only
            # the nodes near that value matter, or the outermost nodes if it lies beyond them all.
            bottom = min(rho * rows.item(0), highest) - _BAND * sd
            top = max(rho * rows.item(-1), lowest) + _BAND * sd
            band = slice(*np.searchsorted(self.nodes, (bottom, top)))
            gap = (rows / sd)[:, None] - centres[band]
            density[start : start + _ROWS] = np.exp(-0.5 * gap * gap) @ self.mass[band]
        return density / (sd * _ROOT_TWO_PI)


# Before the first analysis every path is at 0, and the first statistic is standard normal.
_START = _Survivors(np.zeros(1), np.ones(1), _Transition(0.0, 1.0))


# ---- Upper and lower bounds, under any means ------------------------------------------


def _range_that_matters(upper: Floats, lower: Floats) -> tuple[float, float]:
    """Return limits beyond which a path adds nothing, even to a tiny crossing probability."""
    bounds = np.concatenate([upper, lower, [0.0]])
    bounds = bounds[np.abs(bounds) < _FARTHEST]
    return bounds.min() - _EXIT_DEPTH, bounds.max() + _EXIT_DEPTH


def _continuing(before: _Survivors, low: float, high: float, following: _Transition) -> _Survivors:
    """Return the paths whose next statistic falls in the finite range (low, high)."""
    if low >= high:
        return _Survivors(np.zeros(0), np.zeros(0), following)
    panels = math.ceil((high - low) / (_FINE_PANEL * before.integrand_sd(following)))
    return before.advance(high, (high - low) / panels, panels, following)


def _null_exits(information: Floats, upper: Floats, lower: Floats) -> Floats:
    """Return the null probabilities of first crossing, as (upper or lower bound, analysis)."""
    crossed = np.zeros((2, len(information)))
    survivors = _START
    # Analyses of the same data share one statistic, and narrow its continuation region in turn.
    low, high = -math.inf, math.inf
    for k in range(len(information)):
        crossed[0, k] = survivors.between(max(low, upper[k]), high)
        crossed[1, k] = survivors.between(low, min(high, lower[k]))
        low, high = max(low, lower[k]), min(high, upper[k])
        if k + 1 == len(information):
            break
        fraction = information[k] / information[k + 1]
        if 1 - fraction > _SAME_DATA:
            following = _Transition(math.sqrt(fraction), math.sqrt(1 - fraction))
            bottom, top = _range_that_matters(upper[k:], lower[k:])
            survivors = _continuing(survivors, max(low, bottom), min(high, top), following)
            low, high = -math.inf, math.inf
    return crossed


def exit_probabilities(
    information: ArrayLike, upper: ArrayLike, lower: ArrayLike = -math.inf, mean: ArrayLike = 0.0
) -> tuple[Floats, Floats]:
    """Return the probabilities of first crossing the upper and the lower Z bound, by analysis.

    The arguments broadcast, with analyses on the last axis. `information` is positive and never
    falls, and `mean` is E[Z]. An infinite bound is never crossed. A lower bound above the upper
    bound is lowered to equal it. The absolute error is below 1e-10.
    """
    arrays = (np.asarray(values, float) for values in (information, upper, lower, mean))
    information, upper, lower, mean = np.broadcast_arrays(*arrays)
    # Subtracting the means from the bounds leaves a problem under the null hypothesis.
    upper, lower = upper - mean, np.minimum(lower, upper) - mean
    crossed = np.empty((*upper.shape[:-1], 2, upper.shape[-1]))
    for trial in np.ndindex(upper.shape[:-1]):
        crossed[trial] = _null_exits(information[trial], upper[trial], lower[trial])
    return crossed[..., 0, :], crossed[..., 1, :]


# ---- Upper bounds under the null hypothesis, for the search for bounds ----------------


def is_markov(corr: Floats) -> bool:
    """Return True if the recursion applies to statistics with this correlation matrix.

    Each correlation must be the product of the positive correlations between the neighbouring
    statistics in between, and no two distinct analyses may be too close to integrate.
    """
    neighbours = np.diagonal(corr, 1)
    if np.any((neighbours <= 0) | ((neighbours > _CLOSEST) & (neighbours < _SAME_CORRELATION))):
        return False
    logs = np.concatenate([[0.0], np.cumsum(np.log(neighbours))])
    return bool(np.abs(np.exp(-np.abs(logs[:, None] - logs)) - corr).max() < 1e-13)  # rounding


@dataclass
class Paths:
    """A cache of the survivors of each analysis, for each width of panel.

    A search changes only the latest bound, so each new analysis costs one step of the recursion.
    """

    by_panel: dict[float, list[tuple[tuple[float, float], _Survivors]]] = field(
        default_factory=dict
    )

    def follow(self, steps: list[tuple[float, float]], panel: float) -> _Survivors:
        """Return the survivors of some analyses, each given as (Z bound, correlation with next)."""
        cached, survivors = self.by_panel.setdefault(panel, []), _START
        for k, step in enumerate(steps):
            if k >= len(cached) or cached[k][0] != step:
                bound, rho = step
                following = _Transition(rho, math.sqrt((1 - rho) * (1 + rho)))
                # Panels of a fixed width hang from the bound, so the result is smooth in the bound.
                width = panel * survivors.integrand_sd(following)
                panels = math.ceil((max(bound, 0.0) + _NULL_DEPTH) / width)
                cached[k:] = [(step, survivors.advance(bound, width, panels, following))]
            survivors = cached[k][1]
        return survivors


class Recursion:
    """The rule for the probability that the last statistic of a Markov chain is first to cross.

    `correlations` are those between each statistic and the next.
    """

    checks_itself = True

    def __init__(self, correlations: list[float], paths: Paths) -> None:
        self._correlations, self._paths = correlations, paths

    def _integrate(self, z: list[float], panel: float) -> float:
        """Return the probability, computed on panels of the given width."""
        steps, lowest = [], math.inf  # analyses of the same data share their lowest bound
        for bound, rho in zip(z, self._correlations, strict=False):
            lowest = min(lowest, bound)
            if rho < _SAME_CORRELATION:
                steps.append((lowest, rho))
                lowest = math.inf
        survivors = self._paths.follow(steps, panel)
        probability = survivors.above(z[-1])
        if lowest < math.inf:  # these paths crossed at an earlier analysis of the same data
            probability -= survivors.above(lowest)
        return probability

    def spend(self, z: list[float], rtol: float | None, expected: float, with_slope: bool) -> Spend:
        """Return the probability and its error, as `Rule.spend` describes."""
        rough = self._integrate(z, _ROUGH_PANEL)
        if rtol is None:
            return rough, 0.0, 0.0
        value = self._integrate(z, _FINE_PANEL)
        # The second term allows for rounding and for the paths left out, which both widths share.
        return value, abs(value - rough) + 1e-12 * abs(value), 0.0
