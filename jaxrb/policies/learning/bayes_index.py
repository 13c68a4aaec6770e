"""The Bayes index: learn the prior from all the arms, and add a bonus for what an action would teach.

A type's prior is centred on the rows of the other types, and is the stronger the more alike the types are.
An action's bonus is the posterior standard deviation of its row's value, times a factor that grows with the
visits that are still to come. So it is 0 in a horizon's last step.
"""

import jax.numpy as jnp
from jax import Array

from jaxrb.device.random_bits import Key
from jaxrb.policies.core.definition import PlotStyle
from jaxrb.policies.learning.learner import Knowledge, Learner, Params, define, plan_with, renewed_if
from jaxrb.policies.learning.planner import expected, of_arms

_SWEEPS = 3
_BONUS = 0.55
# The prior is learnt again in each of so many first steps, and then once in so many.
_PRIOR_STEPS = 8
# No type counts for more than so many visits in a prior, since the learner chose which to see often.
_MOST_VISITS = 4
# The strength of a prior, in visits: its limits, and what it is until the counts say otherwise.
_WEAKEST = 1
_STRONGEST = 256
_USUAL_STRENGTH = 8
# That usual strength weighs as much as so many rows that are known well.
_USUAL_WEIGHT = 4
# It takes so many visits of other types to make a prior as sure as one visit of its own would.
_CAUTION = 2


def learnt_prior(counts: Array) -> Array:
    """Return Dirichlet parameters [S, 2, S, K] for each type, from the `counts` of all of them.

    The strength s comes from the method of moments. In a row with n visits, Pearson's statistic has a mean
    of 1 + (n − 1)/(1 + s) for each degree of freedom.
    """
    n_states = len(counts)
    visits = counts.sum(2, keepdims=True)
    capped = counts / (1 + visits / _MOST_VISITS)
    others = capped.sum(3, keepdims=True) - capped + 1 / n_states
    visits_of_others = others.sum(2, keepdims=True)
    centre = others / visits_of_others

    statistic = ((counts - visits * centre) ** 2 / centre).sum(2, keepdims=True) / jnp.maximum(visits, 1)
    repeats = jnp.maximum(visits - 1, 0)
    scatter = (statistic / max(n_states - 1, 1) - 1) / jnp.maximum(repeats, 1)
    # One surprising row must not decide for all, and rows with few visits say little.
    weight = (repeats / (repeats + _USUAL_STRENGTH)) ** 2
    total = (weight * jnp.minimum(scatter, 2)).sum() + _USUAL_WEIGHT / (1 + _USUAL_STRENGTH)
    mean_scatter = total / (weight.sum() + _USUAL_WEIGHT)
    strength = 1 / jnp.clip(mean_scatter, 1 / (1 + _STRONGEST), 1 / (1 + _WEAKEST)) - 1
    # The centre is itself in doubt. Without this, a row that began badly for a few arms is never tried again.
    return centre / (1 / strength + _CAUTION / (visits_of_others + n_states))


def _no_prior_yet(params: Params, knowledge: Knowledge) -> Array:
    return jnp.ones(knowledge.counts.shape, jnp.float32)


def _rate_arms(params: Params, knowledge: Knowledge, cells: Array, key: Key) -> tuple[Knowledge, Array]:
    counts = knowledge.counts.astype(jnp.float32)
    is_due = (knowledge.time < _PRIOR_STEPS) | (knowledge.time % _PRIOR_STEPS == 0)
    prior = renewed_if(is_due, lambda: learnt_prior(counts), knowledge.own)
    rows = counts + prior
    knowledge, advantage = plan_with(params, knowledge._replace(own=prior), rows, _SWEEPS)
    bonus = _bonus(params, knowledge, rows)
    return knowledge, of_arms(advantage + bonus[:, 1] - bonus[:, 0], cells)


def _bonus(params: Params, knowledge: Knowledge, rows: Array) -> Array:
    """Return the bonus [S, 2, K] of each action, for the posterior's parameters `rows` [S, 2, S, K]."""
    weight = rows.sum(2)
    value = knowledge.value - knowledge.value[0]
    variance = expected(rows, value**2) / weight - (expected(rows, value) / weight) ** 2
    steps_left = jnp.clip(params.last_step - knowledge.time.astype(jnp.float32), 0, params.most_steps_left)
    visits_left = steps_left * params.arms / len(rows)
    return _BONUS * jnp.sqrt(jnp.maximum(variance, 0) / (weight + 1) * 2 * jnp.log(1 + visits_left / weight))


DEFINITION = define("bayes-index", PlotStyle("#332288", "H", "-"), Learner(_rate_arms, _no_prior_yet))
