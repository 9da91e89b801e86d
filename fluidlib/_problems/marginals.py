"""The stationary masses on one mesh, by the level of Y, with the checks that they must pass."""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._dg.assembly import assemble, plain_system, side_of
from .._dg.copies import with_copies
from .._dg.space import Space
from .._laws.problem import Problem
from .._model.rays import Rays
from .._model.rules import CEILING, FLOOR
from .._model.segments import Segment
from .._queues.bounded import Crossings
from .._queues.exponential import Profile
from .._queues.pencil import Boundary, linked, only_class
from .._queues.unbounded import Excursions
from .._support.chains import Graph
from .._support.errors import ConvergenceError, ModelError
from .._support.inputs import Array
from ..core._linalg import Factors, block

_IMBALANCE = 1e-3  # a law that misses its balance equations by more is no answer at all
_HEIGHTS = np.geomspace(1e-4, 30, 60)  # times the typical height: where a profile is checked


class OnRay(NamedTuple):
    segment: Segment
    masses: Array  # on the unknowns of the space


class Marginals:
    """The masses on the unknowns of a space: on each boundary of Y, and summed over y between them.

    The mass on the `copied` segments of the rays is carried apart from the rest.

    Attributes
    ----------
    sides : the floor, and the ceiling if Y has a capacity
    queue : Y on the states that are visited in the long run; None if it never moves then
    outflow, xi : the flux off the boundaries, and the paper's ξ, on those states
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
        self._whole = whole = assemble(space, problem.regimes, for_psi=math.isinf(self.top))
        signs = (FLOOR, CEILING)[: 1 + math.isfinite(self.top)]
        sides = {side: side_of(space, problem.regimes, whole, side) for side in signs}
        self.sides = list(sides.values())
        system = plain_system(whole, sides)
        if rays and copied:
            system = with_copies(space, whole, sides, rays, copied)
        self._system = system
        # Whether the masses summed over y must be the stationary vector of B.
        self._keeps_x = problem.law_of_x is not None and not system.owners
        self._kept, held = self._recurrent(problem)
        self.pencil = pencil = system.pencil.restricted(self._kept)
        boundaries = zip(system.boundaries.values(), held, strict=True)
        edges = [edge.restricted(self._kept, own) for edge, own in boundaries]

        self.queue: Excursions | Crossings | None = None
        self.outflow, self.xi = np.zeros(0), np.zeros(pencil.minus.size)
        self.at_zero, self.at_top = on_sides = np.zeros((2, space.size))
        self.moments, self.scale, self.noise = np.zeros((3, space.size)), min(1.0, self.top), 0.0
        self.on_rays: list[OnRay] = []
        stays_full = math.isfinite(self.top) and not pencil.minus.size
        if problem.final_y is not None:
            self.top = problem.final_y or self.top  # It is an atom, just as a full Y is.
            on_sides[int(problem.final_y > 0)] = self._law_of_x(problem, rays)
        elif not any(own.size for own in held):
            raise ModelError(
                "Y ends up on no boundary, and stops or moves only as X does, so its long-run law "
                "depends on how it got there. Let some phase drain Y, or use fl.simulate."
            )
        elif stays_full or not pencil.plus.size:
            k = int(held[0].size == 0)
            own = edges[k].held
            if problem.law_of_x:
                on_sides[k] = self._law_of_x(problem, rays)
            else:
                on_sides[k, own] = self.sides[k].pencil.restricted(own).stationary
        else:
            self._solve(problem, edges)
        self.between = self.moments[0] + sum(own.masses for own in self.on_rays)
        self.masses = self.at_zero + self.at_top + self.between
        self.noise = max(self.noise, self._gap_in_x())

    def _law_of_x(self, problem: Problem, rays: Rays | None) -> Array:
        """The masses if Y never moves: on a chosen mesh the exact ones, and else those of DG."""
        space, exact, masses = self.space, problem.exact, np.zeros(self.space.size)
        if rays is None:
            kept = only_class(self._whole.graph.closed_classes(self._start(problem)))
            masses[kept] = self._whole.restricted(kept).stationary
            return masses
        atoms = zip(exact.atom_levels.clip(max=space.nodes[-1]), exact.atom_masses, strict=True)
        return sum((space.point_masses(*atom) for atom in atoms), space.projected(exact.tail))

    def _start(self, problem: Problem) -> Array:
        """The unknowns of empty buffers."""
        return np.flatnonzero(self.sides[0].space.point_masses(0, problem.phases * 1.0))

    def _solve(self, problem: Problem, edges: list[Boundary]) -> None:
        if math.isfinite(self.top):
            self.queue = Crossings(self.pencil, self.top)
            *on_edges, outflow, moments = self.queue.stationary_law(*edges)
        elif self.pencil.drift < 0:
            self.queue = Excursions(self.pencil)
            self.xi, *on_edges, outflow, moments = self.queue.stationary_law(edges[0])
        else:
            raise ConvergenceError(
                f"Y is stable (drift {problem.drift:+.4g}) but not on this mesh (drift "
                f"{self.pencil.drift:+.4g}). Use a finer mesh or a higher degree, or leave the "
                "mesh out."
            )
        # The states through which a ray passes onto a boundary hold no mass.
        total = 1 - sum(own[edge.held < 0].sum() for own, edge in zip(on_edges, edges, strict=True))
        for masses, own, edge in zip((self.at_zero, self.at_top), on_edges, edges, strict=False):
            masses[edge.held[edge.held >= 0]] = own[edge.held >= 0] / total
        self.outflow, moments = outflow / total, moments / total
        self.moments = self._off_rays(moments)
        self.on_rays = self._on_rays(moments[0])
        between, mean, square = moments.sum(axis=1)
        if between > 0 and mean > 0:
            self.scale = float(mean / between)

        # Y's rises and falls between the boundaries must cancel.
        rises = moments[0] @ self.pencil.C
        self.noise = _checked(abs(rises.sum()) / np.abs(rises).sum(), mean)
        if min(mean, square) < -1e-12 * abs(moments[1:]).sum():
            raise _unbalanced(self.noise, mean)

    def _recurrent(self, problem: Problem) -> tuple[Array, list[Array]]:
        """The states that empty buffers lead to in the long run, and likewise on each side."""
        whole, edges = self._system.pencil, list(self._system.boundaries.values())
        start = self._start(problem)
        if problem.final_y is not None:
            return start[:0], [start[:0] for _ in edges]
        if self._keeps_x and len(edges) == 1:
            kept = only_class(whole.graph.closed_classes(start))
            return kept, [np.flatnonzero(np.isin(edges[0].held, kept))]
        # One graph of the states off the boundaries, and those on each.
        is_held = np.isin(start, self.sides[0].boundary.held)
        start = self._system.entries[None][start]
        on_floor = whole.size + np.flatnonzero(abs(edges[0].arriving[start[is_held]]).sum(axis=0))
        links = linked(whole, self._system.boundaries)
        classes = Graph(links).closed_classes(np.r_[on_floor, start[~is_held]])
        if len(classes) > 1:  # DG smears Y, and so leads to some that are out of reach.
            unknowns = self._system.unknown, *(edge.held for edge in edges)
            is_real = np.concatenate(
                [
                    problem.reach.includes(side, self.space.middles, self.space.phase)[own]
                    for side, own in zip((0, FLOOR, CEILING), unknowns, strict=False)
                ]
            )
            classes = [own for own in classes if is_real[own].any()] or classes
        closed = only_class(classes)
        firsts = np.cumsum([0, whole.size, *(edge.held.size for edge in edges)])
        kept, *held = (closed[(closed >= a) & (closed < b)] - a for a, b in pairwise(firsts))
        return kept, held

    def _on_rays(self, masses: Array) -> list[OnRay]:
        """Their masses follow from what enters them, by the motion of X alone.

        In the pencil, mass hits a boundary a little early or late, which distorts their ends.
        """
        system, kept = self._system, self._kept
        is_copy = system.owner[kept] >= 0
        if not is_copy.any() or self.queue is None:
            return []
        inflow, exact = np.zeros(kept.size), np.zeros(system.pencil.size)
        inflow[self.queue.ways_in] = self.outflow
        moving = np.flatnonzero(is_copy & ~system.is_waiting[kept])
        exact[kept[moving]] = Factors(-block(self.pencil.B, moving, moving)).solve_rows(
            inflow[moving]
        )
        exact *= masses[is_copy].sum() / (exact.sum() or 1)
        return [
            OnRay(segment, system.folded(exact, system.owner == k))
            for k, segment in enumerate(system.owners)
            if isinstance(segment, Segment) and exact[system.owner == k].any()
        ]

    def _gap_in_x(self) -> float:
        """Summed over y, the law must be that of (X, φ) alone, which knows nothing of Ψ."""
        if self.queue is None or not self._keeps_x:
            return 0.0
        # And what the boundaries cut off must make up for Y's drift.
        cut = [(masses @ self._whole.C).sum() for masses in (self.at_zero, self.at_top)]
        off_drift = abs(sum(cut) - self.pencil.drift) / np.abs(cut).sum()
        gap = max(np.abs(self.masses - self.marginal).sum(), off_drift)
        return _checked(gap, self.moments[1].sum())

    @property
    def marginal(self) -> Array:
        """The masses summed over y; if they follow from B alone, with all their digits."""
        if self.queue is None or not self._keeps_x:
            return self.masses
        return self._off_rays(self.pencil.stationary)

    def _off_rays(self, masses: Array) -> Array:
        """From the states that are kept to the unknowns of the space, without the copies."""
        result = np.zeros((*masses.shape[:-1], self._system.pencil.size))
        result[..., self._kept] = masses
        return result[..., self._system.entries[None]] if self._system.owners else result

    def moment(self, order: int) -> Array:
        """∫ y^order π(y) dy, between the boundaries and off the rays."""
        if order < len(self.moments) or self.queue is None:
            return self.moments[min(order, 2)]
        return self._off_rays(self.queue.moments(self.outflow, order + 1)[-1])

    def overflows(self) -> tuple[float, float]:
        """The rates at which the capacities cut off X and Y."""
        space, x = self.space, 0.0
        spaces = space, *(side.space for side in self.sides)
        on_top = np.flatnonzero(space.level == space.nodes[-1])
        on_top = on_top[~space.is_density[on_top]]
        for masses, own in zip((self.between, self.at_zero, self.at_top), spaces, strict=False):
            x += float(masses[on_top] @ own.partition.overflow()[space.phase[on_top]])
        return float(x), float((self.at_top @ self.sides[-1].pencil.C).sum())

    @cached_property
    def profile(self) -> Profile:
        """The masses by height, off the rays. They are accurate by phase."""
        return self._by_height.on(self._off_rays(self._by_height.masses))

    def profile_with_rays(self) -> Profile:
        """With the mass on the rays that are not flat, as the pencil spreads it in y."""
        system, masses = self._system, self._by_height.masses
        is_flat = [isinstance(own, Segment) and own.is_flat for own in system.owners]
        on_states = np.zeros((len(masses), system.pencil.size))
        on_states[:, self._kept] = masses
        return self._by_height.on(
            system.folded(on_states, ~np.array([*is_flat, False])[system.owner])
        )

    @cached_property
    def _by_height(self) -> Profile:
        """On the states that are kept."""
        space = self.space
        if self.queue is None:
            return Profile(_nothing, _nothing, _nothing, np.zeros((0, self._kept.size)))
        phase = space.phase[self._system.unknown[self._kept]]
        by_phase = phase[:, None] == np.arange(len(space.model.phases))

        def observe(trial: Profile) -> Array:
            return trial.above(self.scale * _HEIGHTS) @ (trial.masses @ by_phase)

        # However long its tail, Y's law has its features on the scale of a rise between jumps.
        jump_rate = float(self.masses @ -np.diag(space.partition.T[0])[space.phase])
        speed = np.abs(self.masses @ self._whole.C).sum()
        shift = float(jump_rate / speed) if jump_rate and speed else 1.0
        return self.queue.profile(self.outflow, shift, observe, self._tol)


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
