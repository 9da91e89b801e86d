"""Follows the start of a passage exactly, for as long as no change of phase alters its rates.

A point mass is the worst thing to give to polynomials. What the DG solver gets instead is the mass
that leaves the ballistic path, spread along it, at the time and the height at which it does.
"""

from typing import NamedTuple

import numpy as np

from .._dg.space import Space
from .._model.ballistic import Flight, Leg
from .._model.regimes import gauss_rule
from .._queues.descent import Sources
from .._queues.exponential import Exponential
from .._support.inputs import Array
from ..core._linalg import norm

_GONE = 36  # expected jumps, after which what is left on the path is below rounding
_NEVER = 1e-3  # of the fastest rate; it stands for a rate of leaving that is zero
_LEAST_ORDER = 8  # so that the chances of leaving add up to rounding
_PANELS = 1.0  # of the quadrature on a leg, for each cell of the mesh
_ENDS = 4.0 ** -np.arange(1, 7)  # shares of a leg: panels that shrink towards its two ends


class Atom(NamedTuple):
    """Mass that arrives with no change in its rates."""

    time: float
    x: float
    masses: Array  # by phase
    end: int = 0  # 1 for the upper one


def first_flight(
    space: Space, flight: Flight, phase: int, chance: float
) -> tuple[list[Sources], list[Atom]]:
    """What leaves the path, and what lands along it, from a start that has that chance."""
    alike, everywhere = flight.phases, np.eye(flight.phases.size)[flight.phases]
    left, time, parts = chance * everywhere[:, phase], 0.0, []
    for leg in flight.legs:
        staying, jumps = Exponential(leg.T[np.ix_(alike, alike)]), leg.T[alike] * ~alike
        slowest = max(0.0, -np.linalg.eigvals(staying.A).real.max()) if jumps.any() else 0.0
        to_cut = (space.nodes[-1] - leg.x) / leg.c if leg.c > 0 else np.inf
        to_gone = _GONE / (slowest or _NEVER * norm(leg.T)) if jumps.any() else np.inf
        duration = min(leg.duration, to_cut, to_gone)
        if jumps.any() and duration > 0:
            t, weights = _quadrature(space, leg, duration, slowest)
            leaving = weights[:, None] * staying.rows(left, t) @ jumps
            masses = space.point_masses(leg.x + leg.c * t, leaving)
            parts.append(Sources(masses, leg.height(t).clip(0), time + t))
        if not np.isfinite(duration):  # it never lands, and nothing leaves it
            return parts, []
        end = np.array([duration])
        left, time = staying.rows(left, end)[0], time + duration
        is_whole = duration >= leg.duration * (1 - 1e-12)
        if not is_whole or (leg is flight.legs[-1] and flight.hit is None):
            # DG takes what is left where the flight stops.
            after = (
                left @ everywhere @ leg.jumps
                if is_whole and leg.jumps is not None
                else left @ everywhere
            )
            masses = space.point_masses(
                np.clip(leg.x + leg.c * end, 0, space.nodes[-1]), after[None]
            )
            return [*parts, Sources(masses, leg.height(end).clip(0), np.array([time]))], []
    assert flight.hit is not None
    return parts, [Atom(flight.hit.time, flight.hit.x, left @ everywhere)]


def _quadrature(space: Space, leg: Leg, duration: float, rate: float) -> tuple[Array, Array]:
    """Times along a leg. The rule follows the cells, and gets finer with the mesh."""
    crossings = (space.nodes - leg.x) / leg.c if leg.c else np.zeros(0)
    even = np.linspace(0, duration, 2 + int(space.widths.size * _PANELS + rate * duration / 4))
    edges = np.r_[crossings, even, duration * _ENDS, duration * (1 - _ENDS)]
    edges = np.unique(edges[(edges >= 0) & (edges <= duration)])
    t, weights = gauss_rule(edges, max(space.mesh.degree + 1, _LEAST_ORDER))
    return t.ravel(), weights.ravel()
