"""The arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import wpgsd_lab as wl
from wpgsd_lab.atomic import writable
from wpgsd_lab.errors import InputError
from wpgsd_lab.exact import labels
from wpgsd_lab.files.design_files import design_in, read_mapping
from wpgsd_lab.inference.p_value_input import Observed
from wpgsd_lab.reports.table_formats import SUFFIXES
from wpgsd_lab.warning_log import warns_once


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    latex = "latex"
    markdown = "markdown"
    xlsx = "xlsx"


class Statistic(StrEnum):
    p = "p"
    z = "z"
    two_sided_p = "two-sided-p"


def format_of_output(context: typer.Context, form: StrEnum) -> str:
    """Return the format that the suffix of --output implies, unless --format chose another.

    This is the callback of --format. The option --output is declared eager, so that Typer has
    already read it wherever it stands on the command line.
    """
    output = context.params.get("output")
    if output is None or form != Format.table:
        return form.value
    return SUFFIXES.get(Path(output).suffix.lower(), form.value)


DesignFile = Annotated[Path, typer.Argument(metavar="DESIGN", help="A design, in TOML or JSON.")]
ObservedFile = Annotated[
    Path, typer.Argument(metavar="OBSERVED", help="P-values or Z, in CSV, TSV or xlsx.")
]
FormatOption = Annotated[
    Format,
    typer.Option("--format", callback=format_of_output, help="csv and json have full precision."),
]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        is_eager=True,
        help="A .tex, .md or .xlsx file for the table; otherwise, the whole result as netCDF.",
    ),
]
TableOutput = Annotated[
    Path | None,
    typer.Option("--output", "-o", is_eager=True, help="A .tex, .md or .xlsx file for the table."),
]
Tolerance = Annotated[float | None, typer.Option(help="The relative error allowed.")]
Counts = Annotated[Path | None, typer.Option(help="A table of the counts observed so far.")]
Values = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Give a symbol its value.")
]
Nulls = Annotated[
    list[str] | None,
    typer.Option("--null", metavar="NAME=VALUE", help="A hypothesis's margin, for its estimate."),
]
StatisticOption = Annotated[
    Statistic | None,
    typer.Option(help="What OBSERVED holds. two-sided-p needs each estimate, for its direction."),
]
SheetOption = Annotated[
    str | None, typer.Option(help="The worksheet of OBSERVED, if several hold a table.")
]


@warns_once
def load(path: Path, values: list[str] | None, counts: Path | None = None) -> "wl.Design":
    """Read a design file, and apply the options --counts (a table) and --set (symbols' values)."""
    design = design_in(read_mapping(path), path, counts)
    if values:
        design = design.subs(assignments(values, "--set", "w=0.3"))
    return design


@warns_once
def observed_values(
    path: Path,
    design: "wl.Design",
    statistic: Statistic | None,
    sheet: str | None,
    null: list[str] | None,
) -> Observed:
    """Read the table of observed p-values, with any estimates and the margins of --null.

    If the estimates cannot be read, the p-values are returned alone with a warning attached. With
    --null that is an error, because a margin has no use without an estimate.
    """
    kind: Any = statistic.value if statistic else None
    p: dict[str, Any] = wl.read_p_values(path, design, statistic=kind, sheet=sheet)
    try:
        tables: dict[str, Any] = wl.read_observed(path, design, statistic=kind, sheet=sheet)
    except InputError as error:
        if null:
            raise
        # The warning travels with the p-values, so that the analysis issues it and the HTML report
        # lists it.
        p[design.hypotheses[0]].cautions.append(f"The estimates are left out. {error}")
        return p
    for name, value in assignments(null, "--null", "H1=1.3").items():
        table = tables[design.hypotheses[labels.position(name, design.hypotheses, "--null")]]
        if set(table) == {"p"}:
            raise InputError(
                f"--null is for confidence bounds, and {path} has no estimate of {name}."
            )
        table["null"] = value
    return tables


def assignments(values: list[str] | None, option: str, example: str) -> dict[str, str]:
    """Parse the NAME=VALUE texts of a repeated option into a dict."""
    if not all("=" in value for value in values or ()):
        raise InputError(f"{option} takes NAME=VALUE, like {option} {example}.")
    return {name.strip(): value for name, _, value in (v.rpartition("=") for v in values or ())}


def read_between(text: str | None) -> float | list[list[float]] | None:
    """Parse --between: one number, or a matrix with semicolons between its rows."""
    if text is None:
        return None
    try:
        rows = [[float(entry) for entry in row.split(",")] for row in text.split(";")]
    except ValueError:
        raise InputError(
            f"--between is {text!r}. Give a number, or a row for each hypothesis, like "
            '"1,0.4;0.4,1". Within a block, an entry may be nan.'
        ) from None
    return rows if "," in text or ";" in text else rows[0][0]


def check_output(output: Path | None, *inputs: Path | None) -> None:
    """Raise InputError if the output file cannot be written, or is one of the input files.

    Commands call this first, so that no long computation is wasted.
    """
    if output is None:
        return
    writable(output)
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"The output {output} is also an input. Choose another name.")
