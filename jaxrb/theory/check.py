"""`check`: what the theory promises for an instance, before anything is simulated."""

from dataclasses import dataclass

import numpy as np

from jaxrb.model.bandit import Bandit, require_bandit
from jaxrb.model.distributions import Floats
from jaxrb.model.record import Record
from jaxrb.theory.dynamics import Dynamics
from jaxrb.theory.region import local_region
from jaxrb.theory.relaxation import relax
from jaxrb.theory.whittle import whittle_index

_SLOW_MIXING = 1e4


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class Check(Record):
    """The LP, the paper's three assumptions, the indices and a verdict. See docs/results.md."""

    bound: float
    alpha: float
    states: tuple[str, ...]
    occupancy: Floats
    stationary: Floats
    neutral_state: int | None
    aperiodic_unichain: bool
    non_degenerate: bool
    locally_stable: bool | None
    second_eigenvalue: float
    spectral_radius: float | None
    eta: float | None
    lp_index: Floats
    whittle_index: Floats | None
    verdict: str
    warnings: list[str]


def check(bandit: Bandit) -> Check:
    """Solve the LP and test the assumptions under which two-set's gap falls exponentially."""
    require_bandit(bandit)
    lp = relax(bandit, bandit.alpha)
    dynamics, region, whittle = lp.dynamics, local_region(lp), whittle_index(bandit)
    warnings = list(bandit.warnings)
    if dynamics.relaxation_time > _SLOW_MIXING:
        warnings.append(f"Mixing is slow: an arm needs some {dynamics.relaxation_time:.2g} steps to settle.")
    if whittle is not None and np.isinf(whittle).any():
        warnings.append(
            "Some Whittle indices are infinite (null in JSON): one action there matters for ever."
        )
    return Check(
        bound=lp.bound,
        alpha=bandit.alpha,
        states=bandit.states,
        occupancy=dynamics.occupancy.T.copy(),
        stationary=dynamics.stationary.copy(),
        neutral_state=dynamics.neutral,
        aperiodic_unichain=dynamics.aperiodic_unichain,
        non_degenerate=dynamics.neutral is not None,
        locally_stable=dynamics.locally_stable,
        second_eigenvalue=dynamics.second_eigenvalue,
        spectral_radius=dynamics.spectral_radius,
        eta=None if region is None else region.eta,
        lp_index=lp.lp_index,
        whittle_index=None if whittle is None else whittle.copy(),
        verdict=_verdict(dynamics),
        warnings=warnings,
    )


def _verdict(dynamics: Dynamics) -> str:
    if dynamics.obstacle is None:
        return (
            "Exponential gap: all three assumptions hold (aperiodic unichain, non-degenerate, locally "
            "stable), so two-set's gap to the bound falls like exp(−C·N) with the number of arms N."
        )
    if dynamics.aperiodic_unichain:
        return (
            f"O(1/√N) gap: {dynamics.obstacle}, so two-set is only promised a gap to the bound "
            "that halves when the number of arms N grows fourfold."
        )
    return f"No promise: {dynamics.obstacle}, so the gap to the bound may stay however many arms there are."
