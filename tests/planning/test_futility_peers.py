"""One hypothesis with futility, against gsDesign, rpact and a printed gsDesign2 example."""

import json

import numpy as np
import pytest
from scipy import integrate, optimize, special

import wpgsd_lab as wl
from tests.helpers import DATA, one_hypothesis
from tests.survival_cases import single

PEERS = json.loads((DATA / "futility.json").read_text())
BY_BETA = {case["id"]: case for case in PEERS["beta_spending"]}


def assert_close(found, expected, within=2e-6):
    np.testing.assert_allclose(np.squeeze(found), np.array(expected, float), rtol=0, atol=within)


def family(spending):
    gamma = {} if spending["param"] is None else {"gamma": spending["param"]}
    return {"family": spending["family"], **gamma}


def efficacy_design(case, events=300, **keys):
    counts = [round(events * t, 6) for t in case["information_fraction"]]
    spending = family(case["efficacy_spending"])
    return one_hypothesis(counts, alpha=case["alpha"], spending=spending, **keys)


def beta_design(case, **effect):
    keys, rule = {}, {"spending": family(case["futility_spending"]), "beta": case["beta"]}
    if case["id"] == "spending_time":
        keys["spending_time"] = case["efficacy_spending_time"]
        rule["spending_time"] = case["futility_spending_time"]
    if case["test_efficacy"]:
        keys["tested_at"] = {"H1": list(np.flatnonzero(case["test_efficacy"]) + 1)}
        rule["at"] = list(np.flatnonzero(case["test_futility"]) + 1)
    return efficacy_design(case, futility=rule | effect, **keys)


def first_crossings(result):
    return np.diff(result.power.values[0], prepend=0)


@pytest.mark.parametrize("case", BY_BETA.values(), ids=BY_BETA)
def test_beta_spending(case):
    peer = case["gsDesign"]
    design = beta_design(case, drift=peer["drift"])
    for stated in (design, beta_design(case)):  # without a drift, it is solved from beta
        bounds = wl.boundaries(stated)
        assert_close(bounds.futility_z, peer["futility_z"], 1e-5)
        assert_close(bounds.z_bound, peer["efficacy_z"], 1e-5)
    for n, multiple in enumerate(peer["drift_multiples"]):
        result = wl.power(design, multiple * peer["drift"])
        assert_close(first_crossings(result), peer["p_efficacy"][n])
        assert_close(result.stop_futility, peer["p_futility"][n])
        over_fixed = result.expected_events / 300 * peer["inflation"]
        assert_close(over_fixed, peer["expected_information_over_fixed"][n])
    for drift, name in ((0, "alpha"), (peer["drift"], "power")):
        ignored = wl.power(design, drift, obey_futility=False)
        assert_close(ignored.power[0, -1], peer[f"{name}_futility_ignored"])


@pytest.mark.parametrize("case", BY_BETA.values(), ids=BY_BETA)
def test_the_inflation_factor(case):
    fixed = -special.ndtri([case["alpha"], case["beta"]]).sum()
    size = wl.sample_size(beta_design(case, drift=fixed), 1 - case["beta"], drift=fixed)
    assert_close([size.scale, size.inflation], [case["gsDesign"]["inflation"]] * 2, 1e-5)
    assert_close(size.futility_z, case["gsDesign"]["futility_z"], 1e-5)


@pytest.mark.parametrize("case", PEERS["information_given"])
def test_bounds_follow_the_observed_information(case):
    planned = BY_BETA[case["design"]]
    design = beta_design(planned, drift=planned["gsDesign"]["drift"])
    changes = {
        "observed_counts": {"H1": [300 * t for t in case["information_over_planned_maximum"]]}
    }
    if (times := case["spending_time"])[-1] < 1:
        rule = design.to_dict()["futility"] | {"spending_time": times}
        changes |= {"spending_time": times, "futility": rule}
    design = design.replace(**changes)
    assert_close(wl.boundaries(design).futility_z, case["futility_z"], 1e-5)
    for mean, under in ((case["mean_z"], "h1"), (0, "h0")):
        result = wl.power(design, {"H1": mean})
        assert_close(first_crossings(result), case[f"p_efficacy_{under}"])
        assert_close(result.stop_futility, case[f"p_futility_{under}"])


@pytest.mark.parametrize("case", PEERS["thresholds"], ids=lambda case: case["id"])
def test_thresholds(case):
    threshold, peer = case["threshold"], case["rpact"]
    effect = {"hazard_ratio": case["hazard_ratio"], "allocation": case["allocation_ratio"]}
    rule = {threshold["scale"]: list(map(float, threshold["value"]))}
    if threshold["scale"] == "hazard_ratio":
        rule["allocation"] = case["allocation_ratio"]
    elif threshold.get("effect") == "design":
        rule |= effect
    design = efficacy_design(case, case["events"], futility=rule)
    assert_close(wl.boundaries(design).futility_z[0, :2], case["futility_z"], 1e-5)
    result = wl.power(design, **effect)
    assert_close(result.power[0, -1], peer["power"])
    assert_close(result.stop_futility[0, :2], peer["p_futility_h1"])
    assert_close(result.expected_events, peer["expected_events_h1"], 1e-3)
    assert_close(first_crossings(wl.power(design, 0)), case["gsDesign"]["p_efficacy_h0"])

    by_z = design.replace(futility={"z": list(map(float, case["futility_z"]))})
    size = wl.sample_size(by_z, 1 - case["beta"], **effect)
    assert_close(size.counts[0, -1], peer["events_for_power_with_these_z"], 2e-3)
    assert_close(size.inflation, peer["inflation"], 1e-5)

    size = wl.sample_size(design, 0.8, **effect)  # the design at that size has the same thresholds
    resized = wl.power(design.replace(counts={"H1": size.counts.values[0]}), **effect)
    assert_close(resized.power[0, -1], 0.8, 1e-8)


