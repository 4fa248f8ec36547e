"""The command that adapts a trial at an interim analysis."""

from pathlib import Path
from typing import Annotated, Any

import typer

import wpgsd_lab as wl
from wpgsd_lab.cli import options
from wpgsd_lab.cli.output import show
from wpgsd_lab.design import summary
from wpgsd_lab.exact import numbers
from wpgsd_lab.files.design_files import load_graph, read_mapping
from wpgsd_lab.inference.analysis import boundaries_of
from wpgsd_lab.inference.p_value_input import with_optional_results
from wpgsd_lab.reports import result_tables
from wpgsd_lab.reports.adaptation_tables import conditional_error_tables


def adapt(
    design_file: options.DesignFile,
    observed: options.ObservedFile,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A new .toml or .json file for the adapted design."),
    ] = None,
    drop: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A hypothesis that does not go on.")
    ] = None,
    new_counts: Annotated[
        Path | None, typer.Option(help="A table of the counts that change, from the start.")
    ] = None,
    new_events: Annotated[
        Path | None, typer.Option(help="TOML or JSON, nested like the events of the trial.")
    ] = None,
    new_allocation: Annotated[
        str | None,
        typer.Option(metavar="A=2,C=1", help="The later arms' sizes; or TOML or JSON, by stratum."),
    ] = None,
    new_graph: Annotated[
        Path | None, typer.Option(help="TOML or JSON, with a design's keys for a graph.")
    ] = None,
    reject_at_once: Annotated[
        bool,
        typer.Option(
            "--reject-at-once", help="Reject intersections whose conditional error is 1 or more."
        ),
    ] = False,
    z: Annotated[bool, typer.Option("--z", help="Show the bounds on the Z scale.")] = False,
    statistic: options.StatisticOption = None,
    sheet: options.SheetOption = None,
    counts: options.Counts = None,
    values: options.Values = None,
    tolerance: options.Tolerance = None,
) -> None:
    """Change a trial at an interim, and keep its conditional error."""
    sizes = Path(new_allocation) if new_allocation and "=" not in new_allocation else None
    inputs = design_file, observed, counts, new_counts, new_events, new_graph, sizes
    options.check_output(output, *inputs)
    if output and output.suffix.lower() not in (".toml", ".json"):
        raise wl.InputError(f"{output} would hold a design. End its name in .toml or .json.")
    design = options.load(design_file, values, counts)
    p = options.observed_values(observed, with_optional_results(design), statistic, sheet, None)
    changes: dict[str, Any] = {}
    if new_counts:
        changes["counts"] = wl.read_counts(new_counts, design.hypotheses, analyses=design.analyses)
    if new_events:
        changes["events"] = read_mapping(new_events)
    if sizes:
        changes["allocation"] = read_mapping(sizes)
    elif new_allocation:
        given = options.assignments(new_allocation.split(","), "--new-allocation", "A=2,C=1")
        changes["allocation"] = {
            arm: numbers.exact(size, f"The size of {arm}") for arm, size in given.items()
        }
    if new_graph:
        changes["graph"] = load_graph(new_graph)
    adapted = wl.adapt(design, p, drop=drop or (), reject_at_once=reject_at_once, **changes)
    bounds = boundaries_of(adapted, tolerance)
    tables = [
        summary.interim_table(adapted),
        *summary.graph_tables(adapted)[1:],
        *conditional_error_tables(adapted, tolerance)[-1:],
        result_tables.bound_table(bounds, z),
        *result_tables.futility_tables(bounds),
    ]
    if output:
        wl.save_design(adapted, output)
    show([table for table in tables if table])
    print(f"\nThe adapted design is in {output}." if output else "\nTo save it, add --output FILE.")
