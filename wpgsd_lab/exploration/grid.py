"""The grid of a sweep, and the assembly of its results into one Dataset.

`Grid` holds the parameters and numbers the points. `Point` holds the result at one point as plain
data, which can be stored or sent between processes. `Assembly` joins the points.
"""

import itertools
import json
import math
import numbers
import sys
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy
import xarray as xr

from wpgsd_lab.errors import InputError
from wpgsd_lab.exploration.recorded_warnings import Notice
from wpgsd_lab.inference.results import Result, provenance, text_array, version
from wpgsd_lab.warning_log import caution

MOST_POINTS = 10**6
Label: TypeAlias = int | float | str
GridLike: TypeAlias = Mapping[Any, Sequence[Any] | Mapping[Any, Any] | np.ndarray]


Array = tuple[tuple[str, ...], np.ndarray]  # with the names of its dimensions
_RESERVED = ("feasible", "reason")
# The fill value and type for missing entries, by NumPy dtype kind. NaN counts as true, so a missing
# boolean must be False.
_MISSING: dict[str, tuple[Any, type]] = {
    "b": (False, bool),
    "O": ("", object),
    "f": (np.nan, float),
}
# The only version of the package that did not record its number in each stored point.
FIRST_VERSION = "0.1.0"


def check_points(size: int) -> None:
    """Raise an InputError if a grid that has at least `size` points is too large."""
    if size > MOST_POINTS:
        raise InputError(
            f"The grid has at least {size:,} points; the limit is {MOST_POINTS:,}. Thin it, or "
            "use optimize."
        )


