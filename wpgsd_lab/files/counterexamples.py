"""Counterexamples as design files with one more table."""

import math
from typing import Any

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.design.schema import Key, check_version, checked_keys
from wpgsd_lab.errors import InputError, prefixed
from wpgsd_lab.exact.labels import by_hypothesis
from wpgsd_lab.files.designs import design_in, read_mapping, write_mapping
from wpgsd_lab.inference.observed import read_observed
from wpgsd_lab.verification.findings import Counterexample

COUNTEREXAMPLE_VERSION = 1
_COUNTEREXAMPLE_KEYS = {
    "format_version": Key(int, "a whole number", True),
    **{name: Key(str, "text", True) for name in ("check", "observed", "required")},
    "p": Key(dict[str, list[Any]], "a table of p-values by hypothesis"),
    "drift": Key(dict[str, float], "a table of numbers by hypothesis"),
    "between": Key(float, "a correlation"),
}


def save_counterexample(counterexample: Counterexample, path: PathLike) -> None:
    """Write a counterexample, in TOML or JSON. The file is also a design that any command reads.

    Parameters
    ----------
    counterexample : Counterexample
        From a report of `verify`.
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
    if not isinstance(counterexample, Counterexample):
        raise InputError("Pass a Counterexample, such as report.counterexamples[0].")
    table = {"format_version": COUNTEREXAMPLE_VERSION, **vars(counterexample)}
    if counterexample.p:  # JSON has no NaN, and TOML no null
        table["p"] = {
            h: ["NA" if math.isnan(v) else v for v in row] for h, row in counterexample.p.items()
        }
    kept = {key: table[key] for key in _COUNTEREXAMPLE_KEYS if table[key] is not None}
    write_mapping(path, counterexample.design.to_dict() | {"counterexample": kept})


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
    mapping = read_mapping(path)
    design, table = design_in(mapping, path), mapping.get("counterexample")
    with prefixed(path):
        if not isinstance(table, dict):
            raise InputError("This design has no table 'counterexample'.")
        check_version(table.get("format_version"), COUNTEREXAMPLE_VERSION, "The counterexample")
        keys = checked_keys(table, _COUNTEREXAMPLE_KEYS, "counterexample")
        del keys["format_version"]
        by_hypothesis(keys.get("drift", {}), design.hypotheses, "drift")
        if "p" in keys:
            p = read_observed(
                design, {h: [None if v == "NA" else v for v in row] for h, row in keys["p"].items()}
            )
            keys["p"] = dict(zip(design.hypotheses, p.tolist(), strict=True))
    return Counterexample(design=design, **keys)
