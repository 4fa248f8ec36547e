"""The protocol's table laid out for reading: efficacy in one table, and futility in another."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import pandas as pd

from wpgsd_lab.design.scales import HAZARD_RATIO
from wpgsd_lab.reports.dataset_tables import frame_table, label_text
from wpgsd_lab.reports.formatting import rounded, to_places
from wpgsd_lab.text_table import TextTable

_LABELS = ["hypothesis", "level", "analysis"]
_four_places = partial(to_places, places=4)
# The heading and the rounding of each column of the table of futility.
_FUTILITY: dict[str, tuple[str, Callable[[float], str]]] = {
    "futility_z": ("futility Z", _four_places),
    "futility_p": ("futility p", rounded),
    "effect_at_futility": ("effect at bound", rounded),
    "stopping_null": ("stopping, null", _four_places),
    "stopping_alternative": ("stopping, alternative", _four_places),
}


def _efficacy_table(frame: pd.DataFrame, labels: list[str]) -> TextTable:
    """Return all columns but the details of futility, with a single column of effects."""
    hidden = [*labels, "scale", *(name for name in _FUTILITY if name != "futility_z")]
    if {"hazard_ratio_at_bound", "effect_at_bound"} <= set(frame):
        hidden.append("hazard_ratio_at_bound" if "scale" in labels else "effect_at_bound")
    names = [name for name in frame if name not in hidden]
    bounds = [n for n, name in enumerate(names) if name in ("p_bound", "bonferroni_p_bound")]
    if "effect_at_bound" in names and bounds:
        names.remove("effect_at_bound")
        names.insert(bounds[-1] + 1, "effect_at_bound")
    shown = frame[labels + names]
    shown.attrs = frame.attrs | {"labels": len(labels)}
    return frame_table(shown)


def _futility_table(frame: pd.DataFrame, labels: list[str]) -> TextTable:
    """Return the rows that have a futility bound."""
    names = [name for name in _FUTILITY if name in frame]
    rows = [
        [*(label_text(row[name]) for name in labels), *(_FUTILITY[n][1](row[n]) for n in names)]
        for row in frame.to_dict("records")
        if math.isfinite(row["futility_z"])
    ]
    headings = [_FUTILITY[name][0] for name in names]
    if "scale" in frame and "scale" not in labels:
        headings = [heading.replace("effect", "hazard ratio") for heading in headings]
    notes = frame.attrs["futility_notes"]
    return TextTable("Futility bounds", [*labels, *headings], rows, len(labels), notes)


def protocol_tables(frame: pd.DataFrame) -> list[TextTable]:
    """Return the tables of a frame from `protocol_table`, or of a selection of its rows.

    A selection that lacks the labels or the futility bounds is shown as it stands.
    """
    has_details = not set(frame).isdisjoint(_FUTILITY.keys() - {"futility_z"})
    needed = {*_LABELS, "futility_z"} if has_details else set(_LABELS)
    if not needed <= set(frame) or not frame.columns.is_unique:
        whole = frame_table(frame)
        return [dataclasses.replace(whole, notes=(*whole.notes, *frame.attrs["futility_notes"]))]
    labels = list(_LABELS)
    if "scale" in frame and set(frame["scale"].dropna()) - {HAZARD_RATIO.words}:
        labels.insert(1, "scale")  # otherwise the headings say "hazard ratio"
    tables = [_efficacy_table(frame, labels)]
    if has_details and frame["futility_z"].notna().any():
        tables.append(_futility_table(frame, labels))
    return tables
