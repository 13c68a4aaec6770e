"""Follow the Virtual Advice: each arm copies the action of a virtual twin that follows π with no budget.

The memory is the twins, each as 2·its state + its action. A twin shares its arm's move for as long as the
two agree in state and action. `_init`, `_act` and `_observe` are the policy. The functions after them are
its fast path, which packs an arm as its state with its twin in the lowest bits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrb.base.limits import MAX_STATES
from jaxrb.device.random_bits import Key
from jaxrb.device.selection import LABEL_BITS, TOP_SCORE, random_labels
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import transitions
from jaxrb.policies.core.coins import policy_bits_per_arm
from jaxrb.policies.core.definition import Definition, PlotStyle, needs_the_papers_case
from jaxrb.policies.core.policy import Policy, Traits
from jaxrb.policies.core.protocol import Arms, BlockSteps, Rule, Transition
from jaxrb.policies.core.rationing import pull_lowest
from jaxrb.policies.id import packed_moves
from jaxrb.sampling.categorical import Categorical, bit_pairs_per_arm, bits_per_arm, categorical
from jaxrb.theory.budget import Budget
from jaxrb.theory.problem import Problem

_TWIN_BITS = (2 * MAX_STATES).bit_length()
_TWIN_MASK = (1 << _TWIN_BITS) - 1
# The labels that break ties take their random bits from far beyond the blocks that moves take theirs from.
_FIRST_LABEL_BLOCK = 1 << 20


class Params(NamedTuple):
    """Holds the budget, and the tables that twins are drawn from.

    Attributes:
        first_twin: draws a twin from the LP's solution.
        next_twin: draws a twin's next state and action, from the twin.
        wish: draws an action from π, from a state.
    """

    budget: Budget
    first_twin: Categorical
    next_twin: Categorical
    wish: Categorical


def build(problem: Problem) -> Policy:
    """Build the policy, whose twins follow the single-armed policy π of the problem's LP."""
    dynamics = problem.lp.dynamics
    params = Params(
        budget=problem.budget,
        first_twin=categorical(dynamics.occupancy.T.reshape(1, -1)),
        next_twin=packed_moves(problem.model, dynamics.policy.T),
        wish=categorical(dynamics.policy.T),
    )
    return Policy(_RULE, params, Traits(has_square_root_gap=True))


def _init(params: Params, states: Array, key: Key) -> Array:
    return params.first_twin.draw(jnp.zeros_like(states), policy_bits_per_arm(key, 0, len(states)))


def _act(params: Params, twins: Array, states: Array, key: Key) -> tuple[Array, Array]:
    scores = _scores(states, twins, policy_bits_per_arm(key, 0, len(states)))
    return twins, pull_lowest(params.budget, states, scores, TOP_SCORE, halvings=2)


def _observe(params: Params, twins: Array, transition: Transition, key: Key) -> Array:
    states, actions, next_states, _ = transition
    bits = policy_bits_per_arm(key, 1, len(twins))
    coupled = 2 * next_states + params.wish.draw(next_states, bits)
    return jnp.where(2 * states + actions == twins, coupled, params.next_twin.draw(twins, bits))


def _scores(states: Array, twins: Array, bits: Array) -> Array:
    """Score the arms [n], of which the lowest are pulled. Within each of four ranks the order is random.

    Rank 0 is for arms whose twin is pulled, and rank 3 for those whose twin rests. Arms that are not in
    their twin's state have the ranks 1 and 2 instead, so that they are the first to be flipped.
    """
    is_pulled = twins & 1 == 1
    has_strayed = states != twins >> 1
    rank = jnp.where(is_pulled, 0, 3).astype(jnp.int32) ^ has_strayed
    return rank << LABEL_BITS | random_labels(bits)


def _build_tables(model: Bandit, params: Params) -> Categorical:
    """Build the tables that move an arm apart from its twin, with a row for each 2·state + action."""
    return categorical(transitions(model).rows)


def _init_block(params: Params, states: Array, key: Key, block: Array) -> Array:
    twins = params.first_twin.draw(jnp.zeros_like(states), bits_per_arm(key, block, len(states)))
    return states << _TWIN_BITS | twins


def _unpack(packed: Array) -> tuple[Array, Array]:
    return packed >> _TWIN_BITS, packed & 1


def _score_block(packed: Array, key: Key, block: Array) -> Array:
    bits = bits_per_arm(key, _FIRST_LABEL_BLOCK + block, len(packed))
    return _scores(packed >> _TWIN_BITS, packed & _TWIN_MASK, bits)


def _move_block(
    params: Params, tables: Categorical, packed: Array, actions: Array, key: Key, block: Array
) -> Array:
    arms = 2 * (packed >> _TWIN_BITS) + actions
    twins = packed & _TWIN_MASK
    twin_bits, arm_bits = bit_pairs_per_arm(key, block, len(packed))
    next_twins = params.next_twin.draw(twins, twin_bits)
    next_states = jnp.where(arms == twins, next_twins >> 1, tables.draw(arms, arm_bits))
    return next_states << _TWIN_BITS | next_twins


_BLOCK_STEPS = BlockSteps(_build_tables, _init_block, _unpack, _move_block, _score_block)
_RULE = Rule(Arms(_BLOCK_STEPS), _act, _init, _observe)

DEFINITION = Definition(
    "ftva",
    build,
    PlotStyle("#CC79A7", "P", "--"),
    needs_the_papers_case,
    has_memory=True,
    why_true_model="it simulates a copy of each arm, so the model that it plans with must be the true one",
)
