"""Users' own policies: the two public contracts."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

if TYPE_CHECKING:
    from jax import Array


@runtime_checkable
class CountPolicy(Protocol):
    """Describes a policy that sees how many arms of each of its G groups are in each state.

    With types it sees cells in place of states, numbered type·S + state. Both methods are pure JAX
    functions for one seed. A `name` attribute is used in results. If it is a pytree, other values of its
    arrays and floats compile nothing.
    """

    def init(self, counts: Array) -> Array:
        """Split the starting counts [S] into groups [G, S]."""
        ...

    def step(self, groups: Array, budget: Array, key: Array) -> tuple[Array, Array]:
        """Return the groups, rearranged as you like, and the arms to pull in each: both [G, S].

        With more than two actions, return the arms on each action [G, S, A] in place of the pulls.
        """
        ...


@runtime_checkable
class ArmPolicy(Protocol):
    """Describes a policy that sees each arm's state, or its cell. Its methods are pure JAX, for one seed.

    A policy that learns has a third one, `observe(memory, states, actions, rewards, next_states)`. That is
    called after each step with an array [N] of each, and returns the next memory.
    """

    def init(self, states: Array) -> Any:
        """Return the first memory, any pytree of arrays, from the starting states [N]."""
        ...

    def act(self, memory: Any, states: Array, budget: Array, key: Array) -> tuple[Any, Array]:
        """Return the next memory, and each arm's action number [N]: with two, 1 to pull and 0 to rest."""
        ...


def is_own_policy(value: object) -> bool:
    """Return whether the `value` is an object that follows either contract."""
    return isinstance(value, CountPolicy | ArmPolicy) and not isinstance(value, type)


def contracts_of(policy: Any) -> list[type]:
    """Return the contracts that a policy may follow, in the order in which to try them.

    Beside `act`, a method `step` may be meant for something else. Its arguments show whether it can be ours.
    """
    if not (isinstance(policy, CountPolicy) and isinstance(policy, ArmPolicy)):
        return [CountPolicy if isinstance(policy, CountPolicy) else ArmPolicy]
    if not takes(policy.step, 3):
        return [ArmPolicy]
    is_named = [*inspect.signature(policy.step).parameters][:3] == ["groups", "budget", "key"]
    return [CountPolicy] if is_named else [CountPolicy, ArmPolicy]


def takes(function: Any, n_arguments: int) -> bool:
    """Return whether the `function` can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(n_arguments))
    except (TypeError, ValueError):
        return False
    return True
