"""The stationary law when Y has a capacity. It takes the place of Theorem 2.3, and needs no Ψ."""

from typing import NamedTuple

import numpy as np

from .._laws.slab import Slab
from .._support.inputs import Array
from .._support.linalg import Factors, block
from .boundary import Boundary
from .pencil import Pencil
from .stationary import fixed_row

_SELDOM = 1e-4  # of all the departures


class Crossings:
    """What the fluxes [up from Y = 0, down from the capacity] leave between the two."""

    def __init__(self, pencil: Pencil, capacity: float) -> None:
        self.pencil = pencil
        self.slab = Slab(pencil.D, pencil.plus.size, capacity, pencil.conserves)

    def densities(self, fluxes: Array) -> Array:
        pencil = self.pencil
        return pencil.with_rests(fluxes @ block(pencil.R, pencil.moving, pencil.moving))

    def moments(self, outflow: Array, count: int) -> Array:
        """Row k is ∫ y^k π(y) dy."""
        return self.densities(self.slab.moments(outflow, count))


class BoundedLaw(NamedTuple):
    excursions: Crossings
    p: Array  # on the unknowns that the floor holds
    q: Array  # on those that the ceiling holds
    outflow: Array  # from both
    moments: Array


def bounded_law(pencil: Pencil, floor: Boundary, ceiling: Boundary, capacity: float) -> BoundedLaw:
    crossings = Crossings(pencil, capacity)
    layer, rising = crossings.slab.layer, pencil.plus.size
    to_floor, to_ceiling = floor.arriving[pencil.minus], ceiling.arriving[pencil.plus]
    hits_floor = np.r_[layer.up_back, layer.down_through]
    hits_ceiling = np.r_[layer.up_through, layer.down_back]
    # From one departure from a boundary to the next.
    up_again = hits_floor @ (to_floor @ floor.departures(pencil.plus))
    down_again = hits_ceiling @ (to_ceiling @ ceiling.departures(pencil.minus))
    cycle = np.hstack([up_again, down_again])
    outflow = _polished(fixed_row(cycle), cycle, rising)
    p, q = (
        floor.stays(outflow @ hits_floor @ to_floor),
        ceiling.stays(outflow @ hits_ceiling @ to_ceiling),
    )
    moments = crossings.moments(outflow, 3)
    total = p.sum() + q.sum() + moments[0].sum()
    return BoundedLaw(crossings, p / total, q / total, outflow / total, moments / total)


def _polished(outflow: Array, cycle: Array, rising: int) -> Array:
    """A boundary that is seldom met is found again from the other, to keep its digits."""
    is_up = np.arange(outflow.size) < rising
    rare = is_up if outflow[is_up].sum() < outflow[~is_up].sum() else ~is_up
    if abs(outflow[rare].sum()) < _SELDOM:
        loops = Factors(np.eye(rare.sum()) - block(cycle, rare, rare))
        outflow[rare] = loops.solve_rows(outflow[~rare] @ block(cycle, ~rare, rare))
    return outflow
