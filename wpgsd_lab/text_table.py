"""A table that is ready to be read, in whatever medium will show it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, Self

import sympy

_UNBROKEN_ROWS = 20  # a shorter table is kept on one printed page


class Numeral(str):
    """A number as it is shown. It keeps its value, for a spreadsheet or a formula."""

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
    """Rows of cells, each a `Numeral` or else text that no format may read as markup.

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
        """Return the rows at which a label changes, apart from the last label."""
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
