"""Add up what the paths of a rollout do, step by step.

The time loops and the estimators know one interface, `Accumulator`. Behind it the work is shared between
the device and the host in the way that is fastest for the problem:

- `TallyAccumulator`, in the paper's case, only counts arms on the device. The host applies the costs.
- `SumAccumulator` sums each step's loss on the device. With many types, a tally for each seed would not
  fit, and with a budget that may be left unspent, the loss is not linear in the tally.
- `HorizonAccumulator` does the same with each step's own costs and weight. If there are few cells,
  `HorizonTallyAccumulator` is faster: it applies them to each step's tally.

They all check the budget at every step, and count as an *event* each step in which a path loses anything.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from jaxrb.base.arrays import Floats, Ints
from jaxrb.device.arrays import host_array
from jaxrb.device.counting import sum_of_rows
from jaxrb.engine.losses import REDUCED_COST, REWARD, STATE_MARKER, LossTables, build_loss_tables
from jaxrb.model.views import beyond_papers_case
from jaxrb.policies.core.faults import BROKEN_BUDGET, fault_if
from jaxrb.theory.horizon.schedule import Schedule
from jaxrb.theory.problem import Problem

_FEW_CELLS = 64


class Sums(NamedTuple):
    """Holds an accumulator's state on the device, for one chunk of seeds.

    Attributes:
        tally: int32 [A, cells, seeds] the arm-steps on each action in each cell, in the present call. If
            not every seed has a tally, the last axis has only the chunk's first seed.
        faults: int32 [seeds] the bits of the promises that the policy has broken.
        events: int32 [seeds] the steps so far in which anything was lost.
        running: [rows, seeds] the accumulator's own running totals.
    """

    tally: Array
    faults: Array
    events: Array
    running: Array


class Totals(NamedTuple):
    """Holds the same on the host, for all seeds over so many `steps`.

    `tally` is [seeds, A, cells], or [1, A, cells] if it is pooled over a sample of the seeds. `events` is
    [seeds], and `running` is [seeds, rows].
    """

    steps: int
    tally: Ints
    events: Ints
    running: Floats

    def since(self, earlier: "Totals") -> "Totals":
        """Return what was added after the `earlier` totals."""
        return Totals(
            self.steps - earlier.steps,
            self.tally - earlier.tally,
            self.events - earlier.events,
            self.running - earlier.running,
        )


# The totals of paths that have taken no step.
NO_TOTALS = Totals(0, np.zeros((), np.int64), np.zeros((), np.int32), np.zeros((), np.int32))


class Means(NamedTuple):
    """Holds each seed's `loss` and `reward` [seeds], per arm and step; or per arm, over a horizon.

    `states` [seeds, columns] are means that depend on where the arms were, and so move while they settle.
    """

    loss: Floats
    reward: Floats
    states: Floats


@register_dataclass
@dataclass(frozen=True, eq=False)
class Accumulator:
    """Defines how a time loop reports its steps. By itself it keeps only the tally and the faults.

    In each step the loop adds its arms to the tally, asks for their amounts, and calls `add_step`.
    """

    losses: LossTables
    tallies_every_seed: bool = field(metadata={"static": True})
    # JAX takes two dataclasses with the same fields for equal structures, whatever their classes are. Without
    # the class's name among them, its caches could give one accumulator the program of another.
    class_name: str = field(default="", kw_only=True, metadata={"static": True})

    def __post_init__(self) -> None:
        object.__setattr__(self, "class_name", type(self).__name__)

    def empty(self, n_seeds: int) -> Sums:
        """Return the sums of `n_seeds` paths that have taken no step."""
        n_tallied = n_seeds if self.tallies_every_seed else 1
        tally = jnp.zeros((*self.losses.budget.spend.shape[1:], n_tallied), jnp.int32)
        zeros = jnp.zeros(n_seeds, jnp.int32)
        return Sums(tally, zeros, zeros, self._first_running_totals(n_seeds))

    def at(self, time: Array) -> "Accumulator":
        """Return the accumulator with the costs of this step."""
        return self

    def resume(self, sums: Sums) -> Sums:
        """Prepare the sums for another call. The host has taken the tally, which would overflow if kept."""
        return sums._replace(tally=jnp.zeros_like(sums.tally))

    def amounts_of_counts(self, allocation: Array) -> Array:
        """Return the amounts [rows, seeds] that `add_step` needs of an `allocation` [A, cells, seeds]."""
        return jnp.zeros((0, allocation.shape[-1]))

    def amounts_of_arms(self, rows: Array, is_real: Array | bool = True) -> Array:
        """Return the same of single arms, from each one's action·cells + cell [seeds, n]."""
        return jnp.zeros((0, len(rows)))

    def empty_amounts(self, n_seeds: int) -> Array:
        """Return the amounts of no arms, for a loop that adds them up block by block."""
        return jnp.zeros((0, n_seeds))

    def add_step(self, sums: Sums, amounts: Array, time: Array) -> Sums:
        """Finish the step at `time`, whose arms are already in the tally of `sums`."""
        return sums

    def means(self, totals: Totals, n_arms: int) -> Means:
        """Turn the totals of paths with `n_arms` arms into their means, on the host."""
        raise NotImplementedError("a bare tally has no loss: use build_accumulator")

    def _first_running_totals(self, n_seeds: int) -> Array:
        return jnp.zeros((0, n_seeds))


