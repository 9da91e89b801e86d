"""The random numbers that drive the paths: ordinary ones, or scrambled Sobol points."""

import numpy as np

from .._support.inputs import Array

_BITS, _KEY_BITS = 30, 10  # of a Sobol coordinate, and of each coordinate of a path's place
# The bits of each number, with two zeros after each, so that three numbers can be interleaved.
_SPREAD = sum(((np.arange(2**_KEY_BITS) >> bit) & 1) << (3 * bit) for bit in range(_KEY_BITS))
_TOP = 2**_KEY_BITS - 0.63  # no whole number, so that rounding decides nothing


class Draws:
    """Independent numbers."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def for_next_event(self, state: Array, *place: Array) -> tuple[Array, Array]:
        """For each path, the hazard until its phase changes, and a uniform number for where to."""
        return self._rng.standard_exponential(state.size), self._rng.random(state.size)

    def for_arrival(self, unused: Array) -> Array:
        """Uniform numbers for the jumps on a boundary, of paths that have these to spare."""
        return self._rng.random(unused.size)


class SortedDraws(Draws):
    """At each event the paths are sorted by their places, and take Sobol points in that order.

    Each number is uniform, so each path is exact. But paths that are alike get numbers that are
    evenly spread, which cuts the variance of an average tenfold and more. This is Array-RQMC
    (L'Ecuyer, Lécot and Tuffin, Oper. Res. 56, 2008).
    """

    def __init__(self, rng: np.random.Generator, size: int) -> None:
        from scipy.stats import qmc  # It is slow to import, and most results never need it.

        super().__init__(rng)
        points = qmc.Sobol(2, bits=_BITS, seed=rng).random(size)
        self._points, self._shift = (points.T * 2**_BITS).astype(np.int64), size.bit_length()

    def for_next_event(self, state: Array, *place: Array) -> tuple[Array, Array]:
        key = state << (3 * _KEY_BITS)
        for k, values in enumerate(place):  # Morton's order keeps neighbours together.
            key |= np.take(_SPREAD, (values / (values.max() or 1) * _TOP).astype(np.intp)) << k
        # With its index in the key, no two paths tie, and every computer sorts them alike.
        order = np.sort(key << self._shift | np.arange(key.size)) & (2**self._shift - 1)
        numbers = np.empty((2, key.size))
        for row, bits in zip(numbers, self._points, strict=True):
            row[order] = ((bits[: key.size] ^ self._rng.integers(2**_BITS)) + 0.5) / 2**_BITS
        return -np.log(numbers[0]), numbers[1]

    def for_arrival(self, unused: Array) -> Array:
        return unused
