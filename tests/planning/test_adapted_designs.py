"""Every function of planning and exploration is right for an adapted design, or refuses it."""

import pytest
import sympy
from scipy import stats

import wpgsd_lab as wl
from tests.planning.test_power_under_a_rule import FEW, arms, assert_near, double, one

Z = stats.norm.isf(0.07)


def needed(design):
    """Return what the later data alone must reach, after Z at an interim half-way."""
    return wl.boundaries(design).z_bound.values[0, 0, -1] * 2**0.5 - Z


@pytest.mark.parametrize("keys", [{}, {"tested_at": {"H1": [2]}}, {"futility": {"z": [2.0]}}])
def test_power_is_given_the_interim(keys):
    design = one(**keys)
    adapted = wl.adapt(design, {"H1": [0.07]}, counts={"H1": [100, 500]})
    expected = stats.norm.sf(needed(design) - 0.2 * 400**0.5 / 2)
    result = wl.power(adapted, standardized_difference=0.2)
    assert result.power.values[0] == pytest.approx([0, expected], abs=1e-6)
    assert result.attrs["given"] == "the results up to analysis 1"
    given = wl.conditional_power(adapted, {"H1": [0.07]}, standardized_difference=0.2)
    assert given.conditional_power.item() == pytest.approx(expected, abs=1e-6)
    trend = wl.conditional_power(adapted, {"H1": [0.07]}).conditional_power.item()
    assert trend == pytest.approx(stats.norm.sf(needed(design) - 2 * Z), abs=1e-6)
    with pytest.raises(wl.InputError, match=r"adapted on 0\.07"):
        wl.conditional_power(adapted, {"H1": [0.01]})


def test_the_designs_drift_stays_at_the_planned_counts():
    design = one(effects={"H1": {"drift": 2}})
    adapted = wl.adapt(design, {"H1": [0.07]}, counts={"H1": [100, 500]})
    expected = stats.norm.sf(needed(design) - 2 * 2**0.5)
    assert wl.power(adapted).power[0, -1] == pytest.approx(expected, abs=1e-6)


def test_a_new_allocation():
    change = {"events": {"C": [50, 150], "EH1": [50, 350]}, "allocation": {"EH1": 3, "C": 1}}
    adapted = wl.adapt(arms(1), {"H1": [0.07]}, **change)
    result = wl.power(adapted, standardized_difference=0.2)
    expected = stats.norm.sf(needed(arms(1)) - 0.2 / (1 / 100 + 1 / 300) ** 0.5)
    assert result.power[0, -1] == pytest.approx(expected, abs=1e-6)
    assert result.expected_events.item() == pytest.approx(500)
    rates = arms(1, effects={"H1": {"rates": {"treatment": 0.6, "control": 0.3}}})
    with pytest.raises(wl.InputError, match="different variances"):
        wl.power(wl.adapt(rates, {"H1": [0.07]}, **change))


def test_a_later_look_for_futility_alone():
    design = one((100, 150, 200), tested_at={"H1": [3]}, futility={"z": [0.0, 0.5]})
    adapted = wl.adapt(design, {"H1": [0.07]}, counts={"H1": [100, 300, 500]})
    stage = 1.0
    pooled = stats.norm.sf((Z * 100**0.5 + stage * 200**0.5) / 300**0.5)
    expected = stats.norm.sf(needed(design) * 2**0.5 - stage)
    for p in ({"H1": [0.07, pooled]}, {"H1": {"stage_z": [Z, stage]}}):
        result = wl.conditional_power(adapted, p, under="null")
        assert result.conditional_power.item() == pytest.approx(expected, abs=1e-6)
    crossing = stats.norm.cdf((0.5 * 300**0.5 - Z * 100**0.5) / 200**0.5)
    assert wl.power(adapted, 0).stop_futility[0, 1] == pytest.approx(crossing, abs=1e-6)


ADAPTED = wl.adapt(arms(2), {"H1": [0.07], "H2": [0.4]}, drop=["H2"])


def test_under_the_null_it_is_the_conditional_error():
    error = wl.boundaries(ADAPTED).conditional_error.sel(intersection=["H1 & H2", "H1"], analysis=2)
    result = wl.power(ADAPTED, 0, trials=2**17)
    assert_near(result, "power", [[0, error.min().item()], [0, 0]])
    assert result.expected_events.values.tolist() == [200, 100]
    assert "expected_patients" not in result


def test_a_study_of_the_effects():
    d = sympy.Symbol("d")
    study = wl.Study(ADAPTED, drift=d, trials=FEW)
    swept = wl.sweep(study, {"d": [2]})
    assert (swept.power.sel(d=2) == wl.power(ADAPTED, 2, trials=FEW).power).all()
    assert wl.optimize(study, {d: (0, 2)}, "H1", starts=2).values["d"] > 1.9


@pytest.mark.parametrize(
    "call",
    [
        lambda: wl.sample_size(ADAPTED, 0.9, drift=2),
        lambda: wl.simulate_patients(ADAPTED),
        lambda: wl.timeline(ADAPTED),
        lambda: wl.power(ADAPTED, generator=lambda design, trials, rng: None),
        lambda: wl.power(ADAPTED, 2, adapt=double),
        lambda: wl.power(ADAPTED, 2, against="overall"),
        lambda: wl.optimize_graph(ADAPTED, drift=2),
        lambda: wl.sweep(ADAPTED, {"alpha": [0.05]}),
    ],
)
def test_the_rest_refuse(call):
    with pytest.raises(wl.InputError, match="adapted"):
        call()
