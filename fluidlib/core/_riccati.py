"""§2.2 of the paper: the generator D(s), and Ψ from its Riccati equation.

Ψ is found by doubling. A layer is four matrices that say where the mass that enters it leaves it.
Two equal layers make one that is twice as thick, and what a very thick one sends back is Ψ. The
first layer is a Cayley transform of D (Guo, Lin and Xu, Numer. Math. 103, 2006), or else a thin
slice of real heights, as in radiative transfer.
"""

from __future__ import annotations  # so that `help` shows the types by their short names

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ._linalg import (
    Array,
    ConvergenceError,
    Factors,
    Matrix,
    block,
    dense,
    flush_in_place,
    norm,
    plus_diagonal,
    row_norms,
    sliceable,
    taylor_excess,
)

RESIDUAL = 1e-10  # the largest relative residual that any Ψ may have
_POLISHED = 1e-12  # a relative residual that Newton's method would not improve
_MOST_DOUBLINGS, _MOST_NEWTON_STEPS = 64, 3
# Rates far above the Cayley parameter cost iterations, and rates far below it cost digits. So it
# sits a little below the typical rate, and leans only slightly towards the fastest.
_BELOW_TYPICAL, _LEAN = 1 / 8, 0.25
_WIDEST_RATIO = 1e6  # a rate further above the typical one belongs to a sliver of a cell
_LAST_STEP = 1e-7  # one more doubling squares this remainder to rounding
_DIVERGED, _UNBOUNDED = 1e30, 1e8
_SQUARINGS = 36  # in all; an eigenvalue 1e-9 outside the unit circle then grows past _UNBOUNDED
_ZERO_EIGENVALUE = 1e-14  # of the fastest rate: what rounding makes of an eigenvalue of zero


def fluid_generator(B: Matrix, R: Matrix, sign: ArrayLike, s: complex = 0) -> Array:
    """D(s) = R (B - sI + B^{·0} (sI - B⁰⁰)⁻¹ B^{0·}), of §2.2.

    It generates (X, φ) with the distance that Y travels as the clock, and with the times at which Y
    rests left out. exp(-s t) discounts the real time t.

    Parameters
    ----------
    B, R : dense or sparse (size, size)
    sign : (size,)
    s : float or complex, optional

    Returns
    -------
    D : (moving, moving)
        The blocks [[D⁺⁺, D⁺⁻], [D⁻⁺, D⁻⁻]].

    Examples
    --------
    >>> fl.core.fluid_generator([[-2, 2], [1, -1]], np.diag([0.5, 1]), [1, -1], s=1).tolist()
    [[-1.5, 1.0], [1.0, -2.0]]
    """
    B = plus_diagonal(sliceable(B), -s) if s else sliceable(B)
    moving, zero = by_sign(sign)
    into_moving, into_zero = B[:, moving], B[:, zero]
    after_rest = Factors(-into_zero[zero]).solve(dense(into_moving[zero]))
    censored = dense(into_moving[moving]) + into_zero[moving] @ after_rest
    return block(sliceable(R), moving, moving) @ censored


def by_sign(sign: ArrayLike) -> tuple[Array, Array]:
    """The unknowns on which Y moves, with the rising ones first; and those on which it rests."""
    plus, minus, zero = (np.flatnonzero(np.equal(sign, way)) for way in (1, -1, 0))
    return np.concatenate([plus, minus]), zero


