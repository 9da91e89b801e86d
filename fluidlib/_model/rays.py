"""Rays: the curves in the (x, y) plane that carry mass of their own.

Mass leaves a boundary of Y from single points: an atom of X, or a break at which r turns. It then
stays on one curve for as long as r / c is that curve's slope, through changes of phase too. At a
break each phase goes on with its own next slope, so a ray may branch.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from .._support.inputs import Array
from .model import held_models
from .regimes import Partition, Regimes
from .scan import Integral

_SAME = 1e-9  # relative: slopes, or heights, that differ by rounding alone
_MOST_SEGMENTS = 12  # for each source. A ray can branch for ever; the rest stays with the DG law
_SAMPLES = np.linspace(0, 1, 9)[1:-1]  # where in a stretch its slopes are compared
_BISECTIONS = 52


@dataclass(eq=False)
class Segment:
    """A ray over one stretch of X, or a point on a node where it comes to rest (low == high).

    Attributes
    ----------
    phases : a mask of the phases that keep to it
    y_ends : Y at `low` and at `high`; one is negative if the ray lands on Y = 0 between them
    is_held : whether it is a point on a boundary that holds Y. DG lands some mass there late
    fed : the phases in which it takes mass from a boundary of Y
    following : for a phase that leaves it, the segment that it goes on to
    """

    low: float
    high: float
    phases: Array
    y_ends: tuple[float, float]
    curve: Integral | None = None  # of r, where that is a function
    is_held: bool = False
    fed: set[int] = field(default_factory=set)
    following: dict[int, "Segment"] = field(default_factory=dict)

    @property
    def is_flat(self) -> bool:
        """Whether Y rests on it, which makes it an atom of Y."""
        return self.y_ends[0] == self.y_ends[1] and not self.is_held

    def height(self, x: Array) -> Array:
        if self.curve is None:
            return np.interp(x, [self.low, self.high], self.y_ends)
        first, last = self.curve(np.array([self.low, self.high]))
        share = (self.curve(x) - first) / (last - first)
        return self.y_ends[0] + share * (self.y_ends[1] - self.y_ends[0])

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


class Rays:
    """The segments of all the rays of a model, and the levels at which they land on Y = 0.

    A passage has its own `top`, one more source at its `start` (node, y, phase), and `ends`: the
    heights at which it stops.
    """

    def __init__(
        self,
        regimes: Regimes,
        partition: Partition,
        top: float | None = None,
        start: tuple[int, float, int] | None = None,
        ends: tuple[float, ...] = (),
    ) -> None:
        self._regimes, self._partition, self._ends = regimes, partition, ends
        self._top = regimes.model.y_capacity if top is None else top
        self._r = partition.r_samples(_SAMPLES)
        self._on_nodes: dict[int, Array] = {}
        self._places: dict[tuple[int, int, bool], list[Segment]] = {}
        self.segments: list[Segment] = []
        sources = [start] if start else []
        for y, away in ((0.0, 1), (self._top, -1)):
            sources += [] if y in ends else self._sources(y, away)
        for node, y, phase in sources:
            if (segment := self._entered(node, y, phase)) is not None:
                segment.fed.add(phase)
        for segment in self.segments:  # which grows meanwhile
            if len(self.segments) < _MOST_SEGMENTS * len(sources):
                self._follow(segment)

    @property
    def hitting_levels(self) -> list[float]:
        """The density on the boundary jumps there, so a mesh does well to have nodes on them."""
        crossed = (
            (s, y)
            for s in self.segments
            for y in (0, self._top)
            if min(s.y_ends) < y < max(s.y_ends)
        )
        return [float(segment.level(np.array([y]))[0]) for segment, y in crossed]

    def _r_on_node(self, node: int) -> Array:
        if node not in self._on_nodes:
            self._on_nodes[node] = self._partition.r_on_node(node)
        return self._on_nodes[node]

    def _sources(self, y: float, away: int) -> list[tuple[int, float, int]]:
        """Each node and phase from which a positive flux may leave the boundary at y."""
        partition, leaving = self._partition, self._r.mean(axis=2) * away > 0
        sources = []
        for node, steps in enumerate(partition.direction[: partition.real_nodes * np.isfinite(y)]):
            # Other rules may put X on the node in any phase. A source with no flux does no harm.
            is_put = np.full(
                steps.size,
                bool(held_models(partition.model)) or partition.jumps_on_arrival(node) is not None,
            )
            if partition.gathers[node] or node == 0:
                held = (steps == 0) & (self._r_on_node(node) * away <= 0)
                is_put |= (partition.T_on_node(node)[held] > 0).any(axis=0)
            for phase in np.flatnonzero(steps).tolist():
                ahead, behind = (node, node - 1) if steps[phase] > 0 else (node - 1, node)
                passes = (
                    0 <= behind < len(leaving) and partition.c[behind, phase] * steps[phase] > 0
                )
                turns = passes and not leaving[behind, phase]
                if leaving[ahead, phase] and (is_put[phase] or turns):
                    sources.append((node, y, phase))
        return sources

    def _entered(self, node: int, y: float, phase: int, was_held: bool = False) -> Segment | None:
        """The segment that mass takes from a point; none if it lands, or moves along an atom."""
        partition, step = self._partition, int(self._partition.direction[node, phase])
        outwards = (y == self._top) - (y == 0)  # the sign of r that a boundary would stop
        if step == 0:
            r, level = self._r_on_node(node), float(partition.nodes[node])
            is_held = bool(was_held or r[phase] * outwards > 0)
            alike = (partition.direction[node] == 0) & (
                (r * outwards >= 0) if is_held else (r == 0)
            )
            point = Segment(level, level, alike, (y, y), is_held=is_held)
            return self._known(2 * node, point) if alike[phase] else None
        cell = node - (step < 0)
        c, r = partition.c[cell], self._r[cell]
        if r[phase].mean() * outwards > 0 or (was_held and not r[phase].any()):
            return None
        slope = r[phase] / c[phase]
        phases = (np.abs(r - c[:, None] * slope) <= _SAME * np.abs(r)).all(axis=1)
        low, high = partition.nodes[cell : cell + 2].tolist()
        curve, rise = None, float(slope[0] * (high - low))
        if (slope != slope[0]).any():
            curve = Integral(self._regimes.panels[phase])
            rise = float(np.diff(curve(np.array([low, high])))[0] / c[phase])
        other = y + step * rise
        other = 0.0 if abs(other) <= _SAME * max(y, abs(rise)) else other
        other = self._top if abs(other / self._top - 1) <= _SAME else other
        y_ends = (y, other) if step > 0 else (other, y)
        return self._known(2 * cell + 1, Segment(low, high, phases, y_ends, curve))

    def _known(self, region: int, new: Segment) -> Segment:
        """The segment that is on this curve already, or else the new one."""
        alike = self._places.setdefault((region, int(np.argmax(new.phases)), new.is_held), [])
        margin = _SAME * max(map(abs, new.y_ends))
        for old in alike:
            if all(abs(a - b) <= margin for a, b in zip(old.y_ends, new.y_ends, strict=True)):
                return old
        alike.append(new)
        self.segments.append(new)
        return new

    def _follow(self, segment: Segment) -> None:
        partition = self._partition
        first = int(np.searchsorted(partition.nodes, segment.low))
        if segment.low == segment.high:
            jumps = (partition.T_on_node(first)[segment.phases] > 0).any(axis=0) & ~segment.phases
            exits = [(first, segment.y_ends[0], phase) for phase in np.flatnonzero(jumps).tolist()]
        else:
            c = partition.c[first]
            moving = np.flatnonzero(segment.phases & (c != 0)).tolist()
            exits = [(first + int(c[i] > 0), segment.y_ends[int(c[i] > 0)], i) for i in moving]
            for node, y, i in exits[:]:
                if (chances := partition.jumps_on_arrival(node)) is not None:
                    elsewhere = (chances[i] > 0) & ~(segment.phases & (c * c[i] < 0))
                    exits += [(node, y, j) for j in np.flatnonzero(elsewhere).tolist()]
        ends_of: dict[int, set[int]] = defaultdict(set)
        for node, y, phase in exits:
            ends_of[phase].add(node)
            goes_on = 0 <= y <= self._top and y not in self._ends and node < partition.real_nodes
            if (
                goes_on
                and (following := self._entered(node, y, phase, segment.is_held)) is not None
            ):
                segment.following[phase] = following
        for phase, nodes in ends_of.items():
            if len(nodes) > 1:  # It sets out from both ends, and one link cannot stand for both.
                segment.following.pop(phase, None)
