"""The stationary masses on one mesh, by the level of Y, with the checks that they must pass."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._dg.assembly import assemble, plain_system, side_of
from .._dg.copies import with_copies
from .._dg.space import Space
from .._geometry.partition import CEILING, FLOOR
from .._geometry.rays import Rays, Segment
from .._laws.problem import Problem
from .._queue.bands import Band, FiniteBand, OpenBand
from .._queue.exponential import Profile
from .._queue.pencil import only_class
from .._queue.visits import Queue, SteadyState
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
        elif problem.law_of_x and not self._kept.size:
            on_sides[visits_node.index(True)] = self._law_of_x(problem, rays)
        else:
            self._solve(SteadyState(queue, states))
        self.between = self.moments[0] + sum(ray.masses for ray in self.on_rays)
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
