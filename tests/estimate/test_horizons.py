"""Totals over a horizon or with a discount, and policies that are planned with another model."""

import json

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxrb
from jaxrb.theory.criterion import Horizon
from jaxrb.theory.horizon import schedule as horizon
from jaxrb.theory.lp.relaxation import solve_relaxation
from tests import reference
from tests.helpers import assert_agree, cli, instance, random_model
from tests.policies.test_custom import LowArmsFirst, LowStatesFirst

THREE = instance("three-state")


def measured(bandit, policy, arms=None, **terms):
    result = jaxrb.gap(bandit, policy, arms, **{"seeds": 2048} | terms)
    assert result.resolved
    assert_agree(result.bound - result.reward, result.reward_se, result.gap, result.gap_se)
    return result


@pytest.mark.slow
@pytest.mark.parametrize(("name", "discount"), reference.HORIZON)
def test_the_reference_totals(name, discount):
    bound, idle, blind = reference.HORIZON[name, discount]
    result = jaxrb.compare(instance(name), ["random"], horizon=20, discount=discount)
    assert (result.bound, result.idle_reward) == pytest.approx((bound, idle), abs=1e-9)
    assert jaxrb.check(instance(name), horizon=20, discount=discount).bound == pytest.approx(bound, abs=1e-9)
    row = result.rows[0]
    assert (row.horizon, row.discount) == (20, discount)
    assert_agree(bound - row.gap, row.gap_se, blind)


@pytest.mark.slow
@pytest.mark.parametrize(("policy", "discount", "arms"), reference.HORIZON_GAPS)
def test_the_reference_gaps(policy, discount, arms):
    result = measured(instance("three-types"), policy, arms, horizon=20, discount=discount)
    assert_agree(result.gap, result.gap_se, *reference.HORIZON_GAPS[policy, discount, arms])


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["two-set", "id", "round-robin", LowStatesFirst(), LowArmsFirst()])
def test_the_start_has_the_right_mean_however_few_the_arms(policy):
    """Rewards by state alone, in the first step, show nothing but the start.

    Five arms cannot split as it does.
    """
    bandit = jaxrb.Bandit(THREE.P0, THREE.P1, [0, 1, 5], [0, 1, 5], 0.4, start=[0.5, 0.35, 0.15])
    result = jaxrb.gap(bandit, policy, 5, horizon=1, seeds=4096)
    assert (result.bound, result.gap, result.resolved) == (pytest.approx(1.1), 0, True)
    assert_agree(result.reward, result.reward_se, 1.1)


@pytest.mark.parametrize("policy", ["lp-index", "id"])
def test_with_types_and_costs_the_reward_is_the_bound_less_the_gap(policy):
    assert measured(instance("unlike-costs"), policy, horizon=6, discount=0.8, seeds=512).gap > 0


def test_a_discount_alone_is_the_closed_form_of_a_blind_policy():
    chain, reward = 0.6 * THREE.P0 + 0.4 * THREE.P1, 0.6 * THREE.R0 + 0.4 * THREE.R1
    result = measured(THREE, "random", 30, discount=0.8)
    assert (result.horizon, result.discount, 0.8**result.steps < 1e-9) == (None, 0.8, True)
    assert_agree(
        result.bound - result.gap,
        result.gap_se,
        THREE.start @ np.linalg.solve(np.eye(3) - 0.8 * chain, reward),
    )


def test_whittle_takes_the_runs_discount():
    """The conveyor has no average-reward index, but with a strong discount it has one."""
    plain, named = (
        jaxrb.gap(instance("conveyor-8"), name, 20, discount=0.3, seeds=256)
        for name in ("whittle", "whittle:0.3")
    )
    assert plain.reward == named.reward


@given(st.integers(0, 10**6))
@settings(max_examples=15)
def test_the_search_over_prices_meets_highs(seed):
    bandit, period = random_model(seed, types=60), Horizon(8, 0.9, 8)
    lp = solve_relaxation(bandit, bandit.alpha)
    exact = horizon._solve_horizon(bandit, lp, period)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxrb.theory.horizon.whole_lp._MOST_NONZEROS", 0)
        searched = horizon._solve_horizon.__wrapped__(bandit, lp, period)
    assert -1e-9 < searched.bound - exact.bound < min(1e-4, 10 * searched.looseness + 1e-6)


def test_passing_back_the_seeds_gives_the_same_numbers_and_a_sweep_keeps_its_horizon(tmp_path):
    first = jaxrb.gap(instance("three-types"), horizon=20)
    assert jaxrb.gap(instance("three-types"), horizon=20, seeds=first.seeds) == first
    sweep = "sweep three-state --policies lp-index --arms 30 --seeds 512 --json --out"
    for _ in range(2):
        ran = cli(sweep, tmp_path, "--horizon", 5)
        assert (ran.json["rows"][0]["horizon"], ran.json["warnings"]) == (5, [])
    assert json.loads((tmp_path / "sweep.json").read_text())["format_version"] == 2
    assert "horizon was 5, not None" in cli(sweep, tmp_path).err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("gap coin --horizon 0", "horizon must be at least 1"),
        ("check coin --horizon 1000000", "horizon must be at most"),
        ("check coin --discount 1", "discount must be below 1"),
        ("compare coin --discount 1.5 --horizon 3", "discount must be"),
        ("check coin --discount 0.999999", "too large an LP"),
        ("check random-500-0 --horizon 1000", "at most 100"),
        ("gap coin --horizon 5 --steps 9", "no meaning over a horizon"),
        ("gap coin --horizon 5 --method exact", "only by simulation"),
        ("gap coin --plan-with three-state", "extra state '2'"),
        ("gap coin --policy ftva --plan-with periodic", "ftva does not apply"),
    ],
)
def test_refusals_name_their_cause(line, cause):
    ran = cli(line)
    assert (ran.code, cause in ran.err) == (2, True)


@pytest.mark.slow
def test_a_plan_is_matched_by_label_and_run_on_the_true_arms():
    """The plan has the states in another order, and believes that the last one pays most."""
    order = [2, 0, 1]
    plan = jaxrb.Bandit(P=THREE.P[0][order][..., order], R=[[0, 9], [0, 2], [0, 4]], alpha=0.9, states=order)
    planned, named = (
        jaxrb.gap(THREE, name, 10, method="exact", **more)
        for name, more in (("myopic", {"plan_with": plan}), ("priority:2,1,0", {}))
    )
    assert (planned.gap, planned.bound, planned.budget) == (named.gap, named.bound, 4)
    for policy in ("id", "two-set"):
        measured(THREE, policy, 50, plan_with=plan, seeds=128, steps=200, burn_in=50)


def test_a_model_with_no_types_serves_every_type_and_other_types_are_refused():
    three = instance("three-types")
    alike = jaxrb.Bandit(P=three.P[0], R=three.R[0], alpha=0.5)
    work = {"seeds": 128, "steps": 100, "burn_in": 48}
    assert (
        measured(three, "lp-index", plan_with=alike, **work).gap > 2 * measured(three, "lp-index", **work).gap
    )
    with pytest.raises(jaxrb.InputError, match="lacks type '2'"):
        jaxrb.gap(three, plan_with=jaxrb.Bandit(P=three.P[:2], R=three.R[:2], alpha=0.5))