def solve_riccati(D: ArrayLike, rising: int, flux: Array | None = None) -> Array:
    """Ψ, the solution of D⁺⁻ + D⁺⁺Ψ + ΨD⁻⁻ + ΨD⁻⁺Ψ = 0 that §2.2 describes.

    Row i of Ψ is the law of the state at which Y, rising from state i, is first back at the same
    height. DG blocks are not M-matrices, so the usual guarantees fail, and the result is checked.

    Parameters
    ----------
    D : (moving, moving)
    rising : int
        The size of D⁺⁺.
    flux : (moving,), optional
        At s = 0, the stationary law of B times C, in the order of D. With it, Ψ keeps its digits
        as the drift of Y nears zero.

    Returns
    -------
    psi : (rising, moving - rising)

    Raises
    ------
    fluidlib.ConvergenceError
        If the residual is not small, or if K = D⁺⁺ + ΨD⁻⁺ or U = D⁻⁻ + D⁻⁺Ψ has an eigenvalue in
        the right half-plane.

    Examples
    --------
    >>> fl.core.solve_riccati([[-1, 1], [2, -2]], 1).round(12).tolist()
    [[0.5]]
    """
    D, n = sliceable(D), int(rising)
    if n in (0, len(D)):
        return np.zeros((n, len(D) - n), dtype=D.dtype)
    sizes = row_norms(D)
    typical = float(np.median(sizes[sizes > 0]))
    gamma = _BELOW_TYPICAL * typical * min(sizes.max() / typical, _WIDEST_RATIO) ** _LEAN
    if flux is not None:
        D = D + typical / 2 * _deflation(flux, n)
        sizes = row_norms(D)
    squarings = min(_SQUARINGS, int(np.log2(gamma / (_ZERO_EIGENVALUE * sizes.max()))))
    with np.errstate(all="ignore"):  # an iteration that diverges fails the checks
        return _polished(_limit(_cayley_layer(D, n, gamma), squarings), D)


def _deflation(flux: Array, rising: int) -> Array:
    """A change of rank one to D that keeps Ψ, and moves the zero eigenvalue of U or K to -1."""
    is_rising = np.arange(flux.size) < rising
    if flux.sum() < 0:  # Y comes back, so Ψ 1 = 1.
        falling = np.abs(flux) * ~is_rising
        return np.outer(np.where(is_rising, 1, -1), falling / falling.sum())
    return np.outer(is_rising, -flux / flux[is_rising].sum())  # Ψ balances the stationary flux.


def _polished(psi: Array, D: Array) -> Array:
    """Newton's method, for as long as the residual needs it."""
    n, sizes = len(psi), row_norms(D)
    for steps in range(_MOST_NEWTON_STEPS + 1):
        U = D[n:, n:] + D[n:, :n] @ psi
        residual = D[:n, n:] + D[:n, :n] @ psi + psi @ U
        scale = sizes[:n] + np.abs(psi) @ sizes[n:]
        error = float(np.max(row_norms(residual) / np.where(scale > 0, scale, 1)))
        if error < _POLISHED or steps == _MOST_NEWTON_STEPS:
            break
        K = D[:n, :n] + psi @ D[n:, :n]
        psi = psi - linalg.solve_sylvester(K, U, residual)
    require_small(error)
    return psi


def require_small(residual: float) -> None:
    if not residual <= RESIDUAL:
        raise ConvergenceError(f"the relative residual is {residual:.1e}")


class Layer(NamedTuple):
    """Where mass that enters a layer leaves it.

    The rows are the ways in: `up` from the bottom, and `down` from the top. The columns are the
    ways out. The four blocks are kept in two pairs, so that one product serves both of a pair.
    """

    to_top: Array
    to_bottom: Array
    up: slice
    down: slice

    @property
    def up_through(self) -> Array:
        return self.to_top[self.up]

    @property
    def up_back(self) -> Array:
        return self.to_bottom[self.up]

    @property
    def down_back(self) -> Array:
        return self.to_top[self.down]

    @property
    def down_through(self) -> Array:
        return self.to_bottom[self.down]

    @property
    def upside_down(self) -> Layer:
        return Layer(self.to_bottom, self.to_top, self.down, self.up)


