"""Draws for single arms: one word and one table access each."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.model.distributions import Floats
from jaxrb.sampling.alias import pack, pick
from jaxrb.sampling.fence import fenced
from jaxrb.sampling.words import Key, Staged, halves


class Categorical(NamedTuple):
    """Packed alias tables [rows, 2**bits]."""

    table: Staged

    def draw(self, row: Array, word: Array) -> Array:
        bits = self.table.shape[1].bit_length() - 1
        return pick(self.table.ravel(), row << bits, bits, word)


def categorical(rows: Floats) -> Categorical:
    """Tables on the host for distributions along the last axis. The other axes number the rows."""
    rows = rows.reshape(-1, rows.shape[-1])
    width = 1 << max((rows.shape[1] - 1).bit_length(), 1)
    return Categorical(pack(np.pad(rows, ((0, 0), (0, width - rows.shape[1])))))


def word_pairs(key: Key, block: Array, count: int) -> tuple[Array, Array]:
    """Two arrays of `count` words that belong to this block of arms."""
    return halves(fenced(block, lambda: key.long_word(block, jnp.arange(count, dtype=jnp.uint32))))


def word_each(key: Key, block: Array, count: int) -> Array:
    """`count` words that belong to this block of arms, from half as many calls of the generator."""
    return fenced(block, lambda: jnp.concatenate(word_pairs(key, block, (count + 1) // 2))[:count])
