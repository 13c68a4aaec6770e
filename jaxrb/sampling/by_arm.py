"""Move counts of arms by a draw for each arm.

Where arms are few, that beats a binomial for each transition.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.model.distributions import Floats
from jaxrb.sampling.alias import lookup
from jaxrb.sampling.categorical import Moves, build_moves, word_each
from jaxrb.sampling.counting import running_total
from jaxrb.sampling.words import Key, Staged


class ByArm(NamedTuple):
    """`seats` counts from 0, to N or a little beyond."""

    moves: Moves
    seats: Staged


def build_by_arm(P: Floats, arms: int) -> ByArm:
    grain = 1 << max(arms.bit_length() - 3, 3)
    return ByArm(build_moves(P), np.arange(-(-arms // grain) * grain, dtype=np.int32))


def move_by_arm(world: ByArm, arms: Array, key: Key) -> Array:
    """The next counts [G, cells, seeds] of `arms` [G, A, cells, seeds]."""
    groups, actions, cells, seeds = arms.shape
    room, lane = len(world.seats), jnp.arange(seeds, dtype=jnp.int32)
    # The arms are seated row after row. A seat's row is the number of rows that end at or before it.
    ends = running_total(arms.reshape(-1, seeds))
    ending_here = jnp.zeros((room + 1, seeds), jnp.int32).at[ends, lane].add(1, mode="promise_in_bounds")
    row = jnp.minimum(running_total(ending_here[:room]), len(ends) - 1)
    group, row = (0, row) if groups == 1 else jnp.divmod(row, actions * cells)
    words = jax.vmap(lambda key: word_each(key, lookup(world.seats, 0), room), out_axes=1)(key)
    arrivals = group * cells + world.moves.draw(row, row % cells, words)
    taken = world.seats[:, None] < ends[-1]
    after = jnp.zeros((groups * cells, seeds), jnp.int32)
    return (
        after.at[arrivals, lane]
        .add(taken.astype(jnp.int32), mode="promise_in_bounds")
        .reshape(groups, cells, seeds)
    )
