"""The arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import wpgsd_lab as wl
from wpgsd_lab.atomic import writable
from wpgsd_lab.errors import InputError


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class Statistic(StrEnum):
    p = "p"
    z = "z"


DesignFile = Annotated[Path, typer.Argument(metavar="DESIGN", help="A design, in TOML or JSON.")]
ObservedFile = Annotated[
    Path, typer.Argument(metavar="OBSERVED", help="P-values or Z, in CSV, TSV or xlsx.")
]
FormatOption = Annotated[Format, typer.Option("--format", help="csv and json have full precision.")]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="Also write the whole result as netCDF.")
]
Tolerance = Annotated[float | None, typer.Option(help="The relative error allowed.")]
Counts = Annotated[Path | None, typer.Option(help="A table of the counts observed so far.")]
Values = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Give a symbol its value.")
]
StatisticOption = Annotated[
    Statistic | None, typer.Option(help="What OBSERVED holds, if its headings do not say.")
]
SheetOption = Annotated[
    str | None, typer.Option(help="The worksheet of OBSERVED, if several hold a table.")
]


def load(path: Path, values: list[str] | None, counts: Path | None = None) -> "wl.Design":
    design = wl.load_design(path)
    if values:
        if not all("=" in value for value in values):
            raise InputError("--set takes NAME=VALUE, like --set w=0.3.")
        design = design.subs(
            {name.strip(): value for name, _, value in (v.partition("=") for v in values)}
        )
    if counts:
        design = design.replace(
            observed_counts=wl.read_counts(counts, design.hypotheses, analyses=design.analyses)
        )
    return design


def observed_p(
    path: Path, design: "wl.Design", statistic: Statistic | None, sheet: str | None
) -> dict[str, list[float | None]]:
    return wl.read_p_values(
        path, design, statistic=statistic.value if statistic else None, sheet=sheet
    )


def check_output(output: Path | None, *inputs: Path | None) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    if output is None:
        return
    writable(output)
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"The output {output} is also an input. Choose another name.")
