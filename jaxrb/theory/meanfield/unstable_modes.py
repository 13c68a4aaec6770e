"""Find the least long-run cost of holding one or two unstable modes against Gaussian noise.

    ξ′ = ξ·Λ + v·E + W,   v ≥ 0,   at a cost of c·v

Let m = ξ·Λ + v·E be the mean of the next state, and Q(m) the relative cost from there on. Then

    κ + Q(m) = E U((m + W)·Λ),   U(u) = min over v of c·v + Q(u + v·E)

This is solved by relative value iteration on a grid of m. Q is convex, and U is the largest function under Q
whose gradient p keeps every c + E·p ≥ 0. So U is Q where that holds for Q's gradient, and elsewhere it is the
highest tangent to Q whose slope is on the boundary of that set. The controls need no grid.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial import ConvexHull, QhullError

from jaxrb.base.arrays import Floats

# Lengths are in standard deviations of the noise. The grid's spacing is given for one mode and for two.
_SPACING = (0.02, 0.25)
_WIDEST_SPACING = 0.8
_POINTS_PER_AXIS = (2000, 90)
_MOST_POINTS = 60_000
_NOISE_REACH = 4.5
# The grid grows by this factor until two answers in a row agree so well.
_GROWTH = 1.5
_MOST_GRIDS = 6
_AGREEMENT = 0.005
_CONVERGED = 1e-3
# The most products of a point and a slope that one grid's iterations may take together.
_MOST_WORK = 1e9
_MOST_ITERATIONS = 2000
_REMEMBERED = 12
_SLOPES = 72
_PATCH_POINTS = 7
_MOST_DELAYS = 200
# Controls cannot bring a mode back if the weakest direction is this much weaker than the strongest.
_WEAKEST_CONTROL = 1e-6


class CannotBeHeld(Exception):
    """The controls cannot bring the modes back from every direction."""


class UnstableModes(NamedTuple):
    """Holds the problem, for d modes and J controls.

    Attributes:
        growth: [d, d] Λ, whose eigenvalues all have a modulus above 1.
        effects: [J, d] E.
        costs: [J] c, which are positive.
        noise: [d, d] the covariance of W, which is not singular.
    """

    growth: Floats
    effects: Floats
    costs: Floats
    noise: Floats

    def in_coordinates(self, change: Floats) -> "UnstableModes":
        """Return the same problem for the state ξ·`change` [d, d]."""
        growth = np.asarray(np.linalg.solve(change, self.growth @ change), float)
        return UnstableModes(growth, self.effects @ change, self.costs, change.T @ self.noise @ change)


def least_cost(modes: UnstableModes) -> float | None:
    """Return κ, or None if grids of a bearable size do not agree on it."""
    modes = modes.in_coordinates(np.linalg.inv(np.linalg.cholesky(modes.noise)).T)
    _limits_of_slopes(modes)
    variances, axes = np.linalg.eigh(_rough_spread(modes))
    modes = modes.in_coordinates(axes)
    limits = _limits_of_slopes(modes)
    half_widths = 2 + 2 * np.sqrt(np.maximum(variances, 0))
    before = None
    for number in range(_MOST_GRIDS):
        slopes = _boundary_slopes(limits, round(_SLOPES * (1 + number / 2)))
        cost = _on_grid(modes.growth, limits, slopes, half_widths * _GROWTH**number)
        if cost is None or (before is not None and abs(cost - before) < _AGREEMENT * cost):
            return cost
        before = cost
    return None


def _limits_of_slopes(modes: UnstableModes) -> Floats:
    """Return the rows [n, d] of the inequalities rows·p ≤ 1 that U's gradient p keeps, in order around 0.

    A control may also be used k steps later, when it has Λ⁻ᵏ of the effect. That bounds the set.
    """
    shrink = np.linalg.inv(modes.growth)
    by_delay = [-modes.effects / modes.costs[:, None]]
    strongest = np.abs(by_delay[0]).max(initial=0)
    while len(by_delay) < _MOST_DELAYS and np.abs(by_delay[-1]).max(initial=0) > _WEAKEST_CONTROL * strongest:
        by_delay.append(by_delay[-1] @ shrink)
    rows = np.vstack(by_delay)
    if len(shrink) == 1:
        corners = np.array([[rows.min(initial=0)], [rows.max(initial=0)]])
        weakest = np.abs(corners).min()
    else:
        try:
            hull = ConvexHull(np.vstack([rows, np.zeros(2)]))
        except QhullError:
            raise CannotBeHeld from None
        corners = hull.points[hull.vertices]
        weakest = -hull.equations[:, -1].max()
    if weakest <= _WEAKEST_CONTROL * strongest:
        raise CannotBeHeld
    return corners


def _rough_spread(modes: UnstableModes) -> Floats:
    """Return the covariance [d, d] of m if controls had squared costs and either sign. It sizes the grid."""
    effects = modes.effects / modes.costs[:, None]
    reach = effects.T @ effects / np.abs(effects).max() ** 2
    shrink = np.linalg.inv(modes.growth)
    # The cheapest stabilising feedback has the inverse of this as its value function.
    gramian = linalg.solve_discrete_lyapunov(shrink.T, shrink.T @ reach @ shrink)
    closed_loop = modes.growth @ np.linalg.solve(gramian + reach, gramian)
    return np.asarray(linalg.solve_discrete_lyapunov(closed_loop.T, closed_loop.T @ closed_loop))


def _boundary_slopes(limits: Floats, n: int) -> Floats:
    """Return points [K, d] on the boundary of limits·p ≤ 1: its corners, `n` by angle and `n` by length."""
    if limits.shape[1] == 1:
        return 1 / limits
    corners = np.linalg.solve(np.stack([limits, np.roll(limits, 1, 0)], 1), np.ones((len(limits), 2, 1)))[
        ..., 0
    ]
    outline = np.vstack([corners, corners[:1]])
    length = np.append(0, np.linalg.norm(np.diff(outline, axis=0), axis=1).cumsum())
    places = np.linspace(0, length[-1], n, endpoint=False)
    by_length = np.column_stack([np.interp(places, length, part) for part in outline.T])
    angles = np.linspace(0, 2 * math.pi, n, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.vstack([corners, by_length, directions / (directions @ limits.T).max(1, keepdims=True)])


class _Grid:
    """Holds a box of `points` [n, d] around 0, in the order of an array of this `shape`."""

    def __init__(self, half_steps: np.ndarray, spacing: Floats) -> None:
        self.shape = tuple((2 * half_steps + 1).tolist())
        self.spacing = spacing
        self._half_steps = half_steps
        self.points = (np.indices(self.shape).reshape(len(spacing), -1).T - half_steps) * spacing

    def holds(self, points: Floats) -> np.ndarray:
        """Return which of the `points` [n, d] are in the box."""
        return np.asarray((np.abs(points) <= self._half_steps * self.spacing).all(1))

    def interpolate(self, values: Floats, points: Floats, order: int) -> Floats:
        """Return `values` [n], which are given at the grid's points, at other `points` by a spline."""
        places = (points / self.spacing + self._half_steps).T
        return np.asarray(
            ndimage.map_coordinates(values.reshape(self.shape), places, order=order, mode="nearest")
        )


