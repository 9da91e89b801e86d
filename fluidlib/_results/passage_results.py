"""What `first_return` and `first_exit` give."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._laws.distribution import Distribution, Settled, measure_of
from .._laws.measure import as_probability
from .._laws.query import Query, Source, Values, within_tol
from .._problems.passage_plans import CHANCE_OF_NEVER, CHANCES, PassageLaws
from .._problems.time_law import TimeMeasure
from .._support.inputs import Array, PhaseChoice, laplace_points, phase_indices
from .._support.running import one_thread
from .._support.showing import Shown
from .._support.storage import Record, part_record, reduced


class TimeLaw(Distribution):
    """The law of the time of a passage: a `Distribution` that also has a transform."""

    _pick: Callable[[Any], TimeMeasure]

    def _or_infinite(self, moment: Callable[[], float]) -> float:
        error = self._source.shortfalls.get(CHANCE_OF_NEVER.label(0), 0.0)
        with one_thread:
            is_infinite = self._pick(self._source.base).has_no_moments(error)
            return math.inf if is_infinite else moment()

    def mean(self) -> float:
        """E[τ]; infinite if it may never come. For the mean given that it does, use `given`."""
        return self._or_infinite(super().mean)

    def var(self) -> float:
        return self._or_infinite(super().var)

    def moment(self, k: int) -> float:
        return self._or_infinite(partial(super().moment, k)) if k else 1.0

    @one_thread
    def lst(self, s: ArrayLike, phase: PhaseChoice = None) -> Any:
        """E[exp(-sτ); τ < ∞, φ at τ in phase], for real or complex s with Re s ≥ 0."""
        chosen, points = phase_indices(measure_of(self).phases, phase), laplace_points(s)
        flat = points.ravel()
        values = np.zeros_like(flat)  # each is left as the last solution that was asked gave it

        def functional(solution: PassageLaws, rows: Array) -> Values:
            values[rows] = new = self._pick(solution).transform(flat[rows], chosen)
            return Values(np.abs(new), parts=np.column_stack([new.real, new.imag]))

        def label(row: int) -> str:
            return f"|E[exp(-sτ)]| at s = {flat[row]:.4g}"

        self._source.evaluate(Query(functional, within_tol, label, flat.size))
        return values.reshape(points.shape)[()]


class Arrival(Shown):
    """A passage to one end of an interval, or to either.

    Attributes
    ----------
    probability : float
    x, time : Distribution
        The laws of X then and of the time, jointly with the phase. Their total mass is
        `probability`, and their means are conditional on arriving here.
    """

    def __init__(self, source: Source[PassageLaws], end: str, record: Callable[[], Record]) -> None:
        self._record, passage = record, source.base.passage
        ends = source.base.plan.ends[end]
        probability = sum(
            source.from_paths.get(label, source.base.law("X", own).mass)
            for own, label in CHANCES.items()
            if end in (own, "both")
        )
        is_certain = passage.is_certain and not np.delete(passage.probabilities, ends).any()
        self.probability = 1.0 if is_certain else float(as_probability(probability, "τ"))
        of_x, of_time = (partial(part_record, record, name) for name in ("x", "time"))
        self.x = Distribution(source, of_x, lambda laws: laws.law("X", end))
        settled = Settled(mean=end == "both" and source.base.plan.has_mean)
        self.time = TimeLaw(source, of_time, lambda laws: laws.law("τ", end), settled)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self._record())


class FirstReturn(Arrival):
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

    _kind = "FirstReturn"

    def __init__(self, source: Source[PassageLaws], question: dict[str, Any]) -> None:
        self._source, self.mesh = source, source.base.space.mesh
        kind, state = self._kind, question | {"model": source.base.plan.model, "mesh": self.mesh}
        super().__init__(source, "both", lambda: (kind, state | source.state()))

    @property
    def error(self) -> float | None:
        return self._source.error


class FirstExit(FirstReturn):
    """What happens when a buffer is next at one of the ends of an interval, at the time τ.

    It has all that a `FirstReturn` has, for either end, and also these.

    Attributes
    ----------
    prob_low, prob_high : float
        The probabilities that each end is reached first.
    low, high : Arrival
        The laws ``.x`` and ``.time`` at each end alone.
    """

    _kind = "FirstExit"

    def __init__(self, source: Source[PassageLaws], question: dict[str, Any]) -> None:
        super().__init__(source, question)
        self.low, self.high = (
            Arrival(source, end, partial(part_record, self._record, end)) for end in ("low", "high")
        )
        self.prob_low, self.prob_high = self.low.probability, self.high.probability
