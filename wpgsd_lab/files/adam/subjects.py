"""The subjects and events that a hypothesis selects from one data cut: an ADSL and an ADTTE."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from wpgsd_lab.errors import AssumptionWarning, InputError, unknown
from wpgsd_lab.files.adam.datasets import normalised_text, read_data_set
from wpgsd_lab.files.tables.sheets import Source
from wpgsd_lab.files.text import fold
from wpgsd_lab.warning_log import caution

_ROLES = ("treatment", "control")
_ANALYSIS_FLAG = re.compile(r"ANL[0-9]{2}FL")
# A missing value, as R, SAS, Python, databases and spreadsheets write it.
BLANK = ("", "NA", ".", "NaN", "nan", "<NA>", "NULL", "null", "N/A", "n/a", "#N/A")
# What a report may leave in a value: colours, HTML, Markdown, or a second cell or line.
_MARKUP = re.compile(r"(?is)\x1b\[[0-9;]*m|</?[a-z][^<>]*>|&[a-z]+;|[*`]|[\t\r\n].*")
# ADaM allows no blank in these. In any other flag, a blank may be the way to write "no".
_POPULATION_FLAGS = ("ITTFL", "MITTFL", "FASFL", "SAFFL", "PPROTFL", "RANDFL", "ENRLFL", "COMPLFL")
_MOSTLY = 0.95  # a column in which this share of the values are numbers is one of numbers
_EXAMPLE = " One such subject is "
# An error message lists at most this many of a column's values.
_MOST_LISTED = 20
_IF_NOT_TESTED = (
    "If the plan has no test of it there, say so with tested_at; if it was dropped during the "
    "trial, with stopped_after."
)


@dataclass(frozen=True)
class Selection:
    """The arms that one hypothesis compares, and the rows of the data that it uses.

    `filters` maps each column, including PARAMCD, to the values that a selected row may have.
    """

    name: str
    treatment: tuple[str, ...]
    control: tuple[str, ...]
    filters: Mapping[str, tuple[str, ...]]

    @property
    def arms(self) -> tuple[str, ...]:
        return self.treatment + self.control

    @property
    def endpoint(self) -> str:
        return self.filters["PARAMCD"][0]


def read_selection(name: str, table: Mapping[str, Any]) -> Selection:
    """Check one hypothesis's table of arms and column values, and return it as a `Selection`."""
    if not isinstance(table, Mapping):
        raise InputError(
            f"The hypothesis {name} needs a table with PARAMCD, treatment and control."
        )
    chosen: dict[str, tuple[str, ...]] = {}
    for key, values in table.items():
        column = key.lower() if key.lower() in _ROLES else key.upper()
        listed = values if pd.api.types.is_list_like(values) else [values]
        if column in chosen:
            raise InputError(f"The hypothesis {name} gives {column} twice. Keep one.")
        chosen[column] = tuple(sorted(set(map(normalised_text, listed))))
    treatment, control = (chosen.pop(role, ()) for role in _ROLES)
    if len(chosen.get("PARAMCD", ())) != 1 or not (treatment and control):
        raise InputError(f"The hypothesis {name} needs one PARAMCD, a treatment and a control.")
    if set(treatment) & set(control):
        raise InputError(f"The hypothesis {name} has the same arm as treatment and control.")
    return Selection(name, treatment, control, chosen)


def _matching(frame: pd.DataFrame, filters: Mapping[str, Collection[str]]) -> pd.DataFrame:
    """Return the rows that pass the filters, ignoring any filter on a column that is absent."""
    for column in filters.keys() & set(frame.columns):
        frame = frame[frame[column].isin(filters[column])]
    return frame


def _as_numbers(codes: pd.Series) -> pd.Series:
    return pd.to_numeric(codes.map(lambda text: text.replace(",", ".")), errors="coerce")


def _readings(value: str) -> set[str | float]:
    """Return the possible meanings of a value: its text in lower case, and any number it spells.

    Two values that share a meaning, like "Y" and "y", are probably two spellings of one thing.
    """
    readings: set[str | float] = {fold(value).rstrip(".")}
    if re.fullmatch(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}", value):
        readings.add(float(re.sub("[.,]", "", value)))
        if "," in value and value.endswith("000"):  # a thousand, and no way to write 1
            return readings
    if re.fullmatch(r"-?(0|[1-9][0-9]*)?[.,]?[0-9]+", value) and not re.match("0[0-9]", value):
        readings.add(float(value.replace(",", ".")))
    return readings


