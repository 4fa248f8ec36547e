"""Adapted designs: their bounds, p-values, files and refusals."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import wpgsd_lab as wl
from tests.helpers import DATA, equicorrelated, figures, label

CASES = figures("conditional_error")
LDOF = wl.Spending("ldof")


def members_of(key):
    return [int(i) for i in key.split(",")]


def counts_of(correlation, information):
    """Return counts whose increments have this correlation, for information by hypothesis."""
    counts = {}
    for i, j in zip(*np.triu_indices(len(information)), strict=True):
        if correlation[i][j] is not None and None not in (*information[i], *information[j]):
            steps = np.sqrt(np.diff([information[i], information[j]], prepend=0)).prod(axis=0)
            counts[label(sorted({i + 1, j + 1}))] = np.cumsum(correlation[i][j] * steps).tolist()
    return counts


def blocks_of(correlation):
    rows = {tuple(f"H{j + 1}" for j, r in enumerate(row) if r is not None) for row in correlation}
    return sorted(rows)


def by_name(*analyses):
    return {f"H{i + 1}": list(row) for i, row in enumerate(zip(*analyses, strict=True))}


def near(values):
    return [Fraction(value).limit_denominator(1000) for value in values]


def two_stages(case, **options):
    t, size = case["information_fraction"], len(case["weights"])
    design = wl.Design(
        wl.Graph(size, near(case["weights"]), case["transitions"]),
        alpha=case["alpha"],
        method="fixed",
        cumulative_alpha=[case["alpha_spent_at_interim"], case["alpha"]],
        counts=counts_of(case["correlation"], [[100 * t, 100]] * size),
        blocks=blocks_of(case["correlation"]),
    )
    new = [[100 * t, u and 100 * t / u] for u in case["new_information_fraction"]]
    return wl.adapt(
        design,
        by_name(case["p_stage1"]),
        drop=[f"H{i}" for i in case["dropped"]],
        counts=counts_of(case["stage2_correlation"], new),
        graph=wl.Graph(size, near(case["new_weights"]), case["new_transitions"]),
        **options,
    )


@pytest.mark.parametrize("case", CASES["graph_two_stage"], ids=lambda case: case["id"])
def test_two_stages_wherever_the_plan_is_ours(case):
    adapted, compared = two_stages(case), 0
    bounds, planned = wl.boundaries(adapted), wl.boundaries(adapted.adapted_from.design)

    def is_ours(members):
        own = case["own"]["intersections"][",".join(map(str, members))]
        ours = planned.p_bound.sel(intersection=label(members), analysis=2).fillna(0)
        return np.allclose(ours, own["planned_level_final"], rtol=1e-7, atol=0)

    for key, own in case["own"]["intersections"].items():
        if is_ours(members := members_of(key)):
            found = bounds.sel(intersection=label(members), analysis=2)
            assert found.conditional_error == pytest.approx(own["conditional_error"], rel=1e-6)
            spread = sum(bool(level) for level in own["adapted_level_final"])
            if not own["rejected_at_interim"] and (
                spread < 2 or len(set(case["new_weights"]) - {0}) < 2
            ):
                assert found.p_bound.fillna(0).values == pytest.approx(
                    own["adapted_level_final"], rel=1e-6
                )
                compared += 1
    assert compared
    stages = by_name(case["p_stage1"], case["p_stage2_alone"])
    result = wl.analyze(adapted, {name: {"stage_p": row} for name, row in stages.items()})
    pooled = np.array(case["own"]["p_cumulative"], float)
    assert result.nominal_p.values[:, 1] == pytest.approx(pooled, rel=1e-6, nan_ok=True)
    assert result.rejected.values[:, 1].tolist() == case["own"]["rejected"]


def test_a_sum_above_one_rejects_at_once_only_if_asked():
    (case,) = (case for case in CASES["graph_two_stage"] if case["id"] == "sum_above_one")
    p = by_name(case["p_stage1"], case["own"]["p_cumulative"])
    both = {"intersection": "H1 & H2", "analysis": 1}
    assert wl.analyze(two_stages(case), p).sequential_p.sel(both) == pytest.approx(0.075)
    result = wl.analyze(two_stages(case, reject_at_once=True), p)
    assert result.sequential_p.sel(both) <= 0.025
    assert result.rejected.values[:, 1].tolist() == case["own"]["rejected_if_a_sum_of_one_rejects"]


@pytest.mark.parametrize("case", CASES["bonferroni_no_interim_test"], ids=lambda case: case["id"])
def test_an_adaptation_without_an_interim_test(case):
    size, t = len(case["weights"]), np.array(case["information_fraction"])
    design = wl.Design(
        wl.Graph(size, near(case["weights"]), case["transitions"]),
        alpha=case["alpha"],
        method="bonferroni",
        spending=LDOF,
        counts=by_name(t, [1] * size),
        tested_at={f"H{i + 1}": [2] for i in range(size)},
    )
    adapted = wl.adapt(design, by_name(case["p_stage1"]), drop=[f"H{i}" for i in case["dropped"]])
    bounds, z = wl.boundaries(adapted).sel(analysis=2), stats.norm.isf(case["p_stage1"])
    for key, own in case["own"]["intersections"].items():
        found = bounds.sel(intersection=label(members_of(key)))
        assert found.conditional_error == pytest.approx(own["conditional_error"], rel=1e-6)
        levels = stats.norm.sf((found.z_bound.fillna(np.inf) - t**0.5 * z) / (1 - t) ** 0.5)
        assert levels == pytest.approx(own["level_for_stage2_p"], rel=1e-6)


def test_conditional_dunnett_has_the_same_conditional_error():
    case = CASES["conditional_dunnett"][0]
    arms = {f"A{i + 1}": row[0] for i, row in enumerate(case["n_arms_by_stage"])}
    sizes = arms | {"C": case["n_control_by_stage"][0]}
    trial = {
        "comparisons": {f"H{arm[1]}": {"treatment": arm, "control": "C"} for arm in arms},
        "allocation": sizes,
        "events": {arm: [n, 2 * n] for arm, n in sizes.items()},
    }
    untested = {f"H{i}": [2] for i in (1, 2, 3)}
    design = wl.Design(
        wl.Graph.holm(3),
        alpha=0.025,
        method="overall",
        spending=LDOF,
        trial=trial,
        tested_at=untested,
    )
    p = by_name([stats.norm.sf(row[0]) for row in case["z_by_stage_alone"]])
    found = wl.boundaries(wl.adapt(design, p, drop="H2")).conditional_error.sel(analysis=2)
    for key, own in case["own"]["intersections"].items():
        at = {"intersection": label(members_of(key))}
        assert found.sel(at) == pytest.approx(own["conditional_error"], rel=1e-6)


def test_two_analyses_after_dropping_an_arm():
    (case,) = CASES["mams"]
    trial = {
        "comparisons": {f"H{i}": {"treatment": f"A{i}", "control": "C"} for i in (1, 2)},
        "events": dict.fromkeys(["A1", "A2", "C"], case["planned_n_per_arm"]),
    }
    design = wl.Design(
        wl.Graph.holm(2),
        alpha=0.025,
        method="fixed",
        cumulative_alpha=case["cumulative_alpha"],
        trial=trial,
    )
    events = dict.fromkeys(["A1", "C"], case["new_cumulative_n_per_arm"])
    adapted = wl.adapt(design, by_name(stats.norm.sf(case["z_stage1"])), drop=["H2"], events=events)
    bounds = wl.boundaries(adapted).sel(analysis=[2, 3])
    for key, own in case["own"]["intersections"].items():
        found = bounds.sel(intersection=label(members_of(key)))
        expected = own["cumulative_conditional_error"]
        assert found.conditional_error.values == pytest.approx(expected, rel=1e-6)
        expected = np.array(own["adapted_z_bounds"], float)
        assert found.z_bound.min("hypothesis").values == pytest.approx(expected, rel=1e-6)


def test_three_analyses_with_unequal_weights():
    (case,) = CASES["own_three_looks"]
    design = wl.Design(
        wl.Graph(3, case["weights"], case["transitions"]),
        alpha=case["alpha"],
        method=case["method"],
        spending=LDOF,
        counts=counts_of(case["correlation"], [case["planned_information"]] * 3),
    )
    counts = counts_of(case["correlation"], case["new_information"])
    adapted = wl.adapt(design, by_name(stats.norm.sf(case["z_stage1"])), drop=["H3"], counts=counts)
    bounds = wl.boundaries(adapted).sel(analysis=[2, 3])
    for key, own in case["own"]["intersections"].items():
        found = bounds.sel(intersection=label(members_of(key)))
        expected = own["cumulative_conditional_error"]
        assert found.conditional_error.values == pytest.approx(expected, rel=1e-6)
        expected = np.array(own["adapted_levels_of_later_looks"])
        assert found.p_bound.fillna(0).values == pytest.approx(expected, rel=1e-6)


def three_looks(method="overall", **keys):
    spending = (
        {"cumulative_alpha": [0.002, 0.01, 0.025]} if method == "fixed" else {"spending": LDOF}
    )
    counts = {"H1": [100, 200, 300], "H2": [80, 200, 320], "H1 & H2": [40, 100, 150]}
    graph = wl.Graph.holm(2, [0.7, 0.3])
    return wl.Design(graph, alpha=0.025, method=method, counts=counts, **spending, **keys)


INTERIM = {"H1": [0.08], "H2": [0.3]}
LARGER = {"H1": [100, 260, 450], "H2": [80, 230, 400], "H1 & H2": [40, 90, 200]}
WHOLE = {"H1": [0.08, 0.02, 0.004], "H2": [0.3, 0.06, 0.03]}


@pytest.mark.parametrize("method", ["bonferroni", "fixed", "overall", "separate"])
def test_no_change_gives_the_plan_and_its_p_values(method):
    design = three_looks(method)
    planned, adapted = wl.analyze(design, WHOLE), wl.analyze(wl.adapt(design, INTERIM), WHOLE)
    np.testing.assert_array_equal(adapted.p_bound, planned.p_bound)
    np.testing.assert_allclose(adapted.repeated_p, planned.repeated_p, rtol=1e-5)


def test_a_second_adaptation_keeps_what_the_first_left():
    first = wl.adapt(three_looks(), INTERIM, counts=LARGER)
    two = {name: p[:2] for name, p in WHOLE.items()}
    np.testing.assert_array_equal(
        wl.boundaries(wl.adapt(first, two)).p_bound, wl.boundaries(first).p_bound
    )
    second = wl.boundaries(wl.adapt(first, two, drop="H2", counts={"H1": [100, 260, 700]}))
    z, at = stats.norm.isf([0.02, 0.06]), {"intersection": "H1 & H2", "analysis": 3}
    seen, added = np.array([260, 230]), np.array([190, 170])
    needed = wl.boundaries(first).z_bound.sel(at).values * (seen + added) ** 0.5 - z * seen**0.5
    rho = 110 / math.sqrt(190 * 170)
    left = 1 - stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(needed / added**0.5)
    assert second.conditional_error.sel(at) == pytest.approx(left, rel=1e-6)
    bound = (z[0] * 260**0.5 + stats.norm.isf(left) * 440**0.5) / 700**0.5
    assert second.z_bound.sel(at).values[0] == pytest.approx(bound, rel=1e-6)


def test_an_adjusted_p_value_is_the_level_at_which_the_decision_turns():
    def adapted(alpha):
        return wl.adapt(three_looks().replace(alpha=alpha), INTERIM, counts=LARGER)

    found = wl.adjusted_p(adapted(0.025), WHOLE).adjusted_p.values[:, -1]
    for i, level in enumerate(found):
        for factor in (0.9999, 1.0001):
            rejected = wl.reject(adapted(level * factor), [list(WHOLE.values())])
            assert rejected[0, i, -1] == (factor > 1)


def test_one_hypothesis_has_the_inverse_normal_p_value():
    design = wl.Design(
        wl.Graph.holm(1),
        alpha=0.025,
        method="bonferroni",
        spending=LDOF,
        counts={"H1": [40, 100]},
        tested_at={"H1": [2]},
    )
    adapted = wl.adapt(design, {"H1": [0.1]}, counts={"H1": [40, 250]})
    result = wl.analyze(adapted, {"H1": {"stage_p": [None, 0.03]}})
    combined = 0.4**0.5 * stats.norm.isf(0.1) + 0.6**0.5 * stats.norm.isf(0.03)
    assert result.adjusted_p.values[0, 1] == pytest.approx(stats.norm.sf(combined), rel=1e-6)


def test_later_counts_move_the_bounds_and_not_the_conditional_error():
    adapted = wl.adapt(three_looks(), INTERIM, counts=LARGER)
    seen = {"H1": [100, 240], "H2": [80, 250], "H1 & H2": [40, 100]}
    as_seen = {name: [*seen[name], row[-1]] for name, row in LARGER.items()}
    found = wl.boundaries(adapted.replace(observed_counts=seen))
    expected = wl.boundaries(wl.adapt(three_looks(), INTERIM, counts=as_seen))
    np.testing.assert_allclose(found.p_bound, expected.p_bound, rtol=1e-9)
    np.testing.assert_array_equal(found.conditional_error, wl.boundaries(adapted).conditional_error)
    assert not np.allclose(found.p_bound, wl.boundaries(adapted).p_bound, equal_nan=True)


ARMS = wl.Design(
    wl.Graph.holm(2),
    alpha=0.025,
    method="overall",
    spending=LDOF,
    trial={
        "comparisons": {f"H{i}": {"treatment": f"A{i}", "control": "C"} for i in (1, 2)},
        "events": dict.fromkeys(["A1", "A2", "C"], (50, 100)),
    },
)
REALLOCATED = {
    "events": {"A1": [50, 200], "A2": [50, 100], "C": [50, 100]},
    "allocation": {"A1": 3},
}


def test_a_new_allocation_weights_each_stage_by_its_information():
    adapted = wl.adapt(ARMS, INTERIM, **REALLOCATED)
    stages = np.array([1 / (1 / 50 + 1 / 50), 1 / (1 / 150 + 1 / 50)])
    result = wl.analyze(adapted, {"H1": {"stage_z": [None, 2.0]}, "H2": [0.3, 0.2]})
    z = np.sqrt(stages / stages.sum()) @ [stats.norm.isf(0.08), 2.0]
    assert result.nominal_p.values[0, 1] == pytest.approx(stats.norm.sf(z))
    # A stage's covariance is 1/n of the control, and its score is the estimate times information.
    covariance = (stages[0] * 25 + stages[1] * 25) / 50
    assert float(adapted.correlation[("H1", 2), ("H2", 2)]) == pytest.approx(
        covariance / math.sqrt(stages.sum() * 50)
    )


def test_a_new_allocation_insists_on_stage_wise_results():
    adapted = wl.adapt(ARMS, INTERIM, **REALLOCATED)
    with pytest.raises(wl.InputError, match="allocation of H1 changed"):
        wl.analyze(adapted, {"H1": [0.08, 0.01], "H2": [0.3, 0.2]})
    with pytest.raises(wl.InputError, match="allocation of H1 changed"):
        wl.reject(adapted, [[[0.08, 0.01], [0.3, 0.2]]])
    with pytest.raises(wl.InputError, match="3 treated for each control"):
        wl.adapt(ARMS, INTERIM, events=REALLOCATED["events"])


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_an_adapted_design_is_stored_whole(tmp_path, suffix):
    first = wl.adapt(three_looks(), INTERIM, counts=LARGER, reject_at_once=True)
    second = wl.adapt(first, {name: p[:2] for name, p in WHOLE.items()}, drop="H2")
    for adapted in (second, wl.adapt(ARMS, INTERIM, **REALLOCATED)):
        wl.save_design(adapted, tmp_path / f"adapted.{suffix}")
        bounds = wl.boundaries(adapted)
        wl.save_result(bounds, tmp_path / "bounds.nc")
        for copy in (
            wl.load_design(tmp_path / f"adapted.{suffix}"),
            wl.design_of(wl.load_result(tmp_path / "bounds.nc")),
            pickle.loads(pickle.dumps(adapted)),
        ):
            assert copy == adapted
            assert copy.correlation.to_numpy() == pytest.approx(adapted.correlation.to_numpy())


def test_a_stored_adapted_design_still_opens():
    assert wl.load_design(DATA / "design_v1_adapted.toml") == wl.adapt(ARMS, INTERIM, **REALLOCATED)


def test_new_names_and_a_new_order_reach_the_earlier_design():
    adapted = wl.adapt(three_looks(), INTERIM, drop="H2", counts={"H1": LARGER["H1"]})
    moved = adapted.replace(hypotheses=["H2", "H1"]).replace(hypotheses=["B", "A"])
    np.testing.assert_allclose(
        wl.boundaries(moved).p_bound.sel(intersection="B & A", hypothesis="A"),
        wl.boundaries(adapted).p_bound.sel(intersection="H1 & H2", hypothesis="H1"),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"counts": LARGER | {"H1": [90, 260, 450]}}, "cannot change the past"),
        ({"counts": {"H1": [100, 260, 450]}}, "needs the shared count"),
        ({"counts": LARGER | {"H1": [100, 260]}}, "keeps the number of analyses"),
        ({"counts": LARGER | {"H1": [100, 260, 250]}}, "H1"),
        ({"counts": LARGER | {"H1 & H2": [40, 220, 300]}}, "H1 & H2"),
        ({"counts": LARGER, "drop": "H2"}, "cannot revive"),
        ({"events": {"A": [1, 2, 3]}}, "needs a design with a trial"),
        ({"graph": wl.Graph.holm(1)}, "leaves out H2"),
        ({"drop": ["H9"]}, "H9"),
        ({"p": {"H1": [0.08]}}, "H2 at analysis 1 is missing"),
        ({"p": WHOLE}, "follows an interim analysis"),
    ],
)
def test_an_impossible_adaptation_is_refused(changes, message):
    with pytest.raises(wl.InputError, match=message):
        wl.adapt(three_looks(), **{"p": INTERIM} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha": 0.05}, "keeps the alpha"),
        ({"method": "bonferroni"}, "keeps the method"),
        ({"spending": wl.Spending("ldpocock")}, "keeps the spending"),
        ({"look_back": False}, "keeps the look_back"),
        ({"blocks": [["H1"], ["H2"]]}, "keeps the blocks"),
        ({"stopped_after": None}, "cannot revive"),
        ({"stopped_after": {"H1": 0, "H2": 1}}, "change the past"),
        ({"observed_counts": {"H1": [99], "H2": [80], "H1 & H2": [40]}}, "change the past"),
    ],
)
def test_replace_cannot_change_what_the_conditional_error_rests_on(changes, message):
    with pytest.raises(wl.InputError, match=message):
        wl.adapt(three_looks(), INTERIM, drop="H2").replace(**changes)


def test_other_interim_results_are_refused():
    adapted = wl.adapt(three_looks(), INTERIM, counts=LARGER)
    other = WHOLE | {"H1": [0.07, 0.02, 0.004]}
    for call in (wl.analyze, wl.adjusted_p, lambda d, p: wl.reject(d, [list(p.values())])):
        with pytest.raises(wl.InputError, match=r"was adapted on 0\.08"):
            call(adapted, other)


def test_confidence_bounds_are_refused():
    adapted = wl.adapt(equicorrelated(wl.Graph.holm(1), 0, (1, 2), spending=LDOF), {"H1": [0.1]})
    with pytest.raises(wl.InputError, match="confidence bound would be wrong"):
        wl.confidence_bounds(adapted, estimate={"H1": [1.28]}, standard_error={"H1": [1]})


def test_a_time_to_event_warns_of_patients_in_follow_up():
    design = three_looks(effects={"H1": {"hazard_ratio": 0.7}})
    with pytest.warns(wl.AssumptionWarning, match=r"0\.045"):
        wl.adapt(design, INTERIM)


def test_futility_that_rests_on_the_planned_bounds_is_left_out():
    assert "futility" in wl.adapt(three_looks(futility={"z": [0, 0]}), INTERIM).to_dict()
    with pytest.warns(wl.AssumptionWarning, match="futility bounds were derived"):
        adapted = wl.adapt(three_looks(futility={"conditional_power": 0.1}), INTERIM)
    assert "futility" not in adapted.to_dict()


@pytest.mark.parametrize(("dropped", "resized"), [("H1", "H2"), ("H2", "H1")])
def test_a_dropped_population_keeps_its_observed_correlation(dropped, resized):
    effect = {"difference": 1, "sd": {"treatment": 2, "control": 4}}
    seen = {"sd": {"treatment": [4], "control": [3]}}
    design = wl.Design(
        wl.Graph.holm(2),
        alpha=0.025,
        method="overall",
        spending=LDOF,
        counts={"H1": [72, 120], "H2": [111, 240], "H1 & H2": [72, 120]},
        observed_counts={"H1": [86], "H2": [136], "H1 & H2": [86]},
        effects={"H1": effect, "H2": effect},
        observed_effects={"H1": seen, "H2": seen},
    )
    adapted = wl.adapt(design, INTERIM, drop=dropped, counts={resized: [None, 400]})
    assert float(adapted.correlation[("H1", 1), ("H2", 1)]) == pytest.approx(math.sqrt(86 / 136))


def test_a_stated_drift_grows_once_with_the_counts():
    design = three_looks(effects={"H1": {"drift": 3}, "H2": {"drift": 2}})
    found = wl.power(wl.adapt(design, INTERIM, counts=LARGER), trials=1).drift.values
    assert found == pytest.approx([3 * math.sqrt(450 / 300), 2 * math.sqrt(400 / 320)])


def test_a_hazard_ratio_given_to_power_warns_of_patients_in_follow_up():
    with pytest.warns(wl.AssumptionWarning, match=r"0\.045"):
        wl.power(ARMS, hazard_ratio=0.7, adapt=wl.keep_best(), trials=1)
