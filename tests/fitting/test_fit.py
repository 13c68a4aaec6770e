import csv
import datetime
import errno
import io
import json
from unittest import mock

import numpy as np
import openpyxl
import pytest

import jaxrb
from experiments import synthetic_log
from experiments.fit_by_arm import rewards_by_plan
from experiments.synthetic_log import simulate_log
from tests.helpers import EXAMPLES, Z, cli, instance

CALLS, TODAY = EXAMPLES / "synthetic-calls.csv", EXAMPLES / "synthetic-today.csv"
READING = {"columns": "arm=patient,time=week", "rewards": "lapsed=0,wavering=0.5,engaged=1"}
SMALL = "arm,time,state,action\na,1,x,0\na,2,y,1\na,3,x,1\nb,1,y,0\nb,2,y,0\nb,4,x,0\n"


def fit_text(tmp_path, text, **options):
    (tmp_path / "log.csv").write_text(text)
    return jaxrb.fit(tmp_path / "log.csv", **{"rewards": {"x": 0, "y": 1}} | options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "by"), [("dense-8", "all"), ("three-types", "type")])
def test_seen_is_a_plain_count_and_two_errors_cover_in_90_to_99_percent(name, by):
    truth, bound, covered = instance(name), jaxrb.check(instance(name)).bound, 0
    for seed in range(200):
        log = simulate_log(truth, 300, 20, np.random.default_rng(seed), noise=0.1 * (seed % 2))
        result = jaxrb.fit(log, by=by, alpha=truth.alpha)
        covered += abs(result.bound - bound) <= 2 * result.bound_se
        plain = np.zeros(truth.R.shape, int)
        np.add.at(plain, tuple(log[column][:-300] for column in ("type", "state", "action")), 1)
        assert (result.seen.reshape(plain.shape).tolist(), result.transitions) == (plain.tolist(), 300 * 19)
    assert 180 <= covered <= 198


@pytest.mark.slow
def test_the_error_is_that_of_a_bootstrap_of_whole_arms(monkeypatch):
    rng = np.random.default_rng(0)
    log = simulate_log(synthetic_log.scattered_arms(200, rng, closeness=1), 200, 30, rng)
    error, bounds = jaxrb.fit(log, alpha=0.2).bound_se, []
    monkeypatch.setattr("jaxrb.fitting.plausible._MOST_DRAWS", 2)  # only the bounds of the other fits matter
    for _ in range(100):
        rows = (200 * np.arange(30)[:, None] + rng.integers(200, size=200)).ravel()
        bounds.append(
            jaxrb.fit(
                {name: column[rows] for name, column in log.items()} | {"arm": log["arm"]}, alpha=0.2
            ).bound
        )
    assert error == pytest.approx(np.std(bounds, ddof=1), rel=Z / np.sqrt(200))


@pytest.mark.slow
def test_a_fit_by_arm_plans_better_than_raw_frequencies_and_than_the_pooled_fit():
    gaps = rewards_by_plan()
    for rival in ("raw frequencies", "pooled"):
        assert gaps["by arm"].gap + Z * np.hypot(gaps["by arm"].gap_se, gaps[rival].gap_se) < gaps[rival].gap


