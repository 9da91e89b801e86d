"""What is known exactly about a model before it is discretised: where X lives, and Y's drift."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._geometry.partition import (
    FLOOR,
    Partition,
    Regimes,
    Rules,
    declared_breaks,
    first_phases,
    partition_of_x,
)
from .._geometry.reach import Moves, Reach
from .._model.derived import between_boundaries
from .._model.model import (
    Model,
    all_rates,
    has_feedback,
    has_y,
    r_rates,
)
from .._model.questions import checked_model
from .._queue.psi import LAYERS_TIME, MULTIPLY_ADDS, solver_costs
from .._support.errors import ModelError, UnstableError, require_memory
from .._support.inputs import Array
from .._support.running import announce_if_slow, one_thread
from .._support.storage import builds, reduced
from .exact import (
    NEVER,
    SMALLER_MODEL,
    ZERO_DRIFT,
    ExactLaw,
    LongRun,
    long_run,
    mean_rate,
    probes,
    require_room_for_layers,
)

_SMALL = 100  # phases times stretches: no such model is too large
_FUNCTIONS = 5  # on each stretch, at least, in the second of the two meshes that are always solved
_TAIL_CELLS = 2  # more, at least, where X is unbounded
_MESHES = 3  # times the work of that mesh, for both and for the law that follows from Ψ
_LAYERS_FLOATS = 20  # of a finite Y: times the square of its size


def can_be_posed(model: Model) -> bool:
    """Whether the range of X is known beforehand."""
    return math.isfinite(model.capacity) or not has_feedback(model)


class Problem:
    """A model with its start: between some levels of X, in a mask of phases, at the height y.

    The default is empty buffers. It raises if X is unstable. The regimes reach at least to
    `least_top`, which is for the end of a given mesh.

    Attributes
    ----------
    model : the model, with its functions as they were when this was made
    long_run : where (X, φ) can end up; with feedback, if Y meets no boundary from some time on
    exact : the stationary law on that class of the long run which gives Y the greatest drift
    law_of_x : the same, or None if feedback makes X depend on Y
    ceiling : a level that X cannot pass
    regimes : those of every level that matters; they end at `regimes.top`
    usual_top : where they would end without `least_top`
    decay : the rate at which X's tail falls, or 0 if there is no tail to cut off
    drift, speed : the means of r and of |r| under the exact law
    """

    def __init__(
        self,
        model: Model,
        starts: Sequence[float] = (0.0,),
        phases: Array | None = None,
        y: float = 0.0,
        least_top: float = 0.0,
    ) -> None:
        if not can_be_posed(checked_model(model)):
            raise ModelError(
                "With while_y_empty or while_y_full, X depends on Y, and whether it is stable "
                "cannot be settled beforehand. Give X a capacity, as large as you like, or "
                "simulate."
            )
        self.starts, self._y = starts, y
        self.phases = first_phases(model) if phases is None else phases
        self.ceiling, self.decay = model.capacity, 0.0
        if not has_feedback(model):
            self.long_run = long_run(model, starts, self.phases)
            self.ceiling = self.long_run.partition.wall_above(max(starts))
            self.decay = self.long_run.decay
        self._lay_out(model, least_top)
        if has_feedback(model):
            require_room_for_layers(model, self.partition.nodes.size)
            is_free = self.reach.states(0)
            first = is_free if is_free.any() else self.partition.states_at(starts, self.phases)
            self.long_run = LongRun(self.partition, first)
        self._means = [self._drift_and_speed(law) for law in self.long_run.laws]
        self.drift, self.speed = max(self._means)
        self.exact = self.long_run.laws[self._means.index((self.drift, self.speed))]
        self.law_of_x = None if has_feedback(model) else self.exact

    def _lay_out(self, model: Model, least_top: float) -> None:
        start = max(self.starts)
        self.last_break = float(max([start, *declared_breaks(all_rates(model), self.ceiling)]))
        top = self.last_break + (NEVER / self.decay if self.decay else math.inf)
        if top >= self.ceiling:
            top, self.decay = self.ceiling, 0.0
        if not start < top < math.inf:  # X never gets above `start`, but a mesh needs some room
            top = min(model.capacity, 2 * self.last_break or 1.0)
        self.usual_top = top
        self.regimes = Regimes(model, min(max(top, least_top), model.capacity), probes(model))
        self.model = self.regimes.model
        self.partition = self.regimes.partition(self.starts)

    def _drift_and_speed(self, law: ExactLaw) -> tuple[float, float]:
        partition = self.partition
        r = partition.r_on_cells()
        masses = -np.diff(law.tail(partition.nodes), axis=0)
        terms = [np.nan_to_num(r * masses).ravel()]  # each of one sign
        for level, atom in zip(law.atom_levels, law.atom_masses, strict=True):
            if (k := partition.node_at(level)) is not None:
                terms.append(atom * partition.r_on_node(k))
            elif level < self.regimes.top:
                terms.append(atom * [rate(level) for rate in r_rates(self.model)])
        for phase in np.flatnonzero(np.isnan(r).any(axis=0)).tolist():
            nodes = np.union1d(partition.nodes, law.graded_nodes(self.regimes.top))
            x, weights = self.regimes.quadrature(phase, nodes, 24)
            cells = np.searchsorted(partition.nodes, x[:, 0], "right").clip(1, len(r)) - 1
            varies = np.isnan(r[cells, phase])
            x, weights = x[varies].ravel(), weights[varies].ravel()
            terms.append(weights * r_rates(self.model)[phase](x) * law.density(x)[:, phase])
        drift, speed = (float(np.concatenate(parts).sum()) for parts in (terms, [*map(abs, terms)]))
        return drift if abs(drift) > ZERO_DRIFT * speed else 0.0, speed

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.regimes, self.starts, self.model.y_capacity)

    @cached_property
    def reach(self) -> Reach:
        """Where the buffers can ever get to."""
        return self.reach_by(Moves(self.rules))

    def reach_by(self, moves: Moves) -> Reach:
        return moves.reach(self.partition.states_at(self.starts, self.phases), self._y)

    def _states(self, k: int) -> Array:
        """A class of the long run, as a mask of the regions of `partition`."""
        return self.long_run.classes[k][self.long_run.partition.region_at(self.partition.middles())]

    @property
    def has_zero_drift(self) -> bool:
        """Whether on some class of the long run Y moves, but has no drift."""
        return any(speed and not drift for drift, speed in self._means)

    @cached_property
    def tied(self) -> list[bool]:
        """For each class, whether Y moves only as X and the phase do, and so does not wander."""
        if not self.has_zero_drift:
            return [False] * len(self._means)
        moves = Moves(Rules(self.regimes, self.starts, math.inf, absorbing=[FLOOR]))
        return [
            speed > 0 == drift and moves.reach(self._states(k), moves.far).heights()[1] < math.inf
            for k, (drift, speed) in enumerate(self._means)
        ]

    def require_stable(self) -> None:
        if self.law_of_x:
            self.long_run.require_unique()
        for k, (drift, speed) in enumerate(self._means):
            grows = math.isinf(self.model.y_capacity) and drift >= 0 < speed and not self.tied[k]
            # Feedback may always catch Y before it has risen far.
            if grows and (self.law_of_x or self.reach.heights(self._states(k))[1] == math.inf):
                raise UnstableError("Y", drift)

    @cached_property
    def final_y(self) -> float | None:
        """The height at which Y stops for good, if X goes its own way and r ends up as zero."""
        if self.speed or self.law_of_x is None:
            return None
        if not has_y(self.model):
            return 0.0
        low, high = self.reach.heights(self._states(0))
        if high - low > self.reach.moves.margin:
            raise ModelError(
                f"Y stops for good somewhere between {low:g} and {high:g}, so its long-run law "
                "depends on chance events early on. Let some phase drain Y, or use fl.simulate."
            )
        return float(high)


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
        the rules that hold while Y is on neither boundary. If feedback can lead to several sets
        of states that those rules never leave, it is the greatest of their drifts.

    Examples
    --------
    >>> round(fl.drift(fl.models.bandwidth_sharing(alpha2=11)).y, 4)
    0.1447
    """
    partition = partition_of_x(checked_model(model))
    x = mean_rate(partition.T[-1], partition.c[-1])
    try:
        problem = Problem(model if can_be_posed(model) else between_boundaries(model))
        if not has_feedback(model):
            problem.long_run.require_unique()
        return Drift(x, problem.drift)
    except UnstableError:
        return Drift(x, math.nan)


