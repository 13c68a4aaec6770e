"""What one solution of the LP implies: the single-armed policy and the paper's three assumptions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from jaxrb.model.distributions import Floats

# A modulus this close to 1 cannot be told from 1, nor simulated.
BELOW_ONE = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`P` is [action, state, next state] and `occupancy` is y as [action, state]."""

    P: Floats
    occupancy: Floats

    @cached_property
    def stationary(self) -> Floats:
        """μ."""
        return self.occupancy.sum(0)

    @cached_property
    def pull_chance(self) -> Floats:
        """π(1|s); one half in the states that the solution never visits."""
        mu = self.stationary
        return np.divide(self.occupancy[1], mu, out=np.full_like(mu, 0.5), where=mu > 0)

    @cached_property
    def neutral(self) -> int | None:
        """s̃, if exactly one state takes both actions."""
        mixed = np.flatnonzero((self.occupancy > 0).all(0))
        return int(mixed[0]) if len(mixed) == 1 else None

    @cached_property
    def mixing(self) -> Floats:
        """P_π − 1ᵀμ: how a deviation from μ evolves under Unconstrained Optimal Control."""
        return self.P[0] + self.pull_chance[:, None] * (self.P[1] - self.P[0]) - self.stationary

    @cached_property
    def phi(self) -> Floats | None:
        """Φ: the same under Optimal Local Control."""
        if self.neutral is None:
            return None
        excess = self.pull_chance - self.occupancy[1].sum()
        return self.mixing - np.outer(excess, self.P[1, self.neutral] - self.P[0, self.neutral])

    @cached_property
    def second_eigenvalue(self) -> float:
        return min(float(moduli(self.mixing).max()), 1.0)

    @cached_property
    def spectral_radius(self) -> float | None:
        return None if self.phi is None else float(moduli(self.phi).max())

    @property
    def aperiodic_unichain(self) -> bool:
        return self.second_eigenvalue < BELOW_ONE

    @property
    def locally_stable(self) -> bool | None:
        return None if self.spectral_radius is None else self.spectral_radius < BELOW_ONE

    @property
    def assumptions(self) -> tuple[bool, bool, bool]:
        return self.aperiodic_unichain, self.neutral is not None, bool(self.locally_stable)

    @property
    def obstacle(self) -> str | None:
        """The first assumption that fails, as a clause."""
        if not self.aperiodic_unichain:
            return "the best single-armed policy is not an aperiodic unichain (arms are trapped or cycle)"
        if self.neutral is None:
            return "the LP is degenerate (it has no single neutral state, where only some arms are pulled)"
        if not self.locally_stable:
            return f"the optimum is not locally stable (Φ has spectral radius {self.spectral_radius:.4g})"
        return None

    @cached_property
    def relaxation_time(self) -> float:
        """Steps in which the slowest deviation that does die out shrinks by a factor of e."""
        return decay_time(np.append(moduli(self.mixing), self.spectral_radius or 0.0))

    def moduli_under(self, usage: Floats) -> Floats:
        """The moduli of one arm's chain, but for its first 1, under the actions in `usage` [2, S].

        States with no usage follow π, and count only if arms can get there from those with some.
        """
        seen = usage.sum(0)
        chance = np.divide(usage[1], seen, out=self.pull_chance.copy(), where=seen > 0)
        chain = self.P[0] + chance[:, None] * (self.P[1] - self.P[0])
        reached = seen > 0
        while ((wider := reached | (chain[reached] > 1 - BELOW_ONE).any(0)) != reached).any():
            reached = wider
        return moduli(chain[np.ix_(reached, reached)] - seen[reached] / seen.sum())


def moduli(matrix: Floats) -> Floats:
    return np.abs(np.linalg.eigvals(matrix))


def decay_time(sizes: Floats) -> float:
    """The relaxation time of the slowest of these eigenvalue moduli that is below 1."""
    return 1 / (1 - float(sizes[sizes < BELOW_ONE].max(initial=0.0)))


def contraction_weight(matrix: Floats) -> Floats:
    """Σ Aᵏ(Aᵀ)ᵏ, the norm in which A contracts: the paper's U for Φ, and W for `Dynamics.mixing`."""
    weight = solve_discrete_lyapunov(matrix, np.eye(len(matrix)))
    return (weight + weight.T) / 2
