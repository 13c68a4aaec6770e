"""sddp's training as a skilled user would write it in Numba, for identical arms and an exact budget.

It takes one draw at a time, with a dense tableau for each. The host's part is jaxrb's own.
"""

import numba
import numpy as np

from jaxrb.policies.sddp.points import scattered, thrown
from jaxrb.policies.sddp.training import stages
from jaxrb.theory.lp.cuts import Cuts
from jaxrb.theory.problem import Problem

SWEEPS = 120
POINTS = 40
FAR_POINTS = 16
DRAWS = 96
MOST_CUTS = 64
REMEMBERED_POINTS = 2000
SWEEPS_BETWEEN_TRIALS = 10
TRIAL_PATHS = 12
BURN_IN = 300
TRIAL_STEPS = 1000


@numba.njit
def _dual_simplex(tableau, counts, duals):
    """Return the planned pulls and the loss, and add the duals to `duals`."""
    by_column, first_costs, constant, response, position = tableau
    table = by_column.copy()
    costs = first_costs.copy()
    values = constant + counts @ response
    n_columns, n_rows = table.shape
    variable = np.arange(n_rows + n_columns)
    loss = 0.0
    while True:
        row = np.argmin(values)
        entering = -1
        least = np.inf
        for column in range(n_columns):
            if table[column, row] < -1e-9 and costs[column] < -least * table[column, row]:
                least = -costs[column] / table[column, row]
                entering = column
        if values[row] > -1e-6 or entering < 0:
            break
        element = table[entering, row]
        pivot = table[entering]
        pivot[row] -= 1
        loss -= least * values[row]
        amount = values[row] / element
        for other in range(n_rows):
            values[other] -= amount * pivot[other]
        for column in range(n_columns):
            if column != entering:
                factor = table[column, row] / element
                costs[column] = max(costs[column] + least * table[column, row], 0)
                for other in range(n_rows):
                    table[column, other] -= factor * pivot[other]
        pivot /= -element
        pivot[row] += 1
        costs[entering] = least
        variable[row], variable[n_rows + entering] = variable[n_rows + entering], variable[row]
    by_variable = np.zeros(len(variable))
    by_variable[variable[:n_rows]] = values
    for column in range(n_columns):
        if variable[n_rows + column] < n_rows:
            duals[variable[n_rows + column]] += costs[column]
    return by_variable[position[1]], loss


@numba.njit
def _step(rng, tableau, P, allocation, duals):
    """Move the arms of an `allocation` [2, S], and return their next allocation and the LP's loss."""
    size = P.shape[0]
    counts = np.zeros(size)
    for action in range(2):
        for state in range(size):
            arms = allocation[action, state]
            rest = 1.0
            for target in range(size - 1):
                if arms > 0 and rest > 0:
                    leaving = rng.binomial(arms, min(P[state, action, target] / rest, 1.0))
                    counts[target] += leaving
                    arms -= leaving
                    rest -= P[state, action, target]
            counts[size - 1] += arms
    planned, loss = _dual_simplex(tableau, counts, duals)
    following = np.empty_like(allocation)
    carried = rng.uniform(1e-5, 1 - 1e-5)
    for state in range(size):
        carried += min(max(planned[state], 0), counts[state])
        following[1, state] = min(int(carried), counts[state])
        following[0, state] = counts[state] - following[1, state]
        carried -= following[1, state]
    return following, loss


@numba.njit
def _sweep(rng, tableau, P, allocations):
    """Return each point's mean counts, loss and duals over its draws, and move it on to the last of them."""
    counts = np.zeros((len(allocations), P.shape[0]))
    losses = np.zeros(len(allocations))
    duals = np.zeros((len(allocations), len(tableau[2])))
    for point in range(len(allocations)):
        for _ in range(DRAWS):
            following, loss = _step(rng, tableau, P, allocations[point], duals[point])
            counts[point] += following[0] + following[1]
            losses[point] += loss
        allocations[point] = following
    return counts / DRAWS, losses / DRAWS, duals / DRAWS


@numba.njit
def _trial(rng, tableau, P, starts, reduced_cost):
    total = 0.0
    duals = np.zeros(len(tableau[2]))
    for allocation in starts:
        for time in range(BURN_IN + TRIAL_STEPS):
            allocation, _ = _step(rng, tableau, P, allocation, duals)
            if time >= BURN_IN:
                total += (allocation * reduced_cost).sum()
    return total / len(starts) / TRIAL_STEPS


def train(problem: Problem) -> float:
    """Train, and return the total ratio of the best cuts in their trial."""
    rng = np.random.default_rng(0)
    (stage,) = stages(problem, problem.budget.limits)
    P = np.ascontiguousarray(problem.model.P[0])
    y = problem.lp.dynamics.occupancy
    allocations = scattered(problem, y, POINTS, rng)
    cuts = Cuts.none(problem.n_cells)
    points = np.zeros((0, problem.n_cells))
    losses = []
    for sweep in range(1, SWEEPS + 1):
        tableau = stage.lp.tableau(cuts, len(cuts.levels))
        arrays = (
            tableau.body.T.copy(),
            *tableau[1:3],
            np.ascontiguousarray(tableau.response),
            tableau.position,
        )
        if sweep % SWEEPS_BETWEEN_TRIALS == 0:
            starts = scattered(problem, y, TRIAL_PATHS, rng)
            losses.append(_trial(rng, arrays, P, starts, stage.reduced_cost))
        far = np.flatnonzero(rng.random(FAR_POINTS) < 0.1)
        allocations[far] = thrown(problem, y, len(far), rng)
        counts, *results = _sweep(rng, arrays, P, allocations)
        points = np.vstack([counts, points])[:REMEMBERED_POINTS]
        new = stage.lp.tangents(tableau, counts, *results)
        cuts = new.followed_by(cuts).highest_at(points, MOST_CUTS).lowered(points)
    return min(losses) / abs(problem.bound)
