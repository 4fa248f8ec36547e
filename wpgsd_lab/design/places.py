"""The places at which the keys of a design name hypotheses, or list them by position.

A place is a function that takes a key's value and returns it relabelled. The table of keys in
`schema.py` builds each key's place from the functions here. A place leaves a value of another
shape as it is, so `by_hypothesis()` also suits a key that may hold one value for all hypotheses.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias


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
    """The value names no hypothesis."""
    return value


def a_name(*keywords: str) -> Place:
    """The value is the name of a hypothesis, unless it is one of the `keywords`."""

    def place(value: Any, change: Relabelling) -> Any:
        if isinstance(value, str) and value not in keywords:
            return change.renamed(value)
        return value

    return place


def each(entry: Place) -> Place:
    """The value is a list, and `entry` is the place within each of its entries."""

    def place(value: Any, change: Relabelling) -> Any:
        if isinstance(value, list | tuple):
            return [entry(item, change) for item in value]
        return value

    return place


def within(**fields: Place) -> Place:
    """The value is a table with fixed keys, some of which have a place."""

    def place(value: Any, change: Relabelling) -> Any:
        if isinstance(value, Mapping):
            return {key: fields.get(key, nowhere)(item, change) for key, item in value.items()}
        return value

    return place


def at_any_depth(**fields: Place) -> Place:
    """The value is made of nested lists and tables, any of which may have these keys."""

    def place(value: Any, change: Relabelling) -> Any:
        if isinstance(value, Mapping):
            return {key: fields.get(key, place)(item, change) for key, item in value.items()}
        return each(place)(value, change)

    return place


def by_hypothesis(entry: Place = nowhere) -> Place:
    """The value is a table whose keys are hypotheses, or pairs like "H1 & H2"."""

    def place(value: Any, change: Relabelling) -> Any:
        if not isinstance(value, Mapping):
            return value
        return {
            " & ".join(map(change.renamed, label.split("&"))): entry(item, change)
            for label, item in value.items()
        }

    return place


def for_all_or_by_hypothesis(table: Place = nowhere) -> Place:
    """The value is one table for all hypotheses, or such a table for each.

    The keys cannot tell the two forms apart, since a hypothesis may be named "z" or "family". The
    values can: a table for all has some entry that is not itself a table.
    """

    def place(value: Any, change: Relabelling) -> Any:
        if isinstance(value, Mapping) and all(isinstance(v, Mapping) for v in value.values()):
            return by_hypothesis(table)(value, change)
        return table(value, change)

    return place


def by_position(entry: Place = nowhere) -> Place:
    """The value is a list in the order of the hypotheses, or else a table by hypothesis.

    A longer list goes through the hypotheses once for each analysis. A list has no entry for a new
    hypothesis, and then becomes None.
    """

    def place(value: Any, change: Relabelling) -> Any:
        if not isinstance(value, list | tuple):
            return by_hypothesis(entry)(value, change)
        order = [i for i in change.order if i is not None]
        if len(order) < len(change.order):
            return None
        starts = range(0, len(value), len(change.old))
        return [entry(value[start + i], change) for start in starts for i in order]

    return place
