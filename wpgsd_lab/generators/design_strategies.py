"""The Hypothesis strategies that `wpgsd_lab.strategies` exports.

Everything drawn is valid by construction, and shrinks to small fractions. An argument that says
what may vary is itself a strategy: fix it with ``st.just``. The helpers that add one optional
feature to a design's keys come first, and the public strategies follow.
"""

import itertools
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
from hypothesis import strategies as st
from hypothesis.strategies import DrawFn, SearchStrategy

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.possible_drifts import PossibleDrifts
from wpgsd_lab.design.spending import FAMILIES, Spending, is_named
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.generators.features import ALPHAS, CLASSICAL, LEVEL_THEN_FUNCTION, PLAIN, Value
from wpgsd_lab.generators.from_features import (
    Keys,
    dates_held,
    effects_keys,
    following_one,
    futility_at_zero,
    information_keys,
    matrix_of,
    successive_graph,
    survival_keys,
    usual_spending,
    with_an_interim,
)
from wpgsd_lab.generators.probing_trials import NEXT_TO, landmarks
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.numeric.methods import METHOD_NAMES, MethodName
from wpgsd_lab.warning_log import collecting

# How far an observed count moves from its plan, as a fraction of the gap to the adjacent analysis.
_SLIPS = st.sampled_from([Fraction(0), Fraction(-1, 5), Fraction(1, 5)])


T = TypeVar("T")

OVERWHELMING = 30.0  # a drift that crosses even the steepest first bound, and leaves p above 0
# Values are repeated to make them more likely, and Hypothesis shrinks towards the first value.
FEW_HYPOTHESES = st.sampled_from([1, 2, 2, 2, 3, 3, 3, 4])
FEW_ANALYSES = st.sampled_from([1, 2, 2, 3])
SOMETIMES = st.sampled_from([False, False, False, True])
_NEVER = st.just(False)
_USUALLY = st.sampled_from([True, True, True, False])
_LEVELS = st.sampled_from(ALPHAS)
_METHODS = st.sampled_from(METHOD_NAMES)
_BY_ANALYSIS = ("points", *CLASSICAL)  # families that are no function of the spending time


def _with_epsilon_edge(draw: DrawFn, graph: Graph) -> Graph:
    """Return the graph with an infinitesimal part of one row's weight sent along another edge."""
    i, j, *_ = draw(st.permutations(range(len(graph.hypotheses))))
    rows = [list(row) for row in graph.transitions]
    rows[i] = [(1 - numbers.epsilon) * edge for edge in rows[i]]
    rows[i][j] += numbers.epsilon
    return Graph(graph.hypotheses, graph.weights, rows)


def _entangled_graphs(draw: DrawFn, *graphs: Graph) -> Keys:
    """Return the design keys that entangle two graphs, with drawn shares."""
    shares = draw(st.sampled_from([("1/2", "1/2"), ("3/4", "1/4"), ("1/2", "1/4")]))
    parts = [
        {"share": share, "weights": graph.weights, "transitions": graph.transitions}
        for share, graph in zip(shares, graphs, strict=True)
    ]
    return {"entangled": parts, "weights": None, "transitions": None}


def _with_allocation(draw: DrawFn, keys: Keys, analyses: int, negative: bool) -> Keys:
    """Return design keys for a trial of several arms with a drawn allocation.

    Each arm is compared with a common control or, for negative correlation, with the previous arm.
    """
    names = keys["hypotheses"]
    arms = ["C", *(f"E{i + 1}" for i in range(len(names)))]
    allocation = {arm: draw(st.sampled_from([1, 2, 3])) for arm in arms}
    events = {
        arm: np.cumsum([size * draw(st.sampled_from([10, 20])) for _ in range(analyses)]).tolist()
        for arm, size in allocation.items()
    }
    comparisons = {
        name: {"treatment": arms[i + 1], "control": arms[i if negative else 0]}
        for i, name in enumerate(names)
    }
    trial = {"comparisons": comparisons, "allocation": allocation, "events": events}
    return {"trial": trial, "counts": None}


