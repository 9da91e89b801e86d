"""The one refiner. It answers each query from meshes that are fine enough for it, or warns."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._dg.mesh import Mesh
from .._laws.query import Goal, Query, Search, Source, Tolerance, Values
from .._support.errors import warn
from .._support.inputs import Array
from .._support.running import one_thread, working
from . import tuning
from .estimate import Stop
from .loop import Answers, by_row, refine
from .meshes import MeshSequence, S


class Refiner(Source[S]):
    """It owns the meshes of one result, their lock, the result's `.error`, and its warnings.

    Attributes
    ----------
    base : the solution on which the `summaries` settled together. It never changes
    near : the usual sequence of meshes
    far : one whose cut in X is far enough out for the smallest tails
    joint : one that carries the mass on all rays exactly

    The values that are `costly` have a sequence too, with a part of the budget.
    """

    error: float

    def __init__(
        self,
        near: MeshSequence[S],
        far: MeshSequence[S] | None,
        summaries: Sequence[Query],
        joint: MeshSequence[S] | None = None,
        costly: MeshSequence[S] | None = None,
    ) -> None:
        self.near, self.far, self.goal = near, far or near, near.goal
        self.joint = joint or near
        self._costly = (costly or near).for_costly_values()
        self.tol, self._lock = near.goal.tol, threading.RLock()
        rows, budget = np.arange(len(summaries)), self.goal.unknowns_for_summaries
        with self._busy("Solving"):
            answers = refine(near, _joined(summaries), rows, 1, together=True, budget=budget)
        self._first = int(answers.meshes[0])
        errors = answers.errors / answers.units
        super().__init__(near.solved[self._first], float(errors.max()))
        self._unknowns = self.base.space.size
        if short := np.flatnonzero(answers.stops != Stop.SETTLED).tolist():
            self.shortfalls = {summaries[k]: float(errors[k]) for k in short}
            sizes = ", ".join(f"{errors[k]:.0e} in {summaries[k].label(0)}" for k in short)
            _warn(f"tol = {self.tol:g}", f"errors are {sizes}", self._cause(answers.stops.max()))

    @contextmanager
    def _busy(self, title: str) -> Iterator[None]:
        with self._lock, one_thread, working(title, self.goal.progress):
            yield

    def _sequences(
        self, size: int, is_costly: bool, tails: Callable[[], Array] | None
    ) -> list[tuple[MeshSequence[S], int, Array]]:
        """Which sequence, from which of its meshes on, serves which rows."""
        if is_costly:
            return [(self._costly, 1, np.arange(size))]
        is_far = np.zeros(size, dtype=bool)
        if tails and self.far is not self.near:
            is_far = np.abs(tails()) < min(self.tol, 1e-3)
        near, far = np.flatnonzero(~is_far), np.flatnonzero(is_far)
        return [(self.near, self._first, near), (self.far, 1, far)]

    def evaluate(self, query: Query) -> Array:
        answers = Answers.of_size(query.size)
        with self._busy(f"Settling {query.label(0) if query.size == 1 else 'the values'}"):
            sequences = self._sequences(query.size, query.is_costly, query.tails)
            if query.is_joint and self.joint is not self.near:
                sequences = [(self.joint, 1, np.arange(query.size))]
            for meshes, first, rows in sequences:
                answers.put(rows, refine(meshes, query, rows, first))
            if query.is_counted:
                self.note((answers.errors / answers.units).max(initial=0))
        self._warn_if_short(answers, query.label, query.is_costly)
        return answers.values

    def search(self, search: Search) -> Array:
        """Each point is found again on the mesh where the number at it has settled."""
        size = search.tails.size
        points, answers = np.empty(size), Answers.of_size(size)
        with self._busy("Settling the quantiles"):
            sequences = self._sequences(size, search.is_costly, lambda: search.tails)
            for meshes, first, waiting in sequences:
                answers.meshes[waiting] = first
                while waiting.size:
                    k = int(answers.meshes[waiting].min())
                    rows, solution = waiting[answers.meshes[waiting] == k], meshes.solution(k)
                    points[rows] = search.find(solution, rows)
                    query = search.check(solution, rows, points[rows])
                    found = refine(meshes, query, np.arange(rows.size), k)
                    answers.put(rows, found)
                    is_short = found.stops != Stop.SETTLED
                    for row in rows[(found.meshes > k) & is_short, None]:
                        points[row] = search.find(meshes.solved[answers.meshes[row[0]]], row)
                    waiting = np.setdiff1d(waiting, rows[(found.meshes == k) | is_short])
        self._warn_if_short(answers, lambda row: search.label(points[row]), search.is_costly)
        return points

    def for_a_picture(self, query: Query, tolerance: Tolerance) -> Array:
        meshes, first, rows = self._sequences(query.size, query.is_costly, None)[0]
        query = query._replace(tolerance=tolerance)
        with self._busy("Drawing"):
            return refine(meshes, query, rows, first, True, tuning.FOR_A_PICTURE).values

    def last_two(self, wants_finer: Callable[[S], bool]) -> tuple[S, S]:
        k = self._first if self.joint is self.near else 1
        with self._busy("Drawing"):
            self.joint.solution(k)
            last = self.joint.solved[k]
            while wants_finer(last) and last.space.size < tuning.FOR_A_PICTURE:
                if (finer := self.joint.solution(k + 1)) is None:
                    break
                k, last = k + 1, finer
        return last, self.joint.solved[k - 1]

    def state(self) -> dict[str, Any]:
        return self.goal._asdict() | super().state()

    def resume(self, mesh: Mesh, error: float | None) -> None:
        """Take up a stored result, whose mesh another release or computer may not choose again."""
        own = self.base.space.mesh
        if own.degree != mesh.degree or not np.array_equal(own.nodes, mesh.nodes):
            with self._busy("Opening"):
                self.base = self.near.solve_on(self.near.with_its_nodes(mesh))
        self.error = error or self.error

    def note(self, error: float) -> None:
        self.error = max(self.error, float(error))

    def note_missed(self, mass: float) -> None:
        """Warn of a ray that branches too often to be followed, as its atoms stay smeared."""
        if mass > self.tol:
            self.note(mass)
            warn(
                f"Expect an error of up to {mass:.0e} beside an atom: rays branch or turn too "
                "often in this model to be followed to their ends. Compare with fl.simulate."
            )

    def _warn_if_short(
        self, answers: Answers, label: Callable[[int], str], is_costly: bool
    ) -> None:
        short = np.flatnonzero(answers.stops != Stop.SETTLED)
        if not short.size:
            return
        row = int(short[np.argmax(answers.errors[short])])
        value, error, allowed, unit, stop, mesh, cause = (array[row] for array in answers)
        is_tol = np.isclose(allowed / unit, self.tol, atol=0)
        aim = f"tol = {self.tol:g}" if is_tol else "The accuracy aimed at"
        sizes = f"error is {error / unit:.0e} in {label(row)} = {value:.3g}"
        if (count := answers.values.size) > 1:
            sizes += f" ({short.size} of {count} values fall short; this is the worst)"
        _warn(aim, sizes, cause or self._cause(stop, is_costly, mesh_count=mesh + 1))

    def _cause(self, stop: int, is_costly: bool = False, mesh_count: int = 0) -> str:
        budget, remedy = f"max_unknowns = {self.goal.unknowns_for_summaries}", "Raise that, or tol"
        if self.goal.most_work < math.inf:
            budget, remedy = "the default budget", f"Pass more than {budget}, or raise tol"
        if stop == Stop.NOISE:
            limit = (
                "a kink of the law, or rounding, allows" if is_costly else "rounding errors allow"
            )
            return f"{limit} no more. Trust only the digits above that error"
        if is_costly and mesh_count == 2:  # They show no rate, and can agree by chance.
            return (
                f"it rests on only two meshes within {budget}, so the true error can be ten "
                "times larger, or more. Compare with fl.simulate, or pass a larger max_unknowns"
            )
        if stop == Stop.HOPELESS:
            return f"the meshes converge too slowly for {budget}. Accept that error, or raise tol"
        if failure := self.near.failure or self.far.failure:
            return f"finer meshes failed ({failure}) Accept that error, or raise tol"
        return f"a finer mesh would exceed {budget}. {remedy}"


def _warn(aim: str, sizes: str, cause: str) -> None:
    warn(f"{aim} was not reached: the estimated {sizes}, and {cause}.")


def _joined(numbers: Sequence[Query]) -> Query:
    """One query with a row for each of these, to be asked for all its rows together."""

    def functional(solution: Any, rows: Array) -> Values:
        found = [by_row(own.functional(solution, rows[:1]), 1) for own in numbers]
        *columns, parts, _ = zip(*found, strict=True)
        table = np.zeros((len(found), max(own.size for own in parts)))
        for row, own in zip(table, parts, strict=True):
            row[: own.size] = own[0]
        return Values._make([*map(np.concatenate, columns), table, ""])

    def tolerance(goal: Goal, found: Values) -> Array:
        return np.array([own.tolerance(goal, found)[k] for k, own in enumerate(numbers)])

    return Query(functional, tolerance, lambda row: numbers[row].label(0), len(numbers))
