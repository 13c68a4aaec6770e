"""The LP index policy: upgrade first where the LP's own values gain most for what is spent."""

from dataclasses import replace

import numpy as np

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.progress import phase
from jaxrb.model.views import by_action
from jaxrb.policies.core.definition import Definition, PlotStyle
from jaxrb.policies.core.index_policy import index_policies, index_policy
from jaxrb.policies.core.policy import Policy, PriorityList
from jaxrb.theory.criterion import LongRun
from jaxrb.theory.indices.upgrades import (
    PlannedUpgrades,
    Upgrades,
    efficiency,
    first_efficiency,
    hull,
    noiseless_loss,
    sort_upgrades,
    tie_tolerance,
    tied_ranks,
    weighted_spending,
)
from jaxrb.theory.lp.flows import TIE_TOLERANCE, ZERO_MASS
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.meanfield.dynamics import policy_of
from jaxrb.theory.problem import Problem

# Shares of arms that differ by less than this are equal.
_SAME_SHARE = 1e-6
# Trying ties out is for short lists. In a long one, the tied cells hold too few arms to matter.
_LONGEST_LIST_TRIED = 200
_MOST_TRIALS = 24
_TRIAL_STEPS = 60


def build(problem: Problem) -> Policy:
    """Build the policy. Over a horizon each step has its own values, and so its own list."""
    if problem.horizon is None:
        return index_policy(problem, *_sorted_upgrades(problem, _TRIAL_STEPS))
    policies = by_step(problem, follows_plan=True)
    return Policy(policies[0].rule, policies[0].params, by_step=policies)


def by_step(problem: Problem, follows_plan: bool) -> tuple[Policy, ...]:
    """Build the policy of each step of a horizon. Unless it `follows_plan`, it has nothing but its list."""
    schedule = problem.schedule
    lists = []
    with phase("ranking the states of each step") as line:
        for time, price in enumerate(schedule.price):
            lp = replace(
                problem.lp,
                reduced_cost=schedule.reduced_cost[time],
                price=price,
                reward_range=problem.reward_range,
                safest=schedule.occupancy[time],
            )
            step = replace(problem, lp=lp, criterion=LongRun())
            upgrades, index = _sorted_upgrades(step, trial_steps=1)
            planned = _planned_upgrades(step, upgrades, schedule.is_split[time]) if follows_plan else None
            lists.append(PriorityList(upgrades, index, planned))
            line.show(done=time / len(schedule.price))
    return index_policies(problem, lists)


def _planned_upgrades(step: Problem, upgrades: Upgrades, is_split: Flags) -> PlannedUpgrades | None:
    """Return what the plan does in the cells that tie, or None if the list alone does just that.

    A list gives the first of two tied cells all that it can take. Where the plan splits both, that sends a
    share of all the arms to the wrong states, however many there are (Gast, Gaujal and Yan, 2023).
    """
    lp = step.lp
    y = lp.safest
    is_free = (lp.reduced_cost == 0) & by_action(step.model.allowed)
    is_tied = (is_split | (is_free.sum(0) > 1)) & (y.sum(0) > ZERO_MASS)
    # The planned upgrades come after those that gain, so that chance takes no budget from these.
    leaves_the_plan = is_split[upgrades.cell] & (y[upgrades.source, upgrades.cell] > ZERO_MASS)
    is_gain = (upgrades.change(lp.reduced_cost) < 0) & ~leaves_the_plan
    position = int(np.append(is_gain, False).argmin())

    # The planned upgrades begin from the action that the list has brought each cell to by then.
    reached = np.zeros(step.n_cells, np.int64)
    reached[upgrades.cell[:position]] = upgrades.target[:position]
    if step.budget.counts_pulls:
        is_tied &= reached == 0
    target, cell = np.nonzero(is_tied & (y > ZERO_MASS) & (np.arange(step.n_actions)[:, None] != reached))
    is_next_in_list = np.array_equal(
        [cell, target], [upgrades.cell[position:][:1], upgrades.target[position:][:1]]
    )
    if not cell.size or (is_next_in_list and len(lp.price) == 1):
        return None
    place_in_list = np.full(step.n_cells, len(upgrades.cell))
    place_in_list[upgrades.cell[::-1]] = np.arange(len(upgrades.cell))[::-1]
    order = np.lexsort([canonical_form(step.model).cell_rank[cell], place_in_list[cell]])
    planned = Upgrades(cell, reached[cell], target).only(order)
    # Rounding the running total keeps the sum of the planned arms.
    running = np.cumsum(y[planned.target, planned.cell] * step.counts[planned.cell // step.n_states])
    return PlannedUpgrades(position, planned, np.diff(np.rint(running), prepend=0).astype(np.int64))


def _sorted_upgrades(problem: Problem, trial_steps: int) -> tuple[Upgrades, Floats]:
    """Return the sorted upgrades, and each cell's index [cells].

    With costs that is its gain per unit spent.
    """
    bandit = problem.model
    lp = problem.lp
    # An action's value is its reward plus the bias of where it leads, up to a constant in each cell.
    value = np.tensordot(lp.price, problem.budget.spend, 1) - lp.reduced_cost
    spend = weighted_spending(bandit, lp)
    upgrades = hull(bandit, value, spend, TIE_TOLERANCE * lp.reward_range)
    index = efficiency(upgrades.change(value), upgrades.change(spend))

    # The order among ties can matter a hundredfold. It follows the optimum that is furthest from any
    # loss: an upgrade comes the earlier, the more of its cell's arms take it there.
    goes_as_far = spend[:, upgrades.cell] >= spend[upgrades.target, upgrades.cell]
    share_taking_it = (policy_of(lp.safest, 1 / problem.n_actions)[:, upgrades.cell] * goes_as_far).sum(0)
    rank = tied_ranks(index, tie_tolerance(problem))
    upgrades = sort_upgrades(problem, upgrades, rank, tied_ranks(share_taking_it, _SAME_SHARE))
    if np.count_nonzero(lp.price) > 1 and len(rank) <= _LONGEST_LIST_TRIED:
        upgrades = _with_best_ties(problem, upgrades, np.sort(rank), trial_steps)
    if problem.budget.counts_pulls:
        return upgrades, np.where(
            bandit.allowed[..., 1].ravel(), lp.reduced_cost[0] - lp.reduced_cost[1], -np.inf
        )
    return upgrades, first_efficiency(bandit, value, spend)


def _with_best_ties(problem: Problem, upgrades: Upgrades, rank: Ints, steps: int) -> Upgrades:
    """Swap tied neighbours for as long as that lowers the loss of infinitely many arms over so many `steps`.

    With several tight budgets no order follows the LP, since the first of two ties takes all it can.
    """
    ties = np.flatnonzero(np.diff(rank) == 0)
    least_loss = noiseless_loss(problem, upgrades, steps)
    untried = list(ties)
    for _ in range(_MOST_TRIALS):
        if not untried:
            break
        first = untried.pop(0)
        order = np.arange(len(rank))
        order[[first, first + 1]] = first + 1, first
        if upgrades.cell[first] != upgrades.cell[first + 1]:
            loss = noiseless_loss(problem, upgrades.only(order), steps)
            if loss < least_loss - TIE_TOLERANCE * problem.lp.reward_range:
                upgrades = upgrades.only(order)
                least_loss = loss
                untried = [tie for tie in ties if tie != first]
    return upgrades


DEFINITION = Definition("lp-index", build, PlotStyle("#D55E00", "s", "--"))
