"""One fixed sequence of ever finer meshes, which are solved only when they are asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._dg.mesh import Mesh
from .._dg.space import ErrorIndicator, Space
from .._laws.problem import Problem
from .._laws.query import Goal
from .._model.partition import Partition, Regimes, merged
from .._model.segments import Segment
from .._support.errors import ConvergenceError, TooLargeError, collect_warnings
from .._support.inputs import Array
from .._support.running import report
from . import tuning
from .grading import Focus, first_nodes, focused, moved_nodes, next_nodes, rough_foci


class OnMesh(Protocol):
    """A solution on one mesh."""

    space: Space
    noise: float  # the error from rounding, as far as its invariants show it

    @property
    def work(self) -> float:
        """The multiply-adds that it took, by a model of the cost."""

    def error_indicator(self) -> ErrorIndicator: ...


S = TypeVar("S", bound=OnMesh)


@dataclass(frozen=True)
class Domain:
    """What the meshes of a sequence have in common: nodes on the breaks and on the `marks`.

    An unbounded X is cut `lengths` decay lengths above `base`, and further out on each mesh.
    """

    regimes: Regimes
    marks: Sequence[float] = ()
    has_rays: bool = False  # and so jumps inside cells, which no degree resolves
    base: float = 0.0
    decay: float = 0.0
    lengths: float = 0.0
    copied: Sequence[Segment] = ()  # these have unknowns of their own, and nodes on their ends
    has_corners: bool = True  # whether cells may narrow towards the fixed nodes
    foci: Sequence[Focus] = ()  # where a ray may need cells that narrow far, but gently

    def top(self, k: int) -> float:
        if not self.decay:
            return self.regimes.top
        return min(self.regimes.top, self.base + (self.lengths + tuning.CUT_STEP * k) / self.decay)

    def fixed_nodes(self, k: int) -> Array:
        ends = (level for segment in self.copied for level in (segment.low, segment.high))
        return np.r_[
            0, merged([*self.regimes.breaks, *self.marks, *ends], self.top(k)), self.top(k)
        ]


def domain(
    problem: Problem,
    smallest: float,
    marks: Sequence[float] = (),
    hints: Sequence[float] = (),
    has_rays: bool = False,
    copied: Sequence[Segment] = (),
) -> Domain:
    """With a cut that leaves probabilities as they are, down to the `smallest` that matters."""
    regimes = problem.regimes
    found = np.setdiff1d(regimes.breaks, regimes.declared)[:1]
    # Y feels the missing tail of X the more, the closer it is to instability.
    may_be_unstable = problem.speed and math.isinf(problem.model.y_capacity)
    margin = abs(problem.drift) / problem.speed if may_be_unstable else 1.0
    lengths = -math.log(tuning.CUT_BELOW_TOL * min(smallest, 1e-3) * (margin or 1.0))
    base = max([problem.last_break, *marks, *found])
    ends = [level for segment in copied for level in (segment.low, segment.high)]
    marks = [*marks, *_worthwhile(hints, regimes, [*marks, *ends])]
    return Domain(regimes, marks, has_rays, base, problem.decay, lengths, copied)


def _worthwhile(hints: Sequence[float], regimes: Regimes, marks: Sequence[float]) -> list[float]:
    """Those hints that get a node: the first few that are not close to another node."""
    taken = [0.0, *regimes.breaks, *marks, regimes.top]
    chosen: list[float] = []
    for level in hints:
        is_apart = min(abs(level - other) for other in taken + chosen) > tuning.APART * level
        if is_apart and len(chosen) * len(regimes.model.phases) < tuning.HINTED_CELLS:
            chosen.append(level)
    return chosen


class MeshSequence(Generic[S]):
    """Each mesh has more cells than the last, other nodes, and up to a limit a higher degree.

    A mesh follows from the solution on the one before, and never from what has been asked.

    Attributes
    ----------
    solved : the solutions so far
    failure : why there is no further mesh, if the budget is not the reason
    """

    def __init__(
        self, solve_on: Callable[[Mesh], S], domain: Domain, goal: Goal, is_costly: bool = False
    ) -> None:
        """If it `is_costly`, a query does the work of a solution many times over."""
        self.solve_on, self._domain, self.goal = solve_on, domain, goal
        self._is_costly, self._repeats = is_costly, tuning.COSTLY_REPEATS if is_costly else 1
        digits = round(-math.log10(goal.tol))
        degree = min(tuning.HIGHEST_DEGREE, max(tuning.LOWEST_DEGREE, 1 + digits))
        self._highest_degree = max(tuning.HIGHEST_DEGREE, degree + 2)
        self._begin(degree)

    def _begin(self, degree: int) -> None:
        self._degree = degree
        self._foci: Sequence[Focus] = ()
        self.solved: list[S] = []
        self._roughest = tuning.RESOLVED / tuning.SMOOTH
        self._failed: list[Mesh] = []
        self._next: Mesh | None = None
        self.failure: str | None = None

    def for_costly_values(self) -> "MeshSequence[S]":
        """A new sequence for the same problem, for values that take dozens of solves each."""
        goal = self.goal._replace(most_work=self.goal.most_work * tuning.RESERVE**3)
        if math.isinf(goal.most_work):
            goal = goal._replace(max_unknowns=goal.max_unknowns // tuning.COSTLY_BUDGET)
        return MeshSequence(self.solve_on, self._domain, goal, is_costly=True)

    def room(self, solution: S, most_unknowns: float) -> float:
        """By what factor the unknowns may grow from that mesh. The work grows as their cube."""
        mesh, work = solution.space.mesh, self._repeats * solution.work
        by_work = (self.goal.most_work / work) ** (1 / 3) if work else math.inf
        by_unknowns = most_unknowns / self._unknowns(mesh.nodes, mesh.degree)
        if by_work < math.inf:  # The default budget allows more of those that take little work.
            while_light = (tuning.CHEAP_WORK / work) ** (1 / 3)
            by_unknowns = max(by_unknowns, min(while_light, tuning.LIGHT * by_unknowns))
        return min(by_work, by_unknowns)

    def needs_the_reserve(self, solution: S) -> bool:
        """Whether the next mesh would use work that is kept for values that have nearly settled."""
        return self._is_costly and self.room(solution, math.inf) < tuning.RESERVE * tuning.STEP

    def is_cheap(self, solution: S) -> bool:
        work = self._repeats * solution.work
        return solution.space.size <= tuning.CHEAP and work <= tuning.CHEAP_WORK

    def with_its_nodes(self, mesh: Mesh) -> Mesh:
        """Another mesh, with the nodes added that all meshes of this sequence need."""
        top = mesh.nodes[-1]
        ends = [level for own in self._domain.copied for level in (own.low, own.high)]
        return Mesh(np.r_[0, merged([*mesh.nodes, *ends], top), top], mesh.degree)

    def _unknowns(self, nodes: Array, degree: int) -> int:
        phases, middles = len(self._domain.regimes.model.phases), (nodes[:-1] + nodes[1:]) / 2
        copies = sum(
            np.count_nonzero((middles > own.low) & (middles < own.high)) * own.phases.sum()
            for own in self._domain.copied
        )
        return int((middles.size * phases + copies) * (degree + 1) + 2 * phases)

    def _first_mesh(self) -> Mesh:
        domain, degree = self._domain, self._degree
        partition = Partition(domain.regimes.model, domain.fixed_nodes(0))
        tail = domain.decay * (domain.top(0) - domain.base) if domain.top(0) < domain.top(1) else 0
        # If the budget is tight, boundary layers get wider cells before the degree is lowered.
        for coarseness in 2.0 ** np.arange(40):
            nodes = first_nodes(partition, tail, coarseness)
            has_room = tuning.ROOM * self._unknowns(nodes, degree) <= self.goal.max_unknowns
            if has_room or np.array_equal(nodes, first_nodes(partition, tail, math.inf)):
                break
        most = self.goal.max_unknowns / tuning.LEAST_ROOM
        while degree > tuning.LOWEST_DEGREE and self._unknowns(nodes, degree) > most:
            degree -= 1
        return Mesh(nodes, degree)

    def _after(self, mesh: Mesh, indicator: ErrorIndicator) -> Mesh:
        domain, roughness = self._domain, indicator.roughness
        fixed = domain.fixed_nodes(len(self.solved) + len(self._failed))
        size = self._unknowns(mesh.nodes, mesh.degree)
        has_room = tuning.ROOM_FOR_A_FOCUS * size <= self.goal.max_unknowns
        if has_room and len(self.solved) <= 2 and not self._foci:
            self._foci = rough_foci(mesh.nodes, roughness, domain.foci)
        highest = tuning.DEGREE_AT_A_FOCUS if self._foci else self._highest_degree
        degree = min(mesh.degree + 1, highest)
        # While the solution is smooth, a degree is the cheapest way to a digit.
        is_smooth = roughness.max() < tuning.SMOOTH * self._roughest and not domain.has_rays
        self._roughest = roughness.max() if is_smooth else 0.0
        if is_smooth and degree > mesh.degree:
            return Mesh(moved_nodes(mesh.nodes, fixed), degree)
        corners = fixed[:-1] if domain.decay else fixed
        corners = corners if domain.has_corners and not self._foci else corners[:0]
        # A stretch that stayed as it is would hide its error from the comparison of the meshes.
        # On a large mesh with many stretches, a higher degree is change enough.
        is_small = size <= tuning.CHEAP and all(map(self.is_cheap, self.solved))
        cuts_all = is_small or degree <= mesh.degree
        nodes = next_nodes(mesh.nodes, indicator, fixed, corners, self.goal.tol, cuts_all)
        for focus in self._foci:
            nodes = focused(nodes, mesh.nodes, fixed, focus)
        return Mesh(nodes, degree)

    def solution(self, k: int, most_unknowns: int | None = None) -> S | None:
        """The k-th solution; None if it is beyond the budget, which never stops the first two."""
        while len(self.solved) <= max(k, 1) and self.failure is None:
            if self._next is None and self.solved:
                last = self.solved[-1]
                self._next = self._after(last.space.mesh, last.error_indicator())
            self._next = self._next or self._first_mesh()
            unknowns = self._unknowns(self._next.nodes, self._next.degree)
            if self.solved:
                last, mesh = self.solved[-1], self.solved[-1].space.mesh
                growth = unknowns / self._unknowns(mesh.nodes, mesh.degree)
                if len(self.solved) > 1:
                    if growth > self.room(last, most_unknowns or self.goal.max_unknowns):
                        break
                elif (degree := self._degree_that_fits(last, growth)) < self._degree:
                    self._begin(degree)
                    continue
            report(f"mesh {len(self.solved) + 1}, with about {unknowns:,} unknowns")
            self._solve(self._next)
        return self.solved[k] if k < len(self.solved) else None

    def _degree_that_fits(self, first: S, growth: float) -> int:
        """A lower one to begin again with, if the second mesh would be too much work."""
        room = self.room(first, math.inf) / growth
        room *= 1 / tuning.RESERVE if self._is_costly else tuning.OVERRUN
        lowest = 1 if self._is_costly else tuning.LOWEST_DEGREE
        degree = max(lowest, int((first.space.mesh.degree + 1) * min(1, room)) - 1)
        return degree if degree < first.space.mesh.degree else self._degree

    def _solve(self, mesh: Mesh) -> None:
        try:
            with collect_warnings():  # those of a mesh that may be refined mean nothing
                result = self.solve_on(mesh)
        except (ConvergenceError, TooLargeError) as error:  # such as Y unstable on a coarse mesh
            self._failed.append(mesh)
            if isinstance(error, ConvergenceError) and len(self._failed) < tuning.MOST_FAILURES:
                self._next = self._after(mesh, ErrorIndicator(*np.ones((2, mesh.nodes.size - 1))))
            elif len(self.solved) < 2:
                raise
            else:
                self.failure = str(error)
        else:  # in one step, so that an interrupt leaves the sequence whole
            self.solved, self._next = [*self.solved, result], None
