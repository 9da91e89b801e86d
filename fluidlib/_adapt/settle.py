"""Climb a ladder until each number that was asked for stops changing, and estimate its error."""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.inputs import Array
from .meshes import A, MeshSequence

_SLOWEST = 0.85  # the largest ratio of successive changes that is extrapolated
# These three were tuned on random models other than those of the calibration.
_LEAST_MEMORY, _MOST_MEMORY = 0.1, 0.3  # shares of the change before the last
_RIPPLE = 0.5  # the weight of a change in slope
_HUGE = 1e100
_CHEAP = 350  # unknowns; a mesh this small is always worth a try
_HOPE = 1.0  # added to the order of convergence seen so far, before giving up
_NOISE_ONLY = 10  # an error within this factor of rounding cannot be refined away


class Reading(NamedTuple):
    """Some numbers on one mesh, a row for each."""

    values: Array  # the answer, and then companions, such as its parts, that must settle with it
    noise: Array | float = 0.0  # the part of the error that comparing meshes would not show
    # The change over one resolved distance. Where a ripple is at a zero, its slope is not.
    slopes: Array | None = None
    least: Array | float = 0.0  # an error that this mesh shows by itself


class Stop(IntEnum):
    SETTLED, BUDGET, HOPELESS, NOISE = range(4)


class Settled(NamedTuple):
    values: Array
    errors: Array
    allowed: Array
    stops: Array
    rungs: Array  # from which each value comes

    @classmethod
    def of_size(cls, size: int) -> "Settled":
        return cls(*np.zeros((3, size)), *np.zeros((2, size), dtype=int))

    def put(self, rows: Array, new: Iterable[ArrayLike]) -> None:
        for array, part in zip(self, new, strict=True):
            array[rows] = part


class Question(NamedTuple):
    """`read(rung, rows)` gives the numbers in those rows, and `allowed(values, rows)` their goals.

    A question is `whole` if all its numbers must come from one mesh. Otherwise each stops as soon
    as it has settled.
    """

    size: int
    read: Callable[..., Reading]
    allowed: Callable[[Array, Array], Array]
    whole: bool = False


def settle(
    ladder: MeshSequence[A], question: Question, first: int = 1, most: float = np.inf
) -> Settled:
    """The answers, none from a rung below `first`, nor from one after a size of `most`."""
    result = Settled.of_size(question.size)
    rows, changes, sizes = np.arange(question.size), np.zeros((0, question.size)), []
    k, previous = max(0, first - 2), None
    while rows.size and (rung := ladder.rung(k)) is not None:
        reading = question.read(rung, rows)
        sizes.append(rung.space.size)
        if previous is not None:
            changes = np.vstack([changes, _change(reading, previous, sizes[0] / sizes[-1])])
        going = np.ones(rows.size, dtype=bool)
        if k >= first:
            values, noise = reading.values[:, 0], np.broadcast_to(reading.noise, rows.size)
            allowed = question.allowed(values, rows)
            errors = np.maximum(
                _estimate(changes, question.whole), np.maximum(noise, reading.least)
            )
            stops = _stops(errors, allowed, noise, changes, sizes, ladder.budget)
            result.put(rows, (values, errors, allowed, stops, k))
            going = (stops == Stop.BUDGET) & (sizes[-1] < most)
            # If one number cannot get there, the others are not worth a wait for more than that.
            hopeless = result.stops == Stop.HOPELESS
            if hopeless.any():
                going &= errors > result.errors[hopeless].max()
                result.stops[rows[(stops == Stop.BUDGET) & ~going]] = Stop.HOPELESS
            going |= question.whole and going.any()
        rows, changes, k = rows[going], changes[:, going], k + 1
        slopes = None if reading.slopes is None else reading.slopes[going]
        previous = Reading(reading.values[going], slopes=slopes)
    return result


def _change(new: Reading, old: Reading, finer: float) -> Array:
    """How far each row has moved, with the sign of the move of its answer."""
    same = (new.values == old.values) | (np.isnan(new.values) & np.isnan(old.values))
    with np.errstate(invalid="ignore"):  # an infinite mean on both meshes has not changed
        gaps = np.nan_to_num(
            np.where(same, 0, new.values - old.values), nan=_HUGE, posinf=_HUGE, neginf=_HUGE
        )
    size = np.abs(gaps).max(axis=1)
    if new.slopes is not None and old.slopes is not None:
        size = np.hypot(size, _RIPPLE * finer * (new.slopes - old.slopes))
    return np.copysign(size, gaps[:, 0])


def _ratio(later: Array, earlier: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(later < _SLOWEST * earlier, later / earlier, _SLOWEST)


def _estimate(changes: Array, whole: bool) -> Array:
    """The error of each number, from its changes between successive meshes.

    If changes of one sign fall by a ratio q, all that remain add up to q / (1 - q) times the last.
    Two meshes can agree by chance, so a share of the change before counts too. Many numbers that
    agree together are better evidence than one, so a whole question needs less caution.
    """
    last = np.abs(changes[-1])
    if len(changes) == 1:
        return last * (2 if whole else 10)
    before = np.abs(changes[-2])
    ratio = _ratio(last, before)
    one_way = (np.sign(changes[-3:]) == np.sign(changes[-1])).all(axis=0)
    remaining = last * np.where(one_way, np.maximum(1, ratio / (1 - ratio)), 1)
    least = _LEAST_MEMORY / (5 if whole else 1)
    return np.maximum(remaining, before * np.clip(2 * ratio, least, _MOST_MEMORY))


def _stops(
    errors: Array, allowed: Array, noise: Array, changes: Array, sizes: list[int], budget: int
) -> Array:
    """Why each number stops here. Those marked BUDGET go on while there are meshes."""
    stops = np.full(errors.size, Stop.BUDGET)
    if len(changes) >= 4 and sizes[-1] > _CHEAP:
        early, late = np.abs(changes[-4:-2]).max(axis=0), np.abs(changes[-2:]).max(axis=0)
        order = -np.log(np.maximum(_ratio(late, early), 1e-9)) / np.log(sizes[-1] / sizes[-3])
        at_best = errors * (sizes[-1] / budget) ** (order + _HOPE)
        stops[~(at_best <= allowed)] = Stop.HOPELESS
    stops[(noise > allowed) & (errors <= _NOISE_ONLY * noise)] = Stop.NOISE
    stops[errors <= allowed] = Stop.SETTLED
    return stops
