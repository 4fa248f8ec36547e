"""Event counts from CDISC ADaM data: one ADSL and one ADTTE for each analysis.

The correlation of comparisons that share an arm depends on the allocation, so the first part of
this module chooses the allocation and checks it against the arms' sizes. `EventCounts` then counts
the events, and the public functions come last.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import sympy
from scipy import special

from wpgsd_lab.design import cells
from wpgsd_lab.design.cells import Allocation, Contrast, read_allocation
from wpgsd_lab.design.schema import DESIGN_KEYS, checked_keys
from wpgsd_lab.design.timing import MOST_ANALYSES, read_tested_at
from wpgsd_lab.errors import AssumptionWarning, InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.files.adam.cut_agreement import disagreements
from wpgsd_lab.files.adam.datasets import normalised_text
from wpgsd_lab.files.adam.subjects import DataCut, Selection, read_selection
from wpgsd_lab.files.tables.sheets import Source
from wpgsd_lab.warning_log import caution, pass_on, warns_once

# The level of the test that the arms' sizes fit the allocation. Simple randomisation fails it in 1
# trial of 100, and blocked randomisation less often. A false alarm only causes the actual sizes to
# be used, while a miss can lead to a false rejection.
_LEVEL = 0.01

_Events: TypeAlias = dict[str, str]  # the arm of each subject who has had an event
Schedule: TypeAlias = Sequence[Collection[int]]
_Membership: TypeAlias = tuple[bool, ...]  # whether a subject is in each hypothesis's population


class ChosenAllocation(NamedTuple):
    """The arms' relative sizes (None if equal), and the first data cut to which they apply.

    If only a later data cut shows the arms to be unequal, the sizes apply from that cut on, so that
    the bounds of earlier analyses do not change. `changes` gives the sizes that adaptations set,
    by the first data cut to which each applies.
    """

    sizes: Allocation | None
    first_cut: int = 0
    changes: tuple[tuple[int, Allocation], ...] = ()

    def at(self, k: int) -> Allocation | None:
        """Return the allocation in force at data cut k, counted from 0, or None for equal arms."""
        changed = [sizes for first, sizes in self.changes if k >= first]
        return changed[-1] if changed else self.sizes if k >= self.first_cut else None


class _TestedCut(NamedTuple):
    """A data cut, and the hypotheses that are tested on it."""

    cut: DataCut
    selections: Sequence[Selection]

    def sizes(self) -> dict[str, int]:
        """Count the subjects in each compared arm, using the filters that all hypotheses share."""
        first, *others = (_population(selection) for selection in self.selections)
        common = {c: v for c, v in first.items() if all(other.get(c) == v for other in others)}
        sizes = self.cut.arm_sizes(common)
        return {arm: sizes.get(arm, 0) for arm in _arms(self.selections)}


def _population(selection: Selection) -> dict[str, tuple[str, ...]]:
    """Return the filters that define a hypothesis's population, which are all except PARAMCD."""
    return {column: values for column, values in selection.filters.items() if column != "PARAMCD"}


def _arms(selections: Sequence[Selection]) -> list[str]:
    return sorted({arm for selection in selections for arm in selection.arms})


def _listed(sizes: Mapping[str, Any]) -> str:
    return ", ".join(f"{arm} = {size}" for arm, size in sizes.items())


def _departs_from_ratios(sizes: Sequence[int], ratios: Sequence[Any], level: float) -> bool:
    """Return True if Pearson's chi-squared test rejects that the sizes follow these ratios."""
    if not sum(sizes):
        return False
    expected = [sum(sizes) * float(ratio / sum(ratios)) for ratio in ratios]
    statistic = sum((n - mean) ** 2 / mean for n, mean in zip(sizes, expected, strict=True))
    return bool(special.chdtrc(len(sizes) - 1, statistic) < level)


