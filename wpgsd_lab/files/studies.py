"""Study files: a design file with a table `study` that holds the effects and the grid."""

import functools
from typing import Any

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.design.schema import Key, checked_keys, walk
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import numbers
from wpgsd_lab.exploration.study import SYMBOLIC_OPTIONS, Study
from wpgsd_lab.files.designs import design_in, naming, read_mapping

_KEYS = {
    "grid": Key(
        dict[str, list[Any] | dict[str, Any]],
        "a table of lists, or of { start, stop, count }",
        True,
    ),
    **{name: Key(Any, "numbers") for name in SYMBOLIC_OPTIONS},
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


def _values(name: str, given: list[Any] | dict[str, Any], symbols: tuple[str, ...]) -> list[Any]:
    where = f"the grid of {name}"
    if isinstance(given, list):
        return (
            [numbers.exact(v, f"A value in {where}") for v in given]
            if name in symbols or name == "alpha"
            else given
        )
    keys = checked_keys(given, _RANGE_KEYS, where)
    start, stop = (numbers.exact(keys[end], f"{end} in {where}") for end in ("start", "stop"))
    if not 2 <= keys["count"] <= _MOST_VALUES:
        raise InputError(f"count in {where} must be from 2 to {_MOST_VALUES:,}.")
    return [start + (stop - start) * n / (keys["count"] - 1) for n in range(keys["count"])]


def load_study(path: PathLike) -> tuple[Study, dict[str, list[Any]]]:
    """Read a study file (docs/exploring.md), as the two arguments of `sweep`."""
    mapping = read_mapping(path)
    design, symbols = design_in(mapping, path), mapping.get("symbols", ())
    with naming(path):
        options = checked_keys(mapping.get("study"), _KEYS, "the key 'study'")
        grid = options.pop("grid")
        for key in options.keys() & SYMBOLIC_OPTIONS:
            options[key] = walk(
                functools.partial(numbers.exact, where=key, symbols=symbols), options[key]
            )
        study = Study(design, **options)
        return study, {name: _values(name, given, study.symbols) for name, given in grid.items()}
