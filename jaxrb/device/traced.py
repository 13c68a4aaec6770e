"""Trace a user's function into what it computes, apart from the numbers that it computes with.

Two functions that compute the same are then equal, and share a compiled program. Their Python objects could
not show that, since a method may read a global variable or an attribute that has changed in the meantime.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, subjaxprs
from jax.tree_util import PyTreeDef

from jaxrb.device.arrays import PyTree

_CALL_OF_CUSTOM_RULE = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
# One kernel cannot hold a sort, a factorisation or a call to the host. It is known to hold these.
_IN_ONE_KERNEL = re.compile(
    r"abs|add|and|arg(max|min)|bitcast_convert_type|broadcast_in_dim|ceil|clamp|concatenate|cond|copy|"
    r"convert_element_type|cum(sum|prod|max|min)|custom_(jvp|vmap)_call|div|dynamic_(update_)?slice|eq|erf|"
    r"exp(2|m1)?|floor|gather|ge|gt|integer_pow|iota|is_finite|jit|le|log(1p|2|istic)?|lt|max|min|mul|ne|neg|"
    r"not|or|pad|pow|random_(bits|fold_in|split|wrap)|reduce_(and|max|min|or|prod|sum)|rem|reshape|rev|round|"
    r"scan|scatter(-add|-max)?|select_n|shift_(left|right_logical)|sign|slice|split|sqrt|square|squeeze|stack|"
    r"stop_gradient|sub|tanh|tile|transpose|unstack|while|xor"
)
# It multiplies matrices by a plain loop, which is fast for up to so many entries.
_SMALL_MATRIX = 256


class Traced:
    """Is called with its operands, a list of plain arrays, and then with the function's other arguments."""

    def __init__(self, jaxpr: Jaxpr, results: PyTreeDef) -> None:
        self._jaxpr = jaxpr
        self._results = results
        self._identity = _identity(jaxpr), results
        self._hash = hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._identity == other._identity

    def __call__(self, operands: Sequence[Array], *arguments: PyTree) -> PyTree:
        """Compute the function's result."""
        leaves = zip([*operands, *jax.tree.leaves(arguments)], self._jaxpr.invars, strict=True)
        inputs = (_in_dtype_of(variable.aval, leaf) for leaf, variable in leaves)
        return jax.tree.unflatten(self._results, jax.core.eval_jaxpr(self._jaxpr, (), *inputs))

    @property
    def draws_at_random(self) -> bool:
        """Whether it draws random numbers."""
        names = {equation.primitive.name for equation in _all_equations(self._jaxpr)}
        return bool(names & {"random_bits", "random_gamma", "random_unwrap"})

    @property
    def fits_one_kernel(self) -> bool:
        """Whether it is made of operations that XLA can put in one kernel, and that are fast there."""
        return all(map(_fits_one_kernel, _all_equations(self._jaxpr)))


def trace_apart(
    function: Callable[..., PyTree], numbers: list[Any], examples: Sequence[PyTree], precompute: bool
) -> tuple[Traced, list[Array]]:
    """Trace `function(numbers, *examples)`, and return it with its operands.

    Those are the `numbers`, and the arrays that it closes over. With `precompute`, what follows from those
    alone, such as their order, is computed now and takes their place.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(numbers, *examples)
    jaxpr = closed.jaxpr
    given = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *numbers], strict=False))
    known = {variable for variable, value in given.items() if not isinstance(value, jax.core.Tracer)}
    constant: set[Var] = set()
    now: list[JaxprEqn] = []
    later: list[JaxprEqn] = []
    for equation in jaxpr.eqns:
        inputs = _variables(equation.invars)
        is_known = precompute and not equation.effects and known.issuperset(inputs)
        if is_known:
            now.append(equation)
            known.update(equation.outvars)
        if is_known and constant.issuperset(inputs):
            constant.update(equation.outvars)
        if not is_known or constant.issuperset(inputs):
            later.append(equation)

    used = _variables([*(atom for equation in later for atom in equation.invars), *jaxpr.outvars])
    operands = [variable for variable in used if variable in given or variable in known - constant]
    before = jaxpr.replace(constvars=[], invars=[*given], eqns=now, outvars=operands, effects=set())
    with jax.ensure_compile_time_eval():
        values = [*map(_as_plain_array, jax.core.eval_jaxpr(before, (), *given.values()))]
    rest = jaxpr.replace(constvars=[], invars=[*operands, *jaxpr.invars[len(numbers) :]], eqns=later)
    return Traced(rest, jax.tree.structure(shapes)), values


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [*dict.fromkeys(atom for atom in atoms if isinstance(atom, Var))]


def _is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def _as_plain_array(value: Any) -> Any:
    """Return a random key as its bits. A value that is known becomes a copy on the host."""
    if isinstance(value, Array) and _is_key(value.dtype):
        value = jax.random.key_data(value)
    # Copying a tracer raises an error if it is left over from an earlier trace.
    return jnp.copy(value) if isinstance(value, jax.core.Tracer) else np.array(value)


def _in_dtype_of(like: Any, leaf: Any) -> Array:
    dtype = like.dtype
    if _is_key(dtype) and not _is_key(leaf.dtype):
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jnp.zeros((), dtype)))
    return jnp.asarray(leaf, dtype)


def _fits_one_kernel(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "dot_general":
        return all(cast(Any, atom.aval).size <= _SMALL_MATRIX for atom in equation.invars)
    return _IN_ONE_KERNEL.fullmatch(equation.primitive.name) is not None


def _all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from _all_equations(inner)


def _identity(value: Any) -> Hashable:
    """Describe a part of a trace, so that equal descriptions mean equal computations."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(_identity, value))
    if not isinstance(value, Jaxpr | ClosedJaxpr):  # which are one class from JAX 0.12 on
        return value
    jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
    consts = [*map(_as_plain_array, value.consts)] if isinstance(value, ClosedJaxpr) else []
    numbers: dict[Var, int] = {}

    def named(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (
                atom.aval,
                _identity(np.asarray(atom.val))
                if isinstance(atom, Literal)
                else numbers.setdefault(atom, len(numbers)),
            )
            for atom in atoms
        )

    def described(equation: JaxprEqn) -> Hashable:
        # A custom rule is a new object in every trace. It does not change what the call computes.
        call = _CALL_OF_CUSTOM_RULE.get(equation.primitive.name)
        params = equation.params[call] if call else [*equation.params.items()]
        return (
            equation.primitive,
            equation.ctx,
            _identity(params),
            named([*equation.invars, *equation.outvars]),
        )

    inputs = named([*jaxpr.constvars, *jaxpr.invars])
    return _identity(consts), inputs, *map(described, jaxpr.eqns), named(jaxpr.outvars)
