"""First-crossing probabilities where each analysis's increments have one factor.

Given the factor's path, the hypotheses are independent, and each is a Jennison-Turnbull recursion
on Gauss-Legendre nodes of its score. Paths come from a midpoint rule for each step's factor. If
a hypothesis has no noise of its own, as for the middle of three nested populations, its score
serves as the factor, and its bounds limit the factor's nodes.
"""

import functools
import math
from types import ModuleType

import numpy as np

from wpgsd_lab.numeric.arrays import Floats, Ints
from wpgsd_lab.numeric.integrators.quadrature import Spend, deviations, gauss_legendre, z_bound
from wpgsd_lab.numeric.integrators.structure import Walk

_KEPT = 0.6  # roughly the fraction of paths that each further step does not prune
_MOST_FLOATS = 2**24  # of workspace, which is 128 MB


@functools.cache
def _kernels() -> ModuleType:
    from wpgsd_lab.numeric.integrators import factor_kernel  # numba is slow to import

    return factor_kernel


class FactorPlan:
    """What the kernels need to know of a walk, whatever its bounds.

    `driver` is the hypothesis whose score is the factor, if there is one. The densities of nodes
    are empirical fits. They only steer the work, since the error is measured.
    """

    def __init__(self, where: Ints, loading: Floats, own: Floats, driver: int | None) -> None:
        field, (steps, given) = _kernels(), loading.shape
        self._driven = driver is not None
        m = given - self._driven
        if driver is not None:  # it takes the factor's column
            order = [*range(driver), *range(driver + 1, given), driver]
            loading = loading * np.sign(loading[:, [driver]])
            where, loading, own = where[:, order], loading[:, order], own[:, order]
        start = 2 if steps == 1 else 1  # the kernel needs the origin and at least two steps
        self.where = np.full((start + steps, m + 1), -1)
        self.where[start:, :given] = where
        self.table = np.zeros((field.FIELDS, start + steps, m + 1))
        self.table[field.OWN] = self.table[field.LOADING, :, m] = 1.0  # where they have no meaning
        table = self.table[:, start:]
        squares, noise = loading * loading, own * own
        explained = squares.cumsum(axis=0)
        table[field.SD, :, m] = 1.0
        table[field.SD, :, :given] = np.sqrt(explained + noise.cumsum(axis=0))
        table[field.LOADING, :, :given], table[field.EXPLAINED, :, :given] = loading, explained
        alive = own[:, :m] > 0
        np.copyto(table[field.OWN, :, :m], own[:, :m], where=alive)

        # The integrand's precision in the factor grows with the ratios of loading to noise. A
        # step that explains only part of the scores sees a bound at a slant, and so less sharply.
        precision = np.zeros((steps, m + 1))
        np.divide(1.0, noise[:, :m], out=precision[:, :m], where=alive)
        ratios = squares[:, :m] * precision[:, :m]
        sharpness = ratios.max(axis=1) ** 0.4 * ratios.sum(axis=1) ** 0.6
        # The average over the factor smooths the errors of a score's own rule.
        precision[:, :m] *= (0.5 + 0.45 / (1 + ratios)) ** 2
        if self._driven:
            table[field.OWN, :, m] = 0.0
            shared = (loading * loading[:, [m]]).cumsum(axis=0)
            table[field.SHARED] = shared / table[field.SD, :, m:]
            precision[:, m] = (1.1 + 0.65 * sharpness) / squares[:, m]
            precision[:-1] = precision[:-1] + precision[1:]
        else:
            table[field.SHARED, :, :m] = loading
            precision[:-1] = precision[:-1] + precision[1:]
            slant = 0.6 + 0.45 * (squares / (explained + 1e-300)).max(axis=1)
            precision[:, m] = (sharpness > 0) + slant * sharpness
        table[field.DENSITY] = np.sqrt(precision) / (2 * math.pi)
        self._nodes = (table[field.DENSITY] * table[field.SD]).tolist()

    def cost(self, rtol: float) -> float:
        """Estimate the work of one integral, in nanoseconds of a typical processor."""
        c = deviations(rtol)
        span = 2.3 * c * c if self._driven else 1.9 * c * c
        *before, last = [max(1.0, span * row[-1]) for row in self._nodes]
        scores = [2.0 * c * c * x for x in self._nodes[max(len(before) - 1, 0)][:-1]]
        paths = math.prod(before) * _KEPT ** max(len(before) - 1, 0)
        floats = math.prod(before[:-1]) * len(scores) * (16 + max([*before, last, *scores]))
        if floats > 0.8 * _MOST_FLOATS:
            return math.inf
        matrices = math.prod(before[-2:] if self._driven else before[-1:]) * (len(before) > 1)
        work = sum(0.07 * paths * last * (n + 10) + 2 * matrices * n * n for n in scores)
        return 2e4 + 3 * floats + work


@functools.lru_cache(maxsize=256)
def plan_factor(walk: Walk) -> FactorPlan | None:
    """Return the plan for a walk, or None if this rule cannot serve it."""
    if walk.loading is None or walk.own is None:
        return None
    if walk.own.all():
        return FactorPlan(walk.where, walk.loading, walk.own, None)
    silent = (walk.own == 0) & (walk.covariance.diagonal(0, 1, 2) > 0)
    drivers = np.flatnonzero(silent.any(axis=0)).tolist()
    if not drivers:
        return FactorPlan(walk.where, walk.loading, walk.own, None)
    if len(drivers) == 1 and silent[:, drivers[0]].all() and min(silent.shape) > 1:
        return FactorPlan(walk.where, walk.loading, walk.own, drivers[0])
    return None


class Workspace:
    """The kernels' memory, which grows as they ask."""

    def __init__(self, size: int = 2**17) -> None:
        self.resize(size)

    def resize(self, size: int) -> None:
        self.floats: Floats = np.empty(size)
        self.indices: Ints = np.empty((4, size // 8), np.int64)


class Factor:
    """The one-factor rule, for the bounds of all of a walk's statistics."""

    def __init__(self, plan: FactorPlan, workspace: Workspace) -> None:
        self._kernels, self._workspace = _kernels(), workspace
        self._where, self._table = plan.where, plan.table.copy()
        self._grids, self._count = np.empty((2, *plan.where.shape, 56)), np.empty_like(plan.where)

    def integrate(self, z: Floats, rtol: float, expected: float, with_slope: bool) -> Spend | None:
        """Return None if the paths would not fit in memory."""
        c, table, count, work = deviations(rtol), self._table, self._count, self._workspace
        reach = math.hypot(z_bound(min(expected, 0.5)), c + 0.3)
        given = z, self._where, table, reach, c, gauss_legendre()
        width = self._kernels.lay_out(*given, self._grids, count)
        if width > self._grids.shape[3]:
            self._grids = np.empty((2, *count.shape, width))
            self._kernels.lay_out(*given, self._grids, count)
        while True:
            value, slope, needed = self._kernels.sum_over_paths(
                table, self._grids, count, reach, with_slope, work.floats, work.indices
            )
            if not needed:
                return value, 3 * rtol * max(value, expected), slope
            if needed > _MOST_FLOATS:
                return None
            work.resize(needed + needed // 4)
