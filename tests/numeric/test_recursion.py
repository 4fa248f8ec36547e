import numpy as np
import pytest
from scipy import integrate, special, stats

from wpgsd_lab.numeric.integrators.recursion import exit_probabilities


def second_analysis(information, upper, lower, mean):
    """Integrate over the first statistic adaptively."""
    rho = np.sqrt(information[0] / information[1])
    sd, high, low = np.sqrt(1 - rho**2), np.subtract(upper, mean), np.subtract(lower, mean)

    def tail(bound, sign):
        return integrate.quad(
            lambda z: stats.norm.pdf(z) * special.ndtr(sign * (rho * z - bound) / sd),
            *np.clip([low[0], high[0]], -15, 15),
            epsabs=0,
            epsrel=1e-11,
            limit=200,
        )[0]

    return tail(high[1], 1), tail(low[1], -1)


@pytest.mark.parametrize(
    ("information", "upper", "lower", "mean"),
    [
        ([1, 2], [2.8, 1.98], [0, 1.98], [2.1, 3.0]),
        ([1, 50], [np.inf, 2], [0.5, -1], [-1, 4]),
        ([999, 1000], [2, 2.01], [1, 1.02], [0, 0]),
        ([1, 2], [12, 9], [-np.inf, -8], [0, 0]),
    ],
)
def test_two_analyses_match_adaptive_quadrature(information, upper, lower, mean):
    above, below = exit_probabilities(information, upper, lower, mean)
    expected = second_analysis(information, upper, lower, mean)
    assert (above[1], below[1]) == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_random_walk_stays_negative_as_sparre_andersen_says():
    above, _ = exit_probabilities(np.arange(1, 13), 0.0)
    n = np.arange(1, 13)
    np.testing.assert_allclose(1 - above.cumsum(), special.comb(2 * n, n) / 4.0**n, atol=1e-12)


def test_bounds_that_meet_stop_every_trial_under_each_drift():
    information = np.array([10, 40, 40, 41, 100])
    mean = np.array([-40, -2, 0, 3, 9, 60])[:, None] * np.sqrt(information / 100)
    above, below = exit_probabilities(information, [4, 3, 2.5, 2.6, 2], [-1, 0, 0.2, 0, 3], mean)
    np.testing.assert_allclose((above + below).sum(axis=1), 1, atol=1e-12)


def test_analyses_of_the_same_data_share_one_statistic():
    above, below = exit_probabilities([5, 5, 5], [3, 2, 2.5], [-1, -2, 0])
    np.testing.assert_allclose(above, [special.ndtr(-3), special.ndtr(-2) - special.ndtr(-3), 0])
    np.testing.assert_allclose(below, [special.ndtr(-1), 0, 0.5 - special.ndtr(-1)])
