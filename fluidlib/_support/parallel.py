"""Run tasks here, or on any `concurrent.futures.Executor`."""

import os
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import partial
from typing import Any, TypeVar

import cloudpickle

from .errors import ModelError
from .running import one_thread

Result = TypeVar("Result")

WINDOW = max(64, 4 * (os.cpu_count() or 1))  # tasks that are out at a time


class _Parcel:
    """Carries anything to a worker, even a lambda or a function from a notebook.

    It is opened inside the task, where a failure is that task's alone and does not end the worker.
    """

    def __init__(self, content: Any) -> None:
        self._content: tuple[Any, ...] = (content,)
        self._packed: bytes | None = None

    def open(self) -> Any:
        return self._content[0] if self._content else cloudpickle.loads(self._packed)

    def __getstate__(self) -> dict[str, Any]:
        self._packed = self._packed or cloudpickle.dumps(self._content[0])
        return {"_content": (), "_packed": self._packed}


def _run(function: _Parcel, argument: _Parcel, ticket: str) -> Any:
    """The ticket makes each task distinct. Dask would run equal ones just once."""
    with one_thread.strictly():
        return function.open()(argument.open())


def finished(
    function: Callable[[Any], Result],
    arguments: Sequence[Any],
    executor: Executor | None,
    window: int = WINDOW,
) -> Generator[tuple[int, Callable[[], Result]], None, None]:
    """As each task ends, its position and a call that gives its result.

    If the executor breaks or the wait is interrupted, what has ended is still given out first.
    Closing it cancels what waits.
    """
    if executor is None:
        yield from ((k, partial(function, argument)) for k, argument in enumerate(arguments))
        return
    if hasattr(executor, "get_executor"):  # Dask's client, whose own futures are of another kind
        executor = executor.get_executor()
    if not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures.Executor; got {executor!r:.60}.")
    out: dict[Future[Result], int] = {}
    task, sent = _Parcel(function), 0
    try:
        while out or sent < len(arguments):
            while len(out) < window and sent < len(arguments):
                out[executor.submit(_run, task, _Parcel(arguments[sent]), uuid.uuid4().hex)] = sent
                sent += 1
            for future in wait(out, return_when=FIRST_COMPLETED).done:
                yield out.pop(future), future.result
    except (Exception, KeyboardInterrupt):
        for future in [future for future in out if future.done() and not future.cancelled()]:
            yield out.pop(future), future.result
        raise
    finally:
        for future in out:
            future.cancel()
