"""The one reading of a model: what holds at each level of X, and where the phase can go from there.

The solvers and the simulator both take their rates from a `Partition`, and from nowhere else.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._model.arguments import generators_at
from .._model.derived import frozen
from .._model.layers import Layers
from .._model.model import (
    Model,
    all_rates,
    c_rates,
    every_generator,
    generators_of,
    has_functions,
    is_curved,
    r_rates,
    ruled_out,
    rules_on,
    x_jumps,
    x_rates,
)
from .._model.piecewise import (
    SAME_LEVEL,
    Piecewise,
    beside,
    constants,
    merged,
    panel_edges,
    when_full,
)
from .._support.inputs import Array
from .._support.markov import closed_classes, graph_of
from .flows import Flow

TIE = 1e-9  # relative: levels, slopes or times that differ by rounding alone
_NEXT = 1e-9  # relative: how far from a node c is looked at, to tell a root
_OF_A_LIMIT = 1e-6  # relative: the error of a function's limit, as it is read just off a node
_PARTS = 400  # of a stretch on which r is a function; in a bound, each counts with its extreme r
_PROBES = (np.arange(16) + 0.5) / 16  # shares of each panel of a function's copy
_MARGIN = 1e-4  # of a cell: no probe is nearer to its ends, where a jump or a root may be
_BETWEEN_PROBES = 1e-2  # relative: how much higher a peak may be than the probes show


def declared_breaks(rates: Iterable[Piecewise], top: float) -> Array:
    """The breaks below top at which one of the rates really changes."""
    changes = (
        level
        for rate in rates
        for level, below, above in zip(rate.breaks, rate.pieces, rate.pieces[1:], strict=False)
        if callable(below) or callable(above) or np.any(below != above)
    )
    return merged(changes, top)


class Probes(NamedTuple):
    """c and r by level and phase, at levels that miss no feature, however long a cell is."""

    levels: Array
    c: Array
    r: Array

    def greatest(self, values: Array, edges: Array) -> Array:
        """Of values by level and phase, between each edge and the next; -inf if none is there."""
        found = np.full((edges.size - 1, values.shape[1]), -np.inf)
        np.maximum.at(found, np.searchsorted(edges[1:-1], self.levels), values)
        return found

    def by_cell(self, values: Array, nodes: Array) -> list[Array]:
        """For each cell, those values by phase and level."""
        return np.split(values.T, np.searchsorted(self.levels, nodes[1:-1]), axis=1)


class Partition:
    """The rates on the cells between given nodes, and on the nodes themselves.

    The nodes must include the breaks that matter to the caller. The last may be infinite.
    Nodes and cells are both *regions*: node k is region 2k, and the cell above it is 2k + 1.

    Attributes
    ----------
    c, T : by cell. Where they are functions, these are their values in the middle
    T_pieces : by cell, the generator or the function
    exit_speeds : (cells, phases), c as X leaves the cell; zero at a root that it never reaches
    vanishes : likewise, whether c has a root there
    direction : (nodes, phases), +1 or -1 where X leaves the node at once, 0 where it stays
    pinches : (nodes, phases), whether c points at the node from both sides
    gathers : (nodes,), whether X can arrive at the node and stay there
    real_nodes : how many nodes are the model's own: all but a last one that only cuts X off
    """

    def __init__(self, model: Model, nodes: Array) -> None:
        self.model, self.nodes = model, nodes
        self._r_on_nodes: dict[int, Array] = {}
        self._inside = (nodes[:-1] + nodes[1:]) / 2
        self._full = nodes[-1] >= model.capacity * (1 - SAME_LEVEL)
        self.c = self._constants(c_rates(model), self._inside)
        middles, self.c_varies = np.minimum(self._inside, 2 * nodes[:-1] + 1), np.isnan(self.c)
        T = generators_of(model)
        just_beyond = nodes[-1:] * (1 + 2 * SAME_LEVEL)
        pieces = np.searchsorted(T.breaks, np.r_[self._inside, just_beyond], side="right")
        self.T_pieces = [T.pieces[k] for k in np.ravel(pieces)]
        self.T = [self._T_at(cell, level) for cell, level in enumerate(middles)]
        # The last node cuts X off, unless no phase would take X higher: then it is like any other.
        beyond = self._constants(c_rates(model), just_beyond)
        first, last, self.vanishes = self.c, self.c, np.zeros(self.c.shape, dtype=bool)
        if self.c_varies.any():
            self.c = self._c_at(middles)
            (first, at_first), (last, at_last) = self._limits(+1), self._limits(-1)
            self.vanishes = np.where(self.c > 0, at_last, at_first) & (self.c != 0)
        if np.isnan(beyond).any() and not self._full:
            beyond = self._c_at(just_beyond)
            beyond[np.abs(beyond) < _NEXT * 10 * np.abs(self.c[-1])] = 0
        self.exit_speeds, beyond = np.where(self.c > 0, last, first), np.nan_to_num(beyond)
        self._cuts_off = self._full or bool((beyond > 0).any())
        self.real_nodes = nodes.size - (self._cuts_off and not self._full)
        self._below = below = np.r_[0 * beyond, last]
        self._above = above = np.r_[first, np.minimum(last[-1:], 0) if self._cuts_off else beyond]
        self.direction = (above > 0).astype(int) - ((below < 0) & (above < 0))
        for i, rate in enumerate(c_rates(model)):
            if rate.at_zero is not None and rate.at_zero <= 0:
                self.direction[0, i] = 0
            if self._full and rate.at_capacity is not None and rate.at_capacity >= 0:
                self.direction[-1, i] = 0
        self._jumps = {self.node_at(level): jumps for level, jumps in x_jumps(model).items()}
        self.pinches = (below > 0) & (above < 0)
        self.gathers = (self.put((below > 0) | (above < 0)) & (self.direction == 0)).any(axis=1)

    @staticmethod
    def _constants(rates: tuple[Piecewise, ...], levels: Array) -> Array:
        table = np.empty((levels.size, len(rates)))
        for i, rate in enumerate(rates):
            table[:, i] = constants(rate, levels)
        return table

    def _c_at(self, levels: Array) -> Array:
        return np.transpose([rate(levels) for rate in c_rates(self.model)])

    def _limits(self, side: int) -> tuple[Array, Array]:
        """c just inside each cell, from its lower (+1) or upper end; and whether that is a root.

        If c falls as fast as the distance, X never gets there. If it falls more slowly, as a square
        root does, X does get there, and the speed in the middle of the cell stands for its last.
        """
        ends = np.minimum(
            self.nodes[:-1] if side > 0 else self.nodes[1:], 2 * self.nodes[:-1] + 1e9
        )
        top = self.nodes[np.isfinite(self.nodes)][-1] or 1.0
        distances = np.minimum(_NEXT * np.maximum(ends, top / 100), np.diff(self.nodes) / 100)
        near, next_to_it = (self._c_at(ends + side * distances * share) for share in (0.01, 1))
        is_zero = np.abs(near) <= np.maximum(0.02 * np.abs(next_to_it), 1e-14 * np.abs(self.c))
        is_root = is_zero | (np.abs(near) < 0.7 * np.abs(next_to_it))
        return np.select([is_zero, is_root], [0, self.c], near), is_root

    def _T_at(self, cell: int, level: float) -> Array:
        piece = self.T_pieces[cell]
        if not callable(piece):
            return piece
        return generators_at(piece, np.array([level]), self.model.phases)[0]

    def parts_for_bounds(self) -> int:
        """Into how many parts each cell is cut, to bound how Y can change over it."""
        return _PARTS if np.isnan(self.r_on_cells()).any() else 1

    def r_on_cells(self) -> Array:
        """r by cell and phase; NaN where it is a function."""
        return self._constants(r_rates(self.model), self._inside)

    @cached_property
    def probes(self) -> Probes:
        if not (self.c_varies.any() or np.isnan(self.r_on_cells()).any()):
            return Probes(self._inside, self.c, self.r_on_cells())
        edges = panel_edges([*c_rates(self.model), *r_rates(self.model)], self.nodes)
        cell = np.searchsorted(self.nodes, edges[:-1], side="right")[:, None] - 1
        margin = _MARGIN * np.diff(self.nodes)[cell]
        levels = edges[:-1, None] + np.diff(edges)[:, None] * _PROBES
        levels = np.unique(levels.clip(self.nodes[cell] + margin, self.nodes[cell + 1] - margin))
        r = np.transpose([rate(levels) for rate in r_rates(self.model)])
        return Probes(levels, self._c_at(levels), r)

    def r_samples(self, shares: Array) -> Array:
        """r by cell, phase and share of the way through the cell."""
        return self._samples(r_rates(self.model), shares)

    def c_samples(self, shares: Array) -> Array:
        return self._samples(c_rates(self.model), shares)

    def _samples(self, rates: tuple[Piecewise, ...], shares: Array) -> Array:
        values = self._constants(rates, self._inside)[..., None].repeat(shares.size, axis=2)
        for phase in np.flatnonzero(np.isnan(values).any(axis=(0, 2))).tolist():
            values[:, phase] = rates[phase](
                self.nodes[:-1, None] + np.diff(self.nodes)[:, None] * shares
            )
        return values

    def fastest(self, way: int) -> Array:
        """By cell, a bound on the speed of X upwards (+1) or downwards."""
        at_ends = way * self.c_samples(np.array([TIE, 1 - TIE]))
        inside = self.probes.greatest(way * self.probes.c, self.nodes)
        speeds = np.maximum(at_ends.max(axis=2), inside).max(axis=1)
        return np.abs(speeds.clip(0)) * (1 + _BETWEEN_PROBES * self.c_varies.any(axis=1))

    def r_at(self, x: Array, phase: Array) -> Array:
        """r in some states. An X that is on a node is taken to be held there."""
        r = np.array([rate(x) for rate in r_rates(self.model)])[phase, np.arange(x.size)]
        for k in self.holding_nodes():
            r = np.where(x == self.nodes[k], self.r_on_node(k)[phase], r)
        return r

    def r_on_node(self, k: int) -> Array:
        """r by phase while X sits on node k.

        Held on a threshold by rates that push from both sides, X in effect spends a share of
        its time on either side, and r is the average with those shares.
        """
        if k not in self._r_on_nodes:
            self._r_on_nodes[k] = self._held_r(k)
        return self._r_on_nodes[k]

    def _held_r(self, k: int) -> Array:
        level, rates = self.nodes[k], r_rates(self.model)
        if k == 0:
            return np.array([rate(0.0) for rate in rates])
        if k == self.nodes.size - 1 and self._full:
            return np.array([when_full(rate, level) for rate in rates])
        below = np.array([beside(rate, level, -1) for rate in rates])
        if k == self.nodes.size - 1 and self._cuts_off:
            return below
        above = np.array([beside(rate, level, +1) for rate in rates])
        average = above + self._share_below(k) * (below - above)
        rounding = _OF_A_LIMIT if has_functions(self.model) else 1e-14
        return np.where(np.abs(average) > rounding * np.abs(above), average, 0)

    def _share_below(self, k: int) -> Array:
        up, down = np.maximum(self._below[k], 0), np.maximum(-self._above[k], 0)
        return np.divide(down, up + down, out=np.zeros_like(up), where=down > 0)

    def T_on_node(self, k: int) -> Array:
        """The generator while X sits on node k; on a threshold, an average as for r."""
        T, level = generators_of(self.model), self.nodes[k]
        if k == 0:
            return self._T_at(0, level) if T.at_zero is None else T.at_zero
        below = self._T_at(k - 1, level * (1 - SAME_LEVEL))
        if k == self.nodes.size - 1 and self._cuts_off:
            return T.at_capacity if self._full and T.at_capacity is not None else below
        above = self._T_at(k, level * (1 + SAME_LEVEL))
        return above + self._share_below(k)[:, None] * (below - above)

    def jumps_on_arrival(self, k: int) -> Array | None:
        """The stochastic matrix by which the phase jumps as X arrives at node k, if it does."""
        return self._jumps.get(k)

    def put(self, arrives: Array) -> Array:
        """From a mask of the nodes and phases in which X arrives, to that after the jumps."""
        after = arrives.copy()
        for k, jumps in self._jumps.items():
            if k is not None:
                after[k] = arrives[k] @ jumps > 0
        return after

    def overflow(self) -> Array:
        """By phase, the rate at which the capacity cuts X off while X sits on it."""
        given = [rate.at_capacity for rate in c_rates(self.model)]
        c = [self._below[-1, i] if value is None else value for i, value in enumerate(given)]
        return np.maximum(c, 0) * self._full

    def holding_nodes(self) -> list[int]:
        """The nodes on which some phase holds X."""
        return np.flatnonzero(np.isfinite(self.nodes) & (self.direction == 0).any(axis=1)).tolist()

    def signs(self) -> tuple[Array, Array]:
        """The sign of r by cell and phase, and by node and phase where that holds X."""
        on_nodes = np.zeros(self.direction.shape)
        for k in self.holding_nodes():
            on_nodes[k] = self.r_on_node(k)
        on_cells = np.add.reduceat(
            self.probes.r, np.searchsorted(self.probes.levels, self.nodes[:-1])
        )
        return np.sign(on_cells), np.sign(on_nodes)

    def next_signs(self, direction: Array | None = None) -> Array:
        """By node and phase, the sign of r just after X is put there, and goes its way or that."""
        direction = self.direction if direction is None else direction
        on_cells, on_nodes = self.signs()
        padded = np.r_[on_cells[:1], on_cells, on_cells[-1:]]
        ways = [direction > 0, direction < 0]
        return np.select(ways, [padded[1:], padded[:-1]], on_nodes)

    def node_at(self, level: float) -> int | None:
        k = int(np.argmin(np.abs(self.nodes - level)))
        return k if abs(self.nodes[k] - level) <= 2 * SAME_LEVEL * level else None

    def region_at(self, levels: ArrayLike) -> Any:
        above = np.searchsorted(self.nodes[:-1], np.multiply(levels, 1 - 2 * SAME_LEVEL))
        return 2 * above - (self.nodes[above] > np.multiply(levels, 1 + 2 * SAME_LEVEL))

    def turns(self, k: int) -> Array:
        """By phase, whether r is not the same on node k and on both sides of it."""
        ends = self.r_samples(np.array([1 - TIE, TIE]))
        sides = [ends[cell, :, j] for j, cell in enumerate((k - 1, k)) if 0 <= cell < len(ends)]
        return np.any(~np.isclose(sides, self.r_on_node(k), 1e-3), axis=0)

    def middles(self) -> Array:
        """A level in each region."""
        return np.insert(self.nodes, np.arange(1, self.nodes.size), self._inside)

    def states_at(self, levels: Sequence[float], phases: Array) -> Array:
        """A mask of regions and phases, from the lowest of these levels to the highest."""
        states = np.zeros(self.steps.shape, dtype=bool)
        states[self.region_at(min(levels)) : self.region_at(max(levels)) + 1] = phases
        return states

    def wall_above(self, level: float) -> float:
        """The first node from that level up that no phase takes X past."""
        walls = self.nodes[~(self.direction > 0).any(axis=1)]
        return float(walls[walls >= level * (1 - 2 * SAME_LEVEL)][0])

    @cached_property
    def steps(self) -> Array:
        """By region and phase, the way that X goes: +1, -1 or 0."""
        steps = np.empty((2 * self.nodes.size - 1, self.c.shape[1]), dtype=int)
        steps[::2], steps[1::2] = self.direction, np.sign(self.c)
        return steps

    def changes(self, region: int) -> Array:
        """The generator of the phase there. Its row is zero for a phase that leaves at once."""
        k, is_cell = divmod(region, 2)
        return self.T[k] if is_cell else self.T_on_node(k) * (self.direction[k, :, None] == 0)

    def after_arrival(self, region: int) -> Array:
        """The stochastic matrix from the phase in which X gets there to the next one."""
        jumps = None if region % 2 else self.jumps_on_arrival(region // 2)
        return np.eye(self.c.shape[1]) if jumps is None else jumps


def partition_of_x(model: Model, marks: Iterable[float] = ()) -> Partition:
    """On all the levels that X has, with nodes on the marks and wherever T or c changes."""
    top = model.capacity
    inner = merged([*declared_breaks(x_rates(model), top), *marks], top)
    return Partition(model, np.r_[0, inner, top])


class Root(NamedTuple):
    level: float
    width: float  # of the stretch from which X comes; negative if that is below
    power: float  # the mass within a distance of the root goes as this power of that distance


class Regimes:
    """The stretches of [0, top] on which each rate is smooth, and c and r have one sign.

    Attributes
    ----------
    model : the model, with its functions as they were when this was made
    probes : further levels at which those were looked at, for narrow features
    declared : the breaks of the model's Piecewise rates
    breaks : those, and the jumps, kinks and sign changes found in its functions
    """

    def __init__(self, model: Model, top: float, probes: ArrayLike = ()) -> None:
        self.model, self.top, self.probes = model, top, probes
        if has_functions(model):
            self.model = frozen(model, top, probes)
        self.declared = declared_breaks(all_rates(model), top)
        self._models = dict.fromkeys(Layers(self.model).models.values())
        pieces: list[Any] = [p for m in self._models for rate in all_rates(m) for p in rate.pieces]
        found = (level for piece in pieces if callable(piece) for level in piece.special)
        self._flows: dict[tuple[Piecewise, Piecewise], Flow] = {}
        self.breaks = merged([*self.declared, *found], top)

    def partition(self, marks: Iterable[float] = (), model: Model | None = None) -> Partition:
        """With nodes on the breaks and on the marks, for this model or another with its breaks."""
        inner = merged([*self.breaks, *marks], self.top)
        return Partition(model or self.model, np.r_[0, inner, self.top])

    def flow(self, rules: Model, phase: int) -> Flow:
        """For this model, or for its rules on a layer of Y."""
        if (rates := (c_rates(rules)[phase], r_rates(rules)[phase])) not in self._flows:
            self._flows[rates] = Flow(*rates, self.partition(rates[1].breaks).nodes)
        return self._flows[rates]

    def roots(self) -> Iterator[Root]:
        """Each side from which X tends to a root of c, under any rules."""
        for rules in self._models if is_curved(self.model) else ():
            partition = self.partition(model=rules)
            for cell, way in itertools.product(range(len(partition.c)), (-1, +1)):
                if (phases := partition.vanishes[cell] & (way * partition.c[cell] > 0)).any():
                    node, width = cell + (way > 0), np.diff(partition.nodes)[cell]
                    leaving = partition.T_on_node(node)[phases][:, ~phases].sum(axis=1).min()
                    slope = np.abs(
                        partition.c_samples(np.array([0.5 + 0.499 * way]))[cell, phases]
                    ).max() / (0.001 * width)
                    yield Root(partition.nodes[node], -way * width, leaving / slope)


def first_phases(model: Model) -> Array:
    """A mask of the phases in which empty buffers may start, for a question about the long run.

    It leaves out those that keep X at zero for good, but that X never has as it gets there.
    """
    if closed_classes(every_generator(model).min(axis=0))[0].size == len(model.phases):
        return np.ones(len(model.phases), dtype=bool)  # Each phase leads to every other.
    nodes = np.r_[0, declared_breaks(all_rates(model), model.capacity), model.capacity]
    partitions = [Partition(rules, nodes) for rules in (model, rules_on(model, 0.0) or model)]
    changes = graph_of(sum(partition.changes(0) > 0 for partition in partitions))
    leaving = np.any([partition.direction[0] > 0 for partition in partitions], axis=0)
    falling = np.any([partition.exit_speeds[0] < 0 for partition in partitions], axis=0)
    arriving = falling @ partitions[0].after_arrival(0)
    counts = np.zeros(len(model.phases), dtype=bool)
    counts[changes.reached(np.flatnonzero(leaving), backwards=True)] = True
    counts[changes.reached(np.flatnonzero(arriving))] = True
    possible = ~ruled_out(model, 0.0, 0.0)
    return possible & (counts | ~(leaving & possible).any())
