import math
import pickle

import numpy as np
import pytest
import sympy
import xarray as xr
from scipy import special

import wpgsd_lab as wl
from tests.helpers import ZHAO_P, equicorrelated, one_hypothesis, zhao
from tests.survival_cases import single
from wpgsd_lab.inference.futility_bounds import futility_bounds

BY_BETA = {"spending": {"family": "hsd", "gamma": -2}, "beta": 0.1, "drift": 3.35}
RULES = {
    "H1": {"z": [0.25], "stops": ["H2"]},
    "H2": BY_BETA,
    "H3": {"conditional_power": 0.1, "hazard_ratio": "sqrt(1/2)", "level": 0.025},
}
NONE = -math.inf


def bounds(design):
    return wl.boundaries(design).futility_z.values


@pytest.mark.parametrize("rules", [RULES, BY_BETA, {"z": [None, 1]}, {"hazard_ratio": [math.inf]}])
@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_it_survives_saving(rules, suffix, tmp_path):
    design = zhao(futility=rules)
    wl.save_design(design, tmp_path / f"design.{suffix}")
    wl.save_result(wl.boundaries(design), tmp_path / "bounds.nc")
    for copy in (
        wl.load_design(tmp_path / f"design.{suffix}"),
        pickle.loads(pickle.dumps(design)),
        wl.design_of(wl.load_result(tmp_path / "bounds.nc")),
    ):
        assert copy == design != zhao()
        np.testing.assert_array_equal(bounds(copy), bounds(design))


def test_it_moves_no_efficacy_bound_and_no_p_value():
    plain = wl.analyze(zhao(), ZHAO_P)
    xr.testing.assert_equal(wl.analyze(zhao(futility=RULES), ZHAO_P)[list(plain)], plain)


def test_it_follows_names_and_symbols():
    design = zhao(futility=RULES)
    reordered = design.replace(hypotheses=["H3", "H1", "H2"])
    np.testing.assert_allclose(bounds(reordered), bounds(design)[[2, 0, 1]])
    symbolic = RULES | {"H1": {"z": ["a / 2"], "stops": ["H2"]}}
    symbolic["H2"] = BY_BETA | {"spending": {"family": "hsd", "gamma": sympy.Symbol("g")}}
    family = wl.Design.from_dict(zhao(futility=symbolic, symbols=["a"]).to_dict())
    assert family.symbols == ("a", "g")
    assert family.subs({"a": 0.5, "g": -2}) == design
    assert design.replace(futility=None) == zhao()


def test_beta_spending_refers_to_the_initial_level():
    alone = one_hypothesis([110, 220], alpha=0.0075, spending=zhao().spending[0], futility=BY_BETA)
    np.testing.assert_allclose(bounds(zhao(futility=BY_BETA))[1], bounds(alone)[0])


def test_an_unplanned_analysis_takes_no_threshold_and_spends_beta():
    seen = {"observed_counts": {"H1": [100, 150, 200]}, "unplanned": [2]}
    design = one_hypothesis([100, 200, 400], futility={"z": [0, 1]}, **seen)
    assert bounds(design).tolist() == [[0, NONE, 1, NONE]]
    planned = one_hypothesis([100, 150, 200, 400], futility=BY_BETA)
    np.testing.assert_allclose(bounds(design.replace(futility=BY_BETA)), bounds(planned))


def test_a_drift_that_is_solved_belongs_to_the_plan():
    design = one_hypothesis([100, 200], futility=BY_BETA | {"drift": None})
    drift = wl.sample_size(design, 0.9, drift=3).drift.item()
    seen = design.replace(observed_counts={"H1": [130]})
    np.testing.assert_allclose(
        bounds(seen), bounds(seen.replace(futility=BY_BETA | {"drift": drift}))
    )


def test_there_is_no_bound_at_a_void_analysis_or_after_a_stop_or_the_last_test():
    rule = {"z": [0, 0.5, 1]}
    late = one_hypothesis([100, 200, 300, 400], observed_counts={"H1": [140, 310]}, futility=rule)
    assert bounds(late).tolist() == [[0, 0.5, NONE, NONE]]
    keys = {"stopped_after": {"H1": 1}, "tested_at": {"H2": [1, 2]}, "futility": rule}
    design = equicorrelated(wl.Graph.holm(3), 0.5, [1, 2, 3, 4], **keys)
    assert bounds(design)[:, :3].tolist() == [[0, NONE, NONE], [0, 0.5, NONE], [0, 0.5, 1]]


