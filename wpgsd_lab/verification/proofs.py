"""Exact proofs that symbolic weights and counts are valid over a range of their symbols.

Every claim says that some quantities are at least 0, or at most 1. The first half of the file
derives those quantities from a graph, a table of weights or a weighting strategy. The second half
decides the claims, and ends with `prove`.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import sympy

from wpgsd_lab.design.counts import CountLists
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.plan import AnyGraph
from wpgsd_lab.design.schema import walk
from wpgsd_lab.errors import InfeasibleError, InputError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.exact.entangled import EntangledGraph
from wpgsd_lab.exact.graph import Graph, by_position
from wpgsd_lab.exact.positivity import Region, read_ranges
from wpgsd_lab.exact.weights import Field
from wpgsd_lab.inference.procedure_calls import name_of
from wpgsd_lab.procedures.procedure import Procedure
from wpgsd_lab.verification.adapting import require_unadapted

Values: TypeAlias = Mapping[str, sympy.Expr]  # by symbol; empty, to leave the symbols free
Quantities: TypeAlias = dict[str, sympy.Expr]  # by description
Table: TypeAlias = Mapping[frozenset[str], Mapping[str, sympy.Expr]]
Strategy: TypeAlias = Callable[[Design, tuple[str, ...]], Any]
# A strategy is called again at up to this many corners of the range, to detect branching.
_CORNERS = 32


_WITNESSES = 40  # points tried for each quantity
_LARGEST_MINOR = 6  # larger symbolic determinants take too long
_SMALL = [sympy.S.Zero, sympy.Rational(1, 10**9)]  # a range that holds every infinitesimal


def _substituted(value: Any, values: Values) -> Any:
    """Substitute values for symbols, and raise an InputError if an entry is then undefined."""
    return walk(lambda entry: numbers.exact(entry, "An entry"), numbers.substitute(value, values))


def _label(table: Table, members: frozenset[str]) -> str:
    return " & ".join(table[members])


def _weight_quantities(table: Table) -> Quantities:
    return {
        f"the weight of {h} in {_label(table, members)}": w
        for members, row in table.items()
        for h, w in row.items()
    }


def _sum_quantities(table: Table) -> Quantities:
    return {
        f"the sum of the weights of {_label(table, members)}": sympy.Add(*row.values())
        for members, row in table.items()
    }


def _gain_quantities(table: Table) -> Quantities:
    """Return the change in each weight when another hypothesis leaves an intersection."""
    return {
        f"the gain of {h} when {r} leaves {_label(table, members)}": (
            table[members - {r}][h] - row[h]
        )
        for members, row in table.items()
        for h, r in itertools.permutations(row, 2)
    }


def _components(graph: AnyGraph) -> list[tuple[sympy.Expr, Graph]]:
    """Return the (share, graph) pairs of an entangled graph. A plain graph has the share 1."""
    if isinstance(graph, EntangledGraph):
        return list(zip(graph.shares, graph.graphs, strict=True))
    return [(sympy.S.One, graph)]


def _rows(graph: AnyGraph) -> Iterator[tuple[str, Quantities]]:
    """Yield each row that defines the graph, by description, with its entries."""
    entangled = isinstance(graph, EntangledGraph)
    if entangled:
        shares = [share for share, _ in _components(graph)]
        yield "the shares", {f"the share of graph {n}": v for n, v in enumerate(shares, 1)}
    for number, (_, part) in enumerate(_components(graph), 1):
        names, where = part.hypotheses, f" in graph {number}" if entangled else ""
        initial = zip(names, part.weights, strict=True)
        yield f"the weights{where}", {f"the weight of {h}{where}": w for h, w in initial}
        for i, row in enumerate(part.transitions):
            place, edges = f"(row {i + 1}){where}", zip(names, row, strict=True)
            yield (
                f"the transitions from {names[i]} {place}",
                {f"the edge {names[i]} -> {to} {place}": g for to, g in edges},
            )


def _graph_entries(graph: AnyGraph) -> Quantities:
    """Return the entries that hold a symbol. The others were checked when the graph was made."""
    entries = {what: entry for _, row in _rows(graph) for what, entry in row.items()}
    return {what: entry for what, entry in entries.items() if numbers.symbol_names([entry])}


def _graph_sums(graph: AnyGraph) -> Quantities:
    """Return the sums of rows that hold a symbol."""
    totals = {f"the sum of {what}": sympy.Add(*row.values()) for what, row in _rows(graph)}
    return {what: total for what, total in totals.items() if numbers.symbol_names([total])}


def _may_close_a_loop(graph: AnyGraph) -> bool:
    """Return True if removing a hypothesis might divide by 0 at some values of the symbols.

    That needs both a cycle of edges and a symbol among the transitions.
    """
    for _, part in _components(graph):
        edges = {i: {j for j, g in enumerate(row) if g} for i, row in enumerate(part.transitions)}
        while ends := [i for i, targets in edges.items() if not targets & edges.keys()]:
            del edges[ends[0]]  # what is left leads to a loop
        if edges and numbers.symbol_names(itertools.chain(*part.transitions)):
            return True
    return False


def _graph_table(graph: AnyGraph, values: Values) -> Table:
    """Return every intersection's weights at these values, even if the graph is invalid there."""
    labels.intersections(len(graph.hypotheses))  # refuses one that is too large
    table: dict[frozenset[str], dict[str, sympy.Expr]] = {}
    for share, component in _components(graph):
        field = Field(*_substituted((component.weights, component.transitions), values))
        for weights in field.graph.closure():
            row = table.setdefault(frozenset(graph.hypotheses[i] for i in weights), {})
            for i, w in weights.items():
                name = graph.hypotheses[i]
                row[name] = row.get(name, 0) + _substituted(share, values) * field.limit(w)
    return table


