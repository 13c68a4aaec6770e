"""The fast path for a policy that declares `BlockSteps`. Arms are stored as [blocks, seeds, block size].

Each block is small enough to stay in the cache. There are spare blocks, which keeps N out of the shapes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrb.device.fusion import fusion_barrier
from jaxrb.device.random_bits import Key
from jaxrb.device.selection import TOP_SCORE, cutoff
from jaxrb.engine.keys import FOR_FIRST_MEMORY, path_keys
from jaxrb.engine.loops.protocol import Loop, Step, StepInputs, no_faults
from jaxrb.engine.loops.tally import has_few_rows, tally_arms, tally_few_rows
from jaxrb.engine.starts import Start, first_cells
from jaxrb.policies.core.protocol import BlockSteps
from jaxrb.policies.core.rationing import full_room, most_pulls, ration, room_taken
from jaxrb.sampling.categorical import Categorical
from jaxrb.theory.budget import Budget


class BlockTables(NamedTuple):
    """Holds N, and the tables that the policy's `move` draws from."""

    n_arms: Array
    moves: Categorical


class BlockState(NamedTuple):
    """Holds the `packed` arms, and room for their `scores` if the policy has any. Both have one shape."""

    packed: Array
    scores: Array | None


class _Progress(NamedTuple):
    """Holds a step's results after some of its blocks. `room` [seeds, ...] is what is left of the budget."""

    packed: Array
    tally: Array
    amounts: Array
    room: Array


