"""Build the list behind every index policy: which arms to move to a costlier action, and in what order.

An *upgrade* moves arms of one cell from one action to the next. A step starts every arm on action 0, goes
down the list and takes what fits the budgets. With two actions an upgrade is a pull, and the list is a
priority order of cells.
"""

from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import by_action, by_type, rewards, spending, transitions
from jaxrb.theory.lp.flows import TIE_TOLERANCE
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.lp.relaxation import Relaxation
from jaxrb.theory.problem import Problem

# A budget whose price is 0 still weighs this share of the dearest, so that it is not squandered.
_LEAST_WEIGHT = 1e-3


class Upgrades(NamedTuple):
    """Lists U upgrades. Upgrade u moves arms of `cell[u]` from the action `source[u]` to `target[u]`."""

    cell: Ints
    source: Ints
    target: Ints

    def change(self, table: Floats) -> Floats:
        """Return how much each upgrade [..., U] adds to `table` [..., A, cells]."""
        return table[..., self.target, self.cell] - table[..., self.source, self.cell]

    def only(self, chosen: np.ndarray) -> "Upgrades":
        """Return the upgrades that `chosen` picks out, as a mask or as an order."""
        return Upgrades(*(field[chosen] for field in self))


class PlannedUpgrades(NamedTuple):
    """Lists `upgrades` that each take at most so many `arms` [n], and come before this `position` of a list.

    They give the cells that tie the actions which an LP plans for them. That is *water-filling*.
    """

    position: int
    upgrades: Upgrades
    arms: Ints


def with_planned(upgrades: Upgrades, planned: PlannedUpgrades | None, n_arms: int) -> tuple[Upgrades, Ints]:
    """Return both lists as one, and the most arms [U] that each upgrade takes."""
    most = np.full(len(upgrades.cell), n_arms)
    if planned is None:
        return upgrades, most
    fields = zip(upgrades, planned.upgrades, strict=True)
    both = Upgrades(*(np.insert(field, planned.position, more) for field, more in fields))
    return both, np.insert(most, planned.position, planned.arms)


def pulls(cells: Ints) -> Upgrades:
    """Return the upgrades from resting to being pulled, for these `cells` [U]."""
    return Upgrades(cells, np.zeros_like(cells), np.ones_like(cells))


def weighted_spending(bandit: Bandit, lp: Relaxation) -> Floats:
    """Return one number [A, cells] for what each action spends. Budgets are weighed by their prices."""
    spend = spending(bandit)
    if len(spend) == 1:
        return spend[0]
    scale = canonical_form(bandit).cost_range
    worth = lp.price * scale if lp.price.any() else np.ones(len(spend))
    return np.tensordot(np.maximum(worth / worth.max(), _LEAST_WEIGHT) / scale, spend, 1)


def hull(bandit: Bandit, value: Floats, spend: Floats, least_gain: float) -> Upgrades:
    """Return the edges of each cell's upper convex hull over (`spend`, `value`), from action 0 outwards.

    Both are [A, cells]. An action under the hull is never worth taking. Where budget may be left, the hull
    ends once an edge gains no more than `least_gain`.
    """
    cells = np.arange(value.shape[1])
    if not bandit.at_most:
        return pulls(cells)
    source = np.zeros_like(cells)
    allowed = by_action(bandit.allowed)
    edges = []
    while cells.size:
        gain = value[:, cells] - value[source, cells]
        extra = spend[:, cells] - spend[source, cells]
        useful = (gain > least_gain) & (extra >= 0) & allowed[:, cells]
        slope = np.where(useful, efficiency(gain, extra), -np.inf)
        # Of several actions on the steepest line, the nearest comes first.
        steepest = useful & (slope >= slope.max(0) * (1 - TIE_TOLERANCE))
        target = np.where(steepest, extra, np.inf).argmin(0)
        going_on = useful.sum(0) > 0
        edges.append(Upgrades(cells, source, target).only(going_on))
        cells = cells[going_on]
        source = target[going_on]
    return Upgrades(*map(np.concatenate, zip(*edges, strict=True)))


def efficiency(gain: Floats, extra: Floats) -> Floats:
    """Divide each `gain` by its `extra` spending. A gain that is free is infinitely efficient."""
    return np.divide(gain, extra, out=np.where(gain > 0, np.inf, 0.0), where=extra > 0)


def first_efficiency(bandit: Bandit, value: Floats, spend: Floats) -> Floats:
    """Return the most [cells] that an arm on action 0 can gain for each unit that it spends."""
    gains = efficiency(value[1:] - value[0], spend[1:] - spend[0])
    return np.where(by_action(bandit.allowed)[1:], gains, -np.inf).max(0)


def next_reward(bandit: Bandit) -> Floats:
    """Return, for each action and cell [A, cells], the mean of the best reward in the next state."""
    return by_action(transitions(bandit).expected(bandit.R.max(2)))


