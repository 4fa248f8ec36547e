"""The inverse normal combination test, against references, closed forms and simulation."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special, stats

import wpgsd_lab as wl
from tests.helpers import figures

REFERENCE = figures("combination")
TESTS = {"Bonferroni": "bonferroni", "Simes": "simes"}


def by_pair(matrices, members=None):
    """Return the counts of a design, from matrices (analysis, hypothesis, hypothesis)."""
    members = range(matrices.shape[1]) if members is None else members
    return {
        f"H{i + 1}" + f" & H{j + 1}" * int(i != j): matrices[:, i, j].tolist()
        for i, j in itertools.combinations_with_replacement(members, 2)
        if not np.isnan(matrices[:, i, j]).any()
    }


def arms(number, sizes=(100, 200), graph=None, **keys):
    """Return a design of equal arms against one control."""
    shared = np.multiply.outer(sizes, (1 + np.eye(number)) / 2)
    usual = {"method": "overall", "spending": {"family": "ldof"}, "counts": by_pair(shared)}
    return wl.Design(graph or wl.Graph.holm(number), alpha=0.025, **usual | keys)


def stage_covariances(case):
    """Return the covariance of each stage's scores, and the stages' p-values."""
    if "stages" in case:
        p = np.array([stage["p_stage_alone"] for stage in case["stages"]], float).T
        corr = [stage.get("correlation", np.eye(len(p))) for stage in case["stages"]]
        return np.array(corr, float) * [[[50]], [[130]]], p
    p = np.array(case["p_by_stage_alone"], float)
    if "n_control_by_stage" not in case:
        pairs = zip(*(case[f"events_{g}_by_stage_alone"] for g in ("subgroup", "all")), strict=True)
        return np.array([[[a, a], [a, b]] for a, b in pairs], float), p
    control = np.array(case["n_control_by_stage"], float)
    own = np.nan_to_num(1 / (1 / np.array(case["n_arms_by_stage"], float) + 1 / control)).T
    shared = own[:, :, None] * own[:, None] / control[:, None, None]
    return np.where(np.eye(len(p), dtype=bool), own[:, None], shared), p


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(
    "case", REFERENCE["equal_weights"] + REFERENCE["graphs"], ids=lambda case: case["id"]
)
def test_it_matches_the_reference(case, pooled):
    gains, p = stage_covariances(case)
    names, real = [f"H{i + 1}" for i in range(len(p))], gains.cumsum(axis=0)
    graph = wl.Graph.holm(len(p))
    if "weights" in case:
        weights = np.array(case["weights"]).round(12).tolist()
        graph = wl.Graph(names, weights, case["transitions"])
    t = np.array(case["planned_information_fraction"])
    design = wl.Design(
        graph,
        alpha=case["alpha"],
        method="overall",
        spending={"family": case["spending"]},
        counts=by_pair(np.multiply.outer(1.1 * t / t[0], real[0])),
        observed_counts=by_pair(real[:1]),
        blocks=[names[:2], names[2:]] if np.isnan(real).any() else None,
    )
    own = np.diagonal(gains, axis1=1, axis2=2).T
    so_far = special.ndtr((special.ndtri(p) * own**0.5).cumsum(axis=1) / own.cumsum(axis=1) ** 0.5)
    for k in range(1, len(t)):
        going_on = np.flatnonzero(~np.isnan(p[:, k]))
        changes = {
            "drop": [names[i] for i in np.flatnonzero(np.isnan(p[:, k]) > np.isnan(p[:, k - 1]))]
        }
        if new := case.get("stages", [{}] * 3)[k].get("new_weights_of_continuing"):
            edges = case["stages"][k]["new_transitions_of_continuing"]
            changes["graph"] = wl.Graph([names[i] for i in going_on], new, edges)
        interim = dict(zip(names, so_far[:, :k], strict=True))
        design = wl.adapt(design, interim, counts=by_pair(real, going_on), **changes)
        design = design.replace(projected=True)
    given = so_far if pooled else [{"stage_p": row} for row in p]
    procedure = wl.combination_test(TESTS.get(case["intersection_test"]))
    result = procedure.analyze(design, dict(zip(names, given, strict=True)))

    expected, combined = case["own"], {}
    for key, values in expected["intersections"].items():
        found = result.sel(intersection=" & ".join(f"H{i}" for i in key.split(",")))
        combined[key] = found.repeated_p.values
        np.testing.assert_allclose(found.stage_p, np.array(values["stage_p"], float), rtol=1e-6)
        np.testing.assert_allclose(
            found.combined_z, np.array(values["combined_z"], float), atol=1e-6
        )
        np.testing.assert_allclose(found.combined_z_bound, expected["z_bounds"], atol=1e-6)
    assert result.rejected.values.T.tolist() == expected["rejected_by_stage"]
    assert ((result.adjusted_p <= 0.025) == result.rejected).all()
    assert procedure(design, so_far[None])[0].T.tolist() == expected["rejected_by_stage"]
    for k, row in enumerate(expected.get("repeated_p_by_stage", ())):
        for i, value in enumerate(row):
            if value is not None:
                largest = max(v[k] for key, v in combined.items() if str(i + 1) in key)
                assert min(largest, 0.5) == pytest.approx(value, rel=1e-6)


def drawn(corr, mean, trials, seed=1):
    """Return the statistics (trial, hypothesis) of one stage."""
    return np.random.default_rng(seed).multivariate_normal(mean, corr, trials)


def z_of(p):
    return -special.ndtri(p)


def dunnett(p, number):
    """Return the chance of a least p-value below p among equal arms, by Gauss-Hermite's rule."""
    x, w = special.roots_hermitenorm(80)
    return 1 - w @ special.ndtr(z_of(p) * 2**0.5 - x) ** number / w.sum()


