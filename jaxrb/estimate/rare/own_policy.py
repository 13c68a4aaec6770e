"""Test what the exponent rests on, for a user's `CountPolicy`: it follows the LP wherever that is possible.

In the paper's case that region is simple. The budget's arms are in states that the LP pulls or in the neutral
one, and the others are in states that it rests or in the neutral one. A face is where either part has no arm
in the neutral state.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl, threefry_prng_impl

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.base.errors import NoExponent
from jaxrb.base.progress import phase
from jaxrb.device.arrays import PyTree, host_array
from jaxrb.device.random_bits import Key
from jaxrb.device.settings import device_settings
from jaxrb.policies.core.policy import Policy
from jaxrb.policies.core.protocol import Counts, Rule
from jaxrb.theory.meanfield.attractors import Steps, Stuck, search_for_stuck
from jaxrb.theory.problem import Problem

_BATCH = 1024
_N_BATCHES = 64
# A policy's random draws are pushed into tails that have a chance of down to 2 to the power of minus this.
_TAIL_BITS = 36


@phase("testing the policy where local control is possible")
def require_no_loss_in_region(problem: Problem, policy: Policy) -> None:
    """Raise NoExponent if the policy loses at any of many counts, all over the region and near its faces."""
    rng = np.random.default_rng(0)
    n_groups = len(_first_groups(problem, policy))
    variants = [policy] if policy.traits.is_certain else [policy, _with_heavy_tails(problem, policy)]
    for variant in variants * _N_BATCHES:
        counts = _part(problem, 0, rng) + _part(problem, 1, rng)
        shares = rng.dirichlet(np.full(n_groups, 0.3), (_BATCH, 1))
        groups = rng.multinomial(counts, shares).swapaxes(1, 2)
        loses = (_allocate(variant, groups, rng).sum(1) * problem.lp.reduced_cost).sum((1, 2)) > 0
        if loses.any():
            distance = np.abs(counts - problem.n_arms * problem.lp.dynamics.stationary).sum(1)
            nearest = counts[np.where(loses, distance, np.inf).argmin()]
            how = "loses reward" if variant is policy else "has a small chance of losing reward"
            raise NoExponent(
                f"{policy.name} {how} where local control is possible and would lose nothing, such as at the "
                f"counts {_text(nearest)}. So its losses do not begin at the faces of that region."
            )


def where_stuck(problem: Problem, policy: Policy) -> Stuck | None:
    """Return a start from which the policy goes on losing with all but no noise. None is no proof."""
    rng = np.random.default_rng(0)
    n_arms = problem.n_arms

    def allocate(shares: Floats) -> Floats:
        running = shares.reshape(len(shares), -1).cumsum(1)
        arms = np.floor(running / running[:, -1:] * n_arms + rng.uniform(0.001, 0.999, (len(shares), 1)))
        return _allocate(policy, np.diff(arms, axis=1, prepend=0).reshape(shares.shape), rng) / n_arms

    first = _first_groups(problem, policy) + 1e-9
    steps = Steps(allocate, first / first.sum(0), resolution=2 * problem.n_states / n_arms)
    return search_for_stuck(problem.model, problem.lp, list(range(problem.n_states)), steps)


def untested_chance_note(problem: Problem, policy: Policy, gap: float) -> list[str]:
    """Return a warning if a random choice that is too unlikely for the test could outweigh this `gap`."""
    chance = 2.0**-_TAIL_BITS
    if (
        not policy.traits.is_user_defined
        or policy.traits.is_certain
        or gap > 10 * chance * problem.reward_range
    ):
        return []
    text = (
        f"{policy.name} draws random numbers. If it leaves the LP's plan with a chance below {chance:.0e} "
        "in a step, no test has seen that, and its gap may be larger than this says."
    )
    return [Note(Code.NOT_PROVED, text)]


def _with_heavy_tails(problem: Problem, policy: Policy) -> Policy:
    assert policy.with_generator
    variant = policy.with_generator(_HEAVY_TAILS)
    try:
        _allocate(variant, _first_groups(problem, policy)[None], np.random.default_rng(0))
    except NotImplementedError as error:  # a few of JAX's distributions need its own generator
        raise NoExponent(f"The random choices of {policy.name} cannot be tested: {error}.") from None
    return variant


def _part(problem: Problem, action: int, rng: np.random.Generator) -> Ints:
    """Return made-up counts [batch, S] of the arms that local control gives this `action`."""
    dynamics = problem.lp.dynamics
    n_arms = problem.budget.pulls if action else problem.n_arms - problem.budget.pulls
    y = dynamics.occupancy[action] / dynamics.occupancy[action].sum()
    others = np.setdiff1d(np.flatnonzero(y), [dynamics.neutral or 0])
    counts = np.zeros((_BATCH, problem.n_states), np.int64)
    if others.size:
        # The neutral state has about its usual arms, or any number, or few, or all but a few.
        away = np.minimum(10 ** rng.uniform(-3, 1, (2, _BATCH)), 1)
        anywhere = rng.random(_BATCH)
        few = np.floor((n_arms + 1) ** anywhere) - 1
        usual = n_arms * (y[dynamics.neutral] + away[0] * (anywhere - y[dynamics.neutral]))
        neutral = np.choose(rng.integers(4, size=_BATCH), [usual, n_arms * anywhere, few, n_arms - few])
        far = np.where(
            rng.random((_BATCH, 1)) < 0.5,
            *(rng.dirichlet(np.full(others.size, one), _BATCH) for one in (1, 0.1)),
        )
        shares = away[1, :, None] * far + (1 - away[1, :, None]) * y[others] / y[others].sum()
        counts[:, others] = rng.multinomial(
            n_arms - np.rint(neutral).astype(np.int64), shares / shares.sum(1, keepdims=True)
        )
    counts[:, dynamics.neutral] = n_arms - counts.sum(1)
    return counts


@device_settings()
def _first_groups(problem: Problem, policy: Policy) -> Ints:
    assert isinstance(policy.rule.sees, Counts)
    near_mu = host_array(problem.place_arms(problem.lp.dynamics.stationary), np.int32)
    return np.asarray(policy.rule.sees.first_groups(policy.params, near_mu))


@device_settings()
def _allocate(policy: Policy, groups: np.ndarray, rng: np.random.Generator) -> Ints:
    """Return the policy's allocations [n, G, 2, S] of the `groups` [n, G, S]."""
    size = _BATCH * -(-len(groups) // _BATCH)
    keys = Key(*rng.integers(2**32, size=(2, size), dtype=np.uint32))
    padded = np.resize(groups.astype(np.int32), (size, *groups.shape[1:]))
    allocation, faults = map(np.asarray, _step(policy.rule, policy.params, padded, keys))
    if faults.any():
        raise NoExponent(
            f"{policy.name} breaks its budget or miscounts its arms at the counts "
            f"{_text(padded[faults.argmax()].sum(0))}, so it cannot be tested there."
        )
    return allocation[: len(groups)]


@partial(jax.jit, static_argnames="rule")
def _step(rule: Rule, params: PyTree, groups: Array, keys: Key) -> tuple[Array, Array]:
    assert isinstance(rule.sees, Counts) and rule.sees.faults
    _, allocation = jax.vmap(partial(rule.act, params, None))(groups, keys)
    return allocation, jax.vmap(partial(rule.sees.faults, params))(groups, allocation)


def _text(counts: Ints) -> str:
    return " ".join(np.array2string(counts, separator=", ", threshold=30, formatter={"int": str}).split())


def _bits_with_heavy_tails(key: Array, width: int, shape: Any) -> Array:
    """Draw words, half of which begin with a run of zeros or of ones, and so are near 0 or 1 as numbers."""
    words, choices = (
        threefry_prng_impl.random_bits(one, width, shape) for one in threefry_prng_impl.split(key, (2,))
    )
    run = (choices >> 2) % (min(_TAIL_BITS, 2 * width // 3) + 1)
    small = (words | (jnp.ones_like(words) << (width - 1))) >> run
    return jnp.where(choices & 1, words, jnp.where(choices & 2, small, ~small))


_HEAVY_TAILS = define_prng_impl(
    key_shape=(2,),
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    fold_in=threefry_prng_impl.fold_in,
    random_bits=_bits_with_heavy_tails,
    name="heavy tails",
)
