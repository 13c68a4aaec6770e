"""Offer a model as an environment for reinforcement learning, as pure functions or for other libraries."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.arguments import whole_number
from jaxrb.base.arrays import Ints
from jaxrb.base.errors import InputError
from jaxrb.base.forks import require_working_jax
from jaxrb.base.limits import MAX_STEPS, MAX_TRACKED_ARMS
from jaxrb.device.arrays import host_array
from jaxrb.device.indexing import lookup
from jaxrb.model.bandit import Bandit, expanded
from jaxrb.model.views import by_action, default_arms, rewards, transitions
from jaxrb.policies.core.rationing import full_room, is_allowed, pull_highest, ration, spent_by_arms
from jaxrb.sampling.categorical import Categorical, Moves, build_moves, categorical
from jaxrb.theory.budget import Budget, read_budget
from jaxrb.theory.lp.relaxation import solve_relaxation
from jaxrb.theory.problem import arms_of_each_type, long_run_model

if TYPE_CHECKING:
    import gymnasium

_USUAL_HORIZON = 200
# Costs are summed in float32. A sum may pass its limit by the first share of it, but by no more than the
# second share of the cheapest action.
_ROUNDING = 1e-5
_LARGEST_ROUNDING = 1e-2


class EnvParams(NamedTuple):
    """Holds all that depends on the model's numbers. Only `max_steps_in_episode`, the horizon, is public."""

    moves: Moves
    start: Categorical
    reward: Array
    kind: Array
    budget: Budget
    max_steps_in_episode: Array
    prices: "_Prices | None" = None  # params that an earlier release pickled have none


class _Prices(NamedTuple):
    """Holds the long-run LP's `reduced_cost` [A·cells], and the `price` [B] of a unit of the `budget` [B]."""

    reduced_cost: Any
    price: Any
    budget: Any


class EnvState(NamedTuple):
    """Holds each arm's state [N], and the `time` since the episode began."""

    states: Array
    time: Array


class Space(NamedTuple):
    """Describes an array of this `shape` whose entries are whole numbers from 0 to `n` − 1."""

    n: int
    shape: tuple[int, ...]
    dtype: Any = jnp.int32

    def sample(self, key: Array) -> Array:
        """Draw one such array, uniformly."""
        return jax.random.randint(key, self.shape, 0, self.n, self.dtype)

    def contains(self, value: Array) -> Array:
        """Return whether the `value` is one."""
        return jnp.all((value >= 0) & (value < self.n) & (value % 1 == 0)) & (jnp.shape(value) == self.shape)


@dataclass(frozen=True, eq=False)
class Environment:
    """Steps N arms under an agent's actions. `reset` and `step` are pure functions.

    Attributes:
        name, states, actions: the model's name and labels.
        types: [N] the number of each arm's type.
        arms, budget: N, and what a step may spend.
        default_params: the params that are used if a call gives none.
    """

    name: str
    states: tuple[str, ...] = field(repr=False)
    actions: tuple[str, ...] = field(repr=False)
    types: Ints = field(repr=False)
    arms: int
    budget: Any
    default_params: EnvParams = field(repr=False)
    _given_budget: Any = field(repr=False)

    @property
    def num_actions(self) -> int:
        """The actions that one arm has."""
        return len(self.actions)

    def action_space(self, params: EnvParams | None = None) -> Space:
        """Return the space of whole action numbers."""
        return Space(len(self.actions), (self.arms,))

    def observation_space(self, params: EnvParams | None = None) -> Space:
        """Return the space of the arms' states."""
        return Space(len(self.states), (self.arms,))

    def params_for(self, bandit: Bandit) -> EnvParams:
        """Return the params of another model of the same shape, which can be stacked with this one's."""
        model = expanded(bandit)
        own = self.default_params
        n_types = len(own.start.table)
        shape = n_types, len(self.states), len(self.actions)
        if model.R.shape != shape:
            raise InputError(
                f"the model has {model.R.shape} types, states and actions, and the environment has {shape}"
            )
        budget = read_budget(model, self.arms, self._given_budget)
        if (budget.counts_pulls, len(budget.limits)) != (own.budget.counts_pulls, len(own.budget.limits)):
            raise InputError("the model must have costs if the environment's has, and as many budgets")
        return on_device(_build_params(bandit, self.arms, budget, int(own.max_steps_in_episode), own))

    def reset(self, key: Array, params: EnvParams | None = None) -> tuple[Array, EnvState]:
        """Begin an episode, with each arm's state drawn from the start.

        Return the observation and the state.
        """
        require_working_jax()
        state = _first_state(key, self.default_params if params is None else params)
        return state.states, state

    def step(
        self, key: Array, state: EnvState, action: Any, params: EnvParams | None = None
    ) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
        """Take a step, and return the observation, the state, the mean reward, `done` and an `info`.

        `action` [N] has whole action numbers, or a float score for each arm. When an episode is done, the
        observation and the state are those of the next one's start.
        """
        return _step(
            key, state, self._checked(action), self.default_params if params is None else params, True
        )

    def step_env(
        self, key: Array, state: EnvState, action: Any, params: EnvParams | None = None
    ) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
        """Do as `step` does, but begin no new episode."""
        return _step(
            key, state, self._checked(action), self.default_params if params is None else params, False
        )

    def reset_env(self, key: Array, params: EnvParams | None = None) -> tuple[Array, EnvState]:
        """Do as `reset` does. Wrappers for gymnax call it by this name."""
        return self.reset(key, params)

    def _checked(self, action: Any) -> Array:
        require_working_jax()
        action = jnp.asarray(action)
        if action.shape != (self.arms,):
            raise InputError(
                f"the actions have shape {action.shape}, and there must be one for each arm: ({self.arms},)"
            )
        if jnp.issubdtype(action.dtype, jnp.floating) and self.num_actions != 2:
            raise InputError(
                f"a score cannot choose among {self.num_actions} actions: give whole action numbers"
            )
        return action


