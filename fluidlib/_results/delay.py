"""The law that `Solution.delay` gives."""

from collections.abc import Callable, Iterator
from typing import Any

from .._adapt.refiner import Refiner, solved
from .._dg.mesh import Mesh, with_nodes
from .._laws.distribution import Settled
from .._laws.problem import Problem, probes
from .._laws.query import (
    FINEST,
    Goal,
    Query,
    Source,
    checked_goal,
    number,
    relative,
    total_of,
)
from .._model.derived import ignores_x, is_constant, without_x, x_as_y
from .._model.model import Model, has_y, r_rates, with_r, x_alone
from .._model.partition import Regimes
from .._model.segments import Segment
from .._problems.by_paths import Sample, drop_paths, samples
from .._problems.delay import Flows, Wait
from .._problems.stationary import Stationary, StationaryPlan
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
    stationary: Source[Stationary],
    inflow: Any,
    buffer: str,
    record: Callable[[], Record],
    error: float | None = None,
) -> DelayLaw:
    """`stationary` and `record` are those of the solution, and `error` that of a stored law."""
    buffer, model = buffer_name(buffer), problem.model
    try:
        with_inflow = with_r(model, inflow)
    except ModelError as fault:
        raise ModelError(f"The inflow takes the forms of r. Read as r: {fault}") from None
    arriving = Regimes(with_inflow, problem.regimes.top, probes(with_inflow))
    state = {"inflow": list(arriving.model.r), "buffer": buffer}
    queue = _as_y(problem) if buffer == "x" else _checked_y(model)

    goal = stationary.goal.on_the_way() if isinstance(stationary, Refiner) else None
    if goal is None and buffer == "y":
        plan = _DelayPlan(problem, arriving, Goal(FINEST, 0))
        source = solved(plan, with_nodes(stationary.base.space.mesh, plan.flows.breaks))
    else:
        if ignores_x(queue) and all(map(is_constant, r_rates(arriving.model))):
            queue = without_x(queue)
            arriving = Regimes(with_r(queue, [rate(0.0) for rate in r_rates(arriving.model)]), 1.0)
        goal = goal or checked_goal(model, FINEST, None, True)
        plan = _DelayPlan(problem if queue is model else Problem(queue), arriving, goal)
        source = solved(plan, None, error)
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


class _DelayPlan(StationaryPlan):
    def __init__(self, problem: Problem, inflow: Regimes, goal: Goal) -> None:
        self.flows = Flows(problem.regimes, inflow)
        super().__init__(problem, goal, self.flows.breaks)

    def on_given(self, mesh: Mesh) -> Wait:
        return Wait(super().on_given(mesh), self.flows, self.goal)

    def on_chosen(self, copied: list[Segment], mesh: Mesh) -> Wait:
        return Wait(super().on_chosen(copied, mesh), self.flows, self.goal)

    def summaries(self) -> list[Query]:
        return [
            number("P(W = 0)", lambda wait: total_of(wait.time.atom_at(0))),
            number("E[W]", lambda wait: relative(wait.mean_time, wait.mean_time)),
        ]

    def samples(self, until: float, base: Wait) -> Iterator[Sample]:
        return samples(drop_paths(self.problem, self.flows), self.problem.model)
