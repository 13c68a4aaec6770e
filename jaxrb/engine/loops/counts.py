"""The loops for a policy that sees counts. The seed axis is last in every array."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrb.device.arrays import PyTree
from jaxrb.device.batching import for_batches_of
from jaxrb.device.counting import total
from jaxrb.device.fusion import fusion_barrier
from jaxrb.device.random_bits import Key
from jaxrb.engine.keys import FOR_FIRST_MEMORY, FOR_STARTS, path_keys
from jaxrb.engine.loops.protocol import Loop, StateT, Step, StepInputs, no_faults
from jaxrb.engine.loops.tally import tally_counts
from jaxrb.engine.starts import DrawnStart, Start
from jaxrb.policies.core.memory import first_memory, in_dtypes_of
from jaxrb.policies.core.protocol import Counts, Rule, Transition
from jaxrb.sampling.move import CountTables, move, move_sparse_groups, tables_of_seeds


class Widths(NamedTuple):
    """Says how much is done side by side. Neither number changes a result.

    `draws` is for binomials, and `full_steps` for the seeds to which a policy's shortcut does not apply.
    """

    draws: int
    full_steps: int


class Moved(NamedTuple, Generic[StateT]):
    """Holds the next `state`, the `allocation` [A, cells, seeds] of all groups, and the `faults` [seeds]."""

    state: StateT
    allocation: Array
    faults: Array


@dataclass(frozen=True)
class CountLoop(Loop[CountTables, StateT]):
    """Runs a policy on counts. Its two forms store the groups in different ways."""

    rule: Rule
    widths: Widths
    seed_axis: ClassVar[int] = -1

    @abstractmethod
    def act_and_move(
        self, inputs: StepInputs[CountTables], state: StateT, key: Key, time: Array
    ) -> Moved[StateT]:
        """Take one step, and leave the accounting to the caller."""

    @abstractmethod
    def groups(self, state: StateT) -> Array:
        """Return the arms of each group in each cell [G, cells, seeds]."""

    def counts(self, state: StateT) -> Array:
        """Return all the arms in each cell [cells, seeds]."""
        return total(self.groups(state), 0)

    def step(
        self, inputs: StepInputs[CountTables], state: StateT, tally: Array, key: Key, time: Array
    ) -> Step[StateT]:
        """Take one step, and report its allocation to the tally and the accumulator."""
        state, allocation, faults = self.act_and_move(inputs, state, key, time)
        amounts = inputs.accumulator.amounts_of_counts(allocation)
        return Step(state, tally_counts(tally, allocation), amounts, faults)

    @property
    def _sees(self) -> Counts:
        assert isinstance(self.rule.sees, Counts)
        return self.rule.sees

    def _first_groups(self, inputs: StepInputs[CountTables], start: Start, paths: Array) -> Array:
        if not isinstance(start, DrawnStart):
            return jnp.broadcast_to(start[..., None], (*start.shape, len(paths)))
        counts = start.counts(path_keys(inputs.seed, paths, inputs.begin, FOR_STARTS))
        return _over_seeds(self._sees.first_groups, inputs.params, counts).astype(jnp.int32)


class GroupsAndMemory(NamedTuple):
    """Holds the `groups` [G, cells, seeds], and the policy's `memory`."""

    groups: Array
    memory: PyTree


@dataclass(frozen=True)
class GroupLoop(CountLoop[GroupsAndMemory]):
    """Runs any policy on counts, by the protocol's three functions."""

    def start(self, inputs: StepInputs[CountTables], start: Start, paths: Array) -> GroupsAndMemory:
        """Put the arms in their first groups, and make the policy's first memory."""
        groups = self._first_groups(inputs, start, paths)
        key = path_keys(inputs.seed, paths, inputs.begin, FOR_FIRST_MEMORY)
        return GroupsAndMemory(
            groups, _over_seeds(partial(first_memory, self.rule), inputs.params, groups, key)
        )

    def groups(self, state: GroupsAndMemory) -> Array:
        """Return the groups [G, cells, seeds], which are stored as they are."""
        return state.groups

    def act_and_move(
        self, inputs: StepInputs[CountTables], state: GroupsAndMemory, key: Key, time: Array
    ) -> Moved[GroupsAndMemory]:
        """Act, check the allocation if it can fail, move each group, and let the policy observe."""
        params = inputs.params
        memory, allocation = fusion_barrier(
            time, lambda: _over_seeds(self.rule.act, params, state.memory, state.groups, key)
        )
        faults = no_faults(key)
        if self._sees.faults is not None:
            faults = _over_seeds(self._sees.faults, params, state.groups, allocation)
            # The host raises the error. Until then all arms rest, so the sampler meets no impossible counts.
            all_rest = jnp.zeros_like(allocation).at[:, 0].set(state.groups)
            allocation = jnp.where(faults > 0, all_rest, allocation)
        groups = move(inputs.transition_tables, allocation, key, self.widths.draws)
        memory = _over_seeds(
            self.rule.observe, params, memory, Transition(state.groups, allocation, groups), key
        )
        next_state = GroupsAndMemory(groups, in_dtypes_of(state.memory, memory))
        return Moved(next_state, total(allocation, 0), faults)


