"""The stationary law of (X, Y, φ) on one mesh, with the checks that it must pass."""

import math
from functools import cached_property

import numpy as np

from .._dg.assembly import assemble
from .._dg.level_law import level_law
from .._dg.mesh import Mesh
from .._dg.space import Space
from .._laws.measure import Measure
from .._laws.problem import Problem
from .._riccati.profile import Profile, profile
from .._riccati.stationary import stationary_law
from .._support.errors import ConvergenceError
from .._support.inputs import Array
from .._support.linalg import one_thread
from .adapt import Comparison, distance, largest_gap, relative_gap

_BANDS = 24  # of heights, within which errors are traced to cells
_IMBALANCE = 1e-3  # a law that misses its balance equations by more is no answer at all
_HEIGHTS = np.geomspace(1e-4, 30, 60)  # times the typical height: where the profile is checked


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
            gap = max(gap, relative_gap((self.law.p @ pencil.C).sum(), pencil.drift))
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
        def observe(trial: Profile) -> Array:
            by_phase = self.space.by_phase(self.embed(trial.masses))
            return trial.weights(self.scale * _HEIGHTS) @ by_phase

        # However long its tail, Y's law has its features on the scale of a rise between jumps.
        jumps = self.masses @ -np.diag(self.space.model.T)[self.space.phase]
        speed = np.abs(self.pencil.stationary @ self.pencil.C).sum()
        shift = float(jumps / speed) if jumps and speed else 1.0
        result = profile(self.law.excursions, self.law.outflow, shift, observe, self._tol)
        result.masses = self.embed(result.masses)
        return result


class HeightLaw(Measure):
    """The stationary law of (Y, φ)."""

    def __init__(self, heights: Heights) -> None:
        self._heights, space = heights, heights.space
        atoms = np.zeros(1), space.by_phase(heights.at_zero)[None]
        spread = space.by_phase(heights.moments[0])
        super().__init__("Y", space.model.phases, spread, atoms, heights.scale)

    @cached_property
    def _by_phase(self) -> Array:
        return self._heights.space.by_phase(self._heights.profile.masses)

    @one_thread
    def tail(self, v: Array) -> Array:
        return self._heights.profile.weights(v) @ self._by_phase

    @one_thread
    def density(self, v: Array) -> Array:
        return self._heights.profile.weights(v, density=True) @ self._by_phase

    def spread_moment(self, order: int, about: float) -> Array:
        terms = (
            math.comb(order, k) * (-about) ** (order - k) * self._heights.moment(k)
            for k in range(order + 1)
        )
        return self._heights.space.by_phase(sum(terms, np.zeros(self._heights.space.size)))


class Stationary:
    """The laws on one mesh, and how they differ from those on the mesh before."""

    def __init__(self, problem: Problem, mesh: Mesh, tol: float) -> None:
        self.space, self._exact, self._tol = Space(problem.model, mesh), problem.exact, tol
        self._refinements = 0
        self.heights = Heights(problem, self.space, tol)
        self.noise = self.heights.noise
        self.x, self.y = level_law(self.space, self.heights.masses), HeightLaw(self.heights)

    def compare(self, coarser: "Stationary | None") -> Comparison:
        errors, changes = distance(self.x, self._exact), {}
        # Errors peak at kinks. After a few refinements a peak is only 1% or 2% wide in y.
        self._refinements = coarser._refinements + 1 if coarser else 0
        probes = _BANDS * (6 if self._refinements < 2 else 40)
        near_zero = np.geomspace(min(self._tol, 1e-3), 1e-2, probes // 4, endpoint=False)
        heights = self.y.scale * np.r_[near_zero, np.geomspace(1e-2, 20, probes - probes // 4)]
        gaps = np.zeros((probes, 1))
        if coarser is not None:
            gaps = self.y.tail(heights) - coarser.y.tail(heights)
            changes = {
                "P(Y = 0)": largest_gap(self.y.atom_masses - coarser.y.atom_masses),
                "E[Y]": relative_gap(self.y.mean(), coarser.y.mean()),
                "the cdf of Y": largest_gap(gaps),
            }

        def roughness() -> Array:
            """Each quantity shares its error among the cells that resolve its masses worst."""
            own = self.heights
            if coarser is None:
                weighted = own.moments[1] / (self.y.mean() or 1)
                return self.space.roughness(np.array([own.at_zero, own.masses, weighted])).max(
                    axis=0
                )
            above = own.profile.weights(heights.reshape(_BANDS, -1)[:, -1]) @ own.profile.masses
            rows = np.vstack([own.masses, own.at_zero, own.moments[1], own.moments[0] - above])
            sizes = [max(errors.values()), changes["P(Y = 0)"], changes["E[Y]"]]
            sizes += [largest_gap(band) for band in np.split(gaps, _BANDS)]
            shares = self.space.roughness(rows)
            return np.array(sizes) @ (shares / (shares.sum(axis=1, keepdims=True) + 1e-300))

        return Comparison(changes, errors, roughness)
