"""The drifts that can occur, against a model of single patients."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import wpgsd_lab as wl
from tests.helpers import pairwise
from wpgsd_lab.design.possible_drifts import PossibleDrifts

POPULATIONS = {"A": ["a"], "B": ["b"], "all": ["a", "b"]}
SUBGROUPS = [("E", "C", "A"), ("E", "C", "B"), ("E", "C", "all")]
EVENTS = {"E": {"a": [30, 40], "b": [10, 90]}, "C": {"a": [30, 40], "b": [10, 90]}}
LATE = {"E": {"a": [12], "b": [33]}, "C": {"a": [12], "b": [33]}}


def design_of(comparisons, events, trial=None, **keys):
    named = {
        f"H{i}": dict(zip(("treatment", "control", "population"), c, strict=True))
        for i, c in enumerate(comparisons, 1)
    }
    trial = {"comparisons": named, "events": events} | (trial or {"populations": POPULATIONS})
    graph, spending = wl.Graph.holm(len(named)), wl.Spending("ldof")
    return wl.Design(graph, alpha=0.025, method="overall", spending=spending, trial=trial, **keys)


def drifts_of_patients(comparisons, patients, random, last=None, margins=None, sd=1.0):
    """Return each stratified comparison's Z, if every patient has just the mean of their cell."""
    means = {(arm, s): random.normal() for arm in patients for s in patients[arm]}
    drifts = []
    for i, (treatment, control, population) in enumerate(comparisons):
        differences, precisions, k = [], [], last[i] if last else -1
        for s in POPULATIONS[population]:
            one, other = (
                [means[a, s] for a in side if s in patients[a] for _ in range(patients[a][s][k])]
                for side in (treatment, control)
            )
            if one and other:
                differences.append(np.mean(one) - np.mean(other))
                precisions.append(1 / (1 / len(one) + 1 / len(other)))
        beyond = np.average(differences, weights=precisions) - (margins[i] if margins else 0)
        drifts.append(beyond * np.sqrt(sum(precisions)) / sd)
    return drifts


def assert_same_drifts(design, comparisons, patients, **model):
    """Every drift of the patients is possible, and they fill the possible ones."""
    possible, random = PossibleDrifts.of(design), np.random.default_rng(1)
    drifts = np.array(
        [drifts_of_patients(comparisons, patients, random, **model) for _ in range(12)]
    )
    assert all(map(possible.holds, drifts))
    free = np.linalg.matrix_rank(drifts - drifts[0], 1e-8)
    assert free == len(comparisons) - len(possible.ties)
    return possible


def test_subgroups_weigh_by_their_counts_at_the_last_test():
    assert assert_same_drifts(design_of(SUBGROUPS, EVENTS), SUBGROUPS, EVENTS).restricted


@pytest.mark.parametrize("early", [[0], [2], [0, 1]])
def test_hypotheses_that_end_at_different_analyses(early):
    design = design_of(SUBGROUPS, EVENTS, tested_at={f"H{i + 1}": [1] for i in early})
    assert_same_drifts(design, SUBGROUPS, EVENTS, last=[int(i not in early) for i in range(3)])


def test_pooled_arms_with_an_allocation_by_stratum():
    patients = {"E": {"a": [20], "b": [30]}, "F": {"b": [60]}, "C": {"a": [40], "b": [30]}}
    allocation = {"a": {"E": 1, "C": 2}, "b": {"E": 1, "F": 2, "C": 1}}
    comparisons = [*SUBGROUPS, ("F", "C", "all"), (["E", "F"], "C", "all"), ("F", "E", "B")]
    design = design_of(
        comparisons, patients, {"populations": POPULATIONS, "allocation": allocation}
    )
    assert len(assert_same_drifts(design, comparisons, patients).ties) == 3


@pytest.mark.parametrize("rest", [0, 5])
def test_nested_populations_are_tied_only_if_they_leave_nobody_out(rest):
    events = {arm: {"A": [40], "B": [90], "all": [130 + rest]} for arm in "EC"}
    trial = {"nested": [["A", "all"], ["B", "all"]], "disjoint": [["A", "B"]]}
    design = design_of(SUBGROUPS, events, trial)
    assert PossibleDrifts.of(design).restricted == (rest == 0)
    if rest == 0:
        assert_same_drifts(design, SUBGROUPS, EVENTS)


