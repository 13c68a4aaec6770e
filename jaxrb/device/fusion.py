"""Make XLA finish one computation before it starts the next."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def fusion_barrier(non_negative: Array, compute: Callable[[], T]) -> T:
    """Return `compute()`, kept in memory instead of being fused into whatever uses it.

    On the CPU, XLA copies cheap-looking producers into each consumer, and a generator fused with
    a gather loses its vector instructions. It drops optimisation barriers before it fuses, but it
    cannot look through a branch on a scalar that it does not know to be non-negative.

    `non_negative` is any such scalar: an argument of the program, or a loop's counter. On any other device
    a branch would only cost, so there the condition is a constant, and XLA takes the branch away.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def taken() -> T:
        return jax.tree.unflatten(
            jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
        )

    def never_taken() -> T:
        return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

    return lax.cond(_always_true(non_negative), taken, never_taken)


@jax.jit  # so that it is traced once, not at every barrier
def _always_true(non_negative: Array) -> Array:
    return lax.platform_dependent(non_negative, cpu=lambda number: number >= 0, default=lambda _: np.True_)
