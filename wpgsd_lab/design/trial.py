"""The description of a trial: its arms, allocation, populations, endpoints and comparisons."""

import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import sympy

from wpgsd_lab.design import cells
from wpgsd_lab.design.cells import Allocation, Contrast, read_allocation
from wpgsd_lab.design.counts import CountLists
from wpgsd_lab.design.schema import Key, checked_keys
from wpgsd_lab.design.timing import read_rising
from wpgsd_lab.errors import InputError, prefixed, unknown
from wpgsd_lab.exact import labels

Sum: TypeAlias = dict[str, int]  # a set of patients, as multiples of entries of the table of events


def overlap_name(populations: Iterable[str]) -> str:
    return " & ".join(sorted(name.strip() for name in populations))


@dataclass(frozen=True)
class Populations:
    """What is known of a trial's populations.

    Attributes
    ----------
    nested
        Chains of populations, each from the smallest to the largest.
    disjoint
        Groups of populations that share no patient.
    strata
        In place of those two: each population as a union of disjoint strata.
    """

    nested: tuple[tuple[str, ...], ...] = ()
    disjoint: tuple[tuple[str, ...], ...] = ()
    strata: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.strata and (self.nested or self.disjoint):
            raise InputError(
                "populations already says how they lie in each other. Remove nested and disjoint."
            )
        for name, strata in self.strata.items():
            if not strata or len(set(strata)) < len(strata):
                raise InputError(f"The population {name!r} must list its strata, each once.")
        for name in sorted(self.related):
            if self._is_empty(self._around([name])):
                raise InputError(
                    f"The population {name!r} lies within populations that are disjoint. "
                    "Correct nested or disjoint."
                )

    @property
    def related(self) -> set[str]:
        """The populations that `nested` and `disjoint` name."""
        return {name for group in (*self.nested, *self.disjoint) for name in group}

    @functools.cached_property
    def _outer(self) -> dict[str, set[str]]:
        outer = {name: {name} for name in self.related}
        for chain in self.nested:
            for inner, around in itertools.pairwise(chain):
                outer[inner].add(around)
        for middle, inner in itertools.product(self.related, repeat=2):  # Warshall's closure
            if middle in outer[inner]:
                outer[inner] |= outer[middle]
        return outer

    def _around(self, names: Iterable[str]) -> frozenset[str]:
        """Return every population that holds the overlap of these."""
        return frozenset().union(*(self._outer.get(name, {name}) for name in names))

    def _is_empty(self, around: frozenset[str]) -> bool:
        return any(sum(name in around for name in group) > 1 for group in self.disjoint)

    def strata_of(self, population: str) -> tuple[str, ...]:
        """List a population's strata.

        Parameters
        ----------
        population : str
            A name that is no union stands for itself.

        Returns
        -------
        tuple of str
        """
        return self.strata.get(population, (population,))

    def common(self, a: str, b: str) -> list[str]:
        """Find the entries of the table of events that add up to an overlap.

        Parameters
        ----------
        a, b : str
            Two populations.

        Returns
        -------
        list of str
        """
        if self.strata:
            return [stratum for stratum in self.strata_of(a) if stratum in self.strata_of(b)]
        if b in self._around([a]):
            return [a]
        if a in self._around([b]):
            return [b]
        return [] if self._is_empty(self._around([a, b])) else [overlap_name([a, b])]

    def cells(self, a: str, b: str, entries: Collection[str]) -> list[Sum]:
        """Cut an overlap into disjoint cells, as finely as the events allow.

        Parameters
        ----------
        a, b : str
            Two populations.
        entries : collection of str
            The populations and overlaps whose events are known.

        Returns
        -------
        list of dict
            Each cell, as multiples of entries.
        """
        whole = [{name: 1} for name in self.common(a, b)]
        if self.strata or not whole:
            return whole
        inside = {
            around: entry
            for entry in sorted(entries)
            if (around := self._around(entry.split(" & "))) >= self._around([a, b])
        }
        meets = [one | other for one, other in itertools.combinations(inside, 2)]
        if not all(meet in inside or self._is_empty(meet) for meet in meets):
            return whole
        # From the smallest set outwards, a cell is what an entry has beyond the cells within it.
        cells: dict[frozenset[str], Sum] = {}
        for around in sorted(inside, key=len, reverse=True):
            cell = {inside[around]: 1}
            for smaller in [found for within, found in cells.items() if within > around]:
                for entry, multiple in smaller.items():
                    cell[entry] = cell.get(entry, 0) - multiple
            cells[around] = cell
        return list(cells.values())


