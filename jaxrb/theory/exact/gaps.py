"""Solve for exact gaps at small N: of an index policy, and of the best of all policies.

A state of the whole system is a count vector for each type. The paper's case has more structure,
which lets it go to a larger N.
"""

import math
import time
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxrb.base.arrays import Floats, Ints
from jaxrb.base.progress import phase
from jaxrb.model.views import beyond_papers_case, by_action, kernel, transitions
from jaxrb.theory.budget import whole_budget
from jaxrb.theory.exact.count_space import (
    arrival_chances,
    arrivals_are_affordable,
    count_kernel,
    count_vectors,
    kernel_is_affordable,
    rank,
    rank_of_sums,
    require_small,
    space_size,
)
from jaxrb.theory.exact.markov import long_run_shares
from jaxrb.theory.indices.upgrades import Upgrades, follow_upgrades, step_losses
from jaxrb.theory.problem import Problem, arms_of_each_type

_MOST_VECTORS = 6000
_MOST_CHOICES = 2 * 10**6
_MOST_ENTRIES = 5 * 10**7
_MOST_SWEEP_WORK = 2e9
_CHAIN_PRECISION = 1e-180
_ITERATION_PRECISION = 1e-12
_WIDEST_VALUES = 1e3


class Bracket(NamedTuple):
    """Says that the gap lies from `low` to `high`."""

    low: float
    high: float


class _Choices(NamedTuple):
    """Holds every way to give the arms their actions, as arrays of one shape.

    Each choice has its `loss`, which is infinite if it breaks a budget, and the `state` that it is made
    in. `expected` takes a value for each state to its mean after each choice.
    """

    loss: Floats
    state: Ints
    expected: Callable[[Floats], Floats]


@phase("solving the exact chain")
def index_policy_gap(problem: Problem, upgrades: Upgrades) -> Bracket:
    """Return an index policy's gap, from the stationary distribution of the chain on count vectors."""
    if beyond_papers_case(problem.model):
        counts, matrix, start = _chain_by_type(problem, upgrades)
    else:
        counts, matrix, start = _chain_of_an_order(problem, upgrades.cell)
    losses = step_losses(problem, follow_upgrades(problem, upgrades, counts))
    gap = float(long_run_shares(matrix, start) @ losses) / problem.n_arms
    least = _CHAIN_PRECISION * problem.lp.reward_range
    has_random_moves = not transitions(problem.model).is_certain.all()
    return Bracket(0.0, least) if gap < least and has_random_moves else Bracket(gap, gap)


@phase("solving for the best policy")
def optimal_gap(problem: Problem, max_seconds: float) -> Bracket:
    """Return the best policy's gap, by value iteration. It is a wide bracket if time runs out."""
    choices = _choices_by_type(problem) if beyond_papers_case(problem.model) else _rests_and_pulls(problem)
    allowed = np.flatnonzero(np.isfinite(choices.loss))
    state = np.broadcast_to(choices.state, choices.loss.shape).ravel()
    by_state = allowed[np.argsort(state[allowed])]
    firsts = np.searchsorted(state[by_state], np.arange(state.max() + 1))
    loss = choices.loss.ravel()[by_state] / (problem.n_arms * problem.lp.reward_range)

    def best(immediate: Floats | float, value: Floats) -> Floats:
        return np.minimum.reduceat(immediate + choices.expected(value).ravel()[by_state], firsts)

    start = _start_state(problem)
    deadline = time.monotonic() + max_seconds
    value = np.zeros(len(firsts))
    gain = np.full(len(firsts), np.inf)
    while True:
        before = gain
        gain = best(loss, value) - value
        # A state whose value is huge has a huge rounding error, which must not excuse the others.
        size = np.abs(value)
        noise = 1e-15 * (1 + np.minimum(size.max(), _WIDEST_VALUES * (1 + size)))
        # With several classes the gains stay apart. They are final once no action leads to a lower one.
        has_converged = np.ptp(gain) < _ITERATION_PRECISION or (
            (np.abs(gain - before) < 4 * noise).all() and (gain - best(0.0, gain) < 40 * noise).all()
        )
        if has_converged or time.monotonic() > deadline:
            low, high = (gain[start], gain[start]) if has_converged else (gain.min(), gain.max())
            ends = max(low - _ITERATION_PRECISION, 0), high + _ITERATION_PRECISION
            return Bracket(*(float(end * problem.lp.reward_range) for end in ends))
        value += 0.75 * (gain - gain[start])  # a partial step, so that periodic chains converge too


def _chain_of_an_order(problem: Problem, order: Ints) -> tuple[Ints, Floats, int]:
    """Return the count vectors [V, S], the chain on them [V, V], and the one to start from."""
    n_states = problem.n_states
    arms = problem.n_arms

    def fits(n: int) -> bool:
        return space_size(n, n_states) <= _MOST_VECTORS and kernel_is_affordable(n, n_states)

    require_small(arms, fits, "the exact chain")
    matrix = count_kernel(kernel(problem.model)[:, order][:, :, order], arms, problem.budget.pulls)
    return count_vectors(arms, n_states)[:, np.argsort(order)], matrix, int(rank(problem.start[order]))


