"""Shaffer's procedure, against the published levels and against all orders of the arms."""

import itertools

import numpy as np
import pytest
from scipy import stats

import wpgsd_lab as wl
from tests.helpers import pairwise


def published():
    with pytest.warns(wl.AssumptionWarning, match="wrong direction"):
        return wl.shaffer(equalities=True)


def divisors(procedure, design, order):
    """Return the divisor at each step, if the hypotheses in `order` have the least p-values."""
    p = dict.fromkeys(design.hypotheses, 0.9) | {
        h: 100.0 ** (n - len(order)) for n, h in enumerate(order)
    }
    adjusted = procedure.analyze(design, {h: [p[h]] for h in p}).adjusted_p
    return [round(adjusted.sel(hypothesis=h).item() / p[h]) for h in order]


@pytest.mark.parametrize(("arms", "levels"), [("ABC", [3, 1, 1]), ("ABCD", [6, 3, 3, 3, 2, 1])])
def test_the_published_levels(arms, levels):
    order = pairwise(arms).hypotheses
    assert divisors(published(), pairwise(arms), order) == levels
    assert divisors(published(), pairwise(arms), order[::-1]) == levels
    assert divisors(published(), pairwise(arms, True), order) == [2 * n for n in levels]


@pytest.mark.parametrize("both", [False, True])
@pytest.mark.parametrize("arms", ["ABC", "ABCD"])
def test_the_divisor_is_the_most_that_any_order_of_the_arms_leaves_true(arms, both):
    design, random = pairwise(arms, both), np.random.default_rng(1)
    ranks = [dict(zip(arms, r, strict=True)) for r in itertools.product(range(4), repeat=len(arms))]
    true = [{h for h in design.hypotheses if rank[h[0]] <= rank[h[1]]} for rank in ranks]
    for _ in range(10):
        order = random.permutation(design.hypotheses)[:6].tolist()
        most = [
            max([1, *(len(t) for t in true if t.isdisjoint(order[:n]))]) for n in range(len(order))
        ]
        assert divisors(wl.shaffer(), design, order) == most


@pytest.mark.parametrize("both", [False, True])
def test_it_rejects_more_than_holm_and_is_holm_on_bare_counts(both):
    design = pairwise("ABC", both)
    means = dict(
        zip("ABC", np.random.default_rng(1).normal([5, 2.5, 0], 1, (4000, 3)).T, strict=True)
    )
    z = np.array([(means[a] - means[b]) / np.sqrt(2) for a, b in design.hypotheses])
    p = stats.norm.sf(z.T)[:, :, None]
    holm, shaffer = wl.reject(design, p), wl.shaffer()(design, p)
    assert (shaffer >= holm).all()
    assert shaffer.sum() > holm.sum()
    bare = design.replace(trial=None, counts=design.to_dict()["counts"])
    assert (wl.shaffer()(bare, p) == holm).all()


@pytest.mark.parametrize(("arms", "levels"), [("ABC", [6, 4, 4]), ("ABCD", [12, 9, 9, 9, 8, 7])])
def test_both_directions_add_one_for_each_pair_to_the_published_levels(arms, levels):
    names = pairwise(arms).hypotheses
    orders = [names, sorted(names, key=lambda h: h in ("AB", "CD"))]  # two pairs may stay tied
    design = pairwise(arms, True)
    assert np.max([divisors(wl.shaffer(), design, o) for o in orders], axis=0).tolist() == levels


def test_bad_input():
    with pytest.raises(wl.InputError, match="True or False"):
        wl.shaffer(3)
    with pytest.raises(wl.InputError, match="2 analyses"):
        wl.shaffer().analyze(wl.example_design(), {"H1": [0.1], "H2": [0.1], "H3": [0.1]})


@pytest.mark.parametrize(("arms", "both"), [("ABC", False), ("ABC", True), ("ABCD", False)])
def test_verify_passes_it_on_the_trial_and_accuses_its_levels_on_bare_counts(arms, both):
    design = pairwise(arms, both)
    bare = design.replace(trial=None, counts=design.to_dict()["counts"])
    options = {"checks": ["fwer"], "seed": 1, "effort": 0.3}
    assert wl.verify(wl.shaffer(), design=design, **options).passed
    levels = published()
    assert wl.verify(levels, design=design, **options).passed
    report = wl.verify(lambda _, p: levels(design, p), design=bare, **options)
    assert not report.passed
    assert "Describe the design by trial" in " ".join(str(report).split())
