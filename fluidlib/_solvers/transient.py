"""`transient`: the law of (X, φ) at a given time, the paper's V(t) = exp(B t)."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import expm_multiply

from .._dg.assembly import generator
from .._dg.level_law import LevelLaw, level_law
from .._dg.mesh import Mesh, aligned, mesh_top, with_start
from .._dg.space import Blame, Space
from .._laws.distribution import Distribution
from .._laws.problem import Problem
from .._laws.reader import Reader
from .._model.ballistic import Ballistic, at_time, furthest
from .._model.model import Model, c_rates, checked_level, checked_model
from .._model.regimes import Partition, Regimes, merged
from .._support.errors import ConvergenceError, UnstableError
from .._support.exponential import Exponential, Trajectory, trajectory
from .._support.inputs import Array, phase_index, positive
from .._support.linalg import Factors, Matrix, block, dense, norm, plus_diagonal
from .._support.progress import working
from .._support.storage import Record, builds
from .._support.threads import one_thread
from .checked_reader import CheckedReader
from .checks import Checks, Summary, with_parts
from .goal import SMALLEST_TAIL, Goal, checked_goal
from .ladder import Domain, Ladder, domain

_BEYOND_FRONT = 2  # times as far as X can go, so that no ripple meets the end of the mesh
_SMOOTHED = 50  # expected jumps, after which the density has no fronts left
_SMALL_MEAN = 1e-3  # of a typical level: a smaller mean is as good as zero


class TransientLaw(Distribution):
    """The law of (X, φ) at one time: a `Distribution` with an `error` and a `mesh`."""

    def __init__(
        self,
        reader: Reader,
        mesh: Mesh,
        error: Callable[[], float | None],
        record: Callable[[], Record],
    ) -> None:
        super().__init__(reader, record)
        self.mesh, self._error = mesh, error

    @property
    def error(self) -> float | None:
        """The largest estimated error of any probability or mean that it has given so far."""
        return self._error()


@builds("transient law on a mesh")
def _on_a_mesh(error: float | None, **law: Any) -> TransientLaw:
    record = "transient law on a mesh", law | {"error": error}
    return TransientLaw(Reader(LevelLaw(**law)), law["mesh"], lambda: error, lambda: record)


class _Snapshot:
    """The transient law on one mesh."""

    def __init__(
        self, model: Model, mesh: Mesh, x: float, phase: int, path: Ballistic, tol: float
    ) -> None:
        self.space = space = Space(model, mesh, x)
        B, start = generator(space), space.point_mass(x, phase)
        alike = np.flatnonzero(path.phases[space.phase])
        atom, self._masses = np.zeros(len(model.T)), np.zeros((2, space.size))
        staying = Exponential(block(model.T, path.phases, path.phases))
        t, first = path.time, np.eye(atom.size)[phase, path.phases]
        atom[path.phases] = staying.rows(first, np.array([t]))[0]
        if not path.phases.all() and t > 0:
            self._masses = _evolve(B, start, t, tol)
            if atom.sum() > 1e-16:
                self._masses[:, alike] -= _evolve(block(B, alike, alike), start[alike], t, tol)
        total = self._masses[-1].sum() + atom.sum()
        self.noise = abs(total - 1)
        if not self.noise < 1e-3:
            raise ConvergenceError(
                f"The transient law misses a total of one by {self.noise:.0e}. Use a finer mesh."
            )
        self._masses, atom = self._masses / total, atom / total
        self.law = level_law(space, self._masses[-1], [(min(path.x, space.nodes[-1]), atom)])

    def blame(self) -> Blame:
        return self.space.blame(self._masses)


def _evolve(B: Matrix, start: Array, t: float, tol: float) -> Array:
    """start exp(B t / 2) and start exp(B t)."""
    # Rough costs in nanoseconds. Stepping pays for stiffness and for long times; squaring does not.
    stepping, squaring = norm(B) * t * (5e4 + 60 * start.size), start.size**3
    if stepping < min(squaring, 2e10):
        return expm_multiply(B.T, start, 0, t, 3)[1:]

    def masses(path: Trajectory) -> Array:
        return path.exponential.rows(path.start, np.array([t / 2, t])) @ path.basis

    return masses(
        trajectory(
            start,
            lambda: dense(B),
            lambda shift: Factors(plus_diagonal(-B, shift)).solve_rows,
            30 / t,
            lambda path: masses(path).cumsum(axis=1),
            tol,
        )
    )


@one_thread
def transient(
    model: Model,
    t: float,
    x: float,
    phase: Hashable,
    mesh: Mesh | None = None,
    tol: float = 1e-3,
    *,
    max_unknowns: int = 5000,
    progress: bool = True,
) -> TransientLaw:
    """The law of (X, φ) at time t, from a point: α exp(B t). X need not be stable.

    Parameters
    ----------
    model : Model
        Its r plays no part.
    t : float
    x, phase
        The start. The phase is a label or an index.
    mesh, tol, max_unknowns, progress : optional
        As for `solve`. P(X = 0) and the mean are settled at once. The default `tol` is loose
        because at early times the density has moving jumps, near which convergence is slow.

    Returns
    -------
    Distribution
        With the methods of ``solve(model).x``, and the attributes `error` and `mesh`.

    Examples
    --------
    >>> law = fl.transient(fl.models.bandwidth_sharing(), t=5, x=5, phase="01")
    >>> print(f"{law.prob_zero:.2f}")
    0.21
    """
    goal = checked_goal(checked_model(model), tol, max_unknowns, progress)
    x, t = checked_level(model, x), positive(t, "t", or_zero=True)
    start = phase_index(model.phases, phase)
    model = Model(model.T, model.c, np.zeros(len(model.T)), model.phases, model.capacity)
    if mesh is None:
        return _checked(model, t, x, start, **goal._asdict())
    regimes = Regimes(model, mesh_top(mesh, model.capacity))
    mesh = with_start(aligned(mesh, regimes), c_rates(model)[start], x)
    path = at_time(_partition(regimes, x), x, start, t)
    with working("Solving on the given mesh", progress):
        law = _Snapshot(model, mesh, x, start, path, 1e-10).law
    atoms = law.atom_levels, law.atom_masses
    return _on_a_mesh(None, phases=law.phases, mesh=mesh, masses=law.masses, atoms=atoms)


def _partition(regimes: Regimes, x: float) -> Partition:
    inner = merged([*regimes.breaks, x], regimes.top)
    return Partition(regimes.model, np.r_[0, inner, regimes.top])


@builds("transient law")
@one_thread
def _checked(
    model: Model,
    t: float,
    x: float,
    start: int,
    mesh: Mesh | None = None,
    error: float | None = None,
    **aims: Any,
) -> TransientLaw:
    """On chosen meshes. `mesh` and `error` are those of a stored law."""
    goal = Goal(**aims)
    fastest = max(
        0.0, *(rate(level) for rate in c_rates(model) for level in (1e-300, *rate.breaks))
    )
    regimes = Regimes(model, min(model.capacity, 1.05 * x + _BEYOND_FRONT * fastest * t or 1.0))
    partition = _partition(regimes, x)
    path, limit = at_time(partition, x, start, t), furthest(partition, x, t)
    # The density jumps at the fronts: where X would be, had it been in one phase throughout.
    fronts = [at_time(partition, x, i, t).x for i in range(len(model.T))]
    marks = [x, *(fronts if np.abs(model.T).max() * t < _SMOOTHED else [])]
    problem = None
    with suppress(UnstableError, ConvergenceError):  # then only the speed of X bounds it
        problem = Problem(model, x)

    def approximate(mesh: Mesh) -> _Snapshot:
        snapshot = _Snapshot(model, mesh, x, start, path, goal.tol / 30)
        snapshot.law.end_at(limit)
        snapshot.law.floor = _SMALL_MEAN * snapshot.law.scale
        return snapshot

    def ladder(smallest: float) -> Ladder[_Snapshot]:
        cut = domain(problem, smallest) if problem else Domain(regimes)
        return Ladder(approximate, replace(cut, regimes=regimes, marks=marks, has_rays=True), goal)

    def summaries(rung: _Snapshot) -> dict[str, Summary]:
        mean = rung.law.mean()
        return {
            "P(X = 0)": Summary(with_parts(rung.law.atom_at(0))),
            "E[X]": Summary(np.array([mean]), max(abs(mean), rung.law.floor)),
        }

    checks = Checks(goal, ladder(goal.tol), ladder(SMALLEST_TAIL), summaries)
    if mesh is not None:
        checks.resume(mesh, error)
    state = {"model": model, "t": t, "x": x, "start": start, "mesh": checks.base.space.mesh}
    return TransientLaw(
        CheckedReader(checks, lambda rung: rung.law),
        checks.base.space.mesh,
        lambda: checks.error,
        lambda: ("transient law", state | checks.state()),
    )
