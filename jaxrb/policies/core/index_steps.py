"""The step that all index policies share, on the device and for one seed."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrb.device.counting import LONGEST_UNROLLED_SUM, running_total, total
from jaxrb.device.indexing import lookup
from jaxrb.policies.core.allocations import allocation_of_pulls
from jaxrb.policies.core.index_tables import PlannedList, PlannedPulls, PullOrder, UpgradeList


def follow_list(params: PullOrder | PlannedPulls | PlannedList | UpgradeList, groups: Array) -> Array:
    """Return the allocation [1, A, cells] of the arms in `groups` [1, cells], by a list in any form."""
    if isinstance(params, PullOrder):
        return allocation_of_pulls(groups, _go_down(params, groups[0], params.pulls)[None])
    if isinstance(params, PlannedPulls):
        return _pull_planned_first(params, groups)
    if isinstance(params, PlannedList):
        return _upgrade_planned_first(params, groups)
    return take_what_fits(params, groups[0])[None]


def spend_the_rest(params: PullOrder | UpgradeList, counts: Array, spent: Array) -> Array:
    """Return the allocation [A, cells] of the arms in `counts` [cells], after `spent` [B] is gone."""
    if isinstance(params, UpgradeList):
        return take_what_fits(params._replace(room=params.room - spent), counts)
    pulls = _go_down(params, counts, params.pulls - spent[0].astype(jnp.int32))
    return jnp.stack([counts - pulls, pulls])


def _go_down(params: PullOrder, counts: Array, pulls: Array) -> Array:
    """Pull in each cell what the cells ahead of it leave of the budget."""
    if len(counts) <= LONGEST_UNROLLED_SUM:  # comparing every two cells is quicker than reading tables
        cells = zip(params.rank, counts, strict=True)
        ahead = reduce(jnp.add, (jnp.where(rank < params.rank, arms, 0) for rank, arms in cells))
    else:
        ahead = lookup(running_total(lookup(counts, params.order)), params.rank) - counts
    return jnp.clip(pulls - ahead, 0, counts)


def _pull_planned_first(params: PlannedPulls, groups: Array) -> Array:
    """Go down the order twice: first with the arms that the plan pulls, and then with all the others."""
    order = params.order
    first = _go_down(order, jnp.minimum(groups[0], params.first), params.pulls)
    second = _go_down(order, groups[0] - first, order.pulls - total(first))
    return allocation_of_pulls(groups, (first + second)[None])


def _upgrade_planned_first(params: PlannedList, groups: Array) -> Array:
    def upgrade(state: tuple[Array, Array], entry: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        room, arms = state
        source, target, extra_cost, most = entry
        taken = _affordable(room, extra_cost, jnp.minimum(arms[source], most))
        return (room - taken * extra_cost, arms.at[source].add(-taken).at[target].add(taken)), None

    all_rest = jnp.concatenate([groups, params.no_arms])
    entries = params.source, params.target, params.extra_cost, params.most
    (_, arms), _ = lax.scan(upgrade, (params.room, all_rest.ravel()), entries)
    return arms.reshape(1, *all_rest.shape)


def _affordable(room: Array, extra_cost: Array, waiting: Array) -> Array:
    """Return how many of the `waiting` arms the `room` [B] can pay the `extra_cost` [B] for."""
    affordable = jnp.where(extra_cost > 0, jnp.floor(room / extra_cost), jnp.inf).min()
    return jnp.clip(affordable, 0, waiting).astype(jnp.int32)


class _Progress(NamedTuple):
    """Holds the `room` [B] that is left, the arms [cells] that have taken every upgrade of their cell so
    far, and how many of those are `waiting` in the cell of the next upgrade."""

    room: Array
    fully_upgraded: Array
    waiting: Array


def take_what_fits(params: UpgradeList, counts: Array) -> Array:
    """Go down the list with the arms in `counts` [cells], and return the allocation [A, cells]."""

    def upgrade(progress: _Progress, entry: tuple[Array, Array, Array]) -> tuple[_Progress, Array]:
        cell, next_cell, extra_cost = entry
        taken = _affordable(progress.room, extra_cost, progress.waiting)
        upgraded = lax.dynamic_update_index_in_dim(progress.fully_upgraded, taken, cell, 0)
        waiting = lax.dynamic_index_in_dim(upgraded, next_cell, keepdims=False)
        return _Progress(progress.room - taken * extra_cost, upgraded, waiting), taken

    start = _Progress(params.room, counts, total(lookup(counts, params.cell[:1])))
    _, taken = lax.scan(upgrade, start, (params.cell, jnp.roll(params.cell, -1), params.extra_cost))
    taken = jnp.pad(taken, (0, 1))  # for the actions that no upgrade leads into or out of
    is_rest = np.arange(params.into.shape[1]) == 0
    arrived = jnp.where(is_rest, counts[:, None], lookup(taken, params.into))
    return (arrived - lookup(taken, params.out_of)).T
