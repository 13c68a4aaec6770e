"""jaxrb act"""

import csv
import io
import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxrb
from jaxrb.cli import options
from jaxrb.cli.output import report, warn
from jaxrb.cli.runtime import start_jax


def act(
    instance: options.Instance,
    arms: Annotated[Path, typer.Argument(metavar="ARMS.csv", help="A file with the columns arm and state.")],
    memory: Annotated[Path, typer.Option(metavar="FILE", help="Carries the policy's sets to the next call.")],
    policy: options.PolicyName = "two-set",
    budget: Annotated[int | None, typer.Option(help="How many arms to pull. Overrides α.")] = None,
    seed: options.Seed = 0,
    alpha: options.Alpha = None,
    layout: options.Layout = None,
    as_json: options.Json = False,
) -> None:
    """Choose this period's action for each real arm, and print them as CSV: 1 is pull."""
    from jaxrb.model.files import read_instance
    from jaxrb.model.text import printable, spreadsheet_safe
    from jaxrb.study.observations import read_arms

    # With a budget, α plays no part, so a file need not have one.
    bandit = read_instance(instance, alpha, layout, alpha_if_missing=None if budget is None else 0.5)
    names, states = read_arms(arms, bandit)
    start_jax(1)
    actions = (
        jaxrb.Controller(bandit, policy, seed=seed, memory=memory)
        .act(states, arms=names, budget=budget)
        .tolist()
    )
    if as_json:
        report({"arms": names, "actions": actions, "warnings": list(bandit.warnings)}, as_json)
        return
    if sys.stdout.isatty():
        names = [printable(name) for name in names]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [("arm", "action"), *zip(map(spreadsheet_safe, names), actions, strict=True)]
    )
    sys.stdout.buffer.write(text.getvalue().encode())
    sys.stdout.flush()
    warn(bandit.warnings)
