"""Arms that leave a log, and rows whose state, action and time do not mean the usual thing."""

import numpy as np
import pandas as pd
import pytest

import jaxrb
from experiments.adjustment import fitted
from experiments.programmes import REWARDS, programme
from jaxrb.io.logs.read import LogOptions, read_log
from tests.fitting.test_review import assert_effects, failed, text_of
from tests.helpers import DATA, Z, cli

WELL = {"ill": 0, "well": 1}


def test_arms_that_have_left_are_not_planned_for():
    log = programme("quitting", 0)
    last = log[log.time == 25]
    for options in ({}, {"by": "arm"}, {"leaving_reward": 0}):
        bandit = jaxrb.fit(log, rewards=REWARDS, **options).bandit
        assert bandit.counts.sum() == len(last)
        engaged = bandit.counts @ bandit.start.reshape(len(bandit.types), -1)[:, 0]
        assert engaged == pytest.approx((last.state == "engaged").sum())


def test_with_a_leaving_reward_calls_that_drive_people_away_wait_for_the_end_of_the_horizon():
    fit = fitted("quitting", 0, leaving_reward=0)
    assert fit.states == ("engaged", "lapsed", "left") and not failed(fit)
    assert (abs(fit.bandit.P[0, :2, :, 2] - [0.005, 0.1]) <= Z * fit.P_se[0, :2, :, 2]).all()
    controller = jaxrb.Controller(fit.bandit, "lp-index", horizon=20)
    calls = [controller.act(["engaged", "lapsed"] * 50, step=step).sum() for step in range(20)]
    assert not any(calls[:14]) and any(calls[14:])


@pytest.mark.parametrize("form", ["no last action", "next state", "reward column", "bins"])
def test_leaving_is_found_in_any_form_of_log(form, tmp_path):
    log = programme("quitting", 0)
    options = {"rewards": REWARDS}
    if form == "no last action":
        log = pd.concat([log, log.groupby("arm").tail(1).assign(time=lambda log: log.time + 1, action=None)])
    elif form == "next state":
        log["next_state"] = log.groupby("arm").state.shift(-1).fillna("lapsed")
    else:
        log["reward"] = 1 * (log.state == "engaged")
        options = {}
    if form == "bins":
        log["state"] = 5 + 10 * log.reward
        options = {"bins": 10}
    assert failed(jaxrb.fit(log, **options))["leaving"]
    fit = jaxrb.fit(log, tmp_path / "m.json", leaving_reward=-2, **options)
    assert (abs(fit.bandit.P[0, :2, :, 2] - [0.005, 0.1]) <= Z * fit.P_se[0, :2, :, 2]).all()
    assert fit.bandit.R[0, 2].tolist() == [-2, -2] and not fit.bandit.start[2]
    (tmp_path / "arms.csv").write_text(f"arm,state\na,left\nb,{log.state.iloc[0]}\n")
    assert cli("act --budget 2 --json", tmp_path / "m.json", tmp_path / "arms.csv").json["actions"][0] == 0


def test_the_end_of_a_fixed_follow_up_and_one_wrong_date_are_no_leaving():
    log = programme("fair", 0, n_weeks=8)
    log.loc[log.time == 7, "action"] = "call"
    staggered = jaxrb.fit(log.assign(time=log.time + log.arm % 4), rewards=REWARDS)
    assert "leaving" not in failed(staggered) and staggered.bandit.counts.sum() == 100
    log.loc[len(log) - 1, "time"] = 70
    assert jaxrb.fit(log, rewards=REWARDS).bandit.counts.sum() == 400


def test_a_state_that_was_measured_after_its_action():
    assert "state_after=True" in text_of(jaxrb.fit(DATA / "logs/state-after.csv", rewards=REWARDS), "timing")
    fit = jaxrb.fit(DATA / "logs/state-after.csv", rewards=REWARDS, state_after=True)
    assert_effects(fit, 0.3)
    assert not failed(fit)


@pytest.mark.parametrize(
    ("options", "paths"),
    [
        ({}, [[1, -1, -1]]),
        ({"carry_action": True}, [[1, 1, 1]]),
        ({"state_after": True}, [[0, -1, 2]]),
        ({"state_after": True, "carry_action": True}, [[1, 1, 2]]),
    ],
)
def test_the_actions_between_two_visits(options, paths):
    log = {"arm": ["a"] * 3, "time": [0, 1, 4], "state": [0, 1, 0], "action": [0, 1, 2], "cost": [0, 1, 2]}
    read = read_log(log, LogOptions(every=1, **options))
    assert read.moves.paths == paths and not read.moves.unused
    assert read.rows.action[0] == read.rows.cost[0, 0] == (1 if "state_after" in options else 0)


def test_a_course_of_treatment():
    log = pd.read_csv(DATA / "logs/course.csv.gz")
    assert "carry_action=True" in text_of(jaxrb.fit(log, rewards=WELL), "timing")
    fit = jaxrb.fit(log, rewards=WELL, carry_action=True)
    assert abs(fit.bandit.P1[0, 1] - 0.2) <= Z * fit.P_se[0, 0, 1, 1] < 0.28 - 0.2
    assert not failed(fit) and fit.alpha == 0.5


def test_spells_are_refused_and_other_unequal_steps_get_a_warning():
    with pytest.raises(jaxrb.InputError, match=r"times between rows are very unequal.*ignore='time'"):
        jaxrb.fit(DATA / "logs/spells.csv", rewards=WELL)
    assert jaxrb.fit(DATA / "logs/spells.csv", rewards=WELL, ignore="time").transitions == 1600
    log = programme("fair", 0, 50).assign(next_state=lambda log: log.groupby("arm").state.shift(-1))
    assert "timing" not in failed(jaxrb.fit(log, rewards=REWARDS))
    log["time"] = np.random.default_rng(0).integers(1, 6, (26, 50)).cumsum(0).ravel()
    assert failed(jaxrb.fit(log, rewards=REWARDS))["timing"] is False


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hidden": True, "leaving_reward": 0}, "not hidden"),
        ({"hidden": True, "state_after": True}, "state_after cannot be given"),
        ({"hidden": True, "carry_action": True}, "no step to fill"),
        ({"leaving_reward": "none"}, "leaving_reward: 'none' is not a finite number"),
        ({"leaving_reward": [0, 1]}, "one number"),
    ],
)
def test_options_that_cannot_hold_are_refused(options, cause):
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.fit(programme("fair", 0, 20, 6), rewards=REWARDS, **options)
