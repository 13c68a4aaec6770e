"""Sample excursions for method rare, for one chunk of seeds.

docs/explanation/rare-events.md derives the method.

Each seed sends off a *branch*, which makes H moves under a tilted kernel. If an *excursion* begins just
after them, the branch follows it under the true kernel to its end. An excursion is a run of steps that lose
something, or for two-set, a run of steps in which not all arms are in the local set.
"""

from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrb.device.counting import total
from jaxrb.device.fusion import fusion_barrier
from jaxrb.engine.keys import FOR_BRANCHES, path_keys
from jaxrb.engine.loops.counts import CountLoop, ShortcutState
from jaxrb.engine.loops.protocol import Chunk, StateT, StepInputs
from jaxrb.sampling.chains import Chains, reweighted
from jaxrb.sampling.move import CountTables


class Tilting(NamedTuple):
    """Holds a mixture of J tilted kernels, and what else a branch needs.

    Attributes:
        factors: [H, S, J] the kernel of a move is proportional to P[a, s, s']·factors[move, s', j].
        cumulative_weights: [J] the running total of the kernels' weights.
        P: [A, S, S] the true kernel.
        chains: its chains of binomials, without tables, since the probabilities change with the tilt.
        longest: the steps after which an excursion is cut short.
        by_local_set: whether excursions are those from two-set's local set.
    """

    factors: Array
    cumulative_weights: Array
    P: Array
    chains: Chains
    longest: Array
    by_local_set: Array


class Excursions(NamedTuple):
    """Holds what the branches did.

    Attributes:
        loss: [seeds] the excursion's loss, or 0 if none began.
        moves: [H, S + A·S, seeds] for each tilted move, where the arms arrived and then their allocation.
        is_cut_short: [seeds] whether the excursion could not be followed to its end.
    """

    loss: Array
    moves: Array
    is_cut_short: Array


class _Branches(NamedTuple, Generic[StateT]):
    """Holds the branches after `time` steps. The flags and the `loss` so far are [seeds]."""

    time: Array
    state: StateT
    was_outside: Array
    is_running: Array
    has_failed: Array
    loss: Array
    moves: Array


def sample_excursions(
    loop: CountLoop[StateT], shared: tuple[StepInputs[CountTables], Tilting], chunk: Chunk[StateT]
) -> Excursions:
    """Send one branch from each seed's present state. `begin` of the inputs chooses the random numbers."""
    inputs, tilting = shared
    losses = inputs.accumulator.losses
    n_moves, n_states, _ = tilting.factors.shape
    n_seeds = len(chunk.paths)
    branch_key = path_keys(inputs.seed, chunk.paths, inputs.begin, FOR_BRANCHES)
    uniform = fusion_barrier(inputs.begin, lambda: branch_key.uniform(0))
    weights = tilting.cumulative_weights
    kernel_of_seed = total((weights[:-1, None] < uniform * weights[-1]).astype(jnp.int32), 0)

    def take_step(branches: _Branches[StateT]) -> _Branches[StateT]:
        time = branches.time
        is_tilted = time < n_moves
        key = fusion_barrier(time, lambda: branch_key.child(time))
        factor = fusion_barrier(
            time, lambda: jnp.where(is_tilted, tilting.factors[time][:, kernel_of_seed], 1)
        )
        tables = fusion_barrier(time, lambda: reweighted(tilting.chains, tilting.P, factor))
        state, allocation, faults = loop.act_and_move(
            inputs._replace(transition_tables=tables), branches.state, key, time
        )

        loss = losses.loss(losses.amounts_of_counts(allocation))
        is_outside = loss > 0
        if isinstance(state, ShortcutState):
            is_outside = jnp.where(tilting.by_local_set, ~state.took_shortcut, is_outside)
        # An excursion counts only if it begins just after the tilted moves. It ends at the first step inside.
        is_running = jnp.where(time == n_moves, ~branches.was_outside, branches.is_running)
        is_running &= is_outside | is_tilted
        move = jnp.concatenate([loop.counts(state), allocation.reshape(-1, n_seeds)])
        return _Branches(
            time=time + 1,
            # A branch that has ended goes back to where it began, where its steps are cheapest.
            state=jax.tree.map(partial(jnp.where, is_running), state, chunk.state),
            was_outside=is_outside,
            is_running=is_running,
            has_failed=branches.has_failed | (branches.is_running & (faults > 0)),
            loss=branches.loss + jnp.where(is_running & ~is_tilted, loss, 0),
            moves=branches.moves.at[time].set(move, mode="drop"),
        )

    def goes_on(branches: _Branches[StateT]) -> Array:
        return branches.is_running.any() & (branches.time < n_moves + tilting.longest)

    first = _Branches(
        time=jnp.int32(0),
        state=chunk.state,
        was_outside=jnp.zeros(n_seeds, bool),
        is_running=jnp.ones(n_seeds, bool),
        has_failed=jnp.zeros(n_seeds, bool),
        loss=jnp.zeros(n_seeds),
        moves=jnp.zeros((n_moves, n_states + tilting.P[..., 0].size, n_seeds), jnp.int32),
    )
    last = lax.while_loop(goes_on, take_step, first)
    return Excursions(last.loss, last.moves, last.is_running | last.has_failed)
