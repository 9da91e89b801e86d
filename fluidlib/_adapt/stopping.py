"""The error of each number, from its changes between meshes; and the rule for stopping.

If changes fall by a ratio q, those still to come add up to q / (1 - q) times the last, as in
Aitken's Δ² process. A number stops when that meets its goal, when what is left is noise, or when
no mesh within the budget could do.
"""

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .._laws.goal import Goal
from .._laws.query import Query, Values
from .._support.inputs import Array
from .meshes import MeshSequence, OnMesh

_SLOWEST = 0.85  # the largest ratio of successive changes that is extrapolated
_MEMORY = 0.1, 0.3  # of the change before the last, at least and at most: meshes can agree by luck
_FIRST_CHANGE = 10  # times the change between the first two meshes, which shows no rate yet
_TOGETHER = 5  # times less caution for numbers that all agree at once
_RIPPLE = 0.5  # the weight of a change in slope, which shows a ripple where it crosses zero
_NOISE_ONLY = 10  # an error within this factor of the noise cannot be refined away
# Of convergence, for a law that the cheap meshes have not settled. The default budget is small, so
# there it costs little to hope for more.
_BEST_ORDER, _HOPED_ORDER = 5, 8
_HUGE = 1e100  # stands for a change to or from infinity

_EARLIER = 3  # meshes that a query reads before the first that may answer it
_LEAST_ROUNDING = 1e-13  # no probability or mean is trusted further


class Stop(IntEnum):
    """Why a number stops. One that is marked BUDGET goes on for as long as there are meshes."""

    SETTLED, BUDGET, TOO_SLOW, NOISE, PATHS = range(5)


class History:
    """How some numbers have changed from mesh to mesh."""

    def __init__(self, count: int, coarse: int = 0) -> None:
        """The slopes are for the resolution of the mesh that is added in the place `coarse`."""
        self._sizes: list[int] = []
        self._coarse = coarse
        self._changes, self._noise = np.zeros((2, 0, count))
        self._values, self._slopes = np.zeros((count, 0)), np.zeros(count)

    def add(self, size: int, values: Array, slopes: Array, noise: Array) -> None:
        """`values` has a row for each number: its answer, and then its parts."""
        self._sizes.append(size)
        if len(self._sizes) > 1:
            same = (values == self._values) | (np.isnan(values) & np.isnan(self._values))
            with np.errstate(invalid="ignore"):  # an infinite mean on both meshes has not changed
                gaps = np.where(same, 0, values - self._values)
            gaps = np.nan_to_num(gaps, nan=_HUGE, posinf=_HUGE, neginf=_HUGE)
            shorter = self._sizes[self._coarse] / size  # a finer mesh has shorter ripples
            change = np.hypot(np.abs(gaps).max(axis=1), _RIPPLE * shorter * (slopes - self._slopes))
            self._changes = np.vstack([self._changes[-2:], np.copysign(change, gaps[:, 0])])
        self._values, self._slopes = values, slopes
        self._noise = np.vstack([self._noise[-1:], noise])

    def keep(self, rows: Array) -> None:
        self._changes, self._slopes = self._changes[:, rows], self._slopes[rows]
        self._values, self._noise = self._values[rows], self._noise[:, rows]

    def errors(self, together: bool) -> Array:
        """The changes that are still to come, if they go on falling as they have."""
        changes, trust = self._changes, _TOGETHER if together else 1
        last = np.abs(changes[-1])
        if len(changes) == 1:
            return last * _FIRST_CHANGE / trust
        before = np.abs(changes[-2])
        with np.errstate(all="ignore"):
            ratio = np.where(last < _SLOWEST * before, last / before, _SLOWEST)
        is_one_way = (np.sign(changes) == np.sign(changes[-1])).all(axis=0)
        remaining = last * np.where(is_one_way, np.maximum(1, ratio / (1 - ratio)), 1)
        return np.maximum(remaining, before * np.clip(2 * ratio, _MEMORY[0] / trust, _MEMORY[1]))

    def stops(self, errors: Array, allowed: Array, gain: float) -> Array:
        """The meshes within the budget may still cut the errors by the factor `gain`."""
        stops = np.where(errors / gain > allowed, Stop.TOO_SLOW, Stop.BUDGET)
        # The ripples of one mesh can look like a kink, so two must agree.
        is_noisy = self._noise > allowed
        in_noise = is_noisy & (errors <= _NOISE_ONLY * self._noise)
        stops[in_noise.any(axis=0)] = Stop.BUDGET
        stops[in_noise[-1] & is_noisy[0]] = Stop.NOISE
        stops[errors <= allowed] = Stop.SETTLED
        return stops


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
        bounds = (np.maximum(query.tolerance(one_goal, found), found.slack) for one_goal in goals)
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
            gain = room ** (_HOPED_ORDER if goal.is_default else _BEST_ORDER)
            new.stops[:], new.meshes[:] = history.stops(new.errors, new.allowed, gain), k
            new.causes[:] = found.cause if rounding < goal.tol else ""
            answers.put(waiting, new)
            aimed = Answers.of(query, aim, found, new.errors).allowed
            going = (new.stops == Stop.BUDGET) & (not only_cheap and meshes.has_next(k))
            going |= (history.stops(new.errors, aimed, gain) == Stop.BUDGET) & is_cheap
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
