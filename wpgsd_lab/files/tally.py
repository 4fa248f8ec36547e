"""Counting each hypothesis's events in ADaM data, and what each pair of them shares."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
import sympy

from wpgsd_lab.cautions import caution
from wpgsd_lab.design import cells
from wpgsd_lab.design.allocation import Allocation, Contrast
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.files.arm_sizes import ChosenAllocation, Tests, choose_allocation
from wpgsd_lab.files.sheets import Source
from wpgsd_lab.files.subjects import DataCut, Selection, read_selection

_Events: TypeAlias = dict[str, str]  # the arm of each subject who has had an event
Schedule: TypeAlias = Sequence[Collection[int]]
_Membership: TypeAlias = tuple[bool, ...]  # whether a subject is in each hypothesis's population


def _tested_where_present(cuts: Sequence[DataCut], selection: Selection) -> range:
    """Return the analyses from the first to the last whose ADTTE has the endpoint, or else all."""
    present = [k for k, cut in enumerate(cuts) if cut.has_endpoint(selection)]
    return range(present[0], present[-1] + 1) if present else range(len(cuts))


def _contrast(selection: Selection) -> Contrast:
    return Contrast(selection.treatment, selection.control)


class Tally:
    """Each hypothesis's subjects and events at each analysis held.

    `tested` lists each one's analyses from 0, and may go past those held. Without it, a
    hypothesis is tested where its endpoint is in the data.
    """

    def __init__(
        self,
        analyses: Sequence[tuple[Source, Source]],
        hypotheses: Mapping[str, Mapping[str, Any]],
        arm: str,
        tested: Schedule | None,
    ) -> None:
        names = labels.hypothesis_names(hypotheses)
        self.selections = [read_selection(name, hypotheses[name]) for name in names]
        self.cuts = [
            DataCut(pair, self.selections, arm.strip().upper(), k)
            for k, pair in enumerate(analyses, 1)
        ]
        if not self.cuts:
            raise InputError("Give a list with one pair (ADSL, ADTTE) for each analysis.")
        self.tested = dict(zip(names, tested or self._where_present(), strict=True))
        for k, cut in enumerate(self.cuts):
            for selection in self._tested_on(k):
                cut.check(selection)
        self.subjects = {s.name: [cut.subjects(s) for cut in self.cuts] for s in self.selections}
        self.events = {name: self._events(name) for name in names}

    def _where_present(self) -> Schedule:
        found = [_tested_where_present(self.cuts, selection) for selection in self.selections]
        # A cut that holds no endpoint at all is the wrong file, which the checks must see.
        idle = set(range(len(self.cuts))).difference(*found)
        return [{*analyses, *idle} for analyses in found]

    def _tested_on(self, k: int) -> list[Selection]:
        return [s for s in self.selections if k in self.tested[s.name]]

    def _events(self, name: str) -> list[_Events]:
        by_analysis: list[_Events] = []
        for k, rows in enumerate(self.subjects[name]):
            events = {row.subject: row.arm for row in rows.itertuples() if row.event}
            if k and k not in self.tested[name]:  # it needs no rows here, and keeps its events
                events = by_analysis[-1] | events
            by_analysis.append(events)
        return by_analysis

    def length(self, name: str) -> int:
        """Return how many analyses a hypothesis's counts cover: those that it has or needs."""
        with_rows = [k for k, rows in enumerate(self.subjects[name]) if len(rows)]
        return min(max([0, *with_rows, *self.tested[name]]) + 1, len(self.cuts))

    def endpoints(self) -> list[list[Selection]]:
        """Return the hypotheses in groups of one PARAMCD."""
        groups: dict[str, list[Selection]] = {}
        for selection in self.selections:
            groups.setdefault(selection.endpoint, []).append(selection)
        return list(groups.values())

    def allocation(self, given: Mapping[Any, Any] | None) -> ChosenAllocation:
        held = [Tests(cut, self._tested_on(k)) for k, cut in enumerate(self.cuts)]
        return choose_allocation(given, held, self.selections)

    def table(self) -> pd.DataFrame:
        """Return the subjects and events that the data hold."""
        records = []
        for selection in self.selections:
            for k, rows in enumerate(self.subjects[selection.name], 1):
                if rows.empty:
                    continue
                for arm in selection.arms:
                    events = rows.event[rows.arm == arm]
                    records.append((selection.name, k, arm, len(events), int(events.sum())))
        return pd.DataFrame(
            records, columns=["hypothesis", "analysis", "arm", "subjects", "events"]
        )

    def counts(
        self, allocation: ChosenAllocation, blocks: Sequence[Collection[str]] | None = None
    ) -> dict[str, list[float]]:
        """Return each hypothesis's events, and what each pair on one endpoint shares.

        A pair that `blocks` keeps apart draws no warning, since no bound uses what it shares.
        """
        counts: dict[str, list[float]] = {}
        for group in self.endpoints():
            self._warn_of_gaps(group)
            pairs = list(itertools.combinations(group, 2))
            added: dict[tuple[str, str], list[sympy.Expr]] = {}
            for k in range(len(self.cuts)):
                sizes = cells.arm_sizes(map(_contrast, group), allocation.at(k))
                for pair, count in self._added_in_period(group, k, sizes).items():
                    added.setdefault(pair, []).append(count)
            for names, row in added.items():
                totals = itertools.accumulate(row[: min(map(self.length, names))])
                label = " & ".join(dict.fromkeys(names))
                counts[label] = [int(n) if n.is_Integer else float(n) for n in totals]
            for a, b in pairs:
                if blocks is None or any(a.name in block and b.name in block for block in blocks):
                    self._warn_of_other_rows(a, b)
        return counts

    def pools_arms(self) -> bool:
        """Return True if pooled arms make the counts depend on the arms' sizes, even if equal."""
        return any(cells.arm_sizes(map(_contrast, group), None) for group in self.endpoints())

    def _added_in_period(
        self, group: Sequence[Selection], k: int, sizes: Allocation | None
    ) -> dict[tuple[str, str], sympy.Expr]:
        """Return what analysis k adds to each count of one endpoint, by filling its cells."""
        added = {}
        strata = self._new_events(group, k, sizes) if sizes else {}
        for a, b in itertools.combinations_with_replacement(group, 2):
            first, second = _contrast(a), _contrast(b)
            if cells.needs_sizes(first, second, sizes):
                in_both = strata[a.name].keys() & strata[b.name].keys()
                both = [(strata[a.name][each], strata[b.name][each]) for each in in_both]
            else:
                common = cells.stratum(self._new_common_events(a, b, k), None)
                both = [(common, common)]
            added[a.name, b.name] = cells.shared_count(first, second, both)
        return added

    def _new_common_events(self, a: Selection, b: Selection, k: int) -> dict[str, sympy.Expr]:
        """Return the events that two hypotheses both count and the cut before lacks, by arm."""

        def common(k: int) -> Counter[str]:
            first, second = self.events[a.name][k], self.events[b.name][k]
            return Counter(first[subject] for subject in first.keys() & second.keys())

        now, before = common(k), common(k - 1) if k else Counter()
        return {arm: sympy.Integer(now[arm] - before[arm]) for arm in a.arms if arm in b.arms}

    def _new_events(
        self, group: Sequence[Selection], k: int, sizes: Allocation
    ) -> dict[str, dict[_Membership, cells.Stratum]]:
        """Return each hypothesis's cells in the finest strata that the populations make."""
        populations = [set(self.cuts[k].population(selection).USUBJID) for selection in group]
        strata = {}
        for selection in group:
            now = self.events[selection.name][k]
            before = self.events[selection.name][k - 1] if k else {}
            new: dict[_Membership, Counter[str]] = defaultdict(Counter)
            for subject in now.keys() - before.keys():
                new[tuple(subject in members for members in populations)][now[subject]] += 1
            # An event that is withdrawn on review comes off the new ones, so that no cell falls.
            total = sum(by_arm.total() for by_arm in new.values())
            kept = sympy.Rational(max(len(now) - len(before), 0), max(total, 1))
            strata[selection.name] = {
                membership: cells.stratum(
                    {arm: kept * by_arm[arm] for arm in selection.arms}, sizes
                )
                for membership, by_arm in new.items()
            }
        return strata

    def _warn_of_gaps(self, group: Sequence[Selection]) -> None:
        """Warn where a count that is not known may still set a block's spending time."""
        for k in range(len(self.cuts)):
            if not any(k in self.tested[selection.name] for selection in group):
                continue
            for name in (selection.name for selection in group):
                if self.subjects[name][k].empty and k < max(self.tested[name], default=0):
                    caution(
                        AssumptionWarning(
                            f"At analysis {k + 1}, {name} selects no row of its endpoint, so it is "
                            "taken to have no new events. Check its columns and values."
                        )
                    )

    def _warn_of_other_rows(self, a: Selection, b: Selection) -> None:
        for one, other in zip(self.subjects[a.name], self.subjects[b.name], strict=True):
            common_rows = one.index.intersection(other.index)
            if len(set(one.subject) & set(other.subject)) > len(common_rows):
                caution(
                    AssumptionWarning(
                        f"{a.name} and {b.name} select different ADTTE rows of the same subjects, "
                        "so their shared events may overstate their correlation. Put them in "
                        "different blocks."
                    )
                )
