"""Queues, beliefs, penalties and short horizons, with values that were worked out by other means."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxrb
from experiments.hard_instances import hard_model
from jaxrb.base.codes import Code, code_of
from jaxrb.device.devices import DeviceMesh
from jaxrb.engine.rollout import Rollout
from jaxrb.estimate.average.history import History
from jaxrb.estimate.average.samples import judge
from jaxrb.model.bandit import rebuilt
from jaxrb.policies import whittle as whittle_policy
from jaxrb.theory.lp import certificate, prices
from jaxrb.theory.problem import make_problem
from tests import oracles
from tests.helpers import assert_agree, build_policy, case, cli, instance, random_model

PENALISED = case("penalty.json")
TWO_STEPS = case("two-steps.json")


def with_penalty(penalty):
    return rebuilt(PENALISED, R=np.where(PENALISED.R < -1e9, penalty, PENALISED.R))


@pytest.mark.parametrize("penalty", [-10, -1e4, -1e7, -1e10, -1e30, -1e100, -np.inf])
def test_the_size_of_a_penalty_does_not_move_the_bound(penalty):
    bandit = with_penalty(penalty)
    assert jaxrb.check(bandit).bound == pytest.approx(0.569166667, abs=1e-9)
    assert jaxrb.check(bandit, horizon=10).bound == pytest.approx(5.124812039, abs=1e-9)


def test_allowed_gives_the_bound_of_a_penalty():
    bandit = rebuilt(PENALISED, R=PENALISED.R.clip(-1), allowed=PENALISED.R > -1e9)
    assert jaxrb.check(bandit).bound == pytest.approx(0.569166667, abs=1e-9)
    assert jaxrb.check(bandit, horizon=10).bound == pytest.approx(5.124812039, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms", [{"burn_in": 240, "steps": 240}, {"horizon": 10}], ids=["long run", "horizon"]
)
def test_the_size_of_a_penalty_does_not_move_the_gap(terms):
    small, *others = (
        jaxrb.gap(with_penalty(penalty), "lp-index", 20, seeds=512, **terms)
        for penalty in (-10, -1e100, -np.inf)
    )
    assert small.gap > 0
    for other in others:
        assert_agree(other.gap, other.gap_se, small.gap, small.gap_se)
        assert_agree(other.reward, other.reward_se, small.reward, small.reward_se)


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), types=st.sampled_from([1, 3, 80]), power=st.integers(5, 100))
def test_a_large_penalty_is_as_good_as_a_ban_in_any_model(seed, types, power):
    model = random_model(seed, types, sparse=seed % 2)
    allowed = np.random.default_rng(seed).random(model.R.shape) > 0.3
    allowed[..., 0] = True
    banned = rebuilt(model, allowed=allowed, at_most=True)
    penalised = rebuilt(model, R=np.where(allowed, model.R, -(10.0**power)), at_most=True)
    bound = -oracles.whole_lp(banned).fun
    assert jaxrb.check(banned).bound == pytest.approx(bound, abs=1e-7)
    assert jaxrb.check(penalised).bound == pytest.approx(bound, abs=1e-7)


def test_a_solver_that_errs_is_repaired_and_if_all_do_there_is_no_number(monkeypatch):
    def with_wrong_price(*arguments):
        solved = prices.solve(*arguments)
        return solved._replace(candidate=solved.candidate._replace(price=solved.candidate.price + 0.01))

    right = jaxrb.check(jaxrb.load("maintenance-12"))
    monkeypatch.setattr(certificate, "_SOLVERS", ((with_wrong_price, 1e4), certificate._SOLVERS[1]))
    repaired = jaxrb.check(jaxrb.load("maintenance-12"))
    assert (repaired.bound, *repaired.prices) == pytest.approx((right.bound, *right.prices), abs=1e-9)

    monkeypatch.setattr(certificate, "_SOLVERS", ((with_wrong_price, 1e4),))
    with pytest.raises(jaxrb.InputError, match="could not be proved right"):
        jaxrb.check(jaxrb.load("maintenance-12"))


@pytest.mark.parametrize("arms", [3, None], ids=["without arms", "with arms"])
def test_a_type_whose_transitions_are_near_the_solvers_tolerance_is_no_reason_to_refuse(arms):
    bandit, _ = hard_model(372)
    lp = make_problem(bandit, arms).lp
    unit = np.ptp(bandit.R)
    # HiGHS drops the rarest transitions, which moves its bound a little.
    assert lp.bound / unit == pytest.approx(
        -oracles.whole_lp(bandit, bandit.R / unit, shares=lp.shares).fun, abs=1e-3
    )


def test_a_long_queue_has_its_index():
    index = jaxrb.check(case("batch-queue.csv", alpha=0.5)).lp_index
    assert index[[75, 140]] == pytest.approx([126.814815, 242.370370], abs=1e-6)


@pytest.mark.slow
def test_lp_index_serves_long_queues():
    result = jaxrb.gap(case("batch-queue.csv", alpha=0.5), "lp-index", 100)
    assert (result.resolved, result.warnings) == (True, [])
    assert result.gap == pytest.approx(0.02, abs=0.005)


def test_check_says_when_the_plan_splits_several_states():
    result = jaxrb.check(TWO_STEPS, horizon=2)
    assert result.split_steps == [0]
    assert "splits 2 states between actions in step 0" in result.verdict
    assert jaxrb.check(instance("three-state"), horizon=1).split_steps == []


@pytest.mark.parametrize("policy", ["lp-index", pytest.param("lp-update", marks=pytest.mark.slow)])
def test_two_steps_lose_what_following_the_plan_loses(policy):
    result = jaxrb.gap(TWO_STEPS, policy, 10**4, horizon=2, seeds=2**14)
    assert_agree(result.gap, result.gap_se, 0.001612)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lp-index", "lp-update"])
@pytest.mark.parametrize(
    ("bandit", "horizon"), [(TWO_STEPS, 2), (instance("screening-5"), 5)], ids=["2", "5"]
)
def test_over_a_horizon_the_gap_falls_like_the_square_root(bandit, horizon, policy):
    """A constant loss would make √N·gap grow a hundredfold. Rounding to whole arms adds O(1/√N) to it."""
    scaled = {}
    for arms in (10**2, 10**4, 10**6):
        result = jaxrb.gap(bandit, policy, arms, horizon=horizon, seeds=4096)
        scaled[arms] = np.sqrt(arms) * np.array([result.gap, result.gap_se])
    assert_agree(*scaled[10**4], *scaled[10**6])
    assert 0.5 < scaled[10**2][0] / scaled[10**6][0] < 2


def test_a_controller_follows_the_plan_too():
    """The LP first pulls a share x of the arms in state 0, where 0.8 − 1.15·x = 0.5 are there next."""
    for policy in ("lp-index", "lp-update"):
        controller = jaxrb.Controller(TWO_STEPS, policy, horizon=2)
        pulled = np.reshape(controller.act([0] * 1000 + [1] * 1000), (2, -1)).sum(1)
        assert pulled == pytest.approx([521.7, 478.3], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lp-index", "myopic"])
@pytest.mark.parametrize(("name", "arms"), [("channels-12-6", 12), ("channels-12-6", 36), ("age-30-4", 30)])
def test_few_unlike_arms_over_a_horizon_lose_the_same_arm_by_arm_as_on_counts(
    name, arms, policy, monkeypatch
):
    terms = {"budget": arms // 3, "horizon": 8, "discount": 0.9, "seeds": 4096}
    by_arm = jaxrb.gap(instance(name), policy, arms, **terms)
    assert make_problem(instance(name), arms).n_cells > max(arms, 64)
    monkeypatch.setattr("jaxrb.engine.accumulators._FEW_CELLS", np.inf)
    on_counts = jaxrb.gap(instance(name), policy, arms, **terms, seed=1)
    assert_agree(by_arm.gap, by_arm.gap_se, on_counts.gap, on_counts.gap_se)
    assert_agree(by_arm.reward, by_arm.reward_se, on_counts.reward, on_counts.reward_se)


def test_a_burn_in_that_ends_within_the_transient_is_unresolved():
    result = jaxrb.gap(case("slow-start.json"), "lp-index", 1000, seeds=512, burn_in=36, steps=36)
    assert not result.resolved
    assert "not settled" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [128, 1024])
def test_a_run_whose_time_is_up_at_any_step_is_right_or_unresolved(seeds):
    problem = make_problem(case("slow-start.json"), 1000)
    history = History(Rollout(problem, build_policy("lp-index", problem), DeviceMesh(), seeds, 0))
    for _ in range(120):
        history.rollout.advance(12)
        history.remember()
        found, _ = judge(history.last_half())
        if found["resolved"]:
            assert_agree(found["gap"], found["gap_se"], 9.9e-5, 2e-6)
    assert found["resolved"]


@pytest.mark.slow
def test_a_slow_mode_that_cannot_move_the_loss_withholds_nothing():
    result = jaxrb.gap(case("beliefs.npz"), "lp-index")
    assert result.resolved
    assert Code.SLOW_MIXING not in map(code_of, result.warnings)
    assert result.bound == pytest.approx(0.496572792, abs=2e-9)
    assert 0 < result.gap < 0.0006


@pytest.mark.slow
def test_arms_that_are_trapped_where_they_rest_and_lose_nothing_get_no_warning():
    bandit = instance("channels-10-20")
    assert not jaxrb.check(bandit).aperiodic_unichain
    result = jaxrb.gap(bandit, "lp-index", seeds=128, burn_in=240, steps=480)
    assert (result.resolved, result.warnings) == (True, [])


def test_a_clock_that_the_run_cuts_short_is_in_the_error_bar():
    """One type goes round seven states, and the other tosses a coin. Neither is steered by a pull."""
    P = np.stack([np.roll(np.eye(7), 1, 1), np.full((7, 7), 1 / 7)])
    pulled = np.array([[7, 0, 0, 0, 0, 0, 0], [0.5, 0.6, 0.5, 0.6, 0.5, 0.6, 0.5]])
    bandit = jaxrb.Bandit(P, P, np.zeros((2, 7)), pulled, 0.2, start=np.eye(7)[[0, 0]])
    result = jaxrb.gap(bandit, "random", 1000, seeds=256, burn_in=96, steps=96)
    assert_agree(result.gap, result.gap_se, result.bound - 0.2 * pulled.mean())


def test_a_round_of_turns_that_the_run_cuts_short_is_in_the_error_bar():
    P = np.full((2, 2, 2), 0.5)
    bandit = jaxrb.Bandit(P, P, np.zeros((2, 2)), [[1, 1.1], [0, 0.1]], 0.02, counts=[50, 50])
    result = jaxrb.gap(bandit, "round-robin", seeds=256, burn_in=48, steps=72)
    assert_agree(result.gap, result.gap_se, result.bound - 0.02 * 0.55)


@pytest.mark.slow
def test_a_refusal_of_whittle_names_the_discounted_index():
    with pytest.raises(jaxrb.InputError, match=r"whittle:0\.95"):
        jaxrb.gap(case("beliefs.npz"), "whittle")
    assert jaxrb.gap(case("beliefs.npz"), "whittle:0.95", rtol=0.2).resolved


def test_the_command_prints_the_split():
    assert "splits 2 states" in " ".join(cli("check screening-5 --horizon 5").out.split())


@pytest.mark.parametrize("sign", [1, -1])
def test_rounding_does_not_order_states_whose_whittle_indices_are_tied(sign, monkeypatch):
    """Three of these states have the index 1/2, which the extrapolation finds only to about 1e-8."""
    problem = make_problem(case("deadline.json"), 30)
    order = build_policy("whittle", problem).upgrades.cell
    index = whittle_policy.whittle_index

    def with_rounding(bandit, discount, **options):
        return index(bandit, discount, **options) + (sign * 3e-9 * np.arange(10) if discount == 1 else 0)

    monkeypatch.setattr(whittle_policy, "whittle_index", with_rounding)
    np.testing.assert_array_equal(build_policy("whittle", problem).upgrades.cell, order)
