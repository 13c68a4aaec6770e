"""`jaxrb doctor`, and the commands that must leave a GPU alone."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxrb.engine.rollout import Rollout
from jaxrb.study import doctor
from tests.helpers import EXAMPLES, cli, finish, launch


@pytest.mark.slow
def test_a_second_device_is_checked_against_the_first():
    """It tries the first two cases, since the others take long to compile."""
    program = (
        "from jaxrb.cli.app import run; from jaxrb.study import doctor\n"
        "doctor._CASES = doctor._CASES[:2]; run()"
    )
    result = finish(launch("doctor --json", devices=2, command=[sys.executable, "-c", program])).json
    assert (result["ok"], result["versions"]["jax"], len(result["devices"])) == (True, jax.__version__, 2)
    first, second = result["trials"][::2], result["trials"][1::2]
    assert [trial["passed"] for trial in first] == [True, None]
    assert all(trial["passed"] and "paths are the CPU's" in trial["finding"] for trial in second)
    assert all(trial["nanoseconds_per_step"] > 0 for trial in first + second)


@pytest.mark.slow
def test_every_case_runs_as_one_of_the_fast_kinds_of_program():
    trials = cli("doctor --json").json["trials"]
    assert [trial["compiled_as"] in ("one kernel", "tuned for a CPU") for trial in trials] == [True] * 4


@pytest.fixture
def _one_case(monkeypatch):
    monkeypatch.setattr(doctor, "_CASES", doctor._CASES[:1])


@pytest.mark.usefixtures("_one_case")
def test_a_device_whose_gap_is_wrong_fails(monkeypatch):
    ran = cli("doctor")
    assert (ran.code, "Every device works" in ran.out, "exactly 0.00979" in ran.out) == (0, True, True)
    means = Rollout.means
    monkeypatch.setattr(Rollout, "means", lambda *given: (own := means(*given))._replace(loss=1.1 * own.loss))
    ran = cli("doctor")
    assert (ran.code, "Do not trust results from" in ran.out) == (1, True)


@pytest.mark.usefixtures("_one_case")
def test_a_device_that_cannot_run_fails_and_says_why(monkeypatch):
    def refuse(*_):
        raise jax.errors.JaxRuntimeError("no kernel image")

    monkeypatch.setattr(Rollout, "advance", refuse)
    ran = cli("doctor")
    assert (ran.code, "no kernel image" in ran.out) == (1, True)


def test_paths_may_part_by_rounding_but_not_by_a_bias():
    ours, others = np.random.default_rng(0).normal(size=(2, 512))
    assert doctor.compare_paths(np.append(ours, others), ours) == (True, "all 512 paths are the CPU's")
    assert doctor.compare_paths(np.append(others[:9], ours[9:]), ours)[0]
    assert not doctor.compare_paths(others + 0.5, ours)[0]
    assert not doctor.compare_paths(ours * np.nan, ours)[0]


def test_a_plug_in_with_no_gpu_is_pointed_out():
    versions = {"jax-cuda13-plugin": "0.10.2"}
    assert "JAX found no GPU" in doctor._notes(versions, has_accelerator=False)[0]
    assert not any("GPU" in note for note in doctor._notes(versions, has_accelerator=True))


def imported_by(line, **variables):
    """Run the command in a process of its own, and return which of JAX and CVXPY it imported."""
    program = (
        "import sys; from jaxrb.cli.app import app; app(sys.argv[1:], standalone_mode=False)\n"
        "print('imported', *(name for name in ('jax', 'cvxpy') if name in sys.modules))"
    )
    options = {"cwd": EXAMPLES, "env": os.environ | variables, "capture_output": True, "text": True}
    ran = subprocess.run([sys.executable, "-c", program, *line.split()], **options)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout.splitlines()[-1].split()[1:]


@pytest.mark.parametrize(
    "options",
    ["lp-index --explain", "lp-index --horizon 3 --step 1", "whittle", "myopic", "priority:3,2,1,0"],
)
def test_act_with_an_index_policy_needs_neither_jax_nor_cvxpy(options):
    assert imported_by(f"act machines.csv today.csv --budget 2 --policy {options}") == []


def test_fit_needs_no_jax(tmp_path):
    reading = "--columns arm=patient,time=week --rewards lapsed=0,wavering=0.5,engaged=1"
    assert imported_by(f"fit synthetic-calls.csv {reading} --out {tmp_path / 'model.json'}") == []


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["two-set", "sddp"])
def test_act_never_starts_a_gpu(policy, tmp_path):
    """There is no such platform, so the command would fail if it asked JAX for its default devices."""
    line = f"act machines.csv today.csv --budget 2 --policy {policy} --memory {tmp_path / 'memory.json'}"
    assert "jax" in imported_by(line, JAX_PLATFORMS="absent")