def _with_observed_counts(draw: DrawFn, keys: Keys) -> Keys:
    """Return design keys for observed counts that differ a little from the plan.

    Each analysis moves towards an adjacent analysis, by the same fraction for every count, so the
    counts remain possible.
    """
    planned: Mapping[str, Sequence[int]] = keys["counts"] or keys["trial"]["events"]
    slips = [draw(_SLIPS) for _ in next(iter(planned.values()))]

    def moved(row: Sequence[int]) -> list[Fraction]:
        gains = [now - before for before, now in itertools.pairwise([0, *row])]
        gains.append(gains[-1])
        return [row[k] + slip * gains[k + (slip > 0)] for k, slip in enumerate(slips)]

    key = "observed_counts" if keys["counts"] else "observed_events"
    changes: Keys = {key: {name: moved(row) for name, row in planned.items()}}
    if keys["method"] != "fixed" and len(slips) > 1 and draw(st.booleans()):
        changes["spending_time"] = "minimum"
    elif len(slips) > 1 and draw(st.booleans()):  # the last is yet to come
        so_far = {name: row[:-1] for name, row in changes[key].items()}
        changes |= {key: so_far, "projected": True}
    return changes


def _as_matrix(keys: Keys, analyses: int) -> Keys:
    """Return design keys that replace the counts by the correlation matrix that they imply."""
    names = list(keys["hypotheses"])
    shared = np.zeros((len(names), len(names), analyses), int)
    for label, row in keys["counts"].items():
        members = [names.index(name) for name in label.split(" & ")]
        shared[members[0], members[-1]] = shared[members[-1], members[0]] = row
    changes: Keys = {"counts": None, "correlation": matrix_of(shared)}
    if keys.get("tested_at") and not keys.get("spending_time") and analyses > 1:
        changes["spending_time"] = [Fraction(k + 1, analyses) for k in range(analyses)]
    return changes


def _analyses_held(keys: Keys) -> int:
    observed = keys.get("observed_counts") or keys.get("observed_events") or {}
    return max(map(len, observed.values()), default=0)


def _with_variances(draw: DrawFn, keys: Keys, analyses: int) -> Keys:
    """Return design keys for means or rates, and at times another way to tell a trial's arms."""
    names, trial, held = keys["hypotheses"], keys.get("trial"), _analyses_held(keys)
    rates = dict.fromkeys(names, Fraction(1, 5))
    changes = effects_keys(draw(st.sampled_from(["means", "rates"])), rates, held)
    if not trial:
        # Bare counts do not say who shares an arm, so only common variances are sure to fit them,
        # and only if no shared count is negative.
        if min(map(min, keys["counts"].values())) < 0:
            return {}
        return changes | {"null": dict.fromkeys(names, Fraction(-1, 20))}
    form, observed = (
        draw(st.sampled_from(["plain", "strata", "counts"])),
        keys.get("observed_events"),
    )
    if form == "strata":
        factors = {arm: {"early": 1, "late": 3 if arm == "C" else 1} for arm in trial["events"]}

        def split(events: Keys) -> Keys:
            return {
                arm: {s: [factor * n for n in row] for s, factor in factors[arm].items()}
                for arm, row in events.items()
            }

        allocation = {
            s: {arm: size * factors[arm][s] for arm, size in trial["allocation"].items()}
            for s in factors["C"]
        }
        changes["trial"] = trial | {"allocation": allocation, "events": split(trial["events"])}
        changes["observed_events"] = observed and split(observed)
    elif form == "counts" and len(names) > 1:  # the last hypothesis leaves the trial and its block
        *rest, last = names
        arm = trial["comparisons"][last]["treatment"]
        changes["trial"] = {
            key: {name: value for name, value in table.items() if name not in (last, arm)}
            for key, table in trial.items()
        }
        changes["counts"] = {last: trial["events"][arm]}
        blocks = [[h for h in block if h != last] for block in keys.get("blocks", [rest])]
        changes["blocks"] = [*blocks, [last]]
        if observed:
            changes["observed_counts"] = {last: observed[arm]}
            changes["observed_events"] = {a: row for a, row in observed.items() if a != arm}
    return changes


