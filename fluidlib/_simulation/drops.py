"""The waits of drops of fluid, first in first out, along exact paths."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._geometry.partition import Partition
from .._model.derived import difference, x_as_y
from .._model.model import Model, r_rates, with_r
from .._model.piecewise import Piecewise
from .._support.errors import ModelError
from .._support.inputs import Array
from .events import Draws, Dynamics, Paths
from .passages import STEP, Ends

_SAMPLES = np.array([1e-9, 1 - 1e-9])  # the ends of a stretch, where it has no probes
_STRATA = np.linspace(0, 1, 33)  # of X
_SERVED = 1e-10  # of what was ahead of a drop: less than this is rounding
_NO_HORIZON = 1e150  # finite, for a path that has no more events


def read_inflow(model: Model, inflow: Any) -> Model:
    """The model with the inflow as its r."""
    try:
        return with_r(model, inflow)
    except ModelError as fault:
        raise ModelError(f"The inflow takes the forms of r. Read as r: {fault}") from None


def falls(model: Model, inflow: Sequence[Piecewise]) -> list[Piecewise]:
    """The service of Y, which is the inflow less r, as a negative rate."""
    pairs = zip(r_rates(model), inflow, strict=True)
    return [difference(r, arriving, model.capacity) for r, arriving in pairs]


def least_rate(partition: Partition, sign: int) -> float:
    """The least of an inflow (+1) or of a service (-1), which may not have the other sign."""
    levels = (
        partition.nodes[:-1, None]
        + np.nan_to_num(np.diff(partition.nodes), posinf=1)[:, None] * _SAMPLES
    )
    rates = sign * partition.r_samples(_SAMPLES).transpose(0, 2, 1).reshape(levels.size, -1)
    nodes = [k for k in partition.holding_nodes() if partition.gathers[k] or k == 0]
    held = [
        np.where(partition.direction[k] == 0, sign * partition.r_on_node(k), np.inf) for k in nodes
    ]
    levels = np.r_[levels.ravel(), partition.probes.levels, partition.nodes[nodes]]
    rates = np.vstack([rates, sign * partition.probes.r, *held])
    if rates.min() < 0:
        place, phase = np.unravel_index(rates.argmin(), rates.shape)
        fault = "is negative" if sign > 0 else "is below the buffer's net rate"
        raise ModelError(
            f"The inflow {fault} in phase {partition.model.phases[phase]!r}, near x = "
            f"{round(levels[place], 6):g}. Give the rate at which fluid arrives, before any is "
            "served: the service rate is the inflow less the net rate."
        )
    return float(rates.min())


class Drops:
    """Those of one buffer. The tables must have a node on each break of the inflow."""

    def __init__(self, tables: Dynamics, inflow: Sequence[Piecewise], buffer: str = "y") -> None:
        def serving(rules: Model) -> list[Piecewise]:
            return falls(x_as_y(rules) if buffer == "x" else rules, inflow)

        self.tables, self._buffer, model = tables, buffer, tables.regimes.model
        self._top = model.capacity if buffer == "x" else model.y_capacity
        self._arriving, of_inflow = tables.with_r(lambda rules: inflow)
        self.serving, of_service = tables.with_r(serving)
        least_rate(of_inflow[0], +1)
        for partition in of_service:
            least_rate(partition, -1)

    def arriving(self, x: Array, y: Array, phase: Array, size: int, uniform: float) -> Paths:
        """So many drops, by volume, from the readings of long paths."""
        x, y, phase = x.ravel(), y.ravel(), phase.ravel()
        states = self.tables.start(x, y, phase)
        # A full buffer admits only what it serves.
        is_full = getattr(states, self._buffer) >= self._top
        admitted = np.where(is_full, -self.serving.rates(states), self._arriving.rates(states))
        # The drops are evenly spaced in the volume that arrives, in the order of their states.
        order = np.lexsort((y, np.digitize(x, np.quantile(x, _STRATA)), phase))
        volume = admitted[order].cumsum()
        if not volume[-1] > 0:
            raise ModelError("No fluid enters the buffer in the long run. Check the inflow.")
        shares = (np.arange(size) + uniform) / size
        return states[order[np.searchsorted(volume, shares * volume[-1])]]

    def served(self, paths: Paths, draws: Draws, most_events: float = math.inf) -> Ends:
        """When each is served, if that takes no more events on average. The phase is on arrival."""
        n, ahead_of_it = paths.t.size, getattr(paths, self._buffer)
        waits, events = np.where(ahead_of_it > 0, np.inf, 0), np.zeros(n)
        x, phase, number, so_far = (
            paths.x,
            self.tables.phase[paths.state],
            np.flatnonzero(waits),
            0.0,
        )
        paths, left = paths[number], ahead_of_it[number]
        while number.size and so_far <= most_events:
            ahead = self.tables.advance(paths, _NO_HORIZON, draws)
            np.maximum(ahead.y, 0, out=ahead.y)
            span = ahead.t - paths.t
            after = left + self.serving.moved(paths, span)[1]
            is_served = after <= _SERVED * ahead_of_it[number]
            last = replace(paths[is_served], y=left[is_served])
            waits[number[is_served]] = last.t + self.serving.time_to_reach(last, span[is_served])
            so_far += number.size / n + STEP
            events[number], going = so_far, ~is_served & (ahead.t < _NO_HORIZON)
            paths, left, number = ahead[going], after[going], number[going]
        return Ends(waits, x, phase, waits < np.inf, np.zeros(n, dtype=bool), events)
