"""Tables of observed values and of counts, in the layouts that people keep them in."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Generic, Literal, NamedTuple, TypeVar

from scipy import special

from wpgsd_lab.design.design import Design
from wpgsd_lab.design.timing import MOST_ANALYSES
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.exact import labels
from wpgsd_lab.files.sheets import Cell, Sheet, Source, read_sheet
from wpgsd_lab.files.text import fold
from wpgsd_lab.inference.observed import analysis_number, describe_fault

K = TypeVar("K", bound=Hashable)

_HEADINGS = {
    "analysis": ("analysis", "analyses", "look", "stage"),
    "hypothesis": ("hypothesis", "hypotheses"),
    "p": ("p", "pvalue", "pval", "nominalp", "nominalpvalue"),
    "z": ("z", "zvalue", "zscore", "zstatistic", "zstat"),
    "count": ("event", "events", "count", "counts", "n", "information"),
    "value": ("value",),
}
_ROW_NAMES = re.compile(r"|x|\.\.\.1|unnamed: 0|index|row\.?names?")
_TAG = r"(?P<tag>[pz])(?:[ _.-]?val(?:ue)?)?"
_TAGGED = [
    re.compile(rf"{_TAG}[ _.:(-]+(?P<name>.+?)\)?", re.I),
    re.compile(rf"(?P<name>.+?)[ _.:(-]+{_TAG}\)?", re.I),
]


def _heading(text: str) -> str | None:
    bare = re.sub(r"[ _.()-]|(one|1)[ _.-]?sided", "", fold(text))
    return next((meaning for meaning, spellings in _HEADINGS.items() if bare in spellings), None)


def _hypothesis(text: str, names: Sequence[str]) -> int | None:
    """Match a name exactly, or else apart from case, spacing and a spreadsheet's quote mark."""
    for form in (str.strip, fold):
        for spelling in (text, text.removeprefix("'")):
            matches = [i for i, name in enumerate(names) if form(name) == form(spelling)]
            if len(matches) == 1:
                return matches[0]
    return None


class _Entry(NamedTuple):
    cell: Cell
    kind: str | None  # what its heading says that it holds


