import dataclasses
import functools
import math
import re
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wpgsd_lab as wl
from tests.helpers import DATA, zhao
from wpgsd_lab.verification import guarded_procedure

verify = functools.partial(wl.verify, time_limit=math.inf)
SMALL = wl.Domain(hypotheses=2, analyses=2)


def unadjusted(design, p):
    return np.logical_or.accumulate(p <= design.alpha, axis=2)


@pytest.mark.parametrize(
    ("procedure", "message"),
    [
        (lambda design, p: 1 / 0, "ZeroDivisionError.*test_verify.py line"),
        (lambda design, p: p[:, 0, 0] < 0.01, "returns booleans in the shape of p"),
        (lambda design, p: sys.exit(0), "SystemExit"),
        (lambda design, p: p, "returned float64"),
        (wl.from_local_test(lambda intersection, p: np.full(len(p), np.nan)), "holds NaN"),
        (wl.from_bounds(lambda intersection: 0.01), "must be numbers of shape"),
        (wl.from_weights(lambda design, members: [2] * len(members)), "sum to 2"),
    ],
)
@pytest.mark.parametrize("check", ["fwer", "monotone_in_p"])
def test_a_procedure_that_breaks_gets_a_report(procedure, message, check):
    report = verify(procedure, [check], effort=0.1)
    assert (report.passed, report[check].status) == (False, "error")
    assert re.search(message, report[check].counterexample.observed)


def test_a_check_that_does_not_apply_is_skipped_and_is_no_pass():
    report = verify(lambda design, p: wl.reject(design, p), ["consonance", "dominates"])
    assert [outcome.status for outcome in report.outcomes] == ["skipped"] * 2
    assert "declares no bounds" in report["consonance"].detail
    assert not report.passed
    assert verify(wl.simes, ["no_later_data"])["no_later_data"].status == "skipped"
    with pytest.raises(wl.InputError, match="Did you mean 'fwer'"):
        verify(wl.reject, ["FWE"])


def test_a_seed_repeats_and_a_procedure_cannot_spoil_its_input():
    def vandal(design, p):
        rejected = wl.reject(design, p)
        p[:] = 0
        return rejected

    first, second = (verify(vandal, design=zhao(), seed=3, effort=0.05) for _ in range(2))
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
            time_limit=float("inf"),
        )
        def test_it(procedure, check):
            check(procedure)
        """
    )
    # Bonferroni is consonant, so its expected failure is itself a failure.
    pytester.runpytest_subprocess().assert_outcomes(passed=2, skipped=2, xfailed=1, failed=1)
    with pytest.raises(wl.InputError, match="Did you mean 'consonance'"):
        wl.parametrize_with_checks(["overall"], "all", expected_failures={"consonant": ""})


def test_a_search_over_designs_repeats():
    first, second, third = (
        verify(wl.reject, ["fwer"], domain=SMALL, seed=seed, effort=0.05) for seed in (3, 3, 4)
    )
    assert first == second
    assert first.coverage != third.coverage


def in_order(design, p):
    """A fixed sequence whatever the graph: valid, but not the same under relabelling."""
    return wl.reject(design.replace(graph=wl.Graph.fixed_sequence(design.hypotheses)), p)


def test_an_oddity_is_a_remark_unless_it_is_asked_for():
    report = verify(in_order, domain=SMALL, effort=0.05)
    assert report.passed
    assert (report["relabelling"].status, report.counterexamples) == ("remark", ())
    assert [found.check for found in report.remarks] == ["relabelling"]
    assert "FAILED" not in repr(report)
    assert verify(in_order, ["relabelling"], domain=SMALL)["relabelling"].status == "failed"
    ordered = dataclasses.replace(SMALL, ordered=True)
    assert verify(in_order, ["relabelling"], domain=ordered)["relabelling"].status == "skipped"


def test_a_pass_says_what_it_covered():
    domain = wl.Domain(hypotheses=(2, 3), analyses=1, alphas=[0.025, 0.1], methods=["overall"])
    report = verify(lambda design, p: wl.reject(design, p), ["fwer"], domain=domain)
    coverage = report.coverage
    assert (coverage.values["hypotheses"], coverage.values["alpha"]) == ((2, 3), (0.025, 0.1))
    assert (coverage.missed, report.cut) == ((), False)
    highest = coverage.highest
    assert highest.fwer < highest.limit < 1.05 * highest.design.alpha
    assert f"{coverage.pairs:,} of {coverage.pairs:,}" in repr(report)
    short = verify(wl.reject, ["fwer"], domain=domain, effort=0.05)
    assert short.coverage.missed
    assert "not reached" in repr(short)


def test_a_procedure_that_cannot_read_an_option_is_limited_and_not_wrong():
    def older(design, p):
        np.array(design.graph.transitions, float), design.to_dict()["counts"]
        design.spending[0](1, design.alpha)
        return wl.reject(design, p)

    report = verify(older, ["no_later_data"], domain=SMALL, effort=0.3)
    assert report.passed, report
    unreadable = report.coverage.unreadable
    assert {("graph", "entangled"), ("information", "matrix")} <= unreadable.keys()
    others = unreadable.keys() - {("spending time", "calendar")}  # a survival model has no counts
    assert {feature for feature, _ in others} == {"graph", "information", "spending"}
    assert "matrix" not in report.coverage.values["information"]
    assert "KeyError" in repr(report)


def test_a_predicate_is_kept_to():
    def one_family(design):
        """It spends like O'Brien and Fleming."""
        return all(function.family == "ldof" for function in design.spending)

    domain = dataclasses.replace(SMALL, predicate=one_family)
    report = verify(wl.reject, ["monotone_over_analyses"], domain=domain, effort=0.1)
    assert report.passed
    assert report.coverage.values["spending"] == ("ldof",)
    design = wl.example_design()
    assert "like O'Brien" in wl.Domain(predicate=one_family).excludes(design)


