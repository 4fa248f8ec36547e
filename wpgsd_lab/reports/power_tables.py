"""The tables of power, sample size and conditional power.

`terminal_tables` are what the commands print, with a standard error beside each estimate.
`page_table` is the shorter table of the HTML report, and `sweep_summary` chooses what is shown for
each point of a grid. For a paper, these results are tabulated like any other, by `dataset_tables`.
"""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from wpgsd_lab.design.design import Design
from wpgsd_lab.reports.formatting import in_words, rounded, to_places
from wpgsd_lab.text_table import TextTable

if TYPE_CHECKING:  # every command imports this module, and xarray is slow to import
    import xarray as xr

# The measures of the whole procedure, which follow the powers of the single hypotheses.
_JOINT_POWERS = ("power_any", "power_all")
_OVERALL = (*_JOINT_POWERS, "expected_rejections", "fwer")
_IN_A_SWEEP = (*_JOINT_POWERS, "power_any_difference", "power_any_difference_se")
EXPECTED_SIZES = ("expected_duration", "expected_patients")
_UNDER_A_RULE = ("expected_total_events", "expected_growth")
_SURVIVAL_SIZES = ("patients", "enrolment_duration", "study_duration")


def _with_error(result: xr.Dataset, name: str, digits: int = 4) -> list[str]:
    """Format a variable of one dimension as cells like "0.8123 (0.0004)", or "-" for NaN."""
    pairs = zip(result[name].values, result[f"{name}_se"].values, strict=True)
    return ["-" if np.isnan(x) else f"{x:.{digits}f} ({error:.{digits}f})" for x, error in pairs]


def _power_table(design: Design, result: xr.Dataset, title: str, suffix: str = "") -> TextTable:
    """Return the cumulative power of each hypothesis and of the procedure, by analysis.

    With the suffix "_difference", the table shows the paired differences between two procedures.
    """
    means = {"mean analysis of rejection": _with_error(result, "expected_analysis" + suffix)}
    if "expected_events" in result:
        means["expected events"] = _with_error(result, "expected_events" + suffix, 1)
    if "kept" in result:
        means["kept"] = _with_error(result, "kept" + suffix)
    rows = [
        [name, *_with_error(result.sel(hypothesis=name), "power" + suffix), *mean_cells]
        for name, *mean_cells in zip(design.hypotheses, *means.values(), strict=True)
    ]
    blanks = [""] * len(means)
    for name in _OVERALL:
        rows.append([name.replace("_", " "), *_with_error(result, name + suffix), *blanks])
    return TextTable(f"{title} (standard error)", ["", *design.analyses, *means], rows)


def _futility_tables(design: Design, result: xr.Dataset) -> list[TextTable]:
    """Return a table of the futility bounds, and a table of the chances of stopping."""
    columns, names = ["", *design.analyses], design.hypotheses
    bounds = [
        [name, *("-" if z == -math.inf else f"{z:.4f}" for z in row)]
        for name, row in zip(names, result.futility_z.values, strict=True)
    ]
    stops = [[name, *_with_error(result.sel(hypothesis=name), "stop_futility")] for name in names]
    stops.append(["the trial ends, for any reason", *_with_error(result, "stop_trial")])
    return [
        TextTable(f"Futility bounds on Z, {result.attrs['futility']}", columns, bounds),
        TextTable("Chance of stopping for futility at each analysis", columns, stops),
    ]


def _count_table(design: Design, result: xr.Dataset) -> TextTable:
    """Return the counts that `sample_size` found, with their ratio to the plan in the title."""
    columns, counts = ["", *design.analyses], result.counts.values
    if "counts_saved" in result:
        columns.append("saved against Bonferroni")
        counts = np.column_stack([counts, result.counts_saved])
    by_name = zip(design.hypotheses, counts, strict=True)
    rows = [[name, *(f"{n:.1f}" for n in row)] for name, row in by_name]
    scaled = f"with its {result.attrs['solve_for']} " if design.survival else ""
    title = f"Counts, {scaled.replace('_', ' ')}scaled by {float(result.scale):.4f}"
    if "inflation" in result:
        title += f", with an inflation factor of {float(result.inflation):.4f}"
    return TextTable(title, columns, rows)


def _size_table(design: Design, result: xr.Dataset) -> TextTable:
    """Return the patients, durations and dates that `sample_size` found for a survival design."""
    sizes = {name.replace("_", " "): float(result[name]) for name in _SURVIVAL_SIZES}
    dates = zip(design.analyses, result.date.values, strict=True)
    sizes |= {f"date of analysis {name}": date for name, date in dates}
    rows = [[name, f"{size:.1f}"] for name, size in sizes.items()]
    return TextTable("The trial at that size", ["", "value"], rows)


