"""Find the arms with the lowest or the highest scores without sorting them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

LABEL_BITS = 28
# A score is one of four ranks, then a random label.
TOP_SCORE = 4 << LABEL_BITS
# After this many turns, every other one is a bisection, in case the scores are far from evenly spread.
_TRUSTED_TURNS = 12
_LARGEST = 2**31 - 1


class _Bracket(NamedTuple):
    """Holds two scores, and the arms below each: too few below `low`, and enough below `high`."""

    low: Array
    below_low: Array
    high: Array
    below_high: Array


def cutoff(
    count_below: Callable[[Array], Array],
    n_arms: Array,
    wanted: Array,
    top: Array | int = TOP_SCORE,
    halvings: int = 2,
) -> Array:
    """Return a score that has `wanted` arms below it, or a few more if their scores tie.

    Args:
        count_below: gives the number of arms whose score is below a limit.
        n_arms: the arms that score below `top`. It may have a seed axis, and the result then has one too.
        halvings: how many bisections come first, to find the rank. After them the search interpolates.
    """

    def is_open(bracket: _Bracket) -> Array:
        return (bracket.below_high > wanted) & (bracket.high > bracket.low + 1)

    def narrow(state: tuple[Array, _Bracket]) -> tuple[Array, _Bracket]:
        turn, bracket = state
        low, below_low, high, below_high = bracket
        bisects = (turn < halvings) | ((turn > _TRUSTED_TURNS) & (turn & 1 == 1))
        share = jnp.where(bisects, 0.5, (wanted - below_low + 0.5) / (below_high - below_low + 1.0))
        probe = low + (share * (high - low)).astype(jnp.int32)
        probe = jnp.clip(probe, low + 1, jnp.maximum(high - 1, low + 1))
        below = count_below(probe)
        lower_part = jnp.stack([low, below_low, probe, below])
        upper_part = jnp.stack([probe, below, high, below_high])
        narrowed = jnp.where(below >= wanted, lower_part, upper_part)
        return turn + 1, _Bracket(*jnp.where(is_open(bracket), narrowed, jnp.stack(bracket)))

    zero = jnp.zeros_like(n_arms)
    first = _Bracket(zero, zero, jnp.where(wanted > 0, zero + top, 0), n_arms)
    _, last = lax.while_loop(lambda state: is_open(state[1]).any(), narrow, (jnp.int32(0), first))
    return last.high


def highest(scores: Array, wanted: Array, random_bits: Array | None = None) -> Array:
    """Return which of the float32 `scores` [N] are the `wanted` highest.

    Ties go by uint32 `random_bits` [N], or else to the first arms.
    """
    bits = lax.bitcast_convert_type(scores, jnp.int32)
    ordered = jnp.where(bits < 0, -(bits & _LARGEST), bits)

    def count(is_counted: Array) -> Array:
        return is_counted.sum(dtype=jnp.int32)

    def try_bit(number: Array, least: Array) -> Array:
        raised = least + lax.shift_left(jnp.int32(1), 31 - number)
        return jnp.where(count(ordered >= raised) >= wanted, raised, least)

    least = lax.fori_loop(jnp.int32(0), jnp.int32(32), try_bit, jnp.int32(-_LARGEST - 1))
    is_above = ordered > least
    is_tied = ordered == least
    # The position is part of a label, so that no two are equal.
    labels = jnp.arange(len(scores), dtype=jnp.int32)
    top = len(scores)
    if random_bits is not None:
        position_bits = len(scores).bit_length()
        labels |= (random_bits >> (2 + position_bits) << position_bits).astype(jnp.int32)
        top = TOP_SCORE
    labels = jnp.where(is_tied, labels, top)
    limit = cutoff(
        lambda limit: count(labels < limit), count(is_tied), wanted - count(is_above), top, halvings=0
    )
    return is_above | (labels < limit)


def random_labels(bits: Array) -> Array:
    """Turn random uint32 `bits` into int32 labels of `LABEL_BITS` bits, which put arms in a random order."""
    return (bits >> (32 - LABEL_BITS)).astype(jnp.int32)
