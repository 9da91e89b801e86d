"""`solve` and its result."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._dg.mesh import Mesh, aligned, mesh_top
from .._laws.distribution import Distribution
from .._laws.problem import Problem
from .._laws.reader import Reader, as_probability, warn_if_negative
from .._model.model import Model, checked_model
from .._support.errors import ModelError, warn
from .._support.inputs import Array, PhaseChoice, phase_indices, real_array
from .._support.linalg import one_thread
from .._support.showing import Shown
from .._support.storage import Record, builds, part_of, reduced
from .adapt import Refinement, checked_goal, cut_off
from .joint import joint
from .stationary import Stationary

_NOTICEABLE = 1e-7  # a rounding error that shows in the digits that people print


class Solution(Shown):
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
        self._stationary, law = stationary, stationary.heights.law
        self.model, self.mesh = problem.model, stationary.space.mesh
        state = {"model": self.model, "mesh": self.mesh, "error": error}
        self._record: Callable[[], Record] = lambda: ("Solution", state)
        self.x = Distribution(Reader(stationary.x), part_of(self._record, "x"))
        self.y = Distribution(Reader(stationary.y), part_of(self._record, "y"))
        self.error, self.drift = error, problem.drift
        self.psi, self.xi, self.p = law.excursions.psi, law.xi, stationary.heights.at_zero

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self._record())

    @property
    def K(self) -> Array:
        return self._stationary.heights.law.excursions.K

    def cdf(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice = None) -> Any:
        """P(X ≤ x, Y ≤ y, φ in phase), with x and y broadcast against each other."""
        return as_probability(self._joint(x, y, phase, density=False), "(X, Y)")[()]

    def pdf(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice = None) -> Any:
        """The joint density. It leaves out the mass on Y = 0 and on the atoms of X."""
        values = self._joint(x, y, phase, density=True)
        warn_if_negative(
            values, "(X, Y)", 1 / (self._stationary.x.scale * self._stationary.y.scale)
        )
        return values[()]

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
        heights = self._stationary.heights
        return joint(heights, x.ravel(), y.ravel(), chosen, density).reshape(x.shape)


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
    problem = Problem(model, least_top=0 if mesh is None else mesh_top(mesh, model.capacity))
    problem.require_stable()
    if mesh is None:
        results, error = Refinement(
            lambda mesh: Stationary(problem, mesh, tol / 30),
            problem.regimes,
            cut_off(problem, tol),
        ).to_tolerance(tol, max_unknowns)
        return Solution(problem, results[-1], error)
    stationary = Stationary(problem, aligned(mesh, problem.regimes), 1e-10)
    if stationary.noise > _NOTICEABLE:
        warn(
            f"Rounding errors reach {stationary.noise:.0e}, because Y is very near instability or "
            "some cells are very narrow. Trust no more digits than that."
        )
    stationary.x.check_sign()
    return Solution(problem, stationary, None)


@builds("Solution")
def _restored(model: Model, mesh: Mesh, error: float | None) -> Solution:
    problem = Problem(model, least_top=0 if mesh is None else mesh_top(mesh, model.capacity))
    return Solution(problem, Stationary(problem, mesh, 1e-10), error)
