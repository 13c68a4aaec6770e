"""Answers worked out from the definitions, with none of jaxrb's own machinery."""

import itertools
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def whole_lp(bandit, objective=None, method="highs", shares=None):
    """SciPy's result for the whole LP in one piece. Its x is y[type, state, action], flattened."""
    types, size, actions = bandit.R.shape
    shares = bandit.counts / bandit.counts.sum() if shares is None else shares
    flows = sparse.block_diag(
        [sparse.coo_array((np.eye(size)[:, None] - P).reshape(-1, size).T) for P in bandit.P]
    )
    mass = sparse.kron(sparse.eye_array(types), np.ones((1, size * actions)))
    scale = np.maximum(bandit.costs.max((1, 2, 3)), 1e-300)
    spend = bandit.costs.reshape(len(scale), -1) / scale[:, None]
    limits = np.minimum(bandit.alpha, scale) / scale
    rows = {"A_eq": sparse.vstack([flows, mass]), "b_eq": np.append(np.zeros(types * size), shares)}
    if bandit.at_most:
        rows |= {"A_ub": spend, "b_ub": limits}
    else:
        rows = {"A_eq": sparse.vstack([rows["A_eq"], spend]), "b_eq": np.append(rows["b_eq"], limits)}
    bounds = [(0, None if is_allowed else 0) for is_allowed in bandit.allowed.ravel()]
    gains = bandit.R if objective is None else objective
    return linprog(-gains.ravel(), **rows, bounds=bounds, method=method)


def discounted_index(P, R, discount):
    """Each state's Whittle index, by bisection on the price and policy iteration. P is [S, 2, S]."""
    states, index = np.arange(len(P)), []
    for state in states:
        low, high = -1e3, 1e3
        for _ in range(45):
            price, policy = (low + high) / 2, np.zeros(len(P), int)
            net = R - price * np.arange(2)
            for _ in range(100):
                value = np.linalg.solve(np.eye(len(P)) - discount * P[states, policy], net[states, policy])
                worth = net + discount * P @ value
                better = worth.max(1) > worth[states, policy] + 1e-11
                if not better.any():
                    break
                policy = np.where(better, worth.argmax(1), policy)
            low, high = (price, high) if worth[state, 1] > worth[state, 0] else (low, price)
        index.append(low)
    return np.array(index)


def single_arm_chain(bandit):
    """For a few arms, each its own type: all joint states, and `after(state, actions)`, which gives
    the chances of the next joint state and the mean reward."""
    arms = np.arange(len(bandit.types))
    states = list(itertools.product(range(len(bandit.states)), repeat=len(arms)))

    def after(state, actions):
        chances = np.ones(1)
        for row in bandit.P[arms, state, actions]:
            chances = np.kron(chances, row)
        return chances, bandit.R[arms, state, actions].mean()

    return states, after


def long_run_reward(bandit, choose):
    """Of the policy that takes each of the action vectors `choose(state)` with equal chance."""
    states, after = single_arm_chain(bandit)
    outcomes = [[after(state, actions) for actions in choose(state)] for state in states]
    moves, earned = (
        np.array([np.mean([one[part] for one in row], 0) for row in outcomes]) for part in (0, 1)
    )
    return np.linalg.matrix_power((np.eye(len(states)) + moves) / 2, 2**12)[0] @ earned


def best_long_run_reward(bandit, limits):
    """By value iteration over every action vector that keeps the budgets."""
    states, after = single_arm_chain(bandit)
    arms, options = np.arange(len(bandit.types)), []
    for state in states:
        options.append([])
        for actions in itertools.product(range(len(bandit.actions)), repeat=len(arms)):
            spent = bandit.costs[:, arms, state, actions].sum(1)
            if not bandit.allowed[arms, state, actions].all():
                continue
            if (spent <= np.add(limits, 1e-9)).all() and (bandit.at_most or spent[0] == limits[0]):
                options[-1].append(np.append(*after(state, actions)))
    options, value = [np.array(row) for row in options], np.zeros(len(states))
    for _ in range(400):
        gain = np.array([(row @ np.append(value, 1)).max() for row in options]) - value
        value += gain / 2
    return gain[0]


