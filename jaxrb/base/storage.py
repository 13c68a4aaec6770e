"""Write files so that they survive a crash, a full disk and a second process."""

import errno
import glob
import os
import shutil
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jaxrb.base.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP)
_MOST_KEPT_FILES = 200
_LONGEST_WRITE_SECONDS = 3600


def replace_file(path: Path, data: bytes) -> None:
    """Write the file atomically: readers see the old content or the new, never a part of either."""
    with replacing_file(path, data):
        pass


@contextmanager
def replacing_file(path: Path, data: bytes) -> Iterator[None]:
    """Do the same in two parts: write the `data` first, and put it in place if this context raises no error.

    So a full disk is met before the context has changed anything else.
    """
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    _delete_abandoned(target.parent, glob.escape(target.name))
    try:
        with _explaining(path), partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        yield
        with _explaining(path):
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
        _sync_folder(target.parent)
    finally:
        partial.unlink(missing_ok=True)


def _delete_abandoned(folder: Path, like: str) -> None:
    """Delete what killed processes have left of their writes of the files whose names are `like` this."""
    with suppress(OSError):
        for partial in folder.glob(f".{like}.[0-9]*.partial"):
            if time.time() - partial.stat().st_mtime > _LONGEST_WRITE_SECONDS:
                partial.unlink()


def append_to_file(path: Path, data: bytes, is_durable: bool = True) -> None:
    """Add to the end of a file, at a cost that does not grow with it. A crash may cut the `data` short."""
    is_new = not path.exists()
    with _explaining(path), path.open("ab") as file:
        file.write(data)
        file.flush()
        if is_durable:
            os.fsync(file.fileno())
    if is_new:
        _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """Write a folder to the disk, without which a new name in it would not survive a power cut.

    Some systems cannot sync a folder. The file is in place by then, so that must not count as a failure.
    """
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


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


def cache_folder() -> Path | None:
    """Return the folder for what can be computed again, or None if there is no usable one.

    It is always jaxrb's own, since old entries are deleted from it.
    """
    parent = os.environ.get("JAX_COMPILATION_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return own_folder(parent, "jaxrb")


def own_folder(parent: str, name: str) -> Path | None:
    """Make a folder in the `parent` if need be. Return None if that is remote or cannot be written to."""
    parent = parent.removeprefix("file://")
    if "://" in parent:
        return None
    try:
        folder = Path(parent, name).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def keep_in_cache(path: Path, data: bytes, like: str) -> None:
    """Write a file that can be computed again, and delete the oldest of those whose names are `like` it.

    A failure costs only time, and so is passed over.
    """
    _delete_abandoned(path.parent, like)
    with suppress(OSError, InputError):
        replace_file(path, zlib.compress(data, 1))
        for old in sorted(path.parent.glob(like), key=lambda one: -one.stat().st_mtime)[_MOST_KEPT_FILES:]:
            old.unlink()


def read_from_cache(path: Path) -> bytes | None:
    """Return what `keep_in_cache` wrote, or None if it is gone or zlib's checksum shows damage."""
    try:
        data = zlib.decompress(path.read_bytes())
    except (OSError, zlib.error):
        return None
    with suppress(OSError):
        path.touch()  # those that were used last are kept longest
    return data


@contextmanager
def locked(path: Path, wait_seconds: float, busy: str) -> Iterator[None]:
    """Hold the lock file `path`, and make its folder if need be. The lock ends with the process."""
    lock = FileLock(path)
    new_folders = [folder for folder in path.parents if not os.path.exists(folder)]
    with _explaining(path.parent):
        try:
            lock.acquire(timeout=wait_seconds)
        except Timeout:
            raise InputError(busy) from None
    try:
        for folder in new_folders:
            _sync_folder(folder.parent)
        yield
    finally:
        lock.release()


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    """Say what a failure to write `path` means."""
    try:
        yield
    except OSError as error:
        cause = error.strerror
        if error.errno in _NO_ROOM:
            raise OSError(
                error.errno, f"cannot write {path}: {cause}. What was saved before is intact"
            ) from None
        if error.errno in _NO_LOCKS:
            raise InputError(
                f"{path}: this file system cannot lock files ({cause}): choose another"
            ) from None
        raise InputError(f"{path}: cannot write here: {cause}") from None
