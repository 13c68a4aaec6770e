"""Say why a list is as it is: each arm's index, rank and effect, or why nobody is on it."""

from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.control.decisions import places_in_list
from jaxrb.control.observations import Observed
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import by_action, space_of, transitions
from jaxrb.policies.core.policy import Policy
from jaxrb.theory.problem import Problem


class _Columns(NamedTuple):
    actions: Ints
    index: Floats  # type: ignore[assignment]
    rank: Ints


class Explained(_Columns):
    """Holds a list of actions with its reasons. It unpacks to the first three.

    Attributes:
        actions: [N] each arm's action.
        index: [N] each arm's index, or NaN if the policy has none.
        rank: [N] each arm's place in the policy's order, from 1. Among tied arms that order means nothing.
        tied: [N] how many arms have the same index, with the arm itself. It is 0 for an arm with no state.
        effect: [N] what its action adds to its next step's mean reward, or if it rests what the best one
            would.
    """

    tied: Ints | None = None
    effect: Floats | None = None


def explain(
    model: Bandit, shares: Floats | None, policy: Policy, cells: Ints, actions: Ints, seen: Observed
) -> Explained:
    """Explain the `actions` [N] of an index policy, for arms in `cells` [N]. `shares` are a fit's.

    Of equal arms, those that are acted on rank first. Those that are not available rank last.
    """
    assert policy.priority_list is not None
    upgrades, index_of_cell, _ = policy.priority_list
    has_state = seen.has_state
    place = places_in_list(policy, cells)
    index = np.where(has_state, np.nan if index_of_cell is None else index_of_cell[cells], np.nan)
    rounded = np.nan_to_num(index, posinf=1e200, neginf=-1e200).round(12)
    # Arms that are not on the list come last, in the order of their index.
    among_unlisted = np.where(place == len(upgrades.cell), -rounded, 0)
    order = np.lexsort([actions == 0, among_unlisted, place, ~has_state, ~seen.available])
    result = Explained(actions, index, 1 + np.argsort(order))
    _, same = np.unique(place if index_of_cell is None else rounded, return_inverse=True)
    result.tied = has_state * np.bincount(same, has_state).astype(np.int64)[same]
    result.effect = np.where(has_state, _effects(model, shares, cells, actions), np.nan)
    return result


def _effects(model: Bandit, shares: Floats | None, cells: Ints, actions: Ints) -> Floats:
    """Return what each arm's action [N] adds to the next step's mean reward, or at rest the best one.

    A state's mean reward is that of a fit's `shares` [S, A] of the actions, or else that of resting.
    """
    rewards = model.R[..., 0]
    if shares is not None and space_of(model) is None:
        rewards = rewards + (shares * (model.R - rewards[..., None])).sum(2)
    later = by_action(transitions(model).expected(rewards))
    added = np.where(by_action(model.allowed)[1:], later[1:] - later[0], -np.inf)[:, cells]
    own = np.where(actions > 0, added[actions - 1, np.arange(len(cells))], added.max(0))
    return np.where(np.isfinite(own), own, np.nan)


def lottery(explained: Explained, seen: Observed) -> str | None:
    """Say so if the list ends among arms that have the same index."""
    chosen = explained.actions > 0
    index = explained.index[(explained.rank * chosen).argmax()]
    is_tied = seen.available & np.isclose(explained.index, index, rtol=0, atol=1e-12)
    if not chosen.any() or chosen[is_tied].all():
        return None
    return (
        f"The list ends in a tie: {is_tied.sum():,} arms have the index {index:.4g}, and "
        f"{chosen[is_tied].sum():,} of them are listed. Their ranks do not say that one is better than "
        "another."
    )


def why_nobody(problem: Problem, time: int, is_restricted: bool, is_fitted: bool) -> list[str]:
    """Return a warning that says why no arm is to be acted on in the step `time`.

    The list `is_restricted` if there are caps, or arms that are not available.
    """
    horizon = problem.horizon
    if not problem.budget.possible_actions(problem.n_arms)[1:].any():
        reason = "the budget pays for no action"
    elif problem.plan_never_acts:
        reason = "the plan never acts, since in this model no action pays for itself"
        if is_fitted:
            reason += ". That does not show that acting is useless: compare says what it might gain"
    elif horizon and horizon.stated == time + 1:
        reason = "this is the horizon's last step, and an action would pay only after it"
    elif horizon and not problem.schedule.occupancy[time, 1:].any():
        reason = "the plan acts only in other steps of the horizon"
    elif is_restricted:
        reason = "the policy acts on none of the arms that are available and within their caps"
    else:
        reason = "the policy acts on none of the arms in the states that they are in today"
    return [Note(Code.NO_ACTION_TODAY, f"No arm is to be acted on: {reason}.")]
