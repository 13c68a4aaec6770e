"""Wrap the environment for gymnax, which is an optional dependency."""

from typing import Any

import gymnax
import jax
import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces
from jax import Array

from jaxrb.model.bandit import Bandit


@struct.dataclass
class Params(gymnax.EnvParams):
    """Adds the `model`'s numbers to gymnax's `max_steps_in_episode`."""

    model: Any = None


class WholeNumbers(spaces.Box):
    """Is the space of a number from 0 to `n` − 1 for each of the `arms`. gymnax's wrappers need a `Box`."""

    def __init__(self, n: int, arms: int) -> None:
        super().__init__(0, n - 1, (arms,), jnp.int32)

    def sample(self, key: Array) -> Array:
        """Draw one such array, uniformly. A `Box` would never draw the highest number."""
        return jax.random.randint(key, self.shape, 0, self.high + 1, self.dtype)


class GymnaxEnvironment(environment.Environment):
    """Leaves it to gymnax to end an episode, by truncation, and to begin the next."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self.types = env.types

    @property
    def name(self) -> str:
        """The model's name."""
        return self._env.name

    @property
    def num_actions(self) -> int:
        """The actions that one arm has."""
        return self._env.num_actions

    @property
    def default_params(self) -> Params:
        """The params that are used if a call gives none."""
        return _wrapped(self._env.default_params)

    def params_for(self, bandit: Bandit) -> Params:
        """Return the params of another model of the same shape, which can be stacked with this one's."""
        return _wrapped(self._env.params_for(bandit))

    def reset_env(self, key: Array, params: Params) -> tuple[Array, Any]:
        """Begin an episode, and return the observation and the state."""
        return self._env.reset(key, params.model)

    def step_env(self, key: Array, state: Any, action: Any, params: Params) -> tuple[Any, ...]:
        """Take a step with whole action numbers, or with a float score for each arm. It never terminates."""
        observation, state, reward, _, info = self._env.step_env(key, state, action, params.model)
        return observation, state, reward, jnp.bool_(False), info | {"discount": jnp.ones_like(reward)}

    def get_obs(self, state: Any, params: Params | None = None, key: Array | None = None) -> Array:
        """Return the arms' states."""
        return state.states

    def is_terminated(self, state: Any, params: Params) -> Array:
        """Return false, since only the time limit ends an episode."""
        return jnp.bool_(False)

    def action_space(self, params: Params | None = None) -> WholeNumbers:
        """Return the space of whole action numbers."""
        return WholeNumbers(self._env.num_actions, self._env.arms)

    def observation_space(self, params: Params | None = None) -> WholeNumbers:
        """Return the space of the arms' states."""
        return WholeNumbers(len(self._env.states), self._env.arms)


def _wrapped(params: Any) -> Params:
    return Params(params.max_steps_in_episode, params)
