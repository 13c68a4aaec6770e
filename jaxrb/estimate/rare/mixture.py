"""The mixture of tilted kernels that `rare` draws from: its likelihood ratios, and how a pilot adapts it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from jaxrb.base.arrays import Flags, Floats
from jaxrb.device.settings import device_settings
from jaxrb.estimate.rare.cumulant import LocalModel, tilts_backward

_SCALES = (0.6, 0.7, 0.8, 0.9, 1.0, 1.1)
# This share of the weight stays where theory put it, in case the pilot missed a way out.
_KEPT_SHARE = 0.5
_ENTRIES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Mixture:
    """Holds a mixture of J tilted kernels, each of which steers H = `n_moves` moves towards one way out.

    A branch is known by its *moves* [H·(S + A·S)]: for each, where the arms arrived and their allocation.

    Attributes:
        P: [A·S, S] the true kernel.
        visited: [S] the states with μ > 0.
        final: [J, visited states] each kernel's tilt θ of the last move.
        log_weight: [J].
    """

    model: LocalModel
    n_moves: int
    P: Floats
    visited: Flags
    final: Floats
    log_weight: Floats

    @cached_property
    def theta(self) -> Floats:
        """Each move's tilt towards each next state [H, S, J]."""
        theta = np.zeros((self.n_moves, len(self.visited), len(self.final)))
        with device_settings():
            theta[:, self.visited] = np.asarray(_backward(self.model, self.n_moves, self.final))[::-1]
        return theta

    @cached_property
    def _slopes(self) -> Floats:
        """The slopes [moves, J] of each kernel's log likelihood ratio, which is linear in the moves."""
        normaliser = np.log(self.P @ np.exp(self.theta))
        return np.concatenate([self.theta, -normaliser], 1).reshape(-1, len(self.final))

    def log_ratios(self, moves: Floats) -> Floats:
        """Return the log of how much likelier the mixture makes each branch [n] than the true kernel does."""
        parts = np.array_split(moves, 1 + len(moves) * len(self.final) // _ENTRIES_AT_ONCE)
        return np.concatenate([logsumexp(self._log_ratios_by_kernel(part), axis=1) for part in parts])

    def adapted(self, moves: Floats, log_values: Floats) -> "Mixture":
        """Move towards the branches that carry a pilot's estimate, by a step of the cross-entropy method.

        First all tilts are scaled alike. Then each kernel's weight moves towards its share of the estimate.
        """
        # A few branches may carry nearly all of it, so their shares are capped.
        shares = np.minimum(softmax(log_values), len(log_values) ** -0.5)
        shares /= shares.sum()
        scaled = (replace(self, final=scale * self.final) for scale in _SCALES)
        best = max(scaled, key=lambda mixture: shares @ mixture.log_ratios(moves))
        earned = shares @ softmax(best._log_ratios_by_kernel(moves), axis=1)
        weight = _KEPT_SHARE * np.exp(self.log_weight) + (1 - _KEPT_SHARE) * earned
        return replace(best, log_weight=np.log(np.maximum(weight, 1e-300)))

    def _log_ratios_by_kernel(self, moves: Floats) -> Floats:
        return moves @ self._slopes + self.log_weight


@partial(jax.jit, static_argnames="n_moves")
def _backward(model: LocalModel, n_moves: int, final: jax.Array) -> jax.Array:
    return jax.vmap(partial(tilts_backward, model, n_moves), out_axes=(0, 2))(final)[1]
