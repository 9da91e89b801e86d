"""Where and when a start arrives at the ends of a passage: by DG, and in exact atoms."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from .._dg.assembly import System
from .._dg.space import Space
from .._model.model import every_generator
from .._model.rays import Rays
from .._model.rules import CEILING, FLOOR
from .._model.segments import Clock, Segment
from .._queues.exponential import Exponential
from .._support.inputs import Array
from .initial import Point

_NO_ATOM = 35  # expected jumps on a path, after which its atom is below rounding


class Route(Protocol):
    def transform(self, s: complex) -> Array:
        """E[exp(-sτ); the state at τ] on all unknowns, in a row for each of the two ends."""


class Atom(NamedTuple):
    end: int  # 1 for the upper one
    at: float  # a level of X, or a time
    masses: Array  # by phase


class Arrivals:
    """The ways in which a start arrives, as they are collected.

    Attributes
    ----------
    route : the one that takes all of the start that does not arrive in a known way
    known_time : what the rest adds to E[τ]
    masses : by end, the law of X apart from the `x_atoms`
    as_solved : the same two, with the atoms that DG carried as masses on its unknowns
    terms : functions of s that add up to the transform by end and phase, without the `time_atoms`
    """

    def __init__(self, space: Space, at_once: Array | None = None) -> None:
        """`at_once` has, by end, the masses of a density that starts there."""
        self.space, self.known_time = space, 0.0
        self.masses = np.zeros((2, space.size)) if at_once is None else at_once.copy()
        self.route: Route | None = None
        self.x_atoms: list[Atom] = []
        self.time_atoms = [Atom(k, 0.0, space.by_phase(own)) for k, own in enumerate(self.masses)]
        self.terms: list[Callable[[complex], Array]] = []
        self.spread = np.zeros((2, len(space.model.phases)))  # their sum at s = 0
        self.as_solved = self.masses, self.x_atoms

    def add_atom(self, end: int, time: float, x: float, masses: Array) -> None:
        self.x_atoms.append(Atom(end, x, masses))
        self.time_atoms.append(Atom(end, time, masses))

    def add_at_once(self, point: Point, end: int) -> None:
        self.add_atom(end, 0.0, point.x, point.chance * np.eye(self.spread.shape[1])[point.phase])

    def add_transform(self, transform: Callable[[complex], Array]) -> Array:
        """One on the unknowns of the space."""
        arriving = transform(0)
        self.terms.append(lambda s: self.space.by_phase(transform(s)))
        self.masses += arriving
        self.spread += self.space.by_phase(arriving)
        return arriving

    def take_out(self, end: int, time: float, masses: Array) -> None:
        """An atom of τ that the route has exactly, and that inverting its transform would blur."""
        own = np.outer(np.arange(2) == end, masses)
        self.terms.append(lambda s: -np.exp(-s * time) * own)
        self.time_atoms.append(Atom(end, time, masses))
        self.spread -= own

    def add_with_copies(self, route: Route, system: System) -> None:
        """A route on a system with copies. What arrives in one is an atom of X, of τ, or both."""
        self.route, space, arriving = route, self.space, route.transform(0)
        phase = np.eye(self.spread.shape[1])[space.phase[system.unknown]]
        is_spread_in_x, is_spread_in_time = np.ones((2, *arriving.shape), dtype=bool)
        just_before, at_once = np.zeros((2, space.size)), list(self.x_atoms)
        for k, owner in enumerate(system.owners):
            own = system.owner == k
            for end, level, time in _ends_of(owner, space):
                masses = arriving[end, own] @ phase[own]
                if level is not None and isinstance(owner, Segment):
                    self.x_atoms.append(Atom(end, level, masses))
                    is_spread_in_x[end, own] = False
                    just_before[end] += space.arriving_at(level, masses, level == owner.high)
                if time is not None:
                    self.time_atoms.append(Atom(end, time, masses))
                    is_spread_in_time[end, own] = False
        self.masses += [system.folded(*row) for row in zip(arriving, is_spread_in_x, strict=True)]
        self.as_solved = self.masses + just_before, at_once
        self.spread += arriving * is_spread_in_time @ phase
        if (arriving * is_spread_in_time).any():
            self.terms.append(lambda s: route.transform(s) * is_spread_in_time @ phase)

    def add_projected(
        self,
        start: Array,
        paths: Sequence[tuple[Point, "Path"]],
        route: Callable[[Array, Array], Route],
        whole_image: bool = False,
    ) -> None:
        """The paper's way, for a mesh that has no nodes for copies: DG takes the start as it is.

        The image of each path's atom is then taken out, at its end or in both rows of the route.
        `route(masses, allowed)` leads through some unknowns.
        """
        space, images = self.space, []
        for point, path in paths:
            masses = point.chance * space.point_mass(point.x, point.phase)
            if path.time == 0 or path.phases.all():  # there is no other way to arrive
                first = point.chance * np.eye(path.phases.size)[point.phase]
                by_phase = Exponential(space.partition.T[0]).rows(first, np.array([path.time]))[0]
                self.add_atom(path.end, path.time, path.x, by_phase)
                self.known_time += point.chance * path.time
                start = start - masses
            else:
                images.append((path, route(masses, np.flatnonzero(path.phases[space.phase]))))
        if np.abs(start).sum() > 1e-14:
            self.route = route(start, np.arange(space.size))
            self.add_transform(self.route.transform)
        self.as_solved = self.masses.copy(), list(self.x_atoms)
        for path, image in images:
            weights = -1.0 * ((np.arange(2) == path.end) | whole_image)[:, None]
            arriving = -self.add_transform(partial(_weighted, image, weights))[path.end]
            self.add_atom(path.end, path.time, path.x, space.by_phase(arriving))


def _weighted(route: Route, weights: Array, s: complex) -> Array:
    return weights * route.transform(s)


def _ends_of(owner: Segment | Clock, space: Space) -> list[tuple[int, float | None, float | None]]:
    """Each end of the passage that it hits, with the level of X and the time if they are known."""
    if isinstance(owner, Clock):
        return [(int(owner.side == CEILING), None, owner.time)]
    return [
        (int(owner.hits[end] == CEILING), level, owner.times and owner.times[1])
        for end, level, _ in owner.arrivals()
        if owner.hits[end] and not owner.beside and level <= space.nodes[-1] * (1 + 1e-9)
    ]


class Path(NamedTuple):
    """The way to an end on which no change of phase alters c or r."""

    time: float
    x: float
    phases: Array  # a mask of those that have the first phase's rates all the way
    end: int = 0


def path_of(rays: Rays, first: Segment | Clock | None, point: Point, y: float) -> Path | None:
    """The path from a start that sets out on `first`, if it gets to an end with a visible atom."""
    partition, phase = rays.partition, point.phase
    generators = every_generator(partition.model)
    alike = (np.arange(generators.shape[1]) == phase) | (len(generators) == 1)
    own, x, path = first, point.x, None
    if rays.is_over(partition.node_at(x) or 0, y, phase):
        return Path(0.0, x, alike, int(y > 0))
    while isinstance(own, Segment) and own.times and not own.rides and not path:
        (end, x, _), alike = next(own.arrivals()), alike & own.phases
        if rays.absorbs(own.y_ends[end]) and own.hits[end]:
            path = Path(own.times[1], x, alike, int(own.hits[end] != FLOOR))
        stays = (np.diag(rays.after_jumps(x))[alike] == 1).all()
        own = own.following.get((end, phase)) if stays else None
    if isinstance(own, Clock):
        node = partition.node_at(x) or 0
        alike &= (partition.direction[node] == 0) & (partition.r_on_node(node) == own.rate)
        path = Path(own.time, x, alike, int(own.side == CEILING))
    leaving = generators[:, alike][..., ~alike].sum(axis=-1).min()
    return path if path and leaving * path.time <= _NO_ATOM else None
