"""Study files: a design file with a table `study` that holds the effects and the grid."""

import functools
from collections.abc import Sequence
from typing import Any

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.cautions import warns_once
from wpgsd_lab.design.schema import Key, checked_keys, walk
from wpgsd_lab.errors import InputError, prefixed, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.exploration.study import EFFECTS, Study
from wpgsd_lab.files.designs import design_in, read_mapping
from wpgsd_lab.inference.procedure import Reject
from wpgsd_lab.numeric.methods import METHOD_NAMES
from wpgsd_lab.procedures.library import group_sequential_hochberg, hochberg, simes
from wpgsd_lab.procedures.one_constant import common_constant
from wpgsd_lab.procedures.recycling import delayed_recycling

_PROCEDURES = ("procedure", "against")
_STUDY_KEYS = {
    "grid": Key(
        dict[str, list[Any] | dict[str, Any]],
        "a table of lists, or of { start, stop, count }",
        True,
    ),
    **{name: Key(Any, "numbers") for name in EFFECTS},
    "correlation": Key(list[list[Any]], "a matrix, as a list of rows"),
    **{name: Key(str, "the name of a method or of a published procedure") for name in _PROCEDURES},
    "obey_futility": Key(bool, "true or false"),
    "patients": Key(bool, "true or false"),
    "bounds": Key(str, "planned or observed"),
    "screen": Key(bool, "true or false"),
    "standard_error": Key(float, "a number"),
    "trials": Key(int, "a whole number"),
    "seed": Key(int, "a whole number"),
}
_RANGE_KEYS = {
    "start": Key(Any, "a number", True),
    "stop": Key(Any, "a number", True),
    "count": Key(int, "a whole number", True),
}
_MOST_VALUES = 10_000
# A file never names code to import, so these are all that it can ask for beside the methods.
_PUBLISHED = {
    "simes": simes,
    "hochberg": hochberg,
    "common_constant": common_constant,
    "group_sequential_hochberg": group_sequential_hochberg(),
    "delayed_recycling": delayed_recycling(),
}


def _procedure(name: Any, where: str) -> Reject | str:
    known: dict[str, Reject | str] = {**{method: method for method in METHOD_NAMES}, **_PUBLISHED}
    if (key := str(name).strip().lower()) not in known:
        raise unknown("procedure", name, known, where)
    return known[key]


def _evenly_spaced(given: dict[str, Any], where: str) -> list[Any]:
    keys = checked_keys(given, _RANGE_KEYS, where)
    start, stop = (numbers.exact(keys[end], f"{end} in {where}") for end in ("start", "stop"))
    if not 2 <= keys["count"] <= _MOST_VALUES:
        raise InputError(f"count in {where} must be from 2 to {_MOST_VALUES:,}.")
    return [start + (stop - start) * n / (keys["count"] - 1) for n in range(keys["count"])]


def _values(
    name: str, given: list[Any] | dict[str, Any], symbols: Sequence[str]
) -> list[Any] | dict[str, Any]:
    where = f"the grid of {name}"
    if name == "procedure" and name not in symbols:
        if isinstance(given, list):
            return [_procedure(value, where) for value in given]
        return {label: _procedure(value, where) for label, value in given.items()}
    if isinstance(given, dict):
        return _evenly_spaced(given, where)
    if name in symbols or name == "alpha":
        return [numbers.exact(value, f"A value in {where}") for value in given]
    return given


@warns_once
def load_study(path: PathLike) -> tuple[Study, dict[str, list[Any] | dict[str, Any]]]:
    """Read a study file, as the two arguments of `sweep`.

    Parameters
    ----------
    path
        A design file with a table `study`, which holds options of `power` and a `grid`
        (docs/exploring.md). Nothing in it is run as code.

    Returns
    -------
    study : Study
        The design with its options.
    grid : dict
        The values of each parameter.

    Raises
    ------
    InputError
        If the file cannot be read, or a key is unknown or has a bad value.

    See Also
    --------
    load_design, sweep

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "study.toml")
    ...     wl.save_design(wl.example_design(), path)
    ...     with path.open("a") as file:
    ...         print("[study]", "drift = 3", "grid.alpha = [0.01, 0.025]", sep="\\n", file=file)
    ...     study, grid = wl.load_study(path)
    >>> grid
    {'alpha': [1/100, 1/40]}
    """
    mapping = read_mapping(path)
    design, symbols = design_in(mapping, path), mapping.get("symbols", ())
    with prefixed(path):
        options = checked_keys(mapping.get("study"), _STUDY_KEYS, "the key 'study'")
        grid = options.pop("grid")
        for key in options.keys() & {*EFFECTS, "correlation"}:
            read = functools.partial(numbers.expression, where=key, symbols=symbols)
            options[key] = walk(read, options[key])
        for key in options.keys() & _PROCEDURES:
            options[key] = _procedure(options[key], f"the key {key!r}")
        study = Study(design, **options)
        return study, {name: _values(name, given, study.symbols) for name, given in grid.items()}
