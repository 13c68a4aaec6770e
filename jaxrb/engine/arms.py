"""The time loops of policies on single arms, for one chunk. Here the arm axis is last."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrb.engine.chunk import Advanced, Chunk, Span, step_keys
from jaxrb.policies.counting import total
from jaxrb.policies.custom import arm_faults
from jaxrb.policies.rules import ArmRule, BlockRule
from jaxrb.policies.selection import TOP_SCORE, cutoff, ration
from jaxrb.sampling.categorical import word_each
from jaxrb.sampling.fence import fenced
from jaxrb.sampling.words import Key, Staged

_FIRST_DRAWS = 1
_MOST_PACKED = 64


class Blocks(NamedTuple):
    """N and the budget. Arms are stored in padded blocks, which keeps N out of the shapes."""

    arms: Staged
    budget: Staged


def start_blocks(rule: BlockRule, shared: tuple[Span, Array], paths: Array) -> Chunk:
    """The arms as [blocks, seeds, block], from their first states [blocks, block]."""
    span, states = shared
    key = step_keys(span.seed, paths, span.begin, _FIRST_DRAWS)

    def one_block(block: Array) -> Array:
        return jax.vmap(lambda key: rule.init(span.params, states[block], key, block))(key)

    return Chunk(paths, lax.map(one_block, jnp.arange(len(states), dtype=jnp.int32)))


def advance_blocks(rule: BlockRule, size: int, span: Span, chunk: Chunk) -> Advanced:
    _, seeds, width = chunk.state.shape
    count, budget = span.world.arms, span.world.budget
    blocks = (count + width - 1) // width

    def is_real(block: Array) -> Array:
        return block * width + jnp.arange(width, dtype=jnp.int32) < count

    def score_arms(arms: Array, scores: Array, key: Key) -> tuple[Array, Array]:
        """Every arm's score, and for each seed the cutoff below which arms are pulled."""

        def score_block(block: Array, scores: Array) -> Array:
            assert rule.score is not None
            drawn = jax.vmap(rule.score, (0, 0, None))(_block(arms, block), key, block)
            return _with_block(scores, block, jnp.where(is_real(block), drawn, TOP_SCORE))

        def count_below(own: Array, limit: Array) -> Array:
            def add(block: Array, below: Array) -> Array:
                return below + (_block(own, block) < limit).sum(dtype=jnp.int32)

            return lax.fori_loop(jnp.int32(0), blocks, add, jnp.int32(0))

        scores = lax.fori_loop(jnp.int32(0), blocks, score_block, scores)
        return scores, jax.vmap(lambda own: cutoff(partial(count_below, own), count, budget), 1)(scores)

    def step(time: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        arms, tally, scores = loop
        key = fenced(time, lambda: step_keys(span.seed, chunk.paths, time))
        if rule.score is not None:
            scores, limit = score_arms(arms, scores, key)

        def one_block(block: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            arms, tally, rests, pulls = state
            # A copy of the block, or XLA copies all the arms before it writes the block back.
            stored, real = fenced(block, lambda: _block(arms, block)), is_real(block)
            states, wants = rule.view(stored)
            if rule.score is not None:
                wants = (_block(scores, block) < limit[:, None]).astype(jnp.int32)
            pulling = total(wants * real)
            resting = jnp.minimum(count - block * width, width) - pulling
            # Only the last few blocks exhaust anything, so the prefix sum is seldom needed.
            enough = ((pulling <= pulls) & (resting <= rests)).all()
            actions = lax.cond(enough, lambda: wants, lambda: jax.vmap(ration)(wants, rests, pulls))
            moved = jax.vmap(rule.move, (None, 0, 0, 0, None))(span.params, stored, actions, key, block)
            tally += _histogram(actions * size + states, real, 2 * size)
            return (
                _with_block(arms, block, moved),
                tally,
                jnp.maximum(rests - resting, 0),
                jnp.maximum(pulls - pulling, 0),
            )

        room = jnp.full(seeds, count - budget), jnp.full(seeds, budget)
        arms, tally, *_ = lax.fori_loop(jnp.int32(0), blocks, one_block, (arms, tally, *room))
        return arms, tally, scores

    scores = jnp.zeros(chunk.state.shape if rule.score else (), jnp.int32)
    start = chunk.state, jnp.zeros((seeds, 2 * size), jnp.int32), scores
    arms, tally, _ = lax.fori_loop(span.begin, span.end, step, start)
    return Advanced(Chunk(chunk.paths, arms), tally.T, jnp.zeros(seeds, jnp.int32))


def start_whole(rule: ArmRule, shared: tuple[Span, Array], paths: Array) -> Chunk:
    span, states = shared
    memory = jax.tree.map(jnp.asarray, rule.init(states))
    # A memory that starts as 0 may go on as a float. The loop needs one type for it.
    later = jax.eval_shape(rule.act, span.params, memory, states, Key(paths[0], paths[0]))[0]
    memory = jax.tree.map(_widened, memory, later)
    return Chunk(paths, jax.vmap(lambda _: (memory, states))(paths))


def _widened(old: Array, new: jax.ShapeDtypeStruct) -> Array:
    return old if old.dtype == new.dtype else old.astype(jnp.promote_types(old.dtype, new.dtype))


def advance_whole(rule: ArmRule, size: int, span: Span, chunk: Chunk) -> Advanced:
    def one_seed(time: Array, memory: Any, states: Array, key: Key) -> tuple[Any, Array, Array]:
        after, actions = rule.act(span.params, memory, states, key)
        after = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), memory, after)
        rows = jnp.clip(actions, 0, 1) * size + states
        moved = span.world.draw(rows, word_each(key, time, len(states)))
        return (after, moved), rows, arm_faults(span.params, actions)

    def step(time: Array, loop: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        key = step_keys(span.seed, chunk.paths, time)
        state, rows, faults = jax.vmap(partial(one_seed, time))(loop[0][0], loop[0][1], key)
        return state, loop[1] + _scattered_histogram(rows, jnp.ones((), bool), 2 * size), loop[2] | faults

    seeds = len(chunk.paths)
    start = chunk.state, jnp.zeros((seeds, 2 * size), jnp.int32), jnp.zeros(seeds, jnp.int32)
    state, tally, faults = lax.fori_loop(span.begin, span.end, step, start)
    return Advanced(Chunk(chunk.paths, state), tally.T, faults)


def _block(blocks: Array, number: Array) -> Array:
    return lax.dynamic_index_in_dim(blocks, number, keepdims=False, allow_negative_indices=False)


def _with_block(blocks: Array, number: Array, block: Array) -> Array:
    return lax.dynamic_update_index_in_dim(blocks, block, number, 0, allow_negative_indices=False)


def _histogram(values: Array, real: Array, bins: int) -> Array:
    """[seeds, bins] from [seeds, block]. Several bins share one integer, so one sum counts them all."""
    if bins > _MOST_PACKED:
        return _scattered_histogram(values, real, bins)
    bits = values.shape[1].bit_length()
    fields = 32 // bits
    shifts = bits * jnp.arange(fields, dtype=jnp.uint32)
    counts = []
    for first in range(0, bins, fields):
        ours = real & (values >= first) & (values < first + fields)
        ones = jnp.where(ours, jnp.uint32(1) << (bits * (values - first)).astype(jnp.uint32), 0)
        counts.append(ones.sum(1, keepdims=True, dtype=jnp.uint32) >> shifts & (1 << bits) - 1)
    return jnp.concatenate(counts, 1)[:, :bins].astype(jnp.int32)


def _scattered_histogram(values: Array, real: Array, bins: int) -> Array:
    ones = jnp.broadcast_to(real, values.shape[1:]).astype(jnp.int32)
    return jax.vmap(lambda row: jnp.zeros(bins, jnp.int32).at[row].add(ones, mode="promise_in_bounds"))(
        values
    )
