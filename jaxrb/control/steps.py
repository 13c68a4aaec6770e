"""Take one step on real arms of a policy that has no list, with the same functions that the engine runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.arrays import Ints
from jaxrb.control.decisions import Decision, deal, todays_randomness
from jaxrb.control.memory import LastStep, Memory
from jaxrb.device.arrays import PyTree, host_array
from jaxrb.device.random_bits import Key
from jaxrb.device.settings import device_settings, on_the_cpu
from jaxrb.model.views import rewards
from jaxrb.policies.core.faults import arm_faults, count_faults, require_no_faults
from jaxrb.policies.core.policy import Policy
from jaxrb.policies.core.protocol import Arms, BlockSteps, Counts, Rule, Transition
from jaxrb.policies.core.rationing import full_room, ration
from jaxrb.theory.budget import Budget
from jaxrb.theory.problem import Problem

# A policy with a fast path for blocks gets the arms as one padded block, so that N can change from day to
# day with no compiling.
_SMALLEST_BLOCK = 1024


def decide(problem: Problem, policy: Policy, memory: Memory, cells: Ints, places: Ints) -> Decision:
    """Choose the actions of arms that are in `cells` [N].

    `places` [N] are their groups or IDs from the last call, with −1 for newcomers.
    """
    rng, key_bits = todays_randomness(memory)
    key = Key(*key_bits)
    # A policy's own memory is about the arms that it has seen, so it starts afresh if any join or leave.
    has_same_arms = len(places) == len(memory.places) and (places >= 0).all()
    last_step = memory.last_step if has_same_arms else None
    with settings_for(policy):
        if isinstance(policy.rule.sees, Counts):
            return _decide_on_counts(problem, policy, last_step, cells, places, key, rng)
        return _decide_on_arms(problem, policy, last_step, cells, places, key, rng)


@contextmanager
def settings_for(policy: Policy) -> Iterator[None]:
    """Apply jaxrb's settings, and keep a built-in policy on the CPU. A user's own may need a GPU."""
    with device_settings(), nullcontext() if policy.traits.is_user_defined else on_the_cpu():
        yield


def on_device(policy: Policy) -> Policy:
    """Return the policy with its params on the device, so that they need not be sent at every call."""
    with settings_for(policy):
        return policy._replace(params=jax.device_put(policy.params))


def on_host(last_step: LastStep) -> LastStep:
    """Return the step in NumPy's arrays. JAX's own would lose their last 32 bits when they are unpickled."""

    def fetched(leaf: Array) -> Array:
        return leaf if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else host_array(leaf)

    with device_settings():
        return jax.tree.map(fetched, last_step._replace(key=tuple(last_step.key)))


def _decide_on_counts(
    problem: Problem,
    policy: Policy,
    last_step: LastStep | None,
    cells: Ints,
    group: Ints,
    key: Key,
    rng: np.random.Generator,
) -> Decision:
    assert isinstance(policy.rule.sees, Counts)
    counts = np.bincount(cells, minlength=problem.n_cells)
    params = policy.params
    if policy.lookahead and policy.lookahead.params_for:
        params = policy.lookahead.params_for(counts)
    first_groups = np.asarray(policy.rule.sees.first_groups(params, host_array(counts, np.int32)))
    n_groups = len(first_groups)
    if (group < 0).all():
        group = deal(first_groups.T, cells, rng) % n_groups
    group = np.where((group < 0) | (group >= n_groups), n_groups - 1, group)

    slots = cells * n_groups + group
    groups = np.bincount(slots, minlength=problem.n_cells * n_groups).reshape(-1, n_groups).T
    step = _take_step(problem, policy._replace(params=params), last_step, groups, key)
    allocation = np.asarray(step.actions)
    # Within a cell, arms keep their order in the queue, so each group keeps all the members it can.
    slots = deal(allocation.sum(1).T, slots, rng)
    actions = deal(allocation.transpose(2, 0, 1), slots, rng) % problem.n_actions
    return Decision(actions, slots % n_groups, step)


def _decide_on_arms(
    problem: Problem,
    policy: Policy,
    last_step: LastStep | None,
    cells: Ints,
    old_ids: Ints,
    key: Key,
    rng: np.random.Generator,
) -> Decision:
    sees = policy.rule.sees
    assert isinstance(sees, Arms)
    n_arms = len(cells)
    # Arms keep their order, and newcomers take the highest IDs. A list is often sorted by type, and
    # a policy that serves low IDs first must not always pass over the same types.
    is_shuffled = sees.blocks is not None and len(problem.counts) > 1
    arrival = rng.permutation(n_arms) if is_shuffled else np.arange(n_arms)
    by_id = np.argsort(np.where(old_ids < 0, old_ids.max() + 1 + arrival, old_ids), kind="stable")
    ids = np.argsort(by_id)

    if sees.blocks is not None:
        block_size = max(_SMALLEST_BLOCK, 1 << (n_arms - 1).bit_length())
        block = np.pad(cells[by_id], (0, block_size - n_arms)).astype(np.int32)
        actions = _act_on_block(sees.blocks, policy.params, problem.budget, block, np.int32(n_arms), key)
        return Decision(np.asarray(actions, np.int64)[ids], ids)

    step = _take_step(problem, policy, last_step, cells[by_id], key)
    actions = np.asarray(step.actions, np.int64)[ids]
    if sees.next_in_line is None:
        return Decision(actions, ids, step)
    # The IDs become the arms' places in the line, which a file can keep. No other memory is needed.
    return Decision(actions, (ids - int(sees.next_in_line(step.memory))) % n_arms)


def _take_step(
    problem: Problem, policy: Policy, last_step: LastStep | None, state: Ints, key: Key
) -> LastStep:
    """Let the policy observe where its last step has led, if it took one, and then act in `state`."""
    rule = policy.rule
    today = host_array(state, np.int32)
    if last_step is None:
        # The halves of a key are independent random numbers, so swapping them gives another key.
        memory = rule.init(policy.params, jnp.asarray(today), Key(key.second, key.first))
    else:
        transition = Transition(last_step.state, last_step.actions, today)
        if isinstance(rule.sees, Arms):
            earned = rewards(problem.model)[last_step.actions, last_step.state]
            transition = transition._replace(rewards=host_array(earned))
        memory = jax.tree.map(jnp.asarray, last_step.memory)  # a pickle holds it on the host
        memory = rule.observe(policy.params, memory, transition, Key(*last_step.key))
    memory, actions, faults = checked_act(rule)(policy.params, problem.budget, memory, today, key)
    require_no_faults(problem, policy.name, np.asarray(faults))
    return LastStep(memory, today, actions, key)


@lru_cache(maxsize=32)
def checked_act(rule: Rule) -> Callable[..., tuple[PyTree, Array, Array]]:
    """Compile the rule's `act`, so that it also returns its faults."""

    def act(
        params: PyTree, budget: Budget, memory: PyTree, state: Array, key: Key
    ) -> tuple[PyTree, Array, Array]:
        memory, actions = rule.act(params, memory, state, key)
        if isinstance(rule.sees, Counts):
            return memory, actions, count_faults(budget, state, actions)
        faults, actions = arm_faults(budget, state, actions)
        return memory, actions, faults

    return jax.jit(act)


@partial(jax.jit, static_argnames="steps")
def _act_on_block(
    steps: BlockSteps, params: PyTree, budget: Budget, cells: Array, n_arms: Array, key: Key
) -> Array:
    _, wishes = steps.unpack(steps.init(params, cells, key, jnp.int32(0)))
    return ration(budget, full_room(budget, n_arms), cells, wishes)
