"""The table of a design's keys, and the check of each key's shape before any value is read.

To add a key, give it an entry in `DESIGN_KEYS` and an argument in `Design`. Then read and write it
in the part of the design that the entry's `section` names. Renaming, reordering and `replace` need
no further code.

The file begins with the "places". A `Place` says where hypotheses appear in a key's value: it is a
function that returns the value with the hypotheses renamed or reordered. A place leaves a value of
another shape unchanged, so `table_by_hypothesis()` also suits a key that may hold a single value
for all hypotheses. The table of keys comes next, and then the functions that convert and check
nested data.
"""

import numbers
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import sympy

from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.exact.labels import from_labelled
from wpgsd_lab.exact.numbers import plain, symbol_names

FORMAT_VERSION = 1
Section: TypeAlias = Literal["file", "graph", "plan", "information", "observations", "adaptation"]


class Relabelling(NamedTuple):
    """A change in the names or the order of a design's hypotheses.

    Attributes
    ----------
    old
        The names before the change.
    new
        The names after the change.
    order
        For each new name, the old position of its hypothesis; None if the hypothesis is new.
    """

    old: Sequence[str]
    new: Sequence[str]
    order: Sequence[int | None]

    def renamed(self, name: str) -> str:
        """Return the new name of a hypothesis. A name that has no successor stays."""
        for new_name, i in zip(self.new, self.order, strict=True):
            if i is not None and self.old[i].strip() == name.strip():
                return new_name
        return name


Place: TypeAlias = Callable[[Any, Relabelling], Any]


def nowhere(value: Any, change: Relabelling) -> Any:
    """Return the value unchanged. This is the place of a value that names no hypothesis."""
    return value


def a_name(*keywords: str) -> Place:
    """Return the place for a value that is a hypothesis's name or one of the `keywords`."""

    def place(value: Any, change: Relabelling) -> Any:
        if isinstance(value, str) and value not in keywords:
            return change.renamed(value)
        return value

    return place


def each(entry: Place) -> Place:
    """Return the place for a list, given the place `entry` for each of the list's entries."""

    def place(value: Any, change: Relabelling) -> Any:
        if isinstance(value, list | tuple):
            return [entry(item, change) for item in value]
        return value

    return place


def within(**fields: Place) -> Place:
    """Return the place for a table with fixed keys, given the places for some of the keys."""

    def place(value: Any, change: Relabelling) -> Any:
        if isinstance(value, Mapping):
            return {key: fields.get(key, nowhere)(item, change) for key, item in value.items()}
        return value

    return place


def at_any_depth(**fields: Place) -> Place:
    """Return the place for nested lists and tables, in which `fields` may occur at any depth."""

    def place(value: Any, change: Relabelling) -> Any:
        if isinstance(value, Mapping):
            return {key: fields.get(key, place)(item, change) for key, item in value.items()}
        return each(place)(value, change)

    return place


def table_by_hypothesis(entry: Place = nowhere) -> Place:
    """Return the place for a table whose keys are hypotheses, or pairs like "H1 & H2"."""

    def place(value: Any, change: Relabelling) -> Any:
        if not isinstance(value, Mapping):
            return value
        return {
            " & ".join(map(change.renamed, label.split("&"))): entry(item, change)
            for label, item in value.items()
        }

    return place


def for_all_or_by_hypothesis(table: Place = nowhere) -> Place:
    """Return the place for either a single table for all hypotheses or a table for each.

    The keys cannot tell the two forms apart, since a hypothesis may be named "z" or "family". The
    values can: a table for all has some entry that is not itself a table.
    """

    def place(value: Any, change: Relabelling) -> Any:
        if isinstance(value, Mapping) and all(isinstance(v, Mapping) for v in value.values()):
            return table_by_hypothesis(table)(value, change)
        return table(value, change)

    return place


