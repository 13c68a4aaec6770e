"""Draw for single arms, with one random uint32 and one table access each."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array

from jaxrb.base.errors import InputError
from jaxrb.base.limits import require_memory
from jaxrb.device.arrays import host_array
from jaxrb.device.fusion import fusion_barrier
from jaxrb.device.indexing import lookup
from jaxrb.device.random_bits import Key, split_64_bits
from jaxrb.model.transitions import Transitions
from jaxrb.sampling.alias import pack, pick

# Tables up to this size keep a column for every outcome, even the impossible ones.
_SMALL_TABLE = 2**18
_PACKED_AT_ONCE = 2**21


class Categorical(NamedTuple):
    """Holds packed alias tables [rows, 2**bits], with one row for each distribution.

    If only the possible outcomes have columns, `outcome` [rows, 2**bits] says what each one stands for.
    """

    table: Array
    outcome: Array | None = None

    def draw(self, row: Array, random_bits: Array) -> Array:
        """Draw an int32 outcome from each `row`, with uniform uint32 `random_bits` of the same shape."""
        bits = self.table.shape[1].bit_length() - 1
        column = pick(self.table.ravel(), row << bits, bits, random_bits)
        return column if self.outcome is None else lookup(self.outcome.ravel(), row << bits | column)


class Moves(NamedTuple):
    """Holds the moves of single arms.

    `next_state` has a row for each action·cells + cell. `states` is [S].
    """

    next_state: Categorical
    states: Array

    def draw(self, row: Array, cell: Array, random_bits: Array) -> Array:
        """Draw the next cell of arms that are in `cell` and move by `row`. Each keeps its type."""
        return cell - lax.rem(cell, jnp.int32(len(self.states))) + self.next_state.draw(row, random_bits)


def build_moves(P: Transitions, like: Moves | None = None) -> Moves:
    """Build the tables for `P`, in the shapes of the tables `like` if those are given."""
    return Moves(
        categorical(P.by_action(), like and like.next_state), host_array(np.arange(P.shape[1]), np.int32)
    )


def categorical(distributions: Any, like: Categorical | None = None) -> Categorical:
    """Build the tables for the rows of a matrix, which may be dense or sparse. `like` fixes their shapes."""
    rows = csr_array(distributions)
    count = rows.shape[0]
    lengths = np.diff(rows.indptr)
    full, compact = (1 << max(int(width - 1).bit_length(), 1) for width in (rows.shape[1], lengths.max()))
    keeps_all = full == compact or count * full <= _SMALL_TABLE
    if like is not None:
        keeps_all = like.outcome is None
        compact = like.table.shape[1]
        if lengths.max() > compact:
            raise InputError(
                f"a row of P has {lengths.max():,} next states, and these tables have room for {compact:,}"
            )
    require_memory(
        16 * count * (full if keeps_all else compact), "use fewer types, or more arms than transitions"
    )
    row_of_entry = np.repeat(np.arange(count, dtype=np.int32), lengths)
    column = rows.indices if keeps_all else np.arange(rows.nnz) - rows.indptr[row_of_entry]
    weights = np.zeros((count, full if keeps_all else compact))
    weights[row_of_entry, column] = rows.data
    batch = max(_PACKED_AT_ONCE // weights.shape[1], 1)
    table = np.concatenate([pack(weights[begin : begin + batch]) for begin in range(0, count, batch)])
    if keeps_all:
        return Categorical(host_array(table))
    outcome = np.zeros(table.shape, np.int32)
    outcome[row_of_entry, column] = rows.indices
    return Categorical(host_array(table), host_array(outcome))


def bit_pairs_per_arm(key: Key, block: Array, count: int) -> Array:
    """Return random uint32 [2, count] for this `block` of arms.

    All blocks of a step must have one `count`.
    """
    places = block.astype(jnp.uint64) * count + jnp.arange(count, dtype=jnp.uint64)
    long_bits = fusion_barrier(block, lambda: key.stream(places))
    return fusion_barrier(block, lambda: split_64_bits(long_bits, 0))


def bits_per_arm(key: Key, block: Array, count: int) -> Array:
    """Return random uint32 [count] for this `block` of arms."""
    return bit_pairs_per_arm(key, block, (count + 1) // 2).ravel()[:count]
