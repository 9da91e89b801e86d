"""A passage or a delay by exact paths, for the answers that DG leaves rough.

A law is rough where few changes of phase have happened. Paths are cheap there, and they put every
atom in its place. Each batch has its own scramble of the Sobol points, and the spread between the
batches gives the error.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from .._laws.empirical import PathLaw
from .._laws.problem import Problem
from .._model.model import Model, between_boundaries
from .._model.partition import Regimes
from .._simulation.draws import SortedDraws
from .._simulation.events import Dynamics
from .._simulation.horizons import time_scales
from .._simulation.passages import Ends, Question, passages, readings
from .._support.running import report
from .delay import Flows
from .initial import InitialLaw

_TRIAL, _BATCH = 2**10, 2**14  # paths
_FIRST_BATCHES, _CHEAP_BATCHES, _MOST_BATCHES = 8, 12, 256
_GROWTH = 1.5  # from one sample to the next
_EVENTS_EACH, _MOST_EVENTS = 150, 3e7  # for a path on average, and in all
_MOST_PENDING = 0.01  # of the trial's paths: with more, the horizon is too long for paths
_UNSEEN = 0.02  # a chance that DG finds and paths do not: it comes later than they run
_BURN_IN, _LENGTH = 8, 16  # of a long path, in units of the model's slowest time scale
_READINGS, _DROPS_EACH, _MOST_STEPS = 256, 32, 2000  # on each long path
_STRATA = np.linspace(0, 1, 33)  # of X
_NO_HORIZON = 1e150  # finite, for a path that has no more events


Batch = Callable[[np.random.Generator, int], Ends]  # of so many paths
_BOTH = {"both": [0, 1]}


def passage_paths(
    regimes: Regimes, initial: InitialLaw, y: float, top: float, asked: Question, until: float
) -> Batch:
    """They are cut at the time `until`. `top` is that of Y."""
    horizon, is_of_x = min(until * (1 + 1e-9), _NO_HORIZON), asked.buffer == "x"
    tables = Dynamics(regimes, [*initial.levels, *[asked.low, asked.high] * is_of_x], top)
    start_of = initial.quantile_function()

    def batch(rng: np.random.Generator, size: int) -> Ends:
        x, phase = start_of((np.arange(size) + rng.random(size)) / size)
        paths = tables.start(x, y, phase, is_of_x)
        return passages(asked, horizon, tables, paths, SortedDraws(rng, size), _EVENTS_EACH)

    return batch


def drop_paths(problem: Problem, flows: Flows) -> Batch | None:
    """The waits of drops that arrive on long paths, with their phases on arrival.

    None if those paths would be too long.
    """
    model, scales = problem.model, time_scales(problem.model, problem)
    length = max(_LENGTH * max(scales), _READINGS * scales.jump)
    times = _BURN_IN * max(scales) + np.linspace(0, length, _READINGS)
    events = times[-1] / (scales.jump or math.inf) + _READINGS
    if not times[-1] or events > _MOST_STEPS:
        return None
    tables = Dynamics(problem.regimes, [], model.y_capacity)
    service = Regimes(between_boundaries(flows.service.model), flows.service.top)
    serving, asked = Dynamics(service, [], math.inf), Question("y", 0, math.inf)

    def batch(rng: np.random.Generator, size: int) -> Ends:
        count = size // _DROPS_EACH
        empty = tables.start(0, 0, np.resize(np.flatnonzero(problem.phases), count))
        x, y, phase = map(np.ravel, readings(times, tables, empty, SortedDraws(rng, count)))
        # The drops are evenly spaced in the volume that arrives, in the order of their states.
        order = np.lexsort((y, np.digitize(x, np.quantile(x, _STRATA)), phase))
        volume = flows.admitted(x, y, phase)[order].cumsum()
        k = order[np.searchsorted(volume, (np.arange(size) + rng.random()) / size * volume[-1])]
        drops = serving.start(x[k], y[k], phase[k])
        ends = passages(asked, _NO_HORIZON, serving, drops, SortedDraws(rng, size), _EVENTS_EACH)
        return ends._replace(phase=phase[k], events=ends.events + events / _DROPS_EACH)

    return batch


def samples(
    batch: Batch | None, model: Model, chance: float = 1.0, ends: dict[str, list[int]] = _BOTH
) -> Iterator["Sample"]:
    """Ever larger ones. DG gives the passage that `chance`. `ends` has, by name, which count."""
    if batch is None:
        return
    if (
        Sample([batch(np.random.default_rng(0), _TRIAL)], model, chance, ends).pending
        > _MOST_PENDING
    ):
        return
    batches, room = list[Ends](), math.inf
    while room >= _GROWTH:
        for k in range(len(batches), int(_GROWTH * len(batches)) or _FIRST_BATCHES):
            report(f"{(k + 1) * _BATCH:,} paths")
            batches.append(batch(np.random.default_rng(k), _BATCH))
        yield (sample := Sample(batches, model, chance, ends))
        room = sample.room


class Sample:
    """It offers the laws that a passage on a mesh does.

    Attributes
    ----------
    pending : the share of the paths that were cut for their many events, and may yet have arrived
    room : by what factor the sample may still grow
    is_cheap : whether it may grow for an aim that is no promise
    """

    def __init__(
        self, batches: list[Ends], model: Model, chance: float, counting: dict[str, list[int]]
    ) -> None:
        self._model, self._counting, self._batches = model, counting, len(batches)
        self._ends = ends = Ends(*(np.concatenate(part) for part in zip(*batches, strict=True)))
        events = sum(own.events.max() * own.events.size for own in batches)
        self.room = min(_MOST_BATCHES / len(batches), _MOST_EVENTS / events)
        self.is_cheap, self.law = len(batches) < _CHEAP_BATCHES, cache(self._law)
        self.pending = float(np.mean(~ends.arrived & (ends.events > _EVENTS_EACH)))
        if chance < min(1, ends.arrived.mean() + _UNSEEN):  # Those that were cut may have escaped.
            late = np.mean(ends.arrived & (ends.events > _EVENTS_EACH / 2))
            self.pending = min(self.pending, float(late))

    def _law(self, name: str, end: str = "both") -> PathLaw:
        """Of "X" or of a time, at one end or at both."""
        ends, model = self._ends, self._model
        counts = ends.arrived & np.isin(ends.at_high, self._counting[end])
        values, capacity = (ends.x, model.capacity) if name == "X" else (ends.time, math.inf)
        law = PathLaw(
            counts.reshape(self._batches, -1).sum(axis=1),
            self.pending,
            name=name,
            phases=model.phases,
            values=values[counts],
            phase=ends.phase[counts],
            draws=counts.size,
            capacity=capacity,
        )
        law.never *= end == "both"
        return law

    @property
    def mean_time(self) -> float:
        return self.law("τ").mean()
