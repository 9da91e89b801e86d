"""The discretised model as a single fluid queue: a generator B and a matrix of rates C."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .. import core
from .._support.errors import ConvergenceError, ModelError, require_memory
from .._support.inputs import Array
from .._support.markov import Graph, graph_of
from ..core._linalg import (
    Factors,
    Matrix,
    block,
    dense,
    nonzero,
    plus_diagonal,
    row_norms,
    sliceable,
)
from ..core._stationary import densities

SMALL = 300  # below this size, sparse formats cost more than they save


def stored(matrix: Matrix) -> Matrix:
    """The matrix in the format that is quickest for its size."""
    return dense(matrix) if matrix.shape[0] <= SMALL else sliceable(matrix)


def identity(size: int) -> Matrix:
    return np.eye(size) if size <= SMALL else sparse.eye_array(size, format="csr")


def only_class(classes: list[Array]) -> Array:
    """The unknowns among which mass ends up."""
    closed, *others = classes
    if others:
        raise ModelError(
            "The buffers and the phase can end up in separate sets of states that they never "
            "leave, so the long run is not unique. Let some phase lead from one set to the other, "
            "or use fl.simulate."
        )
    return closed


class Pencil:
    """Masses f(y, t) that obey ∂f/∂t = f B - (∂f/∂y) C.

    Attributes
    ----------
    C : multiplication by r, block diagonal
    R : the inverse of |C| on the unknowns where r is not zero: the paper's R
    plus, minus, zero : the unknowns on which Y rises, falls and rests
    weights : the scale of each unknown, ∫φ
    conserves : whether B is a generator, so that B 1 = 0
    is_exact : whether it is a true one, with no negative rates
    """

    def __init__(
        self,
        B: Matrix,
        C: Matrix,
        R: Matrix,
        sign: Array,
        weights: Array,
        conserves: bool = True,
        is_exact: bool = False,
    ) -> None:
        self.size, self.is_exact = sign.size, is_exact
        self.B, self.C, self.R = stored(B), stored(C), stored(R)
        self.sign, self.weights, self.conserves = sign, weights, conserves
        self.plus, self.minus, self.zero = (np.flatnonzero(sign == s) for s in (1, -1, 0))
        self.moving = np.concatenate([self.plus, self.minus])

    def discounted(self, s: complex | Array) -> "Pencil":
        """With B - sI in the place of B. s may be by unknown."""
        if not np.any(s):
            return self
        pencil = Pencil(plus_diagonal(self.B, -s), self.C, self.R, self.sign, self.weights, False)
        pencil.bandwidth = self.bandwidth
        return pencil

    def leaky(self) -> "Pencil":
        """The same, but with no use made of B 1 = 0."""
        return Pencil(self.B, self.C, self.R, self.sign, self.weights, False)

    def restricted(self, keep: Array) -> "Pencil":
        """On the given unknowns alone. Mass that leaves them is lost."""
        if keep.size == self.size:
            return self
        closed = not abs(block(self.B, keep, np.setdiff1d(np.arange(self.size), keep))).sum()
        B, C, R = (block(matrix, keep, keep) for matrix in (self.B, self.C, self.R))
        conserves = self.conserves and closed
        return Pencil(B, C, R, self.sign[keep], self.weights[keep], conserves, self.is_exact)

    def adjoint(self) -> "Pencil":
        """The transposed problem, scaled to act on densities. Plus and minus change places."""
        over, times = sparse.diags_array(1 / self.weights), sparse.diags_array(self.weights)
        B, C, R = (sparse.csr_array(over @ m.T @ times) for m in (self.B, -self.C, self.R))
        return Pencil(B, C, R, -self.sign, self.weights, False)

    @cached_property
    def graph(self) -> Graph:
        return graph_of(self.B)

    @cached_property
    def stationary(self) -> Array:
        """The masses with π B = 0 and π 1 = 1, by inverse iteration."""
        if self.size == 1:
            return np.ones(1)
        sizes = row_norms(self.B)
        factors = Factors(plus_diagonal(self.B, -1e-11 * np.median(sizes[sizes > 0])))
        # Only closed classes get mass. One that leaks very slowly would stall the iteration.
        masses, change, classes = np.zeros(self.size), np.inf, self.graph.closed_classes()
        masses[np.concatenate(classes)] = 1
        shares = [closed.size / masses.sum() for closed in classes]
        for step in range(50):
            previous, masses = masses, factors.solve_rows(masses)
            masses /= masses.sum()
            for closed, share in zip(classes, shares, strict=True):  # rounding would shift them
                masses[closed] *= share / masses[closed].sum()
            before, change = change, np.abs(masses - previous).sum()
            # On a stiff B, rounding stops the changes from falling; the callers measure its effect.
            if step > 1 and (change < 1e-13 or before / 2 < change < 1e-7):
                return masses
        raise ConvergenceError(
            "The stationary law of (X, φ) is not determined in double precision: X is too near "
            "instability, or parts of the model exchange mass too rarely. Give X a smaller "
            "capacity, or solve those parts as separate models."
        )

    @cached_property
    def drift(self) -> float:
        return float((self.stationary @ self.C).sum())

    @cached_property
    def _resting(self) -> Factors:
        return Factors(-block(self.B, self.zero, self.zero))

    def densities(self, fluxes: Array) -> Array:
        """From rows of fluxes [up, down] across a height, to the density there."""
        return densities(self.B, self.R, self.sign, fluxes)

    def first_motion(self, values: Array) -> Array:
        """Complete columns on (plus, minus) with, where Y rests, their value when it next moves."""
        result = np.empty((self.size, values.shape[1]), np.result_type(values, self.B.dtype))
        result[self.moving] = values
        result[self.zero] = self._resting.solve(block(self.B, self.zero, self.moving) @ values)
        return result

    def D(self) -> Array:
        """The paper's D on (plus, minus), with |dY| as its clock. It is dense, so none is kept."""
        require_memory(3 * self.moving.size * self.size, f"D on {self.size:,} unknowns")
        return core.fluid_generator(self.B, self.R, self.sign)

    @cached_property
    def bandwidth(self) -> int:
        rows, columns = nonzero(self.B)
        rate_rows, rate_columns = nonzero(self.C)
        return int(np.abs(np.r_[rows - columns, rate_rows - rate_columns]).max(initial=0))


def exact_pencil(T: Array, c: Array) -> Pencil:
    """That of X, whose unknowns are the phases."""
    slowness = np.divide(1, np.abs(c), out=np.zeros(c.size), where=c != 0)
    return Pencil(T, np.diag(c), np.diag(slowness), np.sign(c), np.ones(c.size), is_exact=True)
