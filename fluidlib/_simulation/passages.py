"""Paths that run until a buffer gets to an end of an interval, or until given times."""

from typing import NamedTuple

import numpy as np

from .._support.inputs import Array
from .events import Dynamics, Paths

_ON_A_NODE = 1e-9  # relative


class Question(NamedTuple):
    """The start, and where the paths stop. A lower end that is not there is -∞."""

    x: float
    y: float
    phase: int
    buffer: str
    low: float
    high: float


def passages(
    asked: Question, horizon: float, tables: Dynamics, n: int, rng: np.random.Generator
) -> tuple[Array, ...]:
    """For each path the time, X and the phase; whether it got to an end; and if the upper one."""
    can_be_empty = asked.buffer == "x" or asked.low < 0
    paths = tables.start(asked.x, asked.y, np.full(n, asked.phase), can_be_empty)
    number = np.arange(n)
    # Each path as it was at its last event, and at the one after that.
    last, span, end, x_ahead = paths[number], np.zeros(n), np.zeros(n), np.full(n, np.nan)
    while number.size:
        ahead = tables.advance(paths, horizon, rng)
        level = getattr(ahead, asked.buffer)
        over = (level <= asked.low) | (level >= asked.high) | (ahead.t >= horizon)
        if (k := over.nonzero()[0]).size:
            done, ended = number[k], paths[k]
            last.t[done], last.x[done], last.y[done] = ended.t, ended.x, ended.y
            last.state[done], span[done] = ended.state, ahead.t[k] - ended.t
            end[done], x_ahead[done] = level[k], ahead.x[k]
            ahead, number = ahead[going := (~over).nonzero()[0]], number[going]
        if can_be_empty:
            np.maximum(ahead.y, 0, out=ahead.y)
        paths = ahead
    at_low, at_high = end <= asked.low, end >= asked.high
    for arrived, level in ((at_low, asked.low), (at_high, asked.high)):
        span[arrived] = _time_to_end(tables, asked.buffer, last[arrived], span[arrived], level)
    time = np.where(at_low | at_high, last.t + span, horizon)
    x = np.maximum(last.x + tables.c[last.state] * span, 0)
    # Where the end comes just as X gets to a node, X is on that node.
    rounding = 1e-12 * max(x.max(), last.x.max())
    x = np.where(np.isclose(x, x_ahead, _ON_A_NODE, rounding), x_ahead, x)
    return time, x, tables.phase[last.state], at_low | at_high, at_high


def _time_to_end(tables: Dynamics, buffer: str, last: Paths, span: Array, level: float) -> Array:
    if buffer == "y":
        return tables.time_to_reach(last, span, level)
    # The ends of X are nodes, so it gets there at an event, unless it starts there.
    return span * (last.x != level)


def readings(
    times: Array, tables: Dynamics, paths: Paths, rng: np.random.Generator
) -> tuple[Array, ...]:
    """X, Y and the phase, by path and time."""
    n = paths.t.size
    number = np.arange(n)
    x, y = np.empty((2, n, times.size))
    phase, taken = np.empty((n, times.size), dtype=np.int32), np.zeros(n, dtype=int)
    while number.size:
        due = times.take(taken)
        paths = tables.advance(paths, due, rng)
        np.maximum(paths.y, 0, out=paths.y)  # exact, since Y is monotone between events
        k = (paths.t >= due).nonzero()[0]
        where = number[k], taken[k]
        x[where], y[where], phase[where] = paths.x[k], paths.y[k], tables.phase[paths.state[k]]
        taken[k] += 1
        if not (going := taken < times.size).all():
            paths, number, taken = paths[going], number[going], taken[going]
    return x, y, phase
