"""The law of (X, φ) at one time, on one mesh. It is a passage that ends when the time is up."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import expm_multiply

from .._dg.assembly import generator
from .._dg.level_law import level_law
from .._dg.mesh import Mesh
from .._dg.space import ErrorIndicator, Space
from .._model.ballistic import Ballistic, at_time
from .._model.hits import Hit, smeared_hits
from .._model.model import without_y
from .._model.regimes import Regimes
from .._queues.exponential import Trajectory, trajectory
from .._support.errors import ConvergenceError
from .._support.inputs import Array
from ..core._linalg import Factors, Matrix, block, dense, norm, plus_diagonal
from .arrivals import Arrivals
from .initial import InitialLaw


class Snapshot:
    """`tol` is for the matrix exponential."""

    def __init__(
        self, regimes: Regimes, mesh: Mesh, initial: InitialLaw, t: float, tol: float
    ) -> None:
        self.space = space = Space(regimes.model, mesh, initial.levels)
        B, arrivals = generator(space), Arrivals(space)
        found = zip(initial.points, ballistic_paths(regimes, initial, t), strict=True)
        arrivals.project(
            space,
            initial.masses(space),
            [(point, path, None) for point, path in found if path and path.has_atom(space.model)],
            lambda masses, allowed: _Evolution(B, masses, allowed, t, tol),
        )
        total = arrivals.spread[-1].sum() + sum(atom.masses.sum() for atom in arrivals.atoms)
        self.noise = abs(total - 1)
        if not self.noise < 1e-3:
            raise ConvergenceError(
                f"The transient law misses a total of one by {self.noise:.0e}. Use a finer mesh."
            )
        self._masses = arrivals.spread / total
        atoms = [(min(atom.x, space.nodes[-1]), atom.masses / total) for atom in arrivals.atoms]
        self.law = level_law(space, self._masses[-1], atoms)

    def error_indicator(self) -> ErrorIndicator:
        return self.space.error_indicator(self._masses)


class _Evolution(NamedTuple):
    B: Matrix
    start: Array
    allowed: Array
    t: float
    tol: float

    def transform(self, s: complex) -> Array:
        """The masses at t / 2 and at t, of the paths that keep to the allowed unknowns."""
        B, start, allowed, t, tol = self
        masses = np.zeros((2, start.size))
        own = B if allowed.size == start.size else block(B, allowed, allowed)
        masses[:, allowed] = _evolve(own, start[allowed], t, tol) if t else start[allowed]
        return masses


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


def ballistic_paths(regimes: Regimes, initial: InitialLaw, t: float) -> list[Ballistic | None]:
    partition = regimes.partition(initial.levels)
    return [at_time(partition, point.x, point.phase, t) for point in initial.points]


def smeared_at(regimes: Regimes, initial: InitialLaw, t: float) -> Iterator[Hit]:
    """The atoms that are left to DG: those of a passage, with the time that is left for its Y."""
    model = without_y(regimes.model, r=-np.ones(len(regimes.model.phases)))
    countdown = Regimes(model, regimes.top)
    partition = countdown.partition(initial.levels)
    for point, path in zip(initial.points, ballistic_paths(regimes, initial, t), strict=True):
        for hit in smeared_hits(countdown, partition, (point.x, t, point.phase), path):
            yield hit._replace(most=point.chance * hit.most)
