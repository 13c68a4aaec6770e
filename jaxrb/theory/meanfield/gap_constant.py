"""Find the κ for which the best policy's gap on an unstable model is κ/√N as N grows.

docs/explanation/best-gap.md derives it. This file reduces a model to its unstable modes.
"""

from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Flags, Floats
from jaxrb.base.derived import kept_with_owner
from jaxrb.base.progress import phase
from jaxrb.theory.lp.graphs import links_under, possible_moves, reachable
from jaxrb.theory.lp.relaxation import Relaxation
from jaxrb.theory.meanfield.spectrum import MARGINAL, unstable_subspace
from jaxrb.theory.meanfield.unstable_modes import CannotBeHeld, UnstableModes, least_cost

_MOST_MODES = 2
_NEGLIGIBLE = 1e-9
# Two estimates that enclose κ must agree within this share.
_AGREEMENT = 0.01


class GapConstant(NamedTuple):
    """Holds κ, or else the `reason` why there is none, as a clause."""

    value: float | None = None
    reason: str | None = None


class _NoConstant(Exception):
    """Its text is the reason."""


@kept_with_owner(1)
@phase("computing the constant of the best gap")
def gap_constant(lp: Relaxation) -> GapConstant:
    """Return κ for the long run, in units of reward per arm and step."""
    dynamics = lp.dynamics
    if dynamics.obstacle is None:
        return GapConstant(reason="the optimum is locally stable, so the best gap falls faster than 1/√N")
    if not dynamics.aperiodic_unichain or dynamics.phi is None:
        return GapConstant(reason=dynamics.obstacle)
    try:
        return GapConstant(_enclosed(lp))
    except _NoConstant as reason:
        return GapConstant(reason=str(reason))


def _enclosed(lp: Relaxation) -> float:
    """Solve without and with the controls in states that y never visits, and return κ if both agree.

    Those controls need arms that were sent there first, so the truth lies between the two.
    """
    modes, is_always_possible = _reduce(lp)
    usual = modes._replace(effects=modes.effects[is_always_possible], costs=modes.costs[is_always_possible])
    most = _solve(usual)
    least = most if is_always_possible.all() else _solve(modes)
    if least is None:
        raise _NoConstant(
            "no actions near the optimum can bring its unstable modes back from every side, so the best gap "
            "may fall more slowly than 1/√N"
        )
    if most is None or most - least > _AGREEMENT * most:
        raise _NoConstant(
            "it depends on how many arms are sent to states that the LP's solution never visits"
        )
    return (least + most) / 2


def _solve(modes: UnstableModes) -> float | None:
    """Return κ, or None if the controls cannot hold the modes."""
    try:
        cost = least_cost(modes)
    except CannotBeHeld:
        return None
    if cost is None:
        raise _NoConstant(
            "value iteration did not settle, as happens if a mode is barely unstable or barely controllable"
        )
    return cost


def _reduce(lp: Relaxation) -> tuple[UnstableModes, Flags]:
    """Return the control problem of the unstable modes, and which controls [J] always have arms to act on."""
    dynamics = lp.dynamics
    control = dynamics.control
    assert control
    budget = dynamics.budget
    P = dynamics.kernel
    y = dynamics.occupancy
    is_visited = dynamics.stationary > 0
    costs = lp.reduced_cost if budget.allowed is None else np.where(budget.allowed, lp.reduced_cost, np.inf)
    # Where y never goes, an arm takes an action that loses nothing.
    policy = np.where(is_visited, dynamics.policy, np.arange(len(y))[:, None] == costs.argmin(0))

    # What an arm adds to the next counts [A, S, S], once the states that mix actions have met the budgets.
    traded = np.einsum("bas,ast->bt", control.trades, P)
    outcome = P + np.einsum("bas,bt->ast", budget.limits[:, None, None] - budget.spend, traded)
    usual_outcome = np.einsum("as,ast->st", policy, outcome)
    basis, growth = _growing_modes(usual_outcome - dynamics.stationary)

    is_reachable = reachable(links_under(possible_moves(dynamics.P, 0)), is_visited[None])[0]
    is_control = np.isfinite(costs) & (policy == 0) & is_reachable
    may_go_unspent = control.tight & budget.at_most
    effects = np.vstack([(outcome - usual_outcome)[is_control], -traded[may_go_unspent]]) @ basis
    control_costs = np.append(costs[is_control], lp.price[may_go_unspent])
    is_always_possible = np.append(is_visited[np.nonzero(is_control)[1]], may_go_unspent[may_go_unspent])

    has_effect = np.abs(effects).max(1, initial=0) > _NEGLIGIBLE * np.abs(effects).max(initial=0)
    if (control_costs[has_effect] <= 0).any():
        raise _NoConstant(
            "the LP has other optimal solutions, whose actions steer its unstable modes for free"
        )
    noise = _noise(y, P, basis)
    if np.linalg.eigvalsh(noise)[0] <= _NEGLIGIBLE * max(np.trace(noise), _NEGLIGIBLE):
        raise _NoConstant("the arms' moves add no noise along an unstable direction")
    modes = UnstableModes(growth, effects[has_effect], control_costs[has_effect], noise)
    return modes, is_always_possible[has_effect]


def _growing_modes(phi: Floats) -> tuple[Floats, Floats]:
    """Return V [S, d] and Λ [d, d] with Φ·V = V·Λ, for the eigenvalues of `phi` that do not die out."""
    basis, growth = unstable_subspace(phi, 1 - MARGINAL)
    n_modes = len(growth)
    if n_modes == 0 or np.abs(np.linalg.eigvals(growth)).min() < 1 + MARGINAL:
        raise _NoConstant("the mean dynamics have a mode that neither grows nor dies out")
    if n_modes > _MOST_MODES:
        raise _NoConstant(
            f"the mean dynamics have {n_modes} unstable modes, and the constant is computed for at most two"
        )
    return basis, growth


def _noise(y: Floats, P: Floats, basis: Floats) -> Floats:
    """Return the covariance [d, d] that one step at `y` [A, S] adds along the `basis`, for each arm."""
    means = P @ basis
    arriving = np.einsum("as,ast->t", y, P)
    return np.asarray(basis.T @ (arriving[:, None] * basis) - np.einsum("as,asi,asj->ij", y, means, means))
