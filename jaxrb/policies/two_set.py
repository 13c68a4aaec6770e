"""The two-set policy on counts.

Group 0 is the local set. The other groups are the tiers of a queue: the first is the paper's D^π̄,
and each later one takes half of what is left. Only the back of the queue is ever disturbed to meet
the budget, so the front has time to settle near μ and join the local set.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrb.policies.controls import local_control, meet_budget, unconstrained_control
from jaxrb.policies.counting import all_in_last, front, quotient, round_at_random, running_total, total
from jaxrb.policies.local_set import Cone, build_cone, slack, update_local_set
from jaxrb.policies.rules import MANY_ARMS, CountRule, Policy, Shortcut
from jaxrb.sampling.fence import fenced
from jaxrb.sampling.words import Key, Staged
from jaxrb.theory.problem import Problem
from jaxrb.theory.region import local_region


class Params(NamedTuple):
    """`cone` is None on a degenerate or unstable instance, where the local set stays empty."""

    arms: Staged
    budget: Staged
    last_tier: Staged
    tiers: Staged
    pull_chance: Staged
    neutral: Staged
    cone: Cone | None


def two_set(problem: Problem) -> Policy:
    dynamics, region, arms = problem.lp.dynamics, local_region(problem.lp), problem.arms
    tiers = 8 if arms <= MANY_ARMS else 13
    last_tier = math.isqrt(arms)
    in_use = min(2 + math.ceil(math.log2(arms / last_tier)), tiers)
    params = Params(
        arms=np.int32(arms),
        budget=np.int32(problem.budget),
        last_tier=np.int32(last_tier),
        tiers=np.int32(in_use),
        pull_chance=dynamics.pull_chance,
        neutral=np.arange(problem.size) == dynamics.neutral,
        cone=None if region is None else build_cone(region, dynamics.stationary, arms),
    )
    return Policy("two-set", _rule(tiers, region is not None), params)


@cache
def _rule(tiers: int, has_cone: bool) -> CountRule:
    shortcut = Shortcut(_all_fit, _all_local) if has_cone else None
    return CountRule(partial(_init, tiers), _step, shortcut)


def _init(tiers: int, params: Params, counts: Array) -> Array:
    return all_in_last(1 + tiers, counts)


def _all_fit(params: Params, counts: Array) -> Array:
    assert params.cone is not None
    return slack(params.cone, counts) >= 0


def _all_local(params: Params, counts: Array, key: Key) -> Array:
    return local_control(params.pull_chance, params.neutral, counts, params.budget, key.uniform(0))


def _step(params: Params, groups: Array, key: Key) -> tuple[Array, Array]:
    count = len(groups)
    uniforms = fenced(params.arms, lambda: key.uniform(jnp.arange(2 * count + 1, dtype=jnp.int32)))
    running = running_total(groups)
    local = jnp.zeros_like(groups[0])
    if params.cone is not None:
        local = update_local_set(params.cone, groups[0], running[-1])
    groups = _recut(params, running, local, uniforms[count:])

    share = round_at_random(total(local).astype(jnp.float64) * params.budget / params.arms, uniforms[0])
    pulls = unconstrained_control(params.pull_chance, groups, uniforms[:count, None])
    pulls = _with_first(pulls, local_control(params.pull_chance, params.neutral, local, share, uniforms[0]))
    return groups, meet_budget(groups, pulls, params.budget, uniforms[-1])


def _recut(params: Params, running: Array, local: Array, uniforms: Array) -> Array:
    """The groups once the local set is `local`, from the running total of the old groups.

    The set recruits from the front of the queue, and arms that it lets go join behind the first tier.
    """
    first_tier = running[1] - jnp.maximum(running[0], local)
    queue = jnp.maximum(_with_first(running - local, first_tier), 0)
    waiting = total(queue[-1])
    lesser_side = jnp.minimum(params.budget, params.arms - params.budget)

    def cut(tier: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        end, taken, groups = state
        ahead = front(queue, taken, end, uniforms[tier])
        left = waiting - end
        end = jnp.where((left > params.last_tier) & (tier + 1 < params.tiers), end + (left >> 1), waiting)
        return end, ahead, lax.dynamic_update_index_in_dim(groups, ahead - taken, tier, 0)

    first_size = quotient(waiting.astype(jnp.float64) * lesser_side, params.arms)
    state = first_size, jnp.zeros_like(local), _with_first(jnp.zeros_like(running), local)
    return lax.fori_loop(jnp.int32(1), params.tiers + 1, cut, state)[2]


def _with_first(rows: Array, first: Array) -> Array:
    """`rows.at[0].set(first)`, as a selection, which XLA can fuse."""
    return jnp.where(np.arange(len(rows))[:, None] == 0, first, rows)
