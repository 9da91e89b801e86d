"""What is known exactly about a model before it is discretised: where X lives, and Y's drift."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._model.model import (
    Model,
    all_rates,
    between_boundaries,
    checked_model,
    has_feedback,
    r_rates,
    x_rates,
)
from .._model.regimes import Partition, Regimes, declared_breaks
from .._support.errors import ModelError, UnstableError
from .._support.inputs import Array
from .._support.running import one_thread
from .._support.storage import builds, reduced
from .exact import NEVER, ZERO_DRIFT, ExactLaw, mean_rate


def can_be_posed(model: Model) -> bool:
    """Whether the range of X is known beforehand."""
    return math.isfinite(model.capacity) or not has_feedback(model)


class Problem:
    """A model with the levels from which X starts. Raises if X is unstable.

    The regimes reach at least to `least_top`, which is for the end of a given mesh.

    Attributes
    ----------
    model : the model, with its functions as they were when this was made
    exact : the stationary law of (X, φ); with feedback, as if Y never met a boundary
    law_of_x : the same, or None if feedback makes X depend on Y
    regimes : those of every level that matters; they end at `regimes.top`
    reach : where they would end without `least_top`
    decay : the rate at which X's tail falls, or 0 if there is no tail to cut off
    drift, speed : the long-run means of r and of |r|
    """

    def __init__(
        self, model: Model, starts: Sequence[float] = (0.0,), least_top: float = 0.0
    ) -> None:
        self.starts, start = starts, max(starts)
        if not can_be_posed(checked_model(model)):
            raise ModelError(
                "With while_y_empty or while_y_full, X depends on Y, and whether it is stable "
                "cannot be settled beforehand. Give X a capacity, as large as you like, or "
                "simulate."
            )
        self.exact = exact = ExactLaw(model, start)
        self.law_of_x = None if has_feedback(model) else exact
        self.last_break = float(max([start, *declared_breaks(all_rates(model), exact.ceiling)]))
        self.decay = exact.decay
        top = self.last_break + (NEVER / self.decay if self.decay else math.inf)
        if self.law_of_x is None:
            top, self.decay = model.capacity, 0.0
        elif top >= exact.ceiling:
            top, self.decay = exact.ceiling, 0.0
        if not start < top < math.inf:  # X never gets above `start`, but a mesh needs some room
            top = min(model.capacity, 2 * self.last_break or 1.0)
        self.reach = top
        top = min(max(top, least_top), model.capacity)
        self.regimes = Regimes(model, top)
        self.model = self.regimes.model
        self.partition = self.regimes.partition(starts)
        rates = self._weighted_rates()
        self.speed = float(np.abs(rates).sum())
        self.drift = float(rates.sum()) if abs(rates.sum()) > ZERO_DRIFT * self.speed else 0.0

    def _weighted_rates(self) -> Array:
        """Terms of one sign each that add up to the mean of r."""
        exact, partition = self.exact, self.partition
        r = partition.r_on_cells()
        masses = -np.diff(exact.tail(partition.nodes), axis=0)
        terms = [np.nan_to_num(r * masses).ravel()]
        for level, atom in zip(exact.atom_levels, exact.atom_masses, strict=True):
            if (k := partition.node_at(level)) is not None:
                terms.append(atom * partition.r_on_node(k))
        for phase in np.flatnonzero(np.isnan(r).any(axis=0)).tolist():
            nodes = np.union1d(partition.nodes, exact.graded_nodes(self.regimes.top))
            x, weights = self.regimes.quadrature(phase, nodes, 24)
            cells = np.searchsorted(partition.nodes, x[:, 0], "right").clip(1, len(r)) - 1
            varies = np.isnan(r[cells, phase])
            x, weights = x[varies].ravel(), weights[varies].ravel()
            terms.append(weights * r_rates(self.model)[phase](x) * exact.density(x)[:, phase])
        return np.concatenate(terms)

    def require_stable(self) -> None:
        if self.law_of_x or math.isinf(self.model.y_capacity):
            self.exact.require_unique()
        if self.drift >= 0 and self.speed > 0 and math.isinf(self.model.y_capacity):
            raise UnstableError("Y", self.drift)

    @property
    def has_zero_drift(self) -> bool:
        return self.drift == 0 and self.speed > 0 and self.exact.is_unique


@builds("Drift")
class Drift(NamedTuple):
    """The long-run mean rates of the two buffers, ignoring their regulation at zero."""

    x: float
    y: float

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("Drift", self._asdict()))


@one_thread
def drift(model: Model) -> Drift:
    """The exact drifts of X and Y. A buffer without a capacity is stable if its own is negative.

    Returns
    -------
    x : float
        The mean of c over the stationary phase, above the last break of c.
    y : float
        The mean of r over the stationary (X, φ); NaN if X is unstable. Both are for
        the rules that hold while Y is on neither boundary.

    Examples
    --------
    >>> round(fl.drift(fl.models.bandwidth_sharing(alpha2=11)).y, 4)
    0.1447
    """
    top = checked_model(model).capacity
    partition = Partition(model, np.r_[0, declared_breaks(x_rates(model), top), top])
    x = mean_rate(partition.T[-1], partition.c[-1])
    try:
        problem = Problem(between_boundaries(model))
        problem.exact.require_unique()
        return Drift(x, problem.drift)
    except UnstableError:
        return Drift(x, math.nan)