class ShortcutState(NamedTuple):
    """Holds the arms of a policy with a shortcut, so that the usual step touches only their `counts`.

    Attributes:
        counts: [cells, seeds] all the arms.
        later_groups: [G − 1, cells, seeds] the groups after the first.
        took_shortcut: [seeds] whether the last step did. If so the later groups are empty, whatever
            `later_groups` still holds.
    """

    counts: Array
    later_groups: Array
    took_shortcut: Array


class _FullSteps(NamedTuple):
    """Holds what the full steps have given so far. The last two are allocations [A, cells, seeds]."""

    later_groups: Array
    later_counts: Array
    first_group: Array
    all_groups: Array


@dataclass(frozen=True)
class ShortcutLoop(CountLoop[ShortcutState]):
    """Runs a policy that has a `Shortcut`. The few seeds that need the full step take it in batches."""

    def start(self, inputs: StepInputs[CountTables], start: Start, paths: Array) -> ShortcutState:
        """Put the arms in their first groups."""
        groups = self._first_groups(inputs, start, paths)
        return ShortcutState(total(groups, 0), groups[1:], jnp.zeros(len(paths), bool))

    def groups(self, state: ShortcutState) -> Array:
        """Return the groups [G, cells, seeds]. The first is the arms that are in no later one."""
        later = jnp.where(state.took_shortcut, 0, state.later_groups)
        return jnp.concatenate([(state.counts - total(later, 0))[None], later])

    def counts(self, state: ShortcutState) -> Array:
        """Return the counts [cells, seeds], which are stored as they are."""
        return state.counts

    def act_and_move(
        self, inputs: StepInputs[CountTables], state: ShortcutState, key: Key, time: Array
    ) -> Moved[ShortcutState]:
        """Take the shortcut where it applies and the full step elsewhere. Then move each seed's group 0."""
        shortcut = self._sees.shortcut
        assert shortcut is not None
        params = inputs.params
        n_seeds = len(state.took_shortcut)
        applies = fusion_barrier(time, lambda: _over_seeds(shortcut.applies, params, state.counts))
        by_shortcut = fusion_barrier(time, lambda: _over_seeds(shortcut.act, params, state.counts, key))

        def take_full_steps(members: Array, so_far: _FullSteps) -> _FullSteps:
            # A batch that is not full repeats its first seed, and drops the copies' results.
            is_member = members < n_seeds
            seeds = jnp.where(is_member, members, members[0])
            # The later groups are read from `so_far`, so that XLA can update them in place.
            every_seed = state._replace(later_groups=so_far.later_groups), key
            own_state, own_key = jax.tree.map(lambda leaf: leaf[..., seeds], every_seed)
            groups = self.groups(own_state)
            _, allocation = fusion_barrier(
                time, lambda: _over_seeds(self.rule.act, params, None, groups, own_key)
            )
            tables = tables_of_seeds(inputs.transition_tables, seeds)
            later = move_sparse_groups(
                tables, jnp.where(is_member, allocation[1:], 0), own_key, self.widths.draws
            )
            found = _FullSteps(later, total(later, 0), allocation[0], total(allocation, 0))
            return jax.tree.map(
                lambda every, some: every.at[..., members].set(some, mode="drop"), so_far, found
            )

        first = _FullSteps(state.later_groups, jnp.zeros_like(state.counts), by_shortcut, by_shortcut)
        steps = for_batches_of(~applies, min(self.widths.full_steps, n_seeds), take_full_steps, first)
        first_group = move(inputs.transition_tables, steps.first_group[None], key, self.widths.draws)[0]
        next_state = ShortcutState(first_group + steps.later_counts, steps.later_groups, applies)
        return Moved(next_state, steps.all_groups, no_faults(key))


def _over_seeds(function: Callable[..., PyTree], params: PyTree, *arguments: PyTree) -> PyTree:
    """Apply a policy's function for one seed to `arguments` whose last axis is the seeds."""
    return jax.vmap(partial(function, params), in_axes=-1, out_axes=-1)(*arguments)
