"""The command `jaxrb gap`."""

import jaxrb
from jaxrb.base.display import Table, amounts_text, gap_text, period_text, ratio_text, with_error
from jaxrb.cli import options
from jaxrb.cli.output import report
from jaxrb.cli.runtime import start_jax


@options.with_groups
def gap(
    source: options.Source,
    policy: options.PolicyName = None,
    arms: options.Arms = None,
    *,
    terms: options.Terms,
    work: options.Work,
    as_json: options.Json = False,
) -> None:
    """Measure how far one policy's reward falls short of the LP bound, which no policy can beat.

    Ctrl-C prints what was measured so far.
    """
    count = options.parse_arms(arms)
    bandit, keywords = source.load_with(terms)
    start_jax(work.devices)
    from jaxrb.estimate.result import Interrupted

    try:
        result = jaxrb.gap(bandit, policy, count, **keywords, **work._asdict(), progress=True)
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
