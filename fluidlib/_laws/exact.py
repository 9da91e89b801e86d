"""The exact stationary law of (X, φ). It uses no mesh, and nothing from the DG side."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._model.model import Model
from .._model.partition import Partition
from .._queues.fluxes import Fluxes
from .._queues.layers import Slab
from .._support.chains import closed_classes, stationary_vector
from .._support.errors import ConvergenceError, require_memory
from .._support.inputs import Array
from .._support.quadrature import gauss_rule
from .._support.running import announce_if_slow
from ..core._linalg import TAYLOR_STEP, Exponential, Factors, norm
from ..core._riccati import doubled, midway, rescaled, thin_layer
from .measure import Measure

ZERO_DRIFT = 1e-12  # of the mean speed
NEVER = 70  # decay lengths beyond the last break: X gets there with probability e^-70
_MOST_DOUBLINGS = 200
_OPAQUE = 1e-40  # a layer that lets less through sends back all that a thicker one would
_GROWTH = 1.25  # of the intervals of a quadrature, away from a break
_ELIMINATION, _LAYER = 1e-9, 4e-9  # seconds, for each cube of the states and of the phases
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
    for row, own in zip(shares, classes, strict=True):
        row[own] = stationary_vector(T[np.ix_(own, own)])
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
    for own in closed_classes(T):
        if not c[own].any():  # An X that stops for good rises no more than one that only falls.
            c[own] = -np.abs(c).max() or -1
    return _Stretch(T, c, 0, math.inf).decay if mean_rate(T, c) < 0 else 0.0


class _Stretch:
    """The levels between two breaks, in terms of the fluxes in the phases that move.

    If it has no top, X must drift down on it.

    Attributes
    ----------
    up, down : those phases
    D : their generator, with the distance travelled as the clock
    leaving : from the fluxes that enter, [up, down], to those that leave, likewise
    entering : the fluxes that enter in the long run, once they are known
    """

    def __init__(self, T: Array, c: Array, low: float, high: float) -> None:
        self.low, self.high, self.T, self.c = low, high, T, c
        self.up, self.down, resting = (np.flatnonzero(np.sign(c) == s) for s in (1, -1, 0))
        moving, rising = np.r_[self.up, self.down], self.up.size
        self._to_density = np.eye(c.size)[moving] / np.abs(c[moving, None])
        stays = Factors(-T[np.ix_(resting, resting)].T)
        self._to_density[:, resting] = stays.solve((self._to_density @ T[:, resting]).T).T
        self.D = self._to_density @ T[:, moving]
        self.entering = np.zeros(moving.size)
        if math.isfinite(high):
            self._slab = Slab(self.D, rising, high - low, is_exact=True)
            self.leaving = self._slab.layer.matrix
        else:
            self.leaving = np.zeros_like(self.D)
            self.leaving[:rising, rising:] = self._psi

    @cached_property
    def _psi(self) -> Array:
        """What a thick layer sends back. From a thin one, only positive terms are ever added."""
        signs = np.where(np.arange(len(self.D)) < self.up.size, 1, -1)
        layer = thin_layer(self.D * signs * (TAYLOR_STEP / (norm(self.D) or 1)), self.up.size)
        for _ in range(_MOST_DOUBLINGS // 2):
            if np.abs(layer.up_through).max(initial=0) < _OPAQUE:
                break
            layer = doubled(layer, midway(layer))
            layer = rescaled(doubled(layer, midway(layer)), 0.0)
        return layer.up_back

    @cached_property
    def _upcrossings(self) -> Exponential:
        """exp(K x), if the stretch has no top."""
        rising = self.up.size
        return Exponential(self.D[:rising, :rising] + self._psi @ self.D[rising:, :rising])

    @cached_property
    def decay(self) -> float:
        """The rate at which the density would fall if there were no top; 0 if it would not."""
        if not self.up.size or (math.isfinite(self.high) and mean_rate(self.T, self.c) >= 0):
            return 0.0
        return max(0.0, -np.linalg.eigvals(self._upcrossings.A).real.max())

    def masses(self, x: Array, above: bool) -> Array:
        """By phase, the density at levels of the stretch, or its mass above any levels."""
        distance = np.maximum(x - self.low, 0)
        if math.isfinite(self.high):
            return Fluxes(self._slab, self.entering).at(distance, above) @ self._to_density
        start = self.entering[: self.up.size]
        up = self._upcrossings.rows(self._upcrossings.integral(start) if above else start, distance)
        return np.hstack([up, up @ self._psi]) @ self._to_density


class ExactLaw(Measure):
    """A stretch between each two nodes, joined by the chain of X's visits to the nodes.

    It is the law on one closed class of `states`, a mask of the partition's regions and phases.
    """

    def __init__(self, partition: Partition, states: Array) -> None:
        self._partition, self._states = partition, states
        model, nodes, regions = partition.model, partition.nodes, np.flatnonzero(states.any(axis=1))
        floor, ceiling = regions[0] // 2, (regions[-1] + 1) // 2
        self.ceiling, self.phases = float(nodes[ceiling]), model.phases
        self._stretches = {}
        for k in range(floor, ceiling):
            own = states[2 * k + 1]
            T, c = partition.T[k][np.ix_(own, own)], partition.c[k, own]
            self._stretches[k] = _Stretch(T, c, nodes[k], nodes[k + 1])
        finite = np.arange(floor, ceiling + math.isfinite(self.ceiling))
        atoms = self._balance(finite)
        spread = self.tail(np.zeros(1))[0]
        total = atoms.sum() + spread.sum()
        for stretch in self._stretches.values():
            stretch.entering /= total
        self.capacity, self.typed_levels = model.capacity, partition.nodes.tolist()
        can_be_full = finite[-1] == nodes.size - 1
        self.overflow = float(atoms[-1] @ partition.overflow()) / total * can_be_full
        real = partition.gathers[finite] | (finite == floor) | (finite == ceiling)
        last = self._stretches.get(nodes.size - 2)
        self.decay = last.decay if last else 0.0
        scale = min(self.ceiling, 1 / self.decay) if self.decay else nodes[finite[-1]]
        levels = nodes[finite[real]], atoms[real] / total
        edges = np.unique(np.r_[0, nodes[: ceiling + 1]])
        super().__init__("X", model.phases, spread / total, levels, scale, edges)

    def _balance(self, finite: Array) -> Array:
        """Set the fluxes into the stretches, up to a factor, and return the atoms.

        A state of the chain is a node and a phase. Its stationary weight is a mass if that phase
        holds X on the node, and otherwise a flux out of the node.
        """
        partition = self._partition
        held = partition.direction[finite] == 0
        state = np.arange(held.size).reshape(held.shape)
        rates = block_diag(*(partition.changes(2 * node) for node in finite))
        arriving = block_diag(*(partition.after_arrival(2 * node) for node in finite))
        ways_in = {}
        for k, stretch in self._stretches.items():
            phases = np.flatnonzero(self._states[2 * k + 1])
            up, down = phases[stretch.up], phases[stretch.down]
            low, high = k - finite[0], min(k + 1 - finite[0], finite.size - 1)
            ways_in[k] = np.r_[state[low, up], state[high, down]]
            ways_out = np.r_[state[high, up], state[low, down]]
            from_above = (partition.direction[k + 1, down] < 0) & math.isfinite(stretch.high)
            used = np.r_[partition.direction[k, up] > 0, from_above]
            ways_in[k][~used] = -1
            rates[ways_in[k][used]] += stretch.leaving[used] @ arriving[ways_out]
        visited = state[self._states[2 * finite]]
        own, *others = (visited[part] for part in closed_classes(rates[np.ix_(visited, visited)]))
        if others:
            raise ConvergenceError(
                "The law of X is not determined in double precision: it moves between two ranges "
                "of levels too rarely. Solve each range as a model of its own."
            )
        weights = np.zeros(held.size + 1)  # the last is for the ways in that are not used
        weights[own] = stationary_vector(rates[np.ix_(own, own)])
        for k, stretch in self._stretches.items():
            stretch.entering = weights[ways_in[k]]
        return weights[state] * held

    def tail(self, v: Array) -> Array:
        values = np.zeros((v.size, len(self.phases)))
        for k, stretch in self._stretches.items():
            values[:, self._states[2 * k + 1]] += stretch.masses(v, above=True)
        return values

    def density(self, v: Array) -> Array:
        values = np.zeros((v.size, len(self.phases)))
        for k, stretch in self._stretches.items():
            is_at_top = (v == stretch.high) & (v == self.ceiling)
            inside = (v >= stretch.low) & (v < stretch.high) | is_at_top
            values[np.ix_(inside, self._states[2 * k + 1])] = stretch.masses(v[inside], above=False)
        return values

    def graded_nodes(self, top: float) -> Array:
        """Nodes on [0, top] between which the density is close to a polynomial."""
        parts = [self.edges[self.edges < top], np.array([top])]
        for stretch in self._stretches.values():
            length, fastest = min(stretch.high, top) - stretch.low, norm(stretch.D)
            if length > 0 and length * fastest > 1:
                distances = _GROWTH ** np.arange(math.log(length * fastest, _GROWTH)) / fastest
                parts += [stretch.low + distances, stretch.high - distances]
        return np.unique(np.minimum(np.concatenate(parts), top))

    def spread_moment(self, order: int, about: float) -> Array:
        top = self.ceiling
        if math.isinf(top):
            top = self.edges[-2] + ((NEVER + 3 * order) / self.decay if self.decay else 0)
        nodes = self.graded_nodes(top)
        x, weights = (part.ravel() for part in gauss_rule(nodes, 12 + order // 2))
        return (weights * (x - about) ** order) @ self.density(x)
