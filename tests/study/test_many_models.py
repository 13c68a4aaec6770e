"""A sweep over many models: its rows, its failures and its folder."""

import json
import pickle
import shutil
import time

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from experiments.own_policies import own_lp_index
from jaxrb.device.devices import DeviceMesh
from jaxrb.engine.stack import Stack
from jaxrb.estimate.result import Interrupted
from jaxrb.study.sweep import open_sweep
from jaxrb.study.sweeps import folder as files, run
from jaxrb.theory import problem as problems
from tests.helpers import DATA, assert_agree, cli, finish, instance, launch, random_model, said
from tests.policies.test_custom import LowStatesFirst

slow = pytest.mark.slow
WORK = {"seeds": 32, "steps": 120, "burn_in": 40, "method": "average"}
EXACT = {"method": "exact"}


def models(size, count):
    return [instance(f"random-{size}-{seed}") for seed in range(count)]


def as_if_on_an_accelerator(monkeypatch):
    begin = DeviceMesh.__init__

    def pretend(mesh, *arguments, **options):
        begin(mesh, *arguments, **options)
        mesh.on_cpu = False

    monkeypatch.setattr(DeviceMesh, "__init__", pretend)


def assert_same_rows(found, expected, rel=1e-9):
    """Sums in floats may be added in another order."""
    assert len(found) == len(expected)
    for row, other in zip(found, expected, strict=True):
        for name, value in other.to_dict().items():
            assert getattr(row, name) == (
                pytest.approx(value, rel=rel, abs=1e-14) if isinstance(value, float) else value
            )
        np.testing.assert_allclose(row.by_path, other.by_path, rtol=1e-9, atol=1e-14)


def test_a_row_among_other_models_is_the_gap_of_that_model_alone():
    given = [*models(8, 35), *models(3, 2)]
    found = jaxrb.sweep(given, ["lp-index"], [20], **WORK)
    assert [row.model for row in found.rows] == [model.name for model in given]
    for place in (0, 31, 32, 36):
        alone = jaxrb.gap(given[place], "lp-index", 20, **WORK)
        assert found.rows[place].to_dict() == alone.to_dict()
        np.testing.assert_array_equal(found.rows[place].by_path, alone.by_path)


@slow
@pytest.mark.parametrize(
    ("policy", "arms", "terms"),
    [
        ("two-set", 100, WORK),
        ("id", 100, WORK),
        ("lp-index", 1000, WORK),
        ("lp-update:3", 50, WORK),
        ("round-robin", 30, WORK),
        ("random", 30, WORK),
        (own_lp_index, 100, WORK),
        ("lp-index", 100, {"horizon": 8, "seeds": 40}),
        ("thompson", 10, {"horizon": 8, "seeds": 40}),
    ],
)
def test_rows_are_the_same_alone_among_others_and_under_an_accelerators_plan(
    policy, arms, terms, monkeypatch
):
    given = models(8, 5)
    alone = [jaxrb.gap(model, policy, arms, **terms) for model in given]
    assert jaxrb.sweep(given, [policy], [arms], **terms).rows == alone
    as_if_on_an_accelerator(monkeypatch)
    assert_same_rows(jaxrb.sweep(given, [policy], [arms], **terms).rows, alone)


@slow
def test_the_same_holds_with_types_costs_and_rules(monkeypatch):
    given = {str(seed): random_model(seed, types=1 + seed % 2, sparse=seed > 2) for seed in range(6)}
    given["rested"] = instance("three-state").replace(cooldown=1, at_most=True)
    alone = [jaxrb.gap(model.replace(name=name), "lp-index", 20, **WORK) for name, model in given.items()]
    assert_same_rows(jaxrb.sweep(given, ["lp-index"], [20], **WORK).rows, alone)
    as_if_on_an_accelerator(monkeypatch)
    rows = jaxrb.sweep(given, ["lp-index"], [20], **WORK).rows
    for row, expected, model in zip(rows, alone, given.values(), strict=True):
        # With types, a step's sums may be in float32, whose last digit is at about 1e-7.
        assert_same_rows([row], [expected], rel=1e-9 if len(model.types) == 1 else 2e-6)


