"""Many independent paths of one policy, advanced a block of steps at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxrb.engine import arms
from jaxrb.engine.chunk import Chunk, Span
from jaxrb.engine.counts import advance_counts
from jaxrb.engine.devices import Fleet
from jaxrb.model.bandit import apportion, kernel
from jaxrb.model.distributions import Floats
from jaxrb.model.limits import require_memory
from jaxrb.policies.custom import require_no_faults
from jaxrb.policies.rules import MANY_ARMS, CountRule, Policy, BlockRule
from jaxrb.sampling.categorical import categorical
from jaxrb.sampling.chains import build_chains
from jaxrb.theory.problem import Problem

_FEWEST_DEFAULT_SEEDS = 32
# The estimator keeps up to this many copies of every seed's totals.
_SNAPSHOTS = 32


class Plan(NamedTuple):
    """How a policy runs: `start` and `advance` are functions with their static arguments."""

    chunk: int
    bytes_a_seed: int
    world: Callable[[], Any]
    start: tuple[Any, ...]
    advance: tuple[Any, ...]


class Rollout:
    """`totals` is int64 [seeds, action, state]: the arm-steps so far. It is all that time adds up."""

    def __init__(
        self, problem: Problem, policy: Policy, fleet: Fleet, seeds: int | None, seed: int, start: Floats
    ) -> None:
        with jax.enable_x64(True):
            plan = make_plan(problem, policy, apportion(start, problem.arms), seeds, fleet.on_cpu)
            self.seeds = seeds or max(plan.chunk * fleet.size, _FEWEST_DEFAULT_SEEDS)
            per_seed = plan.bytes_a_seed + _SNAPSHOTS * 16 * problem.size
            require_memory(per_seed * (self.seeds + plan.chunk * fleet.size), "use fewer seeds or fewer arms")
            zero = np.int32(0)
            self.span: Span = fleet.share(Span(zero, zero, np.uint32(seed), policy.params, plan.world()))  # type: ignore[arg-type]
            begin = fleet.program(*plan.start)
            self.waves: list[Chunk] = [begin(self.span, paths) for paths in fleet.paths(self.seeds, plan.chunk)]
        self.fleet, self.time = fleet, 0
        self.totals: NDArray[np.int64] = np.zeros((self.seeds, 2, problem.size), np.int64)
        self._name, self._advance = policy.name, fleet.program(*plan.advance)
        self._longest_block = (2**31 - 1) // problem.arms  # the device tallies in int32
        self._run_block(0)

    def advance(self, steps: int) -> None:
        for done in range(0, steps, self._longest_block):
            self._run_block(min(steps - done, self._longest_block))

    def _run_block(self, steps: int) -> None:
        with jax.enable_x64(True):
            begin, end = self.fleet.share((np.int32(self.time), np.int32(self.time + steps)))
            results = [self._advance(self.span._replace(begin=begin, end=end), wave) for wave in self.waves]
        require_no_faults(self._name, self.fleet.collect([result.faults for result in results], self.seeds))
        tally = self.fleet.collect([result.tally for result in results], self.seeds)
        self.waves = [result.chunk for result in results]
        self.time, self.totals = self.time + steps, self.totals + tally.reshape(self.totals.shape)


def draws_at_once(on_cpu: bool) -> int:
    return 1024 if on_cpu else 2**22


def make_plan(problem: Problem, policy: Policy, counts: NDArray[np.int32], seeds: int | None, on_cpu: bool) -> Plan:
    """A CPU wants a chunk that stays in its cache, and an accelerator one that keeps it busy."""
    P, rule, size, n = kernel(problem.bandit), policy.rule, problem.size, problem.arms
    if isinstance(rule, CountRule):
        groups = np.asarray(rule.init(policy.params, jnp.asarray(counts)))
        small = np.count_nonzero(P) > 2000 or (seeds is not None and seeds <= 256)
        chunk = (128 if small else 512) if on_cpu else 8192
        usual = n * np.maximum(problem.lp.dynamics.stationary, 1 / size)
        start = _start_counts, tuple(map(tuple, groups.tolist()))
        return Plan(chunk, 16 * groups.size, lambda: build_chains(P, usual, n), start, (advance_counts, rule, draws_at_once(on_cpu)))

    def first_states() -> NDArray[np.int32]:
        """Shuffled, so that an arm's ID says nothing about where it starts."""
        return np.random.RandomState(0).permutation(np.repeat(np.arange(size, dtype=np.int32), counts))

    if isinstance(rule, BlockRule):
        chunk, width = ((64, 128) if n <= MANY_ARMS else (8, 1024)) if on_cpu else (64, MANY_ARMS)
        room = MANY_ARMS if n <= MANY_ARMS else 2**20

        def blocks() -> arms.Blocks:
            return arms.Blocks(np.int32(n), np.int32(problem.budget), np.pad(first_states(), (0, room - n)).reshape(-1, width))  # type: ignore[arg-type]

        return Plan(chunk, 16 * room, blocks, (arms.start_blocks, rule), (arms.advance_blocks, rule, size))

    chunk = int(np.clip((2**15 if on_cpu else 2**24) // n, 1, 128 if on_cpu else 4096))
    memory = jax.eval_shape(rule.init, jax.ShapeDtypeStruct((n,), jnp.int32))
    held = 4 * n + sum(leaf.size * 8 for leaf in jax.tree.leaves(memory))
    world = lambda: arms.Whole(first_states(), categorical(P))  # type: ignore[arg-type]  # noqa: E731
    return Plan(chunk, 3 * held, world, (arms.start_whole, rule), (arms.advance_whole, rule, size))


def _start_counts(groups: Any, span: Span, paths: jax.Array) -> Chunk:
    return Chunk(paths, jnp.broadcast_to(jnp.array(groups, jnp.int32)[..., None], (*np.shape(groups), len(paths))))
