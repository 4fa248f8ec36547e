"""Planning from the effects and margins that a design states."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import stats

import wpgsd_lab as wl
from wpgsd_lab.design.effects import Effects, read_effects
from wpgsd_lab.inference.analysis import bound_array
from wpgsd_lab.numeric.closure import decide
from wpgsd_lab.reports.power_tables import terminal_tables
from wpgsd_lab.simulation.true_correlation import true_law

CASES = json.loads((Path(__file__).parents[1] / "data/rates_power.json").read_text())["binary"]
norm = stats.norm


def design(**keys):
    usual = {"alpha": 0.025, "method": "bonferroni", "spending": {"family": "ldof"}}
    return wl.Design.from_dict({"hypotheses": ["H1"], "weights": [1], **usual, **keys})


def rates(treatment, control, **keys):
    return {"rates": {"treatment": treatment, "control": control}, **keys}


def two_arms(counts, ratio):
    share = ratio / (1 + ratio)
    return {
        "comparisons": {"H1": {"treatment": "E", "control": "C"}},
        "allocation": {"E": ratio, "C": 1},
        "events": {"E": [n * share for n in counts], "C": [n * (1 - share) for n in counts]},
    }


def of_case(case, fractions):
    scale = "difference" if case["scale"] == "difference" else "ratio"
    return design(
        alpha=case["alpha"],
        trial=two_arms([case["n_total"] * t for t in fractions], case["experimental_per_control"]),
        effects={"H1": rates(case["rate_experimental"], case["rate_control"], scale=scale)},
        null=case["null_value"],
    )


def response_and_survival(**keys):
    return design(
        hypotheses=["ORR", "OS"], weights=[0.4, 0.6], edges={}, counts={"ORR": [500], "OS": [334]}
    ).replace(**keys)


BOTH = {"ORR": rates(0.63, 0.48), "OS": {"hazard_ratio": 0.69}}
# 0.45 against 0.25 at 2:1, from gsDesign: the deviations of the contrast, times sqrt(n).
SIGMA0, SIGMA1 = 1.03138256723681, 0.966307404504384


def unequal(**keys):
    return design(trial=two_arms([180, 360], 2), effects={"H1": rates(0.45, 0.25)}, **keys)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_rates_have_both_variances(case):
    power = wl.power(of_case(case, case["information_fraction"])).power.values[0]
    assert_allclose(power, np.cumsum(case["first_crossing"]), atol=1e-7)
    size = wl.sample_size(of_case(case, [1]), case["target_power"])
    assert_allclose([size.counts.item(), size.expected_patients], case["n_fixed"], rtol=1e-8)
    assert size.inflation == pytest.approx(1)


def test_means_with_unequal_deviations_match_gsdesign():
    effect = {"difference": 3, "sd": {"treatment": 7.58, "control": 8.17}}
    means = design(counts={"H1": [218]}, effects={"H1": effect})
    assert wl.power(means).power.item() == pytest.approx(0.80245199175184)
    assert wl.sample_size(means, 0.8).counts.item() == pytest.approx(216.638324904166)


def test_each_hypothesis_has_its_own_scale():
    stated = response_and_survival(effects=BOTH)
    power = wl.power(stated, between=0).power.values[:, 0]
    assert_allclose(power, [0.855514, 0.888887], atol=2e-3)  # rpact, and Schoenfeld's formula
    z = norm.isf([[0.01], [0.015]])
    at_bound = Effects.unstated(stated).effect_at(stated, z)[:, 0]
    assert_allclose(at_bound, [0.103825, math.exp(-2 * z[1, 0] / math.sqrt(334))], atol=1e-6)


def test_keywords_override_by_hypothesis():
    keywords = {"standardized_difference": {"ORR": 0.3}, "hazard_ratio": {"OS": 0.8}}
    expected = [0.3 * math.sqrt(125), -math.log(0.8) * math.sqrt(83.5)]
    assert_allclose(read_effects(response_and_survival(), keywords).mean[:, 0], expected)
    stated = response_and_survival(effects=BOTH, null={"OS": 1.1})
    effects = read_effects(stated, {"drift": {"ORR": 2}})
    assert_allclose(effects.mean[:, 0], [2, math.log(1.1 / 0.69) * math.sqrt(83.5)])
    assert_allclose(effects.deviation, 1)


@pytest.mark.parametrize(
    ("keys", "keywords", "message"),
    [
        ({"effects": {"OS": BOTH["OS"]}}, {}, "No effect is given for ORR"),
        ({"effects": BOTH}, {"hazard_ratio": 0.7}, "ORR, whose effect in the design is a rate"),
        ({"effects": BOTH}, {"null": 0.9}, "different scales"),
        ({"effects": BOTH}, {"drift": {"OS": 3}, "null": {"OS": 1.2}}, "drift of OS already"),
        (
            {"effects": BOTH, "null": {"ORR": -0.1}},
            {"standardized_difference": {"ORR": 0.3}},
            "null of ORR is a rate difference",
        ),
        ({"null": {"OS": -0.1}}, {"hazard_ratio": 0.7}, "null of OS"),
    ],
)
def test_effects_that_do_not_fit_are_refused(keys, keywords, message):
    with pytest.raises(wl.InputError, match=message):
        wl.power(response_and_survival(**keys), between=0, **keywords)


def survival(hazard_ratio=1):
    return {
        "enrolment": {"durations": [2], "rates": [2700]},
        "allocation": {"C": 1, "E": 1},
        "endpoints": {
            "OS": {"hazard": 0.035, "hazard_ratio": {"E": hazard_ratio}, "dropout": 0.0108}
        },
        "analyses": [{"events": 550}, {"events": 600}, {"events": 650}],
    }


def test_a_margin_serves_the_survival_model():
    stated = design(survival=survival(), null=1.3)
    assert wl.power(stated).power.values[0, -1] == pytest.approx(0.909205, abs=1e-5)  # rpact 3.3.4
    for keywords in ({"null": 1}, {"drift": 0}, {"hazard_ratio": 1.3}):
        assert wl.power(stated, **keywords).fwer.values[-1] == pytest.approx(0.025)
    with pytest.raises(wl.InfeasibleError, match="wrong side"):
        wl.power(design(survival=survival(), null=0.77))
    at_the_margin = design(survival=survival(0.9), null=0.9)
    assert wl.power(at_the_margin).fwer.values[-1] == pytest.approx(0.025)


def test_a_futility_threshold_respects_the_margin():
    stated = design(counts={"H1": [200, 400]}, null=1.3, futility={"hazard_ratio": 1.2})
    expected = math.log(1.3 / 1.2) * math.sqrt(50)
    assert wl.boundaries(stated).futility_z.values[0, 0] == pytest.approx(expected)
    assert wl.power(stated, drift=3).futility_z.values[0, 0] == pytest.approx(expected)
    with pytest.warns(wl.AssumptionWarning, match="has no margin"):
        wl.power(stated, standardized_difference=0.3, null=-0.1)
    on_rates = wl.boundaries(unequal(futility={"rate_difference": 0.05})).futility_z.values[0, 0]
    pooled = (2 * 0.3 + 0.25) / 3
    assert on_rates == pytest.approx(0.05 / math.sqrt(pooled * (1 - pooled) * (1 / 120 + 1 / 60)))


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"hazard_ratio": 1}, "its effect is a rate difference"),
        ({"rate_difference": -0.3}, "between 0 and 1"),
        ({"difference": 0}, "needs its sd"),
        ({"conditional_power": 0.1, "under": "trend", "drift": 2}, "both give the effect"),
        ({"conditional_power": 0.1, "under": "plan"}, "plan"),
    ],
)
def test_a_futility_rule_must_suit_the_scale(rule, message):
    with pytest.raises(wl.InputError, match=message):
        unequal(futility=rule)


def test_futility_and_conditional_power_assume_the_stated_rates():
    spending = unequal(futility={"spending": {"family": "linear"}, "beta": 0.2})
    mean, sd = 0.2 * np.sqrt([180, 360]) / SIGMA0, SIGMA1 / SIGMA0
    assert wl.boundaries(spending).futility_z.values[0, 0] == pytest.approx(
        norm.ppf(0.1, mean[0], sd)
    )
    final = wl.boundaries(spending).z_bound.values[0, 0, 1]

    def chance(z):  # the second half of the data is a trial of its own
        return norm.sf(final * math.sqrt(2) - z, mean[0], sd)

    given = wl.conditional_power(unequal(), {"H1": [norm.sf(1.1)]})
    assert given.conditional_power.item() == pytest.approx(chance(1.1))
    by_chance = wl.boundaries(unequal(futility={"conditional_power": 0.3}))
    assert chance(by_chance.futility_z.values[0, 0]) == pytest.approx(0.3)
    trend = unequal(futility={"conditional_power": 0.5, "under": "trend"})
    assert trend == wl.Design.from_dict(trend.to_dict())
    assert wl.boundaries(trend).futility_z.values[0, 0] == pytest.approx(final / math.sqrt(2))


def test_rates_with_a_shared_control_are_correlated_at_their_true_values():
    arms = {"H1": "A", "H2": "B"}
    shared = design(
        hypotheses=list(arms),
        weights=[0.5, 0.5],
        edges={},
        trial={
            "comparisons": {h: {"treatment": arm, "control": "C"} for h, arm in arms.items()},
            "events": {arm: [100] for arm in "ABC"},
        },
        effects={"H1": rates(0.3, 0.1), "H2": rates(0.2, 0.1)},
    )
    covariance = true_law(shared, read_effects(shared, {}), None, None).covariance
    null_sd = np.sqrt([2 * 0.2 * 0.8, 2 * 0.15 * 0.85])
    expected = np.array([[0.21 + 0.09, 0.09], [0.09, 0.16 + 0.09]]) / np.outer(null_sd, null_sd)
    assert_allclose(covariance, expected, rtol=1e-7)
    lower = norm.isf(0.0125) - np.array([2, 1]) / null_sd
    both = stats.multivariate_normal(cov=expected, seed=0).cdf(-lower)
    result = wl.power(shared)
    assert result.power_all.item() == pytest.approx(both, abs=2e-3)
    assert result.expected_patients == pytest.approx(300)


def test_a_stated_drift_is_that_at_the_planned_counts():
    stated = design(counts={"H1": [100, 200]}, effects={"H1": {"drift": 2}})
    solved = wl.design_of(wl.sample_size(stated, 0.9))
    assert wl.power(solved).power.values[0, -1] == pytest.approx(0.9)
    late = stated.replace(observed_counts={"H1": [150, 250]})
    assert_allclose(read_effects(late, {}).mean[0], 2 * np.sqrt([0.75, 1.25]))


def test_a_sweep_takes_symbols_in_the_designs_effects():
    h = sympy.Symbol("h")
    stated = design(counts={"H1": [400]}, effects={"H1": {"hazard_ratio": h}}, null=1.2)
    swept = wl.sweep(wl.Study(stated), {"h": [0.8, 1]})
    expected = norm.sf(norm.isf(0.025) - 10 * np.log([1.5, 1.2]))
    assert_allclose(swept.power.values.ravel(), expected)


def test_expected_duration_and_patients_match_rpact():
    model = {
        "enrolment": {"durations": [3], "rates": [100]},
        "allocation": {"C": 1, "E": 1},
        "endpoints": {
            "OS": {
                "hazard": -math.log(0.54) / 3,
                "hazard_ratio": {"E": math.log(0.66) / math.log(0.54)},
            }
        },
        "analyses": [{"fraction": "1/3"}, {"fraction": "2/3"}, {"follow_up": 2}],
    }
    stated = design(survival=model)
    size = wl.sample_size(stated, 0.8)
    assert_allclose([size.expected_duration, size.expected_patients], [4.398385, 461.3593], 1e-6)
    assert "461.36" in str([table.rows for table in terminal_tables(stated, size, "Power")])


def with_response(**keys):
    model = survival(0.8) | {"analyses": [{"date": 3}, {"date": 4}, {"date": 5}]}
    return design(
        hypotheses=["ORR", "OS"],
        weights=[0.4, 0.6],
        edges={},
        tested_at={"ORR": [1]},
        counts={"ORR": [500]},
        effects={"ORR": BOTH["ORR"]},
        survival=model,
        trial={"comparisons": {"OS": {"endpoint": "OS"}}},
        **keys,
    )


def test_a_trial_lasts_until_every_hypothesis_is_decided():
    result = wl.power(with_response(futility={"OS": {"z": 1}}), between=0, trials=2**15)
    assert result.expected_duration == pytest.approx(result.stop_trial.values @ [3, 4, 5])


def test_counts_beside_a_model_grow_with_its_patients():
    size = wl.sample_size(with_response(), 0.95, "ORR", between=0, trials=2**15)
    pooled, true = math.sqrt(4 * 0.555 * 0.445), math.sqrt(2 * (0.63 * 0.37 + 0.48 * 0.52))
    needed = ((norm.isf(0.01) * pooled + norm.ppf(0.95) * true) / 0.15) ** 2
    assert size.counts.values[0, 0] == pytest.approx(needed, rel=0.01)
    assert size.patients / 5400 == pytest.approx(size.counts.values[0, 0] / 500)


def test_counts_beside_a_trial_grow_with_its_events():
    stated = design(
        hypotheses=["H1", "ORR"],
        weights=[0.5, 0.5],
        edges={},
        trial=two_arms([300], 1),
        counts={"ORR": [500]},
        effects={"H1": BOTH["OS"], "ORR": BOTH["ORR"]},
    )
    size = wl.sample_size(stated, 0.9, "H1", between=0, trials=2**15)
    assert_allclose(wl.design_of(size).own_counts[:, 0], size.scale.item() * np.array([300, 500]))


def test_power_looks_back_by_hypothesis_as_the_closure_of_p_values_does():
    mixed = wl.example_design().replace(look_back={"H1": False})

    def by_p_values(design, p):
        return decide(p, *bound_array(design, 2, None), design.looks_back)

    result = wl.power(mixed, drift=2, against=by_p_values, trials=2**15)
    assert_allclose(result.power_difference, 0, atol=1e-4)
