"""The inverse normal combination test, against references, closed forms and simulation."""

import itertools

import numpy as np
import pytest
from scipy import special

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
