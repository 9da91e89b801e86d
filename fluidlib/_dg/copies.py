"""Rays as states: the mass on each segment gets its own copy of the unknowns, in the one pencil.

DG smears that mass in y, but the copy knows where it really is. Where a segment ends on a boundary
of Y, y alone decides: mass that gets to the end's x first waits there, and mass anywhere in the
copy that gets to the boundary is put exactly on that end.

A state is an unknown off the boundaries, or on one of them, or in a copy. All are linked in one
matrix, which is then split into the pencil and its nodes.
"""

import numpy as np
from scipy import sparse

from .._geometry.partition import TIE
from .._geometry.rays import Clock, Owner, Rays, Segment, clocks_of
from .._queue.pencil import Pencil, stored
from .._queue.visits import Node
from ..core._dg import Entries, from_entries
from ..core._linalg import Array, Matrix, block, dense, sliceable
from .assembly import Side, System, generator_parts, plain_system
from .space import Space

PLAIN, WAITING, PASSING = range(3)  # a passing state takes no time: it is where a ray hits


def with_copies(
    space: Space, whole: Pencil, sides: dict[int, Side], rays: Rays, segments: list[Segment]
) -> System:
    """`sides` has the boundaries that reflect. The mesh must have a node on each end."""
    segments = [ray for ray in segments if ray.rides in (0, *sides)]
    owners: list[Owner] = [ray for ray in segments if _starts_inside(space, ray)]
    owners += clocks_of(segments, rays.firsts)
    if not owners:
        return plain_system(whole, sides)
    return _Builder(space, whole, sides, rays, owners).system()


def _starts_inside(space: Space, segment: Segment) -> bool:
    top = space.nodes[-1]
    return segment.low < top * (1 - TIE) or segment.low == segment.high <= top