class _Layout(Generic[K]):
    """Finds each value's key (a hypothesis or a pair) and analysis, in any of the layouts."""

    def __init__(
        self,
        key: Callable[[str], K | None],
        names: Sequence[str],
        analyses: Sequence[str],
        kinds: Sequence[str],
    ) -> None:
        self._key, self._names, self._analyses, self._kinds = key, names, analyses, kinds

    def is_header(self, texts: list[str]) -> bool:
        meanings = {_heading(text) for text in texts}
        if len(texts) > 1 and not texts[0]:  # a matrix from R, with names on both sides
            named = {fold(name) for name in self._analyses if not name.isdigit()}
            if all(map(self._column, texts[1:])) or set(map(fold, texts[1:])) <= named:
                return True
        if "analysis" in meanings:
            return (
                "hypothesis" in meanings
                or bool(meanings & {*self._kinds})
                or any(map(self._column, texts))
            )
        return "hypothesis" in meanings and any(
            analysis_number(fold(t), self._analyses) for t in texts
        )

    def _column(self, text: str) -> tuple[K, str | None] | None:
        if (key := self._key(text)) is not None:
            return key, None
        for match in filter(None, (pattern.fullmatch(text) for pattern in _TAGGED)):
            if (key := self._key(match["name"])) is not None and match[
                "tag"
            ].lower() in self._kinds:
                return key, match["tag"].lower()
        return None

    def analysis(self, cell: Cell) -> int:
        k = analysis_number(fold(cell.text), [fold(name) for name in self._analyses])
        if k is None:
            named = (
                f", or one of {', '.join(self._analyses)}"
                if not "".join(self._analyses).isdigit() and self._analyses
                else ", or name the analyses with the design's key 'analyses'"
            )
            raise cell.error(f"{cell.text!r} is not an analysis. Give its number, from 1{named}.")
        if k > (most := len(self._analyses) or MOST_ANALYSES):
            raise cell.error(f"this is analysis {k}, but the design has at most {most} analyses.")
        return k

    def key(self, cell: Cell) -> K:
        if (key := self._key(cell.text)) is None:
            raise cell.error(str(unknown("hypothesis", cell.text, self._names)))
        return key

    def _values(self, sheet: Sheet, used: int) -> Iterator[tuple[int, Cell]]:
        """Yield the headings of a wide table's values, passing over row names and remarks."""
        for c, cell in enumerate(sheet.header):
            known = self._column(cell.text) or analysis_number(fold(cell.text), self._analyses)
            texts = [row[c].text for row in sheet.rows]
            numeric = any(
                re.fullmatch(r"[<>=\s+-]*[0-9]*[.,]?[0-9]+(e[+-]?[0-9]+)?", t, re.I) for t in texts
            )
            row_names = _ROW_NAMES.fullmatch(fold(cell.text)) and all(
                re.fullmatch(r"[0-9]*", t) for t in texts
            )
            if c != used and (known or (numeric and not row_names)):
                yield c, cell

    def _cells(self, sheet: Sheet) -> Iterator[tuple[K, int, _Entry]]:
        at: dict[str, int] = {}
        for c, cell in enumerate(sheet.header):
            if (meaning := _heading(cell.text)) and (
                self._key(cell.text) is None or (meaning == "analysis" and meaning not in at)
            ):
                if meaning in at:
                    raise cell.error(f"a second column for {meaning}. Keep one.")
                at[meaning] = c
        if not at.keys() & {"analysis", "hypothesis"}:
            if sheet.rows[0][0].text.isdigit():  # row numbers need not be analyses
                raise sheet.header[0].error(
                    "if this column holds the analyses, head it 'analysis'."
                )
            at["analysis" if self._column(sheet.header[1].text) else "hypothesis"] = 0
        if "analysis" in at and "hypothesis" in at:
            kind = next((kind for kind in (*self._kinds, "value") if kind in at), None)
            if kind is None:
                raise sheet.header[0].error(
                    f"the table needs a column named {' or '.join(self._kinds)}."
                )
            for row in sheet.rows:
                key, k = self.key(row[at["hypothesis"]]), self.analysis(row[at["analysis"]])
                yield key, k, _Entry(row[at[kind]], None if kind == "value" else kind)
        elif "analysis" in at:
            columns = {
                c: self._column(heading.text) or (self.key(heading), None)
                for c, heading in self._values(sheet, at["analysis"])
            }
            for c, (key, tag) in columns.items():
                spare = (
                    tag not in (None, self._kinds[0]) and (key, self._kinds[0]) in columns.values()
                )
                for row in () if spare else sheet.rows:
                    yield key, self.analysis(row[at["analysis"]]), _Entry(row[c], tag)
        elif "hypothesis" in at:
            for c, heading in self._values(sheet, at["hypothesis"]):
                for row in sheet.rows:
                    yield (
                        self.key(row[at["hypothesis"]]),
                        self.analysis(heading),
                        _Entry(row[c], None),
                    )

    def entries(self, sheet: Sheet) -> dict[tuple[K, int], _Entry]:
        return _unique(sheet, self._cells(sheet))


def _unique(sheet: Sheet, cells: Iterator[tuple[K, int, _Entry]]) -> dict[tuple[K, int], _Entry]:
    entries: dict[tuple[K, int], _Entry] = {}
    for key, k, entry in cells:
        if (first := entries.setdefault((key, k), entry)) is not entry:
            raise entry.cell.error(
                f"a duplicate of {first.cell.place}, for the same hypothesis at analysis {k}. "
                "Keep one."
            )
    if not entries:
        raise sheet.header[0].error("no column of the table names a hypothesis.")
    return entries


