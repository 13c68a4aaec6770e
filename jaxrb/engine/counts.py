"""The time loop of a count policy, for one chunk. The seed axis is last in every array."""

# Seeds that need the full step are gathered into batches of this share of a chunk.
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrb.engine.chunk import Advanced, Chunk, Span, step_keys
from jaxrb.policies.counting import total
from jaxrb.policies.custom import count_faults
from jaxrb.policies.rules import CountRule
from jaxrb.sampling.fence import fenced
from jaxrb.sampling.move import compact, move
from jaxrb.sampling.words import Key

_BATCHES_A_CHUNK = 8


class _Loop(NamedTuple):
    time: Array
    groups: Array
    tally: Array
    faults: Array


def over_seeds(function: Callable[..., Any], params: Any, *arrays: Any) -> Any:
    return jax.vmap(lambda *one_seed: function(params, *one_seed), in_axes=-1, out_axes=-1)(*arrays)


def choose_actions(rule: CountRule, params: Any, groups: Array, key: Key, time: Array) -> tuple[Array, Array]:
    """The arms of each group in each (action, state), as [G, 2·S, seeds], and each seed's faults."""
    regrouped, pulls = fenced(time, lambda: over_seeds(rule.step, params, groups, key))
    faults = jnp.zeros(groups.shape[-1], jnp.int32)
    if rule.checked:
        faults = over_seeds(count_faults, params, groups, regrouped, pulls)
        # The host raises the error. Until then the sampler must not meet impossible counts.
        regrouped, pulls = jnp.where(faults > 0, groups, regrouped), jnp.where(faults > 0, 0, pulls)
    return jnp.concatenate([regrouped - pulls, pulls], 1), faults


def start_counts(shared: tuple[Span, Array], paths: Array) -> Chunk:
    _, groups = shared
    return Chunk(paths, jnp.broadcast_to(groups[..., None], (*groups.shape, len(paths))))


def advance_counts(rule: CountRule, lanes: int, span: Span, chunk: Chunk) -> Advanced:
    _, size, seeds = chunk.state.shape
    loop = _Loop(
        span.begin, chunk.state, jnp.zeros((2 * size, seeds), jnp.int32), jnp.zeros(seeds, jnp.int32)
    )

    def keys(time: Array) -> Key:
        return fenced(time, lambda: step_keys(span.seed, chunk.paths, time))

    def step(loop: _Loop) -> _Loop:
        if rule.shortcut is not None:
            return _shortcut_steps(rule, lanes, span, keys, loop)
        key = keys(loop.time)
        rows, faults = choose_actions(rule, span.params, loop.groups, key, loop.time)
        groups = move(span.world, rows, key, lanes)
        return _Loop(loop.time + 1, groups, loop.tally + total(rows, 0), loop.faults | faults)

    loop = lax.while_loop(lambda loop: loop.time < span.end, step, loop)
    return Advanced(Chunk(chunk.paths, loop.groups), loop.tally, loop.faults)


def _shortcut_steps(
    rule: CountRule, lanes: int, span: Span, keys: Callable[[Array], Key], loop: _Loop
) -> _Loop:
    """Steps on plain counts for as long as the shortcut serves every seed, and one step more.

    In that last step, the seeds that it does not serve take the full step in small batches.
    """
    shortcut = rule.shortcut
    assert shortcut is not None

    def quick_step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        time, counts, tally, _ = state
        key = keys(time)
        served = fenced(time, lambda: over_seeds(shortcut.applies, span.params, counts))
        pulls = fenced(time, lambda: over_seeds(shortcut.pulls, span.params, counts, key))
        rows = jnp.where(served, jnp.concatenate([counts - pulls, pulls]), 0)
        after = move(span.world, rows[None], key, lanes)[0]
        return time + 1, jnp.where(served, after, counts), tally + rows, served

    start = loop.time, total(loop.groups, 0), loop.tally, jnp.ones(loop.faults.shape, bool)
    time, counts, tally, served = lax.while_loop(lambda s: (s[0] < span.end) & s[3].all(), quick_step, start)
    all_local = jnp.zeros_like(loop.groups).at[0].set(counts)
    # After the first step of the run above, every arm was in group 0.
    before, key = jnp.where(time == loop.time + 1, loop.groups, all_local), keys(time - 1)

    seeds = len(served)
    batch = seeds // _BATCHES_A_CHUNK
    queue = compact(jnp.arange(seeds, dtype=jnp.int32), ~served, seeds, filler=seeds)

    def slow_batch(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        members = lax.dynamic_slice_in_dim(queue, number * batch, batch)
        # A batch that is not full repeats its first seed, and drops the copies' results.
        source = jnp.where(members < seeds, members, members[0])
        groups, batch_key = jax.tree.map(lambda leaf: leaf[..., source], (before, key))
        rows, _ = choose_actions(rule, span.params, groups, batch_key, time)
        after = state[0].at[..., members].set(move(span.world, rows, batch_key, lanes), mode="drop")
        return after, state[1].at[:, members].add(total(rows, 0), mode="drop")

    batches = ((~served).sum(dtype=jnp.int32) + batch - 1) // batch
    groups, tally = lax.fori_loop(jnp.int32(0), batches, slow_batch, (all_local, tally))
    return _Loop(time, groups, tally, loop.faults)