def with_example(message: str, subjects: Iterable[str]) -> str:
    """Return a message that ends by naming one of the subjects that it is about."""
    return f"{message}{_EXAMPLE}{min(subjects)!r}."


def without_example(message: str) -> str:
    """Return a message as it may be stored and shared, without a subject's identifier."""
    return message.partition(_EXAMPLE)[0]


def _number_of(subjects: Iterable[str]) -> str:
    number = len(set(subjects))
    return "1 subject" if number == 1 else f"{number} subjects"


def _is_near_miss(name: str, arm: str, is_rare: bool) -> bool:
    """Return True if `name` is probably another spelling of `arm`.

    Names with different numbers or single letters, like "Drug A" and "Drug B", are different arms.
    So are names that are merely alike, unless few subjects have `name`.
    """
    one, other = (fold(_MARKUP.sub("", text)) for text in (name, arm))
    letters = [re.sub(r"[\s_.,()/-]", "", text) for text in (one, other)]
    doses = [re.findall(r"[0-9]+", text) for text in (one, other)]
    marks = [re.findall(r"\b(?:[a-z]|[ivx]+)\b", text) for text in (one, other)]
    alike = (
        marks[0] == marks[1] and difflib.SequenceMatcher(a=letters[0], b=letters[1]).ratio() >= 0.8
    )
    return doses[0] == doses[1] and (letters[0] == letters[1] or (alike and is_rare))


