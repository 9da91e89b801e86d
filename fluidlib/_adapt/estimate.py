"""The error of each number, from its changes between meshes; and the rule for stopping."""

import math
from enum import IntEnum

import numpy as np

from .._support.inputs import Array
from . import tuning

_HUGE = 1e100  # stands for a change to or from infinity


class Stop(IntEnum):
    """Why a number stops. One that is marked BUDGET goes on for as long as there are meshes."""

    SETTLED, BUDGET, HOPELESS, NOISE = range(4)


class History:
    """How some numbers have changed from mesh to mesh.

    Attributes
    ----------
    steps : the size of a step that may be smeared there, if the last mesh made it much steeper
    """

    def __init__(self, count: int, coarse: int = 0) -> None:
        """The slopes are for the resolution of the mesh that is added in the place `coarse`."""
        self.sizes: list[int] = []
        self._coarse = coarse
        self._changes = np.zeros((0, count))
        self._values, self._slopes = np.zeros((count, 0)), np.zeros(count)
        self.steps, self._steepening, self._growth = np.zeros((3, count))

    def add(self, size: int, values: Array, slopes: Array) -> None:
        """`values` has a row for each number: its answer, and then its parts."""
        if self.sizes:
            same = (values == self._values) | (np.isnan(values) & np.isnan(self._values))
            with np.errstate(invalid="ignore"):  # an infinite mean on both meshes has not changed
                gaps = np.where(same, 0, values - self._values)
            gaps = np.nan_to_num(gaps, nan=_HUGE, posinf=_HUGE, neginf=_HUGE)
            shorter = [*self.sizes, size][self._coarse] / size  # a finer mesh has shorter ripples
            ripples = tuning.RIPPLE * shorter * (slopes - self._slopes)
            change = np.hypot(np.abs(gaps).max(axis=1), ripples)
            self._changes = np.vstack([self._changes, np.copysign(change, gaps[:, 0])])
            is_steeper = np.abs(slopes) > tuning.STEEPER * np.abs(self._slopes)
            self.steps = np.abs(slopes - self._slopes) * is_steeper
            is_growing = np.abs(slopes) > tuning.GROWING * np.abs(self._slopes)
            growth = (self._growth + np.abs(slopes - self._slopes)) * is_growing
            self._steepening, self._growth = growth * (self._growth > 0), growth
        self.sizes.append(size)
        self._values, self._slopes = values, slopes

    def keep(self, rows: Array) -> None:
        self._changes, self._growth = self._changes[:, rows], self._growth[rows]
        self._values, self._slopes = self._values[rows], self._slopes[rows]

    def suspect_steps(self, stops: Array, allowed: Array) -> None:
        """Where the slope has grown on mesh after mesh, it may all be that of a smeared atom."""
        is_suspect = self._steepening > allowed
        stops[is_suspect & (stops == Stop.SETTLED)] = Stop.BUDGET
        self.steps = np.where(is_suspect & (self.steps == 0), np.abs(self._slopes), self.steps)

    def _is_one_way(self, count: int) -> Array:
        signs = np.sign(self._changes[-count:])
        return (signs == signs[-1]).all(axis=0)

    def errors(self, together: bool) -> Array:
        """If changes of one sign fall by a ratio q, the rest add up to q / (1 - q) times the last.

        Two meshes can agree by chance, so a share of the change before the last counts too.
        """
        changes, trust = self._changes, tuning.TOGETHER if together else 1
        last = np.abs(changes[-1])
        if len(changes) == 1:
            return last * tuning.FIRST_CHANGE / trust
        before = np.abs(changes[-2])
        ratio = _ratio(last, before)
        remaining = last * np.where(self._is_one_way(3), np.maximum(1, ratio / (1 - ratio)), 1)
        memory = np.clip(2 * ratio, tuning.LEAST_MEMORY / trust, tuning.MOST_MEMORY)
        return np.maximum(remaining, before * memory)

    def _best_order(self) -> Array:
        """The highest order of convergence, in the number of unknowns, that may be hoped for."""
        changes, sizes = np.abs(self._changes[-4:]), self.sizes
        falls = _ratio(changes[1:], changes[:-1])
        fall = falls[-2:].max(axis=0) ** 2  # over two steps, at the pace of the slower
        hope = np.full(fall.size, tuning.HOPE)
        if len(changes) == 4:  # one of the last three may have been small by luck
            fall = np.minimum(fall, _ratio(changes[2:].max(axis=0), changes[:2].max(axis=0)))
            hope[self._is_one_way(4)] = tuning.STEADY_HOPE
        return hope - np.log(np.maximum(fall, 1e-9)) / np.log(sizes[-1] / sizes[-3])

    def _foretells(self, room: float) -> Array:
        """Four changes foretell the rest. Three that creep one way foretell the last mesh."""
        before, last = np.abs(self._changes[-2:])
        is_creeping = self._is_one_way(3) & (last > tuning.CREEPING * before)
        return is_creeping & (room < tuning.LAST_ROOM) | (len(self._changes) > 3)

    def stops(self, errors: Array, allowed: Array, noise: Array, room: float) -> Array:
        """The stopping rule. The meshes may still grow by the factor `room`."""
        stops = np.full(errors.size, Stop.BUDGET)
        if len(self._changes) >= 3 and room < math.inf:
            at_best = errors * max(room, 1) ** -self._best_order()
            stops[~(at_best <= allowed) & self._foretells(room)] = Stop.HOPELESS
        stops[(noise > allowed) & (errors <= tuning.NOISE_ONLY * noise)] = Stop.NOISE
        stops[errors <= allowed] = Stop.SETTLED
        return stops


def _ratio(later: Array, earlier: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(later < tuning.SLOWEST * earlier, later / earlier, tuning.SLOWEST)
