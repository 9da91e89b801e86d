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

from .._model.layers import Layers, is_side
from .._model.model import has_feedback
from .._support.inputs import Array
from .flows import BISECTIONS
from .partition import TIE, Regimes
from .rules import Rules
from .soonest import travel_times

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
    layer: int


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
    layer : the band of Y that it is in, or the side that it runs along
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
    layer: int = 0
    times: tuple[float, float] | None = None
    chance: float = 0.0
    following: dict[tuple[int, int], "Segment | Clock"] = field(default_factory=dict)
    wider: list["Segment | Clock"] = field(default_factory=list)
    beside: int = 0
    is_endless: bool = False  # whether it only tends to its end, a root of c
    sideways: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def rides(self) -> bool:
        return is_side(self.layer)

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

    A ray also ends where X gets to one of the `stops`. The likeliest
    segments are traced first, up to `most`.

    Attributes
    ----------
    segments
    firsts : for each start, what it sets out on; None if that is no ray
    sources : by side, level and phase, the segment that mass takes as it leaves Y's boundary there
    atoms : the levels at which X may have an atom that its own rules do not make
    missed : a bound on the mass of a ray that was not followed to its end
    drops_a_clock : whether one may go on past a side of Y, where it is not followed
    """

    def __init__(
        self,
        regimes: Regimes,
        layers: Layers,
        starts: Sequence[Start] = (),
        absorbing: Sequence[int] = (),
        stops: Sequence[float] = (),
        clocks: bool = True,
        most: int = MOST_SEGMENTS,
    ) -> None:
        self._regimes, self._absorbing, self._stops = regimes, absorbing, stops
        self.layers, self._y_of = layers, layers.y_of
        self._has_clocks, self._most = clocks, most
        self.atoms, self.missed, self.drops_a_clock = [start.x for start in starts], 0.0, False
        for _ in range(_MOST_ROUNDS):
            self._trace(starts)
            if not self._new_atoms:
                break
            self.atoms += self._new_atoms
        self.missed = max([self.missed, *self._new_atoms.values()])
        for side in absorbing:
            self._add_shadows(side)

    def _trace(self, starts: Sequence[Start]) -> None:
        nodes = self._regimes.partition([*self.atoms, *self._stops]).nodes
        self.rules = rules = Rules(self.layers, nodes, self._absorbing)
        self.partition, self._travel = (free := rules.free), np.zeros(nodes.size)
        self._r = rules.each(lambda part: part.probes.by_cell(part.probes.r, nodes))
        self._c = rules.each(lambda part: part.probes.by_cell(part.probes.c, nodes))
        if starts and not has_feedback(self._regimes.model):
            self._travel = travel_times(free, [start.x for start in starts])
        self._known: dict[tuple[object, ...], list[Segment]] = {}
        self._new_atoms: dict[float, float] = {}
        self.segments: list[Segment] = []
        self.missed = 0.0

        self.firsts = [self._enter(x, y, phase, chance, time=0.0) for x, y, phase, chance in starts]
        self.sources: dict[tuple[int, float, int], Segment] = {}
        for side in rules.ways:
            for node, phase in self._points_of_departure(side):
                segment = self._enter(nodes[node], self._y_of[side], phase, 1.0)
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

    def _points_of_departure(self, side: int) -> list[list[int]]:
        """Each node and phase in which a flux along that side, or an atom of X, may leave it."""
        rules, free = self.rules, self.partition
        held, leaves, has_atom = rules.under[side], rules.ways[side][::2] != 0, rules.gathers.copy()
        has_atom[[0, *(free.node_at(level) or 0 for level in self.atoms)]] = True
        is_put = rules.arrives(side)
        for way, band in self.layers.beside(side).items():
            comes = (rules.under[band].direction == 0) & (rules.signs[band][1] == -way)
            is_put |= has_atom[:, None] & (comes @ self._on_side(side) > 0)
        for node in np.flatnonzero(has_atom & leaves.any(axis=1)).tolist():
            rests = (held.direction[node] == 0) & ~leaves[node]
            is_put[node] |= (held.T_on_node(node)[rests] > 0).any(axis=0)
        return np.argwhere((is_put & leaves)[: free.real_nodes]).tolist()

    def _on_side(self, side: int) -> Array:
        """The stochastic matrix by which the phase jumps as Y arrives there."""
        jumps = self.layers.jumps.get(side) if side in self.rules.ways else None
        return np.eye(self.partition.c.shape[1]) if jumps is None else jumps

    def absorbs(self, y: float) -> bool:
        return self.layers.side_at(y) in self._absorbing

    def is_over(self, node: int, y: float, phase: int) -> bool:
        """Whether Y is at an end of the passage, and does not move away from it at once."""
        sign = self.rules.next_signs[self.layers.band_at(y)][node, phase]
        return self.absorbs(y) and sign != -self.layers.side_at(y)

    def _enter(
        self, x: float, y: float, phase: int, chance: float, time: float | None = None
    ) -> Segment | Clock | None:
        """What mass takes from a point. None if it spreads out, or if its passage is over."""
        region = int(self.partition.region_at(x))
        node, in_a_cell = divmod(region, 2)
        if self.is_over(node, y, phase):
            return None
        layer = self.rules.layer_after(y, region, phase)
        rules = self.rules.under[layer]
        step, level = int(rules.steps[region, phase]), x if in_a_cell else float(rules.nodes[node])
        if (is_side(layer) and (time is None or not step)) or (in_a_cell and not step):
            return None
        if step:
            cell = node - (step < 0 and not in_a_cell)
            return self._line(cell, level, y, phase, chance, time, layer)
        r = rules.r_on_node(node)
        if r[phase]:
            return self._clock(float(r[phase]), y, time, layer)
        resting = (rules.direction[node] == 0) & (r == 0)
        point = Segment(level, level, resting, 0 * r, rules.T_on_node(node), (y, y), layer=layer)
        return self._added(point, chance)

    def _clock(self, rate: float, y: float, time: float | None, band: int) -> Clock | None:
        side = self.layers.beside(band).get(int(np.sign(rate)), 0)
        ends_there = side in self._absorbing and side in self._y_of
        goes_on = side in self.rules.ways and (abs(side) > 1 or side in self.layers.jumps)
        self.drops_a_clock |= time is not None and goes_on
        if time is None or not self._has_clocks or not ends_there:
            return None
        time, nodes = time + (self._y_of[side] - y) / rate, self.partition.nodes
        out_of_reach = nodes[self._travel >= time * (1 - TIE)]
        below = out_of_reach[out_of_reach < self.atoms[0]].max(initial=-math.inf)
        above = out_of_reach[out_of_reach > self.atoms[0]].min(initial=math.inf)
        return Clock(rate, side, time, float(below), float(above), band)

    def _line(
        self,
        cell: int,
        x: float,
        y: float,
        phase: int,
        chance: float,
        time: float | None,
        layer: int,
    ) -> Segment:
        """The segment from a point to the end of its stretch."""
        rules, rides = self.rules.under[layer], is_side(layer)
        c, r = self._c[layer][cell], self._r[layer][cell] * (not rides)
        slope, step = r[phase] / c[phase], int(np.sign(c[phase, 0]))
        on_ray = (np.abs(r - c * slope) <= TIE * np.abs(r)).all(axis=1)
        on_ray &= self.rules.ways[layer][2 * cell + 1] == 0 if rides else True
        phases = on_ray if time is None else on_ray & np.isclose(c, c[phase], TIE, 0).all(axis=1)

        low, high = sorted((x, float(rules.nodes[cell + (step > 0)])))
        curve, rise = None, float(slope[0] * (high - low))
        if (slope != slope[0]).any():
            curve = self._regimes.flow(rules.model, phase).rise
            rise = step * float(curve(high) - curve(low))
        last = y + step * rise
        for boundary in self._y_of.values():
            last = boundary if abs(last - boundary) <= TIE * max(y, abs(rise)) else last
        y_ends = (y, last) if step > 0 else (last, y)
        segment = Segment(
            low, high, phases, rules.c[cell], rules.T[cell], y_ends, curve, layer=layer
        )
        across = np.sign(r - c * slope) * ~on_ray[:, None]
        segment.sideways = across[:, 0] * (np.ptp(across, axis=1) == 0)
        if not rides:
            self._cut_at_sides(segment)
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
            clock = self._clock(float(r[phase, 0]), y, time, layer) if has_its_r[phase] else None
            segment.wider = [clock] if clock and (has_its_r & ~phases).any() else []
            if (on_ray & ~phases).any():
                segment.wider.append(self._line(cell, x, y, phase, chance, None, layer))
        return segment

    def _cut_at_sides(self, segment: Segment) -> None:
        first, last = np.clip(segment.y_ends, *self.layers.ends(segment.layer)).tolist()
        if first != segment.y_ends[0]:
            segment.low, segment.y_ends = self._crossing(segment, first), (first, last)
        elif last != segment.y_ends[1]:
            segment.high, segment.y_ends = self._crossing(segment, last), (first, last)
        if first != last:
            segment.hits = self.layers.side_at(first), self.layers.side_at(last)

    @staticmethod
    def _crossing(segment: Segment, y: float) -> float:
        return float(segment.level(np.array([y]))[0])

    def _added(self, new: Segment, chance: float) -> Segment:
        """The segment that is in this place already, or else the new one."""
        key = new.phases.tobytes(), new.layer, new.beside, new.times is None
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

        def go_on(end: int, level: float, chances: Array) -> None:
            for phase in np.flatnonzero(chances > 0).tolist():
                chance = segment.chance_at_end * min(1.0, chances[phase])
                following = self._enter(level, segment.y_ends[end], phase, chance, time)
                if following is not None:
                    segment.following[end, phase] = following

        if segment.low == segment.high:
            leaves_to = (segment.T[segment.phases] > 0).any(axis=0) & ~segment.phases
            go_on(0, segment.low, leaves_to * 1.0)
        for end, level, phases in segment.arrivals():
            side, node = segment.hits[end], free.node_at(level)
            if side in self._absorbing or level in self._stops or segment.is_endless:
                continue
            chances = self.after_jumps(level, side)[phases].sum(axis=0)
            if side and self._stops_x(level, segment.y_ends[end], np.flatnonzero(chances)):
                self._new_atoms[level] = segment.chance_at_end
            if node is None or node < free.real_nodes:
                go_on(end, level, chances)

    def _stops_x(self, level: float, y: float, phases: Array) -> bool:
        """Whether mass that is put on a side of Y there makes a new atom of X."""
        if level == 0 or np.isclose(self.atoms, level, TIE, 0).any():
            return False
        region = self.partition.region_at(level)
        layers = (self.rules.layer_after(y, region, phase) for phase in phases)
        return not all(
            self.rules.under[k].steps[region, i] for k, i in zip(layers, phases, strict=True)
        )

    def _add_shadows(self, side: int) -> None:
        """Where a ray only just ends a passage, so does all the mass between it and that side.

        That mass has a sharp edge on the ray, and DG would smear some of it across.
        """
        shadows: dict[Segment, Segment] = {}
        for ray in self.leading_to(lambda segment: self.is_close_call(segment, side)):
            is_plain_line = ray.low < ray.high and not ray.beside
            if (
                is_plain_line
                and ray.layer == self.layers.beside(side)[-side]
                and (ray.sideways == side).any()
            ):
                phases = ray.phases | (ray.sideways == side)
                hits = (side * (ray.hits[0] == side), side * (ray.hits[1] == side))
                shadow = Segment(ray.low, ray.high, phases, ray.c, ray.T, ray.y_ends, beside=side)
                shadow.hits, shadow.duration, shadow.layer = hits, ray.duration, ray.layer
                shadows[ray] = self._added(shadow, ray.chance)
        for ray, shadow in shadows.items():
            ray.wider.insert(0, shadow)
            for key, other in ray.following.items():
                if isinstance(other, Segment) and other in shadows:
                    shadow.following[key] = shadows[other]

    def after_jumps(self, level: float, side: int = 0) -> Array:
        """The stochastic matrix by which the phase jumps as X gets there, and Y to any side."""
        return self.partition.after_arrival(self.partition.region_at(level)) @ self._on_side(side)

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
        beside = np.hstack(list(self._r[0][max(node - 1, 0) : node + 1]))
        rests = self.partition.direction[node] == 0
        on_node = np.where(rests, self.partition.r_on_node(node), beside[:, 0])
        return bool((beside != on_node[:, None])[phases].any())

    def affects_time(self, segment: Segment) -> bool:
        """Whether it makes an atom of the time of a passage, or decides if the passage ends."""
        if any(
            isinstance(onward, Clock) for onward in [*segment.following.values(), *segment.wider]
        ):
            return True
        return any(
            segment.times is not None or self.is_close_call(segment, side)
            if side in self._absorbing
            else has_feedback(self._regimes.model) and node is not None
            for side, node, _ in self._hits(segment)
        )

    def is_close_call(self, segment: Segment, side: int) -> bool:
        """Whether it hits that side at a node, beyond which Y would not have gone on that way."""
        return any(
            hit == side
            and node is not None
            and bool((self.rules.next_signs[segment.layer][node, phases] != side).any())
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
