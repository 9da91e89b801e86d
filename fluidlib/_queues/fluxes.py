"""The fluxes at all levels of a slab, once it is known what enters it."""

from collections.abc import Callable

import numpy as np
from scipy.special import comb

from ..core._linalg import TAYLOR_TERMS, Array, Exponential, dense
from ..core._riccati import Layer
from .layers import Doublings, halvings_for


def _halves(entering: Array, middle: Layer) -> tuple[Array, Array]:
    """From rows of what enters a layer: what enters its lower half, and its upper half."""
    lower = np.hstack([entering[:, middle.up], entering @ middle.to_bottom])
    upper = np.hstack([entering @ middle.to_top, entering[:, middle.down]])
    return lower, upper


class Fluxes:
    """z(y), for a row `entering` of the upward fluxes at the bottom and the downward at the top.

    While the layers are few, what enters each takes less room than the matrices that tell it. So
    it keeps those rows, and only the slab's matrices for the thinner layers.
    """

    def __init__(self, slab: Doublings, entering: Array) -> None:
        rows, middles = entering[None], slab.middles
        while middles and 4 * len(rows) <= entering.size:
            rows = np.hstack(_halves(rows, middles[0])).reshape(-1, entering.size)
            middles = middles[1:]
        self._rows, self._middles, self.thickness = rows, middles, slab.thickness
        self._A, self._leaves_bottom = slab.A, slab.leaves_bottom
        self._height = slab.thickness / len(rows)
        self._thin = self._height / 2 ** len(middles)

    def _at_bottom(self, entering: Array) -> Array:
        """z at the bottom of a thin layer."""
        downwards = entering @ self._leaves_bottom
        return np.hstack([entering[:, : entering.shape[1] - downwards.shape[1]], downwards])

    def _series(self, rows: Callable[[int], Array]) -> Array:
        """The sum of rows(k) A^k / k!, by Horner's rule."""
        total = rows(TAYLOR_TERMS)
        for k in range(TAYLOR_TERMS, 0, -1):
            total = rows(k - 1) + total @ self._A / k
        return total

    def at(self, levels: Array, above: bool = False) -> Array:
        """z at each level; with `above`, its integral from there to the top."""
        levels, half, last = levels.clip(0, self.thickness), self._height, len(self._rows) - 1
        below = np.minimum(levels // half, last).astype(int)
        own = self._rows[below]
        # The sum of what enters the layers above each level's own.
        higher = np.r_[0 * self._rows[:1], self._rows[:0:-1]].cumsum(axis=0)[last - below]
        # Both distances are carried, so that neither end loses digits to the thickness.
        from_bottom = levels - below * half
        from_top = self.thickness - levels - (last - below) * half
        for middle in self._middles:
            half /= 2
            is_upper = from_top < from_bottom
            lower, upper = _halves(own, middle)
            own = np.where(is_upper[:, None], upper, lower)
            if above:
                higher = np.add(*_halves(higher, middle)) + upper * ~is_upper[:, None]
            from_bottom = np.where(is_upper, half - from_top, from_bottom)
            from_top = np.where(is_upper, from_top, half - from_bottom)
        powers = np.arange(TAYLOR_TERMS + 1)[:, None, None]
        weights, own = (from_bottom / self._thin)[:, None] ** powers, self._at_bottom(own)
        if not above:
            return self._series(lambda k: weights[k] * own)
        # 1 - p^(k+1) is (1 - p)(1 + p + ... + p^k), which does not cancel near the top.
        rest = (from_top / self._thin)[:, None] * weights.cumsum(axis=0)
        higher = self._at_bottom(higher)
        return self._thin * self._series(lambda k: (rest[k] * own + higher) / (k + 1))

    def moments(self, count: int) -> Array:
        """Row k is ∫ y^k z(y) dy."""
        orders = np.arange(count)
        choose = comb(orders[:, None], orders)
        gaps = np.maximum(orders[:, None] - orders, 0)
        # Row k is the sum over the layers of what enters them, times their bottom level^k.
        half = self._height
        sums = (half * np.arange(len(self._rows))) ** orders[:, None] @ self._rows
        for middle in self._middles:
            half /= 2
            lower, upper = _halves(sums, middle)
            sums = lower + (choose * half**gaps) @ upper
        powers = np.arange(TAYLOR_TERMS + 1)[:, None, None]
        weights = choose * self._thin ** (gaps + 1.0) / (powers + gaps + 1)
        sums = self._at_bottom(sums)
        return self._series(lambda k: weights[k] @ sums)

    def against(self, U: Array) -> Array:
        """∫ exp(U y) 1 z(y) dy. As for the moments, the layers are first summed onto the lowest."""
        # A thin layer is cut further, until the series in U and A together is exact.
        halvings = max(halvings_for(2 * own) for own in (U * self._thin, self._A))
        step, A = self._thin / 2**halvings, dense(self._A) / 2**halvings
        shifts, across = Exponential(U, step), Exponential(A, 1.0)
        in_layer = halvings + len(self._middles)
        at_bottoms = np.ones((len(U), 1))
        for k in range(len(self._rows).bit_length() - 1):
            at_bottoms = np.hstack([at_bottoms, shifts.power(in_layer + k) @ at_bottoms])
        sums = at_bottoms @ self._rows
        for k, middle in enumerate(self._middles, 1):
            lower, upper = _halves(sums, middle)
            sums = lower + shifts.power(in_layer - k) @ upper
        total = term = self._at_bottom(sums)
        for k in range(2, TAYLOR_TERMS + 2):
            term = (step * U @ term + term @ A) / k
            total = total + term
        for k in range(halvings):
            total = total + shifts.power(k) @ total @ across.power(k)
        return step * total
