"""Wrap the environment for Gymnasium, which is an optional dependency."""

from collections.abc import Callable
from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium.envs.registration import EnvSpec

from jaxrb.base.arrays import Ints
from jaxrb.base.forks import require_working_jax


class GymEnvironment(gymnasium.Env[Any, Any]):
    """Keeps the state and the key that the pure functions pass along. An episode ends by truncation.

    JAX is not started before the first `reset`, since `AsyncVectorEnv` makes one environment and then forks.
    """

    def __init__(self, env: Any, on_device: Callable[[Any], Any], arguments: dict[str, Any]) -> None:
        self._env = env
        self._on_device = on_device
        self._params = env.default_params
        self._state = None
        self.types = self._env.types
        self.observation_space = gymnasium.spaces.MultiDiscrete(
            np.full(self._env.arms, len(self._env.states))
        )
        self.action_space = gymnasium.spaces.MultiDiscrete(np.full(self._env.arms, self._env.num_actions))
        self.spec = EnvSpec("jaxrb/RestlessBandit-v0", "jaxrb:gymnasium_env", kwargs=arguments)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Ints, dict[str, Any]]:
        """Begin an episode, and return the arms' states."""
        super().reset(seed=seed)
        if self._state is None:
            self._params = self._on_device(self._params)
        observation, self._state = self._env.reset(self._next_key(), self._params)
        return np.array(observation, np.int64), {}

    def step(self, action: Any) -> tuple[Ints, float, bool, bool, dict[str, Any]]:
        """Take a step with whole action numbers, or with a float score for each arm."""
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before the first step")
        observation, self._state, reward, done, info = self._env.step_env(
            self._next_key(), self._state, action, self._params
        )
        del info["discount"]
        on_host = {key: np.array(value) if value.ndim else value.item() for key, value in info.items()}
        return np.array(observation, np.int64), float(reward), False, bool(done), on_host

    def _next_key(self) -> jax.Array:
        require_working_jax()
        words = self.np_random.integers(2**32, size=2, dtype=np.uint32)
        return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")
