"""Two-set's two controls, and how its groups are then made to keep the budget. All are for one seed.

There are two forms with the same methods. Each passes around what the arms *wish* to do in a shape of its
own, which `allocation` converts. A `uniform` is a random number in (0, 1) that decides a rounding.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.arrays import Floats
from jaxrb.device.arrays import host_array
from jaxrb.device.counting import round_at_random, running_total, sum_of_rows, times, total
from jaxrb.device.fusion import fusion_barrier
from jaxrb.policies import lp_index
from jaxrb.policies.core.allocations import allocation_of_pulls
from jaxrb.policies.core.index_steps import spend_the_rest
from jaxrb.policies.core.index_tables import PullOrder, UpgradeList
from jaxrb.policies.core.rationing import meet_budget
from jaxrb.theory.criterion import LongRun
from jaxrb.theory.problem import Problem

# Float error can leave a whole number of arms short of itself by this share of the set.
_FLOAT_ERROR = 1e-14


class ExactControls(NamedTuple):
    """Holds the paper's closed form, for two actions and an exact budget. Its wishes are pulls [..., S].

    `pull_chance` [S] is π, and `is_neutral` [S] marks the neutral state.
    """

    n_arms: Array
    n_pulls: Array
    pull_chance: Array
    is_neutral: Array

    def unconstrained(self, counts: Array, uniform: Array) -> Array:
        """Apply Unconstrained Optimal Control: pull the share π(s) of the `counts` [..., S] in each state."""
        return round_at_random(self.pull_chance * counts, uniform)

    def local(self, counts: Array, uniform: Array) -> Array:
        """Apply Optimal Local Control to `counts` [S].

        All follow π, but the neutral state meets the budget.
        """
        n_members = sum_of_rows(counts)
        share = round_at_random(n_members.astype(jnp.float64) * self.n_pulls / self.n_arms, uniform)
        other_pulls = jnp.where(self.is_neutral, 0, self.unconstrained(counts, uniform))
        left = jnp.where(n_members == self.n_arms, self.n_pulls, share) - total(other_pulls)
        return jnp.where(self.is_neutral, jnp.clip(left, 0, counts), other_pulls)

    def keep_budget(self, groups: Array, wishes: Array, uniform: Array) -> Array:
        """Flip actions in the last of the `groups` [G, S] until exactly the budget is pulled."""
        return meet_budget(groups, wishes, self.n_pulls, uniform)

    def allocation(self, counts: Array, wishes: Array) -> Array:
        """Return the wishes of the arms in `counts` [..., S] as an allocation [..., 2, S]."""
        return allocation_of_pulls(counts, wishes)


class AtMostControls(NamedTuple):
    """Holds a `LocalControl` for any actions and budgets. Its wishes are the arms on each action [..., S, A].

    The tables leave out action 0: `policy` is [S, A − 1], `unspent` is [B, S], and `trades` and `spend` are
    [B, S, A − 1]. `capacity` [B] is what `n_arms` arms may spend. What rounding leaves of it goes down
    lp-index's list, `leftovers`.
    """

    policy: Array
    unspent: Array
    trades: Array
    spend: Array
    capacity: Array
    n_arms: Array
    leftovers: PullOrder | UpgradeList

    def unconstrained(self, counts: Array, uniform: Array) -> Array:
        """Split the `counts` [..., S] in each state among the actions as π does, by systematic rounding."""
        arms = counts[..., None]
        cumulative_policy = running_total(self.policy.T).T
        cumulative_arms = jnp.minimum(round_at_random(cumulative_policy * arms, uniform[..., None]), arms)
        return _with_resting_arms(counts, jnp.diff(cumulative_arms, prepend=jnp.int32(0)))

    def local(self, counts: Array, uniform: Array) -> Array:
        """Apply Optimal Local Control to the `counts` z [S]: y = z·L, rounded down.

        With costs, the set then spends what that leaves of its own share of the budgets.
        """
        z = counts.astype(jnp.float64)
        y = self.policy * z[:, None] + (times(self.unspent, z)[:, None, None] * self.trades).sum(0)
        acting = fusion_barrier(
            self.n_arms, lambda: jnp.maximum(y + _FLOAT_ERROR * z.sum(), 0).astype(jnp.int32)
        )
        if isinstance(self.leftovers, UpgradeList):
            others_share = self.capacity * (self.n_arms - z.sum()) / self.n_arms
            spent = others_share + (acting * self.spend).sum((1, 2))
            acting += spend_the_rest(self.leftovers, counts - total(acting), spent)[1:].T
        return _with_resting_arms(counts, acting)

    def keep_budget(self, groups: Array, wishes: Array, uniform: Array) -> Array:
        """Where a budget runs out, let arms of the last `groups` [G, S] rest, in proportion across states.

        What is then left goes to the resting arms behind the first tier, from the back in each state.
        """
        acting = wishes[..., 1:]
        spent = (acting[:, None] * self.spend).sum((2, 3))  # [G, B]
        room = self.capacity - (running_total(spent) - spent)
        affordable_share = jnp.where(spent <= room, 1, jnp.maximum(room, 0) / jnp.where(spent > 0, spent, 1))
        kept_share = jnp.where(self.spend > 0, affordable_share[..., None, None], 1).min(1)
        acting = (kept_share * acting).astype(jnp.int32)

        resting = jnp.where(np.arange(len(groups))[:, None] < 2, 0, groups - total(acting))
        from_the_back = running_total(resting[::-1])[::-1]
        added = spend_the_rest(self.leftovers, from_the_back[0], (total(acting, 0) * self.spend).sum((1, 2)))
        behind = from_the_back - resting
        cumulative = jnp.clip(running_total(added[1:]).T - behind[..., None], 0, resting[..., None])
        return _with_resting_arms(groups, acting + jnp.diff(cumulative, prepend=jnp.int32(0)))

    def allocation(self, counts: Array, wishes: Array) -> Array:
        """Return the wishes as an allocation [..., A, S]."""
        return wishes.swapaxes(-1, -2)


Controls = ExactControls | AtMostControls


def build_controls(problem: Problem) -> Controls:
    """Build the controls in the form that suits the problem's budget."""
    dynamics = problem.lp.dynamics
    budget = problem.budget
    if dynamics.is_papers:
        return ExactControls(
            n_arms=host_array(problem.n_arms, np.int32),
            n_pulls=host_array(budget.pulls, np.int32),
            pull_chance=host_array(dynamics.pull_chance),
            is_neutral=host_array(np.arange(problem.n_states) == dynamics.neutral),
        )

    def without_action_0(table: Floats) -> Array:
        return host_array(table[..., 1:, :].swapaxes(-1, -2))

    # A degenerate model has no local control, and no local set to use it on.
    control = dynamics.control
    return AtMostControls(
        policy=without_action_0(dynamics.policy),
        unspent=host_array(control.unspent if control else np.zeros_like(budget.spend[:, 0])),
        trades=without_action_0(control.trades if control else np.zeros_like(budget.spend)),
        spend=without_action_0(budget.spend),
        capacity=host_array(budget.capacity),
        n_arms=host_array(problem.n_arms, np.float64),
        leftovers=lp_index.build(replace(problem, criterion=LongRun())).params,
    )


def _with_resting_arms(counts: Array, acting: Array) -> Array:
    """Put the arms that are not `acting` [..., S, A − 1] on action 0."""
    return jnp.concatenate([(counts - total(acting))[..., None], acting], -1)
