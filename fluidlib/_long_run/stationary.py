"""The stationary laws of X and of Y on one mesh, and the plan that all the meshes share."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._adapt.meshes import MeshSequence, domain
from .._adapt.refiner import Plan
from .._dg.mesh import Mesh
from .._dg.space import ErrorIndicator, LevelLaw, Space, level_law
from .._geometry.partition import CEILING, FLOOR
from .._geometry.rays import Rays, Segment
from .._geometry.reach import Moves, Reach
from .._laws.goal import BELOW_TOL, EXACT_ON_A_MESH, SMALLEST_TAIL, Goal
from .._laws.measure import Measure, gathered
from .._laws.problem import Problem
from .._laws.query import Need, Query, number, relative, total_of
from .._model.model import has_functions
from .._support.inputs import Array
from .marginals import Marginals, OnRay

_CURVED = 8  # more degrees in a quadrature, for a ray that is not straight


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
        common = replace(common, has_rays=bool(rays.segments), copied=copied)
        # A narrow cell costs a finite Y more doublings, and repays them only beside a function.
        is_bounded = math.isfinite(problem.model.y_capacity)
        has_corners = not is_bounded or has_functions(problem.model)
        common = replace(common, is_bounded=is_bounded, has_corners=has_corners)
        return MeshSequence(partial(self.on_chosen, copied), common, self.goal)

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
        return level_law(self.space, self.marginals.masses)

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
