"""Thompson sampling: at every step, plan with a P that is drawn from the posterior."""

from jax import Array

from jaxrb.device.batching import largest_of_seeds
from jaxrb.device.fusion import fusion_barrier
from jaxrb.device.random_bits import Key
from jaxrb.policies.core.coins import policy_bits_per_arm
from jaxrb.policies.core.definition import PlotStyle
from jaxrb.policies.learning.learner import (
    FOR_EXPLORING,
    Knowledge,
    Learner,
    Params,
    define,
    flat_posterior,
    plan_with,
)
from jaxrb.policies.learning.planner import of_arms
from jaxrb.sampling.gamma import gamma

# The last values belong to another draw, so they need more sweeps than a model that hardly changes.
_SWEEPS = 8


def _rate_arms(params: Params, knowledge: Knowledge, cells: Array, key: Key) -> tuple[Knowledge, Array]:
    posterior = flat_posterior(knowledge)
    step = largest_of_seeds(knowledge.time)
    bits = fusion_barrier(step, lambda: policy_bits_per_arm(key, FOR_EXPLORING, posterior.size))
    rows = fusion_barrier(step, lambda: gamma(posterior.ravel(), bits)).reshape(posterior.shape)
    knowledge, advantage = plan_with(params, knowledge, rows, _SWEEPS)
    return knowledge, of_arms(advantage, cells)


DEFINITION = define("thompson", PlotStyle("#33BBEE", ">", "-."), Learner(_rate_arms))
