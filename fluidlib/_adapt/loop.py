"""The adaptive loop: solve, evaluate, estimate, and go on with the numbers that need it."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._laws.query import Goal, Query, Values
from .._support.inputs import Array
from .estimate import History, Stop
from .meshes import MeshSequence, OnMesh

_EARLIER = 3  # meshes that a query reads before the first that may answer it
_LEAST_ROUNDING = 1e-13  # no probability or mean is trusted further


class Answers(NamedTuple):
    values: Array
    errors: Array
    units: Array
    allowed: Array  # the error that the goal allows
    trusted: Array  # one so small that no paths need check it
    limits: Array  # one above which there is a warning
    kinds: Array
    stops: Array
    meshes: Array  # the place in the sequence of the mesh that gave each value
    causes: Array

    @classmethod
    def unknown(cls, size: int) -> "Answers":
        numbers = np.zeros((9, size))
        answers = cls._make([*numbers, np.full(size, "", dtype=object)])
        answers.errors[:], answers.units[:] = np.inf, 1
        return answers

    @classmethod
    def of(cls, query: Query, goal: Goal, found: Values, errors: Array) -> "Answers":
        """The values that a functional has `found`, with an entry for each row."""
        answers, values = cls.unknown(errors.size), found.answers
        found = found._replace(answers=np.nan_to_num(values))
        goals = goal, goal.trusted, goal._replace(tail_share=goal.tail_limit)
        bounds = (np.maximum(query.tolerance(own, found), found.slack) for own in goals)
        errors = np.maximum(errors, np.maximum(np.nan_to_num(found.noise), found.least))
        values = values.clip(0) if query.is_positive else values
        answers.put(slice(None), (values, errors, found.unit, *bounds, found.kind, 0, 0, ""))
        return answers

    def at(self, rows: Array) -> "Answers":
        return Answers._make(array[rows] for array in self)

    def put(self, rows: Array | slice, new: Iterable[Any]) -> None:
        for array, part in zip(self, new, strict=True):
            array[rows] = part


def refine(
    meshes: MeshSequence[Any],
    query: Query,
    rows: Array,
    first: int,
    aim: Goal,
    only_cheap: bool = False,
    together: bool = False,
    most: float = math.inf,
) -> Answers:
    """The answers in these rows: none from a mesh before the `first`, or after one of size `most`.

    A number goes on until it meets its goal, and on cheap meshes until it meets the `aim` too. Each
    stops by itself, unless all must come from one mesh `together`.
    """
    answers, waiting, goal = Answers.unknown(rows.size), np.arange(rows.size), meshes.goal
    k = max(0, first - _EARLIER)
    history = History(rows.size, coarse=max(0, first - 2) - k)
    while waiting.size and (solution := meshes.solution(k)) is not None:
        found, slopes = _evaluated(query, solution, rows[waiting])
        rounding = max(solution.noise, _LEAST_ROUNDING)
        found = found._replace(noise=np.nan_to_num(found.noise + rounding * found.size))
        history.add(solution.space.size, np.c_[found.answers, found.parts], slopes, found.noise)
        if k >= first:
            new = Answers.of(query, goal, found, history.errors(together))
            is_cheap = meshes.has_next(k, cheaply=True)
            room = math.inf if is_cheap or k < _EARLIER else meshes.room(solution)
            new.stops[:], new.meshes[:] = history.stops(new.errors, new.allowed, room), k
            new.causes[:] = found.cause if rounding < goal.tol else ""
            answers.put(waiting, new)
            aimed = Answers.of(query, aim, found, new.errors).allowed
            going = (new.stops == Stop.BUDGET) & (not only_cheap and meshes.has_next(k))
            going |= (history.stops(new.errors, aimed, room) == Stop.BUDGET) & is_cheap
            # If one number has stopped short, the others go on only until they are as good.
            going &= new.errors > answers.errors[answers.stops > Stop.BUDGET].max(initial=0)
            going = (going | (together and going.any())) & (solution.space.size < most)
            waiting = waiting[going]
            history.keep(going)
        k += 1
    return answers


def _evaluated(query: Query, solution: OnMesh, rows: Array) -> tuple[Values, Array]:
    """The values with an entry for each row, and their changes over the resolution of a mesh."""
    asked = np.concatenate([rows, rows + query.size]) if query.nudge else rows
    found = by_row(query.functional(solution, asked), asked.size)
    arrays: Iterable[Any] = found[:-1]
    beside = found.answers[-rows.size :]
    found = Values._make([*(array[: rows.size] for array in arrays), found.cause])
    with np.errstate(invalid="ignore"):
        return found, np.nan_to_num(beside - found.answers) / (query.nudge or 1)


def by_row(found: Values, count: int) -> Values:
    *numbers, parts, cause = found
    arrays = [np.full(count, entry, dtype=float) for entry in numbers]
    return Values._make([*arrays, np.zeros((count, 0)) if parts is None else parts, cause])
