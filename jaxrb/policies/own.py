"""Build a user's own policy as the built-in ones are built: a `Rule` of functions, and params for them.

Its methods are traced at once, so its numbers are arguments of the compiled program. What they return is
checked.
"""

import itertools
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.base.arguments import whole_number
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import InputError, InputWarning
from jaxrb.base.limits import MAX_TRACKED_ARMS
from jaxrb.device.arrays import PyTree
from jaxrb.device.random_bits import POLICY_SLOT, Key
from jaxrb.device.settings import device_settings
from jaxrb.device.traced import Traced, trace_apart
from jaxrb.policies.core.allocations import allocation_of_pulls
from jaxrb.policies.core.custom import ArmPolicy, CountPolicy, contracts_of, takes
from jaxrb.policies.core.faults import CHANGED_ARMS_TEXT, count_faults
from jaxrb.policies.core.memory import first_memory
from jaxrb.policies.core.policy import Policy, Traits
from jaxrb.policies.core.protocol import Arms, Counts, Rule, Transition
from jaxrb.policies.core.rationing import most_pulls
from jaxrb.sampling.move import MAX_GROUPS
from jaxrb.theory.budget import Budget
from jaxrb.theory.problem import Problem

_OBSERVED = ("memory", "states", "actions", "rewards", "next_states")
_TRAITS = Traits(is_user_defined=True, fits_one_kernel=False)


class Params(NamedTuple):
    """Holds the `budget`, and the `operands` of each of the rule's functions by its name."""

    budget: Budget
    operands: dict[str, list[Array]]


def build_own(
    name: str, policy: CountPolicy | ArmPolicy, problem: Problem, generator: Any = "threefry2x32"
) -> Policy:
    """Build the user's policy. One that cannot be traced is closed over, and so is compiled for every run.

    A `CountPolicy` gets keys of the random `generator`.
    """
    rules = [
        partial(_count_rule, generator=generator)
        if contract is CountPolicy
        else partial(_arm_rule, learns=_observes(name, policy))
        for contract in contracts_of(policy)
    ]
    built = Policy(rules[0](name, policy), Params(problem.budget, {}), _TRAITS)
    # A method may need the value of a number, as `if` does. The arrays that it reads are then still operands.
    for rule_of, as_pytree in itertools.product(rules, (True, False)):
        with suppress(Exception), device_settings():  # a real fault is raised again when the policy is run
            numbers, policy_with = _take_numbers(policy) if as_pytree else ([], lambda numbers: policy)
            built = _traced(partial(rule_of, name), policy_with, numbers, problem)
            break
    return built._replace(with_generator=partial(build_own, name, policy, problem))


def _take_numbers(policy: object) -> tuple[list[Any], Callable[[list[Any]], object]]:
    """Return the arrays and floats of a pytree, and a function that makes it with others in their places."""
    leaves, structure = jax.tree.flatten(policy)
    places = [place for place, leaf in enumerate(leaves) if _is_number(leaf)]

    def policy_with(numbers: list[Any]) -> object:
        changed = dict(enumerate(leaves)) | dict(zip(places, numbers, strict=True))
        return jax.tree.unflatten(structure, changed.values()) if numbers else policy

    return [leaves[place] for place in places], policy_with


def _is_number(leaf: object) -> bool:
    is_numeric_array = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    return is_numeric_array or isinstance(leaf, Array | float | np.floating)


@dataclass(frozen=True)
class _Call:
    """Stands for the function of a rule that has this `name`."""

    name: str
    traced: Traced

    def __call__(self, params: Params, *arguments: PyTree) -> PyTree:
        return self.traced(params.operands[self.name], params.budget, *arguments)


def _traced(
    rule_of: Callable[[object], Rule],
    policy_with: Callable[[list[Any]], object],
    numbers: list[Any],
    problem: Problem,
) -> Policy:
    """Return the policy with its functions traced for this problem's shapes."""
    sees = rule_of(policy_with(numbers)).sees
    operands: dict[str, list[Array]] = {}

    def trace(name: str, function_of: Callable[[Any], Callable[..., PyTree]], *examples: PyTree) -> _Call:
        def function(numbers: list[Any], budget: Budget, *arguments: PyTree) -> PyTree:
            return function_of(rule_of(policy_with(numbers)))(Params(budget, {}), *arguments)

        traced, operands[name] = trace_apart(
            function, numbers, (problem.budget, *examples), isinstance(sees, Counts)
        )
        return _Call(name, traced)

    def shape_of(call: _Call, *examples: PyTree) -> PyTree:
        return _shapes(jax.eval_shape(call, params, *examples))

    params = Params(problem.budget, operands)
    key = Key(*np.zeros(2, np.uint32))
    if isinstance(sees, Counts):
        counts = jax.ShapeDtypeStruct((problem.n_cells,), np.int32)
        split = trace("init", lambda rule: rule.sees.first_groups.split, counts)
        act = trace("act", lambda rule: rule.act, None, shape_of(split, counts), key)
        is_known = not any(isinstance(operand, jax.core.Tracer) for operand in operands["init"])
        first_groups = replace(cast(_FirstGroups, sees.first_groups), split=split, is_checked=is_known)
        rule = Rule(sees._replace(first_groups=first_groups), act)
        fits = act.traced.fits_one_kernel and split.traced.fits_one_kernel
        return Policy(
            rule, params, _TRAITS._replace(fits_one_kernel=fits, is_certain=not act.traced.draws_at_random)
        )
    cells: Any = jax.ShapeDtypeStruct((whole_number("arms", problem.n_arms, 1, MAX_TRACKED_ARMS),), np.int32)
    init = trace("init", lambda rule: partial(first_memory, rule), cells, key)
    memory = shape_of(init, cells, key)
    act = trace("act", lambda rule: rule.act, memory, cells, key)
    step = Transition(cells, cells, cells, cells.update(dtype=np.float64))
    observe = trace("observe", lambda rule: rule.observe, shape_of(act, memory, cells, key)[0], step, key)
    return Policy(Rule(sees, act, init, observe), params, _TRAITS)


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


