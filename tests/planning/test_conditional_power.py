import numpy as np
import pytest
import xarray as xr
from scipy import special

import wpgsd_lab as wl
from tests.helpers import equicorrelated, one_hypothesis, zhao

INTERIM = {"H1": [0.02], "H2": [0.05], "H3": [0.1]}
Z = -special.ndtri([0.02, 0.05, 0.1])


@pytest.mark.parametrize(
    ("options", "drift"),
    [({"drift": [3, 2, 1]}, np.array([3, 2, 1])), ({}, Z * np.sqrt(2)), ({"under": "null"}, 0)],
    ids=["design", "trend", "null"],
)
def test_the_whole_closed_test_agrees_with_drawing_the_later_increments(options, drift):
    design, trials = zhao(), 400_000
    within = design.correlation.to_numpy()[:3, :3]  # the second half is like the first
    added = np.random.default_rng(1).multivariate_normal(np.zeros(3), within, trials)
    final = (Z + added + drift / np.sqrt(2)) / np.sqrt(2)
    p = special.ndtr(-np.stack([np.broadcast_to(Z, final.shape), final], axis=2))
    rejected = wl.reject(design, p)[:, :, -1]
    result = wl.conditional_power(design, INTERIM, **options)
    np.testing.assert_allclose(result.conditional_power, rejected.mean(axis=0), atol=3e-3)
    assert result.power_all[-1] == pytest.approx(rejected.all(axis=1).mean(), abs=3e-3)


def test_a_rejection_is_certain_and_has_passed_on_its_alpha():
    design = equicorrelated(wl.Graph.holm(2), 0, [100, 200], method="bonferroni")
    last = wl.boundaries(design).z_bound.sel(intersection="H2", hypothesis="H2").values[-1]
    on_its_bound = wl.boundaries(design).p_bound.values[0, 0, 0]
    for p in (0, on_its_bound):
        result = wl.conditional_power(design, {"H1": [p], "H2": [0.5]}, 3)
        assert result.power.values[0].tolist() == [1, 1]
        expected = special.ndtr(3 / np.sqrt(2) - last * np.sqrt(2))
        assert result.conditional_power[1] == pytest.approx(expected, abs=1e-3)


def test_observed_counts_a_stopped_hypothesis_and_any_procedure():
    seen = {"H1": [120], "H2": [90], "H1 & H2": [50]}
    design = equicorrelated(
        wl.Graph.holm(2), 0.5, [100, 200, 300], observed_counts=seen, stopped_after={"H2": 1}
    )
    p = {"H1": [0.03], "H2": [0.8]}
    own = wl.conditional_power(design, p, trials=1)
    assert own.conditional_power[1] == 0
    assert own.drift[0] == pytest.approx(-special.ndtri(0.03) * np.sqrt(300 / 120))
    other = wl.conditional_power(design, p, procedure=wl.builtin("overall"), trials=1)
    xr.testing.assert_equal(own, other)


def test_a_look_for_futility_alone_has_a_conditional_power():
    design = one_hypothesis([100, 200], tested_at={"H1": [2]}, futility={"z": [0]})
    result = wl.conditional_power(design, {"H1": [special.ndtr(-1)]})
    expected = special.ndtr(2 + special.ndtri(0.025) * np.sqrt(2))
    assert result.conditional_power.item() == pytest.approx(expected)
    with pytest.raises(wl.InputError, match="futility alone is for conditional_power"):
        wl.analyze(design, {"H1": [0.1]})


def test_each_hypothesis_goes_on_from_its_own_statistic_if_the_correlation_is_singular():
    design = equicorrelated(wl.Graph.bonferroni(2), 1, [100, 200], method="bonferroni")
    z, last = np.array([1.5, 1.8]), wl.boundaries(design).z_bound.values[0, 0, -1]
    result = wl.conditional_power(design, {"H1": special.ndtr(-z[:1]), "H2": special.ndtr(-z[1:])})
    expected = special.ndtr(2 * z - last * np.sqrt(2))
    np.testing.assert_allclose(result.conditional_power, expected, atol=1e-3)


def test_a_hypothesis_not_yet_tested_has_no_trend():
    design = equicorrelated(wl.Graph.holm(2), 0.5, [100, 200], tested_at={"H2": [2]})
    p = {"H1": [0.5], "H2": [None]}
    with pytest.raises(wl.InputError, match="H2 has no p-value yet"):
        wl.conditional_power(design, p)
    assert wl.conditional_power(design, p, 3, under="trend").drift.values.tolist() == [0, 3]


@pytest.mark.parametrize(
    ("p", "options", "message"),
    [
        ({name: [0.1, 0.1] for name in INTERIM}, {}, "no test is left"),
        ({"H1": [0.1]}, {}, "H2"),
        (INTERIM, {"under": "tend"}, "Did you mean 'trend'"),
        (INTERIM, {"under": "design"}, "assumes no effect for H1"),
        (INTERIM, {"under": "null", "drift": 3}, "Leave drift out"),
    ],
)
def test_bad_input(p, options, message):
    with pytest.raises(wl.InputError, match=message):
        wl.conditional_power(zhao(), p, **options)
