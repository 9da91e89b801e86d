"""`first_return` and its result."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from .._dg.mesh import Mesh, aligned, mesh_top, with_start
from .._laws.distribution import Distribution
from .._laws.problem import Problem
from .._laws.reader import Reader, as_probability
from .._model.ballistic import Ballistic, at_return
from .._model.model import Model, c_rates, checked_level, checked_model
from .._support.errors import warn
from .._support.inputs import phase_index, positive
from .._support.linalg import one_thread
from .._support.showing import Shown
from .._support.storage import Record, builds, part_of, reduced
from .adapt import Refinement, checked_goal, cut_off
from .passage import Passage
from .time_law import TARGET, TimeLaw, TimeMeasure


class FirstReturn(Shown):
    """What happens when Y is next at zero, at the time τ.

    Attributes
    ----------
    probability : float
        P(τ < ∞).
    x : Distribution
        The law of X at τ, jointly with the phase then. Its total mass is `probability`.
    time : Distribution
        The law of τ, likewise. It also has the transform ``lst(s, phase=None)``. Its `cdf` comes
        from numerical inversion, which aims at 1e-4 or better, and warns above 1e-3.
    error : float or None
        The estimated error on a chosen mesh; None on a mesh that was given.
    mesh : Mesh
    """

    def __init__(
        self, finest: Passage, time: TimeMeasure, error: float | None, state: dict[str, Any]
    ) -> None:
        self._record: Callable[[], Record] = lambda: ("FirstReturn", state)
        self.probability = (
            1.0 if finest.recurrent else float(as_probability(finest.probability, "τ"))
        )
        self.x = Distribution(Reader(finest.x), part_of(self._record, "x"))
        self.time = TimeLaw(time, part_of(self._record, "time"))
        self.error, self.mesh = error, finest.space.mesh

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self._record())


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
) -> FirstReturn:
    """The first passage of Y to zero, τ = inf{t > 0: Y(t) = 0}, from a point.

    The transform of τ, jointly with the state then, is α [Ψ(s); I] exp(U(s) y), where α is the
    start and U = D⁻⁻ + D⁻⁺Ψ. Y may be transient. If y = 0 and Y does not rise at once, τ = 0.

    Parameters
    ----------
    model : Model
    x, phase, y
        The start. The phase is a label or an index.
    mesh : Mesh, optional
        By default a mesh is chosen, and refined until it meets `tol`.
    tol : float, optional
        The error allowed on a chosen mesh: absolute in the probability and in the distribution
        function of X at τ, and relative in the means of X and of τ.
    max_unknowns : int, optional
        The budget of the refinement, as for `solve`.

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
    tol, max_unknowns = checked_goal(checked_model(model), tol, max_unknowns)
    x, y = checked_level(model, x), positive(y, "The start y", or_zero=True)
    start = phase_index(model.phases, phase)
    problem = Problem(model, x, 0 if mesh is None else mesh_top(mesh, model.capacity))
    problem.require_drift()
    path = at_return(problem.regimes, problem.partition, x, start, y)
    if path and path.time > 0:
        leaving = model.T[np.ix_(path.phases, ~path.phases)].sum(axis=1).min()
        too_far = problem.decay and path.x >= problem.regimes.top and not path.phases.all()
        path = None if leaving * path.time > 35 or too_far else path

    def approximate(mesh: Mesh) -> Passage:
        return Passage(problem, mesh, start, y, path)

    state = {"model": model, "x": x, "phase": model.phases[start], "y": y}
    if mesh is None:
        state |= {"tol": tol, "max_unknowns": max_unknowns}
        marks = [x, path.x] if path else [x]
        fine, coarse = (
            Refinement(approximate, problem.regimes, cut_off(problem, accuracy, max(marks)), marks)
            for accuracy in (tol, TARGET)
        )
        passages, error = fine.to_tolerance(tol, max_unknowns)
        result = FirstReturn(
            passages[-1], TimeMeasure(passages, max(tol, error), coarse), error, state
        )
    else:
        mesh = with_start(aligned(mesh, problem.regimes), c_rates(model)[start], x)
        passages = [approximate(mesh)]
        result = FirstReturn(
            passages[0],
            TimeMeasure(passages, tol, None),
            None,
            state | {"mesh": mesh, "path": path and tuple(path)},
        )
        if passages[0].drift * problem.drift < 0:
            warn(
                f"Y has the drift {problem.drift:+.4g}, but {passages[0].drift:+.4g} on this mesh, "
                "so the result is wrong in kind. Use a finer or longer mesh, or leave it out."
            )
    return result


@builds("FirstReturn")
def _restored(**state: Any) -> FirstReturn:
    if "mesh" not in state:
        return first_return(**state)
    model, mesh, path = state["model"], state["mesh"], state["path"]
    start = phase_index(model.phases, state["phase"])
    problem = Problem(model, state["x"], mesh_top(mesh, model.capacity))
    passage = Passage(problem, mesh, start, state["y"], path and Ballistic(*path))
    return FirstReturn(passage, TimeMeasure([passage], 1e-6, None), None, state)
