"""A fluid queue between two levels, by adding and doubling layers, as in radiative transfer.

With the distance travelled as the clock, the phases have a generator D. The fluxes z = [up, down]
across a level then obey z′ = z D diag(I, -I), where the upward ones are known at the bottom and the
downward ones at the top. A thin layer is solved by a Taylor series, and doubled until it is as
thick as the slab. That needs no Ψ, so the drift may have any sign, or be zero.

If D is a true generator, only positive terms are ever added, and tiny fluxes keep their digits.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import comb

from .._support.errors import require_memory
from .._support.exponential import TERMS, taylor_excess
from .._support.inputs import Array
from .._support.linalg import Factors, flush_in_place, norm

_THIN = 0.25  # the thickness of the first layer, times |D|
_MOST_DOUBLINGS = 200
_EVEN_HALVINGS = 4  # of the pieces of a quadrature, in the middle


class Layer(NamedTuple):
    """Where mass that enters a layer leaves it. Rows are the ways in, and columns the ways out."""

    up_through: Array
    up_back: Array
    down_back: Array
    down_through: Array

    @property
    def matrix(self) -> Array:
        """From [up at the bottom, down at the top] to [up at the top, down at the bottom]."""
        return np.block([[self.up_through, self.up_back], [self.down_back, self.down_through]])


def between(lower: Layer, upper: Layer, up: Array, down: Array) -> tuple[Array, Array]:
    """All the crossings of the level between two layers, for rows of first crossings."""
    round_trip = upper.up_back @ lower.down_back
    all_up = (
        Factors(np.eye(len(round_trip)) - round_trip.T).solve((up + down @ lower.down_back).T).T
    )
    return all_up, down + all_up @ upper.up_back


def _thin_layer(A: Array, rising: int) -> Layer:
    """From z(top) = z(bottom) exp(A)."""
    across = np.eye(len(A)) + taylor_excess(A)
    up, down = slice(rising), slice(rising, None)
    down_through = np.linalg.inv(across[down, down])
    up_back = -across[up, down] @ down_through
    up_through = across[up, up] + up_back @ across[down, up]
    return Layer(up_through, up_back, down_through @ across[down, up], down_through)


def _doubled(layer: Layer, lost: Array | float | None) -> tuple[Layer, Array]:
    """Two such layers in one, and the matrix from what enters them to the fluxes between.

    `lost` is what each way into the layer loses inside it, if that is known.
    """
    rising, falling = layer.up_back.shape
    first_up = np.r_[layer.up_through, np.zeros((falling, rising))]
    first_down = np.r_[np.zeros((rising, falling)), layer.down_through]
    up, down = between(layer, layer, first_up, first_down)
    top, bottom = up @ layer.up_through, down @ layer.down_through
    top[rising:] += layer.down_back
    bottom[:rising] += layer.up_back
    middle = flush_in_place(np.hstack([up, down]))
    if lost is not None:  # What rounding adds or loses would double with the thickness.
        lost = lost + middle @ lost if isinstance(lost, np.ndarray) else lost
        total = (top.sum(axis=1) + bottom.sum(axis=1) + lost)[:, None]
        top, bottom = top / total, bottom / total
    parts = top[:rising], bottom[:rising], top[rising:], bottom[rising:]
    return Layer(*(flush_in_place(part, relative=True) for part in parts)), middle


def _doublings(D: Array, thickness: float) -> int:
    return max(0, math.ceil(math.log2(thickness * norm(D) / _THIN or 1)))


def crossing(D: Array, rising: int, thickness: float, rates: Array) -> tuple[Layer, Array]:
    """A layer, and for each way into it the totals of some rates per distance until it is left.

    The first column of the rates is the loss of mass, -D 1. It is given, and not taken from D, so
    that it keeps its digits when it is far below the rounding of D's diagonal.
    """
    require_memory(12 * D.size, f"A finite Y on {len(D):,} unknowns")
    doublings = _doublings(D, thickness)
    thin = thickness / 2**doublings
    A = D * np.where(np.arange(len(D)) < rising, thin, -thin)
    layer, integral = _thin_layer(A, rising), rates
    for k in range(TERMS + 1, 1, -1):
        integral = rates + A @ integral / k
    totals = np.r_[layer.up_back, layer.down_through] @ integral[rising:] * thin
    totals[:rising] += integral[:rising] * thin
    for _ in range(doublings):
        layer, middle = _doubled(layer, totals[:, 0])
        totals = totals + middle @ totals
    return layer, totals


def returns(D: Array, rising: int) -> Array:
    """Ψ of a stable queue with a true generator: what a thick layer sends back."""
    signs = np.where(np.arange(len(D)) < rising, 1, -1)
    layer = _thin_layer(D * signs * (_THIN / (norm(D) or 1)), rising)
    for _ in range(_MOST_DOUBLINGS):
        if not flush_in_place(layer.up_through).any():
            break
        layer, _ = _doubled(layer, 0.0)
    return layer.up_back


class Slab:
    """The levels from 0 to `thickness`, for a D whose first `rising` phases go up.

    A row `entering` holds the upward fluxes at the bottom, and then the downward ones at the top.
    """

    def __init__(self, D: Array, rising: int, thickness: float, conserves: bool = True) -> None:
        doublings = _doublings(D, thickness)
        require_memory((doublings + 12) * D.size, f"A finite Y on {len(D):,} unknowns")
        self.thickness, self._thin = thickness, thickness / 2**doublings
        self._is_up = np.arange(len(D)) < rising
        self._A = D * np.where(self._is_up, self._thin, -self._thin)
        self.layer = _thin_layer(self._A, rising)
        self._leaves_bottom = np.r_[self.layer.up_back, self.layer.down_through]
        self._middles: list[Array] = []
        for _ in range(doublings):
            self.layer, middle = _doubled(self.layer, 0.0 if conserves else None)
            self._middles.insert(0, middle)

    def _halves(self, entering: Array, middle: Array) -> tuple[Array, Array]:
        """What enters the lower half of a layer, and the upper half."""
        crossing = entering @ middle
        return np.where(self._is_up, entering, crossing), np.where(self._is_up, crossing, entering)

    def _series(self, entering: Array) -> Array:
        """The Taylor coefficients of z across a thin layer, by power and row."""
        terms = [np.hstack([entering[:, self._is_up], entering @ self._leaves_bottom])]
        for k in range(1, TERMS + 1):
            terms.append(terms[-1] @ self._A / k)
        return np.array(terms)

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
            lower, upper = self._halves(own, middle)
            own = np.where(is_upper[:, None], upper, lower)
            if above:
                higher += higher @ middle + upper * ~is_upper[:, None]
            from_bottom = np.where(is_upper, half - from_top, from_bottom)
            from_top = np.where(is_upper, from_top, half - from_bottom)
        powers = np.arange(TERMS + 1)[:, None, None]
        position = (from_bottom / self._thin)[:, None]
        if not above:
            return (self._series(own) * position**powers).sum(axis=0)
        # 1 - p^(k+1) is (1 - p)(1 + p + ... + p^k), which does not cancel near the top.
        rest = (from_top / self._thin)[:, None] * (position**powers).cumsum(axis=0)
        return self._thin * ((self._series(own) * rest + self._series(higher)) / (powers + 1)).sum(
            axis=0
        )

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
            lower, upper = self._halves(sums, middle)
            sums = lower + (choose * half**gaps) @ upper
        powers = np.arange(TERMS + 1)[:, None, None]
        weights = choose * self._thin ** (gaps + 1.0) / (powers + gaps + 1)
        return (weights @ self._series(sums)).sum(axis=0)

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
                lower, upper = self._halves(own, self._middles[depth])
                waiting += [(lower, depth + 1, bottom), (upper, depth + 1, bottom + half)]
            else:
                levels.append(bottom + half * (1 + points))
                centred = self.moments(own, order, depth, -half) / half ** np.arange(order)[:, None]
                rows.append(to_weights @ centred)
        return np.concatenate(levels), np.concatenate(rows)
