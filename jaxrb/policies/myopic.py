"""The myopic policy: upgrade first where the reward gains most right now, and then in the next step."""

from jaxrb.model.views import rewards
from jaxrb.policies.core.definition import Definition, PlotStyle
from jaxrb.policies.core.index_policy import index_policy
from jaxrb.policies.core.policy import Policy
from jaxrb.theory.indices.upgrades import (
    first_efficiency,
    hull,
    next_reward,
    sort_upgrades,
    weighted_spending,
)
from jaxrb.theory.problem import Problem

# The next step weighs just enough to settle ties, as when rewards depend on the state alone.
_NEXT_STEP = 1e-7
_LEAST_GAIN = 1e-14


def build(problem: Problem) -> Policy:
    """Build the policy, whose index is the gain in this step's reward for each unit that is spent."""
    bandit = problem.model
    lp = problem.lp
    now = rewards(bandit)
    later = next_reward(bandit)
    value = now - now[0] + _NEXT_STEP * (later - later[0])
    spend = weighted_spending(bandit, lp)
    upgrades = hull(bandit, value, spend, _LEAST_GAIN * problem.reward_range)
    # With no rank of its own, `sort_upgrades` goes by just these two gains.
    return index_policy(problem, sort_upgrades(problem, upgrades), first_efficiency(bandit, now, spend))


DEFINITION = Definition("myopic", build, PlotStyle("#661100", "v", ":"))
