"""One fluid queue of bands and nodes, solved as the chain of its visits to the nodes.

The buffer is X, with T and c on its bands, or Y, with the B and R of a mesh. Node k lies below band
k. A step of the chain leads from a way into a band, across it, through a node, to the next way in.

Losses are carried apart from the rest, and never found by subtracting from one. Whether a passage
is certain is read from the graph of the states.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import core
from .._support.chains import LOST, TIME, Graph, absorbed, closed_classes, stationary_vector
from .._support.errors import ConvergenceError, ModelError
from .._support.inputs import Array
from ..core._linalg import Factors, Matrix, block, dense, nonzero, norm
from ..core._stationary import fixed_row
from .bands import Band, Inside, OpenBand, onward, restricted_band

_SELDOM = 1e-4  # of all the departures: a node with fewer is found again from the others
_LONGEST = 1e290  # a longer time comes of chances that have begun to underflow


class Node(NamedTuple):
    """A height with rules of its own. Its first states are the unknowns of the bands.

    Attributes
    ----------
    B : the generator of its states; only the rows of those that it holds count
    way : by state, +1 or -1 if it leaves upwards or downwards at once, and 0 if it is held
    put : (unknowns, states), where mass is put on arrival; None if it stays as it is
    end : if it absorbs what arrives, the number of that end of the passage, or LOST
    is_timed : by state, whether time passes there; None if it does in all
    """

    B: Matrix
    way: Array
    put: Matrix | None = None
    end: int | None = None
    is_timed: Array | None = None

    def arriving(self, unknowns: Array, masses: Array) -> Array:
        """From masses on some unknowns, to those on its states."""
        if self.put is not None:
            return masses @ self.put[unknowns]
        return np.bincount(unknowns, masses, self.way.size)


def absorbing(end: int) -> Node:
    return Node(np.zeros((0, 0)), np.zeros(0), end=end)


class Queue:
    """Its states are those of each band, those of each node, an end, and being lost.

    Attributes
    ----------
    in_band, on_node : the numbers of their states
    """

    def __init__(
        self, bands: Sequence[Band], nodes: Sequence[Node], is_exact: bool = False
    ) -> None:
        """If it `is_exact`, all its rates are true ones, and no chance loses its digits."""
        self.bands, self.nodes, self.is_exact = bands, nodes, is_exact
        sizes = [band.pencil.size for band in bands] + [node.way.size for node in nodes]
        self.size = sum(sizes) + 2
        parts = np.split(np.arange(self.size), np.cumsum(sizes))
        self.in_band, self.on_node = parts[: len(bands)], parts[len(bands) : -1]
        self.ended, self.lost = parts[-1].tolist()

    def departures(self, k: int) -> tuple[Array, Array]:
        """The states of a node that leave it, and the states of the bands that they become."""
        way, targets = self.nodes[k].way, np.full(self.nodes[k].way.size, self.lost)
        for step, band in ((+1, k), (-1, k - 1)):
            if 0 <= band < len(self.bands):
                targets[way == step] = self.in_band[band][np.flatnonzero(way == step)]
        return np.flatnonzero(way), targets[way != 0]

    def links(self) -> Iterator[tuple[Array, Array]]:
        """Pairs of states, of which the first leads to the second."""
        for k, (band, states) in enumerate(zip(self.bands, self.in_band, strict=True)):
            i, j = nonzero(band.pencil.B)
            yield states[i], states[j]
            sides = (k, band.pencil.minus), (k + 1, band.pencil.plus)
            for node, unknowns in sides[: 1 + math.isfinite(band.width)]:
                put, end = self.nodes[node].put, self.nodes[node].end
                if end is not None:
                    yield (
                        states[unknowns],
                        np.full(unknowns.size, self.lost if end == LOST else self.ended),
                    )
                elif put is None:
                    yield states[unknowns], self.on_node[node][unknowns]
                else:
                    i, j = nonzero(put[unknowns])
                    yield states[unknowns[i]], self.on_node[node][j]
        for k, (B, way, *_) in enumerate(self.nodes):
            (i, j), (going, targets), states = nonzero(B), self.departures(k), self.on_node[k]
            yield states[i[way[i] == 0]], states[j[way[i] == 0]]
            yield states[going], targets

    def graph(self, barred: Array | None = None) -> Graph:
        """From the states that are `barred`, there is no way on."""
        sources, targets = np.concatenate([*self.links()], axis=1)
        if barred is not None:
            sources, targets = (own[~np.isin(sources, barred)] for own in (sources, targets))
        return Graph(self.size, sources, targets)


class _Chain:
    """On the states that are `live`. Its own states are the ways into the bands, node by node.

    A row of its steps has columns for those states, then for what each end absorbs, LOST and TIME.
    """

    def __init__(self, queue: Queue, live: Array) -> None:
        self.queue, is_live = queue, np.isin(np.arange(queue.size), live)
        self.bands = {
            k: restricted_band(band, np.flatnonzero(is_live[states]))
            for k, (band, states) in enumerate(zip(queue.bands, queue.in_band, strict=True))
            if is_live[states].any()
        }
        self.held, self.going, self.columns = list[Array](), list[Array](), list[Array]()
        self.state, self.size = np.full(queue.size, -1), 0
        for k, states in enumerate(queue.on_node):
            going, targets = queue.departures(k)
            is_used = is_live[states[going]] & is_live[targets]
            self.held.append(np.flatnonzero(is_live[states] & (queue.nodes[k].way == 0)))
            self.going.append(going[is_used])
            self.columns.append(self.size + np.arange(np.count_nonzero(is_used)))
            self.state[targets[is_used]] = self.columns[k]
            self.size += self.columns[k].size
        self.ends, self.width = dict[tuple[int, int], Array](), self.size
        for k, node, unknowns, _ in self.ways_out():
            if queue.nodes[node].end is not None:
                self.ends[k, node] = self.width + np.arange(unknowns.size)
                self.width += unknowns.size

    def ways_out(self) -> Iterator[tuple[int, int, Array, slice]]:
        """Each band and a node beside it, with the unknowns that arrive, and their fates' place."""
        for k, band in self.bands.items():
            rising = band.rising.size if math.isfinite(band.width) else 0
            if rising:
                yield k, k + 1, band.rising, slice(rising)
            yield k, k, band.falling, slice(rising, LOST)

    def ways_in(self, k: int) -> Array:
        """For each way into a band, its state in the chain, or -1 if no node leads to it."""
        return self.state[self.queue.in_band[k][self.bands[k].ways_in]]

    def is_timed(self, k: int) -> Array:
        is_timed, held = self.queue.nodes[k].is_timed, self.held[k]
        return np.ones(held.size) if is_timed is None else is_timed[held] * 1.0

    def steps(
        self,
        s: complex,
        fates: Mapping[int, tuple[Array, Array | None]],
        starts: Mapping[int, Array],
    ) -> Array:
        """From the `fates` in each band, and the `starts` on nodes. The last row is the start's."""
        queue = self.queue
        steps = np.zeros((self.size + 1, self.width + 2), dtype=np.result_type(s, float))
        rows, own_fates = {}, {}
        for k, (of_ways_in, of_start) in fates.items():
            states = self.ways_in(k)
            rows[k], own_fates[k] = (
                states[states >= 0],
                of_ways_in[states >= 0] if (states < 0).any() else of_ways_in,
            )
            if of_start is not None:
                rows[k], own_fates[k] = np.r_[rows[k], -1], np.vstack([own_fates[k], of_start])
            steps[rows[k], LOST:] += own_fates[k][:, LOST:]

        @cache
        def through(k: int) -> Array:
            B, held, going = queue.nodes[k].B, self.held[k], self.going[k]
            return onward(B, held, going, s, queue.is_exact, self.is_timed(k))

        for k, node, unknowns, part in self.ways_out():
            arriving, put = own_fates[k][:, part], queue.nodes[node].put
            if (k, node) in self.ends:
                steps[np.ix_(rows[k], self.ends[k, node])] += arriving
            else:
                after = through(node)[unknowns] if put is None else put[unknowns] @ through(node)
                steps[np.ix_(rows[k], np.r_[self.columns[node], LOST, TIME])] += arriving @ after
        for node, masses in starts.items():
            steps[-1, np.r_[self.columns[node], LOST, TIME]] += masses @ through(node)
        return steps