def _expected_size_table(result: xr.Dataset) -> TextTable:
    """Return the expected duration and patients that the result has."""
    rows = [
        [name.replace("_", " "), f"{float(result[name]):.2f} ({float(result[name + '_se']):.2f})"]
        for name in (*EXPECTED_SIZES, *_UNDER_A_RULE)
        if name in result and not np.isnan(result[name])
    ]
    title = "If the trial ends once every hypothesis is decided (standard error)"
    notes = [result.attrs["note"]] if "note" in result.attrs else []
    return TextTable(title, ["", "value"], rows, notes=notes)


def _setting(result: xr.Dataset) -> str:
    """Return the words to add to a title for power under a rule, or given interim results."""
    about = result.attrs
    if "adapt" in about:
        return f", under the rule {about['adapt']} after analysis {about['after']}"
    return f", given {about['given']}" if "given" in about else ""


def terminal_tables(design: Design, result: xr.Dataset, title: str) -> list[TextTable]:
    """Return the tables that a command prints for power, a sample size or conditional power.

    `title` heads the first table. The others appear only if the result has their variables.
    """
    tables = [_power_table(design, result, title + _setting(result))]
    if "against" in result.attrs:
        compared = f"{result.attrs['method']} less {result.attrs['against']}, on the same trials"
        tables.append(_power_table(design, result, f"Difference: {compared}", "_difference"))
    if "futility_z" in result:
        tables += _futility_tables(design, result)
    if any(name in result for name in (*EXPECTED_SIZES, *_UNDER_A_RULE)):
        tables.append(_expected_size_table(result))
    if "counts" in result:
        tables.append(_count_table(design, result))
    if "study_duration" in result:
        tables.append(_size_table(design, result))
    return tables


def page_table(design: Design, power: xr.Dataset) -> TextTable:
    """Return the HTML report's table of power, with the largest standard error in a note.

    A measure that is 0 throughout, such as the error rate when no null is true, is left out.
    """
    shown = {name: power.power.sel(hypothesis=name) for name in design.hypotheses}
    labels, errors = list(shown), [float(power.power_se.max())]
    rows = list(shown.values())
    for name in _OVERALL:
        if name in power and power[name].max() > 0:
            labels.append(in_words(name))
            rows.append(power[name])
            errors.append(float(power[f"{name}_se"].max()))
    notes = [
        f"From {power.attrs['trials']:,} simulated trials of normal statistics. No standard error "
        f"is above {rounded(np.max(errors), 2)}."
        if power.attrs["trials"]
        else "By numerical integration over normal statistics."
    ]
    if "between" in power.attrs:
        between = _between_in_words(power.attrs["between"], design.hypotheses)
        notes.append(f"The correlation between blocks is taken as {between}.")
    if design.plan.futility:
        notes.append("Futility is obeyed.")
    cells = [
        [label, *(to_places(value, 3) for value in row.values)]
        for label, row in zip(labels, rows, strict=True)
    ]
    title = f"Cumulative power of the whole procedure, by analysis{_setting(power)}"
    return TextTable(title, ["", *design.analyses], cells, 1, notes)


def _between_in_words(between: float | str, names: Sequence[str]) -> str:
    """Return a result's attribute `between`, which is a number or a matrix as JSON text."""
    if not isinstance(between, str):
        return f"{between:g}"
    return "; ".join(
        f"{value:g} for {names[i]} with {names[j]}"
        for i, row in enumerate(json.loads(between))
        for j, value in enumerate(row)
        if i < j and value is not None
    )


def sweep_summary(result: xr.Dataset, hypotheses: Sequence[str]) -> xr.Dataset:
    """Return a few variables that describe each point of a sweep at the last analysis.

    These are the powers, if the sweep has any, and otherwise the p-value bounds in the
    intersection of all hypotheses.
    """
    shown = {"feasible": result.feasible}
    if result.feasible.any():
        last = result.isel(analysis=-1, drop=True)
        if "power" in last:
            variable, values = "power", last.power
        else:
            variable, values = "p_bound", last.p_bound.isel(intersection=0, drop=True)
        for name in hypotheses:
            shown[f"{variable} {name}"] = values.sel(hypothesis=name, drop=True)
        shown |= {name: last[name] for name in _IN_A_SWEEP if name in last}
        if "fwer" in last and (last.fwer > 0).any():
            shown["fwer"] = last.fwer
    return result[["feasible"]].assign(shown | {"reason": result.reason})
