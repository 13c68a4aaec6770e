import json
import shutil
import warnings

import numpy as np
import pytest
from scipy.stats import chisquare

import jaxrb
from jaxrb.theory.lp.relaxation import solve_relaxation
from tests import reference
from tests.helpers import DATA, EXAMPLES, P_VALUE, assert_agree, cli, instance

MACHINES = jaxrb.load(EXAMPLES / "machines.csv", alpha=0.25)


def drive(name, policy, arms, steps, shuffle=False):
    """A plain NumPy simulation. Returns each step's total ratio, by reduced costs and by rewards."""
    bandit, rng = instance(name), np.random.default_rng(0)
    controller, lp = jaxrb.Controller(bandit, policy), solve_relaxation(bandit, bandit.alpha)
    cdf, rewards = np.stack([bandit.P0, bandit.P1]).cumsum(2)[..., :-1], np.stack([bandit.R0, bandit.R1])
    states, ratios = rng.choice(len(bandit.start), arms, p=bandit.start), []
    for _ in range(steps):
        if shuffle:
            order, actions = rng.permutation(arms), np.empty(arms, int)
            actions[order] = controller.act(states[order], arms=order.tolist())
        else:
            actions = controller.act(states)
        assert actions.sum() == round(bandit.alpha * arms)
        ratios.append(
            [
                lp.reduced_cost[actions, states].sum() / lp.bound,
                arms - rewards[actions, states].sum() / lp.bound,
            ]
        )
        states = (rng.random((arms, 1)) > cdf[actions, states]).sum(1)
    return np.array(ratios)


def batch_mean(values):
    means = values.reshape(20, -1).mean(1)
    return means.mean(), means.std(ddof=1) / np.sqrt(20)


@pytest.mark.slow
def test_two_set_runs_1000_conveyor_arms_near_the_bound():
    by_cost, by_reward = drive("conveyor-8", "two-set", 1000, 5000)[1000:].T
    assert by_cost.mean() < 1
    assert_agree(*batch_mean(by_reward), by_cost.mean())


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["two-set", "id", "set-expansion", "random-tiebreak", "lp-index"])
def test_arms_in_any_order_lose_what_the_simulator_says(policy):
    expected = (
        reference.TWO_SET["three-state", 100]
        if policy == "two-set"
        else reference.BASELINES["three-state", policy, 100]
    )
    assert_agree(*batch_mean(drive("three-state", policy, 100, 2100, shuffle=True)[100:, 0]), *expected)


@pytest.mark.parametrize("policy", ["two-set", "id", "whittle"])
def test_arms_join_and_leave_and_the_file_carries_the_sets(tmp_path, policy):
    rng, kept = np.random.default_rng(1), jaxrb.Controller(MACHINES, policy)
    for budget in (None, 0, 7, None, 30, None):
        names = [
            f"m{number}" for number in rng.permutation(200)[: 30 if budget == 30 else rng.integers(150, 200)]
        ]
        states = rng.choice(MACHINES.states, len(names))
        actions = kept.act(states, arms=names, budget=budget)
        assert actions.sum() == (len(names) // 4 if budget is None else budget)
        fresh = jaxrb.Controller(MACHINES, policy, memory=tmp_path / "memory")
        np.testing.assert_array_equal(fresh.act(states, arms=names, budget=budget), actions)


def test_an_arm_keeps_its_set_by_name(tmp_path):
    controller = jaxrb.Controller(instance("conveyor-8"), memory=tmp_path / "memory")
    states, local = np.random.default_rng(0).choice(8, 1000, p=[0.09] * 7 + [0.37]), []
    for order in (np.arange(1000), np.arange(1000)[::-1]):
        controller.act(states[order], arms=order)
        stored = json.loads((tmp_path / "memory").read_text())
        local.append({arm for arm, place in zip(stored["arms"], stored["places"], strict=True) if place == 0})
    assert 100 < len(local[0]) <= len(local[1]) < 1000
    assert local[0] <= local[1]


def test_equal_arms_are_pulled_equally_often():
    controller = jaxrb.Controller(MACHINES, "whittle")
    assert chisquare(sum(controller.act(["used"] * 8) for _ in range(400))).pvalue > P_VALUE


@pytest.mark.parametrize(
    ("states", "options", "cause"),
    [
        (["new", "shiny"], {}, r"states\[1\]: unknown state 'shiny'"),
        (np.array([0, 4]), {}, "unknown state 4"),
        ([0, -1], {}, "unknown state -1"),
        ([0, 1.5], {}, "unknown state 1.5"),
        ([0, 1], {"arms": ["a", "a"]}, "'a' is repeated"),
        ([0, 1], {"arms": ["a"]}, "1 arms but 2 states"),
        ([0, 1], {"budget": 1.5}, "budget must be a whole number"),
        ([], {}, "from 1 to"),
        ({"a": 0}, {}, "flat sequence"),
    ],
)
def test_a_bad_call_leaves_the_memory_untouched(tmp_path, states, options, cause):
    controller = jaxrb.Controller(MACHINES, "whittle", memory=tmp_path / "memory")
    controller.act([0, 1, 2, 3])
    before = (tmp_path / "memory").read_bytes()
    with pytest.raises(jaxrb.InputError, match=cause):
        controller.act(states, **options)
    assert (tmp_path / "memory").read_bytes() == before


def test_numbered_labels_are_never_mistaken_for_positions():
    numbered = jaxrb.Bandit(MACHINES.P0, MACHINES.P1, MACHINES.R0, MACHINES.R1, 0.25, states=[1, 2, 3, 4])
    with pytest.raises(jaxrb.InputError, match="unknown state '0'"):
        jaxrb.Controller(numbered, "whittle").act(["0", "1"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"instance": "0"}, "another instance"),
        ({"policy": "id"}, "the policy 'id'"),
        ({"format_version": 3}, "upgrade jaxrb"),
        ({"places": [0]}, "damaged"),
        ({"calls": -1}, "damaged"),
    ],
)
def test_a_foreign_memory_is_refused_and_kept(tmp_path, change, cause):
    text = json.dumps(json.loads((DATA / "memory-format-1.json").read_text()) | change)
    (tmp_path / "memory").write_text(text)
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.Controller(MACHINES, memory=tmp_path / "memory").act([0, 1])
    assert (tmp_path / "memory").read_text() == text