def test_rows_in_any_order_and_every_kind_of_source_give_one_model(tmp_path):
    plain, (header, *rows) = jaxrb.fit(CALLS, **READING), csv.reader(CALLS.read_text().splitlines())
    rows = [rows[at] for at in np.random.default_rng(0).permutation(len(rows))]
    book, text = openpyxl.Workbook(), io.StringIO()
    for row in [header, *([arm, datetime.date.fromisoformat(week), *rest] for arm, week, *rest in rows)]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    noted = [[*row, 'rang; no answer,\n"try again"'] for row in rows]
    csv.writer(text, delimiter=";").writerows(
        [["Calls"], [], [*header, "note"], *noted[:9], [], header, *noted[9:]]
    )
    (tmp_path / "log.csv").write_bytes(text.getvalue().encode("utf-16"))
    frame = dict(zip(header, map(np.array, zip(*rows, strict=True)), strict=True))
    for source in (
        tmp_path / "log.xlsx",
        tmp_path / "log.csv",
        frame,
        frame | {"week": frame["week"].astype("datetime64[ns]")},
    ):
        again = jaxrb.fit(source, **READING)
        assert (again.seen.tolist(), again.bound) == (plain.seen.tolist(), pytest.approx(plain.bound))
    assert (plain.actions, plain.transitions, plain.bandit.counts.tolist()) == (("none", "call"), 1900, [100])


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (("b,4,x,0", "b,4,x,0\na,2,y,0"), {}, "line 3 and line 8 differ, but are for the same arm, 'a'"),
        (("b,4", "b,soon"), {}, "line 7, time: 'soon' is not a number or a date"),
        (("b,1,y", ",1,y"), {}, "line 5: the column 'arm' is empty"),
        (("b,1,y", "#REF!,1,y"), {}, "line 5: the column 'arm' holds #REF!"),
        (("", ""), {"every": "1w"}, "plain numbers, so every must be a plain number"),
        (("", ""), {"every": "weekly"}, "every must be a number above 0"),
        (("", ""), {"absorbing": "z"}, "absorbing names 'z', but the log has x, y"),
        (("", ""), {"ignore": "notes"}, "ignore names 'notes'"),
        (("", ""), {"bins": 5}, "line 2, state: 'x' is not a finite number"),
        ((",0\n", ",\n"), {}, "blank_action='rest'"),
        (("b,1,y,0", "b,1,y,0,9"), {}, "line 5 has 5 cells"),
        (("b,1,y,0", 'b,1,y,"0'), {}, "line 5: a quote is opened and not closed"),
        (("time", "week"), {}, "columns='time=NAME'"),
        (("b,4,x,0", "b,4,x,2"), {}, "without a cost column there must be two"),
        (("", ""), {"rewards": None}, "no reward column"),
        (("", ""), {"rewards": "x=1"}, "none for the state 'y'"),
        (("", ""), {"by": "type"}, "no column 'type'"),
        ((",1\n", ",0\n"), {}, "shows no budget"),
    ],
)
def test_bad_logs_name_the_place_and_the_cause(tmp_path, change, options, cause):
    with pytest.raises(jaxrb.InputError, match=f"log.csv: .*{cause}"):
        fit_text(tmp_path, SMALL.replace(*change), **options)


def test_an_exact_repeat_counts_once(tmp_path):
    result = fit_text(tmp_path, SMALL + "a,2,y,1\n")
    assert (result.transitions, "counted once" in result.warnings[0]) == (3, True)


def test_what_was_never_seen_is_named_and_forbidden():
    """In truth a pull helps most in the wavering state, but the log never shows one there."""
    rng = np.random.default_rng(0)
    log = simulate_log(synthetic_log.scattered_arms(300, rng), 300, 20, rng)
    shown = ~((log["state"] == 1) & (log["action"] == 1))[:-300]
    triples = {name: log[name][:-300][shown] for name in ("state", "action", "reward")}
    result = jaxrb.fit(triples | {"next_state": log["state"][300:][shown]})
    assert "Never seen, and so not known: '1' under 'pull'" in result.warnings[0]
    assert np.argwhere(~result.bandit.allowed[0]).tolist() == [[1, 1]]
    assert jaxrb.check(result.bandit).occupancy[1, 1] == 0


def test_costs_and_the_budget_come_from_the_log():
    log = {
        "state": [0] * 4,
        "action": ["visit", "call", "none", "none"],
        "next_state": [0] * 4,
        "cost": [3, 1, 0, 0],
    }
    bandit = jaxrb.fit(log, rewards={0: 1}).bandit
    assert (bandit.actions, bandit.costs.ravel().tolist(), bandit.alpha) == (
        ("none", "call", "visit"),
        [0, 1, 3],
        1,
    )


def test_the_tutorials_log_is_what_its_script_makes(tmp_path):
    synthetic_log.main(tmp_path)
    assert [(tmp_path / path.name).read_text() for path in (CALLS, TODAY)] == [
        CALLS.read_text(),
        TODAY.read_text(),
    ]


@pytest.fixture
def model(tmp_path):
    jaxrb.fit(CALLS, tmp_path / "model.json", by="arm", **READING)
    return tmp_path / "model.json"


