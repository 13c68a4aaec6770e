"""Importance sampling of excursions from the region of no loss, for one chunk of seeds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrb.engine.chunk import Chunk, Span, step_keys
from jaxrb.engine.counts import choose_actions, over_seeds
from jaxrb.engine.ledger import Ledger
from jaxrb.policies.rules import CountRule
from jaxrb.sampling.chains import Chains, reweighted
from jaxrb.sampling.counting import total
from jaxrb.sampling.fence import fenced
from jaxrb.sampling.move import move
from jaxrb.sampling.words import Staged

_BRANCH_DRAWS = 2


class Tilting(NamedTuple):
    """A mixture of J tilted kernels over H moves.

    Each move's kernel is ∝ P[a, s, s']·`pull`[move, s', way], and `marks` [J] add up the ways' weights.
    `untabled` are the true chains without tables, and `longest` cuts an excursion. That is a run of steps
    that lose something or, `by_region`, that the policy's shortcut does not serve.
    """

    pull: Staged
    marks: Staged
    P: Staged
    untabled: Chains
    ledger: Ledger
    longest: Staged
    by_region: Staged


class Excursions(NamedTuple):
    """For each seed: its excursion's loss, 0 if none began; its `moves` [H, S + A·S], as each one's arrivals
    and then its arms in each (action, state); and whether it was cut."""

    loss: Array
    moves: Array
    cut_short: Array


class _Path(NamedTuple):
    time: Array
    groups: Array
    was_outside: Array
    alive: Array
    failed: Array
    loss: Array
    moves: Array


def sample_excursions(rule: CountRule, lanes: int, shared: tuple[Span, Tilting], chunk: Chunk) -> Excursions:
    """Branch off each seed's state: H tilted moves, then the excursion, if one begins just then."""
    span, tilting = shared
    horizon, (_, size, seeds) = len(tilting.pull), chunk.state.shape
    branch = step_keys(span.seed, chunk.paths, span.begin, _BRANCH_DRAWS)
    luck = fenced(span.begin, lambda: branch.uniform(0))
    way = total((tilting.marks[:-1, None] < luck * tilting.marks[-1]).astype(jnp.int32), 0)

    def step(path: _Path) -> _Path:
        key = fenced(path.time, lambda: branch.child(path.time))
        rows, faults = choose_actions(rule, span.params, path.groups, key, path.time)
        used = total(rows, 0).reshape(-1, seeds)
        loss, _, _ = tilting.ledger.settle(faults, tilting.ledger.parts_of_counts(used))
        outside = loss > 0
        if rule.shortcut is not None:
            inside = over_seeds(rule.shortcut.applies, span.params, total(path.groups, 0))
            outside = jnp.where(tilting.by_region, ~inside, outside)
        alive = jnp.where(path.time == horizon, ~path.was_outside, path.alive) & (
            outside | (path.time < horizon)
        )

        def tilted() -> Array:
            weight = fenced(path.time, lambda: tilting.pull[path.time][:, way])
            return move(reweighted(tilting.untabled, tilting.P, weight), rows, key, lanes)

        groups = lax.cond(path.time < horizon, tilted, lambda: move(span.world, rows * alive, key, lanes))
        moves = path.moves.at[path.time].set(jnp.concatenate([total(groups, 0), used]), mode="drop")
        counted = jnp.where(alive & (path.time >= horizon), loss, 0)
        # A branch that has ended goes back to where it began, since a policy may not cope with no arms.
        groups = jnp.where(alive, groups, chunk.state)
        failed = path.failed | (path.alive & (faults > 0))
        return _Path(path.time + 1, groups, outside, alive, failed, path.loss + counted, moves)

    nobody, moves = (
        jnp.zeros(seeds, bool),
        jnp.zeros((horizon, size + tilting.P[..., 0].size, seeds), jnp.int32),
    )
    start = _Path(jnp.int32(0), chunk.state, nobody, ~nobody, nobody, jnp.zeros(seeds), moves)
    end = lax.while_loop(lambda path: path.alive.any() & (path.time < horizon + tilting.longest), step, start)
    return Excursions(end.loss, end.moves, end.alive | end.failed)
