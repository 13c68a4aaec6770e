"""Random tie-breaking: each arm draws its action from π, and a uniform sample flips to meet the budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrb.device.counting import total
from jaxrb.device.random_bits import Key
from jaxrb.policies.core.allocations import allocation_of_pulls
from jaxrb.policies.core.coins import Coins, build_coins
from jaxrb.policies.core.definition import Definition, PlotStyle, needs_the_papers_case
from jaxrb.policies.core.policy import Policy, Traits
from jaxrb.policies.core.protocol import Counts, Rule
from jaxrb.policies.core.rationing import most_pulls
from jaxrb.theory.budget import Budget
from jaxrb.theory.problem import Problem


class _Params(NamedTuple):
    """Holds the budget, and the coins of π."""

    budget: Budget
    coins: Coins


def build(problem: Problem) -> Policy:
    """Build the policy, with a coin for each state that comes up heads with the chance π(pull | state)."""
    coins = build_coins(problem.lp.dynamics.pull_chance, problem.n_arms)
    return Policy(_RULE, _Params(problem.budget, coins), Traits(has_square_root_gap=True))


def _act(params: _Params, memory: None, groups: Array, key: Key) -> tuple[None, Array]:
    counts = groups[0]
    wished = params.coins.toss(counts, key)
    excess = total(wished) - most_pulls(params.budget)
    candidates = jnp.where(excess > 0, wished, counts - wished)
    flipped = params.coins.sample(candidates, jnp.abs(excess), key)
    pulls = wished - jnp.sign(excess) * flipped
    return None, allocation_of_pulls(groups, pulls[None])


_RULE = Rule(Counts(), _act)

DEFINITION = Definition("random-tiebreak", build, PlotStyle("#777777", "p", "-"), needs_the_papers_case)