def horizon_lp(bandit, steps):
    """The value of the LP over a horizon, for a budget of pulls."""
    types, size, actions = bandit.R.shape
    here = sparse.kron(sparse.eye_array(types * size), np.ones((1, actions)))
    arriving = sparse.block_diag([sparse.coo_array(P.reshape(-1, size).T) for P in bandit.P])
    flows = sparse.kron(sparse.eye_array(steps), here) - sparse.kron(sparse.eye_array(steps, k=-1), arriving)
    start = np.zeros((steps, types, size))
    start[0] = bandit.start * (bandit.counts / bandit.counts.sum())[:, None]
    pulls = sparse.kron(sparse.eye_array(steps), np.tile([[0, 1]], types * size))
    limits = np.full(steps, bandit.alpha)
    rows = {"A_eq": sparse.vstack([flows, pulls]), "b_eq": np.append(start, limits)}
    if bandit.at_most:
        rows = {"A_eq": flows, "b_eq": start.ravel(), "A_ub": pulls, "b_ub": limits}
    bounds = [(0, None if is_allowed else 0) for is_allowed in np.tile(bandit.allowed.ravel(), steps)]
    return -linprog(-np.tile(bandit.R.ravel(), steps), **rows, bounds=bounds).fun


def relative_value_iteration(bandit, price, seed=None):
    """Each type's gain [K] and each state's index [K, S], when a pull costs `price`.

    Half a step is taken at a time, so that a cycle does not keep the values from settling. They begin at 0,
    or at random with a `seed`.
    """
    net = np.where(bandit.allowed, bandit.R - price * np.arange(2), -np.inf)
    value = np.zeros(net.shape[:2])
    if seed is not None:
        value += np.random.default_rng(seed).normal(0, 10 * np.ptp(bandit.R), value.shape)
    for _ in range(200_000):
        worth = net + np.einsum("ksat,kt->ksa", bandit.P, value)
        gain = worth.max(2) - value
        if np.ptp(gain, axis=1).max() < 1e-11 * (1 + np.abs(value).max()):
            return gain[:, 0], worth[..., 1] - worth[..., 0]
        value += (gain - gain[:, :1]) / 2
    raise AssertionError("value iteration did not settle")


def nearest_solution(bandit, price, gain, index):
    """The index [K, S] of the bias that comes nearest to solving Bellman's equation with this `index`."""
    states = np.arange(len(bandit.states))
    nearest = []
    for P, R, own_gain, own in zip(bandit.P, bandit.R, gain, index.reshape(len(gain), -1), strict=True):
        net = R - price * np.arange(2)
        best = (own > 0).astype(int)
        rows = np.vstack([np.eye(len(P)) - P[states, best], P[:, 1] - P[:, 0]])
        sides = np.append(net[states, best] - own_gain, own - net[:, 1] + net[:, 0])
        worth = net + P @ np.linalg.lstsq(rows, sides, rcond=1e-12)[0]
        nearest.append(worth[:, 1] - worth[:, 0])
    return np.array(nearest)


def backward_induction(bandit, prices):
    """The value [K] of an arm from its start, and the first step's index [K, S], at each step's price."""
    value = np.zeros(bandit.R.shape[:2])
    for price in prices[::-1]:
        worth = bandit.R - price * np.arange(2) + np.einsum("ksat,kt->ksa", bandit.P, value)
        value = worth.max(2)
    return (bandit.start * value).sum(1), worth[..., 1] - worth[..., 0]


def simulated_rewards(bandit, arms, n_pulls, orders, seeds, first_counts=None):
    """The reward an arm [steps, seeds], when each step pulls the cells of its order that the budget covers.

    The arms are stored one by one, and `arms` [K] are those of each type. They begin as
    `first_counts` [K·S] says, or else each draws its state from the model's start.
    """
    rng = np.random.default_rng(0)
    size = len(bandit.states)
    kind = np.repeat(np.arange(len(arms)), arms)

    def draw(chances):
        return (rng.random((seeds, len(kind), 1)) > chances.cumsum(-1)[..., :-1]).sum(-1)

    state = draw(bandit.start.reshape(-1, size)[kind])
    if first_counts is not None:
        state[:] = np.repeat(np.arange(len(first_counts)) % size, first_counts)
    rewards = []
    for order in orders:
        place = np.full(len(arms) * size, np.inf)
        place[order] = np.arange(len(order))
        score = place[kind * size + state]
        action = ((score.argsort(1).argsort(1) < n_pulls) & np.isfinite(score)).astype(int)
        rewards.append(bandit.R[kind, state, action].mean(1))
        state = draw(bandit.P[kind, state, action])
    return np.array(rewards)


def threshold_policies(success, cost):
    """The mean cost and the share of pulls [S + 1] of an age that is pulled from each threshold on, or never.

    A pull renews it with the chance `success`, and the last age stays as it is. The sums are exact fractions.
    """
    success, cost = Fraction(success), [*map(Fraction, cost)]
    costs, pulls = [], []
    for threshold in range(len(cost)):
        visits = [(1 - success) ** max(age - threshold, 0) for age in range(len(cost))]
        visits[-1] /= success
        costs.append(np.dot(visits, cost) / sum(visits))
        pulls.append(sum(visits[threshold:]) / sum(visits))
    return np.array([*costs, cost[-1]]), np.array([*pulls, Fraction(0)])
