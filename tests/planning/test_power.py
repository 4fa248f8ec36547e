import numpy as np
import pandas as pd
import pytest
import sympy
import xarray as xr
from scipy import special

import wpgsd_lab as wl
from studies.baseline import normal_law
from tests.helpers import case_design, equicorrelated, one_hypothesis, zhao
from tests.survival_cases import oncology

DRIFT = [3.0, 2.5, 3.2]


def crossing(z_bound, mean, corr):
    """Integrate with SciPy, which shares nothing with the simulation or our integrators."""
    return 1 - normal_law(corr, mean, abseps=1e-6, releps=0).cdf(z_bound)


def assert_within_error(result, name, expected):
    assert np.all(np.abs(result[name] - expected) <= 3 * result[f"{name}_se"] + 3e-6)
    assert result[f"{name}_se"].max() < 5e-4


def test_one_hypothesis_agrees_with_integration():
    design = one_hypothesis([100, 200, 400])
    z = wl.boundaries(design).z_bound.values.ravel()
    mean = 3 * np.sqrt([0.25, 0.5, 1])
    corr = design.correlation.to_numpy()
    expected = np.array([crossing(z[:k], mean[:k], corr[:k, :k]) for k in (1, 2, 3)])
    result = wl.power(design, drift=[3]).squeeze("hypothesis")
    assert_within_error(result, "power", expected)
    assert_within_error(
        result, "expected_analysis", np.diff(expected, prepend=0) @ [1, 2, 3] / expected[-1]
    )


def test_any_agrees_with_integration_and_spends_alpha_under_the_null():
    design = zhao()  # consonant, so something is rejected exactly when the full intersection is
    z, corr = wl.boundaries(design).z_bound[0].values.T.ravel(), design.correlation.to_numpy()
    mean = np.concatenate([np.sqrt(0.5) * np.array(DRIFT), DRIFT])
    result = wl.power(design, DRIFT)
    assert_within_error(
        result, "power_any", [crossing(z[:n], mean[:n], corr[:n, :n]) for n in (3, 6)]
    )
    np.testing.assert_allclose(result.expected_rejections, result.power.sum("hypothesis"))
    assert_within_error(wl.power(design, 0), "power_any", [0.025 / (1 + np.e**2), 0.025])


def test_the_standard_error_is_the_spread_over_seeds():
    runs = xr.concat(
        [wl.power(zhao(), DRIFT, trials=2**15, seed=seed) for seed in range(30)], "seed"
    )
    for name in ("power", "expected_analysis"):
        ratio = runs[name].std("seed", ddof=1) / np.sqrt((runs[f"{name}_se"] ** 2).mean("seed"))
        assert np.all((ratio > 0.6) & (ratio < 1.4))


def test_effects_become_drifts():
    assert wl.power(zhao(), hazard_ratio=0.7).drift[2] == pytest.approx(
        -np.log(0.7) * np.sqrt(450 / 4)
    )
    found = wl.power(
        zhao(), standardized_difference={"H3": 0.3, "H1": 0, "H2": 0}, allocation=2
    ).drift
    assert found[2] == pytest.approx(0.3 / np.sqrt(1 / 300 + 1 / 150))


def test_labelled_effects_and_weights_go_by_their_labels():
    drift = wl.power(zhao(), DRIFT).drift[::-1]
    for given in (drift, drift.to_series()):
        assert wl.power(zhao(), given).drift.values.tolist() == DRIFT
    weights = (drift / 10).to_series()
    assert (
        zhao(weights=weights).graph.weights
        == wl.Graph.holm(3, weights).weights
        == zhao(weights=[0.3, 0.25, 0.32]).graph.weights
    )


def test_the_true_correlation_and_a_rule_of_success():
    design = equicorrelated(wl.Graph.bonferroni(2), 0, method="bonferroni", blocks=[["H1"], ["H2"]])
    drift, corr = -special.ndtri(0.0125), [[1, 0.5], [0.5, 1]]  # each is rejected half of the time
    for truth in (
        {"between": 0.5},
        {"correlation": np.array(corr)},
        {"correlation": equicorrelated(design.graph, 0.5)},
    ):
        result = wl.power(design, drift, success=lambda r: r["H1"] & ~r["H2"], **truth)
        assert_within_error(result, "power_all", 1 / 3)
        assert_within_error(result, "power_success", 1 / 6)