@pytest.mark.parametrize(
    "observed",
    [{"observed_events": LATE}, {"observed_counts": {"H1": [24], "H2": [66], "H3": [90]}}],
)
@pytest.mark.parametrize("unplanned", [False, True])
def test_observed_counts_give_the_weights(observed, unplanned):
    planned = {arm: {"a": [20], "b": [25]} for arm in "EC"}
    if unplanned:
        design = design_of(SUBGROUPS, EVENTS, **observed, unplanned=[1])
        patients = EVENTS  # the last analysis keeps its planned totals
    else:
        design, patients = design_of(SUBGROUPS, planned, **observed), LATE
    assert_same_drifts(design, SUBGROUPS, patients)


def test_margins_on_a_difference_of_means():
    comparisons, margins = [*SUBGROUPS, SUBGROUPS[2]], [-1, 0, -2, 0]
    effects = {f"H{i}": {"difference": 1, "sd": 3} for i in range(1, 5)}
    design = design_of(comparisons, EVENTS, effects=effects, null={"H1": -1, "H3": -2})
    assert_same_drifts(design, comparisons, EVENTS, margins=margins, sd=3)


def test_non_inferiority_and_then_superiority():
    effects = {h: {"hazard_ratio": 0.8} for h in ("H1", "H2")}
    design = design_of([SUBGROUPS[2]] * 2, EVENTS, effects=effects, null={"H1": 1.3})
    possible, gap = PossibleDrifts.of(design), np.log(1.3) * np.sqrt(260) / 2
    assert possible.nearest([0, 0]) == pytest.approx([0, -gap])
    assert possible.nearest([30, 0]) == pytest.approx([gap, 0])
    assert possible.nearest([0, 30]) == pytest.approx([0, -gap])


def test_what_the_design_leaves_open_ties_nothing():
    twice = [SUBGROUPS[2]] * 2
    assert PossibleDrifts.of(design_of(twice, EVENTS)).restricted
    for keys in ({"null": {"H1": 1.3}}, {"effects": {"H1": {"drift": 3}, "H2": {"drift": 1}}}):
        assert not PossibleDrifts.of(design_of(twice, EVENTS, **keys)).restricted
    assert PossibleDrifts.of(design_of(SUBGROUPS, EVENTS, null=1.3)).holds([0, 0, 0])
    assert not PossibleDrifts.of(design_of(SUBGROUPS, EVENTS, null=1.3)).holds([0, 0, 1])


@pytest.mark.parametrize(("scale", "margin"), [("ratio", 0.8), ("difference", -0.1)])
def test_null_subgroups_have_a_null_union_at_rounded_rates(scale, margin):
    effects = {
        h: {"rates": {"treatment": rate, "control": rate}, "scale": scale}
        for h, rate in {"H1": 0.3, "H2": 0.5, "H3": 0.44}.items()
    }
    design = design_of(SUBGROUPS, EVENTS, effects=effects, null=margin)
    possible = PossibleDrifts.of(design)
    assert possible.nearest([0, 0, 30]).tolist() == [0, 0, 0]
    # Power's exact means, for a small gain in the treated patients of the first subgroup.
    edge = (lambda p: p * margin) if scale == "ratio" else (lambda p: p + margin)
    for h, gain in {"H1": 0.013, "H2": 0, "H3": 0.004}.items():
        effects[h]["rates"]["treatment"] = edge(effects[h]["rates"]["control"]) + gain
    exact = wl.power(design.replace(effects=effects), trials=1).drift.values
    assert possible.nearest(exact) == pytest.approx(exact, abs=0.002)


def test_each_endpoint_has_its_own_ties_also_from_counts_beside_the_trial():
    design = wl.Design(
        wl.Graph.holm(6),
        alpha=0.025,
        method="bonferroni",
        trial={
            "populations": POPULATIONS,
            "comparisons": {
                f"H{n}": {"endpoint": e, "treatment": "E", "control": "C", "population": p}
                for n, (e, p) in enumerate(itertools.product(["OS", "ORR"], POPULATIONS), 1)
            },
            "events": {"OS": {arm: {"a": [10], "b": [30]} for arm in "EC"}},
        },
        counts={"H4": [90], "H5": [160], "H6": [250]},
    )
    possible = PossibleDrifts.of(design)
    assert len(possible.ties) == 2
    assert possible.holds([2, 0, 1, 1, 1, (90**0.5 + 160**0.5) / 250**0.5])


