import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, given, strategies as st
from markovianbandit import restless_bandit_from_P0P1_R0R1
from scipy.linalg import solve_discrete_lyapunov

import jaxrb
from experiments.hard_instances import hard_instance, hard_model
from jaxrb.model.views import rewards
from jaxrb.theory.indices.upgrades import tied_ranks
from jaxrb.theory.indices.whittle import whittle_index
from jaxrb.theory.lp.relaxation import solve_relaxation
from jaxrb.theory.meanfield.dynamics import contraction_weight
from jaxrb.theory.meanfield.region import local_region
from tests import reference
from tests.helpers import instance

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("name", reference.INSTANCES)
def test_the_reference_instances(name):
    bandit = instance(name)
    found, phi = jaxrb.check(bandit), solve_relaxation(bandit, bandit.alpha).dynamics.phi
    stretch = np.linalg.norm(contraction_weight(phi), 2) if found.locally_stable else None
    values = (
        found.bound,
        found.neutral_state,
        found.second_eigenvalue,
        found.spectral_radius,
        stretch,
        found.eta,
    )
    for value, expected in zip(values, reference.INSTANCES[name], strict=True):
        assert value == (None if expected is None else pytest.approx(expected, rel=1e-5))
    if name in reference.LP_INDEX:
        assert found.lp_index == pytest.approx(reference.LP_INDEX[name], abs=6e-6)
    if name in reference.WHITTLE_INDEX:
        assert found.whittle_index == pytest.approx(reference.WHITTLE_INDEX[name], abs=1e-8)
    else:
        assert found.whittle_index is None


@pytest.mark.parametrize(
    ("name", "promise", "cause"),
    [
        ("conveyor-8", "Exponential gap", "all three"),
        ("three-state", "O(1/√N)", "not locally stable"),
        ("coin", "O(1/√N)", "degenerate"),
        ("periodic", "No promise", "aperiodic unichain"),
        ("disconnected", "No promise", "aperiodic unichain"),
    ],
)
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e9, 0), (1, -1e3)])
def test_verdicts_do_not_depend_on_the_units_of_reward(name, promise, cause, scale, offset):
    bandit = instance(name)
    plain = jaxrb.check(bandit)
    found = jaxrb.check(jaxrb.Bandit(bandit.P0, bandit.P1, *(scale * rewards(bandit) + offset), bandit.alpha))
    assert found.verdict.startswith(promise)
    assert cause in found.verdict
    assert (found.neutral_state, found.whittle_index is None) == (
        plain.neutral_state,
        plain.whittle_index is None,
    )
    assert found.lp_index / scale == pytest.approx(plain.lp_index, abs=1e-8)


def test_w_is_the_papers_series():
    mixing = solve_relaxation(instance("three-state"), 0.4).dynamics.mixing
    powers = [np.linalg.matrix_power(mixing, k) for k in range(80)]
    np.testing.assert_allclose(contraction_weight(mixing), sum(power @ power.T for power in powers))


@given(seeds)
def test_the_bound_is_cvxpys_and_costs_price_every_feasible_flow(seed):
    """gap = Σ cost·Y for any flow Y that meets the budget: the identity behind the estimator."""
    rng = np.random.default_rng(seed)
    size, alpha = rng.integers(1, 7), rng.uniform(0.05, 0.95)
    P = rng.dirichlet(np.ones(size), (2, size)) * (rng.random((2, size, size)) < 0.5) + 0.01 * np.eye(size)
    bandit = jaxrb.Bandit(*P / P.sum(2, keepdims=True), *rng.normal(size=(2, size)), alpha)
    lp, y = solve_relaxation(bandit, alpha), cp.Variable((2, size), nonneg=True)
    feasible = [cp.sum(y) == 1, cp.sum(y[1]) == alpha, y[0] @ bandit.P0 + y[1] @ bandit.P1 == y[0] + y[1]]
    best = cp.Problem(cp.Maximize(cp.sum(cp.multiply(y, rewards(bandit)))), feasible).solve(cp.CLARABEL)
    assert lp.bound == pytest.approx(best, abs=1e-6)
    cp.Problem(cp.Maximize(cp.sum(cp.multiply(y, rng.normal(size=(2, size))))), feasible).solve(cp.HIGHS)
    assert lp.bound - (y.value * rewards(bandit)).sum() == pytest.approx(
        (y.value * lp.reduced_cost).sum(), abs=1e-6
    )
    assert lp.reduced_cost.min() >= 0


def test_an_unvisited_state_gets_its_bellman_index():
    """From state 2, a rest leads to the bad state and a pull to the good one, which is worth 1 more."""
    P0, P1 = ([[0.5, 0.5, 0], [0.5, 0.5, 0], last] for last in ([1, 0, 0], [0, 1, 0]))
    found = jaxrb.check(jaxrb.Bandit(P0, P1, [0, 1, 0], [0, 1, 0], 0.25))
    assert found.lp_index == pytest.approx([0, 0, 1])


