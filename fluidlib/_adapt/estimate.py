"""The error of each number, from its changes between meshes; and the rule for stopping."""

from enum import IntEnum

import numpy as np

from .._support.inputs import Array
from . import tuning

_HUGE = 1e100  # stands for a change to or from infinity


class Stop(IntEnum):
    """Why a number stops. One that is marked BUDGET goes on for as long as there are meshes."""

    SETTLED, BUDGET, HOPELESS, NOISE = range(4)


class History:
    """How some numbers have changed from mesh to mesh."""

    def __init__(self, count: int, coarse: int = 0) -> None:
        """The slopes are for the resolution of the mesh that is added in the place `coarse`."""
        self.sizes: list[int] = []
        self._coarse = coarse
        self._changes, self._slopes, self._noise = np.zeros((3, 0, count))
        self._values = np.zeros((count, 0))

    def add(self, size: int, values: Array, slopes: Array, noise: Array) -> None:
        """`values` has a row for each number: its answer, and then its parts."""
        if self.sizes:
            same = (values == self._values) | (np.isnan(values) & np.isnan(self._values))
            with np.errstate(invalid="ignore"):  # an infinite mean on both meshes has not changed
                gaps = np.where(same, 0, values - self._values)
            gaps = np.nan_to_num(gaps, nan=_HUGE, posinf=_HUGE, neginf=_HUGE)
            shorter = [*self.sizes, size][self._coarse] / size  # a finer mesh has shorter ripples
            ripples = tuning.RIPPLE * shorter * (slopes - self._slopes[-1])
            change = np.hypot(np.abs(gaps).max(axis=1), ripples)
            self._changes = np.vstack([self._changes, np.copysign(change, gaps[:, 0])])
        self.sizes.append(size)
        self._values, self._slopes = values, np.vstack([self._slopes, slopes])
        self._noise = np.vstack([self._noise[-1:], noise])

    def keep(self, rows: Array) -> None:
        self._changes, self._slopes = self._changes[:, rows], self._slopes[:, rows]
        self._values, self._noise = self._values[rows], self._noise[:, rows]

    def smeared_atoms(self, allowed: Array, is_time: bool) -> tuple[Array, Array]:
        """The size of an atom that may be smeared at each point, and where one is likely.

        Every mesh puts about half of it on each side, so it shows only as a slope that steepens.
        For a time, whose meshes are coarse, one is likely if the slope grows on mesh after mesh.
        """
        signed = self._slopes if is_time else self._slopes[-2:]
        slopes, changes = np.abs(signed), np.abs(np.diff(signed, axis=0))
        is_growing = slopes[1:] > tuning.GROWING * slopes[:-1]
        in_last_run = is_growing[::-1].cumprod(axis=0)[::-1]
        growth = (changes * in_last_run).sum(axis=0)
        is_likely = (in_last_run.sum(axis=0) > 1) & (growth > allowed)
        is_steeper = slopes[-1] > tuning.STEEPER * slopes[-2]
        return np.where(is_steeper, changes[-1], slopes[-1] * is_likely), is_likely

    def _is_one_way(self, count: int) -> Array:
        signs = np.sign(self._changes[-count:])
        return (signs == signs[-1]).all(axis=0)

    def errors(self, together: bool) -> Array:
        """The changes that are still to come, if they go on falling as they have.

        Two meshes can agree by chance, so a share of the change before the last counts too.
        """
        changes, trust = self._changes, tuning.TOGETHER if together else 1
        last = np.abs(changes[-1])
        if len(changes) == 1:
            return last * tuning.FIRST_CHANGE / trust
        before = np.abs(changes[-2])
        ratio = _ratio(last, before)
        remaining = last * np.where(self._is_one_way(3), np.maximum(1, _rest(ratio)), 1)
        memory = np.clip(2 * ratio, tuning.LEAST_MEMORY / trust, tuning.MOST_MEMORY)
        return np.maximum(remaining, before * memory)

    def still_to_creep(self) -> Array:
        """How far a number that has only moved one way may still go, at the slowest ratio.

        The first changes can fall quickly, and hide a part of the error that hardly falls.
        """
        count = len(self._changes)
        is_creeping = self._is_one_way(count) & (count > 1)
        return np.abs(self._changes[-1]) * is_creeping * _rest(tuning.SLOWEST)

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

    def stops(self, errors: Array, allowed: Array, room: float, is_cheap: bool) -> Array:
        """The stopping rule. The meshes may still grow by the factor `room`."""
        stops = np.full(errors.size, Stop.BUDGET)
        if len(self._changes) >= 3 and not is_cheap:
            at_best = errors * max(room, 1) ** -self._best_order()
            stops[~(at_best <= allowed) & self._foretells(room)] = Stop.HOPELESS
        # The ripples of one mesh can look like a kink, so while meshes are cheap two must agree.
        can_wait = is_cheap and room > tuning.LAST_ROOM
        noise = self._noise.min(axis=0) if can_wait else self._noise[-1]
        is_noise = (noise > allowed) & (errors <= tuning.NOISE_ONLY * self._noise[-1])
        stops[is_noise] = Stop.NOISE
        stops[errors <= allowed] = Stop.SETTLED
        return stops


def _ratio(later: Array, earlier: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(later < tuning.SLOWEST * earlier, later / earlier, tuning.SLOWEST)


def _rest(ratio: Array | float) -> Array | float:
    """If changes of one sign fall by this ratio, the rest add up to so many times the last."""
    return ratio / (1 - ratio)
