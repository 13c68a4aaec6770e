"""Check that each step of a policy keeps the promises without which its gap would be wrong.

The device cannot raise an error. It sets one bit for each broken promise, and the host reads the bits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.errors import InputError, NotApplicable
from jaxrb.device.counting import total
from jaxrb.policies.core.rationing import is_allowed, spent_by_arms
from jaxrb.theory.budget import Budget
from jaxrb.theory.problem import Problem

ABSENT_ARMS = 1
CHANGED_ARMS = 2
UNKNOWN_ACTION = 4
BROKEN_BUDGET = 8
UNSOLVED_PLAN = 16
FORBIDDEN_ACTION = 32

CHANGED_ARMS_TEXT = "lost, made or moved arms when it regrouped them"


def fault_if(condition: Array | bool, bit: int) -> Array:
    """Return `bit` where the `condition` holds and 0 elsewhere, as int32."""
    return jnp.where(condition, jnp.int32(bit), jnp.int32(0))


def count_faults(budget: Budget, groups: Array, allocation: Array) -> Array:
    """Return the faults of a step that gave the arms in `groups` [G, cells] an `allocation` [G, A, cells]."""
    is_changed = (allocation.sum((0, 1)) != groups.sum(0)).any()
    is_kept = budget.is_kept(budget.spent(total(allocation, 0)))
    is_forbidden = False if budget.allowed is None else ((allocation > 0) & ~budget.allowed).any()
    return (
        fault_if(is_forbidden, FORBIDDEN_ACTION)
        | fault_if((allocation < 0).any(), ABSENT_ARMS)
        | fault_if(is_changed, CHANGED_ARMS)
        | fault_if(~is_kept, BROKEN_BUDGET)
    )


def arm_faults(budget: Budget, cells: Array, actions: Array) -> tuple[Array, Array]:
    """Return the faults of a step on single arms, and its `actions` [N] with any unknown one made a rest."""
    is_known = (actions >= 0) & (actions < budget.spend.shape[1])
    actions = jnp.where(is_known, actions, 0)
    is_kept = budget.is_kept(spent_by_arms(budget, cells, actions))
    faults = fault_if(~is_known.all(), UNKNOWN_ACTION) | fault_if(~is_kept, BROKEN_BUDGET)
    if budget.allowed is not None:
        faults |= fault_if(~is_allowed(budget, cells, actions).all(), FORBIDDEN_ACTION)
    return faults, actions


def require_no_faults(problem: Problem, name: str, faults: np.ndarray) -> None:
    """Raise an error that names the promise, if the policy `name` has set a bit in any of the `faults`."""
    if not faults.any():
        return
    if (faults & UNSOLVED_PLAN).any():
        raise NotApplicable(
            f"{name} could not solve one of its plans: try lp-index, or another look-ahead for lp-update"
        )
    actions = "0 or 1" if problem.n_actions == 2 else f"0 to {problem.n_actions - 1}"
    overspent = "spent more than the budget" if problem.budget.at_most else "did not pull exactly the budget"
    texts = {
        ABSENT_ARMS: "pulled arms that are not there, or a negative or fractional number of them",
        CHANGED_ARMS: CHANGED_ARMS_TEXT,
        UNKNOWN_ACTION: f"gave an arm an action other than {actions}",
        BROKEN_BUDGET: overspent,
        FORBIDDEN_ACTION: "took an action that the model forbids in that state",
    }
    for bit, text in texts.items():
        if (faults & bit).any():
            raise InputError(f"the policy {name!r} {text}, so its gap would be wrong")
