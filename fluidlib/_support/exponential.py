"""Rows b exp(A t) at many times t, for matrices that are stiff and far from normal."""

import math
import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .errors import require_memory
from .inputs import Array
from .linalg import Factors, flush_in_place, norm, plus_diagonal
from .threads import one_thread

_FIRST_STEP = 0.25  # times 1 / |A|
TERMS = 12  # of the Taylor series: enough for rounding at that step
_SMALL = 800  # up to this size, a Krylov space saves nothing
_LARGEST_SPACE = 1000
_STEEP = 0.05  # a piece of a quadrature with less than this share of the mass is long enough
_SPENT = 1e-40


class Exponential:
    """Keeps exp(A δ), exp(2 A δ), exp(4 A δ), ... and multiplies by the binary digits of t / δ.

    Eigenvectors would be too ill-conditioned, and one `expm` for each time too slow.
    """

    def __init__(self, A: Array) -> None:
        self.A = A
        self._step = _FIRST_STEP / (norm(A) or 1)
        self._lock = threading.Lock()
        self._powers: list[Array] = []
        self._excess: Array | None = None  # the last power less I, while it is near I

    def _power(self, k: int) -> Array:
        if k >= len(self._powers):
            with self._lock, one_thread.lifted(len(self.A)):
                self._extend(k)
        return self._powers[k]

    def _extend(self, k: int) -> None:
        while len(self._powers) <= k:
            if not self._powers:
                excess = taylor_excess(self.A * self._step)
            elif self._excess is not None and norm(self._powers[-1]) > 0.5:
                # Squaring I + F as it stands would round the slow rates in F away.
                excess = flush_in_place(2 * self._excess + self._excess @ self._excess)
            else:
                excess = None
            if excess is None:
                power = flush_in_place(self._powers[-1] @ self._powers[-1])
            else:
                power = plus_diagonal(excess, 1.0)
            # In one step, so that an interrupt leaves the two in agreement.
            self._powers, self._excess = [*self._powers, power], excess

    @cached_property
    def _negated(self) -> Factors:
        return Factors(-self.A)

    def integral(self, start: Array) -> Array:
        """start exp(A t) integrated over all t ≥ 0, for a stable A."""
        return self._negated.solve_rows(start)

    def rows(self, start: Array, times: Array) -> Array:
        """start exp(A t), a row for each of the non-negative times."""
        remainder, steps = np.modf(np.minimum(times, 1e300 * min(self._step, 1)) / self._step)
        series = [start]
        for term in range(1, TERMS + 1):
            series.append(series[-1] @ self.A * (self._step / term))
        result = np.vander(remainder, TERMS + 1, increasing=True) @ np.array(series)
        for k in range(math.frexp(steps.max(initial=0))[1]):
            power = self._power(k)
            if not power[:1].any() and not power.any():  # the first row is a quick no
                result[steps > 0] = 0
                break
            odd, steps = np.modf(steps / 2)
            chosen = odd.nonzero()[0]
            result[chosen] = result[chosen] @ power
        return result

    def quadrature(self, start: Array, order: int) -> tuple[Array, Array]:
        """Times, and rows on them that integrate start exp(A t) times a piecewise polynomial.

        The pieces double in length for as long as the trajectory falls slowly over them.
        """
        points, weights = legendre.leggauss(order)
        to_lagrange = np.linalg.inv(legendre.legvander(points, order - 1))
        first, second = (
            (legendre.legvander((points + s) / 2, order - 1) @ to_lagrange).T for s in (-1, 1)
        )
        k, begin, width = 0, 0.0, self._step
        piece = self.rows(start, width * (points + 1) / 2) * (width * weights / 2)[:, None]
        so_far, times, rows, total = piece, [], [], 0.0
        while (mass := np.abs(piece).sum()) > _SPENT * total:
            times.append(begin + width * (points + 1) / 2)
            rows.append(piece)
            total, begin = total + mass, begin + width
            if begin > 1.5 * width and begin < 2.5 * width and mass > _STEEP * total:
                so_far, k, width = first @ so_far + second @ piece, k + 1, 2 * width
                piece = so_far
            piece = piece @ self._power(k)
        return np.ravel(times), np.reshape(rows, (-1, start.size))

    def total(self, starts: Array, times: Array) -> Array:
        """The sum of each row of `starts` times exp(A t) at its own time."""
        remainder, steps = np.modf(times / self._step)
        rows = starts
        for term in range(TERMS, 0, -1):
            rows = starts + rows @ self.A * (remainder * (self._step / term))[:, None]
        # Rows that have the same digits left go on as one.
        order = np.argsort(steps)
        rows, steps = rows[order], steps[order]
        for k in range(math.frexp(steps.max(initial=0))[1]):
            odd, steps = np.modf(steps / 2)
            chosen = odd.nonzero()[0]
            if chosen.size:
                rows[chosen] = rows[chosen] @ self._power(k)
            steps, firsts = np.unique(steps, return_index=True)
            rows = np.add.reduceat(rows, firsts)
        return rows.sum(axis=0)


