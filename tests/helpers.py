"""Data and small builders that many tests share."""

import itertools
import json
from fractions import Fraction
from pathlib import Path

import wpgsd_lab as wl

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
STUDY_DATA = ROOT / "studies" / "data"

CASES = {case["name"]: case for case in json.loads((DATA / "cases.json").read_text())}
ZHAO = CASES["zhao_table_overall"]["design"]
ZHAO_P = CASES["zhao_table_overall"]["p"]


def case_design(name, **changes):
    return wl.Design.from_dict(CASES[name]["design"] | changes)


def zhao(**changes):
    return wl.Design.from_dict(ZHAO | changes)


def figures(name):
    """Return the figures of a paper or a peer package. Each file names its source."""
    return json.loads((DATA / "figures" / f"{name}.json").read_text())


def label(members):
    return " & ".join(f"H{i}" for i in members)


def equicorrelated(graph, rho, information=(1,), **keys):
    """Return a design whose hypotheses have one correlation and the same information."""
    counts = {
        a if a == b else f"{a} & {b}": [
            n * (1 if a == b else Fraction(str(rho))) for n in information
        ]
        for a, b in itertools.combinations_with_replacement(graph.hypotheses, 2)
    }
    defaults = {"alpha": 0.025, "method": "overall", "spending": {"family": "ldof"}}
    return wl.Design(graph, counts=counts, **defaults | keys)


def one_hypothesis(information, **keys):
    return equicorrelated(wl.Graph.holm(1), 1, information, **keys)


def pairwise(arms, both_directions=False):
    """Return a design that compares all pairs of equal arms, at one analysis."""
    pairs = (itertools.permutations if both_directions else itertools.combinations)(arms, 2)
    comparisons = {a + b: {"treatment": a, "control": b} for a, b in pairs}
    trial = {"comparisons": comparisons, "events": {arm: [100] for arm in arms}}
    graph = wl.Graph.holm(list(comparisons))
    return wl.Design(graph, alpha=0.025, method="bonferroni", trial=trial)