def _table(names: Sequence[str], row_of: Callable[[tuple[str, ...]], Any], symbols: Any) -> Table:
    """Return every intersection's exact weights, calling `row_of` with the members' names."""
    table = {}
    for members in labels.intersections(len(names)):
        label, member_names = labels.label(members, names), tuple(names[i] for i in members)
        listed = by_position(row_of(member_names), member_names, f"the weights of {label}")
        if len(listed) != len(member_names):
            raise InputError(f"{label} has {len(listed)} weights. Give one for each member.")
        table[frozenset(member_names)] = {
            h: numbers.exact(w, f"The weight of {h} in {label}", symbols)
            for h, w in zip(member_names, listed, strict=True)
        }
    return table


def _read_table(weights: Mapping[Any, Any], symbols: Sequence[str]) -> Table:
    """Read the weights of every intersection, by label or by tuple of names."""
    keys = [key if isinstance(key, tuple) else str(key).split("&") for key in weights]
    names = labels.hypothesis_names(dict.fromkeys(str(h).strip() for key in keys for h in key))
    rows = {
        labels.positions(key, names): row for key, row in zip(keys, weights.values(), strict=True)
    }
    if len(rows) < len(weights):
        raise InputError("The table gives an intersection twice. Keep one row for each.")
    # A list of weights follows the order of its own label.
    for key, row in zip(keys, weights.values(), strict=True):
        if isinstance(row, list | tuple) and len(row) == len(key):
            rows[labels.positions(key, names)] = dict(zip(key, row, strict=True))

    def row_of(members: tuple[str, ...]) -> Any:
        if labels.positions(members, names) not in rows:
            raise InputError(
                f"The weights of {' & '.join(members)} are missing. Give those of every "
                "intersection."
            )
        return rows[labels.positions(members, names)]

    return _table(names, row_of, symbols)


def _strategy_table(strategy: Strategy, design: Design, symbols: Sequence[str]) -> Table:
    """Call a weighting strategy for every intersection."""

    def row_of(members: tuple[str, ...]) -> Any:
        try:
            return strategy(design, members)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{name_of(strategy)}(design, {members}) raised {type(error).__name__}: {error}. "
                "prove needs a weighting strategy that returns formulas in the symbols, without "
                "comparing them or making them floats. To test any other function, use verify."
            ) from error

    return _table(design.hypotheses, row_of, symbols)


def _require_one_formula(
    strategy: Strategy, design: Design, table: Table, region: Region, symbols: Sequence[str]
) -> None:
    """Raise an InputError if a strategy's weights at a corner of the range contradict its formulas.

    A test such as `weight == 0` is silently false for a symbol, so the formulas miss that branch.
    """
    if not set(design.symbols) & set(symbols):
        return
    for corner in itertools.islice(itertools.product((0, 1), repeat=len(symbols)), _CORNERS):
        values = region.at(corner)
        if not all(value.is_Rational for value in values.values()):
            continue
        try:
            at_corner = design.subs(
                {name: values[name] for name in design.symbols if name in values}
            )
            expected = _substituted(table, values)
            actual = _substituted(_strategy_table(strategy, at_corner, symbols), values)
        except InfeasibleError:
            continue
        if actual != expected:
            raise InputError(
                f"At {values}, {name_of(strategy)} departs from the formulas that it gives for "
                "symbols, so it branches on their values. Prove each branch on its own range."
            )


@dataclass(frozen=True, repr=False)
class Proof:
    """The answer to one claim. It is true only if the claim is proved.

    Attributes
    ----------
    status : str
        "proved" over the whole range, "refuted", or "undecided".
    witness : dict or None
        For a refuted claim, rational values of the symbols at which it fails.
    detail : str
        What fails there, or what could not be decided.
    """

    status: Literal["proved", "refuted", "undecided"]
    witness: dict[str, sympy.Expr] | None = None
    detail: str = ""

    def __bool__(self) -> bool:
        return self.status == "proved"

    def __repr__(self) -> str:
        at = f" at {self.witness}" if self.witness else ""
        return f"{self.status}{at}{': ' if self.detail else ''}{self.detail}"


