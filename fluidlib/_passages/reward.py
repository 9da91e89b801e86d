"""What accumulates until a passage ends: the resolvent at the discount, summed against a rate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._adapt.meshes import MeshSequence
from .._adapt.refiner import Plan, solved
from .._dg.assembly import rates_on
from .._dg.mesh import Mesh, with_nodes
from .._dg.space import ErrorIndicator, Space
from .._geometry.partition import Regimes
from .._laws.distribution import Source
from .._laws.exact import probes
from .._laws.measure import WHOLE
from .._laws.query import Need, Query, number, relative
from .._model.derived import is_constant
from .._model.model import Model, every_generator, r_rates, without_y
from .._queue.visits import Meter
from .._support.errors import ModelError
from .._support.inputs import Array
from .._support.markov import closed_classes
from .plans import PassageLaws, PassagePlan

_NEVER_ENDS = (
    "This passage may never end, or has an infinite mean, and nothing discounts the time after "
    "that, so the reward may be infinite. Give a discount, in some phase of each set that is never "
    "left."
)


def reward(source: Source[PassageLaws], rate: Any, discount: Any) -> Source[Any]:
    """Its `base.value` is the mean of ∫ exp(-∫ discount) rate dt, up to that passage."""
    plan, passage = source.base.plan, source.base.passage
    model = plan.model
    rates = _per_phase(model, rate, "The rate")
    discounts = r_rates(_per_phase(model, discount, "The discount"))
    if not all(is_constant(one) and one.pieces[0] >= 0 for one in discounts):
        raise ModelError(
            "The discount must be a number that is not negative, or one for each phase."
        )
    by_phase = np.array([one.pieces[0] for one in discounts])
    is_endless = passage.never > WHOLE or passage.is_critical
    traps = (phases for T in every_generator(model) for phases in closed_classes(T))
    if is_endless and not all(by_phase[phases].any() for phases in traps):
        raise ModelError(_NEVER_ENDS)
    paying = RewardPlan(plan, rates, by_phase, is_endless)
    return solved(
        paying, None if plan.goal.refines else with_nodes(passage.space.mesh, paying.marks)
    )


def _per_phase(model: Model, rate: Any, name: str) -> Model:
    """The model with that as its r. One entry stands for all the phases."""
    try:
        return without_y(model, r=rate if np.iterable(rate) else [rate] * len(model.phases))
    except ModelError as fault:
        raise ModelError(f"{name} takes the forms of r. Read as r: {fault}") from None


class Reward(NamedTuple):
    """On one mesh. `size` is that of the rate's absolute value."""

    value: float
    size: float
    space: Space
    noise: float
    work: float
    error_indicator: Callable[[], ErrorIndicator]


class RewardPlan(Plan[Any]):
    def __init__(self, plan: PassagePlan, rates: Model, discounts: Array, is_endless: bool) -> None:
        super().__init__(plan.goal)
        regimes = Regimes(rates, plan.top, probes(rates))
        self._rates, self._discounts, self._is_endless = regimes.model.r, discounts, is_endless
        self.marks = regimes.breaks.tolist()
        self._plan = plan.for_reward(self.marks, r_rates(rates))

    def _paid(self, laws: PassageLaws) -> Reward:
        def gains(space: Space) -> Array:
            return rates_on(space.under(without_y(space.model, r=self._rates)))[0] @ np.ones(
                space.size
            )

        value, size, route = 0.0, 0.0, laws.passage.route
        if route:
            meter = Meter(
                laws.by_state(lambda space: self._discounts[space.phase]), laws.by_state(gains)
            )
            value = size = route.reward(meter, self._is_endless)
            if meter.gain.min() < 0:
                size = route.reward(meter._replace(gain=np.abs(meter.gain)), self._is_endless)
        return Reward(value, size, laws.space, laws.noise, laws.work, laws.error_indicator)

    def on_given(self, mesh: Mesh) -> Reward:
        return self._paid(self._plan.on_given(mesh))

    def sequence(self, need: Need) -> MeshSequence[Any] | None:
        meshes: Any = self._plan.sequence(Need.USUAL)
        solve_on = meshes.solve_on
        meshes.solve_on = lambda mesh: self._paid(solve_on(mesh))
        return meshes

    def summaries(self) -> list[Query]:
        return [number("the reward", lambda found: relative(found.value, found.size))]
