"""One step of a policy on real arms, by the same functions that the simulator runs."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.policies.custom import arm_faults, count_faults, require_no_faults
from jaxrb.policies.rules import ArmRule, BlockRule, CountRule, Policy
from jaxrb.policies.selection import ration
from jaxrb.sampling.words import Key
from jaxrb.study.memory import Memory
from jaxrb.theory.count_space import Ints
from jaxrb.theory.problem import Problem


class Decision(NamedTuple):
    actions: Ints
    places: Ints
    private: Any = None


def decide(problem: Problem, policy: Policy, memory: Memory, states: Ints, places: Ints) -> Decision:
    """`places` are the arms' sets or IDs from the last call, with −1 for newcomers."""
    rng = np.random.default_rng([memory.seed, memory.calls])
    key = Key(*rng.integers(2**32, size=2, dtype=np.uint32))
    with jax.enable_x64(True):
        if isinstance(policy.rule, CountRule):
            return _on_counts(problem, policy, states, places, key, rng)
        # Arms keep their order, and newcomers take the highest IDs.
        by_id = np.argsort(np.where(places < 0, np.iinfo(np.int64).max, places), kind="stable")
        ids, private = np.argsort(by_id), None
        ordered = states[by_id].astype(np.int32)
        if isinstance(policy.rule, BlockRule):
            padded = np.pad(ordered, (0, max(1024, 1 << (len(states) - 1).bit_length()) - len(states)))
            room = np.int32(problem.arms - problem.budget), np.int32(problem.budget)
            actions = _compiled(_id_step, policy.rule)(policy.params, padded, key, *room)
        else:
            same_arms = len(places) == len(memory.places) and (places >= 0).all()
            private = memory.private if same_arms else policy.rule.init(jnp.asarray(ordered))
            private, actions, faults = _compiled(_own_step, policy.rule)(policy.params, private, ordered, key)
            require_no_faults(policy.name, np.asarray(faults))
        return Decision(np.asarray(actions)[ids].astype(np.int64), ids, private)


def _on_counts(
    problem: Problem, policy: Policy, states: Ints, sets: Ints, key: Key, rng: np.random.Generator
) -> Decision:
    assert isinstance(policy.rule, CountRule)
    size = problem.size
    fresh = np.asarray(policy.rule.init(policy.params, np.bincount(states, minlength=size).astype(np.int32)))
    count = len(fresh)
    if (sets < 0).all():
        sets = _deal(fresh.T, states, rng) % count
    sets = np.where((sets < 0) | (sets >= count), count - 1, sets)
    cells = states * count + sets
    before = np.bincount(cells, minlength=size * count).reshape(size, count).T.astype(np.int32)
    groups, pulls, faults = map(
        np.asarray, _compiled(_count_step, policy.rule)(policy.params, before, key, problem.budget)
    )
    require_no_faults(policy.name, faults)
    # Within a state, arms keep their order in the queue, so each set keeps all the members it can.
    cells = _deal(groups.T, cells, rng)
    return Decision(_deal(np.stack([groups - pulls, pulls]).T, cells, rng) % 2, cells % count)


def _deal(sizes: np.ndarray, cells: Ints, rng: np.random.Generator) -> Ints:
    """Line the arms up by cell, at random within one, and cut the line into parts of these sizes."""
    shuffled = rng.permutation(len(cells))
    parts = np.empty_like(cells)
    line = shuffled[np.argsort(cells[shuffled].astype(np.int16), kind="stable")]
    parts[line] = np.repeat(np.arange(sizes.size), sizes.ravel())
    return parts


@lru_cache(maxsize=32)
def _compiled(function: Callable[..., Any], rule: Any) -> Callable[..., Any]:
    return jax.jit(partial(function, rule))


def _count_step(rule: CountRule, params: Any, before: Array, key: Key, budget: Array) -> tuple[Any, ...]:
    groups, pulls = rule.step(params, before, key)
    return groups, pulls, count_faults(budget, before, groups, pulls)


def _id_step(rule: BlockRule, params: Any, states: Array, key: Key, rests: Array, pulls: Array) -> Array:
    return ration(rule.view(rule.init(params, states, key, jnp.int32(0)))[1], rests, pulls)


def _own_step(rule: ArmRule, budget: Array, memory: Any, states: Array, key: Key) -> tuple[Any, Array, Array]:
    memory, actions = rule.act(budget, memory, states, key)
    return memory, actions, arm_faults(budget, actions)
