"""The stationary masses on one mesh, by the level of Y, with the checks that they must pass."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._dg.assembly import assemble, held_rules, through_nodes
from .._dg.space import Space
from .._laws.problem import Problem
from .._model.feedback import CEILING, FLOOR
from .._model.model import held_models
from .._queues.bounded import Crossings
from .._queues.exponential import Profile
from .._queues.pencil import Boundary, Pencil, boundary, linked, only_class
from .._queues.unbounded import Excursions
from .._support.chains import Graph
from .._support.errors import ConvergenceError
from .._support.inputs import Array

_IMBALANCE = 1e-3  # a law that misses its balance equations by more is no answer at all
_HEIGHTS = np.geomspace(1e-4, 30, 60)  # times the typical height: where a profile is checked


class Side(NamedTuple):
    """One boundary of Y, with the rules that X follows there."""

    space: Space
    pencil: Pencil
    boundary: Boundary


def side_of(problem: Problem, space: Space, whole: Pencil, side: int) -> Side:
    if problem.law_of_x:
        return Side(space, whole, boundary(whole, side))
    model = held_models(space.model)[side == CEILING]
    return Side(*held_rules(space, problem.regimes, model, side))


class Marginals:
    """The masses on all unknowns: on each boundary of Y, and summed over y between them.

    Attributes
    ----------
    x_is_free : whether X moves by the same rules whatever Y does
    sides : the floor, and the ceiling if Y has a capacity
    queue : Y on the unknowns `kept`, which X visits in the long run; None if it never moves then
    outflow, xi : the flux off the boundaries, and the paper's ξ, on those unknowns
    at_zero, at_top, moments : the masses on the two boundaries, and ∫ y^k π(y) dy between
    scale : the mean of Y, given that it is on no boundary
    noise : by how much the law misses its balance equations
    """

    def __init__(self, problem: Problem, space: Space, tol: float) -> None:
        self.space, self.tol, self.top = space, tol, space.model.y_capacity
        self.x_is_free = problem.law_of_x is not None
        self.whole = whole = assemble(space, problem.regimes, for_psi=math.isinf(self.top))
        signs = (FLOOR, CEILING)[: 1 + math.isfinite(self.top)]
        self.sides = [side_of(problem, space, whole, side) for side in signs]
        self.kept, held = self._recurrent()
        self.pencil = pencil = whole.restricted(self.kept)
        edges = [
            side.boundary.restricted(self.kept, own)
            for side, own in zip(self.sides, held, strict=True)
        ]
        self.queue: Excursions | Crossings | None = None
        self.outflow, self.xi = np.zeros(0), np.zeros(pencil.minus.size)
        self.at_zero, self.at_top = on_sides = np.zeros((2, space.size))
        self.moments = np.zeros((3, space.size))
        stays_full = math.isfinite(self.top) and not pencil.minus.size
        if stays_full or not pencil.plus.size:
            k = int(held[0].size == 0)
            on_sides[k, edges[k].held] = self.sides[k].pencil.restricted(edges[k].held).stationary
        else:
            self._solve(problem, edges)
        self.masses = self.at_zero + self.at_top + self.moments[0]
        between, mean, _ = self.moments.sum(axis=1)
        self.scale = float(mean / between) if between > 0 and mean > 0 else min(1.0, self.top)
        self.noise = self._imbalance()

    def _solve(self, problem: Problem, edges: list[Boundary]) -> None:
        if math.isfinite(self.top):
            self.queue = Crossings(self.pencil, self.top)
            p, self.at_top[edges[1].held], self.outflow, moments = self.queue.stationary_law(*edges)
        elif self.pencil.drift < 0:
            self.queue = Excursions(self.pencil)
            self.xi, p, self.outflow, moments = self.queue.stationary_law(edges[0])
        else:
            raise ConvergenceError(
                f"Y is stable (drift {problem.drift:+.4g}) but not on this mesh (drift "
                f"{self.pencil.drift:+.4g}). Use a finer mesh or a higher degree, or leave the "
                "mesh out."
            )
        self.at_zero[edges[0].held], self.moments = p, self.embed(moments)

    def _recurrent(self) -> tuple[Array, list[Array]]:
        """The unknowns that are visited in the long run, and likewise those of each side."""
        whole, edges = self.whole, [side.boundary for side in self.sides]
        start = np.flatnonzero(self.space.point_mass(0, 0))
        if self.x_is_free and len(edges) == 1:
            kept = only_class(whole.graph, start)
            return kept, [np.flatnonzero(np.isin(edges[0].held, kept))]
        # One graph of the unknowns off the boundaries, and those on each.
        links = linked(whole, dict(zip((FLOOR, CEILING), edges, strict=False)))
        on_floor = whole.size + np.flatnonzero(abs(edges[0].arriving[start]).sum(axis=0))
        closed = only_class(Graph(links), on_floor if on_floor.size else start)
        firsts = np.cumsum([0, whole.size, *(edge.held.size for edge in edges)])
        kept, *held = (
            closed[(closed >= a) & (closed < b)] - a
            for a, b in zip(firsts, firsts[1:], strict=False)
        )
        return kept, held

    def _imbalance(self) -> float:
        if self.queue is None:
            return 0.0
        whole, between = self.whole, self.moments[0]
        parts = [
            (between, whole),
            *zip((self.at_zero, self.at_top), (s.pencil for s in self.sides), strict=False),
        ]
        if not self.x_is_free:
            # Y's rises and falls between the boundaries must cancel.
            rises = between @ whole.C
            gap = abs(rises.sum()) / np.abs(rises).sum()
        else:
            # Summed over y, the law must be that of (X, φ) alone, which knows nothing of Ψ.
            gap = float(np.abs(self.masses[self.kept] - self.pencil.stationary).sum())
            # And what the boundaries cut off must make up for Y's drift.
            cut = [(masses @ pencil.C).sum() for masses, pencil in parts[1:]]
            gap = max(gap, abs(sum(cut) - self.pencil.drift) / np.abs(cut).sum())
        mean, square = self.moments[1:].sum(axis=1)
        if not gap < _IMBALANCE or min(mean, square) < -1e-12 * abs(self.moments[1:]).sum():
            raise ConvergenceError(
                f"The law of Y fails its balance equations (by {gap:.0e}; mean {mean:.3g}). "
                "Either the mesh is too coarse, or Y is too near instability for double precision."
            )
        return float(gap)

    @property
    def marginal(self) -> Array:
        """The masses summed over y; without feedback, from B alone and with all their digits."""
        if self.queue is None or not self.x_is_free:
            return self.masses
        return self.embed(self.pencil.stationary)

    @property
    def jump_rate(self) -> float:
        return float(self.masses @ -np.diag(self.space.partition.T[0])[self.space.phase])

    def embed(self, masses: Array) -> Array:
        """From the unknowns that are kept to all of them."""
        result = np.zeros((*masses.shape[:-1], self.space.size))
        result[..., self.kept] = masses
        return result

    def moment(self, order: int) -> Array:
        """∫ y^order π(y) dy, between the boundaries."""
        if order < len(self.moments) or self.queue is None:
            return self.moments[min(order, 2)]
        return self.embed(self.queue.moments(self.outflow, order + 1)[-1])

    def overflows(self) -> tuple[float, float]:
        """The rates at which the capacities cut off X and Y."""
        space, x = self.space, 0.0
        spaces = space, *(side.space for side in self.sides)
        on_top = np.flatnonzero(space.level == space.nodes[-1])
        on_top = on_top[~space.is_density[on_top]]
        for masses, own in zip((self.moments[0], self.at_zero, self.at_top), spaces, strict=False):
            x += float(masses[on_top] @ own.partition.overflow()[space.phase[on_top]])
        return float(x), float((self.at_top @ self.sides[-1].pencil.C).sum())

    @cached_property
    def from_points(self) -> Array:
        """The part of the flux off the boundaries that leaves from single points."""
        flux = np.zeros(self.space.size)
        for masses, side, away in zip(
            (self.at_zero, self.at_top), self.sides, (1, -1), strict=False
        ):
            flux += masses @ through_nodes(side.space) * (side.pencil.sign == away)
        return flux

    @cached_property
    def profile(self) -> Profile:
        if self.queue is None:
            return Profile(
                _nothing,
                _nothing,
                lambda order: (np.zeros(0), np.zeros((0, 0))),
                np.zeros((0, self.space.size)),
            )
        kept = self.profile_of(self.queue, self.outflow, self.space.phase[self.kept])
        return kept.on(self.embed(kept.masses))

    def profile_of(
        self, excursions: Excursions | Crossings, outflow: Array, phase: Array
    ) -> Profile:
        """A profile that is accurate by phase, on unknowns that have these phases."""
        by_phase = phase[:, None] == np.arange(len(self.space.model.phases))

        def observe(trial: Profile) -> Array:
            return trial.above(self.scale * _HEIGHTS) @ (trial.masses @ by_phase)

        # However long its tail, Y's law has its features on the scale of a rise between jumps.
        speed = np.abs(self.masses @ self.whole.C).sum()
        shift = float(self.jump_rate / speed) if self.jump_rate and speed else 1.0
        return excursions.profile(outflow, shift, observe, self.tol)


def _nothing(y: Array) -> Array:
    return np.zeros((y.size, 0))
