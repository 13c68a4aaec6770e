"""Hand the horizon's LP to HiGHS, with a column for each (step, action, cell) that is worth considering."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.progress import interruptibly
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import transitions
from jaxrb.theory.criterion import Horizon
from jaxrb.theory.horizon.induction import Found
from jaxrb.theory.lp.flows import TIE_TOLERANCE
from jaxrb.theory.lp.lookahead import StepBlocks, equality_lp
from jaxrb.theory.lp.relaxation import Relaxation

# HiGHS takes an LP whose columns have at most this many non-zeros of P among them, and at most so many
# of which are a cell's second action or a later one.
_MOST_NONZEROS = 150_000
_MOST_CHOICES = 10_000
# With a basis to begin from, it also takes so many for each step of a long horizon.
_CHOICES_PER_STEP = 30
_LARGEST_COST = 1e4
# It gives up after so many iterations from scratch, where it can otherwise stall for ever. From a basis, it
# gives up after so many pivots times non-zeros, which takes some seconds.
_MOST_ITERATIONS = 500
_MOST_WORK = 1e9
_WARM_OPTIONS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    # Devex pricing needs no first pass over the basis.
    "simplex_dual_edge_weight_strategy": 1,
    # Perturbing the costs would drown those of the late steps under a discount.
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


class Objective(NamedTuple):
    """Stands for `cost`·y + `price`·slack, which is the same LP for the reduced costs at any prices.

    Attributes:
        cost, price: [T, A, cells] and [T, B].
        unit: HiGHS sees costs from about 1e-10 of this up to `_LARGEST_COST` times it.
        reach: [T, 1] how far the prices may move, in a correction. A budget may then be missed at this cost,
            so any columns are feasible.
    """

    cost: Floats
    price: Floats
    unit: float
    reach: Floats | None = None


def is_small(bandit: Bandit, usable: Flags, is_correction: bool) -> bool:
    """Return whether HiGHS can soon solve the LP with the `usable` columns [T, A, cells]."""
    most_choices = max(_MOST_CHOICES, _CHOICES_PER_STEP * len(usable) if is_correction else 0)
    lengths = np.diff(transitions(bandit).rows.indptr).reshape(-1, usable.shape[1]).T
    n_choices = usable.sum() - usable.any(1).sum()
    return bool((usable.sum(0) * lengths).sum() <= _MOST_NONZEROS and n_choices <= most_choices)


def solve_whole(
    bandit: Bandit, lp: Relaxation, horizon: Horizon, usable: Flags, objective: Objective
) -> Found | None:
    """Minimise the `objective` over the `usable` columns [T, A, cells]. Return None if HiGHS fails."""
    cost, price, unit, reach = objective
    n_arms = 1 / lp.shares[lp.shares > 0].min()
    step = StepBlocks(bandit, lp, n_arms * lp.alphas)
    mass = np.repeat(n_arms * lp.shares, len(bandit.states))
    totals = step.totals(horizon.steps)
    totals[: step.n_cells] = (mass * bandit.start.ravel())[step.order]

    is_column = np.full((horizon.steps, step.now.shape[1]), True)
    is_column[:, step.first_columns] = usable
    time, column = np.nonzero(is_column)
    is_row = np.column_stack([usable[..., step.order].any(1), np.full(price.shape, True)]).ravel()
    is_budget = (np.arange(len(totals)) % step.now.shape[0] >= step.n_cells)[is_row]
    matrix = _constraints(step, time, column, horizon.steps)[is_row]

    costs = np.zeros(is_column.shape)
    costs[:, step.first_columns] = cost
    costs[:, step.first_columns.size :] = price[:, : step.n_slacks]
    shown = horizon.weights[time] * (costs[time, column] / unit).round(13)
    if reach is not None:
        misses = sparse.eye_array(len(is_budget), format="csc")[:, is_budget]
        matrix = sparse.hstack([matrix, misses, -misses], format="csr")
        shown = np.append(shown, np.tile(np.repeat(horizon.weights * reach[:, 0] / unit, price.shape[1]), 2))
        is_cheapest = np.zeros(is_column.shape, bool)
        is_cheapest[:, step.first_columns] = np.arange(cost.shape[1])[:, None] == cost.argmin(1)[:, None]
        basis = np.pad(is_cheapest[time, column], (0, 2 * price.size)), is_budget
        found = _from_basis(shown.clip(max=_LARGEST_COST), matrix, totals[is_row], *basis)
    else:
        found = _from_scratch(shown.clip(-_LARGEST_COST, _LARGEST_COST), matrix, totals[is_row])
    if found is None:
        return None
    x, duals = found

    # A step that weighs so little that none of its rewards can be seen has no price to speak of.
    weights = np.maximum(horizon.weights, 1e-12 * unit / max(np.ptp(bandit.R), unit))[:, None]
    change = duals[is_budget].reshape(price.shape) * unit / weights
    if reach is not None:
        change = change.clip(-reach, reach)
    rounding = TIE_TOLERANCE * unit + 1e-12 * np.abs(price)
    price = price - change
    price[(np.abs(price) < rounding) | (bandit.at_most & (price < 0))] = 0
    values = np.zeros(is_column.shape)
    values[time, column] = np.maximum(x[: len(time)], 0)
    return Found(price, values[:, step.first_columns] / np.maximum(mass, 1))


def _constraints(step: StepBlocks, time: np.ndarray, column: np.ndarray, n_steps: int) -> sparse.csr_array:
    """Return the rows of all steps, for the variables [n] that are a `column` of the step at a `time`."""
    n_rows = step.now.shape[0]
    both_steps = sparse.vstack([step.now, -step.onward], format="csc")[:, column].tocoo()
    row = both_steps.row + time[both_steps.col] * n_rows
    shape = (n_steps + 1) * n_rows, len(column)
    return sparse.csr_array((both_steps.data, (row, both_steps.col)), shape)[:-n_rows]


def _from_scratch(
    objective: Floats, matrix: sparse.csr_array, totals: Floats
) -> tuple[Floats, Floats] | None:
    """Return an optimal vertex and its duals, by interior points."""
    options = {"dual_feasibility_tolerance": 1e-10, "maxiter": _MOST_ITERATIONS}
    found = interruptibly(linprog, objective, A_eq=matrix, b_eq=totals, method="highs-ipm", options=options)
    return (found.x, found.eqlin.marginals) if found.status == 0 else None


def _from_basis(
    objective: Floats, matrix: sparse.csr_array, totals: Floats, is_basic: Flags, is_free_row: Flags
) -> tuple[Floats, Floats] | None:
    """Return the same by the dual simplex method, from the columns and the rows that the flags mark.

    Each cell begins with its cheapest action, so only the budgets need mending, in a few pivots each.
    """
    import highspy

    highs = equality_lp(objective, matrix, totals)
    options = _WARM_OPTIONS | {
        "simplex_iteration_limit": int(_MOST_WORK / matrix.nnz) + 4 * int(is_free_row.sum())
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    status = np.array([highspy.HighsBasisStatus.kLower, highspy.HighsBasisStatus.kBasic])
    basis = highspy.HighsBasis()
    basis.col_status = status[is_basic * 1].tolist()
    basis.row_status = status[is_free_row * 1].tolist()
    highs.setBasis(basis)
    interruptibly(highs.run)
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    return np.array(solution.col_value), np.array(solution.row_dual)
