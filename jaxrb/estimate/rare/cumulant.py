"""Compute Λ, the stationary cumulant per arm under local control, and the rate of reaching a half-space.

docs/explanation/rare-events.md derives it. Everything here needs 64-bit mode.
S counts only the states with μ > 0.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrb.device.arrays import host_array
from jaxrb.theory.lp.relaxation import Relaxation

_FORGOTTEN = 1e-3
_STEEPEST_TILT = 80.0
_NEWTON_STEPS = 30


class LocalModel(NamedTuple):
    """Holds `P` [A·S, S] and `mu` [S] under local control.

    `usage` [A·S, S] turns counts into the arms in each (action, state), so T(θ) = g(θ)·usage.
    """

    P: Array
    usage: Array
    mu: Array


class Probe(NamedTuple):
    """Holds the result of one Newton step at the tilt t·w.

    Attributes:
        rate: t·b − Λ.
        mean: [S] ∇Λ.
        tilt: a better t.
        reached: whether this t already reaches w·(x − μ) = b.
    """

    rate: Array
    mean: Array
    tilt: Array
    reached: Array


def local_model(lp: Relaxation) -> LocalModel:
    """Restrict the dynamics under local control to the states that the solution visits."""
    dynamics = lp.dynamics
    support = np.flatnonzero(dynamics.stationary > 0)
    assert dynamics.control
    P = dynamics.kernel[:, support][:, :, support]
    usage = dynamics.control.matrix[:, support][:, :, support]
    # An action that the solution never takes may lead out of its support altogether.
    P = np.where(P.sum(2, keepdims=True) > 0, P, 1.0)
    P, usage = (table.reshape(-1, len(support)) for table in (P / P.sum(2, keepdims=True), usage))
    return LocalModel(host_array(P), host_array(usage), host_array(dynamics.stationary[support]))


def memory_steps(lp: Relaxation) -> int:
    """Return H, the steps after which Φ has all but forgotten a deviation, rounded up to a multiple of 8."""
    support = lp.dynamics.stationary > 0
    assert lp.dynamics.phi is not None
    power = np.linalg.matrix_power(lp.dynamics.phi[np.ix_(support, support)], 2)
    steps = 2
    while np.abs(power).sum(1).max() > _FORGOTTEN**2 and steps < 2**20:
        power = power @ power
        steps = 2 * steps
    norm = max(np.abs(power).sum(1).max(), 1e-300)
    needed = max(steps * math.log(_FORGOTTEN) / min(math.log(norm), -1e-9), steps / 4)
    return 8 * math.ceil(needed / 8)


def tilts_backward(model: LocalModel, n_moves: int, theta: Array) -> tuple[Array, Array]:
    """Return Λ(θ) for `theta` [S], and θ, T(θ), T²(θ), ... as [n_moves, S], each shifted to μ·θ = 0."""

    def back(theta: Array, _: None) -> tuple[Array, Array]:
        centred = theta - model.mu @ theta
        earlier = jnp.log(model.P @ jnp.exp(centred)) @ model.usage
        return earlier + model.mu @ theta, centred

    last, sequence = lax.scan(back, theta, length=n_moves)
    return model.mu @ last, sequence


def probe(model: LocalModel, n_moves: int, w: Array, level: Array, tilt: Array) -> Probe:
    """Take one safeguarded Newton step, in logarithms, on Λ′(t) = `level`. `w` [S] needs μ·w = 0."""
    cumulant = jax.value_and_grad(lambda theta: tilts_backward(model, n_moves, theta)[0])
    (value, mean), (_, spread) = jax.jvp(cumulant, (tilt * w,), (w,))
    achieved = w @ mean
    curvature = w @ spread
    is_valid = jnp.isfinite(value) & (achieved > 0) & (curvature > 0) & (mean.min() > -1e-9)
    step = jnp.clip(jnp.log(level / achieved) * achieved / (tilt * curvature), -0.7, 0.5)
    better = jnp.minimum(tilt * jnp.exp(jnp.where(is_valid, step, -0.3)), _STEEPEST_TILT / jnp.ptp(w))
    reached = is_valid & (jnp.abs(achieved / level - 1) < 1e-5)
    return Probe(jnp.where(is_valid, tilt * level - value, jnp.inf), mean, better, reached)


def first_tilt(w: ArrayLike) -> Array:
    """Return a small tilt [...] to begin with, for each direction `w` [..., S]."""
    return 0.1 / jnp.ptp(w, axis=-1)


@partial(jax.jit, static_argnames="n_moves")
def rates_of_half_spaces(
    model: LocalModel, n_moves: int, w: Array, level: Array, tilt: Array
) -> tuple[Array, Array]:
    """Return the rates [n] of the half-spaces `w` [n, S] at `level` [n], and their tilts.

    A rate is inf if out of reach.
    """

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found = jax.vmap(partial(probe, model, n_moves))(w, level, state[2])
        return state[0] + 1, jnp.where(found.reached, found.rate, jnp.inf), found.tilt

    start = jnp.int32(0), jnp.full_like(tilt, jnp.inf), tilt
    return lax.while_loop(lambda s: (s[0] < _NEWTON_STEPS) & jnp.isinf(s[1]).any(), improve, start)[1:]
