"""The stationary law on one mesh, with the checks that it must pass; and the plan of its meshes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from .._adapt.meshes import MeshSequence, domain
from .._adapt.refiner import Plan
from .._dg.copies import with_copies
from .._dg.mesh import Mesh
from .._dg.space import ErrorIndicator, LevelLaw, Space, level_law
from .._dg.system import discretised, plain_system
from .._geometry.partition import Root
from .._geometry.rays import Rays, Segment
from .._geometry.reach import Moves, Reach
from .._geometry.rules import Rules
from .._laws.exact import Problem
from .._laws.goal import BELOW_TOL, EXACT_ON_A_MESH, SMALLEST_TAIL, Goal
from .._laws.measure import Measure, gathered
from .._laws.query import Need, Query, number, relative, total_of
from .._model.layers import CEILING, FLOOR, is_side
from .._model.model import has_functions
from .._queue.exponential import Profile
from .._queue.pencil import only_class
from .._queue.visits import FiniteBand, OpenBand, SteadyState
from .._support.errors import ConvergenceError, ModelError
from .._support.inputs import Array
from ..core._linalg import Factors, block

_IMBALANCE = 1e-3  # a law that misses its balance equations by more is no answer at all
_HEIGHTS = np.geomspace(1e-4, 30, 60)  # times the typical height: where a profile is checked

_JOINT_RAYS = 32  # segments: the likeliest, which the joint law carries apart too
_CROWDED = 4000  # unknowns on a first mesh: with more, only the likeliest rays are followed
_LEVELS = 32  # of X, among which the highest that it reaches is looked for
_CURVED = 8  # more degrees in a quadrature, for a ray that is not straight


class OnRay(NamedTuple):
    segment: Segment
    masses: Array  # on the unknowns of the space


class Masses(ABC):
    """A law of (X, Y, φ) on the unknowns of a space.

    Attributes
    ----------
    atoms : by height, the masses on each side of Y
    on_rays : those on each segment
    moments : ∫ y^k π(y) dy of the profile, for k = 0, 1, 2
    masses : all of them together
    scale : the mean of Y, given that it is on no side
    edges : the heights at which the profile may jump
    """

    space: Space
    top: float
    atoms: dict[float, Array]
    on_rays: list[OnRay]
    moments: Array
    masses: Array
    scale: float
    edges: Array

    @property
    @abstractmethod
    def profile(self) -> Profile:
        """The masses by height between the sides, off the rays. They are accurate by phase."""

    @property
    def marginal(self) -> Array:
        """The masses summed over y."""
        return self.masses

    @abstractmethod
    def moment(self, order: int) -> Array:
        """∫ y^order π(y) dy, of the profile."""


class Marginals(Masses):
    """The stationary masses. Those on the `copied` segments are carried apart from the rest.

    Attributes
    ----------
    parts : by layer, its rules on this mesh
    by_layer : the masses in each
    bands : by their places, those that are visited in the long run
    noise : by how much the law misses its balance equations
    """

    def __init__(
        self, problem: Problem, space: Space, tol: float, rays: Rays | None, copied: list[Segment]
    ) -> None:
        self.space, self._tol, self.top = space, tol, space.model.y_capacity
        self.layers = layers = problem.layers
        self.parts = parts = discretised(space, layers)
        system = with_copies(parts, rays, copied) if rays else plain_system(layers, parts)
        self._system, queue = system, system.queue
        # Whether the masses summed over y must be the stationary vector of B.
        self._keeps_x = problem.is_free and not system.owners
        states = self._recurrent(problem) if problem.final_y is None else np.zeros(0, int)
        visited = np.unique(system.layer[states]).tolist()

        self.bands: dict[int, FiniteBand | OpenBand] = {}
        self.by_layer = {layer: np.zeros(space.size) for layer in layers.models}
        self.moments, self.scale = np.zeros((3, space.size)), min(1.0, self.top)
        self.noise: float = 0.0
        self.on_rays = []
        if problem.final_y is not None:
            self.top = problem.final_y or self.top  # It is an atom, just as a full Y is.
            self.by_layer[CEILING if problem.final_y else FLOOR] = self._law_of_x(problem, rays)
        elif not any(map(is_side, visited)):
            raise ModelError(
                "Y ends up on no boundary, and stops or moves only as X does, so its long-run law "
                "depends on how it got there. Let some phase drain Y, or use fl.simulate."
            )
        elif problem.is_free and 0 not in visited:
            self.by_layer[visited[0]] = self._law_of_x(problem, rays)
        else:
            self._solve(SteadyState(queue, states))
        heights = layers.y_of | ({CEILING: self.top} if self.top < math.inf else {})
        self.atoms = {y: self.by_layer[side] for side, y in heights.items()}
        self.edges = np.array([*self.atoms])
        self.at_zero, self.at_top = self.by_layer[FLOOR], self.by_layer[CEILING]
        self.between = self.moments[0] + sum(ray.masses for ray in self.on_rays)
        self.masses = sum(self.atoms.values(), self.between)
        self.noise = max(self.noise, self._gap_in_x())

    def _law_of_x(self, problem: Problem, rays: Rays | None) -> Array:
        """The masses if Y never moves: on a chosen mesh any exact ones, and else those of DG."""
        space, exact, masses = self.space, problem.exact, np.zeros(self.space.size)
        if rays is None or problem.law_of_x is None:
            whole = self.parts[0].pencil
            kept = only_class(whole.graph.closed_classes(self._start(problem)))
            masses[kept] = whole.restricted(kept).stationary
            return masses
        atoms = zip(exact.atom_levels.clip(max=space.nodes[-1]), exact.atom_masses, strict=True)
        return sum((space.point_masses(*atom) for atom in atoms), space.projected(exact.tail))

    def _start(self, problem: Problem) -> Array:
        """The unknowns of empty buffers."""
        return np.flatnonzero(self.parts[FLOOR].space.point_masses(0, problem.phases * 1.0))

    def _solve(self, steady: SteadyState) -> None:
        system, self.bands = self._system, steady.bands
        for side, states, masses in zip(
            self.layers.y_of, system.queue.on_node, steady.on_nodes, strict=True
        ):
            self.by_layer[side] = system.folded(masses, first=states[0])
        if not self.bands:
            return
        totals, rises = np.zeros(3), []
        for k, band in self.bands.items():
            moments, on_rays = (
                self._lifted(k, steady.moments[k]),
                self._on_rays(k, steady.moments[k][0]),
            )
            off_rays = self._off_rays(k, moments)
            self.by_layer[self.layers.bands[k]] = sum((ray.masses for ray in on_rays), off_rays[0])
            self.moments += off_rays
            self.on_rays += on_rays
            totals += moments.sum(axis=1)
            rises += (moments[0] @ band.pencil.C).tolist()
        between, mean, square = totals
        if between > 0 and mean > 0:
            self.scale = float(mean / between)
        # Y's rises and falls between the sides must cancel.
        self.noise = _checked(abs(np.sum(rises)) / np.abs(rises).sum(), mean)
        if min(mean, square) < -1e-12 * abs(self.moments[1:]).sum():
            raise _unbalanced(self.noise, mean)

    def _lifted(self, k: int, moments: Array) -> Array:
        """From moments about the bottom of a band, to those about zero."""
        bottom, orders = self.layers.ends(self.layers.bands[k])[0], np.arange(len(moments))
        gaps = np.maximum(orders[:, None] - orders, 0)
        return comb(orders[:, None], orders) * bottom**gaps @ moments if bottom else moments

    def _recurrent(self, problem: Problem) -> Array:
        """The states that empty buffers lead to in the long run."""
        system = self._system
        classes = system.queue.graph().closed_classes(system.entries[FLOOR][self._start(problem)])
        if len(classes) > 1 and not self._keeps_x:  # DG smears Y, so some may be out of reach.
            is_real = np.zeros(system.layer.size, dtype=bool)
            for layer in self.parts:
                in_reach = problem.reach.includes(layer, self.space.middles, self.space.phase)
                is_real |= (system.layer == layer) & in_reach[system.unknown]
            classes = [closed for closed in classes if is_real[closed].any()] or classes
        return only_class(classes)

    def _kept(self, k: int) -> Array:
        """The states of a band that are visited."""
        return self._system.queue.in_band[k][self.bands[k].states]

    def _on_rays(self, k: int, masses: Array) -> list[OnRay]:
        """Their masses follow from what enters them, by the motion of X alone.

        In the pencil, mass hits a side a little early or late, which distorts their ends.
        """
        system, band, kept = self._system, self.bands[k], self._kept(k)
        is_copy = system.owner[kept] >= 0
        if not is_copy.any():
            return []
        inflow, exact = np.zeros(kept.size), np.zeros(system.owner.size)
        inflow[np.searchsorted(band.states, band.ways_in)] = band.entering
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
        if not self.bands or not self._keeps_x:
            return 0.0
        # And what the boundaries cut off must make up for Y's drift.
        cut = [(masses @ self.parts[0].pencil.C).sum() for masses in (self.at_zero, self.at_top)]
        off_drift = abs(sum(cut) - self.bands[0].pencil.drift) / np.abs(cut).sum()
        gap = max(np.abs(self.masses - self.marginal).sum(), off_drift)
        return _checked(gap, self.moments[1].sum())

    @property
    def marginal(self) -> Array:
        """The masses summed over y; if they follow from B alone, with all their digits."""
        if not self.bands or not self._keeps_x:
            return self.masses
        return self._off_rays(0, self.bands[0].pencil.stationary)

    def _on_states(self, k: int, masses: Array) -> Array:
        """From the states of a band that are visited, to all those up to its last."""
        result = np.zeros((*masses.shape[:-1], self._system.queue.in_band[k][-1] + 1))
        result[..., self._kept(k)] = masses
        return result

    def _off_rays(self, k: int, masses: Array) -> Array:
        """From the same to the unknowns of the space, without the copies."""
        return self._on_states(k, masses)[..., self._system.entries[self.layers.bands[k]]]

    def moment(self, order: int) -> Array:
        if order < len(self.moments) or not self.bands:
            return self.moments[min(order, 2)]
        by_band = ((k, self._lifted(k, band.moments(order + 1))) for k, band in self.bands.items())
        return np.sum([self._off_rays(k, moments[-1]) for k, moments in by_band], axis=0)

    def overflows(self) -> tuple[float, float]:
        """The rates at which the capacities cut off X and Y."""
        space, x = self.space, 0.0
        on_top = np.flatnonzero((space.level == space.nodes[-1]) & ~space.is_density)
        for layer, part in self.parts.items():
            rates = part.space.partition.overflow()[space.phase[on_top]]
            x += float(self.by_layer[layer][on_top] @ rates)
        return x, float((self.at_top @ self.parts.get(CEILING, self.parts[0]).pencil.C).sum())

    @cached_property
    def profile(self) -> Profile:
        rows = [self._off_rays(k, profile.masses) for k, profile in self._by_height.items()]
        masses = np.vstack(rows) if rows else np.zeros((0, self.space.size))
        bottoms = [self.layers.ends(self.layers.bands[k])[0] for k in self._by_height]
        profiles = list(zip(self._by_height.values(), bottoms, strict=True))

        def above(y: Array) -> Array:
            return np.hstack([_nothing(y), *(p.above((y - low).clip(0)) for p, low in profiles)])

        def density(y: Array) -> Array:
            parts = [p.density((y - low).clip(0)) * (y >= low)[:, None] for p, low in profiles]
            for part, top in zip(parts, bottoms[1:], strict=False):  # It belongs to the next band.
                part[y >= top] = 0
            return np.hstack([_nothing(y), *parts])

        return Profile(above, density, profiles[0][0].against if profiles else _nothing, masses)

    def profile_with_rays(self) -> Profile:
        """For a Y with one band. With the mass on rays that are not flat, as DG spreads it in y."""
        if not self.bands:
            return self.profile
        system, masses = self._system, self._on_states(0, self._by_height[0].masses)
        is_flat = [isinstance(owner, Segment) and owner.is_flat for owner in system.owners]
        is_spread = ~np.array([*is_flat, False])[system.owner]
        return self.profile._replace(masses=system.folded(masses, is_spread))

    @cached_property
    def _by_height(self) -> dict[int, Profile]:
        """For each band, on its states that are visited."""
        space = self.space

        def observe(k: int, trial: Profile) -> Array:
            phase = space.phase[self._system.unknown[self._kept(k)]]
            by_phase = phase[:, None] == np.arange(len(space.model.phases))
            return trial.above(self.scale * _HEIGHTS) @ (trial.masses @ by_phase)

        # However long its tail, Y's law has its features on the scale of a rise between jumps.
        jump_rate = float(self.masses @ -np.diag(space.partition.T[0])[space.phase])
        speed = np.abs(self.masses @ self.parts[0].pencil.C).sum()
        shift = float(jump_rate / speed) if jump_rate and speed else 1.0
        return {
            k: band.profile(shift, partial(observe, k), self._tol) for k, band in self.bands.items()
        }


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
        # Two meshes are solved whatever the budget, so their copies must leave them of a fair size.
        most = len(self.rays.segments) if goal.refines else 0
        while most > _JOINT_RAYS and self._first_unknowns() > max(_CROWDED, goal.max_unknowns):
            self.rays = Rays(problem.regimes, problem.layers, most=(most := most // 2))
            self.smeared = self.rays.missed

    def _first_unknowns(self) -> int:
        meshes = StationaryPlan.sequence(self, Need.USUAL)
        return meshes.first_unknowns() if meshes else 0

    @cached_property
    def rays(self) -> Rays:
        return Rays(self.problem.regimes, self.problem.layers)

    def on_given(self, mesh: Mesh) -> Any:
        return Stationary(self.problem, mesh)

    def on_chosen(self, copied: list[Segment], mesh: Mesh) -> Any:
        return Stationary(self.problem, mesh, self, copied)

    def sequence(self, need: Need) -> MeshSequence[Any] | None:
        problem, rays = self.problem, self.rays
        # The laws of X and of Y alone need only the rays that make atoms of them.
        copied = rays.leading_to(lambda segment: segment.is_flat or rays.ends_in_an_atom(segment))
        likeliest = {*copied, *sorted(rays.segments, key=lambda ray: -ray.chance)[:_JOINT_RAYS]}
        if need is Need.JOINT and len(copied) < len(likeliest):
            copied = rays.leading_to(likeliest.__contains__)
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
    def highest_x(self) -> float:
        """A level that X never passes, since feedback stops it in time."""
        problem = self.problem
        nodes = problem.regimes.partition(np.linspace(0, problem.regimes.top, _LEVELS + 1)).nodes
        moves = Moves(Rules(problem.layers, nodes))
        reach = moves.reach(moves.rules.free.states_at([0.0], problem.phases), 0.0)
        last = reach.moves.regions[reach.is_reached[reach.moves.vertex].any(axis=(0, 2))].max()
        return float(nodes[(last + 1) // 2])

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
    """The law of (Y, φ). A flat segment of a ray is an atom of it."""

    def __init__(self, marginals: Masses, highest: Callable[[], float]) -> None:
        """Y never passes the `highest`."""
        self._marginals, self._highest = marginals, highest
        self._space = space = marginals.space
        self.capacity = space.model.y_capacity
        self._slanted = [ray for ray in marginals.on_rays if not ray.segment.is_flat]
        self.typed_levels = [y for y in marginals.atoms if y < marginals.top]
        # What DG smears onto a capacity that Y cannot get to is no atom.
        has_top = math.isfinite(marginals.top) and highest() >= marginals.top
        self.can_be_full = has_top and marginals.top == self.capacity
        atoms = [
            (y, masses) for y, masses in marginals.atoms.items() if has_top or y < marginals.top
        ]
        atoms += [(ray.y_ends[0], masses) for ray, masses in marginals.on_rays if ray.is_flat]
        levels, masses = (np.array(column) for column in zip(*atoms, strict=True))
        spread = marginals.moments[0] + sum(ray.masses for ray in self._slanted)
        super().__init__(
            "Y",
            space.model.phases,
            space.by_phase(spread),
            gathered(levels, space.by_phase(masses)),
            marginals.scale,
            (*self.typed_levels, marginals.top),
        )

    @property
    def end(self) -> float:
        return min(super().end, self._highest())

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
        self.y = YMarginal(self.marginals, lambda: plan.highest if plan else math.inf)

    @property
    def work(self) -> float:
        return sum(band.work for band in self.marginals.bands.values())

    @cached_property
    def x(self) -> LevelLaw:
        law = level_law(self.space, self.marginals.masses)
        if self.plan and self.plan.problem.decay and self.plan.problem.law_of_x is None:
            law.limit = self.plan.problem.ceiling
        elif self.plan and not self.plan.problem.is_free:
            top = self.space.nodes[-1]
            is_empty = law.summed(np.array([top * (1 - 1 / _LEVELS)]), "sf")[0] < _IMBALANCE
            if is_empty and self.plan.highest_x < top:
                law.end_at(self.plan.highest_x)
        return law

    def mass_beyond(self, reach: Reach) -> float:
        """The mass in places that are out of that reach."""
        space, marginals = self.space, self.marginals
        layers, astray = marginals.layers, 0.0
        for layer, masses in marginals.by_layer.items():
            near = [layer] if is_side(layer) else [layer, *layers.beside(layer).values()]
            is_real = np.any([reach.includes(k, space.middles, space.phase) for k in near], axis=0)
            astray += masses[~is_real].sum()
        return float(astray)

    def error_indicator(self) -> ErrorIndicator:
        """It judges the masses on each boundary, the total masses, and those weighted by Y."""
        marginals = self.marginals
        weighted = marginals.moments[1] / (marginals.moments[1].sum() or 1)
        rows = np.array([*marginals.atoms.values(), marginals.masses, weighted])
        return self.space.error_indicator(rows)
