"""The exit of X from an interval, exactly: a layer of T - sI between each two nodes."""

import numpy as np
from scipy.special import comb

from .._dg.space import Space
from .._model.partition import Partition
from .._queues.exits import Exit, Outcome
from .._queues.layers import crossing
from .._support.chains import LOST, TIME, Graph, absorbed
from .._support.inputs import Array
from ..core._linalg import norm

_SHORT = 16  # mean free paths: a stretch in which all that can happen has a chance far above zero


class LevelExit(Exit):
    """The chain of X's visits to the nodes. A state is a node and a phase.

    The space has an atom for each state, and the polynomials of a start with a density. `ends`
    has the lower node and the upper one, or None. At the node `escape`, X is lost for good.
    """

    def __init__(
        self,
        space: Space,
        partition: Partition,
        start: Array,
        ends: list[int | None],
        escape: int | None,
    ) -> None:
        self._space, self._partition, self._ends, self._escape = space, partition, ends, escape
        self._on_nodes = start[space.atom].ravel()
        per_length = space.on_cells(start) / space.widths[:, None, None]
        self._densities = per_length @ space.basis.to_legendre @ _to_powers(space.mesh.degree)
        # The chance of a long stretch can underflow, so short ones show what can be reached.
        links, exits = self._chain(0, shortened=True)
        graph, ways_out = Graph(links), np.flatnonzero(exits[:, :LOST].any(axis=1))
        self._kept, is_closed = graph.on_the_way(np.array([len(links) - 1]), ways_out)
        self.is_certain = is_closed and not exits[self._kept, LOST].any()

    def outcome(self, s: complex) -> Outcome:
        masses = np.zeros((2, self._space.size), dtype=np.result_type(s, float))
        if not self._kept.size:
            return Outcome(masses, 1.0, 0.0, 0.0)
        links, exits = (part[self._kept] for part in self._chain(s))
        exits[:, LOST] += np.delete(links, self._kept, axis=1).sum(axis=1)
        fates = absorbed(links[:, self._kept], exits)
        # The start is the last state. Its row is scaled, since its mass need not be one.
        fate = fates[-1] * (links[-1].sum() + exits[-1, :TIME].sum())
        for row, end, arrivals in zip(masses, self._ends, np.split(fate[:LOST], 2), strict=True):
            if end is not None:
                row[self._space.atom[end]] = arrivals
        return Outcome(masses, fate[LOST], fate[TIME], np.abs(fates[:, TIME]).max())

    def _chain(self, s: complex, shortened: bool = False) -> tuple[Array, Array]:
        """The links among the states and the start, and their exits: by end and phase, and lost."""
        partition, phases = self._partition, len(self._space.model.phases)
        state = np.arange(partition.direction.size).reshape(-1, phases)
        shape, kind = (state.size + 1, state.size + 1), np.result_type(s, float)
        links, arrivals = np.zeros((2, *shape), dtype=kind)
        tallies = np.zeros((shape[0], 2), dtype=kind)

        links[-1, :-1] = self._on_nodes
        for node, is_held in enumerate(partition.direction == 0):
            rates, own = self._rates(partition.T_on_node(node), s)
            links[np.ix_(state[node, is_held], state[node])] = rates[is_held]
            tallies[state[node, is_held]] = own[is_held]
        for cell in range(self._ends[0] or 0, len(partition.c)):
            up, down = partition.c[cell] > 0, partition.c[cell] < 0
            ways_in = np.r_[state[cell, up], state[cell + 1, down], -1]
            ways_out = np.r_[state[cell + 1, up], state[cell, down]]
            directions = partition.direction[cell, up], -partition.direction[cell + 1, down]
            is_used = np.r_[*directions, 1] > 0
            rows = self._across(cell, s, shortened)[is_used]
            arrivals[np.ix_(ways_in[is_used], ways_out)] += rows[:, :LOST]
            tallies[ways_in[is_used]] += rows[:, LOST:]

        exits = np.zeros((shape[0], 2, phases), dtype=kind)
        for node, own in enumerate(state):
            jumps = partition.jumps_on_arrival(node)
            if node in self._ends:
                exits[:, self._ends.index(node)] = arrivals[:, own]
            elif node == self._escape:
                tallies[:, 0] += arrivals[:, own].sum(axis=1)
            else:
                links[:, own] += arrivals[:, own] if jumps is None else arrivals[:, own] @ jumps
        return links, np.hstack([exits.reshape(shape[0], -1), tallies])

    @staticmethod
    def _rates(T: Array, s: complex) -> tuple[Array, Array]:
        """The rates of jumps; and those at which mass is lost and time passes."""
        return T - np.diag(np.diag(T)), np.tile([s, 1.0], (len(T), 1))

    def _across(self, cell: int, s: complex, shortened: bool) -> Array:
        """What becomes of the mass that enters a cell [up, down], and of the start's density."""
        c, width = self._partition.c[cell], self._space.widths[cell]
        moving = np.r_[np.flatnonzero(c > 0), np.flatnonzero(c < 0)]
        rates, tallies = self._rates(self._partition.T[cell], s)
        # For each phase: the phase in which X next moves, what is lost before, and the time.
        onward = np.zeros((c.size, moving.size + 2), dtype=tallies.dtype)
        onward[moving, np.arange(moving.size)] = 1
        waking = np.hstack([rates[:, moving], tallies])[c == 0]
        onward[c == 0] = absorbed(rates[np.ix_(c == 0, c == 0)], waking)

        D = rates[moving] @ onward
        D[:, LOST:] += tallies[moving]
        np.fill_diagonal(D, 0)
        np.fill_diagonal(D, -D[:, :TIME].sum(axis=1))
        D /= np.abs(c[moving, None])

        # The density is a sum of powers. They obey a linear equation as the fluxes do, so each
        # joins them as one more rising state, which feeds the others.
        series = self._densities[cell].T
        terms = len(series) * series.any()
        slopes = np.eye(terms, k=1) * np.arange(terms) / width
        whole = np.block([[slopes, series[:terms] @ onward], [np.zeros((len(D), terms)), D]])
        if shortened:
            width = min(width, _SHORT / (norm(D[:, :LOST]) or 1 / width))
        deficit = np.r_[-whole[:terms, :LOST].sum(axis=1), D[:, LOST]]
        rising = terms + np.count_nonzero(c > 0)
        rates = np.c_[deficit, whole[:, LOST:]]
        layer, sums = crossing(whole[:, :LOST], rising, width, rates, is_exact=True)
        rows = np.hstack([layer.matrix[:, terms:], sums[:, 1:]])
        return np.vstack([rows[terms:], np.eye(1, terms) @ rows[:terms]])


def _to_powers(degree: int) -> Array:
    """Row k has the coefficients of the k-th Legendre polynomial on [0, 1], by power."""
    k, power = np.indices((degree + 1, degree + 1))
    return (-1.0) ** (k + power) * comb(k, power) * comb(k + power, power)
