"""Solve an LP for the present counts on the device, and round its plan to whole arms.

That is a step of lp-update and of sddp, which differ only in the LP.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.arrays import Ints
from jaxrb.device import simplex
from jaxrb.device.arrays import host_array
from jaxrb.device.counting import round_at_random, running_total, total
from jaxrb.device.fusion import fusion_barrier
from jaxrb.device.random_bits import Key
from jaxrb.policies import lp_index
from jaxrb.policies.core.allocations import allocation_of_pulls
from jaxrb.policies.core.faults import UNSOLVED_PLAN, count_faults
from jaxrb.policies.core.index_steps import spend_the_rest
from jaxrb.policies.core.index_tables import UpgradeList
from jaxrb.policies.core.policy import Policy, Traits
from jaxrb.policies.core.protocol import Counts, Rule
from jaxrb.policies.core.rationing import fewest_pulls, meet_budget, most_pulls
from jaxrb.theory.budget import Budget
from jaxrb.theory.lp.tableau import Tableau, stack_tableaux
from jaxrb.theory.problem import Problem

# The most entries that the tableaux of all of a horizon's steps may have together.
MOST_HORIZON_ENTRIES = 2**24
# A planned number of arms that is this near a whole one is whole, but for the solver's error.
_SOLVER_ERROR = 1e-5


class Rounding(NamedTuple):
    """Holds what it takes to round a plan. `leftovers` is lp-index's list, if actions have costs."""

    budget: Budget
    leftovers: UpgradeList | None


class _DeviceParams(NamedTuple):
    """Holds the `tableau` from which the device solves every plan."""

    tableau: Tableau
    rounding: Rounding


class _HorizonParams(NamedTuple):
    """Holds the `tableaux` of all the steps, with a leading axis, and the `number` of this step's."""

    tableaux: Tableau
    number: Array
    rounding: Rounding


def planner(problem: Problem, tableau: Tableau, traits: Traits) -> Policy:
    """Return the policy that solves the LP of this `tableau` at every step."""
    return Policy(_ON_DEVICE, _DeviceParams(tableau, long_run_rounding(problem)), traits)


def planner_by_step(problem: Problem, tableaux: Sequence[Tableau], numbers: Ints, traits: Traits) -> Policy:
    """Return the policy that solves, in step t of a horizon, the LP of `tableaux`[`numbers`[t]]."""
    stacked = stack_tableaux(tableaux)
    by_step = tuple(
        Policy(_OVER_HORIZON, _HorizonParams(stacked, host_array(number, np.int32), rounding))
        for number, rounding in zip(numbers, rounding_by_step(problem), strict=True)
    )
    return Policy(_OVER_HORIZON, by_step[0].params, traits, by_step=by_step)


def long_run_rounding(problem: Problem) -> Rounding:
    """Return how plans are rounded in the long run."""
    return Rounding(problem.budget, None if problem.budget.counts_pulls else lp_index.build(problem).params)


def rounding_by_step(problem: Problem) -> list[Rounding]:
    """Return how they are rounded in each step of the problem's schedule."""
    if problem.budget.counts_pulls or not problem.horizon:
        return [long_run_rounding(problem)] * len(problem.criterion.weights)
    return [Rounding(problem.budget, one.params) for one in lp_index.by_step(problem, follows_plan=False)]


def _solve_this_step(params: _HorizonParams, memory: None, groups: Array, key: Key) -> tuple[None, Array]:
    tableau = jax.tree.map(lambda part: part[params.number], params.tableaux)
    return _solve_and_act(_DeviceParams(tableau, params.rounding), memory, groups, key)


def _solve_and_act(params: _DeviceParams, memory: None, groups: Array, key: Key) -> tuple[None, Array]:
    solved = simplex.solve(params.tableau, groups[0])
    allocation = round_plan(params.rounding, groups[0], solved.first, key)
    # A plan that is only half solved is never acted on. `_faults` reports the −1.
    return None, jnp.where(solved.is_optimal, allocation, -1)[None]


def round_plan(rounding: Rounding, counts: Array, planned: Array, key: Key) -> Array:
    """Turn the `planned` fractions of arms [A, cells] into an allocation of the arms in `counts` [cells]."""
    nearest = jnp.round(planned)
    planned = jnp.clip(jnp.where(jnp.abs(planned - nearest) < _SOLVER_ERROR, nearest, planned), 0, counts)
    if rounding.leftovers is None:
        return allocation_of_pulls(counts, _round_systematically(rounding.budget, counts, planned[1], key))
    return _round_down(rounding.budget, rounding.leftovers, counts, planned)


def _round_systematically(budget: Budget, counts: Array, planned_pulls: Array, key: Key) -> Array:
    """Round each cell's pulls down or up with the right mean, so that their sum stays what it was."""
    uniform = fusion_barrier(most_pulls(budget), lambda: key.uniform(0))
    running_pulls = round_at_random(running_total(planned_pulls), uniform)
    pulls = jnp.clip(jnp.diff(running_pulls, prepend=jnp.int32(0)), 0, counts)
    # Float error can, very seldom, leave the sum off by one.
    n_pulls = jnp.clip(total(pulls), fewest_pulls(budget), most_pulls(budget))
    return meet_budget(counts[None], pulls[None], n_pulls, uniform)[0]


def _round_down(budget: Budget, leftovers: UpgradeList, counts: Array, planned: Array) -> Array:
    """Take the plan's whole arms, and then follow lp-index with the arms and the budget that are left."""
    arms = jnp.floor(planned)
    # A number that was taken for whole may not have been, and then the budget has no room for it.
    fits = (budget.spent(arms) <= budget.capacity).all()
    arms = jnp.where(fits, arms, jnp.maximum(jnp.ceil(planned) - 1, 0))
    allocation = arms.astype(jnp.int32)
    return allocation + spend_the_rest(leftovers, counts - total(allocation, 0), budget.spent(arms))


def _faults(params: _DeviceParams | _HorizonParams, groups: Array, allocation: Array) -> Array:
    is_unsolved = (allocation < 0).all()
    return jnp.where(is_unsolved, UNSOLVED_PLAN, count_faults(params.rounding.budget, groups, allocation))


_ON_DEVICE = Rule(Counts(faults=_faults), _solve_and_act)
_OVER_HORIZON = Rule(Counts(faults=_faults), _solve_this_step)
