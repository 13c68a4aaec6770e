"""The ID policy: each arm draws the action it wishes for from π, and the highest IDs give way to the budget.

`_act` is the policy. The functions after it are its fast path, which packs an arm as its cell with its wish
in the lowest bits, so that one draw gives both the next state and the next wish.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array

from jaxrb.base.arrays import Floats
from jaxrb.device.arrays import host_array
from jaxrb.device.random_bits import Key
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import transitions
from jaxrb.policies.core.coins import policy_bits_per_arm
from jaxrb.policies.core.definition import Definition, PlotStyle
from jaxrb.policies.core.policy import Policy, Traits
from jaxrb.policies.core.protocol import Arms, BlockSteps, Rule
from jaxrb.policies.core.rationing import full_room, ration
from jaxrb.sampling.categorical import Categorical, bits_per_arm, categorical
from jaxrb.theory.budget import Budget
from jaxrb.theory.problem import Problem


class Params(NamedTuple):
    """Holds the budget, π [cells, A], and the tables that draw a `wish` from π."""

    budget: Budget
    pi: Array
    wish: Categorical


def build(problem: Problem) -> Policy:
    """Build the policy, which follows the single-armed policy π of the problem's LP."""
    pi = problem.lp.dynamics.policy.T
    n_states_of_a_type = problem.n_states if len(problem.counts) > 1 else None
    rule = _rule(_wish_bits(problem.n_actions), n_states_of_a_type)
    return Policy(
        rule, Params(problem.budget, host_array(pi), categorical(pi)), Traits(has_square_root_gap=True)
    )


def _act(params: Params, memory: None, cells: Array, key: Key) -> tuple[None, Array]:
    wishes = params.wish.draw(cells, policy_bits_per_arm(key, 0, len(cells)))
    room = full_room(params.budget, jnp.int32(len(cells)))
    return None, ration(params.budget, room, cells, wishes)


def packed_moves(model: Bandit, pi: Floats) -> Categorical:
    """Build the tables that draw an arm's next state and next wish, packed, from its packed cell and action.

    The arm moves by `model`, and draws its wish from `pi` [cells, A].
    """
    _, n_states, n_actions = model.R.shape
    bits = _wish_bits(n_actions)
    # The bits may have room for more actions than there are. Those rows are never read.
    actions = np.minimum(np.arange(1 << bits), n_actions - 1)
    moves = transitions(model).of_actions(actions).rows.tocoo()
    first_cell_of_type = (moves.row >> bits) // n_states * n_states
    next_cell = first_cell_of_type + moves.col
    move, wish = np.nonzero((pi > 0)[next_cell])
    chances = moves.data[move] * pi[next_cell[move], wish]
    outcomes = moves.col[move] << bits | wish
    return categorical(csr_array((chances, (moves.row[move], outcomes)), (moves.shape[0], n_states << bits)))


def _wish_bits(n_actions: int) -> int:
    return (n_actions - 1).bit_length()


def _build_tables(model: Bandit, params: Params) -> Categorical:
    return packed_moves(model, np.asarray(params.pi))


@cache
def _rule(bits: int, n_states_of_a_type: int | None) -> Rule:
    """Make the rule for wishes of so many `bits`. `n_states_of_a_type` is None if the arms are identical."""
    wish_mask = (1 << bits) - 1

    def init(params: Params, cells: Array, key: Key, block: Array) -> Array:
        return cells << bits | params.wish.draw(cells, bits_per_arm(key, block, len(cells)))

    def unpack(packed: Array) -> tuple[Array, Array]:
        return packed >> bits, packed & wish_mask

    def move(
        params: Params, tables: Categorical, packed: Array, actions: Array, key: Key, block: Array
    ) -> Array:
        moved = tables.draw(packed & ~wish_mask | actions, bits_per_arm(key, block, len(packed)))
        if n_states_of_a_type is None:
            return moved
        # The tables give a state, and the arm keeps its type.
        return moved + packed - lax.rem(packed, np.int32(n_states_of_a_type << bits))

    return Rule(Arms(BlockSteps(_build_tables, init, unpack, move)), _act)


DEFINITION = Definition("id", build, PlotStyle("#E69F00", "D", ":"), has_memory=True)
