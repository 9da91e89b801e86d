"""Paths that run until a buffer gets to an end of an interval, or until given times."""

import math
from typing import NamedTuple

import numpy as np

from .._model.piecewise import SAME_LEVEL
from .._support.inputs import Array
from .events import Draws, Dynamics, Paths

_ON_A_NODE = 1e-9  # relative
STEP = 1 / 16  # of the paths: so many events take as long as Python does for a step


class Question(NamedTuple):
    """Where the paths stop. A lower end that is not there is -∞.

    If X gets to a boundary just then, the phase is that before its jump, unless Y `is_a_clock`.
    """

    buffer: str
    low: float
    high: float
    is_a_clock: bool = False


class Ends(NamedTuple):
    """Each path where it stopped."""

    time: Array
    x: Array
    phase: Array
    arrived: Array
    at_high: Array
    events: Array  # on average over all the paths, until then


def passages(
    asked: Question,
    horizon: float,
    tables: Dynamics,
    paths: Paths,
    draws: Draws,
    most_events: float = math.inf,
) -> Ends:
    """The paths go on until an end, the horizon, or `most_events` on average."""
    n, can_be_empty = paths.t.size, asked.buffer == "x" or asked.low < 0
    if asked.buffer == "x":
        asked = asked._replace(low=tables.node_for(asked.low), high=tables.node_for(asked.high))
    number, events, so_far = np.arange(n), np.zeros(n), 0.0
    # Each path as it was at its last event, and at the one after that.
    last, after = paths[number], paths[number]
    while number.size:
        ahead = tables.advance(paths, horizon, draws)
        so_far += number.size / n + STEP
        level = getattr(ahead, asked.buffer)
        over = (level <= asked.low) | (level >= asked.high) | (ahead.t >= horizon)
        if so_far > most_events:
            over[:] = True
        if (k := over.nonzero()[0]).size:
            done = number[k]
            last[done], after[done], events[done] = paths[k], ahead[k], so_far
            going = (~over).nonzero()[0]
            ahead, number = ahead[going], number[going]
        if can_be_empty:
            np.maximum(ahead.y, 0, out=ahead.y)
        paths = ahead
    end, span = getattr(after, asked.buffer), after.t - last.t
    at_low, at_high = end <= asked.low, end >= asked.high
    for arrived, level in ((at_low, asked.low), (at_high, asked.high)):
        span[arrived] = _time_to_end(tables, asked.buffer, last[arrived], span[arrived], level)
    time = np.where(at_low | at_high, last.t + span, horizon)
    x = np.maximum(tables.moved(last, span)[0], 0)
    # Where the end comes just as X gets to a node, X is on that node.
    rounding = 1e-12 * max(x[at_low | at_high].max(initial=0), last.x.max())
    is_on_node = np.isclose(x, after.x, _ON_A_NODE, rounding) & (after.t < horizon)
    x = np.where(is_on_node, after.x, x)
    state = np.where(asked.is_a_clock & (end == 0), after.state, last.state)
    return Ends(time, x, tables.phase[state], at_low | at_high, at_high, events)


def _time_to_end(tables: Dynamics, buffer: str, last: Paths, span: Array, level: float) -> Array:
    if buffer == "y":
        return tables.time_to_reach(last, span, level)
    # The ends of X are nodes, so it gets there at an event, unless it starts there.
    return span * ~np.isclose(last.x, level, 2 * SAME_LEVEL, 0)


def readings(times: Array, tables: Dynamics, paths: Paths, draws: Draws) -> tuple[Array, ...]:
    """X, Y and the phase, by path and time."""
    n = paths.t.size
    number = np.arange(n)
    x, y = np.empty((2, n, times.size))
    phase, taken = np.empty((n, times.size), dtype=np.int32), np.zeros(n, dtype=int)
    while number.size:
        due = times.take(taken)
        paths = tables.advance(paths, due, draws)
        np.maximum(paths.y, 0, out=paths.y)  # exact, since Y is monotone between events
        k = (paths.t >= due).nonzero()[0]
        where = number[k], taken[k]
        x[where], y[where], phase[where] = paths.x[k], paths.y[k], tables.phase[paths.state[k]]
        taken[k] += 1
        if not (going := taken < times.size).all():
            paths, number, taken = paths[going], number[going], taken[going]
    return x, y, phase
