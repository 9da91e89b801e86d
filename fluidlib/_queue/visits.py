"""One fluid queue of bands and nodes, solved as the chain of its visits to the nodes.

The buffer is X, with T and c on its bands, or Y, with the B and R of a mesh. Node k lies below band
k. A step of the chain leads from a way into a band, across it, through a node, to the next way in.

The *ways in* of a band are its rising unknowns at the bottom, and then its falling ones at the top.
A row of *fates* tells where mass leaves it, at the top and then at the bottom, and ends in LOST and
TIME. There is a row for each way in, and a last one for any start inside the band.

Losses are carried apart from the rest, and never found by subtracting from one. Whether a passage
is certain is read from the graph of the states.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import core
from .._support.errors import ConvergenceError, ModelError, require_memory
from .._support.inputs import Array
from .._support.markov import LOST, TIME, Graph, absorbed, closed_classes, stationary_vector
from ..core._linalg import Factors, Matrix, block, dense, nonzero, norm, plus_diagonal
from ..core._stationary import fixed_row
from .banded import Resolvent
from .exponential import Exponential, Profile, Trajectory, reduced_trajectory
from .layers import Doublings, Fluxes, Stack, reflection
from .pencil import Pencil, identity
from .psi import verified_psi, work_of

_SMALL_K = 200  # up to this size it is quicker to form K than to work round it

ENDS = 2  # the way of a state in which a passage is over
_SELDOM = 1e-4  # of all the departures: a node with fewer is found again from the others
_LONGEST = 1e290  # a longer time comes of chances that have begun to underflow


class Band(NamedTuple):
    pencil: Pencil
    width: float


class Inside(NamedTuple):
    """A row of masses that start at one height; with none, a row for each Legendre term in it."""

    masses: Array
    height: float | None = None


class Meter(NamedTuple):
    """The rates at which mass is lost, and at which TIME counts: each a number, or by state."""

    s: Any = 0
    gain: Any = 1.0

    def on(self, states: Array, is_timed: Any = 1) -> "Meter":
        return Meter(*((rate[states] if np.ndim(rate) else rate) * is_timed for rate in self))


def onward(B: Matrix, waiting: Array, going: Array, meter: Meter, is_exact: bool) -> Array:
    """For each state: the first of the states `going` that it gets to, what is lost, and the time.

    The `waiting` states are eliminated, and the meter is theirs. Mass is lost in any other state.
    """
    require_memory(3 * B.shape[0] * going.size, f"A finite Y on {B.shape[0]:,} unknowns")
    table = np.zeros((B.shape[0], going.size + 2), dtype=np.result_type(meter.s, float))
    table[:, LOST] = 1
    table[going, LOST] = table[waiting, LOST] = 0
    table[going, np.arange(going.size)] = 1
    if waiting.size:
        rows = B[waiting]
        exits = rows @ table
        exits[:, LOST] += meter.s
        exits[:, TIME] += meter.gain
        if is_exact:
            table[waiting] = absorbed(dense(rows[:, waiting]), exits)
        else:
            table[waiting] = Factors(plus_diagonal(-rows[:, waiting], meter.s)).solve(exits)
    return table


class _Restricted:
    """A band on some of its `states`. What leaves those is lost.

    Attributes
    ----------
    pencil : on those states
    rising, falling, ways_in : by their numbers among all the unknowns
    work : the multiply-adds that its fates take, if they grow with a mesh
    entering : the long-run flux on the ways in, once `enter` has been told it
    """

    entering: Array

    def __init__(self, band: Band, states: Array) -> None:
        self._whole, self.width, self.states = band.pencil, band.width, states
        self.pencil = pencil = band.pencil.restricted(states)
        self.rising, self.falling = states[pencil.plus], states[pencil.minus]
        is_finite = math.isfinite(band.width)
        self.ways_in = states[pencil.moving if is_finite else pencil.plus]
        self.work = 0.0 if pencil.is_exact else work_of(pencil.sign, pencil.bandwidth, is_finite)

    def _generator(self, meter: Meter) -> tuple[Array, Array]:
        """D(s), with the loss and the time for each unit of height; and its `onward`."""
        B, pencil, moving = self._whole.B, self.pencil, self.states[self.pencil.moving]
        resting, (s, gain) = self.states[pencil.zero], meter.on(moving)
        until_moving = onward(B, resting, moving, meter.on(resting), pencil.is_exact)
        rates = B[moving] @ until_moving
        rates[:, LOST] += s
        rates[:, TIME] += gain
        rates[np.diag_indices(moving.size)] -= s
        if pencil.is_exact:  # Then the diagonal has no rounding of its own.
            np.fill_diagonal(rates, 0)
            np.fill_diagonal(rates, -rates[:, :TIME].sum(axis=1))
        return block(pencil.R, pencil.moving, pencil.moving) @ rates, until_moving


class FiniteBand(_Restricted):
    """It is solved by layers, which need no Ψ, so the drift may have any sign."""

    def _layers(self, D: Array, thickness: float) -> Doublings:
        return Doublings(D, self.rising.size, thickness, self.pencil.is_exact)

    def opened(self, s: complex) -> Array:
        """The fates if mass is lost at the rate s. From then on it is the band for that s."""
        self._slab = self._layers(self._generator(Meter(s))[0], self.width)
        self.pencil = self.pencil.discounted(s)
        return np.pad(self._slab.fates(keeps_middles=True), ((0, 1), (0, 0)))

    def fates(self, meter: Meter, start: Inside | None = None) -> Array:
        D, until_moving = self._generator(meter)
        if start is None:
            return np.pad(self._layers(D, self.width).fates(), ((0, 1), (0, 0)))
        moving = start.masses @ until_moving
        if start.height is None:
            fates, means = self._layers(D, self.width).mean_fates(len(moving) - 1)
        else:
            parts = start.height, self.width - start.height
            by_part = {part: self._layers(D, part).fates() for part in set(parts)}
            stack = Stack(by_part[parts[0]], by_part[parts[1]], self.rising.size)
            fates, means = stack.fates(), stack.from_middle[None]
        row = np.tensordot(moving[:, :LOST], means, 2)
        row[LOST:] += moving[0, LOST:]
        return np.vstack([fates, row])

    def enter(self, flux: Array) -> None:
        self.entering, self._fluxes = flux, Fluxes(self._slab, flux / (flux.sum() or 1))
        del self._slab

    def moments(self, count: int) -> Array:
        """Row k is ∫ y^k π(y) dy."""
        return self.pencil.densities(self._fluxes.moments(count) * self.entering.sum())

    def profile(self, *accuracy: object) -> Profile:
        """The masses by height. They are exact, whatever accuracy is asked for."""
        fluxes = self._fluxes
        return Profile(
            lambda y: fluxes.at(y, above=True),
            lambda y: fluxes.at(y) * (y <= self.width)[:, None],
            fluxes.against,
            self.pencil.densities(np.diag(np.full(self.entering.size, self.entering.sum()))),
        )


class OpenBand(_Restricted):
    """What enters it comes back by Ψ, and leaves the density `entering` exp(K y) A on its way.

    Ψ may be thin, so D is never formed. Nor is a large K, which is sparse plus low rank.
    """

    def __init__(self, band: Band, states: Array) -> None:
        super().__init__(band, states)
        pencil = self.pencil
        is_thin = pencil.plus.size > max(_SMALL_K, 2 * pencil.minus.size)
        self._is_large = is_thin and not pencil.is_exact
        if not pencil.is_exact and pencil.conserves and len(pencil.graph.closed_classes()) > 1:
            self.pencil = pencil.leaky()  # It has no one drift, and no one null vector.

    @cached_property
    def psi(self) -> Array:
        if self.pencil.is_exact:
            return reflection(self._generator(Meter())[0], self.rising.size)
        return verified_psi(self.pencil)

    def opened(self, s: complex) -> Array:
        """The fates if mass is lost at the rate s. From then on it is the band for that s."""
        self.pencil = self.pencil.discounted(s)
        return self.fates(Meter())

    def fates(self, meter: Meter, start: Inside | None = None) -> Array:
        """A start α at the height y has α [Ψ(s); I] exp(U(s) y), where U = D⁻⁻ + D⁻⁺Ψ.

        Nothing leaves at the top, and the loss is what is left over. Only a gain by state counts.
        """
        (s, gain), minus = meter.on(self.states), self.pencil.minus
        pencil = self.pencil.discounted(s)
        psi = verified_psi(pencil) if np.any(s) else self.psi
        fates = np.zeros((len(psi) + 1, minus.size + 2), dtype=psi.dtype)
        fates[:-1, :LOST], fates[:-1, LOST] = psi, 1
        if start or np.ndim(gain):
            back_at_height = pencil.first_motion(np.r_[psi, np.eye(minus.size)])
            gains, per_height = _gains(pencil, back_at_height, gain)
            fates[:-1, TIME] = gains[pencil.plus]
        if start:
            masses = start.masses[0, self.states]
            row = np.r_[masses @ back_at_height, masses @ gains]
            if start.height:
                require_memory(
                    (3 * pencil.size + 60 * minus.size) * minus.size, "The exponential of U"
                )
                U = block(pencil.R, minus, minus) @ (pencil.B[minus] @ back_at_height)
                summing = np.pad(np.c_[U, per_height], ((0, 1), (0, 0)))
                row = Exponential(summing).rows(row, np.array([start.height]))[0]
            fates[-1] = np.r_[row[:-1], start.masses.sum(), row[-1]]
        fates[:, LOST] -= fates[:, :LOST].sum(axis=1)
        return fates

    def enter(self, flux: Array) -> None:
        self.entering = flux

    @cached_property
    def level_matrices(self) -> tuple[Array, Array]:
        """K and A."""
        pencil, size = self.pencil, len(self.psi)
        require_memory(4 * size * pencil.size, f"The dense K of size {size:,}")
        return core.level_matrices(pencil.B, pencil.R, pencil.sign, self.psi)

    @property
    def decay(self) -> float:
        """The rate at which the density falls in the end; 0 if nothing rises."""
        if not self.rising.size:
            return 0.0
        return max(0.0, -np.linalg.eigvals(self.level_matrices[0]).real.max())

    def resolvent(self, shift: float) -> Callable[[Array], Array]:
        """Multiplies a row by (shift - K)⁻¹."""
        if self._is_large:
            return Resolvent(self.pencil, self.psi, shift)
        return Factors(plus_diagonal(-self.level_matrices[0], shift)).solve_rows

    def densities(self, rising: Array) -> Array:
        """Multiplies rows by A."""
        if self._is_large:
            return self.pencil.densities(np.hstack([rising, rising @ self.psi]))
        return rising @ self.level_matrices[1]

    def moments(self, count: int) -> Array:
        return core.moments(self.entering, self.resolvent(0.0), self.densities, count)

    def profile(
        self, shift: float = 0.0, observe: Callable[[Profile], Array] | None = None, tol: float = 0
    ) -> Profile:
        """The masses by height: exact, or so accurate that what `observe` sees is within `tol`.

        `shift` is one over the scale of y on which they have their features.
        """

        def along(path: Trajectory) -> Profile:
            exponential, integrated = path.exponential, path.exponential.integral(path.start)
            return Profile(
                lambda y: exponential.rows(integrated, y),
                lambda y: exponential.rows(path.start, y),
                lambda U: exponential.against(path.start, U),
                self.densities(path.basis),
            )

        def seen(path: Trajectory) -> Array:
            return observe(along(path)) if observe else path.start

        start = self.entering
        if observe and (reduced := reduced_trajectory(start, self.resolvent, shift, seen, tol)):
            return along(reduced)
        require_memory(40 * start.size**2, f"The exponential of K, of size {start.size:,},")
        return along(Trajectory(Exponential(self.level_matrices[0]), start, np.eye(start.size)))


def _gains(pencil: Pencil, back_at_height: Array, gain: Any) -> tuple[Array, Array]:
    """m, the gain until Y first falls at its starting height; and w, that for each unit below it.

    They solve B m + C V w = -gain, where m is zero on the falling unknowns, and V = [Ψ; I; V₀].
    """
    if not np.ndim(gain):
        return np.zeros(pencil.size), np.zeros(pencil.minus.size)
    require_memory(2 * pencil.size**2, f"A reward on {pencil.size:,} unknowns")
    matrix = dense(pencil.B).copy()
    matrix[:, pencil.minus] = pencil.C @ back_at_height
    both = Factors(matrix, overwrite=True).solve(-gain)
    return both * (pencil.sign >= 0), both[pencil.minus]


class Node(NamedTuple):
    """A height with rules of its own. Its first states are the unknowns of the bands.

    Attributes
    ----------
    B : the generator of its states; only the rows of those that it holds count
    way : by state, +1 or -1 if it leaves upwards or downwards at once, 0 if it is held, or ENDS
    put : (unknowns, states), where mass is put on arrival
    is_timed : by state, whether time passes there
    offset : where those of the band above begin, if they are not those of the band below
    """

    B: Matrix
    way: Array
    put: Matrix
    is_timed: Array
    offset: int = 0


def plain_node(B: Matrix, way: Array, put: Matrix | None = None) -> Node:
    """One in whose states time passes. By default, what arrives stays as it is."""
    return Node(B, way, identity(way.size) if put is None else put, np.ones(way.size))


def absorbing(size: int, counts: bool) -> Node:
    """An end of a passage. If it `counts` not, what arrives stays there, and so is lost."""
    return plain_node(0 * identity(size), np.full(size, ENDS * counts))


class Queue:
    """If it `is_exact`, all its rates are true ones, and no chance loses its digits.

    Attributes
    ----------
    in_band, on_node : the numbers of their states
    way, leads_to : by state. One that leaves a node leads to the same unknown in a band
    """

    def __init__(self, bands: list[Band], nodes: list[Node], is_exact: bool = False) -> None:
        self.bands, self.nodes, self.is_exact = bands, nodes, is_exact
        sizes = [band.pencil.size for band in bands] + [node.way.size for node in nodes]
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1]))
        self.in_band, self.on_node = parts[: len(bands)], parts[len(bands) :]
        self.way, self.leads_to = np.zeros(sum(sizes)), np.arange(sum(sizes))
        for states, node in zip(self.on_node, nodes, strict=True):
            self.way[states] = node.way
        for k, states in enumerate(self.in_band):
            for beside, way in zip(self.on_node[k : k + 2], (+1, -1), strict=False):
                leaving = np.flatnonzero(self.way[beside] == way)
                self.leads_to[beside[leaving]] = states[leaving - nodes[k].offset * (way > 0)]

    def _links(self) -> Iterator[tuple[Array, Array]]:
        """Pairs of states, of which the first leads to the second."""
        yield np.arange(self.way.size), self.leads_to
        for k, ((pencil, width), states) in enumerate(zip(self.bands, self.in_band, strict=True)):
            i, j = nonzero(pencil.B)
            yield states[i], states[j]
            for at, arriving in ((k, pencil.minus), (k + 1, pencil.plus))[: 1 + (width < math.inf)]:
                i, j = nonzero(self.nodes[at].put[arriving + self.nodes[k].offset * (at == k)])
                yield states[arriving[i]], self.on_node[at][j]
        for (B, way, *_), states in zip(self.nodes, self.on_node, strict=True):
            i, j = nonzero(B)
            yield states[i[way[i] == 0]], states[j[way[i] == 0]]

    def graph(self, barred: ArrayLike = ()) -> Graph:
        """From the states that are `barred`, there is no way on."""
        links = np.concatenate([*self._links()], axis=1)
        return Graph(self.way.size, *links[:, ~np.isin(links[0], barred)])


class _Chain:
    """The steps between the states that leave a node, among those that are `live`.

    Attributes
    ----------
    bands : by their places, those with any live states
    open : that of them which has no top, if any
    held, going : for each node, its live states that stay and that do not
    column : by state of the queue, its place among those; they come before the ones that end
    size, width : how many leave a node, and how many do that or end
    """

    def __init__(self, queue: Queue, live: Array) -> None:
        self.queue, is_live = queue, np.bincount(live, minlength=queue.way.size) > 0
        self.bands: dict[int, FiniteBand | OpenBand] = {}
        for k, band in enumerate(queue.bands):
            if (states := np.flatnonzero(is_live[queue.in_band[k]])).size:
                self.bands[k] = (FiniteBand if band.width < math.inf else OpenBand)(band, states)
        self.open = next((band for band in self.bands.values() if isinstance(band, OpenBand)), None)
        way = np.where(is_live, np.abs(queue.way), -1)
        self.held = [np.flatnonzero(way[states] == 0) for states in queue.on_node]
        self.going = [np.flatnonzero(way[states] > 0) for states in queue.on_node]
        order = np.r_[np.flatnonzero(way == 1), np.flatnonzero(way == ENDS)]
        self.size, self.width = np.count_nonzero(way == 1), order.size
        self.column = np.full(way.size, -1)
        self.column[order] = self.column[queue.leads_to[order]] = np.arange(order.size)

    def columns(self, at: int) -> Array:
        """Those of the states that leave a node, or end on it."""
        return self.column[self.queue.on_node[at][self.going[at]]]

    def ways_in(self, k: int) -> Array:
        """For each way into a band, its state in the chain, or -1 if no node leads to it."""
        return self.column[self.queue.in_band[k][self.bands[k].ways_in]]

    def ways_out(self, k: int) -> Iterator[tuple[int, Matrix, slice]]:
        """Each node beside a band: where it puts what arrives, and that part of the fates."""
        band, nodes = self.bands[k], self.queue.nodes
        rising = band.rising.size if math.isfinite(band.width) else 0
        if rising:
            yield k + 1, nodes[k + 1].put[band.rising], slice(rising)
        yield k, nodes[k].put[nodes[k].offset + band.falling], slice(rising, LOST)

    def steps(self, meter: Meter, fates: Mapping[int, Array], starts: Mapping[int, Array]) -> Array:
        """From the `fates` in each band, and the `starts` on nodes. The last row is the start's."""
        steps = np.zeros((self.size + 1, self.width + 2), dtype=np.result_type(meter.s, float))

        def through(at: int) -> Array:
            (B, _, _, is_timed, _), held = self.queue.nodes[at], self.held[at]
            waiting = meter.on(self.queue.on_node[at][held], is_timed[held])
            return onward(B, held, self.going[at], waiting, self.queue.is_exact)

        for k, in_band in fates.items():
            rows = np.r_[self.ways_in(k), self.size]
            if (rows < 0).any():
                rows, in_band = rows[rows >= 0], in_band[rows >= 0]
            steps[rows, LOST:] += in_band[:, LOST:]
            for at, put, part in self.ways_out(k):
                places = rows[:, None], np.append(self.columns(at), [LOST, TIME])
                steps[places] += in_band[:, part] @ (put @ through(at))
        for at, masses in starts.items():
            steps[-1, np.r_[self.columns(at), LOST, TIME]] += masses @ through(at)
        return steps

    def entered(
        self, bands: Mapping[int, FiniteBand | OpenBand], fates: Mapping[int, Array], weights: Array
    ) -> list[Array]:
        """From the flux of each state: tells the bands theirs, and gives that into each node."""
        inflows = [np.zeros(node.way.size, dtype=weights.dtype) for node in self.queue.nodes]
        for k, band in bands.items():
            band.enter(np.r_[weights, 0][self.ways_in(k)])
            for at, put, part in self.ways_out(k):
                inflows[at] += band.entering @ fates[k][:-1, part] @ put
        return inflows


