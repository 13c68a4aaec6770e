"""The budget of one step: which actions may be taken, what each spends, and how much may be spent in all.

Everything that has to know whether a step keeps its budget asks this one object: the theory on the host,
and the policies and accumulators on the device.
"""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from jaxrb.base.arguments import whole_number
from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.errors import InputError
from jaxrb.model.bandit import Bandit
from jaxrb.model.distributions import finite_array
from jaxrb.model.views import by_action, has_costs, spending
from jaxrb.theory.lp.flows import ZERO_MASS

# A sum of costs fits a budget that it exceeds by no more than this factor: 0.1 three times fits in 0.3.
COST_TOLERANCE = 1 + 1e-10
# The check on a policy is looser than what the built-in policies allow themselves.
CHECK_TOLERANCE = 1 + 1e-9

# A NumPy array on the host, or a JAX array on the device. This module never imports JAX.
AnyArray = TypeVar("AnyArray")


@dataclass(frozen=True, eq=False)
class Budget:
    """Says what a step may spend of each of B budgets.

    Attributes:
        limits: [B] the most that a step may spend.
        spend: [B, A, cells] what one arm spends by each action.
        allowed: [A, cells] which actions may be taken, or None if all may.
        at_most: whether some may be left unspent. Otherwise exactly the limit must be spent.
        counts_pulls: whether the model has no costs, so that the one limit is a number of pulls.
        is_listed: whether the user gave α as a list, and so expects the budget as one.
    """

    limits: Floats
    spend: Floats
    allowed: Flags | None
    at_most: bool
    counts_pulls: bool
    is_listed: bool

    @property
    def pulls(self) -> int:
        """The number of pulls, if the budget counts pulls. Device code uses `most_pulls`."""
        return int(self.limits[0])

    @property
    def stated(self) -> Any:
        """The budget as results show it: whole if it counts pulls, and a list if α is one."""
        amounts = [self.pulls] if self.counts_pulls else self.limits.tolist()
        return amounts if self.is_listed else amounts[0]

    @property
    def capacity(self) -> Floats:
        """The limits [B] that a policy may fill, which leave room for the rounding of sums of costs."""
        return self.limits * COST_TOLERANCE

    @property
    def highest_cost(self) -> Floats:
        """The most [B] that one arm can spend in a step."""
        return self.spend.max((1, 2))

    def spent(self, allocation: AnyArray) -> AnyArray:
        """Return what is spent [..., B] by the arms on each action in `allocation` [..., A, cells]."""
        arms, xp = _with_namespace(allocation)
        if self.counts_pulls:
            return arms[..., 1:, :].sum(-1, dtype=arms.dtype)
        return xp.einsum("...ac,bac->...b", arms, self.spend)

    def unspent(self, spent: AnyArray) -> AnyArray:
        """Return what is left [..., B] after `spent` [..., B]. A remainder that is only rounding is 0."""
        amounts, xp = _with_namespace(spent)
        return xp.where(amounts * CHECK_TOLERANCE < self.limits, self.limits - amounts, 0.0)

    def is_kept(self, spent: AnyArray) -> AnyArray:
        """Return whether [...] a step that spends `spent` [..., B] keeps every budget."""
        amounts, _ = _with_namespace(spent)
        if self.at_most:
            return (amounts <= self.limits * CHECK_TOLERANCE).all(-1)
        return (amounts == self.limits).all(-1)

    def tight(self, allocation: Floats) -> Flags:
        """Return which budgets [B] are used up by an LP's solution, `allocation` [A, cells]."""
        if not self.at_most:
            return np.full(len(self.limits), True)
        left = self.limits - (self.spend * allocation).sum((1, 2))
        return (left <= ZERO_MASS * self.highest_cost) & (self.highest_cost > 0)

    def possible_actions(self, n_arms: int) -> Flags:
        """Return the actions [A, cells] that one of `n_arms` arms could take in a step within the budget."""
        possible = np.asarray((self.spend <= self.capacity[:, None, None]).all(0))
        if self.allowed is not None:
            possible &= self.allowed
        possible[0] = self.at_most or self.pulls < n_arms
        return possible

    def unconstrained_arms(self, n_arms: int) -> int:
        """Return how many of `n_arms` arms could take any actions, with the others keeping the budget."""
        if not self.at_most:
            return min(self.pulls, n_arms - self.pulls)
        is_used = self.highest_cost > 0
        return int((self.capacity[is_used] / self.highest_cost[is_used]).min(initial=n_arms))


def budget_with_limits(model: Bandit, limits: Floats) -> Budget:
    """Build the model's budget with exactly these `limits` [B]."""
    return Budget(
        limits=limits,
        spend=spending(model),
        allowed=None if model.allowed.all() else by_action(model.allowed),
        at_most=model.at_most,
        counts_pulls=not has_costs(model),
        is_listed=isinstance(model.alpha, tuple),
    )


def read_budget(model: Bandit, n_arms: int, given: Any) -> Budget:
    """Build the budget of `n_arms` arms from the user's argument `budget`.

    If none is `given`, it is αN, which is rounded down where it counts pulls.
    """
    if given is None:
        alphas = np.atleast_1d(model.alpha)
        if has_costs(model):
            return budget_with_limits(model, alphas * n_arms)
        return budget_with_limits(model, np.array([whole_budget(alphas[0], n_arms)], float))

    amounts = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(amounts) != len(model.costs):
        raise InputError(f"budget has {len(amounts)} amounts, but the model has {len(model.costs)} budgets")
    if not has_costs(model):
        return budget_with_limits(model, np.array([whole_number("budget", amounts[0], 0, n_arms)], float))
    limits = finite_array("budget", amounts, is_amount=True)
    if limits.ndim != 1 or (limits < 0).any():
        raise InputError(f"budget must be an amount from 0 for each budget, not {given!r:.60}")
    return budget_with_limits(model, limits)


def whole_budget(alpha: float, n_arms: int) -> int:
    """Return ⌊αN⌋. A product that is whole but for rounding, such as 0.29·100, counts as whole."""
    return min(math.floor(alpha * n_arms * (1 + 1e-12)), n_arms - 1)


def _with_namespace(array: Any) -> tuple[Any, Any]:
    """Return the array, and the module whose functions work on it: `numpy` or `jax.numpy`."""
    return array, array.__array_namespace__()