def test_memory_of_format_1_opens(tmp_path):
    path = shutil.copy(DATA / "memory-format-1.json", tmp_path)
    assert (
        jaxrb.Controller(MACHINES, memory=path)
        .act([0, 1, 2, 3], arms=["saw", "mill", "press", "drill"])
        .sum()
        == 1
    )
    assert json.loads((tmp_path / "memory-format-1.json").read_text())["calls"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lp-index", "myopic", "id", "random", "round-robin"])
def test_real_arms_with_types_and_costs_earn_what_gap_says(policy):
    bandit, rng = instance("unlike-costs"), np.random.default_rng(0)
    controller, arms = jaxrb.Controller(bandit, policy), np.arange(100)
    states, earned = rng.integers(5, size=100), []
    for _ in range(420):
        actions = controller.act(states)
        assert (bandit.costs[:, arms, states, actions].sum(1) <= [25 + 1e-9, 30 + 1e-9]).all()
        earned.append(bandit.R[arms, states, actions].mean())
        states = (rng.random((100, 1)) > bandit.P[arms, states, actions].cumsum(1)[:, :-1]).sum(1)
    result = jaxrb.gap(bandit, policy, seeds=128, steps=150, burn_in=48)
    assert_agree(*batch_mean(np.array(earned[20:])), result.bound - result.gap, result.gap_se)


def test_round_robin_takes_turns_across_processes_and_as_arms_join(tmp_path):
    def pulled(names):
        controller = jaxrb.Controller(MACHINES, "round-robin", memory=tmp_path / "memory")
        actions = controller.act([0] * len(names), arms=names, budget=2)
        return {name for name, action in zip(names, actions, strict=True) if action}

    assert [pulled(names) for names in ("abcde", "edcba", "fabcde", "abcdef")] == [
        {*"ab"},
        {*"cd"},
        {*"ea"},
        {*"bc"},
    ]


def test_identical_arms_given_one_by_one_are_pulled_equally_often():
    apart = jaxrb.Bandit(P=np.repeat(MACHINES.P, 8, 0), R=np.repeat(MACHINES.R, 8, 0), alpha=0.25)
    controller = jaxrb.Controller(apart)
    assert chisquare(sum(controller.act(["1"] * 8) for _ in range(400))).pvalue > P_VALUE


@pytest.mark.slow
def test_lp_update_on_real_arms_loses_what_the_simulator_says():
    by_cost = drive("three-state", "lp-update:10", 100, 2100)[100:, 0]
    assert_agree(*batch_mean(by_cost), *reference.LP_UPDATE["three-state", 100, 10])


@pytest.mark.parametrize("policy", ["lp-index", "two-set"])
def test_a_budget_above_todays_arms_is_cut_with_a_warning_only_if_it_must_be_spent(policy):
    with pytest.warns(jaxrb.InputWarning, match="The budget is 20, but today has 3 arms") as caught:
        assert jaxrb.Controller(instance("three-state"), policy).act([0, 1, 2], budget=20).tolist() == [
            1,
            1,
            1,
        ]
    assert caught[0].filename == __file__
    at_most = jaxrb.load("three-state", at_most=True)
    with warnings.catch_warnings(action="error", category=jaxrb.InputWarning):
        lists = [
            jaxrb.Controller(at_most, policy).act([0, 1, 2], budget=budget).tolist() for budget in (3, 20)
        ]
    assert lists[0] == lists[1] != [0, 0, 0]


@pytest.mark.parametrize("rule", ["--cooldown 2", "--hidden"])
def test_a_marker_of_no_value_means_never_but_a_broken_formula_does_not(rule, tmp_path):
    def listed(never):
        state = never if rule == "--hidden" else 1
        (tmp_path / "arms.csv").write_text(f"arm,state,since\na,0,1\nb,{state},{never}\nc,2,5\n")
        return cli(f"act three-state {tmp_path}/arms.csv {rule} --at-most --budget 9 --seed 0 --explain")

    assert listed("").code == 0
    assert {listed(never).out for never in ("", "NA", "#N/A", "null")} == {listed("").out}
    assert listed("#REF!").code == 2
