"""Plots of one design: its bounds, spending, events and estimates.

The colours, axes and legends at the top are shared with `graph_plot` and `sweep_plot`.
"""

import functools
import json
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

import matplotlib
import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from scipy import special

from wpgsd_lab.design.design import Design, require_planned
from wpgsd_lab.design.schedules import schedule_of
from wpgsd_lab.design.spending import Spending, SpendingLike, is_classical, read_spending
from wpgsd_lab.design.summary import planned_analyses
from wpgsd_lab.design.survival.model import SurvivalModel
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.exact import labels
from wpgsd_lab.inference.analysis import boundaries
from wpgsd_lab.inference.futility_bounds import futility_variables
from wpgsd_lab.inference.results import Result
from wpgsd_lab.reports.formatting import (
    View,
    adapted_after,
    analysis_names,
    beside_null,
    carried_design,
    in_words,
    rounded,
    view_of,
)
from wpgsd_lab.reports.result_tables import (
    ESTIMATES,
    EstimateColumns,
    latest_estimate,
    scales_of,
)

P = ParamSpec("P")
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
_MARKERS = "osD^v<>p"

# Hypotheses are shifted sideways by this fraction of the distance between analyses, so that equal
# bounds stay visible.
_APART = 0.025
_MOST_TICKS = 21
_RARE = 5  # with more patients than this for each event, one axis would flatten the events

# In a forest plot, the two bounds lie this fraction of a row above and below the estimate.
_OFFSET = 0.16
_NULL: dict[str, Any] = {"color": "0.4", "linewidth": 1}
_COLUMNS = ("estimate", "simultaneous", "repeated")


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def literal_text(plot: Callable[P, Figure]) -> Callable[P, Figure]:
    """Decorate a plotting function so that matplotlib never reads names as mathematics or TeX."""

    @functools.wraps(plot)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
            figure = plot(*args, **kwargs)
            for text in figure.findobj(Text):  # makes the tick labels now, under this setting
                text.set_parse_math(False)
        return figure

    return wrapped


def new_axes(xlabel: str, ylabel: str, title: str = "") -> tuple[Figure, Axes]:
    """Return a new figure and its axes in the package's style, without using pyplot."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(
        xlabel=xlabel, ylabel=textwrap.fill(ylabel, 45), title=textwrap.fill(title, 55)
    )
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Figure, entries: Mapping[str, Artist], title: str | None = None) -> None:
    """Add a legend to the right of the axes, with a line for each name in `entries`."""
    legend = figure.legend(
        entries.values(),
        ["x"] * len(entries),
        loc="outside right center",
        title=title,
        frameon=False,
    )
    # The names are set afterwards, because matplotlib hides a label that starts with "_".
    for text, name in zip(legend.get_texts(), entries, strict=True):
        text.set_text(textwrap.fill(name, 24))


def _with_futility(result: xr.Dataset) -> xr.Dataset:
    """Add the design's futility bounds to a result of `analyze`, which does not hold them."""
    if "futility_z" in result or "futility" not in json.loads(result.attrs.get("design", "{}")):
        return result
    design = carried_design(result.attrs)
    if design is None or design.symbols:
        return result
    whole = Result(design, len(design.analyses), futility_variables(design)).dataset()
    return result.assign(futility_z=whole.futility_z)