def _with_rules(draw: DrawFn, keys: Keys, analyses: int) -> Keys:
    """Return design keys for look-back by hypothesis, and for rules of spending."""
    names, trial, changes = keys["hypotheses"], keys.get("trial"), Keys()
    if keys["look_back"]:
        changes["look_back"] = {name: draw(st.booleans()) for name in names}
    last = max(keys.get("tested_at", {}).get(name, [analyses])[-1] for name in names)
    if last == 1 or keys["method"] == "fixed":
        return changes
    function = keys["spending"]
    timed = isinstance(function, Spending) and is_named(function)
    if timed and function.family not in _BY_ANALYSIS and draw(st.booleans()):
        alpha = numbers.exact(keys["alpha"], "alpha")
        stated = usual_spending(LEVEL_THEN_FUNCTION, alpha, analyses, lambda values: values[0])
        changes["spending"] = stated | {"inner": function}
    rule = draw(st.sampled_from(["as drawn", "another hypothesis", "calendar"]))
    if rule == "another hypothesis" and "correlation" not in keys:
        changes |= following_one(keys, analyses)
    elif rule == "calendar" and trial and "effects" not in keys:
        dates = [{"date": 18 * (k / analyses) ** 0.5} for k in range(1, analyses + 1)]
        patients = 2 * sum(row[-1] for row in trial["events"].values())
        changes |= {
            "trial": {"comparisons": trial["comparisons"]},
            "survival": survival_keys(patients, trial["allocation"], ["OS"], dates),
            "spending_time": "calendar",
            "observed_dates": dates_held(_analyses_held(keys), analyses),
        }
        if observed := keys.get("observed_events"):
            changes["observed_events"] = {"OS": {a: {"all": row} for a, row in observed.items()}}
    return changes


def _two_endpoints(draw: DrawFn, count: int) -> tuple[dict[str, Value], np.random.Generator]:
    """Draw a recipe for doses or populations with two endpoints, and a source of its details."""
    choices: Mapping[str, Sequence[Value]] = {
        "correlation": ("shared control", "nested", "shared control", "overlapping"),
        "order": ("by endpoint", "by comparison"),
        "spacing": ("even", "early", "late"),
    }
    recipe = {name: draw(st.sampled_from(values)) for name, values in choices.items()}
    random = np.random.default_rng(draw(st.sampled_from(range(20))))
    return {**PLAIN, **recipe, "hypotheses": count, "blocks": min(count, 2)}, random


def _with_a_stop(draw: DrawFn, keys: Keys, analyses: int) -> Keys:
    """Return the design key that stops one hypothesis after an interim, if any has an interim."""
    if not (tested_at := with_an_interim(keys, analyses)):
        return {}
    name = draw(st.sampled_from(list(tested_at)))
    return {"stopped_after": {name: draw(st.sampled_from(tested_at[name][:-1]))}}


def _with_futility(draw: DrawFn, keys: Keys, analyses: int) -> Keys:
    """Return the design key that gives one hypothesis futility bounds, if any has an interim."""
    if not (tested_at := with_an_interim(keys, analyses)):
        return {}
    name = draw(st.sampled_from(list(tested_at)))
    return futility_at_zero(name, tested_at[name])


def _draw(draw: DrawFn, strategy: SearchStrategy[T], name: str) -> T:
    """Draw from the user's argument `name`, and raise an InputError if it is not a strategy."""
    if not isinstance(strategy, SearchStrategy):
        raise InputError(f"{name} must be a strategy. To fix it, pass st.just({strategy!r}).")
    return draw(strategy)


def _several(draw: DrawFn, choices: Sequence[T], count: int) -> list[T]:
    return [draw(st.sampled_from(choices)) for _ in range(count)]


def _fractions(draw: DrawFn, count: int) -> list[Fraction]:
    """Draw fractions that sum to at most 1.

    They often include zeros, and shrink to equal values.
    """
    parts = _several(draw, [1, 0, 0, 2, 3, 7], count)
    total = sum(parts) + draw(st.sampled_from([0, 0, 0, 0, 1]))
    return [Fraction(part, total or 1) for part in parts]