class _Builder:
    def __init__(
        self, space: Space, whole: Pencil, sides: dict[int, Side], rays: Rays, owners: list[Owner]
    ) -> None:
        self._space, self._whole, self._sides, self._rays = space, whole, sides, rays
        self._owners = owners
        self._states: list[Array] = []  # rows of unknown, layer, owner and kind
        self._count = 0
        self._links: list[Entries] = []
        self._rates: list[tuple[Array, Array]] = []  # states with an r of their own, and that r
        self._hits: dict[tuple[Owner, int], Array] = {}  # by side: the passing state of each phase

        # Layer 0 is off the boundaries. On a boundary, an unknown that leaves it is in layer 0.
        self._spaces = {0: space} | {k: side.space for k, side in sides.items()}
        parts = {id(rules): generator_parts(rules) for rules in set(self._spaces.values())}
        self._parts = {k: parts[id(rules)] for k, rules in self._spaces.items()}
        self._plain = {0: self._new(np.arange(space.size), 0)}
        for k, side in sides.items():
            self._plain[k] = self._plain[0].copy()
            self._plain[k][side.node.way == 0] = self._new(np.flatnonzero(side.node.way == 0), k)

        self._members = {owner: np.flatnonzero(self._is_member(owner)) for owner in owners}
        self._into: dict[Owner | None, Array] = {}
        for k, (owner, members) in enumerate(self._members.items()):
            self._into[owner] = self._plain[_layer(owner)].copy()
            self._into[owner][members] = self._new(members, _layer(owner), k)

    def _new(self, unknowns: Array, layer: int, owner: int = -1, kind: int = PLAIN) -> Array:
        self._states.append(np.column_stack(np.broadcast_arrays(unknowns, layer, owner, kind)))
        self._count += unknowns.size
        return np.arange(self._count - unknowns.size, self._count)

    def _nodes(self, segment: Segment) -> tuple[int, int]:
        """The nodes at its ends. One that goes on past the cut in X ends there."""
        nodes = self._space.nodes
        return int(np.abs(nodes - segment.low).argmin()), int(np.abs(nodes - segment.high).argmin())

    def _is_member(self, owner: Owner) -> Array:
        space, C = self._space, self._whole.C
        if isinstance(owner, Clock):
            sizes = abs(C) @ np.ones(space.size), np.sign(owner.rate) * C.diagonal()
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
        return on_cells | is_held & (self._whole.sign != -owner.beside)

    def _departures(self, side: int) -> Array:
        """Where a flux through a node goes on that boundary: one that leaves it starts a ray."""
        space, targets = self._space, self._plain[side].copy()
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
        targets = self._departures(layer) if layer else self._plain[0].copy()
        if segment.beside:
            targets = self._within(segment)
        for (its_end, phase), following in segment.following.items():
            if its_end == end and following in self._into:
                in_phase = self._space.phase == phase
                targets[in_phase] = self._into[following][in_phase]
        return targets

    def _within(self, owner: Owner) -> Array:
        """Where a change of phase inside it goes, on each unknown."""
        targets = self._plain[_layer(owner)].copy()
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
        layer, within = _layer(owner), self._within(owner)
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
        waiting = self._new(outlets, segment.rides, k, WAITING)
        partition = self._spaces[segment.rides].partition
        outflow = np.abs(partition.exit_speeds[cell, phases]) / space.weights[outlets]
        self._links.append((self._into[segment][outlets], waiting, outflow))
        if not segment.rides:
            self._rates.append((waiting, self._whole.C[outlets] @ np.ones(space.size)))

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
        after = self._rays.after_jumps(level)[phases]
        everything = np.arange(len(segment.T))
        unknowns, shares = self._spaces[side].entry(np.full(everything.size, node), everything)
        targets = np.where(unknowns < 0, -1, self._onward(segment, end, side)[unknowns])
        pace = np.abs(segment.T).max() or 1.0  # any rate will do, and this one is like the others
        self._links.append((passing, passing, np.array(-pace)))
        self._links.append((passing[:, None, None], targets, pace * after[..., None] * shares))

    def _arrivals(self, side: int, unknown: Array, layer: Array, owner: Array) -> Matrix:
        """From each state off the boundaries, where it is put as it gets to that side."""
        space, put = self._space, self._sides[side].node.put
        free = np.flatnonzero(layer == 0)
        exact = np.full(self._count, -1)
        for k, copied in enumerate(self._owners):
            if (copied, side) in self._hits:
                exact[owner == k] = self._hits[copied, side][space.phase[unknown[owner == k]]]
        others = free[exact[free] < 0]
        rows = sparse.coo_array(put[unknown[others]])
        as_usual = others[rows.row], self._plain[side][rows.col], rows.data
        return from_entries(self._count, [as_usual, (free, exact[free], np.ones(1))])

    def system(self) -> System:
        whole, everything = self._whole, np.arange(self._space.size)
        self._link(whole.B, everything, self._plain[0], self._plain[0])
        for k, side in self._sides.items():
            held, (inner, through) = np.flatnonzero(side.node.way == 0), self._parts[k]
            self._link(inner, held, self._plain[k][held], self._plain[k])
            self._link(through, held, self._plain[k][held], self._departures(k))
        for k, owner in enumerate(self._owners):
            self._add_copy(k, owner)
        links = sliceable(from_entries(self._count, self._links))

        # In the order of their levels, so that B stays banded.
        unknown, layer, owner_of, kind = np.concatenate(self._states).T
        order = np.argsort(unknown, kind="stable")
        free = order[layer[order] == 0]
        place = np.full(self._count, -1)
        place[free] = np.arange(free.size)
        C, R = self._copied(whole.C, place, 1), self._copied(whole.R, place, -1)
        unknowns = unknown[free]
        B = block(links, free, free)
        sign = whole.sign[unknowns]
        for states, rates in self._rates:
            sign[place[states]] = np.sign(rates)
        pencil = Pencil(B, C, R, sign, whole.weights[unknowns])

        nodes, on_node, after = {}, {}, place.copy()
        for k in self._sides:
            held, put = order[layer[order] == k], self._arrivals(k, unknown, layer, owner_of)
            after[held], states = free.size + np.arange(held.size), np.r_[free, held]
            way, on_node[k] = np.r_[-k * (sign == -k), 0 * held], unknown[states]
            B, put = stored(block(links, states, states)), block(sliceable(put), free, states)
            nodes[k] = Node(B, way, put if sparse.issparse(B) else dense(put), on_node[k] >= 0)
        entries = {key: after[states] for key, states in self._into.items()}
        entries[None] = place[self._plain[0]]
        is_waiting = kind[free] == WAITING
        return System(
            pencil, nodes, on_node, self._owners, unknowns, owner_of[free], is_waiting, entries
        )

    def _copied(self, matrix: Matrix, place: Array, power: int) -> Matrix:
        """C or R on all the states off the boundaries."""
        entries, every = [], sparse.coo_array(matrix)
        for owner in [None, *(ray for ray in self._owners if isinstance(ray, Segment))]:
            states = place[self._plain[0] if owner is None else self._into[owner]]
            is_copied = slice(None) if owner is None else np.isin(every.row, self._members[owner])
            rows, columns = states[every.row[is_copied]], states[every.col[is_copied]]
            entries.append((rows, columns, every.data[is_copied]))
        for waiting, rates in self._rates:
            slowness = np.divide(1, np.abs(rates), 0 * rates, where=rates != 0)
            values = rates if power > 0 else slowness
            entries.append((place[waiting], place[waiting], values))
        return stored(from_entries(int(place.max()) + 1, entries))


def _layer(owner: Owner) -> int:
    return owner.rides if isinstance(owner, Segment) else 0
