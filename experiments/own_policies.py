"""A priority policy as a user would write it, for the benchmark and the tests."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxrb


def pulls_by(scores: jax.Array, counts: jax.Array, budget: jax.Array) -> jax.Array:
    order = jnp.argsort(-scores)
    ranked = counts[order]
    return jnp.clip(budget - (jnp.cumsum(ranked) - ranked), 0, ranked)[jnp.argsort(order)]


class Priority(NamedTuple):
    scores: jax.Array

    def init(self, counts: jax.Array) -> jax.Array:
        return counts[None]

    def step(self, groups: jax.Array, budget: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return groups, pulls_by(self.scores, groups[0], budget)[None]


def own_lp_index(problem: jaxrb.Problem) -> Priority:
    return Priority(problem.lp_index.ravel())