def test_a_survival_model_s_own_effects_can_occur():
    design = wl.Design(
        wl.Graph.holm(3),
        alpha=0.025,
        method="overall",
        trial={
            "populations": POPULATIONS,
            "comparisons": {f"H{i}": {"population": p} for i, p in enumerate(POPULATIONS, 1)},
        },
        survival={
            "enrolment": {"durations": [12], "rates": [50]},
            "allocation": {"C": 1, "E": 1},
            "strata": {"a": 0.3, "b": 0.7},
            "analyses": [{"events": 300, "hypothesis": "H3"}],
            "endpoints": {"OS": {"hazard": 0.05, "hazard_ratio": {"E": {"a": 0.6, "b": 0.9}}}},
        },
    )
    possible, modelled = PossibleDrifts.of(design), wl.power(design, trials=1).drift.values
    assert possible.nearest([0, 0, 30]).tolist() == [0, 0, 0]
    assert possible.nearest(modelled) == pytest.approx(modelled, abs=0.03)


def test_the_nearest_drifts_keep_what_matters():
    possible = PossibleDrifts.of(design_of(SUBGROUPS, {a: {"a": [18], "b": [32]} for a in "EC"}))
    for wish, expected in [
        ([1, 2, 2.2], [1, 2, 2.2]),
        ([0, 0, 30], [0, 0, 0]),
        ([0, 30, 2], [0, 30, 24]),
        ([0, 30, 30], [0, 37.5, 30]),
        ([30, -1, 0], [30, -22.5, 0]),
        ([1, 1, 3.4], [1.6, 1.8, 2.4]),
    ]:
        assert possible.nearest(wish) == pytest.approx(expected, abs=1e-12)


def test_the_nearest_drifts_are_those_of_a_general_solver():
    possible, random = PossibleDrifts.of(pairwise("ABCD")), np.random.default_rng(2)
    for wish in random.normal(0.5, 2, (20, 6)):
        solved = optimize.minimize(
            lambda d, wish=wish: ((d - wish) ** 2).sum(),
            np.zeros(6),
            bounds=[(None, 0 if w < 0 else None) for w in wish],
            constraints={"type": "eq", "fun": lambda d: possible.ties @ d},
            tol=1e-12,
        )
        assert possible.nearest(wish) == pytest.approx(solved.x, abs=1e-4)


def test_bare_counts_allow_anything_and_name_the_remedy():
    described = design_of(SUBGROUPS, EVENTS)
    bare = described.replace(trial=None, counts=described.to_dict()["counts"])
    for design in (bare, bare.replace(correlation=bare.correlation.to_numpy())):
        possible = PossibleDrifts.of(design)
        assert not possible.restricted
        assert possible.nearest([0, 0, 30]).tolist() == [0, 0, 30]
        assert "H1, H2, H3" in possible.contradiction([0, 0, 30])
        assert "by trial" in possible.contradiction([0, 0, 30])
        assert possible.contradiction(np.sqrt([80, 180, 260])) is None
    assert PossibleDrifts.of(described).contradiction([0, 0, 30]) is None
    assert PossibleDrifts.of(wl.example_design()).contradiction([0, 0, 30]) is None
    unknown = bare.replace(method="bonferroni", counts={h: [1, 2] for h in bare.hypotheses})
    assert PossibleDrifts.of(unknown).contradiction([0, 0, 30]) is None


def test_counted_data_tie_what_their_counts_show():
    counts = design_of(SUBGROUPS, EVENTS).to_dict()["counts"]
    record = {h: {"E": [1, 1], "C": [1, 1]} for h in ("H1", "H2", "H3")}
    design = design_of(SUBGROUPS, EVENTS).replace(
        trial=None, counts=counts, counted={"subjects": record, "events": record}
    )
    assert_same_drifts(design, SUBGROUPS, EVENTS)


THREE_ARMS = pairwise("ABC")


@settings(max_examples=40, derandomize=True, database=None, deadline=None)
@given(st.data())
def test_the_strategy_draws_only_effects_that_can_occur(data):
    a_b, a_c, b_c = data.draw(wl.strategies.effects(THREE_ARMS))
    assert a_c == pytest.approx(a_b + b_c, abs=1e-8)
    assert min(a_b, a_c, b_c) <= 0
