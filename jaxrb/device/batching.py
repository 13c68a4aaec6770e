"""Work on seeds in batches: gather the few that have work to do, or cut a user's `vmap` into chunks."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from jaxrb.device.counting import running_total

T = TypeVar("T")


def compact(items: Array, chosen: Array, length: int, filler: int) -> Array:
    """Return the `items` [n, ...] that are `chosen` [n], in order, and then `filler` up to `length`."""
    place = jnp.where(chosen, running_total(chosen.astype(jnp.int32)) - 1, length)
    return jnp.full((length, *items.shape[1:]), filler, items.dtype).at[place].set(items, mode="drop")


def for_batches_of(chosen: Array, batch: int, work: Callable[[Array, T], T], state: T) -> T:
    """Fold `work(members, state)` over the places where `chosen` [n] is true, `batch` of them at a time.

    The last batch is filled up with n, which is no place.
    """
    places = len(chosen)
    count = chosen.sum(dtype=jnp.int32)

    def lined_up() -> Array:
        return compact(jnp.arange(places, dtype=jnp.int32), chosen, places + batch, filler=places)

    queue = lax.cond(count > 0, lined_up, lambda: jnp.zeros(places + batch, jnp.int32))

    def one_batch(number: Array, state: T) -> T:
        return work(lax.dynamic_slice_in_dim(queue, number * batch, batch), state)

    return lax.fori_loop(jnp.int32(0), (count + batch - 1) // batch, one_batch, state)


@custom_vmap
def largest_of_seeds(count: Array) -> Array:
    """Return `count`, or under `vmap` the largest of all seeds'. A loop of that length needs no masks."""
    return count.max()


@largest_of_seeds.def_vmap
def _largest_of_more(size: int, is_batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return largest_of_seeds(counts), False


def for_one_seed(on_chunk: Callable[[Any, Any], Any], chunk: int) -> Callable[[Any, Any], Any]:
    """Make a function of one seed's pytree, from one that takes up to `chunk` seeds along a leading axis.

    The engine's loops skip work that no seed of a chunk needs, and keep a chunk's arrays in the cache.
    A plain `vmap` would undo both, so the function brings its own rule for it. The first argument of both
    functions is what all the seeds of a chunk share, so under a `vmap` its values take turns.
    """

    @custom_vmap
    def on_seeds(shared: Any, inputs: Any) -> Any:
        seeds = len(jax.tree.leaves(inputs)[0])
        count = math.ceil(seeds / chunk)
        width = math.ceil(seeds / count)
        # The padding repeats the last seed, so that it is a state the engine can work on.
        padded = jnp.minimum(jnp.arange(count * width, dtype=jnp.int32), seeds - 1)
        chunks = jax.tree.map(
            lambda leaf: _split(leaf if count * width == seeds else leaf[padded], count), inputs
        )
        return jax.tree.map(lambda leaf: _merged(leaf)[:seeds], lax.map(partial(on_chunk, shared), chunks))

    @on_seeds.def_vmap
    def _with_more_seeds(size: int, is_batched: list[Any], shared: Any, inputs: Any) -> tuple[Any, Any]:
        def with_axis(leaf: Array, batched: bool) -> Array:
            return leaf if batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        def on_own_seeds(inputs: Any) -> Any:
            count = len(jax.tree.leaves(inputs)[0])
            return jax.tree.map(
                lambda leaf: _split(leaf, count), on_seeds(shared, jax.tree.map(_merged, inputs))
            )

        if any(jax.tree.leaves(is_batched[0])):
            both = jax.tree.map(with_axis, [shared, inputs], [*is_batched])
            outputs = _on_each_device(partial(lax.map, lambda one: on_seeds(*one)), both)
        else:
            outputs = _on_each_device(on_own_seeds, jax.tree.map(with_axis, inputs, is_batched[1]))
        return outputs, jax.tree.map(lambda _: True, outputs)

    def one_seed(shared: Any, inputs: Any) -> Any:
        with_seed_axis = jax.tree.map(lambda leaf: leaf[None], inputs)
        return jax.tree.map(lambda leaf: leaf[0], on_seeds(shared, with_seed_axis))

    return one_seed


def _on_each_device(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Call a `function` of independent seeds. If their axis is sharded, each device takes its own part."""
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(inputs)]
    sharded = next((one for one in shardings if one.spec[0] is not None), None)
    if sharded is None:
        return function(inputs)
    spec = PartitionSpec(sharded.spec[0])
    inputs = jax.sharding.reshard(inputs, sharded.update(spec=spec))
    return jax.shard_map(function, mesh=sharded.mesh, in_specs=spec, out_specs=spec, check_vma=False)(inputs)


def _split(leaf: Array, count: int) -> Array:
    return leaf.reshape(count, len(leaf) // count, *leaf.shape[1:])


def _merged(leaf: Array) -> Array:
    return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])
