"""The plan: everything about a trial's test that is fixed before any data are seen."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy

from wpgsd_lab.design.counts import padded, pair_label
from wpgsd_lab.design.futility_rules import Futility, read_futility
from wpgsd_lab.design.information import PlannedInformation
from wpgsd_lab.design.schema import DESIGN_KEYS, Key, checked_keys, keys_of, walk
from wpgsd_lab.design.spending import (
    Spending,
    check_at_level,
    follows_stated_levels,
    read_spending,
    spending_keys,
)
from wpgsd_lab.design.timing import read_rising
from wpgsd_lab.errors import InfeasibleError, InputError, unknown
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.exact.entangled import EntangledGraph
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.numeric.methods import METHODS, Method

AnyGraph: TypeAlias = Graph | EntangledGraph
_COMPONENT_KEYS = {
    "share": Key(Any, "its share of alpha", required=True),
    **{name: DESIGN_KEYS[name] for name in ("weights", "transitions", "edges")},
}


@dataclass(frozen=True, eq=False)
class Plan:
    """A trial's planned test, checked as a whole.

    Attributes
    ----------
    look_back
        For each hypothesis, whether its earlier p-values still count at later analyses.
    information
        What data each analysis will have.
    spending
        As stated: one function for all, one for each hypothesis, or none.
    cumulative_alpha
        In place of `spending`, for the method `fixed`.
    futility
        The non-binding rules, if there are any.
    """

    alpha: sympy.Rational
    method: Method
    graph: AnyGraph
    look_back: tuple[bool, ...]
    information: PlannedInformation
    spending: Spending | tuple[Spending, ...] | None
    cumulative_alpha: tuple[sympy.Expr, ...] | None
    futility: Futility | None

    def __post_init__(self) -> None:
        self._check_spending()
        self._check_correlation_is_known()

    @functools.cached_property
    def functions(self) -> tuple[Spending, ...]:
        """Each hypothesis's spending function."""
        if isinstance(self.spending, tuple):
            return self.spending
        if self.cumulative_alpha:
            shares = [spent / self.alpha for spent in self.cumulative_alpha]
            function = Spending("points", shares=shares)
        else:
            function = self.spending or Spending("linear")  # one analysis spends everything
        return (function,) * len(self.graph.hypotheses)

    def keys(self) -> dict[str, Any]:
        """Return the design keys that state this plan, with exact values and None for defaults."""
        spending = None
        if isinstance(self.spending, tuple):
            tables = map(spending_keys, self.spending)
            spending = dict(zip(self.graph.hypotheses, tables, strict=True))
        elif self.spending:
            spending = spending_keys(self.spending)
        pairs = zip(self.graph.hypotheses, self.look_back, strict=True)
        not_looking_back = {name: False for name, looks_back in pairs if not looks_back}
        return {
            "alpha": self.alpha,
            "method": self.method.name,
            **graph_keys(self.graph),
            "look_back": (not_looking_back or None) if any(self.look_back) else False,
            "cumulative_alpha": self.cumulative_alpha,
            "spending": spending,
            "futility": self.futility.keys() if self.futility else None,
            **self.information.keys(),
        }

    def _check_spending(self) -> None:
        """Check that the spending suits the method, alpha and the number of analyses."""
        names, planned = self.graph.hypotheses, self.information
        if (self.method.spending_key == "cumulative_alpha") != (self.cumulative_alpha is not None):
            raise InputError(
                f"The method is {self.method.name!r}. Method 'fixed' takes cumulative_alpha, with "
                "an entry for each analysis; the other methods take spending."
            )
        if self.cumulative_alpha is not None:
            return _check_cumulative(self.cumulative_alpha, self.alpha, planned.analyses)
        if self.spending is None and (planned.analyses > 1 or any(planned.time_rules)):
            raise InputError(
                f"The key 'spending' is missing. Give {DESIGN_KEYS['spending'].described}."
            )
        alpha = numbers.to_float(self.alpha)
        if isinstance(self.spending, Spending):
            check_at_level(self.spending, alpha, "spending")
        for name, function, at in zip(names, self.functions, planned.tested_at, strict=True):
            if isinstance(self.spending, tuple):
                check_at_level(function, alpha, f"the spending of {name}")
            if follows_stated_levels(function):
                self._check_levels_leave_an_analysis(function, name, at)
                continue
            for key, needed in (("shares", at[-1] + 1), ("levels", at[-1])):
                if function.family in ("points", "nominal") and key in function.parameters:
                    what = f"The list of {key} for {name}"
                    padded(function.parameters[key], needed, planned.analyses, what)
        for first, *others in self.method.sharing_a_schedule(planned.blocks):
            differ = [i for i in others if self.functions[i] != self.functions[first]]
            if differ:
                raise InputError(
                    f"Method {self.method.name!r} takes one spending function for a block, but "
                    f"those of {names[first]} and {names[differ[0]]} differ. Use method 'separate'."
                )
        return None

    def _check_levels_leave_an_analysis(
        self, function: Spending, name: str, tested_at: Sequence[int]
    ) -> None:
        """Check that stated levels end before the last analysis, where `inner` takes over."""
        where, last = f"the spending of {name}", tested_at[-1]
        if not isinstance(self.spending, tuple):
            where, last = "spending", max(at[-1] for at in self.information.tested_at)
        count = len(function.parameters["levels"])
        if count == 0:
            raise InputError(f"levels in {where} is empty. Give a level, or use inner alone.")
        if count > last:
            raise InputError(
                f"levels in {where} reaches analysis {count}, and the last test is at analysis "
                f"{last + 1}, so inner has nothing to spend. Give fewer levels, or remove inner."
            )

    def _check_correlation_is_known(self) -> None:
        """Check that the design gives the correlation of every pair that is tested jointly."""
        names, planned = self.graph.hypotheses, self.information
        if planned.matrix:
            return self._check_skipped_analyses_have_times()
        for group in self.method.tested_jointly(planned.blocks):
            for pair in itertools.combinations(group, 2):
                if not planned.counts:
                    raise InputError(
                        f"Method {self.method.name!r} uses the correlation, so the design needs "
                        "counts (or trial, or a correlation matrix)."
                    )
                if pair not in planned.counts:
                    raise InputError(
                        f"counts has no entry for {pair_label(pair, names)!r}. Give the shared "
                        "count (zeros if they share nothing), or put the two in different blocks."
                    )
        return None

    def _check_skipped_analyses_have_times(self) -> None:
        """Require `spending_time` if a hypothesis skips an analysis of a shared schedule.

        The shared schedule needs every member's spending time, and a correlation matrix gives no
        information fraction for a statistic that is not tested.
        """
        tested_at, rules = self.information.tested_at, self.information.time_rules
        if self.cumulative_alpha:
            return
        for group in self.method.sharing_a_schedule(self.information.blocks):
            held = {k for i in group for k in tested_at[i]}
            for i in group:
                skipped = [k for k in sorted(held - set(tested_at[i])) if k < tested_at[i][-1]]
                if skipped and not isinstance(rules[i], tuple):
                    raise InputError(
                        f"Method {self.method.name!r} needs the spending time of "
                        f"{self.graph.hypotheses[i]} at analysis {skipped[0] + 1}, which skips it, "
                        "and a correlation matrix does not give that. Add spending_time."
                    )


