"""Importance sampling of excursions from the region of no loss, for one chunk of seeds."""

from typing import NamedTuple

import jax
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

    `tilts` [H, S + A·S, J] holds each move's θ(s'), then its −g(s, a). Times the move's arrivals and then
    its arms in each (action, state), it gives the log of the likelihood ratio.
    `untabled` are the true chains without tables, and `longest` cuts an excursion. That is a run of steps
    that lose something or, `by_region`, that the policy's shortcut does not serve.
    """

    tilts: Staged
    log_weight: Staged
    P: Staged
    untabled: Chains
    ledger: Ledger
    longest: Staged
    by_region: Staged


class Excursions(NamedTuple):
    """For each seed: the log of its weighted loss, −inf if no excursion began, and whether it was cut."""

    log_value: Array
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
    horizon, (_, size, seeds) = len(tilting.tilts), chunk.state.shape
    branch = step_keys(span.seed, chunk.paths, span.begin, _BRANCH_DRAWS)
    marks = jnp.cumsum(jnp.exp(tilting.log_weight))
    component = jnp.searchsorted(marks, branch.uniform(0) * marks[-1])

    def step(path: _Path) -> _Path:
        key = fenced(path.time, lambda: branch.child(path.time))
        rows, faults = choose_actions(rule, span.params, path.groups, key, path.time)
        used = total(rows, 0).reshape(-1, seeds).astype(jnp.float64)
        loss, _, _ = tilting.ledger.settle(faults, tilting.ledger.parts_of_counts(used))
        outside = loss > 0
        if rule.shortcut is not None:
            inside = over_seeds(rule.shortcut.applies, span.params, total(path.groups, 0))
            outside = jnp.where(tilting.by_region, ~inside, outside)
        alive = jnp.where(path.time == horizon, ~path.was_outside, path.alive) & (
            outside | (path.time < horizon)
        )

        def tilted() -> Array:
            weight = jnp.exp(tilting.tilts[path.time, :size][:, component])
            return move(reweighted(tilting.untabled, tilting.P, weight), rows, key, lanes)

        groups = lax.cond(path.time < horizon, tilted, lambda: move(span.world, rows * alive, key, lanes))
        moves = path.moves.at[path.time].set(jnp.concatenate([total(groups, 0), used]), mode="drop")
        counted = jnp.where(alive & (path.time >= horizon), loss, 0)
        # A branch that has ended goes back to where it began, since a policy may not cope with no arms.
        groups = jnp.where(alive, groups, chunk.state)
        failed = path.failed | (path.alive & (faults > 0))
        return _Path(path.time + 1, groups, outside, alive, failed, path.loss + counted, moves)

    nobody, moves = jnp.zeros(seeds, bool), jnp.zeros((*tilting.tilts.shape[:2], seeds))
    start = _Path(jnp.int32(0), chunk.state, nobody, ~nobody, nobody, jnp.zeros(seeds), moves)
    end = lax.while_loop(lambda path: path.alive.any() & (path.time < horizon + tilting.longest), step, start)
    log_ratios = jnp.einsum("hfj,hfk->jk", tilting.tilts, end.moves) + tilting.log_weight[:, None]
    return Excursions(jnp.log(end.loss) - jax.nn.logsumexp(log_ratios, 0), end.alive | end.failed)
