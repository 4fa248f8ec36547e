"""Designs with a structure get seven digits, however they were written."""

import itertools
import json
import threading

import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from scipy import special

import wpgsd_lab as wl
from studies import judges
from tests.helpers import DATA, equicorrelated
from wpgsd_lab.inference import intersections
from wpgsd_lab.numeric import bounds, parallel
from wpgsd_lab.numeric.crossing import total_crossing
from wpgsd_lab.numeric.threads import one_thread

LARGE = {case["name"]: case for case in json.loads((DATA / "large.json").read_text())["cases"]}
ARMS = LARGE["common_control_4x3"]["design"]


def shared_control(own, control, **keys):
    names = [f"H{i + 1}" for i in range(len(own))]
    counts = {
        name: np.add(events, control).tolist() for name, events in zip(names, own, strict=True)
    }
    counts |= {f"{a} & {b}": control for a, b in itertools.combinations(names, 2)}
    defaults = {"alpha": 0.025, "method": "overall", "spending": {"family": "ldof"}}
    return wl.Design(wl.Graph.holm(len(own)), counts=counts, **defaults | keys)


def assert_spends_its_alpha(design):
    """Integrate the first intersection's bounds by Plackett's identity, which uses no structure."""
    result = wl.boundaries(design).isel(intersection=0)
    assert result.error.max() <= 1e-7
    tested = design.tested.T.ravel()
    corr = np.eye(tested.size)
    corr[np.ix_(tested, tested)] = design.correlation.to_numpy()
    z = -special.ndtri(result.p_bound.fillna(0).transpose("analysis", "hypothesis").values)
    increments = np.diff(result.alpha_spent, prepend=0)
    assert increments[-1] > 0
    for k in np.flatnonzero(increments):
        assert judges.by_plackett(corr)(z[: k + 1]) == pytest.approx(increments[k], rel=1e-7, abs=0)


@pytest.mark.parametrize("name", LARGE)
def test_large_reference_case(name):
    case = LARGE[name]
    result = wl.boundaries(wl.Design.from_dict(case["design"]))
    assert result.error.max() <= 1e-7
    for label, expected in case["p_bound"].items():
        found = result.sel(intersection=label)
        error = abs(found.p_bound.dropna("hypothesis").values / expected - 1)
        assert (error <= found.error.values + case["settled"] + 1e-10).all()
        assert error.max() <= 1e-7


@pytest.mark.parametrize(
    ("decimals", "least", "most"), [(17, 0, 1e-7), (14, 0, 1e-7), (6, 1e-6, 1e-4)]
)
def test_a_float_matrix_keeps_the_structure_unless_it_is_rounded(decimals, least, most):
    corr = wl.Design.from_dict(ARMS).correlation.to_numpy().round(decimals)
    keys = {key: value for key, value in ARMS.items() if key != "counts"}
    found = wl.boundaries(wl.Design.from_dict(keys | {"correlation": corr})).isel(intersection=0)
    assert least < found.error.max() <= most
    expected = LARGE["common_control_4x3"]["p_bound"]["H1 & H2 & H3 & H4"]
    np.testing.assert_allclose(found.p_bound, expected, rtol=most)


OWN, CONTROL = [[70, 150, 210], [80, 140, 230], [60, 155, 240]], [85, 160, 255]
FOUR = [*OWN, [90, 170, 250]]
TIMES = [0.3, 0.65, 1]


CLOSE = [[70, 71, 210], [80, 82, 230], [60, 61, 240]]
WAYS = {
    "tiny spends": (OWN, CONTROL, {"alpha": 1e-12}),
    "correlation 0.9": (OWN, [700, 1300, 2000], {}),
    "independent": (OWN, [0, 0, 0], {}),
    "the control gains nothing": (OWN, [85, 85, 255], {}),
    "close analyses": (CLOSE, [85, 86, 255], {}),
    "no new data": ([[70, 150, 150]] * 3, [85, 160, 160], {"spending_time": TIMES}),
    "ending early": (FOUR, CONTROL, {"tested_at": {"H1": [1], "H2": [1, 2]}}),
    "one arm at first": (FOUR, CONTROL, {"tested_at": {"H2": [2, 3], "H3": [2, 3], "H4": [2, 3]}}),
    "skipping": (FOUR, CONTROL, {"tested_at": {"H1": [1, 3], "H2": [2, 3], "H3": [3]}}),
    "bounds of zero": (FOUR, CONTROL, {"spending": {"family": "points", "shares": [0, 0.3, 1]}}),
}


@pytest.mark.parametrize("way", WAYS)
def test_arms_against_a_control(way):
    own, control, keys = WAYS[way]
    assert_spends_its_alpha(shared_control(own, control, **keys))


