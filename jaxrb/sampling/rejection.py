"""Exact binomial draws with no tables, for any number of trials and any probability.

Small means use inversion, and the others Hörmann's transformed rejection (BTRS, 1993). A seed
keeps its first accepted attempt, so its draw does not depend on the seeds beside it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from jaxrb.sampling.alias import lookup
from jaxrb.sampling.words import Key, Staged, to_unit

_SMALL_MEAN = 10.0
_INVERSION_STEPS = 64  # beyond the 2**-33 quantile of any small mean
_TABULATED = 16
_HALF_LOG_TAU = 0.5 * np.log(2 * np.pi)


class Rejection(NamedTuple):
    """`p` is [links, 1], or [links, seeds] where each seed has its own probabilities."""

    p: Staged

    def draw(self, link: Array, trials: Array, key: Key, slot: Array) -> Array:
        return binomial(trials, lookup(self.p, link), key, slot)


def binomial(trials: Array, p: Array, key: Key, slot: Array) -> Array:
    """Binomial(trials, p) as int32, in the shape of `trials`."""
    n, lesser = trials.astype(jnp.float64), jnp.minimum(p, 1 - p)
    small = n * lesser < _SMALL_MEAN
    # Each method gets harmless arguments where the other one is used.
    few = _invert(jnp.where(small, n, 0), lesser, to_unit(key.words(slot)[0]))
    many = _reject(jnp.where(small, 100, n), jnp.where(small, 0.5, lesser), small, key, slot)
    drawn = jnp.where(small, few, many).astype(jnp.int32)
    return jnp.where(p > 0.5, trials - drawn, drawn)


def _invert(n: Array, p: Array, uniform: Array) -> Array:
    odds = p / (1 - p)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        k, drawn, mass, left = state
        for _ in range(4):  # fewer trips round the loop
            drawn += (left > 0) & (k < n)
            mass *= odds * (n - k) * (1 / (k + 1))
            left -= mass
            k += 1
        return k, drawn, mass, jnp.where(k < n, left, 0)

    def search() -> Array:
        none = jnp.exp(n * jnp.log1p(-p))
        state = jnp.float64(0), jnp.zeros_like(n), none, uniform - none
        return lax.while_loop(lambda s: (s[0] < _INVERSION_STEPS) & (s[3] > 0).any(), advance, state)[1]

    return lax.cond((n > 0).any(), search, lambda: jnp.zeros_like(n))


def _reject(n: Array, p: Array, done: Array, key: Key, slot: Array) -> Array:
    def search() -> Array:
        deviation = jnp.sqrt(n * p * (1 - p))
        b = 1.15 + 2.53 * deviation
        a = -0.0873 + 0.0248 * b + 0.01 * p
        height = (2.83 + 5.1 / b) * deviation
        mode, log_odds = jnp.floor((n + 1) * p), jnp.log(p / (1 - p))
        at_mode = _log_factorial(mode) + _log_factorial(n - mode)

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            number, drawn = state
            first, second = key.words(slot, number)
            u = to_unit(first) - 0.5
            edge = 0.5 - jnp.abs(u)
            k = jnp.floor((2 * a / edge + b) * u + n * p + 0.5)
            inside = jnp.clip(k, 0, n)
            log_pmf = at_mode - _log_factorial(inside) - _log_factorial(n - inside) + (k - mode) * log_odds
            under = jnp.log(to_unit(second) * height / (a / edge**2 + b)) <= log_pmf
            return number + 1, jnp.where((drawn < 0) & (k == inside) & under, k, drawn)

        state = jnp.uint32(1), jnp.where(done, 0.0, jnp.full_like(n, -1))
        return lax.while_loop(lambda s: (s[1] < 0).any(), attempt, state)[1]

    return lax.cond(done.all(), lambda: jnp.zeros_like(n), search)


def _log_factorial(k: Array) -> Array:
    """Stirling's series, which is good to 1e-11 past the few values that are tabulated."""
    x = k + 1
    inverse = 1 / x
    correction = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    series = (x - 0.5) * jnp.log(x) - x + _HALF_LOG_TAU + correction
    table = jnp.asarray(gammaln(np.arange(1, _TABULATED + 1)))
    return jnp.where(k < _TABULATED, lookup(table, jnp.minimum(k, _TABULATED - 1).astype(jnp.int32)), series)