HALF = (1 + np.eye(3)) / 2
BOTH = {"intersection": "H1 & H2"}


@pytest.mark.parametrize(("test", "key"), [("parametric", "dunnett"), ("bonferroni", "bonferroni")])
def test_it_costs_the_reference_power_without_an_adaptation(test, key):
    case, trials = REFERENCE["own_cost_without_adaptation"], 200_000
    mean = np.array(case["final_mean_of_z"]) / 2**0.5
    first, second = (drawn(HALF, mean, trials, seed) for seed in (1, 2))
    design = arms(3, spending={"family": "points", "shares": [0, 1]})
    p = special.ndtr(-np.stack([first, (first + second) / 2**0.5], axis=2))
    power = wl.combination_test(test)(design, p)[:, 0, -1].mean()
    assert power == pytest.approx(case[f"{key}_combined"], abs=4 * (0.25 / trials * 1.2) ** 0.5)


@pytest.mark.parametrize("interim_test", [True, False])
def test_it_keeps_the_level_under_a_rule_that_breaks_the_pooled_test(interim_test):
    trials = 100_000
    first, second = (drawn(HALF, np.zeros(3), trials, seed) for seed in (3, 4))
    best = first.max(axis=1, keepdims=True)
    growth = np.clip((2.35 / np.maximum(best, 0.1)) ** 2 - 1, 0.01, 100)
    pooled = (first + growth**0.5 * second) / (1 + growth) ** 0.5
    p = special.ndtr(-np.stack([first, np.where(first == best, pooled, -np.inf)], axis=2))
    made = wl.Adaptation(first == best, growth[:, 0], p=p[..., :1].copy())
    design = arms(3)
    if not interim_test:
        design, p[..., 0] = arms(3, tested_at={h: [2] for h in design.hypotheses}), np.nan

    def fwer(rejected):
        return rejected.any(axis=(1, 2)).mean()

    error = 4 * (0.025 / trials) ** 0.5
    assert fwer(wl.reject(design, p)) > 0.025 + error
    # With the best arm alone going on, Dunnett's stage p-values are exactly uniform.
    assert fwer(wl.combination_test()(design, p, adaptation=made)) == pytest.approx(
        0.025, abs=error
    )
    for test in ("bonferroni", "simes"):
        assert fwer(wl.combination_test(test)(design, p, adaptation=made)) < 0.025