def test_scores_tie_within_a_tolerance():
    assert tied_ranks(np.array([0, 1e-13, 1, -1e-13, -1]), 1e-9).tolist() == [1, 1, 0, 1, 2]


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [1, 2, 0], [0, 2, 1]])
def test_among_tied_optima_one_that_meets_the_assumptions_is_taken(order):
    """All flows are optimal. Pulling all of the state with share 0.4 would be degenerate."""
    row = np.array([0.4, 0.35, 0.25])[order]
    assert jaxrb.check(jaxrb.Bandit([row] * 3, [row] * 3, [0] * 3, [1] * 3, 0.4)).verdict.startswith(
        "Exponential"
    )


@given(seeds)
def test_every_set_inside_the_region_can_follow_local_control(seed):
    """The feasibility-ensuring property, also where an SOCP is infeasible and a fallback is used."""
    bandit, _ = hard_instance(seed, sizes=(2, 3, 5))
    lp = solve_relaxation(bandit, bandit.alpha)
    region, dynamics, rng = local_region(lp), lp.dynamics, np.random.default_rng(seed)
    assume(region is not None)
    mu, others = dynamics.stationary, np.arange(len(bandit.states)) != dynamics.neutral
    arms = region.margin / region.eta * 10 ** rng.uniform(0, 3, (2000, 1))
    away = rng.dirichlet(np.full(len(mu), 0.2), 2000) - mu
    room = (region.eta - region.margin / arms) / (
        np.linalg.norm(away @ region.root.T, axis=1, keepdims=True) + 1e-300
    )
    counts, spare = arms * (mu + np.minimum(room, 1) * away), np.count_nonzero(mu == 0) + 1
    for chance, share in ((dynamics.pull_chance, lp.alpha), (1 - dynamics.pull_chance, 1 - lp.alpha)):
        assert (counts @ (chance * others) <= (share + 1e-7) * arms[:, 0] - spare).all()


def test_whittle_against_markovianbandit():
    outcomes = set()
    for seed in range(400):
        rng = np.random.default_rng(seed)
        P, R = 0.999 * rng.dirichlet(np.full(4, 0.15), (2, 4)) + 0.001 / 4, rng.random((2, 4))
        oracle, index = restless_bandit_from_P0P1_R0R1(*P, *R), whittle_index(jaxrb.Bandit(*P, *R, 0.4))[0]
        outcomes.add(bool(oracle.is_indexable()))
        assert np.isfinite(index).all() == bool(oracle.is_indexable())
        if oracle.is_indexable():
            assert index == pytest.approx(oracle.whittle_indices(), rel=1e-6, abs=1e-8)
    assert outcomes == {True, False}


def test_whittle_where_policies_are_multichain():
    assert jaxrb.check(instance("disconnected")).whittle_index == pytest.approx([1, -1])
    # A rested arm is frozen, so the index is Gittins's: the best mean reward up to a stopping time.
    frozen = jaxrb.Bandit(np.eye(2), [[0.5, 0.5], [0.5, 0.5]], [0, 0], [1, 0], 0.5)
    assert jaxrb.check(frozen).whittle_index == pytest.approx([1, 0.5])
    # One pull moves an arm to the good state for ever, which is worth any price.
    found = jaxrb.check(jaxrb.Bandit(np.eye(2), [[0, 1], [0, 1]], [0, 1], [0, 1], 0.5))
    assert found.whittle_index.tolist() == [np.inf, 0]
    assert found.to_dict()["whittle_index"] == [None, 0]


def test_whittle_index_of_a_type_does_not_depend_on_the_others():
    # Many of these types need exact arithmetic, and their sweeps end after different numbers of switches.
    bandit, _ = hard_model(0)
    together = whittle_index(bandit)
    for kind in range(0, 150, 5):
        alone = jaxrb.Bandit(P=bandit.P[kind], R=bandit.R[kind], alpha=0.5, layout="state-first")
        assert together[kind] == pytest.approx(
            whittle_index(alone)[0], rel=1e-5, abs=1e-7 * np.ptp(bandit.R), nan_ok=True
        )


def test_doubling_gives_the_sum_that_scipy_does():
    rng = np.random.default_rng(0)
    matrix = 0.999 * np.roll(np.eye(250), 1, 0) @ np.diag(rng.uniform(0.99, 1, 250))
    np.testing.assert_allclose(
        contraction_weight(matrix), solve_discrete_lyapunov(matrix, np.eye(250)), atol=1e-7
    )
