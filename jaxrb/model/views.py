"""Read a model in the forms that the rest of jaxrb works with.

A *cell* is a (type, state) pair, numbered type·S + state. `rewards` and `spending` put the action first and
the cell second.
"""

import numpy as np

from jaxrb.base.arrays import Flags, Floats
from jaxrb.model.data import ModelData
from jaxrb.model.evidence import FitRecord
from jaxrb.model.rules import Rules, StateSpace
from jaxrb.model.transitions import Transitions

_USUAL_ARMS = 1000


def without_single_type(array: np.ndarray) -> np.ndarray:
    """Drop a leading type axis of length 1: users with identical arms never see one."""
    return array[0] if len(array) == 1 else array


def rules_of(bandit: ModelData) -> Rules:
    """Return the rules that the model's arms are under. An expanded model has none."""
    return Rules(bandit.hidden, bandit.cooldown, bandit.max_uses)


def space_of(bandit: ModelData) -> StateSpace | None:
    """Return what the states of an expanded model stand for, or None for any other model."""
    return bandit._space


def fit_of(bandit: ModelData) -> FitRecord:
    """Return what a fit has added to the model, or to the one that it was expanded from."""
    return (bandit._source or bandit)._fit


def own_states(bandit: ModelData) -> Flags:
    """Return which states [K, S] each type has."""
    return bandit._own_states


def has_costs(bandit: ModelData) -> bool:
    """Return False if there are two actions, and the budget is a number of pulls."""
    return bandit._has_costs


def beyond_papers_case(bandit: ModelData) -> str | None:
    """Return how the model goes beyond the paper's case, as a clause, or None if it does not.

    The paper's case is identical arms, two actions and an exact budget.
    """
    if len(bandit.types) > 1:
        return "the arms are of several types"
    if has_costs(bandit):
        return "the actions have costs"
    if not bandit.allowed.all():
        return "some actions are forbidden"
    return "the budget need not be spent" if bandit.at_most else None


def default_arms(bandit: ModelData) -> int:
    """Return N for a user who gave none: the sum of the model's counts, if it has any."""
    return int(bandit.counts.sum()) if bandit._has_counts else _USUAL_ARMS


def transitions(bandit: ModelData) -> Transitions:
    """Return P in the form that it is stored in."""
    return bandit._transitions


def kernel(bandit: ModelData) -> Floats:
    """Return P as [A, cells, S], zeros included. That is for work which only small models can afford."""
    return np.moveaxis(bandit.P, 2, 0).reshape(len(bandit.actions), -1, len(bandit.states))


def rewards(bandit: ModelData) -> Floats:
    """Return R as [A, cells]."""
    return by_action(bandit.R)


def spending(bandit: ModelData) -> Floats:
    """Return the costs as [B, A, cells]."""
    return np.stack([by_action(costs) for costs in bandit.costs])


def by_action(table: np.ndarray) -> np.ndarray:
    """Rearrange a `table` [K, S, A] as [A, cells]."""
    return np.ascontiguousarray(table.reshape(-1, table.shape[-1]).T)


def by_type(bandit: ModelData, table: np.ndarray) -> np.ndarray:
    """Rearrange a `table` [A, cells] as [K, S, A]."""
    return table.T.reshape(bandit.R.shape)
