"""Check the plain arguments of public functions, and name them as the caller writes them."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

from jaxrb.base.errors import InputError

_is_command: ContextVar[bool] = ContextVar("is_command", default=False)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Let the messages that are made in this context name a command's flags."""
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)


def option(name: str, value: str | bool | None = None) -> str:
    """Write an argument, with any `value`, as a flag in a command and as a keyword in Python."""
    if _is_command.get():
        return f"--{name.replace('_', '-')}" + (f" {value}" if isinstance(value, str) else "")
    return f"`{name}`" if value is None else f"{name}={value!r}"


def as_written(numbers: Any) -> Any:
    """Return single-precision numbers as the decimals that they were written from. Others are unchanged.

    As a float32, 0.7 is 0.699999988, and a budget of that share would be an arm short.
    """
    if isinstance(numbers, list | tuple):
        return [as_written(number) for number in numbers]
    if str(getattr(numbers, "dtype", None)).lstrip("<>") not in ("float32", "float16", "f4", "f2"):
        return numbers
    import numpy as np  # not at the top, so that --help stays quick

    distinct, places = np.unique(np.asarray(numbers), return_inverse=True)
    return distinct.astype(str).astype(float)[places].reshape(np.shape(numbers))[()]


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """Check that the argument `name` is a whole number in range, such as 1e4, and return it as an int."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not isinstance(value, Integral) and not float(value).is_integer():
        raise InputError(f"{name} must be a whole number, not {value}")
    number = int(value) if isinstance(value, Integral) else int(float(value))
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number}")
    if number > most:
        raise InputError(f"{name} must be at most {most:,}, not {number:,}")
    return number


def positive_number(name: str, value: object, below: float = math.inf) -> float:
    """Check that the argument `name` is in the open interval (0, `below`), and return it as a float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < below:
        wanted = "a positive, finite number" if below == math.inf else f"strictly between 0 and {below:g}"
        raise InputError(f"{name} must be {wanted}, not {value}")
    return float(as_written(value))


def listed(name: str, items: Any) -> list[Any]:
    """Return the argument `name` as a list that is not empty. A single item is taken too."""
    result = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    if not result:
        raise InputError(f"{name} is empty")
    return result
