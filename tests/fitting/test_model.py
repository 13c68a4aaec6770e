"""The fitted model: what it makes of thin and unseen rows, of absorbing states, and of uneven visits."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.optimize import minimize
from scipy.special import softmax

import jaxrb
from experiments.synthetic_log import TYPICAL, scattered_arms, simulate_log
from jaxrb.fitting.multi_step import MultiStep
from jaxrb.fitting.plausible import plausible_models
from tests.helpers import Z, fit_case, said

TRUTH = jaxrb.Bandit(P=TYPICAL, R=[0, 0.5, 1], alpha=0.3, layout="state-first")


def uneven_visits(bandit, arms, steps, rng, most_apart=4, chance=(0.3, 0.3, 0.3)):
    """Arms are seen, and perhaps acted on, only at visits. The `chance` of an action depends on the state."""
    kind = np.arange(arms) % len(bandit.types)
    state, due, rows = rng.integers(len(bandit.states), size=arms), np.zeros(arms, int), []
    for time in range(steps):
        here = due == time
        action = (here & (rng.random(arms) < np.array(chance)[state])).astype(int)
        rows.append(np.stack([np.arange(arms), np.full(arms, time), state, action, state / 2])[:, here])
        due[here] += rng.integers(1, most_apart + 1, here.sum())
        state = (rng.random((arms, 1)) > bandit.P[kind, state, action].cumsum(1)[:, :-1]).sum(1)
    return dict(zip(("arm", "time", "state", "action", "reward"), np.hstack(rows), strict=True))


def with_missing_readings(log, rng):
    return log | {"state": np.where(rng.random(len(log["state"])) < 0.3, np.nan, log["state"])}


def assert_gives_back(result, truth, largest_error):
    assert result.P_se.max() < largest_error
    assert (np.abs(result.bandit.P - truth.P) <= Z * result.P_se).all()
    assert abs(result.bound - jaxrb.check(truth).bound) <= Z * result.bound_se


def test_the_dead_stay_dead_and_the_message_suggests_a_horizon():
    result = fit_case("death.csv")
    assert (result.bandit.P[0, 0].tolist(), result.bound) == ([[1, 0, 0]] * 2, 0)
    assert said(jaxrb.check(result.bandit), "`horizon`")
    assert jaxrb.Controller(result.bandit, horizon=5).act(["dead", "ill"], budget=2).tolist() == [0, 1]


def test_worn_parts_are_replaced():
    bandit = fit_case("replace.csv", rest="keep", at_most=True, alpha=0.2).bandit
    new, worn = jaxrb.check(bandit).occupancy
    assert (new[1], worn[0]) == (0, 0) and worn[1] > 0.05


def test_an_action_that_was_never_seen_in_a_state_is_forbidden_there():
    result = fit_case("unseen.csv", at_most=True, alpha=0.3)
    assert (result.states[1], np.argwhere(~result.bandit.allowed[0]).tolist()) == ("fair", [[1, 1]])
    np.testing.assert_allclose(result.bandit.P1, result.bandit.P0, atol=0.003)


@pytest.mark.parametrize("seed", range(3))
def test_wear_creeps_and_a_replacement_renews_even_where_none_was_seen(seed):
    """Engines are run too long or too short at random, as in Rust's buses.

    The best age to replace is rare.
    """
    wear = np.arange(60)
    P = np.zeros((60, 2, 60))
    for by, chance in enumerate([0.4, 0.58, 0.02]):
        np.add.at(P[:, 0], (wear, np.minimum(wear + by, 59)), chance)
    P[:, 1, 0] = 1
    R = np.column_stack([-0.005 * wear, np.full(60, -8)])
    truth = jaxrb.Bandit(P=P, R=R, alpha=0.05, at_most=True, layout="state-first")
    rng, state, rows = np.random.default_rng(seed), np.zeros(40, int), []
    for time in range(120):
        action = (rng.random(40) < 0.0012 * (state - 15).clip(0)).astype(int)
        rows.append([np.arange(40), np.full(40, time), state, action, R[state, action]])
        state = (rng.random((40, 1)) > P[state, action].cumsum(1)[:, :-1]).sum(1)
    log = dict(zip(("arm", "time", "state", "action", "reward"), np.hstack(rows), strict=True))
    result = jaxrb.fit(log, at_most=True, alpha=0.05)
    assert result.bandit.allowed.all() and result.bandit.P1[:, 0].min() > 0.999
    assert (result.bandit.R1 == -8).all() and not said(result, "Absorbing")
    assert abs(result.bound - jaxrb.check(truth).bound) <= Z * result.bound_se < 0.04
    assert jaxrb.Controller(result.bandit).act([10, 50, 30, 46], budget=1).tolist() == [0, 1, 0, 0]


def test_arms_that_do_badly_do_not_seem_to_gain_from_a_pull_that_does_nothing():
    rng = np.random.default_rng(0)
    P = scattered_arms(300, rng, closeness=3).P[:, :, [0, 0]]
    R = np.broadcast_to(rng.normal(size=(300, 3, 1)), (300, 3, 2))
    truth = jaxrb.Bandit(P=P, R=R, alpha=0.2, layout="state-first")
    fitted = jaxrb.fit(simulate_log(truth, 300, 30, rng, noise=0.5), by="arm").bandit
    # Fitted apart, an arm's two rows would differ by about as much as arms do.
    assert (fitted.P1 - fitted.P0).std(0).max() < 0.2 * fitted.P0.std(0).max()
    assert (fitted.R1 - fitted.R0).std(0).max() < 0.2 * fitted.R0.std(0).max()


@pytest.mark.parametrize("n_types", [1, 4])
def test_the_e_step_is_a_sum_over_all_hidden_paths(n_types):
    rng = np.random.default_rng(0)
    P, choice = rng.dirichlet(np.ones(3), (n_types, 3, 2)), rng.dirichlet(np.ones(2), 3)
    paths = [[1, -1], [0, 1, -1, 0], [1, 1, 0]]
    pairs = rng.integers([[n_types], [3], [3], [3]], size=(4, 30))
    expected, likelihood = np.zeros(P.shape), 0
    for kind, first, number, last in pairs.T:
        path, counts, total = np.array(paths[number]), np.zeros(P.shape), 0
        for between in itertools.product(range(3), repeat=len(path) - 1):
            places = kind, [first, *between], path.clip(0), [*between, last]
            chance = P[places].prod() * choice[between, path[1:]][path[1:] >= 0].prod()
            np.add.at(counts, places, chance)
            total += chance
        expected, likelihood = expected + counts / total, likelihood + np.log(total)
    multi_step = MultiStep(pairs, paths, P.shape[:3])
    counts, found = multi_step.expected_counts(P, multi_step.merged(np.ones(30)), choice)
    np.testing.assert_allclose(counts, expected, atol=1e-12)
    assert found == pytest.approx(likelihood)


def test_visits_one_to_four_steps_apart_give_back_p_and_the_likeliest_p():
    log = uneven_visits(TRUTH, 1500, 100, np.random.default_rng(0))
    result = jaxrb.fit(log, alpha=0.3)
    assert_gives_back(result, TRUTH, 0.015)
    assert (result.step, result.unused, result.multi_step) == ("1", {}, result.left_out)

    arm, time, state, action = (
        log[name][np.argsort(log["arm"], kind="stable")].astype(int) for name in [*log][:4]
    )
    counts = np.zeros((4, 3, 2, 3))
    same = np.flatnonzero(np.diff(arm) == 0)
    np.add.at(counts, (np.diff(time)[same] - 1, state[same], action[same], state[same + 1]), 1)

    def surprise(x):
        P = softmax(x.reshape(3, 2, 3), 2)
        return -sum(
            (counts[k] * np.log(P @ np.linalg.matrix_power(P[:, 0], k))).sum() for k in range(4)
        ) / len(same)

    likeliest = softmax(minimize(surprise, np.log(TYPICAL).ravel(), tol=1e-9).x.reshape(3, 2, 3), 2)
    np.testing.assert_allclose(result.bandit.P[0], likeliest, atol=1e-3)


@pytest.mark.parametrize("chance", [(0.3, 0.3, 0.3), (0.1, 0.9, 0.1)], ids=["at random", "by the state"])
def test_with_three_readings_in_ten_missing_the_log_gives_back_p(chance):
    rng = np.random.default_rng(1)
    log = with_missing_readings(uneven_visits(TRUTH, 2000, 100, rng, 1, chance), rng)
    assert_gives_back(jaxrb.fit(log, alpha=0.3), TRUTH, 0.015)


@pytest.mark.slow
def test_arms_of_their_own_learn_from_uneven_visits_too():
    rng = np.random.default_rng(0)
    truth = scattered_arms(40, rng, closeness=4)
    result = jaxrb.fit(uneven_visits(truth, 40, 600, rng), by="arm", alpha=0.2)
    errors = np.abs(result.bandit.P - truth.P)
    assert errors.mean() < 0.7 * np.abs(truth.P.mean(0) - truth.P).mean()
    assert 0.9 < np.mean(errors <= 2 * result.P_se) < 0.995


@pytest.mark.slow
def test_with_uneven_visits_two_errors_cover_p_and_the_bound_in_90_to_99_percent():
    bound, covered = jaxrb.check(TRUTH).bound, []
    for rng in map(np.random.default_rng, range(100)):
        result = jaxrb.fit(uneven_visits(TRUTH, 200, 60, rng), alpha=0.3)
        of_p = np.mean(np.abs(result.bandit.P - TRUTH.P) <= 2 * result.P_se)
        covered.append([of_p, abs(result.bound - bound) <= 2 * result.bound_se])
    assert ((np.mean(covered, 0) >= 0.9) & (np.mean(covered, 0) <= 0.99)).all(), np.mean(covered, 0)


def test_a_state_that_no_row_has_a_reward_for_is_named():
    log = {
        "state": ["ill"] * 4,
        "action": [0, 0, 1, 1],
        "next_state": ["ill", "cured"] * 2,
        "reward": [0.5] * 4,
    }
    assert said(jaxrb.fit(log), "No row has a reward for 'cured'")


@pytest.mark.slow
@given(st.integers(0, 10**6))
@settings(max_examples=6)
def test_any_small_log_gives_a_model_whose_draws_are_distributions(seed):
    rng = np.random.default_rng(seed)
    n_rows, n_states = rng.integers(8, 60), rng.integers(1, 6)

    def with_gaps(values):
        return np.where(rng.random(n_rows) < rng.choice([0, 0.2]), np.nan, values)

    action = np.append([0, 1, 2], rng.integers(3, size=n_rows - 3))
    log = {"arm": np.sort(rng.integers(3, size=n_rows)), "time": rng.integers(1, 3, n_rows).cumsum()}
    log |= {"state": with_gaps(rng.integers(n_states, size=n_rows)), "action": action, "cost": action}
    log["reward"] = with_gaps(rng.integers(rng.integers(1, 4), size=n_rows))
    result = jaxrb.fit(log, by=rng.choice(["all", "arm"]), hidden=bool(seed % 4 == 0))
    P, reward_errors = plausible_models(result.bandit).draw(rng)
    np.testing.assert_allclose(P.sum(3), 1)
    assert P.min() >= 0 and np.isfinite(reward_errors).all() and np.isfinite(result.bound_se)
