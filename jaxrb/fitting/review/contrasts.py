"""Compare the mean outcomes of two sets of a log's rows within each state, with whole arms as the units."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxrb.base.arrays import Flags, Floats, Ints

# The chance that one test fails on a log with nothing wrong. Together they then fail on under 1 log in 20.
LEVEL = 0.005
# A comparison needs to be as precise as a mean of so many rows.
_LEAST_SIZE = 10
_SAMPLE = 10**5
_TINY = 1e-300


class Estimate(NamedTuple):
    """Holds a difference's `value` and its standard `error` [S + 1, B]. The last row is for all the states.

    The error is infinite where there are too few rows. It rests on `n_units` independent units.
    """

    value: Floats
    error: Floats
    n_units: int

    def strength(self, level: float) -> Floats:
        """Return each value [S + 1, B] over the most that chance gives, in a test of all at this `level`."""
        is_tested = np.isfinite(self.error)
        n_tests = np.full((len(is_tested), 1), max(is_tested[:-1].sum(), 1))
        n_tests[-1] = max(is_tested[-1].sum(), 1)
        limit = stdtrit(max(self.n_units - 1, 1), 1 - level / 4 / n_tests)
        return np.abs(self.value) / np.maximum(limit * self.error, _TINY)


class Contrast(NamedTuple):
    """Holds B differences of means in each of K types and S states.

    Attributes:
        value: [K, S, B].
        influence: [units, K, S, B] what each unit adds to their errors.
        variance: [K, S, B] as it would be if all rows were independent and equally noisy.
        size: [K, S, B] the number of rows whose mean would be as precise.
    """

    value: Floats
    influence: Floats
    variance: Floats
    size: Floats

    def minus(self, other: "Contrast", has_same_rows: bool) -> "Contrast":
        """Return how it differs from an `other`, which has either the same rows or none of them."""
        variance = np.abs(self.variance - other.variance) if has_same_rows else self.variance + other.variance
        size = np.minimum(self.size, other.size)
        return Contrast(self.value - other.value, self.influence - other.influence, variance, size)

    def estimate(self, size: Floats | None = None) -> Estimate:
        """Average over the types, and then over the states too, in proportion to `size` or else its own.

        Few events make the error by units too small, and unlike arms the plain one, so the larger is taken.
        """
        size = self.size if size is None else size

        def totals(table: Floats) -> Floats:
            by_state = table.sum(-3)
            return np.concatenate([by_state, by_state.sum(-2, keepdims=True)], -2)

        total = totals(size)
        variance = np.maximum(
            np.square(totals(size * self.influence)).sum(0), totals(size**2 * self.variance)
        )
        error = np.where(total >= _LEAST_SIZE, np.sqrt(variance) / np.maximum(total, _TINY), np.inf)
        return Estimate(totals(size * self.value) / np.maximum(total, _TINY), error, len(self.influence))


class Cells(NamedTuple):
    """Holds some `rows` [n] of a log, each with its `cell` [n], which is type·S + state.

    `key` [n] is the place of its unit and its cell in the `shape` (units, K, S).
    """

    rows: Ints
    cell: Ints
    key: Ints
    shape: tuple[int, int, int]

    def only(self, is_kept: Flags) -> "Cells":
        """Return those of the rows that are marked [n]."""
        return Cells(self.rows[is_kept], self.cell[is_kept], self.key[is_kept], self.shape)

    def sums(
        self, outcome: Floats, side: Ints | Flags, n_sides: int, weights: Floats | None = None
    ) -> Floats:
        """Return the sums [4, units, K, S, sides] that a `contrast` needs, from arrays [n]."""
        key = self.key * np.intp(n_sides)
        key += side
        size = int(np.prod(self.shape)) * n_sides
        weighted = outcome if weights is None else weights * outcome
        count = np.bincount(key, weights, size)
        squares = count if weights is None else np.bincount(key, weights**2, size)
        moments = [
            count,
            squares,
            np.bincount(key, weighted, size),
            np.bincount(key, weighted * outcome, size),
        ]
        return np.array(moments, float).reshape(4, *self.shape, n_sides)

    def above_the_mean(self, outcome: Floats, values: np.ndarray) -> Estimate:
        """Compare the `outcome` [n] where the `values` [n] are above their cell's mean with the rest."""
        sample = slice(None, None, len(values) // _SAMPLE + 1)
        total, count = (
            np.bincount(self.cell[sample], one, np.prod(self.shape[1:])) for one in (values[sample], None)
        )
        limit = (total / np.maximum(count, 1) + 1e-5 * np.abs(values[sample]).max(initial=0)).astype(
            np.float32
        )
        return against_first(self.sums(outcome, values > limit[self.cell], 2)).estimate()


def contrast(one: Floats, other: Floats) -> Contrast:
    """Return the means of `one` less those of the `other`. Both are sums [4, units, K, S, B or 1]."""

    def moments(sums: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        weight, squares, total, second = sums.sum(1)
        weight = np.maximum(weight, _TINY)
        mean = total / weight
        size = weight**2 / np.maximum(squares, _TINY)
        return mean, (sums[2] - mean * sums[0]) / weight, (second / weight - mean**2).clip(0) * size, size

    mean, influence, scatter, n = moments(one)
    its_mean, its_influence, its_scatter, m = moments(other)
    size = n * m / np.maximum(n + m, _TINY)
    variance = (scatter + its_scatter) / np.maximum((n + m) * size, 1e-100)
    return Contrast(mean - its_mean, influence - its_influence, variance, size)


def against_first(sums: Floats) -> Contrast:
    """Return the mean of each side less that of the first, such as each action's less that of resting."""
    return contrast(sums[..., 1:], sums[..., :1])


def deviations(values: Floats, key: Ints, weights: Floats | None = None) -> Floats:
    """Return the `values` [n] less the mean of those with the same `key` [n]."""
    total = np.bincount(key, values if weights is None else weights * values)
    return values - (total / np.maximum(np.bincount(key, weights), _TINY))[key]


def strongest(strength: Floats) -> tuple[int, int] | None:
    """Return where `strength` [S + 1, B] is furthest above 1, if anywhere. Single states come first."""
    for part in (strength[:-1], strength):
        if part.max(initial=0) > 1:
            state, side = np.unravel_index(part.argmax(), part.shape)
            return int(state), int(side)
    return None
