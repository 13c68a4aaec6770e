"""The set-expansion policy: group 0 is a focus set that follows π, and that grows while it can."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.device.arrays import host_array
from jaxrb.device.counting import all_in_last_group, total
from jaxrb.device.random_bits import Key
from jaxrb.policies.core.allocations import allocation_of_pulls
from jaxrb.policies.core.coins import Coins, build_coins
from jaxrb.policies.core.definition import Definition, PlotStyle, needs_the_papers_case
from jaxrb.policies.core.policy import Policy, Traits
from jaxrb.policies.core.projection import halvings_for, project
from jaxrb.policies.core.protocol import Counts, Rule
from jaxrb.policies.core.rationing import meet_budget, most_pulls
from jaxrb.theory.budget import Budget
from jaxrb.theory.problem import Problem


class _Params(NamedTuple):
    """Holds the policy's numbers. `beta` is min(α, 1 − α), and `mu` [S] is the LP's state distribution."""

    n_arms: Array
    budget: Budget
    halvings: Array
    beta: Array
    mu: Array
    coins: Coins


def build(problem: Problem) -> Policy:
    """Build the policy. All arms begin outside the focus set."""
    dynamics = problem.lp.dynamics
    params = _Params(
        n_arms=host_array(problem.n_arms, np.int32),
        budget=problem.budget,
        halvings=host_array(halvings_for(problem.n_arms) + 2, np.int32),
        beta=host_array(min(problem.lp.alpha, 1 - problem.lp.alpha)),
        mu=host_array(dynamics.stationary),
        coins=build_coins(dynamics.pull_chance, problem.n_arms),
    )
    return Policy(_RULE, params, Traits(has_square_root_gap=True))


def _slack(params: _Params, counts: Array) -> Array:
    """Return a number that is at least 0 if the other arms can make up for this set's distance from μ."""
    n_members = counts.sum()
    return params.beta * (params.n_arms - n_members) - jnp.abs(counts - n_members * params.mu).sum() / 2


def _first_groups(params: _Params, counts: Array) -> Array:
    return all_in_last_group(2, counts)


def _act(params: _Params, memory: None, groups: Array, key: Key) -> tuple[None, Array]:
    old_focus = groups[0]
    everyone = total(groups, 0)
    grows = _slack(params, old_focus) > 0
    smallest = jnp.where(grows, old_focus, 0)
    largest = jnp.where(grows, everyone, old_focus)
    focus = project(partial(_slack, params), params.mu, smallest, largest, params.halvings)
    groups = jnp.stack([focus, everyone - focus])
    wished = params.coins.toss(groups, key)
    pulls = meet_budget(groups, wished, most_pulls(params.budget), key.uniform(1))
    return None, allocation_of_pulls(groups, pulls)


_RULE = Rule(Counts(_first_groups), _act)

DEFINITION = Definition(
    "set-expansion", build, PlotStyle("#56B4E9", "X", "-."), needs_the_papers_case, has_memory=True
)
