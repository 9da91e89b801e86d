"""`first_return` and `first_exit`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._adapt.refiner import Refiner
from .._dg.mesh import Mesh, aligned, mesh_top, with_start
from .._laws.problem import Problem
from .._laws.query import (
    FINEST,
    GOAL_KEYS,
    SMALLEST_TAIL,
    Goal,
    Query,
    Source,
    Values,
    checked_goal,
    like_a_tail,
    number,
    relative,
    total_of,
)
from .._model.derived import ignores_x, upside_down, without_x, y_between
from .._model.model import (
    Model,
    c_rates,
    checked_interval,
    checked_model,
    checked_y,
    has_feedback,
    x_alone,
)
from .._problems.arrivals import Path
from .._problems.initial import frozen_start, initial_law
from .._problems.passage_plans import PassageLaws, Plan, XPlan, YPlan
from .._problems.size import require_room_for
from .._support.errors import warn
from .._support.inputs import buffer_name
from .._support.running import one_thread, working
from .._support.storage import builds
from .passage_results import CHANCE_OF_NEVER, CHANCES, FirstExit, FirstReturn

_RARE = 1e-3  # a passage less likely than this needs the cut in X further out
_RAREST = 1e-150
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
    state = _start(model, x, phase, y)
    checked_interval(model, "y", 0, math.inf, [])
    if mesh is None:
        return FirstReturn(_refiner(goal, "y", 0.0, math.inf, **state), state)
    with working("Solving on the given mesh", progress):
        return _on_a_mesh(mesh=mesh, tol=goal.finest, **state)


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
    return FirstExit(_refiner(goal, **state), state)


def _start(model: Model, x: Any, phase: Any, y: float) -> dict[str, Any]:
    return {"model": model, **frozen_start(model, x, phase), "y": checked_y(model, y)}


def _on_a_mesh(
    model: Model, x: Any, phase: Any, y: float, mesh: Mesh, tol: float = FINEST, **stored: Any
) -> FirstReturn:
    state = _start(model, x, phase, y) | {"tol": tol, **stored}
    initial = initial_law(model, state["x"], state["phase"])
    starts = [point.x for point in initial.points]
    initial = initial._replace(levels=starts or [0.0])
    problem = Problem(
        model, initial.levels, initial.phases(model), state["y"], mesh_top(mesh, model.capacity)
    )
    mesh = aligned(mesh, problem.regimes)
    for point in initial.points:
        mesh = with_start(mesh, c_rates(model)[point.phase], point.x)
    goal = Goal(tol, max_unknowns=1)
    plan = YPlan(problem, initial, state["y"], math.inf, model.y_capacity, goal, is_chosen=False)
    if "path" in stored:  # Release 0.1.0 kept the path, but not the exact level of the start.
        plan.direct = [stored["path"] and Path(*stored["path"])]
    laws = plan.on(mesh, [])
    if laws.passage.drift * problem.drift < 0:
        warn(
            f"Y has the drift {problem.drift:+.4g}, but {laws.passage.drift:+.4g} on this mesh, "
            "so the result is wrong in kind. Use a finer or longer mesh, or leave it out."
        )
    return FirstReturn(Source(laws), state)


def _planner(
    goal: Goal, buffer: str, low: float, high: float, model: Model, x: Any, phase: Any, y: float
) -> Callable[[float], Plan]:
    """Gives a plan whose regimes reach so many decay lengths further out than usual."""
    initial = initial_law(model, x, phase)
    if buffer == "x":
        return lambda depth: XPlan(x_alone(model, "first_exit"), initial, low, high, goal)
    require_room_for(model, is_open=math.isinf(high))

    is_turned = low < 0
    solved, height, top, ceiling = model, y - low, high - low, model.y_capacity - low
    if is_turned:
        solved, height, top, ceiling = upside_down(model, high), high - y, math.inf, high
    elif has_feedback(model):
        solved = y_between(model, low, high)

    def plan(depth: float) -> Plan:
        start = solved, initial.levels, initial.phases(model), height
        problem = Problem(*start)
        if depth:
            problem = Problem(*start, problem.usual_top + depth / problem.decay)
        own = YPlan(problem, initial, height, top, ceiling, goal)
        if solved is not model:
            own.stand_for(model, is_turned)
        return own

    return plan


def _for_time(plan: Plan, buffer: str, low: float, high: float, y: float) -> Plan:
    """Where Y takes no notice of X, its time needs no mesh."""
    if buffer == "x" or not ignores_x(plan.model):
        return plan
    chances = dict(zip(plan.model.phases, plan.initial.by_phase(plan.model), strict=True))
    return _planner(plan.goal, buffer, low, high, without_x(plan.model), 0.0, chances, y)(0.0)


def _refiner(
    goal: Goal, buffer: str, low: float, high: float, **start: Any
) -> Refiner[PassageLaws]:
    planner = _planner(goal, buffer, low, high, **start)
    plan, rarity = planner(0.0), 1.0
    near = plan.meshes(goal.finest)
    with working("Solving", goal.progress):
        # The paths of a rare passage may take X far up. So the cut moves out until what it leaves
        # out is small beside the chance of the passage.
        while plan.decay and rarity > _RAREST and (first := near.solution(0)) is not None:
            chances = np.abs(np.r_[first.passage.probabilities, first.passage.chance_per_attempt])
            if not (least := chances[chances > 0].min(initial=1)) < _RARE * rarity:
                break
            rarity = max(least, rarity * SMALLEST_TAIL)
            plan = planner(-math.log(rarity))
            near = plan.meshes(goal.finest * rarity)
        far = plan.meshes(SMALLEST_TAIL * rarity) if plan.decay else None
        timed = _for_time(plan, buffer, low, high, start["y"])
        for_time = timed.meshes(goal.finest * rarity, for_time=True)
        return Refiner(near, far, _summaries(plan), None, for_time, plan.samples, plan.rays.missed)


def _summaries(plan: Plan) -> list[Query]:
    def at_end(end: str, laws: PassageLaws) -> Values:
        law = laws.law("X", end)
        noise = law.known_error(np.array([math.inf]), "cdf", law.everything)
        return total_of(np.array([law.mass]), is_tail=True, noise=noise)

    def mean(laws: PassageLaws) -> Values:
        if (time := laws.mean_time) is None:
            return relative(math.inf, 1)
        return relative(time, time, time * laws.law("τ").moment_error(1))

    chances = [
        number(label, partial(at_end, end), like_a_tail, until=math.inf)
        for end, label in CHANCES.items()
    ]
    return [*chances, CHANCE_OF_NEVER, *[number("E[τ]", mean, until=math.inf)] * plan.has_mean]


@builds("FirstReturn", f"{_STORED} path")
def _restored_return(**state: Any) -> FirstReturn:
    if "max_unknowns" not in state:
        return _on_a_mesh(**state)
    return FirstReturn(*_resumed(state, buffer="y", low=0.0, high=math.inf))


@builds("FirstExit", f"{_STORED} buffer low high")
def _restored_exit(**state: Any) -> FirstExit:
    return FirstExit(*_resumed(state))


def _resumed(state: dict[str, Any], **interval: Any) -> tuple[Refiner[PassageLaws], dict[str, Any]]:
    goal = Goal(**{name: state.pop(name) for name in Goal._fields if name in state})
    mesh, error = state.pop("mesh"), state.pop("error")
    question = state | _start(*(state[name] for name in ("model", "x", "phase", "y")))
    refiner = _refiner(goal, **question, **interval)
    refiner.resume(mesh, error)
    return refiner, question
