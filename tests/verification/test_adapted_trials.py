"""Verification under a rule of adaptation, and against the adversary."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import integrate, special, stats

import wpgsd_lab as wl

FIGURES = Path(__file__).parent.parent / "data/figures/conditional_error.json"
KNOWN = json.loads(FIGURES.read_text())["own_naive_inflation"]
QUICK = {"effort": 0.1, "time_limit": math.inf}


def arms(count, interim_test=False, method="bonferroni", **keys):
    """Return a design of equal arms with a shared control, and an interim half-way."""
    names = [f"H{i + 1}" for i in range(count)]
    counts = {name: [100, 200] for name in names}
    counts |= {f"{a} & {b}": [50, 100] for a in names for b in names if a < b}
    keys |= (
        {"cumulative_alpha": [0.001, 0.025]}
        if method == "fixed"
        else {"spending": {"family": "ldof"}}
    )
    keys |= {} if interim_test else {"tested_at": {name: [2] for name in names}}
    return wl.Design(wl.Graph.holm(count), alpha=0.025, method=method, counts=counts, **keys)


def best_arm_at(bound):
    """Return a test of the arm that led at the interim, on its pooled data."""

    def best_arm(design, p, adaptation):
        interim = adaptation.p[:, :, -1]
        best = np.arange(p.shape[1]) == interim.argmin(axis=1)[:, None]
        return (p <= special.ndtr(-bound)) & best[..., None]

    return best_arm


def inverse_normal(stage_z, share):
    return np.sqrt(share) * stage_z[..., 0] + np.sqrt(1 - share) * stage_z[..., 1]


def at_the_end(rejected):
    return np.stack([np.zeros_like(rejected), rejected], axis=2)


def planned_weights(design, *, stage_z):
    """Bonferroni on the inverse normal statistics, which is valid under any rule."""
    return at_the_end(inverse_normal(stage_z, 0.5) > -special.ndtri(0.025 / stage_z.shape[1]))


def weights_follow_sizes(design, *, stage_z, adaptation):
    share = 1 / (1 + adaptation.growth[:, None])
    return at_the_end(inverse_normal(stage_z, share) > -special.ndtri(0.025 / stage_z.shape[1]))


def replanned(design, *, stage_z, adaptation):
    """Keep the conditional error of a plan that never had the dropped arms."""
    kept = np.maximum(adaptation.keep.sum(axis=1, keepdims=True), 1)
    return at_the_end(inverse_normal(stage_z, 0.5) > -special.ndtri(0.025 / kept))


def more_if_behind(design, p):
    return wl.Adaptation(growth=np.where(p[:, 0, -1] > 0.1, 4.0, 0.25))


def failure(procedure, design, **options):
    """Return the counterexample at the global null, without the search for other effects."""
    report = wl.replay(procedure, wl.Counterexample("fwer", design, "", ""), **options)
    assert report["fwer"].status == "failed"
    return report.counterexamples[0]


@pytest.mark.parametrize("known", KNOWN["bounded_second_stage"])
def test_the_adversary_reaches_the_known_worst_of_a_bounded_second_stage(known):
    growth = known["stage2_over_stage1_size"]
    worst = wl.worst_fwer(wl.reject, arms(1), adapt="any", growth=growth, effort=0.5)
    assert worst.fwer.item() == pytest.approx(known["error"], abs=2e-4)


def test_the_adversary_approaches_the_worst_of_any_size():
    limit = 0.025 + math.exp(-(special.ndtri(0.025) ** 2) / 2) / 4  # Proschan and Hunsberger
    assert 0.975 * limit < wl.worst_fwer(wl.reject, arms(1), adapt="any").fwer < limit


def test_the_adversary_approaches_the_worst_of_keeping_the_best_arm():
    known = KNOWN["keep_best_arm"][0]

    def rate(bound, **options):
        design = arms(known["arms"])
        curve = wl.fwer_curve(best_arm_at(bound), design, "H1", [0], adapt="any", **options)
        return curve.fwer.item()

    plain = -special.ndtri(0.025)
    same_size = known["unadjusted_bound_half_way_no_resizing"]
    assert rate(plain, growth=(1, 1)) == pytest.approx(same_size, rel=0.02)
    assert rate(plain) == pytest.approx(known["unadjusted_bound_any_size"], rel=0.04)
    assert rate(known["dunnett_bound"]) == pytest.approx(known["dunnett_bound_any_size"], rel=0.04)


@pytest.mark.parametrize("drift", [0.0, -0.5])
def test_the_error_rate_under_a_rule_agrees_with_quadrature(drift):
    def erring(z):
        growth, mean = (4.0 if special.ndtr(-z) > 0.1 else 0.25), drift / math.sqrt(2)
        needed = (-special.ndtri(0.025) * math.sqrt(1 + growth) - z) / math.sqrt(growth)
        return stats.norm.pdf(z - mean) * special.ndtr(mean * math.sqrt(growth) - needed)

    exact = integrate.quad(erring, -9, 9, points=[-special.ndtri(0.1)])[0]
    curve = wl.fwer_curve(wl.reject, arms(1), "H1", [drift], adapt=more_if_behind)
    assert abs(curve.fwer.item() - exact) < 2 * curve.fwer_se.item()


@pytest.mark.parametrize("method", ["bonferroni", "fixed", "overall", "separate"])
def test_pooled_p_values_fail_under_every_method(method):
    failure(wl.reject, arms(2, True, method), adapt="any", growth=(1, 4))


def test_a_fault_of_resizing_and_a_fault_of_dropping_are_each_found_and_told():
    resized = failure(weights_follow_sizes, arms(2, True), adapt="any")
    dropped = failure(replanned, arms(2, True), adapt="any")
    assert "10000 times" in resized.adaptation
    assert "keeps only H1 and takes 1 times" in dropped.adaptation
    assert "adaptation: after analysis 1" in repr(dropped)


def test_a_pass_says_what_was_searched_and_which_checks_were_not_run():
    report = wl.verify(planned_weights, design=arms(1, True), adapt="any", growth=(1, 4), **QUICK)
    assert report.passed
    assert "1 to 4 times the planned later data" in report["fwer"].detail
    for outcome in report.outcomes[1:]:
        assert (outcome.status, "not run on adapted" in outcome.detail) == ("skipped", True)
    assert not wl.verify(wl.reject, ["no_later_data"], design=arms(1), adapt="any").passed


def test_generated_designs_have_a_later_analysis_and_the_rule_sees_no_more_than_it_should():
    seen = set()

    def no_change(design, p):
        seen.add((p.shape[2], len(design.analyses) > 2, bool(design.counts)))
        return wl.Adaptation()

    options = {"effort": 0.02, "time_limit": math.inf, "domain": wl.Domain(hypotheses=(1, 2))}
    assert wl.verify("bonferroni", ["fwer"], adapt=no_change, after=2, **options).passed
    assert seen == {(2, True, True)}


def test_power_confirms_a_counterexample_by_plain_simulation():
    domain = wl.Domain(hypotheses=1)
    (found,) = wl.verify(wl.reject, adapt="any", domain=domain, **QUICK).counterexamples
    options = {"adapt": found.rule, "after": found.after, "seed": 1}
    plain = wl.power(found.design, drift=found.drift, trials=50_000, procedure=wl.reject, **options)
    weighted = wl.fwer_curve(wl.reject, found.design, "H1", [0], **options).fwer.item()
    assert weighted > 0.035
    assert plain.power.values[0, -1] == pytest.approx(
        weighted, abs=3 * math.sqrt(weighted / 50_000)
    )


@pytest.mark.parametrize(
    "procedure", [wl.conditional_error_test(), wl.combination_test()], ids=repr
)
def test_our_tests_withstand_the_adversary(procedure):
    curve = wl.fwer_curve(
        procedure, arms(2, True, "overall"), "H1", [0, 30], adapt="any", effort=1 / 8
    )
    assert (curve.fwer < 0.025 + 3 * curve.fwer_se).all()
    assert (curve.fwer > 0.0235).all()  # so the adversary wastes little of the level


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_the_adversarys_rule_is_saved_and_replayed(tmp_path, suffix):
    found = failure(wl.reject, arms(2, blocks=[["H1"], ["H2"]]), adapt="any")
    assert np.shape(found.correlation) == (4, 4)  # with the interim, which has no test
    wl.save_counterexample(found, path := tmp_path / f"found.{suffix}")
    loaded = wl.load_counterexample(path)
    assert loaded == found
    assert wl.replay(wl.reject, loaded)["fwer"].status == "failed"
    assert wl.replay(wl.reject, loaded, adapt=lambda design, p: wl.Adaptation()).passed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"growths": [1.0]}, "each level and growth"),
        ({"levels": [1.0, 1.0, 2.0, 3.0]}, "rising order"),
        ({"keep": [["H9"]]}, "H9"),
        ({"after": 2}, "another analysis"),
        ({"tactic": []}, "three numbers"),
    ],
)
def test_a_damaged_rule_is_refused(tmp_path, change, message):
    wl.save_counterexample(failure(wl.reject, arms(1), adapt="any"), path := tmp_path / "a.json")
    keys = json.loads(path.read_text())
    keys["counterexample"]["rule"] |= change
    path.write_text(json.dumps(keys))
    with pytest.raises(wl.InputError, match=message):
        wl.load_counterexample(path)


def test_a_users_rule_is_asked_for_again(tmp_path):
    found = failure(wl.reject, arms(1), adapt=more_if_behind)
    assert found.rule is more_if_behind
    wl.save_counterexample(found, path := tmp_path / "found.toml")
    loaded = wl.load_counterexample(path)
    with pytest.raises(wl.InputError, match=r"more_if_behind.*give that again"):
        wl.replay(wl.reject, loaded)
    assert wl.replay(wl.reject, loaded, adapt=more_if_behind)["fwer"].status == "failed"


def test_a_rule_that_raises_is_told_from_a_procedure_that_raises():
    def broken(design, p):
        raise KeyError("lost")

    with pytest.raises(wl.InputError, match=r"The rule broken .* KeyError"):
        wl.verify(wl.reject, adapt=broken)
    with pytest.raises(wl.InputError, match=r"The rule .* not NoneType"):
        wl.worst_fwer(wl.reject, arms(1), adapt=lambda design, p: None)
    report = wl.verify(broken, ["fwer"], design=arms(1), adapt=more_if_behind)
    assert report["fwer"].status == "error"
    assert report.counterexamples[0].rule is more_if_behind


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adapt": "all"}, 'a function, or "any"'),
        ({"after": 2}, "needs adapt"),
        ({"growth": (1, 4), "adapt": more_if_behind}, 'needs adapt="any"'),
        *(({"adapt": "any", "growth": g}, "growth is") for g in (4, (4, 1), (0, 0), (1, math.nan))),
        ({"adapt": "any", "after": 0}, "after is 0"),
        ({"adapt": "any", "after": 2, "design": arms(1)}, "would follow analysis 2"),
        ({"adapt": "any", "after": 2, "design": st.just(arms(1))}, "cannot be adapted"),
        ({"adapt": "any", "domain": wl.Domain(analyses=1)}, "needs a later analysis"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(wl.InputError, match=message):
        wl.verify(wl.reject, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda design: wl.verify(wl.reject, design=design),
        lambda design: wl.verify(wl.reject, ["monotone_in_p"], design=[arms(1), design]),
        lambda design: wl.verify(wl.reject, design=st.just(design), adapt="any"),
        lambda design: wl.replay(wl.reject, wl.Counterexample("fwer", design, "", "")),
        lambda design: wl.worst_fwer(wl.reject, design),
        lambda design: wl.fwer_curve(wl.reject, design, "H1"),
        lambda design: wl.prove(design, {}),
        lambda design: wl.prove(lambda design, members: [0] * len(members), {}, design=design),
    ],
)
def test_an_adapted_design_is_refused(call):
    adapted = wl.adapt(arms(2, True), {"H1": [0.1], "H2": [0.4]}, drop=["H2"])
    with pytest.raises(wl.InputError, match="adapt=rule"):
        call(adapted)
