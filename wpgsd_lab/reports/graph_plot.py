"""A picture of a weighting graph, with exact labels that do not overlap.

All lengths are in inches. The margins and font sizes are choices of appearance, which trade a
compact figure against a crowded one.
"""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np
import sympy
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from wpgsd_lab.design.adaptation_in_words import graph_in_force
from wpgsd_lab.design.design import Design
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.entangled import EntangledGraph
from wpgsd_lab.exact.graph import Graph
from wpgsd_lab.numeric.arrays import Floats
from wpgsd_lab.reports.plots import colour, literal_text

# Edges curve by this fraction of their length, so that opposite edges do not coincide.
_BEND = 0.1
# At most this many entangled graphs stand side by side, so that they fit a page.
_IN_A_ROW = 2
# The height left for the title above each entangled graph.
_HEADING = 0.35
# The parameter values at which the curve of each edge is drawn, and a label may be put.
_ALONG = np.linspace(0, 1, 121)[:, None]


def _label(value: sympy.Expr) -> str:
    """Return a weight as exact text: a simple fraction, or else the shorter way to write it."""
    text = (
        str(value)
        if value.is_Rational and value.q <= 9
        else min(str(numbers.plain(value)), str(value), key=len)
    )
    return text.replace("epsilon", "ε").replace("**", "^")


def _half_size(figure: Figure, text: str, size: float) -> Floats:
    """Return half the width and half the height of a text, each with a small margin."""
    artist = figure.text(0, 0, text, fontsize=size)
    box = artist.get_window_extent()
    artist.remove()
    return np.asarray(np.divide(box.size, 2 * figure.dpi) + 0.035)


def _place(
    curves: list[Floats], sizes: list[Floats], centres: Floats, radius: float
) -> list[Floats] | None:
    """Return a position on each edge for its label, or None if some label has no room.

    A label must not overlap a node or an earlier label. Among the free positions, those that cover
    the fewest other edges are preferred. `sizes` holds the labels' half widths and half heights.
    """
    places: list[Floats] = []
    for e, (curve, size) in enumerate(zip(curves, sizes, strict=True)):
        to_nodes = np.maximum(np.abs(curve[:, None] - centres) - size, 0)
        free = (np.hypot(*to_nodes.T) > radius + 0.1).all(axis=0)
        for other, other_size in zip(places, sizes, strict=False):
            free &= (np.abs(curve - other) > size + other_size).any(axis=1)
        if not free.any():
            return None
        # The best place is 30% of the way from the tail, which helps to show the edge's direction.
        cost = np.abs(np.linspace(-0.3, 0.7, len(curve)))
        for crossing in curves[:e] + curves[e + 1 :]:
            covers = np.all(np.abs(curve[:, None] - crossing) < size * 0.8, axis=2)
            cost += np.any(covers, axis=1)
        places.append(curve[np.where(free, cost, np.inf).argmin()])
    return places


class _Layout(NamedTuple):
    """Where a graph's parts go, in inches."""

    nodes: list[str]
    centres: Floats
    radius: float
    edges: list[tuple[int, int, str]]
    curves: list[Floats]
    places: list[Floats]
    low: Floats
    high: Floats


def _lay_out(figure: Figure, graph: Graph) -> _Layout:
    """Put the hypotheses on a ring, and widen it until every label has room."""
    count = len(graph.hypotheses)
    nodes = [
        f"{textwrap.fill(name, 14)}\n{_label(w)}"
        for name, w in zip(graph.hypotheses, graph.weights, strict=True)
    ]
    radius = max(0.33, *(float(np.hypot(*_half_size(figure, text, 10))) for text in nodes))
    edges = [
        (i, j, _label(g))
        for i, row in enumerate(graph.transitions)
        for j, g in enumerate(row)
        if g != 0
    ]
    sizes = [_half_size(figure, text, 9) for _, _, text in edges]
    angles = math.pi / 2 + math.pi / count - 2 * math.pi * np.arange(count) / count
    ring = (radius + 0.55) / math.sin(math.pi / count) if count > 1 else 0.0
    places = None
    while places is None:
        centres, curves = ring * np.column_stack([np.cos(angles), np.sin(angles)]), []
        for i, j, _ in edges:
            a, b = centres[i], centres[j]
            # Each edge is a quadratic Bezier curve, without the points that lie inside its two
            # nodes.
            control = (a + b) / 2 + _BEND * np.array([a[1] - b[1], b[0] - a[0]]) * (
                2.2 if count < 4 else 1
            )
            curve = (1 - _ALONG) ** 2 * a + 2 * _ALONG * (1 - _ALONG) * control + _ALONG**2 * b
            curves.append(
                curve[(np.hypot(*(curve - a).T) > radius) & (np.hypot(*(curve - b).T) > radius)]
            )
        places = _place(curves, sizes, centres, radius)
        ring *= 1.1

    corners = [
        centres - radius,
        centres + radius,
        *curves,
        *(p + s * [[-1], [1]] for p, s in zip(places, sizes, strict=True)),
    ]
    low, high = np.vstack(corners).min(axis=0) - 0.1, np.vstack(corners).max(axis=0) + 0.1
    return _Layout(nodes, centres, radius, edges, curves, places, low, high)