@dataclass(frozen=True)
class BlockLoop(Loop[BlockTables, BlockState]):
    """Serves the arms in the order of their IDs, a block at a time.

    An arm's random bits depend on the `policy_block_size`, which is the number of arms that the policy's
    functions are given. So that is the same on every device, and a wider block is made of several such.
    """

    steps: BlockSteps
    policy_block_size: int
    seed_axis: ClassVar[int] = 1

    def start(self, inputs: StepInputs[BlockTables], start: Start, paths: Array) -> BlockState:
        """Place the arms, and pack them with what the policy remembers of each."""
        cells = first_cells(start, inputs.seed, paths)
        key = path_keys(inputs.seed, paths, inputs.begin, FOR_FIRST_MEMORY)

        def start_block(block: Array) -> Array:
            return self._on_block(partial(self.steps.init, inputs.params), [cells[:, block]], key, block)

        packed = lax.map(start_block, jnp.arange(cells.shape[1], dtype=jnp.int32))
        return BlockState(packed, None if self.steps.score is None else jnp.zeros_like(packed))

    def step(
        self, inputs: StepInputs[BlockTables], state: BlockState, tally: Array, key: Key, time: Array
    ) -> Step[BlockState]:
        """Ration the budget and move the arms, block by block."""
        n_arms, moves = inputs.transition_tables
        accumulator = inputs.accumulator
        _, n_seeds, block_size = state.packed.shape
        n_cells = tally.shape[1]
        scores, limit = self._scores_and_cutoff(inputs, state, key)

        def step_block(block: Array, progress: _Progress) -> _Progress:
            # This is a copy. Without it XLA copies all the arms before it writes the block back.
            packed = fusion_barrier(block, lambda: _block(progress.packed, block))
            is_real = _real_arms(n_arms, block, block_size)
            cells, wishes = self.steps.unpack(packed)
            if scores is not None and limit is not None:
                wishes = (_block(scores, block) < limit[:, None]).astype(jnp.int32)
            actions, room = _ration_block(inputs.budget, progress.room, cells, wishes, is_real)
            move = partial(self.steps.move, inputs.params, moves)
            moved = self._on_block(move, [packed, actions], key, block)

            def rows() -> Array:
                return actions * n_cells + self.steps.unpack(packed)[0]

            if accumulator.tallies_every_seed and has_few_rows(progress.tally):
                tally = tally_few_rows(progress.tally, rows, is_real)
            else:
                tally = tally_arms(progress.tally, rows(), is_real)
            amounts = progress.amounts + accumulator.amounts_of_arms(rows(), is_real)
            return _Progress(_with_block(progress.packed, block, moved), tally, amounts, room)

        room = jnp.tile(full_room(inputs.budget, n_arms), (n_seeds, 1))
        first = _Progress(state.packed, tally, accumulator.empty_amounts(n_seeds), room)
        last = lax.fori_loop(jnp.int32(0), _blocks_in_use(n_arms, block_size), step_block, first)
        return Step(BlockState(last.packed, scores), last.tally, last.amounts, no_faults(key))

    def _on_block(self, function: Callable[..., Array], arrays: list[Array], key: Key, block: Array) -> Array:
        """Apply one of the policy's functions to every seed's `arrays` [seeds, block size]."""
        n_seeds, block_size = arrays[0].shape
        n_parts = block_size // self.policy_block_size
        on_seeds = jax.vmap(function, (*[0] * len(arrays), 0, None))
        if n_parts == 1:
            return on_seeds(*arrays, key, block)
        parts = [array.reshape(n_seeds, n_parts, -1) for array in arrays]
        numbers = block * n_parts + jnp.arange(n_parts, dtype=jnp.int32)
        on_parts = jax.vmap(on_seeds, (*[1] * len(arrays), None, 0), 1)
        return on_parts(*parts, key, numbers).reshape(n_seeds, block_size)

    def _scores_and_cutoff(
        self, inputs: StepInputs[BlockTables], state: BlockState, key: Key
    ) -> tuple[Array | None, Array | None]:
        """Return every arm's score, and the score [seeds] below which arms are pulled; or None for both."""
        score = self.steps.score
        if score is None:
            return None, None
        n_arms = inputs.transition_tables.n_arms
        block_size = state.packed.shape[-1]
        n_blocks = _blocks_in_use(n_arms, block_size)

        def score_block(block: Array, scores: Array) -> Array:
            drawn = self._on_block(score, [_block(state.packed, block)], key, block)
            return _with_block(
                scores, block, jnp.where(_real_arms(n_arms, block, block_size), drawn, TOP_SCORE)
            )

        def cutoff_of_one_seed(scores: Array) -> Array:
            def count_below(limit: Array) -> Array:
                def add_block(block: Array, below: Array) -> Array:
                    return below + (_block(scores, block) < limit).sum(dtype=jnp.int32)

                return lax.fori_loop(jnp.int32(0), n_blocks, add_block, jnp.int32(0))

            return cutoff(count_below, n_arms, most_pulls(inputs.budget))

        scores = lax.fori_loop(jnp.int32(0), n_blocks, score_block, state.scores)
        return scores, jax.vmap(cutoff_of_one_seed, self.seed_axis)(scores)


def _ration_block(
    budget: Budget, room: Array, cells: Array, wishes: Array, is_real: Array
) -> tuple[Array, Array]:
    """Return the actions [seeds, block size] of a block's arms, and each seed's room after them."""

    def taken_by(actions: Array) -> Array:
        return jax.vmap(partial(room_taken, budget), (0, 0, None))(cells, actions, is_real)

    def serve_in_turn() -> tuple[Array, Array]:
        actions = jax.vmap(partial(ration, budget))(room, cells, wishes)
        return actions, room - taken_by(actions)

    # Only the last few blocks exhaust anything, so arms seldom need to be served one by one.
    wished = taken_by(wishes)
    return lax.cond((wished <= room).all(), lambda: (wishes, room - wished), serve_in_turn)


def _blocks_in_use(n_arms: Array, block_size: int) -> Array:
    return (n_arms + block_size - 1) // block_size


def _real_arms(n_arms: Array, block: Array, block_size: int) -> Array:
    return block * block_size + jnp.arange(block_size, dtype=jnp.int32) < n_arms


def _block(blocks: Array, number: Array) -> Array:
    return lax.dynamic_index_in_dim(blocks, number, keepdims=False, allow_negative_indices=False)


def _with_block(blocks: Array, number: Array, block: Array) -> Array:
    return lax.dynamic_update_index_in_dim(blocks, block, number, 0, allow_negative_indices=False)
