"""Solve the LP relaxation: its bound, a solution, and the reduced costs that the estimator rests on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.derived import kept_with_owner
from jaxrb.base.progress import phase
from jaxrb.model.bandit import Bandit, source_of
from jaxrb.model.views import by_action, transitions
from jaxrb.theory.budget import budget_with_limits
from jaxrb.theory.lp.certificate import Terms, is_feasible, solve_certified
from jaxrb.theory.lp.flows import Flows, Solution
from jaxrb.theory.lp.graphs import ways_back
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.meanfield.dynamics import Dynamics

_OTHER_VERTICES = 24


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Holds the solved long-run LP.

    Attributes:
        alphas: [B] the budgets per arm.
        shares: [K] the proportions of the types.
        bound: the most that any policy can earn per arm and step.
        reduced_cost: [A, cells] what an arm loses by taking an action. It is 0 wherever y > 0, and
            means nothing for a forbidden action.
        price: [B] what a unit of each budget earns.
        bias: [cells] the relative values h, from which the reduced costs follow.
        reward_range, least_reward: the range and the lowest of the rewards that matter. Those are the
            ordinary ones, unless their range dwarfs what y earns. They set the scale of tolerances.
        dynamics: what the solution implies. Of several optima, it has the one that meets most assumptions.
        safest: [A, cells] the optimum that is furthest from any loss.
    """

    alphas: Floats
    shares: Floats
    bound: float
    reduced_cost: Floats
    price: Floats
    bias: Floats
    reward_range: float
    least_reward: float
    dynamics: Dynamics
    safest: Floats

    @property
    def alpha(self) -> float:
        """The share of arms pulled, in a model that has no costs."""
        return float(self.alphas[0])

    @property
    def occupancy(self) -> Floats:
        """y as [action, cell], where each type's mass is its share."""
        return self.dynamics.occupancy * np.repeat(self.shares, self.dynamics.n_states)


def solve_relaxation(bandit: Bandit, alphas: Floats | float, counts: np.ndarray | None = None) -> Relaxation:
    """Solve the LP for the budgets `alphas` [B], with the types' shares from `counts` [K] or the model's."""
    counts = bandit.counts if counts is None else counts
    return _solve(bandit, tuple(np.atleast_1d(alphas).tolist()), (counts / counts.sum()).tobytes())


@kept_with_owner(32)
@phase("solving the LP")
def _solve(bandit: Bandit, alphas: tuple[float, ...], packed_shares: bytes) -> Relaxation:
    form = canonical_form(bandit)
    shares = np.frombuffer(packed_shares)
    terms = Terms(np.bincount(form.kind, shares), alphas / form.cost_range, bandit.at_most)
    # With limited uses, every result is over a horizon, and this LP only gives its solver a place to begin.
    is_shown = not source_of(bandit).max_uses
    solution, bias, unit, reward_range, flows, in_flows = solve_certified(form, terms, is_shown)
    y, reduced_cost, price = solution

    budget = budget_with_limits(bandit, np.array(alphas))
    # Where the solution never goes, π takes no penalty that it could avoid.
    is_sensible = bandit.allowed & (np.minimum(form.least_reward, bandit.R.max(2, keepdims=True)) <= bandit.R)

    def dynamics_of(y: Floats) -> Dynamics:
        y = form.restore(y)
        elsewhere = is_sensible
        # Identical arms that need not spend the budget are rounded down, so a lone one needs a whole action.
        if bandit.at_most and len(y) == 1 and not y.any(2).all():
            elsewhere = ways_back(
                transitions(bandit), y.sum(2) > 0, form.restore(reduced_cost) == 0, is_sensible
            )
        return Dynamics(transitions(bandit), by_action(y), budget, by_action(elsewhere))

    dynamics = dynamics_of(y)
    safest = y.copy()
    has_ties = ((reduced_cost == 0) & (y == 0))[in_flows].any()
    if has_ties and reduced_cost.shape[2] == 2:
        safest[in_flows] = flows.safest_optimum(Solution(y[in_flows], reduced_cost[in_flows], price))
    if has_ties and dynamics.can_be_linearised and not all(dynamics.assumptions):
        dynamics = _best_optimum(flows, solution, dynamics_of, partial(is_feasible, form.arms, terms=terms))

    earned = shares[:, None, None] * dynamics.occupancy.T.reshape(bandit.R.shape) * bandit.R
    # Where gains and losses cancel, what is left is rounding.
    bound = 0.0 if abs(earned.sum()) < 1e-13 * np.abs(earned).sum() else float(earned.sum())
    return Relaxation(
        alphas=np.array(alphas),
        shares=shares,
        bound=bound,
        reduced_cost=by_action(np.where(bandit.allowed, form.restore(reduced_cost), 0)) * unit,
        price=price * unit / form.cost_range,
        bias=form.restore(bias).ravel() * unit,
        reward_range=reward_range,
        least_reward=max(form.least_reward, bound - reward_range),
        dynamics=dynamics,
        safest=by_action(form.restore(safest)),
    )


def rounding_period(lp: Relaxation) -> int | None:
    """Return the N at whose multiples local control rounds no arm, or None if it always rounds some."""
    control = lp.dynamics.control
    visited = lp.dynamics.stationary > 0
    assert control
    if (
        lp.dynamics.budget.counts_pulls
    ):  # a budget of pulls is itself rounded to whole arms, and the bound with it
        return 1
    return control.period(visited) if control.trades_whole_arms(visited) else None


def _best_optimum(
    flows: Flows,
    first: Solution,
    dynamics_of: Callable[[Floats], Dynamics],
    is_right: Callable[[Floats], bool],
) -> Dynamics:
    """Return what meets most assumptions, of the optimal vertices in random directions and their blend."""
    found = [first.y]
    rng = np.random.RandomState(0)
    for _ in range(_OTHER_VERTICES):
        y = flows.other_optimum(first, rng.standard_normal(first.y.shape))
        if y is not None and is_right(y):
            found.append(y)
            if all(dynamics_of(y).assumptions):
                return dynamics_of(y)
    # A blend can connect classes that every vertex leaves apart.
    return max(map(dynamics_of, [*found, np.mean(found, axis=0)]), key=lambda one: one.assumptions)
