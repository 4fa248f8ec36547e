import json
import pickle

import numpy as np
import pytest
import sympy
import xarray as xr

import wpgsd_lab as wl
from tests.helpers import CASES, ZHAO, ZHAO_P, case_design, zhao


def counts(**changes):
    changed = ZHAO["counts"] | {key.replace("_", " & "): value for key, value in changes.items()}
    return {"counts": {key: value for key, value in changed.items() if value is not None}}


def matrix(row, column, value, symmetric=True):
    corr = zhao().correlation.to_numpy()
    corr[row, column] = value
    corr[column, row] = value if symmetric else corr[column, row]
    return {"counts": None, "correlation": corr}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": [0.5, 0.3, 0.4]}, "weights sum to 1.2"),
        ({"weights": [0.5, -0.1, 0.4]}, "weight of H2 is -0.1"),
        ({"weights": [0.5, 0.5]}, "2 entries"),
        ({"weights": [0.3, "abc", 0.4]}, "weight of H2 is 'abc'"),
        ({"transitions": [[0, 1, 0], [0.6, 0, 0.6], [0, 1, 0]]}, r"from H2 \(row 2\) sum to 1.2"),
        ({"transitions": [[0, 1, 0], [0, 0, -1], [0, 1, 0]]}, "edge H2 -> H3 is -1"),
        ({"transitions": [[0.5, 0.5, 0], [0, 0, 1], [0, 1, 0]]}, "edge H1 -> H1"),
        (
            {"transitions": None, "edges": {"H1": {"H4": 1}}},
            "Unknown hypothesis 'H4' in the edges from H1",
        ),
        ({"edges": {}}, "both transitions and edges"),
        ({"alpha": 2.5}, "alpha is 2.5"),
        ({"alpha": None}, "'alpha' is missing"),
        ({"method": "overal"}, "Did you mean 'overall'"),
        ({"method": "fixed"}, "takes cumulative_alpha"),
        (
            {"method": "fixed", "spending": None, "cumulative_alpha": [0.02, 0.01]},
            "falls at analysis 2",
        ),
        ({"method": "fixed", "spending": None, "cumulative_alpha": [0.02, 0.03]}, "overspends"),
        ({"spendingtime": [0.5, 1]}, "Did you mean 'spending_time'"),
        ({"spending_time": [0.6, 0.5]}, "spending_time falls at analysis 2"),
        ({"spending_time": [50, 100]}, "Give fractions"),
        ({"spending_time": {"H2": [1]}}, "H2 has no entry for analysis 2"),
        ({"spending": {"H1": {"family": "ldof"}}}, "no entry for H2"),
        (
            {
                "spending": {
                    "H1": {"family": "ldof"},
                    "H2": {"family": "ldof"},
                    "H3": {"family": "linear"},
                }
            },
            "H1 and H3 differ",
        ),
        ({"hypotheses": ["H1", "H1", "H3"]}, "listed twice"),
        ({"hypotheses": ["A & B", "H2", "H3"]}, "without '&'"),
        ({"look_back": "no"}, "true or false"),
        ({"blocks": [["H1", "H2"]]}, "lists H3 0 times"),
        ({"tested_at": {"H1": [0, 1]}}, "tested_at for H1"),
        ({"analyses": ["2", "1"]}, "different names"),
        ({"format_version": 2, "novelty": 1}, "format version 2"),
        (counts(H1=[100, 90]), "H1 falls at analysis 2"),
        (counts(H1=[0, 200]), "H1 at analysis 1 is 0"),
        (counts(H1=[100]), "H1 has no entry for analysis 2"),
        (counts(H1=100), "under 'H1'"),
        (counts(H1_H2=None), "no entry for 'H1 & H2'"),
        (counts(H2_H1=[80, 160]), "twice"),
        (counts(H1_H2=[101, 160]), "H1 & H2 is impossible: analysis 1"),
        (counts(H1_H2=[80, 190]), "H1 & H2 is impossible: analysis 2"),
        (counts(H1_H2=[80, 70]), "H1 & H2 falls at analysis 2"),
        (counts(H1_H2=[0, 0], H3=[200, 400]), "H1, H2, H3 at analysis 1 are impossible together"),
        (matrix(0, 0, 2), "diagonal must be 1"),
        (matrix(0, 1, 1.5), "H1 at analysis 1 with H2 at analysis 1"),
        (matrix(0, 1, 0.1, symmetric=False), "symmetric"),
        (matrix(0, 1, -0.9), "not positive semidefinite"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(wl.InputError, match=message):
        zhao(**changes)


@pytest.mark.parametrize("name", CASES)
def test_a_design_survives_json_and_pickle(name):
    design = case_design(name)
    for copy in (
        wl.Design.from_dict(json.loads(json.dumps(design.to_dict()))),
        pickle.loads(pickle.dumps(design)),
    ):
        assert copy == design
        assert hash(copy) == hash(design)


def test_a_design_is_immutable():
    given = json.loads(json.dumps(ZHAO))
    design = wl.Design.from_dict(given)
    given["counts"]["H1"][0] = design.to_dict()["counts"]["H2"][0] = 1
    assert design == wl.example_design()
    with pytest.raises(AttributeError):
        design.alpha = 0.5
    with pytest.raises(ValueError, match="read-only"):
        design.tested[0, 0] = False


def test_the_order_of_keys_changes_nothing():
    turned = {
        " & ".join(key.split(" & ")[::-1]): value for key, value in reversed(ZHAO["counts"].items())
    }
    design = wl.Design.from_dict(dict(reversed(ZHAO.items())) | {"counts": turned})
    xr.testing.assert_identical(
        wl.analyze(design, dict(reversed(ZHAO_P.items()))), wl.analyze(zhao(), ZHAO_P)
    )


def test_bonferroni_needs_no_shared_counts():
    design = zhao(method="bonferroni", **counts(H1_H2=None, H1_H3=None, H2_H3=None))
    xr.testing.assert_equal(wl.boundaries(design), wl.boundaries(zhao(method="bonferroni")))


def test_a_matrix_gives_what_its_counts_do():
    design = case_design("common_control_3x2")
    for given in (design.correlation.to_numpy(), design.correlation.matrix()):
        found = wl.boundaries(design.replace(correlation=given)).p_bound
        np.testing.assert_allclose(found, wl.boundaries(design).p_bound, rtol=1e-9)


def test_symbols_anywhere_substitute_to_the_numeric_design():
    w, gamma, t = sympy.symbols("w gamma t")
    design = zhao(
        weights=[w, w, 1 - 2 * w], spending=wl.Spending("hsd", gamma=gamma), spending_time=[t, 1]
    )
    assert design.symbols == ("gamma", "t", "w")
    stored = wl.Design.from_dict(json.loads(json.dumps(design.to_dict())))
    assert stored.subs({"w": 0.3}).subs({gamma: -4, t: 0.5}) == zhao(spending_time=[0.5, 1])
    with pytest.raises(wl.InfeasibleError, match="weight of H3"):
        design.subs({w: 0.6})
    with pytest.raises(wl.InputError, match="Unknown symbol 'gama'"):
        design.subs({"gama": 1})


def test_leaving_the_method_fixed_keeps_the_spends():
    bounds = wl.boundaries(case_design("fixed_spending").replace(method="bonferroni"))
    assert bounds.p_bound.sel(intersection="H1 & H2", hypothesis="H1", analysis=1) == pytest.approx(
        0.0005
    )
