"""Labelled tables of exact values, as text and as LaTeX."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import sympy

_LATEX_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


def latex_escaped(text: str) -> str:
    """Escape the characters that have a special meaning in LaTeX."""
    return text.translate(str.maketrans(_LATEX_ESCAPES))


def _latex_text(text: str) -> str:
    return r"\text{" + latex_escaped(text) + "}"


def visible(text: str) -> str:
    """Replace control characters by escape sequences, so that a terminal does not act on them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class Table(NamedTuple):
    """A labelled table of exact values, ready for printing.

    `corner` is the heading of the row labels. Each row is a label and a list of entries, with None
    for an entry that does not exist or is not known.
    """

    corner: str
    columns: list[str]
    rows: list[tuple[str, list[sympy.Expr | None]]]


class Printable(ABC):
    """A base class that displays `_table()` in a terminal, in a notebook and in `sympy.latex`."""

    @abstractmethod
    def _table(self) -> Table:
        """Return the labels and entries that are printed."""

    def __repr__(self) -> str:
        corner, columns, rows = self._table()
        lines = [[corner, *columns]]
        lines += [[name, *("-" if v is None else str(v) for v in values)] for name, values in rows]
        lines = [[visible(cell) for cell in line] for line in lines]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
            for line in lines
        )

    def _latex(self, _printer: Any = None) -> str:
        corner, columns, rows = self._table()
        head = " & ".join(map(_latex_text, [corner, *columns]))
        body = " \\\\\n".join(
            " & ".join([_latex_text(name), *("-" if v is None else sympy.latex(v) for v in values)])
            for name, values in rows
        )
        return (
            f"\\begin{{array}}{{l|{'c' * len(columns)}}}\n{head} \\\\ "
            f"\\hline\n{body}\n\\end{{array}}"
        )

    def _repr_latex_(self) -> str:
        return f"$${self._latex()}$$"
