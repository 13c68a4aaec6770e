"""The command `jaxrb arms-needed`."""

from typing import Annotated

import typer

import jaxrb
from jaxrb.cli import options
from jaxrb.cli.output import report
from jaxrb.cli.runtime import start_jax


@options.with_groups
def arms_needed(
    source: options.Source,
    policy: options.PolicyName = None,
    within: Annotated[float, typer.Option(help="The share of the bound that the gap must be below.")] = 1e-6,
    *,
    terms: options.Terms,
    max_seconds: options.MaxSeconds = 10.0,
    seed: options.Seed = 0,
    devices: options.Devices = None,
    as_json: options.Json = False,
) -> None:
    """Find about how many arms a policy needs to come within a given share of the LP bound."""
    bandit, keywords = source.load_with(terms)
    start_jax(devices)
    result = jaxrb.arms_needed(
        bandit, policy, within, **keywords, max_seconds=max_seconds, seed=seed, devices=devices, progress=True
    )
    answer = f"No answer. {result.reason}"
    if result.arms is not None:
        answer = f"About {result.arms:,} arms (from {result.arms_low:,} to {result.arms_high:,})."
    report(
        result.to_dict(), as_json, f"{bandit.name}: {result.policy} within {within:g} of the bound", answer
    )
