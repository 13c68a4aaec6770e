"""The forms in which the device holds an index policy's list."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jax import Array


class PullOrder(NamedTuple):
    """Holds a list whose upgrades are all pulls.

    Attributes:
        pulls: [cells] the budget, or 0 for a cell that is never pulled.
        order: [cells] the cells, from the first to be pulled.
        rank: [cells] each cell's place in that order.
    """

    pulls: Array
    order: Array
    rank: Array


class PlannedPulls(NamedTuple):
    """Holds the `order`, the budget of `pulls`, and the most arms [cells] that a `first` pass pulls."""

    order: PullOrder
    pulls: Array
    first: Array


class PlannedList(NamedTuple):
    """Holds a list of U upgrades that have costs, each of which takes at most so many arms.

    Attributes:
        room: [B] what may be spent.
        source, target: [U] the action·cells + cell that each takes arms from, and the one that it gives them.
        extra_cost: [U, B] what it adds to an arm's spending.
        most: [U] the most arms that it takes.
        no_arms: [A − 1, cells] zeros.
    """

    room: Array
    source: Array
    target: Array
    extra_cost: Array
    most: Array
    no_arms: Array


class UpgradeList(NamedTuple):
    """Holds a list of U upgrades that have costs.

    Attributes:
        room: [B] what may be spent.
        cell: [U] the cell that each upgrade is for.
        extra_cost: [U, B] what it adds to an arm's spending.
        into, out_of: [cells, A] the upgrade that leads to each action and the one that leaves it, or U
            if there is none.
    """

    room: Array
    cell: Array
    extra_cost: Array
    into: Array
    out_of: Array
