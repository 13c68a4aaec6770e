"""Solve the LP over T steps from the start, with a budget at each step and rewards weighted by γᵗ.

All that is needed from it is a price for each budget and step. Backward induction at those prices gives the
bound and each step's reduced costs c, and the gap is then the mean of Σ γᵗ·(c·Y + price·slack). That holds
at any prices, so an error in them loosens the bound and never biases the gap.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.codes import Code, Note
from jaxrb.base.derived import kept_with_owner
from jaxrb.base.limits import require_memory
from jaxrb.base.progress import phase
from jaxrb.model.bandit import Bandit
from jaxrb.theory.criterion import Criterion, Horizon
from jaxrb.theory.horizon.solver import TIGHT, Solver, with_exact_ties
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.lp.relaxation import Relaxation
from jaxrb.theory.verification.bounds import require_bound_is_met

# A plan that falls short of the bound by less than this share leaves room for a finer estimate.
_NEARLY_TIGHT = 1e-4
# Solving holds about so many arrays [T, A, cells] at once.
_TABLES = 8
# A cell is split if so many of all the arms take another action than most of its arms do.
_LEAST_SPLIT = 1e-6


@dataclass(frozen=True, eq=False)
class Schedule:
    """Holds the solution for each step, of which the long run has one. Costs and prices are not discounted.

    Attributes:
        bound: the most that a policy can earn per arm, in all.
        weights: [T] what each step counts for.
        reduced_cost: [T, A, cells], which means nothing for a forbidden action.
        price: [T, B].
        occupancy: [T, A, cells] where the LP puts each type's arms.
        is_split: [T, cells] whether it gives a cell's arms different actions.
        looseness: about how far the bound may be above the LP's value.
        reward_range: the range of the rewards that matter to the plan, which sets the scale of tolerances.
        terms: the sum of the sizes of the rewards that the plan adds up.
    """

    bound: float
    weights: Floats
    reduced_cost: Floats
    price: Floats
    occupancy: Floats
    is_split: Flags
    reward_range: float
    looseness: float = 0.0
    terms: float = 0.0

    @property
    def splits_several(self) -> Flags:
        """The steps [T] that split more cells than there are budgets. No order of the cells follows those."""
        return self.is_split.sum(1) > self.price.shape[1]


def schedule_of(bandit: Bandit, lp: Relaxation, criterion: Criterion) -> Schedule:
    """Solve the criterion's LP, for the budgets per arm and the shares of types of the long-run `lp`."""
    if isinstance(criterion, Horizon):
        return _solve_horizon(bandit, lp, criterion)
    y = lp.dynamics.occupancy[None]
    step = lp.reduced_cost[None], lp.price[None], y, np.count_nonzero(y, 1) > 1
    return Schedule(lp.bound, criterion.weights, *step, lp.reward_range)


@kept_with_owner(4)
@phase("solving the LP over the horizon")
def _solve_horizon(bandit: Bandit, lp: Relaxation, horizon: Horizon) -> Schedule:
    require_memory(_TABLES * 8 * horizon.steps * bandit.R.size, "use a shorter horizon")
    solver = Solver(bandit, lp, horizon)
    price, values, plan, reward_range = solver.solve()
    terms = float(horizon.weights @ plan.terms)
    require_bound_is_met(solver.best.shortfall, terms, reward_range * horizon.weights.sum())
    reduced_cost = with_exact_ties(values, price, reward_range)
    y = plan.occupancy
    shares = np.repeat(lp.shares, len(bandit.states))
    return Schedule(
        bound=solver.bound(values),
        weights=horizon.weights,
        reduced_cost=reduced_cost,
        price=price / canonical_form(bandit).cost_range,
        occupancy=y,
        is_split=(y.sum(1) - y.max(1)) * shares > _LEAST_SPLIT * shares.max(),
        looseness=_looseness(bandit, lp, horizon, solver, reduced_cost),
        reward_range=reward_range,
        terms=terms,
    )


def at_same_prices(schedule: Schedule, bandit: Bandit, lp: Relaxation, horizon: Horizon) -> Schedule:
    """Return the bound and the reduced costs of another model, `bandit`, at the prices of the `schedule`.

    That bound is loose, but a policy's reward is still exactly the bound less its loss, and no LP is solved.
    """
    solver = Solver(bandit, lp, horizon)
    price = schedule.price * canonical_form(bandit).cost_range
    values = solver.values(price)
    return replace(
        schedule,
        bound=solver.bound(values),
        reduced_cost=with_exact_ties(values, price, schedule.reward_range),
    )


def looseness_note(schedule: Schedule) -> list[str]:
    """Return a warning if the bound may be noticeably above the value of the LP."""
    if schedule.looseness < TIGHT * max(schedule.reward_range * schedule.weights.sum(), schedule.terms):
        return []
    return [
        Note(
            Code.BOUND_IS_LOOSE,
            "The search over prices stopped short, so the bound, and any gap, may be too high by about "
            f"{schedule.looseness:.1g}.",
        )
    ]


def _looseness(
    bandit: Bandit, lp: Relaxation, horizon: Horizon, solver: Solver, reduced_cost: Floats
) -> float:
    """Return about how far the bound is above the LP's value, which is at most the plan's shortfall."""
    price, _, plan, reward_range = solver.best
    shortfall = abs(solver.best.shortfall)
    if not plan.reserve or shortfall > _NEARLY_TIGHT * solver.size():
        return shortfall
    # A search misses the budgets a little. What that adds to the bound is of the second order.
    missed = plan.unspent / canonical_form(bandit).cost_range
    if bandit.at_most:
        missed = np.minimum(np.abs(missed), np.maximum(price / reward_range, -missed))
    lost = np.einsum("tac,tac,c->t", reduced_cost, plan.occupancy, np.repeat(lp.shares, len(bandit.states)))
    return min(shortfall, float(horizon.weights @ (lost + reward_range * np.square(missed).sum(1))))
