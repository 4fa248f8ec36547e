"""Comparing each data cut with the one before it, subject by subject.

Counts give the correlation between analyses only if each cut extends the one before. Real cuts
have a few corrections, so a difference is reported only beyond a tolerance. `disagreements`, at
the end, runs the comparisons.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from wpgsd_lab.files.adam.datasets import normalised_text
from wpgsd_lab.files.adam.subjects import BLANK, DataCut, Selection, with_example

# The tolerance is a number of subjects or a share of them, whichever is more. Review changes events
# and dates more often than cleaning changes who a subject is.
_FEW = 3
_OF_SUBJECTS = 0.02
_OF_OUTCOMES = 0.05
_WRONG_ORDER = "The cuts seem to be in the wrong order: list the earliest first."


class _Seen(NamedTuple):
    """One hypothesis in one data cut, with its rows of subject, arm and event."""

    cut: DataCut
    rows: pd.DataFrame

    @property
    def subjects(self) -> set[str]:
        return set(self.rows.subject)

    @property
    def events(self) -> set[str]:
        return set(self.rows.subject[self.rows.event.astype(bool)])

    def times(self, column: str) -> pd.Series:
        """Return a column of ADTTE by subject, as numbers or dates, without what is neither."""
        if column not in self.cut.rows:
            return pd.Series(dtype=float)
        text = self.cut.rows[column][self.rows.index].map(normalised_text)
        text.index = pd.Index(self.rows.subject)
        # A date like 01/02/2024 can be read in two ways, so it is not read.
        readings = [
            pd.to_numeric(text, errors="coerce"),
            pd.to_datetime(text.str[:10], format="%Y-%m-%d", errors="coerce"),
            pd.to_datetime(text, format="%d%b%Y", errors="coerce"),
        ]
        return max((reading.dropna() for reading in readings), key=len)


def _too_many(changed: Collection[str], among: Collection[str], share: float) -> bool:
    """Return True if the changes exceed the tolerance, or are most of a very small group."""
    return len(changed) > max(min(_FEW, len(among) / 2), share * len(among), 1)


def _studies(cut: DataCut) -> set[str]:
    frame = cut.adsl if "STUDYID" in cut.adsl else cut.rows
    return {normalised_text(value).upper() for value in set(frame.get("STUDYID", ()))} - {*BLANK}


def _other_study(before: DataCut, now: DataCut) -> str | None:
    first, second = _studies(before), _studies(now)
    if not (first and second and first.isdisjoint(second)):
        return None
    return (
        f"STUDYID is {min(first)!r} at {before.where}, and {min(second)!r} at {now.where}. Check "
        "that the files are of one study."
    )


def _lost_subjects(before: _Seen, now: _Seen) -> str | None:
    earlier, later = set(before.cut.adsl.USUBJID), set(now.cut.adsl.USUBJID)
    lost = before.subjects - later
    if not _too_many(lost, before.subjects, _OF_SUBJECTS):
        return None
    cause = "The files may be of another study, or USUBJID may be written in another way."
    if not _too_many(later - earlier, later, _OF_SUBJECTS):
        cause = "The cuts may be in the wrong order, or the later one may be only a part."
    return with_example(
        f"{len(lost)} of {len(before.subjects)} subjects of {before.cut.where} are not in ADSL of "
        f"{now.cut.where}. {cause}",
        lost,
    )


def _by_subject(cut: DataCut, column: str, endpoint: str) -> dict[str, str]:
    """Return a column's value for each subject who has exactly one for the endpoint."""
    frame = cut.adsl if column in cut.adsl else cut.rows[cut.rows.PARAMCD.eq(endpoint)]
    if column not in frame:
        return {}
    frame = frame.drop_duplicates(["USUBJID", column]).drop_duplicates("USUBJID", keep=False)
    return dict(zip(frame.USUBJID, frame[column], strict=True))


def _changed_groups(selection: Selection, before: _Seen, now: _Seen) -> str | None:
    """Describe the first column by which too many subjects changed their side or population.

    A blank that is filled in, such as a marker whose result was pending, is no change.
    """
    arm, endpoint = before.cut.arm, selection.endpoint
    arms = _by_subject(before.cut, arm, endpoint)
    compared = {s for s in before.cut.rows.USUBJID if arms.get(s) in selection.arms}
    groups = {arm: [selection.treatment, selection.control]}
    groups |= {c: [values] for c, values in selection.filters.items() if c != "PARAMCD"}
    for column, sides in groups.items():
        old, new = (_by_subject(seen.cut, column, endpoint) for seen in (before, now))
        among = compared & old.keys() & new.keys()
        changed = {
            s
            for s in among
            if any((old[s] in side) != (new[s] in side) for side in sides)
            and (old[s] not in BLANK or s in before.subjects)
        }
        if _too_many(changed, among, _OF_SUBJECTS):
            cause = "The column may be coded or derived in another way."
            if column == arm:
                cause = "The arms may be swapped, or one cut may have dummy arms for blinding."
            return with_example(
                f"{column} changes for {len(changed)} of {len(among)} subjects between "
                f"{before.cut.where} and {now.cut.where}. {cause}",
                changed,
            )
    return None


