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
from .._queues.unbounded import work_of
from .._support.errors import ConvergenceError, TooLargeError, collect_warnings
from .._support.inputs import Array
from .._support.running import report
from . import tuning
from .grading import first_nodes, moved_nodes, next_nodes

_CHEAP, _FEW = 5e9, 500  # multiply-adds for a query on one mesh, and unknowns: under a second
_LIGHT = 2  # times the default unknowns, for a mesh that is this far within the limit on work
_SOLVES_OF_A_TIME = 200  # some 50 values of its transform, in complex numbers
_SHARE_OF_A_TIME = 3  # it gets a max_unknowns that is given, divided by this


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
    is_bounded: bool = False  # whether Y is, so that it is solved by layers
    has_corners: bool = True  # whether cells may narrow towards the fixed nodes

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
        self, solve_on: Callable[[Mesh], S], domain: Domain, goal: Goal, repeats: int = 1
    ) -> None:
        """A query does the work of a solution `repeats` times."""
        self.solve_on, self._domain, self.goal, self._repeats = solve_on, domain, goal, repeats
        self._highest_degree = max(tuning.HIGHEST_DEGREE, _degree_for(goal.finest) + 2)
        self._roughest = tuning.RESOLVED / tuning.SMOOTH
        self.solved: list[S] = []
        self._planned: list[Mesh] = []  # for each place, the first mesh that was meant for it
        self._failed: list[Mesh] = []
        self.failure: str | None = None

    def for_times(self) -> "MeshSequence[S]":
        """A new sequence for the same problem, for values that take dozens of solves each."""
        goal = self.goal._replace(aim=max(self.goal.aim, self.goal.trusted.tol))
        if math.isinf(goal.most_work):
            goal = goal._replace(max_unknowns=goal.max_unknowns // _SHARE_OF_A_TIME)
        return MeshSequence(self.solve_on, self._domain, goal, _SOLVES_OF_A_TIME)

    def room(self, solution: S, cheaply: bool = False) -> float:
        """By what factor the unknowns may grow from that mesh. The work grows as their cube."""
        mesh, most = solution.space.mesh, min(self.goal.most_work, _CHEAP if cheaply else math.inf)
        by_work = (most / self._repeats / solution.work) ** (1 / 3) if solution.work else math.inf
        by_unknowns = self.goal.max_unknowns / self._unknowns(mesh.nodes, mesh.degree)
        if self.goal.most_work < math.inf:  # Resting states and copies take room, but little work.
            by_unknowns = max(by_unknowns, min(by_work / _LIGHT, _LIGHT * by_unknowns))
        return min(by_work, by_unknowns)

    def has_next(self, k: int, cheaply: bool = False) -> bool:
        """Whether the mesh after the k-th is within the budget, whatever has been solved."""
        self.solution(k)
        meshes = self.solved[k].space.mesh, self._plan(k + 1)
        now, then = (self._unknowns(mesh.nodes, mesh.degree) for mesh in meshes)
        return then / now <= self.room(self.solved[k], cheaply) and (not cheaply or then <= _FEW)

    def solve_with_its_nodes(self, mesh: Mesh) -> S:
        """On another mesh, with the nodes added that all meshes of this sequence need."""
        top = mesh.nodes[-1]
        ends = [level for own in self._domain.copied for level in (own.low, own.high)]
        return self.solve_on(Mesh(np.r_[0, merged([*mesh.nodes, *ends], top), top], mesh.degree))

    def _unknowns(self, nodes: Array, degree: int) -> int:
        phases, middles = len(self._domain.regimes.model.phases), (nodes[:-1] + nodes[1:]) / 2
        copies = sum(
            np.count_nonzero((middles > own.low) & (middles < own.high)) * own.phases.sum()
            for own in self._domain.copied
        )
        return int((middles.size * phases + copies) * (degree + 1) + 2 * phases)

    def _work(self, nodes: Array, degree: int) -> float:
        """Roughly, what a solution on that mesh would take."""
        signs = Partition(self._domain.regimes.model, nodes).signs()[0]
        sign = signs.repeat(round(self._unknowns(nodes, degree) / signs.size))
        return work_of(sign, signs.shape[1] * (degree + 1), self._domain.is_bounded) or 1.0

    def _first_mesh(self) -> Mesh:
        domain, goal = self._domain, self.goal
        partition = Partition(domain.regimes.model, domain.fixed_nodes(0))
        tail = domain.decay * (domain.top(0) - domain.base) if domain.top(0) < domain.top(1) else 0
        degree = _degree_for(goal.finest)
        # If the budget is tight, boundary layers get wider cells before the degree is lowered.
        for coarseness in 2.0 ** np.arange(40):
            nodes = first_nodes(partition, tail, coarseness)
            has_room = tuning.ROOM * self._unknowns(nodes, degree) <= goal.max_unknowns
            if has_room or np.array_equal(nodes, first_nodes(partition, tail, math.inf)):
                break
        # A mesh that is only for the aim must be cheap, and any must leave room for a second.
        lowest = tuning.LOWEST_DEGREE if self._repeats == 1 else 1
        while degree > lowest:
            most_work = (
                _CHEAP if degree >= _degree_for(goal.tol) and goal.is_default else goal.most_work
            )
            by_work = (most_work / self._repeats / self._work(nodes, degree)) ** (1 / 3)
            if min(by_work, goal.max_unknowns / self._unknowns(nodes, degree)) >= tuning.LEAST_ROOM:
                break
            degree -= 1
        return Mesh(nodes, degree)

    def _after(self, mesh: Mesh, indicator: ErrorIndicator) -> Mesh:
        domain, roughness = self._domain, indicator.roughness
        fixed = domain.fixed_nodes(len(self.solved) + len(self._failed))
        degree = min(mesh.degree + 1, self._highest_degree)
        # While the solution is smooth, a degree is the cheapest way to a digit.
        is_smooth = roughness.max() < tuning.SMOOTH * self._roughest and not domain.has_rays
        self._roughest = roughness.max() if is_smooth else 0.0
        if is_smooth and degree > mesh.degree:
            return Mesh(moved_nodes(mesh.nodes, fixed), degree)
        corners = (fixed[:-1] if domain.decay else fixed)[: None if domain.has_corners else 0]
        # A stretch that stayed as it is would hide its error from the comparison of the meshes.
        # On a large mesh with many stretches, a higher degree is change enough.
        is_small = self._unknowns(mesh.nodes, mesh.degree) <= tuning.SMALL
        least_room = tuning.ROOM if self.goal.is_default else 1
        is_small &= all(self.room(own, cheaply=True) > least_room for own in self.solved)
        cuts_all = is_small or degree <= mesh.degree
        return Mesh(
            next_nodes(mesh.nodes, indicator, fixed, corners, self.goal.finest, cuts_all), degree
        )

    def _plan(self, k: int) -> Mesh:
        if k == len(self._planned):
            last = self.solved[-1] if k else None
            mesh = (
                self._after(last.space.mesh, last.error_indicator()) if last else self._first_mesh()
            )
            self._planned.append(mesh)
        return self._planned[k]

    def solution(self, k: int) -> S | None:
        """The k-th solution; None if the meshes fail before it."""
        while len(self.solved) <= k and self.failure is None:
            self._solve(self._plan(len(self.solved)))
        return self.solved[k] if k < len(self.solved) else None

    def _solve(self, mesh: Mesh) -> None:
        unknowns = self._unknowns(mesh.nodes, mesh.degree)
        report(f"mesh {len(self.solved) + 1}, with about {unknowns:,} unknowns")
        try:
            with collect_warnings():  # those of a mesh that may be refined mean nothing
                self.solved.append(self.solve_on(mesh))
        except (ConvergenceError, TooLargeError) as error:  # such as Y unstable on a coarse mesh
            self._failed.append(mesh)
            if isinstance(error, ConvergenceError) and len(self._failed) < tuning.MOST_FAILURES:
                self._solve(self._after(mesh, ErrorIndicator(*np.ones((2, mesh.nodes.size - 1)))))
            elif len(self.solved) < 2:
                raise
            else:
                self.failure = str(error)


def _degree_for(tol: float) -> int:
    return min(tuning.HIGHEST_DEGREE, max(tuning.LOWEST_DEGREE, 1 + round(-math.log10(tol))))
