"""`solve` and its result."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._dg.mesh import Mesh, aligned
from .._laws.distribution import Distribution, as_probability, warn_if_negative
from .._laws.problem import Problem
from .._model.model import Model, checked_model
from .._support.errors import ModelError, warn
from .._support.inputs import Array, PhaseChoice, phase_indices, real_array
from .._support.linalg import one_thread
from .._views.display import Summarised, error_bound
from .adapt import Refinement, checked_goal, cut_off
from .stationary import Stationary

_CHUNK = 2000  # distinct levels evaluated at once


class Solution(Summarised):
    """The stationary law of (X, Y, φ), as `solve` returns it.

    Attributes
    ----------
    x, y : Distribution
        The laws of the two buffers, each jointly with the phase.
    error : float or None
        The estimated error on a chosen mesh; None on a mesh that was given.
    drift : float
        The exact drift of Y.
    model : Model
    mesh : Mesh
    psi, xi, p, K : ndarray
        The paper's Ψ, ξ, p and K, in the coordinates of `Operators`. p covers every unknown.
        The others leave out any unknown that X does not visit in the long run.
    """

    def __init__(self, problem: Problem, stationary: Stationary, error: float | None) -> None:
        self._stationary = stationary
        self.model, self.mesh = problem.model, stationary.space.mesh
        self.x: Distribution = stationary.x
        self.y: Distribution = stationary.y
        self.error, self.drift = error, problem.drift
        self.psi, self.xi, self.p = stationary.psi, stationary.xi, stationary.p

    @property
    def K(self) -> Array:
        return self._stationary.K

    def cdf(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice = None) -> Any:
        """P(X ≤ x, Y ≤ y, φ in phase), with x and y broadcast against each other."""
        return as_probability(self._joint(x, y, phase, density=False), "(X, Y)")[()]

    def pdf(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice = None) -> Any:
        """The joint density. It leaves out the mass on Y = 0 and on the atoms of X."""
        values = self._joint(x, y, phase, density=True)
        warn_if_negative(values, "(X, Y)", 1 / (self.x._scale * self.y._scale))
        return values[()]

    @one_thread
    def _joint(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice, density: bool) -> Array:
        chosen = phase_indices(self.model.phases, phase)
        x, y = real_array(x, "x", finite=False), real_array(y, "y", finite=False)
        try:
            x, y = np.broadcast_arrays(x, y)
        except ValueError:
            raise ModelError(
                f"x and y have the shapes {np.shape(x)} and {np.shape(y)}, which do not broadcast. "
                "For a grid, pass x[:, None] and y."
            ) from None
        values = np.where(np.isnan(x) | np.isnan(y), np.nan, 0.0)
        inside = (x >= 0) & (y >= 0)
        (xs, row), (ys, column) = (np.unique(v[inside], return_inverse=True) for v in (x, y))
        found = np.empty(row.size)
        # A table of the distinct levels is cheap, and on a grid there are few of them.
        tile = row // _CHUNK if min(xs.size, ys.size) <= _CHUNK else np.arange(row.size) // _CHUNK
        tile = tile if ys.size <= _CHUNK or xs.size > _CHUNK else column // _CHUNK
        for k in range(tile.max(initial=-1) + 1):
            here = np.flatnonzero(tile == k)
            (i, across), (j, up) = (np.unique(v[here], return_inverse=True) for v in (row, column))
            found[here] = self._table(xs[i], ys[j], chosen, density)[across, up]
        values[inside] = found
        return values

    def _table(self, x: Array, y: Array, chosen: list[int], density: bool) -> Array:
        stationary = self._stationary
        space = stationary.space
        weights, masses = stationary.above(y, density)
        if not density:
            weights, masses = (
                np.c_[np.ones(y.size), -weights],
                np.vstack([stationary.masses, masses]),
            )
        cells = space.on_cells(masses)[:, :, chosen].sum(axis=2).transpose(1, 0, 2)
        if density:
            return space.density(cells, x) @ weights.T
        atoms = np.flatnonzero(~space.is_density & np.isin(space.phase, chosen))
        below = cells.sum(axis=(0, 2)) - space.tail(cells, x)
        return (below + (x[:, None] >= space.level[atoms]) @ masses[:, atoms].T) @ weights.T

    def _title(self) -> str:
        return "Stationary law"

    def _facts(self) -> dict[str, str]:
        return {
            "P(X = 0)": f"{self.x.prob_zero:.5g}",
            "E[X]": f"{self.x.mean():.5g}",
            "P(Y = 0)": f"{self.y.prob_zero:.5g}",
            "E[Y]": f"{self.y.mean():.5g}",
            "drift of Y": f"{self.drift:.5g}",
            "error": error_bound(self.error),
            "mesh": str(self.mesh),
        }


@one_thread
def solve(
    model: Model, mesh: Mesh | None = None, tol: float = 1e-6, *, max_unknowns: int | None = None
) -> Solution:
    """The stationary law of a fluid-fluid process.

    It solves D⁺⁻ + D⁺⁺Ψ + ΨD⁻⁻ + ΨD⁻⁺Ψ = 0 for the DG operators, and then forms
    π(y) = p B⁺ exp(K y) [R⁺, Ψ R⁻] (Bean and O'Reilly, Stochastic Process. Appl. 124, 2014).

    Parameters
    ----------
    model : Model
    mesh : Mesh, optional
        By default a mesh is chosen, and refined until it meets `tol`.
    tol : float, optional
        The error allowed on a chosen mesh: absolute in P(Y = 0) and in the distribution
        functions of X and of Y, by phase too, and relative in E[X] and E[Y].
    max_unknowns : int, optional
        The budget of the refinement: by default 125 for each phase, within 2000 to 5000.
        Two meshes are solved whatever it is, since an estimate needs them.

    Raises
    ------
    UnstableError
        If X or Y has no stationary law.
    ConvergenceError
        If no result passes the checks.

    Warns
    -----
    AccuracyWarning
        If `tol` is not met, or a density is visibly negative.

    Examples
    --------
    >>> sol = fl.solve(fl.models.bandwidth_sharing())
    >>> print(f"{sol.y.prob_zero:.6f} {sol.y.mean():.5f} {sol.y.sf(5):.5f}")
    0.274602 4.78156 0.29138
    """
    tol, max_unknowns = checked_goal(checked_model(model), tol, max_unknowns)
    problem = Problem(model, mesh=mesh)
    problem.require_stable()
    if mesh is None:
        results, error = Refinement(
            lambda mesh: Stationary(problem, mesh, tol / 30),
            problem.regimes,
            cut_off(problem, tol),
        ).to_tolerance(tol, max_unknowns)
        solution = Solution(problem, results[-1], error)
    else:
        solution = Solution(
            problem, Stationary(problem, aligned(mesh, problem.regimes), 1e-10), None
        )
        if (noise := solution._stationary.noise) > 1e-7:
            warn(
                f"Rounding errors reach {noise:.0e}, because Y is very near instability or some "
                "cells are very narrow. Trust no more digits than that."
            )
        solution._stationary.x._check_sign()
    return solution