def _inferred_allocation(held: Sequence[_TestedCut], arms: Sequence[str]) -> ChosenAllocation:
    """Infer the allocation when none is stated, and warn if it is unequal.

    The arms are taken as equal unless their sizes at some data cut contradict that. The sizes at
    the first such cut are then used, so that later data do not change the allocation.
    """
    for k, tests in enumerate(held):
        sizes = tests.sizes() if tests.selections else {}
        if not _departs_from_ratios(list(sizes.values()), [1] * len(sizes), _LEVEL):
            continue
        any_test_before = any(earlier.selections for earlier in held[:k])
        since = " from that analysis on" if any_test_before else ""
        # An arm that is not tested at this cut takes its size from ADSL, or else the mean size.
        others, mean = tests.cut.arm_sizes({}), round(sum(sizes.values()) / len(sizes))
        sizes = {arm: sizes.get(arm) or others.get(arm) or max(mean, 1) for arm in arms}
        caution(
            AssumptionWarning(
                f"No allocation is stated, and the arms at {tests.cut.where} are unequal: "
                f"{_listed(sizes)}. These sizes are used as the allocation{since}. State the "
                "trial's own with allocation."
            )
        )
        exact = {arm: sympy.Integer(size) for arm, size in sizes.items()}
        return ChosenAllocation(exact, k if any_test_before else 0)
    return ChosenAllocation(None)


def _contradiction(tests: _TestedCut, allocation: Allocation | None) -> str | None:
    """Return a description of arm sizes that contradict the allocation, or None if they fit.

    The sizes are tested overall, and in each hypothesis's population at a level that is divided by
    the number of tests.
    """
    populations = {"": (tests.sizes(), _LEVEL)}
    for selection in tests.selections:
        sizes = tests.cut.arm_sizes(_population(selection))
        compared = {arm: sizes.get(arm, 0) for arm in selection.arms}
        populations[f" of {selection.name}"] = compared, _LEVEL / (1 + len(tests.selections))
    for whose, (sizes, level) in populations.items():
        ratios = [allocation[arm] if allocation else 1 for arm in sizes]
        if _departs_from_ratios(list(sizes.values()), ratios, level):
            return f"The arms{whose} at {tests.cut.where} have the sizes {_listed(sizes)}"
    return None


def refuse_strata(allocation: Mapping[Any, Any]) -> None:
    """Raise an InputError if an allocation is by stratum, which the counting cannot follow."""
    if any(isinstance(sizes, Mapping) for sizes in allocation.values()):
        raise InputError(
            "The allocation is by stratum, and ADaM data are counted under one allocation for all "
            "subjects. Describe the strata in trial, and give their events in observed_events. "
            "adam_events counts them, if each stratum is selected as a hypothesis."
        )


def _choose_allocation(
    stated: Mapping[Any, Any] | None, held: Sequence[_TestedCut], selections: Sequence[Selection]
) -> ChosenAllocation:
    """Return the allocation to count with, and warn if the arms' sizes contradict it."""
    arms = _arms(selections)
    if stated is None:
        chosen = _inferred_allocation(held, arms)
    elif isinstance(stated, Mapping):
        refuse_strata(stated)
        chosen = ChosenAllocation(
            read_allocation({normalised_text(a): stated[a] for a in stated}, arms)
        )
    else:
        raise InputError("Give allocation by arm, like { E1 = 1, E2 = 1, C = 2 }.")
    allocation = chosen.sizes
    if allocation and not all(size.is_Rational for size in allocation.values()):
        raise InputError("The allocation of ADaM data must be numbers, like { E = 2, C = 1 }.")
    for tests in held:
        if not tests.selections:
            continue
        if misfit := _contradiction(tests, allocation):
            used = f"the allocation {_listed(allocation)}" if allocation else "equal allocation"
            caution(
                AssumptionWarning(
                    f"{misfit}, which contradict {used}. It is used all the same, and the "
                    "correlations may be wrong. Check allocation, and the column of arms."
                )
            )
            break
    return chosen


