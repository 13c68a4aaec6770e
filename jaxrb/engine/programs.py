"""Compile a function of one chunk to run on every device, with the options that make a CPU fast.

XLA runs a program as many small kernels, and starting one costs more than most of ours take. So on a CPU
we ask for the whole time loop as one kernel. That request and the options are not promised to last. They
only add speed, and a program that XLA refuses with them is compiled without.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

# Wide vectors; plain fused loops for our many small sums; and no handing of microsecond kernels to
# other threads, which makes two cores slower than one. These hold for our own programs alone.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
# Only the older code generator can put a scatter inside a kernel.
_ONE_KERNEL_OPTIONS = CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False}
ONE_KERNEL, TUNED, PLAIN = "one kernel", "tuned", "plain"
# Raise this only once the tests and experiments.hard_instances pass with the newer JAX.
CAN_FUSE = jax.__version_info__[:2] <= (0, 12)


class Recipe(NamedTuple):
    """`function(*static, shared, chunk)`. With `in_place`, the result takes over the chunk's memory.

    `may_fuse` is for our own code: one kernel cannot hold all that a user's may do, such as sort.
    """

    function: Callable[..., Any]
    static: tuple[Any, ...]
    in_place: bool = False
    may_fuse: bool = False


def compile_for(mesh: Mesh, recipe: Recipe, shared: Any, wave: Any) -> Callable[[Any, Any], Any]:
    """The program for arguments of these shapes. JAX remembers what it has compiled."""

    def compiled(way: str) -> Callable[[Any, Any], Any]:
        program = _jitted(mesh, recipe, way).lower(shared, wave).compile()
        return lambda shared, wave: program(shared, wave)[0]

    if mesh.devices.flat[0].platform == "cpu":
        for way in (ONE_KERNEL, TUNED) if recipe.may_fuse and CAN_FUSE else (TUNED,):
            with suppress(jax.errors.JaxRuntimeError):
                return compiled(way)
    return compiled(PLAIN)


@lru_cache(maxsize=64)
def _jitted(mesh: Mesh, recipe: Recipe, way: str) -> Any:
    run = partial(recipe.function, *recipe.static)

    def on_one_device(shared: Any, wave: Any) -> Any:
        chunk = jax.tree.map(lambda leaf: leaf[0], wave)
        results = _as_one_kernel(run, shared, chunk) if way == ONE_KERNEL else (run(shared, chunk),)
        return jax.tree.map(lambda leaf: leaf[None], results)

    on_one_device.__name__ = recipe.function.__name__
    split = PartitionSpec(*mesh.axis_names)
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    options = {ONE_KERNEL: _ONE_KERNEL_OPTIONS, TUNED: CPU_OPTIONS, PLAIN: None}[way]
    return jax.jit(sharded, donate_argnums=[1] * recipe.in_place, compiler_options=options)


def _as_one_kernel(run: Callable[..., Any], *arguments: Any) -> tuple[Any, Array]:
    """The result, and a number that nobody needs.

    XLA aborts the process if a kernel leaves an argument unread. So empty ones are not passed, and one
    entry of each of the others goes into that number.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call

    leaves, structure = jax.tree.flatten(arguments)
    empty = {place: np.zeros(leaf.shape, leaf.dtype) for place, leaf in enumerate(leaves) if not leaf.size}

    def kernel(passed: dict[int, Array]) -> tuple[Any, Array]:
        firsts = [leaf[(0,) * leaf.ndim].astype(jnp.float32) for leaf in passed.values()]
        whole = [jnp.asarray((passed | empty)[place]) for place in range(len(leaves))]
        return run(*jax.tree.unflatten(structure, whole)), reduce(jnp.add, firsts)

    passed = {place: leaf for place, leaf in enumerate(leaves) if leaf.size}
    return xla_metadata_call(kernel, xla_cpu_small_call="true", inlineable="false")(passed)
