"""§3.1 of the paper: the DG operators M, G, F, Q, B and R.

The basis functions φ of a cell are the Lagrange polynomials of its Gauss-Lobatto points. At degree
1 they are the paper's. At every degree each has a positive integral, and only one of them is
non-zero at either end. Coordinates are probability masses: they multiply φ / ∫φ, which is what the
paper's factor η does.

M and G are block diagonal, and F and Q are block tridiagonal, so they are kept as their blocks.
Each block has the size n = 1 + the highest degree. A cell of a lower degree fills a corner of it.
"""

from __future__ import annotations  # so that `help` shows the types by their short names

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import roots_jacobi

from ._linalg import Array, Matrix

Entries = tuple[Array, Array, Array]  # rows, columns and values, broadcast together

BELOW, OWN, ABOVE = range(3)  # the three blocks in a cell's row of F or Q
_MORE_POINTS = 8  # of a quadrature: it is exact for a rate of degree 16


def cell_matrices(
    nodes: ArrayLike,
    degrees: ArrayLike,
    rate: Callable[[Array], Array] | None = None,
    edges: ArrayLike = (),
) -> tuple[Array, Array]:
    """The mass matrix M = ∫ φ_m φ_n and the stiffness matrix G = ∫ φ_m φ_n′, of §3.1.

    Parameters
    ----------
    nodes : (cells + 1,)
    degrees : int or (cells,)
    rate : callable, optional
        A factor inside both integrals, such as a c that varies with x. From a flat array of levels
        it gives a value for each, or an array of them. M and G then have the shape
        (cells, ..., n, n), and their unused parts are zero.
    edges : array_like, optional
        Levels at which the quadrature of that rate is split, besides the nodes.

    Returns
    -------
    M, G : (cells, n, n)
        The block of each cell, times η[m, n] = ∫φ_n / ∫φ_m. The unused part of M is the identity.

    Examples
    --------
    >>> M, G = fl.core.cell_matrices([0, 6], 1)
    >>> M[0].round(12).tolist(), G[0].round(12).tolist()
    ([[2.0, 1.0], [1.0, 2.0]], [[-0.5, 0.5], [-0.5, 0.5]])
    """
    widths = np.diff(nodes)
    degrees = np.full(widths.shape, degrees)
    if rate is not None:
        return _weighted(np.asarray(nodes, dtype=float), degrees, rate, np.union1d(nodes, edges))
    M = np.tile(np.eye(degrees.max() + 1), (widths.size, 1, 1))
    G = np.zeros_like(M)
    for degree in np.unique(degrees).tolist():
        functions, cells, used = basis(degree), degrees == degree, slice(degree + 1)
        eta = functions.weights / functions.weights[:, None]
        M[cells, used, used] = widths[cells, None, None] * eta * functions.mass
        G[cells, used, used] = eta * functions.stiffness
    return M, G


def _weighted(
    nodes: Array, degrees: Array, rate: Callable[[Array], Array], edges: Array
) -> tuple[Array, Array]:
    edges, size = edges[(edges >= nodes[0]) & (edges <= nodes[-1])], degrees.max() + 1
    points, weights = legendre.leggauss(size + _MORE_POINTS)
    halves, cell = np.diff(edges)[:, None] / 2, np.searchsorted(nodes, edges[:-1], "right") - 1
    x, widths = edges[:-1, None] + halves * (points + 1), np.diff(nodes)[cell, None]
    values = np.asarray(rate(x.ravel()))
    forms = np.zeros((2, edges.size - 1, values[0].size, size, size))
    for degree in np.unique(degrees).tolist():
        functions, parts, used = basis(degree), degrees[cell] == degree, slice(degree + 1)
        shares = (x[parts] - nodes[cell[parts], None]) / widths[parts]
        f_dx = values.reshape(*x.shape, -1)[parts] * (halves * weights)[parts, :, None]
        rows = np.einsum("pxk,pxm->pkmx", f_dx, functions.values(shares) / functions.weights)
        columns = functions.values(shares), functions.slopes(shares) / widths[parts, :, None]
        for form, column in zip(forms, columns, strict=True):
            form[parts, :, used, used] = rows @ (column * functions.weights)[:, None]
    M, G = np.add.reduceat(forms, np.searchsorted(cell, np.arange(degrees.size)), axis=1)
    return M.reshape(-1, *values.shape[1:], size, size), G.reshape(
        -1, *values.shape[1:], size, size
    )


