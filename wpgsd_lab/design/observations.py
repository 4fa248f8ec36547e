"""What has been observed of a trial so far, apart from its p-values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy

from wpgsd_lab.design.cells import Allocation, read_allocation
from wpgsd_lab.design.counts import CountLists, by_label, exact_counts
from wpgsd_lab.design.schema import Key, checked_keys
from wpgsd_lab.design.stated_effects import ObservedEffect, read_observed_effects
from wpgsd_lab.design.timing import read_rising
from wpgsd_lab.design.trial import Comparison, Events, nested_events, read_comparison, read_events
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels

ByArm: TypeAlias = Mapping[str, Mapping[str, Sequence[int]]]  # by hypothesis, arm and analysis
_BY_ARM = Key(dict[str, dict[str, list[int]]], "tables of lists, by hypothesis and arm", True)
_COUNTED_KEYS = {
    "subjects": _BY_ARM,
    "events": _BY_ARM,
    "comparisons": Key(dict[str, dict[str, Any]], "each hypothesis's treatment and control"),
    "allocation": Key(dict[str, Any], "a table of the arms' sizes"),
    "cautions": Key(list[str], "a list of texts"),
}


@dataclass(frozen=True, eq=False)
class Counted:
    """The record of what was counted in subject-level data, which the report shows.

    Attributes
    ----------
    subjects, events
        By hypothesis, arm and analysis.
    comparisons
        The arms of each hypothesis that was counted.
    allocation
        The allocation for which the shared counts are adjusted, or None if they are plain events.
    cautions
        The warnings that were issued when the data were counted.
    """

    subjects: ByArm
    events: ByArm
    comparisons: Mapping[str, Comparison]
    allocation: Allocation | None
    cautions: tuple[str, ...]

    def keys(self) -> dict[str, Any]:
        """Return the table `counted` of a design."""
        optional = {
            "comparisons": {name: c.keys() for name, c in self.comparisons.items()},
            "allocation": self.allocation,
            "cautions": self.cautions,
        }
        stated = {key: value for key, value in optional.items() if value}
        return {"subjects": self.subjects, "events": self.events, **stated}


@dataclass(frozen=True, eq=False)
class Observations:
    """What has been observed so far. Hypotheses and analyses are given by position, from 0.

    Attributes
    ----------
    counts, events
        For the analyses held: by hypothesis and pair, or nested like the trial's events.
    effects, dates
        The observed rates or standard deviations by hypothesis, and the dates of the analyses.
    stopped_after
        For each hypothesis that was stopped, the number of analyses held by then.
    unplanned
        The analyses held that the plan does not have.
    projected
        Whether analyses not yet held may be tested on their projected counts, as in a simulation.
    """

    hypotheses: tuple[str, ...]
    counts: CountLists
    events: Events
    effects: Mapping[int, ObservedEffect]
    dates: tuple[sympy.Expr, ...]
    stopped_after: Mapping[int, int]
    unplanned: tuple[int, ...]
    projected: bool
    counted: Counted | None

    def keys(self) -> dict[str, Any]:
        """Return the design keys of these observations, with exact values and None for defaults."""
        keys = {
            "observed_counts": by_label(self.counts, self.hypotheses),
            "observed_events": nested_events(self.events),
            "observed_effects": {self.hypotheses[i]: e.keys() for i, e in self.effects.items()},
            "observed_dates": self.dates,
            "stopped_after": {self.hypotheses[i]: k for i, k in self.stopped_after.items()},
            "unplanned": [k + 1 for k in self.unplanned],
            "projected": self.projected,
            "counted": self.counted.keys() if self.counted else None,
        }
        return {key: value or None for key, value in keys.items()}


def read_observations(keys: Mapping[str, Any], names: tuple[str, ...]) -> Observations:
    """Read the keys of the section "observations". They are checked against the plan later."""
    counts = exact_counts(keys.get("observed_counts", {}), names, "observed_counts", ())
    if "observed_counts" in keys and not any(counts.values()):
        raise InputError("observed_counts is empty. Give the counts so far, or leave it out.")
    if not all(n.is_number for row in counts.values() for n in row):
        raise InputError("observed_counts holds a symbol. Give the numbers that were observed.")
    unplanned = keys.get("unplanned", [])
    if len(set(unplanned)) < len(unplanned) or min(unplanned, default=1) < 1:
        raise InputError(f"unplanned is {unplanned}. List analyses from 1, each once.")
    return Observations(
        names,
        counts,
        read_events(keys.get("observed_events", {})),
        read_observed_effects(keys.get("observed_effects", {}), names),
        tuple(read_rising(keys.get("observed_dates", []), "observed_dates", ())),
        labels.by_hypothesis(keys.get("stopped_after", {}), names, "stopped_after"),
        tuple(sorted(k - 1 for k in unplanned)),
        keys.get("projected", False),
        read_counted(keys["counted"]) if "counted" in keys else None,
    )


def read_counted(table: Any) -> Counted:
    """Read the table `counted`, which records what was counted in subject-level data."""
    keys = checked_keys(table, _COUNTED_KEYS, "counted")
    comparisons = {h: read_comparison(h, given) for h, given in keys.get("comparisons", {}).items()}
    arms = [arm for c in comparisons.values() if c.arms for arm in c.arms.signs]
    allocation = read_allocation(keys["allocation"], arms) if "allocation" in keys else None
    cautions = tuple(keys.get("cautions", ()))
    return Counted(keys["subjects"], keys["events"], comparisons, allocation, cautions)
