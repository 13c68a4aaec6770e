"""`compare` on a fitted model, and what the fit's file carries to the other commands."""

import json
import pickle

import jax
import numpy as np
import pytest
from scipy.stats import binom

import jaxrb
from experiments import fit_coverage
from experiments.synthetic_log import simulate_log
from jaxrb.fitting.plausible import plausible_models
from tests.fitting.test_model import TRUTH
from tests.helpers import DATA, P_VALUE, Z, cli, fit_case, instance, said


@pytest.fixture(scope="module")
def helpful():
    return jaxrb.fit(simulate_log(TRUTH, 100, 30, np.random.default_rng(0)), alpha=0.3, at_most=True)


def test_useless_calls_are_not_said_to_help(tmp_path):
    fit_case("useless-calls.csv", tmp_path / "m.json", by="arm")
    line = "compare --horizon 20 --policies whittle --json --plot"
    result = cli(line, tmp_path / "gain.svg", tmp_path / "m.json").json
    (row,) = result["rows"]
    assert row["gain_low"] < 0 < row["gain_high"] and result["draws"] == 100
    assert result["advice"].startswith("The log does not show that acting helps")
    assert (
        "Not knowing the true model costs" in result["advice"] and "No other policy" not in result["advice"]
    )
    assert "90% interval" in (tmp_path / "gain.svg").read_text()


@pytest.mark.slow
def test_in_the_long_run_the_interval_is_that_of_the_bound_less_the_idle_reward(helpful):
    """With many arms lp-index earns the bound, so a gain can be had from the LP of each drawn model."""
    result = jaxrb.compare(helpful.bandit, ["lp-index", "random"], 10_000, draws=20)
    models, gains = plausible_models(helpful.bandit), []
    for number in range(20):
        rng = np.random.default_rng([0, number])
        rng.integers(2**32 - 1)
        P = models.draw(rng)[0]
        drawn = jaxrb.Bandit(P=P, R=TRUTH.R, alpha=0.3, at_most=True, layout="state-first")
        idle = np.linalg.matrix_power(drawn.P0, 1000)[0] @ drawn.R0
        gains.append(jaxrb.check(drawn).bound - idle)
    best, worst = result.rows
    assert best.gain + result.cost_of_not_knowing == pytest.approx(np.mean(gains), abs=0.002)
    assert best.gain_high - best.gain_low == pytest.approx(np.ptp(gains), rel=0.15)
    assert worst.gain < best.gain
    assert (
        result.advice.startswith("The log shows that acting helps")
        and "better than random on" in result.advice
    )


@pytest.mark.slow
def test_a_gain_over_a_horizon_is_what_a_plain_run_on_the_drawn_models_earns(helpful, monkeypatch):
    """Every draw is made the truth, so the gain must be that of `plan_with`."""
    monkeypatch.setattr("jaxrb.fitting.plausible.PlausibleModels.draw", lambda self, rng: (TRUTH.P, 0.0))
    (row,) = jaxrb.compare(helpful.bandit, ["lp-index"], horizon=10, draws=20).rows
    truth = jaxrb.Bandit(
        P=TRUTH.P, R=TRUTH.R, alpha=0.3, at_most=True, start=helpful.bandit.start, layout="state-first"
    )
    plain = jaxrb.compare(truth, ["lp-index"], 100, horizon=10, plan_with=helpful.bandit)
    error = np.hypot(plain.rows[0].gap_se, (row.gain_high - row.gain_low) / 3.29 / np.sqrt(20))
    assert abs(row.gain - (plain.bound - plain.rows[0].gap - plain.idle_reward)) <= Z * error


@pytest.mark.slow
def test_the_draws_share_the_compiled_programs(helpful, caplog):
    jaxrb.compare(helpful.bandit, ["lp-index"], horizon=10, draws=6)
    with jax.log_compiles():
        assert jaxrb.compare(helpful.bandit, ["lp-index"], horizon=10, draws=12).rows[0].gain > 0
        assert "Compiling" not in caplog.text
        jaxrb.compare(helpful.bandit, ["lp-index"], horizon=3, draws=0)
        assert "Compiling" in caplog.text


