"""Users' own policies: the two contracts, and the checks that hold a policy to them."""

from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.model.errors import InputError
from jaxrb.policies.rules import ArmRule, CountRule, Policy
from jaxrb.sampling.move import MAX_GROUPS
from jaxrb.sampling.words import POLICY_SLOT, Key
from jaxrb.theory.problem import Problem

_FAULTS = (
    "pulled arms that are not there, or a negative or fractional number of them",
    "lost, made or moved arms when it regrouped them",
    "gave an arm an action other than 0 or 1",
    "did not pull exactly the budget",
)


@runtime_checkable
class CountPolicy(Protocol):
    """A policy that sees how many arms of each of its G groups are in each state.

    Both methods are pure JAX functions for one seed. A `name` attribute is used in results.
    """

    def init(self, counts: Array) -> Array:
        """Split the starting counts [S] into groups [G, S]."""
        ...

    def step(self, groups: Array, budget: Array, key: Array) -> tuple[Array, Array]:
        """Return the groups, rearranged as you like, and the arms to pull in each: both [G, S]."""
        ...


@runtime_checkable
class ArmPolicy(Protocol):
    """A policy that sees each arm. Both methods are pure JAX functions for one seed."""

    def init(self, states: Array) -> Any:
        """The first memory, any pytree of arrays, from the starting states [N]."""
        ...

    def act(self, memory: Any, states: Array, budget: Array, key: Array) -> tuple[Any, Array]:
        """Return the next memory, and the actions [N]: 1 to pull and 0 to rest."""
        ...


def custom_name(policy: object) -> str:
    if isinstance(policy, type):
        raise InputError(f"policy is the class {policy.__name__}: pass an instance of it")
    if not isinstance(policy, CountPolicy | ArmPolicy):
        raise InputError(
            f"a policy is a name, a CountPolicy (init, step) or an ArmPolicy (init, act), not {policy!r:.60}"
        )
    return str(getattr(policy, "name", type(policy).__name__))


def custom_policy(policy: CountPolicy | ArmPolicy, problem: Problem) -> Policy:
    name = custom_name(policy)
    rule = _count_rule(name, policy) if isinstance(policy, CountPolicy) else _arm_rule(name, policy)
    return Policy(name, rule, np.int32(problem.budget))


def count_faults(budget: Array, before: Array, groups: Array, pulls: Array) -> Array:
    """A bit for each broken promise of one step of a count policy."""
    absent = ((pulls < 0) | (pulls > groups)).any()
    changed = (groups < 0).any() | (groups.sum(0) != before.sum(0)).any()
    return (absent + 2 * changed + 8 * (pulls.sum() != budget)).astype(jnp.int32)


def arm_faults(budget: Array, actions: Array) -> Array:
    return (4 * ((actions != 0) & (actions != 1)).any() + 8 * (actions.sum() != budget)).astype(jnp.int32)


def require_no_faults(name: str, faults: np.ndarray) -> None:
    for bit, fault in enumerate(_FAULTS):
        if (faults >> bit & 1).any():
            raise InputError(f"the policy {name!r} {fault}, so its gap would be wrong")


def _count_rule(name: str, policy: CountPolicy) -> CountRule:
    def init(budget: Array, counts: Array) -> Array:
        groups = jnp.asarray(policy.init(jnp.asarray(counts)))
        if groups.ndim != 2 or groups.shape[1] != len(counts) or not 1 <= len(groups) <= MAX_GROUPS:
            raise InputError(
                f"init of the policy {name!r} returned shape {groups.shape}, "
                f"not (groups, {len(counts)}) with 1 to {MAX_GROUPS} groups"
            )
        groups = _whole(name, "groups", groups, groups.shape)
        if (groups < 0).any() or (groups.sum(0) != counts).any():
            raise InputError(f"init of the policy {name!r} {_FAULTS[1]}")
        return groups

    def step(budget: Array, groups: Array, key: Key) -> tuple[Array, Array]:
        regrouped, pulls = _pair(name, policy.step(groups, budget, _jax_key(key)), "(groups, pulls)")
        return _whole(name, "groups", regrouped, groups.shape), _whole(name, "pulls", pulls, groups.shape)

    return CountRule(init, step, checked=True)


def _arm_rule(name: str, policy: ArmPolicy) -> ArmRule:
    def act(budget: Array, memory: Any, states: Array, key: Key) -> tuple[Any, Array]:
        after, actions = _pair(name, policy.act(memory, states, budget, _jax_key(key)), "(memory, actions)")
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, memory):
            raise InputError(f"the policy {name!r} changed the shape of its memory")
        return after, _whole(name, "actions", actions, states.shape)

    return ArmRule(policy.init, act)


def _jax_key(key: Key) -> Array:
    return jax.random.wrap_key_data(jnp.stack(key.words(POLICY_SLOT)), impl="threefry2x32")


def _pair(name: str, returned: Any, wanted: str) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise InputError(f"the policy {name!r} must return the pair {wanted}")
    return returned[0], returned[1]


def _whole(name: str, what: str, value: Any, shape: tuple[int, ...]) -> Array:
    """`value` as int32, with −1, which every check refuses, for what is not a whole number."""
    array = jnp.asarray(value)
    if array.shape != shape:
        raise InputError(f"the policy {name!r} returned {what} of shape {array.shape}, not {shape}")
    return jnp.where(array.astype(jnp.int32) == array, array.astype(jnp.int32), -1)
