"""Run many independent paths of one policy, a number of steps at a time."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrb.base.arrays import Ints
from jaxrb.base.errors import InputError
from jaxrb.base.limits import require_memory
from jaxrb.device.arrays import host_array
from jaxrb.device.devices import DeviceMesh
from jaxrb.device.programs import CompileOptions
from jaxrb.device.settings import device_settings
from jaxrb.engine.accumulators import NO_TOTALS, Accumulator, Means, Sums, Totals, build_accumulator
from jaxrb.engine.dispatch import choose_loop, choose_room
from jaxrb.engine.loops.counts import CountLoop
from jaxrb.engine.loops.protocol import StepInputs, TablesT
from jaxrb.engine.stack import Beginning, Layout, Stack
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
        is_alone: if false, it stays on the host until `stack_up` puts it on the devices with others.

    Attributes:
        batch_size: the most paths that run side by side.
        n_seeds: the paths that are running now.
        time: the steps that they have taken.
        totals: what they have added up in those.
        stack: holds them on the devices, in the `place` of that number.
    """

    stack: Stack
    place: int

    @device_settings()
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
        is_alone: bool = True,
    ) -> None:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(policy.params)):
            raise InputError(
                f"the numbers of {policy.name} are traced: under jit or vmap, use jaxrb.simulator"
            )
        self.mesh = mesh
        self.problem = problem
        self.policy = policy
        self._has_fixed_seeds = n_seeds is not None
        self._has_tally = tally_every_seed or not problem.horizon  # no cost can be applied to a horizon's
        self._accumulator = build_accumulator(problem, schedule or problem.schedule, tally_every_seed)
        if start is None and not problem.criterion.draws_start:
            start = problem.start
        # Padding lets a program serve other N. A horizon's length is a shape, and a stack has no room for it.
        is_padded = is_alone and not problem.criterion.draws_start
        setup = choose_loop(problem, policy, start, n_seeds, CompileOptions(mesh.on_cpu, padded=is_padded))
        self.loop = setup.loop
        self.options = setup.options
        self.chunk_size = setup.chunk_size
        usual = setup.default_seeds * mesh.size
        self.batch_size = n_seeds or max(usual, _FEWEST_DEFAULT_SEEDS)
        if start is None:
            self.batch_size = min(usual, n_seeds or usual)
        n_bytes = self._require_memory(setup.bytes_per_seed, is_long_run=start is not None)

        inputs = step_inputs(policy, seed, setup.build_tables(), self._accumulator)
        self.beginning: Beginning = jax.tree.map(np.asarray, (inputs, setup.start))
        table_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(self.beginning))
        room = 1 if is_alone else choose_room(setup, n_bytes + table_bytes)
        paths_on_a_device = -(-self.batch_size // (self.chunk_size * mesh.size)) * self.chunk_size
        path_bytes = setup.bytes_per_seed + self._bytes_of_totals
        mesh.require_memory(room * (table_bytes + paths_on_a_device * path_bytes), "use fewer seeds or arms")
        self.layout = Layout(self.loop, self.options, self.chunk_size, self.batch_size, room)
        self.n_seeds = self.batch_size
        self.time = 0
        self.totals = NO_TOTALS
        self._faults: Ints = np.zeros(0, np.int64)
        if is_alone:
            stack_up([self])

    @cached_property
    def shape(self) -> Hashable:
        """What rollouts must have in common to share a stack."""
        leaves, structure = jax.tree.flatten(self.beginning)
        return self.layout, structure, *((leaf.shape, leaf.dtype) for leaf in leaves)

    @property
    def compiled_as(self) -> str:
        """The way of compiling the time loop that XLA accepted."""
        self.wait()
        return self.stack.program.attempt.value

    def wait(self) -> None:
        """Wait until the time loop is compiled."""
        self.stack.program.wait()

    def restart(self, first_path: int, n_paths: int) -> None:
        """Begin `n_paths` new paths, at most a batch of them, with the numbers from `first_path` on."""
        self.stack.restart(first_path, n_paths)
        self.n_seeds = n_paths
        self.time = 0
        self.totals = NO_TOTALS

    def from_models_start(self) -> "Rollout":
        """Return a chunk of other paths of a policy on counts, which begin at the problem's own start."""
        sees = self.policy.rule.sees
        assert isinstance(sees, Counts)
        others = copy.copy(self)
        others.stack = copy.copy(self.stack)
        with device_settings():
            groups = sees.first_groups(self.policy.params, host_array(self.problem.start, np.int32))
        paths = self.n_seeds, min(self.n_seeds, self.chunk_size)
        others.stack.restart(*paths, host_array(groups, np.int32))
        others.restart(*paths)
        return others

    def advance(self, steps: int) -> None:
        """Take so many `steps` on every path. Raise an error if the policy breaks a promise in any."""
        end = self.time + steps
        while self.time < end:
            advance_together({self: end}, end)
            self.require_no_faults()

    def require_no_faults(self) -> None:
        """Raise an error if the policy has broken a promise."""
        require_no_faults(self.problem, self.policy.name, self._faults)

    def means(self, totals: Totals) -> Means:
        """Turn this rollout's `totals`, or a difference of two of them, into each path's means."""
        return self._accumulator.means(totals, self.problem.n_arms)

    def group_sizes(self) -> Ints:
        """Return how many arms are in each group now [seeds, G], for a policy that sees counts."""
        if not isinstance(self.loop, CountLoop):  # the fast path for a priority list, which has one group
            return np.full((self.n_seeds, 1), self.problem.n_arms)
        with device_settings():
            groups = [jax.vmap(self.loop.groups)(wave.state) for wave in self.stack.waves]
        return self.mesh.collect(groups, self.n_seeds).sum(2)

    def of_each_path(self, part: Callable[[Any], Any]) -> Any:
        """Bring a `part` of the loop's state to the host, with each of its arrays as [seeds, ...]."""

        def collect(*waves: Array) -> np.ndarray:
            return self.mesh.collect(waves, self.n_seeds, self.loop.seed_axis)

        return jax.tree.map(collect, *(part(wave.state) for wave in self.stack.waves))

    @property
    def _bytes_of_totals(self) -> int:
        return 8 * (self.problem.lp.reduced_cost.size if self._accumulator.tallies_every_seed else 4)

    def _require_memory(self, state_bytes: int, is_long_run: bool) -> int:
        """Return the bytes that the paths need, unless that is too many for the host."""
        total_bytes = self._bytes_of_totals
        if is_long_run:
            with_padding = self.batch_size + self.chunk_size * self.mesh.size
            needed = (state_bytes + _SNAPSHOTS * total_bytes) * with_padding
        else:
            needed = (state_bytes + 2 * total_bytes) * self.batch_size
        require_memory(
            needed, "use fewer seeds or fewer arms" if is_long_run else "use fewer arms or devices"
        )
        return needed

    def _take_in(self, sums: Sums, time: int) -> None:
        """Take this rollout's part of its stack's `sums`, whose tally holds only the last call's steps."""
        tally, self._faults, events, running = jax.tree.map(lambda by_model: by_model[self.place], sums)
        allowed = self.problem.budget.allowed
        if not self._has_tally:
            tally = np.zeros((1, *self.problem.lp.reduced_cost.shape), np.int64)
        if allowed is not None and tally[:, ~allowed].any():
            self._faults = self._faults | FORBIDDEN_ACTION
        if not self._accumulator.tallies_every_seed:
            # The chunks' sizes depend on the device, and fixed work must not. So it uses one path's tally.
            tally = tally[: 1 if self._has_fixed_seeds else None].sum(0, keepdims=True)
        self.totals = Totals(time, self.totals.tally + tally.astype(np.int64), events, running)
        self.time = time


def stack_up(rollouts: Sequence[Rollout]) -> None:
    """Put rollouts of one `shape` on the devices together. There must be room for them in its layout."""
    first = rollouts[0]
    stack = Stack(first.mesh, first.layout, [one.beginning for one in rollouts])
    for place, one in enumerate(rollouts):
        one.stack = stack
        one.place = place
        del one.beginning  # the tables can be large, and the devices have them now


def advance_together(
    ends: Mapping[Rollout, int], most_steps: int, meanwhile: Callable[[], bool] = lambda: False
) -> None:
    """Take rollouts of one stack towards their `ends`, by at most so many steps.

    The stack's other rollouts stay as they are. The host calls `meanwhile` for as long as the devices are
    busy and it returns true. Faults are left for each rollout to raise.
    """
    first = next(iter(ends))
    most_steps = min(most_steps, (2**31 - 1) // max(one.problem.n_arms for one in ends))  # tallies are int32
    begin, end = np.zeros((2, first.layout.room), np.int64)
    for one, time in ends.items():
        begin[one.place] = one.time
        end[one.place] = min(time, one.time + most_steps)
    first.stack.launch(begin, end)
    while first.stack.is_busy and meanwhile():
        pass
    sums = first.stack.sums(first._has_tally)
    for one in ends:
        one._take_in(sums, int(end[one.place]))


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
