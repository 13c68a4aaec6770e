"""Notice a process that was forked after JAX had started, in which any call of JAX would wait for ever.

A fork copies JAX's state, but not the threads that do its work.
"""

import os
import sys
import threading


class ForkedProcess(RuntimeError):
    """Reports that JAX cannot work in this process."""


def require_working_jax() -> None:
    """Raise an error in a process that has inherited a JAX with no threads."""
    if _has_lost_jax:
        raise ForkedProcess(
            "this process was forked after its parent had used JAX, and JAX would wait for ever in it. Start "
            'the workers with the method "spawn", as in multiprocessing.get_context("spawn").Pool()'
        )


def _jax_has_started() -> bool:
    # JAX has no public way to ask this that would not start it. Its own function takes a lock, which a
    # thread of the parent may have held at the fork.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_only_pythons_threads() -> bool:
    try:
        return len(os.listdir("/proc/self/task")) <= threading.active_count()
    except OSError:
        return False


def _note_fork() -> None:
    global _has_lost_jax
    _has_lost_jax = _jax_has_started()


# A worker may be the first to import jaxrb. It has then missed the fork, but can see that threads are gone.
_has_lost_jax = _jax_has_started() and _has_only_pythons_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
