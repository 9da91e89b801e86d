"""How accurate the answers must be, and what they may cost."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._model.model import Model
from .._support.errors import ModelError
from .._support.inputs import Array, count, positive

TAIL_SHARE = 1e-2  # the error allowed in a tail probability, as a share of it
SMALLEST_TAIL = 1e-15  # for which the cut in X is laid out
EXACT_ON_A_MESH = 1e-10  # the error of a matrix exponential, where no tol applies
BELOW_TOL = 1 / 30  # likewise, as a share of tol
_DENSITY_CAUTION = 1 / 3  # near a jump, the error of a density is harder to estimate
_BUDGET_PER_PHASE, _LEAST_BUDGET, _MOST_BUDGET = 500, 2000, 5000
_MOST_WORK = 3.3e11  # multiply-adds on one mesh: a finite Y on the least budget
_DEFAULT_WORK = 1.5e11  # the same with no tol
FINEST = 1e-6  # with no tol: for summaries while that is cheap, and for a mesh that is given
_LONG_RUN, _ON_THE_WAY = 1e-4, 1e-3  # with no tol: for a stationary law, and for the others


class Goal(NamedTuple):
    """What each kind of number must meet, and what one mesh may cost.

    Attributes
    ----------
    aim : the summaries go on to this error while that is cheap; 1 if `tol` was given
    tail_share, tail_limit : the error that a small probability aims at, and the one that warns
    """

    tol: float
    max_unknowns: int
    progress: bool = True
    most_work: float = math.inf
    aim: float = 1.0
    tail_share: float = TAIL_SHARE
    tail_limit: float = TAIL_SHARE

    @property
    def finest(self) -> float:
        return min(self.tol, self.aim)

    @property
    def trusted(self) -> "Goal":
        """A mesh that meets this needs no check by paths."""
        return self._replace(tol=_LONG_RUN) if self.is_default else self

    @property
    def refines(self) -> bool:
        return self.max_unknowns > 0

    def on(self, mesh: object) -> "Goal":
        """A mesh that is given is never refined."""
        return self if mesh is None else Goal(self.finest, 0, self.progress)

    @property
    def is_default(self) -> bool:
        return self.aim < 1

    def on_the_way(self) -> "Goal":
        """With the looser default of a time, or of a law at a time. A given tol stays."""
        if not self.is_default:
            return self
        return self._replace(tol=_ON_THE_WAY, tail_limit=10 * TAIL_SHARE)

    def for_tails(self, values: Array) -> Array:
        return np.minimum(self.tol, max(self.tail_share, self.tol) * np.abs(values))

    def for_densities(self, values: Array, usual_height: float) -> Array:
        """Densities converge more slowly, so they get half the digits."""
        return _DENSITY_CAUTION * math.sqrt(self.tol) * np.maximum(np.abs(values), usual_height)


GOAL_KEYS = " ".join(Goal._fields)


def stored_goal(state: Mapping[str, Any]) -> Goal:
    """A result on a given mesh was stored without one."""
    return Goal(FINEST, 0)._replace(**{key: state[key] for key in Goal._fields if key in state})


def checked_goal(model: Model, tol: float | None, max_unknowns: int | None, progress: bool) -> Goal:
    """With no tol, it is the default for a stationary law."""
    budget = min(max(_LEAST_BUDGET, _BUDGET_PER_PHASE * len(model.phases)), _MOST_BUDGET)
    goal = Goal(_LONG_RUN, budget, bool(progress), _DEFAULT_WORK, FINEST)
    if tol is not None:
        goal = Goal(positive(tol, "tol"), budget, bool(progress), _MOST_WORK)
    if goal.tol >= 1:
        raise ModelError(f"tol is an error, so it must be below 1, such as 1e-6; got {tol:g}.")
    if max_unknowns is None:
        return goal
    return goal._replace(max_unknowns=count(max_unknowns, "max_unknowns", 1), most_work=math.inf)
