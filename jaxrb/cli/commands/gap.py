"""The command `jaxrb gap`."""

import jaxrb
from jaxrb.base.display import Table, amounts_text, gap_text, period_text, ratio_text, with_error
from jaxrb.cli import options
from jaxrb.cli.output import report
from jaxrb.cli.runtime import start_jax


@options.with_source
def gap(
    source: options.Source,
    policy: options.PolicyName = None,
    arms: options.Arms = None,
    budget: options.Budget = None,
    horizon: options.Horizon = None,
    discount: options.Discount = None,
    plan_with: options.PlanWith = None,
    method: options.Method = "auto",
    rtol: options.Rtol = 0.02,
    max_seconds: options.MaxSeconds = 20.0,
    seeds: options.Seeds = None,
    steps: options.Steps = None,
    burn_in: options.BurnIn = None,
    seed: options.Seed = 0,
    devices: options.Devices = None,
    as_json: options.Json = False,
) -> None:
    """Measure how far one policy's reward falls short of the LP bound, which no policy can beat.

    Ctrl-C prints what was measured so far.
    """
    count = options.parse_arms(arms)
    amounts = options.parse_budget(budget)
    bandit = source.load(amounts)
    start_jax(devices)
    from jaxrb.estimate.gap import gap as measure
    from jaxrb.estimate.result import Interrupted

    try:
        result = measure(
            bandit,
            policy,
            count,
            budget=amounts,
            horizon=horizon,
            discount=discount,
            plan_with=source.load_planning_model(plan_with, bandit),
            method=method,
            rtol=rtol,
            max_seconds=max_seconds,
            seeds=seeds,
            steps=steps,
            burn_in=burn_in,
            seed=seed,
            devices=devices,
            progress=True,
        )
    except Interrupted as interrupted:
        _show(bandit.name, interrupted.result, as_json)
        raise
    _show(bandit.name, result, as_json)


def _show(name: str, result: "jaxrb.Gap", as_json: bool) -> None:
    row = result.to_dict()
    method = result.method
    if result.discount is not None:
        method += f": {result.seeds:,} paths, seed {result.seed}. {period_text(result)}"
    elif result.seeds:
        method += (
            f": {result.seeds:,} paths of {result.burn_in:,} + {result.steps:,} steps, seed {result.seed}"
        )
    lines = [
        ("gap", gap_text(row)),
        ("total ratio (arms lost)", ratio_text(row)),
        ("reward", with_error(result.reward, result.reward_se)),
        ("LP bound", f"{result.bound:.9g}"),
        ("method", method),
    ]
    if result.lookahead is not None:
        lines.append(("look-ahead", f"{result.lookahead} steps"))
    report(
        row,
        as_json,
        f"{name}: {result.policy}, {result.arms:,} arms, budget {amounts_text(result.budget, ',.12g')}",
        Table(lines),
    )
