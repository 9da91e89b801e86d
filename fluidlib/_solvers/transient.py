"""`transient`: the law of (X, φ) at a given time, the paper's V(t) = exp(B t)."""

import math
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.linalg import expm_multiply

from .._dg.assembly import generator
from .._dg.level_law import LevelLaw, level_law
from .._dg.mesh import Mesh, aligned, mesh_top, with_start
from .._dg.space import Space
from .._laws.distribution import Distribution
from .._laws.problem import Problem
from .._laws.reader import Reader
from .._model.ballistic import Ballistic, at_time
from .._model.model import Model, c_rates, checked_level, checked_model
from .._model.regimes import Partition, Regimes, merged
from .._support.errors import ConvergenceError, UnstableError
from .._support.exponential import Exponential, Trajectory, trajectory
from .._support.inputs import Array, phase_index, positive
from .._support.linalg import Factors, Matrix, block, dense, norm, one_thread, plus_diagonal
from .._support.storage import builds
from .adapt import Comparison, Refinement, checked_goal, cut_off, distance


class TransientLaw(Distribution):
    """The law of (X, φ) at one time: a `Distribution` with an `error` and a `mesh`."""

    def __init__(self, law: LevelLaw, error: float | None) -> None:
        atoms = law.atom_levels, law.atom_masses
        state = {"phases": law.phases, "mesh": law.mesh, "masses": law.masses, "atoms": atoms}
        super().__init__(Reader(law), lambda: ("transient law on a mesh", state | {"error": error}))
        self.mesh, self.error = law.mesh, error


@builds("transient law on a mesh")
def _restored(error: float | None, **law: Any) -> TransientLaw:
    return TransientLaw(LevelLaw(**law), error)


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
        self.law = level_law(space, self._masses[-1], (min(path.x, space.nodes[-1]), atom))

    def compare(self, coarser: "_Snapshot | None") -> Comparison:
        changes = distance(self.law, coarser.law) if coarser else {}
        return Comparison(changes, {}, lambda: self.space.roughness(self._masses).max(axis=0))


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
) -> TransientLaw:
    """The law of (X, φ) at time t, from a point: α exp(B t). X need not be stable.

    Parameters
    ----------
    model : Model
        Its r plays no part.
    t : float
    x, phase
        The start. The phase is a label or an index.
    mesh : Mesh, optional
        By default a mesh is chosen, and refined until it meets `tol`.
    tol : float, optional
        Absolute in the distribution function and relative in the mean. The default is loose
        because at early times the density has moving jumps, near which convergence is slow.
    max_unknowns : int, optional
        The budget of the refinement.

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
    tol, max_unknowns = checked_goal(checked_model(model), tol, max_unknowns)
    x, t = checked_level(model, x), positive(t, "t", or_zero=True)
    start = phase_index(model.phases, phase)
    model = Model(model.T, model.c, np.zeros(len(model.T)), model.phases, model.capacity)
    fastest = max(
        0.0, *(rate(level) for rate in c_rates(model) for level in (1e-300, *rate.breaks))
    )
    reach = min(model.capacity, 1.05 * (x + fastest * t) or 1.0)
    regimes = Regimes(model, reach if mesh is None else mesh_top(mesh, model.capacity))
    partition = Partition(model, np.r_[0, merged([*regimes.breaks, x], regimes.top), regimes.top])
    path = at_time(partition, x, start, t)

    if mesh is not None:
        mesh = with_start(aligned(mesh, regimes), c_rates(model)[start], x)
        law, error = _Snapshot(model, mesh, x, start, path, 1e-10).law, None
    else:
        tail_end = None
        with suppress(UnstableError, ConvergenceError):  # then only the speed of X bounds it
            tail_end = cut_off(Problem(model, x), tol)
        # The density jumps at the fronts: where X would be, had it been in one phase throughout.
        fronts = [at_time(partition, x, i, t) for i in range(len(model.T))]
        marks = [x, *(front.x for front in fronts if np.abs(model.T).max() * t < 50)]
        snapshots, error = Refinement(
            lambda mesh: _Snapshot(model, mesh, x, start, path, tol / 30),
            regimes,
            lambda k: min(reach, tail_end(k) if tail_end else math.inf),
            marks,
        ).to_tolerance(tol, max_unknowns)
        law = snapshots[-1].law
    return TransientLaw(law, error)
