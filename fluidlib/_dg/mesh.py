"""Meshes on the levels of the first buffer."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._geometry.partition import Regimes
from .._support.errors import ModelError, require_memory
from .._support.inputs import Array, count, increasing, positive
from .._support.storage import builds, reduced

ON_A_NODE = 2e-7  # relative: a node this close to a breakpoint is meant to be on it


@builds("Mesh")
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Mesh:
    """Cells on [0, nodes[-1]], with a polynomial density on each.

    A mesh that ends below the model's capacity truncates X there, with a regulated boundary.

    Parameters
    ----------
    nodes : array_like
        Increasing, from 0, and with a node on every break of the model's rates.
    degree : int
        The degree of the polynomials, 0 or more.
    end_cells : bool, optional
        By default the atoms of X are unknowns of their own. With True the first and last
        cells have degree 0 and stand for the atoms, as in the paper.

    Examples
    --------
    >>> fl.Mesh([0, 1.6, 4, 10, 22, 40, 62], degree=7)
    <Mesh. 6 cells of degree 7 on [0, 62]>
    """

    nodes: Array
    degree: int
    end_cells: bool

    def __init__(self, nodes: ArrayLike, degree: int, end_cells: bool = False) -> None:
        levels = increasing(nodes, "The nodes")
        if levels.size < (least := 4 if end_cells else 2):
            raise ModelError(f"This mesh needs at least {least} nodes; got {levels.size}.")
        if abs(levels[0]) > 1e-12 * abs(levels[1]):
            raise ModelError(f"The nodes start at {levels[0]:g}. Make the first node 0.")
        levels[0] = 0
        levels.flags.writeable = False
        vars(self).update(
            nodes=levels, degree=count(degree, "degree", 0), end_cells=bool(end_cells)
        )

    @classmethod
    def stencil(cls, K: int, h: float, delta: float, degree: int) -> "Mesh":
        """The paper's K nodes 0, Δ, h, 2h, ..., (K - 3)h - Δ, (K - 3)h.

        The end cells, of width Δ, stand for the atoms, and take the rates of the boundary.

        Examples
        --------
        >>> fl.Mesh.stencil(6, h=1, delta=0.25, degree=1).nodes.tolist()
        [0.0, 0.25, 1.0, 2.0, 2.75, 3.0]
        """
        K, h, delta = count(K, "K", 4), positive(h, "h"), positive(delta, "delta")
        if delta >= (widest := h if K > 4 else h / 2):
            raise ModelError(
                f"delta = {delta:g} leaves no room for a cell. Keep it below {widest:g}."
            )
        require_memory(100 * K, f"A stencil of {K:,} nodes")
        top = (K - 3) * h
        return cls(np.r_[0, delta, h * np.arange(1, K - 3), top - delta, top], degree, True)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Mesh", dict(vars(self))))

    def __str__(self) -> str:
        cells = self.nodes.size - 1
        ends = ", end cells for the atoms" * self.end_cells
        where = f"[0, {self.nodes[-1]:.4g}]"
        return f"{cells} cell{'s' * (cells > 1)} of degree {self.degree} on {where}{ends}"

    def __repr__(self) -> str:
        return f"<Mesh. {self}>"


def mesh_top(mesh: Mesh, capacity: float) -> float:
    """Where the mesh ends: on the capacity, if it does so up to rounding."""
    if isinstance(mesh, float):
        raise ModelError(f"mesh is the number {mesh:g}. For a tolerance, write tol={mesh:g}.")
    if not isinstance(mesh, Mesh):
        raise ModelError(f"mesh must be a Mesh; got {mesh!r:.60}. Use fl.Mesh(nodes, degree).")
    top = float(mesh.nodes[-1])
    if top > capacity * (1 + ON_A_NODE):
        raise ModelError(f"The mesh ends at {top:g}, above the capacity. End it at {capacity:g}.")
    return capacity if top >= capacity * (1 - ON_A_NODE) else top


def _with_node(mesh: Mesh, level: float) -> Mesh:
    """The mesh with one more node, unless it has one there or the level is in an end cell."""
    nodes = mesh.nodes
    low, high = nodes[[1, -2]] if mesh.end_cells else nodes[[0, -1]]
    if not low < level < high or np.abs(nodes - level).min() <= ON_A_NODE * level:
        return mesh
    return Mesh(np.sort(np.r_[nodes, level]), mesh.degree, mesh.end_cells)


def with_nodes(mesh: Mesh, levels: Iterable[float]) -> Mesh:
    for level in levels:
        mesh = _with_node(mesh, level)
    return mesh


def aligned(mesh: Mesh, regimes: Regimes) -> Mesh:
    """The mesh with a node exactly on every breakpoint below its end.

    A declared break must have a node, up to rounding. Those found in functions are added,
    since the user cannot be expected to know them.
    """
    nodes = mesh.nodes.copy()
    nodes[-1] = mesh_top(mesh, regimes.model.capacity)
    for level in regimes.declared[regimes.declared < nodes[-1] * (1 - ON_A_NODE)]:
        k = np.argmin(np.abs(mesh.nodes - level))
        if abs(mesh.nodes[k] - level) > ON_A_NODE * level:
            raise ModelError(
                f"The mesh has no node at the breakpoint x = {level:.10g}, where a rate changes "
                f"(the nearest is {nodes[k]:.10g}). Add that node, or leave the mesh out."
            )
        nodes[k] = level
    if (nodes != mesh.nodes).any():
        mesh = Mesh(nodes, mesh.degree, mesh.end_cells)
    return with_nodes(mesh, np.setdiff1d(regimes.breaks, regimes.declared))
