import json
import subprocess
import sys

import pytest

import jaxrb
from tests import reference
from tests.helpers import EXAMPLES, cli, instance

MACHINES, TODAY = EXAMPLES / "machines.csv", (EXAMPLES / "today.csv").read_text()
CHECK_KEYS = """bound occupancy stationary neutral_state aperiodic_unichain non_degenerate locally_stable
    second_eigenvalue spectral_radius eta lp_index whittle_index verdict"""
GAP_KEYS = """gap gap_se log10_gap total_ratio total_ratio_se reward reward_se resolved bound arms budget
    policy method seeds steps burn_in seed warnings"""


def test_json_has_the_promised_keys_and_the_apis_values():
    report = cli("check coin --json").json
    assert set(CHECK_KEYS.split()) <= report.keys()
    assert (report["occupancy"], report["locally_stable"], report["eta"]) == (
        [[0.5, 0], [0, 0.5]],
        None,
        None,
    )
    result = cli(
        "gap three-state --policy lp-index --arms 1e1 --seeds 64 --steps 50 --burn-in 20 --json"
    ).json
    assert set(GAP_KEYS.split()) <= result.keys()
    assert (
        result == jaxrb.gap(instance("three-state"), "lp-index", 10, seeds=64, steps=50, burn_in=20).to_dict()
    )
    assert cli("exponent coin --json").json["exponent"] is None
    assert cli("arms-needed random-1-0 --json").json["arms"] == 1
    assert cli("--version").out == f"jaxrb {jaxrb.__version__}\n"


def test_tables_for_people_and_warnings_on_standard_error():
    assert (
        f"{reference.EXACT_GAPS['optimal'][5]:.7f}"[:-1]
        in cli("gap three-state --policy optimal --arms 5").out
    )
    ran = cli("gap three-state --policy lp-index --arms 7 --seeds 2 --steps 2 --burn-in 0")
    assert "unresolved" in ran.out
    assert ("not whole" in ran.err, "not whole" in ran.out) == (True, False)


def test_commas_inside_a_priority_do_not_split_the_policies(tmp_path):
    ran = cli(
        "sweep three-state --policies priority:2,0,1,lp-index --arms 5 --method exact --json --out", tmp_path
    )
    assert [row["policy"] for row in ran.json["rows"]] == ["priority:2,0,1", "lp-index"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("check conveyor8", "did you mean conveyor-8"),
        ("check .", "directory"),
        ("check coin --alpha 1.5", "alpha must be strictly between 0 and 1"),
        ("check coin --alpha nan", "alpha"),
        ("gap coin --policy twoset", "did you mean two-set"),
        ("gap coin --policy priority:0,0", "exactly once"),
        ("gap coin --arms 0", "arms must be at least 1"),
        ("gap coin --arms 2.5", "whole number"),
        ("gap coin --arms many", "whole number"),
        ("gap coin --method magic", "unknown method"),
        ("gap coin --method exact", "priority policies and optimal"),
        ("gap coin --policy optimal --method average", "method exact"),
        ("gap coin --rtol 0", "rtol"),
        ("gap coin --seeds 0", "seeds"),
        ("gap coin --seed -1", "seed"),
        ("gap coin --devices 0", "devices"),
        ("arms-needed coin --within -1", "within"),
        ("plot nowhere", "not a sweep's folder"),
        ("sweep coin --policies id --arms 5 --out unused --processes 2", "go together"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(line, cause):
    ran = cli(line)
    assert (ran.code, ran.out) == (2, "")
    assert cause in ran.err


def test_labels_are_neither_markup_nor_terminal_codes(tmp_path):
    names = {"name": "[red]x[/blue]\x1b[2J", "states": ["[/bold]", ":smile:"]}
    (tmp_path / "m.json").write_text(json.dumps(instance("coin").to_dict() | names))
    out = cli("check", tmp_path / "m.json").out
    assert all(text in out for text in ("[red]x[/blue]", "[/bold]", ":smile:"))
    assert "\x1b" not in out


def act(tmp_path, content, memory="memory"):
    (tmp_path / "arms.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return cli(
        "act --policy whittle --budget 2", MACHINES, tmp_path / "arms.csv", "--memory", tmp_path / memory
    )


@pytest.mark.parametrize(
    "content",
    [
        TODAY,
        TODAY.replace(",", "\t").encode("utf-16"),
        "Today\r\n\r\n" + TODAY.replace(",", ";").replace("arm;state", "Arm; STATE").replace("\n", "\r\n"),
        TODAY.replace("new", "0").replace("worn", "2.0").replace("broken", "Broken"),
    ],
    ids=range(4),
)
def test_act_pulls_the_two_neediest_machines_however_the_file_is_saved(tmp_path, content):
    names = [line.split(",")[0] for line in TODAY.splitlines()[1:]]
    assert act(tmp_path, content).out.splitlines() == [
        "arm,action",
        *(f"{name},{int(name in ('press', 'drill'))}" for name in names),
    ]


def test_act_guards_formulas_and_keeps_other_names(tmp_path):
    ran = act(tmp_path, 'arm,state\n=1+1,worn\n007,new\n-5,new\n"a,b",worn\nZoë,new\n')
    assert ran.out == 'arm,action\n\'=1+1,1\n007,0\n-5,0\n"a,b",1\nZoë,0\n'


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("lathe,new", "line 10: the arm 'lathe' is repeated from line 2"),
        ("x,odd", "line 10: unknown state 'odd'"),
    ],
)
def test_act_refuses_a_bad_row_before_it_writes(tmp_path, row, cause):
    ran = act(tmp_path, TODAY + row)
    assert (ran.code, ran.out, f"arms.csv: {cause}" in ran.err) == (2, "", True)
    assert not (tmp_path / "memory").exists()


def test_act_never_takes_another_file_for_its_memory(tmp_path):
    assert act(tmp_path, TODAY, memory="arms.csv").code == 2
    assert (tmp_path / "arms.csv").read_text() == TODAY


@pytest.mark.parametrize("line", ["--help", "act --help", "check conveyor-8"])
def test_help_and_check_do_not_import_jax(line):
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxrb", *line.split()],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {row.split("|")[-1].strip() for row in ran.stderr.splitlines()}
    assert "typer" in imported
    assert "jax" not in imported
