"""The read-only record of a problem and its LP's solution, from which users build policies of their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.base.codes import codes_of
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import by_type, without_single_type
from jaxrb.theory import problem as internal
from jaxrb.theory.budget import read_budget
from jaxrb.theory.meanfield.dynamics import contraction_weight
from jaxrb.theory.meanfield.region import local_region


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Holds a model at one number of arms, and the solution of its LP. `jaxrb.problem` makes one.

    It cannot be changed, and what is slow is computed when it is first read. With types, each array that has
    an entry for each state has a type axis first, so `ravel()` puts it in the order of a policy's cells.
    Over a horizon, the prices, the reduced costs and the indices are those of the first step, as in `Check`.
    """

    _problem: internal.Problem

    def __repr__(self) -> str:
        return f"Problem({self.model!r}, arms={self.arms}, budget={self.budget}, bound={self.bound:.6g})"

    @property
    def model(self) -> Bandit:
        """The model. If it has rules they are expanded, so that its states are those that a policy sees."""
        return self._problem.model

    @property
    def arms(self) -> int:
        """The number of arms N."""
        return self._problem.n_arms

    @property
    def budget(self) -> Any:
        """What one step may spend. It is a list if the model's alpha is one."""
        return self._problem.budget.stated

    @property
    def horizon(self) -> int | None:
        """The horizon, if one was given."""
        return self._problem.criterion.stated

    @property
    def discount(self) -> float | None:
        """The discount. It is 1 over a plain horizon, and None in the long run."""
        return self._problem.criterion.discount

    @property
    def bound(self) -> float:
        """The most that any policy can earn per arm: in a step of the long run, or in all over a horizon."""
        return self._problem.bound

    @cached_property
    def occupancy(self) -> Floats:
        """The LP's solution y [S, A]: the share of the arms in each state and action, or a horizon's mean."""
        schedule = self._problem.schedule
        shares = np.repeat(self._problem.lp.shares, self._problem.n_states)
        return _shown(by_type(self.model, np.average(schedule.occupancy, 0, schedule.weights) * shares))

    @property
    def stationary(self) -> Floats:
        """Its distribution of states μ [S]."""
        return _read_only(self.occupancy.sum(-1))

    @property
    def prices(self) -> Floats:
        """What one more unit of each budget [B] would earn."""
        return _read_only(self._problem.schedule.price[0])

    @cached_property
    def reduced_cost(self) -> Floats:
        """What an arm loses by each action [S, A]: 0 where the LP takes it, and inf where it is forbidden."""
        costs = by_type(self.model, self._problem.schedule.reduced_cost[0])
        return _shown(np.where(self.model.allowed, costs, np.inf))

    @property
    def lp_index(self) -> Floats:
        """What a pull gains over a rest [S], or with more actions what each one does [S, A]."""
        gain = self.reduced_cost[..., :1] - self.reduced_cost
        return _read_only(gain[..., 1] if len(self.model.actions) == 2 else gain)

    @property
    def relative_values(self) -> Floats | None:
        """The values h [S] of the states at the prices, up to a constant. They are None over a horizon."""
        return (
            None if self._problem.horizon else _shown(self._problem.lp.bias.reshape(self.model.R.shape[:2]))
        )

    @property
    def phi(self) -> Floats | None:
        """Φ [S, S], which takes a deviation x − μ to (x − μ)·Φ under local control, if there is one."""
        phi = self._problem.lp.dynamics.phi
        return None if phi is None else _read_only(phi)

    @cached_property
    def U(self) -> Floats | None:
        """The matrix Σ Φᵏ(Φᵀ)ᵏ [S, S] of the norm in which Φ contracts, if the model is locally stable."""
        is_stable = self._problem.lp.dynamics.locally_stable
        return _read_only(contraction_weight(self.phi)) if is_stable and self.phi is not None else None

    @property
    def eta(self) -> float | None:
        """The radius, in that norm, of the region around μ in which two-set follows the LP, or None."""
        region = local_region(self._problem.lp)
        return None if region is None else region.eta

    @property
    def warnings(self) -> list[str]:
        """Sentences about anything that limits the solution, such as a budget that was rounded."""
        return self._problem.warnings

    @property
    def warning_codes(self) -> list[str]:
        """The code of each warning."""
        return codes_of(self.warnings)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the call that makes it. The model is given the arms that each type has."""
        counts = self._problem.counts
        is_usual = np.array_equal(counts, internal.arms_of_each_type(self.model, self.arms))
        model = self.model if is_usual else self.model.replace(counts=counts)
        budget = None if self.budget == read_budget(model, self.arms, None).stated else self.budget
        return partial(problem, budget=budget, horizon=self.horizon, discount=self.discount), (
            model,
            self.arms,
        )


def problem(
    bandit: Bandit,
    arms: int | None = None,
    *,
    budget: float | Sequence[float] | None = None,
    horizon: int | None = None,
    discount: float | None = None,
) -> Problem:
    """Solve a model's LP for a number of arms. A function that stands for a policy is given the same record.

    Args:
        bandit: the model.
        arms: the number of arms N. If left out, it is the sum of the model's counts, or else 1000.
        budget: what one step may spend, in place of αN.
        horizon, discount: plan for these, in place of the long run.

    Returns:
        The problem, with the LP's solution.

    Raises:
        InputError: if an argument is bad, the LP is too large, or its solution cannot be verified.

    Example:
        >>> import jaxrb
        >>> jaxrb.problem(jaxrb.load("three-state"), arms=100).lp_index.argsort().tolist()
        [2, 1, 0]
    """
    return Problem(internal.make_problem(bandit, arms, budget, horizon, discount))


def _shown(table: np.ndarray) -> Floats:
    return _read_only(without_single_type(table))


def _read_only(array: np.ndarray) -> Floats:
    array = array.copy()
    array.flags.writeable = False
    return array