def _chain_by_type(problem: Problem, upgrades: Upgrades) -> tuple[Ints, Floats, int]:
    n_states = problem.n_states

    def fits(n: int) -> bool:
        counts = arms_of_each_type(problem.model, n)
        vectors = _joint_size(counts, n_states)
        is_small = vectors <= _MOST_VECTORS and vectors * problem.lp.reduced_cost.size <= _MOST_ENTRIES
        return is_small and arrivals_are_affordable(vectors, int(counts.max()), n_states)

    require_small(problem.n_arms, fits, "the exact chain")
    present = np.flatnonzero(problem.counts).tolist()
    spaces = [count_vectors(problem.counts[kind], n_states) for kind in present]
    vectors = _joint_size(problem.counts, n_states)
    counts = np.zeros((vectors, problem.n_cells), np.int64)
    later = vectors
    for kind, space in zip(present, spaces, strict=True):
        later //= len(space)  # the joint vectors are numbered with the first type as the highest digit
        counts[:, kind * n_states : (kind + 1) * n_states] = space[np.arange(vectors) // later % len(space)]
    allocations = follow_upgrades(problem, upgrades, counts).reshape(
        len(counts), problem.n_actions, -1, n_states
    )
    matrix = np.ones((len(counts), 1))
    for kind in present:  # types move independently
        arrivals = arrival_chances(_rows(problem, kind), allocations[:, :, kind].reshape(len(counts), -1))
        matrix = (matrix[:, :, None] * arrivals[:, None]).reshape(len(counts), -1)
    return counts, matrix, _start_state(problem)


def _rests_and_pulls(problem: Problem) -> _Choices:
    """Return the choices as pairs of count vectors, of resting and of pulled arms, which move apart."""
    n_states = problem.n_states
    arms = problem.n_arms
    budget = problem.budget.pulls

    def fits(n: int) -> bool:
        pulled = budget if n == arms else whole_budget(problem.lp.alpha if budget else 0.0, n)
        first = space_size(n - pulled, n_states)
        second = space_size(pulled, n_states)
        is_small = first * second * (first + second + 100) <= _MOST_SWEEP_WORK
        return is_small and kernel_is_affordable(max(pulled, n - pulled), n_states)

    require_small(arms, fits, "the exact optimum")
    P = kernel(problem.model)
    reduced_cost = problem.lp.reduced_cost
    resting = count_vectors(arms - budget, n_states)
    pulled = count_vectors(budget, n_states)
    rest_moves = count_kernel(P, arms - budget, 0)
    pull_moves = count_kernel(P, budget, budget)
    loss = np.add.outer(resting @ reduced_cost[0], pulled @ reduced_cost[1])
    sums = map(np.add.outer, resting.cumsum(1).T[:-1], pulled.cumsum(1).T[:-1])
    state = np.broadcast_to(rank_of_sums(sums), loss.shape)
    return _Choices(loss, state, lambda value: rest_moves @ value[state] @ pull_moves.T)


def _choices_by_type(problem: Problem) -> _Choices:
    """Return the choices as one count vector over (action, state) for each type."""
    n_states = problem.n_states
    actions = problem.n_actions
    bandit = problem.model

    def fits(n: int) -> bool:
        counts = arms_of_each_type(bandit, n)
        if _joint_size(counts, actions * n_states) > _MOST_CHOICES:
            return False
        most = int(counts.max())
        placements = space_size(most, actions * n_states)
        is_small = placements * max(space_size(most, n_states), actions * n_states) <= _MOST_ENTRIES
        return is_small and arrivals_are_affordable(placements, most, n_states)

    require_small(problem.n_arms, fits, "the exact optimum")
    present = np.flatnonzero(problem.counts).tolist()
    placements = [count_vectors(problem.counts[kind], actions * n_states) for kind in present]
    moves = [
        arrival_chances(_rows(problem, kind), own) for kind, own in zip(present, placements, strict=True)
    ]

    def total(table: Floats) -> Floats:
        parts = table.reshape(actions, -1, n_states)[:, present].swapaxes(0, 1)
        return reduce(
            np.add.outer, (own @ part.ravel() for own, part in zip(placements, parts, strict=True))
        ).ravel()

    spent = np.stack([total(costs) for costs in problem.budget.spend], 1)
    allowed = problem.budget.is_kept(spent) & (total(~by_action(bandit.allowed) * 1.0) == 0)
    loss = np.where(
        allowed, total(problem.lp.reduced_cost) + problem.budget.unspent(spent) @ problem.lp.price, np.inf
    )
    state = np.zeros(1, np.int64)
    for own, move in zip(placements, moves, strict=True):
        state = np.add.outer(state * move.shape[1], rank(own.reshape(-1, actions, n_states).sum(1))).ravel()

    def expected(value: Floats) -> Floats:
        for move in moves:  # each product turns the first axis into the last
            value = value.reshape(move.shape[1], -1).T @ move.T
        return value

    return _Choices(loss, state, expected)


def _rows(problem: Problem, kind: int) -> Floats:
    """Return one type's P as [action·S + state, next state]."""
    return transitions(problem.model).only(np.array([kind])).by_action().toarray()


def _joint_size(counts: Ints, n_states: int) -> int:
    """Return the number of joint count vectors. With over 64 types it is too large whatever the rest."""
    return math.prod(space_size(int(arms), n_states) for arms in counts[counts > 0][:64])


def _start_state(problem: Problem) -> int:
    state = 0
    for arms, start in zip(problem.counts.tolist(), problem.start.reshape(-1, problem.n_states), strict=True):
        if arms:
            state = state * space_size(arms, problem.n_states) + int(rank(start))
    return state
