"""First-crossing probabilities when the increments of each analysis share one normal factor.

A shared control arm is such a factor. Given the path of the factor, the hypotheses are independent,
and each needs only a Jennison-Turnbull recursion on Gauss-Legendre nodes of its score. The paths of
the factor come from a midpoint rule at each step.

The increments of a hypothesis may have no residual beyond the factor, as for the middle of three
nested populations. That hypothesis is called the driver: its score serves as the factor, and its
bounds limit the nodes of the factor.

This module prepares the tables and the memory. The loops are in factor_kernel.py.
"""

import functools
import math
from types import ModuleType

import numpy as np

from wpgsd_lab.numeric.arrays import Floats, Ints
from wpgsd_lab.numeric.integrators.quadrature import Spend, deviations, gauss_legendre, z_bound
from wpgsd_lab.numeric.integrators.structure import Walk

_KEPT = 0.6  # roughly the fraction of the factor's paths that survive pruning at each step
_MOST_FLOATS = 2**24  # the largest workspace, which is 128 MB


@functools.cache
def _kernels() -> ModuleType:
    """Return the module of compiled loops, which is imported at its first use."""
    from wpgsd_lab.numeric.integrators import factor_kernel  # numba is slow to import

    return factor_kernel


class FactorPlan:
    """The table that describes a walk to the kernels. It does not depend on the bounds.

    `driver` is the hypothesis whose score is the factor, or None. The numbers that set the density
    of nodes and the cost are empirical fits. They trade time against the accuracy of a first
    attempt, and the caller measures the error afterwards.
    """

    def __init__(self, where: Ints, loading: Floats, residual: Floats, driver: int | None) -> None:
        kernel, (steps, hypotheses) = _kernels(), loading.shape
        self._driven = driver is not None
        m = hypotheses - self._driven
        if driver is not None:  # the driver moves to the last column, which is the factor's
            order = [*range(driver), *range(driver + 1, hypotheses), driver]
            loading = loading * np.sign(loading[:, [driver]])
            where, loading, residual = where[:, order], loading[:, order], residual[:, order]
        start = 2 if steps == 1 else 1  # the kernel needs the origin and at least two steps
        self.where = np.full((start + steps, m + 1), -1)
        self.where[start:, :hypotheses] = where
        self.table = np.zeros((kernel.FIELDS, start + steps, m + 1))
        self.table[kernel.RESIDUAL] = self.table[kernel.LOADING, :, m] = (
            1.0  # neutral values for unused cells
        )
        table = self.table[:, start:]
        squares, residual_variance = loading * loading, residual * residual
        explained = squares.cumsum(axis=0)
        table[kernel.SD, :, m] = 1.0
        table[kernel.SD, :, :hypotheses] = np.sqrt(explained + residual_variance.cumsum(axis=0))
        table[kernel.LOADING, :, :hypotheses], table[kernel.EXPLAINED, :, :hypotheses] = (
            loading,
            explained,
        )
        has_residual = residual[:, :m] > 0
        np.copyto(table[kernel.RESIDUAL, :, :m], residual[:, :m], where=has_residual)

        # The integrand's precision in the factor grows with the ratios of loading to noise. A
        # step that explains only part of the scores sees a bound at a slant, and so less sharply.
        precision = np.zeros((steps, m + 1))
        np.divide(1.0, residual_variance[:, :m], out=precision[:, :m], where=has_residual)
        ratios = squares[:, :m] * precision[:, :m]
        sharpness = ratios.max(axis=1) ** 0.4 * ratios.sum(axis=1) ** 0.6
        # Averaging over the factor smooths the quadrature errors of a score, so fewer nodes do.
        precision[:, :m] *= (0.5 + 0.45 / (1 + ratios)) ** 2
        # A grid of scores must resolve both the step that reaches it and the step that leaves it,
        # so the precisions of neighbouring steps are added.
        if self._driven:
            table[kernel.RESIDUAL, :, m] = 0.0
            shared = (loading * loading[:, [m]]).cumsum(axis=0)
            table[kernel.SHARED] = shared / table[kernel.SD, :, m:]
            precision[:, m] = (1.1 + 0.65 * sharpness) / squares[:, m]
            precision[:-1] = precision[:-1] + precision[1:]
        else:
            table[kernel.SHARED, :, :m] = loading
            precision[:-1] = precision[:-1] + precision[1:]
            slant = 0.6 + 0.45 * (squares / (explained + 1e-300)).max(axis=1)
            precision[:, m] = (sharpness > 0) + slant * sharpness
        table[kernel.DENSITY] = np.sqrt(precision) / (2 * math.pi)
        self._nodes = (table[kernel.DENSITY] * table[kernel.SD]).tolist()

    def cost(self, rtol: float) -> float:
        """Estimate the time of one integral in nanoseconds, or infinity if it would not fit."""
        c = deviations(rtol)
        # Count the nodes of the factor at each step, and of each score at the last interim step.
        span = 2.3 * c * c if self._driven else 1.9 * c * c
        *before, last = [max(1.0, span * row[-1]) for row in self._nodes]
        scores = [2.0 * c * c * x for x in self._nodes[max(len(before) - 1, 0)][:-1]]
        paths = math.prod(before) * _KEPT ** max(len(before) - 1, 0)
        floats = math.prod(before[:-1]) * len(scores) * (16 + max([*before, last, *scores]))
        if floats > 0.8 * _MOST_FLOATS:
            return math.inf
        # Add the time for matrix products along the paths, for transition matrices and for memory.
        matrices = math.prod(before[-2:] if self._driven else before[-1:]) * (len(before) > 1)
        work = sum(0.07 * paths * last * (n + 10) + 2 * matrices * n * n for n in scores)
        return 2e4 + 3 * floats + work