def _cayley_layer(D: Array, n: int, gamma: float) -> Layer:
    """The blocks of (γI + D) (γI - D)⁻¹."""
    balance = 1 / (gamma + row_norms(D))  # so that stiff rows do not take over the pivoting
    shifted = D * -balance[:, None]
    shifted[np.diag_indices_from(D)] += gamma * balance
    # NumPy's inverse, since SciPy's would wake a second pool of threads beside the products.
    cayley = flush_in_place(np.linalg.inv(shifted) * (2 * gamma * balance))
    cayley[np.diag_indices_from(D)] -= 1
    return Layer(cayley[:, :n], cayley[:, n:], slice(n), slice(n, None))


def thin_layer(A: Matrix, rising: int) -> Layer:
    """The layer whose fluxes z = [up, down] obey z(top) = z(bottom) exp(A), for a small A."""
    across = plus_diagonal(taylor_excess(A), 1.0)
    up, down = slice(rising), slice(rising, None)
    down_through = np.linalg.inv(across[down, down])
    to_bottom = np.vstack([-across[up, down] @ down_through, down_through])
    to_top = to_bottom @ across[down, up]
    to_top[up] += across[up, up]
    return Layer(to_top, to_bottom, up, down)


def midway(layer: Layer) -> Layer:
    """For two such layers on top of each other: all the crossings of the level between them."""
    rising, falling = layer.up_back.shape
    if rising < falling:  # so that the smaller matrix is inverted
        return midway(layer.upside_down).upside_down
    # What leaves the lower layer at its top is sent back by the upper one. That is the first
    # downward crossing for mass from below, and a round trip for mass from above.
    first_down = layer.to_top @ layer.up_back
    round_trips = np.linalg.inv(np.eye(falling) - first_down[layer.down])
    first_down[layer.down] = layer.down_through
    downwards = first_down @ round_trips
    upwards = downwards @ layer.down_back
    upwards[layer.up] += layer.up_through
    return Layer(upwards, downwards, layer.up, layer.down)


def doubled(layer: Layer, middle: Layer) -> Layer:
    """Those two layers as one. `middle` is from `midway`."""
    to_top = middle.to_top @ layer.up_through
    to_top[layer.down] += layer.down_back
    to_bottom = middle.to_bottom @ layer.down_through
    to_bottom[layer.up] += layer.up_back
    return Layer(to_top, to_bottom, layer.up, layer.down)


def rescaled(layer: Layer, lost: Array) -> Layer:
    """The layer without its tiny entries, and with rows that sum to 1 - `lost`.

    What rounding adds or loses would otherwise double with the thickness. It works in place.
    """
    to_top, to_bottom, up, down = layer
    scales = 1 / (to_top.sum(axis=1) + to_bottom.sum(axis=1) + lost)[:, None]
    to_top *= scales
    to_bottom *= scales
    for part in (to_top[up], to_top[down], to_bottom[up], to_bottom[down]):
        flush_in_place(part, relative=True)
    return layer


def _limit(layer: Layer, squarings: int) -> Array:
    """What the layer sends back once it is so thick that nothing gets through and back again."""
    for doublings in range(_MOST_DOUBLINGS):
        remainder = norm(layer.down_through) * norm(layer.up_through)
        if not remainder < _DIVERGED:
            break
        middle = midway(layer)
        if remainder < _LAST_STEP:
            # These are the 2^doublings-th powers of the Cayley transforms of U and K.
            powers = middle.down_through, middle.up_through
            if not all(_stays_bounded(power, squarings - doublings) for power in powers):
                raise ConvergenceError("K or U has an eigenvalue in the right half-plane")
            return layer.up_back + middle.up_back @ layer.down_through
        layer = doubled(layer, middle)
        flush_in_place(layer.to_top)
        flush_in_place(layer.to_bottom)
    raise ConvergenceError("the doubling iteration did not converge")


def _stays_bounded(power: Array, squarings: int) -> bool:
    for left in range(squarings, 0, -1):
        if not 1 <= norm(power) < _UNBOUNDED:
            break
        before, power = power, flush_in_place(power @ power)
        if norm(power - before) * 2**left < 1:  # even doubling each time, the changes stay small
            break
    return norm(power) < _UNBOUNDED
