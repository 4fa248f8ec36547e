"""The commands for methodologists: verification, power and grid studies."""

import importlib
import itertools
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import wpgsd_lab as wl
from wpgsd_lab.cli import options
from wpgsd_lab.cli.options import Format
from wpgsd_lab.cli.output import Records, print_records, print_tables, records_of
from wpgsd_lab.exact.printing import visible
from wpgsd_lab.inference.results import BY_HYPOTHESIS
from wpgsd_lab.reports.tables import TextTable

Effects = Annotated[
    str | None, typer.Option(metavar="A,B,...", help="By hypothesis, or one for all.")
]


def _procedure(reference: str) -> Any:
    """Return a built-in method's name as it is, and import module:name or file.py:name."""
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
    design: Annotated[Path | None, typer.Option(help="Check on this design alone.")] = None,
    against: Annotated[
        str | None, typer.Option(help="The procedure that it should dominate.")
    ] = None,
    save: Annotated[Path | None, typer.Option(help="A folder for the counterexamples.")] = None,
    replay: Annotated[
        Path | None, typer.Option(help="Try this saved counterexample alone.")
    ] = None,
) -> None:
    """Search for counterexamples to a procedure. Exits with status 1 unless it passes."""
    if replay and (checks or design):
        raise wl.InputError(
            "--replay brings its own check and design. Leave out --check and --design."
        )
    subject, other = _procedure(procedure), _procedure(against) if against else None
    if save:
        save.mkdir(parents=True, exist_ok=True)
    if replay:
        report = wl.replay(subject, wl.load_counterexample(replay), seed=seed, against=other)
    else:
        names = (
            [name.strip() for listed in checks for name in listed.split(",")] if checks else None
        )
        report = wl.verify(
            subject,
            names,
            seed=seed,
            effort=effort,
            design=wl.load_design(design) if design else None,
            against=other,
        )
    print(*map(visible, repr(report).split("\n")), sep="\n")
    for found in report.counterexamples:
        if save:
            paths = (
                save / f"{found.check}{f'-{n}' if n > 1 else ''}.toml" for n in itertools.count(1)
            )
            wl.save_counterexample(found, path := next(path for path in paths if not path.exists()))
            print(f"Saved {path}")
    raise typer.Exit(0 if report.passed else 1)


def _records(result: Any, dims: Sequence[str]) -> Records:
    variables = {name: (array.dims, array.values) for name, array in result.data_vars.items()}
    return records_of(variables, {dim: result[dim].values for dim in dims}, dims)


def _with_error(result: Any, name: str) -> list[str]:
    pairs = zip(result[name].values, result[f"{name}_se"].values, strict=True)
    return ["-" if np.isnan(value) else f"{value:.4f} ({error:.4f})" for value, error in pairs]


def power(
    design_file: options.DesignFile,
    drift: Effects = None,
    hazard_ratio: Effects = None,
    standardized_difference: Effects = None,
    allocation: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Treatment to control; 1 by default.")
    ] = None,
    between: Annotated[
        float | None, typer.Option(help="The true correlation between blocks.")
    ] = None,
    target: Annotated[
        float | None, typer.Option(help="Scale the counts until the objective reaches this.")
    ] = None,
    objective: Annotated[
        str, typer.Option(help="power_any, power_all or a hypothesis.")
    ] = "power_any",
    standard_error: Annotated[float, typer.Option(help="The precision wanted.")] = 5e-4,
    seed: Annotated[int, typer.Option(help="Of the scrambling.")] = 0,
    form: options.FormatOption = Format.table,
    output: options.Output = None,
    values: options.Values = None,
) -> None:
    """Estimate power, or the counts that reach a target."""
    options.check_output(output, design_file)
    design = options.load(design_file, values)
    lists = {
        "drift": drift,
        "hazard_ratio": hazard_ratio,
        "standardized_difference": standardized_difference,
        "allocation": allocation,
    }
    given: dict[str, Any] = {
        key: text.split(",") if "," in text else text
        for key, text in lists.items()
        if text is not None
    }
    given |= {"between": between, "standard_error": standard_error, "seed": seed}
    result = (
        wl.power(design, **given)
        if target is None
        else wl.sample_size(design, target, objective, **given)
    )
    if output:
        wl.save_result(result, output)
    if form != Format.table:
        return print_records(form, _records(result, BY_HYPOTHESIS))
    analyses, names = list(design.analyses), design.hypotheses
    rows = [
        [name, *_with_error(result.sel(hypothesis=name), "power"), mean]
        for name, mean in zip(names, _with_error(result, "expected_analysis"), strict=True)
    ]
    rows += [
        [name.replace("_", " "), *_with_error(result, name), ""]
        for name in ("power_any", "power_all", "expected_rejections")
    ]
    tables = [
        TextTable(
            "Cumulative power by analysis (standard error)",
            ["", *analyses, "mean analysis of rejection"],
            rows,
        )
    ]
    if target is not None:
        saved = "counts_saved" in result
        counts = np.column_stack([result.counts, *([result.counts_saved] if saved else [])])
        rows = [[name, *(f"{n:.1f}" for n in row)] for name, row in zip(names, counts, strict=True)]
        tables.append(
            TextTable(
                f"Counts, scaled by {float(result.scale):.4f}",
                ["", *analyses, *["saved against Bonferroni"] * saved],
                rows,
            )
        )
    print_tables(*tables)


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
) -> None:
    """Run a grid study, and show each point at the last analysis."""
    options.check_output(output, study_file)
    study, grid = wl.load_study(study_file)
    result = wl.sweep(study, grid, store=store, workers=workers)
    if output:
        wl.save_result(result, output)
    shown = result[["feasible"]]
    if result.feasible.any():
        last = result.isel(analysis=-1, drop=True)
        last = last if "power" in last else last.isel(intersection=0, drop=True)
        own = "power" if "power" in last else "p_bound"
        shown = shown.assign(
            {
                f"{own} {name}": last[own].sel(hypothesis=name, drop=True)
                for name in study.design.hypotheses
            }
        )
        shown = shown.assign(
            {name: last[name] for name in ("power_any", "power_all") if name in last}
        )
    columns, rows = _records(shown.assign(reason=result.reason), list(grid))
    if form != Format.table:
        return print_records(form, (columns, rows))
    cells = [
        [f"{v:.4g}".replace("nan", "-") if isinstance(v, float) else str(v) for v in row]
        for row in rows
    ]
    print_tables(TextTable("Each point at the last analysis", list(columns), cells, len(grid)))
