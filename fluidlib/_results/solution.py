"""`solve` and its result."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._adapt.checked_reader import CheckedReader
from .._adapt.checks import Checks, Number, Summary, with_parts
from .._adapt.goal import SMALLEST_TAIL, Goal, checked_goal
from .._adapt.meshes import MeshSequence, domain
from .._dg.mesh import Mesh, aligned, mesh_top
from .._laws.distribution import Distribution
from .._laws.problem import Problem
from .._laws.reader import Reader, as_probability, require_room_for_points, warn_if_negative
from .._model.model import Model, checked_model, has_feedback
from .._problems.expectations import covariance, expectation_on_a_mesh, settled_expectation
from .._problems.joint import joint
from .._problems.size import require_room_for
from .._problems.stationary import Geometry, Stationary
from .._queues.unbounded import Excursions
from .._support.errors import ModelError, warn
from .._support.inputs import Array, PhaseChoice, phase_indices, real_array
from .._support.running import one_thread, working
from .._support.showing import Shown
from .._support.storage import Record, builds, part_of, reduced
from .joint_queries import Overflow, settled_joint, usual_height

_NOTICEABLE = 1e-7  # a rounding error that shows in the digits that people print
_EXACT_ON_A_MESH = 1e-10  # for exp(K y), where no tol applies
_BELOW_TOL = 1 / 30  # for exp(K y) on a chosen mesh


class NotFormedError(ModelError, AttributeError):
    """A result that this model does not have."""


class Solution(Shown):
    """The stationary law of (X, Y, φ), as `solve` returns it.

    Attributes
    ----------
    x, y : Distribution
        The laws of the two buffers, each jointly with the phase.
    error : float or None
        The largest estimated error of any probability or mean that it has given so far.
        None on a mesh that was given.
    overflow : Overflow
        ``overflow.x`` and ``overflow.y`` are the long-run rates of what the capacities cut off.
    drift : float
        The exact drift of Y.
    model : Model
    mesh : Mesh
        The mesh of P(Y = 0) and E[Y]. Other numbers may come from finer ones.
    psi, xi, p, K : ndarray
        The paper's Ψ, ξ, p and K, on that mesh, in the coordinates of `Operators`. p covers every
        unknown. The others leave out any unknown that X does not visit in the long run.
        A model with a `y_capacity` has p alone. Each is a new copy, which you may change.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        base: Stationary,
        checks: Checks[Stationary] | None = None,
        error: float | None = None,
    ) -> None:
        self._base, self._checks, self._error = base, checks, error
        self.model, self.mesh, self.drift = model, base.space.mesh, problem.drift
        self._last_break = problem.last_break
        self.overflow = Overflow(problem, base, checks)

        state = {"model": problem.model, "mesh": self.mesh}
        self._record: Callable[[], Record] = lambda: (
            "Solution",
            state | (checks.state() if checks else {"error": error}),
        )
        x, y = Reader(base.x), Reader(base.y)
        if checks is not None:
            y = CheckedReader(checks, lambda rung: rung.y)
            x = (
                CheckedReader(checks, lambda rung: rung.x)
                if has_feedback(self.model)
                else Reader(problem.exact)
            )
        self.x = Distribution(x, part_of(self._record, "x"))
        self.y = Distribution(y, part_of(self._record, "y"))

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self._record())

    @property
    def error(self) -> float | None:
        return self._checks.error if self._checks else self._error

    def _theorem(self, name: str) -> Excursions | None:
        if math.isfinite(self.model.y_capacity):
            raise NotFormedError(
                f"This solution has no {name}: with a y_capacity the law comes from adding and "
                "doubling layers. For the Ψ of an unbounded Y, use fl.Operators(model, "
                "solution.mesh).psi()."
            )
        return cast(Excursions | None, self._base.marginals.queue)

    @property
    def p(self) -> Array:
        return self._base.marginals.at_zero.copy()

    @property
    def psi(self) -> Array:
        law, falling = self._theorem("Ψ"), self._base.marginals.pencil.minus.size
        return law.psi.copy() if law else np.zeros((0, falling))

    @property
    def xi(self) -> Array:
        self._theorem("ξ")
        return self._base.marginals.xi.copy()

    @property
    def K(self) -> Array:
        law = self._theorem("K")
        return law.level_matrices[0].copy() if law else np.zeros((0, 0))

    @one_thread
    def expect(self, f: Callable[[Array, Array], Any], phase: PhaseChoice = None) -> float:
        """E[f(X, Y); φ in phase], for an f that takes arrays. `tol` is relative to E|f|.

        A smooth f converges as fast as the means do. For an indicator, use `cdf` instead. An f
        with a kink warns, and so does one that grows nearly as fast as a tail falls.
        """
        chosen = phase_indices(self.model.phases, phase)

        def values(x: Array, y: Array) -> Array:
            try:
                return np.broadcast_to(real_array(f(x, y), "f(x, y)"), x.shape)
            except (TypeError, ValueError) as error:
                raise ModelError(
                    f"f must take two arrays, and give a finite number for each pair ({error}). "
                    "Write it with NumPy's functions, or wrap it in np.vectorize."
                ) from error

        if self._checks is None:
            return expectation_on_a_mesh(self._base, values, chosen)
        return settled_expectation(self._checks, values, chosen, self._last_break)

    def cov(self) -> float:
        """The covariance of X and Y."""
        return self._covariance("the covariance", lambda spread: 1.0)

    def corr(self) -> float:
        """Their correlation; NaN if one of them is constant."""
        return self._covariance(
            "the correlation", lambda spread: 1 / spread if spread else math.nan
        )

    @one_thread
    def _covariance(self, name: str, factor: Callable[[float], float]) -> float:
        def of(rung: Stationary) -> Number:
            spread = math.sqrt(max(rung.x.variance(), 0) * max(rung.y.variance(), 0))
            return Number(covariance(rung) * factor(spread), spread * factor(spread))

        return self._checks.number(name, of) if self._checks else of(self._base).value

    def cdf(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice = None) -> Any:
        """P(X ≤ x, Y ≤ y, φ in phase), with x and y broadcast against each other."""
        return self._joint(x, y, phase, density=False)

    def pdf(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice = None) -> Any:
        """The joint density. It leaves out the mass on Y = 0, on the atoms of X and on rays."""
        return self._joint(x, y, phase, density=True)

    @one_thread
    def _joint(self, x: ArrayLike, y: ArrayLike, phase: PhaseChoice, density: bool) -> Any:
        chosen = phase_indices(self.model.phases, phase)
        x, y = real_array(x, "x", finite=False), real_array(y, "y", finite=False)
        try:
            x, y = np.broadcast_arrays(x, y)
        except ValueError:
            raise ModelError(
                f"x and y have the shapes {np.shape(x)} and {np.shape(y)}, which do not broadcast. "
                "For a grid, pass x[:, None] and y."
            ) from None
        require_room_for_points(x.size, 1, 1 if self._checks else 0)
        if self._checks is not None:
            values = settled_joint(self._checks, x.ravel(), y.ravel(), chosen, density)
        else:
            values = joint(self._base, x.ravel(), y.ravel(), chosen, density)
            if density:
                warn_if_negative(values, "(X, Y)", usual_height(self._base))
            else:
                values = as_probability(values, "(X, Y)")
        return values.reshape(x.shape)[()]


