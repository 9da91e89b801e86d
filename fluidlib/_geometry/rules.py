"""What holds on each layer of Y, and where Y leaves a side."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import TypeVar

import numpy as np

from .._model.layers import CEILING, FLOOR, Layers
from .._support.errors import ModelError
from .._support.inputs import Array
from .._support.markov import closed_classes, stationary_vector
from .partition import TIE, Partition

Table = TypeVar("Table")


class Rules:
    """The partitions of the layers, on the same nodes.

    Mass on a side of Y, a start included, follows that side's rules until they take it to where r
    leads Y off. The rules of a side that ends a passage play no part. It raises if the rules would
    hand over to each other without end.

    Attributes
    ----------
    under : the partition of each layer
    free : that of the lowest band
    ways : for each side that reflects, by region and phase, the way in which Y leaves it at once if
        X is put there: +1, -1, or 0 if it stays
    """

    def __init__(self, layers: Layers, nodes: Array, absorbing: Sequence[int] = ()) -> None:
        self.layers, self.y_of, self.absorbing = layers, layers.y_of, absorbing
        by_model = {rules: Partition(rules, nodes) for rules in set(layers.models.values())}
        self.under = {layer: by_model[rules] for layer, rules in layers.models.items()}
        self.free = self.under[0]
        self.signs, self.next_signs = self.each(Partition.signs), self.each(Partition.next_signs)
        self.ways = {side: self._ways(side) for side in self.y_of if side not in absorbing}

    def each(self, table_of: Callable[[Partition], Table]) -> dict[int, Table]:
        """By layer. Those with the same rules share the work."""
        tables = {partition: table_of(partition) for partition in set(self.under.values())}
        return {layer: tables[partition] for layer, partition in self.under.items()}

    def _ways(self, side: int) -> Array:
        held, bands = self.under[side], self.layers.beside(side)
        ways = np.zeros(held.steps.shape, dtype=int)
        ways[::2], ways[1::2] = self.next_signs[side], self.signs[side][0]
        ways *= np.isin(ways, list(bands))
        if any(self.under[band] is not held for band in bands.values()):
            for node, phase in np.argwhere(self._chatters(side, ways[::2])[: held.real_nodes]):
                raise _chatter(self.layers, side, held.nodes[node], held.model.phases[phase])
        for node in self._corners(side):
            if (phase := self._spirals_in(side, node, ways)) is not None:
                raise _spiral(held.nodes[node], self.y_of[side], held.model.phases[phase])
        return ways

    def _corners(self, side: int) -> list[int]:
        """The nodes around which jumps might steer a path, between them and the side."""
        bands, nodes = self.layers.beside(side).values(), set[int]()
        if side in self.layers.jumps:
            changes = [np.diff(self.signs[band][0], axis=0).any(axis=1) for band in bands]
            nodes.update((1 + np.flatnonzero(np.any(changes, axis=0))).tolist())
        if side in self.layers.jumps or len({self.under[band] for band in bands}) > 1:
            real = range(self.free.real_nodes)
            nodes.update(k for k in real if self.free.jumps_on_arrival(k) is not None)
        return sorted(nodes)

    def _spirals_in(self, side: int, node: int, ways: Array) -> int | None:
        """A phase in which a path can spiral into the corner, in a finite time.

        A leg goes from the node to the side, or back, and scales the distance from the corner by a
        slope. The legs form a Markov chain, whose last state stands for every way out.
        """
        size, bands = ways.shape[1], self.layers.beside(side)
        cells = {
            way: node - (way < 0) for way in (-1, +1) if 0 <= node + way < self.free.nodes.size
        }
        number = {leg: k for k, leg in enumerate(product(cells, bands, range(size)))}
        legs, growth = np.zeros((len(number) + 1,) * 2), np.zeros(len(number) + 1)
        on_side = self.layers.jumps.get(side, np.eye(size))
        for right, up in product(cells, bands):
            part, cell = self.under[bands[up]], cells[right]
            near = np.array([TIE if right > 0 else 1 - TIE])
            c, r = right * part.c_samples(near)[cell, :, 0], up * part.r_samples(near)[cell, :, 0]
            is_a_leg = (c * r < 0) & ((c > 0) | (part.exit_speeds[cell] != 0))
            for i in np.flatnonzero(is_a_leg).tolist():
                if c[i] > 0:
                    chances, quadrants = on_side[i], [(right, way) for way in ways[2 * cell + 1]]
                else:
                    chances = part.after_arrival(2 * node)[i]
                    quadrants = [(way, up) for way in part.direction[node]]
                targets = [number.get((*quadrant, j), -1) for j, quadrant in enumerate(quadrants)]
                np.add.at(legs[number[right, up, i]], targets, chances)
                growth[number[right, up, i]] = np.sign(c[i]) * np.log(abs(c[i] / r[i]))
        for closed in closed_classes(legs):
            if stationary_vector(legs[np.ix_(closed, closed)]) @ growth[closed] < -TIE:
                return int(closed[0] % size)
        return None

    def _chatters(self, side: int, ways: Array) -> Array:
        """By node and phase, whether the rules of Y's side and those of X's node both switch."""
        held, bands = self.under[side], self.layers.beside(side)
        chatters, slides = np.zeros(ways.shape, dtype=bool), (held.direction == 0) & (ways == 0)
        for way, band in bands.items():
            free = self.under[band]
            # X is put on a node only if it is a boundary, or if it gets there under either rules.
            visited = held.gathers | free.gathers
            visited[[0, -1]] = True
            is_met = visited[:, None] | (held.direction != 0) | (free.direction != 0)
            comes_back = (free.direction != 0) & (held.next_signs(free.direction) != way)
            chatters |= is_met & (ways == way) & (comes_back | (self.next_signs[band] != way))
            slides &= (self.next_signs[band] == -way) & (len(bands) == 2)
        beside = [self.under[band] for band in bands.values()]
        for node in np.flatnonzero(slides[: held.real_nodes].any(axis=1)).tolist():
            moves = np.any([free.direction[node] != 0 for free in beside], axis=0)
            turns = np.any([free.turns(node) for free in beside], axis=0)
            chatters[node] |= slides[node] & (held.pinches[node] | moves & turns)
        return chatters

    def layer_after(self, y: float, region: int, phase: int) -> int:
        """The one that mass is in just after it has been put there."""
        if (side := self.layers.side_at(y)) not in self.ways:
            return self.layers.band_at(y)
        return self.layers.beside(side).get(self.ways[side][region, phase], side)

    def arrives(self, side: int) -> Array:
        """By node and phase, whether X can be put there as it arrives, while Y is on that side."""
        c = np.pad(self.under[side].c * (self.ways[side][1::2] == 0), ((1, 1), (0, 0)))
        return self.free.put((c[:-1] > 0) | (c[1:] < 0))

    @cached_property
    def gathers(self) -> Array:
        """By node, whether X can get there and stay: also if Y leaves a side just then."""
        nodes = [partition.gathers for partition in self.under.values()]
        for side, ways in self.ways.items():
            for way, band in self.layers.beside(side).items():
                is_let_go = self.arrives(side) & (ways[::2] == way)
                nodes.append((is_let_go & (self.under[band].direction == 0)).any(axis=1))
        return np.any(nodes, axis=0)


def _chatter(layers: Layers, side: int, x: float, phase: object) -> ModelError:
    if name := {FLOOR: "while_y_empty", CEILING: "while_y_full"}.get(side):
        return ModelError(
            f"The rules would chatter at x = {x:g} in phase {phase!r}: under {name}, X goes where "
            "Y leaves its boundary, and under the usual c it goes where Y does not. Make one of "
            "the two keep X on the same side, or switch between them with fl.hysteresis."
        )
    return ModelError(
        f"The rules would chatter at x = {x:g} and y = {layers.y_of[side]:g} in phase {phase!r}: "
        "they would switch infinitely fast in both buffers at once. Give the switch two marks, "
        "with fl.hysteresis."
    )


def _spiral(x: float, y: float, phase: object) -> ModelError:
    return ModelError(
        f"The rules would chatter at x = {x:g} and y = {y:g}, from phase {phase!r}: the jumps at "
        "these levels would follow each other infinitely fast. Give one of them two marks, with "
        "fl.hysteresis."
    )
