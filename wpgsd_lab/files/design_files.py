"""Design files in TOML or JSON, and the study files and counterexamples that extend them.

A study or a counterexample is a design file with one further table. Designs come first in this
module, then studies, then counterexamples.

Every command reads a design, so what only studies and counterexamples need is imported inside their
functions. Importing it here would load xarray and pandas, and slow the start of every command.
"""

from __future__ import annotations

import functools
import json
import math
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from wpgsd_lab.atomic import PathLike, write_text
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.plan import AnyGraph, read_graph
from wpgsd_lab.design.schema import (
    DESIGN_KEYS,
    FORMAT_VERSION,
    Key,
    check_version,
    checked_keys,
    keys_of,
    walk,
)
from wpgsd_lab.errors import InputError, prefixed, unknown
from wpgsd_lab.exact import numbers
from wpgsd_lab.exact.labels import by_hypothesis
from wpgsd_lab.files.text import decode, read_bytes
from wpgsd_lab.inference.p_value_input import checked_p_values
from wpgsd_lab.inference.procedure_calls import Reject
from wpgsd_lab.numeric.methods import METHOD_NAMES
from wpgsd_lab.warning_log import warns_once

if TYPE_CHECKING:
    from wpgsd_lab.exploration.study import Study
    from wpgsd_lab.verification.findings import Counterexample

# The tables that a design file may hold beside the design, and that `load_design` ignores.
_ATTACHMENTS = ("counterexample", "study")