@literal_text
def plot_bounds(result: xr.Dataset | Design, intersection: str | None = None) -> Figure:
    """Plot one intersection's Z bounds by analysis.

    Futility bounds are dotted, observed statistics are crosses, and an adaptation is dashed.

    Parameters
    ----------
    result : xarray.Dataset or Design
        From `boundaries` or `analyze`, or a design without free symbols.
    intersection : str, optional
        A label like "H1 & H3". By default, that of all hypotheses.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = wl.plot_bounds(wl.example_design(), "H1 & H2")
    """
    result = boundaries(result) if isinstance(result, Design) else result
    if not isinstance(result, xr.Dataset) or "z_bound" not in result:
        raise InputError("plot_bounds takes a design, or a result of boundaries or analyze.")
    result = _with_futility(result)
    names = list(result.hypothesis.values)
    members = labels.positions(intersection or names, names)
    chosen = result.sel(intersection=labels.label(members, names))
    figure, axes = new_axes("analysis", "Z statistic", f"Bounds in {labels.label(members, names)}")
    entries: dict[str, Artist] = {}
    keys: dict[str, Any] = {}
    for place, i in enumerate(members):
        of_member = chosen.sel(hypothesis=names[i])
        at = result.analysis.values + _APART * (place - (len(members) - 1) / 2)
        finite = np.isfinite(of_member.z_bound.values)
        name = names[i] if (of_member.z_bound < np.inf).any() else f"{names[i]} (no alpha)"
        style: dict[str, Any] = {"color": colour(i), "marker": marker(i)}
        entries[name] = axes.plot(at[finite], of_member.z_bound.values[finite], **style)[0]
        if "futility_z" in of_member and np.isfinite(of_member.futility_z.values).any():
            finite = np.isfinite(of_member.futility_z.values)
            keys["futility bound"] = {"ls": ":", "marker": marker(i), "markerfacecolor": "white"}
            futility = of_member.futility_z.values[finite]
            axes.plot(at[finite], futility, color=colour(i), **keys["futility bound"])
        if "nominal_p" in of_member:
            keys["observed Z"] = {"ls": "", "marker": "x", "markersize": 8, "markeredgewidth": 2}
            z = -special.ndtri(of_member.nominal_p.values)
            axes.plot(at, z, color=colour(i), **keys["observed Z"])
    for name, style in sorted(keys.items()):
        entries[name] = axes.plot([], [], color="black", **style)[0]
    for after in adapted_after(result.attrs):
        if after < result.analysis.values.max():
            entries["adaptation"] = axes.axvline(after + 0.5, color="0.6", ls="--", zorder=0)
    numbers = result.analysis.values.tolist()
    ticks = numbers[:: 1 + len(numbers) // _MOST_TICKS]
    axes.set_xticks(ticks, analysis_names(result.attrs, ticks))
    axes.set_xlim(min(numbers) - 0.4, max(numbers) + 0.4)
    add_legend(figure, entries)
    return figure


def _has_curve(function: Spending) -> bool:
    """Return True if the spending is a function of time, and not defined only at the analyses."""
    return function.family != "points" and not is_classical(function)


def _spends(design: Design, i: int) -> tuple[tuple[float, float], ...]:
    """Return (spending time, cumulative alpha) at each test of hypothesis i, given all of alpha."""
    schedule = schedule_of(design.spending[i], design.state, design.spending_time, [i])
    looks = np.flatnonzero(design.tested[i] & ~design.state.void[i]).tolist()
    return tuple((design.spending_time[i, k], schedule.cumulative(design.alpha, k)) for k in looks)


@literal_text
def plot_spending(spending: Design | Mapping[str, SpendingLike], alpha: float = 0.025) -> Figure:
    """Plot the alpha spent against the spending time.

    Parameters
    ----------
    spending : Design or mapping
        Spending functions by name. Or a design, whose analyses are marked on each hypothesis's
        curve. Classical bounds and fixed spends have only those marks, joined by dots.
    alpha : float
        The level, unless a design gives its own.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If a function given by name spends by analysis, and so has no curve without a design.

    Examples
    --------
    >>> figure = wl.plot_spending({"early": wl.Spending("ldpocock"), "late": wl.Spending("ldof")})
    """
    curves: dict[tuple[Spending, tuple[tuple[float, float], ...]], list[str]] = {}
    if isinstance(spending, Design):
        require_planned(spending, "A plot of the spending functions")
        alpha = spending.alpha
        for i, function in enumerate(spending.spending):
            curves.setdefault((function, _spends(spending, i)), []).append(spending.hypotheses[i])
    else:
        for name, description in spending.items():
            function = read_spending(description, name)
            if not _has_curve(function):
                raise InputError(f"{name} spends by analysis, so it has no curve. Plot its design.")
            curves.setdefault((function, ()), []).append(name)
    figure, axes = new_axes("spending time", "cumulative alpha spent")
    entries: dict[str, Artist] = {}
    for n, ((function, spends), names) in enumerate(curves.items()):
        if _has_curve(function):
            grid = np.linspace(0, 1, 401)
            axes.plot(grid, [function(t, alpha) for t in grid], color=colour(n))
        if spends:
            joined = "" if _has_curve(function) else ":"
            axes.plot(*np.transpose(spends), marker=marker(n), linestyle=joined, color=colour(n))
        entries[", ".join(names)] = axes.lines[-1]
    axes.update_datalim([(0, 0)])
    add_legend(figure, entries)
    return figure


@literal_text
def plot_events(design: Design | SurvivalModel, until: float | None = None) -> Figure:
    """Plot the expected events and the patients enrolled against time.

    Parameters
    ----------
    design : Design or SurvivalModel
        A design with `survival` gives each hypothesis's events, and marks the analyses. A model
        alone gives those of each endpoint and arm.
    until : float, optional
        The last date. By default a little after the last analysis; for a model alone, three times
        the length of enrolment.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If there is no survival model, or it holds symbols.

    Examples
    --------
    >>> model = wl.SurvivalModel(
    ...     enrolment={"durations": [18], "rates": [30]},
    ...     allocation={"C": 1, "E": 1},
    ...     endpoints={"OS": {"median": 12, "hazard_ratio": {"E": 0.7}}},
    ... )
    >>> figure = wl.plot_events(model, until=48)
    """
    if until is not None and not 0 < until < np.inf:
        raise InputError(f"until is {until}. Give a date above 0.")
    figure, axes = new_axes("time since enrolment began", "expected events, or patients")
    entries: dict[str, Artist] = {}
    if isinstance(design, SurvivalModel):
        model = design
        dates = np.linspace(0, until or 3 * model.forecast.enrolment.end, 201)
        events = model.forecast.events(dates).sum(axis=-1)
        for n, (e, a) in enumerate(np.ndindex(events.shape[1:])):
            name = f"{model.endpoints[e]}, {model.arms[a]}"
            entries[name] = axes.plot(dates, events[:, e, a], color=colour(n))[0]
    else:
        require_planned(design, "A plot of the expected events")
        if design.plan.information.survival is None:
            raise InputError("The design has no dates. Give it the table survival.")
        timeline = design.plan.information.survival.timeline
        model, planned = timeline.model, design.plan.information
        dates = np.linspace(0, until or 1.1 * timeline.dates[-1], 201)
        events = timeline.events_by(dates)
        for i in timeline.covered:
            entries[design.hypotheses[i]] = axes.plot(dates, events[i], color=colour(i))[0]
            at = list(planned.tested_at[i])
            axes.plot(timeline.dates[at], timeline.events[i, at], marker(i), color=colour(i))
        for date in timeline.dates:
            axes.axvline(date, color="0.8", linewidth=0.8, zorder=0)
        above = axes.secondary_xaxis("top", xlabel="analysis")
        above.set_xticks(timeline.dates, planned_analyses(design))
    enrolled = model.forecast.enrolment.by(dates).sum(axis=-1)
    of_patients, name = axes, "patients enrolled"
    if enrolled[-1] > _RARE * axes.dataLim.ymax:
        of_patients, name = axes.twinx(), "patients enrolled (right axis)"
        of_patients.set(ylabel="patients enrolled", ylim=(0, 1.05 * enrolled[-1]))
        axes.set_ylabel("expected events")
    entries[name] = of_patients.plot(dates, enrolled, "--", color="0.4")[0]
    axes.set(xlim=(0, dates[-1]), ylim=(0, None))
    add_legend(figure, entries)
    return figure


_SIMULTANEOUS: dict[str, Any] = {
    "color": colour(0),
    "linewidth": 2.2,
    "marker": "|",
    "ms": 9,
    "mew": 2,
}
_REPEATED: dict[str, Any] = {"color": colour(1), "linewidth": 1.2, "marker": "o", "linestyle": "--"}


def _limits(values: list[float], scale: EstimateColumns) -> tuple[float, float]:
    """Return axis limits around the finite values, with a margin on the axis's scale."""
    with np.errstate(divide="ignore"):
        spread = np.array(values) if scale is ESTIMATES else np.log(values)
    spread = spread[np.isfinite(spread)]
    margin = 0.12 * np.ptp(spread) or 0.1
    ends = np.array([spread.min() - margin, spread.max() + margin])
    low, high = ends if scale is ESTIMATES else np.exp(ends)
    return low, high


def _label(view: View, i: int, k: int, now: int) -> str:
    """Return a forest plot's row label: the hypothesis, analysis k, and any rejection by `now`."""
    verdict = ""
    if "rejected" in view.arrays and view["rejected"][i, now]:
        verdict = ", rejected"
        if not view["rejected"][i, k]:
            verdict += f" at {view.analyses[view['rejected'][i].argmax()]}"
    return f"{textwrap.fill(view.hypotheses[i], 26)}\nanalysis {view.analyses[k]}{verdict}"


def _panel(
    axes: Axes, side: Axes, view: View, scale: EstimateColumns, rows: dict[int, int], now: int
) -> None:
    """Draw the forest plot of one scale on `axes`, and write its numbers on `side`.

    `rows` maps each hypothesis to the analysis of its estimate. Simultaneous bounds and decisions
    are taken from the analysis `now`, since they can change after a hypothesis's last test.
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
    better = "lower" if scale.side == "upper" else "higher"
    if scale is not ESTIMATES:
        axes.set_xscale("log")
        steps = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
        wide = ticker.LogLocator(subs=(1, 2, 5))
        axes.xaxis.set(
            major_locator=steps if high < 4 * low else wide, minor_locator=ticker.NullLocator()
        )
        axes.xaxis.set_major_formatter("{x:g}")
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
        Each kind of ratio has a panel of its own, on a logarithmic scale.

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
    if isinstance(result, xr.Dataset) and adapted_after(result.attrs):
        raise InputError("The trial was adapted after an interim, so it has no confidence bounds.")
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
    panels: dict[EstimateColumns, dict[int, int]] = {}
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
