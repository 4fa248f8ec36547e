"""A table of formatted cells, which can be shown as plain text, HTML, LaTeX or a spreadsheet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, Self

import sympy

_UNBROKEN_ROWS = 20  # a shorter table is kept on one printed page


class Numeral(str):
    """A formatted number that also keeps its value, for export to a spreadsheet or a formula."""

    value: float | sympy.Expr

    def __new__(cls, text: str, value: float | sympy.Expr) -> Self:
        numeral = super().__new__(cls, text)
        numeral.value = value
        return numeral

    def __reduce__(self) -> tuple[Any, ...]:
        return Numeral, (str(self), self.value)


MISSING = Numeral("-", math.nan)


@dataclass(frozen=True)
class TextTable:
    """A titled table. Each cell is a `Numeral`, or literal text that must never act as markup.

    Attributes
    ----------
    labels
        The number of leading columns that say what a row is about.
    notes
        Sentences without which the table could be misread.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    notes: Sequence[str] = ()

    def group_starts(self) -> set[int]:
        """Return the indices of the rows that start a new group, other than the first row.

        Rows are grouped by all their label columns but the last. If every row would be a group by
        itself, the result is empty.
        """
        keys = [row[: max(self.labels - 1, 0)] for row in self.rows]
        starts = {r for r in range(1, len(keys)) if keys[r] != keys[r - 1]}
        return starts if len(starts) < len(keys) - 1 else set()

    def html(self) -> str:
        """Return the table and its notes, with all text escaped."""

        def cells(row: Sequence[str], tag: str, more: str = "") -> str:
            label = ' class="label"'
            return "".join(
                f"<{tag}{more}{label if c < self.labels else ''}>{escape(cell)}</{tag}>"
                for c, cell in enumerate(row)
            )

        starts = self.group_starts()
        head = cells(self.columns, "th", ' scope="col"')
        lines = [
            '<table class="short">' if len(self.rows) < _UNBROKEN_ROWS else "<table>",
            f"<caption>{escape(self.title)}</caption>",
            f"<thead><tr>{head}</tr></thead><tbody>",
        ]
        for r, row in enumerate(self.rows):
            opening = '<tr class="first">' if r in starts else "<tr>"
            lines.append(f"{opening}{cells(row, 'td')}</tr>")
        lines.append("</tbody></table>")
        lines += [f'<p class="note">{escape(note)}</p>' for note in self.notes]
        return "\n".join(lines)
