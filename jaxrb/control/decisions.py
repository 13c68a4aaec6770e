"""What a controller decides for real arms, and the decisions of an index policy, which need no JAX."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxrb.base.arrays import Flags, Ints
from jaxrb.control.memory import LastStep, Memory
from jaxrb.control.restrictions import Caps
from jaxrb.policies.core.policy import Policy
from jaxrb.theory.indices.upgrades import follow_upgrades
from jaxrb.theory.problem import Problem


class Decision(NamedTuple):
    """Holds each arm's action [N], and what the controller's `Memory` keeps of the step."""

    actions: Ints
    places: Ints
    last_step: LastStep | None = None


def decide_by_list(
    problem: Problem, policy: Policy, memory: Memory, cells: Ints, available: Flags, caps: Caps | None
) -> Decision:
    """Choose for the `available` [N] arms in `cells` [N], by following the policy's list on the host.

    A group that gets more than its cap keeps its best arms. Its others drop out, and the list is followed
    again.
    """
    assert policy.priority_list is not None
    may_act = available.copy()
    while True:
        # Each round has the same random numbers, so an arm that won a tie wins it again.
        rng, _ = todays_randomness(memory)
        counts = np.bincount(cells[may_act], minlength=problem.n_cells)
        allocation = follow_upgrades(problem, policy.upgrades, counts, policy.priority_list.planned)
        sizes = np.vstack(
            [allocation.T, np.eye(1, problem.n_actions, dtype=int) * np.count_nonzero(~may_act)]
        )
        actions = deal(sizes, np.where(may_act, cells, problem.n_cells), rng) % problem.n_actions
        if caps is None or not (over := np.flatnonzero(caps.counts(actions) > caps.most)).size:
            return Decision(actions, np.zeros_like(cells))
        order = np.lexsort([rng.random(len(cells)), places_in_list(policy, cells), actions == 0])
        for group in over:
            may_act[order[caps.group[order] == group][caps.most[group] :]] = False


def keeping_places(decision: Decision, places: Ints, available: Flags, are_ids: bool) -> Decision:
    """Extend a `decision` for the `available` [N] arms to all. The others rest, and keep their `places` [N].

    Places that `are_ids` give an order. The available arms share out those that they held, in their new
    order.
    """
    actions = np.zeros(len(places), np.int64)
    actions[available] = decision.actions
    new = places.copy()
    new[available] = decision.places
    if are_ids:
        held = np.where(places < 0, places.max() + np.cumsum(places < 0), places)
        new = held.copy()
        new[available] = np.sort(held[available])[decision.places]
        new = np.argsort(np.argsort(new))
    return Decision(actions, new)


def todays_randomness(memory: Memory) -> tuple[np.random.Generator, NDArray[np.uint32]]:
    """Return this call's random numbers: a generator for the host, and the halves of a key for the device."""
    rng = np.random.default_rng([memory.seed, memory.calls])
    return rng, rng.integers(2**32, size=2, dtype=np.uint32)


def places_in_list(policy: Policy, cells: Ints) -> Ints:
    """Return where each arm's first upgrade is in the list [N]. If it has none, that is one past the last."""
    upgrades = policy.upgrades
    n_upgrades = len(upgrades.cell)
    first_upgrade = np.full(max(cells.max(), upgrades.cell.max(initial=0)) + 1, n_upgrades)
    first_upgrade[upgrades.cell[::-1]] = np.arange(n_upgrades)[::-1]
    return first_upgrade[cells]


def deal(sizes: np.ndarray, slots: Ints, rng: np.random.Generator) -> Ints:
    """Line the arms up by their `slots` [N], at random within one, and cut the line into parts.

    The parts have the `sizes`, flattened. Returns the number of each arm's part [N].
    """
    shuffled = rng.permutation(len(slots))
    # NumPy sorts short integers in linear time.
    short_slots = slots[shuffled].astype(np.min_scalar_type(sizes.size))
    line = shuffled[np.argsort(short_slots, kind="stable")]
    parts = np.empty_like(slots)
    parts[line] = np.repeat(np.arange(sizes.size), sizes.ravel())
    return parts
