"""The pieces that rays are made of."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._support.inputs import Array
from .scan import Integral

_BISECTIONS = 52  # one for each bit of a double


class Clock(NamedTuple):
    """Mass whose Y has moved at one rate since a known time. It gets to that side at `time`.

    X cannot get to the levels `below` and `above` before then, so what holds there plays no part.
    """

    rate: float
    side: int
    time: float
    below: float
    above: float


@dataclass(eq=False)
class Segment:
    """A ray over a part of one stretch of X, or a point where it comes to rest (low == high).

    Its two ends are numbered 0 for `low` and 1 for `high`.

    Attributes
    ----------
    phases : a mask of the phases that keep to it
    c, T : the rates along it
    y_ends : Y at its ends
    hits : for each end, the side of Y that it runs into there, or 0
    rides : the side of Y that it runs along, or 0
    times : when its mass enters and leaves it, if it is timed
    chance : a bound on the chance of getting to it
    following : by end and phase, after any jump of the phase there, what the mass goes on to
    wider : for a timed segment, what takes the mass that changes to a phase with its slope or r.
        A later one goes before an earlier one
    beside : 0, or a side of Y if it stands for the mass between the ray and that side
    sideways : by phase, the sign of the motion of Y across the ray
    """

    low: float
    high: float
    phases: Array
    c: Array
    T: Array
    y_ends: tuple[float, float]
    curve: Integral | None = None  # of r, where that is a function
    hits: tuple[int, int] = (0, 0)
    rides: int = 0
    times: tuple[float, float] | None = None
    chance: float = 0.0
    following: dict[tuple[int, int], "Segment | Clock"] = field(default_factory=dict)
    wider: list["Segment | Clock"] = field(default_factory=list)
    beside: int = 0
    sideways: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def is_flat(self) -> bool:
        """Whether Y rests on it, which makes it an atom of Y."""
        return self.y_ends[0] == self.y_ends[1]

    def arrivals(self) -> Iterator[tuple[int, float, Array]]:
        """Each end that mass moves to, with its level and those phases."""
        for end, (level, moves) in enumerate(((self.low, self.c < 0), (self.high, self.c > 0))):
            if (phases := np.flatnonzero(self.phases & moves)).size:
                yield end, level, phases

    @property
    def chance_at_end(self) -> float:
        """A bound on the chance of getting across it."""
        leaving = self.T[self.phases][:, ~self.phases].sum(axis=1).min()
        fastest = np.abs(self.c[self.phases]).max()
        return self.chance * math.exp(-leaving * (self.high - self.low) / (fastest or 1))

    def height(self, x: Array) -> Array:
        if self.curve is None:
            return np.interp(x, [self.low, self.high], self.y_ends)
        first, last = self.curve(np.array([self.low, self.high]))
        share = (self.curve(x) - first) / (last - first)
        return self.y_ends[0] + share * (self.y_ends[1] - self.y_ends[0])

    def slope(self, x: Array) -> Array:
        rise = self.y_ends[1] - self.y_ends[0]
        if self.curve is None:
            return np.full(x.shape, rise / (self.high - self.low))
        return rise * self.curve.rate(x) / np.diff(self.curve(np.array([self.low, self.high])))

    def level(self, y: Array) -> Array:
        """Where a segment that is not flat has the heights y; its nearer end if it never does."""
        rises = self.y_ends[1] > self.y_ends[0]
        if self.curve is None:
            order = slice(None, None, 1 if rises else -1)
            return np.interp(y, self.y_ends[order], (self.low, self.high)[order])
        low, high = np.full(y.size, self.low), np.full(y.size, self.high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            beyond = (self.height(middle) > y) == rises
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        return high


Owner = Segment | Clock  # what can have its own copy of the unknowns


def hit_levels(segments: Iterable[Segment]) -> list[float]:
    """The levels of X at which they run into a side of Y."""
    return [level for ray in segments for end, level, _ in ray.arrivals() if ray.hits[end]]


def clocks_of(segments: Iterable[Segment], firsts: Iterable[Segment | Clock | None]) -> list[Clock]:
    found = [*firsts, *(own for s in segments for own in [*s.following.values(), *s.wider])]
    return list(dict.fromkeys(own for own in found if isinstance(own, Clock)))
