"""One fixed sequence of ever finer meshes, which are solved only when they are asked for."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._dg.mesh import Mesh
from .._dg.space import ErrorIndicator, Space
from .._geometry.partition import Partition, Regimes, Root
from .._geometry.rays import Segment
from .._laws.exact import Problem
from .._laws.goal import Goal
from .._model.model import is_curved
from .._model.piecewise import merged
from .._queue.psi import work_of
from .._support.errors import ConvergenceError, TooLargeError, collect_warnings
from .._support.inputs import Array
from .._support.running import report

_CHEAP, _FEW = 5e9, 500  # multiply-adds for a query on one mesh, and unknowns: under a second
_LIGHT = 2  # times the default unknowns, for a mesh that is this far within the limit on work
_SOLVES_OF_A_TIME = 200  # some 50 values of its transform, in complex numbers
_SHARE_OF_A_TIME = 3  # it gets a max_unknowns that is given, divided by this

# The first mesh.
_LOWEST_DEGREE, _HIGHEST_DEGREE = 3, 9  # on a smooth model each degree gains about a digit
_ROOM = 2.8  # it leaves this factor of the budget for refining
_LEAST_ROOM = 1.8  # with less room than this, its degree is lowered too
_FIRST_CELL = 32.0  # widths of the thinnest boundary layer, which a high degree can span
_GROWTH = 2.5  # from one cell to the next, away from a break
_BULK_CELLS = 0.1  # on a stretch with no boundary layer; it is rounded up to one
_TAIL_CELLS = 2.9  # at least, on the 15 to 35 decay lengths above the last break
_TAIL_GRADING = 0.6  # below one, so that the cells of the tail widen as the density fades
_NEAR_TAIL = 30  # decay lengths; a longer tail is there for relative accuracy
_FAR_CELL = 6  # decay lengths, over which a polynomial of degree 7 follows the density to 1%

# The cut of an unbounded X.
_CUT_BELOW_TOL = 1e-3  # the mass beyond the first cut, as a share of what is asked for
_CUT_STEP = 1.5  # decay lengths from one cut to the next, so that the estimate sees the cut

# From one mesh to the next.
_RESOLVED = 0.1  # a cell that is rougher than this needs cutting, and not just a higher degree
_SMOOTH = 0.4  # the same holds if one more degree leaves more than this share of the roughness
_MORE_CELLS = 1.33  # on average; short steps give more changes to extrapolate from
_LEAST_MORE = 1.08  # everywhere, so that no part of the error is common to two meshes
_MOST_PARTS = 6  # into which one step cuts a cell
_FOCUS = 0.5  # the power of its roughness by which a cell gets more
_JUMP_ORDER = 2  # of the error that a jump inside a cell leaves, in the width of the cell
_SINGULAR = 1e-3  # of a cell's own mass: what counts as rough beside a corner
_AMONG_WORST = 0.2  # of the largest roughness: that counts too
_HARMLESS = 1e-3  # of tol: a roughness below this never counts
_CORNER = 0.2  # the width of a new cell at a corner, as a share of the one that was there
_MOST_CORNERS = 2  # new ones on each mesh, to keep the steps short
_NARROWEST = 1e-5  # of a stretch; narrower cells at a corner would cost digits to rounding
_DEEPEST = 1e-7  # likewise at a root of c, relative to its level
_MILD = 3  # a higher power of the distance from a root is as good as smooth
_LADDER = 4  # from node to node, in an unbounded X whose scale may change with its level
_SMALL = 350  # unknowns; on a mesh this small, every stretch gets more cells
_MOST_FAILURES = 4  # meshes that fail their checks, before the sequence ends

_HALF = np.geomspace(1e-13, 0.5, 200)
_SHARES = np.r_[0, _HALF, 1 - _HALF[-2::-1], 1]  # of a stretch, dense towards both ends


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
    base: float = 0.0
    decay: float = 0.0
    lengths: float = 0.0
    has_rays: bool = False  # and so jumps inside cells, which no degree resolves
    copied: Sequence[Segment] = ()  # these have unknowns of their own, and nodes on their ends
    is_bounded: bool = False  # whether Y is, so that it is solved by layers
    has_corners: bool = True  # whether cells may narrow towards the fixed nodes
    roots: Sequence[Root] = ()  # cells shrink towards these

    def top(self, k: int) -> float:
        if not self.decay:
            return self.regimes.top
        return min(self.regimes.top, self.base + (self.lengths + _CUT_STEP * k) / self.decay)

    def nodes(self, levels: Iterable[float], top: float) -> Array:
        """Those levels, and the ends of the copies."""
        ends = (level for segment in self.copied for level in (segment.low, segment.high))
        return np.r_[0, merged([*levels, *ends], top), top]

    def fixed_nodes(self, k: int, tol: float) -> Array:
        """The last cell at a root errs by its width times its mass. Each mesh has a smaller one."""
        levels = [*self.regimes.breaks, *self.marks]
        for root, width, power in self.roots:
            layers = math.floor(math.log(tol, _CORNER) / (1 + power)) + k * (power < _MILD)
            distances = width * _CORNER ** np.arange(1, layers + 1)
            levels += [*root + distances[np.abs(distances) > _DEEPEST * max(root, abs(width))]]
        return self.nodes(levels, self.top(k))


def domain(problem: Problem, smallest: float, marks: Sequence[float] = ()) -> Domain:
    """With a cut that leaves probabilities as they are, down to the `smallest` that matters."""
    regimes = problem.regimes
    found = np.setdiff1d(regimes.breaks, regimes.declared)[:1]
    # Y feels the missing tail of X the more, the closer it is to instability.
    may_be_unstable = problem.speed and math.isinf(problem.model.y_capacity)
    margin = abs(problem.drift) / problem.speed if may_be_unstable else 1.0
    lengths = -math.log(_CUT_BELOW_TOL * min(smallest, 1e-3) * (margin or 1.0))
    base = max([problem.last_break, *marks, *found])
    if problem.decay and is_curved(problem.model):
        marks = [*marks, *(problem.last_break * _LADDER ** np.arange(-3.0, 20))]
    return Domain(regimes, marks, base, problem.decay, lengths, roots=[*regimes.roots()])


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
        self._highest_degree = max(_HIGHEST_DEGREE, _degree_for(goal.finest) + 2)
        self._roughest = _RESOLVED / _SMOOTH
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
        is_small = then <= _FEW or not self.solved[k].work  # With no dense work, it is all banded.
        return then / now <= self.room(self.solved[k], cheaply) and (is_small or not cheaply)

    def starts_cheaply(self) -> bool:
        """Whether the two meshes that are always solved are likely to be cheap."""
        first = self._plan(0)
        return self._work(first.nodes, first.degree) * self._repeats * _LEAST_ROOM**3 <= _CHEAP

    def first_unknowns(self) -> int:
        first = self._plan(0)
        return self._unknowns(first.nodes, first.degree)

    def solve_with_its_nodes(self, mesh: Mesh) -> S:
        """On another mesh, with the nodes added that all meshes of this sequence need."""
        return self.solve_on(Mesh(self._domain.nodes(mesh.nodes, mesh.nodes[-1]), mesh.degree))

    def _unknowns(self, nodes: Array, degree: int) -> int:
        phases, middles = len(self._domain.regimes.model.phases), (nodes[:-1] + nodes[1:]) / 2
        copies = sum(
            np.count_nonzero((middles > ray.low) & (middles < ray.high)) * ray.phases.sum()
            for ray in self._domain.copied
        )
        return int((middles.size * phases + copies) * (degree + 1) + 2 * phases)

    def _work(self, nodes: Array, degree: int) -> float:
        """Roughly, what a solution on that mesh would take."""
        signs = Partition(self._domain.regimes.model, nodes).signs()[0]
        sign = signs.repeat(round(self._unknowns(nodes, degree) / signs.size))
        return work_of(sign, signs.shape[1] * (degree + 1), self._domain.is_bounded) or 1.0

    def _first_mesh(self) -> Mesh:
        domain, goal = self._domain, self.goal
        partition = Partition(domain.regimes.model, domain.fixed_nodes(0, goal.tol))
        tail = domain.decay * (domain.top(0) - domain.base) if domain.top(0) < domain.top(1) else 0
        degree = _degree_for(goal.finest)
        # If the budget is tight, boundary layers get wider cells before the degree is lowered.
        for coarseness in 2.0 ** np.arange(40):
            nodes = first_nodes(partition, tail, coarseness)
            has_room = _ROOM * self._unknowns(nodes, degree) <= goal.max_unknowns
            if has_room or np.array_equal(nodes, first_nodes(partition, tail, math.inf)):
                break
        # A mesh that is only for the aim must be cheap, and any must leave room for a second.
        lowest = _LOWEST_DEGREE if self._repeats == 1 else 1
        while degree > lowest:
            is_for_the_aim = goal.is_default and degree >= _degree_for(goal.tol)
            most_work = _CHEAP if is_for_the_aim else goal.most_work
            by_work = (most_work / self._repeats / self._work(nodes, degree)) ** (1 / 3)
            if min(by_work, goal.max_unknowns / self._unknowns(nodes, degree)) >= _LEAST_ROOM:
                break
            degree -= 1
        return Mesh(nodes, degree)

    def _after(self, mesh: Mesh, indicator: ErrorIndicator) -> Mesh:
        domain, roughness = self._domain, indicator.roughness
        fixed = domain.fixed_nodes(len(self.solved) + len(self._failed), self.goal.tol)
        degree = min(mesh.degree + 1, self._highest_degree)
        # While the solution is smooth, a degree is the cheapest way to a digit.
        is_smooth = roughness.max() < _SMOOTH * self._roughest and not domain.has_rays
        self._roughest = roughness.max() if is_smooth else 0.0
        if is_smooth and degree > mesh.degree:
            return Mesh(moved_nodes(mesh.nodes, fixed), degree)
        corners = (fixed[:-1] if domain.decay else fixed)[: None if domain.has_corners else 0]
        # A stretch that stayed as it is would hide its error from the comparison of the meshes.
        # On a large mesh with many stretches, a higher degree is change enough.
        is_small = self._unknowns(mesh.nodes, mesh.degree) <= _SMALL
        least_room = _ROOM if self.goal.is_default else 1
        is_small &= all(self.room(solution, cheaply=True) > least_room for solution in self.solved)
        cuts_all = is_small or degree <= mesh.degree
        nodes = next_nodes(mesh.nodes, indicator, fixed, corners, self.goal.finest, cuts_all)
        return Mesh(nodes, degree)

    def _plan(self, k: int) -> Mesh:
        if not self._planned:
            self._planned.append(self._first_mesh())
        if k == len(self._planned):
            last = self.solved[-1]
            self._planned.append(self._after(last.space.mesh, last.error_indicator()))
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
            if isinstance(error, ConvergenceError) and len(self._failed) < _MOST_FAILURES:
                self._solve(self._after(mesh, ErrorIndicator(*np.ones((2, mesh.nodes.size - 1)))))
            elif len(self.solved) < 2:
                raise
            else:
                self.failure = str(error)


def _degree_for(tol: float) -> int:
    return min(_HIGHEST_DEGREE, max(_LOWEST_DEGREE, 1 + round(-math.log10(tol))))


def _layer_rates(T: Array, c: Array) -> tuple[float, float]:
    """The fastest rates at which a density can fall away from a lower end and an upper end."""
    moves, rests = c != 0, c == 0
    # Phases that rest for good make this singular, and have no layer.
    waking = np.linalg.lstsq(-T[np.ix_(rests, rests)], T[np.ix_(rests, moves)], rcond=None)[0]
    censored = T[np.ix_(moves, moves)] + T[np.ix_(moves, rests)] @ waking
    rates = np.linalg.eigvals(censored / c[moves])
    lower, upper = (np.abs(rates[side]).max(initial=0) for side in (rates.real < 0, rates.real > 0))
    return lower, upper


def first_nodes(partition: Partition, tail: float, coarseness: float) -> Array:
    """Cells that grow geometrically away from the partition's nodes, but not from an open top.

    `tail` is the number of decay lengths before an open top, and zero if the top is closed.
    With a `coarseness` above one, the first cells are that much wider.
    """
    parts, known = [partition.nodes[:1]], {}
    ends = partition.nodes, partition.nodes[1:]
    for T, c, low, high in zip(partition.T, partition.c, *ends, strict=False):
        if (key := (id(T), c.tobytes())) not in known:
            known[key] = _layer_rates(T, c)
        lower, upper = known[key]
        is_tail = tail > 0 and high == partition.nodes[-1]
        # Each of these counts the cells that are wanted below each share of the stretch.
        layer_widths = (high - low) / (_FIRST_CELL * coarseness)
        from_low = _geometric_count(layer_widths * lower * _SHARES)
        from_high = _geometric_count(layer_widths * upper * (1 - _SHARES))
        for_layers = from_low if is_tail else from_low - from_high
        for_bulk = _tail_count(tail) if is_tail else _BULK_CELLS * _SHARES
        cells = np.maximum(np.diff(for_layers), np.diff(for_bulk)).cumsum()
        levels = low * (1 - _SHARES) + high * _SHARES
        parts.append(_equal_steps(levels, np.r_[0, cells], 1))
    return np.concatenate(parts)


def _tail_count(lengths: float) -> Array:
    """A far cut is for relative accuracy in the tail, so there the cells stop widening."""
    far = np.maximum(lengths - _NEAR_TAIL, 0) / _FAR_CELL
    return _TAIL_CELLS * _SHARES**_TAIL_GRADING + far * _SHARES


def _geometric_count(distance: Array, growth: float = _GROWTH) -> Array:
    """How many growing cells cover a distance, which is in widths of the first."""
    return np.log1p((growth - 1) * distance) / math.log(growth)


def next_nodes(
    nodes: Array,
    indicator: ErrorIndicator,
    fixed: Array,
    corners: Array,
    tol: float,
    cuts_all: bool,
) -> Array:
    """More cells, which keep the `fixed` nodes and few others.

    Half of the new ones go where the solution is rough. A ray makes a jump at a different x for
    each y, which the marginals do not show, so the other half go to wide cells with much mass.
    The solution may be singular at the `corners`: a rough cell beside one gets a small part.
    With `cuts_all`, each stretch between two fixed nodes gets at least one more cell.
    """
    widths = np.diff(nodes)
    usual_width = indicator.mass @ widths / (indicator.mass.sum() or 1) or widths.max()
    unseen = indicator.mass * np.minimum(widths / usual_width, 1) ** _JUMP_ORDER
    needs = indicator.roughness**_FOCUS, unseen ** (1 / (_JUMP_ORDER + 1))
    need = np.mean([by_cell / (by_cell.mean() or 1) for by_cell in needs], axis=0)
    cells = _LEAST_MORE + (_MORE_CELLS - _LEAST_MORE) * need
    new = _spread(nodes, np.minimum(cells, _MOST_PARTS), fixed, int(cuts_all))

    stands_out = np.minimum(_SINGULAR * indicator.mass, _AMONG_WORST * indicator.roughness.max())
    is_singular = indicator.roughness > np.maximum(stands_out, _HARMLESS * tol)
    beside = []
    for corner in corners:
        old, k = (int(np.argmin(np.abs(levels - corner))) for levels in (nodes, new))
        for side, cell in ((-1, old - 1), (1, old)):
            if 0 <= cell < widths.size and is_singular[cell]:
                width = new[k + side] - new[k]
                if abs(width) > _NARROWEST * np.diff(fixed).min():
                    beside.append((indicator.roughness[cell], new[k] + _CORNER * width))
    return np.sort(np.r_[new, [level for _, level in sorted(beside)[-_MOST_CORNERS:]]])


def moved_nodes(nodes: Array, fixed: Array) -> Array:
    """The same cells on a slightly longer domain."""
    last_break = np.searchsorted(nodes, fixed[fixed < nodes[-1]][-1])
    tail = nodes[last_break:] - nodes[last_break]
    stretched = nodes[last_break] + tail * (fixed[-1] - nodes[last_break]) / (tail[-1] or 1)
    return np.union1d(np.r_[nodes[:last_break], stretched[:-1]], fixed)


def _spread(nodes: Array, cells: Array, fixed: Array, least_more: int) -> Array:
    """Nodes that put about so many cells where each old one was."""
    old_top, covered = nodes[-1], np.r_[0, cells.cumsum()]
    if fixed[-1] > old_top:
        extra = min(1, (fixed[-1] - old_top) / (old_top - nodes[-2]))
        nodes, covered = np.r_[nodes, fixed[-1]], np.r_[covered, covered[-1] + extra]
    parts = [fixed[:1]]
    for low, high in zip(fixed, fixed[1:], strict=False):
        inside = nodes[(nodes > low) & (nodes < min(high, old_top))]
        levels = np.r_[low, inside, high]
        counts = np.asarray(np.interp(levels, nodes, covered))
        parts.append(_equal_steps(levels, counts, inside.size + 1 + least_more))
    return np.concatenate(parts)


def _equal_steps(levels: Array, cells: Array, least: int) -> Array:
    """The nodes after the first level, given how many cells are wanted below each level."""
    # Round just off the half: at a tie, rounding errors and so the units would decide.
    wanted = max(least, math.floor(cells[-1] - cells[0] + 0.5371))
    if levels[-1] - levels[0] < 1e-7 * levels[-1]:  # too short to split in double precision
        wanted = 1
    steps = np.linspace(cells[0], cells[-1], wanted + 1)[1:-1]
    return np.r_[np.interp(steps, cells, levels), levels[-1]]
