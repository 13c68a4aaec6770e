"""Build an index policy from its list, as the tables that `index_steps.py` follows on the device.

Every arm starts on action 0. The policy then goes down its list of upgrades, and takes what fits the budget.
Nothing here imports JAX, since real arms follow the list on the host.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.device.arrays import PyTree, host_array
from jaxrb.policies.core.index_tables import PlannedList, PlannedPulls, PullOrder, UpgradeList
from jaxrb.policies.core.policy import Policy, PriorityList, Traits
from jaxrb.policies.core.protocol import Counts, Rule
from jaxrb.theory.indices.upgrades import Upgrades, with_planned
from jaxrb.theory.problem import Problem

if TYPE_CHECKING:
    from jax import Array

    from jaxrb.device.random_bits import Key


def index_policy(
    problem: Problem, upgrades: Upgrades, index: Floats | None = None, padded_length: int = 0
) -> Policy:
    """Build the policy that follows the `upgrades` in their order.

    `index` [cells] is what they were sorted by. Lists of one `padded_length` have params of one shape.
    """
    traits = Traits(has_priority_list=True)
    priority_list = PriorityList(upgrades, index)
    if problem.budget.counts_pulls:
        return Policy(_RULE, _pull_order(problem, upgrades), traits, priority_list=priority_list)
    params = _upgrade_list(problem, upgrades, padded_length)
    return Policy(_RULE, params, traits, priority_list=priority_list)


def index_policies(problem: Problem, lists: Sequence[PriorityList]) -> tuple[Policy, ...]:
    """Build a policy for each of the `lists`. Their params have one shape."""
    if all(one.planned is None for one in lists):
        longest = max(len(one.upgrades.cell) for one in lists)
        return tuple(index_policy(problem, one.upgrades, one.index, longest) for one in lists)
    if problem.budget.counts_pulls:
        params: list[PyTree] = [_planned_pulls(problem, one) for one in lists]
    else:
        merged = [with_planned(one.upgrades, one.planned, problem.n_arms) for one in lists]
        longest = max(len(most) for _, most in merged)
        no_arms = host_array(np.zeros((problem.n_actions - 1, problem.n_cells)), np.int32)
        params = [_planned_list(problem, *one, longest, no_arms) for one in merged]
    traits = Traits(has_priority_list=True)
    return tuple(
        Policy(_RULE, own, traits, priority_list=one) for own, one in zip(params, lists, strict=True)
    )


def order_of_pulls(problem: Problem, priority_list: PriorityList) -> Ints | None:
    """Return the cells in the order in which their arms are pulled, for a budget of pulls.

    It is None if the plan puts only some of a cell's arms ahead, since no order of the cells does that.
    """
    listed = priority_list.upgrades.cell
    if priority_list.planned is None:
        return listed
    first = _first_pulls(problem, priority_list)
    if ((first > 0) & (first < np.repeat(problem.counts, problem.n_states))).any():
        return None
    order = _listed_first(problem, priority_list.upgrades)
    return np.append(order[first[order] > 0], listed[first[listed] == 0])


def _first_pulls(problem: Problem, priority_list: PriorityList) -> Ints:
    """Return the most arms [cells] that are pulled before the list is followed."""
    upgrades, _, planned = priority_list
    first = np.zeros(problem.n_cells, np.int64)
    if planned is not None:
        first[upgrades.cell[: planned.position]] = problem.n_arms
        first[planned.upgrades.cell] = planned.arms
    return first


def _planned_pulls(problem: Problem, priority_list: PriorityList) -> PlannedPulls:
    return PlannedPulls(
        order=_pull_order(problem, priority_list.upgrades),
        pulls=host_array(problem.budget.pulls, np.int32),
        first=host_array(_first_pulls(problem, priority_list), np.int32),
    )


def _planned_list(
    problem: Problem, upgrades: Upgrades, most: Ints, length: int, no_arms: Array
) -> PlannedList:
    padding = 0, length - len(most)
    return PlannedList(
        room=host_array(problem.budget.capacity),
        source=host_array(np.pad(upgrades.source * problem.n_cells + upgrades.cell, padding), np.int32),
        target=host_array(np.pad(upgrades.target * problem.n_cells + upgrades.cell, padding), np.int32),
        extra_cost=host_array(np.pad(upgrades.change(problem.budget.spend).T, (padding, (0, 0)))),
        most=host_array(np.pad(most, padding), np.int32),
        no_arms=no_arms,
    )


def _listed_first(problem: Problem, upgrades: Upgrades) -> Ints:
    """Return all the cells: first those of the list, in its order."""
    return np.append(upgrades.cell, np.flatnonzero(~np.isin(np.arange(problem.n_cells), upgrades.cell)))


def _pull_order(problem: Problem, upgrades: Upgrades) -> PullOrder:
    order = _listed_first(problem, upgrades)
    is_listed = np.isin(np.arange(problem.n_cells), upgrades.cell)
    return PullOrder(
        pulls=host_array(np.where(is_listed, problem.budget.pulls, 0), np.int32),
        order=host_array(order, np.int32),
        rank=host_array(np.argsort(order), np.int32),
    )


def _upgrade_list(problem: Problem, upgrades: Upgrades, padded_length: int) -> UpgradeList:
    n_upgrades = len(upgrades.cell)
    padding = max(padded_length - n_upgrades, 0)
    # No action leads into or out of the padding, so what it takes is never read.
    into, out_of = np.full((2, problem.n_cells, problem.n_actions), n_upgrades + padding, np.int32)
    into[upgrades.cell, upgrades.target] = np.arange(n_upgrades)
    out_of[upgrades.cell, upgrades.source] = np.arange(n_upgrades)
    extra_cost = upgrades.change(problem.budget.spend).T
    return UpgradeList(
        room=host_array(problem.budget.capacity),
        cell=host_array(np.pad(upgrades.cell, (0, padding)), np.int32),
        extra_cost=host_array(np.pad(extra_cost, ((0, padding), (0, 0)))),
        into=host_array(into),
        out_of=host_array(out_of),
    )


def _act(params: PyTree, memory: None, groups: Array, key: Key) -> tuple[None, Array]:
    from jaxrb.policies.core.index_steps import follow_list

    return None, follow_list(params, groups)


_RULE = Rule(Counts(), _act)
