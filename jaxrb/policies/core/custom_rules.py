"""The adapters that turn a user's own policy into a `Rule`, and check what it returns."""

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.errors import InputError, InputWarning
from jaxrb.device.arrays import PyTree
from jaxrb.device.random_bits import POLICY_SLOT, Key
from jaxrb.policies.core.allocations import allocation_of_pulls
from jaxrb.policies.core.custom import ArmPolicy, CountPolicy
from jaxrb.policies.core.faults import CHANGED_ARMS_TEXT, count_faults
from jaxrb.policies.core.policy import Policy, Traits
from jaxrb.policies.core.protocol import Arms, Counts, Rule, Transition
from jaxrb.policies.core.rationing import most_pulls
from jaxrb.sampling.move import MAX_GROUPS
from jaxrb.theory.budget import Budget
from jaxrb.theory.problem import Problem

_OBSERVED = ("memory", "states", "actions", "rewards", "next_states")


def build_custom(name: str, policy: CountPolicy | ArmPolicy, problem: Problem) -> Policy:
    """Build the user's policy, whose only params are the budget."""
    rule = _count_rule(name, policy) if isinstance(policy, CountPolicy) else _arm_rule(name, policy)
    return Policy(rule, problem.budget, Traits(is_user_defined=True))


def _count_rule(name: str, policy: CountPolicy) -> Rule:
    def first_groups(budget: Budget, counts: Array) -> Array:
        groups = jnp.asarray(policy.init(jnp.asarray(counts)))
        if groups.ndim != 2 or groups.shape[1] != len(counts) or not 1 <= len(groups) <= MAX_GROUPS:
            raise InputError(
                f"init of the policy {name!r} returned shape {groups.shape}, "
                f"not (groups, {len(counts)}) with 1 to {MAX_GROUPS} groups"
            )
        groups = _as_int32(name, "groups", groups, groups.shape)
        # A start that is drawn on the device cannot be checked here. The first step checks it instead.
        if isinstance(counts, np.ndarray) and ((groups < 0).any() or (groups.sum(0) != counts).any()):
            raise InputError(f"init of the policy {name!r} {CHANGED_ARMS_TEXT}")
        return groups

    def act(budget: Budget, memory: None, groups: Array, key: Key) -> tuple[None, Array]:
        returned = policy.step(groups, _as_users_see_it(budget), _jax_key(key))
        regrouped, acted = _pair(name, returned, "(groups, pulls)")
        regrouped = _as_int32(name, "groups", regrouped, groups.shape)
        n_actions = budget.spend.shape[1]
        if n_actions == 2:
            return None, allocation_of_pulls(regrouped, _as_int32(name, "pulls", acted, groups.shape))
        allocation = _as_int32(name, "actions", acted, (*groups.shape, n_actions)).swapaxes(1, 2)
        return None, jnp.where((allocation.sum(1) == regrouped).all(), allocation, -1)

    return Rule(Counts(first_groups, faults=count_faults), act)


def _arm_rule(name: str, policy: ArmPolicy) -> Rule:
    def init(budget: Budget, cells: Array, key: Key) -> PyTree:
        return policy.init(cells)

    def act(budget: Budget, memory: PyTree, cells: Array, key: Key) -> tuple[PyTree, Array]:
        returned = policy.act(memory, cells, _as_users_see_it(budget), _jax_key(key))
        next_memory, actions = _pair(name, returned, "(memory, actions)")
        return _like(name, memory, next_memory), _as_int32(name, "actions", actions, cells.shape)

    def observe(budget: Budget, memory: PyTree, step: Transition, key: Key) -> PyTree:
        seen = map(jnp.asarray, (step.state, step.actions, step.rewards, step.next_state))
        return _like(name, memory, policy.observe(memory, *seen))  # type: ignore[attr-defined]

    return Rule(Arms(), act, init, observe) if _observes(name, policy) else Rule(Arms(), act, init)


def _observes(name: str, policy: ArmPolicy) -> bool:
    """Return whether the policy has the method `observe`.

    One of that name may be meant for something else.
    """
    method = getattr(policy, "observe", None)
    if not callable(method):
        return False
    try:
        inspect.signature(method).bind(*_OBSERVED)
    except TypeError:
        text = f"observe of the policy {name!r} is never called, as it does not take ({', '.join(_OBSERVED)})"
        warnings.warn(text, InputWarning, stacklevel=2)
        return False
    return True


def _like(name: str, memory: PyTree, next_memory: PyTree) -> PyTree:
    if jax.tree.map(jnp.shape, next_memory) != jax.tree.map(jnp.shape, memory):
        raise InputError(f"the policy {name!r} changed the shape of its memory")
    return next_memory


def _as_int32(name: str, what: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Check the shape of `value` and convert it. What is not whole becomes −1, which every check refuses."""
    array = jnp.asarray(value)
    if array.shape != shape:
        raise InputError(f"the policy {name!r} returned {what} of shape {array.shape}, not {shape}")
    return jnp.where(array.astype(jnp.int32) == array, array.astype(jnp.int32), -1)


def _jax_key(key: Key) -> Array:
    return jax.random.wrap_key_data(jnp.stack(key.bits(POLICY_SLOT)), impl="threefry2x32")


def _pair(name: str, returned: Any, wanted: str) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise InputError(f"the policy {name!r} must return the pair {wanted}")
    return returned[0], returned[1]


def _as_users_see_it(budget: Budget) -> Array:
    if budget.counts_pulls:
        return most_pulls(budget)
    return jnp.asarray(budget.limits if budget.is_listed else budget.limits[0])
