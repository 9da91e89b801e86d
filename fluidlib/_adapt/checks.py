"""What a result on chosen meshes keeps, so that it can check each number when it is asked for."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple

import numpy as np

from .._dg.mesh import Mesh
from .._support.errors import warn
from .._support.inputs import Array
from .._support.running import one_thread, working
from .goal import Goal
from .meshes import A, MeshSequence
from .settle import Question, Reading, Settled, Stop, settle

ROUNDING = 1e-13  # the least error of a probability, or relatively of a mean


class Summary(NamedTuple):
    """A number that is settled before a result is returned."""

    values: Array  # the number, and its parts by phase
    unit: float = 1.0  # `tol` is relative to this
    is_tail: bool = False  # whether it must be right relatively too, however small


class Number(NamedTuple):
    """A number on one mesh."""

    value: float
    unit: float  # `tol` is relative to this
    known_error: float = 0.0  # an error that comparing meshes would not show
    cause: str = ""  # why it may not settle, with the remedy, if the meshes are not to blame


def with_parts(by_phase: Array) -> Array:
    return np.r_[by_phase.sum(), by_phase]


class Checks(Generic[A]):
    """The ladder of one result, and the record of its errors.

    Attributes
    ----------
    base : the rung on which the summaries settled. It never changes
    settled : the names of those summaries
    far : a ladder whose cut in X is far enough out for the smallest tails
    error : the largest estimated error of any probability or mean that has been given out
    """

    def __init__(
        self,
        goal: Goal,
        ladder: MeshSequence[A],
        far: MeshSequence[A] | None,
        summaries: Callable[[A], dict[str, Summary]],
    ) -> None:
        self.goal, self.ladder, self.far = goal, ladder, far or ladder
        self.error = 0.0
        self._lock = threading.RLock()
        with self.busy("Solving"):
            self._settle_summaries(summaries)

    @contextmanager
    def busy(self, title: str) -> Iterator[None]:
        """One thread at a time may climb the ladders."""
        with self._lock, one_thread, working(title, self.goal.progress):
            yield

    def _settle_summaries(self, summaries: Callable[[A], dict[str, Summary]]) -> None:
        latest: dict[str, Summary] = {}

        def read(rung: A, rows: Array) -> Reading:
            latest.update(summaries(rung))
            width = max(s.values.size for s in latest.values())
            values = [np.resize(s.values, width) for s in latest.values()]
            floor = max(rung.noise, ROUNDING)
            rounding = [
                floor * (abs(s.values[0]) if s.is_tail else s.unit) for s in latest.values()
            ]
            return Reading(np.array(values), np.nan_to_num(rounding, posinf=0))

        def allowed(values: Array, rows: Array) -> Array:
            units = np.nan_to_num([s.unit for s in latest.values()])
            is_tail = [s.is_tail for s in latest.values()]
            return np.where(is_tail, self.goal.for_tails(values), self.goal.tol * units)

        first = self.ladder.rung(0)
        assert first is not None
        answer = settle(self.ladder, Question(len(summaries(first)), read, allowed, whole=True))
        self.settled = frozenset(latest)
        self.first = int(answer.rungs[0])
        self.base: A = self.ladder.rung(self.first) or first
        errors = answer.errors / [s.unit if 0 < s.unit < np.inf else 1 for s in latest.values()]
        self.note(errors)
        if (short := answer.stops != Stop.SETTLED).any():
            names = np.array(list(latest))[short]
            sizes = ", ".join(f"{e:.0e} in {n}" for e, n in zip(errors[short], names, strict=True))
            cause = self._cause(answer.stops.max())
            _warn_short(f"tol = {self.goal.tol:g}", f"errors are {sizes}", cause)

    def state(self) -> dict[str, Any]:
        """What a stored result needs, besides its question and its mesh."""
        return self.goal._asdict() | {"error": self.error}

    def resume(self, mesh: Mesh, error: float | None) -> None:
        """Take up a stored result, whose mesh another release or computer may not choose again."""
        own = self.base.space.mesh
        if own.degree != mesh.degree or not np.array_equal(own.nodes, mesh.nodes):
            with self.busy("Opening"):
                self.base = self.ladder.approximate(mesh)
        self.error = error or self.error

    def number(
        self,
        name: str,
        of: Callable[[A], Number],
        ladder: MeshSequence[A] | None = None,
        is_noted: bool = True,
    ) -> float:
        """One number, which `of` gives on each mesh."""
        unit, cause = np.ones(1), ""

        def read(rung: A, rows: Array) -> Reading:
            nonlocal cause
            own = of(rung)
            unit[:] = own.unit if 0 < own.unit < np.inf else 1
            rounding = max(rung.noise, ROUNDING) * unit[0]
            cause = own.cause if rounding < self.goal.tol * unit[0] else ""
            return Reading(np.array([[own.value]]), max(rounding, own.known_error))

        with self.busy(f"Settling {name}"):
            question = Question(1, read, lambda values, rows: self.goal.tol * unit)
            answer = settle(ladder or self.ladder, question, 1 if ladder else self.first)
            if is_noted:
                self.note(answer.errors / unit)
        self.warn_if_short(answer, lambda row: name, unit, cause)
        return float(answer.values[0])

    def small(self, name: str, of: Callable[[A], Array], unit: float = 1.0) -> float:
        """A probability, or a rate in that unit, as accurate as a tail. `of` gives its parts."""

        def read(rung: A, rows: Array) -> Reading:
            parts = with_parts(of(rung)) / unit
            return Reading(parts[None], max(rung.noise, ROUNDING) * abs(parts[0]))

        question = Question(1, read, lambda values, rows: self.goal.for_tails(values))
        with self.busy(f"Settling {name}"):
            is_far = self.far is not self.ladder and self.goal.is_far(of(self.base).sum() / unit)
            answer = settle(
                self.far if is_far else self.ladder, question, 1 if is_far else self.first
            )
            self.note(answer.errors)
        self.warn_if_short(answer._replace(values=answer.values * unit), lambda row: name)
        return max(float(answer.values[0]), 0.0) * unit

    def note(self, errors: Array) -> None:
        self.error = max(self.error, float(errors.max(initial=0)))

    def knife_edge(self, level: float, error: float) -> None:
        """Warn of mass that DG splits between two fates, by the same shares on every mesh."""
        if error > self.goal.tol:
            self.note(np.array([error]))
            warn(
                f"Expect an error of up to {error:.0e} in every answer: a ray meets a boundary of "
                f"Y exactly at x = {level:g}, where the rules change, so the model is on a knife "
                "edge. Move that break, a capacity or the start a little."
            )

    def warn_if_short(
        self,
        answer: Settled,
        name: Callable[[int], str],
        unit: Array | float = 1.0,
        cause: str = "",
    ) -> None:
        """`name(row)` says which number is in a row. The errors are given in the `unit`."""
        short = np.flatnonzero(answer.stops != Stop.SETTLED)
        if not short.size:
            return
        row = int(short[np.argmax(answer.errors[short])])
        error, allowed = ((array / unit)[row] for array in (answer.errors, answer.allowed))
        aim = (
            f"tol = {self.goal.tol:g}"
            if np.isclose(allowed, self.goal.tol, atol=0)
            else "The accuracy aimed at"
        )
        sizes = f"error is {error:.0e} in {name(row)} = {answer.values[row]:.3g}"
        if answer.values.size > 1:
            sizes += f" ({short.size} of {answer.values.size} values fall short; this is the worst)"
        _warn_short(aim, sizes, cause or self._cause(answer.stops[row]))

    def _cause(self, stop: int) -> str:
        budget = f"max_unknowns = {self.goal.max_unknowns}"
        if stop == Stop.NOISE:
            return "rounding errors allow no more. Trust only the digits above that error"
        if stop == Stop.HOPELESS:
            return f"the meshes converge too slowly for {budget}. Accept that error, or raise tol"
        if failure := self.ladder.failure or self.far.failure:
            return f"finer meshes failed ({failure}) Accept that error, or raise tol"
        return f"a finer mesh would exceed {budget}. Raise that, or tol"


def _warn_short(aim: str, sizes: str, cause: str) -> None:
    warn(f"{aim} was not reached: the estimated {sizes}, and {cause}.")
