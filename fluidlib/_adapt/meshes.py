"""One fixed sequence of ever finer meshes, which are solved only when they are asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._dg.mesh import Mesh
from .._dg.space import ErrorIndicator, Space
from .._laws.problem import Problem
from .._model.regimes import Partition, Regimes, merged
from .._support.errors import ConvergenceError, TooLargeError, collect_warnings
from .._support.inputs import Array
from .._support.running import report
from .goal import Goal
from .grading import first_nodes, moved_nodes, next_nodes

_LOWEST_DEGREE, _HIGHEST_DEGREE = 3, 9
_MOST_FAILURES = 4
CUT_BELOW_TOL = 1e-3  # the mass of X beyond the first cut, as a share of what is asked for
_CUT_STEP = 1.5  # decay lengths from one cut to the next, so that the estimate sees the cut
_APART = 1e-4  # relative: a nearer node would only make a sliver
_HINTED_CELLS = 24  # times phases: what may be spent on nodes that are only hints
_RESOLVED = 0.1  # a cell that is rougher than this needs cutting, and not just a higher degree
_SMOOTH = 0.4  # the same holds if one more degree leaves more than this share of the roughness
_ROOM = 2.8  # the first mesh leaves this factor of the budget for refining
_LEAST_ROOM = 1.8  # below this, the first degree is lowered too


class Rung(Protocol):
    """A result on one mesh."""

    space: Space
    noise: float  # the error from rounding, as far as its invariants show it

    def error_indicator(self) -> ErrorIndicator: ...


A = TypeVar("A", bound=Rung)


@dataclass(frozen=True)
class Domain:
    """What the meshes of a ladder have in common: nodes on the breaks and on the `marks`.

    An unbounded X is cut `lengths` decay lengths above `base`, and further out on each mesh.
    """

    regimes: Regimes
    marks: Sequence[float] = ()
    has_rays: bool = False  # and so jumps inside cells, which no degree resolves
    base: float = 0.0
    decay: float = 0.0
    lengths: float = 0.0

    def top(self, k: int) -> float:
        if not self.decay:
            return self.regimes.top
        return min(self.regimes.top, self.base + (self.lengths + _CUT_STEP * k) / self.decay)

    def fixed_nodes(self, k: int) -> Array:
        return np.r_[0, merged([*self.regimes.breaks, *self.marks], self.top(k)), self.top(k)]


def domain(
    problem: Problem,
    smallest: float,
    marks: Sequence[float] = (),
    hints: Sequence[float] = (),
    has_rays: bool = False,
) -> Domain:
    """With a cut that leaves probabilities as they are, down to the `smallest` that matters."""
    regimes = problem.regimes
    found = np.setdiff1d(regimes.breaks, regimes.declared)[:1]
    # Y feels the missing tail of X the more, the closer it is to instability.
    margin = (
        abs(problem.drift) / problem.speed
        if problem.speed and math.isinf(problem.model.y_capacity)
        else 1.0
    )
    lengths = -math.log(CUT_BELOW_TOL * min(smallest, 1e-3) * (margin or 1.0))
    base = max([problem.last_break, *marks, *found])
    return Domain(
        regimes,
        [*marks, *worthwhile(hints, regimes, marks)],
        has_rays,
        base,
        problem.decay,
        lengths,
    )


def worthwhile(hints: Sequence[float], regimes: Regimes, marks: Sequence[float]) -> list[float]:
    """The first of some levels at which a density jumps, as far as nodes on them are cheap."""
    taken = [0.0, *regimes.breaks, *marks, regimes.top]
    chosen: list[float] = []
    for level in hints:
        is_apart = min(abs(level - other) for other in taken + chosen) > _APART * level
        if is_apart and len(chosen) * len(regimes.model.phases) < _HINTED_CELLS:
            chosen.append(level)
    return chosen


class MeshSequence(Generic[A]):
    """Each mesh has more cells than the last, other nodes, and up to a limit a higher degree.

    A mesh follows from the solution on the one before, and never from what has been asked.

    Attributes
    ----------
    failure : why there is no further mesh, if the budget is not the reason
    """

    def __init__(self, approximate: Callable[[Mesh], A], domain: Domain, goal: Goal) -> None:
        self.approximate, self.budget = approximate, goal.max_unknowns
        self._domain, self._goal = domain, goal
        self._rungs: list[A] = []
        self._roughest = _RESOLVED / _SMOOTH
        self._failed: list[Mesh] = []
        self._next: Mesh | None = None
        self.failure: str | None = None

    def within(self, budget: int) -> "MeshSequence[A]":
        """A new ladder for the same problem."""
        return MeshSequence(
            self.approximate, self._domain, self._goal._replace(max_unknowns=budget)
        )

    def _unknowns(self, nodes: Array, degree: int) -> int:
        return ((nodes.size - 1) * (degree + 1) + 2) * len(self._domain.regimes.model.phases)

    def _first_mesh(self) -> Mesh:
        domain, degree = self._domain, self._goal.degree
        partition = Partition(domain.regimes.model, domain.fixed_nodes(0))
        tail = domain.decay * (domain.top(0) - domain.base) if domain.top(0) < domain.top(1) else 0
        # Thin layers are given up first, since degree buys more than cells.
        for coarseness in 2.0 ** np.arange(40):
            nodes = first_nodes(partition, tail, coarseness)
            if _ROOM * self._unknowns(nodes, degree) <= self.budget:
                break
        while degree > _LOWEST_DEGREE and _LEAST_ROOM * self._unknowns(nodes, degree) > self.budget:
            degree -= 1
        return Mesh(nodes, degree)

    def _after(self, mesh: Mesh, error_indicator: ErrorIndicator) -> Mesh:
        domain, roughness = self._domain, error_indicator.roughness
        fixed = domain.fixed_nodes(len(self._rungs) + len(self._failed))
        degree = min(mesh.degree + 1, max(_HIGHEST_DEGREE, self._goal.degree + 2))
        # While the solution is smooth, a degree is the cheapest way to a digit.
        is_smooth = roughness.max() < _SMOOTH * self._roughest and not domain.has_rays
        self._roughest = roughness.max() if is_smooth else 0.0
        if is_smooth and degree > mesh.degree:
            return Mesh(moved_nodes(mesh.nodes, fixed), degree)
        corners = fixed[:-1] if domain.decay else fixed
        return Mesh(next_nodes(mesh.nodes, error_indicator, fixed, corners, self._goal.tol), degree)

    def is_solved(self, k: int) -> bool:
        return k < len(self._rungs)

    def rung(self, k: int) -> A | None:
        """The k-th result; None if it is beyond the budget, which never stops the first two."""
        while len(self._rungs) <= k and self.failure is None:
            if self._next is None:
                last = self._rungs[-1] if self._rungs else None
                self._next = (
                    self._after(last.space.mesh, last.error_indicator())
                    if last
                    else self._first_mesh()
                )
            unknowns = self._unknowns(self._next.nodes, self._next.degree)
            if len(self._rungs) >= 2 and unknowns > self.budget:
                break
            report(f"mesh {len(self._rungs) + 1}, with about {unknowns:,} unknowns")
            self._solve(self._next)
        return self._rungs[k] if self.is_solved(k) else None

    def _solve(self, mesh: Mesh) -> None:
        try:
            with collect_warnings():  # those of a mesh that may be refined mean nothing
                result = self.approximate(mesh)
        except (ConvergenceError, TooLargeError) as error:  # such as Y unstable on a coarse mesh
            self._failed.append(mesh)
            if isinstance(error, ConvergenceError) and len(self._failed) < _MOST_FAILURES:
                self._next = self._after(mesh, ErrorIndicator(*np.ones((2, mesh.nodes.size - 1))))
            elif len(self._rungs) < 2:
                raise
            else:
                self.failure = str(error)
        else:  # in one step, so that an interrupt leaves the ladder whole
            self._rungs, self._next = [*self._rungs, result], None
