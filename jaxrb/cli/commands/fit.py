"""The command `jaxrb fit`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxrb
from jaxrb.base.display import Table, amounts_text, with_error
from jaxrb.base.text import counted
from jaxrb.cli import options
from jaxrb.cli.output import report

_MOST_STATES = 12
_READING = "Reading the input"


def _order(flag: str, help: str) -> typer.models.OptionInfo:
    return typer.Option(flag, help=help, rich_help_panel=_READING)


def fit(
    log: Annotated[
        Path,
        typer.Argument(
            help="A .csv, .xlsx or .parquet file with arm, time, state and action; "
            "or with state, action and next_state."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="MODEL.json", help="Where to write the model.")],
    by: Annotated[
        str,
        typer.Option(
            help="all fits one model for all arms, type one for each type, and arm one for each arm."
        ),
    ] = "all",
    rewards: Annotated[
        str | None,
        typer.Option(
            metavar="good=1,bad=0", help="The reward of each state, if the log has no reward column."
        ),
    ] = None,
    alpha: Annotated[
        str | None,
        typer.Option(
            metavar="α",
            help="The share of arms pulled in each step, or with costs the budget per arm. The default is "
            "what the log spent.",
        ),
    ] = None,
    every: Annotated[
        str | None,
        typer.Option(
            metavar="1w",
            help="The length of a step: a number, alone or with h, d, w, m or y. "
            "The default is the usual spacing.",
        ),
    ] = None,
    absorbing: Annotated[
        str | None, typer.Option(metavar="dead,left", help="States that are never left.")
    ] = None,
    bins: Annotated[
        str | None,
        typer.Option(
            metavar="5000", help="Cut a numeric state into bins of this width, or at edges: 0,20,50,100."
        ),
    ] = None,
    blank_action: Annotated[
        str, typer.Option(help="What an empty action means: rest or unknown.")
    ] = "unknown",
    hidden: options.Hidden = False,
    cooldown: options.Cooldown = None,
    max_uses: options.MaxUses = None,
    at_most: options.AtMost = False,
    dayfirst: Annotated[bool, _order("--dayfirst", "01/02/24 is the 1st of February.")] = False,
    monthfirst: Annotated[bool, _order("--monthfirst", "01/02/24 is the 2nd of January.")] = False,
    yearfirst: Annotated[bool, _order("--yearfirst", "01/02/24 is in 2001.")] = False,
    columns: options.Columns = None,
    ignore: Annotated[
        str | None, typer.Option(metavar="COLUMNS", help="Columns not to read.", rich_help_panel=_READING)
    ] = None,
    encoding: options.Encoding = None,
    rest: options.Rest = None,
    as_json: options.Json = False,
) -> None:
    """Estimate a model from a log of who was in which state, and what was done."""
    result = jaxrb.fit(
        log,
        out,
        by=by,
        alpha=alpha,
        at_most=at_most,
        rewards=rewards,
        columns=columns,
        encoding=encoding,
        rest=rest,
        dayfirst=dayfirst,
        monthfirst=monthfirst,
        yearfirst=yearfirst,
        every=every,
        absorbing=absorbing,
        bins=bins,
        blank_action=blank_action,
        ignore=ignore,
        hidden=hidden,
        cooldown=cooldown,
        max_uses=max_uses,
    )
    seen = result.seen.reshape(result.bandit.R.shape).sum(0)
    # Of many states, those with the thinnest rows are the ones to know about.
    shown = sorted(seen.min(1).argsort(kind="stable")[:_MOST_STATES])
    of_types = f" of {len(result.types):,} types" if len(result.types) > 1 else ""
    heading = "transitions from (the fewest)" if len(shown) < len(seen) else "transitions from"
    lines = [
        f"{out.name}: {result.transitions:,} transitions{of_types}, α = {amounts_text(result.alpha, '.3g')}"
    ]
    if result.step:
        lines.append(f"A step is {result.step}.")
    if result.multi_step:
        lines.append(f"It also uses {counted(result.multi_step, 'pair')} of readings that are further apart.")
    report(
        result.to_dict() if as_json else {"warnings": result.warnings},
        as_json,
        *lines,
        Table(
            [(result.states[state], *(f"{count:,}" for count in seen[state])) for state in shown],
            (heading, *result.actions),
        ),
        f"LP bound {with_error(result.bound, result.bound_se)}",
        result.assumption,
    )
