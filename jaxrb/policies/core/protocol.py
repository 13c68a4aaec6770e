"""The one protocol that every policy follows: `init`, `act` and `observe`.

Each is a pure function for one seed. The numbers that they need, N and the budget among them, come in as
`params`, so that one compiled program serves many problems. A *cell* is a state of one type of arm. With
identical arms it is simply a state.

A policy sees the arms either as counts or one by one:

| it sees  | `state`                                   | `actions`                                      |
|----------|-------------------------------------------|------------------------------------------------|
| `Counts` | [G, cells]: the arms of each of G groups  | [G, A, cells]: the arms on each action         |
| `Arms`   | [N]: each arm's cell                      | [N]: each arm's action                         |

All are int32. The actions on counts are called an *allocation*. It may move arms between groups, and each
arm then stays in its new group as it moves to its next state.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jaxrb.device.arrays import PyTree
from jaxrb.model.bandit import Bandit

if TYPE_CHECKING:  # an index policy on real arms runs without JAX
    from jax import Array

    from jaxrb.device.random_bits import Key
    from jaxrb.sampling.categorical import Categorical


class Transition(NamedTuple):
    """Holds what happened in one step: the `state`, the `actions` taken in it, and the `next_state`.

    A policy on single arms is also told the `rewards` [N] that they really earned.
    """

    state: Array
    actions: Array
    next_state: Array
    rewards: Array | None = None


class Shortcut(NamedTuple):
    """Offers a fast path for the steps in which all arms go to group 0. It is for policies with no memory.

    Attributes:
        applies: `(params, counts [cells])` gives whether this is such a step.
        act: `(params, counts [cells], key)` gives what the rule's `act` would give group 0, as [A, cells].
    """

    applies: Callable[[PyTree, Array], Array]
    act: Callable[[PyTree, Array, Key], Array]


class BlockSteps(NamedTuple):
    """Offers a fast path for a policy whose arms each have a wish, and are served in the order of their IDs.

    An arm and what the policy remembers of it are packed into one int32. Each function takes a block of
    such arms [n], and `block` is that block's number.

    Attributes:
        build_tables: `(model, params)` gives the tables for `move`, on the host. The engine calls it with
            the model that the arms really follow.
        init: `(params, cells, key, block)` gives the packed arms.
        unpack: `(packed)` gives their cells, and the actions that they wish for.
        move: `(params, tables, packed, actions, key, block)` gives the packed arms after the step. It
            fuses the arms' moves with `observe`, so that one random draw serves both.
        score: `(packed, key, block)` gives scores, if the lowest are pulled whatever the arms wish.
    """

    build_tables: Callable[[Bandit, PyTree], Categorical]
    init: Callable[[PyTree, Array, Key, Array], Array]
    unpack: Callable[[Array], tuple[Array, Array]]
    move: Callable[[PyTree, Categorical, Array, Array, Key, Array], Array]
    score: Callable[[Array, Key, Array], Array] | None = None


def _one_group(params: PyTree, counts: Array) -> Array:
    return counts[None]


class Counts(NamedTuple):
    """Declares that a policy sees only how many arms of each group are in each cell.

    Attributes:
        first_groups: `(params, counts [cells])` gives the groups [G, cells] that the arms begin in.
        shortcut: its fast path, if it has one.
        faults: `(params, groups, allocation)` gives the bits of `faults.py` that a step sets. It is for
            policies whose steps can fail.
    """

    first_groups: Callable[[PyTree, Array], Array] = _one_group
    shortcut: Shortcut | None = None
    faults: Callable[[PyTree, Array, Array], Array] | None = None


class Arms(NamedTuple):
    """Declares that a policy sees every arm.

    Attributes:
        blocks: its fast path, if it has one.
        next_in_line: `(memory)` gives the arm whose turn is next, if the arms take turns.
    """

    blocks: BlockSteps | None = None
    next_in_line: Callable[[PyTree], Array] | None = None


def _no_memory(params: PyTree, state: Array, key: Key) -> None:
    return None


def _keep_memory(params: PyTree, memory: PyTree, transition: Transition, key: Key) -> PyTree:
    return memory


class Rule(NamedTuple):
    """Holds a policy's functions. The memory is any pytree of arrays whose shapes never change.

    Attributes:
        sees: whether it works on counts or on single arms.
        act: `(params, memory, state, key)` gives the next memory and the actions.
        init: `(params, state, key)` gives the first memory. The default is none.
        observe: `(params, memory, transition, key)` gives the memory once the arms have moved. The default
            leaves it as it is. The key is that of the step's `act`.
    """

    sees: Counts | Arms
    act: Callable[[PyTree, PyTree, Array, Key], tuple[PyTree, Array]]
    init: Callable[[PyTree, Array, Key], PyTree] = _no_memory
    observe: Callable[[PyTree, PyTree, Transition, Key], PyTree] = _keep_memory
