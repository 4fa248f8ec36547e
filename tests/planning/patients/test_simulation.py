"""Power from patients: against the normal model where that holds, and against brute force."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import wpgsd_lab as wl
from tests.survival_cases import PEERS, SIMPLE, illness_death, pair, single, subgroups
from wpgsd_lab.simulation.illness_death import planned_timeline
from wpgsd_lab.simulation.observed_bounds import ObservedBounds
from wpgsd_lab.simulation.patients import simulate
from wpgsd_lab.warning_log import collecting

SMALL = SIMPLE | {
    "enrolment": {"durations": [12], "rates": [20]},
    "analyses": [{"date": 14}, {"events": 150}],
}


def with_ratio(ratio):
    return SMALL | {"endpoints": {"OS": {"median": 12, "hazard_ratio": {"E": ratio}}}}


def assert_near(result, name, expected, allowed=0.0):
    assert (abs(result[name] - expected) <= 4 * result[f"{name}_se"] + allowed + 1e-12).all(), name


def test_it_has_the_variables_of_power_and_their_values_where_the_model_holds(tmp_path):
    design = single(with_ratio(0.8), futility={"z": [0.3]})
    options = {"success": lambda rejected: ~rejected["H1"]}
    result, normal = (
        wl.simulate_patients(design, trials=8000, **options),
        wl.power(design, **options),
    )
    assert set(result.data_vars) > set(normal.data_vars)
    for name in ("power", "power_success", "stop_futility", "expected_analysis", "mean_z"):
        assert_near(result, name, normal[name], 0.004)
    assert_near(result, "expected_events", normal.expected_events, 0.5)
    assert_near(result, "events", wl.timeline(design).events)
    assert_near(result, "correlation", result.correlation_assumed, 0.005)
    power, across = result.power[0, 1], result.isel(analysis=0, other_analysis=1)
    assert_allclose(result.power_se[0, 1], np.sqrt(power * (1 - power) / 8000), rtol=0.25)
    assert_allclose(across.correlation_se, (1 - across.correlation**2) / np.sqrt(8000), rtol=0.25)
    assert (result.date_sd[0], result.events_sd[0, 1]) == (0, 0)
    wl.save_result(result, tmp_path / "result.nc")
    xr.testing.assert_identical(wl.load_result(tmp_path / "result.nc"), result)


def test_futility_is_ignored_on_request():
    design = single(with_ratio(0.8), futility={"z": [1]})
    ignored = wl.simulate_patients(design, trials=500, obey_futility=False)
    assert_array_equal(
        ignored.power, wl.simulate_patients(single(with_ratio(0.8)), trials=500).power
    )
    assert wl.simulate_patients(design, trials=500).power[0, 1] < ignored.power[0, 1]


def test_a_test_of_non_inferiority_keeps_its_level():
    result = wl.simulate_patients(single(with_ratio(1.3)), null=1.3, trials=4000)
    assert_near(result.isel(analysis=1), "fwer", 0.025)


@pytest.mark.parametrize("case", PEERS["own"]["shared_control"][:2], ids=["1:1:2", "2:2:1"])
def test_a_shared_control_has_the_correlation_that_the_design_assumes(case):
    survival = {
        "enrolment": {"durations": [18], "rates": [20]},
        "allocation": dict(zip("CAB", case["arm_sizes"], strict=True)),
        "endpoints": {"OS": {"hazard": 0.05, "hazard_ratio": {"A": 1, "B": 1}}},
        "analyses": [{"date": 24}],
    }
    trial = {"comparisons": {"H1": {"treatment": "A"}, "H2": {"treatment": "B"}}}
    with collecting():
        design = pair(survival, trial)
    result = wl.simulate_patients(design, trials=3000).sel(hypothesis="H1", other_hypothesis="H2")
    assert_near(result, "correlation", result.correlation_assumed)
    assert_near(result, "correlation", case["simulated"], 0.01)


def test_workers_and_seeds():
    design = single(with_ratio(0.7))
    options = {"trials": 1000, "bounds": "observed", "success": lambda r: r["H1"]}
    alone = wl.simulate_patients(design, **options)
    xr.testing.assert_identical(wl.simulate_patients(design, workers=2, **options), alone)
    assert not wl.simulate_patients(design, seed=1, **options).date.equals(alone.date)


def test_memory_does_not_grow_with_the_trials():
    design = single(
        with_ratio(1) | {"enrolment": {"durations": [1], "rates": [4]}, "analyses": [{"date": 99}]},
        alpha=0.5,
    )
    peaks = []
    for trials in (100, 102_400, 204_800):  # the first fills the caches
        tracemalloc.start()
        wl.simulate_patients(design, trials=trials)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def by_hand(design, cells, p):
    """Decide one trial as its statistician would: from the counts of each pair."""
    strata = {"H1": {0, 2}, "H2": {1, 2}, "H3": {0, 1, 2, 3}}
    counts = {
        a if a == b else f"{a} & {b}": cells[:, 0][..., list(strata[a] & strata[b])].sum(
            axis=(1, 2)
        )
        for a in strata
        for b in strata
        if a <= b
    }
    return wl.reject(design.replace(observed_counts=counts), p[None])[0]


def test_the_screen_decides_as_each_trial_s_own_design_does():
    design = subgroups(0.75, spending_time=[0.5, 1], look_back=False)
    timeline, rng = planned_timeline(design), np.random.default_rng(3)
    own = ObservedBounds(design, None)
    own.prepare(10**4, rng)
    trials = simulate(timeline, np.ones(3), 60, rng)
    # H1 is decided by one bound, and lies closer to it than that moves from trial to trial.
    planned = wl.boundaries(design).z_bound.sel(intersection="H1 & H2 & H3", hypothesis="H1")
    z = np.zeros((60, 3, 2))
    z[:, 0, 1] = planned.values[1] + rng.normal(0, 0.008, 60)
    p = special.ndtr(-z)
    rejected, solved = own.decide(p, trials)
    assert_array_equal(
        rejected, [by_hand(design, *trial) for trial in zip(trials.cells, p, strict=True)]
    )
    assert (rejected != wl.reject(design, p)).any(axis=(1, 2)).sum() >= 5
    assert 0 < solved.sum() < 30


@pytest.mark.parametrize("ratio", [0.7, 1.6], ids=["often", "seldom"])
def test_the_screen_follows_the_kink_where_information_fractions_cross(ratio):
    survival = {
        "enrolment": {"durations": [28], "rates": [25]},
        "allocation": {"C": 1, "A": 1, "B": 1},
        "endpoints": {"OS": {"median": 12, "hazard_ratio": {"A": 0.7, "B": ratio}}},
        "analyses": [{"events": n, "hypothesis": "H1"} for n in (150, 300)],
    }
    trial = {"comparisons": {"H1": {"treatment": "A"}, "H2": {"treatment": "B"}}}
    with collecting():
        design = pair(survival, trial, method="overall", spending={"family": "ldof"})
    own, rng = ObservedBounds(design, None), np.random.default_rng(0)
    own.prepare(10**4, rng)
    trials = simulate(planned_timeline(design), np.ones(2), 200, rng)
    # At the first analysis, the pair spends this much, and H1's bound is a little over half of it.
    time = (trials.events[:, :, 0] / design.own_counts[:, 1]).min(axis=1)
    spent = 2 * special.ndtr(special.ndtri(0.025 / 2) / np.sqrt(time))
    p = np.full((200, 2, 2), 0.5)
    p[:, 0, 0] = spent * rng.choice([0.49, 0.6], 200)
    rejected, solved = own.decide(p, trials)
    assert_array_equal(rejected[:, 0, 0], p[:, 0, 0] < spent / 2)
    assert solved.mean() < 0.2


@pytest.mark.parametrize("procedure", [None, wl.builtin()], ids=["built in", "a function"])
def test_the_screen_changes_no_result(procedure):
    # The interim's date is so late that it sometimes overtakes the final count.
    late = with_ratio(0.7) | {"analyses": [{"date": 23}, {"events": 150}]}
    design = single(late, futility={"z": [0]})
    options = {"trials": 200, "procedure": procedure}
    screened = wl.simulate_patients(design, bounds="observed", **options)
    solved = wl.simulate_patients(design, bounds="observed", screen=False, **options)
    xr.testing.assert_identical(screened.drop_vars("solved"), solved.drop_vars("solved"))
    assert screened.solved < 0.6 < solved.solved
    assert not screened.power.equals(wl.simulate_patients(design, **options).power)


def test_a_procedure_that_contradicts_the_screen_has_every_trial_solved():
    def by_parity(design, p):  # in the plan the count is no whole number
        return (p < 0.5) | (design.information[0, 0] % 2 == 0)

    design = single(with_ratio(1))
    timeline, rng = planned_timeline(design), np.random.default_rng(0)
    own = ObservedBounds(design, by_parity)
    own.prepare(1000, rng)
    trials = simulate(timeline, np.ones(1), 100, rng)
    even = trials.events[:, :, :1] % 2 == 0
    rejected, _ = own.decide(special.ndtr(-trials.z), trials)
    assert_array_equal(rejected, (trials.z > 0) | even)


def test_two_procedures_run_on_the_same_patients():
    design = subgroups(0.75)
    both = wl.simulate_patients(design, trials=300, against="bonferroni")
    other = wl.simulate_patients(design, trials=300, procedure="bonferroni")
    assert_allclose(both.power_difference, both.power - other.power, atol=1e-12)
    assert both.power_any_difference[-1] > 0
    assert other.attrs["procedure"] == "bonferroni"


def test_power_takes_the_correlation_of_pfs_and_os_from_the_model_and_no_bound_does():
    case = PEERS["own"]["pfs_os"][1]
    survival = illness_death(case["h01"], case["h02"], case["h12"], analyses=[{"date": 24}])
    survival["enrolment"]["rates"] = [10**6]  # too many patients to simulate them all
    trial = {"comparisons": {"H1": {"endpoint": "PFS"}, "H2": {"endpoint": "OS"}}}
    design = pair(survival, trial)
    assert_array_equal(wl.boundaries(design).p_bound.sel(intersection="H1 & H2"), 0.0125)
    result, stated = wl.power(design, 2.2), wl.power(design, 2.2, between=case["simulated"])
    assert_allclose(result.power_any, stated.power_any, atol=0.006)
    assert result.power_any < wl.power(design, 2.2, between=0).power_any - 0.05
    unlinked = design.survival.replace(
        illness_death=None,
        enrolment=SMALL["enrolment"],
        endpoints=dict.fromkeys(["PFS", "OS"], SIMPLE["endpoints"]["OS"]),
    )
    for estimate in (wl.power, lambda design: wl.simulate_patients(design, trials=100)):
        with pytest.warns(wl.AssumptionWarning, match="survival.illness_death"):
            estimate(design.replace(survival=unlinked))


def test_trials_that_run_out_of_events_are_reported():
    endpoint = {"hazard": 0.05, "hazard_ratio": {"E": 1}, "dropout": 0.05}
    design = single(
        SMALL | {"endpoints": {"OS": endpoint}, "analyses": [{"date": 1}, {"events": 115}]}
    )
    with pytest.warns(wl.AssumptionWarning) as caught:
        result = wl.simulate_patients(design, trials=100, bounds="observed")
    assert "ran out before analysis 2" in str(caught[0].message)
    assert "without any events" in str(caught[1].message)
    assert 0.1 < result.unmet[1] < 0.4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 0}, "trials must be from 1"),
        ({"trials": None}, "trials must be from 1"),
        ({"bounds": "observd"}, "Did you mean 'observed'"),
        ({"workers": 0}, "workers is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"null": 0}, "null of H1 is 0"),
        ({"procedure": lambda design, p: p}, "returns booleans"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(wl.InputError, match=message):
        wl.simulate_patients(single(SMALL), **options)


def test_bad_designs():
    with pytest.raises(wl.InputError, match="no survival model"):
        wl.simulate_patients(wl.example_design())
    with pytest.raises(wl.InputError, match="remove the observed counts"):
        wl.simulate_patients(single(SMALL, observed_counts={"H1": [70]}))
