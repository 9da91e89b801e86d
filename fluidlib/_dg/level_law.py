"""The law of (X, φ) that a vector of DG masses stands for."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._laws.distribution import Distribution
from .._laws.measure import Measure, gathered, warn_if_negative
from .._laws.query import Source
from .._support.inputs import Array
from .._support.storage import builds
from .mesh import Mesh
from .space import Cells, Space

_NEAR_CUT = 0.1  # of the last cell


class LevelLaw(Measure):
    """Atoms, and polynomial densities with the `masses` (cells, phases, functions).

    On a chosen mesh the true law may end at a `limit` before the mesh does, or go on past its cut.
    """

    limit: float | None = None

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
        tail[v >= self.edges[-1]] = 0  # not the rounding of the last cell's polynomial
        if self.limit is not None and self.limit < self.edges[-1]:
            # It goes into the last cell, evenly, to leave no jump.
            last = self.edges[self.edges < self.limit * (1 - 1e-9)].max(initial=-1)
            share = np.interp(v, [last, self.limit], [0, 1])[:, None]
            beyond = self._cells.tail(self.masses, np.array([self.limit]))
            tail += self._stray - share * (self._stray + beyond)
        return tail * self._within(v)

    def density(self, v: Array) -> Array:
        return self._cells.density(self.masses, v) * self._within(v)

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
    law = LevelLaw(
        space.model.phases, space.mesh, space.on_cells(masses), atoms, space.model.capacity
    )
    law.typed_levels = space.level[points][space.partition.gathers[space.node[points]]].tolist()
    return law


@builds("law on a mesh", "phases mesh masses atoms capacity")
def _restored(**state: Any) -> Distribution:
    return Distribution(Source(LevelLaw(**state)), lambda: ("law on a mesh", state))