def _within_the_limit(given: GridLike) -> dict[Any, Any]:
    """Return the axes, after checking the grid's size without expanding more than can be used."""
    axes, size = dict(given), 1
    for name, entries in axes.items():
        scalar = getattr(entries, "ndim", None) == 0
        if scalar or isinstance(entries, str | set) or not isinstance(entries, Iterable):
            raise InputError(f"The values of {name} must be a list, like [{entries!r}].")
        if isinstance(entries, Sized):
            try:
                size *= max(len(entries), 1)
            except OverflowError:  # a range can be longer than `len` can say
                size *= sys.maxsize
    check_points(size)
    for name, entries in axes.items():
        if not isinstance(entries, Sized):  # an iterator, which may never end
            axes[name] = list(itertools.islice(entries, MOST_POINTS // size + 1))
            size *= max(len(axes[name]), 1)
            check_points(size)
    return axes


def _axis(name: str, entries: Any) -> tuple[list[Any], list[Label]]:
    """Return a parameter's values, and the numbers or text that label them."""
    if isinstance(entries, Mapping):
        values, labels = list(entries.values()), list(entries)
    else:
        values = labels = entries.tolist() if hasattr(entries, "tolist") else list(entries)
    labels = [v.item() if isinstance(v, np.generic) else v for v in labels]
    if not all(isinstance(v, numbers.Real | sympy.Number) for v in labels):
        labels = [getattr(v, "__name__", None) or str(v) for v in labels]
    elif not all(isinstance(v, int) for v in labels):
        labels = [float(v) for v in labels]
    if not labels or len(set(labels)) < len(labels) or any(v != v for v in labels):
        raise InputError(
            f"The values of {name} must be at least one, and distinct. To label them yourself, "
            "pass a dict."
        )
    return values, labels


@dataclass(frozen=True)
class Grid:
    """The values of each parameter, and their labels.

    Points are numbered from 0, with the last parameter varying fastest.
    """

    values: dict[str, list[Any]]
    labels: dict[str, list[Label]]

    @classmethod
    def read(cls, given: GridLike) -> "Grid":
        """Validate a user's grid and return it as a Grid."""
        if not isinstance(given, Mapping) or not given:
            raise InputError('The grid must give values by parameter, like {"gamma": [-4, -2]}.')
        grid = cls({}, {})
        for name, values in _within_the_limit(given).items():
            grid.values[str(name)], grid.labels[str(name)] = _axis(str(name), values)
        return grid

    @property
    def size(self) -> int:
        return math.prod(map(len, self.labels.values()))

    def positions(self, index: int) -> dict[str, int]:
        """Return a point's position along each axis."""
        positions = {}
        for name in reversed(self.labels):
            index, positions[name] = divmod(index, len(self.labels[name]))
        return dict(reversed(positions.items()))

    def parameters(self, index: int) -> dict[str, Any]:
        return {name: self.values[name][at] for name, at in self.positions(index).items()}

    def name(self, index: int) -> str:
        """Return a point's labels as text, for a message."""
        return str({name: self.labels[name][at] for name, at in self.positions(index).items()})


class Point(NamedTuple):
    """The result at one grid point, as plain data. `reason` is empty unless it is infeasible."""

    reason: str
    labels: dict[str, tuple[Any, ...] | int]  # by dimension; its size if it has no labels
    arrays: dict[str, Array]
    attrs: dict[str, Any]
    warnings: tuple[Notice, ...]
    version: str | None  # of the package that computed it; None stands for FIRST_VERSION


def masked(reason: str) -> Point:
    """Return a point without results, and with the reason why it has none."""
    return Point(reason, {}, {}, {}, (), version())


def _scalar_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that are text or numbers, which JSON can store."""
    items = ((key, v.item() if isinstance(v, np.generic) else v) for key, v in attrs.items())
    return {str(key): value for key, value in items if isinstance(value, str | int | float)}


def point_of(result: Any) -> Point:
    """Convert the Dataset or DataArray that a user's function returned into a Point."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"evaluate must return an xarray Dataset, not {type(result).__name__}.")
    labels: dict[str, tuple[Any, ...] | int] = {
        str(dim): size for dim, size in result.sizes.items()
    }
    arrays = {}
    for name, variable in result.variables.items():
        values = np.asarray(variable.values)
        if values.dtype.kind in "UOT" and all(isinstance(v, str) for v in values.flat):
            values = values.astype(object)
        elif values.dtype.kind not in "biuf":
            raise TypeError(
                f"evaluate returned {name} as {values.dtype}. Use numbers, booleans or text."
            )
        if name not in labels:
            arrays[str(name)] = tuple(map(str, variable.dims)), values
        elif len(set(values.tolist())) < values.size or values.ndim != 1:
            raise TypeError(f"evaluate returned repeated labels along {name}. Make them distinct.")
        else:
            labels[str(name)] = tuple(values.tolist())
    return Point("", labels, arrays, _scalar_attrs(result.attrs), (), version())


def point_of_arrays(result: Result) -> Point:
    """Convert a `Result` straight into a Point, which is much faster than building a Dataset."""
    labels = {dim: tuple(coordinate.tolist()) for dim, coordinate in result.coords.items()}
    arrays = {name: (dims, np.asarray(a)) for name, (dims, a) in result.variables.items()}
    return Point("", dict(labels), arrays, _scalar_attrs(result.attrs), (), version())


def _labels_of(labels: tuple[Any, ...] | int) -> Sequence[Any]:
    """Return a dimension's labels, or 0, 1, ... if only its size is known."""
    return range(labels) if isinstance(labels, int) else labels


def _coordinate(values: Sequence[Any]) -> Any:
    return (
        text_array(values) if any(isinstance(value, str) for value in values) else np.array(values)
    )


class Assembly:
    """Collects a sweep's points in any order, and joins them into one Dataset.

    Arrays are stacked as they arrive, so memory use stays near the size of the final result.
    """

    def __init__(self, axes: Mapping[str, Sequence[Any]]) -> None:
        self._axes = axes
        self._size = math.prod(map(len, axes.values()))
        self._reasons = text_array([""] * self._size)
        self._versions = text_array([version()] * self._size)
        self._hidden: set[str] = set()
        self._attrs: dict[str, Any] | None = None
        # Points of one layout (the same labels, variables and types) are stacked together.
        self._layouts: dict[Any, tuple[list[int], dict[str, np.ndarray]]] = {}

    def add(self, index: int, point: Point) -> None:
        """Record the point with this index in the grid."""
        self._reasons[index] = point.reason
        self._versions[index] = FIRST_VERSION if point.version is None else point.version
        if point.reason:
            return
        for name in (*point.labels, *point.arrays):
            if name in _RESERVED or (
                name in self._axes and (name in point.labels or point.arrays[name][0])
            ):
                raise InputError(
                    f"{name!r} is used both by the study and by its results. Rename one."
                )
        # Keep only the attributes on which all the points agree.
        common = point.attrs if self._attrs is None else self._attrs
        self._attrs = {key: value for key, value in common.items() if point.attrs.get(key) == value}
        self._warn_if_hidden(index, point)
        arrays = {name: array for name, array in point.arrays.items() if name not in self._axes}
        layout = (
            tuple(point.labels.items()),
            tuple((name, dims, a.dtype) for name, (dims, a) in arrays.items()),
        )
        indices, stacks = self._layouts.setdefault(layout, ([], {}))
        for name, (_, values) in arrays.items():
            # Double a full stack, so that adding a point takes constant time on average.
            if name not in stacks or len(stacks[name]) == len(indices):
                grown = np.empty(
                    (min(max(2 * len(indices), 16), self._size), *values.shape), values.dtype
                )
                grown[: len(indices)] = stacks.get(name, grown[:0])
                stacks[name] = grown
            stacks[name][len(indices)] = values[()]
        indices.append(index)

    def _warn_if_hidden(self, index: int, point: Point) -> None:
        """Warn once if a result is lost because it has the name of a parameter.

        Such a result is always left out. Nothing is lost if it equals the parameter's label.
        """
        for name in point.arrays.keys() & self._axes.keys() - self._hidden:
            positions = np.unravel_index(index, tuple(map(len, self._axes.values())))
            label = self._axes[name][int(positions[list(self._axes).index(name)])]
            if point.arrays[name][1].item() != label:
                self._hidden.add(name)
                caution(
                    UserWarning(f"The parameter {name} hides a result of that name. Rename one.")
                )

    def _label_positions(self) -> dict[str, dict[Any, int]]:
        """Return the union of each dimension's labels, in the order of the grid, with positions."""
        places: dict[str, dict[Any, int]] = {}
        for labels, _ in self._in_order():
            for dim, dim_labels in labels:
                positions = places.setdefault(dim, {})
                for label in _labels_of(dim_labels):
                    positions.setdefault(label, len(positions))
        return places

    def _in_order(self) -> list[Any]:
        """Return the layouts in the order of their first points in the grid."""
        return sorted(self._layouts, key=lambda layout: min(self._layouts[layout][0]))

    def _joined(self, name: str, places: dict[str, dict[Any, int]]) -> Array:
        """Return one variable for all points, as (point, ...), with missing entries filled in."""
        holders = [
            (layout, dims, dtype)
            for layout in self._in_order()
            for other, dims, dtype in layout[1]
            if other == name
        ]
        dims = holders[0][1]
        kinds = {"f" if dtype.kind in "iu" else dtype.kind for _, _, dtype in holders}
        if len(kinds) > 1 or any(set(layout_dims) != set(dims) for _, layout_dims, _ in holders):
            raise InputError(
                f"{name!r} changes its type or its dimensions between points. Keep them alike."
            )
        joined = np.full((self._size, *(len(places[dim]) for dim in dims)), *_MISSING[kinds.pop()])
        for layout, stored_dims, _ in holders:
            labels, (indices, stacks) = dict(layout[0]), self._layouts[layout]
            rows = ([places[dim][label] for label in _labels_of(labels[dim])] for dim in dims)
            order = [1 + stored_dims.index(dim) for dim in dims]
            joined[np.ix_(indices, *rows)] = stacks.pop(name)[: len(indices)].transpose(0, *order)
        return dims, joined

    def dataset(self, attrs: Mapping[str, Any]) -> xr.Dataset:
        """Return all the points as one Dataset. This empties the stacks, so call it only once."""
        grid, shape = tuple(self._axes), tuple(map(len, self._axes.values()))
        places, layouts = self._label_positions(), self._in_order()
        data_vars: dict[str, Array] = {}
        for name in dict.fromkeys(name for _, variables in layouts for name, _, _ in variables):
            dims, whole = self._joined(name, places)
            data_vars[name] = (*grid, *dims), whole.reshape(*shape, *whole.shape[1:])
        reasons = self._reasons.reshape(shape)
        data_vars |= {"feasible": (grid, np.asarray(reasons == "")), "reason": (grid, reasons)}
        if set(self._versions) - {version(), ""}:
            data_vars.setdefault("computed_by", (grid, self._versions.reshape(shape)))
        labelled = {
            dim
            for labels, _ in layouts
            for dim, dim_labels in labels
            if not isinstance(dim_labels, int)
        }
        coords = {**self._axes, **{dim: list(places[dim]) for dim in places if dim in labelled}}
        # A setting that the grid varies is not an attribute, even if the points so far agree on it.
        varied = {*grid, "method"} if "procedure" in grid else set(grid)
        about = {key: value for key, value in (self._attrs or {}).items() if key not in varied}
        about |= {**attrs, "grid": json.dumps(grid), **provenance()}
        return xr.Dataset(
            data_vars, {dim: _coordinate(values) for dim, values in coords.items()}, about
        )
