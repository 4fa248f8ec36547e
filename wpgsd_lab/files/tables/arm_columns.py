"""One hypothesis's results by arm, from the cells of a table."""

from collections.abc import Sequence

from wpgsd_lab.files.tables.layouts import Entries
from wpgsd_lab.inference.arm_results import GROUPS, SIDES

ArmColumns = dict[str, dict[str, list[float | None]]]  # by key, side and analysis


def read_arm_columns(by_analysis: Sequence[Entries], needed: bool) -> ArmColumns:
    """Return the responders and patients, or the means, sd and patients, as `analyze` takes them.

    The dict is empty if the cells hold no responders and no means. If a column that goes with
    those is missing, it is empty too, unless they are `needed` because there is no p-value.
    """
    filled = [Entries(e for e in entries if not e.cell.is_empty) for entries in by_analysis]
    cells = {entry.meaning.kind: entry.cell for entries in filled for entry in entries}
    columns: ArmColumns = {}
    for keys in GROUPS:
        outcomes = [cells[f"{side} {keys[0]}"] for side in SIDES if f"{side} {keys[0]}" in cells]
        missing = [f"{s} {key}" for key in keys for s in SIDES if f"{s} {key}" not in cells]
        if outcomes and missing and needed:
            raise outcomes[0].error(
                f"there is no p-value, and computing one needs the column {missing[0]!r} too."
            )
        if not missing:
            columns |= {
                key: {side: [_number(entries, side, key) for entries in filled] for side in SIDES}
                for key in keys
            }
    return columns


def _number(entries: Entries, side: str, key: str) -> float | None:
    entry = entries.one(f"{side} {key}")
    return entry.cell.number(may_be_thousands=key in ("responders", "patients")) if entry else None
