import re
import sys

import numpy as np
import pytest
import xarray as xr

import wpgsd_lab as wl
from tests.helpers import DATA, ZHAO_P, equicorrelated, reference, zhao


def test_simes_and_hochberg_match_graphicalmcp():
    compared = set()
    for case in reference("peers/graphs.json")["cases"]:
        graph = wl.Graph(len(case["weights"]), case["weights"], case["transitions"])
        for test in case["tests"]:
            p = {name: [value] for name, value in zip(graph.hypotheses, test["p"], strict=True)}
            for closure in test["closure"]:
                if closure["name"] in ("simes", "hochberg"):
                    found = getattr(wl, closure["name"]).analyze(equicorrelated(graph, 0), p)
                    np.testing.assert_allclose(
                        found.adjusted_p[:, 0], closure["adjusted_p"], atol=1e-9
                    )
                    compared.add(closure["name"])
    assert compared == {"simes", "hochberg"}


def test_hochberg_steps_up_and_hommel_goes_further():
    design, p = equicorrelated(wl.Graph.holm(3), 0.3), {"H1": [0.011], "H2": [0.016], "H3": [0.04]}
    assert wl.hochberg.analyze(design, p).adjusted_p.values.ravel() == pytest.approx(
        [0.032, 0.032, 0.04]
    )
    assert wl.simes.analyze(design, p).adjusted_p.values.ravel() == pytest.approx(
        [0.024, 0.032, 0.04]
    )
    assert wl.simes(design, [list(p.values())]).ravel().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("procedure", "design", "reason"),
    [
        (wl.simes, zhao(), "2 analyses"),
        (wl.simes, equicorrelated(wl.Graph.holm(2), -0.5), "negative correlation"),
        (wl.hochberg, equicorrelated(wl.Graph.holm(2, [0.3, 0.7]), 0), "unequal weights"),
    ],
)
def test_a_procedure_refuses_what_is_outside_its_domain(procedure, design, reason):
    with pytest.raises(wl.InputError, match=reason):
        procedure(design, np.full((1, *design.tested.shape), 0.5))


def test_each_level_can_restate_the_built_in_method():
    design, p = zhao(), np.random.default_rng(0).uniform(0, 0.03, (2000, 3, 2))
    bounds, weights = wl.boundaries(design).p_bound, design.graph.intersection_weights()
    by_weights = wl.from_weights(lambda _, members: weights[members])
    by_spending = wl.from_spending(lambda t, alpha: alpha * np.expm1(4 * t) / np.expm1(4))

    def rule(intersection):
        return bounds.sel(
            intersection=intersection.label, hypothesis=list(intersection.members)
        ).values

    def local(intersection, p):
        return design.alpha * (p / rule(intersection)[:, : p.shape[2]])[:, :, -1].min(axis=1)

    for procedure in (by_weights, by_spending, wl.from_bounds(rule), wl.from_local_test(local)):
        np.testing.assert_array_equal(procedure(design, p), wl.reject(design, p))
    xr.testing.assert_equal(by_weights.analyze(design, ZHAO_P), wl.analyze(design, ZHAO_P))


@pytest.mark.parametrize(
    ("procedure", "message"),
    [
        (lambda design, p: 1 / 0, "ZeroDivisionError.*test_procedures.py line"),
        (lambda design, p: p[:, :, -1] < 0.01, "returns booleans in the shape of p"),
        (lambda design, p: sys.exit(0), "SystemExit"),
        (lambda design, p: p, "returned float64"),
        (wl.from_local_test(lambda intersection, p: np.full(len(p), np.nan)), "holds NaN"),
        (wl.from_bounds(lambda intersection: 0.01), "must be numbers of shape"),
        (wl.from_weights(lambda design, members: [2] * len(members)), "sum to 2"),
    ],
)
@pytest.mark.parametrize("check", ["fwer", "monotone_in_p"])
def test_a_procedure_that_breaks_gets_a_report(procedure, message, check):
    report = wl.verify(procedure, [check], effort=0.1)
    assert (report.passed, report[check].status) == (False, "error")
    assert re.search(message, report[check].counterexample.observed)


def test_a_check_that_does_not_apply_is_skipped_and_is_no_pass():
    report = wl.verify(lambda design, p: wl.reject(design, p), ["consonance", "dominates"])
    assert [outcome.status for outcome in report.outcomes] == ["skipped"] * 2
    assert "declares no bounds" in report["consonance"].detail
    assert not report.passed
    assert wl.verify(wl.simes, ["no_later_data"])["no_later_data"].status == "skipped"
    with pytest.raises(wl.InputError, match="Did you mean 'fwer'"):
        wl.verify(wl.reject, ["FWE"])


def test_a_seed_repeats_and_a_procedure_cannot_spoil_its_input():
    def vandal(design, p):
        rejected = wl.reject(design, p)
        p[:] = 0
        return rejected

    first, second = (wl.verify(vandal, design=zhao(), seed=3, effort=0.05) for _ in range(2))
    assert first.passed
    assert first == second


def test_a_counterexample_of_format_1_replays():
    found = wl.load_counterexample(DATA / "counterexample_v1.toml")
    assert found.design == wl.load_design(DATA / "counterexample_v1.toml")
    assert wl.replay("overall", found)["consonance"].status == "failed"
    assert wl.replay("bonferroni", found).passed


def test_the_pytest_parametrisation(pytester):
    pytester.makepyfile(
        """
        import wpgsd_lab as wl

        design = wl.example_design().replace(transitions=[[0, 0, 1], [0, 0, 1], [0.5, 0.5, 0]])

        @wl.parametrize_with_checks(
            ["overall", "bonferroni"], ["consonance", "relabelling", "dominates"],
            expected_failures={"consonance": "known"}, design=design, effort=0.1,
        )
        def test_it(procedure, check):
            check(procedure)
        """
    )
    # Bonferroni is consonant, so its expected failure is itself a failure.
    pytester.runpytest_subprocess().assert_outcomes(passed=2, skipped=2, xfailed=1, failed=1)
    with pytest.raises(wl.InputError, match="Did you mean 'consonance'"):
        wl.parametrize_with_checks(["overall"], "all", expected_failures={"consonant": ""})
