import json

import numpy as np
import pytest
from scipy import optimize, stats

import wpgsd_lab as wl
from studies.baseline import normal_law
from tests.helpers import DATA, equicorrelated, zhao

BLOCKS = json.loads((DATA / "block_constants.json").read_text())["cases"]


def once(p):
    return {f"H{i}": [value] for i, value in enumerate(p, 1)}


@pytest.mark.parametrize("case", BLOCKS, ids=lambda case: case["id"])
def test_one_constant_matches_gmcp(case):
    corr = np.eye(len(case["w"]))
    for block, values in zip(case["blocks"], case["block_correlation"], strict=True):
        corr[np.ix_(*[np.array(block) - 1] * 2)] = values
    design = wl.Design(
        wl.Graph(len(case["w"]), case["w"], case["G"]),
        alpha=case["alpha"],
        method="overall",
        spending={"family": "ldof"},
        correlation=corr,
        blocks=[[f"H{i}" for i in block] for block in case["blocks"]],
    )
    atol = 3e-5 if max(map(len, case["blocks"])) > 2 else 1e-8
    found = wl.common_constant.analyze(design, once(case["p"]))
    np.testing.assert_allclose(found.adjusted_p[:, 0], case["adjusted_p"], atol=atol, rtol=0)
    for label, p in case["intersection_p"].items():
        assert found.repeated_p.sel(intersection=label).item() == pytest.approx(p, abs=atol)
    bounds = wl.common_constant.boundaries(design).p_bound[0, :, 0]
    np.testing.assert_allclose(bounds, case["full_intersection_levels"], atol=3e-6, rtol=0)
    decided = wl.common_constant(design, np.reshape(case["p"], (1, -1, 1)))
    np.testing.assert_array_equal(decided[0], found.rejected)


def test_truncated_holm_matches_the_example_in_mediana_s_manual():
    design = equicorrelated(wl.Graph.holm(4), 0.5)
    found = wl.truncated_holm([2, 2], 0.5).analyze(design, once([0.0082, 0.0174, 0.0042, 0.0180]))
    assert found.adjusted_p.values.ravel() == pytest.approx([0.0164, 0.0232, 0.0232, 0.0232])


def multistage(p, sizes, gammas, alpha, step_up):
    """Test one family after another, with no closure."""
    rejected = []
    for family, gamma in zip(np.split(p, np.cumsum(sizes)[:-1]), gammas, strict=True):
        n = len(family)
        passes = np.sort(family) <= alpha * (gamma / np.arange(n, 0, -1) + (1 - gamma) / n)
        count = max(np.flatnonzero(passes) + 1, default=0) if step_up else passes.cumprod().sum()
        rejected += list(stats.rankdata(family) <= count)
        alpha *= 1 if count == n else (1 - gamma) * count / n
    return rejected


@pytest.mark.parametrize(
    ("make", "step_up"), [(wl.truncated_holm, False), (wl.truncated_hochberg, True)]
)
@pytest.mark.parametrize(
    ("sizes", "gammas"), [([3, 2], [0.6, 1]), ([2, 1, 2], [0.25, 0, 0.5]), ([2, 3], [1, 1])]
)
def test_gatekeeping_is_the_multistage_procedure(make, step_up, sizes, gammas):
    p = np.random.default_rng(2).uniform(0, 0.17, (400, 5)) ** 2
    found = make(sizes, gammas)(equicorrelated(wl.Graph.holm(5), 0.5), p[..., None])[..., 0]
    assert found.tolist() == [multistage(row, sizes, gammas, 0.025, step_up) for row in p]


def test_gatekeeping_over_analyses_is_the_graph_of_bretz_2011():
    graph = wl.Graph(3, [0.5, 0.5, 0], [[0, 0.3, 0.7], [0.3, 0, 0.7], [0, 0, 0]])
    p = np.random.default_rng(3).uniform(0, 0.17, (2000, 3, 2)) ** 2
    expected = wl.reject(zhao(method="bonferroni").replace(graph=graph), p)
    np.testing.assert_array_equal(wl.truncated_holm([2, 1], 0.3)(zhao(), p), expected)


