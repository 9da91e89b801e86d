"""A passage on one mesh: the law of its time τ, and of the state then."""

import math
from functools import cached_property
from typing import cast

import numpy as np

from .._dg.level_law import LevelLaw, level_law
from .._dg.space import ErrorIndicator
from .._laws.measure import gathered
from .._model.model import every_generator
from .._queues.pencil import Pencil
from .._queues.visits import Absorption
from .._support.inputs import Array
from ..core._linalg import Factors, plus_diagonal, row_norms
from .arrivals import Arrivals

_ON_THE_WAY = 0.1
_RARE = 1e-9  # a rate of discounting this far below the others would be lost in rounding


class Passage:
    """The law of (τ, X, φ) at either end.

    Attributes
    ----------
    drift : that of Y on the mesh, where the passage is a plain descent; otherwise zero
    is_certain : whether it ends with probability one
    is_critical : whether Y has zero drift, so that it does, but with an infinite mean
    never : the chance that it does not
    exit : the route of the whole start, if that is an absorbing chain
    """

    def __init__(
        self,
        whole: Pencil,
        arrivals: Arrivals,
        start: Array,
        y: float,
        is_critical: bool = False,
        is_sure: bool = False,
    ) -> None:
        """The pencil and the start are on the unknowns of the space, with no copies.

        If it `is_sure` to end, what is lost on the way was only smeared into a trap.
        """
        self.space, self._arrivals = arrivals.space, arrivals
        self._whole, self._start, self._y = whole, start, y
        self._transforms: dict[complex, Array] = {0: arrivals.spread}
        self.probabilities = arrivals.masses.sum(axis=1)
        for atom in arrivals.x_atoms:
            self.probabilities[atom.end] += atom.masses.sum()
        self.probability = float(self.probabilities.sum())
        route, self.drift = cast(Absorption | None, arrivals.route), 0.0
        self.is_critical = is_critical
        self.work = route.work if route else 0.0
        if route and not route.is_bounded and not is_critical:
            closed, *others = whole.graph.closed_classes(np.flatnonzero(start))
            self.drift = 0.0 if others else whole.restricted(closed).drift
        self.exit = route if route and route.is_bounded else None
        self.is_certain = self.exit.is_certain if self.exit else self.drift < 0
        self.noise = abs(self.probability - 1) if self.is_certain else 0.0
        self.is_certain |= is_critical or (is_sure and self.exit is not None)
        self.never = 0.0 if self.is_certain else 1 - self.probability
        if self.exit and not is_sure:
            self.never = abs(self.exit.undiscounted.lost)

    def law_of_x(self, ends: list[int]) -> LevelLaw:
        atoms = [(atom.at, atom.masses) for atom in self._arrivals.x_atoms if atom.end in ends]
        return level_law(self.space, self._arrivals.masses[ends].sum(axis=0), atoms)

    def atoms_of_time(self, ends: list[int]) -> tuple[Array, Array]:
        atoms = [atom for atom in self._arrivals.time_atoms if atom.end in ends]
        return gathered(
            np.array([own.at for own in atoms]), np.array([own.masses for own in atoms])
        )

    def spread_transform(self, s: complex) -> Array:
        """E[exp(-sτ); φ at τ] by end, without the atoms."""
        if s not in self._transforms:
            nothing = np.zeros_like(self._arrivals.spread)
            self._transforms[s] = sum((term(s) for term in self._arrivals.terms), nothing)
        return self._transforms[s]

    @cached_property
    def mean_time(self) -> float | None:
        """E[τ] if the passage is certain. A descent stops the martingale Y + g(X, φ) - drift t."""
        arrivals = self._arrivals
        if not arrivals.terms and self.probability > 1 - 1e-12:
            return float(sum(atom.at * atom.masses.sum() for atom in arrivals.time_atoms))
        if not self.is_certain or self.is_critical:
            return None
        if self.exit:
            return self.exit.undiscounted.time.real + arrivals.known_time
        ends = arrivals.as_solved[0][0]
        for atom in arrivals.as_solved[1]:
            ends = ends + self.space.point_masses(atom.at, atom.masses)
        kept = self._whole.graph.reached(np.flatnonzero(self._start))
        pencil = self._whole.restricted(kept)
        # g solves B g = drift - C 1, up to a constant that is fixed on the likeliest unknown.
        pin = np.zeros(pencil.size)
        pin[np.argmax(pencil.stationary)] = np.median(row_norms(pencil.B)) or 1
        mean_r = pencil.C @ np.ones(pencil.size)
        g = Factors(plus_diagonal(pencil.B, -pin)).solve(pencil.drift - mean_r)
        return float(self._y + (self._start - ends)[kept] @ g) / -pencil.drift

    @property
    def chance_per_attempt(self) -> float:
        """Roughly, the chance that one excursion gets to the end of a certain passage."""
        return self.short_time / self.mean_time if self.exit and self.mean_time else 1.0

    @cached_property
    def time_scale(self) -> float:
        """A time of the order of τ."""
        return self.mean_time or self.short_time

    @cached_property
    def short_time(self) -> float:
        """A time of the order of a direct way to the end."""
        jumps = np.abs(every_generator(self.space.model)).max()
        fastest_y = row_norms(self._whole.C).max()
        crossings = np.abs(self.space.partition.c).max() / self.space.nodes[-1]
        return 1 / (jumps or crossings or 1) + self._y / (fastest_y or math.inf)

    def error_indicator(self) -> ErrorIndicator:
        """It judges the law of X at the end, and with less weight the levels on the way."""
        pace = 1 / (self.short_time if self.chance_per_attempt < _RARE else self.time_scale)
        visits = Factors(plus_diagonal(-self._whole.B, pace)).solve_rows(pace * self._start)
        ends = self._arrivals.masses / np.maximum(np.abs(self.probabilities), 1e-300)[:, None]
        return self.space.error_indicator(np.vstack([ends, _ON_THE_WAY * visits]))
