"""Run tasks here, or on any `concurrent.futures.Executor`."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import cloudpickle

from .errors import ModelError
from .threads import one_thread

Result = TypeVar("Result")


class _Task:
    """A function that runs on one BLAS thread, and reaches a worker even from a notebook."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __call__(self, argument: Any) -> Any:
        with one_thread.strictly():
            return self._function(argument)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self._function)

    def __setstate__(self, state: bytes) -> None:
        self._function = cloudpickle.loads(state)


@contextmanager
def submitted(
    function: Callable[[Any], Result], arguments: Sequence[Any], executor: Executor | None
) -> Iterator[list[Callable[[], Result]]]:
    """For each argument, a call that gives its result. Leaving early cancels what still waits."""
    if executor is None:
        yield [partial(function, argument) for argument in arguments]
        return
    if not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures.Executor; got {executor!r:.60}.")
    task, futures = _Task(function), []
    try:
        for argument in arguments:
            futures.append(executor.submit(task, argument))
        yield [future.result for future in futures]
    finally:
        for future in futures:
            if not future.done():
                future.cancel()
