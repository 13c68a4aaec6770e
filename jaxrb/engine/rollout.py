"""Run many independent paths of one policy, a number of steps at a time."""

import copy
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrb.base.arrays import Ints
from jaxrb.base.errors import InputError
from jaxrb.base.limits import require_memory
from jaxrb.device.arrays import host_array
from jaxrb.device.devices import DeviceMesh
from jaxrb.device.programs import CompileOptions, Program
from jaxrb.device.settings import device_settings
from jaxrb.engine.accumulators import Accumulator, Means, Totals, build_accumulator
from jaxrb.engine.dispatch import choose_loop
from jaxrb.engine.loops.counts import CountLoop
from jaxrb.engine.loops.protocol import StepInputs, TablesT, advance_chunk, start_chunk
from jaxrb.model.views import fit_of
from jaxrb.policies.core.faults import FORBIDDEN_ACTION, require_no_faults
from jaxrb.policies.core.policy import Policy
from jaxrb.policies.core.protocol import Counts
from jaxrb.theory.horizon.schedule import Schedule
from jaxrb.theory.problem import Problem

_FEWEST_DEFAULT_SEEDS = 32
# In the long run the estimator keeps up to this many copies of the totals.
_SNAPSHOTS = 32


class Rollout:
    """Advances paths of a policy side by side, and adds up what they do.

    In the long run the same paths go on for as long as is needed. Over a horizon they end, so a rollout
    holds one batch of them, and `restart` begins the next batch.

    Args:
        n_seeds: how many paths are wanted in all, or None for as many as suit the devices.
        seed: fixes the randomness.
        start: [cells] where the arms begin, unless each path draws its own. The default is the problem's.
        tally_every_seed: keep a tally for each path, even where the accumulator could do without.
        schedule: what the losses over a horizon are counted by. The default is the problem's.

    Attributes:
        batch_size: the most paths that run side by side.
        n_seeds: the paths that are running now.
        time: the steps that they have taken.
    """

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        mesh: DeviceMesh,
        n_seeds: int | None,
        seed: int,
        start: Ints | None = None,
        tally_every_seed: bool = False,
        schedule: Schedule | None = None,
    ) -> None:
        self.mesh = mesh
        self._wanted_seeds = n_seeds
        self._totals: Totals | None = None
        self._tally_every_seed = tally_every_seed
        self._programs: dict[Any, tuple[Program[Any, Any, Any], Program[Any, Any, Any]]] = {}
        # A horizon's length is a shape, so its program seldom serves another model, but for a fit's draws.
        is_padded = not problem.criterion.draws_start or fit_of(problem.model).evidence is not None
        self._options = CompileOptions(mesh.on_cpu, padded=is_padded)
        self.load(problem, policy, seed, schedule or problem.schedule, start)

    @device_settings()
    def load(
        self, problem: Problem, policy: Policy, seed: int, schedule: Schedule, start: Ints | None = None
    ) -> None:
        """Begin again with this problem's tables and this policy's params, and the `schedule`'s losses."""
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(policy.params)):
            raise InputError(
                f"the numbers of {policy.name} are traced: under jit or vmap, use jaxrb.simulator"
            )
        mesh = self.mesh
        self.problem = problem
        self.policy = policy
        self._accumulator = build_accumulator(problem, schedule, self._tally_every_seed)
        if start is None and not problem.criterion.draws_start:
            start = problem.start
        setup = choose_loop(problem, policy, start, self._wanted_seeds, self._options)
        self.loop = setup.loop
        self.options = setup.options
        self.chunk_size = setup.chunk_size
        usual = setup.default_seeds * mesh.size
        self.batch_size = self._wanted_seeds or max(usual, _FEWEST_DEFAULT_SEEDS)
        if start is None:
            self.batch_size = min(usual, self._wanted_seeds or usual)
        self._require_memory(setup.bytes_per_seed, is_long_run=start is not None)

        self.inputs = mesh.share(step_inputs(policy, seed, setup.build_tables(), self._accumulator))
        self._last_steps = 0, 0
        self._last_inputs = self.inputs
        self._shared_start = self.inputs, mesh.share(setup.start)
        example = self._shared_start, mesh.paths(1, self.chunk_size)[0]
        leaves, structure = jax.tree.flatten(example)
        shapes = self.loop, self.options, structure, *map(jax.typeof, leaves)
        if shapes not in self._programs:
            begin = Program(mesh, self.options, start_chunk, self.loop, example)
            first = self.inputs, begin(*example)
            self._programs[shapes] = begin, Program(mesh, self.options, advance_chunk, self.loop, first, True)
        self._start, self._advance = self._programs[shapes]
        self.restart(0, self.batch_size)

    @property
    def totals(self) -> Totals:
        """What the present paths have added up so far."""
        if self._totals is None:  # they have taken no step, and a batch over a horizon never asks then
            self._totals = self._collect(steps=0, earlier_tally=0)
        return self._totals

    @property
    def compiled_as(self) -> str:
        """The way of compiling the time loop that XLA accepted."""
        self.wait()
        return self._advance.attempt.value

    def wait(self) -> None:
        """Wait until the time loop is compiled."""
        self._advance.wait()

    def restart(self, first_path: int, n_paths: int) -> None:
        """Begin `n_paths` new paths, at most a batch of them, with the numbers from `first_path` on."""
        self.n_seeds = n_paths
        with device_settings():
            paths = self.mesh.paths(n_paths, self.chunk_size, first_path)
            self.waves = [self._start(self._shared_start, wave) for wave in paths]
        self.time = 0
        self._totals = None

    def from_models_start(self) -> "Rollout":
        """Return a chunk of other paths of a policy on counts, which begin at the problem's own start."""
        sees = self.policy.rule.sees
        assert isinstance(sees, Counts)
        others = copy.copy(self)
        with device_settings():
            groups = sees.first_groups(self.policy.params, host_array(self.problem.start, np.int32))
            others._shared_start = self.inputs, self.mesh.share(host_array(groups, np.int32))
        others.restart(self.n_seeds, min(self.n_seeds, self.chunk_size))
        return others

    def advance(self, steps: int) -> None:
        """Take so many `steps` on every path. Raise an error if the policy breaks a promise in any."""
        end = self.time + steps
        most_steps = (2**31 - 1) // self.problem.n_arms  # the device tallies in int32
        while self.time < end:
            until = min(end, self.time + most_steps)
            earlier_tally = self.totals.tally if self.time else 0
            with device_settings():
                inputs = self._inputs_between(self.time, until)
                self.waves = [self._advance(inputs, wave) for wave in self.waves]
            self._totals = self._collect(until, earlier_tally)
            self.time = until

    def means(self, totals: Totals) -> Means:
        """Turn this rollout's `totals`, or a difference of two of them, into each path's means."""
        return self._accumulator.means(totals, self.problem.n_arms)

    def group_sizes(self) -> Ints:
        """Return how many arms are in each group now [seeds, G], for a policy that sees counts."""
        if not isinstance(self.loop, CountLoop):  # the fast path for a priority list, which has one group
            return np.full((self.n_seeds, 1), self.problem.n_arms)
        with device_settings():
            groups = [jax.vmap(self.loop.groups)(wave.state) for wave in self.waves]
        return self.mesh.collect(groups, self.n_seeds).sum(2)

    def shared_step(self, time: int) -> Array:
        """Put the number of a step on every device, as the `inputs` hold it."""
        return self.mesh.share(host_array(time, np.int32))

    def _inputs_between(self, begin: int, end: int) -> StepInputs[Any]:
        """Return the inputs for these steps. The last are kept, since every batch takes the same steps."""
        if (begin, end) != self._last_steps:
            self._last_steps = begin, end
            self._last_inputs = self.inputs._replace(begin=self.shared_step(begin), end=self.shared_step(end))
        return self._last_inputs

    def _require_memory(self, state_bytes: int, is_long_run: bool) -> None:
        total_bytes = 8 * (self.problem.lp.reduced_cost.size if self._accumulator.tallies_every_seed else 4)
        if is_long_run:
            with_padding = self.batch_size + self.chunk_size * self.mesh.size
            require_memory(
                (state_bytes + _SNAPSHOTS * total_bytes) * with_padding, "use fewer seeds or fewer arms"
            )
        else:
            require_memory((state_bytes + 2 * total_bytes) * self.batch_size, "use fewer arms or devices")

    def _collect(self, steps: int, earlier_tally: Ints | int) -> Totals:
        """Bring the sums to the host. The device's tally holds only the steps of its last call."""
        collect = self.mesh.collect
        tallies, faults, events, running = zip(*(wave.sums for wave in self.waves), strict=True)
        require_no_faults(self.problem, self.policy.name, collect(faults, self.n_seeds))
        if self.problem.horizon and not self._tally_every_seed:  # no cost can be applied to their sum
            tally = np.zeros((1, *self.problem.lp.reduced_cost.shape), np.int64)
        elif self._accumulator.tallies_every_seed:
            tally = collect(tallies, self.n_seeds).astype(np.int64)
        else:
            tally = collect(tallies, math.ceil(self.n_seeds / self.chunk_size)).sum(0, keepdims=True)
        if self.problem.budget.allowed is not None:
            is_forbidden = tally[:, ~self.problem.budget.allowed].any()
            require_no_faults(self.problem, self.policy.name, np.where(is_forbidden, FORBIDDEN_ACTION, 0))
        return Totals(
            steps, earlier_tally + tally, collect(events, self.n_seeds), collect(running, self.n_seeds)
        )


def step_inputs(policy: Policy, seed: int, tables: TablesT, accumulator: Accumulator) -> StepInputs[TablesT]:
    """Gather what a time loop reads, before its first step."""

    def stacked(*leaves: Any) -> np.ndarray | None:
        return None if all(leaf is leaves[0] for leaf in leaves) else np.stack(leaves)

    params_by_step = None
    if policy.by_step:
        params_by_step = [*map(stacked, *(jax.tree.leaves(one.params) for one in policy.by_step))]
    return StepInputs(
        begin=host_array(0, np.int32),
        end=host_array(0, np.int32),
        seed=host_array(seed, np.uint32),
        params=policy.params,
        params_by_step=params_by_step,
        transition_tables=tables,
        accumulator=accumulator,
    )
