"""Counts and blocks from a description of the trial: its arms, populations and endpoints."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import sympy

from wpgsd_lab.design.schema import Key, checked_keys
from wpgsd_lab.design.timing import read_rising
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.exact import labels

_TRIAL_KEYS = {
    "comparisons": Key(
        dict[str, dict[str, Any]], "a table with an entry for each hypothesis", True
    ),
    "events": Key(dict[str, Any], "a table of counts by endpoint, arm and population", True),
    "nested": Key(list[list[str]], "lists of populations, each from the smallest to the largest"),
    "disjoint": Key(list[list[str]], "lists of populations that share no patient"),
}
_COMPARISON_KEYS = {
    name: Key(str, "a name") for name in ("endpoint", "treatment", "control", "population")
}


class _Comparison(NamedTuple):
    endpoint: tuple[str, ...]  # empty where the trial has no such level
    arms: dict[tuple[str, ...], int]  # with the sign of each
    population: str | None


class _Populations:
    """What is known of how populations lie in each other."""

    def __init__(self, nested: Sequence[Sequence[str]], disjoint: Sequence[Sequence[str]]) -> None:
        self.named = {name for group in (*nested, *disjoint) for name in group}
        self._around = {name: {name} for name in self.named}
        for chain in nested:
            for inner, outer in itertools.pairwise(chain):
                self._around[inner].add(outer)
        for middle, inner in itertools.product(self.named, repeat=2):  # Warshall's closure
            if middle in self._around[inner]:
                self._around[inner] |= self._around[middle]
        self._apart = {pair for group in disjoint for pair in itertools.permutations(group, 2)}
        for name in sorted(self.named):
            if self.apart(name, name):
                raise InputError(
                    f"The population {name!r} lies within populations that are disjoint. "
                    "Correct nested or disjoint."
                )

    def within(self, inner: str, outer: str) -> bool:
        return outer in self._around.get(inner, {inner})

    def apart(self, a: str, b: str) -> bool:
        pairs = itertools.product(self._around.get(a, {a}), self._around.get(b, {b}))
        return any(pair in self._apart for pair in pairs)


def _read_comparison(name: str, given: Mapping[str, Any]) -> _Comparison:
    keys = checked_keys(given, _COMPARISON_KEYS, f"the comparison {name}")
    treatment, control = keys.get("treatment"), keys.get("control")
    if treatment is None and control is None:
        arms: dict[tuple[str, ...], int] = {(): 1}
    elif treatment is None or control is None or treatment == control:
        raise InputError(f"The comparison {name} needs a treatment and a different control.")
    else:
        arms = {(treatment,): 1, (control,): -1}
    endpoint = (keys["endpoint"],) if "endpoint" in keys else ()
    return _Comparison(endpoint, arms, keys.get("population"))


def _leaves(table: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    if not isinstance(table, Mapping):
        yield path, table
        return
    for key in sorted(table):
        yield from _leaves(table[key], (*path, key))


def _overlap(populations: Sequence[str]) -> str:
    return " & ".join(sorted(name.strip() for name in populations))


class _Events:
    """The table of events, nested by endpoint, then arm, then population."""

    def __init__(self, table: Any, populations: _Populations, symbols: Sequence[str]) -> None:
        self._populations = populations
        self.lists: dict[tuple[str, ...], list[sympy.Expr]] = {}
        for path, counts in _leaves(table):
            what = f"The events of {', '.join(path)}"
            key = (*path[:-1], _overlap(path[-1].split("&")))
            if not isinstance(counts, list) or not counts or key in self.lists:
                raise InputError(f"{what} must be one list, with a count for each analysis.")
            self.lists[key] = read_rising(counts, what, symbols)

    def _get(self, *path: str, hint: str = "") -> list[sympy.Expr]:
        key = (*path[:-1], _overlap(path[-1].split("&"))) if path else ()
        if key not in self.lists:
            hint = hint or "Give them, nested by endpoint, then arm, then population."
            raise InputError(f"events has no entry for {', '.join(path) or 'the trial'}. {hint}")
        return self.lists[key]

    def shared(self, path: tuple[str, ...], a: str | None, b: str | None) -> list[sympy.Expr]:
        """Return one arm's events in both of two populations."""
        if a is None or b is None:
            return self._get(*path)
        known = self._populations
        inner = a if known.within(a, b) else b if known.within(b, a) else None
        if inner is None and not known.apart(a, b):
            hint = "Give the events in the overlap, or list the two under nested or disjoint."
            return self._get(*path, _overlap([a, b]), hint=hint)
        if (*path, _overlap([a, b])) in self.lists:
            raise InputError(
                f"{a!r} and {b!r} are nested or disjoint, so remove their overlap from events."
            )
        return self._get(*path, inner) if inner else [sympy.S.Zero] * len(self._get(*path, a))


def describe(
    trial: Any, symbols: Sequence[str] = ()
) -> tuple[dict[str, list[sympy.Expr]], list[list[str]]]:
    """Return the counts and the blocks (one for each endpoint) of the table `trial`."""
    keys = checked_keys(trial, _TRIAL_KEYS, "trial")
    names = labels.hypothesis_names(keys["comparisons"])
    comparisons = {name: _read_comparison(name, keys["comparisons"][name]) for name in names}
    levels = {(bool(c.endpoint), len(c.arms), c.population is None) for c in comparisons.values()}
    if len(levels) > 1:
        raise InputError(
            "The comparisons differ in which of endpoint, arms and population they name. "
            "What one names, all must."
        )
    populations = _Populations(keys.get("nested", []), keys.get("disjoint", []))
    events = _Events(keys["events"], populations, symbols)
    for name in sorted(populations.named - {path[-1] for path in events.lists}):
        raise unknown("population", name, {path[-1] for path in events.lists}, "nested or disjoint")

    counts: dict[str, list[sympy.Expr]] = {}
    blocks: dict[tuple[str, ...], list[str]] = {}
    for a, b in itertools.combinations_with_replacement(names, 2):
        one, other = comparisons[a], comparisons[b]
        if a == b:
            blocks.setdefault(one.endpoint, []).append(a)
        if one.endpoint != other.endpoint:
            continue
        # An arm that is the treatment in one and the control in the other counts negatively.
        terms = [
            [
                sign * other.arms[arm] * n
                for n in events.shared(one.endpoint + arm, one.population, other.population)
            ]
            for arm, sign in one.arms.items()
            if arm in other.arms
        ]
        if len({len(term) for term in terms}) > 1:
            raise InputError(
                f"The arms of {a} have events for different numbers of analyses. Complete them."
            )
        total = (
            [sum(at) for at in zip(*terms, strict=True)]
            if terms
            else [sympy.S.Zero] * len(counts[a])
        )
        counts[a if a == b else f"{a} & {b}"] = total
    return counts, list(blocks.values())
