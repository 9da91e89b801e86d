"""`first_return` and its result."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._dg.mesh import Mesh, aligned, mesh_top, with_start
from .._dg.space import Space
from .._laws.distribution import Distribution
from .._laws.measure import WHOLE
from .._laws.problem import Problem
from .._laws.reader import VISIBLE, Reader, as_probability
from .._model.ballistic import Ballistic, flight, soonest
from .._model.model import Model, c_rates, checked_level, checked_model
from .._support.errors import warn
from .._support.inputs import (
    Array,
    PhaseChoice,
    laplace_points,
    phase_index,
    phase_indices,
    positive,
)
from .._support.progress import working
from .._support.showing import Shown
from .._support.storage import Record, builds, part_of, reduced
from .._support.threads import one_thread
from .checked_reader import CheckedReader
from .checks import ROUNDING, Checks, Summary
from .goal import SMALLEST_TAIL, TAIL_SHARE, Goal, checked_goal
from .ladder import Ladder, domain
from .passage import Passage, Start, followed_start, projected_start
from .settle import Question, Reading, settle
from .time_law import TimeMeasure

_RARE = 1e-3  # a return less likely than this needs the cut in X further out
_RAREST = 1e-150
_LEAN = 3  # each value of τ's law takes dozens of Ψ(s), so it gets this fraction of the budget
_NO_ATOM = 35  # expected jumps on the ballistic path, after which its atom is below rounding


class _Rung(Passage):
    """A passage, with the law of its time."""

    def __init__(
        self, problem: Problem, space: Space, start: Start, goal: Goal, soonest: float = 0
    ) -> None:
        super().__init__(problem, space, start)
        self._goal, self._soonest = goal, soonest

    @cached_property
    def time(self) -> TimeMeasure:
        return TimeMeasure(self, self._goal, self._soonest)


class _TimeReader(Reader):
    """On a given mesh, the only error that is known is that of the inversion."""

    @one_thread
    def values(self, kind: str, points: Array, chosen: list[int]) -> Array:
        values, errors = (
            super().values(kind, points, chosen),
            self.measure.doubt(points, kind, chosen),
        )
        allowed = {"cdf": VISIBLE, "sf": np.minimum(VISIBLE, TAIL_SHARE * values), "pdf": np.inf}
        if (short := np.flatnonzero(errors > allowed[kind])).size:
            worst = short[np.argmax(errors[short])]
            warn(
                f"The law of τ is only accurate to about {errors[worst]:.0e} near t = "
                f"{points[worst]:.4g}, where it has a kink or is lost in rounding. Trust no more "
                "digits than that, or use fl.simulate.first_return there."
            )
        return values


class TimeLaw(Distribution):
    """The law of the time of a passage: a `Distribution` that also has a transform."""

    def __init__(
        self, base: _Rung, checks: Checks[_Rung] | None, record: Callable[[], Record]
    ) -> None:
        reader: Reader = _TimeReader(base.time)
        if checks is not None:
            lean = checks.ladder.within(checks.goal.max_unknowns // _LEAN)
            reader = CheckedReader(checks, lambda rung: rung.time, lean)
        super().__init__(reader, record)
        self._base, self._checks = base, checks

    @one_thread
    def lst(self, s: ArrayLike, phase: PhaseChoice = None) -> Any:
        """E[exp(-sτ); τ < ∞, φ at τ in phase], for real or complex s with Re s ≥ 0."""
        chosen, points = phase_indices(self._base.time.phases, phase), laplace_points(s)
        flat, checks = points.ravel(), self._checks
        if checks is None:
            return self._base.time.transform(flat, chosen).reshape(points.shape)[()]
        values = np.zeros_like(flat)

        def read(rung: _Rung, rows: Array) -> Reading:
            values[rows] = new = rung.time.transform(flat[rows], chosen)
            return Reading(np.c_[np.abs(new), new.real, new.imag], max(rung.noise, ROUNDING))

        question = Question(flat.size, read, lambda v, rows: checks.goal.for_probabilities(v))
        with checks.busy("The transform of τ"):
            answer = settle(checks.ladder, question, checks.first)
            checks.note(answer.errors)
        checks.warn_if_short(answer, lambda row: f"|E[exp(-sτ)]| at s = {flat[row]:.4g}")
        return values.reshape(points.shape)[()]


class FirstReturn(Shown):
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

    def __init__(self, base: _Rung, checks: Checks[_Rung] | None, state: dict[str, Any]) -> None:
        self._checks, self.mesh = checks, base.space.mesh
        state = state | {"mesh": self.mesh}
        self._record: Callable[[], Record] = lambda: (
            "FirstReturn",
            state | checks.state() if checks else state,
        )
        self.probability = 1.0 if base.recurrent else float(as_probability(base.probability, "τ"))
        x = CheckedReader(checks, lambda rung: rung.x) if checks else Reader(base.x)
        self.x = Distribution(x, part_of(self._record, "x"))
        self.time = TimeLaw(base, checks, part_of(self._record, "time"))

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self._record())

    @property
    def error(self) -> float | None:
        return self._checks.error if self._checks else None


@one_thread
def first_return(
    model: Model,
    x: float,
    phase: Hashable,
    y: float = 0,
    mesh: Mesh | None = None,
    tol: float = 1e-6,
    *,
    max_unknowns: int | None = None,
    progress: bool = True,
) -> FirstReturn:
    """The first passage of Y to zero, τ = inf{t > 0: Y(t) = 0}, from a point.

    The transform of τ, jointly with the state then, is α [Ψ(s); I] exp(U(s) y), where α is the
    start and U = D⁻⁻ + D⁻⁺Ψ. Y may be transient. If y = 0 and Y does not rise at once, τ = 0.

    Parameters
    ----------
    model : Model
    x, phase, y
        The start. The phase is a label or an index.
    mesh, tol, max_unknowns, progress : optional
        As for `solve`. The probability and the means of X and τ are settled at once.

    Raises
    ------
    UnstableError
        If X is unstable.
    ModelError
        If the start is outside the domain, or Y has zero drift.

    Examples
    --------
    >>> ret = fl.first_return(fl.models.bandwidth_sharing(), x=5, phase="01")
    >>> print(f"{ret.x.cdf(1.0, phase='00'):.5f} {ret.time.mean():.4f}")
    0.90993 19.4724
    """
    goal = checked_goal(checked_model(model), tol, max_unknowns, progress)
    x, y = checked_level(model, x), positive(y, "The start y", or_zero=True)
    start = phase_index(model.phases, phase)
    state = {"model": model, "x": x, "phase": model.phases[start], "y": y}
    if mesh is None:
        checks = _checks(model, x, start, y, goal)
        return FirstReturn(checks.base, checks, state)
    problem = Problem(model, x, mesh_top(mesh, model.capacity))
    problem.require_drift()
    mesh = with_start(aligned(mesh, problem.regimes), c_rates(model)[start], x)
    path = _path(problem, start, y)
    with working("Solving on the given mesh", progress):
        passage = _on_a_mesh(problem, mesh, start, y, path, goal)
    if passage.drift * problem.drift < 0:
        warn(
            f"Y has the drift {problem.drift:+.4g}, but {passage.drift:+.4g} on this mesh, "
            "so the result is wrong in kind. Use a finer or longer mesh, or leave it out."
        )
    return FirstReturn(passage, None, state | {"path": path and tuple(path), "tol": goal.tol})


def _on_a_mesh(
    problem: Problem, mesh: Mesh, phase: int, y: float, path: Ballistic | None, goal: Goal
) -> _Rung:
    space = Space(problem.model, mesh, problem.start)
    return _Rung(problem, space, projected_start(space, problem.start, phase, y, path), goal)


def _path(problem: Problem, start: int, y: float) -> Ballistic | None:
    """The ballistic path to the return, if it carries an atom that can be told from zero."""
    path = flight(problem.regimes, problem.partition, problem.start, start, y).landing
    if path is None or path.time == 0:
        return path
    leaving = problem.model.T[np.ix_(path.phases, ~path.phases)].sum(axis=1).min()
    too_far = problem.decay and path.x >= problem.regimes.top and not path.phases.all()
    return None if leaving * path.time > _NO_ATOM or too_far else path


def _checks(model: Model, x: float, start: int, y: float, goal: Goal) -> Checks[_Rung]:
    def ladder(problem: Problem, smallest: float) -> Ladder[_Rung]:
        path = _path(problem, start, y)

        first = flight(problem.regimes, problem.partition, x, start, y)
        earliest = soonest(problem.partition, x, y)
        usual_x = problem.exact.mean()

        def approximate(mesh: Mesh) -> _Rung:
            space = Space(model, mesh, x)
            rung = _Rung(problem, space, followed_start(space, x, start, y, first), goal, earliest)
            rung.x.floor = usual_x
            rung.x.limit = problem.exact.ceiling if problem.decay else None
            return rung

        marks = [x, path.x] if path else [x]
        return Ladder(approximate, domain(problem, smallest, marks, has_rays=bool(path)), goal)

    problem, rarity = Problem(model, x), 1.0
    problem.require_drift()
    near = ladder(problem, goal.tol)
    # The few paths that do return may take X far up. None is left out that is as likely as they.
    with working("Solving", goal.progress):
        while problem.decay and problem.drift > 0 and rarity > _RAREST:
            first = near.rung(0)
            if first is None or not 0 < abs(first.probability) < _RARE * rarity:
                break
            rarity = max(abs(first.probability), rarity * SMALLEST_TAIL)
            problem = Problem(model, x, problem.reach - math.log(rarity) / problem.decay)
            near = ladder(problem, goal.tol * rarity)
        far = ladder(problem, SMALLEST_TAIL * rarity) if problem.decay else None
        return Checks(goal, near, far, partial(_summaries, goal.tol))


def _summaries(tol: float, rung: _Rung) -> dict[str, Summary]:
    mean_x, mean_time = rung.x.mean(), math.inf if rung.mean_time is None else rung.mean_time
    never = 0.0 if rung.recurrent else 1 - rung.probability
    return {
        "the probability": Summary(np.array([rung.probability]), is_tail=True),
        # E[τ] is infinite unless this is zero, so it must be known which it is.
        "the chance of no return": Summary(np.array([never]), max(WHOLE, abs(never) / 3) / tol),
        "E[X]": Summary(np.array([mean_x]), max(rung.x.floor, abs(np.nan_to_num(mean_x)))),
        "E[τ]": Summary(np.array([mean_time]), mean_time),
    }


@builds("FirstReturn")
def _restored(
    model: Model, x: float, phase: Hashable, y: float, mesh: Mesh, **rest: Any
) -> FirstReturn:
    start, state = (
        phase_index(model.phases, phase),
        {"model": model, "x": x, "phase": phase, "y": y},
    )
    if "path" not in rest:
        error = rest.pop("error")
        checks = _checks(model, x, start, y, Goal(**rest))
        checks.resume(mesh, error)
        return FirstReturn(checks.base, checks, state)
    problem = Problem(model, x, mesh_top(mesh, model.capacity))
    path, goal = rest["path"] and Ballistic(*rest["path"]), Goal(rest.get("tol", 1e-6), 1)
    passage = _on_a_mesh(problem, mesh, start, y, path, goal)
    return FirstReturn(passage, None, state | rest)