def list_by_position(entry: Place = nowhere) -> Place:
    """Return the place for a list in the order of the hypotheses, or a table by hypothesis.

    A longer list repeats the hypotheses once for each analysis. If a hypothesis is added, the list
    has no entry for it, and the place returns None.
    """

    def place(value: Any, change: Relabelling) -> Any:
        if not isinstance(value, list | tuple):
            return table_by_hypothesis(entry)(value, change)
        order = [i for i in change.order if i is not None]
        if len(order) < len(change.order):
            return None
        starts = range(0, len(value), len(change.old))
        return [entry(value[start + i], change) for start in starts for i in order]

    return place


@dataclass(frozen=True)
class Key:
    """A key of a table: the type of its value, and the words in which an error asks for it."""

    shape: Any
    described: str
    required: bool = False


@dataclass(frozen=True)
class DesignKey(Key):
    """A key of a design.

    Attributes
    ----------
    section
        The part of the design that reads the key. The graph and the plan are read in `plan.py`,
        and the information and the observations in the files of those names. An
        adaptation is read in `adapted_from.py`. The keys of the "file" say how the other keys
        are written.
    displaces
        The keys that `Design.replace` removes when it is given this key.
    names
        Where the value names hypotheses, or lists them by position.
    """

    _: KW_ONLY
    section: Section
    displaces: tuple[str, ...] = ()
    names: Place = nowhere


def relabelled_keys(keys: Any, change: Relabelling) -> dict[str, Any]:
    """Return a design's keys with the hypotheses renamed or reordered in every value."""
    return {name: DESIGN_KEYS[name].names(value, change) for name, value in keys.items()}