@pytest.mark.filterwarnings("ignore::wpgsd_lab.AssumptionWarning")
@pytest.mark.parametrize(
    "keys",
    [{}, {"look_back": {"H1": False}}, {"tested_at": {"H2": [1, 3]}, "method": "bonferroni"}],
)
def test_a_rule_and_an_adapted_design_decide_alike(keys):
    graph = wl.Graph(["H1", "H2", "H3"], [0.7, 0.3, 0], [[0, 0.5, 0.5], [0, 0, 1], [1, 0, 0]])
    design, rng, trials = arms(3, (100, 200, 300), graph, **keys), np.random.default_rng(5), 80
    keep, growth = rng.random((trials, 3)) < 0.7, rng.choice([0.5, 2.0], trials)
    z = rng.normal(2.2, 0.7, (trials, 3, 3))
    z[..., 2][~keep] = -np.inf
    seen = special.ndtr(-z)
    p, procedure = np.where(design.tested, seen, np.nan), wl.combination_test()
    rejected = procedure(design, p, adaptation=wl.Adaptation(keep, growth, p=seen[..., :2]))
    assert 0.1 < rejected[:8, :, -1].mean() < 0.9
    for n in range(8):
        shared = np.multiply.outer([100, 200, 200 + 100 * growth[n]], HALF)
        adapted = wl.adapt(
            design,
            dict(zip(design.hypotheses, seen[n, :, :2], strict=True)),
            drop=np.array(design.hypotheses)[~keep[n]].tolist(),
            counts=by_pair(shared, np.flatnonzero(keep[n])),
        )
        result = procedure.analyze(adapted, dict(zip(design.hypotheses, p[n], strict=True)))
        assert (result.rejected.values == rejected[n]).all()
        assert ((result.adjusted_p.values <= 0.025) == rejected[n]).all()


def test_the_table_decides_as_the_integral_does_at_the_bound():
    design = arms(2, [100])
    edge = optimize.brentq(lambda p: dunnett(p, 2) - 0.025, 0.01, 0.02, xtol=1e-15)
    p = np.full((100, 2, 1), 0.5)
    p[:, 0, 0] = edge * (1 + np.tile([-3e-7, 3e-7], 50))
    assert wl.combination_test()(design, p)[:, 0, 0].tolist() == [True, False] * 50


def test_an_adaptation_without_a_test_splits_the_stage():
    design = arms(2, tested_at={"H1": [2], "H2": [2]})
    adapted = wl.adapt(design, {"H1": [0.07], "H2": [0.4]}, drop="H2", counts={"H1": [100, 400]})
    result = wl.combination_test().analyze(adapted, {"H1": {"stage_p": [None, 0.01]}, "H2": []})
    expected = [dunnett(0.07, 2), 0.01]
    np.testing.assert_allclose(result.stage_p.sel(BOTH), expected, rtol=1e-7)
    combined = z_of(expected).sum() / 2**0.5
    assert result.adjusted_p.values[0] == pytest.approx([1, stats.norm.sf(combined)], rel=1e-6)


def test_a_skipped_analysis_joins_two_stages():
    design = arms(2, method="bonferroni", tested_at={"H2": [2]})
    with pytest.warns(wl.AssumptionWarning, match="H1 & H2 has no bound at analysis 1"):
        result = wl.combination_test().analyze(design, {"H1": [1e-5, 0.01], "H2": [None, 0.3]})
    np.testing.assert_allclose(result.stage_p.sel(BOTH), [np.nan, 0.02])
    np.testing.assert_allclose(result.adjusted_p[0], [1, 0.02])


def test_members_that_differ_have_their_mean_fractions_and_spending():
    design = wl.Design(
        wl.Graph(["H1", "H2"], [0.75, 0.25], [[0, 1], [1, 0]]),
        alpha=0.025,
        method="bonferroni",
        spending={"H1": {"family": "linear"}, "H2": {"family": "ldof"}},
        counts={"H1": [40, 100], "H2": [80, 100]},
    )
    result = wl.combination_test().analyze(design, {"H1": [0.1, 0.1], "H2": [0.1, 0.1]}).sel(BOTH)
    np.testing.assert_allclose(result.stage_weight**2, [0.5, 0.5])
    spent = 0.75 * 0.4 * 0.025 + 0.25 * 2 * stats.norm.sf(z_of(0.0125) / 0.8**0.5)
    assert result.combined_z_bound[0] == pytest.approx(z_of(spent))


def test_a_stop_keeps_its_weight_and_a_drop_passes_it_on():
    design, test = arms(2, method="bonferroni"), wl.combination_test()
    p = {"H1": {"stage_p": [0.1, 0.01]}, "H2": [0.4]}
    stopped = test.analyze(design.replace(stopped_after={"H2": 1}), p)
    dropped = test.analyze(wl.adapt(design, {"H1": [0.1], "H2": [0.4]}, drop="H2"), p)
    np.testing.assert_allclose(stopped.stage_p.sel(BOTH), [0.2, 0.02])
    np.testing.assert_allclose(dropped.stage_p.sel(BOTH), [0.2, 0.01])


