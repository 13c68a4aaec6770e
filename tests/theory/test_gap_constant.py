import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.stats import norm

import jaxrb
from experiments.sparse_instances import sparse_instance
from jaxrb.theory.meanfield.unstable_modes import CannotBeHeld, UnstableModes, least_cost
from tests.helpers import cli, instance, renumbered


def one_mode(growth, up=1.0, down=1.0):
    return UnstableModes(np.array([[growth]]), np.array([[1.0], [-1.0]]), np.array([up, down]), np.eye(1))


def best_barriers(growth, up, down):
    """The least cost of keeping the mean between two barriers, from the chain on a grid for each pair."""
    x = np.linspace(-9, 9, 361)

    def cost(low, high):
        mean = np.clip(growth * x, low, high)
        moves = norm.pdf(x - mean[:, None])
        moves /= moves.sum(1, keepdims=True)
        stationary = np.linalg.solve(np.eye(len(x)) - moves.T + 1, np.ones(len(x)))
        push = mean - growth * x
        return stationary @ np.maximum(up * push, -down * push)

    return minimize(lambda ends: cost(*ends), [-1, 1], method="Nelder-Mead", options={"xatol": 0.01}).fun


@pytest.mark.parametrize(
    ("growth", "up", "down"), [(1.2, 1, 4), pytest.param(-1.7, 2, 1, marks=pytest.mark.slow)]
)
def test_one_mode_costs_what_the_best_pair_of_barriers_does(growth, up, down):
    assert least_cost(one_mode(growth, up, down)) == pytest.approx(best_barriers(growth, up, down), rel=0.003)


def test_a_mode_that_grows_very_fast_must_be_cancelled_at_once():
    assert least_cost(one_mode(300)) == pytest.approx(300 * math.sqrt(2 / math.pi), rel=0.005)


@given(st.floats(1.05, 2), st.floats(-2, -1.05), st.floats(0.3, 3), st.floats(0, 3))
@settings(max_examples=4)
def test_two_independent_modes_cost_the_sum_in_any_coordinates(first, second, price, shear):
    parts = one_mode(first, 1, price), one_mode(second, price, 1)
    growth, effects, costs, noise = zip(*parts, strict=True)
    both = UnstableModes(block_diag(*growth), block_diag(*effects), np.concatenate(costs), block_diag(*noise))
    mixed = both.in_coordinates(np.array([[1, shear], [-0.5, 2]]))
    assert least_cost(mixed) == pytest.approx(sum(map(least_cost, parts)), rel=0.01)


def test_a_control_of_one_sign_holds_only_a_mode_that_changes_sign():
    def pushed_up(growth):
        return UnstableModes(np.array([[growth]]), np.ones((1, 1)), np.ones(1), np.eye(1))

    assert least_cost(pushed_up(-1.3)) == pytest.approx(least_cost(one_mode(-1.3, 1, 100)), rel=0.003)
    with pytest.raises(CannotBeHeld):
        least_cost(pushed_up(1.3))


@pytest.mark.parametrize(
    ("name", "constant"), [("three-state", 0.013952), ("unstable-4", 0.005784), ("one-mode-8", 0.002499)]
)
def test_the_reference_constants(name, constant):
    report = jaxrb.check(instance(name))
    assert (report.gap_constant, report.gap_constant_reason) == (pytest.approx(constant, rel=0.002), None)
    assert f"{report.gap_constant:.3g}/√N" in report.verdict and "not a bound" in report.verdict


def test_two_modes_give_a_constant_just_under_what_a_policy_reaches():
    assert 0.0115 < jaxrb.check(instance("two-modes-8")).gap_constant < 0.0120


def test_the_constant_scales_with_the_rewards_and_ignores_the_numbering():
    bandit = instance("unstable-4")
    scaled = jaxrb.Bandit(P=bandit.P, R=1000 * bandit.R + 7, alpha=bandit.alpha, layout="state-first")
    constant = jaxrb.check(renumbered(scaled, [2, 0, 3, 1])).gap_constant
    assert constant == pytest.approx(1000 * jaxrb.check(bandit).gap_constant, rel=1e-3)


def test_leaving_budget_unspent_is_a_control_too():
    bandit = sparse_instance(30)
    at_most = jaxrb.Bandit(P=bandit.P, R=bandit.R, alpha=bandit.alpha, layout="state-first", at_most=True)
    exact, loose = jaxrb.check(bandit), jaxrb.check(at_most)
    assert loose.bound == pytest.approx(exact.bound)
    assert loose.gap_constant < 0.95 * exact.gap_constant


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("conveyor-8", {}, "locally stable"),
        ("coin", {}, "degenerate"),
        ("three-types", {}, "several types"),
        ("three-state", {"horizon": 5}, "long run"),
    ],
)
def test_where_there_is_no_constant_check_says_why(name, options, reason):
    report = jaxrb.check(instance(name), **options)
    assert report.gap_constant is None and reason in report.gap_constant_reason


def two_next_states(seed):
    """Each row has at most two next states, so many such models are unstable or have unvisited states."""
    rng = np.random.default_rng(seed)
    likely, unlikely = np.eye(8)[rng.integers(8, size=(2, 8, 2))]
    return jaxrb.Bandit(
        P=0.9 * likely + 0.1 * unlikely, R=rng.random((8, 2)), alpha=0.4, layout="state-first"
    )


@pytest.mark.parametrize(
    ("seed", "reason"), [(90, "3 unstable modes"), (13, "neither grows nor dies"), (33, "never visits")]
)
def test_the_verdict_says_why_an_unstable_model_has_no_constant(seed, reason):
    report = jaxrb.check(two_next_states(seed))
    assert report.gap_constant is None
    assert reason in report.gap_constant_reason and reason in report.verdict


def test_the_command_gives_the_constant():
    assert cli("check three-state --json").json["gap_constant"] == pytest.approx(0.013952, rel=0.002)
    assert "κ 0.01395" in cli("check three-state").out
