"""Find the prices of the LP over a horizon, and a feasible plan that shows them to be right."""

from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Flags, Floats
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import by_type, rewards
from jaxrb.theory.criterion import Horizon
from jaxrb.theory.horizon.induction import Found, Induction, Values
from jaxrb.theory.horizon.whole_lp import Objective, is_small, solve_whole
from jaxrb.theory.lp.flows import TIE_TOLERANCE
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.lp.relaxation import Relaxation
from jaxrb.theory.lp.scale import narrowed, size_of_plan
from jaxrb.theory.verification.bounds import Plan, feasible_plan

# A bound is tight if a plan falls short of it by less than this share of the plan's total. If a few steps
# dwarf the rest, corrections go on down to the second share of that, for the sake of the other steps.
TIGHT = 1e-7
_LEAST_SHARE = 1e-5
_ROUNDING = 1e-13
# A correction gains about nine orders of magnitude, and rewards may span a hundred.
_MOST_CORRECTIONS = 14
# A correction gives HiGHS the actions that lose at most one of these shares of the range of the rewards: the
# first that leaves it few enough.
_NEAR_TIES = (10, 1, 1e-1, 1e-2, 1e-3, 3e-4, 1e-4)
# It moves the prices by at most this share of that loss, since other actions would then come into play.
_REACH = 1 / 3
# Corrections go on while each leaves at most this share of the shortfall.
_PROGRESS = 0.7


class Answer(NamedTuple):
    """Holds the `price` with the lowest bound so far and its `values`, and the `plan` that earns most.

    `reward_range` is the range of the rewards that matter in that plan's median step.
    """

    price: Floats
    values: Values
    plan: Plan
    reward_range: float

    @property
    def shortfall(self) -> float:
        """How much less than the bound the plan earns."""
        return self.values.total - self.plan.reward


