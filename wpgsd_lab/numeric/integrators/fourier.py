"""First-crossing probabilities of two or three hypotheses with any covariance of increments.

The rule carries the joint density of the scores on the paths that have already crossed, as a
Fourier series. A step multiplies the series by the characteristic function of the increments. The
paths that first cross at an analysis are then added, from Gauss-Legendre nodes beyond each bound.
The cost is linear in the number of analyses. Carrying the crossed paths, in place of the surviving
paths, keeps errors in proportion to the alpha spent.

Throughout, `reach` is the Mahalanobis distance from the origin beyond which paths are left out, and
`c` is the number of standard deviations to which normal densities are resolved.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.integrators.quadrature import Spend, deviations, panels, tail, z_bound
from wpgsd_lab.numeric.integrators.structure import Walk
from wpgsd_lab.numeric.threads import one_thread

Complexes: TypeAlias = NDArray[np.complex128]

MOST_HYPOTHESES = 3  # the number of terms grows exponentially with the hypotheses
_MOST_TERMS = 2**22  # the longest series, which takes 64 MB
_MOST_KEPT = 2**20  # a longer series is dropped from memory while another accuracy is in use
LEAST_COST = 5e5  # the overhead of NumPy's calls in one step, in nanoseconds
_SPARE_REACH = 0.25  # so that a series also serves a slightly smaller spend
_NUDGE = 1e-5  # the step in log p of the finite difference that gives the derivative


def _span(rho: Any, z: Any, reach: float) -> tuple[Floats, Floats]:
    """Return the range of a standard normal statistic, given that a second statistic exceeds z.

    The two have correlation `rho`, and only points within `reach` of the origin count.
    """
    room = np.sqrt(np.maximum((1 - rho * rho) * (reach * reach - z * z), 0.0))
    low = np.where(z > -rho * reach, rho * z - room, -reach)
    return low, np.where(z > rho * reach, rho * z + room, reach)


def _gaussian(points: Sequence[Floats], matrix: Floats) -> Floats:
    """Return exp(-x' M x / 2) on the grid of all combinations of the points."""
    axes = np.ix_(*points)
    exponent = np.zeros([1] * len(axes))
    for a, x in enumerate(axes):
        inner = sum((-matrix[a, b] * axes[b] for b in range(a)), np.zeros([1] * len(axes)))
        grown = (inner - 0.5 * matrix[a, a] * x) * x
        exponent = np.add(grown, exponent, out=grown)
    return np.exp(exponent, out=exponent)


def _along(matrix: Complexes, array: NDArray[Any], axis: int) -> Complexes:
    """Multiply every vector along one axis of an array by a matrix."""
    before, size, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
    if math.prod(after) == 1:
        product = array.reshape(-1, size) @ matrix.T
    else:
        product = matrix @ array.reshape(math.prod(before), size, -1)
    return np.asarray(product.reshape(*before, len(matrix), *after))


@dataclass
class Series:
    """The joint density of the scores on the crossed paths, as Fourier coefficients.

    `period` and `highest` are the period and the highest frequency for each hypothesis. The density
    is real, so the last axis leaves out the negative frequencies. `steps` records the bounds and
    covariances of the steps taken so far, and `reaches` the reach of each, so that a later call can
    see whether the series is still valid.
    """

    period: Floats
    highest: Floats
    steps: list[bytes] = field(default_factory=list)
    reaches: list[float] = field(default_factory=list)

    def restart(self) -> None:
        """Set the density to 0, as it is before the first analysis."""
        sides = np.ceil(self.highest * self.period / (2 * math.pi)).astype(int).tolist()
        self.orders = [np.arange(-n, n + 1) for n in sides[:-1]] + [np.arange(sides[-1] + 1)]
        self.terms: Complexes = np.zeros([len(n) for n in self.orders], complex)
        self.steps, self.reaches = [], []

    def frequencies(self, a: int) -> Floats:
        """Return the angular frequencies along the axis of hypothesis a."""
        return np.asarray(self.orders[a] * (2 * math.pi / self.period[a]))

    def waves(self, a: int, x: Floats) -> Complexes:
        """Return exp(i w x) for the frequencies w of hypothesis a, as (frequency, point).

        The rows are powers of the first wave, which are cheaper to compute than sines.
        """
        powers = np.ones((self.orders[a][-1] + 1, len(x)), complex)
        powers[1:] = np.exp(2j * math.pi / self.period[a] * x)
        np.cumprod(powers, axis=0, out=powers)
        return np.concatenate([powers[:0:-1].conj(), powers]) if self.orders[a][0] else powers

    def read(self, rows: dict[int, Complexes]) -> Floats:
        """Apply linear functionals, such as values at points or integrals, to the density.

        `rows[a]` holds the result of each functional on each wave of hypothesis a.
        """
        values = self.terms
        for a in sorted(rows, key=lambda a: rows[a].shape[1]):  # shrink the array early
            # On an axis without negative frequencies, each positive frequency counts twice.
            twice = (self.orders[a] > 0) & (self.orders[a][0] == 0)
            values = _along(rows[a].conj().T * ((1 + twice) / self.period[a]), values, a)
        return values.real

    def add(self, mass: NDArray[Any], waves: dict[int, Complexes]) -> None:
        """Add point masses on a grid to the density. `waves` holds the waves at the grid points."""
        for a in sorted(waves, key=lambda a: -waves[a].shape[1]):
            mass = _along(waves[a], mass, a)
        self.terms += mass

    def move(self, covariance: Floats) -> None:
        """Add a normal increment to the scores, and integrate out hypotheses that have ended."""
        for a in np.flatnonzero(covariance.diagonal() == 0).tolist():
            self.terms = self.terms.compress(self.orders[a] == 0, a)
            self.orders[a] = np.zeros(1, int)
        self.terms *= _gaussian([self.frequencies(a) for a in range(len(covariance))], covariance)


class FourierPlan:
    """The quantities that the Fourier rule needs from a walk. They do not depend on the bounds.

    `precision` is the inverse of the variance of each increment, given the other increments of its
    step. It is 0 for a hypothesis that has ended.
    """

    def __init__(self, walk: Walk, precision: Floats) -> None:
        self.walk, self.precision = walk, precision
        self.cumulative = walk.covariance.cumsum(axis=0)
        self.sharpest = np.sqrt(precision[1:].max(axis=0))
        # The correlation of score a at step t with score i at step j <= t, as (t, j, i, a).
        self.corr = self.cumulative / (walk.sd[:, None, None] * walk.sd[:, :, None])

    def cost(self, rtol: float) -> float:
        """Estimate the time of one integral in nanoseconds, or infinity if it would not fit.

        The coefficients are empirical, and only affect which rule is chosen.
        """
        c, (steps, m) = deviations(rtol), self.precision.shape
        terms = float(np.prod(1 + 0.6 * c * c * self.sharpest * self.walk.sd[-1])) / 2
        return (
            math.inf if terms > _MOST_TERMS else min(steps - 1, 4) * (LEAST_COST + 15 * m * terms)
        )


@functools.lru_cache(maxsize=64)
def plan_fourier(walk: Walk) -> FourierPlan | None:
    """Return the plan for a walk, or None if the Fourier rule does not apply to it."""
    steps, m = walk.where.shape
    if not 1 < m <= MOST_HYPOTHESES or steps == 1:
        return None
    ended = walk.covariance.diagonal(0, 1, 2) == 0
    values, vectors = np.linalg.eigh(walk.covariance + ended[:, None] * np.eye(m))
    # Increments with a nearly singular covariance would need unlimited frequencies.
    if (values[:, 0] <= 1e-10 * values[:, -1]).any():
        return None
    return FourierPlan(walk, (vectors * vectors / values[:, None]).sum(axis=2) * ~ended)


class Fourier:
    """The Fourier rule. It takes a Z bound for every statistic of a walk.

    `kept` caches a series for each accuracy, so that a later analysis adds only one step.
    """

    def __init__(self, plan: FourierPlan, kept: dict[float, Series]) -> None:
        from wpgsd_lab.numeric.integrators.plackett import Plackett

        self._plan, self._kept = plan, kept
        self._tested = np.flatnonzero(plan.walk.where[-1] >= 0)
        corr = plan.corr[-1, -1][np.ix_(self._tested, self._tested)]
        self._unconditional = Plackett(corr, 0)

    def _add_first_crossings(
        self, series: Series, z: Floats, t: int, c: float, reach: float
    ) -> None:
        """Add to the series the paths that cross a bound for the first time at step t."""
        plan, sd = self._plan, self._plan.walk.sd
        active = np.flatnonzero(plan.precision[t]).tolist()
        covariance = plan.cumulative[t][np.ix_(active, active)]
        inverse, peak = np.linalg.inv(covariance), np.linalg.det(2 * math.pi * covariance) ** -0.5
        # The nodes for each unit of Z must resolve this step and the next. The coefficients here
        # and in `counts` trade time against accuracy.
        density = 0.25 * c * np.sqrt(plan.precision[t] + plan.precision[t + 1]) * sd[t]
        lows, highs = _span(plan.corr[t, t], z[t, :, None], reach)
        if t:  # a path that has not crossed cannot be far above the last bound
            highs = np.minimum(highs, _span(-sd[t - 1] / sd[t], -z[t - 1], reach)[1])
        # Split the region beyond the bounds into boxes, by the first hypothesis that crosses.
        crossings = []
        for i in np.flatnonzero(z[t] < reach).tolist():  # i is the first in order to cross
            low, high = lows[i], highs[i]
            low[i], high[:i] = max(z[t, i], -reach), np.minimum(high[:i], z[t, :i])
            if (high <= low)[active].any():
                continue
            counts = 1 + 0.4 * c + (high - low) * density
            rules = [panels(low[a] * sd[t, a], high[a] * sd[t, a], counts[a]) for a in active]
            waves = {a: series.waves(a, nodes) for a, (nodes, _) in zip(active, rules, strict=True)}
            # The density of the new crossings is that of all paths less that of the crossed paths.
            mass = peak * _gaussian([nodes for nodes, _ in rules], inverse)
            if t:
                mass -= series.read(waves).reshape(mass.shape)
            mass *= functools.reduce(np.multiply.outer, [weights for _, weights in rules])
            shape = [waves[a].shape[1] if a in waves else 1 for a in range(z.shape[1])]
            crossings.append((mass.reshape(shape), waves))
        for mass, waves in crossings:
            series.add(mass, waves)

    def _crossed(self, z: Floats, c: float, reach: float) -> tuple[Series, Floats] | None:
        """Return the series of the paths that crossed before the last step, and their lowest
        scores.

        Return None if the series would not fit in memory.
        """
        plan, last, wide = self._plan, len(z) - 1, reach + _SPARE_REACH
        # The period must cover the range of each score on the crossed paths, at every step.
        steps = np.arange(last + 1)
        counts = (steps[:, None] >= steps[:-1])[:, :, None, None] & (z[:-1, :, None] < wide)
        lows, highs = _span(plan.corr[:, :-1], z[:-1, :, None], wide)
        low = np.min(lows, (1, 2), where=counts, initial=wide) * plan.walk.sd
        high = np.max(highs, (1, 2), where=counts, initial=-wide) * plan.walk.sd
        period = np.max(high - low, 0, where=plan.precision > 0, initial=1.0)
        highest = c * plan.sharpest
        spare = 1.3 if z.shape[1] == 2 else 1.02  # room for later analyses, if it is cheap
        if np.prod(1 + period * highest * spare**1.3 / math.pi) > 3 * _MOST_TERMS:
            return None

        for other in [key for key, old in self._kept.items() if old.terms.size > _MOST_KEPT]:
            if other != c:
                del self._kept[other]
        covariance = plan.walk.covariance
        inputs = [z[t].tobytes() + covariance[t : t + 2].tobytes() for t in range(last)]
        # Continue the cached series if it is wide and fine enough, and began with the same steps.
        series = self._kept.get(c)
        if series is None or (series.period < period).any() or (series.highest < highest).any():
            series = self._kept[c] = Series(period * spare, highest * spare**0.3)
            series.restart()
        elif series.steps != inputs[: len(series.steps)] or min(series.reaches, default=0) < reach:
            series.restart()
        for t in range(len(series.steps), last):
            self._add_first_crossings(series, z, t, c, wide)
            series.move(covariance[t + 1])
            series.steps.append(inputs[t])
            series.reaches.append(wide)
        return series, low[-1]

    def _spend(self, series: Series, lowest: Floats, z: list[float], atol: float) -> float:
        """Return the probability of crossing now and not at any earlier step."""
        # Integrate each wave in closed form, from the lowest score up to the current bound.
        below: dict[int, Complexes] = {}
        for a, bound in zip(self._tested.tolist(), z, strict=True):
            width = min(max(bound * self._plan.walk.sd[-1, a] - lowest[a], 0.0), series.period[a])
            w = series.frequencies(a)[:, None]
            size = width * np.sinc(w * (width / (2 * math.pi)))
            below[a] = size * np.exp(1j * w * (lowest[a] + width / 2))
        # The term of frequency 0 is the total probability of having crossed before.
        before = series.terms[tuple(-n[0] for n in series.orders)].real
        return float(self._unconditional.within(z, atol) - (before - series.read(below).item()))

    def integrate(self, z: Floats, rtol: float, expected: float, with_slope: bool) -> Spend | None:
        """Return the result that `Rule.spend` describes, or None if memory would not suffice."""
        where = self._plan.walk.where
        # An untested score gets a bound that is never crossed. Normal tails underflow beyond 37.5.
        bounds = np.where(where >= 0, z[where], 1e3)
        now = bounds[-1, self._tested].clip(max=37.5).tolist()
        spent = max(expected, *map(tail, itertools.chain(bounds[:-1].min(axis=1).tolist(), now)))
        # Errors are in proportion to all the alpha spent, of which this spend may be a small part.
        # Rounding c up to a half lets similar calls share a cached series.
        c = math.ceil(2 * deviations(max(rtol * min(1.0, 20 * expected / spent), 1e-15))) / 2
        reach = math.hypot(z_bound(min(expected, 0.5)), deviations(rtol))
        with one_thread():
            crossed = self._crossed(bounds, c, reach)
            if crossed is None:
                return None
            atol = 1e-4 * min(rtol, 1e-7) * expected
            value, slope = self._spend(*crossed, now, atol), 0.0
            if with_slope:
                nudged = [z_bound(tail(bound) * (1 - _NUDGE)) for bound in now]
                slope = (value - self._spend(*crossed, nudged, atol)) / _NUDGE
        return value, rtol * max(value, expected) + 1e-13 * spent, slope
