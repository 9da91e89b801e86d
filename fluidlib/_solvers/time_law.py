"""The law of the return time, by inverting its transform."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfc

from .._laws.distribution import Distribution
from .._laws.measure import Measure
from .._laws.reader import Reader
from .._support.errors import warn
from .._support.inputs import Array, PhaseChoice, laplace_points, phase_indices
from .._support.storage import Record
from .adapt import Refinement, largest_gap
from .passage import Passage

TARGET = 1e-4  # for the error in the distribution function
_DAMPING = 7.5  # aliasing is below exp(-2 * _DAMPING)
_TERMS = (24, 34, 50, 75, 112)
_CHEAP = 1e8  # terms times unknowns cubed: below this the inversion goes on to tol
_AFFORDABLE = 500  # unknowns; a finer mesh is not worth a hundred complex Ψ(s)


class TimeMeasure(Measure):
    """The law of (τ, φ at τ). `passages` are on the last two meshes, or on the given one.

    For t in (P/2, P], with P a power of two times the scale, the tail is a damped Fourier series
    of period 2P, summed with a smooth filter. So all the times in an octave share their Ψ(s).
    That takes dozens of them, but few digits, so `refinement` supplies coarser meshes for it.
    """

    def __init__(
        self, passages: Sequence[Passage], accuracy: float, refinement: Refinement[Passage] | None
    ) -> None:
        self._coarse: list[Passage] = []
        self._steps = refinement.steps(4, _AFFORDABLE) if refinement else iter(())
        self._passages, self._accuracy = passages, accuracy
        self._finest = finest = passages[-1]
        atoms = np.array([finest.ballistic.time if finest.ballistic else 0.0]), finest.atom[None]
        spread = finest.spread_transform(0)
        super().__init__("τ", finest.space.model.phases, spread, atoms, 1 / finest.pace)

    def lst(self, s: ArrayLike, phase: PhaseChoice = None) -> Any:
        """E[exp(-sτ); τ < ∞, φ at τ in phase], for real or complex s with Re s ≥ 0."""
        chosen, points = phase_indices(self.phases, phase), laplace_points(s)
        flat = points.ravel().tolist()
        values = [
            np.array([passage.transform(v)[chosen].sum() for v in flat], dtype=points.dtype)
            for passage in self._passages[-2:]
        ]
        # This gap is the error of the mesh before, which is well above that of the last.
        if (gap := np.abs(values[-1] - values[0]).max(initial=0)) > 30 * self._accuracy:
            warn(f"The transform of τ may be off by {gap:.0e} at these s. Lower tol.")
        return values[-1].reshape(points.shape)[()]

    def tail(self, v: Array) -> Array:
        return self._invert(v, density=False)

    def density(self, v: Array) -> Array:
        return self._invert(v, density=True)

    def _invert(self, times: Array, density: bool) -> Array:
        result = np.zeros((times.size, len(self.phases)))
        if not self.spread.any():
            return result
        times = np.maximum(times, 1e-7 * self.scale)  # 0 stands for the limit from the right
        octaves, worst = np.ceil(np.log2(times / self.scale)), (0.0, 0.0)
        for octave in np.unique(octaves):
            here = octaves == octave
            result[here], gaps = self._octave(times[here], self.scale * 2**octave, density)
            worst = max(worst, (gaps.max(), times[here][np.argmax(gaps)]))
        if worst[0] > 10 * TARGET:
            warn(
                f"The law of τ is only accurate to about {worst[0]:.0e} near t = {worst[1]:.4g}, "
                "where it has a jump or a kink. Use fl.simulate.first_return there."
            )
        return result

    def _ladder(self) -> Iterator[Passage]:
        yield from self._coarse
        for passage, _ in self._steps:
            self._coarse.append(passage)
            yield passage
        if len(self._coarse) < 2:  # the mesh was given, or an interrupt ended the steps
            yield from self._passages

    def _octave(self, times: Array, end: float, density: bool) -> tuple[Array, Array]:
        """The values, and the estimated error of the tail: more terms first, then finer meshes."""

        def good_enough(gaps: Array, passage: Passage, terms: int) -> bool:
            cheap = terms * passage.space.size**3 < _CHEAP
            return largest_gap(gaps) <= (min(self._accuracy, TARGET) if cheap else 3 * TARGET)

        first = next(finer := self._ladder())
        tail = _series(first, times, end, _TERMS[0])
        for terms in _TERMS[1:]:
            previous, tail = tail, _series(first, times, end, terms)
            if good_enough(truncation := tail - previous, first, terms):
                break
        passage, change = first, 0 * tail
        for passage in finer:
            previous, tail = tail, _series(passage, times, end, terms)
            change = tail - previous
            pointless = largest_gap(change) <= largest_gap(truncation)
            if pointless or good_enough(change, passage, terms):
                break
        gaps = (np.abs(truncation) + np.abs(change)).sum(axis=1)
        if density:
            return _series(passage, times, end, terms, density=True), gaps
        # The coarser mesh gives the shape, and the finest the total.
        total = passage.spread_transform(0).sum()
        return tail * (self.spread.sum() / total if total > TARGET else 1), gaps

    def mean(self) -> float:
        """E[τ]; infinite if Y may never return."""
        exact = self._finest.mean_time
        return self._from_transform[0] if exact is None else exact

    def variance(self) -> float:
        return self._from_transform[1]

    def spread_moment(self, order: int, about: float) -> Array:
        raise NotImplementedError("The mean and the variance come from the transform.")

    @cached_property
    def _from_transform(self) -> tuple[float, float]:
        """The mean and the variance, from the transform at small imaginary s, to some 6 digits."""
        missing = 1 - self.mass
        if not self._finest.recurrent and missing > 1e-9:
            if missing > max(1e-6, 3 * abs(self.mass - self._passages[0].probability)):
                return math.inf, math.inf
            warn(
                f"Y returns with probability 1 - {missing:.0e}, which cannot be told from one. "
                "The moments of τ are given on condition that it does; otherwise they are infinite."
            )
        if not self.spread.any():
            return float(self.atom_levels[0]), 0.0

        def moments(h: float) -> Array:
            value = self._finest.transform(1j * h).sum() / self.mass
            return np.array([-value.imag / h, 2 * (1 - value.real) / h**2])

        h = 0.01 / self.scale
        for _ in range(12):  # E[τ²] / E[τ] is the time on which the tail decays
            first, second = near = moments(h)
            if 0.003 < (reach := h * abs(second / first)) < 0.02:
                break
            h *= 0.01 / max(reach, 1e-4)
        first, second = (4 * near - moments(2 * h)) / 3
        return float(first), float(second - (self._finest.mean_time or first) ** 2)


class TimeLaw(Distribution):
    """The law of the time of a passage: a `Distribution` that also has a transform."""

    def __init__(self, measure: TimeMeasure, record: Callable[[], Record]) -> None:
        super().__init__(Reader(measure), record)
        self._measure = measure

    def lst(self, s: ArrayLike, phase: PhaseChoice = None) -> Any:
        """E[exp(-sτ); τ < ∞, φ at τ in phase], for real or complex s with Re s ≥ 0."""
        return self._measure.lst(s, phase)


def _series(passage: Passage, times: Array, end: float, terms: int, density: bool = False) -> Array:
    k = np.arange(terms)
    s = (_DAMPING + 1j * np.pi * k) / end
    values = np.array([passage.spread_transform(point) for point in s.tolist()])
    if not density:
        values = (passage.spread_transform(0) - values) / s[:, None]
    weights = erfc(math.sqrt(math.pi / 2 * terms) * (k / terms - 0.5)) / 2
    weights[0] = 0.5
    return (np.exp(np.outer(times, s)) * weights @ values).real / end
