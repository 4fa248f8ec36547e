import numpy as np
import pytest
from scipy import special

import wpgsd_lab as wl
from tests.design.test_spending import SIMPLE
from tests.helpers import equicorrelated, figures, one_hypothesis, zhao

SIMULTANEOUS, REPEATED = figures("simultaneous_bounds"), figures("repeated_bounds")


def graph_of(case):
    return wl.Graph(len(case["w"]), case["w"], case["G"])


def lists(values):
    return {f"H{i}": np.atleast_1d(value).tolist() for i, value in enumerate(values, 1)}


def spending_of(case):
    name, parameter = case["spending"]["family"], case["spending"]["param"]
    key = next(keys[1:] for keys in SIMPLE.values() if keys[0] == name)
    return {"family": name} | ({} if parameter is None else {key[0]: parameter})


@pytest.mark.parametrize("case", SIMULTANEOUS["bonferroni"])
def test_bonferroni_matches_informativesci(case):
    design = wl.Design(graph_of(case), alpha=case["alpha"], method="bonferroni")
    found = wl.confidence_bounds(design, lists(case["estimate"]), lists(case["se"]), case["null"])
    np.testing.assert_allclose(found.lower[:, 0], np.array(case["lower"], float), atol=1e-9)
    assert found.rejected[:, 0].values.tolist() == case["rejected"]


@pytest.mark.parametrize("case", SIMULTANEOUS["step_down_dunnett"])
def test_step_down_dunnett(case):
    design = equicorrelated(graph_of(case), case["correlation"], alpha=case["alpha"])
    found = wl.confidence_bounds(design, lists(case["estimate"]), lists(case["se"]))
    np.testing.assert_allclose(found.lower[:, 0], case["own_check_lower"], atol=1e-6)


@pytest.mark.parametrize("case", SIMULTANEOUS["own_composed_group_sequential"])
def test_group_sequential_bounds_composed_from_gsdesign(case):
    design = wl.Design(
        graph_of(case),
        alpha=case["alpha"],
        method="bonferroni",
        spending=spending_of(case),
        counts=lists(case["events"]),
    )
    found = wl.confidence_bounds(
        design, lists(np.multiply(case["z"], case["se"])), lists(case["se"])
    )
    expected = np.array([result["lower"] for result in case["results"]], float).T
    np.testing.assert_allclose(found.lower, expected, atol=1e-6)


@pytest.mark.parametrize("case", REPEATED["cases"])
def test_repeated_bounds_of_a_hazard_ratio_match_rpact(case):
    design = one_hypothesis(case["events"], alpha=case["alpha"], spending=spending_of(case))
    error = (1 + case["ratio"]) / np.sqrt(np.multiply(case["events"], case["ratio"]))
    ratio, half = np.exp(-error * case["z"]), np.exp(error * special.ndtri(0.95))
    for precision in (
        {"events": {"H1": case["events"]}, "allocation": case["ratio"]},
        {"standard_error": {"H1": error}},
        {"lower": {"H1": ratio / half}, "upper": {"H1": ratio * half}, "level": 0.9},
    ):
        found = wl.confidence_bounds(design, hazard_ratio={"H1": ratio}, **precision).squeeze()
        for end in ("lower", "upper"):
            np.testing.assert_allclose(
                found[f"repeated_hazard_ratio_{end}"], case["rpact"][f"hr_{end}"], rtol=3e-6
            )


def test_the_repeated_interval_that_lrstat_prints():
    case = REPEATED["lrstat_printed"]
    design = one_hypothesis([1, 2, 3], alpha=case["alpha"], spending=spending_of(case))
    found = wl.confidence_bounds(design, {"H1": [0, case["estimate"]]}, {"H1": [4, case["se"]]})
    ends = [found[name].values[0, 1] for name in ("repeated_lower", "repeated_upper")]
    assert ends == pytest.approx([case["lower"], case["upper"]], abs=1e-5)


def test_a_repeated_bound_has_all_of_alpha_whatever_the_graph():
    design = wl.Design(wl.Graph.bonferroni(2), alpha=0.025, method="bonferroni")
    found = wl.confidence_bounds(design, lists([0, 0]), lists([1, 1]))
    np.testing.assert_allclose(found.repeated_lower, special.ndtri(0.025))
    np.testing.assert_allclose(found.lower, special.ndtri(0.0125))