def _tested_where_present(cuts: Sequence[DataCut], selection: Selection) -> range:
    """Return the range of analyses whose ADTTE has the endpoint, or all analyses if none has it."""
    present = [k for k, cut in enumerate(cuts) if cut.has_endpoint(selection)]
    return range(present[0], present[-1] + 1) if present else range(len(cuts))


def _contrast(selection: Selection) -> Contrast:
    return Contrast(selection.treatment, selection.control)


class EventCounts:
    """Each hypothesis's subjects and events at each analysis held.

    The argument `tested` lists, for each hypothesis, the analyses at which it is tested. These
    count from 0, and may include analyses not yet held. If it is None, a hypothesis is tested from
    the first to the last analysis whose data contain its endpoint.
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
        self.disagreements = list(
            disagreements(self.cuts, self.selections, self.subjects, self.tested)
        )
        pass_on(map(AssumptionWarning, self.disagreements))

    def _where_present(self) -> Schedule:
        """Infer each hypothesis's analyses from the data cuts that contain its endpoint."""
        present = [_tested_where_present(self.cuts, selection) for selection in self.selections]
        # A data cut with none of the endpoints is probably the wrong file. Every hypothesis is
        # marked as tested there, so that the checks report it.
        idle = set(range(len(self.cuts))).difference(*present)
        return [{*analyses, *idle} for analyses in present]

    def _tested_on(self, k: int) -> list[Selection]:
        return [s for s in self.selections if k in self.tested[s.name]]

    def _events(self, name: str) -> list[_Events]:
        """Return, for each analysis, the arm of each subject with an event for a hypothesis."""
        by_analysis: list[_Events] = []
        for k, rows in enumerate(self.subjects[name]):
            events = {row.subject: row.arm for row in rows.itertuples() if row.event}
            # Where a hypothesis is not tested, the data may lack its rows, so earlier events are
            # kept.
            if k and k not in self.tested[name]:
                events = by_analysis[-1] | events
            by_analysis.append(events)
        return by_analysis

    def length(self, name: str) -> int:
        """Return the number of analyses held, up to the hypothesis's last test or last data."""
        with_rows = [k for k, rows in enumerate(self.subjects[name]) if len(rows)]
        return min(max([0, *with_rows, *self.tested[name]]) + 1, len(self.cuts))

    def endpoints(self) -> list[list[Selection]]:
        """Return the hypotheses grouped by their PARAMCD."""
        groups: dict[str, list[Selection]] = {}
        for selection in self.selections:
            groups.setdefault(selection.endpoint, []).append(selection)
        return list(groups.values())

    def allocation(
        self, stated: Mapping[Any, Any] | None, changes: Sequence[tuple[int, Allocation]] = ()
    ) -> ChosenAllocation:
        """Return the stated allocation, or else an inferred one, checked against the data.

        The cuts after any `changes` hold a mixture of allocations, and are not checked.
        """
        held = [_TestedCut(cut, self._tested_on(k)) for k, cut in enumerate(self.cuts)]
        chosen = _choose_allocation(
            stated, held[: changes[0][0]] if changes else held, self.selections
        )
        return chosen._replace(changes=tuple(changes))

    def table(self) -> pd.DataFrame:
        """Return the numbers of subjects and events by hypothesis, analysis and arm."""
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
        """Return the cumulative counts of each hypothesis, and of each pair with one endpoint.

        A pair that selects different rows of the same subjects draws a warning, unless `blocks`
        separates the pair, in which case no bound uses its shared count.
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
        """Return the increase at analysis k in each count of the hypotheses on one endpoint.

        The keys are pairs of names, and a name paired with itself stands for that hypothesis's
        count. Where the arms' sizes matter, the increase is computed stratum by stratum.
        """
        added = {}
        strata = self._new_events(group, k, sizes) if sizes else {}
        for a, b in itertools.combinations_with_replacement(group, 2):
            first, second = _contrast(a), _contrast(b)
            if sizes is not None and first.overlaps_partly(second):
                in_both = strata[a.name].keys() & strata[b.name].keys()
                both = [(strata[a.name][each], strata[b.name][each]) for each in in_both]
            else:
                common = cells.stratum(self._new_common_events(a, b, k), None)
                both = [(common, common)]
            added[a.name, b.name] = cells.shared_count(first, second, both)
        return added

    def _new_common_events(self, a: Selection, b: Selection, k: int) -> dict[str, sympy.Expr]:
        """Return, by arm, the increase at analysis k in the events that both hypotheses count."""

        def common(k: int) -> Counter[str]:
            first, second = self.events[a.name][k], self.events[b.name][k]
            return Counter(first[subject] for subject in first.keys() & second.keys())

        now, before = common(k), common(k - 1) if k else Counter()
        return {arm: sympy.Integer(now[arm] - before[arm]) for arm in a.arms if arm in b.arms}

    def _new_events(
        self, group: Sequence[Selection], k: int, sizes: Allocation
    ) -> dict[str, dict[_Membership, cells.Stratum]]:
        """Return each hypothesis's new events at analysis k, by stratum and arm.

        A stratum consists of the subjects who belong to exactly the same hypotheses' populations.
        """
        populations = [set(self.cuts[k].population(selection).USUBJID) for selection in group]
        strata = {}
        for selection in group:
            now = self.events[selection.name][k]
            before = self.events[selection.name][k - 1] if k else {}
            new: dict[_Membership, Counter[str]] = defaultdict(Counter)
            for subject in now.keys() - before.keys():
                new[tuple(subject in members for members in populations)][now[subject]] += 1
            # Events that were withdrawn on review are taken off the new events in proportion, so
            # that no stratum's cumulative count falls.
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
        """Warn if a hypothesis has no rows at an analysis that tests its endpoint.

        This matters only before the hypothesis's last test. Its count is carried forward, and may
        affect the spending time of its block.
        """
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
        """Warn if two hypotheses use different ADTTE rows of the same subjects."""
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


def _schedule(
    tested_at: Mapping[str, Sequence[int]] | None, hypotheses: Mapping[str, Any]
) -> Schedule | None:
    """Check the argument `tested_at`, and return each hypothesis's analyses counted from 0."""
    if tested_at is None:
        return None
    key = {"tested_at": DESIGN_KEYS["tested_at"]}
    listed = checked_keys({"tested_at": tested_at}, key, "the arguments")["tested_at"]
    return read_tested_at(listed, labels.hypothesis_names(hypotheses), MOST_ANALYSES)


