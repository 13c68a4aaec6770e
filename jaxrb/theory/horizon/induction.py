"""Find each type's best policy over a horizon at given prices, and search for the prices that are right.

Rewards count from the model's origin, and costs are scaled to about 1. Prices [T, B] are not discounted.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.progress import phase
from jaxrb.model.bandit import Bandit
from jaxrb.model.transitions import DenseTransitions
from jaxrb.model.views import transitions
from jaxrb.theory.criterion import Horizon
from jaxrb.theory.lp.numbering import canonical_form
from jaxrb.theory.lp.relaxation import Relaxation

_FEW_STATES = 16
# The search smooths each choice of action by these shares of the range of the rewards, in turn.
SOFTNESS = (3e-2, 3e-3, 3e-4, 3e-5)
_MOST_ITERATIONS = 150
_FEWEST_ITERATIONS = 15
# The search makes at most about so many visits to a (step, action, cell), which takes half a minute.
_MOST_WORK = 2e9
_SECONDS_PER_VISIT = 1.5e-8
# A step takes as long as this many visits, however few cells there are.
_OVERHEAD = 1000
# An action that loses this many times the softness is never taken.
_NEVER = 30.0
# A cell that can hold no more than this share of a type's arms is not worth a place in an LP.
_FAINTEST = 1e-12


class Found(NamedTuple):
    """Holds the `price` [T, B], and the `occupancy` [T, A, cells] in which each type has a mass of 1."""

    price: Floats
    occupancy: Floats


class Values(NamedTuple):
    """Holds the dual's `total`, the `table` [T, A, cells] of reduced costs, and the values `by_cell`."""

    total: float
    table: Floats
    by_cell: Floats


