"""The fast path for a priority list of pulls, on a model with about as many types as arms.

It makes the same pulls as the policy does on counts. Each arm's place in the list is its score, and the
lowest scores are pulled. States are stored as [blocks, seeds, block size], so that a block's tables are
read once for all seeds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.device.counting import total
from jaxrb.device.fusion import fusion_barrier
from jaxrb.device.indexing import lookup
from jaxrb.device.random_bits import Key, split_64_bits
from jaxrb.device.selection import cutoff
from jaxrb.engine.loops.priority_tables import (
    BLOCK_SIZE,
    FEW_STATES,
    MOST_PACKED_STATES,
    PLACE_BITS,
    PLACES_PER_INTEGER,
    STATE_BITS,
    PriorityTables,
)
from jaxrb.engine.loops.protocol import Loop, Step, StepInputs, no_faults
from jaxrb.engine.loops.tally import tally_arms
from jaxrb.engine.starts import DrawnStart, Start, first_cells
from jaxrb.policies.core.rationing import most_pulls
from jaxrb.sampling.categorical import Categorical
from jaxrb.theory.budget import Budget

# A block's pulls are summed in the lowest bits of an integer, and its state markers in the others.
_PULL_BITS = 10


@dataclass(frozen=True)
class PriorityLoop(Loop[PriorityTables, Array]):
    """Pulls the arms with the lowest scores. Its state is each arm's state, without its type."""

    n_states: int
    seed_axis: ClassVar[int] = 1

    def start(self, inputs: StepInputs[PriorityTables], start: Start, paths: Array) -> Array:
        """Return the first states [blocks, seeds, block size]."""
        if not isinstance(start, DrawnStart):
            return jnp.broadcast_to(start, (len(start), len(paths), BLOCK_SIZE))
        cells = first_cells(start, inputs.seed, paths)[:, :, 0].swapaxes(0, 1)
        return cells % self.n_states * inputs.transition_tables.is_real

    def step(
        self, inputs: StepInputs[PriorityTables], state: Array, tally: Array, key: Key, time: Array
    ) -> Step[Array]:
        """Score the arms, pull those below the cutoff, and move each by a draw of its own."""
        tables = inputs.transition_tables
        number = time if len(tables.score) > 1 else 0
        tables = tables._replace(score=tables.score[number], top_score=tables.top_score[number])
        n_cells = inputs.budget.spend.shape[2]
        # An arm's row in a table is its action times the stride, plus its first row, plus its state.
        stride = self.n_states if self._has_own_rows else n_cells
        first_row = 0 if self._has_own_rows else tables.first_cell

        scores = fusion_barrier(time, lambda: _entry(tables.score, first_row + state) + tables.serial)
        limit = _cutoff(tables, inputs.budget, scores, time)
        rows = fusion_barrier(
            time, lambda: jnp.where(scores < limit[:, None], stride, 0).astype(jnp.int32) + first_row + state
        )

        # From here on only the rows are read, so that XLA can write the next states over the present ones.
        def actions_and_states(rows: Array) -> tuple[Array, Array]:
            actions = (rows >= stride).astype(jnp.int32)
            return actions, rows - first_row - actions * stride

        def by_seed(rows: Array) -> Array:
            actions, states = actions_and_states(rows)
            return (actions * n_cells + tables.first_cell + states).swapaxes(0, 1).reshape(rows.shape[1], -1)

        is_real = tables.is_real.ravel()
        if self._tallies_own_rows(inputs):
            tally += rows[:, :1] == jnp.arange(2 * self.n_states, dtype=jnp.int32)[:, None]
        else:
            tally = tally_arms(tally, by_seed(rows[:, : tally.shape[-1]]), is_real)
        packed_rows = None
        if not isinstance(moves := tables.moves, tuple):
            packed_rows = fusion_barrier(time, lambda: lookup(moves, rows))
        if tables.cost_and_reward:
            amounts = self._amounts(tables, rows, packed_rows, partial(actions_and_states, rows), time)
        else:
            amounts = inputs.accumulator.amounts_of_arms(by_seed(rows), is_real)
        return Step(_next_states(tables, rows, packed_rows, key, time), tally, amounts, no_faults(key))

    def working_tally(self, inputs: StepInputs[PriorityTables], empty: Array) -> Array:
        """Give each arm its own rows [blocks, 2·S, block size] if it can, so that no step must scatter."""
        if not self._tallies_own_rows(inputs):
            return empty
        return jnp.zeros((len(inputs.transition_tables.is_real), 2 * self.n_states, BLOCK_SIZE), jnp.int32)

    def finished_tally(self, inputs: StepInputs[PriorityTables], empty: Array, working: Array) -> Array:
        """Add the arms' own rows to the cells of their types."""
        if not self._tallies_own_rows(inputs):
            return working
        tables = inputs.transition_tables
        actions, states = np.divmod(np.arange(2 * self.n_states, dtype=np.int32)[:, None], self.n_states)
        rows = actions * empty.shape[1] + tables.first_cell + states
        return empty.ravel().at[rows].add(working * tables.is_real).reshape(empty.shape)

    def _tallies_own_rows(self, inputs: StepInputs[PriorityTables]) -> bool:
        return self._has_own_rows and not inputs.accumulator.tallies_every_seed

    @property
    def _has_own_rows(self) -> bool:
        return self.n_states <= FEW_STATES

    def _amounts(
        self,
        tables: PriorityTables,
        rows: Array,
        packed_rows: Array | None,
        actions_and_states: Callable[[], tuple[Array, Array]],
        time: Array,
    ) -> Array:
        """Return the step's amounts [4, seeds], as `LossTables.amounts_of_arms` would but faster.

        `actions_and_states` is a function so that XLA computes them where they are summed.
        """

        def entries(table: Array, row: Array) -> Array:
            # The padding's own rows hold 0, but in a flat table it reads those of the first type.
            return (
                _entry(table, row) if self._has_own_rows else jnp.where(tables.is_real, lookup(table, row), 0)
            )

        def add_up(table: Array, dtype: type) -> Array:
            return _sum_over_arms(time, lambda: entries(table, rows), dtype) * tables.reward_range

        def markers(states: Array) -> Array:
            if packed_rows is not None:
                return (packed_rows.astype(jnp.uint32) >> 2 * STATE_BITS).astype(jnp.int32) * tables.is_real
            if self.n_states > MOST_PACKED_STATES:
                return entries(tables.markers, tables.first_cell + states)
            state = states.astype(jnp.uint32)
            packed = _entry(tables.markers, state // PLACES_PER_INTEGER)
            place = (packed >> PLACE_BITS * (state % PLACES_PER_INTEGER)) % (1 << PLACE_BITS)
            return jnp.square(place.astype(jnp.int32))

        def markers_and_pulls() -> Array:
            actions, states = actions_and_states()
            return total(markers(states) << _PULL_BITS | actions)

        if self._has_own_rows:
            reduced_cost, reward = (add_up(table, jnp.float64) for table in tables.cost_and_reward)
        else:
            both = add_up(tables.cost_and_reward[0], jnp.complex128)
            reduced_cost = both.real
            reward = both.imag
        reward += tables.is_real.sum() * tables.least_reward
        packed = fusion_barrier(time, markers_and_pulls)
        pulls = packed & (1 << _PULL_BITS) - 1
        return jnp.stack([reduced_cost, reward, (packed >> _PULL_BITS).sum(0), pulls.sum(0)])


def _cutoff(tables: PriorityTables, budget: Budget, scores: Array, time: Array) -> Array:
    """Return the score [seeds] below which arms are pulled."""
    n_seeds = scores.shape[1]

    def count_below(limit: Array) -> Array:
        return _sum_over_arms(time, lambda: (scores < limit[:, None]).astype(jnp.int32))

    if budget.at_most:
        n_listed = count_below(jnp.full(n_seeds, tables.top_score))
    else:
        n_listed = jnp.full(n_seeds, tables.is_real.sum(dtype=jnp.int32))
    return cutoff(count_below, n_listed, most_pulls(budget), tables.top_score, halvings=0)


def _next_states(
    tables: PriorityTables, rows: Array, packed_rows: Array | None, key: Key, time: Array
) -> Array:
    """Draw each arm's next state. One 64-bit number serves an arm in each of two neighbouring blocks."""
    places = jnp.arange(len(rows) * BLOCK_SIZE // 2, dtype=jnp.uint32).reshape(-1, 1, BLOCK_SIZE)
    long_bits = fusion_barrier(time, lambda: Key(key.first[:, None], key.second[:, None]).stream(places))
    if packed_rows is not None:
        outcomes = packed_rows.astype(jnp.uint32)
        is_first = split_64_bits(long_bits, 1).reshape(rows.shape) < (packed_rows >> 32).astype(jnp.uint32)
        outcome = jnp.where(is_first, outcomes, outcomes >> STATE_BITS) & (1 << STATE_BITS) - 1
        return outcome.astype(jnp.int32) * tables.is_real
    bits = fusion_barrier(time, lambda: split_64_bits(long_bits, 1)).reshape(rows.shape)
    if isinstance(tables.moves, Categorical):
        return tables.moves.draw(rows, bits) * tables.is_real
    uniform = (bits >> 1).astype(jnp.int32)
    next_states = jnp.zeros_like(rows)
    for threshold in tables.moves:
        next_states += (uniform > _entry(threshold, rows)).astype(jnp.int32)
    return next_states


def _entry(table: Array, row: Array) -> Array:
    """Return each arm's entry of a table, whether that is flat or holds the arms' own rows."""
    if table.ndim == 1:
        return lookup(table, row)
    # Each bit of the row halves the options, by a selection that uses vector instructions.
    options = [table[:, number] for number in range(table.shape[1])]
    bit = 1
    while len(options) > 1:
        is_odd = row & bit != 0
        pairs = zip_longest(options[::2], options[1::2])
        options = [even if odd is None else jnp.where(is_odd, odd, even) for even, odd in pairs]
        bit *= 2
    return jnp.broadcast_to(options[0], row.shape)


def _sum_over_arms(time: Array, values: Callable[[], Array], dtype: type = jnp.int32) -> Array:
    """Sum `values()` [blocks, seeds, block size] within each block, and then over the blocks in `dtype`."""
    return fusion_barrier(time, lambda: total(values())).sum(0, dtype=dtype)