def test_the_end_of_a_hypothesis_opens_no_gate():
    graph = wl.Graph(["H1", "H2"], [1, 0], [[0, 1], [0, 0]])
    design = arms(2, graph=graph, method="bonferroni", tested_at={"H1": [1]})
    p = [[[0.026, np.nan], [1e-3, 1e-12]], [[0.024, np.nan], [0.1, 1e-3]]]
    assert wl.combination_test()(design, p)[..., -1].tolist() == [[False, False], [True, True]]


def test_weight_that_the_graph_withholds_is_not_used():
    design = arms(2, graph=wl.Graph(["H1", "H2"], [0.25, 0.25], [[0, 0], [0, 0]]))
    result = wl.combination_test().analyze(design, {"H1": [0.01], "H2": [0.3]})
    np.testing.assert_allclose(result.stage_p.sel(intersection="H1"), 0.04)
    np.testing.assert_allclose(result.stage_p.sel(BOTH), 2 * dunnett(0.01, 2))


def test_a_later_p_value_of_0_does_not_cancel_one_of_1():
    p = {"H1": [0.6, 0.0], "H2": [0.7, 0.0]}
    result = wl.combination_test("bonferroni").analyze(arms(2), p)
    assert (result.combined_z.sel(BOTH) == -np.inf).all()
    assert (result.adjusted_p == 1).all()


def test_a_statistic_that_reaches_back_past_a_missing_result_is_not_used():
    result = wl.combination_test("bonferroni").analyze(arms(2), {"H1": [1, 1e-4], "H2": [0.1, 0.1]})
    second = stats.norm.sf(z_of(0.1) * (2**0.5 - 1))
    np.testing.assert_allclose(result.stage_p.sel(BOTH), [0.2, 2 * second])


def test_a_matrix_gives_the_stages_that_its_counts_do():
    counted = arms(
        2, counts={"H1": [50, 200], "H2": [120, 200], "H1 & H2": [10, 80]}, method="separate"
    )
    matrix = counted.replace(counts=None, correlation=counted.correlation.to_numpy().tolist())
    p = {"H1": {"stage_z": [1, 2]}, "H2": {"stage_z": [0, 0]}}
    result = wl.combination_test().analyze(counted, p)
    rho = 70 / (150 * 80) ** 0.5
    expected = 1 - stats.multivariate_normal.cdf([2, 2], cov=[[1, rho], [rho, 1]])
    assert result.stage_p.sel(BOTH)[1] == pytest.approx(expected, rel=1e-6)
    pooled = dict(zip(p, result.nominal_p.values, strict=True))
    np.testing.assert_allclose(
        wl.combination_test().analyze(matrix, pooled).stage_p, result.stage_p
    )


# Every entry is positive, but the covariance of the scores falls from 0.5 to 0.2.
FALLING = np.block(
    [[HALF[:2, :2], HALF[:2, :2] / 2**0.5], [HALF[:2, :2] / 2**0.5, np.array([[1, 0.1], [0.1, 1]])]]
).tolist()
ONE = {"H1": [100, 200], "H2": [100, 200]}


@pytest.mark.filterwarnings("ignore::wpgsd_lab.AssumptionWarning")
@pytest.mark.parametrize(
    ("test", "keys", "cause"),
    [
        (
            "simes",
            {"counts": None, "correlation": FALLING},
            "analysis 2 have a negative correlation",
        ),
        (
            "parametric",
            {"counts": ONE, "method": "bonferroni"},
            "not give the correlation of H1, H2",
        ),
        (
            None,
            {"observed_counts": by_pair(30 * HALF[None, :2, :2]), "unplanned": [1]},
            "unplanned",
        ),
    ],
)
def test_it_refuses_a_design_with_the_cause(test, keys, cause):
    with pytest.raises(wl.InputError, match=cause):
        wl.combination_test(test)(arms(2, **keys), [[[0.1], [0.1]]])


def test_it_refuses_an_unknown_test():
    with pytest.raises(wl.InputError, match="parametric"):
        wl.combination_test("dunnett")
