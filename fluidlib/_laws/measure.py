"""The numbers of one law as they were computed, before any check or clipping."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable

import numpy as np
from numpy.typing import ArrayLike

from .._queues.inversion import WINDOW
from .._support.inputs import Array

_CHUNK = 20_000  # points evaluated at once
_PER_OCTAVE = 32  # points of the grid on which a quantile is bracketed
_OCTAVES_BELOW = 4  # of that grid, below the typical value
_BISECTIONS = 50
_MOST_WINDOWS = 100  # of the inversion, in the search for a quantile of a time
_RESOLUTION = 0.03  # relative, on the coarse meshes of a law that has no cells of its own
WHOLE = 1e-9  # a total mass this near one is one but for rounding


class Measure(ABC):
    """Atoms and a density on [0, ∞), with a column for each phase.

    Attributes
    ----------
    spread : (phases,), the mass that is in no atom
    atom_levels, atom_masses : (atoms,) and (atoms, phases)
    scale : a typical value
    edges : the two ends, and where the density may jump
    mass : the total, which is below one at a return that may never come
    capacity : the level at which its buffer is full
    never : the mass at infinity, which is in no phase: that of a time that never comes
    floor : a size against which the mean is as good as zero
    """

    capacity = math.inf
    never = 0.0
    floor = 0.0

    def __init__(
        self,
        name: str,
        phases: tuple[Hashable, ...],
        spread: Array,
        atoms: tuple[Array, Array],
        scale: float,
        edges: ArrayLike = (0, math.inf),
    ) -> None:
        self.name, self.phases, self.spread = name, phases, spread
        self.atom_levels, self.atom_masses = atoms
        self.scale = scale if scale > 0 else 1.0
        self.edges = np.asarray(edges, dtype=float)
        self.mass = float(spread.sum() + self.atom_masses.sum())

    @abstractmethod
    def tail(self, v: Array) -> Array:
        """By phase, the mass above the finite points v ≥ 0, without the atoms."""

    @abstractmethod
    def density(self, v: Array) -> Array:
        """By phase, the density at the finite points v ≥ 0."""

    @abstractmethod
    def spread_moment(self, order: int, about: float) -> Array:
        """By phase, the integral of (v - about)^order, without the atoms."""

    def moment(self, order: int, about: float = 0.0) -> float:
        """E[(value - about)^order], given that there is a value."""
        if self.mass <= 0:
            return math.nan
        of_atoms = (self.atom_levels - about) ** order @ self.atom_masses
        return float((self.spread_moment(order, about) + of_atoms).sum()) / self.mass

    def mean(self) -> float:
        return self.moment(1)

    def variance(self) -> float:
        return self.moment(2, about=self.mean())

    def atom_at(self, level: float) -> Array:
        """By phase, the mass of the atom there."""
        return self.atom_masses[self.atom_levels == level].sum(axis=0)

    def by_phase(self, v: Array, kind: str) -> Array:
        """The "cdf", "sf" or "pdf" at any flat array v, with a column for each phase."""
        result = np.zeros((v.size, len(self.phases)))
        inside = np.flatnonzero(np.isfinite(v) & ((v >= 0) if kind == "pdf" else (v > 0)))
        for first in range(0, inside.size, _CHUNK):
            some = inside[first : first + _CHUNK]
            result[some] = self.density(v[some]) if kind == "pdf" else self.tail(v[some])
        if kind != "pdf":
            result[v <= 0] = self.spread
            passed = v[:, None] >= self.atom_levels
            if kind == "cdf":
                result = self.spread - result + passed @ self.atom_masses
            else:
                result += ~passed @ self.atom_masses
        result[np.isnan(v)] = np.nan
        return result

    def summed(self, v: Array, kind: str, chosen: list[int]) -> Array:
        """The same, over the chosen phases."""
        values = self.by_phase(v, kind)[:, chosen].sum(axis=1)
        if kind == "sf" and len(chosen) == len(self.phases):
            values += self.never
        return values

    def known_error(self, v: Array, kind: str, chosen: list[int]) -> Array:
        """The error that `summed` is known to have there, on top of that of a mesh."""
        return np.zeros(v.size)

    def moment_error(self, order: int) -> float:
        """Likewise the relative error of a moment."""
        return 0.0

    @property
    def shortest(self) -> float:
        """The least value that is told from zero."""
        return 0.0

    def smeared(self, v: Array) -> Array:
        """The size of any atom that is smeared round v. Meshes may agree on half of it."""
        return np.zeros(v.size)

    def resolution(self, v: Array) -> Array:
        """Roughly, the shortest distance near v over which it can follow a change."""
        return _RESOLUTION * np.abs(v)

    @property
    def is_costly(self) -> bool:
        """Whether it is known only by inverting a transform."""
        return False

    @property
    def is_defective(self) -> bool:
        return abs(self.mass + self.never - 1) > WHOLE

    @property
    def end(self) -> float:
        """The largest value."""
        of_atoms = self.atom_levels[self.atom_masses.any(axis=1)].max(initial=0)
        return float(max(of_atoms, self.edges[-1] if self.spread.any() else 0))

    def first_below(self, tails: Array) -> Array:
        """For each of a flat array of masses, the least v with no more than that above it."""
        result = np.where(tails < 0, np.inf, np.where(tails == 0, self.end, np.nan))
        if (wanted := tails > 0).any():
            tails = tails[wanted]
            if self.is_costly:  # start from where an exponential tail would be
                guess = self.scale * np.log(np.maximum(self.mass / tails, 1.01))
                bracket = self._bracket_by_windows(self._above, tails, guess)
            else:
                bracket = self._bracket(tails)
            result[wanted] = _bisect(self._above, tails, *bracket)
        return result

    def first_above(self, shares: Array) -> Array:
        """Likewise the least v with this much at or below it. Small shares keep their digits."""

        def falling(v: Array) -> Array:
            return -self.summed(v, "cdf", list(range(len(self.phases))))

        guess = self.scale * shares / self.mass
        return _bisect(falling, -shares, *self._bracket_by_windows(falling, -shares, guess))

    def _above(self, v: Array) -> Array:
        return self.summed(v, "sf", list(range(len(self.phases)))) - self.never

    def _bracket_by_windows(
        self, falling: Callable[[Array], Array], goals: Array, guess: Array
    ) -> tuple[Array, Array]:
        """Each window costs dozens of Ψ(s), so the search goes from one to the next."""
        high = self.scale * WINDOW ** np.ceil(np.log(guess / self.scale) / math.log(WINDOW))
        high *= 1 - 1e-12
        for _ in range(_MOST_WINDOWS):
            if not (short := falling(high) > goals).any():
                break
            high[short] *= WINDOW
        low = high / WINDOW * (1 + 2e-12)
        while (far := (low > 0) & (falling(low) <= goals)).any():
            high[far], low[far] = low[far], low[far] / WINDOW
            low[low < self.shortest] = 0
        return low, np.where(falling(np.zeros(1)) <= goals, 0, high)

    def _bracket(self, tails: Array) -> tuple[Array, Array]:
        """Neighbours on a fixed grid that hold the first crossing, if ripples give several."""
        end, octaves, top = min(self.end, 1e300), 0, self.scale
        while top <= end and self._above(np.array([top]))[0] > tails.min():
            octaves, top = octaves + 1, 2 * top
        steps = np.arange(-_OCTAVES_BELOW * _PER_OCTAVE, octaves * _PER_OCTAVE + 1)
        marks = np.r_[0, self.edges, self.atom_levels]
        grid = np.r_[self.scale * 2 ** (steps / _PER_OCTAVE), marks[marks < top]]
        grid = np.unique(np.minimum(grid, end))

        lowest_so_far = np.minimum.accumulate(self._above(grid))
        first = np.searchsorted(-lowest_so_far, -tails).clip(max=grid.size - 1)
        return grid[np.maximum(first - 1, 0)], grid[first]


def _bisect(falling: Callable[[Array], Array], goals: Array, low: Array, high: Array) -> Array:
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = falling(middle) <= goals
        low, high = np.where(below, low, middle), np.where(below, middle, high)
    return high