@pytest.mark.parametrize("look_back", [True, False])
def test_group_sequential_hochberg_steps_up_on_the_bounds(look_back):
    design = equicorrelated(wl.Graph.holm(2), 0.5, (1, 2, 3), look_back=look_back)
    bounds = wl.boundaries(design.replace(method="bonferroni")).p_bound.sel(hypothesis="H1")
    p = np.random.default_rng(4).uniform(0, 0.25, (3000, 2, 3)) ** 2
    half, full = (p <= bounds.sel(intersection=label).values for label in ("H1 & H2", "H1"))
    if look_back:
        half, full = np.maximum.accumulate(half, 2), np.maximum.accumulate(full, 2)
    expected, now = np.empty(p.shape, bool), np.zeros((len(p), 2), bool)
    for k in range(3):
        other_falls = (now | full[..., k])[:, ::-1]
        expected[..., k] = now = now | half[..., k] | (full[..., k] & other_falls)
    np.testing.assert_array_equal(wl.group_sequential_hochberg()(design, p), expected)


def test_positive_correlation_does_not_make_the_step_up_valid():
    # The two share all their interim data, which is little, and no later data.
    counts = {"H1": [1, 1000], "H2": [1, 1000], "H1 & H2": [1, 1]}
    design = equicorrelated(wl.Graph.holm(2), 0, (1, 2)).replace(
        counts=counts, spending_time=[0.5, 1], alpha=0.2
    )
    procedure = wl.group_sequential_hochberg()
    z = np.random.default_rng(5).multivariate_normal(
        np.zeros(4), design.correlation.to_numpy(), 10**5
    )
    p = stats.norm.sf(z).reshape(-1, 2, 2).transpose(0, 2, 1)
    assert procedure.reject(design, p).any(axis=(1, 2)).mean() > 0.2 + 5 * 0.0013
    with pytest.raises(wl.InputError, match="outside the domain"):
        procedure(design, p[:1])


def test_more_than_two_hypotheses_are_not_vouched_for():
    with pytest.warns(wl.AssumptionWarning, match="not proved"):
        procedure = wl.group_sequential_hochberg(3)
    design = equicorrelated(wl.Graph.holm(3), 0.5, (1, 2))
    assert procedure(design, [[[0.5, 0.024]] * 3])[0, :, 1].all()


def test_recycling_from_the_first_analysis_is_bonferroni():
    design = zhao(method="bonferroni", spending={"family": "ldof"}, tested_at={"H2": [2]})
    np.testing.assert_allclose(
        wl.delayed_recycling(1).boundaries(design).p_bound, wl.boundaries(design).p_bound, rtol=1e-6
    )


