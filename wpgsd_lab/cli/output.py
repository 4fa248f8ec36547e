"""Printing a command's results: as tables, as CSV or JSON, or in a format for a paper."""

import csv
import io
import json
import math
import sys
import textwrap
from collections.abc import Mapping, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np

from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.printing import visible
from wpgsd_lab.inference.results import Variables
from wpgsd_lab.reports import table_formats
from wpgsd_lab.text_table import TextTable
from wpgsd_lab.warning_log import caution

Records = tuple[Sequence[str], Sequence[Sequence[Any]]]  # the columns, and the rows

FOR_A_PAPER = tuple(table_formats.SUFFIXES.values())
# Notes under a table are wrapped at this many characters in the terminal.
_WIDTH = 88
_MANY_COLUMNS = 9  # with more, the headings are wrapped


class Exact(str):
    """An exact value, such as "-1/3", which is written to CSV without a protective quote mark."""


def print_tables(*tables: TextTable) -> None:
    """Print tables with their titles in the terminal. Their notes are not printed."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    # The width is in effect unlimited, because a number that is cut or wrapped would mislead.
    console = Console(width=100_000)
    for n, shown in enumerate(tables):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for c, name in enumerate(shown.columns):
            heading = visible(name)
            if len(shown.columns) > _MANY_COLUMNS:
                heading = textwrap.fill(heading, 12, break_long_words=False, break_on_hyphens=False)
            table.add_column(Text(heading), justify="left" if c < shown.labels else "right")
        for row in shown.rows:
            table.add_row(*(Text(visible(cell)) for cell in row))
        console.print(Text("\n" * bool(n) + visible(shown.title), style="bold"))
        console.print(table)


def _csv_cell(value: Any) -> Any:
    """Return a value as it is written to CSV: NaN is empty, and text cannot become a formula."""
    if isinstance(value, float) and math.isnan(value):
        return None
    # A spreadsheet would run text that starts like a formula; the quote mark keeps it text.
    if type(value) is str and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value


def print_utf8(text: str) -> None:
    """Print text that a program will read, as UTF-8 whatever the terminal's encoding."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))
        sys.stdout.buffer.flush()
    else:  # a notebook's output takes text
        sys.stdout.write(text)


def print_records(form: StrEnum, records: Records) -> None:
    """Print rows as CSV, or as a JSON list of objects with null for NaN and infinity."""
    columns, rows = records
    if form == "json":
        cleaned = [
            [None if isinstance(v, float) and not math.isfinite(v) else v for v in row]
            for row in rows
        ]
        objects = [dict(zip(columns, row, strict=True)) for row in cleaned]
        print_utf8(json.dumps(objects, indent=1, ensure_ascii=False) + "\n")
    else:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows([map(_csv_cell, row) for row in (columns, *rows)])
        print_utf8(text.getvalue())


def records_of(
    variables: Variables, coords: Mapping[str, Any], dims: Sequence[str], where: str | None = None
) -> Records:
    """Flatten labelled arrays into columns and rows, with a row for each combination of `dims`.

    The dimensions of each variable must be among `dims`, in the same order; its values are repeated
    along the others. `where` may name a boolean variable that selects the rows.
    """
    shape = [len(coords[dim]) for dim in dims]
    columns = {
        name: np.broadcast_to(
            np.expand_dims(values, [n for n, d in enumerate(dims) if d not in variable_dims]), shape
        ).ravel()
        for name, (variable_dims, values) in (
            {dim: ((dim,), coords[dim]) for dim in dims} | variables
        ).items()
    }
    chosen = columns.pop(where) if where else slice(None)
    return list(columns), list(
        zip(*(column[chosen].tolist() for column in columns.values()), strict=True)
    )


def dataset_records(result: Any, dims: Sequence[str]) -> Records:
    """Flatten a Dataset into columns and rows, as `records_of` does for plain arrays."""
    variables = {name: (array.dims, array.values) for name, array in result.data_vars.items()}
    return records_of(variables, {dim: result[dim].values for dim in dims}, dims)


def check_format(form: str, output: Path | None, netcdf: bool = True) -> None:
    """Raise InputError, or warn, if the output file does not go with the format.

    With LaTeX, Markdown or xlsx, the output file holds the tables. With any other format it holds
    the whole result as netCDF; `netcdf` is False for commands that have no such result.
    """
    if form == "xlsx" and output is None:
        raise InputError("A workbook cannot be printed. Add --output NAME.xlsx.")
    implied = table_formats.SUFFIXES.get(output.suffix.lower()) if output else None
    if implied and implied != form:
        raise InputError(f"{output} names a {implied} file, but --format is {form}. Change one.")
    suffix = output.suffix.lower() if output else None
    if suffix == ".nc" and form in FOR_A_PAPER:
        raise InputError(f"{output} would hold a {form} table, and not netCDF. Name another file.")
    if netcdf and suffix in (".csv", ".json") and form not in FOR_A_PAPER:
        caution(UserWarning(f"{output} will hold netCDF. For {suffix[1:]}, use --format and >."))
    if output and not netcdf and form not in FOR_A_PAPER:
        raise InputError(
            "Here --output goes with --format latex, markdown or xlsx. Add one, or name a file "
            "that ends in .tex, .md or .xlsx."
        )


def show(tables: Sequence[TextTable], form: str = "table", output: Path | None = None) -> None:
    """Print tables with their notes, or write LaTeX, Markdown or xlsx to `output` if given."""
    if form in FOR_A_PAPER and output:
        table_formats.write_tables(tables, form, output)
    elif form in FOR_A_PAPER:
        print_utf8(table_formats.as_text(tables, form))
    else:
        for number, table in enumerate(tables):
            if number:
                print()
            print_tables(table)
            for note in table.notes:
                print(textwrap.fill(visible(note), _WIDTH))
