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

Row: TypeAlias = tuple[sympy.Expr, ...]
# Rounding in each float may take a sum of weights above 1 by this much.
_ROUNDING = sympy.Rational(1, 10**15)


class ReducedGraph(NamedTuple):
    """A graph after some hypotheses have been removed.

    `weights` holds the remaining hypotheses' weights by position. `edges` holds the non-zero edges
    out of each hypothesis that may still be removed.
    """

    weights: dict[int, Any]
    edges: dict[int, dict[int, Any]]  # only those that are not 0

    def without(self, r: int, removable_from: int = 0) -> "ReducedGraph":
        """Return the graph after hypothesis r is removed (Bretz et al. 2009, Algorithm 1).

        Edges out of hypotheses at positions below `removable_from` are dropped, which saves work
        when the caller will never remove those hypotheses.
        """
        out = self.edges[r]
        weights = {j: w for j, w in self.weights.items() if j != r}
        # Pass the weight of r along its edges: w_j becomes w_j + w_r * g_rj.
        passed = self.weights[r]
        if passed:
            for j, g in out.items():
                weights[j] = weights[j] + passed * g
        # Reconnect the edges that led through r: g_jl becomes (g_jl + g_jr * g_rl) / (1 - g_jr *
        # g_rj), or 0 if that denominator is 0.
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
        return ReducedGraph(weights, edges)

    def closure(self, start: int = 0) -> Iterator[dict[int, Any]]:
        """Yield the weights of this graph and of every graph that further removals lead to.

        Hypotheses are removed in increasing order of position, from `start`, so each intersection
        is reached exactly once and costs a single removal.
        """
        yield self.weights
        if len(self.weights) > 1:
            for r in self.weights:
                if r >= start:
                    yield from self.without(r, r + 1).closure(r + 1)


class Field:
    """A graph's entries as elements of a SymPy field: the rationals, or rational functions.

    The attribute `graph` holds the converted graph, before any removal.
    """

    def __init__(self, weights: Sequence[sympy.Expr], rows: Sequence[Sequence[sympy.Expr]]) -> None:
        entries = [*weights, *(g for row in rows for g in row)]
        symbols = sorted({s for e in entries if not e.is_Rational for s in e.free_symbols}, key=str)
        self._epsilon = symbols.index(epsilon) if epsilon in symbols else None
        self._symbolic = bool(symbols)
        self._domain = sympy.QQ.frac_field(*symbols) if symbols else sympy.QQ
        convert = self._domain.from_sympy
        self.graph = ReducedGraph(
            dict(enumerate(map(convert, weights))),
            {
                i: {j: convert(g) for j, g in enumerate(row) if convert(g)}
                for i, row in enumerate(rows)
            },
        )

    def expression(self, element: Any) -> sympy.Expr:
        """Convert an element of the field back to a SymPy expression."""
        if self._symbolic:
            return self._domain.to_sympy(element)
        return sympy.Rational.from_coprime_ints(int(element.numerator), int(element.denominator))

    def limit(self, element: Any) -> sympy.Expr:
        """Return an element's limit as epsilon tends to 0, from its lowest-order terms."""
        if self._epsilon is None or not element:
            return self.expression(element)
        order = element.denom.tail_degree(self._epsilon)
        if element.numer.tail_degree(self._epsilon) < order:
            raise InfeasibleError("A weight grows without limit as epsilon falls. Check the edges.")
        top, bottom = (
            polynomial.coeff_wrt(self._epsilon, order)
            for polynomial in (element.numer, element.denom)
        )
        return self.expression(element.new(top, bottom))


def checked_weights(values: Sequence[Any], names: Sequence[str], each: str, whole: str) -> Row:
    """Return weights as exact values, checking that none is negative and the sum is at most 1.

    In error messages, `each` precedes the name of a single entry ("The weight of"), and `whole`
    describes all the entries ("The weights").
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
        # The excess is only rounding, as from w / w.sum(). Take it off the largest weight.
        weights[weights.index(max(weights))] -= total - 1
    return tuple(weights)


class Weighting(Printable):
    """The base class of graphs, entangled graphs and tables, which all weight intersections."""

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
        """Return this table, so that it can be used in place of a graph.

        Returns
        -------
        IntersectionWeights
        """
        return self

    def by_index(self) -> Iterator[tuple[tuple[int, ...], Row]]:
        """Iterate over the intersections, largest first.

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
        """Return a row of weights for each intersection, with None for non-members."""
        rows = [(name, [row.get(h) for h in self.hypotheses]) for name, row in self.items()]
        return Table("intersection", list(self.hypotheses), rows)
