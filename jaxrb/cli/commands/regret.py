"""The command `jaxrb regret`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxrb
from jaxrb.cli import options
from jaxrb.cli.output import report
from jaxrb.cli.runtime import start_jax


@options.with_groups
def regret(
    source: options.Source,
    steps: Annotated[int, typer.Option(metavar="T", help="How many steps each path takes.")],
    policies: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The policies to measure. The default is the learners: plug-in, thompson, ucwhittle, wiql "
            "and bayes-index.",
        ),
    ] = None,
    against: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="The policy that knows the model, against which regret is measured."
        ),
    ] = "lp-index",
    arms: options.Arms = None,
    budget: options.Budget = None,
    plan_with: Annotated[
        str | None,
        typer.Option(
            metavar="FITTED", help="Let the learners start from the log that this model was fitted to."
        ),
    ] = None,
    rtol: Annotated[
        float, typer.Option(help="Stop when the standard error is this share of each final regret.")
    ] = 0.02,
    max_seconds: Annotated[
        float, typer.Option(help="The time for all policies. Compiling does not count.")
    ] = 60.0,
    seeds: options.Seeds = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the curves: .png, .pdf or .svg.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the curves to a .csv or .xlsx file.")
    ] = None,
    seed: options.Seed = 0,
    devices: options.Devices = None,
    as_json: options.Json = False,
) -> None:
    """Measure what learners lose against a policy that knows the model.

    Ctrl-C prints what is known so far.
    """
    from jaxrb.base.storage import require_writable

    for path, suffixes in ((plot, (".png", ".pdf", ".svg")), (out, (".csv", ".xlsx"))):
        if path is not None:
            require_writable(path, suffixes, [source.instance, plan_with])
    count = options.parse_arms(arms)
    bandit, keywords = source.load_with(options.Terms(budget, plan_with=plan_with))
    start_jax(devices)
    from jaxrb.estimate.result import Interrupted

    try:
        result = jaxrb.regret(
            bandit,
            steps,
            None if policies is None else options.parse_policies(policies, len(bandit.expanded.states)),
            count,
            against=against,
            **keywords,
            rtol=rtol,
            max_seconds=max_seconds,
            seeds=seeds,
            seed=seed,
            devices=devices,
            progress=True,
        )
    except Interrupted as interrupted:
        _show(interrupted.result, as_json, plot, out)
        raise
    _show(result, as_json, plot, out)


def _show(result: "jaxrb.Regret", as_json: bool, plot: Path | None, out: Path | None) -> None:
    from jaxrb.study.tables import regret_blocks

    content = result.to_dict()
    report(content, as_json, *regret_blocks(result))
    if out is not None:
        from jaxrb.control.lists import write_list

        columns = {
            "policy": [row.policy for row in result.rows for _ in result.times],
            "time": content["times"] * len(result.rows),
        }
        for key in ("regret", "regret_se"):
            columns[key] = [value for row in content["rows"] for value in row[key]]
        write_list(out, columns, sheet_name="regret")
    if plot is not None:
        from jaxrb.study.canvas import new_axes, save_picture
        from jaxrb.study.plots import FIGURE_OPTIONS

        save_picture(result.plot(ax=new_axes(FIGURE_OPTIONS, on_screen=False)), plot)
