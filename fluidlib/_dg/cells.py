"""Polynomials on the cells of a mesh, given by their masses as (cells, columns, functions)."""

import numpy as np

from .._model.regimes import gauss_rule
from .._support.inputs import Array
from .basis import basis
from .mesh import Mesh


class Cells:
    def __init__(self, mesh: Mesh) -> None:
        self.nodes, self.widths, self.basis = mesh.nodes, np.diff(mesh.nodes), basis(mesh.degree)

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The cell of each level, and its position in the reference cell."""
        cell = np.clip(np.searchsorted(self.nodes, x, side="right") - 1, 0, self.widths.size - 1)
        return cell, np.clip((x - self.nodes[cell]) / self.widths[cell], 0, 1)

    def levels(self, positions: Array) -> Array:
        """The same positions of the reference cell, in every cell."""
        return (self.nodes[:-1, None] + self.widths[:, None] * positions).ravel()

    def density(self, masses: Array, x: Array) -> Array:
        """The density at x, by column."""
        cell, position = self.locate(x)
        values = self.basis.values(position) / self.basis.weights / self.widths[cell, None]
        values[(x < 0) | (x > self.nodes[-1])] = 0
        return np.einsum("xf,xkf->xk", values, masses[cell])

    def tail(self, masses: Array, x: Array) -> Array:
        """The mass above x, by column."""
        cell, position = self.locate(x)
        totals = masses.sum(axis=2)
        above = np.r_[totals[:0:-1].cumsum(axis=0)[::-1], 0 * totals[:1]]
        return above[cell] + np.einsum("xf,xkf->xk", self.basis.tails(position), masses[cell])

    def quadrature(self, masses: Array, degree: int) -> tuple[Array, Array]:
        """Levels, and masses on them by column, that integrate polynomials of that degree."""
        order = (self.basis.degree + degree) // 2 + 1
        positions, weights = (part[0] for part in gauss_rule(np.array([0.0, 1.0]), order))
        shares = self.basis.values(positions) / self.basis.weights * weights[:, None]
        on_levels = np.einsum("xf,ckf->cxk", shares, masses)
        return self.levels(positions), on_levels.reshape(-1, masses.shape[1])
