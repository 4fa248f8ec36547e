"""The description of a trial: its arms, allocation, populations, endpoints and comparisons.

`Populations` works out how populations overlap. `Trial` adds the comparisons and the table of
events, and derives the counts of every pair of hypotheses. The readers of the design's table
`trial` come last.
"""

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


def _overlap_name(populations: Iterable[str]) -> str:
    """Return the name of the overlap of populations in the table of events, like "A & B"."""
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
        In place of `nested` and `disjoint`: each population as a union of disjoint strata.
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
            if self._is_empty(self._containing([name])):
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
        """For each population, all the populations that contain it, including itself."""
        outer = {name: {name} for name in self.related}
        for chain in self.nested:
            for inner, around in itertools.pairwise(chain):
                outer[inner].add(around)
        for middle, inner in itertools.product(self.related, repeat=2):  # Warshall's closure
            if middle in outer[inner]:
                outer[inner] |= outer[middle]
        return outer

    def _containing(self, names: Iterable[str]) -> frozenset[str]:
        """Return every population that contains the overlap of the named populations."""
        return frozenset().union(*(self._outer.get(name, {name}) for name in names))

    def _is_empty(self, around: frozenset[str]) -> bool:
        """Return True if the overlap of these populations is empty, because two are disjoint."""
        return any(sum(name in around for name in group) > 1 for group in self.disjoint)

    def strata_of(self, population: str) -> tuple[str, ...]:
        """Return a population's strata. A name that is not a union of strata is its own stratum."""
        return self.strata.get(population, (population,))

    def common(self, a: str, b: str) -> list[str]:
        """Return the entries of the table of events that add up to the overlap of a and b."""
        if self.strata:
            return [stratum for stratum in self.strata_of(a) if stratum in self.strata_of(b)]
        if b in self._containing([a]):
            return [a]
        if a in self._containing([b]):
            return [b]
        return [] if self._is_empty(self._containing([a, b])) else [_overlap_name([a, b])]

    def cells(self, a: str, b: str, entries: Collection[str]) -> list[Sum]:
        """Split the overlap of populations a and b into the finest disjoint cells possible.

        `entries` are the populations and overlaps whose events are known. Each cell is returned as
        a signed sum of entries, such as {"all": 1, "positive": -1}.
        """
        whole = [{name: 1} for name in self.common(a, b)]
        if self.strata or not whole:
            return whole
        # Find the entries within the overlap, and identify each by the populations that contain it.
        inside = {}
        for entry in sorted(entries):
            around = self._containing(entry.split(" & "))
            if around >= self._containing([a, b]):
                inside[around] = entry
        # The overlap can be split only if the events are known wherever two entries intersect.
        meets = [one | other for one, other in itertools.combinations(inside, 2)]
        if not all(meet in inside or self._is_empty(meet) for meet in meets):
            return whole
        # From the smallest set outwards, a cell is what an entry has beyond the cells within it.
        cells: dict[frozenset[str], Sum] = {}
        for around in sorted(inside, key=len, reverse=True):
            cell = {inside[around]: 1}
            for smaller in [
                smaller_cell for within, smaller_cell in cells.items() if within > around
            ]:
                for entry, multiple in smaller.items():
                    cell[entry] = cell.get(entry, 0) - multiple
            cells[around] = cell
        return list(cells.values())


@dataclass(frozen=True)
class Comparison:
    """What one hypothesis compares. A level that the trial does not name is None."""

    endpoint: str | None
    arms: Contrast | None
    population: str | None

    @property
    def contrast(self) -> Contrast:
        """The arms compared, or a single arm of all patients if the trial names no arms."""
        return self.arms or cells.ALL_ARMS

    def keys(self) -> dict[str, Any]:
        """Return this comparison as a table of a design file."""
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
        Which populations are nested, disjoint or unions of strata.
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
        """Return the pairs of hypotheses, by position, whose correlation depends on allocation."""
        return [
            pair
            for pair, (one, other) in self.pairs.items()
            if one.contrast.overlaps_partly(other.contrast)
        ]

    def uses(self, comparison: Comparison, path: Path) -> bool:
        """Return True if the comparison counts the entry `path` of the table of events."""
        arms, entries = comparison.contrast.signs, self.overlap(comparison, comparison)
        return any(path == _path(comparison.endpoint, a, e) for a in arms for e in entries)

    def overlap(self, one: Comparison, other: Comparison) -> Sum:
        """Return the patients who are in the populations of both comparisons.

        The result holds the populations or strata that add up to the overlap, each with the
        multiple 1. It is empty for disjoint populations.
        """
        if one.population is None or other.population is None:
            return {"": 1}
        return dict.fromkeys(self.populations.common(one.population, other.population), 1)

    def counts(self) -> CountLists:
        """Return exact cumulative counts for each hypothesis and each pair on one endpoint."""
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
        """Return what the `events` of one period add to the shared count of two comparisons.

        The comparisons must be on the same endpoint. Pass a comparison twice to get its own count.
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
        """Return the table `trial` of a design, with exact values."""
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
        """Raise an InputError if `events` lists an overlap of nested or disjoint populations."""
        if one.population is None or other.population is None or one.population == other.population:
            return
        name = _overlap_name([one.population, other.population])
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
    return (*named[:-1], _overlap_name(named[-1].split("&"))) if named else ()


def _leaves(table: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield the path and the value of each leaf of nested tables, in sorted order."""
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
    """Return events as tables nested by endpoint, arm and population, as a design file has them."""
    nested: dict[str, Any] = {}
    for path, counts in events.items():
        table = nested
        for level in path[:-1]:
            table = table.setdefault(level, {})
        table[path[-1]] = counts
    return nested


def read_comparison(name: str, given: Mapping[str, Any]) -> Comparison:
    """Read the endpoint, arms and population of the hypothesis `name`."""
    keys = checked_keys(given, _COMPARISON_KEYS, f"the comparison {name}")
    sides = [keys.get(side, []) for side in ("treatment", "control")]
    treatment, control = ((s,) if isinstance(s, str) else tuple(sorted(set(s))) for s in sides)
    named = "treatment" in keys or "control" in keys
    if named and not (treatment and control and set(treatment).isdisjoint(control)):
        raise InputError(f"The comparison {name} needs a treatment and a different control.")
    arms = Contrast(treatment, control) if named else None
    return Comparison(keys.get("endpoint"), arms, keys.get("population"))


def read_trial(table: Any, hypotheses: Sequence[str], symbols: Sequence[str] = ()) -> Trial:
    """Return the table `trial` of a design, with its comparisons in the order of `hypotheses`."""
    keys = checked_keys(table, _TRIAL_KEYS, "trial")
    tables = labels.by_hypothesis(keys["comparisons"], hypotheses, "comparisons")
    comparisons = {}
    for i, name in enumerate(hypotheses):
        if i not in tables:
            raise InputError(f"comparisons has no entry for {name}. Say what it compares.")
        comparisons[name] = read_comparison(name, tables[i])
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
    absent = sorted(populations.related - with_events)
    if events and absent:
        raise unknown("population", absent[0], with_events, "nested or disjoint")
    return Trial(comparisons, populations, allocation, events)
