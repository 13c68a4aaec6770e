"""Keep a policy's memory in fixed dtypes, as a compiled loop needs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrb.device.arrays import PyTree
from jaxrb.device.random_bits import Key
from jaxrb.policies.core.protocol import Rule, Transition


def first_memory(rule: Rule, params: PyTree, state: Array, key: Key) -> PyTree:
    """Return the rule's first memory, in dtypes that are wide enough for every later step.

    A compiled loop needs one dtype for each array, but a memory may start as an integer and go on as a
    float. One array can then widen another in the following step, so steps are traced until none changes.
    """

    def one_step(memory: PyTree) -> PyTree:
        memory, actions = rule.act(params, memory, state, key)
        return rule.observe(params, memory, Transition(state, actions, state, jnp.zeros(state.shape)), key)

    def dtypes(memory: PyTree) -> list[Any]:
        return [leaf.dtype for leaf in jax.tree.leaves(memory)]

    memory = jax.tree.map(jnp.asarray, rule.init(params, state, key))
    while dtypes(memory):
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), memory)
        widened = jax.tree.map(_widened, memory, jax.eval_shape(one_step, shapes))
        if dtypes(widened) == dtypes(memory):
            break
        memory = widened
    return memory


def in_dtypes_of(first: PyTree, memory: PyTree) -> PyTree:
    """Return `memory` in the dtypes of the `first` one, which `first_memory` has made wide enough."""
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), first, memory)


def _widened(old: Array, new: jax.ShapeDtypeStruct) -> Array:
    return old if old.dtype == new.dtype else old.astype(jnp.promote_types(old.dtype, new.dtype))
