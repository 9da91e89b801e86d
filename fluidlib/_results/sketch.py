"""The joint law as far as the eye can see it: a density, and the mass on lines."""

from typing import NamedTuple

import numpy as np

from .._problems.joint import joint
from .._problems.stationary import Stationary
from .._support.inputs import Array
from .._support.running import one_thread
from .solution import Solution, source_of

_CURVE_POINTS = 2000  # a ray may run far beyond the picture


class Sketch(NamedTuple):
    density: Array  # a row for each y
    change: Array  # from the density on the mesh before
    possible: Array  # whether (X, Y) can be there at all
    rays: list[tuple[Array, Array, float]]  # x, y and the mass of each segment
    on_y: dict[float, float]  # the mass on Y = 0, and on its capacity
    on_levels: dict[float, float]  # the mass on each atom of X, with Y on no boundary


@one_thread
def sketch(solution: Solution, x: Array, y: Array, chosen: list[int]) -> Sketch:
    """On the grid of these levels."""
    # Only rays leave ripples that show.
    law, before = source_of(solution).last_two(wants_finer=lambda law: bool(law.marginals.on_rays))
    xs, ys = (part.ravel() for part in np.meshgrid(x, y))
    density = joint(law, xs, ys, chosen, density=True)
    change = 0 * density if before is law else density - joint(before, xs, ys, chosen, True)
    possible = ~law.geometry.envelope.excludes(xs, ys) if law.geometry else np.ones(xs.size, bool)
    density, change, possible = (own.reshape(y.size, x.size) for own in (density, change, possible))
    on_y = {y: float(law.y.atom_at(y)[chosen].sum()) for y in (0, law.marginals.top)}
    return Sketch(density, change, possible, _rays(law, chosen), on_y, _on_levels(law, chosen))


def _rays(law: Stationary, chosen: list[int]) -> list[tuple[Array, Array, float]]:
    rays = []
    for segment, masses in law.marginals.on_rays:
        if segment.low < segment.high:
            points = 2 if segment.curve is None else _CURVE_POINTS
            x = np.linspace(segment.low, segment.high, points)
            rays.append((x, segment.height(x), float(law.space.by_phase(masses)[chosen].sum())))
    return rays


def _on_levels(law: Stationary, chosen: list[int]) -> dict[float, float]:
    space = law.space
    atoms = ~space.is_density & np.isin(space.phase, chosen)
    above = law.marginals.between
    levels = np.unique(space.level[atoms]).tolist()
    return {level: float(above[atoms & (space.level == level)].sum()) for level in levels}