@register_dataclass
@dataclass(frozen=True, eq=False)
class TallyAccumulator(Accumulator):
    """Counts the arms of every seed in integers, for an exact budget of pulls.

    Its two running totals are the arm-steps in the tally that have a reduced cost, and those that are pulls.
    """

    def resume(self, sums: Sums) -> Sums:
        """Clear the tally, and the running totals that are taken from it."""
        return super().resume(sums)._replace(running=jnp.zeros_like(sums.running))

    def add_step(self, sums: Sums, amounts: Array, time: Array) -> Sums:
        """Find from the growth of the tally whether the step lost anything, and how many arms it pulled."""
        is_losing = self.losses.per_arm[REDUCED_COST].reshape(2, -1, 1) > 0
        losing = sum_of_rows(sum_of_rows(jnp.where(is_losing, sums.tally, 0)))
        pulls = sum_of_rows(sums.tally[1])
        earlier_losing, earlier_pulls = sums.running
        is_kept = self.losses.budget.is_kept((pulls - earlier_pulls)[:, None])
        return Sums(
            tally=sums.tally,
            faults=sums.faults | fault_if(~is_kept, BROKEN_BUDGET),
            events=sums.events + (losing > earlier_losing),
            running=jnp.stack([losing, pulls]),
        )

    def means(self, totals: Totals, n_arms: int) -> Means:
        """Apply the costs and rewards to each path's tally. The states are each one's share of the arms."""
        arm_steps = totals.steps * n_arms

        def mean_of(amount: int) -> Floats:
            table = np.asarray(self.losses.per_arm[amount]).reshape(2, -1)
            return (totals.tally * table).sum((1, 2)) / arm_steps

        return Means(mean_of(REDUCED_COST), mean_of(REWARD), totals.tally.sum(1) / arm_steps)

    def _first_running_totals(self, n_seeds: int) -> Array:
        return jnp.zeros((2, n_seeds), jnp.int32)


@register_dataclass
@dataclass(frozen=True, eq=False)
class SumAccumulator(Accumulator):
    """Sums in float64 on the device. Its running totals are the loss, the reward and the state markers.

    The test for drift counts the reward from `least_reward`, so that it does not depend on their offset.
    """

    least_reward: Array

    def amounts_of_counts(self, allocation: Array) -> Array:
        """Return the amounts [3 + B, seeds] of an `allocation` [A, cells, seeds]."""
        return self.losses.amounts_of_counts(allocation)

    def amounts_of_arms(self, rows: Array, is_real: Array | bool = True) -> Array:
        """Return the amounts [3 + B, seeds] of the arms in `rows` [seeds, n]."""
        return self.losses.amounts_of_arms(rows, is_real)

    def empty_amounts(self, n_seeds: int) -> Array:
        """Return zeros [3 + B, seeds]."""
        return jnp.zeros((len(self.losses.per_arm), n_seeds))

    def add_step(self, sums: Sums, amounts: Array, time: Array) -> Sums:
        """Add the step's loss, reward and markers to the running totals."""
        return _with_step(sums, self.losses, amounts, weight=1.0)

    def means(self, totals: Totals, n_arms: int) -> Means:
        """Divide the running totals by the arm-steps. The states show in the reward and in the markers."""
        loss, reward, marker = totals.running.T / (totals.steps * n_arms)
        return Means(loss, reward, np.column_stack([reward - self.least_reward, marker]))

    def _first_running_totals(self, n_seeds: int) -> Array:
        return jnp.zeros((3, n_seeds))