def flux(
    nodes: ArrayLike,
    degrees: ArrayLike,
    c: ArrayLike,
    leaves: ArrayLike | None = None,
    passes: ArrayLike | None = None,
) -> Array:
    """The upwind flux F of §3.1: mass leaves a cell at its downwind end, and enters the next.

    Parameters
    ----------
    nodes : (cells + 1,)
    degrees : int or (cells,)
    c : (cells, phases)
        The rates of X. Only their signs matter here.
    leaves, passes : bool or (cells, phases), optional
        Whether mass leaves the cell, and whether it then enters the next one. By default both hold
        wherever there is a next cell. That regulates X on the two end cells, if they have degree 0.

    Returns
    -------
    F : (cells, phases, 3, n, n)
        The blocks to the cell below, to the cell itself, and to the cell above, each times η.

    Examples
    --------
    >>> fl.core.flux([0, 1, 2], 1, [[1], [1]])[0, 0, 1:].tolist()
    [[[0.0, 0.0], [0.0, -1.0]], [[0.0, 0.0], [1.0, 0.0]]]
    """
    widths, steps = np.diff(nodes), np.sign(c).astype(int)
    degrees = np.full(widths.shape, degrees)
    end_weights = np.array([basis(degree).weights[0] for degree in range(degrees.max() + 1)])
    integrals = widths * end_weights[degrees]  # ∫φ of the functions at the ends of each cell
    following = np.arange(widths.size)[:, None] + steps
    has_next = (following >= 0) & (following < widths.size)
    passes = has_next if passes is None else has_next & np.asarray(passes)
    leaves = passes if leaves is None else np.asarray(leaves)

    F = np.zeros((*steps.shape, 3, degrees.max() + 1, degrees.max() + 1))
    cell, phase = np.nonzero(steps)
    step, target = steps[cell, phase], following[cell, phase].clip(0, widths.size - 1)
    outlet, inlet = degrees[cell] * (step > 0), degrees[target] * (step < 0)
    eta = integrals[target] / integrals[cell]
    F[cell, phase, OWN, outlet, outlet] = (-steps * leaves)[cell, phase]
    F[cell, phase, OWN + step, outlet, inlet] = step * passes[cell, phase] * eta
    return F


def transport(c: ArrayLike, M: Array, G: Array, F: Array) -> Array:
    """The motion of X in each phase, Q = c (G + F) M⁻¹, of §3.1.

    Parameters
    ----------
    c : (cells, phases)
    M, G, F
        From `cell_matrices` and `flux`. If c varies within the cells, G is the one with c as its
        `rate`, and the c here is that at the downwind end of each cell.

    Returns
    -------
    Q : (cells, phases, 3, n, n)
        In blocks, as F is.

    Examples
    --------
    Cells of degree 0 give the rate c / h from each cell to the next.

    >>> nodes, c = [0, 0.5, 1], [[2], [2]]
    >>> M, G = fl.core.cell_matrices(nodes, 0)
    >>> fl.core.transport(c, M, G, fl.core.flux(nodes, 0, c))[0, 0].ravel().tolist()
    [0.0, -4.0, 4.0]
    """
    inverse = np.linalg.inv(M)
    neighbours = (np.arange(len(M))[:, None] + [-1, 0, 1]).clip(0, len(M) - 1)
    speeds = np.asarray(c)[..., None, None]
    Q = speeds[..., None] * (F @ inverse[neighbours][:, None])
    Q[:, :, OWN] += G @ inverse[:, None] if G.ndim == 4 else speeds * (G @ inverse)[:, None]
    return Q


def numbering(degrees: ArrayLike, phases: int) -> Array:
    """Numbers the unknowns by level, which makes B banded. §3.1 numbers them by phase instead.

    Parameters
    ----------
    degrees : (cells,)
    phases : int

    Returns
    -------
    unknowns : (cells, phases, n)
        The number of each basis function in each phase, or -1 where a cell has no such function.

    Examples
    --------
    >>> fl.core.numbering([0, 1], 2).tolist()
    [[[0, -1], [1, -1]], [[2, 4], [3, 5]]]
    """
    has_function = np.arange(np.max(degrees) + 1) <= np.asarray(degrees)[:, None]
    used = has_function[:, :, None].repeat(phases, axis=2)
    return np.where(used, used.cumsum().reshape(used.shape) - 1, -1).transpose(0, 2, 1)


def generator(Q: Array, T: ArrayLike, unknowns: Array, size: int | None = None) -> Matrix:
    """The generator of (X, φ), of §3.1: the block from phase i to j is T[i, j] I + δ[i, j] Q_i.

    Parameters
    ----------
    Q : (cells, phases, 3, n, n)
    T : (phases, phases), or (cells, phases, phases) if it depends on the level
        If it varies within the cells, it is the M with T as its `rate`, times M⁻¹.
    unknowns : (cells, phases, n)
        From `numbering`.
    size : int, optional
        The number of unknowns, if there are others besides these.

    Returns
    -------
    B : sparse (size, size)

    Examples
    --------
    >>> Q, unknowns = np.zeros((1, 2, 3, 1, 1)), fl.core.numbering([0], 2)
    >>> fl.core.generator(Q, [[-2, 2], [1, -1]], unknowns).toarray().tolist()
    [[-2.0, 2.0], [1.0, -1.0]]
    """
    cell, phase, side, row, column = np.nonzero(Q)
    motion = (
        unknowns[cell, phase, row],
        unknowns[cell + side - OWN, phase, column],
        Q[cell, phase, side, row, column],
    )
    if np.ndim(T) == 5:
        cell, i, j, row, column = entries = np.nonzero(np.asarray(T))
        jumps = unknowns[cell, i, row], unknowns[cell, j, column], np.asarray(T)[entries]
    else:
        T = np.broadcast_to(T, (*Q.shape[:2], Q.shape[1]))
        cell, i, j = np.nonzero(T)
        jumps = unknowns[cell, i], unknowns[cell, j], T[cell, i, j][:, None]
    return from_entries(size or int(unknowns.max()) + 1, [motion, jumps])


