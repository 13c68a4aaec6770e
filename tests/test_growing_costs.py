"""Costs that grow geometrically with age, over twenty orders of magnitude and more."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.linalg import block_diag

import jaxrb
from jaxrb.theory.problem import make_problem
from tests import oracles
from tests.helpers import assert_agree, instance, renumbered, said


def ages(n_states, growth, success=0.9, alpha=0.3, **others):
    """A sensor whose cost is multiplied by `growth` in each step, and grows by 1 more."""
    unit, state = np.eye(n_states), np.arange(n_states)
    older = unit[np.minimum(state + 1, n_states - 1)]
    R = -np.cumsum(float(growth) ** state)
    pulled = success * unit[0] + (1 - success) * older
    return jaxrb.Bandit(older, pulled, R, R, alpha, start=unit[0], **others)


def dual_value(bandit, prices, discount=1):
    """The Lagrangian value at these prices, by backward induction in exact fractions."""
    exact = np.vectorize(Fraction, otypes=[object])
    moves = [[(np.flatnonzero(row), exact(row[row > 0])) for row in rows] for rows in bandit.P[0]]
    R, value, paid = exact(bandit.R[0]), exact(np.zeros(len(moves))), 0
    for price in map(Fraction, prices[::-1]):
        later = np.array([[chances @ value[to] for to, chances in rows] for rows in moves])
        value = (R - [0, price] + Fraction(discount) * later).max(1)
        paid = price * Fraction(bandit.alpha) + Fraction(discount) * paid
    return float(exact(bandit.start) @ value + paid)


@pytest.mark.parametrize(
    ("bandit", "terms", "bound", "tolerance"),
    [
        (instance("sensor-20"), {"horizon": 40}, -1169.9155, 1e-4),
        (instance("sensor-20"), {"discount": 0.9}, -234.4, 0.01),
        (ages(60, 1.44), {"horizon": 40}, -141.6546, 1e-4),
    ],
    ids=["horizon", "discount", "mild"],
)
def test_the_bound_over_a_horizon(bandit, terms, bound, tolerance):
    result = jaxrb.check(bandit, **terms)
    assert (result.bound, result.warnings) == (pytest.approx(bound, abs=tolerance), [])
    if "horizon" in terms:
        prices = make_problem(bandit, 10, **terms).schedule.price[:, 0]
        assert dual_value(bandit, prices) == pytest.approx(result.bound, rel=1e-12)


def test_the_first_whittle_indices_and_reduced_costs():
    result = jaxrb.check(instance("sensor-35"))
    assert result.whittle_index[:5] == pytest.approx([6, 51.6, 320.4, 1741.2, 8806.8], rel=1e-9)
    assert result.lp_index[:4] == pytest.approx([-206.4, -96, 0, 384], rel=1e-8)


@given(
    st.integers(4, 45),
    st.sampled_from([1.5, 4, 9, 12, 150]),
    st.sampled_from([0.5, 0.875, 0.9375]),
    st.sampled_from([0.07, 0.3, 0.77]),
    st.booleans(),
)
@settings(max_examples=30)
def test_the_long_run_is_that_of_exact_threshold_policies(n_states, growth, success, alpha, at_most):
    bandit = ages(n_states, growth, success, alpha, at_most=at_most)
    costs, pulls = oracles.threshold_policies(success, -bandit.R0)
    # A state's index is the price at which the next threshold is as good as its own.
    index = (np.diff(costs) / -np.diff(pulls)).astype(float)
    order = np.random.default_rng(n_states).permutation(n_states)
    result = jaxrb.check(renumbered(bandit, order))
    assert result.whittle_index == pytest.approx(index[order], rel=1e-6)
    bound = -np.interp(alpha, pulls[::-1].astype(float), costs[::-1].astype(float))
    assert result.bound == pytest.approx(bound, rel=1e-6)


def test_types_that_differ_only_in_their_small_costs_stay_apart():
    first = instance("sensor-35")
    R = np.stack([first.R[0]] * 2)
    R[1, :4] *= 1.5
    both = jaxrb.Bandit(P=np.stack([first.P[0]] * 2), R=R, alpha=0.3, layout="state-first")
    alone = jaxrb.Bandit(P=first.P[0], R=R[1], alpha=0.3, layout="state-first")
    expected = [jaxrb.check(model).whittle_index for model in (first, alone)]
    np.testing.assert_allclose(jaxrb.check(both).whittle_index, expected, rtol=1e-7)


def test_a_discount_runs_on_until_costs_that_outgrow_it_have_been_met():
    """With no budget the cost doubles in each step even when discounted, up to the last age."""
    bandit = instance("sensor-40")
    weights = 0.5 ** np.arange(200)
    total = weights @ bandit.R0[np.minimum(np.arange(200), 39)]
    assert jaxrb.check(bandit, arms=10, budget=0, discount=0.5).bound == pytest.approx(total, rel=1e-5)


def test_the_exact_optimum_is_not_drowned_by_the_largest_cost():
    """Of two arms the older is pulled, and 0.8 is lost by the sums of that policy's chain."""
    bandit = jaxrb.load("sensor-35", alpha=0.5)
    gaps = [jaxrb.gap(bandit, policy, 2, method="exact").gap for policy in ("optimal", "lp-index")]
    assert gaps == pytest.approx([0.8, 0.8], rel=1e-8)


