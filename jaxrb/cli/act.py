"""jaxrb act"""

import csv
import io
import secrets
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrb
from jaxrb.cli import options
from jaxrb.cli.output import report, say, warn
from jaxrb.cli.runtime import start_jax
from jaxrb.model.errors import InputError
from jaxrb.model.limits import MAX_SEED
from jaxrb.model.text import printable, spreadsheet_safe


@options.with_source
def act(
    source: options.Source,
    arms: Annotated[
        Path,
        typer.Argument(metavar="ARMS.csv", help="A table with the columns arm and state, and perhaps type."),
    ],
    memory: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Carries what the policy remembers to the next call.")
    ] = None,
    policy: options.RealPolicyName = None,
    budget: options.Budget = None,
    seed: Annotated[
        int | None,
        typer.Option(help="Fixes how ties are broken. With no memory either, a fresh one is drawn."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Choose this period's action for each real arm, and print them as CSV: 0 is rest."""
    from jaxrb.study.observations import read_arms

    amounts = options.parse_budget(budget)
    bandit = source.load(amounts)
    names, seen = read_arms(arms, bandit, source.encoding, source.columns)
    start_jax(1)
    from jaxrb.policies.choice import choose

    choice, is_fresh = choose(policy, bandit), memory is None and seed is None
    seed = secrets.randbelow(MAX_SEED + 1) if is_fresh else seed or 0
    controller = jaxrb.Controller(bandit, policy, seed=seed, memory=memory)
    if memory is None and choice.definition.has_memory:
        raise InputError(
            f"{choice.name} remembers arms from one call to the next: give it a file with --memory"
        )
    actions = controller.act(seen.states, arms=names, budget=amounts, types=seen.types).tolist()

    columns: dict[str, list[Any]] = {"arm": names, "action": actions}
    if len(bandit.actions) > 2:
        columns["label"] = [bandit.actions[action] for action in actions]
    if is_fresh:
        say(f"Ties were broken with a fresh seed. To repeat this list, give --seed {seed}")
    if as_json:
        content = {f"{heading}s": column for heading, column in columns.items()}
        report(content | {"seed": None if memory else seed, "warnings": list(bandit.warnings)}, as_json)
        return
    _print_csv(columns)
    warn(bandit.warnings)


def _print_csv(columns: dict[str, list[Any]]) -> None:
    def safe(cell: object) -> object:
        return (
            spreadsheet_safe(printable(cell) if sys.stdout.isatty() else cell)
            if isinstance(cell, str)
            else cell
        )

    text = io.StringIO()
    rows = zip(*(map(safe, column) for column in columns.values()), strict=True)
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    sys.stdout.buffer.write(text.getvalue().encode())
    sys.stdout.flush()
