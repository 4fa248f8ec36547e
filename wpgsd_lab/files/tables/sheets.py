"""Finding a table in a CSV, TSV or xlsx file, or in a DataFrame.

`read_sheet` returns the header and rows as cells that remember their position, so that an error can
name the cell. The reading of workbooks comes first, then the cells, then the search for the header.
What the headings mean is left to `headings` and `layouts`.
"""

from __future__ import annotations

import contextlib
import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias
from xml.etree import ElementTree

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.files.tables.footnotes import numerals, raised, reads_as_note
from wpgsd_lab.files.text import LARGEST_FILE, decode, format_of, read_bytes
from wpgsd_lab.inference.p_value_input import is_frame
from wpgsd_lab.warning_log import ignoring

if TYPE_CHECKING:
    import pandas as pd

# These two limits keep a wrong or highly compressed file from exhausting the memory.
_MOST_CELLS = 10**6
_LARGEST_UNPACKED = 4 * LARGEST_FILE
# openpyxl warns of the formatting that it would lose in saving. We save nothing.
_ABOUT_FORMATTING = r".*(default style|no stylesheet|extension is not supported|header or footer)"

Source: TypeAlias = "PathLike | pd.DataFrame"
# The ways in which people, R, SAS, pandas and spreadsheets write a missing value.
_EMPTY = {"", "na", "n/a", "#n/a", "<na>", "nan", ".", "-", "\u2013", "\u2014", "none", "null"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,3})?")
# A number like 1,234 or 1.234, whose separator may mark either thousands or decimals.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# The header must be within this many lines of the top, which leaves room for titles.
_TITLE_ROWS = 50
# This Unicode noncharacter is appended to a text, to reveal a quote that is never closed.
_END = "\uffff"

_Rows: TypeAlias = Iterable[tuple[int, Sequence[Any]]]


class _Layout(Protocol):
    """What the search for a table needs to know of its headings and labels."""

    def is_header(self, texts: list[str]) -> bool: ...

    def has_label(self, header: Sequence[str], texts: Sequence[str]) -> bool: ...


@dataclass(frozen=True)
class Unreadable:
    """A stand-in for a cell without a usable value, such as a formula that was never calculated.

    A table that contains such a cell is refused, with `reason` as the message.
    """

    text: str
    reason: str

    def __str__(self) -> str:
        return self.text


