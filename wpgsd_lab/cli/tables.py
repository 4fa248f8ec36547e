"""Showing a command's tables: in the terminal, or as LaTeX, Markdown or xlsx."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from wpgsd_lab.cautions import caution
from wpgsd_lab.cli.output import print_tables, print_utf8
from wpgsd_lab.design.text_table import TextTable
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact.printing import visible
from wpgsd_lab.reports import formats

FOR_A_PAPER = tuple(formats.SUFFIXES.values())
_WIDTH = 88  # of a note in the terminal


def check_format(form: str, output: Path | None, netcdf: bool = True) -> None:
    """Refuse, before any work is done, an output that does not go with the format.

    Beside a format that is not for a paper, the output is the whole result, if `netcdf` allows.
    """
    if form == "xlsx" and output is None:
        raise InputError("A workbook cannot be printed. Add --output NAME.xlsx.")
    implied = formats.SUFFIXES.get(output.suffix.lower()) if output else None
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
    """Print tables with their notes. A format for a paper goes to `output`, if there is one."""
    if form in FOR_A_PAPER and output:
        formats.write_tables(tables, form, output)
    elif form in FOR_A_PAPER:
        print_utf8(formats.as_text(tables, form))
    else:
        for number, table in enumerate(tables):
            if number:
                print()
            print_tables(table)
            for note in table.notes:
                print(textwrap.fill(visible(note), _WIDTH))
