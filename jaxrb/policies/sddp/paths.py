"""Run the paths that sddp trains on: move the arms, solve the LP and round its plan, on one device.

Paths run in chunks. To make a cut, all paths of a chunk begin with the same allocation, and take one step.
To try a set of cuts, they go their own ways for many steps. One compiled program does both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrb.base.arrays import Flags, Ints
from jaxrb.device import simplex
from jaxrb.device.arrays import host_array
from jaxrb.device.counting import FEW_STATES, total
from jaxrb.device.devices import DeviceMesh
from jaxrb.device.programs import CompileOptions, Program
from jaxrb.device.random_bits import Key
from jaxrb.device.settings import device_settings
from jaxrb.policies.core.planning import Rounding, round_plan
from jaxrb.sampling.move import CountTables, build_count_tables, move
from jaxrb.theory.lp.tableau import Tableau
from jaxrb.theory.problem import Problem

CHUNK_SIZE = 64
MOST_CHUNKS = 32


class Outcome(NamedTuple):
    """Holds what each of n chunks did.

    Attributes:
        allocations: [n, A, cells, paths] those of the last step.
        counts, loss, duals: [n, cells], [n] and [n, rows], the means over the paths in the last step of the
            counts, and of the simplex method's results for them.
        usage: [n, A, cells] the mean allocation over all paths and steps.
        is_solved: [n] whether every LP was solved.
    """

    allocations: Any
    counts: Any
    loss: Any
    duals: Any
    usage: Any
    is_solved: Any


class _Task(NamedTuple):
    """Holds the arguments of `TrainingPaths.run`, with the chunks padded to their largest number."""

    tableau: Tableau
    rounding: Rounding
    allocations: Array
    stays: Array
    key: Key
    n_chunks: Array
    n_steps: Array


class TrainingPaths:
    """Runs chunks of paths of one problem. A result depends on the key that it is given, and on no device."""

    def __init__(self, problem: Problem) -> None:
        self._mesh = DeviceMesh(1, local=True)
        self._options = CompileOptions(self._mesh.on_cpu)
        if problem.n_cells > FEW_STATES:
            self._options = self._options._replace(one_kernel=False)
        with device_settings():
            self._tables = self._mesh.share(build_count_tables(problem, padded=True))
        self._program: Program[CountTables, _Task, Outcome] | None = None

    def run(
        self,
        tableau: Tableau,
        rounding: Rounding,
        allocations: Ints,
        stays: Flags,
        key: Ints,
        n_steps: int = 1,
    ) -> Outcome:
        """Take `n_steps` steps from the `allocations` [n, A, cells, paths or 1] of the step before.

        In a chunk that `stays` [n], the arms do not move before the first step. `key` is two uint32.
        """
        n_chunks = len(allocations)
        padded = np.zeros((MOST_CHUNKS, *allocations.shape[1:3], CHUNK_SIZE), np.int32)
        padded[:n_chunks] = allocations
        task = _Task(
            tableau,
            rounding,
            host_array(padded),
            host_array(np.resize(stays, MOST_CHUNKS)),
            Key(*np.asarray(key, np.uint32)),
            host_array(n_chunks, np.int32),
            host_array(n_steps, np.int32),
        )
        wave = jax.tree.map(lambda leaf: np.asarray(leaf)[None], task)
        with device_settings():
            if self._program is None:
                side_by_side = 1 if self._options.on_cpu and self._options.one_kernel else 2**16
                example = self._tables, self._mesh.spread(wave)
                self._program = Program(self._mesh, self._options, _run_chunks, side_by_side, example)
            outcome = self._program(self._tables, wave)
            return Outcome(*(np.asarray(part)[0, :n_chunks] for part in outcome))


def _run_chunks(side_by_side: int, tables: CountTables, task: _Task) -> Outcome:
    """Run the chunks one after another, with about `side_by_side` binomials drawn at once."""
    _, n_actions, n_cells, n_paths = task.allocations.shape

    def one_step(number: Array, time: Array, before: Outcome) -> Outcome:
        key = task.key.child(number * n_paths + jnp.arange(n_paths, dtype=jnp.int32), time)
        moved = move(tables, before.allocations[None], key, side_by_side)[0]
        counts = jnp.where(task.stays[number] & (time == 0), total(before.allocations, 0), moved)
        solved = simplex.solve_chunk(task.tableau, counts.T, with_duals=True)
        assert solved.duals is not None
        plans = jnp.where(solved.is_optimal[:, None, None], solved.first, 0)
        allocations = jax.vmap(round_plan, (None, 1, 0, 0), -1)(task.rounding, counts, plans, key)
        return Outcome(
            allocations,
            counts.astype(jnp.float64).mean(1),
            solved.loss.mean(),
            solved.duals.mean(0),
            before.usage + allocations.astype(jnp.float64).mean(2) / task.n_steps,
            before.is_solved & solved.is_optimal.all(),
        )

    def one_chunk(number: Array, outcomes: Outcome) -> Outcome:
        first = jax.tree.map(lambda every: every[number], outcomes)
        last = lax.fori_loop(jnp.int32(0), task.n_steps, lambda *state: one_step(number, *state), first)
        return jax.tree.map(
            lambda every, one: lax.dynamic_update_index_in_dim(every, one, number, 0), outcomes, last
        )

    outcomes = Outcome(
        task.allocations,
        jnp.zeros((MOST_CHUNKS, n_cells)),
        jnp.zeros(MOST_CHUNKS),
        jnp.zeros((MOST_CHUNKS, len(task.tableau.constant))),
        jnp.zeros((MOST_CHUNKS, n_actions, n_cells)),
        jnp.ones(MOST_CHUNKS, bool),
    )
    return lax.fori_loop(jnp.int32(0), task.n_chunks, one_chunk, outcomes)
