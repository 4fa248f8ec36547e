"""Writing a `TextTable` as LaTeX, Markdown or xlsx.

In every format, users' names are escaped so that they are never read as markup or as formulas, and
numbers are written as numbers.
"""

import io
import math
import re
import unicodedata
import zipfile
from collections.abc import Callable, Sequence
from typing import Any

import sympy

from wpgsd_lab.atomic import PathLike, write_bytes, write_text
from wpgsd_lab.exact.printing import latex_escaped, visible
from wpgsd_lab.text_table import MISSING, Numeral, TextTable

SUFFIXES = {".tex": "latex", ".md": "markdown", ".xlsx": "xlsx"}
_ROWS_ON_A_PAGE = 36  # a longer table cannot float, and is set as a longtable
# A table with more columns than this is set in a smaller font.
_COLUMNS_ON_A_PAGE = 8
_WIDEST_HEADING = 12  # characters on a line, so that a dozen columns fit a page
_LONGEST_LINE = 50  # characters; longer sentences in a table of text are wrapped
_WIDEST_COLUMN = 60  # characters, in a worksheet
# Signs that names of populations hold, and that pdfLaTeX has no character for.
_SIGNS = {"≥": r"\geq", "≤": r"\leq", "≠": r"\neq", "≈": r"\approx", "\N{MINUS SIGN}": "-"}
_SCRIPTS = {"<sub>": "textsubscript", "<super>": "textsuperscript"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
# The characters that Markdown could read as formatting, an entity, a link or an emoji.
_MARKUP = re.compile(r"[\\`*_\[\]<>|~$^@{}]|&(?=#?\w+;)|:(?=//|[a-z_]+:)|(?<=www)\.")


def _latex_character(character: str) -> str:
    """Return LaTeX for a sign, subscript, superscript or Greek letter; keep other characters."""
    if character in _SIGNS:
        return f"${_SIGNS[character]}$"
    kind, _, plain = unicodedata.decomposition(character).partition(" ")
    if kind in _SCRIPTS and " " not in plain:
        return rf"\{_SCRIPTS[kind]}{{{_latex_character(chr(int(plain, 16)))}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        return f"${sympy.latex(sympy.Symbol(name if greek[1] == 'SMALL' else name.title()))}$"
    return character


def _latex_words(text: str) -> str:
    """Escape text so that LaTeX prints it literally."""
    escaped = latex_escaped(visible(text))
    # At the start of a row, [ or * would be read as an argument of the preceding rule or line
    # break. Pairs such as -- would be joined into a ligature. Braces prevent both.
    escaped = re.sub(r"^\s*[\[*]|[-`',](?=[-`',])|(?<=[!?])`", r"{\g<0>}{}", escaped)
    return "".join(map(_latex_character, escaped))


def _latex_cell(cell: str) -> str:
    """Return LaTeX for a cell: a number in math mode, escaped text, or a dash if missing."""
    if cell is MISSING:
        return "--"
    if not isinstance(cell, Numeral):
        return _latex_words(cell)
    if isinstance(cell.value, sympy.Expr):
        return f"${sympy.latex(cell.value)}$"
    digits, _, exponent = cell.replace("inf", r"\infty").partition("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$" if exponent else f"${digits}$"


def _latex_heading(text: str, side: str) -> str:
    """Return a column heading, stacked on several lines if long. `side` is "l" or "r"."""
    lines = [""]
    for word in text.split(" "):
        if lines[-1] and len(f"{lines[-1]} {word}") > _WIDEST_HEADING:
            lines.append(word)
        else:
            lines[-1] = f"{lines[-1]} {word}".lstrip()
    stacked = r" \\ ".join(map(_latex_words, lines))
    if len(lines) == 1:
        return stacked
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"


def _as_latex(table: TextTable) -> str:
    """Return a table as LaTeX that needs the package booktabs, and longtable if it is long."""
    sides = "l" * table.labels + "r" * (len(table.columns) - table.labels)
    headings = " & ".join(map(_latex_heading, table.columns, sides))
    if table.labels == len(table.columns) and any(len(r[-1]) > _LONGEST_LINE for r in table.rows):
        sides = sides[:-1] + r"p{0.6\linewidth}"
    head = [r"\toprule", rf"{headings} \\", r"\midrule"]
    starts, body = table.group_starts(), []
    for r, row in enumerate(table.rows):
        if r in starts:
            body.append(r"\addlinespace")
        body.append(" & ".join(map(_latex_cell, row)) + r" \\")
    caption = rf"\caption{{{_latex_words(table.title)}}}"
    notes = [rf"\par{{\footnotesize\raggedright {_latex_words(n)}\par}}" for n in table.notes]
    wide = len(table.columns) > _COLUMNS_ON_A_PAGE
    size, gap = ("scriptsize", 2) if wide else ("small", 4)
    spacing = rf"\{size}\setlength{{\tabcolsep}}{{{gap}pt}}"
    if any(r"\frac" in line for line in body):
        spacing += r"\renewcommand{\arraystretch}{1.4}"
    if len(table.rows) > _ROWS_ON_A_PAGE:
        lines = ["{" + spacing, rf"\begin{{longtable}}{{{sides}}}", rf"{caption} \\"]
        lines += [*head, r"\endfirsthead", *head, r"\endhead", *body, r"\bottomrule"]
        lines += [r"\end{longtable}}", *notes]
    else:
        lines = [r"\begin{table}[htbp]", rf"\centering{spacing}", caption]
        # The box lets a wide table extend equally into both margins.
        opening, closing = (r"\makebox[\linewidth]{", "}") if wide else ("", "")
        lines += [rf"{opening}\begin{{tabular}}{{{sides}}}", *head, *body, r"\bottomrule"]
        lines += [rf"\end{{tabular}}{closing}\smallskip", *notes, r"\end{table}"]
    return "\n".join(lines) + "\n"


def _markdown_words(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", visible(text))


def _as_markdown(table: TextTable) -> str:
    """Return a pipe table, as GitHub, Pandoc and Quarto read it."""
    cells = [[_markdown_words(cell) for cell in row] for row in (table.columns, *table.rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    rule = [
        ":".ljust(width, "-") if c < table.labels else ":".rjust(width, "-")
        for c, width in enumerate(widths)
    ]

    def line(row: Sequence[str]) -> str:
        padded = (
            cell.ljust(widths[c]) if c < table.labels else cell.rjust(widths[c])
            for c, cell in enumerate(row)
        )
        return f"| {' | '.join(padded)} |"

    parts = [
        f"Table: {_markdown_words(table.title)}",
        "\n".join(map(line, [cells[0], rule, *cells[1:]])),
        *(f"Note: {_markdown_words(note)}" for note in table.notes),
    ]
    return "\n\n".join(parts) + "\n"


TEXT_FORMATS: dict[str, Callable[[TextTable], str]] = {"latex": _as_latex, "markdown": _as_markdown}


def _number_format(numeral: Numeral) -> str:
    """Return the spreadsheet number format that shows the same digits as the printed table."""
    if isinstance(numeral.value, sympy.Expr):
        return "0" if numeral.value.is_Integer else "0.0000"
    digits, _, exponent = numeral.partition("e")
    places = len(digits.partition(".")[2])
    return ("0." + "0" * places).rstrip(".") + ("E+00" if exponent else "")


def _fill(cell: Any, shown: str) -> None:
    """Put a value in a worksheet cell: a finite number at full precision, and otherwise text."""
    if isinstance(shown, Numeral) and getattr(shown.value, "is_number", True):
        value = float(shown.value)
        if math.isfinite(value):
            cell.value, cell.number_format = value, _number_format(shown)
            return
    if shown and shown is not MISSING:
        cell.value = visible(shown)
        # The data type keeps text like "=1+1" from being a formula, and the quote prefix keeps it
        # text after someone edits the cell.
        cell.data_type, cell.quotePrefix = "s", True


def _as_xlsx(book: Any) -> bytes:
    """Return a workbook's bytes. Its own `save` would put each sheet in a temporary file first."""
    from openpyxl.drawing.spreadsheet_drawing import SpreadsheetDrawing
    from openpyxl.worksheet._writer import WorksheetWriter
    from openpyxl.writer.excel import ExcelWriter

    class InMemory(ExcelWriter):  # type: ignore[misc]
        def write_worksheet(self, sheet: Any) -> None:
            writer = WorksheetWriter(sheet, io.BytesIO())
            writer.write()
            sheet._drawing, sheet._rels = SpreadsheetDrawing(), writer._rels
            archive.writestr(sheet.path.lstrip("/"), writer.read())
            self.manifest.append(sheet)

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        InMemory(book, archive).write_data()
    return buffer.getvalue()


def _write_workbook(tables: Sequence[TextTable], path: PathLike) -> None:
    """Write an xlsx file with a sheet for each table, and a last sheet of titles and notes."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font

    book = Workbook()
    book.remove(book.active)
    for number, table in enumerate(tables, 1):
        sheet = book.create_sheet(f"Table {number}")
        # The headings come first, so that a program can read the sheet as it stands.
        rows = [table.columns, *table.rows]
        for c, column in enumerate(zip(*rows, strict=True)):
            side = Alignment(horizontal="left" if c < table.labels else "right", wrap_text=True)
            for r, shown in enumerate(column, 1):
                _fill(sheet.cell(r, c + 1), shown)
                sheet.cell(r, c + 1).alignment = side
            heading = sheet.cell(1, c + 1)
            heading.font = Font(bold=True)
            # A heading wraps between its words, so that a table of numbers fits the screen.
            longest = max(map(len, [*column[0].split(), *column[1:]]), default=0)
            width = min(max(longest, min(len(column[0]), _WIDEST_HEADING)) + 3, _WIDEST_COLUMN)
            sheet.column_dimensions[heading.column_letter].width = width
        sheet.freeze_panes = "A2"
    captions = book.create_sheet("Captions")
    for number, table in enumerate(tables, 1):
        for text in (table.title, *table.notes):
            captions.append([f"Table {number}"])
            _fill(captions.cell(captions.max_row, 2), text)
    write_bytes(path, _as_xlsx(book))


def as_text(tables: Sequence[TextTable], form: str) -> str:
    """Return tables as one text, in the format "latex" or "markdown"."""
    return "\n".join(map(TEXT_FORMATS[form], tables))


def write_tables(tables: Sequence[TextTable], form: str, path: PathLike) -> None:
    """Write tables to one file. An existing file is replaced only once the new one is complete."""
    if form == "xlsx":
        _write_workbook(tables, path)
    else:
        write_text(path, as_text(tables, form))
