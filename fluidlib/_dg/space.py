"""The unknowns of a model on a mesh, and the densities and atoms that they stand for."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from .._model.model import Model, every_generator, held_models
from .._model.partition import Partition
from .._model.rules import gathering
from .._support.errors import ModelError, require_memory
from .._support.inputs import Array
from .._support.quadrature import gauss_rule
from ..core._dg import basis
from .mesh import ON_A_NODE, Mesh


class Cells:
    """Polynomials on a mesh, given by their masses as (cells, columns, functions)."""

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


class Space:
    """Numbers the unknowns by level, so that every operator is banded.

    An unknown is the mass of a basis function in a phase, or an atom on a node in a phase that
    holds X there. Nodes have atoms if they are boundaries, gather mass, or are among the
    `starts`. On the `stops`, X is held in every phase. With feedback, the atoms of all the
    rules share one numbering.

    Attributes
    ----------
    atom : (nodes, phases), the number of each atom's unknown, or -1
    cell : (cells, phases, degree + 1), likewise; an end cell has a single unknown, the first
    phase : (size,), the phase of each unknown
    """

    def __init__(
        self, model: Model, mesh: Mesh, starts: Sequence[float] = (), stops: Sequence[float] = ()
    ) -> None:
        self.model, self.mesh, self.nodes = model, mesh, mesh.nodes
        phases, functions = len(model.phases), mesh.degree + 1
        size = self.nodes.size * phases * functions
        row_length = 2 * functions + np.count_nonzero(every_generator(model).any(axis=0)) / phases
        require_memory(12 * size * row_length, f"Assembling about {size:,} unknowns")

        self.partition = Partition(model, self.nodes)
        self.cells = Cells(mesh)
        self.basis, self.widths = self.cells.basis, self.cells.widths
        self.polynomial = np.ones(self.widths.size, dtype=bool)
        rules = [self.partition, *(Partition(own, self.nodes) for own in held_models(model))]
        has_jumps = model.on_empty is not None or model.on_full is not None
        if mesh.end_cells and (has_jumps or len(rules) > 1):
            raise ModelError(
                "Jumps on a boundary and feedback need true atoms. Use a mesh without end cells."
            )
        self.stops = self._nodes_at(stops)
        self.partition.direction[self.stops] = 0
        has_atom = gathering(self.partition, rules[1:])
        has_atom[self._nodes_at([*starts, *stops])] = True
        has_atom[[0, -1]] = self.polynomial[[0, -1]] = not mesh.end_cells

        self.degrees = mesh.degree * self.polynomial
        used = np.zeros((self.nodes.size, 1 + functions, phases), dtype=bool)
        used[:, 0] = has_atom[:, None] & np.any([own.direction == 0 for own in rules], axis=0)
        used[:-1, 1] = True
        used[:-1, 2:] = self.polynomial[:, None, None]
        numbers = np.where(used, used.cumsum().reshape(used.shape) - 1, -1)
        self.atom, self.cell = numbers[:, 0], numbers[:-1, 1:].transpose(0, 2, 1)
        self.node, self.slot, self.phase = np.nonzero(used)
        self.size = self.phase.size

        # Each unknown's ∫φ. An atom has none, and borrows the width of the first cell.
        self._cell_of = np.minimum(self.node, self.widths.size - 1)
        self.is_density = (self.slot > 0) & self.polynomial[self._cell_of]
        share = np.where(self.is_density, self.basis.weights[self.slot - 1], 1)
        self.weights = share * self.widths[self._cell_of]
        inside = self.basis.points[self.slot - 1] * self.widths[self._cell_of]
        self.level = self.nodes[self.node] + np.where(self.is_density, inside, 0)
        if mesh.end_cells:
            self.level[-phases:] = self.nodes[-1]

    @property
    def middles(self) -> Array:
        """For each unknown, the middle of its cell, or the level of its atom."""
        return (self.nodes[self.node] + self.nodes[self.node + (self.slot > 0)]) / 2

    def _nodes_at(self, levels: Sequence[float]) -> list[int]:
        return [k for k in map(self.partition.node_at, levels) if k is not None]

    def under(self, model: Model) -> "Space":
        """The same unknowns, with X moving by the rules of another model, and with no stops."""
        other = copy(self)
        other.model, other.partition, other.stops = model, Partition(model, self.nodes), []
        return other

    def entry(self, node: Array, phase: Array) -> tuple[Array, Array]:
        """Where a unit mass on a node goes: the unknowns (or -1) and their shares, a row each."""
        direction = self.partition.direction[node, phase]
        cell = np.clip(node - (direction < 0), 0, self.widths.size - 1)
        unknowns = self.cell[cell, phase]
        shares = np.where((direction < 0)[:, None], self.basis.entry_right, self.basis.entry_left)
        held = (self.atom[node, phase] >= 0) & (direction == 0)
        unknowns[held] = -1
        unknowns[held, 0] = self.atom[node, phase][held]
        shares[held | ~self.polynomial[cell], 0] = 1
        return unknowns, shares

    def point_mass(self, x: float, phase: int) -> Array:
        """The coordinates of a unit mass at (x, phase)."""
        if x > self.nodes[-1] * (1 + ON_A_NODE):
            raise ModelError(
                f"The start x = {x:g} is outside the mesh, which ends at {self.nodes[-1]:g}. "
                "Extend the mesh, or leave it out."
            )
        if (k := self.partition.node_at(min(x, self.nodes[-1]))) is not None:
            unknowns, shares = self.entry(np.array([k]), np.array([phase]))
        else:
            cell, position = self.cells.locate(np.array([x]))
            unknowns, shares = self.cell[cell, phase], self.basis.point_mass(position)
            shares[~self.polynomial[cell], 0] = 1
        masses = np.zeros(self.size)
        masses[unknowns[unknowns >= 0]] = shares[unknowns >= 0]
        return masses

    def point_masses(self, x: float, chances: Array) -> Array:
        """The same for masses at x by phase."""
        phases = np.flatnonzero(chances).tolist()
        return sum((chances[i] * self.point_mass(x, i) for i in phases), np.zeros(self.size))

    def arriving_at(self, x: float, chances: Array, from_below: bool) -> Array:
        """Masses by phase on the end of the cell below a node, or of the one above it."""
        masses, node = np.zeros(self.size), int(np.abs(self.nodes - x).argmin())
        shares = self.basis.entry_right if from_below else self.basis.entry_left
        masses[self.cell[node - from_below]] = np.outer(chances, shares)
        return masses

    def projected(self, tail: Callable[[Array], Array]) -> Array:
        """The coordinates of a density, from its mass above each level, by phase.

        Integration by parts keeps the mass of each cell exact, even if the density is not smooth.
        """
        basis = self.basis
        points, weights = (
            part[0] for part in gauss_rule(np.array([0.0, 1.0]), 4 * basis.degree + 8)
        )
        on_nodes = tail(self.nodes)
        inside = tail(self.cells.levels(points)).reshape(self.widths.size, points.size, -1)
        cells = np.einsum("cxk,xf->ckf", inside, weights[:, None] * basis.point_mass_slope(points))
        cells += (
            on_nodes[:-1, :, None] * basis.entry_left - on_nodes[1:, :, None] * basis.entry_right
        )
        cells[~self.polynomial, :, 0] = cells[~self.polynomial].sum(axis=-1)
        masses = np.zeros(self.size + 1)  # the last takes the unknown -1
        masses[self.cell] = cells
        return masses[:-1] + self.point_masses(self.nodes[-1], on_nodes[-1])

    def by_phase(self, masses: Array) -> Array:
        """Totals over the unknowns of each phase, along the last axis."""
        return masses @ (self.phase[:, None] == np.arange(len(self.model.phases)))

    def on_cells(self, masses: Array) -> Array:
        """Masses (..., size) as (..., cells, phases, functions), without the atoms."""
        return masses[..., self.cell] * self.polynomial[:, None, None]

    def error_indicator(self, rows: Array) -> "ErrorIndicator":
        """For rows of masses that matter about equally."""
        terms = np.abs(self.on_cells(rows) @ self.basis.to_legendre).sum(axis=-2)
        return ErrorIndicator(terms[..., -2:].sum(axis=-1).max(axis=0), terms[..., 0].max(axis=0))


class ErrorIndicator(NamedTuple):
    """By cell, two signs of how much of the error is made there."""

    roughness: Array  # the mass in the last two Legendre terms
    mass: Array