class Solver:
    """Tries ever costlier ways to solve the LP, and keeps the best prices and the best feasible plan.

    It is done when the two meet. Prices [T, B] are those of budgets that are scaled to about 1.
    """

    def __init__(self, bandit: Bandit, lp: Relaxation, horizon: Horizon) -> None:
        self._bandit = bandit
        self._lp = lp
        self._horizon = horizon
        self._form = canonical_form(bandit)
        self._induction = Induction(bandit, lp, horizon)
        self._shares = np.repeat(lp.shares, len(bandit.states))
        self._total_weight = float(horizon.weights.sum())
        self._best: Answer | None = None

    @property
    def best(self) -> Answer:
        """The best that has been offered so far."""
        assert self._best
        return self._best

    def solve(self) -> Answer:
        """Return the best answer that can be found."""
        form = self._form
        long_run_price = np.tile(self._lp.price * form.cost_range, (self._horizon.steps, 1))
        everything = self._reached(self._induction.allowed_actions())
        sees_all_rewards = self._lp.reward_range >= form.reward_range
        if sees_all_rewards and is_small(self._bandit, everything, is_correction=False):
            cost = form.least_reward - rewards(self._bandit)
            self._offer_solution(everything, Objective(cost, 0 * long_run_price, form.reward_range))
        if not self._is_tight():
            # With no occupancy to follow, the plan is that of an index policy at the long-run prices.
            self._offer(Found(long_run_price, np.zeros((1, 1, 1))))
        self._correct(_NEAR_TIES[:1])
        # A search is repeated if its plan shows that it took the rewards in far too large a unit.
        unit = np.inf
        while abs(self.best.shortfall) > TIGHT * self.size() and self.best.reward_range < unit / 100:
            unit = self.best.reward_range
            self._offer(self._induction.search(self.best.price, unit))
            self._correct(_NEAR_TIES)
        return self.best

    def values(self, price: Floats) -> Values:
        """Return the values at this `price`, with the cells in the model's order."""
        total, *tables = self._induction.backward(price)
        return Values(total, *map(self._induction.in_cell_order, tables))

    def bound(self, values: Values) -> float:
        """Return the bound that these `values` give."""
        return float(values.total + self._form.origin * self._total_weight)

    def _correct(self, near_ties: tuple[float, ...]) -> None:
        """Solve with the reduced costs in place of the rewards, and again for as long as that helps.

        HiGHS drops the shares of arms that are too small for it, though a huge cost can make them count.
        Among reduced costs each state's best action costs nothing, so it no longer matters if they are lost.
        """
        is_bold = False
        for _ in range(_MOST_CORRECTIONS):
            if self._is_tight():
                return
            before = self.best
            unit = max(before.shortfall / self._total_weight, before.reward_range)
            step_unit = self._sizes_of_steps(unit, is_bold)
            reduced_cost = self._induction.backward(before.price).table / step_unit[..., None]
            for near_tie in near_ties:
                usable = self._reached(reduced_cost < near_tie)
                if is_small(self._bandit, usable, is_correction=True):
                    reach = _REACH * near_tie * step_unit
                    self._offer_solution(usable, Objective(before.values.table, before.price, unit, reach))
                    break
            if self.best.shortfall > _PROGRESS * before.shortfall:
                if is_bold or self.best is before:
                    return
                is_bold = True

    def _sizes_of_steps(self, unit: float, is_bold: bool) -> Floats:
        """Return how large a correction each step [T, 1] may need, which is at least the `unit`.

        A bold one allows each step all of the shortfall, however little that step weighs.
        """
        price, values, plan, _ = self.best
        lost = np.einsum("tac,tac,c->t", with_exact_ties(values, price, 0), plan.occupancy, self._shares)
        sizes = np.maximum(np.abs(price).sum(1) + lost, unit)
        if is_bold:
            sizes = np.maximum(sizes, self.best.shortfall / np.maximum(self._horizon.weights, 1e-100))
        return sizes[:, None]

    def _reached(self, usable: Flags) -> Flags:
        """Return the `usable` columns that arms can reach, with the cells in the model's order."""
        return self._induction.in_cell_order(self._induction.reached(usable))

    def _offer_solution(self, usable: Flags, objective: Objective) -> None:
        if found := solve_whole(self._bandit, self._lp, self._horizon, usable, objective):
            self._offer(found)

    def _offer(self, found: Found) -> None:
        """Keep the prices that were `found` if they give a lower bound, and the plan if it earns more."""
        price = found.price
        values = self.values(price)
        best = self._best
        if best and best.values.total < values.total - self._tolerance() / 100:
            price, values = best[:2]
        occupancy = np.broadcast_to(found.occupancy, values.table.shape)
        plan = feasible_plan(self._bandit, self._lp, self._horizon, occupancy, values.table)
        if best and best.plan.reward > plan.reward + self._tolerance() / 100:
            plan = best.plan
        self._best = Answer(price, values, plan, self._reward_range(plan, price))

    def _reward_range(self, plan: Plan, price: Floats) -> float:
        order = np.argsort(plan.terms, kind="stable")
        running = self._horizon.weights[order].cumsum()
        median_step = order[np.searchsorted(running, running[-1] / 2)]
        y = by_type(self._bandit, plan.occupancy[median_step] * self._shares)
        return narrowed(self._form.reward_range, size_of_plan(self._bandit.R, y, price[median_step]))

    def size(self) -> float:
        """Return the size of the best plan's total, beside which a shortfall is large or small."""
        terms = float(self._horizon.weights @ self.best.plan.terms)
        return max(terms, self.best.reward_range * self._total_weight)

    def _tolerance(self) -> float:
        """Return the shortfall to aim for."""
        return TIGHT * max(self.best.reward_range * self._total_weight, _LEAST_SHARE * self.size())

    def _is_tight(self) -> bool:
        return self._best is not None and abs(self._best.shortfall) < self._tolerance()


def with_exact_ties(values: Values, price: Floats, reward_range: float) -> Floats:
    """Return the reduced costs, with 0 for those that are tiny beside the terms of their step and state."""
    step_range = np.maximum(np.abs(price).sum(1, keepdims=True), reward_range)
    tolerance = TIE_TOLERANCE * step_range + _ROUNDING * np.abs(values.by_cell)
    return np.where((values.table < tolerance[:, None]) | np.isinf(values.table), 0, values.table)
