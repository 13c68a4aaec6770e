"""The cone around μ in which a set of arms can follow Optimal Local Control."""

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_lyapunov

from jaxrb.model.distributions import Floats
from jaxrb.theory.dynamics import contraction_weight
from jaxrb.theory.relaxation import Relaxation


@dataclass(frozen=True, eq=False)
class Region:
    """Counts z are inside if η·Σz − ‖z − (Σz)·μ‖_U ≥ `margin`.

    `root` is the matrix with ‖v‖_U = ‖root·v‖₂. `margin` is N·ε_fe and `tolerance` is N·ε_rd:
    both are numbers of arms, and do not depend on N.
    """

    root: Floats
    eta: float
    margin: float
    tolerance: float


@lru_cache(maxsize=64)
def local_region(lp: Relaxation) -> Region | None:
    """None where the instance is degenerate or unstable."""
    dynamics = lp.dynamics
    if dynamics.phi is None or not dynamics.locally_stable:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)  # slow mixing; any U ≥ I still gives a safe region
        stretch, axes = np.linalg.eigh(contraction_weight(dynamics.phi))
    root = (axes * np.sqrt(np.maximum(stretch, 1))).T
    mu, size = dynamics.stationary, len(root)
    longest, spare_arms = math.sqrt(max(stretch.max(), 1)), np.count_nonzero(mu == 0) + 1

    others = np.arange(size) != dynamics.neutral
    limits = [(dynamics.pull_chance * others, lp.alpha), ((1 - dynamics.pull_chance) * others, 1 - lp.alpha)]
    distances = [_distance(root, mu, usage, share) for usage, share in limits if usage.max() >= share]
    eta, margin = min(distances, default=0.0), 2 * math.sqrt(2) * longest * spare_arms
    # A limit that no distribution reaches must still leave the spare arms in the smallest set.
    roomy = all(
        (share - usage.max()) * margin >= eta * spare_arms for usage, share in limits if usage.max() < share
    )
    if not (eta > 0 and roomy):
        eta = float(dynamics.occupancy[:, dynamics.neutral].min()) / math.sqrt(size)
        margin = spare_arms / math.sqrt(size)
    return Region(root, eta, float(margin), (1 + 2 * longest) * size)


def first_arms(lp: Relaxation) -> float:
    """About the N from which the region holds the usual swings of the arms, and the gap falls exponentially.

    Those swings have the size √(N·noise) in the region's norm, so this solves η·N = margin + √(N·noise).
    """
    region, dynamics = local_region(lp), lp.dynamics
    assert region is not None and dynamics.phi is not None
    moves, y = dynamics.P.reshape(-1, dynamics.size), dynamics.occupancy.ravel()
    one_step = np.diag(y @ moves) - moves.T @ (y[:, None] * moves)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)  # slow mixing; a rough answer will do
        covariance = solve_discrete_lyapunov(dynamics.phi.T, one_step)
    noise = max(float(np.trace(region.root @ covariance @ region.root.T)), 0.0)
    return ((math.sqrt(noise) + math.sqrt(noise + 4 * region.eta * region.margin)) / (2 * region.eta)) ** 2


def _distance(root: Floats, mu: Floats, usage: Floats, share: float) -> float:
    """The SOCP: the U-distance from μ to the distributions with usage·z ≥ share. 0 if it fails."""
    import cvxpy as cp  # slow to import, and only two-set needs it

    # In units of the distance to cover, so that the solver's tolerance is relative.
    unit = share - float(usage @ mu)
    if unit <= 0:
        return 0.0
    shift = cp.Variable(len(mu))
    lowest = np.maximum(-mu / unit, -1e4)
    problem = cp.Problem(
        cp.Minimize(cp.norm(root @ shift)), [usage @ shift >= 1, cp.sum(shift) == 0, shift >= lowest]
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the status below says the same
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return 0.0
    return unit * float(problem.value) if problem.status == cp.OPTIMAL else 0.0
