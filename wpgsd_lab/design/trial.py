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
from wpgsd_lab.errors import InfeasibleError, InputError, prefixed, unknown
from wpgsd_lab.exact import labels

Sum: TypeAlias = dict[str, int]  # a set of patients, as multiples of entries of the table of events
Path: TypeAlias = tuple[str, ...]  # endpoint, arm and population, for the levels that are named
Events: TypeAlias = Mapping[Path, Sequence[sympy.Expr]]  # cumulative, by analysis
Period: TypeAlias = Mapping[Path, sympy.Expr]  # the events that one analysis adds
_TRIAL_KEYS = {
    "comparisons": Key(
        dict[str, dict[str, Any]], "a table with an entry for each hypothesis", True
    ),
    "allocation": Key(
        dict[str, Any], "the arms' sizes, like { E = 1, C = 2 }, or such tables by stratum"
    ),
    "nested": Key(list[list[str]], "lists of populations, each from the smallest to the largest"),
    "disjoint": Key(list[list[str]], "lists of populations that share no patient"),
    "populations": Key(dict[str, list[str]], 'a table of their strata, like all = ["pos", "neg"]'),
    "events": Key(dict[str, Any], "a table of counts by endpoint, arm and population"),
}
EVERYONE = "all"  # the population of all strata, unless the trial gives that name to another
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
        a signed sum of entries, such as {"all": 1, "positive": -1}. Populations that are unions
        of strata need no such splitting.
        """
        whole = [{name: 1} for name in self.common(a, b)]
        if not whole:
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
        What each hypothesis compares, in the design's order. A hypothesis that the design gives
        by its counts alone has no entry.
    populations : object
        Which populations are nested, disjoint or unions of strata.
    allocation : mapping or None
        Each arm's size. It is None if it differs by stratum, and also if it is not stated, in
        which case it is taken to be equal.
    events : mapping
        Cumulative events by (endpoint, arm, population or stratum).
    hypotheses : tuple of str
        All of the design's hypotheses, whose positions identify the pairs.
    allocation_by_stratum : mapping
        In place of `allocation`: the sizes of the arms that are open in each stratum. A comparison
        then uses only the strata in which both of its sides are open.
    counted : frozenset of str
        The hypotheses for which the design states counts, and which therefore need no events.
    """

    comparisons: Mapping[str, Comparison]
    populations: Populations
    allocation: Allocation | None
    events: Events
    hypotheses: tuple[str, ...]
    allocation_by_stratum: Mapping[str, Allocation] = field(default_factory=dict)
    counted: frozenset[str] = frozenset()

    @property
    def states_allocation(self) -> bool:
        """Whether the trial gives the arms' sizes, overall or by stratum."""
        return bool(self.allocation or self.allocation_by_stratum)

    @functools.cached_property
    def by_position(self) -> dict[int, Comparison]:
        """The comparisons, by the positions of their hypotheses in the design."""
        return {self.hypotheses.index(name): c for name, c in self.comparisons.items()}

    def has_events(self, i: int) -> bool:
        """Return True if the counts of hypothesis i are to come from the table of events."""
        if i not in self.by_position:
            return False
        endpoint = self.by_position[i].endpoint
        if endpoint is None or self.hypotheses[i] not in self.counted:
            return True
        return any(path[0] == endpoint for path in self.events)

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
    def _sizes(self) -> dict[str | None, Allocation | None]:
        """The arms' sizes by endpoint, if they are the same in all strata."""
        return {
            endpoint: cells.arm_sizes(
                (self.comparisons[h].contrast for h in names), self.allocation
            )
            for endpoint, names in self.endpoints.items()
        }

    def sizes(self, endpoint: str | None, patients: Sum) -> Allocation | None:
        """Return the arms' sizes in a set of patients. An arm that is not open has the size 0.

        The result is None where the count formula holds, and where the patients come from strata
        whose allocations differ.
        """
        if not self.allocation_by_stratum:
            return self._sizes[endpoint]
        first, *others = (self.allocation_by_stratum[stratum] for stratum in patients)
        if any(other != first for other in others):
            return None
        return {arm: first.get(arm, sympy.S.Zero) for arm in self.arms}

    @property
    def uses_sizes(self) -> bool:
        """Whether the cells of any endpoint have sizes, in place of the count formula."""
        return self.states_allocation or any(self._sizes.values())

    def needs_sizes(self, one: Comparison, other: Comparison) -> bool:
        """Return True if what two comparisons share is anything but their signed common events."""
        sized = self.states_allocation or self._sizes[one.endpoint] is not None
        return sized and one.contrast.overlaps_partly(other.contrast)

    def is_open(self, arm: str, entry: str) -> bool:
        """Return False if the allocation gives an arm no patients in a stratum."""
        return not self.allocation_by_stratum or arm in self.allocation_by_stratum[entry]

    @functools.cached_property
    def pairs(self) -> dict[tuple[int, int], tuple[Comparison, Comparison]]:
        """Each comparison with itself, and then each pair on one endpoint, by their positions."""
        listed = self.by_position
        return {
            (i, j): (listed[i], listed[j])
            for i, j in [*zip(listed, listed, strict=True), *itertools.combinations(listed, 2)]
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
        multiple 1. It is empty for disjoint populations. Controls are concurrent: a stratum in
        which one side of a comparison is not open is no part of that comparison.
        """
        if one.population is None or other.population is None:
            return {"": 1}
        common = self.populations.common(one.population, other.population)
        sides = [side for c in (one, other) for side in (c.contrast.treatment, c.contrast.control)]
        return {
            entry: 1
            for entry in common
            if all(any(self.is_open(arm, entry) for arm in side) for side in sides if side)
        }

    def counts(self) -> CountLists:
        """Return exact cumulative counts for the hypotheses that have events, and their pairs."""
        if not self.events:
            raise InputError(
                f"The key 'events' is missing from trial. Give {_TRIAL_KEYS['events'].described}."
            )
        periods = by_period(self.events)
        counts: CountLists = {}
        for pair, (one, other) in self.pairs.items():
            if not self.has_events(pair[0]):
                continue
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
        first, second = one.contrast, other.contrast
        self._refuse_needless_overlap(one, other, events)
        if self.needs_sizes(one, other):
            return cells.shared_count(first, second, self.strata_in_period(one, other, events))
        arms = [arm for arm in first.signs if arm in second.signs]
        common = cells.stratum(self._by_arm(events, one, arms, self.overlap(one, other)), None)
        return cells.shared_count(first, second, [(common, common)])

    def strata_in_period(
        self, one: Comparison, other: Comparison, events: Period
    ) -> list[tuple[cells.Stratum, cells.Stratum]]:
        """Return the cells of both comparisons, in each of the finest strata of their overlap."""

        def filled(comparison: Comparison, patients: Sum) -> cells.Stratum:
            by_arm = self._by_arm(events, comparison, comparison.contrast.signs, patients)
            return cells.stratum(by_arm, self.sizes(one.endpoint, patients))

        strata = self._finest_strata(one, other, events)
        return [(filled(one, each), filled(other, each)) for each in strata]

    def events_in(self, comparison: Comparison, patients: Sum, events: Period) -> sympy.Expr | None:
        """Return a comparison's events in a set of patients, or None if the table lacks any."""
        try:
            by_arm = self._by_arm(events, comparison, comparison.contrast.signs, patients)
        except InputError:
            return None
        return sympy.Add(*by_arm.values())

    def _by_arm(
        self, events: Period, comparison: Comparison, arms: Iterable[str], patients: Sum
    ) -> dict[str, sympy.Expr]:
        """Return the events of these arms in a set of patients, on the comparison's endpoint."""
        return {
            arm: _total(
                events,
                comparison.endpoint,
                arm,
                {entry: n for entry, n in patients.items() if self.is_open(arm, entry)},
            )
            for arm in arms
        }

    def check_open_arms(self, events: Events, key: str) -> None:
        """Raise an InputError if an arm has events in a stratum in which it is not open."""
        for path, counts in events.items():
            if path[-1] in self.allocation_by_stratum and len(path) > 1:
                arm, stratum = path[-2:]
                if not self.is_open(arm, stratum) and any(n.is_positive for n in counts):
                    raise InputError(
                        f"{key} has events for the arm {arm!r} in the stratum {stratum!r}, where "
                        "the allocation gives it no patients. Correct one of the two."
                    )

    def keys(self) -> dict[str, Any]:
        """Return the table `trial` of a design, with exact values."""
        keys = {
            "comparisons": {name: c.keys() for name, c in self.comparisons.items()},
            "allocation": self.allocation or self.allocation_by_stratum,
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
        if self.populations.strata:
            return [{stratum: 1} for stratum in overlap]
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


def read_trial(
    table: Any,
    hypotheses: Sequence[str],
    symbols: Sequence[str] = (),
    counted: Collection[str] = (),
) -> Trial:
    """Return the table `trial` of a design, with its comparisons in the order of `hypotheses`.

    The hypotheses in `counted` have counts of their own, and need no comparison.
    """
    keys = checked_keys(table, _TRIAL_KEYS, "trial")
    tables = labels.by_hypothesis(keys["comparisons"], hypotheses, "comparisons")
    by_stratum = _is_by_stratum(keys.get("allocation", {}))
    comparisons = {}
    for i, name in enumerate(hypotheses):
        if i in tables:
            implied = {"population": EVERYONE} if by_stratum else {}
            comparisons[name] = read_comparison(name, implied | tables[i])
        elif name not in counted or not tables:
            raise InputError(f"comparisons has no entry for {name}. Say what it compares.")
    if len({tuple(comparison.keys()) for comparison in comparisons.values()}) > 1:
        raise InputError(
            "The comparisons differ in which of endpoint, arms and population they name. "
            "What one names, all must."
        )
    arms = [arm for c in comparisons.values() if c.arms for arm in c.arms.signs]
    if "allocation" in keys and not arms:
        raise InputError(
            "trial has an allocation, but its comparisons name no arms. Give each a "
            "treatment and a control."
        )
    strata = {name: tuple(names) for name, names in keys.get("populations", {}).items()}
    allocation, allocation_by_stratum = None, {}
    if by_stratum:
        allocation_by_stratum = _read_allocation_by_stratum(keys, arms, symbols)
        strata.setdefault(EVERYONE, tuple(allocation_by_stratum))
    elif "allocation" in keys:
        allocation = read_allocation(keys["allocation"], arms, symbols)
    nested, disjoint = (tuple(map(tuple, keys.get(key, ()))) for key in ("nested", "disjoint"))
    populations = Populations(nested, disjoint, strata)
    events = read_events(keys.get("events", {}), symbols)
    with_events = {path[-1] for path in events}
    absent = sorted(populations.related - with_events)
    names, typed = tuple(hypotheses), frozenset(counted)
    trial = Trial(comparisons, populations, allocation, events, names, allocation_by_stratum, typed)
    if events and absent and all(map(trial.has_events, trial.by_position)):
        raise unknown("population", absent[0], with_events, "nested or disjoint")
    if by_stratum:
        _check_concurrent(trial)
    return trial


def _is_by_stratum(allocation: Mapping[str, Any]) -> bool:
    tables = [isinstance(entry, Mapping) for entry in allocation.values()]
    if any(tables) and not all(tables):
        raise InputError(
            "allocation mixes sizes and tables. Give it by arm, or by stratum and arm."
        )
    return any(tables)


def _read_allocation_by_stratum(
    keys: Mapping[str, Any], arms: Collection[str], symbols: Sequence[str]
) -> dict[str, Allocation]:
    """Return the sizes of the open arms in each stratum. An arm of size 0 is not open."""
    if keys.get("nested") or keys.get("disjoint"):
        raise InputError(
            "The allocation is by stratum, so list each population's strata in populations, and "
            "remove nested and disjoint."
        )
    by_stratum: dict[str, Allocation] = {}
    for stratum, sizes in sorted(keys["allocation"].items()):
        with prefixed(f"In the stratum {stratum!r}"):
            open_arms = {arm: size for arm, size in sizes.items() if size != 0}
            by_stratum[stratum] = read_allocation(open_arms, (), symbols)
    for arm in arms:
        if not any(arm in sizes for sizes in by_stratum.values()):
            raise InputError(f"allocation gives the arm {arm!r} no patients in any stratum.")
    return by_stratum


def _check_concurrent(trial: Trial) -> None:
    """Check that an allocation by stratum covers each comparison, and gives it controls."""
    for name, comparison in trial.comparisons.items():
        for stratum in trial.populations.strata_of(comparison.population or EVERYONE):
            if stratum not in trial.allocation_by_stratum:
                raise unknown("stratum", stratum, trial.allocation_by_stratum, "allocation")
        if not trial.overlap(comparison, comparison):
            raise InfeasibleError(
                f"The two sides of {name} are never open together in its population, so it has "
                "no concurrent controls. Check the allocation and the population."
            )
    trial.check_open_arms(trial.events, "trial")
