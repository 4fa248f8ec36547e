"""Entangled graphs: a weighted mixture of graphs, each of which is updated separately."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.exact.printing import Table
from wpgsd_lab.exact.weights import IntersectionWeights, Row, Weighting, checked_weights


@dataclass(frozen=True, init=False, repr=False)
class EntangledGraph(Weighting):
    """Several graphs on the same hypotheses, each with a share of alpha.

    An intersection's weights are the sum over the graphs of each graph's share times its weights.
    Recycled alpha thus follows the edges of the graph that it came from, which a single graph
    cannot express. An entangled graph is accepted wherever a `Graph` is.

    Parameters
    ----------
    graphs : sequence of Graph
        The components, with the same hypotheses in the same order.
    shares : sequence of number, optional
        Each graph's share of alpha; equal by default. Shares sum to at most 1 and may be symbolic.

    Raises
    ------
    InputError
        If the hypotheses differ, a share is negative, or the shares sum to more than 1.

    See Also
    --------
    Graph : One component.

    Notes
    -----
    The graph that averages the components' weights and transitions is another procedure.

    References
    ----------
    Maurer and Bretz (2013), "Memory and other properties of multiple test procedures generated
    by entangled graphs".

    Examples
    --------
    H3 gets half of alpha from each of H1 and H2, and only once that hypothesis is rejected.

    >>> first = wl.Graph(3, [1, 0, 0], {"H1": {"H3": 1}, "H3": {"H2": 1}})
    >>> second = wl.Graph(3, [0, 1, 0], {"H2": {"H3": 1}, "H3": {"H1": 1}})
    >>> wl.EntangledGraph([first, second]).intersection_weights()["H2 & H3"]
    {'H2': 1/2, 'H3': 1/2}
    """

    graphs: tuple[Graph, ...]
    shares: Row
    hypotheses: tuple[str, ...]

    def __init__(self, graphs: Sequence[Graph], shares: Sequence[Number] | None = None) -> None:
        if not (isinstance(graphs, Sequence) and graphs):
            raise InputError("Entangled graphs need a list of at least one Graph.")
        for number, graph in enumerate(graphs, 1):
            if not isinstance(graph, Graph) or graph.hypotheses != graphs[0].hypotheses:
                raise InputError(
                    f"Entangled graph {number} must be a Graph with the hypotheses of the first, "
                    "in the same order."
                )
        listed = [sympy.Rational(1, len(graphs))] * len(graphs) if shares is None else list(shares)
        if len(listed) != len(graphs):
            raise InputError(f"Give one share for each of the {len(graphs)} entangled graphs.")
        places = [f"graph {number + 1}" for number in range(len(graphs))]
        exact = checked_weights(listed, places, "The share of", "The entangled graphs' shares")
        numbers.refuse_epsilon(exact, "A share")
        object.__setattr__(self, "graphs", tuple(graphs))
        object.__setattr__(self, "shares", exact)
        object.__setattr__(self, "hypotheses", graphs[0].hypotheses)

    def __reduce__(self) -> tuple[Any, ...]:
        return EntangledGraph, (self.graphs, self.shares)

    def _mixed(self, rows: Iterable[Row]) -> Row:
        """Combine one row of weights from each graph, in proportion to the graphs' shares."""
        totals = [
            sympy.Add(*(share * w for share, w in zip(self.shares, column, strict=True)))
            for column in zip(*rows, strict=True)
        ]
        return tuple(w if w.is_Rational else sympy.cancel(w) for w in totals)

    @functools.cached_property
    def weights(self) -> Row:
        """The initial weights of the mixture."""
        return self._mixed(graph.weights for graph in self.graphs)

    @functools.cached_property
    def symbols(self) -> tuple[str, ...]:
        """The names of the free symbols, apart from `epsilon`."""
        in_graphs = [name for graph in self.graphs for name in graph.symbols]
        return tuple(sorted({*in_graphs, *numbers.symbol_names(self.shares)}))

    def subs(self, values: Mapping[Any, Number]) -> "EntangledGraph":
        """Substitute values for symbols.

        Parameters
        ----------
        values : mapping
            Numbers by symbol, or by the symbol's name.

        Returns
        -------
        EntangledGraph
        """
        chosen = numbers.substitutions(values, self.symbols)
        graphs = [
            Graph(self.hypotheses, *numbers.substitute((g.weights, g.transitions), chosen))
            for g in self.graphs
        ]
        return EntangledGraph(graphs, numbers.substitute(self.shares, chosen))

    def remove(self, *hypotheses: str) -> "EntangledGraph":
        """Update each graph for rejected hypotheses.

        Parameters
        ----------
        *hypotheses : str
            The names of the rejected hypotheses.

        Returns
        -------
        EntangledGraph
        """
        return EntangledGraph([graph.remove(*hypotheses) for graph in self.graphs], self.shares)

    def intersection_weights(self) -> IntersectionWeights:
        """Derive the weights of every intersection, in the limit of any `epsilon`.

        Returns
        -------
        IntersectionWeights
        """
        return self._closure

    def weights_without(self, removed: Sequence[int]) -> Row:
        """Derive the weights of one intersection.

        Parameters
        ----------
        removed : sequence of int
            The positions of the hypotheses outside the intersection.

        Returns
        -------
        tuple
            A weight for every hypothesis, 0 for those removed.
        """
        return self._mixed(graph.weights_without(removed) for graph in self.graphs)

    @functools.cached_property
    def _closure(self) -> IntersectionWeights:
        """The weights of every intersection, mixed from the tables of the component graphs."""
        tables = [dict(graph.intersection_weights().by_index()) for graph in self.graphs]
        rows = {members: self._mixed(table[members] for table in tables) for members in tables[0]}
        return IntersectionWeights(self.hypotheses, rows)

    def _table(self) -> Table:
        """Return the component graphs' tables, one below another, with a column for the share."""
        rows = [
            (f"{number}: {name}", [share, *entries])
            for number, (graph, share) in enumerate(zip(self.graphs, self.shares, strict=True), 1)
            for name, entries in graph._table().rows
        ]
        return Table("graph: hypothesis", ["share", *self.graphs[0]._table().columns], rows)
