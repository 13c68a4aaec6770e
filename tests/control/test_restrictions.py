"""Lists for arms that cannot all be reached, and for groups with caps."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import jaxrb
from experiments.own_policies import own_lp_index
from experiments.programmes import log_of, patients, true_rows
from tests.helpers import EXAMPLES, cli, instance, random_model

MACHINES = EXAMPLES / "machines.csv"


@given(st.integers(0, 10**6), st.integers(0, 30))
def test_a_list_is_what_going_down_the_ranks_and_skipping_full_groups_gives(seed, budget):
    rng = np.random.default_rng(seed)
    states = rng.integers(8, size=30)
    available = rng.random(30) < 0.8
    groups = rng.choice(["a", "b", "c", "free"], 30)
    caps = dict(zip("abc", rng.integers(6, size=3).tolist(), strict=True))
    controller = jaxrb.Controller(instance("dense-8"), "priority:3,1,4,0,5,2,7,6", seed=seed)
    with warnings.catch_warnings(action="ignore", category=jaxrb.InputWarning):  # a group may have no arm
        actions = controller.act(states, budget=budget, available=available, groups=groups, caps=caps)

    place = np.argsort([3, 1, 4, 0, 5, 2, 7, 6])[states]
    left, expected = dict(caps, free=30), []
    for arm in np.argsort(place):
        if available[arm] and left[groups[arm]] and len(expected) < budget:
            left[groups[arm]] -= 1
            expected.append(place[arm])
    assert sorted(place[actions == 1]) == expected and not actions[~available].any()
    assert all(actions[groups == group].sum() <= cap for group, cap in caps.items())


def test_caps_hold_with_costs_and_over_a_horizon():
    bandit = jaxrb.load(EXAMPLES / "outreach.csv", alpha=0.5)
    types = np.repeat(bandit.types, 20)
    groups = np.arange(len(types)) % 2
    for horizon in (None, 5):
        controller = jaxrb.Controller(bandit, "lp-index", horizon=horizon)
        free = controller.act(["lapsed"] * len(types), types=types, budget=12)
        capped = controller.act(["lapsed"] * len(types), types=types, budget=12, groups=groups, caps={0: 1})
        assert np.count_nonzero(capped[groups == 0]) == 1 < np.count_nonzero(free[groups == 0])
        assert np.count_nonzero(capped) >= np.count_nonzero(free) - 1


def test_who_wins_a_tie_within_a_cap_goes_by_chance():
    controller = jaxrb.Controller(jaxrb.load(MACHINES, alpha=0.1), "lp-index")
    lists = [controller.act(["worn"] * 6, budget=6, groups=["a"] * 6, caps={"a": 1}) for _ in range(100)]
    assert np.sum(lists, 0).min() > 0


@pytest.mark.parametrize(
    "policy",
    ["lp-index", "round-robin"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("two-set", "id", "lp-update", "random", "set-expansion", "thompson")
    ],
)
def test_an_arm_that_is_not_available_rests_and_the_budget_goes_to_others(policy, tmp_path):
    controller = jaxrb.Controller(instance("three-state"), policy, memory=tmp_path / "memory.json")
    names = [f"arm {at}" for at in range(10)]
    states = [0, 1, 2, 0, 1, 2, 0, 1, 2, 0]
    controller.act(states, arms=names)
    before = json.loads((tmp_path / "memory.json").read_text())
    for n_away, n_pulls in ((4, 4), (7, 3), (10, 0)):
        available = np.arange(10) >= n_away
        actions = controller.act([None, *states[1:]], arms=names, available=available)
        assert not actions[~available].any() and actions.sum() == n_pulls
    after = json.loads((tmp_path / "memory.json").read_text())
    if policy != "thompson":
        assert after["arms"] == names and after["places"][:4] == before["places"][:4]
    assert controller.act(states, arms=names).sum() == 4


def test_an_arm_that_missed_its_turn_is_served_next():
    controller = jaxrb.Controller(instance("three-state"), "round-robin")

    def served(available):
        return np.flatnonzero(
            controller.act([0] * 6, arms=list("abcdef"), budget=2, available=available)
        ).tolist()

    assert [served([1] * 6), served([1, 1, 0, 1, 1, 1]), served([1] * 6)] == [[0, 1], [3, 4], [2, 5]]


def test_a_policy_that_cannot_keep_a_restriction_is_refused_with_the_reason():
    with pytest.raises(jaxrb.InputError, match="round-robin cannot keep to `caps`: it has no ranking"):
        jaxrb.Controller(instance("three-state"), "round-robin").act(
            [0, 1, 2], groups=["a", "a", "b"], caps={"a": 0}
        )
    with pytest.raises(jaxrb.InputError, match="cannot be given `available`: the memory of your own policy"):
        jaxrb.Controller(instance("three-state"), own_lp_index).act([0, 1, 2], available=[1, 0, 1])


def test_the_command_reads_availability_and_groups_as_people_write_them(tmp_path):
    def act(text, more):
        (tmp_path / "arms.csv").write_text(text)
        return cli(f"act --policy lp-index --budget 3 --seed 0 {more}", MACHINES, tmp_path / "arms.csv")

    table = (
        "arm,state,Available,Plant\na,worn,Yes,North\nb,worn,TRUE,north. "
        "\nc,,no,south\nd,used,1,south\ne,new,y,\n"
    )
    ran = act(table, "--available available --columns group=plant --caps north=1,west=2 --explain --json")
    assert sorted(ran.json["actions"][:2]) == [0, 1] and ran.json["actions"][2:] == [0, 1, 1]
    assert ran.json["by_group"] == {"north": 1, "west": 0, "south": 1, "": 1} and "north 1, west 0" in ran.err
    assert "No arm is in the group 'west'" in ran.err and "missing for 1 arm" in ran.err
    assert [ran.json[key][2] for key in ("index", "rank", "tied", "effect")] == [None, 5, 0, None]
    assert "--available available" in act(table.replace("c,,", "c,new,"), "").err
    for text, more, cause in (
        (table, "", "line 4: the column 'state' is empty"),
        (table.replace("no", "yes"), "--available available", "line 4: unknown state ''"),
        (
            table.replace("TRUE", "maybe"),
            "--available available",
            "line 3: whether the arm is available must be yes or no",
        ),
        (table, "--available free", "available names 'free', but the columns are"),
        (table, "--available available --caps north=1", "as the column group"),
        (table, "--available available --columns group=plant --caps north=1.5", "must be a whole number"),
        (table, "--available available --columns group=plant --caps 3", "caps must pair groups with numbers"),
    ):
        assert cause in act(text, more).err


def test_explain_shows_ties_and_effects(tmp_path):
    bandit = random_model(0, 1)
    (tmp_path / "m.json").write_text(json.dumps(bandit.to_dict()))
    states = np.array([0] * 5 + [1] * 3)
    pd.DataFrame({"arm": range(8), "state": states}).to_csv(tmp_path / "arms.csv", index=False)
    ran = cli("act --policy lp-index --budget 2 --explain --json", tmp_path / "m.json", tmp_path / "arms.csv")
    assert (
        ran.json["tied"] == [5] * 5 + [3] * 3
        and "ends in a tie" in ran.err
        and "2 of them are listed" in ran.err
    )
    effects = (bandit.P[0, :, 1:] - bandit.P[0, :, :1]) @ bandit.R[0, :, 0]
    actions = np.array(ran.json["actions"])
    expected = np.where(actions > 0, effects[states, actions - 1], effects.max(1)[states])
    assert ran.json["effect"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ("--horizon 4 --step 3", "this is the horizon's last step"),
        ("--available free", "none of the arms that are available"),
        ("--budget 0", "the budget pays for no action"),
    ],
)
def test_an_empty_list_comes_with_its_reason(more, reason, tmp_path):
    (tmp_path / "arms.csv").write_text("arm,type,state,free\na,clinic,lapsed,no\nb,clinic,lapsed,no\n")
    ran = cli(f"act --alpha 1 --json {more}", EXAMPLES / "outreach.csv", tmp_path / "arms.csv")
    assert ran.json["actions"] == [0, 0] and reason in ran.err


@pytest.mark.slow
def test_eight_weeks_of_fit_and_act_break_no_rule(tmp_path):
    rng = np.random.default_rng(0)
    who = patients(rng, 400).assign(group=rng.choice(["north", "south", "east"], 400))
    P = true_rows(who)
    log = log_of(who[:240], P[:240], rng, n_weeks=20)
    state = rng.integers(2, size=400)
    is_enrolled = who.index < 240
    has_left = np.full(400, False)
    for week in range(20, 28):
        log.to_csv(tmp_path / "log.csv", index=False)
        line = "fit --features age,own_phone,group --rewards 0=0,1=1 --at-most --json --out"
        assert cli(line, tmp_path / "m.json", tmp_path / "log.csv").json["features"]["used"]
        is_enrolled |= who.index < 240 + 20 * (week - 19)
        has_left |= is_enrolled & (rng.random(400) < 0.03)
        here = who.index[is_enrolled & ~has_left]
        is_free = rng.random(len(here)) < 0.85
        today = who.loc[here].assign(
            arm=here, time=week, state=np.where(is_free, state[here], np.nan), free=is_free
        )
        today.to_csv(tmp_path / "arms.csv", index=False)
        line = (
            f"act --budget 40 --horizon 12 --step {week - 20} --available free --caps north=6,south=12 "
            f"--json --seed {week}"
        )
        listed = cli(line, tmp_path / "m.json", tmp_path / "arms.csv").json
        today["action"] = listed["actions"]
        calls = today.groupby("group").action.sum().to_dict()
        assert listed["arms"] == [*map(str, here)] and calls == listed["by_group"]
        assert calls["north"] == 6 and calls["south"] <= 12 and sum(calls.values()) == 40
        assert not today.action[~is_free].any()
        log = pd.concat([log, today.drop(columns="free")])
        state[here] = rng.random(len(here)) < P[here, state[here], today.action, 1]
