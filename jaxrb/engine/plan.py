"""How a policy runs on a kind of device.

A CPU wants chunks that stay in its cache, and an accelerator ones that keep it busy. No size here
depends on how many devices there are.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxrb.engine.arms import Blocks, advance_blocks, advance_whole, start_blocks, start_whole
from jaxrb.engine.counts import advance_counts, start_counts
from jaxrb.model.bandit import kernel
from jaxrb.policies.rules import MANY_ARMS, BlockRule, CountRule, Policy
from jaxrb.sampling.categorical import categorical
from jaxrb.sampling.chains import build_chains
from jaxrb.theory.problem import Problem

_MANY_TRANSITIONS = 2000
_FEW_SEEDS = 256
# Single arms are stored with room for one of these numbers, so few programs serve every N.
_ROOMS = (MANY_ARMS, 2**17, 2**20)


class Plan(NamedTuple):
    """`start` and `advance` are functions with their static arguments. `first` is what `start` begins
    from, and `world` builds the tables that `advance` draws from."""

    chunk: int
    bytes_a_seed: int
    first: Any
    world: Callable[[], Any]
    start: tuple[Any, ...]
    advance: tuple[Any, ...]


def draws_at_once(on_cpu: bool) -> int:
    return 1024 if on_cpu else 2**22


def make_plan(
    problem: Problem, policy: Policy, counts: NDArray[np.int32], seeds: int | None, on_cpu: bool
) -> Plan:
    P, rule, size, arms = kernel(problem.bandit), policy.rule, problem.size, problem.arms
    if isinstance(rule, CountRule):
        groups = np.asarray(rule.init(policy.params, counts), np.int32)
        small = np.count_nonzero(P) > _MANY_TRANSITIONS or (seeds is not None and seeds <= _FEW_SEEDS)
        chunk = (128 if small else 512) if on_cpu else max(2**16 // size // 128, 1) * 128
        chains = partial(build_chains, P, arms * np.maximum(problem.lp.dynamics.stationary, 1 / size), arms)
        advance = advance_counts, rule, draws_at_once(on_cpu)
        return Plan(chunk, 16 * groups.size, groups, chains, (start_counts,), advance)

    # Shuffled, so that an arm's ID says nothing about where it starts.
    states = np.random.RandomState(0).permutation(np.repeat(np.arange(size, dtype=np.int32), counts))
    if isinstance(rule, BlockRule):
        room = min(room for room in _ROOMS if room >= arms)
        if on_cpu:
            chunk, width = (64, 128) if room == MANY_ARMS else (8, 1024)
        else:
            chunk, width = (1024, 1024) if room == MANY_ARMS else (64, 2**14)
        blocks = np.pad(states, (0, room - arms)).reshape(-1, width)
        sizes = partial(Blocks, np.int32(arms), np.int32(problem.budget))
        return Plan(chunk, 16 * room, blocks, sizes, (start_blocks, rule), (advance_blocks, rule, size))

    chunk = int(np.clip((2**15 if on_cpu else 2**24) // arms, 1, 128 if on_cpu else 4096))
    memory = jax.eval_shape(rule.init, states)
    held = 4 * arms + sum(8 * leaf.size for leaf in jax.tree.leaves(memory))
    return Plan(
        chunk, 3 * held, states, partial(categorical, P), (start_whole, rule), (advance_whole, rule, size)
    )
