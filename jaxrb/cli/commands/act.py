"""The command `jaxrb act`."""

import math
import secrets
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrb
from jaxrb.base.codes import Code, code_of, codes_of
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_SEED
from jaxrb.cli import options
from jaxrb.cli.output import report, say, warn
from jaxrb.cli.runtime import start_jax_on_one_core

_REASONS = ("index", "rank", "tied", "effect")


@options.with_groups
def act(
    source: options.Source,
    arms: Annotated[
        Path,
        typer.Argument(
            metavar="ARMS.csv",
            help="Today's states: a table with the columns arm and state. Some models also need type, "
            "since (the steps since the last action), uses, or the features of new arms.",
        ),
    ],
    memory: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A file that carries what the policy remembers to the next call. It is made on first use.",
        ),
    ] = None,
    policy: options.RealPolicyName = None,
    budget: options.Budget = None,
    seed: Annotated[
        int | None,
        typer.Option(
            help="The random seed that breaks ties between arms. Without this or --memory, each call draws "
            "a new one."
        ),
    ] = None,
    new_model: Annotated[
        bool,
        typer.Option(
            "--new-model", help="Keep using the --memory file, though the model has been fitted again."
        ),
    ] = False,
    horizon: options.Horizon = None,
    discount: options.Discount = None,
    step: Annotated[
        int | None, typer.Option(metavar="T", help="Which step of the --horizon today is, counted from 0.")
    ] = None,
    available: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="A column of yes and no. An arm that is not available rests."),
    ] = None,
    caps: Annotated[
        str | None,
        typer.Option(
            metavar="north=20,south=12", help="The most actions for each value of the column group."
        ),
    ] = None,
    explain: Annotated[
        bool,
        typer.Option("--explain", help="Add each arm's index, its rank, how many are tied, and its effect."),
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the list to a .csv or .xlsx file.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Choose today's action for each real arm, and print the list as CSV. Action 0 is to do nothing."""
    from jaxrb.base.storage import require_writable
    from jaxrb.control.observations import read_arms
    from jaxrb.model.views import fit_of

    if out is not None:
        require_writable(out, (".csv", ".xlsx"), [source.instance, arms, memory])
    if horizon is not None and step is None and memory is None:
        raise InputError("with --horizon, say where in it today is with --step, from 0")
    amounts = options.parse_budget(budget)
    bandit = source.load(amounts)
    names, seen = read_arms(arms, bandit, source.encoding, source.columns, available, caps)
    from jaxrb.control.reasons import lottery
    from jaxrb.policies.core.choice import choose

    choice = choose(policy, bandit)
    if "jax" in sys.modules:  # the file of an index policy has not imported it, and its steps will not
        start_jax_on_one_core()
    is_fresh = memory is None and seed is None
    seed = secrets.randbelow(MAX_SEED + 1) if is_fresh else seed or 0
    controller = jaxrb.Controller(
        bandit, policy, seed=seed, memory=memory, new_model=new_model, horizon=horizon, discount=discount
    )
    if memory is None and choice.definition.has_memory:
        raise InputError(
            f"{choice.name} remembers arms from one call to the next: give it a file with --memory"
        )
    if memory is None and choice.learns and fit_of(bandit).evidence is None:
        raise InputError(
            f"{choice.name} does not read P, so it would know nothing: give it a model from jaxrb fit, or a "
            "file with --memory to keep what it sees"
        )
    # That a fit flatters its bound has no bearing on who is listed.
    of_model = [note for note in bandit.expanded.warnings if code_of(note) is not Code.OPTIMISTIC_FIT]

    def deliver(decided: Any, notes: list[str]) -> None:
        if is_fresh:
            say(f"Ties were broken with a fresh seed. To repeat this list, give --seed {seed}")
        warnings = [*of_model, *choice.warnings, *seen.notes, *notes]
        rest: dict[str, Any] = {
            "seed": None if memory else seed,
            "warnings": warnings,
            "warning_codes": codes_of(warnings),
        }
        actions = decided.actions if explain else decided
        if seen.caps is not None:
            counts = dict(zip(seen.caps.labels, seen.caps.counts(actions).tolist(), strict=True))
            rest["by_group"] = counts
            say(
                "Actions by group: "
                + ", ".join(f"{label or '(none)'} {count:,}" for label, count in counts.items())
            )
        if explain and (tie := lottery(decided, seen)):
            say(tie)
        _write(_columns(bandit, names, decided, explain), rest, out, as_json)

    controller._act_on(seen, amounts, step, explain, deliver)


def _columns(bandit: "jaxrb.Bandit", names: list[str], decided: Any, explain: bool) -> dict[str, list[Any]]:
    actions = (decided.actions if explain else decided).tolist()
    columns: dict[str, list[Any]] = {"arm": names, "action": actions}
    if len(bandit.actions) > 2:
        columns["label"] = [bandit.actions[action] for action in actions]
    if explain:
        for name in _REASONS:
            columns[name] = [
                value if math.isfinite(value) else None for value in getattr(decided, name).tolist()
            ]
    return columns


def _write(columns: dict[str, list[Any]], rest: dict[str, Any], out: Path | None, as_json: bool) -> None:
    """Write the list to its file or to standard output. The `rest` has the other keys of the JSON."""
    from jaxrb.control.lists import as_csv, write_list

    if out is not None:
        write_list(out, columns)
    if as_json:
        content = {
            heading if heading in _REASONS else f"{heading}s": column for heading, column in columns.items()
        }
        report(content | rest, as_json)
        return
    if out is None:
        sys.stdout.buffer.write(as_csv(columns, for_terminal=sys.stdout.isatty()))
        sys.stdout.flush()
    warn(rest["warnings"])
