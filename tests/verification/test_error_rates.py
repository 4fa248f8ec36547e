import contextlib
import math

import numpy as np
import pytest
from scipy import stats

import wpgsd_lab as wl
from wpgsd_lab.generators.covering import Case
from wpgsd_lab.verification.fwer_check import FwerCheck
from wpgsd_lab.verification.guarded_procedure import Budget, GuardedProcedure
from wpgsd_lab.verification.importance_sampling import (
    Evidence,
    FwerEstimate,
    Points,
    Sampler,
    add_trials,
)
from wpgsd_lab.verification.scenarios import Scenario

ALPHA = 0.025
APART = wl.Design(wl.Graph.holm(3), alpha=ALPHA, method="bonferroni")
# Glimm, Maurer and Bretz (2010), as tests/data/README.md credits it.
GLIMM_ALPHA, GLIMM_WORST = 0.05, 0.080076


def everyone_if(rule):
    return lambda design, p: np.broadcast_to(rule(p[:, :, 0])[:, None, None], p.shape)


@pytest.mark.parametrize(
    ("rule", "drift", "exact"),
    [
        (lambda p: p.min(axis=1) <= 0.01, (0, 0, 0), 1 - 0.99**3),
        (lambda p: p[:, 0] <= 0.01, (-1, 30, 30), stats.norm.sf(stats.norm.isf(0.01) + 1)),
        (lambda p: p.max(axis=1) <= 0.3, (0, 0, 0), 0.3**3),  # no statistic is extreme
        (lambda p: p[:, 1] >= 0.98, (0, 0, 0), 0.02),  # the wrong tail
        (lambda p: (p[:, 0] <= 0.5) & (p[:, 1] <= 0.02), (1, 0, 0), stats.norm.cdf(1) * 0.02),
    ],
)
def test_the_sampler_is_unbiased_whatever_the_procedure(rule, drift, exact):
    sampler = Sampler(GuardedProcedure(wl.Procedure(everyone_if(rule)), Budget(math.inf), 0), APART)
    (mixture,) = sampler.mixtures([Scenario(drift)])
    random, estimate = np.random.default_rng(0), FwerEstimate(mixture, 0)
    add_trials(sampler, Points(random), [estimate], 2**16)
    assert abs(estimate.fwer - exact) < 4 * estimate.error < 0.2 * exact
    (values,) = sampler.weighted_errors(
        [(mixture, random.random(2**17), random.standard_normal((3, 2**17)))]
    )
    assert abs(values.mean() - exact) < 4 * values.std() / 2**8.5


def test_the_sampler_has_a_hundredth_of_the_variance_of_plain_trials():
    sampler = Sampler(GuardedProcedure(wl.builtin(), Budget(math.inf), 0), wl.example_design())
    (mixture,) = sampler.mixtures([Scenario((0, 0, 0))])
    estimates = [FwerEstimate(mixture, key) for key in range(30)]
    add_trials(sampler, Points(np.random.default_rng(0)), estimates, 2**12)
    errors = np.array([estimate.fwer for estimate in estimates]) - ALPHA
    assert np.mean(errors**2) < ALPHA * (1 - ALPHA) / 2**12 / 100


def test_the_lower_limit_keeps_its_risk_exactly():
    """Values of 0 or 8 have a binomial law, so the chance of a wrong limit can be summed."""
    trials, chance, risk = 400, 0.02, 1e-3
    limits = []
    for errors in range(60):
        evidence = Evidence()
        evidence.add(8.0 * (np.arange(trials) < errors))
        limits.append(evidence.lower_limit(risk))
    assert np.all(np.diff(limits) >= 0)
    first_wrong = np.flatnonzero(np.array(limits) > 8 * chance)[0]
    assert risk / 1000 < stats.binom.sf(first_wrong - 1, trials, chance) <= risk


