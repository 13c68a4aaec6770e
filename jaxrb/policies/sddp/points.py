"""Draw allocations [n, A, cells] at which sddp makes cuts, around a solution y [A, cells] of the LP.

Here y sums to 1 for each type. The allocations need not keep the budget.
"""

import math

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.theory.problem import Problem

# Far points lie towards Dirichlet shares with this parameter, which mostly crowd into a few states.
_CONCENTRATION = 0.3


def scattered(problem: Problem, y: Floats, n: int, rng: np.random.Generator) -> Ints:
    """Give each arm a state and an action at random from `y`."""
    return _placed(problem, np.tile(y, (n, 1, 1)), rng)


def thrown(problem: Problem, y: Floats, n: int, rng: np.random.Generator) -> Ints:
    """Put resting arms at a distance from `y` that is log-uniform, from that of the noise to the largest."""
    distance = np.minimum(np.exp(rng.uniform(-math.log(problem.n_arms) / 2, 1, (n, 1))), 1)
    far = rng.dirichlet(np.full(problem.n_states, _CONCENTRATION), (n, len(problem.counts)))
    shares = (1 - distance) * y.sum(0) + distance * far.reshape(n, problem.n_cells)
    return _placed(problem, at_rest(problem, shares), rng)


def at_rest(problem: Problem, counts: np.ndarray) -> np.ndarray:
    """Give action 0 to all the arms in `counts` [n, cells]."""
    allocations = np.zeros((len(counts), problem.n_actions, problem.n_cells), counts.dtype)
    allocations[:, 0] = counts
    return allocations


def _placed(problem: Problem, shares: Floats, rng: np.random.Generator) -> Ints:
    n_types = len(problem.counts)
    by_type = shares.reshape(len(shares), problem.n_actions, n_types, problem.n_states).swapaxes(1, 2)
    chances = np.maximum(by_type, 0).reshape(len(shares), n_types, problem.n_actions * problem.n_states)
    chances[chances.sum(2) == 0, 0] = 1  # the LP gives no shares to a type that has no arms
    arms = rng.multinomial(problem.counts, chances / chances.sum(2, keepdims=True))
    return arms.reshape(by_type.shape).swapaxes(1, 2).reshape(shares.shape)
