"""Counts beside a survival model, an arm that opens later, and a gap between analyses."""

import math
import pickle

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal

import wpgsd_lab as wl
from tests.survival_cases import RESPONSE, SIMPLE, pair, platform, single, with_response

pytestmark = pytest.mark.filterwarnings("ignore:.*logrank statistic of .* is not close to normal")

STRATIFIED = SIMPLE | {
    "strata": {"pos": 0.4, "neg": 0.6},
    "analyses": [{"date": 20}, {"events": 380, "hypothesis": "OS"}],
}
BY_CELL = {"ORR": {arm: {"pos": [80], "neg": [120]} for arm in "CE"}}


def test_a_response_stands_beside_the_model():
    # The dates are those of appendMCP's example report.
    endpoint = {"median": {"A": 24, "B": 8}, "hazard_ratio": {"E": 0.69}}
    survival = {
        "enrolment": {"durations": [28], "rates": ["600/28"]},
        "allocation": {"C": 1, "E": 1},
        "strata": {"A": 0.8, "B": 0.2},
        "endpoints": {"OS": endpoint | {"dropout": -math.log(0.9) / 12}},
        "analyses": [{"date": 28}] + [{"events": n} for n in (234, 284, 334)],
    }
    keys = {"alpha": 0.025, "method": "bonferroni", "spending": {"family": "ldof"}}
    design = wl.Design(
        wl.Graph.holm(2), survival=survival, counts={"H1": [500]}, tested_at={"H1": [1]}, **keys
    )
    plan = wl.timeline(design)
    assert_allclose(plan.date, [28, 32.8, 39.4, 48.7], atol=0.05)
    assert_allclose(plan.events.sel(hypothesis="H2")[1:], [234, 284, 334])
    unknown = plan[["patients", "events", "drift"]].sel(hypothesis="H1")
    assert unknown.to_dataarray().isnull().all()
    stated = wl.timeline(design.replace(effects={"H1": {"standardized_difference": 0.2}}))
    assert_array_equal(stated.patients.sel(hypothesis="H1"), 500)
    assert_allclose(stated.drift.sel(hypothesis="H1"), 0.2 * math.sqrt(500 / 4))


@pytest.mark.parametrize("by_cell", [False, True])
def test_patients_beside_the_model_are_kept_through_changes(by_cell, tmp_path):
    design = with_response(STRATIFIED, effects=None)
    if by_cell:
        keys = design.to_dict()
        design = wl.Design.from_dict(
            keys | {"counts": None, "trial": keys["trial"] | {"events": BY_CELL}}
        )
    assert design.blocks == (("ORR+", "ORR"), ("OS",))
    assert design.correlation.to_numpy()[0, 1] == pytest.approx(math.sqrt(0.4))
    wl.save_design(design, tmp_path / "design.toml")
    assert wl.load_design(tmp_path / "design.toml") == design == pickle.loads(pickle.dumps(design))
    assert design.replace(survival=None).counts == design.counts
    sooner = design.replace(survival=design.survival.replace(analyses=[{"date": 19}, {"date": 30}]))
    assert sooner.counts[1, 1] == design.counts[1, 1] == [400, 400]
    renamed = design.replace(hypotheses=["a", "b", "c"])
    assert renamed.counts == design.counts
    reordered = design.replace(hypotheses=["OS", "ORR+", "ORR"])
    assert_allclose(wl.timeline(reordered).events[:, -1], [380, np.nan, np.nan])


def test_patients_beside_the_model_may_hold_symbols():
    n = sympy.Symbol("n")
    keys = with_response(STRATIFIED, effects=None).to_dict() | {"counts": None, "symbols": ["n"]}
    events = {"ORR": {arm: {"pos": ["2 * n"], "neg": [3 * n]} for arm in "CE"}}
    design = wl.Design.from_dict(keys | {"trial": keys["trial"] | {"events": events}})
    assert design.symbols == ("n",)
    assert wl.Design.from_dict(design.to_dict()).subs({"n": 40}).counts[1, 1] == [400, 400]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"counts": {"ORR+": [160], "ORR": [400], "OS": [1, 2]}}, "survival and counts for OS"),
        ({"counts": {"ORR": [400]}}, "Unknown endpoint 'ORR'.* give ORR. counts"),
        ({"counts": {"ORR+": [9, 9, 9], "ORR": [20, 20, 20]}}, "times only 2"),
        ({"effects": {"OS": RESPONSE["ORR"]}}, "survival gives OS its events"),
        (
            {"survival": STRATIFIED | {"analyses": [{"events": 9, "hypothesis": "ORR"}]}},
            "events of ORR, which the model does not cover",
        ),
    ],
)
def test_bad_counts_beside_the_model(changes, message):
    with pytest.raises(wl.InputError, match=message):
        wl.Design.from_dict(with_response(STRATIFIED).to_dict() | changes)


