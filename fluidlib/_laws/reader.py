"""From a measure to the answers that a user gets."""

from copy import copy
from typing import Any

import numpy as np

from .._support.errors import require_memory, warn
from .._support.inputs import Array
from .._support.running import announce_if_slow
from .conditional import Conditional
from .measure import WHOLE, Measure

VISIBLE = 1e-3  # of the height of a plot
_CHECKING = 45  # floats that are kept for each point while meshes are compared
_POINT = 3e-7  # seconds for each point and unknown
_EARLY = 0.1  # of the mass of a time: its lower tail


class Reader:
    """Answers from one measure, taken as it is. The solvers' readers refine a mesh instead."""

    def __init__(self, measure: Measure) -> None:
        self.measure = measure

    def values(self, kind: str, points: Array, chosen: list[int]) -> Array:
        """The "cdf", "sf" or "pdf" at a flat array of points, summed over the chosen phases."""
        return self.checked(kind, self.measure.summed(points, kind, chosen))

    def require_room(self, points: int, repeats: int = 1) -> None:
        """Refuse a query at too many points, or say that it will be slow."""
        require_room_for_points(points, len(self.measure.phases), repeats=repeats)

    def curve(self, kind: str, points: Array, chosen: list[int]) -> Array:
        """The same, but only as accurate as the eye can see."""
        return self.values(kind, points, chosen)

    def checked(self, kind: str, values: Array) -> Array:
        if kind != "pdf":
            return as_probability(values, self.measure.name)
        warn_if_negative(values, self.measure.name, 1 / self.measure.scale)
        return values

    def quantiles(self, q: Array, from_above: bool) -> Array:
        return quantiles_of(self.measure, q, from_above)

    def mean(self) -> float:
        return self.measure.mean()

    def variance(self) -> float:
        return self.measure.variance()

    def moment(self, order: int) -> float:
        return self.measure.moment(order)

    def given(self, chosen: list[int]) -> "Reader":
        other = copy(self)
        other.measure = Conditional(self.measure, chosen)
        return other

    def atom_at(self, level: float) -> float:
        return float(as_probability(self.measure.atom_at(level).sum(), self.measure.name))

    def bulk(self, share: float) -> float:
        """Roughly, a value above all but this share of the mass that is not at zero."""
        measure = self.measure
        tail = share * (measure.mass - measure.atom_at(0).sum())
        value = measure.first_below(np.array([tail]))[0] if tail > 1e-12 else 0
        return float(value) or measure.scale


def require_room_for_points(points: int, phases: int, unknowns: int = 0, repeats: int = 1) -> None:
    """`unknowns` is the size of the first of several meshes, if the query is checked on them."""
    what, remedy = f"A query at {points:,} points", "Ask at fewer points, and interpolate"
    require_memory(points * (6 + 2 * phases + _CHECKING * bool(unknowns)), what, remedy)
    announce_if_slow(points * repeats * _POINT * (phases + unknowns), what, remedy.lower())


def is_early(measure: Measure, q: Array, from_above: bool) -> Array:
    """Which quantiles are in the lower tail of a time, which has relative accuracy too."""
    return (q > 0) & (q < _EARLY * measure.mass) & (measure.is_costly and not from_above)


def quantiles_of(measure: Measure, q: Array, from_above: bool) -> Array:
    result, early = np.empty(q.size), is_early(measure, q, from_above)
    result[~early] = measure.first_below(tails_of(measure, q[~early], from_above))
    if early.any():
        result[early] = measure.first_above(q[early] * (1 - 1e-13))
    return result


def tails_of(measure: Measure, q: Array, from_above: bool) -> Array:
    """The finite masses that are left above the quantiles q."""
    if from_above:
        return q - measure.never
    mass = 1.0 if abs(measure.mass - 1) < WHOLE else measure.mass
    return (mass - q) * (1 + 1e-13)  # so that rounding does not step over an atom


def as_probability(values: Any, name: str) -> Any:
    """Values clipped to [0, 1], with a warning if that hides a visible error."""
    clipped = np.clip(values, 0, 1)
    if (excess := np.nanmax(np.abs(values - clipped), initial=0)) > VISIBLE:
        warn(
            f"A probability of {name} was outside [0, 1] by {excess:.1e}, and was clipped. "
            "The density oscillates: use a finer mesh."
        )
    return clipped


def warn_if_negative(density: Array, name: str, usual_height: float) -> None:
    lowest = np.nanmin(density, initial=0)
    if lowest < -VISIBLE * np.nanmax(density, initial=usual_height):
        warn(
            f"The density of {name} is visibly negative (down to {lowest:.2g}). The DG polynomials "
            "oscillate where the mesh misses a jump or a steep part: use a finer mesh."
        )
