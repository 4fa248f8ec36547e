"""The removal of hypotheses from a graph (Bretz et al. 2009, Algorithm 1), in a field.

Entries are elements of one of SymPy's polynomial domains: the rationals, or rational
functions of the symbols. These stay in lowest terms and are far faster than expressions.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import sympy

from wpgsd_lab.errors import InfeasibleError
from wpgsd_lab.exact.numbers import epsilon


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
