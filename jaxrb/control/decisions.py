"""What a controller decides for real arms, and the decisions of an index policy, which need no JAX."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.control.memory import LastStep, Memory
from jaxrb.model.views import fit_of
from jaxrb.policies.core.policy import Policy
from jaxrb.theory.indices.upgrades import follow_upgrades
from jaxrb.theory.problem import Problem


class Decision(NamedTuple):
    """Holds each arm's action [N], and what the controller's `Memory` keeps of the step."""

    actions: Ints
    places: Ints
    last_step: LastStep | None = None


def decide_by_list(problem: Problem, policy: Policy, memory: Memory, cells: Ints) -> Decision:
    """Choose the actions of arms that are in `cells` [N], by following the policy's list on the host."""
    assert policy.priority_list is not None
    rng, _ = todays_randomness(memory)
    counts = np.bincount(cells, minlength=problem.n_cells)
    allocation = follow_upgrades(problem, policy.upgrades, counts, policy.priority_list.planned)
    return Decision(deal(allocation.T, cells, rng) % problem.n_actions, np.zeros_like(cells))


def why_nobody(problem: Problem, time: int) -> list[str]:
    """Return a warning that says why no arm is to be acted on in the step `time`."""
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
    else:
        reason = "the policy acts on none of the arms in the states that they are in today"
    return [Note(Code.NO_ACTION_TODAY, f"No arm is to be acted on: {reason}.")]


def todays_randomness(memory: Memory) -> tuple[np.random.Generator, NDArray[np.uint32]]:
    """Return this call's random numbers: a generator for the host, and the halves of a key for the device."""
    rng = np.random.default_rng([memory.seed, memory.calls])
    return rng, rng.integers(2**32, size=2, dtype=np.uint32)


def explain(policy: Policy, cells: Ints, actions: Ints) -> tuple[Floats, Ints]:
    """Return each arm's index [N] under an index policy, and its rank [N] from 1.

    Of equal arms, those that are acted on rank first.
    """
    assert policy.priority_list is not None
    upgrades, index_of_cell, _ = policy.priority_list
    n_upgrades = len(upgrades.cell)
    first_upgrade = np.full(max(cells.max(), upgrades.cell.max(initial=0)) + 1, n_upgrades)
    first_upgrade[upgrades.cell[::-1]] = np.arange(n_upgrades)[::-1]
    place = first_upgrade[cells]
    index = np.full(len(cells), np.nan) if index_of_cell is None else index_of_cell[cells]
    # Arms that are not on the list come last, in the order of their index.
    among_unlisted = np.where(
        place == n_upgrades, -np.nan_to_num(index, posinf=1e200, neginf=-1e200).round(12), 0
    )
    return index, 1 + np.argsort(np.lexsort([actions == 0, among_unlisted, place]))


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