@st.composite
def graphs(
    draw: DrawFn,
    *,
    hypotheses: SearchStrategy[Any] = FEW_HYPOTHESES,
    epsilon: SearchStrategy[bool] = _NEVER,
) -> Graph:
    """Draw a graph, often with zero weights, closed loops, or sums under 1.

    Parameters
    ----------
    hypotheses : strategy
        Draws their number or their names. By default, up to 4.
    epsilon : strategy
        Draws whether it has an infinitesimal edge, given two hypotheses. By default it has none.

    Returns
    -------
    strategy
        Of `Graph`.

    Examples
    --------
    >>> from hypothesis import find, strategies as st
    >>> find(wl.strategies.graphs(hypotheses=st.just(2)), lambda graph: True).hypotheses
    ('H1', 'H2')
    """
    graph = _finite_graph(draw, hypotheses)
    if _draw(draw, epsilon, "epsilon") and len(graph.hypotheses) > 1:
        return _with_epsilon_edge(draw, graph)
    return graph


def _finite_graph(draw: DrawFn, hypotheses: SearchStrategy[Any]) -> Graph:
    """Draw a graph without epsilon edges: Holm, fallback, fixed sequence or arbitrary."""
    names = labels.hypothesis_names(_draw(draw, hypotheses, "hypotheses"))
    shape = draw(st.sampled_from(["holm", "any", "any", "any", "fallback", "sequence"]))
    if shape == "sequence":
        return Graph.fixed_sequence(names)
    weights = _fractions(draw, len(names))
    if not any(weights):
        weights[0] = Fraction(1)
    if shape != "any":
        return Graph.holm(names, weights) if shape == "holm" else Graph.fallback(names, weights)
    rows = [_fractions(draw, len(names) - 1) for _ in names]
    return Graph(names, weights, [[*row[:i], 0, *row[i:]] for i, row in enumerate(rows)])


@st.composite
def counts(
    draw: DrawFn,
    *,
    hypotheses: SearchStrategy[Any] = FEW_HYPOTHESES,
    analyses: SearchStrategy[int] = FEW_ANALYSES,
    negative: SearchStrategy[bool] = SOMETIMES,
) -> dict[str, list[int]]:
    """Draw counts for every hypothesis and pair, as sums over disjoint cells of events.

    The correlation is singular where hypotheses have no cell of their own.

    Parameters
    ----------
    hypotheses : strategy
        Draws their number or their names. By default, up to 4.
    analyses : strategy
        Draws their number. By default, up to 3.
    negative : strategy
        Draws whether a cell can be the treatment in one comparison and the control in another.

    Returns
    -------
    strategy
        Of tables for a design's `counts`.

    Examples
    --------
    >>> from hypothesis import find, strategies as st
    >>> list(find(wl.strategies.counts(hypotheses=st.just(2)), lambda counts: True))
    ['H1', 'H1 & H2', 'H2']
    """
    names = labels.hypothesis_names(_draw(draw, hypotheses, "hypotheses"))
    looks, signed = _draw(draw, analyses, "analyses"), _draw(draw, negative, "negative")
    # Each shared cell is, for each hypothesis, the treatment (1), the control (-1) or unused (0).
    roles = [1, -1, -1, 0] if signed else [1, 1, 0]
    shared = [
        _several(draw, roles, len(names)) for _ in range(draw(st.sampled_from([0, 1, 1, 2, 3])))
    ]
    sizes = _several(draw, [1, 2, 4, 9], len(shared))
    # Each hypothesis also has an unshared cell, which may be empty if it uses a shared cell.
    for i in range(len(names)):
        in_shared = any(cell[i] for cell in shared)
        sizes.append(draw(st.sampled_from([1, 0, 0, 3])) or int(not in_shared))
    cells = np.vstack([np.reshape(shared, (-1, len(names))), np.eye(len(names))]).astype(int)
    added = np.outer(_several(draw, [10, 10, 20, 50, 1], looks), sizes)
    if draw(SOMETIMES):  # cells that fill at different rates; signed ones must keep in step
        uneven = len(shared) if signed else 0
        added[-1, uneven:] *= _several(draw, [1, 2, 3], len(sizes) - uneven)
    totals = np.einsum("kc,ci,cj->ijk", added.cumsum(axis=0), cells, cells)
    pairs = itertools.combinations_with_replacement(range(len(names)), 2)
    return {labels.label(sorted({i, j}), names): totals[i, j].tolist() for i, j in pairs}


