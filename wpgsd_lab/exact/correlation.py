"""The complete correlation structure (CCS) of all test statistics, exact and as floats.

`CCS` is the interface. `CountedCCS` derives the correlations from counts, and `GivenCCS` reads them
from a matrix that the user supplied.
"""

import functools
from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from numpy.typing import NDArray

from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.exact.numbers import to_float
from wpgsd_lab.exact.printing import Printable, Table

# A statistic is identified by the positions, from 0, of its hypothesis and its analysis.
Statistic = tuple[int, int]
# The cumulative counts, by analysis, that hypotheses i and j share. Keys are (i, j) with i <= j.
Counts = Mapping[tuple[int, int], Sequence[sympy.Expr]]


class CCS(Printable):
    """The correlation of every pair of statistics.

    ``ccs[("H1", 1), ("H2", 2)]`` is the exact correlation of H1 at the first analysis with
    H2 at the second, or SymPy's ``nan`` where the design does not give it.

    Attributes
    ----------
    statistics : tuple
        The (hypothesis, analysis) of each tested statistic, analysis by analysis. This is
        the order of `matrix` and `to_numpy`.
    """

    def __init__(self, hypotheses: Sequence[str], tested: Sequence[Statistic]) -> None:
        self._hypotheses, self._tested = tuple(hypotheses), tuple(tested)
        self.statistics = tuple((hypotheses[i], k + 1) for i, k in tested)

    @abstractmethod
    def _entry(self, a: Statistic, b: Statistic) -> sympy.Expr:
        """Return the exact correlation of two statistics, or `nan` if it is unknown."""

    @abstractmethod
    def _floats(self, i: NDArray[np.int64], k: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the float matrix for the statistics of hypothesis i[n] at analysis k[n]."""

    def _find(self, statistic: tuple[str, int]) -> Statistic:
        """Convert a hypothesis name and an analysis number to positions counted from 0."""
        name, analysis = statistic
        positions = (
            labels.position(name, self._hypotheses),
            -1 if isinstance(analysis, str) else analysis - 1,
        )
        if positions not in self._tested:
            raise InputError(
                f"{name} is not tested at analysis {analysis}. Analyses go by number, from 1."
            )
        return positions

    def __getitem__(self, pair: tuple[tuple[str, int], tuple[str, int]]) -> sympy.Expr:
        return self._entry(*map(self._find, pair))

    def matrix(self) -> sympy.ImmutableMatrix:
        """Return the exact correlation matrix.

        Returns
        -------
        sympy.ImmutableMatrix
        """
        return sympy.ImmutableMatrix(
            [[self._entry(a, b) for b in self._tested] for a in self._tested]
        )

    def to_numpy(self, hypotheses: Sequence[str] | None = None) -> NDArray[np.float64]:
        """Return the correlation matrix as floats.

        Parameters
        ----------
        hypotheses : list of str, optional
            The hypotheses whose statistics are kept, in the design's order. By default, all.

        Returns
        -------
        numpy.ndarray
            NaN where the design does not give the correlation.
        """
        chosen = labels.positions(hypotheses or self._hypotheses, self._hypotheses)
        return self._floats(*np.array([s for s in self._tested if s[0] in chosen]).T)

    def _table(self) -> Table:
        """Return the matrix for printing, with each statistic labelled "hypothesis, analysis"."""
        names = [f"{name}, {k}" for name, k in self.statistics]
        rows = [[None if r is sympy.nan else r for r in row] for row in self.matrix().tolist()]
        return Table("hypothesis, analysis", names, list(zip(names, rows, strict=True)))


class CountedCCS(CCS):
    """Correlations derived from counts, as in Anderson et al. (2022).

    The correlation of two statistics is the count that they share at the earlier of their analyses,
    divided by the square root of the product of their individual counts.
    """

    def __init__(
        self, hypotheses: Sequence[str], tested: Sequence[Statistic], counts: Counts
    ) -> None:
        super().__init__(hypotheses, tested)
        self._counts = counts

    def _entry(self, a: Statistic, b: Statistic) -> sympy.Expr:
        (i, k), (j, h) = sorted([a, b])
        if (i, j) not in self._counts:
            return sympy.nan
        if a == b:
            return sympy.S.One
        shared = self._counts[i, j][min(k, h)]
        individual = self._counts[i, i][k], self._counts[j, j][h]
        if shared.is_number and all(n.is_number for n in individual):
            return shared / sympy.sqrt(individual[0] * individual[1])
        return _simplified(shared, *individual)

    @functools.cached_property
    def _array(self) -> NDArray[np.float64]:
        """The counts as floats, with shape (analysis, hypothesis, hypothesis)."""
        if not all(n.is_number for row in self._counts.values() for n in row):
            raise InputError("The counts hold symbols. Give them values with subs first.")
        return count_array(self._counts, len(self._hypotheses))

    def _floats(self, i: NDArray[np.int64], k: NDArray[np.int64]) -> NDArray[np.float64]:
        shared = self._array[np.minimum(k[:, None], k), i[:, None], i]
        individual = np.diagonal(shared)
        # Squaring first gives equal ratios equal floats, so equal sub-problems are recognised.
        size = np.sqrt(np.minimum(shared * shared / (individual[:, None] * individual), 1.0))
        return np.asarray(np.copysign(size, shared))


def _simplified(shared: sympy.Expr, count_a: sympy.Expr, count_b: sympy.Expr) -> sympy.Expr:
    """Return the shortest form of shared / sqrt(count_a * count_b), for symbolic counts.

    The forms tried are equal because the individual counts are positive, which SymPy cannot know.
    """
    forms = [
        sympy.factor(shared / a) * sympy.sqrt(sympy.factor(a / b))
        for a, b in ((count_a, count_b), (count_b, count_a))
    ]
    if sympy.posify(shared)[0].is_nonnegative:  # else it may be a negative covariance
        forms.append(sympy.sqrt(sympy.factor(shared**2 / (count_a * count_b))))
    return min(forms, key=sympy.count_ops)


def count_array(counts: Counts, hypotheses: int) -> NDArray[np.float64]:
    """Return numeric counts as (analysis, hypothesis, hypothesis), NaN where not given."""
    array = np.full((len(counts[0, 0]), hypotheses, hypotheses), np.nan)
    for (i, j), row in counts.items():
        array[:, i, j] = array[:, j, i] = [to_float(n) for n in row]
    return array


class GivenCCS(CCS):
    """Correlations read from a matrix with a row for every hypothesis at every analysis.

    Only the entries within a block are used. The correlation between blocks is unknown.
    """

    def __init__(
        self,
        hypotheses: Sequence[str],
        tested: Sequence[Statistic],
        matrix: Sequence[Sequence[sympy.Expr]],
        blocks: Sequence[Sequence[int]],
    ) -> None:
        super().__init__(hypotheses, tested)
        self._given = matrix
        self._block = {i: b for b, block in enumerate(blocks) for i in block}

    def _entry(self, a: Statistic, b: Statistic) -> sympy.Expr:
        if self._block[a[0]] != self._block[b[0]]:
            return sympy.nan
        column, row = sorted(k * len(self._hypotheses) + i for i, k in (a, b))
        return sympy.S.One if a == b else self._given[row][column]

    def _floats(self, i: NDArray[np.int64], k: NDArray[np.int64]) -> NDArray[np.float64]:
        chosen = list(zip(i.tolist(), k.tolist(), strict=True))
        entries = [[self._entry(a, b) for b in chosen] for a in chosen]
        return np.array(
            [[np.nan if r is sympy.nan else to_float(r) for r in row] for row in entries]
        )
