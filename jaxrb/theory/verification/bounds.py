"""Check a bound over a horizon against a plan that keeps the budgets.

Backward induction at any prices gives a value that is not below the LP's, and a feasible plan earns one that
is not above it. The plan is followed forwards here with the model's own rewards, and every share of arms
keeps its digits, however small it is.
"""

from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.errors import InputError
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import by_type, rewards, spending, transitions
from jaxrb.theory.criterion import Horizon
from jaxrb.theory.lp.flows import ZERO_MASS
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.lp.relaxation import Relaxation
from jaxrb.theory.meanfield.dynamics import policy_of

# A budget is kept if it is missed by no more than this share of it.
_KEPT = 1e-7
# All arms make up for a miss of more than this share, and a few that are set aside for a smaller one.
_GROSS_MISS = 1e-3
# Those change their own spending by at most this share.
_STRAIN = 0.1
# A bound that may be off by more than this share of the plan's terms is not given.
_WORST_SHORTFALL = 1e-2
_LEAST_TERMS = 1e-2


class Plan(NamedTuple):
    """Holds a plan over T steps. Rewards count from the model's origin.

    Attributes:
        occupancy: [T, A, cells] where it puts each type's arms.
        unspent: [T, B] what that leaves of the budgets.
        reserve: the share of the arms that must be set aside to make up for what it misses them by.
        reward: what all arms earn together, with those that are set aside.
        terms: [T] the sum of the sizes of the rewards in each step.
    """

    occupancy: Floats
    unspent: Floats
    reserve: float
    reward: float
    terms: Floats


def feasible_plan(
    bandit: Bandit, lp: Relaxation, horizon: Horizon, occupancy: Floats, reduced_cost: Floats
) -> Plan:
    """Follow a solver's `occupancy` [T, A, cells], and the least `reduced_cost` where it has too few arms.

    If that misses a budget a little, a small share of the arms makes up for it. Were all arms to do so,
    their corrections would feed on each other in an unstable model.
    """
    cheapest = np.arange(reduced_cost.shape[1])[:, None] == reduced_cost.argmin(1)[:, None]
    policy = policy_of(np.where(occupancy > ZERO_MASS, occupancy, 0), cheapest)
    shares = np.repeat(lp.shares, len(bandit.states))
    spend = spending(bandit) * shares
    reward = (rewards(bandit) - canonical_form(bandit).origin) * shares

    room = lp.alphas if bandit.at_most else np.minimum(lp.alphas, 1 - lp.alphas)

    def follow(limits: Floats, leeway: Floats) -> Floats:
        ys = np.empty(policy.shape)
        arms = bandit.start.ravel()
        flat_spend = spend.reshape(len(spend), -1)
        for t, y in enumerate(ys):
            np.multiply(policy[t], arms, out=y)
            excess = flat_spend @ y.ravel() - limits[t]
            if ((excess if bandit.at_most else np.abs(excess)) > leeway).any():
                _keep_budgets(y, reduced_cost[t], spend, shares, limits[t], bandit.at_most)
            arms = transitions(bandit).arrivals(by_type(bandit, y)).ravel()
        return ys

    def sums(ys: Floats, table: Floats) -> Floats:
        return np.tensordot(ys, table, ((1, 2), (-2, -1)))

    y = follow(np.tile(lp.alphas, (len(policy), 1)), _GROSS_MISS * room)
    unspent = lp.alphas - sums(y, spend)
    missed = np.minimum(unspent, 0) if bandit.at_most else unspent
    share_missed = min(float((np.abs(missed) / np.maximum(room, 1e-300)).max()), _GROSS_MISS)
    reserve = 0.0 if share_missed <= _KEPT else share_missed / _STRAIN
    earned = sums(y, reward)
    if reserve:
        set_aside = follow(lp.alphas + missed * (1 - reserve) / reserve, 0 * room)
        earned = (1 - reserve) * earned + reserve * sums(set_aside, reward)
    return Plan(y, unspent, reserve, float(horizon.weights @ earned), sums(y, np.abs(reward)))


def require_bound_is_met(shortfall: float, terms: float, total_range: float) -> None:
    """Refuse a bound if the best plan's `shortfall` from it is not small beside that plan's `terms`.

    A plan may earn next to nothing, so its terms count as at least a small share of the `total_range`.
    """
    if not abs(shortfall) <= _WORST_SHORTFALL * (terms + _LEAST_TERMS * total_range):
        raise InputError(
            "the LP's solution over this horizon could not be proved right, so there is no bound: the best "
            f"plan that was found earns {shortfall:.3g} less than its prices promise. Try a shorter horizon, "
            "and forbid actions with `allowed` and not with a large penalty"
        )


def _keep_budgets(
    y: Floats, reduced_cost: Floats, spend: Floats, shares: Floats, limits: Floats, at_most: bool
) -> None:
    """Change one step's `y` [A, cells] in place, by the arms that lose least, until it keeps the `limits`."""
    cells = np.arange(y.shape[1])
    for own_spend, limit in zip(spend, limits, strict=True):
        excess = (own_spend * y).sum() - limit
        if excess > 0:
            source, cell = np.nonzero(own_spend * y > 0)
            target = 0
        elif not at_most:
            cell = cells[shares > 0]
            source = np.zeros_like(cell)
            target = 1
        else:
            continue
        change = np.abs(own_spend[target, cell] - own_spend[source, cell])
        loss = (reduced_cost[target, cell] - reduced_cost[source, cell]) * shares[cell]
        order = np.argsort(loss / change, kind="stable")
        source, cell, change = (column[order] for column in (source, cell, change))
        arms = y[source, cell]
        ahead = np.cumsum(arms * change) - arms * change
        moved = np.clip((abs(excess) - ahead) / change, 0, arms)
        y[source, cell] -= moved
        np.add.at(y[target], cell, moved)
