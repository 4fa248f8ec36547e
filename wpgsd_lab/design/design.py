"""The design: everything about a trial that is fixed before its p-values are seen."""

import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from wpgsd_lab.design import counts as counting
from wpgsd_lab.design import timing
from wpgsd_lab.design.reading import Method, read_design
from wpgsd_lab.design.schema import ALTERNATIVES, DESIGN_KEYS, walk
from wpgsd_lab.design.spending import Spending
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.ccs import CCS
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.numeric.arrays import Bools, Floats
from wpgsd_lab.numeric.spending import SpendingFunction

SpendingLike = Spending | SpendingFunction | Mapping[str, Any]
Lists = Mapping[str, Sequence[Number]]


def _graph_keys(graph: Graph) -> dict[str, Any]:
    if not isinstance(graph, Graph):
        raise InputError("graph must be a Graph. For a mapping of keys, use Design.from_dict.")
    return {
        "hypotheses": graph.hypotheses,
        "weights": graph.weights,
        "transitions": graph.transitions,
    }


def _floats(rows: timing.Times) -> Floats:
    array = np.array([[numbers.to_float(value) for value in row] for row in rows])
    array.flags.writeable = False
    return array


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Design:
    """An immutable group sequential design with several hypotheses.

    Parameters
    ----------
    graph
        The hypotheses, their weights and the transitions between them.
    alpha, method, counts, correlation, trial, spending, spending_time, cumulative_alpha
        As the keys of a design file (docs/design-file.md).
    blocks, tested_at, look_back, analyses, observed_counts
        Likewise.

    Attributes
    ----------
    alpha, method, hypotheses, graph, look_back
        As given, with alpha as a float.
    analyses
        The analyses' names; "1", "2" and so on unless given.
    blocks
        The groups of hypotheses whose correlation is known.
    tested
        Booleans (hypothesis, analysis): where a test is planned.
    spending
        Each hypothesis's spending function. For `fixed`, it is `points`.
    correlation
        The exact correlation of the statistics.

    Examples
    --------
    >>> design = Design(
    ...     Graph.holm(2),
    ...     alpha=0.025,
    ...     method="overall",
    ...     spending=Spending("ldof"),
    ...     counts={"H1": [100, 200], "H2": [150, 300], "H1 & H2": [100, 200]},
    ... )
    >>> design.correlation[("H1", 1), ("H2", 2)]
    sqrt(3)/3
    """

    alpha: float
    method: Method
    hypotheses: tuple[str, ...]
    graph: Graph
    analyses: tuple[str, ...]
    blocks: tuple[tuple[str, ...], ...]
    tested: Bools
    look_back: bool
    spending: tuple[Spending, ...]
    correlation: CCS
    _spec: dict[str, Any]  # the keys in one canonical order, with exact values
    _counts: counting.CountLists  # those in force; empty where a matrix is given
    _observed: int  # the number of analyses whose counts are observed
    _information: timing.Times
    _times: timing.Times

    def __init__(
        self,
        graph: Graph,
        *,
        alpha: Number,
        method: Method,
        counts: Lists | None = None,
        correlation: Sequence[Sequence[Number]] | Floats | None = None,
        trial: Mapping[str, Any] | None = None,
        spending: SpendingLike | None = None,
        spending_time: Sequence[Number] | Lists | None = None,
        cumulative_alpha: Sequence[Number] | None = None,
        blocks: Sequence[Sequence[str]] | None = None,
        tested_at: Mapping[str, Sequence[int]] | None = None,
        look_back: bool = True,
        analyses: Sequence[str] | None = None,
        observed_counts: Lists | None = None,
    ) -> None:
        given = {key: value for key, value in locals().items() if key in DESIGN_KEYS}
        vars(self).update(read_design(given | _graph_keys(graph)))

    @classmethod
    def from_dict(cls, mapping: Mapping[str, Any]) -> "Design":
        """Build a design from the keys of a design file."""
        self = object.__new__(cls)
        vars(self).update(read_design(mapping))
        return self

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of a design file, exact and ready for TOML or JSON.

        A spending function given as a Python callable stays one.
        """
        keys = walk(lambda v: numbers.plain(v) if isinstance(v, sympy.Expr) else v, self._spec)
        return {"symbols": list(self.symbols), **keys} if self.symbols else dict(keys)

    def replace(self, **changes: Any) -> "Design":
        """Return the design with some keys changed, or removed by None.

        A key displaces its alternatives: `correlation` displaces `counts`, for example.
        `graph` stands for the hypotheses, weights and transitions. A design that leaves
        the method `fixed` keeps its spends, as the family `points`.
        """
        if "graph" in changes:
            changes |= _graph_keys(changes.pop("graph"))
        kept = {"symbols": list(self.symbols), **self._spec}
        if self.method == "fixed" != changes.get("method", "fixed"):
            changes.setdefault("spending", self.spending[0])
        for group in ALTERNATIVES:
            if any(changes.get(key) is not None for key in group):
                kept = {key: value for key, value in kept.items() if key not in group}
        return Design.from_dict(kept | changes)

    @functools.cached_property
    def symbols(self) -> tuple[str, ...]:
        """The names of the free symbols, apart from the infinitesimal `epsilon`."""
        found: list[Any] = []
        walk(found.append, self._spec)
        return numbers.symbol_names(v for v in found if isinstance(v, sympy.Expr))

    def subs(self, values: Mapping[Any, Number]) -> "Design":
        """Return the design with symbols, or their names, replaced by values."""
        chosen = numbers.substitutions(values, self.symbols)
        return Design.from_dict(numbers.substitute(self._spec, chosen))

    @functools.cached_property
    def information(self) -> Floats:
        """The counts (hypothesis, analysis), or fractions of the last if a matrix is given."""
        self._require_numbers()
        return _floats(self._information)

    @functools.cached_property
    def spending_time(self) -> Floats:
        """The spending times (hypothesis, analysis), at most 1."""
        self._require_numbers()
        times = np.maximum.accumulate(np.minimum(_floats(self._times), 1.0), axis=1)
        times.flags.writeable = False
        return times

    def _require_numbers(self) -> None:
        if self.symbols:
            raise InputError(
                f"The design holds the symbols {', '.join(self.symbols)}. Give them values with "
                "design.subs (or --set NAME=VALUE), or sweep over them."
            )

    @functools.cached_property
    def _json(self) -> str:
        def unstorable(function: Any) -> dict[str, str]:
            return {
                "family": "callable",
                "name": getattr(function, "__name__", type(function).__name__),
            }

        return json.dumps(self.to_dict(), default=unstorable, ensure_ascii=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self._json)

    def __reduce__(self) -> tuple[Any, ...]:
        return Design.from_dict, (self._spec,)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(repr(self))  # Hypothesis would otherwise print every private field

    def __repr__(self) -> str:
        lines = "".join(f"    {key!r}: {value!r},\n" for key, value in self.to_dict().items())
        return f"Design.from_dict({{\n{lines}}})"