@dataclass(frozen=True)
class _FirstGroups:
    """Splits counts into groups, and checks those where it can. The first step checks them on the device."""

    split: Callable[[Params, Array], Array]
    name: str = field(compare=False)
    is_checked: bool = True

    def __call__(self, params: Params, counts: Array) -> Array:
        groups = self.split(params, counts)
        if (
            self.is_checked
            and isinstance(counts, np.ndarray)
            and ((groups < 0).any() or (groups.sum(0) != counts).any())
        ):
            raise InputError(f"init of the policy {self.name!r} {CHANGED_ARMS_TEXT}")
        return groups


def _count_rule(name: str, policy: Any, generator: Any) -> Rule:
    def split(params: Params, counts: Array) -> Array:
        groups = jnp.asarray(policy.init(jnp.asarray(counts)))
        if groups.ndim != 2 or groups.shape[1] != len(counts) or not 1 <= len(groups) <= MAX_GROUPS:
            raise InputError(
                f"init of the policy {name!r} returned shape {groups.shape}, "
                f"not (groups, {len(counts)}) with 1 to {MAX_GROUPS} groups"
            )
        return _as_int32(name, "groups", groups, groups.shape)

    def act(params: Params, memory: None, groups: Array, key: Key) -> tuple[None, Array]:
        returned = policy.step(groups, _as_users_see_it(params.budget), _jax_key(key, generator))
        regrouped, acted = _pair(name, returned, "(groups, pulls)")
        regrouped = _as_int32(name, "groups", regrouped, groups.shape)
        n_actions = params.budget.spend.shape[1]
        if n_actions == 2:
            return None, allocation_of_pulls(regrouped, _as_int32(name, "pulls", acted, groups.shape))
        allocation = _as_int32(name, "actions", acted, (*groups.shape, n_actions)).swapaxes(1, 2)
        return None, jnp.where((allocation.sum(1) == regrouped).all(), allocation, -1)

    return Rule(Counts(_FirstGroups(split, name), faults=_faults), act)


def _faults(params: Params, groups: Array, allocation: Array) -> Array:
    return count_faults(params.budget, groups, allocation)


def _arm_rule(name: str, policy: Any, learns: bool) -> Rule:
    def init(params: Params, cells: Array, key: Key) -> PyTree:
        return policy.init(cells)

    def act(params: Params, memory: PyTree, cells: Array, key: Key) -> tuple[PyTree, Array]:
        returned = policy.act(memory, cells, _as_users_see_it(params.budget), _jax_key(key))
        next_memory, actions = _pair(name, returned, "(memory, actions)")
        return _like(name, memory, next_memory), _as_int32(name, "actions", actions, cells.shape)

    def observe(params: Params, memory: PyTree, step: Transition, key: Key) -> PyTree:
        seen = map(jnp.asarray, (step.state, step.actions, step.rewards, step.next_state))
        return _like(name, memory, policy.observe(memory, *seen))

    return Rule(Arms(), act, init, observe) if learns else Rule(Arms(), act, init)


def _observes(name: str, policy: object) -> bool:
    """Return whether the policy has the method `observe`. One of that name may have another purpose."""
    method = getattr(policy, "observe", None)
    if callable(method) and not takes(method, len(_OBSERVED)):
        text = f"observe of the policy {name!r} is never called, as it does not take ({', '.join(_OBSERVED)})"
        warnings.warn(Note(Code.NOT_READ, text), InputWarning, stacklevel=2)
    return takes(method, len(_OBSERVED))


def _like(name: str, memory: PyTree, next_memory: PyTree) -> PyTree:
    if jax.tree.map(jnp.shape, next_memory) != jax.tree.map(jnp.shape, memory):
        raise InputError(f"the policy {name!r} changed the shape of its memory")
    return next_memory


def _as_int32(name: str, what: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Check the shape of `value` and convert it. What is not whole becomes −1, which every check refuses."""
    array = jnp.asarray(value)
    if array.shape != shape:
        raise InputError(f"the policy {name!r} returned {what} of shape {array.shape}, not {shape}")
    return jnp.where(array.astype(jnp.int32) == array, array.astype(jnp.int32), -1)


def _jax_key(key: Key, generator: Any = "threefry2x32") -> Array:
    return jax.random.wrap_key_data(jnp.stack(key.bits(POLICY_SLOT)), impl=generator)


def _pair(name: str, returned: Any, wanted: str) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise InputError(f"the policy {name!r} must return the pair {wanted}")
    return returned[0], returned[1]


def _as_users_see_it(budget: Budget) -> Array:
    if budget.counts_pulls:
        return most_pulls(budget)
    return jnp.asarray(budget.limits if budget.is_listed else budget.limits[0])
