"""A fluid queue between two levels, by adding and doubling layers, as in radiative transfer.

With the distance travelled as the clock, the phases have a generator D. The fluxes z = [up, down]
across a level then obey z′ = z D diag(I, -I), where the upward ones are known at the bottom and the
downward ones at the top. A thin layer is solved by a Taylor series, and doubled until it is as
thick as the slab. That needs no Ψ, so the drift may have any sign, or be zero.

If D is a true generator, only positive terms are ever added, and tiny fluxes keep their digits.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from .._support.chains import LOST, absorbed
from .._support.errors import require_memory
from .._support.quadrature import gauss_rule
from .._support.running import one_thread
from ..core._linalg import TAYLOR_STEP, TAYLOR_TERMS, Array, Matrix, dense, norm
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
        require_memory(
            (12 + self._count * keeps_middles) * size**2, f"A finite Y on {size:,} unknowns"
        )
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
                totals = (
                    totals + middle.to_top @ totals[:rising] + middle.to_bottom @ totals[rising:]
                )
                layer = rescaled(doubled(layer, middle), totals[:, 0])
                if keeps_middles:
                    self.middles.insert(
                        0, middle if self._is_exact or size <= _LARGE else _banded(middle)
                    )
        yield layer, totals

    def fates(self, keeps_middles: bool = False) -> Array:
        """For each way into the whole: where it leaves, what is lost, and the time."""
        return _fates(*deque(self.layers(keeps_middles), maxlen=1)[0])

    def mean_fates(self, degree: int) -> tuple[Array, Array]:
        """Those, and for each Legendre term the mean of it times the fates from each height."""
        points, weights = (
            own[0] for own in gauss_rule(np.array([0.0, 1.0]), TAYLOR_TERMS + degree)
        )
        terms, *on_halves = (
            legendre.legvander(x, degree).T for x in (2 * points - 1, points - 1, points)
        )
        # A term on the whole is a sum of the terms on each half.
        lower, upper = (
            (own * weights) @ terms.T * (np.arange(degree + 1) + 0.5) for own in on_halves
        )
        thin, *thicker = (_fates(*own) for own in self.layers())
        means, fates = np.tensordot(terms * weights, self._within_thin(thin, points), 1), thin
        for twice_as_thick in thicker:
            stack = Stack(fates, fates, self._rising)
            means = np.tensordot(lower, stack.from_lower(means), 1) + np.tensordot(
                upper, stack.from_upper(means), 1
            )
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
        return np.vstack(
            [self.from_lower(self._lower[self._up]), self.from_upper(self._upper[self._down])]
        )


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
