"""Files that survive a crash, a full disk and a second process."""

import errno
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jaxrb.model.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def replace_file(path: Path, data: bytes) -> None:
    """Readers see the old content or the new, never a part of either."""
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise _explained(path, error) from None
    finally:
        partial.unlink(missing_ok=True)


def require_writable(path: Path, suffixes: Sequence[str], inputs: Sequence[Any] = ()) -> None:
    """Refuse, before the work is done, a path that could not be written, or that would replace an input."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist")
    if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"{path}: cannot write here")
    if any(path.resolve() == Path(one).resolve() for one in inputs if one is not None):
        raise InputError(f"{path}: this is one of the inputs, and would be lost: choose another name")


@contextmanager
def locked(path: Path, wait_seconds: float, busy: str) -> Iterator[None]:
    """Hold the lock file `path`. The system releases it if the process dies."""
    lock = FileLock(path)
    try:
        lock.acquire(timeout=wait_seconds)
    except Timeout:
        raise InputError(busy) from None
    except OSError as error:
        raise _explained(path.parent, error) from None
    try:
        yield
    finally:
        lock.release()


def _explained(path: Path, error: OSError) -> Exception:
    if error.errno in _NO_ROOM:
        return OSError(error.errno, f"cannot write {path}: {error.strerror}. What was saved before is intact")
    return InputError(f"{path}: cannot write here: {error.strerror}")
