"""Write down the LP that lp-update solves at each step: the least loss over τ steps, from the counts x.

    minimise   Σ_t (reduced cost·y_t + price·slack_t)
    such that  Σ_a y_0 = x,   Σ_a y_(t+1) = y_t·P,   spend·y_t + slack_t = the budgets,   y, slack ≥ 0

Each step has a column for each (cell, action) and then for each slack, and a row for each cell and
then for each budget. Cells are in the model's own order, so that numbering decides no tie.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxrb.base.arrays import Floats
from jaxrb.base.errors import NotApplicable
from jaxrb.base.progress import interruptibly
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import transitions
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.lp.relaxation import Relaxation

# No cost is larger than this many times the range of the rewards. That is enough to keep a plan from a
# penalty, and costs the others no digits.
_LARGEST_COST = 1e6


class PlanLP(NamedTuple):
    """Holds the LP of one plan: minimise `costs`·y such that `matrix`·y = `totals` + the counts.

    The rows and columns of the τ steps come first, and others may follow. `step_costs` and `step_solution`
    [τ, columns] are each step's objective, and where its variables are expected to be.
    """

    matrix: sparse.csc_array
    totals: Floats
    costs: Floats
    step_costs: Floats
    step_solution: Floats


class StepBlocks:
    """Holds the blocks of the LP that repeat at each step, with costs and budgets scaled to about 1.

    Attributes:
        now: [rows, columns] sums a step's arms in each cell, and its spending.
        onward: [rows, columns] gives the arms that a step sends to the next.
        reduced_cost: [columns] a step's objective.
        solution: [columns] the long-run LP's solution.
        order, place: [cells] the cells in the model's own order, and each cell's place in it.
    """

    def __init__(self, bandit: Bandit, lp: Relaxation, limits: Floats) -> None:
        actions, cells = lp.reduced_cost.shape
        n_budgets = len(limits)
        form = canonical_form(bandit)
        self.lp = lp
        self.n_cells = cells
        self.n_states = len(bandit.states)
        self.n_slacks = n_budgets if bandit.at_most else 0
        self.order = np.argsort(form.cell_rank, kind="stable")
        self.place = np.argsort(self.order)
        self.limits = limits / form.cost_range

        spend = bandit.costs.reshape(n_budgets, cells, actions)[:, self.order].reshape(n_budgets, -1)
        spend = sparse.csr_array(spend / form.cost_range[:, None])
        arms = sparse.kron(sparse.eye_array(cells), np.ones((1, actions)))
        # The column of a forbidden action is empty, and has a cost, so no solver ever uses it.
        self._is_allowed = bandit.allowed.reshape(cells, actions)[self.order].ravel()
        if not self._is_allowed.all():
            only_allowed = sparse.diags_array(self._is_allowed * 1.0)
            arms = arms @ only_allowed
            spend = spend @ only_allowed
        slack = sparse.eye_array(cells + n_budgets, self.n_slacks, k=-cells) if self.n_slacks else None
        now = sparse.vstack([arms, spend])
        self.now = sparse.csr_array(now if slack is None else sparse.hstack([now, slack]))

        moves = transitions(bandit).to_cells.tocoo()
        cell, action = np.divmod(moves.row, actions)
        column = self.place[cell] * actions + action
        chances = moves.data * self._is_allowed[column]
        self.onward = sparse.csr_array((chances, (self.place[moves.col], column)), self.now.shape)

        self._cost_range = form.cost_range
        self.reduced_cost = self.costs_of(lp.reduced_cost, lp.price)
        self.solution = self.solution_of(lp.occupancy)

    def costs_of(self, reduced_cost: Floats, price: Floats) -> Floats:
        """Return a step's objective [columns], from its `reduced_cost` [A, cells] and its `price` [B]."""
        costs = self._columns(reduced_cost, price * self._cost_range) / self.lp.reward_range
        costs[: len(self._is_allowed)][~self._is_allowed] = 1
        return np.minimum(costs, _LARGEST_COST)

    def solution_of(self, occupancy: Floats) -> Floats:
        """Return a step's variables [columns] per arm, from its `occupancy` [A, cells]."""
        y = self._columns(occupancy, np.zeros(len(self.limits)))
        return self._columns(occupancy, self.lp.alphas / self._cost_range - (self.now @ y)[self.n_cells :])

    def long_run_plan(self, lookahead: int) -> "PlanLP":
        """Return the LP of `lookahead` steps that each have the long-run LP's costs."""
        costs, solution = (np.tile(row, (lookahead, 1)) for row in (self.reduced_cost, self.solution))
        return PlanLP(self.matrix(lookahead), self.totals(lookahead), costs.ravel(), costs, solution)

    def matrix(self, lookahead: int) -> sparse.csc_array:
        """Return the constraints [τ·rows, τ·columns] of a plan of τ = `lookahead` steps."""
        later = sparse.eye_array(lookahead, k=-1) if lookahead > 1 else sparse.csr_array((1, 1))
        return sparse.csc_array(
            sparse.kron(sparse.eye_array(lookahead), self.now) - sparse.kron(later, self.onward)
        )

    def totals(self, lookahead: int) -> Floats:
        """Return their right-hand side [τ·rows], with no arms in it yet."""
        return np.tile(np.append(np.zeros(self.n_cells), self.limits), lookahead)

    @cached_property
    def first_columns(self) -> np.ndarray:
        """The column [A, cells] of each variable of the first step, in the user's numbering."""
        return self.place * len(self.lp.reduced_cost) + np.arange(len(self.lp.reduced_cost))[:, None]

    def _columns(self, by_action: Floats, by_budget: Floats) -> Floats:
        return np.append(by_action.T[self.order], by_budget[: self.n_slacks])


def equality_lp(costs: Floats, rows: sparse.csr_array, totals: Floats) -> Any:
    """Return a HiGHS model that minimises `costs`·x, such that `rows`·x = `totals` and x ≥ 0."""
    import highspy  # slow to import, and seldom needed

    count = rows.shape[1]
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(count, np.zeros(count), np.full(count, np.inf))
    highs.changeColsCost(count, np.arange(count, dtype=np.int32), costs)
    highs.addRows(len(totals), totals, totals, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    return highs


class HostSolver:
    """Solves plans of any size, one at a time, with one HiGHS model that is kept warm between them."""

    def __init__(self, step: StepBlocks, plan: PlanLP) -> None:
        import highspy

        self._step = step
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._highs = equality_lp(plan.costs, sparse.csr_array(plan.matrix), plan.totals)

    def solve(self, counts: np.ndarray, afresh: bool = False) -> tuple[Floats, float]:
        """Return the first step [A, cells] of the plan from `counts` [cells], and the plan's whole loss.

        The loss is in units of the range of the rewards. With `afresh`, the choice among equally good plans
        does not depend on earlier solves.
        """
        highs = self._highs
        x = counts[self._step.order].astype(float)
        if afresh:
            highs.clearSolver()
        highs.changeRowsBounds(len(x), np.arange(len(x), dtype=np.int32), x, x)
        for _ in range(2):
            if afresh:  # a warm solve is too short to be worth a thread
                interruptibly(highs.run)
            else:
                highs.run()
            if highs.getModelStatus() == self._optimal:
                first = np.array(highs.getSolution().col_value[: len(self._step.reduced_cost)])
                return np.maximum(first[self._step.first_columns], 0), highs.getObjectiveValue()
            highs.clearSolver()  # a warm start can go astray where a cold one does not
        raise NotApplicable("lp-update's plan could not be solved: round probabilities below 1e-9 to 0")
