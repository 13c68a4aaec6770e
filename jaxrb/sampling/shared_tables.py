"""Let the links of a large kernel share their tables, by rounding their chances down to a grid.

A few arms are then left at the end of each chain. Each of them draws its target from the probability that
the rounding took away, so the moves are still exact.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxrb.base.arrays import Floats, Ints
from jaxrb.sampling.tables import LARGEST_REACH, table_size

# An arm that is left costs about as much as a link. These are the numbers of them to try, for each link.
_ARMS_LEFT_PER_LINK = (0.2, 0.4, 0.8)
_WIDEST_SPACING = 0.25


class SharedChances(NamedTuple):
    """Describes chains with a link for every non-zero of P.

    Attributes:
        grid, reach: [tables] each table's chance, and the most trials that it serves.
        table: [links] each link's table.
        remainder: [rows, S] in proportion to the chances of an arm that is left.
    """

    grid: Floats
    reach: Ints
    table: Ints
    remainder: csr_array


def share_chances(rows: csr_array, reach: Ints, arms_per_link: float, capacity: int) -> SharedChances | None:
    """Find a grid for the `rows` of P whose tables serve `reach` [rows] arms, and fit in `capacity` entries.

    Return None if every such grid would leave too many arms.
    """
    if reach.max() >= LARGEST_REACH:
        return None
    for arms_left in _ARMS_LEFT_PER_LINK:
        # On average the rounding takes away half a spacing.
        chances, lost = round_down(rows, min(2 * arms_left / arms_per_link, _WIDEST_SPACING))
        grid, table = np.unique(chances, return_inverse=True)
        table_reach = np.ones(len(grid), np.int64)
        np.maximum.at(table_reach, table, np.repeat(reach, np.diff(rows.indptr)))
        if table_size(grid, table_reach) <= capacity:
            remainder = csr_array((lost, rows.indices, rows.indptr), rows.shape)
            return SharedChances(grid, table_reach, table, remainder)
    return None


def round_down(rows: csr_array, spacing: float) -> tuple[Floats, Floats]:
    """Return each entry's chance among the arms that are left, and the probability that it thereby loses.

    A chance is a negative power of 1 + `spacing`, or 0 if it is too small to be worth a table.
    """
    lengths = np.diff(rows.indptr)
    least_chance = spacing / (4 * lengths.max())
    chances = np.empty(rows.nnz)
    lost = np.empty(rows.nnz)
    left = np.ones(len(lengths))
    for depth in range(lengths.max()):
        row = np.flatnonzero(lengths > depth)
        entry = rows.indptr[row] + depth
        exact = rows.data[entry] / left[row]
        # A chance that is all but on the grid goes to the next point, so that no row loses nothing at all.
        power = np.ceil(1e-6 - np.log(exact.clip(least_chance, 1)) / np.log1p(spacing))
        chances[entry] = np.where(exact < least_chance, 0, (1 + spacing) ** -power)
        lost[entry] = rows.data[entry] - chances[entry] * left[row]
        left[row] *= 1 - chances[entry]
    return chances, lost
