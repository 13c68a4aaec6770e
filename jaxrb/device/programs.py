"""Compile a function of one chunk to run on every device, with the options that make the device fast.

XLA runs a program as many small kernels, and starting one costs more than most of ours take. So on a CPU
we ask for the whole time loop as one kernel, and on a GPU as one command buffer. Those requests and the
options are not promised to last. They only add speed, and a program that XLA refuses with them is compiled
without. So is every program if the environment variable JAXRB_PLAIN_XLA is 1.
"""

import os
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from enum import Enum
from functools import cache, lru_cache, partial, reduce
from typing import Generic, NamedTuple, TypeVar
from weakref import WeakSet

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered, Wrapped

from jaxrb.base.machine import usable_cores
from jaxrb.base.progress import interruptibly, phase
from jaxrb.device.arrays import PyTree
from jaxrb.device.devices import DeviceMesh
from jaxrb.device.kept_traces import kept_on_disk
from jaxrb.device.settings import device_settings

# Wide vectors; plain fused loops for our many small sums; and no handing of microsecond kernels to other
# threads, which makes two cores slower than one. These hold for our own programs alone.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
# Before JAX 0.11.1, only XLA's older code generator can put a scatter inside a kernel. That release dropped
# it, and the newer one has been able to do so since 0.12.1.
_HAS_OLDER_GENERATOR = jax.__version_info__ < (0, 11, 1)
CAN_MAKE_ONE_KERNEL = _HAS_OLDER_GENERATOR or jax.__version_info__ >= (0, 12, 1)
_ONE_KERNEL_OPTIONS = CPU_OPTIONS | ({"xla_cpu_use_fusion_emitters": False} if _HAS_OLDER_GENERATOR else {})
# Outside a command buffer, each test of a loop or a branch copies a flag to the host and waits for it.
_COMMAND_BUFFER_OPTIONS = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
    # These turn a slice at a loop's counter into a copy that no command buffer can hold.
    "xla_disable_hlo_passes": "dynamic-slice-fusion-rewriter-v2,fusion-dynamic-memcpy-rewriter",
}

_MOST_COMPILER_THREADS = 4
_JOBS: WeakSet[Future[Compiled]] = WeakSet()

StaticT = TypeVar("StaticT", bound=Hashable)
SharedT = TypeVar("SharedT")
WaveT = TypeVar("WaveT")
ResultT = TypeVar("ResultT")


class CompileOptions(NamedTuple):
    """Says what a program is compiled for.

    Attributes:
        on_cpu: whether it runs on a CPU, and not on an accelerator.
        one_kernel: whether the time loop may become one kernel. That cannot hold all that a user's code may
            do, such as sorting.
        padded: whether its shapes are padded, so that it serves many N.
    """

    on_cpu: bool
    one_kernel: bool = CAN_MAKE_ONE_KERNEL
    padded: bool = True


class Attempt(Enum):
    """Names the ways to compile a program, from the fastest to the one that always works."""

    ONE_KERNEL = "one kernel"
    TUNED = "tuned for a CPU"
    COMMAND_BUFFER = "command buffer"
    PLAIN = "plain"


_XLA_OPTIONS = {
    Attempt.ONE_KERNEL: _ONE_KERNEL_OPTIONS,
    Attempt.TUNED: CPU_OPTIONS,
    Attempt.COMMAND_BUFFER: _COMMAND_BUFFER_OPTIONS,
    Attempt.PLAIN: None,
}


