"""JAX settings for the command line. The library itself never changes any."""

import os

from jaxrb.base.machine import usable_cores
from jaxrb.cli.cache import start_cache


def start_jax(cpu_devices: int | None = None) -> None:
    """Set up a CPU device for each core, since XLA gives a device about one, and a cache of compiled code."""
    import jax

    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen:
        cores = usable_cores()
        jax.config.update("jax_num_cpu_devices", max(min(cores, cpu_devices or cores), 1))
    start_cache()


def start_jax_on_one_core() -> None:
    """Do the same for work that is too small to share, and leave any GPU and its memory alone."""
    import jax

    jax.config.update("jax_platforms", "cpu")
    start_jax(1)
