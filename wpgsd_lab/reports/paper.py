"""The public functions that turn any result into tables for a paper or a protocol.

This module chooses the tables that suit a result. `table_formats` writes them, and is separate
because the commands use it without importing pandas or xarray.
"""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Literal

import pandas as pd
import xarray as xr

from wpgsd_lab.atomic import PathLike
from wpgsd_lab.design.design import Design
from wpgsd_lab.design.summary import design_tables, exact_table
from wpgsd_lab.errors import InputError, unknown
from wpgsd_lab.exact.correlation import CCS
from wpgsd_lab.exact.printing import Printable
from wpgsd_lab.exact.weights import IntersectionWeights
from wpgsd_lab.inference.results import BY_BOUND
from wpgsd_lab.reports import dataset_tables, result_tables, table_formats
from wpgsd_lab.reports.protocol_layout import protocol_tables
from wpgsd_lab.reports.result_tables import effect_tables
from wpgsd_lab.text_table import TextTable


def _exact_title(printable: Printable) -> str:
    if isinstance(printable, CCS):
        return "Correlation of the statistics"
    if isinstance(printable, IntersectionWeights):
        return "Weights of each intersection"
    return "Weights and transitions"


def _result_tables(result: xr.Dataset) -> list[TextTable]:
    """Return a Dataset's tables: decisions, estimates or bounds if it is from one trial.

    Any other Dataset, such as power or a sweep, gets the general layout of `dataset_tables`.
    """
    one_trial = set(result.dims) <= set(BY_BOUND) and {"alpha", "method"} <= result.attrs.keys()
    if one_trial and {"hypothesis", "analysis"} <= result.coords.keys() and "power" not in result:
        effects = effect_tables(result)
        if {"nominal_p", "rejected"} <= result.keys():
            return [result_tables.decision_table(result), *effects]
        if effects:
            return effects
        if {"p_bound", "z_bound", "alpha_spent", "intersection"} <= result.variables.keys():
            bounds = [result_tables.bound_table(result), result_tables.bound_table(result, z=True)]
            return bounds + result_tables.futility_tables(result)
    return dataset_tables.dataset_tables(result)


def _verification_tables(result: object) -> list[TextTable]:
    """Return the tables of a report of `verify` or of its coverage, and refuse anything else."""
    from wpgsd_lab.verification import findings  # slow to import

    if not isinstance(result, findings.Report | findings.Coverage):
        raise InputError(
            f"A {type(result).__name__} has no table. Give a result, like boundaries(design) or "
            "protocol_table(design); a graph, weights or a correlation; or a DataFrame."
        )
    return findings.verification_tables(result)


def tables_of(result: object, title: str | None = None) -> list[TextTable]:
    """Return the tables of anything that `format_table` takes."""
    if isinstance(result, xr.DataArray):
        named = result.to_dataset(name="value" if result.name is None else result.name)
        tables = dataset_tables.dataset_tables(named.assign_attrs(result.attrs))
    elif isinstance(result, xr.Dataset):
        tables = _result_tables(result)
    elif isinstance(result, pd.DataFrame) and "futility_notes" in result.attrs:
        tables = protocol_tables(result)
    elif isinstance(result, pd.DataFrame | pd.Series):
        tables = [dataset_tables.frame_table(result.to_frame() if result.ndim == 1 else result)]
    elif isinstance(result, Design):
        tables = design_tables(result)
    elif isinstance(result, Printable):
        tables = [exact_table(_exact_title(result), result)]
    else:
        tables = _verification_tables(result)
    if title is not None:
        tables[0] = dataclasses.replace(tables[0], title=title)
    return tables


def format_table(
    result: object, format: Literal["latex", "markdown"] = "markdown", *, title: str | None = None
) -> str:
    """Give a result as rounded tables, in LaTeX or Markdown.

    Parameters
    ----------
    result : Dataset, DataArray, DataFrame, Graph or the like
        Any result of this package, whole or selected from; a design, its exact weights or its
        correlation; the report of `verify`, or its coverage; or a DataFrame of your own.
    format : {"markdown", "latex"}
        LaTeX needs the package booktabs, and longtable for more than 36 rows.
    title : str, optional
        The caption of the first table.

    Returns
    -------
    str
        One table, or several where the variables have different dimensions.

    Raises
    ------
    InputError
        If there is nothing to tabulate, or too much.

    See Also
    --------
    save_table : Writes them to a file, which may be a workbook.

    Notes
    -----
    A p-value has as many digits as show its side of alpha, and a simulated estimate as many as
    its standard error allows. Exact values stay exact. Names are escaped, and never read as markup.

    Examples
    --------
    >>> print(wl.format_table(wl.Graph.holm(2)))
    Table: Weights and transitions
    <BLANKLINE>
    | hypothesis | weight | to H1 | to H2 |
    | :--------- | -----: | ----: | ----: |
    | H1         |    1/2 |     0 |     1 |
    | H2         |    1/2 |     1 |     0 |
    """
    if format == "xlsx":  # type: ignore[comparison-overlap]
        raise InputError("A workbook is not text. Use save_table, with a name that ends in .xlsx.")
    if format not in table_formats.TEXT_FORMATS:
        raise unknown("format", format, table_formats.TEXT_FORMATS)
    return table_formats.as_text(tables_of(result, title), format)


def save_table(result: object, path: PathLike, *, title: str | None = None) -> None:
    """Write a result as rounded tables, in LaTeX, Markdown or xlsx.

    Parameters
    ----------
    result : Dataset, DataArray, DataFrame, Graph or the like
        As for `format_table`.
    path : str or path
        A name that ends in .tex, .md or .xlsx. A file there is replaced whole or not at all, and
        keeps its permissions.
    title : str, optional
        The caption of the first table.

    Raises
    ------
    InputError
        If the name has another ending, or the file cannot be written.

    See Also
    --------
    format_table : The same tables as text.
    save_result : A whole result, which can be read back.

    Notes
    -----
    A workbook has a sheet for each table, and one of captions. Its numbers have full precision and
    are shown rounded. It holds no formulas.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     wl.save_table(wl.boundaries(wl.example_design()), pathlib.Path(folder, "bounds.xlsx"))
    """
    form = table_formats.SUFFIXES.get(Path(path).suffix.lower())
    if form is None:
        raise InputError(f"Cannot tell the format of {path}. End its name in .tex, .md or .xlsx.")
    table_formats.write_tables(tables_of(result, title), form, path)
