"""The first passage of Y down to zero, from Ψ(s) and U(s) = D⁻⁻ + D⁻⁺Ψ."""

import numpy as np

from .._queues.exponential import Exponential
from .._support.errors import require_memory
from .._support.inputs import Array
from ..core._linalg import block
from .pencil import Pencil
from .unbounded import verified_psi, work_of


class Descent:
    """From a start at the height y down to zero, through the unknowns `allowed` alone."""

    def __init__(self, whole: Pencil, start: Array, y: float, allowed: Array) -> None:
        self._size, part = whole.size, whole.restricted(allowed)
        # Mass that can never fall again would make the equations singular, and never returns.
        starts = np.flatnonzero(start[allowed])
        live, _ = part.graph.on_the_way(starts, part.minus)
        self.pencil, self.kept = part.restricted(live), allowed[live]
        if self.pencil.conserves and live.size and len(self.pencil.graph.closed_classes()) > 1:
            self.pencil = self.pencil.leaky()  # it has no one drift, and no one null vector
        self._start, self._y = start[self.kept], y
        self.work = work_of(self.pencil.sign, self.pencil.bandwidth, is_bounded=False)

    def transform(self, s: complex) -> Array:
        """E[exp(-sτ); the state at τ], on all unknowns: α [Ψ(s); I] exp(U(s) y).

        The second row is for the upper end, which a descent does not have.
        """
        masses = np.zeros((2, self._size), dtype=np.result_type(s, float))
        if not self.pencil.minus.size:
            return masses
        pencil = self.pencil.discounted(s)
        psi = verified_psi(pencil)
        back_at_height = pencil.first_motion(np.r_[psi, np.eye(pencil.minus.size)])
        row = self._start @ back_at_height
        if self._y:
            falling = pencil.minus.size
            require_memory((3 * pencil.size + 60 * falling) * falling, "The exponential of U")
            U = block(pencil.R, pencil.minus, pencil.minus) @ (
                pencil.B[pencil.minus] @ back_at_height
            )
            row = Exponential(U).rows(row, np.array([self._y]))[0]
        masses[0, self.kept[pencil.minus]] = row
        return masses
