"""Weighting graphs, and the weights that they give to each intersection."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.exact.printing import Table
from wpgsd_lab.exact.weights import (
    Field,
    IntersectionWeights,
    ReducedGraph,
    Row,
    Weighting,
    checked_weights,
)

Weights = Sequence[Number] | Mapping[str, Number]

# The cache of reduced graphs is emptied when it could hold this many edges, to limit its memory.
_MOST_CACHED_EDGES = 10**6


def by_position(values: Any, names: Sequence[str], where: str, absent: Any = 0) -> list[Any]:
    """Return a list in the order of `names`, from a list or from a mapping by hypothesis.

    Hypotheses that a mapping leaves out get the value `absent`. `where` names the input in error
    messages. The length of a list is not checked.
    """
    values = labels.from_labelled(values)
    if isinstance(values, str | set) or not isinstance(values, Iterable | sympy.MatrixBase):
        raise InputError(
            f"Expected a list, or a mapping by hypothesis, for {where}; found {values!r}."
        )
    if not isinstance(values, Mapping):
        return list(values)
    listed = [absent] * len(names)
    for name, value in values.items():
        listed[labels.position(name, names, where)] = value
    return listed


@dataclass(frozen=True, init=False, repr=False)
class Graph(Weighting):
    """Initial weights, and the edges along which a rejected hypothesis passes its weight.

    Parameters
    ----------
    hypotheses : int or list of str
        The names of the hypotheses, or a number m for H1 to Hm.
    weights : list or mapping
        By position, or by name without the zeros. They sum to at most 1.
    transitions : matrix or mapping
        A row for each hypothesis, or edges by name as ``{"H1": {"H2": "3/7"}}``. Each row sums to
        at most 1.

    Raises
    ------
    InfeasibleError
        If an entry is negative, a sum is above 1, or a hypothesis has an edge to itself.

    See Also
    --------
    EntangledGraph : A mixture of graphs.
    plot_graph : Draws a graph.

    Notes
    -----
    Entries are exact, and may hold SymPy symbols and the infinitesimal `epsilon`.

    References
    ----------
    Bretz, Maurer, Brannath and Posch (2009); Bretz et al. (2011).

    Examples
    --------
    >>> Graph.holm(3, [0.3, 0.3, 0.4]).intersection_weights()["H1 & H3"]
    {'H1': 3/7, 'H3': 4/7}
    >>> w = sympy.Symbol("w")
    >>> Graph.fallback(3, [w, w, 1 - 2 * w]).intersection_weights()["H2 & H3"]
    {'H2': 2*w, 'H3': 1 - 2*w}
    """

    hypotheses: tuple[str, ...]
    weights: Row
    transitions: tuple[Row, ...]

    def __init__(
        self,
        hypotheses: int | Iterable[str],
        weights: Weights,
        transitions: Sequence[Sequence[Number]] | Mapping[str, Mapping[str, Number]],
    ) -> None:
        names = labels.hypothesis_names(hypotheses)
        listed = by_position(weights, names, "weights")
        initial = checked_weights(listed, names, "The weight of", "The weights")
        if isinstance(transitions, sympy.MatrixBase):
            transitions = transitions.tolist()
        edge_rows = by_position(transitions, names, "edges", {})
        if len(edge_rows) != len(names):
            raise InputError(
                f"transitions has {len(edge_rows)} rows. "
                f"Give one for each of {len(names)} hypotheses."
            )
        rows = []
        for i, name in enumerate(names):
            listed = by_position(edge_rows[i], names, f"the edges from {name}")
            row_description = f"The transitions from {name} (row {i + 1})"
            rows.append(checked_weights(listed, names, f"The edge {name} ->", row_description))
            if rows[i][i] != 0:
                raise InfeasibleError(
                    f"The edge {name} -> {name} is {numbers.plain(rows[i][i])}. "
                    "Set the diagonal of transitions to 0."
                )
        object.__setattr__(self, "hypotheses", names)
        object.__setattr__(self, "weights", initial)
        object.__setattr__(self, "transitions", tuple(rows))

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.hypotheses, self.weights, self.transitions)

    @classmethod
    def bonferroni(cls, hypotheses: int | Iterable[str], weights: Weights | None = None) -> "Graph":
        """Make the graph with no edges.

        Parameters
        ----------
        hypotheses : int or list of str
            The names of the hypotheses, or their number.
        weights : list or mapping, optional
            The initial weights. By default they are equal.

        Returns
        -------
        Graph
        """
        names = labels.hypothesis_names(hypotheses)
        equal = [sympy.Rational(1, len(names))] * len(names)
        return cls(names, equal if weights is None else weights, {})

    @classmethod
    def holm(cls, hypotheses: int | Iterable[str], weights: Weights | None = None) -> "Graph":
        """Make Holm's graph, whose edges are proportional to the receivers' initial weights.

        Parameters
        ----------
        hypotheses : int or list of str
            The names of the hypotheses, or their number.
        weights : list or mapping, optional
            The initial weights. By default they are equal.

        Returns
        -------
        Graph
        """
        start = cls.bonferroni(hypotheses, weights)
        rows = []
        for i in range(len(start.weights)):
            others = [sympy.S.Zero if j == i else w for j, w in enumerate(start.weights)]
            # If all the other hypotheses start with weight 0, they receive equal parts.
            if sympy.cancel(sum(others)) == 0:
                others = [sympy.Integer(j != i) for j in range(len(others))]
            total = sum(others) or 1
            rows.append([w / total for w in others])
        return cls(start.hypotheses, start.weights, rows)

    @classmethod
    def fallback(cls, hypotheses: int | Iterable[str], weights: Weights | None = None) -> "Graph":
        """Make the graph in which each hypothesis passes its weight to the next.

        Parameters
        ----------
        hypotheses : int or list of str
            The names of the hypotheses, or their number.
        weights : list or mapping, optional
            The initial weights. By default they are equal.

        Returns
        -------
        Graph
        """
        start = cls.bonferroni(hypotheses, weights)
        names = start.hypotheses
        return cls(names, start.weights, {a: {b: 1} for a, b in itertools.pairwise(names)})

    @classmethod
    def fixed_sequence(cls, hypotheses: int | Iterable[str]) -> "Graph":
        """Make the fallback graph with all weight on the first hypothesis.

        Parameters
        ----------
        hypotheses : int or list of str
            The names of the hypotheses, or their number.

        Returns
        -------
        Graph
        """
        names = labels.hypothesis_names(hypotheses)
        return cls.fallback(names, {names[0]: 1})

    @classmethod
    def successive(
        cls,
        primary: Sequence[str],
        secondary: Sequence[str],
        weights: Weights | None = None,
        gamma: Number = 0,
    ) -> "Graph":
        """Make the graph in which each secondary hypothesis is tested after its primary.

        Parameters
        ----------
        primary, secondary : list of str
            The names of the hypotheses, paired by position. A secondary hypothesis passes all its
            weight to the primary hypotheses of the other pairs.
        weights : list or mapping, optional
            The initial weights of the primary hypotheses. By default they are equal.
        gamma : number
            The fraction of its weight that a primary hypothesis passes to the other primary
            hypotheses. The rest goes to its secondary hypothesis.

        Returns
        -------
        Graph
        """
        start, across = cls.bonferroni(primary, weights), numbers.exact(gamma, "gamma")
        if len(secondary) != len(primary):
            raise InputError("A successive graph needs one secondary hypothesis for each primary.")
        edges = {}
        for first, second in zip(primary, secondary, strict=True):
            others = {p: sympy.Rational(1, len(primary) - 1) for p in primary if p != first}
            edges[first] = {p: across * g for p, g in others.items()} | {second: 1 - across}
            edges[second] = others
        return cls([*primary, *secondary], [*start.weights, *[0] * len(secondary)], edges)

    @functools.cached_property
    def symbols(self) -> tuple[str, ...]:
        """The names of the free symbols, apart from `epsilon`."""
        return numbers.symbol_names(e for row in (self.weights, *self.transitions) for e in row)

    def subs(self, values: Mapping[Any, Number]) -> "Graph":
        """Substitute values for symbols.

        Parameters
        ----------
        values : mapping
            Numbers by symbol, or by the symbol's name.

        Returns
        -------
        Graph
        """
        chosen = numbers.substitutions(values, self.symbols)
        return Graph(self.hypotheses, *numbers.substitute((self.weights, self.transitions), chosen))

    def remove(self, *hypotheses: str) -> "Graph":
        """Update the graph for rejected hypotheses.

        Parameters
        ----------
        *hypotheses : str
            The names of the rejected hypotheses.

        Returns
        -------
        Graph
            The graph of the remaining hypotheses. Any `epsilon` is kept, and no limit is taken.
        """
        weights, edges = self._without(labels.positions(hypotheses, self.hypotheses))
        value = self._field.expression
        return Graph(
            [self.hypotheses[i] for i in weights],
            [value(w) for w in weights.values()],
            [[value(edges[i][j]) if j in edges[i] else 0 for j in weights] for i in weights],
        )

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
        weights = self._without(removed).weights
        limit, count = self._field.limit, len(self.hypotheses)
        return tuple(limit(weights[i]) if i in weights else sympy.S.Zero for i in range(count))

    @functools.cached_property
    def _field(self) -> Field:
        """The graph's entries, converted to a SymPy domain in which arithmetic is fast."""
        return Field(self.weights, self.transitions)

    @functools.cached_property
    def _closure(self) -> IntersectionWeights:
        """The weights of every intersection, largest intersection first."""
        order, limit = labels.intersections(len(self.hypotheses)), self._field.limit
        by_members = {tuple(w): tuple(map(limit, w.values())) for w in self._field.graph.closure()}
        return IntersectionWeights(
            self.hypotheses, {members: by_members[members] for members in order}
        )

    @functools.cached_property
    def _recent(self) -> dict[frozenset[int], ReducedGraph]:
        """A cache of reduced graphs, keyed by the set of hypotheses removed."""
        return {}

    def _without(self, removed: Sequence[int]) -> ReducedGraph:
        """Return the graph that remains after the hypotheses at these positions are removed.

        The order of removal does not affect the result, so cached intermediate graphs are reused.
        """
        if not removed:
            return self._field.graph
        state = self._recent.get(frozenset(removed))
        if state is None:
            state = self._without(removed[:-1]).without(removed[-1])
            if len(self._recent) * len(self.hypotheses) ** 2 > _MOST_CACHED_EDGES:
                self._recent.clear()
            self._recent[frozenset(removed)] = state
        return state

    def _table(self) -> Table:
        """Return a row for each hypothesis, with its initial weight and its outgoing edges."""
        rows = zip(self.hypotheses, self.weights, self.transitions, strict=True)
        columns = ["weight", *(f"to {name}" for name in self.hypotheses)]
        return Table("hypothesis", columns, [(name, [w, *row]) for name, w, row in rows])