class Program(Generic[SharedT, WaveT, ResultT]):
    """Runs `function(static, shared, chunk)` on each device's chunk of a wave.

    It compiles in the background, and a call waits for that. Only XLA runs on the other threads. Tracing
    stays on this one, since it runs users' code.

    Args:
        static: what the program is specialised for. Programs with equal ones are compiled only once.
        example: a `shared` and a wave, of the shapes that it will be called with.
        in_place: let the result take over the wave's memory.

    Attributes:
        attempt: the way in which it is being compiled, or was.
    """

    _compiled: Compiled | None

    def __init__(
        self,
        mesh: DeviceMesh,
        options: CompileOptions,
        function: Callable[[StaticT, SharedT, WaveT], ResultT],
        static: StaticT,
        example: tuple[SharedT, WaveT],
        in_place: bool = False,
    ) -> None:
        self._attempts = _attempts(options)
        self._jitted = partial(jitted_for_mesh, mesh.jax_mesh, function, static, in_place)
        self._shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding), example
        )
        self._has_run = False
        self._begin_next_attempt()

    def __call__(self, shared: SharedT, wave: WaveT) -> ResultT:
        """Run the program, and return a wave of results."""
        self.wait()
        assert self._compiled is not None
        if self.attempt is Attempt.COMMAND_BUFFER and not self._has_run:
            # XLA records a command buffer only when it runs it. The trial has a copy, since it may spoil it.
            try:
                with device_settings():
                    jax.block_until_ready(self._compiled(shared, jax.tree.map(jnp.copy, wave)))
            except jax.errors.JaxRuntimeError:
                self._begin_next_attempt()
                return self(shared, wave)
        self._has_run = True
        return self._compiled(shared, wave)[0]

    def wait(self) -> None:
        """Wait until the program is compiled."""
        while self._compiled is None:
            try:
                # A job that is still in the queue is compiled here and now.
                with phase("compiling"):
                    is_taken_back = self._job.cancel()
                    self._compiled = (
                        interruptibly(_compile, self._lowered) if is_taken_back else self._job.result()
                    )
            except jax.errors.JaxRuntimeError:
                if not self._attempts:
                    raise
                self._begin_next_attempt()

    def _begin_next_attempt(self) -> None:
        self.attempt = self._attempts.pop(0)
        self._compiled = None
        with device_settings():
            self._lowered = self._jitted(self.attempt).lower(*self._shapes)
        self._job = _compiler_threads(os.getpid()).submit(_compile, self._lowered)
        _JOBS.add(self._job)


def clear_queue() -> None:
    """Begin no more compilations for now, so that a process that is told to stop need not wait for them."""
    for job in list(_JOBS):
        job.cancel()


def _attempts(options: CompileOptions) -> list[Attempt]:
    if os.environ.get("JAXRB_PLAIN_XLA", "0") not in ("", "0"):
        return [Attempt.PLAIN]
    if not options.on_cpu:
        return [Attempt.COMMAND_BUFFER, Attempt.PLAIN]
    if options.one_kernel:
        return [Attempt.ONE_KERNEL, Attempt.TUNED, Attempt.PLAIN]
    return [Attempt.TUNED, Attempt.PLAIN]


@cache
def _compiler_threads(process_id: int) -> ThreadPoolExecutor:
    """Start the threads once for each process, since a forked one needs threads of its own."""
    return ThreadPoolExecutor(min(usable_cores(), _MOST_COMPILER_THREADS), "jaxrb-compile")


def _compile(lowered: Lowered) -> Compiled:
    # JAX remembers what it has compiled by the mode that it was in, and this thread has a mode of its own.
    with device_settings():
        return lowered.compile()


@lru_cache(maxsize=64)
def jitted_for_mesh(
    mesh: Mesh, function: Callable[..., PyTree], static: Hashable, in_place: bool, attempt: Attempt
) -> Wrapped:
    """Return the function that `Program` lowers and compiles. Its result is a tuple, with the wave first."""
    run = partial(function, static)

    def on_one_device(shared: PyTree, wave: PyTree) -> tuple[PyTree, ...]:
        chunk = jax.tree.map(lambda leaf: leaf[0], wave)
        results = (
            _as_one_kernel(run, shared, chunk) if attempt is Attempt.ONE_KERNEL else (run(shared, chunk),)
        )
        return jax.tree.map(lambda leaf: leaf[None], results)

    by_device = PartitionSpec(*mesh.axis_names)
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(PartitionSpec(), by_device), out_specs=by_device, check_vma=False
    )
    program = kept_on_disk(sharded, (function, static, attempt), mesh)
    program.__name__ = function.__name__
    return jax.jit(
        program,
        out_shardings=NamedSharding(mesh, by_device),
        donate_argnums=[1] if in_place else [],
        compiler_options=_XLA_OPTIONS[attempt],
    )


def _as_one_kernel(run: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, Array]:
    """Call `run` as one kernel. Return its result, and a number that nobody needs.

    XLA aborts the process if a kernel leaves an argument unread. So empty ones are not passed, and one
    entry of each of the others goes into that number.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call

    leaves, structure = jax.tree.flatten(arguments)
    empty = {place: np.zeros(leaf.shape, leaf.dtype) for place, leaf in enumerate(leaves) if not leaf.size}

    def kernel(passed: dict[int, Array]) -> tuple[PyTree, Array]:
        first_entries = [leaf[(0,) * leaf.ndim].real.astype(jnp.float32) for leaf in passed.values()]
        all_leaves = [jnp.asarray((passed | empty)[place]) for place in range(len(leaves))]
        return run(*jax.tree.unflatten(structure, all_leaves)), reduce(jnp.add, first_entries)

    passed = {place: leaf for place, leaf in enumerate(leaves) if leaf.size}
    return xla_metadata_call(kernel, xla_cpu_small_call="true", inlineable="false")(passed)