class SteadyState:
    """The stationary law on one closed class of states.

    Attributes
    ----------
    on_nodes : for each node, the masses on its states
    bands : by their places, those that are visited. Each knows the flux that enters it
    moments : for each of those, ∫ y^k π(y) dy for k = 0, 1, 2, with y counted from its bottom
    """

    def __init__(self, queue: Queue, states: Array) -> None:
        chain, self._is_exact = _Chain(queue, states), queue.is_exact
        self.bands, self.moments = chain.bands, dict[int, Array]()
        self.on_nodes = [np.zeros(node.way.size) for node in queue.nodes]
        if not queue.is_exact and chain.open and (drift := chain.open.pencil.drift) >= 0:
            raise ConvergenceError(
                f"Y is stable, but not on this mesh (drift {drift:+.4g}). Use a finer mesh or a "
                "higher degree, or leave the mesh out."
            )
        if not self.bands:  # The buffer stays on one node.
            at, held = max(enumerate(chain.held), key=lambda pair: pair[1].size)
            B = dense(block(queue.nodes[at].B, held, held))
            self.on_nodes[at][held] = self._weights(np.eye(held.size) + B / (norm(B) or 1))
        elif not queue.is_exact and chain.open and _is_the_papers_case(queue, chain.open):
            self._by_the_theorem(chain.open, queue.nodes[0], chain.held[0])
        else:
            self._by_the_chain(chain, queue.nodes)
        for masses, node in zip(self.on_nodes, queue.nodes, strict=True):
            masses *= node.is_timed
        total = sum(map(np.sum, [*self.on_nodes, *(rows[0] for rows in self.moments.values())]))
        fluxes = [band.entering for band in self.bands.values()]
        for masses in (*self.on_nodes, *self.moments.values(), *fluxes):
            masses /= total

    def _by_the_theorem(self, band: OpenBand, floor: Node, held: Array) -> None:
        """The core solves the chain on the short side of Ψ."""
        pencil, rows = band.pencil, floor.B[held]
        blocks = block(floor.put, band.falling, held), rows[:, held], rows[:, band.rising]
        K, A = band.resolvent(0.0), band.densities
        law = core.stationary_law(pencil.B, pencil.sign, band.psi, K, A, blocks)
        self.on_nodes[0][held], self.moments[0] = law.p, law.moments
        band.enter(law.outflow)

    def _by_the_chain(self, chain: _Chain, nodes: list[Node]) -> None:
        fates = {k: band.opened(0) for k, band in self.bands.items()}
        by_node = map(chain.columns, range(len(nodes)))
        weights = self._weights(chain.steps(Meter(), fates, {})[:-1, :LOST], by_node)
        inflows = chain.entered(self.bands, fates, weights)
        self.moments = {k: band.moments(3) for k, band in self.bands.items()}
        for at, held in enumerate(chain.held):
            self.on_nodes[at][held] = self._stays(nodes[at].B[held], held, inflows[at][held])

    def _stays(self, rows: Matrix, held: Array, inflow: Array) -> Array:
        """The masses that an inflow keeps on the states that are held, from their rows of B."""
        if not self._is_exact or not held.size:
            return Factors(-rows[:, held]).solve_rows(inflow)
        rates = np.c_[np.delete(dense(rows), held, axis=1).sum(axis=1), dense(rows[:, held])]
        shares = stationary_vector(np.vstack([np.r_[0, inflow], rates]))
        return shares[1:] / shares[0]

    def _weights(self, steps: Array, by_node: Iterable[Array] = ()) -> Array:
        """The row that the steps leave as it is."""
        if self._is_exact:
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


