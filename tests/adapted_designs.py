"""Adapted trials of many kinds, each with results that reach its last analysis."""

import functools
import warnings

import wpgsd_lab as wl

LDOF = wl.Spending("ldof")
INTERIM = {"H1": [0.08], "H2": [0.3]}
COUNTS = {"H1": [100, 200], "H2": [100, 200], "H1 & H2": [50, 100]}
THREE = {"H1": [100, 200, 300], "H2": [100, 200, 300], "H1 & H2": [50, 100, 150]}
COMPARISONS = {f"H{i}": {"treatment": f"A{i}", "control": "C"} for i in (1, 2)}
ARMS = {"comparisons": COMPARISONS, "events": dict.fromkeys(["A1", "A2", "C"], (50, 100))}
NESTED = {"comparisons": {"H1": {"population": "positive"}, "H2": {"population": "all"}}}
MODEL = {
    "enrolment": {"durations": [18], "rates": [35]},
    "allocation": {"C": 1, "E": 1},
    "strata": {"positive": 0.4, "negative": 0.6},
    "analyses": [{"events": 250, "hypothesis": "H2"}, {"events": 400, "hypothesis": "H2"}],
    "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": {"positive": 0.6, "negative": 0.9}}}},
}
SEEN = {"H1": [93], "H2": [256]}
RATES = {"rates": {"treatment": 0.5, "control": 0.3}}


def plan(graph=None, **keys):
    keys = {"alpha": 0.025, "method": "overall", "spending": LDOF} | keys
    return wl.Design(graph or wl.Graph.holm(2), **keys)


def survival(**keys):
    return plan(trial=NESTED, survival=MODEL, observed_counts=SEEN, **keys)


def adapt(*arguments, **changes):
    """Adapt a design, without the warning of patients in follow-up."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Patients who are still")
        return wl.adapt(*arguments, **changes)


def _twice():
    first = adapt(plan(counts=THREE, method="bonferroni"), INTERIM, drop="H2")
    return adapt(first, {"H1": [0.08, 0.03], "H2": [0.3]}, counts={"H1": [None, None, 500]})


def _void():
    seen = {"H1": [210, 210], "H2": [210, 210], "H1 & H2": [105, 105]}
    design = plan(counts=THREE, observed_counts=seen)
    return adapt(design, {"H1": [0.08, None]} | {"H2": [0.3]}, drop="H2", counts={"H1": VOID})


def _counted():
    by_arm = {f"H{i}": {f"A{i}": [48], "C": [53]} for i in (1, 2)}
    record = {"subjects": by_arm, "events": by_arm, "comparisons": COMPARISONS}
    seen = {"H1": [101], "H2": [101], "H1 & H2": [53]}
    design = plan(counts=COUNTS, observed_counts=seen, counted=record)
    return adapt(design, INTERIM, drop="H2", counts={"H1": [101, 300]})


def _by_stratum():
    cells = {arm: {"early": [30, 50], "late": [20, 50]} for arm in ("A1", "A2", "C")}
    sizes = {"early": dict.fromkeys(cells, 1), "late": dict.fromkeys(cells, 1)}
    trial = {
        "comparisons": {h: c | {"population": "all"} for h, c in COMPARISONS.items()},
        "populations": {"all": ["early", "late"]},
        "events": cells,
        "allocation": sizes,
    }
    later = sizes | {"late": {"A1": 2, "A2": 1, "C": 1}}
    return adapt(plan(trial=trial), INTERIM, events={"A1": {"late": [20, 80]}}, allocation=later)


VOID = [210, 210, 400]
ALONE = {"H1": [0.08, 0.002], "H2": [0.3, None]}
BOTH = {"H1": [0.08, 0.002], "H2": [0.3, 0.2]}
STAGES = {"H1": {"stage_p": [0.08, 0.002]}, "H2": {"stage_p": [0.3, 0.2]}}
LONGER = {"H1": [0.08, 0.03, 0.002], "H2": [0.3, None, None]}
MORE = {"drop": "H2", "counts": {"H1": [100, 300]}}
EPSILON = wl.Graph(2, [1, 0], [[0, 1 - wl.epsilon], [1, 0]])
ENTANGLED = wl.EntangledGraph([wl.Graph.holm(2), wl.Graph.fallback(2)], [0.5, 0.5])
# For each: how to make it, its results, and the counts observed by its end, where it needs them.
_CASES = {
    "counts": (lambda: adapt(plan(counts=COUNTS), INTERIM, **MORE), ALONE, None),
    "twice": (_twice, LONGER, None),
    "untested interim": (
        lambda: adapt(plan(counts=COUNTS, tested_at={"H1": [2], "H2": [2]}), INTERIM, **MORE),
        ALONE,
        None,
    ),
    "entangled": (
        lambda: adapt(plan(ENTANGLED, counts=COUNTS), INTERIM, graph=EPSILON),
        BOTH,
        None,
    ),
    "python spending": (
        lambda: adapt(plan(counts=COUNTS, spending=lambda t, a: a * t**2), INTERIM, **MORE),
        ALONE,
        None,
    ),
    "futility": (
        lambda: adapt(plan(counts=COUNTS, futility={"z": 0.6}), INTERIM, **MORE),
        ALONE,
        None,
    ),
    "unplanned": (
        lambda: adapt(
            plan(counts=COUNTS, observed_counts={h: [n[0]] for h, n in COUNTS.items()}).replace(
                unplanned=[1]
            ),
            INTERIM,
            drop="H2",
            counts={"H1": [None, 150, 300]},
        ),
        LONGER,
        {"H1": [100, 150, 310], "H2": [100], "H1 & H2": [50]},
    ),
    "void": (
        _void,
        {"H1": [0.08, None, 0.002], "H2": [0.3]},
        {"H1": VOID, "H2": [210, 210], "H1 & H2": [105, 105]},
    ),
    "allocation": (
        lambda: adapt(plan(trial=ARMS), INTERIM, events={"A1": [50, 200]}, allocation={"A1": 3}),
        STAGES,
        {"H1": [100, 300], "H2": [100, 200]},
    ),
    "by stratum": (_by_stratum, STAGES, None),
    "survival": (
        lambda: adapt(survival(), INTERIM, drop="H2"),
        ALONE,
        {"H1": [93, 160], "H2": [256]},
    ),
    "more events by date": (
        lambda: adapt(
            survival(spending_time="calendar", observed_dates=[21]),
            INTERIM,
            counts={"H2": [256, 480]},
        ),
        BOTH,
        {"H1": [93, 181], "H2": [256, 483]},
    ),
    "counted": (_counted, ALONE, {"H1": [101, 305], "H2": [101], "H1 & H2": [53]}),
}
NAMES = list(_CASES)


@functools.cache
def case(name):
    """Return an adapted design, its results, and any counts observed by its end."""
    make, p, counts = _CASES[name]
    return make(), p, counts
