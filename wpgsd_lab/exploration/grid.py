"""The grid of a sweep: its parameters and points, and their results assembled into a Dataset."""

import json
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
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


def _axis(name: str, given: Any) -> tuple[list[Any], list[Label]]:
    """Return a parameter's values, and the numbers or text that label them."""
    if isinstance(given, str | set) or not isinstance(given, Iterable):
        raise InputError(f"The values of {name} must be a list, like [{given!r}].")
    if isinstance(given, Mapping):
        values, labels = list(given.values()), list(given)
    else:
        values = labels = given.tolist() if hasattr(given, "tolist") else list(given)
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
    """Values and labels by parameter. A point's index counts with the last parameter fastest."""

    values: dict[str, list[Any]]
    labels: dict[str, list[Label]]

    @classmethod
    def read(cls, given: GridLike) -> "Grid":
        if not isinstance(given, Mapping) or not given:
            raise InputError('The grid must give values by parameter, like {"gamma": [-4, -2]}.')
        grid = cls({}, {})
        for name, values in given.items():
            grid.values[str(name)], grid.labels[str(name)] = _axis(str(name), values)
        if grid.size > MOST_POINTS:
            raise InputError(
                f"The grid has {grid.size:,} points; the limit is {MOST_POINTS:,}. Thin it, or use "
                "optimize."
            )
        return grid

    @property
    def size(self) -> int:
        return math.prod(map(len, self.labels.values()))

    def positions(self, index: int) -> dict[str, int]:
        """Return a point's position along each axis."""
        found = {}
        for name in reversed(self.labels):
            index, found[name] = divmod(index, len(self.labels[name]))
        return dict(reversed(found.items()))

    def parameters(self, index: int) -> dict[str, Any]:
        return {name: self.values[name][at] for name, at in self.positions(index).items()}

    def name(self, index: int) -> str:
        """Return a point's labels as text, for a message."""
        return str({name: self.labels[name][at] for name, at in self.positions(index).items()})


Array = tuple[tuple[str, ...], np.ndarray]  # with the names of its dimensions
_RESERVED = ("feasible", "reason")
# By NumPy's kind. NaN is truthy, so what is missing from a boolean must be False.
_MISSING: dict[str, tuple[Any, type]] = {
    "b": (False, bool),
    "O": ("", object),
    "f": (np.nan, float),
}
FIRST_VERSION = "0.1.0"  # the only one whose stored points do not name it


class Point(NamedTuple):
    """What `evaluate` gave at one point; `reason` is empty unless the point is infeasible."""

    reason: str
    labels: dict[str, tuple[Any, ...] | int]  # by dimension; its size if it has no labels
    arrays: dict[str, Array]
    attrs: dict[str, Any]
    warnings: tuple[Notice, ...]
    version: str | None  # of the package that computed it; None stands for FIRST_VERSION


def masked(reason: str) -> Point:
    return Point(reason, {}, {}, {}, (), version())


def _plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    items = ((key, v.item() if isinstance(v, np.generic) else v) for key, v in attrs.items())
    return {str(key): value for key, value in items if isinstance(value, str | int | float)}


def point_of(result: Any) -> Point:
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
    return Point("", labels, arrays, _plain(result.attrs), (), version())


def point_of_arrays(result: Result) -> Point:
    """Return the point for a result of the package's own, at a fraction of a Dataset's cost."""
    labels = {dim: tuple(own.tolist()) for dim, own in result.coords.items()}
    arrays = {name: (dims, np.asarray(a)) for name, (dims, a) in result.variables.items()}
    return Point("", dict(labels), arrays, _plain(result.attrs), (), version())


def _listed(labels: tuple[Any, ...] | int) -> Sequence[Any]:
    return range(labels) if isinstance(labels, int) else labels


def _coordinate(values: Sequence[Any]) -> Any:
    return (
        text_array(values) if any(isinstance(value, str) for value in values) else np.array(values)
    )


