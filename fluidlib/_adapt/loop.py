"""The adaptive loop: solve, evaluate, estimate, and go on with the numbers that need it."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._laws.query import Query, Values
from .._support.inputs import Array
from . import tuning
from .estimate import History, Stop
from .meshes import MeshSequence, OnMesh


class Answers(NamedTuple):
    values: Array
    errors: Array
    allowed: Array
    units: Array
    stops: Array
    meshes: Array  # the place in the sequence of the mesh that gave each value
    causes: Array

    @classmethod
    def of_size(cls, size: int) -> "Answers":
        values, errors, allowed, units = np.zeros((4, size))
        stops, meshes = np.zeros((2, size), dtype=int)
        return cls(values, errors, allowed, units, stops, meshes, np.full(size, "", dtype=object))

    def put(self, rows: Array, new: Iterable[Any]) -> None:
        for array, part in zip(self, new, strict=True):
            array[rows] = part


def refine(
    meshes: MeshSequence[Any],
    query: Query,
    rows: Array,
    first: int,
    together: bool = False,
    most: float = math.inf,
    budget: int | None = None,
) -> Answers:
    """The answers in these rows: none from a mesh before the `first`, or after one of size `most`.

    Each number stops as soon as it has settled, unless all must come from one mesh `together`.
    A `budget` of unknowns takes the place of the goal's.
    """
    answers, waiting, goal = Answers.of_size(rows.size), np.arange(rows.size), meshes.goal
    k = max(0, first - tuning.EARLIER_MESHES)
    history = History(rows.size, coarse=max(0, first - 2) - k)
    budget = budget or goal.max_unknowns
    creep = np.zeros(rows.size)
    while waiting.size and (solution := meshes.solution(k, budget)) is not None:
        found, slopes = _evaluated(query, solution, rows[waiting])
        rounding = max(solution.noise, tuning.LEAST_ROUNDING)
        noise = np.nan_to_num(found.noise + rounding * found.size)
        history.add(solution.space.size, np.c_[found.answers, found.parts], slopes, noise)
        if k >= first:
            errors = np.maximum(history.errors(together), np.maximum(noise, found.least))
            finite = found._replace(answers=np.nan_to_num(found.answers))
            allowed = np.maximum(query.tolerance(goal, finite), found.slack)
            room, is_cheap = meshes.room(solution, budget), meshes.is_cheap(solution)
            stops = history.stops(errors, allowed, room, is_cheap)
            atoms, is_likely = history.smeared_atoms(allowed, query.is_costly and query.is_counted)
            stops[is_likely & (stops == Stop.SETTLED)] = Stop.BUDGET
            errors = np.maximum(errors, atoms * (stops != Stop.SETTLED))
            if meshes.needs_the_reserve(solution):
                stops[(stops == Stop.BUDGET) & (errors > tuning.NEARLY * allowed)] = Stop.HOPELESS
            cause = found.cause if rounding < goal.tol else ""
            answers.put(waiting, (found.answers, errors, allowed, found.unit, stops, k, cause))
            creep[waiting] = history.still_to_creep() * (stops != Stop.SETTLED)
            going = _going_on(answers, waiting, solution.space.size < most)
            going |= together and going.any()
            waiting = waiting[going]
            history.keep(going)
        k += 1
    # A number that has not settled has shown no rate that can be trusted.
    answers = answers._replace(errors=np.maximum(answers.errors, creep))
    return answers._replace(values=answers.values.clip(0)) if query.is_positive else answers


def _going_on(answers: Answers, waiting: Array, has_room: bool) -> Array:
    """If one number has stopped short, the others go on only until they are as good as it is."""
    is_open = answers.stops[waiting] == Stop.BUDGET
    going = is_open & has_room
    if (is_short := answers.stops >= Stop.HOPELESS).any():
        going &= answers.errors[waiting] > answers.errors[is_short].max()
        answers.stops[waiting[is_open & ~going]] = Stop.HOPELESS
    return going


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
