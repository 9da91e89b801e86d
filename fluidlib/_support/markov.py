"""Finite Markov chains, with every probability to its own relative accuracy.

Both solvers use the elimination of Grassmann, Taksar and Heyman. It takes each diagonal as a sum
of the ways out, and so never subtracts.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ..core._linalg import Array, Factors, Matrix, nonzero

LOST, TIME = -2, -1  # the last two columns of the exits of an absorbing chain
ZERO_DRIFT = 1e-12  # of the mean speed
_FEW = 16  # states: up to this, powers tell irreducibility sooner than a Graph is built
_SOON = 0.02  # if each state has this chance of an exit, subtracting loses less than two digits


class Graph:
    """Which states lead to which, by links from some `sources` to their `targets`.

    Attributes
    ----------
    member : for each state, the number of its class of states that all lead to each other
    """

    def __init__(self, size: int, sources: Array, targets: Array) -> None:
        # Built by hand in the form that csgraph uses: its conversions cost more than its search.
        pairs = np.sort(sources.astype(np.int64) * size + targets)
        self._sources, self._targets = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], size)
        firsts = np.searchsorted(self._sources, np.arange(size + 1)).astype(np.int32)
        entries = np.ones(self._targets.size), self._targets.astype(np.int32), firsts
        self._links = sparse.csr_array(entries, shape=(size, size))
        self._count, self.member = connected_components(self._links, connection="strong")

    def reached(self, sources: Array, backwards: bool = False) -> Array:
        """The states that the sources lead to, or that lead to the sources."""
        if self._count == 1 and sources.size:
            return np.arange(self.member.size)
        links = self._links.T if backwards else self._links
        distances = dijkstra(links, indices=sources, unweighted=True, min_only=True)
        return np.flatnonzero(np.isfinite(distances))

    def on_the_way(self, sources: Array, targets: Array) -> tuple[Array, bool]:
        """The states between the sources and the targets, and whether no path strays from them."""
        visited = self.reached(sources)
        between = np.intersect1d(visited, self.reached(targets, backwards=True))
        return between, between.size == visited.size

    def closed_classes(self, sources: Array | None = None) -> list[Array]:
        """The sets of states that are never left; with sources, those that they lead to."""
        member = self.member
        if self._count == 1:
            return [np.arange(member.size)]
        leaky = member[self._sources[member[self._sources] != member[self._targets]]]
        closed = np.flatnonzero(np.bincount(leaky, minlength=self._count) == 0)
        if sources is not None and closed.size > 1:
            closed = np.intersect1d(closed, member[self.reached(sources)])
        return [np.flatnonzero(member == k) for k in closed]


def graph_of(matrix: Matrix) -> Graph:
    """Its links are the entries that are not zero."""
    return Graph(matrix.shape[0], *nonzero(matrix))


def closed_classes(rates: Array) -> list[Array]:
    """The sets of states that are never left. The diagonal of the rates is ignored."""
    links = (rates > 0) | np.eye(len(rates), dtype=bool)
    if len(links) <= _FEW and np.linalg.matrix_power(links, _FEW).all():
        return [np.arange(len(rates))]
    return graph_of(links).closed_classes()


def absorbed(links: Array, exits: Array) -> Array:
    """From each state of a chain, the chance of each exit, and the mean time until then.

    A row of `links` and of `exits` holds probabilities, or else rates. The diagonal of the links
    is ignored. The column TIME is no exit, but the time that a step takes. What never finds an exit
    is LOST.
    """
    if len(links) <= 1:
        total = exits[:, :TIME].sum(axis=1, keepdims=True)
        return exits / total if total.all() else np.eye(1, exits.shape[1], exits.shape[1] + LOST)
    moves, leaving = links - np.diag(np.diag(links)), exits[:, :TIME].sum(axis=1)
    totals = moves.sum(axis=1) + leaving
    if (np.abs(leaving) > _SOON * np.abs(totals)).all():
        # The transpose is dominant by columns, so LAPACK swaps no rows, and keeps the signs.
        return Factors((np.diag(totals) - moves).T).solve(exits, transposed=True)
    half = len(links) // 2
    first = absorbed(links[:half, :half], np.hstack([links[:half, half:], exits[:half]]))
    to_rest, direct = first[:, : len(links) - half], first[:, len(links) - half :]
    back = links[half:, :half]
    rest = absorbed(links[half:, half:] + back @ to_rest, exits[half:] + back @ direct)
    return np.vstack([direct + to_rest @ rest, rest])


def stationary_vector(rates: Array) -> Array:
    """The stationary law of irreducible rates."""
    rates = rates.astype(float)
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    shares = np.ones(len(rates))
    for k in range(1, len(rates)):
        shares[k] = shares[:k] @ rates[:k, k]
        shares[: k + 1] /= shares[: k + 1].sum()  # so that nothing overflows
    return shares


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