class Induction:
    """Runs backward induction, and follows the arms forward, for all types at once.

    With few states the types are the last axis of every array, since it is that axis that is long. The
    methods' arrays [..., A, cells] are in that order, and `in_cell_order` converts them.
    """

    def __init__(self, bandit: Bandit, lp: Relaxation, horizon: Horizon) -> None:
        form = canonical_form(bandit)
        P = transitions(bandit)
        self._shape = P.shape
        self._horizon = horizon
        self._at_most = bandit.at_most
        self._types_come_last = isinstance(P, DenseTransitions) and P.shape[1] <= _FEW_STATES
        if self._types_come_last:
            self._P: Any = np.ascontiguousarray(P.array().transpose(2, 1, 3, 0))
        else:
            self._P = P.to_cells[P.rows_by_action()]
            self._P_transposed = self._P.T.tocsr()
        self._reward = self._arranged(np.where(bandit.allowed, bandit.R - form.origin, -np.inf))
        self._spend = np.stack([*map(self._arranged, bandit.costs / form.cost_range[:, None, None, None])])
        self._limits = lp.alphas / form.cost_range
        self._start = self._arranged(bandit.start.reshape(*P.shape[:2], 1))[0]
        self._shares = self._arranged(np.broadcast_to(lp.shares[:, None, None], (*P.shape[:2], 1)))[0]

    def in_cell_order(self, table: np.ndarray) -> np.ndarray:
        """Rearrange one of the methods' tables [..., cells] so that its cells are type·S + state."""
        if not self._types_come_last:
            return table
        n_types, n_states, _ = self._shape
        return table.reshape(*table.shape[:-1], n_states, n_types).swapaxes(-1, -2).reshape(table.shape)

    def backward(self, price: Floats, softness: float = 0) -> Values:
        """Return the values at these prices.

        If `softness` is above 0, each choice is a softmax at that temperature, and the table is that policy.
        """
        value = np.zeros(len(self._start))
        table = np.empty((self._horizon.steps, *self._reward.shape))
        values = np.empty((self._horizon.steps, len(value)))
        for t in range(self._horizon.steps - 1, -1, -1):
            action_value = self._expected(self._horizon.discount * value)
            action_value += self._reward
            for unit_price, spend in zip(price[t], self._spend, strict=True):
                action_value[1:] -= unit_price * spend[1:]
            value = action_value.max(0, out=values[t])
            np.subtract(value, action_value, out=table[t])
            if softness:
                value += _soften(table[t], softness)
        earned = (self._start * self._shares) @ value
        return Values(float(earned + self._horizon.weights @ price @ self._limits), table, values)

    def forward(self, policy: Floats) -> tuple[Floats, Floats]:
        """Return the occupancy [T, A, cells], written over the `policy`, and the unspent budgets [T, B]."""
        shares = self._start
        spend = (self._spend * self._shares).reshape(len(self._limits), -1)
        for y in policy:
            y *= shares
            shares = self._arrivals(y)
        return policy, self._limits - policy.reshape(len(policy), -1) @ spend.T

    def reached(self, usable: Flags) -> Flags:
        """Return the `usable` actions [T, A, cells] of the cells that arms can be in, if they take those."""
        most_arms = self._start * (self._shares > 0)
        reached = np.empty(usable.shape, bool)
        for t, actions in enumerate(usable):
            reached[t] = actions & (most_arms > _FAINTEST)
            most_arms = np.minimum(self._arrivals(reached[t] * most_arms), 1)
        return reached

    def allowed_actions(self) -> Flags:
        """Return the actions [T, A, cells] that are not forbidden."""
        return np.broadcast_to(np.isfinite(self._reward), (self._horizon.steps, *self._reward.shape))

    def search(self, first_price: Floats, unit: float) -> Found:
        """Return prices that are nearly right, from a `first_price` [T, B], for rewards of about a `unit`.

        There are too many prices for cutting planes. With each choice softened the dual is smooth, so
        L-BFGS can descend it, and it is then hardened in stages.
        """
        weights = self._horizon.weights[:, None]
        scale = np.sqrt(np.maximum(weights, 1e-12))  # makes the curvature alike at every step

        def dual(scaled: Floats, softness: float) -> tuple[float, Floats]:
            value, policy, _ = self.backward(unit * scaled.reshape(len(scale), -1) / scale, unit * softness)
            return value / unit, (self.forward(policy)[1] * weights / scale).ravel()

        affordable = int(_MOST_WORK / (len(scale) * self._reward.size * len(SOFTNESS)))
        most = int(np.clip(affordable, _FEWEST_ITERATIONS, 2 * _MOST_ITERATIONS))
        scaled = (first_price / unit * scale).ravel()
        bounds = [(0, None)] * len(scaled) if self._at_most else None
        with phase("searching for the horizon's prices") as line:
            line.announce(
                most * len(SOFTNESS) * len(scale) * (self._reward.size + _OVERHEAD) * _SECONDS_PER_VISIT
            )
            for stage, softness in enumerate(SOFTNESS):
                line.show(done=stage / len(SOFTNESS))
                options = {"maxiter": _MOST_ITERATIONS, "maxfun": most, "maxcor": 30, "ftol": 1e-15}
                options["gtol"] = softness / 30
                scaled = minimize(
                    dual, scaled, (softness,), "L-BFGS-B", jac=True, bounds=bounds, options=options
                ).x
        price = unit * scaled.reshape(len(scale), -1) / scale
        y, _ = self.forward(self.backward(price, unit * SOFTNESS[-1]).table)
        return Found(price, self.in_cell_order(y))

    def _arranged(self, table: np.ndarray) -> np.ndarray:
        """Rearrange a `table` [K, S, A] as [A, cells], in this object's order of the cells."""
        axes = (2, 1, 0) if self._types_come_last else (2, 0, 1)
        return np.ascontiguousarray(table.transpose(axes)).reshape(table.shape[2], -1)

    def _expected(self, value: Floats) -> Floats:
        if self._types_come_last:
            return np.einsum("astk,tk->ask", self._P, value.reshape(self._shape[1], -1)).reshape(
                self._shape[2], -1
            )
        return (self._P @ value).reshape(self._shape[2], -1)

    def _arrivals(self, y: Floats) -> Floats:
        if self._types_come_last:
            return np.einsum("astk,ask->tk", self._P, y.reshape(self._shape[::-1])).ravel()
        return self._P_transposed @ y.ravel()


def _soften(reduced_cost: Floats, softness: float) -> Floats:
    """Write the softmax policy over the `reduced_cost` [A, cells], and return what it adds to the values."""
    # In single precision this is three times as fast, and its error is a tiny share of the softness.
    reduced_cost *= -1 / softness
    exponent = reduced_cost.clip(-_NEVER, 0, out=reduced_cost).astype(np.float32)
    weight = np.exp(exponent)
    weight *= exponent > 1 - _NEVER
    total = weight.sum(0, dtype=float)
    np.divide(weight, total, out=reduced_cost)
    return softness * np.log(total.astype(np.float32)).astype(float)
