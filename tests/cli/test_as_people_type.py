import json
import re

import numpy as np
import pytest

from jaxrb.policies.registry import POLICIES
from tests.helpers import EXAMPLES, ROOT, cli

MACHINES, TODAY, OUTREACH = (EXAMPLES / f"{name}.csv" for name in ("machines", "today", "outreach"))
EXACT = "--arms 10 --method exact --json"


def test_a_percentage_a_budget_labels_and_capitals_mean_the_same():
    plain = cli(f"gap {EXACT} --alpha 0.2 --policy priority:2,3,1,0", MACHINES).json
    for typed in (
        "--alpha 20% --policy priority:worn,broken,used,new",
        "--budget 2 --policy Priority:WORN,3,1,0",
    ):
        assert cli(f"gap {EXACT} {typed}", MACHINES).json == plain
    assert cli(f"gap {EXACT} --budget 2 --policy LP-Index", MACHINES).json["policy"] == "lp-index"
    assert cli("check --json --arms 10 --budget 2", MACHINES).json["bound"] == plain["bound"]


def test_a_sweep_keeps_its_budget_at_every_n_and_its_labels_in_one_order(tmp_path):
    sweep = "sweep --policies priority:worn,broken,used,new,Myopic --arms 5,8 --method exact --json --out"
    rows = cli(sweep, tmp_path, MACHINES, "--budget", 2).json["rows"]
    assert [(row["policy"], row["budget"]) for row in rows] == [("priority:2,3,1,0", 2)] * 2 + [
        ("myopic", 2)
    ] * 2
    assert "budget was 2.0, not 3.0" in cli(sweep, tmp_path, MACHINES, "--budget", 3).err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("gap coin --alpha 0,3", "decimal point"),
        ("gap coin --budget 10%", "--alpha"),
        ("gap coin --arms 5 --budget 6", "budget must be at most 5"),
        ("gap coin --budget 1,2", "budget has 2 amounts"),
        ("gap coin --policy priority:up,down", "'up' is not a state"),
        ("gap coin --policy priority", "exactly once"),
        ("gap coin --policy whittle:1.5", "discount"),
        ("gap coin --policy id:3", "takes no argument"),
        (f"check {MACHINES} --alpha 0.1 --columns colour=red", "none of"),
        (f"act {MACHINES} {TODAY} --budget 2", "--memory"),
        (f"act {MACHINES} {TODAY} --budget 2 --policy round-robin", "--memory"),
        (f"act {MACHINES} {TODAY} --budget 2 --policy ftva", "cannot control"),
        (f"act {OUTREACH} {TODAY} --alpha 1", "unknown state"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(line, cause):
    ran = cli(line)
    assert (ran.code, ran.out) == (2, "")
    assert cause in ran.err


def test_act_without_memory_or_seed_draws_a_seed_and_reports_it(tmp_path):
    (tmp_path / "arms.csv").write_text("arm,state\n" + "".join(f"m{number},worn\n" for number in range(60)))
    act = f"act {MACHINES} {tmp_path / 'arms.csv'} --policy lp-index --budget 30"
    first, second = cli(act), cli(act)
    assert first.out != second.out
    assert cli(act, "--seed", re.search(r"--seed (\d+)", first.err)[1])[1:] == (first.out, "")


def test_the_help_of_act_lists_only_what_it_runs():
    act, gap = (cli(f"{command} --help").out for command in ("act", "gap"))
    assert ("ftva" in gap, "optimal" in gap, "ftva" in act, "optimal" in act) == (True, True, False, False)
    assert "[:0.95]" in act


def test_each_policy_is_in_the_file_of_its_name():
    assert [entry.definition.name for entry in POLICIES] == [entry.name for entry in POLICIES]
    looks = [entry.definition.style for entry in POLICIES if entry.definition.style]
    assert len({look.colour for look in looks}) == len({look.marker for look in looks}) == len(looks)


def test_act_reads_types_and_names_the_actions(tmp_path):
    rows = ["ann,clinic,lapsed", "bo,Remote,lapsed", "cy,remote,engaged"]
    (tmp_path / "arms.csv").write_text("\n".join(["arm,type,state", *rows]))
    ran = cli("act --budget 100 --seed 0", OUTREACH, tmp_path / "arms.csv")
    assert ran.out.splitlines() == ["arm,action,label", "ann,2,visit", "bo,2,visit", "cy,2,visit"]
    (tmp_path / "arms.csv").write_text("arm,state\nremote,lapsed\nclinic,lapsed")
    assert cli("act --budget 1 --json", OUTREACH, tmp_path / "arms.csv").json["labels"] == ["none", "call"]


def test_check_on_thousands_of_types_fits_a_screen(tmp_path):
    rng = np.random.default_rng(0)
    np.savez(
        tmp_path / "m.npz", P=rng.dirichlet(np.ones(9), (2000, 9, 2)), R=rng.random((2000, 9)), alpha=0.2
    )
    out = cli("check", tmp_path / "m.npz").out
    assert "2,000 types" in out
    assert len(out.splitlines()) <= 24


def test_several_budgets_are_lists(tmp_path):
    path = ROOT / "experiments/instances/two-budgets.json"
    ran = cli("sweep --policies lp-index,whittle --arms 3 --method exact --json --out", tmp_path, path)
    assert ran.json["rows"][0]["budget"] == pytest.approx([0.75, 0.9])
    assert "Skipped whittle" in ran.err
    assert json.loads((tmp_path / "sweep.json").read_text())["format_version"] == 2
    assert "budget 1 and 2" in cli("gap --arms 3 --method exact --budget 1,2", path).out
