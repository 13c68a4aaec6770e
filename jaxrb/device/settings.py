"""The JAX settings that jaxrb's device code needs, whatever the user's script has chosen for its own."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import jax


@contextmanager
def tracing_settings() -> Iterator[None]:
    """Switch on 64-bit mode, JAX's usual rules of promotion, and compilation, inside this context alone.

    Matrices are multiplied at full precision, where a GPU would otherwise drop the last bits of a float32.
    """
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


@contextmanager
def device_settings() -> Iterator[None]:
    """Apply the `tracing_settings`, and leave any mesh that the script has set. Every device call does so."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with jax.set_mesh(None) if has_mesh else nullcontext(), tracing_settings():
        yield


@contextmanager
def on_the_cpu() -> Iterator[None]:
    """Make the CPU the default device, for work that is too small to be worth a GPU's memory."""
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        cpu = None
    with nullcontext() if cpu is None else jax.default_device(cpu):
        yield
