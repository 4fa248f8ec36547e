"""The commands that run a grid study and verify a procedure."""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import wpgsd_lab as wl
from wpgsd_lab.cli import options
from wpgsd_lab.cli.options import Format
from wpgsd_lab.cli.output import FOR_A_PAPER, check_format, dataset_records, print_records, show
from wpgsd_lab.exact.printing import visible
from wpgsd_lab.inference.procedure_calls import name_of
from wpgsd_lab.reports.power_tables import sweep_summary
from wpgsd_lab.text_table import TextTable


def _with_procedures(listed: Any, references: Sequence[str]) -> dict[str, Any]:
    """Return the study file's procedures and the command line's procedures, by label."""
    if not isinstance(listed, dict):
        listed = {p if isinstance(p, str) else name_of(p): p for p in listed}
    return {**listed, **{reference: load_procedure(reference) for reference in references}}


def sweep(
    study_file: Annotated[
        Path, typer.Argument(metavar="STUDY", help="A design file with a table 'study'.")
    ],
    form: options.FormatOption = Format.table,
    output: options.Output = None,
    store: Annotated[
        Path | None, typer.Option(help="A folder that keeps finished points for a rerun.")
    ] = None,
    workers: Annotated[int, typer.Option(help="Local processes; -1 for all cores.")] = 1,
    procedures: Annotated[
        list[str] | None,
        typer.Option(
            "--procedure", help="Add file.py:name, module:name or a method to the grid; repeat it."
        ),
    ] = None,
    check: Annotated[
        bool, typer.Option(help="Refuse a store if the study seems to have changed.")
    ] = True,
) -> None:
    """Run a grid study, and show each point at the last analysis."""
    from wpgsd_lab.reports.dataset_tables import label_text
    from wpgsd_lab.reports.formatting import rounded

    options.check_output(output, study_file)
    check_format(form, output)
    study, grid = wl.load_study(study_file)
    if procedures:
        grid["procedure"] = _with_procedures(grid.get("procedure", []), procedures)
    result = wl.sweep(study, grid, store=store, check=check, workers=workers)
    if output and form not in FOR_A_PAPER:
        wl.save_result(result, output)
    columns, rows = dataset_records(sweep_summary(result, study.design.hypotheses), list(grid))
    if form in (Format.csv, Format.json):
        return print_records(form, (columns, rows))
    cells = [
        [
            rounded(value)
            if column >= len(grid) and isinstance(value, float)
            else label_text(value)
            for column, value in enumerate(row)
        ]
        for row in rows
    ]
    show(
        [TextTable("Each point at the last analysis", list(columns), cells, len(grid))],
        form,
        output,
    )


def load_procedure(reference: str) -> Any:
    """Import the procedure that "module:name" or "file.py:name" refers to.

    Text without a colon is taken as the name of a built-in method, and is returned unchanged.
    """
    module, _, name = reference.rpartition(":")
    if not module:
        return reference
    if module.endswith(".py") and not Path(module).is_file():
        raise wl.InputError(f"Cannot read {module}: no such file.")
    folder, module = (
        (Path(module).parent, Path(module).stem) if module.endswith(".py") else (Path(), module)
    )
    sys.path.insert(0, str(folder.resolve()))
    try:
        return getattr(importlib.import_module(module), name)
    except (Exception, SystemExit) as error:
        raise wl.InputError(f"Cannot load {reference}: {type(error).__name__}: {error}") from None


def _unused_path(folder: Path, stem: str) -> Path:
    """Return the first of stem.toml, stem-2.toml and so on that does not exist in the folder."""
    path, number = folder / f"{stem}.toml", 1
    while path.exists():
        number += 1
        path = folder / f"{stem}-{number}.toml"
    return path


def verify(
    procedure: Annotated[
        str, typer.Argument(help="module:name, file.py:name, or a built-in method.")
    ],
    checks: Annotated[
        list[str] | None,
        typer.Option("--check", "--checks", help="A check's name, or all; repeat for more."),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed repeats the search.")] = 0,
    effort: Annotated[float, typer.Option(help="Scales the length of the search.")] = 1.0,
    design: Annotated[
        list[Path] | None, typer.Option(help="Check on this design alone; repeat for more.")
    ] = None,
    against: Annotated[
        str | None, typer.Option(help="The procedure that it should dominate.")
    ] = None,
    save: Annotated[Path | None, typer.Option(help="A folder for the counterexamples.")] = None,
    replay: Annotated[
        Path | None, typer.Option(help="Try this saved counterexample alone.")
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            help="Seconds for the whole search, or inf. By default 60, times any effort above 1."
        ),
    ] = None,
    adapt: Annotated[
        str | None,
        typer.Option(help="Adapt trials by module:rule or file.py:rule, or in any way: any."),
    ] = None,
    after: Annotated[
        int | None, typer.Option(help="The analysis after which to adapt. By default 1.")
    ] = None,
    growth: Annotated[
        tuple[float, float] | None,
        typer.Option(help="With --adapt any: the least and greatest factor on the later data."),
    ] = None,
) -> None:
    """Search for counterexamples to a procedure. Exits with status 1 unless it passes."""
    if replay and (checks or design):
        raise wl.InputError(
            "--replay brings its own check and design. Leave out --check and --design."
        )
    candidate, comparator = load_procedure(procedure), load_procedure(against) if against else None
    adapting: dict[str, Any] = {"adapt": adapt and load_procedure(adapt), "growth": growth}
    if after is not None:
        adapting["after"] = after
    if save:
        save.mkdir(parents=True, exist_ok=True)
    if replay:
        found = wl.load_counterexample(replay)
        report = wl.replay(candidate, found, seed=seed, against=comparator, **adapting)
    else:
        names = (
            [name.strip() for listed in checks for name in listed.split(",")] if checks else None
        )
        designs = [wl.load_design(path) for path in design or ()]
        report = wl.verify(
            candidate,
            names,
            seed=seed,
            effort=effort,
            design=designs[0] if len(designs) == 1 else designs or None,
            against=comparator,
            time_limit=time_limit,
            **adapting,
        )
    print(*map(visible, repr(report).split("\n")), sep="\n")
    if save:
        for counterexample in report.counterexamples:
            path = _unused_path(save, counterexample.check)
            wl.save_counterexample(counterexample, path)
            print(f"Saved {path}")
    raise typer.Exit(0 if report.passed else 1)