def taylor_excess(A: Array) -> Array:
    """exp(A) - I, by Horner's rule in A⁴."""
    square = A @ A
    powers = np.array([A, square, square @ A, square @ square])
    weights = 1 / np.cumprod(np.arange(1.0, TERMS + 1)).reshape(-1, 4)
    *groups, result = np.tensordot(weights, powers, 1)
    for group in reversed(groups):
        result = group + powers[-1] @ result
    return result


class Trajectory(NamedTuple):
    """start exp(A t), in the coordinates of the rows of `basis`."""

    exponential: Exponential
    start: Array
    basis: Array


def trajectory(
    start: Array,
    matrix: Callable[[], Array],
    resolvent: Callable[[float], Callable[[Array], Array]],
    shift: float,
    observe: Callable[[Trajectory], Array],
    tol: float,
) -> Trajectory:
    """The trajectory of a large A in a small Krylov space; of a small A, as it is.

    `matrix()` is the dense A, and `resolvent(shift)` multiplies a row by (shift - A)⁻¹. The space
    grows until what `observe` sees changes by at most `tol`.
    """
    size = start.size
    if size > _SMALL:
        previous = None
        for reduced in _arnoldi(resolvent(shift), shift, start, min(size // 3, _LARGEST_SPACE)):
            with np.errstate(all="ignore"):  # too small a space may be unstable
                seen = observe(reduced)
                agrees = previous is not None and np.abs(seen - previous).max() <= tol
            if agrees and np.linalg.eigvals(reduced.exponential.A).real.max() < 1e-9 * shift:
                return reduced
            previous = seen
    require_memory(40 * size**2, f"The exponential of a matrix of size {size:,}")
    return Trajectory(Exponential(matrix()), start, np.eye(size))


def _arnoldi(
    resolvent: Callable[[Array], Array], shift: float, start: Array, most: int
) -> Iterator[Trajectory]:
    """Trajectories in ever larger Krylov spaces of the resolvent."""
    length = np.linalg.norm(start)
    rows, hessenberg, size = (start / length)[None], np.zeros((0, 1)), 0
    while size < most:
        done, size = size, min(most, max(32, size * 4 // 3))
        require_memory(3 * size * start.size, "The Krylov space of a matrix exponential")
        rows = np.pad(rows, ((0, size - done), (0, 0)))
        hessenberg = np.pad(hessenberg, (0, size - done))
        for k in range(done, size):
            row = resolvent(rows[k])
            for _ in range(2):  # one pass of Gram-Schmidt leaves rounding behind
                overlaps = rows[: k + 1] @ row
                row -= overlaps @ rows[: k + 1]
                hessenberg[k, : k + 1] += overlaps
            hessenberg[k, k + 1] = np.linalg.norm(row)
            if hessenberg[k, k + 1] == 0:
                return
            rows[k + 1] = row / hessenberg[k, k + 1]
        A = shift * np.eye(size) - np.linalg.inv(hessenberg[:, :-1])
        yield Trajectory(Exponential(A), length * np.eye(size)[0], rows[:-1])
