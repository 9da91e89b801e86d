"""The law of (X, φ) that a vector of DG masses stands for."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._laws.distribution import Distribution
from .._laws.measure import Measure
from .._laws.reader import Reader, warn_if_negative
from .._support.inputs import Array
from .._support.storage import builds
from .cells import Cells
from .mesh import Mesh
from .space import Space


class LevelLaw(Measure):
    """Atoms, and polynomial densities with the `masses` (cells, phases, functions)."""

    def __init__(
        self, phases: tuple[Hashable, ...], mesh: Mesh, masses: Array, atoms: tuple[Array, Array]
    ) -> None:
        self.mesh, self.masses, self._cells = mesh, masses, Cells(mesh)
        levels = np.r_[self._cells.levels(self._cells.basis.points), atoms[0]]
        sizes = np.r_[np.abs(masses).sum(axis=1).ravel(), np.abs(atoms[1]).sum(axis=1)]
        sizes[levels == 0] = 0
        scale = sizes @ levels / sizes.sum() if sizes.any() else mesh.nodes[-1]
        super().__init__("X", phases, masses.sum(axis=(0, 2)), atoms, scale, mesh.nodes)

    def tail(self, v: Array) -> Array:
        return self._cells.tail(self.masses, v)

    def density(self, v: Array) -> Array:
        return self._cells.density(self.masses, v)

    def spread_moment(self, order: int, about: float) -> Array:
        levels, masses = self._cells.quadrature(self.masses, order)
        return (levels - about) ** order @ masses

    def probes(self) -> Array:
        """Enough levels to show every wiggle, but none on a node, where rounding picks a side."""
        count = 2 * self.mesh.degree + 2
        return self._cells.levels((1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2)

    def check_sign(self) -> None:
        density = self.density(self.probes())
        warn_if_negative(np.c_[density, density.sum(axis=1)], self.name, 1 / self.scale)


def level_law(space: Space, masses: Array, extra: tuple[float, Array] | None = None) -> LevelLaw:
    """The law of masses on the unknowns. `extra` is one more atom: its level, and its masses."""
    points = np.flatnonzero(~space.is_density)
    levels, by_phase = space.level[points], np.zeros((points.size, len(space.model.phases)))
    by_phase[np.arange(points.size), space.phase[points]] = masses[points]
    if extra is not None:
        levels, by_phase = np.r_[levels, extra[0]], np.r_[by_phase, extra[1][None]]
    distinct = np.unique(levels)
    atoms = distinct, (distinct[:, None] == levels) @ by_phase
    return LevelLaw(space.model.phases, space.mesh, space.on_cells(masses), atoms)


@builds("law on a mesh")
def _restored(**state: Any) -> Distribution:
    return Distribution(Reader(LevelLaw(**state)), lambda: ("law on a mesh", state))
