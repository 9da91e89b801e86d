"""The stationary law when Y has a capacity. It takes the place of Theorem 2.3, and needs no Ψ."""

import numpy as np

from .._support.running import one_thread
from ..core._linalg import Array, Factors, block, dense
from ..core._stationary import fixed_row
from .exponential import Profile
from .fluxes import Fluxes
from .layers import Slab
from .pencil import Boundary, Pencil

_SELDOM = 1e-4  # of all the departures


class Crossings:
    """What the fluxes [up from Y = 0, down from the capacity] leave between the two.

    An `outflow` must be a multiple of the one that `stationary_law` has found.
    """

    _fluxes: Fluxes  # for an outflow that sums to one

    def __init__(self, pencil: Pencil, capacity: float) -> None:
        self.pencil, self.ways_in, self._capacity = pencil, pencil.moving, capacity

    def moments(self, outflow: Array, count: int) -> Array:
        """Row k is ∫ y^k π(y) dy."""
        return self.pencil.densities(self._fluxes.moments(count) * outflow.sum())

    def profile(self, outflow: Array, *accuracy: object) -> Profile:
        """The masses by height. They are exact, whatever accuracy is asked for."""
        fluxes = self._fluxes
        return Profile(
            lambda y: fluxes.at(y, above=True),
            lambda y: fluxes.at(y) * (y <= fluxes.thickness)[:, None],
            fluxes.against,
            self.pencil.densities(np.diag(np.full(outflow.size, outflow.sum()))),
        )

    def stationary_law(self, floor: Boundary, ceiling: Boundary) -> tuple[Array, ...]:
        """The masses on the floor and on the ceiling, the flux off both, and three moments."""
        pencil = self.pencil
        slab = Slab(pencil.D(), pencil.plus.size, self._capacity, pencil.conserves)
        hits_floor, hits_ceiling = slab.layer.to_bottom, slab.layer.to_top
        to_floor, to_ceiling = floor.arriving[pencil.minus], ceiling.arriving[pencil.plus]
        on_floor, on_ceiling = Factors(-floor.B), Factors(-ceiling.B)
        # The cycle leads from one departure from a boundary to the next.
        up_again = to_floor @ on_floor.solve(dense(floor.leaving[:, pencil.plus]))
        down_again = to_ceiling @ on_ceiling.solve(dense(ceiling.leaving[:, pencil.minus]))
        cycle, rising = np.empty((pencil.moving.size,) * 2), pencil.plus.size
        with one_thread.lifted(len(cycle) // 2):
            np.matmul(hits_floor, up_again, out=cycle[:, :rising])
            np.matmul(hits_ceiling, down_again, out=cycle[:, rising:])
        del up_again, down_again  # The memory is at its peak here.
        outflow = _polished(fixed_row(cycle), cycle, rising)

        p = on_floor.solve_rows(outflow @ hits_floor @ to_floor)
        q = on_ceiling.solve_rows(outflow @ hits_ceiling @ to_ceiling)
        self._fluxes = Fluxes(slab, outflow / outflow.sum())
        moments = self.moments(outflow, 3)
        total = p.sum() + q.sum() + moments[0].sum()
        return p / total, q / total, outflow / total, moments / total


def _polished(outflow: Array, cycle: Array, rising: int) -> Array:
    """A boundary that is seldom met is found again from the other, to keep its digits."""
    is_up = np.arange(outflow.size) < rising
    rare = is_up if outflow[is_up].sum() < outflow[~is_up].sum() else ~is_up
    if abs(outflow[rare].sum()) < _SELDOM:
        loops = Factors(np.eye(rare.sum()) - block(cycle, rare, rare))
        outflow[rare] = loops.solve_rows(outflow[~rare] @ block(cycle, ~rare, rare))
    return outflow
