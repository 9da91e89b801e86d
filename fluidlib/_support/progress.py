"""A line that says what a slow call is doing. It appears after two seconds, and is wiped after."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .errors import TooLargeError, caller_level, is_collecting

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
    return bool(progress) and os.environ.get(_SWITCH) != "0"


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
        show = _line()
        while not done.is_set():
            show(f"{title}: {status[0]} ({time.monotonic() - start:.0f} s)")
            done.wait(_REFRESH)
        show("")

    token, ticker = _status.set(status), threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        _status.reset(token)
        ticker.join()


def _line() -> Callable[[str], None]:
    """A function that replaces the text of one line. In Jupyter an empty text leaves no output."""
    if _in_notebook():
        handle = sys.modules["IPython.display"].display(
            {"text/plain": ""}, raw=True, display_id=True
        )
        return lambda text: handle.update({"text/plain": text} if text else {}, raw=True)
    if not sys.stderr.isatty():
        return _log()
    width = 0

    def write(text: str) -> None:
        nonlocal width
        print(f"\r{text:{width}}", end="" if text else "\r", file=sys.stderr, flush=True)
        width = len(text)

    return write


class _Lines:
    """Standard error, with each state of a bar on a line of its own."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


def bar_options() -> dict[str, Any]:
    """Arguments for tqdm. A file cannot be overwritten, so it gets a line now and then."""
    if _in_notebook() or sys.stderr.isatty():
        return {}
    return {"file": _Lines(), "mininterval": _LOG_INTERVAL, "bar_format": "{l_bar}{r_bar}"}


def _log() -> Callable[[str], None]:
    """A file cannot be overwritten, so it gets a line for each new step."""
    last = ""

    def write(text: str) -> None:
        nonlocal last
        if (step := text.rpartition(" (")[0]) and step != last:
            print(text, file=sys.stderr, flush=True)
        last = step

    return write


def announce_if_slow(seconds: float, what: str, remedy: str) -> None:
    """`seconds` is an estimate from the size of the task, for one ordinary core."""
    if seconds > _ENDLESS:
        days = f"{seconds / 86400:,.0f}"
        raise TooLargeError(f"{what} would take about {days} days. To be quicker, {remedy}.")
    if seconds > _SLOW:
        message = f"{what} will take about {seconds / 60:.0f} minutes. To be quicker, {remedy}."
        warnings.warn(message, RuntimeWarning, stacklevel=caller_level())