def test_an_arm_stops_together_and_its_allocation_gives_the_threshold():
    trial = {
        "comparisons": {
            f"{arm} {endpoint}": {"endpoint": endpoint, "treatment": arm, "control": "C"}
            for arm in "AB"
            for endpoint in ("PFS", "OS")
        },
        "allocation": {"A": 2, "B": 2, "C": 1},
        "events": {e: {"A": [60, 120], "B": [60, 120], "C": [30, 60]} for e in ("PFS", "OS")},
    }
    design = wl.Design(
        wl.Graph.holm(list(trial["comparisons"])),
        alpha=0.025,
        method="bonferroni",
        spending=wl.Spending("ldof"),
        trial=trial,
        futility={"B PFS": {"hazard_ratio": 0.9, "stops": "arm"}},
    )
    found = futility_bounds(design)
    assert found.z[2, 0] == pytest.approx(-np.log(0.9) * np.sqrt(90 * 2 / 9))
    assert found.stops[2, 0].tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ([0, 1], "must be a table"),
        ({"Z": [0]}, "Did you mean 'z'"),
        ({"z": [0], "binding": True}, "Unknown key 'binding'"),
        ({"H4": {"z": 0}}, "Unknown hypothesis 'H4'"),
        ({"H1": [0]}, "Expected a table for the futility of H1"),
        ({"at": [1]}, "No bound is given"),
        ({"z": 0, "hazard_ratio": 1}, "hazard_ratio does not go with z"),
        ({"z": [0, 0, 0]}, "bound at analysis 3"),
        ({"z": [0, 1], "at": [1]}, "one for each analysis in at"),
        ({"z": 0, "at": [0]}, "List analyses from 1"),
        ({"z": "low"}, "z in futility"),
        ({"z": 0, "stops": "H2"}, "or a list of hypotheses"),
        ({"z": 0, "stops": ["H9"]}, "Unknown hypothesis 'H9'"),
        ({"z": 0, "stops": "arm"}, "names no arms"),
        ({"hazard_ratio": [-1]}, "above 0"),
        ({"hazard_ratio": 1, "null": 0}, "null that is 0"),
        ({"conditional_power": 20}, "between 0 and 1"),
        ({"conditional_power": [0.1, 0.1]}, "bound at analysis 2"),
        ({"spending": {"family": "ldof"}}, "'beta' is missing"),
        (BY_BETA | {"spending": {"family": "pocock"}}, "shape of efficacy bounds"),
        (BY_BETA | {"hazard_ratio": 0.7}, "both give the effect"),
        (BY_BETA | {"null": 1.3}, "serves only a hazard_ratio"),
        (BY_BETA | {"drift": [3]}, "1 entries in drift"),
    ],
)
def test_bad_rules(rules, message):
    with pytest.raises(wl.InputError, match=message):
        zhao(futility=rules)


def test_beta_spending_takes_a_survival_model_s_effect_against_a_margin():
    survival = {
        "enrolment": {"durations": [18], "rates": [40]},
        "allocation": {"C": 1, "E": 1},
        "endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": 1}}},
        "analyses": [{"events": 200}, {"events": 400}],
    }
    rule = {"spending": {"family": "linear"}, "beta": 0.2, "null": 1.3}
    expected = np.log(1.3) * np.sqrt(50) + special.ndtri(0.1)
    assert bounds(single(survival, futility=rule))[0, 0] == pytest.approx(expected)


def test_an_effect_that_is_given_alone_is_warned_of():
    with pytest.warns(wl.AssumptionWarning, match="never goes on"):
        bounds(one_hypothesis([300, 600], futility={"hazard_ratio": 0.7}))


def test_a_rule_needs_a_level_and_counts_where_it_uses_them():
    with pytest.raises(wl.InputError, match=r"H3 .* initial weight is 0\. Give the level"):
        zhao(weights=[0.5, 0.5, 0], futility=BY_BETA)
    assert np.isfinite(bounds(zhao(weights=[0.5, 0.5, 0], futility=RULES))[2, 0])
    with pytest.raises(wl.InputError, match="needs counts"):
        zhao(futility={"hazard_ratio": 1}).replace(correlation=zhao().correlation.to_numpy())
