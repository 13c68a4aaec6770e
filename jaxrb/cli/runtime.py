"""JAX settings for the command line. The library itself never changes any."""

import os
import sys
from pathlib import Path

from jaxrb.model.errors import InputError

_CACHE_BYTES = 2**30


def start_jax(cpu_devices: int | None = None) -> None:
    """A CPU device for each core, since XLA gives one device about one core, and a cache of compiled code."""
    import jax

    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        jax.config.update("jax_num_cpu_devices", max(min(cores, cpu_devices or cores), 1))
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def join_hosts(
    distributed: bool, coordinator: str | None, processes: int | None, process_id: int | None
) -> None:
    """Join the other hosts: as told, or else as the cluster's environment says."""
    import jax

    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise InputError("--coordinator, --processes and --process-id go together")
    if processes is not None and process_id is not None and not 0 <= process_id < processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1}, not {process_id}")
    if distributed or any(given):
        # The CPU collectives log to standard output, which must hold the result alone.
        sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
        os.dup2(2, 1)
        try:
            # Listen where the user said, not on every interface.
            jax.distributed.initialize(
                coordinator, processes, process_id, coordinator_bind_address=coordinator
            )
        except ValueError as error:
            raise InputError(f"cannot join the other hosts: {error}") from None


def _cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrb"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
