"""What a call runs under: one BLAS thread, and a line that says what a slow one is doing."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from .errors import TooLargeError, caller_level, is_collecting

_WORTH_THREADS = 200  # the size from which a run of products gains from a second core
_SIDE_BY_SIDE = range(60, 700)  # sizes: below, Python is the limit, and above, memory
_MOST_CALLS = 4  # at a time; an inversion asks for its terms in fours
DELAY = 2.0  # seconds
_REFRESH, _LOG_INTERVAL = 0.5, 30.0
_SLOW = 120.0  # seconds; a step that will take longer says so before it starts
_ENDLESS = 7 * 86400.0  # seconds; a step that would take longer is refused
_SWITCH = "FLUIDLIB_PROGRESS"

_status: ContextVar[list[str] | None] = ContextVar("status", default=None)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def is_wanted(progress: bool) -> bool:
    """A program without a console, such as pythonw, has no standard error."""
    return bool(progress) and os.environ.get(_SWITCH) != "0" and sys.stderr is not None


def report(text: str) -> None:
    """Say what is being done now."""
    if (status := _status.get()) is not None:
        status[:] = [text]


@contextmanager
def working(title: str, progress: bool = True) -> Iterator[None]:
    """Show the latest `report` while inside. Sweeps and panels have signs of their own."""
    if not is_wanted(progress) or is_collecting() or _status.get() is not None:
        yield
        return
    status, done, start = ["starting"], threading.Event(), time.monotonic()

    def tick() -> None:
        if done.wait(DELAY):
            return
        with progress_bar(desc=f"{title}: {status[0]}", bar_format="{desc}", leave=False) as line:
            while not done.wait(_REFRESH):
                line.desc = f"{title}: {status[0]} ({time.monotonic() - start:.0f} s)"
                line.update(0)

    token, ticker = _status.set(status), threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        _status.reset(token)
        ticker.join()


class _Lines(NamedTuple):
    """A file for tqdm, which hands each state of a bar to a function."""

    show: Callable[[str], object]

    def write(self, text: str) -> None:
        self.show(text.strip())


def progress_bar(leave: bool = True, **options: Any) -> Any:
    from tqdm import auto, std  # In a notebook, this import loads ipywidgets.

    if _in_notebook() and not leave:  # A widget would stay in the saved notebook.
        display = sys.modules["IPython.display"].display
        output = display({"text/plain": ""}, raw=True, display_id=True)
        file = _Lines(lambda text: output.update({"text/plain": text} if text else {}, raw=True))
        return std.tqdm(file=file, leave=False, miniters=0, **options)
    if not (_in_notebook() or sys.stderr.isatty()):  # A log gets a line now and then.
        file = _Lines(lambda text: text and print(text, file=sys.stderr, flush=True))
        options = {"bar_format": "{l_bar}{r_bar}", **options}
        return std.tqdm(file=file, leave=leave, miniters=0, mininterval=_LOG_INTERVAL, **options)
    return auto.tqdm(leave=leave, miniters=0, **options)


def announce_if_slow(seconds: float, what: str, remedy: str) -> None:
    """`seconds` is an estimate from the size of the task, for one ordinary core."""
    if seconds > _ENDLESS:
        days = f"{seconds / 86400:,.0f}"
        raise TooLargeError(f"{what} would take about {days} days. To be quicker, {remedy}.")
    if seconds > _SLOW:
        message = f"{what} will take about {seconds / 60:.0f} minutes. To be quicker, {remedy}."
        warnings.warn(message, RuntimeWarning, stacklevel=caller_level())


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _PerThread(threading.local):
    depth = 0
    strict = 0
    threads = 1  # that BLAS had before
    limit: Any = None


class _OneThread(ContextDecorator):
    """Holds BLAS to one thread while fluidlib works.

    NumPy and SciPy each bring a pool of spinning threads, and on matrices of our sizes the two
    pools cost far more than they gain. It also keeps parallel workers from oversubscribing.

    threadpoolctl's limit is for the process with some libraries and for the thread with others,
    and only the thread that set one may lift it. So each thread sets its own, unless it finds one
    in force, and lifts it itself. Where no BLAS is found, as with Accelerate, nothing happens.
    """

    def __init__(self) -> None:
        self._lock, self._local, self._threads_inside = threading.Lock(), _PerThread(), 0

    def _hold(self) -> None:
        with self._lock:
            self._threads_inside += 1
            counts = [pool.get_num_threads() or 1 for pool in _blas().lib_controllers]
            self._local.threads = max(counts, default=1)
            if self._local.threads > 1:
                self._local.limit = _blas().limit(limits=1).__enter__()

    def _release(self) -> None:
        with self._lock:
            self._threads_inside -= 1
            limit, self._local.limit = self._local.limit, None
            if limit is not None:
                limit.__exit__(None, None, None)  # nothing else gives up the control of OpenBLAS

    def __enter__(self) -> None:
        self._local.depth += 1
        if self._local.depth == 1:
            self._hold()

    def __exit__(self, *exception: object) -> None:
        self._local.depth -= 1
        if self._local.depth == 0:
            self._release()

    @contextmanager
    def strictly(self) -> Iterator[None]:
        """For a worker, whose neighbours have the other cores."""
        self._local.strict += 1
        try:
            with self:
                yield
        finally:
            self._local.strict -= 1

    @contextmanager
    def lifted(self, size: int) -> Iterator[None]:
        """Gives the threads back for large products, unless another thread or worker is busy."""
        lift = self._is_alone() and size > _WORTH_THREADS
        if lift:
            self._release()
        try:
            yield
        finally:
            if lift:
                self._hold()

    def _is_alone(self) -> bool:
        return bool(self._local.depth) and not self._local.strict and self._threads_inside == 1

    def side_by_side(
        self, function: Callable[[Any], Any], arguments: list[Any], size: int
    ) -> list[Any]:
        """The calls, on matrices of that size. They share the threads that BLAS has given up."""
        if not self._is_alone() or self._local.threads == 1 or size not in _SIDE_BY_SIDE:
            return [function(argument) for argument in arguments]

        def call(argument: Any) -> Any:
            with self.strictly():
                return function(argument)

        with ThreadPoolExecutor(min(self._local.threads, _MOST_CALLS)) as pool:
            return list(pool.map(call, arguments))


one_thread = _OneThread()
