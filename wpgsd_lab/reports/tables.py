"""Results as tables of text, which the terminal and the HTML report both show."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from wpgsd_lab.design.design import Design
from wpgsd_lab.exact.printing import Printable
from wpgsd_lab.inference.results import BY_BOUND, BY_HYPOTHESIS, BY_INTERSECTION
from wpgsd_lab.reports.rounding import beside, rounded


class TextTable(NamedTuple):
    title: str
    columns: list[str]
    rows: list[list[str]]
    labels: int = 1  # the number of leading columns that are not numbers


def exact_table(title: str, printable: Printable) -> TextTable:
    corner, columns, rows = printable._table()
    cells = [[name, *("-" if v is None else str(v) for v in values)] for name, values in rows]
    return TextTable(title, [corner, *columns], cells)


def by_hypothesis(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the variables over (hypothesis, analysis), with each one's own sequential p."""
    variables = {
        name: result[name].transpose(*BY_HYPOTHESIS).values
        for name in ("nominal_p", "adjusted_p", "rejected", "borderline")
    }
    if "sequential_p" in result:
        own = result.sequential_p.sel(intersection=result.hypothesis.values)
        variables["sequential_p"] = own.transpose(*BY_INTERSECTION).values
    return variables


def decision_table(
    design: Design, result: xr.Dataset, bonferroni: xr.Dataset | None = None
) -> TextTable:
    values = by_hypothesis(result)
    shown = {
        name.replace("_", " "): values[name]
        for name in ("nominal_p", "sequential_p", "adjusted_p")
        if name in values
    }
    if bonferroni is not None:
        shown["Bonferroni adjusted p"] = by_hypothesis(bonferroni)["adjusted_p"]
    rows = [
        [
            design.analyses[k],
            name,
            *(beside(float(column[i, k]), design.alpha) for column in shown.values()),
            ("yes" if values["rejected"][i, k] else "no")
            + " (borderline)" * int(values["borderline"][i, k]),
        ]
        for k in range(result.sizes["analysis"])
        for i, name in enumerate(design.hypotheses)
    ]
    title = f"Decisions at alpha = {design.alpha} (method {design.method})"
    return TextTable(title, ["analysis", "hypothesis", *shown, "rejected"], rows, 2)


def intersection_table(design: Design, result: xr.Dataset) -> TextTable:
    repeated, sequential = (
        result[n].transpose(*BY_INTERSECTION).values for n in ("repeated_p", "sequential_p")
    )
    rows = [
        [
            design.analyses[k],
            label,
            *(beside(float(p[row, k]), design.alpha) for p in (repeated, sequential)),
        ]
        for k in range(result.sizes["analysis"])
        for row, label in enumerate(result.intersection.values)
    ]
    return TextTable(
        "P-values of the intersections",
        ["analysis", "intersection", "repeated p", "sequential p"],
        rows,
        2,
    )


def bound_table(design: Design, result: xr.Dataset, z: bool = False) -> TextTable:
    bounds = result["z_bound" if z else "p_bound"].transpose(*BY_BOUND).values
    spent = result.alpha_spent.transpose(*BY_INTERSECTION).values
    observed = result.nominal_p.transpose(*BY_HYPOTHESIS).values if "nominal_p" in result else None

    def cell(row: int, i: int, k: int) -> str:
        bound = float(bounds[row, i, k])
        if z:
            return rounded(bound, 5)
        return rounded(bound) if observed is None else beside(bound, float(observed[i, k]))

    rows = [
        [
            design.analyses[k],
            label,
            *(cell(row, i, k) for i in range(bounds.shape[1])),
            rounded(spent[row, k]),
        ]
        for k in range(result.sizes["analysis"])
        for row, label in enumerate(result.intersection.values)
    ]
    title = (
        "Z bounds (inf: cannot be crossed)"
        if z
        else "Nominal p-value bounds (0: cannot be crossed)"
    )
    return TextTable(
        title, ["analysis", "intersection", *design.hypotheses, "alpha spent"], rows, 2
    )
