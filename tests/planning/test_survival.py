"""A survival design's dates and effects, in power and in a sweep."""

import numpy as np
import pytest
import sympy
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import wpgsd_lab as wl
from tests.survival_cases import PEERS, SIMPLE, peer_model, single, subgroups

DELAYED = PEERS["computed"][2]


def test_the_timeline_matches_gsdesign2():
    rules = [{"date": date} for date in DELAYED["times"]]
    result = wl.timeline(single(peer_model(DELAYED, analyses=rules))).squeeze()
    events = np.add(DELAYED["control_events"], DELAYED["experimental_events"]).ravel()
    assert_allclose(result.events, events, rtol=1e-9)
    assert_allclose([result.enrolled, result.patients], [DELAYED["enrolled"]] * 2)
    assert_allclose(result.drift, -np.log(DELAYED["ahr"]) * np.sqrt(events) / 2, rtol=1e-9)


def test_a_printed_design_with_a_delayed_effect():
    case = PEERS["delayed"]
    result = wl.timeline(single(peer_model(case, analyses=[{"events": n} for n in case["events"]])))
    assert_array_equal(result.date.round(1), case["times"])
    assert_array_equal(result.average_hazard_ratio[0].round(2), case["ahr"])


def test_power_needs_no_effects():
    events = DELAYED["control_events"][3][0] + DELAYED["experimental_events"][3][0]
    drift = -np.log(DELAYED["ahr"][3]) * np.sqrt(events) / 2
    result = wl.power(single(peer_model(DELAYED, analyses=[{"date": 36}])))
    assert_allclose(result.power, special.ndtr(drift + special.ndtri(0.025)), rtol=1e-7)


def test_a_trial_under_way_has_the_effect_of_its_observed_events():
    seen = DELAYED["control_events"][1][0] + DELAYED["experimental_events"][1][0]
    survival = peer_model(DELAYED, analyses=[{"date": 20}, {"date": 36}])
    mean = wl.power(single(survival, observed_counts={"H1": [seen]})).mean_z[0, 0]
    assert_allclose(mean, -np.log(DELAYED["ahr"][1]) * np.sqrt(seen) / 2, rtol=1e-8)


@pytest.mark.parametrize("ratio", [1, 1.3, 1 / 3])
def test_a_hazard_ratio_on_its_null_is_a_true_hypothesis(ratio):
    result = wl.power(subgroups(ratio), null=ratio, trials=1)
    assert_array_equal(result.drift, 0)
    assert_array_equal(result.fwer, result.power_any)


def test_a_sweep_over_the_model_s_symbols_with_patients():
    h, n = sympy.symbols("h n")
    endpoints = {"OS": {"median": 12, "hazard_ratio": {"E": h}}}
    design = single(SIMPLE | {"endpoints": endpoints, "analyses": [{"events": n}]})
    grid = {"h": [0.7, 1], "n": [200, 601]}
    swept = wl.sweep(wl.Study(design, patients=True, trials=100), grid)
    assert_array_equal(swept.feasible.transpose("h", "n"), [[True, False]] * 2)
    direct = wl.simulate_patients(design.subs({"h": 0.7, "n": 200}), trials=100)
    for name in ("power", "date", "correlation"):
        xr.testing.assert_equal(swept[name].sel(h=0.7, n=200, drop=True), direct[name])
