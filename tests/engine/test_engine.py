import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrb
from experiments.common import unlike_arms
from jaxrb.device.devices import DeviceMesh
from jaxrb.device.programs import CompileOptions
from jaxrb.engine.accumulators import build_accumulator
from jaxrb.engine.dispatch import choose_loop
from jaxrb.engine.loops.priority import PriorityLoop
from jaxrb.engine.loops.protocol import StepInputs, advance_chunk, start_chunk
from jaxrb.engine.losses import build_loss_tables
from jaxrb.engine.rollout import Rollout
from jaxrb.theory.problem import make_problem
from tests.helpers import assert_agree, build_policy, finish, instance, launch

POLICIES = [
    "two-set",
    "lp-index",
    "whittle",
    "set-expansion",
    "random-tiebreak",
    "id",
    "ftva",
    "random",
    "round-robin",
    "lp-update",
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "policy", "arms"),
    [("dense-8", policy, 1000) for policy in POLICIES]
    + [("dense-8", "lp-index", 10**7), ("unlike-100", "lp-index", 100), ("unlike-100", "random", 100)]
    + [("unlike-costs", policy, 100) for policy in ("lp-index", "id", "round-robin")],
)
def test_every_rollout_lowers_for_cuda_with_no_host_callback(name, policy, arms):
    problem = make_problem(instance(name), arms)
    built = build_policy(policy, problem)
    with jax.enable_x64(True):
        setup = choose_loop(problem, built, problem.start, None, CompileOptions(on_cpu=False))
        tables, accumulator = setup.build_tables(), build_accumulator(problem, problem.schedule)
        inputs = StepInputs(np.int32(0), np.int32(9), np.uint32(0), built.params, None, tables, accumulator)

        def rollout(inputs, start, paths):
            return advance_chunk(setup.loop, inputs, start_chunk(setup.loop, (inputs, start), paths))

        exported = jax.export.export(jax.jit(rollout), platforms=["cuda"])
        text = exported(inputs, setup.start, np.arange(setup.chunk_size, dtype=np.uint32)).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call|infeed|outfeed|stablehlo\.(send|recv|sort)", text)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["two-set", "ftva", "random-tiebreak"])
def test_a_path_depends_on_neither_its_neighbours_nor_its_blocks_nor_64_bit_mode(policy):
    """At N = 600 some seeds of a chunk take two-set's shortcut and some do not."""
    few = jaxrb.trace(instance("dense-8"), policy, 600, steps=60, every=1, seeds=3)
    with jax.enable_x64(True):
        many = jaxrb.trace(instance("dense-8"), policy, 600, steps=60, every=20, seeds=200)
    np.testing.assert_allclose(few.shares.reshape(3, 20, 3, 8).mean(1), many.shares[:, :3], atol=1e-12)
    assert len(np.unique(many.shares[-1], axis=0)) == 200


def test_ten_million_arms_are_counted_exactly_past_int32():
    """300 steps of 10⁷ arms overflow one tally. Coin's gap is 1/√(8πN) for large N."""
    result = jaxrb.gap(instance("coin"), "priority:1,0", 10**7, seeds=64, steps=1000, burn_in=0)
    assert_agree(result.gap, result.gap_se, (8 * np.pi * 10**7) ** -0.5)
    assert_agree(result.reward, result.reward_se, 0.5 - result.gap)


def test_many_arms_use_the_other_block_layout():
    """On coin, ID and the best policy lose alike."""
    result = jaxrb.gap(instance("coin"), "id", 20_000, seeds=32, steps=100, burn_in=0)
    assert_agree(result.gap, result.gap_se, (8 * np.pi * 20_000) ** -0.5)


@pytest.mark.parametrize(
    ("policy", "arms", "seeds", "cause"),
    [
        ("lp-index", 10**7 + 1, 1, "at most 10,000,000"),
        ("id", 10**6 + 1, 1, "at most 1,000,000"),
        ("id", 10**6, 10**7, "GB of memory"),
    ],
)
def test_work_past_the_limits_is_refused(policy, arms, seeds, cause):
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.gap(instance("coin"), policy, arms, seeds=seeds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("points", "n_rows", "devices"),
    [
        ("random-3-1 --policies two-set,id --arms 60,100 --seeds 200", 4, (1, 2)),
        (
            "random-8-0 random-8-1 random-8-2 random-8-4 --policies lp-index,id --arms 20 --seeds 40",
            8,
            (2, 2),
        ),
    ],
)
def test_one_device_two_devices_and_two_hosts_give_the_same_rows(points, n_rows, devices, tmp_path):
    sweep = f"sweep {points} --method average --json --steps 50 --burn-in 30"
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        join = f"--coordinator 127.0.0.1:{free.getsockname()[1]} --processes 2"
    runs = [launch(sweep, "--out", tmp_path / f"devices-{count}", devices=count) for count in (1, 2)]
    assert [finish(run).code for run in runs] == [0, 0]
    runs = [
        launch(f"{sweep} {join} --process-id {host}", "--out", tmp_path / f"host-{host}", devices=count)
        for host, count in enumerate(devices)
    ]
    first, second = map(finish, runs)
    assert (len(first.json["rows"]), second.code, second.out) == (n_rows, 0, "")
    tables = {(tmp_path / name / "results.csv").read_text() for name in ("devices-1", "devices-2", "host-0")}
    assert [table.count(",true,") for table in tables] == [n_rows]
    assert not (tmp_path / "host-1").exists()


def test_the_library_changes_no_jax_setting():
    program = (
        "import os, jax, jaxrb; before = dict(jax.config.values), os.environ.get('XLA_FLAGS')\n"
        "jaxrb.gap(jaxrb.load('three-state'), 'lp-index', 10, seeds=8, steps=5, burn_in=0); jaxrb.sweep\n"
        "assert (dict(jax.config.values), os.environ.get('XLA_FLAGS')) == before"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("n_states", [2, 6, 7, 16, 17])
def test_the_priority_loops_sums_are_those_of_its_tally(n_states):
    """Its own tables are packed and in float32. They must give what the plain tables give."""
    problem = make_problem(unlike_arms(50, n_states))
    rollout = Rollout(problem, build_policy("lp-index", problem), DeviceMesh(), 8, 0, tally_every_seed=True)
    assert isinstance(rollout.loop, PriorityLoop)
    rollout.advance(20)
    plain = rollout.totals.tally.reshape(8, -1) @ np.transpose(build_loss_tables(problem).per_arm[:3])
    np.testing.assert_allclose(rollout.totals.running, plain, rtol=1e-6)


def test_the_priority_loops_tally_of_own_rows_is_the_one_that_it_scatters():
    three = unlike_arms(50, 3)
    bandit = jaxrb.Bandit(P=three.P, R=three.R, alpha=0.3, layout="state-first", counts=np.arange(50) % 3 + 1)
    problem = make_problem(bandit)
    policy = build_policy("lp-index", problem)
    own, scattered = (Rollout(problem, policy, DeviceMesh(), 8, 0, None, every) for every in (False, True))
    for rollout in (own, scattered):
        rollout.advance(7)
        rollout.advance(13)
    assert isinstance(own.loop, PriorityLoop)
    np.testing.assert_array_equal(own.totals.tally, scattered.totals.tally[:1])
