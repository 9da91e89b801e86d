"""A fluid queue between two levels, by adding and doubling layers, as in radiative transfer.

With the distance travelled as the clock, the phases have a generator D. The fluxes z = [up, down]
across a level then obey z′ = z D diag(I, -I), where the upward ones are known at the bottom and the
downward ones at the top. A thin layer is solved by a Taylor series, and doubled until it is as
thick as the slab. That needs no Ψ, so the drift may have any sign, or be zero.

If D is a true generator, only positive terms are ever added, and tiny fluxes keep their digits.
"""

import math

import numpy as np
from scipy import sparse

from .._support.errors import require_memory
from .._support.running import one_thread
from ..core._linalg import TAYLOR_STEP, TAYLOR_TERMS, Array, Matrix
from ..core._riccati import Layer, doubled, midway, rescaled, thin_layer

_LEAST_SHARE = 0.2  # of the norm: with a thicker layer, the first terms would cost digits
_SPARSE = 0.015  # of the entries: with fewer, the series is quicker in a sparse format
_LARGE = 500  # unknowns: with fewer, a band saves too little
_ROWS = 32  # of a block of a band: enough for BLAS to be quick
_NEGLIGIBLE = 1e-18  # of the largest entry of a row: a hundredth of its rounding error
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


def _thin_slice(D: Array, rising: int, thickness: float, is_exact: bool) -> tuple[Matrix, int]:
    """The A with which z(top) = z(bottom) exp(A) in a thin layer, and how often to double that.

    If D `is_exact`, the tiny chance of passing through all its phases keeps its digits.
    """
    A = D * np.where(np.arange(len(D)) < rising, thickness, -thickness)
    if np.count_nonzero(A) < _SPARSE * A.size:
        A = sparse.csr_array(A)
    doublings = max(halvings_for(A), (len(D) // _FEW_JUMPS).bit_length() * is_exact)
    return A / 2.0**doublings, doublings


def crossing(
    D: Array, rising: int, thickness: float, rates: Array, is_exact: bool = False
) -> tuple[Layer, Array]:
    """A layer, and for each way into it the totals of some rates per distance until it is left.

    The first column of the rates is the loss of mass, -D 1. It is given, and not taken from D, so
    that it keeps its digits when it is far below the rounding of D's diagonal.
    """
    require_memory(12 * D.size, f"A finite Y on {len(D):,} unknowns")
    A, doublings = _thin_slice(D, rising, thickness, is_exact)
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


class _Band:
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


class Slab:
    """The levels from 0 to `thickness`, for a D whose first `rising` phases go up.

    Attributes
    ----------
    layer : the whole of it
    middles : what crosses the middle of that layer, of its halves, and so on
    A, leaves_bottom : of the thinnest layer
    """

    def __init__(
        self,
        D: Array,
        rising: int,
        thickness: float,
        conserves: bool = True,
        is_exact: bool = False,
    ) -> None:
        self.A, doublings = _thin_slice(D, rising, thickness, is_exact)
        require_memory((doublings + 12) * D.size, f"A finite Y on {len(D):,} unknowns")
        self.thickness = thickness
        self.middles: list[Layer] = []
        with one_thread.lifted(len(D) // 2):
            self.layer = thin_layer(self.A, rising)
            self.leaves_bottom = self.layer.to_bottom
            for _ in range(doublings):
                middle = midway(self.layer)
                self.layer = rescaled(doubled(self.layer, middle), 0.0 if conserves else None)
                if len(D) > _LARGE and not is_exact:
                    bands: list[Matrix] = [_Band(middle.to_top), _Band(middle.to_bottom)]
                    middle = middle._replace(to_top=bands[0], to_bottom=bands[1])
                self.middles.insert(0, middle)
