"""The arguments that several commands share."""

import re
from typing import Annotated

import typer

from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.limits import MAX_COUNT_ARMS


def _option(help: str, metavar: str | None = None, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, help=help, metavar=metavar)


Instance = Annotated[
    str, typer.Argument(help="A catalogue name such as conveyor-8, or a .json, .csv, .npz or .mat file.")
]
Alpha = Annotated[float | None, _option("The share of arms pulled at each step. Overrides the instance's.")]
Layout = Annotated[str | None, _option("state-first or action-first, for stacked P and R with two states.")]
Json = Annotated[bool, _option("Print one JSON object in place of the table.", None, "--json")]
PolicyName = Annotated[
    str,
    _option(
        "two-set, lp-index, whittle, id, ftva, set-expansion, random-tiebreak, priority:2,0,1 or optimal."
    ),
]
Method = Annotated[str, _option("average, rare, exact, or auto: rare where average sees too little.")]
Rtol = Annotated[float, _option("Stop when the standard error is this share of the gap.")]
MaxSeconds = Annotated[float, _option("Stop a measurement after this long. Compiling does not count.")]
Seeds = Annotated[int | None, _option("The number of independent paths.")]
Steps = Annotated[int | None, _option("Measure exactly this many steps of each path.")]
BurnIn = Annotated[int | None, _option("Discard exactly this many steps first.")]
Seed = Annotated[int, _option("Fixes the randomness.")]
Devices = Annotated[int | None, _option("Use at most this many devices. On a CPU, each core is one.")]


def parse_arms(text: str) -> int:
    """A whole number, also as 1e4."""
    try:
        number = float(text)
    except ValueError:
        raise InputError(f"arms must be a whole number, not {text!r}") from None
    return whole_number("arms", number, 1, MAX_COUNT_ARMS)


def parse_policies(text: str) -> list[str]:
    """Split at commas, but not those within priority:2,0,1."""
    return [name.strip() for name in re.split(r",(?!\s*[0-9])", text) if name.strip()]
