"""Logs as people have them: missing readings, loose labels, other columns and other kinds of file."""

import gzip
import json

import numpy as np
import openpyxl
import pandas
import polars
import pyarrow
import pytest
from hypothesis import given, strategies as st

import jaxrb
from jaxrb.io.logs.grid import read_every
from jaxrb.io.logs.read import LogOptions, read_log
from tests.fitting.test_fit import CALLS, READING, SMALL, TODAY, fit_text
from tests.helpers import DATA, cli, fit_case, said


@pytest.mark.parametrize("name", ["na-state.csv", "error-cells.xlsx", "blank-state.csv"])
def test_a_missing_reading_is_no_state_and_is_counted(name):
    result = fit_case(name)
    assert (result.states, result.transitions, result.multi_step) == (("bad", "good"), 8, 1)
    assert result.unused == {"missing_state": 1} and said(result, "missing in 1 row")


@pytest.mark.parametrize(
    "marker", ["", "NA", "n/a", "NaN", "null", "#N/A", "#DIV/0!", "#VALUE!", "#NAME?", None]
)
def test_every_marker_of_a_missing_value_in_every_column(marker):
    log = {"arm": ["a"] * 7, "time": [1, 2, 3, 4, 5, 6, marker], "state": [0, marker, 1, 0, 1, 0, 1]}
    log |= {"action": [0, 1, 0, marker, 1, 0, 0], "reward": [0, 1, marker, 0, 1, 0, 1]}
    read = read_log(log, LogOptions())
    unused = {cause.value: count for cause, count in read.moves.unused.items()}
    assert (read.states, unused) == (("0", "1"), {"no_time": 1, "missing_state": 1, "unknown_action": 1})
    assert np.isnan(read.rows.reward).tolist() == [False, False, True, False, False, False]


def test_a_label_that_the_user_names_is_taken_as_it_is(tmp_path):
    assert fit_text(tmp_path, SMALL.replace("y", "NA"), rewards="x=0,NA=1").states == ("NA", "x")
    assert fit_text(tmp_path, SMALL.replace("y", "X"), rewards="x=0,X=1").states == ("X", "x")


def test_an_empty_action_is_unknown_and_counted_unless_it_is_said_to_rest(tmp_path):
    unknown, resting = fit_case("blank-action.csv"), fit_case("blank-action.csv", blank_action="rest")
    assert (unknown.transitions, unknown.unused, resting.transitions) == (5, {"unknown_action": 5}, 10)
    assert said(unknown, "5 rows") and said(unknown, "blank_action='rest'") and not resting.unused
    calls_only = SMALL.replace(",0\n", ",\n").replace(",1\n", ",call\n")
    assert fit_text(tmp_path, calls_only, blank_action="rest").actions == ("rest", "call")


@given(
    st.lists(
        st.tuples(
            st.integers(0, 2),
            st.integers(0, 12),
            st.sampled_from(["x", "y", ""]),
            st.sampled_from(["0", "1", ""]),
        ),
        max_size=25,
        unique_by=lambda row: row[:2],
    )
)
def test_every_row_is_used_or_counted_and_transitions_are_a_plain_count(rows):
    rows = [(3, 0, "x", "0"), (3, 1, "y", "1"), (3, 2, "x", "0"), *rows]
    log = dict(zip(("arm", "time", "state", "action"), zip(*rows, strict=True), strict=True))
    moves = read_log(log, LogOptions(every=read_every(1))).moves
    read = {row[:2]: row for row in rows if row[2]}
    assert (moves.next_state >= 0).sum() == sum(
        (arm, at + 1) in read for arm, at, _, act in read.values() if act
    )
    n_last = np.count_nonzero(np.bincount([arm for arm, _ in read]) > 1)
    assert (moves.next_state >= 0).sum() + len(moves.origin) + n_last + sum(moves.unused.values()) == len(
        rows
    )


@pytest.mark.parametrize("name", ["letter-case.csv", "no-break-space.csv"])
def test_labels_that_differ_in_case_or_in_spaces_are_one(name):
    result = fit_case(name)
    assert (result.states, result.transitions, result.bandit.counts.tolist()) == (("bad", "good"), 10, [2])
    assert said(result, "read as one")


def test_names_that_differ_in_case_are_two_arms_if_they_have_rows_at_one_time(tmp_path):
    assert fit_text(tmp_path, SMALL.replace("\nb", "\nA"), by="arm").types == ("A", "a")