@functools.lru_cache(maxsize=256)
def plan_factor(walk: Walk) -> FactorPlan | None:
    """Return the plan for a walk, or None if the one-factor rule does not apply to it."""
    if walk.loading is None or walk.residual is None:
        return None
    if walk.residual.all():
        return FactorPlan(walk.where, walk.loading, walk.residual, None)
    no_residual = (walk.residual == 0) & (walk.covariance.diagonal(0, 1, 2) > 0)
    drivers = np.flatnonzero(no_residual.any(axis=0)).tolist()
    if not drivers:
        return FactorPlan(walk.where, walk.loading, walk.residual, None)
    # A driver must be unique and have no residual at any of at least two steps.
    if len(drivers) == 1 and no_residual[:, drivers[0]].all() and min(no_residual.shape) > 1:
        return FactorPlan(walk.where, walk.loading, walk.residual, drivers[0])
    return None


class Workspace:
    """The kernels' scratch memory, which is enlarged when they report that it is too small."""

    def __init__(self, size: int = 2**17) -> None:
        self.resize(size)

    def resize(self, size: int) -> None:
        """Replace the memory by `size` floats, and a column of indices for every eight floats."""
        self.floats: Floats = np.empty(size)
        self.indices: Ints = np.empty((4, size // 8), np.int64)


class Factor:
    """The one-factor rule. It takes a Z bound for every statistic of a walk."""

    def __init__(self, plan: FactorPlan, workspace: Workspace) -> None:
        self._kernels, self._workspace = _kernels(), workspace
        self._where, self._table = plan.where, plan.table.copy()
        # 56 nodes for each grid is a first guess, which `integrate` enlarges if needed.
        self._grids, self._count = np.empty((2, *plan.where.shape, 56)), np.empty_like(plan.where)

    def integrate(self, z: Floats, rtol: float, expected: float, with_slope: bool) -> Spend | None:
        """Return the result that `Rule.spend` describes, or None if memory would not suffice."""
        c, table, count, work = deviations(rtol), self._table, self._count, self._workspace
        # Beyond this distance from the origin, the density is below `rtol` times its value at a
        # bound that spends `expected`. The 0.3 here and the 3 in the error below are safety
        # margins.
        reach = math.hypot(z_bound(min(expected, 0.5)), c + 0.3)
        arguments = z, self._where, table, reach, c, gauss_legendre()
        width = self._kernels.lay_out(*arguments, self._grids, count)
        if width > self._grids.shape[3]:
            self._grids = np.empty((2, *count.shape, width))
            self._kernels.lay_out(*arguments, self._grids, count)
        while True:
            value, slope, needed = self._kernels.sum_over_paths(
                table, self._grids, count, reach, with_slope, work.floats, work.indices
            )
            if not needed:
                return value, 3 * rtol * max(value, expected), slope
            if needed > _MOST_FLOATS:
                return None
            work.resize(needed + needed // 4)  # spare room makes the next enlargement rarer
