"""Turn the pulls of a policy with two actions into an allocation."""

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxrb.device.fusion import fusion_barrier


@custom_vmap
def allocation_of_pulls(groups: Array, pulls: Array) -> Array:
    """Return the allocation [..., 2, cells] that makes these `pulls` among the `groups` [..., cells]."""
    return jnp.stack([groups - pulls, pulls], -2)


@allocation_of_pulls.def_vmap
def _allocation_of_many_seeds(
    n_seeds: int, is_batched: list[bool], groups: Array, pulls: Array
) -> tuple[Array, bool]:
    """Do the same with the seed axis last in memory, as the engine keeps it.

    Left to itself, `vmap` stacks with that axis first, and the transposes then cost a sixth of a short step.
    """

    def seeds_last(array: Array, has_seeds: bool) -> Array:
        return jnp.moveaxis(array if has_seeds else jnp.broadcast_to(array, (n_seeds, *array.shape)), 0, -1)

    groups, pulls = map(seeds_last, (groups, pulls), is_batched)
    # A flat array has only one layout. Groups with a negative count are a fault, whatever the pulls are.
    flat_pulls = fusion_barrier(groups.ravel()[0], pulls.ravel).reshape(pulls.shape)
    return jnp.moveaxis(jnp.stack([groups - flat_pulls, flat_pulls], -3), -1, 0), True