def _check_cumulative(spent: Sequence[sympy.Expr], alpha: sympy.Expr, analyses: int) -> None:
    """Check that `cumulative_alpha` has an entry for each analysis and does not exceed alpha."""
    if len(spent) != analyses:
        raise InputError(
            f"cumulative_alpha has {len(spent)} entries. Give one for each of {analyses} analyses."
        )
    if numbers.is_negative(alpha - spent[-1]):
        raise InfeasibleError(
            f"cumulative_alpha overspends: it reaches {numbers.plain(spent[-1])} by analysis "
            f"{analyses}. Lower it to at most alpha, {numbers.plain(alpha)}."
        )


def graph_keys(graph: AnyGraph) -> dict[str, Any]:
    """Return the keys of a design that stand for a graph."""
    keys: dict[str, Any] = dict.fromkeys(keys_of("graph"))
    if isinstance(graph, Graph):
        keys |= {"weights": graph.weights, "transitions": graph.transitions}
    elif isinstance(graph, EntangledGraph):
        keys["entangled"] = [
            {"share": share, "weights": part.weights, "transitions": part.transitions}
            for share, part in zip(graph.shares, graph.graphs, strict=True)
        ]
    else:
        raise InputError("graph must be a Graph. For a mapping of keys, use Design.from_dict.")
    return keys | {"hypotheses": graph.hypotheses}


