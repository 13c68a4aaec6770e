"""Ideal actions on counts: how many arms of each state want a pull, if each draws from π alone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.policies.rules import MANY_ARMS
from jaxrb.sampling.rejection import Rejection
from jaxrb.sampling.tables import CAPACITY, Tables, build_tables, table_size
from jaxrb.sampling.words import Key, Staged
from jaxrb.theory.problem import Problem

_TABLE_CAPACITY = CAPACITY // 8


class Coins(NamedTuple):
    """Link 0 of `sampler` is a fair coin. Link `link[s]` counts the arms that take the rarer action."""

    link: Staged
    mostly_pulled: Staged
    sampler: Tables | Rejection

    def ideal_pulls(self, counts: Array, key: Key) -> Array:
        """Binomial(counts, π), for counts [..., S]."""
        rarer = self._toss(self.link, counts, key)
        return jnp.where(self.mostly_pulled, counts - rarer, rarer)

    def heads(self, counts: Array, key: Key) -> Array:
        """Binomial(counts, 1/2)."""
        return self._toss(jnp.int32(0), counts, key)

    def _toss(self, link: Array, counts: Array, key: Key) -> Array:
        slots = jnp.arange(counts.size, dtype=jnp.int32).reshape(*counts.shape, 1)
        return self.sampler.draw(link, counts[..., None], key, slots)[..., 0]


def build_coins(problem: Problem) -> Coins:
    chance = problem.lp.dynamics.pull_chance
    chances, link = np.unique(np.minimum(chance, 1 - chance), return_inverse=True)
    p = np.zeros(problem.size + 1)
    p[0], p[1 : len(chances) + 1] = 0.5, chances
    reach = np.where(np.arange(len(p)) <= len(chances), problem.arms, 1)
    tabulated = problem.arms <= MANY_ARMS and table_size(p, reach) <= _TABLE_CAPACITY
    sampler = build_tables(p, reach, _TABLE_CAPACITY) if tabulated else Rejection(p[:, None])
    return Coins((link + 1).astype(np.int32), chance > 0.5, sampler)
