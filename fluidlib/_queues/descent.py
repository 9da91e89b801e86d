"""The first passage of Y down to zero, from Ψ(s) and U(s) = D⁻⁻ + D⁻⁺Ψ."""

from typing import NamedTuple

import numpy as np

from .._queues.exponential import Exponential
from .._support.errors import require_memory
from .._support.inputs import Array
from ..core._linalg import block
from .pencil import Pencil
from .unbounded import verified_psi


class Sources(NamedTuple):
    """Rows of masses, each of which sets out from its own height at its own time."""

    masses: Array
    heights: Array
    times: Array

    @classmethod
    def at(cls, masses: Array, height: float) -> "Sources":
        return cls(masses[None], np.array([height]), np.zeros(1))

    @classmethod
    def joined(cls, parts: list["Sources"], size: int) -> "Sources":
        nothing = cls(np.zeros((0, size)), np.zeros(0), np.zeros(0))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


class Descent:
    """From the sources down to zero, through the unknowns `allowed` alone."""

    def __init__(self, whole: Pencil, sources: Sources, allowed: Array) -> None:
        self._size, part = whole.size, whole.restricted(allowed)
        # Mass that can never fall again would make the equations singular, and never returns.
        starts = np.flatnonzero(sources.masses[:, allowed].any(axis=0))
        live, _ = part.graph.on_the_way(starts, part.minus)
        self.pencil, self.kept = part.restricted(live), allowed[live]
        if self.pencil.conserves and live.size and len(self.pencil.graph.closed_classes()) > 1:
            self.pencil = self.pencil.leaky()  # it has no one drift, and no one null vector
        self._sources = sources._replace(masses=sources.masses[:, self.kept])

    def transform(self, s: complex) -> Array:
        """E[exp(-sτ); the state at τ], on all unknowns: the sum of α [Ψ(s); I] exp(U(s) y).

        The second row is for the upper end, which a descent does not have.
        """
        masses = np.zeros((2, self._size), dtype=np.result_type(s, float))
        if not self.pencil.minus.size:
            return masses
        pencil, (starts, heights, times) = self.pencil.discounted(s), self._sources
        psi = verified_psi(pencil)
        back_at_height = pencil.first_motion(np.r_[psi, np.eye(pencil.minus.size)])
        rows = np.exp(-s * times)[:, None] * (starts @ back_at_height)
        if heights.any():
            falling = pencil.minus.size
            require_memory((3 * pencil.size + 60 * falling) * falling, "The exponential of U")
            U = block(pencil.R, pencil.minus, pencil.minus) @ (
                pencil.B[pencil.minus] @ back_at_height
            )
            rows = Exponential(U).total(rows, heights)[None]
        masses[0, self.kept[pencil.minus]] = rows.sum(axis=0)
        return masses
