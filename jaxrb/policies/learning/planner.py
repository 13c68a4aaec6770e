"""Plan on the device, for a model that changes at every step as more is learnt.

Each type has a value function, and all share one price for the budget. A few sweeps of value iteration from
the last values keep up with the model, so no solver is needed. The type is the last axis of every table,
which lets a CPU work on many types at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrb.device.indexing import lookup


class Payoffs(NamedTuple):
    """Holds all that a learner knows of one arm, in float32.

    Attributes:
        reward: [S, 2, K], scaled so that the ordinary rewards lie between 0 and 1.
        spend: [S, K] what a pull uses of the budget, as a share of the most that any does.
        may_pull: [S, K] whether a pull is allowed.
        discount: of the values.
    """

    reward: Array
    spend: Array
    may_pull: Array
    discount: Array


def expected(rows: Array, value: Array) -> Array:
    """Return the sum [S, 2, K] of the next states' `value` [S, K], weighted by `rows` [S, 2, S, K]."""
    return (rows * value).sum(2)


def plan(payoffs: Payoffs, rows: Array, value: Array, price: Array, sweeps: int) -> tuple[Array, Array]:
    """Improve the `value` [S, K] of the states by so many `sweeps`, if a pull is charged the `price`.

    `rows` [S, 2, S, K] are in proportion to P. Returns the new values, and the advantage [S, K] of a pull
    over a rest before that charge.
    """
    scale = payoffs.discount / rows.sum(2)
    immediate = payoffs.reward[:, 1] - payoffs.reward[:, 0]

    def sweep(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Only differences between states matter, and they settle long before the values themselves.
        later = scale * expected(rows, carry[0] - carry[0][0])
        advantage = immediate + (later[:, 1] - later[:, 0])
        surplus = jnp.where(payoffs.may_pull, jnp.maximum(advantage - price * payoffs.spend, 0), 0)
        return payoffs.reward[:, 0] + later[:, 0] + surplus, advantage

    return lax.fori_loop(0, sweeps, sweep, (value, jnp.zeros_like(value)))


def of_arms(table: Array, cells: Array) -> Array:
    """Return each arm's entry [N] of a `table` [S, K]."""
    n_states, n_types = table.shape
    kind, state = kind_and_state(cells, n_states)
    return lookup(table.ravel(), state * n_types + kind)


def kind_and_state(cells: Array, n_states: int) -> tuple[Array, Array]:
    """Return the type and the state of each of the `cells`."""
    return lax.div(cells, jnp.int32(n_states)), lax.rem(cells, jnp.int32(n_states))
