"""The law that `Solution.delay` gives."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .._adapt.meshes import MeshSequence
from .._adapt.refiner import Refiner
from .._dg.mesh import Mesh, with_nodes
from .._laws.distribution import Settled
from .._laws.problem import Problem, probes
from .._laws.query import (
    FINEST,
    SMALLEST_TAIL,
    Goal,
    Source,
    checked_goal,
    number,
    relative,
    total_of,
)
from .._model.derived import ignores_x, is_constant, without_x, x_as_y
from .._model.model import Model, has_y, r_rates, with_r, x_alone
from .._model.partition import Regimes
from .._problems.by_paths import drop_paths, samples
from .._problems.delay import Flows, Wait
from .._problems.stationary import EXACT_ON_A_MESH, Geometry, Stationary
from .._support.errors import ModelError
from .._support.inputs import buffer_name
from .._support.storage import Record
from .passage_results import TimeLaw


class DelayLaw(TimeLaw):
    """The law of a wait W, jointly with the phase on arrival. It has `lst` and `error` too."""

    @property
    def error(self) -> float | None:
        """The largest estimated error of any probability or mean that it has given so far."""
        return self._source.error


def delay_law(
    problem: Problem,
    solved: Source[Stationary],
    inflow: Any,
    buffer: str,
    record: Callable[[], Record],
    error: float | None = None,
) -> DelayLaw:
    """`solved` and `record` are those of the solution, and `error` that of a stored law."""
    buffer, model = buffer_name(buffer), problem.model
    try:
        with_inflow = with_r(model, inflow)
    except ModelError as fault:
        raise ModelError(f"The inflow takes the forms of r. Read as r: {fault}") from None
    arriving = Regimes(with_inflow, problem.regimes.top, probes(with_inflow))
    state = {"inflow": list(arriving.model.r), "buffer": buffer}
    queue = _as_y(problem) if buffer == "x" else _checked_y(model)

    source: Source[Wait]
    goal = checked_goal(model, FINEST, None, True)
    if isinstance(solved, Refiner) or buffer == "x":
        goal = solved.goal.on_the_way() if isinstance(solved, Refiner) else goal
        if ignores_x(queue) and all(map(is_constant, r_rates(arriving.model))):
            queue = without_x(queue)
            arriving = Regimes(with_r(queue, [own(0.0) for own in r_rates(arriving.model)]), 1.0)
        source = _refiner(problem if queue is model else Problem(queue), arriving, goal)
        source.note(error or 0)
    else:
        flows = Flows(problem.regimes, arriving)
        mesh = with_nodes(solved.base.space.mesh, flows.breaks)
        source = Source(Wait(Stationary(problem, mesh, EXACT_ON_A_MESH), flows, goal))
    return DelayLaw(
        source,
        lambda: ("delay", state | {"solution": record(), "error": source.error}),
        lambda wait: wait.law("W"),
        Settled(mean=True, prob_zero=True),
    )


def _checked_y(model: Model) -> Model:
    if not has_y(model):
        raise ModelError("This model has one buffer, X. For its delay, pass buffer='x'.")
    if model.while_y_full:
        raise ModelError(
            "Under while_y_full, fluid that arrives later changes how X moves, and so how a drop "
            "is served, and its wait is no simple descent. Its mean is E[Y] over the throughput."
        )
    return model


def _as_y(problem: Problem) -> Model:
    model, exact = x_as_y(x_alone(problem.model, "delay")), problem.exact
    if not (exact.atom_at(0).any() or exact.atom_at(model.capacity).any()):
        raise ModelError(
            "X never rests at zero or at its capacity, which its delay needs. If it stays above "
            "some level, count the levels from there."
        )
    return model


def _refiner(problem: Problem, inflow: Regimes, goal: Goal) -> Refiner[Wait]:
    flows, geometry = Flows(problem.regimes, inflow), Geometry(problem)
    stationary = partial(geometry.solved, goal.finest, geometry.with_atoms)

    def solve_on(mesh: Mesh) -> Wait:
        return Wait(stationary(mesh), flows, goal)

    def meshes(smallest: float) -> MeshSequence[Wait]:
        own = geometry.domain(smallest, geometry.with_atoms, flows.breaks)
        return MeshSequence(solve_on, own, goal)

    summaries = [
        number("P(W = 0)", lambda wait: total_of(wait.time.atom_at(0))),
        number("E[W]", lambda wait: relative(wait.mean_time, wait.mean_time)),
    ]
    return Refiner(
        meshes(goal.finest),
        meshes(SMALLEST_TAIL) if problem.decay else None,
        summaries,
        samples=lambda until, base: samples(drop_paths(problem, flows), problem.model),
        has_quick_paths=False,
    )
