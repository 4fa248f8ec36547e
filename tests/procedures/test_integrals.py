import numpy as np
import pytest
from scipy import integrate, special, stats

import wpgsd_lab as wl
from tests.helpers import one_hypothesis, zhao

PAIR = [[1, 0.5], [0.5, 1]]


def one_factor(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - np.square(loadings))


def exits_given_the_factor(loadings, upper, lower, mean):
    """Given their common factor the statistics are independent, which leaves one integral."""
    sd = np.sqrt(1 - np.square(loadings))

    def integrand(u):
        centre = np.add(mean, np.multiply(loadings, u))
        above, below = special.ndtr((centre - upper) / sd), special.ndtr((lower - centre) / sd)
        reached = np.cumprod([1, *(1 - above - below)[:-1]])
        return stats.norm.pdf(u) * reached * np.array([above, below])

    return integrate.quad_vec(integrand, -12, 12, epsabs=0, epsrel=1e-11)[0]


@pytest.mark.parametrize(
    ("loadings", "upper", "lower", "mean", "rtol"),
    [
        ([0.7, -0.5, 0.9], [2, 2.5, 1], [-1, 0, 1], [0.5, 1, -1], 1e-7),
        ([0.7, 0.7, 0.8], [7, 7.5, 8], [-np.inf] * 3, [0, 0, 0], 1e-7),
        ([0.6, 0.7, 0.8], [np.inf, 2, 2], [1, -np.inf, -np.inf], [0, 45, 0], 1e-7),
        ([0.6, 0.7, 0.8], [2, 2, 2], [0, 0, -np.inf], [-50, 0, 0], 1e-7),
        ([0.6, 0.7, 0.8, -0.3, 0.5], [2.4] * 5, [-1] * 5, [0, 1, 2, 0, 1], 1e-4),
    ],
)
def test_several_hypotheses_under_any_means(loadings, upper, lower, mean, rtol):
    expected = exits_given_the_factor(loadings, upper, lower, mean)
    found = wl.first_crossing(upper, one_factor(loadings), lower=lower, mean=mean)
    np.testing.assert_allclose([found.above, found.below], expected, rtol=rtol, atol=1e-200)
    total = wl.crossing_probability(upper, one_factor(loadings), lower=lower, mean=mean)
    assert total == pytest.approx(expected[0].sum(), rel=rtol, abs=1e-200)


def test_bounds_and_means_broadcast():
    loadings, upper = [0.6, 0.7, 0.8], np.array([[2.0] * 3, [2.5, np.inf, 1]])
    means = np.array([0, 3, 12, 60])[:, None, None] * [1, 0.5, -1]
    found = wl.crossing_probability(upper, one_factor(loadings), mean=means)
    for i, j in np.ndindex(4, 2):
        expected = exits_given_the_factor(loadings, upper[j], -np.inf, means[i, 0])[0].sum()
        assert found[i, j] == pytest.approx(expected, rel=1e-7)
    assert wl.crossing_probability(np.inf, one_factor(loadings)) == 0
    assert wl.crossing_probability(-np.inf, one_factor(loadings)) == 1


def test_a_singular_matrix():
    two_sided = wl.crossing_probability(1.96, [[1, -1], [-1, 1]])
    assert two_sided == pytest.approx(2 * special.ndtr(-1.96), rel=1e-9)


def test_pocock_s_two_sided_constant():
    # Jennison and Turnbull (2000), Table 2.1: 2.413 for five analyses at 0.05.
    found = wl.first_crossing(2.413, information=range(1, 6), lower=-2.413)
    assert found.above.sum() + found.below.sum() == pytest.approx(0.05, abs=5e-5)


def test_the_next_bound_completes_classical_designs():
    # O'Brien and Fleming's three equal looks are 3.471, 2.454 and 2.004.
    final = wl.next_bound([3.471, 2.454], 0.025, information=[1, 2, 3])
    assert final == pytest.approx(2.004, abs=5e-4)
    haybittle_peto = wl.next_bound(stats.norm.isf([0.001] * 2), 0.025, information=[1, 2, 3, 4])
    assert stats.norm.sf(haybittle_peto) == pytest.approx(0.0244, abs=5e-5)


