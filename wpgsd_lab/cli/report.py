"""The commands for the report, and for the table that a protocol has."""

from pathlib import Path
from typing import Annotated

import typer

import wpgsd_lab as wl
from wpgsd_lab.cautions import caution
from wpgsd_lab.cli import options
from wpgsd_lab.cli.options import Format
from wpgsd_lab.cli.output import print_records
from wpgsd_lab.cli.power import Allocation, Between, Effects, Null, stated_effects
from wpgsd_lab.cli.tables import check_format, show
from wpgsd_lab.reports.formats import SUFFIXES


def protocol(
    design_file: options.DesignFile,
    drift: Effects = None,
    hazard_ratio: Effects = None,
    standardized_difference: Effects = None,
    allocation: Allocation = None,
    null: Null = None,
    form: options.FormatOption = Format.table,
    output: options.TableOutput = None,
    counts: options.Counts = None,
    values: options.Values = None,
    tolerance: options.Tolerance = None,
) -> None:
    """Tabulate each hypothesis's bounds at each level that it can hold."""
    from wpgsd_lab.reports.grids import frame_table

    options.check_output(output, design_file, counts)
    check_format(form, output, netcdf=False)
    design = options.load(design_file, values, counts)
    effects = stated_effects(
        design,
        drift=drift,
        hazard_ratio=hazard_ratio,
        standardized_difference=standardized_difference,
        allocation=allocation,
        null=null,
    )
    frame = wl.protocol_table(design, tolerance=tolerance, **effects)
    if form in (Format.csv, Format.json):
        return print_records(form, (list(frame.columns), frame.to_numpy(object).tolist()))
    return show([frame_table(frame)], form, output)


def report(
    design_file: options.DesignFile,
    observed: Annotated[
        Path | None,
        typer.Argument(metavar="[OBSERVED]", help="Leave out for the plan alone."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The HTML file; standard output by default."),
    ] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.")] = None,
    statistic: options.StatisticOption = None,
    sheet: options.SheetOption = None,
    null: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A margin, for an estimate or the alternative."),
    ] = None,
    drift: Effects = None,
    hazard_ratio: Effects = None,
    standardized_difference: Effects = None,
    allocation: Allocation = None,
    between: Between = None,
    counts: options.Counts = None,
    values: options.Values = None,
    tolerance: options.Tolerance = None,
) -> None:
    """Write one self-contained HTML page that prints well."""
    options.check_output(output, design_file, observed, counts)
    if output and output.suffix.lower() in SUFFIXES:
        caution(UserWarning(f"{output} will hold HTML. For tables, use analyze or protocol."))
    design = options.load(design_file, values, counts)
    p = options.observed_values(observed, design, statistic, sheet, null) if observed else None
    for_effects = null and (hazard_ratio or standardized_difference or not observed)
    effects = stated_effects(
        design,
        drift=drift,
        hazard_ratio=hazard_ratio,
        standardized_difference=standardized_difference,
        allocation=allocation,
        null=",".join(null or ()) if for_effects else None,
    )
    page = wl.report(
        design, p, path=output, title=title, tolerance=tolerance, between=between, **effects
    )
    if output is None:  # in ASCII, whatever the terminal's encoding
        print(page.encode("ascii", "xmlcharrefreplace").decode())