def spending_functions() -> SearchStrategy[Spending]:
    """Draw a function f(t, alpha) of any family: steep, flat, or with stretches that spend nothing.

    Returns
    -------
    strategy
        Of `Spending`. The families that go by analysis come only from `designs`.

    Examples
    --------
    >>> from hypothesis import find
    >>> find(wl.strategies.spending_functions(), lambda function: True)(1, 0.025)
    0.025
    """

    def family(name: str, choices: Mapping[str, Sequence[Any]]) -> SearchStrategy[Spending]:
        parameters = {key: st.sampled_from(values) for key, values in choices.items()}
        return st.builds(Spending, st.just(name), **parameters)

    timed = {name: entry for name, entry in FAMILIES.items() if name not in _BY_ANALYSIS}
    usual = [family(name, entry.usual) for name, entry in timed.items()]
    extreme = [family(name, entry.extreme) for name, entry in timed.items() if entry.extreme]
    return st.one_of(*usual, *extreme)


_GRAPHS, _SPENDING = graphs(), spending_functions()
_counts = counts


def _timing(
    draw: DrawFn, names: Sequence[str], looks: int, method: MethodName, alpha: Any, spending: Any
) -> dict[str, Any]:
    """Draw the design keys that say how alpha is spent over the analyses."""

    def rising(first: int) -> list[Fraction]:
        tenths = sorted(_several(draw, [5, 2, 8, first], looks - 1))
        return [Fraction(n, 10) for n in (*tenths, 10)]

    if method == "fixed":
        return {"cumulative_alpha": [numbers.exact(alpha, "alpha") * share for share in rising(0)]}
    if spending is None and draw(SOMETIMES):
        family, level = draw(st.sampled_from(_BY_ANALYSIS)), numbers.exact(alpha, "alpha")
        return {
            "spending": usual_spending(family, level, looks, lambda v: draw(st.sampled_from(v)))
        }
    spending = _SPENDING if spending is None else spending
    keys: dict[str, Any] = {"spending": _draw(draw, spending, "spending")}
    if method != "overall" and draw(SOMETIMES):
        keys["spending"] = {name: draw(spending) for name in names}
    if looks > 1 and draw(SOMETIMES):
        keys["spending_time"] = rising(1)
    return keys


