"""Holds BLAS to one thread while fluidlib works.

NumPy and SciPy each bring a pool of spinning threads, and on matrices of our sizes the two pools
cost far more than they gain. It also keeps parallel workers from oversubscribing.

threadpoolctl's limit is for the process with some libraries and for the thread with others, and
only the thread that set one may lift it. So each thread sets its own, unless it finds one in force,
and lifts it itself. Where no BLAS is found, as with Accelerate, nothing happens.
"""

import threading
from collections.abc import Iterator
from contextlib import ContextDecorator, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 200  # the size from which a run of products gains from a second core


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Own(threading.local):
    depth = 0
    strict = 0
    limit: Any = None


class _OneThread(ContextDecorator):
    def __init__(self) -> None:
        self._lock, self._own, self._threads_inside = threading.Lock(), _Own(), 0

    def _hold(self) -> None:
        with self._lock:
            self._threads_inside += 1
            if any((pool.get_num_threads() or 1) > 1 for pool in _blas().lib_controllers):
                self._own.limit = _blas().limit(limits=1).__enter__()

    def _release(self) -> None:
        with self._lock:
            self._threads_inside -= 1
            limit, self._own.limit = self._own.limit, None
            if limit is not None:
                limit.__exit__(None, None, None)  # nothing else gives up the control of OpenBLAS

    def __enter__(self) -> None:
        self._own.depth += 1
        if self._own.depth == 1:
            self._hold()

    def __exit__(self, *exception: object) -> None:
        self._own.depth -= 1
        if self._own.depth == 0:
            self._release()

    @contextmanager
    def strictly(self) -> Iterator[None]:
        """For a worker, whose neighbours have the other cores."""
        self._own.strict += 1
        try:
            with self:
                yield
        finally:
            self._own.strict -= 1

    @contextmanager
    def lifted(self, size: int) -> Iterator[None]:
        """Gives the threads back for large products, unless another thread or worker is busy."""
        is_alone = self._own.depth and not self._own.strict and self._threads_inside == 1
        lift = is_alone and size > _WORTH_THREADS
        if lift:
            self._release()
        try:
            yield
        finally:
            if lift:
                self._hold()


one_thread = _OneThread()