def test_an_arm_that_opens_later_has_concurrent_controls():
    # From SciPy's quadrature. appendMCP's platform example prints 20.5, 29.0 and 105.
    design = platform({"H1": {"treatment": "A", "population": "early"}, "H2": {"treatment": "B"}})
    plan = wl.timeline(design)
    assert_allclose(plan.date, [20.475649, 29.036668], atol=1e-5)
    assert_allclose(plan.events[1, 1], 104.766403, atol=1e-5)
    assert_allclose(plan.patients[:, 1], [662, 250])
    assert_allclose(plan.drift[1, 1], -math.log(0.62) * math.sqrt(104.766403 * 0.8 * 0.2))
    assert design.correlation.to_numpy()[0, 1] == 0
    assert wl.Design.from_dict(design.to_dict()) == design
    assert design.replace(survival=None).counts == design.counts


def test_strata_are_weighted_by_their_information():
    design = platform(ratios={"A": {"early": 0.9, "late": 0.4}, "B": 0.62})
    plan, model = wl.timeline(design), design.survival
    cells = model.expected_events(plan.date.values).sel(endpoint="OS", arm=["A", "C"])
    information = cells.sum("arm").values * [2 / 9, 1 / 4]
    score = information @ -np.log([0.9, 0.4])
    assert_allclose(plan.average_hazard_ratio[0], np.exp(-score / information.sum(axis=1)))
    assert_allclose(plan.drift[0], score / np.sqrt(information.sum(axis=1)))
    assert_allclose(model.average_hazard_ratio([9, 30]).sel(arm="B"), [[np.nan], [0.62]])


@pytest.mark.parametrize(
    ("allocation", "message"),
    [
        ({"early": {"A": 1, "B": 1, "C": 1}}, "no entry for the stratum 'late'"),
        ({"early": {"A": 1, "C": 1}, "late": 2}, "mixes sizes and tables"),
        ({"early": {"A": 1, "C": 1}, "late": {"A": 1, "B": 0}}, "arm 'B' no patients"),
        ({"early": {"A": 1, "B": 1, "C": 1}, "late": {}}, "late has no open arm"),
        ({"early": {"A": 1, "C": 1}, "late": {"A": 1, "B": 1}}, "no concurrent controls"),
        ({"early": {"A": 1, "C": -1}, "late": {"B": 1}}, "allocation.early.C is -1"),
    ],
)
def test_bad_allocations(allocation, message):
    design = platform()
    with pytest.raises(wl.InputError, match=message):
        design.replace(survival=design.survival.replace(allocation=allocation))


def test_an_analysis_waits_for_a_gap():
    # From SciPy's quadrature.
    endpoint = {"median": 20, "hazard_ratio": {"E": 0.74}, "dropout": -math.log(0.98) / 12}
    survival = SIMPLE | {
        "enrolment": {"durations": [3, 41], "rates": [5, 20]},
        "endpoints": {"OS": endpoint},
        "analyses": [{"follow_up": 3}, {"latest": [{"events": 440}, {"after_previous": 6}]}],
    }
    plan = wl.timeline(single(survival))
    assert_allclose(plan.date, [47, 53])
    assert_allclose(plan.events[0], [391.085255, 459.612241], atol=1e-5)
    with pytest.raises(wl.InputError, match="no analysis comes before it"):
        single(SIMPLE | {"analyses": [{"earliest": [{"after_previous": 6}]}]})


def test_a_gap_after_a_fraction_meets_both_rules():
    survival = SIMPLE | {"analyses": [{"fraction": 0.7}, {"after_previous": 9}]}
    plan = wl.timeline(pair(survival, None, counts={"H2": [50, 100]}))
    assert_allclose(plan.date[1] - plan.date[0], 9)
    assert_allclose(plan.events[0, 0] / plan.events[0, 1], 0.7)


@pytest.mark.parametrize("is_a_floor", [False, True])
def test_a_longer_study_keeps_its_rule_of_a_gap(is_a_floor):
    gap = {"after_previous": 6}
    last = {"latest": [{"events": 300}, gap]} if is_a_floor else gap
    result = wl.sample_size(
        single(SIMPLE | {"analyses": [{"date": 20}, last]}), 0.9, solve_for="study_duration"
    )
    assert "after_previous" in str(wl.design_of(result).survival.analyses[-1])
    assert result.power.values[0, -1] == pytest.approx(0.9, abs=1e-3)


def test_patients_by_cell_grow_with_the_model():
    keys = with_response(STRATIFIED).to_dict()
    design = wl.Design.from_dict(
        keys | {"counts": None, "trial": keys["trial"] | {"events": BY_CELL}}
    )
    result = wl.sample_size(design.replace(method="bonferroni"), 0.8, "OS", between=0)
    assert_allclose(result.counts.sel(hypothesis="ORR"), result.patients.item() * 400 / 600)
