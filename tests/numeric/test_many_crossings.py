"""Chances of any crossing for many sets of bounds, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from wpgsd_lab.numeric.crossing import one_hypothesis_correlation
from wpgsd_lab.numeric.many_crossings import any_above_limits, statistics_of


@pytest.mark.parametrize(
    ("hypotheses", "analyses", "rho"),
    [(3, 1, 0.5), (3, 2, -0.4), (4, 2, 0.5), (3, 3, 0.5), (3, 3, -0.4), (1, 7, 0)],
)
def test_chances_and_their_limits(hypotheses, analyses, rho):
    over_time = one_hypothesis_correlation(np.arange(1.0, analyses + 1))
    corr = np.kron(over_time, rho + (1 - rho) * np.eye(hypotheses))
    analysis, owner = np.divmod(np.arange(len(corr)), hypotheses)
    upper = np.random.default_rng(0).normal([[-0.5], [1], [2], [1], [1]], 0.4, (5, len(corr)))
    upper[2, 0], upper[3, 1], upper[4] = np.inf, -np.inf, np.inf
    law = stats.multivariate_normal(cov=corr, seed=0)
    expected = np.array([*(1 - law.cdf(upper[:3])), 1, 0])
    block = statistics_of(corr, owner, analysis)
    assert block.any_above(upper, block.tolerance) == pytest.approx(expected, abs=1e-4)
    assert block.any_above(upper, 2e-3, rough=True) == pytest.approx(expected, rel=2e-3)
    least, most = any_above_limits(corr, upper)
    assert ((least <= expected + 1e-5) & (expected <= most + 1e-5)).all()


def test_a_shared_control_has_seven_digits_beyond_six_statistics():
    corr = np.kron(one_hypothesis_correlation(np.arange(1.0, 4)), 0.5 + 0.5 * np.eye(4))
    analysis, owner = np.divmod(np.arange(12), 4)
    assert statistics_of(corr, owner, analysis).tolerance == 1e-7
