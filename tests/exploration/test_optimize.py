"""The optimiser, against closed forms."""

import numpy as np
import pytest
import sympy
from scipy import optimize, special

import wpgsd_lab as wl
from tests.helpers import equicorrelated
from wpgsd_lab.exploration.optimizer import Score, Space, maximise

w, a, b, c = sympy.symbols("w a b c")
DRIFT = np.array([3, 2, 2.5])


def independent(graph):
    return equicorrelated(graph, 0, method="bonferroni")


def study(weights, **options):
    graph = wl.Graph.bonferroni(len(weights), weights)
    return wl.Study(independent(graph), drift=DRIFT[: len(weights)], trials=2**16, **options)


def powers(weights):
    weights = np.array(weights, float)
    return special.ndtr(DRIFT[: len(weights)] + special.ndtri(0.025 * np.maximum(weights, 0)))


def best_sum(limit):
    """Return the most rejections expected of three hypotheses, where limit(weights) >= 0."""
    return -optimize.minimize(
        lambda x: -powers(x).sum(),
        [0.1, 0.6, 0.3],
        method="SLSQP",
        bounds=[(1e-6, 1)] * 3,
        constraints=[{"type": "eq", "fun": lambda x: sum(x) - 1}, {"type": "ineq", "fun": limit}],
    ).fun


def test_the_optimum_is_that_of_the_closed_form():
    best = wl.optimize(study([w, 1 - w]), {w: (-0.5, 1.5)}, "expected_rejections")
    weight = best.values["w"]
    assert weight.q <= 1000
    assert best.design.graph.weights == (weight, 1 - weight)
    most = max(powers([x, 1 - x]).sum() for x in np.linspace(0, 1, 1001))
    assert powers([weight, 1 - weight]).sum() > most - 5e-4
    assert (best.power.attrs["seed"], best.agreed, len(best.starts)) == (1, True, 3)


def test_a_floor_binds():
    best = wl.optimize(study([w, 1 - w]), {w: (0, 1)}, "H1", at_least={"H2": 0.45})
    expected = 1 - special.ndtr(special.ndtri(0.45) - 2) / 0.025
    assert float(best.values["w"]) == pytest.approx(expected, abs=2e-3)
    with pytest.raises(wl.InfeasibleError, match="falls short"):
        wl.optimize(study([w, 1 - w]), {w: (0, 1)}, "H1", at_least={"H2": 0.9})


@pytest.mark.filterwarnings("ignore:Values in x were outside")  # the judge's, in SciPy 1.15
def test_a_floor_that_binds_across_the_symbols_is_followed():
    best = wl.optimize(
        study([a, b, 1 - a - b]),
        {a: (0, 1), b: (0, 1)},
        "expected_rejections",
        at_least={"H2": 0.44},
        starts=2,
    )
    found = powers(best.design.graph.weights)
    assert found[1] > 0.44 - 5e-4
    assert found.sum() > best_sum(lambda x: powers(x)[1] - 0.44) - 1e-3


def test_a_range_may_depend_on_an_earlier_symbol():
    ranges = {b: (0, 1), a: (0, "b/4")}
    best = wl.optimize(study([a, b, 1 - a - b]), ranges, "expected_rejections", starts=2)
    assert best.values["a"] <= best.values["b"] / 4
    found = powers(best.design.graph.weights).sum()
    assert found > best_sum(lambda x: x[1] / 4 - x[0]) - 1e-3


UNIT = [sympy.S.Zero, sympy.S.One]


def test_every_point_of_the_cube_lies_on_the_simplex_and_back():
    tenth = sympy.Rational(1, 10)
    limits = {"a": [tenth, sympy.S.One], "b": UNIT, "c": UNIT, "w": UNIT}
    space = Space(limits, [a, 1 - 2 * a - b - c - wl.epsilon, 1 - 4 * w, 1 - a * w])
    positions = np.random.default_rng(0).uniform(-0.3, 1.3, (200, space.dimensions))
    points = [space.values(position) for position in positions]
    left = [1 - 2 * p["a"] - p["b"] - p["c"] for p in points]
    assert (min(left), min(p["a"] for p in points), max(p["w"] for p in points)) == (
        0,
        tenth,
        sympy.Rational(1, 4),
    )
    for point in points[:20]:
        again = space.values(space.position(point))
        assert all(abs(again[name] - point[name]) < 1e-5 for name in point)


