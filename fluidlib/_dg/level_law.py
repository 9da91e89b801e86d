"""The law of (X, φ) that a vector of DG masses stands for."""

import numpy as np

from .._laws.distribution import Distribution, warn_if_negative
from .._support.inputs import Array
from .space import Space


class LevelLaw(Distribution):
    """Polynomial densities and atoms. `extra` is one more atom: its level, and masses by phase."""

    def __init__(
        self, space: Space, masses: Array, name: str = "X", extra: tuple[float, Array] | None = None
    ) -> None:
        self._space, self._cells = space, space.on_cells(masses)
        points = np.flatnonzero(~space.is_density)
        levels, which = np.unique(space.level[points], return_inverse=True)
        atoms = np.zeros((levels.size, len(space.model.phases)))
        atoms[which, space.phase[points]] = masses[points]
        if extra is not None:
            levels, atoms = np.r_[levels, extra[0]], np.r_[atoms, extra[1][None]]
            levels, which = np.unique(levels, return_inverse=True)
            atoms = (np.arange(levels.size)[:, None] == which) @ atoms
        sizes = np.abs(np.r_[masses[space.level > 0], atoms[levels > 0].sum(axis=1)])
        where = np.r_[space.level[space.level > 0], levels[levels > 0]]
        scale = sizes @ where / sizes.sum() if sizes.any() else space.nodes[-1]
        spread = self._cells.sum(axis=(0, 2))
        super().__init__(name, space.model.phases, spread, (levels, atoms), scale, space.nodes)

    def _tail(self, v: Array) -> Array:
        return self._space.tail(self._cells, v)

    def _density(self, v: Array) -> Array:
        return self._space.density(self._cells, v)

    def _moments(self) -> tuple[float, float]:
        if self._mass <= 0:
            return np.nan, np.nan
        space = self._space
        points, weights = space.basis.gauss
        at_points = self._cells.sum(axis=1) / space.basis.weights @ space.basis.values(points).T
        levels = np.r_[self._levels(points), self._atom_levels]
        masses = np.r_[(at_points * weights).ravel(), self._atom_masses.sum(axis=1)] / self._mass
        mean = float(masses @ levels)
        return mean, float(masses @ (levels - mean) ** 2)

    def _levels(self, points: Array) -> Array:
        """The same points of the reference cell in every cell."""
        return (self._space.nodes[:-1, None] + self._space.widths[:, None] * points).ravel()

    def _probes(self) -> Array:
        """Enough levels to show every wiggle, but none on a node, where rounding picks a side."""
        count = 2 * self._space.mesh.degree + 2
        return self._levels((1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2)

    def _check_sign(self) -> None:
        density = self._density(self._probes())
        warn_if_negative(np.c_[density, density.sum(axis=1)], self._name, 1 / self._scale)

    def _distance(self, other: Distribution) -> dict[str, float]:
        """How far the distribution functions are apart, and the means, relatively."""
        probes = np.r_[0, self._probes()]
        gaps = self._by_phase(probes, "cdf") - other._by_phase(probes, "cdf")
        distances = {f"the cdf of {self._name}": largest_gap(gaps)}
        if min(self._mass, other._mass) > 1e-3:  # else the mean is conditional on a rare event
            floor = 1e-9 * self._space.nodes[1]
            distances[f"E[{self._name}]"] = relative_gap(self.mean(), other.mean(), floor)
        return distances


def largest_gap(gaps: Array) -> float:
    """Over single phases, which are the columns, and over their sum."""
    return float(max(np.abs(gaps).max(), np.abs(gaps.sum(axis=-1)).max()))


def relative_gap(a: float, b: float, floor: float = 0.0) -> float:
    if a == b:
        return 0.0
    return abs(a - b) / max(abs(a), abs(b), floor) if np.isfinite([a, b]).all() else 1.0