class DataCut:
    """The ADSL and ADTTE of one analysis.

    `rows` holds the rows of ADTTE joined with the subjects' columns from ADSL. `arm` is the name of
    the column of arms, and `where` names the analysis in messages.
    """

    def __init__(
        self, pair: Sequence[Source], selections: Sequence[Selection], arm: str, analysis: int
    ) -> None:
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError("Give a list with one pair (ADSL, ADTTE) for each analysis.")
        self.arm, self.where = arm, f"analysis {analysis}"
        self._compared = {name for s in selections for name in s.arms}
        used = {"USUBJID", "CNSR", arm}.union(*(s.filters for s in selections))
        expected = [
            v for s in selections for values in (s.arms, *s.filters.values()) for v in values
        ]
        self.adsl = read_data_set(pair[0], "ADSL", used, expected)
        adtte = read_data_set(pair[1], "ADTTE", used, expected)
        self._require_columns("ADSL", self.adsl, ["USUBJID"])
        self._require_columns("ADTTE", adtte, ["USUBJID", "PARAMCD", "CNSR"])
        self.rows = self._joined(adtte, used)

    def _require_columns(self, name: str, frame: pd.DataFrame, columns: Sequence[str]) -> None:
        if frame.empty:
            raise InputError(f"{name} of {self.where} has no rows. Is it the right file?")
        if missing := [column for column in columns if column not in frame]:
            raise InputError(
                f"{name} of {self.where} has no column {missing[0]}. Is it the right file?"
            )

    def _joined(self, adtte: pd.DataFrame, used: set[str]) -> pd.DataFrame:
        """Join ADSL to ADTTE by subject, and raise InputError if the two are inconsistent."""
        adsl, where = self.adsl, self.where
        if twice := list(adsl.USUBJID[adsl.USUBJID.duplicated()]):
            raise InputError(f"ADSL of {where} has two rows for subject {twice[0]!r}. Keep one.")
        if strangers := list(adtte.USUBJID[~adtte.USUBJID.isin(adsl.USUBJID)]):
            raise InputError(
                f"Subject {strangers[0]!r} is in ADTTE but not in ADSL of {where}. Use whole "
                "files of one data cut."
            )
        joined = adtte.merge(adsl, on="USUBJID", suffixes=("", " in ADSL"))
        for column in sorted(used & {*adsl.columns} & {*adtte.columns} - {"USUBJID"}):
            if differing := list(joined.USUBJID[joined[column] != joined[f"{column} in ADSL"]]):
                raise InputError(
                    f"ADSL and ADTTE of {where} disagree on {column} for subject {differing[0]!r}."
                )
        return joined

    def has_endpoint(self, selection: Selection) -> bool:
        """Return True if ADTTE has rows with the hypothesis's PARAMCD, in any spelling."""
        meant = _readings(selection.endpoint)
        return any(meant & _readings(value) for value in set(self.rows.PARAMCD))

    def population(self, selection: Selection) -> pd.DataFrame:
        """Return the endpoint's rows that pass the filters, in every arm."""
        if not {self.arm, *selection.filters} <= set(self.rows.columns):
            return pd.DataFrame(columns=list({"USUBJID", "CNSR", self.arm}))
        return _matching(self.rows, selection.filters)

    def subjects(self, selection: Selection) -> pd.DataFrame:
        """Return a row for each subject compared, with the columns subject, arm and event."""
        rows = self.population(selection)
        rows = rows[rows[self.arm].isin(selection.arms)]
        if twice := list(rows.USUBJID[rows.USUBJID.duplicated()]):
            raise InputError(
                f"{selection.name} selects two ADTTE rows for subject {twice[0]!r} at "
                f"{self.where}. Add a column that tells them apart, such as ANL01FL."
            )
        codes = _as_numbers(rows.CNSR)
        wrong = rows[~((codes >= 0) & (codes % 1 == 0))]
        if len(wrong):
            raise InputError(
                f"CNSR is {wrong.CNSR.iloc[0]!r} for subject {wrong.USUBJID.iloc[0]!r} at "
                f"{self.where}. Give 0 for an event, and above 0 if censored."
            )
        return pd.DataFrame({"subject": rows.USUBJID, "arm": rows[self.arm], "event": codes == 0})

    def arm_sizes(self, filters: Mapping[str, Collection[str]]) -> dict[str, int]:
        """Count each arm's subjects who pass the filters, in ADSL if it has all the columns."""
        frame = self.adsl if {self.arm, *filters} <= set(self.adsl.columns) else self.rows
        if self.arm not in frame:
            return {}
        subjects = _matching(frame, filters).drop_duplicates(["USUBJID", self.arm])
        return {arm: int(n) for arm, n in subjects[self.arm].value_counts().items()}

    def check(self, selection: Selection) -> None:
        """Raise InputError if the data lack what is selected, and warn of doubtful rows."""
        for column, values in (*selection.filters.items(), (self.arm, selection.arms)):
            self._require_values(selection, column, values)
        population = self.population(selection)
        if empty := [arm for arm in selection.arms if arm not in set(population[self.arm])]:
            sides = (selection.treatment, selection.control)
            if any(set(side) <= set(empty) for side in sides):
                raise InputError(
                    f"{selection.name} selects no subject of the arm {empty[0]!r} at {self.where}. "
                    f"Check its columns. {_IF_NOT_TESTED}"
                )
        self._warn_of_missing_rows(selection)
        self._warn_of_blank_arms(selection)
        self._warn_of_blank_filters(selection, set(population.USUBJID))
        self._warn_of_near_misses(selection)
        self._warn_of_strays(selection)
        self._warn_of_no_events(selection)
        self._warn_of_flags(selection, population[population[self.arm].isin(selection.arms)])

    def _require_values(self, selection: Selection, column: str, values: Sequence[str]) -> None:
        """Raise InputError if a column lacks a selected value, or spells it in two ways."""
        if column not in self.rows:
            columns = sorted(name for name in self.rows if not name.endswith(" in ADSL"))
            raise unknown("column", column, columns, f"the data of {self.where}")
        held = set(self.rows[column]) | set(self.adsl.get(column, ()))
        if absent := sorted(set(values) - held):
            place = f"{selection.name}, at {self.where}"
            error = unknown(f"{column} value", absent[0], sorted(held)[:_MOST_LISTED], place)
            raise InputError(f"{error} {_IF_NOT_TESTED}")
        meant = set().union(*map(_readings, values))
        if alike := sorted(value for value in held - set(values) if meant & _readings(value)):
            raise InputError(  # leaving it out would lose events unnoticed
                f"{column} at {self.where} also holds {alike[0]!r}, beside what {selection.name} "
                "selects. Correct the data, or list both spellings."
            )

    def _warn(self, message: str, subjects: Collection[str] = ()) -> None:
        text = f"At {self.where}, {message}"
        caution(AssumptionWarning(with_example(text, subjects) if subjects else text))

    def _warn_of_missing_rows(self, selection: Selection) -> None:
        """Warn of subjects who are selected in ADSL, but have no ADTTE row for the endpoint."""
        chosen = _matching(self.adsl, {**selection.filters, self.arm: selection.arms}).USUBJID
        # A column such as PARQUAL can distinguish several rows of one subject and endpoint. Each
        # subject then needs a row with the selected value of that column too.
        endpoint = self.rows[self.rows.PARAMCD.eq(selection.endpoint)]
        qualifiers = {
            column: values
            for column, values in selection.filters.items()
            if (endpoint.groupby("USUBJID")[column].nunique() > 1).any()
            and not _ANALYSIS_FLAG.fullmatch(column)
        }
        with_row = _matching(endpoint, qualifiers).USUBJID
        if missing := list(chosen[~chosen.isin(with_row)]):
            self._warn(
                f"{selection.name} selects {_number_of(missing)} in ADSL with no ADTTE row for "
                f"{' and '.join([selection.endpoint, *qualifiers])}. They are not counted. Check "
                "that ADTTE is whole, or select the population with a column such as ITTFL.",
                missing,
            )

    def _warn_of_blank_arms(self, selection: Selection) -> None:
        """Warn of subjects in the hypothesis's population whose arm is missing."""
        frame = self.adsl if self.arm in self.adsl else self.rows
        blank = [value for value in BLANK if value not in selection.arms]
        if subjects := list(_matching(frame, {**selection.filters, self.arm: blank}).USUBJID):
            self._warn(
                f"{self.arm} is blank for {_number_of(subjects)}. They are not counted. "
                "Fill in the arm, or select the population with a column such as ITTFL.",
                subjects,
            )

    def _warn_of_blank_filters(self, selection: Selection, selected: set[str]) -> None:
        """Warn of subjects of the compared arms whom only a blank flag or subgroup keeps out."""
        for column, values in selection.filters.items():
            if column == "PARAMCD" or _ANALYSIS_FLAG.fullmatch(column):
                continue
            frame = self.adsl if {column, self.arm} <= set(self.adsl.columns) else self.rows
            blank = set(BLANK) - set(values) - ({"NA"} if "REG" in column else set())  # a region
            if set(frame[column]) <= {"Y", *BLANK} and column not in _POPULATION_FLAGS:
                continue
            rows = _matching(frame, {**selection.filters, self.arm: selection.arms, column: blank})
            if lost := set(rows.USUBJID) - selected:
                self._warn(
                    f"{column} is blank for {_number_of(lost)} in the arms of {selection.name}. "
                    "They are not counted. Fill it in, with a value such as N or Unknown for "
                    "those who are to be left out.",
                    lost,
                )

    def _warn_of_near_misses(self, selection: Selection) -> None:
        """Warn of an arm that no hypothesis compares, and whose name is nearly a compared one."""
        sizes = self.arm_sizes({})
        for name in sorted(sizes.keys() - self._compared - set(BLANK)):
            for arm in selection.arms:
                if _is_near_miss(name, arm, is_rare=3 * sizes[name] < sizes.get(arm, 0)):
                    self._warn(
                        f"{self.arm} is {name!r} for {sizes[name]} of the subjects, which is "
                        f"nearly {arm!r}. They are not counted. If it is the same arm, correct "
                        "the data."
                    )

    def _warn_of_strays(self, selection: Selection) -> None:
        """Warn of a subgroup's value that is a selected one in disguise, or text among numbers."""
        for column, values in selection.filters.items():
            held = self.rows[column][~self.rows[column].isin(BLANK)]
            is_number = np.isfinite(_as_numbers(held).astype(float))
            words = set(held[~is_number]) - set(values)
            if is_number.sum() < _MOSTLY * len(held):
                words = {w for w in words if any(_is_near_miss(w, v, False) for v in values)}
            if words and column != self.arm:
                self._warn(
                    f"{column} also holds {min(words)!r}, which may be a damaged value. Those "
                    f"rows are not counted for {selection.name}. Correct the data, or list it."
                )

    def _warn_of_no_events(self, selection: Selection) -> None:
        """Warn if no row of the endpoint is an event, as when CNSR is coded 1 and 2."""
        codes = self.rows.CNSR[self.rows.PARAMCD.eq(selection.endpoint)]
        if not (_as_numbers(codes) == 0).any():
            self._warn(
                f"CNSR is never 0 in the {len(codes)} rows of {selection.endpoint}, so no event is "
                "counted. Check its coding: 0 is an event, and above 0 is censored."
            )

    def _warn_of_flags(self, selection: Selection, rows: pd.DataFrame) -> None:
        """Warn if an ANLzzFL flag marks only some rows, and the hypothesis selects on no flag."""
        flags = [column for column in rows if _ANALYSIS_FLAG.fullmatch(column)]
        if selection.filters.keys() & set(flags):  # the others serve other analyses
            return
        for flag in flags:
            unflagged = sum(normalised_text(value).upper() != "Y" for value in rows[flag])
            if 0 < unflagged < len(rows):
                self._warn(
                    f'{flag} is not "Y" in {unflagged} of the {len(rows)} rows of '
                    f"{selection.name}, and all are counted. To count only the flagged rows, add "
                    f'{flag} = "Y"; to count all, list each of its values.'
                )
