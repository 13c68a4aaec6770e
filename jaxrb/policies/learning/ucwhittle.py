"""UCWhittle (Wang, Xu, Taneja and Tambe, 2023): plan with the most favourable P that the counts allow.

In episode k, a row that was seen n times may lie within an L1 distance of √(2S·ln(2SANk⁴/δ)/n) of its
frequencies. The P that gives each type the highest value at the present price is kept for the whole episode.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxrb.device.counting import running_total
from jaxrb.device.random_bits import Key
from jaxrb.policies.core.definition import PlotStyle
from jaxrb.policies.learning.learner import (
    Knowledge,
    Learner,
    Params,
    define,
    plan_with,
    renewed_if,
    steps_seen,
)
from jaxrb.policies.learning.planner import of_arms, plan

_EPISODE_STEPS = 20
_DELTA = 0.001
# The best rows depend on the values and the values on the rows, so each is improved so many times in turn.
_ROUNDS = 4
_SWEEPS_IN_A_ROUND = 8
# Within an episode only the price changes.
_SWEEPS = 2


def radius(visits: Array, n_arms: Array, episode: Array) -> Array:
    """Return the L1 radius [S, A, K] of rows with so many `visits` [S, A, K], in this `episode` from 1."""
    n_states, n_actions, _ = visits.shape
    log_term = jnp.log(2 * n_states * n_actions * n_arms / _DELTA) + 4 * jnp.log(episode)
    return jnp.sqrt(2 * n_states * log_term / jnp.maximum(visits, 1))


def most_favourable(frequencies: Array, distance: Array, value: Array) -> Array:
    """Return the rows [S, A, S, K] with the highest mean `value` [S, K], within a `distance` [S, A, K].

    Half of that distance is taken from the worst next states and given to the best one.
    """
    order = jnp.argsort(value, 0)
    place = jnp.argsort(order, 0)
    worst_first = jnp.take_along_axis(jnp.moveaxis(frequencies, 2, 0), order[:, None, None], 0)
    kept = jnp.maximum(running_total(worst_first) - distance / 2, 0).at[-1].set(1)
    in_order = jnp.diff(kept, axis=0, prepend=jnp.zeros_like(kept[:1]))
    return jnp.moveaxis(jnp.take_along_axis(in_order, place[:, None, None], 0), 0, 2)


def _optimistic_rows(params: Params, knowledge: Knowledge) -> Array:
    counts = knowledge.counts.astype(jnp.float32)
    visits = counts.sum(2)
    frequencies = counts / jnp.maximum(visits, 1)[:, :, None]
    distance = radius(visits, params.arms.sum(), 1 + steps_seen(params, knowledge) // _EPISODE_STEPS)

    def one_round(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value, _ = plan(params.payoffs, *carry, knowledge.price, _SWEEPS_IN_A_ROUND)
        return most_favourable(frequencies, distance, value), value

    return lax.fori_loop(0, _ROUNDS, one_round, (knowledge.own, knowledge.value))[0]


def _flat_rows(params: Params, knowledge: Knowledge) -> Array:
    return jnp.ones(knowledge.counts.shape, jnp.float32)


def _rate_arms(params: Params, knowledge: Knowledge, cells: Array, key: Key) -> tuple[Knowledge, Array]:
    is_due = knowledge.time % _EPISODE_STEPS == 0
    rows = renewed_if(is_due, lambda: _optimistic_rows(params, knowledge), knowledge.own)
    knowledge, advantage = plan_with(params, knowledge._replace(own=rows), rows, _SWEEPS)
    return knowledge, of_arms(advantage, cells)


DEFINITION = define("ucwhittle", PlotStyle("#009988", "1", ":"), Learner(_rate_arms, _flat_rows))
