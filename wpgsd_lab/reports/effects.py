"""Estimates and their confidence bounds, each on the scale in which it was given."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from wpgsd_lab.design.text_table import TextTable
from wpgsd_lab.inference.confidence import null_hazard_ratio
from wpgsd_lab.inference.results import Result
from wpgsd_lab.reports.rounding import beside_null, rounded
from wpgsd_lab.reports.view import View, by_analysis, view_of
from wpgsd_lab.reports.words import in_words

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Scale:
    """The variables in which some effects are shown, and the side that their bounds are on."""

    title: str
    estimate: str
    simultaneous: str
    repeated: str
    side: str

    def null(self, view: View, i: int) -> float:
        """Return a hypothesis's null value on this scale."""
        null = float(view["null"][i]) if "null" in view.arrays else 0.0
        return null_hazard_ratio(null) if self is HAZARD_RATIOS else null


HAZARD_RATIOS = Scale(
    "Hazard ratios", "hazard_ratio", "hazard_ratio_upper", "repeated_hazard_ratio_upper", "upper"
)
ESTIMATES = Scale("Estimates", "estimate", "lower", "repeated_lower", "lower")
WHICH_BOUND = (
    "The simultaneous bounds hold for all hypotheses and analyses together, and reach the null "
    "value exactly when a hypothesis is rejected; they stay at it until all are. A repeated bound "
    "allows for the analyses but not for the other hypotheses, and decides nothing."
)


def scales_of(view: View) -> dict[int, Scale]:
    """Return the scale of each hypothesis that has an estimate."""
    scales: dict[int, Scale] = {}
    for scale in (ESTIMATES, HAZARD_RATIOS):  # a hazard ratio has an estimate too, of its log
        if {scale.estimate, scale.simultaneous, scale.repeated} <= view.arrays.keys():
            known = ~np.isnan(view[scale.estimate]).all(axis=1)
            scales |= dict.fromkeys(np.flatnonzero(known).tolist(), scale)
    return dict(sorted(scales.items()))


def latest_estimate(view: View, scale: Scale, i: int) -> int:
    """Return the last analysis at which a hypothesis has an estimate."""
    return int(np.flatnonzero(~np.isnan(view[scale.estimate][i]))[-1])


def _effect_table(view: View, scale: Scale, members: Sequence[int], notes: list[str]) -> TextTable:
    plain = [scale.estimate]
    if scale is ESTIMATES and "standard_error" in view.arrays:
        plain.append("standard_error")
    bounds = [scale.simultaneous, scale.repeated]

    def cells(i: int, k: int) -> list[str]:
        if i not in members:
            return []
        # After a hypothesis's last test, alpha from the others can still move its bound.
        simultaneous = view[scale.simultaneous][i]
        moved = k > latest_estimate(view, scale, i) and simultaneous[k] != simultaneous[k - 1]
        if math.isnan(view[scale.estimate][i, k]) and not moved:
            return []
        null = scale.null(view, i)
        return [
            *(rounded(view[name][i, k], 3) for name in plain),
            *(beside_null(view[name][i, k], null) for name in bounds),
            beside_null(null, null),
        ]

    confidence = f"{100 * (1 - view.attrs['alpha']):.10g}%"
    return TextTable(
        f"{scale.title}, with one-sided {confidence} confidence bounds",
        ["analysis", "hypothesis", *map(in_words, plain + bounds), "null value"],
        by_analysis(view, view.hypotheses, cells),
        2,
        notes,
    )


def effect_tables(result: Result | xr.Dataset) -> list[TextTable]:
    """Return a table of hazard ratios and one of other estimates, for those that there are."""
    view = view_of(result)
    scales = scales_of(view)
    used = [scale for scale in (HAZARD_RATIOS, ESTIMATES) if scale in scales.values()]
    return [
        _effect_table(
            view,
            scale,
            [i for i in scales if scales[i] is scale],
            [WHICH_BOUND] if scale is used[-1] else [],
        )
        for scale in used
    ]
