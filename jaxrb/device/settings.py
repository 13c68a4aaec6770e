"""The JAX settings that jaxrb's device code needs, whatever the user's script has chosen for its own."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import jax

from jaxrb.base.forks import require_working_jax


@contextmanager
def device_settings() -> Iterator[None]:
    """Switch on 64-bit mode, JAX's usual rules of promotion, and compilation, inside this context alone.

    It also leaves any mesh that the script has set. Matrices are multiplied at full precision, where a GPU
    would otherwise drop the last bits of a float32.
    """
    require_working_jax()
    with (
        _with_no_mesh(),
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


def _with_no_mesh() -> AbstractContextManager[None]:
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    try:
        return jax.set_mesh(None)
    except ValueError:  # inside `jit`, only the abstract mesh can be changed
        return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """Make the CPU the default device, for work that is too small to be worth a GPU's memory."""
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        cpu = None
    with nullcontext() if cpu is None else jax.default_device(cpu):
        yield
