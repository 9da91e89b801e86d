"""`first_return` and `first_exit`, and what they give."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._adapt.refiner import solved
from .._dg.mesh import Mesh, mesh_top
from .._laws.distribution import Distribution, Settled, Source, measure_of
from .._laws.exact import require_room_for
from .._laws.goal import GOAL_KEYS, Goal, checked_goal, stored_goal
from .._laws.measure import as_probability
from .._laws.query import Query, Values, within_tol
from .._model.derived import x_alone
from .._model.model import Model, checked_model
from .._model.questions import checked_interval, checked_y
from .._support.errors import warn
from .._support.inputs import Array, PhaseChoice, buffer_name, laplace_points, phase_indices
from .._support.running import one_thread, working
from .._support.showing import Shown
from .._support.storage import Record, builds, part_record, reduced
from .by_paths import ENDS_OF
from .on_a_mesh import Path
from .plans import CHANCE_OF_NEVER, CHANCES, PassageLaws, PassagePlan, XPlan, YPlan
from .reward import reward
from .start import frozen_start, initial_law
from .time_law import TimeMeasure

_STORED = f"model x phase y mesh error {GOAL_KEYS}"


class TimeLaw(Distribution):
    """The law of the time of a passage: a `Distribution` that also has a transform."""

    _pick: Callable[[Any], TimeMeasure]

    def _or_infinite(self, moment: Callable[[], float]) -> float:
        error = self._source.shortfalls.get(CHANCE_OF_NEVER.label(0), 0.0)
        with one_thread:
            is_infinite = self._pick(self._source.base).has_no_moments(error)
            return math.inf if is_infinite else moment()

    def mean(self) -> float:
        """E[τ]; infinite if it may never come. For the mean given that it does, use `given`."""
        return self._or_infinite(super().mean)

    def var(self) -> float:
        return self._or_infinite(super().var)

    def moment(self, k: int) -> float:
        return self._or_infinite(partial(super().moment, k)) if k else 1.0

    @one_thread
    def lst(self, s: ArrayLike, phase: PhaseChoice = None) -> Any:
        """E[exp(-sτ); τ < ∞, φ at τ in phase], for real or complex s with Re s ≥ 0."""
        chosen, points = phase_indices(measure_of(self).phases, phase), laplace_points(s)
        flat = points.ravel()
        values = np.zeros_like(flat)  # each is left as the last solution that was asked gave it

        def functional(solution: PassageLaws, rows: Array) -> Values:
            values[rows] = new = self._pick(solution).transform(flat[rows], chosen)
            return Values(np.abs(new), parts=np.column_stack([new.real, new.imag]))

        def label(row: int) -> str:
            return f"|E[exp(-sτ)]| at s = {flat[row]:.4g}"

        self._source.evaluate(Query(functional, within_tol, label, flat.size))
        return values.reshape(points.shape)[()]


class Arrival(Shown):
    """A passage to one end of an interval, or to either.

    Attributes
    ----------
    probability : float
    x, time : Distribution
        The laws of X then and of the time, jointly with the phase. Their total mass is
        `probability`, and their means are conditional on arriving here.
    """

    def __init__(self, source: Source[PassageLaws], end: str, record: Callable[[], Record]) -> None:
        self._record, passage = record, source.base.passage
        ends = ENDS_OF[end]
        probability = sum(
            source.from_paths.get(label, source.base.law("X", one_end).mass)
            for one_end, label in CHANCES.items()
            if end in (one_end, "both")
        )
        is_certain = passage.is_certain and not np.delete(passage.probabilities, ends).any()
        self.probability = 1.0 if is_certain else float(as_probability(probability, "τ"))
        of_x, of_time = (partial(part_record, record, name) for name in ("x", "time"))
        self.x = Distribution(source, of_x, lambda laws: laws.law("X", end))
        settled = Settled(mean=end == "both" and source.base.plan.has_mean)
        self.time = TimeLaw(source, of_time, lambda laws: laws.law("τ", end), settled)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self._record())


class FirstReturn(Arrival):
    """What happens when Y is next at zero, at the time τ.

    Attributes
    ----------
    probability : float
        P(τ < ∞).
    x : Distribution
        The law of X at τ, jointly with the phase then. Its total mass is `probability`.
    time : Distribution
        The law of τ, likewise. It also has the transform ``lst(s, phase=None)``.
    error : float or None
        The largest estimated error of any probability or mean that it has given so far.
        None on a mesh that was given.
    mesh : Mesh
        The mesh of the probability and the means. Other numbers may come from other ones.
    """

    _kind = "FirstReturn"

    def __init__(self, source: Source[PassageLaws], question: dict[str, Any]) -> None:
        self._source, self.mesh = source, source.base.space.mesh
        kind, state = self._kind, question | {"model": source.base.plan.model, "mesh": self.mesh}
        super().__init__(source, "both", lambda: (kind, state | source.state()))

    @property
    def error(self) -> float | None:
        return self._source.error

    @one_thread
    def reward(self, rate: Any, discount: Any = 0) -> float:
        """The mean of what accumulates up to τ: E ∫ exp(-∫ discount) rate dt.

        Parameters
        ----------
        rate
            In any of the forms of r. One number or function stands for all the phases.
        discount : float or sequence of float, optional
            One for all the phases, or one for each.

        Raises
        ------
        ModelError
            If the passage may never end, and nothing discounts it.

        Examples
        --------
        >>> queue = fl.Model([[-2, 2], [1, -1]], [1, -1])
        >>> print(f"{fl.first_exit(queue, 1, 1, buffer='x').reward(lambda x: x):.4f}")
        3.5000
        """
        found = reward(self._source, rate, discount)
        if found.error is not None and self._source.error is not None:
            self._source.error = max(self._source.error, found.error)
        return found.base.value


class FirstExit(FirstReturn):
    """What happens when a buffer is next at one of the ends of an interval, at the time τ.

    It has all that a `FirstReturn` has, for either end, and also these.

    Attributes
    ----------
    prob_low, prob_high : float
        The probabilities that each end is reached first.
    low, high : Arrival
        The laws ``.x`` and ``.time`` at each end alone.
    """

    _kind = "FirstExit"

    def __init__(self, source: Source[PassageLaws], question: dict[str, Any]) -> None:
        super().__init__(source, question)
        self.low = Arrival(source, "low", partial(part_record, self._record, "low"))
        self.high = Arrival(source, "high", partial(part_record, self._record, "high"))
        self.prob_low, self.prob_high = self.low.probability, self.high.probability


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
    start, y = frozen_start(model, x, phase), checked_y(model, y)
    initial_law(model, **start).require_possible(model, y)
    return {"model": model, **start, "y": y}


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
