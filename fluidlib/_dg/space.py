"""The unknowns of a model on a mesh, and the densities and atoms that they stand for."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from .._geometry.partition import Partition
from .._geometry.rules import Rules
from .._laws.distribution import Distribution, Source
from .._laws.measure import Measure, gathered, warn_if_negative
from .._model.layers import Layers
from .._model.model import Model, every_generator, has_feedback, x_jumps
from .._support.errors import ModelError, require_memory
from .._support.inputs import Array
from .._support.quadrature import unit_rule
from .._support.storage import builds
from ..core._dg import basis
from .mesh import ON_A_NODE, Mesh

_TINY_CELL = 1e-2  # of the domain
_NEAR_CUT = 0.1  # of the last cell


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
        positions, weights = unit_rule(order)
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
        if mesh.end_cells and (x_jumps(model) or has_feedback(model)):
            raise ModelError(
                "Jumps at a level and feedback need true atoms. Use a mesh without end cells."
            )
        self.stops = self._nodes_at(stops)
        self.partition.direction[self.stops] = 0
        partitions, has_atom = [self.partition], self.partition.gathers.copy()
        if has_feedback(model):
            rules = Rules(Layers(model), self.nodes)
            partitions, has_atom = [*rules.under.values()], rules.gathers
        has_atom[self._nodes_at([*starts, *stops])] = True
        has_atom[[0, -1]] = self.polynomial[[0, -1]] = not mesh.end_cells

        self.degrees = mesh.degree * self.polynomial
        used = np.zeros((self.nodes.size, 1 + functions, phases), dtype=bool)
        holds = np.any([partition.direction == 0 for partition in partitions], axis=0)
        used[:, 0] = has_atom[:, None] & holds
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
        """The same unknowns, with X moving by the rules of some model, and with no stops."""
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
        points, weights = unit_rule(4 * basis.degree + 8)
        on_nodes = tail(self.nodes)
        inside = tail(self.cells.levels(points)).reshape(self.widths.size, points.size, -1)
        cells = np.einsum("cxk,xf->ckf", inside, weights[:, None] * basis.point_mass_slope(points))
        cells += on_nodes[:-1, :, None] * basis.entry_left
        cells -= on_nodes[1:, :, None] * basis.entry_right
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


class LevelLaw(Measure):
    """Atoms, and polynomial densities with the `masses` (cells, phases, functions).

    On a chosen mesh the true law may end at a `limit` before the mesh does, or go on past its cut.
    """

    limit: float | None = None
    roots: Sequence[tuple[int, int, int]] = ()  # the cells, phases and ways in which X tends to one

    def __init__(
        self,
        phases: tuple[Hashable, ...],
        mesh: Mesh,
        masses: Array,
        atoms: tuple[Array, Array],
        capacity: float = math.inf,
    ) -> None:
        self.capacity, self._stray = capacity, np.zeros(len(phases))
        self.mesh, self.masses, self._cells = mesh, masses, Cells(mesh)
        levels = np.r_[self._cells.levels(self._cells.basis.points), atoms[0]]
        sizes = np.r_[np.abs(masses).sum(axis=1).ravel(), np.abs(atoms[1]).sum(axis=1)]
        sizes[levels == 0] = 0
        scale = sizes @ levels / sizes.sum() if sizes.any() else mesh.nodes[-1]
        super().__init__("X", phases, masses.sum(axis=(0, 2)), atoms, scale, mesh.nodes)

    def end_at(self, limit: float) -> None:
        """Take back what has been smeared past a level that X cannot pass."""
        past = self.atom_levels > limit * (1 + 1e-9)
        self.limit, self._stray = limit, self.atom_masses[past].sum(axis=0)
        self.atom_levels, self.atom_masses = self.atom_levels[~past], self.atom_masses[~past]
        self.spread = self.spread + self._stray

    def tail(self, v: Array) -> Array:
        tail = self._cells.tail(self.masses, v)
        for inside, phase, way, mass, share, power, _ in self._beside_roots(v):
            beyond = self._cells.tail(
                self.masses,
                self.edges[
                    np.searchsorted(self.edges, v[inside], "right").clip(max=self.edges.size - 1)
                ],
            )
            near = mass * share**power
            tail[inside, phase] = beyond[:, phase] + (near if way > 0 else mass - near)
        tail[v >= self.edges[-1]] = 0  # not the rounding of the last cell's polynomial
        if self.limit is not None and self.limit < self.edges[-1]:
            # It goes into the last cell, evenly, to leave no jump.
            last = self.edges[self.edges < self.limit * (1 - 1e-9)].max(initial=-1)
            share = np.interp(v, [last, self.limit], [0, 1])[:, None]
            beyond = self._cells.tail(self.masses, np.array([self.limit]))
            tail += self._stray - share * (self._stray + beyond)
        return tail * self._within(v)

    def density(self, v: Array) -> Array:
        density = self._cells.density(self.masses, v) * self._within(v)
        for inside, phase, _, mass, share, power, width in self._beside_roots(v):
            with np.errstate(divide="ignore"):
                density[inside, phase] = mass * power * share ** (power - 1) / width
        return density

    def _beside_roots(self, v: Array) -> Iterator[tuple[Any, ...]]:
        """No polynomial follows a density that is infinite at a root of c. In the last, tiny cell
        the mass goes as a power of the distance, which the cell before it tells.
        """
        for cell, phase, way in self.roots:
            (low, high), cells = self.edges[cell : cell + 2], [cell, cell - way]
            masses, widths = self.masses[cells, phase].sum(axis=1), self._cells.widths[cells]
            if masses.min() > 0 and masses[1] / masses[0] < widths[1] / widths[0]:
                power = math.log1p(masses[1] / masses[0]) / math.log1p(widths[1] / widths[0])
                inside = (v >= low) & ((v < high) | (v == high) & (way > 0) & (high == self.end))
                share = (high - v[inside] if way > 0 else v[inside] - low) / widths[0]
                yield inside, phase, way, masses[0], share, power, widths[0]

    def _within(self, v: Array) -> Array:
        return (v < (math.inf if self.limit is None else self.limit))[:, None]

    @property
    def end(self) -> float:
        """Where the last cell with any mass ends. If that is at a cut, the law goes on."""
        used = np.flatnonzero(self.masses.any(axis=(1, 2)))
        of_atoms = self.atom_levels[self.atom_masses.any(axis=1)].max(initial=0)
        end = max(of_atoms, self.edges[used[-1] + 1] if used.size else 0)
        if self.limit is None:
            return float(end)
        return self.limit if end >= min(self.limit, self.edges[-1]) else float(end)

    def known_error(self, v: Array, kind: str, chosen: list[int]) -> Array:
        """Near a cut and beyond it, the mass that the cut has held back."""
        if kind == "pdf" or self.end <= self.edges[-1]:
            return np.zeros(v.size)
        near = self.edges[-1] - _NEAR_CUT * self._cells.widths[-1]
        held_back = np.abs(self.by_phase(np.array([near]), "sf")[0, chosen]).sum()
        return held_back * ((v > near) & (v < self.end))

    def resolution(self, v: Array) -> Array:
        return self._cells.widths[self._cells.locate(v)[0]] / (self.mesh.degree + 1) * (v > 0)

    def spread_moment(self, order: int, about: float) -> Array:
        levels, masses = self._cells.quadrature(self.masses, order)
        of_stray = (self.edges[-1] - about) ** order * self._stray
        return (levels - about) ** order @ masses + of_stray

    def probes(self) -> Array:
        """Enough levels to show every wiggle, but none on a node, where rounding picks a side."""
        count = 2 * self.mesh.degree + 2
        return self._cells.levels((1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2)

    def check_sign(self) -> None:
        density = self.density(self.probes())
        warn_if_negative(np.c_[density, density.sum(axis=1)], self.name, 1 / self.scale)


def level_law(space: Space, masses: Array, extra: Iterable[tuple[float, Array]] = ()) -> LevelLaw:
    """The law of masses on the unknowns. Each `extra` atom is a level, and masses by phase."""
    points = np.flatnonzero(~space.is_density)
    levels, by_phase = space.level[points], np.zeros((points.size, len(space.model.phases)))
    by_phase[np.arange(points.size), space.phase[points]] = masses[points]
    for level, more in extra:
        levels, by_phase = np.r_[levels, level], np.r_[by_phase, more[None]]
    atoms = gathered(levels, by_phase)
    model = space.model
    law = LevelLaw(model.phases, space.mesh, space.on_cells(masses), atoms, model.capacity)
    c, is_tiny = space.partition.c, space.widths[:, None] < _TINY_CELL * space.nodes[-1]
    tends = np.argwhere(is_tiny & (c != 0) & (space.partition.exit_speeds == 0)).tolist()
    law.roots = [(k, i, int(np.sign(c[k, i]))) for k, i in tends]
    law.typed_levels = space.level[points][space.partition.gathers[space.node[points]]].tolist()
    return law


@builds("law on a mesh", "phases mesh masses atoms capacity")
def _restored(**state: Any) -> Distribution:
    return Distribution(Source(LevelLaw(**state)), lambda: ("law on a mesh", state))