@slow
def test_points_that_choose_their_own_work_each_stop_at_their_own_time_and_meet_the_exact_gap():
    given = models(3, 8)
    found = jaxrb.sweep(given, ["lp-index"], [10], rtol=0.003, max_seconds=30)
    exact = jaxrb.sweep(given, ["lp-index"], [10], **EXACT)
    assert len({row.steps for row in found.rows}) > 1
    for row, truth in zip(found.rows, exact.rows, strict=True):
        assert_agree(row.gap, row.gap_se, truth.gap)
        assert row.relative_se <= 0.003


@slow
def test_a_stacked_point_turns_to_rare_events_by_itself():
    found = jaxrb.sweep([instance("dense-8"), *models(8, 3)], ["lp-index"], [3000], rtol=0.1, max_seconds=30)
    alone = jaxrb.gap(instance("dense-8"), "lp-index", 3000, rtol=0.1, method="rare", seed=1)
    assert (found.rows[0].method, found.rows[0].by_path) == ("rare", None)
    assert_agree(found.rows[0].gap, found.rows[0].gap_se, alone.gap, alone.gap_se)


def test_models_alphas_and_labels_are_axes():
    first, second = models(3, 2)
    found = jaxrb.sweep(
        {"b": first, "a": second}, {"best": "optimal", "LP": "lp-index"}, [10, 5], alphas=[0.4, 0.2], **EXACT
    )
    assert [(row.model, row.alpha, row.policy, row.arms) for row in found.rows] == [
        (model, alpha, policy, arms)
        for model in "ba"
        for alpha in (0.2, 0.4)
        for policy in ("best", "LP")
        for arms in (5, 10)
    ]
    assert found.rows[3].gap == jaxrb.gap(first.replace(alpha=0.2), "lp-index", 10, **EXACT).gap
    assert pickle.loads(pickle.dumps(found)).to_frame().equals(found.to_frame())


def test_alphas_that_can_be_read_only_once_serve_every_model():
    rows = jaxrb.sweep(models(3, 2), ["lp-index"], [5], alphas=iter([0.2, 0.4]), **EXACT).rows
    assert [row.alpha for row in rows] == [0.2, 0.4] * 2


