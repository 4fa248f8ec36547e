"""What a table's headings mean, and which hypothesis and analysis each of its cells belongs to.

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
from wpgsd_lab.files.tables.sheets import Sheet, SheetCell
from wpgsd_lab.files.text import fold

# Each pattern matches a heading in lower case, without its spaces and punctuation.
_RATIO = "(stratified|estimated|observed)?(hr|hazardratio|hazratio|expcoef)(est|estimate|hr)?"
_LOG_RATIO = f"(log|ln){_RATIO}"
_ESTIMATE = (
    "(point|effect|parameter)?(est|estimate)|(treatment)?effect|(mean|risk)?(diff|difference)"
    "|coef|coefficient|beta"
)
_ERROR = "(se|stderr|stderror|standarderror)"
_INTERVAL = "(wald)?(ci|cl|conf|confint|confinterval|confidence|confidenceinterval|interval)"
_AROUND_LIMIT = f"({_RATIO}|{_INTERVAL}|wald|limit|bound|of|for)*"
_SIDED = re.compile("(one|1)sided")
_TESTS = {
    "p": "(nominal)?(p|pval|pvalue)|pnominal",
    "z": "z|zvalue|zscore|zstatistic|zstat",
}
# The tests of the data that one analysis added, under the keys that `analyze` takes.
STAGE_TESTS = {f"stage_{kind}": f"stage({pattern})" for kind, pattern in _TESTS.items()}
_PLAIN = {
    "analysis": "analysis|analyses|look|stage",
    "hypothesis": "hypothesis|hypotheses",
    "value": "value",
    "events": "(n|no|noof|num|numberof|total|observed)?events?|deaths",
    "count": "counts?|n|information",
    "estimate": _ESTIMATE,
    "hazard ratio": _RATIO,
    "log hazard ratio": _LOG_RATIO,
    "standard error": f"{_ERROR}(of)?({_ESTIMATE})?|({_ESTIMATE}){_ERROR}",
    "standard error of the log": f"{_ERROR}(of)?({_LOG_RATIO}|log|ln)|{_LOG_RATIO}{_ERROR}",
    "standard error of the ratio": f"{_ERROR}(of)?{_RATIO}|{_RATIO}{_ERROR}",
    "level": f"({_INTERVAL})?level",
}
_SIDES = {
    "treatment": "(treatment|treated|experimental|active|trt)(arm|group)?",
    "control": "(control|placebo|comparator|ctrl)(arm|group)?",
}
_OF_AN_ARM = {
    "responders": "(n|no|noof|num|numberof)?(responders|responses)",
    "patients": "n|(n|no|noof|num|numberof)?(patients|subjects)",
    "means": "means?",
    "sd": "sd|stddev|standarddeviation",
}
_BY_ARM = {
    f"{side} {key}": f"{arm}({value})|({value})(in|on|of)?{arm}"
    for side, arm in _SIDES.items()
    for key, value in _OF_AN_ARM.items()
}
_WITH_LEVEL = {
    "lower": f"{_AROUND_LIMIT}(lower|low|lo|lwr|lb|ll|lcl|lci|l){_AROUND_LIMIT}",
    "upper": f"{_AROUND_LIMIT}(upper|high|hi|upr|up|ub|ul|ucl|uci|u){_AROUND_LIMIT}",
    "interval": f"{_INTERVAL}((of|for)?{_RATIO})?",
    "hazard ratio and interval": f"{_RATIO}(and|with)?{_INTERVAL}",
}
_LEVEL = re.compile(r"(?:^x)?(?P<number>[0-9]+(?:[.,_][0-9]+)?) ?(?P<percent>%|pct)?")
_PUNCTUATION = re.compile(r"[ _.,:/()\[\]-]")
_LONGEST = 80  # characters; longer text is a title

Members: TypeAlias = tuple[int, ...]  # the position of a hypothesis, or those of a pair
# The headings that R and pandas give to a column of row numbers.
_ROW_NAMES = re.compile(r"|x|\.\.\.1|unnamed: 0|index|row\.?names?")
_LIKE_A_NUMBER = re.compile(r"[<>=\s+-]*[0-9]*[.,]?[0-9]+(e[+-]?[0-9]+)?", re.IGNORECASE)


class Meaning(NamedTuple):
    """The kind of quantity that a heading announces, with any confidence level that it states."""

    kind: str
    level: float | None = None  # the 0.9 of "lower 90%"


def _kind(bare: str, patterns: dict[str, str]) -> str | None:
    """Return the first kind whose pattern matches the whole of a heading without punctuation."""
    return next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, bare)), None)


def _fraction(number: str, percent: bool) -> float:
    """Convert the digits of a level like "95%", "97.5", "0.95" or R's ".975" to a fraction."""
    if number.isdigit() and not percent:
        return float(f"0.{number}")
    value = float(re.sub("[,_]", ".", number))
    return round(value / 100, 12) if percent or value > 1 else value