def test_delayed_bounds_keep_the_early_ones_and_spend_the_rest():
    def ldof(t, level):
        return 2 * stats.norm.sf(stats.norm.isf(level / 2) / np.sqrt(t))

    t, design = np.array([1, 2, 3]) / 3, equicorrelated(wl.Graph.holm(2), 0, (1, 2, 3))
    kept = ldof(t[0], 0.0125)
    other = optimize.brentq(lambda a: kept + a - ldof(t[0], a) - 0.025, 0.025, 0.1)
    spends = {2: kept + ldof(t, other) - ldof(t[0], other), None: [*ldof(t[:2], 0.0125), 0.025]}
    for start, expected in spends.items():
        z = wl.delayed_recycling(start).boundaries(design).z_bound
        z = z.sel(intersection="H1", hypothesis="H1").values
        corr = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
        assert stats.norm.sf(z[0]) == pytest.approx(expected[0])
        for k in (2, 3):
            law = normal_law(corr[:k, :k], abseps=1e-7, releps=0)
            assert 1 - law.cdf(z[:k]) == pytest.approx(expected[k - 1], abs=5e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {"spending_time": [0.5, 0.97, 1]},
        {"spending": {"family": "step", "times": [0.3], "shares": [1]}},
        {"tested_at": {"H1": [1, 2]}},
    ],
)
def test_recycled_alpha_is_spent_however_little_the_function_leaves(changes):
    design = equicorrelated(wl.Graph.holm(2), 0, (1, 2, 3), **changes)
    z = wl.delayed_recycling(3).boundaries(design).z_bound.sel(intersection="H1", hypothesis="H1")
    t = np.array([1, 2, 3])
    corr = np.sqrt(np.minimum.outer(t, t) / np.maximum.outer(t, t))
    law = normal_law(corr, abseps=1e-6, releps=0)
    assert 1 - law.cdf(z.values) == pytest.approx(0.025, abs=5e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wl.truncated_holm([["H1"], ["H2"]]), "number of hypotheses in each family"),
        (lambda: wl.truncated_holm([2, 2], 1.5), "from 0 to 1"),
        (lambda: wl.truncated_hochberg([2, 2], [0.5]), "each of the 2 families"),
        (lambda: wl.truncated_holm([2, 2]).boundaries(zhao()), "it has 3 hypotheses"),
        (lambda: wl.truncated_hochberg([2, 1])(zhao(), np.ones((1, 3, 2))), "2 analyses"),
        (lambda: wl.common_constant(zhao(), np.ones((1, 3, 2))), "2 analyses"),
        (lambda: wl.common_constant.boundaries(zhao()), "2 analyses"),
        (lambda: wl.delayed_recycling(0), "counted from 1"),
        (lambda: wl.group_sequential_hochberg(1), "from 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(wl.InputError, match=message):
        call()


def test_delayed_recycling_in_a_trial_under_way():
    planned = equicorrelated(wl.Graph.holm(2), 0.5, (100, 200, 300))
    counts = {"H1": [210], "H2": [120], "H1 & H2": [60]}  # H1 has passed its second analysis
    design = planned.replace(observed_counts=counts, stopped_after={"H2": 1})
    z = wl.delayed_recycling(2).boundaries(design).z_bound.sel(intersection="H1", hypothesis="H1")
    assert stats.norm.sf(z[0]) == pytest.approx(
        2 * stats.norm.sf(stats.norm.isf(0.00625) / 0.7**0.5)
    )
    assert z[1] == np.inf
    law = stats.multivariate_normal(cov=[[1, 0.7**0.5], [0.7**0.5, 1]])
    assert 1 - law.cdf(z.values[[0, 2]]) == pytest.approx(0.025, abs=1e-7)


@pytest.mark.parametrize(
    ("start", "unplanned", "position"), [(2, [1], 3), (2, [2], 3), (2, [3], 2), (3, [1], 4)]
)
def test_an_unplanned_look_does_not_bring_recycling_forward(start, unplanned, position):
    def design(information, **keys):
        return equicorrelated(wl.Graph.holm(2), 0.5, information, method="bonferroni", **keys)

    all_planned = design([80, 150, 220, 300])
    observed = all_planned.to_dict()["counts"]
    under_way = design([100, 200, 300], observed_counts=observed, unplanned=unplanned)
    bounds = wl.delayed_recycling(start).boundaries(under_way).p_bound.sel(hypothesis="H1")
    alone, together = bounds.sel(intersection="H1"), bounds.sel(intersection="H1 & H2")
    np.testing.assert_allclose(alone[: position - 1], together[: position - 1], rtol=1e-9)
    assert alone[position - 1] > 1.5 * together[position - 1]
    expected = wl.delayed_recycling(position).boundaries(all_planned).p_bound.sel(hypothesis="H1")
    np.testing.assert_allclose(bounds, expected, rtol=1e-9)
