"""Let users write for one seed and add `vmap`, while the engine still gets its seeds a chunk at a time.

The engine's loops skip work that no seed of a chunk needs, and keep a chunk's arrays in the cache.
A plain `vmap` would undo both, so these functions bring their own rule for it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def for_one_seed(on_chunk: Callable[[Any], Any], chunk: int, grain: int) -> Callable[[Any], Any]:
    """A function of one seed's pytree, from one whose arrays have a leading seed axis.

    `on_chunk` is given at most `chunk` seeds, and always a multiple of `grain`.
    """

    @custom_vmap
    def on_seeds(inputs: Any) -> Any:
        seeds = len(jax.tree.leaves(inputs)[0])
        count = -(-seeds // chunk)
        width = -(-seeds // (count * grain)) * grain
        # The padding repeats the last seed, so that it is a state the engine can work on.
        padded = jnp.minimum(jnp.arange(count * width, dtype=jnp.int32), seeds - 1)
        chunks = jax.tree.map(
            lambda leaf: _split(leaf if count * width == seeds else leaf[padded], count), inputs
        )
        return jax.tree.map(lambda leaf: _merged(leaf)[:seeds], lax.map(on_chunk, chunks))

    @on_seeds.def_vmap
    def _with_more_seeds(size: int, is_batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        def joined(leaf: Array, batched: bool) -> Array:
            return _merged(leaf if batched else jnp.broadcast_to(leaf, (size, *leaf.shape)))

        outputs = on_seeds(jax.tree.map(joined, inputs, is_batched[0]))
        return jax.tree.map(lambda leaf: _split(leaf, size), outputs), jax.tree.map(lambda _: True, outputs)

    def one_seed(inputs: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], on_seeds(jax.tree.map(lambda leaf: leaf[None], inputs)))

    return one_seed


def _split(leaf: Array, count: int) -> Array:
    return leaf.reshape(count, len(leaf) // count, *leaf.shape[1:])


def _merged(leaf: Array) -> Array:
    return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])