def test_a_predicate_that_admits_nothing_is_no_pass():
    tiny = {"hypotheses": 1, "analyses": 1}
    assert "Nothing was checked" in repr(
        verify(wl.reject, domain=wl.Domain(**tiny, predicate=lambda design: False))
    )
    with pytest.raises(wl.InputError, match="predicate raised ZeroDivisionError"):
        verify(wl.reject, domain=wl.Domain(**tiny, predicate=lambda design: 1 / 0))


@pytest.mark.parametrize("seconds_per_trial", [1e-4, 3e-3])
def test_a_slow_procedure_gets_a_smaller_search(seconds_per_trial, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(guarded_procedure.Budget, "elapsed", lambda self: now[0])

    def slow(design, p):
        now[0] += seconds_per_trial * len(p)
        return wl.reject(design, p)

    report = wl.verify(slow)
    assert 30 < now[0] <= 60
    assert (report.cut, report.passed) == (True, True)
    assert "time limit cut" in repr(report)
    assert report.coverage.missed


def test_a_very_slow_procedure_is_still_caught(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(guarded_procedure.Budget, "elapsed", lambda self: now[0])

    def slow(design, p):
        now[0] += 0.005 * len(p)
        return unadjusted(design, p)

    assert wl.verify(slow)["fwer"].status == "failed"
    assert now[0] <= 60


def test_a_run_with_no_time_for_one_design_is_no_pass(monkeypatch):
    monkeypatch.setattr(guarded_procedure.Budget, "elapsed", lambda self: 100.0)
    report = wl.verify(wl.reject)
    assert (report.passed, report.cut) == (False, True)


@pytest.mark.parametrize(
    "options",
    [{"time_limit": 0}, {"time_limit": "1"}, {"effort": math.nan}, {"seed": -1}, {"domain": 2}],
)
def test_bad_options_are_named(options):
    with pytest.raises(wl.InputError, match=next(iter(options))):
        wl.verify(wl.reject, **options)


@settings(max_examples=2, derandomize=True, database=None, deadline=None)
@given(st.integers(0, 9))
def test_verify_works_inside_a_hypothesis_test(seed):
    assert verify("bonferroni", ["fwer"], domain=SMALL, seed=seed, effort=0.02).passed


def test_overlapping_runs_leave_the_warnings_as_they_were():
    inside, before = threading.Barrier(2), list(warnings.filters)
    waited = threading.local()

    def meets_the_other(design, p):
        if not hasattr(waited, "once"):
            waited.once = inside.wait()
        assert warnings.filters == before
        return wl.reject(design, p)

    def run(_):
        return verify(meets_the_other, ["fwer"], domain=SMALL, effort=0.02)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    assert first.passed
    assert first == second
    assert warnings.filters == before


def test_a_negative_correlation_prints_as_one():
    counts = {"H1": [10], "H2": [10], "H1 & H2": [-4]}
    design = wl.Design(wl.Graph.holm(2), alpha=0.025, method="overall", counts=counts)
    text = repr(verify(unadjusted, ["fwer"], design=design))
    assert "{'H1 & H2': [-0.4]}" in text
    assert "[-4]" not in text


def test_a_notebook_shows_names_as_text():
    design = wl.Design(wl.Graph.holm(["<i>", "H2"]), alpha=0.025, method="bonferroni")
    for procedure in (unadjusted, wl.reject):
        page = verify(
            wl.Procedure(procedure, name="<script>"), ["fwer"], design=design
        )._repr_html_()
        assert "&lt;script&gt;" in page
        assert "<script>" not in page
        assert "<i>" not in page


def test_a_trial_under_way_is_checked_to_its_end():
    design = wl.Design(
        wl.Graph.holm(1),
        alpha=0.025,
        method="bonferroni",
        spending={"family": "ldof"},
        counts={"H1": [100, 200]},
        observed_counts={"H1": [90]},
    )
    assert verify(wl.reject, design=design, effort=0.1).passed
    assert not verify(unadjusted, ["fwer"], design=design).passed