class SteadyState:
    """The stationary law on one closed class of states.

    Attributes
    ----------
    on_nodes : for each node, the masses on its states
    bands : by their places, those that are visited. Each knows the flux that enters it
    moments : for each of those, ∫ y^k π(y) dy for k = 0, 1, 2, with y counted from its bottom
    """

    def __init__(self, queue: Queue, states: Array) -> None:
        self._chain = chain = _Chain(queue, states)
        self.bands, self.moments = chain.bands, dict[int, Array]()
        self.on_nodes = [np.zeros(node.way.size) for node in queue.nodes]
        if not self.bands:  # The buffer stays on one node.
            k = int(np.argmax([held.size for held in chain.held]))
            rates = dense(block(queue.nodes[k].B, chain.held[k], chain.held[k]))
            self.on_nodes[k][chain.held[k]] = self._weights(
                np.eye(len(rates)) + rates / (norm(rates) or 1)
            )
        elif not queue.is_exact and isinstance(band := self.bands.get(0), OpenBand):
            self._by_the_theorem(band, queue.nodes[0], chain.held[0])
        else:
            self._by_the_chain()
        for k, held in enumerate(chain.held):
            self.on_nodes[k][held] *= chain.is_timed(k)
        total = sum(
            own.sum() for own in [*self.on_nodes, *(own[0] for own in self.moments.values())]
        )
        for own in [
            *self.on_nodes,
            *self.moments.values(),
            *(band.entering for band in self.bands.values()),
        ]:
            own /= total

    def _by_the_theorem(self, band: OpenBand, floor: Node, held: Array) -> None:
        """One open band is the paper's case. The core solves the chain on the short side of Ψ."""
        if band.pencil.drift >= 0:
            raise ConvergenceError(
                f"Y is stable, but not on this mesh (drift {band.pencil.drift:+.4g}). Use a finer "
                "mesh or a higher degree, or leave the mesh out."
            )
        put = sparse.eye_array(floor.way.size, format="csr") if floor.put is None else floor.put
        blocks = (put, band.falling, held), (floor.B, held, held), (floor.B, held, band.rising)
        arriving, staying, leaving = (block(*own) for own in blocks)
        pencil, K, A = band.pencil, band.resolvent(0.0), band.densities
        law = core.stationary_law(
            pencil.B, pencil.sign, band.psi, K, A, (arriving, staying, leaving)
        )
        self.on_nodes[0][held], self.moments[0] = law.p, law.moments
        band.enter(law.outflow)

    def _by_the_chain(self) -> None:
        chain, nodes = self._chain, self._chain.queue.nodes
        fates = {k: (band.steady_fates(), None) for k, band in self.bands.items()}
        weights = np.r_[self._weights(chain.steps(0, fates, {})[:-1, :LOST], chain.columns), 0]
        for k, band in self.bands.items():
            band.enter(weights[chain.ways_in(k)])
            self.moments[k] = band.moments(3)
        inflows = [np.zeros(node.way.size) for node in nodes]
        for k, node, unknowns, part in chain.ways_out():
            inflows[node] += nodes[node].arriving(
                unknowns, self.bands[k].entering @ fates[k][0][:, part]
            )
        for k, held in enumerate(chain.held):
            if held.size:
                self.on_nodes[k][held] = self._stays(nodes[k].B, held, inflows[k][held])

    def _stays(self, B: Matrix, held: Array, inflow: Array) -> Array:
        """The masses that an inflow keeps on the states that are held."""
        if not self._chain.queue.is_exact:
            return Factors(-block(B, held, held)).solve_rows(inflow)
        rows = dense(B[held])
        leaving = np.delete(rows, held, axis=1).sum(axis=1)
        shares = stationary_vector(np.vstack([np.r_[0, inflow], np.c_[leaving, rows[:, held]]]))
        return shares[1:] / shares[0]

    def _weights(self, steps: Array, by_node: Sequence[Array] = ()) -> Array:
        """The row that the steps leave as it is."""
        if self._chain.queue.is_exact:
            weights, (closed, *others) = np.zeros(len(steps)), closed_classes(steps)
            if others:
                raise ConvergenceError(
                    "The law of X is not determined in double precision: it moves between two "
                    "ranges of levels too rarely. Solve each range as a model of its own."
                )
            weights[closed] = stationary_vector(steps[np.ix_(closed, closed)])
            return weights
        weights = fixed_row(steps)
        for rare in by_node:
            if abs(weights[rare].sum()) < _SELDOM:
                weights[rare] = 0
                loops = Factors(np.eye(rare.size) - block(steps, rare, rare))
                weights[rare] = loops.solve_rows(weights @ steps[:, rare])
        return weights


