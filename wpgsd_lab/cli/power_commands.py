"""The commands for power, sample size and conditional power."""

import inspect
import math
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import wpgsd_lab as wl
from wpgsd_lab.cli import options
from wpgsd_lab.cli.options import Format
from wpgsd_lab.cli.output import (
    FOR_A_PAPER,
    check_format,
    dataset_records,
    print_records,
    print_tables,
    show,
)
from wpgsd_lab.cli.research_commands import load_procedure
from wpgsd_lab.inference.results import BY_HYPOTHESIS
from wpgsd_lab.text_table import TextTable

_COMMA = re.compile(r",(?![^()]*\))")  # but not one inside min(a, b)
_OVERALL = ("power_any", "power_all", "expected_rejections", "fwer")
_FIRST_COLUMNS = (  # of a CSV file, where programs may know them by position
    *("drift", "power", "power_se", "power_any", "power_any_se", "power_all", "power_all_se"),
    *("expected_rejections", "expected_rejections_se", "expected_analysis", "expected_analysis_se"),
    *("scale", "scale_se", "counts", "scale_bonferroni", "counts_saved"),
)
_SURVIVAL_SIZES = ("patients", "enrolment_duration", "study_duration")


def _by_hypothesis(described: str) -> Any:
    return typer.Option(metavar="A,B,...", help=described)


Effects = Annotated[
    str | None,
    _by_hypothesis("In order, or as NAME=A, or one for all. A1:A2 differs by analysis."),
]
Allocation = Annotated[
    str | None, _by_hypothesis("Treatment to control; by default the design's, or 1.")
]
Null = Annotated[str | None, _by_hypothesis("The null hazard ratio or difference, if not 1 or 0.")]
Between = Annotated[float | None, typer.Option(help="The true correlation between blocks.")]
Procedure = Annotated[
    str | None, typer.Option(help="A method, module:name or file.py:name, to run instead.")
]
Against = Annotated[str | None, typer.Option(help="Another, to compare on the same trials.")]
Futility = Annotated[
    bool, typer.Option("--obey-futility/--ignore-futility", help="Whether its bounds stop a test.")
]
StandardError = Annotated[float | None, typer.Option(help="The precision wanted; 5e-4 by default.")]
Trials = Annotated[int | None, typer.Option(help="A fixed number, in place of a precision.")]
Seed = Annotated[int, typer.Option(help="Of the scrambling.")]


def _values(design: "wl.Design", key: str, text: str) -> Any:
    """Read "0.7", "0.7,0.8" or "H1=0.7,H2=0.8", where a value may be "0.85:0.72" by analysis."""

    def value(entry: str) -> Any:
        return [own.strip() or None for own in entry.split(":")] if ":" in entry else entry

    entries = [entry.rpartition("=") for entry in _COMMA.split(text)]
    names = [name.strip() for name, _, _ in entries]
    values = [value(entry) for _, _, entry in entries]
    if not any(names):
        return values * len(design.hypotheses) if len(values) == 1 else values
    if not all(names) or len(set(names)) < len(names):
        raise wl.InputError(
            f"--{key.replace('_', '-')} is {text!r}. Name each hypothesis once, or name none."
        )
    return dict(zip(names, values, strict=True))


def stated_effects(design: "wl.Design", **texts: str | None) -> dict[str, Any]:
    """Return the options that were given by hypothesis, as `power` takes them."""
    return {key: _values(design, key, text) for key, text in texts.items() if text is not None}


def _given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _procedures(**references: str | None) -> dict[str, Any]:
    return {key: load_procedure(text) for key, text in references.items() if text is not None}


def _with_error(result: Any, name: str, digits: int = 4) -> list[str]:
    pairs = zip(result[name].values, result[f"{name}_se"].values, strict=True)
    return ["-" if np.isnan(x) else f"{x:.{digits}f} ({error:.{digits}f})" for x, error in pairs]


def _power_table(design: "wl.Design", result: Any, title: str, suffix: str = "") -> TextTable:
    means = {"mean analysis of rejection": _with_error(result, "expected_analysis" + suffix)}
    if "expected_events" in result:
        means["expected events"] = _with_error(result, "expected_events" + suffix, 1)
    rows = [
        [name, *_with_error(result.sel(hypothesis=name), "power" + suffix), *own]
        for name, *own in zip(design.hypotheses, *means.values(), strict=True)
    ]
    blanks = [""] * len(means)
    rows += [
        [name.replace("_", " "), *_with_error(result, name + suffix), *blanks] for name in _OVERALL
    ]
    return TextTable(f"{title} (standard error)", ["", *design.analyses, *means], rows)


def _futility_tables(design: "wl.Design", result: Any) -> list[TextTable]:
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


def _count_table(design: "wl.Design", result: Any) -> TextTable:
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


def _size_table(design: "wl.Design", result: Any) -> TextTable:
    sizes = {name.replace("_", " "): float(result[name]) for name in _SURVIVAL_SIZES}
    dates = zip(design.analyses, result.date.values, strict=True)
    sizes |= {f"date of analysis {name}": date for name, date in dates}
    rows = [[name, f"{size:.1f}"] for name, size in sizes.items()]
    return TextTable("The trial at that size", ["", "value"], rows)


