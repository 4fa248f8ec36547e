"""A design with a survival model: its dates, its counts, and what it keeps through changes."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

import wpgsd_lab as wl
from tests.survival_cases import PEERS, SIMPLE, oncology, pair, peer_model, single, subgroups

EXPONENTIAL = PEERS["computed"][0]  # enrolment ends at 18


def timeline(design):
    return design.plan.information.survival.timeline


def test_counts_by_stratum_match_gsdesign():
    # From gsDesign 3.11.0.9003's eEvents, for the first scenario of Anderson et al. (2022).
    a, b, ab, _ = np.transpose(
        [
            [44.92374497397, 43.78617944791, 106.5623961761, 29.72767940177],
            [90.41756617877, 88.58461543826, 216.6241014152, 54.37371696778],
        ]
    )
    design = subgroups([0.75, 0.7, 0.65, 1.5])
    assert_allclose(timeline(design).dates, [15.35451729595, 38.06559268535], rtol=1e-9)
    assert design.counts[2, 2] == [225, 450]
    for members, expected in {(0, 0): a + ab, (1, 2): b + ab, (0, 1): ab}.items():
        assert_allclose(np.array(design.counts[members], float), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("rule", "date"),
    [
        ({"date": 25}, 25),
        ({"follow_up": 6}, 24),
        ({"events": 200}, EXPONENTIAL["time_of_target"][1]),
        ({"fraction": "10/19"}, EXPONENTIAL["time_of_target"][1]),
        ({"latest": [{"events": 200}, {"follow_up": 3}]}, 21),
        ({"earliest": [{"events": 50}, {"follow_up": 0}]}, EXPONENTIAL["time_of_target"][0]),
        ({"earliest": [{"events": 9999}, {"latest": [{"date": 5}, {"date": 7}]}]}, 7),
    ],
)
def test_rules(rule, date):
    design = single(peer_model(EXPONENTIAL, analyses=[rule, {"events": 380}]))
    assert_allclose(timeline(design).dates, [date, EXPONENTIAL["time_of_target"][2]], rtol=1e-9)


def test_three_arms_count_all_events_and_have_the_correlation_of_their_allocation():
    survival = SIMPLE | {
        "allocation": {"A": 1, "B": 1, "C": 2},
        "endpoints": {"OS": {"median": 12, "hazard_ratio": {"A": 0.5, "B": 0.8}}},
        "analyses": [{"fraction": 0.5, "endpoint": "OS"}, {"events": 300, "endpoint": "OS"}],
    }
    trial = {"comparisons": {"H1": {"treatment": "A"}, "H2": {"treatment": "B"}}}
    design = pair(survival, trial)
    assert design.correlation.to_numpy()[0, 1] == pytest.approx(1 / 3)
    assert [sum(at) for at in zip(*design.trial.events.values(), strict=True)] == [150, 300]


def test_with_two_arms_either_one_implies_the_other():
    survival = SIMPLE | {
        "endpoints": {"OS": {"median": {"C": 6, "E": 9}}},
        "analyses": [{"date": 9}],
    }
    for named in ({"treatment": "E"}, {"control": "C"}):
        design = single(survival, trial={"comparisons": {"H1": named}})
        assert timeline(design).average_hazard_ratio.item() == 2 / 3
    with pytest.raises(wl.InputError, match="leaves the control of H1 open"):
        single(survival)


def test_pooled_arms_with_one_effect_are_one_arm():
    two = SIMPLE | {"analyses": [{"events": 300}]}
    three = two | {
        "allocation": {"A": 1, "B": 2, "C": 3},
        "endpoints": {"OS": SIMPLE["endpoints"]["OS"] | {"hazard_ratio": {"A": 0.7, "B": 0.7}}},
    }
    pooled = single(three, trial={"comparisons": {"H1": {"treatment": ["A", "B"]}}})
    assert_allclose(timeline(pooled).dates, timeline(single(two)).dates)
    assert_allclose(timeline(pooled).drift, -np.log(0.7) * np.sqrt(300 / 4))


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_the_model_survives_saving(tmp_path, suffix):
    design = oncology()
    wl.save_design(design, tmp_path / f"design{suffix}")
    for copy in (wl.load_design(tmp_path / f"design{suffix}"), pickle.loads(pickle.dumps(design))):
        assert (copy, copy.survival, copy.counts) == (design, design.survival, design.counts)
    assert (
        wl.design_of(wl.boundaries(design.replace(method="bonferroni"))).survival == design.survival
    )


def test_changes():
    design = subgroups()
    assert design.replace(alpha=0.05).survival == design.survival
    sooner = design.survival.replace(analyses=[{"date": 9}, {"events": 400, "hypothesis": "H3"}])
    assert design.replace(survival=sooner).counts[2, 2][1] == 400
    assert wl.Design.from_dict(design.to_dict() | {"survival": sooner}).counts[2, 2][1] == 400
    fixed = design.replace(survival=None)
    assert (fixed.survival, fixed.counts) == (None, design.counts)
    assert design.replace(counts=wl.example_design().to_dict()["counts"]) == wl.example_design()
    narrower = design.to_dict()["trial"] | {"populations": {"A": ["a"], "B": ["b"]}}
    assert design.replace(trial=narrower) != design


def test_counts_wait_for_symbols():
    h, p = sympy.symbols("h p")
    design = subgroups([h, 1, 1, 1], prevalence=[p, 0.2, 0.7 - p, 0.1])
    assert design.symbols == ("h", "p")
    with pytest.raises(wl.InputError, match="holds the symbols h, p"):
        wl.boundaries(design)
    stored = wl.Design.from_dict(design.to_dict())
    assert stored.subs({"h": 1}).subs({"p": 0.2}).counts == subgroups().counts


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"analyses": None}, "'analyses' is missing from survival"),
        ({"analyses": [{"events": 9}]}, "does not say whose"),
        ({"analyses": [{"events": 9, "hypothesis": "H4"}]}, "Unknown hypothesis 'H4'"),
        ({"analyses": [{"events": 9, "endpoint": "PFS"}]}, "Unknown endpoint 'PFS'"),
        ({"analyses": [{"date": 9}, {"date": 8}]}, "must come after the one before"),
        (
            {"analyses": [{"latest": [{"date": 3}, {"events": 600, "hypothesis": "H1"}]}]},
            r"600 events of H1 are never reached.* is 508\.065",  # 525 * 0.03 / 0.031
        ),
        ({"strata": {"a": 0, "b": 0.5, "ab": 0, "neg": 0.5}}, "no events of H1"),
    ],
)
def test_bad_timing(changes, message):
    design = subgroups()
    with pytest.raises(wl.InputError, match=message):
        design.replace(survival=design.survival.replace(**changes))


@pytest.mark.parametrize(
    ("trial", "message"),
    [
        (None, "needs trial.comparisons"),
        ({"events": {"OS": {"E": {"positive": [1, 2, 3]}}}}, "Remove OS from the events of trial"),
        ({"nested": [["positive", "all"]]}, "Remove nested"),
        ({"populations": {"all": ["pos"]}}, "Unknown stratum 'pos'"),
        ({"OS+": {}}, "leaves the endpoint of OS. open"),
        ({"OS+": {"endpoint": "0S"}}, "Unknown endpoint '0S'"),
        ({"OS+": {"endpoint": "OS", "treatment": "X"}}, "Unknown arm 'X'"),
        ({"OS+": {"endpoint": "OS", "population": "B"}}, "Unknown population 'B'"),
    ],
)
def test_bad_trials(trial, message):
    keys = oncology().to_dict()
    if trial and "OS+" in trial:
        trial = {"comparisons": keys["trial"]["comparisons"] | trial}
    with pytest.raises(wl.InputError, match=message):
        wl.Design.from_dict(keys | {"trial": trial and keys["trial"] | trial})


def test_counts_beside_a_model_are_refused():
    with pytest.raises(wl.InputError, match="both survival and counts"):
        single(SIMPLE | {"analyses": [{"date": 30}]}, counts={"H1": [100]})


def test_a_skewed_logrank_test_is_warned_of():
    survival = SIMPLE | {"analyses": [{"events": 270}]}
    single(survival | {"allocation": {"C": 2, "E": 1}})  # errs on the safe side
    with pytest.warns(wl.AssumptionWarning, match=r"270 events and an allocation of 2:1.* 0\.026"):
        single(survival | {"allocation": {"C": 1, "E": 2}})


def test_a_design_needs_no_heavy_import():
    script = (
        "import sys, wpgsd_lab.design.design;"
        "sys.exit(str({'xarray', 'pandas', 'numba', 'scipy.optimize'} & set(sys.modules)))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True).stderr.strip()
        == b"set()"
    )
