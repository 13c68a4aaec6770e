"""The command `jaxrb compare`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxrb
from jaxrb.base.codes import Code, code_of
from jaxrb.base.display import gap_text
from jaxrb.base.limits import USUAL_DRAWS
from jaxrb.cli import options
from jaxrb.cli.output import report, say
from jaxrb.cli.runtime import start_jax

_WIDTH = 80
# A clause for each warning that a policy's run can have. An unresolved run gets only the first that applies.
_IN_BRIEF = {
    Code.NOT_SETTLED: "its run had not settled",
    Code.SLOW_MIXING: "its arms mix too slowly for this run",
    Code.HEAVY_TAIL: "its estimate rests on too few samples",
    Code.TOO_FEW_EVENTS: "it loses too seldom to measure",
    Code.CAN_GET_STUCK: "it can get stuck short of the bound",
    Code.DEPENDS_ON_START: "its gap depends on the start",
    Code.ESTIMATORS_DISAGREE: "its mean reward does not yet match its gap",
    Code.RARE_NOT_APPLICABLE: "method rare could not be used",
}


@options.with_groups
def compare(
    source: options.Source,
    arms: options.Arms = None,
    *,
    terms: options.Terms,
    policies: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The policies to rank: jaxrb gap --help lists them. The default is all that apply.",
        ),
    ] = None,
    max_seconds: Annotated[
        float, typer.Option(help="The time for all policies. Compiling does not count.")
    ] = 60.0,
    draws: Annotated[
        int,
        typer.Option(
            help="On a fitted model, run the policies on up to this many models that could have made the "
            "log. 0 switches that off."
        ),
    ] = USUAL_DRAWS,
    budgets: Annotated[
        str | None,
        typer.Option(metavar="10,20,30", help="On a fitted model, find the gain at each of these budgets."),
    ] = None,
    page: Annotated[
        Path | None,
        typer.Option(
            "--report", metavar="FILE.html", help="On a fitted model, write the findings as one web page."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw the ranking, or the gain at the --budgets: .png, .pdf or .svg."
        ),
    ] = None,
    seed: options.Seed = 0,
    devices: options.Devices = None,
    as_json: options.Json = False,
) -> None:
    """Measure every policy that applies, rank them, and say which to run.

    Ctrl-C prints what is known so far.
    """
    count = options.parse_arms(arms)
    bandit, keywords = source.load_with(terms)
    start_jax(devices)
    from jaxrb.base.storage import require_writable
    from jaxrb.estimate.options import RunOptions
    from jaxrb.estimate.result import Interrupted
    from jaxrb.study.compare import run_comparison
    from jaxrb.theory.problem import make_problem

    if plot is not None:
        require_writable(plot, (".png", ".pdf", ".svg"))
    names = None if policies is None else options.parse_policies(policies, len(bandit.expanded.states))
    problem = make_problem(bandit, count, **keywords)
    run_options = RunOptions(max_seconds=max_seconds, seed=seed, devices=devices)

    def announce(row: "jaxrb.Gap") -> None:
        say(f"{row.policy}: gap {gap_text(row.to_dict())}")

    try:
        result = run_comparison(problem, names, run_options, True, announce, draws, budgets, page)
    except Interrupted as interrupted:
        _show(interrupted.result, as_json, plot)
        raise
    _show(result, as_json, plot)


def _show(result: "jaxrb.Comparison", as_json: bool, plot: Path | None) -> None:
    from jaxrb.study.tables import comparison_blocks

    content = result.to_dict() if as_json else {"warnings": _brief_warnings(result)}
    report(content, as_json, *comparison_blocks(result), width=_WIDTH)
    if plot is not None:
        from jaxrb.study.canvas import new_axes, save_picture
        from jaxrb.study.ranking_plot import BY_BUDGET, figure_options

        size = BY_BUDGET if result.by_budget else figure_options(len(result.rows))
        save_picture(result.plot(ax=new_axes(size, on_screen=False)), plot)


def _brief_warnings(result: "jaxrb.Comparison") -> list[str]:
    """Return the warnings, with those about one policy's run put into one line."""
    in_full = list(result.warnings)
    lines = []
    for row in result.rows:
        own = {f"{row.policy}: {note}": code_of(note) for note in row.warnings}
        brief = {text: code for text, code in own.items() if text in in_full and code in _IN_BRIEF}
        if not brief:
            continue
        in_full = [text for text in in_full if text not in brief]
        clauses = [clause for code, clause in _IN_BRIEF.items() if code in brief.values()]
        if row.resolved:
            lines.append(f"{row.policy}: {', and '.join(clauses)}.")
        else:
            lines.append(f"{row.policy}: {clauses[0]}. Give more --max-seconds.")
    if lines:
        lines[-1] += " (--json says more.)"
    return in_full + lines
