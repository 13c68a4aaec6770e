"""jaxrb inside a script that has its own JAX settings, meshes, processes and pickles."""

import contextlib
import copy
import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from jaxrb.estimate.result import Interrupted
from tests.helpers import DATA, ROOT, instance
from tests.policies.test_custom import LowStatesFirst

THREE = instance("three-state")
WORK = {"seeds": 64, "steps": 100, "burn_in": 30}


@contextlib.contextmanager
def strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@contextlib.contextmanager
def every_setting():
    with (
        jax.set_mesh(jax.make_mesh((1,), ("seeds",))),
        strict_promotion(),
        jax.disable_jit(),
        jax.transfer_guard("disallow"),
    ):
        yield


def losses(sim):
    def path(key):
        first, rest = jax.random.split(key)
        return jax.lax.scan(sim.step, sim.init(first), jax.random.split(rest, 5))[1].loss

    return jax.jit(jax.vmap(path))


def keys(count=8):
    return jax.random.split(jax.random.key(0), count)


def in_own_process(function, devices=1):
    """Run one of this file's functions where JAX has not started yet, and return what it prints."""
    program = f"from tests.engine.test_users_scripts import *; {function.__name__}()"
    return run_program(program, JAX_NUM_CPU_DEVICES=str(devices))


def run_program(program, **variables):
    options = {"cwd": ROOT, "env": os.environ | variables, "capture_output": True, "text": True}
    ran = subprocess.run([sys.executable, "-c", program], timeout=200, **options)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def test_gap_gives_the_same_under_a_scripts_settings():
    """A policy of one's own is traced afresh in each call, so the settings could reach it."""
    with every_setting():
        result = jaxrb.gap(THREE, LowStatesFirst(), 10, **WORK)
    assert result.gap == jaxrb.gap(THREE, "lp-index", 10, **WORK).gap


def everything_under_every_setting():
    def results():
        return [
            jaxrb.gap(instance("dense-8"), "lp-index", 2000, method="rare", **WORK).gap,
            jaxrb.gap(THREE, "id", 10, horizon=4, seeds=64).gap,
            jaxrb.trace(THREE, "set-expansion", 10, steps=4, every=2).set_sizes.tolist(),
            jaxrb.Controller(THREE, "random").act([0, 1, 2, 2, 1]).tolist(),
            jaxrb.Controller(THREE, "plug-in").act([0, 1, 2, 2, 1]).tolist(),
        ]

    with every_setting():
        first = results()
    print(first == results())


@pytest.mark.slow
def test_so_do_rare_events_horizons_traces_and_controllers_in_a_fresh_process():
    printed = in_own_process(everything_under_every_setting, devices=2)
    assert printed == "True\n"


def test_the_simulator_gives_the_same_under_strict_promotion():
    with strict_promotion():
        strict = losses(jaxrb.simulator(THREE, "lp-index", 10, horizon=5))(keys())
    np.testing.assert_array_equal(strict, losses(jaxrb.simulator(THREE, "lp-index", 10, horizon=5))(keys()))
    assert np.asarray(strict).any()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_simulator_lowers_for_another_platform(platform):
    exported = jax.export.export(losses(jaxrb.simulator(THREE, "id", 10)), platforms=[platform])(keys())
    assert (exported.platforms, "stablehlo.while" in exported.mlir_module()) == ((platform,), True)


def test_the_simulator_is_exported_for_several_platforms_at_once():
    run = losses(jaxrb.simulator(THREE, "lp-index", 10))
    exported = jax.export.export(run, platforms=["cpu", "cuda"])(keys())
    np.testing.assert_array_equal(exported.call(keys()), run(keys()))


@pytest.mark.slow
def test_a_policy_that_only_this_platform_can_run_still_does():
    def by_schur_form(groups, pulls):
        return groups, pulls * jax.scipy.linalg.schur(jnp.eye(2) * (groups.sum() > 0))[0][0, 0].astype(int)

    own = losses(jaxrb.simulator(THREE, LowStatesFirst(by_schur_form), 10))(keys())
    np.testing.assert_array_equal(own, losses(jaxrb.simulator(THREE, "lp-index", 10))(keys()))


