"""Prove that a gap is exactly 0, which no run that merely sees no loss can show."""

import numpy as np

from jaxrb.base.arrays import Flags, Floats, Ints
from jaxrb.base.codes import Code, Note
from jaxrb.model.bandit import Bandit
from jaxrb.model.views import by_action, by_type, transitions
from jaxrb.policies.core.policy import Policy, Traits
from jaxrb.theory.lp.graphs import (
    classes,
    end_components,
    links_under,
    merged_outcomes,
    periods,
    possible_moves,
    reachable,
)
from jaxrb.theory.problem import Problem

LOSSLESS = Note(
    Code.GAP_IS_ZERO,
    "Losses are impossible: every action that arms can keep taking is optimal, so the gap is exactly 0.",
)
_NEVER_BINDS = Note(
    Code.GAP_IS_ZERO,
    "The budget can never bind on this policy, and its actions are optimal, so the gap is exactly 0.",
)
NOISELESS = Note(
    Code.GAP_IS_ZERO,
    "These paths have no randomness, and repeat with no loss, so the gap from this start is exactly 0.",
)
UNAFFECTED_BY_CHANCE = Note(
    Code.GAP_IS_ZERO,
    "Chance has no say in when these arms are acted on, and that repeats with no loss, so the gap from this "
    "start is exactly 0.",
)


def why_no_loss(problem: Problem, policy: Policy | None) -> str | None:
    """Return why the `policy`, or any if it is None, cannot lose anything. Return None if it might."""
    if problem.is_lossless:
        return LOSSLESS
    if policy is None or not problem.budget.at_most:
        return None
    return _NEVER_BINDS if _never_binds(problem, policy) else None


def repeats_on_merged_states(problem: Problem, usage: Floats, steps: int) -> bool:
    """Return whether arms that have acted as in `usage` [A, cells] for so many `steps` will go on doing so.

    They will if chance only picks among states that are treated alike, such as what was last seen of an arm
    that was then renewed. Each arm then acts in a fixed cycle, and the steps must have covered all of those.
    """
    P = transitions(problem.model)
    is_used = by_type(problem.model, usage > 0)
    is_seen = is_used.any(2)
    if is_used.sum(2).max() > 1 or P.arrivals(is_used * 1.0)[~is_seen].any():
        return False
    spent = (problem.budget.spend * (usage > 0)).sum(1)
    group = merged_outcomes(P, is_used, _same_rows(np.vstack([usage > 0, spent]).T))
    if group is None:
        return False
    links = links_under(possible_moves(P, 0), is_used)
    period = periods(links, classes(links, problem.n_states))[is_seen]
    whole_cycle = np.lcm.reduce(np.unique(period[period > 0]).astype(object))
    return bool(steps >= whole_cycle + len(np.unique(group[is_seen.ravel()])))


def leaves_nothing_to_chance(problem: Problem) -> bool:
    """Return whether chance only picks among states that are alike in every way, from the start on."""
    model = problem.model
    group = merged_outcomes(transitions(model), model.allowed, _same_rows(_payoffs(model)))
    if group is None:
        return False
    start = np.bincount(group, problem.mean_start.ravel())
    return np.allclose(start, start.round(), 0, 1e-9)


def _payoffs(model: Bandit) -> np.ndarray:
    tables: list[np.ndarray] = [model.R, model.allowed, *model.costs]
    return np.concatenate(tables, 2).reshape(model.R[..., 0].size, -1)


def _same_rows(table: np.ndarray) -> Ints:
    """Return a number [n] that equal rows of the `table` [n, m] share."""
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _never_binds(problem: Problem, policy: Policy) -> bool:
    """Return whether the budget can always pay for what the `policy` would do, and that loses nothing."""
    model = problem.model
    P = transitions(model)
    is_present = problem.mean_start > 0
    if problem.horizon is None:
        lp = problem.lp
        actions = _unhindered_actions(problem, policy, policy.traits, lp.reduced_cost)
        actions = actions & reachable(links_under(possible_moves(P, 0), actions), is_present)[..., None]
        if not _always_fit(problem, actions, lp.price):
            return False
        return not by_type(model, lp.reduced_cost)[end_components(P, actions, 0)[0]].any()
    for time, reduced_cost in enumerate(problem.schedule.reduced_cost):
        step = policy.by_step[time] if policy.by_step else policy
        actions = _unhindered_actions(problem, step, policy.traits, reduced_cost) & is_present[..., None]
        if not _always_fit(problem, actions, problem.schedule.price[time]):
            return False
        if by_type(model, reduced_cost)[actions].any():
            return False
        is_present = P.arrivals(actions * 1.0) > 0
    return True


def _unhindered_actions(problem: Problem, step: Policy, traits: Traits, reduced_cost: Floats) -> Flags:
    """Return the actions [K, S, A] that a policy may take in a `step`, if there is budget for all."""
    actions = by_action(problem.model.allowed)
    if step.priority_list is not None:
        upgrades, _, planned = step.priority_list
        actions = np.zeros(actions.shape, bool)
        actions[0] = True
        actions[upgrades.target, upgrades.cell] = True
        actions[upgrades.source, upgrades.cell] = False
        if planned is not None:
            actions[planned.upgrades.target, planned.upgrades.cell] = True
    elif traits.solves_lp and problem.plans_with_true_model:
        actions = actions & (reduced_cost == 0)
    elif (traits.has_local_set or traits.has_square_root_gap) and problem.plans_with_true_model:
        actions = problem.lp.dynamics.policy > 0
    return by_type(problem.model, actions)


def _always_fit(problem: Problem, actions: Flags, price: Floats) -> bool:
    """Return whether every mix of `actions` [K, S, A] keeps the budgets, and uses up any with a `price`."""
    costs = problem.model.costs
    most = costs.max((2, 3), where=actions, initial=0) @ problem.counts
    least = np.minimum(costs.min((2, 3), where=actions, initial=np.inf), costs.max()) @ problem.counts
    return bool((most <= problem.budget.capacity).all() and not price @ problem.budget.unspent(least))
