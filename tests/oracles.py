"""Answers worked out from the definitions, with none of jaxrb's own machinery."""

import itertools

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def whole_lp(bandit, objective=None, method="highs", shares=None):
    """SciPy's result for the whole LP in one piece. Its x is y[type, state, action], flattened."""
    types, size, actions = bandit.R.shape
    shares = bandit.counts / bandit.counts.sum() if shares is None else shares
    flows = sparse.block_diag([(np.eye(size)[:, None] - P).reshape(-1, size).T for P in bandit.P])
    mass = sparse.kron(sparse.eye_array(types), np.ones((1, size * actions)))
    scale = np.maximum(bandit.costs.max((1, 2, 3)), 1e-300)
    spend = bandit.costs.reshape(len(scale), -1) / scale[:, None]
    limits = np.minimum(bandit.alpha, scale) / scale
    rows = {"A_eq": sparse.vstack([flows, mass]), "b_eq": np.append(np.zeros(types * size), shares)}
    if bandit.at_most:
        rows |= {"A_ub": spend, "b_ub": limits}
    else:
        rows = {"A_eq": sparse.vstack([rows["A_eq"], spend]), "b_eq": np.append(rows["b_eq"], limits)}
    return linprog(-(bandit.R if objective is None else objective).ravel(), **rows, method=method)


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
            if (spent <= np.add(limits, 1e-9)).all() and (bandit.at_most or spent[0] == limits[0]):
                options[-1].append(np.append(*after(state, actions)))
    options, value = [np.array(row) for row in options], np.zeros(len(states))
    for _ in range(400):
        gain = np.array([(row @ np.append(value, 1)).max() for row in options]) - value
        value += gain / 2
    return gain[0]
