"""Small designs that between them have every key, in each form that names a hypothesis."""

import wpgsd_lab as wl

_COMPARED = {"H1": "E1", "H2": "E2", "H3": "E3"}
_COMPARISONS = {name: {"treatment": arm, "control": "C"} for name, arm in _COMPARED.items()}
_COUNTS = {
    "H1": [100, 200],
    "H2": [110, 220],
    "H3": [225, 450],
    "H1 & H2": [80, 160],
    "H1 & H3": [100, 200],
    "H2 & H3": [110, 220],
}
_TRIAL = {
    "comparisons": _COMPARISONS,
    "allocation": {"C": 2, "E1": 1, "E2": 1, "E3": 3},
    "events": {"C": [80, 160], "E1": [35, 70], "E2": [30, 60], "E3": [100, 200]},
}
_SURVIVAL = {
    "enrolment": {"durations": [12], "rates": [80]},
    "allocation": {"C": 1, "E1": 1, "E2": 1, "E3": 1},
    "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E1": 0.65, "E2": 0.75, "E3": 0.9}}},
    "analyses": [
        {"events": 120, "hypothesis": "H1"},
        {"latest": [{"date": 20}, {"earliest": [{"events": 250, "hypothesis": "H3"}]}]},
    ],
}
_BY_ARM = {name: {arm: [50 + n], "C": [60]} for n, (name, arm) in enumerate(_COMPARED.items())}
_PLAIN = {
    "alpha": 0.025,
    "method": "overall",
    "hypotheses": ["H1", "H2", "H3"],
    "weights": [0.5, 0.3, 0.2],
    "transitions": [[0, 0.25, 0.75], [1, 0, 0], [0.4, 0.6, 0]],
    "spending": {"family": "ldof"},
    "counts": _COUNTS,
}
_BETA = {"spending": {"family": "hsd", "gamma": -2}, "beta": 0.1}
_CHANGES = {
    "futility for all": {"futility": {"z": [0], "stops": ["H1", "H3"]}},
    "beta-spending for all": {"futility": _BETA | {"drift": 3, "stops": "all"}},
    "futility by hypothesis": {
        "futility": {
            "H1": {"hazard_ratio": [1.1], "stops": ["H2"]},
            "H2": {"conditional_power": 0.1},
            "H3": {"standardized_difference": 0},
        }
    },
    "by hypothesis": {
        "method": "separate",
        "spending": {
            "H1": {"family": "ldof"},
            "H2": {"family": "hsd", "gamma": -4},
            "H3": {"family": "ldpocock"},
        },
        "spending_time": {"H1": [0.4, 1], "H3": "minimum"},
        "tested_at": {"H2": [2]},
        "blocks": [["H1", "H3"], ["H2"]],
        "look_back": False,
    },
    "nested spending": {
        "spending": {"family": "trimmed", "inner": {"family": "ldof"}, "lower": 0.1, "upper": 0.9}
    },
    "fixed": {"method": "fixed", "spending": None, "cumulative_alpha": [0.005, 0.025]},
    "trial": {"counts": None, "trial": _TRIAL, "futility": {"z": 0, "stops": "arm"}},
    "observed events": {
        "counts": None,
        "trial": _TRIAL,
        "observed_events": {"C": [85], "E1": [33], "E2": [31], "E3": [95]},
        "projected": True,
    },
    "survival": {
        "counts": None,
        "trial": {"comparisons": _COMPARISONS},
        "survival": _SURVIVAL,
        "futility": {"H2": _BETA},
    },
    "unplanned": {
        "analyses": ["IA", "FA"],
        "tested_at": {"H2": [2]},
        "observed_counts": {label: [row[0] * 3 // 5, row[0]] for label, row in _COUNTS.items()},
        "unplanned": [1],
    },
    "stopped": {
        "observed_counts": {label: row[:1] for label, row in _COUNTS.items()},
        "stopped_after": {"H2": 1},
    },
    "counted": {
        "counts": {"H1": [110], "H2": [111], "H3": [112]}
        | dict.fromkeys(["H1 & H2", "H1 & H3", "H2 & H3"], (60,)),
        "counted": {"subjects": _BY_ARM, "events": _BY_ARM, "comparisons": _COMPARISONS},
    },
    "effects": {
        "effects": {
            "H1": {"rates": {"treatment": 0.3, "control": 0.1}},
            "H2": {"difference": [2, 3], "sd": {"treatment": 7.6, "control": 8.2}},
            "H3": {"rates": {"treatment": 0.3, "control": 0.2}, "scale": "ratio"},
        },
        "null": {"H2": -1},
    },
    "observed effects": {
        "counts": None,
        "trial": _TRIAL,
        "effects": {name: {"difference": 1, "sd": 3} for name in _COMPARED},
        "observed_events": {"C": [85], "E1": [33], "E2": [31], "E3": [95]},
        "observed_effects": {
            name: {"sd": {"treatment": [3 + n], "control": [2]}} for n, name in enumerate(_COMPARED)
        },
    },
    "rules by hypothesis": {
        "method": "bonferroni",
        "look_back": {"H2": False},
        "spending_time": {"H3": "H1"},
    },
    "calendar": {
        "counts": None,
        "trial": {"comparisons": _COMPARISONS},
        "survival": _SURVIVAL,
        "spending_time": "calendar",
        "observed_counts": {"H1": [121], "H2": [130], "H3": [140]}
        | dict.fromkeys(["H1 & H2", "H1 & H3", "H2 & H3"], (70,)),
        "observed_dates": [13],
    },
    "matrix": {
        "counts": None,
        "correlation": [
            [r * s for s in times for r in row]
            for times in ([1, 0.75], [0.75, 1])
            for row in ([1, 0.5, 0.25], [0.5, 1, 0], [0.25, 0, 1])
        ],
    },
    "edges": {
        "weights": {"H1": 0.75, "H2": 0.25},
        "transitions": None,
        "edges": {"H1": {"H2": "1 - epsilon", "H3": "epsilon"}, "H2": {"H1": 1}},
    },
    "adapted": {
        "stopped_after": {"H2": 1},
        "adapted_from": {
            "design": _PLAIN,
            "p": [{"H1": 0.1, "H2": 0.5, "H3": 0.2}],
            "drop": ["H2"],
        },
    },
    "entangled": {
        "weights": None,
        "transitions": None,
        "entangled": [
            {"share": 0.75, "weights": {"H1": 1}, "edges": {"H1": {"H3": 1}}},
            {"share": 0.25, "weights": [0, 0.5, 0.5], "transitions": _PLAIN["transitions"]},
        ],
    },
}
KEYED = {
    name: {key: value for key, value in (_PLAIN | changes).items() if value is not None}
    for name, changes in _CHANGES.items()
}


def keyed(name):
    return wl.Design.from_dict(KEYED[name])
