"""The first passage of Y to zero on one mesh, from Ψ(s)."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._dg.assembly import assemble
from .._dg.level_law import level_law
from .._dg.space import Blame, Space
from .._laws.problem import Problem
from .._model.ballistic import Ballistic, Flight
from .._riccati.descent import Descent, Sources
from .._support.exponential import Exponential
from .._support.inputs import Array
from .._support.linalg import Factors, plus_diagonal, row_norms
from .first_flight import Atom, first_flight

_ON_THE_WAY = 0.1


class Start(NamedTuple):
    """What sets out, in the terms of one mesh.

    Attributes
    ----------
    masses, y : the start itself
    terms : sources for the DG solver, each with a sign and the unknowns that it may use
    atoms : what arrives without the DG solver
    """

    masses: Array
    y: float
    terms: list[tuple[int, Sources, Array]]
    atoms: list[Atom]


def followed_start(space: Space, x: float, phase: int, y: float, flight: Flight) -> Start:
    """For a chosen mesh: the first flight is exact."""
    if y == 0 and flight.landing is None:  # it would cost exp(U y), and there is no atom to gain
        return projected_start(space, x, phase, y, None)
    sources, atom = first_flight(space, flight, phase)
    terms = [(1, sources, np.arange(space.size))] if sources.times.size else []
    return Start(space.point_mass(x, phase), y, terms, [atom] if atom else [])


def projected_start(space: Space, x: float, phase: int, y: float, path: Ballistic | None) -> Start:
    """For a given mesh: the paper's projection of the start, less the image of its atom."""
    masses = space.point_mass(x, phase)
    terms = [(1, Sources.at(masses, y), np.arange(space.size))]
    if path is None or path.x > space.nodes[-1]:
        return Start(masses, y, terms, [])
    by_phase = np.zeros(len(space.model.phases))  # `Passage` gives it the mass of the image
    if path.time == 0 or path.phases.all():  # there is no other way to return
        by_phase = Exponential(space.model.T).rows(
            np.eye(by_phase.size)[phase], np.array([path.time])
        )[0]
        terms = []
    else:
        terms.append((-1, terms[0][1], np.flatnonzero(path.phases[space.phase])))
    return Start(masses, y, terms, [Atom(path.time, path.x, by_phase)])


class Passage:
    """The law of (τ, X, φ) at the return.

    Attributes
    ----------
    atoms : the ways to return along a ballistic path
    spread : on all unknowns, the masses of every other way to return
    """

    def __init__(self, problem: Problem, space: Space, start: Start) -> None:
        self.space, self._start, self.atoms = space, start, start.atoms
        self._whole = assemble(space, problem.regimes)
        self._whole.closed_class(np.flatnonzero(start.masses))  # raises if there are several
        self._terms = [
            (sign, Descent(self._whole, sources, allowed)) for sign, sources, allowed in start.terms
        ]
        landings = [sign * descent.landing(0) for sign, descent in self._terms]
        self._arrivals = landings[0] if landings else np.zeros(space.size)
        if len(landings) == 2:
            self.atoms = [self.atoms[0]._replace(masses=-space.by_phase(landings[1]))]
        else:
            for atom in self.atoms:
                self._arrivals = (
                    self._arrivals + space.point_masses(np.array([atom.x]), atom.masses[None])[0]
                )
        self.spread = sum(landings, np.zeros(space.size))
        self.probability = float(self.spread.sum() + sum(atom.masses.sum() for atom in self.atoms))
        self.x = level_law(space, self.spread, [(atom.x, atom.masses) for atom in self.atoms])
        self._transforms: dict[complex, Array] = {0: space.by_phase(self.spread)}

        pencils = [term.pencil for _, term in self._terms[:1] if term.pencil.minus.size]
        self.drift = pencils[0].drift if pencils and pencils[0].conserves else 0.0
        self.recurrent = self.drift < 0
        self.noise = abs(self.probability - 1) if self.recurrent else 0.0

    def spread_transform(self, s: complex) -> Array:
        """E[exp(-sτ); φ at τ], without the atoms."""
        if s not in self._transforms:
            masses = sum((sign * term.landing(s) for sign, term in self._terms), 0 * self.spread)
            self._transforms[s] = self.space.by_phase(masses)
        return self._transforms[s]

    @cached_property
    def mean_time(self) -> float | None:
        """E[τ] if Y is recurrent, by stopping the martingale Y + g(X, φ) - drift · t at τ."""
        if not self._terms and self.probability > 1 - 1e-12:
            return float(sum(atom.time * atom.masses.sum() for atom in self.atoms))
        if not self.recurrent:
            return None
        kept = self._whole.reached(np.flatnonzero(self._start.masses))
        pencil = self._whole.restricted(kept)
        # g solves B g = drift - C 1, up to a constant that is fixed on the likeliest unknown.
        pin = np.zeros(pencil.size)
        pin[np.argmax(pencil.stationary)] = np.median(row_norms(pencil.B)) or 1
        mean_r = pencil.C @ np.ones(pencil.size)
        g = Factors(plus_diagonal(pencil.B, -pin)).solve(pencil.drift - mean_r)
        moved = (self._start.masses - self._arrivals)[kept]
        return float(self._start.y + moved @ g) / -pencil.drift

    @cached_property
    def time_scale(self) -> float:
        """A time of the order of τ."""
        jumps, fastest_y = np.abs(self.space.model.T).max(), row_norms(self._whole.C).max()
        crossings = np.abs(self.space.partition.c).max() / self.space.nodes[-1]
        rough_time = 1 / (jumps or crossings or 1) + self._start.y / (fastest_y or math.inf)
        return self.mean_time or rough_time

    def blame(self) -> Blame:
        """Of where X ends, and with less weight of where it goes on the way."""
        pace = 1 / self.time_scale
        visits = Factors(plus_diagonal(-self._whole.B, pace)).solve_rows(pace * self._start.masses)
        ends = self.spread / (abs(self.probability) or 1)
        return self.space.blame(np.array([ends, _ON_THE_WAY * visits]))
