"""Build the tables that `PriorityLoop` reads: each arm's score, rewards and moves, in blocks of arms."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrb.base.arrays import Ints
from jaxrb.device.arrays import host_array
from jaxrb.device.selection import TOP_SCORE
from jaxrb.engine.losses import state_markers
from jaxrb.model.views import rewards, transitions
from jaxrb.sampling.categorical import Categorical, categorical
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.problem import Problem

BLOCK_SIZE = 64
# Up to this many states, choosing among an arm's own few numbers beats looking one up in a table.
FEW_STATES = 6
# A state's marker is the square of its place in the model's order. With up to 16 states a place fits in four
# bits, so eight of them fit in a uint32, and picking one out beats looking a marker up in a table.
MOST_PACKED_STATES = 16
PLACE_BITS = 4
PLACES_PER_INTEGER = 8
# A row with two outcomes is packed in one uint64, so that one access serves the move and the marker. From the
# top it holds the chance of the first outcome in 32 bits, the state's marker, and each outcome in so many
# bits.
STATE_BITS = 11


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
        moves: with few states, each arm's cumulative probabilities in units of 2⁻³¹, as S − 1 tables of its
            own rows. Otherwise, alias tables, unless no row has more than two outcomes, as with two hidden
            states. Each row is then one uint64 of a flat table.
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
    return problem.n_states > FEW_STATES


def in_blocks(by_arm: np.ndarray, filler: int = 0) -> Array:
    """Rearrange `by_arm` [..., N] as [blocks, ..., 1, block size], padded to an even number of blocks."""
    padding = [(0, 0)] * (by_arm.ndim - 1) + [(0, -by_arm.shape[-1] % (2 * BLOCK_SIZE))]
    padded = np.pad(by_arm, padding, constant_values=filler)
    blocks = padded.reshape(*by_arm.shape[:-1], padded.shape[-1] // BLOCK_SIZE, 1, BLOCK_SIZE)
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
    least_reward = problem.lp.least_reward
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
    if np.diff(rows.indptr).max() > 2 or problem.n_states > 1 << STATE_BITS:
        return categorical(rows)
    first = rows.indptr[:-1]
    last = rows.indptr[1:] - 1
    threshold = np.rint(rows.data[first] * 2**32).clip(max=2**32 - 1).astype(np.uint64)
    marker = np.tile(state_markers(problem).ravel(), 2)
    low_bits = (marker << STATE_BITS | rows.indices[last]) << STATE_BITS | rows.indices[first]
    return host_array(threshold << 32 | low_bits.astype(np.uint64), np.uint64)


def _marker_table(problem: Problem, kind: Ints) -> Array:
    """Build `PriorityTables.markers` for arms of the types in `kind` [N]."""
    if problem.n_states > MOST_PACKED_STATES:
        return host_array(state_markers(problem).ravel(), np.int32)
    places = canonical_form(problem.model).place
    padded = np.pad(places, ((0, 0), (0, -problem.n_states % PLACES_PER_INTEGER)))
    shifts = PLACE_BITS * np.arange(PLACES_PER_INTEGER)
    packed = (padded.reshape(len(places), -1, PLACES_PER_INTEGER) << shifts).sum(2)
    return in_blocks(packed[kind].T.astype(np.uint32))
