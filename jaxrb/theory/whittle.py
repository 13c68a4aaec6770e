"""Average-reward Whittle indices, with a test of indexability.

The index is the limit of the discounted one as the discount tends to 1. That limit exists also
where some policies are multichain, and in 90-digit arithmetic a discount of 1 − 1e-25 reaches it
to more digits than a float holds. The price of a pull is raised from −∞, and one pivot of a
tableau follows each change of the optimal policy.
"""

from decimal import Decimal, localcontext
from functools import lru_cache

import numpy as np

from jaxrb.model.bandit import Bandit, kernel, rewards
from jaxrb.model.distributions import Floats
from jaxrb.theory.relaxation import TIE

_DIGITS = 90
_HORIZON = Decimal("1e25")
_INFINITE = 1e20  # of the order of the horizon: the pull changes an arm's long-run reward
_FLAT = Decimal("1e-45")


@lru_cache(maxsize=16)
def whittle_index(bandit: Bandit) -> Floats | None:
    """One index a state, perhaps ±inf; None if the arm is not indexable."""
    r = rewards(bandit)
    spread = float(np.ptp(r)) or 1.0
    with localcontext(prec=_DIGITS):
        switches = _switching_prices(_tableau(kernel(bandit), (r - r.min()) / spread))
    if switches is None:
        return None
    index = np.array(switches)
    return np.where(np.abs(index) > _INFINITE, np.copysign(np.inf, index), index * spread)


def _tableau(P: Floats, r: Floats) -> np.ndarray:
    """[X | a | b] under "always pull": a pull in s gains a[s] − price·b[s] over a rest.

    X = γ(P1 − P0)(I − γP1)⁻¹ holds the extra visits to each state that such a pull brings.
    """
    exact = np.vectorize(Decimal, otypes=[object])
    moves, payoff = exact(P), exact(r.round(15))
    moves *= (1 - 1 / _HORIZON) / moves.sum(2, keepdims=True)
    size = len(moves[0])
    system = np.hstack([exact(np.eye(size)) - moves[1].T, (moves[1] - moves[0]).T])
    for k in range(size):  # diagonally dominant, so it needs no pivoting
        pivot_row = system[k, k:] / system[k, k]
        rows = np.flatnonzero(system[:, k])
        system[rows, k:] -= np.outer(system[rows, k], pivot_row)
        system[k, k:] = pivot_row
    visits = system[:, size:].T
    return np.column_stack([visits, payoff[1] - payoff[0] + visits @ payoff[1], 1 + visits.sum(1)])


def _switching_prices(tableau: np.ndarray) -> list[float] | None:
    """The price at which each state turns to rest, or None if one turns back for more than a tie."""
    size = len(tableau)
    pulling = [True] * size
    switches: list[list[float]] = [[] for _ in range(size)]
    for _ in range(20 * size):
        gain, work = tableau[:, -2], tableau[:, -1]
        due = [s for s in range(size) if (work[s] if pulling[s] else -work[s]) > _FLAT]
        if not due:
            break
        state = min(due, key=lambda s: gain[s] / work[s])
        price = float(gain[state] / work[state])
        if any(len(prices) > 1 and not _tied(prices[-1], price) for prices in switches):
            return None
        if switches[state] and _tied(switches[state][-1], price):
            switches[state].pop()
        else:
            switches[state].append(price)
        sign = -1 if pulling[state] else 1
        pulling[state] = not pulling[state]
        tableau += np.outer(tableau[:, state], tableau[state] / (sign - tableau[state, state]))
    return [prices[0] for prices in switches] if all(len(prices) == 1 for prices in switches) else None


def _tied(first: float, second: float) -> bool:
    if min(abs(first), abs(second)) > _INFINITE:
        return (first > 0) == (second > 0)
    return abs(first - second) <= TIE * (1 + abs(first))
