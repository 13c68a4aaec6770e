"""Judge whether a few huge weights could be hiding in an importance sample, by the Pareto k of PSIS.

Vehtari, Simpson, Gelman, Yao and Gabry (2024) fit a generalised Pareto distribution to the largest weights.
Above a shape of 0.7, the mean converges too slowly for any error bar to be trusted.
"""

import math

import numpy as np

from jaxrb.base.arrays import Floats

HEAVY = 0.7
_MOST_KEPT = 3000
_FEWEST_FITTED = 20


class Tail:
    """Keeps the `largest` logs of a growing sample's values, in order. Zeros are no part of it."""

    def __init__(self) -> None:
        self.largest = np.zeros(0)
        self._count = 0

    def add(self, log_values: Floats) -> None:
        """Take in more `log_values` [n]."""
        positive = log_values[np.isfinite(log_values)]
        self._count += len(positive)
        self.largest = np.sort(np.append(self.largest, positive))[-_MOST_KEPT:]

    def pareto_k(self) -> float | None:
        """Return the fitted shape, or None if the tail has too few distinct values to show one."""
        from scipy.stats import genpareto  # slow to import

        length = int(min(self._count / 5, 3 * math.sqrt(self._count), len(self.largest) - 1))
        if length < _FEWEST_FITTED:
            return None
        values = np.exp(self.largest[-length - 1 :] - self.largest[-1])
        excess = (values - values[0])[values > values[0] * (1 + 1e-9)]
        if len(np.unique(np.log(excess).round(6))) < _FEWEST_FITTED:
            return None
        with np.errstate(all="ignore"):
            shape = float(genpareto.fit(excess / np.median(excess), 0.3, floc=0, scale=1)[0])
        # Below −1 the likelihood has no maximum, so the fit is only where the search happened to stop.
        return max(shape, -1.0)