class Outcome(NamedTuple):
    """How a passage ends, if it is stopped at the rate s."""

    masses: Array  # E[exp(-sτ); the state at τ] on all unknowns, in a row for each end
    lost: complex  # the rest of the mass, to its own relative accuracy
    time: complex  # the mean time until the passage ends or is lost
    longest: float  # the largest such time from any state on the way


class Absorption:
    """A passage from masses `inside` bands and `on_nodes`, each by its place, to the ends.

    Mass that gets to a state that is `barred` is lost.

    Attributes
    ----------
    is_bounded : whether it has no open band. Only then are its losses and its time known
    is_certain : whether it is bounded, and an end can be reached from wherever the start leads
    work : the multiply-adds of one transform, if they grow with a mesh
    """

    def __init__(
        self,
        queue: Queue,
        inside: Mapping[int, Inside],
        on_nodes: Mapping[int, Array],
        barred: Array | None = None,
    ) -> None:
        self._inside, self._on_nodes = inside, on_nodes
        starts = [queue.in_band[k][np.nonzero(own.masses)[-1]] for k, own in inside.items()]
        starts += [queue.on_node[k][masses != 0] for k, masses in on_nodes.items()]
        live, is_closed = queue.graph(barred).on_the_way(
            np.concatenate(starts), np.array([queue.ended])
        )
        self._chain = _Chain(queue, live)
        self.is_bounded = math.isfinite(queue.bands[-1].width)
        self.is_certain = is_closed and self.is_bounded
        self.work = sum(band.work for band in self._chain.bands.values())

    def _outcome(self, s: complex) -> Outcome:
        chain, queue = self._chain, self._chain.queue
        fates = {k: band.fates(s, self._inside.get(k)) for k, band in chain.bands.items()}
        steps = chain.steps(s, fates, self._on_nodes)
        by_state = absorbed(steps[:-1, : chain.size], steps[:-1, chain.size :])
        fate = steps[-1, : chain.size] @ by_state + steps[-1, chain.size :]

        masses, lost = np.zeros((2, queue.bands[0].pencil.size), dtype=fate.dtype), fate[LOST]
        lost += sum(
            np.atleast_2d(own.masses)[0].sum() for k, own in self._inside.items() if k not in fates
        )
        for k, node, unknowns, _ in chain.ways_out():
            if (end := queue.nodes[node].end) == LOST:
                lost += fate[chain.ends[k, node] - chain.size].sum()
            elif end is not None:
                masses[end, unknowns] += fate[chain.ends[k, node] - chain.size]
        times = [fate[None], by_state, *(of_ways_in for of_ways_in, _ in fates.values())]
        longest = np.abs(np.concatenate([rows[:, TIME] for rows in times])).max()
        return Outcome(masses, lost, fate[TIME], longest)

    @cached_property
    def undiscounted(self) -> Outcome:
        with np.errstate(all="ignore"):
            outcome = self._outcome(0)
        if not outcome.longest < _LONGEST or (self.is_certain and outcome.lost != 0):
            raise ModelError(
                f"This passage takes longer than {_LONGEST:g} on average, which is beyond double "
                "precision: in effect it never happens. Use a smaller buffer or a nearer end."
            )
        return outcome

    def transform(self, s: complex) -> Array:
        """E[exp(-sτ); the state at τ] on all unknowns, in a row for each of the two ends."""
        return (self._outcome(s) if s else self.undiscounted).masses
