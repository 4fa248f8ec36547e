import numpy as np
import pytest
import xarray as xr
from scipy import stats

import wpgsd_lab as wl
from tests.helpers import equicorrelated, one_hypothesis, zhao


def uniform(design, trials, rng):
    return rng.random((trials, *design.tested.shape))


def test_t_tests_have_the_power_of_the_noncentral_t():
    def t_tests(design, trials, rng):
        treated, control = rng.normal(size=(2, trials, 2, 8))
        treated[:, 0] += 1.2
        return stats.ttest_ind(treated, control, axis=2, alternative="greater").pvalue[..., None]

    design = equicorrelated(wl.Graph.bonferroni(2), 0, [16], method="bonferroni")
    result = wl.power(design, generator=t_tests, true_nulls=["H2"], standard_error=2e-3)
    expected = [stats.nct.sf(stats.t.isf(0.0125, 14), 14, 1.2 * 2), 0.0125]
    assert np.all(np.abs(result.power[:, 0] - expected) < 3.5 * result.power_se[:, 0])
    assert result.power_se.max() < 2e-3
    assert result.fwer == result.power[1]
    assert result.attrs["generator"] == "t_tests"


def test_it_is_seeded_and_has_binomial_errors():
    design = one_hypothesis([10], alpha=0.3)
    first, again, other = (
        wl.power(design, generator=uniform, trials=8192, seed=seed) for seed in (1, 1, 2)
    )
    xr.testing.assert_identical(first, again)
    assert first.power != other.power
    assert first.power_se.item() == pytest.approx(np.sqrt(0.21 / 8192), rel=0.3)
    assert "fwer" not in first


def test_errors_hold_when_the_trials_of_a_call_depend_on_each_other():
    def clustered(design, trials, rng):
        return np.full((trials, 1, 1), rng.random())

    result = wl.power(one_hypothesis([10], alpha=0.3), generator=clustered, trials=4096)
    assert result.power_se.item() == pytest.approx(np.sqrt(0.21 / 64), rel=0.3)


def test_futility_and_a_comparison_apply():
    design = one_hypothesis([10, 20], futility={"z": 0})
    result = wl.power(design, generator=uniform, against=lambda design, p: p < 0, trials=2**14)
    assert result.stop_futility[0, 0] == pytest.approx(0.5, abs=0.015)
    np.testing.assert_array_equal(result.power_difference, result.power)


def test_random_numbers_from_elsewhere_are_warned_of():
    elsewhere = np.random.default_rng(0)
    with pytest.warns(wl.AssumptionWarning, match="seed does not repeat"):
        wl.power(zhao(), generator=lambda design, n, rng: uniform(design, n, elsewhere), trials=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generator": 3}, "must be a function"),
        ({"generator": lambda trials, rng: 0}, r"function of \(design, trials, rng\)"),
        ({"generator": lambda design, n, rng: rng.random((n, 3))}, "must return p-values"),
        ({"generator": lambda design, n, rng: [[0.1], [0.1, 0.2]]}, "must return p-values"),
        ({"generator": lambda design, n, rng: rng.normal(size=(n, 3, 2))}, "from 0 to 1"),
        ({"generator": lambda design, n, rng: np.full((n, 3, 2), np.nan)}, "H1 at analysis 1"),
        ({"generator": lambda d, n, rng: uniform(d, n, np.random.default_rng(1))}, "same trials"),
        ({"generator": uniform, "drift": 3}, "Leave drift out"),
        ({"generator": uniform, "true_nulls": ["H7"]}, "Unknown hypothesis"),
    ],
)
def test_bad_generators(options, message):
    with pytest.raises(wl.InputError, match=message):
        wl.power(zhao(), trials=1, **options)
