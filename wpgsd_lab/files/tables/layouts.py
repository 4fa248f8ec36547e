"""Which hypothesis and analysis each of a table's cells belongs to.

A table has one of three layouts. A long table has a row for each hypothesis and analysis. A wide
table has a row for each analysis and columns for the hypotheses. A transposed table has a row for
each hypothesis and columns for the analyses. `TableLayout` reads all three.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from wpgsd_lab.design.timing import MOST_ANALYSES, analysis_number
from wpgsd_lab.errors import unknown
from wpgsd_lab.files.tables.footnotes import is_numeric, numerals, spelling, unmarked
from wpgsd_lab.files.tables.headings import (
    BY_ARM,
    PUNCTUATION,
    STAGE_TESTS,
    TWO_SIDED,
    UNREAD,
    Meaning,
    meaning_of,
    names_a_result,
    why_no_p_value,
)
from wpgsd_lab.files.tables.sheets import Sheet, SheetCell
from wpgsd_lab.files.text import fold

Members: TypeAlias = tuple[int, ...]  # the position of a hypothesis, or those of a pair
# The headings that R and pandas give to a column of row numbers.
_ROW_NAMES = re.compile(r"|x|\.\.\.1|unnamed: 0|index|row\.?names?")
_LIKE_A_NUMBER = re.compile(r"[<>=\s+-]*[0-9]*[.,]?[0-9]+(e[+-]?[0-9]+)?", re.IGNORECASE)
_NUMBERED = re.compile(r"(?<![a-z])(?:analysis|look)[ _.#-]*([0-9]{1,3})(?![0-9])", re.IGNORECASE)


def _position_of(text: str, names: Sequence[str]) -> int | None:
    """Return the index of the one name that the text matches, or None.

    An exact match is tried first, and then one that ignores case and spacing. A leading apostrophe,
    by which a spreadsheet marks text, may be ignored in both. Footnote marks are ignored last.
    """
    for form in (str.strip, spelling):
        for written in (text, text.removeprefix("'")):
            matches = [i for i, name in enumerate(names) if form(name) == form(written)]
            if len(matches) == 1:
                return matches[0]
    return None if unmarked(text) == text else _position_of(unmarked(text), names)


def _without_name(heading: str, names: Sequence[str]) -> Iterator[tuple[int, str]]:
    """Yield the index of each name that a heading holds, with the rest of the heading."""
    text, apart = spelling(heading), PUNCTUATION.pattern
    for i, name in enumerate(names):
        for match in re.finditer(f"(?:^'?|{apart}){re.escape(spelling(name))}(?={apart}|$)", text):
            yield i, f"{text[: match.start()]} {text[match.end() :]}"


def _tagged_readings(heading: str, names: Sequence[str]) -> set[tuple[int, Meaning]]:
    """Return each (index of a name, meaning) that a heading like "hr_H1" or "H1 lower" can give."""
    readings = {
        (i, meaning)
        for i, rest in _without_name(heading, names)
        if (meaning := meaning_of(rest)) and meaning.kind not in ("analysis", "hypothesis", "value")
    }
    if not readings and unmarked(heading) != heading:
        return _tagged_readings(unmarked(heading), names)
    # A word such as "stratified" may be part of a name.
    readings = {(i, meaning) for i, meaning in readings if not meaning.qualified} or readings
    written = unicodedata.normalize("NFKC", heading)
    # If the candidate names differ only in case, prefer the name that is written exactly.
    alike = len({fold(names[i]) for i, _ in readings}) == 1
    exact = {(i, meaning) for i, meaning in readings if names[i].strip() in written}
    return exact if alike and exact else readings


# The meaning of a column whose heading does not say what kind of value it holds.
UNTAGGED = Meaning("value")


class Entry(NamedTuple):
    """A cell, with the meaning that its heading gives it."""

    cell: SheetCell
    meaning: Meaning  # what its heading says that it holds
    heading: SheetCell


Placed: TypeAlias = tuple[Members, int, Entry]


class Entries(list[Entry]):
    """The cells of one hypothesis, or pair, at one analysis."""

    def one(self, *kinds: str) -> Entry | None:
        """Return the entry of one of these kinds, or None. Raise InputError if there are two."""
        matches = [entry for entry in self if entry.meaning.kind in kinds]
        if len(matches) > 1:
            first, second = matches[0].cell, matches[1].cell
            one, other = matches[0].heading.text, matches[1].heading.text
            choice = f" of {one!r} and {other!r}" if one != other else ""
            raise second.error(
                f"a duplicate of {first.place}: both give the {matches[0].meaning.kind} of the "
                f"same hypothesis at the same analysis. Keep one{choice}."
            )
        return matches[0] if matches else None


def grouped(placed: Iterable[Placed]) -> dict[tuple[Members, int], Entries]:
    """Collect entries by their hypothesis (or pair) and analysis."""
    groups: dict[tuple[Members, int], Entries] = {}
    for members, k, entry in placed:
        groups.setdefault((members, k), Entries()).append(entry)
    return groups


class TableLayout:
    """Recognises a table's layout, and assigns its cells to hypotheses and analyses.

    `names` and `analyses` are the design's names. A long table needs a column of one of the
    `kinds`, or a column "value". If `pairs` is True, labels like "H1 & H2" are allowed.
    """

    def __init__(
        self, names: Sequence[str], analyses: Sequence[str], kinds: Sequence[str], pairs: bool
    ) -> None:
        self._names, self._analyses, self._kinds, self._pairs = names, analyses, kinds, pairs
        self.unread: list[int] = []  # the columns that `entries` gave to no hypothesis

    def _members(self, text: str) -> Members | None:
        """Return the positions of the hypothesis or pair that a text names, or None."""
        parts = text.split("&") if self._pairs else [text]
        positions = [_position_of(part, self._names) for part in parts]
        return None if None in positions else tuple(sorted({i for i in positions if i is not None}))

    def _number(self, text: str) -> int | None:
        """Return the number, from 1, of the analysis that a text names, or None."""
        if (position := _position_of(text, self._analyses)) is not None:
            return position + 1
        text = spelling(unmarked(text))
        numbered = _NUMBERED.fullmatch(text)
        return analysis_number(numbered[1] if numbered else text, ())

    def _by_name(self, text: str) -> str:
        """Return a heading like "Analysis 1 HR" with the design's name for that analysis."""
        if _tagged_readings(text, self._analyses):
            return text
        names = dict(enumerate(self._analyses, 1))
        return _NUMBERED.sub(lambda match: f" {names.get(int(match[1]), match[0])} ", text)

    def _tags(self, text: str, names: Sequence[str]) -> set[tuple[int, Meaning]]:
        return set() if self._pairs else _tagged_readings(text, names)

    def _names_hypothesis(self, text: str) -> bool:
        return bool(self._members(text) or self._tags(text, self._names))

    def _names_analysis(self, text: str) -> bool:
        return bool(self._number(text) or self._tags(self._by_name(text), self._analyses))

    def has_label(self, header: Sequence[str], texts: Sequence[str]) -> bool:
        """Return True if a row names a hypothesis or an analysis where the header asks for one."""
        kinds = [meaning.kind if (meaning := meaning_of(text)) else None for text in header]
        columns = [c for c, kind in enumerate(kinds) if kind in ("hypothesis", "analysis")] or [0]
        labels = [texts[c] for c in columns if c < len(texts)]
        return any(self._members(text) or self._number(text) for text in labels)

    def is_header(self, texts: list[str]) -> bool:
        """Return True if a row with these texts is the header of a table in any layout."""
        kinds = {meaning.kind for meaning in map(meaning_of, texts) if meaning}
        if len(texts) > 1 and not texts[0]:  # a matrix from R, with names on both sides
            named = all(self._number(text) and not is_numeric(text) for text in texts[1:])
            if named or all(map(self._names_hypothesis, texts[1:])):
                return True
        # A column like "H1 adjusted p" makes a header too, so that its refusal can name it.
        names = self._names if "analysis" in kinds else self._analyses
        tests = (self._by_name(text) for text in texts if why_no_p_value(text))
        if kinds & {"analysis", "hypothesis"} and any(any(_without_name(t, names)) for t in tests):
            return True
        if "analysis" in kinds:
            long = not kinds.isdisjoint({"hypothesis", *self._kinds})
            return long or any(map(self._names_hypothesis, texts))
        return "hypothesis" in kinds and any(map(self._names_analysis, texts))

    def analysis(self, cell: SheetCell) -> int:
        """Return the analysis that a cell names, counted from 1."""
        k = self._number(cell.text)
        if k is None:
            named = (
                f", or one of {', '.join(self._analyses)}"
                if not "".join(self._analyses).isdigit() and self._analyses
                else ", or name the analyses with the design's key 'analyses'"
            )
            raise cell.error(f"{cell.text!r} is not an analysis. Give its number, from 1{named}.")
        most = len(self._analyses) or MOST_ANALYSES
        if k > most:
            raise cell.error(f"this is analysis {k}, but the design has at most {most} analyses.")
        return k

    def members(self, cell: SheetCell) -> Members:
        """Return the hypothesis or pair that a cell names."""
        if (members := self._members(cell.text)) is None:
            raise cell.error(str(unknown("hypothesis", cell.text, self._names)))
        return members

    def _tag(self, heading: SheetCell, names: Sequence[str]) -> tuple[int, Meaning] | None:
        """Split a heading like "hr_H1" into a name's index and a meaning, refusing ambiguity."""
        text = self._by_name(heading.text) if names is self._analyses else heading.text
        readings = self._tags(text, names)
        if not readings and not self._pairs:  # like "H1 odds ratio", which is no misspelt name
            for i, rest in _without_name(unmarked(text), names):
                if names_a_result(rest):
                    return i, Meaning(UNREAD)
        if len(readings) > 1:
            ways = sorted(f"the {meaning.kind} of {names[i]}" for i, meaning in readings)
            raise heading.error(f"{heading.text!r} could be {' or '.join(ways)}. Rename it.")
        return next(iter(readings), None)

    def _value_columns(
        self, sheet: Sheet, used: int, known: Callable[[str], bool]
    ) -> Iterator[int]:
        """Yield the columns that hold values, skipping row numbers and columns of remarks.

        `used` is the column that labels the rows. A numeric column is yielded even if `known` does
        not accept its heading, so that a misspelt name is reported and not ignored.
        """
        for c, heading in enumerate(sheet.header):
            texts = [row[c].text for row in sheet.rows]
            numeric = any(_LIKE_A_NUMBER.fullmatch(numerals(text)) for text in texts)
            row_names = _ROW_NAMES.fullmatch(fold(heading.text)) and all(
                re.fullmatch(r"[0-9]*", text) for text in texts
            )
            if c != used and (known(heading.text) or (numeric and not row_names)):
                yield c
            elif c != used and not row_names:
                self.unread.append(c)

    def _wide(self, sheet: Sheet, analysis: int) -> Iterator[Placed]:
        """Yield the entries of a table whose rows are analyses, named in the given column."""
        for c in self._value_columns(sheet, analysis, self._names_hypothesis):
            heading = sheet.header[c]
            tag = None if self._members(heading.text) else self._tag(heading, self._names)
            members, meaning = ((tag[0],), tag[1]) if tag else (self.members(heading), UNTAGGED)
            for row in sheet.rows:
                yield members, self.analysis(row[analysis]), Entry(row[c], meaning, sheet.header[c])

    def _transposed(self, sheet: Sheet, hypothesis: int) -> Iterator[Placed]:
        """Yield the entries of a table whose rows are hypotheses, named in the given column."""
        for c in self._value_columns(sheet, hypothesis, self._names_analysis):
            heading = sheet.header[c]
            tag = None if self._number(heading.text) else self._tag(heading, self._analyses)
            k, meaning = (tag[0] + 1, tag[1]) if tag else (self.analysis(heading), UNTAGGED)
            for row in sheet.rows:
                yield self.members(row[hypothesis]), k, Entry(row[c], meaning, sheet.header[c])

    def _long(self, sheet: Sheet, hypothesis: int, analysis: int) -> Iterator[Placed]:
        """Yield the entries of a table with a row for each hypothesis and analysis."""
        headed = enumerate(meaning_of(heading.text) for heading in sheet.header)
        meanings = {c: meaning for c, meaning in headed if meaning}
        kinds = {meaning.kind for meaning in meanings.values()}
        gives_p = not self._pairs and not kinds.isdisjoint({*BY_ARM, *STAGE_TESTS, TWO_SIDED})
        if not kinds.isdisjoint(self._kinds):
            meanings = {c: meaning for c, meaning in meanings.items() if meaning != UNTAGGED}
        elif UNTAGGED.kind not in kinds and not gives_p:
            causes = [] if self._pairs else [why_no_p_value(cell.text) for cell in sheet.header]
            needs = f"the table needs a column named {' or '.join(self._kinds)}."
            raise sheet.header[0].error(" ".join(filter(None, [needs, *causes])))
        self.unread += [c for c in range(len(sheet.header)) if c not in meanings]
        for row in sheet.rows:
            members, k = self.members(row[hypothesis]), self.analysis(row[analysis])
            for c, meaning in meanings.items():
                yield members, k, Entry(row[c], meaning, sheet.header[c])

    def _column_of(self, sheet: Sheet, kind: str) -> int | None:
        """Return the index of the column headed "hypothesis" or "analysis" (`kind`), or None."""
        headed = [c for c, h in enumerate(sheet.header) if meaning_of(h.text) == Meaning(kind)]
        # A hypothesis may itself be called "Stage" or "Look".
        columns = [c for c in headed if self._members(sheet.header[c].text) is None]
        if len(columns) > 1:
            raise sheet.header[columns[1]].error(f"a second column for {kind}. Keep one.")
        return next(iter(columns or (headed if kind == "analysis" else [])), None)

    def _placed(self, sheet: Sheet) -> Iterator[Placed]:
        """Choose the layout from the columns that label the rows, and return the entries."""
        hypothesis, analysis = (self._column_of(sheet, kind) for kind in ("hypothesis", "analysis"))
        if hypothesis is not None and analysis is not None:
            return self._long(sheet, hypothesis, analysis)
        if analysis is not None:
            return self._wide(sheet, analysis)
        if hypothesis is not None:
            return self._transposed(sheet, hypothesis)
        if unmarked(sheet.rows[0][0].text).isdigit():  # row numbers need not be analyses
            raise sheet.header[0].error("if this column holds the analyses, head it 'analysis'.")
        if self._names_hypothesis(sheet.header[1].text):
            return self._wide(sheet, 0)
        return self._transposed(sheet, 0)

    def entries(self, sheet: Sheet) -> dict[tuple[Members, int], Entries]:
        """Return the cells by hypothesis (or pair) and analysis."""
        groups = grouped(self._placed(sheet))
        if not groups:
            raise sheet.header[0].error("no column of the table names a hypothesis.")
        return groups
