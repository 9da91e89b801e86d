"""Questions about both buffers at once, settled on a solution's ladder."""

import math

import numpy as np

from .._adapt.checked_reader import NUDGE
from .._adapt.checks import ROUNDING, Checks
from .._adapt.settle import Question, Reading, settle
from .._laws.problem import Problem
from .._model.model import has_feedback
from .._problems.joint import joint
from .._problems.stationary import Stationary
from .._support.inputs import Array
from .._support.showing import Shown


def usual_height(law: Stationary) -> float:
    return 1 / (law.x.scale * law.y.scale)


def settled_joint(
    checks: Checks[Stationary], x: Array, y: Array, chosen: list[int], density: bool
) -> Array:
    goal, base = checks.goal, checks.base
    nudged = y + NUDGE * base.y.resolution(np.nan_to_num(y, posinf=0, neginf=0))

    def read(rung: Stationary, rows: Array) -> Reading:
        both = joint(rung, np.tile(x[rows], 2), np.r_[y[rows], nudged[rows]], chosen, density)
        here, beside = np.split(both, 2)
        noise = 0 if density else max(rung.noise, ROUNDING)
        has_atoms = not density and any(own.phases[chosen].any() for own in rung.blocked_atoms)
        least = rung.x.smeared(x[rows]) if has_atoms else 0.0
        return Reading(here[:, None], noise, np.nan_to_num(beside - here) / NUDGE, least)

    def allowed(values: Array, rows: Array) -> Array:
        if density:
            return goal.for_densities(np.nan_to_num(values), usual_height(base))
        return goal.for_probabilities(values)

    with checks.busy("The joint law"):
        answer = settle(checks.ladder, Question(x.size, read, allowed), checks.first)
        if not density:
            checks.note(answer.errors)
    name = "the density at ({:.6g}, {:.6g})" if density else "P(X ≤ {:.6g}, Y ≤ {:.6g})"
    checks.warn_if_short(answer, lambda row: name.format(x[row], y[row]))
    return answer.values.clip(0, np.inf if density else 1)


class Overflow(Shown):
    """The long-run rates at which the capacities cut off `x` and `y`, as accurate as tails."""

    def __init__(
        self, problem: Problem, base: Stationary, checks: Checks[Stationary] | None
    ) -> None:
        self._problem, self._base, self._checks = problem, base, checks

    def _settled(self, k: int, name: str, speed: float) -> float:
        if self._checks is None or not speed:
            return self._base.marginals.overflows()[k]
        return self._checks.small(
            name, lambda rung: np.array([rung.marginals.overflows()[k]]), speed
        )

    @property
    def x(self) -> float:
        problem = self._problem
        if math.isinf(problem.model.capacity):
            return 0.0
        if self._checks is not None and not has_feedback(problem.model):
            return problem.exact.overflow
        return self._settled(0, "the overflow of X", float(np.abs(problem.partition.c).max()))

    @property
    def y(self) -> float:
        if math.isinf(self._problem.model.y_capacity):
            return 0.0
        return self._settled(1, "the overflow of Y", self._problem.speed)
