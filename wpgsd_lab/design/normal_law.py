"""The joint normal law of a design's statistics, for power, reports and the verifier."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.correlation import CountedCCS, GivenCCS
from wpgsd_lab.numeric.arrays import Bools, Floats, Ints

_CERTAIN = 1e-9  # a smaller variance is that of a statistic already seen
_ROUNDING = 1e-10  # how far below 0 an eigenvalue of a correlation matrix may be computed
_GRID = np.arange(-20, 21) / 20  # the values of `between` that are tried


def matrix_root(matrix: Floats) -> Floats:
    """Return a factor F of a covariance matrix F F', which is exact even if that is singular."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def tests_and_futility_looks(design: Design) -> Bools:
    """Return booleans (hypothesis, analysis): where there is a test or a futility bound."""
    if design.plan.futility is None:
        return design.tested
    plan = design.plan.information
    looks = np.zeros((len(design.hypotheses), plan.analyses), bool)
    for name, rule in design.plan.futility.rules.items():
        i = design.hypotheses.index(name)
        looks[i, [k for k in rule.at or () if k < plan.tested_at[i][-1]]] = True
    # An unplanned analysis has the statistics of the planned analysis that follows it.
    following = np.searchsorted(design.state.planned_positions, range(len(design.analyses)))
    return np.asarray(design.tested | (looks[:, following] & (design.information > 0)))


