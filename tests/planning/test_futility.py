"""Futility with several hypotheses, against trials followed one by one."""

import numpy as np
import pytest
import xarray as xr
from scipy import special

import wpgsd_lab as wl
from tests.helpers import equicorrelated, one_hypothesis, zhao
from wpgsd_lab.inference.futility_bounds import futility_bounds
from wpgsd_lab.simulation.monte_carlo import decider_for
from wpgsd_lab.simulation.outcomes import unpack


def independent(**keys):
    return equicorrelated(wl.Graph.bonferroni(2), 0, [100, 200], method="bonferroni", **keys)


def assert_near(result, name, expected):
    assert np.all(np.abs(result[name] - expected) <= 4 * result[f"{name}_se"] + 1e-5)


@pytest.mark.parametrize("look_back", [True, False])
def test_stopping_decides_as_later_p_values_of_one(look_back):
    bounds, others = np.array([[0, 1], [1.5, -np.inf], [0.5, 2.5]]), {0: [0, 1], 1: [1], 2: [2]}
    rules = {f"H{i + 1}": {"z": list(own)} for i, own in enumerate(bounds)}
    rules["H1"]["stops"] = ["H2"]
    design = equicorrelated(wl.Graph.holm(3), 0.5, [1, 2, 3], look_back=look_back, futility=rules)
    z = np.random.default_rng(0).normal(1.8, 1.3, (150, 3, 3))
    outcomes = decider_for(design, None, futility_bounds(design)).of_z(z)
    found = [unpack(bits, len(z)).transpose(2, 0, 1) for bits in outcomes[:2]]
    for own, rejected, stopped in zip(z, *found, strict=True):
        p, expected = special.ndtr(-own), np.zeros((3, 3), bool)
        for k in range(2):
            going_on = ~wl.reject(design, p[None])[0, :, k] & ~expected[:, k]
            for i in np.flatnonzero(going_on & (own[:, k] <= bounds[:, k])):
                for j in filter(going_on.__getitem__, others[i]):
                    expected[j, k:], p[j, k + 1 :] = True, 1
        np.testing.assert_array_equal(stopped, expected)
        np.testing.assert_array_equal(rejected, wl.reject(design, p[None])[0])


def test_hypotheses_that_stop_together():
    design = independent(futility={"H1": {"z": [1], "stops": ["H2"]}})
    result, alone = wl.power(design, [2, 3]), wl.power(design, [2, 3], obey_futility=False)
    futile = special.ndtr(1 - 2 / np.sqrt(2))
    first = wl.boundaries(design).z_bound.values[0, :, 0]
    early = special.ndtr(np.array([2, 3]) / np.sqrt(2) - first)
    assert_near(result, "stop_futility", [[futile, 0], [futile * (1 - early[1]), 0]])
    ends = futile + early.prod()
    assert_near(result, "stop_trial", [ends, 1 - ends])
    going_on = np.array([1 - futile - early[0], (1 - futile) * (1 - early[1])])
    assert_near(result, "expected_events", 100 + 100 * going_on)
    later = np.diff(alone.power[1])[0] * (1 - futile)
    assert result.power[1, 1] == pytest.approx(early[1] + later, abs=2e-3)
    assert (result.attrs["futility"], alone.attrs["futility"]) == ("obeyed", "ignored")


def test_ignored_futility_changes_no_power():
    ignored = wl.power(zhao(futility={"z": 1}), 2, obey_futility=False, trials=1)
    xr.testing.assert_equal(ignored.power, wl.power(zhao(), 2, trials=1).power)
    assert not ignored.stop_futility.any()


def test_any_procedure_obeys_it_also_where_there_is_no_test():
    rules = {"H1": {"z": [0.5], "stops": "all"}, "H2": {"hazard_ratio": [1, 0.9]}}
    design = equicorrelated(
        wl.Graph.holm(3), 0.5, [100, 200, 300], tested_at={"H1": [2, 3]}, futility=rules
    )
    own = wl.power(design, 2, trials=1)
    xr.testing.assert_equal(own, wl.power(design, 2, procedure=wl.builtin("overall"), trials=1))
    assert_near(own.isel(hypothesis=0), "stop_futility", [special.ndtr(0.5 - 2 / 3**0.5), 0, 0])


def test_a_threshold_on_the_hazard_ratio_takes_the_null_and_allocation_of_the_effects():
    design = independent(futility={"H1": {"hazard_ratio": 1.2}})
    result = wl.power(design, hazard_ratio=1.2, null=1.3, allocation=2)
    assert result.futility_z[0, 0] == pytest.approx(np.log(1.3 / 1.2) * np.sqrt(200 / 9))
    assert result.stop_futility[0, 0] == pytest.approx(0.5, abs=1e-3)


def test_the_size_found_has_the_target_power_with_its_own_thresholds():
    design = zhao(futility={"conditional_power": 0.3, "hazard_ratio": 0.75})
    size = wl.sample_size(design.replace(method="bonferroni"), 0.9, hazard_ratio=0.75, trials=2**16)
    counts = {
        key: np.multiply(n, float(size.scale)) for key, n in design.to_dict()["counts"].items()
    }
    again = wl.power(design.replace(method="bonferroni", counts=counts), hazard_ratio=0.75)
    np.testing.assert_allclose(size.futility_z, again.futility_z, atol=1e-7)
    assert again.power_any[-1] == pytest.approx(0.9, abs=2e-3)


def test_the_smallest_size_is_found_where_power_falls_again():
    """These bounds rise with the size until they meet the efficacy bounds."""
    rule = {"spending": {"family": "hsd", "gamma": -2}, "beta": 0.1, "hazard_ratio": 0.7}

    def design(scale):
        counts = [round(n * scale, 6) for n in (100, 200, 300)]
        return one_hypothesis(counts, spending={"family": "ldof"}, futility=rule)

    def power(scale):
        return float(wl.power(design(scale), hazard_ratio=0.75).power_any[-1])

    found = float(wl.sample_size(design(1), 0.9, hazard_ratio=0.75).scale)
    assert power(found) == pytest.approx(0.9, abs=1e-6)
    assert all(power(scale) < 0.9 for scale in np.linspace(1, found, 12)[:-1])
    assert power(6) > 0.9 > power(8)


def test_a_margin_reaches_every_reader_of_the_rule():
    design = independent(futility={"H1": {"hazard_ratio": 1.2}})
    stated = independent(futility={"H1": {"hazard_ratio": 1.2, "null": 1.3}})
    z = np.log(1.3 / 1.25) * np.sqrt(100 / 4)  # a hazard ratio of 1.25, which is futile
    p = {"H1": [special.ndtr(-z)], "H2": [0.2]}
    observed = p | {"H1": {"p": p["H1"], "hazard_ratio": [1.25], "events": [100], "null": 1.3}}
    assert "futil" in wl.explain(design, observed).decisions["H1"].text
    assert "futil" not in wl.explain(design, p).decisions["H1"].text
    np.testing.assert_allclose(
        wl.conditional_power(design, p, null={"H1": 1.3}, trials=1).futility_z,
        wl.conditional_power(stated, p, trials=1).futility_z,
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"futility": {"H1": {"z": 0}}, "tested_at": {"H1": [2]}}, "H1 has no bound.*with at"),
        (
            {"futility": {"spending": {"family": "ldof"}, "beta": 0.1, "hazard_ratio": 1}},
            "an effect that is no benefit",
        ),
    ],
)
def test_a_rule_that_cannot_be_meant_draws_a_warning(keys, message):
    with pytest.warns(wl.AssumptionWarning, match=message):
        wl.boundaries(independent(**keys))
