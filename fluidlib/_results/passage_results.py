"""What `first_return` and `first_exit` give."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._adapt.checked_reader import CheckedReader
from .._adapt.checks import ROUNDING, Checks
from .._adapt.goal import TAIL_SHARE
from .._adapt.meshes import MeshSequence
from .._adapt.settle import Question, Reading, settle
from .._laws.distribution import Distribution
from .._laws.reader import VISIBLE, Reader, as_probability
from .._problems.passage_plans import ENDS, Rung
from .._support.errors import warn
from .._support.inputs import Array, PhaseChoice, laplace_points, phase_indices
from .._support.running import one_thread
from .._support.showing import Shown
from .._support.storage import Record, part_of, reduced

_LEAN = 3  # each value of τ's law takes dozens of Ψ(s), so it gets this fraction of the budget


class _TimeReader(Reader):
    """On a given mesh, the only error that is known is that of the inversion."""

    @one_thread
    def values(self, kind: str, points: Array, chosen: list[int]) -> Array:
        values, errors = (
            super().values(kind, points, chosen),
            self.measure.known_error(points, kind, chosen),
        )
        allowed = np.inf if kind == "pdf" else np.minimum(VISIBLE, TAIL_SHARE * values)
        if (short := np.flatnonzero(errors > allowed)).size:
            worst = short[np.argmax(errors[short])]
            warn(
                f"The law of τ is only accurate to about {errors[worst]:.0e} near t = "
                f"{points[worst]:.4g}, where it has a kink or is lost in rounding. Trust no more "
                "digits than that, or use fl.simulate.first_return there."
            )
        return values


class TimeLaw(Distribution):
    """The law of the time of a passage: a `Distribution` that also has a transform."""

    def __init__(
        self,
        reader: Reader,
        base: Rung,
        checks: Checks[Rung] | None,
        end: str,
        record: Callable[[], Record],
    ) -> None:
        super().__init__(reader, record)
        self._base, self._checks, self._end = base, checks, end

    def _or_infinite(self, moment: Callable[[], float]) -> float:
        with one_thread:
            return math.inf if self._base.time[self._end].may_never_come() else moment()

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
        chosen, points = phase_indices(self._base.time[self._end].phases, phase), laplace_points(s)
        flat, checks = points.ravel(), self._checks
        if checks is None:
            return self._base.time[self._end].transform(flat, chosen).reshape(points.shape)[()]
        values = np.zeros_like(flat)

        def read(rung: Rung, rows: Array) -> Reading:
            values[rows] = new = rung.time[self._end].transform(flat[rows], chosen)
            return Reading(np.c_[np.abs(new), new.real, new.imag], max(rung.noise, ROUNDING))

        question = Question(flat.size, read, lambda v, rows: checks.goal.for_probabilities(v))
        with checks.busy("The transform of τ"):
            answer = settle(checks.ladder, question, checks.first)
            checks.note(answer.errors)
        checks.warn_if_short(answer, lambda row: f"|E[exp(-sτ)]| at s = {flat[row]:.4g}")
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

    def __init__(
        self,
        base: Rung,
        checks: Checks[Rung] | None,
        lean: MeshSequence[Rung] | None,
        end: str,
        record: Callable[[], Record],
    ) -> None:
        self._record, passage, is_whole = record, base.passage, end == "both"
        probability = passage.probabilities[ENDS[end]].sum()
        is_certain = passage.is_certain and not np.delete(passage.probabilities, ENDS[end]).any()
        self.probability = 1.0 if is_certain else float(as_probability(probability, "τ"))
        x: Reader = Reader(base.x[end])
        time: Reader = _TimeReader(base.time[end])
        if checks is not None:
            x = CheckedReader(checks, lambda rung: rung.x[end], None, is_whole)
            time = CheckedReader(checks, lambda rung: rung.time[end], lean, is_whole)
        self.x = Distribution(x, part_of(record, "x"))
        self.time = TimeLaw(time, base, checks, end, part_of(record, "time"))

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

    def __init__(
        self, base: Rung, checks: Checks[Rung] | None, kind: str, state: dict[str, Any]
    ) -> None:
        self._checks, self.mesh = checks, base.space.mesh
        self._lean = checks.ladder.within(checks.goal.max_unknowns // _LEAN) if checks else None
        state = state | {"model": base.space.model, "mesh": self.mesh}
        super().__init__(
            base,
            checks,
            self._lean,
            "both",
            lambda: (kind, state | checks.state() if checks else state),
        )

    @property
    def error(self) -> float | None:
        return self._checks.error if self._checks else None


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

    def __init__(
        self, base: Rung, checks: Checks[Rung] | None, kind: str, state: dict[str, Any]
    ) -> None:
        super().__init__(base, checks, kind, state)
        self.low, self.high = (
            Arrival(base, checks, self._lean, end, part_of(self._record, end))
            for end in ("low", "high")
        )
        self.prob_low, self.prob_high = self.low.probability, self.high.probability
