"""Choose the loop that runs a policy, the size of its chunks, and the tables that it moves the arms by.

A CPU wants chunks that stay in its cache, and an accelerator ones that keep it busy. No size here
depends on how many devices there are.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, Generic, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrb.base.arrays import Ints
from jaxrb.base.errors import NotApplicable
from jaxrb.base.limits import MAX_TRACKED_ARMS
from jaxrb.device.arrays import host_array
from jaxrb.device.counting import FEW_STATES
from jaxrb.device.padding import MANY_ARMS, MANY_TRANSITIONS, arms_are_few
from jaxrb.device.programs import CompileOptions
from jaxrb.device.random_bits import Key
from jaxrb.engine.accumulators import sums_by_arm
from jaxrb.engine.loops.all_arms import AllArmsLoop, ArmsAndMemory
from jaxrb.engine.loops.blocks import BlockLoop, BlockState, BlockTables
from jaxrb.engine.loops.counts import CountLoop, GroupLoop, ShortcutLoop, Widths
from jaxrb.engine.loops.priority import PriorityLoop
from jaxrb.engine.loops.priority_tables import (
    PriorityTables,
    build_priority_tables,
    has_flat_tables,
    in_blocks,
)
from jaxrb.engine.loops.protocol import Loop, StateT, TablesT
from jaxrb.engine.starts import Start, drawn_start
from jaxrb.model.views import transitions
from jaxrb.policies.core.index_policy import order_of_pulls
from jaxrb.policies.core.policy import Policy
from jaxrb.policies.core.protocol import Arms, BlockSteps, Counts
from jaxrb.sampling.categorical import Moves, build_moves
from jaxrb.sampling.move import CountTables, build_count_tables
from jaxrb.theory.problem import Problem

_VERY_FEW_SEEDS = 48
_FEW_SEEDS = 256
_MANY_SEEDS = 8192
# Blocks of single arms have room for one of these numbers of arms, so that few programs serve every N.
_CAPACITIES = (MANY_ARMS, 2**17, 2**20)
# The most entries that one chunk's largest array should have.
_CPU_ENTRIES = 2**21
_ACCELERATOR_ENTRIES = 2**26
# A stack has room for up to so many models on a CPU, and takes up to so many bytes on each kind of device.
_CPU_MODELS = 32
_CPU_STACK_BYTES = 2**26
_ACCELERATOR_STACK_BYTES = 2**28


class LoopSetup(NamedTuple, Generic[TablesT, StateT]):
    """Holds a loop, and what it takes to run it.

    Attributes:
        options: how its programs are compiled.
        start: where the arms begin, in the form that the loop takes.
        build_tables: builds its transition tables. They can be large, so that waits until memory is checked.
        chunk_size: the seeds in a chunk.
        full_chunk: the seeds that it would have if there were enough.
        default_seeds: the seeds that each device takes, unless the user says how many.
        bytes_per_seed: about the memory that a seed's state needs.
    """

    loop: Loop[TablesT, StateT]
    options: CompileOptions
    start: Start
    build_tables: Callable[[], TablesT]
    chunk_size: int
    full_chunk: int
    default_seeds: int
    bytes_per_seed: int


def choose_loop(
    problem: Problem, policy: Policy, counts: Ints | None, n_seeds: int | None, options: CompileOptions
) -> LoopSetup[Any, Any]:
    """Set up the fastest loop that the policy's rule and traits allow.

    Args:
        counts: [cells] where the arms begin, or None to let each path draw its own start.
        n_seeds: how many paths are wanted, if that is known.
    """
    if problem.n_arms > policy.most_arms:
        raise NotApplicable(
            f"{policy.name} tracks every arm, so arms must be at most {policy.most_arms:,}, not "
            f"{problem.n_arms:,}"
        )
    sees = policy.rule.sees
    if isinstance(sees, Arms) and sees.blocks is not None:
        return _block_loop(problem, policy, sees.blocks, counts, n_seeds, options)
    if isinstance(sees, Arms):
        return _all_arms_loop(problem, policy, counts, n_seeds, options)
    if _suits_priority_loop(problem) and (orders := _orders_of_pulls(problem, policy)):
        return _priority_loop(problem, orders, counts, n_seeds, options)
    return _count_loop(problem, policy, sees, counts, n_seeds, options)


def choose_room(setup: LoopSetup[Any, Any], bytes_per_model: int) -> int:
    """Return how many models share a stack, as a power of 2.

    On a CPU they share the cost of each call. On an accelerator they fill what few seeds would leave idle.
    """
    if setup.options.on_cpu:
        room = min(_CPU_MODELS, _CPU_STACK_BYTES // bytes_per_model)
    else:
        room = min(setup.full_chunk // setup.chunk_size, _ACCELERATOR_STACK_BYTES // bytes_per_model)
    return 1 << max(room.bit_length() - 1, 0)


def with_matrix_products(problem: Problem, options: CompileOptions) -> CompileOptions:
    """Return the options for a program that multiplies matrices over the cells.

    Within one kernel XLA does that by a plain loop, which only small matrices can afford.
    """
    return options if problem.n_cells <= FEW_STATES else options._replace(one_kernel=False)


def choose_widths(problem: Problem, options: CompileOptions, chunk_size: int) -> Widths:
    """Choose how much a loop on counts does side by side.

    Within one kernel a short loop costs nothing extra. Otherwise each kernel should have much to do.
    """
    if options.on_cpu and options.one_kernel:
        # More states mean a smaller η, and so more seeds that need two-set's full step.
        return Widths(draws=1, full_steps=4 if problem.n_cells <= 8 else 16)
    if options.on_cpu:
        return Widths(draws=1024, full_steps=max(chunk_size // 8, 8))
    return Widths(draws=2**22, full_steps=chunk_size)


def _suits_priority_loop(problem: Problem) -> bool:
    has_few_arms = problem.n_arms <= min(2 * problem.n_transitions, MAX_TRACKED_ARMS)
    if not (len(problem.counts) > 1 and problem.budget.counts_pulls and has_few_arms):
        return False
    if problem.horizon and not sums_by_arm(problem):
        return False
    # That loop sums in float32, which cannot hold the largest penalties.
    largest = float(max(problem.lp.reduced_cost.max(), np.ptp(problem.model.R)))
    return largest / problem.lp.reward_range < 1e30


def _orders_of_pulls(problem: Problem, policy: Policy) -> list[Ints]:
    """Return the policy's order of the cells, or one for each step. Return none if it follows no order."""
    orders = []
    for step in policy.by_step or (policy,):
        order = order_of_pulls(problem, step.priority_list) if step.priority_list else None
        if order is None:
            return []
        orders.append(order)
    return orders


