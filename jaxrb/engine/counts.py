"""The time loop of a policy on counts, for one chunk. The seed axis is last in every array."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrb.engine.chunk import Advanced, Chunk, Span, Tallying, step_keys
from jaxrb.engine.starts import DrawnStart, start_key
from jaxrb.policies.rules import CountRule, plan_of
from jaxrb.sampling.counting import total
from jaxrb.sampling.fence import fenced
from jaxrb.sampling.move import compact, move
from jaxrb.sampling.words import Key

# Seeds that a shortcut does not serve are gathered into batches of this share of a chunk.
BATCHES_A_CHUNK = 8


class _Loop(NamedTuple):
    time: Array
    groups: Array
    tally: Array
    faults: Array
    sums: Array | None


def over_seeds(function: Callable[..., Any], params: Any, *arrays: Any) -> Any:
    """Apply a function for one seed to arrays whose last axis is the seeds."""
    return jax.vmap(lambda *one_seed: function(params, *one_seed), in_axes=-1, out_axes=-1)(*arrays)


def choose_actions(rule: CountRule, params: Any, groups: Array, key: Key, time: Array) -> tuple[Array, Array]:
    """The arms of each group on each action, as [G, A, cells, seeds], and each seed's faults."""
    regrouped, acted = fenced(time, lambda: over_seeds(rule.step, params, groups, key))
    plan = jax.vmap(plan_of, -1, -1)(regrouped, acted)
    if rule.faults is None:
        return plan, jnp.zeros(groups.shape[-1], jnp.int32)
    faults = over_seeds(rule.faults, params, groups, regrouped, plan)
    # The host raises the error. Until then all arms rest, so that the sampler meets no impossible counts.
    return jnp.where(faults > 0, jnp.zeros_like(plan).at[:, 0].set(groups), plan), faults


def start_counts(rule: CountRule, span: Span, first: DrawnStart | Array, paths: Array) -> Array:
    """The groups [G, cells, seeds], from a start that is drawn, or from the groups that all
    seeds begin with."""
    if isinstance(first, DrawnStart):
        return over_seeds(rule.init, span.params, first.counts(start_key(span, paths))).astype(jnp.int32)
    return jnp.broadcast_to(first[..., None], (*first.shape, len(paths)))


def advance_counts(rule: CountRule, lanes: int, tallying: Tallying, span: Span, chunk: Chunk) -> Advanced:
    seeds = len(chunk.paths)

    def keys(time: Array) -> Key:
        return fenced(time, lambda: step_keys(span.seed, chunk.paths, time))

    def step(loop: _Loop) -> _Loop:
        if rule.shortcut is not None:
            return _shortcut_steps(rule, lanes, span, keys, loop)
        key = keys(loop.time)
        plan, faults = choose_actions(rule, span.params, loop.groups, key, loop.time)
        loop = _counted(span, loop._replace(faults=loop.faults | faults), total(plan, 0))
        return loop._replace(time=loop.time + 1, groups=move(span.world, plan, key, lanes))

    loop = _Loop(span.begin, chunk.state, tallying.empty(seeds), jnp.zeros(seeds, jnp.int32), chunk.sums)
    loop = lax.while_loop(lambda loop: loop.time < span.end, step, loop)
    return Advanced(Chunk(chunk.paths, loop.groups, loop.sums), loop.tally, loop.faults)


def _counted(span: Span, loop: _Loop, used: Array, stepped: Array | bool = True) -> _Loop:
    """Add a step to the totals. `used` [A, cells, seeds] is 0 for the seeds that have not `stepped`."""
    loop = loop._replace(tally=loop.tally + used[..., : loop.tally.shape[-1]])
    if span.ledger is None or loop.sums is None:
        return loop
    sums, faults = span.ledger.enter(loop.sums, loop.faults, span.ledger.parts_of_counts(used))
    return loop._replace(
        sums=jnp.where(stepped, sums, loop.sums), faults=jnp.where(stepped, faults, loop.faults)
    )


def _shortcut_steps(
    rule: CountRule, lanes: int, span: Span, keys: Callable[[Array], Key], loop: _Loop
) -> _Loop:
    """Steps on plain counts for as long as the shortcut serves every seed, and one step more.

    In that last step, the seeds that it does not serve take the full step in small batches.
    """
    shortcut, seeds = rule.shortcut, len(loop.faults)
    assert shortcut is not None

    def quick_step(state: tuple[_Loop, Array]) -> tuple[_Loop, Array]:
        quick, _ = state
        time, counts, key = quick.time, quick.groups[0], keys(quick.time)
        served = fenced(time, lambda: over_seeds(shortcut.applies, span.params, counts))
        acted = fenced(time, lambda: over_seeds(shortcut.act, span.params, counts, key))
        plan = jnp.where(served, jax.vmap(plan_of, -1, -1)(quick.groups, acted[None]), 0)
        after = jnp.where(served, move(span.world, plan, key, lanes), counts)
        return _counted(span, quick, plan[0], served)._replace(time=time + 1, groups=after), served

    start = loop._replace(groups=total(loop.groups, 0)[None]), jnp.ones(seeds, bool)
    quick, served = lax.while_loop(lambda s: (s[0].time < span.end) & s[1].all(), quick_step, start)
    time, all_local = quick.time, jnp.zeros_like(loop.groups).at[0].set(quick.groups[0])
    # After the first step of the run above, every arm was in group 0.
    before, key = jnp.where(time == loop.time + 1, loop.groups, all_local), keys(time - 1)

    batch = seeds // BATCHES_A_CHUNK
    queue = compact(jnp.arange(seeds, dtype=jnp.int32), ~served, seeds, filler=seeds)

    def slow_batch(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        members = lax.dynamic_slice_in_dim(queue, number * batch, batch)
        # A batch that is not full repeats its first seed, and drops the copies' results.
        source = jnp.where(members < seeds, members, members[0])
        groups, batch_key = jax.tree.map(lambda leaf: leaf[..., source], (before, key))
        rows, _ = choose_actions(rule, span.params, groups, batch_key, time)
        after = state[0].at[..., members].set(move(span.world, rows, batch_key, lanes), mode="drop")
        return after, state[1].at[..., members].set(total(rows, 0), mode="drop")

    batches = ((~served).sum(dtype=jnp.int32) + batch - 1) // batch
    nobody = jnp.zeros((*loop.tally.shape[:2], seeds), jnp.int32)
    groups, used = lax.fori_loop(jnp.int32(0), batches, slow_batch, (all_local, nobody))
    return _counted(span, quick, used, ~served)._replace(groups=groups)
