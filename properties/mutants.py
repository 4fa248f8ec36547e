"""Faulty procedures made at random, by which the FWER check is measured.

A mutant is the built-in test, too loose in one way and only where two features meet. It reads
the features off the design, as a user's code would. Its excess is confirmed on one design by
SciPy's normal integral, which shares nothing with the check.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

import wpgsd_lab as wl
from studies.baseline import normal_law
from wpgsd_lab.generators.features import FEATURES, LEVEL_THEN_FUNCTION, PLAIN, is_possible
from wpgsd_lab.generators.from_features import design_from

EXCESS = (0.02, 0.15)
# The values that `READERS` can tell from the others.
_VALUES = {name: [v for v in values if v != "successive"] for name, values in FEATURES.items()}


def _weights(design):
    weights = [float(w) for w in design.graph.weights_without(())]
    found = {
        "unspent": sum(weights) < 0.999,
        "some zero": min(weights) == 0,
        "equal": len(set(weights)) == 1,
        "one large": max(weights) >= 0.8,
    }
    return next((kind for kind, holds in found.items() if holds), "unequal")


def _graph(design):
    keys = design.to_dict()
    if "entangled" in keys:
        return "entangled"
    if "epsilon" in str(keys["transitions"]):
        return "epsilon"
    edges = np.array(design.graph.transitions, float)
    if not edges.any():
        return "no edges" if len(edges) > 1 else None
    if np.array_equal(edges, np.eye(len(edges), k=1)):
        return "sequence" if design.graph.weights[0] == 1 else "fallback"
    if np.count_nonzero(edges) == edges.size - len(edges):
        return "holm"
    return "random" if np.diagonal(edges, 1).all() else "gatekeeping"


def _correlation(design):
    block = design.blocks[0]
    corr = design.correlation.to_numpy(block)
    owner = np.array([name for name, _ in design.correlation.statistics if name in block])
    between = corr[owner[:, None] != owner]
    if not between.size:
        return None
    found = {
        "negative": between.min() < 0,
        "independent": between.max() == 0,
        "singular": np.linalg.eigvalsh(corr)[0] < 1e-9,
        "strong": between.max() > 0.85,
    }
    return next((kind for kind, holds in found.items() if holds), "shared control")


def _change_in_overlap(design):
    """Return how far the first two hypotheses' correlation moves over their common analyses."""
    pair, corr = design.blocks[0][:2], design.correlation
    both = [
        k
        for k in range(1, len(design.analyses) + 1)
        if all((h, k) in corr.statistics for h in pair)
    ]
    if len(pair) < 2 or not both:
        return 0.0
    first, last = (abs(float(corr[(pair[0], k), (pair[1], k)])) for k in (both[0], both[-1]))
    return last - first


def _spacing(design):
    fractions = design.information / design.information[:, -1:]
    if fractions.shape[1] == 1:
        return None
    found = {
        "overlap grows": _change_in_overlap(design) > 0.1,
        "overlap shrinks": _change_in_overlap(design) < -0.05,
        "by hypothesis": np.ptp(fractions, axis=0).max() > 0.02,
        "even": np.ptp(np.diff(fractions[0], prepend=0)) < 1e-6,
        "early": fractions[0, 0] < 0.3,
        "late": fractions[0, 0] > 0.65,
    }
    return next((kind for kind, holds in found.items() if holds), None)


def _skipped(design):
    everyone = design.tested.all(axis=0)
    found = {"none": everyone.all(), "first": not everyone[0], "last": not everyone[-1]}
    return next((kind for kind, holds in found.items() if holds), "middle")


def _information(design):
    if not design.analyses_held:
        return "planned counts" if design.counts else "matrix"
    last = len(design.hypotheses) - 1
    of_plan = design.own_counts[last, -1] / design.plan.information.counts[last, last][-1]
    found = {
        "unplanned analysis": "unplanned" in design.to_dict(),
        "under way": design.analyses_held < len(design.analyses),
        "overrun": of_plan > 1.5,
        "underrun": of_plan < 0.82,
    }
    return next((kind for kind, holds in found.items() if holds), "observed counts")


def _allocation(design):
    if design.trial and design.trial.allocation_by_stratum:
        return "by stratum"
    if design.trial and len(design.trial.comparisons) < len(design.hypotheses):
        return "beside counts"
    if not design.allocation:
        return "not stated"
    return "equal" if len(set(design.allocation.values())) == 1 else "unequal"


def _effects(design):
    effects = design.to_dict().get("effects")
    return "not stated" if not effects else "rates" if "rates" in effects["H1"] else "means"


def _look_back(design):
    return "yes" if design.look_back else "by hypothesis" if design.looks_back.any() else "no"


def _spending(design):
    if {"inner", "levels"} <= design.spending[0].parameters.keys():
        return LEVEL_THEN_FUNCTION
    families = {function.family for function in design.spending}
    return families.pop() if len(families) == 1 else "by hypothesis"


def _spending_time(design):
    given = design.to_dict().get("spending_time")
    if given is None:
        return "information"
    rules = {"minimum": "minimum", "calendar": "calendar", "H": "another hypothesis"}
    stated = str(list(given.values()) if isinstance(given, dict) else given)
    return next((rule for word, rule in rules.items() if word in stated), "given")


