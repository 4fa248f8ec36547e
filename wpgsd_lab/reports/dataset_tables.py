"""Tables of any Dataset or DataFrame, such as power or a sweep.

A variable's name decides how it is rounded: a p-value keeps its side of alpha, and a simulated
estimate gets the digits that its standard error supports.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from wpgsd_lab.design.summary import count_text
from wpgsd_lab.errors import InputError
from wpgsd_lab.inference.results import BY_BOUND
from wpgsd_lab.reports.formatting import (
    analysis_names,
    in_words,
    rounded,
    rounded_against,
    to_places,
)
from wpgsd_lab.reports.result_tables import NOT_DEFINED, WHY_NOT_DEFINED
from wpgsd_lab.text_table import MISSING, Numeral, TextTable

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_CELLS = 50_000  # nobody reads more, and a whole sweep can have millions
_MOST_COLUMNS = 12  # of one variable laid out across a page
_MOST_VARIABLES = 6  # side by side, under headings of several words
# The decimal places of variables that are always shown with the same number of them.
_MOST_PLACES = 6
# These variables are shown with enough digits to tell on which side of alpha they lie.
_BESIDE_ALPHA = (
    "nominal_p",
    "repeated_p",
    "sequential_p",
    "look_back_p",
    "adjusted_p",
    "stagewise_p",
    "fwer",
)
# A variable taken out of its Dataset no longer records alpha, so the nearest of these usual levels
# stands in for it.
_USUAL_ALPHAS = (0.001, 0.005, 0.01, 0.0125, 0.025, 0.05, 0.1)
_AFTER_A_STOP = ("stagewise_", "median_unbiased_")  # how the names of such variables start
_COUNTS = ("events", "patients", "count", "counts", "counts_saved")
_PLACES = {
    "z_bound": 4,
    "futility_z": 4,
    "hazard_ratio_at_bound": 4,
    "crossing_null": 4,
    "crossing_alternative": 4,
    "crossing_with_futility": 4,
}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _as_words(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return MISSING if value is None else str(value)


def label_text(value: Any) -> str:
    """Format a label, such as a grid value, with up to six digits and no trailing zeros."""
    if not _is_number(value):
        return _as_words(value)
    if not math.isfinite(value):
        return rounded(value)
    # A whole number, such as a seed, keeps all its digits while a float holds them exactly.
    whole = value == int(value) and abs(value) < 1e15
    return Numeral(f"{value:.0f}" if whole else f"{value:.6g}", float(value))


def _places_for(errors: Sequence[Any]) -> int | None:
    """Return the decimal place of the largest standard error's first digit, or None if it is 0."""
    worst = max((error for error in errors if _is_number(error) and error < math.inf), default=0.0)
    return min(max(math.ceil(-math.log10(worst)), 0), _MOST_PLACES) if worst > 0 else None


def _cells(name: str, columns: Mapping[str, list[Any]], alpha: float | None) -> list[str]:
    """Return the column `name` as rounded text.

    An estimate is rounded at the first digit of its largest standard error, which is looked up in
    `columns`. The standard error itself gets one more digit.
    """
    values, errors = columns[name], name if name.endswith("_se") else f"{name}_se"
    places = _places_for(columns[errors]) if errors in columns else _PLACES.get(name)
    if places is not None and name == errors:
        places += 1
    whole = all(not math.isfinite(v) or v == round(v) for v in values if _is_number(v))

    def cell(value: Any) -> str:
        if not _is_number(value):
            return _as_words(value)
        if not math.isfinite(value):
            return MISSING if name == "futility_z" else rounded(value)
        if places is not None:
            return to_places(value, places)
        if name in _BESIDE_ALPHA:
            return rounded_against(
                value, alpha or min(_USUAL_ALPHAS, key=lambda usual: abs(usual - value))
            )
        if name in _COUNTS:
            return count_text(value)
        return to_places(value, 0) if whole else rounded(value)

    return [cell(value) for value in values]


def frame_table(frame: pd.DataFrame) -> TextTable:
    """Return a DataFrame as a table.

    The frame's `attrs` may give "title", "notes", "alpha" and "labels", the number of leading
    columns that label the rows.
    """
    about = frame.attrs
    if frame.index.dtype.kind != "i" or any(frame.index.names):
        about = {"labels": frame.index.nlevels} | about
        frame = frame.reset_index(allow_duplicates=True)
    names = [" ".join(map(str, c)).strip() if isinstance(c, tuple) else str(c) for c in frame]
    lists = frame.astype(object).where(frame.notna(), math.nan).to_numpy().T.tolist()
    by_name, labels = dict(zip(names, lists, strict=True)), about.get("labels", 1)
    columns = []
    for c, (name, values) in enumerate(zip(names, lists, strict=True)):
        if c < labels:
            columns.append([label_text(value) for value in values])
        else:  # two columns may have one name
            columns.append(_cells(name, by_name | {name: values}, about.get("alpha")))
    rows = [list(row) for row in zip(*columns, strict=True)]
    headings = [in_words(name) for name in names]
    return TextTable(about.get("title", "Results"), headings, rows, labels, about.get("notes", ()))


