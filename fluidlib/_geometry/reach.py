"""Where in the plane the buffers can get to from a start, and at which heights of Y.

DG smears Y, so on a mesh they would get anywhere in the end: to an end that is out of reach, out of
any trap, and into any other.

The extreme paths change phase only at the ends of a cell. So a few levels in each cell, with the
phases, make a graph whose edges change Y, and the bounds are its longest and shortest paths.

A path that meets a side of Y between two levels is taken to be on it at both. Under feedback it
could go on from there to where no true path goes, so the places of such meetings become levels.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from .._model.layers import CEILING, FLOOR, is_side
from .._model.model import has_feedback
from .._support.inputs import Array, ranked
from .._support.markov import Graph
from .partition import TIE, Partition
from .rules import Rules

# No path changes phase just as X gets to a node. So the levels stop this share of a cell short of
# it, and a height that only such a path would have is out of reach.
_SHORT = 1e-6
_FAR = 1e300  # stands for infinity in a sum
_PARTS, _SAMPLES = 8, 8  # of a cell on which r is a function, and of r on each part
_MOST_REFINED = 8  # times that levels are added; after that the bounds stay wider than they need


class Moves:
    """The graph. A state is a layer of Y, a level and a phase.

    States that lead to each other by changes of phase alone share a vertex.

    Attributes
    ----------
    levels, regions : by level
    vertex : by layer, level and phase. A side with jumps has one more layer, in which mass lands
    bounds : by vertex, the lowest and the highest Y of its band
    source, target, least, most : by edge, its vertices and the bounds on its change of Y
    from_level, to_level : by edge
    on_side : by way and edge, the vertices that it joins if Y gets to the side in that way
    far : a change of Y that takes a loop or a cycle
    """

    def __init__(self, rules: Rules, short: float = _SHORT, added: ArrayLike = ()) -> None:
        """It has the `added` levels too."""
        self.rules, free, layers = rules, rules.free, rules.layers
        self._short, self._added = short, added
        is_bent = rules.each(lambda part: (np.isnan(part.r_on_cells()) | part.c_varies).any())
        parts = _PARTS if any(is_bent[band] for band in layers.bands) else 1
        shares = np.r_[0, short, np.arange(1, parts) / parts, 1 - short, 1]
        levels = free.nodes[:-1, None] + np.diff(free.nodes)[:, None] * shares[:-1]
        levels = np.r_[levels.ravel(), free.nodes[-1]]
        self.levels = np.sort(np.r_[levels, added])
        step = np.sort(np.r_[np.arange(levels.size), np.searchsorted(levels, added) - 1])
        cell, place = np.divmod(step, shares.size - 1)
        self.regions = 2 * cell + (place > 0)
        samples = np.linspace(shares[:-1], shares[1:], _SAMPLES, axis=1).clip(TIE, 1 - TIE)
        self._slopes = {
            k: _slopes(rules.under[k], samples, levels)[:, step[:-1]] for k in layers.bands
        }

        jumps = {side: matrix for side, matrix in layers.jumps.items() if side in rules.ways}
        landing = {side: len(layers.models) - 1 + k for k, side in enumerate(jumps)}
        shape = len(layers.models) + len(jumps), self.levels.size, free.c.shape[1]
        self._state = state = np.arange(math.prod(shape)).reshape(shape)
        changes, edges = map(
            list, zip(*map(self._under, (*layers.bands, *rules.ways)), strict=True)
        )
        for side, matrix in jumps.items():
            i, j = np.nonzero(matrix)
            changes.append(
                np.array([state[landing[side]][:, i].ravel(), state[side][:, j].ravel()])
            )
        rows, columns = np.concatenate(changes, axis=1)
        self.vertex = Graph(self._state.size, rows, columns).member.reshape(self._state.shape)
        self.size = int(self.vertex.max()) + 1
        is_apart = self.vertex.flat[rows] != self.vertex.flat[columns]
        between = _edges(rows[is_apart], columns[is_apart])
        *ends, self.least, self.most = np.hstack([*edges, between, *map(self._loops, layers.bands)])
        source, target = np.array(ends, dtype=int)
        self.source, self.target = self.vertex.flat[source], self.vertex.flat[target]

        # An edge that crosses a side of Y leads on to the same states on that side.
        self.bounds, next_to = (
            np.tile([[0], [np.inf]], self.size),
            np.zeros((2, shape[0]), dtype=int),
        )
        for band in layers.bands:
            self.bounds[:, self.vertex[band].ravel()] = np.c_[[*layers.ends(band)]]
            next_to[:, band] = [landing.get(side, side) for side in layers.beside(band).values()]
        is_node, by_layer = (
            np.repeat(self.regions % 2 == 0, shape[2]),
            self.vertex.reshape(shape[0], -1),
        )
        (layer, source), target = np.divmod(source, is_node.size), target % is_node.size
        self.on_side = [
            (by_layer[sides[layer], source], by_layer[sides[layer], target]) for sides in next_to
        ]
        self.from_level, self.to_level = source // shape[2], target // shape[2]
        is_move = self.from_level != self.to_level
        is_free = np.isin(layer, layers.bands)
        self.departs, self.arrives = is_node[[source, target]] & is_move & is_free
        changes_of_y = np.abs(np.r_[self.least, self.most])
        changes_of_y = changes_of_y[np.isfinite(changes_of_y)]
        self.margin, self.far = TIE * changes_of_y.max(initial=0), changes_of_y.sum() or 1.0

    def _under(self, layer: int) -> tuple[Array, Array]:
        """In that layer: the pairs of states of a change of phase, and the edges."""
        rules, state, side = self.rules, self._state[layer], is_side(layer)
        ways = rules.ways[layer][self.regions] if side else np.zeros(state.shape)
        partition, leaves, beside = (
            rules.under[layer],
            ways != 0,
            rules.layers.beside(layer).items(),
        )
        changes, edges = (
            [],
            [_edges(state[ways == w], self._state[k][ways == w]) for w, k in beside],
        )
        for k, region in enumerate(self.regions.tolist()):
            stays = ~leaves[k, :, None]
            changes.append(state[k, np.array(np.nonzero((partition.changes(region) > 0) & stays))])
            for step in set(partition.steps[region].tolist()) - {0}:
                goes = stays & (partition.steps[region, :, None] == step)
                i, j = np.nonzero(partition.after_arrival(self.regions[k + step]) * goes)
                lower = min(k, k + step)
                width = self.levels[lower + 1] - self.levels[lower]
                gains = (
                    self._slopes[layer][:, lower, i] * width
                    if width and not side
                    else np.zeros((2, 1))
                )
                edges.append(_edges(state[k, i], state[k + step, j], *gains))
        return np.concatenate(changes, axis=1), np.concatenate(edges, axis=1)

    def _loops(self, band: int) -> Array:
        """Edges from the states in which Y can change without end: X rests, or goes to and fro."""
        free, loops, vertex = self.rules.under[band], [], self.vertex[band]
        for k, region in enumerate(self.regions.tolist()):
            steps = free.steps[region]
            if region % 2:
                bounds = self._slopes[band][:, k].clip(-_FAR, _FAR)
            elif steps.all():
                continue
            else:
                bounds = np.tile(free.r_on_node(region // 2) * (steps == 0), (2, 1))
            if region // 2 >= free.real_nodes:  # Beyond a cut, only a fall could change anything.
                bounds = bounds.clip(max=0)
            turns = (steps[:, None] * steps < 0) & (vertex[k, :, None] == vertex[k])
            for side, of_side in zip((FLOOR, CEILING), bounds, strict=True):
                gain = side * of_side
                round_trip = np.where(turns, gain, -np.inf).max(axis=1) + gain
                is_endless = (gain > 0) & ((steps == 0) | (round_trip > TIE * gain))
                states = self._state[band, k, is_endless]
                loops.append(_edges(states, states, *sorted((0, side * math.inf))))
        return np.concatenate(loops, axis=1)

    def reach(self, states: Array, y: float) -> "Reach":
        """From a mask of regions and phases, at the height y. Its graph may have more levels."""
        moves, layers = self, self.rules.layers
        layer = side if (side := layers.side_at(y)) in self.rules.ways else layers.band_at(y)
        for _ in range(_MOST_REFINED * has_feedback(layers.model)):
            starts = moves.vertex[layer][states[moves.regions]]
            if not (found := Reach(moves, starts, y, only_on_levels=True).meetings()).size:
                break
            moves = Moves(self.rules, self._short, np.union1d(moves._added, found))
        return Reach(moves, moves.vertex[layer][states[moves.regions]], y)


def _slopes(partition: Partition, shares: Array, levels: Array) -> Array:
    """The least and the greatest r / |c|, by the step from each level to the next, and by phase.

    It is r where X rests. Beside a root of c, any r changes Y without end.
    """
    r, speeds = partition.r_samples(shares.ravel()), np.abs(partition.c_samples(shares.ravel()))
    slopes = r / np.where(speeds > 0, speeds, 1)
    is_slow = speeds < 1e-4 * speeds.max(axis=2, keepdims=True)
    is_endless = is_slow & (np.abs(r) > 1e-3 * np.abs(r).max(axis=2, keepdims=True))
    slopes = np.where(is_endless, np.copysign(np.inf, r), slopes).reshape(
        *r.shape[:2], *shares.shape
    )
    bounds = (
        np.nan_to_num(slopes.min(3), neginf=-np.inf, posinf=0),
        np.nan_to_num(slopes.max(3), neginf=0, posinf=np.inf),
    )
    least, most = (np.concatenate(bound.swapaxes(1, 2)) for bound in bounds)
    probes = partition.probes
    inside = probes.r / np.where(probes.c != 0, np.abs(probes.c), 1)
    least = np.minimum(least, -probes.greatest(-inside, levels))
    return np.array([least, np.maximum(most, probes.greatest(inside, levels))])


def _edges(
    source: Array, target: Array, least: Array | float = 0, most: Array | float = 0
) -> Array:
    return np.array(np.broadcast_arrays(source, target, least, most), dtype=float)


class Reach:
    """The least and the greatest Y at each vertex, from some vertices at the height y.

    They are never too narrow, unless paths may meet a side `only_on_levels`. The search ends early
    if it gets to a vertex that is `known`.

    Attributes
    ----------
    low, high : by vertex; +∞ and -∞ if it is not reached
    """

    def __init__(
        self,
        moves: Moves,
        starts: Array,
        y: float,
        known: Array | None = None,
        only_on_levels: bool = False,
    ) -> None:
        self.moves, self._meets_between = moves, not only_on_levels
        self.low, self.high = np.full(moves.size, np.inf), np.full(moves.size, -np.inf)
        self.low[starts] = self.high[starts] = y
        rounds = 0  # since a new vertex was last reached
        while known is None or not self.is_reached[known].any():
            low, high = self._one_edge_further()
            falls, rises = low < self.low - moves.margin, high > self.high + moves.margin
            if not (falls | rises).any():
                break
            rounds = 0 if np.isposinf(self.low[falls]).any() else rounds + 1
            if rounds > 2 * self.is_reached.sum():  # Only a cycle of several cells gains so long.
                low[falls], high[rises] = moves.bounds[0, falls], moves.bounds[1, rises]
            self.low, self.high = low, high

    def _one_edge_further(self) -> tuple[Array, Array]:
        moves, margin = self.moves, self.moves.margin
        edges = self.is_reached[moves.source]
        bottom, top = moves.bounds[:, moves.source[edges]]
        before = self.low[moves.source[edges]], self.high[moves.source[edges]]
        least, most = before[0] + moves.least[edges], before[1] + moves.most[edges]
        departs, arrives = moves.departs[edges], moves.arrives[edges]
        low, high = self.low.copy(), self.high.copy()
        # Inside a cell a path may turn before it meets a side, so only a node tells that it has.
        # A path that is flat meets none, however near it is.
        clear = np.where((moves.least[edges] == 0) & (moves.most[edges] == 0), -margin, margin)
        is_free = ~arrives | ((most > bottom + clear) & (least < top - clear))
        np.minimum.at(low, moves.target[edges][is_free], np.maximum(least, bottom)[is_free])
        np.maximum.at(high, moves.target[edges][is_free], np.minimum(most, top)[is_free])
        for way, y, vertices in zip((-1, +1), (bottom, top), moves.on_side, strict=True):
            far, near = (least, most) if way < 0 else (most, least)
            goes_there = (way * (moves.least if way < 0 else moves.most)[edges] > 0) & (y < np.inf)
            y = np.where(goes_there, y, 0)
            beyond = np.where(goes_there, way * (far - y), -np.inf)
            least_room, most_room = (way * (y - start) for start in before[::-way])
            at_source = (most_room >= -margin) & (self._meets_between | (least_room <= margin))
            on_the_way = departs | (self._meets_between & (most_room > margin))
            at_target = (way * (near - y) <= margin) | (on_the_way & ~arrives)
            meets = (beyond > margin) & at_source & ~departs, (beyond >= -margin) & at_target
            for ends, is_met in zip(vertices, meets, strict=True):
                low[ends[edges][is_met]] = high[ends[edges][is_met]] = y[is_met]
        return low, high

    def meetings(self) -> Array:
        """The places between levels at which the lowest or the highest path meets a side."""
        moves, margin, found = self.moves, self.moves.margin, []
        edges = self.is_reached[moves.source] & ~moves.departs & ~moves.arrives
        source, target = moves.source[edges], moves.target[edges]
        start, end = moves.levels[moves.from_level[edges]], moves.levels[moves.to_level[edges]]
        for way, y, gain in ((-1, self.low, moves.least[edges]), (1, self.high, moves.most[edges])):
            with np.errstate(all="ignore"):  # heights and gains may be infinite
                gap = moves.bounds[:, source] - y[source]
                share, is_extreme = gap / gain, way * (y[source] + gain - y[target]) >= -margin
                meets = (share > 0) & (abs(gap) > margin) & (abs(gap) < abs(gain) - margin)
                found.append((start + share * (end - start))[meets & is_extreme])
        return np.setdiff1d(np.concatenate(found), moves.levels)

    @property
    def is_reached(self) -> Array:
        return self.low < np.inf

    def touches(self, side: int) -> bool:
        return bool(self.is_reached[self.moves.vertex[side]].any())

    @property
    def may_rise_on(self) -> bool:
        """Whether X can get to its cut, beyond which Y would rise further."""
        rules = self.moves.rules
        free, signs = rules.under[band := rules.layers.bands[-1]], rules.signs[band][0]
        is_open = free.real_nodes < free.nodes.size and bool((signs[-1] > 0).any())
        return is_open and bool(self.is_reached[self.moves.vertex[band, -1]].any())

    def heights(self, states: Array | None = None) -> tuple[float, float]:
        """The least and the greatest Y; perhaps only in a mask of regions and phases."""
        moves = self.moves
        vertices = moves.vertex if states is None else moves.vertex[:, states[moves.regions]]
        vertices = vertices[self.low[vertices] <= self.high[vertices] + moves.margin]
        return self.low[vertices].min(initial=np.inf), self.high[vertices].max(initial=-np.inf)

    def states(self, layer: int) -> Array:
        """By region and phase, whether it is reached with Y in that layer."""
        states = np.zeros(self.moves.rules.free.steps.shape, dtype=bool)
        np.logical_or.at(states, self.moves.regions, self.is_reached[self.moves.vertex[layer]])
        return states

    def includes(self, layer: int, x: Array, phase: Array) -> Array:
        """For some levels of X and their phases, whether they are reached with Y in that layer."""
        return self.states(layer)[self.moves.rules.free.region_at(x), phase]

    def excludes(self, x: Array, y: Array) -> Array:
        """Whether each point is out of reach in every phase, by the edges that pass its x."""
        moves, (levels, which) = self.moves, ranked(np.nan_to_num(x))
        low, high = np.full(levels.size, np.inf), np.full(levels.size, -np.inf)
        for edge in np.flatnonzero(self.is_reached[moves.source]).tolist():
            first, last = moves.from_level[edge], moves.to_level[edge]
            least, most = moves.least[edge], moves.most[edge]
            if first == last:  # Only a loop counts, and it can be anywhere up to the next level.
                last = min(first + 1, moves.levels.size - 1)
                least, most = least or np.inf, most or -np.inf
            start, end = moves.levels[[first, last]]
            passed = (levels >= min(start, end)) & (levels <= max(start, end))
            share = np.maximum(np.abs(levels[passed] - start) / (abs(end - start) or 1), TIE)
            low[passed] = np.fmin(low[passed], self.low[moves.source[edge]] + share * least)
            highest = min(self.high[moves.source[edge]], _FAR) + share * most
            high[passed] = np.fmax(high[passed], highest)
        return (y < low[which] - moves.margin) | (y > high[which].clip(0) + moves.margin)

    def futures(self) -> Iterator["Reach"]:
        """The reach of the furthest points of this one, and of the heights midway between them.

        It leaves out those that lead to an end of a passage, or to a reach that it has given.
        """
        moves, known = self.moves, np.zeros(self.moves.size, dtype=bool)
        known[moves.vertex[list(moves.rules.absorbing)]] = True
        for layer in (*moves.rules.ways, *moves.rules.layers.bands):
            for vertex in np.unique(moves.vertex[layer]).tolist():
                low, high = self.low[vertex], self.high[vertex]
                high = low + moves.far if high == math.inf else high
                for y in {low, (low + high) / 2, high} if low <= high else ():
                    reach = Reach(moves, np.array([vertex]), y, known)
                    if not reach.is_reached[known].any():
                        yield reach
                    known[vertex] = is_side(layer)
