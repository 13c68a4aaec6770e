"""Show what a long computation is doing, and keep Ctrl-C working while it runs.

Any layer may name its work with `phase`. Nothing is shown unless a caller has asked for it with
`showing_progress`, and standard error is a terminal. Only work that will take minutes is always announced,
through the logger "jaxrb".
"""

import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial, wraps
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeVar

from jaxrb.base.text import counted, printable

Arguments = ParamSpec("Arguments")
ResultT = TypeVar("ResultT")

# A phase appears once it has lasted this many seconds, so that the short ones do not flicker.
_QUIET_SECONDS = 0.5
_POLL_SECONDS = 0.1
# A matrix with up to so many entries is solved in less time than it takes to start a thread for it.
QUICK_ENTRIES = 2**10
# The pace of some work is judged after so many seconds, and its end is announced if it is this far off.
_PACING_SECONDS = 2
_LONG_SECONDS = 90
_LOGGER = logging.getLogger("jaxrb")

_is_wanted: ContextVar[bool] = ContextVar("is_wanted", default=False)
_display: ContextVar[Any] = ContextVar("display", default=None)


class Phase:
    """Stands for one line of the display, or for none if nothing is shown. The `timer` gives its pace."""

    def __init__(
        self, title: str = "", display: Any = None, task: Any = None, timer: Callable[[], float] | None = None
    ) -> None:
        self._timer = timer
        self._title = title
        self._display = display
        self._task = task
        self._first_report = 0.0, 0.0
        self._last_done = math.inf
        self._is_announced = False

    def seconds_left(self, done: float) -> float:
        """Estimate the time to come from the share that is `done`. It is 0 until the pace shows."""
        now = (self._timer or time.monotonic)()
        if done < self._last_done:  # the first report, or the first on another piece of work
            self._first_report = now, done
        self._last_done = done
        began, done_then = self._first_report
        if now - began < _PACING_SECONDS or done == done_then:
            return 0.0
        return (1 - done) * (now - began) / (done - done_then)

    def show(self, status: str = "", done: float | None = None) -> None:
        """Update the line's `status`, and the share of its work that is `done` if that is known.

        If the rest will take minutes, say so once.
        """
        if done is not None:
            self.announce(self.seconds_left(done))
        self.draw(status, done)

    def announce(self, seconds: float) -> None:
        """Say on standard error that the work will take so many more `seconds`, if that is minutes."""
        if seconds >= _LONG_SECONDS and not self._is_announced:
            self._is_announced = True
            _LOGGER.warning("%s: this will take about %s more.", printable(self._title), duration(seconds))

    def draw(self, status: str, done: float | None) -> None:
        """Update the line alone, for work that a time limit covers."""
        if self._display is None:
            return
        bar = {} if done is None else {"total": 1.0, "completed": done}
        self._display.update(self._task, status=status, **bar)


@contextmanager
def showing_progress(is_wanted: bool) -> Iterator[None]:
    """Show the phases that run inside this context, if that `is_wanted` here or by an outer one."""
    token = _is_wanted.set(is_wanted or _is_wanted.get())
    try:
        yield
    finally:
        _is_wanted.reset(token)


@contextmanager
def phase(title: str, status: str = "") -> Iterator[Phase]:
    """Name the work that runs inside this context. It also serves as a decorator."""
    with _running_display() as display:
        if display is None:
            yield Phase(title)
            return
        task = display.add_task(printable(title), total=None, status=status)
        try:
            yield Phase(title, display, task)
        finally:
            display.remove_task(task)


def duration(seconds: float) -> str:
    """Write a time in the largest unit that it has two of."""
    for name, length in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return counted(round(seconds / length), name)
    return counted(round(seconds), "second")


def interruptibly(function: Callable[..., ResultT], *arguments: Any, **keywords: Any) -> ResultT:
    """Call a solver that does not return to Python for a long time, so that Ctrl-C is still heard.

    The call runs on another thread while this one waits. After Ctrl-C its result is dropped, but
    it cannot be stopped, and runs on until it ends or the process does.
    """
    idle = _idle_threads(os.getpid())
    try:
        calls = idle.pop()
    except IndexError:
        calls = SimpleQueue()
        threading.Thread(target=_serve, args=(calls, idle), name="jaxrb-solver", daemon=True).start()
    outcome: Future[ResultT] = Future()
    calls.put((outcome, partial(function, *arguments, **keywords)))
    while not wait([outcome], _POLL_SECONDS).done:
        pass
    return outcome.result()


@cache
def _idle_threads(process_id: int) -> list[SimpleQueue[Any]]:
    """Hold the queue of each thread that waits for a call. A forked process has none of its parent's."""
    return []


def _serve(calls: SimpleQueue[Any], idle: list[SimpleQueue[Any]]) -> None:
    """Make the `calls` for ever. On Windows, HiGHS has deadlocked when a thread that had run it ended."""
    while True:
        outcome, call = calls.get()
        try:
            finish = partial(outcome.set_result, call())
        except BaseException as error:  # the caller raises it again
            finish = partial(outcome.set_exception, error)
        del outcome, call  # an idle thread must not keep a model alive
        idle.append(calls)
        finish()
        del finish


def interruptible(function: Callable[Arguments, ResultT]) -> Callable[Arguments, ResultT]:
    """Make every call of the `function` run `interruptibly`."""

    @wraps(function)
    def on_another_thread(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> ResultT:
        return interruptibly(function, *arguments, **keywords)

    return on_another_thread


@contextmanager
def _running_display() -> Iterator[Any]:
    """Yield the display of the outermost phase, which starts and stops it. It is None if none is shown."""
    if _display.get() is not None or not _is_wanted.get():
        yield _display.get()
        return
    display = _new_display()
    if display is None:
        yield None
        return
    token = _display.set(display)
    try:
        with display:
            yield display
    finally:
        _display.reset(token)


def _new_display() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    class Display(Progress):
        def get_renderables(self) -> Iterator[Any]:
            yield self.make_tasks_table(task for task in self.tasks if (task.elapsed or 0) > _QUIET_SECONDS)

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return None
    title = TextColumn("{task.description}", markup=False)
    status = TextColumn("{task.fields[status]}", markup=False)
    return Display(
        title,
        BarColumn(),
        TimeElapsedColumn(),
        status,
        console=console,
        transient=True,
        redirect_stdout=False,
    )
