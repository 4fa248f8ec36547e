"""Simultaneous bounds agree with the decisions, and cover at all analyses together."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import wpgsd_lab as wl
from tests.helpers import CASES, case_design
from wpgsd_lab.design.design import for_simulation
from wpgsd_lab.generators.design_strategies import designs_of_any_graph
from wpgsd_lab.numeric.closure import (
    close,
    crossings,
    intersection_p,
    looked_back,
    p_among,
    simultaneous_lower,
)


def bounds_of(design, z, null):
    """Return the bounds of a trial with these Z statistics, and standard errors of 1."""
    z = np.where(design.stopped, np.nan, z)
    estimate = dict(zip(design.hypotheses, z + null[:, None], strict=True))
    errors = {name: np.ones(z.shape[1]) for name in estimate}
    return wl.confidence_bounds(design, estimate, errors, null=null)


@given(designs_of_any_graph().map(for_simulation), st.data())
def test_a_bound_reaches_the_null_exactly_when_the_hypothesis_is_rejected(design, data):
    p = np.clip(data.draw(wl.strategies.p_values(design)), 1e-30, 0.999)
    p[design.stopped] = np.nan
    null = np.array([data.draw(st.sampled_from([0, -0.3, 2])) for _ in p])
    found = bounds_of(design, -special.ndtri(p), null)
    np.testing.assert_array_equal(found.lower >= found.null, wl.reject(design, p[None])[0])
    if design.look_back:  # then no bound ever falls
        assert not np.any(found.lower.values[:, 1:] < found.lower.values[:, :-1])


def misses(design, effect, trials):
    """Return how often some bound reaches its true effect at some analysis."""
    test = wl.boundaries(design)
    member, z_bound = test.member.values, test.z_bound.values
    corr = np.nan_to_num(design.correlation.to_numpy())
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(len(corr)), corr, trials)
    z = np.full((trials, *design.tested.T.shape), np.nan)
    z[:, design.tested.T] = noise
    z = np.where(design.stopped, np.nan, z.transpose(0, 2, 1) + effect[:, None])
    p = special.ndtr(-z)
    stands = looked_back(
        ~crossings(p, test.p_bound.values),
        design.looks_back,
        lambda chosen: ~crossings(p_among(p, chosen), test.p_bound.values),
    )
    retained = close(stands, member)
    looks = range(len(design.analyses))
    standing = np.stack([intersection_p(stands, retained, member, k) for k in looks], 1)
    lower = np.array(
        [
            simultaneous_lower(
                z[t] - z_bound, standing[..., t], member, 0 * effect, design.looks_back
            )
            for t in range(trials)
        ]
    )
    for t in range(3):  # the quick route above is the public function's
        np.testing.assert_allclose(bounds_of(design, z[t], 0 * effect).lower, lower[t], atol=1e-12)
    return (lower >= effect[:, None]).any(axis=(1, 2)).mean()


@given(designs_of_any_graph(alphas=st.just(0.2)).map(for_simulation), st.data())
def test_coverage_at_all_analyses_together(design, data):
    effect = np.array([data.draw(st.sampled_from([0, -1, 0.5, 2.5, 6])) for _ in design.hypotheses])
    assert misses(design, effect, 1000) <= 0.2 + 4 * np.sqrt(0.2 * 0.8 / 1000)


@pytest.mark.parametrize("look_back", [True, False, {"H1": False}])
@pytest.mark.parametrize("effect", [[0, 0, 0], [0, -0.2, 9], [9, 9, 9]])
def test_coverage_without_consonance_is_met_and_tight(look_back, effect):
    design = case_design("not_consonant", look_back=look_back)
    assert wl.explain(design, CASES["not_consonant"]["p"]).remarks  # it is not consonant
    missed = misses(design.replace(alpha=0.2), np.array(effect, float), 8000)
    assert missed == pytest.approx(0.2, abs=4 * np.sqrt(0.2 * 0.8 / 8000))
