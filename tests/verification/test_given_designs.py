import functools
import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import wpgsd_lab as wl
from wpgsd_lab.verification import fwer_check, guarded_procedure

verify = functools.partial(wl.verify, time_limit=math.inf)


def doses(count, analyses=1):
    counts = {f"H{i + 1}": [50, 100][-analyses:] for i in range(count)}
    graph, spending = wl.Graph.holm(count), wl.Spending("ldof")
    blocks = [[name] for name in counts]
    return wl.Design(
        graph, alpha=0.025, method="bonferroni", spending=spending, counts=counts, blocks=blocks
    )


def thirds(design, p):
    """Bonferroni's test for three hypotheses, so sound for up to three and for no more."""
    return p[:, :, 0] <= design.alpha / 3


def test_every_listed_design_is_tried_by_the_checks_that_apply_to_it():
    report = verify("bonferroni", design=[doses(1), doses(2), doses(1, 2)], effort=0.1)
    assert report.passed
    assert "on 3 design(s)" in report["fwer"].detail
    assert "on 1 design(s)" in report["no_later_data"].detail
    assert report.coverage.values["hypotheses"] == (1, 2)
    assert "3 of the 3 given" in repr(report)
    report = verify(thirds, design=(doses(2), doses(5), doses(4)), effort=0.1)
    assert report["fwer"].counterexample.design == doses(5)
    assert report["no_later_data"].status == "skipped"


def test_a_list_that_was_not_finished_does_not_pass(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(guarded_procedure.Budget, "elapsed", lambda self: now[0])

    def stalls(design, p):
        now[0] += 100 * (len(design.hypotheses) == 2)
        return thirds(design, p)

    report = wl.verify(stalls, ["fwer"], design=[doses(1), doses(2), doses(4)])
    assert (report.passed, report.cut) == (False, True)
    assert "of the 3 designs" in report["fwer"].detail


def smallest_failure(seed=3):
    # Four hypotheses are seldom drawn, so it takes shrinking to reach them.
    family = st.sampled_from([3, 4, *[5, 6] * 49]).map(doses)
    return verify(thirds, ["fwer"], design=family, seed=seed, effort=0.25)


def test_a_drawn_design_is_shrunk_at_one_shared_risk(monkeypatch):
    risks, lower_limit = [], fwer_check.Evidence.lower_limit

    def recorded(self, risk):
        risks.append((self, risk))
        return lower_limit(self, risk)

    monkeypatch.setattr(fwer_check.Evidence, "lower_limit", recorded)
    assert smallest_failure().counterexamples[0].design == doses(4)
    by_test = {id(evidence): risk for evidence, risk in risks}
    assert len(by_test) > 1
    assert sum(by_test.values()) < 1e-6 / 2


def test_a_seed_repeats_on_threads_and_inside_a_hypothesis_test():
    with ThreadPoolExecutor(2) as pool:
        reports = list(pool.map(smallest_failure, [3, 3]))

    @settings(max_examples=1, deadline=None, database=None)
    @given(st.none())
    def inside(_):
        reports.append(smallest_failure())

    inside()
    assert len(set(map(repr, reports))) == 1


def test_other_checks_and_errors_are_shrunk_too():
    def peeks(design, p):
        if len(design.hypotheses) > 4:
            raise ValueError("too many")
        return np.broadcast_to(p[:, :, -1:] < 0.001 * (p.shape[1] > 1), p.shape)

    for sizes, status, smallest in (((1, 4), "failed", 2), ((4, 8), "error", 5)):
        family = st.builds(doses, st.integers(*sizes), st.just(1 + (status == "failed")))
        check = "no_later_data" if status == "failed" else "monotone_in_p"
        outcome = verify(peeks, [check], design=family, seed=1)[check]
        assert (outcome.status, len(outcome.counterexample.design.hypotheses)) == (status, smallest)


def test_a_strategy_that_does_not_repeat_itself_still_gives_its_counterexample():
    sizes = itertools.cycle([4, 1, 5, 1, 2])
    family = st.integers(0, 9).map(lambda _: doses(next(sizes)))
    assert verify(thirds, ["fwer"], design=family, effort=0.1)["fwer"].status == "failed"


def test_drawn_designs_outside_the_domain_are_left_out_and_counted():
    family, domain = st.sampled_from([1, 2, 4, 5]).map(doses), wl.Domain(hypotheses=(1, 3))
    report = verify(thirds, ["fwer"], design=family, domain=domain, effort=0.25)
    assert report.passed
    assert "2 of the 2 drawn, leaving out 2 outside the domain" in repr(report)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ([], "empty list"),
        ("trial.toml", "load_design"),
        (iter([doses(1)]), "a list of them"),
        ([doses(1), 3], "Design 2 of 2.*must be a Design"),
        ([doses(1), doses(4)], "Design 2 of 2.*outside the domain"),
        ([doses(1).replace(weights=[sympy.Symbol("a")])], "symbols a"),
        (st.just(doses(1).replace(weights=[sympy.Symbol("a")])), "strategy.*symbols a"),
        (st.integers(), "drew a value of type int"),
        (st.just(doses(4)), "no usable design.*it has 4 hypotheses"),
        (st.nothing(), "strategy for design"),
        (st.just(0).map(lambda n: 1 / n), "raised ZeroDivisionError"),
    ],
    ids=itertools.count(),
)
def test_unusable_designs_are_explained(design, message):
    with pytest.raises(wl.InputError, match=message):
        verify(thirds, design=design, domain=wl.Domain(hypotheses=(1, 3)))


@wl.parametrize_with_checks(
    ["bonferroni"],
    ["monotone_in_p", "dominates"],
    design=st.integers(1, 3).map(doses),
    against=lambda design, p: p < design.alpha / 4,
    time_limit=math.inf,
)
def test_a_strategy_serves_for_pytest(procedure, check):
    check(procedure)
