"""The LP index policy: upgrade first where the LP's own values gain most for what is spent."""

import numpy as np

from jaxrb.model.bandit import spending
from jaxrb.policies.definition import Definition, Look
from jaxrb.policies.rules import Policy
from jaxrb.policies.walk import walk_policy
from jaxrb.theory.dynamics import policy_of
from jaxrb.theory.flows import TIE
from jaxrb.theory.problem import Problem
from jaxrb.theory.upgrades import efficiency, hull, levels, ranked, tie_tolerance, weighted_spending

# Shares of arms that differ by less than this are equal.
_SAME_SHARE = 1e-6


def build(problem: Problem) -> Policy:
    bandit, lp = problem.bandit, problem.lp
    # An action's value is its reward plus the bias of where it leads, up to a constant in each cell.
    value, spend = np.tensordot(lp.price, spending(bandit), 1) - lp.cost, weighted_spending(bandit, lp)
    upgrades = hull(bandit, value, spend, TIE * lp.reward_range)
    index = efficiency(upgrades.change(value), upgrades.change(spend))

    # The order among ties can matter a hundredfold. It follows the optimum that is furthest from any
    # loss: an upgrade comes the earlier, the more of its cell's arms take it there.
    further = spend[:, upgrades.cell] >= spend[upgrades.target, upgrades.cell]
    taken = (policy_of(lp.safest, 1 / problem.actions)[:, upgrades.cell] * further).sum(0)
    return walk_policy(
        problem, ranked(problem, upgrades, levels(index, tie_tolerance(problem)), levels(taken, _SAME_SHARE))
    )


DEFINITION = Definition("lp-index", build, Look("#D55E00", "s", "--"))