def _count_loop(
    problem: Problem,
    policy: Policy,
    sees: Counts,
    counts: Ints | None,
    n_seeds: int | None,
    options: CompileOptions,
) -> LoopSetup[CountTables, Any]:
    traits = policy.traits
    has_shortcut = sees.shortcut is not None
    first_counts = host_array(problem.start if counts is None else counts, np.int32)
    groups = host_array(sees.first_groups(policy.params, first_counts), np.int32)
    if not traits.fits_one_kernel:
        options = options._replace(one_kernel=False)
    if has_shortcut or traits.solves_lp:
        options = with_matrix_products(problem, options)

    if options.on_cpu:
        is_expensive = problem.n_transitions > MANY_TRANSITIONS or traits.solves_lp
        default_seeds = 128 if is_expensive or (n_seeds is not None and n_seeds <= _FEW_SEEDS) else 512
        # Small chunks let all cores share a modest number of seeds. Large ones take fewer calls, during which
        # the cores wait for the host, and they fill the batches of full steps that a shortcut leaves.
        has_many_seeds = n_seeds is None or n_seeds >= _MANY_SEEDS
        chunk_size = 128 if options.one_kernel and not (has_shortcut or has_many_seeds) else default_seeds
    else:
        default_seeds = max(2**16 // problem.n_states // 128, 1) * 128
        chunk_size = default_seeds

    entries_per_seed = groups.size * problem.n_actions
    if traits.solves_lp:
        entries_per_seed *= 16 * (policy.lookahead_steps if traits.plans_ahead else 1)
    if arms_are_few(problem.n_arms, problem.n_transitions):
        entries_per_seed = max(entries_per_seed, problem.n_arms)

    full_chunk = _for_large_models(chunk_size, entries_per_seed, options)
    chunk_size = _for_few_seeds(full_chunk, n_seeds, options)
    widths = choose_widths(problem, options, chunk_size)
    loop: CountLoop[Any] = (
        ShortcutLoop(policy.rule, widths) if has_shortcut else GroupLoop(policy.rule, widths)
    )
    return LoopSetup(
        loop=loop,
        options=options,
        start=drawn_start(problem) if counts is None else groups,
        build_tables=partial(build_count_tables, problem, options.padded),
        chunk_size=chunk_size,
        full_chunk=full_chunk,
        default_seeds=_for_large_models(default_seeds, entries_per_seed, options) // chunk_size * chunk_size,
        bytes_per_seed=16 * groups.size,
    )


def _priority_loop(
    problem: Problem, orders: list[Ints], counts: Ints | None, n_seeds: int | None, options: CompileOptions
) -> LoopSetup[PriorityTables, Array]:
    cells = np.repeat(np.arange(problem.n_cells, dtype=np.int32), problem.start if counts is None else counts)
    states = in_blocks(cells % problem.n_states)
    kind = np.asarray(in_blocks(cells // problem.n_states))
    # Flat tables are too large for the cache, so it pays to share each read of them among many seeds.
    entries_per_seed = (1 if has_flat_tables(problem) else 16) * states.size
    full_chunk = _for_large_models(128 if options.on_cpu else 1024, entries_per_seed, options)
    chunk_size = _for_few_seeds(full_chunk, n_seeds, options)
    return LoopSetup(
        loop=PriorityLoop(problem.n_states),
        options=options,
        start=drawn_start(problem, kind) if counts is None else states,
        build_tables=partial(build_priority_tables, problem, orders),
        chunk_size=chunk_size,
        full_chunk=full_chunk,
        default_seeds=chunk_size,
        bytes_per_seed=8 * states.size,
    )


def _block_loop(
    problem: Problem,
    policy: Policy,
    steps: BlockSteps,
    counts: Ints | None,
    n_seeds: int | None,
    options: CompileOptions,
) -> LoopSetup[BlockTables, BlockState]:
    n_arms = problem.n_arms
    capacity = min(capacity for capacity in _CAPACITIES if capacity >= n_arms)
    policy_block_size = 128 if capacity == MANY_ARMS else 1024
    if options.on_cpu:
        default_seeds = 64 if capacity == MANY_ARMS else 8
        block_size = policy_block_size
    else:
        default_seeds = 1024 if capacity == MANY_ARMS else 64
        block_size = 1024 if capacity == MANY_ARMS else 2**14
    full_chunk = default_seeds // 2 if options.on_cpu and options.one_kernel else default_seeds
    chunk_size = _for_few_seeds(full_chunk, n_seeds, options, small=4)

    padding = capacity - n_arms if options.padded else -n_arms % block_size
    cells = np.pad(_shuffled_cells(problem, counts), (0, padding)).reshape(-1, block_size)

    def build_tables() -> BlockTables:
        return BlockTables(host_array(n_arms, np.int32), steps.build_tables(problem.model, policy.params))

    return LoopSetup(
        loop=BlockLoop(steps, policy_block_size),
        options=options,
        start=drawn_start(problem, cells // problem.n_states) if counts is None else host_array(cells),
        build_tables=build_tables,
        chunk_size=chunk_size,
        full_chunk=full_chunk,
        default_seeds=default_seeds,
        bytes_per_seed=16 * cells.size,
    )


def _all_arms_loop(
    problem: Problem, policy: Policy, counts: Ints | None, n_seeds: int | None, options: CompileOptions
) -> LoopSetup[Moves, ArmsAndMemory]:
    # Users can tell an arm by its position, so the types stay in their order.
    cells = _shuffled_cells(problem, counts)
    cells = cells[np.argsort(cells // problem.n_states, kind="stable")]
    any_key = Key(*np.zeros(2, np.uint32))
    memory = jax.eval_shape(policy.rule.init, policy.params, cells, any_key)
    memory_size = sum(leaf.size for leaf in jax.tree.leaves(memory))
    state_bytes = 4 * problem.n_arms + 8 * memory_size
    arms_per_chunk = 2**15 if options.on_cpu else 2**24
    most_seeds = 128 if options.on_cpu else 4096
    full_chunk = min(max(arms_per_chunk // problem.n_arms, 1), most_seeds)
    if policy.traits.learns:  # each step makes several arrays as large as its memory
        most_entries = _CPU_ENTRIES if options.on_cpu else _ACCELERATOR_ENTRIES
        full_chunk = min(full_chunk, max(most_entries // memory_size, 1))
    chunk_size = _for_few_seeds(full_chunk, n_seeds, options)
    return LoopSetup(
        loop=AllArmsLoop(policy.rule),
        options=options._replace(one_kernel=False),
        start=drawn_start(problem, cells // problem.n_states) if counts is None else host_array(cells),
        build_tables=partial(build_moves, transitions(problem.model)),
        chunk_size=chunk_size,
        full_chunk=full_chunk,
        default_seeds=chunk_size,
        bytes_per_seed=3 * state_bytes,
    )


def _shuffled_cells(problem: Problem, counts: Ints | None) -> np.ndarray:
    """Return each arm's first cell [N], in an order that makes an arm's ID say nothing about it."""
    cells = np.repeat(np.arange(problem.n_cells, dtype=np.int32), problem.start if counts is None else counts)
    return cells[_shuffled_places(len(cells))]


@lru_cache(maxsize=1)
def _shuffled_places(n_arms: int) -> Ints:
    return np.random.RandomState(0).permutation(n_arms)


def _for_large_models(chunk_size: int, entries_per_seed: int, options: CompileOptions) -> int:
    """Halve a chunk, down to 8 seeds, until its arrays are of a modest size."""
    most_entries = _CPU_ENTRIES if options.on_cpu else _ACCELERATOR_ENTRIES
    while chunk_size % 16 == 0 and chunk_size * entries_per_seed > most_entries:
        chunk_size //= 2
    return chunk_size


def _for_few_seeds(chunk_size: int, n_seeds: int | None, options: CompileOptions, small: int = 8) -> int:
    """Shrink a chunk that would be mostly padding. Each size is compiled apart, so there are only a few."""
    if n_seeds is None:
        return chunk_size
    if not options.on_cpu:
        return min(chunk_size, 1 << (n_seeds - 1).bit_length())
    if n_seeds > _VERY_FEW_SEEDS:
        return chunk_size
    return min(chunk_size, 1 if n_seeds < 4 else small)
