"""Rays as states: the mass on each segment gets its own copy of the unknowns, in the one pencil.

DG smears that mass in y, but the copy knows where it really is. Where a segment ends on a boundary
of Y, y alone decides: mass that gets to the end's x first waits there, and mass anywhere in the
copy that gets to the boundary is put exactly on that end.

A state is an unknown in a band, or on a side, or in a copy. All are linked in one matrix, which is
then split into the pencils and the nodes.
"""

import numpy as np
from scipy import sparse

from .._geometry.partition import TIE
from .._geometry.rays import Clock, Owner, Rays, Segment, clocks_of
from .._model.layers import is_side
from .._queue.pencil import Pencil, identity, stored
from .._queue.visits import Node
from ..core._dg import Entries, from_entries
from ..core._linalg import Array, Matrix, block, dense, row_norms, sliceable
from .assembly import generator_parts
from .space import Space
from .system import OnLayer, System, plain_system, queue_of

PLAIN, WAITING, PASSING = range(3)  # a passing state takes no time: it is where a ray hits


def with_copies(parts: dict[int, OnLayer], rays: Rays, segments: list[Segment]) -> System:
    """The mesh must have a node on each end of the segments."""
    owners: list[Owner] = [ray for ray in segments if _starts_inside(parts[0].space, ray)]
    owners += clocks_of(segments, rays.firsts)
    return _Builder(parts, rays, owners).system() if owners else plain_system(rays.layers, parts)


def _starts_inside(space: Space, segment: Segment) -> bool:
    top = space.nodes[-1]
    return segment.low < top * (1 - TIE) or segment.low == segment.high <= top


