"""The stage-wise p-value, the median-unbiased estimate and its interval."""

import numpy as np
import pytest
from scipy import special, stats

import wpgsd_lab as wl
from tests.helpers import figures, one_hypothesis
from wpgsd_lab.numeric.stagewise import stagewise_drift, stagewise_tail

CASES = {case["id"]: case for case in figures("stagewise")["cases"]}
RATIOS = [
    "median_unbiased_hazard_ratio",
    "stagewise_hazard_ratio_lower",
    "stagewise_hazard_ratio_upper",
]


def bounds_of(design, z, **keywords):
    """Return the bounds of one hypothesis with these Z, and standard errors that fit the counts."""
    error = design.information[0, : len(z)] ** -0.5
    return wl.confidence_bounds(design, {"H1": error * z}, {"H1": error}, **keywords)


@pytest.mark.parametrize("margin", [1, 1.3])
@pytest.mark.parametrize("name", [name for name in CASES if name != "events_off_plan"])
def test_hazard_ratios_match_rpact_and_move_with_the_margin(name, margin):
    case = CASES[name]
    events, ratio = np.array(case["cumulative_events"]), case["experimental_per_control"]
    counts = [round(400 * t) for t in case["planned_information_fraction"]]
    design = one_hypothesis(counts, spending={"family": case["spending"]}, null=margin)
    seen = margin * np.exp(-(1 + ratio) / np.sqrt(events * ratio) * case["cumulative_z"])
    found = wl.confidence_bounds(
        design, hazard_ratio={"H1": seen}, events={"H1": events}, allocation=ratio
    ).sel(hypothesis="H1", analysis=len(events))
    for expected in (case["own"], case["rpact"]):
        ratios = [expected["median_unbiased_hazard_ratio"], *expected["interval_95"]]
        np.testing.assert_allclose([found[n] / margin for n in RATIOS], ratios, rtol=1e-7)
        assert found.stagewise_p.item() == pytest.approx(expected["p"], rel=2e-7)
    assert found.stagewise_stopped


def test_the_ordering_takes_the_observed_information():
    case = CASES["events_off_plan"]
    information, own = np.array(case["cumulative_events"]) / 4, case["own"]
    limits = np.array([own["z_bounds"][0], case["cumulative_z"][1]])
    assert stagewise_tail(information, limits) == pytest.approx(own["p"], rel=1e-9)
    drifts = np.array([stagewise_drift(information, limits, q) for q in (0.5, 0.975, 0.025)])
    expected = [own["median_unbiased_hazard_ratio"], *own["interval_95"]]
    np.testing.assert_allclose(np.exp(-drifts / np.sqrt(information[-1])), expected, rtol=1e-9)


def test_the_stop_is_the_first_crossing_at_the_full_alpha():
    design = one_hypothesis([100, 200, 300])
    found = bounds_of(design, [4.5, 1.0]).sel(hypothesis="H1")
    np.testing.assert_allclose(found.stagewise_p, [special.ndtr(-4.5), np.nan])
    np.testing.assert_allclose(found.median_unbiased_estimate, [0.45, np.nan])
    assert found.stagewise_stopped.values.tolist() == [True, False]


def test_a_trial_that_goes_on_is_said_to_be_provisional(tmp_path):
    design = one_hypothesis([100, 200, 300])
    found = bounds_of(design, [1.0, 1.5])
    assert not found.stagewise_stopped.any()
    assert bounds_of(design.replace(stopped_after={"H1": 2}), [1.0, 1.5]).stagewise_stopped[0, 1]
    wl.save_result(found, tmp_path / "r.nc")
    assert wl.load_result(tmp_path / "r.nc").identical(found)
    assert found.attrs["stagewise_alpha"] == 0.025
    assert "not yet" in wl.format_table(found)
    for shown in (found, found[["stagewise_p"]]):
        text = " ".join(wl.format_table(shown).split())
        assert "level 0.025" in text
        assert "do not allow for multiplicity" in text


def test_an_analysis_without_a_test_plays_no_part():
    design = one_hypothesis([100, 200, 300], tested_at={"H1": [1, 3]})
    found = bounds_of(design, [1.0, np.nan, 2.2])
    first = wl.boundaries(design).z_bound.values[0, 0, 0]
    law = stats.multivariate_normal(cov=[[1, 3**-0.5], [3**-0.5, 1]])
    assert found.stagewise_p[0, 2].item() == pytest.approx(1 - law.cdf([first, 2.2]), abs=1e-6)


@pytest.mark.parametrize("z", [-45, 45])
def test_extreme_statistics(z):
    design = one_hypothesis([100, 400])
    found = bounds_of(design, [0.0, z]).sel(hypothesis="H1", analysis=2)
    first = wl.boundaries(design).z_bound.values[0, 0, 0]
    # One of the two ways to be as extreme is then negligible at the median.
    assert found.median_unbiased_estimate.item() == pytest.approx(min(z / 20, first / 10))
