"""Traced programs are kept on disk, and one is never taken for another."""

import jax
import pytest

import jaxrb
from jaxrb.device import kept_traces, programs
from jaxrb.device.programs import CompileOptions
from jaxrb.engine.dispatch import choose_loop
from jaxrb.policies.core.choice import usual_policies
from jaxrb.policies.registry import POLICIES
from jaxrb.theory.problem import make_problem
from tests.helpers import build_policy, instance
from tests.policies.test_custom import LowStatesFirst

THREE = instance("three-state")


@pytest.fixture
def traced(tmp_path, monkeypatch):
    """A list that grows with each trace, and a cache folder of this test's own."""
    jaxrb.gap(THREE, "lp-index", 10, seeds=8, steps=5, burn_in=0)  # JAX fixes its own folder at first use
    calls, trace = [], kept_traces._trace
    monkeypatch.setattr(kept_traces, "_trace", lambda *given: calls.append(given) or trace(*given))
    usual = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield calls
    jax.config.update("jax_compilation_cache_dir", usual)


def as_in_a_new_process(policy="lp-index"):
    programs.jitted_for_mesh.cache_clear()
    return jaxrb.gap(THREE, policy, 10, seeds=8, steps=50, burn_in=0).reward


def test_a_second_run_traces_nothing_and_a_damaged_file_is_replaced(traced, tmp_path):
    first = as_in_a_new_process()
    assert (len(traced), as_in_a_new_process(), len(traced)) == (2, first, 2)
    short, changed = sorted(tmp_path.glob("jaxrb-traces/trace-*.bin"))
    short.write_bytes(short.read_bytes()[:100])
    content = bytearray(changed.read_bytes())
    content[len(content) // 2] ^= 1
    changed.write_bytes(content)
    assert (as_in_a_new_process(), as_in_a_new_process(), len(traced)) == (first, first, 4)


def test_a_change_of_the_source_makes_the_traces_stale(traced, monkeypatch):
    as_in_a_new_process()
    monkeypatch.setattr(kept_traces, "_SOURCE_DIGEST", "another")
    as_in_a_new_process()
    assert len(traced) == 4


def test_a_users_policy_is_never_kept(traced, tmp_path):
    assert as_in_a_new_process(LowStatesFirst()) > 0
    assert (traced, [*tmp_path.rglob("trace-*")]) == ([], [])


def test_loops_that_differ_have_descriptions_that_differ():
    names = [one.name for one in usual_policies() if not one.is_trained]
    names += [entry.name for entry in POLICIES if entry.learns]
    cases = [("random-3-1", name, arms) for name in names for arms in (100, 10**5)]
    cases += [(name, "id", 100) for name in ("three-types", "one-budget")] + [("unlike-100", "lp-index", 100)]
    loops = set()
    for name, policy, arms in cases:
        problem = make_problem(instance(name), arms)
        built = build_policy(policy, problem)
        loops.add(choose_loop(problem, built, problem.start, None, CompileOptions(on_cpu=True)).loop)
    assert len({repr(kept_traces._describe(loop)) for loop in loops}) == len(loops) > 15
