"""Bounds on how far X and Y can get in a given time, whatever the phases."""

import math
from collections.abc import Sequence

import numpy as np

from .._support.inputs import Array
from .partition import Partition

_MOST_PRICES = 32  # that are tried; a function would offer thousands
_LEAST_PRICE = 1e-6  # of the best gain: a lower one would magnify rounding
_SHORT = 1 - 1e-12  # so that rounding does not put the time too late


def furthest(partition: Partition, x: float, t: float) -> float:
    """A level that X cannot pass by the time t, whatever the phases. There must be a node at x."""
    speeds = partition.fastest(+1)
    for node in range(partition.node_at(x) or 0, partition.nodes.size - 1):
        speed, width = speeds[node], partition.nodes[node + 1] - partition.nodes[node]
        if speed * t <= width:
            return float(partition.nodes[node] + speed * t)
        t -= width / speed
    return float(partition.nodes[-1])


def travel_times(partition: Partition, starts: Sequence[float]) -> Array:
    """For each node, a time before which X cannot get there from between these nodes."""
    with np.errstate(divide="ignore"):
        up, down = (np.diff(partition.nodes) / partition.fastest(way) for way in (+1, -1))
    first, last = (partition.node_at(x) or 0 for x in (min(starts), max(starts)))
    return _outwards(down[:first], up[last:], last - first + 1)


def _outwards(below: Array, above: Array, between: int = 1) -> Array:
    """For each node, the sum over the cells that part it from the nodes `between`."""
    nothing = np.zeros((between, *above.shape[1:]))
    return np.r_[below[::-1].cumsum(axis=0)[::-1], nothing, above.cumsum(axis=0)]


def soonest(
    partition: Partition, travel: Array, change: float, way: int, room: float = math.inf
) -> float:
    """A time before which Y cannot have risen (+1) or fallen (-1) by so much.

    X starts where `travel` is zero. If Y goes the other way, a boundary stops it after `room`.

    From the start, or from where Y last leaves that boundary, a quickest path takes X straight to
    a node, stays there, and goes straight on. Put a price on time that is above what the stay
    gains. No such path then has a larger profit than the best phases have on its straight parts.
    So each price gives a bound on the time, and the best price gives the time itself.
    """
    parts, nodes = partition.parts_for_bounds(), partition.nodes
    r = way * partition.r_samples(np.linspace(1e-9, 1 - 1e-9, parts + 1))
    gains = np.concatenate(np.maximum(r[..., 1:], r[..., :-1]).transpose(0, 2, 1))
    c, widths = partition.c.repeat(parts, axis=0), np.diff(nodes).repeat(parts) / parts
    inside = partition.probes.greatest(way * partition.probes.r, np.r_[0, widths.cumsum()])
    gains = np.maximum(gains, inside)
    travel = np.interp(np.arange(len(c) + 1) / parts, np.arange(nodes.size), travel.clip(max=1e100))

    ties, in_cells = _ties(c, gains)
    stays = _by_node(in_cells)
    for node in partition.holding_nodes():
        held = way * partition.r_on_node(node)[partition.direction[node] == 0]
        stays[node * parts] = max(stays[node * parts], held.max())
    if partition.real_nodes < nodes.size:  # Beyond a cut, X can go on in any phase.
        stays[-1] = max(stays[-1], gains[-1].max())
    beside = np.maximum(stays, _by_node(gains.max(axis=1)))
    if (best := beside.max()) <= 0:
        return 0.0
    if partition.c_varies.any():  # The rest needs straight paths.
        return change * _SHORT / best
    on_boundary, _ = _ties(c, gains.clip(0))  # where Y cannot go the other way
    prices = np.r_[0, stays, ties.ravel(), on_boundary.ravel()]
    prices = np.unique(prices.clip(_LEAST_PRICE * best, best))
    if prices.size > _MOST_PRICES:  # The high ones are for levels that are mostly out of reach.
        prices = np.quantile(prices, np.linspace(0, 1, _MOST_PRICES) ** 2)

    with np.errstate(divide="ignore", invalid="ignore"):
        profits = (gains[..., None] - prices) * (widths[:, None] / np.abs(c))[..., None]
    up = np.where(c[..., None] > 0, profits, -np.inf).max(axis=1)
    down = np.where(c[..., None] < 0, profits, -np.inf).max(axis=1)
    for profit in (up, down):  # A path stays in the best place that it comes to.
        profit[in_cells[:, None] > prices] = -np.inf
    so_far = np.where(travel[:, None] > 0, -room - np.outer(travel, prices), 0)
    at_the_end = np.where(beside > 0, 0, -np.inf)[:, None]  # Y is going the right way then
    time = math.inf
    for node in np.argsort(travel).tolist():
        if travel[node] >= time:
            break
        is_high = prices >= stays[node]
        to_it = (so_far + _outwards(up[:node], down[node:]))[:, is_high]
        onwards = (at_the_end + _outwards(down[:node], up[node:]))[:, is_high]
        # Trying all pairs of a beginning and an end would be slow, so one is taken at its best.
        either = to_it + onwards.max(axis=0), onwards + to_it.max(axis=0)
        time = min(time, max(_least_time(change, profit, prices[is_high]) for profit in either))
    return max(0.0, float(time))


def _ties(c: Array, gains: Array) -> tuple[Array, Array]:
    """The prices at which two phases do equally well; and by cell, the best gain of a stay.

    If the two go opposite ways, that price is what they gain by taking X to and fro.
    """
    first, second = c[:, :, None], c[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(first == second, 0, first / (first - second))
    ties = gains[:, :, None] + share * (gains[:, None] - gains[:, :, None])
    in_cells = np.where((first >= 0) & (second <= 0), ties, -np.inf).max(axis=(1, 2))
    return ties, in_cells


def _by_node(by_cell: Array) -> Array:
    return np.maximum(np.r_[by_cell, -np.inf], np.r_[-np.inf, by_cell])


def _least_time(change: float, profits: Array, prices: Array) -> float:
    """For a path that begins or ends in any cell. Between two nodes, its profit is linear."""
    in_cells = np.maximum(profits[:-1], profits[1:])
    return ((change * _SHORT - in_cells) / prices).max(axis=1).min()