def _is_the_papers_case(queue: Queue, band: OpenBand) -> bool:
    """Whether that is the only band, and the floor holds all that arrives."""
    return (
        len(queue.bands) == 1
        and not abs(block(queue.nodes[0].put, band.falling, band.rising)).sum()
    )


class Occupation:
    """The resolvent: ∫ exp(-st) P(the state at t) dt, from masses on the states that nodes lead to.

    Attributes
    ----------
    work : the multiply-adds for one s, if they grow with a mesh
    """

    def __init__(self, queue: Queue, start: Array) -> None:
        self._starts = dict(enumerate(start[queue.leads_to[states]] for states in queue.on_node))
        first = np.concatenate(
            [queue.on_node[at][masses != 0] for at, masses in self._starts.items()]
        )
        self._chain = _Chain(queue, queue.graph().reached(first))
        self.work = sum(band.work for band in self._chain.bands.values())

    def at(self, s: complex) -> tuple[list[Array], dict[int, FiniteBand | OpenBand]]:
        """The masses on each node, and the bands that are reached, each with its flux."""
        chain, bands = self._chain, {k: copy(band) for k, band in self._chain.bands.items()}
        fates = {k: band.opened(s) for k, band in bands.items()}
        starts = {at: masses for at, masses in self._starts.items() if masses.any()}
        steps = chain.steps(Meter(s), fates, starts)[:, :LOST]
        weights = Factors(np.eye(len(steps) - 1) - steps[:-1]).solve_rows(steps[-1])
        on_nodes = chain.entered(bands, fates, weights)
        for at, (node, masses) in enumerate(zip(chain.queue.nodes, on_nodes, strict=True)):
            inflow, held = masses + self._starts[at], chain.held[at]
            stay = Factors(plus_diagonal(-block(node.B, held, held), s * node.is_timed[held]))
            masses[:] = 0
            masses[held] = stay.solve_rows(inflow[held]) * node.is_timed[held]
        return on_nodes, bands