def environment(
    bandit: Bandit,
    arms: int | None = None,
    horizon: int = _USUAL_HORIZON,
    *,
    budget: float | Sequence[float] | None = None,
) -> tuple[Environment, EnvParams]:
    """Make a model into an environment for reinforcement learning in JAX.

    Args:
        bandit: the model.
        arms: the number of arms N. If left out, it is the sum of the model's counts, or else 1000.
        horizon: the number of steps in an episode.
        budget: what one step may spend, in place of αN.

    Returns:
        The environment, and the params that its methods take.

    Raises:
        InputError: if an argument is bad.

    Example:
        >>> import jax, jaxrb
        >>> env, params = jaxrb.environment(jaxrb.load("three-state"), arms=10, horizon=50)
        >>> observation, state = env.reset(jax.random.key(0), params)
        >>> *_, info = env.step(jax.random.key(1), state, observation / 2, params)
        >>> int(info["actions"].sum())
        4
    """
    env = _on_host(bandit, arms, horizon, budget)
    params = on_device(env.default_params)
    return replace(env, default_params=params), params


def gymnax_env(
    bandit: Bandit,
    arms: int | None = None,
    horizon: int = _USUAL_HORIZON,
    *,
    budget: float | Sequence[float] | None = None,
) -> tuple[Any, Any]:
    """Make a model into an environment of gymnax, which its wrappers take.

    Args:
        bandit: the model.
        arms: the number of arms N. If left out, it is the sum of the model's counts, or else 1000.
        horizon: the number of steps in an episode.
        budget: what one step may spend, in place of αN.

    Returns:
        The environment and its params, as `gymnax.make` does. Episodes end by truncation.

    Raises:
        InputError: if an argument is bad.
        ImportError: if gymnax, which comes with the extra `gymnax`, is not installed.

    Example:
        >>> import jaxrb
        >>> env, params = jaxrb.gymnax_env(jaxrb.load("three-state"), arms=4)  # doctest: +SKIP
    """
    with _needing("gymnax", "gymnax"):
        from jaxrb.engine.gymnax import GymnaxEnvironment
    env = GymnaxEnvironment(environment(bandit, arms, horizon, budget=budget)[0])
    return env, env.default_params


def gymnasium_env(
    bandit: Bandit,
    arms: int | None = None,
    horizon: int = _USUAL_HORIZON,
    *,
    budget: float | Sequence[float] | None = None,
) -> "gymnasium.Env[Any, Any]":
    """Make a model into an environment for Gymnasium.

    Args:
        bandit: the model.
        arms: the number of arms N. If left out, it is the sum of the model's counts, or else 1000.
        horizon: the number of steps in an episode.
        budget: what one step may spend, in place of αN.

    Returns:
        An environment with a `MultiDiscrete` action space, whose episodes end by truncation.

    Raises:
        InputError: if an argument is bad.
        ImportError: if Gymnasium, which comes with the extra `gym`, is not installed.

    Example:
        >>> import jaxrb
        >>> jaxrb.gymnasium_env(jaxrb.load("three-state"), arms=4).action_space
        MultiDiscrete([2 2 2 2])
    """
    with _needing("gymnasium", "gym"):
        from jaxrb.engine.gym import GymEnvironment
    arguments: dict[str, Any] = {"bandit": bandit, "arms": arms, "horizon": horizon, "budget": budget}
    return GymEnvironment(_on_host(**arguments), on_device, arguments)


def on_device(params: EnvParams) -> EnvParams:
    """Return the `params` as arrays of JAX. That starts JAX, after which a forked process cannot use it."""
    require_working_jax()
    # JAX remembers the width that it gave an array, so one that the LP shares with other runs is copied.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf.copy()), params)