def test_the_next_bounds_of_several_statistics_spend_alpha():
    loadings, levels = [0.6, 0.7, 0.8, 0.5, 0.4], [0.01, 0.025, 0.2]
    found = wl.next_bound([3, np.inf], levels, one_factor(loadings), weights=[1, 0, 3])
    for alpha, bounds in zip(levels, found, strict=True):
        spent = exits_given_the_factor(loadings, [3, np.inf, *bounds], -np.inf, 0).sum()
        assert spent == pytest.approx(alpha, rel=1e-7)
        assert stats.norm.sf(bounds) / stats.norm.sf(bounds[0]) == pytest.approx([1, 0, 3])


def test_next_bounds_rebuild_the_built_in_ones():
    design, used = zhao(), []
    expected = wl.boundaries(design).sel(intersection="H1 & H2 & H3")
    for alpha in expected.alpha_spent.values:
        used += list(wl.next_bound(used, alpha, design.correlation.to_numpy(), weights=[3, 3, 4]))
    np.testing.assert_allclose(used, expected.z_bound.values.T.ravel(), atol=1e-6)


def test_nothing_left_to_spend_is_no_bound():
    used = [2.5, wl.next_bound([2.5], 0.02, information=[1, 2])]
    assert wl.next_bound(used, 0.02, information=[1, 2, 3]) == np.inf
    assert wl.next_bound([], 0, information=[1]) == np.inf
    assert wl.next_bound([2.5], 0.025, information=[1, 1]) == pytest.approx(stats.norm.isf(0.025))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wl.crossing_probability(2), "either correlation or"),
        (lambda: wl.crossing_probability(2, [100, 200]), "write information="),
        (lambda: wl.crossing_probability(2, [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: wl.crossing_probability(2, [[1, np.nan], [np.nan, 1]]), "Between blocks"),
        (lambda: wl.crossing_probability(2, information=[2, 1]), "falls"),
        (lambda: wl.crossing_probability([2, 2, 2], PAIR), "each of the 2 statistics"),
        (lambda: wl.crossing_probability([2, np.nan], PAIR), "write inf"),
        (lambda: wl.crossing_probability(2, PAIR, lower=3), "above its upper"),
        (lambda: wl.crossing_probability(2, PAIR, mean=np.inf), "finite"),
        (lambda: wl.crossing_probability(2, PAIR, tolerance=0), "tolerance"),
        (lambda: wl.crossing_probability(2, np.eye(65)), "limit"),
        (lambda: wl.next_bound([0.001], 0.025, PAIR), "Give Z bounds"),
        (lambda: wl.next_bound([3, 3], 0.025, PAIR), "to come next"),
        (lambda: wl.next_bound([], 1.5, PAIR), "below 1"),
        (lambda: wl.next_bound([], 0.025, PAIR, weights=[0, 0]), "not all 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(wl.InputError, match=message):
        call()


def test_the_tightest_tolerance_of_boundaries_is_accepted_and_met():
    tight = {"tolerance": 1e-11}
    wl.boundaries(one_hypothesis([100, 200]), **tight)
    # With correlation 1/2, the first n statistics are all below 0 with probability 1 / (n + 1).
    three = (np.eye(3) + 1) / 2
    assert wl.crossing_probability(0, three, **tight) == pytest.approx(3 / 4, rel=1e-11)
    first = wl.first_crossing(0, three, **tight).above
    assert first == pytest.approx([1 / 2, 1 / 6, 1 / 12], rel=1e-11)
    assert wl.next_bound([0, 0], 3 / 4, three, **tight) == pytest.approx(0, abs=1e-10)
    assert wl.crossing_probability(0, PAIR, **tight) == pytest.approx(2 / 3, rel=1e-11)
    with pytest.raises(wl.InputError, match="from 1e-11"):
        wl.crossing_probability(0, PAIR, tolerance=1e-12)