def _decide(
    region: Region, quantities: Callable[[Values], Quantities], at_most_one: bool = False
) -> Proof:
    """Prove or refute that every quantity is at least 0, or with `at_most_one` at most 1.

    A suspect point refutes the claim only if the quantities, computed afresh at that point, fail.
    If there are suspect points but none fails, the claim is undecided.
    """

    def margin(value: sympy.Expr) -> sympy.Expr:
        return 1 - value if at_most_one else value

    answer, distinct = Proof("proved"), dict[sympy.Expr, str]()
    for what, expression in quantities({}).items():
        distinct.setdefault(expression, what)
    for expression, what in distinct.items():
        for point in itertools.islice(region.suspect_points(margin(expression)), _WITNESSES):
            answer = Proof("undecided", detail=f"neither a certificate nor a witness for {what}")
            if point is None:
                continue
            point.pop("epsilon", None)  # it stays infinitesimal
            try:
                there = quantities(point)
            except InfeasibleError:
                continue
            for name, value in there.items():
                if numbers.is_negative(margin(value)):
                    return Proof("refuted", point, f"{name} is {value}")
    return answer


def _about_weights(region: Region, table: Callable[[Values], Table]) -> dict[str, Proof]:
    """Decide whether the weights are non-negative, sum to at most 1 and are monotone."""
    free = table({})

    def at(values: Values) -> Table:
        return table(values) if values else free

    return {
        "non_negative": _decide(region, lambda values: _weight_quantities(at(values))),
        "sum_at_most_one": _decide(region, lambda values: _sum_quantities(at(values)), True),
        "monotone": _decide(region, lambda values: _gain_quantities(at(values))),
    }


def _about_graph(graph: AnyGraph, ranges: dict[str, list[sympy.Expr]]) -> dict[str, Proof]:
    """Decide the claims for the graph's own rows first, and then for the weights they give."""
    region = Region(ranges | {"epsilon": _SMALL})
    entries, sums = _graph_entries(graph), _graph_sums(graph)
    row_proofs = {
        "non_negative": _decide(region, functools.partial(_substituted, entries)),
        "sum_at_most_one": _decide(region, functools.partial(_substituted, sums), True),
    }
    proofs = _about_weights(Region(ranges), functools.partial(_graph_table, graph))
    faults = [proof.detail for proof in row_proofs.values() if not proof]
    for claim, proof in proofs.items():
        row = row_proofs.get(claim, Proof("proved"))
        if row.status == "refuted" or (proof and not row):
            proofs[claim] = row
        elif proof and faults and _may_close_a_loop(graph):
            # Where a removal divides 0 by 0, the formulas hold only if the graph is valid: no
            # removal then lowers a weight or raises their sum.
            detail = f"the graph is not shown valid over the whole range ({faults[0]})"
            proofs[claim] = Proof("undecided", detail=detail)
    return proofs


def _minors(design: Design, counts: CountLists) -> Iterator[tuple[str, sympy.Expr]]:
    """Yield the principal minors of the matrix of counts that each analysis adds to each block."""
    names = design.hypotheses
    for k in range(len(design.analyses)):
        added = {pair: row[k] - (row[k - 1] if k else 0) for pair, row in counts.items()}
        for block in design.blocks:
            live = [i for i in labels.positions(block, names) if design.tested[i, k:].any()]
            for size in range(1, len(live) + 1):
                for rows in itertools.combinations(live, size):
                    pairs = [[(min(i, j), max(i, j)) for j in rows] for i in rows]
                    minor = sympy.Matrix([[added[pair] for pair in row] for row in pairs]).det(
                        method="berkowitz"
                    )
                    yield (
                        f"the determinant of the counts that analysis {k + 1} adds to "
                        f"{', '.join(names[i] for i in rows)}",
                        minor,
                    )


def _semidefinite(design: Design, region: Region) -> Proof:
    """Decide whether the counts give a valid covariance: no principal minor may be negative."""
    if max(map(len, design.blocks)) > _LARGEST_MINOR:
        return Proof("undecided", detail=f"a block has more than {_LARGEST_MINOR} hypotheses")
    blocks = [labels.positions(block, design.hypotheses) for block in design.blocks]
    if any(pair not in design.counts for at in blocks for pair in itertools.combinations(at, 2)):
        return Proof("undecided", detail="some shared counts are not given")
    try:
        _substituted(design.counts, {})
    except InputError:  # an allocation brings square roots, whose sign is known only for numbers
        numeric = not numbers.symbol_names(itertools.chain(*design.counts.values()))
        if numeric and all(m.expand().is_nonnegative for _, m in _minors(design, design.counts)):
            return Proof("proved")
        return Proof("undecided", detail="the counts are not ratios of polynomials")
    return _decide(
        region, lambda values: dict(_minors(design, _substituted(design.counts, values)))
    )


