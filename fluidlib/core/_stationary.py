"""Theorem 2.3 of the paper: from Ψ to K, ξ, p and π(y).

The examples are for one on-off source, which needs no mesh. Its Y has P(Y > y) = 2 exp(-y) / 3.
"""

from __future__ import annotations  # so that `help` shows the types by their short names

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._linalg import Array, Exponential, Factors, Matrix, block, dense, norm, sliceable
from ._riccati import by_sign

RowMap = Callable[[Array], Array]


class StationaryLaw(NamedTuple):
    xi: Array
    p: Array
    outflow: Array
    moments: Array


def level_matrices(B: Matrix, R: Matrix, sign: ArrayLike, psi: Array) -> tuple[Array, Array]:
    """K = D⁺⁺ + ΨD⁻⁺ and A = [R⁺, ΨR⁻, ·], of Theorem 2.3.

    exp(K y) takes an upward flux at zero to the upward flux at y, and A takes that to the density
    on all unknowns. The dot in A is for the unknowns on which Y rests, the paper's π⁰.

    Parameters
    ----------
    B, R : dense or sparse (size, size)
    sign : (size,)
    psi : (rising, falling)

    Returns
    -------
    K : (rising, rising)
    A : (rising, size)

    Examples
    --------
    >>> K, A = fl.core.level_matrices([[-2, 2], [1, -1]], np.eye(2), [1, -1], np.ones((1, 1)))
    >>> K.tolist(), A.tolist()
    ([[-1.0]], [[1.0, 1.0]])
    """
    B = sliceable(B)
    A = densities(B, sliceable(R), sign, np.hstack([np.eye(len(psi)), psi]))
    return A @ B[:, np.flatnonzero(np.greater(sign, 0))], A


def densities(B: Matrix, R: Matrix, sign: ArrayLike, fluxes: Array) -> Array:
    """From rows of fluxes [up, down] across a height, to the density there on all unknowns."""
    moving, zero = by_sign(sign)
    masses = np.zeros((len(fluxes), B.shape[0]), dtype=np.result_type(fluxes, B.dtype))
    if fluxes.size:
        into_zero = B[:, zero]
        masses[:, moving] = on_moving = fluxes @ block(R, moving, moving)
        masses[:, zero] = Factors(-into_zero[zero]).solve_rows(on_moving @ into_zero[moving])
    return masses


def stationary_law(
    B: Matrix,
    sign: ArrayLike,
    psi: Array,
    K: Array | RowMap,
    A: Array | RowMap,
    floor: tuple[Matrix, Matrix, Matrix] | None = None,
    ones: ArrayLike | None = None,
) -> StationaryLaw:
    """ξ = ξ E (-B^⊖⊖)⁻¹ B^⊖+ Ψ and p ∝ ξ E (-B^⊖⊖)⁻¹, of Theorem 2.3, for a stable Y.

    ⊖ stands for the unknowns on which Y does not rise, and E puts the falling ones among them.

    Parameters
    ----------
    B : dense or sparse (size, size)
    sign : (size,)
    psi, K, A
        From `solve_riccati` and `level_matrices`. As for `moments`, K and A may be functions.
    floor : (E, B^⊖⊖, B^⊖+), optional
        These three matrices, if they are not to be taken from B.
    ones : (size,), optional
        The mass of each coordinate, so that B @ ones = 0. It is needed unless the coordinates are
        masses themselves, as those of `basis` are.

    Returns
    -------
    xi : (falling,)
        The law of the state at which Y hits zero.
    p : (⊖,)
        The masses on Y = 0.
    outflow : (rising,)
        The flux out of zero, p B^⊖+. With it, π(y) = outflow exp(K y) A.
    moments : (3, size)
        ∫ y^k π(y) dy for k = 0, 1, 2. The first row and p have a total mass of one.

    Examples
    --------
    >>> B, sign, psi = [[-2, 2], [1, -1]], [1, -1], np.ones((1, 1))
    >>> law = fl.core.stationary_law(B, sign, psi, *fl.core.level_matrices(B, np.eye(2), sign, psi))
    >>> print(f"P(Y = 0) = {law.p.sum():.4f}, E[Y] = {law.moments[1].sum():.4f}")
    P(Y = 0) = 0.3333, E[Y] = 0.6667
    """
    if floor is None:
        B, sign = sliceable(B), np.asarray(sign)
        ones = np.ones(sign.size) if ones is None else np.asarray(ones, dtype=float)
        if (np.abs(B @ ones) > 1e-8 * (abs(B) @ np.abs(ones) + norm(B) * 1e-6)).any():
            raise ValueError("B @ ones is not zero. Pass the mass of each coordinate as ones=.")
        held, plus = np.flatnonzero(sign <= 0), np.flatnonzero(sign > 0)
        floor = np.eye(held.size)[sign[held] < 0], block(B, held, held), block(B, held, plus)
    arriving, staying, leaving = floor
    stay = Factors(-staying)
    # ξ and the law as Y leaves zero follow from each other, so solve for the shorter one.
    if psi.shape[1] <= psi.shape[0]:
        xi = fixed_row(arriving @ stay.solve(leaving @ psi))
    else:
        xi = fixed_row(psi @ (arriving @ stay.solve(dense(leaving)))) @ psi
    p = stay.solve_rows(xi @ arriving)
    outflow = p @ leaving
    above = moments(outflow, K, A, 3)
    if ones is None:
        total = p.sum() + above[0].sum()
    else:
        sign, ones = np.asarray(sign), np.asarray(ones)
        xi, total = xi / (xi @ ones[sign < 0]), p @ ones[sign <= 0] + above[0] @ ones
    return StationaryLaw(xi, p / total, outflow / total, above / total)


def fixed_row(transitions: Array) -> Array:
    """The row that sums to one and that the matrix leaves as it is."""
    size = len(transitions)
    system = 1 / size - transitions
    system[np.diag_indices(size)] += 1
    return Factors(system.T, overwrite=True).solve(np.full(size, 1 / size))


def density(outflow: Array, K: Array, A: Array, y: ArrayLike) -> Array:
    """The stationary density above zero, π(y) = outflow exp(K y) A, of Theorem 2.3.

    Parameters
    ----------
    outflow : (rising,)
    K : (rising, rising)
    A : (rising, size)
    y : (points,)

    Returns
    -------
    (points, size)

    Examples
    --------
    >>> fl.core.density(np.array([1 / 3]), -np.eye(1), np.ones((1, 2)), [0, 1]).sum(1).round(4)
    array([0.6667, 0.2453])
    """
    return Exponential(K).rows(outflow, np.ravel(y)) @ A


def moments(outflow: Array, K: Array | RowMap, A: Array | RowMap, count: int) -> Array:
    """∫ y^k π(y) dy = k! outflow (-K)^-(k+1) A, for the π of Theorem 2.3.

    Parameters
    ----------
    outflow : (rising,)
    K, A : (rising, rising) and (rising, size)
        To avoid forming them, pass functions that multiply rows by (-K)⁻¹ and by A.
    count : int

    Returns
    -------
    (count, size)
        A row for each k from 0.

    Examples
    --------
    >>> fl.core.moments(np.array([1 / 3]), -np.eye(1), np.ones((1, 2)), 3).sum(axis=1).round(4)
    array([0.6667, 0.6667, 1.3333])
    """
    integrate: Any = K if callable(K) else Factors(-K).solve_rows
    rows = [integrate(outflow)]
    for k in range(1, count):
        rows.append(k * integrate(rows[-1]))
    return A(np.array(rows)) if callable(A) else np.array(rows) @ A
