"""The first passage of Y to zero on one mesh, from Ψ(s)."""

import math
from functools import cached_property

import numpy as np

from .._dg.assembly import assemble
from .._dg.level_law import level_law
from .._dg.mesh import Mesh
from .._dg.space import Space
from .._laws.problem import Problem
from .._model.ballistic import Ballistic
from .._riccati.descent import Descent
from .._support.exponential import Exponential
from .._support.inputs import Array
from .._support.linalg import Factors, one_thread, plus_diagonal, row_norms
from .adapt import Comparison, distance, relative_gap


class Passage:
    """The law of (τ, X, φ) at the return.

    Attributes
    ----------
    atom : by phase, the probability of returning along the ballistic path
    spread : on all unknowns, the masses of every other way to return
    """

    def __init__(
        self, problem: Problem, mesh: Mesh, phase: int, y: float, ballistic: Ballistic | None
    ) -> None:
        self.space = space = Space(problem.model, mesh, problem.start)
        self._whole, self._y = assemble(space, problem.regimes), y
        self._start = space.point_mass(problem.start, phase)
        self._whole.closed_class(np.flatnonzero(self._start))  # raises if there are several
        if ballistic is not None and ballistic.x > space.nodes[-1]:
            ballistic = None
        self.ballistic, self.atom = ballistic, np.zeros(len(problem.model.phases))
        self._terms: list[tuple[int, Descent]] = []
        if ballistic is not None and (ballistic.time == 0 or ballistic.phases.all()):
            # No change of phase makes a difference, so there is no other way to return.
            self.atom[phase] = 1
            self.atom = Exponential(space.model.T).rows(self.atom, np.array([ballistic.time]))[0]
        else:
            self._terms.append((1, Descent(self._whole, self._start, y, np.arange(space.size))))
            if ballistic is not None:
                alike = np.flatnonzero(ballistic.phases[space.phase])
                self._terms.append((-1, Descent(self._whole, self._start, y, alike)))
        self._landings = [sign * descent.landing(0) for sign, descent in self._terms]
        if len(self._landings) == 2:
            self.atom = -space.by_phase(self._landings[1])
        self.spread = sum(self._landings, np.zeros(space.size))
        self.probability = float(self.spread.sum() + self.atom.sum())
        self.x = level_law(space, self.spread, ballistic and (ballistic.x, self.atom))
        self._transforms: dict[complex, Array] = {0: space.by_phase(self.spread)}

        pencils = [term.pencil for _, term in self._terms[:1] if term.pencil.minus.size]
        self.drift = pencils[0].drift if pencils and pencils[0].conserves else 0.0
        self.recurrent = self.drift < 0
        self.noise = abs(self.probability - 1) if self.recurrent else 0.0

    @one_thread
    def spread_transform(self, s: complex) -> Array:
        """E[exp(-sτ); φ at τ], without the ballistic atom."""
        if s not in self._transforms:
            masses = sum((sign * term.landing(s) for sign, term in self._terms), 0 * self.spread)
            self._transforms[s] = self.space.by_phase(masses)
        return self._transforms[s]

    def transform(self, s: complex) -> Array:
        time = self.ballistic.time if self.ballistic else 0.0
        return self.spread_transform(s) + self.atom * np.exp(-s * time)

    @cached_property
    def mean_time(self) -> float | None:
        """E[τ] if Y is recurrent, by stopping the martingale Y + g(X, φ) - drift · t at τ."""
        if self.ballistic and not self._terms:
            return self.ballistic.time
        if not self.recurrent:
            return None
        descent = self._terms[0][1]
        pencil = descent.pencil
        # g solves B g = drift - C 1, up to a constant that is fixed on the likeliest unknown.
        pin = np.zeros(pencil.size)
        pin[np.argmax(pencil.stationary)] = np.median(row_norms(pencil.B)) or 1
        mean_r = pencil.C @ np.ones(pencil.size)
        g = Factors(plus_diagonal(pencil.B, -pin)).solve(pencil.drift - mean_r)
        moved = descent.start - self._landings[0][descent.kept]
        return float(self._y + moved @ g) / -pencil.drift

    @cached_property
    def pace(self) -> float:
        """A rate of the order of 1 / τ."""
        jumps, fastest_y = np.abs(self.space.model.T).max(), row_norms(self._whole.C).max()
        crossings = np.abs(self.space.partition.c).max() / self.space.nodes[-1]
        rough_time = 1 / (jumps or crossings or 1) + self._y / (fastest_y or math.inf)
        return 1 / (self.mean_time or rough_time)

    def compare(self, coarser: "Passage | None") -> Comparison:
        changes = {}
        if coarser is not None:
            changes["the probability"] = abs(self.probability - coarser.probability)
            means = [math.inf if p.mean_time is None else p.mean_time for p in (self, coarser)]
            if min(means) < math.inf:
                changes["E[τ]"] = relative_gap(*means)
            changes |= distance(self.x, coarser.x)
        return Comparison(changes, {}, self._roughness)

    def _roughness(self) -> Array:
        """Of where X ends, and with less weight of where it goes on the way."""
        discounted = Factors(plus_diagonal(-self._whole.B, self.pace))
        visits = discounted.solve_rows(self.pace * self._start)
        return self.space.roughness(np.array([self.spread, 0.1 * visits])).max(axis=0)