_Lists = dict[str, list[Any]]
_Tables = dict[str, dict[str, Any]]
_COUNTS = 'a table of lists, like H1 = [100, 200] and "H1 & H2" = [80, 160]'
_MATRIX = list_by_position(list_by_position())
_TIME_RULE = a_name("minimum", "calendar")
DESIGN_KEYS: dict[str, DesignKey] = {
    "format_version": DesignKey(int, "a whole number", section="file"),
    "symbols": DesignKey(list[str], "a list of names", section="file"),
    "alpha": DesignKey(Any, "the one-sided level, like 0.025", required=True, section="plan"),
    "method": DesignKey(
        str, "bonferroni, fixed, overall or separate", required=True, section="plan"
    ),
    "hypotheses": DesignKey(
        list[str],
        "a list of names",
        required=True,
        section="graph",
        names=list_by_position(a_name()),
    ),
    "weights": DesignKey(
        list[Any] | dict[str, Any],
        "a list, or a table by hypothesis",
        section="graph",
        names=list_by_position(),
    ),
    "transitions": DesignKey(
        list[list[Any]] | _Tables,
        "a list of rows, one for each hypothesis",
        section="graph",
        displaces=("edges", "entangled"),
        names=_MATRIX,
    ),
    "edges": DesignKey(
        _Tables,
        "a table of tables, like H1 = { H2 = 0.5 }",
        section="graph",
        displaces=("transitions", "entangled"),
        names=_MATRIX,
    ),
    "entangled": DesignKey(
        list[Any],
        "a list of tables, each with share, weights and transitions",
        section="graph",
        displaces=("weights", "transitions", "edges"),
        names=each(within(weights=list_by_position(), transitions=_MATRIX, edges=_MATRIX)),
    ),
    "analyses": DesignKey(
        list[str], "a list of names, one for each analysis", section="information"
    ),
    "look_back": DesignKey(
        bool | dict[str, bool],
        "true or false, or a table of those by hypothesis",
        section="plan",
        names=table_by_hypothesis(),
    ),
    "blocks": DesignKey(
        list[list[str]],
        "a list of lists of hypotheses",
        section="information",
        names=each(each(a_name())),
    ),
    "cumulative_alpha": DesignKey(
        list[Any], "a list with an entry for each analysis", section="plan", displaces=("spending",)
    ),
    "spending": DesignKey(
        Any,
        'a table like { family = "hsd", gamma = -4 }',
        section="plan",
        displaces=("cumulative_alpha",),
        names=for_all_or_by_hypothesis(),
    ),
    "spending_time": DesignKey(
        list[Any] | str | dict[str, list[Any] | str],
        'a list, "minimum", "calendar" or a hypothesis, or a table of those by hypothesis',
        section="information",
        names=lambda value, change: table_by_hypothesis(_TIME_RULE)(
            _TIME_RULE(value, change), change
        ),
    ),
    "tested_at": DesignKey(
        dict[str, list[int]],
        "a table of lists of analyses, like H1 = [1, 2]",
        section="information",
        names=table_by_hypothesis(),
    ),
    "null": DesignKey(
        Any,
        "a margin, or a table of margins by hypothesis",
        section="information",
        names=table_by_hypothesis(),
    ),
    "effects": DesignKey(
        _Tables,
        "a table by hypothesis, like OS = { hazard_ratio = 0.7 }",
        section="information",
        names=table_by_hypothesis(),
    ),
    "futility": DesignKey(
        dict[str, Any],
        "a table like { z = [0, 0.5] }, or such tables by hypothesis",
        section="plan",
        names=for_all_or_by_hypothesis(within(stops=each(a_name()))),
    ),
    "stopped_after": DesignKey(
        dict[str, int],
        "a table of analyses by hypothesis, like { H2 = 1 }",
        section="observations",
        names=table_by_hypothesis(),
    ),
    "unplanned": DesignKey(list[int], "a list of analyses, counted from 1", section="observations"),
    "projected": DesignKey(bool, "true or false", section="observations"),
    "counts": DesignKey(
        _Lists,
        _COUNTS,
        section="information",
        displaces=("correlation", "trial", "survival"),
        names=table_by_hypothesis(),
    ),
    "observed_counts": DesignKey(
        _Lists,
        _COUNTS,
        section="observations",
        displaces=("observed_events",),
        names=table_by_hypothesis(),
    ),
    "observed_events": DesignKey(
        dict[str, Any],
        "a table like the trial's events",
        section="observations",
        displaces=("observed_counts",),
    ),
    "observed_effects": DesignKey(
        _Tables,
        "a table by hypothesis, like ORR = { rates = { treatment = [0.6], control = [0.5] } }",
        section="observations",
        names=table_by_hypothesis(),
    ),
    "observed_dates": DesignKey(
        list[Any], "a list with the date of each analysis held", section="observations"
    ),
    "correlation": DesignKey(
        list[list[Any]],
        "a square matrix, as a list of rows",
        section="information",
        displaces=("counts", "trial", "survival"),
        names=_MATRIX,
    ),
    "trial": DesignKey(
        dict[str, Any],
        "a table with comparisons and events",
        section="information",
        displaces=("counts", "correlation"),
        names=within(comparisons=table_by_hypothesis()),
    ),
    "survival": DesignKey(
        Any,
        "a table with enrolment, allocation, endpoints and analyses",
        section="information",
        displaces=("counts", "correlation"),
        names=within(analyses=at_any_depth(hypothesis=a_name())),
    ),
    "counted": DesignKey(
        dict[str, Any],
        "a table with subjects and events",
        section="observations",
        names=within(
            subjects=table_by_hypothesis(),
            events=table_by_hypothesis(),
            comparisons=table_by_hypothesis(),
        ),
    ),
    "adapted_from": DesignKey(
        dict[str, Any],
        "a table with the earlier design and its p-values",
        section="adaptation",
        names=within(design=relabelled_keys, p=each(table_by_hypothesis()), drop=each(a_name())),
    ),
}


def keys_of(*sections: Section) -> tuple[str, ...]:
    """Return the keys that these parts of a design read."""
    return tuple(name for name, key in DESIGN_KEYS.items() if key.section in sections)


def walk(f: Callable[[Any], Any], value: Any) -> Any:
    """Apply `f` to every leaf of nested tables and lists."""
    if isinstance(value, Mapping):
        return {key: walk(f, item) for key, item in value.items()}
    return [walk(f, item) for item in value] if isinstance(value, list | tuple) else f(value)


def for_a_file(value: Any) -> Any:
    """Return nested tables and lists with each exact number as a file holds it."""
    return walk(lambda leaf: plain(leaf) if isinstance(leaf, sympy.Expr) else leaf, value)