class Outcome(NamedTuple):
    """How a passage ends, if it is stopped at the rate s."""

    masses: Array  # E[exp(-sτ); the state at τ], on all the states of the queue
    lost: complex  # the rest of the mass, to its own relative accuracy
    time: complex  # the mean time until the passage ends or is lost
    longest: float  # the largest such time from any state on the way


class Absorption:
    """A passage from masses `inside` bands and `on_nodes`, each by its place, to the ends.

    `read` makes the transform from the masses on the states of the queue. Mass that gets to a state
    that is `barred` is lost.

    Attributes
    ----------
    open : the open band, if it is on the way
    is_bounded : whether it gets to no open band. Only then are its losses and its time known
    is_closed : whether an end can be reached from wherever the start leads
    is_certain : whether it is both
    work : the multiply-adds of one transform, if they grow with a mesh
    """

    def __init__(
        self,
        queue: Queue,
        inside: Mapping[int, Inside],
        on_nodes: Mapping[int, Array],
        read: Callable[[Array], Array],
        barred: ArrayLike = (),
    ) -> None:
        self.queue, self._inside, self._on_nodes, self._read = queue, inside, on_nodes, read
        starts = [queue.in_band[k][np.nonzero(start.masses)[-1]] for k, start in inside.items()]
        starts += [queue.on_node[at][masses != 0] for at, masses in on_nodes.items()]
        self._ends = np.flatnonzero(queue.way == ENDS)
        graph, first = queue.graph(barred), np.concatenate([self._ends[:0], *starts])
        self._first = first
        live, self.is_closed = graph.on_the_way(first, self._ends)
        self._chain, self._ends = _Chain(queue, live), np.intersect1d(self._ends, live)
        self.is_bounded, self.open = (
            all(band.width < math.inf for band in queue.bands),
            self._chain.open,
        )
        if not self.is_bounded and len(queue.bands) > 1:
            self.is_bounded = not np.isin(queue.in_band[-1], graph.reached(first)).any()
        self.is_certain = self.is_closed and self.is_bounded
        self.work = sum(band.work for band in self._chain.bands.values())

    def _outcome(self, meter: Meter, chain: _Chain) -> Outcome:
        size, in_band = chain.size, self.queue.in_band
        fates = {
            k: band.fates(meter.on(in_band[k]), self._inside.get(k))
            for k, band in chain.bands.items()
        }
        steps = chain.steps(meter, fates, self._on_nodes)
        by_state = absorbed(steps[:-1, :size], steps[:-1, size:])
        fate = steps[-1, :size] @ by_state + steps[-1, size:]
        masses = np.zeros(chain.column.size, dtype=fate.dtype)
        masses[self._ends] = fate[:LOST]
        trapped = sum(start.masses[0].sum() for k, start in self._inside.items() if k not in fates)
        longest = max(np.abs(rows[:, TIME]).max(initial=0) for rows in (by_state, *fates.values()))
        return Outcome(masses, fate[LOST] + trapped, fate[TIME], max(longest, abs(fate[TIME])))

    @cached_property
    def undiscounted(self) -> Outcome:
        with np.errstate(all="ignore"):
            outcome = self._outcome(Meter(), self._chain)
        if not abs(outcome.time) + outcome.longest < _LONGEST or (
            self.is_certain and outcome.lost != 0
        ):
            raise ModelError(
                f"This passage takes longer than {_LONGEST:g} on average, which is beyond double "
                "precision: in effect it never happens. Use a smaller buffer or a nearer end."
            )
        return outcome

    def reward(self, meter: Meter, is_endless: bool = False) -> float:
        """The mean gain until the end. If it `is_endless`, the paths that never end count too."""
        chain = self._chain
        if is_endless:
            exits = np.r_[self._ends, np.flatnonzero(meter.s)]
            chain = _Chain(self.queue, self.queue.graph().on_the_way(self._first, exits)[0])
        return float(self._outcome(meter, chain).time.real)

    def __call__(self, s: complex) -> Array:
        """The transform E[exp(-sτ); the state at τ]."""
        return self._read((self._outcome(Meter(s), self._chain) if s else self.undiscounted).masses)
