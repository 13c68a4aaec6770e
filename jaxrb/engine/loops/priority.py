"""The fast path for a priority list of pulls, on a model with about as many types as arms.

It makes the same pulls as the policy does on counts. Each arm's place in the list is its score, and the
lowest scores are pulled. States are stored as [blocks, seeds, block size], so that a block's tables are
read once for all seeds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.arrays import Ints
from jaxrb.device.arrays import host_array
from jaxrb.device.counting import total
from jaxrb.device.fusion import fusion_barrier
from jaxrb.device.indexing import lookup
from jaxrb.device.random_bits import Key, split_64_bits
from jaxrb.device.selection import TOP_SCORE, cutoff
from jaxrb.engine.loops.protocol import Loop, Step, StepInputs, no_faults
from jaxrb.engine.loops.tally import tally_arms
from jaxrb.engine.losses import state_markers
from jaxrb.engine.starts import DrawnStart, Start, first_cells
from jaxrb.model.bandit import rewards, transitions
from jaxrb.policies.core.rationing import most_pulls
from jaxrb.sampling.categorical import Categorical, categorical
from jaxrb.theory.budget import Budget
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.problem import Problem

_BLOCK_SIZE = 64
# Up to this many states, choosing among an arm's own few numbers beats looking one up in a table.
_FEW_STATES = 6
# A block's pulls are summed in the lowest bits of an integer, and its state markers in the others.
_PULL_BITS = 10
# A state's marker is the square of its place in the model's order. With up to 16 states a place fits in four
# bits, so eight of them fit in a uint32, and picking one out beats looking a marker up in a table.
_MOST_PACKED_STATES = 16
_PLACE_BITS = 4
_PLACES_PER_INTEGER = 8
# A row with two outcomes is packed in one uint64, so that one access serves the move and the marker. From the
# top it holds the chance of the first outcome in 32 bits, the state's marker, and each outcome in so many
# bits.
_STATE_BITS = 11


class PriorityTables(NamedTuple):
    """Holds the tables of all arms.

    With few states a table holds every arm's own rows, as [blocks, rows, 1, block size]. Otherwise it is
    flat, and is indexed by cell or by action·cells + cell.

    Attributes:
        top_score: [lists] arms with this score or more are never pulled. There is one list, or else one for
            each step of a horizon.
        first_cell, serial, is_real: [blocks, 1, block size] each arm's type·S, its number within its type,
            and whether it is more than padding.
        score: a table by state for each list, along a leading axis. An arm's score is its entry plus its
            serial number.
        markers: the states' markers for the test of drift, as a flat table. With up to 16 states it holds
            each arm's packed places instead, as [blocks, 1 or 2, 1, block size].
        cost_and_reward: the tables of the reduced cost and the reward, in float32, which is summed twice as
            fast. If they are flat, they are the two parts of one complex table, so that one access reads
            both. Over a horizon there are none, since the accumulator has each step's own.
        reward_range, least_reward: the unit of those two tables, and what the reward counts from.
        moves: with few states, each arm's cumulative probabilities in units of 2⁻³¹, as S − 1 tables
            of its own rows. Otherwise, alias tables, unless no row has more than two
            outcomes, as with two hidden states. Each row is then one uint64 of a flat table.
    """

    top_score: Array
    first_cell: Array
    serial: Array
    is_real: Array
    score: Array
    markers: Array
    cost_and_reward: tuple[Array, ...]
    reward_range: Array
    least_reward: Array
    moves: tuple[Array, ...] | Array | Categorical


def has_flat_tables(problem: Problem) -> bool:
    """Return whether the arms have too many states for each to hold its own rows."""
    return problem.n_states > _FEW_STATES


def in_blocks(by_arm: np.ndarray, filler: int = 0) -> Array:
    """Rearrange `by_arm` [..., N] as [blocks, ..., 1, block size], padded to an even number of blocks."""
    padding = [(0, 0)] * (by_arm.ndim - 1) + [(0, -by_arm.shape[-1] % (2 * _BLOCK_SIZE))]
    padded = np.pad(by_arm, padding, constant_values=filler)
    blocks = padded.reshape(*by_arm.shape[:-1], padded.shape[-1] // _BLOCK_SIZE, 1, _BLOCK_SIZE)
    return host_array(np.ascontiguousarray(np.moveaxis(blocks, -3, 0)))


def build_priority_tables(problem: Problem, orders: list[Ints]) -> PriorityTables:
    """Build the tables for pulling the cells in these `orders`. The arms are stored type by type."""
    model = problem.model
    n_states = problem.n_states
    counts = problem.counts
    kind = np.repeat(np.arange(len(counts)), counts)
    serial = np.arange(problem.n_arms) - (counts.cumsum() - counts)[kind]

    # Each listed cell gets a range of scores with room for all the arms of its type.
    score = np.empty((len(orders), problem.n_cells), np.int32)
    top_score = np.empty(len(orders), np.int32)
    for number, order in enumerate(orders):
        room = counts[order // n_states]
        if has_flat_tables(problem) and not problem.horizon:
            # Most of many cells are empty. With more room where arms usually are, the scores are spread
            # evenly, and the search for the cutoff ends sooner.
            usual_arms = room * problem.lp.dynamics.stationary[order]
            room = room + (usual_arms * max(TOP_SCORE // 2 - room.sum(), 0) / problem.n_arms).astype(np.int64)
        top_score[number] = room.sum()
        score[number] = room.sum()
        score[number, order] = room.cumsum() - room

    reward_range = problem.lp.reward_range
    least_reward = canonical_form(model).least_reward
    reduced_cost = (problem.lp.reduced_cost / reward_range).astype(np.float32)
    reward = ((rewards(model) - least_reward) / reward_range).astype(np.float32)

    def own_rows(table: np.ndarray) -> Array:
        own_cells = kind * n_states + np.arange(n_states)[:, None]
        return in_blocks(table[..., own_cells].reshape(-1, problem.n_arms))

    tables = partial(
        PriorityTables,
        top_score=host_array(top_score, np.int32),
        first_cell=in_blocks((kind * n_states).astype(np.int32)),
        serial=in_blocks(serial.astype(np.int32), TOP_SCORE - 1),
        is_real=in_blocks(np.ones(problem.n_arms, bool)),
        markers=_marker_table(problem, kind),
        reward_range=host_array(reward_range),
        least_reward=host_array(least_reward),
    )
    if has_flat_tables(problem):
        both = host_array((reduced_cost + 1j * reward).ravel(), np.complex64)
        return tables(
            score=host_array(score),
            cost_and_reward=() if problem.horizon else (both,),
            moves=_flat_moves(problem),
        )
    cumulative = model.P.cumsum(3)[..., :-1].transpose(3, 2, 1, 0)
    thresholds = (np.rint(cumulative * 2**31) - 1).astype(np.int32)
    return tables(
        score=host_array(np.stack([*map(own_rows, score)])),
        cost_and_reward=() if problem.horizon else (own_rows(reduced_cost), own_rows(reward)),
        moves=tuple(in_blocks(one.reshape(2 * n_states, -1)[:, kind], 2**31 - 1) for one in thresholds),
    )


def _flat_moves(problem: Problem) -> Array | Categorical:
    """Build `PriorityTables.moves` for a model with many states."""
    rows = transitions(problem.model).by_action()
    if np.diff(rows.indptr).max() > 2 or problem.n_states > 1 << _STATE_BITS:
        return categorical(rows)
    first = rows.indptr[:-1]
    last = rows.indptr[1:] - 1
    threshold = np.rint(rows.data[first] * 2**32).clip(max=2**32 - 1).astype(np.uint64)
    marker = np.tile(state_markers(problem).ravel(), 2)
    low_bits = (marker << _STATE_BITS | rows.indices[last]) << _STATE_BITS | rows.indices[first]
    return host_array(threshold << 32 | low_bits.astype(np.uint64), np.uint64)


def _marker_table(problem: Problem, kind: Ints) -> Array:
    """Build `PriorityTables.markers` for arms of the types in `kind` [N]."""
    if problem.n_states > _MOST_PACKED_STATES:
        return host_array(state_markers(problem).ravel(), np.int32)
    places = canonical_form(problem.model).place
    padded = np.pad(places, ((0, 0), (0, -problem.n_states % _PLACES_PER_INTEGER)))
    shifts = _PLACE_BITS * np.arange(_PLACES_PER_INTEGER)
    packed = (padded.reshape(len(places), -1, _PLACES_PER_INTEGER) << shifts).sum(2)
    return in_blocks(packed[kind].T.astype(np.uint32))


@dataclass(frozen=True)
class PriorityLoop(Loop[PriorityTables, Array]):
    """Pulls the arms with the lowest scores. Its state is each arm's state, without its type."""

    n_states: int
    seed_axis: ClassVar[int] = 1

    def start(self, inputs: StepInputs[PriorityTables], start: Start, paths: Array) -> Array:
        """Return the first states [blocks, seeds, block size]."""
        if not isinstance(start, DrawnStart):
            return jnp.broadcast_to(start, (len(start), len(paths), _BLOCK_SIZE))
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
        return jnp.zeros((len(inputs.transition_tables.is_real), 2 * self.n_states, _BLOCK_SIZE), jnp.int32)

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
        return self.n_states <= _FEW_STATES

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
                return (packed_rows.astype(jnp.uint32) >> 2 * _STATE_BITS).astype(jnp.int32) * tables.is_real
            if self.n_states > _MOST_PACKED_STATES:
                return entries(tables.markers, tables.first_cell + states)
            state = states.astype(jnp.uint32)
            packed = _entry(tables.markers, state // _PLACES_PER_INTEGER)
            place = (packed >> _PLACE_BITS * (state % _PLACES_PER_INTEGER)) % (1 << _PLACE_BITS)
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
    places = jnp.arange(len(rows) * _BLOCK_SIZE // 2, dtype=jnp.uint32).reshape(-1, 1, _BLOCK_SIZE)
    long_bits = fusion_barrier(time, lambda: Key(key.first[:, None], key.second[:, None]).stream(places))
    if packed_rows is not None:
        outcomes = packed_rows.astype(jnp.uint32)
        is_first = split_64_bits(long_bits, 1).reshape(rows.shape) < (packed_rows >> 32).astype(jnp.uint32)
        outcome = jnp.where(is_first, outcomes, outcomes >> _STATE_BITS) & (1 << _STATE_BITS) - 1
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
