"""What `tol` asks of each kind of number."""

import math
from typing import NamedTuple

import numpy as np

from .._model.model import Model
from .._support.errors import ModelError
from .._support.inputs import Array, count, positive

TAIL_SHARE = 1e-2  # of a tail probability, however small
SMALLEST_TAIL = 1e-15  # for which the cut in X is laid out
_CAUTION = 1 / 3  # near a jump, the error of a density is harder to estimate
_BUDGET_PER_PHASE, _LEAST_BUDGET, _MOST_BUDGET = 500, 2000, 5000


class Goal(NamedTuple):
    tol: float
    max_unknowns: int
    progress: bool = True

    @property
    def degree(self) -> int:
        """Of the first mesh. On a smooth model each degree gains about a digit."""
        return min(9, max(3, 1 + round(-math.log10(self.tol))))

    def is_far(self, tails: Array) -> Array:
        """Whether these need a cut in X further out than `tol` alone would put it."""
        return np.abs(tails) < min(self.tol, 1e-3)

    def for_probabilities(self, values: Array) -> Array:
        return np.full(values.shape, self.tol)

    def for_tails(self, values: Array) -> Array:
        return np.minimum(self.tol, max(TAIL_SHARE, self.tol) * np.abs(values))

    def for_densities(self, values: Array, usual_height: float) -> Array:
        """Densities converge more slowly, so they get half the digits."""
        return _CAUTION * math.sqrt(self.tol) * np.maximum(np.abs(values), usual_height)


def checked_goal(model: Model, tol: float, max_unknowns: int | None, progress: bool) -> Goal:
    tol = positive(tol, "tol")
    if tol >= 1:
        raise ModelError(f"tol is an error, so it must be below 1, such as 1e-6; got {tol:g}.")
    if max_unknowns is None:
        max_unknowns = min(max(_LEAST_BUDGET, _BUDGET_PER_PHASE * len(model.phases)), _MOST_BUDGET)
    return Goal(tol, count(max_unknowns, "max_unknowns", 1), bool(progress))
