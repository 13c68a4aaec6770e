"""Many independent paths of one policy, advanced a block of steps at a time."""

import jax
import numpy as np
from numpy.typing import NDArray

from jaxrb.engine.chunk import Chunk, Span
from jaxrb.engine.devices import Fleet
from jaxrb.engine.plan import make_plan
from jaxrb.model.bandit import apportion
from jaxrb.model.distributions import Floats
from jaxrb.model.limits import require_memory
from jaxrb.policies.custom import require_no_faults
from jaxrb.policies.rules import Policy
from jaxrb.theory.problem import Problem

_FEWEST_DEFAULT_SEEDS = 32
# The estimator keeps up to this many copies of every seed's totals.
_SNAPSHOTS = 32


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
            self.span: Span = fleet.share(Span(zero, zero, np.uint32(seed), policy.params, plan.world()))
            begin, first = fleet.program(*plan.start), fleet.share(plan.first)
            self.waves: list[Chunk] = [
                begin((self.span, first), paths) for paths in fleet.paths(self.seeds, plan.chunk)
            ]
        self.fleet, self.time = fleet, 0
        self.totals: NDArray[np.int64] = np.zeros((self.seeds, 2, problem.size), np.int64)
        self._name, self._advance = policy.name, fleet.program(*plan.advance, in_place=True)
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
