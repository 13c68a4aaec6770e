"""Estimate how far a run's loss may still be from its long-run mean.

Two things settle. A single arm forgets its start at a rate that P gives. The whole crowd, whose arms are
tied together by the budget, can take far longer, and only the paths themselves show how long.
"""

import numpy as np

from jaxrb.base.arrays import Floats
from jaxrb.estimate.average.window_stats import WindowStats
from jaxrb.model.views import transitions
from jaxrb.theory.lp.chains import after_random_times, long_run_means
from jaxrb.theory.lp.graphs import LEAST_LINK, classes, links_under, mixes, periods, possible_moves
from jaxrb.theory.meanfield.dynamics import policy_of
from jaxrb.theory.problem import Problem

# Arms are followed over times that grow by this factor, up to the time at which they count as trapped.
_TIME_FACTOR = 10
_LONGEST_TIME = 1e9
_STAGES = 8
# The last half of a run has its middle this share of the run before its end, where measuring would begin.
_FIRST_STRETCH = 1 / 4
_FEWEST_PATHS = 16


def move_by_slow_modes(problem: Problem, usage: Floats, elapsed: int) -> float:
    """Return the most that the mean loss may move, by what arms go on to do after the `elapsed` steps.

    The arms go on taking each action as often as `usage` [A, cells] says that they did. As they drift among
    the cells, the loss changes with them, and so does what they would spend. The budget forces other arms to
    make up for that, each at about the cost of the arms that lose something now.
    """
    lp = problem.lp
    budget = problem.budget
    policy = policy_of(usage, lp.dynamics.policy)
    shares = usage.sum(0) / usage.sum()
    # Nothing is known of what the policy does in a cell that it has not met.
    loss = np.where(shares > 0, (policy * lp.reduced_cost).sum(0), lp.reduced_cost.max(0))
    spend = (policy * budget.spend).sum(1)
    is_losing = (lp.reduced_cost > 0) & (usage > 0)
    usual_cost = (
        np.average(lp.reduced_cost[is_losing], weights=usage[is_losing]) if is_losing.any() else loss.max()
    )
    per_unit = usual_cost / np.where(budget.highest_cost > 0, budget.highest_cost, np.inf)
    if budget.at_most:
        per_unit = np.maximum(per_unit, lp.price)

    chain = lp.dynamics.chain(policy)
    # This first stretch takes out what is only the noise of the fast modes. A longer one would also hide a
    # transient that fades during the steps which are measured next.
    time = _FIRST_STRETCH * elapsed
    soon = after_random_times(chain, shares.reshape(chain.shape[:2]), time / _STAGES, _STAGES)
    largest = 0.0
    while time < _LONGEST_TIME * _TIME_FACTOR:
        change = (after_random_times(chain, soon, time, 1) - soon).ravel()
        largest = max(largest, abs(loss @ change) + per_unit @ np.abs(spend @ change))
        time *= _TIME_FACTOR
    return largest


def traps_are_idle(problem: Problem, usage: Floats) -> bool:
    """Return whether the arms that are trapped or cycle come to rest for ever at no loss, from any start.

    They take each action as often as `usage` [A, cells] says that they did.
    """
    lp = problem.lp
    policy = policy_of(usage, lp.dynamics.policy)
    chain = lp.dynamics.chain(policy)
    is_trapped = ~mixes(links_under(possible_moves(chain, LEAST_LINK)), problem.n_states)
    if not is_trapped.any():
        return False
    is_busy = (policy[0] < 1) | (lp.reduced_cost[0] > 0)
    busy_share = long_run_means(chain, is_busy.reshape(*chain.shape[:2], 1).astype(float))
    return bool(busy_share[is_trapped].max() < 1 / _LONGEST_TIME)


def longest_cut_cycle(problem: Problem, usage: Floats, steps: int) -> int:
    """Return the longest period of the arms that does not divide so many `steps`, or 0 if there is none.

    The arms take each action as often as `usage` [A, cells] says that they did.
    """
    dynamics = problem.lp.dynamics
    if transitions(problem.model).all_exceed(LEAST_LINK):
        return 0
    links = links_under(possible_moves(dynamics.chain(policy_of(usage, dynamics.policy)), LEAST_LINK))
    period = periods(links, classes(links, problem.n_states)).ravel()
    period = period[(period > 0) & usage.any(0)]
    return int(period[steps % period > 0].max(initial=0))


def crowd_relaxation_time(first: WindowStats, second: WindowStats, with_states: bool) -> float:
    """Return the steps for which a path remembers what bears on its loss, from two windows in a row.

    A path that is unusual in the first window is still so in the second, if the windows are short beside that
    time. It is 0 if chance can explain what is seen. Unless `with_states`, only the loss is looked at.
    """
    n_paths = len(first.loss)
    if n_paths < _FEWEST_PATHS:
        return 0.0
    earlier, later = (_standardised(_signs_of_memory(window, with_states)) for window in (first, second))
    noise = 1 / np.sqrt(n_paths)
    # With few paths it cannot be shown that a sign has no bearing on the loss, and then it counts.
    bears_on_loss = np.abs(later[:, 0] @ earlier) > min(4 * noise, 0.25 - 2 * noise)
    bears_on_loss[0] = True
    correlation = (earlier * later).sum(0)[bears_on_loss].max()
    if np.arctanh(np.clip(correlation, 0, 1 - 1e-12)) < 4 * noise:
        return 0.0
    # For a memory that fades as exp(−t/τ), this is the correlation of two windows of u·τ steps each.
    u = np.geomspace(1e3, 1e-4, 200)
    correlations = np.expm1(-u) ** 2 / (2 * (u + np.expm1(-u)))
    return float(first.steps / np.interp(correlation, correlations, u))


def _signs_of_memory(window: WindowStats, with_states: bool) -> Floats:
    """Return the columns [seeds, n] to look at: the loss, where the arms were, and how far from the usual."""
    loss = np.sqrt(np.maximum(window.loss, 0))[:, None]  # so that a single burst does not decide
    if not with_states:
        return loss
    return np.hstack([loss, window.state_means, np.abs(window.state_means - window.state_means.mean(0))])


def _standardised(columns: Floats) -> Floats:
    """Centre the `columns` [seeds, n] and scale them to length 1. One that few paths vary in becomes 0."""
    centred = columns - columns.mean(0)
    length = np.linalg.norm(centred, axis=0)
    varies = length > 1e-9 * np.linalg.norm(columns, axis=0)
    unit = np.where(varies, centred / np.where(varies, length, 1), 0)
    return np.where((unit**4).sum(0) < 0.25, unit, 0)
