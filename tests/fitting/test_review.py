"""The checks that a fit makes of its log, and its adjustment for who was acted on."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import minimize
from scipy.special import expit, log_softmax
from scipy.stats import binom

import jaxrb
from experiments import adjustment
from experiments.adjustment import CLAIM, fitted
from experiments.programmes import KINDS, REWARDS, programme
from experiments.synthetic_log import TYPICAL
from jaxrb.fitting.review import contrasts
from jaxrb.fitting.review.covariates import Covariate
from jaxrb.fitting.review.regression import Regression
from jaxrb.policies.registry import find_entry
from tests.helpers import DATA, P_VALUE, Z, cli, said

NAMES = ["selection", "columns", "overlap", "leaving", "drift", "history", "timing"]
WORTH = {0: 0, 1: 0.5, 2: 1}
USELESS = TYPICAL[:, [0, 0]]


def failed(fit):
    """Whether each check that failed withholds the claim."""
    return {check.name: check.withholds for check in fit.checks if not check.passed}


def text_of(fit, name):
    return next(check.text for check in fit.checks if check.name == name)


def assert_effects(fit, true):
    for effect, value in zip(fit.effects, np.broadcast_to(true, len(fit.effects)), strict=True):
        assert abs(effect.adjusted - value) <= Z * effect.se, effect


def three_states(P, choose, tilt=lambda now: 0, missing=0.0, skipped=0.0, n_arms=400, n_weeks=26):
    """A log in which staff `choose` from what is known `now`, and that also tilts an arm to do better."""
    rng = np.random.default_rng(0)
    state = rng.integers(3, size=n_arms)
    carer = rng.random(n_arms) < 0.4
    spell = np.zeros(n_arms)
    weeks = []
    for week in range(n_weeks):
        now = pd.DataFrame({"arm": range(n_arms), "time": week, "state": state, "carer": carer})
        now = now.assign(score=rng.normal(size=n_arms), spell=spell, coin=rng.random(n_arms))
        is_visited = rng.random(n_arms) >= skipped
        action = is_visited * np.asarray(choose(now), int)
        chances = P[state, action] * np.exp(np.outer(tilt(now) + np.zeros(n_arms), [-1, 0, 1]))
        read = np.where(rng.random(n_arms) < missing, np.nan, state)
        weeks.append(
            now.assign(state=read, action=action, cost=action)[is_visited].drop(columns=["spell", "coin"])
        )
        after = (rng.random((n_arms, 1)) * chances.sum(1, keepdims=True) > chances.cumsum(1)).sum(1)
        spell = np.where(after == state, spell + 1, 0)
        state = after
    return pd.concat(weeks)


def by_score(now):
    return now.coin < expit(1.2 * now.score - 1.3)


@pytest.mark.parametrize("kind", ["fair", "null"])
def test_a_randomised_log_passes_every_check_and_its_fit_is_unchanged(kind):
    fit = fitted(kind, 0)
    assert [check.name for check in fit.checks] == NAMES and not failed(fit) and not fit.warnings
    assert np.array_equal(fit.bandit.P, fitted(kind, 0, adjust="none").bandit.P)
    log = programme(kind, 0)
    log["after"] = (log.state == "engaged").groupby(log.arm).shift(-1).astype(float)
    table = log.groupby(["state", "action"]).after.agg(["mean", "sem"])
    for effect in fit.effects:
        call, none = (table.loc[effect.state, action] for action in ("call", "none"))
        assert effect.crude == effect.adjusted == pytest.approx(call["mean"] - none["mean"], abs=1e-3)
        # An error from 200 draws is good to 5%.
        assert effect.se == pytest.approx(np.hypot(call["sem"], none["sem"]), rel=Z * 0.05)


@pytest.mark.parametrize("kind", ["spell", "season", "column", "trait", "sickest"])
def test_adjusting_finds_the_true_effect(kind):
    fit = fitted(kind, 0, adjust=KINDS[kind].column)
    assert_effects(fit, KINDS[kind].adds)
    lapsed = fit.effects[1]
    assert abs(lapsed.crude - KINDS[kind].adds) > Z * lapsed.se
    assert abs(fit.bandit.P1[1, 0] - fit.bandit.P0[1, 0] - KINDS[kind].adds) <= Z * lapsed.se
    assert failed(fit)["selection"] is False and not any(failed(fit).values())
    assert (KINDS[kind].column or "the period") in fit.assumption
    assert fit.seen.sum() == fit.transitions == 10_000


@pytest.mark.parametrize(
    ("kind", "options", "check", "remedy"),
    [
        ("column", {}, "columns", "adjust='opened_app'"),
        ("trait", {}, "columns", "adjust='has_carer'"),
        ("sickest", {}, "columns", "adjust='high_risk'"),
        ("fading", {}, "drift", "recent rows"),
        ("quitting", {}, "leaving", "leaving_reward='0'"),
        ("spell", {"adjust": "none"}, "selection", "without adjust='none'"),
    ],
)
def test_the_right_check_withholds_the_claim_and_says_what_to_do(kind, options, check, remedy):
    fit = fitted(kind, 0, **options)
    assert failed(fit)[check] and remedy in text_of(fit, check) and text_of(fit, check) in fit.warnings


def test_an_effect_that_began_late_is_a_drift_that_withholds_nothing():
    early, late = programme("null", 0, n_weeks=13), programme("fading", 0).query("time < 13")
    log = pd.concat([early, late.assign(time=late.time + 13, arm=late.arm + 400)])
    assert failed(jaxrb.fit(log, rewards=REWARDS)) == {"drift": False}


def test_the_checks_travel_with_the_file_to_compare_and_act(tmp_path):
    programme("column", 0).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "arms.csv").write_text("arm,state\na,lapsed\nb,engaged\n")
    line = "fit --rewards lapsed=0,engaged=1 --at-most --out"
    printed = cli(line, tmp_path / "m.json", tmp_path / "log.csv")
    assert "crude" in printed.out and "--adjust opened_app" in printed.err
    compared = cli("compare --horizon 20 --policies lp-index --draws 20 --json", tmp_path / "m.json").json
    assert compared["rows"][0]["gain_low"] > 0
    assert CLAIM not in compared["advice"] and "fails the check 'columns'" in compared["advice"]
    acted = cli("act --budget 1 --json", tmp_path / "m.json", tmp_path / "arms.csv").json
    assert "effect_in_doubt" in compared["warning_codes"] and "effect_in_doubt" in acted["warning_codes"]

    result = cli(line, tmp_path / "m.json", tmp_path / "log.csv", "--adjust", "Opened App", "--json").json
    assert result["effects"][0].keys() == {"state", "action", "crude", "adjusted", "se"}
    stored = json.loads((tmp_path / "m.json").read_text())
    loaded = jaxrb.load(tmp_path / "m.json")
    for again in (loaded.to_dict(), pickle.loads(pickle.dumps(loaded)).to_dict()):
        assert (again["checks"], again["assumption"]) == (result["checks"], result["assumption"])
        assert again["evidence"]["one_step"] == stored["evidence"]["one_step"]
    (tmp_path / "m.json").write_text(json.dumps(stored | {"checks": [{"name": "drift"}]}))
    with pytest.raises(jaxrb.InputError, match="checks must be a list as fit wrote it"):
        jaxrb.load(tmp_path / "m.json")


@pytest.mark.slow
def test_a_claim_comes_with_what_it_assumes_and_the_draws_carry_the_weights():
    helped, useless = (
        jaxrb.compare(fitted(kind, 0, adjust=KINDS[kind].column).bandit, ["lp-index"], horizon=20)
        for kind in ("sickest", "column")
    )
    assert (
        helped.advice.startswith(CLAIM) and "'high_risk', and on nothing that the log leaves" in helped.advice
    )
    assert CLAIM not in useless.advice and (useless.rows[0].gain or 0) < helped.rows[0].gain_low / 2
    old = jaxrb.load(DATA / "instance-format-4.json")
    assert "checks" not in old.to_dict() and old.to_dict()["format_version"] == 4


@pytest.mark.parametrize(
    "gaps", [{}, {"missing": 0.2}, pytest.param({"missing": 0.1, "skipped": 0.3}, marks=pytest.mark.slow)]
)
def test_a_number_is_adjusted_for_with_three_states_missing_readings_and_uneven_visits(gaps):
    log = three_states(USELESS, by_score, lambda now: 0.6 * now.score, **gaps)
    assert failed(jaxrb.fit(log, rewards=WORTH))["columns"]
    fit = jaxrb.fit(log, rewards=WORTH, adjust=["score"])
    assert_effects(fit, 0)
    assert fit.effects[0].crude > Z * fit.effects[0].se and not any(failed(fit).values())


@pytest.mark.slow
def test_three_actions_types_bins_and_logged_rewards_are_adjusted_for():
    def choose(now):
        return by_score(now) * (1 + (now.coin * 1000 % 1 < np.where(now.carer, 0.7, 0.3)))

    log = three_states(TYPICAL[:, [0, 0, 0]], choose, lambda now: 0.6 * now.score + 0.5 * now.carer)
    log = log.assign(reward=log.state / 2 + 0.3 * log.score, state=10 * log.state + 3)
    fit = jaxrb.fit(log, by="type", columns="type=carer", bins=10, adjust="score")
    assert len(fit.effects) == 6 and not any(failed(fit).values())
    assert_effects(fit, 0)
    crude = jaxrb.fit(log, by="type", columns="type=carer", bins=10, adjust="none")
    assert np.ptp(fit.bandit.R.mean((0, 1))) < 0.05 and np.ptp(crude.bandit.R.mean((0, 1))) > 0.2


def test_those_who_could_never_have_been_called_are_no_comparison():
    log = three_states(USELESS, lambda now: now.carer & (now.coin < 0.5), lambda now: 0.7 * now.carer)
    fit = jaxrb.fit(log, rewards=WORTH, adjust="carer")
    assert_effects(fit, 0)
    assert "of the rows in which any of the actions might have been taken" in text_of(fit, "selection")


@pytest.mark.parametrize(
    ("choose", "adjust"),
    [
        (lambda now: now.score > 0.5, "score"),
        (lambda now: now.time > 13, None),
        (lambda now: (now.state == 0) & (now.spell < 2), None),
        (lambda now: now.carer, None),
        (lambda now: now.state == 1, "none"),
    ],
)
def test_where_nobody_comparable_was_left_alone_the_log_cannot_tell(choose, adjust):
    fit = jaxrb.fit(three_states(TYPICAL, choose), rewards=WORTH, adjust=adjust)
    assert failed(fit)["overlap"] and "cannot tell" in text_of(fit, "overlap")
    assert any(effect.adjusted is None for effect in fit.effects)


@pytest.mark.parametrize(
    "choose",
    [
        lambda now: (now.arm + now.time) % 5 == 0,
        lambda now: (now.time > 13) & (now.coin < 0.3),
        lambda now: now.coin < np.array([0.1, 0.6, 0.1])[now.state],
    ],
)
def test_a_harmless_pattern_of_calls_sets_off_no_check(choose):
    fit = jaxrb.fit(three_states(TYPICAL, choose, missing=0.05), rewards=WORTH)
    assert not failed(fit)
    assert_effects(fit, (TYPICAL[:, 1] - TYPICAL[:, 0]) @ [0, 0.5, 1])


@pytest.mark.slow
def test_a_log_made_by_running_act_each_week_gives_true_effects_or_says_that_it_cannot():
    truth = jaxrb.Bandit(P=TYPICAL, R=[0, 0.5, 1], alpha=0.2, at_most=True, layout="state-first")
    controller = jaxrb.Controller(truth, "lp-index")
    fit = jaxrb.fit(three_states(TYPICAL, lambda now: controller.act(now.state)), rewards=WORTH)
    true = (TYPICAL[:, 1] - TYPICAL[:, 0]) @ [0, 0.5, 1]
    known = [
        (effect, value)
        for effect, value in zip(fit.effects, true, strict=True)
        if effect.adjusted is not None
    ]
    assert known and all(abs(effect.adjusted - value) <= Z * effect.se for effect, value in known)
    assert failed(fit).keys() <= {"overlap"}


def test_columns_that_cannot_confound_withhold_nothing_and_are_named():
    log = programme("fair", 0)
    rng = np.random.default_rng(0)
    log["minutes"] = np.where(log.action == "call", rng.integers(1, 30, len(log)), 0)
    log["note"] = [f"note {number}" for number in range(len(log))]
    log["height"] = rng.normal(170, 9, len(log))
    fit = jaxrb.fit(dict(log) | {"author": "a study", "nested": [[1]] * len(log)}, rewards=REWARDS)
    assert not failed(fit) and np.array_equal(fit.bandit.P, fitted("fair", 0).bandit.P)
    text = text_of(fit, "columns")
    assert (
        "allows for 'height'" in text and "read from 'minutes'" in text and "labels: 'note', 'author'" in text
    )
    assert not failed(fitted("column", 0, ignore="opened_app"))


@pytest.mark.parametrize(
    ("adjust", "cause"),
    [
        ("absent", "adjust names 'absent', but the columns are"),
        ("action", "one of the model's own"),
        ("note", "over 300 different labels"),
        ("age", "row 7, age: '4o' is not a finite number"),
    ],
)
def test_a_column_that_cannot_be_adjusted_for_is_refused(adjust, cause):
    log = programme("fair", 0, 40, 10).assign(
        note=lambda log: "a" + log.index.astype(str), age=lambda log: log.arm.astype(str)
    )
    log.loc[7, "age"] = "4o"
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.fit(log, rewards=REWARDS, adjust=adjust)


def test_a_small_effect_is_not_shown_shrunk_with_a_narrow_error():
    fit = jaxrb.fit(DATA / "logs/pilot.csv", rewards=REWARDS)
    assert fit.effects[0].adjusted == pytest.approx(-0.1, abs=0.01) and fit.effects[0].se > 0.07
    assert abs(fit.bandit.P1[0, 0] - fit.bandit.P0[0, 0]) < 0.07


@pytest.mark.slow
def test_a_plan_that_never_acts_says_so_and_what_acting_might_gain(tmp_path):
    jaxrb.fit(DATA / "logs/pilot.csv", tmp_path / "m.json", rewards=REWARDS, at_most=True)
    result = jaxrb.compare(jaxrb.load(tmp_path / "m.json"), ["lp-index"], horizon=20, draws=40)
    # Calls add 0.05 to a fifth of the arms, and that fades by 0.6 a step.
    true = 0.18 * 0.05 * sum((1 - 0.6**steps) / 0.4 for steps in range(20))
    assert result.possible_gain_low == 0 and result.possible_gain_high > true / 2
    assert "never acts" in result.advice and f"{result.possible_gain_high:.2g}" in result.advice
    assert "gain over resting" not in result._repr_html_()
    (tmp_path / "arms.csv").write_text("arm,state\na,lapsed\nb,engaged\n")
    assert "the plan never acts" in cli("act --budget 1", tmp_path / "m.json", tmp_path / "arms.csv").err


@pytest.mark.slow
def test_unlike_arms_with_hidden_states_get_no_claim():
    options = {"rewards": "pass=1,fail=0", "hidden": True, "every": 1, "at_most": True}
    log = pd.read_csv(DATA / "logs/shops.csv.gz")
    fit = jaxrb.fit(log, **options)
    assert failed(fit) == {"history": True}
    assert CLAIM not in jaxrb.compare(fit.bandit, ["lp-index"], horizon=24, draws=4).advice
    assert said(jaxrb.fit(log.assign(size=1), adjust="size", **options), "could not be adjusted for 'size'")


def test_compare_leaves_out_two_set_where_it_would_take_minutes():
    for name in ("two-set", "two-set-wide"):
        why_slow = find_entry(name).definition.why_slow
        assert "minutes" in why_slow(jaxrb.load("random-400-0")) and not why_slow(jaxrb.load("conveyor-8"))


def test_costs_that_each_region_pays_alone_get_a_warning():
    log = programme("fair", 0, 120, 12).assign(type=lambda log: log.arm % 3)
    called = log.action == "call"
    regional = log.assign(**{f"cost_{region}": 1 * (called & (log.type == region)) for region in range(3)})
    assert said(jaxrb.fit(regional, rewards=REWARDS), "`caps`")
    assert not said(jaxrb.fit(regional, rewards=REWARDS, by="type"), "`caps`")
    shared = log.assign(cost_time=1 * called, cost_money=called * (log.time % 3))
    assert not said(jaxrb.fit(shared, rewards=REWARDS), "`caps`")


def test_the_regression_meets_scipy_on_a_plain_design_matrix():
    rng = np.random.default_rng(0)
    codes = rng.integers([[3], [5]], size=(2, 6000))
    design = np.hstack([np.eye(3)[codes[0]], np.eye(5)[codes[1]]])
    action = (design @ rng.normal(size=(8, 3)) + rng.gumbel(size=(6000, 3))).argmax(1)
    shares = np.bincount(action)[None] / 6000
    covariates = [Covariate("a", codes[0], 3), Covariate("b", codes[1], 5)]
    ours = Regression(shares, np.zeros(6000, int), action, covariates, np.arange(6000))
    best = minimize(
        lambda x: -log_softmax(design @ x.reshape(8, 3), 1)[np.arange(6000), action].sum(), np.zeros(24)
    )
    assert ours.surprise - ours.gain == pytest.approx(best.fun, abs=0.5)
    assert ours.freedom == pytest.approx(2 * (2 + 4), abs=0.1)


@given(st.integers(0, 10**6), st.floats(-1e3, 1e3), st.floats(0.01, 100))
def test_a_contrast_is_a_difference_of_weighted_means_whatever_the_shift_and_the_scale(seed, shift, scale):
    rng = np.random.default_rng(seed)
    outcome, weights = rng.random((2, 200))
    side = np.arange(200) % 2
    cells = contrasts.Cells(np.arange(200), np.zeros(200, int), np.arange(200) // 5, (40, 1, 1))
    plain, moved = (
        contrasts.against_first(cells.sums(values, side, 2, factor * weights)).estimate()
        for values, factor in ((outcome, 1), (outcome + shift, scale))
    )
    means = [np.average(outcome[side == one], weights=weights[side == one]) for one in (0, 1)]
    assert plain.value[0, 0] == pytest.approx(means[1] - means[0])
    assert np.allclose([plain.value, plain.error], [moved.value, moved.error], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_over_many_logs_the_intervals_cover_and_the_checks_are_right(kind):
    """A short form of `experiments.adjustment`, without its comparisons."""
    repeats = [adjustment.repeat(kind, seed, KINDS[kind].column, compares=False) for seed in range(20)]
    if kind in ("fading", "quitting"):
        assert binom.cdf(sum(one.is_withheld for one in repeats), 20, 0.98) > P_VALUE
        return
    covered = sum(abs(one.adjusted - KINDS[kind].adds) <= adjustment.Z_90 * one.se for one in repeats)
    assert binom.cdf(covered, 20, 0.9) > P_VALUE
    is_sound = [not (one.is_withheld if KINDS[kind].favoured else one.failed) for one in repeats]
    assert binom.cdf(sum(is_sound), 20, 0.95) > P_VALUE
