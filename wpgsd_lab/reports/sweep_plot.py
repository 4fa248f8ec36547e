"""Plots over a grid: one variable of a study, and the error rate against an effect."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from scipy import interpolate

from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.reports.formatting import analysis_names, in_words, is_difference, rounded
from wpgsd_lab.reports.plots import add_legend, colour, literal_text, marker, new_axes

if TYPE_CHECKING:
    from wpgsd_lab.exploration.optimize import Optimum
Mark: TypeAlias = 'Optimum | Mapping[Any, Any] | Literal["max", "min"] | bool | None'

# A heat map labels at most this many values on an axis, so that the labels stay legible.
_MOST_TICKS = 11
# For these variables, the highest point is marked by default.
_MORE_IS_BETTER = ("power", "power_any", "power_all", "power_success", "expected_rejections")
_STAR: dict[str, Any] = {"marker": "*", "markersize": 16, "mfc": "white", "mec": "black", "ls": ""}


def _ticks(values: xr.DataArray, dim: str) -> list[str]:
    """Return the tick labels for a dimension, with analyses under their names."""
    labels = values[dim].values.tolist()
    if dim == "analysis":
        return analysis_names(values.attrs, labels)
    return [f"{label:.4g}" if isinstance(label, float) else str(label) for label in labels]


def _is_numeric(values: xr.DataArray, dim: str) -> bool:
    return values[dim].dtype.kind in "iuf"


def _dimensions(values: xr.DataArray, x: str | None, hue: str | None) -> tuple[str, str | None]:
    """Check `x` and `hue`, and return the horizontal dimension and any second dimension."""
    dims = [str(dim) for dim in values.dims]
    if not 1 <= len(dims) <= 2 or (hue and (len(dims) < 2 or hue == x)):
        raise InputError(
            f"The values have the dimensions {dims}. Select with .sel until one or two are left."
        )
    for name in (x, hue):
        if name is not None and name not in dims:
            raise unknown("dimension", name, dims)
    x = x or next(dim for dim in dims if dim != hue)
    return x, next((dim for dim in dims if dim != x), None)


def _marked(values: xr.DataArray, optimum: Mark) -> tuple[str, dict[str, Any], float | None] | None:
    """Interpret `optimum` as a legend entry, coordinates and a value, or None to mark nothing.

    The value is known only for the grid's highest or lowest point, and is otherwise None.
    """
    if optimum is None:
        optimum = values.name in _MORE_IS_BETTER
    if optimum is False:
        return None
    if optimum is True or isinstance(optimum, str):
        if optimum not in (True, "max", "min"):
            raise unknown("optimum", optimum, ("max", "min"))
        if values.isnull().all():
            return None
        find, word = (np.nanargmin, "lowest") if optimum == "min" else (np.nanargmax, "highest")
        index = np.unravel_index(find(values.values), values.shape)
        place = {str(d): values[d].values[n] for d, n in zip(values.dims, index, strict=True)}
        value = float(values.values[index])
        return f"{word}: {rounded(value)}", place, value
    coordinates = optimum if isinstance(optimum, Mapping) else optimum.values
    place = {str(name): value for name, value in coordinates.items() if str(name) in values.dims}
    if not place:
        raise InputError(f"optimum has a value for none of {list(values.dims)}. Name one of them.")
    return "optimum", place, None


def _position(values: xr.DataArray, dim: str, value: Any) -> float:
    """Return the index of a value along a dimension, as a heat map's axis measures it.

    A number that is not on the grid gets a fractional index, by linear interpolation or
    extrapolation.
    """
    labels = values[dim].values
    if not _is_numeric(values, dim):
        texts = [str(label) for label in labels]
        if str(value) not in texts:
            raise unknown(dim, value, texts, "optimum")
        return float(texts.index(str(value)))
    if (labels == float(value)).any():
        return float((labels == float(value)).argmax())
    distinct, cells = np.unique(labels[np.isfinite(labels)], return_index=True)
    if len(distinct) < 2:
        raise InputError(
            f"optimum has {dim} = {value}, which the grid gives no place. Leave it out."
        )
    cells = np.flatnonzero(np.isfinite(labels))[cells]
    return float(interpolate.make_interp_spline(distinct, cells, k=1)(float(value)))


def _heat_map(axes: Axes, values: xr.DataArray, label: str, difference: bool) -> None:
    """Draw values with the dimensions (y, x) as a heat map, in which masked points are grey."""
    colours = matplotlib.colormaps["RdBu" if difference else "viridis"].with_extremes(bad="0.7")
    table, norm = values.values.astype(float), None
    if difference:  # a scale of no width would give 0 the colour of one end
        norm = CenteredNorm(0, np.abs(table[np.isfinite(table)]).max(initial=0) or 1)
    image = axes.imshow(table, origin="lower", aspect="auto", cmap=colours, norm=norm)
    axes.figure.colorbar(image, label=textwrap.fill(label, 45))
    for dim, axis in zip(map(str, values.dims), (axes.yaxis, axes.xaxis), strict=True):
        every = 1 + (values.sizes[dim] - 1) // _MOST_TICKS
        axis.set_ticks(range(0, values.sizes[dim], every), _ticks(values, dim)[::every])


def _curves(axes: Axes, values: xr.DataArray, x: str, hue: str | None) -> dict[str, Artist]:
    """Draw a curve against `x` for each value of `hue`, and return the lines by label."""
    names = _ticks(values, hue) if hue else [""]
    curves = values.transpose(hue, x).values if hue else [values.values]
    at = values[x].values if _is_numeric(values, x) else _ticks(values, x)
    return {
        name: axes.plot(at, curve, color=colour(n), marker=marker(n), markersize=4)[0]
        for n, (name, curve) in enumerate(zip(names, curves, strict=True))
    }


@literal_text
def plot_sweep(
    values: xr.DataArray,
    *,
    x: str | None = None,
    hue: str | None = None,
    labels: Mapping[str, str] | None = None,
    difference: bool | None = None,
    optimum: Mark = None,
) -> Figure:
    """Plot one variable of a grid study: a curve for one dimension, and a heat map for two.

    Parameters
    ----------
    values : xarray.DataArray
        Selected down to one or two dimensions. In a heat map, masked points are grey.
    x : str, optional
        The horizontal dimension. By default, the first.
    hue : str, optional
        A dimension to draw as several curves, in place of a heat map.
    labels : mapping, optional
        Words for the variable and the dimensions, by their names.
    difference : bool, optional
        Whether to centre the colours at 0, or for curves to draw a line there. By default, if the
        variable is a paired difference, like `power_difference`.
    optimum : Optimum, mapping, "max", "min" or bool, optional
        The point to mark: a result of `optimize`, values by dimension, or the grid's highest or
        lowest. By default the highest of a power, and otherwise none.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If more than two dimensions are left, or a name is none of them.

    See Also
    --------
    sweep : Computes the grid.

    Examples
    --------
    >>> study = wl.Study(wl.example_design(), drift=sympy.Symbol("d"), trials=2**15)
    >>> power = wl.sweep(study, {"d": [2, 3]}).power_any.sel(analysis=2)
    >>> wl.plot_sweep(power, labels={"d": "drift"}).axes[0].get_ylabel()
    'power to reject any'
    """
    if not isinstance(values, xr.DataArray):
        raise InputError("plot_sweep takes one variable of a result, like result.power_any.")
    single = [d for d, size in values.sizes.items() if size == 1 and d not in (x, hue)]
    values = values.squeeze(single)
    x, other = _dimensions(values, x, hue)
    names = [str(name) for name in (values.name or "", *values.coords, *values.dims)]
    if strange := [name for name in labels or () if name not in names]:
        raise unknown("name", strange[0], names, "labels")
    words = {name: in_words(name) for name in names} | dict(labels or {})
    label = words[names[0]]
    difference = is_difference(values.name) if difference is None else difference
    for dim in (x, other):
        if dim and dim != hue and dim in values.coords and _is_numeric(values, dim):
            values = values.sortby(dim)
    marked = _marked(values, optimum)
    entries: dict[str, Artist] = {}
    if other and not hue:
        figure, axes = new_axes(words[x], words[other])
        _heat_map(axes, values.transpose(other, x), label, difference)
        at = {dim: _position(values, dim, v) for dim, v in marked[1].items()} if marked else {}
        height = at.get(other)
    else:
        figure, axes = new_axes(words[x], label)
        entries = _curves(axes, values, x, hue)
        if difference:
            axes.axhline(0, color="0.4", linewidth=0.8, zorder=0)
        at, height = {}, marked[2] if marked else None
        if marked and x in marked[1]:
            value = marked[1][x]
            at[x] = float(value) if _is_numeric(values, x) else _position(values, x, value)
    if hue:
        add_legend(figure, entries, textwrap.fill(words[hue], 24))
    if marked and at:
        _mark(axes, marked[0], at.get(x), height)
    return figure


def _mark(axes: Axes, name: str, x: float | None, y: float | None) -> None:
    """Mark a point with a star, or with a line if only one of its coordinates is known."""
    if x is not None and y is not None:
        (mark,) = axes.plot(x, y, **_STAR, clip_on=False)
    elif x is not None:
        mark = axes.axvline(x, color="black", linestyle="--", linewidth=1)
    else:
        mark = axes.axhline(y or 0.0, color="black", linestyle="--", linewidth=1)
    axes.legend([mark], [name], loc="lower right", bbox_to_anchor=(1, 1), frameon=False)


@literal_text
def plot_fwer(curve: xr.Dataset, *, hue: str | None = None, label: str | None = None) -> Figure:
    """Plot the family-wise error rate against an effect, beside alpha.

    Parameters
    ----------
    curve : xarray.Dataset
        From `fwer_curve`, or any result with `fwer` and `fwer_se` over one or two dimensions. Of
        a sweep of `power`, the last analysis is shown.
    hue : str, optional
        With two dimensions, the one to draw as several curves. By default, the first.
    label : str, optional
        Words for the horizontal axis.

    Returns
    -------
    matplotlib.figure.Figure
        Each curve has a band of two standard errors on either side.

    Raises
    ------
    InputError
        If the result has no error rate, or too many dimensions.

    See Also
    --------
    worst_fwer : The highest error rate, as a number.

    Examples
    --------
    >>> curve = wl.fwer_curve("overall", wl.example_design(), "H3", [0, 2, 4], effort=0.1)
    >>> figure = wl.plot_fwer(curve)
    """
    if not isinstance(curve, xr.Dataset) or not {"fwer", "fwer_se"} <= curve.keys():
        raise InputError("plot_fwer takes a result with fwer and fwer_se, as from fwer_curve.")
    if "analysis" in curve.fwer.dims and curve.fwer.ndim > 1:
        curve = curve.isel(analysis=-1)
    if hue is None and curve.fwer.ndim == 2:
        hue = str(curve.fwer.dims[0])
    x, _ = _dimensions(curve.fwer, None, hue)
    if not _is_numeric(curve.fwer, x):
        raise InputError(f"The dimension {x!r} is no effect. Name it as hue, or select from it.")
    curve = curve.sortby(x)
    whose = f" of {curve.attrs['hypothesis']}" if "hypothesis" in curve.attrs else ""
    words = f"drift{whose} (the mean of Z at its last analysis)" if x == "drift" else in_words(x)
    figure, axes = new_axes(label or words, in_words("fwer"))
    lines = _curves(axes, curve.fwer, x, hue)
    for n in range(len(lines)):
        one_curve = curve.isel({hue: n}) if hue else curve
        edges = one_curve.fwer - 2 * one_curve.fwer_se, one_curve.fwer + 2 * one_curve.fwer_se
        band = axes.fill_between(one_curve[x], *edges, color=colour(n), alpha=0.25, linewidth=0)
    entries = lines if hue else {"estimate": lines[""]}
    entries["± 2 standard errors"] = band
    alphas = curve["alpha"].values if "alpha" in curve.coords else curve.attrs.get("alpha", [])
    for alpha in np.atleast_1d(alphas):
        entries[f"alpha = {alpha:g}"] = axes.axhline(alpha, color="black", linestyle="--", lw=1)
    add_legend(figure, entries)
    return figure