def test_the_climb_goes_from_a_sound_scenario_to_an_unsound_one():
    def loosely_gated(design, p):
        """Its FWER is 1.15 alpha P(Z1 > 0), which passes alpha from a drift of 1.13."""
        rejected = np.zeros(p.shape, bool)
        rejected[:, 1] = (p[:, 0] < 0.5) & (p[:, 1] <= 1.15 * design.alpha)
        return rejected

    counts = {"H1": [1], "H2": [1], "H1 & H2": [0]}
    design = wl.Design(wl.Graph.holm(2), alpha=ALPHA, method="bonferroni", counts=counts)
    check = FwerCheck(GuardedProcedure(wl.Procedure(loosely_gated), Budget(math.inf), 0), 0, 1)
    start = wl.Counterexample("fwer", design, "", "", drift={"H1": 0.75, "H2": 0.0})
    assert check.replay(start) is None
    found = check.examine_above(Case(design, {}), [Scenario((0.75, 0.0))])
    assert found.drift["H1"] > 1.13


def naive(design, p):
    first = wl.reject(design, p)[:, 0]
    just_now = np.diff(first, axis=1, prepend=False)
    second = np.logical_or.accumulate(just_now & (p[:, 1] <= design.alpha), axis=1)
    return np.stack([first, second], axis=1)


def hierarchy(**shared):
    return wl.Design(
        wl.Graph.fixed_sequence(2),
        alpha=GLIMM_ALPHA,
        method="bonferroni",
        spending={"family": "ldof"},
        counts={"H1": [1, 2], "H2": [1, 2], **shared},
    )


@pytest.mark.parametrize("design", [hierarchy(), hierarchy(**{"H1 & H2": [1, 2]})])
def test_the_worst_case_of_the_naive_hierarchy(design, tmp_path):
    # Counts that are all shared make the two statistics one, which unequal drifts contradict.
    shared = len(design.counts) == 3
    with pytest.warns(wl.AssumptionWarning) if shared else contextlib.nullcontext():
        worst = wl.worst_fwer(naive, design, seed=1)
    assert abs(worst.fwer - GLIMM_WORST) < worst.fwer_se < 0.0005
    # The secondary is tested at the first analysis just when it would be rejected there.
    first_bound = wl.boundaries(design).z_bound.sel(intersection="H1", hypothesis="H1", analysis=1)
    peak = (first_bound.item() - stats.norm.isf(GLIMM_ALPHA)) * math.sqrt(2)
    assert worst.drift.values == pytest.approx([peak, 0], abs=0.03)
    assert np.isnan(worst.between) if shared else worst.between == 1
    wl.save_result(worst, tmp_path / "worst.nc")
    assert wl.load_result(tmp_path / "worst.nc").identical(worst)


@pytest.mark.parametrize("method", ["bonferroni", "overall", "separate"])
def test_the_worst_case_of_our_methods_is_alpha(method):
    worst = wl.worst_fwer(method, wl.example_design(), seed=1, effort=0.25)
    assert abs(worst.fwer - ALPHA) < 2 * worst.fwer_se


def test_a_curve_follows_a_closed_form():
    def gated(design, p):
        return np.logical_and.accumulate(p <= design.alpha, axis=1)

    curve = wl.fwer_curve(gated, APART, "H1", [-1, 0, 1, 2, 4], others={"H3": 2}, between=0)
    first = stats.norm.sf(stats.norm.isf(ALPHA) - curve.drift.values)
    exact = np.where(curve.drift > 0, first * ALPHA, first)
    assert np.all(abs(curve.fwer - exact) < 3 * curve.fwer_se)
    assert wl.plot_sweep(curve.fwer).axes[0].get_xlabel() == "drift"


def test_a_curve_takes_the_worst_open_correlation():
    curve = wl.fwer_curve(naive, hierarchy(), "H1", [1.0, 1.5], effort=0.25)
    assert np.all(curve.between == 1)
    assert np.all(curve.fwer > 1.2 * GLIMM_ALPHA)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hypothesis": "H9"}, "H9"),
        ({"drift": [0, math.nan]}, "finite"),
        ({"drift": 2}, "list"),
        ({"others": {"H1": 1}}, "varies"),
        ({"between": -0.9}, "from about -0.5 to 1"),
    ],
)
def test_a_curve_refuses_bad_input(options, message):
    with pytest.raises(wl.InputError, match=message):
        wl.fwer_curve(wl.reject, APART, **{"hypothesis": "H1"} | options)


def test_a_procedure_that_breaks_is_named():
    with pytest.raises(wl.InputError, match=r"no usable answer\. ZeroDivisionError"):
        wl.worst_fwer(lambda design, p: 1 / 0, APART)
