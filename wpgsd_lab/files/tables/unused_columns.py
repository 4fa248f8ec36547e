"""The choice between columns that compete, and the warnings that name those left unused."""

from collections.abc import Callable, Iterable, Sequence

from wpgsd_lab.files.tables.footnotes import is_numeric
from wpgsd_lab.files.tables.headings import PRECISIONS, RATIOS
from wpgsd_lab.files.tables.layouts import Entries, Entry
from wpgsd_lab.files.tables.sheets import Sheet, SheetCell

# The kinds that give the same quantity in different forms.
_QUANTITY = dict.fromkeys(RATIOS, "hazard ratio") | {"count": "events"}


def _is_derived(heading: SheetCell, header: Iterable[SheetCell]) -> bool:
    """Return True if our command `analyze` printed this column, beside what it came from."""
    ours = heading.text in ("risk_ratio", "unadjusted_p")
    return ours and any(cell.text == "nominal_p" for cell in header)


def _not_used(heading: SheetCell, reason: str) -> str:
    return f"{heading.source}: the column {heading.text!r} is not used. {reason}"


def unused(entries: Iterable[Entry], reason: str) -> list[str]:
    """Return a message for each column in which one of these cells holds a number."""
    headings = dict.fromkeys(entry.heading for entry in entries if is_numeric(entry.cell.text))
    return [_not_used(heading, reason) for heading in headings]


def unrecognised(
    sheet: Sheet, columns: Iterable[int], matters: Callable[[str, Sequence[str]], bool]
) -> list[str]:
    """Return a message for each of these columns that `matters`, by its heading and its cells."""
    reason = "Its heading is not recognised. Rename it if it is to be read, or else remove it."
    return [
        _not_used(sheet.header[c], reason)
        for c in sorted(set(columns))
        if matters(sheet.header[c].text, [row[c].text for row in sheet.rows])
        and not _is_derived(sheet.header[c], sheet.header)
    ]


def _quantity(entry: Entry) -> str:
    return _QUANTITY.get(entry.meaning.kind, entry.meaning.kind)


def settle_rivals(by_analysis: Sequence[Entries]) -> list[str]:
    """Remove one hypothesis's cells that give way to others, and return messages that name them.

    A column that is empty for the hypothesis gives way to a filled one, and a qualified heading to
    a plain one. Other rivals stay, to be refused as duplicates.
    """
    filled = {e.heading for entries in by_analysis for e in entries if not e.cell.is_empty}
    lost: list[Entry] = []
    for entries in by_analysis:
        given = {_quantity(e) for e in entries if e.heading in filled}
        plain = {_quantity(e) for e in entries if e.heading in filled and not e.meaning.qualified}
        qualified = [e for e in entries if e.meaning.qualified and e.heading in filled]
        if any(_quantity(e) in plain & {"hazard ratio", "estimate"} for e in qualified):
            plain |= set(PRECISIONS)  # a qualified interval goes with the qualified effect
        losers = [e for e in qualified if _quantity(e) in plain]
        losers += [e for e in entries if e.heading not in filled and _quantity(e) in given]
        lost += [e for e in losers if not _is_derived(e.heading, (x.heading for x in entries))]
        entries[:] = [e for e in entries if e not in losers]
    return unused(lost, "A column with a plainer heading is used in its place. Keep one.")
