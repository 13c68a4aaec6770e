"""The prior of each type's own rows, which scatter about a common centre.

A type that does badly at rest tends to do badly when acted on too. If its two rows were fitted apart, the
thinner one would shrink further towards the centre, and acting would seem to help every type that does badly.
So the rows of one type and state deviate from the centre with a correlation, and each borrows from the other.

With a strength κ and a correlation ρ, a row's prior is a Dirichlet about (1 − ρ)·centre + ρ·(the other row,
tilted by what the action does to the centre). Its strength is κ/(1 − ρ²r), where r is the share of the other
row's variance that its counts explain. That has the right mean and variance at any ρ, and is exact at 0 and
1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, gammaln

from jaxrb.base.arrays import Floats, sums_by
from jaxrb.fitting.pooled import normalised
from jaxrb.model.features import tilted

# The strength and the correlation are chosen on at most so many entries of the counts.
_MOST_ENTRIES = 40_000
# A correlation between 0 and 1 is one more number to fit, which must add so many nats (Akaike, 1974).
_WORTH_A_NUMBER = 1.0
_LEAST_SCATTER = 1e-6
_MOST_CORRELATION = 1 - 1e-6


class Scatter(NamedTuple):
    """Says how types scatter: with the Dirichlet `strength` κ, and a `correlation` between their actions."""

    strength: float = 9.0
    correlation: float = 0.5


def resting_prior(counts: Floats, centre: Floats, scatter: Scatter) -> Floats:
    """Return the prior counts [K, S, S] of each type's resting rows, given its `counts` of the other actions.

    `counts` is [K, S, A, S]. Here and below, `centre` is [1, S, A, S], or with features [K, S, A, S].
    """
    acting = counts[:, :, 1:]
    usual = normalised(np.einsum("ksa,ksat->kst", acting.sum(3) + 1e-9, centre[:, :, 1:]))
    return _given_counts(acting.sum(2), usual, centre[:, :, 0], scatter)


def acting_prior(counts: Floats, centre: Floats, scatter: Scatter) -> Floats:
    """Return the prior counts [K, S, A − 1, S] of the other rows, given the type's `counts` at rest."""
    return _given_counts(counts[:, :, :1], centre[:, :, :1], centre[:, :, 1:], scatter)


def acting_prior_given_row(resting: Floats, centre: Floats, scatter: Scatter) -> Floats:
    """Return the same, given that the type's rows at rest are `resting` [K, S, S]."""
    return _given_row(resting[:, :, None], 1.0, centre[:, :, :1], centre[:, :, 1:], scatter)


def posterior_mean(counts: Floats, centre: Floats, scatter: Scatter) -> Floats:
    """Return each type's P [K, S, A, S]."""
    priors = resting_prior(counts, centre, scatter)[:, :, None], acting_prior(counts, centre, scatter)
    return normalised(counts + np.concatenate(priors, 2))


def likeliest_scatter(counts: Floats, weights: Floats, centre: Floats, start: Scatter) -> Scatter:
    """Return the scatter that makes the `counts` likeliest, where their rows have `weights` [K, S, A]."""
    stride = -(-counts.size // _MOST_ENTRIES)
    sample = slice(None, None, min(stride, max(len(counts) // 30, 1)))
    counts = counts[sample]
    centre = centre[sample]
    terms = _Terms(counts, weights[sample])

    def scatter_of(point: Floats) -> Scatter:
        return Scatter(1 / point[0] - 1, point[1])

    def surprise(point: Floats) -> float:
        return -terms.likelihood(_in_turn(counts, centre, scatter_of(point)))

    # The search is over the share of the variance that is between types, on which the likelihood is not flat.
    bounds = (_LEAST_SCATTER, 0.99), (0, _MOST_CORRELATION)
    first = [max(1 / (1 + start.strength), 0.01), start.correlation]
    options = {"eps": 1e-6, "ftol": 1e-7}
    found = minimize(surprise, first, method="L-BFGS-B", bounds=bounds, options=options)
    # Chance can move the estimate only inwards from either end, so an end stands unless the log says no.
    end = min((np.array([found.x[0], correlation]) for correlation in bounds[1]), key=surprise)
    return scatter_of(end if surprise(end) < found.fun + _WORTH_A_NUMBER else found.x)


def counts_of_centre(
    counts: Floats, weights: Floats, scatter: Scatter, factors: Floats | None
) -> Callable[[Floats], Floats]:
    """Return a function that takes a centre [S, A, S], and gives the counts [S, A, S] that bear on it.

    A type's tenth transition says less about the centre than its first, since it mostly repeats the others.
    The centre is likeliest where it is in proportion to these counts (Minka, 2000). Any `factors` [K, A, S]
    tilt it for each type.
    """
    terms = _Terms(counts, weights)

    def effective(centre: Floats) -> Floats:
        found, expected = terms.found_and_expected(_in_turn(counts, tilted(centre, factors), scatter))
        return normalised(centre * found / np.maximum(expected, 1e-300)) * found.sum(2, keepdims=True)

    return effective


class _Terms:
    """Holds the counts [K, S, A, S] that are not 0, which are all that a Dirichlet-multinomial depends on."""

    def __init__(self, counts: Floats, weights: Floats) -> None:
        self._places = np.flatnonzero(counts)
        self._entries = counts.ravel()[self._places]
        self._weights = weights
        self._entry_weights = weights.ravel()[self._places // counts.shape[3]]
        self._seen = counts.sum(3)

    def likelihood(self, prior: Floats) -> float:
        """Return the weighted log-likelihood under the `prior` counts [K, S, A, S]."""
        own = prior.ravel()[self._places]
        total = prior.sum(3)
        by_row = gammaln(total + self._seen) - gammaln(total)
        return float(
            self._entry_weights @ (gammaln(own + self._entries) - gammaln(own))
            - np.vdot(self._weights, by_row)
        )

    def found_and_expected(self, prior: Floats) -> tuple[Floats, Floats]:
        """Return the effective counts [S, A, S] of all types, and what the `prior` expects of them."""
        own = prior.ravel()[self._places]
        amounts = self._entry_weights * own * (digamma(own + self._entries) - digamma(own))
        found = sums_by(self._places % prior[0].size, amounts, prior[0].size).reshape(prior.shape[1:])
        total = prior.sum(3)
        by_row = self._weights * (digamma(total + self._seen) - digamma(total))
        return found, np.einsum("ksa,ksat->sat", by_row, prior)


def _in_turn(counts: Floats, centre: Floats, scatter: Scatter) -> Floats:
    """Return the prior [K, S, A, S] of the resting rows alone, and of the others given the counts at rest."""
    prior = np.empty(counts.shape)
    prior[:, :, 0] = scatter.strength * centre[:, :, 0]
    prior[:, :, 1:] = acting_prior(counts, centre, scatter)
    return prior


def _given_counts(other: Floats, its_centre: Floats, centre: Floats, scatter: Scatter) -> Floats:
    seen = other.sum(-1, keepdims=True)
    explained = seen / (seen + scatter.strength)
    return _given_row(other + scatter.strength * its_centre, explained, its_centre, centre, scatter)


def _given_row(
    other: Floats, explained: Floats | float, its_centre: Floats, centre: Floats, scatter: Scatter
) -> Floats:
    strength, correlation = scatter
    mean = (1 - correlation) * centre + correlation * normalised(other * (centre / its_centre))
    return np.maximum(strength / (1 - correlation**2 * explained) * mean, 1e-300)
