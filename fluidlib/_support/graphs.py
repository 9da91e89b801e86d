"""Which states lead to which. The links are the entries of a matrix that are not zero."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .inputs import Array
from .linalg import Matrix


class Graph:
    def __init__(self, matrix: Matrix) -> None:
        self._links = sparse.csr_array(matrix != 0)
        self._count, self._member = connected_components(self._links, connection="strong")

    def reached(self, sources: Array, backwards: bool = False) -> Array:
        """The states that the sources lead to, or that lead to the sources."""
        links = self._links.T if backwards else self._links
        found = np.zeros(self._member.size, dtype=bool)
        for source in sources[np.unique(self._member[sources], return_index=True)[1]]:
            if not found[source]:
                found[breadth_first_order(links, source)[0]] = True
        return np.flatnonzero(found)

    def on_the_way(self, sources: Array, targets: Array) -> tuple[Array, bool]:
        """The states between the sources and the targets, and whether no path strays from them."""
        visited = self.reached(sources)
        between = np.intersect1d(visited, self.reached(targets, backwards=True))
        return between, between.size == visited.size

    def closed_classes(self, sources: Array | None = None) -> list[Array]:
        """The sets of states that are never left; with sources, those that they lead to."""
        member = self._member
        if self._count == 1:
            return [np.arange(member.size)]
        rows, columns = self._links.nonzero()
        leaky = member[rows[member[rows] != member[columns]]]
        candidates = member if sources is None else member[self.reached(sources)]
        return [np.flatnonzero(member == k) for k in np.setdiff1d(candidates, leaky)]
