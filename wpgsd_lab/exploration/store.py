"""A folder that keeps each finished point of a study, so that a rerun computes only the rest.

The folder holds study.json, the manifest that describes the study, and one JSON file for each
point, named by the point's index in the grid. Every file is written atomically. Format 2 added
each point's warnings and package version, and changed the digests under the manifest's key
`evaluate` (see store_checks.py).
"""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from wpgsd_lab import atomic
from wpgsd_lab.atomic import PathLike
from wpgsd_lab.design.schema import check_version
from wpgsd_lab.errors import InputError
from wpgsd_lab.exploration.grid import MOST_POINTS, Assembly, Point, masked
from wpgsd_lab.exploration.recorded_warnings import Notice
from wpgsd_lab.warning_log import caution, warns_once

FORMAT_VERSION = 2
_MANIFEST = "study.json"
# The exceptions that reading a file with the wrong structure can raise.
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError)


def _read_manifest(file: Path) -> dict[str, Any]:
    """Read study.json, and raise an InputError if it is damaged or has an unknown format."""
    try:
        manifest: dict[str, Any] = json.loads(file.read_bytes())
        version = manifest["format_version"]
        intact = version not in (1, FORMAT_VERSION) or (
            all(isinstance(manifest[key], dict) for key in ("grid", "evaluate", "attrs"))
            and all(isinstance(labels, list) for labels in manifest["grid"].values())
            and math.prod(map(len, manifest["grid"].values())) <= MOST_POINTS
            and all(
                text is None or isinstance(json.loads(text), dict)
                for text in (manifest.get("design"), manifest["attrs"].get("design"))
            )
        )
    except _DAMAGE:
        intact = False
    if not intact:
        raise InputError(f"{file} is damaged, or is not a study's. Use another store.")
    check_version(version, FORMAT_VERSION, f"The store {file.parent}")
    return manifest


def _read_point(file: Path) -> Point:
    """Read one point's file, and raise an InputError if it is damaged."""
    try:
        stored = json.loads(file.read_bytes())
        labels = {
            dim: dim_labels if isinstance(dim_labels, int) else tuple(dim_labels)
            for dim, dim_labels in stored["labels"].items()
        }
        sizes = {
            dim: dim_labels if isinstance(dim_labels, int) else len(dim_labels)
            for dim, dim_labels in labels.items()
        }
        arrays = {
            name: (tuple(dims), np.array(values, dtype).reshape([sizes[dim] for dim in dims]))
            for name, (dims, dtype, values) in stored["arrays"].items()
        }
        notices = tuple(
            Notice(str(message), tuple(map(str, categories)))
            for message, categories in stored.get("warnings", ())
        )
        version = stored.get("version") and str(stored["version"])
        return Point(str(stored["reason"]), labels, arrays, dict(stored["attrs"]), notices, version)
    except _DAMAGE:
        raise InputError(
            f"{file} is damaged. Delete it, and a rerun will compute that point again."
        ) from None


class Store:
    """The folder of a study's points. The path must be an existing store, empty or new.

    `manifest` is None until a study has been recorded in the folder.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.manifest: dict[str, Any] | None = None
        if (self.path / _MANIFEST).is_file():
            self.manifest = _read_manifest(self.path / _MANIFEST)
        elif self.path.exists() and not (
            self.path.is_dir() and all(f.suffix == atomic.SUFFIX for f in self.path.iterdir())
        ):
            raise InputError(
                f"{path} exists and is not a study's store. Name a new or empty folder."
            )

    @property
    def size(self) -> int:
        """The number of points in the whole grid."""
        return math.prod(map(len, self.manifest["grid"].values())) if self.manifest else 0

    def point(self, index: int) -> Point:
        return _read_point(self.path / f"{index}.json")

    def points(self) -> Iterator[tuple[int, Point]]:
        """Yield the index and contents of every point that has been stored."""
        for index in range(self.size):
            if (self.path / f"{index}.json").exists():
                yield index, self.point(index)

    def write(self, index: int, point: Point) -> None:
        arrays = {
            name: [dims, a.dtype.name, a.ravel().tolist()]
            for name, (dims, a) in point.arrays.items()
        }
        atomic.write_text(
            self.path / f"{index}.json", json.dumps(point._asdict() | {"arrays": arrays})
        )

    def describe(self, manifest: dict[str, Any]) -> None:
        """Write the manifest, unless the folder already has the same one."""
        if manifest != self.manifest:
            self.path.mkdir(parents=True, exist_ok=True)
            atomic.write_text(self.path / _MANIFEST, json.dumps(manifest, indent=1))
        self.manifest = manifest


@warns_once
def load_store(path: PathLike) -> xr.Dataset:
    """Read what the store of a sweep holds so far, without computing anything.

    Parameters
    ----------
    path
        The folder that was given to `sweep` as `store`. The sweep may still be running.

    Returns
    -------
    xarray.Dataset
        As from `sweep`. A point that is missing is masked, with the reason "Not computed yet."

    Raises
    ------
    InputError
        If the folder is not a store, is damaged, or comes from a later version.

    Warns
    -----
    Warning
        Each distinct warning that the points gave when they were computed.

    See Also
    --------
    sweep

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = wl.sweep(wl.example_design(), {"alpha": [0.01, 0.025]}, store=folder)
    ...     wl.load_store(folder).feasible.values
    array([ True,  True])
    """
    store = Store(path)
    if store.manifest is None:
        raise InputError(f"{path} holds no study yet.")
    assembly = Assembly(store.manifest["grid"])
    missing = masked("Not computed yet.")._replace(version="")
    for index in range(store.size):
        assembly.add(index, missing)
    notices: dict[Notice, None] = {}
    for index, point in store.points():
        assembly.add(index, point)
        notices |= dict.fromkeys(point.warnings)
    for notice in notices:
        caution(notice.warning())
    return assembly.dataset(store.manifest["attrs"])
