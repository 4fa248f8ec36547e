"""A forest plot of the estimates, which tells their two kinds of confidence bound apart."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.reports.effects import HAZARD_RATIOS, Scale, latest_estimate, scales_of
from wpgsd_lab.reports.figures import colour, literal_text
from wpgsd_lab.reports.rounding import beside_null, rounded
from wpgsd_lab.reports.view import View, view_of
from wpgsd_lab.reports.words import in_words

_OFFSET = 0.16  # of a row, by which each bound stands off its estimate
_SIMULTANEOUS: dict[str, Any] = {
    "color": colour(0),
    "linewidth": 2.2,
    "marker": "|",
    "ms": 9,
    "mew": 2,
}
_REPEATED: dict[str, Any] = {"color": colour(1), "linewidth": 1.2, "marker": "o", "linestyle": "--"}
_NULL: dict[str, Any] = {"color": "0.4", "linewidth": 1}
_COLUMNS = ("estimate", "simultaneous", "repeated")


def _limits(values: list[float], scale: Scale) -> tuple[float, float]:
    """Return limits with a margin around the finite values."""
    with np.errstate(divide="ignore"):
        spread = np.log(values) if scale is HAZARD_RATIOS else np.array(values)
    spread = spread[np.isfinite(spread)]
    margin = 0.12 * np.ptp(spread) or 0.1
    ends = np.array([spread.min() - margin, spread.max() + margin])
    low, high = np.exp(ends) if scale is HAZARD_RATIOS else ends
    return low, high


def _label(view: View, i: int, k: int, now: int) -> str:
    """Name a hypothesis, the analysis of its estimate, and its decision by the analysis `now`."""
    verdict = ""
    if "rejected" in view.arrays and view["rejected"][i, now]:
        verdict = ", rejected"
        if not view["rejected"][i, k]:
            verdict += f" at {view.analyses[view['rejected'][i].argmax()]}"
    return f"{textwrap.fill(view.hypotheses[i], 26)}\nanalysis {view.analyses[k]}{verdict}"


def _panel(
    axes: Axes, side: Axes, view: View, scale: Scale, rows: dict[int, int], now: int
) -> None:
    """Draw the hypotheses of one scale, with their numbers at the side.

    `rows` gives the analysis of each estimate. Simultaneous bounds and decisions are those of the
    analysis `now`, since they can change after a hypothesis's last test.
    """
    values = {}
    for i, k in rows.items():
        shown = (scale.estimate, k), (scale.simultaneous, now), (scale.repeated, k)
        values[i] = [float(view[name][i, at]) for name, at in shown]
    low, high = _limits([v for i in rows for v in (*values[i], scale.null(view, i))], scale)
    names = []
    for y, (i, k) in enumerate(rows.items()):
        (estimate, *bounds), null = values[i], scale.null(view, i)
        axes.plot([null, null], [y - 0.5, y + 0.5], **_NULL)
        for bound, style, at in zip(
            bounds, (_SIMULTANEOUS, _REPEATED), (y - _OFFSET, y + _OFFSET), strict=True
        ):
            if not low <= bound <= high:  # infinite: the hypothesis has no alpha
                style = style | {"marker": ">" if bound > high else "<", "clip_on": False}
            axes.plot([estimate, np.clip(bound, low, high)], [at, at], markevery=[1], **style)
        axes.plot(estimate, y, "s", color="black", markersize=9)
        texts = [rounded(estimate, 3), *(beside_null(bound, null) for bound in bounds)]
        for x, text in enumerate(texts):
            side.text(x, y, text, ha="center", va="center")
        names.append(_label(view, i, k, now))
    better = "lower"
    if scale is HAZARD_RATIOS:
        axes.set_xscale("log")
        steps = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
        wide = ticker.LogLocator(subs=(1, 2, 5))
        axes.xaxis.set(
            major_locator=steps if high < 4 * low else wide, minor_locator=ticker.NullLocator()
        )
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        better = "higher"
    axes.set(xlim=(low, high), ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel(f"{in_words(scale.estimate)} ({better} is better)")
    axes.set_yticks(range(len(rows)), names, fontsize=9)
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    side.set(xlim=(-0.5, 2.5), ylim=axes.get_ylim(), frame_on=False, yticks=[])
    side.xaxis.tick_top()
    side.set_xticks(range(3), [_COLUMNS[0], *(f"{c}\n{scale.side} bound" for c in _COLUMNS[1:])])
    side.tick_params(length=0, labelsize=8)


@literal_text
def plot_forest(result: xr.Dataset, analysis: int | str | None = None) -> Figure:
    """Plot each estimate with its simultaneous and its repeated confidence bound.

    Parameters
    ----------
    result : xarray.Dataset
        From `confidence_bounds`, or from `analyze` with estimates.
    analysis : int or str, optional
        Its number from 1, or its name. By default, each hypothesis has its latest estimate, with
        its simultaneous bound and decision at the latest analysis held.

    Returns
    -------
    matplotlib.figure.Figure
        Hazard ratios have a panel of their own, on a logarithmic scale.

    Raises
    ------
    InputError
        If there are no estimates.

    See Also
    --------
    confidence_bounds : Says what each bound promises.

    Notes
    -----
    Only the simultaneous bound agrees with the decision. An arrowhead stands for a bound that is
    infinite, because its hypothesis has no alpha yet.

    Examples
    --------
    >>> ratios = {"H1": [0.65], "H2": [0.7], "H3": [0.6]}
    >>> events = {"H1": [100], "H2": [110], "H3": [225]}
    >>> bounds = wl.confidence_bounds(wl.example_design(), hazard_ratio=ratios, events=events)
    >>> figure = wl.plot_forest(bounds)
    """
    if not isinstance(result, xr.Dataset) or "estimate" not in result:
        raise InputError(
            "The result has no estimates. Give them to analyze beside the p-values, or use "
            "confidence_bounds."
        )
    view, chosen = view_of(result), None
    if analysis is not None:
        known = np.atleast_1d(result.analysis).tolist()
        known = list(view.analyses) if isinstance(analysis, str) else known
        if analysis not in known:
            raise unknown("analysis", analysis, view.analyses, "the result")
        chosen = known.index(analysis)
    panels: dict[Scale, dict[int, int]] = {}
    for i, scale in scales_of(view).items():
        k = latest_estimate(view, scale, i) if chosen is None else chosen
        if not np.isnan(view[scale.estimate][i, k]):
            panels.setdefault(scale, {})[i] = k
    if not panels:
        raise InputError("No hypothesis has an estimate there. Choose another analysis.")
    heights = [len(rows) for rows in panels.values()]
    figure = Figure(figsize=(8, 0.7 + len(panels) + 0.55 * sum(heights)), layout="constrained")
    grid = figure.subplots(
        len(panels), 2, squeeze=False, height_ratios=heights, width_ratios=[3, 2]
    )
    now = len(view.analyses) - 1 if chosen is None else chosen
    for (axes, side), (scale, rows) in zip(grid, panels.items(), strict=True):
        _panel(axes, side, view, scale, rows, now)
    keys = {
        "simultaneous bound: agrees with the decision": _SIMULTANEOUS,
        "repeated bound: this hypothesis alone": _REPEATED,
        "null value": _NULL,
    }
    figure.legend(
        [Line2D([], [], **style) for style in keys.values()],
        list(keys),
        title=f"One-sided {100 * (1 - view.attrs['alpha']):.10g}% confidence bounds",
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=8,
    )
    return figure
