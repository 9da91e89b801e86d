"""A passage by exact paths, for the answers that DG leaves rough.

A law is rough where few changes of phase have happened. Paths are cheap there, and they put every
atom in its place. Each batch has its own scramble of the Sobol points, and the spread between the
batches gives the error.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from .._laws.empirical import PathLaw
from .._model.partition import Regimes
from .._simulation.draws import SortedDraws
from .._simulation.events import Dynamics
from .._simulation.passages import Ends, Question, passages
from .._support.running import report
from .initial import InitialLaw

_TRIAL, _BATCH = 2**10, 2**14  # paths
_FIRST_BATCHES, _CHEAP_BATCHES, _MOST_BATCHES = 8, 12, 256
_GROWTH = 1.5  # from one sample to the next
_EVENTS_EACH, _MOST_EVENTS = 150, 3e7  # for a path on average, and in all
_MOST_PENDING = 0.01  # of the trial's paths: with more, the horizon is too long for paths
_UNSEEN = 0.02  # a chance that DG finds and paths do not: it comes later than they run
_NO_HORIZON = 1e150  # finite, for a path that has no more events


class Paths(NamedTuple):
    """A passage as the simulator takes it. `ends` has, by name, which of its two ends count."""

    regimes: Regimes
    initial: InitialLaw
    y: float
    top: float  # of Y
    question: Question
    ends: dict[str, list[int]] = {"both": [0, 1]}

    def samples(self, until: float, chance: float) -> Iterator["Sample"]:
        """Ever larger ones, cut at the time `until`. DG gives the passage that `chance`."""
        asked, horizon = self.question, min(until * (1 + 1e-9), _NO_HORIZON)
        ends = [asked.low, asked.high] * (asked.buffer == "x")
        tables = Dynamics(self.regimes, [*self.initial.levels, *ends], self.top)
        start_of, chance = self.initial.quantile_function(), chance if until == math.inf else 1.0

        def batch(seed: int, size: int) -> Ends:
            rng = np.random.default_rng(seed)
            x, phase = start_of((np.arange(size) + rng.random(size)) / size)
            paths = tables.start(x, self.y, phase, asked.buffer == "x")
            return passages(asked, horizon, tables, paths, SortedDraws(rng, size), _EVENTS_EACH)

        if Sample(self, [batch(0, _TRIAL)], chance).pending > _MOST_PENDING:
            return
        batches, room = list[Ends](), math.inf
        while room >= _GROWTH:
            for k in range(len(batches), int(_GROWTH * len(batches)) or _FIRST_BATCHES):
                report(f"{(k + 1) * _BATCH:,} paths")
                batches.append(batch(k, _BATCH))
            yield (sample := Sample(self, batches, chance))
            room = sample.room


class Sample:
    """It offers the laws that a passage on a mesh does.

    Attributes
    ----------
    pending : the share of the paths that were cut for their many events, and may yet have arrived
    room : by what factor the sample may still grow
    is_cheap : whether it may grow for an aim that is no promise
    """

    def __init__(self, paths: Paths, batches: list[Ends], chance: float) -> None:
        self._paths, self._batches, self.law = paths, len(batches), cache(self._law)
        self._ends = ends = Ends(*(np.concatenate(part) for part in zip(*batches, strict=True)))
        events = sum(own.events.max() * own.events.size for own in batches)
        self.room = min(_MOST_BATCHES / len(batches), _MOST_EVENTS / events)
        self.is_cheap = len(batches) < _CHEAP_BATCHES
        self.pending = float(np.mean(~ends.arrived & (ends.events > _EVENTS_EACH)))
        if chance < min(1, ends.arrived.mean() + _UNSEEN):  # Those that were cut may have escaped.
            late = np.mean(ends.arrived & (ends.events > _EVENTS_EACH / 2))
            self.pending = min(self.pending, float(late))

    def _law(self, name: str, end: str = "both") -> PathLaw:
        """Of "X" or of "τ", at one end or at both."""
        ends, model = self._ends, self._paths.regimes.model
        counts = ends.arrived & np.isin(ends.at_high, self._paths.ends[end])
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