def _from_patients(design: "wl.Design", given: dict[str, Any]) -> Any:
    """Simulate patients with the options that were given, if all apply to that."""
    from wpgsd_lab.planning.simulate_patients import simulate_patients

    if extra := sorted(given.keys() - inspect.signature(simulate_patients).parameters.keys()):
        raise wl.InputError(
            "--patients takes its effects from the survival model, and runs a fixed number of "
            f"--trials. Leave --{extra[0].replace('_', '-')} out."
        )
    return simulate_patients(design, **given)


def _show(design: "wl.Design", result: Any, title: str, form: Format, output: Path | None) -> None:
    if form in FOR_A_PAPER:
        from wpgsd_lab.reports.paper import tables_of  # slow to import

        return show(tables_of(result), form, output)
    if output:
        wl.save_result(result, output)
    if form != Format.table:
        rows = result.drop_dims([dim for dim in result.dims if dim not in BY_HYPOTHESIS])
        first = [name for name in _FIRST_COLUMNS if name in rows]
        rows = rows[[*first, *(name for name in rows.data_vars if name not in first)]]
        return print_records(form, dataset_records(rows, BY_HYPOTHESIS))
    tables = [_power_table(design, result, title)]
    if "against" in result.attrs:
        compared = f"{result.attrs['method']} less {result.attrs['against']}, on the same trials"
        tables.append(_power_table(design, result, f"Difference: {compared}", "_difference"))
    if "futility_z" in result:
        tables += _futility_tables(design, result)
    if "counts" in result:
        tables.append(_count_table(design, result))
    if "study_duration" in result:
        tables.append(_size_table(design, result))
    return print_tables(*tables)


def power(
    design_file: options.DesignFile,
    drift: Effects = None,
    hazard_ratio: Effects = None,
    standardized_difference: Effects = None,
    allocation: Allocation = None,
    null: Null = None,
    between: Between = None,
    procedure: Procedure = None,
    against: Against = None,
    obey_futility: Futility = True,
    target: Annotated[
        float | None, typer.Option(help="Scale the counts until the objective reaches this.")
    ] = None,
    objective: Annotated[
        str, typer.Option(help="power_any, power_all or a hypothesis.")
    ] = "power_any",
    solve_for: Annotated[
        str | None,
        typer.Option(help="In a survival design: patients, enrolment_duration or study_duration."),
    ] = None,
    patients: Annotated[
        bool, typer.Option("--patients", help="Simulate a survival design's patients.")
    ] = False,
    bounds: Annotated[
        str | None, typer.Option(help="With --patients: planned, or from the counts observed.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="With --patients: -1 uses all cores.")] = None,
    standard_error: StandardError = None,
    trials: Trials = None,
    seed: Seed = 0,
    form: options.FormatOption = Format.table,
    output: options.Output = None,
    counts: options.Counts = None,
    values: options.Values = None,
) -> None:
    """Estimate power, or the counts that reach a target."""
    check_format(form, output)
    options.check_output(output, design_file, counts)
    design = options.load(design_file, values, counts)
    given = stated_effects(
        design,
        drift=drift,
        hazard_ratio=hazard_ratio,
        standardized_difference=standardized_difference,
        allocation=allocation,
        null=null,
    )
    given |= _procedures(procedure=procedure, against=against)
    given |= _given(between=between, standard_error=standard_error, trials=trials, seed=seed)
    given |= _given(obey_futility=obey_futility, target=target, solve_for=solve_for)
    if patients:
        result = _from_patients(design, given | _given(bounds=bounds, workers=workers))
    elif bounds is not None or workers is not None:
        raise wl.InputError("--bounds and --workers go with --patients. Add that.")
    elif target is not None:
        result = wl.sample_size(design, objective=objective, **given)
    elif solve_for is not None:
        raise wl.InputError("--solve-for needs the power to reach. Add it, like --target 0.9.")
    else:
        result = wl.power(design, **given)
    _show(design, result, "Cumulative power by analysis", form, output)


def conditional_power(
    design_file: options.DesignFile,
    observed: options.ObservedFile,
    under: Annotated[
        str | None,
        typer.Option(help="design, trend or null; by default the effects given, or the trend."),
    ] = None,
    drift: Effects = None,
    hazard_ratio: Effects = None,
    standardized_difference: Effects = None,
    allocation: Allocation = None,
    null: Null = None,
    between: Between = None,
    procedure: Procedure = None,
    against: Against = None,
    obey_futility: Futility = False,
    standard_error: StandardError = None,
    trials: Trials = None,
    seed: Seed = 0,
    statistic: options.StatisticOption = None,
    sheet: options.SheetOption = None,
    form: options.FormatOption = Format.table,
    output: options.Output = None,
    counts: options.Counts = None,
    values: options.Values = None,
) -> None:
    """Estimate the chance of each rejection, given an interim's results."""
    from wpgsd_lab.planning.conditional_power import read_interim

    check_format(form, output)
    options.check_output(output, design_file, observed, counts)
    design = options.load(design_file, values, counts)
    p = read_interim(
        design, lambda seen: options.observed_values(observed, seen, statistic, sheet, None)
    )
    given = _given(under=under, between=between, obey_futility=obey_futility)
    given |= _given(standard_error=standard_error, trials=trials, seed=seed)
    given |= _procedures(procedure=procedure, against=against)
    given |= stated_effects(
        design,
        drift=drift,
        hazard_ratio=hazard_ratio,
        standardized_difference=standardized_difference,
        allocation=allocation,
        null=null,
    )
    result = wl.conditional_power(design, p, **given)
    title = f"Conditional power under the {result.attrs['under']}, cumulative by analysis"
    _show(design, result, title, form, output)
