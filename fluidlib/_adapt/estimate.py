"""The error of each number, from its changes between meshes; and the rule for stopping.

If changes fall by a ratio q, those still to come add up to q / (1 - q) times the last, as in
Aitken's Δ² process. A number stops when that meets its goal, when what is left is noise, or when
no mesh within the budget could do.
"""

from enum import IntEnum

import numpy as np

from .._support.inputs import Array

_SLOWEST = 0.85  # the largest ratio of successive changes that is extrapolated
_MEMORY = 0.1, 0.3  # of the change before the last, at least and at most: meshes can agree by luck
_FIRST_CHANGE = 10  # times the change between the first two meshes, which shows no rate yet
_TOGETHER = 5  # times less caution for numbers that all agree at once
_RIPPLE = 0.5  # the weight of a change in slope, which shows a ripple where it crosses zero
_NOISE_ONLY = 10  # an error within this factor of the noise cannot be refined away
_BEST_ORDER = 5  # of convergence, for a law that the cheap meshes have not settled
_HUGE = 1e100  # stands for a change to or from infinity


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

    def stops(self, errors: Array, allowed: Array, room: float) -> Array:
        """The unknowns may still grow by the factor `room`."""
        stops = np.where(errors / room**_BEST_ORDER > allowed, Stop.TOO_SLOW, Stop.BUDGET)
        # The ripples of one mesh can look like a kink, so two must agree.
        is_noisy = self._noise > allowed
        in_noise = is_noisy & (errors <= _NOISE_ONLY * self._noise)
        stops[in_noise.any(axis=0)] = Stop.BUDGET
        stops[in_noise[-1] & is_noisy[0]] = Stop.NOISE
        stops[errors <= allowed] = Stop.SETTLED
        return stops
