"""The one tracer of characteristics: the curves in the (x, y) plane that carry mass of their own.

Mass sets out from single points: a start, an atom of X on a boundary of Y, or a break at which r
turns. It stays on one curve, a ray, for as long as r / c is that curve's slope, through changes of
phase too. At a break each phase goes on with its own next slope, so a ray may branch.

From a start, a segment is also *timed* for as long as c and r both stay the same: all its mass is
then at one point at any time. If only r stays the same, Y is a `Clock`, and X may do as it likes.

Events that only rounding parts happen together, and to touch a boundary is to hit it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PPoly
from scipy.linalg import expm

from .._model.model import has_feedback
from .._support.inputs import Array
from .flows import BISECTIONS
from .partition import FLOOR, TIE, Regimes, Rules, arrives, gathering
from .soonest import travel_times

_SAMPLES = np.linspace(0, 1, 9)[1:-1]  # where in a stretch its slopes are compared
_NEGLIGIBLE = 1e-15  # a chance of getting to a segment that is below rounding
_SEGMENTS_EACH, MOST_SEGMENTS = 12, 200  # for each source, and in all: a ray can branch for ever
_MOST_ROUNDS = 3  # in which atoms that rays leave on a boundary become sources of further rays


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
    duration : the least time in which mass crosses it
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
    curve: PPoly | None = None  # ∫ r dx / |c|, unless it is straight
    duration: float = 0.0
    hits: tuple[int, int] = (0, 0)
    rides: int = 0
    times: tuple[float, float] | None = None
    chance: float = 0.0
    following: dict[tuple[int, int], "Segment | Clock"] = field(default_factory=dict)
    wider: list["Segment | Clock"] = field(default_factory=list)
    beside: int = 0
    is_endless: bool = False  # whether it only tends to its end, a root of c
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
        return self.chance * math.exp(-leaving * self.duration)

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
        return rise * self.curve(x, 1) / np.diff(self.curve(np.array([self.low, self.high])))

    def level(self, y: Array) -> Array:
        """Where a segment that is not flat has the heights y; its nearer end if it never does."""
        rises = self.y_ends[1] > self.y_ends[0]
        if self.curve is None:
            order = slice(None, None, 1 if rises else -1)
            return np.interp(y, self.y_ends[order], (self.low, self.high)[order])
        low, high = np.full(y.size, self.low), np.full(y.size, self.high)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            beyond = (self.height(middle) > y) == rises
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        return high


Owner = Segment | Clock  # what can have its own copy of the unknowns


def hit_levels(segments: Iterable[Segment]) -> list[float]:
    """The levels of X at which they run into a side of Y."""
    return [level for ray in segments for end, level, _ in ray.arrivals() if ray.hits[end]]


def clocks_of(segments: Iterable[Segment], firsts: Iterable[Segment | Clock | None]) -> list[Clock]:
    found = [*firsts, *(onward for s in segments for onward in [*s.following.values(), *s.wider])]
    return list(dict.fromkeys(owner for owner in found if isinstance(owner, Clock)))


class Start(NamedTuple):
    x: float
    y: float
    phase: int
    chance: float = 1.0


class Rays:
    """All the segments that the starts, and the boundaries that are not `absorbing`, lead to.

    Y has the capacity `top`. A ray also ends where X gets to one of the `stops`. The likeliest
    segments are traced first, up to `most`.

    Attributes
    ----------
    segments
    firsts : for each start, what it sets out on; None if that is no ray
    sources : by side, level and phase, the segment that mass takes as it leaves Y's boundary there
    atoms : the levels at which X may have an atom that its own rules do not make
    missed : a bound on the mass of a ray that was not followed to its end
    """

    def __init__(
        self,
        regimes: Regimes,
        top: float,
        starts: Sequence[Start] = (),
        absorbing: Sequence[int] = (),
        stops: Sequence[float] = (),
        clocks: bool = True,
        most: int = MOST_SEGMENTS,
    ) -> None:
        self._regimes, self._top, self._absorbing, self._stops = regimes, top, absorbing, stops
        self._has_clocks, self._most = clocks, most
        self.atoms, self.missed = [start.x for start in starts], 0.0
        for _ in range(_MOST_ROUNDS):
            self._trace(starts)
            if not self._new_atoms:
                break
            self.atoms += self._new_atoms
        self.missed = max([self.missed, *self._new_atoms.values()])
        for side in absorbing:
            self._add_shadows(side)

    def _trace(self, starts: Sequence[Start]) -> None:
        marks = [*self.atoms, *self._stops]
        self.rules = rules = Rules(self._regimes, marks, self._top, self._absorbing)
        self.partition = free = rules.free
        self._held, self._y_of = rules.held, rules.y_of
        self._leaves = {side: by_region[::2] for side, by_region in rules.leaves.items()}
        self._r, self._signs = free.r_samples(_SAMPLES), free.signs()[0]
        self._c = {
            side: part.c_samples(_SAMPLES) for side, part in ({0: free} | rules.held).items()
        }
        self._next_signs, self._travel = free.next_signs(), np.zeros(free.nodes.size)
        if starts and not has_feedback(self._regimes.model):
            self._travel = travel_times(free, [start.x for start in starts])
        self._known: dict[tuple[object, ...], list[Segment]] = {}
        self._new_atoms: dict[float, float] = {}
        self.segments: list[Segment] = []
        self.missed = 0.0

        self.firsts = [
            self._enter(free.node_at(x) or 0, y, phase, chance, time=0.0)
            for x, y, phase, chance in starts
        ]
        self.sources: dict[tuple[int, float, int], Segment] = {}
        for side in self._leaves:
            for node, phase in self._points_of_departure(side):
                segment = self._enter(node, self._y_of[side], phase, 1.0)
                if isinstance(segment, Segment):
                    self.sources[side, float(free.nodes[node]), phase] = segment
        most = min(self._most, _SEGMENTS_EACH * (2 * len(starts) + len(self.sources)))
        followed: set[Segment] = set()
        while waiting := [ray for ray in self.segments if ray not in followed]:
            segment = max(waiting, key=lambda ray: ray.chance_at_end)
            if len(self.segments) >= most or segment.chance_at_end < _NEGLIGIBLE:
                self.missed = segment.chance_at_end
                break
            followed.add(segment)
            self._follow(segment)

    def _points_of_departure(self, side: int) -> list[tuple[int, int]]:
        """Each node and phase in which a flux along that boundary, or an atom, may leave it."""
        free, held, leaves = self.partition, self._held[side], self._leaves[side]
        has_atom = gathering(free, [*self._held.values()])
        has_atom[[0, *(free.node_at(level) or 0 for level in self.atoms)]] = True
        gets_there = arrives(held, free, side)
        points = []
        for node in np.flatnonzero(leaves[: free.real_nodes].any(axis=1)).tolist():
            jumps = free.jumps_on_arrival(node)
            is_put = gets_there[node] if jumps is None else gets_there[node] @ jumps > 0
            rests = has_atom[node] & (held.direction[node] == 0) & ~leaves[node]
            is_put = is_put | (held.T_on_node(node)[rests] > 0).any(axis=0)
            points += [(node, phase) for phase in np.flatnonzero(is_put & leaves[node]).tolist()]
        return points

    def absorbs(self, y: float) -> bool:
        return self.rules.side_at(y) in self._absorbing

    def is_over(self, node: int, y: float, phase: int) -> bool:
        """Whether Y is at an end of the passage, and does not move away from it at once."""
        return self.absorbs(y) and self._next_signs[node, phase] != -self.rules.side_at(y)

    def _enter(
        self, node: int, y: float, phase: int, chance: float, time: float | None = None
    ) -> Segment | Clock | None:
        """What mass takes from a point. None if it spreads out, or if its passage is over."""
        side, rules = self.rules.side_at(y), self.partition
        if self.is_over(node, y, phase):
            return None
        rides = side if side in self._leaves and not self._leaves[side][node, phase] else 0
        rules = self._held[rides] if rides else rules
        step, level = int(rules.direction[node, phase]), float(rules.nodes[node])
        if rides and (time is None or not step):
            return None
        if step:
            return self._line(node - (step < 0), y, phase, chance, time, rides)
        r = rules.r_on_node(node)
        if r[phase]:
            return self._clock(float(r[phase]), y, time)
        resting = (rules.direction[node] == 0) & (r == 0)
        point = Segment(level, level, resting, 0 * r, rules.T_on_node(node), (y, y))
        return self._added(point, chance)

    def _clock(self, rate: float, y: float, time: float | None) -> Clock | None:
        side = int(np.sign(rate))
        ends_there = side in self._absorbing and side in self._y_of
        if time is None or not self._has_clocks or not ends_there:
            return None
        time, nodes = time + (self._y_of[side] - y) / rate, self.partition.nodes
        out_of_reach = nodes[self._travel >= time * (1 - TIE)]
        below = out_of_reach[out_of_reach < self.atoms[0]].max(initial=-math.inf)
        above = out_of_reach[out_of_reach > self.atoms[0]].min(initial=math.inf)
        return Clock(rate, side, time, float(below), float(above))

    def _line(
        self, cell: int, y: float, phase: int, chance: float, time: float | None, rides: int
    ) -> Segment:
        """The segment across a stretch, from the end at which that phase enters it."""
        rules = self._held[rides] if rides else self.partition
        c, r = self._c[rides][cell], self._r[cell] * (not rides)
        slope, step = r[phase] / c[phase], int(np.sign(c[phase, 0]))
        on_ray = (np.abs(r - c * slope) <= TIE * np.abs(r)).all(axis=1)
        on_ray &= (self._signs[cell] != -rides) | (not rides)
        phases = on_ray if time is None else on_ray & np.isclose(c, c[phase], TIE, 0).all(axis=1)

        low, high = rules.nodes[cell : cell + 2].tolist()
        curve, rise = None, float(slope[0] * (high - low))
        if (slope != slope[0]).any():
            curve = self._regimes.flow(rules.model, phase).rise
            rise = step * float(curve(high) - curve(low))
        last = y + step * rise
        for boundary in self._y_of.values():
            last = boundary if abs(last - boundary) <= TIE * max(y, abs(rise)) else last
        y_ends = (y, last) if step > 0 else (last, y)
        segment = Segment(
            low, high, phases, rules.c[cell], rules.T[cell], y_ends, curve, rides=rides
        )
        across = np.sign(r - c * slope) * ~on_ray[:, None]
        segment.sideways = across[:, 0] * (np.ptp(across, axis=1) == 0)
        self._cut_at_boundaries(segment)
        duration = (segment.high - segment.low) / abs(c[phase, 0])
        if rules.c_varies[cell, phase]:
            clock = self._regimes.flow(rules.model, phase).clock
            duration = float(clock(segment.high) - clock(segment.low))
        segment.duration = duration * abs(c[phase, 0]) / np.abs(c[phases, 0]).max()
        segment.is_endless = not rules.exit_speeds[cell, phase] and not any(segment.hits)
        if time is not None:
            segment.times = time, time + duration

        segment = self._added(segment, chance)
        if time is not None and not rides:
            has_its_r = (r == r[phase, 0]).all(axis=1)
            clock = self._clock(float(r[phase, 0]), y, time) if has_its_r[phase] else None
            segment.wider = [clock] if clock and (has_its_r & ~phases).any() else []
            if (on_ray & ~phases).any():
                segment.wider.append(self._line(cell, y, phase, chance, None, 0))
        return segment

    def _cut_at_boundaries(self, segment: Segment) -> None:
        first, last = (min(max(y, 0.0), self._top) for y in segment.y_ends)
        if first != segment.y_ends[0]:
            segment.low, segment.y_ends = self._crossing(segment, first), (first, last)
        elif last != segment.y_ends[1]:
            segment.high, segment.y_ends = self._crossing(segment, last), (first, last)
        if first != last:
            segment.hits = self.rules.side_at(first), self.rules.side_at(last)

    @staticmethod
    def _crossing(segment: Segment, y: float) -> float:
        return float(segment.level(np.array([y]))[0])

    def _added(self, new: Segment, chance: float) -> Segment:
        """The segment that is in this place already, or else the new one."""
        key = new.phases.tobytes(), new.rides, new.beside, new.times is None
        place = np.array([new.low, new.high, *new.y_ends, *(new.times or ())])
        for old in self._known.setdefault(key, []):
            if np.allclose([old.low, old.high, *old.y_ends, *(old.times or ())], place, TIE, 0):
                old.chance = min(1.0, old.chance + chance)
                return old
        new.chance = chance
        self._known[key].append(new)
        self.segments.append(new)
        return new

    def _follow(self, segment: Segment) -> None:
        free, time = self.partition, segment.times and segment.times[1]

        def go_on(end: int, node: int, chances: Array) -> None:
            for phase in np.flatnonzero(chances > 0).tolist():
                chance = segment.chance_at_end * min(1.0, chances[phase])
                following = self._enter(node, segment.y_ends[end], phase, chance, time)
                if following is not None:
                    segment.following[end, phase] = following

        if segment.low == segment.high:
            leaves_to = (segment.T[segment.phases] > 0).any(axis=0) & ~segment.phases
            go_on(0, free.node_at(segment.low) or 0, leaves_to * 1.0)
        for end, level, phases in segment.arrivals():
            side, node = segment.hits[end], free.node_at(level)
            if side in self._absorbing or level in self._stops or segment.is_endless:
                continue
            if side and self._needs_atom(segment, level, phases, side):
                self._new_atoms[level] = segment.chance_at_end
            if node is not None and node < free.real_nodes:
                go_on(end, node, self.after_jumps(level)[phases].sum(axis=0))

    def _needs_atom(self, segment: Segment, level: float, phases: Array, side: int) -> bool:
        """Whether a ray that hits a boundary there stops X, or goes on along it as a point."""
        if np.isclose(self.atoms, level, TIE, 0).any():
            return False
        cell = np.searchsorted(self.partition.nodes, (segment.low + segment.high) / 2) - 1
        if (node := self.partition.node_at(level)) is not None:
            return bool((self._held[side].direction[node, phases] == 0).any()) and level > 0
        return segment.times is not None or not self._held[side].c[cell, phases].all()

    def _add_shadows(self, side: int) -> None:
        """Where a ray only just ends a passage, so does all the mass between it and that side.

        That mass has a sharp edge on the ray, and DG would smear some of it across.
        """
        shadows: dict[Segment, Segment] = {}
        for ray in self.leading_to(lambda segment: self.is_close_call(segment, side)):
            is_plain_line = ray.low < ray.high and not (ray.rides or ray.beside)
            if is_plain_line and (ray.sideways == side).any():
                phases = ray.phases | (ray.sideways == side)
                hits = (side * (ray.hits[0] == side), side * (ray.hits[1] == side))
                shadow = Segment(ray.low, ray.high, phases, ray.c, ray.T, ray.y_ends, beside=side)
                shadow.hits, shadow.duration = hits, ray.duration
                shadows[ray] = self._added(shadow, ray.chance)
        for ray, shadow in shadows.items():
            ray.wider.insert(0, shadow)
            for key, other in ray.following.items():
                if isinstance(other, Segment) and other in shadows:
                    shadow.following[key] = shadows[other]

    def after_jumps(self, level: float) -> Array:
        """The stochastic matrix by which the phase jumps as X arrives at that level."""
        return self.partition.after_arrival(self.partition.region_at(level))

    def leading_to(self, matters: Callable[[Segment], bool]) -> list[Segment]:
        """The segments that matter, and all from which mass can get to them."""
        chosen = {ray for ray in self.segments if matters(ray)}
        while more := {
            ray
            for ray in self.segments
            if ray not in chosen and chosen.intersection([*ray.following.values(), *ray.wider])
        }:
            chosen |= more
        return [ray for ray in self.segments if ray in chosen]

    def ends_in_an_atom(self, segment: Segment) -> bool:
        """Whether its mass ends a passage, or gets to a boundary of Y just where r changes.

        DG would split that mass between the two sides. It also counts if Y becomes a clock.
        """
        return self.affects_time(segment) or any(
            side in self._absorbing or (node is not None and self._r_changes(node, phases))
            for side, node, phases in self._hits(segment)
        )

    def _r_changes(self, node: int, phases: Array) -> bool:
        """Whether r, in one of those phases, may be another after X has got to that node."""
        if node >= self.partition.real_nodes or self.partition.jumps_on_arrival(node) is not None:
            return True
        beside = np.hstack(list(self._r[max(node - 1, 0) : node + 1]))
        rests = self.partition.direction[node] == 0
        on_node = np.where(rests, self.partition.r_on_node(node), beside[:, 0])
        return bool((beside != on_node[:, None])[phases].any())

    def affects_time(self, segment: Segment) -> bool:
        """Whether it makes an atom of the time of a passage, or decides if the passage ends."""
        if any(
            isinstance(onward, Clock) for onward in [*segment.following.values(), *segment.wider]
        ):
            return True
        has_feedback = self._held[FLOOR] is not self.partition
        return any(
            segment.times is not None or self.is_close_call(segment, side)
            if side in self._absorbing
            else has_feedback and node is not None
            for side, node, _ in self._hits(segment)
        )

    def is_close_call(self, segment: Segment, side: int) -> bool:
        """Whether it hits that side at a node, beyond which Y would not have gone on that way."""
        return any(
            hit == side
            and node is not None
            and bool((self._next_signs[node, phases] != side).any())
            for hit, node, phases in self._hits(segment)
        )

    def _hits(self, segment: Segment) -> Iterator[tuple[int, int | None, Array]]:
        """Each side that it runs into, the node there if any, and the phases after any jump."""
        for end, level, phases in segment.arrivals():
            if segment.hits[end] and segment.chance_at_end >= _NEGLIGIBLE:
                after = self.after_jumps(level)[phases].sum(axis=0) > 0
                yield segment.hits[end], self.partition.node_at(level), after

    def carried(
        self, masses: dict[Segment, Array], changes_phase: bool
    ) -> Iterator[tuple[Segment, int, Array]]:
        """Takes masses by phase along the timed segments, to where they leave those given.

        It gives the last segment, its end, and the masses there before any jump of the phase.
        """
        masses = dict(masses)
        for segment in sorted(masses, key=lambda ray: ray.times or (0.0, 0.0)):
            assert segment.times is not None
            mass, alike = masses[segment].copy(), segment.phases
            if changes_phase:
                duration = segment.times[1] - segment.times[0]
                mass[alike] = mass[alike] @ expm(segment.T[np.ix_(alike, alike)] * duration)
            end, level, _ = next(segment.arrivals())
            if segment.following:
                mass = mass @ self.after_jumps(level)
            for (_, phase), following in segment.following.items():
                if following in masses:
                    in_phase = np.arange(mass.size) == phase
                    masses[following] = masses[following] + mass * in_phase
                    mass[phase] = 0
            yield segment, end, mass
