"""The command `jaxrb exponent`."""

import math

import jaxrb
from jaxrb.cli import options
from jaxrb.cli.output import report
from jaxrb.cli.runtime import start_jax_on_one_core


@options.with_groups
def exponent(
    source: options.Source,
    policy: options.PolicyName = None,
    plan_with: options.PlanWith = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Compute the rate C at which a policy's gap falls with N arms, as in exp(−C·N)."""
    bandit, keywords = source.load_with(options.Terms(plan_with=plan_with))
    start_jax_on_one_core()
    result = jaxrb.exponent(bandit, policy, **keywords, seed=seed)
    answer = f"No exponent. {result.reason}"
    if result.exponent is not None:
        tenfold = math.log(10) / result.exponent
        answer = f"C = {result.exponent:.5g}: the gap falls tenfold with every {tenfold:,.0f} arms more."
    report(result.to_dict(), as_json, f"{bandit.name}: {result.policy}", answer)