def test_starts_that_end_on_different_hills_do_not_agree():
    def hills(values, trials):
        x = np.array(list(values.values()), float)
        return Score(float(np.cos(90 * x).sum() + x.sum()), ())

    found = maximise(Space(dict.fromkeys("abcw", UNIT), []), hills, [1, 1, 1], 4)
    assert not wl.Optimum(found.values, None, 0.0, None, found.starts).agreed
    assert hills(found.values, 1).objective >= max(found.starts) - 1e-4


def test_a_graph_is_optimised_around_its_fixed_parts():
    graph = wl.Graph(["<b>", "x0", "H3"], [0.2, 0.3, 0.5], {"H3": {"x0": 0.25}})
    best = wl.optimize_graph(
        independent(graph),
        "<b>",
        fixed_weights=["H3"],
        fixed_edges={("<b>", "H3"): wl.epsilon, "x0": {"H3": 0.5}},
        drift=[2.5, 0, 9],
        trials=2**15,
        starts=2,
    )
    # H3 is always rejected, so the first hypothesis can have all of alpha.
    assert best.design.graph == wl.Graph(
        graph.hypotheses,
        [0.5, 0, 0.5],
        [[0, 1 - wl.epsilon, wl.epsilon], [0.5, 0, 0.5], [1, 0, 0]],
    )
    assert best.objective == pytest.approx(special.ndtr(2.5 + special.ndtri(0.025)), abs=2e-3)
    assert (best.values["H3 -> <b>"], "H3" in best.values) == (1, False)
    page = best._repr_html_()
    assert "H3 -&gt; &lt;b&gt;</td><td>1</td>" in page
    assert "starts agreed" in page
    assert "<b>" not in page


def test_a_whole_graph_of_four_hypotheses():
    """A good guess expects 2.781 rejections, and the best graph known 2.7835."""
    design = equicorrelated(
        wl.Graph.holm(4), 0.5, (1, 2), method="bonferroni", spending={"family": "ldof"}
    )
    assert wl.optimize_graph(design, drift=[3.4, 3, 2.5, 2]).objective > 2.783


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ranges": {}}, "w has no range"),
        ({"ranges": {w: (0, 1), a: (0, 1)}}, "Unknown symbol 'a'"),
        ({"ranges": {w: (1, 0)}}, "low <= high"),
        ({"ranges": {w: (0, np.inf)}}, "no upper limit"),
        ({"ranges": {w: (2, 3)}}, "No point that was tried is feasible.*weight"),
        ({"objective": "H9"}, "Unknown objective"),
        ({"at_least": 0.8}, "at_least as numbers"),
        ({"starts": 0}, "starts must be"),
    ],
)
def test_bad_input_to_optimize_is_named(keys, message):
    with pytest.raises(wl.InputError, match=message):
        wl.optimize(study([w, 1 - w]), **{"ranges": {w: (0, 1)}} | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fixed_edges": ("H1", "H2")}, "Give fixed_edges like"),
        ({"fixed_edges": [("H1", "H9")]}, "'H9' in fixed_edges"),
        ({"fixed_edges": {"H1": {"H1": 0.5}}}, "diagonal"),
        ({"fixed_weights": {"H1": 0.7, "H2": 0.7}}, "sum to 1.4"),
        ({"fixed_weights": ["H1"]}, "settle the whole graph"),
        ({"drift": w}, "hold the symbols w"),
        ({"drift": None}, "effects"),
    ],
)
def test_bad_input_to_optimize_graph_is_named(keys, message):
    with pytest.raises(wl.InputError, match=message):
        wl.optimize_graph(independent(wl.Graph.holm(2)), **{"drift": 3} | keys)


def test_the_best_design_has_the_method_that_was_scored():
    t = sympy.Symbol("t")
    family = wl.example_design().replace(weights=[t, 0, 1 - t])
    study = wl.Study(family, drift=2.5, procedure="bonferroni", trials=2**10)
    assert wl.optimize(study, {t: (0, 1)}, starts=2).design.method == "bonferroni"
