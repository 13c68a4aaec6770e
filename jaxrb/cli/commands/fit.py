"""The command `jaxrb fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrb
from jaxrb.base.display import Block, Table, amounts_text, to_its_error, with_error
from jaxrb.base.text import counted
from jaxrb.cli import options
from jaxrb.cli.output import report

_MOST_STATES = 12
_READING = "Reading the input"


def _flag(flag: str, help: str) -> typer.models.OptionInfo:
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
    adjust: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMNS",
            help="Columns that were known before each row's action, to adjust for. History and period are "
            "adjusted for without asking. none switches all of it off.",
        ),
    ] = None,
    features: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMNS",
            help="Traits of an arm, as numbers or labels, on which its model may depend. Newcomers then "
            "get the model of their traits.",
        ),
    ] = None,
    leaving_reward: Annotated[
        str | None,
        typer.Option(metavar="0", help="An arm whose rows end early has left, and earns this from then on."),
    ] = None,
    state_after: Annotated[
        bool, _flag("--state-after", "A row's state was measured after its action.")
    ] = False,
    carry_action: Annotated[
        bool, _flag("--carry-action", "An action goes on until the arm's next row.")
    ] = False,
    hidden: options.Hidden = False,
    cooldown: options.Cooldown = None,
    max_uses: options.MaxUses = None,
    at_most: options.AtMost = False,
    dayfirst: Annotated[bool, _flag("--dayfirst", "01/02/24 is the 1st of February.")] = False,
    monthfirst: Annotated[bool, _flag("--monthfirst", "01/02/24 is the 2nd of January.")] = False,
    yearfirst: Annotated[bool, _flag("--yearfirst", "01/02/24 is in 2001.")] = False,
    columns: options.Columns = None,
    ignore: Annotated[
        str | None, typer.Option(metavar="COLUMNS", help="Columns not to read.", rich_help_panel=_READING)
    ] = None,
    encoding: options.Encoding = None,
    rest: options.Rest = None,
    as_json: options.Json = False,
) -> None:
    """Estimate a model from a log of who was in which state, and what was done."""
    keywords = {name: value for name, value in locals().items() if name != "as_json"}
    result = jaxrb.fit(**keywords)
    of_types = f" of {len(result.types):,} types" if len(result.types) > 1 else ""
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
        _counts(result),
        *_effects(result),
        *_features(result),
        Table([*map(_check_line, result.checks)], ("check", "", "")),
        f"LP bound {with_error(result.bound, result.bound_se)}",
        result.assumption,
    )


def _counts(result: "jaxrb.Fit") -> Table:
    seen = result.seen.reshape(result.bandit.R.shape).sum(0)
    # Of many states, those with the thinnest rows are the ones to know about.
    shown = sorted(seen.min(1).argsort(kind="stable")[:_MOST_STATES])
    heading = "transitions from (the fewest)" if len(shown) < len(seen) else "transitions from"
    rows = [(result.states[state], *(f"{count:,}" for count in seen[state])) for state in shown]
    return Table(rows, (heading, *result.actions))


def _effects(result: "jaxrb.Fit") -> list[Block]:
    """Show the effects, or of many the clearest."""
    known = [effect for effect in result.effects if effect.crude is not None and effect.se != 0]
    clearest = sorted(known, key=lambda effect: -abs((effect.adjusted or 0) / (effect.se or 1)))[
        :_MOST_STATES
    ]
    rows = [
        (effect.state, effect.action, *to_its_error([effect.crude, effect.adjusted, effect.se], effect.se))
        for effect in known
        if effect in clearest
    ]
    which = f" (the {len(rows)} clearest of {len(known):,})" if len(rows) < len(known) else ""
    title = f"What an action adds to the next step's mean reward{which}:"
    return [title, Table(rows, ("state", "action", "crude", "adjusted", "standard error"))] if rows else []


def _features(result: "jaxrb.Fit") -> list[str]:
    found = result.features
    if found is None:
        return []
    with_them, pooled, error = to_its_error([found.log_loss, found.pooled_log_loss, found.se], found.se)
    lines = [
        f"On arms that were held out, the log-loss of a transition is {with_them} with the features, and "
        f"{pooled} with the pooled model. Less is better, and the difference has an error of {error}."
    ]
    if not found.used:
        return [*lines, "So the features add nothing, and the fit does without them."]
    if not found.matter:
        return [*lines, "No single feature clearly matters for the effect of acting."]
    return [*lines, f"The features that matter for the effect of acting: {', '.join(found.matter)}."]


def _check_line(check: Any) -> tuple[str, str, str]:
    """Return a check's cells. The text of one that failed follows as a warning."""
    if check.passed:
        return check.name, "passed" if check.tested else "-", check.text
    return (
        check.name,
        "failed",
        "It puts the effect in doubt: see the warning." if check.withholds else "See the warning.",
    )
