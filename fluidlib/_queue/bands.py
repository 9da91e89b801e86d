"""A band: a range of heights in which one pencil holds. It is finite, or open at the top.

The *ways in* are the rising unknowns at the bottom, and then the falling ones at the top. A row of
*fates* tells where mass leaves, at the top and then at the bottom, and ends in LOST and TIME.
There is a row for each way in, and a last one for any start inside the band.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import core
from .._support.errors import require_memory
from .._support.inputs import Array
from .._support.markov import LOST, TIME, absorbed
from ..core._linalg import Factors, Matrix, block, dense, plus_diagonal
from .banded import Resolvent
from .exponential import Exponential, Profile, Trajectory, reduced_trajectory
from .layers import Doublings, Fluxes, Stack, reflection
from .pencil import Pencil
from .psi import verified_psi, work_of

_SMALL_K = 200  # up to this size it is quicker to form K than to work round it


class Band(NamedTuple):
    pencil: Pencil
    width: float


class Inside(NamedTuple):
    """A row of masses that start at one height; with none, a row for each Legendre term in it."""

    masses: Array
    height: float | None = None


def onward(
    B: Matrix, waiting: Array, going: Array, s: complex, is_exact: bool, is_timed: Any = 1.0
) -> Array:
    """For each state: the first of the states `going` that it gets to, what is lost, and the time.

    The `waiting` states are eliminated. Mass is lost in any other, and at the rate s as it waits.
    """
    require_memory(3 * B.shape[0] * going.size, f"A finite Y on {B.shape[0]:,} unknowns")
    table = np.zeros((B.shape[0], going.size + 2), dtype=np.result_type(s, float))
    table[:, LOST] = 1
    table[going, LOST] = table[waiting, LOST] = 0
    table[going, np.arange(going.size)] = 1
    if waiting.size:
        rows = B[waiting]
        exits = rows @ table
        exits[:, LOST] += s * is_timed
        exits[:, TIME] += is_timed
        if is_exact:
            table[waiting] = absorbed(dense(rows[:, waiting]), exits)
        else:
            table[waiting] = Factors(plus_diagonal(-rows[:, waiting], s * is_timed)).solve(exits)
    return table


class _Restricted:
    """A band on some of its `states`. What leaves those is lost.

    Attributes
    ----------
    pencil : on those states
    rising, falling, ways_in : by their numbers among all the unknowns
    work : the multiply-adds that its fates take, if they grow with a mesh
    entering : the long-run flux on the ways in, once `enter` has been told it
    """

    entering: Array

    def __init__(self, band: Band, states: Array) -> None:
        self._whole, self.width, self.states = band.pencil, band.width, states
        self.pencil = pencil = band.pencil.restricted(states)
        self.rising, self.falling = states[pencil.plus], states[pencil.minus]
        is_finite = math.isfinite(band.width)
        self.ways_in = states[pencil.moving if is_finite else pencil.plus]
        self.work = 0.0 if pencil.is_exact else work_of(pencil.sign, pencil.bandwidth, is_finite)

    def _generator(self, s: complex) -> tuple[Array, Array]:
        """D(s), with the loss and the time for each unit of height; and its `onward`."""
        B, pencil, moving = self._whole.B, self.pencil, self.states[self.pencil.moving]
        until_moving = onward(B, self.states[pencil.zero], moving, s, pencil.is_exact)
        rates = B[moving] @ until_moving
        rates[:, LOST:] += [s, 1]
        rates[np.diag_indices(moving.size)] -= s
        if pencil.is_exact:  # Then the diagonal has no rounding of its own.
            np.fill_diagonal(rates, 0)
            np.fill_diagonal(rates, -rates[:, :TIME].sum(axis=1))
        return block(pencil.R, pencil.moving, pencil.moving) @ rates, until_moving


class FiniteBand(_Restricted):
    """It is solved by layers, which need no Ψ, so the drift may have any sign."""

    def _layers(self, D: Array, thickness: float) -> Doublings:
        return Doublings(D, self.rising.size, thickness, self.pencil.is_exact)

    def fates(self, s: complex, start: Inside | None = None) -> Array:
        """If mass is lost at the rate s. With no s and no start, it keeps what `enter` needs."""
        D, until_moving = self._generator(s)
        if start is None:
            self._slab = self._layers(D, self.width)
            del D, until_moving  # The memory is at its peak in the doublings.
            return np.pad(self._slab.fates(keeps_middles=not s), ((0, 1), (0, 0)))
        moving = start.masses @ until_moving
        if start.height is None:
            fates, means = self._layers(D, self.width).mean_fates(len(moving) - 1)
        else:
            parts = start.height, self.width - start.height
            by_part = {part: self._layers(D, part).fates() for part in set(parts)}
            stack = Stack(by_part[parts[0]], by_part[parts[1]], self.rising.size)
            fates, means = stack.fates(), stack.from_middle[None]
        row = np.tensordot(moving[:, :LOST], means, 2)
        row[LOST:] += moving[0, LOST:]
        return np.vstack([fates, row])

    def enter(self, flux: Array) -> None:
        self.entering, self._fluxes = flux, Fluxes(self._slab, flux / (flux.sum() or 1))
        del self._slab

    def moments(self, count: int) -> Array:
        """Row k is ∫ y^k π(y) dy."""
        return self.pencil.densities(self._fluxes.moments(count) * self.entering.sum())

    def profile(self, *accuracy: object) -> Profile:
        """The masses by height. They are exact, whatever accuracy is asked for."""
        fluxes = self._fluxes
        return Profile(
            lambda y: fluxes.at(y, above=True),
            lambda y: fluxes.at(y) * (y <= self.width)[:, None],
            fluxes.against,
            self.pencil.densities(np.diag(np.full(self.entering.size, self.entering.sum()))),
        )


class OpenBand(_Restricted):
    """What enters it comes back by Ψ, and leaves the density `entering` exp(K y) A on its way.

    Ψ may be thin, so D is never formed. Nor is a large K, which is sparse plus low rank.
    """

    def __init__(self, band: Band, states: Array) -> None:
        super().__init__(band, states)
        pencil = self.pencil
        is_thin = pencil.plus.size > max(_SMALL_K, 2 * pencil.minus.size)
        self._is_large = is_thin and not pencil.is_exact
        if not pencil.is_exact and pencil.conserves and len(pencil.graph.closed_classes()) > 1:
            self.pencil = pencil.leaky()  # It has no one drift, and no one null vector.

    @cached_property
    def psi(self) -> Array:
        if self.pencil.is_exact:
            return reflection(self._generator(0)[0], self.rising.size)
        return verified_psi(self.pencil)

    def fates(self, s: complex, start: Inside | None = None) -> Array:
        """A start α at the height y has α [Ψ(s); I] exp(U(s) y), where U = D⁻⁻ + D⁻⁺Ψ.

        Nothing leaves at the top, and neither the loss nor the time is kept.
        """
        pencil, minus = self.pencil.discounted(s), self.pencil.minus
        psi, row = verified_psi(pencil) if s else self.psi, np.zeros(minus.size)
        if start:
            back_at_height = pencil.first_motion(np.r_[psi, np.eye(minus.size)])
            row = start.masses[0, self.states] @ back_at_height
        if start and start.height:
            require_memory((3 * pencil.size + 60 * minus.size) * minus.size, "The exponential of U")
            U = block(pencil.R, minus, minus) @ (pencil.B[minus] @ back_at_height)
            row = Exponential(U).rows(row, np.array([start.height]))[0]
        return np.pad(np.vstack([psi, row]), ((0, 0), (0, 2)))

    def enter(self, flux: Array) -> None:
        self.entering = flux

    @cached_property
    def level_matrices(self) -> tuple[Array, Array]:
        """K and A."""
        pencil, size = self.pencil, len(self.psi)
        require_memory(4 * size * pencil.size, f"The dense K of size {size:,}")
        return core.level_matrices(pencil.B, pencil.R, pencil.sign, self.psi)

    @property
    def decay(self) -> float:
        """The rate at which the density falls in the end; 0 if nothing rises."""
        if not self.rising.size:
            return 0.0
        return max(0.0, -np.linalg.eigvals(self.level_matrices[0]).real.max())

    def resolvent(self, shift: float) -> Callable[[Array], Array]:
        """Multiplies a row by (shift - K)⁻¹."""
        if self._is_large:
            return Resolvent(self.pencil, self.psi, shift)
        return Factors(plus_diagonal(-self.level_matrices[0], shift)).solve_rows

    def densities(self, rising: Array) -> Array:
        """Multiplies rows by A."""
        if self._is_large:
            return self.pencil.densities(np.hstack([rising, rising @ self.psi]))
        return rising @ self.level_matrices[1]

    def moments(self, count: int) -> Array:
        return core.moments(self.entering, self.resolvent(0.0), self.densities, count)

    def profile(
        self, shift: float = 0.0, observe: Callable[[Profile], Array] | None = None, tol: float = 0
    ) -> Profile:
        """The masses by height: exact, or so accurate that what `observe` sees is within `tol`.

        `shift` is one over the scale of y on which they have their features.
        """

        def along(path: Trajectory) -> Profile:
            exponential, integrated = path.exponential, path.exponential.integral(path.start)
            return Profile(
                lambda y: exponential.rows(integrated, y),
                lambda y: exponential.rows(path.start, y),
                lambda U: exponential.against(path.start, U),
                self.densities(path.basis),
            )

        def seen(path: Trajectory) -> Array:
            return observe(along(path)) if observe else path.start

        start = self.entering
        if observe and (reduced := reduced_trajectory(start, self.resolvent, shift, seen, tol)):
            return along(reduced)
        require_memory(40 * start.size**2, f"The exponential of K, of size {start.size:,},")
        return along(Trajectory(Exponential(self.level_matrices[0]), start, np.eye(start.size)))
