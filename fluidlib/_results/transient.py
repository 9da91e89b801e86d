"""`transient`: the law of (X, φ) at a given time, the paper's V(t) = exp(B t)."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import expm_multiply

from .._adapt.meshes import Domain, MeshSequence, domain
from .._adapt.refiner import Refiner
from .._dg.assembly import generator
from .._dg.level_law import LevelLaw, level_law, smeared_atoms
from .._dg.mesh import Mesh, aligned, mesh_top, with_start
from .._dg.space import ErrorIndicator, Space
from .._laws.distribution import Distribution, Settled, measure_of
from .._laws.exact import require_room_for_layers
from .._laws.problem import Problem
from .._laws.query import (
    SMALLEST_TAIL,
    TAIL_SHARE,
    Goal,
    Source,
    Values,
    checked_goal,
    number,
    relative,
    total_of,
)
from .._model.ballistic import Ballistic, at_time, furthest
from .._model.hits import Hit, smeared_hits
from .._model.model import (
    Model,
    c_rates,
    checked_model,
    every_generator,
    without_y,
    x_alone,
    x_rates,
)
from .._model.regimes import Partition, Regimes, declared_breaks, merged
from .._problems.initial import InitialLaw, Point, frozen_start, initial_law
from .._queues.exponential import Exponential, Trajectory, trajectory
from .._support.errors import ConvergenceError, ModelError
from .._support.inputs import Array, positive
from .._support.running import one_thread, working
from .._support.storage import builds
from ..core._linalg import Factors, Matrix, block, dense, norm, plus_diagonal

_BEYOND_FRONT = 2  # times as far as X can go, so that no ripple meets the end of the mesh
_SMOOTHED = 50  # expected jumps, after which the density has no fronts left
_BELOW_TOL = 1 / 30
_KRYLOV_ROUNDING = 1e-12  # the least change of a Krylov approximation that can be waited for
_MOST_JUMPS = 1e12  # in a longer time, the rounding of exp(B t) adds up to the default tol
_SMALL_MEAN = 1e-3  # of a typical level: a smaller mean is as good as zero


class TransientLaw(Distribution):
    """The law of (X, φ) at one time: a `Distribution` with an `error` and a `mesh`."""

    @property
    def mesh(self) -> Mesh:
        return cast(LevelLaw, measure_of(self)).mesh

    @property
    def error(self) -> float | None:
        """The largest estimated error of any probability or mean that it has given so far."""
        return self._source.error


@builds("transient law on a mesh", "phases mesh masses atoms capacity")
def _on_a_mesh(error: float | None, **law: Any) -> TransientLaw:
    record = "transient law on a mesh", law | {"error": error}
    return TransientLaw(Source(LevelLaw(**law), error), lambda: record)


class _Snapshot:
    """The transient law on one mesh."""

    def __init__(
        self,
        model: Model,
        mesh: Mesh,
        initial: InitialLaw,
        t: float,
        paths: list[Ballistic | None],
        tol: float,
    ) -> None:
        self.space = space = Space(model, mesh, initial.levels)
        B, start = generator(space), initial.masses(space)
        self._masses, atoms = np.zeros((2, space.size)), []
        for point, path in zip(initial.points, paths, strict=True):
            if path is None:
                continue
            own, alike = (
                point.chance * space.point_mass(point.x, point.phase),
                np.flatnonzero(path.phases[space.phase]),
            )
            atom = _staying(space, point, path)
            if path.phases.all() or t == 0:  # all of it keeps to the path
                start = start - own
            elif atom is None or atom.sum() > 1e-16:
                image = np.zeros((2, space.size))
                image[:, alike] = _evolve(block(B, alike, alike), own[alike], t, tol)
                self._masses -= image
                atom = space.by_phase(image[-1]) if atom is None else atom
            atoms.append((min(path.x, space.nodes[-1]), atom))
        if np.abs(start).sum() > 1e-14:
            self._masses += _evolve(B, start, t, tol) if t else start
        total = self._masses[-1].sum() + sum(atom.sum() for _, atom in atoms)
        self.noise = abs(total - 1)
        if not self.noise < 1e-3:
            raise ConvergenceError(
                f"The transient law misses a total of one by {self.noise:.0e}. Use a finer mesh."
            )
        self._masses /= total
        self.law = level_law(space, self._masses[-1], [(x, atom / total) for x, atom in atoms])

    def error_indicator(self) -> ErrorIndicator:
        return self.space.error_indicator(self._masses)


def _staying(space: Space, point: Point, path: Ballistic) -> Any:
    """By phase, the mass that is still on the path; None if its DG image may lose another share.

    That is so if T depends on the level, or if ripples can meet a boundary where the phase jumps.
    """
    model, generators = space.model, every_generator(space.model)
    has_jumps = model.on_empty is not None or model.on_full is not None
    if (len(generators) > 1 or has_jumps) and path.time > 0 and not path.phases.all():
        return None
    masses = point.chance * np.eye(path.phases.size)[point.phase]
    staying = Exponential(block(generators[0], path.phases, path.phases))
    masses[path.phases] = staying.rows(masses[path.phases], np.array([path.time]))[0]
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


@one_thread
def transient(
    model: Model,
    t: Any,
    x: Any,
    phase: Any,
    mesh: Mesh | None = None,
    tol: float = 1e-3,
    *,
    max_unknowns: int = 5000,
    progress: bool = True,
) -> Any:
    """The law of (X, φ) at time t: α exp(B t). X need not be stable, nor T irreducible.

    Parameters
    ----------
    model : Model
        Its r plays no part.
    t : float or sequence of float
    x, phase
        The start, which may be random, as for `first_return`.
    mesh, tol, max_unknowns, progress : optional
        As for `solve`. P(X = 0) and the mean are settled at once. The default `tol` is loose
        because at early times the density has moving jumps, near which convergence is slow.

    Returns
    -------
    Distribution
        With the methods of ``solve(model).x``, and the attributes `error` and `mesh`.
        For a sequence of times, a list of them.

    Examples
    --------
    >>> law = fl.transient(fl.models.bandwidth_sharing(), t=5, x=5, phase="01")
    >>> print(f"{law.prob_zero:.2f}")
    0.21
    """
    goal = checked_goal(checked_model(model), tol, max_unknowns, progress)
    if np.iterable(t) and not isinstance(t, str):
        aims: dict[str, Any] = {"max_unknowns": max_unknowns, "progress": progress}
        return [transient(model, one, x, phase, mesh, tol, **aims) for one in t]
    model, t = x_alone(model, "transient"), positive(t, "t", or_zero=True)
    if (jumps := np.abs(every_generator(model)).max() * t) > _MOST_JUMPS:
        raise ModelError(
            f"t = {t:g} is too long: the phase changes some {jumps:.0e} times, and rounding errors "
            "add up over them. For the long run use fl.classical.stationary(model)."
        )
    if mesh is None:
        require_room_for_layers(model, 2 + declared_breaks(x_rates(model), model.capacity).size)
        return _checked(model, t, x, phase, **goal._asdict())
    initial = initial_law(model, **frozen_start(model, x, phase))
    initial = initial._replace(levels=[point.x for point in initial.points])
    regimes = Regimes(model, mesh_top(mesh, model.capacity))
    mesh, partition = aligned(mesh, regimes), _partition(regimes, initial)
    for point in initial.points:
        mesh = with_start(mesh, c_rates(model)[point.phase], point.x)
    paths = [at_time(partition, point.x, point.phase, t) for point in initial.points]
    with working("Solving on the given mesh", progress):
        law = _Snapshot(model, mesh, initial, t, paths, 1e-10).law
    atoms = law.atom_levels, law.atom_masses
    return _on_a_mesh(
        None, phases=law.phases, mesh=mesh, masses=law.masses, atoms=atoms, capacity=law.capacity
    )


def _partition(regimes: Regimes, initial: InitialLaw) -> Partition:
    inner = merged([*regimes.breaks, *initial.levels], regimes.top)
    return Partition(regimes.model, np.r_[0, inner, regimes.top])


def _smeared_hits(
    regimes: Regimes, initial: InitialLaw, t: float, paths: list[Ballistic | None]
) -> Iterator[Hit]:
    """The atoms that are left to DG: those of a passage, with the time that is left for its Y."""
    countdown = without_y(regimes.model, r=-np.ones(len(regimes.model.phases)))
    regimes = Regimes(countdown, regimes.top)
    partition = _partition(regimes, initial)
    for point, path in zip(initial.points, paths, strict=True):
        for hit in smeared_hits(regimes, partition, (point.x, t, point.phase), path):
            yield hit._replace(most=point.chance * hit.most)


@builds("transient law", "tol max_unknowns progress")
@one_thread
def _checked(
    model: Model,
    t: float,
    x: Any,
    phase: Any,
    mesh: Mesh | None = None,
    error: float | None = None,
    **aims: Any,
) -> TransientLaw:
    """On chosen meshes. `mesh` and `error` are those of a stored law."""
    start = frozen_start(model, x, phase)
    goal, initial = Goal(**aims), initial_law(model, **start)
    highest = max(initial.levels)
    fastest = max(
        0.0, *(rate(level) for rate in c_rates(model) for level in (1e-300, *rate.breaks))
    )
    regimes = Regimes(
        model, min(model.capacity, 1.05 * highest + _BEYOND_FRONT * fastest * t or 1.0)
    )
    partition = _partition(regimes, initial)
    paths = [at_time(partition, point.x, point.phase, t) for point in initial.points]
    limit = furthest(partition, highest, t)
    # The density jumps at the fronts: where X would be, had it been in one phase throughout.
    starts = {point.x for point in initial.points} or {initial.levels[0], highest}
    fronts = (at_time(partition, level, i, t) for level in starts for i in range(len(model.phases)))
    is_early = np.abs(every_generator(model)).max() * t < _SMOOTHED
    marks = [*initial.levels, *(front.x for front in fronts if front and is_early)]
    smeared, problem = smeared_atoms(_smeared_hits(regimes, initial, t, paths)), None
    with suppress(ModelError, ConvergenceError):  # then only the speed of X bounds it
        problem = Problem(model, initial.levels)

    def solve_on(krylov_tol: float, mesh: Mesh) -> _Snapshot:
        snapshot = _Snapshot(model, mesh, initial, t, paths, krylov_tol)
        snapshot.law.end_at(limit)
        snapshot.law.smeared_atoms = smeared
        snapshot.law.floor = _SMALL_MEAN * snapshot.law.scale
        return snapshot

    def meshes(smallest: float) -> MeshSequence[_Snapshot]:
        cut = domain(problem, smallest) if problem else Domain(regimes)
        own = replace(cut, regimes=regimes, marks=marks, has_rays=True)
        # All meshes would share the error of exp(B t), so it must be far below that of any tail.
        krylov_tol = max(_BELOW_TOL * TAIL_SHARE * min(smallest, 1e-3), _KRYLOV_ROUNDING)
        return MeshSequence(partial(solve_on, krylov_tol), own, goal)

    def mean(snapshot: _Snapshot) -> Values:
        value = snapshot.law.mean()
        return relative(value, max(abs(value), snapshot.law.floor))

    summaries = [number("P(X = 0)", lambda own: total_of(own.law.atom_at(0))), number("E[X]", mean)]
    refiner = Refiner(meshes(goal.tol), meshes(SMALLEST_TAIL), summaries)
    if mesh is not None:
        refiner.resume(mesh, error)
    state = {"model": model, "t": t, **start, "mesh": refiner.base.space.mesh}
    return TransientLaw(
        refiner,
        lambda: ("transient law", state | refiner.state()),
        lambda snapshot: snapshot.law,
        Settled(mean=True, prob_zero=True),
    )
