"""Decide where a bootstrap over whole arms can stand for the doubt in an estimate."""

import numpy as np

from jaxrb.base.arrays import Flags, Floats, Ints

# A bootstrap over fewer units than this understates the doubt, and over one unit it shows none.
_ENOUGH_UNITS = 15


def has_many_units(row: Ints, unit: Ints, amount: Floats, n_rows: int) -> Flags:
    """Return which rows [n_rows] rest on many units, such as arms, and not mostly on a few.

    `row`, `unit` and `amount` [n] say how many observations a unit has in a row. A pair may repeat.
    """
    pairs, same = np.unique(unit * n_rows + row, return_inverse=True)
    squares = np.bincount(pairs % n_rows, np.bincount(same, amount) ** 2, n_rows)
    return np.bincount(row, amount, n_rows) ** 2 > _ENOUGH_UNITS * squares


def weights_where(has_many: Flags, weights: Floats) -> Floats:
    """Return [K, S, A]: the types' `weights` [K] in the rows that `has_many` [S, A] marks, or else 1."""
    return np.where(has_many, weights[:, None, None], 1.0)