@contextlib.contextmanager
def _reading(source: str) -> Iterator[None]:
    """Turn any failure while reading a workbook into an InputError that names the file."""
    try:
        with ignoring(_ABOUT_FORMATTING, module=r"openpyxl\."):
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in zipfile, XML or openpyxl
        raise InputError(
            f"{source} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None


def _with_superscripts(string: ElementTree.Element | None) -> str | None:
    """Return rich text with its superscript runs in Unicode's superscripts, or None without any."""
    runs = [
        (run.findtext("{*}t", ""), run.find("{*}rPr/{*}vertAlign[@val='superscript']") is not None)
        for run in ([] if string is None else string.iterfind("{*}r"))
    ]
    if string is None or not any(is_raised for _, is_raised in runs):
        return None
    return string.findtext("{*}t", "") + "".join(raised(text) if up else text for text, up in runs)


def _corrections(xml: bytes, zero_is_stand_in: bool) -> Iterator[tuple[int, int, str | Unreadable]]:
    """Yield the row, column and value of each cell in a worksheet that openpyxl would misread.

    It runs superscripts into the text, and cannot tell a formula without a stored result from one
    whose result is "". If `zero_is_stand_in`, a stored 0 is a placeholder and counts as no result.
    """
    from openpyxl.utils.cell import coordinate_to_tuple

    line = 0
    for row in ElementTree.fromstring(xml).iterfind("{*}sheetData/{*}row"):
        line, column = int(row.get("r", line + 1)), 0
        for cell in row.iterfind("{*}c"):
            place = cell.get("r")
            column = coordinate_to_tuple(place)[1] if place else column + 1
            if text := _with_superscripts(cell.find("{*}is")):
                yield line, column, text
            formula, result = cell.findtext("{*}f"), cell.findtext("{*}v")
            if formula is None or cell.find("{*}is") is not None:
                continue
            empty = result is None or (result == "" and cell.get("t") != "str")
            if empty or (zero_is_stand_in and result in ("", "0")):
                reason = (
                    f"the formula ={formula} was never calculated. Open the workbook in a "
                    "spreadsheet program, recalculate and save it, or type the value."
                )
                yield line, column, Unreadable(f"={formula}", reason)


@dataclass(frozen=True)
class _Worksheet:
    """One worksheet, which is read only when its rows are asked for."""

    source: str
    page: Any  # openpyxl's
    xml: bytes
    zero_is_stand_in: bool

    @property
    def hidden(self) -> bool:
        return bool(self.page.sheet_state != "visible")

    def rows(self) -> list[list[Any]]:
        """Return the rows of values, stopping once there are more than `_MOST_CELLS` cells."""
        rows, cells = [], 0
        with _reading(self.source):
            self.page.reset_dimensions()  # some programs record them wrongly
            for row in self.page.iter_rows(values_only=True):
                rows.append(list(row))
                cells += len(row) + 1
                if cells > _MOST_CELLS:
                    return rows
            for line, column, value in _corrections(self.xml, self.zero_is_stand_in):
                rows[line - 1][column - 1] = value
        return rows


def _read_workbook(data: bytes, source: str) -> dict[str, _Worksheet]:
    """Open an xlsx file from its bytes, and return the worksheets by title."""
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.xml.constants import SHARED_STRINGS

    with _reading(source):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > _LARGEST_UNPACKED:
            raise InputError(
                f"{source} unpacks to more than {_LARGEST_UNPACKED // 10**6} MB. Keep only the "
                "table."
            )
        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        reader.read()
        if shared := reader.package.find(SHARED_STRINGS):  # the worksheets hold this same list
            strings = ElementTree.fromstring(archive.read(shared.PartName[1:])).iterfind("{*}si")
            for n, string in enumerate(strings):
                reader.shared_strings[n] = _with_superscripts(string) or reader.shared_strings[n]
        parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        # XlsxWriter stores 0 for every formula, and asks the next program to calculate them all.
        settings = archive.read(reader.parser.workbook_part_name)
        stand_in = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", settings))
        return {
            page.title: _Worksheet(source, page, archive.read(parts[page.title]), stand_in)
            for page in reader.wb.worksheets
        }


class SheetCell(NamedTuple):
    """The text of one cell, with its file and position. Rows count from 1, and columns from 0."""

    text: str
    source: str
    row: int
    column: int
    point_is_decimal: bool  # whether 1.234 can only be a little over 1

    @property
    def place(self) -> str:
        """The cell's position for a message, like "cell B3 (line 3, column 2)"."""
        letters, number = "", self.column + 1
        while number:
            number, letter = divmod(number - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"cell {letters}{self.row} (line {self.row}, column {self.column + 1})"

    @property
    def is_empty(self) -> bool:
        return self.digits in _EMPTY

    @property
    def digits(self) -> str:
        """The text without footnote marks, and with a decimal point, for `float`."""
        return numerals(self.text).replace(",", ".")

    def error(self, message: str) -> InputError:
        """Return an InputError whose message begins with the cell's file and position."""
        return InputError(f"{self.source}, {self.place}: {message}")

    def number(self, may_be_thousands: bool = False) -> float | None:
        """Return the cell's number, or None if the cell is empty.

        Set `may_be_thousands` for a count, so that ambiguous text like "1,234" is refused.
        """
        text = numerals(self.text)
        if self.is_empty:
            return None
        if not _NUMBER.fullmatch(self.digits):
            raise self.error(
                f"{self.text!r} is not a plain number. Give the value itself, like 0.0004."
            )
        if (
            may_be_thousands
            and _GROUPED.fullmatch(text)
            and not (self.point_is_decimal and "." in text)
        ):
            raise self.error(
                f"{self.text!r} could be thousands or a decimal. Write it without a separator."
            )
        return float(self.digits)


class Sheet(NamedTuple):
    """A table's header, and the rows under it."""

    header: list[SheetCell]
    rows: list[list[SheetCell]]  # each as long as the header
    notes: list[str]  # the titles above it and the notes under it


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _require_readable(row: Sequence[SheetCell], values: Sequence[Any]) -> None:
    """Raise InputError at the first cell of a row whose value is `Unreadable`."""
    for cell, value in zip(row, values, strict=False):
        if isinstance(value, Unreadable):
            raise cell.error(value.reason)


def _cells(
    values: Sequence[Any], source: str, line: int, point_is_decimal: bool
) -> list[SheetCell]:
    """Return a row's values as cells, without any empty cells at the end."""
    row = [
        SheetCell(_text(value), source, line, column, point_is_decimal)
        for column, value in enumerate(values)
    ]
    while row and not row[-1].text:
        row.pop()
    return row


def _find_table(
    rows: _Rows, source: str, point_is_decimal: bool, layout: _Layout, shift: bool = False
) -> Sheet | None:
    """Return the table under the first row that `layout` accepts, or None if there is none.

    Blank rows and footnotes are skipped. If `shift` is True and every row has one cell more than
    the header, the first cells are dropped as row names, which R's write.table leaves unheaded.
    """
    header: list[SheetCell] = []
    body, notes, cells = [], [], 0
    for line, values in rows:
        cells += len(values) + 1
        if cells > _MOST_CELLS:
            raise InputError(f"{source} has more than {_MOST_CELLS:,} cells. Keep only the table.")
        row = _cells(values, source, line, point_is_decimal)
        if not header:
            if line > _TITLE_ROWS:
                return None
            header = row if layout.is_header([cell.text for cell in row]) else []
            notes += [] if header else [row]
        elif row:
            body.append((row, len(values)))
        if header:
            _require_readable(row, values)
    if not header:
        return None
    width, headings = len(header), [cell.text for cell in header]
    data: list[tuple[list[SheetCell], int]] = []
    for row, length in reversed(body):
        texts = [cell.text for cell in row]
        if not layout.has_label(headings, texts) and reads_as_note(texts, width, not data):
            notes.append(row)
        else:
            data.append((row, length))
    body = data[::-1]
    named_rows = (
        shift and all(n == width + 1 for _, n in body) and any(len(r) > width for r, _ in body)
    )
    table = []
    for row, _ in body:
        row += [row[0]._replace(text="", column=c) for c in range(len(row), width + named_rows)]
        if len(row) > width + named_rows:
            raise row[-1].error(
                f"{row[-1].text!r} has no column heading. With decimal commas, separate the "
                "columns by semicolons."
            )
        table.append(row[named_rows:])
    return Sheet(header, table, [" ".join(cell.text for cell in row) for row in notes])


def delimited(text: str, delimiter: str, source: str) -> Iterator[tuple[int, list[Any]]]:
    """Yield the line number and the values of each row of delimited text.

    A value whose quote is never closed is given as `Unreadable`.
    """
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):  # the quote has swallowed every later row
                reason = "a quote is never closed. Close it, or check that the file is whole."
                yield start, [*row[:-1], Unreadable('"', reason)]
            else:
                yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {start}: {error}. Check its quotes.") from None


def _in_workbook(data: bytes, source: str, layout: _Layout, sheet: str | None) -> Sheet | None:
    """Return the table on the worksheet `sheet`, or else on the only visible sheet with a table."""
    pages = _read_workbook(data, source)
    if sheet is not None and sheet not in pages:
        raise unknown("sheet", sheet, pages, source)
    hidden = [title for title, page in pages.items() if page.hidden]
    titles = [title for title in pages if title not in hidden] if sheet is None else [sheet]
    rows = {title: pages[title].rows() for title in titles}
    places = {title: f"{source}, sheet {title!r}" for title in titles}
    with_table = [
        title
        for title in titles
        if any(
            layout.is_header([cell.text for cell in _cells(values, source, 0, True)])
            for values in rows[title][:_TITLE_ROWS]
        )
    ]
    if len(with_table) > 1:
        raise InputError(
            f"{source} has a table on each of the sheets {with_table}. Choose one with sheet."
        )
    if with_table:
        return _find_table(enumerate(rows[with_table[0]], 1), places[with_table[0]], True, layout)
    # No header was found. If uncalculated formulas could be the cause, say so.
    for title in titles:
        for line, values in enumerate(rows[title][:_TITLE_ROWS], 1):
            _require_readable(_cells(values, places[title], line, True), values)
    if hidden and sheet is None:
        raise InputError(
            f"{source} has no table on a visible sheet. To read one of the hidden sheets "
            f"{hidden}, choose it with sheet."
        )
    return None


def _in_text(data: bytes, source: str, layout: _Layout, names: Sequence[str]) -> Sheet | None:
    """Return the table in a text file, using the first delimiter that reveals a header."""
    if kind := format_of(data):
        raise InputError(f"{source} is {kind}. Save the table as CSV or plain xlsx.")
    text = decode(data, source, names)
    for delimiter in ("\t", ";", ",", "|", " "):
        commas = delimiter == ","
        # In a comma-separated file, an extra cell may come from a decimal comma. It is taken as a
        # row name only if some line begins with a quote, as R's row names do.
        shift = not commas or '\n"' in text
        if located := _find_table(
            delimited(text, delimiter, source), source, commas, layout, shift
        ):
            return located
    return None


def read_sheet(
    source: Source, layout: _Layout, names: Sequence[str], sheet: str | None, wanted: str
) -> Sheet:
    """Return the table in a file or a DataFrame, or raise InputError if there is none.

    `layout` recognises the header row. `names` should occur in the file, and help to choose its
    encoding. `wanted` describes the required header for the error message.
    """
    if is_frame(source):
        frame: Any = source
        frame = frame.reset_index() if any(frame.index.names) else frame
        rows = [frame.columns, *frame.itertuples(index=False)]
        name = "The table"
        located = _find_table(enumerate(rows, 1), name, True, layout)
    else:
        name, data = str(source), read_bytes(source)
        if data.startswith(b"PK\x03\x04"):
            located = _in_workbook(data, name, layout, sheet)
        else:
            located = _in_text(data, name, layout, names)
    if located is None:
        raise InputError(
            f"{name} has no header row in its first {_TITLE_ROWS} lines. It needs {wanted}."
        )
    if not located.rows:
        raise located.header[0].error(
            "there are no rows under the header. Add one for each analysis held."
        )
    return located
