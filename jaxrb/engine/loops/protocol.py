"""The one time loop, and what it needs from each way of storing the arms.

A *chunk* is the seeds that one device advances together. A `Loop` says how a chunk's arms are stored and
takes one step with them. `start_chunk` and `advance_chunk` are the two programs that are compiled from it.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrb.device.arrays import PyTree
from jaxrb.device.fusion import fusion_barrier
from jaxrb.device.random_bits import Key
from jaxrb.engine.accumulators import Accumulator, Sums
from jaxrb.engine.keys import FOR_STEPS, path_keys
from jaxrb.engine.starts import Start
from jaxrb.theory.budget import Budget

TablesT = TypeVar("TablesT")
StateT = TypeVar("StateT")


class StepInputs(NamedTuple, Generic[TablesT]):
    """Holds what all seeds share. These are arguments of the compiled program, not constants in it.

    Attributes:
        begin, end: int32, the steps to take are from `begin` up to `end`.
        seed: uint32, the user's seed.
        params: the policy's numbers.
        params_by_step: if they change over a horizon, a list of their leaves with a leading time axis, and
            None for each leaf that all steps share.
        transition_tables: what the loop moves the arms by.
        accumulator: what adds up the steps.
    """

    begin: Array
    end: Array
    seed: Array
    params: PyTree
    params_by_step: PyTree
    transition_tables: TablesT
    accumulator: Accumulator

    @property
    def budget(self) -> Budget:
        """What a step may spend."""
        return self.accumulator.losses.budget

    def at(self, time: Array) -> "StepInputs[TablesT]":
        """Return the inputs with the policy's params and the accumulator's costs for this step."""
        inputs = self._replace(accumulator=self.accumulator.at(time))
        if self.params_by_step is None:
            return inputs
        shared, structure = jax.tree.flatten(self.params)
        leaves = [
            leaf if by_step is None else by_step[time]
            for leaf, by_step in zip(shared, self.params_by_step, strict=True)
        ]
        return inputs._replace(params=jax.tree.unflatten(structure, leaves))


class Chunk(NamedTuple, Generic[StateT]):
    """Holds the numbers of a chunk's `paths` [seeds], the loop's `state`, and the accumulator's `sums`."""

    paths: Array
    state: StateT
    sums: Sums


class Step(NamedTuple, Generic[StateT]):
    """Holds the result of one step.

    Attributes:
        state: the loop's next state.
        tally: the tally with this step's arms added.
        amounts: [rows, seeds] what the accumulator asks to be summed over the arms.
        faults: [seeds] the promises that the policy broke.
    """

    state: StateT
    tally: Array
    amounts: Array
    faults: Array


class Loop(ABC, Generic[TablesT, StateT]):
    """Stores the arms of a chunk in one way, and steps them.

    A loop is a frozen dataclass of static values. Loops that are equal share their compiled programs.
    """

    # The axis of every array in the state that runs over the seeds.
    seed_axis: ClassVar[int]

    @abstractmethod
    def start(self, inputs: StepInputs[TablesT], start: Start, paths: Array) -> StateT:
        """Return the state in which the `paths` [seeds] begin."""

    @abstractmethod
    def step(
        self, inputs: StepInputs[TablesT], state: StateT, tally: Array, key: Key, time: Array
    ) -> Step[StateT]:
        """Let the policy act, and move the arms. `key` [seeds] is this step's."""

    def working_tally(self, inputs: StepInputs[TablesT], empty: Array) -> Array:
        """Return an `empty` tally [A, cells, seeds] in the form that `step` adds to."""
        return empty

    def finished_tally(self, inputs: StepInputs[TablesT], empty: Array, working: Array) -> Array:
        """Return the `working` tally in the form of the `empty` one again."""
        return working


def start_chunk(
    loop: Loop[TablesT, StateT], shared: tuple[StepInputs[TablesT], Start], paths: Array
) -> Chunk[StateT]:
    """Return the chunk of these `paths` [seeds] before its first step."""
    inputs, start = shared
    return Chunk(paths, loop.start(inputs, start, paths), inputs.accumulator.empty(len(paths)))


def advance_chunk(
    loop: Loop[TablesT, StateT], inputs: StepInputs[TablesT], chunk: Chunk[StateT]
) -> Chunk[StateT]:
    """Take the steps from `inputs.begin` up to `inputs.end`, and return the chunk after them."""

    def take_step(time: Array, carry: tuple[StateT, Sums]) -> tuple[StateT, Sums]:
        state, sums = carry
        key = fusion_barrier(time, lambda: path_keys(inputs.seed, chunk.paths, time, FOR_STEPS))
        now = inputs.at(time)
        step = loop.step(now, state, sums.tally, key, time)
        sums = sums._replace(tally=step.tally, faults=sums.faults | step.faults)
        return step.state, now.accumulator.add_step(sums, step.amounts, time)

    sums = inputs.accumulator.resume(chunk.sums)
    empty_tally = sums.tally
    first = chunk.state, sums._replace(tally=loop.working_tally(inputs, empty_tally))
    # This is not a `lax.scan`, whose length would be a shape and so be compiled into the program.
    state, sums = lax.fori_loop(inputs.begin, inputs.end, take_step, first)
    return Chunk(
        chunk.paths, state, sums._replace(tally=loop.finished_tally(inputs, empty_tally, sums.tally))
    )


def no_faults(key: Key) -> Array:
    """Return the faults [seeds] of a step in which no promise can be broken."""
    return jnp.zeros(key.first.shape, jnp.int32)