def test_someone_elses_profile_stops_only_a_sweep_that_would_overwrite_it(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrb.study.plots.save_plots", lambda *_: [])
    (tmp_path / "profile.png").write_text("mine")
    for _ in range(2):  # in a new folder, and then in that of one model
        with pytest.raises(jaxrb.InputError, match=r"profile\.png"):
            jaxrb.sweep(models(3, 2), ["lp-index"], [5], tmp_path, **EXACT)
        assert len(jaxrb.sweep(models(3, 2)[0], ["lp-index"], [5], tmp_path, **EXACT).rows) == 1


def test_models_of_one_name_all_keep_their_rows():
    given = [model.replace(name="m") for model in models(3, 3)]
    rows = jaxrb.sweep(given, ["lp-index"], [5], **EXACT).rows
    assert ([row.model for row in rows], len({row.bound for row in rows})) == (["m", "m (2)", "m (3)"], 3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bandit": [instance("coin"), "three-state"]}, "model 1"),
        ({"bandit": []}, "models is empty"),
        ({"policies": {" ": "id"}}, "blank"),
        ({"policies": ["lp-idnex"]}, "did you mean lp-index"),
        ({"alphas": [0.2, 1.5]}, "random-3-0: .*alpha"),
        ({"alphas": [0.2], "budget": 3}, "either `alphas` or a `budget`"),
        ({"horizon": 0}, "horizon"),
        ({"horizon": 5, "steps": 10}, "no meaning over a horizon"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(changes, cause, tmp_path):
    arguments = {"bandit": models(3, 2), "policies": ["lp-index"], "arms": [5], "out": tmp_path / "out"}
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.sweep(**arguments | changes)
    assert not (tmp_path / "out").exists()


def test_a_model_that_cannot_be_read_stops_the_command_before_anything_runs(tmp_path):
    ran = cli("sweep three-state missing.json --policies lp-index --arms 5 --out", tmp_path / "out")
    assert (ran.code, "missing.json" in ran.err, "N = 5" in ran.err, (tmp_path / "out").exists()) == (
        2,
        True,
        False,
        False,
    )


def test_what_fails_on_one_model_is_reported_and_costs_no_other_row(monkeypatch):
    solve = problems.solve_relaxation

    def failing(model, *arguments):
        if model.name == "random-3-1":
            raise jaxrb.InputError("the LP's solution could not be proved right")
        return solve(model, *arguments)

    monkeypatch.setattr(problems, "solve_relaxation", failing)
    policies = {"whittle": "whittle", "mine": lambda problem: {0: "lp-index"}[len(problem.model.states) - 3]}
    found = jaxrb.sweep([*models(3, 3), instance("conveyor-8")], policies, [5], **EXACT)
    assert [(row.model[-1], row.policy) for row in found.rows] == [
        (model, name) for model in "02" for name in policies
    ]
    assert said(found, "whittle at N = 5 on 1 model (random-3-1): the LP's solution could not")
    assert said(found, "whittle at N = 5 on 1 model (conveyor-8)") and said(
        found, "(conveyor-8): it failed: KeyError"
    )
    assert set(found.warning_codes) == {"points_skipped"}


@slow
def test_a_policy_that_breaks_the_budget_on_one_model_of_a_stack_loses_only_that_row():
    given = [*models(3, 4), instance("three-state").replace(alpha=0.2, name="odd")]
    lazy = LowStatesFirst(lambda groups, pulls: (groups, jnp.where(pulls.sum() == 2, 0, pulls)))
    found = jaxrb.sweep(given, [lazy], [10], **WORK)
    assert found.rows == [jaxrb.gap(model, lazy, 10, **WORK) for model in given[:4]]
    assert said(found, "(odd): the policy 'LowStatesFirst' did not pull exactly the budget")
    with pytest.raises(jaxrb.InputError, match="did not pull exactly"):
        jaxrb.sweep(given[4:], [lazy], [10], **WORK)


def test_a_folder_of_one_model_takes_more_models_and_alphas_later(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-1", tmp_path / "old")
    before = open_sweep(folder).rows
    work = {"seeds": 64, "steps": 100, "burn_in": 30}
    given = [instance("three-state"), instance("random-3-1")]
    found = jaxrb.sweep(given, ["lp-index"], [10], folder, alphas=[0.2, 0.4], **work)
    assert (found.rows[1:3], len(found.rows)) == (before, 5)
    assert [row.by_path is None for row in found.rows] == [False, True, True, False, False]
    assert open_sweep(folder).to_frame().equals(found.to_frame())
    assert {"profile.png", "alpha.pdf"} < {path.name for path in folder.iterdir()}
    with pytest.raises(jaxrb.InputError, match="another model called 'three-state'"):
        jaxrb.sweep({"three-state": given[1]}, ["lp-index"], [10], folder, **work)


def test_a_folder_of_format_4_opens_whole_with_its_journal_and_goes_on(tmp_path):
    """It was left by a kill, in the middle of a line."""
    folder = shutil.copytree(DATA / "sweep-format-4", tmp_path / "old")
    arguments = models(3, 2), {"LP": "lp-index"}, [5, 10]
    whole = jaxrb.sweep(*arguments, alphas=[0.2, 0.4], **EXACT).rows
    assert [row.gap for row in open_sweep(folder).rows] == pytest.approx([row.gap for row in whole[:5]])
    with pytest.raises(jaxrb.InputError, match="'LP' were measured with lp-index"):
        jaxrb.sweep(models(4, 1), {"LP": "whittle"}, [5], folder, **EXACT)
    resumed = jaxrb.sweep(*arguments, folder, alphas=[0.2, 0.4], **EXACT)
    assert [row.gap for row in resumed.rows] == pytest.approx([row.gap for row in whole])
    assert not (folder / files.JOURNAL).exists()


def test_a_journal_with_other_line_ends_gives_the_same_rows(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-4", tmp_path / "old")
    rows, whole_lines = open_sweep(folder).rows, (folder / files.JOURNAL).read_bytes().splitlines()[:-1]
    (folder / files.JOURNAL).write_bytes(b"\r\n\r\n".join(whole_lines))
    assert open_sweep(folder).rows == rows


def test_the_command_says_how_many_points_and_how_much_time_are_left(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrb.base.progress.Phase.seconds_left", lambda line, done: 60 * (1 - done))
    monkeypatch.setattr("jaxrb.study.plots.save_plots", lambda *_: [])
    ran = cli("sweep random-3-0 random-3-1 --policies lp-index --arms 5 --method exact --out", tmp_path)
    assert [line.rpartition("; ")[2] for line in ran.err.splitlines()] == [
        "1 point and about 30 seconds left",
        "0 points left",
    ]


def test_a_damaged_journal_is_refused(tmp_path):
    folder = shutil.copytree(DATA / "sweep-format-4", tmp_path / "old")
    (folder / files.JOURNAL).write_text('{"format_version": 4, "part": 99}\n')
    with pytest.raises(jaxrb.InputError, match=r"journal\.jsonl: the file is damaged"):
        jaxrb.plot(folder)


def test_saving_a_point_writes_that_point_alone(tmp_path, monkeypatch):
    replaced, replace = [], files.replace_file
    monkeypatch.setattr(
        files, "replace_file", lambda path, data: [replaced.append(path.name), replace(path, data)]
    )
    monkeypatch.setattr("jaxrb.study.plots.save_plots", lambda *_: [])
    jaxrb.sweep(models(3, 12), ["lp-index"], [5], tmp_path, **EXACT)
    assert replaced == ["sweep.json", "results.csv"] * 2  # at the first point and at the end
    monkeypatch.setattr(run, "Measurement", None)
    assert len(jaxrb.sweep(models(3, 12), ["lp-index"], [5], tmp_path, **EXACT).rows) == 12


@slow
def test_ctrl_c_carries_the_points_so_far(monkeypatch):
    stacks, begin = [], Stack.__init__

    def impatient(stack, *arguments):
        if stacks:
            raise KeyboardInterrupt
        stacks.append(begin(stack, *arguments))

    monkeypatch.setattr(Stack, "__init__", impatient)
    with pytest.raises(Interrupted) as stop:
        jaxrb.sweep(models(8, 40), ["lp-index"], [20], **WORK)
    assert (len(stop.value.result.rows), stop.value.result.warning_codes) == (32, ["interrupted"])


@slow
def test_a_killed_study_resumes_to_the_rows_of_a_whole_run(tmp_path):
    names = " ".join(f"random-8-{seed}" for seed in range(100))
    sweep = f"sweep {names} --policies lp-index --arms 20 --alphas 0.2,40%"
    sweep += " --seeds 32 --steps 2000 --burn-in 50 --out"
    process, table = launch(sweep, tmp_path / "killed"), tmp_path / "killed/results.csv"
    while process.poll() is None and not (table.exists() and table.read_text().count("\n") > 10):
        time.sleep(0.005)
    process.kill()
    assert finish(process).code == -9
    done = len(open_sweep(tmp_path / "killed").rows)
    assert 10 <= done < 200
    resumed = cli(sweep, tmp_path / "killed")
    assert (resumed.err.count("lp-index, N ="), "median arms lost" in resumed.out) == (200 - done, True)
    assert "; 1 point left" in resumed.err
    assert cli(sweep, tmp_path / "whole").code == 0
    assert table.read_text() == (tmp_path / "whole/results.csv").read_text()
    assert json.loads((tmp_path / "killed/sweep.json").read_text())["format_version"] == 4