@warns_once
def adam_counts(
    analyses: Sequence[tuple[Source, Source]],
    hypotheses: Mapping[str, Mapping[str, Any]],
    *,
    arm: str = "TRT01P",
    allocation: Mapping[Any, Any] | None = None,
    tested_at: Mapping[str, Sequence[int]] | None = None,
) -> dict[str, list[float]]:
    """Count each hypothesis's events, and those that pairs share.

    Parameters
    ----------
    analyses : sequence of (ADSL, ADTTE)
        A pair for each analysis held: sas7bdat, xpt, Dataset-JSON, parquet or CSV files, or
        DataFrames. A row of ADTTE with CNSR 0 is an event.
    hypotheses : mapping
        For each, its ``PARAMCD``, its ``treatment`` and ``control`` arms (several are pooled),
        and the values (one or a list) that any further column must have, such as
        ``{"ITTFL": "Y"}``.
    arm : str, default "TRT01P"
        The column that names the arms.
    allocation : mapping, optional
        The randomisation ratio by arm, like ``{"E1": 1, "E2": 1, "C": 2}``. By default it is
        equal, unless the arms' sizes are plainly not.
    tested_at : mapping, optional
        The analyses, from 1, of each hypothesis that is not tested at all of them. It needs no
        rows at the others. By default, an endpoint may be absent from the first or last cuts.

    Returns
    -------
    dict
        Lists by analysis, for a design's `counts` or `observed_counts`. Pairs on different
        endpoints are left out, because counts do not give their correlation. A list ends early
        if its hypothesis is done and has no more rows.

    Raises
    ------
    InputError
        If a file is cut short, the two files disagree, a selected value is absent or has a second
        spelling, or a subject has two rows for one hypothesis.

    Warns
    -----
    AssumptionWarning
        If a cut does not follow from the one before it (see Notes); if subjects are lost to a
        missing ADTTE row, a blank arm, flag or subgroup, or a misspelt arm; if CNSR is never 0; if
        an ANLzzFL flag marks only some rows and none is selected on; or if the arms' sizes stand
        in for the allocation, or contradict it (Pearson's test at 1%).

    See Also
    --------
    adam_events : The subjects and events behind these counts, by arm.

    Notes
    -----
    For equal arms that are not pooled, a pair's count is its common events. Otherwise it is the
    number that gives the pair its correlation, and need not be whole. The allocation is taken to
    be the same in every population and throughout the trial.

    Each cut is compared with the one before it, subject by subject. Up to 2% of the subjects may
    leave or change their arm or subgroup, and up to 5% of the events may be withdrawn, or of the
    dates move back. Three such corrections are allowed in any group of six or more.

    Examples
    --------
    >>> import pandas as pd
    >>> adsl = pd.DataFrame({"USUBJID": range(1200), "TRT01P": ["E1", "E2", "C", "C"] * 300})
    >>> adtte = adsl.assign(PARAMCD="OS", CNSR=[0] * 600 + [1] * 600)
    >>> doses = {e: {"PARAMCD": "OS", "treatment": e, "control": "C"} for e in ("E1", "E2")}
    >>> wl.adam_counts([(adsl, adtte)], doses, allocation={"E1": 1, "E2": 1, "C": 2})
    {'E1': [450], 'E1 & E2': [150], 'E2': [450]}
    """
    event_counts = EventCounts(analyses, hypotheses, arm, _schedule(tested_at, hypotheses))
    return event_counts.counts(event_counts.allocation(allocation))


