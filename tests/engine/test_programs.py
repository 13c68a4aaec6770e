"""Asking XLA for one kernel must change nothing but the speed."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from jaxrb.device import programs
from jaxrb.device.devices import DeviceMesh
from jaxrb.device.programs import CompileOptions, Program
from tests.helpers import instance


def run(function, shared):
    mesh = DeviceMesh()
    with jax.enable_x64(True):
        shared, (wave,) = mesh.share(shared), mesh.paths(4, 4)
        program = Program(mesh, CompileOptions(on_cpu=True), call, function, (shared, wave))
        return mesh.collect([program(shared, wave)], 4)


def call(function, shared, paths):
    return function(shared, paths)


def test_arguments_that_are_unread_or_empty_do_no_harm():
    def doubled(shared, paths):
        return 2 * paths + 0 * shared[0][0] + shared[1].sum(dtype=jnp.uint32)

    assert run(doubled, (np.ones(3, np.uint32), np.ones(0), np.ones(2))).tolist() == [0, 2, 4, 6]


def test_what_one_kernel_cannot_hold_is_compiled_the_usual_way():
    def ordered(shared, paths):
        return jnp.sort(shared + paths)

    assert run(ordered, np.array([9, 0, 5, 1], np.uint32)).tolist() == [1, 4, 7, 9]


def test_options_that_xla_does_not_know_are_dropped(monkeypatch):
    for options in (programs.CPU_OPTIONS, programs._ONE_KERNEL_OPTIONS):
        monkeypatch.setitem(options, "xla_no_such_option", True)
    assert run(lambda shared, paths: paths + shared, np.uint32(1)).tolist() == [1, 2, 3, 4]


@pytest.mark.slow
@pytest.mark.skipif(not programs.CAN_MAKE_ONE_KERNEL, reason="this version of JAX cannot make one kernel")
@pytest.mark.parametrize(("name", "policy"), [("two-budgets", "lp-index"), ("dense-8", "id")])
def test_one_kernel_is_granted_and_gives_the_numbers_of_many(name, policy, monkeypatch):
    def traced():
        return jaxrb.trace(instance(name), policy, 1000, steps=30, every=30, seeds=128)

    begun, begin = [], Program._begin_next_attempt
    monkeypatch.setattr(
        Program, "_begin_next_attempt", lambda program: begun.append(program._attempts[0]) or begin(program)
    )
    fused = traced()
    monkeypatch.setattr(programs, "_attempts", lambda options: [programs.Attempt.TUNED])
    apart = traced()
    assert begun == [programs.Attempt.ONE_KERNEL] * 2 + [programs.Attempt.TUNED] * 2
    np.testing.assert_array_equal(fused.shares, apart.shares)
    np.testing.assert_allclose(fused.loss, apart.loss, rtol=1e-12)


def test_a_command_buffer_that_fails_when_it_first_runs_is_compiled_without(monkeypatch):
    def compile_to_fail(lowered):
        compiled = lowered.compile()

        def fail(*arguments):
            compiled(*arguments)  # this uses up the wave that it is given
            raise jax.errors.JaxRuntimeError("cannot record the command buffer")

        monkeypatch.undo()
        return fail

    monkeypatch.setattr(programs, "_compile", compile_to_fail)
    mesh = DeviceMesh()
    shared, (wave,) = mesh.share(np.uint32(1)), mesh.paths(4, 4)
    program = Program(mesh, CompileOptions(on_cpu=False), call, jnp.add, (shared, wave), in_place=True)
    assert mesh.collect([program(shared, wave)], 4).tolist() == [1, 2, 3, 4]
    assert program.attempt is programs.Attempt.PLAIN


@pytest.mark.parametrize("on_cpu", [True, False])
def test_a_variable_switches_off_every_request_to_xla(on_cpu, monkeypatch):
    assert len(programs._attempts(CompileOptions(on_cpu))) > 1
    monkeypatch.setenv("JAXRB_PLAIN_XLA", "1")
    assert programs._attempts(CompileOptions(on_cpu)) == [programs.Attempt.PLAIN]


def test_a_run_that_would_not_fit_an_accelerator_is_refused(monkeypatch):
    card = mock.Mock(memory_stats=lambda: {"bytes_limit": 2**28})
    monkeypatch.setattr(jax.sharding.Mesh, "local_devices", property(lambda mesh: [card]))
    with pytest.raises(jaxrb.InputError, match=r"on each device, and the limit is 0\.1 GB"):
        jaxrb.gap(instance("three-state"), "id", 10**5, seeds=128, steps=1, burn_in=0)