def symbols_within(value: Any) -> tuple[str, ...]:
    """Return the sorted names of the symbols in nested tables and lists, apart from epsilon."""
    leaves: list[Any] = []
    walk(leaves.append, value)
    return symbol_names(leaf for leaf in leaves if isinstance(leaf, sympy.Expr))


def as_plain_data(value: Any) -> Any:
    """Return nested lists and dicts in place of tuples, arrays, matrices and other mappings."""
    if isinstance(value, str | int | float | sympy.Rational) and not hasattr(value, "dtype"):
        return value
    value = from_labelled(value)
    if hasattr(value, "to_numpy") and getattr(value, "ndim", None) == 0:
        value = value.to_numpy()
    if isinstance(value, Mapping):
        return {
            " & ".join(map(str, key)) if isinstance(key, tuple) else key: as_plain_data(item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | range):
        return [as_plain_data(item) for item in value]
    if getattr(getattr(value, "dtype", None), "name", "") == "float32":  # keep 0.3 as 0.3
        value = value.astype(str).astype(float)
    return value.tolist() if hasattr(value, "tolist") else value


class _Misfit(NamedTuple):
    """An item of the wrong type, and the keys and indices that lead to the item."""

    path: tuple[str | int, ...]
    found: object


def _misfit(value: object, shape: Any, path: tuple[str | int, ...] = ()) -> _Misfit | None:
    """Return the first part of a value that does not have a shape like `dict[str, list[int]]`."""
    if shape is Any:
        return None
    kind, inner = typing.get_origin(shape) or shape, typing.get_args(shape)
    if kind in (types.UnionType, typing.Union):
        misfits = [_misfit(value, option, path) for option in inner]
        if None in misfits:
            return None
        # Report the alternative that matched most deeply, which the user probably meant.
        return max(filter(None, misfits), key=lambda misfit: len(misfit.path))
    accepted = (int, float) if kind is float else kind
    if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
        return _Misfit(path, value)
    if not inner:
        return None
    items: Any = value.items() if isinstance(value, dict) else enumerate(typing.cast(Any, value))
    for key, item in items:
        if kind is dict and not isinstance(key, inner[0]):
            return _Misfit(path, key)
        misfit_in_item = _misfit(item, inner[-1], (*path, key))
        if misfit_in_item:
            return misfit_in_item
    return None


def checked_keys(table: Any, keys: Mapping[str, Key], where: str) -> dict[str, Any]:
    """Check a table against `keys`, and return its entries other than None as plain data.

    An unknown key, a missing required key or a value of the wrong type raises an InputError, in
    which `where` names the table.
    """
    if not isinstance(table, Mapping):
        raise InputError(f"Expected a table for {where}, with keys from: {', '.join(keys)}.")
    for name in sorted(table, key=str):
        if name not in keys:
            raise unknown("key", name, keys, where)
    entries = {}
    for name, key in keys.items():
        if table.get(name) is None:
            if key.required:
                raise InputError(f"The key {name!r} is missing from {where}. Give {key.described}.")
            continue
        entries[name] = as_plain_data(table[name])
        misfit = _misfit(entries[name], key.shape)
        if misfit:
            path = [step for step in misfit.path if isinstance(step, str)]
            at = f" under {path[-1]!r}" if path else ""
            hint = " A plain key must come before any [table]." if path and path[-1] in keys else ""
            raise InputError(
                f"The key {name!r} in {where} must be {key.described}; "
                f"found {repr(misfit.found)[:60]}{at}.{hint}"
            )
    return entries


def check_version(version: Any, newest: int, what: str) -> None:
    """Raise an InputError unless a stored format's version is between 1 and `newest`."""
    if not isinstance(version, numbers.Integral):
        raise InputError(f"{what} has the format version {version!r}. It must be a whole number.")
    if version not in range(1, newest + 1):
        raise InputError(
            f"{what} has format version {version}, and this release reads up to {newest}. "
            "Upgrade wpgsd-lab."
        )
