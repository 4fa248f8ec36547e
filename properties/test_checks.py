"""The checks are themselves tested: each must catch a procedure that is broken for it."""

import numpy as np
import pytest

import wpgsd_lab as wl
from properties.broken import BREAK_FWER, SOUND
from wpgsd_lab.verification.checks import INVARIANTS


@pytest.mark.parametrize("procedure", BREAK_FWER, ids=lambda procedure: procedure.name)
def test_fwer_catches_and_replays(procedure, options):
    outcome = wl.verify(procedure, ["fwer"], seed=options["seed"])["fwer"]
    assert outcome.status == "failed", outcome
    found = outcome.counterexample
    assert wl.replay(procedure, found, seed=2)["fwer"].status == "failed"
    assert wl.replay(wl.reject, found).passed
    if procedure.name == "naive_hierarchy":
        assert 0 < found.drift["H1"] < 5
    assert ("integration" in found.observed) == (procedure.boundaries is not None)


@pytest.mark.parametrize("procedure", SOUND, ids=lambda procedure: procedure.name)
def test_fwer_passes_the_sound(procedure, options):
    report = wl.verify(procedure, ["fwer"], **options)
    assert report.passed, report
    assert "could have gone unseen" in report["fwer"].detail


def test_fwer_chooses_the_correlation_between_blocks():
    def sidak(intersection, p):  # valid unless the correlation is negative
        return 1 - (1 - p[:, :, 0].min(axis=1)) ** len(intersection.members)

    design = wl.Design(
        wl.Graph.holm(2), alpha=0.2, method="bonferroni", counts={"H1": [1], "H2": [1]}
    )
    (found,) = wl.verify(wl.from_local_test(sidak), ["fwer"], design=design).counterexamples
    assert found.between == -1


def test_fwer_searches_past_the_plain_designs():
    def only_without_look_back(design, p):
        return wl.reject(design, p / (1 if design.look_back else 1.2))

    (found,) = wl.verify(only_without_look_back, ["fwer"], seed=1).counterexamples
    assert (found.design.look_back, found.design.tested.shape) == (False, (1, 1))


def test_fwer_tries_larger_designs_than_it_draws():
    def counts_to_four(design, p):
        return np.logical_or.accumulate(p <= design.alpha / min(p.shape[1], 4) / p.shape[2], axis=2)

    (found,) = wl.verify(counts_to_four, ["fwer"], seed=1).counterexamples
    assert len(found.design.hypotheses) == 5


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
    outcome = wl.verify(BROKEN[check], [check], seed=1, against=against, effort=0.5)[check]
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
    outcome = wl.verify(procedure, [check], design=wl.example_design())[check]
    assert outcome.status == "failed"
    assert "adjusted p-value" in outcome.counterexample.observed