_PROCEDURES = ("procedure", "against")
_STUDY_KEYS = {  # beside the effects, which `load_study` adds
    "grid": Key(
        dict[str, list[Any] | dict[str, Any]],
        "a table of lists, or of { start, stop, count }",
        True,
    ),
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
# The limit on a range's length, so that a mistyped count cannot exhaust the memory.
_MOST_VALUES = 10_000

_COUNTEREXAMPLE_VERSION = 1
_COUNTEREXAMPLE_KEYS = {
    "format_version": Key(int, "a whole number", True),
    **{name: Key(str, "text", True) for name in ("check", "observed", "required")},
    "p": Key(dict[str, list[Any]], "a table of p-values by hypothesis"),
    "drift": Key(dict[str, float], "a table of numbers by hypothesis"),
    "between": Key(float, "a correlation"),
    "correlation": Key(list[list[float]], "a matrix of numbers"),
    "adaptation": Key(str, "text"),
    "after": Key(int, "a whole number"),
    "rule": Key(dict[str, Any], "a table"),
}


def _is_json(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".json"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object as a dict, refusing a repeated key, which json would silently accept."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice")
        table[key] = value
    return table


def read_mapping(path: PathLike) -> dict[str, Any]:
    """Return the keys of a TOML or JSON file, without checking what they mean."""
    text = decode(read_bytes(path), path)
    as_json = _is_json(path) or text.lstrip().startswith("{")
    try:
        mapping = (
            json.loads(text, object_pairs_hook=_without_repeats) if as_json else tomllib.loads(text)
        )
        # Walking the whole mapping makes excessive nesting fail here, with a clear message.
        mapping = walk(lambda value: value, mapping)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid {'JSON' if as_json else 'TOML'}: {error}.") from None
    if not isinstance(mapping, dict):
        raise InputError(f"{path} must hold a table of keys, such as alpha and hypotheses.")
    return mapping


def _write_mapping(path: PathLike, mapping: Mapping[str, Any]) -> None:
    """Write keys with the format's version: as JSON for the suffix .json, and otherwise TOML."""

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
    """Read a table of counts, using the names of hypotheses and analyses in a design's raw keys.

    A table of `observed` counts also covers any unplanned analyses.
    """
    from wpgsd_lab.files.tables.read_tables import read_counts

    needed = {name: DESIGN_KEYS[name] for name in ("hypotheses", "analyses", "unplanned")}
    names = checked_keys({name: keys.get(name) for name in needed}, needed, "the design")
    analyses = list(names.get("analyses", ()))
    if analyses and observed:
        for k in sorted(names.get("unplanned", ())):
            analyses.insert(k - 1, f"unplanned {k}")
    return read_counts(path, names["hypotheses"], analyses=analyses)


def _with_linked_files(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Replace the paths of count tables and ADaM data in a design's keys by their counts."""
    for key in ("counts", "observed_counts"):
        if isinstance(keys.get(key), str):
            keys[key] = _count_table(keys, folder / keys[key], key == "observed_counts")
    if "adam" in keys:
        from wpgsd_lab.files.adam.adam_design import with_adam_counts

        return with_adam_counts(keys, folder)
    return keys


def design_in(mapping: Mapping[str, Any], path: PathLike, counts: PathLike | None = None) -> Design:
    """Return the design that the keys read from the file `path` describe.

    `counts` is the path of a table that replaces the file's observed counts. The replacement is
    made before validation, since keys such as `unplanned` are valid only together with the counts.
    """
    keys = {key: value for key, value in mapping.items() if key not in _ATTACHMENTS}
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


def load_graph(path: PathLike) -> AnyGraph:
    """Read the graph of a design file, or of a file that has only the keys of a graph."""
    mapping = read_mapping(path)
    with prefixed(path):
        for key in mapping.keys() - {*DESIGN_KEYS, *_ATTACHMENTS, "adam"}:
            raise unknown("key", key, DESIGN_KEYS, "the graph")
        needed = {key: DESIGN_KEYS[key] for key in ("hypotheses", *keys_of("graph"))}
        keys = checked_keys({key: mapping.get(key) for key in needed}, needed, "the graph")
        return read_graph(keys, ())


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
    _write_mapping(path, design.to_dict())


@functools.cache
def _known_procedures() -> dict[str, Reject | str]:
    """Return the procedures that a study file may name. A file can never name code to import."""
    from wpgsd_lab.procedures import combination, conditional, published

    return {
        **{method: method for method in METHOD_NAMES},
        "simes": published.simes,
        "hochberg": published.hochberg,
        "common_constant": published.common_constant,
        "group_sequential_hochberg": published.group_sequential_hochberg(),
        "delayed_recycling": published.delayed_recycling(),
        "shaffer": published.shaffer(),
        "combination_test": combination.combination_test(),
        "conditional_error_test": conditional.conditional_error_test(),
    }


def _procedure(name: Any, where: str) -> Reject | str:
    """Return the built-in method's name, or the published procedure, that a study file names."""
    known, key = _known_procedures(), str(name).strip().lower()
    if key not in known:
        raise unknown("procedure", name, known, where)
    return known[key]


def _study_number(key: str, symbols: Sequence[str], given: Any) -> Any:
    """Read one number of a study's option. A matrix `between` has gaps within its blocks."""
    is_gap = given is None or (isinstance(given, float) and math.isnan(given))
    return None if key == "between" and is_gap else numbers.expression(given, key, symbols)


def _evenly_spaced(entry: dict[str, Any], where: str) -> list[Any]:
    """Expand a table { start, stop, count } into exact, evenly spaced values, with both ends."""
    keys = checked_keys(entry, _RANGE_KEYS, where)
    start, stop = (numbers.exact(keys[end], f"{end} in {where}") for end in ("start", "stop"))
    if not 2 <= keys["count"] <= _MOST_VALUES:
        raise InputError(f"count in {where} must be from 2 to {_MOST_VALUES:,}.")
    return [start + (stop - start) * n / (keys["count"] - 1) for n in range(keys["count"])]


def _grid_values(
    name: str, entry: list[Any] | dict[str, Any], symbols: Sequence[str]
) -> list[Any] | dict[str, Any]:
    """Return the values of one parameter of a study's grid: procedures, a range, or a list."""
    where = f"the grid of {name}"
    if name == "procedure" and name not in symbols:
        if isinstance(entry, list):
            return [_procedure(value, where) for value in entry]
        return {label: _procedure(value, where) for label, value in entry.items()}
    if isinstance(entry, dict):
        return _evenly_spaced(entry, where)
    if name in symbols or name == "alpha":
        return [numbers.exact(value, f"A value in {where}") for value in entry]
    return entry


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
    from wpgsd_lab.exploration.grid import check_points
    from wpgsd_lab.exploration.study import EFFECTS, Study

    effect_keys = {name: Key(Any, "numbers") for name in EFFECTS}
    known = {"grid": _STUDY_KEYS["grid"]} | effect_keys | _STUDY_KEYS
    mapping = read_mapping(path)
    design, symbols = design_in(mapping, path), mapping.get("symbols", ())
    with prefixed(path):
        options = checked_keys(mapping.get("study"), known, "the key 'study'")
        grid = options.pop("grid")
        for key in options.keys() & {*EFFECTS, "correlation"}:
            options[key] = walk(functools.partial(_study_number, key, symbols), options[key])
        for key in options.keys() & _PROCEDURES:
            options[key] = _procedure(options[key], f"the key {key!r}")
        study = Study(design, **options)
        values: dict[str, Any] = {}
        for name, entry in grid.items():
            values[name] = _grid_values(name, entry, study.symbols)
            check_points(math.prod(map(len, values.values())))  # before a further range is built
        return study, values


def save_counterexample(counterexample: Counterexample, path: PathLike) -> None:
    """Write a counterexample, in TOML or JSON. The file is also a design that any command reads.

    Parameters
    ----------
    counterexample : Counterexample
        From a report of `verify`. The verifier's own rule of adaptation is saved as numbers. A
        user's rule is only named, and `replay` asks for it again.
    path : str or path
        Its suffix, .toml or .json, chooses the format.

    Raises
    ------
    InputError
        If the design holds a Python function, which a file cannot.

    See Also
    --------
    load_counterexample : Reads it back.

    Examples
    --------
    >>> import tempfile
    >>> report = wl.verify(lambda design, p: wl.reject(design, p / 2), ["fwer"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     wl.save_counterexample(report.counterexamples[0], f"{folder}/found.toml")
    """
    from wpgsd_lab.verification.adversary_rule import AdversaryRule
    from wpgsd_lab.verification.findings import Counterexample

    if not isinstance(counterexample, Counterexample):
        raise InputError("Pass a Counterexample, such as report.counterexamples[0].")
    table = {"format_version": _COUNTEREXAMPLE_VERSION, **vars(counterexample)}
    if counterexample.p:  # JSON has no NaN, and TOML no null
        table["p"] = {
            h: ["NA" if math.isnan(v) else v for v in row] for h, row in counterexample.p.items()
        }
    rule = counterexample.rule
    table["rule"] = rule.keys() if isinstance(rule, AdversaryRule) else None
    kept = {key: table[key] for key in _COUNTEREXAMPLE_KEYS if table[key] is not None}
    _write_mapping(path, counterexample.design.to_dict() | {"counterexample": kept})


def load_counterexample(path: PathLike) -> Counterexample:
    """Read a counterexample that `save_counterexample` wrote, for `replay`.

    Parameters
    ----------
    path : str or path
        A TOML or JSON file.

    Returns
    -------
    Counterexample
        With its design.

    Raises
    ------
    InputError
        If the file is not a counterexample, or is from a newer release.

    See Also
    --------
    replay : Tries it on a procedure.

    Examples
    --------
    >>> import tempfile
    >>> report = wl.verify(lambda design, p: wl.reject(design, p / 2), ["fwer"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     wl.save_counterexample(report.counterexamples[0], f"{folder}/found.toml")
    ...     wl.load_counterexample(f"{folder}/found.toml").check
    'fwer'
    """
    from wpgsd_lab.simulation.adapted_trials import read_after
    from wpgsd_lab.verification.adversary_rule import read_adversary_rule
    from wpgsd_lab.verification.completions import assumed_law, read_whole
    from wpgsd_lab.verification.findings import Counterexample

    mapping = read_mapping(path)
    design, table = design_in(mapping, path), mapping.get("counterexample")
    with prefixed(path):
        if not isinstance(table, dict):
            raise InputError("This design has no table 'counterexample'.")
        check_version(table.get("format_version"), _COUNTEREXAMPLE_VERSION, "The counterexample")
        keys = checked_keys(table, _COUNTEREXAMPLE_KEYS, "counterexample")
        del keys["format_version"]
        by_hypothesis(keys.get("drift", {}), design.hypotheses, "drift")
        after = read_after(design, keys["after"]) if "after" in keys else None
        if after is None and keys.keys() & {"adaptation", "rule"}:
            raise InputError(
                "The counterexample is of an adapted trial, so it needs the key after."
            )
        if after and "rule" in keys:
            keys["rule"] = read_adversary_rule(keys["rule"], design, after)
        if "correlation" in keys:
            keys["correlation"] = read_whole(
                assumed_law(design, after=after), keys["correlation"]
            ).matrix.tolist()
        if "p" in keys:
            p = checked_p_values(
                design, {h: [None if v == "NA" else v for v in row] for h, row in keys["p"].items()}
            )
            keys["p"] = dict(zip(design.hypotheses, p.tolist(), strict=True))
    return Counterexample(design=design, **keys)
