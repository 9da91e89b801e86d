"""One interface for DG, exact and simulated laws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import ModelError, warn
from .._support.inputs import Array, PhaseChoice, phase_indices, positive, real_array
from .._views import style as _style
from .._views.display import Summarised

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VISIBLE = 1e-3  # of the height of a plot
_CHUNK = 20_000  # points evaluated at once


class Distribution(Summarised, ABC):
    """The law of a non-negative quantity jointly with the phase, in the manner of scipy.stats.

    All methods are vectorised. ``phase=`` takes a label, an index or a list of them, and gives
    the joint probability with those phases, not the conditional one. The law at a return that
    may never come has a total mass below one.
    """

    _plot_points = 400

    def __init__(
        self,
        name: str,
        phases: tuple[Hashable, ...],
        spread: Array,
        atoms: tuple[Array, Array],
        scale: float,
        edges: ArrayLike = (0, math.inf),
    ) -> None:
        self._name, self._phases = name, phases
        self._spread = spread  # by phase, the mass that is in no atom
        self._atom_levels, self._atom_masses = atoms  # (atoms,) and (atoms, phases)
        self._scale = scale if scale > 0 else 1.0  # a typical value
        self._edges = np.asarray(edges, dtype=float)  # the ends, and where the density may jump
        self._mass = float(spread.sum() + self._atom_masses.sum())

    @abstractmethod
    def _tail(self, v: Array) -> Array:
        """By phase, the mass above the finite points v ≥ 0, without the atoms."""

    @abstractmethod
    def _density(self, v: Array) -> Array:
        """By phase, the density at the finite points v ≥ 0."""

    @abstractmethod
    def _moments(self) -> tuple[float, float]:
        """The mean and the variance."""

    def _by_phase(self, v: Array, kind: str) -> Array:
        """The cdf, sf or pdf at the flat array v, as computed, with a column for each phase."""
        result = np.zeros((v.size, len(self._phases)))
        inside = np.flatnonzero(np.isfinite(v) & (v >= 0))
        for first in range(0, inside.size, _CHUNK):
            some = inside[first : first + _CHUNK]
            result[some] = self._density(v[some]) if kind == "pdf" else self._tail(v[some])
        if kind != "pdf":
            result[v <= 0] = self._spread
            if kind == "cdf":
                result = (
                    self._spread - result + (v[:, None] >= self._atom_levels) @ self._atom_masses
                )
            else:
                result += (v[:, None] < self._atom_levels) @ self._atom_masses
        result[np.isnan(v)] = np.nan
        return result

    def _evaluate(self, v: ArrayLike, phase: PhaseChoice, kind: str) -> Any:
        chosen = phase_indices(self._phases, phase)
        points = real_array(v, "The argument", finite=False)
        values = self._by_phase(points.ravel(), kind)[:, chosen].sum(axis=1)
        if kind == "pdf":
            warn_if_negative(values, self._name, 1 / self._scale)
        else:
            values = as_probability(values, self._name)
        return values.reshape(points.shape)[()]

    def cdf(self, v: ArrayLike, phase: PhaseChoice = None) -> Any:
        """P(value ≤ v, φ in phase), atoms included."""
        return self._evaluate(v, phase, "cdf")

    def sf(self, v: ArrayLike, phase: PhaseChoice = None) -> Any:
        """P(value > v, φ in phase), computed directly and not as 1 - cdf."""
        return self._evaluate(v, phase, "sf")

    def pdf(self, v: ArrayLike, phase: PhaseChoice = None) -> Any:
        """The density, without the atoms. A negative DG density is returned, with a warning."""
        return self._evaluate(v, phase, "pdf")

    def ppf(self, q: ArrayLike) -> Any:
        """The least v with cdf(v) ≥ q; infinite where q is above the total mass."""
        mass = 1.0 if abs(self._mass - 1) < 1e-9 else self._mass
        return self._first_below(q, lambda p: (mass - p) * (1 + 1e-13))

    def isf(self, q: ArrayLike) -> Any:
        """The least v with sf(v) ≤ q: the size of buffer that is exceeded with probability q."""
        return self._first_below(q, lambda p: p)

    def _first_below(self, q: ArrayLike, as_tail: Any) -> Any:
        probabilities = real_array(q, "q", finite=False)
        if ((probabilities < 0) | (probabilities > 1)).any():
            raise ModelError("q must be a probability, between 0 and 1.")
        tails = as_tail(probabilities.ravel())
        end = max(
            [
                self._edges[-1] if self._spread.any() else 0,
                *self._atom_levels[self._atom_masses.any(axis=1)],
            ]
        )
        result = np.where(tails < 0, np.inf, np.where(tails == 0, end, np.nan))
        wanted = tails > 0

        def sf(v: Array) -> Array:
            return self._by_phase(v, "sf").sum(axis=1)

        # A fixed grid finds the first crossing, even if an oscillating density gives several.
        octaves = 0
        while wanted.any() and sf(np.array([self._scale * 2.0**octaves]))[0] > tails[wanted].min():
            octaves += 1
            if self._scale * 2.0**octaves > min(end, 1e300):
                break
        grid = self._scale * 2 ** (np.arange(-4 * 32, octaves * 32 + 1) / 32)
        marks = np.r_[0, self._edges, self._atom_levels]
        grid = np.unique(np.minimum(np.r_[grid, marks[marks < grid[-1]]], end))
        first = np.searchsorted(-np.minimum.accumulate(sf(grid)), -tails[wanted]).clip(
            max=grid.size - 1
        )
        low, high = grid[np.maximum(first - 1, 0)], grid[first]
        for _ in range(50):
            middle = (low + high) / 2
            below = sf(middle) <= tails[wanted]
            low, high = np.where(below, low, middle), np.where(below, middle, high)
        result[wanted] = high
        return result.reshape(probabilities.shape)[()]

    def mean(self) -> float:
        """The mean. For X at a return that may never come, the mean given that it comes."""
        return self._moments()[0]

    def var(self) -> float:
        """The variance, under the same condition as the mean."""
        return max(self._moments()[1], 0.0)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    @property
    def prob_zero(self) -> float:
        """The atom at zero. For one phase's share of it use ``cdf(0, phase)``."""
        return float(as_probability(self._atom_masses[self._atom_levels == 0].sum(), self._name))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "pdf",
        phase: PhaseChoice = None,
        upto: float | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw the law, and return the axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Pass the axes of an earlier plot to overlay it.
        kind : {"pdf", "cdf", "sf"}
            With "pdf", an atom is a stem whose height is its probability.
        phase : label, index or list, optional
        upto : float, optional
            The right end. The default shows all but 0.5% of the mass.
        **options
            Passed to ``Axes.plot``, such as ``label`` or ``color``.
        """
        if kind not in ("pdf", "cdf", "sf"):
            raise ModelError(f"kind must be 'pdf', 'cdf' or 'sf'; got {kind!r}.")
        chosen = phase_indices(self._phases, phase)
        upto = self._bulk(0.005) if upto is None else positive(upto, "upto")
        jumps = np.r_[self._atom_levels, self._edges if kind == "pdf" else []]
        # A distribution function must be drawn past an atom at the right end, to show its jump.
        v = _broken_grid(jumps, upto * (1 if kind == "pdf" else 1.02), self._plot_points)
        masses = self._atom_masses[:, chosen].sum(axis=1)
        shown = (np.abs(masses) > 1e-6) & (self._atom_levels <= upto) & (kind == "pdf")
        curve = v, self._evaluate(v, phase, kind)

        ax = _style.axes(ax)
        _style.draw_law(ax, curve, (self._atom_levels[shown], masses[shown]), options)
        letter = "t" if self._name == "τ" else self._name[0].lower()
        among = (
            "" if phase is None else ", φ = " + " or ".join(str(self._phases[i]) for i in chosen)
        )
        labels = {
            "pdf": f"density of {self._name}{among}" + " (dot: atom)" * bool(shown.any()),
            "cdf": f"P({self._name} ≤ {letter}{among})",
            "sf": f"P({self._name} > {letter}{among})",
        }
        ax.set(xlabel=letter, ylabel=_style.as_text(labels[kind]))
        return ax

    def _bulk(self, share: float) -> float:
        """A value above all but this share of the mass that is not at zero."""
        tail = share * (self._mass - self.prob_zero)
        return (float(self.isf(min(tail, 1))) if tail > 1e-12 else 0) or self._scale

    def _title(self) -> str:
        return f"Law of {self._name}"

    def _facts(self) -> dict[str, str]:
        facts = {f"P({self._name} = 0)": f"{self.prob_zero:.6g}", "mean": f"{self.mean():.6g}"}
        return facts if abs(self._mass - 1) < 1e-7 else {"total mass": f"{self._mass:.6g}", **facts}


def _broken_grid(jumps: Array, upto: float, points: int) -> Array:
    """Points on [0, upto] that come close to each jump from both sides, with NaN between."""
    ends = np.unique(np.r_[0, jumps[jumps < upto], upto])
    parts = []
    for low, high in zip(ends, ends[1:], strict=False):
        inside = np.linspace(1e-9, 1 - 1e-9, 2 + int(points * (high - low) / upto))
        parts += [low + (high - low) * inside, [np.nan]]
    return np.concatenate(parts[:-1])


def as_probability(values: Any, name: str) -> Any:
    """Values clipped to [0, 1], with a warning if that hides a visible error."""
    clipped = np.clip(values, 0, 1)
    if (excess := np.nanmax(np.abs(values - clipped), initial=0)) > _VISIBLE:
        warn(
            f"A probability of {name} was outside [0, 1] by {excess:.1e}, and was clipped. "
            "The density oscillates: use a finer mesh."
        )
    return clipped


def warn_if_negative(density: Array, name: str, usual_height: float) -> None:
    lowest = np.nanmin(density, initial=0)
    if lowest < -_VISIBLE * np.nanmax(density, initial=usual_height):
        warn(
            f"The density of {name} is visibly negative (down to {lowest:.2g}). The DG polynomials "
            "oscillate where the mesh misses a jump or a steep part: use a finer mesh."
        )
