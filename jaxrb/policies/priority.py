"""Priority policies: pull arms in a fixed order of their states until the budget is spent."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxrb.policies.counting import all_in_last, running_total
from jaxrb.policies.rules import CountRule, Policy
from jaxrb.sampling.alias import lookup
from jaxrb.sampling.words import Key, Staged
from jaxrb.theory.problem import Problem


class Params(NamedTuple):
    budget: Staged
    order: Staged
    rank: Staged


def priority(name: str, problem: Problem, order: NDArray[np.int64]) -> Policy:
    params = Params(np.int32(problem.budget), order.astype(np.int32), np.argsort(order).astype(np.int32))
    return Policy(name, _RULE, params)


def single_group(params: Any, counts: Array) -> Array:
    return all_in_last(1, counts)


def _step(params: Params, groups: Array, key: Key) -> tuple[Array, Array]:
    counts = groups[0]
    ahead = lookup(running_total(lookup(counts, params.order)), params.rank) - counts
    return groups, jnp.clip(params.budget - ahead, 0, counts)[None]


_RULE = CountRule(single_group, _step)
