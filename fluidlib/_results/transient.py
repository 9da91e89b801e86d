"""`transient`: the law of (X, φ) at a given time, the paper's V(t) = exp(B t)."""

from typing import Any, cast

import numpy as np

from .._adapt.refiner import solved
from .._dg.level_law import LevelLaw
from .._dg.mesh import Mesh, mesh_top
from .._laws.distribution import Distribution, Settled, measure_of
from .._laws.exact import require_room_for_layers
from .._laws.query import (
    GOAL_KEYS,
    Goal,
    Source,
    checked_goal,
)
from .._model.model import (
    Model,
    c_rates,
    checked_model,
    every_generator,
    x_alone,
    x_rates,
)
from .._model.partition import declared_breaks
from .._problems.initial import frozen_start, initial_law
from .._problems.transient import TransientPlan
from .._support.errors import ModelError, require_memory
from .._support.inputs import positive
from .._support.running import one_thread
from .._support.storage import builds

_BEYOND_FRONT = 2  # times as far as X can go, so that no ripple meets the end of the mesh
_MOST_JUMPS = 1e12  # in a longer time, the rounding of exp(B t) adds up to the default tol
_FLOATS_PER_TIME = 5e4  # what a law keeps of its meshes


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
    plan = TransientPlan(model, initial, t, mesh_top(mesh, model.capacity), goal.on(mesh))
    law = solved(plan, initial.fitted(mesh, plan.regimes)).base.law("X")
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
    initial = initial_law(model, **start)
    fastest = max(0.0, *(c(level) for c in c_rates(model) for level in (1e-300, *c.breaks)))
    top = min(model.capacity, 1.05 * max(initial.levels) + _BEYOND_FRONT * fastest * t or 1.0)
    source = solved(TransientPlan(model, initial, t, top, Goal(**aims)), mesh, error)
    state = {"model": model, "t": t, **start, "mesh": source.base.space.mesh}
    return TransientLaw(
        source,
        lambda: ("transient law", state | source.state()),
        lambda snapshot: snapshot.law("X"),
        Settled(mean=True, prob_zero=True),
    )