def parts_of(solution: Solution) -> tuple[Stationary, Checks[Stationary] | None]:
    """What is behind a solution, for the views."""
    return solution._base, solution._checks


def _checks(problem: Problem, goal: Goal) -> Checks[Stationary]:
    geometry = Geometry(problem)

    def approximate(mesh: Mesh) -> Stationary:
        return Stationary(problem, mesh, goal.tol * _BELOW_TOL, geometry)

    def ladder(smallest: float) -> MeshSequence[Stationary]:
        rays = geometry.rays
        return MeshSequence(
            approximate,
            domain(problem, smallest, (), rays.hitting_levels, bool(rays.segments)),
            goal,
        )

    def summaries(rung: Stationary) -> dict[str, Summary]:
        mean = rung.y.mean()
        own = {
            "P(Y = 0)": Summary(with_parts(rung.y.atom_at(0))),
            "E[Y]": Summary(np.array([mean]), abs(mean)),
        }
        if math.isfinite(top := problem.model.y_capacity):
            own["P(Y full)"] = Summary(with_parts(rung.y.atom_at(top)))
        return own

    far = ladder(SMALLEST_TAIL) if problem.decay else None
    return Checks(goal, ladder(goal.tol), far, summaries)


@one_thread
def solve(
    model: Model,
    mesh: Mesh | None = None,
    tol: float = 1e-6,
    *,
    max_unknowns: int | None = None,
    progress: bool = True,
) -> Solution:
    """The stationary law of a fluid-fluid process.

    It solves D⁺⁻ + D⁺⁺Ψ + ΨD⁻⁻ + ΨD⁻⁺Ψ = 0 for the DG operators, and then forms
    π(y) = p B⁺ exp(K y) [R⁺, Ψ R⁻] (Bean and O'Reilly, Stochastic Process. Appl. 124, 2014).

    Parameters
    ----------
    model : Model
    mesh : Mesh, optional
        By default meshes are chosen. P(Y = 0) and E[Y] are then settled at once, and any other
        number when it is asked for. The law of X is exact.
    tol : float, optional
        The error allowed on chosen meshes: absolute in probabilities, and relative in means and
        variances. A tail is also right to 1% of itself, and a density to √tol.
    max_unknowns : int, optional
        The budget of the refinement: by default 500 for each phase, within 2000 to 5000.
        Two meshes are solved whatever it is, since an estimate needs them.
    progress : bool, optional
        Whether a call that takes over two seconds says so, here and in later queries.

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
    goal = checked_goal(checked_model(model), tol, max_unknowns, progress)
    if mesh is None:
        require_room_for(model)
    problem = Problem(model, least_top=0 if mesh is None else mesh_top(mesh, model.capacity))
    problem.require_stable()
    if mesh is None:
        checks = _checks(problem, goal)
        for blocked in checks.base.blocked_atoms:
            if blocked.on_a_jump:
                checks.knife_edge(blocked.level, checks.base.half_atom(blocked))
        return Solution(model, problem, checks.base, checks)
    with working("Solving on the given mesh", progress):
        law = Stationary(problem, aligned(mesh, problem.regimes), _EXACT_ON_A_MESH, None)
    if law.noise > _NOTICEABLE:
        warn(
            f"Rounding errors reach {law.noise:.0e}, because Y is very near instability or "
            "some cells are very narrow. Trust no more digits than that."
        )
    law.x.check_sign()
    return Solution(model, problem, law)


@builds("Solution", "tol max_unknowns progress")
def _restored(model: Model, mesh: Mesh, error: float | None, **goal: Any) -> Solution:
    if not goal:
        problem = Problem(model, least_top=mesh_top(mesh, model.capacity))
        law = Stationary(problem, mesh, _EXACT_ON_A_MESH, None)
        return Solution(model, problem, law, error=error)
    problem = Problem(model)
    checks = _checks(problem, Goal(**goal))
    checks.resume(mesh, error)
    return Solution(model, problem, checks.base, checks)