def test_unequal_allocation():
    events = dict(zip(["A", "B", "C", "control"], [*OWN, CONTROL], strict=True))
    trial = {
        "comparisons": {
            f"H{i + 1}": {"treatment": arm, "control": "control"} for i, arm in enumerate("ABC")
        },
        "events": events,
        "allocation": {"A": 1, "B": 2, "C": 3, "control": 2},
    }
    spending = {"family": "ldof"}
    assert_spends_its_alpha(
        wl.Design(wl.Graph.holm(3), alpha=0.025, method="overall", spending=spending, trial=trial)
    )


@pytest.mark.parametrize(
    "counts",
    [
        {"H1": [40, 90, 130, 170], "H2": [50, 95, 150, 200], "H1 & H2": [-30, -60, -95, -130]},
        {"H1": [40, 40, 130, 130], "H2": [50, 95, 150, 200], "H1 & H2": [20, 20, 70, 70]},
        {"H1": [40, 90, 130, 170], "H2": [60, 110, 190, 260], "H1 & H2": [40, 90, 130, 170]},
    ],
    ids=["negative", "no new data", "all new events shared"],
)
def test_two_hypotheses(counts):
    keys = {"spending": {"family": "ldpocock"}, "spending_time": [0.25, 0.5, 0.75, 1]}
    design = wl.Design(wl.Graph.holm(2), alpha=0.025, method="overall", counts=counts, **keys)
    assert_spends_its_alpha(design)


def test_two_independent_hypotheses_at_twenty_analyses():
    """Each has the bounds of one hypothesis that spends 1 - sqrt(1 - A_k)."""
    information = range(1, 21)
    pair = wl.boundaries(equicorrelated(wl.Graph.holm(2), 0, information)).isel(intersection=0)
    spends = (-np.expm1(np.log1p(-pair.alpha_spent.values) / 2)).tolist()
    keys = {"method": "fixed", "spending": None, "alpha": spends[-1], "cumulative_alpha": spends}
    alone = wl.boundaries(equicorrelated(wl.Graph.holm(1), 1, information, **keys))
    assert pair.error.max() <= 1e-7
    np.testing.assert_allclose(pair.p_bound[0], alone.p_bound[0, 0], rtol=1e-7)


def test_twelve_arms_at_four_analyses_get_seven_digits():
    design = equicorrelated(wl.Graph.holm(12), 0.9, [1, 2, 3, 4])
    problem = intersections.BlockTests(design).part(tuple(range(12)), design.graph.weights).problem
    assert [problem.tolerance(k, None) for k in range(4)] == [1e-7] * 4


def test_later_analyses_change_no_digit_and_no_promise():
    """The last analysis has no factor, and so gets four digits."""
    counts = ARMS["counts"] | {"H1 & H2": [85, 170, 230], "H3 & H4": [85, 170, 220]}
    p = {name: [0.01, 0.004 * (i + 1)] for i, name in enumerate(ARMS["hypotheses"])}
    times = {"spending_time": TIMES}
    usual, other = (
        wl.Design.from_dict(ARMS | times | {"counts": c}) for c in (ARMS["counts"], counts)
    )
    xr.testing.assert_equal(wl.analyze(other, p), wl.analyze(usual, p))
    error = wl.boundaries(other).error.isel(intersection=0)
    assert error[1] <= 1e-7 < error[2] <= 1e-4


@pytest.mark.parametrize("method", ["overall", "separate"])
def test_adjusted_p_agrees_with_analyze(method):
    design = wl.Design.from_dict(ARMS | {"method": method})
    p = 10 ** np.random.default_rng(0).uniform(-4, -0.3, (4, 3))
    observed = dict(zip(design.hypotheses, p, strict=True))
    whole = wl.analyze(design, observed)
    assert whole.error.max() <= 1e-7
    np.testing.assert_allclose(
        wl.adjusted_p(design, observed).adjusted_p, whole.adjusted_p, rtol=1e-9
    )


def test_threads_change_no_digit(monkeypatch):
    design, p = wl.Design.from_dict(ARMS), {name: [0.2, 0.01, 0.004] for name in ARMS["hypotheses"]}
    results, used, solve = [], set(), bounds.Solver.solve
    monkeypatch.setattr(
        bounds.Solver, "solve", lambda *a, **k: used.add(threading.get_ident()) or solve(*a, **k)
    )
    for count in (1, 3):
        monkeypatch.setattr(parallel, "_threads", lambda problems, count=count: count)
        bounds.clear_cache()
        intersections.clear_cache()
        results.append(wl.analyze(design, p))
    assert len(used) > 1
    xr.testing.assert_identical(*results)


def test_overlapping_limits_on_blas_restore_it():
    def threads():
        return {
            lib["num_threads"]
            for lib in threadpoolctl.threadpool_info()
            if lib["user_api"] == "blas"
        }

    first, second = one_thread(), one_thread()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_one_hypothesis_crosses_as_sparre_andersen_says():
    n = np.arange(1, 31)
    corr = np.sqrt(np.minimum.outer(n, n) / np.maximum.outer(n, n))
    value, error = total_crossing(np.full(30, 0.5), corr, 1e-9)
    assert abs(value - (1 - special.comb(60, 30) / 4**30)) <= error <= 1e-8
