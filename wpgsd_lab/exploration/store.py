"""A folder that keeps each finished point of a study, so that a rerun does only the rest.

It holds study.json, which says what the study is, and one JSON file for each point, named by
its position in the grid. Each file appears whole or not at all.
"""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from wpgsd_lab import atomic
from wpgsd_lab.atomic import PathLike
from wpgsd_lab.design.schema import check_version
from wpgsd_lab.errors import InputError
from wpgsd_lab.exploration.points import Assembly, Point

FORMAT_VERSION = 1
_MANIFEST = "study.json"
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError)


class Store:
    """Reads a store. Its manifest is None until the first point is written."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.manifest: dict[str, Any] | None = None
        if (self.path / _MANIFEST).is_file():
            try:
                self.manifest = manifest = json.loads((self.path / _MANIFEST).read_bytes())
                version = manifest["format_version"]
                if version == FORMAT_VERSION and not all(
                    isinstance(manifest[key], dict) for key in ("grid", "evaluate", "attrs")
                ):
                    raise TypeError
            except _DAMAGE:
                raise InputError(
                    f"{self.path / _MANIFEST} is damaged, or is not a study's. Use another store."
                ) from None
            check_version(version, FORMAT_VERSION, f"The store {path}")
        elif self.path.exists() and not (
            self.path.is_dir() and all(f.suffix == atomic.SUFFIX for f in self.path.iterdir())
        ):
            raise InputError(
                f"{path} exists and is not a study's store. Name a new or empty folder."
            )

    def points(self) -> Iterator[tuple[int, Point]]:
        for index in (
            range(math.prod(map(len, self.manifest["grid"].values()))) if self.manifest else ()
        ):
            if (file := self.path / f"{index}.json").exists():
                yield index, _read_point(file)


class Keeper:
    """Writes one study's points to a store, which must be new or that study's own.

    `identity` returns digests, by name, of what the study's function rests on.
    """

    def __init__(
        self,
        path: PathLike,
        axes: Mapping[str, list[Any]],
        attrs: Mapping[str, Any],
        identity: Callable[[], dict[str, str]],
        check: bool,
    ) -> None:
        self.store, self._identity, self._before = Store(path), identity, identity()
        self._new = {
            "format_version": FORMAT_VERSION,
            "grid": axes,
            "evaluate": self._before,
            "attrs": attrs,
        }
        if (manifest := self.store.manifest) is None:
            return
        refusal = f"The store {path} is from a different study, and is left as it is:"
        if list(manifest["grid"].items()) != list(axes.items()):
            raise InputError(f"{refusal} the grid differs. Name another folder.")
        stored, now = manifest["evaluate"], self._before
        changed = [
            name
            for name in sorted({*stored, *now})
            if stored.get(name, "") not in (None, now.get(name))
        ]
        if changed and check:
            raise InputError(
                f"{refusal} evaluate differs in {', '.join(changed)}. Name another folder; or, if "
                "that changes no result, pass check=False."
            )

    def __enter__(self) -> "Keeper":
        return self

    def __exit__(self, *_error: object) -> None:
        if self.store.manifest:
            self._record()

    def _record(self) -> None:
        """Write what the study is. What its calls have changed, like a counter, gets no digest."""
        manifest: dict[str, Any] = self.store.manifest or self._new
        changing = {name: None for name, _ in self._before.items() ^ self._identity().items()}
        manifest = manifest | {"evaluate": manifest["evaluate"] | changing}
        if manifest != self.store.manifest:
            self.store.path.mkdir(parents=True, exist_ok=True)
            atomic.write_text(self.store.path / _MANIFEST, json.dumps(manifest, indent=1))
            self.store.manifest = manifest

    def write(self, index: int, point: Point) -> None:
        if self.store.manifest is None:
            self._record()
        arrays = {
            name: [dims, a.dtype.name, a.ravel().tolist()]
            for name, (dims, a) in point.arrays.items()
        }
        atomic.write_text(
            self.store.path / f"{index}.json", json.dumps(point._asdict() | {"arrays": arrays})
        )


def _read_point(file: Path) -> Point:
    try:
        stored = json.loads(file.read_bytes())
        labels = {
            dim: own if isinstance(own, int) else tuple(own)
            for dim, own in stored["labels"].items()
        }
        sizes = {dim: own if isinstance(own, int) else len(own) for dim, own in labels.items()}
        arrays = {
            name: (tuple(dims), np.array(values, dtype).reshape([sizes[dim] for dim in dims]))
            for name, (dims, dtype, values) in stored["arrays"].items()
        }
        return Point(str(stored["reason"]), labels, arrays, dict(stored["attrs"]))
    except _DAMAGE:
        raise InputError(
            f"{file} is damaged. Delete it, and a rerun will compute that point again."
        ) from None


def load_store(path: PathLike) -> xr.Dataset:
    """Return what a study's store holds, with the points not yet computed masked as such."""
    store = Store(path)
    if store.manifest is None:
        raise InputError(f"{path} holds no study yet.")
    assembly = Assembly(store.manifest["grid"])
    for index in range(math.prod(map(len, store.manifest["grid"].values()))):
        assembly.add(index, Point("Not computed yet.", {}, {}, {}))
    for index, point in store.points():
        assembly.add(index, point)
    return assembly.dataset(store.manifest["attrs"])
