"""CSV, TSV and xlsx files as rows of cells that know their place."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.files.text import LARGEST_FILE, decode, fold, read_bytes
from wpgsd_lab.inference.observed import is_frame

if TYPE_CHECKING:
    import pandas as pd
Source: TypeAlias = "PathLike | pd.DataFrame"
_EMPTY = {"", "na", "n/a", "#n/a", "<na>", "nan", ".", "-", "none", "null"}
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]{1,3})?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MOST_CELLS = 10**6
_TITLE_ROWS = 50


class Cell(NamedTuple):
    text: str
    source: str
    row: int
    column: int
    point_is_decimal: bool  # whether 1.234 can only be a little over 1

    @property
    def place(self) -> str:
        letters, number = "", self.column + 1
        while number:
            number, letter = divmod(number - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"cell {letters}{self.row} (line {self.row}, column {self.column + 1})"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.source}, {self.place}: {message}")

    def number(self, may_be_thousands: bool = False) -> float | None:
        """Return the cell's number, or None if it is empty."""
        text = fold(self.text).replace("\u2212", "-")
        if text in _EMPTY:
            return None
        if not _NUMBER.fullmatch(text):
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
        return float(text.replace(",", "."))


class Sheet(NamedTuple):
    header: list[Cell]
    rows: list[list[Cell]]  # each as long as the header


_Rows: TypeAlias = Iterable[tuple[int, Sequence[Any]]]


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _find(
    rows: _Rows, source: str, point: bool, is_header: Callable[[list[str]], bool], shift: bool
) -> Sheet | None:
    """Return the table under the first header. `shift` allows R's rows of one cell more."""
    header: list[Cell] = []
    body, cells = [], 0
    for line, values in rows:
        cells += len(values) + 1
        if cells > _MOST_CELLS:
            raise InputError(f"{source} has more than {_MOST_CELLS:,} cells. Keep only the table.")
        row = [
            Cell(_text(value), source, line, column, point) for column, value in enumerate(values)
        ]
        while row and not row[-1].text:
            row.pop()
        if not header:
            if line > _TITLE_ROWS:
                return None
            header = row if is_header([cell.text for cell in row]) else []
        elif row and not (len(row) == 1 and re.match(r"#|\*|notes?\b|source\b", fold(row[0].text))):
            body.append((row, len(values)))
    if not header:
        return None
    width = len(header)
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
    return Sheet(header, table)


def _delimited(text: str, delimiter: str, source: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{source}, line {reader.line_num}: {error}. Check its quotes.") from None


def _worksheets(data: bytes, source: str, sheet: str | None) -> dict[str, list[Sequence[Any]]]:
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > 4 * LARGEST_FILE
        ):
            raise InputError(
                f"{source} unpacks to more than {4 * LARGEST_FILE // 10**6} MB. Keep only the "
                "table."
            )
        with warnings.catch_warnings(
            action="ignore"
        ):  # of styles and extensions, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise unknown("sheet", sheet, book.sheetnames, source)
            found: dict[str, list[Sequence[Any]]] = {}
            for page in book.worksheets:
                if sheet in (None, page.title):
                    page.reset_dimensions()  # some programs record them wrongly
                    rows, cells = found.setdefault(page.title, []), 0
                    for row in page.iter_rows(values_only=True):
                        rows.append(row)
                        if (cells := cells + len(row) + 1) > _MOST_CELLS:
                            break
            return found
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in zipfile, XML or openpyxl
        raise InputError(
            f"{source} is not a readable xlsx workbook ({error}). Save it again."
        ) from None


def read_sheet(
    source: Source,
    is_header: Callable[[list[str]], bool],
    names: Sequence[str],
    sheet: str | None,
    wanted: str,
) -> Sheet:
    """Return the table in a file. `names` are expected in it, and `wanted` describes its header."""
    found: Sheet | None
    if is_frame(source):
        frame: Any = source
        frame = frame.reset_index() if frame.index.name else frame
        rows = [frame.columns, *frame.itertuples(index=False)]
        name, found = "The table", _find(enumerate(rows, 1), "The table", True, is_header, False)
    else:
        name, data = str(source), read_bytes(source)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(
                f"{name} is an xls or password-protected workbook. Save it as plain xlsx or CSV."
            )
        if data.startswith(b"PK\x03\x04"):
            tables = {
                title: table
                for title, page in _worksheets(data, name, sheet).items()
                if (
                    table := _find(
                        enumerate(page, 1), f"{name}, sheet {title!r}", True, is_header, False
                    )
                )
            }
            if len(tables) > 1:
                raise InputError(
                    f"{name} has a table on each of the sheets {list(tables)}. Choose one with "
                    "sheet."
                )
            found = next(iter(tables.values()), None)
        else:
            text = decode(data, name, names)
            attempts = (
                # With commas, a cell too many may be a decimal comma, unless it is quoted.
                _find(
                    _delimited(text, d, name), name, d == ",", is_header, d != "," or '\n"' in text
                )
                for d in ("\t", ";", ",", "|", " ")
            )
            found = next(filter(None, attempts), None)
    if found is None:
        raise InputError(
            f"{name} has no header row in its first {_TITLE_ROWS} lines. It needs {wanted}."
        )
    if not found.rows:
        raise found.header[0].error(
            "there are no rows under the header. Add one for each analysis held."
        )
    return found
