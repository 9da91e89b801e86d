"""The numbers of one law as they were computed, before any check or clipping; and its quantiles."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._queue.inversion import WINDOW
from .._support.errors import ModelError, warn
from .._support.inputs import Array
from .query import Need, Values

VISIBLE = 1e-3  # of the height of a plot
ON_AN_ATOM = 1e-11  # relative: an atom at a computed level, this close to a point, is on it
_CHUNK = 20_000  # points evaluated at once
_INVERSION = 800  # floats for each time: a few complex series of 81 terms, for it and a neighbour
_RESOLUTION = 0.03  # relative, on the coarse meshes of a law that has no cells of its own
WHOLE = 1e-9  # a total mass this near one is one but for rounding

_PER_OCTAVE = 32  # points of the grid on which a quantile is bracketed
_OCTAVES_BELOW = 4  # of that grid, below the typical value
_BISECTIONS = 50
_MOST_AT_ONCE = 5  # bisections in one call, which takes 31 points
_MOST_WINDOWS = 100  # of the inversion, in the search for a quantile of a time
_EARLY = 0.1  # of the mass of a time: its lower tail
_SHORT_OF_ATOM = 1e-13  # relative: keeps rounding from stepping over an atom

Falling = Callable[[Array], Array]


class Measure(ABC):
    """Atoms and a density on [0, ∞), with a column for each phase.

    Attributes
    ----------
    spread : (phases,), the mass that is in no atom
    atom_levels, atom_masses : (atoms,) and (atoms, phases)
    scale : a typical value
    edges : the two ends, and where the density may jump
    mass : the total, which is below one at a return that may never come
    capacity : the level at which its buffer is full
    typed_levels : other levels that the user gave, and that so have no rounding error
    never : the mass at infinity, which is in no phase: that of a time that never comes
    floor : a size against which the mean is as good as zero
    share : the chance of the condition, if it is a conditional law
    is_time : whether it is known only by inverting a transform, which is costly
    shortest : the least such time that is told from zero
    """

    capacity = math.inf
    typed_levels: Sequence[float] = ()
    never = 0.0
    floor = 0.0
    share = 1.0
    is_time = False
    shortest = 0.0

    def __init__(
        self,
        name: str,
        phases: tuple[Hashable, ...],
        spread: Array,
        atoms: tuple[Array, Array],
        scale: float,
        edges: ArrayLike = (0, math.inf),
    ) -> None:
        self.name, self.phases, self.spread = name, phases, spread
        self.everything = list(range(len(phases)))
        self.atom_levels, self.atom_masses = atoms
        self.scale = scale if scale > 0 else 1.0
        self.edges = np.asarray(edges, dtype=float)
        self.mass = float(spread.sum() + self.atom_masses.sum())

    @property
    def whole(self) -> "Measure":
        """The law without any condition."""
        return self

    @abstractmethod
    def tail(self, v: Array) -> Array:
        """By phase, the mass above the finite points v ≥ 0, without the atoms."""

    @abstractmethod
    def density(self, v: Array) -> Array:
        """By phase, the density at the finite points v ≥ 0."""

    @abstractmethod
    def spread_moment(self, order: int, about: float) -> Array:
        """By phase, the integral of (v - about)^order, without the atoms."""

    def moment(self, order: int, about: float = 0.0) -> float:
        """E[(value - about)^order], given that there is a value."""
        if self.mass <= 0:
            return math.nan
        of_atoms = (self.atom_levels - about) ** order @ self.atom_masses
        return float((self.spread_moment(order, about) + of_atoms).sum()) / self.mass

    def mean(self) -> float:
        return self.moment(1)

    def variance(self) -> float:
        is_one_point = self.atom_masses.any(axis=1).sum() == 1 and not self.spread.any()
        return 0.0 if is_one_point else self.moment(2, about=self.mean())

    def atom_at(self, level: float) -> Array:
        """By phase, the mass of the atom there."""
        return self.atom_masses[np.isclose(self.atom_levels, level, ON_AN_ATOM, 0)].sum(axis=0)

    def has_passed(self, v: Array) -> Array:
        """By point and atom, whether the atom is at or below the point, but for rounding."""
        is_typed = np.isin(self.atom_levels, [self.capacity, *self.typed_levels])
        return v[:, None] >= self.atom_levels * (1 - ON_AN_ATOM * ~is_typed)

    def by_phase(self, v: Array, kind: str) -> Array:
        """The "cdf", "sf" or "pdf" at any flat array v, with a column for each phase."""
        result = np.zeros((v.size, len(self.phases)))
        inside = np.flatnonzero(np.isfinite(v) & ((v >= 0) if kind == "pdf" else (v > 0)))
        for first in range(0, inside.size, _CHUNK):
            some = inside[first : first + _CHUNK]
            result[some] = self.density(v[some]) if kind == "pdf" else self.tail(v[some])
        if kind != "pdf":
            result[v <= 0] = self.spread
            passed = self.has_passed(v)
            if kind == "cdf":
                result = self.spread - result + passed @ self.atom_masses
            else:
                result += ~passed @ self.atom_masses
        result[np.isnan(v)] = np.nan
        return result

    def summed(self, v: Array, kind: str, chosen: list[int] | None = None) -> Array:
        """The same, over the chosen phases; by default over all."""
        chosen = self.everything if chosen is None else chosen
        values = self.by_phase(v, kind)[:, chosen].sum(axis=1)
        if kind == "sf" and len(chosen) == len(self.phases):
            values += self.never
        return values

    def known_error(self, v: Array, kind: str, chosen: list[int]) -> Array:
        """The error that `summed` is known to have there, on top of that of a mesh."""
        return np.zeros(v.size)

    def moment_error(self, order: int) -> float:
        """Likewise the relative error of a moment."""
        return 0.0

    def atom_error(self, level: float) -> float:
        """Likewise the error of an atom."""
        return 0.0

    def soonest(self) -> float:
        """Up to this time, it has nothing but its atoms."""
        return -math.inf

    def resolution(self, v: Array) -> Array:
        """Roughly, the shortest distance near v over which it can follow a change."""
        return _RESOLUTION * np.abs(v)

    @property
    def need(self) -> Need:
        return Need.TIME if self.is_time else Need.USUAL

    @property
    def floats_per_point(self) -> int:
        """What it holds while it finds a value."""
        return _INVERSION if self.is_time else len(self.phases)

    @property
    def is_defective(self) -> bool:
        return abs(self.mass + self.never - 1) > WHOLE

    @property
    def end(self) -> float:
        """The largest value."""
        of_atoms = self.atom_levels[self.atom_masses.any(axis=1)].max(initial=0)
        return float(max(of_atoms, self.edges[-1] if self.spread.any() else 0))

    # The next three warn of what is plainly wrong with answers whose error is not estimated. Each
    # is called on the `whole`, and `law` is that or one of its conditional laws.

    def inspect_values(self, law: "Measure", kind: str, points: Array, found: Values) -> None:
        if kind == "pdf":
            warn_if_negative(found.answers, self.name, 1 / law.scale)
        else:
            as_probability(found.answers, self.name)

    def inspect_quantiles(self, law: "Measure", tails: Array, levels: Array) -> None:
        return

    def inspect_moment(self, law: "Measure") -> None:
        return


class Conditional(Measure):
    """A law given that the phase is among some."""

    def __init__(self, whole: Measure, chosen: list[int]) -> None:
        self._whole, self._chosen = whole, chosen
        self._chance = float((whole.spread + whole.atom_masses.sum(axis=0))[chosen].sum())
        if not self._chance > 0:
            raise ModelError(
                f"{whole.name} has no mass in the phases {[whole.phases[i] for i in chosen]}, so "
                "there is no law given them. Choose other phases."
            )
        self._weights = np.isin(np.arange(len(whole.phases)), chosen) / self._chance
        self.capacity, self.floor, self.is_time = whole.capacity, whole.floor, whole.is_time
        self.typed_levels = whole.typed_levels
        self.share = whole.share * self._chance
        atoms = whole.atom_levels, whole.atom_masses * self._weights
        spread = whole.spread * self._weights
        super().__init__(whole.name, whole.phases, spread, atoms, whole.scale, whole.edges)

    @property
    def whole(self) -> Measure:
        return self._whole.whole

    def _among(self, chosen: list[int] | None) -> list[int]:
        return [i for i in (self.everything if chosen is None else chosen) if i in self._chosen]

    def tail(self, v: Array) -> Array:
        return self._whole.tail(v) * self._weights

    def density(self, v: Array) -> Array:
        return self._whole.density(v) * self._weights

    def spread_moment(self, order: int, about: float) -> Array:
        return self._whole.spread_moment(order, about) * self._weights

    def summed(self, v: Array, kind: str, chosen: list[int] | None = None) -> Array:
        values = self._whole.summed(v, kind, among := self._among(chosen))
        if kind == "sf" and len(among) == len(self.phases):
            values = values - self._whole.never
        return values / self._chance

    def known_error(self, v: Array, kind: str, chosen: list[int]) -> Array:
        return self._whole.known_error(v, kind, self._among(chosen)) / self._chance

    def moment_error(self, order: int) -> float:
        return self._whole.moment_error(order) / self._chance * self._whole.mass

    def atom_error(self, level: float) -> float:
        return self._whole.atom_error(level) / self._chance

    def resolution(self, v: Array) -> Array:
        return self._whole.resolution(v)

    @property
    def end(self) -> float:
        return self._whole.end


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


def gathered(levels: Array, masses: Array) -> tuple[Array, Array]:
    """Atoms at distinct levels, from some whose levels may differ by rounding alone."""
    distinct = np.unique(levels)
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > ON_AN_ATOM * distinct]
    place = np.searchsorted(distinct, levels, side="right") - 1
    return distinct, (np.arange(distinct.size)[:, None] == place) @ masses


def quantiles(measure: Measure, q: Array, from_above: bool) -> Array:
    result, early = np.empty(q.size), is_early(measure, q, from_above)
    result[~early] = first_below(measure, tails_of(measure, q[~early], from_above))
    if early.any():  # 1 - q would lose their digits

        def falling(v: Array) -> Array:
            return -measure.summed(v, "cdf")

        goals, guess = -q[early] * (1 - _SHORT_OF_ATOM), measure.scale * q[early] / measure.mass
        result[early] = _bisect(falling, goals, *_by_windows(measure, falling, goals, guess))
    # An atom counts from just below its level, but the quantile is that level itself.
    point, atom = np.nonzero(np.isclose(result[:, None], measure.atom_levels, 1e-10, 0))
    result[point] = measure.atom_levels[atom]
    return result


def is_early(measure: Measure, q: Array, from_above: bool) -> Array:
    """Which quantiles are in the lower tail of a time, which has relative accuracy too."""
    return (q > 0) & (q < _EARLY * measure.mass) & (measure.is_time and not from_above)


def tails_of(measure: Measure, q: Array, from_above: bool) -> Array:
    """The finite masses that are left above the quantiles q."""
    if from_above:
        return q - measure.never
    mass = 1.0 if abs(measure.mass - 1) < WHOLE else measure.mass
    return (mass - q) * (1 + _SHORT_OF_ATOM)


def bulk(measure: Measure, share: float, bisections: int = _BISECTIONS) -> float:
    """Roughly, a value above all but this share of the mass that is not at zero."""
    tail = share * (measure.mass - measure.atom_at(0).sum())
    value = first_below(measure, np.array([tail]), bisections)[0] if tail > 1e-12 else 0
    return float(value) or measure.scale


def even_levels(measure: Measure, count: int) -> Array:
    """About so many levels, from zero to far out in the tail, with equal masses between them."""
    shares = np.r_[np.linspace(1, 0.01, 100), np.geomspace(0.01, 1e-6, 14)[1:]]
    levels = first_below(measure, shares * measure.mass, bisections=12)
    return np.r_[0, np.interp(-np.linspace(1, 0, count), -shares, levels)]


def first_below(measure: Measure, tails: Array, bisections: int = _BISECTIONS) -> Array:
    """For each of a flat array of masses, the least v with no more than that above it."""
    result = np.where(tails < 0, np.inf, np.where(tails == 0, measure.end, np.nan))
    if (wanted := tails > 0).any():
        tails, above = tails[wanted], partial(_above, measure)
        if measure.is_time:  # start from where an exponential tail would be
            guess = measure.scale * np.log(np.maximum(measure.mass / tails, 1.01))
            bracket = _by_windows(measure, above, tails, guess)
        else:
            bracket = _on_a_grid(measure, tails)
        result[wanted] = _bisect(above, tails, *bracket, bisections)
    return result


def _above(measure: Measure, v: Array) -> Array:
    return measure.summed(v, "sf") - measure.never


def _by_windows(
    measure: Measure, falling: Falling, goals: Array, guess: Array
) -> tuple[Array, Array]:
    """A window of the inversion costs dozens of Ψ(s), so the search goes from one to the next."""
    high = measure.scale * WINDOW ** np.ceil(np.log(guess / measure.scale) / math.log(WINDOW))
    high *= 1 - 1e-12
    for _ in range(_MOST_WINDOWS):
        if not (short := falling(high) > goals).any():
            break
        high[short] *= WINDOW
    low = high / WINDOW * (1 + 2e-12)
    while (far := (low > 0) & (falling(low) <= goals)).any():
        high[far], low[far] = low[far], low[far] / WINDOW
        low[low < measure.whole.shortest] = 0
    return low, np.where(falling(np.zeros(1)) <= goals, 0, high)


def _on_a_grid(measure: Measure, tails: Array) -> tuple[Array, Array]:
    """Neighbours on a fixed grid that hold the first crossing, if ripples give several."""
    end, octaves, top = min(measure.end, 1e300), 0, measure.scale
    while top <= end and _above(measure, np.array([top]))[0] > tails.min():
        octaves, top = octaves + 1, 2 * top
    steps = np.arange(-_OCTAVES_BELOW * _PER_OCTAVE, octaves * _PER_OCTAVE + 1)
    marks = np.r_[0, measure.edges, measure.atom_levels]
    grid = np.r_[measure.scale * 2 ** (steps / _PER_OCTAVE), marks[marks < top]]
    grid = np.unique(np.minimum(grid, end))

    lowest_so_far = np.minimum.accumulate(_above(measure, grid))
    first = np.searchsorted(-lowest_so_far, -tails).clip(max=grid.size - 1)
    return grid[np.maximum(first - 1, 0)], grid[first]


def _bisect(
    falling: Falling, goals: Array, low: Array, high: Array, count: int = _BISECTIONS
) -> Array:
    """A call costs about the same for a few points as for one, so it may do several bisections."""
    at_once, rows = max(1, _MOST_AT_ONCE - (goals.size - 1).bit_length()), np.arange(goals.size)
    for _ in range(math.ceil(count / at_once)):
        points = np.linspace(low, high, 2**at_once + 1, axis=1)
        values = falling(points[:, 1:-1].ravel()).reshape(goals.size, -1)
        is_below = np.c_[values <= goals[:, None], np.ones(goals.size, dtype=bool)]
        first = is_below.argmax(axis=1)
        low, high = points[rows, first], points[rows, first + 1]
    return high