@dataclass(frozen=True, eq=False)
class NormalLaw:
    """The law of the statistics. They go analysis by analysis, as in a design's correlation.

    Attributes
    ----------
    seen
        Booleans (hypothesis, analysis): where there is a statistic.
    mean, covariance
        By statistic. The covariance is NaN where the design leaves it open.
    filled_by
        What the open entries were filled by, for a result's attributes.
    negative
        Whether `extremes` may include a negative correlation.
    """

    design: Design
    seen: Bools
    mean: Floats
    covariance: Floats
    filled_by: Mapping[str, float | str] = field(default_factory=dict)
    negative: bool = True

    @classmethod
    def of(cls, design: Design, seen: Bools | None = None) -> "NormalLaw":
        """Return the law under the null hypotheses, by default of the statistics tested."""
        seen = design.tested if seen is None else seen
        if not (seen & ~design.tested).any():
            kept = seen.T[design.tested.T]
            correlation = design.correlation.to_numpy()[np.ix_(kept, kept)]
            return cls(design, seen, np.zeros(len(correlation)), correlation)
        names, plan = design.hypotheses, design.state.planned
        statistics = [(i, k) for k, i in np.argwhere(seen.T).tolist()]
        with np.errstate(divide="ignore", invalid="ignore"):
            if plan.matrix:
                correlation = GivenCCS(names, statistics, plan.matrix, plan.blocks).to_numpy()
            else:
                correlation = CountedCCS(names, statistics, design.state.covariance).to_numpy()
        if np.isnan(np.diagonal(correlation)).any():
            raise InputError(
                "A futility look has no test, and the correlation has no entry for it. Give "
                "counts above 0 at that analysis."
            )
        return cls(design, seen, np.zeros(len(correlation)), correlation)

    @functools.cached_property
    def owner(self) -> Ints:
        """The hypothesis of each statistic."""
        return np.nonzero(self.seen.T)[1]

    @functools.cached_property
    def analysis(self) -> Ints:
        """The analysis of each statistic."""
        return np.nonzero(self.seen.T)[0]

    @property
    def size(self) -> int:
        """The number of statistics."""
        return len(self.mean)

    @property
    def observable(self) -> Bools:
        """Which statistics are not called off by `stopped_after`."""
        return ~self.design.stopped[self.owner, self.analysis]

    @property
    def random(self) -> Bools:
        """Which statistics are not known for certain."""
        return np.asarray(np.diagonal(self.covariance) > _CERTAIN)

    @property
    def open(self) -> bool:
        """Whether any correlation is unknown."""
        return bool(np.isnan(self.covariance).any())

    def rows(self, table: Floats) -> Floats:
        """Return a table (hypothesis, analysis) in the order of the statistics."""
        return np.asarray(table.T[self.seen.T])

    def arranged(self, rows: Floats) -> Floats:
        """Return values (statistic, trial) as (trial, hypothesis, analysis), with NaN for none."""
        if self.seen.all():
            return rows.reshape(*self.seen.T.shape, -1).T
        table = np.full((*self.seen.shape, rows.shape[1]), np.nan)
        table[self.owner, self.analysis] = rows
        return table.transpose(2, 0, 1)

    @functools.cached_property
    def _unit_means(self) -> Floats:
        information = self.design.information
        last = np.where(self.design.tested, information, 0.0).max(axis=1)
        return np.asarray(np.sqrt(self.rows(information) / last[self.owner]))

    def means_at(self, drift: ArrayLike) -> Floats:
        """Return each statistic's mean, given each hypothesis's mean at its last test."""
        return np.asarray(np.asarray(drift)[self.owner] * self._unit_means)

    def with_covariance(self, covariance: Floats, **filled_by: float | str) -> "NormalLaw":
        """Return the law with another covariance, and a record of where that came from."""
        return dataclasses.replace(
            self, covariance=covariance, filled_by={**self.filled_by, **filled_by}
        )

    def with_deviations(self, deviation: Floats) -> "NormalLaw":
        """Return the law with each hypothesis's statistics spread by a factor about their means."""
        spread = deviation[self.owner]
        return self.with_covariance(self.covariance * np.outer(spread, spread))

    def within_blocks(self) -> "NormalLaw":
        """Return the law with only the correlation that a test may rely on."""
        block = np.empty(len(self.seen), int)
        for number, members in enumerate(self.design.state.planned.blocks):
            block[list(members)] = number
        together = block[self.owner][:, None] == block[self.owner]
        return self.with_covariance(np.where(together, self.covariance, np.nan))

    @functools.cached_property
    def _paths(self) -> Floats:
        """The weight (statistic, analysis) of each analysis's new data in each statistic."""
        information = np.maximum.accumulate(self.design.information, axis=1)
        steps = np.sqrt(np.diff(information, axis=1, prepend=0.0))[self.owner]
        paths = steps * (np.arange(steps.shape[1]) <= self.analysis[:, None])
        return np.asarray(paths / np.maximum(np.linalg.norm(paths, axis=1, keepdims=True), 1e-300))

    def completed(self, between: float | Floats) -> Floats:
        """Fill the open entries, as if each analysis's new data had the correlation `between`.

        That is one number, or a matrix over the hypotheses whose known entries are not read.
        """
        pairs = np.broadcast_to(between, (len(self.seen),) * 2)[np.ix_(self.owner, self.owner)]
        filling = pairs * (self._paths @ self._paths.T)
        return np.where(np.isnan(self.covariance), filling, self.covariance)

    def is_possible(self, between: float | Floats) -> bool:
        """Return True if filling the unknown entries by `between` gives a correlation matrix."""
        return bool(np.linalg.eigvalsh(self.completed(between))[0] > -_ROUNDING)

    @functools.cached_property
    def extremes(self) -> list[float]:
        """The least and the greatest possible `between`, in steps of 0.05, without repeats.

        The list is [0] if no correlation is open, and empty if no value is possible.
        """
        if not self.open:
            return [0.0]
        values = _GRID[self.negative | (_GRID >= 0)].tolist()
        lowest = next(filter(self.is_possible, values), None)
        if lowest is None:
            return []
        return sorted({lowest, next(filter(self.is_possible, reversed(values)))})

    @functools.cached_property
    def _roots(self) -> dict[float, tuple[Floats, Floats]]:
        return {}

    def root(self, between: float) -> tuple[Floats, Floats]:
        """Return the completed matrix and a factor of it."""
        if between not in self._roots:
            matrix = self.completed(between)
            self._roots[between] = matrix, matrix_root(matrix)
        return self._roots[between]

    def given(self, z: Floats) -> "NormalLaw":
        """Return the law given the statistics (hypothesis, analysis) that are not NaN."""
        values = self.rows(z)
        known = ~np.isnan(values)
        inverse = np.linalg.pinv(self.covariance[known][:, known], _CERTAIN, hermitian=True)
        slope = self.covariance[:, known] @ inverse
        mean = self.mean + slope @ (values - self.mean)[known]
        # If some statistics are sums of others, real data fit that only roughly. Each hypothesis
        # still goes on from its latest statistic.
        for i, latest in {self.owner[s]: s for s in np.flatnonzero(known)}.items():
            path = self.owner == i
            carried = self.covariance[path, latest] / self.covariance[latest, latest]
            mean[path] += carried * (values[latest] - mean[latest])
        mean[known] = values[known]
        covariance = (self.covariance - slope @ self.covariance[known]) * np.outer(~known, ~known)
        return dataclasses.replace(self, mean=mean, covariance=covariance)
