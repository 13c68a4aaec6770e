"""A transition kernel as chains of binomials, and the choice of sampler for them.

A *row* is an (action, cell) pair, numbered action·cells + cell. Each *link* of its chain sends a binomial
share of the arms that are left to one target, and those left at the end go to the likeliest target.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxrb.base.arrays import Floats, Ints
from jaxrb.device.arrays import host_array
from jaxrb.model.transitions import Transitions
from jaxrb.sampling.categorical import Categorical, categorical
from jaxrb.sampling.rejection import Rejection
from jaxrb.sampling.shared_tables import share_chances
from jaxrb.sampling.tables import CAPACITY, LARGEST_REACH, Tables, build_tables, table_size

# Past this many rounds for a usual count, rejection is faster than tables.
_MOST_ROUNDS = 4
_UNLIMITED = 2**30
_MOST_PADDED_LINKS = 2**17
# Each link of each round needs an address of its own for its random bits.
_MOST_DRAWS = 2**26


class Chains(NamedTuple):
    """Holds the chains of all rows.

    Attributes:
        first: [rows + 1] row r has the links from `first[r]` up to `first[r + 1]`.
        target: [links] the cell that each link sends its arms to.
        last_target: [rows] the cell that gets the arms that are left.
        reach: [rows] the most arms that go through the chain at once. A row with more takes several rounds,
            so tables need only cover the usual counts, and are still exact for every count.
        sampler: draws the binomial of a link.
        remainder: if the links share their tables, it draws a state for each arm that is left. That is added
            to `last_target`, which is then the first cell of the row's type.
    """

    first: Array
    target: Array
    last_target: Array
    reach: Array
    sampler: Tables | Rejection
    remainder: Categorical | None = None


def build_chains(
    P: Transitions, usual: np.ndarray | None, arms: int, capacity: int = CAPACITY, padded: bool = True
) -> Chains:
    """Build the chains for `P` and `arms` arms in all.

    They get tables for about `usual` [cells] arms in each cell, if that is given and the tables fit in
    `capacity` entries. `padded` ones have the same shapes for every N.
    """
    n_types, n_states, actions = P.shape
    rows = P.by_action()
    n_rows = rows.shape[0]
    conditional, states = _in_chain_order(rows)
    row_of_entry = np.repeat(np.arange(n_rows), np.diff(rows.indptr))
    first_cell = np.arange(n_rows) // n_states % n_types * n_states
    targets = states + first_cell[row_of_entry]  # an arm keeps its type
    last = rows.indptr[1:] - 1
    first = rows.indptr - np.arange(n_rows + 1)
    # A last link that no row owns keeps the arrays from being empty.
    p = np.append(np.delete(conditional, last), 0.5)
    target = np.append(np.delete(targets, last), 0)
    row_of_link = np.append(np.delete(row_of_entry, last), 0)

    reach = None
    if usual is not None:
        wanted = np.tile(np.minimum(usual + 5 * np.sqrt(usual) + 8, arms), actions)
        reach = _affordable_reach(p, row_of_link, wanted, capacity)
        # Tables of their own are best if one round is enough, and shared ones are next.
        if (reach is None or (reach < wanted).any()) and (
            shared := _with_shared_tables(P, first_cell, np.ceil(wanted), arms, capacity, padded)
        ):
            return shared
    if reach is None:
        sampler: Tables | Rejection = Rejection(host_array(p[:, None]))
        reach = np.full(n_rows, _UNLIMITED)
    else:
        entries, layout = build_tables(p, reach[row_of_link], capacity if padded else None)
        # Padded to a dense kernel's links, so that instances of one size share a compiled program.
        spare = n_rows * (n_states - 1) + 1 - len(p) if n_rows * n_states <= _MOST_PADDED_LINKS else 0
        sampler = Tables(entries, host_array(np.pad(layout, ((0, spare), (0, 0)), "edge")))
        target = np.pad(target, (0, spare))
        reach = np.where(np.diff(first) > 0, reach, _UNLIMITED)
    as_int32 = partial(host_array, dtype=np.int32)
    return Chains(as_int32(first), as_int32(target), as_int32(targets[last]), as_int32(reach), sampler)


def _with_shared_tables(
    P: Transitions, first_cell: Ints, reach: Floats, arms: int, capacity: int, padded: bool
) -> Chains | None:
    """Build chains whose links share their tables, or return None if that would not pay."""
    rows = P.by_action()
    if np.ceil(arms / reach.min()) * (rows.nnz + 1) > _MOST_DRAWS:
        return None
    arms_per_link = arms * P.shape[2] / rows.nnz  # a cell's arms mostly take one action
    shared = share_chances(rows, reach.astype(np.int64), arms_per_link, capacity)
    if shared is None:
        return None
    entries, layout = build_tables(shared.grid, shared.reach, capacity if padded else None)
    # Here too, the last link is one that no row owns.
    target = np.append(np.repeat(first_cell, np.diff(rows.indptr)) + rows.indices, 0)
    return Chains(
        first=host_array(rows.indptr, np.int32),
        target=host_array(target, np.int32),
        last_target=host_array(first_cell, np.int32),
        reach=host_array(reach, np.int32),
        sampler=Tables(entries, layout[np.append(shared.table, 0)]),
        remainder=categorical(shared.remainder),
    )


def reweighted(chains: Chains, P: Array, weight: Array) -> Chains:
    """Return the chains of the kernel ∝ `P`[a, s, s']·`weight`[s', seed]. `chains` must have no tables."""
    links = jnp.arange(len(chains.target))
    row_of_link = jnp.minimum(jnp.searchsorted(chains.first, links, side="right") - 1, len(chains.reach) - 1)
    rows = P.reshape(-1, P.shape[-1])[row_of_link]
    own_chance = rows[links, chains.target][:, None]
    is_later_in_chain = (rows > own_chance) | (
        (rows == own_chance) & (jnp.arange(rows.shape[1]) > chains.target[:, None])
    )
    tilted_chance = own_chance * weight[chains.target]
    tilted_chance_left = tilted_chance + (rows * is_later_in_chain) @ weight
    return chains._replace(
        sampler=Rejection(jnp.where(tilted_chance_left > 0, tilted_chance / tilted_chance_left, 0))
    )


def _in_chain_order(rows: csr_array) -> tuple[Floats, Ints]:
    """Sort each row's entries, and return their chances among the arms that are left, and their columns.

    Unlikely targets come first: every link then has p ≤ 1/2, and narrow windows.
    """
    conditional = np.empty(rows.nnz)
    states = np.empty(rows.nnz, np.int64)
    lengths = np.diff(rows.indptr)
    for length in np.unique(lengths):
        places = rows.indptr[:-1][lengths == length, None] + np.arange(length)
        entries = np.take_along_axis(places, np.argsort(rows.data[places], axis=1, kind="stable"), 1)
        mass = rows.data[entries]
        conditional[places] = mass / np.cumsum(mass[:, ::-1], 1)[:, ::-1]
        states[places] = rows.indices[entries]
    return conditional, states


def _affordable_reach(p: Floats, row_of_link: Ints, wanted: Floats, capacity: int) -> Ints | None:
    """Return the reach [rows] of the fewest rounds whose tables fit, or None if no tables do."""
    if 16 * len(p) > capacity:
        return None
    for rounds in range(1, _MOST_ROUNDS + 1):
        reach = np.ceil(wanted / rounds).astype(np.int64)
        if reach.max() < LARGEST_REACH and table_size(p, reach[row_of_link]) <= capacity:
            return reach
    return None
