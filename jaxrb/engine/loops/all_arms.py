"""The loop for a policy that sees every arm. The seed axis is first in every array."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
from jax import Array

from jaxrb.device.arrays import PyTree
from jaxrb.device.indexing import lookup
from jaxrb.device.random_bits import Key
from jaxrb.engine.keys import FOR_FIRST_MEMORY, path_keys
from jaxrb.engine.loops.protocol import Loop, Step, StepInputs
from jaxrb.engine.loops.tally import tally_arms
from jaxrb.engine.losses import REWARD
from jaxrb.engine.starts import Start, first_cells
from jaxrb.policies.core.faults import arm_faults
from jaxrb.policies.core.memory import first_memory, in_dtypes_of
from jaxrb.policies.core.protocol import Rule, Transition
from jaxrb.sampling.categorical import Moves, bits_per_arm


class ArmsAndMemory(NamedTuple):
    """Holds each arm's cell [seeds, N], and the policy's `memory`."""

    cells: Array
    memory: PyTree


@dataclass(frozen=True)
class AllArmsLoop(Loop[Moves, ArmsAndMemory]):
    """Runs any policy on single arms, by the protocol's three functions."""

    rule: Rule
    seed_axis: ClassVar[int] = 0

    def start(self, inputs: StepInputs[Moves], start: Start, paths: Array) -> ArmsAndMemory:
        """Place the arms, and make the policy's first memory."""
        cells = first_cells(start, inputs.seed, paths)
        key = path_keys(inputs.seed, paths, inputs.begin, FOR_FIRST_MEMORY)
        return ArmsAndMemory(cells, jax.vmap(partial(first_memory, self.rule, inputs.params))(cells, key))

    def step(
        self, inputs: StepInputs[Moves], state: ArmsAndMemory, tally: Array, key: Key, time: Array
    ) -> Step[ArmsAndMemory]:
        """Act, check the actions, move each arm by a draw of its own, and let the policy observe."""
        n_cells = tally.shape[1]

        def step_one_seed(state: ArmsAndMemory, key: Key) -> tuple[ArmsAndMemory, Array, Array]:
            cells = state.cells
            memory, actions = self.rule.act(inputs.params, state.memory, cells, key)
            faults, actions = arm_faults(inputs.budget, cells, actions)
            rows = actions * n_cells + cells
            next_cells = inputs.transition_tables.draw(rows, cells, bits_per_arm(key, time, len(cells)))
            rewards = lookup(inputs.accumulator.losses.per_arm[REWARD], rows)
            memory = self.rule.observe(
                inputs.params, memory, Transition(cells, actions, next_cells, rewards), key
            )
            return ArmsAndMemory(next_cells, in_dtypes_of(state.memory, memory)), rows, faults

        state, rows, faults = jax.vmap(step_one_seed)(state, key)
        return Step(state, tally_arms(tally, rows), inputs.accumulator.amounts_of_arms(rows), faults)