@pytest.mark.parametrize("case", PEERS["conditional_power"])
def test_conditional_power(case):
    planned, k = BY_BETA[case["design"]], case["analysis"]
    design = beta_design(planned, drift=planned["gsDesign"]["drift"])
    p = {"H1": [0.3] * (k - 1) + [special.ndtr(-case["z"])]}
    for n, under in enumerate(("trend", "null", "design")):
        result = wl.conditional_power(design, p, under=under)
        assert_close(result.conditional_power, case["futility_ignored"][n])
        assert_close(first_crossings(result)[k:], case["by_look_futility_ignored"][n])
        assert_close(result.drift, case["drift"][n])
        obeyed = wl.conditional_power(design, p, under=under, obey_futility=True)
        assert_close(obeyed.conditional_power, case["futility_obeyed"][n])


DELAYED = PEERS["delayed_effect"]
DELAYED_RULES = {
    "beta_spending": {"spending": {"family": "ldof"}, "beta": 0.025, "at": [1, 2]},
    "hazard_ratio_above_one": {"hazard_ratio": [1, 1]},
}


def delayed_events(date):
    """Return the expected events (arm, period), by quadrature."""
    (stratum,) = DELAYED["strata"]
    (hazard, _), (_, ratio) = stratum["control_hazard"], stratum["hazard_ratio"]

    def events(later, start, end):
        def density(u):
            entered = stratum["enrol_rate"][0] / 2 * min(date - u, 12)
            cumulative = hazard * (min(u, 3) + later * max(u - 3, 0))
            return entered * hazard * (later if u > 3 else 1) * np.exp(-cumulative)

        return integrate.quad(density, start, end, points=[date - 12])[0]

    return np.array([[events(later, 0, 3), events(later, 3, date)] for later in (1, ratio)])


@pytest.mark.parametrize("name", DELAYED_RULES)
def test_a_delayed_effect_has_the_printed_figures_on_their_information(name):
    # gsDesign2 takes each period's information under the alternative, 1 / (1/d_C + 1/d_E).
    printed, counts = DELAYED[name], np.array(DELAYED["events"])
    dates = [optimize.brentq(lambda t, n=n: delayed_events(t).sum() - n, 13, 60) for n in counts]
    events = np.array([delayed_events(date) for date in dates])
    information = (1 / (1 / events).sum(axis=1)).sum(axis=1)
    drift = -np.log(0.693) * events[:, :, 1].sum(axis=1) / counts * np.sqrt(information)
    rule = DELAYED_RULES[name] | ({"drift": drift} if name == "beta_spending" else {})
    keys = {"tested_at": {"H1": [3]}, "futility": rule}
    result = wl.power(one_hypothesis(information.tolist(), **keys), {"H1": drift})
    z = result.futility_z.values[0, :2]
    assert_close(z, printed["futility_z"], 5e-3)
    assert_close(result.power[0, -1], printed["power"], 5e-5)
    assert_close(result.stop_futility[0, :2].cumsum(), printed["cumulative_futility_h1"], 5e-5)
    null = wl.power(one_hypothesis(DELAYED["events"], tested_at={"H1": [3]}, futility={"z": z}), 0)
    assert_close(null.stop_futility[0, :2].cumsum(), printed["cumulative_futility_h0"], 5e-5)
    if "alpha_futility_obeyed" in printed:
        assert_close(null.fwer[-1], printed["alpha_futility_obeyed"], 5e-5)


@pytest.mark.parametrize("name", DELAYED_RULES)
def test_a_delayed_effect_from_its_survival_model_differs_only_by_that_convention(name):
    printed, (stratum,) = DELAYED[name], DELAYED["strata"]
    hazards = {"hazard": stratum["control_hazard"], "hazard_ratio": {"E": stratum["hazard_ratio"]}}
    design = single(
        {
            "enrolment": {"durations": stratum["enrol_duration"], "rates": stratum["enrol_rate"]},
            "allocation": {"C": 1, "E": 1},
            "endpoints": {"OS": {"knots": [3], **hazards}},
            "analyses": [{"events": events} for events in DELAYED["events"]],
        }
    )
    design = design.replace(tested_at={design.hypotheses[0]: [3]}, futility=DELAYED_RULES[name])
    result = wl.power(design)
    # Schoenfeld's information is about 1% higher, which moves a mean of Z by up to 0.02.
    assert_close(result.futility_z[0, :2], printed["futility_z"], 0.03)
    assert_close(result.power[0, -1], printed["power"], 0.003)
