"""Work out on the device what one step loses and earns.

A step's *loss* is the sum of its arms' reduced costs, plus the price of any budget that it leaves unspent.
Its long-run mean is the gap. It is 0 on every step in which all arms follow the LP, so it has none of the
noise of the rewards.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.arrays import Ints
from jaxrb.device.arrays import host_array
from jaxrb.device.counting import FEW_STATES
from jaxrb.device.fusion import fusion_barrier
from jaxrb.device.indexing import lookup
from jaxrb.model.views import rewards
from jaxrb.policies.core.faults import BROKEN_BUDGET, fault_if
from jaxrb.theory.budget import Budget
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.problem import Problem

# The rows of a step's *amounts*, which are sums over its arms. One row for each budget follows from SPENT.
REDUCED_COST = 0
REWARD = 1
STATE_MARKER = 2
SPENT = 3

# A prime that keeps markers small enough for a block of them to be summed in a part of an int32.
_MARKER_MODULUS = 1021


class LossTables(NamedTuple):
    """Holds what it takes to turn a step's actions into its loss.

    Attributes:
        per_arm: what one arm adds to each of the 3 + B amounts, as tables [A·cells] that are indexed by
            the arm's *row*, action·cells + cell.
        price: [B] what a unit of each budget earns.
        budget: what a step may spend.
    """

    per_arm: tuple[Array, ...]
    price: Array
    budget: Budget

    def amounts_of_counts(self, allocation: Array) -> Array:
        """Return the amounts [3 + B, seeds] of an `allocation` [A, cells, seeds]."""
        arms = allocation.reshape(-1, allocation.shape[-1]).astype(jnp.float64)
        per_arm = jnp.stack(self.per_arm)
        # Under JAX 0.12 a product is the faster for few rows, and under 0.10 the slower for many.
        return per_arm @ arms if len(arms) <= FEW_STATES else (per_arm[..., None] * arms).sum(1)

    def amounts_of_arms(self, rows: Array, is_real: Array | bool) -> Array:
        """Return the amounts [3 + B, seeds] of the arms in `rows` [seeds, n] that `is_real` [n] marks."""

        def add_up(table: Array) -> Array:
            return fusion_barrier(rows[0, 0], lambda: jnp.where(is_real, lookup(table, rows), 0).sum(1))

        return jnp.stack([add_up(table) for table in self.per_arm])

    def loss(self, amounts: Array) -> Array:
        """Return the loss [seeds] of a step with these `amounts`."""
        unspent = self.budget.unspent(amounts[SPENT:].T).T
        return amounts[REDUCED_COST] + (self.price[:, None] * unspent).sum(0)

    def faults(self, amounts: Array) -> Array:
        """Return the fault [seeds] of a step with these `amounts`, if it broke the budget."""
        return fault_if(~self.budget.is_kept(amounts[SPENT:].T), BROKEN_BUDGET)


def build_loss_tables(problem: Problem) -> LossTables:
    """Build the tables from the problem's long-run LP."""
    markers = np.tile(state_markers(problem).ravel(), (problem.n_actions, 1))
    tables = problem.lp.reduced_cost, rewards(problem.model), markers, *problem.budget.spend
    per_arm = tuple(host_array(table.ravel(), np.float64) for table in tables)
    return LossTables(per_arm, host_array(problem.lp.price), problem.budget)


def state_markers(problem: Problem) -> Ints:
    """Return a small whole number [K, S] for each state, whose mean over the arms shows whether they drift.

    It is the square of the state's place in the model's own order, so it does not depend on how the user
    numbered the states. The place itself would hide arms that spread evenly to both sides of a state.
    """
    return canonical_form(problem.model).place ** 2 % _MARKER_MODULUS
