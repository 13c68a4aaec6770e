"""Find the long-run distribution of a finite Markov chain, which may be periodic or have many classes."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from jaxrb.base.arrays import Floats, Ints
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import transitions
from jaxrb.theory.lp.chains import long_run_means

_PANEL = 96
_TINY = 1e-250


def long_run_shares(matrix: Floats, start: int) -> Floats:
    """Return the share of time [n] that the chain `matrix` [n, n] spends in each state, from `start`."""
    graph = csr_array(matrix > 0)
    reached = breadth_first_order(graph, start, return_predecessors=False)
    _, part = connected_components(graph, connection="strong")
    classes = [reached[part[reached] == label] for label in np.unique(part[reached])]
    closed = [members for members in classes if (part[graph[members].indices] == part[members[0]]).all()]
    weights = np.ones(1)
    if len(closed) > 1:
        # Let each closed class be one state that leads back to the start. Its visits are then in
        # proportion to the chance of ending there.
        transient = reached[~np.isin(reached, np.concatenate(closed))]
        entering = np.stack([matrix[np.ix_(transient, members)].sum(1) for members in closed], 1)
        restart = np.zeros((len(closed), len(transient) + len(closed)))
        restart[:, 0] = 1
        weights = _stationary(np.block([[matrix[np.ix_(transient, transient)], entering], [restart]]))[
            len(transient) :
        ]
    shares = np.zeros(len(matrix))
    for members, weight in zip(closed, weights / weights.sum(), strict=True):
        shares[members] = weight * _stationary(matrix[np.ix_(members, members)])
    return shares


def idle_reward(bandit: Bandit, start: Ints) -> float:
    """Return the long-run reward per arm and step if none is acted on, from the arms in `start` [cells]."""
    means = long_run_means(transitions(bandit).of_actions(np.zeros(1, int)), bandit.R[..., :1]).ravel()
    return float(start[start > 0] @ means[start > 0] / start.sum())


def idle_total(bandit: Bandit, start: Floats, weights: Floats) -> float:
    """Return the same as a total over steps with these `weights` [T], from the arms in `start` [K, S]."""
    shares = start / start.sum()
    resting = transitions(bandit).of_actions(np.zeros(1, int))
    total = 0.0
    for weight in weights:
        total += weight * float((shares * bandit.R[:, :, 0]).sum())
        shares = resting.arrivals(shares[..., None])
    return total


def _stationary(matrix: Floats) -> Floats:
    """Return the stationary distribution by Grassmann, Taksar and Heyman's elimination, in place.

    It never subtracts, so a share of 1e-50 is as accurate as one of 0.5.
    """
    n_states = len(matrix)
    leaving = np.ones(n_states)
    for begin in range(0, n_states - 1, _PANEL):
        end = min(begin + _PANEL, n_states - 1)
        for k in range(begin, end):
            matrix[k, k + 1 :] += matrix[k, begin:k] @ matrix[begin:k, k + 1 :]
            matrix[k + 1 :, k] += matrix[k + 1 :, begin:k] @ matrix[begin:k, k]
            leaving[k] = max(matrix[k, k + 1 :].sum(), _TINY)
            matrix[k, k + 1 :] /= leaving[k]
        matrix[end:, end:] += matrix[end:, begin:end] @ matrix[begin:end, end:]
    shares = np.zeros(n_states)
    shares[-1] = 1
    for k in range(n_states - 2, -1, -1):
        shares[k] = shares[k + 1 :] @ matrix[k + 1 :, k] / leaving[k]
        shares /= shares.sum()
    return shares
