"""Offer the engine's own step as a pure function, for users to `jit`, `vmap` and `scan`."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.codes import codes_of
from jaxrb.device.arrays import PyTree
from jaxrb.device.batching import for_one_seed
from jaxrb.device.devices import DeviceMesh
from jaxrb.device.programs import CompileOptions
from jaxrb.device.scripts import for_any_script
from jaxrb.device.settings import device_settings
from jaxrb.engine.accumulators import Accumulator, Sums, build_accumulator
from jaxrb.engine.dispatch import choose_loop
from jaxrb.engine.loops.protocol import Chunk, StepInputs, advance_chunk, start_chunk
from jaxrb.engine.losses import REWARD, LossTables, build_loss_tables
from jaxrb.engine.rollout import step_inputs
from jaxrb.engine.starts import Start
from jaxrb.model.bandit import Bandit
from jaxrb.policies.core.choice import PolicyLike, choose_for
from jaxrb.policies.core.protocol import Counts
from jaxrb.theory.problem import Problem, make_problem


class Info(NamedTuple):
    """Says what one step of a `Simulator` did.

    Attributes:
        occupancy: the arms in each [state, action], with a type axis first if there are types.
        reward: their mean reward.
        loss: their mean reduced cost, plus the price of unspent budget. Its long-run mean is the gap. It is
            NaN, and so is `reward`, if a policy of your own broke its contract in this step.
    """

    occupancy: Array
    reward: Array
    loss: Array


@dataclass(frozen=True, eq=False)
class Simulator:
    """Holds two pure JAX functions that simulate one path.

    Attributes:
        init: `init(key)` returns the first state.
        step: `step(state, key)` returns the next state and an `Info`.
        policy, arms, budget, bound: what is simulated, and its LP bound.
        warnings: sentences about anything that limits the result.
    """

    init: Callable[[Array], Any] = field(repr=False)
    step: Callable[[Any, Array], tuple[Any, Info]] = field(repr=False)
    policy: str
    arms: int
    budget: Any
    bound: float
    warnings: list[str]
    # The arguments of `simulator`. They are no field, so `dataclasses.replace` does not carry them over.
    _arguments: ClassVar[dict[str, Any] | None] = None

    @property
    def warning_codes(self) -> list[str]:
        """The code of each warning, for scripts."""
        return codes_of(self.warnings)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle the call that made it, since compiled functions cannot be pickled."""
        if self._arguments is None:  # a user has put it together
            return super().__reduce_ex__(protocol)
        return partial(simulator, **self._arguments), ()