Path: TypeAlias = tuple[str, ...]  # endpoint, arm and population, for the levels that are named
Events: TypeAlias = Mapping[Path, Sequence[sympy.Expr]]  # cumulative, by analysis
Period: TypeAlias = Mapping[Path, sympy.Expr]  # the events that one analysis adds

_TRIAL_KEYS = {
    "comparisons": Key(
        dict[str, dict[str, Any]], "a table with an entry for each hypothesis", True
    ),
    "allocation": Key(dict[str, Any], "a table of the arms' sizes, like { E = 1, C = 2 }"),
    "nested": Key(list[list[str]], "lists of populations, each from the smallest to the largest"),
    "disjoint": Key(list[list[str]], "lists of populations that share no patient"),
    "populations": Key(dict[str, list[str]], 'a table of their strata, like all = ["pos", "neg"]'),
    "events": Key(dict[str, Any], "a table of counts by endpoint, arm and population"),
}
_ARMS = Key(str | list[str], "an arm, or a list of arms to pool")
_COMPARISON_KEYS = {
    "endpoint": Key(str, "a name"),
    "treatment": _ARMS,
    "control": _ARMS,
    "population": Key(str, "a name"),
}


@dataclass(frozen=True)
class Comparison:
    """What one hypothesis compares. A level that the trial does not name is None."""

    endpoint: str | None
    arms: Contrast | None
    population: str | None

    @property
    def contrast(self) -> Contrast:
        """Its arms, or a single arm of all patients if the trial names none."""
        return self.arms or cells.ALL_ARMS

    def keys(self) -> dict[str, Any]:
        """Give its table in a design.

        Returns
        -------
        dict
        """
        keys: dict[str, Any] = {"endpoint": self.endpoint}
        if self.arms:
            for side, arms in (("treatment", self.arms.treatment), ("control", self.arms.control)):
                keys[side] = arms[0] if len(arms) == 1 else list(arms)
        keys["population"] = self.population
        return {key: value for key, value in keys.items() if value is not None}