def test_act_knows_an_arm_by_its_name_with_another_space(tmp_path):
    bandit = fit_case("no-break-space.csv", by="arm").bandit
    controller = jaxrb.Controller(bandit, "round-robin")
    days = ["Unit a", "Unit b"], ["Unit b", "unit\xa0a"]
    assert [controller.act(["bad"] * 2, arms=arms, budget=1).tolist() for arms in days] == [[1, 0], [1, 0]]


@pytest.mark.parametrize(("no", "yes"), [("N", "Y"), ("f", "T"), ("FALSE", "true")])
def test_yes_and_no_as_actions(tmp_path, no, yes):
    text = SMALL.replace(",0\n", f",{no}\n").replace(",1\n", f",{yes}\n")
    assert fit_text(tmp_path, text).seen.tolist() == [[1, 0], [1, 1]]
    assert fit_text(tmp_path, text.replace(f",{no}\n", ",no\n", 1)).seen.tolist() == [[1, 0], [1, 1]]


@pytest.mark.parametrize(
    ("heading", "value"), [("Cost centre", "4100"), ("cost_code", "4100"), ("Cost bearer", "Ward 4")]
)
def test_a_column_that_labels_a_cost_is_not_one(tmp_path, heading, value):
    text = (DATA / "logs/cost-centre.csv").read_text().replace("Cost centre", heading).replace("4100", value)
    assert fit_text(tmp_path, text, rewards="good=1,bad=0").alpha == pytest.approx(1 / 3)


def test_a_heading_that_only_seems_a_cost_is_named_and_can_be_ignored(tmp_path):
    text = (DATA / "logs/cost-centre.csv").read_text().replace("centre", "ref")
    assert said(fit_text(tmp_path, text, rewards="good=1,bad=0"), "'Cost ref' was read as a cost")
    assert fit_text(tmp_path, text, rewards="good=1,bad=0", ignore="cost ref").alpha == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("heading", "columns"), [("state", "reward=state"), ("score", "state=score,reward=score")]
)
def test_one_column_is_both_the_state_and_the_reward(tmp_path, heading, columns):
    text = SMALL.replace("state", heading).replace("x", "2").replace("y", "5")
    assert fit_text(tmp_path, text, rewards=None, columns=columns).bandit.R[0, :, 0].tolist() == [2, 5]


def test_labels_with_commas_in_rewards_and_absorbing(tmp_path):
    text = SMALL.replace("x", '"(0, 20]"').replace("y", '"left, for good"')
    result = fit_text(tmp_path, text, rewards="(0, 20]=1,left, for good=-2", absorbing="left, for good")
    assert (result.bandit.R[0, :, 0].tolist(), result.bandit.P0[1].tolist()) == ([1, -2], [0, 1])
    assert result.unused == {"leaves_absorbing": 2}


@pytest.mark.parametrize(
    ("bins", "labels"),
    [
        (20, ("[0, 20)", "[20, 40)", "[40, 60]")),
        ("0,20,50", ("[0, 20)", "[20, 50]")),
        ([10, 20, 30], ("[3, 10)", "[10, 20)", "[20, 30)", "[30, 50]")),
    ],
)
def test_a_number_is_cut_into_bins_and_act_takes_raw_numbers(tmp_path, bins, labels):
    state = [3, 19.5, 20, 50, 3, 50, 20, 3]
    log = {"arm": ["a"] * 8, "time": range(8), "state": state, "action": [0, 0, 0, 1, 0, 1, 0, 0]}
    result = jaxrb.fit(log | {"reward": np.multiply(state, log["action"])}, tmp_path / "m.json", bins=bins)
    assert result.states == jaxrb.load(tmp_path / "m.json").states == labels
    (tmp_path / "arms.csv").write_text(f'arm,state\na,4.5\nb,45\nc,"{labels[0]}"\nd,900\n')
    ran = cli("act --budget 2 --json", tmp_path / "m.json", tmp_path / "arms.csv").json
    assert ran["actions"] == [0, 1, 0, 1] and "1 reading beyond" in ran["warnings"][-1]
    assert jaxrb.Controller(result.bandit).act([45, 4], budget=1).tolist() == [1, 0]


