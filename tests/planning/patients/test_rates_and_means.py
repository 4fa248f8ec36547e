"""Simulated responses and measurements, late arms, and each trial's own spending times."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from statsmodels.stats.proportion import score_test_proportions_2indep

import wpgsd_lab as wl
from tests.survival_cases import RESPONSE, SIMPLE, pair, platform, single, with_response
from wpgsd_lab.design.effects import read_effects
from wpgsd_lab.simulation.illness_death import planned_timeline
from wpgsd_lab.simulation.measurements import measured_endpoints, measured_hypotheses
from wpgsd_lab.simulation.observed_bounds import ObservedBounds
from wpgsd_lab.simulation.patients import simulate

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*logrank statistic of .* is not close to normal"),
    pytest.mark.filterwarnings("ignore:.*is drawn independently"),
]
Z = special.ndtri(0.975)
STRATIFIED = SIMPLE | {
    "strata": {"pos": 0.4, "neg": 0.6},
    "analyses": [{"date": 20}, {"events": 380, "hypothesis": "OS"}],
}


def nested(inside, everyone):
    """Return a trial with these cumulative patients of each arm in a subgroup and overall."""
    return {
        "comparisons": {
            name: {"treatment": "E", "control": "C", "population": population}
            for name, population in (("H1", "sub"), ("H2", "all"))
        },
        "nested": [["sub", "all"]],
        "events": {arm: {"sub": inside, "all": everyone} for arm in "CE"},
    }


def rates(treatment, control, **more):
    return {"rates": {"treatment": treatment, "control": control}, **more}


def one_comparison(effect, treated, control, **keys):
    trial = {
        "comparisons": {"H1": {"treatment": "E", "control": "C"}},
        "allocation": {"E": treated, "C": control},
        "events": {"E": [treated], "C": [control]},
    }
    return single(None, trial=trial, effects={"H1": effect}, **keys)


def endpoints(design):
    return measured_endpoints(design, read_effects(design, {}), measured_hypotheses(design))


def assert_near(result, name, expected, allowed=0.0):
    assert np.all(abs(result[name] - expected) <= 4 * result[f"{name}_se"] + allowed), result[name]


def first_correlation(result):
    return result.isel(hypothesis=0, other_hypothesis=1, analysis=0, other_analysis=0)


@pytest.mark.parametrize(
    ("effect", "null", "compare"),
    [
        (rates(0.45, 0.2), 0, "diff"),
        (rates(0.3, 0.3), 0, "diff"),
        (rates(0.5, 0.5, scale="ratio"), 0.6, "ratio"),
    ],
)
def test_power_and_level_of_rates_are_those_of_every_table(effect, null, compare):
    treated, control = 40, 20
    exact = 0.0
    for x, y in np.ndindex(treated + 1, control + 1):
        chance = stats.binom.pmf([x, y], [treated, control], [*effect["rates"].values()]).prod()
        if chance > 1e-7:
            test = score_test_proportions_2indep(x, treated, y, control, null, compare)
            exact += chance * (test.statistic >= Z)
    design = one_comparison(effect, treated, control, null=null)
    result = wl.simulate_patients(design, trials=100_000)
    assert_near(result, "power", exact)
    assert "date" not in result


def test_the_score_statistic_with_a_margin():
    # The restricted rates come from a search of the likelihood, and not from its score.
    (endpoint,) = endpoints(one_comparison(rates(0.8, 0.8), 60, 40, null=-0.1))
    control = np.linspace(0.1, 1, 10**6)[1:-1]
    likelihood = stats.binom.logpmf(51, 60, control - 0.1) + stats.binom.logpmf(33, 40, control)
    q0 = control[likelihood.argmax()]
    variance = ((q0 - 0.1) * (1.1 - q0) / 60 + q0 * (1 - q0) / 40) * 100 / 99
    sums = np.reshape([[60.0, 40], [51, 33], [51, 33]], (3, 1, 1, 2, 1))
    z = endpoint.statistic(endpoint.tests[0], sums)
    assert_allclose(z, (51 / 60 - 33 / 40 + 0.1) / np.sqrt(variance), 1e-5)


@pytest.mark.parametrize(
    ("effect", "null", "standardized"),
    [
        ({"difference": 1, "sd": 4}, -2, 0.75),
        ({"difference": -2, "sd": 4}, -2, 0),
        ({"standardized_difference": 0.6}, 0, 0.6),
    ],
)
def test_means_follow_the_t_distribution(effect, null, standardized):
    result = wl.simulate_patients(one_comparison(effect, 12, 12, null=null), trials=100_000)
    assert_near(result, "power", stats.nct.sf(Z, 22, standardized * np.sqrt(6)))
    if standardized == 0:
        assert_allclose(result.fwer, result.power[0])


@pytest.mark.parametrize(
    ("stratified", "variance"), [(False, 0.22 * 0.78), (True, 0.6 * 0.09 + 0.4 * 0.24)]
)
def test_a_subgroup_with_another_rate(stratified, variance):
    effects = {"H1": rates(0.1, 0.1), "H2": rates(0.22, 0.22, stratified=stratified)}
    design = pair(None, nested([600], [1000]), effects=effects)
    result = wl.simulate_patients(design, trials=100_000)
    # The arms are balanced within the strata, so only the variance within them, 0.15, is real.
    assert_near(first_correlation(result), "correlation", np.sqrt(0.6 * 0.09 / 0.15))
    z = simulate(None, np.ones(2), 50_000, np.random.default_rng(0), endpoints(design)).z
    assert_allclose(z[:, :, 0].var(axis=0), [1, 0.15 / variance], rtol=4 * np.sqrt(2 / 50_000))


def test_a_subgroup_still_enrols_after_its_last_test():
    effects = {"H1": {"standardized_difference": 0.5}, "H2": {"standardized_difference": 0.2}}
    design = pair(None, nested([100], [200, 400]), effects=effects, tested_at={"H1": [1]})
    result = wl.simulate_patients(design, trials=20_000)
    assert_near(result.sel(hypothesis="H2"), "mean_z", 0.2 * np.sqrt([100, 200]), 0.005)


def test_a_shared_control_with_unequal_deviations():
    trial = {
        "comparisons": {f"H{n}": {"treatment": f"E{n}", "control": "C"} for n in (1, 2)},
        "events": {arm: [500, 1000] for arm in ("E1", "E2", "C")},
    }
    effects = {
        name: {"difference": 0.2, "sd": {"treatment": sd, "control": 1}}
        for name, sd in (("H1", 2), ("H2", 1.5))
    }
    result = wl.simulate_patients(pair(None, trial, effects=effects), trials=50_000)
    assert_near(first_correlation(result), "correlation", 1 / np.sqrt(5 * 3.25))
    assert_near(result, "mean_z", 0.2 * np.sqrt([[500, 1000]] / np.array([[5], [3.25]])), 0.003)


def test_responses_are_those_of_the_first_patients_of_the_survival_trial():
    design = with_response(STRATIFIED)
    with pytest.warns(wl.AssumptionWarning, match="ORR is drawn independently"):
        result = wl.simulate_patients(design, trials=3000)
    first = result.sel(analysis=1)
    assert_allclose(first.events.sel(hypothesis="ORR"), 400)
    assert_near(first.sel(hypothesis="ORR+"), "events", 160)
    assert_allclose(first.events_sd.sel(hypothesis="ORR+"), np.sqrt(400 * 0.4 * 0.6), 0.06)
    pooled = np.array([0.175, 0.34])
    drift = [0.15, 0.12] * np.sqrt([40, 100] / (pooled * (1 - pooled)))
    assert_near(first.isel(hypothesis=[0, 1]), "mean_z", drift, 0.02)


def test_an_arm_that_opens_later():
    design = platform(ratios={"A": {"early": 0.9, "late": 0.5}, "B": 0.62})
    result, plan = wl.simulate_patients(design, trials=2000), wl.timeline(design)
    assert_near(result, "events", plan.events, 0.2)
    assert_near(result.sel(hypothesis="H1"), "mean_z", plan.drift[0], 0.03)
    null = wl.simulate_patients(platform(ratios={"A": 1, "B": 1}), trials=4000)
    assert_near(first_correlation(null), "correlation", first_correlation(null).correlation_assumed)


def test_simulated_analyses_keep_their_gap():
    rules = [{"events": 200}, {"latest": [{"events": 290}, {"after_previous": 6}]}]
    timeline = planned_timeline(single(SIMPLE | {"analyses": rules}))
    trials = simulate(timeline, np.ones(1), 200, np.random.default_rng(0))
    waited = np.isclose(np.diff(trials.dates)[:, 0], 6)
    assert 20 < waited.sum() < 180
    assert (np.diff(trials.dates)[~waited] > 6).all()
    assert (trials.events[waited, 0, 1] >= 290).all()
    assert_array_equal(trials.events[~waited, 0, 1], 290)


def test_a_trial_lasts_until_it_is_decided():
    result = wl.simulate_patients(
        single(SIMPLE | {"analyses": [{"date": 16}, {"date": 30}]}), trials=2000
    )
    early = result.power.values[0, 0]
    assert_allclose(result.expected_duration, 16 * early + 30 * (1 - early))
    assert_near(result, "expected_patients", 520 * early + 600 * (1 - early), 0.3)


def test_the_design_s_margin_applies_to_the_logrank_test():
    survival = SIMPLE | {"analyses": [{"events": 200}]}
    stated = wl.simulate_patients(single(survival, null=1.3), trials=500)
    assert_near(stated, "mean_z", np.log(1.3 / 0.7) * np.sqrt(50), 0.1)
    with pytest.warns(wl.AssumptionWarning, match="another effect than effects"):
        other = wl.simulate_patients(
            single(survival, effects={"H1": {"hazard_ratio": 1}}), trials=100
        )
    assert_allclose(other.mean_z_assumed, np.log(1 / 0.7) * np.sqrt(50))


@pytest.mark.parametrize("rule", ["calendar", "H1"])
def test_a_trial_spends_at_its_own_time(rule):
    survival = STRATIFIED | {"analyses": [{"events": n, "hypothesis": "H2"} for n in (200, 380)]}
    trial = {"comparisons": {"H1": {"population": "pos"}, "H2": {}}}
    design = pair(survival, trial, method="bonferroni", spending_time={"H2": rule})
    timeline, rng = planned_timeline(design), np.random.default_rng(0)
    own = ObservedBounds(design, None)
    own.prepare(10**4, rng)
    trials = simulate(timeline, np.ones(2), 40, rng)
    time = trials.events[:, 0, 0] / timeline.events[0, 1]
    if rule == "calendar":
        time = trials.dates[:, 0] / timeline.dates[1]
    bound = 2 * special.ndtr(special.ndtri(0.0125 / 2) / np.sqrt(time))  # Lan and DeMets
    p = np.full((40, 2, 2), 0.5)
    p[:, 1, 0] = bound * rng.choice([0.6, 0.99, 1.01, 1.5], 40)
    assert_array_equal(own.decide(p, trials)[0][:, 1, 0], p[:, 1, 0] < bound)


def test_a_trial_has_the_correlation_of_its_own_rates():
    design = with_response(STRATIFIED, look_back={"ORR+": False})
    measured, timeline, rng = endpoints(design), planned_timeline(design), np.random.default_rng(0)
    own, trials = (
        ObservedBounds(design, None, measured),
        simulate(timeline, np.ones(3), 10, rng, measured),
    )
    p, expected = np.full((10, 3, 2), 0.5), []
    p[:, :2, 1] = np.nan
    for t in range(10):
        names = ["ORR+", "ORR"]
        seen = {
            name: rates(*trials.observed[t, i].T[:, :1].tolist()) for i, name in enumerate(names)
        }
        counts = dict(zip(design.hypotheses, trials.events[t].tolist(), strict=True))
        table = wl.boundaries(design.replace(observed_counts=counts, observed_effects=seen)).p_bound
        expected.append(t % 2 == 0)
        bound = table.sel(intersection="ORR+ & ORR & OS", hypothesis="ORR", analysis=1)
        p[t, 1, 0] = bound * (0.999 if expected[-1] else 1.001)
    assert_array_equal(own.decide(p, trials)[0][:, 1, 0], expected)
    own.prepare(10**4, rng)
    assert_array_equal(own.decide(p, trials)[0][:, 1, 0], expected)


def test_the_screen_changes_no_result():
    effects = dict(zip(["H1", "H2"], RESPONSE.values(), strict=True))
    design, options = (
        pair(None, nested([80], [200]), effects=effects),
        {"trials": 200, "bounds": "observed"},
    )
    screened = wl.simulate_patients(design, **options)
    solved = wl.simulate_patients(design, screen=False, **options)
    xr.testing.assert_identical(screened.drop_vars("solved"), solved.drop_vars("solved"))
    assert screened.solved < 0.5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"effects": {"ORR": RESPONSE["ORR"]}}, "no survival model for ORR., and no rates"),
        ({"effects": RESPONSE | {"ORR": {"difference": 1, "sd": 2}}}, "different kinds"),
        ({"effects": RESPONSE | {"ORR": rates(0.05, 0.28)}}, "all the rates"),
        ({"counts": {"ORR+": [280], "ORR": [700]}}, "supply only 240"),
        (
            {
                "trial": {"comparisons": {"OS": {}}},
                "counts": {"ORR+": [160], "ORR": [400], "ORR+ & ORR": [160]},
            },
            "do not say which patients",
        ),
    ],
)
def test_designs_whose_patients_cannot_be_drawn(keys, message):
    with pytest.raises(wl.InputError, match=message):
        wl.simulate_patients(with_response(STRATIFIED, **keys), trials=100)
