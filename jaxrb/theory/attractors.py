"""Does a priority policy bring infinitely many arms to μ from everywhere?"""

from functools import lru_cache

import numpy as np

from jaxrb.model.bandit import Bandit, kernel
from jaxrb.theory.count_space import Ints
from jaxrb.theory.orders import pulls_in_order
from jaxrb.theory.problem import Problem
from jaxrb.theory.relaxation import Relaxation

_RANDOM_STARTS = 1000
_ARRIVED = 1e-6
_AT_REST = 1e-13
_LOOK_EVERY = 24  # a multiple of the usual cycles
_MOST_STEPS = 50_000


def other_attractor(problem: Problem, order: Ints) -> str | None:
    """Where the mean-field dynamics fail to reach μ from, in words. None is evidence, not proof."""
    return _search(problem.bandit, problem.lp, tuple(order))


@lru_cache(maxsize=64)
def _search(bandit: Bandit, lp: Relaxation, ranking: tuple[int, ...]) -> str | None:
    order = list(ranking)
    size, rng = len(order), np.random.RandomState(0)
    # Cubes crowd the faces of the simplex, which uniform points seldom come near.
    spread = rng.dirichlet(np.ones(size), _RANDOM_STARTS) ** rng.choice([1, 3], (_RANDOM_STARTS, 1))
    shares = np.vstack([bandit.start, np.eye(size), spread / spread.sum(1, keepdims=True)])
    origin, shares = np.arange(len(shares)), shares[:, order]
    P, mu = kernel(bandit)[:, order][:, :, order], lp.dynamics.stationary[order]
    steps = min(int(100 * lp.dynamics.relaxation_time) + 2000, _MOST_STEPS)
    earlier = np.full(size, np.inf)
    for step in range(steps):
        pulls = pulls_in_order(shares, lp.alpha)
        shares = (shares - pulls) @ P[0] + pulls @ P[1]
        if step % _LOOK_EVERY == 0:
            away = np.abs(shares - mu).sum(1) > _ARRIVED
            if not away.any():
                return None
            origin, shares = origin[away], shares[away]
            if np.abs(shares[0] - earlier).sum() < _AT_REST:
                break
            earlier = shares[0]
    if origin[0] == 0:
        return "the instance's start"
    return f"all arms in state {bandit.states[origin[0] - 1]!r}" if origin[0] <= size else "a random start"
