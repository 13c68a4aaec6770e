"""WIQL (Biswas, Aggarwal, Varakantham and Tambe, 2021): Q-learning for each type of arm.

An arm's index is Q(pull) − Q(rest). At step t it pulls arms at random instead, with a chance of N/(N + t).
"""

import jax.numpy as jnp
from jax import Array

from jaxrb.device.random_bits import POLICY_SLOT, Key, to_unit
from jaxrb.policies.core.definition import PlotStyle
from jaxrb.policies.core.protocol import Transition
from jaxrb.policies.learning.learner import (
    FOR_EXPLORING,
    Knowledge,
    Learner,
    Params,
    add_transitions,
    define,
    flat_posterior,
    steps_seen,
)
from jaxrb.policies.learning.planner import expected, of_arms


def _first_q(params: Params, knowledge: Knowledge) -> Array:
    """Return Q [S, 2, K]. It is 0 with no log, and else what the planner makes of the log's counts."""
    if params.logged_steps is None:
        return jnp.zeros_like(params.payoffs.reward)
    rows = flat_posterior(knowledge)
    return params.payoffs.reward + expected(rows, knowledge.value) / rows.sum(2)


def _rate_arms(params: Params, knowledge: Knowledge, cells: Array, key: Key) -> tuple[Knowledge, Array]:
    q = knowledge.own
    n_arms = len(cells)
    uniform = to_unit(key.bits(POLICY_SLOT + FOR_EXPLORING)[0])
    explores = uniform < n_arms / (n_arms + steps_seen(params, knowledge) + 1)
    # Ties are broken at random, so equal indices give a random step.
    return knowledge, jnp.where(explores, 0, of_arms(q[:, 1] - q[:, 0], cells))


def _next_q(params: Params, knowledge: Knowledge, transition: Transition) -> Array:
    """Move Q towards each arm's target, by one over 1 plus the visits so far."""
    q = knowledge.own
    best = jnp.where(params.payoffs.may_pull, q.max(1), q[:, 0])
    # The errors are summed from counts. A GPU would add each arm's own in an order that varies between runs.
    moves = add_transitions(jnp.zeros_like(knowledge.counts), transition).astype(jnp.float32)
    errors = moves.sum(2) * (params.payoffs.reward - q) + expected(moves, best)
    return q + errors / (1 + knowledge.counts.sum(2).astype(jnp.float32))


DEFINITION = define("wiql", PlotStyle("#EE3377", "+", "--"), Learner(_rate_arms, _first_q, _next_q))
