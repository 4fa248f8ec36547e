"""Building a realistic design from a recipe of features.

`design_from`, at the end, joins four groups of design keys: the graph, the information, the
spending and the monitoring. Counts are sums of events in disjoint cells (an arm within a stratum),
so the correlation is always one that a real trial could have.

The last hypothesis is never stopped, is tested to the end, and gets all the weight once the others
are rejected. A valid procedure therefore reaches alpha, and a small excess can be detected.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.spending import FAMILIES
from wpgsd_lab.exact import labels, numbers
from wpgsd_lab.generators.features import (
    CHANGING_OVERLAP,
    LEVEL_THEN_FUNCTION,
    OBSERVED,
    PLAIN,
    Recipe,
    as_planned,
)
from wpgsd_lab.numeric.arrays import Floats, Ints
from wpgsd_lab.warning_log import collecting

T = TypeVar("T")
Keys = dict[str, Any]

# The final events of the smallest cell. It is divisible by every number of analyses from 1 to 6.
_CELL_EVENTS = 60
# Under an allocation by stratum, stratum s has a twin s + _TWIN with thrice the controls. It is
# even, so that both have the same response rate.
_TWIN = 100


def usual_spending(
    family: str, alpha: sympy.Expr, analyses: int, pick: Callable[[Sequence[Any]], Any]
) -> dict[str, Any]:
    """Return the table `spending` of a design, with `pick` choosing among usual parameters."""
    keys: dict[str, Any] = {"family": family}
    if family == "points":
        power = pick([1, 2])
        return keys | {"shares": [Fraction(k, analyses) ** power for k in range(1, analyses + 1)]}
    level = alpha / max(25, analyses**2)  # leaves the last analysis half of alpha or more
    if family == "haybittle_peto":
        return keys | {"interim": level}
    if family == LEVEL_THEN_FUNCTION:
        inner = usual_spending(pick(["hsd", "ldof"]), alpha, analyses, pick)
        return {"family": "nominal", "levels": [level], "inner": inner}
    if family == "nominal":
        return keys | {"levels": [level * k for k in range(1, max(analyses, 2))]}
    return keys | {key: pick(values) for key, values in FAMILIES[family].usual.items()}


class _Comparison(NamedTuple):
    """One hypothesis: a treatment arm against a control arm, within some strata."""

    treatment: str
    control: str
    strata: tuple[int, ...]


class _Cell(NamedTuple):
    """The patients of one arm and stratum, as counted for one block's endpoint."""

    block: int
    arm: str
    stratum: int


def _pick(random: np.random.Generator, options: Sequence[T]) -> T:
    return options[int(random.integers(len(options)))]


def _normalised(parts: Sequence[int]) -> list[Fraction]:
    """Return fractions in proportion to `parts` that sum to 1, or zeros if all the parts are 0."""
    return [Fraction(int(part), int(sum(parts)) or 1) for part in parts]


