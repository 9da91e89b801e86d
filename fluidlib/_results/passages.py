"""`first_return` and `first_exit`."""

import math
from typing import Any

from .._adapt.refiner import solved
from .._dg.mesh import Mesh, mesh_top
from .._laws.query import (
    GOAL_KEYS,
    Goal,
    checked_goal,
    stored_goal,
)
from .._model.model import (
    Model,
    checked_interval,
    checked_model,
    checked_y,
    x_alone,
)
from .._problems.arrivals import Path
from .._problems.initial import frozen_start, initial_law
from .._problems.passage_plans import (
    PassagePlan,
    XPlan,
    YPlan,
)
from .._problems.size import require_room_for
from .._support.errors import warn
from .._support.inputs import buffer_name
from .._support.running import one_thread, working
from .._support.storage import builds
from .passage_results import FirstExit, FirstReturn

_STORED = f"model x phase y mesh error {GOAL_KEYS}"


@one_thread
def first_return(
    model: Model,
    x: Any,
    phase: Any,
    y: float = 0,
    mesh: Mesh | None = None,
    tol: float | None = None,
    *,
    max_unknowns: int | None = None,
    progress: bool = True,
) -> FirstReturn:
    """The first passage of Y to zero, τ = inf{t > 0: Y(t) = 0}.

    The transform of τ, jointly with the state then, is α [Ψ(s); I] exp(U(s) y), where α is the
    start and U = D⁻⁻ + D⁻⁺Ψ. Y may be transient. If y = 0 and Y does not rise at once, τ = 0.

    Parameters
    ----------
    model : Model
    x, phase, y
        The start. x is a level, a scipy.stats law or a Distribution. The phase is a label, an
        index, a dict of probabilities, or None to take it from that Distribution.
    mesh, tol, max_unknowns, progress : optional
        As for `solve`, but with no `tol` the error allowed is 1e-3. The probability and the mean
        time are settled at once. Where meshes are slow to settle, exact paths give the answer.

    Raises
    ------
    UnstableError
        If X is unstable.
    ModelError
        If the start is outside the domain.

    Examples
    --------
    >>> ret = fl.first_return(fl.models.bandwidth_sharing(), x=5, phase="01")
    >>> print(f"{ret.x.cdf(1.0, phase='00'):.5f} {ret.time.mean():.4f}")
    0.90993 19.4724
    """
    goal = checked_goal(checked_model(model), tol, max_unknowns, progress).on_the_way()
    question = _start(model, x, phase, y)
    checked_interval(model, "y", 0, math.inf, [])
    return _first_return(question, goal.on(mesh), mesh)


@one_thread
def first_exit(
    model: Model,
    x: Any,
    phase: Any,
    y: float = 0,
    *,
    buffer: str,
    low: float | None = 0,
    high: float = math.inf,
    tol: float | None = None,
    max_unknowns: int | None = None,
    progress: bool = True,
) -> FirstExit:
    """Which end of an interval a buffer reaches first, when, and in what state.

    τ is the first t > 0 at which the buffer is at `low` or at `high`. It is 0 if the buffer starts
    on one of them and does not move inside at once. The phase is that on arrival, before any jump.

    Parameters
    ----------
    model : Model
    x, phase, y
        The start, as for `first_return`. It must be in the interval.
    buffer : {"x", "y"}
    low, high : float, optional
        An end above the buffer's capacity is never reached. With ``low=None`` or -∞ there is no
        lower end: the buffer may empty on the way, and τ is the time until it first reaches `high`.
    tol, max_unknowns, progress : optional
        As for `first_return`. Both probabilities are also right to 1% of themselves.

    Examples
    --------
    >>> model = fl.Model([[-1.1, 1.1], [1, -1]], [1, -1], [1, -2], ["up", "down"])
    >>> print(f"{fl.first_exit(model, 0, 'up', buffer='x', high=1).prob_high:.6f}")
    0.463633
    >>> queue = fl.Model([[-2, 2], [1, -1]], [1, -1])
    >>> print(f"{fl.first_exit(queue, 0, 1, buffer='x', low=None, high=3).time.mean():.3f}")
    106.513
    """
    goal = checked_goal(checked_model(model), tol, max_unknowns, progress).on_the_way()
    state, buffer = _start(model, x, phase, y), buffer_name(buffer)
    levels = (
        initial_law(model, state["x"], state["phase"]).levels if buffer == "x" else [state["y"]]
    )
    low, high = checked_interval(model, buffer, low, high, levels)
    state |= {"buffer": buffer, "low": low, "high": high}
    return FirstExit(solved(_plan(goal, **state), None), state)


def _start(model: Model, x: Any, phase: Any, y: float) -> dict[str, Any]:
    return {"model": model, **frozen_start(model, x, phase), "y": checked_y(model, y)}


def _plan(
    goal: Goal, model: Model, x: Any, phase: Any, y: float, buffer: str, low: float, high: float
) -> PassagePlan:
    initial = initial_law(model, x, phase)
    if buffer == "x":
        return XPlan(x_alone(model, "first_exit"), initial, low, high, goal)
    require_room_for(model, is_open=math.isinf(high))
    with working("Solving", goal.progress):
        return YPlan(model, initial, (low, y, high), goal).deep_enough()


def _first_return(
    question: dict[str, Any], goal: Goal, mesh: Any, error: float | None = None
) -> FirstReturn:
    if goal.refines:
        plan = _plan(goal, **question, buffer="y", low=0.0, high=math.inf)
        return FirstReturn(solved(plan, mesh, error), question)
    model, interval = question["model"], (0.0, question["y"], math.inf)
    initial = initial_law(model, question["x"], question["phase"])
    initial = initial._replace(levels=[point.x for point in initial.points] or [0.0])
    given = YPlan(model, initial, interval, goal, mesh_top(mesh, model.capacity))
    if "path" in question:  # Release 0.1.0 kept the path, but not the exact level of the start.
        given.direct = [question["path"] and Path(*question["path"])]
    source = solved(given, initial.fitted(mesh, given.problem.regimes))
    if (drift := source.base.passage.drift) * given.problem.drift < 0:
        warn(
            f"Y has the drift {given.problem.drift:+.4g}, but {drift:+.4g} on this mesh, "
            "so the result is wrong in kind. Use a finer or longer mesh, or leave it out."
        )
    return FirstReturn(source, question | {"tol": goal.tol})


def _stored_question(state: dict[str, Any]) -> dict[str, Any]:
    rest = {key: state[key] for key in ("buffer", "low", "high", "path") if key in state}
    return _start(state["model"], state["x"], state["phase"], state["y"]) | rest


@builds("FirstReturn", f"{_STORED} path")
def _restored_return(**state: Any) -> FirstReturn:
    question = _stored_question(state)
    return _first_return(question, stored_goal(state), state["mesh"], state.get("error"))


@builds("FirstExit", f"{_STORED} buffer low high")
def _restored_exit(**state: Any) -> FirstExit:
    plan = _plan(stored_goal(state), **(question := _stored_question(state)))
    return FirstExit(solved(plan, state["mesh"], state["error"]), question)
