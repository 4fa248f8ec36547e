"""The conditional error test of many trials. properties/test_adaptation.py has drawn designs."""

import numpy as np
import pytest
from scipy import special

import wpgsd_lab as wl

TEST = wl.conditional_error_test()


def arms(hypotheses, analyses, method="overall", **keys):
    names, k = [f"H{i + 1}" for i in range(hypotheses)], np.arange(1, analyses + 1)
    counts = {a: (100 * k).tolist() for a in names}
    counts |= {f"{a} & {b}": (50 * k).tolist() for a in names for b in names if a < b}
    graph, spending = wl.Graph.holm(hypotheses), wl.Spending("ldof")
    return wl.Design(graph, alpha=0.025, method=method, spending=spending, counts=counts, **keys)


def test_one_hypothesis_has_the_test_of_cui_hung_and_wang():
    design, random = arms(1, 2), np.random.default_rng(0)
    first, second = random.normal(1.4, 1, (2, 20_000))
    growth = random.uniform(0.2, 5, 20_000)
    pooled = (first + np.sqrt(growth) * second) / np.sqrt(1 + growth)
    p = special.ndtr(-np.stack([first, pooled], axis=1))[:, None]
    early, late = wl.boundaries(design).z_bound.values[0, 0]
    decided = TEST(design, p, adaptation=wl.Adaptation(growth=growth, p=p[..., :1]))
    assert (decided[:, 0, 1] == (first >= early) | ((first + second) / np.sqrt(2) >= late)).all()


@pytest.mark.parametrize("look_back", [True, False, {"H1": True, "H2": False, "H3": True}])
def test_results_just_either_side_of_each_adapted_bound(look_back):
    design, interim = arms(3, 4, look_back=look_back), {"H1": [0.03], "H2": [0.1], "H3": [0.3]}
    k = np.array([1, 3, 5, 7])
    counts = {"H1": 100 * k, "H2": 100 * k, "H1 & H2": 50 * k}
    adapted = wl.adapt(design, interim, drop="H3", counts=counts)
    bounds, trials = np.nan_to_num(wl.boundaries(adapted).p_bound.values), []
    for row, i, at in np.argwhere(bounds[:, :, 1:] > 0):
        for factor in (1 - 1e-5, 1 + 1e-5):
            p = np.array([[0.03, 0.2, 0.2, 0.2], [0.1, 0.2, 0.2, 0.2], [0.3, 1, 1, 1]])
            p[i, at + 1] = bounds[row, i, at + 1] * factor
            trials.append(p)
    p = np.array(trials)
    expected, made = wl.reject(adapted, p), wl.Adaptation([True, True, False], 2, p=p[..., :1])
    assert (expected[::2] != expected[1::2]).any()
    for held in (1, 2, 4):
        assert (TEST(design, p[..., :held], adaptation=made) == expected[..., :held]).all()


def test_an_error_above_one_rejects_at_once_only_if_asked():
    design = arms(2, 2, "bonferroni")
    # Each partial conditional error is above a half, and neither interim bound is crossed.
    p = np.array([[[0.0005, 0.9], [0.0005, 0.9]]])
    made = wl.Adaptation(p=p[..., :1])
    assert not TEST(design, p, adaptation=made).any()
    assert wl.conditional_error_test(reject_at_once=True)(design, p, adaptation=made).all()


def test_without_a_rule_it_takes_an_adapted_design():
    adapted = wl.adapt(arms(2, 2), {"H1": [0.07], "H2": [0.4]}, drop="H2")
    p = np.array([[[0.07, 0.004], [0.4, 1]]])
    assert TEST(adapted, p)[0, :, -1].tolist() == [True, False]
    assert "conditional_error" in TEST.boundaries(adapted)
    with pytest.raises(wl.InputError, match="adapted"):
        TEST(adapted, p, adaptation=wl.Adaptation(p=p[..., :1]))


def test_bad_input_is_refused():
    design, p = arms(2, 2), np.array([[[0.07, 0.004], [0.3, 0.2]]])
    with pytest.raises(wl.InputError, match="no p-value for H2 at analysis 1"):
        TEST(design, p, adaptation=wl.Adaptation(p=[[[0.07], [np.nan]]]))
    with pytest.raises(wl.InputError, match="follows an interim analysis"):
        TEST(design, p, adaptation=wl.Adaptation(p=p))
    with pytest.raises(wl.InputError, match="True or False"):
        wl.conditional_error_test(reject_at_once="yes")
