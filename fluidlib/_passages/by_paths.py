"""A passage or a delay by exact paths, for the answers that DG leaves rough.

A law is rough where few changes of phase have happened. Paths are cheap there, and they put every
atom in its place. Each batch has its own scramble of the Sobol points, and the spread between the
batches gives the error.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._geometry.partition import Regimes
from .._laws.empirical import PathLaw
from .._model.model import Model, has_functions
from .._simulation.events import Dynamics, SortedDraws
from .._simulation.passages import Ends, Question, passages
from .._support.running import report
from .start import InitialLaw

_TRIAL, BATCH = 2**10, 2**14  # paths
FIRST_BATCHES, _CHEAP_BATCHES, _MOST_BATCHES = 8, 12, 256
_GROWTH = 1.5  # from one sample to the next
EVENTS_EACH, _MOST_EVENTS = 150, 3e7  # for a path on average, and in all
_ON_CURVES = 4  # times the work of an event on a straight path
_MOST_PENDING = 0.01  # of the trial's paths: with more, the horizon is too long for paths
_UNSEEN = 0.02  # a chance that DG finds and paths do not: it comes later than they run
_NO_HORIZON = 1e150  # finite, for a path that has no more events


Batch = Callable[[np.random.Generator, int], Ends]  # of so many paths
ENDS_OF = {"both": [0, 1], "low": [0], "high": [1]}


def passage_paths(
    regimes: Regimes, initial: InitialLaw, y: float, top: float, asked: Question, until: float
) -> Batch:
    """They are cut at the time `until`. `top` is that of Y."""
    is_of_x = asked.buffer == "x"
    tables = Dynamics(regimes, [*initial.levels, *[asked.low, asked.high] * is_of_x], top)
    start_of = initial.quantile_function()

    def batch(rng: np.random.Generator, size: int) -> Ends:
        x, phase = start_of((np.arange(size) + rng.random(size)) / size)
        paths, horizon = (
            tables.start(x, y, phase, is_of_x or asked.low < 0),
            min(until * (1 + 1e-9), _NO_HORIZON),
        )
        return passages(asked, horizon, tables, paths, SortedDraws(rng, size), EVENTS_EACH)

    return batch


def samples(batch: Batch | None, model: Model, chance: float = 1.0) -> Iterator["Sample"]:
    """Ever larger ones. DG gives the passage that `chance`."""
    if batch is None:
        return
    if Sample([batch(np.random.default_rng(0), _TRIAL)], model, chance).pending > _MOST_PENDING:
        return
    batches: list[Ends] = []

    def sample(count: int) -> Sample:
        for k in range(len(batches), count):
            report(f"{(k + 1) * BATCH:,} paths")
            batches.append(batch(np.random.default_rng(k), BATCH))
        return Sample(batches, model, chance)

    yield from growing(sample)


def growing(sample_of: Callable[[int], Any]) -> Iterator[Any]:
    """The samples of ever more batches, for as long as they have the `room`."""
    count, room = FIRST_BATCHES, math.inf
    while room >= _GROWTH:
        yield (sample := sample_of(count))
        count, room = int(_GROWTH * count), sample.room


def room_for(batches: int, events: float, model: Model) -> tuple[float, bool]:
    """By what factor a sample may still grow, and whether it may for an aim that is no promise."""
    events *= _ON_CURVES if has_functions(model) else 1
    return min(_MOST_BATCHES / batches, _MOST_EVENTS / events), batches < _CHEAP_BATCHES


class Sample:
    """It offers the laws that a passage on a mesh does.

    Attributes
    ----------
    pending : the share of the paths that were cut for their many events, and may yet have arrived
    room, is_cheap : from `room_for`
    """

    def __init__(self, batches: list[Ends], model: Model, chance: float) -> None:
        self._model, self._batches = model, len(batches)
        self._ends = ends = Ends(*(np.concatenate(part) for part in zip(*batches, strict=True)))
        events = sum(batch.events.max() * batch.events.size for batch in batches)
        self.room, self.is_cheap = room_for(len(batches), events, model)
        self.pending = float(np.mean(~ends.arrived & (ends.events > EVENTS_EACH)))
        if chance < min(1, ends.arrived.mean() + _UNSEEN):  # Those that were cut may have escaped.
            late = np.mean(ends.arrived & (ends.events > EVENTS_EACH / 2))
            self.pending = min(self.pending, float(late))

    def law(self, name: str, end: str = "both") -> PathLaw:
        """Of "X" or of a time, at one end or at both."""
        ends, model = self._ends, self._model
        counts = ends.arrived & np.isin(ends.at_high, ENDS_OF[end])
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
