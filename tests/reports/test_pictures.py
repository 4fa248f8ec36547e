"""The plots."""

import io
import itertools

import numpy as np
import pytest
import sympy
import xarray as xr
from scipy import stats

import wpgsd_lab as wl
from tests.helpers import STUDY_DATA, equicorrelated, one_hypothesis, zhao
from tests.survival_cases import SIMPLE

HOSTILE = ["<script>document.title='x'</script>", r"$\frac{a$ _b", "=1+1 [bold]"]


@pytest.mark.parametrize(
    "graph",
    [
        wl.Graph.holm(1),
        wl.Graph.holm(HOSTILE),
        wl.Graph.holm(8, [n / 36 for n in range(1, 9)]),
        wl.Graph.fallback([f"Overall survival in population {n}" for n in range(8)]),
        wl.Graph.successive(["A", "B", "C"], ["a", "b", "c"], gamma=1 - wl.epsilon),
    ],
)
def test_no_labels_of_a_graph_overlap(graph):
    figure = wl.plot_graph(graph)
    figure.savefig(io.BytesIO(), format="png")
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) == len(graph.weights) + sum(g != 0 for row in graph.transitions for g in row)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)


def test_plots_show_the_numbers_and_keep_names_as_text():
    design = equicorrelated(wl.Graph.holm(HOSTILE), 0.5, [1, 2])
    bounds = wl.boundaries(design)
    values = xr.DataArray(
        [[1.0, np.nan], [3, 4]], {HOSTILE[1]: HOSTILE[1:], "x": [1, 2]}, name=HOSTILE[1]
    )
    figures = [
        wl.plot_bounds(bounds),
        wl.plot_spending(design),
        wl.plot_sweep(values),
        wl.plot_sweep(values, hue=HOSTILE[1]),
    ]
    for figure in figures:
        figure.savefig(io.BytesIO(), format="png")  # would fail on the broken formula
    np.testing.assert_array_equal(figures[0].axes[0].lines[0].get_ydata(), bounds.z_bound[0, 0])
    assert figures[1].axes[0].lines[1].get_ydata() == pytest.approx([0.0015253, 0.025], rel=1e-4)
    assert figures[2].axes[0].images[0].get_array().mask.tolist() == [[False, False], [True, False]]
    assert figures[3].axes[0].lines[1].get_ydata().tolist() == [3, 4]
    with pytest.raises(wl.InputError, match="until one or two are left"):
        wl.plot_sweep(bounds.p_bound)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_entangled_graphs_stand_side_by_side():
    graphs = [wl.Graph.holm(3), wl.Graph.fallback(3), wl.Graph.bonferroni(3)]
    figure = wl.plot_graph(wl.EntangledGraph(graphs, ["1/2", "1/4", "1/4"]))
    figure.savefig(io.BytesIO(), format="png")
    assert [text.get_text() for text in figure.texts][:2] == [
        "Graph 1: share 1/2",
        "Graph 2: share 1/4",
    ]
    assert [len(axes.texts) for axes in figure.axes] == [9, 5, 3]
    boxes = [text.get_window_extent() for part in (figure, *figure.axes) for text in part.texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_futility_is_drawn_below_the_bounds():
    design = one_hypothesis([100, 200, 300], futility={"z": [0, 0.5]})
    interim = wl.plot_bounds(wl.analyze(design, {"H1": [0.2]}))
    assert interim.axes[0].lines[1].get_xydata().tolist() == [[1, 0]]
    figure = wl.plot_bounds(design)
    assert figure.axes[0].lines[1].get_xydata().tolist() == [[1, 0], [2, 0.5]]
    assert legend(figure) == ["H1", "futility bound"]


def test_classical_bounds_spend_at_their_analyses():
    design = one_hypothesis([1, 2, 3], spending={"family": "obrien_fleming"})
    (line,) = wl.plot_spending(design).axes[0].lines
    assert line.get_ydata()[[0, 2]] == pytest.approx([stats.norm.sf(3.471), 0.025], rel=1e-3)
    with pytest.raises(wl.InputError, match="Plot its design"):
        wl.plot_spending({"classical": {"family": "pocock"}})


def test_events_pass_through_the_analyses():
    model = SIMPLE | {"analyses": [{"events": 200}, {"events": 400}]}
    design = one_hypothesis([1, 2]).replace(survival=model, analyses=HOSTILE[:2])
    figure = wl.plot_events(design)
    figure.savefig(io.BytesIO(), format="png")
    curve, marks, *_, enrolled = figure.axes[0].lines
    assert np.interp(marks.get_xdata(), *curve.get_data()) == pytest.approx([200, 400], abs=0.1)
    assert enrolled.get_ydata()[-1] == pytest.approx(6 * 20 + 12 * 40)
    assert legend(wl.plot_events(design.survival)) == ["OS, C", "OS, E", "patients enrolled"]
    with pytest.raises(wl.InputError, match="table survival"):
        wl.plot_events(zhao())


GRID = xr.DataArray([[-0.01, 0.0], [0.04, 0.02], [0.03, 0.01]], {"w": [0, 1, 3], "g": [-4, -2]})


def test_a_difference_is_centred_at_zero():
    def limits(values, **options):
        return wl.plot_sweep(values, **options).axes[0].images[0].get_clim()

    assert limits(GRID.rename("power_any_difference")) == (-0.04, 0.04)
    assert limits(GRID, difference=True) == (-0.04, 0.04)
    assert limits(GRID.rename("power_any_difference_se")) == (-0.01, 0.04)
    assert sum(limits(0 * GRID, difference=True)) == 0


def test_the_optimum_is_marked_where_it_lies():
    def mark(values, **options):
        return wl.plot_sweep(values, **options).axes[0].lines[-1].get_xydata().tolist()

    assert mark(GRID.rename("power")) == [[1, 0]]
    assert mark(GRID, optimum="min") == [[0, 0]]
    assert mark(GRID, optimum={sympy.Symbol("w"): 2, "g": sympy.Rational(-7, 2)}) == [[1.5, 0.25]]
    assert mark(GRID.assign_coords(g=[1, np.inf]), optimum="max") == [[1, 0]]
    assert mark(GRID, hue="g", optimum="max") == [[1, 0.04]]
    assert not wl.plot_sweep(GRID.rename("power"), optimum=False).axes[0].lines
    with pytest.raises(wl.InputError, match="none of"):
        wl.plot_sweep(GRID, optimum={"v": 1})


def test_labels_are_words():
    axes = wl.plot_sweep(GRID.rename("power_all"), hue="g", labels={"w": "weight"}).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("weight", "power to reject all")
    with pytest.raises(wl.InputError, match="Unknown name"):
        wl.plot_sweep(GRID, labels={"v": "weight"})


def test_the_error_rate_has_its_band_and_alpha():
    variables = {"fwer": ("drift", [0.02, 0.03]), "fwer_se": ("drift", [0.001, 0.002])}
    axes = wl.plot_fwer(xr.Dataset(variables, {"drift": [0, 1]}, {"alpha": 0.025})).axes[0]
    assert [list(line.get_ydata()) for line in axes.lines] == [[0.02, 0.03], [0.025, 0.025]]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((0.018, 0.034))


def test_the_forest_plot_tells_its_bounds_apart():
    design = equicorrelated(wl.Graph.fixed_sequence(HOSTILE), 0, [400], method="bonferroni")
    a, b, c = HOSTILE
    errors = {a: [0.1], b: [0.1], c: [1]}
    result = wl.confidence_bounds(design, {c: [1]}, errors, hazard_ratio={a: [0.7], b: [0.9]})
    figure = wl.plot_forest(result)
    figure.savefig(io.BytesIO(), format="png")
    ratios, numbers, estimates, _ = figure.axes
    _, simultaneous, repeated, square = ratios.lines[:4]
    assert simultaneous.get_xdata() == pytest.approx([0.7, 1])
    assert repeated.get_xdata() == pytest.approx([0.7, 0.7 * np.exp(0.196)], rel=1e-4)
    keys = dict(zip(legend(figure), figure.legends[0].get_lines(), strict=True))
    assert keys["repeated bound: this hypothesis alone"].get_color() == repeated.get_color()
    assert (ratios.get_xscale(), square.get_xdata()) == ("log", pytest.approx(0.7))
    assert [text.get_text() for text in numbers.texts[:3]] == ["0.700", "1.00", "0.852"]
    assert estimates.lines[1].get_marker() == "<"  # the third has no alpha yet
    with pytest.raises(wl.InputError, match="no estimates"):
        wl.plot_forest(wl.boundaries(design))


def test_rare_events_have_an_axis_of_their_own():
    events, patients = wl.plot_events(wl.load_design(STUDY_DATA / "non_inferiority.toml")).axes
    assert 630 < events.get_ylim()[1] < 1000
    assert patients.lines[0].get_ydata()[-1] == pytest.approx(6000)
