"""Files that survive a crash, a full disk and a second process."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
