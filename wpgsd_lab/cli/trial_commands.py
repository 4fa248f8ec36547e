"""The commands for one trial: weights, correlation, bounds, analysis, explanation and report."""

import itertools
import textwrap
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import sympy
import typer

import wpgsd_lab as wl
from wpgsd_lab.cli import options
from wpgsd_lab.cli.options import Format
from wpgsd_lab.cli.output import FOR_A_PAPER, Exact, check_format, print_records, records_of, show
from wpgsd_lab.cli.power_commands import Allocation, Between, Effects, Null, stated_effects
from wpgsd_lab.design.adaptation_in_words import graph_in_force
from wpgsd_lab.design.summary import exact_table
from wpgsd_lab.exact.printing import Printable
from wpgsd_lab.inference.analysis import adjusted_p_of, analysis_of, boundaries_of
from wpgsd_lab.inference.results import BY_BOUND, BY_HYPOTHESIS
from wpgsd_lab.reports import result_tables
from wpgsd_lab.reports.result_tables import effect_tables
from wpgsd_lab.reports.table_formats import SUFFIXES
from wpgsd_lab.warning_log import caution


class BoundsFormat(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    wpgsd = "wpgsd"
    latex = "latex"
    markdown = "markdown"
    xlsx = "xlsx"


_COLUMNS = ("nominal_p", "sequential_p", "adjusted_p", "rejected")
# The columns that --estimates adds, where the result has them.
_ESTIMATES = (
    *("estimate", "standard_error", "lower", "repeated_lower"),
    *("hazard_ratio", "hazard_ratio_upper", "repeated_hazard_ratio_upper"),
    *("risk_ratio", "risk_ratio_lower", "repeated_risk_ratio_lower"),
)
ExactOption = Annotated[
    Format,
    typer.Option(
        "--format", callback=options.format_of_output, help="Values are exact in all but xlsx."
    ),
]
# The formats that programs read, with one record on each row and full precision.
_RECORDS = (Format.csv, Format.json)


def analyze(
    design_file: options.DesignFile,
    observed: options.ObservedFile,
    form: options.FormatOption = Format.table,
    output: options.Output = None,
    intersections: Annotated[
        bool, typer.Option("--intersections", help="Also show their p-values and bounds.")
    ] = False,
    adjusted_only: Annotated[
        bool,
        typer.Option(
            "--adjusted-only",
            help="Skip what large designs cannot afford: bounds and sequential p-values.",
        ),
    ] = False,
    estimates: Annotated[
        bool,
        typer.Option("--estimates", help="In csv and json, add the estimates and their bounds."),
    ] = False,
    statistic: options.StatisticOption = None,
    sheet: options.SheetOption = None,
    null: options.Nulls = None,
    counts: options.Counts = None,
    values: options.Values = None,
    tolerance: options.Tolerance = None,
) -> None:
    """Compute adjusted sequential p-values and decisions."""
    options.check_output(output, design_file, observed, counts)
    check_format(form, output)
    if intersections and (adjusted_only or form in _RECORDS):
        raise wl.InputError(
            "--intersections goes with the table of a whole analysis. For csv and json, use "
            "--output."
        )
    design = options.load(design_file, values, counts)
    p = options.observed_values(observed, design, statistic, sheet, null)
    result = (adjusted_p_of if adjusted_only else analysis_of)(design, p, tolerance)
    if estimates and "estimate" not in result.variables:
        raise wl.InputError("--estimates needs a whole analysis of a table that holds estimates.")
    if output and form not in FOR_A_PAPER:
        wl.save_result(result.dataset(), output)
    if form in _RECORDS:
        variables = result.variables | {
            "sequential_p": (BY_HYPOTHESIS, result_tables.elementary_sequential_p(result))
        }
        wanted = [*_COLUMNS]
        if estimates:
            wanted += [*_ESTIMATES, *(name for name in variables if name.startswith("unadjusted"))]
        columns = {name: variables[name] for name in wanted if name in variables}
        return print_records(form, records_of(columns, result.coords, BY_HYPOTHESIS))
    shown = [result_tables.decision_table(result), *effect_tables(result)]
    if intersections:
        shown += [
            result_tables.intersection_table(result),
            result_tables.bound_table(result, observed=result["nominal_p"]),
        ]
    show(shown, form, output)


def bounds(
    design_file: options.DesignFile,
    form: Annotated[
        BoundsFormat,
        typer.Option(
            "--format",
            callback=options.format_of_output,
            help="wpgsd is CSV in that package's wide layout.",
        ),
    ] = BoundsFormat.table,
    output: options.Output = None,
    z: Annotated[bool, typer.Option("--z", help="Show the table on the Z scale.")] = False,
    counts: options.Counts = None,
    values: options.Values = None,
    tolerance: options.Tolerance = None,
) -> None:
    """Compute the bounds of every intersection."""
    options.check_output(output, design_file, counts)
    check_format(form, output)
    design = options.load(design_file, values, counts)
    result = boundaries_of(design, tolerance)
    if output and form not in FOR_A_PAPER:
        wl.save_result(result.dataset(), output)
    if form in (BoundsFormat.table, *FOR_A_PAPER):
        show(
            [result_tables.bound_table(result, z), *result_tables.futility_tables(result)],
            form,
            output,
        )
    elif form == BoundsFormat.wpgsd:
        frame = wl.wpgsd_table(result.dataset())
        print_records(Format.csv, (list(frame.columns), frame.to_numpy(object).tolist()))
    else:
        print_records(form, records_of(result.variables, result.coords, BY_BOUND, where="member"))


def _show_exact(title: str, printable: Printable, form: Format, output: Path | None) -> None:
    """Show exact weights or correlations as a table, or as a formula for printed LaTeX."""
    if form == Format.latex and output is None:  # a formula, as in a notebook
        print(sympy.latex(printable))
    else:
        show([exact_table(title, printable)], form, output)


def weights(
    design_file: options.DesignFile,
    form: ExactOption = Format.table,
    output: options.TableOutput = None,
    values: options.Values = None,
) -> None:
    """Show the exact weights of every intersection."""
    options.check_output(output, design_file)
    check_format(form, output, netcdf=False)
    design = options.load(design_file, values)
    table = graph_in_force(design).intersection_weights()
    title = f"Intersection weights{' after the adaptation' if design.adapted_from else ''}"
    if form not in _RECORDS:
        return _show_exact(title, table, form, output)
    rows = [(label, name, Exact(w)) for label, row in table.items() for name, w in row.items()]
    print_records(form, (("intersection", "hypothesis", "weight"), rows))


def correlation(
    design_file: options.DesignFile,
    form: ExactOption = Format.table,
    output: options.TableOutput = None,
    counts: options.Counts = None,
    values: options.Values = None,
) -> None:
    """Show the exact correlation of every pair of statistics."""
    options.check_output(output, design_file, counts)
    check_format(form, output, netcdf=False)
    ccs = options.load(design_file, values, counts).correlation
    if form not in _RECORDS:
        return _show_exact("Correlation (-: not known)", ccs, form, output)
    pairs = zip(
        itertools.product(ccs.statistics, repeat=2),
        itertools.chain(*(row for _, row in ccs._table().rows)),
        strict=True,
    )
    rows = [
        (
            *a,
            *b,
            None if r is None else Exact(r),
            float(r) if r is not None and r.is_number else None,
        )
        for (a, b), r in pairs
    ]
    print_records(
        form,
        (
            ("hypothesis_1", "analysis_1", "hypothesis_2", "analysis_2", "correlation", "value"),
            rows,
        ),
    )


def explain(
    design_file: options.DesignFile,
    observed: options.ObservedFile,
    statistic: options.StatisticOption = None,
    sheet: options.SheetOption = None,
    null: options.Nulls = None,
    counts: options.Counts = None,
    values: options.Values = None,
    tolerance: options.Tolerance = None,
) -> None:
    """Say why each hypothesis is or is not rejected."""
    design = options.load(design_file, values, counts)
    explanation = wl.explain(
        design,
        options.observed_values(observed, design, statistic, sheet, null),
        tolerance=tolerance,
    )
    for paragraph in str(explanation).split("\n\n"):
        words, *graph = paragraph.split("\n")
        print(textwrap.fill(words, 88), *graph, sep="\n", end="\n\n")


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
    from wpgsd_lab.reports.protocol_layout import protocol_tables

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
    if form in _RECORDS:
        return print_records(form, (list(frame.columns), frame.to_numpy(object).tolist()))
    return show(protocol_tables(frame), form, output)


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
    # --null always gives the margins of observed estimates. It also describes the alternative if
    # that is a hazard ratio or a difference, or if there are no observations.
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
        design,
        p,
        path=output,
        title=title,
        tolerance=tolerance,
        between=options.read_between(between),
        **effects,
    )
    if output is None:  # in ASCII, whatever the terminal's encoding
        print(page.encode("ascii", "xmlcharrefreplace").decode())
