"""A fluid queue between two levels, by adding and doubling layers, as in radiative transfer.

With the distance travelled as the clock, the phases have a generator D. The fluxes z = [up, down]
across a level then obey z′ = z D diag(I, -I), where the upward ones are known at the bottom and the
downward ones at the top. A thin layer is solved by a Taylor series, and doubled until it is as
thick as the slab. That needs no Ψ, so the drift may have any sign, or be zero.

If D is a true generator, only positive terms are ever added, and tiny fluxes keep their digits.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.special import comb

from .._support.errors import require_memory
from .._support.markov import LOST, absorbed
from .._support.quadrature import unit_rule
from .._support.running import one_thread
from ..core._linalg import TAYLOR_STEP, TAYLOR_TERMS, Array, Exponential, Matrix, dense, norm
from ..core._riccati import Layer, doubled, midway, rescaled, thin_layer

_LEAST_SHARE = 0.2  # of the norm: with a thicker layer, the first terms would cost digits
_SPARSE = 0.015  # of the entries: with fewer, the series is quicker in a sparse format
_LARGE = 500  # unknowns: with fewer, a band saves too little
_ROWS = 32  # of a block of a band: enough for BLAS to be quick
_NEGLIGIBLE = 1e-18  # of the largest entry of a row: a hundredth of its rounding error
_THICK = 2.0**200  # mean free paths
_OPAQUE = 1e-40  # a layer that lets less through sends back all that a thicker one would
_FEW_JUMPS = 3  # in a thin layer, on average: its series then has the terms for all of them


def halvings_for(A: Matrix) -> int:
    """So many that the series of exp(A) needs no more terms.

    The remainder goes by a high power of A, which for DG is far below that power of A's norm.
    """
    sizes, power = abs(A), np.ones(A.shape[0])
    scale = (sizes @ power).max(initial=0) or 1.0
    for _ in range(TAYLOR_TERMS):
        power = sizes @ power / scale
    size = scale * max(power.max(initial=0) ** (1 / TAYLOR_TERMS), _LEAST_SHARE)
    return max(0, math.ceil(math.log2(size / TAYLOR_STEP)))


class Doublings:
    """The layers up to a `thickness`, each twice as thick as the last.

    The first `rising` phases go up. D ends in two more columns, LOST and TIME, for each unit of
    height. The loss is -D 1, but is given apart, so that it keeps its digits when it is far below
    the rounding of the diagonal. If D `is_exact`, so does the chance of passing all its phases.

    Attributes
    ----------
    A : in the thinnest layer, z(top) = z(bottom) exp(A)
    middles : if they are kept, what crosses the middle of the whole, of its halves, and so on
    """

    def __init__(self, D: Array, rising: int, thickness: float, is_exact: bool = False) -> None:
        self._rates, self._rising, self._is_exact = D[:, LOST:].copy(), rising, is_exact
        self._ways = np.where(np.arange(len(D)) < rising, 1.0, -1.0)
        A = D[:, :LOST] * (self._ways * thickness)
        if np.count_nonzero(A) < _SPARSE * A.size:
            A = sparse.csr_array(A)
        self._count = max(halvings_for(A), (len(D) // _FEW_JUMPS).bit_length() * is_exact)
        self.A, self._thin = A / 2.0**self._count, thickness / 2.0**self._count
        self.thickness, self.middles = thickness, list[Layer]()

    def layers(self, keeps_middles: bool = False) -> Iterator[tuple[Layer, Array]]:
        """Each layer, and for each way into it the loss and the time until it is left."""
        size, rising, integral = self._ways.size, self._rising, self._rates
        is_large = size > _LARGE and not self._is_exact
        matrices = 12 + self._count * keeps_middles
        require_memory(matrices * size**2, f"A finite Y on {size:,} unknowns")
        for k in range(TAYLOR_TERMS + 1, 1, -1):
            integral = self._rates + self.A @ integral / k
        with one_thread.lifted(size // 2):
            layer = thin_layer(self.A, rising)
            self.leaves_bottom = layer.to_bottom
            totals = layer.to_bottom @ integral[rising:] * self._thin
            totals[:rising] += integral[:rising] * self._thin
            for _ in range(self._count):
                yield layer, totals
                middle = midway(layer)
                later = middle.to_top @ totals[:rising] + middle.to_bottom @ totals[rising:]
                totals = totals + later
                layer = rescaled(doubled(layer, middle), totals[:, 0])
                if keeps_middles:
                    self.middles.insert(0, _banded(middle) if is_large else middle)
        yield layer, totals

    def fates(self, keeps_middles: bool = False) -> Array:
        """For each way into the whole: where it leaves, what is lost, and the time."""
        return _fates(*deque(self.layers(keeps_middles), maxlen=1)[0])

    def mean_fates(self, degree: int) -> tuple[Array, Array]:
        """Those, and for each Legendre term the mean of it times the fates from each height."""
        points, weights = unit_rule(TAYLOR_TERMS + degree)
        terms = legendre.legvander(2 * points - 1, degree).T
        # A term on the whole is a sum of the terms on each half.
        to_series = weights[:, None] * terms.T * (np.arange(degree + 1) + 0.5)
        lower, upper = (legendre.legvander(x, degree).T @ to_series for x in (points - 1, points))
        thin, *thicker = (_fates(*step) for step in self.layers())
        means, fates = np.tensordot(terms * weights, self._within_thin(thin, points), 1), thin
        for twice_as_thick in thicker:
            stack = Stack(fates, fates, self._rising)
            of_lower = np.tensordot(lower, stack.from_lower(means), 1)
            means = of_lower + np.tensordot(upper, stack.from_upper(means), 1)
            fates = twice_as_thick
        return fates, means

    def _within_thin(self, fates: Array, shares: Array) -> Array:
        """The fates from these shares of the way up the thinnest layer, by their Taylor series."""
        ways = self._ways[:, None]
        slopes = -ways * dense(self.A) * self._ways
        series = [np.where(ways > 0, fates, np.eye(*fates.shape))]
        series.append(slopes @ series[0])
        series[1][:, LOST:] -= ways * self._rates * self._thin
        for k in range(2, TAYLOR_TERMS + 2):
            series.append(slopes @ series[-1] / k)
        return np.tensordot(np.vander(shares, len(series), increasing=True), series, 1)


def _fates(layer: Layer, totals: Array) -> Array:
    return np.hstack([layer.to_top, layer.to_bottom, totals])


def reflection(D: Array, rising: int) -> Array:
    """Ψ of a true generator: what a thick layer sends back. Its tiny entries keep their digits."""
    for layer, _ in Doublings(D, rising, _THICK / (norm(D[:, :LOST]) or 1)).layers():
        if np.abs(layer.up_through).max(initial=0) < _OPAQUE:
            break
    return layer.up_back


class Stack:
    """One layer on top of another, from the fates of the ways into each.

    Attributes
    ----------
    from_middle : the fates of mass that starts between the two
    """

    def __init__(self, lower: Array, upper: Array, rising: int) -> None:
        self._lower, self._upper = lower, upper
        self._up, self._down = up, down = slice(rising), slice(rising, len(lower))
        links, exits = np.zeros_like(lower[:, :LOST]), np.vstack([upper[up], lower[down]])
        links[up, down], links[down, up] = exits[up, down], exits[down, up]
        exits[up, down] = exits[down, up] = 0
        self.from_middle = absorbed(links, exits)

    def _beyond(self, fates: Array, to_middle: slice) -> Array:
        result = fates.copy()
        result[..., to_middle] = 0
        return result + fates[..., to_middle] @ self.from_middle[to_middle]

    def from_lower(self, fates: Array) -> Array:
        """From fates in the lower layer, to those in the whole."""
        return self._beyond(fates, self._up)

    def from_upper(self, fates: Array) -> Array:
        return self._beyond(fates, self._down)

    def fates(self) -> Array:
        """Of the ways into the whole."""
        from_below = self.from_lower(self._lower[self._up])
        return np.vstack([from_below, self.from_upper(self._upper[self._down])])


def _banded(layer: Layer) -> Layer:
    to_top: Matrix = _Banded(layer.to_top)
    to_bottom: Matrix = _Banded(layer.to_bottom)
    return layer._replace(to_top=to_top, to_bottom=to_bottom)


class _Banded:
    """A matrix that multiplies rows, without the negligible entries on either side of a band.

    X does not get far while Y crosses a thin layer, so on a fine mesh the band is narrow.
    """

    __array_ufunc__ = None  # so that NumPy leaves the product to this class

    def __init__(self, matrix: Array) -> None:
        self._width, self._blocks = matrix.shape[1], []
        for first in range(0, len(matrix), _ROWS):
            sizes = np.abs(matrix[rows := slice(first, first + _ROWS)])
            matters = sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True, initial=0)
            if (kept := np.flatnonzero(matters.any(axis=0))).size:
                columns = slice(kept[0], kept[-1] + 1)
                self._blocks.append((rows, columns, matrix[rows, columns].copy()))

    def __rmatmul__(self, left: Array) -> Array:
        product = np.zeros((len(left), self._width), dtype=left.dtype)
        for rows, columns, block in self._blocks:
            product[:, columns] += left[:, rows] @ block
        return product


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
        entering = self._rows[below]
        # The sum of what enters the layers above each level's own.
        higher = np.r_[0 * self._rows[:1], self._rows[:0:-1]].cumsum(axis=0)[last - below]
        # Both distances are carried, so that neither end loses digits to the thickness.
        from_bottom = levels - below * half
        from_top = self.thickness - levels - (last - below) * half
        for middle in self._middles:
            half /= 2
            is_upper = from_top < from_bottom
            lower, upper = _halves(entering, middle)
            entering = np.where(is_upper[:, None], upper, lower)
            if above:
                higher = np.add(*_halves(higher, middle)) + upper * ~is_upper[:, None]
            from_bottom = np.where(is_upper, half - from_top, from_bottom)
            from_top = np.where(is_upper, from_top, half - from_bottom)
        powers = np.arange(TAYLOR_TERMS + 1)[:, None, None]
        weights, entering = (from_bottom / self._thin)[:, None] ** powers, self._at_bottom(entering)
        if not above:
            return self._series(lambda k: weights[k] * entering)
        # 1 - p^(k+1) is (1 - p)(1 + p + ... + p^k), which does not cancel near the top.
        rest = (from_top / self._thin)[:, None] * weights.cumsum(axis=0)
        higher = self._at_bottom(higher)
        return self._thin * self._series(lambda k: (rest[k] * entering + higher) / (k + 1))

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
        halvings = max(halvings_for(2 * matrix) for matrix in (U * self._thin, self._A))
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