def tied_ranks(scores: np.ndarray, tolerance: float) -> Ints:
    """Rank the `scores` [n] from 0 for the highest. Those within `tolerance` share a rank."""
    order = np.argsort(-scores, kind="stable")
    ordered = scores[order]
    level = np.zeros(len(scores), np.int64)
    level[order[1:]] = np.cumsum(ordered[1:] < ordered[:-1] - tolerance)
    return level


def tie_tolerance(problem: Problem) -> float:
    """Return how much two efficiencies must differ by to count as different."""
    return TIE_TOLERANCE * problem.reward_range / (weighted_spending(problem.model, problem.lp).max() or 1)


def sort_upgrades(problem: Problem, upgrades: Upgrades, *ranks: Ints) -> Upgrades:
    """Sort the upgrades by the `ranks` [U], of which each breaks the ties of those before it.

    Ties that are left go by the gain in reward now, then in the next step, and last by the model's
    own order of cells. None of these depends on how the states are numbered. An upgrade to a forbidden
    action is left out.
    """
    bandit = problem.model
    is_allowed = by_action(bandit.allowed)[upgrades.target, upgrades.cell]
    upgrades = upgrades.only(is_allowed)
    ranks = tuple(rank[is_allowed] for rank in ranks)
    extra = upgrades.change(weighted_spending(bandit, problem.lp))
    tolerance = tie_tolerance(problem)
    gains = (upgrades.change(table) for table in (rewards(bandit), next_reward(bandit)))
    keys = [*ranks, *(tied_ranks(efficiency(gain, extra), tolerance) for gain in gains)]
    place = np.argsort(np.lexsort([canonical_form(bandit).cell_rank[upgrades.cell], *keys[::-1]]))
    # A cell's upgrades build on each other, so they take its places in the order of its hull.
    along_hulls = np.argsort(upgrades.cell, kind="stable")
    place[along_hulls] = place[np.lexsort([place, upgrades.cell])]
    return upgrades.only(np.argsort(place))


def pulls_in_order(amounts: np.ndarray, budget: float) -> np.ndarray:
    """Return what a priority order pulls, from counts or shares [..., cells] that are sorted by it."""
    return np.clip(budget - (amounts.cumsum(-1) - amounts), 0, amounts)


def follow_upgrades(
    problem: Problem, upgrades: Upgrades, amounts: np.ndarray, planned: PlannedUpgrades | None = None
) -> np.ndarray:
    """Follow the list on the host with the arms in `amounts` [..., cells].

    Return the allocation [..., A, cells]. Integers are whole arms. Floats stand for infinitely many, of which
    any fraction can be upgraded.
    """
    allocation = np.zeros((*amounts.shape[:-1], problem.n_actions, problem.n_cells), amounts.dtype)
    allocation[..., 0, :] = amounts
    if problem.budget.counts_pulls and planned is None:
        allocation[..., 1, upgrades.cell] = pulls_in_order(amounts[..., upgrades.cell], problem.budget.pulls)
        allocation[..., 0, :] -= allocation[..., 1, :]
        return allocation
    left = np.broadcast_to(problem.budget.capacity, (*amounts.shape[:-1], len(problem.budget.limits)))
    upgrades, most = with_planned(upgrades, planned, problem.n_arms)
    extras = upgrades.change(problem.budget.spend).T
    for cell, source, target, extra, most_arms in zip(*upgrades, extras, most, strict=True):
        fit = (left[..., extra > 0] / extra[extra > 0]).min(-1, initial=most_arms)
        taken = np.clip(fit, 0, allocation[..., source, cell]).astype(amounts.dtype)
        allocation[..., source, cell] -= taken
        allocation[..., target, cell] += taken
        left = left - taken[..., None] * extra
    return allocation


def step_losses(problem: Problem, allocations: np.ndarray) -> Floats:
    """Return what each of the `allocations` [..., A, cells] loses, summed over its arms."""
    spent = problem.budget.spent(allocations)
    return (allocations * problem.lp.reduced_cost).sum((-2, -1)) + problem.budget.unspent(
        spent
    ) @ problem.lp.price


def noiseless_loss(problem: Problem, upgrades: Upgrades, steps: int) -> float:
    """Return the loss per arm and step of infinitely many arms, in the later half of so many `steps`.

    They begin where the LP puts them.
    """
    bandit = problem.model
    amounts = np.repeat(problem.counts, problem.n_states) * problem.lp.safest.sum(0)
    losses = []
    for _ in range(steps):
        allocation = follow_upgrades(problem, upgrades, amounts)
        losses.append(step_losses(problem, allocation))
        amounts = transitions(bandit).arrivals(by_type(bandit, allocation)).ravel()
    return float(np.mean(losses[steps // 2 :])) / problem.n_arms
