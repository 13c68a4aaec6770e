"""What a controller decides for real arms, and the decisions of an index policy, which need no JAX."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.control.memory import LastStep, Memory
from jaxrb.control.restrictions import Caps
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import by_action, fit_of, space_of, transitions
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
        order = np.lexsort([rng.random(len(cells)), _places_in_list(policy, cells), actions == 0])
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


def why_nobody(problem: Problem, time: int, is_restricted: bool) -> list[str]:
    """Return a warning that says why no arm is to be acted on in the step `time`.

    The list `is_restricted` if there are caps, or arms that are not available.
    """
    horizon = problem.horizon
    if not problem.budget.possible_actions(problem.n_arms)[1:].any():
        reason = "the budget pays for no action"
    elif problem.plan_never_acts:
        reason = "the plan never acts, since in this model no action pays for itself"
        if fit_of(problem.model).pooled is not None:
            reason += ". That does not show that acting is useless: compare says what it might gain"
    elif horizon and horizon.stated == time + 1:
        reason = "this is the horizon's last step, and an action would pay only after it"
    elif horizon and not problem.schedule.occupancy[time, 1:].any():
        reason = "the plan acts only in other steps of the horizon"
    elif is_restricted:
        reason = "the policy acts on none of the arms that are available and within their caps"
    else:
        reason = "the policy acts on none of the arms in the states that they are in today"
    return [Note(Code.NO_ACTION_TODAY, f"No arm is to be acted on: {reason}.")]


def todays_randomness(memory: Memory) -> tuple[np.random.Generator, NDArray[np.uint32]]:
    """Return this call's random numbers: a generator for the host, and the halves of a key for the device."""
    rng = np.random.default_rng([memory.seed, memory.calls])
    return rng, rng.integers(2**32, size=2, dtype=np.uint32)


def _places_in_list(policy: Policy, cells: Ints) -> Ints:
    """Return where each arm's first upgrade is in the list [N]. If it has none, that is one past the last."""
    upgrades = policy.upgrades
    n_upgrades = len(upgrades.cell)
    first_upgrade = np.full(max(cells.max(), upgrades.cell.max(initial=0)) + 1, n_upgrades)
    first_upgrade[upgrades.cell[::-1]] = np.arange(n_upgrades)[::-1]
    return first_upgrade[cells]


def explain(
    policy: Policy, cells: Ints, actions: Ints, available: Flags, has_state: Flags
) -> tuple[Floats, Ints, Ints]:
    """Return each arm's index [N], its rank [N] from 1, and how many arms [N] have that index.

    Of equal arms, those that are acted on rank first. Those that are not `available` [N] rank last.
    """
    assert policy.priority_list is not None
    upgrades, index_of_cell, _ = policy.priority_list
    place = _places_in_list(policy, cells)
    index = (
        np.full(len(cells), np.nan)
        if index_of_cell is None
        else np.where(has_state, index_of_cell[cells], np.nan)
    )
    rounded = np.nan_to_num(index, posinf=1e200, neginf=-1e200).round(12)
    # Arms that are not on the list come last, in the order of their index.
    among_unlisted = np.where(place == len(upgrades.cell), -rounded, 0)
    rank = 1 + np.argsort(np.lexsort([actions == 0, among_unlisted, place, ~has_state, ~available]))
    _, same = np.unique(place if index_of_cell is None else rounded, return_inverse=True)
    return index, rank, has_state * np.bincount(same, has_state).astype(np.int64)[same]


def effects(model: Bandit, shares: Floats | None, cells: Ints, actions: Ints) -> Floats:
    """Return what each arm's action [N] adds to the next step's mean reward, or at rest the best one.

    A state's mean reward is that of a fit's `shares` [S, A] of the actions, or else that of resting.
    """
    rewards = model.R[..., 0]
    if shares is not None and space_of(model) is None:
        rewards = rewards + (shares * (model.R - rewards[..., None])).sum(2)
    later = by_action(transitions(model).expected(rewards))
    added = np.where(by_action(model.allowed)[1:], later[1:] - later[0], -np.inf)[:, cells]
    own = np.where(actions > 0, added[actions - 1, np.arange(len(cells))], added.max(0))
    return np.where(np.isfinite(own), own, np.nan)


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
