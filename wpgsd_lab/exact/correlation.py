"""The complete correlation structure (CCS) of all statistics, exact and as floats."""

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

Statistic = tuple[int, int]  # the positions of its hypothesis and its analysis
Counts = Mapping[tuple[int, int], Sequence[sympy.Expr]]  # by (i, j) with i <= j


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
    def _entry(self, a: Statistic, b: Statistic) -> sympy.Expr: ...

    @abstractmethod
    def _floats(self, i: NDArray[np.int64], k: NDArray[np.int64]) -> NDArray[np.float64]: ...

    def _find(self, statistic: tuple[str, int]) -> Statistic:
        name, analysis = statistic
        found = (
            labels.position(name, self._hypotheses),
            -1 if isinstance(analysis, str) else analysis - 1,
        )
        if found not in self._tested:
            raise InputError(
                f"{name} is not tested at analysis {analysis}. Analyses go by number, from 1."
            )
        return found

    def __getitem__(self, pair: tuple[tuple[str, int], tuple[str, int]]) -> sympy.Expr:
        return self._entry(*map(self._find, pair))

    def matrix(self) -> sympy.ImmutableMatrix:
        """Give the exact matrix.

        Returns
        -------
        sympy.ImmutableMatrix
        """
        return sympy.ImmutableMatrix(
            [[self._entry(a, b) for b in self._tested] for a in self._tested]
        )

    def to_numpy(self, hypotheses: Sequence[str] | None = None) -> NDArray[np.float64]:
        """Give the matrix as floats.

        Parameters
        ----------
        hypotheses : list of str, optional
            Those whose statistics to keep. They stay in the design's order.

        Returns
        -------
        numpy.ndarray
            NaN where the design does not give the correlation.
        """
        chosen = labels.positions(hypotheses or self._hypotheses, self._hypotheses)
        return self._floats(*np.array([s for s in self._tested if s[0] in chosen]).T)

    def _table(self) -> Table:
        """Give what is printed.

        Returns
        -------
        tuple
            The heading of the rows, those of the columns, and each row as (label, entries).
        """
        names = [f"{name}, {k}" for name, k in self.statistics]
        rows = [[None if r is sympy.nan else r for r in row] for row in self.matrix().tolist()]
        return Table("hypothesis, analysis", names, list(zip(names, rows, strict=True)))


class CountedCCS(CCS):
    """Anderson et al. (2022): the shared count over the root of the two own counts."""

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
        own = self._counts[i, i][k], self._counts[j, j][h]
        if shared.is_number and all(n.is_number for n in own):
            return shared / sympy.sqrt(own[0] * own[1])
        return _simplified(shared, *own)

    @functools.cached_property
    def _array(self) -> NDArray[np.float64]:
        if not all(n.is_number for row in self._counts.values() for n in row):
            raise InputError("The counts hold symbols. Give them values with subs first.")
        return count_array(self._counts, len(self._hypotheses))

    def _floats(self, i: NDArray[np.int64], k: NDArray[np.int64]) -> NDArray[np.float64]:
        shared = self._array[np.minimum(k[:, None], k), i[:, None], i]
        own = np.diagonal(shared)
        # Squaring first gives equal ratios equal floats, so equal sub-problems are recognised.
        size = np.sqrt(np.minimum(shared * shared / (own[:, None] * own), 1.0))
        return np.asarray(np.copysign(size, shared))


def _simplified(shared: sympy.Expr, one: sympy.Expr, other: sympy.Expr) -> sympy.Expr:
    """Return shared / sqrt(one * other), using that a hypothesis's own count is positive."""
    forms = [
        sympy.factor(shared / a) * sympy.sqrt(sympy.factor(a / b))
        for a, b in ((one, other), (other, one))
    ]
    if sympy.posify(shared)[0].is_nonnegative:  # else it may be a negative covariance
        forms.append(sympy.sqrt(sympy.factor(shared**2 / (one * other))))
    return min(forms, key=sympy.count_ops)


def count_array(counts: Counts, hypotheses: int) -> NDArray[np.float64]:
    """Return numeric counts as (analysis, hypothesis, hypothesis), NaN where not given."""
    array = np.full((len(counts[0, 0]), hypotheses, hypotheses), np.nan)
    for (i, j), row in counts.items():
        array[:, i, j] = array[:, j, i] = [to_float(n) for n in row]
    return array


class GivenCCS(CCS):
    """A matrix over every hypothesis at every analysis, of which the blocks are known."""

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
