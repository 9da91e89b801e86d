"""The stationary laws of X and of Y on one mesh."""

import math
from functools import cached_property, partial

import numpy as np

from .._dg.level_law import LevelLaw, SmearedAtom, level_law
from .._dg.mesh import Mesh
from .._dg.space import ErrorIndicator, Space
from .._laws.measure import Measure
from .._laws.problem import Problem
from .._model.envelope import Envelope
from .._model.rays import Rays
from .._queues.exponential import Profile
from .._support.inputs import Array
from .blocked import BlockedAtom, blocked_atoms, half_atom
from .marginals import Marginals
from .uncollided import Image, images, linked_groups


class Geometry:
    """Where in the (x, y) plane the mass can be. All the chosen meshes of a problem share it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.rays = Rays(problem.regimes, problem.partition)
        groups = linked_groups(self.rays.segments)
        # A flat segment is an atom of Y, so it matters to the law of Y alone too.
        self.with_atoms = [group for group in groups if any(s.is_flat for s in group)]
        self.others = [group for group in groups if group not in self.with_atoms]

    @cached_property
    def envelope(self) -> Envelope:
        return Envelope(self._problem.partition, self._problem.law_of_x is not None)


class YMarginal(Measure):
    """The stationary law of (Y, φ). The flat segments of the `images` become its atoms."""

    def __init__(
        self, marginals: Marginals, images: list[Image], geometry: Geometry | None
    ) -> None:
        self._marginals, self._images, self._geometry = marginals, images, geometry
        space = marginals.space
        flat = [piece for image in images for piece in image.pieces if piece.segment.is_flat]
        self.capacity = marginals.top
        sides = {0.0: marginals.at_zero} | (
            {marginals.top: marginals.at_top} if marginals.top < math.inf else {}
        )
        levels = np.array([*sides, *(piece.segment.y_ends[0] for piece in flat)])
        masses = space.by_phase(np.array([*sides.values(), *(piece.masses for piece in flat)]))
        distinct = np.unique(levels)
        atoms = distinct, (distinct[:, None] == levels) @ masses
        spread = space.by_phase(marginals.moments[0]) - masses[len(sides) :].sum(axis=0)
        super().__init__(
            "Y", space.model.phases, spread, atoms, marginals.scale, (0, marginals.top)
        )

    @property
    def end(self) -> float:
        return min(super().end, self._geometry.envelope.highest if self._geometry else math.inf)

    @cached_property
    def _profiles(self) -> list[Profile]:
        """By phase: the DG law, and minus the images of the atoms."""
        by_phase, whole = self._marginals.space.by_phase, self._marginals.profile
        smeared = [image.profile(flat_only=True) for image in self._images]
        return [whole.on(by_phase(whole.masses)), *(p.on(-by_phase(p.masses)) for p in smeared)]

    def _at(self, v: Array, density: bool) -> Array:
        values = np.sum([p.weights(v, density) @ p.masses for p in self._profiles], axis=0)
        return values * (v <= self.end if density else v < self.end)[:, None]

    def tail(self, v: Array) -> Array:
        return self._at(v, density=False)

    def density(self, v: Array) -> Array:
        return self._at(v, density=True)

    def spread_moment(self, order: int, about: float) -> Array:
        space = self._marginals.space
        masses = np.zeros(space.size)
        for k in range(order + 1) if about else [order]:
            raw = self._marginals.moment(k) - sum(image.flat_moment(k) for image in self._images)
            masses += math.comb(order, k) * (-about) ** (order - k) * raw
        return space.by_phase(masses)


class Stationary:
    """The stationary law on one mesh. Without a geometry, it is the DG law just as it comes."""

    def __init__(self, problem: Problem, mesh: Mesh, tol: float, geometry: Geometry | None) -> None:
        self.space, self.geometry = Space(problem.model, mesh), geometry
        self.marginals = Marginals(problem, self.space, tol)
        self.noise = self.marginals.noise
        self._with_atoms = list(images(self.marginals, geometry.with_atoms)) if geometry else []
        self.y = YMarginal(self.marginals, self._with_atoms, geometry)

    @cached_property
    def x(self) -> LevelLaw:
        law = level_law(self.space, self.marginals.masses)
        law.smeared_atoms = [
            SmearedAtom(own.level, partial(self.half_atom, own)) for own in self.blocked_atoms
        ]
        return law

    @cached_property
    def blocked_atoms(self) -> list[BlockedAtom]:
        if self.geometry is None or self.marginals.x_is_free:
            return []
        return list(blocked_atoms(self.marginals, self.geometry.rays.segments))

    def half_atom(self, blocked: BlockedAtom) -> float:
        return half_atom(self.marginals, self.images, blocked)

    @cached_property
    def images(self) -> list[Image]:
        others = self.geometry.others if self.geometry else []
        return [*self._with_atoms, *images(self.marginals, others)]

    def error_indicator(self) -> ErrorIndicator:
        """It judges the masses on each boundary, the total masses, and those weighted by Y."""
        marginals = self.marginals
        weighted = marginals.moments[1] / (marginals.moments[1].sum() or 1)
        rows = np.array([marginals.at_zero, marginals.at_top, marginals.masses, weighted])
        return self.space.error_indicator(rows)
