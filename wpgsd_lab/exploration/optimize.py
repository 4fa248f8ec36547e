"""Finding the values of a design's symbols, or the graph, that give the most power.

`optimize` searches over a study's symbols. `optimize_graph` puts symbols in place of a graph's
free weights and edges, and then runs the same search. The numerical search is in optimizer.py.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import sympy
import xarray as xr

from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.exact.numbers import Number
from wpgsd_lab.exact.positivity import read_ranges
from wpgsd_lab.exploration.optimizer import Limits, Score, Space, Values, maximise
from wpgsd_lab.exploration.recorded_warnings import recording
from wpgsd_lab.exploration.study import Study, at_point, estimate, has_effects
from wpgsd_lab.planning.power import Objective, value_of
from wpgsd_lab.progress import progress
from wpgsd_lab.text_table import TextTable
from wpgsd_lab.warning_log import warns_once

Edge: TypeAlias = tuple[str, str]
Fixed: TypeAlias = dict[int, sympy.Expr]  # the entries of one row that are held, by position
_EDGES_LIKE = 'Give fixed_edges like [("H1", "H3")], or with values like {"H1": {"H3": 0}}.'

# Starts agree if their objectives differ by at most this, relative to an objective above 1.
_AGREEMENT = 1e-3


# The trials for each point in the three stages: global search, local search from each start, and
# refinement of the best start.
_TRIALS = (2**16, 2**18, 2**21)
# Simulating patients is far slower, so every stage then uses this many trials.
_PATIENT_TRIALS = 10_000
# Draws are reused between points only up to this number of trials times statistics.
_MOST_DRAWS = 2**24
# The final score uses this multiple of the last stage's trials, to be no less precise than the
# search.
_FRESH = 4
_MOST_STARTS = 1000


@dataclass(frozen=True)
class Optimum:
    """The best design that `optimize` or `optimize_graph` found.

    Attributes
    ----------
    values : dict
        The symbols' values, as short exact fractions. From `optimize_graph`, the weights and
        edges that were free, under names like "H1" and "H1 -> H2".
    design : Design
        The design at those values.
    objective : float
        Its score, from fresh draws that the search never saw.
    power : xarray.Dataset
        Its whole result of `power`, from the same draws.
    starts : tuple of float
        The objective that each independent start reached, on the search's own draws and
        before the best was refined. It is NaN for a start that did not meet the floors.

    See Also
    --------
    optimize, optimize_graph

    Examples
    --------
    >>> w = sympy.Symbol("w")
    >>> design = wl.example_design().replace(weights=[w, 0, 1 - w])
    >>> best = wl.optimize(wl.Study(design, drift=[3, 0, 0], trials=2**15), {w: (0, 1)}, "H1")
    >>> best.design.graph.weights, best.agreed
    ((1, 0, 0), True)
    """

    values: dict[str, sympy.Rational]
    design: Design
    objective: float
    power: xr.Dataset
    starts: tuple[float, ...] = ()

    @property
    def agreed(self) -> bool:
        """Whether all the starts reached the same objective, to 0.001 (relative, above 1).

        If not, there are several local optima, and more starts may find a better one. If so,
        their values may still differ: some edges hardly matter.
        """
        if len(self.starts) < 2 or any(map(math.isnan, self.starts)):
            return False
        best = max(self.starts)
        return best - min(self.starts) <= _AGREEMENT * max(abs(best), 1)

    def __repr__(self) -> str:
        return (
            f"Optimum(values={self.values}, objective={self.objective:.4f}, agreed={self.agreed})"
        )

    def _repr_html_(self) -> str:
        verdict = "agreed" if self.agreed else "did not agree, so try more"
        reached = ", ".join(f"{objective:.4f}" for objective in self.starts)
        values = TextTable(
            f"Optimum, with objective {self.objective:.4f}",
            ["parameter", "value"],
            [[name, str(numbers.plain(value))] for name, value in self.values.items()],
            notes=[f"The {len(self.starts)} independent starts {verdict}: {reached}."],
        )
        last = self.power.power.isel(analysis=-1).to_series()
        powers = TextTable(
            "Power by the last analysis",
            ["hypothesis", "power"],
            [[name, f"{power:.4f}"] for name, power in last.items()],
        )
        return f"<div>{values.html()}{powers.html()}</div>"


def _graph_constraints(design: Design) -> Iterator[sympy.Expr]:
    """Yield the expressions that must not be negative: each entry, and 1 minus each row's sum."""
    graph = design.graph
    graphs, rows = ([graph], []) if isinstance(graph, Graph) else (graph.graphs, [graph.shares])
    for row in (
        *rows,
        *(row for component in graphs for row in (component.weights, *component.transitions)),
    ):
        yield from (*row, 1 - sympy.Add(*row))


