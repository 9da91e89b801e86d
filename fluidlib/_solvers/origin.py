"""Where a process starts: at a point, or at random."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._dg.space import Space
from .._laws.distribution import Distribution, reader_of
from .._model.model import Model, checked_level
from .._support.errors import ModelError
from .._support.inputs import Array, phase_index, positive

_LEFT_OUT = 1e-17  # of a start with no upper end
_MOST_POINTS = 100
_ROUNDING = 1e-6


class Point(NamedTuple):
    chance: float
    x: float
    phase: int


class Origin(NamedTuple):
    """Point masses, and a density.

    Attributes
    ----------
    tail : by phase, the mass of the density above some levels; None if there is none
    levels : those of the points, and some that frame the density
    """

    points: list[Point]
    tail: Callable[[Array], Array] | None
    levels: list[float]

    def smooth(self, space: Space) -> Array:
        """The projection of the density on the unknowns."""
        return np.zeros(space.size) if self.tail is None else space.projected(self.tail)

    def masses(self, space: Space) -> Array:
        return sum(
            (p.chance * space.point_mass(p.x, p.phase) for p in self.points), self.smooth(space)
        )


def checked_origin(model: Model, x: Any, phase: Any) -> Origin:
    """x is a level, a scipy.stats law or a Distribution, and the phase is one or a dict of chances.

    They are independent, unless the phase is None and x is a Distribution with phases of its own.
    """
    tail: Callable[[Array], Array] | None = None
    frame: list[float] = []
    if isinstance(x, Distribution):
        measure = reader_of(x).measure
        if abs(measure.mass - 1) > _ROUNDING:
            raise ModelError(f"The start x has a total mass of {measure.mass:.6g}. Use x.given().")
        levels, atoms = measure.atom_levels, measure.atom_masses
        if measure.spread.any():
            tail = measure.tail
            frame = [*measure.first_below(np.array([0.5, 1e-3, _LEFT_OUT]) * measure.spread.sum())]
    elif hasattr(x, "pmf"):
        levels = np.unique(x.ppf(np.linspace(0, 1, 100 * _MOST_POINTS)[1:-1]))
        levels = getattr(
            getattr(x, "dist", x),
            "xk",
            np.arange(levels[0] - _MOST_POINTS, levels[-1] + _MOST_POINTS),
        )
        atoms = x.pmf(levels)[:, None]
    elif hasattr(x, "cdf") and hasattr(x, "support"):
        levels, atoms, (low, high) = np.zeros(0), np.zeros((0, 1)), x.support()
        above, beyond = (x.sf, x.isf) if hasattr(x, "sf") else (x.ccdf, x.iccdf)
        tail = partial(_as_column, above)
        frame = [
            low,
            *beyond(np.array([0.5, 1e-3])),
            high if np.isfinite(high) else beyond(_LEFT_OUT),
        ]
    else:
        levels, atoms = np.array([checked_level(model, x)]), np.ones((1, 1))

    if (
        phase is None
        and isinstance(x, Distribution)
        and reader_of(x).measure.phases == model.phases
    ):
        to_phases = np.eye(len(model.phases))
    else:
        to_phases = np.tile(_chances(model, phase), (atoms.shape[1], 1))
    atoms = atoms @ to_phases
    rows, phases = np.nonzero(np.abs(atoms) > _LEFT_OUT)
    if rows.size > _MOST_POINTS * len(model.phases) or (
        tail is None and abs(atoms.sum() - 1) > _ROUNDING
    ):
        raise ModelError(f"The start x has over {_MOST_POINTS} atoms. Give a law with a density.")
    points = [
        Point(float(atoms[k, i]), checked_level(model, levels[k]), int(i))
        for k, i in zip(rows, phases, strict=True)
    ]
    marks = sorted({*(p.x for p in points), *(checked_level(model, level) for level in frame)})
    return Origin(points, tail and partial(_by_phase, tail, to_phases), marks)


def _as_column(function: Callable[[Array], Array], v: Array) -> Array:
    return function(v)[:, None]


def _by_phase(tail: Callable[[Array], Array], to_phases: Array, v: Array) -> Array:
    return tail(v) @ to_phases


def _chances(model: Model, phase: Any) -> Array:
    chances = np.zeros(len(model.phases))
    is_random = isinstance(phase, Mapping) or hasattr(phase, "items")
    for label, chance in phase.items() if is_random else [(phase, 1)]:
        chances[phase_index(model.phases, label)] += positive(
            chance, f"The chance of {label!r}", or_zero=True
        )
    if abs(chances.sum() - 1) > _ROUNDING:
        raise ModelError(
            f"The chances of the starting phase sum to {chances.sum():g}. Make that 1."
        )
    return chances / chances.sum()