@st.composite
def designs(
    draw: DrawFn,
    *,
    graphs: SearchStrategy[Graph] | None = None,
    analyses: SearchStrategy[int] = FEW_ANALYSES,
    methods: SearchStrategy[MethodName] = _METHODS,
    alphas: SearchStrategy[float] = _LEVELS,
    spending: SearchStrategy[Any] | None = None,
    negative: SearchStrategy[bool] = SOMETIMES,
    blocks: SearchStrategy[bool] = SOMETIMES,
    skipped: SearchStrategy[bool] = SOMETIMES,
    look_back: SearchStrategy[bool] = _USUALLY,
    observed: SearchStrategy[bool] = SOMETIMES,
    allocation: SearchStrategy[bool] = SOMETIMES,
    matrix: SearchStrategy[bool] = SOMETIMES,
    stopped: SearchStrategy[bool] = SOMETIMES,
    futility: SearchStrategy[bool] = SOMETIMES,
    entangled: SearchStrategy[bool] | None = None,
    rules: SearchStrategy[bool] = _NEVER,
    variances: SearchStrategy[bool] = _NEVER,
    endpoints: SearchStrategy[bool] = _NEVER,
) -> Design:
    """Draw a design: by default with up to 4 hypotheses and 3 analyses, and any method.

    Parameters
    ----------
    graphs, analyses, methods, alphas : strategy
        Draw the graph, the number of analyses, the method and alpha. By default the transitions
        are numbers. For infinitesimal edges, pass ``graphs(epsilon=st.booleans())``.
    spending : strategy
        Draws spending functions. By default any family, classical bounds included. Some of
        those are not known to be well ordered, and may leave p-values undefined.
    negative, blocks, skipped, look_back : strategy
        Draw whether it may have negative correlation, unknown correlation between blocks,
        hypotheses that skip analyses, and look-back.
    observed : strategy
        Draws whether it has observed counts: at times with minimum spending, or with the last
        analysis only projected.
    allocation : strategy
        Draws whether it describes a trial of several arms, with their allocation.
    matrix : strategy
        Draws whether it has a correlation matrix in place of counts, if it has neither of those.
    stopped, futility : strategy
        Draw whether, given several analyses, a hypothesis is stopped, or has futility bounds.
    entangled : strategy, optional
        Draws whether the graph is entangled with another. By default it never is.
    rules : strategy
        Draws whether it may have look-back by hypothesis, a stated level before its spending
        function, and spending at another hypothesis's times or by date. By default it never has.
    variances : strategy
        Draws whether it may have means or rates with margins, and their observed variances. A trial
        of several arms may then have an allocation by stratum, or counts beside it. By default it
        never has.
    endpoints : strategy
        Draws whether it is a trial of doses or populations with two endpoints, each a block
        whatever `blocks` draws. Unless `graphs` is given, it has four hypotheses, and each primary
        passes weight to its own secondary. By default it never is.

    Returns
    -------
    strategy
        Of `Design`.

    See Also
    --------
    wpgsd_lab.Domain.designs : Keeps to a procedure's domain.

    Examples
    --------
    >>> from hypothesis import find, strategies as st
    >>> find(wl.strategies.designs(methods=st.just("overall")), lambda design: True).method
    'overall'
    """
    entangled = _NEVER if entangled is None else entangled
    graph = _draw(draw, _GRAPHS if graphs is None else graphs, "graphs")
    looks, recipe = _draw(draw, analyses, "analyses"), None
    if _draw(draw, endpoints, "endpoints"):
        recipe, random = _two_endpoints(draw, 4 if graphs is None else len(graph.hypotheses))
        if graphs is None:
            graph = Graph(4, **successive_graph(recipe, random))
    method, alpha = _draw(draw, methods, "methods"), _draw(draw, alphas, "alphas")
    names = graph.hypotheses
    drawn = draw(_counts(hypotheses=st.just(names), analyses=st.just(looks), negative=negative))
    keys = _timing(draw, names, looks, method, alpha, spending)
    if _draw(draw, blocks, "blocks"):
        group = dict(zip(names, [0, *_several(draw, [1, 0, 2], len(names) - 1)], strict=True))
        keys["blocks"] = [[name for name in names if group[name] == b] for b in range(3)]
        drawn = {
            key: row for key, row in drawn.items() if len({group[h] for h in key.split(" & ")}) == 1
        }
    if _draw(draw, skipped, "skipped"):
        every = range(1, looks + 1)
        subsets = (
            [s for size in every[::-1] for s in itertools.combinations(every, size)]
            if looks < 6
            else [every, every[1:], every[:-1], every[::2]]
        )
        keys["tested_at"] = dict(zip(names, _several(draw, subsets, len(names)), strict=True))
    keys["look_back"] = _draw(draw, look_back, "look_back")
    keys |= {"hypotheses": names, "alpha": alpha, "method": method, "counts": drawn}
    keys |= {"weights": graph.weights, "transitions": graph.transitions}
    if _draw(draw, entangled, "entangled"):
        keys |= _entangled_graphs(draw, graph, _finite_graph(draw, st.just(names)))
    if recipe:
        recipe |= {"analyses": looks, "skipped analysis": "any" if "tested_at" in keys else "none"}
        if described := _draw(draw, allocation, "allocation"):
            recipe["allocation"] = draw(st.sampled_from(["equal", "unequal"]))
        if _draw(draw, observed, "observed"):
            recipe["information"] = "observed counts"
        elif _draw(draw, matrix, "matrix") and not described:
            recipe["information"] = "matrix"
        if _draw(draw, variances, "variances") and recipe["information"] != "matrix":
            recipe["effects"] = draw(st.sampled_from(["means", "rates"]))
        keys |= {"counts": None} | information_keys(recipe, names, random)
    else:
        if _draw(draw, allocation, "allocation"):
            keys |= _with_allocation(draw, keys, looks, draw(negative))
        if _draw(draw, observed, "observed"):
            keys |= _with_observed_counts(draw, keys)
        elif _draw(draw, matrix, "matrix") and keys["counts"]:
            keys |= _as_matrix(keys, looks)
        if _draw(draw, variances, "variances") and "correlation" not in keys:
            keys |= _with_variances(draw, keys, looks)
    if _draw(draw, rules, "rules"):  # only a trial of one endpoint is given dates
        keys |= _with_rules(draw, keys | {"trial": None} if recipe else keys, looks)
    if _draw(draw, stopped, "stopped") and looks > 1:
        keys |= _with_a_stop(draw, keys, looks)
    if _draw(draw, futility, "futility") and looks > 1:
        keys |= _with_futility(draw, keys, looks)
    with collecting():  # an odd design is what was asked for
        return Design.from_dict(keys)


