"""The stationary law on one mesh, with the checks that it must pass; and the plan of its meshes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._adapt.meshes import MeshSequence, domain
from .._adapt.refiner import Plan
from .._dg.assembly import assemble, plain_system, side_of
from .._dg.copies import with_copies
from .._dg.mesh import Mesh
from .._dg.space import ErrorIndicator, LevelLaw, Space, level_law
from .._geometry.partition import CEILING, FLOOR, Root
from .._geometry.rays import Rays, Segment
from .._geometry.reach import Moves, Reach
from .._laws.exact import Problem
from .._laws.goal import BELOW_TOL, EXACT_ON_A_MESH, SMALLEST_TAIL, Goal
from .._laws.measure import Measure, gathered
from .._laws.query import Need, Query, number, relative, total_of
from .._model.model import has_functions
from .._queue.exponential import Profile
from .._queue.pencil import only_class
from .._queue.visits import Band, FiniteBand, OpenBand, Queue, SteadyState
from .._support.errors import ConvergenceError, ModelError
from .._support.inputs import Array
from ..core._linalg import Factors, block

_IMBALANCE = 1e-3  # a law that misses its balance equations by more is no answer at all
_HEIGHTS = np.geomspace(1e-4, 30, 60)  # times the typical height: where a profile is checked

_CURVED = 8  # more degrees in a quadrature, for a ray that is not straight


class OnRay(NamedTuple):
    segment: Segment
    masses: Array  # on the unknowns of the space


class Marginals:
    """The masses on the unknowns of a space: on each boundary of Y, and summed over y between them.

    The mass on the `copied` segments of the rays is carried apart from the rest.

    Attributes
    ----------
    sides : the floor, and the ceiling if Y has a capacity
    band : Y between them, on the states that it visits in the long run; None if there are none
    at_zero, at_top : the masses on the two boundaries
    on_rays : those on each segment
    moments : ∫ y^k π(y) dy of the rest
    masses : all of them together
    scale : the mean of Y, given that it is on no boundary
    noise : by how much the law misses its balance equations
    """

    def __init__(
        self, problem: Problem, space: Space, tol: float, rays: Rays | None, copied: list[Segment]
    ) -> None:
        self.space, self._tol, self.top = space, tol, space.model.y_capacity
        self._whole = whole = assemble(space, for_psi=math.isinf(self.top))
        signs = (FLOOR, CEILING)[: 1 + math.isfinite(self.top)]
        sides = {side: side_of(space, whole, side) for side in signs}
        self.sides = list(sides.values())
        system = plain_system(whole, sides)
        if rays and copied:
            system = with_copies(space, whole, sides, rays, copied)
        self._system = system
        # Whether the masses summed over y must be the stationary vector of B.
        self._keeps_x = problem.is_free and not system.owners
        queue = Queue([Band(system.pencil, self.top)], list(system.nodes.values()))
        states = self._recurrent(problem, queue) if problem.final_y is None else np.zeros(0, int)
        self._kept = states[states < system.pencil.size]
        visits_node = [bool(np.isin(numbers, states).any()) for numbers in queue.on_node]

        self.band: FiniteBand | OpenBand | None = None
        self.at_zero, self.at_top = on_sides = np.zeros((2, space.size))
        self.moments, self.scale, self.noise = np.zeros((3, space.size)), min(1.0, self.top), 0.0
        self.on_rays: list[OnRay] = []
        if problem.final_y is not None:
            self.top = problem.final_y or self.top  # It is an atom, just as a full Y is.
            on_sides[int(problem.final_y > 0)] = self._law_of_x(problem, rays)
        elif not any(visits_node):
            raise ModelError(
                "Y ends up on no boundary, and stops or moves only as X does, so its long-run law "
                "depends on how it got there. Let some phase drain Y, or use fl.simulate."
            )
        elif problem.is_free and not self._kept.size:
            on_sides[visits_node.index(True)] = self._law_of_x(problem, rays)
        else:
            self._solve(SteadyState(queue, states))
        self.between = self.moments[0] + sum(ray.masses for ray in self.on_rays)
        self.masses = self.at_zero + self.at_top + self.between
        self.noise = max(self.noise, self._gap_in_x())

    def _law_of_x(self, problem: Problem, rays: Rays | None) -> Array:
        """The masses if Y never moves: on a chosen mesh any exact ones, and else those of DG."""
        space, exact, masses = self.space, problem.exact, np.zeros(self.space.size)
        if rays is None or problem.law_of_x is None:
            kept = only_class(self._whole.graph.closed_classes(self._start(problem)))
            masses[kept] = self._whole.restricted(kept).stationary
            return masses
        atoms = zip(exact.atom_levels.clip(max=space.nodes[-1]), exact.atom_masses, strict=True)
        return sum((space.point_masses(*atom) for atom in atoms), space.projected(exact.tail))

    def _start(self, problem: Problem) -> Array:
        """The unknowns of empty buffers."""
        return np.flatnonzero(self.sides[0].space.point_masses(0, problem.phases * 1.0))

    def _solve(self, steady: SteadyState) -> None:
        by_side = (self.at_zero, self.at_top), steady.on_nodes, self._system.on_node.values()
        for masses, on_node, unknowns in zip(*by_side, strict=False):
            np.add.at(masses, unknowns, on_node)
        if not steady.bands:
            return
        self.band, moments = steady.bands[0], steady.moments[0]
        self.moments, self.on_rays = self._off_rays(moments), self._on_rays(self.band, moments[0])
        between, mean, square = moments.sum(axis=1)
        if between > 0 and mean > 0:
            self.scale = float(mean / between)

        # Y's rises and falls between the boundaries must cancel.
        rises = moments[0] @ self.band.pencil.C
        self.noise = _checked(abs(rises.sum()) / np.abs(rises).sum(), mean)
        if min(mean, square) < -1e-12 * abs(moments[1:]).sum():
            raise _unbalanced(self.noise, mean)

    def _recurrent(self, problem: Problem, queue: Queue) -> Array:
        """The states that empty buffers lead to in the long run."""
        system, start = self._system, self._start(problem)
        on_floor = np.ones(start.size) @ abs(queue.nodes[0].put[system.entries[None][start]])
        classes = queue.graph().closed_classes(queue.on_node[0][on_floor != 0])
        if len(classes) > 1 and not self._keeps_x:  # DG smears Y, so some may be out of reach.
            middles, phase = self.space.middles, self.space.phase
            by_side = ({0: system.unknown} | system.on_node).items()
            in_reach = [problem.reach.includes(k, middles[on], phase[on]) for k, on in by_side]
            is_real = np.concatenate(in_reach)
            classes = [closed for closed in classes if is_real[closed].any()] or classes
        return only_class(classes)

    def _on_rays(self, band: FiniteBand | OpenBand, masses: Array) -> list[OnRay]:
        """Their masses follow from what enters them, by the motion of X alone.

        In the pencil, mass hits a boundary a little early or late, which distorts their ends.
        """
        system, kept = self._system, self._kept
        is_copy = system.owner[kept] >= 0
        if not is_copy.any():
            return []
        inflow, exact = np.zeros(kept.size), np.zeros(system.pencil.size)
        inflow[np.searchsorted(kept, band.ways_in)] = band.entering
        moving = np.flatnonzero(is_copy & ~system.is_waiting[kept])
        on_the_way = Factors(-block(band.pencil.B, moving, moving))
        exact[kept[moving]] = on_the_way.solve_rows(inflow[moving])
        exact *= masses[is_copy].sum() / (exact.sum() or 1)
        return [
            OnRay(segment, system.folded(exact, system.owner == k))
            for k, segment in enumerate(system.owners)
            if isinstance(segment, Segment) and exact[system.owner == k].any()
        ]

    def _gap_in_x(self) -> float:
        """Summed over y, the law must be that of (X, φ) alone, which knows nothing of Ψ."""
        if self.band is None or not self._keeps_x:
            return 0.0
        # And what the boundaries cut off must make up for Y's drift.
        cut = [(masses @ self._whole.C).sum() for masses in (self.at_zero, self.at_top)]
        off_drift = abs(sum(cut) - self.band.pencil.drift) / np.abs(cut).sum()
        gap = max(np.abs(self.masses - self.marginal).sum(), off_drift)
        return _checked(gap, self.moments[1].sum())

    @property
    def marginal(self) -> Array:
        """The masses summed over y; if they follow from B alone, with all their digits."""
        if self.band is None or not self._keeps_x:
            return self.masses
        return self._off_rays(self.band.pencil.stationary)

    def _off_rays(self, masses: Array) -> Array:
        """From the states that are kept to the unknowns of the space, without the copies."""
        result = np.zeros((*masses.shape[:-1], self._system.pencil.size))
        result[..., self._kept] = masses
        return result[..., self._system.entries[None]] if self._system.owners else result

    def moment(self, order: int) -> Array:
        """∫ y^order π(y) dy, between the boundaries and off the rays."""
        if order < len(self.moments) or self.band is None:
            return self.moments[min(order, 2)]
        return self._off_rays(self.band.moments(order + 1)[-1])

    def overflows(self) -> tuple[float, float]:
        """The rates at which the capacities cut off X and Y."""
        space, x = self.space, 0.0
        spaces = space, *(side.space for side in self.sides)
        on_top = np.flatnonzero(space.level == space.nodes[-1])
        on_top = on_top[~space.is_density[on_top]]
        for masses, rules in zip((self.between, self.at_zero, self.at_top), spaces, strict=False):
            x += float(masses[on_top] @ rules.partition.overflow()[space.phase[on_top]])
        return float(x), float((self.at_top @ self.sides[-1].pencil.C).sum())

    @cached_property
    def profile(self) -> Profile:
        """The masses by height, off the rays. They are accurate by phase."""
        return self._by_height._replace(masses=self._off_rays(self._by_height.masses))

    def profile_with_rays(self) -> Profile:
        """With the mass on the rays that are not flat, as the pencil spreads it in y."""
        system, masses = self._system, self._by_height.masses
        is_flat = [isinstance(owner, Segment) and owner.is_flat for owner in system.owners]
        on_states = np.zeros((len(masses), system.pencil.size))
        on_states[:, self._kept] = masses
        is_spread = ~np.array([*is_flat, False])[system.owner]
        return self._by_height._replace(masses=system.folded(on_states, is_spread))

    @cached_property
    def _by_height(self) -> Profile:
        """On the states that are kept."""
        space = self.space
        if self.band is None:
            return Profile(_nothing, _nothing, _nothing, np.zeros((0, self._kept.size)))
        phase = space.phase[self._system.unknown[self._kept]]
        by_phase = phase[:, None] == np.arange(len(space.model.phases))

        def observe(trial: Profile) -> Array:
            return trial.above(self.scale * _HEIGHTS) @ (trial.masses @ by_phase)

        # However long its tail, Y's law has its features on the scale of a rise between jumps.
        jump_rate = float(self.masses @ -np.diag(space.partition.T[0])[space.phase])
        speed = np.abs(self.masses @ self._whole.C).sum()
        shift = float(jump_rate / speed) if jump_rate and speed else 1.0
        return self.band.profile(shift, observe, self._tol)


def _checked(gap: float, mean: float) -> float:
    if not gap < _IMBALANCE:
        raise _unbalanced(gap, mean)
    return float(gap)


def _unbalanced(gap: float, mean: float) -> ConvergenceError:
    return ConvergenceError(
        f"The law of Y fails its balance equations (by {gap:.0e}; mean {mean:.3g}). "
        "Either the mesh is too coarse, or Y is too near instability for double precision."
    )


def _nothing(y: Array) -> Array:
    return np.zeros((len(y), 0))


class StationaryPlan(Plan[Any]):
    """What all the meshes of a stationary law share: above all, where in the plane its mass is."""

    def __init__(self, problem: Problem, goal: Goal, marks: Sequence[float] = ()) -> None:
        """Its meshes have nodes on the `marks` too."""
        super().__init__(goal)
        self.problem, self._marks = problem, marks

    @cached_property
    def rays(self) -> Rays:
        return Rays(self.problem.regimes, self.problem.model.y_capacity)

    def on_given(self, mesh: Mesh) -> Any:
        return Stationary(self.problem, mesh)

    def on_chosen(self, copied: list[Segment], mesh: Mesh) -> Any:
        return Stationary(self.problem, mesh, self, copied)

    def sequence(self, need: Need) -> MeshSequence[Any] | None:
        problem, rays = self.problem, self.rays
        # The laws of X and of Y alone need only the rays that make atoms of them.
        copied = rays.leading_to(lambda segment: segment.is_flat or rays.ends_in_an_atom(segment))
        if need is Need.JOINT and len(copied) < len(rays.segments):
            copied = rays.segments
        elif need is not Need.USUAL and not (need is Need.TAIL and problem.decay):
            return None
        smallest = SMALLEST_TAIL if need is Need.TAIL else self.goal.finest
        common = domain(problem, smallest, [*rays.atoms, *self._marks])
        roots = [root for root in common.roots if self._visits(root) or not problem.is_free]
        common = replace(common, has_rays=bool(rays.segments), copied=copied, roots=roots)
        # A narrow cell costs a finite Y more doublings, and repays them only beside a function.
        is_bounded = math.isfinite(problem.model.y_capacity)
        has_corners = not is_bounded or has_functions(problem.model)
        common = replace(common, is_bounded=is_bounded, has_corners=has_corners)
        return MeshSequence(partial(self.on_chosen, copied), common, self.goal)

    def _visits(self, root: Root) -> bool:
        """Whether X is beside that root in the long run."""
        return bool(self.problem.exact.density(np.array([root.level + root.width / 2])).any())

    def summaries(self) -> list[Query]:
        top = self.problem.model.y_capacity
        summaries = [
            number("P(Y = 0)", lambda law: total_of(law.y.atom_at(0))),
            number("E[Y]", lambda law: relative(mean := law.y.mean(), abs(mean))),
            number(f"P(Y = {top:g})", lambda law: total_of(law.y.atom_at(top))),
        ]
        return summaries if math.isfinite(top) else summaries[:2]

    @cached_property
    def envelope(self) -> Reach:
        """Outside it, the joint density is exactly zero."""
        return self.problem.reach_by(Moves(self.problem.rules, short=0))

    @cached_property
    def highest(self) -> float:
        """A height that Y never passes."""
        top, reach = self.problem.model.y_capacity, self.problem.reach
        if reach.may_rise_on or reach.heights()[1] >= top:
            return top
        return float(self.envelope.heights()[1])


def ray_quadrature(space: Space, ray: OnRay, degree: int) -> tuple[Array, Array, Array]:
    """Points x and y on a segment, and masses by phase that integrate polynomials there."""
    segment = ray.segment
    if segment.low == segment.high:
        x, masses = np.array([segment.low]), space.by_phase(ray.masses)[None]
    else:
        degree += _CURVED * (degree + 1) * (segment.curve is not None)
        x, masses = space.cells.quadrature(space.on_cells(ray.masses), degree)
        inside = (x > segment.low) & (x < segment.high)
        x, masses = x[inside], masses[inside]
    return x, segment.height(x), masses


class YMarginal(Measure):
    """The stationary law of (Y, φ). A flat segment of a ray is an atom of it."""

    def __init__(self, marginals: Marginals, plan: StationaryPlan | None) -> None:
        self._marginals, self._plan = marginals, plan
        self._space = space = marginals.space
        self.capacity = space.model.y_capacity
        self._slanted = [ray for ray in marginals.on_rays if not ray.segment.is_flat]
        atoms = [(0.0, marginals.at_zero)]
        # What DG smears onto a capacity that Y cannot get to is no atom.
        has_top = math.isfinite(marginals.top) and (not plan or plan.highest >= marginals.top)
        self.can_be_full = has_top and marginals.top == self.capacity
        atoms += [(marginals.top, marginals.at_top)] * bool(has_top)
        atoms += [(ray.y_ends[0], masses) for ray, masses in marginals.on_rays if ray.is_flat]
        levels, masses = (np.array(column) for column in zip(*atoms, strict=True))
        spread = marginals.moments[0] + sum(ray.masses for ray in self._slanted)
        super().__init__(
            "Y",
            space.model.phases,
            space.by_phase(spread),
            gathered(levels, space.by_phase(masses)),
            marginals.scale,
            (0, marginals.top),
        )

    @property
    def end(self) -> float:
        return min(super().end, self._plan.highest if self._plan else math.inf)

    @cached_property
    def _by_phase(self) -> Array:
        return self._space.by_phase(self._marginals.profile.masses)

    def tail(self, v: Array) -> Array:
        values, cells = self._marginals.profile.above(v) @ self._by_phase, self._space.cells
        for segment, masses in self._slanted:
            on_cells = self._space.on_cells(masses)
            beyond = cells.tail(on_cells, segment.level(v))
            rises = segment.y_ends[1] > segment.y_ends[0]
            above = beyond if rises else on_cells.sum(axis=(0, 2)) - beyond
            values += above * (v < max(segment.y_ends))[:, None]
        return values * (v < self.end)[:, None]

    def density(self, v: Array) -> Array:
        values, cells = self._marginals.profile.density(v) @ self._by_phase, self._space.cells
        for segment, masses in self._slanted:
            on_ray = (v >= min(segment.y_ends)) & (v < max(segment.y_ends))
            x = segment.level(v[on_ray]).clip(max=np.nextafter(segment.high, 0))
            with np.errstate(divide="ignore", invalid="ignore"):  # infinite where r has a root
                per_height = 1 / np.abs(segment.slope(x))[:, None]
                along_x = cells.density(self._space.on_cells(masses), x)
                values[on_ray] += np.nan_to_num(along_x * per_height)
        return values * (v <= self.end)[:, None]

    def spread_moment(self, order: int, about: float) -> Array:
        masses = np.zeros(self._space.size)
        for k in range(order + 1) if about else [order]:
            masses += math.comb(order, k) * (-about) ** (order - k) * self._marginals.moment(k)
        moment = self._space.by_phase(masses)
        for ray in self._slanted:
            _, y, on_points = ray_quadrature(self._space, ray, min(order, 60))
            moment += (y - about) ** order @ on_points
        return moment


class Stationary:
    """The stationary law on one mesh. Without a plan, it is the DG law just as it comes."""

    def __init__(
        self,
        problem: Problem,
        mesh: Mesh,
        plan: StationaryPlan | None = None,
        copied: list[Segment] | None = None,
    ) -> None:
        rays, self.plan = plan.rays if plan else None, plan
        tol = plan.goal.finest * BELOW_TOL if plan else EXACT_ON_A_MESH
        self.space = Space(problem.model, mesh, rays.atoms if rays else ())
        self.marginals = Marginals(problem, self.space, tol, rays, copied or [])
        self.noise = self.marginals.noise
        self.y = YMarginal(self.marginals, plan)

    @property
    def work(self) -> float:
        return self.marginals.band.work if self.marginals.band else 0.0

    @cached_property
    def x(self) -> LevelLaw:
        law = level_law(self.space, self.marginals.masses)
        if self.plan and self.plan.problem.decay and self.plan.problem.law_of_x is None:
            law.limit = self.plan.problem.ceiling
        return law

    def mass_beyond(self, reach: Reach) -> float:
        """The mass in places that are out of that reach."""
        space, marginals = self.space, self.marginals
        floor, ceiling, free = (
            reach.includes(side, space.middles, space.phase) for side in (FLOOR, CEILING, 0)
        )
        astray = marginals.at_zero * ~floor + marginals.at_top * ~ceiling
        return float((astray + marginals.between * ~(floor | ceiling | free)).sum())

    def error_indicator(self) -> ErrorIndicator:
        """It judges the masses on each boundary, the total masses, and those weighted by Y."""
        marginals = self.marginals
        weighted = marginals.moments[1] / (marginals.moments[1].sum() or 1)
        rows = np.array([marginals.at_zero, marginals.at_top, marginals.masses, weighted])
        return self.space.error_indicator(rows)