def meaning_of(heading: str) -> Meaning | None:
    """Return what a column with this heading holds, or None if the heading is not recognised."""
    text = fold(heading)
    if len(text) > _LONGEST:
        return None
    bare = _PUNCTUATION.sub("", text)
    if kind := _kind(_SIDED.sub("", bare), _TESTS | STAGE_TESTS) or _kind(bare, _PLAIN | _BY_ARM):
        return Meaning(kind)
    # Only the headings of confidence limits remain. Take out any level, and match the rest.
    level = None
    if stated := _LEVEL.search(text):
        level = _fraction(stated["number"], bool(stated["percent"]))
        bare = _PUNCTUATION.sub("", _LEVEL.sub("", text, count=1))
        if not bare and stated["percent"]:  # R's confint heads its columns 2.5 % and 97.5 %
            return Meaning("lower" if level < 0.5 else "upper", level)
    kind = _kind(bare, _WITH_LEVEL)
    return Meaning(kind, level) if kind else None


def _position_of(text: str, names: Sequence[str]) -> int | None:
    """Return the index of the one name that the text matches, or None.

    An exact match is tried first, and then one that ignores case and spacing. A leading apostrophe,
    by which a spreadsheet marks text, may be ignored in both.
    """
    for form in (str.strip, fold):
        for spelling in (text, text.removeprefix("'")):
            matches = [i for i, name in enumerate(names) if form(name) == form(spelling)]
            if len(matches) == 1:
                return matches[0]
    return None


def _tagged_readings(heading: str, names: Sequence[str]) -> set[tuple[int, Meaning]]:
    """Return each (index of a name, meaning) that a heading like "hr_H1" or "H1 lower" can give."""
    text, apart = fold(heading), _PUNCTUATION.pattern
    readings = set()
    for i, name in enumerate(names):
        for match in re.finditer(f"(?:^'?|{apart}){re.escape(fold(name))}(?={apart}|$)", text):
            meaning = meaning_of(f"{text[: match.start()]} {text[match.end() :]}")
            if meaning and meaning.kind not in ("analysis", "hypothesis", "value"):
                readings.add((i, meaning))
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


Placed: TypeAlias = tuple[Members, int, Entry]


