"""A design's assumptions, in a protocol's words."""

import pytest
import sympy

import wpgsd_lab as wl
from tests.helpers import one_hypothesis, zhao
from tests.keyed_designs import KEYED, keyed
from tests.reports.test_page import text_of
from wpgsd_lab.design.spending import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::wpgsd_lab.AssumptionWarning")
MODEL = {
    "enrolment": {"durations": [6], "rates": [20, 45], "patients": 600},
    "allocation": {"C": 1, "E": 2},
    "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": 0.7}}},
    "analyses": [{"fraction": 0.5}, {"events": 300}],
}
STRATA = {"strata": {"a": 0.4, "b": 0.6}}


def words(design):
    return text_of(design._repr_html_())


def endpoint(**keys):
    return STRATA | {"endpoints": {"OS": keys}}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "enrol at 20 per unit of time for 6 units, and then at 45 until 600 have entered."),
        ({}, "allocated to C and E in the ratio 1:2."),
        ({}, "once 50% of the final events have occurred."),
        (STRATA, "40% in a and 60% in b."),
        (
            {"enrolment": {s: {"durations": [n], "rates": [30]} for s, n in (("a", 9), ("b", 12))}},
            "In stratum b, patients enrol at 30 per unit of time for 12 units.",
        ),
        (
            STRATA | {"allocation": {"a": {"C": 1, "E": 1}, "b": {"C": 1, "E": 3}}},
            "In stratum b, patients are allocated to C and E in the ratio 1:3.",
        ),
        (
            endpoint(median=12, knots={"a": [3], "b": [5]}, hazard_ratio={"E": [1, 0.6]}),
            "In stratum b, the hazard ratio of arm E is 1 until time 5 after entry, and then 0.6.",
        ),
        (
            endpoint(hazard={"C": {"a": 0.1, "b": 0.2}, "E": 0.05}),
            "hazard is 0.1 in arm C of stratum a, 0.2 in arm C of stratum b and 0.05 in arm E.",
        ),
        (
            {"analyses": [{"date": 15}, {"latest": [{"events": 300}, {"after_previous": 6}]}]},
            "300 events have occurred and the previous analysis is 6 units of time in the past, "
            "whichever is later.",
        ),
    ],
)
def test_a_survival_model(changes, expected):
    trial = {"comparisons": {"H1": {"treatment": "E", "control": "C"}}}
    assert expected in words(one_hypothesis([1, 2]).replace(survival=MODEL | changes, trial=trial))


RATES = {"rates": {"treatment": 0.63, "control": 0.48}}
THEN = {"family": "nominal", "levels": [0.001], "inner": {"family": "hsd", "gamma": -4}}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"effects": {"H1": RATES}}, "assumed to be 63% on treatment against 48% on control."),
        ({"effects": {"H1": RATES}, "null": {"H1": -0.1}}, "inferiority margin of -10 percentage"),
        (
            {"effects": {"H1": {"hazard_ratio": 1}}, "null": {"H1": 1.3}},
            "non-inferiority margin of 1.3: it must show that the hazard ratio is below that.",
        ),
        ({"effects": {"H1": {"hazard_ratio": 0.5}}, "null": {"H1": 0.9}}, "a superiority margin"),
        ({"null": 1.3}, "the effect under the null hypothesis is 1.3."),
        (
            {"effects": {"H1": {"hazard_ratio": [0.8, sympy.Symbol("h")]}}},
            "0.8 at analysis 1 and h at analysis 2.",
        ),
        ({"look_back": {"H2": False}}, "by H1 or H3 still counts at later analyses"),
        ({"spending_time": {"H1": "H3"}}, "The spending times of H1 are those of H3."),
        ({"spending": THEN}, "nominal level 0.001, and then Hwang-Shih-DeCani (gamma -4)"),
        (
            {"futility": {"H1": {"hazard_ratio": [1.1], "stops": ["H2"]}}},
            "hazard ratio is at least 1.1 at analysis 1. That also stops H2.",
        ),
        (
            {"futility": {"conditional_power": 0.1}},
            "the conditional power under the observed trend is at most 10%.",
        ),
        (
            {"futility": {"H1": {"conditional_power": 0.1}}, "effects": {"H1": RATES}},
            "the conditional power under the assumed effect is at most 10%.",
        ),
        (
            {"futility": {"H1": {"rate_difference": 0.02}}, "effects": {"H1": RATES}},
            "the estimated rate difference is at most 0.02.",
        ),
    ],
)
def test_a_plan(keys, expected):
    assert expected in words(zhao(method="bonferroni", **keys))


@pytest.mark.parametrize("name", KEYED)
def test_no_key_is_shown_as_a_file_holds_it(name):
    text = words(keyed(name))
    assert not any(sign in text for sign in ("[", "{", "_"))


def test_every_family_has_words():
    for family, about in FAMILIES.items():
        if about.usual or () in about.forms:
            spending = {"family": family} | {key: usual[0] for key, usual in about.usual.items()}
            text = words(one_hypothesis([100, 200], spending=spending))
            assert not any(sign in text for sign in "[=_")


def test_the_logrank_test_is_not_mentioned_for_rates():
    trial = {
        "comparisons": {"H1": {"treatment": "E", "control": "C"}},
        "allocation": {"E": 2, "C": 1},
        "events": {"E": [200], "C": [100]},
    }
    design = wl.Design(wl.Graph.holm(1), alpha=0.025, method="bonferroni", trial=trial)
    assert "logrank" in words(design)
    assert "logrank" not in words(design.replace(effects={"H1": RATES}))