@dataclass(frozen=True)
class Trial:
    """A trial's structure and its events, from which the counts of every pair follow.

    Attributes
    ----------
    comparisons : mapping
        What each hypothesis compares, in the design's order.
    populations : object
        How the populations lie in each other.
    allocation : mapping or None
        Each arm's size, or None if it is not stated. Then it is taken to be equal.
    events : mapping
        Cumulative events by (endpoint, arm, population or stratum).
    """

    comparisons: Mapping[str, Comparison]
    populations: Populations
    allocation: Allocation | None
    events: Events

    @property
    def arms(self) -> tuple[str, ...]:
        """The arms that are compared."""
        contrasts = [c.arms for c in self.comparisons.values() if c.arms]
        return tuple(dict.fromkeys(arm for contrast in contrasts for arm in contrast.signs))

    @property
    def endpoints(self) -> dict[str | None, list[str]]:
        """The hypotheses on each endpoint."""
        groups: dict[str | None, list[str]] = {}
        for name, comparison in self.comparisons.items():
            groups.setdefault(comparison.endpoint, []).append(name)
        return groups

    @functools.cached_property
    def sizes(self) -> dict[str | None, Allocation | None]:
        """The arms' sizes in the cells of each endpoint, or None where the count formula holds."""
        return {
            endpoint: cells.arm_sizes(
                (self.comparisons[h].contrast for h in names), self.allocation
            )
            for endpoint, names in self.endpoints.items()
        }

    @functools.cached_property
    def pairs(self) -> dict[tuple[int, int], tuple[Comparison, Comparison]]:
        """Each comparison with itself, and then each pair on one endpoint, by their positions."""
        listed = list(self.comparisons.values())
        positions = range(len(listed))
        return {
            (i, j): (listed[i], listed[j])
            for i, j in [
                *zip(positions, positions, strict=True),
                *itertools.combinations(positions, 2),
            ]
            if listed[i].endpoint == listed[j].endpoint
        }

    def pairs_with_a_shared_arm(self) -> list[tuple[int, int]]:
        """Find the pairs whose correlation depends on the allocation.

        Returns
        -------
        list of tuple
            The positions of their hypotheses.
        """
        return [
            pair
            for pair, (one, other) in self.pairs.items()
            if one.contrast.overlaps_partly(other.contrast)
        ]

    def uses(self, comparison: Comparison, path: Path) -> bool:
        """Tell whether a comparison counts an entry of the table of events.

        Parameters
        ----------
        comparison : Comparison
            One of the trial's.
        path : tuple of str
            A key of `events`.

        Returns
        -------
        bool
        """
        arms, entries = comparison.contrast.signs, self.overlap(comparison, comparison)
        return any(path == _path(comparison.endpoint, a, e) for a in arms for e in entries)

    def overlap(self, one: Comparison, other: Comparison) -> Sum:
        """Find the patients who are in the populations of two comparisons.

        Parameters
        ----------
        one, other : Comparison
            Two of the trial's.

        Returns
        -------
        dict
            The populations or strata that add up to the overlap, each with the multiple 1. It is
            empty for disjoint populations.
        """
        if one.population is None or other.population is None:
            return {"": 1}
        return dict.fromkeys(self.populations.common(one.population, other.population), 1)

    def counts(self) -> CountLists:
        """Derive each hypothesis's events, and what each pair on one endpoint shares.

        Returns
        -------
        dict
            Exact cumulative counts, by the positions (i, j) of a pair.
        """
        if not self.events:
            raise InputError(
                f"The key 'events' is missing from trial. Give {_TRIAL_KEYS['events'].described}."
            )
        periods = by_period(self.events)
        counts: CountLists = {}
        for pair, (one, other) in self.pairs.items():
            analyses = self._analyses_of(one, other)
            added = []
            for k, events in enumerate(periods[:analyses], 1):
                with prefixed(f"In the trial's events, at analysis {k}"):
                    added.append(self.shared_in_period(one, other, events))
            counts[pair] = list(itertools.accumulate(added))
        return counts

    def shared_in_period(self, one: Comparison, other: Comparison, events: Period) -> sympy.Expr:
        """Compute what one period adds to the count that two comparisons share.

        Parameters
        ----------
        one, other : Comparison
            Two comparisons on one endpoint. Give the same one twice for its own count.
        events : mapping
            The events that the period adds, with keys like those of `events`.

        Returns
        -------
        sympy.Expr
        """
        sizes, first, second = self.sizes[one.endpoint], one.contrast, other.contrast
        self._refuse_needless_overlap(one, other, events)

        def filled(arms: Collection[str], patients: Sum) -> cells.Stratum:
            by_arm = {arm: _total(events, one.endpoint, arm, patients) for arm in arms}
            return cells.stratum(by_arm, sizes)

        if cells.needs_sizes(first, second, sizes):
            strata = self._finest_strata(one, other, events)
            both = [(filled(first.signs, each), filled(second.signs, each)) for each in strata]
        else:
            common_arms = [arm for arm in first.signs if arm in second.signs]
            common = filled(common_arms, self.overlap(one, other))
            both = [(common, common)]
        return cells.shared_count(first, second, both)

    def keys(self) -> dict[str, Any]:
        """Give the table `trial` of a design, with exact values.

        Returns
        -------
        dict
        """
        keys = {
            "comparisons": {name: c.keys() for name, c in self.comparisons.items()},
            "allocation": self.allocation,
            "nested": self.populations.nested,
            "disjoint": self.populations.disjoint,
            "populations": self.populations.strata,
            "events": nested_events(self.events),
        }
        return {key: value for key, value in keys.items() if value}

    def _analyses_of(self, one: Comparison, other: Comparison) -> int:
        """Return the number of analyses for which two comparisons have events."""
        paths = [
            _path(comparison.endpoint, arm, entry)
            for comparison in (one, other)
            for arm in comparison.contrast.signs
            for entry in self.overlap(comparison, comparison)
        ]
        lengths = {len(self.events[path]) for path in paths if path in self.events}
        if len(lengths) > 1 and one is other:
            raise InputError(
                "The arms or populations of one endpoint have events for different numbers of "
                "analyses. Complete them."
            )
        return min(lengths, default=1)

    def _refuse_needless_overlap(self, one: Comparison, other: Comparison, events: Period) -> None:
        if one.population is None or other.population is None or one.population == other.population:
            return
        name = overlap_name([one.population, other.population])
        if name not in self.overlap(one, other) and any(path[-1] == name for path in events):
            raise InputError(
                f"{one.population!r} and {other.population!r} are nested or disjoint, so remove "
                "their overlap from events."
            )

    def _finest_strata(self, one: Comparison, other: Comparison, events: Period) -> list[Sum]:
        """Cut the overlap of two populations as finely as the events of both comparisons allow."""
        overlap = self.overlap(one, other)
        if one.population is None or other.population is None:
            return [overlap]
        arms = one.contrast.signs | other.contrast.signs
        for_every_arm = [
            entry
            for entry in {path[-1] for path in events}
            if all(_path(one.endpoint, arm, entry) in events for arm in arms)
        ]
        return self.populations.cells(one.population, other.population, {*for_every_arm, *overlap})