def sharded_seeds():
    def run():
        return losses(jaxrb.simulator(THREE, "lp-index", 100))

    def sharded(array, mesh, *axes):
        return jax.device_put(array, jax.NamedSharding(mesh, jax.P(*axes)))

    expected = run()(keys(16))
    line = jax.make_mesh((4,), ("seeds",))
    square = jax.make_mesh((2, 2), ("rows", "columns"))
    automatic = jax.make_mesh((4,), ("seeds",), (jax.sharding.AxisType.Auto,))
    found = [
        run()(sharded(keys(16), line, "seeds")),
        run()(sharded(keys(16), automatic, "seeds")),
        jax.vmap(run())(sharded(keys(16).reshape(4, 4), square, "rows", "columns")),
    ]
    with jax.set_mesh(line):
        found.append(jax.jit(lambda own: run()(own))(sharded(keys(16), line, "seeds")))
        inside = jaxrb.gap(THREE, "lp-index", 10, **WORK)
    for one in found:
        np.testing.assert_array_equal(np.asarray(one).reshape(16, 5), expected)
    assert inside.gap == jaxrb.gap(THREE, "lp-index", 10, **WORK).gap
    compiled = run().lower(sharded(keys(16), line, "seeds")).compile().as_text()
    print([one.addressable_shards[0].data.size for one in found], "all-gather" in compiled)


@pytest.mark.slow
def test_each_device_of_a_mesh_simulates_its_own_seeds():
    assert in_own_process(sharded_seeds, devices=4) == "[20, 20, 20, 20] False\n"


POOL = """
import multiprocessing, jax
def work(_):
    import jaxrb
    return jaxrb.gap(jaxrb.load("three-state"), "lp-index", 10, seeds=64, steps=100, burn_in=30).gap
{before}
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        print(pool.map_async(work, [0]).get(60))
    except RuntimeError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork by default")
@pytest.mark.parametrize(
    ("before", "printed"),
    [("work(0)", '"spawn"'), ("jax.numpy.ones(2) + 1", '"spawn"'), ("import jaxrb; jaxrb.gap", "[0.00")],
    ids=["the parent has used jaxrb", "the parent has used only JAX", "the parent has only imported"],
)
def test_a_forked_pool_works_or_is_told_to_spawn(before, printed):
    assert printed in run_program(POOL.format(before=before))


def test_an_interruption_keeps_its_result_in_a_pickle():
    result = jaxrb.gap(THREE, "lp-index", 4, method="exact")
    again = pickle.loads(pickle.dumps(Interrupted(result)))
    assert (type(again), again.result) == (Interrupted, result)


def test_a_simulator_pickles():
    sim = jaxrb.simulator(THREE, "lp-index", 10, budget=3, horizon=5)
    again = pickle.loads(pickle.dumps(sim))
    assert (again.policy, again.arms, again.budget, again.bound) == ("lp-index", 10, 3, sim.bound)
    np.testing.assert_array_equal(losses(again)(keys()), losses(sim)(keys()))


class FineMemory:
    """Pulls by the last digits of a float64 in its memory, which also holds a key."""

    def init(self, states):
        return {"level": jnp.ones(len(states)), "key": jax.random.key(0)}

    def act(self, memory, states, budget, key):
        level = memory["level"] + 1e-12 * jax.random.uniform(memory["key"], states.shape)
        return {"level": level, "key": key}, jnp.argsort(jnp.argsort(level)) < budget

    def observe(self, memory, states, actions, rewards, next_states):
        return memory | {"level": memory["level"].at[0].add(1e-13)}


DAYS = np.random.default_rng(0).integers(3, size=(6, 40))


@pytest.mark.parametrize(
    "policy",
    [
        "two-set",
        "id",
        "lp-index",
        "round-robin",
        pytest.param(FineMemory(), id="own"),
        pytest.param("lp-update:4", marks=pytest.mark.slow),
        pytest.param("bayes-index", marks=pytest.mark.slow),
    ],
)
def test_a_used_controller_goes_on_from_a_pickle_as_it_would_have(policy):
    controller = jaxrb.Controller(THREE, policy, seed=5)
    for states in DAYS[:3]:
        controller.act(states)
    copies = pickle.loads(pickle.dumps(controller)), copy.deepcopy(controller)
    expected = [controller.act(states).tolist() for states in DAYS[3:]]
    for again in copies:
        assert [again.act(states).tolist() for states in DAYS[3:]] == expected


def test_a_pickled_controller_keeps_its_file_and_its_horizon(tmp_path):
    controller = jaxrb.Controller(THREE, "lp-index", memory=tmp_path / "memory.json", horizon=2)
    controller.act(DAYS[0])
    again = pickle.loads(pickle.dumps(controller))
    again.act(DAYS[1])
    with pytest.raises(jaxrb.InputError, match="step"):
        again.act(DAYS[2])


def test_the_stored_pickles_of_format_1_open():
    controller, sim = pickle.loads((DATA / "controller-and-simulator-format-1.pickle").read_bytes())
    expected = jaxrb.Controller(THREE, "two-set", seed=5)
    expected.act(DAYS[0])
    np.testing.assert_array_equal(controller.act(DAYS[1]), expected.act(DAYS[1]))
    assert (sim.policy, sim.arms) == ("id", 10)