READERS = {
    "hypotheses": lambda design: len(design.hypotheses),
    "analyses": lambda design: len(design.analyses),
    "method": lambda design: design.method,
    "blocks": lambda design: len(design.blocks),
    "graph": _graph,
    "weights": _weights,
    "correlation": _correlation,
    "information": _information,
    "allocation": _allocation,
    "effects": _effects,
    "spacing": _spacing,
    "spending": _spending,
    "spending time": _spending_time,
    "skipped analysis": _skipped,
    "look-back": _look_back,
    "stopped hypothesis": lambda design: "yes" if design.stopped.any() else "no",
    "futility": lambda design: "yes" if "futility" in design.to_dict() else "no",
    "alpha": lambda design: design.alpha,
}


def _where_loose(fault, design, p):
    """Return which p-values the fault flatters, in a shape that broadcasts to p's."""
    overwhelming = (p < 1e-12).any(axis=2, keepdims=True).sum(axis=1, keepdims=True)
    if fault == "every bound":
        return True
    if fault == "the final bounds":
        return np.arange(p.shape[2]) == p.shape[2] - 1
    if fault == "bounds with no effect elsewhere":
        return overwhelming == 0
    return overwhelming >= p.shape[1] - 1


FAULTS = (
    "every bound",
    "the final bounds",
    "bounds with no effect elsewhere",
    "bounds once all others have fallen",
)


@dataclasses.dataclass(frozen=True)
class Mutant:
    features: tuple  # two pairs of a feature and its value
    fault: str
    factor: float

    @property
    def __name__(self):
        where = " and ".join(f"{feature} {value}" for feature, value in self.features)
        return f"{self.fault} {self.factor - 1:.1%} loose, at {where}"

    def applies(self, design):
        return all(READERS[feature](design) == value for feature, value in self.features)

    def __call__(self, design, p):
        if self.applies(design):
            p = np.where(_where_loose(self.fault, design, p) & (p < 1), p / self.factor, p)
        return wl.reject(design, p)


def fwer_by_integration(procedure, design, nulls):
    """Return the chance that some true null's p-value is small enough to bring an error alone.

    The other effects are overwhelming, and blocks independent. If a smaller p-value never
    undoes a rejection, that is at most the FWER.
    """
    live = design.tested & ~design.stopped
    usual = np.where(design.tested, 1.0, np.nan)
    usual[live & ~nulls[:, None]] = 0.0
    analysis, owner = np.nonzero(design.tested.T)
    chosen = np.flatnonzero(nulls[owner] & live[owner, analysis])
    low, high = np.full(len(chosen), 1e-11), np.ones(len(chosen))
    for _ in range(22):
        p, middle = np.repeat(usual[None], len(chosen), axis=0), np.sqrt(low * high)
        p[np.arange(len(chosen)), owner[chosen], analysis[chosen]] = middle
        wrong = procedure(design, p)[:, nulls].any(axis=(1, 2))
        low, high = np.where(wrong, middle, low), np.where(wrong, high, middle)
    corr = np.nan_to_num(design.correlation.to_numpy())[np.ix_(chosen, chosen)]
    law = normal_law(corr, abseps=1e-3 * design.alpha, releps=0)
    return 1 - law.cdf(-special.ndtri(low))


class Confirmed(NamedTuple):
    mutant: Mutant
    design: wl.Design
    excess: float  # of its FWER over alpha, relatively


def _witness(mutant, random):
    """Return a small design with the mutant's features, or None if none is found."""
    for attempt in range(30):
        recipe = PLAIN | {
            "hypotheses": 2 + attempt % 3,
            "analyses": 2 + attempt // 3 % 2,
            "method": random.choice(["separate", "separate", "fixed"]).item(),
            "spending": random.choice(["linear", "points"]).item(),
            "weights": random.choice(["equal", "some zero"]).item(),
            "information": random.choice(["planned counts", "observed counts"]).item(),
        }
        if ("spending time", "calendar") in mutant.features:
            recipe["allocation"] = "equal"
        if ("allocation", "beside counts") in mutant.features:
            recipe["blocks"] = 2
        recipe |= dict(mutant.features)
        if recipe["hypotheses"] * recipe["analyses"] > 15 and "blocks" not in dict(mutant.features):
            recipe["blocks"] = 3
        if is_possible(recipe) and mutant.applies(design := design_from(recipe, attempt)):
            return design
    return None


def confirmed_mutant(number):
    """Draw mutants from this seed until one has a confirmed excess within `EXCESS`."""
    random = np.random.default_rng(number)
    while True:
        names = random.choice(list(READERS), 2, replace=False).tolist()
        features = tuple(
            (name, _VALUES[name][random.integers(len(_VALUES[name]))]) for name in names
        )
        factor = 1 + np.exp(random.uniform(*np.log(EXCESS)))  # small faults are the harder test
        mutant = Mutant(features, random.choice(FAULTS).item(), round(float(factor), 3))
        if (design := _witness(mutant, random)) is None:
            continue
        nulls = np.arange(len(design.hypotheses)) == len(design.hypotheses) - 1
        if mutant.fault == "bounds with no effect elsewhere" or _graph(design) == "no edges":
            nulls[:] = True
        excess = fwer_by_integration(mutant, design, nulls) / design.alpha - 1
        if EXCESS[0] <= excess <= EXCESS[1]:
            return Confirmed(mutant, design, excess)
