"""Fit a log in which a state is recorded only where an arm was acted on."""

import numpy as np
import pytest

import jaxrb
from experiments.synthetic_log import TYPICAL, scattered_arms, simulate_log
from tests.fitting.test_model import assert_gives_back
from tests.helpers import cli, said

STICKY = [[[0.9, 0.1], [0.4, 0.6]], [[0.2, 0.8], [0.05, 0.95]]]
FLIPS = [[[0.2, 0.8], [0.3, 0.7]], [[0.7, 0.3], [0.9, 0.1]]]


def truth_of(P):
    return jaxrb.Bandit(P=P, R=np.linspace(0, 1, len(P)), alpha=0.3, layout="state-first", hidden=True)


def calls(truth, arms, steps, gaps, seed=0):
    """Only the calls are logged. The steps from each to the next are drawn from the `gaps`."""
    rng = np.random.default_rng(seed)
    state, due, rows = rng.integers(len(truth.states), size=arms), np.zeros(arms, int), []
    for time in range(steps):
        here = due == time
        rows.append(np.stack([np.arange(arms), np.full(arms, time), state])[:, here])
        due[here] += rng.choice(gaps, here.sum())
        state = (rng.random((arms, 1)) > truth.P[0, state, here.astype(int)].cumsum(1)[:, :-1]).sum(1)
    log = dict(zip(("arm", "time", "state"), np.hstack(rows), strict=True))
    return log | {"action": np.full(len(log["arm"]), "call")}


def fit_hidden(log, truth, **options):
    return jaxrb.fit(log, hidden=True, rewards=dict(enumerate(truth.R0)), **options)


@pytest.mark.parametrize(
    "P",
    [pytest.param(TYPICAL, marks=pytest.mark.slow), STICKY, FLIPS],
    ids=["three states", "sticky", "flips"],
)
def test_a_long_log_gives_back_its_p(P):
    truth = truth_of(P)
    log = simulate_log(truth, 3000, 100, np.random.default_rng(0))
    log["state"] = np.where(log["action"] == 1, log["state"], np.nan)
    result = fit_hidden(log, truth, alpha=0.3)
    assert_gives_back(result, truth, 0.05)
    assert result.bandit.hidden and list(result.unused) == ["beyond_readings"] and not result.bandit.warnings


@pytest.mark.slow
def test_a_log_of_calls_alone_with_no_two_in_a_row():
    truth = truth_of(STICKY)
    log = calls(truth, 3000, 100, [2, 3, 4, 5])
    result = fit_hidden(log, truth, alpha=0.3)
    assert_gives_back(result, truth, 0.05)
    assert (result.step, result.actions, result.warnings) == ("1", ("rest", "call"), [])
    dated = fit_hidden(log | {"time": np.datetime64("2025-01-06") + 7 * log["time"]}, truth)
    assert (dated.step, dated.alpha) == ("1 week", pytest.approx(1 / 3.5, rel=0.04))


@pytest.mark.slow
def test_a_state_that_is_carried_forward_on_the_rows_at_rest_is_not_a_reading():
    truth = truth_of(STICKY)
    log = simulate_log(truth, 100, 30, np.random.default_rng(0))
    stale, blank = (
        log | {"state": np.where(log["action"], log["state"], at_rest)} for at_rest in (0, np.nan)
    )
    result = fit_hidden(stale, truth)
    np.testing.assert_array_equal(result.bandit.P, fit_hidden(blank, truth).bandit.P)
    assert result.unused["state_at_rest"] == np.count_nonzero(log["action"] == 0)
    assert said(jaxrb.fit(blank, rewards="0=0,1=1"), "give hidden=True")


@pytest.mark.parametrize(
    ("gaps", "cause"),
    [
        ([3], "always the same: 3 steps"),
        pytest.param([15, 20, 25], "very different ones", marks=pytest.mark.slow),
    ],
)
def test_it_says_when_the_log_cannot_tell_the_resting_rows_apart(gaps, cause):
    truth = truth_of(STICKY)
    result = fit_hidden(calls(truth, 500, 200, gaps), truth, every=1, alpha=0.3)
    assert said(result, cause) and said(jaxrb.check(result.bandit), "cannot tell the resting rows apart")
    assert_gives_back(result, truth, 1)


@pytest.mark.slow
def test_a_channel_earns_nothing_at_rest_if_the_log_says_so():
    truth = jaxrb.Bandit(P=STICKY, R=[[0, 0], [0, 1]], alpha=0.3, layout="state-first")
    log = simulate_log(truth, 100, 30, np.random.default_rng(0))
    result = jaxrb.fit(log, hidden=True)
    assert result.bandit.R[0].tolist() == [[0, 0], [0, 1]] and not said(result, "what resting earns")
    assert said(jaxrb.fit(log | {"reward": log["state"]}, hidden=True), "what resting earns")


@pytest.mark.slow
def test_the_rules_stay_in_the_file_for_compare_and_act(tmp_path):
    rng = np.random.default_rng(0)
    log = simulate_log(scattered_arms(20, rng), 20, 60, rng)
    rows = zip(*(log[name] for name in ("arm", "time", "state", "action")), strict=True)
    lines = [
        f"{arm},{time},{state if acts else ''},{'call' if acts else ''}" for arm, time, state, acts in rows
    ]
    (tmp_path / "log.csv").write_text("\n".join(["arm,time,state,action", *lines]))
    line = "fit --hidden --cooldown 1 --max-uses 2 --by arm --rewards 0=0,1=0.5,2=1 --out"
    assert "leaves out max_uses" in cli(line, tmp_path / "m.json", tmp_path / "log.csv").err
    bandit = jaxrb.load(tmp_path / "m.json")
    assert (bandit.hidden, bandit.cooldown, bandit.max_uses, bandit.P.shape) == (True, 1, 2, (20, 3, 2, 3))
    (row,) = jaxrb.compare(bandit, ["myopic"], horizon=4, budget=4, draws=5).rows
    assert row.gain_low < row.gain < row.gain_high
    with pytest.warns(jaxrb.InputWarning, match="pooled"):
        controller = jaxrb.Controller(bandit, horizon=4)
        actions = controller.act(
            ["1"] * 3, arms=["0", "new", "newer"], since=[1, 1, 2], uses=[1, 1, 1], budget=3
        )
    assert actions.tolist() == [0, 0, 1]