def _trials(study: Study) -> tuple[list[int], dict[str, Any]]:
    """Return the trials of each stage, and the options that set the precision of the score."""
    if most := study.options.get("trials"):
        return [*(min(trials, most) for trials in _TRIALS[:-1]), most], {}
    if study.options.get("patients"):
        return [_PATIENT_TRIALS] * len(_TRIALS), {}
    if any(
        callable(study.options.get(key)) for key in ("procedure", "against", "generator", "adapt")
    ):
        # A user's function may be a thousand times as slow.
        return [_TRIALS[0] // 2, *_TRIALS[:-1]], {}
    fitting = 2 ** ((_MOST_DRAWS // int(study.design.tested.sum())).bit_length() - 1)
    finest = max(min(_TRIALS[-1], fitting), _TRIALS[1])
    fresh = {} if "standard_error" in study.options else {"trials": _FRESH * finest}
    return [*_TRIALS[:-1], finest], fresh


def _floors(at_least: Mapping[Objective, float] | None) -> dict[Objective, float]:
    """Validate `at_least`, and return its lower limits as floats."""
    floors = {} if at_least is None else at_least
    if not isinstance(floors, Mapping) or not all(
        isinstance(floor, Real | sympy.Number) and floor == floor for floor in floors.values()
    ):
        raise InputError('Give at_least as numbers by objective, like {"H3": 0.8}.')
    return {name: float(floor) for name, floor in floors.items()}


def _optimum_within(
    study: Study,
    limits: Limits,
    objective: Objective,
    at_least: Mapping[Objective, float] | None,
    starts: int,
    guess: Values | None = None,
) -> Optimum:
    """Search ranges that are already checked, and score the answer on fresh draws."""
    if not (isinstance(starts, int) and 2 <= starts <= _MOST_STARTS):
        raise InputError(f"starts must be a whole number from 2 to {_MOST_STARTS}.")
    floors, (stages, precision) = _floors(at_least), _trials(study)

    def score(values: Values, trials: int) -> Score:
        design, options = at_point(study, values)
        result = estimate(design, options | {"trials": trials})
        margins = (value_of(result, name) - floor for name, floor in floors.items())
        return Score(value_of(result, objective), tuple(margins))

    with progress("Optimising", None), recording():  # only the final score gives warnings
        best = maximise(
            Space(limits, _graph_constraints(study.design)), score, stages, starts, guess
        )
    design, options = at_point(study, best.values)
    fresh = estimate(design, options | precision | {"seed": options.get("seed", 0) + 1}).dataset()
    if isinstance(procedure := options.get("procedure"), str):
        design = design.replace(method=procedure)
    return Optimum(best.values, design, value_of(fresh, objective), fresh, best.starts)


@warns_once
def optimize(
    study: Study,
    ranges: Mapping[Any, Sequence[Any]],
    objective: Objective = "power_any",
    *,
    at_least: Mapping[Objective, float] | None = None,
    starts: int = 3,
) -> Optimum:
    """Maximise a power over a study's symbols.

    Parameters
    ----------
    study
        A symbolic design with its effects. Its `trials`, if given, are the most that any
        point of the search gets.
    ranges
        (low, high) for each symbol. As for `prove`, a limit may use the symbols before it.
        Symbols that the graph bounds in sum, as it does weights, are searched on their
        simplex, so (0, 1) serves for each. Other infeasible points are avoided.
    objective
        As for `sample_size`: a hypothesis, the name of an overall power such as
        "expected_rejections", or a function of the result of `power`.
    at_least
        Floors on other objectives, such as ``{"H3": 0.8}`` on one hypothesis's power.
    starts
        The number of independent searches.

    Returns
    -------
    Optimum
        The values, the design, its power, and whether the starts agreed.

    Raises
    ------
    InfeasibleError
        If no point that was tried is feasible and meets the floors.

    See Also
    --------
    optimize_graph : The same for a whole graph, without symbols.
    sweep

    Notes
    -----
    Each start is SciPy's differential evolution, followed by a local search. All use one set
    of draws, and the answer is scored on another, so a floor that binds may be missed by about
    a standard error. No search of this kind is sure to find the global optimum.

    Examples
    --------
    >>> w = sympy.Symbol("w")
    >>> design = wl.example_design().replace(weights=[w, 0, 1 - w])
    >>> wl.optimize(wl.Study(design, drift=[3, 0, 0], trials=2**15), {w: (0, 1)}, "H1").values
    {'w': 1}
    """
    if not isinstance(study, Study) or not has_effects(study):
        raise InputError(
            "optimize takes a Study with effects, like wl.Study(design, drift=[3, 2.5])."
        )
    # alpha too is a number that a point may set.
    limits = read_ranges(ranges, list(dict.fromkeys([*study.symbols, "alpha"])))
    if missing := [name for name in study.symbols if name not in limits]:
        raise InputError(f'{missing[0]} has no range. Give one, like {{"{missing[0]}": (0, 0.5)}}.')
    if not limits:
        raise InputError("The study has no symbols. For its weights and edges, use optimize_graph.")
    for name, (_, high) in limits.items():
        if high is sympy.oo:
            raise InputError(f"The range of {name} has no upper limit. Give a finite one.")
    return _optimum_within(study, limits, objective, at_least, starts)


def _fixed_weights(graph: Graph, fixed_weights: Iterable[str] | Mapping[str, Number]) -> Fixed:
    """Return the initial weights that the search must not change, by position."""
    if isinstance(fixed_weights, str) or not isinstance(fixed_weights, Iterable):
        raise InputError('Give fixed_weights like ["H3"], or with values like {"H3": 0}.')
    fixed = {}
    for name in fixed_weights:
        i = labels.position(name, graph.hypotheses, "fixed_weights")
        value = fixed_weights[name] if isinstance(fixed_weights, Mapping) else graph.weights[i]
        fixed[i] = numbers.exact(value, f"The weight of {name}")
    return fixed


def _listed_edges(fixed_edges: Any) -> list[tuple[Any, Any]]:
    """Return each fixed edge with its value, or with None to keep the design's value."""
    if isinstance(fixed_edges, str) or not isinstance(fixed_edges, Iterable):
        raise InputError(_EDGES_LIKE)
    if not isinstance(fixed_edges, Mapping):
        return [(edge, None) for edge in fixed_edges]
    listed = []
    for key, value in fixed_edges.items():
        if isinstance(value, Mapping):
            listed += [((key, target), edge_value) for target, edge_value in value.items()]
        else:
            listed.append((key, value))
    return listed


def _fixed_edges(graph: Graph, fixed_edges: Any) -> list[Fixed]:
    """Return the fixed entries of each row of transitions, including the 0 on the diagonal."""
    rows: list[Fixed] = [{i: sympy.S.Zero} for i in range(len(graph.hypotheses))]
    for edge, value in _listed_edges(fixed_edges):
        if not isinstance(edge, tuple | list) or len(edge) != 2:
            raise InputError(_EDGES_LIKE)
        i, j = (labels.position(name, graph.hypotheses, "fixed_edges") for name in edge)
        held = graph.transitions[i][j] if value is None else value
        rows[i][j] = numbers.exact(held, f"The edge {edge[0]} -> {edge[1]}")
    return rows


class _SymbolicRows:
    """Builds the rows of a symbolic graph, and collects the symbols' ranges and starting values.

    The free entries of a row share all the weight that the fixed entries leave, because passing on
    more weight does not reduce power.
    """

    def __init__(self) -> None:
        self.limits: dict[str, list[sympy.Expr]] = {}
        self.guess: Values = {}

    def row(self, current: Sequence[sympy.Expr], fixed: Fixed) -> list[sympy.Expr]:
        """Return a row with symbols for its free entries, using `current` as the first guess."""
        free = [i for i in range(len(current)) if i not in fixed]
        left = 1 - sympy.Add(*fixed.values())
        entries = dict.fromkeys(free, sympy.S.Zero) | fixed
        if free and left != 0:
            # Equal parts stand in for entries that are all 0.
            parts = [current[i].subs(numbers.epsilon, 0) for i in free]
            parts = parts if any(parts) else [sympy.S.One] * len(free)
            rest = sympy.S.One
            for i, part in zip(free[:-1], parts, strict=False):
                symbol = sympy.Symbol(f"x{len(self.limits)}")
                self.limits[symbol.name] = [sympy.S.Zero, rest]
                self.guess[symbol.name] = part / sum(parts)
                entries[i], rest = left * symbol, rest - symbol
            entries[free[-1]] = left * rest
        return [entries[i] for i in range(len(current))]


@warns_once
def optimize_graph(
    design: Design,
    objective: Objective = "expected_rejections",
    *,
    fixed_weights: Iterable[str] | Mapping[str, Number] = (),
    fixed_edges: Iterable[Edge] | Mapping[Any, Any] = (),
    at_least: Mapping[Objective, float] | None = None,
    starts: int = 3,
    **options: Any,
) -> Optimum:
    """Find the weights and edges that give a design the most power.

    Parameters
    ----------
    design
        A design without free symbols. Its own graph is among those tried.
    objective
        As for `optimize`.
    fixed_weights
        The hypotheses that keep their weights, like ``["H3"]``; or values, like ``{"H3": 0}``.
    fixed_edges
        The edges that keep their values, like ``[("H1", "H3")]``; or values, like
        ``{"H1": {"H3": 0}}``.
    at_least, starts
        As for `optimize`.
    **options
        As for `power`: the effects, and any others.

    Returns
    -------
    Optimum
        Its `design.graph` is the graph. The free weights, and the free edges from each
        hypothesis, take all that the fixed ones leave.

    Raises
    ------
    InputError
        If the fixed values are not those of a graph, or leave nothing to choose.
    InfeasibleError
        If no graph that was tried meets the floors.

    See Also
    --------
    optimize : For any symbols, such as spending parameters or weights that must be equal.

    Examples
    --------
    >>> best = wl.optimize_graph(
    ...     wl.example_design().replace(method="bonferroni"),
    ...     "H1",
    ...     fixed_weights={"H3": 0.2},
    ...     fixed_edges={"H1": {"H3": 0}, "H2": {"H3": 0}, "H3": {"H2": 0}},
    ...     drift=[3, 0, 0],
    ...     trials=2**15,
    ... )
    >>> best.design.graph.weights
    (4/5, 0, 1/5)
    """
    if symbols := Study(design, **options).symbols:
        raise InputError(
            f"The design or its effects hold the symbols {', '.join(symbols)}. Give them values, "
            "or use optimize."
        )
    graph, names = design.graph, design.hypotheses
    if not isinstance(graph, Graph):
        raise InputError(
            "optimize_graph takes one graph. Give entangled ones symbols, for optimize."
        )
    weights, edges = _fixed_weights(graph, fixed_weights), _fixed_edges(graph, fixed_edges)
    Graph(  # which refuses fixed values that no graph could have
        names,
        {names[i]: w for i, w in weights.items()},
        [[row.get(j, 0) for j in range(len(names))] for row in edges],
    )
    rows = _SymbolicRows()
    symbolic = Graph(
        names, rows.row(graph.weights, weights), list(map(rows.row, graph.transitions, edges))
    )
    if not rows.limits:
        raise InputError("The fixed weights and edges settle the whole graph. Fix fewer.")
    study = Study(design.replace(graph=symbolic), **options)
    best = _optimum_within(study, rows.limits, objective, at_least, starts, rows.guess)

    best_graph = symbolic.subs(best.values)
    values = {name: best_graph.weights[i] for i, name in enumerate(names) if i not in weights}
    for name, row, fixed in zip(names, best_graph.transitions, edges, strict=True):
        values |= {f"{name} -> {to}": row[j] for j, to in enumerate(names) if j not in fixed}
    return dataclasses.replace(best, values=values)