def rate_matrices(
    r: ArrayLike, blocks: Sequence[tuple[Array, Array]] = ()
) -> tuple[Matrix, Matrix, Array]:
    """Multiplication by the rate of Y, C, and the paper's R = |C|⁻¹, of §2.2 and §3.1.

    Parameters
    ----------
    r : (size,)
        The mean rate on each unknown. It must not change sign inside a cell.
    blocks : sequence of ((k, n), (k, n, n)), optional
        For cells on which r varies: their unknowns, and the Galerkin matrices of |r|. These take
        the place of the diagonal, which would lose the order of convergence there.

    Returns
    -------
    C, R : sparse (size, size)
        R is zero where r is.
    sign : (size,)

    Examples
    --------
    >>> C, R, sign = fl.core.rate_matrices([2, 0, -4])
    >>> R.diagonal().tolist(), sign.tolist()
    ([0.5, 0.0, 0.25], [1, 0, -1])
    """
    r = np.asarray(r, dtype=float)
    sign, is_constant = np.sign(r).astype(int), r != 0
    rates, inverses = [], []
    for unknowns, matrices in blocks:
        is_constant[unknowns] = False
        where = unknowns[:, :, None], unknowns[:, None, :]
        rates.append((*where, sign[where[0]] * matrices))
        inverses.append((*where, np.linalg.inv(matrices)))
    diagonal = np.flatnonzero(is_constant)
    C = from_entries(r.size, [(diagonal, diagonal, r[diagonal]), *rates])
    R = from_entries(r.size, [(diagonal, diagonal, 1 / np.abs(r[diagonal])), *inverses])
    return C, R, sign


def from_entries(size: int, entries: Sequence[Entries]) -> Matrix:
    """A sparse matrix. Entries at the same place add up, and those at the index -1 are dropped."""
    # np.broadcast_arrays would take longer than all the rest.
    flat = [
        [np.full(np.broadcast(*entry).shape, part).ravel() for part in entry] for entry in entries
    ]
    rows, columns, values = (np.concatenate(parts) for parts in zip(*flat, strict=True))
    keep = (rows >= 0) & (columns >= 0) & (values != 0)
    # Some versions of SciPy's sparse solvers take 32-bit indices only.
    where = rows[keep].astype(np.int32), columns[keep].astype(np.int32)
    return sparse.coo_array((values[keep], where), shape=(size, size), dtype=float)


class Basis:
    """The functions φ of one degree on the cell [0, 1], as `basis` gives them.

    Attributes
    ----------
    points : the Gauss-Lobatto points, at each of which one function is 1 and the others are 0
    weights : ∫φ. A coordinate multiplies φ / ∫φ, and so is a mass
    to_legendre : from a row of coordinates to the Legendre coefficients of its density
    mass, stiffness : the paper's M and G
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        inner = roots_jacobi(degree - 1, 1, 1)[0] if degree > 1 else []
        self.points = (np.r_[-1, inner, 1] + 1) / 2 if degree else np.array([0.5])
        # Row n holds the Legendre coefficients of φ_n.
        self._series = np.linalg.inv(self._legendre(self.points)).T
        self.weights = self._series[:, 0]
        self.to_legendre = self._series / self.weights[:, None]

        x, w = legendre.leggauss(degree + 2)
        values = self.values((x + 1) / 2)
        self.mass = values.T * (w / 2) @ values
        self.stiffness = values.T * (w / 2) @ self.slopes((x + 1) / 2)
        self._projection = np.linalg.inv(self.mass) * self.weights
        self.entry_left, self.entry_right = self.point_mass(np.array([0.0, 1.0]))

    def _legendre(self, x: Array) -> Array:
        return legendre.legvander(2 * x - 1, self.degree)

    def values(self, x: Array) -> Array:
        """φ at the points x, with one more axis for the functions."""
        return self._legendre(x) @ self._series.T

    def slopes(self, x: Array) -> Array:
        """Likewise φ′."""
        return 2 * np.moveaxis(legendre.legval(2 * x - 1, legendre.legder(self._series.T)), 0, -1)

    def tails(self, x: Array) -> Array:
        """The integrals of φ / ∫φ from x to 1."""
        series = legendre.legint(self.to_legendre.T, lbnd=1, scl=-0.5)
        return legendre.legvander(2 * x - 1, len(series) - 1) @ series

    def point_mass(self, x: Array) -> Array:
        """The coordinates of the projections of unit masses at the points x."""
        return self.values(x) @ self._projection

    def point_mass_slope(self, x: Array) -> Array:
        """The derivative of that in x."""
        return self.slopes(x) @ self._projection


@cache
def basis(degree: int) -> Basis:
    """The basis of a cell of that degree, in which all coordinates are.

    Examples
    --------
    >>> fl.core.basis(2).weights.round(4).tolist()
    [0.1667, 0.6667, 0.1667]
    """
    return Basis(degree)
