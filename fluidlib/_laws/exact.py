"""Where (X, φ) can end up, and its exact stationary law there. It uses no mesh."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from .._geometry.partition import Partition, first_phases, partition_of_x
from .._model.derived import x_alone
from .._model.model import Model, every_generator, has_functions
from .._model.scan import PROBES
from .._queue.bands import Band, OpenBand
from .._queue.exponential import Profile
from .._queue.pencil import exact_pencil
from .._queue.visits import ENDS, Queue, SteadyState, plain_node
from .._support.errors import ConvergenceError, ModelError, UnstableError, require_memory
from .._support.inputs import Array
from .._support.markov import closed_classes, stationary_vector
from .._support.quadrature import gauss_rule
from .._support.running import announce_if_slow
from .._support.storage import builds
from ..core._linalg import dense, norm
from .distribution import Distribution
from .measure import Measure, even_levels
from .query import Source

ZERO_DRIFT = 1e-12  # of the mean speed
NEVER = 70  # decay lengths beyond the last break: X gets there with probability e^-70
_GROWTH = 1.25  # of the intervals of a quadrature, away from a break
_ELIMINATION, _LAYER = 1e-9, 4e-9  # seconds, for each cube of the states and of the phases
NO_DRIFT = "X has no drift that would bound where it goes. "
SMALLER_MODEL = "Use fewer phases or breaks"


def require_room_for_layers(model: Model, nodes: int) -> None:
    """Refuse a model whose chain of visits to the nodes is too large, or say that it is slow."""
    phases = len(model.phases)
    what = f"X with {phases:,} phases and {nodes - 2:,} breaks"
    require_memory(6 * (nodes * phases) ** 2 + 30 * nodes * phases**2, what, SMALLER_MODEL)
    seconds = _ELIMINATION * (nodes * phases) ** 3 + _LAYER * nodes * phases**3
    announce_if_slow(seconds, what, SMALLER_MODEL.lower())


def phase_shares(T: Array) -> Array:
    """The stationary law of each closed class of phases, in rows."""
    classes = closed_classes(T)
    shares = np.zeros((len(classes), len(T)))
    for row, phases in zip(shares, classes, strict=True):
        row[phases] = stationary_vector(T[np.ix_(phases, phases)])
    return shares


def mean_rate(T: Array, rates: Array) -> float:
    """The long-run average of rates that depend on the phase alone; 0 if it is within rounding.

    If T has several closed classes, it is the largest of their averages.
    """
    shares = phase_shares(T)
    drifts = shares @ rates
    return float(np.where(np.abs(drifts) > ZERO_DRIFT * (shares @ np.abs(rates)), drifts, 0).max())


def tail_decay(T: Array, c: Array) -> float:
    """The rate at which the chance of rising far falls with the distance; 0 if it does not."""
    c = c.copy()
    for phases in closed_classes(T):
        if not c[phases].any():  # An X that stops for good rises no more than one that only falls.
            c[phases] = -np.abs(c).max() or -1
    band = Band(exact_pencil(T, c), math.inf)
    return OpenBand(band, np.arange(c.size)).decay if mean_rate(T, c) < 0 else 0.0


class QueueOfX(Queue):
    """With a band on each cell. `ends` tells, for each node that absorbs, whether that counts.

    Such a node has a second set of states for what arrives, since a start may still leave it.

    Attributes
    ----------
    numbers : its states, by region and phase
    """

    def __init__(self, partition: Partition, ends: Mapping[int, bool] | None = None) -> None:
        cells = zip(partition.T, partition.c, np.diff(partition.nodes).tolist(), strict=True)
        bands = [Band(exact_pencil(T, c), width) for T, c, width in cells]
        ways = enumerate(partition.direction[np.isfinite(partition.nodes)])
        size, jumps = len(partition.model.phases), partition.jumps_on_arrival
        nodes = [plain_node(partition.T_on_node(k), way, jumps(k)) for k, way in ways]
        for k, counts in (ends or {}).items():
            way = np.r_[nodes[k].way, np.full(size, ENDS * counts)]
            nodes[k] = plain_node(np.pad(nodes[k].B, (0, size)), way, np.eye(size, 2 * size, size))
        super().__init__(bands, nodes, is_exact=True)
        self.partition, self.numbers = partition, np.full(partition.steps.shape, -1)
        self.numbers[1::2] = self.in_band
        self.numbers[: 2 * len(nodes) : 2] = [states[:size] for states in self.on_node]

    def futures(self, starts: Array) -> tuple[Array, list[Array]]:
        """All that a mask of states leads to, and each closed class of it, as such masks."""
        graph, sources = self.graph(), self.numbers[starts]
        classes = [np.isin(self.numbers, states) for states in graph.closed_classes(sources)]
        return np.isin(self.numbers, graph.reached(sources)), classes


class ExactLaw(Measure):
    """The law on one closed class of `states`, a mask of the partition's regions and phases."""

    def __init__(self, queue: QueueOfX, states: Array) -> None:
        partition = queue.partition
        model, nodes, regions = partition.model, partition.nodes, np.flatnonzero(states.any(axis=1))
        floor, ceiling = regions[0] // 2, (regions[-1] + 1) // 2
        self._nodes, self.ceiling = nodes, float(nodes[ceiling])
        steady = SteadyState(queue, queue.numbers[states])
        self._bands, atoms = steady.bands, np.array(steady.on_nodes)
        spread = np.zeros(len(model.phases))
        for k, band in self._bands.items():
            spread[band.states] += steady.moments[k][0]

        finite = np.arange(floor, ceiling + math.isfinite(self.ceiling))
        self.capacity, self.typed_levels = model.capacity, partition.nodes.tolist()
        self.overflow = float(atoms[-1] @ partition.overflow()) * (finite[-1] == nodes.size - 1)
        real = finite[partition.gathers[finite] | (finite == floor) | (finite == ceiling)]
        self.decay, last = 0.0, self._bands.get(nodes.size - 2)
        if isinstance(last, OpenBand):
            self.decay = last.decay
        elif last:
            self.decay = tail_decay(dense(last.pencil.B), partition.c[-1, last.states])
        scale = min(self.ceiling, 1 / self.decay) if self.decay else nodes[finite[-1]]
        edges = np.unique(np.r_[0, nodes[: ceiling + 1]])
        super().__init__("X", model.phases, spread, (nodes[real], atoms[real]), scale, edges)

    @cached_property
    def _profiles(self) -> list[tuple[float, float, Array, Profile]]:
        """For each band: its ends, its phases, and their masses by height."""
        nodes = self._nodes
        bands = self._bands.items()
        return [(nodes[k], nodes[k + 1], band.states, band.profile()) for k, band in bands]

    def tail(self, v: Array) -> Array:
        values = np.zeros((v.size, len(self.phases)))
        for low, _, phases, profile in self._profiles:
            values[:, phases] += profile.above(np.maximum(v - low, 0)) @ profile.masses
        return values

    def density(self, v: Array) -> Array:
        values = np.zeros((v.size, len(self.phases)))
        for low, high, phases, profile in self._profiles:
            inside = (v >= low) & (v < high) | (v == high) & (v == self.ceiling)
            values[np.ix_(inside, phases)] = profile.density(v[inside] - low) @ profile.masses
        return values

    def graded_nodes(self, top: float) -> Array:
        """Nodes on [0, top] between which the density is close to a polynomial."""
        parts = [self.edges[self.edges < top], np.array([top])]
        for k, band in self._bands.items():
            low, high = self._nodes[k : k + 2]
            length, fastest = min(high, top) - low, norm(band.pencil.D())
            if length > 0 and length * fastest > 1:
                distances = _GROWTH ** np.arange(math.log(length * fastest, _GROWTH)) / fastest
                parts += [low + distances, high - distances]
        return np.unique(np.minimum(np.concatenate(parts), top))

    def spread_moment(self, order: int, about: float) -> Array:
        top = self.ceiling
        if math.isinf(top):
            top = self.edges[-2] + ((NEVER + 3 * order) / self.decay if self.decay else 0)
        nodes = self.graded_nodes(top)
        x, weights = (part.ravel() for part in gauss_rule(nodes, 12 + order // 2))
        return (weights * (x - about) ** order) @ self.density(x)


class LongRun:
    """For a mask of starting states. Raises if X can grow for ever.

    Attributes
    ----------
    classes : masks of the partition's regions and phases
    laws : one for each. Where X can stop for good anywhere in a cell, its middle stands for all
    decay : the rate at which the chance of ever getting far above the last break falls, or 0
    """

    def __init__(self, partition: Partition, starts: Array) -> None:
        self.partition, self._queue = partition, QueueOfX(partition)
        reached, self.classes = self._queue.futures(starts)
        on_top = reached[-2]
        T, c = partition.T[-1][np.ix_(on_top, on_top)], partition.c[-1, on_top]
        for phases in closed_classes(T) if on_top.any() and math.isinf(partition.nodes[-1]) else ():
            drift = mean_rate(T[np.ix_(phases, phases)], c[phases])
            comes_back = not any(states[-2, on_top][phases].any() for states in self.classes)
            if drift == 0 and c[phases].any() and comes_back:
                raise ModelError(NO_DRIFT + "Give it a capacity.")
            if drift >= 0 and c[phases].any():
                raise UnstableError("X", drift)
        self.laws = [self._law(states) for states in self.classes]
        self.decay = self.laws[0].decay
        if (on_top != self.classes[0][-2]).any():
            self.decay = tail_decay(T, c)

    def _law(self, states: Array) -> ExactLaw:
        if not _stops_in_a_cell(states):
            return ExactLaw(self._queue, states)
        low, high = self._cell_of(states)
        middle, phases = min((low + high) / 2, 2 * low + 1), states.sum(axis=0) > 0
        return long_run(self.partition.model, [middle], phases).laws[0]

    def _cell_of(self, states: Array) -> Array:
        return self.partition.nodes[states[1::2].any(axis=1).argmax() + np.arange(2)]

    @property
    def is_unique(self) -> bool:
        return len(self.classes) == 1 and not _stops_in_a_cell(self.classes[0])

    def require_unique(self) -> None:
        """For a start from empty buffers."""
        partition = self.partition
        jumps = (partition.after_arrival(region) for region in (0, len(partition.steps) - 1))
        if len(closed_classes(every_generator(partition.model).sum(axis=0) + sum(jumps))) > 1:
            raise ModelError(
                "T is reducible, with several closed classes of phases, so the long run depends on "
                "the start. Add the missing rates, model one class at a time, or use fl.transient."
            )
        for states in filter(_stops_in_a_cell, self.classes):
            low, high = self._cell_of(states)
            raise ModelError(
                f"X can stop for good anywhere between {low:g} and {high:g}, in phases with c = 0 "
                "that are never left. Add a rate out of them, or use fl.transient."
            )
        if not self.is_unique:
            raise ModelError(
                "X and its phase can end up in separate sets of states that they never leave, so "
                "the long run depends on chance events early on. Let some phase lead from one set "
                "to the other, or use fl.transient."
            )


def _stops_in_a_cell(states: Array) -> bool:
    return not states[::2].any()


def long_run(
    model: Model, starts: Sequence[float] = (0.0,), phases: Array | None = None
) -> LongRun:
    """From between these levels, in a mask of phases; by default, in those of empty buffers."""
    partition = partition_of_x(model, [max(starts)])
    require_room_for_layers(model, partition.nodes.size)
    phases = first_phases(model) if phases is None else phases
    return LongRun(partition, partition.states_at(starts, phases))


def probes(model: Model) -> Array:
    """Levels at which to look for narrow features of a function: close together where X stays."""
    with suppress(ModelError, ConvergenceError):
        if has_functions(model):
            return np.concatenate([even_levels(law, PROBES) for law in long_run(model).laws])
    return np.zeros(0)


@builds("exact law")
def exact_distribution(model: Model) -> Distribution:
    model = x_alone(model, "classical.stationary")
    found = long_run(model)
    found.require_unique()
    return Distribution(Source(found.laws[0]), lambda: ("exact law", {"model": model}))
