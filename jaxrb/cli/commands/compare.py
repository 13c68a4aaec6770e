"""The command `jaxrb compare`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrb
from jaxrb.base.limits import USUAL_DRAWS
from jaxrb.cli import options
from jaxrb.cli.output import amounts_text, gap_text, period_text, report, say, table
from jaxrb.cli.runtime import start_jax

_WIDTH = 80


@options.with_source
def compare(
    source: options.Source,
    arms: options.Arms = None,
    budget: options.Budget = None,
    horizon: options.Horizon = None,
    discount: options.Discount = None,
    plan_with: options.PlanWith = None,
    policies: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Policy names, as for gap. The default is all that apply."),
    ] = None,
    max_seconds: Annotated[
        float, typer.Option(help="The time for all policies. Compiling does not count.")
    ] = 60.0,
    draws: Annotated[
        int, typer.Option(help="On a fitted model, the most plausible true models to run on. 0 is none.")
    ] = USUAL_DRAWS,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the ranking: .png, .pdf or .svg.")
    ] = None,
    seed: options.Seed = 0,
    devices: options.Devices = None,
    as_json: options.Json = False,
) -> None:
    """Measure every policy that applies, rank them, and say which to run.

    Ctrl-C prints what is known so far.
    """
    count = options.parse_arms(arms)
    amounts = options.parse_budget(budget)
    bandit = source.load(amounts)
    start_jax(devices)
    from jaxrb.base.storage import require_writable
    from jaxrb.estimate.options import RunOptions
    from jaxrb.estimate.result import Interrupted
    from jaxrb.study.compare import run_comparison
    from jaxrb.theory.problem import make_problem

    if plot is not None:
        require_writable(plot, (".png", ".pdf", ".svg"))
    names = None if policies is None else options.parse_policies(policies, len(bandit.expanded.states))
    problem = make_problem(
        bandit, count, amounts, horizon, discount, source.load_planning_model(plan_with, bandit)
    )
    run_options = RunOptions(max_seconds=max_seconds, seed=seed, devices=devices)

    def announce(row: "jaxrb.Gap") -> None:
        say(f"{row.policy}: gap {gap_text(row.to_dict())}")

    try:
        result = run_comparison(problem, names, run_options, True, announce, draws)
    except Interrupted as interrupted:
        _show(interrupted.result, as_json, plot)
        raise
    _show(result, as_json, plot)


def _show(result: "jaxrb.Comparison", as_json: bool, plot: Path | None) -> None:
    content = result.to_dict()
    lines = [_line(row, row["policy"] in result.best) for row in content["rows"]]
    tables: list[Any] = [table(lines, ("", "policy", "gap to the bound", "arms lost", "benefit"))]
    if gains := [_gain_line(row) for row in content["rows"] if row["gain"] is not None]:
        tables = [
            "On the fitted model, if it were exactly true:",
            *tables,
            f"On {result.draws:,} models that could have made the log:",
            table(gains, ("policy", "gain over resting", "90% interval")),
        ]
    blocks: list[Any] = [
        f"{result.name}: {result.arms:,} arms, budget {amounts_text(result.budget, ',.12g')}",
        f"LP bound {result.bound:.6g}, and {result.idle_reward:.6g} if no arm is ever acted on",
        *filter(None, [period_text(result)]),
        *tables,
        *(f"Skipped {name}: {reason}." for name, reason in _grouped(result.skipped).items()),
        result.advice,
    ]
    report(content, as_json, *blocks, width=_WIDTH)
    if plot is not None:
        from jaxrb.study.canvas import new_axes, save_picture
        from jaxrb.study.ranking_plot import figure_options

        save_picture(result.plot(ax=new_axes(figure_options(len(result.rows)), on_screen=False)), plot)


def _line(row: dict[str, Any], is_best: bool) -> tuple[str, ...]:
    """Return the cells of one policy's line in the table."""
    gap = gap_text(row) if row["resolved"] else "unresolved"
    if row["gap"] is None and row["gap_upper"]:
        gap = f"below {row['gap_upper']:.2g}"
    arms_lost = "-"
    if row["resolved"] and (ratio := row["total_ratio"]) is not None:
        arms_lost = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
    benefit = _percentage(row["benefit"], is_floor=not row["resolved"])
    return "*" if is_best else "", row["policy"], gap, arms_lost, benefit


def _gain_line(row: dict[str, Any]) -> tuple[str, ...]:
    """Return the cells of one policy's gain, with as many decimals as the width of its interval supports."""
    width = row["gain_high"] - row["gain_low"]
    style = f".{max(1 - math.floor(math.log10(width)), 0)}f" if width > 1e-7 else ".3g"
    return row["policy"], f"{row['gain']:{style}}", f"{row['gain_low']:{style}} to {row['gain_high']:{style}}"


def _percentage(share: float | None, is_floor: bool) -> str:
    """Write a share as a percentage. Near 100%, it has the digits that show how near."""
    if share is None:
        return "-"
    digits = next((digits for digits in (1, 2, 3) if round(100 * share, digits) < 100), None)
    if digits is None:
        return "> 99.999%" if share < 1 or is_floor else "100%"
    sign = "> " if is_floor else ""
    return f"{sign}{round(100 * share, digits) + 0.0:.{digits}f}%"


def _grouped(skipped: dict[str, str]) -> dict[str, str]:
    """Put the policies that were skipped for the same reason on one line."""
    return {
        ", ".join(name for name in skipped if skipped[name] == reason): reason for reason in skipped.values()
    }
