"""The command `jaxrb sweep`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxrb
from jaxrb.base.display import gap_text
from jaxrb.cli import options
from jaxrb.cli.hosts import join_hosts
from jaxrb.cli.output import report, say, warn
from jaxrb.cli.runtime import start_jax

_HOSTS = "Several hosts"


@options.with_groups
def sweep(
    source: options.Source,
    policies: Annotated[
        str, typer.Option(metavar="A,B", help="The policies to measure: jaxrb gap --help lists them.")
    ],
    arms: Annotated[str, typer.Option(metavar="100,200", help="The numbers of arms.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for results.csv and the plots.")],
    *,
    terms: options.Terms,
    work: options.Work,
    as_json: options.Json = False,
    distributed: Annotated[
        bool,
        typer.Option(
            "--distributed", help="Join the hosts of this Slurm or MPI job.", rich_help_panel=_HOSTS
        ),
    ] = False,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where process 0 listens.", rich_help_panel=_HOSTS)
    ] = None,
    processes: Annotated[
        int | None, typer.Option(help="The number of processes on all hosts.", rich_help_panel=_HOSTS)
    ] = None,
    process_id: Annotated[
        int | None, typer.Option(help="The number of this process, counted from 0.", rich_help_panel=_HOSTS)
    ] = None,
) -> None:
    """Measure the gaps of several policies at several numbers of arms, and plot them.

    If it is stopped, the same command goes on from the last finished point.
    """
    bandit, keywords = source.load_with(terms)
    sizes = [options.parse_arms(size) for size in arms.split(",") if size.strip()]
    start_jax(work.devices)
    from jaxrb.device.devices import is_first_process
    from jaxrb.estimate.options import RunOptions
    from jaxrb.study.sweep import run_sweep
    from jaxrb.study.tables import sweep_blocks

    run_options = RunOptions(**work._asdict())
    join_hosts(distributed, coordinator, processes, process_id)

    def announce(row: "jaxrb.Gap") -> None:
        if is_first_process():
            say(f"{row.policy}, N = {row.arms:,}: gap {gap_text(row.to_dict())}")
            warn(note for note in row.warnings if note not in bandit.expanded.warnings)

    if is_first_process():
        warn(bandit.expanded.warnings)
    names = options.parse_policies(policies, len(bandit.expanded.states))
    result = run_sweep(bandit, names, sizes, keywords, out, run_options, True, announce)
    if is_first_process():
        report(result.to_dict(), as_json, *sweep_blocks(result), f"The table and the plots are in {out}")
