"""Programs written against a release keep working, and what they stored still opens."""

import json
import pickle
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.model.fingerprint import fingerprint
from tests import api_shape
from tests.helpers import DATA, EXAMPLES, case, cli, instance

NOW = api_shape.describe()
WORK = {"seeds": 64, "steps": 100, "burn_in": 30}
# These became "left out", which means the same on every model that 0.1.0 took.
LEFT_OUT = {("policy", "'two-set'"), ("arms", "1000"), ("arms", "'1000'"), ("seed", "0")}


@pytest.fixture(params=sorted(DATA.glob("api-*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def keeps_default(name, old, new):
    return old in (None, new) or (new == "None" and (name.strip("-"), old) in LEFT_OUT)


def test_released_calls_keep_their_signatures(released):
    assert set(released["names"]) <= set(NOW["names"])
    for call, old in released["calls"].items():
        now = {name: (kind, default) for name, kind, default in NOW["calls"][call]}
        positional = [name for name, kind, _ in old if kind == "POSITIONAL_OR_KEYWORD"]
        assert list(now)[: len(positional)] == positional, call
        for name, kind, default in old:
            assert now[name][0] == kind, (call, name)
            assert keeps_default(name, default, now.pop(name)[1]), (call, name)
        assert all(default is not None for _, default in now.values()), call


def test_released_fields_and_flags_are_still_there(released):
    for name, fields in released["fields"].items():
        assert all(field in NOW["fields"][name] or hasattr(getattr(jaxrb, name), field) for field in fields)
    for command, old in released["commands"].items():
        now = dict(NOW["commands"][command])
        assert [key for key in now if key[0] != "-"] == [key for key in old if key[0] != "-"]
        assert all(keeps_default(flag, default, now.pop(flag)) for flag, default in old.items()), command
        assert None not in now.values(), command


def test_left_out_means_what_it_did_on_the_papers_case():
    result = jaxrb.gap(instance("three-state"), **WORK)
    assert (result.policy, result.arms, result.budget, type(result.budget)) == ("two-set", 1000, 400, int)
    bandit, report = instance("three-state"), jaxrb.check(instance("three-state"))
    assert (bandit.P0.shape, bandit.R1.shape, bandit.start.shape, bandit.alpha) == ((3, 3), (3,), (3,), 0.4)
    assert (report.occupancy.shape, report.lp_index.shape, report.whittle_index.shape) == ((3, 2), (3,), (3,))


def test_a_seed_gives_the_numbers_of_the_release():
    stored = json.loads((DATA / "sweep-format-1/sweep.json").read_text())["rows"][0]
    result = jaxrb.gap(instance("three-state"), "lp-index", 10, **WORK)
    assert (result.gap, result.reward) == pytest.approx((stored["gap"], stored["reward"]), rel=1e-10)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_instance_files_open_whole_and_keep_their_format(version):
    path = DATA / f"instance-format-{version}.json"
    stored, again = json.loads(path.read_text()), jaxrb.load(path).to_dict()
    assert stored.keys() == again.keys()
    for key, value in stored.items():
        is_text = key in ("name", "layout", "states", "types", "actions")
        assert again[key] == value if is_text else np.allclose(again[key], value, 1e-15, 0)


def test_digests_of_format_1_are_unchanged():
    memory = json.loads((DATA / "memory-format-1.json").read_text())
    assert fingerprint(jaxrb.load(EXAMPLES / "machines.csv", alpha=0.1)) == memory["instance"]


def test_format_1_still_ignores_the_keys_that_came_later(tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(instance("coin").to_dict() | {"costs": "see the memo"}))
    with pytest.warns(jaxrb.InputWarning, match="'costs' is not part of format 1"):
        assert not jaxrb.load(tmp_path / "m.json").at_most


def test_a_pickle_with_the_attributes_of_the_release_opens():
    three, old = instance("three-state"), jaxrb.Bandit.__new__(jaxrb.Bandit)
    names = ("P0", "P1", "R0", "R1", "alpha", "name", "states", "start", "warnings")
    vars(old).update({name: getattr(three, name) for name in names})
    assert jaxrb.check(pickle.loads(pickle.dumps(old))).bound == pytest.approx(jaxrb.check(three).bound)


def test_a_sweep_of_format_2_opens_whole_and_goes_on(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-2", tmp_path / "old")
    stored = json.loads((folder / "sweep.json").read_text())["rows"]
    result = jaxrb.sweep(jaxrb.load(DATA / "instance-format-2.json"), ["lp-index"], [30], folder, **WORK)
    assert [{key: getattr(row, key) for key in stored[0]} for row in result.rows[:2]] == stored
    assert len(result.rows) == 3
    assert not any("order" in note for note in result.warnings)


def test_a_sweep_of_format_3_opens_whole_and_keeps_its_format(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-3", tmp_path / "old")
    (stored,) = json.loads((folder / "sweep.json").read_text())["rows"]
    options = {"method": "rare", "seeds": 128, "steps": 2000, "burn_in": 100}
    (row,) = jaxrb.sweep(instance("dense-8"), ["lp-index"], [1000], folder, **options).rows
    assert {key: getattr(row, key) for key in stored} == stored
    assert (row.pareto_k < 0.7, json.loads((folder / "sweep.json").read_text())["format_version"]) == (
        True,
        3,
    )


def test_a_sweep_whose_policies_have_another_order_keeps_its_rows_and_says_so(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-1-ties", tmp_path / "old")
    stored = json.loads((folder / "sweep.json").read_text())["rows"]
    for _ in range(2):
        result = jaxrb.sweep(case("deadline.json"), ["whittle"], [30, 40], folder, method="average", **WORK)
        assert [row.gap for row in result.rows if row.arms == 30] == [row["gap"] for row in stored]
        notes = [note.partition(" were")[0] for note in result.warnings if "another order" in note]
        assert notes == ["The stored rows of lp-index at N = 30", "The stored rows of whittle at N = 30"]
    assert json.loads((folder / "sweep.json").read_text())["format_version"] == 1


def test_a_sweep_whose_order_stands_says_nothing(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-1", tmp_path / "old")
    ran = cli(
        "sweep three-state --policies lp-index --arms 10 --seeds 64 --steps 100 --burn-in 30 --out", folder
    )
    assert (ran.code, "order" in ran.err) == (0, False)


def test_an_own_policy_may_keep_a_name_that_is_now_built_in(tmp_path):
    class Mine:
        name = "myopic"

        def init(self, counts):
            return counts[None]

        def step(self, groups, budget, key):
            return groups, groups * 0

    assert len(jaxrb.sweep(instance("three-state"), [Mine()], [2], tmp_path, **WORK).rows) == 1
    with pytest.raises(jaxrb.InputError, match="a built-in one and your own"):
        jaxrb.sweep(instance("three-state"), ["myopic"], [5], tmp_path, **WORK)


def test_results_that_a_release_pickled_open_in_a_fresh_process():
    program = (
        "import pickle, sys\n"
        "stored = pickle.load(open(sys.argv[1], 'rb'))\n"
        "assert all(type(result).__name__ == name for name, result in stored.items())\n"
        "print(len(stored), stored['Fit'].to_dict()['transitions'], stored['Explained'].rank.tolist())"
    )
    ran = subprocess.run(
        [sys.executable, "-c", program, DATA / "results-0.3.0.pickle"], capture_output=True, text=True
    )
    assert ran.stdout.strip() == "12 4 [1, 2, 3]", ran.stderr


def test_rows_over_a_horizon_from_before_the_plan_was_followed_are_kept_and_named(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-2-horizon", tmp_path / "old")
    stored = json.loads((folder / "sweep.json").read_text())["rows"]
    for _ in range(2):
        result = jaxrb.sweep(case("two-steps.json"), ["lp-index"], [100, 200], folder, horizon=2, seeds=128)
        assert [row.gap for row in result.rows if row.arms == 100] == [row["gap"] for row in stored]
        notes = [note.partition(" were")[0] for note in result.warnings if "They are kept" in note]
        assert notes == ["The stored rows of lp-index at N = 100", "The stored rows of lp-update at N = 100"]


@pytest.mark.slow
def test_rows_of_a_queue_whose_index_was_corrected_are_kept_and_named(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-1-queue", tmp_path / "old")
    stored = json.loads((folder / "sweep.json").read_text())["rows"]
    result = jaxrb.sweep(instance("batch-queue-70-3"), ["lp-index"], [100], folder, **WORK)
    assert [row.gap for row in result.rows] == [row["gap"] for row in stored]
    assert any("another order" in note for note in result.warnings)


def test_a_fitted_file_of_format_4_opens_whole():
    stored = json.loads((DATA / "instance-format-4.json").read_text())
    again = jaxrb.load(DATA / "instance-format-4.json").to_dict()
    np.testing.assert_allclose(again["P"], stored["P"], 1e-15)
    again["evidence"]["checksum"] = stored["evidence"]["checksum"]
    assert again | {"P": None, "pooled": None} == stored | {"P": None, "pooled": None}


def test_models_and_results_that_release_0_4_pickled_open_whole():
    stored = pickle.loads((DATA / "models-and-results-0.4.0.pickle").read_bytes())
    fitted = stored["fitted"]
    content = fitted.to_dict()
    assert content["evidence"].pop("checksum") == pytest.approx(stored["content"]["evidence"].pop("checksum"))
    assert content == stored["content"]
    assert {"pooled", "bins", "evidence", "cooldown"} <= content.keys()
    assert jaxrb.check(fitted).bound == pytest.approx(stored["bound"])
    assert jaxrb.check(stored["expanded"]).summary == jaxrb.check(fitted).summary
    assert len(fitted.warnings) == 4
    for result in stored["results"]:
        assert "is not whole" in json.dumps(result.to_dict())
    environment, params = stored["environment"]
    states, state = environment.reset(jax.random.key(0), params)
    assert (states.shape, environment.step(jax.random.key(1), state, states / 1, params)[0].shape) == (
        (5,),
        (5,),
    )
