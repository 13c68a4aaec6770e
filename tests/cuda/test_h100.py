"""What XLA makes of the time loops for an H100. `make test-cuda` runs these, with JAX's CUDA plug-in."""

import functools
import re

import jax
import pytest

from experiments.gpu_kernels import EVERY_POLICY, OTHER_MODELS, STACKED, Case, compile_for_h100
from jaxrb.device.programs import Attempt
from jaxrb.policies.registry import POLICIES
from tests.helpers import ROOT

compiled = functools.cache(compile_for_h100)


@pytest.fixture(autouse=True, scope="module")
def _with_no_gpu_and_no_cache():
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)


def test_every_policy_that_has_steps_is_compiled():
    names = {case.policy.partition(":")[0] for case in EVERY_POLICY}
    assert {entry.name for entry in POLICIES} - names == {"optimal", "as-logged"}


@pytest.mark.parametrize("case", EVERY_POLICY + OTHER_MODELS + STACKED, ids=str)
def test_the_time_loop_is_one_command_buffer(case):
    """A loop or a branch that waited for the host would stand outside it."""
    assert compiled(case).top_level == ["kCommandBuffer"]


def test_plain_options_compile_too_and_leave_the_loop_to_the_host():
    assert "kWhile" in compiled(Case("dense-8", "lp-index", 1000), Attempt.PLAIN).top_level


@pytest.mark.parametrize("policy", ["lp-index", "set-expansion", "random-tiebreak", "thompson"])
def test_no_fusion_barrier_is_left(policy):
    """These policies have many barriers, and no branch of their own."""
    assert compiled(Case("dense-8", policy, 1000)).branches == 0


@pytest.mark.parametrize("case", EVERY_POLICY, ids=str)
def test_a_step_has_about_the_kernels_that_the_manual_says(case):
    """Their number moves a little with the version of XLA."""
    rows = re.findall(
        r"^\| ([a-z, -]+) \| (\d+) \|", (ROOT / "docs/contributing/performance.md").read_text(), re.MULTILINE
    )
    stated = {name: int(count) for names, count in rows for name in names.split(", ")}
    assert compiled(case).kernels == pytest.approx(stated[case.policy.partition(":")[0]], rel=0.2)
