"""Where a process starts: at a point, or at random."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._dg.mesh import Mesh, aligned, with_nodes
from .._dg.space import Space
from .._geometry.partition import Regimes
from .._laws.distribution import Distribution, measure_of
from .._laws.measure import WHOLE, first_below
from .._model.model import Model, c_rates
from .._model.questions import checked_level, require_possible
from .._model.scan import Panels, copy_of_tail
from .._support.errors import ModelError
from .._support.inputs import Array, phase_index, positive
from .._support.storage import builds, reduced

_LEFT_OUT = 1e-17  # of a start with no upper end
_TAIL_NOISE = 1e-7  # a tail that is computed as 1 - cdf, or by quadrature, may stop falling here
_STRIDE = 1.2  # from one level to the next in the search for that end
_MOST_POINTS = 100
_TABLE = 2000  # levels between each two that frame a density
_RULED_OUT = 1e-9  # a smaller mass in a mode that cannot be there is rounding
_TYPED_DIGITS = 1e-6  # by how much chances may miss a total of one


class Point(NamedTuple):
    chance: float
    x: float
    phase: int


class InitialLaw(NamedTuple):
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

    def by_phase(self, model: Model) -> Array:
        chances = np.zeros(len(model.phases)) if self.tail is None else self.tail(np.zeros(1))[0]
        for point in self.points:
            chances[point.phase] += point.chance
        return chances.clip(0)

    def phases(self, model: Model) -> Array:
        return self.by_phase(model) > 0

    def require_possible(self, model: Model, y: float) -> None:
        """Refuse it if some of its mass is in a mode that its levels rule out."""
        is_phase = np.eye(len(model.phases), dtype=bool)
        for point in self.points:
            require_possible(model, point.x, y, is_phase[point.phase] & (point.chance > _RULED_OUT))
        if self.tail and (model.on_x or model.on_y):
            edges = np.union1d(self.levels, [*(model.on_x or ())])
            middles, masses = (edges[:-1] + edges[1:]) / 2, -np.diff(self.tail(edges), axis=0)
            for x, by_phase in zip(middles, masses, strict=True):
                require_possible(model, x, y, by_phase > _RULED_OUT)

    def quantile_function(self) -> Callable[[Array], tuple[Array, Array]]:
        """From uniform numbers to levels and phases. The density is read from a fine table."""
        rows = [(point.chance, point.x, point.x, point.phase) for point in self.points]
        table = np.reshape(rows, (-1, 4))
        if self.tail is not None:
            ends, shares = np.array(self.levels), np.linspace(0, 1, _TABLE) ** 3
            x = np.unique(ends[:-1, None] + np.diff(ends)[:, None] * shares)
            for phase, chances in enumerate(-np.diff(self.tail(x), axis=0).T):
                table = np.r_[table, np.c_[chances, x[:-1], x[1:], np.full(chances.size, phase)]]
        chances, low, high, phases = table[table[:, 0] > 0].T
        below = np.r_[0, chances.cumsum()] / chances.sum()

        def quantile(u: Array) -> tuple[Array, Array]:
            k = np.searchsorted(below[:-1], u, side="right") - 1
            share = (u - below[k]) / (below[k + 1] - below[k])
            return low[k] + share * (high[k] - low[k]), phases[k].astype(int)

        return quantile

    def fitted(self, mesh: Mesh, regimes: Regimes) -> Mesh:
        """A given mesh, with nodes on the breaks and wherever X starts at rest."""
        c = c_rates(regimes.model)
        resting = [x for _, x, phase in self.points if c[phase](x) == 0 and not mesh.end_cells]
        return with_nodes(aligned(mesh, regimes), resting)

    def masses(self, space: Space) -> Array:
        on_points = (chance * space.point_mass(x, phase) for chance, x, phase in self.points)
        return sum(on_points, self.smooth(space))


@builds("start law")
class StartLaw(NamedTuple):
    """A scipy.stats law as data: its atoms, or else its tail and the levels that frame it."""

    levels: Array
    chances: Array
    tail: Panels | None = None
    frame: tuple[float, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(("start law", self._asdict()))

    def above(self, v: Array) -> Array:
        assert self.tail is not None
        low, high = self.tail.edges[[0, -1]]
        return np.where(v <= low, 1.0, self.tail(v.clip(low, high)) * (v < high))[:, None]


def frozen_start(model: Model, x: Any, phase: Any) -> dict[str, Any]:
    """The arguments x and phase, copied so that nothing the user does later can change them."""
    if getattr(x, "numargs", 0) or (isinstance(x, type) and hasattr(x, "support")):
        raise ModelError(
            "The start x is a family of laws. Freeze it with its parameters, as in stats.gamma(2)."
        )
    if hasattr(x, "cdf") and hasattr(x, "support"):
        x = _continuous(model, x) if _has_density(x) else _discrete(x)
    elif not isinstance(x, Distribution | StartLaw):
        x = checked_level(model, x)
    return {"x": x, "phase": dict(phase.items()) if hasattr(phase, "items") else phase}


def _has_density(law: Any) -> bool:
    """SciPy's newer discrete laws have a pdf too, which is infinite on their atoms."""
    return hasattr(law, "pdf") and not (hasattr(law, "icdf") and np.isinf(law.pdf(law.median())))


