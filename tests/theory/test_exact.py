import itertools
import re

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.stats import binom

import jaxrb
from jaxrb.theory.exact.markov import long_run_shares
from tests import reference
from tests.helpers import instance


@pytest.mark.parametrize("policy", reference.EXACT_GAPS)
def test_the_reference_gaps(policy):
    for arms, expected in reference.EXACT_GAPS[policy].items():
        result = jaxrb.gap(instance("three-state"), policy, arms, method="exact")
        assert (result.gap, result.gap_se, result.resolved) == (pytest.approx(expected, abs=1e-9), 0, True)


@pytest.mark.parametrize("policy", ["optimal", "lp-index"])
def test_the_counterexamples_from_their_start(policy):
    for name in ("disconnected", "periodic"):
        assert jaxrb.gap(instance(name), policy, 10, method="exact").gap == pytest.approx(0.5)
    shortfall = binom(100, 0.5).expect(lambda heads: np.maximum(50 - heads, 0)) / 100
    assert jaxrb.gap(
        instance("coin"), "priority:1,0" if policy == "lp-index" else policy, 100, method="exact"
    ).gap == pytest.approx(shortfall)


def test_a_tiny_gap_keeps_its_digits():
    bandit = jaxrb.Bandit([[0.5, 0.5]] * 2, [[0.5, 0.5]] * 2, [0, 0], [0, 1], 0.1)
    heads = np.arange(30)
    expected = (30 - heads) @ binom.pmf(heads, 300, 0.5) / 300
    assert expected < 1e-50
    assert jaxrb.gap(bandit, "lp-index", 300, method="exact").gap == pytest.approx(expected, rel=1e-9, abs=0)
    best = jaxrb.gap(bandit, "optimal", 300)
    assert (best.resolved, best.gap) == (False, None)
    assert best.gap_upper > expected


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_against_the_chain_on_single_arms(seed):
    """Three arms and one pull, with sparse rows: many of these chains are multichain or periodic."""
    rng = np.random.default_rng(seed)
    P = (
        np.eye(3)[rng.integers(3, size=(2, 2, 3))].mean(0)
        if seed % 2
        else np.eye(3)[rng.integers(3, size=(2, 3))]
    )
    R = rng.random((2, 3))
    bandit, states = (
        jaxrb.Bandit(*P, *R, 1 / 3, start=[2 / 3, 0, 1 / 3]),
        list(itertools.product(range(3), repeat=3)),
    )
    actions = np.eye(3, dtype=int)
    moves = np.array([[np.einsum("i,j,k", *P[a, state]).ravel() for state in states] for a in actions])
    earned = np.array([[R[a, state].mean() for state in states] for a in actions])
    chosen, start = np.argmin(states, axis=1), states.index((0, 0, 2))
    lazy = (np.eye(27) + moves[chosen, np.arange(27)]) / 2
    reward = np.linalg.matrix_power(lazy, 2**20)[start] @ earned[chosen, np.arange(27)]
    value = np.zeros(27)
    for _ in range(3000):
        best = (earned + moves @ value).max(0) - value
        value += best / 2
    for policy, expected in (("priority:0,1,2", reward), ("optimal", best[start])):
        result = jaxrb.gap(bandit, policy, 3, method="exact")
        assert result.bound - (result.gap if result.resolved else result.gap_upper) == pytest.approx(
            expected, abs=1e-7
        )


def test_long_run_shares_weigh_the_closed_classes():
    matrix = np.array([[0.5, 0.1, 0.4, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    assert long_run_shares(matrix, 0) == pytest.approx([0, 0.2, 0.4, 0.4])


@pytest.mark.parametrize("policy", ["optimal", "lp-index"])
def test_too_big_is_refused_with_the_largest_n_that_does(policy):
    bandit = instance("random-40-0")
    with pytest.raises(jaxrb.InputError, match="largest N") as refusal:
        jaxrb.gap(bandit, policy, 10**7, method="exact")
    largest = int(re.search(r"\d+$", str(refusal.value))[0])
    assert jaxrb.gap(bandit, policy, largest, method="exact").resolved
    with pytest.raises(jaxrb.InputError, match="largest N"):
        jaxrb.gap(bandit, policy, largest + 1, method="exact")
