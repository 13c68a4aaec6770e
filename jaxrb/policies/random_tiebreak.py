"""Random tie-breaking, exactly, on counts: arms follow π, and a uniform sample of them is flipped."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrb.policies.counting import total
from jaxrb.policies.ideal import Coins, build_coins
from jaxrb.policies.priority import single_group
from jaxrb.policies.rules import CountRule, Policy
from jaxrb.sampling.words import POLICY_SLOT, Key, Staged
from jaxrb.theory.problem import Problem


class Params(NamedTuple):
    budget: Staged
    coins: Coins


def random_tiebreak(problem: Problem) -> Policy:
    return Policy("random-tiebreak", _RULE, Params(np.int32(problem.budget), build_coins(problem)))


def _step(params: Params, groups: Array, key: Key) -> tuple[Array, Array]:
    counts = groups[0]
    ideal = params.coins.ideal_pulls(counts, key.child(POLICY_SLOT))
    excess = total(ideal) - params.budget

    # Think of a uniform label on each candidate. The smallest labels are a uniform sample, and a
    # fair coin for each arm reveals the next binary digit of the labels that are still in doubt.
    def in_doubt(state: tuple[Any, ...]) -> Array:
        _, pool, wanted, _ = state
        return (wanted > 0) & (wanted < total(pool)) & (pool.max() < total(pool))

    def next_digit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, pool, wanted, flipped = state
        lower = params.coins.heads(pool, key.child(POLICY_SLOT, turn))
        taken = jnp.where(total(lower) <= wanted, lower, 0)
        pool = jnp.where(total(lower) <= wanted, pool - lower, lower)
        return turn + 1, pool, wanted - total(taken), flipped + taken

    start = (
        jnp.int32(1),
        jnp.where(excess > 0, ideal, counts - ideal),
        jnp.abs(excess),
        jnp.zeros_like(counts),
    )
    _, pool, wanted, flipped = lax.while_loop(in_doubt, next_digit, start)
    return groups, (ideal - jnp.sign(excess) * (flipped + jnp.minimum(pool, wanted)))[None]


_RULE = CountRule(single_group, _step)
