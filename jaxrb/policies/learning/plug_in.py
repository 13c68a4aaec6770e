"""The plug-in learner: plan as if the posterior mean of P were true. It never explores on purpose."""

from jax import Array

from jaxrb.device.random_bits import Key
from jaxrb.policies.core.definition import PlotStyle
from jaxrb.policies.learning.learner import Knowledge, Learner, Params, define, flat_posterior, plan_with
from jaxrb.policies.learning.planner import of_arms

_SWEEPS = 3


def _rate_arms(params: Params, knowledge: Knowledge, cells: Array, key: Key) -> tuple[Knowledge, Array]:
    knowledge, advantage = plan_with(params, knowledge, flat_posterior(knowledge), _SWEEPS)
    return knowledge, of_arms(advantage, cells)


DEFINITION = define("plug-in", PlotStyle("#EE7733", "<", "--"), Learner(_rate_arms))