def test_whittle_has_its_gap():
    result = jaxrb.gap(instance("sensor-35"), "whittle", 10, seeds=128, steps=2000, burn_in=100)
    assert result.resolved and not said(result, "stuck")
    assert_agree(result.gap, result.gap_se, 2.41, 0.005)


@pytest.mark.slow
def test_over_a_horizon_the_gap_is_what_plain_simulation_finds():
    """Beyond age 12 the costs add next to nothing to the gap, but would make plain rewards far too noisy."""
    short = instance("sensor-12")
    plain = oracles.simulated_rewards(short, [10], 3, [np.arange(12)[::-1]] * 40, 40_000).sum(0)
    for name in ("sensor-12", "sensor-20"):
        result = jaxrb.gap(instance(name), "lp-index", 10, horizon=40, seeds=2**14)
        expected = jaxrb.check(short, horizon=40).bound - plain.mean()
        assert result.resolved
        assert_agree(result.gap, result.gap_se, expected, plain.std() / np.sqrt(len(plain)))


@pytest.mark.slow
def test_sums_in_single_precision_keep_the_small_costs_of_unlike_arms():
    sensors = [ages(35, growth) for growth in np.linspace(2, 3, 20)]
    P, R, start = (
        np.stack([getattr(one, name) for one in sensors]).squeeze() for name in ("P", "R", "start")
    )
    bandit = jaxrb.Bandit(P=P, R=R, start=start, alpha=0.3, layout="state-first")
    result = jaxrb.gap(bandit, "lp-index", seeds=128, steps=2000, burn_in=100)
    assert result.resolved
    assert_agree(result.bound - result.reward, result.reward_se, result.gap, result.gap_se)


@pytest.mark.slow
def test_a_policy_whose_losses_have_a_heavy_tail_is_warned_of():
    result = jaxrb.gap(ages(60, 2), "id", 10, horizon=40, seeds=2**13)
    assert result.resolved and said(result, "losses have a heavy tail")


@pytest.mark.parametrize(("share_dead", "alpha"), [(0, 0.3), (0.5, 0.15)])
def test_the_bound_from_the_start_with_a_state_that_is_never_left(share_dead, alpha):
    """Arms in the last state cost 1000 for ever. The others have a budget of 0.3 each."""
    sensor = instance("sensor-35")
    P0, P1 = (block_diag(P, 1) for P in (sensor.P0, sensor.P1))
    R = np.append(sensor.R0, -1000)
    start = np.append((1 - share_dead) * sensor.start, share_dead)
    result = jaxrb.check(jaxrb.Bandit(P0, P1, R, R, alpha, start=start, at_most=True))
    expected = (1 - share_dead) * jaxrb.check(sensor).bound - 1000 * share_dead
    assert result.reachable_bound == pytest.approx(min(expected, result.bound), rel=1e-4)
    assert said(result, "cannot reach") == (expected < result.bound - 1e-6)
