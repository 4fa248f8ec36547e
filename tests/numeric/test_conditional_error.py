"""The arithmetic of conditional error, given the planned bounds."""

import numpy as np
import pytest
from scipy import stats

import wpgsd_lab as wl
from tests.helpers import figures
from wpgsd_lab.numeric.conditional_error import Future, adapted_bounds, conditional_error

CASES = figures("conditional_error")


def future_of(z, information, correlation):
    """Return the law after one analysis, for information (hypothesis, analysis)."""
    information, correlation = np.array(information, float), np.array(correlation, float)
    steps = np.sqrt(np.diff(np.nan_to_num(information), prepend=0).clip(0)).T
    covariance = np.cumsum(correlation * steps[:, :, None] * steps[:, None], axis=0)
    blocks = {tuple(np.flatnonzero(~np.isnan(row)).tolist()) for row in correlation}
    return Future.given(np.array([z]), covariance, 1, ~np.isnan(information), sorted(blocks))


@pytest.mark.parametrize("case", CASES["graph_two_stage"], ids=lambda case: case["id"])
def test_two_stages_from_the_planned_levels_of_another_plan(case):
    z, t = stats.norm.isf(case["p_stage1"]), case["information_fraction"]
    planned = future_of(z, [[t, 1]] * len(z), case["correlation"])
    new = [[t, u and t / u] for u in case["new_information_fraction"]]
    changed = future_of(z, new, case["stage2_correlation"])
    graph = wl.Graph(len(z), case["new_weights"], case["new_transitions"])
    for label, own in case["own"]["intersections"].items():
        if own["rejected_at_interim"]:
            continue
        levels = np.transpose([own["planned_level_interim"], own["planned_level_final"]])
        error = conditional_error(planned, levels)
        assert error[0] == pytest.approx([0, own["conditional_error"]], rel=1e-6)
        kept = {int(i) - 1 for i in label.split(",") if int(i) not in case["dropped"]}
        if kept:
            weights = np.array(graph.weights_without(sorted(set(range(len(z))) - kept)), float)
            bounds = adapted_bounds(changed, np.outer(weights, [0, 1]), error)[0, :, 1]
            assert bounds == pytest.approx(own["adapted_level_final"], rel=1e-6)


def test_adapted_bounds_of_three_analyses():
    (case,) = CASES["own_three_looks"]
    z, own = case["z_stage1"], case["own"]["intersections"]
    planned = future_of(z, [case["planned_information"]] * 3, case["correlation"])
    changed = future_of(z, case["new_information"], case["correlation"])
    for label, expected in own.items():
        error = conditional_error(planned, np.array(expected["planned_levels"]))
        assert error[0, 1:] == pytest.approx(expected["cumulative_conditional_error"], rel=1e-6)
        if kept := label.removesuffix("3").strip(","):
            bounds = adapted_bounds(changed, np.array(own[kept]["planned_levels"]), error)
            wanted = np.array(expected["adapted_levels_of_later_looks"])
            assert bounds[0, :, 1:] == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("z", [-6.0, 0.0, 2.0, 12.0])
def test_no_change_gives_the_planned_bounds_exactly(z):
    future = future_of([z, 1.0], [[1, 2, 3], [2, 3, 4]], [[1, 0.5], [0.5, 1]])
    planned = np.array([[0, 0.004, 0.01], [0, 0.002, 0.012]])
    assert (adapted_bounds(future, planned, conditional_error(future, planned))[0] == planned).all()


def test_an_error_that_no_bound_can_spend_rejects_whatever_comes():
    future = future_of([1.0], [[1, 2]], [[1]])
    assert adapted_bounds(future, np.array([[0, 0.02]]), np.array([[0, 1.2]]))[0, 0, 1] == 1


def test_a_test_without_new_data_stays_short_of_its_statistic():
    future = future_of([2.5], [[1, 1]], [[1]])
    bound = adapted_bounds(future, np.array([[0, 0.02]]), np.array([[0, 0.3]]))[0, 0, 1]
    assert bound < stats.norm.sf(2.5)
    assert bound == pytest.approx(stats.norm.sf(2.5), rel=1e-6)
