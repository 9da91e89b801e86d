"""The law of the time of a passage on one mesh, by inverting its transform."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._dg.space import Space
from .._laws.goal import TAIL_SHARE, Goal
from .._laws.measure import ON_AN_ATOM, VISIBLE, Measure
from .._laws.query import Values
from .._queue.inversion import SOONEST, invert
from .._support.errors import ModelError, warn
from .._support.inputs import Array
from .._support.running import one_thread, report

CLEAR_OF_ZERO = 3  # times its error: a chance of never above this is taken to be real
_BELOW_TOL = 0.3  # the share of the allowed error that inversion may take
_STEPS = np.arange(1, 6)  # along the imaginary axis, at which the transform gives the moments
_REACH = 0.02  # the length of a step, times the time on which the tail decays
_MOST_TRIES = 24  # to find that step; each may change it a hundredfold
_NARROW = 0.05  # of that time: with a smaller standard deviation, the step grows to suit that
_AGREES = 1e-6  # of its square: by how much rounding may part the variances of two steps
_HIGHEST_MOMENT = 4  # beyond it, rounding in the transform leaves too few digits
_CERTAIN, _DOUBTFUL = 1e-9, 1e-6  # chances of never, that are rounding and that may be
_MARGIN = 1e-8  # relative: by how much the soonest time may have been put too early
_COMPLEX_STEP = 1e-9  # over the longest time: the error of the derivative is its square
_TRANSFORM_NOISE = 2e-15  # of the transform


class Timed(Protocol):
    """What the law of a time is read from. A `Passage` says what each part means."""

    space: Space
    exit: Any
    never: float
    is_critical: bool

    @property
    def mean_time(self) -> float | None: ...

    @property
    def time_scale(self) -> float: ...

    @property
    def short_time(self) -> float: ...

    def atoms_of_time(self, ends: list[int]) -> tuple[Array, Array]: ...

    def spread_transform(self, s: complex) -> Array: ...


class TimeMeasure(Measure):
    """The law of (τ, φ at τ). τ is at most `latest`, and `soonest` gives its least by end."""

    is_time = True

    def __init__(
        self,
        passage: Timed,
        ends: list[int],
        goal: Goal,
        soonest: Callable[[], list[float]],
        latest: float = math.inf,
        name: str = "τ",
    ) -> None:
        self.passage, self._ends, self._goal, self._by_end = passage, ends, goal, soonest
        self._last: tuple[object, tuple[Array, Array]] | None = None
        phases, atoms = passage.space.model.phases, passage.atoms_of_time(ends)
        super().__init__(name, phases, self._by_phase(0), atoms, passage.time_scale, (0, latest))
        # At one end alone, what is missing went to the other, and is no infinite time.
        self._is_whole = len(ends) == len(passage.spread_transform(0))
        if self._is_whole and (passage.exit or passage.never > _CERTAIN):
            self.never = passage.never
        self.shortest = SOONEST * min(self.scale, passage.short_time)

    def soonest(self) -> float:
        return min(self._by_end()[end] for end in self._ends) * (1 + _MARGIN)

    def _by_phase(self, s: complex) -> Array:
        return self.passage.spread_transform(s)[self._ends].sum(axis=0)

    def transform(self, s: Array, chosen: list[int]) -> Array:
        """E[exp(-sτ); φ at τ in chosen], for a flat array s."""
        of_atoms = np.exp(-np.outer(s, self.atom_levels)) @ self.atom_masses[:, chosen].sum(axis=1)
        return self._spread_transform(s, chosen) + of_atoms

    def _spread_transform(self, s: Array, chosen: list[int]) -> Array:
        report(f"{s.size} values of Ψ(s), with {self.passage.space.size:,} unknowns")
        by_phase = one_thread.side_by_side(self._by_phase, s.tolist(), self.passage.space.size)
        values = [row[chosen].sum() for row in by_phase]
        return np.array(values if s.dtype.kind == "c" else np.real(values), dtype=s.dtype)

    def without_atoms(
        self, times: Array, kind: str, chosen: list[int], known: Array
    ) -> tuple[Array, Array]:
        """The "cdf", "sf" or "pdf" without the atoms plus a known part, and its error."""
        key, last = (times.tobytes(), kind, chosen, known.tobytes()), self._last
        if last is not None and last[0] == key:
            return last[1]
        goal, total = self._goal, self.spread[chosen].sum()
        if not total:
            return known, np.zeros(times.size)

        def transform(s: Array) -> Array:
            values = self._spread_transform(s, chosen)
            return values if kind == "pdf" else (total - values if kind == "sf" else values) / s

        def allowed(values: Array) -> Array:
            if kind == "pdf":
                return _BELOW_TOL * goal.for_densities(values, self.mass / self.scale)
            if kind == "sf":
                return _BELOW_TOL * goal.for_tails(values)
            return _BELOW_TOL * np.minimum(goal.for_tails(values), self.mass * goal.tol)

        aliasing, limit = _BELOW_TOL**2 * min(goal.tol, 1e-3), abs(total) * (kind == "cdf")
        times = np.maximum(times, self.shortest)
        noise = 2 * _TRANSFORM_NOISE * abs(total) * (kind == "sf")  # a difference of two values
        result = invert(transform, times, self.scale, allowed, aliasing, known, limit, noise)
        self._last = key, result
        return result

    @one_thread
    def _at(self, v: Array, kind: str, chosen: list[int]) -> tuple[Array, Array]:
        values, errors = np.zeros((2, v.size))
        spread, atoms = self.spread[chosen].sum(), self.atom_masses[:, chosen].sum(axis=1)
        is_late = v > self.soonest()
        is_over = v >= self.edges[-1] * (1 - ON_AN_ATOM)
        inside = ~is_over & (v >= self.soonest() * (1 - 2 * _MARGIN) if kind == "pdf" else is_late)
        if kind == "cdf":
            values += self.has_passed(v) @ atoms + spread * is_over
        elif kind == "sf":
            never = self.never * (len(chosen) == len(self.phases))
            values += ~self.has_passed(v) @ atoms + never + spread * ~is_late
        values[inside], errors[inside] = self.without_atoms(v[inside], kind, chosen, values[inside])
        return np.where(np.isnan(v), np.nan, values), errors

    def summed(self, v: Array, kind: str, chosen: list[int] | None = None) -> Array:
        # The inversion is not linear, so it is done on the sum, and not for each phase.
        return self._at(v, kind, self.everything if chosen is None else chosen)[0]

    def known_error(self, v: Array, kind: str, chosen: list[int]) -> Array:
        return self._at(v, kind, chosen)[1]

    def tail(self, v: Array) -> Array:
        return np.transpose([self.without_atoms(v, "sf", [i], 0 * v)[0] for i in self.everything])

    def density(self, v: Array) -> Array:
        return np.transpose([self.without_atoms(v, "pdf", [i], 0 * v)[0] for i in self.everything])

    def inspect_values(self, law: Measure, kind: str, points: Array, found: Values) -> None:
        """On a given mesh, the only error that is known is that of the inversion."""
        super().inspect_values(law, kind, points, found)
        allowed = np.inf if kind == "pdf" else np.clip(TAIL_SHARE * found.answers, 0, VISIBLE)
        if (short := np.flatnonzero(found.noise > allowed)).size:
            worst = short[np.argmax(found.noise[short])]
            warn(
                f"The law of {self.name} is only accurate to about {found.noise[worst]:.0e} near "
                f"t = {points[worst]:.4g}, where it has a kink or is lost in rounding. Trust no "
                "more digits than that, or use fl.simulate there."
            )

    def mean(self) -> float:
        if self._is_whole and self.passage.mean_time is not None:
            return self.passage.mean_time
        return super().mean()

    def has_no_moments(self, error: float) -> bool:
        """So it is at zero drift, or if τ may never come. This measure's are given that it does.

        The chance that it never comes may be off by this `error`.
        """
        rounding = 0 if self.passage.exit else min(self._goal.tol, _DOUBTFUL)
        if 0 < self.never <= max(rounding, CLEAR_OF_ZERO * error):
            warn(
                f"τ is finite with probability 1 - {self.never:.0e}, which cannot be told from "
                "one. Its moments are given on that condition; otherwise they are infinite."
            )
            return False
        return self.never > 0 or (self.passage.is_critical and bool(self.spread.any()))

    def spread_moment(self, order: int, about: float) -> Array:
        if not self.spread.any():
            return self.spread
        if self.passage.is_critical and order:
            return np.where(self.spread != 0, np.inf, 0)
        if order > _HIGHEST_MOMENT:
            raise ModelError(
                f"A time has moments up to order {_HIGHEST_MOMENT} only. Use its transform, lst."
            )
        if order == 1 and self.passage.exit:
            # The imaginary part at a tiny step is the mean, however rare its longest times are.
            step = _COMPLEX_STEP / (self.passage.exit.undiscounted.longest + self.scale)
            return -self._by_phase(1j * step).imag / step - about * self.spread
        return self._moments.about(about, order)

    def moment_error(self, order: int) -> float:
        """Rounding in the transform, and what a rare long time has hidden from the steps."""
        if order < 2 or not self.spread.any() or not self.passage.exit:
            return 0.0
        moments, even = self._moments, order - order % 2
        mean = self.spread_moment(1, 0).sum()
        missed = abs(1 - moments.about(0, 1).sum() / mean) if mean else 0.0
        size = abs(moments.by_order[even].sum()) * np.float64(moments.step) ** even
        rounding = _TRANSFORM_NOISE * math.factorial(even) * abs(self.spread.sum())
        return max(missed, rounding / (size or 1))

    def _first_step(self) -> float:
        """An imaginary s at which the transform is close to its Taylor series."""
        step, total = _REACH / self.scale, self.spread.sum()
        for _ in range(_MOST_TRIES):  # E[τ²] / 2E[τ] is about the time on which the tail decays
            value = complex(self._by_phase(1j * step).sum() / total)
            reach = abs((1 - value.real) / value.imag) if value.imag else _REACH
            if _REACH / 4 < reach < 1.5 * _REACH:
                break
            step *= _REACH / 2 / np.clip(reach, 1e-4, 1e2)
        return step

    @cached_property
    def _moments(self) -> "_Moments":
        """If τ hardly varies, its variance would cancel. So they are taken again about its mean."""
        total, moments = self.spread.sum(), self._moments_about(0.0, self._first_step())
        for _ in range(_MOST_TRIES):
            scale, mean = _REACH / moments.step, moments.about(0, 1).sum() / total
            with np.errstate(over="ignore", invalid="ignore"):
                variance = moments.about(mean, 2).sum() / total / scale / scale
            if not variance < (0.5 if moments.centre else _NARROW) ** 2:
                break
            finer = self._moments_about(mean, moments.step / max(variance, _NARROW**2) ** 0.5)
            # A longer step would hide a rare time that is far from the rest.
            if abs(finer.about(mean, 2).sum() / total / scale / scale - variance) > _AGREES:
                break
            moments = finer
        return moments

    def _moments_about(self, centre: float, step: float) -> "_Moments":
        """From a polynomial through the transform of τ - centre at small imaginary s."""
        s = 1j * step * _STEPS
        values = np.array([*map(self._by_phase, s.tolist())]) * np.exp(s * centre)[:, None]
        values = np.r_[values[::-1].conj(), self.spread[None], values]
        points = np.r_[-_STEPS[::-1], 0, _STEPS]
        series = np.linalg.solve(np.vander(points, increasing=True).astype(float), values)
        orders = np.arange(_HIGHEST_MOMENT + 1)
        factors = np.cumprod(np.maximum(orders, 1.0)) * 1j**orders
        with np.errstate(over="ignore", invalid="ignore"):  # only a moment that is asked for counts
            by_order = (factors[:, None] * series[orders]).real * (1 / step) ** orders[:, None]
        return _Moments(by_order, centre, step)


class _Moments(NamedTuple):
    by_order: Array  # and by phase, about the centre
    centre: float
    step: float

    def about(self, level: float, order: int) -> Array:
        shift, orders = self.centre - level, range(order + 1)
        terms = [math.comb(order, k) * shift ** (order - k) * self.by_order[k] for k in orders]
        return np.sum(terms, axis=0)