def require_room_for(model: Model, is_open: bool = True) -> None:
    """`is_open` is false if the question itself bounds Y."""
    rates, phases = all_rates(model), len(model.phases)
    if phases * (1 + sum(len(rate.breaks) for rate in rates)) < _SMALL:
        return
    breaks = declared_breaks(rates, model.capacity)
    partition = Partition(model, np.r_[0, breaks, model.capacity])
    r = partition.r_on_cells()
    if math.isinf(model.capacity) and partition.c[-1].max() > 0:
        r = np.r_[r, r[[-1] * _TAIL_CELLS]]
    # A function may have either sign. Only a Ψ that is certain to be large counts.
    sign = np.sign(np.nan_to_num(r)).repeat(_FUNCTIONS, axis=0).ravel()
    what = f"A model with {phases:,} phases and {breaks.size:,} breaks"
    if is_open and math.isinf(model.y_capacity):
        costs = solver_costs(sign, phases * _FUNCTIONS).values()
        time, floats = min(cost.time for cost in costs), min(cost.floats for cost in costs)
    else:
        moving = float(np.count_nonzero(r) * _FUNCTIONS)
        time, floats = LAYERS_TIME * moving**3, _LAYERS_FLOATS * moving**2
    require_memory(floats, what, SMALLER_MODEL)
    announce_if_slow(_MESHES * time / MULTIPLY_ADDS, what, SMALLER_MODEL.lower())