def _weights(kind: object, count: int, random: np.random.Generator) -> list[Fraction]:
    """Return initial weights of the kind that the feature "weights" names."""
    parts = [1] * count
    if kind == "unequal" or (kind == "some zero" and random.random() < 0.5):
        parts = [4, *(_pick(random, [1, 2, 3]) for _ in parts[1:])]
        random.shuffle(parts)
    if kind == "one large":
        parts[_pick(random, [0, 0, count - 1])] = 4 * (count - 1)
    if kind == "some zero":
        for i in random.choice(range(1, count), _pick(random, [1, count // 2]), replace=False):
            parts[i] = 0
    total = Fraction(49, 50) if kind == "unspent" else 1  # as after an administrative look
    return [total * weight for weight in _normalised(parts)]


def _edges(kind: object, weights: Sequence[Fraction], random: np.random.Generator) -> list[Any]:
    """Return the transitions of one kind of graph."""
    count = len(weights)
    first, second = range((count + 1) // 2), range((count + 1) // 2, count)

    def row(i: int) -> list[Any]:
        others = [j for j in range(count) if j != i]

        def evenly(targets: Sequence[int]) -> list[Fraction]:
            return _normalised([j in targets and j != i for j in range(count)])

        if kind == "holm":
            rest = sum(weights[j] for j in others)
            if rest == 0 or 0 in weights:  # in proportion, a weight of 0 would never grow
                return evenly(others)
            return [weights[j] / rest if j != i else 0 for j in range(count)]
        if kind == "epsilon" and i < 2:  # H1 and H2 pass weight to H3 once both are rejected
            rows = zip(evenly([0, 1]), evenly([2]), strict=True)
            return [(1 - numbers.epsilon) * back + numbers.epsilon * on for back, on in rows]
        if kind in ("fallback", "sequence", "epsilon"):
            return evenly([i + 1])
        if kind == "random":
            parts = [_pick(random, [0, 0, 1, 2]) if j != i else 0 for j in range(count)]
            parts[(i + 1) % count] += 1
            return _normalised(parts)
        if kind == "no edges":
            return evenly([])
        return evenly(first if [i] == list(second) else second)  # gatekeeping

    return [row(i) for i in range(count)]


def _layout(recipe: Recipe) -> list[tuple[int, int]]:
    """Return each hypothesis's block, which is its endpoint, and its comparison in that block."""
    count, blocks = int(recipe["hypotheses"]), int(recipe["blocks"])
    block_of = [i * blocks // count for i in range(count)]
    places = [(block, block_of[:i].count(block)) for i, block in enumerate(block_of)]
    return places if recipe["order"] == "by endpoint" else sorted(places, key=lambda p: p[::-1])


def successive_graph(recipe: Recipe, random: np.random.Generator) -> Keys:
    """Return the design keys of a graph in which each comparison's endpoints are tested in turn.

    The primaries start with all the weight, and in some graphs pass half of it to each other. The
    last endpoint of a comparison passes its weight to the other primaries.
    """
    places, shared = _layout(recipe), _pick(random, [0, 0, 1])
    first = _pick(random, [1, 1, 3])

    def row(block: int, comparison: int) -> list[Fraction]:
        others = [int(b == 0 and c != comparison) for b, c in places]
        own = [int(place == (block + 1, comparison)) for place in places]
        if any(own) and not (shared and block == 0 and any(others)):
            return _normalised(own)
        return _normalised([sum(others) * a + b for a, b in zip(own, others, strict=True)])

    return {
        "weights": _normalised([(b == 0) * (first if c == 0 else 1) for b, c in places]),
        "transitions": [row(*place) for place in places],
    }


def _graph(recipe: Recipe, random: np.random.Generator) -> Keys:
    """Return the design keys for the recipe's graph."""
    count, kind = int(recipe["hypotheses"]), recipe["graph"]
    if kind == "successive":
        return successive_graph(recipe, random)
    weights = _weights(recipe["weights"], count, random)
    if kind == "sequence":
        weights = _normalised([i == 0 for i in range(count)])
    if kind != "entangled":
        return {"weights": weights, "transitions": _edges(kind, weights, random)}
    return {
        "entangled": [
            {"share": "1/2", "weights": weights, "transitions": _edges(part, weights, random)}
            for part in ("fallback", "random")
        ]
    }


def _comparisons(kind: object, count: int, random: np.random.Generator) -> list[_Comparison]:
    """Return the comparisons of one block, which have this kind of correlation."""
    each = range(count)
    if kind == "shared control":
        return [_Comparison(f"E{i + 1}", "C", (1,)) for i in each]
    if kind == "negative":  # each dose against the one below it
        return [_Comparison(f"E{i + 1}", f"E{i}" if i else "C", (1,)) for i in each]
    strata: list[tuple[int, ...]]
    if kind == "independent":
        strata = [(i + 1,) for i in each]
    elif kind == "nested":
        strata = [tuple(range(1, i + 2)) for i in each]
    elif kind == "overlapping":
        strata = [(i + 1, i + 2) for i in each]
        strata[-1] = _pick(random, [strata[-1], tuple(range(1, count + 2))])
    elif kind == "strong":  # stratum 0 is large
        strata = [(0, i + 1) for i in each]
    else:  # singular: subgroups beside their union, or two tests on the same data
        strata = [*((i + 1,) for i in each[:-1]), tuple(range(1, max(count, 2)))]
    return [_Comparison("E1", "C", population) for population in strata]


def _cumulative_events(spacing: object, analyses: int, random: np.random.Generator) -> Ints:
    """Return the smallest cell's cumulative events at each analysis, for this spacing."""
    if spacing in ("even", *CHANGING_OVERLAP):
        return _CELL_EVENTS * np.arange(1, analyses + 1) // analyses
    first = {"early": [0.15, 0.25], "late": [0.7, 0.8]}.get(str(spacing), [0.25, 0.4, 0.6])
    return (
        np.linspace(_CELL_EVENTS * _pick(random, first), _CELL_EVENTS, analyses).round().astype(int)
    )


def _as_observed(planned: Ints, slips: Floats) -> Ints:
    """Shift each planned count by the fraction `slips` of the smallest gap, keeping their order."""
    return np.asarray(planned + np.round(slips * np.diff(planned, prepend=0).min()), int)


def _with_overlap(spacing: object, progress: Ints, is_shared: bool) -> Ints:
    """Delay a cell's events where that makes the overlap between hypotheses grow or shrink.

    The overlap grows if the most widely shared cells fill late, and shrinks if the other cells do.
    """
    if spacing != ("overlap grows" if is_shared else "overlap shrinks"):
        return progress
    late = np.round(_CELL_EVENTS * (progress / _CELL_EVENTS) ** 4).astype(int)
    return np.asarray(np.maximum(late, np.arange(1, len(late) + 1)))


def _planned_and_observed(
    information: object, events: Mapping[_Cell, Ints], shared: Collection[_Cell], slips: Floats
) -> tuple[Mapping[_Cell, Ints], Mapping[_Cell, Ints]]:
    """Return each cell's planned and observed events, for a value of the feature "information"."""
    if information == "underrun":  # shared cells fall furthest short, so the overlap drops
        observed = {cell: row * (2 if cell in shared else 4) for cell, row in events.items()}
        return {cell: 5 * row for cell, row in events.items()}, observed
    if information == "overrun":  # so far that an interim reaches the planned final count
        factor = max(math.ceil(row[-1] / row[-2]) for row in events.values())
        return events, {cell: factor * row for cell, row in events.items()}
    observed = {cell: _as_observed(row, slips) for cell, row in events.items()}
    if information == "under way":
        return events, {cell: row[:-1] for cell, row in observed.items()}
    if information == "unplanned analysis":  # halfway between the last two planned analyses
        extra = {cell: np.insert(2 * row, -1, row[-2:].sum()) for cell, row in observed.items()}
        return {cell: 2 * row for cell, row in events.items()}, extra
    return events, observed


def _shared_counts(
    comparisons: Sequence[_Comparison], block_of: Sequence[int], events: Mapping[_Cell, Ints]
) -> Ints:
    """Return the signed events that each pair shares, as (hypothesis, hypothesis, analysis).

    A cell counts negatively if it is the treatment of one hypothesis and the control of the other.
    """
    signs = [
        [
            (cell.arm == c.treatment) - (cell.arm == c.control)
            if cell.block == block and cell.stratum in c.strata
            else 0
            for cell in events
        ]
        for c, block in zip(comparisons, block_of, strict=True)
    ]
    return np.asarray(np.einsum("ic,jc,ck->ijk", signs, signs, list(events.values())))


def matrix_of(shared: Ints | Floats) -> list[list[float]]:
    """Return the correlation matrix of all statistics, from shared counts.

    The counts are (hypothesis, hypothesis, analysis). The matrix is ordered by analysis and then
    by hypothesis, as the design key `correlation` needs.
    """
    k, i = np.indices((shared.shape[2], len(shared))).reshape(2, -1)
    covariance = shared[i[:, None], i, np.minimum(k[:, None], k)]
    variance = np.diagonal(covariance)
    return list((covariance / np.sqrt(variance[:, None] * variance)).tolist())


def _events_table(events: Mapping[_Cell, Ints], blocks: int) -> Keys:
    """Return the first blocks' events by endpoint, arm and stratum, as the key `trial` has them."""
    table: Keys = {}
    for cell, row in events.items():
        if cell.block >= blocks:
            continue
        by_stratum = table.setdefault(f"endpoint {cell.block + 1}", {}).setdefault(cell.arm, {})
        by_stratum[f"stratum {cell.stratum}"] = row.tolist()
    return table


def _size(stratum: int) -> int:
    return 9 if stratum % _TWIN == 0 else 1


def _arm_size(allocation: Mapping[str, int], arm: str, stratum: int) -> int:
    return allocation[arm] * (3 if arm == "C" and stratum >= _TWIN else 1)


def survival_keys(
    patients: int, allocation: Mapping[str, int], endpoints: Iterable[str], analyses: Sequence[Keys]
) -> Keys:
    """Return a table `survival` in which half of the patients have an event by about date 18."""
    hazards = {"median": 12, "hazard_ratio": {arm: 1 for arm in allocation if arm != "C"}}
    return {
        "enrolment": {"durations": [12], "rates": [Fraction(patients, 12)]},
        "allocation": allocation,
        "endpoints": dict.fromkeys(endpoints, hazards),
        "analyses": analyses,
    }


def dates_held(held: int, analyses: int) -> list[Fraction] | None:
    """Return observed dates for `survival_keys`: evenly spaced, and so unlike the planned ones."""
    return [Fraction(18 * k, analyses) for k in range(1, held + 1)] or None


def _survival(
    events: Mapping[_Cell, Ints], allocation: Mapping[str, int], name: str, targets: Sequence[int]
) -> Keys:
    """Return a survival model that expects these events when hypothesis `name` has `targets`."""
    sizes = {f"stratum {cell.stratum}": _size(cell.stratum) for cell in events}
    cell, row = next(iter(events.items()))
    smallest = int(row[-1]) // (allocation[cell.arm] * _size(cell.stratum))
    patients = 2 * smallest * sum(sizes.values()) * sum(allocation.values())
    endpoints = (f"endpoint {cell.block + 1}" for cell in events)
    analyses = [{"events": n, "hypothesis": name} for n in targets]
    prevalences = dict(zip(sizes, _normalised(list(sizes.values())), strict=True))
    return survival_keys(patients, allocation, endpoints, analyses) | {"strata": prevalences}


def _control_rate(comparison: _Comparison, block: int, events: Mapping[_Cell, Ints]) -> Fraction:
    """Return a population's response rate, if that is 10% in odd strata and 40% in even ones."""
    sizes = {s: int(events[_Cell(block, comparison.control, s)][-1]) for s in comparison.strata}
    return Fraction(
        sum(n * (1 if s % 2 else 4) for s, n in sizes.items()), 10 * sum(sizes.values())
    )


def effects_keys(kind: str, control_rates: Mapping[str, Fraction], held: int) -> Keys:
    """Return the design keys for "means" or "rates" whose variances change the correlation.

    Every second hypothesis has a margin. The variances at the `held` analyses differ from the plan.
    """
    effects: Keys = {}
    observed: Keys = {}
    for name, rate in control_rates.items():
        if kind == "means":
            effects[name] = {"difference": 1, "sd": {"treatment": 2, "control": 4}}
            observed[name] = {"sd": {"treatment": [4] * held, "control": [3] * held}}
        else:
            effects[name] = {"rates": {"treatment": rate + Fraction(1, 10), "control": rate}}
            seen = [rate * Fraction(4, 5)] * held
            observed[name] = {"rates": {"treatment": seen, "control": seen}}
    null = dict.fromkeys(list(effects)[::2], Fraction(-1, 20))
    return {"effects": effects, "null": null, "observed_effects": observed if held else None}


def information_keys(recipe: Recipe, names: Sequence[str], random: np.random.Generator) -> Keys:
    """Return the keys that give the blocks, the information and the correlation."""
    analyses, blocks = int(as_planned(recipe)["analyses"]), int(recipe["blocks"])
    places = _layout(recipe)
    block_of = [block for block, _ in places]
    by_block = [
        _comparisons(recipe["correlation"], block_of.count(block), random)
        for block in range(blocks)
    ]
    comparisons = [by_block[block][n] for block, n in places]
    if recipe["allocation"] == "by stratum":
        comparisons = [
            c._replace(strata=(*c.strata, *(s + _TWIN for s in c.strata))) for c in comparisons
        ]
    # Count the hypotheses that use each cell, and then give every cell its cumulative events.
    cells = Counter(
        _Cell(block, arm, stratum)
        for c, block in zip(comparisons, block_of, strict=True)
        for arm, stratum in itertools.product((c.treatment, c.control), c.strata)
    )
    allocation = dict.fromkeys((cell.arm for cell in cells), 1)
    if recipe["allocation"] == "unequal":
        allocation[_pick(random, ["C", "C", "E1"])] = 2
    common = _cumulative_events(recipe["spacing"], analyses, random)
    in_common, events = {cell for cell, users in cells.items() if users > 1}, {}
    for cell in cells:
        separate_rates = recipe["spacing"] == "by hypothesis"
        progress = (
            _cumulative_events("by hypothesis", analyses, random) if separate_rates else common
        )
        most_users = max(users for other, users in cells.items() if other.block == cell.block)
        progress = _with_overlap(recipe["spacing"], progress, cells[cell] == max(most_users, 2))
        events[cell] = (
            progress * _arm_size(allocation, cell.arm, cell.stratum) * _size(cell.stratum)
        )
    slips = random.choice([-0.3, 0.3], analyses) * np.where(
        np.arange(analyses) < analyses - 1, 1, 0.5
    )
    planned, observed = _planned_and_observed(recipe["information"], events, in_common, slips)

    def counts(events: Mapping[_Cell, Ints], first_block: int = 0) -> Keys:
        shared = _shared_counts(comparisons, block_of, events)
        return {
            labels.label(sorted({i, j}), names): shared[i, j].tolist()
            for i, j in itertools.combinations_with_replacement(range(len(names)), 2)
            if block_of[i] == block_of[j] >= first_block
        }

    # Write the information in the form that the recipe asks for: a matrix, counts or a trial.
    keys: Keys = {
        "blocks": [
            [h for h, b in zip(names, block_of, strict=True) if b == n] for n in range(blocks)
        ]
    }
    under_way = recipe["information"] in OBSERVED
    if recipe["information"] == "under way":
        keys["projected"] = True
    if recipe["information"] == "unplanned analysis":
        keys["unplanned"] = [analyses]
    if recipe["information"] == "matrix":
        shared = _shared_counts(comparisons, block_of, planned)
        keys["correlation"] = matrix_of(shared)
        if recipe["skipped analysis"] != "none":  # a matrix gives no time where there is no test
            keys["spending_time"] = {
                name: [Fraction(int(n), int(shared[i, i, -1])) for n in shared[i, i]]
                for i, name in enumerate(names)
            }
    elif recipe["allocation"] == "not stated":
        keys |= {
            "counts": counts(planned),
            "observed_counts": counts(observed) if under_way else None,
        }
    else:
        described = blocks - (recipe["allocation"] == "beside counts")
        in_trial = [
            (name, c, block)
            for name, c, block in zip(names, comparisons, block_of, strict=True)
            if block < described
        ]
        strata = sorted({cell.stratum for cell in cells if cell.block < described})
        arms = {cell.arm: allocation[cell.arm] for cell in cells if cell.block < described}
        keys["trial"] = {
            "comparisons": {
                name: {
                    "endpoint": f"endpoint {block + 1}",
                    "treatment": c.treatment,
                    "control": c.control,
                    "population": f"population {name}",
                }
                for name, c, block in in_trial
            },
            "populations": {
                f"population {name}": [f"stratum {s}" for s in c.strata] for name, c, _ in in_trial
            },
            "allocation": arms,
            "events": _events_table(planned, described),
        }
        keys["observed_events"] = _events_table(observed, described) if under_way else None
        if described < blocks:
            keys["counts"] = counts(planned, described)
            keys["observed_counts"] = counts(observed, described) if under_way else None
        if recipe["allocation"] == "by stratum":
            keys["trial"]["allocation"] = {
                f"stratum {s}": {arm: _arm_size(arms, arm, s) for arm in arms} for s in strata
            }
    held = len(next(iter(observed.values()))) if under_way else 0
    if recipe["spending time"] == "calendar":
        del keys["trial"]["allocation"], keys["trial"]["events"]
        targets = counts(planned)[names[-1]]
        keys["survival"] = _survival(planned, allocation, names[-1], targets)
        keys["observed_dates"] = dates_held(held, int(recipe["analyses"]))
    if recipe["effects"] != "not stated":
        rates = {
            name: _control_rate(c, block, planned)
            for name, c, block in zip(names, comparisons, block_of, strict=True)
        }
        keys |= effects_keys(str(recipe["effects"]), rates, held)
    return keys


def _spending(recipe: Recipe, names: Sequence[str], random: np.random.Generator) -> Keys:
    """Return the design keys for the recipe's spending functions and spending times."""
    analyses = int(recipe["analyses"])

    alpha, pick = numbers.exact(float(recipe["alpha"]), "alpha"), partial(_pick, random)

    def function(family: object) -> Keys:
        return usual_spending(str(family), alpha, analyses, pick)

    keys: Keys = {}
    if recipe["method"] == "fixed":
        keys["cumulative_alpha"] = [alpha * share for share in function("points")["shares"]]
    elif recipe["spending"] == "by hypothesis":
        usual = random.permutation(list(FAMILIES)[:5]).tolist()
        keys["spending"] = dict(zip(names, map(function, itertools.cycle(usual)), strict=False))
    else:
        keys["spending"] = function(recipe["spending"])
    if recipe["spending time"] == "given":  # by the calendar, which runs ahead of the events
        keys["spending_time"] = [Fraction(k + 1, analyses + 1) for k in range(1, analyses + 1)]
    if recipe["spending time"] in ("minimum", "calendar"):
        keys["spending_time"] = recipe["spending time"]
    return keys


def _monitoring(recipe: Recipe, names: Sequence[str], random: np.random.Generator) -> Keys:
    """Return the design keys for look-back, stopped hypotheses and skipped analyses."""
    analyses, skipped = int(recipe["analyses"]), recipe["skipped analysis"]
    keys: Keys = {"look_back": recipe["look-back"] == "yes"}
    if recipe["look-back"] == "by hypothesis":
        keys["look_back"] = dict.fromkeys(names[int(random.integers(2)) :: 2], False)
    others = list(names[:-1])
    if recipe["stopped hypothesis"] == "yes":
        stopped = others.pop(random.integers(len(others)))
        keys["stopped_after"] = {stopped: int(random.integers(analyses // 2, analyses))}
    if skipped == "none":
        return keys
    if skipped == "last":
        gone, skipping = analyses, [_pick(random, others or names[-1:])]
    elif skipped == "first":  # if others skipped, the last hypothesis would get weight late
        gone, skipping = 1, [names[-1], *(others[:1] if keys["look_back"] is True else [])]
        skipping = skipping[: random.integers(1, 3)]
    else:
        gone = int(random.integers(2, analyses))
        skipping = [names[-1], *(name for name in others if random.random() < 0.3)]
    kept = [k for k in range(1, analyses + 1) if k != gone]
    return keys | {"tested_at": dict.fromkeys(skipping, kept)}


def with_an_interim(keys: Keys, analyses: int) -> dict[str, Sequence[int]]:
    """Return the analyses at which each hypothesis is tested, for those tested more than once."""
    tested_at, every = keys.get("tested_at", {}), range(1, analyses + 1)
    return {h: at for h in keys["hypotheses"] if len(at := tested_at.get(h, every)) > 1}


def following_one(keys: Keys, analyses: int) -> Keys:
    """Return the design key by which all spend at the times of one that is tested longest."""
    tested_at = keys.get("tested_at", {})
    leader = max(keys["hypotheses"], key=lambda name: tested_at.get(name, [analyses])[-1])
    return {"spending_time": leader}


def futility_at_zero(name: str, tested_at: Sequence[int]) -> Keys:
    """Return the design key that stops a hypothesis for futility at Z = 0 at every interim."""
    interims = list(tested_at[:-1])
    return {"futility": {name: {"z": [0] * len(interims), "at": interims}}}


def design_from(recipe: Recipe, variant: int) -> Design:
    """Return a design with these features. `variant` seeds the details that they leave open."""
    recipe = {**PLAIN, **recipe}
    names = labels.hypothesis_names(int(recipe["hypotheses"]))
    # Each part has its own stream, so that a change to one feature leaves the others as they are.
    random = [np.random.default_rng([variant, part]) for part in range(4)]
    keys: Keys = {"hypotheses": names, "alpha": recipe["alpha"], "method": recipe["method"]}
    keys |= _graph(recipe, random[0]) | information_keys(recipe, names, random[1])
    plan = as_planned(recipe)
    keys |= _spending(plan, names, random[2]) | _monitoring(plan, names, random[3])
    if recipe["spending time"] == "another hypothesis":
        keys |= following_one(keys, int(plan["analyses"]))
    if recipe["futility"] == "yes" and (tested_at := with_an_interim(keys, int(plan["analyses"]))):
        keys |= futility_at_zero(*tested_at.popitem())
    with collecting():  # warnings about a generated design are of no use to the user
        return Design.from_dict(keys)
