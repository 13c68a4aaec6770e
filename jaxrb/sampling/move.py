"""Move counts of arms by one step, for a chunk of seeds."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrb.sampling.alias import lookup
from jaxrb.sampling.by_arm import ByArm, move_by_arm
from jaxrb.sampling.chains import Chains
from jaxrb.sampling.words import Key

MAX_GROUPS = 32


def move(world: Chains | ByArm, arms: Array, key: Key, lanes: int) -> Array:
    """The next counts [G, cells, seeds] of int32 `arms` [G, A, cells, seeds], given the step's
    keys [seeds]."""
    return (
        move_by_arm(world, arms, key)
        if isinstance(world, ByArm)
        else _move_by_chains(world, arms, key, lanes)
    )


def _move_by_chains(chains: Chains, arms: Array, key: Key, lanes: int) -> Array:
    """Send each (action, cell) row of arms down its chain of binomials.

    Rows that are empty in every seed are skipped. The others go through their chains side by side,
    about `lanes` draws at a time: few on a CPU, so that their tables stay in cache, and all on an
    accelerator. A draw's words depend on its address alone, so `lanes` never changes a result.
    """
    groups, actions, size, seeds = arms.shape
    rows, flat = actions * size, arms.reshape(-1, seeds)
    abreast = max(1, min(lanes // seeds, len(flat)))
    number = jnp.arange(len(flat), dtype=jnp.int32)
    group, row = number // rows, number % rows
    last_target = group * size + chains.last_target[row]
    agenda = jnp.stack(
        [number, group, chains.first[row], chains.first[row + 1], chains.reach[row], last_target], 1
    )
    most = flat.max(1)

    def one_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, after = state
        due = turn < rounds
        # The filler has no links and a reach of 0, so it moves nobody.
        todo = compact(agenda, due, len(flat) + abreast, filler=0)

        def some_rows(batch: Array, after: Array) -> Array:
            index, group, first, end, reach, last_target = lax.dynamic_slice_in_dim(
                todo, batch * abreast, abreast
            ).T

            def follow(depth: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                left, after = state
                link = jnp.minimum(first + depth, end)
                # A row takes at most 12·S rounds, so the address fits 31 bits.
                slot = (turn * len(chains.target) + link) * MAX_GROUPS + group
                moved = chains.sampler.draw(
                    link, jnp.where((link < end)[:, None], left, 0), key, slot[:, None]
                )
                return left - moved, _deposit(after, group * size + lookup(chains.target, link), moved)

            left = jnp.clip(lookup(flat, index) - (turn * reach)[:, None], 0, reach[:, None])
            left, after = lax.fori_loop(jnp.int32(0), (end - first).max(), follow, (left, after))
            return _deposit(after, last_target, left)

        batches = (due.sum(dtype=jnp.int32) + abreast - 1) // abreast
        return turn + 1, lax.fori_loop(jnp.int32(0), batches, some_rows, after)

    rounds = (most + chains.reach[row] - 1) // chains.reach[row]
    start = jnp.int32(0), jnp.zeros((groups * size, seeds), jnp.int32)
    return lax.while_loop(lambda state: (state[0] < rounds).any(), one_round, start)[1].reshape(
        groups, size, seeds
    )


def compact(items: Array, chosen: Array, length: int, filler: int) -> Array:
    """The chosen items in order, then `filler` up to `length`."""
    place = jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, length)
    return jnp.full((length, *items.shape[1:]), filler, items.dtype).at[place].set(items, mode="drop")


def _deposit(counts: Array, rows: Array, arms: Array) -> Array:
    return counts.at[rows].add(arms, mode="promise_in_bounds", wrap_negative_indices=False)
