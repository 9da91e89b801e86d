"""The first passage of Y down to zero, from Ψ(s) and U(s) = D⁻⁻ + D⁻⁺Ψ."""

import numpy as np

from .._support.errors import require_memory
from .._support.exponential import Exponential
from .._support.inputs import Array
from .._support.linalg import block, dense
from .pencil import Pencil
from .psi import solve_riccati


class Descent:
    """From given masses at height y down to zero, through the unknowns `allowed` alone."""

    def __init__(self, whole: Pencil, start: Array, y: float, allowed: Array) -> None:
        self._size, self._y = whole.size, y
        part = whole.restricted(allowed)
        # Mass that can never fall again would make the equations singular, and never returns.
        live = np.intersect1d(
            part.reached(np.flatnonzero(start[allowed])), part.reached(part.minus, backwards=True)
        )
        self.pencil, self.kept = part.restricted(live), allowed[live]
        self.start = start[self.kept]

    def landing(self, s: complex) -> Array:
        """E[exp(-sτ); the state at τ], on all unknowns: start [Ψ(s); I] exp(U(s) y)."""
        masses = np.zeros(self._size, dtype=np.result_type(s, float))
        if not self.pencil.minus.size:
            return masses
        pencil = self.pencil.discounted(s)
        psi, rising = solve_riccati(pencil), pencil.plus.size
        first = pencil.first_motion(self.start)
        row = first[:rising] @ psi + first[rising:]
        if self._y > 0:
            falling = pencil.minus.size
            require_memory((3 * pencil.size + 60 * falling) * falling, "The exponential of U")
            rates = (
                pencil.with_rests(dense(block(pencil.R, pencil.minus, pencil.moving))) @ pencil.B
            )
            U = rates[:, pencil.minus] + rates[:, pencil.plus] @ psi
            row = Exponential(U).rows(row, np.array([self._y]))[0]
        masses[self.kept[pencil.minus]] = row
        return masses
