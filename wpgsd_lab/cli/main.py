"""The `wpgsd-lab` program: its commands, and how their errors and warnings are shown."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import wpgsd_lab as wl
from wpgsd_lab.cli import adapt_command, power_commands, research_commands, trial_commands
from wpgsd_lab.exact.printing import visible

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    trial_commands.analyze,
    trial_commands.bounds,
    trial_commands.weights,
    trial_commands.correlation,
    trial_commands.explain,
    trial_commands.report,
    trial_commands.protocol,
    adapt_command.adapt,
    research_commands.verify,
    power_commands.power,
    power_commands.conditional_power,
    research_commands.sweep,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"wpgsd-lab {wl.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Multiple testing in group sequential trials."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the program. Bad input exits with status 2, and a failed verification with 1."""
    # Escape any character of a name that the terminal cannot encode, in place of failing.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    shown: set[str] = set()

    def show_once(message: Warning | str, *_where: object, **_more: object) -> None:
        """Print a warning on standard error, unless the same text has been printed already."""
        if str(message) not in shown:  # reading a table and analysing it may find the same fault
            shown.add(str(message))
            print(f"Warning: {visible(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show_once
        try:
            app(arguments, prog_name="wpgsd-lab")
        except (wl.InputError, OSError) as error:
            print(f"Error: {visible(str(error))}", file=sys.stderr)
            sys.exit(2)
