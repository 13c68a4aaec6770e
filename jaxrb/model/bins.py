"""The bins that a numeric reading, such as a mileage, is cut into to make states."""

import itertools

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.errors import InputError
from jaxrb.base.limits import MAX_STATES
from jaxrb.model.distributions import finite_array


def edges_for(bins: Floats, readings: Floats) -> Floats:
    """Return the edges [S + 1] of bins that hold all the `readings` [n].

    `bins` is one width, or else edges. Readings beyond those get one more bin on that side.
    """
    least = readings.min()
    most = readings.max()
    if len(bins) > 1:
        edges = checked_edges(bins)
        return np.unique([min(least, edges[0]), *edges, max(most, edges[-1])])
    width = bins[0]
    if not width > 0:
        raise InputError(f"the width of the bins must be above 0, not {width:g}")
    first, last = np.floor(np.round([least / width, most / width], 9))
    if not last - first < MAX_STATES:
        raise InputError(
            f"the states run from {least:g} to {most:g}, so bins of {width:g} would be more than the limit "
            f"of {MAX_STATES:,}: give wider bins, or their edges"
        )
    # Written out and read back, so that three bins of 0.1 end at 0.3.
    return np.array([float(_text(number * width)) for number in np.arange(first, last + 2)])


def checked_edges(given: object, n_states: int | None = None) -> Floats:
    """Check that the edges rise, and that they make `n_states` bins if that is known."""
    edges = finite_array("bins", given)
    if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise InputError("bins must be one width, or a list of edges that rise")
    if n_states not in (None, len(edges) - 1):
        raise InputError(f"bins has {len(edges):,} edges, which is not one more than the {n_states:,} states")
    return edges


def bin_of(edges: Floats, readings: Floats) -> Ints:
    """Return the bin [n] of each reading.

    A bin holds its lower edge, and one beyond all is in the nearest.
    """
    return np.searchsorted(edges[1:-1], readings, "right")


def bin_labels(edges: Floats) -> tuple[str, ...]:
    """Name each bin as an interval, such as "[0, 5000)". The last holds its upper edge too."""
    labels = [f"[{_text(low)}, {_text(high)})" for low, high in itertools.pairwise(edges)]
    return (*labels[:-1], labels[-1][:-1] + "]")


def _text(edge: float) -> str:
    return f"{edge + 0.0:.14g}"