def _on_grid(growth: Floats, limits: Floats, slopes: Floats, half_widths: Floats) -> float | None:
    """Return κ for Q on a box of these `half_widths` [d], or None if that takes too much work."""
    d = len(growth)
    spacing = np.clip(2 * half_widths / _POINTS_PER_AXIS[d - 1], _SPACING[d - 1], _WIDEST_SPACING)
    half_steps = np.ceil(half_widths / spacing).astype(int)
    margin = np.ceil(_NOISE_REACH / spacing).astype(int)
    if np.prod(2.0 * (half_steps + margin) + 1) > _MOST_POINTS:
        return None
    means = _Grid(half_steps, spacing)
    states = _Grid(half_steps + margin, spacing)
    inner = tuple(slice(steps, -steps) for steps in margin)
    drifted = states.points @ growth
    in_box = np.flatnonzero(means.holds(drifted))
    is_central = (np.abs(means.points) <= half_widths / 3).all(1)

    Q = (means.points @ slopes.T).max(1)
    results: deque[Floats] = deque(maxlen=_REMEMBERED)
    changes: deque[Floats] = deque(maxlen=_REMEMBERED)
    for _ in range(min(int(_MOST_WORK / (len(drifted) * len(slopes))), _MOST_ITERATIONS)):
        tangents = np.vstack([slopes.T, -_conjugate(means, Q, slopes)])
        U = (tangents.T @ np.vstack([drifted.T, np.ones(len(drifted))])).max(0)
        gradients = [np.gradient(Q.reshape(means.shape), spacing[axis], axis=axis) for axis in range(d)]
        gradient = np.stack([means.interpolate(part, drifted[in_box], 1) for part in gradients])
        left_alone = in_box[(limits @ gradient).max(0) < 1]
        U[left_alone] = means.interpolate(Q, drifted[left_alone], 3)
        smooth = ndimage.gaussian_filter(U.reshape(states.shape), 1 / spacing, radius=margin.tolist())
        following = smooth[inner].ravel()
        gains = (following - Q)[is_central]
        if np.ptp(gains) < _CONVERGED * gains.min():
            return float(gains.mean())
        results.append(following - following.min())
        changes.append(following - Q - gains.mean())
        Q = _extrapolated(np.array(results), np.array(changes))
    return None


def _extrapolated(results: Floats, changes: Floats) -> Floats:
    """Return the mix of the last `results` [k, n] whose mix of `changes` is least (Anderson, 1965).

    Plain iteration is very slow where a mode is barely unstable.
    """
    differences = np.diff(changes, axis=0)
    products = differences @ differences.T
    ridge = 1e-9 * np.trace(products) * np.eye(len(products))
    weights = np.linalg.lstsq(products + ridge, differences @ changes[-1], rcond=None)[0]
    return np.asarray(results[-1] - weights @ np.diff(results, axis=0))


def _conjugate(grid: _Grid, Q: Floats, slopes: Floats) -> Floats:
    """Return the largest p·m − Q(m) for each slope p [K, d]: on the grid, and then on a finer patch of it."""
    d = slopes.shape[1]
    heights = np.column_stack([slopes, -np.ones(len(slopes))]) @ np.vstack([grid.points.T, Q])
    offsets = (np.indices((_PATCH_POINTS,) * d).reshape(d, -1).T / (_PATCH_POINTS - 1) - 0.5) * grid.spacing
    patches = grid.points[heights.argmax(1), None] + offsets
    points = patches.reshape(-1, d)
    values = np.where(grid.holds(points), grid.interpolate(Q, points, 3), np.inf).reshape(len(slopes), -1)
    return np.maximum((np.einsum("kpd,kd->kp", patches, slopes) - values).max(1), heights.max(1))