def simulator(
    bandit: Bandit,
    policy: PolicyLike | None = None,
    arms: int | None = None,
    *,
    budget: float | Sequence[float] | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    plan_with: Bandit | None = None,
) -> Simulator:
    """Build pure JAX functions that simulate one path of a policy, for you to `jit`, `vmap` and `scan`.

    They work with 64-bit mode on or off. A state is a pytree of arrays, and its form is private.

    Args:
        bandit: the model.
        policy: a name such as "lp-index", a policy of your own or a function that gives one, as in `gap`.
        arms: the number of arms N. If left out, it is the sum of the model's counts, or else 1000.
        budget: what one step may spend, in place of αN.
        horizon, discount: plan for these, in place of the long run. The state then counts the steps, and all
            paths under a `vmap` must be at the same one.
        plan_with: a model to build the policy from. It is still run on `bandit`.

    Returns:
        The functions `init` and `step`.

    Raises:
        InputError: if an argument is bad, or the policy does not apply to the model.

    Example:
        >>> import jax, jaxrb
        >>> sim = jaxrb.simulator(jaxrb.load("three-state"), "lp-index", arms=100)
        >>> keys = jax.random.split(jax.random.key(0), 21)
        >>> _, info = jax.lax.scan(sim.step, sim.init(keys[0]), keys[1:])
        >>> info.occupancy.shape, int(info.occupancy[-1, :, 1].sum())
        ((20, 3, 2), 40)
    """
    terms: dict[str, Any] = {"budget": deepcopy(budget), "horizon": horizon, "discount": discount}
    problem = make_problem(bandit, arms, **terms, plan_with=plan_with)
    choice = choose_for(policy, problem)
    built = choice.build(problem)
    # Under a user's `jit` or `vmap`, some of a policy's numbers are not known yet. Zeros stand in for them.
    leaves, structure = jax.tree.flatten(built.params)
    traced = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}

    def params_with(numbers: dict[int, Any]) -> PyTree:
        return jax.tree.unflatten(structure, [jnp.asarray(numbers.get(*one)) for one in enumerate(leaves)])

    options = CompileOptions(on_cpu=DeviceMesh(1, local=True).on_cpu, one_kernel=False, padded=False)
    with jax.ensure_compile_time_eval(), device_settings():
        if traced:
            built = built._replace(
                params=params_with(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), traced))
            )
        counts = None if problem.criterion.draws_start else problem.start
        setup = choose_loop(problem, built, counts, None, options)
        tally_only = Accumulator(build_loss_tables(problem), tallies_every_seed=True)
        first_inputs = step_inputs(built, 0, setup.build_tables(), tally_only)
        constants = (
            first_inputs,
            setup.start,
            build_accumulator(problem, problem.schedule) if problem.horizon else tally_only,
        )
    loop = setup.loop

    def inputs_of(
        numbers: dict[int, Array], keys: Array, time: Array
    ) -> tuple[StepInputs[Any], Start, LossTables]:
        """Let the users' `keys` [seeds, 2] take the place of the engine's seed and path."""
        inputs, start, accumulator = jax.tree.map(jnp.asarray, constants)
        inputs = inputs._replace(begin=time, end=time + 1, seed=keys[:, 0], params=params_with(numbers))
        return inputs, start, accumulator.at(time).losses

    def with_seeds_first(state: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, loop.seed_axis, 0), state)

    def init_chunk(numbers: dict[int, Array], keys: Array) -> PyTree:
        inputs, start, _ = inputs_of(numbers, keys, jnp.int32(0))
        if numbers and counts is not None and isinstance(built.rule.sees, Counts):
            start = built.rule.sees.first_groups(inputs.params, jnp.asarray(counts, jnp.int32))
        times = jnp.zeros(len(keys), jnp.int32) if problem.horizon else None
        return with_seeds_first(start_chunk(loop, (inputs, start), keys[:, 1]).state), times

    def step_chunk(numbers: dict[int, Array], state_and_keys: tuple[PyTree, Array]) -> tuple[PyTree, Info]:
        (state, times), keys = state_and_keys
        time = jnp.int32(0) if times is None else jnp.minimum(times[0], problem.criterion.steps - 1)
        inputs, _, losses = inputs_of(numbers, keys, time)
        state = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, loop.seed_axis), state)
        chunk = advance_chunk(loop, inputs, Chunk(keys[:, 1], state, inputs.accumulator.empty(len(keys))))
        state = with_seeds_first(chunk.state)
        if times is None:
            return (state, None), _info(problem, losses, chunk.sums, False)
        return (state, times + 1), _info(problem, losses, chunk.sums, times != times[0])

    first_state = for_one_seed(for_any_script(init_chunk), setup.chunk_size)
    next_state = for_one_seed(for_any_script(step_chunk), setup.chunk_size)
    result = Simulator(
        init=jax.jit(lambda key: first_state(traced, _key_bits(key))),
        step=jax.jit(lambda state, key: next_state(traced, (state, _key_bits(key)))),
        policy=built.name,
        arms=problem.n_arms,
        budget=problem.budget.stated,
        bound=problem.bound,
        warnings=[*problem.warnings, *choice.warnings, *built.warnings],
    )
    arguments = {"bandit": bandit, "policy": policy, "arms": arms, "plan_with": plan_with}
    object.__setattr__(result, "_arguments", arguments | terms)
    return result


def _info(problem: Problem, losses: LossTables, sums: Sums, is_out_of_step: Array | bool) -> Info:
    """Describe the one step that is in the `sums`, with the seed axis first."""
    amounts = losses.amounts_of_counts(sums.tally)
    is_faulty = ((sums.faults | losses.faults(amounts)) > 0) | is_out_of_step
    return Info(
        occupancy=sums.tally.T.reshape(-1, *problem.model.start.shape, problem.n_actions),
        reward=jnp.where(is_faulty, jnp.nan, amounts[REWARD] / problem.n_arms),
        loss=jnp.where(is_faulty, jnp.nan, losses.loss(amounts) / problem.n_arms),
    )


def _key_bits(key: Array) -> Array:
    """Return two uint32 numbers from a JAX key of any kind."""
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
