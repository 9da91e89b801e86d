"""A fluid queue between two levels, by adding and doubling layers, as in radiative transfer.

With the distance travelled as the clock, the phases have a generator D. The fluxes z = [up, down]
across a level then obey z′ = z D diag(I, -I), where the upward ones are known at the bottom and the
downward ones at the top. A thin layer is solved by a Taylor series, and doubled until it is as
thick as the slab. That needs no Ψ, so the drift may have any sign, or be zero.

If D is a true generator, only positive terms are ever added, and tiny fluxes keep their digits.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.special import comb

from .._support.errors import require_memory
from .._support.running import one_thread
from ..core._linalg import TAYLOR_STEP, TAYLOR_TERMS, Array, Exponential, Matrix, dense
from ..core._riccati import Layer, doubled, midway, rescaled, thin_layer

_LEAST_SHARE = 0.2  # of the norm: with a thicker layer, the first terms would cost digits
_SPARSE = 0.015  # of the entries: with fewer, the series is quicker in a sparse format
_EVEN_HALVINGS = 4  # of the pieces of a quadrature, in the middle


def _halvings(A: Matrix) -> int:
    """So many that the series of exp(A) needs no more terms.

    The remainder goes by a high power of A, which for DG is far below that power of A's norm.
    """
    sizes, power = abs(A), np.ones(A.shape[0])
    scale = (sizes @ power).max(initial=0) or 1.0
    for _ in range(TAYLOR_TERMS):
        power = sizes @ power / scale
    size = scale * max(power.max(initial=0) ** (1 / TAYLOR_TERMS), _LEAST_SHARE)
    return max(0, math.ceil(math.log2(size / TAYLOR_STEP)))


def _thin_slice(D: Array, rising: int, thickness: float) -> tuple[Matrix, int]:
    """The A with which z(top) = z(bottom) exp(A) in a thin layer, and how often to double that."""
    A = D * np.where(np.arange(len(D)) < rising, thickness, -thickness)
    if np.count_nonzero(A) < _SPARSE * A.size:
        A = sparse.csr_array(A)
    doublings = _halvings(A)
    return A / 2.0**doublings, doublings


def crossing(D: Array, rising: int, thickness: float, rates: Array) -> tuple[Layer, Array]:
    """A layer, and for each way into it the totals of some rates per distance until it is left.

    The first column of the rates is the loss of mass, -D 1. It is given, and not taken from D, so
    that it keeps its digits when it is far below the rounding of D's diagonal.
    """
    require_memory(12 * D.size, f"A finite Y on {len(D):,} unknowns")
    A, doublings = _thin_slice(D, rising, thickness)
    thin, integral = thickness / 2**doublings, rates
    for k in range(TAYLOR_TERMS + 1, 1, -1):
        integral = rates + A @ integral / k
    with one_thread.lifted(len(D) // 2):
        layer = thin_layer(A, rising)
        totals = layer.to_bottom @ integral[rising:] * thin
        totals[:rising] += integral[:rising] * thin
        for _ in range(doublings):
            middle = midway(layer)
            totals = totals + middle.to_top @ totals[:rising] + middle.to_bottom @ totals[rising:]
            layer = rescaled(doubled(layer, middle), totals[:, 0])
    return layer, totals


def _halves(entering: Array, middle: Layer) -> tuple[Array, Array]:
    """From rows of what enters a layer: what enters its lower half, and its upper half."""
    lower = np.concatenate([entering[..., middle.up], entering @ middle.to_bottom], axis=-1)
    upper = np.concatenate([entering @ middle.to_top, entering[..., middle.down]], axis=-1)
    return lower, upper


class Slab:
    """The levels from 0 to `thickness`, for a D whose first `rising` phases go up.

    A row `entering` holds the upward fluxes at the bottom, and then the downward ones at the top.
    """

    def __init__(self, D: Array, rising: int, thickness: float, conserves: bool = True) -> None:
        self._A, doublings = _thin_slice(D, rising, thickness)
        require_memory((doublings + 12) * D.size, f"A finite Y on {len(D):,} unknowns")
        self.thickness, self._thin = thickness, thickness / 2**doublings
        self._middles: list[Layer] = []
        with one_thread.lifted(len(D) // 2):
            self.layer = thin_layer(self._A, rising)
            self._leaves_bottom = self.layer.to_bottom
            for _ in range(doublings):
                middle = midway(self.layer)
                self.layer = rescaled(doubled(self.layer, middle), 0.0 if conserves else None)
                self._middles.insert(0, middle)

    def _at_bottom(self, entering: Array) -> Array:
        """z at the bottom of a thin layer."""
        return np.hstack([entering[:, self.layer.up], entering @ self._leaves_bottom])

    def _series(self, rows: Callable[[int], Array]) -> Array:
        """The sum of rows(k) A^k / k!, by Horner's rule."""
        total = rows(TAYLOR_TERMS)
        for k in range(TAYLOR_TERMS, 0, -1):
            total = rows(k - 1) + total @ self._A / k
        return total

    def fluxes(self, entering: Array, levels: Array, above: bool = False) -> Array:
        """z at each level; with `above`, its integral from there to the top."""
        own = np.tile(entering, (levels.size, 1))
        higher = np.zeros_like(own)  # the sum of what enters the layers above each level's own
        levels = levels.clip(0, self.thickness)
        # Both distances are carried, so that neither end loses digits to the thickness.
        from_bottom, from_top, half = levels, self.thickness - levels, self.thickness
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

    def moments(self, entering: Array, count: int, depth: int = 0, bottom: float = 0.0) -> Array:
        """Row k is ∫ y^k z(y) dy over a layer that is the slab halved `depth` times.

        `entering` is what enters that layer, and y is counted so that it starts at `bottom`.
        """
        orders = np.arange(count)
        choose = comb(orders[:, None], orders)
        gaps = np.maximum(orders[:, None] - orders, 0)
        # Row k is the sum over the layers of what enters them, times their bottom level^k.
        sums, half = np.outer(bottom**orders, entering), self.thickness / 2**depth
        for middle in self._middles[depth:]:
            half /= 2
            lower, upper = _halves(sums, middle)
            sums = lower + (choose * half**gaps) @ upper
        powers = np.arange(TAYLOR_TERMS + 1)[:, None, None]
        weights = choose * self._thin ** (gaps + 1.0) / (powers + gaps + 1)
        sums = self._at_bottom(sums)
        return self._series(lambda k: weights[k] @ sums)

    def against(self, entering: Array, U: Array) -> Array:
        """∫ exp(U y) 1 z(y) dy. As for the moments, the layers are first summed onto the lowest."""
        # A thin layer is cut further, until the series in U and A together is exact.
        halvings = max(_halvings(2 * own) for own in (U * self._thin, self._A))
        step, A = self._thin / 2**halvings, dense(self._A) / 2**halvings
        shifts, across = Exponential(U, step), Exponential(A, 1.0)
        sums = np.outer(np.ones(len(U)), entering)
        for k, middle in enumerate(self._middles, 1):
            lower, upper = _halves(sums, middle)
            sums = lower + shifts.power(halvings + len(self._middles) - k) @ upper
        total = term = self._at_bottom(sums)
        for k in range(2, TAYLOR_TERMS + 2):
            term = (step * U @ term + term @ A) / k
            total = total + term
        for k in range(halvings):
            total = total + shifts.power(k) @ total @ across.power(k)
        return step * total

    def quadrature(self, entering: Array, order: int) -> tuple[Array, Array]:
        """Levels, and rows on them that integrate z times a piecewise polynomial exactly.

        The pieces are of that order, and halve towards both ends.
        """
        points = legendre.leggauss(order)[0]
        to_weights = np.linalg.inv(np.vander(points, increasing=True)).T
        levels, rows, waiting = [], [], [(entering, 0, 0.0)]
        while waiting:
            own, depth, bottom = waiting.pop()
            half = self.thickness / 2 ** (depth + 1)
            is_at_end = not half < bottom < self.thickness - 3 * half
            if depth < len(self._middles) and (depth < _EVEN_HALVINGS or is_at_end):
                lower, upper = _halves(own, self._middles[depth])
                waiting += [(lower, depth + 1, bottom), (upper, depth + 1, bottom + half)]
            else:
                levels.append(bottom + half * (1 + points))
                centred = self.moments(own, order, depth, -half) / half ** np.arange(order)[:, None]
                rows.append(to_weights @ centred)
        return np.concatenate(levels), np.concatenate(rows)