@register_dataclass
@dataclass(frozen=True, eq=False)
class HorizonAccumulator(SumAccumulator):
    """Sums the same over a horizon of T steps.

    Each step has its own `weights` [T], `reduced_costs` [T, A·cells] and `prices` [T, B].
    """

    weights: Array
    reduced_costs: Array
    prices: Array

    def at(self, time: Array) -> Accumulator:
        """Return the accumulator with this step's reduced costs and prices."""
        per_arm = self.reduced_costs[time], *self.losses.per_arm[REDUCED_COST + 1 :]
        return replace(self, losses=self.losses._replace(per_arm=per_arm, price=self.prices[time]))

    def add_step(self, sums: Sums, amounts: Array, time: Array) -> Sums:
        """Add the step's loss, reward and markers, with its weight."""
        return _with_step(sums, self.losses, amounts, self.weights[time])

    def means(self, totals: Totals, n_arms: int) -> Means:
        """Divide the running totals by the arms."""
        loss, reward, marker = totals.running.T / n_arms
        return Means(loss, reward, marker[:, None])


@register_dataclass
@dataclass(frozen=True, eq=False)
class HorizonTallyAccumulator(HorizonAccumulator):
    """Takes each step's amounts from a tally of every seed, which holds the present step alone."""

    amounts_of_counts = Accumulator.amounts_of_counts
    amounts_of_arms = Accumulator.amounts_of_arms
    empty_amounts = Accumulator.empty_amounts

    def add_step(self, sums: Sums, amounts: Array, time: Array) -> Sums:
        """Add the step that is in the tally, and clear that."""
        return self.resume(super().add_step(sums, self.losses.amounts_of_counts(sums.tally), time))


def sums_by_arm(problem: Problem) -> bool:
    """Return whether a horizon has so many cells that a tally of each step would cost more than its arms."""
    return problem.n_cells > max(problem.n_arms, _FEW_CELLS)


def build_accumulator(problem: Problem, schedule: Schedule, tally_every_seed: bool = False) -> Accumulator:
    """Build the accumulator that suits the problem. Over a horizon it has the costs of the `schedule`.

    Unless `tally_every_seed` is set, it may tally only a sample of the seeds.
    """
    losses = build_loss_tables(problem)
    least_reward = host_array(problem.lp.least_reward)
    if problem.horizon:
        is_by_tally = not (tally_every_seed or sums_by_arm(problem))
        return (HorizonTallyAccumulator if is_by_tally else HorizonAccumulator)(
            losses,
            tallies_every_seed=tally_every_seed or is_by_tally,
            least_reward=least_reward,
            weights=host_array(schedule.weights),
            reduced_costs=host_array(schedule.reduced_cost.reshape(len(schedule.weights), -1)),
            prices=host_array(schedule.price),
        )
    if beyond_papers_case(problem.model):
        return SumAccumulator(losses, tally_every_seed, least_reward)
    return TallyAccumulator(losses, tallies_every_seed=True)


def _with_step(sums: Sums, losses: LossTables, amounts: Array, weight: Array | float) -> Sums:
    loss = losses.loss(amounts)
    return Sums(
        tally=sums.tally,
        faults=sums.faults | losses.faults(amounts),
        events=sums.events + (loss > 0),
        running=sums.running + weight * jnp.stack([loss, amounts[REWARD], amounts[STATE_MARKER]]),
    )
