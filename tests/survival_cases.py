"""Survival models that several tests use, and other packages' figures for them."""

import json

import numpy as np

import wpgsd_lab as wl
from tests.helpers import DATA, STUDY_DATA

PEERS = json.loads((DATA / "survival.json").read_text())

SIMPLE = {
    "enrolment": {"durations": [6, 12], "rates": [20, 40]},
    "allocation": {"C": 1, "E": 1},
    "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": 0.7}, "dropout": 0.002}},
}
RESPONSE = {
    "ORR+": {"rates": {"treatment": 0.25, "control": 0.1}},
    "ORR": {"rates": {"treatment": 0.4, "control": 0.28}},
}


def peer_model(case, **more):
    """Return the table `survival` of a case that is written in gsDesign2's terms."""
    strata = {f"S{s}": stratum for s, stratum in enumerate(case["strata"])}

    def each(key):
        return {name: stratum[key] for name, stratum in strata.items()}

    return {
        "enrolment": {
            name: {"durations": s["enrol_duration"], "rates": s["enrol_rate"]}
            for name, s in strata.items()
        },
        "allocation": {"C": 1, "E": case["ratio"]},
        "endpoints": {
            "OS": {
                "knots": {name: np.cumsum(d[:-1]) for name, d in each("hazard_duration").items()},
                "hazard": each("control_hazard"),
                "hazard_ratio": {"E": each("hazard_ratio")},
                "dropout": each("dropout_hazard"),
            }
        },
        **more,
    }


def illness_death(h01, h02, h12, effect=1, **more):
    """Return a model by its three transitions. The treatment acts on the first two."""
    return {
        "enrolment": {"durations": [18], "rates": ["500/18"]},
        "allocation": {"C": 1, "E": 1},
        "illness_death": ["PFS", "OS"],
        "endpoints": {
            "PFS": {"hazard": h01 + h02, "hazard_ratio": {"E": effect}},
            "OS": {
                "before_progression": {"hazard": h02, "hazard_ratio": {"E": effect}},
                "after_progression": {"hazard": h12, "hazard_ratio": {"E": 1}},
            },
        },
        **more,
    }


def single(survival, **keys):
    """Return a design of one hypothesis."""
    keys = {"alpha": 0.025, "method": "bonferroni", "spending": {"family": "ldof"}} | keys
    return wl.Design(wl.Graph.holm(1), survival=survival, **keys)


def pair(survival, trial, **keys):
    """Return a parametric design of two hypotheses."""
    keys = {"alpha": 0.025, "method": "overall", "spending": {"family": "ldof"}} | keys
    return wl.Design(wl.Graph.holm(2), survival=survival, trial=trial, **keys)


def with_response(survival, **keys):
    """Return a design with a response in the stratum "pos" and in all patients, beside OS."""
    comparisons = {
        "ORR+": {"endpoint": "ORR", "population": "pos"},
        "ORR": {"endpoint": "ORR"},
        "OS": {},
    }
    stated = {
        "alpha": 0.025,
        "method": "overall",
        "spending": {"family": "ldof"},
        "trial": {"comparisons": comparisons},
        "counts": {"ORR+": [160], "ORR": [400]},
        "tested_at": {"ORR+": [1], "ORR": [1]},
        "effects": RESPONSE,
    }
    return wl.Design(wl.Graph.holm(list(comparisons)), survival=survival, **stated | keys)


def platform(comparisons=None, ratios=None, **keys):
    """Return appendMCP's platform trial, in which the arm B opens after 14 months."""
    endpoint = {"median": 9, "hazard_ratio": ratios or {"A": 0.72, "B": 0.62}}
    survival = {
        "enrolment": {
            "early": {"durations": [6, 8], "rates": [33, 58]},
            "late": {"durations": [14, 8], "rates": [0, 37.5]},
        },
        "allocation": {"early": {"A": 2, "C": 1}, "late": {"A": 1, "C": 1, "B": 4}},
        "endpoints": {"OS": endpoint | {"dropout": -np.log(0.9) / 12}},
        "analyses": [{"events": n, "hypothesis": "H1"} for n in (333, 444)],
    }
    comparisons = comparisons or {"H1": {"treatment": "A"}, "H2": {"treatment": "B"}}
    return pair(survival, {"comparisons": comparisons}, **keys)


def oncology():
    return wl.load_design(STUDY_DATA / "oncology_survival.toml")


def subgroups(hazard_ratio=1, prevalence=(0.2, 0.2, 0.5, 0.1), rates=(200, 200, 500, 100), **keys):
    """Return the simulated trial of Anderson et al. (2022): two subgroups, and all patients."""
    strata = ["a", "b", "ab", "neg"]
    ratios = dict(zip(strata, np.broadcast_to(hazard_ratio, 4), strict=True))
    survival = {
        "enrolment": {"durations": [1, 1, 1], "rates": rates, "patients": 750},
        "allocation": {"C": 1, "E": 1},
        "strata": dict(zip(strata, prevalence, strict=True)),
        "endpoints": {"OS": {"hazard": 0.03, "hazard_ratio": {"E": ratios}, "dropout": 0.001}},
        "analyses": [{"events": n, "hypothesis": "H3"} for n in (225, 450)],
    }
    trial = {
        "comparisons": {"H1": {"population": "A"}, "H2": {"population": "B"}, "H3": {}},
        "populations": {"A": ["a", "ab"], "B": ["b", "ab"]},
    }
    return wl.example_design().replace(survival=survival, trial=trial, **keys)
