"""The joint law as far as the eye can see it: a density, and the mass on lines and points."""

from typing import NamedTuple

import numpy as np

from .._dg.space import level_law
from .._laws.distribution import source_of
from .._support.inputs import Array
from .._support.running import one_thread
from .joint import joint
from .solution import Solution
from .stationary import Stationary

_CURVE_POINTS = 2000  # a ray may run far beyond the picture
_JUST_BELOW = 1 - 1e-7


class Line(NamedTuple):
    """Mass with one buffer on an atom, and the other spread out."""

    buffer: str  # the one on the atom
    level: float
    mass: float
    by_pixel: Array


class Sketch(NamedTuple):
    density: Array  # a row for each y
    change: Array  # from the density on the mesh before
    possible: Array  # whether (X, Y) can be there at all
    rays: list[tuple[Array, Array, float]]  # x, y and the mass of each segment
    lines: list[Line]
    points: dict[tuple[float, float], float]  # the mass with both buffers on an atom


@one_thread
def sketch(solution: Solution, x_edges: Array, y_edges: Array, chosen: list[int]) -> Sketch:
    """On the pixels between these levels."""
    # Only rays leave ripples that show.
    law, before = source_of(solution).last_two(wants_finer=lambda law: bool(law.marginals.on_rays))
    x, y = ((edges[:-1] + edges[1:]) / 2 for edges in (x_edges, y_edges))
    xs, ys = (part.ravel() for part in np.meshgrid(x, y))
    density = joint(law, xs, ys, chosen, density=True)
    change = 0 * density if before is law else density - joint(before, xs, ys, chosen, True)
    possible = ~law.plan.envelope.excludes(xs, ys) if law.plan else np.ones(xs.size, bool)
    density, change, possible = (a.reshape(y.size, x.size) for a in (density, change, possible))
    across, on_boundaries = _on_boundaries_of_y(law, x_edges, chosen)
    upright, inside = _on_atoms_of_x(law, y_edges, chosen)
    lines, points = across + upright, on_boundaries | inside
    return Sketch(density, change, possible, _rays(law, chosen), lines, points)


def _rays(law: Stationary, chosen: list[int]) -> list[tuple[Array, Array, float]]:
    rays = []
    for segment, masses in law.marginals.on_rays:
        if segment.low < segment.high:
            points = 2 if segment.curve is None else _CURVE_POINTS
            x = np.linspace(segment.low, segment.high, points)
            rays.append((x, segment.height(x), float(law.space.by_phase(masses)[chosen].sum())))
    return rays


def _on_boundaries_of_y(
    law: Stationary, edges: Array, chosen: list[int]
) -> tuple[list[Line], dict[tuple[float, float], float]]:
    marginals, lines, points = law.marginals, [], {}
    for y, masses in marginals.atoms.items():
        of_x = level_law(law.space, masses)
        by_pixel = -np.diff(of_x.tail(edges)[:, chosen].sum(axis=1))
        lines.append(Line("Y", y, float(of_x.spread[chosen].sum()), by_pixel))
        for x, atom in zip(of_x.atom_levels.tolist(), of_x.atom_masses, strict=True):
            points[x, y] = float(atom[chosen].sum())
    return lines, points


def _on_atoms_of_x(
    law: Stationary, edges: Array, chosen: list[int]
) -> tuple[list[Line], dict[tuple[float, float], float]]:
    """With Y on none of its sides."""
    space, points, lines = law.space, dict[tuple[float, float], float](), []
    for segment, masses in law.marginals.on_rays:
        if segment.low == segment.high:
            place = segment.low, segment.y_ends[0]
            points[place] = points.get(place, 0) + float(space.by_phase(masses)[chosen].sum())
    atoms, y = ~space.is_density & np.isin(space.phase, chosen), edges * _JUST_BELOW
    for level in np.unique(space.level[atoms]).tolist():
        up_to = joint(law, np.full(y.size, level), y, chosen, False)
        below = joint(law, np.full(y.size, level * _JUST_BELOW or -1), y, chosen, False)
        cdf, mass = up_to - below, law.marginals.between[atoms & (space.level == level)].sum()
        for height, masses in law.marginals.atoms.items():
            cdf -= masses[atoms & (space.level == level)].sum() * (y >= height)
        for (x, height), on_point in points.items():
            if x == level:
                cdf, mass = cdf - on_point * (y >= height), mass - on_point
        lines.append(Line("X", level, float(mass), np.diff(cdf)))
    return lines, points