@contextmanager
def _needing(library: str, extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != library:
            raise
        raise ImportError(
            f"{library}_env needs {library}: install jaxrb with its extra, as jaxrb[{extra}]"
        ) from None


def _on_host(bandit: Bandit, arms: int | None, horizon: int, budget: Any) -> Environment:
    model = expanded(bandit)
    n_arms = whole_number("arms", default_arms(model) if arms is None else arms, 1, MAX_TRACKED_ARMS)
    limits = read_budget(model, n_arms, budget)
    params = _build_params(bandit, n_arms, limits, whole_number("horizon", horizon, 1, MAX_STEPS), None)
    types = np.asarray(params.kind, np.int64)
    return Environment(model.name, model.states, model.actions, types, n_arms, limits.stated, params, budget)


def _prices(bandit: Bandit, counts: Ints, budget: Budget) -> _Prices:
    """Solve the LP. A model that has no long run, or whose LP fails, still runs, but its loss is NaN."""
    try:
        lp = solve_relaxation(long_run_model(bandit), budget.limits / counts.sum(), counts)
    except InputError:
        return _Prices(np.full(budget.spend[0].size, np.nan), np.zeros(len(budget.limits)), budget.limits)
    return _Prices(lp.reduced_cost.ravel(), lp.price, budget.limits)


def _build_params(
    bandit: Bandit, n_arms: int, budget: Budget, horizon: int, like: EnvParams | None
) -> EnvParams:
    model = expanded(bandit)
    counts = arms_of_each_type(model, n_arms)
    prices = _prices(bandit, counts, budget)
    limits = budget.limits
    if not budget.counts_pulls:
        cheapest = np.where(budget.spend > 0, budget.spend, np.inf).min((1, 2))
        limits = limits + np.minimum(_ROUNDING * limits, _LARGEST_ROUNDING * cheapest)
    # An agent may always leave some of the budget unspent.
    budget = replace(budget, limits=limits, allowed=by_action(model.allowed), at_most=True, is_listed=False)
    return EnvParams(
        moves=build_moves(transitions(model), like and like.moves),
        start=categorical(model.start.reshape(len(counts), -1), like and like.start),
        reward=rewards(model).ravel(),  # type: ignore[arg-type]
        kind=np.repeat(np.arange(len(counts), dtype=np.int32), counts),  # type: ignore[arg-type]
        budget=budget,
        max_steps_in_episode=host_array(horizon, np.int32),
        prices=prices,
    )


@jax.jit
def _first_state(key: Array, params: EnvParams) -> EnvState:
    return EnvState(
        params.start.draw(params.kind, jax.random.bits(key, params.kind.shape, jnp.uint32)), jnp.int32(0)
    )


@partial(jax.jit, static_argnums=4)
def _step(
    key: Array, state: EnvState, action: Array, params: EnvParams, restarts: bool
) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
    move_key, start_key = jax.random.split(key)
    cells = params.kind * len(params.moves.states) + state.states
    actions, info = _within_budget(params.budget, cells, action)
    rows = actions * params.budget.spend.shape[2] + cells
    states = params.moves.next_state.draw(rows, jax.random.bits(move_key, rows.shape, jnp.uint32))
    state = EnvState(states, state.time + 1)
    done = state.time >= params.max_steps_in_episode
    if restarts:
        state = jax.tree.map(partial(jnp.where, done), _first_state(start_key, params), state)
    arm_rewards = lookup(params.reward, rows)
    spent = spent_by_arms(params.budget, cells, actions)
    info |= {
        "actions": actions,
        "spent": spent,
        "loss": _loss(params, rows, spent),
        "rewards": arm_rewards,
        "next_states": states,
        "discount": jnp.where(done, 0.0, 1.0),
    }
    return state.states, state, arm_rewards.mean(), done, info


def _loss(params: EnvParams, rows: Array, spent: Array) -> Array:
    """Return the mean reduced cost of the arms in `rows` [N], plus the price of what they leave unspent."""
    prices = params.prices
    if prices is None:
        return jnp.asarray(jnp.nan, params.reward.dtype)
    unspent = replace(params.budget, limits=prices.budget).unspent(spent)
    return lookup(prices.reduced_cost, rows).mean() + (prices.price * unspent).sum() / len(rows)


def _within_budget(budget: Budget, cells: Array, action: Array) -> tuple[Array, dict[str, Array]]:
    """Return the actions [N] that are really taken, and flags that say why they are not those asked for."""
    if jnp.issubdtype(action.dtype, jnp.floating):
        scores = jnp.where(is_allowed(budget, cells, 1) & ~jnp.isnan(action), action, -jnp.inf)
        flags = {"over_budget": jnp.bool_(False), "invalid": jnp.isnan(action).any()}
        return pull_highest(budget, cells, scores.astype(jnp.float32)), flags
    asked_for = action.astype(jnp.int32)
    wishes = jnp.where((asked_for >= 0) & (asked_for < budget.spend.shape[1]), asked_for, 0)
    wishes = jnp.where(is_allowed(budget, cells, wishes), wishes, 0)
    actions = ration(budget, full_room(budget, jnp.int32(len(cells))), cells, wishes)
    return actions, {"over_budget": (actions != wishes).any(), "invalid": (wishes != asked_for).any()}
