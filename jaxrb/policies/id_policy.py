"""The ID policy: each arm draws its ideal action from π, and the highest IDs are flipped to fit.

An arm is stored as 2·state + ideal action, and one word draws both at once.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrb.model.bandit import kernel
from jaxrb.policies.rules import BlockRule, Policy
from jaxrb.sampling.categorical import Categorical, categorical, word_each
from jaxrb.sampling.words import Key
from jaxrb.theory.problem import Problem


class Params(NamedTuple):
    """`wish` draws an action from a state, and `onward` the next arm from 2·state + action."""

    wish: Categorical
    onward: Categorical


def id_policy(problem: Problem) -> Policy:
    return Policy("id", _RULE, follower_params(problem))


def follower_params(problem: Problem) -> Params:
    chance = problem.lp.dynamics.pull_chance
    actions = np.stack([1 - chance, chance], 1)
    onward = kernel(problem.bandit).swapaxes(0, 1)[..., None] * actions
    return Params(categorical(actions), categorical(onward.reshape(-1, actions.size)))


def _init(params: Params, states: Array, key: Key, block: Array) -> Array:
    return 2 * states + params.wish.draw(states, word_each(key, block, len(states)))


def _view(arms: Array) -> tuple[Array, Array]:
    return arms >> 1, arms & 1


def _move(params: Params, arms: Array, actions: Array, key: Key, block: Array) -> Array:
    return params.onward.draw(arms & ~1 | actions, word_each(key, block, len(arms)))


_RULE = BlockRule(_init, _view, _move)
