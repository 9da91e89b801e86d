"""`transient`, and the laws that it gives."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from .._adapt.refiner import solved
from .._dg.mesh import Mesh, mesh_top
from .._dg.space import LevelLaw
from .._geometry.partition import declared_breaks
from .._laws.distribution import Distribution, Settled, Source, measure_of
from .._laws.exact import require_room_for_layers
from .._laws.goal import GOAL_KEYS, Goal, checked_goal, stored_goal
from .._laws.measure import Measure
from .._laws.query import number
from .._long_run.expectations import NAME, terms_of
from .._model.derived import frozen, x_alone
from .._model.model import (
    Model,
    acts_on_x,
    checked_model,
    every_generator,
    has_functions,
    without_y,
    x_rates,
)
from .._model.questions import checked_y
from .._passages.start import frozen_start, initial_law
from .._support.errors import ModelError, require_memory
from .._support.inputs import PhaseChoice, positive
from .._support.running import one_thread
from .._support.storage import Record, builds, part_record, reduced
from .of_both import Course, Windows, highest_x, window_end
from .of_x import TransientPlan

_MOST_JUMPS = 1e12  # in a longer time, the rounding of exp(B t) adds up to the default tol
_FLOATS_PER_TIME = 5e4  # what a law keeps of its meshes
_BUDGET_OF_X = 5000  # unknowns
_NO_Y = "This law was stored without its Y. Call fl.transient again."


class LawAtATime(Distribution):
    """The law of one buffer at one time: a `Distribution` with an `error`."""

    @property
    def error(self) -> float | None:
        """The largest estimated error of any probability or mean that it has given so far."""
        return self._source.error


class Asked(NamedTuple):
    """What the laws of one call share. If Y cannot be followed, `windows` says why."""

    model: Model
    start: dict[str, Any]
    goal: Goal
    mesh: Mesh | None
    windows: Windows | str

    def record(self, t: float) -> Record:
        state = {
            "model": self.model,
            "t": t,
            **self.start,
            "mesh": self.mesh,
            **self.goal._asdict(),
        }
        if isinstance(self.windows, str):
            return "transient law", state | {"y": None}
        return "transient law", state | {"times": self.windows.course.companions(t)}


class TransientLaw(LawAtATime):
    """Both buffers at the time `t`. It is itself the law of (X, φ), with an `error` and a `mesh`.

    Attributes
    ----------
    t : float
    x, y : Distribution
        The laws of the two buffers, each jointly with the phase. That of Y is computed when it is
        first asked for.
    """

    def __init__(
        self, asked: Asked, t: float, mesh: Any = None, error: float | None = None
    ) -> None:
        """`mesh` and `error` are those of a stored law."""
        self._asked, self.t, self._stored = asked, t, (mesh, error)
        self._is_alone = not (t and acts_on_x(asked.model))
        self._settled = Settled(mean=self._is_alone, prob_zero=self._is_alone)
        self._pick = (lambda law: law.law("X")) if self._is_alone else lambda law: law.at(t).x

    @cached_property
    @one_thread
    def _source(self) -> Source[Any]:  # type: ignore[override]
        if not self._is_alone:
            return self._windows.source(self.t)
        (model, start, goal, mesh, _), t = self._asked, self.t
        model = without_y(model, r=np.zeros(len(model.phases)))
        initial = initial_law(model, start["x"], start["phase"])
        if mesh is None:
            require_room_for_layers(model, declared_breaks(x_rates(model), model.capacity).size + 2)
            top = highest_x(model, initial, t)
            if goal.most_work < math.inf:  # X alone needs no dense work.
                goal = goal._replace(max_unknowns=_BUDGET_OF_X, most_work=math.inf)
            return solved(TransientPlan(frozen(model, top), initial, t, top, goal), *self._stored)
        initial = initial._replace(levels=[point.x for point in initial.points])
        plan = TransientPlan(model, initial, t, mesh_top(mesh, model.capacity), goal)
        return solved(plan, initial.fitted(mesh, plan.regimes))

    @cached_property
    @one_thread
    def _measure(self) -> Measure:  # type: ignore[override]
        return self._pick(self._source.base)

    @property
    def _windows(self) -> Windows:
        if isinstance(self._asked.windows, str):
            raise ModelError(self._asked.windows)
        return self._asked.windows

    def __reduce__(self) -> tuple[Any, ...]:
        kind, state = self._asked.record(self.t)
        if "_source" in vars(self) and self._is_alone:
            state |= {"mesh": self._asked.mesh or self.mesh, "error": self._source.error}
        return reduced((kind, state))

    @property
    def mesh(self) -> Mesh | None:
        """That of the summaries of X; None if they come from paths alone."""
        return getattr(self._measure, "mesh", None)

    @property
    def x(self) -> Distribution:
        return self

    @cached_property
    @one_thread
    def y(self) -> LawAtATime:
        t, record = self.t, partial(part_record, partial(self._asked.record, self.t), "y")
        return LawAtATime(self._windows.source(t), record, lambda law: law.at(t).y)

    @one_thread
    def expect(self, f: Callable[..., Any], phase: PhaseChoice = None) -> float:
        """E[f(X, Y); φ in phase], as for ``Solution.expect``."""
        source, t = self._windows.source(self.t), self.t
        terms = terms_of(source.base.at(t).x, source.base.at(t).y, f, phase)
        query = number(NAME, lambda law: law.at(t).expected(terms, source.tol), until=t)
        return float(source.evaluate(query)[0])


@one_thread
def transient(
    model: Model,
    t: Any,
    x: Any,
    phase: Any,
    mesh: Mesh | None = None,
    tol: float | None = None,
    *,
    y: float = 0,
    max_unknowns: int | None = None,
    progress: bool = True,
) -> Any:
    """The law of the buffers at time t. They need not be stable, nor T irreducible.

    That of (X, φ) is α exp(B t). That of Y has the transform of Theorem 2.3, with B - sI in the
    place of B.

    Parameters
    ----------
    model : Model
    t : float or sequence of float
        The times of a sequence share their work, and each is solved when it is first asked about.
    x, phase, y
        The start, which may be random, as for `first_return`.
    mesh, tol, max_unknowns, progress : optional
        As for `first_return`.

    Returns
    -------
    Distribution
        The law of X. It also has `t`, `error` and `mesh`, the laws `x` and `y`, and `expect`.
        For a sequence of times, a list of them.

    Examples
    --------
    >>> now = fl.transient(fl.models.bandwidth_sharing(), t=5, x=5, phase="01")
    >>> print(f"{now.prob_zero:.2f} {now.y.mean():.1f}")
    0.21 3.1
    """
    goal = checked_goal(checked_model(model), tol, max_unknowns, progress).on_the_way()
    goal = goal._replace(aim=max(goal.aim, goal.tol)).on(mesh)  # Its summaries have no finer aim.
    is_many = np.iterable(t) and not isinstance(t, str)
    times = list(t) if is_many else [t]
    require_memory(
        _FLOATS_PER_TIME * len(times), f"The law at {len(times):,} times", "Ask at fewer"
    )
    times = [positive(one, "t", or_zero=True) for one in times]
    if (jumps := np.abs(every_generator(model)).max() * max(times, default=0)) > _MOST_JUMPS:
        raise ModelError(
            f"t = {max(times):g} is too long: the phase changes some {jumps:.0e} times, and "
            "rounding errors add up over them. For the long run use fl.solve(model)."
        )
    asked = _asked(model, times, x, phase, checked_y(model, y), goal, mesh)
    laws = [TransientLaw(asked, one) for one in times]
    if not is_many and not acts_on_x(model):
        measure_of(laws[0])  # One law is solved at once, as any other result is.
    return laws if is_many else laws[0]


def _asked(
    model: Model, times: list[float], x: Any, phase: Any, y: float | None, goal: Goal, mesh: Any
) -> Asked:
    """With copies of all that it depends on."""
    start = frozen_start(model, x, phase)
    initial = initial_law(model, **start)
    initial.require_possible(model, math.nan if y is None else y)

    def copied(model: Model) -> Model:
        if mesh is not None:
            return frozen(model, mesh_top(mesh, model.capacity))
        end = window_end(model, max(times, default=0))
        return frozen(model, highest_x(model, initial, end)) if has_functions(model) else model

    windows: Windows | str = _NO_Y
    try:
        if y is not None:
            windows = Windows(Course(model := copied(model), initial, y, times, mesh), goal)
    except ModelError as fault:  # The law of X may not need the rate that is at fault.
        if acts_on_x(model):
            raise
        model, windows = copied(x_alone(model, "transient")), str(fault)
    return Asked(model, start | {"y": y}, goal, mesh, windows)


@builds("transient law", GOAL_KEYS)
def _restored(
    model: Model,
    t: float,
    x: Any,
    phase: Any,
    mesh: Mesh | None,
    error: float | None = None,
    y: float | None = None,
    times: list[float] | None = None,
    **aims: Any,
) -> TransientLaw:
    goal = stored_goal(aims)
    asked = _asked(model, times or [t], x, phase, y, goal, None if goal.refines else mesh)
    return TransientLaw(asked, t, mesh, error)


class _OnAMesh(LawAtATime):
    @property
    def mesh(self) -> Mesh:
        return cast(LevelLaw, self._measure).mesh


@builds("transient law on a mesh", "phases mesh masses atoms capacity")
def _on_a_mesh(error: float | None, **law: Any) -> LawAtATime:
    record = "transient law on a mesh", law | {"error": error}
    return _OnAMesh(Source(LevelLaw(**law), error), lambda: record)
