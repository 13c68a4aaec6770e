"""The types of the NumPy arrays that the host works with, and two sums that keep to them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


Ints = NDArray[np.signedinteger[Any]]


Flags = NDArray[np.bool_]


def sums_by(place: Ints, amounts: np.ndarray, length: int) -> Floats:
    """Add up the `amounts` [n] by their `place` [n], into an array of this `length`."""
    return np.bincount(place, amounts, length).astype(float, copy=False)


def count_true(flags: np.ndarray) -> int:
    """Return how many of the `flags` are set, as a plain int."""
    return int(np.count_nonzero(flags))