def test_an_open_correlation_is_never_assumed_silently():
    with pytest.warns(wl.AssumptionWarning, match="between"):
        assert wl.power(case_design("two_endpoints_overall"), 3).attrs["between"] == 0


def test_an_impossible_correlation_between_blocks_gives_the_range():
    design = equicorrelated(wl.Graph.holm(4), 0.5, blocks=[["H1", "H2"], ["H3", "H4"]])
    with pytest.raises(wl.InfeasibleError, match=r"from about -0\.75 to 0\.75"):  # (1 + rho) / 2
        wl.power(design, 3, between=0.99)


def test_any_procedure_on_the_same_draws():
    own = wl.power(zhao(), DRIFT, procedure=wl.builtin("bonferroni"))
    xr.testing.assert_equal(own, wl.power(zhao(method="bonferroni"), DRIFT))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"drift": [1, 2]}, "each of H1, H2, H3"),
        ({"drift": {"H1": 1}}, "No effect is given for H2, H3"),
        ({"drift": [1, 2, float("nan")]}, "drift of H3"),
        ({"hazard_ratio": [1, 0, 1]}, "hazard_ratio of H2"),
        ({"drift": [[1], 2, 3]}, "drift of H1 .* one for each analysis that tests it: 1, 2"),
        ({"drift": [[1, 2, 3], 2, 3]}, "drift of H1"),
        ({"drift": sympy.Symbol("q")}, "Give it a value"),
        ({"drift": 1, "null": 1.3}, "Leave null out"),
        ({"hazard_ratio": 1, "null": 0}, "null of H1"),
        ({"hazard_ratio": 1, "null": {"H4": 1}}, "Unknown hypothesis"),
        ({"drift": 1, "against": ["bonferroni"]}, "against is"),
        ({"drift": 1, "against": "bonferoni"}, "Did you mean"),
        ({"drift": 1, "obey_futility": "ignore"}, "obey_futility is"),
        ({"drift": 1, "standard_error": "small"}, "standard_error is"),
        ({"drift": 1, "true_nulls": ["H1"]}, "goes with a generator"),
        ({"drift": 1, "between": 0.2}, "none to fill"),
        ({"drift": 1, "correlation": np.eye(2)}, "6 by 6"),
        ({"drift": 1, "success": lambda r: 1}, "success returned"),
        ({"drift": 1, "procedure": lambda design, p: p}, "returns booleans"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(wl.InputError, match=message):
        wl.power(zhao(), **options)


def test_sample_size_is_schoenfeld_s_for_one_test():
    size = wl.sample_size(one_hypothesis([100]), 0.9, "H1", hazard_ratio=0.7)
    events = 4 * (special.ndtri(0.975) + special.ndtri(0.9)) ** 2 / np.log(0.7) ** 2
    assert size.counts.item() == pytest.approx(events, rel=2e-4)


def test_identical_hypotheses_save_the_cost_of_halving_alpha():
    design = equicorrelated(wl.Graph.holm(2), 1, [100])
    size = wl.sample_size(design, 0.8, drift=2)
    scales = (special.ndtri([0.975, 0.9875]) + special.ndtri(0.8)) ** 2 / 4
    assert size.counts_saved.values == pytest.approx(100 * np.diff(scales)[0], rel=2e-3)
    with pytest.raises(wl.InfeasibleError, match=r"as far as 0\.02"):
        wl.sample_size(design, 0.8, drift=0)


def test_one_hypothesis_is_integrated_unless_trials_are_asked_for():
    design = one_hypothesis([200, 400], futility={"z": [0.5]})
    options = {"hazard_ratio": 0.75, "success": lambda r: ~r["H1"]}
    exact, simulated = wl.power(design, **options), wl.power(design, trials=2**18, **options)
    assert (exact.attrs["trials"], exact.power_se.max()) == (0, 0)
    for name in ("power", "power_success", "stop_futility", "stop_trial", "expected_analysis"):
        assert_within_error(simulated, name, exact[name])


@pytest.mark.parametrize("given", [{"H1": [0.85, 0.72]}, [[0.85, 0.72]], [0.85, 0.72]])
def test_an_effect_may_differ_by_analysis(given):
    design = one_hypothesis([200, 400])
    mean = -np.log([0.85, 0.72]) * np.sqrt([50, 100])
    z, corr = wl.boundaries(design).z_bound.values.ravel(), design.correlation.to_numpy()
    result = wl.power(design, hazard_ratio=given)
    assert result.power.values[0].round(3).tolist() == [0.035, 0.906]
    assert_within_error(result, "power", [special.ndtr(mean[0] - z[0]), crossing(z, mean, corr)])
    xr.testing.assert_allclose(wl.power(design, {"H1": mean}), result)


def test_lists_by_analysis_may_skip_what_is_not_tested():
    design = equicorrelated(wl.Graph.holm(2), 0.5, [100, 200, 400], tested_at={"H2": [2, 3]})
    expected = [[1.5, 3 / np.sqrt(2), 3], [np.nan, 1, 2]]
    for own in ([1, 2], [None, 1, 2], [np.nan, 1, 2], [9, 1, 2]):
        mean = wl.power(design, {"H1": 3, "H2": own}, trials=1).mean_z
        np.testing.assert_allclose(mean, expected)
    for labelled in (mean.T[:, ::-1], mean.T.to_pandas(), mean.to_pandas()):
        np.testing.assert_allclose(wl.power(design, labelled, trials=1).mean_z, expected)


def test_effects_may_be_any_real_expression():
    drift = wl.power(zhao(), [3 * sympy.sqrt(sympy.Rational(1, 2)), "log(9)", "5/2"]).drift
    np.testing.assert_allclose(drift, [3 / np.sqrt(2), np.log(9), 2.5])


def test_a_null_other_than_no_effect():
    margins = {"H1": 1.3, "H2": 1.3}
    result = wl.power(zhao(), hazard_ratio={"H1": 1, "H2": 1.3, "H3": 0.8}, null=margins)
    expected = [np.log(1.3) * np.sqrt(50), 0, -np.log(0.8) * np.sqrt(450 / 4)]
    np.testing.assert_allclose(result.drift, expected)
    np.testing.assert_array_equal(result.fwer, result.power.sel(hypothesis="H2"))
    drift = wl.power(zhao(), standardized_difference=0, null=-0.2).drift
    assert drift[0] == pytest.approx(0.2 * np.sqrt(50))


def test_the_fwer_counts_only_true_nulls():
    design = equicorrelated(wl.Graph.bonferroni(3), 0, method="bonferroni")
    kept = special.ndtr(-special.ndtri(0.025 / 3) + np.array([0, 0.5])).prod()
    assert_within_error(wl.power(design, [3, 0, -0.5]), "fwer", 1 - kept)
    assert wl.power(design, 1).fwer == 0


def test_paired_differences_have_their_own_small_errors():
    design = equicorrelated(wl.Graph.holm(2), 0.8)
    result, corr = wl.power(design, 2, against="bonferroni"), design.correlation.to_numpy()
    own, plain = wl.boundaries(design).z_bound.values[0, :, 0], [-special.ndtri(0.0125)] * 2
    gain = crossing(own, [2, 2], corr) - crossing(plain, [2, 2], corr)
    assert_within_error(result, "power_any_difference", gain)
    assert result.attrs["against"] == "bonferroni"
    same = wl.power(zhao(), DRIFT, procedure=wl.builtin("overall"), against="overall", trials=1)
    for name in ("power", "expected_analysis", "expected_events"):
        assert not same[f"{name}_difference"].any()
        assert not same[f"{name}_difference_se"].any()


def test_a_result_says_what_ran():
    def never(design, p):
        return p < 0

    ran = {"overall": None, "Bonferroni": "bonferroni", never: "never", None: None}
    for procedure, name in ran.items():
        attrs = wl.power(zhao(), 3, procedure=procedure, trials=1).attrs
        assert (attrs.get("procedure"), attrs["method"]) == (name, name or "overall")


def test_a_true_correlation_goes_by_names():
    names, matrix = ["A", "B", "C"], np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])
    design = wl.Design(wl.Graph.holm(names), alpha=0.025, method="bonferroni")
    expected = wl.power(design, [3, 2, 1], correlation=matrix, trials=1)
    frame = pd.DataFrame(matrix, names, names).iloc[[2, 0, 1], [1, 2, 0]]
    other = design.replace(correlation=matrix).replace(graph=wl.Graph.holm(["A", "C", "B"]))
    for truth in (frame, other):
        xr.testing.assert_equal(wl.power(design, [3, 2, 1], correlation=truth, trials=1), expected)