def _lost_events(selection: Selection, before: _Seen, now: _Seen, tested: bool) -> str | None:
    """Describe earlier events that are gone. Rows may be absent where there is no test."""
    earlier, later = before.events, now.events
    censored = (earlier & now.subjects) - later
    missing = earlier - now.subjects if tested else set()
    if not _too_many(censored | missing, earlier, _OF_OUTCOMES):
        return None
    if len(missing) > len(censored):
        cause = "The later ADTTE may be only a part, or its flags may have changed."
    elif not _too_many(later - earlier, later, _OF_OUTCOMES):
        cause = _WRONG_ORDER
    elif len(censored) > len(earlier) / 2:
        cause = "CNSR may be inverted in one cut (0 is an event), or the files of another study."
    else:
        cause = "The endpoint may be derived or assessed in another way."
    return with_example(
        f"Of the {len(earlier)} events of {selection.name} at {before.cut.where}, {len(censored)} "
        f"are censored and {len(missing)} are missing at {now.cut.where}. {cause}",
        censored | missing,
    )


def _earlier_times(selection: Selection, before: _Seen, now: _Seen) -> str | None:
    """Describe times that run backwards, by ADT if the two cuts write it alike, or else by AVAL.

    New events are left out, since one that is reported late may precede the earlier censoring.
    """
    for column in ("ADT", "AVAL"):
        old, new = before.times(column), now.times(column)
        among = sorted({*old.index} & {*new.index} - (now.events - before.events))
        if not among or (old.dtype.kind == "M") != (new.dtype.kind == "M"):
            continue
        old, new = old[among], new[among]
        # Two exports may round AVAL differently.
        fell = new < (old if column == "ADT" else 0.99 * old - 0.05)
        if not _too_many(earlier := list(old.index[fell]), among, _OF_OUTCOMES):
            return None
        return with_example(
            f"{column} of {selection.endpoint} is earlier at {now.cut.where} than at "
            f"{before.cut.where} for {len(earlier)} of {len(among)} subjects. The cuts may be in "
            f"the wrong order, or {column} may have another unit or origin.",
            earlier,
        )
    return None


def _is_repeated(before: _Seen, now: _Seen) -> bool:
    """Return True if a hypothesis has the same subjects, events and times in two cuts.

    Without times, an endpoint may just have had no new event, so all of ADTTE must be the same.
    """
    if (before.subjects, before.events) != (now.subjects, now.events):
        return False
    old, new = ([seen.times(c).to_dict() for c in ("ADT", "AVAL")] for seen in (before, now))
    if any(old) or any(new):
        return old == new
    first, second = (
        set(zip(rows.USUBJID, rows.PARAMCD, rows.CNSR, strict=True))
        for rows in (before.cut.rows, now.cut.rows)
    )
    return first == second


def disagreements(
    cuts: Sequence[DataCut],
    selections: Sequence[Selection],
    subjects: Mapping[str, Sequence[pd.DataFrame]],
    tested: Mapping[str, Collection[int]],
) -> Iterator[str]:
    """Yield a message for each way in which a data cut does not follow from those before it.

    Each hypothesis is compared with the last earlier cut that has rows for it. One fault shows in
    several ways, so only the first is reported for a hypothesis, and one for each endpoint.
    """
    for k, (previous, cut) in enumerate(itertools.pairwise(cuts), 1):
        if study := _other_study(previous, cut):
            yield study
            continue
        found: dict[str, str] = {}
        repeated: dict[str, list[bool]] = {}
        for selection in selections:
            rows, at = subjects[selection.name], tested[selection.name]
            j = max((j for j in range(k) if len(rows[j])), default=None)
            if j is None or rows[k].empty or selection.endpoint in found:
                continue
            before, now = _Seen(cuts[j], rows[j]), _Seen(cut, rows[k])
            if fault := (
                (k in at and _lost_subjects(before, now))
                or _changed_groups(selection, before, now)
                or _lost_events(selection, before, now, k in at)
                or _earlier_times(selection, before, now)
            ):
                found[selection.endpoint] = fault
            if k in at and j in at and j == k - 1:
                repeated.setdefault(selection.endpoint, []).append(_is_repeated(before, now))
        yield from found.values()
        if same := [endpoint for endpoint, flags in repeated.items() if all(flags)]:
            yield (
                f"At {cut.where}, the subjects and events of {' and '.join(same)} are exactly "
                "those of the cut before. Check that the same data cut is not given twice."
            )
