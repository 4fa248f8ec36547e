"""Every claim of docs/method.md's table "What is true", for every method that it is about."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wpgsd_lab as wl
from tests.helpers import equicorrelated
from wpgsd_lab.design.design import for_simulation
from wpgsd_lab.generators.design_strategies import SOMETIMES, designs_of_any_graph
from wpgsd_lab.generators.probing_trials import probing_trials
from wpgsd_lab.inference.p_value_input import read_trials
from wpgsd_lab.inference.shortcuts import reject_by_shortcut
from wpgsd_lab.verification.checks import DEFAULT_CHECKS
from wpgsd_lab.verification.invariants import known_to_be_well_ordered

METHODS = ["bonferroni", "fixed", "overall", "separate"]


MORE_CLAIMS = {"bonferroni": ["consonance", "shortcut"], "separate": ["dominates"]}


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method, options):
    checks = [*DEFAULT_CHECKS, "no_later_counts", *MORE_CLAIMS.get(method, [])]
    report = wl.verify(method, checks, against="bonferroni", **options)
    assert [outcome.status for outcome in report.outcomes] == ["passed"] * len(checks), report
    assert not report.coverage.unreadable


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_search_finds_that_parametric_methods_are_not_consonant(method):
    (found,) = wl.verify(method, ["consonance"], seed=1, time_limit=math.inf).counterexamples
    assert len(found.design.hypotheses) <= 3
    design = found.design.replace(method=method)
    assert is_dissonant(design, found.p)
    assert not is_dissonant(design.replace(method="bonferroni"), found.p)


def is_dissonant(design, p):
    """Tell whether the closure rejects an intersection and none of its members."""
    result, alpha = wl.analyze(design, p), design.alpha
    members = [set(label.split(" & ")) for label in result.intersection.values]
    lasting, rejected = result.get("look_back_p", result.repeated_p) <= alpha, set()
    for k in result.analysis.values:
        earlier = lasting.sel(analysis=slice(k - 1)).any("analysis") & design.looks_back.any()
        crossed = (earlier | (result.repeated_p.sel(analysis=k) <= alpha)).values
        standing = [J for J, yes in zip(members, crossed, strict=True) if not (yes or rejected & J)]
        rejected = set(result.hypothesis.values[result.rejected.sel(analysis=k).values])
        if any(not rejected & J and not any(other >= J for other in standing) for J in members):
            return True
    return False


def test_the_search_finds_that_overall_can_lose_to_bonferroni():
    (found,) = wl.verify(
        "overall", ["dominates"], against="bonferroni", seed=1, time_limit=math.inf
    ).counterexamples
    overall, bonferroni = (
        wl.analyze(found.design.replace(method=m), found.p).rejected
        for m in ("overall", "bonferroni")
    )
    assert (bonferroni & ~overall).any()


@given(wl.strategies.graphs(hypotheses=st.integers(2, 6)))
def test_weights_do_not_fall_as_an_intersection_shrinks(graph):
    weights = graph.intersection_weights()
    for row in weights.values():
        assert sum(row.values()) <= 1
        for kept, gone in itertools.permutations(row, 2):
            assert 0 <= row[kept] <= weights[set(row) - {gone}][kept]


@given(wl.strategies.graphs(hypotheses=st.integers(2, 6)), st.data())
def test_the_order_of_removal_is_irrelevant(graph, data):
    left = graph
    for name in data.draw(st.permutations(graph.hypotheses))[1:]:
        left = left.remove(name)
        assert left.weights == tuple(graph.intersection_weights()[left.hypotheses].values())


@given(designs_of_any_graph(methods=st.just("separate"), rules=SOMETIMES, variances=SOMETIMES))
def test_xi_is_at_least_one(design):
    bounds = wl.boundaries(design)
    assert not (bounds.xi < 1 - bounds.error).any()


def test_pruning_does_not_move_a_p_value_from_sobol_points():
    design = equicorrelated(
        wl.Graph.holm(3), 0, [1, 2, 3], method="separate", spending={"family": "linear"}
    )
    p = {"H1": [0.5, 0.5, 0.0042688], "H2": [0.5] * 3, "H3": [0.5] * 3}
    np.testing.assert_allclose(
        wl.adjusted_p(design, p).adjusted_p, wl.analyze(design, p).adjusted_p, rtol=1e-14
    )


@given(
    designs_of_any_graph(methods=st.just("bonferroni"), rules=st.booleans())
    .filter(known_to_be_well_ordered)
    .map(for_simulation),
    st.integers(0, 100),
)
def test_the_vectorised_shortcut_equals_the_closure(design, seed):
    p = probing_trials(design, None, 300, np.random.default_rng(seed))
    np.testing.assert_array_equal(
        reject_by_shortcut(design, read_trials(design, p), None), wl.reject(design, p)
    )


@given(designs_of_any_graph(blocks=st.just(False), methods=st.sampled_from(METHODS[1:])))
def test_each_intersection_spends_what_it_says(design):
    """By plain simulation, which shares nothing with the integrators."""
    bounds, trials = wl.boundaries(design), 100_000
    corr = design.correlation.to_numpy()
    z = np.full((trials, *design.tested.T.shape), -np.inf)
    z[:, design.tested.T] = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(corr)), corr, trials
    )
    whole = bounds.isel(intersection=0).transpose("analysis", "hypothesis")
    crossed = np.logical_or.accumulate((z >= whole.z_bound.values).any(axis=2), axis=1).mean(axis=0)
    spent = whole.alpha_spent.values
    assert np.all(np.abs(crossed - spent) <= 5 * np.sqrt(spent / trials) + 3 / trials)
