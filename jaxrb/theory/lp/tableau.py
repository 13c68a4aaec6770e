"""Build one simplex tableau from which lp-update's plan can be solved for any counts.

Only the plan's right-hand side depends on the counts. So the basis of the LP's own solution, repeated
at every step, has no negative reduced cost whatever they are. Near μ it is already optimal, and is
Optimal Local Control. Elsewhere the dual simplex gets from it to the optimum in a few pivots.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.derived import kept_with_owner
from jaxrb.theory.lp.flows import ZERO_MASS
from jaxrb.theory.lp.lookahead import PlanLP, StepBlocks
from jaxrb.theory.meanfield.spectrum import moduli

_LEAST_PIVOT = 1e-7
# Reduced costs are nudged apart by about this, so that no pivot leaves the objective as it was.
# That is the rule against cycling.
_PERTURBATION = 1e-9


class Tableau(NamedTuple):
    """Gives the basic variables as `constant` + x·`response` − `body`·z, for counts x and the others z.

    Attributes:
        body: [rows, columns].
        reduced_costs: [columns] those of z.
        constant: [rows].
        response: [cells, rows].
        position: [A, cells] where each variable of the plan's first step is: at that row if it is less
            than the number of rows, and else at that column counted after the rows.
        is_flat_cut: [rows] in sddp's LP, whose last column is θ, the cuts that change no plan where they
            are the highest.
    """

    body: Any
    reduced_costs: Any
    constant: Any
    response: Any
    position: Any
    is_flat_cut: Any = None


def build_tableau(step: StepBlocks, plan: PlanLP, tracked: Ints | None = None) -> Tableau:
    """Build the tableau of the `plan`. Its `position` is for the `tracked` columns, if any are given."""
    columns = step.now.shape[1]
    cells = step.n_cells
    matrix = plan.matrix.toarray()
    reduced_costs = plan.costs
    step_bases = [_step_basis(step, *one) for one in zip(plan.step_costs, plan.step_solution, strict=True)]
    basis = np.concatenate([np.where(own < 0, -1, own + t * columns) for t, own in enumerate(step_bases)])
    basis = np.pad(basis, (0, len(matrix) - len(basis)), constant_values=-1)
    square = np.where(basis < 0, np.eye(len(basis)), matrix[:, basis])
    sides = np.column_stack([matrix, plan.totals, np.eye(len(basis), cells)])
    table = np.linalg.solve(square, sides)
    count = len(reduced_costs)

    # A degenerate LP, or a trap, leaves rows with no column of zero cost. The one that keeps all
    # reduced costs from going negative fills each.
    for row in np.flatnonzero(basis < 0):
        magnitude = np.abs(table[row, :count])
        entering = np.argmin(
            np.where(
                magnitude > _LEAST_PIVOT * magnitude.max(),
                (reduced_costs + _PERTURBATION) / np.maximum(magnitude, 1e-300),
                np.inf,
            )
        )
        pivot_row = table[row] / table[row, entering]
        table -= np.outer(table[:, entering], pivot_row)
        table[row] = pivot_row
        basis[row] = entering
        reduced_costs = np.maximum(reduced_costs - reduced_costs[entering] * pivot_row[:count], 0)

    others = np.setdiff1d(np.arange(count), basis)
    tracked = step.first_columns if tracked is None else tracked
    position = np.argsort(np.append(basis, others))[tracked].astype(np.int32)
    perturbed = reduced_costs[others] + _PERTURBATION * (
        1 + np.random.RandomState(0).random_sample(len(others))
    )
    response = np.ascontiguousarray(table[:, count + 1 :].T[step.place])
    return Tableau(
        np.ascontiguousarray(table[:, others]), perturbed, table[:, count].copy(), response, position
    )


def growth(step: StepBlocks) -> float:
    """Return the factor by which a deviation from μ grows in a step under the basis.

    In the paper's case it is Φ's spectral radius.
    """
    step_basis = _step_basis(step, step.reduced_cost, step.solution)
    now = step.now.toarray()
    onward = step.onward.toarray()
    square = np.where(step_basis < 0, np.eye(len(step_basis)), now[:, step_basis])
    local = (np.where(step_basis < 0, 0, onward[:, step_basis]) @ np.linalg.inv(square))[
        : step.n_cells, : step.n_cells
    ]
    # Each type keeps its arms, so only deviations that add up to 0 within a type count.
    kind = step.order // step.n_states
    return float(moduli(local @ (np.eye(step.n_cells) - (kind[:, None] == kind) / step.n_states)).max())


def is_degenerate(step: StepBlocks) -> bool:
    """Return whether the solution has fewer positive entries than occupied cells and budgets."""
    occupied = np.count_nonzero(step.lp.occupancy.sum(0))
    arms, slack = np.split(step.solution, [step.lp.reduced_cost.size])
    return bool(np.count_nonzero(arms) + np.count_nonzero(slack > ZERO_MASS) < occupied + len(step.limits))


def _step_basis(step: StepBlocks, costs: Floats, solution: Floats) -> Ints:
    """Choose for each row of one step a column with no cost, or −1. The fullest in `solution` go first."""
    free = np.flatnonzero(costs == 0)
    return _first_independent(
        step, tuple(free[np.argsort(-solution[free].round(12), kind="stable")].tolist())
    )


@kept_with_owner(128)
def _first_independent(step: StepBlocks, columns: tuple[int, ...]) -> Ints:
    table: Floats = step.now[:, columns].toarray()
    basis = np.full(len(table), -1)
    for place, column in enumerate(columns):
        magnitude = np.abs(table[:, place]) * (basis < 0)
        if magnitude.max() > _LEAST_PIVOT:
            row = magnitude.argmax()
            others = np.setdiff1d(np.flatnonzero(table[:, place]), row)
            table[others] -= np.outer(table[others, place], table[row] / table[row, place])
            basis[row] = column
    return basis


def stack_tableaux(tableaux: Sequence[Tableau]) -> Tableau:
    """Give the `tableaux` a leading axis. The smaller ones get rows and columns that no pivot touches."""
    n_rows, n_columns = np.max([tableau.body.shape for tableau in tableaux], 0)

    def padded(tableau: Tableau) -> Tableau:
        own_rows, own_columns = tableau.body.shape
        more_rows = 0, n_rows - own_rows
        more_columns = 0, n_columns - own_columns
        return Tableau(
            np.pad(tableau.body, (more_rows, more_columns)),
            np.pad(tableau.reduced_costs, more_columns, constant_values=1),
            np.pad(tableau.constant, more_rows),
            np.pad(tableau.response, ((0, 0), more_rows)),
            np.where(tableau.position < own_rows, tableau.position, tableau.position + more_rows[1]).astype(
                np.int32
            ),
            None if tableau.is_flat_cut is None else np.pad(tableau.is_flat_cut, more_rows),
        )

    by_field = zip(*map(padded, tableaux), strict=True)
    return Tableau(*(None if parts[0] is None else np.stack(parts) for parts in by_field))