def read_graph(keys: Mapping[str, Any], symbols: Sequence[str]) -> AnyGraph:
    """Return the graph, or the entangled graphs, that a design's keys state."""
    names = labels.hypothesis_names(keys["hypotheses"])
    if "entangled" not in keys:
        return _read_one_graph(keys, names, symbols, "The design")
    beside = [key for key in _COMPONENT_KEYS if key in keys]
    if beside:
        raise InputError(f"The design has both entangled and {beside[0]}. Keep one of them.")
    graphs, shares = [], []
    for number, component in enumerate(keys["entangled"], 1):
        table = checked_keys(component, _COMPONENT_KEYS, f"entangled graph {number}")
        shares.append(numbers.exact(table["share"], f"The share of graph {number}", symbols))
        try:
            graphs.append(_read_one_graph(table, names, symbols, "It"))
        except InputError as error:
            raise type(error)(f"Entangled graph {number}: {error}") from None
    return EntangledGraph(graphs, shares)


def _read_one_graph(
    keys: Mapping[str, Any], names: Sequence[str], symbols: Sequence[str], owner: str
) -> Graph:
    """Read weights with transitions or edges. `owner` is the subject of error messages."""

    def resolved(value: Any) -> Any:
        # Only text with symbols is read here. Graph reads the rest, and names the entry in errors.
        declared = isinstance(value, str) and any(name in value for name in symbols)
        return numbers.exact(value, "An entry of the graph", symbols) if declared else value

    if "weights" not in keys:
        raise InputError(f"The key 'weights' is missing. Give {DESIGN_KEYS['weights'].described}.")
    if "transitions" in keys and "edges" in keys:
        raise InputError(f"{owner} has both transitions and edges. Keep one of them.")
    edges = keys.get("transitions", keys.get("edges"))
    if edges is None and len(names) > 1:
        raise InputError(f"{owner} needs transitions (a matrix) or edges (by name).")
    return Graph(names, *walk(resolved, [keys["weights"], {} if edges is None else edges]))


def read_alpha(given: Any) -> sympy.Rational:
    alpha = numbers.exact(given, "alpha")
    if not (alpha.is_Rational and 0 < alpha < 1):
        raise InfeasibleError(f"alpha is {given}. Give a number between 0 and 1, like 0.025.")
    return alpha


def read_method(name: object) -> Method:
    """Return a method by its name, given in any letter case."""
    for method in METHODS.values():
        if str(name).strip().lower() == method.name:
            return method
    raise unknown("method", name, METHODS)


def read_plan(
    keys: Mapping[str, Any],
    graph: AnyGraph,
    information: PlannedInformation,
    symbols: Sequence[str],
) -> Plan:
    """Read the keys of the section "plan", and join them with the graph and the information."""
    if "spending" in keys and "cumulative_alpha" in keys:
        raise InputError("The design has both spending and cumulative_alpha. Keep one of them.")
    spent = None
    if "cumulative_alpha" in keys:
        spent = tuple(read_rising(keys["cumulative_alpha"], "cumulative_alpha", symbols))
    return Plan(
        read_alpha(keys["alpha"]),
        read_method(keys["method"]),
        graph,
        _read_look_back(keys.get("look_back", True), graph.hypotheses),
        information,
        _read_functions(keys.get("spending"), graph.hypotheses, symbols),
        spent,
        read_futility(keys.get("futility"), information, graph.weights, symbols),
    )


def _read_look_back(given: bool | Mapping[str, bool], names: Sequence[str]) -> tuple[bool, ...]:
    if isinstance(given, bool):
        return (given,) * len(names)
    stated = labels.by_hypothesis(given, names, "look_back")
    return tuple(stated.get(i, True) for i in range(len(names)))


def _is_by_hypothesis(spending: Any, names: Sequence[str]) -> bool:
    """Return True if `spending` gives a function for each hypothesis, not one for all.

    The values decide, because a hypothesis may be named "family" or "inner".
    """
    if not isinstance(spending, Mapping):
        return False
    tables = [n for n in names if isinstance(spending.get(n), Mapping) or callable(spending.get(n))]
    family = spending.get("family")
    if isinstance(family, str):  # a function's table holds no other table than `inner`
        return any(name != "inner" for name in tables)
    if len(spending) == 1 and callable(family) and not isinstance(family, Spending):
        return False
    return bool(tables)


def _read_functions(
    spending: Any, names: Sequence[str], symbols: Sequence[str]
) -> Spending | tuple[Spending, ...] | None:
    """Read the key `spending` as one function for all hypotheses, or a tuple of one for each."""
    if spending is None:
        return None
    if not _is_by_hypothesis(spending, names):
        return read_spending(spending, "spending", symbols)
    table = labels.by_hypothesis(spending, names, "spending")
    missing = [name for i, name in enumerate(names) if i not in table]
    if missing:
        raise InputError(f"spending has no entry for {missing[0]}. Give one for each hypothesis.")
    return tuple(
        read_spending(table[i], f"the spending of {name}", symbols) for i, name in enumerate(names)
    )