def _labels(result: xr.Dataset, dim: Hashable) -> list[str]:
    """Return the labels along a dimension as text, with analyses under their names."""
    values = np.atleast_1d(result[dim].values).tolist()
    if dim == "analysis":
        return analysis_names(result.attrs, values)
    return [label_text(value) for value in values]


def _title(result: xr.Dataset, names: Sequence[str], dims: Sequence[Hashable]) -> str:
    """Return a title that names the variables, their dimensions and any selected coordinates."""
    shown = [in_words(name) for name in names if not name.endswith("_se")] or [in_words(names[0])]
    title = ", ".join(shown)
    if dims:
        title += f" by {' and '.join(map(in_words, dims))}"
    fixed = [name for name, coord in result.coords.items() if coord.ndim == 0]
    if fixed:
        title += f" ({', '.join(f'{in_words(n)} = {_labels(result, n)[0]}' for n in fixed)})"
    return title[0].upper() + title[1:]


def _group_table(result: xr.Dataset, names: list[str], dims: Sequence[Hashable]) -> TextTable:
    """Return one table of variables that have the same dimensions.

    Several variables get a column each. A single variable has its last dimension laid out across
    the columns, if that fits the page.
    """
    columns = {name: result[name].transpose(*dims).values.ravel().tolist() for name in names}
    cells = {name: _cells(name, columns, result.attrs.get("alpha")) for name in names}
    notes = []
    # In one trial's result, a NaN p-value is not defined. In a sweep it may only mark an infeasible
    # point.
    if set(dims) <= set(BY_BOUND) and "feasible" not in result:
        for name in cells.keys() & {"repeated_p", "sequential_p", "adjusted_p"}:
            if "-" in cells[name]:
                cells[name] = [NOT_DEFINED if cell == "-" else cell for cell in cells[name]]
                notes = [WHY_NOT_DEFINED]
    if "stagewise_note" in result.attrs and any(n.startswith(_AFTER_A_STOP) for n in names):
        notes.append(result.attrs["stagewise_note"])
    down = list(dims)
    if len(names) == 1 and len(dims) > 1 and result.sizes[dims[-1]] <= _MOST_COLUMNS:
        across = down.pop()
        prefix = {"hypothesis": "", "analysis": "analysis "}.get(
            str(across), f"{in_words(across)} = "
        )
        headings = [f"{prefix}{label}" for label in _labels(result, across)]
        body = [cells[names[0]][c :: len(headings)] for c in range(len(headings))]
    else:
        headings = [
            "standard error" if name.endswith("_se") and name[:-3] in names else in_words(name)
            for name in names
        ]
        body = list(cells.values())
    labels = [_labels(result, dim) for dim in down]
    rows = [
        [*(labels[d][n] for d, n in enumerate(index)), *row]
        for index, *row in zip(np.ndindex(*map(len, labels)), *body, strict=True)
        if "intersection" not in down or set(row) != {"-"}
    ]
    headings = [*map(in_words, down), *headings]
    return TextTable(_title(result, names, dims), headings, rows, len(down), notes)


def _narrow_parts(names: Sequence[str]) -> list[list[str]]:
    """Split variables among tables that fit a page, with each standard error after its estimate."""
    groups: list[list[str]] = [[]]
    for name in names:
        if name.endswith("_se") and name.removesuffix("_se") in names:
            continue
        with_error = [name, f"{name}_se"] if f"{name}_se" in names else [name]
        if len(groups[-1]) + len(with_error) > _MOST_VARIABLES:
            groups.append([])
        groups[-1] += with_error
    return groups


def dataset_tables(result: xr.Dataset) -> list[TextTable]:
    """Return the variables in tables, grouped by their dimensions, with most dimensions first."""
    if "feasible" in result and result.feasible.all():
        result = result.drop_vars(["feasible", "reason"], errors="ignore")
    if not result.data_vars:
        raise InputError("The dataset has no variables to show.")
    if (size := sum(array.size for array in result.data_vars.values())) > _MOST_CELLS:
        raise InputError(
            f"The result has {size:,} values, too many for a table. Choose variables, like "
            'result[["power", "power_se"]], and select with .sel; or use save_result.'
        )
    groups: dict[frozenset[Hashable], list[str]] = {}
    for name, array in result.data_vars.items():
        groups.setdefault(frozenset(array.dims), []).append(str(name))
    ordered = sorted(groups.items(), key=lambda group: -len(group[0]))
    return [
        _group_table(result, part, result[names[0]].dims)
        for _, names in ordered
        for part in _narrow_parts(names)
    ]
