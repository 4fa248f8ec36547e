"""Names of hypotheses and intersections, and reading input that is labelled by those names.

pandas and xarray objects are recognised by their attributes, so neither package is imported.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from wpgsd_lab.errors import InputError, unknown

# The largest graph accepted. Exact updates of a graph slow down quickly as it grows.
MOST_HYPOTHESES = 100
# The most hypotheses whose intersections are listed. Each further hypothesis doubles the list.
MOST_IN_CLOSURE = 16


def hypothesis_names(hypotheses: int | Iterable[str]) -> tuple[str, ...]:
    """Validate the names of hypotheses and return them. A number m stands for H1 to Hm."""
    if isinstance(hypotheses, int | Integral):
        hypotheses = [f"H{i + 1}" for i in range(min(int(hypotheses), MOST_HYPOTHESES + 1))]
    if isinstance(hypotheses, str | set) or not isinstance(hypotheses, Iterable):
        raise InputError(f"hypotheses is {hypotheses!r}. Give a list of names, in order.")
    names = tuple(hypotheses)
    if not 1 <= len(names) <= MOST_HYPOTHESES:
        raise InputError(f"Name between 1 and {MOST_HYPOTHESES} hypotheses.")
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.strip() or "&" in name:
            raise InputError(
                f"The hypothesis name {name!r} cannot be used. A name is text without '&', "
                "which joins the members of an intersection."
            )
        if name.strip() in seen:
            raise InputError(f"The hypothesis {name!r} is listed twice. Give each its own name.")
        seen.add(name.strip())
    return tuple(map(str, names))


def as_series(values: Any) -> Any:
    """Return a Series or a one-dimensional DataArray as a Series, and None for anything else."""
    if getattr(values, "ndim", None) != 1:
        return None
    if hasattr(values, "to_frame"):
        return values
    return values.to_series() if hasattr(values, "to_series") else None


def as_frame(values: Any) -> Any:
    """Return a DataFrame or a two-dimensional DataArray as a DataFrame; None for anything else."""
    if getattr(values, "ndim", None) != 2:
        return None
    if hasattr(values, "columns"):
        return values
    return values.to_pandas() if hasattr(values, "to_pandas") else None


def counts_from_zero(index: Any) -> bool:
    """Return True if a pandas index is the default 0, 1, 2, ..., and so carries no labels."""
    return list(index) == list(range(len(index)))


def from_labelled(values: Any) -> Any:
    """Convert a Series, DataFrame or DataArray to a mapping by label, or to plain rows.

    The result is a mapping if the labels are names, and a sequence if they only number the entries.
    Any other kind of input is returned unchanged.
    """
    frame = as_frame(values)
    if frame is not None:
        rows = [from_labelled(frame.iloc[row]) for row in range(len(frame))]
        if counts_from_zero(frame.index):
            if counts_from_zero(frame.columns) or len(frame) != len(frame.columns):
                return rows
            # A square table with names only in its header has its rows in the same order.
            frame = frame.set_axis(frame.columns)
        if not frame.index.is_unique:
            raise InputError(f"A table has the row labels {list(frame.index)}. Give each once.")
        return dict(zip(frame.index, rows, strict=True))
    series = as_series(values)
    if series is None:
        return values
    if series.index.is_unique and all(isinstance(name, str) for name in series.index):
        return dict(zip(series.index, series.tolist(), strict=True))
    if not (series.index.is_unique and series.index.is_monotonic_increasing):
        raise InputError(
            f"A Series has the labels {list(series.index)}. Sort it, or label it by hypothesis."
        )
    return series.to_numpy()


def position(name: object, names: Sequence[str], where: str = "") -> int:
    """Return the index of a hypothesis in `names`, ignoring spaces around the name."""
    for i, known in enumerate(names):
        if isinstance(name, str) and name.strip() == known.strip():
            return i
    raise unknown("hypothesis", name, names, where)


def positions(
    members: str | Iterable[str], names: Sequence[str], where: str = ""
) -> tuple[int, ...]:
    """Return the sorted indices of the members of "H1 & H2" or ("H1", "H2")."""
    listed = members.split("&") if isinstance(members, str) else members
    return tuple(sorted({position(name, names, where) for name in listed}))


def label(members: Iterable[int], names: Sequence[str]) -> str:
    """Return the label of an intersection, such as "H1 & H3", from its members' positions."""
    return " & ".join(names[i] for i in members)


def intersections(count: int) -> list[tuple[int, ...]]:
    """Return every intersection of `count` hypotheses as a tuple of positions, largest first."""
    if count > MOST_IN_CLOSURE:
        raise InputError(
            f"{count} hypotheses have {2**count - 1:,} intersections; they can be listed for at "
            f"most {MOST_IN_CLOSURE}. With method 'bonferroni', adjusted_p, reject and power (or "
            "'analyze --adjusted-only') use the graph shortcut, which lists none."
        )
    sizes = range(count, 0, -1)
    return [members for size in sizes for members in itertools.combinations(range(count), size)]


def by_hypothesis(table: Mapping[str, Any], names: Sequence[str], key: str) -> dict[int, Any]:
    """Convert a mapping keyed by hypothesis name to a mapping keyed by position, in order.

    `key` names the mapping in error messages.
    """
    entries = {position(name, names, key): table[name] for name in sorted(table, key=str)}
    if len(entries) < len(table):
        raise InputError(f"{key} names a hypothesis twice. Keep one entry for each.")
    return dict(sorted(entries.items()))