def test_compressed_files_parquet_and_every_kind_of_frame_give_one_model(tmp_path):
    frame = pandas.read_csv(CALLS)
    frame.loc[5, "state"] = None
    frame.to_csv(tmp_path / "log.csv", index=False)
    plain = jaxrb.fit(tmp_path / "log.csv", **READING)
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress((tmp_path / "log.csv").read_bytes()))
    dated = frame.assign(week=pandas.to_datetime(frame["week"]), state=frame["state"].astype("category"))
    dated.to_parquet(tmp_path / "log.parquet")
    for source in (
        tmp_path / "log.csv.gz",
        tmp_path / "log.parquet",
        frame,
        dated.assign(week=dated["week"].dt.tz_localize("Europe/London")),
        dated.assign(week=dated["week"].dt.to_period("W")),
        dated.assign(week=dated["week"] - dated["week"].min()),
        polars.read_csv(tmp_path / "log.csv", try_parse_dates=True),
        polars.scan_parquet(tmp_path / "log.parquet"),
        pyarrow.Table.from_pandas(dated),
    ):
        again = jaxrb.fit(source, **READING)
        assert (again.seen.tolist(), again.step, again.unused) == (
            plain.seen.tolist(),
            "1 week",
            plain.unused,
        )
    assert plain.unused == {"missing_state": 1}


def test_act_reads_compressed_files_parquet_and_columns_of_frames(tmp_path):
    bandit = jaxrb.fit(CALLS, tmp_path / "m.json", **READING).bandit
    (tmp_path / "arms.csv.gz").write_bytes(gzip.compress(TODAY.read_bytes()))
    frame = polars.read_csv(TODAY)
    frame.write_parquet(tmp_path / "arms.parquet")
    plain, *others = (
        cli("act --policy lp-index --seed 0 --json", tmp_path / "m.json", arms).json
        for arms in (TODAY, tmp_path / "arms.csv.gz", tmp_path / "arms.parquet")
    )
    assert others == [plain, plain]
    for states in (frame["state"], frame.to_arrow()["state"], frame.to_pandas()["state"]):
        assert jaxrb.Controller(bandit, "lp-index").act(states).tolist() == plain["actions"]


@pytest.mark.parametrize(
    ("content", "cause"), [(b"\x1f\x8b\x08 cut", "readable .gz"), (b"PAR1\0cut", "readable Parquet")]
)
def test_damaged_files_are_named(tmp_path, content, cause):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.fit(tmp_path / "log")


def test_only_visible_sheets_are_read_and_a_second_one_is_named(tmp_path):
    path = DATA / "logs/hidden-sheet.xlsx"
    act = "act three-state --policy lp-index --json"
    assert (cli(act, path).json["arms"][0], cli(act, path).json["warnings"]) == ("new0", [])
    book = openpyxl.load_workbook(path)
    book["last week"].sheet_state = "visible"
    book.save(tmp_path / "both.xlsx")
    assert "'today'" in cli(act, tmp_path / "both.xlsx").json["warnings"][0]
    book = openpyxl.load_workbook(path)
    book["today"]["A1"] = "name"
    book.save(tmp_path / "hidden.xlsx")
    assert "only the hidden sheet 'last week'" in cli(act, tmp_path / "hidden.xlsx").err


def test_the_command_takes_every_option_and_counts_rows_in_its_json(tmp_path):
    line = (
        "fit --json --rewards good=1,bad=0 --every 1 --blank-action unknown --absorbing bad --yearfirst --out"
    )
    ran = cli(line, tmp_path / "m.json", DATA / "logs/blank-action.csv").json
    assert ran["unused"] == {"unknown_action": 5, "leaves_absorbing": 2}
    assert json.loads((tmp_path / "m.json").read_text())["warnings"] == ran["warnings"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("extra", ["", "a;9", "a;soon;x;0"], ids=["blank line", "short row", "bad time"])
def test_the_fast_reader_of_long_files_reads_what_the_plain_one_does(tmp_path, monkeypatch, ending, extra):
    header, *rows = SMALL.replace(",", " ; ").replace("b", "é").splitlines()
    lines = ["Title", "", header, *rows[:2], "", header, ";;;", extra, *rows[2:]]
    (tmp_path / "log.csv").write_bytes(ending.join(lines).encode())

    def outcome():
        try:
            return jaxrb.fit(tmp_path / "log.csv", rewards="x=0,y=1", by="arm").to_dict()
        except jaxrb.InputError as error:
            return str(error)

    plain = outcome()
    monkeypatch.setattr("jaxrb.io.columns._LONG_TEXT", 0)
    if extra != "a;9":
        monkeypatch.delattr("jaxrb.io.columns._by_records")
    assert outcome() == plain
    assert "line 9, time" in plain if "soon" in extra else plain["types"] == ["a", "é"]