def two_arms(**allocation):
    trial = {
        "comparisons": {f"H{n}": {"treatment": f"E{n}", "control": "C"} for n in (1, 2)},
        "events": {"E1": [150], "E2": [150], "C": [300]},
        "allocation": allocation or None,
    }
    return wl.Design(wl.Graph.holm(2), alpha=0.025, method="overall", trial=trial)


def test_the_allocation_comes_from_the_design():
    design = two_arms(E1=1, E2=1, C=2)
    for given in (None, 0.5):
        drift = wl.power(design, hazard_ratio=0.7, allocation=given).drift
        np.testing.assert_allclose(drift, -np.log(0.7) * np.sqrt(450 * 2 / 9))
    assert_within_error(wl.power(design, hazard_ratio=1), "fwer", 0.025)
    with pytest.warns(wl.AssumptionWarning, match="the design's own is 0.5") as caught:
        wl.power(design, hazard_ratio=0.7, allocation=1)
    assert [warning.filename for warning in caught] == [__file__]


def test_unequal_allocation_shows_the_error_rate_of_bounds_that_assumed_equal():
    design = two_arms()
    with pytest.warns(wl.AssumptionWarning, match="H1 and H2 share an arm"):
        result = wl.power(design, hazard_ratio=1, allocation=0.5)
    z = wl.boundaries(design).z_bound.values[0, :, 0]
    assert_within_error(result, "fwer", crossing(z, [0, 0], [[1, 1 / 3], [1 / 3, 1]]))
    assert result.fwer > 0.026


