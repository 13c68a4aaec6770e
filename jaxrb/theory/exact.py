"""Exact gaps for small N: of a priority policy, and of the best of all policies."""

import time
from typing import NamedTuple

import numpy as np

from jaxrb.model.bandit import apportion, kernel, whole_budget
from jaxrb.model.distributions import Floats
from jaxrb.theory.count_space import (
    Ints,
    count_kernel,
    count_vectors,
    kernel_is_affordable,
    rank,
    rank_of_sums,
    require_small,
    space_size,
)
from jaxrb.theory.markov import long_run_shares
from jaxrb.theory.orders import pulls_in_order
from jaxrb.theory.problem import Problem

_MOST_VECTORS = 6000
_MOST_SWEEP_WORK = 2e9
_CHAIN_PRECISION = 1e-180
_ITERATION_PRECISION = 1e-12


class Bracket(NamedTuple):
    """The gap lies from `low` to `high`."""

    low: float
    high: float


def priority_gap(problem: Problem, order: Ints) -> Bracket:
    """From the stationary distribution of the chain on count vectors."""
    size, arms = problem.size, problem.arms

    def fits(n: int) -> bool:
        return space_size(n, size) <= _MOST_VECTORS and kernel_is_affordable(n, size)

    require_small(arms, fits, "the exact chain")
    matrix = count_kernel(kernel(problem.bandit)[:, order][:, :, order], arms, problem.budget)
    shares = long_run_shares(matrix, int(rank(apportion(problem.bandit.start, arms)[order].astype(int))))
    counts, cost = count_vectors(arms, size), problem.lp.cost[:, order]
    pulls = pulls_in_order(counts, problem.budget)
    gap = float(shares @ ((counts - pulls) @ cost[0] + pulls @ cost[1])) / arms
    underflowed = gap < _CHAIN_PRECISION * problem.lp.reward_range and _may_underflow(problem)
    return Bracket(0.0, _CHAIN_PRECISION * problem.lp.reward_range) if underflowed else Bracket(gap, gap)


def optimal_gap(problem: Problem, max_seconds: float) -> Bracket:
    """By value iteration. An action is a pair of count vectors, of resting and of pulled arms, and
    the two move independently, so one sweep over all actions is two matrix products."""
    size, arms, budget = problem.size, problem.arms, problem.budget

    def fits(n: int) -> bool:
        pulled = whole_budget(problem.bandit.alpha, n)
        first, second = space_size(n - pulled, size), space_size(pulled, size)
        light = first * second * (first + second + 100) <= _MOST_SWEEP_WORK
        return light and kernel_is_affordable(max(pulled, n - pulled), size)

    require_small(arms, fits, "the exact optimum")
    P, unit_cost = kernel(problem.bandit), problem.lp.cost / (arms * problem.lp.reward_range)
    resting, pulled = count_vectors(arms - budget, size), count_vectors(budget, size)
    rest_moves, pull_moves = count_kernel(P, arms - budget, 0), count_kernel(P, budget, budget)
    loss = np.add.outer(resting @ unit_cost[0], pulled @ unit_cost[1])
    sums = map(np.add.outer, resting.cumsum(1).T[:-1], pulled.cumsum(1).T[:-1])
    state_of = np.broadcast_to(rank_of_sums(sums), loss.shape)
    by_state = np.argsort(state_of, axis=None)
    firsts = np.searchsorted(state_of.ravel()[by_state], np.arange(space_size(arms, size)))

    def best(immediate: Floats | float, value: Floats) -> Floats:
        return np.minimum.reduceat(
            (immediate + rest_moves @ value[state_of] @ pull_moves.T).ravel()[by_state], firsts
        )

    start = rank(apportion(problem.bandit.start, arms).astype(int))
    value, gain, deadline = (
        np.zeros(len(firsts)),
        np.full(len(firsts), np.inf),
        time.monotonic() + max_seconds,
    )
    while True:
        gain, before = best(loss, value) - value, gain
        noise = 1e-15 * (1 + np.abs(value).max())
        # With several classes the gains stay apart. They are final once no action leads to a lower one.
        final = np.ptp(gain) < _ITERATION_PRECISION or (
            np.abs(gain - before).max() < 4 * noise and (gain - best(0.0, gain)).max() < 40 * noise
        )
        if final or time.monotonic() > deadline:
            low, high = (gain[start], gain[start]) if final else (gain.min(), gain.max())
            ends = max(low - _ITERATION_PRECISION, 0), high + _ITERATION_PRECISION
            return Bracket(*(float(end * problem.lp.reward_range) for end in ends))
        value += 0.75 * (gain - gain[start])  # a partial step, so that periodic chains converge too


def _may_underflow(problem: Problem) -> bool:
    P = kernel(problem.bandit)
    return bool(P[P > 0].min() < 1)
