"""The sizes that jaxrb takes on. Each is checked before anything of that size is allocated."""

import math
from functools import cache

from jaxrb.base import machine
from jaxrb.base.errors import InputError, OutOfMemory

MAX_STATES = 10_000
# Work that takes S³ steps or S² numbers for each type, such as the spectrum of Φ, is done up to here.
MAX_DENSE_STATES = 1000
MAX_TYPES = 10**5
MAX_ACTIONS = 32
MAX_BUDGETS = 16
# The non-zeros of P, and the entries of an array in a file: 512 MB of float64.
MAX_ENTRIES = 2**26
MAX_COUNT_ARMS = 10**7
MAX_TRACKED_ARMS = 10**6
MAX_ROWS = 2 * 10**7
MAX_FILE_BYTES = 64 * 2**20
# A fit by arm of the most types, with its evidence, needs more.
MAX_FEATURES = 100
MAX_JSON_BYTES = 256 * 2**20
# Arrays and workbooks may be as large as the largest P, with room for the rest of a model.
MAX_UNPACKED_BYTES = 640 * 2**20
MAX_REWARD = 1e100
MAX_SEEDS = 2**24
MAX_STEPS = 10**9
MAX_SEED = 2**32 - 1
# How many plausible models `compare` draws from a fit, unless it is told otherwise.
USUAL_DRAWS = 100

# Reading the limits takes a millisecond, and a sweep would ask for them several times for each model.
usable_memory = cache(machine.usable_memory)


def require_model_size(types: int, states: int, actions: int, budgets: int = 1) -> None:
    """Refuse a model that has too many types, states, actions or budgets."""
    for what, size, most in (
        ("types", types, MAX_TYPES),
        ("states", states, MAX_STATES),
        ("actions", actions, MAX_ACTIONS),
        ("budgets", budgets, MAX_BUDGETS),
    ):
        if size > most:
            raise InputError(f"the instance has {size:,} {what}, and the limit is {most:,}")
    require_entries("R", (types, states, actions))


def require_nonzeros(count: int) -> None:
    """Refuse a P with too many non-zeros."""
    if count > MAX_ENTRIES:
        raise InputError(f"P has {count:,} non-zero entries, and the limit is {MAX_ENTRIES:,}")


def require_entries(name: str, shape: tuple[int, ...]) -> None:
    """Refuse the array `name` if its `shape` has too many entries."""
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"{name} has shape {shape}, and the limit is {MAX_ENTRIES:,} entries")


def require_file_size(size: int, what: str = "the file", most: int = MAX_FILE_BYTES) -> None:
    """Refuse a file of more than `most` bytes."""
    if size > most:
        raise InputError(f"{what} is larger than the limit of {most >> 20} MB")


def require_memory(needed: float, remedy: str, of_device: int | None = None) -> None:
    """Refuse work that would take more than half of the host's memory, or of that `of_device`."""
    allowed = (of_device or usable_memory()) / 2
    if needed > allowed:
        place = " on each device" if of_device else ""
        raise OutOfMemory(
            f"this needs about {needed / 2**30:,.1f} GB of memory{place}, "
            f"and the limit is {allowed / 2**30:,.1f} GB (half of what this process may use): {remedy}"
        )
