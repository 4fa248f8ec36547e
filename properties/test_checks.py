"""The checks are themselves tested: each must catch a procedure that is broken for it."""

import math

import numpy as np
import pytest
from scipy import stats

import wpgsd_lab as wl
from properties.broken import BREAK_FWER, MISREAD_A_KEY
from properties.mutants import EXCESS, READERS, confirmed_mutant, fwer_by_integration
from properties.sound import SOUND, step_up_constants
from wpgsd_lab.verification.checks import INVARIANTS


def fwer_outcome(procedure, **options):
    return wl.verify(procedure, ["fwer"], time_limit=math.inf, **options)["fwer"]


@pytest.mark.parametrize("procedure", BREAK_FWER, ids=lambda procedure: procedure.name)
def test_fwer_catches_and_replays(procedure, options):
    outcome = fwer_outcome(procedure, seed=options["seed"])
    assert outcome.status == "failed", outcome
    found = outcome.counterexample
    assert wl.replay(procedure, found, seed=2)["fwer"].status == "failed"
    assert wl.replay(wl.reject, found).passed
    assert ("integration" in found.observed) == (procedure.boundaries is not None)
    usual = {"ignores_alpha": 0.01, "simes_at_negative_correlation": 0.4}.get(procedure.name, 0.025)
    assert found.design.alpha == usual
    if procedure.name == "naive_hierarchy":
        assert 0 < found.drift["H1"] < 5
    if procedure.name == "lifts_small_weights":
        assert found.design.tested.shape == (5, 1)
    if procedure.name == "unadjusted_after_harm":
        assert min(found.drift.values()) < 0


@pytest.mark.parametrize(("procedure", "feature", "values"), MISREAD_A_KEY)
def test_fwer_catches_a_misread_key(procedure, feature, values):
    outcome = fwer_outcome(procedure, seed=1)
    assert outcome.status == "failed", outcome
    assert READERS[feature](outcome.counterexample.design) in values


def test_look_back_may_be_given_up_but_not_widened():
    def deciding_by(rule):
        def reject(design, p):
            return wl.reject(design.replace(look_back=bool(rule(design.looks_back))), p)

        procedure = wl.Procedure(reject, boundaries=wl.boundaries)
        return wl.verify(procedure, ["bounds_agree"], seed=1, effort=0.2, time_limit=math.inf)

    assert deciding_by(all).passed
    (found,) = deciding_by(any).counterexamples
    assert READERS["look-back"](found.design) == "by hypothesis"


@pytest.mark.parametrize("procedure", SOUND, ids=lambda procedure: procedure.name)
def test_fwer_passes_the_sound(procedure, options):
    report = wl.verify(procedure, ["fwer"], **options)
    assert report.passed, report
    assert not report.coverage.unreadable
    assert report.coverage.unseen < 0.015
    assert "could have gone unseen" in report["fwer"].detail


@pytest.mark.parametrize("number", range(3))
def test_fwer_catches_mutants(number):
    mutant, _, excess = confirmed_mutant(number)
    assert EXCESS[0] <= excess <= EXCESS[1]
    outcome = fwer_outcome(mutant, seed=number)
    assert outcome.status == "failed", mutant
    assert mutant.applies(outcome.counterexample.design)


def test_the_confirmation_of_a_mutant_has_known_values():
    design, nulls = wl.example_design(), np.ones(3, bool)
    assert fwer_by_integration(wl.reject, design, np.arange(3) == 0) == pytest.approx(
        0.025, rel=3e-3
    )
    apart = wl.Design(wl.Graph.holm(3), alpha=0.03, method="bonferroni")
    assert fwer_by_integration(wl.reject, apart, nulls) == pytest.approx(1 - 0.99**3, rel=1e-3)


def test_the_step_up_constants_of_two_independent_statistics_are_hochbergs():
    assert step_up_constants(2, 0.0, 0.05) == pytest.approx(stats.norm.isf([0.05, 0.025]))


def test_fwer_chooses_the_correlation_between_blocks():
    def sidak(intersection, p):  # valid unless the correlation is negative
        return 1 - (1 - p[:, :, 0].min(axis=1)) ** len(intersection.members)

    design = wl.Design(
        wl.Graph.holm(2), alpha=0.2, method="bonferroni", counts={"H1": [1], "H2": [1]}
    )
    assert fwer_outcome(wl.from_local_test(sidak), design=design).counterexample.between == -1


def test_a_counterexample_keeps_only_the_features_that_matter():
    def only_without_look_back(design, p):
        return wl.reject(design, p / (1 if design.look_back else 1.2))

    found = fwer_outcome(only_without_look_back, seed=1).counterexample
    assert (found.design.look_back, found.design.tested.shape) == (False, (1, 1))


def two_sided(design, p):
    return wl.reject(design, np.minimum(p, 1 - p))


def forgetful(design, p):
    return wl.reject(design, p) & (p <= design.alpha)


def shy_at_high_levels(design, p):
    return wl.reject(design, p) & (design.alpha < 0.02)


def peeks(design, p):
    return wl.reject(design, p) & ~(p[:, :, -1:] > 0.5)


def favours_the_first(design, p):
    return wl.reject(design, p) & (np.arange(p.shape[1]) == 0)[:, None]


def counts_to_the_end(design, p):
    return wl.reject(design.replace(spending_time=None), p)


BROKEN = {
    "monotone_in_p": two_sided,
    "monotone_over_analyses": forgetful,
    "monotone_in_alpha": shy_at_high_levels,
    "no_later_data": peeks,
    "no_later_counts": counts_to_the_end,
    "relabelling": favours_the_first,
    "bounds_agree": wl.Procedure(
        lambda design, p: wl.reject(design, p * 0.99), boundaries=wl.boundaries
    ),
    "well_ordered": wl.from_spending(lambda t, alpha: alpha * t ** (1 + 200 * alpha)),
    "consonance": wl.from_weights(
        lambda design, members: [1 / 2 if len(members) == 2 else 1 / 4] * len(members)
    ),
    "shortcut": "overall",
    "dominates": "bonferroni",
}


@pytest.mark.parametrize("check", INVARIANTS)
def test_each_invariant_catches_and_replays(check, tmp_path):
    against = "separate" if check == "dominates" else None
    outcome = wl.verify(BROKEN[check], [check], seed=1, against=against, time_limit=math.inf)[check]
    assert outcome.status == "failed", outcome
    wl.save_counterexample(outcome.counterexample, tmp_path / "found.toml")
    again = wl.replay(
        BROKEN[check], wl.load_counterexample(tmp_path / "found.toml"), against=against
    )
    assert again[check].status == "failed", again


@pytest.mark.parametrize("check", ["monotone_in_p", "monotone_over_analyses", "bounds_agree"])
def test_wrong_p_values_are_caught_beside_right_decisions(check):
    def analyze(design, p):
        result = wl.analyze(design, p)
        return result.assign(adjusted_p=1 - result.adjusted_p)

    procedure = wl.Procedure(wl.reject, boundaries=wl.boundaries, analyze=analyze)
    outcome = wl.verify(procedure, [check], design=wl.example_design(), time_limit=math.inf)[check]
    assert outcome.status == "failed"
    assert "adjusted p-value" in outcome.counterexample.observed
