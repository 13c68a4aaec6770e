"""Arithmetic on vectors of counts, in the forms that XLA runs fastest: int32 sums, and fair rounding.

Several short sums are written out term by term. From JAX 0.12 on, XLA computes each entry of a reduction
alone, but it applies vector instructions to whole rows.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LONGEST_UNROLLED_SUM = 16
FEW_STATES = 32


def total(counts: Array, axis: int = -1) -> Array:
    """Sum along one axis in the same dtype. `sum` would widen int32 in 64-bit mode."""
    return counts.sum(axis, dtype=counts.dtype)


def sum_of_rows(rows: Array) -> Array:
    """Sum down the first axis, with vector instructions. XLA repeats the sum for each of its users."""
    return reduce(jnp.add, rows) if len(rows) <= LONGEST_UNROLLED_SUM else total(rows, 0)


def running_total(counts: Array) -> Array:
    """Return the cumulative sum down the first axis. XLA's own is a slow window reduction on the CPU."""
    length = len(counts)
    if length > LONGEST_UNROLLED_SUM:
        return lax.associative_scan(jnp.add, counts)
    is_included = np.tri(length, dtype=counts.dtype).T.reshape(length, length, *[1] * (counts.ndim - 1))
    return total(counts[:, None] * is_included, 0)


def round_at_random(amounts: Array, uniform: Array) -> Array:
    """Round `amounts` down or up to int32, with the right mean if `uniform` is uniform in (0, 1)."""
    return jnp.floor(amounts + uniform).astype(jnp.int32)


def quotient(whole_number: Array, divisor: Array) -> Array:
    """Divide a whole float64, rounding down. The half keeps it exact when XLA multiplies by a reciprocal."""
    return jnp.floor((whole_number + 0.5) / jnp.maximum(divisor, 1).astype(jnp.float64)).astype(jnp.int32)


def split(counts: Array, wanted: Array, uniform: Array) -> Array:
    """Choose `wanted` of the arms in `counts` [S], in proportion across states, by systematic rounding."""
    running = running_total(counts)
    n_arms = running[-1]

    def chosen_among(arms: Array) -> Array:
        return quotient(arms.astype(jnp.float64) * wanted + jnp.floor(uniform * n_arms), n_arms)

    return chosen_among(running) - chosen_among(running - counts)


def front(running: Array, taken: Array, wanted: Array, uniform: Array) -> Array:
    """Return the first `wanted` arms of a queue, as counts [S] that include those already `taken` [S].

    `running` [segments, S] is the running total of the queue's segments. The segment that the cut falls in
    is split in proportion.
    """
    segments = [*zip(total(running) <= wanted, running, strict=True)]
    low = reduce(jnp.maximum, (jnp.where(is_within, arms, 0) for is_within, arms in segments), taken)
    high = reduce(jnp.minimum, (jnp.where(is_within, running[-1], arms) for is_within, arms in segments))
    return low + split(high - low, wanted - total(low), uniform)


def all_in_last_group(n_groups: int, counts: Array) -> Array:
    """Return groups [n_groups, S] with all of `counts` [S] in the last. Counts on the host stay there."""
    return counts.__array_namespace__().where(np.arange(n_groups)[:, None] == n_groups - 1, counts, 0)


def with_first_row(rows: Array, first: Array) -> Array:
    """Return `rows` with its first row replaced. XLA can fuse this selection, but not `rows.at[0].set`."""
    return jnp.where(np.arange(len(rows)).reshape(-1, *[1] * first.ndim) == 0, first, rows)


def times(matrix: Array, vector: Array) -> Array:
    """Return `matrix @ vector`. For few states, a fused sum is several times faster than XLA's product."""
    if len(vector) <= LONGEST_UNROLLED_SUM:
        return reduce(jnp.add, (column * entry for column, entry in zip(matrix.T, vector, strict=True)))
    return (matrix.T * vector[:, None]).sum(0) if len(vector) <= FEW_STATES else matrix @ vector
