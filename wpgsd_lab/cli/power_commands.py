"""The commands for power, sample size and conditional power."""

import inspect
import re
from pathlib import Path
from typing import Annotated, Any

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
from wpgsd_lab.reports.power_tables import EXPECTED_SIZES, terminal_tables

# A comma that separates two hypotheses' values, and so is not inside brackets as in min(a, b).
_COMMA = re.compile(r",(?![^()]*\))")
# These columns of a CSV file keep their order, because programs may read them by position.
_FIRST_COLUMNS = (
    *("drift", "power", "power_se", "power_any", "power_any_se", "power_all", "power_all_se"),
    *("expected_rejections", "expected_rejections_se", "expected_analysis", "expected_analysis_se"),
    *("scale", "scale_se", "counts", "scale_bonferroni", "counts_saved"),
)


def _by_hypothesis(described: str) -> Any:
    return typer.Option(metavar="A,B,...", help=described)


Effects = Annotated[
    str | None,
    _by_hypothesis(
        "In place of the design's: in order, as NAME=A, or one for all. A1:A2 by analysis."
    ),
]
Allocation = Annotated[
    str | None, _by_hypothesis("Treatment to control; by default the design's, or 1.")
]
Null = Annotated[str | None, _by_hypothesis("The margins, in place of the design's null.")]
Between = Annotated[
    str | None,
    typer.Option(help='The true correlation between blocks: a number, or rows like "1,0.4;0.4,1".'),
]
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


def _parse_by_hypothesis(design: "wl.Design", key: str, text: str) -> Any:
    """Parse an option that gives a value for each hypothesis, and return a list or a dict.

    The text is like "0.7" (for all hypotheses), "0.7,0.8" (in order) or "H1=0.7,H2=0.8". A value
    like "0.85:0.72" differs by analysis. `key` names the option in an error message.
    """

    def value(entry: str) -> Any:
        return (
            [at_analysis.strip() or None for at_analysis in entry.split(":")]
            if ":" in entry
            else entry
        )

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
    """Parse the options for effects, such as --hazard-ratio, into keyword arguments of `power`."""
    return {
        key: _parse_by_hypothesis(design, key, text)
        for key, text in texts.items()
        if text is not None
    }


def _without_none(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _procedures(**references: str | None) -> dict[str, Any]:
    """Load the procedure that each option names, leaving out options that were not given."""
    return {key: load_procedure(text) for key, text in references.items() if text is not None}


def _simulate_patients(design: "wl.Design", keywords: dict[str, Any]) -> Any:
    """Call `simulate_patients`, after refusing any option that it does not take."""
    from wpgsd_lab.planning.simulate_patients import simulate_patients

    if extra := sorted(keywords.keys() - inspect.signature(simulate_patients).parameters.keys()):
        raise wl.InputError(
            "--patients takes its effects from the survival model, and runs a fixed number of "
            f"--trials. Leave --{extra[0].replace('_', '-')} out."
        )
    return simulate_patients(design, **keywords)


def _show(design: "wl.Design", result: Any, title: str, form: Format, output: Path | None) -> None:
    """Print a result of the power commands in the chosen format, and write any output file."""
    if form in FOR_A_PAPER:
        from wpgsd_lab.reports.paper import tables_of  # slow to import

        return show(tables_of(result), form, output)
    if output:
        wl.save_result(result, output)
    if form != Format.table:
        rows = result.drop_dims([dim for dim in result.dims if dim not in BY_HYPOTHESIS])
        first = [name for name in _FIRST_COLUMNS if name in rows]
        others = [str(name) for name in rows.data_vars if name not in first]
        rows = rows[[*first, *sorted(others, key=lambda name: name.startswith(EXPECTED_SIZES))]]
        return print_records(form, dataset_records(rows, BY_HYPOTHESIS))
    return print_tables(*terminal_tables(design, result, title))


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
    keywords = stated_effects(
        design,
        drift=drift,
        hazard_ratio=hazard_ratio,
        standardized_difference=standardized_difference,
        allocation=allocation,
        null=null,
    )
    keywords |= _procedures(procedure=procedure, against=against)
    keywords |= _without_none(
        between=options.read_between(between),
        standard_error=standard_error,
        trials=trials,
        seed=seed,
    )
    keywords |= _without_none(obey_futility=obey_futility, target=target, solve_for=solve_for)
    if patients:
        result = _simulate_patients(
            design, keywords | _without_none(bounds=bounds, workers=workers)
        )
    elif bounds is not None or workers is not None:
        raise wl.InputError("--bounds and --workers go with --patients. Add that.")
    elif target is not None:
        result = wl.sample_size(design, objective=objective, **keywords)
    elif solve_for is not None:
        raise wl.InputError("--solve-for needs the power to reach. Add it, like --target 0.9.")
    else:
        result = wl.power(design, **keywords)
    _show(design, result, "Cumulative power by analysis", form, output)


def conditional_power(
    design_file: options.DesignFile,
    observed: options.ObservedFile,
    under: Annotated[
        str | None,
        typer.Option(help="design, trend or null; by default any stated effects, or the trend."),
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
    keywords = _without_none(
        under=under, between=options.read_between(between), obey_futility=obey_futility
    )
    keywords |= _without_none(standard_error=standard_error, trials=trials, seed=seed)
    keywords |= _procedures(procedure=procedure, against=against)
    keywords |= stated_effects(
        design,
        drift=drift,
        hazard_ratio=hazard_ratio,
        standardized_difference=standardized_difference,
        allocation=allocation,
        null=null,
    )
    result = wl.conditional_power(design, p, **keywords)
    title = f"Conditional power under the {result.attrs['under']}, cumulative by analysis"
    _show(design, result, title, form, output)
