"""The jaxrb command."""

import gc
import io
import os
import sys
import warnings
from typing import Annotated

import typer

import jaxrb
from jaxrb.base.arguments import naming_flags
from jaxrb.base.errors import InputError, InputWarning
from jaxrb.base.progress import showing_progress
from jaxrb.cli.commands import (
    act,
    arms_needed,
    catalogue,
    check,
    compare,
    doctor,
    examples,
    exponent,
    fit,
    gap,
    plot,
    regret,
    sweep,
)
from jaxrb.cli.output import say

_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (
    compare.compare,
    check.check,
    gap.gap,
    exponent.exponent,
    arms_needed.arms_needed,
    sweep.sweep,
    plot.plot,
    regret.regret,
    fit.fit,
    act.act,
    examples.examples,
    doctor.doctor,
):
    app.command()(command)
app.command("list")(catalogue.list_models)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxrb {jaxrb.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Measure, compare and run policies for restless bandits: Markov arms that share a budget in each step.

    To begin, try: jaxrb compare three-state --arms 100
    """


def main() -> None:
    """Run the command. Bad input exits with 2, and a failure of the system with 1."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a file or a pipe gets UTF-8, as all that we write does
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    warnings.simplefilter("ignore", InputWarning)  # every command prints them with its result
    try:
        with showing_progress(True), naming_flags():
            app(prog_name="jaxrb")
    except (InputError, OSError) as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)


def run() -> None:
    """Run the command as a process. After Ctrl-C it ends at once, though a solver may still be at work."""
    # Imports and tracing make a million objects that are never garbage, so it is a waste to look them over.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        main()
    except SystemExit as stop:
        gc.freeze()  # nor need Python do so on its way out
        if stop.code != _INTERRUPTED:
            raise
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(_INTERRUPTED)