def _draw(axes: Axes, layout: _Layout) -> None:
    """Draw the nodes, arrows and labels of a laid-out graph. An edge has its tail's colour."""
    nodes, centres, radius, edges, curves, places, low, high = layout
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.set_axis_off()
    centred: dict[str, Any] = {"ha": "center", "va": "center"}
    for i, (centre, text) in enumerate(zip(centres, nodes, strict=True)):
        axes.add_patch(
            Circle(centre, radius, facecolor="white", edgecolor=colour(i), linewidth=2, zorder=3)
        )
        axes.text(centre[0], centre[1], text, fontsize=10, zorder=4, **centred)
    for (i, _, text), curve, place in zip(edges, curves, places, strict=True):
        axes.plot(*curve[:-2].T, color=colour(i), linewidth=1)
        axes.add_patch(
            FancyArrowPatch(
                path=Path(curve[-6:]), arrowstyle="-|>", mutation_scale=13, color=colour(i)
            )
        )
        box = {"facecolor": "white", "edgecolor": colour(i), "linewidth": 0.5, "pad": 1.5}
        axes.text(place[0], place[1], text, fontsize=9, bbox=box, zorder=4, **centred)


@literal_text
def plot_graph(graph: Graph | EntangledGraph | Design) -> Figure:
    """Draw a graph with its exact weights and transitions.

    Parameters
    ----------
    graph : Graph, EntangledGraph or Design
        It may hold symbols. Entangled graphs are drawn side by side, each under its share of alpha.
        An adapted design gives the graph of its later analyses, without the dropped hypotheses.

    Returns
    -------
    matplotlib.figure.Figure
        As large as it must be for no labels to overlap. Save it with its `savefig`.

    Examples
    --------
    >>> figure = wl.plot_graph(wl.Graph.fallback(3))
    """
    graph = graph_in_force(graph) if isinstance(graph, Design) else graph
    if isinstance(graph, EntangledGraph):
        graphs = graph.graphs
        titles = [f"Graph {n}: share {_label(s)}" for n, s in enumerate(graph.shares, 1)]
    elif isinstance(graph, Graph):
        graphs, titles = (graph,), []
    else:
        raise InputError("plot_graph takes a Graph, an EntangledGraph or a Design.")
    figure = Figure()
    layouts = [_lay_out(figure, component) for component in graphs]
    cell = np.max([layout.high - layout.low for layout in layouts], axis=0)
    heading = _HEADING if titles else 0.0
    for title in titles:
        cell[0] = max(cell[0], 2 * _half_size(figure, title, 11)[0] + _HEADING)
    across = min(len(graphs), _IN_A_ROW)
    step = cell + np.array([0, heading])
    whole = step * [across, math.ceil(len(graphs) / across)]
    figure.set_size_inches(*whole)  # one data unit is one inch
    for n, layout in enumerate(layouts):
        corner = np.array([n % across * step[0], whole[1] - (n // across + 1) * step[1]])
        size = layout.high - layout.low
        left, bottom = (corner + (cell - size) / 2) / whole
        width, height = size / whole
        _draw(figure.add_axes((left, bottom, width, height)), layout)
        if titles:
            x, y = (corner + np.array([cell[0] / 2, cell[1] + heading / 2])) / whole
            figure.text(x, y, titles[n], fontsize=11, ha="center", va="center")
    return figure