@warns_once
def adam_events(
    analyses: Sequence[tuple[Source, Source]],
    hypotheses: Mapping[str, Mapping[str, Any]],
    *,
    arm: str = "TRT01P",
    tested_at: Mapping[str, Sequence[int]] | None = None,
) -> pd.DataFrame:
    """Tabulate the subjects and events that are counted, to check against the trial's own tables.

    Parameters
    ----------
    analyses : sequence of (ADSL, ADTTE)
        A pair of files or DataFrames for each analysis held.
    hypotheses : mapping
        What each selects, as for `adam_counts`.
    arm : str, default "TRT01P"
        The column that names the arms.
    tested_at : mapping, optional
        The analyses, from 1, of each hypothesis that is not tested at all of them.

    Returns
    -------
    pandas.DataFrame
        The columns hypothesis, analysis, arm, subjects and events. The subjects are those with
        a row in ADTTE. An analysis at which a hypothesis has none is left out.

    Raises
    ------
    InputError
        As `adam_counts` does.

    Warns
    -----
    AssumptionWarning
        As `adam_counts` does, except about the allocation.

    See Also
    --------
    adam_counts : The counts for a design.

    Examples
    --------
    >>> import pandas as pd
    >>> adsl = pd.DataFrame({"USUBJID": range(6), "TRT01P": ["E", "C"] * 3})
    >>> adtte = pd.DataFrame({"USUBJID": range(6), "PARAMCD": "OS", "CNSR": [0, 0, 1, 0, 1, 1]})
    >>> wl.adam_events([(adsl, adtte)], {"H1": {"PARAMCD": "OS", "treatment": "E", "control": "C"}})
      hypothesis  analysis arm  subjects  events
    0         H1         1   E         3       1
    1         H1         1   C         3       2
    """
    return EventCounts(analyses, hypotheses, arm, _schedule(tested_at, hypotheses)).table()
