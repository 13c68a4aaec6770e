"""Solve the LP over T steps from the start, with a budget at each step and rewards weighted by γᵗ.

All that is needed from it is a price for each budget and step. Backward induction at those prices gives the
bound and each step's reduced costs c, and the gap is then the mean of Σ γᵗ·(c·Y + price·slack). That holds
at any prices, so an error in them loosens the bound and never biases the gap.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.codes import Code, Note
from jaxrb.base.limits import require_memory
from jaxrb.base.progress import phase
from jaxrb.model.bandit import Bandit, spending
from jaxrb.theory.criterion import Horizon
from jaxrb.theory.horizon.induction import Found, Induction
from jaxrb.theory.horizon.whole_lp import is_small, solve_whole
from jaxrb.theory.lp.flows import TIE_TOLERANCE, ZERO_MASS
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.lp.relaxation import Relaxation

_TIGHT = 1e-7
# Solving holds about so many arrays [T, A, cells] at once.
_TABLES = 5
# After a search, HiGHS is given the actions that lose at most this share of the range of the rewards.
_NEAR_TIES = (3e-4, 1e-4)
# A cell is split if so many of all the arms take another action than most of its arms do.
_LEAST_SPLIT = 1e-6


@dataclass(frozen=True, eq=False)
class Schedule:
    """Holds the solution for each step. Costs and prices are not discounted.

    Attributes:
        bound: the most that a policy can earn per arm, in all.
        reduced_cost: [T, A, cells], which means nothing for a forbidden action.
        price: [T, B].
        occupancy: [T, A, cells] where the LP puts each type's arms.
        is_split: [T, cells] whether it gives a cell's arms different actions.
        looseness: about how far the bound may be above the LP's value.
    """

    bound: float
    reduced_cost: Floats
    price: Floats
    occupancy: Floats
    is_split: Flags
    looseness: float

    @property
    def splits_several(self) -> Flags:
        """The steps [T] that split more cells than there are budgets. No order of the cells follows those."""
        return self.is_split.sum(1) > self.price.shape[1]


@lru_cache(maxsize=4)
@phase("solving the LP over the horizon")
def solve_horizon(bandit: Bandit, lp: Relaxation, horizon: Horizon) -> Schedule:
    """Solve it for the budgets per arm and the shares of types that the long-run `lp` has."""
    require_memory(_TABLES * 8 * horizon.steps * bandit.R.size, "use a shorter horizon")
    induction = Induction(bandit, lp, horizon)
    tight = _TIGHT * horizon.weights.sum() * canonical_form(bandit).reward_range

    def by_highs(usable: Flags) -> Found | None:
        reached = induction.in_cell_order(induction.reached(usable))
        return solve_whole(bandit, lp, horizon, reached) if is_small(bandit, reached) else None

    def schedule_of(found: Found) -> Schedule:
        return _certified(bandit, lp, horizon, induction, found)

    whole = by_highs(induction.allowed_actions())
    best = whole and schedule_of(whole)
    if best and best.looseness < tight:
        return best
    searched = induction.search()
    candidates = [schedule_of(searched)]
    # The search all but settles which actions to take, and what is left may be small enough for HiGHS.
    reduced_cost = induction.backward(searched.price)[1]
    for near_tie in _NEAR_TIES:
        if finished := by_highs(reduced_cost < near_tie):
            candidates = [
                schedule_of(finished),
                schedule_of(finished._replace(price=searched.price)),
                *candidates,
            ]
            break
    return min([*candidates, best] if best else candidates, key=lambda one: max(one.looseness, tight / 100))


def _certified(
    bandit: Bandit, lp: Relaxation, horizon: Horizon, induction: Induction, found: Found
) -> Schedule:
    """Work out the bound and the reduced costs at the prices that were `found`, and how right those are.

    Any prices give a true bound. It is too high by at most what an occupancy within the budgets loses.
    """
    form = canonical_form(bandit)
    price, occupancy = found
    value, reduced_cost = induction.backward(price)
    reduced_cost = induction.in_cell_order(reduced_cost)
    reduced_cost[(reduced_cost < TIE_TOLERANCE) | np.isinf(reduced_cost)] = 0

    shares = np.repeat(lp.shares, len(bandit.states))
    spend = spending(bandit) * shares / form.cost_range[:, None, None]
    looseness = 0.0
    is_split = np.empty((horizon.steps, len(shares)), bool)
    for t, (y, weight) in enumerate(zip(occupancy, horizon.weights, strict=True)):
        left = lp.alphas / form.cost_range - np.tensordot(spend, y, 2)
        missed = np.minimum(np.abs(left), np.maximum(np.abs(price[t]), -left)) if bandit.at_most else left
        lost = (reduced_cost[t] * np.where(y > ZERO_MASS, y, 0)).sum(0) @ shares
        looseness += weight * (lost + missed @ missed)
        is_split[t] = (y.sum(0) - y.max(0)) * shares > _LEAST_SPLIT * shares.max()
    reduced_cost *= form.reward_range
    return Schedule(
        bound=float(value * form.reward_range + bandit.R.max() * horizon.weights.sum()),
        reduced_cost=reduced_cost,
        price=price * form.reward_range / form.cost_range,
        occupancy=occupancy,
        is_split=is_split,
        looseness=float(looseness * form.reward_range),
    )


def at_same_prices(schedule: Schedule, bandit: Bandit, lp: Relaxation, horizon: Horizon) -> Schedule:
    """Return the bound and the reduced costs of another model, `bandit`, at the prices of the `schedule`.

    That bound is loose, but a policy's reward is still exactly the bound less its loss, and no LP is solved.
    """
    form = canonical_form(bandit)
    price = schedule.price * form.cost_range / form.reward_range
    return _certified(bandit, lp, horizon, Induction(bandit, lp, horizon), Found(price, schedule.occupancy))


def looseness_note(lp: Relaxation, horizon: Horizon, schedule: Schedule) -> list[str]:
    """Return a warning if the bound may be noticeably above the value of the LP."""
    if schedule.looseness < _TIGHT * lp.reward_range * horizon.weights.sum():
        return []
    return [
        Note(
            Code.BOUND_IS_LOOSE,
            "The search over prices stopped short, so the bound, and any gap, may be too high by about "
            f"{schedule.looseness:.1g}.",
        )
    ]
