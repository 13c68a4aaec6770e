"""Let a user's script, whatever its JAX settings, call a function that needs jaxrb's own.

The function becomes one operation of the script's program. It is traced and lowered under jaxrb's settings.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.tree_util import PyTreeDef

from jaxrb.device.arrays import PyTree
from jaxrb.device.settings import device_settings

_NARROWER = {"float64": jnp.float32, "int64": jnp.int32, "uint64": jnp.uint32}


def for_any_script(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Make the function callable from any script. Its results take the widths that the script works in."""

    @lru_cache(maxsize=16)
    @device_settings()
    def traced(structure: PyTreeDef, shapes: tuple[Any, ...], is_64_bit: bool) -> tuple[ClosedJaxpr, PyTree]:
        def in_scripts_widths(*inputs: PyTree) -> PyTree:
            return function(*inputs) if is_64_bit else jax.tree.map(_as_32_bits, function(*inputs))

        return jax.make_jaxpr(in_scripts_widths, return_shape=True)(*jax.tree.unflatten(structure, shapes))

    def call(*inputs: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(inputs)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        jaxpr, results = traced(structure, shapes, jax.config.values["jax_enable_x64"])
        return jax.tree.unflatten(jax.tree.structure(results), _CALL.bind(*leaves, jaxpr=jaxpr))

    return call


def _as_32_bits(leaf: Array) -> Array:
    narrower = _NARROWER.get(str(leaf.dtype))
    return leaf if narrower is None else leaf.astype(narrower)


@lru_cache(maxsize=16)
def _jitted(jaxpr: ClosedJaxpr) -> jax.stages.Wrapped:
    return jax.jit(jaxpr_as_fun(jaxpr))


@device_settings()
def _run(*leaves: Array, jaxpr: ClosedJaxpr) -> Any:
    return _jitted(jaxpr)(*leaves)


def _types_and_effects(*_: Any, jaxpr: Any) -> tuple[list[Any], Any]:
    # The types are made afresh, so that they belong to the mesh that the caller is in.
    return [jax.core.ShapedArray(like.shape, like.dtype) for like in jaxpr.out_avals], jaxpr.effects


def _lower(context: Any, *leaves: Any, jaxpr: ClosedJaxpr) -> Any:
    platforms = context.module_context.platforms
    with device_settings():
        if len(platforms) == 1:
            return mlir.lower_fun(jaxpr_as_fun(jaxpr))(context, *leaves)
        # A program for several platforms passes on the platform's number, in the script's own width.
        shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in context.avals_in]
        program = jax.export.export(_jitted(jaxpr), platforms=platforms)(*shapes)
    return mlir.lower_fun(program.call)(context, *leaves)


_CALL = Primitive("jaxrb")
_CALL.multiple_results = True
_CALL.def_impl(_run)
_CALL.def_effectful_abstract_eval(_types_and_effects)
mlir.register_lowering(_CALL, _lower)
