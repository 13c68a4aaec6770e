"""What the engine and the controller need from a policy.

A rule holds pure functions for one seed, and is all that a compiled program depends on. The
numbers, N and the budget among them, travel beside it as `params`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxrb.sampling.words import Key, Staged

# Up to here one compiled program serves every N.
MANY_ARMS = 2**14


class Shortcut(NamedTuple):
    """A cheap case of a step. Where `applies(params, counts)`, every arm goes to group 0, and
    `pulls(params, counts, key)` [S] of them are pulled."""

    applies: Callable[[Any, Array], Array]
    pulls: Callable[[Any, Array, Key], Array]


class CountRule(NamedTuple):
    """`step(params, groups, key)` regroups int32 [G, S] counts and returns them with the pulls.

    `init(params, counts)` makes the first groups. A `checked` rule is held to the budget at each step.
    """

    init: Callable[[Any, Staged], Array]
    step: Callable[[Any, Array, Key], tuple[Array, Array]]
    shortcut: Shortcut | None = None
    checked: bool = False


class BlockRule(NamedTuple):
    """A policy on single arms, which it stores as int32 and handles a block of IDs at a time.

    init(params, states, key, block) -> arms
    view(arms) -> (states, the actions they want)
    move(params, arms, actions, key, block) -> arms
    score(arms, key, block) -> scores, if the lowest are to be pulled. Else the highest IDs give way.
    """

    init: Callable[[Any, Array, Key, Array], Array]
    view: Callable[[Array], tuple[Array, Array]]
    move: Callable[[Any, Array, Array, Key, Array], Array]
    score: Callable[[Array, Key, Array], Array] | None = None


class ArmRule(NamedTuple):
    """A user's policy on all arms at once: `init(states)` makes a memory, and
    `act(params, memory, states, key)` returns the next one and int32 actions [N]."""

    init: Callable[[Array], Any]
    act: Callable[[Any, Any, Array, Key], tuple[Any, Array]]


class Policy(NamedTuple):
    name: str
    rule: CountRule | BlockRule | ArmRule
    params: Any
