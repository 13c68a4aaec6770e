"""Users' own policies: the two public contracts."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from jaxrb.base.errors import InputError
from jaxrb.policies.core.definition import Definition

if TYPE_CHECKING:
    from jax import Array


@runtime_checkable
class CountPolicy(Protocol):
    """Describes a policy that sees how many arms of each of its G groups are in each state.

    With types it sees cells in place of states, numbered type·S + state. Both methods are pure JAX
    functions for one seed. A `name` attribute is used in results.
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


def custom_definition(policy: object) -> Definition:
    """Check that a user's object is a policy, and describe it as the built-in ones are described."""
    from jaxrb.policies.core.custom_rules import build_custom  # it imports JAX

    if isinstance(policy, type):
        raise InputError(f"policy is the class {policy.__name__}: pass an instance of it")
    if not isinstance(policy, CountPolicy | ArmPolicy):
        raise InputError(
            f"a policy is a name, a CountPolicy (init, step) or an ArmPolicy (init, act), not {policy!r:.60}"
        )
    name = str(getattr(policy, "name", type(policy).__name__))
    return Definition(name, partial(build_custom, name, policy))
