"""Follows the start of a passage exactly, for as long as no change of phase alters its rates.

A point mass is the worst thing to give to polynomials. What the DG solver gets instead is the mass
that leaves the ballistic path, spread along it, at the time and the height at which it does.
"""

from typing import NamedTuple

import numpy as np

from .._dg.space import Space
from .._model.ballistic import Flight, Leg
from .._model.regimes import gauss_rule
from .._riccati.descent import Sources
from .._support.exponential import Exponential
from .._support.inputs import Array

_GONE = 36  # expected jumps, after which what is left on the path is below rounding
_PANELS = 1.0  # of the quadrature on a leg, for each cell of the mesh
_ENDS = 4.0 ** -np.arange(1, 7)  # shares of a leg: panels that shrink towards its two ends


class Atom(NamedTuple):
    """Mass that arrives with no change in its rates."""

    time: float
    x: float
    masses: Array  # by phase


def first_flight(space: Space, flight: Flight, phase: int) -> tuple[Sources, Atom | None]:
    T, alike = space.model.T, flight.phases
    staying, jumps = Exponential(T[np.ix_(alike, alike)]), T[alike] * ~alike
    slowest = -np.linalg.eigvals(staying.A).real.max() if jumps.any() else 0.0
    left, time, parts = np.eye(len(T))[phase, alike], 0.0, []
    for leg in flight.legs:
        to_cut = (space.nodes[-1] - leg.x) / leg.c if leg.c > 0 else np.inf
        duration = min(leg.duration, to_cut, _GONE / slowest - time if slowest else np.inf)
        if jumps.any() and duration > 0:
            t, weights = _quadrature(space, leg, duration, slowest)
            leaving = weights[:, None] * staying.rows(left, t) @ jumps
            masses = space.point_masses(leg.x + leg.c * t, leaving)
            parts.append(Sources(masses, leg.height(t).clip(0), time + t))
        if not np.isfinite(duration):  # it never lands, and nothing leaves it
            return Sources.joined(parts, space.size), None
        left, time = staying.rows(left, np.array([duration]))[0], time + duration
        if duration < leg.duration * (1 - 1e-12):  # DG takes what is left where the flight stops
            end = np.array([duration])
            masses = space.point_masses(
                np.minimum(leg.x + leg.c * end, space.nodes[-1]),
                (left @ np.eye(len(T))[alike])[None],
            )
            parts.append(Sources(masses, leg.height(end).clip(0), np.array([time])))
            return Sources.joined(parts, space.size), None
    landing = flight.landing
    atom = landing and Atom(landing.time, landing.x, left @ np.eye(len(T))[alike])
    return Sources.joined(parts, space.size), atom


def _quadrature(space: Space, leg: Leg, duration: float, rate: float) -> tuple[Array, Array]:
    """Times along a leg. The rule follows the cells, and gets finer with the mesh."""
    crossings = (space.nodes - leg.x) / leg.c if leg.c else np.zeros(0)
    even = np.linspace(0, duration, 2 + int(space.widths.size * _PANELS + rate * duration / 4))
    edges = np.r_[crossings, even, duration * _ENDS, duration * (1 - _ENDS)]
    edges = np.unique(edges[(edges >= 0) & (edges <= duration)])
    t, weights = gauss_rule(edges, space.mesh.degree + 1)
    return t.ravel(), weights.ravel()
