"""Intersection weights: the removal of hypotheses from a graph, and the table that a test reads.

Entries are elements of one of SymPy's polynomial domains: the rationals, or rational
functions of the symbols. These stay in lowest terms and are far faster than expressions.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import sympy

from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.exact.numbers import epsilon
from wpgsd_lab.exact.printing import Printable, Table


class State(NamedTuple):
    """The weights of the hypotheses left, and the edges out of those that may yet go."""

    weights: dict[int, Any]
    edges: dict[int, dict[int, Any]]  # only those that are not 0

    def without(self, r: int, removable_from: int = 0) -> "State":
        out = self.edges[r]
        weights = {j: w for j, w in self.weights.items() if j != r}
        if passed := self.weights[r]:
            for j, g in out.items():
                weights[j] = weights[j] + passed * g
        edges = {}
        for j, row in self.edges.items():
            if j == r or j < removable_from:
                continue
            if r not in row:
                edges[j] = row
                continue
            kept = 1 - row[r] * out[j] if j in out else 1
            through = {to: g for to, g in row.items() if to != r}
            for to, g in out.items():
                if to != j:
                    through[to] = through[to] + row[r] * g if to in through else row[r] * g
            edges[j] = {to: g / kept for to, g in through.items() if g} if kept else {}
        return State(weights, edges)

    def closure(self, start: int = 0) -> Iterator[dict[int, Any]]:
        """Yield the weights of every intersection, reaching each by one removal."""
        yield self.weights
        if len(self.weights) > 1:
            for r in self.weights:
                if r >= start:
                    yield from self.without(r, r + 1).closure(r + 1)


class Field:
    """The field of a graph's entries."""

    def __init__(self, weights: Sequence[sympy.Expr], rows: Sequence[Sequence[sympy.Expr]]) -> None:
        entries = [*weights, *(g for row in rows for g in row)]
        symbols = sorted({s for e in entries if not e.is_Rational for s in e.free_symbols}, key=str)
        self._epsilon = symbols.index(epsilon) if epsilon in symbols else None
        self._symbolic = bool(symbols)
        self._domain = sympy.QQ.frac_field(*symbols) if symbols else sympy.QQ
        convert = self._domain.from_sympy
        self.graph = State(
            dict(enumerate(map(convert, weights))),
            {
                i: {j: convert(g) for j, g in enumerate(row) if convert(g)}
                for i, row in enumerate(rows)
            },
        )

    def expression(self, element: Any) -> sympy.Expr:
        if self._symbolic:
            return self._domain.to_sympy(element)
        return sympy.Rational.from_coprime_ints(int(element.numerator), int(element.denominator))

    def limit(self, element: Any) -> sympy.Expr:
        """Return the element as epsilon falls to 0: the ratio of the lowest-order terms."""
        if self._epsilon is None or not element:
            return self.expression(element)
        order = element.denom.tail_degree(self._epsilon)
        if element.numer.tail_degree(self._epsilon) < order:
            raise InfeasibleError("A weight grows without limit as epsilon falls. Check the edges.")
        top, bottom = (
            part.coeff_wrt(self._epsilon, order) for part in (element.numer, element.denom)
        )
        return self.expression(element.new(top, bottom))


Row: TypeAlias = tuple[sympy.Expr, ...]
_ROUNDING = sympy.Rational(1, 10**15)  # by which each float may take a sum past 1


def checked_weights(values: Sequence[Any], names: Sequence[str], each: str, whole: str) -> Row:
    """Return exact values that are not negative and sum to at most 1.

    `each` names one value in an error, once its name is appended, and `whole` names them all.
    """
    if len(values) != len(names):
        raise InputError(
            f"{whole} have {len(values)} entries. Give one for each of {len(names)} hypotheses."
        )
    weights = [numbers.exact(v, f"{each} {name}") for v, name in zip(values, names, strict=True)]
    for weight, name in zip(weights, names, strict=True):
        if numbers.is_negative(weight):
            raise InfeasibleError(
                f"{each} {name} is {numbers.plain(weight)}. It cannot be negative."
            )
    total = sum(weights)
    if numbers.is_negative(1 - total):
        if not (all(w.is_Rational for w in weights) and total - 1 <= _ROUNDING * len(weights)):
            raise InfeasibleError(
                f"{whole} sum to {numbers.plain(total)}. Lower them to at most 1."
            )
        weights[weights.index(max(weights))] -= total - 1  # floats, as from w / w.sum()
    return tuple(weights)


class Weighting(Printable):
    """Whatever gives each intersection its weights: a graph, entangled graphs or a table."""

    hypotheses: tuple[str, ...]

    @abstractmethod
    def intersection_weights(self) -> "IntersectionWeights":
        """Return the weights of every intersection."""


class IntersectionWeights(Weighting, Mapping[str, dict[str, sympy.Expr]]):
    """The exact weights of every intersection, by label.

    A key is a label such as "H1 & H3" or a tuple of names, in any order.
    """

    def __init__(self, hypotheses: Sequence[str], rows: Mapping[tuple[int, ...], Row]) -> None:
        self.hypotheses = tuple(hypotheses)
        self._rows = rows

    def intersection_weights(self) -> "IntersectionWeights":
        """Give this table, so that it can stand in for a graph.

        Returns
        -------
        IntersectionWeights
        """
        return self

    def by_index(self) -> Iterator[tuple[tuple[int, ...], Row]]:
        """Go through the intersections, largest first.

        Yields
        ------
        tuple
            The members, as positions in `hypotheses`, and their weights.
        """
        return iter(self._rows.items())

    def __getitem__(self, members: str | Iterable[str]) -> dict[str, sympy.Expr]:
        try:
            key = labels.positions(members, self.hypotheses)
        except InputError as error:
            raise KeyError(str(error)) from None
        return {self.hypotheses[i]: w for i, w in zip(key, self._rows[key], strict=True)}

    def __iter__(self) -> Iterator[str]:
        return (labels.label(members, self.hypotheses) for members in self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _table(self) -> Table:
        """Give what is printed.

        Returns
        -------
        tuple
            The heading of the rows, those of the columns, and each row as (label, entries).
        """
        rows = [(name, [row.get(h) for h in self.hypotheses]) for name, row in self.items()]
        return Table("intersection", list(self.hypotheses), rows)