def read_p_values(
    source: Source,
    design: Design,
    *,
    statistic: Literal["p", "z"] | None = None,
    sheet: str | None = None,
) -> dict[str, list[float | None]]:
    """Read a table of observed p-values or Z statistics, as p-values for `analyze`.

    Parameters
    ----------
    source
        A CSV, TSV or xlsx file, or a DataFrame, wide or long (docs/trial-data.md).
    design
        Gives the names of the hypotheses and the analyses.
    statistic
        What the table holds, where its headings do not say: "p" (the default) or "z". A
        large positive Z is evidence against the null.
    sheet
        The worksheet, if several hold such a table.
    """
    if statistic not in (None, "p", "z"):
        raise unknown("statistic", statistic, ("p", "z"))
    names = design.hypotheses
    kinds = ("z", "p") if statistic == "z" else ("p", "z")
    layout = _Layout(lambda text: _hypothesis(text, names), names, design.analyses, kinds)
    wanted = f"a column 'analysis', and one for each hypothesis ({', '.join(names)})"
    table = read_sheet(source, layout.is_header, (*names, *design.analyses), sheet, wanted)
    entries = layout.entries(table)
    held = max(k for _, k in entries)
    p: dict[str, list[float | None]] = {name: [] for name in names}
    for i, name in enumerate(names):
        for k in range(1, held + 1):
            cell, kind = entries.get((i, k), (None, None))
            value = cell.number() if cell else None
            if cell and statistic and kind not in (None, statistic):
                raise cell.error(
                    f"its heading says {kind}, but statistic says {statistic}. Change one."
                )
            if value is not None and (kind or statistic) == "z":
                value = float(special.ndtr(-value))
            if fault := describe_fault(value, design.tested[i, k - 1], f"{name} at analysis {k}"):
                if value is not None and not 0 <= value <= 1:
                    fault += " If these are Z statistics, set statistic to z."
                raise (
                    cell.error(fault) if cell else InputError(f"{table.header[0].source}: {fault}")
                )
            p[name].append(value)
    return p


def _wpgsd_cells(
    sheet: Sheet, layout: _Layout[tuple[int, ...]], count: int
) -> Iterator[tuple[tuple[int, ...], int, _Entry]] | None:
    """Read wpgsd's event table, if this is one: H1 and H2 hold the positions of a pair."""
    at = {_heading(cell.text) or fold(cell.text): c for c, cell in enumerate(sheet.header)}
    if not {"h1", "h2", "analysis", "count"} <= at.keys():
        return None

    def members(cell: Cell) -> tuple[int, ...]:
        position = analysis_number(cell.text, ())
        if position and position > count:
            raise cell.error(f"this is hypothesis {position}, but the design has {count}.")
        return (position - 1,) if position else layout.key(cell)

    return (
        (
            tuple(sorted({*members(row[at["h1"]]), *members(row[at["h2"]])})),
            layout.analysis(row[at["analysis"]]),
            _Entry(row[at["count"]], None),
        )
        for row in sheet.rows
    )


def read_counts(
    source: Source,
    hypotheses: Sequence[str],
    *,
    analyses: Sequence[str] = (),
    sheet: str | None = None,
) -> dict[str, list[float]]:
    """Read a table of counts, for a design's `counts` or `observed_counts`.

    Parameters
    ----------
    source
        A CSV, TSV or xlsx file, or a DataFrame: wide, long, or the event table of the R
        package wpgsd (docs/trial-data.md).
    hypotheses
        Their names, in the order by which wpgsd's table numbers them.
    analyses
        Their names, if the table uses any.
    sheet
        The worksheet, if several hold such a table.
    """
    names = labels.hypothesis_names(hypotheses)

    def pair(text: str) -> tuple[int, ...] | None:
        found = [_hypothesis(name, names) for name in text.split("&")]
        return None if None in found else tuple(sorted({i for i in found if i is not None}))

    layout = _Layout(pair, names, analyses, ("count",))
    wanted = (
        "a column 'analysis', and one for each hypothesis and pair; or H1, H2, Analysis and Event"
    )
    table = read_sheet(source, layout.is_header, (*names, *analyses), sheet, wanted)
    cells = _wpgsd_cells(table, layout, len(names))
    entries = _unique(table, cells) if cells else layout.entries(table)
    counts: dict[str, list[float]] = {}
    for (members, k), (cell, _) in sorted(entries.items(), key=lambda item: item[0]):
        if (value := cell.number(may_be_thousands=True)) is not None:
            name = labels.label(members, names)
            if len(listed := counts.setdefault(name, [])) != k - 1:
                raise cell.error(
                    f"{name} has a count here but none at analysis {len(listed) + 1}. Add it."
                )
            listed.append(value)
    filled = max(map(len, counts.values()), default=0)
    for (_, k), (cell, _) in entries.items():
        if k > filled:  # dropping it would make the analysis before it the final one
            raise cell.error(f"analysis {k} has no counts. Give them, or remove it from the table.")
    return counts