@pytest.mark.parametrize(("shared", "ratio"), [(2 / 3, 0.5), (1 / 2, 0.5), (1 / 2, 2), (1 / 3, 2)])
def test_bare_counts_that_look_like_a_shared_arm_are_warned_of(shared, ratio):
    design = equicorrelated(wl.Graph.holm(2), shared, [300])
    with pytest.warns(wl.AssumptionWarning, match="seem, by their counts"):
        wl.power(design, hazard_ratio=0.7, allocation=ratio, trials=1)


@pytest.mark.filterwarnings("error")
def test_populations_and_counts_that_allow_for_the_allocation_are_not_warned_of():
    for design in (zhao(), *(equicorrelated(wl.Graph.holm(2), r, [300]) for r in (0, 2 / 3, 0.8))):
        wl.power(design, hazard_ratio=0.7, allocation=2, trials=1)


@pytest.mark.parametrize(
    "changes",
    [
        {"observed_counts": {"H1": [90], "H2": [110], "H1 & H2": [50]}},
        {"observed_counts": {"H1": [140, 310], "H2": [140, 310], "H1 & H2": [70, 155]}},
        {"stopped_after": {"H2": 1}, "look_back": False},
    ],
    ids=["under way", "void", "stopped"],
)
def test_a_trial_under_way_has_one_power_by_every_route(changes):
    design = equicorrelated(wl.Graph.holm(2), 0.5, [100, 200, 300, 400], **changes)
    own = wl.power(design, 3, trials=1)
    xr.testing.assert_equal(own, wl.power(design, 3, procedure=wl.builtin("overall"), trials=1))
    assert wl.design_of(own) == design


def test_a_survival_design_has_its_own_effects_and_correlation():
    design = oncology()
    result = wl.power(design, trials=1)
    drift = design.plan.information.survival.timeline.drift
    np.testing.assert_allclose(result.mean_z.values[design.tested], drift[design.tested], 1e-4)
    assert result.attrs["correlation"] == "illness-death model"
