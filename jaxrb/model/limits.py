"""The sizes that jaxrb takes on. Each is checked before anything of that size is allocated."""

import os
from pathlib import Path

from jaxrb.model.errors import InputError

MAX_STATES = 200
MAX_COUNT_ARMS = 10**7
MAX_TRACKED_ARMS = 10**6
MAX_FILE_BYTES = 64 * 2**20
MAX_REWARD = 1e100
MAX_SEEDS = 2**24
MAX_STEPS = 10**9
MAX_SEED = 2**32 - 1

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_ASSUMED_MEMORY = 8 * 2**30


def require_states(size: int) -> None:
    if size > MAX_STATES:
        raise InputError(f"the instance has {size:,} states, and the limit is {MAX_STATES}")


def require_file_size(size: int, what: str = "the file") -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{what} is larger than the limit of {MAX_FILE_BYTES >> 20} MB")


def require_memory(needed: float, remedy: str) -> None:
    """Refuse work that would take more than half of the machine's memory."""
    allowed = _machine_memory() / 2
    if needed > allowed:
        raise InputError(
            f"this needs about {needed / 2**30:,.1f} GB of memory, "
            f"and the limit is {allowed / 2**30:,.1f} GB (half of this machine's): {remedy}"
        )


def _machine_memory() -> int:
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    try:
        return min(memory, int(_CONTAINER_LIMIT.read_text()))
    except (ValueError, OSError):
        return memory