class Entries(list[Entry]):
    """The cells of one hypothesis, or pair, at one analysis."""

    def one(self, *kinds: str) -> Entry | None:
        """Return the entry of one of these kinds, or None. Raise InputError if there are two."""
        matches = [entry for entry in self if entry.meaning.kind in kinds]
        if len(matches) > 1:
            first, second = matches[0].cell, matches[1].cell
            raise second.error(
                f"a duplicate of {first.place}: both give the {matches[0].meaning.kind} of the "
                "same hypothesis at the same analysis. Keep one."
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

    def _members(self, text: str) -> Members | None:
        """Return the positions of the hypothesis or pair that a text names, or None."""
        parts = text.split("&") if self._pairs else [text]
        positions = [_position_of(part, self._names) for part in parts]
        return None if None in positions else tuple(sorted({i for i in positions if i is not None}))

    def _number(self, text: str) -> int | None:
        """Return the number, from 1, of the analysis that a text names, or None."""
        return analysis_number(fold(text), [fold(name) for name in self._analyses])

    def _tags(self, text: str, names: Sequence[str]) -> set[tuple[int, Meaning]]:
        return set() if self._pairs else _tagged_readings(text, names)

    def _names_hypothesis(self, text: str) -> bool:
        return bool(self._members(text) or self._tags(text, self._names))

    def _names_analysis(self, text: str) -> bool:
        return bool(self._number(text) or self._tags(text, self._analyses))

    def is_header(self, texts: list[str]) -> bool:
        """Return True if a row with these texts is the header of a table in any layout."""
        kinds = {meaning.kind for meaning in map(meaning_of, texts) if meaning}
        if len(texts) > 1 and not texts[0]:  # a matrix from R, with names on both sides
            named = {fold(name) for name in self._analyses if not name.isdigit()}
            if all(map(self._names_hypothesis, texts[1:])) or set(map(fold, texts[1:])) <= named:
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
        readings = self._tags(heading.text, names)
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
            numeric = any(map(_LIKE_A_NUMBER.fullmatch, texts))
            row_names = _ROW_NAMES.fullmatch(fold(heading.text)) and all(
                re.fullmatch(r"[0-9]*", text) for text in texts
            )
            if c != used and (known(heading.text) or (numeric and not row_names)):
                yield c

    def _wide(self, sheet: Sheet, analysis: int) -> Iterator[Placed]:
        """Yield the entries of a table whose rows are analyses, named in the given column."""
        for c in self._value_columns(sheet, analysis, self._names_hypothesis):
            heading = sheet.header[c]
            tag = None if self._members(heading.text) else self._tag(heading, self._names)
            members, meaning = ((tag[0],), tag[1]) if tag else (self.members(heading), UNTAGGED)
            for row in sheet.rows:
                yield members, self.analysis(row[analysis]), Entry(row[c], meaning)

    def _transposed(self, sheet: Sheet, hypothesis: int) -> Iterator[Placed]:
        """Yield the entries of a table whose rows are hypotheses, named in the given column."""
        for c in self._value_columns(sheet, hypothesis, self._names_analysis):
            heading = sheet.header[c]
            tag = None if self._number(heading.text) else self._tag(heading, self._analyses)
            k, meaning = (tag[0] + 1, tag[1]) if tag else (self.analysis(heading), UNTAGGED)
            for row in sheet.rows:
                yield self.members(row[hypothesis]), k, Entry(row[c], meaning)

    def _long(self, sheet: Sheet, hypothesis: int, analysis: int) -> Iterator[Placed]:
        """Yield the entries of a table with a row for each hypothesis and analysis."""
        headed = enumerate(meaning_of(heading.text) for heading in sheet.header)
        meanings = {c: meaning for c, meaning in headed if meaning}
        kinds = {meaning.kind for meaning in meanings.values()}
        by_arm = not self._pairs and not kinds.isdisjoint(_BY_ARM | STAGE_TESTS)  # these give p too
        if not kinds.isdisjoint(self._kinds):
            meanings = {c: meaning for c, meaning in meanings.items() if meaning != UNTAGGED}
        elif UNTAGGED.kind not in kinds and not by_arm:
            raise sheet.header[0].error(
                f"the table needs a column named {' or '.join(self._kinds)}."
            )
        for row in sheet.rows:
            members, k = self.members(row[hypothesis]), self.analysis(row[analysis])
            for c, meaning in meanings.items():
                yield members, k, Entry(row[c], meaning)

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
        if sheet.rows[0][0].text.isdigit():  # row numbers need not be analyses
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