def test_the_file_is_an_ordinary_instance_that_keeps_the_pooled_model(model):
    content, pooled = json.loads(model.read_text()), jaxrb.fit(CALLS, **READING).bandit
    assert (content["layout"], content["types"][:2]) == ("state-first", ["p000", "p001"])
    np.testing.assert_allclose(content["pooled"]["P"], pooled.P[0])
    np.testing.assert_allclose(jaxrb.load(model).to_dict()["pooled"]["P"], pooled.P[0])
    assert "must end in .json" in cli("fit --rewards x=1", CALLS, "--out", CALLS).err


def test_act_gives_a_newcomer_the_pooled_model_and_explains_its_list(model, tmp_path):
    ran = cli("act --budget 20 --seed 0 --explain --json", model, TODAY).json
    assert "'p100'" in ran["warnings"][0] and "pooled" in ran["warnings"][0]
    by_rank = np.argsort(ran["rank"])
    assert np.array(ran["actions"])[by_rank].tolist() == [1] * 20 + [0] * 81
    assert (np.diff(np.array(ran["index"])[by_rank]) <= 1e-9).all()
    with pytest.warns(jaxrb.InputWarning, match="pooled"):
        assert jaxrb.Controller(jaxrb.load(model)).act(
            ["wavering", "engaged"], arms=["new", "p000"], budget=1
        ).tolist() == [1, 0]
    assert "not an index policy" in cli("act --policy random --explain", model, TODAY).err


def test_a_memory_carries_on_under_a_refitted_model_only_when_asked(model, tmp_path):
    jaxrb.fit(CALLS, tmp_path / "refit.json", **READING)
    act = f"act --policy round-robin --budget 2 --json --memory {tmp_path / 'memory'}"
    assert cli(act, model, TODAY).json["actions"][:4] == [1, 1, 0, 0]
    assert "--new-model" in cli(act, tmp_path / "refit.json", TODAY).err
    assert cli(act, tmp_path / "refit.json", TODAY, "--new-model").json["actions"][:4] == [0, 0, 1, 1]
    assert "other states" in cli(act, EXAMPLES / "machines.csv", EXAMPLES / "today.csv", "--new-model").err


def test_over_a_horizon_act_takes_the_index_of_the_step(tmp_path):
    """An investment pays only later, so it is made on every day but the last."""
    P = [[[1, 0, 0], [0, 1, 0]], [[1, 0, 0], [1, 0, 0]], [[0, 0, 1], [0, 0, 1]]]
    bandit = jaxrb.Bandit(P=P, R=[[0, 0], [5, 5], [0, 1]], alpha=0.1, start=[0.5, 0, 0.5])
    controller = jaxrb.Controller(bandit, "lp-index", horizon=3)
    assert [controller.act([0, 2] * 5).argmax() % 2 for _ in range(3)] == [0, 0, 1]
    with pytest.raises(jaxrb.InputError, match="step must be at most 2"):
        controller.act([0, 2] * 5)
    assert controller.act([0, 2] * 5, step=0).argmax() % 2 == 0


def test_a_list_written_to_a_file_stays_text(tmp_path):
    (tmp_path / "arms.csv").write_text("arm,state\n=1+1,worn\n007,new\n")
    act = f"act {EXAMPLES / 'machines.csv'} {tmp_path / 'arms.csv'} --policy lp-index --budget 1 --out"
    assert [cli(act, tmp_path / name).out for name in ("list.xlsx", "list.csv")] == ["", ""]
    cells = list(openpyxl.load_workbook(tmp_path / "list.xlsx").active.iter_rows(min_row=2))
    assert [(name.value, name.data_type, action.value) for name, action in cells] == [
        ("=1+1", "s", 1),
        ("007", "s", 0),
    ]
    assert (tmp_path / "list.csv").read_text() == "arm,action\n'=1+1,1\n007,0\n"
    assert "would be lost" in cli(act, tmp_path / "arms.csv").err


@pytest.mark.parametrize("failing", ["jaxrb.control.lists.write_list", "jaxrb.cli.commands.act.report"])
def test_a_list_that_cannot_be_written_does_not_advance_the_memory(model, tmp_path, failing):
    act = f"act --policy round-robin --budget 2 --json --memory {tmp_path}/memory --out {tmp_path}/list.csv"
    assert cli(act, model, TODAY).json["actions"][:4] == [1, 1, 0, 0]
    with mock.patch(failing, side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert cli(act, model, TODAY).code == 1
    assert cli(act, model, TODAY).json["actions"][:4] == [0, 0, 1, 1]