def test_without_draws_or_evidence_the_fields_are_null_and_the_advice_says_what_it_leaves_out(helpful):
    content = helpful.bandit.to_dict()
    off = jaxrb.compare(helpful.bandit, ["lp-index"], horizon=10, draws=0)
    old = jaxrb.compare(jaxrb.load(DATA / "fitted-format-2.json"), ["lp-index"], horizon=10)
    for result in (off, old):
        assert (result.rows[0].gain, result.rows[0].gain_low, result.cost_of_not_knowing) == (None,) * 3
        assert "takes the fitted model as true" in result.advice and "No other policy" not in result.advice
    assert (off.draws, old.draws, content["format_version"]) == (0, None, 5)


def test_when_time_allows_few_draws_it_says_so(helpful):
    result = jaxrb.compare(helpful.bandit, ["lp-index"], horizon=10, max_seconds=1e-4)
    assert result.rows[0].gain is None and said(result, "Too few models were drawn")


def test_the_warnings_that_bear_on_an_answer_travel_with_the_file(tmp_path):
    fit_case("death.csv", tmp_path / "m.json")
    (tmp_path / "arms.csv").write_text("arm,state\na,ill\nb,well\nc,dead\n")
    for line, more in (
        ("check", []),
        ("compare --policies lp-index --draws 4", []),
        ("act", [tmp_path / "arms.csv"]),
    ):
        ran = cli(f"{line} --json", tmp_path / "m.json", *more).json
        assert all(
            any(text in note for note in ran["warnings"]) for text in ("Absorbing", "Never seen", "Uncertain")
        )
        if "advice" in ran:
            assert "give a --horizon" in ran["advice"] and ran["rows"][0]["benefit"] is None
    assert not said(jaxrb.check(fit_case("letter-case.csv").bandit), "read as one")


def test_the_evidence_survives_a_file_and_a_pickle_but_not_an_edit_of_p(tmp_path):
    fitted = fit_case("na-state.csv", tmp_path / "m.json").bandit
    content = json.loads((tmp_path / "m.json").read_text())
    for again in (jaxrb.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(fitted))):
        evidence = again.to_dict()["evidence"] | {"checksum": content["evidence"]["checksum"]}
        assert (evidence, again.warnings) == (content["evidence"], fitted.warnings)
    content["P"][0][0] = [0.5, 0.5]
    (tmp_path / "m.json").write_text(json.dumps(content))
    with pytest.warns(jaxrb.InputWarning, match="edited since the fit"):
        assert "evidence" not in jaxrb.load(tmp_path / "m.json").to_dict()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"one_step": [[9], [0], [0], [0], [1]]}, "one_step must hold whole numbers from 0 to 1"),
        ({"multi_step": []}, "five lists"),
        ({"paths": [[-1, 0]]}, "must begin with an action"),
        ({"warning_kinds": 3}, "lists of text"),
    ],
)
def test_damaged_evidence_is_named(tmp_path, change, cause):
    content = json.loads((DATA / "instance-format-4.json").read_text())
    (tmp_path / "m.json").write_text(json.dumps(content | {"evidence": content["evidence"] | change}))
    with pytest.raises(jaxrb.InputError, match=f"evidence: .*{cause}"):
        jaxrb.load(tmp_path / "m.json")


def test_a_budget_that_rounds_to_nothing_gets_a_message_and_no_ranking(tmp_path):
    with pytest.raises(jaxrb.InputError, match=r"nothing to compare\. αN = 0\.8 rounds to a budget of 0"):
        jaxrb.compare(instance("three-state"), arms=2)
    (tmp_path / "arms.csv").write_text("arm,state\na,0\nb,1\n")
    assert "rounds to a budget of 0" in cli("act three-state --policy lp-index", tmp_path / "arms.csv").err


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["very unlike", "pulls do nothing"])
def test_the_interval_of_the_gain_covers_the_truth(truth, monkeypatch):
    """A short form of `experiments.fit_coverage`, which would show an interval that seldom covers."""
    monkeypatch.setattr("jaxrb.study.draws._MOST_REPLANNED", 0)
    covered = sum(fit_coverage.repeat(truth, seed, draws=39).is_covered for seed in range(6))
    assert binom.cdf(covered, 6, 0.9) > P_VALUE
