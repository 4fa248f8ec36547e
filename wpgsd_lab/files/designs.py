"""Design files, in TOML or JSON."""

import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from wpgsd_lab.atomic import PathLike, write_text
from wpgsd_lab.cautions import warns_once
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.schema import DESIGN_KEYS, FORMAT_VERSION, checked_keys, walk
from wpgsd_lab.errors import InputError, prefixed
from wpgsd_lab.files.text import decode, read_bytes

ATTACHMENTS = ("counterexample", "study")  # tables that other readers take from a design file


def _is_json(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".json"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice")
        table[key] = value
    return table


def read_mapping(path: PathLike) -> dict[str, Any]:
    text = decode(read_bytes(path), path)
    as_json = _is_json(path) or text.lstrip().startswith("{")
    try:
        mapping = (
            json.loads(text, object_pairs_hook=_without_repeats) if as_json else tomllib.loads(text)
        )
        mapping = walk(lambda value: value, mapping)  # fails here, not later, if nested too deeply
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid {'JSON' if as_json else 'TOML'}: {error}.") from None
    if not isinstance(mapping, dict):
        raise InputError(f"{path} must hold a table of keys, such as alpha and hypotheses.")
    return mapping


def write_mapping(path: PathLike, mapping: Mapping[str, Any]) -> None:
    def storable(value: Any) -> Any:
        if callable(value):
            raise InputError(
                "A file cannot hold a Python spending function. Use a named family; 'linear' "
                "can follow any curve."
            )
        return value

    keys = walk(storable, {"format_version": FORMAT_VERSION, **mapping})
    write_text(
        path,
        json.dumps(keys, indent=1, ensure_ascii=False) + "\n"
        if _is_json(path)
        else tomli_w.dumps(keys),
    )


def _count_table(keys: Mapping[str, Any], path: PathLike, observed: bool) -> dict[str, list[float]]:
    """Read a table of counts by the names in a design's keys, which are not yet validated."""
    from wpgsd_lab.files.tables import read_counts

    needed = {name: DESIGN_KEYS[name] for name in ("hypotheses", "analyses", "unplanned")}
    names = checked_keys({name: keys.get(name) for name in needed}, needed, "the design")
    analyses = list(names.get("analyses", ()))
    if analyses and observed:
        for k in sorted(names.get("unplanned", ())):
            analyses.insert(k - 1, f"unplanned {k}")
    return read_counts(path, names["hypotheses"], analyses=analyses)


def _with_linked_files(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Replace the names of count tables and ADaM data by the counts that they hold."""
    for key in ("counts", "observed_counts"):
        if isinstance(keys.get(key), str):
            keys[key] = _count_table(keys, folder / keys[key], key == "observed_counts")
    if "adam" in keys:
        from wpgsd_lab.files.adam_design import with_adam_counts

        return with_adam_counts(keys, folder)
    return keys


def design_in(mapping: Mapping[str, Any], path: PathLike, counts: PathLike | None = None) -> Design:
    """Return the design that a file's keys describe.

    A table of `counts` displaces the file's observed counts before anything is validated, since
    keys such as `unplanned` hold only together with the counts.
    """
    keys = {key: value for key, value in mapping.items() if key not in ATTACHMENTS}
    with prefixed(path):
        if counts is None:
            return Design.from_dict(_with_linked_files(keys, Path(path).parent))
        if "adam" not in keys:  # beside ADaM data, the typed counts complete what is counted
            keys.pop("observed_counts", None)
        keys = _with_linked_files(keys, Path(path).parent)
        keys.pop("observed_events", None)
        if "trial" in keys or "survival" in keys:  # the typed counts must go through its cells
            keys.pop("counted", None)
        return Design.from_dict(keys | {"observed_counts": _count_table(keys, counts, True)})


@warns_once
def load_design(path: PathLike) -> Design:
    """Read a design from a TOML or JSON file.

    Parameters
    ----------
    path : str or path
        The file. Those that it names, such as a table of counts or ADaM data, are found from
        its own folder.

    Returns
    -------
    Design
        It holds the counts themselves, and no longer needs the files.

    Raises
    ------
    InputError
        If a file cannot be read, or a key is unknown, missing or impossible.

    Warns
    -----
    AssumptionWarning
        As `Design` does, and for ADaM data as `adam_counts` does.

    See Also
    --------
    save_design : Writes one.
    Design.from_dict : Takes the same keys in Python.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     wl.save_design(wl.example_design(), f"{folder}/trial.json")
    ...     wl.load_design(f"{folder}/trial.json").hypotheses
    ('H1', 'H2', 'H3')
    """
    return design_in(read_mapping(path), path)


def save_design(design: Design, path: PathLike) -> None:
    """Write a design, exactly.

    Parameters
    ----------
    design : Design
        With any symbols and observed counts.
    path : str or path
        JSON if the name ends in .json, and otherwise TOML. A file already there is replaced only
        once the new one is whole, and passes on its permissions.

    Raises
    ------
    InputError
        If the file is read-only, or the design has a Python function for its spending.

    See Also
    --------
    load_design : Reads it back.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     wl.save_design(wl.example_design(), f"{folder}/trial.toml")
    ...     wl.load_design(f"{folder}/trial.toml") == wl.example_design()
    True
    """
    write_mapping(path, design.to_dict())