def _discrete(law: Any) -> StartLaw:
    family, quantile = getattr(law, "dist", law), getattr(law, "ppf", None) or law.icdf
    if hasattr(family, "xk"):  # a table of values, which may have been shifted
        return StartLaw(family.xk + (law.support()[0] - family.xk[0]), family.pk.copy())
    median = quantile(0.5)
    levels = median + np.arange(-2 * _MOST_POINTS, 2 * _MOST_POINTS + 1)
    if not hasattr(law, "sf"):
        return StartLaw(levels, law.pmf(levels))
    # With a shift such as 0.1, rounding would put the levels just beside the atoms.
    edges = np.r_[levels - 0.5, levels[-1] + 0.5]
    chances = np.where(levels < median, np.diff(law.cdf(edges)), -np.diff(law.sf(edges)))
    return StartLaw(levels, chances)


def _continuous(model: Model, law: Any) -> StartLaw:
    above, beyond = (law.sf, law.isf) if hasattr(law, "sf") else (law.ccdf, law.iccdf)
    (low, high), (median, far) = law.support(), beyond(np.array([0.5, 1e-3]))
    levels = low, median, far, high if np.isfinite(high) else _end_of_tail(above, median, far)
    frame = tuple(checked_level(model, level) for level in levels)
    return StartLaw(np.zeros(0), np.zeros(0), copy_of_tail(above, frame[0], frame[-1]), frame)


def _end_of_tail(above: Callable[[float], float], median: float, level: float) -> float:
    """Where a tail is negligible, or lost in rounding. SciPy's `isf` often fails that far out."""
    left = above(level)
    while left > _LEFT_OUT and median < level < math.inf:
        further = median + _STRIDE * (level - median)
        if not (rest := above(further)) < left and not rest > _TAIL_NOISE:
            break
        level, left = further, rest
    return level


def initial_law(model: Model, x: Any, phase: Any) -> InitialLaw:
    """For a start from `frozen_start`.

    x and the phase are independent, unless the phase is None and x is a Distribution with phases.
    """
    tail: Callable[[Array], Array] | None = None
    frame: list[float] = []
    if isinstance(x, Distribution):
        measure = measure_of(x)
        if abs(measure.mass - 1) > _TYPED_DIGITS:
            raise ModelError(f"The start x has a total mass of {measure.mass:.6g}. Use x.given().")
        levels, atoms = measure.atom_levels, measure.atom_masses
        if measure.spread.any():
            tail = measure.tail
            edges, total = measure.edges[np.isfinite(measure.edges)], measure.spread.sum()
            lowest = edges[tail(edges).sum(axis=1) > total * (1 - WHOLE)].max(initial=0)
            frame = [lowest, *first_below(measure, np.array([0.5, 1e-3, _LEFT_OUT]) * total)]
    elif isinstance(x, StartLaw):
        levels, atoms, frame = x.levels, x.chances[:, None], [*x.frame]
        tail = x.above if x.tail else None
    else:
        levels, atoms = np.array([x]), np.ones((1, 1))

    if phase is None and isinstance(x, Distribution) and measure_of(x).phases == model.phases:
        to_phases = np.eye(len(model.phases))
    else:
        to_phases = np.tile(_chances(model, phase), (atoms.shape[1], 1))
    atoms = atoms @ to_phases
    rows, phases = np.nonzero(np.abs(atoms) > _LEFT_OUT)
    if rows.size > _MOST_POINTS * len(model.phases) or (
        tail is None and abs(atoms.sum() - 1) > _TYPED_DIGITS
    ):
        raise ModelError(f"The start x has over {_MOST_POINTS} atoms. Give a law with a density.")
    points = [
        Point(float(atoms[k, i]), checked_level(model, levels[k]), int(i))
        for k, i in zip(rows, phases, strict=True)
    ]
    marks = sorted({*(p.x for p in points), *(checked_level(model, level) for level in frame)})
    return InitialLaw(points, tail and partial(_by_phase, tail, to_phases), marks)


def _by_phase(tail: Callable[[Array], Array], to_phases: Array, v: Array) -> Array:
    return tail(v) @ to_phases


def _chances(model: Model, phase: Any) -> Array:
    chances = np.zeros(len(model.phases))
    for label, chance in phase.items() if isinstance(phase, Mapping) else [(phase, 1)]:
        index = phase_index(model.phases, label)
        chances[index] += positive(chance, f"The chance of {label!r}", or_zero=True)
    if abs(chances.sum() - 1) > _TYPED_DIGITS:
        raise ModelError(
            f"The chances of the starting phase sum to {chances.sum():g}. Make that 1."
        )
    return chances / chances.sum()