def test_a_margin_on_the_scale_of_hazard_ratios():
    design = wl.Design(wl.Graph.holm(2), alpha=0.025, method="bonferroni")
    found = wl.confidence_bounds(
        design, hazard_ratio=lists([1, 0.9]), events=lists([400, 400]), null={"H1": 1.3}
    )
    assert found.rejected.values.ravel().tolist() == [True, False]
    expected = [1.3, 0.9 * np.exp(0.1 * special.ndtri(0.975))]
    np.testing.assert_allclose(found.hazard_ratio_upper[:, 0], expected)


def test_analyze_bounds_the_estimates_by_the_decisions_of_the_p_values():
    design = wl.Design(wl.Graph.holm(3), alpha=0.025, method="bonferroni")
    observed = {  # a logrank test and a Cox estimate can fall on either side of a bound
        "H1": {"p": [0.0126], "estimate": [2.25], "standard_error": [1]},
        "H2": {"p": [0.008], "hazard_ratio": [np.exp(-0.239)], "events": [400]},
        "H3": [0.5],
    }
    result = wl.analyze(design, observed).squeeze()
    assert result.rejected.values.tolist() == [False, True, False]
    assert result.lower[0] < 0
    np.testing.assert_array_equal(result.hazard_ratio_upper, [np.nan, 1, np.nan])
    assert np.isnan(result.lower[2])


@pytest.mark.parametrize("entry", [wl.analyze, wl.adjusted_p])
@pytest.mark.parametrize(
    ("z", "p", "message"),
    [
        (2.3, 2 * special.ndtr(-2.3), "looks two-sided"),
        (1.0, 2 * special.ndtr(-1.0), "looks two-sided"),
        (-2.3, special.ndtr(-2.3), "opposite directions"),
        (2.3, special.ndtr(2.3), "opposite directions"),
    ],
)
def test_the_commonest_slips_are_warned_of(entry, z, p, message):
    with pytest.warns(wl.AssumptionWarning, match=message) as caught:
        entry(one_hypothesis([1]), {"H1": {"p": [p], "estimate": [z], "standard_error": [1]}})
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("z", [-3, -0.43, -0.05, 0.05, 1, 2.5, 4, 8])
def test_p_values_from_a_slightly_different_statistic_pass(z):
    for other in (z - 0.08, z + 0.08):
        observed = {"p": [special.ndtr(-other)], "estimate": [z], "standard_error": [1]}
        assert wl.analyze(one_hypothesis([1]), {"H1": observed}).estimate.item() == z


ONES = lists([1, 1, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimate": ONES}, "precision of H1"),
        ({"estimate": ONES, "events": ONES}, "precision of H1"),
        ({"estimate": ONES, "hazard_ratio": ONES, "standard_error": ONES}, "one of estimate and"),
        ({"estimate": ONES, "standard_error": ONES | {"H2": [0]}}, "H2 at analysis 1 has the st"),
        ({"estimate": ONES | {"H3": [None]}, "standard_error": ONES}, "estimate of H3.*missing"),
        ({"hazard_ratio": ONES | {"H1": [-0.3]}, "events": ONES}, "hazard ratio of H1"),
        ({"hazard_ratio": ONES, "events": ONES, "null": 0}, "the null of H1"),
        ({"estimate": ONES, "lower": lists([2, 0, 0]), "upper": lists([3] * 3)}, "outside its"),
        ({"estimate": [1, 1, 1], "standard_error": ONES}, "by hypothesis"),
    ],
)
def test_bad_estimates(arguments, message):
    with pytest.raises(wl.InputError, match=message):
        wl.confidence_bounds(zhao(), **arguments)


def test_only_the_hypotheses_that_look_back_keep_their_earlier_crossings():
    # H1 falls at the end and gives the others 0.0125 each, at which both crossed only at first.
    design = wl.Design(
        wl.Graph(3, [1, 0, 0], [[0, 0.5, 0.5], [0, 0, 0], [0, 0, 0]]),
        alpha=0.025,
        method="bonferroni",
        spending={"family": "ldof"},
        counts=lists([[300, 400]] * 3),
        look_back={"H1": False, "H2": False},
    )
    p = np.array([[0.1, 0.01], [0.001, 0.04], [0.001, 0.04]])
    z, ones = lists(-special.ndtri(p)), lists(np.ones((3, 2)))
    both = {h: {"p": lists(p)[h], "estimate": z[h], "standard_error": ones[h]} for h in z}
    for found in (wl.confidence_bounds(design, z, ones), wl.analyze(design, both)):
        assert (found.lower[:, 1] >= 0).values.tolist() == [True, False, True]
        assert found.rejected[:, 1].values.tolist() == [True, False, True]
    assert wl.reject(design, p[None])[0, :, 1].tolist() == [True, False, True]