def designs_of_any_graph(**options: Any) -> SearchStrategy[Design]:
    """Draw as `designs` does, but at times with an infinitesimal edge or entangled graphs."""
    return designs(graphs=graphs(epsilon=SOMETIMES), entangled=SOMETIMES, **options)


@st.composite
def p_values(draw: DrawFn, design: Design) -> Floats:
    """Draw one trial's p-values (hypothesis, analysis), often next to one of the design's bounds.

    Parameters
    ----------
    design : Design
        One without free symbols.

    Returns
    -------
    strategy
        Of arrays, with NaN where there is no test and 1 after a hypothesis has stopped. For
        `analyze`, pass ``dict(zip(design.hypotheses, p))``.

    Examples
    --------
    >>> from hypothesis import find
    >>> find(wl.strategies.p_values(wl.example_design()), lambda p: True).shape
    (3, 2)
    """
    p, marks = np.full(design.tested.shape, np.nan), landmarks(design)
    for i, k in np.argwhere(design.tested):
        if draw(st.booleans()):
            bound = draw(st.sampled_from(marks[i][k].tolist()))
            p[i, k] = min(float(f"{bound * draw(st.sampled_from(NEXT_TO)):.5g}"), 1.0)
        else:
            p[i, k] = draw(
                st.sampled_from([0.5, 0.1, 0.02, 0.01, 0.001, 1e-6, 1e-15, 0.9, 0.0, 1.0])
            )
    p[design.stopped] = 1.0
    return p


@st.composite
def effects(draw: DrawFn, design: Design) -> Floats:
    """Draw a drift for each hypothesis: at least one true null (0 or below), and any others.

    Parameters
    ----------
    design : Design
        If it describes its trial, only drifts that can occur together there are drawn. Two null
        subgroups then have a null union, for example.

    Returns
    -------
    strategy
        Of arrays of E[Z] at each last analysis, from overwhelming harm to overwhelming benefit.

    Examples
    --------
    >>> from hypothesis import find
    >>> find(wl.strategies.effects(wl.example_design()), lambda drift: True)
    array([0., 0., 0.])
    """
    sizes = [0.0, 0.0, 0.0, 0.0, OVERWHELMING, 2.0, 1.0, 3.0, 1.5, 2.5, 0.5, 4.0, 6.0]
    sizes += [-1.0, -3.0, -OVERWHELMING]
    drift = np.array(_several(draw, sizes, len(design.hypotheses)))
    if drift.min() > 0:
        drift[draw(st.integers(0, len(drift) - 1))] = 0.0
    return PossibleDrifts.of(design).nearest(drift)
