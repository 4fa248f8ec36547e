import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wpgsd_lab as wl
from tests.helpers import CASES, ZHAO_P, case_design, equicorrelated, zhao
from wpgsd_lab.generators.design_strategies import designs_of_any_graph
from wpgsd_lab.reports.formatting import rounded_against, rounded_distinct


def test_the_zhao_trial():
    decision = wl.explain(zhao(), ZHAO_P).decisions["H1"]
    bound = CASES["zhao_table_overall"]["p_bound"]["H1 & H2"]["H2"][1]
    assert (decision.rejected_at, decision.intersection, decision.statistic) == (
        2,
        "H1 & H2",
        ("H2", 2),
    )
    assert (decision.nominal_p, decision.p_bound) == (0.012, pytest.approx(bound))
    assert "H1 need not cross in this one" in decision.text


def test_a_rejection_that_rests_on_an_earlier_crossing():
    name = "intersection_rejected_at_interim_only"
    assert wl.explain(case_design(name), CASES[name]["p"]).decisions["H3"].rejected_at == 2
    without = wl.explain(case_design(name, look_back=False), CASES[name]["p"]).decisions["H3"]
    assert without.rejected_at is None
    assert "came nearest" in without.text


def test_a_value_carried_over_names_the_earlier_statistic():
    p = {"H1": [0.002, 0.5], "H2": [0.3, 0.3], "H3": [0.3, 0.001]}
    decision = wl.explain(zhao(look_back=False), p).decisions["H1"]
    assert (decision.statistic, decision.nominal_p) == (("H1", 1), 0.002)


def test_a_failure_of_consonance_is_remarked_on_and_nothing_else_is():
    (remark, *_) = wl.explain(case_design("not_consonant"), CASES["not_consonant"]["p"]).remarks
    assert remark.startswith("H1 & H2 & H3 is rejected, though none")
    assert wl.explain(zhao(method="bonferroni"), ZHAO_P).remarks == ()


def test_bonferroni_s_graphs_follow_alpha():
    p = {"H1": [0.5, 0.009], "H2": [0.5, 0.5], "H3": [0.001, 0.5]}
    first, second = wl.explain(zhao(method="bonferroni"), p).steps
    assert (first.hypothesis, first.analysis, first.level) == ("H3", 1, pytest.approx(0.01))
    assert first.graph == wl.Graph.holm(["H1", "H2"])
    assert (second.hypothesis, second.analysis, second.level) == ("H1", 2, 0.0125)


@pytest.mark.filterwarnings("ignore:.*not defined")
@pytest.mark.parametrize("look_back", [True, False])
@pytest.mark.parametrize("method", ["overall", "bonferroni"])
def test_reasons_hold_where_p_values_are_not_defined(method, look_back):
    keys = {"spending": {"family": "xi_gallo_3", "gamma": 0.025}, "look_back": look_back}
    design = equicorrelated(wl.Graph.holm(2), 0.5, [1, 2, 3, 4], method=method, **keys)
    seen = set()
    for p in 10 ** np.random.default_rng(1).uniform(-3.2, -0.5, (12, 2, 4)):
        explanation = wl.explain(design, {"H1": p[0], "H2": p[1]})
        assert "not defined" in explanation.remarks[0]
        decided = wl.reject(design, p[None])[0]
        for decision, rejected in zip(explanation.decisions.values(), decided, strict=True):
            assert decision.rejected_at == (rejected.argmax() + 1 if rejected[-1] else None)
            assert (decision.nominal_p <= decision.p_bound) == rejected[-1]
            assert ("not defined" in decision.text) == np.isnan(decision.adjusted_p)
            if np.isnan(decision.adjusted_p):
                seen.add(rejected[-1])
    assert seen == {True, False}


def test_a_stopped_hypothesis_is_explained_by_what_it_had():
    p = {"H1": [0.4, None], "H2": [0.5, 0.5], "H3": [0.5, 0.5]}
    decision = wl.explain(zhao(stopped_after={"H1": 1}, look_back=False), p).decisions["H1"]
    assert decision.statistic != ("H1", 2)
    assert "H1 was stopped after analysis 1." in decision.text


def test_an_estimate_is_stated_with_its_bounds():
    observed = {"H1": {"p": [0.001], "hazard_ratio": [0.73], "standard_error": [0.1]}, "H2": [0.5]}
    design = equicorrelated(wl.Graph.holm(2), 0.5, [400])
    assert (
        "Its hazard ratio at analysis 1 is 0.730. The simultaneous upper bound is 1.00, against "
        "the null value 1.00; the repeated bound, which ignores the other hypotheses, is 0.888."
    ) in wl.explain(design, observed).decisions["H1"].text


@pytest.mark.filterwarnings("ignore::wpgsd_lab.AssumptionWarning", "ignore:.*within its error")
@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(designs_of_any_graph(), st.data())
def test_the_named_statistic_crosses_exactly_when_the_hypothesis_is_rejected(design, data):
    p = dict(zip(design.hypotheses, data.draw(wl.strategies.p_values(design)), strict=True))
    explanation = wl.explain(design, p)
    for decision in explanation.decisions.values():
        if decision.statistic:
            assert (decision.nominal_p <= decision.p_bound) == (decision.rejected_at is not None)
    if design.method == "bonferroni" and not explanation.remarks:
        assert {s.hypothesis: s.analysis for s in explanation.steps} == {
            h: d.rejected_at for h, d in explanation.decisions.items() if d.rejected_at
        }


@pytest.mark.parametrize(
    ("p", "text"),
    [
        (0.0250004, "0.0250004"),
        (0.02499996, "0.02499996"),
        (0.025, "0.02500"),
        (0.0123456, "0.01235"),
        (1.0, "1.000"),
    ],
)
def test_rounding_keeps_the_side_of_alpha(p, text):
    assert rounded_against(p, 0.025) == text


def test_a_p_value_and_its_bound_stay_apart():
    assert rounded_distinct([0.0125, 0.01249999]) == ["0.01250000", "0.01249999"]
