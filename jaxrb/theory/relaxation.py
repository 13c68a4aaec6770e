"""The LP relaxation: its bound, a solution, and the reduced costs that the estimator rests on."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from jaxrb.model.bandit import Bandit, kernel, rewards
from jaxrb.model.distributions import Floats
from jaxrb.model.errors import InputError
from jaxrb.theory.dynamics import Dynamics

# Rewards are mapped to [0, 1] first, so no tolerance depends on their scale or offset.
TIE = 1e-9
_NO_MASS = 1e-11
_OTHER_VERTICES = 24
# HiGHS drops matrix entries below 1e-9. Scaled up, far rarer transitions survive.
_FLOW_SCALE = 4096.0
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_SOLVER_OPTIONS: tuple[dict[str, float], ...] = (
    {"presolve": False, **_TIGHT},
    _TIGHT,
    {"presolve": False},
    {},
)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The LP at the budget share `alpha`. `cost` is [action, state], and 0 wherever y > 0."""

    alpha: float
    bound: float
    cost: Floats
    reward_range: float
    dynamics: Dynamics

    @property
    def lp_index(self) -> Floats:
        return self.cost[0] - self.cost[1]


@lru_cache(maxsize=64)
def relax(bandit: Bandit, alpha: float) -> Relaxation:
    P, r = kernel(bandit), rewards(bandit)
    size, spread = P.shape[1], float(np.ptp(r)) or 1.0
    unit_reward = (r - r.min()) / spread

    # One flow equation is implied by the others. Leaving it out pins its state's bias at 0.
    outflow = _FLOW_SCALE * (np.eye(size) - P).reshape(2 * size, size).T
    constraints = np.vstack([np.ones(2 * size), np.repeat([0.0, 1.0], size), outflow[1:]])
    totals = np.concatenate([[1.0, alpha], np.zeros(size - 1)])
    solution = _maximise(unit_reward.ravel().round(13), constraints, totals, np.full(2 * size, True))
    if solution is None:
        raise InputError("the LP solver failed: round probabilities below 1e-9 to 0 and try again")

    dynamics = _dynamics(P, solution.x)
    gain, price, *bias = -solution.eqlin.marginals
    net_reward = unit_reward - gain - price * np.array([[0.0], [1.0]])
    cost = _reduced_costs(P, net_reward, _FLOW_SCALE * np.array([0.0, *bias]), dynamics.stationary > 0)
    cost[(cost < TIE) | (dynamics.occupancy > 0)] = 0
    if not all(dynamics.assumptions) and ((cost == 0) & (dynamics.occupancy == 0)).any():
        dynamics = _best_optimum(dynamics, constraints, totals, cost.ravel() == 0)

    bound = float((dynamics.occupancy * r).sum())
    if abs(bound) < 1e-13 * float((dynamics.occupancy * np.abs(r)).sum()):
        bound = 0.0  # gains and losses cancel, and what is left is rounding
    return Relaxation(alpha, bound, cost * spread, spread, dynamics)


def priority_order(index: Floats, reward_range: float) -> NDArray[np.int64]:
    """States from the highest index down. Indices that are all but equal go by state number."""
    order = np.argsort(-index, kind="stable")
    ranked = index[order]
    level = np.cumsum(np.concatenate([[False], ranked[1:] < ranked[:-1] - TIE * reward_range]))
    return order[np.lexsort((order, level))]


def _maximise(objective: Floats, constraints: Floats, totals: Floats, allowed: NDArray[np.bool_]) -> Any:
    """A vertex, by simplex: an interior-point method would blur which entries are 0."""
    bounds = [(0, None if free else 0) for free in allowed]
    for options in _SOLVER_OPTIONS:
        result = linprog(
            -objective, A_eq=constraints, b_eq=totals, bounds=bounds, method="highs-ds", options=options
        )
        if result.status == 0:
            return result
    return None


def _dynamics(P: Floats, y: Floats) -> Dynamics:
    y = np.where(y > _NO_MASS, y, 0.0)
    return Dynamics(P, (y / y.sum()).reshape(2, -1))


def _reduced_costs(P: Floats, net_reward: Floats, bias: Floats, visited: NDArray[np.bool_]) -> Floats:
    """The LP leaves the bias of unvisited states open, so settle it by the Bellman equation.

    From a trap with a lower gain the bias would be −∞. A floor keeps it finite, and policy
    iteration from "stay on the floor" only ever meets policies that end.
    """
    states = np.arange(len(bias))
    bias = np.where(visited, bias, bias.min() - 10 * (1 + np.ptp(bias)))
    acting, action = np.full(len(bias), False), np.zeros(len(bias), int)
    for _ in range(10 * len(bias)):
        value = net_reward + P @ bias
        better = ~visited & (value.max(0) > bias + TIE * (1 + np.abs(bias)) / 10)
        if not better.any():
            break
        acting |= better
        action = np.where(better, value.argmax(0), action)
        moves = P[action, states][acting]
        known = net_reward[action, states][acting] + moves[:, ~acting] @ bias[~acting]
        bias[acting] = np.linalg.lstsq(np.eye(acting.sum()) - moves[:, acting], known, rcond=1e-15)[0]
    return bias - net_reward - P @ bias


def _best_optimum(first: Dynamics, constraints: Floats, totals: Floats, free: NDArray[np.bool_]) -> Dynamics:
    """Among the optima, which are the solutions on entries of no cost, one that meets most assumptions."""
    found, rng = [first], np.random.RandomState(0)
    for _ in range(_OTHER_VERTICES):
        solution = _maximise(rng.standard_normal(len(free)), constraints, totals, free)
        if solution is not None:
            found.append(_dynamics(first.P, solution.x))
            if all(found[-1].assumptions):
                return found[-1]
    # A blend can connect classes that every vertex leaves apart.
    found.append(_dynamics(first.P, np.mean([option.occupancy.ravel() for option in found], axis=0)))
    return max(found, key=lambda option: option.assumptions)
