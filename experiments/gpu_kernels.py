"""Compile every policy's time loop for an H100 on a machine with no GPU, and count what XLA made of it.

as-logged is left out, since it needs a fitted model. This needs JAX's CUDA plug-in, which `make test-cuda`
installs in `.venv-cuda`.
"""

import re
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from experiments.benchmark.tables import show
from experiments.common import instance
from jaxrb.device.devices import DeviceMesh
from jaxrb.device.programs import Attempt, jitted_for_mesh
from jaxrb.device.settings import device_settings
from jaxrb.engine.rollout import Rollout
from jaxrb.engine.stack import programs_for, stacked
from jaxrb.policies.core.choice import choose
from jaxrb.policies.registry import POLICIES
from jaxrb.theory.problem import make_problem

H100 = {
    "cuda_compute_capability": "{major: 9}",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    # XLA puts loops in a command buffer only if the driver and the runtime are both from CUDA 12.3 or later.
    "driver_version": '"13.0.0"',
}


class Case(NamedTuple):
    model: str
    policy: str
    arms: int
    horizon: int | None = None
    is_stacked: bool = False

    def __str__(self) -> str:
        kind = (", horizon" if self.horizon else "") + (", many models" if self.is_stacked else "")
        return f"{self.policy}, {self.model}, N = {self.arms:,}{kind}"


class Thunks(NamedTuple):
    """Counts of XLA's instructions to the GPU. The last three are of those in the time loop's body."""

    top_level: list[str]
    kernels: int
    loops: int
    branches: int


_ARGUMENTS = {"priority": "priority:7,6,5,4,3,2,1,0", "lp-update": "lp-update:5"}
EVERY_POLICY = [
    Case("dense-8", _ARGUMENTS.get(entry.name, entry.name), 1000)
    for entry in POLICIES
    if entry.definition.build and not entry.needs_log
]
# Every other loop, sampler and accumulator.
OTHER_MODELS = [
    Case("dense-8", "lp-index", 10**7),
    Case("dense-8", "id", 10**5),
    Case("random-60-3", "lp-index", 1000),
    Case("random-60-3", "lp-index", 10**5),
    Case("random-60-3", "two-set", 10**4),
    Case("unlike-100", "lp-index", 100),
    Case("two-budgets", "two-set", 1000),
    Case("two-budgets", "lp-update:4", 1000),
    Case("unlike-costs", "lp-index", 100),
    Case("unlike-costs", "id", 100),
    Case("unlike-costs", "random", 100),
    Case("three-state", "lp-index", 100, horizon=5),
    Case("three-state", "lp-update", 100, horizon=5),
]

# The loops of a sweep over many models, with 32 paths of each.
STACKED = [case._replace(arms=100, is_stacked=True) for case in EVERY_POLICY if case.policy != "sddp"] + [
    Case("dense-8", "lp-index", 1000, is_stacked=True),
    Case("dense-8", "two-set", 1000, is_stacked=True),
    Case("unlike-100", "lp-index", 100, 5, is_stacked=True),
    Case("two-budgets", "lp-index", 100, is_stacked=True),
]


@cache
def h100() -> Mesh:
    jax.devices()  # JAX finds its plug-ins as it starts
    device = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f'gpu_device_info {{{device}}} platform_name: "CUDA" runtime_version {{major: 13}}'
    target += ' dnn_version_info {major: 9 minor: 10} device_description_str: "NVIDIA H100 80GB HBM3"'
    topology = get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return Mesh(np.array(topology.devices), ("chunks",))


def compile_for_h100(case: Case, attempt: Attempt = Attempt.COMMAND_BUFFER) -> Thunks:
    """Compile the program that `gap` would run. JAX's cache must be off, or there may be nothing to read."""
    problem = make_problem(instance(case.model), case.arms, horizon=case.horizon)
    policy = choose(case.policy, problem.model).build(problem)

    def on_h100(tree: object, leading_shape: tuple[int, ...], spec: PartitionSpec) -> object:
        sharding = NamedSharding(h100(), spec)
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leading_shape + leaf.shape, leaf.dtype, sharding=sharding), tree
        )

    with device_settings(), tempfile.TemporaryDirectory() as folder:
        mesh = DeviceMesh()
        mesh.on_cpu = False
        with mock.patch("jaxrb.engine.rollout.stack_up"):  # that would compile for this machine's devices
            rollout = Rollout(
                problem, policy, mesh, 32 if case.is_stacked else None, 0, is_alone=not case.is_stacked
            )
        layout = rollout.layout
        assert (layout.room > 1) == case.is_stacked
        start, advance, static = programs_for(layout)
        beginning = stacked([rollout.beginning], layout.room)
        chunk = jax.eval_shape(partial(start, static), beginning, np.zeros(layout.chunk_size, np.uint32))
        shapes = on_h100(beginning[0], (), PartitionSpec()), on_h100(chunk, (1,), PartitionSpec("chunks"))
        jitted_for_mesh(h100(), advance, static, True, attempt).lower(*shapes).compile(
            {"xla_dump_to": folder}
        )
        (dump,) = Path(folder).glob(f"*{advance.__name__}.thunk_sequence_after_thunk_passes.txt")
        return read_thunks(dump.read_text())


def read_thunks(dump: str) -> Thunks:
    thunks = [(len(indent), kind) for indent, kind in re.findall(r"^( *)\d+: (k\w+)", dump, re.MULTILINE)]
    loop_depth = min(depth for depth, kind in thunks if kind == "kWhile")
    from_loop = thunks[thunks.index((loop_depth, "kWhile")) :]
    in_loop = [kind for depth, kind in from_loop if depth > loop_depth]
    containers = ("kWhile", "kConditional", "kSequential", "kCommandBuffer")
    return Thunks(
        top_level=[kind for depth, kind in thunks if depth == 0],
        kernels=sum(kind not in containers for kind in in_loop),
        loops=in_loop.count("kWhile"),
        branches=in_loop.count("kConditional"),
    )


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    rows = []
    for case in EVERY_POLICY + OTHER_MODELS + STACKED:
        top_level, *counts = compile_for_h100(case)
        rows.append([str(case), *map(str, counts), "yes" if top_level == ["kCommandBuffer"] else "NO"])
    show("A step on an H100", ["case", "kernels", "inner loops", "branches", "one command buffer"], rows)


if __name__ == "__main__":
    main()