def _ranges(
    given: Mapping[Any, Sequence[Any]], needed: Sequence[str], design: Design | None
) -> dict[str, list[sympy.Expr]]:
    """Read the symbols' ranges, and raise an InputError if a needed symbol has none."""
    ranges = read_ranges(given, [*needed, *(design.symbols if design else ())])
    if missing := sorted(set(needed) - set(ranges)):
        raise InputError(
            f"The symbol {missing[0]} has no range. Give it one, like {{{missing[0]!r}: (0, 1)}}."
        )
    return ranges


def _about_table(subject: object, given: Any, design: Design | None) -> dict[str, Proof]:
    """Decide the claims for a table of weights, or for a strategy that gives one."""
    named = [str(symbol) for symbol in given] if isinstance(given, Mapping) else []
    if isinstance(subject, Mapping):
        table = _read_table(subject, named)
    elif not callable(subject):
        raise InputError(
            f"prove takes a graph, a design, a table of weights or a weighting strategy, and "
            f"not {type(subject).__name__}."
        )
    elif isinstance(subject, Procedure) or not isinstance(design, Design):
        raise InputError(
            f"prove cannot use the function {name_of(subject)} as given. If it is a weighting "
            "strategy, f(design, members), pass that function itself with design=. To test a "
            "procedure or any other function, use verify."
        )
    else:
        table = _strategy_table(subject, design, named)
    entries = list(_weight_quantities(table).values())
    if any(w.has(numbers.epsilon) for w in entries):
        raise InputError("The weights hold epsilon, which only a graph may. Use another symbol.")
    ranges = _ranges(given, numbers.symbol_names(entries), design)
    region = Region(ranges)
    if design and callable(subject):
        _require_one_formula(subject, design, table, region, list(ranges))
    return _about_weights(region, functools.partial(_substituted, table))


def prove(
    subject: AnyGraph | Design | Mapping[Any, Any] | Strategy,
    ranges: Mapping[Any, Sequence[Any]],
    *,
    design: Design | None = None,
) -> dict[str, Proof]:
    """Prove or refute, by exact algebra, that symbolic weights and counts are valid over a range.

    Parameters
    ----------
    subject : Graph, EntangledGraph, Design, mapping or callable
        A mapping has the weights of every intersection, by label. A callable is a weighting
        strategy as for `from_weights`, which returns formulas in the symbols.
    ranges : mapping
        (low, high) for each symbol, ends included. High may be infinite, and either may use
        the symbols listed before it.
    design : Design, optional
        For a strategy only: the design to call it with. It may hold symbols.

    Returns
    -------
    dict of Proof
        One for "non_negative", "sum_at_most_one" and "monotone" (no weight falls as an
        intersection shrinks), and for a design with counts "positive_semidefinite". For a graph,
        the first two cover its transitions too, and a refutation names the row.

    Raises
    ------
    InputError
        If a symbol has no range, an entry is no ratio of polynomials, or the subject is a
        function that cannot be used as a strategy.

    See Also
    --------
    verify : Searches for a counterexample to any procedure.

    Notes
    -----
    A claim is proved wherever its entries are defined. Nothing is sampled, so a claim with neither
    a certificate nor a rational witness is "undecided".

    What is proved of a strategy is the formulas that it returns for symbols. One that branches on
    the design's symbols is refused if that shows at a corner of the range.

    Examples
    --------
    >>> w = sympy.Symbol("w")
    >>> graph = wl.Graph.fallback(3, [w, w, 1 - 2 * w])
    >>> wl.prove(graph, {w: (0, "1/2")})["non_negative"]
    proved
    >>> wl.prove(graph, {w: (0, 1)})["non_negative"]
    refuted at {'w': 1}: the weight of H3 is -1
    """
    for given in (subject, design):
        require_unadapted(given, "prove")
    if design is not None and not callable(subject):
        raise InputError("design= is for a weighting strategy. To prove a design, pass it first.")
    if isinstance(subject, AnyGraph):
        return _about_graph(subject, _ranges(ranges, subject.symbols, None))
    if not isinstance(subject, Design):
        return _about_table(subject, ranges, design)
    in_counts = numbers.symbol_names(itertools.chain(*subject.counts.values()))
    limits = _ranges(ranges, [*subject.graph.symbols, *in_counts], subject)
    proofs = _about_graph(subject.graph, limits)
    if subject.counts:
        proofs["positive_semidefinite"] = _semidefinite(subject, Region(limits))
    return proofs
