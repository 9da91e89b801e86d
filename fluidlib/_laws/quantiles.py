"""The quantiles of a measure, by bracketing and bisection."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._queues.inversion import WINDOW
from .._support.inputs import Array
from .measure import WHOLE, Measure

_PER_OCTAVE = 32  # points of the grid on which a quantile is bracketed
_OCTAVES_BELOW = 4  # of that grid, below the typical value
_BISECTIONS = 50
_MOST_AT_ONCE = 5  # bisections in one call, which takes 31 points
_MOST_WINDOWS = 100  # of the inversion, in the search for a quantile of a time
_EARLY = 0.1  # of the mass of a time: its lower tail
_SHORT_OF_ATOM = 1e-13  # relative: keeps rounding from stepping over an atom

Falling = Callable[[Array], Array]


def quantiles(measure: Measure, q: Array, from_above: bool) -> Array:
    result, early = np.empty(q.size), is_early(measure, q, from_above)
    result[~early] = first_below(measure, tails_of(measure, q[~early], from_above))
    if early.any():  # 1 - q would lose their digits

        def falling(v: Array) -> Array:
            return -measure.summed(v, "cdf")

        goals, guess = -q[early] * (1 - _SHORT_OF_ATOM), measure.scale * q[early] / measure.mass
        result[early] = _bisect(falling, goals, *_by_windows(measure, falling, goals, guess))
    # An atom counts from just below its level, but the quantile is that level itself.
    point, atom = np.nonzero(np.isclose(result[:, None], measure.atom_levels, 1e-10, 0))
    result[point] = measure.atom_levels[atom]
    return result


def is_early(measure: Measure, q: Array, from_above: bool) -> Array:
    """Which quantiles are in the lower tail of a time, which has relative accuracy too."""
    return (q > 0) & (q < _EARLY * measure.mass) & (measure.is_time and not from_above)


def tails_of(measure: Measure, q: Array, from_above: bool) -> Array:
    """The finite masses that are left above the quantiles q."""
    if from_above:
        return q - measure.never
    mass = 1.0 if abs(measure.mass - 1) < WHOLE else measure.mass
    return (mass - q) * (1 + _SHORT_OF_ATOM)


def bulk(measure: Measure, share: float, bisections: int = _BISECTIONS) -> float:
    """Roughly, a value above all but this share of the mass that is not at zero."""
    tail = share * (measure.mass - measure.atom_at(0).sum())
    value = first_below(measure, np.array([tail]), bisections)[0] if tail > 1e-12 else 0
    return float(value) or measure.scale


def even_levels(measure: Measure, count: int) -> Array:
    """About so many levels, from zero to far out in the tail, with equal masses between them."""
    shares = np.r_[np.linspace(1, 0.01, 100), np.geomspace(0.01, 1e-6, 14)[1:]]
    levels = first_below(measure, shares * measure.mass, bisections=12)
    return np.r_[0, np.interp(-np.linspace(1, 0, count), -shares, levels)]


def first_below(measure: Measure, tails: Array, bisections: int = _BISECTIONS) -> Array:
    """For each of a flat array of masses, the least v with no more than that above it."""
    result = np.where(tails < 0, np.inf, np.where(tails == 0, measure.end, np.nan))
    if (wanted := tails > 0).any():
        tails, above = tails[wanted], partial(_above, measure)
        if measure.is_time:  # start from where an exponential tail would be
            guess = measure.scale * np.log(np.maximum(measure.mass / tails, 1.01))
            bracket = _by_windows(measure, above, tails, guess)
        else:
            bracket = _on_a_grid(measure, tails)
        result[wanted] = _bisect(above, tails, *bracket, bisections)
    return result


def _above(measure: Measure, v: Array) -> Array:
    return measure.summed(v, "sf") - measure.never


def _by_windows(
    measure: Measure, falling: Falling, goals: Array, guess: Array
) -> tuple[Array, Array]:
    """A window of the inversion costs dozens of Ψ(s), so the search goes from one to the next."""
    high = measure.scale * WINDOW ** np.ceil(np.log(guess / measure.scale) / math.log(WINDOW))
    high *= 1 - 1e-12
    for _ in range(_MOST_WINDOWS):
        if not (short := falling(high) > goals).any():
            break
        high[short] *= WINDOW
    low = high / WINDOW * (1 + 2e-12)
    while (far := (low > 0) & (falling(low) <= goals)).any():
        high[far], low[far] = low[far], low[far] / WINDOW
        low[low < measure.whole.shortest] = 0
    return low, np.where(falling(np.zeros(1)) <= goals, 0, high)


def _on_a_grid(measure: Measure, tails: Array) -> tuple[Array, Array]:
    """Neighbours on a fixed grid that hold the first crossing, if ripples give several."""
    end, octaves, top = min(measure.end, 1e300), 0, measure.scale
    while top <= end and _above(measure, np.array([top]))[0] > tails.min():
        octaves, top = octaves + 1, 2 * top
    steps = np.arange(-_OCTAVES_BELOW * _PER_OCTAVE, octaves * _PER_OCTAVE + 1)
    marks = np.r_[0, measure.edges, measure.atom_levels]
    grid = np.r_[measure.scale * 2 ** (steps / _PER_OCTAVE), marks[marks < top]]
    grid = np.unique(np.minimum(grid, end))

    lowest_so_far = np.minimum.accumulate(_above(measure, grid))
    first = np.searchsorted(-lowest_so_far, -tails).clip(max=grid.size - 1)
    return grid[np.maximum(first - 1, 0)], grid[first]


def _bisect(
    falling: Falling, goals: Array, low: Array, high: Array, count: int = _BISECTIONS
) -> Array:
    """A call costs about the same for a few points as for one, so it may do several bisections."""
    at_once, rows = max(1, _MOST_AT_ONCE - (goals.size - 1).bit_length()), np.arange(goals.size)
    for _ in range(math.ceil(count / at_once)):
        points = np.linspace(low, high, 2**at_once + 1, axis=1)
        values = falling(points[:, 1:-1].ravel()).reshape(goals.size, -1)
        is_below = np.c_[values <= goals[:, None], np.ones(goals.size, dtype=bool)]
        first = is_below.argmax(axis=1)
        low, high = points[rows, first], points[rows, first + 1]
    return high
