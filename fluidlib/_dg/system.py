"""The queue of Y on a mesh: a pencil for each band, and a node for each side."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._geometry.rays import Owner, Segment
from .._geometry.rules import Rules
from .._model.layers import CEILING, FLOOR, Layers, is_side
from .._model.model import Model, has_feedback
from .._queue.pencil import Pencil, stored
from .._queue.visits import Band, Node, Queue, absorbing, plain_node
from .._support.inputs import Array
from ..core._dg import from_entries
from ..core._linalg import Matrix
from .assembly import assemble
from .space import Space


class OnLayer(NamedTuple):
    """The unknowns under the rules of one layer.

    On a side, `way` is that in which each leaves at once, and `put` says where arrivals go.
    """

    space: Space
    pencil: Pencil
    way: Any = None
    put: Matrix = None


def discretised(space: Space, layers: Layers, ends: Sequence[int] = ()) -> dict[int, OnLayer]:
    """Each band, and each side but the `ends` of a passage."""
    by_model: dict[Model, OnLayer] = {}
    for band in reversed(layers.bands):  # An open one may be too large, and is refused first.
        if (model := layers.models[band]) not in by_model:
            under = space if model is space.model else space.under(model)
            by_model[model] = OnLayer(under, assemble(under, math.isinf(layers.ends(band)[1])))
    parts = {band: by_model[layers.models[band]] for band in layers.bands}
    rules = Rules(layers, space.nodes, ends) if has_feedback(space.model) else None
    for side in (side for side in layers.y_of if side not in ends):
        if rules:
            parts[side] = _on_side(rules, side, parts)
        else:
            sign = parts[0].pencil.sign
            parts[side] = parts[0]._replace(way=sign * np.isin(sign, [*layers.beside(side)]))
    return parts


def _on_side(rules: Rules, side: int, parts: dict[int, OnLayer]) -> OnLayer:
    """Mass on a node of X goes by that side's rules, unless it leaves the side at once."""
    ways, bands = rules.ways[side][::2], rules.layers.beside(side)
    space = parts[0].space.under(rules.layers.models[side])
    for way, band in bands.items():
        space.partition.direction[ways == way] = rules.under[band].direction[ways == way]
    pencil = assemble(space, for_psi=False)
    wanted = np.where(space.slot > 0, pencil.sign, ways[space.node, space.phase])
    leaving = sum(w * ((wanted == w) & (parts[k].pencil.sign == w)) for w, k in bands.items())

    jumps = rules.layers.jumps.get(side, np.eye(len(space.model.phases)))
    i, j = np.nonzero(jumps)
    node, k = np.nonzero(space.atom[:, i] >= 0)
    targets, shares = space.entry(node, j[k])
    on_atoms = space.atom[node, i[k], None], targets, jumps[i, j][k, None] * shares
    on_cells = space.cell[:, i], space.cell[:, j], jumps[i, j][:, None]
    return OnLayer(space, pencil, leaving, stored(from_entries(space.size, [on_atoms, on_cells])))


class System(NamedTuple):
    """A queue, with what each of its states stands for. Those of the bands come first.

    Attributes
    ----------
    unknown : by state, that of the space which it copies, or beside which it waits; -1 if it passes
    layer : by state
    owner : by state, its place among the `owners`, or -1 for the space's own unknowns
    is_waiting : by state
    entries : for each layer and each owner, the state that takes what it gets on each unknown
    """

    layers: Layers
    parts: dict[int, OnLayer]
    queue: Queue
    owners: list[Owner]
    unknown: Array
    layer: Array
    owner: Array
    is_waiting: Array
    entries: dict[Owner | int, Array]

    def folded(self, masses: Array, among: Any = True, first: int = 0) -> Array:
        """The masses on the states from the `first` on, added up on the unknowns of the space."""
        states = first + np.arange(masses.shape[-1])
        kept = np.broadcast_to(among, self.unknown.shape)[states] & (self.unknown[states] >= 0)
        result = np.zeros((*masses.shape[:-1], self.entries[0].size), dtype=masses.dtype)
        np.add.at(result.T, self.unknown[states[kept]], masses[..., kept].T)
        return result

    def cut_off(self) -> Array:
        """The states of copies that are never left and meet no side."""
        misses = [isinstance(owner, Segment) and not any(owner.hits) for owner in self.owners]
        found, is_free = [np.zeros(0, dtype=int)], ~np.r_[misses, False].astype(bool)[self.owner]
        for band, states in zip(self.queue.bands, self.queue.in_band, strict=True):
            if not is_free[states].all():
                ways_out = np.flatnonzero(is_free[states])
                found.append(np.delete(states, band.pencil.graph.reached(ways_out, backwards=True)))
        return np.concatenate(found)


def queue_of(layers: Layers, pencils: dict[int, Pencil], nodes: dict[int, Node]) -> Queue:
    """A side that has no node is the end of a passage."""
    bands = [Band(pencils[k], layers.ends(k)[1] - layers.ends(k)[0]) for k in layers.bands]
    sizes = {FLOOR: bands[0].pencil.size, CEILING: bands[-1].pencil.size}
    return Queue(bands, [nodes.get(side) or absorbing(sizes[side], True) for side in layers.y_of])


def plain_system(layers: Layers, parts: dict[int, OnLayer]) -> System:
    """The system with no copies for rays."""
    nodes = {k: plain_node(p.pencil.B, p.way, p.put) for k, p in parts.items() if is_side(k)}
    queue = queue_of(layers, {k: part.pencil for k, part in parts.items()}, nodes)
    order, size = [*layers.bands, *layers.y_of], parts[0].space.size
    entries: dict[Owner | int, Array] = dict(
        zip(order, queue.leads_to.reshape(-1, size), strict=True)
    )
    unknown, layer = np.tile(np.arange(size), len(order)), np.repeat(order, size)
    owner, is_waiting = np.full(layer.size, -1), np.zeros(layer.size, dtype=bool)
    return System(layers, parts, queue, [], unknown, layer, owner, is_waiting, entries)
