"""Refine the mesh until the answers stop changing, and say how far they can be trusted."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._dg.grading import first_nodes, next_nodes
from .._dg.level_law import LevelLaw
from .._dg.mesh import Mesh
from .._dg.space import Space
from .._laws.measure import Measure
from .._laws.problem import Problem
from .._model.model import Model
from .._model.regimes import Partition, Regimes, merged
from .._support.errors import ConvergenceError, ModelError, TooLargeError, collect_warnings, warn
from .._support.inputs import Array, count, positive

_HIGHEST_DEGREE = 9
_ROUNDING = 1e-13
_MOST_FAILURES = 4


class Comparison(NamedTuple):
    changes: dict[str, float]  # from the mesh before, in each quantity that tol covers
    errors: dict[str, float]  # in those that have an exact value instead
    roughness: Callable[[], Array]  # by cell, how much it is to blame


class Approximation(Protocol):
    """A result on one mesh."""

    space: Space
    noise: float  # the error from rounding, as far as its invariants show it

    def compare(self, coarser: Self | None) -> Comparison: ...


A = TypeVar("A", bound=Approximation)


def checked_goal(model: Model, tol: float, max_unknowns: int | None) -> tuple[float, int]:
    tol = positive(tol, "tol")
    if tol >= 1:
        raise ModelError(f"tol is an error, so it must be below 1, such as 1e-6; got {tol:g}.")
    if max_unknowns is None:
        return tol, min(max(2000, 125 * len(model.phases)), 5000)
    return tol, count(max_unknowns, "max_unknowns", 1)


def cut_off(problem: Problem, tol: float, beyond: float = 0.0) -> Callable[[int], float]:
    """Where the k-th mesh ends. It moves out, so that the error estimate sees the truncation."""
    regimes = problem.regimes
    if not problem.decay:
        return lambda k: regimes.top
    found = np.setdiff1d(regimes.breaks, regimes.declared)[:1]
    base = max(problem.last_break, beyond, *found)
    # Y feels the missing tail of X the more, the closer it is to instability.
    margin = abs(problem.drift) / problem.speed if problem.speed else 1.0
    lengths = -math.log(1e-3 * min(tol, 1e-3) * (margin or 1.0))
    return lambda k: min(regimes.top, base + (lengths + 1.5 * k) / problem.decay)


@dataclass(frozen=True)
class Refinement(Generic[A]):
    """Ever finer meshes: each has more cells, other nodes, and up to a limit a higher degree.

    Every mesh has a node on the breaks and on the `marks`, and the k-th ends at `top(k)`.
    """

    approximate: Callable[[Mesh], A]
    regimes: Regimes
    top: Callable[[int], float]
    marks: Sequence[float] = ()

    def _fixed(self, k: int) -> Array:
        return np.r_[0, merged([*self.regimes.breaks, *self.marks], self.top(k)), self.top(k)]

    def steps(self, degree: int, max_unknowns: int) -> Iterator[tuple[A, Comparison]]:
        """The results within the budget, which never stops the first two."""
        model = self.regimes.model
        partition = Partition(model, self._fixed(0))

        def unknowns() -> int:
            return ((nodes.size - 1) * (degree + 1) + 2) * len(model.T)

        # Leave room to refine. Thin layers are given up first, since degree buys more than cells.
        for coarseness in 4.0 ** np.arange(20):
            nodes = first_nodes(partition, self.top(0) < self.top(1), coarseness)
            if 3 * unknowns() <= max_unknowns:
                break
        while degree > 3 and 1.8 * unknowns() > max_unknowns:
            degree -= 1
        previous, solved, failures = None, 0, 0
        while solved < 2 or unknowns() <= max_unknowns:
            try:
                with collect_warnings():  # those of a mesh that is then refined mean nothing
                    result = self.approximate(Mesh(nodes, degree))
                    comparison = result.compare(previous)
            except ConvergenceError:  # such as an unstable Y, on too coarse a mesh
                if (failures := failures + 1) == _MOST_FAILURES:
                    raise
                roughness = np.ones(nodes.size - 1)
            else:
                yield result, comparison
                previous, solved, roughness = result, solved + 1, comparison.roughness()
            nodes = next_nodes(nodes, roughness, self._fixed(solved + failures))
            degree = min(degree + 1, _HIGHEST_DEGREE)

    def to_tolerance(self, tol: float, max_unknowns: int) -> tuple[list[A], float]:
        """The results on the last two meshes, and the estimated error of the finer."""
        degree = min(_HIGHEST_DEGREE - 2, max(3, 1 + round(-math.log10(tol))))
        results: list[A] = []
        changes: list[dict[str, float]] = []
        stop = f"a finer mesh would exceed max_unknowns = {max_unknowns}. Raise that, or tol"
        try:
            for result, comparison in self.steps(degree, max_unknowns):
                results = [*results[-1:], result]
                if len(results) == 1:
                    continue
                changes.append(comparison.changes)
                noise = max(result.noise, _ROUNDING)
                errors = _estimate(changes, noise) | comparison.errors
                if max(errors.values()) <= tol:
                    return results, max(errors.values())
                if max(errors.values()) <= 10 * noise and noise > tol:
                    stop = "rounding errors allow no more. Raise tol"
                    break
        except (ConvergenceError, TooLargeError) as failure:
            if not changes:
                raise
            stop = f"finer meshes failed ({failure})"
        reached = ", ".join(f"{error:.0e} in {name}" for name, error in errors.items())
        warn(f"tol = {tol:g} was not reached: {stop}. The estimated errors are {reached}.")
        return results, max(errors.values())


def _estimate(changes: list[dict[str, float]], noise: float) -> dict[str, float]:
    """The error of each quantity, from the changes between successive meshes.

    If changes fall by a ratio q, all that remain add up to q / (1 - q) times the last one. Two
    meshes can agree by chance, so the last change counts as no less than a part of the one before.
    """
    last = changes[-1]
    if len(changes) == 1:
        return {name: max(3 * change, noise) for name, change in last.items()}
    before = changes[-2]
    ratio = min(0.75, max(last.values()) / (max(before.values()) or 1))
    factor = max(1.0, ratio / (1 - ratio))
    return {
        name: max(factor * change, min(0.5, 4 * ratio) * before.get(name, 0), noise)
        for name, change in last.items()
    }


def distance(law: LevelLaw, other: Measure) -> dict[str, float]:
    """How far the distribution functions are apart, and the means, relatively."""
    probes = np.r_[0, law.probes()]
    gaps = law.by_phase(probes, "cdf") - other.by_phase(probes, "cdf")
    distances = {"the cdf of X": largest_gap(gaps)}
    if min(law.mass, other.mass) > 1e-3:  # else the mean is conditional on a rare event
        distances["E[X]"] = relative_gap(law.mean(), other.mean(), 1e-9 * law.edges[1])
    return distances


def largest_gap(gaps: Array) -> float:
    """Over single phases, which are the columns, and over their sum."""
    return float(max(np.abs(gaps).max(), np.abs(gaps.sum(axis=-1)).max()))


def relative_gap(a: float, b: float, floor: float = 0.0) -> float:
    if a == b:
        return 0.0
    return abs(a - b) / max(abs(a), abs(b), floor) if np.isfinite([a, b]).all() else 1.0
