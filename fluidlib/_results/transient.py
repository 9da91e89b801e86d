"""`transient`: the law of (X, φ) at a given time, the paper's V(t) = exp(B t)."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._adapt.meshes import Domain, MeshSequence, domain
from .._adapt.refiner import Refiner
from .._dg.level_law import LevelLaw
from .._dg.mesh import Mesh, aligned, mesh_top, with_start
from .._laws.distribution import Distribution, Settled, measure_of
from .._laws.exact import require_room_for_layers
from .._laws.problem import Problem
from .._laws.query import (
    GOAL_KEYS,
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
from .._model.model import (
    Model,
    c_rates,
    checked_model,
    every_generator,
    x_alone,
    x_rates,
)
from .._model.partition import Regimes, declared_breaks
from .._model.soonest import furthest
from .._problems.by_paths import samples
from .._problems.initial import frozen_start, initial_law
from .._problems.transient import Countdown, Snapshot
from .._support.errors import ConvergenceError, ModelError, require_memory
from .._support.inputs import positive
from .._support.running import one_thread, working
from .._support.storage import builds

_BEYOND_FRONT = 2  # times as far as X can go, so that no ripple meets the end of the mesh
_SMOOTHED = 50  # expected jumps, after which the density has no fronts left
_EXACT_ON_A_MESH = 1e-10  # for exp(B t), where no tol applies
_BELOW_TOL = 1 / 30  # for exp(B t) on a chosen mesh
_STEP_ROUNDING = 1e-12  # the least change between two sizes of step that can be waited for
_MOST_JUMPS = 1e12  # in a longer time, the rounding of exp(B t) adds up to the default tol
_FLOATS_PER_TIME = 5e4  # what a law keeps of its meshes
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


@one_thread
def transient(
    model: Model,
    t: Any,
    x: Any,
    phase: Any,
    mesh: Mesh | None = None,
    tol: float | None = None,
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
        As for `first_return`. P(X = 0) and the mean are settled at once.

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
    goal = checked_goal(checked_model(model), tol, max_unknowns, progress).on_the_way()
    goal = goal._replace(aim=max(goal.aim, goal.tol))  # Its summaries have no finer aim.
    if np.iterable(t) and not isinstance(t, str):
        t = list(t)
        require_memory(_FLOATS_PER_TIME * len(t), f"The law at {len(t):,} times", "Ask at fewer")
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
    mesh = aligned(mesh, regimes)
    for point in initial.points:
        mesh = with_start(mesh, c_rates(model)[point.phase], point.x)
    with working("Solving on the given mesh", progress):
        law = Snapshot(Countdown(regimes, initial, t), mesh, _EXACT_ON_A_MESH, False).law("X")
    atoms = law.atom_levels, law.atom_masses
    return _on_a_mesh(
        None, phases=law.phases, mesh=mesh, masses=law.masses, atoms=atoms, capacity=law.capacity
    )


@builds("transient law", GOAL_KEYS)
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
    partition = regimes.partition(initial.levels)
    limit = furthest(partition, highest, t)
    countdown, problem = Countdown(regimes, initial, t), None
    starts = {point.x for point in initial.points} or {initial.levels[0], highest}
    is_early = np.abs(every_generator(model)).max() * t < _SMOOTHED
    marks = [*initial.levels, *(countdown.fronts(starts) if is_early else ())]
    with suppress(ModelError, ConvergenceError):  # then only the speed of X bounds it
        problem = Problem(model, initial.levels, initial.phases(model))

    def solve_on(step_tol: float, mesh: Mesh) -> Snapshot:
        snapshot = Snapshot(countdown, mesh, step_tol, True)
        snapshot.law("X").end_at(limit)
        snapshot.law("X").floor = _SMALL_MEAN * snapshot.law("X").scale
        return snapshot

    def meshes(smallest: float) -> MeshSequence[Snapshot]:
        cut = domain(problem, smallest) if problem else Domain(regimes)
        own = replace(cut, regimes=regimes, marks=marks, has_rays=True, copied=countdown.copied)
        # All meshes would share the error of exp(B t), so it must be far below that of any tail.
        step_tol = max(_BELOW_TOL * TAIL_SHARE * min(smallest, 1e-3), _STEP_ROUNDING)
        return MeshSequence(partial(solve_on, step_tol), own, goal)

    def empty(snapshot: Snapshot) -> Values:
        law = snapshot.law("X")
        return total_of(law.atom_at(0), noise=law.atom_error(0))

    def mean(snapshot: Snapshot) -> Values:
        law = snapshot.law("X")
        return relative(
            value := law.mean(), max(abs(value), law.floor), value * law.moment_error(1)
        )

    refiner = Refiner(
        meshes(goal.tol),
        meshes(SMALLEST_TAIL),
        [number("P(X = 0)", empty, until=t), number("E[X]", mean, until=t)],
        samples=lambda until, base: samples(countdown.paths(), model),
        smeared=countdown.rays.missed,
    )
    if mesh is not None:
        refiner.resume(mesh, error)
    state = {"model": model, "t": t, **start, "mesh": refiner.base.space.mesh}
    return TransientLaw(
        refiner,
        lambda: ("transient law", state | refiner.state()),
        lambda snapshot: snapshot.law("X"),
        Settled(mean=True, prob_zero=True),
    )
