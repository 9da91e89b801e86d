"""The stationary law of (X, Y, φ) on one mesh: ξ, p, K and π(y) of the paper's Theorem 2.3."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._dg.assembly import assemble
from .._dg.level_law import LevelLaw, largest_gap, relative_gap
from .._dg.mesh import Mesh
from .._dg.space import Space
from .._laws.distribution import Distribution
from .._laws.problem import Problem
from .._riccati.banded import Resolvent
from .._riccati.psi import solve_riccati
from .._support.errors import ConvergenceError, require_memory
from .._support.exponential import Trajectory, trajectory
from .._support.inputs import Array
from .._support.linalg import Factors, block, dense, one_thread, plus_diagonal
from .adapt import Comparison

_BANDS = 24  # of heights, within which errors are traced to cells


class Stationary:
    """With a = p B⁺ the flux out of Y = 0, the density is π(y) = a exp(K y) [R⁺, Ψ R⁻, ·].

    Attributes
    ----------
    pencil : restricted to the unknowns `kept`, which X visits in the long run
    p, masses : on all unknowns, the masses with Y = 0 and the masses in all
    """

    def __init__(self, problem: Problem, mesh: Mesh, tol: float) -> None:
        self.space, self._exact, self._tol = Space(problem.model, mesh), problem.exact, tol
        self._refinements = 0
        whole = assemble(self.space, problem.regimes)
        self.kept = whole.closed_class(np.flatnonzero(self.space.point_mass(0, 0)))
        self.pencil = pencil = whole.restricted(self.kept)
        if pencil.plus.size and pencil.drift >= 0:
            raise ConvergenceError(
                f"Y is stable (drift {problem.drift:+.4g}) but not on this mesh (drift "
                f"{pencil.drift:+.4g}). Use a finer mesh or a higher degree, or leave the mesh out."
            )
        self.psi = solve_riccati(pencil)
        self.xi, p = self._at_zero()
        self.outflow = (p @ pencil.B)[pencil.plus]

        # Row k is a (-K)^-(k+1), which gives the masses times Y^k / k!.
        integrate, rows = self._resolvent(0.0), [self.outflow]
        for _ in range(3):
            rows.append(integrate(rows[-1]))
        moments = self._lift(np.array(rows[1:]))
        p = self._embed(p)
        total = p.sum() + moments[0].sum()
        self.p, self.outflow, self._moments = p / total, self.outflow / total, moments / total
        self.masses = self.p + self._moments[0]

        # Summed over y, the law must be that of (X, φ) alone, which knows nothing of Ψ.
        self.noise = float(np.abs(self.masses[self.kept] - pencil.stationary).sum())
        if pencil.plus.size:  # and Y's regulator must make up for its drift
            self.noise = max(self.noise, relative_gap((self.p @ whole.C).sum(), pencil.drift))
        mean, half_square = self._moments[1:].sum(axis=1)
        if not self.noise < 1e-3 or min(mean, half_square) < -1e-12 * abs(self._moments[1:]).sum():
            raise ConvergenceError(
                f"The law of Y fails its balance equations (by {self.noise:.0e}; mean {mean:.3g}). "
                "Either the mesh is too coarse, or Y is too near instability for double precision."
            )
        self.x = LevelLaw(self.space, self.masses)
        self.y = HeightLaw(self, float(mean), float(2 * half_square - mean**2))

    def _at_zero(self) -> tuple[Array, Array]:
        """ξ, the law as Y hits zero, and up to a factor the masses p while it is there."""
        pencil = self.pencil
        if not pencil.plus.size:
            return np.zeros(pencil.minus.size), pencil.stationary
        idle = np.flatnonzero(pencil.sign <= 0)
        falling = pencil.sign[idle] < 0
        stay, leave = Factors(-block(pencil.B, idle, idle)), block(pencil.B, idle, pencil.plus)
        # ξ and the law as Y leaves zero follow from each other, so solve for the shorter one.
        if pencil.minus.size <= pencil.plus.size:
            xi = _fixed_row(stay.solve(leave @ self.psi)[falling])
        else:
            xi = _fixed_row(self.psi @ stay.solve(dense(leave))[falling]) @ self.psi
        hits, p = np.zeros(idle.size), np.zeros(pencil.size)
        hits[falling] = xi
        p[idle] = stay.solve_rows(hits)
        return xi, p

    def _densities(self, rising: Array) -> Array:
        """The densities on the pencil's unknowns that go with fluxes on the plus ones."""
        pencil = self.pencil
        fluxes = np.concatenate([rising, rising @ self.psi], axis=-1)
        return pencil.with_rests(fluxes @ block(pencil.R, pencil.moving, pencil.moving))

    def _embed(self, masses: Array) -> Array:
        result = np.zeros((*masses.shape[:-1], self.space.size))
        result[..., self.kept] = masses
        return result

    def _lift(self, rising: Array) -> Array:
        if not self.pencil.plus.size:
            return np.zeros((len(rising), self.space.size))
        return self._embed(self._densities(rising))

    @cached_property
    def K(self) -> Array:
        size = self.pencil.plus.size
        require_memory(4 * size * self.pencil.size, f"The dense K of size {size:,}")
        if not size:
            return np.zeros((0, 0))
        return self._densities(np.eye(size)) @ self.pencil.B[:, self.pencil.plus]

    def _resolvent(self, shift: float) -> Callable[[Array], Array]:
        """Multiplies a row by (shift - K)⁻¹. A large K is sparse plus low rank, so not formed."""
        if self.pencil.plus.size > max(200, 2 * self.pencil.minus.size):
            return Resolvent(self.pencil, self.psi, shift)
        return Factors(plus_diagonal(-self.K, shift)).solve_rows

    @cached_property
    def _profile(self) -> tuple[Trajectory, Array]:
        """a exp(K y), and the masses that its coordinates stand for."""
        heights = self.y._scale * np.geomspace(1e-4, 30, 60)

        def observe(path: Trajectory) -> Array:
            return self.space.by_phase(_tails(path, heights) @ self._lift(path.basis))

        # However long its tail, Y's law has its features on the scale of a rise between jumps.
        jumps = self.masses @ -np.diag(self.space.model.T)[self.space.phase]
        speed = np.abs(self.pencil.stationary @ self.pencil.C).sum()
        shift = float(jumps / speed) if jumps and speed else 1.0
        path = trajectory(self.outflow, lambda: self.K, self._resolvent, shift, observe, self._tol)
        return path, self._lift(path.basis)

    @one_thread
    def above(self, y: Array, density: bool = False) -> tuple[Array, Array]:
        """Two factors of the masses with Y > y, or of their density in y: a row for each y."""
        path, masses = self._profile
        return path.exponential.rows(path.start, y) if density else _tails(path, y), masses

    @cached_property
    def by_phase(self) -> Array:
        return self.space.by_phase(self._profile[1])

    def compare(self, coarser: "Stationary | None") -> Comparison:
        errors, changes = self.x._distance(self._exact), {}
        # Errors peak at kinks. After a few refinements a peak is only 1% or 2% wide in y.
        self._refinements = coarser._refinements + 1 if coarser else 0
        probes = _BANDS * (6 if self._refinements < 2 else 40)
        near_zero = np.geomspace(min(self._tol, 1e-3), 1e-2, probes // 4, endpoint=False)
        heights = self.y._scale * np.r_[near_zero, np.geomspace(1e-2, 20, probes - probes // 4)]
        gaps = np.zeros((probes, 1))
        if coarser is not None:
            gaps = self.y._tail(heights) - coarser.y._tail(heights)
            changes = {
                "P(Y = 0)": largest_gap(self.y._atom_masses - coarser.y._atom_masses),
                "E[Y]": relative_gap(self.y.mean(), coarser.y.mean()),
                "the cdf of Y": largest_gap(gaps),
            }

        def roughness() -> Array:
            """Each quantity shares its error among the cells that resolve its masses worst."""
            if coarser is None:
                weighted = self._moments[1] / (self.y.mean() or 1)
                return self.space.roughness(np.array([self.p, self.masses, weighted])).max(axis=0)
            left, right = self.above(heights.reshape(_BANDS, -1)[:, -1])
            rows = np.vstack(
                [self.masses, self.p, self._moments[1], self._moments[0] - left @ right]
            )
            sizes = [max(errors.values()), changes["P(Y = 0)"], changes["E[Y]"]]
            sizes += [largest_gap(band) for band in np.split(gaps, _BANDS)]
            shares = self.space.roughness(rows)
            return np.array(sizes) @ (shares / (shares.sum(axis=1, keepdims=True) + 1e-300))

        return Comparison(changes, errors, roughness)


def _tails(path: Trajectory, y: Array) -> Array:
    return path.exponential.rows(path.exponential.integral(path.start), y)


def _fixed_row(transitions: Array) -> Array:
    """The row that sums to one and that the matrix leaves as it is."""
    size = len(transitions)
    return Factors(np.eye(size) - transitions + 1 / size).solve_rows(np.full(size, 1 / size))


class HeightLaw(Distribution):
    """The stationary law of (Y, φ)."""

    def __init__(self, stationary: Stationary, mean: float, variance: float) -> None:
        self._stationary, self._mean_and_variance = stationary, (mean, variance)
        space = stationary.space
        spread = space.by_phase(stationary._moments[0])
        atoms = np.zeros(1), space.by_phase(stationary.p)[None]
        scale = mean / spread.sum() if spread.sum() > 0 else 1.0
        super().__init__("Y", space.model.phases, spread, atoms, scale)

    def _tail(self, v: Array) -> Array:
        return self._stationary.above(v)[0] @ self._stationary.by_phase

    def _density(self, v: Array) -> Array:
        return self._stationary.above(v, density=True)[0] @ self._stationary.by_phase

    def _moments(self) -> tuple[float, float]:
        return self._mean_and_variance
