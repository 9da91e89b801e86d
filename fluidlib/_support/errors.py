"""Exceptions, the accuracy warning and the limit on memory."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from ..core._linalg import ConvergenceError as ConvergenceError

MEMORY_LIMIT = 4e9  # bytes


class ModelError(ValueError):
    """The model, the mesh or an argument cannot be used. The message gives the remedy."""


class UnstableError(ModelError):
    """A buffer has no stationary law.

    Attributes
    ----------
    buffer : str
        ``"X"`` or ``"Y"``.
    drift : float
        Its long-run mean rate of change, which is not negative.
    """

    def __init__(self, buffer: str, drift: float) -> None:
        super().__init__(buffer, drift)
        self.buffer = buffer
        self.drift = drift

    def __str__(self) -> str:
        drift = f"drift {self.drift:+.4g}" if self.drift else "zero drift"
        remedy = ", or give it a finite capacity" if self.buffer == "X" else ""
        return (
            f"{self.buffer} is unstable ({drift}), so it has no stationary law. "
            f"Lower its inflow or raise its outflow until the drift is negative{remedy}."
        )


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for, or than it looks."""


# Unlike warnings.catch_warnings, a context variable is safe among threads.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather the messages of `warn` in a list instead of issuing them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue an AccuracyWarning that points at the first caller outside the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    warnings.warn(message, AccuracyWarning, stacklevel=caller_level())


def is_collecting() -> bool:
    return _collected.get() is not None


def caller_level() -> int:
    """The `stacklevel` of the first frame outside the package, for the function that calls this."""
    inside = str(Path(__file__).parents[1] / "_")[:-1], contextlib.__file__, functools.__file__
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    return level


class TooLargeError(ModelError):
    """A problem needs more than MEMORY_LIMIT."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ModelError, self.args


def require_memory(
    floats: float, what: str, remedy: str = "Use fewer cells, a lower degree or fewer phases"
) -> None:
    """Refuse a task that would hold `floats` double-precision numbers, if that is too many."""
    if 8 * floats > MEMORY_LIMIT:
        gigabytes = 8 * min(floats, 1e300) / 1e9
        size = f"{gigabytes:,.1f}" if gigabytes < 1e9 else f"{gigabytes:.0e}"
        raise TooLargeError(
            f"{what} needs about {size} GB of memory, above the limit of "
            f"{MEMORY_LIMIT / 1e9:g} GB. {remedy}."
        )


# A pickle names the class of an exception, so these go by the names that stay.
for _public in (ModelError, UnstableError, ConvergenceError, AccuracyWarning):
    _public.__module__ = "fluidlib"
