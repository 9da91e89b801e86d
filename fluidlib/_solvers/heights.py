"""The stationary masses on one mesh, by the height of Y, with the checks that they must pass."""

from functools import cached_property

import numpy as np

from .._dg.assembly import assemble
from .._dg.space import Space
from .._laws.problem import Problem
from .._riccati.profile import Profile, profile
from .._riccati.stationary import Excursions, stationary_law
from .._support.errors import ConvergenceError
from .._support.inputs import Array

_IMBALANCE = 1e-3  # a law that misses its balance equations by more is no answer at all
_HEIGHTS = np.geomspace(1e-4, 30, 60)  # times the typical height: where a profile is checked


class Heights:
    """The masses on all unknowns, by the height of Y.

    Attributes
    ----------
    law : Theorem 2.3 on the unknowns `kept`, which X visits in the long run
    at_zero, moments : its p and its ∫ y^k π(y) dy, on all unknowns
    scale : the mean of Y, given that it is not zero
    noise : by how much the law misses its balance equations
    """

    def __init__(self, problem: Problem, space: Space, tol: float) -> None:
        self.space, self._tol = space, tol
        whole = assemble(space, problem.regimes)
        self.kept = whole.closed_class(np.flatnonzero(space.point_mass(0, 0)))
        self.pencil = pencil = whole.restricted(self.kept)
        if pencil.plus.size and pencil.drift >= 0:
            raise ConvergenceError(
                f"Y is stable (drift {problem.drift:+.4g}) but not on this mesh (drift "
                f"{pencil.drift:+.4g}). Use a finer mesh or a higher degree, or leave the mesh out."
            )
        self.law = stationary_law(pencil)
        self.at_zero, self.moments = self.embed(self.law.p), self.embed(self.law.moments)
        self.masses = self.at_zero + self.moments[0]
        above, mean, _ = self.moments.sum(axis=1)
        self.scale = float(mean / above) if above > 0 and mean > 0 else 1.0
        self.noise = self._imbalance()

    def _imbalance(self) -> float:
        pencil = self.pencil
        # Summed over y, the law must be that of (X, φ) alone, which knows nothing of Ψ.
        gap = float(np.abs(self.masses[self.kept] - pencil.stationary).sum())
        if pencil.plus.size:  # And Y's regulator must make up for its drift.
            gap = max(gap, abs((self.law.p @ pencil.C).sum() / pencil.drift - 1))
        mean, square = self.moments[1:].sum(axis=1)
        if not gap < _IMBALANCE or min(mean, square) < -1e-12 * abs(self.moments[1:]).sum():
            raise ConvergenceError(
                f"The law of Y fails its balance equations (by {gap:.0e}; mean {mean:.3g}). "
                "Either the mesh is too coarse, or Y is too near instability for double precision."
            )
        return gap

    def embed(self, masses: Array) -> Array:
        """From the unknowns that are kept to all of them."""
        result = np.zeros((*masses.shape[:-1], self.space.size))
        result[..., self.kept] = masses
        return result

    def moment(self, order: int) -> Array:
        """∫ y^order π(y) dy."""
        if order < len(self.moments):
            return self.moments[order]
        return self.embed(self.law.excursions.moments(self.law.outflow, order + 1)[-1])

    @cached_property
    def profile(self) -> Profile:
        kept = self.profile_of(self.law.excursions, self.law.outflow, self.space.phase[self.kept])
        return kept.on(self.embed(kept.masses))

    def profile_of(self, excursions: Excursions, outflow: Array, phase: Array) -> Profile:
        """A profile that is accurate by phase, on unknowns that have these phases."""
        by_phase = phase[:, None] == np.arange(len(self.space.model.phases))

        def observe(trial: Profile) -> Array:
            return trial.weights(self.scale * _HEIGHTS) @ (trial.masses @ by_phase)

        # However long its tail, Y's law has its features on the scale of a rise between jumps.
        jumps = self.masses @ -np.diag(self.space.model.T)[self.space.phase]
        speed = np.abs(self.pencil.stationary @ self.pencil.C).sum()
        shift = float(jumps / speed) if jumps and speed else 1.0
        return profile(excursions, outflow, shift, observe, self._tol)
