"""Lower a function once, by `jax.export`, and call it from then on as a finished program."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from jaxrb.device.arrays import PyTree
from jaxrb.device.settings import device_settings

_PLATFORMS = ("cpu", "cuda", "rocm", "tpu")
_NARROWER = {"float64": jnp.float32, "int64": jnp.int32, "uint64": jnp.uint32}


def export_on_leaves(
    function: Callable[..., PyTree],
    structure: PyTreeDef,
    shapes: Sequence[jax.ShapeDtypeStruct],
    platforms: Sequence[str] | None,
) -> tuple[jax.export.Exported, PyTreeDef]:
    """Lower a function whose arguments have this `structure`, as a program from their leaves to its result's.

    Return the program, and the structure of the result.
    """
    output_structures = []

    def on_leaves(*leaves: Array) -> list[Array]:
        outputs, output_structure = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        output_structures.append(output_structure)
        return outputs

    program = jax.export.export(jax.jit(on_leaves), platforms=platforms)(*shapes)
    return program, output_structures[0]


def for_any_script(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """Make a function that needs jaxrb's settings callable from a script that has others.

    The script may lower it for any platform, and its results take the widths that the script works in.
    """

    @lru_cache(maxsize=16)
    def lowered(
        structure: PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...], script_is_64_bit: bool
    ) -> tuple[jax.export.Exported, PyTreeDef]:
        def in_scripts_widths(inputs: PyTree) -> PyTree:
            return function(inputs) if script_is_64_bit else jax.tree.map(_as_32_bits, function(inputs))

        with device_settings():
            try:
                return export_on_leaves(in_scripts_widths, structure, shapes, _PLATFORMS)
            except (NotImplementedError, ValueError):  # a user's policy may do what only this platform can
                return export_on_leaves(in_scripts_widths, structure, shapes, None)

    def call(inputs: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten((inputs,))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        program, output_structure = lowered(structure, shapes, jax.config.values["jax_enable_x64"])
        return jax.tree.unflatten(output_structure, program.call(*leaves))

    return call


def _as_32_bits(leaf: Array) -> Array:
    narrower = _NARROWER.get(str(leaf.dtype))
    return leaf if narrower is None else leaf.astype(narrower)
