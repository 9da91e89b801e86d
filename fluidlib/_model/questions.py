"""Checks the start and the ends that a question gives."""

import math
from collections.abc import Iterable

import numpy as np

from .._support.errors import ModelError
from .._support.inputs import Array, number, positive
from .model import Model, has_y, ruled_out


def checked_level(model: Model, x: float) -> float:
    """A starting level of X."""
    level = number(x, "The start x", finite=False)
    if not 0 <= level <= model.capacity * (1 + 1e-12) or math.isinf(level):
        raise ModelError(
            f"The start x = {level:g} is outside the domain of X. "
            f"Choose it between 0 and {model.capacity:g}."
        )
    return min(level, model.capacity)


def checked_y(model: Model, y: float) -> float:
    y = positive(y, "The start y", or_zero=True)
    if y > model.y_capacity:
        raise ModelError(
            f"The start y = {y:g} is above y_capacity. Keep it to {model.y_capacity:g}."
        )
    return y


def require_possible(model: Model, x: float, y: float, phases: Array) -> None:
    """Refuse a start in a mask of phases, if its levels rule out the mode of one of them."""
    for i in np.flatnonzero(phases & ruled_out(model, x, y)).tolist():
        name, level = ("x", x) if ruled_out(model, x)[i] else ("y", y)
        raise ModelError(
            f"The start {name} = {level:g} rules out the mode of the phase {model.phases[i]!r}, "
            "which would have switched on the way there. Start in the other mode."
        )


def checked_interval(
    model: Model, buffer: str, low: float | None, high: float, starts: Iterable[float]
) -> tuple[float, float]:
    """The ends of an exit. A lower end that is not there is -∞."""
    high = positive(high, "high", finite=False)
    if low is None or number(low, "low", finite=False) == -math.inf:
        low, capacity = -math.inf, model.capacity if buffer == "x" else model.y_capacity
        if math.isinf(high) or high > capacity:
            raise ModelError(
                f"With no lower end, {buffer.upper()} must be able to reach high = {high:g}. Give "
                f"a finite high, up to its capacity."
            )
    elif (low := positive(low, "low", or_zero=True)) >= high:
        raise ModelError(f"low = {low:g} must be below high = {high:g}.")
    if buffer == "y" and low == model.y_capacity:
        raise ModelError(f"low = {low:g} leaves Y no room. Keep it below y_capacity.")
    for level in starts:
        if not low <= level <= high:
            raise ModelError(
                f"The start {buffer} = {level:g} is outside [{low:g}, {high:g}]. Move it inside."
            )
    if buffer == "y" and not has_y(model):
        raise ModelError("This model has one buffer, X. Ask first_exit, with buffer='x'.")
    return low, high