class Assembly:
    """Collects points in any order, holding little more than the final arrays."""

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
            if name not in stacks or len(stacks[name]) == len(indices):
                grown = np.empty(
                    (min(max(2 * len(indices), 16), self._size), *values.shape), values.dtype
                )
                grown[: len(indices)] = stacks.get(name, grown[:0])
                stacks[name] = grown
            stacks[name][len(indices)] = values[()]
        indices.append(index)

    def _warn_if_hidden(self, index: int, point: Point) -> None:
        """A result with a parameter's name is left out, which loses it unless it is that label."""
        for name in point.arrays.keys() & self._axes.keys() - self._hidden:
            positions = np.unravel_index(index, tuple(map(len, self._axes.values())))
            label = self._axes[name][int(positions[list(self._axes).index(name)])]
            if point.arrays[name][1].item() != label:
                self._hidden.add(name)
                caution(
                    UserWarning(f"The parameter {name} hides a result of that name. Rename one.")
                )

    def _places(self) -> dict[str, dict[Any, int]]:
        """Return the union of each dimension's labels, in the order of the grid, with positions."""
        places: dict[str, dict[Any, int]] = {}
        for labels, _ in self._in_order():
            for dim, own in labels:
                found = places.setdefault(dim, {})
                for label in _listed(own):
                    found.setdefault(label, len(found))
        return places

    def _in_order(self) -> list[Any]:
        return sorted(self._layouts, key=lambda layout: min(self._layouts[layout][0]))

    def _joined(self, name: str, places: dict[str, dict[Any, int]]) -> Array:
        """Return one variable as (point, ...), filled in where a point or a label lacks it."""
        holders = [
            (layout, dims, dtype)
            for layout in self._in_order()
            for other, dims, dtype in layout[1]
            if other == name
        ]
        dims = holders[0][1]
        kinds = {"f" if dtype.kind in "iu" else dtype.kind for _, _, dtype in holders}
        if len(kinds) > 1 or any(set(own) != set(dims) for _, own, _ in holders):
            raise InputError(
                f"{name!r} changes its type or its dimensions between points. Keep them alike."
            )
        whole = np.full((self._size, *(len(places[dim]) for dim in dims)), *_MISSING[kinds.pop()])
        for layout, own_dims, _ in holders:
            labels, (indices, stacks) = dict(layout[0]), self._layouts[layout]
            rows = ([places[dim][label] for label in _listed(labels[dim])] for dim in dims)
            order = [1 + own_dims.index(dim) for dim in dims]
            whole[np.ix_(indices, *rows)] = stacks.pop(name)[: len(indices)].transpose(0, *order)
        return dims, whole

    def dataset(self, attrs: Mapping[str, Any]) -> xr.Dataset:
        """Return all the points as one Dataset. This uses them up."""
        grid, shape = tuple(self._axes), tuple(map(len, self._axes.values()))
        places, layouts = self._places(), self._in_order()
        found: dict[str, Array] = {}
        for name in dict.fromkeys(name for _, variables in layouts for name, _, _ in variables):
            dims, whole = self._joined(name, places)
            found[name] = (*grid, *dims), whole.reshape(*shape, *whole.shape[1:])
        reasons = self._reasons.reshape(shape)
        found |= {"feasible": (grid, np.asarray(reasons == "")), "reason": (grid, reasons)}
        if set(self._versions) - {version(), ""}:
            found.setdefault("computed_by", (grid, self._versions.reshape(shape)))
        labelled = {dim for labels, _ in layouts for dim, own in labels if not isinstance(own, int)}
        coords = {**self._axes, **{dim: list(places[dim]) for dim in places if dim in labelled}}
        # What the grid varies is no attribute, even if all the points so far have it alike.
        varied = {*grid, "method"} if "procedure" in grid else set(grid)
        about = {key: value for key, value in (self._attrs or {}).items() if key not in varied}
        about |= {**attrs, "grid": json.dumps(grid), **provenance()}
        return xr.Dataset(
            found, {dim: _coordinate(values) for dim, values in coords.items()}, about
        )
