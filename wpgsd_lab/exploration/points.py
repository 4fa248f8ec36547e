"""The result of one grid point as plain arrays, and the assembly of all into one Dataset."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from wpgsd_lab.errors import InputError
from wpgsd_lab.inference.results import provenance, text_array

Array = tuple[tuple[str, ...], np.ndarray]  # with the names of its dimensions
_RESERVED = ("feasible", "reason")


class Point(NamedTuple):
    """What `evaluate` gave at one point; `reason` is empty unless the point is infeasible."""

    reason: str
    labels: dict[str, tuple[Any, ...] | int]  # by dimension; its size if it has no labels
    arrays: dict[str, Array]
    attrs: dict[str, Any]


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
    attrs = {
        str(key): value.item() if isinstance(value, np.generic) else value
        for key, value in result.attrs.items()
    }
    return Point(
        "",
        labels,
        arrays,
        {key: value for key, value in attrs.items() if isinstance(value, str | int | float)},
    )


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
        self._attrs: dict[str, Any] | None = None
        # Points of one layout (the same labels, variables and types) share arrays.
        self._layouts: dict[Any, tuple[list[int], dict[str, np.ndarray]]] = {}

    def add(self, index: int, point: Point) -> None:
        self._reasons[index] = point.reason
        if point.reason:
            return
        for name in (*point.labels, *point.arrays):
            if name in _RESERVED or (
                name in self._axes and (name in point.labels or point.arrays[name][0])
            ):
                raise InputError(
                    f"{name!r} is used both by the study and by its results. Rename one."
                )
        shared = point.attrs if self._attrs is None else self._attrs
        self._attrs = {key: value for key, value in shared.items() if point.attrs.get(key) == value}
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

    def dataset(self, attrs: Mapping[str, Any]) -> xr.Dataset:
        layouts = sorted(self._layouts.items(), key=lambda item: min(item[1][0]))
        places: dict[str, dict[Any, int]] = {}  # the union of each dimension's labels
        kinds: dict[str, list[tuple[tuple[str, ...], np.dtype[Any]]]] = {}
        labelled = set()
        for (labels, variables), _ in layouts:
            for dim, own in labels:
                labelled |= set() if isinstance(own, int) else {dim}
                for label in range(own) if isinstance(own, int) else own:
                    places.setdefault(dim, {}).setdefault(label, len(places[dim]))
                places.setdefault(dim, {})
            for name, dims, dtype in variables:
                kinds.setdefault(name, []).append((dims, dtype))

        grid, shape = tuple(self._axes), tuple(map(len, self._axes.values()))
        found: dict[str, Array] = {}
        for name, seen in kinds.items():
            dims = seen[0][0]
            types = {dtype.kind.replace("u", "f").replace("i", "f") for _, dtype in seen}
            if len(types) > 1 or any(set(other) != set(dims) for other, _ in seen):
                raise InputError(
                    f"{name!r} changes its type or its dimensions between points. Keep them alike."
                )
            # NaN is truthy, so what is missing from a boolean must be False.
            fill, dtype = {"b": (False, bool), "O": ("", object), "f": (np.nan, float)}[types.pop()]
            whole = np.full((self._size, *(len(places[dim]) for dim in dims)), fill, dtype)
            for (labels, variables), (indices, stacks) in layouts:
                for own_dims in (own for other, own, _ in variables if other == name):
                    own = {dim: range(at) if isinstance(at, int) else at for dim, at in labels}
                    where = np.ix_(
                        indices, *([places[dim][label] for label in own[dim]] for dim in dims)
                    )
                    order = [1 + own_dims.index(dim) for dim in dims]
                    whole[where] = stacks.pop(name)[: len(indices)].transpose(0, *order)
            found[name] = (*grid, *dims), whole.reshape(*shape, *whole.shape[1:])
        reasons = self._reasons.reshape(shape)
        found |= {"feasible": (grid, np.asarray(reasons == "")), "reason": (grid, reasons)}
        coords = {**self._axes, **{dim: list(places[dim]) for dim in places if dim in labelled}}
        about = (self._attrs or {}) | dict(attrs) | provenance()
        return xr.Dataset(
            found, {dim: _coordinate(values) for dim, values in coords.items()}, about
        )