def by_period(events: Events) -> list[Period]:
    """Return the events that each analysis adds, for the entries whose lists reach it."""
    periods: list[dict[Path, sympy.Expr]] = [{} for _ in range(max(map(len, events.values())))]
    for path, cumulative in events.items():
        for k, (before, now) in enumerate(itertools.pairwise([sympy.S.Zero, *cumulative])):
            periods[k][path] = now - before
    return list(periods)


def _total(events: Period, endpoint: str | None, arm: str, patients: Sum) -> sympy.Expr:
    """Return one arm's events in a set of patients."""
    terms = []
    for entry, multiple in patients.items():
        path = _path(endpoint, arm, entry)
        if path not in events:
            remedy = "Give them for each analysis, nested by endpoint, then arm, then population."
            if "&" in entry:
                remedy = "Give the events in the overlap, or list the two under nested or disjoint."
            raise InputError(f"events has no entry for {', '.join(path) or 'the trial'}. {remedy}")
        terms.append(events[path] if multiple == 1 else multiple * events[path])
    return sympy.Add(*terms)


@functools.lru_cache(maxsize=4096)
def _path(*levels: str | None) -> Path:
    """Return a key of the table of events. A level that the trial does not name is left out."""
    named = [level for level in levels if level]
    return (*named[:-1], overlap_name(named[-1].split("&"))) if named else ()


def _leaves(table: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if not isinstance(table, Mapping):
        yield path, table
        return
    for key in sorted(table, key=str):
        yield from _leaves(table[key], (*path, str(key)))


def read_events(table: Mapping[str, Any], symbols: Sequence[str] = ()) -> Events:
    """Return exact events from tables nested by endpoint, then arm, then population."""
    events = {}
    for path, counts in _leaves(table):
        what = f"The events of {', '.join(path)}"
        if not isinstance(counts, list) or not counts or _path(*path) in events:
            raise InputError(f"{what} must be one list, with a count for each analysis.")
        events[_path(*path)] = tuple(read_rising(counts, what, symbols))
    return events


def nested_events(events: Events) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for path, counts in events.items():
        table = nested
        for level in path[:-1]:
            table = table.setdefault(level, {})
        table[path[-1]] = counts
    return nested


def read_comparison(name: str, given: Mapping[str, Any]) -> Comparison:
    keys = checked_keys(given, _COMPARISON_KEYS, f"the comparison {name}")
    treatment, control = (
        (arms,) if isinstance(arms := keys.get(side, []), str) else tuple(sorted(set(arms)))
        for side in ("treatment", "control")
    )
    named = "treatment" in keys or "control" in keys
    if named and not (treatment and control and set(treatment).isdisjoint(control)):
        raise InputError(f"The comparison {name} needs a treatment and a different control.")
    arms = Contrast(treatment, control) if named else None
    return Comparison(keys.get("endpoint"), arms, keys.get("population"))


def read_trial(table: Any, hypotheses: Sequence[str], symbols: Sequence[str] = ()) -> Trial:
    """Return the table `trial` of a design, with its comparisons in the order of `hypotheses`."""
    keys = checked_keys(table, _TRIAL_KEYS, "trial")
    given = labels.by_hypothesis(keys["comparisons"], hypotheses, "comparisons")
    comparisons = {}
    for i, name in enumerate(hypotheses):
        if i not in given:
            raise InputError(f"comparisons has no entry for {name}. Say what it compares.")
        comparisons[name] = read_comparison(name, given[i])
    if len({tuple(comparison.keys()) for comparison in comparisons.values()}) > 1:
        raise InputError(
            "The comparisons differ in which of endpoint, arms and population they name. "
            "What one names, all must."
        )
    populations = Populations(
        tuple(map(tuple, keys.get("nested", ()))),
        tuple(map(tuple, keys.get("disjoint", ()))),
        {name: tuple(strata) for name, strata in keys.get("populations", {}).items()},
    )
    allocation = None
    if "allocation" in keys:
        arms = [arm for c in comparisons.values() if c.arms for arm in c.arms.signs]
        if not arms:
            raise InputError(
                "trial has an allocation, but its comparisons name no arms. Give each a "
                "treatment and a control."
            )
        allocation = read_allocation(keys["allocation"], arms, symbols)
    events = read_events(keys.get("events", {}), symbols)
    with_events = {path[-1] for path in events}
    if events and (absent := sorted(populations.related - with_events)):
        raise unknown("population", absent[0], with_events, "nested or disjoint")
    return Trial(comparisons, populations, allocation, events)