class _Builder:
    def __init__(self, parts: dict[int, OnLayer], rays: Rays, owners: list[Owner]) -> None:
        self._on, self._rays, self._layers = parts, rays, rays.layers
        self._space = space = parts[0].space
        self._sides = [layer for layer in parts if is_side(layer)]
        self._owners = owners
        self._states: list[Array] = []  # rows of unknown, layer, owner and kind
        self._count = 0
        self._links: list[Entries] = []
        self._rates: list[tuple[Array, Array]] = []  # states with an r of their own, and that r
        self._hits: dict[tuple[Owner, int], Array] = {}  # by side: the passing state of each phase

        generators = {rules: generator_parts(rules) for rules in {p.space for p in parts.values()}}
        self._parts = {k: generators[part.space] for k, part in parts.items()}
        self._plain: dict[Owner | int, Array] = {
            band: self._new(np.arange(space.size), band) for band in self._layers.bands
        }
        for side in self._sides:  # An unknown that leaves a side is in the band beside it.
            ways, states = parts[side].way, np.empty(space.size, dtype=int)
            states[ways == 0] = self._new(np.flatnonzero(ways == 0), side)
            for way, band in self._layers.beside(side).items():
                states[ways == way] = self._plain[band][ways == way]
            self._plain[side] = states

        self._members = {owner: np.flatnonzero(self._is_member(owner)) for owner in owners}
        self._into: dict[Owner | int, Array] = {}
        for k, (owner, members) in enumerate(self._members.items()):
            self._into[owner] = self._plain[owner.layer].copy()
            self._into[owner][members] = self._new(members, owner.layer, k)

    def _new(self, unknowns: Array, layer: int, owner: int = -1, kind: int = PLAIN) -> Array:
        self._states.append(np.column_stack(np.broadcast_arrays(unknowns, layer, owner, kind)))
        self._count += unknowns.size
        return np.arange(self._count - unknowns.size, self._count)

    def _nodes(self, segment: Segment) -> tuple[int, int]:
        """The nodes at its ends. One that goes on past the cut in X ends there."""
        nodes = self._space.nodes
        return int(np.abs(nodes - segment.low).argmin()), int(np.abs(nodes - segment.high).argmin())

    def _is_member(self, owner: Owner) -> Array:
        space, pencil = self._space, self._on[owner.layer].pencil
        if isinstance(owner, Clock):
            sizes = row_norms(pencil.C), np.sign(owner.rate) * pencil.C.diagonal()
            has_its_rate = np.isclose(sizes, abs(owner.rate), 1e-12, 0).all(axis=0)
            low, high = space.nodes[space.node], space.nodes[space.node + (space.slot > 0)]
            is_beyond = (high <= owner.below * (1 + TIE)) | (low >= owner.above * (1 - TIE))
            return has_its_rate | is_beyond
        (first, last), alike = self._nodes(owner), owner.phases[space.phase]
        if owner.low == owner.high:
            return alike & (space.slot == 0) & (space.node == first)
        on_cells = alike & (space.slot > 0) & (space.node >= first) & (space.node < last)
        if not owner.beside:
            return on_cells
        # Mass that X's ends hold stays beside the ray, unless Y moves back across it.
        ends = [node for node, hit in zip((first, last), owner.hits, strict=True) if not hit]
        is_held = (space.slot == 0) & np.isin(space.node, ends)
        return on_cells | is_held & (pencil.sign != -owner.beside)

    def _departures(self, side: int) -> Array:
        """Where a flux through a node goes on that boundary: one that leaves it starts a ray."""
        space, targets = self._on[side].space, self._plain[side].copy()
        for (its_side, level, phase), segment in self._rays.sources.items():
            if its_side == side and segment in self._into and level <= space.nodes[-1]:
                node = space.partition.node_at(level)
                if node is not None:
                    unknowns = space.entry(np.array([node]), np.array([phase]))[0]
                    unknowns = unknowns[unknowns >= 0]
                    targets[unknowns] = self._into[segment][unknowns]
        return targets

    def _onward(self, segment: Segment, end: int, layer: int) -> Array:
        """Where a flux out of that end goes, on each unknown."""
        targets = self._departures(layer) if is_side(layer) else self._plain[layer].copy()
        if segment.beside:
            targets = self._within(segment)
        for (its_end, phase), following in segment.following.items():
            if its_end == end and following in self._into:
                in_phase = self._space.phase == phase
                targets[in_phase] = self._into[following][in_phase]
        return targets

    def _within(self, owner: Owner) -> Array:
        """Where a change of phase inside it goes, on each unknown."""
        targets = self._plain[owner.layer].copy()
        for target in [*(owner.wider if isinstance(owner, Segment) else ()), owner]:
            if target in self._into:
                targets[self._members[target]] = self._into[target][self._members[target]]
        return targets

    def _link(self, matrix: Matrix, unknowns: Array, states: Array, targets: Array) -> None:
        """Gives those states the rows of those unknowns, with their columns sent to the targets."""
        rows = sparse.coo_array(matrix[unknowns])
        self._links.append((states[rows.row], targets[rows.col], rows.data))

    def _add_copy(self, k: int, owner: Owner) -> None:
        space, members, states = self._space, self._members[owner], self._into[owner]
        layer, within = owner.layer, self._within(owner)
        inner, through = self._parts[layer]
        self._link(inner, members, states[members], within)
        if isinstance(owner, Clock):
            self._rates.append((states[members], np.full(members.size, owner.rate)))
        goes_on = np.ones(members.size, dtype=bool)
        if isinstance(owner, Segment) and owner.low == owner.high:
            within = self._onward(owner, 0, layer)
            within[members] = states[members]
        elif isinstance(owner, Segment):
            for end, level, phases in owner.arrivals():
                cell = self._nodes(owner)[end] - end
                at_end = np.isin(members, space.cell[cell]) & np.isin(space.phase[members], phases)
                goes_on &= ~at_end
                is_cut = level > space.nodes[-1] * (1 + TIE) or not self._is_real(level)
                if owner.hits[end] or is_cut:
                    self._add_waiting(k, owner, end, phases, within)
                else:
                    last_ones = members[at_end]
                    onward = self._onward(owner, end, layer)
                    self._link(through, last_ones, states[last_ones], onward)
        self._link(through, members[goes_on], states[members[goes_on]], within)

    def _is_real(self, level: float) -> bool:
        """Whether X can go on from that level, which it cannot at a cut."""
        partition = self._space.partition
        has_cut = partition.real_nodes < partition.nodes.size
        return not has_cut or level < partition.nodes[-1] * (1 - TIE)

    def _add_waiting(
        self, k: int, segment: Segment, end: int, phases: Array, within: Array
    ) -> None:
        """A state for each phase that arrives at the end, with the segment's own r and T."""
        space, cell = self._space, self._nodes(segment)[end] - end
        outlets = space.cell[cell, phases, -end]
        waiting = self._new(outlets, segment.layer, k, WAITING)
        partition = self._on[segment.layer].space.partition
        outflow = np.abs(partition.exit_speeds[cell, phases]) / space.weights[outlets]
        self._links.append((self._into[segment][outlets], waiting, outflow))
        if not segment.rides:
            self._rates.append(
                (waiting, self._on[segment.layer].pencil.C[outlets] @ np.ones(space.size))
            )

        T, others = segment.T[phases], np.setdiff1d(np.arange(len(segment.T)), phases)
        shares = space.basis.entry_right if end else space.basis.entry_left
        self._links.append((waiting[:, None], waiting, T[:, phases]))
        targets = within[space.cell[cell, others]]
        self._links.append((waiting[:, None, None], targets, T[:, others, None] * shares))
        if (side := segment.hits[end]) in self._sides:
            self._add_hit(segment, end, phases, side)

    def _add_hit(self, segment: Segment, end: int, phases: Array, side: int) -> None:
        """A passing state for each phase, which puts the mass on the end by the side's rules."""
        level, node = (segment.low, segment.high)[end], self._nodes(segment)[end]
        if level > self._space.nodes[-1] * (1 + TIE):
            return
        passing = self._new(np.full(phases.size, -1), side, kind=PASSING)
        self._hits[segment, side] = np.full(len(segment.T), -1)
        self._hits[segment, side][phases] = passing
        after = self._rays.after_jumps(level, side)[phases]
        everything = np.arange(len(segment.T))
        unknowns, shares = self._on[side].space.entry(np.full(everything.size, node), everything)
        targets = np.where(unknowns < 0, -1, self._onward(segment, end, side)[unknowns])
        pace = np.abs(segment.T).max() or 1.0  # any rate will do, and this one is like the others
        self._links.append((passing, passing, np.array(-pace)))
        self._links.append((passing[:, None, None], targets, pace * after[..., None] * shares))

    def _arrivals(self, side: int, free: Array, unknown: Array, owner: Array) -> Matrix:
        """From each of the `free` states, where it is put as it gets to that side."""
        space, put = self._space, self._on[side].put
        exact = np.full(self._count, -1)
        for k, copied in enumerate(self._owners):
            if (copied, side) in self._hits:
                exact[owner == k] = self._hits[copied, side][space.phase[unknown[owner == k]]]
        others = free[exact[free] < 0]
        rows = sparse.coo_array((identity(space.size) if put is None else put)[unknown[others]])
        is_point = space.slot[unknown[others[rows.row]]] == 0
        targets = np.where(is_point, self._departures(side)[rows.col], self._plain[side][rows.col])
        as_usual = others[rows.row], targets, rows.data
        return from_entries(self._count, [as_usual, (free, exact[free], np.ones(1))])

    def system(self) -> System:
        layers, everything = self._layers, np.arange(self._space.size)
        for band in layers.bands:
            self._link(self._on[band].pencil.B, everything, self._plain[band], self._plain[band])
        for k in self._sides:
            held, (inner, through) = np.flatnonzero(self._on[k].way == 0), self._parts[k]
            self._link(inner, held, self._plain[k][held], self._plain[k])
            self._link(through, held, self._plain[k][held], self._departures(k))
        for k, owner in enumerate(self._owners):
            self._add_copy(k, owner)
        links = sliceable(from_entries(self._count, self._links))

        # In the order of their levels, so that B stays banded.
        unknown, layer, owner_of, kind = np.concatenate(self._states).T
        order = np.argsort(unknown, kind="stable")
        states = {k: order[layer[order] == k] for k in (*layers.bands, *layers.y_of)}
        pencils = {k: self._pencil(k, links, states[k], unknown) for k in layers.bands}
        nodes, listed = {}, [states[k] for k in layers.bands]
        for side in layers.y_of:
            bands = layers.beside(side)
            free = np.concatenate([states[k] for k in bands.values()])
            listed.append(both := np.r_[free, states[side]])
            if side in self._sides:
                ways = [way * (pencils[k].sign == way) for way, k in bands.items()]
                B = stored(block(links, both, both))
                put = block(sliceable(self._arrivals(side, free, unknown, owner_of)), free, both)
                put, offset = put if sparse.issparse(B) else dense(put), free.size - ways[-1].size
                way = np.concatenate([*ways, 0 * states[side]])
                nodes[side] = Node(B, way, put, unknown[both] >= 0, offset)

        # A node lists the states of its bands again, so each counts where it first stands.
        stands = np.concatenate(listed)
        place = np.unique(stands, return_index=True)[1]
        entries = {key: place[own] for key, own in (self._plain | self._into).items()}
        of_states = np.repeat([*states], [part.size for part in listed]), owner_of[stands]
        queue, is_waiting = queue_of(layers, pencils, nodes), kind[stands] == WAITING
        return System(
            layers, self._on, queue, self._owners, unknown[stands], *of_states, is_waiting, entries
        )

    def _pencil(self, band: int, links: Matrix, states: Array, unknown: Array) -> Pencil:
        whole, place = self._on[band].pencil, np.full(self._count, -1)
        place[states] = np.arange(states.size)
        C, R = self._copied(band, whole.C, place, 1), self._copied(band, whole.R, place, -1)
        sign = np.r_[whole.sign[unknown[states]], 0]  # The last takes those of other bands.
        for some, rates in self._rates:
            sign[place[some]] = np.sign(rates)
        return Pencil(block(links, states, states), C, R, sign[:-1], whole.weights[unknown[states]])

    def _copied(self, band: int, matrix: Matrix, place: Array, power: int) -> Matrix:
        """C or R on all the states of a band."""
        entries, every = [], sparse.coo_array(matrix)
        for owner in [None, *(ray for ray in self._owners if isinstance(ray, Segment))]:
            states = place[self._plain[band] if owner is None else self._into[owner]]
            is_copied = slice(None) if owner is None else np.isin(every.row, self._members[owner])
            rows, columns = states[every.row[is_copied]], states[every.col[is_copied]]
            entries.append((rows, columns, every.data[is_copied]))
        for waiting, rates in self._rates:
            slowness = np.divide(1, np.abs(rates), 0 * rates, where=rates != 0)
            values = rates if power > 0 else slowness
            entries.append((place[waiting], place[waiting], values))
        return stored(from_entries(int(place.max()) + 1, entries))
