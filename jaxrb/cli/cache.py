"""The command line's cache of compiled programs: where it is, how large, and how it heals.

JAX writes an entry in place and never overwrites it. So after one write is cut short, it would warn and
compile again in every later run.
"""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

from jaxrb.base.storage import cache_folder
from jaxrb.cli.output import warn

_MOST_BYTES = 2**30
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.<>-]+)': (.*)")


def start_cache() -> None:
    """Point JAX at jaxrb's own cache folder, with a cap on its size, if a usable one can be found."""
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    folder = cache_folder()
    if folder is None:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    with contextlib.suppress(OSError):
        _date_entries(folder)
    if not isinstance(warnings.showwarning, _CacheRepairer):
        warnings.showwarning = _CacheRepairer(folder, warnings.showwarning)


def _date_entries(folder: Path) -> None:
    """Give each entry the file that says when it was last used.

    JAX adds nothing to a capped cache without it. A write that was cut short leaves it out, and so does a run
    with no cap. An empty one means long ago.
    """
    names = set(os.listdir(folder))
    for key in (name.removesuffix("-cache") for name in names if name.endswith("-cache")):
        if f"{key}-atime" not in names:
            (folder / f"{key}-atime").touch()


class _CacheRepairer:
    """Stands in for `warnings.showwarning`, since a warning is JAX's only word of a damaged entry."""

    def __init__(self, folder: Path, show: Any) -> None:
        self._folder = folder
        self._show = show
        self._has_told = False

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        fault = _FAULT.match(str(message))
        if fault is None:
            self._show(message, *details, **more)
            return
        action, program, cause = fault.groups()
        if action == "writing" or not self._delete_entries(program):
            if not self._has_told:
                warn([f"The cache of compiled programs in {self._folder} is not working ({cause})."])
            self._has_told = True

    def _delete_entries(self, program: str) -> bool:
        """Delete all entries of the `program`, since the warning names no more.

        Return whether there were any.
        """
        entries = [*self._folder.glob(f"{program}-*-cache")]
        try:
            for entry in entries:
                entry.unlink(missing_ok=True)
                entry.with_name(entry.name.removesuffix("cache") + "atime").unlink(missing_ok=True)
        except OSError:
            return False
        # Python shows each warning once, but this one must be heard again if another entry is damaged.
        warnings.filterwarnings("always", _FAULT.pattern)
        return bool(entries)
